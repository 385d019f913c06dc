"""The Gaussian that the chains move around: coordinates z with x = origin + L z.

L is the priors' square root on fields and a scale on other entries, corrected in a few directions.
In all the others the posterior is the prior, and motion under a standard normal z is a rotation,
which we follow exactly. That is why the step need not shrink as the mesh is refined.
"""

from __future__ import annotations

import math
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch

from nncontrol._sampling.coordinates import Array
from nncontrol._sampling.density import Density
from nncontrol.optim import LowRank

_MOST_BOUNCES = 2000
_CACHED_NUMBERS = 2**24


class Point(NamedTuple):
    z: Array
    x: Array
    energy: float
    force: Array  # the gradient of U − ½|z|² in z


class Uncorrected(NamedTuple):
    """The root that has the `fields`' priors, and `scales` for the other entries."""

    fields: list[tuple[slice, Any]]
    scales: Array

    def colour(self, rows: Array, method: str = "colour") -> Array:
        result = rows * self.scales
        for span, prior in self.fields:
            result[..., span] = getattr(prior, method)(torch.from_numpy(result[..., span])).numpy()
        return result

    def colour_t(self, rows: Array) -> Array:
        return self.colour(rows, "colour_t")


class Reference(LowRank):
    """Its matrix is I + `core`, and its maps take (size,) or (m, size)."""

    def __init__(self, density: Density, origin: Array, scales: Array, basis: Array, core: Array):
        super().__init__(Uncorrected(density.fields, scales), basis, np.eye(len(core)) + core)
        self.density, self.origin, self.arrays = density, origin, (scales, basis, core)
        low, high = (np.flatnonzero(np.isfinite(b)) for b in (density.lower, density.upper))
        # The walls are the bounds, and then the linear constraints. At each, _across(x) ≥ edge.
        self._bounded, self._sides = np.r_[low, high], np.repeat([1, -1], [len(low), len(high)])
        self._edges = np.r_[density.lower[low], -density.upper[high], density.walls.shift]
        self._normal = lru_cache(_CACHED_NUMBERS // (3 * density.size) + 1)(self._find_normal)

    def whiten(self, offset: Array) -> Array:
        """L⁻¹ v."""
        return self.stretch(self.base.colour(offset / self.base.scales**2, "whiten"), self._inverse)

    def point(self, z: Array) -> Point:
        x = (self.origin + self.colour(z)).clip(self.density.lower, self.density.upper)
        energy, gradient = self.density(x)
        return Point(z, x, energy, self.colour_t(gradient) - z)

    def stretched(self, directions: Array, factors: Array) -> Reference:
        """Wider by (m,) `factors` along the orthonormal (m, size) `directions` of z."""
        scales, basis, core = self.arrays
        basis = np.linalg.qr(np.vstack([basis, directions]).T)[0].T.copy()
        old, new = self.basis @ basis.T, directions @ basis.T
        before, added = old.T @ core @ old, new.T * (factors - 1) @ new
        return Reference(self.density, self.origin, scales, basis, before + added + before @ added)

    def widths(self) -> Array:
        """Roughly, the deviation of each entry of x."""
        noise = np.random.default_rng(0).standard_normal((32, self.density.size))
        return np.sqrt(np.mean(self.colour(noise) ** 2, axis=0))

    @cached_property
    def log_volume(self) -> float:
        """log det L, but for the priors' part."""
        return float(np.log(self.base.scales).sum() + np.linalg.slogdet(self.matrix)[1])

    def flow(self, z: Array, p: Array, time: float) -> tuple[Array, Array] | None:
        """Rotates position and momentum by `time`, and bounces off walls. None if too often."""
        if not len(self._edges):
            return _rotate(z, p, time)
        offset = self._across(self.origin) - self._edges
        a, b = self._across(self.colour(np.stack([z, p])))
        for _ in range(_MOST_BOUNCES):
            # The distance from each wall is offset + a cos t + b sin t.
            near = np.flatnonzero((radius := np.hypot(a, b)) > np.maximum(offset, 0))
            cosines = np.minimum(-offset[near] / radius[near], 1)
            hits = np.arctan2(b[near], a[near]) + np.arccos(cosines)
            if (hit := max(hits.min(initial=time), 0.0)) >= time:
                return _rotate(z, p, time)
            (z, p), (a, b), time = _rotate(z, p, hit), _rotate(a, b, hit), time - hit
            normal, seen = self._normal(near[hits.argmin()])
            push = 2 * (normal @ p)
            p, b = p - push * normal, b - push * seen
        return None

    @cached_property
    def _inverse(self) -> Array:
        return np.linalg.inv(self.matrix.T)

    def _across(self, rows: Array) -> Array:
        inward = self._sides * rows[..., self._bounded], -rows @ self.density.walls.matrix.T
        return np.concatenate(inward, axis=-1)

    def _find_normal(self, wall: int) -> tuple[Array, Array]:
        """Its unit normal in z, and the effect of that on each distance."""
        if (row := wall - len(self._bounded)) < 0:
            normal = self.colour_t(np.eye(1, self.density.size, self._bounded[wall])[0])
        else:
            normal = self.colour_t(self.density.walls.matrix[row])
        normal /= np.linalg.norm(normal)
        return normal, self._across(self.colour(normal))


def _rotate(z: Array, p: Array, angle: float) -> tuple[Array, Array]:
    cos, sin = math.cos(angle), math.sin(angle)
    return cos * z + sin * p, cos * p - sin * z
