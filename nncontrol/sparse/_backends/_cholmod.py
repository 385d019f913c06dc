"""Sparse Cholesky factorisation by CHOLMOD."""

from ctypes import POINTER, Structure, byref, c_char, c_double, c_int, c_size_t, c_void_p
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_matrix, tril

from nncontrol.sparse._backends._base import Breakdown, Numeric, failure, when_freed
from nncontrol.sparse._backends._suitesparse import functions
from nncontrol.sparse._backends._thinning import Thinning
from nncontrol.sparse._pattern import Pattern

_LONG, _REAL, _DOUBLE = 2, 1, 0
_UPPER = 1
# Up to this many operations per entry of the factor, calling BLAS costs more than it saves.
_SUPERNODAL_SWITCH = 26
# Supernodes merge up to the first width, and up to the others if the share of zeros stays below
# these. Fewer calls of BLAS, or fewer fronts, outweigh the added zeros.
_RELAX_FOR_BLAS = (12, 24, 48), (0.8, 0.2, 0.05)
_RELAX_FOR_TILES = (8, 16, 48), (0.5, 0.1, 0.05)


def _fields(*groups: tuple[Any, str]) -> list[tuple[str, Any]]:
    return [(name, kind) for kind, names in groups for name in names.split()]


class _Common(Structure):
    """The leading settings of cholmod_common, and room for the rest."""

    _fields_ = _fields(
        (c_double, "dbound grow0 grow1"),
        (c_size_t, "grow2 maxrank"),
        (c_double, "supernodal_switch"),
        (c_int, "supernodal final_asis final_super final_ll final_pack monotonic resymbol"),
        (c_double * 3, "zrelax"),
        (c_size_t * 3, "nrelax"),
        (c_int, "prefer_zomplex prefer_upper quick_return prefer_binary print precise try_catch"),
        (c_void_p, "error_handler"),
        (c_int, "nmethods"),
        (c_char * 16384, "rest"),
    )


class _Sparse(Structure):
    _fields_ = _fields(
        (c_size_t, "nrow ncol nzmax"),
        (c_void_p, "p i nz x z"),
        (c_int, "stype itype xtype dtype sorted packed"),
    )


class _Dense(Structure):
    _fields_ = _fields((c_size_t, "nrow ncol nzmax d"), (c_void_p, "x z"), (c_int, "xtype dtype"))


class _Factor(Structure):
    _fields_ = _fields(
        (c_size_t, "n minor"),
        (c_void_p, "perm column_counts inverse_perm"),
        (c_size_t, "nzmax"),
        (c_void_p, "p i x z nz next prev"),
        (c_size_t, "nsuper ssize xsize maxcsize maxesize"),
        (c_void_p, "super pi px s"),
        (c_int, "ordering is_ll is_super"),
    )


_FUNCTIONS = {
    "start": (c_int, c_void_p),
    "finish": (c_int, c_void_p),
    "analyze_p": (POINTER(_Factor), c_void_p, c_void_p, c_void_p, c_size_t, c_void_p),
    "copy_factor": (POINTER(_Factor), c_void_p, c_void_p),
    "factorize": (c_int, *[c_void_p] * 3),
    "solve2": (c_int, c_int, *[c_void_p] * 8),
    "free_factor": (c_int, c_void_p, c_void_p),
    "free_dense": (c_int, c_void_p, c_void_p),
}


def _view(address: int, size: int, dtype: type) -> np.ndarray:
    return np.frombuffer(memoryview((c_char * (8 * size)).from_address(address)), dtype)


def _release(api: Any, common: Any, factors: list, workspace: list) -> None:
    for factor in factors:
        api.free_factor(byref(factor), common)
    for dense in workspace:
        api.free_dense(byref(dense), common)
    api.finish(common)


class _Symbolic:
    """The ordering and the factor's pattern, for the lower triangle of a CSR pattern."""

    def __init__(
        self,
        indptr: np.ndarray,
        indices: np.ndarray,
        switch: int,
        relax: tuple[tuple, tuple],
        order: np.ndarray | None = None,
    ) -> None:
        self.api, common = functions("cholmod", "cholmod_l_", _FUNCTIONS), _Common()
        self.common = byref(common)
        self.api.start(self.common)
        if (common.supernodal_switch, common.nrelax[2], common.print) != (40, 48, 3):
            # This version lays its structures out differently, so LU has to do the work.
            raise Breakdown
        common.print, common.quick_return, common.supernodal_switch = 0, 1, switch
        common.nrelax[:], common.zrelax[:] = relax

        self.workspace = [c_void_p(), c_void_p()]
        self._allocated: list = []
        when_freed(self, _release, self.api, self.common, self._allocated, self.workspace)

        # The rows of the lower triangle are the columns of the upper one.
        n = len(indptr) - 1
        self._arrays = indptr.astype(np.int64), indices.astype(np.int64)
        self._matrix = _Sparse(n, n, len(indices), *(array.ctypes.data for array in self._arrays))
        self._matrix.stype, self._matrix.itype = _UPPER, _LONG
        self._matrix.sorted = self._matrix.packed = 1
        given = None
        if order is not None:
            common.nmethods, given = 1, order.ctypes.data  # The first method is to take it.
        symbolic = self.api.analyze_p(byref(self._matrix), given, None, 0, self.common)
        self.symbolic = self._own(symbolic)

    def _own(self, factor: Any) -> Any:
        if not factor:
            raise failure("CHOLMOD")
        self._allocated.append(factor)
        return factor


