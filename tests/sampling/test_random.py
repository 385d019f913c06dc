"""Random posteriors in units from 1e-9 to 1e9, against dense linear algebra and quadrature.

NNCONTROL_RANDOM_PROBLEMS sets their number. Each is made in y, where x = units × (offset + y).
"""

import os
from functools import cache

import numpy as np
import pytest
import torch
from posteriors import fit
from scipy import linalg, special

from nncontrol import Problem, optim, sample
from nncontrol.controls import VectorControl

pytestmark = pytest.mark.filterwarnings("ignore:The effective sample")
PROBLEMS = int(os.environ.get("NNCONTROL_RANDOM_PROBLEMS", "5"))
SEEDS = range(PROBLEMS)


def distribution(log_density, low, high):
    """The distribution function, by the midpoint rule on a grid that closes in on the mass."""
    for _ in range(4):
        nodes = np.linspace(low, high, 40_001)
        logs = log_density((nodes[1:] + nodes[:-1]) / 2)
        kept = np.flatnonzero(logs > logs.max() - 25)
        low, high = nodes[max(kept[0] - 1, 0)], nodes[min(kept[-1] + 2, len(logs))]
    mass = np.append(0, np.exp(logs - logs.max()).cumsum())
    return lambda x: np.interp(x, nodes, mass / mass[-1])


def cut_normal(normals, limits, inside, axis):
    """Of one entry of w, which is standard normal in the plane but for normals w ≤ limits."""

    def log_density(w):
        ends = (limits[:, None] - np.outer(normals[:, axis], w)) / normals[:, [1 - axis]]
        above = normals[:, [1 - axis]] > 0
        high = np.where(above, ends, np.inf).min(0, initial=np.inf)
        low = np.where(above, -np.inf, ends).max(0, initial=-np.inf)
        low, high = np.where(low > 0, (-high, -low), (low, high))
        low, high = special.log_ndtr([low, high])
        with np.errstate(divide="ignore"):
            return high + np.log(-np.expm1(np.minimum(low - high, 0))) - w**2 / 2

    reach = 8 + np.linalg.norm(inside)
    return distribution(log_density, -reach, reach)


class Case:
    """`uniforms` maps draws of y to columns that are uniform between 0 and 1."""

    def __init__(self, seed):
        self.random = random = np.random.default_rng([seed, 7])
        self.rows, self.limits, self.equal, self.bounds = [], [], 0, None
        [self.gaussian, self.bounded, self.walled, self.modes, self.tied][seed % 5]()
        size = len(self.start)
        self.units = 10 ** random.uniform(-9, 9, size)
        self.offset = random.choice([0, 0, 1, -1], size) * 10 ** random.uniform(0, 9, size)

    def linear(self, size, plane=None):
        """Readings of y, and w: the whitened coordinates of its plane of two dimensions."""
        random = self.random
        left, right = (linalg.qr(random.standard_normal((n, n)))[0] for n in (size + 1, size))
        matrix = left[:, :size] * 10 ** random.uniform(-1, 1, size) @ right
        self.readings, self.start = random.standard_normal(size + 1), random.normal(0, 10, size)
        self.model = torch.tensor(matrix).mv
        point, basis = plane or (np.zeros(size), np.eye(size))
        q, r = np.linalg.qr(matrix @ basis)
        colour = basis @ np.linalg.inv(r) @ linalg.qr(random.standard_normal(r.shape))[0]
        self.mean = point + basis @ np.linalg.solve(r, q.T @ (self.readings - matrix @ point))
        self.colour, self.whiten = colour, np.linalg.pinv(colour).T

    def gaussian(self):
        self.linear(self.random.choice([1, 2, 3, 6, 12, 48, 49], p=[0.18] * 5 + [0.05] * 2))
        self.uniforms = lambda y: special.ndtr((y - self.mean) @ self.whiten)[..., :3]

    def bounded(self):
        self.linear(2)
        self.cut(walls=0, bounds=0.7)

    def walled(self):
        self.linear(2)
        self.cut(walls=self.random.integers(1, 4), bounds=0.2)

    def tied(self):
        self.equal = self.random.integers(1, 3)
        rows = self.random.standard_normal((self.equal, size := self.equal + 2))
        point = self.random.standard_normal(size)
        self.rows, self.limits = list(rows), list(rows @ point)
        self.linear(size, (point, linalg.null_space(rows)))
        self.cut(walls=self.random.integers(2), bounds=0.2)

    def cut(self, walls, bounds):
        """Around a point up to 30 deviations from the mean, from 0.01 to 3 deviations away."""
        random, size = self.random, len(self.start)
        inside = 10 ** random.uniform(-1, 1.3) * random.standard_normal(2)
        rows = np.vstack([-np.eye(size), np.eye(size), random.standard_normal((walls, size))])
        margins = 10 ** random.uniform(-2, 0.5, len(rows))
        margins[: 2 * size][random.random(2 * size) > bounds] = np.inf
        normals = rows @ self.colour
        reach = normals @ inside + margins * np.linalg.norm(normals, axis=1)
        limits = reach + rows @ self.mean
        self.bounds = np.stack([-limits[:size], limits[size : 2 * size]])
        self.rows += list(rows[2 * size :])
        self.limits += list(limits[2 * size :])
        finite = np.isfinite(reach)
        cdfs = [cut_normal(normals[finite], reach[finite], inside, axis) for axis in (0, 1)]

        def uniforms(y):
            w = (y - self.mean) @ self.whiten
            return np.stack([cdf(w[..., axis]) for axis, cdf in enumerate(cdfs)], axis=-1)

        self.uniforms = uniforms

    def modes(self):
        """Two or three, of unequal heights and widths, and perhaps one at a bound."""
        random, size = self.random, self.random.integers(1, 4)
        roots = random.choice([-1.0, 0, 1], random.integers(2, 4), replace=False)
        sharpness, skew = 10 ** random.uniform(1.3, 2.5), random.uniform(-2, 2)
        lean, spread = random.standard_normal((2, size - 1))

        def model(y, module=torch):
            first, as_array = y[..., :1], module.asarray
            well = sharpness * module.exp(skew * module.tanh(first))
            well = well * (first - as_array(roots)).prod(-1)[..., None]
            others = (y[..., 1:] - as_array(lean) * first) * module.exp(
                as_array(spread) * module.tanh(first)
            )
            return module.concatenate([well, first, others], axis=-1)

        self.model, self.start = model, random.uniform(-1, 1, size)
        self.readings = np.r_[0, random.uniform(-1, 1), np.zeros(size - 1)]
        self.bounds = np.outer([-np.inf, np.inf], np.ones(size))
        self.bounds[:, 0] = random.choice([-1, -1.5, -3]), random.choice([1, 1.5, 3])

        def log_density(first):
            residual = model(np.outer(first, np.ones(size)), np) - self.readings
            return -(residual[:, :2] ** 2).sum(1) / 2 - spread.sum() * np.tanh(first)

        cdf = distribution(log_density, *self.bounds[:, 0])
        self.uniforms = lambda y: np.concatenate(
            [cdf(y[..., :1]), special.ndtr(model(y, np)[..., 2:])], axis=-1
        )

    def problem(self):
        units, offset = self.units, self.offset
        scaled = torch.tensor(units), torch.tensor(offset)
        options = {}
        if self.bounds is not None:
            self.start = self.start.clip(*self.bounds)
            options["lower"], options["upper"] = self.box = units * (offset + self.bounds)
        control = VectorControl(units * (offset + self.start), **options)
        factors = 10 ** self.random.uniform(-9, 9, len(self.rows))

        def constraints(_, state, x):
            terms = {}
            for i, (row, limit, f) in enumerate(zip(self.rows, self.limits, factors, strict=True)):
                value, limit = torch.tensor(f * row / units) @ x, f * (limit + row @ offset)
                inequality = (
                    optim.at_most(value, limit) if i % 2 else optim.at_least(-value, -limit)
                )
                terms[f"c{i}"] = optim.equal(value, limit) if i < self.equal else inequality
            return terms

        cls = type("Own", (Problem,), {"constraints": constraints} if self.rows else {})
        return fit(
            lambda x: self.model(x / scaled[0] - scaled[1]), {"x": control}, self.readings, cls=cls
        )


