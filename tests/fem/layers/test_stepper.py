import copy
import pickle
import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest
import torch
import ufl
from torch.autograd import gradcheck, gradgradcheck
from ufl import dx

from nncontrol import ConvergenceError, InputError, fem

UNEVEN = [0, 0.1, 0.15, 0.3, 0.35, 0.4]


def rod(n=4, degree=1):
    mesh = fem.Mesh.interval(0, 1, n)
    V = fem.FunctionSpace(mesh, ("Lagrange", degree))
    u, q, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    t, c, g = (fem.Constant(mesh) for _ in range(3))
    heat = (c * u.dx(0) * v.dx(0) - t * v) * dx
    nonlinear = (c * (1 + u**2) * u.dx(0) * v.dx(0) - q**2 * v) * dx
    return SimpleNamespace(**locals())


@pytest.mark.parametrize(("theta", "order"), [(1, 1), (0.5, 2)])
@pytest.mark.parametrize("even", [True, False])
def test_order_in_time_with_moving_source_and_boundary(theta, order, even):
    r = rod(degree=2)  # Exact in space.
    (x,) = ufl.SpatialCoordinate(r.mesh)
    exact = ufl.cos(2 * r.t) * (1 + x**2)
    source = -2 * ufl.sin(2 * r.t) * (1 + x**2) - 2 * ufl.cos(2 * r.t) + exact**2
    residual = (r.u.dx(0) * r.v.dx(0) + (r.u**2 - source) * r.v) * dx

    def solution(t):
        return lambda p: np.cos(2 * t) * (1 + p[:, 0] ** 2)

    def error(steps):
        stepper = fem.TimeStepper.theta(
            residual,
            r.u,
            np.linspace(0, 1, steps + 1) ** (1 if even else 1.5),
            theta=theta,
            time=r.t,
            initial=solution(0),
            data={r.q: solution},
            bcs=[fem.DirichletBC(r.V, r.q, "boundary")],
            levels=[-1],
        )
        return (stepper()[0] - r.V.interpolate(solution(1))).norm()

    assert torch.log2(error(32) / error(64)) == pytest.approx(order, abs=0.1)


def test_forward_euler_with_a_mass_of_ones_own():
    r = rod()
    mass = 2 * ufl.TrialFunction(r.V) * r.v * dx
    stepper = fem.TimeStepper.theta(r.u * r.v * dx, r.u, UNEVEN, theta=0, mass=mass, initial=1)
    assert stepper()[1:, 0].numpy() == pytest.approx(np.cumprod(1 - np.diff(UNEVEN) / 2))


def test_an_own_form_equals_a_loop_of_layers(rand):
    r = rod()
    old, dt = fem.Function(r.V), fem.Constant(r.mesh)
    form = (r.u - old) / dt * r.v * dx + r.nonlinear
    bcs = [fem.DirichletBC(r.V, r.g, "left")]
    options = {"inputs": [r.c, r.q, r.g], "series": [r.q, r.g], "bcs": bcs, "levels": [5, 0, 2, 2]}
    stepper = fem.TimeStepper(form, r.u, UNEVEN, previous=old, step=dt, **options)
    layer = fem.PDELayer(form, r.u, [old, dt, r.c, r.q, r.g], bcs)
    values = u0, c, q, g = rand(5), rand(), rand(6, 5), rand(6, 1)
    states = [u0]
    for n in range(1, 6):
        states.append(layer(states[-1], UNEVEN[n] - UNEVEN[n - 1], c, q[n], g[n, 0]))
    expected, actual = torch.stack(states)[[5, 0, 2, 2]], stepper(*values)
    torch.testing.assert_close(actual, expected, rtol=1e-10, atol=0)
    gradients = [torch.autograd.grad(result.norm(), values) for result in (actual, expected)]
    torch.testing.assert_close(*gradients, rtol=1e-9, atol=0)
    assert stepper.times.tolist() == [0.4, 0, 0.15, 0.15]


@pytest.mark.parametrize("checkpoint", [False, True])
def test_derivatives_cover_every_step(rand, checkpoint):
    r = rod()
    stepper = fem.TimeStepper.theta(
        r.nonlinear,
        r.u,
        UNEVEN,
        inputs=[r.q, r.g, r.c],
        series=[r.q, r.g],
        bcs=[fem.DirichletBC(r.V, r.g, "left")],
        levels=[0, 2, -1],
        checkpoint=checkpoint,
    )
    values = rand(5), rand(6, 5), rand(2, 6), rand()
    assert gradcheck(stepper, values, check_forward_ad=True, fast_mode=True)
    assert gradgradcheck(stepper, values, check_fwd_over_rev=True, fast_mode=True)
    assert fem.taylor_test(stepper, values) == pytest.approx(2, abs=0.05)

    def loss(g):
        return stepper(values[0], values[1], g, values[3]).square().sum()

    g = rand(6)
    expected = torch.autograd.functional.hessian(loss, g)
    torch.testing.assert_close(torch.func.hessian(loss)(g), expected)