class Supernodes(NamedTuple):
    """Runs of columns of a Cholesky factor that share their rows, children before parents."""

    order: np.ndarray  # The unknowns in the order of elimination, which the rest counts in.
    first: np.ndarray  # Each supernode's first column, and then n.
    row_starts: np.ndarray
    rows: np.ndarray


def find_supernodes(graph: csr_matrix, order: np.ndarray | None = None) -> Supernodes:
    """Those of the pattern of `graph` and its transpose. An `order` is kept, up to a postorder."""
    lower = tril(graph + graph.T, format="csr")
    lower.sort_indices()
    owner = _Symbolic(lower.indptr, lower.indices, 0, _RELAX_FOR_TILES, order)
    L = owner.symbolic.contents
    arrays = (L.perm, L.n), (L.super, L.nsuper + 1), (L.pi, L.nsuper + 1), (L.s, L.ssize)
    return Supernodes(*(_view(*array, np.int64).copy() for array in arrays))


class _Analysis(_Symbolic):
    """The symbolic factor of the entries `kept` in the lower triangle, and a pool of copies."""

    def __init__(self, pattern: Pattern, kept: np.ndarray) -> None:
        indptr = np.searchsorted(kept, pattern.indptr)
        super().__init__(indptr, pattern.indices[kept], _SUPERNODAL_SWITCH, _RELAX_FOR_BLAS)
        self._kept = kept
        self._diagonal = indptr[1:][_view(self.symbolic.contents.perm, pattern.n, np.int64)] - 1
        self.idle: list = []

    @cached_property
    def _supernodal_pivots(self) -> np.ndarray:
        L = self.symbolic.contents
        first, row_start, value_start = (
            _view(address, L.nsuper + 1, np.int64) for address in (L.super, L.pi, L.px)
        )
        node = np.arange(L.nsuper).repeat(np.diff(first))
        return value_start[node] + (np.arange(L.n) - first[node]) * (np.diff(row_start)[node] + 1)

    def factorize(self, values: np.ndarray) -> Numeric:
        if not self.idle:
            self.idle.append(self._own(self.api.copy_factor(self.symbolic, self.common)))
        solve = partial(self._solve, factor := self.idle.pop())
        when_freed(solve, self.idle.append, factor)
        values = values.take(self._kept)
        matrix = _Sparse.from_buffer_copy(self._matrix)
        matrix.x, matrix.xtype = values.ctypes.data, _REAL
        if not self.api.factorize(byref(matrix), factor, self.common):
            raise failure("CHOLMOD")
        L = factor.contents
        if L.minor < L.n:
            raise Breakdown
        if L.is_super:
            pivots = _view(L.x, L.xsize, np.float64).take(self._supernodal_pivots) ** 2
        else:
            pivots = _view(L.x, L.nzmax, np.float64).take(_view(L.p, L.n, np.int64))
        least = (pivots / values.take(self._diagonal)).min()
        # The simplicial LDLᵀ goes on past a negative pivot, but is then unstable.
        if not least > 0:
            raise Breakdown
        return Numeric(solve, least)

    def _solve(self, factor: Any, b: np.ndarray, transpose: bool) -> np.ndarray:
        b, n = np.asfortranarray(b), len(b)
        x = np.empty_like(b)
        given = _Dense(n, b.size // n, b.size, n, b.ctypes.data, None, _REAL, _DOUBLE)
        # CHOLMOD writes into the result that it is handed when that has the right shape.
        result = _Dense(n, b.size // n, b.size, n, x.ctypes.data, None, _REAL, _DOUBLE)
        handle = POINTER(_Dense)(result)
        first, second = self.workspace
        arguments = byref(given), None, byref(handle), None, byref(first), byref(second)
        if not self.api.solve2(0, factor, *arguments, self.common):
            raise failure("CHOLMOD")
        return x


class Cholmod(Thinning):
    name = "cholmod"
    analyse = _Analysis
