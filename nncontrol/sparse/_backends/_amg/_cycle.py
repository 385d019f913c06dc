"""Multigrid's levels, laid out once for _cycle.c, and conjugate gradients on them."""

import ctypes
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csr_matrix, identity
from scipy.sparse.csgraph import reverse_cuthill_mckee

from nncontrol._core.native import address, declare
from nncontrol._core.threads import clashes_badly, load_threaded, take_turns, threads_for
from nncontrol.sparse._backends._base import Breakdown, Solve

# A piece of a level has at least this many entries, and there are no more pieces than that.
_ENTRIES, _MOST = 16_000, 512
_SECONDS = 1e-9  # For an entry.


@cache
def library() -> Any:
    pointer, whole, size, real = ctypes.c_void_p, ctypes.c_int, ctypes.c_int64, ctypes.c_double
    signatures = {
        "descend": (None, pointer, whole, pointer, real),
        "ascend": (real, pointer, whole, pointer, whole),
        "deduct": (None, pointer, whole, pointer),
        "redirect": (real, pointer, whole, pointer, real),
        "multiply": (whole, whole, pointer, pointer, pointer, size),
    }
    return declare(load_threaded(Path(__file__).with_suffix(".c")), signatures)


class _Matrix(ctypes.Structure):
    _fields_ = (("n", ctypes.c_int64), ("parts", ctypes.c_int64), ("arrays", ctypes.c_void_p * 3))


class _Level(ctypes.Structure):
    """Mirrors Level in _cycle.c."""

    _fields_ = (
        *((name, ctypes.c_int64) for name in ("n", "at")),
        *((name, ctypes.c_void_p) for name in ("pieces", "cuts", "inverse")),
        *((name, _Matrix) for name in ("A", "restriction", "interpolation")),
    )


