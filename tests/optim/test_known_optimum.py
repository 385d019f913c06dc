"""min ½∫(u − d)² + (α/2)∫f² subject to −Δu = f, whose minimiser is known in closed form.

Run this file as a program for the table in docs/optimisers.md.
"""

from functools import cache
from math import log2, pi
from typing import NamedTuple

import pytest
import torch
from ufl import SpatialCoordinate, TestFunction, dx, grad, inner, sin

from nncontrol import fem, optim
from nncontrol.optim._derivatives import Hessian

ALPHA = 1e-6


class Result(NamedTuple):
    steps: int  # until the L² norm of the gradient is below 1e-9
    evaluations: int  # of the objective, in those steps
    products: int  # with the Hessian, in those steps
    error: float  # in L², once the optimiser has stopped


@cache
def solve(optimizer_class, cells, element=("DG", 0), graded=False):
    mesh = fem.Mesh.rectangle((0, 0), (1, 1), (cells, cells))
    if graded:
        mesh = fem.Mesh(mesh.points**3, mesh.cells)
    V, W = fem.FunctionSpace(mesh, ("Lagrange", 1)), fem.FunctionSpace(mesh, element)
    u, f, v = fem.Function(V), fem.Function(W), TestFunction(V)
    x, y = SpatialCoordinate(mesh)
    w = sin(pi * x) * sin(pi * y)
    bcs = [fem.DirichletBC(V, 0.0, "boundary")]
    layer = fem.PDELayer((inner(grad(u), grad(v)) - f * v) * dx, u, inputs=[f], bcs=bcs)
    cost = ((u - w / (2 * pi**2)) ** 2 + ALPHA * f**2) / 2 * dx(degree=6)
    objective = fem.Functional(cost, inputs=[u, f])
    distance = fem.Functional((f - w / (1 + 4 * ALPHA * pi**4)) ** 2 * dx(degree=6), inputs=[f])

    control, mass = W.interpolate(lambda points: points.sum(axis=1)), W.mass_matrix()
    options = {"jacobian": "matrix_free"} if optimizer_class is optim.GaussNewton else {}
    optimizer = optimizer_class([{"params": [control.requires_grad_()], "metric": mass}], **options)
    # Lumping gives the exact L² norm for DG0, and an equivalent one for P1.
    areas = torch.from_numpy(mass @ torch.ones(W.dim).numpy())
    evaluations, products, counts, curvature = [], [], None, Hessian.__call__
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Hessian, "__call__", lambda *a: products.append(1) or curvature(*a))
        for step in range(1, 500):
            optimizer.step(lambda: evaluations.append(1) or objective(layer(control), control))
            if counts is None and (control.grad**2 / areas).sum().sqrt() < 1e-9:
                counts = step, len(evaluations), len(products)
            if optimizer.stop_reason:
                break
    assert optimizer.stop_reason == "converged"
    return Result(*counts, distance(control).item() ** 0.5)


def check_counts(optimizer_class, meshes, **options):
    """dolfin-adjoint publishes 3 Newton steps with 54 to 59 CG steps, or 50 to 57 of L-BFGS."""
    results = [solve(optimizer_class, cells, **options) for cells in meshes]
    for result in results:
        assert result.steps <= (50 if optimizer_class is optim.LBFGS else 3)
        assert result.products <= 54
        assert result.steps + result.products <= 1.2 * (results[0].steps + results[0].products)


@pytest.mark.parametrize("optimizer_class", [optim.NewtonCG, optim.LBFGS, optim.GaussNewton])
def test_iteration_counts(optimizer_class):
    check_counts(optimizer_class, [16, 32])


def test_all_optimisers_converge_to_it_at_first_order():
    coarse, fine = (solve(optim.NewtonCG, cells).error for cells in (16, 32))
    assert log2(coarse / fine) > 0.95
    assert solve(optim.LBFGS, 32).error == pytest.approx(fine, rel=1e-4)
    assert solve(optim.GaussNewton, 32).error == pytest.approx(fine, rel=1e-4)


def test_a_gradient_of_pure_rounding_is_not_taken_for_a_missing_second_derivative():
    V = fem.FunctionSpace(fem.Mesh.rectangle((0, 0), (1, 1), (16, 16)), ("Lagrange", 1))
    u, f, v = fem.Function(V), fem.Function(V), TestFunction(V)
    layer = fem.PDELayer((inner(grad(u), grad(v)) + (u - f) * v) * dx, u, inputs=[f])
    x = V.interpolate(lambda points: 1 + points[:, 0]).requires_grad_()
    (slope,) = torch.autograd.grad(layer(x).square().sum(), x)
    hessian = Hessian(layer(x).square().sum() - slope @ x, [x])
    torch.testing.assert_close(hessian(x.detach()), slope)


def test_a_graded_mesh_takes_no_longer():
    check_counts(optim.NewtonCG, [32], graded=True)


@pytest.mark.slow
@pytest.mark.parametrize("optimizer_class", [optim.NewtonCG, optim.LBFGS])
def test_counts_and_order_on_fine_meshes(optimizer_class):
    check_counts(optimizer_class, [16, 32, 64, 128])
    coarse, fine = (solve(optimizer_class, cells).error for cells in (64, 128))
    assert log2(coarse / fine) == pytest.approx(1, abs=0.05)


@pytest.mark.slow
def test_a_piecewise_linear_control_converges_at_second_order():
    coarse, fine = (solve(optim.NewtonCG, cells, ("Lagrange", 1)).error for cells in (32, 64))
    assert log2(coarse / fine) == pytest.approx(2, abs=0.1)


if __name__ == "__main__":
    for cells in (16, 32, 64, 128):
        print(cells, solve(optim.NewtonCG, cells), solve(optim.LBFGS, cells))
