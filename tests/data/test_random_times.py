"""Readings and predictions of random steppers: uneven steps, any `levels`, far origins.

The reference is the matrix exponential of a rod's equations, written out here.
NNCONTROL_RANDOM_PROBLEMS sets the number of problems.
"""

import os

import numpy as np
import pytest
import torch
import ufl
from pytest import approx
from scipy.interpolate import interp1d
from scipy.linalg import expm

from nncontrol import InputError, Problem, Run, controls, fem
from nncontrol.data import Measurements
from nncontrol.report._readings import FittedReadings

X = np.array([0.0, 0.3, 0.5, 1.0])
CONDUCTIVITY, GAINS = 0.02, {"one": 1.0, "two": -2.0}
SCHEMES = [{}, {"theta": 1}, {"theta": 0}, {"theta": 0.5}, {"theta": 0.7}, "newmark", "plain"]


def exact_states(second_order, steps, sources):
    """From u = 1 + x at rest, under an even source with these two end values in each step."""
    h, n = np.diff(X), len(X)
    ends = np.eye(n)[:-1], np.eye(n)[1:]
    slope, total = ends[1] - ends[0], ends[1] + ends[0]
    mass = total.T * h / 4 @ total + slope.T * h / 12 @ slope
    A = -np.linalg.solve(mass, CONDUCTIVITY * slope.T / h @ slope)
    if second_order:
        A = np.block([[0 * A, np.eye(n)], [A, 0 * A]])
    system = np.pad(A, (0, 2))  # The source and its slope are two more unknowns.
    system[len(A) - n : len(A), -2] = system[-2, -1] = 1
    states = [np.pad(1 + X, (0, len(A) - n))]
    for dt, (first, last) in zip(steps, sources, strict=True):
        states.append((expm(system * dt) @ [*states[-1], first, (last - first) / dt])[:-2])
    return np.array(states)[:, :n]


def rod(scheme, times, unit, kind, batch, **options):
    """`unit` is the time scale of its equation."""
    mesh = fem.Mesh(X, [[0, 1], [1, 2], [2, 3]])
    V = fem.FunctionSpace(mesh, ("Lagrange", 1))
    u, v, old = fem.Function(V), ufl.TestFunction(V), fem.Function(V)
    q = fem.Constant(mesh) if kind == "scalar" else fem.Function(V)
    gain, dt = fem.Constant(mesh, 1.0), fem.Constant(mesh)
    rate = fem.Constant(mesh, unit ** (-2 if scheme == "newmark" else -1))
    form = rate * (CONDUCTIVITY * u.dx(0) * v.dx(0) - gain * q * v) * ufl.dx
    options |= {"initial": 1 + X, "inputs": [q, *[gain] * batch], "series": [q]}
    if scheme == "newmark":
        return fem.TimeStepper.newmark(form, u, times, initial_velocity=0.0, **options)
    if scheme == "plain":
        form += (u - old) / dt * v * ufl.dx
        return fem.TimeStepper(form, u, times, previous=old, step=dt, **options)
    return fem.TimeStepper.theta(form, u, times, **scheme, **options)


