"""State at quadrature points that a stepper carries: exact answers, and all derivatives."""

import copy
import pickle
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg
import torch
import ufl
from plasticity import RadialReturn, radial_return, solid, strain
from pytest import approx
from random_meshes import VTK
from torch.func import functional_call, jvp
from ufl import dx, grad, inner

from nncontrol import InputError, SolveError, UnsupportedError, fem
from nncontrol.fem._solve.jacobian import Accelerator
from nncontrol.sparse import Factors

slow = pytest.mark.slow
STEEL = YOUNG, LIMIT, HARDENING = 2e11, 2.5e8, 4e9
CYCLE = np.array([0, 0.4, 3, 4, 4, 3, 0, -4, -3, 2])  # It crosses yield, rests, and turns twice.


def at_points(mesh, degree=1, shape=(), **options):
    return fem.Function(fem.FunctionSpace(mesh, ("Quadrature", degree, shape)), **options)


def uniaxial(strains, young, limit, hardening):
    """The stress and the accumulated plastic strain along a path of strains."""
    stress, p, rows = 0.0, 0.0, [(0.0, 0.0)]
    for change in np.diff(strains):
        radius, sign = limit + hardening * p, np.sign(change)
        beyond = max(abs(change) - (radius - sign * stress) / young, 0)
        stress += sign * (young * (abs(change) - beyond) + beyond / (1 / young + 1 / hardening))
        rows.append((stress, p := p + beyond * young / (young + hardening)))
    return np.transpose(rows)


@pytest.fixture(scope="module")
def bar(scrambled):
    """A bar with kinematic and isotropic hardening, whose end is moved."""
    mesh = scrambled("interval", 5)
    V = fem.FunctionSpace(mesh, ("Lagrange", 1))
    u, v, plastic, p = fem.Function(V), ufl.TestFunction(V), at_points(mesh), at_points(mesh)
    limit, pull = at_points(mesh, name="limit"), fem.Constant(mesh, name="pull")
    trial = 10 * (u.dx(0) - plastic)
    dp = ufl.max_value(abs(trial) - limit - 2 * p, 0) / 12
    history = {plastic: plastic + dp * ufl.sign(trial), p: p + dp}
    residual = 10 * (u.dx(0) - history[plastic]) * v.dx(0) * dx
    bcs = [fem.DirichletBC(V, 0.0, 1), fem.DirichletBC(V, pull, lambda x: x[:, 0] > 1 - 1e-9)]
    options = {"history": history, "inputs": [limit, pull], "series": [pull], "bcs": bcs}
    return SimpleNamespace(**locals())


def test_a_bar_follows_the_exact_cycle(bar):
    stepper = fem.TimeStepper(bar.residual, bar.u, range(10), **bar.options)
    states, plastic, p = stepper(np.ones(5), 0.1 * CYCLE, also=[bar.plastic, bar.p])
    stress = fem.Functional(10 * (bar.u.dx(0) - bar.plastic) * dx, [bar.u, bar.plastic])
    exact = uniaxial(0.1 * CYCLE, 10, 1, 2)
    assert stress(states, plastic) == approx(exact[0], abs=1e-12)
    assert p == approx(exact[1, :, None] + np.zeros(5), abs=1e-12)


def test_the_first_level_bears_its_load_and_may_yield(bar, rand):
    stepper = fem.TimeStepper(bar.residual, bar.u, range(8), **bar.options)
    states, plastic, p = stepper(np.ones(5), 0.1 * CYCLE[2:], also=[bar.plastic, bar.p])
    stress = fem.Functional(10 * (bar.u.dx(0) - bar.plastic) * dx, [bar.u, bar.plastic])
    exact = uniaxial(0.1 * CYCLE, 10, 1, 2)[:, 2:]
    assert stress(states, plastic) == approx(exact[0], abs=1e-12)
    assert p[:, 0] == approx(exact[1], abs=1e-12) and exact[1, 0] > 0
    pulls = 0.1 * rand(8) * torch.tensor(CYCLE[2:])
    assert fem.taylor_test(lambda x: stepper(np.ones(5), x) ** 2, pulls) == approx(2, abs=0.05)
    given = fem.TimeStepper(bar.residual, bar.u, range(8), initial=0.0, **bar.options)
    assert not given(np.ones(5), 0.1 * CYCLE[2:])[0].any()


