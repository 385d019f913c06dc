"""Moves between modes, as in the jumping adaptive multimodal sampler (Pompe et al. 2020).

A chain has a *home*: the mode whose Gaussian it moves around. It samples home k and point x
together, with the density exp(−U(x)) wₖ(x). The weights w sum to one, so x has the posterior's
distribution however good the Gaussians are.
"""

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from scipy import special

from nncontrol._sampling.density import FAILURES, Array
from nncontrol._sampling.reference import Point, Reference

_DOF = 4  # Student's tails let a chain follow a bent mode to where another's Gaussian is nearer.
_MOST_JUMPS = 4


class Mixture:
    """Each mode's reference, and the centre of its mass. It counts its `solves`."""

    def __init__(self, references: Sequence[Reference], centres: Array) -> None:
        self.references, self._centres, self.solves = references, centres, 0
        self._volumes = np.array([reference.log_volume for reference in references])

    def move(
        self, home: int, start: Point, end: Point, flux: Array, random: np.random.Generator
    ) -> tuple[int, Point]:
        """The next home and point, after a transition from `start` to `end` that ignored w.

        The probability of each passage between two modes is added to `flux`.
        """
        if (count := len(self.references)) == 1:
            return home, end
        before, after = self._log_weights(start.x), self._log_weights(end.x)
        kept = random.random() < math.exp(min(after[home] - before[home], 0))
        point, weights = (end, after) if kept else (start, before)
        flux[home] += np.exp(weights)
        if (other := random.choice(count, p=special.softmax(weights))) != home:
            with suppress(*FAILURES):
                home, point = other, self._point(other, point.x)
        for other in random.integers(count, size=min(count, _MOST_JUMPS)):
            chance, new = (0, point) if other == home else self._jump(home, point, other, random)
            flux[home, other] += chance
            if random.random() < chance:
                home, point = other, new
        return home, point

    def _jump(
        self, home: int, point: Point, other: int, random: np.random.Generator
    ) -> tuple[float, Point]:
        """The like place in the other mode, or its mirror image, and the chance of accepting it.

        So the directions that only the prior informs cost nothing, however fine the mesh.
        """
        z = random.choice([-1, 1]) * self.references[home].whiten(point.x - self._centres[home])
        x = self._centres[other] + self.references[other].colour(z)
        if self.references[other].density.allows(x):
            with suppress(*FAILURES):
                new = self._point(other, x)
                gain = point.energy - new.energy + self._volumes[other] - self._volumes[home]
                gain += self._log_weights(x)[other] - self._log_weights(point.x)[home]
                return math.exp(min(gain, 0)), new
        return 0.0, point

    def _point(self, home: int, x: Array) -> Point:
        self.solves, reference = self.solves + 1, self.references[home]
        return reference.point(reference.whiten(x - reference.origin))

    def _log_weights(self, x: Array) -> Array:
        pairs = zip(self.references, self._centres, strict=True)
        squares = np.array([(reference.whiten(x - c) ** 2).sum() for reference, c in pairs])
        logs = -self._volumes - (_DOF + len(x)) / 2 * np.log1p(squares / _DOF)
        return logs - np.logaddexp.reduce(logs)
