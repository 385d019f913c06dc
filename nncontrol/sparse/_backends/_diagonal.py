"""What it takes to find the pivots of an unsymmetric matrix on its diagonal."""

from itertools import pairwise

import numpy as np
from scipy.sparse import csr_matrix

from nncontrol.sparse._backends._cholmod import find_supernodes
from nncontrol.sparse._pattern import Pattern

# In rows scaled to one, a smaller diagonal entry is no pivot. UMFPACK has the same threshold.
_PIVOT_TOLERANCE = 1e-3
# Relative to the largest entry of its row, a smaller entry of B gives no pivot, or counts as zero.
_PIVOT, _ROUNDING = 0.02, 1e-10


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


def _constraints(magnitudes: csr_matrix) -> np.ndarray | None:
    """The rows of a discontinuous pressure, if there is one: short, and with no pivot."""
    diagonal, lengths = magnitudes.diagonal(), np.diff(magnitudes.indptr)
    # A zero is the surer sign, because in some units the fluxes' pivots look small too.
    for rows in (diagonal == 0, diagonal < _PIVOT_TOLERANCE):
        if 0.05 < rows.mean() < 0.5 and lengths[rows].mean() <= lengths[~rows].mean():
            among = magnitudes[rows][:, rows]
            if not among.nnz or among.max() < _PIVOT_TOLERANCE:
                return rows
    return None


class Diagonal:
    """The diagonal once the rows are in `order`, which is its own inverse.

    `usable` says whether most pivots are on it, and the pattern is about symmetric around it.
    `elimination` is an order for the unknowns, if they cannot do with just any.
    """

    def __init__(self, pattern: Pattern, values: np.ndarray) -> None:
        magnitudes = pattern.matrix(np.abs(values))
        constraints = _constraints(magnitudes)
        self.order = _row_order(magnitudes) if constraints is None else np.arange(pattern.n)
        self._magnitudes = magnitudes[self.order]
        self.weak = self._magnitudes.diagonal() < _PIVOT_TOLERANCE
        stored = pattern.matrix(np.ones(pattern.nnz, dtype=bool))[self.order]
        enough = constraints is not None or self.weak.mean() <= 0.2
        self.usable = enough and stored.multiply(stored.T).nnz >= pattern.nnz / 2
        self.elimination = None
        if self.usable and constraints is not None:
            self.elimination = saddle_order(pattern.matrix(values), constraints)

    def postpone(self, elimination: np.ndarray) -> np.ndarray:
        """Move each weak unknown behind the neighbours that will give it a pivot.

        A pressure's pivot is a sum over the velocities eliminated before it. It waits for three
        quarters of that sum, which costs almost no fill.
        """
        weak, magnitudes = self.weak, self._magnitudes
        terms = magnitudes[weak].multiply(magnitudes[:, weak].T).tocsr()[:, elimination]
        terms = terms.multiply(~weak[elimination]).tocsr().sorted_indices()
        sums = np.concatenate([[0], np.cumsum(terms.data)])
        before, after = sums[terms.indptr[:-1]], sums[terms.indptr[1:]]
        enough = np.searchsorted(sums, before + 0.75 * (after - before)) - 1
        ready = np.where(after > before, np.append(terms.indices, -1)[enough], -1)
        rank = np.argsort(elimination).astype(float)
        rank[weak] = np.maximum(rank[weak], ready + 0.5)
        return np.argsort(rank, kind="stable").astype(np.int64)


def saddle_order(matrix: csr_matrix, constraints: np.ndarray) -> np.ndarray:
    """An order in which [[A, Bᵀ], [B, 0]] has all its pivots on the diagonal, given B's rows.

    With A definite, a leading block is regular if its part of B has independent rows. The fluxes
    inside a patch of cells say nothing of the mean of a discontinuous pressure there, so one
    pressure must wait for a flux that leaves the patch.
    """
    fluxes, pressures = np.flatnonzero(~constraints), np.flatnonzero(constraints)
    B = matrix[pressures][:, fluxes]
    touched = B.astype(bool)
    stored = csr_matrix((np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr), matrix.shape)
    order = find_supernodes(stored[fluxes][:, fluxes] + touched.T @ touched).order
    rank = np.empty(len(constraints))
    rank[fluxes[order]] = np.arange(len(fluxes))
    rank[pressures] = _pivot_columns(B[:, order]) + 0.5
    return np.argsort(rank, kind="stable").astype(np.int64)


def _pivot_columns(B: csr_matrix) -> np.ndarray:
    """Gaussian elimination, column by column: the column in which each row is the pivot."""
    found = np.full(B.shape[0], B.shape[1])
    largest = np.maximum(abs(B).max(axis=1).toarray().ravel(), 1e-300)
    columns, values = B.indices.tolist(), (B.data / largest.repeat(np.diff(B.indptr))).tolist()
    rows: list[dict[int, float]] = []
    holders: list[set[int]] = [set() for _ in range(B.shape[1])]
    for i, (start, end) in enumerate(pairwise(B.indptr.tolist())):
        entries = zip(columns[start:end], values[start:end], strict=True)
        rows.append({j: value for j, value in entries if abs(value) > _ROUNDING})
        for j in rows[i]:
            holders[j].add(i)
    for j, held in enumerate(holders):
        column = {i: rows[i].pop(j) for i in held}
        enough = max(_PIVOT, max(map(abs, column.values()), default=0) / 2)
        if fit := [(len(rows[i]), i) for i, value in column.items() if abs(value) >= enough]:
            chosen = min(fit)[1]  # The shortest row is the least work to subtract.
            found[chosen], pivot = j, column.pop(chosen)
            for k, value in rows[chosen].items():
                holders[k].remove(chosen)
                for i, entry in column.items():
                    rows[i][k] = rows[i].get(k, 0.0) - entry / pivot * value
                    holders[k].add(i)
            rows[chosen].clear()
        held.clear()
    return found
