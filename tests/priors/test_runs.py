from pathlib import Path

import meshio
import numpy as np
import pytest
import torch
from pytest import approx

import nncontrol
from nncontrol import fem, optim, problems


def test_the_subsurface_example_writes_its_deviation_and_keeps_a_configs_prior(cli, root):
    train = "train --problem.cells 8 --problem", root / "examples" / "subsurface.py"
    run = cli(*train, "--priors.m.sigma 2 --priors.m.length [1,2]")
    assert run.summary["stop_reason"] == "converged"
    assert run.summary["misfit"] == approx(50, rel=0.5)
    assert (run.folder / "figures" / "m_std.png").exists()
    loaded = nncontrol.load(run.folder)
    assert loaded.control.prior.sigma.numpy() == approx(2)
    written = meshio.read(run.folder / "paraview" / "m.vtu").point_data["m_std"]
    assert written == approx(optim.laplace(loaded).std(loaded.control.value()).numpy())
    assert 0.3 < written.min() < written.max() < 2


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--priors.other.sigma 1", "no unknown 'other'"),
        ("--priors.control.sigm 1", "Did you mean"),
        ("--priors.control.mean 1", "either a `sigma`"),
        ("--priors.control 1", "settings of its own"),
    ],
)
def test_a_bad_prior_in_a_config_is_refused(cli, flags, message):
    name = problems.PoissonScalar().control.name
    flags = flags.replace("control", name)
    assert message in cli("train --problem poisson_scalar", flags, status=2).err


@pytest.mark.slow
def test_the_subsurface_example_at_full_size(cli, root):
    run = cli("train --problem", root / "examples" / "subsurface.py")
    assert run.summary["steps"] <= 12
    problem = nncontrol.load(run.folder).problem
    bars, m = optim.laplace(problem), problem.control.value()
    # The spread of a prediction, against solves at small multiples of the posterior's draws.
    reading = fem.PointSensors(problem.layer.space, [[0.5, 0.8]])
    with torch.no_grad():
        near = m + 1e-3 * (bars.sample(m, 200, seed=0) - m)
    spread = np.std([reading(problem.layer(draw)).item() for draw in near]) / 1e-3
    assert bars.std(reading(problem.control())).item() == approx(spread, rel=0.15)


def test_a_resumed_run_cannot_change_its_prior(cli):
    run = cli("train --problem poisson_scalar --steps 2 --priors.f.sigma 2")
    for flags in ("--priors.f.sigma 1", "--priors.f.mean 1"):
        assert "cannot change `priors.f." in cli("train --resume", run.folder, flags, status=2).err
    assert cli("train --steps 3 --resume", run.folder).summary["steps"] == 3


def test_a_complex_prior_comes_from_the_command_line(cli):
    Path("echo.py").write_text(
        "import torch\n"
        "from nncontrol import Problem, controls, data\n"
        "class Echo(Problem):\n"
        "    def __init__(self):\n"
        "        unknown = {'z': controls.VectorControl([0j])}\n"
        "        super().__init__(torch.nn.Identity(), unknown, data.Readings([0j], sigma=1))\n"
    )
    run = cli("train --problem echo.py --priors.z.mean 4-10j --priors.z.sigma 1+2j")
    assert run.summary["control"] == approx([2, -2], abs=1e-5)
    assert "1 complex readings" in run.out
    assert nncontrol.load(run.folder).control.prior.mean.item() == 4 - 10j
