"""Multifrontal LU factorisation by UMFPACK."""

import weakref
from collections.abc import Callable
from ctypes import byref, c_double, c_int, c_int64, c_void_p
from functools import cache
from types import SimpleNamespace
from typing import Any

import numpy as np

from nncontrol.sparse._backends._base import Backend, Breakdown, Numeric
from nncontrol.sparse._backends._diagonal import Diagonal
from nncontrol.sparse._backends._suitesparse import failure, function
from nncontrol.sparse._pattern import Pattern

# Positions in UMFPACK's array of settings, and their values.
_STRATEGY, _REFINEMENT_STEPS, _SCALE = 5, 7, 16
_UNSYMMETRIC, _SYMMETRIC = 1, 3
_SINGULAR, _OUT_OF_MEMORY = 1, -1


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
        diagonal = Diagonal(pattern, values)
        self.order = diagonal.order
        columns = pattern.matrix(np.arange(pattern.nnz))[self.order].tocsc()
        self._by_column = columns.data
        self._arrays = columns.indptr.astype(np.int64), columns.indices.astype(np.int64)
        self._structure = [array.ctypes.data for array in self._arrays]

        # UMFPACK's own rule takes the zero diagonal of a pressure block for a reason to ignore
        # the symmetry of the pattern, which costs fill and digits.
        self.settings[_STRATEGY] = _SYMMETRIC if diagonal.usable else _UNSYMMETRIC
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
