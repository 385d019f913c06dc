import pickle
from types import SimpleNamespace

import numpy as np
import pytest
import torch
import ufl
from torch import nn
from torch.autograd import gradcheck, gradgradcheck
from ufl import dx, grad, inner

from nncontrol import InputError, fem

UNEVEN = [0, 0.1, 0.15, 0.3, 0.35, 0.4]
QUICK = {"fast_mode": True, "check_undefined_grad": False}


def string(n=4, degree=1):
    mesh = fem.Mesh.interval(0, 1, n)
    V = fem.FunctionSpace(mesh, ("Lagrange", degree))
    u, w, q, v = fem.Function(V), fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    t, c, g = (fem.Constant(mesh) for _ in range(3))
    wave = u.dx(0) * v.dx(0) * dx
    return SimpleNamespace(**locals())


@pytest.mark.parametrize("radius", [1, 0.6, 0])
@pytest.mark.parametrize("even", [True, False])
def test_order_with_drag_and_a_moving_mass_source_and_boundary(radius, even):
    r = string(degree=2)  # Exact in space.
    shape = 1 + ufl.SpatialCoordinate(r.mesh)[0] ** 2
    cos, sin = ufl.cos(2 * r.t + 1), ufl.sin(2 * r.t + 1)
    source = -4 * (1 + r.t) * cos * shape - 2 * cos + (-2 * sin * shape) ** 3 / 50

    def solution(t):
        return lambda p: np.cos(2 * t + 1) * (1 + p[:, 0] ** 2)

    def error(steps):
        stepper = fem.TimeStepper.newmark(
            r.wave + (r.w**3 / 50 - source) * r.v * dx,
            r.u,
            np.linspace(0, 1, steps + 1) ** (1 if even else 1.5),
            mass=(1 + r.t) * r.u * r.v * dx,
            velocity=r.w,
            spectral_radius=radius,
            time=r.t,
            initial=solution(0),
            initial_velocity=lambda p: -2 * np.sin(1) * (1 + p[:, 0] ** 2),
            data={r.q: solution},
            bcs=[fem.DirichletBC(r.V, r.q, "boundary")],
        )
        exact = torch.stack([r.V.interpolate(solution(t)) for t in stepper.times.numpy()])
        return (stepper() - exact).abs().max()

    assert torch.log2(error(100) / error(200)) == pytest.approx(2, abs=0.15)


@pytest.mark.slow
def test_an_elastic_body_in_si_units_keeps_its_energy(shuffled, work):
    mesh = shuffled("triangle", 4)
    V = fem.FunctionSpace(mesh, ("Lagrange", 2, (2,)))
    u, w, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    stored = (8e10 * inner(ufl.sym(grad(u)), ufl.sym(grad(u))) + 6e10 * ufl.div(u) ** 2) * dx
    energy = fem.Functional(stored + 3900 * inner(w, w) * dx, inputs=[u, w])
    start = V.interpolate(lambda x: 1e-4 * x * x[:, :1]), V.interpolate(lambda x: (0, x[:, 0]))

    def energies(radius, longer):
        stepper = fem.TimeStepper.newmark(
            ufl.derivative(stored, u, v),
            u,
            np.cumsum([0, *[1e-5, longer] * 100]),
            mass=7800 * inner(u, v) * dx,
            velocity=w,
            spectral_radius=radius,
            bcs=[fem.DirichletBC(V, 0.0, lambda x: x[:, 0] < 1e-9)],
        )
        found = energy(*stepper(*start, also=[w]))
        return found / found[0]

    assert (energies(1, 7e-5) - 1).abs().max() < 1e-11
    assert work.factorize == 2
    assert 0.1 < energies(0.5, 1.4e-5)[-1] < 0.9999
    with pytest.raises(InputError, match="can be unstable"):
        energies(0.5, 7e-5)


@pytest.mark.parametrize("radius", [0.3, 0.8])
def test_a_mode_that_is_too_fast_shrinks_by_the_spectral_radius(radius):
    r = string(1)
    options = {"spectral_radius": radius, "levels": [299, 300]}
    stepper = fem.TimeStepper.newmark(1e12 * r.u * r.v * dx, r.u, np.arange(301), **options)
    before, after = stepper(np.ones(2), np.zeros(2))[:, 0]
    assert after / before == pytest.approx(-radius, rel=0.02)


@pytest.mark.parametrize("radius", [1, 0.7])
def test_a_point_source_sends_out_dalemberts_wave(radius):
    r = string(100, degree=2)
    stepper = fem.TimeStepper.newmark(
        r.wave,
        r.u,
        np.linspace(0, 0.4, 201),
        spectral_radius=radius,
        sources={r.g: [[0.503]]},
        data={r.g: lambda t: np.sin(10 * t) ** 2},
        initial=0,
        initial_velocity=0,
    )
    late = np.maximum(stepper.times.numpy()[:, None] - np.array([0.203, 0.097]), 0)
    found = fem.PointSensors(r.V, [[0.3], [0.6]])(stepper()).numpy()
    assert found == pytest.approx((late - np.sin(20 * late) / 20) / 4, abs=2e-5)


