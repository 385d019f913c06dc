"""Plans a multifrontal factorisation for _frontal.c. _fronts.c explains the terms.

An unknown has a rank, the order in which it is eliminated, and a place, which is its rank once each
front's pivots have been padded to whole tiles.
"""

import ctypes
from collections.abc import Callable
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csr_matrix

from nncontrol._core.native import address, declare
from nncontrol._core.threads import load_threaded
from nncontrol.sparse._backends._cholmod import Supernodes, find_supernodes
from nncontrol.sparse._backends._frontal._tree import Tree, starts_of
from nncontrol.sparse._backends._suitesparse import functions

# Roughly the seconds that one thread takes: for a front, for each of its tiles, for a product of
# two tiles, and for a tile of the factor in a substitution.
_FRONT, _TILE, _PRODUCT, _READ = 200e-9, 25e-9, 3.5e-9, 10e-9
# A factorisation that takes fewer seconds is not worth a second ordering.
_SHORT = 1e-3
# Parts with this many unknowns, or after this many cuts, are left to minimum degree.
_SMALLEST, _CUTS = 200, 30


class _Plan(ctypes.Structure):
    """Mirrors Plan in _fronts.c."""

    _fields_ = (
        *((name, ctypes.c_int64) for name in ("places", "sides", "factor", "stack", "vectors")),
        ("tasks", ctypes.c_void_p),
        ("arrays", ctypes.c_void_p * 10),
    )


def _counting(sizes: np.ndarray) -> np.ndarray:
    """0, 1, 2 and so on within each part."""
    starts = starts_of(sizes)
    return np.arange(starts[-1]) - starts[:-1].repeat(sizes)


def _column(height: np.ndarray, j: np.ndarray) -> np.ndarray:
    return j * height - j * (j + 1) // 2


def _triangle(height: np.ndarray) -> np.ndarray:
    return height * (height + 1) // 2


