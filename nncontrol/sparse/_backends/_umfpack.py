"""Multifrontal LU factorisation by UMFPACK."""

import weakref
from collections.abc import Callable
from ctypes import byref, c_double, c_int, c_int64, c_void_p
from functools import cache
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.sparse import csr_matrix

from nncontrol.sparse._backends._base import Backend, Breakdown, Numeric
from nncontrol.sparse._backends._suitesparse import failure, function
from nncontrol.sparse._pattern import Pattern

# Positions in UMFPACK's array of settings, and their values.
_STRATEGY, _REFINEMENT_STEPS, _SCALE = 5, 7, 16
_UNSYMMETRIC, _SYMMETRIC = 1, 3
_SINGULAR, _OUT_OF_MEMORY = 1, -1
# UMFPACK passes over a diagonal entry that is smaller than this, in rows scaled to one.
_PIVOT_TOLERANCE = 1e-3


@cache
def _api() -> SimpleNamespace:
    def bind(name: str, result: Any, *arguments: Any) -> Callable[..., Any]:
        return function("umfpack", f"umfpack_dl_{name}", result, *arguments)

    return SimpleNamespace(
        defaults=bind("defaults", None, c_void_p),
        symbolic=bind("symbolic", c_int, c_int64, c_int64, *[c_void_p] * 6),
        numeric=bind("numeric", c_int, *[c_void_p] * 7),
        solve=bind("solve", c_int, c_int64, *[c_void_p] * 8),
        free_symbolic=bind("free_symbolic", None, c_void_p),
        free_numeric=bind("free_numeric", None, c_void_p),
    )


def _check(status: int) -> None:
    if status == _SINGULAR:
        raise Breakdown
    if status < 0:
        raise failure("UMFPACK", status, status == _OUT_OF_MEMORY)


def _row_order(magnitudes: csr_matrix) -> np.ndarray:
    """Exchange pairs of rows that lack a pivot and have one for each other.

    Mixed forms often test the equation for one field with the other's functions, as in the solid
    of a fluid-structure problem. Undoing that before ordering halves the fill.
    """
    order = np.arange(magnitudes.shape[0])
    weak = np.flatnonzero(magnitudes.diagonal() < _PIVOT_TOLERANCE)
    block = magnitudes[weak][:, weak]
    pairs = block.multiply(block.T).tocoo()
    by_size = np.argsort(pairs.data, kind="stable")
    itself = np.arange(len(weak))
    partner = itself.copy()
    partner[pairs.row[by_size]] = pairs.col[by_size]
    mutual = partner[partner] == itself
    order[weak[mutual]] = weak[partner[mutual]]
    return order


class Umfpack(Backend):
    """Orders by the first values it sees. Later ones may cost more fill, but never accuracy."""

    name = "umfpack"
    stable = False

    def __init__(self, pattern: Pattern) -> None:
        super().__init__(pattern)
        self.api = _api()
        self.settings = (c_double * 20)()
        self.api.defaults(self.settings)
        self.settings[_REFINEMENT_STEPS] = self.settings[_SCALE] = 0
        self._symbolic = c_void_p()
        weakref.finalize(self, self.api.free_symbolic, byref(self._symbolic)).atexit = False

    def _analyse(self, values: np.ndarray) -> None:
        pattern, n = self.pattern, self.pattern.n
        magnitudes = pattern.matrix(np.abs(values))
        self.order = _row_order(magnitudes)
        columns = pattern.matrix(np.arange(pattern.nnz))[self.order].tocsc()
        self._by_column = columns.data
        self._arrays = columns.indptr.astype(np.int64), columns.indices.astype(np.int64)
        self._structure = [array.ctypes.data for array in self._arrays]

        # UMFPACK's own rule takes the zero diagonal of a pressure block for a reason to ignore
        # the symmetry of the pattern, which costs fill and digits.
        stored = pattern.matrix(np.ones(pattern.nnz, dtype=bool))[self.order]
        weak = np.mean(magnitudes[self.order].diagonal() < _PIVOT_TOLERANCE)
        symmetric = weak <= 0.2 and stored.multiply(stored.T).nnz >= pattern.nnz / 2
        self.settings[_STRATEGY] = _SYMMETRIC if symmetric else _UNSYMMETRIC
        _check(
            self.api.symbolic(
                n, n, *self._structure, None, byref(self._symbolic), self.settings, None
            )
        )

    def factorize(self, values: np.ndarray) -> Numeric:
        if not self._symbolic:
            self._analyse(values)
        values = values.take(self._by_column)
        numeric = _UmfpackFactors(self)
        matrix = *self._structure, values.ctypes.data
        _check(self.api.numeric(*matrix, self._symbolic, numeric.handle, self.settings, None))
        return numeric


class _UmfpackFactors(Numeric):
    def __init__(self, owner: Umfpack) -> None:
        self.owner = owner
        self.factors = c_void_p()
        self.handle = byref(self.factors)

    def __del__(self) -> None:
        self.owner.api.free_numeric(self.handle)

    def solve(self, b: np.ndarray, transpose: bool) -> np.ndarray:
        solve, settings = self.owner.api.solve, self.owner.settings
        order = self.owner.order
        b = np.asfortranarray(b if transpose else b[order])
        x = np.empty_like(b)
        source, target = b.ctypes.data, x.ctypes.data
        for offset in range(0, b.nbytes, 8 * len(b)):
            vectors = target + offset, source + offset
            _check(solve(int(transpose), None, None, None, *vectors, self.factors, settings, None))
        # Exchanges of pairs are their own inverse.
        return x[order] if transpose else x
