"""Cholesky factorisations that leave out the entries that vanish, for as long as they do.

The Laplacian does not couple the ends of a right triangle's hypotenuse, so on structured meshes a
third of the pattern is zero for every coefficient, and with it half of the work.
"""

from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from nncontrol.sparse._backends._base import Backend, Numeric
from nncontrol.sparse._pattern import EPS, Pattern


class Thinning(Backend):
    #: Made from the pattern and the positions of the entries kept in its lower triangle. It has
    #: a `factorize` like ours.
    analyse: ClassVar[type]

    def __init__(self, pattern: Pattern) -> None:
        super().__init__(pattern)
        self._thinned: Any = None
        self._omitted: np.ndarray | None = None

    @cached_property
    def _full(self) -> Any:
        pattern = self.pattern
        return self.analyse(pattern, np.flatnonzero(pattern.rows >= pattern.indices))

    def _thin(self, values: np.ndarray) -> np.ndarray:
        """Find the entries to omit. Returns their positions above those of their diagonals."""
        pattern = self.pattern
        lower = np.flatnonzero(pattern.rows >= pattern.indices)
        ends = pattern.diagonal[pattern.rows[lower]], pattern.diagonal[pattern.indices[lower]]
        positions = np.stack([lower, *ends])
        vanishing = _negligible(values, positions)
        if vanishing.mean() > 0.1:
            self._thinned = self.analyse(pattern, lower[~vanishing])
        return np.ascontiguousarray(positions[:, vanishing])

    def factorize(self, values: np.ndarray) -> Numeric:
        if self._omitted is None:
            self._omitted = self._thin(values)
        thin = self._thinned is not None and (
            not values.take(self._omitted[0]).any() or _negligible(values, self._omitted).all()
        )
        return (self._thinned if thin else self._full).factorize(values)


def _negligible(values: np.ndarray, positions: np.ndarray) -> np.ndarray:
    entry, first, second = np.abs(values.take(positions))
    return entry <= EPS * np.minimum(first, second)
