"""Every optimiser finds the minimiser of the objective as given."""

import math

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch
from torch.testing import assert_close

from nncontrol import optim
from nncontrol.optim import norm, squares


def valley(x):
    return torch.stack([10 * (x[1] - x[0] ** 2), 1 - x[0]])


@pytest.mark.parametrize("term", [squares, norm, lambda r: r.square().sum() - 5])
def test_rosenbrock(make, fit, term):
    result = fit(make, lambda x: term(valley(x)), [-1.2, 1])
    assert result.stop == "converged"
    assert result.x.tolist() == pytest.approx([1, 1], abs=1e-7)
    assert len(result.tried.unique(dim=0)) == len(result.tried)


def test_a_large_residual(make, fit):
    """Jennrich and Sampson's function, from the collection of Moré, Garbow and Hillstrom."""
    i = torch.arange(1, 11)
    result = fit(make, lambda x: squares(2 + 2 * i - (i * x[:, None]).exp().sum(0)), [0.3, 0.4])
    assert result.stop == "converged"
    assert result.value == pytest.approx(124.362, abs=5e-4)


def test_a_flat_minimum_at_zero(make, fit):
    result = fit(make, lambda x: squares(x**2), [1.0, -2.0])
    assert result.stop == "converged"
    assert result.x.abs().max() < 1e-6


def test_starting_at_the_minimiser(make, fit):
    result = fit(make, lambda x: norm(x - 1), [1.0, 1.0])
    assert (result.stop, len(result.tried)) == ("converged", 1)


@pytest.mark.parametrize("factor", [2.0**-100, 2.0**60])
@pytest.mark.parametrize("term", [squares, lambda r: norm(r + 1) + 0.3 * norm(r - 2)])
def test_iterates_do_not_depend_on_the_scale(make, fit, factor, term):
    plain = fit(make, lambda x: term(valley(x)), [-1.2, 1], steps=6)
    scaled = fit(make, lambda x: factor * term(valley(x)), [-1.2, 1], steps=6)
    assert_close(scaled.path, plain.path, rtol=1e-9, atol=0)


@pytest.mark.parametrize("units", [[5e5, 1e-9], [1e-12, 1e11]])
def test_parameters_of_very_different_size(make, fit, units):
    units = torch.tensor(units, dtype=torch.float64)
    result = fit(make, lambda x: squares(1e-3 * valley(x / units)), units * 3)
    assert result.stop == "converged"
    assert_close(result.x, units, rtol=1e-7, atol=0)


def test_a_tiny_start_is_not_taken_for_a_unit(make, fit):
    result = fit(make, lambda x: squares(valley(x)), [1e-12, 2])
    assert result.x.tolist() == pytest.approx([1, 1], abs=1e-7)


@pytest.mark.parametrize("size", [8, 60])
def test_bounds_match_an_active_set_solver(make, fit, normal, size):
    A = normal(size + 5, size).cumsum(1)  # neighbours are strongly coupled, so clamping is wrong
    b, upper = 5 * normal(size + 5), 0.2 + normal(size).abs()
    exact = scipy.optimize.lsq_linear(A.numpy(), b.numpy(), (-0.3, upper.numpy()), method="bvls")
    result = fit(make, lambda x: squares(A @ x - b), torch.ones(size), lower=-0.3, upper=upper)
    assert result.stop == "converged"
    assert result.x.numpy() == pytest.approx(exact.x, abs=1e-5)
    assert ((result.x == -0.3) | (result.x == upper)).tolist() == (exact.active_mask != 0).tolist()
    assert ((result.tried >= -0.3) & (result.tried <= upper)).all()


def test_a_linear_objective_ends_in_a_corner(make, fit):
    result = fit(make, lambda x: x[0] - x[1] + x[2], [0, 0, 0], lower=[-1, -1, 2], upper=[9, 50, 2])
    assert (result.stop, result.x.tolist()) == ("converged", [-1, 50, 2])


def test_negative_curvature_leads_away_from_a_maximum(make, fit, normal):
    result = fit(make, lambda x: ((x**2 - 1) ** 2).sum(), 0.01 * normal(25))
    assert result.stop == "converged"
    assert result.value < 1e-14


