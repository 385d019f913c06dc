"""Random linear-Gaussian posteriors, in units from 1e-9 to 1e9, against NumPy and quadrature.

A refusal is a failure, unless bounds leave less than 3 % of the Gaussian. NNCONTROL_RANDOM_PROBLEMS
sets the number of problems, and `pytest -s` prints the counts.
"""

import itertools
import os
from collections import Counter

import numpy as np
import pytest
import scipy.linalg
import scipy.stats
import torch

from nncontrol import InputError, Problem, optim, priors
from nncontrol.controls import VectorControl
from nncontrol.data import DofData
from nncontrol.optim import _derivatives, _gaussian, _walls

PROBLEMS = int(os.environ.get("NNCONTROL_RANDOM_PROBLEMS", "20"))
# The large limits are lowered to these, so that small problems lie on each side of them.
LIMITS = [
    (_gaussian, "_MOMENT", 2e-4),
    (_gaussian, "_PATIENCE", 1e-3),
    (_gaussian, "_BLOCK", 16),
    (_gaussian, "MEMORY", 2**18),
    (_derivatives, "MEMORY", 2**18),
    (_walls, "_MOST_WALLS", 4),
]
SIZES = [1, 1, 1, 2, 2, 2, 2, 3, 5, 20, 21, 40, 41, 64, 65, 100, 101, 128, 129, 200]


class Linear(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, *values):
        return self.function(torch.cat(values))


