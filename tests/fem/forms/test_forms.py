import math

import numpy as np
import pytest
import torch
import ufl
from scipy.integrate import quad
from scipy.special import j1
from ufl import dS, ds, dx, grad, inner

from nncontrol import InputError, NonFiniteError, SingularMatrixError, UnsupportedError, fem


@pytest.fixture
def tagged():
    return fem.Mesh.rectangle(
        (0, 0),
        (4, 1),
        (4, 3),
        cell_tags={1: lambda x: x[:, 0] < 3, 2: lambda x: x[:, 0] > 2},
        facet_tags={7: lambda x: np.isclose(x[:, 0], 2)},
    )


def test_tagged_overlapping_and_untagged_integrals_add_up(tagged):
    c = fem.Constant(tagged, 1.0)
    form = c * tagged.dx(1) + c * tagged.dx(2) + c * dx
    assert fem.Functional(form)() == pytest.approx(3 + 2 + 4)
    assert fem.Functional(c * ds + c * tagged.ds("top") + c * dS(7))() == pytest.approx(10 + 4 + 1)
    with pytest.raises(ValueError, match="overlap"):
        fem.Functional(c * dx((1, 2)))


def test_the_plus_side_has_the_higher_cell_tag(tagged):
    assert fem.Functional(ufl.FacetNormal(tagged)("+")[0] * dS(7))() == pytest.approx(-1)


@pytest.mark.parametrize(
    ("measure", "message"), [(dx(9), "9"), (ds(9), "9"), (ds(7), r"Use dS\(7\)"), (dS(1), "Use ds")]
)
def test_an_empty_integral_is_an_error(tagged, measure, message):
    with pytest.raises(InputError, match=message):
        fem.Functional(fem.Constant(tagged, 1.0) * measure)


@pytest.mark.parametrize("branching", [False, True])
def test_mathematical_functions(branching):
    """Seven cells leave a part-filled group for the kernels that take several cells at once."""
    mesh = fem.Mesh.interval(0.1, 0.9, 7)
    (x,), c = ufl.SpatialCoordinate(mesh), fem.Constant(mesh, 0.3)
    f = ufl.exp(ufl.sqrt(abs(ufl.cos(x)))) + x**2.5 + ufl.atan2(x, c) + ufl.max_value(x, -1)
    f += ufl.tanh(x) + ufl.ln(x) / ufl.asin(c) + ufl.erf(x)
    if branching:
        f += ufl.conditional(x > 0, x, 5) + ufl.bessel_J(1, x)

    def expected(t):

        value = math.exp(math.cos(t) ** 0.5) + t**2.5 + math.atan2(t, 0.3) + t + math.tanh(t)
        return value + math.log(t) / math.asin(0.3) + math.erf(t) + branching * (t + j1(t))

    assert fem.Functional(f * dx(degree=20))() == pytest.approx(quad(expected, 0.1, 0.9)[0], 1e-12)


def test_a_linear_form_gives_a_vector_and_a_reaction_force(square):
    s = square
    s.kappa.values, s.f.values = 1.0, 2.0
    state = fem.PDELayer(s.residual, s.u, bcs=s.bcs)()
    residual = fem.Functional(s.residual, [s.u])(state)
    assert residual[s.bcs[0].dofs].sum() == pytest.approx(-2)
    assert np.delete(residual.numpy(), s.bcs[0].dofs) == pytest.approx(0, abs=1e-14)


def test_a_surface_in_space():
    points = [[0, 0, 0], [1, 0, 1], [0, 1, 0], [1, 1, 1]]
    mesh = fem.Mesh(np.array(points, float), np.array([[0, 1, 2], [1, 3, 2]]))
    assert fem.Functional(ufl.SpatialCoordinate(mesh)[2] * dx)() == pytest.approx(0.5**0.5)


def test_an_equation_a_trial_function_and_an_energy_mean_the_same(square):
    s = square
    s.kappa.values, s.f.values = 2.0, 1.0
    a = s.kappa * inner(grad(ufl.TrialFunction(s.V)), grad(s.v)) * dx
    load = s.f * s.v * dx
    energy = (s.kappa / 2 * inner(grad(s.u), grad(s.u)) - s.f * s.u) * dx
    expected = fem.PDELayer(s.residual, s.u, bcs=s.bcs)()
    for form in (a == load, a - load, s.residual == 0, ufl.derivative(energy, s.u)):
        torch.testing.assert_close(fem.PDELayer(form, s.u, bcs=s.bcs)(), expected)


def test_a_switch_in_the_unknown_is_not_taken_for_linear(square):
    s = square
    residual = (s.u - ufl.conditional(s.u > 0.5, 3, 1)) * s.v * dx
    assert fem.PDELayer(residual, s.u)().numpy() == pytest.approx(3)


