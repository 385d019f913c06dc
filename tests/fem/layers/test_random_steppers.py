"""Random heat and wave problems on a rod, against a matrix exponential.

They have rough starts, uneven steps, any `levels` and origin, and controls with kinks in a source
and in a constraint. NNCONTROL_RANDOM_PROBLEMS sets their number.
"""

import os
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg
import torch
import ufl
from ufl import dx

from nncontrol import fem

PROBLEMS = int(os.environ.get("NNCONTROL_RANDOM_PROBLEMS", "8"))
STEPS = 64  # Between two kinks.


def matrices(x):
    """Mass and stiffness, of linear elements with these nodes."""
    M, K = np.zeros((2, len(x), len(x)))
    for i, h in enumerate(np.diff(x)):
        M[i : i + 2, i : i + 2] += h / 6 * np.array([[2, 1], [1, 2]])
        K[i : i + 2, i : i + 2] += np.array([[1, -1], [-1, 1]]) / h
    return M, K


def draw(seed):
    random = np.random.default_rng(seed)
    wave, mean = bool(seed % 2), bool(seed // 2 % 2)  # The constraint is on a mean, or an end.
    x = np.cumsum([0, *random.uniform(0.3, 1, random.integers(2, 5 if wave else 30))])
    x /= x[-1]
    M, K = matrices(x)
    unit, spans = 10 ** random.uniform(-6, 6), 10 ** random.uniform(0, 0.5 if wave else 2, 3)
    jitter = random.choice([0, 0.15] if wave else [0, 0.3, 0.9])
    steps = spans[:, None] * (1 + jitter * random.uniform(-1, 1, (3, STEPS))) / STEPS / spans.sum()
    times = unit * (random.choice([0, -0.5, 1.7e9]) + np.cumsum([0, *steps.ravel()]))
    if wave:
        c = random.uniform(1, 16) / scipy.linalg.eigvalsh(K, M).max() / unit**2
    else:
        c = 10 ** random.uniform(-3, 5) / unit
    drag, knots = wave * random.choice([0, 2]) / unit, times[::STEPS]
    force, value = random.uniform(-1, 1, (2, 4)) * [[x[1] / unit ** (1 + wave)], [1]]
    if steady := random.random() < 0.3:
        value[:] = value[0]
    u0, v0 = random.uniform(-1, 1, (2, len(x))) / [[1], [unit]]
    # A kink leaves a trace in the next few levels, and the velocity has no one value there.
    settled = [n for n in range(len(times)) if n % STEPS >= STEPS // 2]
    levels = random.choice([*settled, -1, -1, -2], random.integers(1, 9))
    point = random.uniform(0, 1)
    return SimpleNamespace(**locals())


def exact(p):
    """The states, velocities and multipliers at the levels. With u = Z y + lift g, y is free."""
    hats = np.array([np.interp(p.point, p.x, row) for row in np.eye(len(p.x))])
    row = p.M @ (1 + p.x) if p.mean else np.eye(len(p.x))[0]
    Z, lift = scipy.linalg.null_space(row[None]), np.linalg.solve(p.M, row)
    lift, solve, n = lift / (row @ lift), np.linalg.solve(Z.T @ p.M @ Z, Z.T), len(p.x) - 1
    u0, v0 = p.u0.copy(), p.v0.copy()
    if p.wave and not p.mean:
        u0[0], v0[0] = p.value[0], 0 if p.steady else v0[0]
    # For y, its rate, the force, the value, and their slopes, with time in the problem's units.
    A, scale = np.zeros((2 * n + 4, 2 * n + 4)), p.unit ** (1 + p.wave)
    rows = slice(n * p.wave, n * p.wave + n)
    A[rows, :n] = -scale * p.c * solve @ p.K @ Z
    A[rows, -4:-2] = np.column_stack([solve @ hats, -scale * p.c * solve @ p.K @ lift])
    A[-4:-2, -2:] = np.eye(2)
    if p.wave:
        A[:n, rows], A[rows, rows] = np.eye(n), -p.drag * p.unit * np.eye(n)
    given = np.column_stack([scale * p.force, p.value])
    slopes = np.diff(given, axis=0) / np.diff(p.knots)[:, None] * p.unit
    for t in p.times[p.levels]:
        state = np.concatenate([solve @ p.M @ u0, solve @ p.M @ v0 * p.unit, given[0], [0, 0]])
        for start, end, slope in zip(p.knots, p.knots[1:], slopes, strict=False):
            if start < t:
                state[-2:] = slope
                state = scipy.linalg.expm(A * (min(t, end) - start) / p.unit) @ state
        force, value, _, slope = state[-4:]
        u, v = Z @ state[:n] + lift * value, Z @ state[n : 2 * n] + lift * slope
        inertia = lift @ p.M @ lift * slope * (p.drag * p.unit if p.wave else 1)
        yield u, v, lift @ (hats * force - scale * p.c * p.K @ u) - inertia


def build(p):
    """The stepper, the series that it takes, and where the rod's DoFs are in its state."""
    random, cells = p.random, np.arange(len(p.x) - 1)[:, None] + [0, 1]
    mesh = fem.Mesh(p.x[:, None], cells)
    V = fem.FunctionSpace(mesh, [("Lagrange", 1), ("Real", 0)] if p.mean else ("Lagrange", 1))
    w, rate, test = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    u, velocity, v = (part[0] if p.mean else part for part in (w, rate, test))
    c, drag, f, g = (fem.Constant(mesh, a) for a in (p.c, p.drag, None, p.value[0]))
    residual = c * u.dx(0) * v.dx(0) * dx
    options = {"levels": p.levels, "checkpoint": random.random() < 0.5, "mass": u * v * dx}
    options |= {"inputs": [f], "series": [f]}
    options["sources"] = {f: fem.PointSensors(V.sub(0) if p.mean else V, [[p.point]])}
    if not p.steady:
        options["data"] = {g: lambda t: np.interp(t, p.knots, p.value)}
    if p.mean:
        weight = 1 + ufl.SpatialCoordinate(mesh)[0]
        residual += (weight * (w[1] * v + u * test[1]) - g * test[1]) * dx
    else:
        options["bcs"] = [fem.DirichletBC(V, g, lambda x: x[:, 0] == 0)]
    dofs = np.argsort(V.dof_coordinates[: len(p.x), 0])

    def padded(values):
        whole = np.full(V.dim, random.normal())
        whole[dofs] = values
        return whole

    if not p.wave:
        stepper = fem.TimeStepper.theta(residual, w, p.times, initial=padded(p.u0), **options)
        return lambda force: stepper(force)[None], dofs
    options |= {"initial": padded(p.u0), "initial_velocity": padded(p.v0), "velocity": rate}
    options["spectral_radius"] = None if p.mean else random.choice([None, 0.8, 0.3])
    stepper = fem.TimeStepper.newmark(residual + drag * velocity * v * dx, w, p.times, **options)
    return lambda force: torch.stack(stepper(force, also=[rate])), dofs


@pytest.mark.parametrize("seed", range(PROBLEMS))
def test_against_a_matrix_exponential(seed):
    p = draw(seed)
    run, dofs = build(p)
    force = torch.tensor(np.interp(p.times, p.knots, p.force), requires_grad=True)
    results = run(force)
    found = results.detach().numpy()
    states, velocities, multipliers = map(np.array, zip(*exact(p), strict=True))

    errors = {"state": found[0][:, dofs] - states}
    if p.wave:
        errors["velocity"] = (found[1][:, dofs] * p.unit - velocities) / 4
    if p.mean:
        shortest = np.diff(p.knots).min() / p.unit
        errors["multiplier"] = (found[0][:, -1] * p.unit ** (1 + p.wave) - multipliers) * shortest
    sizes = {name: np.abs(error).max() * STEPS**2 for name, error in errors.items()}
    assert max(sizes.values()) < (8 if p.wave else 4), sizes  # First order would give about 64.

    # It is affine in the force, so the adjoint must give a difference exactly.
    weights = torch.from_numpy(p.random.normal(size=found.shape))
    move = torch.from_numpy(p.random.normal(size=len(force))) * force.detach().abs().max()
    weights[..., len(dofs) :] = 0
    (gradient,) = torch.autograd.grad(results, force, weights)
    change = weights * (run(force.detach() + move) - results.detach())
    assert abs(gradient @ move - change.sum()) < 1e-6 * change.abs().sum() + 1e-10