def test_no_time_passes_before_the_first_level():
    """A spring beside a dashpot, of the time 1, does not give way at once."""
    mesh = fem.Mesh.interval(0, 1, 2)
    V, dt, last = fem.FunctionSpace(mesh, ("Lagrange", 1)), fem.Constant(mesh), at_points(mesh)
    u, v, count = fem.Function(V), ufl.TestFunction(V), at_points(mesh)
    residual = (u.dx(0) + (u.dx(0) - last) / dt - 1) * v.dx(0) * dx
    options = {"history": {last: u.dx(0), count: count + 1}, "bcs": fem.DirichletBC(V, 0.0, "left")}
    states, counts = fem.TimeStepper(residual, u, range(3), step=dt, **options)(also=[count])
    assert states[:, -1] == approx([0, 0.5, 0.75], abs=1e-14)
    assert counts[:, 0].tolist() == [0, 1, 2]


def test_it_equals_a_loop_in_torch(bar, rand):
    limits, pulls = rand(2, 5), (0.1 * rand(10) * torch.tensor(CYCLE)).detach().requires_grad_()
    stepper = fem.TimeStepper(bar.residual, bar.u, range(10), **bar.options)
    ours = torch.cat(stepper(limits, pulls, also=[bar.p]), -1)

    layer = fem.PDELayer(bar.residual, bar.u, [bar.plastic, bar.p, bar.limit, bar.pull], bar.bcs)
    ends, x = torch.tensor(bar.mesh.cells.astype(int)), torch.tensor(bar.mesh.points[:, 0])
    plastic = p = torch.zeros_like(limits)
    levels = []
    for pull in pulls:
        u = layer(plastic, p, limits, pull)
        trial = 10 * (u[:, ends].diff()[..., 0] / x[ends].diff()[:, 0] - plastic)
        dp = (trial.abs() - limits - 2 * p).clamp(min=0) / 12
        plastic, p = plastic + dp * trial.sign(), p + dp
        levels.append(torch.cat([u, p], -1))
    theirs, weights = torch.stack(levels, 1), rand(*ours.shape)
    torch.testing.assert_close(ours, theirs, rtol=0, atol=1e-10)
    gradients = (torch.autograd.grad(y, [limits, pulls], weights) for y in (ours, theirs))
    torch.testing.assert_close(*gradients, rtol=0, atol=1e-8)


@slow
@pytest.mark.parametrize(
    ("cell", "rule", "law"), [("tetrahedron", 1, True), ("hexahedron", 2, False)]
)
def test_a_steel_cube_follows_the_exact_cycle(shuffled, cell, rule, law):
    mesh = shuffled(cell, 2)
    s = solid(mesh, *STEEL, rule=rule, module=RadialReturn(*STEEL) if law else None)
    pull, strains = fem.Constant(mesh), CYCLE * LIMIT / YOUNG
    bcs = [fem.DirichletBC(s.V.sub(i), 0.0, lambda x, i=i: x[:, i] < 1e-9) for i in range(3)]
    bcs.append(fem.DirichletBC(s.V.sub(0), pull, lambda x: x[:, 0] > 1 - 1e-9))
    options = {"history": s.history, "data": {pull: lambda n: strains[int(n)]}, "bcs": bcs}
    with torch.no_grad():
        states, plastic, p = fem.TimeStepper(s.residual, s.u, range(10), **options)(
            also=[*s.history]
        )
    forces = fem.Functional(s.forces(s.plastic), [s.u, s.plastic])(states, plastic)
    stress, accumulated = uniaxial(strains, *STEEL)
    assert forces[:, bcs[-1].dofs].sum(1) == approx(stress, abs=1e-9 * LIMIT)
    assert (p - torch.tensor(accumulated)[:, None]).abs().max() < 1e-12


def quarter_tube(x):
    return (1 + x[:, :1]) * np.column_stack(
        [np.cos(np.pi / 2 * x[:, 1]), np.sin(np.pi / 2 * x[:, 1])]
    )


