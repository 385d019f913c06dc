"""LU factorisations by other libraries. SciPy's SuperLU is always there."""

from collections.abc import Callable
from ctypes import byref, c_double, c_int, c_int64, c_void_p
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.sparse import csr_matrix
from scipy.sparse.linalg import SuperLU, splu

from nncontrol._core.errors import MissingDependencyError
from nncontrol._core.torch_adapter import outside_transforms
from nncontrol.sparse._backends._base import Backend, Breakdown, Numeric, failure, when_freed
from nncontrol.sparse._backends._diagonal import Diagonal
from nncontrol.sparse._backends._suitesparse import functions
from nncontrol.sparse._pattern import Pattern

_KLU = {
    "defaults": (c_int, c_void_p),
    "analyze": (c_void_p, c_int64, *[c_void_p] * 3),
    "factor": (c_void_p, *[c_void_p] * 5),
    "solve": (c_int, c_void_p, c_void_p, c_int64, c_int64, c_void_p, c_void_p),
    "tsolve": (c_int, c_void_p, c_void_p, c_int64, c_int64, c_void_p, c_void_p),
    "free_symbolic": (c_int, c_void_p, c_void_p),
    "free_numeric": (c_int, c_void_p, c_void_p),
}
_UMFPACK = {
    "defaults": (None, c_void_p),
    "symbolic": (c_int, c_int64, c_int64, *[c_void_p] * 6),
    "numeric": (c_int, *[c_void_p] * 7),
    "solve": (c_int, c_int64, *[c_void_p] * 8),
    "free_symbolic": (None, c_void_p),
    "free_numeric": (None, c_void_p),
}
# Positions in UMFPACK's array of settings, and their values.
_STRATEGY, _REFINEMENT_STEPS, _SCALE = 5, 7, 16
_UNSYMMETRIC, _SYMMETRIC = 1, 3
_SINGULAR, _OUT_OF_MEMORY = 1, -1


class Superlu(Backend):
    name = "superlu"
    stable = False

    def factorize(self, values: np.ndarray) -> Numeric:
        matrix = self.pattern.matrix(values)
        # With large diagonal entries there is next to no pivoting, and then ordering A + Aᵀ gives
        # half the fill. With pivoting it can give a hundred times as much.
        dominant = self.pattern.mirror is not None and np.abs(matrix.diagonal()).min() >= 0.1
        factors = _superlu(matrix, 0.01 if dominant else None)
        return Numeric(lambda b, transpose: factors.solve(b, "T" if transpose else "N"))


def definite_lu(matrix: csr_matrix) -> Numeric:
    """Stands in for Cholesky's method, and like that breaks down unless the matrix is definite."""
    factors = _superlu(matrix, 0.0)
    pivots = factors.U.diagonal()[factors.perm_c]
    if not (np.array_equal(factors.perm_r, factors.perm_c) and pivots.min() > 0):
        raise Breakdown
    return Numeric(lambda b, _: factors.solve(b), (pivots / matrix.diagonal()).min())


def _superlu(matrix: csr_matrix, threshold: float | None) -> SuperLU:
    """With a `threshold`, a diagonal entry is the pivot if it has that share of the largest."""
    try:
        if threshold is None:
            return splu(matrix.tocsc())
        return splu(matrix.tocsc(), "MMD_AT_PLUS_A", threshold, options={"SymmetricMode": True})
    except RuntimeError as error:
        raise Breakdown from error


class _ByColumns(Backend):
    """SuiteSparse takes a matrix by columns: `_structure`, and the values at `_places`."""

    stable = False

    def _arrange(self, rows: np.ndarray | slice) -> None:
        columns = self.pattern.matrix(np.arange(self.pattern.nnz))[rows].tocsc()
        self._arrays = columns.indptr.astype(np.int64), columns.indices.astype(np.int64)
        self._structure, self._places = [array.ctypes.data for array in self._arrays], columns.data


