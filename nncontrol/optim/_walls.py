"""Bounds and inequalities, which cut the Laplace Gaussian off."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from nncontrol.optim._derivatives import Derivative, axes, draw_noise
from nncontrol.optim._posterior import Posterior, refusal, span_of
from nncontrol.optim._variables import flatten

# A wall this many deviations away changes one by 0.15 %, and at the second distance by 0.7 %.
_FAR, _NEAR = 3.5, 3.0
_MOST_WALLS = 256
_POINTS = 2**14
# With less of the Gaussian inside the walls, it takes too many draws to find enough.
_LEAST_MASS = 0.01
_CROWDED = "A bound or an inequality shapes the posterior", "Fix what lies on it"


class Walls:
    """A change of the parameters is allowed if `excess` + `jvp`(change) ≤ 0.

    Attributes:
        excess, deviations: Of the bounds, and then of the inequalities' entries.
        mean: The change that leads to the Gaussian's centre.
        peak: The change that leads to its highest allowed point, `distance` deviations away.
        pressed: Whether that lies on a wall.
        gaussian: It has the covariance of what is left, for a noise of one.
    """

    def __init__(self, posterior: Posterior) -> None:
        self.gaussian, self._root = posterior.gaussian, posterior.gaussian.root
        self._noise, variables, x = posterior.noise, posterior.variables, posterior.x
        bounds = torch.stack([variables.lower, variables.upper])
        gaps = torch.where(posterior.logs, (bounds - x).expm1(), bounds - x)
        there = gaps.isfinite() & (variables.lower < variables.upper)
        with torch.enable_grad():
            beyond = x.new_tensor([[-1], [1]]) * (flatten(variables.tensors) - x - gaps)
            excess = torch.cat([beyond[there], posterior.inequalities])
        self.excess, self._derivative = excess.detach(), Derivative([excess], variables.tensors)
        variances = self.gaussian.variances(excess)[0] if len(excess) else self.excess
        self.deviations, loose = self._noise * variances.sqrt(), ~variances.isfinite()
        # A value that is unbounded stays so beside one bound, unless others make up for its moves.
        own = bounds.isfinite()
        harmless = (~own.all(0) & (posterior.unseen | (posterior.logs & ~own)))[there]
        if loose.sum() > (loose[: len(harmless)] & harmless).sum():
            raise refusal("The data do not determine a value that a bound limits", "Add a prior")
        self._counts = ~loose & (self.deviations > 0)
        if len(excess) and len(posterior.pinned):  # What equalities fix moves only by rounding.
            before = self.jvp(posterior.across).norm(dim=0)
            self._counts &= self.deviations > 1e-10 * self._noise * before

        error = posterior.equalities.detach() @ posterior.to_pinned
        centre = -self._root.colour_t(posterior.gradient[None])
        self.mean = self._root.colour(centre)[0] - error @ posterior.across
        pushed = self._cut() if self._counts.any() else 0 * centre
        self.pressed, pushed = bool(pushed.norm() > 1e-3), self._noise * pushed
        self.peak = self.mean + self._root.colour(pushed)[0]
        self.distance = float((centre + pushed).norm().hypot(error.norm())) / (self._noise or 1)

    def jvp(self, changes: Tensor) -> Tensor:
        return self._derivative.jvp(changes) * self._counts

    def room(self, start: Tensor, change: Tensor) -> float:
        """The share of ``change``, up to 1, that stays well within the walls from ``start``."""
        if not self._counts.any():
            return 1.0
        moved, rates = self.jvp(torch.stack([start, change]))
        return float((-0.9 * (self.excess + moved) / rates).where(rates > 0, 1).min().clamp(0, 1))

    def draws(self, count: int, seed: int | None) -> Tensor:
        """``(count, n)`` allowed changes."""

        def propose(batch: int, turn: int) -> Tensor:
            y = draw_noise(
                batch, self.gaussian.size, None if seed is None else seed - 1_000_003 * turn
            )
            changes = self.mean + self._noise * self._root.colour(y)
            if not self._counts.any():
                return changes
            return changes[(self.jvp(changes) <= -self.excess)[:, self._counts].all(1)]

        return _by_rejection(propose, count, _LEAST_MASS / 4)[:count]

    def _cut(self) -> Tensor:
        """Gives `gaussian` the covariance inside the near walls. Returns y from mean to peak."""
        room = -(self.excess + self.jvp(self.mean))
        gaps, order = (room / self.deviations).where(self._counts, torch.inf).sort()
        if gaps[0] > _FAR:
            return room.new_zeros(1, self.gaussian.size)
        if (gaps[_MOST_WALLS:] < _NEAR).any():
            raise refusal(*_CROWDED)
        near = order[gaps < _FAR + 1.5][:_MOST_WALLS]  # One wall may push the mass towards another.
        slopes = self._derivative.vjp(axes(near, len(room)))
        basis, normals, lengths = span_of(self._noise * self._root.colour_t(slopes), 1e-8)
        room, engine = room[near] / lengths, torch.quasirandom.SobolEngine(len(basis), True, 0)

        def propose(batch: int, _: int) -> Tensor:
            points = torch.special.ndtri(engine.draw(batch, dtype=torch.float64) + 2**-31)
            return points[(points @ normals.T <= room).all(1)]

        inside = _by_rejection(propose, _POINTS, _LEAST_MASS)
        values, vectors = torch.linalg.eigh(inside.T.cov().view(len(basis), -1))
        self.gaussian = self.gaussian.stretched(vectors.T @ basis, values.sqrt())
        return torch.from_numpy(nearest(normals.numpy(), room.numpy())[None]) @ basis


def _by_rejection(propose: Callable[[int, int], Tensor], count: int, least: float) -> Tensor:
    """At least ``count`` rows, unless batches of proposals keep less than the share ``least``."""
    found, tried = list[Tensor](), 0
    while (have := sum(map(len, found))) < count:
        if have < least * tried - 10:
            raise refusal(*_CROWDED)
        found.append(propose(batch := max(count, 64) if found else count, len(found)))
        tried += batch
    return torch.cat(found)


def nearest(normals: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """The shortest z with normals z ≤ distances, by Lawson and Hanson's method; or else zero."""
    from scipy.optimize import nnls

    if not len(normals):
        return normals.sum(0)
    matrix = -np.vstack([normals.T, distances])
    target = np.eye(1, len(matrix), len(matrix) - 1)[0]
    rest = matrix @ nnls(matrix, target, maxiter=30 * len(distances))[0] - target
    return -rest[:-1] / rest[-1] if rest[-1] < -1e-13 else 0 * rest[:-1]