def under_pressure(V, residual, u, v, history, pressures):
    """The states of a quarter of a tube with the radii 1 and 2, and how far its outside moves."""
    mesh, pressure = V.mesh, fem.Constant(V.mesh)
    x, n = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
    residual += ufl.conditional(inner(x, n) < -0.5, pressure, 0) * inner(n, v) * ufl.ds(degree=4)
    bcs = [fem.DirichletBC(V.sub(i), 0.0, lambda x, i=i: abs(x[:, i]) < 1e-9) for i in (0, 1)]
    options = {"history": history, "inputs": [pressure], "series": [pressure], "bcs": bcs}
    states = fem.TimeStepper(residual, u, range(len(pressures)), **options)(pressures)
    return fem.PointSensors(V, [[2.0, 0.0]])(states).reshape(-1, 2)[:, 0].numpy()


@slow
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_hills_thick_cylinder(shuffled, cell):
    """Incompressible, in plane strain, with no hardening, and plastic up to the radius c."""
    k, mu, c = LIMIT / 3**0.5, YOUNG / 2.6, np.array([1.0, 1.3, 1.6, 1.9])
    pressures = k * (2 * np.log(c) + 1 - c**2 / 4)
    moves = k * c**2 / (4 * mu)
    left = moves[-1] - moves[0] * pressures[-1] / pressures[0]  # It unloads elastically.
    errors = []
    for n in (4, 16):
        mesh = shuffled(cell, n, bend=quarter_tube)
        W = fem.FunctionSpace(mesh, [("Lagrange", 2, (2,)), ("Lagrange", 1)])
        w, plastic = fem.Function(W), at_points(mesh, 4, (3, 3))
        (u, mean), (v, q) = ufl.split(w), ufl.TestFunctions(W)
        new, _ = radial_return(strain(u), plastic, 0, YOUNG, LIMIT, 0)
        residual = inner(2 * mu * ufl.dev(strain(u) - new), strain(v)) * dx
        residual += (mean * ufl.div(v) + q * ufl.div(u)) * dx(degree=4)
        found = under_pressure(W.sub(0), residual, w, v, {plastic: new}, [0, *pressures, 0])
        errors.append(np.abs(found - [0, *moves, left]).max() / moves[-1])
    assert errors[1] < min(2e-3, errors[0] / 8)


@slow
def test_the_cylinder_collapses_at_its_limit_load(shuffled):
    s = solid(shuffled("triangle", 8, bend=quarter_tube), YOUNG, LIMIT, 0, degree=2, rule=2)
    most = 2 / 3**0.5 * LIMIT * np.log(2)
    assert under_pressure(s.V, s.residual, s.u, s.v, s.history, [0, 0.995 * most])[1] > 0
    with pytest.raises(SolveError, match="In step 2"):
        under_pressure(s.V, s.residual, s.u, s.v, s.history, [0, 0.9 * most, 1.005 * most])


def sheared(mesh, hardening, path, module=None, **options):
    """A clamped plate of steel whose right side moves up and down."""
    s, shift = solid(mesh, YOUNG, LIMIT, hardening, 2, 2, module), fem.Constant(mesh)
    bcs = [fem.DirichletBC(s.V, 0.0, lambda x: x[:, 0] < 1e-9)]
    bcs.append(fem.DirichletBC(s.V.sub(1), shift, lambda x: x[:, 0] > 1 - 1e-9))
    options |= {"history": s.history, "inputs": [shift], "series": [shift], "bcs": bcs}
    stepper = fem.TimeStepper(s.residual, s.u, range(len(path)), **options)
    return stepper(path, also=[s.p])


@slow
@pytest.mark.parametrize("hardening", [0, HARDENING])
def test_newton_takes_steps_far_beyond_yield_and_back(shuffled, work, hardening):
    _, p = sheared(shuffled("triangle", 12), hardening, [0, 0.02, 0, -0.02, -0.02, 0.02])
    assert p[-1].max() > 100 * LIMIT / YOUNG and work.factorize <= 5 * 14
    torch.testing.assert_close(p[3], p[4], rtol=0, atol=1e-9)


