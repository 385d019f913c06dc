"""Pardiso from Intel's MKL."""

import ctypes
import importlib.metadata
import re
from collections.abc import Callable
from ctypes import byref, c_int, c_void_p
from functools import cache, partial

import numpy as np

from nncontrol._core.errors import MissingDependencyError
from nncontrol.sparse._backends._base import Backend, Breakdown, Numeric, failure, when_freed
from nncontrol.sparse._pattern import Pattern

_ANALYSE, _FACTORIZE, _SOLVE, _RELEASE = 11, 22, 33, -1
_OUT_OF_MEMORY, _ZERO_PIVOT = -2, -4
# Positions in the array of settings, which MKL's manual calls iparm and counts from 1.
_CUSTOM, _ORDERING, _PERTURBATION, _SCALING, _TRANSPOSE, _MATCHING = 0, 1, 9, 10, 11, 12
_PERTURBED_PIVOTS, _ZERO_BASED = 13, 34


@cache
def _pardiso() -> Callable[..., None]:
    try:
        files = importlib.metadata.files("mkl") or []
    except importlib.metadata.PackageNotFoundError:
        files = []
    for file in files:
        if re.match(r"(lib)?mkl_rt\b.*\.(so|dll|dylib)", file.name):
            return ctypes.PyDLL(str(file.locate())).pardiso
    raise MissingDependencyError(
        "The pardiso backend needs Intel's MKL, which exists for x86-64 Linux and Windows. "
        "Run `pip install 'nncontrol[pardiso]'`, or use backend='auto'."
    )


def _run(
    memory: ctypes.Array,
    settings: ctypes.Array,
    kind: int,
    phase: int,
    n: int,
    arrays: tuple[np.ndarray | None, ...] = (None,) * 5,
    columns: int = 1,
) -> None:
    """One call of Pardiso. `arrays` are the values, row pointers, column indices, b and x."""
    *matrix, b, x = (None if array is None else c_void_p(array.ctypes.data) for array in arrays)
    one, silent, status = byref(c_int(1)), byref(c_int(0)), c_int(0)
    problem = [byref(c_int(number)) for number in (kind, phase, n)]
    count = byref(c_int(columns))
    _pardiso()(
        memory, one, one, *problem, *matrix, None, count, settings, silent, b, x, byref(status)
    )
    if status.value == _ZERO_PIVOT:
        raise Breakdown
    if status.value:
        raise failure("Pardiso", None if status.value == _OUT_OF_MEMORY else status.value)


class _Handle:
    """Pardiso's memory, which holds one analysis and one set of factors."""

    def __init__(self, definite: bool, n: int) -> None:
        memory, self.settings = (c_void_p * 64)(), (c_int * 64)()
        self.settings[_CUSTOM] = self.settings[_ZERO_BASED] = 1
        self.settings[_ORDERING], self.settings[_PERTURBATION] = 2, 13
        self.settings[_SCALING] = self.settings[_MATCHING] = not definite
        self.state = memory, self.settings, 2 if definite else 11
        when_freed(self, _run, *self.state, _RELEASE, n)


class PardisoLu(Backend):
    name = "pardiso"
    stable = False
    definite = False

    def __init__(self, pattern: Pattern) -> None:
        super().__init__(pattern)
        _pardiso()
        self.idle: list[_Handle] = []
        self._structure = pattern.indptr, pattern.indices

    def factorize(self, values: np.ndarray) -> Numeric:
        n, matrix = self.pattern.n, (values, *self._structure)
        # Pardiso fixes its pivots in the analysis, from the values it sees then. If they do not
        # suit these values, it has to analyse again.
        handle = self.idle.pop() if self.idle else None
        if handle:
            _run(*handle.state, _FACTORIZE, n, (*matrix, None, None))
        if not handle or (handle.settings[_PERTURBED_PIVOTS] and not self.definite):
            handle = _Handle(self.definite, n)
            for phase in (_ANALYSE, _FACTORIZE):
                _run(*handle.state, phase, n, (*matrix, None, None))
        solve = partial(self._solve, handle, matrix)
        when_freed(solve, self.idle.append, handle)
        return Numeric(solve)

    def _solve(self, handle: _Handle, matrix: tuple, b: np.ndarray, transpose: bool) -> np.ndarray:
        b = np.array(b, order="F")
        x, n = np.empty_like(b), len(b)
        handle.settings[_TRANSPOSE] = 2 if transpose and not self.definite else 0
        _run(*handle.state, _SOLVE, n, (*matrix, b, x), b.size // n)
        handle.settings[_TRANSPOSE] = 0
        return x


class PardisoCholesky(PardisoLu):
    stable = True
    definite = True

    def __init__(self, pattern: Pattern) -> None:
        super().__init__(pattern)
        self._upper = np.flatnonzero(pattern.rows <= pattern.indices)
        indptr = np.searchsorted(self._upper, pattern.indptr).astype(np.int32)
        self._structure = indptr, pattern.indices[self._upper]

    def factorize(self, values: np.ndarray) -> Numeric:
        return super().factorize(values.take(self._upper))
