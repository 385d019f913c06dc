"""What the schemes make of rough starts, multipliers and driven boundaries."""

import pickle
from types import SimpleNamespace

import numpy as np
import pytest
import torch
import ufl
from pytest import approx
from scipy.linalg import expm
from torch.autograd import gradcheck, gradgradcheck
from ufl import div, dx, grad, inner

from nncontrol import InputError, fem

P1, REAL = ("Lagrange", 1), ("Real", 0)
UNEVEN = [0, 0.1, 0.15, 0.2, 0.5, 0.7, 0.9, 1]  # Steps 1 and 4 are damped.
QUICK = {"fast_mode": True, "check_undefined_grad": False}


def rod(cells=4, constrained=False):
    """Constrained, its mean is g, and its last DoF is the multiplier."""
    mesh = fem.Mesh.interval(0, 1, cells)
    V = fem.FunctionSpace(mesh, [P1, REAL] if constrained else P1)
    w, rate, test = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    u, v = (w[0], test[0]) if constrained else (w, test)
    f, g, t = (fem.Constant(mesh, 0.0) for _ in range(3))
    mass, residual = u * v * dx, (u.dx(0) * v.dx(0) - f * v) * dx
    if constrained:
        residual += (w[1] * v + (u - g) * test[1]) * dx
    return SimpleNamespace(**locals())


class Policy(torch.nn.Module):
    def forward(self, t, state):
        return torch.cos(40 * t) - state[1] ** 2


@pytest.mark.parametrize("first", [[], [1e-9]])
def test_a_rod_that_is_quenched_has_second_order_and_no_ripples(first):
    r = rod(1000)
    k = np.pi * np.arange(1, 20, 2)
    exact = np.sin(r.V.dof_coordinates * k) @ (4 / k * np.exp(-0.1 * k**2))
    errors, options = [], {"initial": 1.0, "bcs": [fem.DirichletBC(r.V, 0.0, "boundary")]}
    for steps in (16, 32):
        times = np.sort([*first, *np.linspace(0, 0.1, steps + 1)])
        states = fem.TimeStepper.theta(r.residual, r.w, times, **options)()
        assert states.min() > -1e-12 and states[1 + len(first) :].diff(n=2).max() < 1e-5
        errors.append(np.abs(states[-1].numpy() - exact).max())
    assert errors[1] < 4e-5 and errors[0] / errors[1] > 3.4


def test_a_given_theta_is_the_textbook_scheme():
    r, dt = rod(), 30 * np.diff(UNEVEN)
    for theta in (0.5, 0.7):
        states = fem.TimeStepper.theta(30 * r.mass, r.w, UNEVEN, theta=theta, initial=1.0)()
        assert states[1:, 0] == approx(np.cumprod((1 - (1 - theta) * dt) / (1 + theta * dt)))


def test_a_piecewise_linear_source_is_summed_exactly(rand):
    r = rod()
    options = {"initial": 0.0, "inputs": [r.f], "series": [r.f]}
    stepper, f = fem.TimeStepper.theta(r.residual, r.w, UNEVEN, **options), rand(8)
    expected = torch.cumulative_trapezoid(f, stepper.times)
    torch.testing.assert_close(stepper(f)[1:, 0], expected, rtol=1e-12, atol=0)


@pytest.mark.parametrize("theta", [None, 0.5, 0.75])
def test_a_multiplier_follows_every_jump_of_its_load(rand, theta):
    r, f = rod(constrained=True), rand(8)
    options = {"mass": r.mass, "initial": 0.0, "inputs": [r.f], "series": [r.f], "theta": theta}
    states = fem.TimeStepper.theta(r.residual, r.w, UNEVEN, **options)(f)
    torch.testing.assert_close(states[1:, -1], f[1:], rtol=1e-10, atol=0)


