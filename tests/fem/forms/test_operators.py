import math

import numpy as np
import pytest
import scipy.special
import torch
import ufl
from torch.autograd import gradcheck, gradgradcheck
from ufl import cell_avg, dS, ds, dx, exp, facet_avg, grad, inner, max_value, sqrt

from nncontrol import NonFiniteError, UnsupportedError, fem


def derivatives(formula, at):
    c = fem.Constant(mesh := fem.Mesh.interval(0, 1, 1))
    function = fem.Functional(formula(c) * dx(mesh), [c])
    x = torch.tensor(float(at), dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(y := function(x), x, create_graph=True)
    return [y.item(), slope.item(), torch.autograd.grad(slope, x, materialize_grads=True)[0].item()]


@pytest.mark.parametrize(("letter", "order"), [("j", 1.5), ("y", -0.25), ("i", 2), ("k", 0)])
def test_bessel_functions_of_any_order(letter, order):
    found = derivatives(lambda c: getattr(ufl, f"bessel_{letter.upper()}")(order, c), 0.7)
    expected = [getattr(scipy.special, f"{letter}vp")(order, 0.7, n) for n in range(3)]
    assert found == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("formula", "at", "expected"),
    [
        (ufl.tanh, -5000, [-1, 0, 0]),
        (lambda c: c / (1 + exp(-c)), -900, [0, 0, 0]),
        (lambda c: c / (1 + exp(-c)), 900, [900, 1, 0]),
        (lambda c: 1 / ufl.cosh(c), 1000, [0, 0, 0]),
        (lambda c: ufl.atan(exp(c)), 1000, [math.pi / 2, 0, 0]),
        (lambda c: c + sqrt(max_value(c, 0)), -2, [-2, 1, 0]),
        (lambda c: max_value(c, 0) ** 0.3, -2, [0, 0, 0]),
        (lambda c: ufl.conditional(c > 0, ufl.ln(c), c**2), -2, [4, -4, 2]),
        (lambda c: ufl.conditional(c > 0, sqrt(c), c**2), 0, [0, 0, 2]),
        (lambda c: max_value(sqrt(c), 1), 0, [1, 0, 0]),
        (lambda c: 0.0**c, 3, [0, 0, 0]),
        (lambda c: (c - 3) ** 2.0 + abs(c - 3) ** 2.5, 3, [0, 0, 2]),
        (lambda c: (c * c) ** 1.5 + c, 0, [0, 1, 0]),
        (lambda c: exp(-1 / max_value(c, 0) ** 2), -1, [0, 0, 0]),
    ],
)
def test_a_finite_derivative_is_found_where_its_formula_overflows(formula, at, expected):
    assert derivatives(formula, at) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("formula", [sqrt, lambda c: c**0.9, lambda c: ufl.asin(1 - c)])
def test_an_infinite_slope_is_not_made_finite(formula):
    assert not math.isfinite(derivatives(formula, 0)[1])


@pytest.mark.parametrize("measure", [dx, ds])
def test_a_nan_counts_unless_it_is_in_a_branch_that_is_not_taken(measure):
    c = fem.Constant(mesh := fem.Mesh.interval(0, 1, 1))
    nan, which = ufl.ln(c), fem.Constant(mesh)
    kept = [f(*both) for f in (max_value, ufl.min_value) for both in ((nan, 5), (5, nan))]
    tests = [nan > 0, ufl.ne(nan, 0), ufl.Not(nan < 0), ufl.And(c < 0, nan < 0)]
    kept += [ufl.conditional(test, 1, 2) for test in (*tests, ufl.Or(nan < 0, c > 0))]
    kept += [ufl.sign(nan), ufl.tanh(nan)]
    guards = [c > 0, ufl.And(nan < 1, c > 0), ufl.Not(ufl.Or(c < 0, nan > 1))]
    harmless = [ufl.conditional(guard, nan, 3) for guard in guards]
    terms = [ufl.conditional(ufl.eq(which, i), x, 0) for i, x in enumerate(kept + harmless)]
    function = fem.Functional(sum(terms) * measure(mesh), [c, which])
    for i in range(len(kept)):
        with pytest.raises(NonFiniteError):
            function(-1.0, i)
    for i in range(len(kept), len(terms)):
        assert function(-1.0, i) == (3 if measure is dx else 6)