@pytest.mark.parametrize("theta", [0, 0.5, 1])
def test_point_sources_on_a_sub_space_add_their_amplitudes(rand, theta):
    mesh = fem.Mesh.rectangle((0, 0), (1, 1), (2, 2))
    W = fem.FunctionSpace(mesh, [("Lagrange", 1), ("Lagrange", 2, (2,))])
    u, v, force = fem.Function(W), ufl.TestFunction(W), fem.Constant(mesh, shape=(3, 2))
    sources = {force: fem.PointSensors(W.sub(1), [[0.1, 0.2], [0.5, 0.5], [1, 0.3]])}
    options = {"inputs": [force], "series": [force], "sources": sources, "theta": theta}
    stepper = fem.TimeStepper.theta(1e-3 * u[0] * v[0] * dx, u, UNEVEN, initial=0, **options)
    f = rand(6, 3, 2)
    added = torch.tensor(np.diff(UNEVEN)) @ (theta * f[1:] + (1 - theta) * f[:-1]).sum(1)
    torch.testing.assert_close(fem.Functional(u[2] * dx, [u])(stepper(f)[-1]), added[1])
    assert gradcheck(stepper, f, check_forward_ad=True, fast_mode=True)


class Damper(nn.Module):
    def forward(self, t, state, velocity):
        return torch.sin(state[2] + t) - velocity[3] ** 3 / 10


@pytest.mark.parametrize(("radius", "checkpoint"), [(1, False), (0.5, True)])
@pytest.mark.slow
def test_derivatives(rand, radius, checkpoint):
    r = string()
    force = fem.Constant(r.mesh)
    stepper = fem.TimeStepper.newmark(
        r.wave + (r.c * r.w + r.u**3) * r.v * dx,
        r.u,
        [0, 0.1, 0.17, 0.3, 0.4, 0.5],
        mass=r.q * r.u * r.v * dx,
        velocity=r.w,
        spectral_radius=radius,
        inputs=[r.q, r.g, r.c],
        series=[r.g],
        feedback={force: Damper()},
        sources={r.g: [[0.4]], force: [[0.7]]},
        levels=[0, 2, -1],
        checkpoint=checkpoint,
    )

    def run(*values):
        return torch.cat([part.flatten() for part in stepper(*values, also=[r.w, force])])

    values = rand(5), rand(2, 5), rand(5), rand(6), rand()
    assert gradcheck(run, values, check_forward_ad=True, **QUICK)
    assert gradgradcheck(run, values, **QUICK)
    torch.testing.assert_close(pickle.loads(pickle.dumps(stepper))(*values), stepper(*values))


def test_feedback_equals_the_textbook_loop(rand):
    r, dt = string(), 0.1
    options = {"velocity": r.w, "feedback": {r.g: Damper()}, "sources": {r.g: [[0.5]]}}
    stepper = fem.TimeStepper.newmark(r.wave, r.u, dt * np.arange(9), **options)
    u, v = rand(5), rand(5)
    states, velocities, forces = stepper(u, v, also=[r.w, r.g])
    torch.testing.assert_close(stepper.actions(states, velocities)[r.g], forces)
    M = torch.from_numpy(r.V.mass_matrix().toarray())
    K = torch.func.jacrev(fem.Functional(r.wave, [r.u]))(u)
    for n in range(8):
        f = torch.eye(5).double()[2] * Damper()(n * dt, u, v)
        a = torch.linalg.solve(M, f - K @ u)
        b = torch.linalg.solve(M + dt**2 / 4 * K, f - K @ (u + dt * v + dt**2 / 4 * a))
        u, v = u + dt * v + dt**2 / 4 * (a + b), v + dt / 2 * (a + b)
    torch.testing.assert_close((states[-1], velocities[-1]), (u, v), rtol=1e-9, atol=0)


def test_mistakes(rand):
    r = string()
    for message, options in {
        "between 0 and 1": {"spectral_radius": 2},
        "linear in the unknown": {"mass": r.u**2 * r.v * dx},
        "free of the velocity": {"mass": r.w * r.u * r.v * dx, "velocity": r.w},
        "second fem.Function": {"velocity": r.c},
        "two roles": {"velocity": r.w, "inputs": [r.w]},
        r"needs shape \(2,\)": {"sources": {r.g: [[0.1], [0.2]]}},
        "outside": {"sources": {r.g: [[1.5]]}},
        "amplitudes": {"sources": {r.q: [[0.5]]}},
    }.items():
        with pytest.raises(InputError, match=message):
            fem.TimeStepper.newmark(r.wave, r.u, UNEVEN, **options)
    stepper = fem.TimeStepper.newmark(r.wave, r.u, UNEVEN)
    with pytest.raises(InputError, match="initial, initial_velocity"):
        stepper(rand(5))
    with pytest.raises(InputError, match="`also` can list"):
        stepper(rand(5), rand(5), also=[r.w])


@pytest.mark.slow
def test_with_a_law_a_policy_and_a_moving_mesh(rand):
    r, law = string(), nn.Sequential(nn.Linear(1, 1), nn.Tanh()).double()
    stepper = fem.TimeStepper.newmark(
        r.wave + (fem.Law(law, r.w) - r.g) * r.v * dx,
        r.u,
        UNEVEN[:4],
        velocity=r.w,
        inputs=[r.mesh],
        feedback={r.g: Damper()},
    )

    def run(weight, points, *start):
        return torch.func.functional_call(stepper, {"laws.0.0.weight": weight}, (*start, points))

    values = rand(1, 1), torch.tensor(r.mesh.points).requires_grad_(), rand(5), rand(5)
    assert gradcheck(run, values, **QUICK)
    assert gradgradcheck(run, values, **QUICK)
    with pytest.raises(InputError, match="cannot go with the mesh"):
        fem.TimeStepper.newmark(r.wave, r.u, UNEVEN, inputs=[r.mesh], sources={r.g: [[0.5]]})
