"""Optima and error bars with priors, against dense formulas."""

from unittest.mock import patch

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from nncontrol import InputError, Problem, UnsupportedError, fem, optim, priors
from nncontrol._problem.laplace import laplace_of
from nncontrol.controls import (
    DensityControl,
    FieldControl,
    ScalarControl,
    VectorControl,
)
from nncontrol.data import DofData, Measurements
from nncontrol.networks import MLP
from nncontrol.optim import _gaussian
from nncontrol.optim._derivatives import Cut

SIGMA = 0.02


class Linear(torch.nn.Module):
    def __init__(self, matrix):
        super().__init__()
        self.matrix = matrix

    def forward(self, *values):
        return self.matrix @ torch.cat([value.reshape(-1) for value in values])


def unit_square(cells):
    return fem.FunctionSpace(fem.Mesh.rectangle((0, 0), (1, 1), (cells, cells)), ("Lagrange", 1))


def blur(V, count=30):
    """Local means of a field, and their values for a smooth one."""
    centres = np.random.default_rng(0).uniform(0, 1, (count, 2))
    weights = np.exp(-((centres[:, None] - V.dof_coordinates) ** 2).sum(2) / 0.02)
    weights = weights @ V.mass_matrix()
    data = 2 + np.sin(5 * centres[:, 0]) * centres[:, 1]
    return torch.tensor(weights / weights.sum(1, keepdims=True)), torch.tensor(data)


def linear_problem(G, data, controls, cls=Problem, sigma=SIGMA):
    return cls(Linear(G), controls, DofData(np.arange(len(data)), data, sigma=sigma))


def fit(problem, cls=optim.GaussNewton):
    control = problem.control

    def objective():
        return problem.objective_terms(problem.fitted_batch()).total

    optimizer = cls(control.parameter_groups(with_metric=True))
    for step in range(1, 600):
        optimizer.step(objective)
        if optimizer.stop_reason:
            assert optimizer.stop_reason == "converged"
            return step
    raise AssertionError("It did not stop.")


def precision(prior):
    return prior.covariance(torch.eye(prior.mean.numel(), dtype=torch.float64)).inverse()


def close(found, expected, tolerance=1e-6):
    assert_close(found, expected, rtol=tolerance, atol=0)


@pytest.mark.parametrize("sigma", [SIGMA, 1e-6])
@pytest.mark.parametrize("log", [False, True])
def test_a_linear_problem_has_the_dense_posterior(log, sigma):
    V = unit_square(12)
    (G, data), prior = blur(V), priors.Matern(V, 0.5, 0.6, mean=2)
    G[:3] = torch.eye(V.dim)[[5, 70, 140]]  # Readings of the field itself pin it there.
    problem = linear_problem(G, data, {"m": FieldControl(V, prior=prior, log=log)}, sigma=sigma)
    P, H = precision(prior), G.T @ G / sigma**2
    root = torch.linalg.qr(torch.cat([G / sigma, torch.linalg.cholesky(P).T])).R.inverse()
    C, K = root @ root.T, P.inverse()
    mean = 2 + K @ G.T @ torch.linalg.solve(G @ K @ G.T + sigma**2 * torch.eye(30), data - 2)
    fit(problem)
    bars, m = laplace_of(problem), problem.control.value()
    close(m.detach(), mean)
    close(bars.std(m), C.diagonal().sqrt())
    close(bars.std(m.flip(0).exp()), (mean.exp() * C.diagonal().sqrt()).flip(0))
    close(bars.std(m.diff()), root.diff(dim=0).norm(dim=1))
    close(bars.std(m.sum()), root.sum(0).norm())
    close(bars.eigenvalues, torch.linalg.eigvalsh(G @ K @ G.T).flip(0) / sigma**2)
    vectors = bars.eigenvectors(m)
    assert_close(vectors @ P @ vectors.T, torch.eye(30).double())
    assert_close(vectors @ H @ vectors.T / bars.eigenvalues, torch.eye(30).double())

    draws = bars.sample(m, 4000, seed=0)
    white = torch.linalg.solve(root, (draws - mean).T)
    assert_close(white.cov(), torch.eye(V.dim).double(), atol=0.11, rtol=0)
    assert white.mean(1).abs().max() < 0.08
    close(bars.sample(m.sum(), 4000, seed=0), draws.sum(1))


