"""The linear algebra of constraints: which are linear, what they tie together, how hard they press.

An *excess* is by how much an entry of a constraint misses its limit. An inequality holds where
that is not positive.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from nncontrol._core.errors import InputError

Array = np.ndarray
_ROUNDING = 1e-13


class Affine(NamedTuple):
    """x ↦ matrix x + shift."""

    matrix: Array
    shift: Array

    @classmethod
    def empty(cls, size: int) -> "Affine":
        return cls(np.zeros((0, size)), np.zeros(0))

    def __call__(self, x: Array) -> Array:
        return self.matrix @ x + self.shift

    def rows(self, chosen: Array) -> "Affine":
        return Affine(self.matrix[chosen], self.shift[chosen])

    def after(self, pivots: Array, ties: "Affine") -> "Affine":
        """As a function of the other entries of x, given that x[pivots] = ties(those)."""
        own, tied = np.delete(self.matrix, pivots, axis=1), self.matrix[:, pivots]
        matrix = own + tied @ ties.matrix
        matrix[abs(matrix) < _ROUNDING * abs(own)] = 0
        return Affine(matrix, self.shift + tied @ ties.shift)


def agrees(
    tangent: Affine, excess: Callable[[Array], Array | None], x: Array, bounds: Array
) -> Array:
    """Whether each excess equals its `tangent` at x, on both sides and at all distances."""
    random, same = np.random.default_rng(0), np.count_nonzero(tangent.matrix, axis=1) > 0
    for distance in 10.0 ** np.arange(-12, 13, 2):
        move = distance * np.where(x, abs(x), 1) * random.standard_normal(len(x))
        for other in ((x + move).clip(*bounds), (x - move).clip(*bounds)):
            if same.any() and (found := excess(other)) is not None:
                sizes = abs(tangent.matrix) @ (abs(x) + abs(other)) + abs(tangent.shift)
                same &= abs(found - tangent(other)) <= 1e3 * _ROUNDING * sizes
    return same


def eliminate(equalities: Affine, candidates: Array, sizes: Array) -> tuple[Array, Affine] | None:
    """Pivots among the `candidates`, and their values as a function of the other entries of x.

    None if the equalities restrict the others too. `sizes` are rough, and only guide the choice.
    """
    rows = equalities.matrix * sizes
    rows /= abs(rows).max(axis=1, keepdims=True)
    # Columns are nearly balanced, so that the rank does not depend on the units.
    rows /= abs(rows).max(axis=0).clip(1e-200) ** 0.75
    pivots = candidates[_independent(rows[:, candidates])]
    if len(pivots) < len(chosen := _independent(rows.T)):
        return None
    matrix, shift = equalities.rows(chosen)
    right = np.column_stack([np.delete(matrix, pivots, axis=1), shift])
    scales = abs(matrix * sizes).max(axis=1, keepdims=True)
    solved = -np.linalg.solve(matrix[:, pivots] / scales, right / scales)
    return pivots, Affine(solved[:, :-1], solved[:, -1])


def multipliers(excess: Array, slopes: Array, gradient: Array) -> Array:
    """The λ ≥ 0 that best give gradient + λ slopes = 0 and λ excess = 0, in deviations of x."""
    matrix = np.vstack([slopes.T, np.diag(excess.clip(None, 0))])
    norms = np.linalg.norm(matrix, axis=0).clip(1e-300)
    target = np.r_[-gradient, 0 * excess]
    return optimize.nnls(matrix / norms, target, maxiter=30 * len(excess))[0] / norms


def deepest(normals: Array, distances: Array, wall: int) -> Array:
    """A point far from one wall, with normals z ≤ distances, and within a few deviations."""
    span = np.linalg.qr(normals.T)[0]
    found = optimize.linprog(normals[wall] @ span, normals @ span, distances, bounds=(-4, 4))
    return span @ found.x if found.success else 0 * normals[wall]


def no_room(names: Sequence[str] = ()) -> InputError:
    listed = " and ".join(f"`{name}`" for name in names) or "the constraints"
    return InputError(
        f"No values were found that meet {listed} with room to spare. Loosen the limits, start "
        "from values that meet them, or write two equal limits as `optim.equal`."
    )


def _independent(matrix: Array) -> Array:
    """As many of its columns as its rank."""
    if not matrix.size:
        return np.zeros(0, int)
    triangle, order = linalg.qr(matrix, mode="r", pivoting=True)
    return order[: (abs(triangle.diagonal()) > 1e-11).sum()]
