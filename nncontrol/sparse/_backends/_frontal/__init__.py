"""Our own multifrontal factorisation, on CHOLMOD's supernodes.

On small and two-dimensional meshes the libraries spend most of their time on indexing and on calls
of BLAS for tiny blocks. With the pivots fixed beforehand, that is all done once for a pattern.
"""

import ctypes
from collections import deque
from functools import cache, partial

import numpy as np
from scipy.sparse import csr_matrix

from nncontrol._core.errors import NNControlError
from nncontrol._core.native import address
from nncontrol._core.threads import load_threaded as load_threaded
from nncontrol._core.threads import threads_for
from nncontrol.sparse._backends import _suitesparse
from nncontrol.sparse._backends._base import Backend, Breakdown, Numeric, when_freed
from nncontrol.sparse._backends._cholmod import find_supernodes
from nncontrol.sparse._backends._diagonal import Diagonal
from nncontrol.sparse._backends._frontal._fronts import Fronts, library, quickest_fronts
from nncontrol.sparse._backends._thinning import Thinning
from nncontrol.sparse._pattern import Pattern

# From this many right-hand sides on, they go through the factors eight abreast.
_MANY = 16


@cache
def preferred() -> bool:
    """Whether there are SuiteSparse, a compiler, a place for its output, and AVX2."""
    try:
        return _suitesparse.available() and bool(library("f").is_fast())
    except NNControlError:
        return False


class _Analysis:
    """The plan for the entries `kept`, which without `diagonal` are a symmetric matrix's."""

    def __init__(
        self, pattern: Pattern, kept: np.ndarray, diagonal: Diagonal | None = None
    ) -> None:
        n = pattern.n
        order = None if diagonal is None else diagonal.order
        rows, columns = pattern.rows[kept], pattern.indices[kept]
        rows = rows if order is None else order[rows]
        graph = csr_matrix((np.ones(len(kept), bool), (rows, columns)), (n, n))
        if diagonal is not None and diagonal.elimination is not None:
            fronts = Fronts(find_supernodes(graph, diagonal.elimination))
        elif diagonal is not None and diagonal.weak.any():
            fronts = quickest_fronts(graph, diagonal.postpone)
        else:
            fronts = quickest_fronts(graph)
        self.plan, self.tasks = fronts.plan(rows, columns, kept, order), fronts.tree.graph.count
        self.seconds = self.plan.sides * float(fronts.seconds.sum())
        self.solve_seconds = fronts.solve_seconds
        self.address = ctypes.addressof(self.plan)
        self.idle = deque[np.ndarray](maxlen=1)  # The memory of factors that are no longer used.

    def factorize(self, values: np.ndarray) -> Numeric:
        plan, dtype = self.plan, values.dtype
        size = 16 * plan.sides * plan.factor + plan.places
        memory = self.idle.pop() if self.idle else None
        if memory is None or memory.dtype != dtype:
            memory = _aligned(size, dtype)
        solve = partial(self._solve, memory)
        when_freed(solve, self.idle.append, memory)
        stack = _aligned(16 * plan.sides * plan.stack + self.tasks, dtype)
        arrays = address(values), address(memory), address(stack)
        least = library(dtype.kind).factorize(self.address, threads_for(self.seconds), *arrays)
        if plan.sides == 1 and not least > 0:
            raise Breakdown
        return Numeric(solve, least if plan.sides == 1 else 0.0)

    def _solve(self, memory: np.ndarray, b: np.ndarray, transpose: bool) -> np.ndarray:
        b = np.ascontiguousarray(b, memory.dtype)
        x, k = np.empty_like(b), b.size // len(b)
        threads = threads_for(self.solve_seconds * (1 + min(k, _MANY)) / 2)
        solve, width = library(b.dtype.kind).solve, k
        if k >= _MANY:
            solve, width = library(b.dtype.kind).solve_many, 8 * min(threads, k // 8)
        work = _aligned(width * (self.plan.places + 4 * self.plan.vectors), b.dtype)
        for done in range(0, k, max(width, 1)):
            columns, skip = min(k - done, width), b.itemsize * done
            vectors = address(b) + skip, address(x) + skip, columns, k, address(work)
            solve(self.address, threads, address(memory), int(transpose), *vectors)
        return x


def _aligned(size: int, dtype: np.dtype) -> np.ndarray:
    """Memory that starts with a cache line, so that no tile's column lies across two."""
    memory = np.empty(size * dtype.itemsize + 64, np.uint8)
    return np.ndarray(size, dtype, memory, -address(memory) % 64)


class FrontalCholesky(Thinning):
    name = "frontal"
    analyse = _Analysis


class FrontalLdl(FrontalCholesky):
    """For complex symmetric matrices, of which nothing promises that the pivots are good."""

    stable = False
    pivoting = False


class FrontalLu(Backend):
    """Chooses its pivots by the first values it sees."""

    name = "frontal"
    stable = False
    pivoting = False
    _analysis: _Analysis | None = None
    _usable = True

    def factorize(self, values: np.ndarray) -> Numeric:
        if self._analysis is None and self._usable:
            library(values.dtype.kind)  # A missing compiler is an error, whatever the values.
            diagonal = Diagonal(self.pattern, values)
            self._usable = diagonal.usable
            if diagonal.usable:
                self._analysis = _Analysis(self.pattern, np.arange(self.pattern.nnz), diagonal)
        if self._analysis is None:
            raise Breakdown
        return self._analysis.factorize(values)