def test_regularisation_samples_and_a_scalar_without_a_prior_all_count():
    V = unit_square(9)
    (G, data), prior = blur(V), priors.Matern(V, 0.5, 0.6, mean=2)
    G = torch.cat([G, 1e-9 * torch.linspace(0, 1, 30).double()[:, None]], 1)
    probes = Measurements(V, [[0.3, 0.4]], [2.5], sigma=0.1)
    B = torch.tensor(V.evaluation_matrix(probes.points).toarray()) / 0.1
    D = torch.eye(V.dim).double().diff(dim=0)
    for alpha in (0, 30):

        class Weighted(Problem):
            def regularization(self, m, drift, alpha=alpha):
                return alpha * optim.squares(m.diff())

        controls = {"m": FieldControl(V, prior=prior, samples=probes), "drift": ScalarControl(1e7)}
        problem = linear_problem(G, data, controls, Weighted, sigma=2 * SIGMA)
        fit(problem)
        H = G.T @ G / SIGMA**2 / 4
        H[:-1, :-1] += precision(prior) + B.T @ B + alpha * D.T @ D
        bars, expected = optim.laplace(problem), H.inverse().diagonal().sqrt()
        close(bars.std(controls["m"].value()), expected[:-1])
        close(bars.std(controls["drift"].value()), expected[-1])


def test_many_readings_get_a_low_rank_that_is_never_cut_short(monkeypatch):
    V = unit_square(20)
    (G, data), prior = blur(V, 300), priors.Matern(V, 0.5, 0.6, mean=2)
    problem = linear_problem(G, data, {"m": FieldControl(V, prior=prior)}, sigma=0.04)
    fit(problem)
    expected = (G.T @ G / 0.04**2 + precision(prior)).inverse().diagonal().sqrt()
    monkeypatch.setattr(_gaussian, "_MOMENT", 1e-3)
    monkeypatch.setattr(_gaussian, "_PATIENCE", 1e-3)
    bars, m = laplace_of(problem), problem.control.value()
    assert len(bars.eigenvalues) < 200
    close(bars.std(m), expected, 2e-3)
    monkeypatch.setattr(_gaussian, "_BLOCK", 4)
    monkeypatch.setattr(_gaussian, "MEMORY", 4 * 20 * V.dim)
    with monkeypatch.context() as room:
        room.setattr(_gaussian, "has_room", lambda *_: True)
        close(laplace_of(problem).std(m), expected)
    with pytest.raises(UnsupportedError, match=r"too many directions.*nncontrol\.sample"):
        optim.laplace(problem)


@pytest.mark.parametrize("cls", [optim.GaussNewton, optim.NewtonCG, optim.LBFGS])
def test_steps_stay_level_as_the_mesh_is_refined(cls):
    steps = []
    for V in (unit_square(24), unit_square(72)):
        control = FieldControl(V, prior=priors.Matern(V, 0.5, 0.6, mean=2))
        steps.append(fit(linear_problem(*blur(V, 12), {"m": control}, sigma=0.1), cls))
    assert steps[1] <= 1.2 * steps[0] + 1


@pytest.mark.parametrize("cls", [optim.GaussNewton, optim.NewtonCG, optim.LBFGS])
@pytest.mark.parametrize("cells", [8, pytest.param(24, marks=pytest.mark.slow)])
def test_bounds_hold_in_any_unit(cls, cells):
    V, unit = unit_square(cells), 1e9
    (G, data), prior = blur(V, 12), priors.Matern(V, 0.5 * unit, 0.6, mean=2 * unit)
    control = FieldControl(V, lower=1.7 * unit, upper=2.3 * unit, prior=prior)
    fit(linear_problem(G / unit, data, {"m": control}, sigma=0.1), cls)
    m, P = control.value().detach() / unit, precision(priors.Matern(V, 0.5, 0.6))
    H, slope = G.T @ G / 0.01 + P, G.T @ (G @ m - data) / 0.01 + P @ (m - 2)
    low, high = m < 1.7 + 1e-12, m > 2.3 - 1e-12
    assert low.any()
    assert (slope[low] > 0).all()
    assert (slope[high] < 0).all()
    free = ~(low | high)
    assert torch.linalg.solve(H[free][:, free], slope[free]).abs().max() < 1e-5