class Case:
    """Readings of G z with a noise of one, a prior ‖R z‖², A z = a, and walls B z ≤ b.

    The controls are x = scales × (z + offsets), and each reading has a unit of its own too.
    """

    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        self.size = n = random.choice(SIZES)
        self.scales = 10 ** random.uniform(-9, 9, n)
        self.offsets = random.choice([0, 1, 1e6]) * random.standard_normal(n)
        cut = random.choice([n, random.integers(1, n + 1)])
        self.spans = [span for span in (slice(0, cut), slice(cut, n)) if span.stop > span.start]
        self._choose_priors()
        flat = n - np.linalg.matrix_rank(self.R) if len(self.R) else n
        m = max(random.choice([1, n // 2, n, n + 1, 2 * n + 20]), flat + (flat > 0), 1)
        decay = random.choice([1, 0.7]) ** np.arange(n) if flat < 10 else 1
        self.G = random.standard_normal((m, n)) * decay @ scipy.linalg.qr(random.random((n, n)))[0]
        self.G *= 10 ** random.uniform(-0.5, 4)
        truth = np.linalg.pinv(self.R) @ random.standard_normal(len(self.R))
        self.readings = self.G @ truth + random.uniform(-1, 1, m)
        self.A = random.standard_normal((random.choice([0, 0, min(n - 1, 3)]), n))
        self.a = self.A @ truth
        self.mean, self.root = self._solve(self.A, self.a)
        self._choose_walls()

    def _choose_priors(self):
        random, self.stated, self.penalised, rows = self.random, [], [], []
        for span in self.spans:
            k = span.stop - span.start
            kind = random.choice(["none", "sigma", "covariance", "squares", "smooth", "both"])
            scales, mean = self.scales[span], (self.scales * self.offsets)[span]
            sigma, prior, root = 10 ** random.uniform(-1, 1, k), None, np.zeros((0, k))
            if kind in ("sigma", "both"):
                prior, root = priors.Gaussian(mean, sigma * scales), np.diag(1 / sigma)
            elif kind == "covariance":
                C = 0.6 ** abs(np.arange(k) - np.arange(k)[:, None]) * sigma * sigma[:, None]
                prior = priors.Gaussian(mean, covariance=C * scales * scales[:, None])
                root = np.linalg.inv(np.linalg.cholesky(C))
            extra = np.diff(np.eye(k), axis=0) if kind in ("smooth", "both") else np.zeros((0, k))
            extra = np.diag(1 / sigma) if kind == "squares" else extra
            self.stated.append(prior)
            self.penalised.append(extra @ np.eye(self.size)[span])
            rows += [root @ np.eye(self.size)[span], self.penalised[-1]]
        self.R, self.penalised = np.vstack(rows), np.vstack(self.penalised)

    def _solve(self, A, a):
        """The optimum with A z = a, and a root of the covariance there."""
        basis = scipy.linalg.null_space(A) if len(A) else np.eye(self.size)
        start, M = np.linalg.pinv(A) @ a, np.vstack([self.G, self.R])
        Q, T = np.linalg.qr(M @ basis)
        root = basis @ np.linalg.inv(T)
        return start + root @ Q.T @ (np.r_[self.readings, np.zeros(len(self.R))] - M @ start), root

    def _choose_walls(self):
        """Far ones, and near ones: any in two dimensions, or else on one value or combination."""
        random, n = self.random, self.size
        deviation = np.linalg.norm(self.root, axis=1)
        far = random.uniform(5.5, 50, (2, n)) * deviation * random.choice([1, np.inf])
        self.lower, self.upper = self.mean - far[0], self.mean + far[1]
        self.C, self.c, near = np.zeros((0, n)), np.zeros(0), []
        for i in random.permutation(n)[: random.integers(3 if self.root.shape[1] <= 2 else 2)]:
            row = np.eye(n)[i] if (bound := random.random() < 0.6) else random.standard_normal(n)
            width = np.linalg.norm(row @ self.root)
            low = row @ self.mean + random.uniform(-4.5, 2.5) * width
            high = low + random.uniform(0.3, 8) * width
            self.lower[:], self.upper[:] = -np.inf, np.inf  # The mass may move towards them.
            near += [(i if bound else None, row, low, high if random.random() < 0.5 else np.inf)]
        for i, row, low, high in near:
            if i is None:
                self.C, self.c = np.vstack([self.C, -row, row]), np.r_[self.c, -low, high]
            else:
                self.lower[i], self.upper[i] = low, high
        self.near = near

    def posterior(self):
        """Its mass, mean and covariance."""
        if not self.near:
            return 1.0, self.mean, self.root @ self.root.T
        _, rows, low, high = (np.array(x) for x in zip(*self.near, strict=True))
        normals, low, high = rows @ self.root, low - rows @ self.mean, high - rows @ self.mean
        basis = scipy.linalg.orth(normals.T)
        count = basis.shape[1]
        axis = np.linspace(-7, 7, 100_001 if count == 1 else 1201)
        y = np.stack(np.meshgrid(*[axis] * count), -1).reshape(-1, count)
        seen = y @ (normals @ basis).T
        y = y[((seen >= low) & (seen <= high)).all(1)]
        weights = scipy.stats.norm.pdf(y).prod(1) * (axis[1] - axis[0]) ** count
        if (mass := weights.sum()) < 1e-4:
            return 0.0, None, None
        moved, spread = self.root @ basis, np.atleast_2d(np.cov(y.T, aweights=weights, ddof=0))
        covariance = self.root @ self.root.T + moved @ (spread - np.eye(count)) @ moved.T
        return mass, self.mean + moved @ (weights @ y) / mass, covariance

    def optimum(self):
        """The best of the points that hold some of the walls and cross none."""
        found = []
        for ends in itertools.product(*[(None, low, high) for _, _, low, high in self.near]):
            held = [(w[1], end) for w, end in zip(self.near, ends, strict=True) if end is not None]
            A, a = np.vstack([self.A, *(r for r, _ in held)]), np.r_[self.a, [e for _, e in held]]
            if np.isfinite(a).all() and len(A) <= self.size:
                z = self._solve(A, a)[0]
                if all(low - 1e-9 <= row @ z <= high + 1e-9 for _, row, low, high in self.near):
                    value = np.sum((self.G @ z - self.readings) ** 2) + np.sum((self.R @ z) ** 2)
                    found.append((value, z.clip(self.lower, self.upper)))
        return min(found, key=lambda pair: pair[0])[1]

    def unscaled(self, x):
        return x / torch.tensor(self.scales) - torch.tensor(self.offsets)

    def error_bars(self, z):
        """And the controls' values. Where it can, it may go without a `Problem`."""
        x, lower, upper = (self.scales * (v + self.offsets) for v in (z, self.lower, self.upper))
        sigma = 10 ** self.random.uniform(-9, 9, len(self.G))
        units = 10 ** self.random.uniform(-9, 9, 2)
        G, P, A, C = map(torch.tensor, (self.G * sigma[:, None], self.penalised, self.A, self.C))
        parts = {
            f"x{k}": VectorControl(x[span], lower=lower[span], upper=upper[span], prior=prior)
            for k, (span, prior) in enumerate(zip(self.spans, self.stated, strict=True))
        }
        case = self

        class Posterior(Problem):
            def regularization(self, *values):
                return optim.squares(P @ case.unscaled(torch.cat(values)))

            def constraints(self, state, *values):
                z, found = case.unscaled(torch.cat(values)), {}
                if len(A):
                    found["A"] = optim.equal(units[0] * A @ z, units[0] * case.a)
                if len(C):
                    found["C"] = optim.at_most(units[1] * C @ z, units[1] * case.c)
                return found

        data = DofData(np.arange(len(G)), self.readings * sigma, sigma=sigma)
        problem = Posterior(Linear(lambda x: G @ self.unscaled(x)), parts, data)
        values = [part.value() for part in parts.values()]
        if len(A) or len(C) or any(self.stated) or self.random.random() < 0.5:
            return optim.laplace(problem), torch.cat(values)
        groups = [
            {"params": [p], "lower": lower[span], "upper": upper[span]}
            for p, span in zip(values, self.spans, strict=True)
        ]
        misfit = optim.squares(
            problem.control() / torch.tensor(sigma) - torch.tensor(self.readings)
        )
        bars = optim.laplace(groups, misfit, problem.regularization(*values), noise_known=True)
        return bars, torch.cat(values)


def check(seed):
    case = Case(seed)
    mass, mean, covariance = case.posterior()
    if mass == 0:
        return "left out"
    # Without walls, a linear problem has the same posterior from anywhere.
    unfitted = not case.near and case.random.random() < 0.2
    away = case.root @ case.random.standard_normal(case.root.shape[1]) if unfitted else 0
    start = (case.optimum() + away).clip(case.lower, case.upper)
    try:
        bars, x = case.error_bars(start)
    except InputError as error:
        large = min(case.G.shape) > 100 and case.G.size > 2**16
        assert mass < 0.03 or (large and "too many directions" in str(error)), error
        assert "nncontrol.sample" in str(error)
        return "refused"
    low_rank, many = not _gaussian.fits(*case.G.shape, _gaussian._MOMENT), case.size > 100
    rough = case.near or not _gaussian.fits(*case.G.shape)
    tolerance = 0.03 if rough else 5e-4 if low_rank else 1e-6
    z, deviation = case.unscaled(x), np.sqrt(covariance.diagonal())
    found = bars.std(x).numpy() / case.scales
    assert found == pytest.approx(deviation, rel=0.15 if many else tolerance)
    few = case.random.standard_normal((3, case.size))
    spread = few @ covariance @ few.T
    mixed, sizes = torch.tensor(few) @ z, np.sqrt(spread.diagonal())
    assert bars.std(mixed).numpy() == pytest.approx(sizes, rel=tolerance)
    assert bars.correlation(mixed).numpy() == pytest.approx(
        spread / sizes / sizes[:, None], abs=tolerance
    )
    draws = bars.sample(z, 400, seed=seed).numpy()
    assert (abs(draws.mean(0) - mean) < 0.3 * deviation).all()
    assert draws.std(0) == pytest.approx(deviation, rel=0.3)
    slack = 1e-8 * (1 + abs(draws).max())  # for the offsets' rounding
    assert ((draws >= case.lower - slack) & (draws <= case.upper + slack)).all()
    assert (draws @ case.C.T <= case.c + slack).all()
    assert abs(draws @ case.A.T - case.a).max(initial=0) <= slack * case.size
    return "cut off" if case.near else "low rank" if low_rank else "plain"


@pytest.mark.filterwarnings("ignore:The residuals are")
def test_error_bars_and_draws_are_right_or_refused(monkeypatch):
    for limit in LIMITS:
        monkeypatch.setattr(*limit)
    counts, failures = Counter(), {}
    for seed in range(PROBLEMS):
        try:
            counts[check(seed)] += 1
        except AssertionError as error:
            failures[seed] = str(error)[:300]
    print(dict(counts))
    assert not failures, "\n".join(f"{seed}: {text}" for seed, text in failures.items())
