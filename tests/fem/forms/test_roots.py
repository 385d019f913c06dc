"""Closed formulas for eigenvalues, and other roots near zero: a slope is right, or refused."""

import math
import re

import numpy as np
import pytest
import torch
import ufl
from pytest import approx
from ufl import Identity, conditional, det, dev, dx, grad, inner, max_value, min_value, sqrt, tr

from nncontrol import SolveError, fem

REFUSAL = "root.*repeated.*spectral_sum"


def radicand(C):
    return (C[0, 0] - C[1, 1]) ** 2 + 4 * C[0, 1] ** 2


def pair(C, gap):
    return (tr(C) + gap) / 2, (tr(C) - gap) / 2


def by_determinant(C):
    greater = tr(C) / 2 + sqrt(tr(C) ** 2 / 4 - det(C))
    return greater, det(C) / greater


def cardano(C, clip=lambda r: r):
    size = sqrt(inner(dev(C), dev(C)) / 6)
    angle = ufl.acos(clip(det(dev(C)) / size**3 / 2))
    return [tr(C) / 3 + 2 * size * ufl.cos((angle + 2 * math.pi * k) / 3) for k in range(3)]


FORMULAS = {
    "root": lambda C: pair(C, sqrt(radicand(C))),
    "power": lambda C: pair(C, radicand(C) ** 0.5),
    "padded": lambda C: pair(C, sqrt(radicand(C) + 1e-30)),
    "guarded": lambda C: pair(C, conditional(radicand(C) > 0, sqrt(radicand(C)), 0)),
    "clipped": lambda C: pair(C, sqrt(max_value(tr(C) ** 2 - 4 * det(C), 0))),
    "absolute": lambda C: pair(C, sqrt(abs(tr(C) ** 2 - 4 * det(C)))),
    "determinant": by_determinant,
    "cardano": cardano,
    "clipped cardano": lambda C: cardano(C, lambda r: max_value(min_value(r, 1), -1)),
}


def along(energy, n):
    """The function from C and a direction to the first three derivatives of energy(C) along it."""
    mesh = fem.Mesh.interval(0, 1, 1)
    at, towards = (fem.Constant(mesh, shape=(n, n)) for _ in range(2))
    t = fem.Constant(mesh)
    s = ufl.variable(t)
    slope = fem.Functional(ufl.diff(energy(at + s * towards), s) * dx(mesh), [at, towards, t])

    def derivatives(C, direction):
        t = torch.zeros((), dtype=torch.float64, requires_grad=True)
        yield (y := slope(C, direction, t)).item()
        for _ in range(2):
            (y,) = torch.autograd.grad(y, t, create_graph=True)
            yield y.item()

    return derivatives


@pytest.mark.parametrize(
    "name",
    [
        name if name in ("root", "clipped") else pytest.param(name, marks=pytest.mark.slow)
        for name in FORMULAS
    ],
)
def test_a_formula_for_eigenvalues_is_right_or_refused(name):
    n, random = 3 if "cardano" in name else 2, np.random.default_rng(0)
    derivatives = along(lambda C: sum(c**3 for c in FORMULAS[name](C)), n)
    for gap in [0.0] * 4 + [*10.0 ** np.arange(-17, 0)]:
        for third, turned in np.ndindex(3, 2):
            values = 1.1 + np.array([0, gap, (2.7 * gap, 0.4, -0.4)[third]])[:n]
            Q = np.linalg.qr(random.standard_normal((n, n)))[0] if turned else np.eye(n)
            unit, E = random.choice([1e-9, 1, 1e9]), random.standard_normal((n, n))
            C, E = (unit * (X + X.T) / 2 for X in (Q * values @ Q.T, E))
            exact = [3 * np.trace(C @ C @ E), 6 * np.trace(C @ E @ E), 6 * np.trace(E @ E @ E)]
            try:
                for found, right in zip(derivatives(C, E), exact, strict=True):
                    assert found == approx(right, rel=1e-5, abs=1e-5 * unit**3), (gap, third)
            except SolveError as refusal:
                assert gap < 1e-2 and re.search(REFUSAL, str(refusal))