def test_a_multiplier_forgets_an_initial_state_that_breaks_its_constraint():
    r = rod(constrained=True)
    options = {"mass": r.mass, "initial": 1.0}
    assert fem.TimeStepper.theta(r.residual, r.w, UNEVEN, **options)()[1:].abs().max() < 1e-12
    with pytest.raises(InputError, match="unstable at any step"):
        fem.TimeStepper.theta(r.residual, r.w, UNEVEN, theta=0.4, **options)


def test_an_action_is_held_through_its_step_beside_an_algebraic_equation():
    V = fem.FunctionSpace(fem.Mesh.interval(0, 1, 1), [P1, P1])
    w, (v, s), a = fem.Function(V), ufl.TestFunctions(V), fem.Constant(V.mesh)
    options = {"mass": w[0] * v * dx, "initial": 0.0, "feedback": {a: Policy()}}
    stepper = fem.TimeStepper.theta(((w[1] - a) * s - w[1] * v) * dx, w, UNEVEN, **options)
    states, actions = stepper(also=[a])
    torch.testing.assert_close(states[1:, -1], actions)
    torch.testing.assert_close(states[:, 0].diff(), stepper.times.diff() * actions)


def test_cells_with_no_mass_follow_each_action():
    mesh = fem.Mesh([[0.0], [1], [2]], [[0, 1], [1, 2]], cell_tags={"solid": [0]})
    V, a = fem.FunctionSpace(mesh, ("DG", 0)), fem.Constant(mesh)
    u, v = fem.Function(V), ufl.TestFunction(V)
    options = {"mass": u * v * mesh.dx("solid"), "initial": 0.0, "feedback": {a: Policy()}}
    states, actions = fem.TimeStepper.theta((u - a) * v * dx, u, UNEVEN, **options)(also=[a])
    torch.testing.assert_close(states[1:, 1], actions)


@pytest.mark.slow
def test_stokes_flow_with_a_moving_inflow_has_a_pressure_of_second_order(scrambled):
    """u = (y², x²) sin(1 + 3t) and p = x exp(t), from a pressure of zero."""
    mesh = scrambled("triangle", 3)
    W = fem.FunctionSpace(mesh, [("Lagrange", 2, (2,)), P1, REAL])
    w, t, (x, y) = fem.Function(W), fem.Constant(mesh), ufl.SpatialCoordinate(mesh)
    (u, p, level), (v, q, s) = ufl.split(w), ufl.TestFunctions(W)
    shape, sin = ufl.as_vector([y**2, x**2]), ufl.sin(1 + 3 * t)
    force = 3 * ufl.cos(1 + 3 * t) * shape - ufl.as_vector([2 * sin - ufl.exp(t), 2 * sin])
    residual = inner(grad(u), grad(v)) - p * div(v) - q * div(u) - inner(force, v)
    residual += level * q + (p - x * ufl.exp(t)) * s
    flow = W.interpolate(lambda x: (x[:, 1] ** 2, x[:, 0] ** 2, 0, 0)).numpy()
    inflow = fem.Function(W.sub(0).collapse())
    profile = inflow.space.interpolate(lambda x: x[:, ::-1] ** 2)
    options = {"mass": inner(u, v) * dx, "time": t, "initial": np.sin(1) * flow}
    options |= {"data": {inflow: lambda t: np.sin(1 + 3 * t) * profile}}
    options |= {"bcs": [fem.DirichletBC(W.sub(0), inflow, "boundary")]}
    error = fem.Functional((p - x * ufl.exp(t)) ** 2 * dx, [w, t])
    errors = []
    for steps in (20, 40):
        stepper = fem.TimeStepper.theta(residual * dx, w, np.linspace(0, 1, steps + 1), **options)
        errors.append(error(stepper(), stepper.times)[3:].max().sqrt())
    assert torch.log2(errors[0] / errors[1]) == approx(2, abs=0.15)