def test_what_is_not_supported_is_refused_by_name(square):
    s, x = square, ufl.SpatialCoordinate(square.mesh)
    with pytest.raises(UnsupportedError, match="dP"):
        fem.Functional(s.u * ufl.dP, [s.u])
    with pytest.raises(UnsupportedError, match="mesh coordinates"):
        fem.Functional(s.u * dx, [x])
    direction = fem.Function(fem.FunctionSpace(s.mesh, ("Lagrange", 1, (2,))), 1.0)
    with pytest.raises(UnsupportedError, match="mesh coordinates"):
        fem.Functional(ufl.derivative(s.u * dx, x, direction), [s.u])
    other = fem.Mesh.rectangle((0, 0), (1, 1), (1, 1))
    with pytest.raises(UnsupportedError, match="several meshes"):
        fem.Functional(s.u * dx(domain=other), [s.u])
    with pytest.raises(UnsupportedError, match="several meshes"):
        fem.Functional(s.u * ufl.SpatialCoordinate(other)[0] * dx(domain=s.mesh), [s.u])
    with pytest.raises(UnsupportedError, match="choose a side"):
        fem.Functional(s.u.dx(0) * dS, [s.u])(torch.zeros(s.V.dim, dtype=torch.float64))


def test_mistakes_in_a_definition(square):
    s, extra = square, fem.Constant(square.mesh, 1.0, name="extra")
    other = fem.FunctionSpace(s.mesh, ("Lagrange", 2))
    for message, arguments in {
        "'extra' is an input, but appears neither": (s.residual, s.u, [extra]),
        "listed twice": (s.residual, s.u, [s.f, s.f]),
        "is the unknown": (s.residual, s.u, [s.u]),
        "does not contain the unknown": (s.residual, fem.Function(s.V)),
        "no test function": (s.u**2 * dx, s.u),
        "Every term must": (s.residual + s.u * dx, s.u),
        "Multiply by a measure": (s.u * s.v, s.u),
        "UFL's own": (ufl.Coefficient(s.V) * s.u * s.v * dx, s.u),
        "space of the unknown": (s.u * ufl.TestFunction(other) * dx, s.u),
        "unknown's space": (s.residual, s.u, [], [fem.DirichletBC(other, 0, "left")]),
    }.items():
        with pytest.raises(InputError, match=message):
            fem.PDELayer(*arguments)


def test_mistakes_in_a_call(square):
    s = square
    layer, ones = fem.PDELayer(s.residual, s.u, [s.kappa], s.bcs), s.V.interpolate(1.0)
    with pytest.raises(InputError, match="'f' was never given a value"):
        layer(ones)
    s.f.values = 1.0
    with pytest.raises(InputError, match=r"shape \(11,\), but needs \(12,\)"):
        layer(ones[1:])
    with pytest.raises(InputError, match="float64"):
        layer(ones.float())
    with pytest.raises(InputError, match="takes 1 value"):
        layer(ones, 1.0)
    with pytest.raises(NonFiniteError, match="kappa"):
        layer(ones * math.nan)
    with pytest.raises(SingularMatrixError):
        layer(0 * ones)
    with pytest.raises(InputError, match="batch sizes"):
        fem.PDELayer(s.residual, s.u, [s.kappa, s.f], s.bcs)(ones.repeat(2, 1), ones[:3])
    with pytest.raises(NonFiniteError):
        fem.Functional(ufl.ln(s.u) * dx, [s.u])(-ones)
    assert layer(ones).max() == pytest.approx(0.5, abs=0.02)


def test_singular_problems_are_errors(square, tagged):
    s = square
    with pytest.raises(SingularMatrixError, match="Dirichlet"):
        fem.PDELayer(s.residual, s.u, [s.kappa, s.f])(s.V.interpolate(1.0), 1.0)
    V = fem.FunctionSpace(tagged, ("Lagrange", 1))
    u = fem.Function(V)
    with pytest.raises(SingularMatrixError, match="no equation"):
        fem.PDELayer((u - 1) * ufl.TestFunction(V) * dx(1), u)()


def test_whole_numbers_in_a_form_are_not_c_integers(square):
    f = square.f

    def switch(n):
        return ufl.conditional(f > 0, n, 7)

    cases = [
        (switch(1) / switch(2), 0.5),
        (switch(10**5) * switch(10**6), 1e11),
        (ufl.sqrt(switch(2)), math.sqrt(2)),
        (2**f, math.sqrt(2)),
        (ufl.max_value(0, f), 0.5),
        (f * 10**20, 5e19),
        (ufl.min_value(f, math.inf), 0.5),
    ]
    # One form for all, to compile once: each component of the test function takes a case.
    W = fem.FunctionSpace(square.mesh, ("DG", 0, (len(cases),)))
    integrands, expected = zip(*cases, strict=True)
    vector = fem.Functional(inner(ufl.as_vector(integrands), ufl.TestFunction(W)) * dx, [f])(0.5)
    assert vector.view(-1, len(cases)).sum(0).tolist() == pytest.approx(expected, rel=1e-14)


def test_a_solution_that_overflows_is_an_error(square):
    layer = fem.PDELayer(square.residual, square.u, [square.kappa, square.f], square.bcs)
    with pytest.raises(NonFiniteError, match="overflows"):
        layer(square.V.interpolate(1e-200), 1e200)