def _view(pattern: csr_matrix, values: np.ndarray | None = None, parts: int = 1) -> _Matrix:
    if pattern.indices.dtype != np.int32:
        raise MemoryError("A level of multigrid has more than 2³¹ entries.")
    arrays = pattern.indptr, pattern.indices, pattern.data if values is None else values
    return _Matrix(pattern.shape[0] // parts, parts, (*map(address, arrays),))


def _pattern(matrix: csr_matrix) -> csr_matrix:
    return csr_matrix((np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr), matrix.shape)


class _Rows:
    """A level's rows in pieces. Row i here is row `order[i]` of the given matrix."""

    def __init__(self, matrix: csr_matrix) -> None:
        n, count = matrix.shape[0], int(np.clip(matrix.nnz // _ENTRIES, 1, _MOST))
        order, pattern = np.arange(n), _pattern(matrix)

        def cut(order: np.ndarray) -> tuple[np.ndarray, csr_matrix]:
            entries = np.cumsum(np.diff(matrix.indptr)[order])
            piece = (entries - 1) * count // matrix.nnz
            members = csr_matrix((np.ones(n, bool), (piece, order)), (count, n))
            clashes = members @ pattern @ members.T
            return piece, (clashes + clashes.T).tocsr()

        piece, clashes = cut(order)
        if clashes_badly(clashes):
            order = reverse_cuthill_mckee(pattern, symmetric_mode=True)
            piece, clashes = cut(order)
        turns, self.pieces = take_turns(clashes)
        task = np.argsort(turns)[piece]
        self.order = order[np.argsort(task, kind="stable")]
        self.cuts = np.searchsorted(np.sort(task), np.arange(count + 1)).astype(np.int32)
        entries = matrix[self.order][:, self.order].sorted_indices().tocoo()
        part = np.sign(entries.col - entries.row)
        rows = entries.row + n * np.array([2, 1, 0], np.int32)[part]
        self.parts = csr_matrix((entries.data, (rows, entries.col)), (3 * n, n))  # L, U and D.


class Layout:
    """All that the levels keep while the values change.

    `positions` is the finest matrix, with each entry's position among the values for its value.
    """

    def __init__(self, positions: csr_matrix, interpolations: list[csr_matrix]) -> None:
        self.rows = [_Rows(positions)]
        self.transfers: list[tuple[csr_matrix, csr_matrix, csr_matrix]] = []  # R, P and A P.
        matrix = _pattern(positions)
        for P in interpolations:
            half = matrix @ _pattern(P)
            matrix = _pattern(P).T.tocsr() @ half + identity(P.shape[1], bool, "csr")
            self.rows.append(_Rows(matrix))
            fine, coarse = self.rows[-2].order, self.rows[-1].order
            P, half = P[fine][:, coarse].sorted_indices(), half[fine][:, coarse]
            self.transfers.append((P.T.tocsr(), P, half))
        self.entries = np.array([rows.parts.nnz for rows in self.rows])
        # While levels are cheap, two visits to each keep the iterations from growing with depth.
        self.twice = np.logical_and.accumulate(2 * self.entries[1:] < self.entries[:-1])


class Levels:
    """The levels' matrices for these values."""

    def __init__(self, layout: Layout, values: np.ndarray) -> None:
        self.layout, self.table = layout, (_Level * len(layout.rows))()
        finest, *coarse = layout.rows
        self._values = [values.take(finest.parts.data), *(np.empty(r.parts.nnz) for r in coarse)]
        self.size = 3 * len(finest.order) + finest.pieces.count
        for level, rows, own in zip(self.table, layout.rows, self._values, strict=True):
            level.n, level.at, level.A = len(rows.order), self.size, _view(rows.parts, own, 3)
            level.pieces, level.cuts = ctypes.addressof(rows.pieces), address(rows.cuts)
            self.size += 3 * level.n
        for i, (R, P, half) in enumerate(layout.transfers):
            level, coarser, room = self.table[i], self.table[i + 1], np.empty(half.nnz)
            level.restriction, level.interpolation, product = _view(R), _view(P), _view(half, room)
            threads = threads_for(5 * _SECONDS * half.nnz)
            for three in (
                (level.A, level.interpolation, product),
                (level.restriction, product, coarser.A),
            ):
                if library().multiply(threads, *map(ctypes.byref, three), coarser.n):
                    raise MemoryError("There is no memory for multigrid.")
        self._inverses = []
        for level, own in zip(self.table, self._values, strict=True):
            if not own[-level.n :].min() > 0:
                raise Breakdown
            self._inverses.append(1 / own[-level.n :])
            level.inverse = address(self._inverses[-1])
        last, n = layout.rows[-1].parts.tocoo(), self.table[-1].n
        self.coarsest = csr_matrix((self._values[-1], (last.row % n, last.col)), (n, n))


class Iteration:
    """The vectors of conjugate gradients. `_PlainIteration` says what the methods do."""

    def __init__(self, levels: Levels, coarsest: Solve, b: np.ndarray) -> None:
        self._order, self._coarsest = levels.layout.rows[0].order, coarsest
        self._levels, self._work = levels, np.zeros(levels.size)
        # For each level: b, x and r, and what C needs.
        self._vectors = [
            self._work[level.at :][: 3 * level.n].reshape(3, -1) for level in levels.table
        ]
        threads = threads_for(3 * _SECONDS * levels.layout.entries[0])
        self._arguments = [
            (ctypes.byref(level), threads, address(self._work)) for level in levels.table
        ]
        self._vectors[0][0] = b[self._order]

    def advance(self, step: float, level: int = 0) -> float:
        (b, x, _), below = self._vectors[level + 1], level + 1
        library().descend(*self._arguments[level], step)
        if below == len(self._vectors) - 1:
            x[:] = self._coarsest(b, False)
        else:
            self.advance(0.0, below)
            if self._levels.layout.twice[level]:
                first = x.copy()
                library().deduct(*self._arguments[below])
                self.advance(0.0, below)
                x += first
        return library().ascend(*self._arguments[level], level == 0)

    def redirect(self, kept: float) -> float:
        return library().redirect(*self._arguments[0], kept)

    @property
    def x(self) -> np.ndarray:
        x = np.empty(len(self._order))
        x[self._order] = self._work[: len(x)]
        return x