def test_a_linear_problem_factorises_once_for_each_step_size(rand, work):
    r = rod()
    times = np.concatenate([np.linspace(0, 1, 11), np.linspace(1.3, 4, 10), [4.1]])
    stepper = fem.TimeStepper.theta(r.heat, r.u, times, time=r.t, inputs=[r.c])
    u0, c = rand(3, 5), rand()
    states = stepper(u0, c)
    states.sum().backward()
    assert (work.factorize, work.solve) == (2, 2 * (21 + 2 * 3))  # Two steps are damped.
    torch.testing.assert_close(stepper(u0[1], c), states[1])
    assert work.factorize == 2
    assert fem.taylor_test(stepper, (u0, c)) == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize("steps", [400, pytest.param(10_000, marks=pytest.mark.slow)])
def test_checkpoints_save_memory_and_keep_the_gradient(rand, monkeypatch, steps):
    monkeypatch.setattr("nncontrol.fem._solve.stepping.schedule._MEMORY_BUDGET", 2**20)
    monkeypatch.setattr("nncontrol.fem._solve.stepping.schedule._SOURCE_BUDGET", 0)
    r, c = rod(500), rand()

    def run(checkpoint):
        options = {"initial": lambda x: x[:, 0], "levels": [-1], "checkpoint": checkpoint}
        times = np.linspace(0, 0.1, steps + 1)
        stepper = fem.TimeStepper.theta(r.heat, r.u, times, time=r.t, inputs=[r.c], **options)
        stepper(2 * c).sum().backward()  # Compiles.
        tracemalloc.start()
        try:
            (gradient,) = torch.autograd.grad(stepper(c).norm(), c)
            return gradient, tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    (expected, full), (gradient, automatic) = run(False), run(None)
    assert gradient == expected
    assert automatic < full * 4 / steps**0.5


def test_copies_and_inference_mode(rand):
    r, u0, c = rod(), rand(5), rand()
    bcs = [fem.DirichletBC(r.V, r.g, "left")]
    stepper = fem.TimeStepper.theta(
        r.heat, r.u, UNEVEN, time=r.t, inputs=[r.c], data={r.g: lambda t: 2 * t}, bcs=bcs
    )
    with torch.inference_mode():
        expected = stepper(u0, c)
    assert expected[1:, 0].tolist() == [2 * t for t in UNEVEN[1:]]
    for twin in (stepper, copy.deepcopy(stepper), pickle.loads(pickle.dumps(stepper))):
        torch.testing.assert_close(twin(u0, c), expected)
        assert fem.taylor_test(twin, (u0, c)) == pytest.approx(2, abs=0.05)


def test_a_blow_up_names_its_step():
    r = rod()
    stepper = fem.TimeStepper.theta(-(r.u**2) * r.v * dx, r.u, np.linspace(0, 2, 21), initial=1)
    with pytest.raises(ConvergenceError, match=r"In step 9, to t = 0\.9"):
        stepper()


def test_mistakes(rand):
    r = rod()
    for message, (times, options) in {
        "increasing": ([0, 1, 1], {}),
        "levels": (UNEVEN, {"levels": [6]}),
        "between 0 and 1": (UNEVEN, {"theta": 2}),
        "listed in `inputs` too": (UNEVEN, {"series": [r.c]}),
        "two roles": (UNEVEN, {"time": r.t, "inputs": [r.t]}),
        "appears neither": (UNEVEN, {"inputs": [r.q]}),
        "scalar fem.Constant": (UNEVEN, {"time": r.q}),
        "callables": (UNEVEN, {"data": {r.t: 1.0}}),
    }.items():
        with pytest.raises(InputError, match=message):
            fem.TimeStepper.theta(r.heat, r.u, times, **options)
    with pytest.raises(InputError, match="does not contain `previous`"):
        fem.TimeStepper(r.heat, r.u, UNEVEN, previous=r.q)
    with pytest.raises(InputError, match="never given a value"):
        fem.TimeStepper.theta(r.heat, r.u, UNEVEN, inputs=[r.c])(rand(5), 1.0)
    with pytest.raises(InputError, match="each time level"):
        fem.TimeStepper.theta(r.heat, r.u, UNEVEN, inputs=[r.t], series=[r.t])(rand(5), rand(5))
    for scheme in fem.TimeStepper.theta, fem.TimeStepper.newmark:
        for residual, mass in [(r.u * r.v, None), (r.heat, r.u * r.v), (r.heat, 2.0)]:
            with pytest.raises(InputError, match="Multiply by a measure"):
                scheme(residual, r.u, UNEVEN, mass=mass)
    with pytest.raises(InputError, match=r"only the points.*`data`"):
        fem.DirichletBC(r.V, lambda x, t: t * x[:, 0], "left")


