"""Random nonlinear programs, against the optimality conditions and SciPy's SLSQP.

Each is built in units of one, where NumPy checks it. The fit sees it with each value, each entry
of each constraint and the objective in units of their own.
"""

import os
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from pytest import approx
from scipy.optimize import minimize, nnls

from nncontrol import Problem, Recipe, optim
from nncontrol.controls import VectorControl
from nncontrol.strategies import PhysicsInformed

OPTIMIZERS = ("lbfgs", "newton_cg", "gauss_newton")
STARTS = ("near", "near", "far", "tiny", "zero")


def convex(random):
    """Ellipsoids, planes and exponentials around a chosen optimum, with few entries or many."""
    n = int(random.choice([2, 3, 5, 8, 30]))
    count = int(random.choice([1, 2, 4, 12, 40, 300]))
    best, C = random.normal(size=n), random.normal(size=(count, n)) / n**0.5
    A = random.normal(size=(2 * n + 2, n)) / n**0.5
    active = int(random.integers(1, min(count, max(n - 2, 1)) + 1))
    equalities = int(random.integers(0, active + 1)) // 2
    bend = random.choice([0, 0.1, 0.5], count) * (np.arange(count) >= equalities) / n
    steep = (random.random(count) < 0.2) & (np.arange(count) >= equalities)
    prices = random.uniform(0.2, 2, count) * (np.arange(count) < active)
    prices[:equalities] *= random.choice([-1, 1], equalities)
    room = random.choice([0.1, 1, 1e3, 1e20, np.inf], count, p=[0.3, 0.4, 0.1, 0.1, 0.1])
    slope, lower = -prices @ C, np.full(n, -np.inf)
    if n > 2 and random.random() < 0.5:  # which presses the first value against its bound
        lower[0], slope[0] = best[0], slope[0] + 1

    def values(x, to, lib):
        z = to(C) @ (x - to(best))
        curved = lib.where(to(steep) > 0, z + lib.sqrt(1 + z**2) / 2, z + 0.5)
        return curved + to(bend) * ((x - to(best)) ** 2).sum()

    return SimpleNamespace(
        residual=lambda x, to, lib: to(A) @ (x - to(best)),
        cost=lambda x, to, lib: to(slope) @ x,
        values=values,
        limits=0.5 + np.where(prices != 0, 0, room),
        equalities=equalities,
        lower=lower,
        inside=best + 0.1,
    )


def powers(random):
    """The least cost of sizes whose powers must suffice: no slope is left at their bound."""
    n = int(random.choice([1, 1, 2, 4, 25]))
    cost, power = random.uniform(0.5, 2, n), random.choice([2, 3, 4], n)
    return SimpleNamespace(
        residual=lambda x, to, lib: 0 * x[:1],
        cost=lambda x, to, lib: to(cost) @ x,
        values=lambda x, to, lib: -(x ** to(power)),
        limits=-random.uniform(0.5, 9, n),
        equalities=int(random.integers(0, 2)),
        lower=np.zeros(n),
        inside=np.full(n, 3.0),
    )


def box(random):
    """The cheapest box of a given volume, or the largest of a given cost, which has no bottom."""
    n = int(random.integers(2, 5))
    cost, largest = random.uniform(0.5, 2, n), random.random() < 0.5
    terms = [lambda x, to, lib: to(cost) @ x, lambda x, to, lib: -x.prod()]
    return SimpleNamespace(
        residual=lambda x, to, lib: 0 * x[:1],
        cost=terms[largest],
        values=lambda x, to, lib: terms[not largest](x, to, lib).reshape(1),
        limits=np.array([4.0 if largest else -2.0]),
        equalities=int(random.integers(0, 2)),
        lower=np.zeros(n),
        inside=np.ones(n),
    )


def sphere(random):
    """The lowest point of an ellipsoid, whose constraint has no slope at its centre."""
    n = int(random.choice([2, 3, 6, 25]))
    cost, axes = random.normal(size=n), random.uniform(0.5, 2, n)
    return SimpleNamespace(
        residual=lambda x, to, lib: 0 * x[:1],
        cost=lambda x, to, lib: to(cost) @ x,
        values=lambda x, to, lib: (to(axes) @ x**2).reshape(1),
        limits=np.ones(1),
        equalities=int(random.integers(0, 2)),
        lower=np.full(n, -np.inf),
        inside=-cost,
    )


def loads(random):
    """The lightest bars that keep stresses within limits: the slopes vanish far away."""
    n, count = int(random.choice([1, 2, 4])), int(random.choice([1, 3, 30]))
    cost, load = random.uniform(0.5, 2, n), random.uniform(0.1, 1, (count, n))
    return SimpleNamespace(
        residual=lambda x, to, lib: 0 * x[:1],
        cost=lambda x, to, lib: to(cost) @ x,
        values=lambda x, to, lib: to(load) @ (1 / x),
        limits=random.uniform(1, 2, count),
        equalities=0,
        lower=np.full(n, 1e-6),
        inside=np.full(n, 3.0),
    )


