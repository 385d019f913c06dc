import copy
import pickle

import numpy as np
import pytest
import scipy.linalg
import torch
import ufl
from pytest import approx
from torch.autograd import gradcheck, gradgradcheck
from ufl import div, dx, grad, inner, sym

from nncontrol import InputError, SingularMatrixError, SolveError, UnsupportedError, fem

slow = pytest.mark.slow


def arguments(mesh, element=("Lagrange", 1)):
    V = fem.FunctionSpace(mesh, element)
    return V, ufl.TrialFunction(V), ufl.TestFunction(V)


def membrane(mesh, count, where="boundary", degree=1, **options):
    """Its inputs are the tension and the density, on the cells."""
    V, u, v = arguments(mesh, ("Lagrange", degree))
    k, rho = (fem.Function(fem.FunctionSpace(mesh, ("DG", 0))) for _ in range(2))
    bcs = [fem.DirichletBC(V, 7.0, where)] if where else []
    a, m = k * inner(grad(u), grad(v)) * dx, rho * u * v * dx
    return fem.EigenLayer(a, m, count, [k, rho], bcs, **options)


def ones(mesh):
    return torch.ones(len(mesh.cells), dtype=torch.float64, requires_grad=True)


def of_a_grid(n, dim, first):
    """The exact eigenvalues of Q1 on the unit cube: 1 is the first with Dirichlet, 0 Neumann."""
    c = np.cos(np.pi * np.arange(first, n + 1 - first) / n)
    return np.sort(sum(np.meshgrid(*[6 * n**2 * (1 - c) / (2 + c)] * dim)).ravel())


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize(
    ("cell", "n", "count"),
    [
        *(("quadrilateral", n, k) for n, k in [(3, 4), (9, 30), (12, 2), (12, 9), (40, 13)]),
        pytest.param("hexahedron", 9, 20, marks=slow),  # Six of these are equal.
        pytest.param("interval", 3000, 25, marks=slow),
    ],
)
def test_every_copy_of_a_repeated_value_is_found(grid, cell, n, count, first):
    mesh = grid(cell, n)
    layer = membrane(mesh, count, "boundary" if first else None)
    values, modes = (x.detach().numpy() for x in layer(ones(mesh), ones(mesh)))
    assert values == approx(of_a_grid(n, mesh.tdim, first)[:count], rel=1e-9, abs=1e-8)
    assert (np.diff(values) > 0).all()
    assert modes @ layer.space.mass_matrix() @ modes.T == approx(np.eye(count), abs=1e-11)
    assert not first or not modes[:, layer.space.boundary_dofs()].any()
    assert (modes[0] >= 0).all()


@pytest.mark.parametrize("n", [6, 24])
def test_units_shifts_and_indefinite_forms(grid, n):
    mesh, exact = grid("quadrilateral", n), of_a_grid(n, 2, 0)
    for k, rho in [(2e11, 7800.0), (1e-18, 1e9), (1e15, 1e-12)]:
        found = membrane(mesh, 6, None)(k * ones(mesh), rho * ones(mesh)).values
        assert (found * rho / k).tolist() == approx(exact[:6], rel=1e-11, abs=1e-10)
    for shift in (0.0, -50.0, 100.0, float(exact[4]), 1e3):
        nearest = np.sort(exact[np.argsort(abs(exact - shift))[:5]])
        found = membrane(mesh, 5, None, shift=shift)(ones(mesh), ones(mesh)).values
        assert found.tolist() == approx(nearest, rel=1e-11, abs=1e-10)
    (_, u, v), c = arguments(mesh), fem.Constant(mesh)
    layer = fem.EigenLayer((inner(grad(u), grad(v)) + c * u * v) * dx, u * v * dx, 4, [c])
    for offset in (-1e7, -300.0, -exact[1], 1e7):
        assert (layer(offset).values - offset).tolist() == approx(exact[:4], abs=1e-7)


def test_independent_parts_repeat_a_value_many_times():
    x = (np.arange(12)[:, None] * 2 + np.linspace(0, 1, 21)).reshape(-1, 1)
    starts = (np.arange(12)[:, None] * 21 + np.arange(20)).ravel()
    mesh = fem.Mesh(x, np.column_stack([starts, starts + 1]), "interval")
    for where, first in (("boundary", 1), (None, 0)):
        values = membrane(mesh, 26, where)(ones(mesh), ones(mesh)).values
        assert values.tolist() == approx(of_a_grid(20, 1, first).repeat(12)[:26], abs=1e-9)


