"""Solves with a Jacobian, using the factors of an earlier one for as long as that is cheaper.

A factorisation of a large matrix costs as much as dozens of substitutions, and an optimiser
changes the matrix only a little from one step to the next. Every choice here goes by counts
and never by the clock, so a run can be repeated exactly.
"""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from nncontrol._core import ranks
from nncontrol.sparse import Factors, PatternSolver

# Below this many entries, factorising is too cheap to be worth avoiding.
_LARGE = 100_000
# The relative size of a last correction, after which the error is like a direct solver's.
_EXACT = 1e-11
# A correction below this that no longer shrinks is the rounding error of the residual.
_ROUNDING = 2e-10
# How many past states, or adjoints, are combined into a first guess at the next.
REMEMBERED = 8
# For a large matrix, a factorisation costs about this many substitutions.
FACTORISATION = 20
# For a small one, old factors must reduce the error by this factor with each substitution.
_SLOWEST_RATE = 0.03


class Jacobian:
    """The matrix at `z`. Its `factors` are those of the one at `origin`: its own if `exact`."""

    factors: Factors
    origin: np.ndarray

    def __init__(
        self,
        solver: PatternSolver,
        fields: list[slice],
        values: np.ndarray,
        z: np.ndarray,
        older: "Jacobian | None",
    ) -> None:
        self._solver, self._fields, self._values, self._z = solver, fields, values, z
        self.exact = self._has_adjoint = False
        if ranks.world:  # The rows of the neighbours' DoFs are empty.
            self._row_sizes = self._terms(np.ones(solver.pattern.n))
        else:
            self._row_sizes = np.add.reduceat(np.abs(values), solver.pattern.indptr[:-1])
        # Substitutions spent on iterating with this matrix, and its forerunners' last adjoints.
        self.spent = 0
        self.adjoints: list[np.ndarray] = older.adjoints if older else []
        if older is None:
            self.factorize()
        else:
            self.factors, self.origin = older.factors, older.origin
            self._factored_sizes: np.ndarray = older._factored_sizes
        # Multigrid has no factors to speak of: setting it up costs no more than using it.
        # And a rank cannot iterate with its own part of the matrix.
        self.large = not ranks.world and len(values) >= _LARGE and self.factors.backend != "amg"

    def factorize(self) -> None:
        if not self.exact:
            self.factors, self.origin = self._solver.factorize(self._values), self._z
            self.exact, self._factored_sizes = True, self._row_sizes

    def factors_fit(self) -> bool:
        """The factors of a much stiffer matrix would make a large error look small."""
        return ranks.everywhere((self._factored_sizes <= 16 * self._row_sizes).all())

    def predict(
        self, states: list[np.ndarray], residual: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """The combination of past states with the least residual. The first is this matrix's own.

        An optimiser's states lie close to a space of few dimensions, and searching it takes only
        residuals, which cost a tenth of a substitution.
        """
        matrix, x = self._solver.pattern.matrix(self._values), states[0]
        weights = self._balance(self._terms(x) / self._row_sizes) / self._row_sizes
        moves = [newer - older for newer, older in pairwise(states)]
        span = Span(moves, lambda columns: weights[:, None] * (matrix @ columns))
        best, least = x, math.inf
        for _ in range(REMEMBERED):
            size = norm(imbalance := weights * residual(x))
            if size < least:
                best = x
            if not size < 0.7 * least:
                break
            x, least = x - span.fit(imbalance), size
        return best

    def sensitivity(self, x: np.ndarray) -> np.ndarray:
        """About how far each entry of the solution x moves per relative error in the terms."""
        signs = np.random.default_rng(0).choice([-1.0, 1.0], len(x))
        return np.abs(self.factors.solve(signs * self._terms(x), refine=False))

    def _terms(self, x: np.ndarray) -> np.ndarray:
        """For each equation, the sum of the sizes of its terms."""
        return self._solver.pattern.matrix(np.abs(self._values)) @ np.abs(x)

    def _balance(self, sizes: np.ndarray) -> np.ndarray:
        """Weights that give the equations of each field the same say."""
        norms = [norm(sizes[part]) for part in self._fields]
        lengths = [part.stop - part.start for part in self._fields]
        return np.repeat(1 / np.maximum(norms, 1e-12 * max(norms) + 1e-150), lengths)

    def solve(self, b: np.ndarray, transpose: bool = False) -> np.ndarray:
        """Solve to full accuracy, for `b` of shape (n, k)."""
        # Whoever comes with many right-hand sides is better served by new factors.
        single = self.large and b.shape[1] == 1
        x = None
        patient = self.spent < FACTORISATION
        # A second adjoint is often a multiple of the first, which one substitution confirms.
        if single and not self.exact and (patient or (transpose and self._has_adjoint)):
            with np.errstate(all="ignore"):
                x = self._iterate(b[:, 0], transpose, patient)
        if x is None:
            self.factorize()
            x = self.factors.solve(b, transpose)
        elif patient and self.spent >= FACTORISATION and len(self.adjoints) > 1:
            self.factorize()  # Even with past adjoints it was slow, and so the next would be.
        if single and transpose and 0 < np.abs(x).max() < math.inf:
            self.adjoints = [x.flatten(), *self.adjoints[: REMEMBERED - 1]]
            self._has_adjoint = True
        return x.reshape(b.shape)

    def _iterate(self, b: np.ndarray, transpose: bool, patient: bool) -> np.ndarray | None:
        matrix = self._solver.pattern.matrix(self._values)
        # In the transposed system each unknown belongs to a row, and has the inverse of its units.
        matrix, weights = (matrix.T, self._row_sizes) if transpose else (matrix, 1.0)
        x = Span(self.adjoints if transpose else (), matrix.dot).fit(b)
        accelerator, previous = Accelerator(large=True), math.inf
        while True:
            c = self.factors.solve(matrix @ x - b, transpose, refine=False)
            self.spent += 1
            size = norm((x - c) * weights)
            error = norm(c * weights) / size if size else math.inf if b.any() else 0.0
            if error <= _EXACT or previous / 2 < error <= _ROUNDING:
                # One norm cannot vouch for a field that is dwarfed by another.
                sound = each_field_within(1e-8, c * weights, (x - c) * weights, self._fields)
                return accelerator.advance(x, c, weights) if sound else None
            if not (patient and accelerator.on_course(error, _EXACT)):
                return None
            x, previous = accelerator.advance(x, c, weights), error


def dot(a: np.ndarray, b: np.ndarray) -> float:
    # For long vectors BLAS wakes its threads, which then spin and slow the factorisation's.
    own = a.dot(b) if len(a) < 10_000 else np.einsum("i,i", a, b)
    return own if ranks.world is None else ranks.total(own)


def norm(a: np.ndarray) -> float:
    return math.sqrt(dot(a, a))


def each_field_within(tolerance: float, c: np.ndarray, x: np.ndarray, fields: list[slice]) -> bool:
    return all(norm(c[part]) <= tolerance * norm(x[part]) for part in fields)


class Span:
    """Vectors with their images under a linear map, combined so that the images are orthonormal.

    It starts with `vectors`. Their `images` are taken as columns, so a matrix is read only once.
    """

    def __init__(self, vectors: Sequence[np.ndarray] = (), images: Callable = np.asarray) -> None:
        self._pairs: list[tuple[np.ndarray, np.ndarray]] = []
        if vectors:
            for vector, image in zip(vectors, images(np.column_stack(vectors)).T, strict=True):
                self.add(vector, image)

    def add(self, vector: np.ndarray, image: np.ndarray) -> None:
        vector, image = vector.copy(), image.copy()
        whole = norm(image)
        for known, unit in self._pairs:
            overlap = dot(unit, image)
            vector -= overlap * known
            image -= overlap * unit
        if (new := norm(image)) > 1e-10 * whole:
            self._pairs.append((vector / new, image / new))

    def fit(self, image: np.ndarray) -> np.ndarray:
        """The combination whose image comes closest to this one."""
        vector, image = np.zeros(len(image)), image.copy()
        for known, unit in self._pairs:
            overlap = dot(unit, image)
            vector += overlap * known
            image -= overlap * unit
        return vector


class Accelerator:
    """Anderson's method for x ← x − c(x), which for a linear c is GMRES.

    The correction c is a residual solved with old factors, and so is close to the error of x.
    """

    def __init__(self, large: bool) -> None:
        self._large = large
        self._errors: list[float] = []
        self._last: tuple[np.ndarray, np.ndarray] | None = None
        self._changes = Span()

    @property
    def steps(self) -> int:
        return len(self._errors)

    def on_course(self, error: float, goal: float) -> bool:
        """Whether, at the pace so far, going on is cheaper than factorising."""
        errors = self._errors
        errors.append(error)
        if not math.isfinite(error):
            return False
        if error <= goal or len(errors) == 1:
            return True
        if not self._large:
            return error <= _SLOWEST_RATE * errors[-2]
        if len(errors) < 5:  # Acceleration needs a few steps to gather pace.
            return error < 10 * errors[0]
        rate = min(error / errors[-5], 1.0) ** 0.25
        return len(errors) < 2 * FACTORISATION and error * rate**FACTORISATION < goal

    def advance(self, x: np.ndarray, c: np.ndarray, weights: np.ndarray | float) -> np.ndarray:
        """The next x. `weights` scale the norm, and must be the same at each call."""
        target = x - c
        if not self._large:
            return target
        c = c * weights
        if self._last is not None:
            self._changes.add(target - self._last[0], c - self._last[1])
        self._last = target, c
        return target - self._changes.fit(c)