class Scaled(Problem):
    def __init__(self, program, random):
        self.program, n, count = program, len(program.lower), len(program.limits)
        decades = random.choice([0, 3, 9])
        # More than 20 values in one control are one quantity, with one unit.
        units = 10.0 ** random.uniform(-decades, decades, n if n <= 20 else 1) * np.ones(n)
        self.units, self.size = torch.tensor(units), 10.0 ** random.uniform(-decades, decades)
        self.scales = torch.tensor(10.0 ** random.uniform(-decades, decades, count))
        finite = np.isfinite(program.limits)
        self.shift = torch.tensor(np.where(finite & (random.random() < 0.4), program.limits, 0))
        self.kind = random.choice(STARTS)
        factor = {"near": 1, "far": 10.0 ** random.uniform(1, 4), "tiny": 1e-4, "zero": 0}
        start = factor[self.kind] * random.normal(size=n)
        start = np.where(program.lower >= 0, abs(start), start).clip(program.lower)
        control = VectorControl(start * units, lower=program.lower * units)
        super().__init__(torch.nn.Identity(), {"x": control})

    def misfit(self, state):
        given = state / self.units, torch.tensor, torch
        return self.size * (
            optim.squares(self.program.residual(*given)) + self.program.cost(*given)
        )

    def constraints(self, state, x):
        program, k = self.program, self.program.equalities
        values = self.scales * (program.values(x / self.units, torch.tensor, torch) - self.shift)
        limits = self.scales * (torch.tensor(program.limits) - self.shift)
        terms = {"equal": optim.equal(values[:k], limits[:k])} if k else {}
        return terms | ({"rest": optim.at_most(values[k:], limits[k:])} if len(values) > k else {})


def jacobian(function, x):
    """By complex steps, which are exact."""
    return np.array([function(x + 1e-30j * e).imag / 1e-30 for e in np.eye(len(x))]).T


def draw(seed):
    random = np.random.default_rng(seed)
    kind = [convex, powers, box, convex, sphere, loads, convex][seed % 7]
    return Scaled(kind(random), random), Recipe(OPTIMIZERS[seed % 3], 1000)


def check(problem, strategy):
    program, k = problem.program, problem.program.equalities
    finite = program.limits < 1e10

    def loss(x):
        return (program.residual(x, np.array, np) ** 2).sum() + program.cost(x, np.array, np)

    def excess(x):
        return (program.values(x, np.array, np) - program.limits)[finite]

    x = (problem.control.value() / problem.units).detach().numpy()
    assert strategy.stop_reason == "converged"
    assert abs(excess(x)[:k]).max(initial=0) < 1e-5 and excess(x).max() < 1e-5

    # Some multipliers, of the right signs and only on what is active, balance the loss's slope.
    normals, active = jacobian(excess, x), excess(x) > -1e-5
    held = np.eye(len(x))[x < program.lower + 1e-7]
    columns = np.vstack([normals[active], -normals[:k], -held]).T
    weights, imbalance = nnls(columns, -jacobian(loss, x))
    assert imbalance < 1e-4 * np.linalg.norm(jacobian(loss, x))
    prices = np.zeros(len(finite))
    prices[np.flatnonzero(finite)[active]] = weights[: active.sum()]
    prices[:k] -= weights[active.sum() :][:k]
    units = problem.size / problem.scales.numpy()
    for name, span in {"equal": slice(k), "rest": slice(k, None)}.items():
        if found := strategy.point.constraints.get(name):
            right, unit = prices[span], units[span]
            total = approx(right @ unit, abs=1e-3 * abs(right) @ unit)
            assert found["multiplier"] == total
            assert found.get("multipliers", right * unit) / unit == approx(right, rel=1e-3)

    sides = [("eq", lambda x: excess(x)[:k])] * bool(k) + [("ineq", lambda x: -excess(x)[k:])]
    peer = minimize(
        loss,
        program.inside,
        jac=lambda x: jacobian(loss, x),
        method="SLSQP",
        bounds=[(low, None) for low in program.lower],
        constraints=[{"type": t, "fun": f, "jac": lambda x, f=f: jacobian(f, x)} for t, f in sides],
        options={"ftol": 1e-13, "maxiter": 500},
    )
    if peer.success:
        assert x == approx(peer.x, rel=1e-4, abs=1e-4)


@pytest.mark.parametrize("seed", range(int(os.environ.get("NNCONTROL_RANDOM_PROBLEMS", "14"))))
def test_a_random_program_is_solved_with_the_right_prices(fit, seed):
    problem, recipe = draw(seed)
    fit(strategy := PhysicsInformed(problem, recipe))
    # From orders of magnitude away, L-BFGS may end unfinished. It must say so, and Newton go on.
    unfinished = strategy.stop_reason in ("max_steps", "stalled")
    if unfinished and OPTIMIZERS[seed % 3] == "lbfgs" and problem.kind != "near":
        warnings.warn(f"L-BFGS did not finish the program of seed {seed}.", stacklevel=1)
        fit(strategy := PhysicsInformed(problem, Recipe("newton_cg", 1000)))
    check(problem, strategy)
