"""The Jacobian of a linear stepper's readings by shared marches, against plain autograd.

NNCONTROL_RANDOM_PROBLEMS sets the number of random problems.
"""

import math
import os
from functools import partial
from itertools import accumulate

import numpy as np
import pytest
import scipy.sparse
import torch
import ufl
from pytorch_lightning import Trainer
from ufl import dx

from nncontrol import Problem, Recipe, fem, optim, priors
from nncontrol._core.structure import Sensors
from nncontrol.controls import FieldControl
from nncontrol.data import Measurements
from nncontrol.fem._solve.equation import Solution
from nncontrol.strategies import PhysicsInformed

SCHEMES = ["default", "euler", "bdf2", "own", "newmark", "damped", "alpha"]
PROBLEMS = int(os.environ.get("NNCONTROL_RANDOM_PROBLEMS", 2 * len(SCHEMES)))


def rod(random):
    x = np.cumsum([0, *random.uniform(0.3, 1, 6)])
    cells = np.column_stack([np.arange(6), np.arange(1, 7)])
    tags = {"cell_tags": [1, 1, 1, 1, 2, 2], "facet_tags": {"left": lambda x: x[:, 0] == 0}}
    V = fem.FunctionSpace(fem.Mesh(x[:, None] / x[-1], cells, **tags), ("Lagrange", 1))
    return V, fem.Function(V), ufl.TestFunction(V)


def random_stepper(scheme, random):
    """Unsymmetric, with a coefficient, a source, a boundary value and point sources as inputs."""
    V, u, v = rod(random)
    (kappa, f, other), (g, t, dt) = map(fem.Function, [V] * 3), map(fem.Constant, [V.mesh] * 3)
    q = fem.Constant(V.mesh, shape=(2,))
    residual = (ufl.exp(kappa) * u.dx(0) * v.dx(0) + u.dx(0) * v - f * v) * dx
    residual -= g * ufl.sin(t) * v * dx
    times = np.linspace(0.3, 1, 12)
    if random.random() < 0.5:  # Longer steps follow, of which the first is damped.
        times = np.concatenate([times[:6], np.linspace(times[5], 2, 7)[1:]])
    options = {
        "inputs": [kappa, f, g, q],
        "series": [s for s in (f, g, q) if random.random() < 0.5],
    }
    options |= {"time": t, "sources": {q: [[0.3], [0.8]]}, "bcs": [fem.DirichletBC(V, g, "left")]}
    options |= {"checkpoint": random.random() < 0.5, "levels": [*random.permutation(12)[:8], 0]}
    if scheme == "own":
        form = (u - other) * v * dx + dt * residual
        return fem.TimeStepper(form, u, times, previous=other, step=dt, **options)
    if scheme in ("default", "euler", "bdf2"):
        mass = u * v * V.mesh.dx(1) if scheme == "bdf2" else None
        theta = 1 if scheme == "euler" else None
        return fem.TimeStepper.theta(residual, u, times, theta=theta, mass=mass, **options)
    residual += other * v * dx if scheme == "damped" else 0
    radius = 0.6 if scheme == "alpha" else None
    return fem.TimeStepper.newmark(
        residual, u, times, velocity=other, spectral_radius=radius, **options
    )


def sensitivity(states, sensors):
    return states.grad_fn.task.call.result.sensitivity(sensors)


def jacobian(found, i, width=5):
    return np.concatenate([*found.columns(i, width)])


def by_autograd(states, value, sensors):
    """(entries of the input, batch, readings), where each member has an input of its own."""
    in_space, in_time = (torch.from_numpy(matrix.toarray()) for matrix in sensors[:2])
    readings = torch.einsum("nl,nd,bld->bn", in_time, in_space, states)
    if sensors.own is not None:
        readings = readings.gather(1, torch.from_numpy(sensors.own))
    rows = [torch.autograd.grad(row, value, retain_graph=True)[0] for row in readings.sum(0)]
    return torch.stack(rows).reshape(len(rows), len(value), -1).permute(2, 1, 0).numpy()