@pytest.mark.parametrize(
    "convert", [lambda x: x, lambda x: x.numpy(), float, lambda x: lambda points: x, np.sin]
)
def test_data_that_would_lose_a_gradient_are_refused(convert):
    r, size = rod(), torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    data = {r.q: lambda t: convert(size * t) if t > 0.32 else 0.0}
    stepper = fem.TimeStepper.theta((r.u - r.q) * r.v * dx, r.u, UNEVEN, initial=0, data=data)
    with pytest.raises(InputError, match="requires a gradient"):
        stepper()
    with torch.no_grad():
        states = stepper()
    size.requires_grad_(False)
    assert states[-1].all() and states.equal(stepper())


def test_data_lose_no_derivative_in_other_modes():
    r, one = rod(), torch.ones((), dtype=torch.float64)

    def run(size, convert=lambda x: x):
        data = {r.g: lambda t: convert(size) * t}
        return fem.TimeStepper.theta((r.u - r.g) * r.v * dx, r.u, [0, 1], data=data)(size.expand(5))

    def dual(function):
        with torch.autograd.forward_ad.dual_level():
            return function(torch.autograd.forward_ad.make_dual(one, one))

    for mode in (dual, lambda f: torch.func.jacrev(f)(one), lambda f: torch.func.jacfwd(f)(one)):
        with pytest.raises(InputError, match="requires a gradient"):
            mode(run)
        assert mode(lambda size: run(size, torch.Tensor.detach))[0].tolist() == [1] * 5


@pytest.mark.parametrize("cells", [4, 2000])  # A long record goes to a file.
def test_steps_taken_again_see_the_data_of_their_own_call(rand, cells):
    r, c, random = rod(cells), rand(), np.random.default_rng(0)
    data = {r.q: lambda t: random.random(r.V.dim), r.g: lambda t: random.random()}
    options = {"inputs": [r.c], "data": data, "bcs": [fem.DirichletBC(r.V, r.g, "left")]}
    residual, found = (r.c * r.u - r.q) * r.v * dx, []
    for checkpoint in (False, True):
        stepper = fem.TimeStepper.theta(residual, r.u, range(9), checkpoint=checkpoint, **options)
        random = np.random.default_rng(0)
        loss = sum(stepper(np.zeros(r.V.dim), c).square().sum() for _ in range(2))
        (slope,) = torch.autograd.grad(loss, c, create_graph=True)
        found.append([slope, *torch.autograd.grad(slope, c)])
    torch.testing.assert_close(*found, rtol=1e-12, atol=0)


def test_the_record_of_data_takes_little_memory(rand, monkeypatch):
    monkeypatch.setattr("nncontrol.fem._solve.stepping.schedule._SOURCE_BUDGET", 0)
    r, c, steps = rod(1000), rand(), 400
    options = {"initial": 0, "inputs": [r.c], "data": {r.q: np.sin}, "checkpoint": True}
    residual, times = (r.c * r.u - r.q) * r.v * dx, np.arange(steps + 1)
    stepper = fem.TimeStepper.theta(residual, r.u, times, levels=[-1], **options)
    stepper(c).sum().backward()  # Compiles.
    tracemalloc.start()
    try:
        stepper(c).sum().backward()
        assert tracemalloc.get_traced_memory()[1] < 0.75 * steps * 8 * r.V.dim
    finally:
        tracemalloc.stop()


def test_a_constant_named_like_the_clock_must_follow_it():
    r = rod()
    t, dt = fem.Constant(r.mesh, 0.0, name="t"), fem.Constant(r.mesh, 0.1, name="dt")
    ramp, step = (r.u.dx(0) * r.v.dx(0) - t * r.v) * dx, ((r.u - r.q) / dt - 1) * r.v * dx
    with pytest.raises(InputError, match="pass it as `time=`"):
        fem.TimeStepper.theta(ramp, r.u, UNEVEN)
    with pytest.raises(InputError, match="pass it as `step=`"):
        fem.TimeStepper(step, r.u, UNEVEN, previous=r.q)
    ramped = fem.TimeStepper.theta(ramp, r.u, UNEVEN, time=t, initial=0)()
    assert ramped[:, 0].numpy() == pytest.approx(np.square(UNEVEN) / 2, rel=1e-12)
    even = fem.TimeStepper(step, r.u, [0, 0.1, 0.2], previous=r.q, initial=0)()
    assert even[:, 0].tolist() == pytest.approx([0, 0.1, 0.2])


def test_backward_euler_does_not_ask_its_data_for_the_initial_time():
    r = rod()
    options = {"theta": 1, "initial": 0, "data": {r.g: lambda t: 1 / t}, "sources": {r.g: [[0.5]]}}
    states = fem.TimeStepper.theta((r.u.dx(0) * r.v.dx(0)) * dx, r.u, [0, 1, 2], **options)()
    assert fem.Functional(r.u * dx, [r.u])(states).tolist() == pytest.approx([0, 1, 1.5])
