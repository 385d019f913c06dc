"""Bounds and inequalities, which cut the Laplace Gaussian off."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from nncontrol.optim._derivatives import Derivative, draw_noise
from nncontrol.optim._posterior import Posterior, refusal

# A wall this many deviations away changes one by 0.15 %, and at the second distance by 0.7 %.
_FAR, _NEAR = 3.5, 3.0
_MOST_WALLS = 256
_POINTS = 2**14
# With less of the Gaussian inside the walls, it takes too many draws to find enough.
_LEAST_MASS = 0.01


class Walls:
    """A change of the parameters is allowed if `excess` + `jvp`(change) ≤ 0.

    Attributes:
        excess, deviations: Of the bounds, and then of the inequalities' entries.
        mean: The change that leads to the Gaussian's centre.
        peak: The change that leads to its highest allowed point, `distance` deviations away.
        pressed: Whether that lies on a wall.
        gaussian: It has the covariance of what is left, for a noise of one.
    """

    def __init__(self, posterior: Posterior, logs: Tensor) -> None:
        """The bounds of the parameters `logs` hold for their exponentials, linearised."""
        self.gaussian = self._uncut = gaussian = posterior.gaussian
        self._noise, variables = posterior.noise, posterior.variables
        x, free = variables.read(), variables.lower < variables.upper
        gaps = torch.stack([variables.lower - x, variables.upper - x])
        gaps, signs = torch.where(logs, gaps.expm1(), gaps), x.new_tensor([[-1], [1]])
        there = gaps.isfinite() & free
        with torch.enable_grad():
            change = torch.cat([p.reshape(-1).to(x) for p in variables.tensors]) - x
            excess = torch.cat(
                [(signs * (change - gaps))[there], posterior.fit.excess(equal=False)]
            )
        self.excess, self._derivative = excess.detach(), Derivative([excess], variables.tensors)
        self.deviations = self.excess
        if len(excess):
            self.deviations = self._noise * gaussian.variances(excess)[0].sqrt()
        # A value that is unbounded stays so beside one bound, unless others make up for its moves.
        own = torch.stack([variables.lower, variables.upper]).isfinite()
        harmless = (~own.all(0) & (posterior.unseen | (logs & ~own)))[there]
        loose = ~self.deviations.isfinite()
        if loose[len(harmless) :].any() or (loose[: len(harmless)] & ~harmless).any():
            raise refusal("The data do not determine a value that a bound limits", "Add a prior")
        self._counts = ~loose & (self.deviations > 0)
        if len(excess) and len(posterior.pinned):  # What equalities fix moves only by rounding.
            before = self.jvp(posterior.restoring[1]).norm(dim=0)
            self._counts &= self.deviations > 1e-10 * self._noise * before

        error = posterior.equalities.detach() @ posterior.restoring[0]
        centre = -gaussian.gradients(posterior.gradient[None])
        self.mean = gaussian.directions(centre)[0] - error @ posterior.restoring[1]
        pushed = self._cut() if self._counts.any() else None
        self.pressed = pushed is not None and bool(pushed.norm() > 1e-3)
        pushed = 0 * centre if pushed is None else self._noise * pushed
        self.peak = self.mean + gaussian.directions(pushed)[0]
        self.distance = float((centre + pushed).norm().hypot(error.norm())) / (self._noise or 1)

    def jvp(self, changes: Tensor) -> Tensor:
        return self._derivative.jvp(changes) * self._counts

    def room(self, start: Tensor, change: Tensor) -> float:
        """The share of ``change``, up to 1, that stays well within the walls from ``start``."""
        if not self._counts.any():
            return 1.0
        moved, rates = self.jvp(torch.stack([start, change]))
        shares = -0.9 * (self.excess + moved) / rates
        return float(shares.where(rates > 0, 1).min().clamp(0, 1))

    def draws(self, count: int, seed: int | None) -> Tensor:
        """``(count, n)`` allowed changes."""
        found, tried, size = list[Tensor](), 0, self._uncut.size
        while (have := sum(map(len, found))) < count:
            if have < _LEAST_MASS / 4 * tried - 10:
                raise refusal("Nearly all draws cross one of many bounds", "Widen them")
            batch = max(count, 64) if found else count
            y = draw_noise(batch, size, None if seed is None else seed - 1_000_003 * len(found))
            changes, tried = self.mean + self._noise * self._uncut.directions(y), tried + batch
            if self._counts.any():
                changes = changes[(self.jvp(changes) <= -self.excess)[:, self._counts].all(1)]
            found.append(changes)
        return torch.cat(found)[:count]

    def _cut(self) -> Tensor | None:
        """Gives `gaussian` the covariance inside the near walls. Returns y from mean to peak."""
        room = -(self.excess + self.jvp(self.mean))
        gaps, order = (room / self.deviations).where(self._counts, torch.inf).sort()
        if gaps[0] > _FAR:
            return None
        near = order[gaps < _FAR + 1.5][:_MOST_WALLS]  # One wall may push the mass towards another.
        crowded = refusal("A bound or an inequality shapes the posterior", "Fix what lies on it")
        if (gaps[_MOST_WALLS:] < _NEAR).any():
            raise crowded
        axes = room.new_zeros(len(near), len(room)).scatter_(1, near[:, None], 1.0)
        normals = self._noise * self._uncut.gradients(self._derivative.vjp(axes))
        lengths = normals.norm(dim=1)
        left, singular, basis = torch.linalg.svd(normals / lengths[:, None], full_matrices=False)
        kept = singular > 1e-8
        normals, basis, room = (left * singular)[:, kept], basis[kept], room[near] / lengths

        engine = torch.quasirandom.SobolEngine(len(basis), scramble=True, seed=0)
        inside = list[Tensor]()
        while (have := sum(map(len, inside))) < _POINTS:
            if have < _LEAST_MASS * _POINTS * len(inside):
                raise crowded
            points = torch.special.ndtri(engine.draw(_POINTS, dtype=torch.float64) + 2**-31)
            inside.append(points[(points @ normals.T <= room).all(1)])
        values, vectors = torch.linalg.eigh(torch.cat(inside).T.cov().view(len(basis), -1))
        self.gaussian = self._uncut.stretched(vectors.T @ basis, values.sqrt())
        peak = nearest(normals.numpy(), room.numpy(), np.zeros(len(basis)))
        return (torch.from_numpy(peak) @ basis)[None]


def nearest(normals: np.ndarray, distances: np.ndarray, point: np.ndarray) -> np.ndarray:
    """The z nearest to the point with normals z ≤ distances, by Lawson and Hanson's method."""
    from scipy.optimize import nnls

    if not len(normals):
        return point
    matrix = -np.vstack([normals.T, distances - normals @ point])
    target = np.eye(1, len(matrix), len(point))[0]
    rest = matrix @ nnls(matrix, target, maxiter=30 * len(distances))[0] - target
    return point - rest[:-1] / rest[-1] if rest[-1] < -1e-13 else 0 * point