@pytest.mark.slow
def test_order_with_a_multiplier_beside_a_history_and_a_mass_that_changes():
    """With u = g = exp(t) and h′ = u, the multiplier is −d/dt((1 + t) f u²) − h."""
    r = rod(1, constrained=True)
    h, last = (fem.Function(fem.FunctionSpace(r.mesh, ("Quadrature", 1)), 1.0) for _ in range(2))
    dt, errors = fem.Constant(r.mesh), []
    new = h + dt * (r.u + last) / 2
    options = {"history": {h: new, last: r.u}, "step": dt, "time": r.t, "initial": 1.0}
    options |= {"data": {r.f: np.exp, r.g: np.exp}, "mass": (1 + r.t) * r.f * r.u**2 * r.v * dx}
    for steps in (40, 80):
        times = np.sinh(np.linspace(0, 1, steps + 1))
        states = fem.TimeStepper.theta(r.residual + new * r.v * dx, r.w, times, **options)()
        errors.append(np.abs(states[:, -1].numpy() + (4 + 3 * times) * np.exp(3 * times))[3:].max())
    assert np.log2(errors[0] / errors[1]) == approx(2, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(("constrained", "fed"), [(False, True), (True, False)])
def test_derivatives_through_damped_steps(rand, constrained, fed):
    r = rod(2, constrained)
    h, a = fem.Function(fem.FunctionSpace(r.mesh, ("Quadrature", 1))), fem.Constant(r.mesh)
    options = {"mass": (1 + r.f**2) * (r.u + r.u**3) * r.v * dx, "history": {h: h / 2 + r.u * a}}
    options |= {"inputs": [r.f, a], "series": [r.f], "feedback": {a: Policy()} if fed else None}
    options |= {"sources": {r.f: [[0.3]], a: [[0.6]]}, "levels": [-1, 0, 4, 1, 4]}
    if constrained:
        options["sources"] = dict.fromkeys([r.f, a], fem.PointSensors(r.V.sub(0), [[0.3]]))
    residual = r.residual + h * r.u * r.v * dx
    stepper = fem.TimeStepper.theta(residual, r.w, UNEVEN, checkpoint=True, **options)

    def run(*values):
        return torch.cat([part.flatten() for part in stepper(*values, also=[h, a][: 1 + fed])])

    values = (0.2 * rand(r.V.dim), rand(2, 8), rand())[: 3 - fed]
    assert gradcheck(run, values, check_forward_ad=True, **QUICK)
    assert gradgradcheck(run, values, check_fwd_over_rev=True, **QUICK)
    torch.testing.assert_close(pickle.loads(pickle.dumps(stepper))(*values), stepper(*values))


@pytest.mark.parametrize("scheme", [fem.TimeStepper.theta, fem.TimeStepper.newmark])
def test_the_default_mass_is_refused_where_a_part_may_have_none(scheme):
    mesh = fem.Mesh.rectangle((0, 0), (1, 1), (1, 1))
    for elements, integrand in [
        ([("Lagrange", 2, (2,)), P1], lambda u, p, v, q: inner(grad(u), grad(v)) - p * div(v)),
        ([("RT", 1), ("DG", 0)], lambda u, p, v, q: inner(u, v) - p * div(v) + (p + div(u)) * q),
        ([P1, REAL], lambda u, p, v, q: p * v + u * q),
        ([P1, P1], lambda u, p, v, q: inner(grad(u), grad(v)) + p * v + u * q),
    ]:
        w = fem.Function(W := fem.FunctionSpace(mesh, elements))
        with pytest.raises(InputError, match="Give `mass`"):
            scheme(integrand(*ufl.split(w), *ufl.TestFunctions(W)) * dx, w, UNEVEN)


def test_the_default_mass_covers_species_and_waves():
    mesh, times = fem.Mesh.interval(0, 1, 1), np.linspace(0, 1, 101)
    W = fem.FunctionSpace(mesh, [P1, ("Lagrange", 2)])
    w, (v, q) = fem.Function(W), ufl.TestFunctions(W)
    for integrand, end in [
        (w[0] * (v - q), [1 / np.e, 1 - 1 / np.e]),
        (w[1] * v - w[0] * q, [np.cos(1), np.sin(1)]),
    ]:
        states = fem.TimeStepper.theta(integrand * dx, w, times, initial=(1.0, 0.0))()
        assert states[-1, [0, -1]] == approx(end, abs=2e-5)


@pytest.mark.parametrize("radius", [1, 0.9])
def test_the_velocity_of_an_end_that_is_pulled_and_then_held(radius):
    r, times = rod(2), np.linspace(0, 1, 101)
    options = {"data": {r.g: lambda t: min(t, 0.5)}, "bcs": [fem.DirichletBC(r.V, r.g, "left")]}
    options |= {"velocity": r.rate, "spectral_radius": radius}
    stepper = fem.TimeStepper.newmark(r.residual + r.rate**3 * r.v * dx, r.w, times, **options)
    _, velocities = stepper(np.zeros(3), np.zeros(3), also=[r.rate])
    assert velocities[1:, 0] == approx([1] * 49 + [0.5] + [0] * 50, abs=1e-12)
    for part in velocities[1:50], velocities[51:]:
        assert part.diff(n=2, dim=0).abs().max() < 0.02


def test_a_start_that_breaks_a_fixed_end_is_made_to_meet_it(rand):
    r, u0, v0 = rod(), rand(5), rand(5)
    r.g.values = 2.0
    options = {"velocity": r.rate, "bcs": [fem.DirichletBC(r.V, r.g, "left")]}
    states, velocities = fem.TimeStepper.newmark(r.residual, r.w, UNEVEN, **options)(
        u0, v0, also=[r.rate]
    )
    assert (states[:, 0] == 2).all() and not velocities[:, 0].any()
    assert states[0, 1:].equal(u0[1:]) and velocities[0, 1:].equal(v0[1:])
    energy = fem.Functional((r.rate**2 + r.u.dx(0) ** 2) * dx, [r.w, r.rate])(states, velocities)
    assert energy.diff().abs().max() < 1e-12 * energy[0]


def test_a_multiplier_beside_inertia_is_steady():
    r = rod(constrained=True)
    r.f.values, options = 3.0, {"mass": r.mass, "initial": 0.0, "initial_velocity": 0.0}
    states = fem.TimeStepper.newmark(r.residual, r.w, UNEVEN, **options)()
    assert states[1:, -1] == approx([3] * 7)
    with pytest.raises(InputError, match="oscillates"):
        fem.TimeStepper.newmark(r.residual, r.w, UNEVEN, spectral_radius=1, **options)


@pytest.mark.slow
@pytest.mark.parametrize(("radius", "fed"), [(1, False), (0.6, False), (1, True)])
def test_derivatives_with_driven_and_fixed_ends(rand, radius, fed):
    r = rod()
    bcs = [fem.DirichletBC(r.V, r.g, "left"), fem.DirichletBC(r.V, r.t, "right")]
    options = {"velocity": r.rate, "spectral_radius": radius, "bcs": bcs, "levels": [3, 0, 1]}
    options |= {"inputs": [r.t, r.g], "series": [r.g], "feedback": {r.g: Policy()} if fed else None}
    residual = r.residual + r.rate**3 / 100 * r.v * dx
    stepper = fem.TimeStepper.newmark(residual, r.w, np.arange(6) / 5, checkpoint=True, **options)

    def run(*values):
        return torch.stack(stepper(*values, also=[r.rate]))

    values = (rand(5), rand(2, 5), rand(), rand(6))[: 4 - fed]
    assert gradcheck(run, values, check_forward_ad=True, **QUICK)
    assert gradgradcheck(run, values, check_fwd_over_rev=True, **QUICK)


def line(cells, degree=1):
    V = fem.FunctionSpace(fem.Mesh.interval(0, 1, cells), ("Lagrange", degree))
    return V, fem.Function(V), ufl.TestFunction(V)


@pytest.mark.parametrize("theta", [None, 1])
def test_a_multiplier_at_the_first_level_is_not_the_initial_guess(theta):
    W = fem.FunctionSpace(fem.Mesh.interval(0, 1, 4), [("Lagrange", 1), ("Real", 0)])
    w, load = fem.Function(W), fem.Constant(W.mesh)
    (u, r), (v, s) = ufl.split(w), ufl.TestFunctions(W)
    options = {"mass": u * v * dx, "inputs": [load], "levels": [0], "theta": theta}
    stepper = fem.TimeStepper.theta(((r - load) * v + (u - 2) * s) * dx, w, UNEVEN, **options)
    start, force = W.interpolate((2.0, -7.0)), torch.tensor(3.0, dtype=torch.float64)
    torch.testing.assert_close(stepper(start, force)[0], W.interpolate((2.0, 3.0)))
    inputs = start.requires_grad_(), force.requires_grad_()
    assert torch.autograd.gradcheck(stepper, inputs, check_forward_ad=True)


@pytest.mark.parametrize("after", [[1e-3], [1e-6, 1e-5, 1e-4, 1e-3]])
def test_a_switch_within_a_short_step_is_damped(after):
    (V, u, v), times = line(40, 2), [-0.02, -0.01, 0, *after, *np.linspace(0.01, 0.1, 10)]
    g, k = fem.Constant(V.mesh), np.pi * np.arange(1, 20, 2)[:, None]
    options = {"bcs": fem.DirichletBC(V, g, "boundary"), "data": {g: lambda t: float(t > 0)}}
    found = fem.TimeStepper.theta(u.dx(0) * v.dx(0) * dx, u, times, initial=0.0, **options)()[-1]
    exact = 1 - (4 / k * np.sin(k * V.dof_coordinates[:, 0]) * np.exp(-0.1 * k**2)).sum(0)
    assert np.abs(found.numpy() - exact).max() < 4e-3


@pytest.mark.parametrize("driven", [False, True])
def test_newmark_lets_a_viscous_bar_forget_a_rough_start_with_second_order(driven):
    (V, u, v), errors = line(20), []
    rate, g, free = fem.Function(V), fem.Constant(V.mesh, 0.0), slice(1, -1)
    M = V.mass_matrix().toarray()[free, free]
    A = np.linalg.solve(M, 20 * (2 * np.eye(19) - np.eye(19, k=1) - np.eye(19, k=-1)))
    exact = expm(np.block([[0 * A, np.eye(19)], [-A, -A]])) @ np.repeat([0.0, 1.0], 19)
    options = {"velocity": rate, "initial": 0.0, "bcs": fem.DirichletBC(V, g, "boundary")}
    options |= {"data": {g: lambda t: 0.0}} if driven else {}
    for steps in (32, 64):
        times, form = np.linspace(0, 1, steps + 1), (u + rate).dx(0) * v.dx(0) * dx
        start = V.interpolate(lambda x: 1.0 * (abs(x[:, 0] - 0.5) < 0.49))
        found = fem.TimeStepper.newmark(form, u, times, **options)(start, also=[rate])
        errors.append(np.abs(torch.cat([x[-1, free] for x in found]).numpy() - exact).max())
    assert errors[1] < 1e-4 and errors[0] > 3.3 * errors[1]


def test_a_component_with_no_mass_in_some_cells_follows_its_load(rand):
    mesh = fem.Mesh([[0.0], [1], [2]], [[0, 1], [1, 2]], cell_tags={"solid": [0]})
    W, f, load = fem.FunctionSpace(mesh, [("DG", 0), ("DG", 0)]), fem.Constant(mesh), rand(8)
    w, (v, s) = fem.Function(W), ufl.TestFunctions(W)
    options = {"mass": w[0] * v * dx + w[1] * s * mesh.dx("solid"), "inputs": [f], "series": [f]}
    residual = (w[0] * v + (w[1] - f) * s) * dx
    states = fem.TimeStepper.theta(residual, w, UNEVEN, initial=0.0, theta=0.5, **options)(load)
    torch.testing.assert_close(states[1:, -1], load[1:])
