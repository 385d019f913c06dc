import math

import numpy as np
import pytest
import ufl
from scipy.integrate import quad
from ufl import dS, ds, dx, grad, inner

from nncontrol import InputError, fem


def integral(form):
    return fem.Functional(form)().item()


def test_each_term_keeps_its_own_rule():
    (x,) = ufl.SpatialCoordinate(fem.Mesh.interval(0, 2, 1))
    terms = x**3 * dx(degree=1) + x**3 * dx(degree=3) + x**3 * dx(scheme="vertex", degree=1)
    assert integral(terms) == pytest.approx(2 + 4 + 8, rel=1e-14)


@pytest.mark.parametrize("cell", ["quadrilateral", "hexahedron"])
def test_selective_reduced_integration_passes_the_patch_test(scrambled, cell):
    mesh = scrambled(cell, 3)
    V = fem.FunctionSpace(mesh, ("Lagrange", 1, (mesh.gdim,)))
    u, v = fem.Function(V), ufl.TestFunction(V)
    slope = np.arange(1, 1 + mesh.gdim**2).reshape(mesh.gdim, -1) ** 2
    volume = ufl.div(u) * ufl.div(v) * dx(degree=1) if mesh.gdim == 2 else 0
    volume = volume or ufl.cell_avg(ufl.div(u)) * ufl.cell_avg(ufl.div(v)) * dx
    residual = inner(ufl.sym(grad(u)), grad(v)) * dx(degree=2) + 50 * volume
    layer = fem.PDELayer(residual, u, bcs=[fem.DirichletBC(V, lambda x: x @ slope, "boundary")])
    np.testing.assert_allclose(layer(), V.interpolate(lambda x: x @ slope), atol=1e-11)


def test_the_default_rule_counts_the_determinant():
    mesh = fem.Mesh([(0, 0), (4, 0), (3, 2), (2, 2)], [[0, 1, 2, 3]], "quadrilateral")
    _, y = ufl.SpatialCoordinate(mesh)
    # The width at the height y is 4 - 1.5 y.
    assert [integral(y * dx), integral(y**2 * dx)] == pytest.approx([4, 14 / 3], rel=1e-14)
    frustum = [(s * a, s * b, s - 1) for s in (1, 2) for a, b in [(0, 0), (1, 0), (1, 1), (0, 1)]]
    assert integral(1 * dx(fem.Mesh(frustum, [range(8)], "hexahedron"))) == pytest.approx(7 / 3)


def test_a_curved_edge_has_its_length():
    points = [(0, 0), (2, 0), (0, 2), (1, -0.4), (1, 1), (0, 1)]
    mesh = fem.Mesh(points, [range(6)], "triangle")
    arc = quad(lambda x: math.hypot(1, 0.8 * (x - 1)), 0, 2)[0]
    assert integral(1 * ds(mesh)) == pytest.approx(arc + 2 + 8**0.5, rel=1e-6)
    assert integral(1 * dx(mesh)) == pytest.approx(2 + 2 / 3 * 2 * 0.4, rel=1e-14)


@pytest.mark.parametrize("rule", [{"scheme": "vertex", "degree": 1}, {"degree": 5}])
def test_any_rule_on_a_point_is_the_value_there(rule):
    (x,) = ufl.SpatialCoordinate(fem.Mesh.interval(1, 3, 2))
    assert integral(x**2 * ds(**rule) + 100 * x * dS(**rule)) == pytest.approx(210)


def test_custom_rules_that_differ_in_a_late_digit_are_told_apart():
    (x,) = ufl.SpatialCoordinate(fem.Mesh.interval(0, 1, 1))
    for point in (0.3, 0.3 + 1e-11):
        rule = {"quadrature_points": [[point]], "quadrature_weights": [1.0]}
        found = integral(x * dx(metadata={"quadrature_rule": "custom", **rule}))
        assert found == pytest.approx(point, rel=1e-15)


def test_bad_rules_are_named():
    x, _ = ufl.SpatialCoordinate(fem.Mesh.rectangle((0, 0), (1, 1), 1))
    for metadata, message in [
        ({"quadrature_degree": 2.5}, "whole number"),
        ({"quadrature_degree": 5000}, "too high"),
        ({"quadrature_rule": "custom"}, r"shape \(n, 2\)"),
        ({"quadrature_weights": [1.0]}, "custom"),
        ({"quadrature_rule": "simpson"}, "simpson"),
    ]:
        with pytest.raises(InputError, match=message):
            integral(x * dx(metadata=metadata))
    with pytest.raises(InputError, match="quadrature_degre'"):
        integral(x * dx(metadata={"quadrature_degre": 2}))
