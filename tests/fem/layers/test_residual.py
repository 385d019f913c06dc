import copy
import pickle

import numpy as np
import pytest
import torch
import ufl
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close
from ufl import div, dot, dx, grad, inner

from nncontrol import InputError, NonFiniteError, fem


def check(function, values):
    assert gradcheck(function, values, check_forward_ad=True, fast_mode=True)
    assert gradgradcheck(function, values, check_fwd_over_rev=True, fast_mode=True)


def diffusion(mesh, degree=1):
    V = fem.FunctionSpace(mesh, ("Lagrange", degree))
    u, kappa, v = fem.Function(V, name="u"), fem.Function(V, name="kappa"), ufl.TestFunction(V)
    f = fem.Constant(mesh, name="f")
    residual = (kappa * inner(grad(u), grad(v)) - f * v) * dx
    return fem.PDELayer(residual, u, [kappa, f], [fem.DirichletBC(V, 0.0, "boundary")])


@pytest.mark.parametrize("seed", range(3))
def test_against_a_matrix_written_by_hand(seed):
    """On random points of a line, with a point source at a node and a value given at one end."""
    random = torch.Generator().manual_seed(seed)
    h, state, kappa, (g, q) = (
        0.1 + torch.rand(shape, generator=random, dtype=torch.float64)
        for shape in (5, (3, 6), 6, 2)
    )
    x = torch.cat([h.new_zeros(1), h.cumsum(0)])
    mesh = fem.Mesh(x[:, None].numpy(), [[i, i + 1] for i in range(5)])
    V = fem.FunctionSpace(mesh, ("Lagrange", 1))
    u, k, v = fem.Function(V), fem.Function(V, name="k"), ufl.TestFunction(V)
    end, load = fem.Constant(mesh, name="g"), fem.Constant(mesh, name="q")
    bc = fem.DirichletBC(V, end, lambda x: x[:, 0] == 0)
    form, sources = k * u.dx(0) * v.dx(0) * dx, {load: [[x[3].item()]]}
    layer = fem.PDELayer(form, u, [k, end, load], [bc], sources=sources)

    eye = torch.eye(6, dtype=torch.float64)
    jump, mean = eye.diff(dim=0), (eye[1:] + eye[:-1]) / 2
    A = jump.T @ torch.diag(mean @ kappa / h) @ jump
    A[0] = eye[0]
    residual = state @ A.T - g * eye[0] - q * eye[3]
    assert_close(layer.residual_at(state, kappa, q=q, g=g), residual)
    error = torch.linalg.solve(A, residual.T).T
    square = ((error @ mean.T) ** 2 + (error @ jump.T) ** 2 / 12) @ h / x[-1]
    norm = fem.ResidualNorm(layer, kappa, 0.0, 0.0)
    assert_close(norm(residual), square.sqrt())
    if not seed:
        values = [one.requires_grad_() for one in (state, kappa, g, q)]
        check(lambda *values: norm(layer.residual_at(*values)), values)


def test_a_nonlinear_residual_with_a_law(rand):
    V = fem.FunctionSpace(fem.Mesh.interval(0, 1, 4), ("Lagrange", 1))
    u, g, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    module = torch.nn.Sequential(torch.nn.Linear(1, 1), torch.nn.Softplus()).double()
    form = (fem.Law(module, u) * u.dx(0) * v.dx(0) - g * v) * dx
    layer, data = fem.PDELayer(form, u, [g], [fem.DirichletBC(V, g, "left")]), rand(2, 5)
    assert layer.residual_at(layer(data), data).abs().max() < 1e-9
    check(layer.residual_at, (rand(5), data))
    state, norm = rand(2, 5), fem.ResidualNorm(layer, data[0])
    assert gradcheck(lambda _: norm(layer.residual_at(state, data)), module[0].weight)
    assert_close(torch.vmap(layer.residual_at)(state, data), layer.residual_at(state, data))
    near = layer(data[0]) + 1e-5
    assert norm(layer.residual_at(near, data[0])).item() == pytest.approx(1e-5, rel=1e-3)


