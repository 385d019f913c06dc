"""Factorisations of many matrices with one pattern, on NumPy arrays."""

from collections.abc import Callable
from functools import cached_property
from time import perf_counter

import numpy as np

from nncontrol._core.errors import InputError, NonFiniteError
from nncontrol._core.locks import Lock
from nncontrol._core.parts import from_parts, to_parts
from nncontrol.sparse import _backends
from nncontrol.sparse._accuracy import SUSPICIOUS_GROWTH, Checker
from nncontrol.sparse._backends._base import Backend, Breakdown, singular
from nncontrol.sparse._backends._frontal import FrontalLdl, FrontalLu
from nncontrol.sparse._backends._parts import OnParts
from nncontrol.sparse._pattern import Pattern, RigidModes

# How many matrices skip a method that has failed, and how that grows if it fails again at once.
_PAUSE, _GROWTH = 32, 4
# A diagonal entry that has grown by this factor may have been the bad pivot.
_MENDED = 100


class PatternSolver:
    """Factorises matrices that share one square CSR pattern, which is analysed only once.

    They may be real or complex, and no transpose here conjugates.
    `symmetric` says whether the matrices equal their transposes; None means look each time.
    Without `multigrid`, "auto" never picks that; without `modes`, it takes them for constant.
    `flat` says that the matrices come from a mesh of under three dimensions.
    `seconds` is the time spent so far inside the backends' factorisations and solves.
    """

    def __init__(
        self,
        indptr: np.ndarray,
        indices: np.ndarray,
        *,
        backend: str = "auto",
        symmetric: bool | None = None,
        multigrid: bool = True,
        modes: RigidModes | None = None,
        flat: bool = False,
    ) -> None:
        _backends.check_name(backend)
        self.pattern = Pattern(indptr, indices, modes)
        self.backend = backend
        self.symmetric, self.multigrid, self.flat = symmetric, multigrid, flat
        self.seconds = 0.0
        self._analyses: dict[tuple[type[Backend], bool], Backend] = {}
        self.rejections: dict[type[Backend], Rejections] = {}
        self.lock = Lock()  # Backends learn from the values that they factorise.

    def __getstate__(self) -> dict:
        return {**vars(self), "_analyses": {}, "lock": None}

    def __setstate__(self, state: dict) -> None:
        vars(self).update(state, lock=Lock(), rejections={})

    @cached_property
    def definite_kinds(self) -> list[type[Backend]]:
        kinds = _backends.for_definite(self.backend, self.pattern, self.flat)
        return [k for k in kinds if k.name != "amg" or self.multigrid or self.backend == "amg"]

    @cached_property
    def general_kinds(self) -> list[type[Backend]]:
        return _backends.for_general(self.backend, self.pattern)

    def analysis(self, kind: type[Backend], is_complex: bool = False) -> Backend:
        key = kind, is_complex and kind.name != "frontal"
        if key not in self._analyses:
            self._analyses[key] = OnParts(self.pattern, kind) if key[1] else kind(self.pattern)
        return self._analyses[key]

    def factorize(self, values: np.ndarray, *, copy: bool = True) -> "Factors":
        """Factorise the matrix with these (nnz,) values. Without `copy`, it may change them."""
        pattern, dtype = self.pattern, complex if np.iscomplexobj(values) else float
        values = (np.array if copy else np.ascontiguousarray)(values, dtype=dtype)
        if values.shape != (pattern.nnz,):
            raise InputError(f"Expected {pattern.nnz} matrix values, got shape {values.shape}.")
        if not np.isfinite(values.view(float)).all():
            row = pattern.rows[np.isfinite(values).argmin()]
            raise NonFiniteError(
                f"Row {row} of the matrix holds NaN or infinity. Check what it is computed from."
            )
        if pattern.has_empty_row:
            raise singular(f"row {pattern.counts.argmin()} is empty")
        return Factors(self, values, self._symmetric_kinds(values))

    def _symmetric_kinds(self, values: np.ndarray) -> list[type[Backend]]:
        """The methods that need only a triangle, if the matrix looks fit for them."""
        pattern = self.pattern
        if self.symmetric is False or pattern.mirror is None or len(pattern.diagonal) < pattern.n:
            return []
        diagonal, is_complex = values.take(pattern.diagonal), values.dtype.kind == "c"
        fit = (
            diagonal.all() and FrontalLu in self.general_kinds if is_complex else diagonal.min() > 0
        )
        if not (fit and (self.symmetric or pattern.is_symmetric(values))):
            return []
        return [FrontalLdl] if is_complex else self.definite_kinds