@slow
@pytest.mark.parametrize("law", [False, True])
def test_newton_converges_quadratically(shuffled, monkeypatch, law):
    sizes, solve = [], Factors.solve

    def recorded(factors, b, *arguments, **options):
        x = solve(factors, b, *arguments, **options)
        sizes.extend([np.linalg.norm(x)] * (not options))  # Only a new tangent's step is refined.
        return x

    monkeypatch.setattr(Factors, "solve", recorded)
    monkeypatch.setattr(Accelerator, "on_course", lambda *_: False)  # Old factors are not used.
    module = RadialReturn(*STEEL) if law else None
    states, _ = sheared(shuffled("triangle", 3), HARDENING, [0, 0.01], module, tolerance=1e-13)
    errors = np.array(sizes) / states.norm().item()
    close = np.flatnonzero((errors < 1e-3) & (errors > 1e-8))
    assert len(close) and (errors[close + 1] < 100 * errors[close] ** 2).all()


@slow
def test_a_law_equals_the_same_update_in_ufl(shuffled):
    mesh, path = shuffled("triangle", 3), 0.002 * CYCLE
    module, weights = RadialReturn(*STEEL), torch.linspace(0, 1, 10, dtype=torch.float64)
    paths = [torch.tensor(path, requires_grad=True) for _ in range(2)]
    results = [sheared(mesh, HARDENING, paths[0]), sheared(mesh, HARDENING, paths[1], module)]
    torch.testing.assert_close(*results, rtol=0, atol=1e-11)
    for _, p in results:
        (weights @ p).sum().backward()
    # At the level that repeats the one before, the two one-sided derivatives differ.
    torch.testing.assert_close(*(x.grad[[1, 2, 6, 7, 8, 9]] for x in paths), rtol=1e-7, atol=1e-7)


def check_derivatives(f, inputs):
    """Taylor tests of the gradient and of the Hessian, and forward against reverse mode."""
    inputs = tuple(x.detach().requires_grad_() for x in inputs)
    assert fem.taylor_test(f, inputs, step=1e-4) > 1.9

    def gradient(*x):
        with torch.enable_grad():
            x = [part if part.requires_grad else part.clone().requires_grad_() for part in x]
            parts = torch.autograd.grad(f(*x).square().sum(), x, create_graph=True)
        return torch.cat([part.ravel() for part in parts])

    assert fem.taylor_test(gradient, inputs, step=1e-4) > 1.9
    moves = tuple(map(torch.randn_like, inputs))
    y, dy = jvp(f, inputs, moves)
    pulled = torch.autograd.grad(f(*inputs), inputs, weights := torch.randn_like(y))
    slope = sum((a * b).sum() for a, b in zip(pulled, moves, strict=True))
    assert (dy * weights).sum().item() == approx(slope.item(), rel=1e-7)


@slow
def test_gradients_of_a_plate_by_inputs_the_initial_history_and_the_mesh(scrambled, rand):
    mesh = scrambled("triangle", 2)
    limit, load = fem.Constant(mesh), fem.Constant(mesh)
    s = solid(mesh, 10, limit, 2)
    stepper = fem.TimeStepper(
        s.residual - load * s.v[1] * dx(degree=1),
        s.u,
        range(6),
        history=s.history,
        inputs=[limit, load, s.plastic, s.p, mesh],
        series=[load],
        bcs=[fem.DirichletBC(s.V, 0.0, 1)],
    )
    loads = torch.tensor([0, 0.3, 1.5, 0.2, -2, -1]) * rand(2, 6)
    start = 0.01 * rand(s.plastic.space.dim), 0.01 * rand(2, s.p.space.dim)
    inputs = rand(), loads, *start, torch.tensor(mesh.points)
    p = stepper(*inputs, also=[s.p])[1]
    torch.testing.assert_close(p[:, 0], start[1], rtol=1e-14, atol=0)
    assert 0 < (p.diff(dim=1) > 1e-6).double().mean() < 0.5

    def f(*x):
        return torch.cat(stepper(*x, also=[*s.history]), -1)

    assert fem.taylor_test(f, inputs, step=1e-4) > 1.9


