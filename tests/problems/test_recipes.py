"""Each problem's default recipe reaches the paper's result."""

import pytest
import torch
from pytest import approx

from nncontrol import networks, problems
from nncontrol.strategies import DataDriven, Mixed, PhysicsInformed

slow = pytest.mark.slow


def test_poisson_scalar(cli):
    summary = cli("train --problem poisson_scalar").summary
    assert summary["stop_reason"] == "tolerance"
    assert summary["control"] == approx([-1], abs=2e-6)


@pytest.mark.parametrize(
    ("name", "most", "figures"),
    [
        ("poisson_vector", 3e-5, {"f"}),
        pytest.param("heat_spacetime", 0.012, {"f", "centre"}, marks=slow),
        pytest.param("heat_initial", 1e-3, {"u0"}, marks=slow),
        pytest.param("nonlinear_heat", 0.0393, {"u0", "centre"}, marks=slow),
        pytest.param("navier_stokes", 1e-5, {"q", "parameters"}, marks=slow),
    ],
)
def test_misfit(cli, name, most, figures):
    run = cli("train --problem", name)
    assert run.summary["misfit"] <= most
    assert {p.stem for p in (run.folder / "figures").iterdir()} == {"loss", "state", *figures}


def test_thermal_fin(cli):
    summary = cli("train --problem thermal_fin").summary
    assert summary["misfit"] <= 0.015
    assert summary["control"] == approx([0.1, 8.37317, 6.57228, 0.466517, 1.88354, 0.01], rel=0.015)


@slow
def test_fsi(cli, root):
    summary = cli("train --config", root / "configs" / "fsi.yaml").summary
    assert summary["stop_reason"] == "tolerance"
    assert summary["control"] == approx([5e5], rel=0.0025)


MOST = {DataDriven: 7e-4, PhysicsInformed: 9.2e-3, Mixed: 5e-4}


@pytest.mark.parametrize("strategy", MOST)
@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=slow) for seed in range(1, 10))])
def test_diffusion(fit, strategy, seed):
    torch.manual_seed(seed)
    training = strategy(problems.Diffusion())
    fit(training)
    assert training.history["control_mse"][-1] <= MOST[strategy]


@slow
@pytest.mark.parametrize("strategy", MOST)
@pytest.mark.parametrize(
    "network", [networks.FourierFeatures, networks.Siren, networks.ResidualMLP]
)
def test_the_other_networks_do_as_well_as_the_papers(fit, strategy, network):
    problem = problems.Diffusion()
    torch.manual_seed(0)
    problem.use_network(network)
    training = strategy(problem)
    fit(training)
    assert training.history["control_mse"][-1] <= MOST[strategy]
