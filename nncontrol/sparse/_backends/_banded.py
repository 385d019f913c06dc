"""LAPACK's band factorisations. Without any indexing they win on small and on narrow matrices."""

import numpy as np
from scipy.linalg import lapack

from nncontrol.sparse._backends._base import Backend, Breakdown, Numeric
from nncontrol.sparse._pattern import Band, Pattern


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
        numeric = _CholeskyFactors(self.band, factor)
        numeric.least_pivot = (factor[0] ** 2 / diagonal).min()
        return numeric


class _CholeskyFactors(Numeric):
    def __init__(self, band: Band, factor: np.ndarray) -> None:
        self.band, self.factor = band, factor

    def solve(self, b: np.ndarray, transpose: bool) -> np.ndarray:
        if self.band.order is None:
            return lapack.dpbtrs(self.factor, b, 1)[0]
        return lapack.dpbtrs(self.factor, b[self.band.order], 1)[0][self.band.inverse]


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
        return _LuFactors(self, factor, pivots)


class _LuFactors(Numeric):
    def __init__(self, owner: BandedLu, factor: np.ndarray, pivots: np.ndarray) -> None:
        self.band, self.pivots = owner.band, pivots
        self.factor = factor, owner.below, owner.above

    def solve(self, b: np.ndarray, transpose: bool) -> np.ndarray:
        if self.band.order is None:
            return lapack.dgbtrs(*self.factor, b, self.pivots, transpose)[0]
        x = lapack.dgbtrs(*self.factor, b[self.band.order], self.pivots, transpose)[0]
        return x[self.band.inverse]