def test_a_complex_residual(rand):
    V = fem.FunctionSpace(fem.Mesh.interval(0, 1, 4), ("Lagrange", 1), complex=True)
    u, v, c = fem.Function(V), ufl.TestFunction(V), fem.Constant(V.mesh, complex=True)
    form = (inner(grad(u), grad(v)) - c * inner(u, v)) * dx
    layer = fem.PDELayer(form, u, [c], [fem.DirichletBC(V, c, "left")])
    state, value = torch.complex(rand(2, 5), rand(2, 5)), torch.complex(rand(), rand())
    norm, residual = fem.ResidualNorm(layer, value), layer.residual_at(state, value)
    assert_close(residual[:, 0], state[:, 0] - value)
    assert_close(norm(layer.residual_at(layer(value) + 3 - 4j, value)).item(), 5.0)
    assert gradcheck(lambda *x: norm(layer.residual_at(*x)), (state, value), fast_mode=True)


def test_the_norm_depends_on_neither_the_mesh_nor_the_units(scrambled):
    def measured(n, metres=1.0, pascals=1.0, size=1.0, graded=False):
        unit = scrambled("triangle", n)
        points = unit.points ** (1 + graded)
        layer = diffusion(fem.Mesh(metres * points, unit.cells))
        x, y = torch.from_numpy(points).T
        kappa, f = pascals * (1 + x * y), pascals * size / metres**2
        residual = layer.residual_at(size * torch.cos(3 * x + y), kappa, f)
        return fem.ResidualNorm(layer, np.full(len(x), pascals), f)(residual).item() / size

    finest = measured(48)
    assert measured(12) == pytest.approx(finest, rel=0.02)
    assert measured(24, graded=True) == pytest.approx(finest, rel=0.02)
    assert measured(12, 1e-6, 2e11, 1e-9) == pytest.approx(measured(12), rel=1e-9)


@pytest.mark.slow
def test_in_a_mixed_space_it_is_the_error_of_the_state(scrambled, rand):
    W = fem.FunctionSpace(scrambled("triangle", 4), [("RT", 1), ("DG", 0), ("Real", 0)])
    w, (tau, q, s) = fem.Function(W), ufl.TestFunctions(W)
    (sigma, p, r), x = ufl.split(w), ufl.SpatialCoordinate(W.mesh)
    form = (dot(sigma, tau) + p * div(tau) + (div(sigma) + r - x[0]) * q + p * s) * dx
    layer = fem.PDELayer(form, w, bcs=[fem.DirichletBC(W.sub(0), 0.0, "boundary")])
    error, norm = rand(W.dim), fem.ResidualNorm(layer)
    exact = fem.Functional(inner(w, w) * dx, [w])(error).sqrt()
    assert_close(norm(layer.residual_at(layer() + error)), exact)
    check(norm, (rand(2, W.dim),))


def test_the_norm_has_a_slope_at_zero_and_survives_a_copy(rand):
    layer = diffusion(fem.Mesh.rectangle((0, 0), (1, 1), 2))
    norm, zero, residual = fem.ResidualNorm(layer, rand(9), 1.0), 0 * rand(9), rand(9)
    assert not torch.autograd.grad(norm(zero), zero)[0].any()
    for other in copy.deepcopy(norm), pickle.loads(pickle.dumps(norm)):
        assert_close(other(residual), norm(residual))


def test_bad_input_is_refused(rand):
    layer = diffusion(fem.Mesh.rectangle((0, 0), (1, 1), 2))
    with pytest.raises(InputError, match=r"'u' has shape \(8,\)"):
        layer.residual_at(rand(8), rand(9), 1.0)
    with pytest.raises(InputError, match="float32"):
        layer.residual_at(rand(9).float(), rand(9), 1.0)
    with pytest.raises(InputError, match="different batch sizes"):
        layer.residual_at(rand(2, 9), rand(3, 9), 1.0)
    with pytest.raises(NonFiniteError, match=r"Member 1 .* 'u' holds NaN"):
        layer.residual_at(rand(2, 9) / torch.tensor([[1], [0]]), rand(9), 1.0)
    with pytest.raises(InputError, match="not a batch"):
        fem.ResidualNorm(layer, rand(2, 9), 1.0)
    with pytest.raises(InputError, match=r"\(\.\.\., 9\)"):
        fem.ResidualNorm(layer, rand(9), 1.0)(rand(8))
    with pytest.raises(InputError, match="not a Functional"):
        fem.ResidualNorm(fem.Functional(layer.u * dx, [layer.u]), rand(9))
    others = fem.TimeStepper, fem.EigenLayer, fem.Functional, fem.Response
    assert not any(hasattr(kind, "residual_at") for kind in others)