def test_a_sum_of_norms_is_not_squared(make, fit):
    """The point nearest in total to a right triangle's corners sees its sides under 120°."""
    corners = torch.tensor([[0.0, 0], [1, 0], [0, 1]])
    result = fit(make, lambda x: norm(x - corners, dim=1), [2, -1])
    assert result.x.tolist() == pytest.approx([(3 - 3**0.5) / 6] * 2, abs=1e-7)


@pytest.mark.parametrize(("alpha", "share"), [(0.099, 1), (0.103, 0)])
@pytest.mark.parametrize("start", [0, 1])
def test_a_minimiser_on_a_kink(make, fit, alpha, share, start):
    """Below α = 1/π² the misfit is exactly zero at the optimum, and above it the control is."""
    K = 400 * torch.from_numpy(scipy.sparse.diags([-1.0, 2, -1], [-1, 0, 1], (19, 19)).toarray())
    inverse, truth = K.inverse(), torch.sin(math.pi * torch.arange(1, 20).double() / 20)
    result = fit(make, lambda x: norm(inverse @ (x - truth)) + alpha * norm(x), [start] * 19)
    assert_close(result.x, share * truth, rtol=0, atol=1e-4)
    assert make is optim.LBFGS or len(result.tried) <= 8


@pytest.mark.parametrize("make", [optim.GaussNewton, optim.NewtonCG])
def test_absolute_values_shrink_and_threshold(make, fit, normal):
    data = normal(30)
    result = fit(make, lambda x: squares(x - data) + norm(x[None], dim=0), data, upper=1)
    expected = torch.nn.functional.softshrink(data, 0.5).clamp(max=1)
    assert_close(result.x, expected, rtol=0, atol=1e-6)


def test_the_metric_undoes_a_badly_scaled_basis(make, fit, normal):
    A, b, weights = normal(40, 30), normal(40), (2 * normal(30)).exp()
    metric = scipy.sparse.diags(weights.numpy() ** 2)
    plain = fit(make, lambda x: squares(A @ x - b), torch.zeros(30))
    scaled = fit(make, lambda x: squares(A @ (weights * x) - b), torch.zeros(30), metric=metric)
    assert torch.cosine_similarity(scaled.path[0] * weights, plain.path[0], 0) > 1 - 1e-12
    assert len(scaled.path) <= 1.2 * len(plain.path)


@pytest.mark.parametrize("size", [50, 800])
def test_bounds_with_a_mass_matrix_on_any_mesh(make, fit, size):
    """Few readings of a field, a penalty in L², and a bound that is active on an interval."""
    grid = torch.linspace(0, 1, size, dtype=torch.float64)
    mass = scipy.sparse.diags([1.0, 4.0, 1.0], [-1, 0, 1], (size, size)) / (6 * size)
    blur = torch.exp(-50 * (torch.linspace(0, 1, 12)[:, None] - grid) ** 2) / size
    data = blur @ torch.sin(6 * grid)

    def objective(x):
        return squares(blur @ x - data) + 1e-3 * (2 * x @ x + x[1:] @ x[:-1]) / (3 * size)

    result = fit(make, objective, torch.zeros(size), lower=-0.5, metric=mass)
    assert result.stop == "converged"
    assert len(result.path) <= (40 if make is optim.LBFGS else 8)
    held = result.x == -0.5
    assert 0.2 < held.double().mean() < 0.6
    assert (result.grad[held] > 0).all()
    assert size * result.grad[~held].abs().max() < 1e-7


def test_float32_unused_and_frozen_parameters(make):
    x, unused = torch.tensor([-1.2, 1], requires_grad=True), torch.ones(3, requires_grad=True)
    frozen = torch.tensor(2.0)
    optimizer = make([frozen, unused, x])
    for _ in range(100):
        optimizer.step(lambda: squares(valley(x / frozen)))
    assert optimizer.stop_reason == "converged"
    assert x.detach().numpy() == pytest.approx(np.full(2, 2), abs=1e-4)
    assert (unused.tolist(), unused.grad.tolist(), frozen.item()) == ([1] * 3, [0] * 3, 2)
