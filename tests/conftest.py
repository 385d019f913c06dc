import json
import os
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def own_trust_store(tmp_path_factory):
    """The runs that the tests train are not recorded among the user's own."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_DATA_HOME", str(tmp_path_factory.mktemp("data_home")))
        yield


@pytest.fixture(scope="session")
def outside_data():
    """The folder of other people's meshes and measurements, which the project does not ship."""
    folder = os.environ.get("NNCONTROL_TEST_DATA")
    if not folder:
        pytest.skip("NNCONTROL_TEST_DATA is not set")
    return Path(folder)


@pytest.fixture(scope="session")
def root():
    return Path(__file__).parents[1]


@pytest.fixture
def write(tmp_path):
    """Save text or bytes, exactly as given, and return the path."""

    def write(content, name="file.txt"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture
def square():
    from nncontrol import fem  # Legacy FEniCS's environment has none.

    return fem.FunctionSpace(fem.Mesh.rectangle((0, 0), (1, 1), (6, 6)), ("Lagrange", 1))


@pytest.fixture
def poisson(square):
    """The layer (κ, f) ↦ u for −∇·(κ∇u) = f, with a field κ and a number f."""
    from ufl import TestFunction, dx, grad, inner

    from nncontrol import fem

    u, v = fem.Function(square), TestFunction(square)
    kappa, f = fem.Function(square), fem.Constant(square.mesh)
    residual = (kappa * inner(grad(u), grad(v)) - f * v) * dx
    return fem.PDELayer(residual, u, [kappa, f], [fem.DirichletBC(square, 0.0, "boundary")])


@pytest.fixture
def layer_of():
    """Makes a layer of a plain function."""

    class Layer(torch.nn.Module):
        def __init__(self, function):
            super().__init__()
            self.forward = function

    return Layer


@pytest.fixture(scope="session")
def fit():
    """Fits a strategy with an ordinary Trainer that writes no files."""

    def run(strategy, *callbacks, ckpt_path=None, **options):
        from pytorch_lightning import Trainer

        quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
        trainer = Trainer(
            callbacks=[strategy, *callbacks],
            **{"max_epochs": -1, "accelerator": "cpu", "enable_model_summary": False, **quiet}
            | options,
        )
        trainer.fit(strategy.problem.control, ckpt_path=ckpt_path)
        return trainer

    return run


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs the command line in this process, in a temporary folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        from nncontrol.cli import main

        words = [w for a in arguments for w in (a.split() if isinstance(a, str) else [str(a)])]
        capsys.readouterr()
        code = main(words)
        out, err = capsys.readouterr()
        assert code == status, err
        result = SimpleNamespace(out=out, err=err)
        if "Run: " in out:
            result.folder = Path(out.split("Run: ")[1].strip()).resolve()
            result.summary = json.loads((result.folder / "summary.json").read_text())
        return result

    return run
