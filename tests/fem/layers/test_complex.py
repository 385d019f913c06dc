"""Complex spaces and constants in each layer: against exact solutions, and their derivatives."""

import copy
import pickle

import numpy as np
import pytest
import torch
import ufl
from scipy.special import hankel1
from torch.autograd import gradcheck, gradgradcheck
from ufl import conj, curl, ds, dx, grad, inner

from nncontrol import InputError, UnsupportedError, fem
from nncontrol.sparse import PatternSolver


def random(*shape, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(shape, dtype=torch.complex128, generator=generator)


def square(n, cell="triangle"):
    return fem.Mesh.rectangle((0, 0), (1, 1), n, cell)


def unknown(mesh, element=("Lagrange", 1), **options):
    V = fem.FunctionSpace(mesh, element, complex=True, **options)
    return V, fem.Function(V, name="u"), ufl.TestFunction(V)


def error_of(V, state, exact, measure=dx):
    difference = fem.Function(V, state) - exact
    return fem.Functional(inner(difference, difference) * measure(degree=8))().sqrt().item()


def check(function, *inputs):
    inputs = [x.requires_grad_() for x in inputs]
    assert gradcheck(function, inputs, check_forward_ad=True, fast_mode=True)
    assert gradgradcheck(function, inputs, fast_mode=True)


@pytest.mark.parametrize("degree", [1, 2])
def test_an_absorbing_layer_gives_the_hankel_function(degree):
    """In SI units: sound of 500 Hz around a point source."""
    k, errors = 2 * np.pi * 500 / 343, []
    ring = np.column_stack([f(np.linspace(0, 6.2, 200)) for f in (np.cos, np.sin)])
    points = ring * np.linspace(0.3, 0.5, 200)[:, None]
    for n in (96 // degree, 192 // degree):
        mesh = fem.Mesh.rectangle((-1, -1), (1, 1), n, "quadrilateral")
        (V, u, v), q = unknown(mesh, ("Lagrange", degree)), fem.Constant(mesh, 1.0)
        depth = [ufl.max_value(abs(x) - 0.5, 0) / 0.5 for x in ufl.SpatialCoordinate(mesh)]
        sx, sy = (1 + 6j * d**2 for d in depth)
        flux = ufl.as_vector([sy / sx * u.dx(0), sx / sy * u.dx(1)])
        residual = (inner(flux, grad(v)) - k**2 * sx * sy * inner(u, v)) * dx
        state = fem.PDELayer(residual, u, sources={q: [[0, 0]]})()
        exact = 0.25j * hankel1(0, k * np.hypot(*points.T))
        errors.append(np.linalg.norm(fem.PointSensors(V, points)(state).numpy() - exact))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(degree + 1, abs=0.25)


@pytest.mark.parametrize(
    ("cell", "degree"),
    [("tetrahedron", 1), ("hexahedron", 1), pytest.param("tetrahedron", 2, marks=pytest.mark.slow)],
)
def test_a_wave_in_a_lossy_medium_converges_in_nedelec_elements(shuffled, cell, degree):
    k, eps, errors = 2.0, 2 + 1.5j, []
    direction, polarisation = np.array([1, 2, 2]) / 3, np.array([2, -2 + 1j, 1 - 1j])
    wave = k * np.sqrt(eps) * direction
    for n in (4 // degree, 8 // degree):
        mesh = (
            shuffled(cell, n) if cell == "tetrahedron" else fem.Mesh.box([0] * 3, [1] * 3, n, cell)
        )
        V, E, v = unknown(mesh, ("N1curl", degree))
        wall = fem.DirichletBC(
            V, lambda x: np.outer(np.exp(1j * x @ wave), polarisation), "boundary"
        )
        residual = (inner(curl(E), curl(v)) - k**2 * eps * inner(E, v)) * dx
        phase = ufl.exp(1j * ufl.dot(ufl.as_vector(wave.tolist()), ufl.SpatialCoordinate(mesh)))
        state = fem.PDELayer(residual, E, bcs=[wall])()
        errors.append(error_of(V, state, phase * ufl.as_vector(polarisation.tolist())))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(degree, abs=0.15)


ELEMENTS = {
    "vector": ("Lagrange", 2, (2,)),
    "DG": ("DG", 1),
    "RT": ("RT", 2),
    "quadrature": ("Quadrature", 2),
    "mixed": [("N1curl", 1), [("Lagrange", 1, (2,)), ("Real", 0)], ("DG", 0)],
    "symmetric": None,
}


@pytest.mark.parametrize("name", ELEMENTS)
def test_each_element_projects_as_the_real_one_does(shuffled, name):
    import basix.ufl

    mesh = shuffled("quadrilateral")
    tensors = basix.ufl.element("DG", "quadrilateral", 0, shape=(2, 2), symmetry=True)
    V, u, v = unknown(mesh, ELEMENTS[name] or tensors)
    f, values = fem.Function(V), random(V.dim)
    real = fem.FunctionSpace(mesh, ELEMENTS[name] or tensors)
    g = fem.Function(real)
    mass = fem.Functional(inner(g, ufl.TestFunction(real)) * dx(degree=2), [g])
    loads = fem.Functional(inner(1j * f, v) * dx(degree=2), [f])(values)
    torch.testing.assert_close(loads, 1j * mass(values.real) - mass(values.imag))
    if name != "mixed":
        state = fem.PDELayer(inner((2 + 1j) * u - conj(f), v) * dx, u, [f])(values)
        torch.testing.assert_close(state, values.conj() / (2 + 1j))


def test_the_derivatives_of_a_kerr_medium_by_every_kind_of_input():
    mesh = square(2)
    (V, u, v), R = unknown(mesh), fem.FunctionSpace(mesh, ("Lagrange", 1))
    eps, wall, g = fem.Function(V), fem.Function(R), fem.Constant(mesh, complex=True)
    q, kerr = fem.Constant(mesh, shape=2, complex=True), fem.Constant(mesh)
    residual = inner(grad(u), grad(v)) * dx - inner((eps + kerr * abs(u) ** 2) * u, v) * dx
    bcs = [fem.DirichletBC(V, wall, "left"), fem.DirichletBC(V, g, "top")]
    sources = {q: [[0.3, 0.3], [0.7, 0.2]]}
    layer = fem.PDELayer(
        residual, u, [eps, wall, g, q, kerr], bcs, sources=sources, tolerance=1e-13
    )
    values = random(9), random(9).real / 2, random(3) / 2, random(2), torch.tensor(0.3).double()
    check(layer, *values)


def test_a_soliton_has_its_profile():
    mesh = fem.Mesh.interval(0, 2, 40)
    V, u, v = unknown(mesh, ("Lagrange", 3))
    exact = V.interpolate(lambda x: np.exp(0.7j) / np.cosh(x[:, 0] + 1))
    ends = fem.DirichletBC(V, fem.Function(V, exact), "boundary")
    residual = (inner(grad(u), grad(v)) + (1 - 2 * u * conj(u)) * inner(u, v)) * dx
    torch.testing.assert_close(fem.PDELayer(residual, u, bcs=[ends])(), exact, atol=1e-7, rtol=0)


def test_a_functional_is_real_where_it_plainly_is():
    mesh = fem.Mesh.interval(0, 2, 3)
    u, c = fem.Function(unknown(mesh)[0], 3 + 4j), fem.Constant(mesh, 1 + 2j)
    for integrand, expected in [
        (abs(u) ** 2, 50.0),
        (inner(ufl.as_vector([u, c]), ufl.as_vector([u, c])), 60.0),
        (ufl.imag(u) * abs(u), 40.0),
        (inner(u, c), 22 - 4j),
        (ufl.sqrt(-u * conj(u) * ufl.real(c) + 1j * ufl.imag(c - 2j)), 10j),
    ]:
        found = fem.Functional(integrand * dx)().item()
        assert found == pytest.approx(expected) and type(found) is type(expected)
    v = ufl.TestFunction(fem.FunctionSpace(mesh, ("DG", 0)))
    assert fem.Functional(u * v * dx)().tolist() == pytest.approx([2 + 8j / 3] * 3)
    assert u((0.3,)) == pytest.approx(3 + 4j) and (u * c)((0.3,)) == pytest.approx(-5 + 10j)


def test_branches_are_numpys_on_the_cuts_and_far_out():
    mesh = fem.Mesh.interval(0, 1, 1)
    c, w = fem.Constant(mesh, complex=True), fem.Constant(mesh, 2.0)
    z = torch.tensor([2, -2, 0.3, 0, 1, -3 - 1e-9j, 1e8 + 1j, -1e8j], dtype=torch.complex128)
    for ours, theirs in (ufl.asin, np.arcsin), (ufl.acos, np.arccos), (ufl.sqrt, np.sqrt):
        found = fem.Functional(ours(c) * mesh.dx(), [c])(z[:, None])
        assert found.numpy() == pytest.approx(theirs(z.numpy()), rel=1e-13, abs=1e-15)
    assert fem.Functional(ufl.sqrt((1j * w) ** 2) * mesh.dx())().item() == pytest.approx(2j)


def test_ufl_derivatives_go_through_what_is_not_holomorphic():
    mesh = fem.Mesh.interval(0, 1, 3)
    V, u, v = unknown(mesh)
    w, x, change = fem.Function(V, random(4, seed=1)), random(4), random(4, seed=1)
    form = inner(abs(u) * ufl.diff((z := ufl.variable(u)) ** 3, z), v) * dx(degree=3)
    plain = fem.Functional(inner(3 * abs(u) * u * u, v) * dx(degree=3), [u])
    found = fem.Functional(ufl.derivative(form, u, w), [u])(x)
    torch.testing.assert_close(found, torch.func.jvp(plain, (x,), (change,))[1])


def test_a_law_and_a_shape_go_with_complex_fields():
    mesh, module = square(2), torch.nn.Sequential(torch.nn.Linear(2, 2), torch.nn.Tanh()).double()
    V, u, v = unknown(mesh, ("N1curl", 1))
    law = fem.Law(module, ufl.real(u[0]), abs(u[1]) ** 2, shape=2)
    c = fem.Constant(mesh, shape=2, complex=True)
    residual = inner(curl(u), curl(v)) + inner((4 + 1j + law[0] + 1j * law[1]) * u - c, v)
    layer = fem.PDELayer(residual * dx(degree=2), u, [c, mesh], tolerance=1e-13)
    sensors = fem.PointSensors(V, [[0.3, 0.4]])
    inputs = random(2).requires_grad_(), torch.tensor(mesh.points, requires_grad=True)
    assert gradcheck(lambda c, x: sensors(layer(c, x), x), inputs, fast_mode=True)
    assert fem.taylor_test(lambda c, x: sensors(layer(c, x), x), inputs) > 1.9


@pytest.fixture(scope="module")
def survey():
    mesh = square(24)
    (_, u, v), R = unknown(mesh), fem.FunctionSpace(mesh, ("DG", 0))
    eps, k, q = fem.Function(R), fem.Constant(mesh), fem.Constant(mesh, shape=3, complex=True)
    residual = (inner(grad(u), grad(v)) - k**2 * eps * inner(u, v)) * dx - 1j * k * inner(u, v) * ds
    layer = fem.PDELayer(
        residual, u, [eps, k, q], sources={q: [[0.1, 0.2], [0.8, 0.3], [0.5, 0.9]]}
    )
    ks = torch.tensor([2.0, 3, 2, 3, 2, 3], dtype=torch.float64)
    return layer, 1 + random(R.dim).abs(), ks, random(6, 3)


def test_a_batch_factorises_once_for_each_frequency(survey, monkeypatch):
    layer, eps, ks, amplitudes = survey
    calls, factorize = [], PatternSolver.factorize
    monkeypatch.setattr(
        PatternSolver, "factorize", lambda *a, **k: calls.append(1) or factorize(*a, **k)
    )
    states = layer(eps.clone().requires_grad_(), ks, amplitudes)
    states.abs().sum().backward()
    assert len(calls) == 2
    torch.testing.assert_close(states[3], layer(eps, ks[3], amplitudes[3]))


@pytest.mark.parametrize("kind", ["points", "integral", "real integral"])
def test_a_response_and_its_jacobian(survey, kind):
    layer, eps, ks, amplitudes = survey
    w = fem.Function(layer.space)
    sensors = {
        "points": lambda: fem.PointSensors(layer.space, [[0.3, 0.3], [0.6, 0.7]]),
        "integral": lambda: fem.Functional((conj(w) + 2j) * ds, [w]),
        "real integral": lambda: fem.Functional(ufl.imag(w) * ds, [w]),
    }[kind]()
    jacobians = []
    for read in (fem.Response(layer, sensors), lambda *x: sensors(layer(*x))):
        readings = lambda eps: torch.view_as_real(read(eps, ks, amplitudes) + 0j)  # noqa: B023, E731
        jacobians.append((readings(eps), torch.func.jacrev(readings)(eps)))
    torch.testing.assert_close(*jacobians)


def test_a_layer_survives_a_copy_and_follows_values(survey):
    layer, *inputs = survey
    for other in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        torch.testing.assert_close(other(*inputs), layer(*inputs))
    c = fem.Constant(fem.Mesh.interval(0, 1, 2), 1j)
    integral = fem.Functional(c * dx)
    c.values = 2
    assert integral().item() == 2 + 0j


@pytest.mark.parametrize("element", [("Lagrange", 2), ("N1curl", 2)])
def test_a_wave_passes_through_sides_with_a_bloch_phase(element):
    wave, errors = np.array([1.3, 2.1]), []
    for n in (4, 8):
        mesh = square(n, "quadrilateral")
        V, u, v = unknown(mesh, element, periodic=[("left", "right")], bloch=wave)
        amplitude = np.array([2.1, -1.3]) if u.ufl_shape else np.array(1.0)
        exact = lambda x: np.multiply.outer(np.exp(1j * x @ wave), amplitude)  # noqa: B023, E731
        slope = curl if u.ufl_shape else grad
        residual = (inner(slope(u), slope(v)) - wave @ wave * inner(u, v)) * dx
        state = fem.PDELayer(residual, u, bcs=[fem.DirichletBC(V, exact, "boundary")])()
        points = np.random.default_rng(0).random((300, 2))
        errors.append(np.linalg.norm(fem.PointSensors(V, points)(state).numpy() - exact(points)))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2 if u.ufl_shape else 3, abs=0.2)
    f = fem.Function(V, state)
    norm = state.numpy().conj() @ (V.mass_matrix() @ state.numpy())
    assert fem.Functional(inner(f, f) * dx)().item() == pytest.approx(norm)


def test_a_source_beside_a_bloch_side_radiates_as_its_images_do():
    mesh, k, beta = fem.Mesh.interval(0, 1, 20), 2 + 0.5j, 0.9
    V, u, v = unknown(mesh, ("Lagrange", 4), periodic=[("left", "right")], bloch=[beta])
    residual = (inner(grad(u), grad(v)) - k**2 * inner(u, v)) * dx
    state = fem.PDELayer(residual, u, sources={fem.Constant(mesh, 1j): [[0.98]]})()
    n = np.arange(-80, 81)
    exact = 1j * (np.exp(1j * beta * n) * 1j / (2 * k) * np.exp(1j * k * abs(0.4 - 0.98 - n))).sum()
    assert fem.PointSensors(V, [[0.4]])(state).item() == pytest.approx(exact, rel=1e-8)


@pytest.mark.parametrize("n", [2, 8])  # Each side of the dense eigensolver's limit.
@pytest.mark.parametrize("shift", [None, 45.0])
def test_the_bands_of_an_empty_lattice(n, shift):
    mesh, wave = square(n, "quadrilateral"), np.array([0.7, 0.0])
    sides = [("left", "right"), ("bottom", "top")]
    V = fem.FunctionSpace(mesh, ("Lagrange", 3), periodic=sides, complex=True, bloch=wave)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    values, modes = fem.EigenLayer(inner(grad(u), grad(v)) * dx, inner(u, v) * dx, 4, shift=shift)()
    exact = np.square(2 * np.pi * (np.indices((5, 5)).reshape(2, -1).T - 2) + wave).sum(1)
    nearest = np.sort(exact[np.argsort(abs(exact - (shift or 0)))[:4]])
    np.testing.assert_allclose(values, nearest, rtol=0.03 if n == 2 else 1e-5)
    gram = modes.numpy().conj() @ (V.mass_matrix() @ modes.numpy().T)
    np.testing.assert_allclose(gram, np.eye(4), atol=1e-10)


def test_the_derivatives_of_hermitian_eigenpairs():
    mesh = square(3)
    V = fem.FunctionSpace(mesh, ("Lagrange", 1), complex=True)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    c, rho = fem.Constant(mesh, complex=True), fem.Function(fem.FunctionSpace(mesh, ("DG", 0)))
    potential = ufl.real(c) * ufl.perp(ufl.SpatialCoordinate(mesh))
    a = inner(*(grad(w) + 1j * potential * w for w in (u, v))) + abs(c) * inner(u, v)
    layer = fem.EigenLayer(a * dx, rho * inner(u, v) * dx, 3, [c, rho])
    check(lambda *x: tuple(layer(*x)), torch.tensor(2 + 1j).cdouble(), 1 + random(18).abs())


def test_a_pair_that_parts_only_in_its_complex_span_is_refused():
    mesh = fem.Mesh.interval(0, 1, 12)
    V = fem.FunctionSpace(mesh, ("Lagrange", 1), periodic=[("left", "right")], complex=True)
    u, v, k = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(mesh)
    a = inner(u.dx(0) + 1j * k * u, v.dx(0) + 1j * k * v) * dx
    values = fem.EigenLayer(a, inner(u, v) * dx, 3, [k])(
        torch.zeros((), requires_grad=True).double()
    )
    with pytest.raises(RuntimeError, match="repeated"):
        values.values[1].backward()


def test_what_is_refused():
    mesh = fem.Mesh.interval(0, 1, 3)
    (V, u, v), R = unknown(mesh), fem.FunctionSpace(mesh, ("Lagrange", 1))
    r, w, c, real = fem.Function(R), ufl.TestFunction(R), fem.Constant(mesh, 1j), fem.Constant(mesh)
    mass, trial, sides = inner(u, v) * dx, ufl.TrialFunction(V), [("left", "right")]
    _, b, t = unknown(mesh, ("DG", 1), periodic=sides, bloch=[1.0])
    lossy = fem.EigenLayer(c * inner(trial, v) * dx, inner(trial, v) * dx)
    for call, message in [
        (lambda: fem.PDELayer(u * v * dx, u), "conjugate-linear.*inner"),
        (lambda: fem.PDELayer(inner(v, u) * dx, u), "conjugate-linear"),
        (lambda: fem.PDELayer(mass + ufl.real(v) * dx, u), "conjugate-linear"),
        (lambda: fem.PDELayer((r - c) * w * dx, r), "complex=True"),
        (lambda: fem.PDELayer(r * w * dx, r, sources={c: [[0.5]]}), "space is real"),
        (lambda: fem.DirichletBC(R, c, "left"), "complex=True"),
        (lambda: fem.DirichletBC(R, 1j, "left"), "complex=True"),
        (lambda: fem.Function(R, lambda x: 1j * x[:, 0]), "complex=True"),
        (lambda: setattr(real, "values", 1j), "complex=True"),
        (lambda: fem.Functional(real * dx, [real])(1j), "complex=True"),
        (lambda: fem.Functional(c * dx, [c])(torch.tensor(1j)), "complex128"),
        (lambda: fem.Functional(ufl.conditional(u < 1, 1, 0) * dx), "ufl.real"),
        (lambda: fem.Functional(fem.Law(torch.nn.Tanh(), u) * dx), "ufl.real"),
        (lambda: fem.EigenLayer(trial * v * dx, trial * v * dx), "conjugated"),
        (lossy, "Hermitian"),
        (lambda: fem.FunctionSpace(mesh, ("DG", 0), periodic=sides, bloch=[1.0]), "complex=True"),
        (lambda: fem.PDELayer(inner(ufl.jump(b), ufl.jump(t)) * ufl.dS, b), "bloch"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
    for residual, options in [
        (mass, {"u": u}),
        (r * w * dx, {"u": r, "mass": abs(c) * r * w * dx}),
    ]:
        with pytest.raises(UnsupportedError, match="TimeStepper"):
            fem.TimeStepper.theta(residual, times=[0, 1], **options)