class Factors:
    """The factors of one regular matrix. They stay valid for as long as they are referenced."""

    backend: str

    def __init__(
        self, solver: PatternSolver, values: np.ndarray, symmetric_kinds: list[type[Backend]]
    ) -> None:
        self.solver, self._values, self._is_complex = solver, values, values.dtype.kind == "c"
        self._scale: np.ndarray | None = None
        self._untried = iter(symmetric_kinds)
        self._tried: dict[type[Backend], Rejections] = {}
        self._factorize()

    def __reduce__(self) -> tuple[Callable, tuple]:
        values = self._values
        if self._scale is not None:
            values = values / self._scale.repeat(self.solver.pattern.counts)
        return PatternSolver.factorize, (self.solver, values)

    @property
    def is_definite(self) -> bool:
        """Whether a method for symmetric positive definite matrices has served so far."""
        return self._scale is None and not self._is_complex

    def _factorize(self) -> None:
        """Use the next backend that does not break down."""
        while not any(map(self._use, self._untried)):
            if self._scale is not None:
                raise singular("a pivot is zero")
            self._scale_rows()
            self._untried = iter(self.solver.general_kinds)
        # Only now, because a singular matrix says nothing against a method.
        for kind in self._tried.keys() - {self._kind}:
            self._tried.pop(kind).add(self._values)

    def _scale_rows(self) -> None:
        pattern = self.solver.pattern
        largest = np.maximum.reduceat(np.abs(self._values), pattern.indptr[:-1])
        if largest.min() < 1e-300:
            raise singular(f"row {largest.argmin()} is zero")
        # Powers of two scale without rounding.
        self._scale = np.ldexp(1.0, -np.frexp(largest)[1])
        self._values *= self._scale.repeat(pattern.counts)

    def _use(self, kind: type[Backend]) -> bool:
        solver, start = self.solver, perf_counter()
        if kind.name == "frontal":
            rejections = solver.rejections.setdefault(kind, Rejections(solver.pattern))
            if not rejections.worth_trying(self._values):
                return False
            self._tried[kind] = rejections
        try:
            with solver.lock:
                analysis = solver.analysis(kind, self._is_complex)
                numeric = analysis.factorize(self._values)
            checker = Checker(solver.pattern, self._values, numeric, symmetric=self._scale is None)
            if numeric.least_pivot < 1 / SUSPICIOUS_GROWTH:
                checker.examine(kind)
        except Breakdown:
            return False
        finally:
            solver.seconds += perf_counter() - start
        self.backend, self._kind, self._numeric = kind.name, kind, numeric
        self._most_columns = analysis.most_columns
        self._improve: Callable[..., np.ndarray] | None = None
        if checker.needs_refining or not kind.pivoting:
            self._improve = checker.refine if kind.pivoting else checker.verify
        return True

    def solve(self, b: np.ndarray, transpose: bool = False, *, refine: bool = True) -> np.ndarray:
        """Solve A x = b, or Aᵀ x = b, for `b` of shape (n,) or (n, k).

        `refine=False` is for use as a preconditioner: it skips iterative refinement, which is
        otherwise done where the factors need it. NaN in `b` gives NaN in the result.
        """
        b = np.asarray(b, dtype=complex if self._is_complex or np.iscomplexobj(b) else float)
        n, scale = self.solver.pattern.n, self._scale
        if not 1 <= b.ndim <= 2 or len(b) != n:
            raise InputError(f"Expected a right-hand side ({n},) or ({n}, k), got {b.shape}.")
        if not b.size:
            return b.copy()
        if b.dtype != self._values.dtype:
            parts = self.solve(to_parts(b.reshape(n, -1)), transpose, refine=refine)
            return from_parts(parts).reshape(b.shape)
        solver, many = self.solver, b.size > n * self._most_columns
        if many and solver.backend == "auto" and (direct := solver.definite_kinds[1:]):
            # Such factors are large, and so serve this call alone.
            return Factors(solver, self._values.copy(), direct).solve(b, transpose, refine=refine)
        if scale is not None and b.ndim == 2:
            scale = scale[:, None]
        scaled = b * scale if scale is not None and not transpose else b
        start = perf_counter()
        try:
            x = self._numeric.solve(scaled, transpose)
            if self._improve is not None and refine:
                x = self._improve(x, scaled, transpose)
        except Breakdown:
            # An iteration, or fixed pivots, can fail this late.
            self._factorize()
            return self.solve(b, transpose, refine=refine)
        solver.seconds += perf_counter() - start
        if scale is not None and transpose:
            x *= scale
        return x


class Rejections:
    """Remembers that a method's fixed pivots failed, so that each step does not find it out again.

    All goes by counts, so a run can be repeated exactly.
    """

    def __init__(self, pattern: Pattern) -> None:
        self._pattern, self._largest = pattern, np.zeros(0)
        self._pause = self._left = self._tries = 0

    def _sizes(self, values: np.ndarray) -> np.ndarray:
        """The diagonal entries, each relative to the largest of its row."""
        pattern, sizes = self._pattern, np.abs(values)
        rows = np.maximum.reduceat(sizes, pattern.indptr[:-1])
        return sizes[pattern.diagonal] / (rows[pattern.indices[pattern.diagonal]] + 1e-300)

    def worth_trying(self, values: np.ndarray) -> bool:
        if self._left and not (self._sizes(values) > _MENDED * self._largest).any():
            self._left -= 1
            return False
        self._left, self._tries = 0, self._tries + 1
        return True

    def add(self, values: np.ndarray) -> None:
        again = self._pause and self._tries <= 1
        self._largest = np.maximum(self._sizes(values), self._largest if again else 0)
        self._left = self._pause = _GROWTH * self._pause if again else _PAUSE
        self._tries = 0
