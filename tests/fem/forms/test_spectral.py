"""NNCONTROL_RANDOM_PROBLEMS sets the number of random tensors."""

import os
import pickle

import mpmath
import numpy as np
import pytest
import torch
import ufl
from pytest import approx
from torch.autograd import gradcheck, gradgradcheck
from ufl import Identity, det, dx, grad, inner, tr

from nncontrol import InputError, SolveError, fem

PROBLEMS = int(os.environ.get("NNCONTROL_RANDOM_PROBLEMS", "12"))
# In torch and in mpmath, with the centres and the units of the eigenvalues.
FUNCTIONS = [
    (lambda c: c**-1.3, lambda c: c**-1.3, [0.3, 1, 4], [1e-12, 1, 1e9]),
    (lambda c: c.log() ** 2, lambda c: mpmath.log(c) ** 2, [1, 1, 2], [1]),
    (lambda e: (1 + e).log() ** 2, lambda e: mpmath.log(1 + e) ** 2, [0, 1e-9, -0.3], [1]),
    (lambda e: e.clamp(min=0) ** 2, lambda e: max(e, 0) ** 2, [-1, 1, 2], [1e-6, 1, 1e9]),
]


@pytest.fixture(scope="module")
def slopes():
    """For each function and size, the slope of the sum at a tensor in a direction."""
    mesh, made = fem.Mesh.interval(0, 1, 1), {}
    for n in (2, 3):
        at, towards = (fem.Constant(mesh, shape=(n, n)) for _ in range(2))
        s = ufl.variable(t := fem.Constant(mesh))
        for number, (function, *_) in enumerate(FUNCTIONS):
            slope = ufl.diff(fem.spectral_sum(function, at + s * towards), s)
            made[number, n] = fem.Functional(slope * dx(mesh), [at, towards, t])
    return made


@pytest.mark.parametrize("seed", range(PROBLEMS))
def test_three_derivatives_match_differences_in_many_digits(slopes, seed):
    random, number = np.random.default_rng(seed), seed % len(FUNCTIONS)
    (_, function, centres, units), n = FUNCTIONS[number], random.choice([2, 3, 3])
    gaps = random.choice([0, 1, 1], n) * 10 ** random.uniform(random.choice([-17, -6]), -1, n)
    values = random.choice(random.choice(centres, 2), n) + gaps
    Q = np.linalg.qr(random.standard_normal((n, n)))[0] if random.random() < 0.7 else np.eye(n)
    unit, E = random.choice(units), random.standard_normal((n, n))
    C, E = (unit * (X + X.T) / 2 for X in (Q * values @ Q.T, E))

    def total(t):
        tensor = mpmath.matrix(C) + t * mpmath.matrix(E)
        return sum(map(function, mpmath.eigsy(tensor, eigvals_only=True)))

    with mpmath.workdps(80):
        exact = [float(mpmath.diff(total, 0, k, h=mpmath.mpf("1e-15"))) for k in (1, 2, 3)]
    t = torch.zeros((), dtype=torch.float64, requires_grad=True)
    found = [slopes[number, n](C, E, t)]
    for _ in range(2):
        found += torch.autograd.grad(found[-1], t, create_graph=True)
    for y, right, accuracy in zip(found, exact, (1e-13, 1e-10, 1e-7), strict=True):
        assert y.item() == approx(right, abs=accuracy * max(map(abs, exact)))


def ogden(c, alpha):
    return c ** (alpha / 2) / alpha


def body(mesh, energy):
    n = mesh.gdim
    V = fem.FunctionSpace(mesh, ("Lagrange", 1, (n,)))
    u, v = fem.Function(V), ufl.TestFunction(V)
    load, alpha = fem.Constant(mesh, shape=n), fem.Constant(mesh)
    F = ufl.variable(Identity(n) + grad(u))
    stress = ufl.diff(energy(F.T * F, alpha) - ufl.ln(det(F)), F)
    residual = inner(stress - ufl.diag(load), grad(v)) * dx(degree=1)
    bcs = [fem.DirichletBC(V.sub(i), 0.0, lambda x, i=i: x[:, i] < 1e-9) for i in range(n)]
    return fem.PDELayer(residual, u, [load, alpha], bcs, tolerance=1e-13)


