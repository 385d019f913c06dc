"""Plans a multifrontal factorisation for _frontal.c, which explains the terms.

An unknown has a rank, the order in which it is eliminated, and a place, which is its rank once each
front's pivots have been padded to whole tiles.
"""

import ctypes

import numpy as np

from nncontrol.sparse._backends._cholmod import Supernodes

# A wider supernode becomes a chain of fronts, so that a panel fits in the processor's cache.
_WIDEST = 128


class _Plan(ctypes.Structure):
    """Mirrors Plan in _frontal.c."""

    _fields_ = (
        *((name, ctypes.c_int64) for name in ("n", "places", "count", "sides", "factor", "stack")),
        ("arrays", ctypes.c_void_p * 7),
    )


def _starts(sizes: np.ndarray) -> np.ndarray:
    """Where each of these parts starts when they are laid end to end, and where the last ends."""
    return np.concatenate([[0], np.cumsum(sizes)])


def _counting(sizes: np.ndarray) -> np.ndarray:
    """0, 1, 2 and so on within each part."""
    starts = _starts(sizes)
    return np.arange(starts[-1]) - starts[:-1].repeat(sizes)


def _column(height: np.ndarray, j: np.ndarray) -> np.ndarray:
    return j * height - j * (j + 1) // 2


class Fronts:
    """The tree of fronts."""

    def __init__(self, supernodes: Supernodes) -> None:
        order, first, row_starts, rows = supernodes
        self.n = n = len(order)
        nodes, sizes = np.arange(len(first) - 1), np.diff(first)
        node_at = nodes.repeat(sizes)
        self.rank = np.argsort(order)

        links = -(-sizes // _WIDEST)
        node, skipped = nodes.repeat(links), _WIDEST * _counting(links)
        self.first, self.pivots = first[node] + skipped, np.minimum(sizes[node] - skipped, _WIDEST)
        fronts = np.arange(len(node))
        self.front_at = fronts.repeat(self.pivots)
        rest = row_starts[node] + skipped + self.pivots
        self.counts = row_starts[node + 1] - rest
        self.rows = rows[rest.repeat(self.counts) + _counting(self.counts)]
        self._row_starts = _starts(self.counts)
        self._keys = fronts.repeat(self.counts) * n + self.rows
        self.width = -(-self.pivots // 4)
        self.height = self.width + -(-self.counts // 4)

        # The first front of a chain takes all its children, which keeps the tree in postorder.
        self.parent = np.full(len(fronts), -1)
        inner = np.flatnonzero(self.counts)
        above = node_at[self.rows[self._row_starts[inner]]]
        self.parent[inner] = np.where(above == node[inner], inner + 1, _starts(links)[above])

    def _row_in(self, front: np.ndarray, rank: np.ndarray) -> np.ndarray:
        """The rows of these fronts that belong to the unknowns with these ranks."""
        pivot = rank - self.first[front]
        rest = np.searchsorted(self._keys, front * self.n + rank) - self._row_starts[front]
        return np.where(pivot < self.pivots[front], pivot, 4 * self.width[front] + rest)

    def _stack(self) -> tuple[np.ndarray, int, list[int], list[int]]:
        """Where each update lies, the room for all, and each front's child and sibling.

        There are two stacks, and a front uses the one that its children do not. Their updates are
        then at the top of the other, and nothing has to be moved.
        """
        count, rest = len(self.parent), self.height - self.width
        odd, child, sibling = [False] * count, [-1] * count, [-1] * count
        for front, parent in reversed(list(enumerate(self.parent.tolist()))):
            if parent >= 0:
                odd[front], sibling[front], child[parent] = not odd[parent], child[parent], front
        sizes = _column(rest, rest) + rest
        freed = np.bincount(self.parent + 1, sizes, count + 1)[1:].astype(np.int64)
        lower, upper = (_starts(np.where(np.equal(odd, k), sizes, -freed)) for k in (False, True))
        places = np.where(odd, lower.max() + upper[:-1], lower[:-1])
        return places, lower.max() + upper.max(), child, sibling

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

        first = _starts(4 * self.width)
        panels = _starts(_column(self.height, self.width) + self.width)
        entries = _starts(np.bincount(front, minlength=len(self.first)))
        update, stack, child, sibling = self._stack()
        fields = first, self.pivots, self.width, self.height, panels, update
        table = np.zeros((len(first), 10), np.int64)
        for k, field in enumerate([*fields, self._row_starts, entries, child, sibling]):
            table[: len(field), k] = field

        place_at = first[self.front_at] + _counting(self.pivots)
        places = place_at[self.rank]
        lists = (
            place_at[self.rows],
            self._row_in(self.parent.repeat(self.counts), self.rows),
            sources[by_front],
            slots[by_front],
            places if order is None else places[order],
            places,
        )
        arrays = [table, *(array.astype(np.int32) for array in lists)]
        plan = _Plan(self.n, first[-1], len(self.first), 1 + (order is not None), panels[-1], stack)
        plan.arrays[:], plan.alive = [array.ctypes.data for array in arrays], arrays
        return plan
