"""Telling a singular matrix from a badly scaled one, and mending inaccurate solutions."""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_matrix

from nncontrol._core.native import address
from nncontrol.sparse._backends._base import Backend, Breakdown, Numeric, singular
from nncontrol.sparse._backends._frontal._fronts import library
from nncontrol.sparse._pattern import EPS, Pattern

# A scaled matrix whose inverse seems smaller than this is taken to be regular. The estimates are
# low by about a factor of n at worst, and a singular matrix has 1e15 or more.
SUSPICIOUS_GROWTH = 1e6
# Relative residuals of single equations. Stable factorisations stay below the first, even large
# ones; factors that cannot be refined to the second are not those of this matrix.
_ACCURATE, _USELESS = 1e-12, 1e-9
# Complex matrices are indefinite as a rule. With fixed pivots a few of their equations end up just
# above the first, and refining for those would double the cost of each solve.
_ACCURATE_COMPLEX = 1e-10
_MAX_REFINEMENTS = 10


class Checker:
    """Compares factors with their matrix, whose rows are scaled unless it is symmetric."""

    def __init__(
        self, pattern: Pattern, values: np.ndarray, numeric: Numeric, symmetric: bool = False
    ) -> None:
        self.pattern, self.values, self.numeric = pattern, values, numeric
        self.symmetric, self.needs_refining = symmetric, False
        self._accurate = _ACCURATE_COMPLEX if values.dtype.kind == "c" else _ACCURATE

    @cached_property
    def _matrix(self) -> csr_matrix:
        return self.pattern.matrix(self.values)

    @cached_property
    def _transpose(self) -> csr_matrix:
        return self._matrix if self.symmetric else self._matrix.T.tocsr()

    @cached_property
    def _matrices(self) -> tuple[csr_matrix, csr_matrix]:
        return self._matrix, self.pattern.matrix(np.abs(self.values))

    def examine(self, kind: type[Backend]) -> None:
        """Find out from a trial solve whether the matrix is singular or the factors inaccurate."""
        weight = np.sqrt(np.abs(self.values.take(self.pattern.diagonal))) if self.symmetric else 1.0
        b = np.asarray(self.pattern.probe * weight, self.values.dtype)
        x = self.numeric.solve(b, False)
        growth = np.abs(x * weight).max()
        if kind.stable and growth < SUSPICIOUS_GROWTH:
            return
        if not growth < 1e290:
            raise singular("its inverse overflows") if kind.pivoting else Breakdown

        matrix, magnitudes = self._matrices
        residual, size = b - matrix @ x, magnitudes @ np.abs(x) + b.real
        if not kind.pivoting and (np.abs(residual) > _USELESS * size).any():
            raise Breakdown
        if not kind.stable and (np.abs(residual) > self._accurate * size).any():
            self.needs_refining = True
            x = self.refine(x, b, False)
            residual, size = b - matrix @ x, magnitudes @ np.abs(x) + b.real
            if not np.abs(residual).max() < _USELESS * size.max():
                raise singular("its factors do not solve the equations")
        if growth < SUSPICIOUS_GROWTH:
            return
        # To first order, a residual r changes x by y·r, measured along x itself. Unlike a
        # condition number, this does not hold bad scaling against the matrix.
        along = x.conj() * weight / growth * weight
        y = self.numeric.solve(along, True) / growth
        error = abs(y @ residual) + EPS * (np.abs(y) @ size)
        if not error < 0.25 * (along @ (x / growth)).real:
            raise singular("to working precision, no digit of a solution would be correct")

    def verify(self, x: np.ndarray, b: np.ndarray, transpose: bool) -> np.ndarray:
        """Check a solution from fixed pivots, and refine it if need be.

        A trial solve cannot vouch for those: one large field in it hides the errors of another.
        """
        matrix, b = self._transpose if transpose else self._matrix, np.ascontiguousarray(b)

        def error(x: np.ndarray) -> float:
            work, x = np.zeros((5, x.size // len(x))), np.ascontiguousarray(x)
            arrays = matrix.indptr, matrix.indices, matrix.data, x, b, work
            library(x.dtype.kind).backward_errors(work.shape[1], len(x), *map(address, arrays))
            return work[0].max()

        with np.errstate(all="ignore"):
            if self.needs_refining or error(x) > self._accurate:
                x = self.refine(x, b, transpose)
                if error(x) > _USELESS:
                    raise Breakdown
        return x

    def refine(self, x: np.ndarray, b: np.ndarray, transpose: bool) -> np.ndarray:
        """Improve `x` until each equation holds to rounding, or until that stops helping."""
        matrix, magnitudes = (part.T if transpose else part for part in self._matrices)
        size = magnitudes @ np.abs(x) + np.abs(b) + 1e-300
        previous = np.inf
        for _ in range(_MAX_REFINEMENTS):
            residual = b - matrix @ x
            error = (np.abs(residual) / size).max()
            if not _ACCURATE / 100 < error < previous / 2:
                break
            x, previous = x + self.numeric.solve(residual, transpose), error
        return x
