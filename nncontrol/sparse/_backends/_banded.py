"""LAPACK's band factorisations. Without any indexing they win on small and on narrow matrices."""

import numpy as np
from scipy.linalg import lapack

from nncontrol.sparse._backends._base import Backend, Breakdown, Numeric
from nncontrol.sparse._pattern import Pattern


class BandedCholesky(Backend):
    name = "banded"

    def __init__(self, pattern: Pattern) -> None:
        super().__init__(pattern)
        self.band = band = pattern.band
        rows, columns = band.renumber(pattern)
        self._lower = np.flatnonzero(rows >= columns)
        self._slots = (columns * band.width + rows)[self._lower]

    def factorize(self, values: np.ndarray) -> Numeric:
        storage = np.zeros((self.pattern.n, self.band.width + 1))
        storage.ravel()[self._slots] = values.take(self._lower)
        diagonal = storage[:, 0].copy()
        factor, info = lapack.dpbtrf(storage.T, lower=1, overwrite_ab=1)
        if info:
            raise Breakdown
        solve = self.band.renumbered(lambda b, _: lapack.dpbtrs(factor, b, 1)[0])
        return Numeric(solve, (factor[0] ** 2 / diagonal).min())


class BandedLu(Backend):
    name = "banded"

    def __init__(self, pattern: Pattern) -> None:
        super().__init__(pattern)
        self.band = band = pattern.band
        rows, columns = band.renumber(pattern)
        offsets = rows - columns
        self.below, self.above = max(int(offsets.max()), 0), max(int(-offsets.min()), 0)
        # Row exchanges widen the upper band by the lower one.
        self._height = 2 * self.below + self.above + 1
        self._slots = columns * self._height + self.below + self.above + offsets

    def factorize(self, values: np.ndarray) -> Numeric:
        storage = np.zeros((self.pattern.n, self._height))
        storage.ravel()[self._slots] = values
        factor, pivots, info = lapack.dgbtrf(storage.T, self.below, self.above, overwrite_ab=1)
        if info:
            raise Breakdown

        def solve(b: np.ndarray, transpose: bool) -> np.ndarray:
            return lapack.dgbtrs(factor, self.below, self.above, b, pivots, transpose)[0]

        return Numeric(self.band.renumbered(solve))