class OfTime(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.frequency = torch.nn.Parameter(torch.tensor(40.0))

    def forward(self, inputs):
        return torch.sin(self.frequency * inputs[:, 1])


@pytest.mark.parametrize("seed", range(int(os.environ.get("NNCONTROL_RANDOM_PROBLEMS", "7"))))
def test_readings_and_predictions_are_at_their_own_times(seed):
    random, scheme = np.random.default_rng(seed), SCHEMES[seed % len(SCHEMES)]
    kind, batch = random.choice(["scalar", "field", "network"]), bool(random.random() < 0.3)
    origin, unit = [(0, 1e-9), (0, 1), (-0.2, 1), (1.7e9, 1), (1.7e9, 0.05), (-3e15, 1e9)][
        random.integers(6)
    ]
    count = int(random.integers(3, 30))
    times = origin + unit * np.cumsum([0, *0.03 * 10 ** random.uniform(-1.5, 0, count - 1)])
    levels = random.integers(-count, count, random.integers(1, 5)) if seed % 5 else None
    layer = rod(scheme, times, unit, kind, batch, levels=levels, checkpoint=bool(seed % 2))
    whole = rod(scheme, times, unit, kind, batch)

    rough = 1 + 10 * random.normal(size=count)
    part = {
        "scalar": lambda: controls.ScalarControl(rough, times=times),
        "field": lambda: controls.FieldControl(layer.space, np.outer(rough, X**0), times=times),
        "network": lambda: controls.NeuralControl(layer.space, OfTime(), times=times),
    }[kind]()
    gains = [torch.tensor([*GAINS.values()], dtype=torch.float64)] * batch
    before = layer(part.value(), *gains).detach()

    at = np.r_[random.uniform(times[0], times[-1], 6), random.choice(times, 3)]
    x, names = random.random(len(at)), random.choice([*GAINS], len(at))
    data = Measurements(layer.space, x, 0 * x, times=at, experiments=names if batch else None)
    problem = Problem(layer, {"q": part}, data, experiments=GAINS if batch else None)
    run, state = Run(problem, {}), problem.control()
    assert torch.equal(state, before)

    # What `predict` calls the source, at the Gauss points of each step, gives the states.
    elapsed, gauss = (times - origin) / unit, 0.5 + np.array([-0.5, 0.5]) / 3**0.5
    inside = times[:-1, None] + np.diff(times)[:, None] * gauss
    shares = (inside - times[:-1, None]) / np.diff(times)[:, None]
    acted = run.predict(np.full(inside.size, 0.4), inside.ravel())["q"].reshape(-1, 2)
    slopes = np.diff(acted) / np.diff(shares)
    sources = acted[:, :1] + slopes * ([0, 1] - shares[:, :1])
    states = whole(part.value(), *gains).reshape(-1, count, len(X))
    largest = np.abs(sources).max() + 1
    for gain, found in zip(GAINS.values(), states.detach().numpy(), strict=False):
        exact = exact_states(scheme == "newmark", np.diff(elapsed), gain * sources)
        assert found == approx(exact, abs=0.03 * largest * np.diff(elapsed).max() ** 0.5)
        if scheme != "newmark":  # These get the heat exactly.
            assert np.trapezoid(found, X) == approx(np.trapezoid(exact, X), abs=1e-7 * largest)

    def read(states):
        in_time = interp1d(times - origin, states, axis=1)(at - origin)
        rows = (names == "two") * batch
        return np.array([np.interp(x[i], X, in_time[row, i]) for i, row in enumerate(rows * 1)])

    wanted = approx(read(states.detach().numpy()), rel=1e-9, abs=1e-9)
    predicted = run.predict(x, at)["state"]
    assert (predicted[(names == "two") * 1, range(len(at))] if batch else predicted) == wanted
    with torch.no_grad():
        assert FittedReadings(problem, data, problem.control()).predicted == wanted

    if kind != "network":
        # The readings are affine in the source, so their derivative gives their change.
        change = torch.tensor(random.normal(size=part.parameter.shape))
        observed = data.predicted(problem.observe(state), data.training)
        (slope,) = torch.autograd.grad(observed.sum(), part.parameter)
        moved = whole(part.value() + change.view_as(part.value()), *gains).detach().numpy()
        difference = read(moved.reshape(states.shape) - states.detach().numpy()).sum()
        assert (slope * change).sum().item() == approx(difference, rel=1e-6, abs=1e-10)

        # A value that no step reads is in no prediction.
        (slope,) = torch.autograd.grad(whole(part.value(), *gains).sum(), part.parameter)
        part.parameter.data[slope == 0] = 1e9
        for when in (None, times[0], times[-1], at):
            assert np.abs(run.predict(x, when)["q"]).max() < 1e3

    beyond = random.choice([times[0] - 1e-4 * unit, times[-1] + 1e-4 * unit])
    with pytest.raises(InputError, match="outside the simulated"):
        run.predict([0.5], beyond)
    with pytest.raises(InputError, match="outside the simulated"):
        late = Measurements(layer.space, [0.5], [0], times=[beyond], experiments=["one"])
        Problem(layer, {"q": part}, late, experiments=GAINS if batch else None)