def score(values, mean, variance):
    """By how many errors the mean of (chains, draws) is off, if correlations fall to zero."""
    centred, count, time = values - values.mean(), values.shape[1], 1.0
    for lag in range(1, count // 2):
        if (rho := (centred[:, lag:] * centred[:, :-lag]).mean() / centred.var()) < 0:
            break
        time += 2 * rho
    assert time < 25
    return (values.mean() - mean) / np.sqrt(variance * time / values.size)


@cache
def scores(seed):
    """Those of the place and the spread of each column. The draws also keep to their limits."""
    case = Case(seed)
    chains = [1, 2, 3][seed % 3]
    x = sample(case.problem(), 240 // chains, chains, seed, progress=False)["x"].numpy()
    y = x / case.units - case.offset
    assert case.bounds is None or ((case.box[0] <= x) & (x <= case.box[1])).all()
    for i, (row, limit) in enumerate(zip(case.rows, case.limits, strict=True)):
        excess, rounding = y @ row - limit, 1e-13 * (abs(row) @ (abs(case.offset) + 1e3))
        assert (abs(excess) if i < case.equal else excess).max() <= rounding
    columns = np.moveaxis(case.uniforms(y), -1, 0)
    return [[score(u, 1 / 2, 1 / 12), score(abs(u - 0.5), 1 / 4, 1 / 48)] for u in columns]


@pytest.mark.parametrize("seed", SEEDS)
def test_the_draws_have_the_posteriors_distribution(seed):
    assert np.abs(scores(seed)).max() < 5


@pytest.mark.slow
@pytest.mark.parametrize("seed", [288, 453])
def test_a_mode_is_found_though_scattered_starts_are_swept_past_it(seed):
    assert np.abs(scores(seed)).max() < 5


def test_together_they_show_no_bias():
    found = np.array([scores(seed)[0] for seed in SEEDS])
    print(f"{PROBLEMS} problems: mean scores {found.mean(0)}, rms {np.sqrt((found**2).mean(0))}")
    assert (abs(found.mean(0)) < 4 / PROBLEMS**0.5).all()
    assert (found**2).mean() ** 0.5 < 1 + 3 / PROBLEMS**0.5
