"""The diagonal of a sparse matrix's inverse, at about the cost of factorising it.

Nested dissection eliminates the unknowns in small dense fronts. Takahashi's equations then give,
from the last front back to the first, just those entries of the inverse that lie in the fronts.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import diags

_LEAF = 48
_STEP = 1e-20


class _Front(NamedTuple):
    pivots: np.ndarray
    inverse: np.ndarray  # of the pivots' block
    coupling: np.ndarray  # that inverse times the block of the pivots and the rest
    children: list[tuple[_Front, np.ndarray]]  # with the places of their rests in this front


def variances(matrix: Any, noise: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The diagonal of A⁻¹ D A⁻¹, for a definite A and D = diag(`noise`), with rows at `points`.

    That is minus the derivative of (A + t D)⁻¹, which an imaginary t gives to the last digit.
    A D⁻¹ A would have larger fronts, and the square of A's condition number.
    """
    step = _STEP * (matrix.diagonal() / noise).min()
    result = np.empty(len(noise), complex)
    root, *_ = _Dissection((matrix + diags(1j * step * noise)).tocsr(), points).eliminate()
    waiting = [(root, np.zeros((0, 0), complex))]
    while waiting:
        front, outer = waiting.pop()
        mixed = -front.coupling @ outer
        inner = front.inverse - mixed @ front.coupling.T
        result[front.pivots] = inner.diagonal()
        if front.children:
            whole = np.vstack([np.hstack([inner, mixed]), np.hstack([mixed.T, outer])])
            waiting += [(child, whole[places[:, None], places]) for child, places in front.children]
    return -result.imag / step


class _Dissection:
    def __init__(self, matrix: Any, points: np.ndarray) -> None:
        self._matrix, self._points = matrix, points
        self._done, self._marked = np.zeros((2, len(points)), bool)
        self._places = np.zeros(len(points), int)

    def eliminate(self, nodes: Any = None) -> tuple[_Front, np.ndarray, np.ndarray]:
        """The nodes' last front, the rest that they touch, and what they add to its block."""
        nodes = np.arange(len(self._points)) if nodes is None else nodes
        pivots, halves = (nodes, []) if len(nodes) <= _LEAF else self._bisect(nodes)
        below = [self.eliminate(half) for half in halves if len(half)]
        rows, entries = self._stored(pivots)
        columns = self._matrix.indices[entries]
        live = ~self._done[columns]
        rows, entries, columns = rows[live], entries[live], columns[live]
        self._done[pivots] = True
        rest = np.unique(np.concatenate([columns, *(touched for _, touched, _ in below)]))
        rest, k = rest[~self._done[rest]], len(pivots)
        self._places[pivots], self._places[rest] = np.arange(k), k + np.arange(len(rest))
        block, children = np.zeros((k + len(rest),) * 2, complex), []
        block[rows, self._places[columns]] = self._matrix.data[entries]
        for child, touched, update in below:
            children.append((child, places := self._places[touched]))
            block[places[:, None], places] += update
        inverse = np.linalg.inv(block[:k, :k])
        coupling = inverse @ block[:k, k:]
        update = block[k:, k:] - block[:k, k:].T @ coupling
        return _Front(pivots, inverse, coupling, children), rest, update

    def _bisect(self, nodes: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """The smallest separator across an axis, and the halves on its two sides."""
        cuts = []
        for axis in self._points[nodes].T:
            ordered = nodes[axis.argsort(kind="stable")]
            low, high = ordered[: len(nodes) // 2], ordered[len(nodes) // 2 :]
            rows, entries = self._stored(low)
            self._marked[high] = True
            touches = np.bincount(rows, self._marked[self._matrix.indices[entries]], len(low)) > 0
            self._marked[high] = False
            cuts.append((low[touches], [low[~touches], high]))
        return min(cuts, key=lambda cut: len(cut[0]))

    def _stored(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each entry in the rows `nodes`: which of those it is in, and where it is stored."""
        starts = self._matrix.indptr[nodes]
        counts = self._matrix.indptr[nodes + 1] - starts
        rows = np.arange(len(nodes)).repeat(counts)
        return rows, np.arange(len(rows)) + (starts - counts.cumsum() + counts)[rows]
