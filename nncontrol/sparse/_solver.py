"""Factorisations of many matrices with one pattern, on NumPy arrays."""

from collections.abc import Callable
from functools import cached_property
from time import perf_counter

import numpy as np
import scipy.sparse

from nncontrol._errors import InputError, NonFiniteError, SingularMatrixError
from nncontrol.sparse import _backends
from nncontrol.sparse._backends._base import Backend, Breakdown
from nncontrol.sparse._pattern import EPS, Pattern

# A scaled matrix whose inverse seems smaller than this is taken to be regular. The estimates are
# low by a factor of n at worst, and a singular matrix has 1e15 or more.
_SUSPICIOUS_GROWTH = 1e6
_BACKWARD_ERROR = 32 * EPS
_MAX_REFINEMENTS = 4


def _singular(reason: str) -> SingularMatrixError:
    return SingularMatrixError(
        f"The matrix is singular: {reason}. For a PDE, the usual causes are a missing Dirichlet "
        "condition, a pressure that is not fixed anywhere, or a coefficient that is zero."
    )


class PatternSolver:
    """Factorises matrices that share one square CSR pattern, which is analysed only once.

    `symmetric` says whether the matrices equal their transposes; None means look each time.
    `seconds` is the time spent so far on factorising and solving, without the analysis.
    """

    def __init__(
        self,
        indptr: np.ndarray,
        indices: np.ndarray,
        *,
        backend: str = "auto",
        symmetric: bool | None = None,
    ) -> None:
        _backends.check_name(backend)
        self.pattern = Pattern(indptr, indices)
        self.backend = backend
        self.symmetric = symmetric
        self.seconds = 0.0

    def __getstate__(self) -> dict:
        return {key: vars(self)[key] for key in ("pattern", "backend", "symmetric", "seconds")}

    @cached_property
    def _definite(self) -> Backend | None:
        return _backends.for_definite(self.backend, self.pattern)

    @cached_property
    def _general(self) -> Backend:
        return _backends.for_general(self.backend, self.pattern)

    @cached_property
    def probe(self) -> np.ndarray:
        """A right-hand side that no null vector is orthogonal to, except by accident."""
        return np.random.default_rng(0).uniform(0.5, 1.5, self.pattern.n)

    def factorize(self, values: np.ndarray) -> "Factors":
        """Factorise the matrix with these (nnz,) values, which are copied."""
        pattern = self.pattern
        values = np.array(values, dtype=np.float64)
        if values.shape != (pattern.nnz,):
            raise InputError(f"Expected {pattern.nnz} matrix values, got shape {values.shape}.")
        if not np.isfinite(values).all():
            row = pattern.rows[np.isfinite(values).argmin()]
            raise NonFiniteError(
                f"Row {row} of the matrix holds NaN or infinity. Check what it is computed from."
            )
        if pattern.has_empty_row:
            raise _singular(f"row {pattern.counts.argmin()} is empty")

        if self._looks_definite(values) and self._definite is not None:
            try:
                return Factors(self, self._definite, values, None)
            except Breakdown:
                pass

        largest = np.maximum.reduceat(np.abs(values), pattern.indptr[:-1])
        if largest.min() < 1e-300:
            raise _singular(f"row {largest.argmin()} is zero")
        # Powers of two scale without rounding.
        scale = np.ldexp(1.0, -np.frexp(largest)[1])
        values *= scale.repeat(pattern.counts)
        try:
            return Factors(self, self._general, values, scale)
        except Breakdown:
            raise _singular("a pivot is zero") from None

    def _looks_definite(self, values: np.ndarray) -> bool:
        pattern = self.pattern
        if self.symmetric is False or pattern.mirror is None or len(pattern.diagonal) < pattern.n:
            return False
        if values.take(pattern.diagonal).min() <= 0:
            return False
        return self.symmetric or pattern.is_symmetric(values)


