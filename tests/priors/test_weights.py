"""A prior on a network's weights: its evidence, error bars and draws."""

import numpy as np
import pytest
import torch
from scipy.optimize import minimize_scalar
from scipy.stats import multivariate_normal
from torch import nn
from torch.testing import assert_close

import nncontrol
from nncontrol import InputError, Problem, Recipe, fem, optim, priors, problems
from nncontrol.controls import FieldControl, GeneratedControl, ModuleControl, NeuralControl
from nncontrol.data import DofData
from nncontrol.networks import MLP, Siren
from nncontrol.strategies import PhysicsInformed


def linear_problem(seed, kind, sigma):
    """Readings A θ + noise of a linear network, with the prior's mean and units."""
    torch.manual_seed(seed)
    points, noise = torch.linspace(0, 1, 30).double(), 10.0 ** (-1 - seed % 2)
    features, network = torch.randn(30, 6).double() / torch.arange(1, 7) ** 2, nn.Linear(6, 1)
    network.double()
    mean = torch.cat([network.weight.detach()[0], network.bias.detach()])
    units = torch.cat([network.weight.detach().square().mean().sqrt().expand(6), torch.ones(1)])
    A, prior, layer = (
        torch.column_stack([features, torch.ones(30)]),
        priors.Weights(sigma),
        nn.Identity(),
    )
    y = A @ (mean + 3 * units * torch.randn(7)) + noise * torch.randn(30)
    if kind == "module":
        control, layer.forward = (
            ModuleControl(network, prior=prior),
            lambda: network(features)[:, 0],
        )
    else:
        control = GeneratedControl(points, network, features, prior)
    problem = Problem(layer, {"m": control}, DofData(points, y, sigma=noise))
    return problem, A, y, noise, mean, units


@pytest.mark.parametrize("kind", ["module", "generator"])
@pytest.mark.parametrize("seed", range(3))
def test_the_evidence_of_a_linear_network_is_that_of_a_gaussian(fit, seed, kind):
    problem, A, y, noise, mean, units = linear_problem(seed, kind, "evidence")
    fit(strategy := PhysicsInformed(problem))
    assert strategy.stop_reason == "converged"

    def surprise(log_sigma):
        covariance = np.exp(2 * log_sigma) * (A * units**2) @ A.T + noise**2 * torch.eye(30)
        return -multivariate_normal(A @ mean, covariance).logpdf(y)

    sigma = problem.control.prior.sigma
    best = np.exp(minimize_scalar(surprise, bounds=(-3, 4), method="bounded").x)
    assert sigma == pytest.approx(best, rel=0.02)
    covariance = torch.linalg.inv(A.T @ A / noise**2 + torch.diag((sigma * units) ** -2))
    deviation = optim.laplace(problem).std(problem.control())
    assert_close(deviation, (A @ covariance @ A.T).diagonal().sqrt())


def test_the_centre_and_the_weight_are_stored(fit):
    problem, fresh = (linear_problem(seed, "module", "evidence")[0] for seed in (0, 2))
    fit(PhysicsInformed(problem))
    fresh.control.load_state_dict(problem.control.state_dict())
    penalties = (float(p.objective_terms(p.fitted_batch()).penalty) for p in (problem, fresh))
    assert next(penalties) == next(penalties) > 0


@pytest.mark.slow
def test_draws_of_a_nonlinear_network_agree_with_weighted_draws_from_its_prior():
    points, y, noise = torch.linspace(0, 1, 4).double(), torch.tensor([1.0, 1.8, 0.7, 0.4]), 0.4
    network = MLP(1, 1, width=2, activation="tanh")
    control = NeuralControl(points, network, lower=0, prior=priors.Weights(1.0))
    problem = Problem(nn.Identity(), {"m": control}, DofData(points, y, sigma=noise))
    w, b, v, c = (
        p.detach()
        + (p.detach().square().mean().sqrt() if p.ndim > 1 else 1) * torch.randn(10**6, *p.shape)
        for p in network.parameters()
    )
    hidden = (w * (2 * points - 1) + b[:, :, None]).tanh()
    fields = nn.functional.softplus((v @ hidden)[:, 0] + c)
    shares = (-((fields - y) / noise).square().sum(1) / 2).softmax(0)
    deviation = (shares @ (fields - (mean := shares @ fields)) ** 2).sqrt()
    draws = nncontrol.sample(problem, 600, chains=2, progress=False)["m"].flatten(0, 1)
    assert ((draws.mean(0) - mean).abs() < 0.15 * deviation).all()
    assert_close(draws.std(0), deviation, rtol=0.12, atol=0)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The effective sample size")
def test_the_draws_of_a_law_hold_the_law_itself(tmp_path):
    from ufl import TestFunction, dx

    V = fem.FunctionSpace(fem.Mesh.interval(0, 1, 4), ("Lagrange", 1))
    u, v, f = fem.Function(V), TestFunction(V), fem.Function(V, name="f")
    f.values = V.interpolate(lambda x: x[:, 0])
    control = ModuleControl(MLP(1, 1, 2), truth=lambda x: 0 * x, prior=priors.Weights(0.3))
    layer = fem.PDELayer((u - fem.Law(control.module, f)) * v * dx, u)
    problem = Problem(layer, {"g": control}, DofData(V, np.zeros(5), sigma=0.5))
    draws = nncontrol.sample(problem, 60, chains=2, progress=False)
    assert draws["g"].shape == (2, 60, 7) and "g_law (worst of 201)" in repr(draws)
    control.assign(draws["g"][1, 5])
    assert_close(draws["g_law"][1, 5], control.at(draws.operands["g"]))
    draws.write(tmp_path)
    assert (tmp_path / "figures" / "g_law_mean.png").exists()


def test_a_new_network_keeps_the_prior_and_gives_it_its_centre():
    for problem in (problems.Diffusion(cells=2), problems.ConductivityLaw(cells=2)):
        problem.control.prior = prior = priors.Weights(2.0)
        problem.use_network(Siren)
        assert problem.control.prior is prior
        assert float(problem.objective_terms(problem.fitted_batch()).penalty) == 0


def test_refusals(square):
    for sigma in (0, -1.0, np.nan, "auto", True, [1.0]):
        with pytest.raises(InputError, match="positive number"):
            priors.Weights(sigma)
    with pytest.raises(InputError, match="for a network or a module"):
        FieldControl(square, prior=priors.Weights())
    with pytest.raises(InputError, match="one of its weights"):
        NeuralControl(square, prior=priors.Gaussian(0, 1))
    data = DofData(square, np.ones(49), sigma=0.1)
    for prior, message in [(None, "without a prior"), (priors.Weights(), "not known yet")]:
        with pytest.raises(InputError, match=message):
            nncontrol.sample(
                Problem(nn.Identity(), {"m": NeuralControl(square, prior=prior)}, data)
            )
    problem = Problem(nn.Identity(), {"m": NeuralControl(square, prior=priors.Weights())}, data)
    with pytest.raises(InputError, match="needs gauss_newton"):
        PhysicsInformed(problem, Recipe("adam"))
