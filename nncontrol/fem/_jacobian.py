"""Solves with a Jacobian, using the factors of an earlier one for as long as that is cheaper.

A factorisation of a large matrix costs as much as dozens of substitutions, and an optimiser
changes the matrix only a little from one step to the next. Every choice here goes by counts
and never by the clock, so a run can be repeated exactly.
"""

import math

import numpy as np

from nncontrol.sparse._solver import Factors, PatternSolver

# Below this many entries, factorising is too cheap to be worth avoiding.
_LARGE = 100_000
# Old factors are given up when they reduce the error by less than this per substitution.
_SLOWEST_RATE_LARGE, _SLOWEST_RATE_SMALL = 0.4, 0.03
# The relative error at which iterating equals a direct solve, and the most that rounding explains.
_EXACT, _ROUNDING = 1e-13, 1e-11


class Accelerator:
    """Anderson's method for x ← x − c(x), which for a linear c is GMRES.

    The correction c is a residual solved with old factors, and so is close to the error of x.
    """

    def __init__(self, large: bool) -> None:
        self._large = large
        self._allowed = math.inf
        self._last: tuple[np.ndarray, np.ndarray] | None = None
        self._basis: list[tuple[np.ndarray, np.ndarray]] = []

    def on_course(self, error: float) -> bool:
        """Whether the errors so far fall fast enough to go on."""
        if self._allowed == math.inf:
            # Acceleration needs a few steps to gather pace.
            self._allowed = error * (8 if self._large else 1)
            return math.isfinite(error)
        self._allowed *= _SLOWEST_RATE_LARGE if self._large else _SLOWEST_RATE_SMALL
        return error <= self._allowed

    def advance(self, x: np.ndarray, c: np.ndarray, weights: np.ndarray | float) -> np.ndarray:
        """The next x. `weights` scale the norm, and must be the same at each call."""
        target = x - c
        if not self._large:
            return target
        c = c * weights
        if self._last is not None:
            dc, dtarget = c - self._last[0], target - self._last[1]
            for q, p in self._basis:
                overlap = q @ dc
                dc -= overlap * q
                dtarget -= overlap * p
            if length := math.sqrt(dc @ dc):
                self._basis.append((dc / length, dtarget / length))
        self._last = c, target
        for q, p in self._basis:
            target = target - (q @ c) * p
        return target


class Jacobian:
    """One matrix. Its `factors` are its own if `exact`, and otherwise those of `older`."""

    factors: Factors

    def __init__(
        self, solver: PatternSolver, values: np.ndarray, older: "Jacobian | None" = None
    ) -> None:
        self._solver, self._values = solver, values
        self.large = len(values) >= _LARGE
        self.exact = False
        self._solves = 0
        if older is None:
            self.factorize()
        else:
            self.factors, self._row_sizes = older.factors, older._row_sizes

    def factorize(self) -> None:
        if not self.exact:
            self.factors, self.exact = self._solver.factorize(self._values), True
            self._row_sizes = self._measure_rows()

    def _measure_rows(self) -> np.ndarray:
        return np.add.reduceat(np.abs(self._values), self._solver.pattern.indptr[:-1])

    def factors_fit(self) -> bool:
        """The factors of a much stiffer matrix would make a large error look small."""
        return bool((self._row_sizes <= 16 * self._measure_rows()).all())

    def solve(self, b: np.ndarray, transpose: bool = False) -> np.ndarray:
        """Solve to full accuracy, for `b` of shape (n, k)."""
        if not self.exact:
            # Whoever comes with many right-hand sides is better served by new factors.
            self._solves += b.shape[1]
            if self.large and self._solves == 1:
                x = self._iterate(b[:, 0], transpose)
                if x is not None:
                    return x[:, None]
            self.factorize()
        return self.factors.solve(b, transpose)

    def _iterate(self, b: np.ndarray, transpose: bool) -> np.ndarray | None:
        matrix = self._solver.pattern.matrix(self._values)
        # In the transposed system each unknown belongs to a row, and has the inverse of its units.
        matrix, weights = (matrix.T, self._row_sizes) if transpose else (matrix, 1.0)
        x = self.factors.solve(b, transpose, refine=False)
        accelerator = Accelerator(large=True)
        accelerator.advance(np.zeros_like(x), -x, weights)
        size = previous = float(np.linalg.norm(x * weights))
        while True:
            c = self.factors.solve(matrix @ x - b, transpose, refine=False)
            error = float(np.linalg.norm(c * weights))
            if error <= _EXACT * size or previous / 2 < error <= _ROUNDING * size:
                return accelerator.advance(x, c, weights)
            if not accelerator.on_course(error):
                return None
            x, previous = accelerator.advance(x, c, weights), error
