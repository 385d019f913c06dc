"""One transition of the No-U-Turn sampler (Hoffman and Gelman 2014; Betancourt 2017).

A step is a kick by what the reference Gaussian leaves out of U, the Gaussian's exact flow, and
another kick (Beskos et al. 2011). Where U is too stiff for it, as in the tails of a curved valley,
it is cut into shorter ones; and it stands only if the way back would be cut alike, which keeps
the chain reversible (Bou-Rabee et al. 2025).
"""

from __future__ import annotations

import math
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from nncontrol._sampling.density import FAILURES, UNDECIDED, Array, Violated
from nncontrol._sampling.reference import Point, Reference

_MOST_STEPS = 256  # cut or not. A trajectory with so many is doubled no further.
_MOST_HALVINGS = 7
_TOLERANCE = 1.0  # of the total energy within a step
_DIVERGENT = 50.0
_LEAST_JUMP, _BISECTIONS = 1e-3, 6
# A rotation by this angle forgets its start, and has then turned by half of it from its chord.
# Any earlier turn is only a quick swing across the path.
_TURN = 2.3

_Phase = tuple[Point, Array]  # with its momentum


class _Tree(NamedTuple):
    """A stretch of trajectory. Its momenta point from `first` to `last`."""

    first: _Phase
    last: _Phase
    chosen: Point
    log_weight: float
    steps: int = 0  # between its ends
    lead: int = 0  # that led to `first`

    def reversed(self) -> _Tree:
        (a, p), (b, q) = self.first, self.last
        return self._replace(first=(b, -q), last=(a, -p))


