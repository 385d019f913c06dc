"""The Gaussian that the chains move around: coordinates z with x = origin + L z.

L is the priors' square root on fields and a scale on other entries, corrected in a few directions.
In all the others the posterior is the prior, and motion under a standard normal z is a rotation,
which we follow exactly. That is why the step need not shrink as the mesh is refined.
"""

from __future__ import annotations

import math
from functools import cached_property, lru_cache

import numpy as np
import torch

from nncontrol._sampling.density import Array, Density

_MOST_BOUNCES = 2000
_CACHED_NUMBERS = 2**24


class Reference:
    """L = base (I + basisᵀ core basis), for `basis` (k, size) with orthonormal rows.

    Its maps take (size,) or (m, size).
    """

    def __init__(self, density: Density, scales: Array, basis: Array, core: Array) -> None:
        self.density, self.scales, self.basis, self.core = density, scales, basis, core
        low, high = (np.flatnonzero(np.isfinite(b)) for b in (density.lower, density.upper))
        # The walls are the bounds, and then the linear constraints. At each, _across(x) ≥ edge.
        self._bounded, self._sides = np.r_[low, high], np.repeat([1, -1], [len(low), len(high)])
        self._edges = np.r_[density.lower[low], -density.upper[high], density.walls.shift]
        self._normal = lru_cache(_CACHED_NUMBERS // (3 * density.size) + 1)(self._find_normal)

    def colour(self, z: Array) -> Array:
        """L z."""
        return self._base(z + z @ self.basis.T @ self.core.T @ self.basis, "colour")

    def vjp(self, gradient: Array) -> Array:
        """Lᵀ g: a gradient in x, as one in z."""
        y = self._base(gradient, "colour_t")
        return y + y @ self.basis.T @ self.core @ self.basis

    def whiten(self, offset: Array) -> Array:
        """L⁻¹ v."""
        y = self._base(offset / self.scales**2, "whiten")
        return y + y @ self.basis.T @ self._inverse_core.T @ self.basis

    def stretched(self, directions: Array, factors: Array) -> Reference:
        """Wider by (m,) `factors` along the orthonormal (m, size) `directions` of z."""
        basis = np.linalg.qr(np.vstack([self.basis, directions]).T)[0].T.copy()
        old, new = self.basis @ basis.T, directions @ basis.T
        before, added = old.T @ self.core @ old, new.T * (factors - 1) @ new
        return Reference(self.density, self.scales, basis, before + added + before @ added)

    def widths(self) -> Array:
        """Roughly, the deviation of each entry of x."""
        noise = np.random.default_rng(0).standard_normal((32, self.density.size))
        return np.sqrt(np.mean(self.colour(noise) ** 2, axis=0))

    def log_volume(self) -> float:
        """log det L, but for the priors' part."""
        identity = np.eye(len(self.core))
        return float(np.log(self.scales).sum() + np.linalg.slogdet(identity + self.core)[1])

    def flow(self, origin: Array, z: Array, p: Array, time: float) -> tuple[Array, Array] | None:
        """Rotates position and momentum by `time`, and bounces off walls. None if too often."""
        if len(self._edges):
            offset = self._across(origin) - self._edges
            a, b = self._across(self.colour(np.stack([z, p])))
            for _ in range(_MOST_BOUNCES):
                # The distance from each wall is offset + a cos t + b sin t.
                radius = np.hypot(a, b)
                if not len(near := np.flatnonzero(radius > np.maximum(offset, 0))):
                    break
                cosines = np.minimum(-offset[near] / radius[near], 1)
                hits = np.arctan2(b[near], a[near]) + np.arccos(cosines)
                wall, hit = near[hits.argmin()], max(hits.min(), 0.0)
                if hit >= time:
                    break
                (z, p), (a, b), time = _rotate(z, p, hit), _rotate(a, b, hit), time - hit
                normal, seen = self._normal(wall)
                push = 2 * (normal @ p)
                p, b = p - push * normal, b - push * seen
            else:
                return None
        return _rotate(z, p, time)

    @cached_property
    def _inverse_core(self) -> Array:
        return -np.linalg.solve(np.eye(len(self.core)) + self.core, self.core)

    def _across(self, rows: Array) -> Array:
        inward = self._sides * rows[..., self._bounded], -rows @ self.density.walls.matrix.T
        return np.concatenate(inward, axis=-1)

    def _find_normal(self, wall: int) -> tuple[Array, Array]:
        """Its unit normal in z, and the effect of that on each distance."""
        if (row := wall - len(self._bounded)) < 0:
            normal = self.vjp(np.eye(1, self.density.size, self._bounded[wall])[0])
        else:
            normal = self.vjp(self.density.walls.matrix[row])
        normal /= np.linalg.norm(normal)
        return normal, self._across(self.colour(normal))

    def _base(self, rows: Array, method: str) -> Array:
        result = rows * self.scales
        for span, prior in self.density.fields:
            result[..., span] = getattr(prior, method)(torch.from_numpy(result[..., span])).numpy()
        return result


def _rotate(z: Array, p: Array, angle: float) -> tuple[Array, Array]:
    cos, sin = math.cos(angle), math.sin(angle)
    return cos * z + sin * p, cos * p - sin * z
