"""The command line, the example and the manual, in the legacy environment."""

import importlib
import json
import pkgutil
import re
from pathlib import Path

import pytest
import torch
import torch_sparse_solve

import nncontrol
from nncontrol import cli

ROOT = Path(__file__).parents[2]


@pytest.fixture
def train(tmp_path):
    def run(*arguments):
        output = tmp_path / str(len(list(tmp_path.iterdir())))
        assert cli.main(["train", "--output", str(output), *map(str, arguments)]) == 0
        (summary,) = output.rglob("summary.json")
        return json.loads(summary.read_text())

    return run


def test_the_config_runs_the_mixed_strategy(train, tmp_path):
    summary = train("--config", ROOT / "configs/diffusion_dolfin.yaml", "--steps", 100)
    assert (summary["strategy"], summary["steps"]) == ("mixed", 1100)
    assert summary["control_mse"] < 5e-3
    assert list(tmp_path.rglob("*.png")) and list(tmp_path.rglob("*.vtu"))


def test_the_diffusion_problem_has_the_exact_values():
    from nncontrol.problems import DiffusionDolfin

    problem = DiffusionDolfin()
    target, kappa = problem.data.values, torch.full((1681,), 2.0, dtype=torch.float64)
    misfit = torch.norm(problem.layer(kappa.requires_grad_()) - target)
    misfit.backward()
    slope = kappa.grad.numpy() @ problem.data.space.dof_coordinates[:, 0]
    assert target.norm().item() == pytest.approx(19.98853587219, abs=1e-10)
    assert misfit.item() == pytest.approx(11.0065341995, abs=1e-9)
    assert slope == pytest.approx(-8.090859, abs=1e-6)


def test_the_thermal_fin_example(train):
    summary = train("--problem", ROOT / "examples/thermal_fin_dolfin.py")
    assert summary["misfit"] < 0.05
    assert summary["control"] == pytest.approx([0.1, 8.373, 6.572, 0.4665, 1.884, 0.01], rel=0.03)


@pytest.fixture(scope="module")
def real_solves():
    """Grows with each call of the real package. A cached pattern may keep the spy for a while."""
    calls, solve = [], torch_sparse_solve.solve
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(torch_sparse_solve, "solve", lambda A, b: calls.append(1) or solve(A, b))
        yield calls


@pytest.mark.parametrize(
    "name", ["poisson_scalar", "poisson_vector", "heat_spacetime", "heat_initial"]
)
def test_problems_1_to_4_on_torch_sparse_solve(train, real_solves, name):
    expected = train("--problem", name, "--steps", 20)
    real_solves.clear()
    summary = train("--problem", name, "--steps", 20, "--problem.backend", "torch_sparse_solve")
    assert summary["misfit"] == pytest.approx(expected["misfit"], rel=1e-8)
    assert len(real_solves) >= 2 * 20


def test_all_but_fem_and_its_problems_can_be_imported():
    found = pkgutil.walk_packages(nncontrol.__path__, "nncontrol.", onerror=lambda name: None)
    # `nncontrol mesh` is the one command that is all fem.
    others = r"nncontrol\.(fem|problems\.|_run\.mesh|__main__)"
    names = [module.name for module in found if not re.match(others, module.name)]
    assert "nncontrol.strategies._strategy" in names
    for name in names:
        importlib.import_module(name)


def test_fem_says_that_it_needs_the_other_environment(capsys):
    assert cli.main(["train", "--problem", "thermal_fin"]) == 2
    assert "fenics-" in capsys.readouterr().err


def test_the_manual(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs/torch-fenics.md").read_text()
    namespace = {}
    for block in re.findall(r"^```python\n(.*?)^```", page, re.DOTALL | re.MULTILINE):
        exec(block, namespace)
    assert namespace["control"].value().tolist() == pytest.approx([2, 0.5], rel=1e-6)
    assert namespace["x"].flatten().tolist() == pytest.approx([0.5, 0.25])