@pytest.mark.parametrize("cls", [optim.GaussNewton, optim.NewtonCG, optim.LBFGS])
def test_gaussian_priors_on_numbers_of_very_different_sizes(cls):
    units = torch.tensor([2e11, 0.3, 1e-9], dtype=torch.float64)
    K = torch.tensor([[4, 1, 0], [1, 1, 0], [0, 0, 9]]).double() / 100
    G, data = torch.tensor([[1, 2, 3], [2, -1, 1]]).double(), torch.tensor([6.5, 1.9]).double()
    pair = priors.Gaussian(units[:2], covariance=(K * units * units[:, None])[:2, :2])
    controls = {
        "pair": VectorControl(units[:2], prior=pair),
        "rate": ScalarControl(2e-9, log=True, prior=priors.Gaussian(1e-9, 3e-10)),
    }
    problem = linear_problem(G / units, data, controls)
    fit(problem, cls)
    C = (G.T @ G / SIGMA**2 + K.inverse()).inverse()
    values = torch.cat([value.reshape(-1) for value in problem.control.values().values()]) / units
    close(values.detach(), 1 + C @ G.T @ (data - G.sum(1)) / SIGMA**2)
    close(optim.laplace(problem).std(values), C.diagonal().sqrt())


def test_an_old_jacobian_finishes_a_nonlinear_fit_at_the_same_optimum(monkeypatch):
    V, found = unit_square(24), []
    G, data = blur(V, 12)
    for keep in (True, False):
        if not keep:
            monkeypatch.setattr(optim.GaussNewton, "_closing_in", lambda *_: False)
        problem = linear_problem(G, data, {"m": FieldControl(V, prior=priors.Matern(V, 0.5, 0.6))})
        problem.layer.forward = lambda m: G @ m.exp()
        with patch.object(Cut, "jacobian", autospec=True, side_effect=Cut.jacobian) as formed:
            fit(problem)
        found.append((formed.call_count, problem.control.value().detach()))
    assert found[0][0] < found[1][0]
    assert_close(found[0][1], found[1][1], atol=1e-6, rtol=0)


def test_a_gaussian_prior_takes_the_shape_of_its_control():
    V, prior = unit_square(2), priors.Gaussian(1, 2)
    assert FieldControl(V, times=[0, 1], prior=prior).prior.sample(5).shape == (5, 2, 9)
    assert float(VectorControl([[0, 0]] * 3, prior=prior).prior.penalty(torch.zeros(3, 2))) == 1.5
    assert prior.sample(5).shape == (5,)
    K = torch.tensor([[4, -1], [-1, 1]]).double()
    draws = priors.Gaussian([1, 2], covariance=K).sample(20_000, seed=0)
    assert_close(draws.T.cov(), K, atol=0.1, rtol=0)


def test_what_cannot_work_is_refused():
    V = unit_square(3)
    prior = priors.Matern(V, 1, 1)
    for message, attempt in {
        "either a `sigma`": lambda: priors.Gaussian(1),
        "positive definite": lambda: priors.Gaussian(covariance=[[1, 2], [2, 1]]),
        "its control has": lambda: VectorControl([1, 2], prior=priors.Gaussian([1, 2, 3], 1)),
        "for a `FieldControl`": lambda: ScalarControl(1, prior=prior),
        "must be a priors": lambda: FieldControl(V, prior=0.1),
        "prior of the logarithm": lambda: FieldControl(V, log=True, prior=prior),
        "whole number": lambda: prior.sample(0),
        "a Run alone": lambda: optim.laplace([prior.mean]),
    }.items():
        with pytest.raises(InputError, match=message):
            attempt()
    problem = linear_problem(*blur(V), {"m": FieldControl(V, prior=prior)}, sigma=None)
    with pytest.raises(InputError, match="Give the data a `sigma`"):
        optim.laplace(problem)
    with pytest.raises(UnsupportedError, match="network"):
        problem.use_network(MLP)
    with pytest.raises(UnsupportedError, match="DensityControl"):
        DensityControl(problem.control, 0.1)
