"""Each problem's default recipe reaches the paper's result."""

import statistics

import pytest
import torch
from pytest import approx

from nncontrol import Recipe, networks, problems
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


@slow
@pytest.mark.parametrize(
    ("strategy", "median", "worst"), [(Mixed, 2.8e-6, 5e-6), (PhysicsInformed, 1e-4, 1e-4)]
)
def test_gauss_newton_is_a_hundred_times_more_accurate_on_diffusion(fit, strategy, median, worst):
    errors = []
    for seed in range(10):
        torch.manual_seed(seed)
        training = strategy(problems.Diffusion(), "gauss_newton")
        fit(training)
        errors.append(training.history["control_mse"][-1])
    assert statistics.median(errors) <= median and max(errors) <= worst


@pytest.mark.parametrize(
    ("name", "steps", "misfit", "error"),
    [
        ("ThermalFin", 30, 0.014, 0.0094),
        pytest.param("NavierStokes", 15, 1e-10, None, marks=slow),
        pytest.param("FSI", 10, 1e-13, 1e-6, marks=slow),
    ],
)
def test_gauss_newton_needs_few_steps(fit, name, steps, misfit, error):
    problem = getattr(problems, name)()
    training = PhysicsInformed(problem, Recipe("gauss_newton", steps))
    fit(training)
    assert training.history["misfit"][-1] <= misfit
    assert (
        error is None or (problem.control.value() / problem.control.truth - 1).abs().max() <= error
    )
