"""Gauss-Newton and error bars with integrals, on a coefficient given by its logarithm."""

from types import SimpleNamespace

import pytest
import torch
from torch.autograd.functional import hessian, jacobian
from torch.testing import assert_close
from ufl import TestFunction, dx, grad, inner

from nncontrol import fem, optim
from nncontrol.optim._derivatives import Cut


@pytest.fixture(scope="module")
def rod():
    V = fem.FunctionSpace(fem.Mesh.interval(0, 1, 8), ("Lagrange", 1))
    u, kappa, v = fem.Function(V), fem.Function(V), TestFunction(V)
    residual = (kappa * inner(grad(u), grad(v)) - v) * dx
    return SimpleNamespace(
        layer=fem.PDELayer(residual, u, inputs=[kappa], bcs=[fem.DirichletBC(V, 0.0, "left")]),
        cost=fem.Functional((u**2 + inner(grad(kappa), grad(kappa)) / 1e4) * dx, inputs=[u, kappa]),
        logs=V.interpolate(lambda x: 2 * x[:, 0] ** 2),
        mass=torch.from_numpy(V.mass_matrix().toarray()),
        stiffness=8 * (lambda D: D.T @ D)(torch.eye(9, dtype=torch.float64).diff(dim=0)) / 1e4,
    )


def curvature(objective, x):
    product = Cut([x]).curvature(optim.Objective.of(objective).scalar)
    return product(torch.eye(len(x), dtype=torch.float64))


def test_the_inputs_of_an_integral_are_linearised(rod):
    x = rod.logs.clone().requires_grad_()
    kappa = x.exp()
    objective = optim.Objective.of(3 * rod.cost(rod.layer(kappa), kappa)) + (x**4).sum()
    J, D = jacobian(lambda x: rod.layer(x.exp()), x), kappa.diag()
    expected = 6 * (J.T @ rod.mass @ J + D @ rod.stiffness @ D) + (12 * x**2).diag()
    assert_close(curvature(objective, x), expected.detach(), rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("seed", range(3))
def test_any_function_of_integrals_states_and_parameters(rod, seed):
    """Against the Hessian of the same function, with the layers' inputs made linear by hand."""
    x, a, b = torch.randn(3, 9, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    J, state = jacobian(lambda x: rod.layer(x.exp()), x), rod.layer(x.exp())

    def function(y, kappa, u):
        return rod.cost(u, kappa).sqrt() * (a @ y.sin()) + (b @ rod.layer(kappa)) ** 2

    y = x.clone().requires_grad_()
    found = curvature(function(y, kappa := y.exp(), rod.layer(kappa)), y)
    expected = hessian(lambda d: function(x + d, x.exp() * (1 + d), state + J @ d), 0 * x)
    assert_close(found, expected, rtol=1e-9, atol=1e-11)


def test_a_layer_within_a_policy_is_differentiated_whole():
    V = fem.FunctionSpace(fem.Mesh.interval(0, 1, 4), ("Lagrange", 1))
    u, v, power = fem.Function(V), TestFunction(V), fem.Constant(V.mesh)

    heat = fem.Functional(u**2 * dx, [u])

    class Policy(torch.nn.Module):
        def forward(self, t, state):
            return heat(state)

    form = (inner(grad(u), grad(v)) - power * v) * dx
    loop = fem.TimeStepper.theta(form, u, [0, 0.3, 0.6], feedback={power: Policy()})
    x = torch.linspace(0, 1, 5, dtype=torch.float64, requires_grad=True)
    expected = hessian(lambda x: loop(x).square().sum(), x)
    assert_close(curvature(loop(x).square().sum(), x), expected, rtol=1e-9, atol=1e-12)


def test_an_objective_of_integrals_alone(rod, fit):
    target = rod.layer(rod.logs.exp())

    def objective(x):
        return rod.cost(rod.layer(x.exp()) - target, x.exp())

    quick, slow = (fit(make, objective, [0.0] * 9) for make in (optim.GaussNewton, optim.LBFGS))
    assert (quick.stop, slow.stop) == ("converged", "converged")
    assert_close(quick.x, slow.x, rtol=0, atol=1e-6)
    assert len(quick.path) <= 12


def test_error_bars_do_not_depend_on_the_parametrisation(rod):
    x = rod.logs.clone().requires_grad_()
    kappa = x.exp()
    state = rod.layer(kappa)[1::2]
    misfit = optim.squares((state - state.detach()) / 1e-4)
    prior = 1e6 * rod.cost(torch.zeros_like(x), kappa - kappa.detach())
    bars = optim.laplace([x], misfit, prior, noise_known=True)
    J = jacobian(rod.layer, kappa)[1::2] / 1e-4
    expected = (J.T @ J + 1e6 * rod.stiffness).inverse().diagonal().sqrt()
    assert_close(bars.std(kappa), expected, rtol=1e-8, atol=0)