class Fronts:
    """The tree of fronts, one for each supernode."""

    def __init__(self, supernodes: Supernodes) -> None:
        order, first, row_starts, rows = supernodes
        self.n = n = len(order)
        self.order, self.rank = order, np.argsort(order)
        self.first, self.pivots = first[:-1], np.diff(first)
        fronts = np.arange(len(self.first))
        self.front_at = fronts.repeat(self.pivots)
        rest = row_starts[:-1] + self.pivots
        self.counts = row_starts[1:] - rest
        self.rows = rows[rest.repeat(self.counts) + _counting(self.counts)]
        self._row_starts = starts_of(self.counts)
        self._keys = fronts.repeat(self.counts) * n + self.rows
        self.width = -(-self.pivots // 4)
        self.height = self.width + -(-self.counts // 4)
        self.parent = np.full(len(fronts), -1)
        inner = np.flatnonzero(self.counts)
        self.parent[inner] = self.front_at[self.rows[self._row_starts[inner]]]

        tiles, left = _triangle(self.height), self.height - self.width
        self.panels = tiles - _triangle(left)
        products = (self.height**3 - left**3) / 6
        # For a factorisation with one side, and for a solve with one right-hand side.
        self.seconds = _FRONT + _TILE * tiles + _PRODUCT * products
        self.solve_seconds = float(_FRONT * len(fronts) + _READ * self.panels.sum())

    @cached_property
    def tree(self) -> Tree:
        return Tree(self.parent, self.seconds)

    def _row_in(self, front: np.ndarray, rank: np.ndarray) -> np.ndarray:
        """The rows of these fronts that belong to the unknowns with these ranks."""
        pivot = rank - self.first[front]
        rest = np.searchsorted(self._keys, front * self.n + rank) - self._row_starts[front]
        return np.where(pivot < self.pivots[front], pivot, 4 * self.width[front] + rest)

    def plan(
        self, rows: np.ndarray, columns: np.ndarray, sources: np.ndarray, order: np.ndarray | None
    ) -> _Plan:
        """The plan for entries with these indices into the values.

        Without `order` they are one triangle of a symmetric matrix. With it, row i of the matrix
        has been moved to `order[i]`.
        """
        rows, columns = self.rank[rows], self.rank[columns]
        side = (rows < columns) & (order is not None)
        rows, columns = np.maximum(rows, columns), np.minimum(rows, columns)
        front = self.front_at[columns]
        i, j = self._row_in(front, rows), columns - self.first[front]
        slots = 2 * (16 * (_column(self.height[front], j // 4) + i // 4) + j % 4 * 4 + i % 4) + side
        by_front = np.argsort(front, kind="stable")

        tree, first, panels = self.tree, starts_of(4 * self.width), starts_of(self.panels)
        entries = starts_of(np.bincount(front, minlength=len(self.first)))
        update, stack = tree.stack(_triangle(self.height - self.width))
        vector, vectors = tree.stack(self.height)
        fields = first, self.pivots, self.width, self.height, panels, update, vector
        table = np.zeros((len(first), 11), np.int64)
        for k, field in enumerate([*fields, self._row_starts, entries, tree.child, tree.sibling]):
            table[: len(field), k] = field

        place_at = first[self.front_at] + _counting(self.pivots)
        lists = (
            sources[by_front],
            place_at[self.rows],
            self._row_in(self.parent.repeat(self.counts), self.rows),
            place_at,
            self.order if order is None else np.argsort(order)[self.order],
            self.order,
            tree.starts,
            np.append(self.first, self.n)[tree.starts],
        )
        arrays = [table, slots[by_front], *(array.astype(np.int32) for array in lists)]
        sizes = first[-1], 1 + (order is not None), panels[-1], stack, vectors
        plan = _Plan(*sizes, ctypes.addressof(tree.graph))
        plan.arrays[:], plan.alive = [array.ctypes.data for array in arrays], (arrays, tree.graph)
        return plan


def quickest_fronts(
    graph: csr_matrix, mend: Callable[[np.ndarray], np.ndarray] | None = None
) -> Fronts:
    """Those of the ordering that promises the quicker factorisation, once `mend` has had it."""

    def fronts_of(order: np.ndarray | None) -> Fronts:
        supernodes = find_supernodes(graph, order)
        return Fronts(find_supernodes(graph, mend(supernodes.order)) if mend else supernodes)

    found = [fronts_of(None)]
    if found[0].seconds.sum() > _SHORT and (order := dissect(graph)) is not None:
        found.append(fronts_of(order))
    return min(found, key=lambda fronts: fronts.seconds.sum())


@cache
def library(kind: str) -> Any:
    """For real numbers, or for complex ones if that is the `kind` of their dtype."""
    names = "_fronts.c", "_frontal.c", "_substitution.c", "_lanes.c", "_dissection.c"
    pointer, whole, size = ctypes.c_void_p, ctypes.c_int, ctypes.c_int64
    solve = None, pointer, whole, pointer, whole, pointer, pointer, size, size, pointer
    signatures = {
        "factorize": (ctypes.c_double, pointer, whole, pointer, pointer, pointer),
        "solve": solve,
        "solve_many": solve,
        "backward_errors": (None, size, size, *[pointer] * 6),
        "dissect": (None, size, pointer, pointer, size, size, pointer, pointer),
        "is_fast": (whole,),
    }
    paths, prelude = map(Path(__file__).with_name, names), "#define COMPLEX\n" * (kind == "c")
    return declare(load_threaded(*paths, prelude=prelude), signatures)


def dissect(graph: csr_matrix) -> np.ndarray | None:
    """An order of elimination for the pattern of `graph` and its transpose, by nested dissection.

    It beats minimum degree on regular meshes and on many in 3D, and gives threads more branches.
    """
    n, pointer, size = graph.shape[0], ctypes.c_void_p, ctypes.c_int64
    if n <= _SMALLEST:
        return None
    try:
        camd = functions("cholmod", "camd_l_", {"order": (size, size, *[pointer] * 6)})
    except AttributeError:
        return None
    whole = (graph + graph.T).tocsr().sorted_indices()
    lists = whole.indptr.astype(np.int64), whole.indices.astype(np.int64)
    (sets, order), work = np.empty((2, n), np.int64), np.empty(2 * n, np.int32)
    library("f").dissect(n, *map(address, lists), _SMALLEST, _CUTS, address(sets), address(work))
    # Minimum degree again, but each set is finished before the next is begun.
    failed = camd.order(n, *map(address, lists), address(order), None, None, address(sets))
    return None if failed else order