class Transition:
    """Moves from `start` to `point`.

    Attributes:
        acceptance: How well uncut steps kept the energy, from 0 to 1. The step is tuned by it.
        solves, failed: How many there were.
        diverged: Whether even the shortest steps lost the energy, or met a failed solve.
        error: That of the last solve which failed though there may be a state.
    """

    def __init__(self, reference: Reference, start: Point, step: float, random: Generator) -> None:
        self._reference, self._random = reference, random
        self._step = step * random.uniform(0.8, 1)
        # Short steps and no field mean a bent posterior, which it pays to follow to a right angle.
        rotates = bool(reference.density.fields) or 3 * self._step > _TURN
        self._cosine = math.cos(_TURN / 2) if rotates else 0.0
        self.solves, self.failed, self.diverged = 0, 0, False
        self.error: Exception | None = None
        self._rates: list[float] = []
        self._roughest = 0.0, start, start
        p = random.standard_normal(len(start.z))
        self._level = _total(start, p)
        tree, self.point = _Tree((start, p), (start, p), start, 0.0), start
        with np.errstate(over="ignore", invalid="ignore"):
            for depth in range(_MOST_STEPS.bit_length()):
                tree = tree.reversed() if random.random() < 0.5 else tree
                if (new := self._grow(*tree.last, depth)) is None:
                    break
                if random.random() < math.exp(min(new.log_weight - tree.log_weight, 0)):
                    self.point = new.chosen
                if (joined := self._join(tree, new, self.point, depth + 1)) is None:
                    break
                tree = joined
        self.acceptance = sum(self._rates) / len(self._rates)

    def met_a_jump(self) -> bool:
        """Whether the gradient, however finely integrated, misses what the worst step lost."""
        lost, *points = self._roughest
        with suppress(*FAILURES):
            for _ in range(_BISECTIONS):
                for i in range(len(points) - 1, 0, -1):
                    points.insert(i, self._reference.point((points[i - 1].z + points[i].z) / 2))
                if _unexplained(points) < max(lost / 4, _LEAST_JUMP):
                    return False
            return True
        return False

    def _grow(self, point: Point, p: Array, depth: int) -> _Tree | None:
        """The next 2^depth steps; None if one is rejected or they turn back on themselves."""
        if depth == 0:
            self._rates.append(0.0)
            end, halvings = self._search(point, p, _MOST_HALVINGS)
            if end is None:
                return None
            change = _total(*end) - self._level
            self._rates[-1] = 0.0 if halvings else math.exp(-abs(change))
            if halvings and self._search(end[0], -end[1], halvings - 1)[1] < halvings:
                return None
            return _Tree(end, end, end[0], -change, lead=2**halvings)
        if (near := self._grow(point, p, depth - 1)) is None:
            return None
        if (far := self._grow(*near.last, depth - 1)) is None:
            return None
        share = math.exp(far.log_weight - np.logaddexp(near.log_weight, far.log_weight))
        return self._join(near, far, (far if self._random.random() < share else near).chosen, depth)

    def _join(self, near: _Tree, far: _Tree, chosen: Point, depth: int) -> _Tree | None:
        """None once either end no longer heads away from the other, or the work is too much."""
        if (steps := near.steps + far.lead + far.steps) >= _MOST_STEPS:
            return None
        (first, p), (last, q) = near.first, far.last
        if (2**depth - 1) * self._step > _TURN:
            chord = last.z - first.z
            least = self._cosine * math.sqrt(chord @ chord)
            if any(chord @ v <= least * math.sqrt(v @ v) for v in (p, q)):
                return None
        weight = float(np.logaddexp(near.log_weight, far.log_weight))
        return _Tree(near.first, far.last, chosen, weight, steps, near.lead)

    def _search(self, point: Point, p: Array, most: int) -> tuple[_Phase | None, int]:
        """The step's end, by the fewest halvings that keep the energy, and their number.

        A second point of zero density ends the search with no end. So does `most`, with `most` + 1.
        """
        failures = 0
        for halvings in range(most + 1):
            tolerance = _DIVERGENT if halvings == _MOST_HALVINGS else _TOLERANCE
            try:
                if (end := self._integrate(point, p, 2**halvings, tolerance)) is not None:
                    return end, halvings
            except UNDECIDED as error:
                self.failed, self.error = self.failed + 1, error
            except FAILURES as error:
                self.failed += not isinstance(error, Violated)
                if (failures := failures + 1) == 2:
                    return None, halvings
        self.diverged |= most == _MOST_HALVINGS
        return None, most + 1

    def _integrate(self, point: Point, p: Array, count: int, tolerance: float) -> _Phase | None:
        time = self._step / count
        # With the tangent in place of time / 2, a flat U is followed exactly too.
        kick, low = math.tan(time / 2), _total(point, p)
        high = total = low
        most = math.inf if count == 2**_MOST_HALVINGS else tolerance  # Others are cut further.
        for _ in range(count):
            if (moved := self._drift(point.z, p - kick * point.force, time)) is None:
                return None
            last, point, p = point, moved[0], moved[1] - kick * moved[0].force
            before, total = total, _total(point, p)
            if self._roughest[0] < (lost := abs(total - before)) < most:
                self._roughest = lost, last, point
            low, high = min(total, low), max(total, high)
            if not high - low <= tolerance:
                return None
        return point, p

    def _drift(self, z: Array, p: Array, time: float, bounce: bool = True) -> _Phase | None:
        """The flow. Where it ends beyond a curved constraint, it is reflected and flows again."""
        if (moved := self._reference.flow(z, p, time)) is None:
            return None
        self.solves, (z, p) = self.solves + 1, moved
        try:
            return self._reference.point(z), p
        except Violated as error:
            normal = self._reference.colour_t(error.slope)
            if not (bounce and 0 < normal @ normal < math.inf):
                raise
        return self._drift(z, p - 2 * (normal @ p) / (normal @ normal) * normal, time, False)


def _unexplained(points: list[Point]) -> float:
    """The change of U along them that the trapezoidal rule for its gradient leaves out."""
    steps = (
        b.energy - a.energy - float((a.z + a.force + b.z + b.force) @ (b.z - a.z)) / 2
        for a, b in pairwise(points)
    )
    return abs(sum(steps))


def _total(point: Point, p: Array) -> float:
    return point.energy + float(p @ p) / 2