def test_the_square_of_a_root_is_smooth():
    derivatives = along(lambda C: (sqrt(radicand(C * C)) / 2) ** 2.0 - radicand(C * C) / 4, 2)
    for gap in (0, 3e-16, 1e-12):
        C = np.eye(2) + gap * np.array([[1, 0.3], [0.3, 0]])
        assert list(derivatives(C, [[0.3, 0.7], [0.7, -0.5]])) == approx([0, 0, 0], abs=1e-12)


def test_newton_may_pass_through_rest_but_not_end_at_equal_stretches():
    mesh = fem.Mesh.rectangle((0, 0), (1, 1), 2)
    V = fem.FunctionSpace(mesh, ("Lagrange", 1, (2,)))
    u, v, load = fem.Function(V), ufl.TestFunction(V), fem.Constant(mesh, shape=2)
    F = ufl.variable(Identity(2) + grad(u))
    energy = sum(c**2 / 4 for c in FORMULAS["root"](F.T * F)) - ufl.ln(det(F))
    residual = inner(ufl.diff(energy, F) - ufl.diag(load), grad(v)) * dx
    bcs = [fem.DirichletBC(V.sub(i), 0.0, side) for i, side in enumerate(["left", "bottom"])]
    layer, stretch = fem.PDELayer(residual, u, [load], bcs), np.array([1.1, 1.05])
    assert layer(stretch**3 - 1 / stretch)[-2:].tolist() == approx(stretch - 1)
    for equal in (0.0, 0.3):
        with pytest.raises(SolveError, match=REFUSAL):
            layer([equal, equal])


@pytest.mark.parametrize(
    ("energy", "expected"),
    [
        (lambda C: abs(C[0, 0]) ** 2, [0, 2, 0]),
        (lambda C: sum(c**3 for c in pair(C + Identity(2), abs(C[0, 0] - C[1, 1]))), [9, 30, 54]),
        (lambda C: sum(f(C[0, 0], C[1, 1]) ** 2 for f in (max_value, min_value)), [0, 10, 0]),
        (lambda C: (1 - ufl.sign(C[0, 0]) * ufl.sign(C[0, 0])) * C[1, 1] ** 2, [0, 8, 0]),
        (lambda C: abs(C[0, 0]) + C[0, 0] ** 3, [0, 0, 6]),
        (lambda C: (1 + sqrt(inner(C, C)) ** 3) * tr(C) ** 2, [0, 18, 0]),
    ],
)
def test_a_smooth_function_of_kinks_has_its_slopes_at_them(energy, expected):
    assert list(along(energy, 2)(np.zeros((2, 2)), np.diag([1.0, 2]))) == approx(expected)


def norm(x):
    return sqrt(inner(x, x))


@pytest.mark.slow
@pytest.mark.parametrize(
    "viscosity",
    [
        lambda e: 1 + norm(e),
        lambda e: 1e-3 + norm(e) ** 1.5,
        lambda e: 1 + sqrt(max_value(inner(e, e), 0)) ** 3,
        lambda e: 1 + ufl.ln(1 + norm(e)),
        lambda e: 1 + (1 - ufl.exp(-(g := sqrt(inner(e, e) + 1e-30)))) / g,
        lambda e: 1 - conditional(norm(e) > 0.1, (norm(e) - 0.1) / norm(e) / 2, 0),
    ],
)
def test_a_norm_that_is_zero_at_the_start_is_not_refused(shuffled, viscosity):
    V = fem.FunctionSpace(shuffled("triangle", 3), ("Lagrange", 1))
    u, v, f = fem.Function(V), ufl.TestFunction(V), fem.Constant(V.mesh)
    residual = (viscosity(grad(u)) * inner(grad(u), grad(v)) + (abs(u) * u - f) * v) * dx(degree=2)
    layer = fem.PDELayer(residual, u, [f], [fem.DirichletBC(V, 0.0, "boundary")], tolerance=1e-13)
    load = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(layer, load) and torch.autograd.gradgradcheck(layer, load)