def test_newton_starts_from_a_gradient_of_zero_under_a_root():
    V = fem.FunctionSpace(fem.Mesh.interval(0, 2, 2), ("Lagrange", 1))
    u, v = fem.Function(V), ufl.TestFunction(V)
    residual = ((1 + sqrt(inner(grad(u), grad(u)))) * inner(grad(u), grad(v)) - 12 * v) * dx
    state = fem.PDELayer(residual, u, bcs=[fem.DirichletBC(V, 0.0, "boundary")])()
    assert state.max().item() == pytest.approx(2)  # 2 (1 + u) u = 12


def test_averages_have_their_values():
    mesh = fem.Mesh.rectangle((0, 0), (2, 1), (2, 1), "quadrilateral")
    x, y = ufl.SpatialCoordinate(mesh)
    assert fem.Functional(cell_avg(x**2) ** 2 * dx)() == pytest.approx((1 + 49) / 9)
    assert fem.Functional(facet_avg(x * y**2) ** 2 * dS)() == pytest.approx(1 / 9)
    assert fem.Functional(ufl.jump(cell_avg(x)) ** 2 * dS)() == pytest.approx(1)


@pytest.mark.slow
def test_layers_are_differentiable_through_averages(square, rand):
    s = square
    residual = (1 + cell_avg(s.kappa * s.u**2)) * inner(grad(s.u), grad(s.v)) * dx
    residual += (facet_avg(s.u) - s.f) * facet_avg(s.kappa * s.v) * ds
    layer = fem.PDELayer(residual, s.u, [s.kappa, s.f], s.bcs, tolerance=1e-13)
    stepper = fem.TimeStepper.theta(residual, s.u, [0, 0.1, 0.3], inputs=[s.kappa, s.f])
    inputs = rand(s.V.dim), rand()
    left = fem.Functional(residual, [s.u, s.kappa, s.f])(layer(*inputs), *inputs)
    assert np.abs(np.delete(left.detach().numpy(), s.bcs[0].dofs)).max() < 1e-12
    for function, values in [(layer, inputs), (stepper, (rand(s.V.dim), *inputs))]:
        assert gradcheck(function, values, fast_mode=True, atol=1e-4)
        assert gradgradcheck(function, values, fast_mode=True, atol=1e-4)


def test_a_conditional_may_choose_between_basis_functions():
    V = fem.FunctionSpace(fem.Mesh.interval(0, 1, 1), ("Lagrange", 1))
    v, c = ufl.TestFunction(V), fem.Constant(V.mesh)
    vector = fem.Functional(ufl.conditional(c > 1, v, v.dx(0)) * dx, [c])
    assert sorted(vector(2).tolist() + vector(0).tolist()) == pytest.approx([-1, 0.5, 0.5, 1])


def test_the_rarer_tensor_operators():
    mesh = fem.Mesh.box((0, 0, 0), (1, 1, 1), 1)
    a, x, (i, j, k) = fem.Constant(mesh, [1, 2, 3]), ufl.SpatialCoordinate(mesh), ufl.indices(3)
    for form, expected in [
        (ufl.PermutationSymbol(3)[i, j, k] * a[i] * x[j] * ufl.unit_vector(0, 3)[k] * dx, -0.5),
        (ufl.Dn(ufl.dot(x, x)) * ds, 6),
        (ufl.dot(ufl.elem_div(x, a), ufl.elem_pow(a, a)) * dx, (1 + 2 + 9) / 2),
        (ufl.elem_op(ufl.ln, a)[2] * dx, math.log(3)),
    ]:
        assert fem.Functional(form)().item() == pytest.approx(expected)


def test_what_cannot_be_right_is_refused(square):
    w = ufl.variable(square.u)
    with pytest.raises(UnsupportedError, match=r"ufl\.derivative"):
        fem.Functional(ufl.diff(cell_avg(w) ** 2, w) * dx)