@pytest.mark.parametrize("n", [4, 14, 40])
def test_a_mass_on_the_boundary_gives_steklovs_values(grid, n):
    mesh = grid("quadrilateral", n)
    _, u, v = arguments(mesh, ("Lagrange", 2))
    forms = inner(grad(u), grad(v)) * dx, u * v * mesh.ds("top")
    k = np.pi * np.arange(3)  # The sloshing of water in a tank.
    assert fem.EigenLayer(*forms, 3)().values.tolist() == approx(
        k * np.tanh(k), rel=6 / n**4, abs=1e-10
    )
    with pytest.raises(InputError, match=f"only {2 * n + 1} finite"):
        fem.EigenLayer(*forms, 2 * n + 2)()


@slow
@pytest.mark.parametrize(("n", "error"), [(4, 0.03), (20, 1e-4)])
def test_stokes_has_the_published_value(scrambled, n, error):
    W = fem.FunctionSpace(scrambled("triangle", n), [("Lagrange", 2, (2,)), ("Lagrange", 1)])
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    forms = (inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx, inner(u, v) * dx
    walls = fem.DirichletBC(W.sub(0), 0.0, "boundary")
    pin = fem.DirichletBC(W.sub(1), 0.0, lambda x: x.sum(axis=1) < 1e-9)
    values = fem.EigenLayer(*forms, 3, bcs=[walls, pin])().values
    assert values.tolist() == approx([52.344691, 92.124394, 92.124394], rel=3 * error)
    with pytest.raises(SingularMatrixError, match="pressure"):
        fem.EigenLayer(*forms, 3, bcs=[walls])()


@pytest.mark.parametrize(
    ("cell", "n", "degree", "error"),
    [("triangle", 24, 1, 0.01), pytest.param("quadrilateral", 8, 3, 1e-4, marks=slow)],
)
def test_maxwell_has_no_spurious_values(scrambled, cell, n, degree, error):
    V, u, v = arguments(scrambled(cell, n), ("N1curl", degree))
    forms = ufl.curl(u) * ufl.curl(v) * dx, np.pi**2 * inner(u, v) * dx
    bcs = [fem.DirichletBC(V, 0.0, "boundary")]
    values = fem.EigenLayer(*forms, 12, bcs=bcs, shift=5.6)().values
    assert values.tolist() == approx([1, 1, 2, 4, 4, 5, 5, 8, 9, 9, 10, 10], rel=error)
    assert fem.EigenLayer(*forms, 5, bcs=bcs)().values.tolist() == approx([0] * 5, abs=1e-10)


@pytest.mark.parametrize("n", [6, 12])
def test_a_cavity_in_si_units_with_a_shift_on_a_resonance(grid, n):
    V, u, v = arguments(grid("quadrilateral", n), ("N1curl", 1))
    mu, epsilon = fem.Constant(V.mesh, 1.2566e-6), fem.Constant(V.mesh, 8.854e-12)
    forms = ufl.curl(u) * ufl.curl(v) / mu * dx, epsilon * inner(u, v) * dx
    exact = of_a_grid(n, 2, 0)[1:4] / 1.2566e-6 / 8.854e-12
    for shift in exact[2] * np.array([1, 1 - 1e-15, 1 + 1e-12]):
        layer = fem.EigenLayer(*forms, 6, bcs=[fem.DirichletBC(V, 0.0, "boundary")], shift=shift)
        assert layer().values.tolist() == approx([0, 0, 0, *exact], rel=1e-11, abs=1e-300)


@slow
@pytest.mark.parametrize("n", [4, 12])
def test_a_mixed_laplacian_has_no_stiffness_where_it_has_mass(scrambled, n):
    W = fem.FunctionSpace(scrambled("triangle", n), [("RT", 2), ("DG", 1)])
    (flux, u), (tau, v) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    forms = (u * div(tau) + v * div(flux) - inner(flux, tau)) * dx, np.pi**2 * u * v * dx
    sealed = fem.DirichletBC(W.sub(0), 0.0, "boundary")
    for bcs, exact in ([], [2, 5, 5]), ([sealed], [0, 1, 1]):
        values = fem.EigenLayer(*forms, 3, bcs=bcs)().values
        assert values.tolist() == approx(exact, rel=3 / n**4, abs=1e-10)


@slow
def test_a_column_buckles_under_eulers_load():
    mesh = fem.Mesh.rectangle((0, 0), (1, 0.01), (60, 1), "quadrilateral")
    V, u, v = arguments(mesh, ("Lagrange", 2, (2,)))
    stiffness = 2e11 * inner(sym(grad(u)), sym(grad(v))) * dx
    bcs = [fem.DirichletBC(V, 0.0, "left")]
    values = fem.EigenLayer(-inner(u.dx(0), v.dx(0)) * dx, stiffness, 2, bcs=bcs)().values
    euler = 2e11 * 1e-4 / 12 * (np.pi * np.array([0.5, 1.5])) ** 2
    assert (-1 / values).tolist() == approx(euler, rel=1e-3)


@slow
def test_a_free_steel_bar_in_si_units():
    mesh = fem.Mesh.box((0, 0, 0), (1, 0.01, 0.01), (40, 1, 1), "hexahedron")
    (_, u, v), E = arguments(mesh, ("Lagrange", 2, (3,))), fem.Constant(mesh)
    a, m = E * inner(sym(grad(u)), sym(grad(v))) * dx, 7800 * inner(u, v) * dx
    modulus = torch.tensor(2e11, dtype=torch.float64, requires_grad=True)
    values, modes = fem.EigenLayer(a, m, 9, [E])(modulus)
    beam = np.array([4.730041, 4.730041, 7.853205]) ** 4 * 2e11 * 1e-4 / 12 / 7800
    assert values[6:].tolist() == approx(beam, rel=5e-3)
    assert values[:6].abs().max() < 1e-6 * values[6]
    # These do not part as the modulus changes, so each has a derivative.
    for i in (0, 6, 8):
        (slope,) = torch.autograd.grad(values[i], modulus, retain_graph=True)
        assert 2e11 * slope.item() == approx(values[i].item(), rel=1e-6, abs=1e-6 * beam[0])
    with pytest.raises(SolveError, match=r"values\[0\] and values\[5\], so its modes"):
        modes[2, 0].backward()


def test_the_order_and_a_dense_solver_on_a_distorted_mesh(scrambled):
    errors = []
    for n in (8, 16):
        mesh = scrambled("triangle", n)
        values, modes = (x.detach().numpy() for x in membrane(mesh, 4)(ones(mesh), ones(mesh)))
        errors.append(values / np.pi**2 - [2, 5, 5, 8])
    assert np.log2(errors[0] / errors[1]) == approx(2, abs=0.1)
    corners = np.insert(mesh.points[mesh.cells], 0, 1, axis=2)
    slopes, A = np.linalg.inv(corners)[:, 1:], np.zeros((len(mesh.points),) * 2)
    local = slopes.transpose(0, 2, 1) @ slopes * abs(np.linalg.det(corners))[:, None, None] / 2
    np.add.at(A, (mesh.cells[:, :, None], mesh.cells[:, None]), local)
    V = arguments(mesh)[0]
    free = np.setdiff1d(np.arange(V.dim), V.boundary_dofs())
    exact, vectors = scipy.linalg.eigh(A[free][:, free], V.mass_matrix()[free][:, free].toarray())
    assert values == approx(exact[:4], rel=1e-12)
    assert abs(modes[:, free]) == approx(abs(vectors[:, :4].T), abs=1e-10)


def test_derivatives_of_values_and_modes_in_a_batch(grid, rand):
    layer, inputs = membrane(grid("quadrilateral", 2), 3, "left"), (rand(2, 4), rand(4))
    values, modes = layer(*inputs)
    assert (values.shape, modes.shape) == ((2, 3), (2, 3, 9))
    assert torch.equal(modes[1], layer(inputs[0][1], inputs[1]).modes)
    assert torch.equal(torch.vmap(layer, (0, None))(*inputs).modes, modes)
    assert gradcheck(layer, inputs, check_forward_ad=True)
    assert gradgradcheck(layer, inputs, check_fwd_over_rev=True, fast_mode=True)


@slow
@pytest.mark.parametrize(("n", "shift"), [(2, None), (11, 60.0)])
def test_derivatives_by_the_mesh_and_a_law(scrambled, rand, n, shift):
    torch.manual_seed(0)
    mesh = scrambled("triangle", n)
    (V, u, v), network = arguments(mesh), torch.nn.Linear(1, 1).double()
    T = fem.Function(V)
    k = ufl.exp(fem.Law(network, T))
    a = k * inner(grad(u), grad(v)) * dx(degree=2) + T * u * v * mesh.ds(1)
    layer = fem.EigenLayer(a, (T**2 + k) * u * v * dx(degree=2), 2, [mesh, T], shift=shift)

    def f(points, T, weight):
        return torch.func.functional_call(layer, {"laws.0.weight": weight}, (points, T))

    inputs = torch.tensor(mesh.points, requires_grad=True), rand(V.dim), rand(1, 1)
    assert gradcheck(f, inputs, check_forward_ad=True, fast_mode=True)
    assert gradgradcheck(f, inputs, fast_mode=True)
    assert 0.5 < layer.operands(network, *inputs[:2]).popitem()[1].mean() < 1.5


@pytest.mark.parametrize("n", [4, 14])
def test_where_values_repeat(grid, rand, n):
    mesh = grid("quadrilateral", n)
    layer, k, rho, step = membrane(mesh, 3), ones(mesh), ones(mesh), rand(n * n).detach()
    for f in (torch.sum, torch.prod, lambda x: (-x / 20).logsumexp(0), lambda x: x[0]):
        (gradient,) = torch.autograd.grad(f(layer(k, rho).values), rho)
        ahead, behind = (f(layer(k, rho + h * step).values).item() for h in (1e-6, -1e-6))
        assert (gradient @ step).item() == approx((ahead - behind) / 2e-6, rel=1e-7)
    assert fem.taylor_test(lambda rho: layer(k, rho).modes[0] ** 3, [rho]) > 1.9
    for f in (lambda x: x[1], lambda x: x[1:].min(), torch.max, lambda x: x[2] - x[1]):
        with pytest.raises(SolveError, match=r"repeated, at values\[1\] and values\[2\], and"):
            f(layer(k, rho).values).backward()
    with pytest.raises(SolveError, match="beyond `count`"):
        membrane(mesh, 2)(k, rho).values.sum().backward()
    with pytest.raises(SolveError, match="modes are not unique"):
        layer(k, rho).modes[1:].square().sum().backward()
    with pytest.raises(UnsupportedError, match="forward mode"):
        torch.func.jvp(lambda rho: layer(k, rho).values, (rho,), (step,))
    with pytest.raises(UnsupportedError, match="second derivatives"):
        torch.autograd.functional.vhp(lambda rho: layer(k, rho).values.sum(), rho, step)
    # A slight imperfection is enough for each to have a derivative. It is of degree -1 in rho.
    values = layer(k, near := rho + 1e-6 * step).values
    assert (torch.autograd.grad(values[1], near)[0] @ near).item() == approx(-values[1].item())


@pytest.mark.parametrize("n", [4, pytest.param(12, marks=slow)])
def test_a_simple_value_has_a_hessian_beside_repeated_ones(grid, n):
    mesh = grid("quadrilateral", n)
    k, rho = ones(mesh).detach(), ones(mesh).detach()
    several, one = membrane(mesh, 5), membrane(mesh, 1)
    for f in (lambda x: x.values.sqrt()[0], lambda x: (x.modes**3)[0].sum() * x.values[0]):
        right = torch.func.hessian(lambda rho, f=f: f(one(k, rho)))(rho)

        def g(rho, f=f):
            return f(several(k, rho))

        assert torch.allclose(torch.func.hessian(g)(rho), right, atol=1e-9)
        assert torch.allclose(torch.autograd.functional.hvp(g, rho, right[0])[1], right @ right[0])
    # At an exact fit the gradient has no weight on the copies, but the Hessian has.
    fitted = several(k, rho)
    for i in (0, 1):
        with pytest.raises(SolveError, match="repeated"):
            torch.func.hessian(lambda r, i=i: (several(k, r)[i] - fitted[i])[:3].square().sum())(
                rho
            )


def test_copies_and_changed_values(grid):
    mesh = grid("quadrilateral", 12)
    (_, u, v), c = arguments(mesh), fem.Constant(mesh, 1.0)
    layer = fem.EigenLayer((inner(grad(u), grad(v)) + c * u * v) * dx, u * v * dx, 4)
    for other in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert torch.equal(other().modes, layer().modes)
    c.values = 3.0
    assert layer().values[0].item() == approx(3)


def test_refusals(grid):
    mesh = grid("quadrilateral", 2)
    V, u, v = arguments(mesh)
    a, m, other = inner(grad(u), grad(v)) * dx, u * v * dx, arguments(mesh, ("DG", 0))
    for given, message in [
        ((a + u.dx(0) * v * dx, m), "`a` is not symmetric"),
        ((a, v * dx), "`m` must be a bilinear form"),
        ((a + v * dx, m), "`a` must be a bilinear form"),
        ((u**2 * v * dx, m), "`a` must be a bilinear form"),
        ((a, other[1] * other[2] * dx), "one fem.FunctionSpace"),
        ((a, m, 0), "whole number"),
        ((a, m, 10), "only 9 DoFs"),
        ((a, m, 1, [fem.Function(V)]), "no effect"),
        ((a, m, 1, [], [fem.DirichletBC(arguments(mesh, ("P", 2))[0], 0, "left")]), "forms' space"),
    ]:
        with pytest.raises(InputError, match=message):
            fem.EigenLayer(*given)()
    with pytest.raises(SolveError, match="negative"):
        membrane(mesh, 1, None)(ones(mesh), np.array([1, 1, 1, -0.5]))
