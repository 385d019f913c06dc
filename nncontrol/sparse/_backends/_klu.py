"""Left-looking LU factorisation by KLU, which suits matrices with little fill."""

import weakref
from collections.abc import Callable
from ctypes import byref, c_double, c_int, c_int64, c_void_p
from functools import cache
from types import SimpleNamespace
from typing import Any

import numpy as np

from nncontrol.sparse._backends._base import Backend, Breakdown, Numeric
from nncontrol.sparse._backends._suitesparse import failure, function
from nncontrol.sparse._pattern import Pattern


@cache
def _api() -> SimpleNamespace:
    def bind(name: str, result: Any, *arguments: Any) -> Callable[..., Any]:
        return function("klu", f"klu_l_{name}", result, *arguments, c_void_p)

    solve = c_int, c_void_p, c_void_p, c_int64, c_int64, c_void_p
    return SimpleNamespace(
        defaults=bind("defaults", c_int),
        analyze=bind("analyze", c_void_p, c_int64, c_void_p, c_void_p),
        factor=bind("factor", c_void_p, *[c_void_p] * 4),
        solve=bind("solve", *solve),
        solve_transposed=bind("tsolve", *solve),
        free_symbolic=bind("free_symbolic", c_int, c_void_p),
        free_numeric=bind("free_numeric", c_int, c_void_p),
    )


class Klu(Backend):
    name = "klu"
    stable = False

    def __init__(self, pattern: Pattern) -> None:
        super().__init__(pattern)
        self.api = _api()
        # Room for klu_l_common, whose layout differs between versions.
        self.common = (c_double * 128)()
        self.api.defaults(self.common)
        columns = pattern.matrix(np.arange(pattern.nnz)).tocsc()
        self._by_column = columns.data
        self._arrays = columns.indptr.astype(np.int64), columns.indices.astype(np.int64)
        self._structure = [array.ctypes.data for array in self._arrays]
        self.symbolic = c_void_p(self.api.analyze(pattern.n, *self._structure, self.common))
        if not self.symbolic:
            raise failure("KLU", 0, out_of_memory=True)
        handle = byref(self.symbolic)
        weakref.finalize(self, self.api.free_symbolic, handle, self.common).atexit = False

    def factorize(self, values: np.ndarray) -> Numeric:
        values = values.take(self._by_column)
        factors = self.api.factor(*self._structure, values.ctypes.data, self.symbolic, self.common)
        if not factors:
            raise Breakdown
        return _KluFactors(self, c_void_p(factors))


class _KluFactors(Numeric):
    def __init__(self, owner: Klu, factors: c_void_p) -> None:
        self.owner, self.factors, self.handle = owner, factors, byref(factors)

    def __del__(self) -> None:
        self.owner.api.free_numeric(self.handle, self.owner.common)

    def solve(self, b: np.ndarray, transpose: bool) -> np.ndarray:
        owner, n = self.owner, len(b)
        x = np.array(b, order="F")
        solve = owner.api.solve_transposed if transpose else owner.api.solve
        solve(owner.symbolic, self.factors, n, x.size // n, x.ctypes.data, owner.common)
        return x