@pytest.mark.parametrize(
    ("cell", "stretch"),
    [
        ("triangle", [1.2, 1.2]),
        pytest.param("triangle", [1.1, 1.1 + 1e-9], marks=pytest.mark.slow),
        pytest.param("tetrahedron", [1.0, 1.0, 1.0], marks=pytest.mark.slow),
        pytest.param("tetrahedron", [1.2, 1.2, 0.9], marks=pytest.mark.slow),
    ],
)
def test_an_ogden_body_at_rest_and_under_equal_loads(shuffled, cell, stretch):
    mesh, stretch = shuffled(cell, 2), np.array(stretch)
    layer = body(mesh, lambda C, alpha: fem.spectral_sum(ogden, C, alpha))
    load, alpha = stretch**2 - 1 / stretch, np.float64(3)
    inputs = [torch.tensor(x, requires_grad=True) for x in (load, alpha)]
    assert layer(*inputs).tolist() == approx((mesh.points * (stretch - 1)).ravel(), abs=1e-12)
    assert gradcheck(layer, inputs, fast_mode=True, check_forward_ad=True)
    assert gradgradcheck(layer, inputs, fast_mode=True)


@pytest.mark.slow
def test_derivatives_by_the_mesh_and_a_module(rand):
    torch.manual_seed(0)
    V = fem.FunctionSpace(mesh := fem.Mesh.rectangle((0, 0), (1, 1), 1), ("Lagrange", 1, (2,)))
    u, network = fem.Function(V), torch.nn.Sequential(torch.nn.PReLU(), torch.nn.Tanh()).double()
    total = fem.Functional(fem.spectral_sum(network, ufl.sym(grad(u))) * dx(degree=1), [mesh, u])

    def f(points, u, weight):
        parameters = {"laws.0.function.0.weight": weight}
        return torch.func.functional_call(total, parameters, (points, u))

    points = torch.tensor(mesh.points, requires_grad=True)
    inputs = points, -points.detach().ravel().requires_grad_(), rand(1)
    assert gradcheck(f, inputs) and gradgradcheck(f, inputs)


def test_a_stress_of_the_logarithm_needs_a_fourth_derivative():
    mesh = fem.Mesh.interval(0, 1, 1)
    a = fem.Constant(mesh, shape=3)
    C = ufl.variable(ufl.as_matrix([[a[0], a[1]], [a[1], a[2]]]))
    logarithm = ufl.diff(fem.spectral_sum(lambda c: c * c.log() - c, C), C)
    inverse = fem.Functional(ufl.diff(tr(logarithm), C)[0, 1] * dx(mesh), [a])
    x = torch.tensor([2, 1e-7, 2], dtype=torch.float64)
    exact = torch.func.hessian(lambda a: -a[1] / (a[0] * a[2] - a[1] ** 2))(x)
    assert torch.allclose(torch.func.hessian(inverse)(x), exact, atol=1e-7)


def test_a_copy_and_refusals():
    mesh = fem.Mesh.interval(0, 1, 1)
    A = fem.Constant(mesh, shape=(2, 2))
    total = fem.Functional(fem.spectral_sum(torch.log, A) * dx(mesh), [A])
    assert pickle.loads(pickle.dumps(total))([[2, 1], [1, 2]]).item() == approx(np.log(3))
    with pytest.raises(InputError, match="not symmetric"):
        total([[2, 1], [0, 2]])
    with pytest.raises(SolveError, match="NaN"):
        total([[1, 2], [2, 1]])
    with pytest.raises(InputError, match="Write it in torch"):
        fem.Functional(fem.spectral_sum(ufl.ln, A) * dx(mesh), [A])(np.eye(2))
    for given in [(A, torch.log), (torch.log, A[0, :]), (torch.pow, A, A)]:
        with pytest.raises(InputError, match="spectral_sum"):
            fem.spectral_sum(*given)