class Softplus(torch.nn.Module):
    """A smooth flow rule, from the size of the trial stress and from p."""

    def __init__(self):
        super().__init__()
        self.numbers = torch.nn.Parameter(torch.tensor([1.0, 2.0], dtype=torch.float64))

    def forward(self, x):
        excess = x[:, 0] - self.numbers[0] - self.numbers[1] * x[:, 1]
        return torch.nn.functional.softplus(excess, beta=5) / 12


@slow
@pytest.mark.parametrize("checkpoint", [False, True])
def test_second_derivatives_by_a_law_the_initial_history_and_the_mesh(bar, rand, checkpoint):
    dp = fem.Law(Softplus(), abs(bar.trial), bar.p)
    history = {bar.plastic: bar.plastic + dp * ufl.sign(bar.trial), bar.p: bar.p + dp}
    residual = 10 * (bar.u.dx(0) - history[bar.plastic]) * bar.v.dx(0) * dx
    options = bar.options | {"history": history, "inputs": [bar.pull, bar.p, bar.mesh]}
    stepper = fem.TimeStepper(residual, bar.u, range(5), checkpoint=checkpoint, **options)

    def f(numbers, *x):
        return torch.cat(
            functional_call(stepper, {"laws.0.numbers": numbers}, x, {"also": bar.p}), -1
        )

    pulls = torch.tensor([0.1, 0.2, 0.4, -0.4, 0.3]) * rand(2, 5)
    check_derivatives(f, [rand(2), pulls, 0.1 * rand(5), torch.tensor(bar.mesh.points)])


class Controller(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.ones((), dtype=torch.float64))

    def forward(self, t, state):
        return 0.3 * torch.cos(2 * t) + self.gain * state.mean() ** 2


@slow
def test_feedback_averages_and_a_law_that_only_an_update_holds(scrambled, rand):
    mesh, law = scrambled("interval", 3), Softplus()
    V, q = fem.FunctionSpace(mesh, ("Lagrange", 2)), at_points(mesh, 2)
    u, v, power = fem.Function(V), ufl.TestFunction(V), fem.Constant(mesh)
    history = {q: q + power + fem.Law(law, ufl.cell_avg(u), q)}
    residual = (u.dx(0) * v.dx(0) + (u - q - power) * v) * dx
    stepper = fem.TimeStepper(
        residual, u, range(4), history=history, feedback={power: Controller()}
    )

    def f(numbers, gain):
        state = {"laws.0.numbers": numbers, "policies.0.gain": gain}
        return torch.cat(functional_call(stepper, state, (), {"also": q}), -1)

    check_derivatives(f, [rand(2), rand()])
    assert [len(column) for column in stepper.operands(law).values()] == [4 * 3 * 2] * 2


def relaxing(mesh, rule=2):
    """A spring beside a Maxwell element, by the trapezoidal rule. Every modulus and time is 1."""
    V = fem.FunctionSpace(mesh, ("Lagrange", 1))
    u, v, dt = fem.Function(V), ufl.TestFunction(V), fem.Constant(mesh)
    viscous, last = (at_points(mesh, rule, (mesh.gdim,)) for _ in range(2))
    new = ((2 - dt) * viscous + dt * (grad(u) + last)) / (2 + dt)
    history, residual = {viscous: new, last: grad(u)}, inner(2 * grad(u) - new, grad(v)) * dx
    return SimpleNamespace(**locals())


@pytest.mark.parametrize(
    "cell",
    ["triangle", *(pytest.param(c, marks=slow) for c in VTK if c != "triangle")],
)
def test_relaxation_is_of_second_order(shuffled, cell):
    r = relaxing(mesh := shuffled(cell, 2))
    ramp = fem.Function(r.V)
    data = {ramp: lambda t: min(t, 1) * mesh.points[:, 0]}
    options = {"history": r.history, "step": r.dt, "data": data}
    stress = fem.Functional((2 * r.u.dx(0) - r.viscous[0]) * dx, [r.u, r.viscous])
    errors = []
    for n in (8, 16):
        t = np.concatenate([np.linspace(0, 1, n + 1) ** 2, np.linspace(1, 3, n + 1)[1:]])
        bcs = [fem.DirichletBC(r.V, ramp, "boundary")]
        found = stress(*fem.TimeStepper(r.residual, r.u, t, bcs=bcs, **options)(also=[r.viscous]))
        exact = np.minimum(t, 1) + np.exp(-np.maximum(t - 1, 0)) - np.exp(-t)
        errors.append(np.abs(found.numpy() - exact).max())
    assert np.log2(errors[0] / errors[1]) == approx(2, abs=0.1) and errors[1] < 1e-3