class Factors:
    """The factors of one regular matrix. They stay valid for as long as they are referenced."""

    def __init__(
        self, solver: PatternSolver, backend: Backend, values: np.ndarray, scale: np.ndarray | None
    ) -> None:
        """`values` has had its rows multiplied by `scale`, unless the matrix is symmetric."""
        self.solver, self.backend = solver, backend.name
        self._values, self._scale = values, scale
        self._needs_refining = False
        start = perf_counter()
        try:
            self._numeric = backend.factorize(values)
            if self._numeric.least_pivot < 1 / _SUSPICIOUS_GROWTH:
                self._examine(backend.stable)
        finally:
            solver.seconds += perf_counter() - start

    def __reduce__(self) -> tuple[Callable, tuple]:
        values = self._values
        if self._scale is not None:
            values = values / self._scale.repeat(self.solver.pattern.counts)
        return PatternSolver.factorize, (self.solver, values)

    @cached_property
    def _matrix(self) -> scipy.sparse.csr_matrix:
        return self.solver.pattern.matrix(self._values)

    def _magnitudes(self) -> scipy.sparse.csr_matrix:
        return self.solver.pattern.matrix(np.abs(self._values))

    def _examine(self, stable: bool) -> None:
        """Find out from a trial solve whether the matrix is singular or the factors inaccurate."""
        b, weight = self.solver.probe, 1.0
        if self._scale is None:
            weight = np.sqrt(self._values.take(self.solver.pattern.diagonal))
            b = b * weight
        x = self._numeric.solve(b, False)
        growth = np.abs(x * weight).max()
        if stable and growth < _SUSPICIOUS_GROWTH:
            return
        if not growth < 1e150:
            raise _singular("its inverse overflows")

        size = self._magnitudes() @ np.abs(x) + b
        residual = b - self._matrix @ x
        if not stable and (np.abs(residual) > _BACKWARD_ERROR * size).any():
            self._needs_refining = True
            x = self._refined(x, b, False)
            residual = b - self._matrix @ x
        if growth < _SUSPICIOUS_GROWTH:
            return
        # To first order, y·r is the relative change in x that a residual r causes. Unlike a
        # condition number, this does not count bad scaling against the matrix.
        y = self._numeric.solve(x * (weight / growth) ** 2, True)
        error = abs(y @ residual) + EPS * (np.abs(y) @ size)
        if not error < 0.25 * np.sum((x * weight / growth) ** 2):
            raise _singular("to working precision, no digit of a solution would be correct")

    def _refined(self, x: np.ndarray, b: np.ndarray, transpose: bool) -> np.ndarray:
        """Refine until each equation holds to rounding, or until that stops helping."""
        matrix, magnitudes = self._matrix, self._magnitudes()
        if transpose:
            matrix, magnitudes = matrix.T, magnitudes.T
        size = magnitudes @ np.abs(x) + np.abs(b) + 1e-300
        previous = np.inf
        for _ in range(_MAX_REFINEMENTS):
            residual = b - matrix @ x
            error = (np.abs(residual) / size).max()
            if not _BACKWARD_ERROR < error < previous / 2:
                break
            x, previous = x + self._numeric.solve(residual, transpose), error
        return x

    def solve(self, b: np.ndarray, transpose: bool = False, *, refine: bool = True) -> np.ndarray:
        """Solve A x = b, or Aᵀ x = b, for `b` of shape (n,) or (n, k).

        `refine=False` is for use as a preconditioner: it never costs more than one substitution.
        NaN in `b` gives NaN in the result.
        """
        start = perf_counter()
        b = np.asarray(b, dtype=np.float64)
        n, scale = self.solver.pattern.n, self._scale
        if not 1 <= b.ndim <= 2 or len(b) != n:
            raise InputError(f"Expected a right-hand side ({n},) or ({n}, k), got {b.shape}.")
        if not b.size:
            return b.copy()
        if scale is not None and b.ndim == 2:
            scale = scale[:, None]
        if scale is not None and not transpose:
            b = b * scale
        x = self._numeric.solve(b, transpose)
        if self._needs_refining and refine:
            x = self._refined(x, b, transpose)
        if scale is not None and transpose:
            x *= scale
        self.solver.seconds += perf_counter() - start
        return x