def all_readings(space, levels, points=((0.35,), (0.9,))):
    in_space, each = space.evaluation_matrix(np.array(points)), np.ones((len(points), 1))
    in_time = scipy.sparse.kron(scipy.sparse.identity(levels), each, "csr")
    return Sensors(scipy.sparse.vstack([in_space] * levels, "csr"), in_time)


@pytest.mark.parametrize("seed", range(PROBLEMS))
def test_random_steppers_agree_with_autograd(seed):
    random = np.random.default_rng(seed)
    stepper, batch = random_stepper(SCHEMES[seed % len(SCHEMES)], random), random.integers(1, 4)
    in_space = stepper.space.evaluation_matrix(random.uniform(0, 1, (3, 1)))
    in_time = random.uniform(-1, 1, (9, 9)) * (random.random((9, 9)) < 0.25) + np.eye(9)
    own = random.integers(0, 9, (batch, 6)) if random.random() < 0.4 else None
    sensors = Sensors(in_space[random.integers(0, 3, 9)], scipy.sparse.csr_matrix(in_time), own)
    values = []
    for symbol in stepper.arguments:
        shape = (stepper.space.dim,) if isinstance(symbol, fem.Function) else symbol.ufl_shape
        shape = (12, *shape) if any(symbol is s for s in stepper.series) else shape
        members = random.uniform(-1, 1, (random.choice([1, batch]), *shape))
        values.append(torch.tensor(np.broadcast_to(members, (batch, *shape)), requires_grad=True))
    states = stepper(*values)
    found = sensitivity(states, sensors)
    for i, value in enumerate(values):
        assert 0 < found.work(i) < math.inf
        expected = by_autograd(states, value, sensors)
        np.testing.assert_allclose(jacobian(found, i), expected, 0, 1e-11 * abs(expected).max())


def heat(residual_of=lambda u, v, t: 0, levels=41, **options):
    V, u, v = rod(np.random.default_rng(0))
    kappa, t = fem.Function(V), fem.Constant(V.mesh)
    residual = (ufl.exp(kappa) * u.dx(0) * v.dx(0) + residual_of(u, v, t)) * dx
    times = np.linspace(0, 0.7, levels)
    return fem.TimeStepper.theta(residual, u, times, time=t, inputs=[kappa], **options)


def draw(*shape, seed=0):
    return torch.tensor(np.random.default_rng(seed).uniform(0, 1, shape), requires_grad=True)


@pytest.fixture
def adjoints(monkeypatch):
    """The number of right-hand sides in each adjoint solve."""
    counts, adjoint = [], Solution.adjoint

    def counting(self, weights):
        counts.append(len(weights) * weights.shape[2])
        return adjoint(self, weights)

    monkeypatch.setattr(Solution, "adjoint", counting)
    return counts


@pytest.mark.parametrize(("theta", "solves"), [(1, 40), (None, 39 + 4 * 40)])
def test_all_levels_and_members_share_a_march_but_for_a_damped_step(adjoints, theta, solves):
    stepper = heat(theta=theta)
    found = sensitivity(stepper(draw(3, 7), draw(7)), all_readings(stepper.space, 41))
    jacobian(found, 1)
    assert sum(adjoints) <= 2 * solves


def test_a_jacobian_that_no_state_enters_is_kept_until_what_it_reads_changes(adjoints):
    stepper = heat(levels=5)
    usual, moved = (all_readings(stepper.space, 5, [[x]]) for x in (0.2, 0.6))
    cases = [(0, 0, usual, True), (1, 0, usual, False), (1, 1, usual, True), (1, 1, moved, True)]
    for first, second, sensors, anew in cases:
        states = stepper(initial := draw(1, 7, seed=first), draw(7, seed=second))
        adjoints.clear()
        blocks = [*sensitivity(states, sensors).columns(0, 7)]
        assert bool(adjoints) == anew
        np.testing.assert_allclose(blocks[0], by_autograd(states, initial, sensors), 0, 1e-13)
        blocks[0][:] = 0  # The caller's own.