@slow
@pytest.mark.parametrize(
    ("scheme", "options"),
    [("theta", {}), ("newmark", {}), ("newmark", {"spectral_radius": 0.7})],
)
def test_schemes_keep_their_order(scheme, options, rand):
    """One linear cell with a fixed end has one DoF, of mass 1/3, and so is a small ODE."""
    mesh = fem.Mesh.interval(0, 1, 1)
    r, rest = relaxing(mesh), {"initial_velocity": 0.0} if scheme == "newmark" else {}
    force, bcs = fem.Constant(mesh), [fem.DirichletBC(r.V, 0.0, "left")]
    options = options | rest | {"history": r.history, "step": r.dt, "initial": 0.0, "bcs": bcs}

    def stepper(n):
        times, residual = np.sinh(np.linspace(0, 1, n + 1)), r.residual - 2 * force * r.v * dx
        make = getattr(fem.TimeStepper, scheme)
        return make(residual, r.u, times, inputs=[force, r.viscous], **options)

    # For (u, viscous, force) and, with inertia, the velocity.
    first, second = [[-6, 3, 3], [1, -1, 0], [0, 0, 0]], np.zeros((4, 4))
    second[0, 3], second[1, :2], second[3, :3] = 1, (1, -1), first[0]
    rates = np.array(first) if scheme == "theta" else second
    errors = []
    for layer in stepper(160), stepper(320):
        exact = scipy.linalg.expm(layer.times.numpy()[:, None, None] * rates)[:, 0, 1:3] @ [0.5, 1]
        errors.append(np.abs(layer(1.0, [0.5, 0.5])[:, 1].numpy() - exact).max())
    assert np.log2(errors[0] / errors[1]) == approx(2, abs=0.15)
    short = partial(stepper(4), also=[r.viscous])
    assert torch.autograd.gradcheck(short, [rand(), rand(2)])


def test_initial_values_copies_and_levels(bar):
    stepper = fem.TimeStepper(bar.residual, bar.u, range(10), levels=[0, -1], **bar.options)
    stepper = copy.deepcopy(stepper)
    _, p = stepper.history
    p.values = 0.25  # Hardened so far, it yields at 1.5.
    for layer in (stepper, pickle.loads(pickle.dumps(stepper))):
        _, found = layer(np.ones(5), 0.1 * CYCLE, also=list(layer.history)[1:])
        assert found[:, 0] == approx([0.25, 0.25 + uniaxial(0.1 * CYCLE, 10, 1.5, 2)[1, -1]])


def test_what_is_refused(bar):
    mesh, u, p, v = bar.mesh, bar.u, bar.p, bar.v
    for history, words in [
        (None, "needs `previous`"),
        ([p], "must map"),
        ({fem.Function(bar.V): u}, '"Quadrature", degree'),
        ({p: lambda: 0}, "must be a UFL expression"),
        ({p: grad(u)}, r"shape \(1,\), but needs \(\)"),
        ({p: v}, "test or trial"),
        ({p: at_points(mesh, 3)}, "other quadrature points"),
        ({at_points(fem.Mesh.interval(0, 1, 2)): u}, "another mesh"),
    ]:
        with pytest.raises(InputError, match=words):
            fem.TimeStepper(bar.residual, u, [0, 1], history=history)
    with pytest.raises(InputError, match="two roles"):
        fem.TimeStepper(bar.residual, u, [0, 1], history=bar.history, inputs=[p], series=[p])
    with pytest.raises(UnsupportedError, match="`mass` cannot read"):
        fem.TimeStepper.theta(bar.residual, u, [0, 1], history=bar.history, mass=p * u * v * dx)
    stepper = fem.TimeStepper((u - 1) * v * dx, u, [0, 1], history={p: ufl.ln(p)})
    with pytest.raises(SolveError, match=r"In step 1.*The update of the Function"):
        stepper()