class Klu(_ByColumns):
    """Left-looking, which suits matrices with little fill."""

    name = "klu"

    def __init__(self, pattern: Pattern) -> None:
        super().__init__(pattern)
        self.api = functions("klu", "klu_l_", _KLU)
        # Room for klu_l_common, whose layout differs between versions.
        self.common = (c_double * 128)()
        self.api.defaults(self.common)
        self._arrange(slice(None))
        self.symbolic = c_void_p(self.api.analyze(pattern.n, *self._structure, self.common))
        if not self.symbolic:
            raise failure("KLU")
        when_freed(self, self.api.free_symbolic, byref(self.symbolic), self.common)

    def factorize(self, values: np.ndarray) -> Numeric:
        values = values.take(self._places)
        factors = self.api.factor(*self._structure, values.ctypes.data, self.symbolic, self.common)
        if not factors:
            raise Breakdown
        solve = partial(self._solve, factors)
        when_freed(solve, self.api.free_numeric, byref(c_void_p(factors)), self.common)
        return Numeric(solve)

    def _solve(self, factors: int, b: np.ndarray, transpose: bool) -> np.ndarray:
        x, n = np.array(b, order="F"), len(b)
        solve = self.api.tsolve if transpose else self.api.solve
        solve(self.symbolic, factors, n, x.size // n, x.ctypes.data, self.common)
        return x


class Umfpack(_ByColumns):
    """Orders by the first values it sees. Later ones may cost more fill, but never accuracy."""

    name = "umfpack"

    def __init__(self, pattern: Pattern) -> None:
        super().__init__(pattern)
        self.api = functions("umfpack", "umfpack_dl_", _UMFPACK)
        self.settings, self._symbolic = (c_double * 20)(), c_void_p()
        self.api.defaults(self.settings)
        self.settings[_REFINEMENT_STEPS] = self.settings[_SCALE] = 0
        when_freed(self, self.api.free_symbolic, byref(self._symbolic))

    def _call(self, function: Callable[..., int], *arguments: Any) -> None:
        status = function(*arguments, self.settings, None)
        if status == _SINGULAR:
            raise Breakdown
        if status < 0:
            raise failure("UMFPACK", None if status == _OUT_OF_MEMORY else status)

    def factorize(self, values: np.ndarray) -> Numeric:
        if not self._symbolic:
            diagonal, n = Diagonal(self.pattern, values), self.pattern.n
            self.order = diagonal.order
            self._arrange(self.order)
            # UMFPACK's own rule takes the zero diagonal of a pressure block for a reason to ignore
            # the symmetry of the pattern, which costs fill and digits.
            self.settings[_STRATEGY] = _SYMMETRIC if diagonal.usable else _UNSYMMETRIC
            self._call(self.api.symbolic, n, n, *self._structure, None, byref(self._symbolic))
        values, factors = values.take(self._places), c_void_p()
        solve = partial(self._solve, factors)
        when_freed(solve, self.api.free_numeric, byref(factors))
        matrix = *self._structure, values.ctypes.data
        self._call(self.api.numeric, *matrix, self._symbolic, byref(factors))
        return Numeric(solve)

    def _solve(self, factors: c_void_p, b: np.ndarray, transpose: bool) -> np.ndarray:
        b = np.asfortranarray(b if transpose else b[self.order])
        x = np.empty_like(b)
        source, target = b.ctypes.data, x.ctypes.data
        for offset in range(0, b.nbytes, 8 * len(b)):
            vectors = target + offset, source + offset
            self._call(self.api.solve, int(transpose), None, None, None, *vectors, factors)
        # Exchanges of pairs are their own inverse.
        return x[self.order] if transpose else x


class TorchSparseSolve(Backend):
    """The package of that name, which runs KLU afresh for every solve."""

    name = "torch_sparse_solve"
    stable = False

    def __init__(self, pattern: Pattern) -> None:
        super().__init__(pattern)
        try:
            import torch_sparse_solve
        except ImportError as error:
            raise MissingDependencyError(
                "torch_sparse_solve is not installed. To build it on Debian or Ubuntu:\n"
                "  apt-get install libsuitesparse-dev g++\n"
                "  CPLUS_INCLUDE_PATH=/usr/include/suitesparse "
                "pip install --no-build-isolation torch-sparse-solve\n"
                "Or use backend='auto', which gives the same results."
            ) from error
        self.solve = torch_sparse_solve.solve

    def factorize(self, values: np.ndarray) -> Numeric:
        return Numeric(partial(self._solve, values))

    def _solve(self, values: np.ndarray, b: np.ndarray, transpose: bool) -> np.ndarray:
        n, rows, columns = len(b), self.pattern.rows, self.pattern.indices
        if transpose:
            rows, columns = columns, rows
        indices = np.stack([np.zeros_like(rows), rows, columns]).astype(np.int64)
        # The caller may be inside a transform of torch.func, whose tensors have no memory.
        with outside_transforms():
            options: dict = {"device": "cpu", "check_invariants": False}
            entries = torch.from_numpy(indices), torch.from_numpy(values)
            A = torch.sparse_coo_tensor(*entries, (1, n, n), **options).coalesce()
            x = self.solve(A, torch.from_numpy(b.reshape(1, n, -1).copy()))
            return x.numpy().reshape(b.shape)