@pytest.mark.parametrize("term", [lambda u, v, t: t * u * v, lambda u, v, t: u**3 * v])
def test_steps_that_change_with_the_time_or_the_state_share_nothing(term):
    stepper = heat(term, levels=4)
    assert sensitivity(stepper(draw(7), draw(7)), all_readings(stepper.space, 4)) is None


def test_a_step_that_is_linear_in_the_new_state_alone_shares_nothing():
    V, u, v = rod(np.random.default_rng(0))
    old = fem.Function(V)
    stepper = fem.TimeStepper((u - old**2) * v * dx, u, [0, 1, 2], previous=old)
    assert sensitivity(stepper(draw(7)), all_readings(V, 3)) is None


def test_jacrev_of_a_response_takes_one_march_for_each_sensor(adjoints):
    mesh = fem.Mesh.rectangle((0, 0), (1, 1), (12, 12))
    V = fem.FunctionSpace(mesh, ("Lagrange", 1))
    u, v, points = fem.Function(V), ufl.TestFunction(V), np.linspace((0.1, 0.2), (0.9, 0.6), 8)
    residual = (0.1 * ufl.dot(ufl.grad(u), ufl.grad(v)) + u.dx(0) * v) * dx
    stepper = fem.TimeStepper.theta(residual, u, np.linspace(0, 1, 31), theta=1)
    initial = draw(V.dim)
    found = torch.func.jacrev(fem.Response(stepper, points))(initial)
    assert sum(adjoints) == 8 * 30
    torch.testing.assert_close(found @ initial, fem.PointSensors(V, points)(stepper(initial)))


def test_a_fit_and_its_error_bars_share_one_jacobian(adjoints):
    """The readings lie between levels that the stepper does not return."""
    V = fem.FunctionSpace(fem.Mesh.rectangle((0, 0), (1, 1), (24, 24)), ("Lagrange", 1))
    u, v, random = fem.Function(V), ufl.TestFunction(V), np.random.default_rng(0)
    residual = (0.1 * ufl.dot(ufl.grad(u), ufl.grad(v)) + u.dx(0) * v) * dx
    times, points = np.linspace(0, 1, 41), random.uniform(0, 1, (40, 2))
    stepper = partial(fem.TimeStepper.theta, residual, u, bcs=[fem.DirichletBC(V, 0.0, "left")])
    first, later = (stepper(times[:2], theta=t)(np.eye(V.dim))[:, 1].T.numpy() for t in (None, 0.5))
    rows = accumulate([later] * 39, np.matmul, initial=V.evaluation_matrix(points).toarray())
    levels = np.array([*rows]) @ first  # From level 1 on.
    J = (0.75 * levels[11:39:2] + 0.25 * levels[12:40:2]).reshape(-1, V.dim) / 0.01
    prior = priors.Matern(V, sigma=1.0, length=0.5)
    readings = J @ prior.sample(seed=0)[0].numpy() + random.standard_normal(len(J))
    covariance = np.linalg.inv(J.T @ J + prior.precision(torch.eye(V.dim)).numpy())

    when = np.repeat(times[12:40:2] + 0.25 / 40, len(points))
    data = Measurements(V, np.tile(points, (14, 1)), 0.01 * readings, times=when, sigma=0.01)
    control = FieldControl(V, prior=prior)
    problem = Problem(stepper(times, levels=[-1]), {"initial": control}, data)
    strategy = PhysicsInformed(problem, Recipe("gauss_newton", 20))
    Trainer(callbacks=[strategy], logger=False, enable_checkpointing=False).fit(problem.control)
    std = optim.laplace(problem).std(control.value())
    np.testing.assert_allclose(control.value().detach(), covariance @ J.T @ readings, 0, 1e-6)
    np.testing.assert_allclose(std, covariance.diagonal() ** 0.5, 1e-3)
    assert sum(count > 1 for count in adjoints) == 38 + 4 * 28
