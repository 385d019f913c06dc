"""What can be known about a sparse matrix without its values."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from nncontrol._core.errors import InputError

EPS = float(np.finfo(np.float64).eps)


class RigidModes(NamedTuple):
    """The motions that cost little energy, which multigrid's coarse levels must be able to make."""

    nodes: np.ndarray  # (n,): the unknowns of one node stay together.
    vectors: np.ndarray  # (n, modes)


class Pattern:
    """The positions of the entries of a square CSR matrix, sorted and without duplicates."""

    def __init__(
        self, indptr: np.ndarray, indices: np.ndarray, modes: RigidModes | None = None
    ) -> None:
        self.n, self.modes = len(indptr) - 1, modes
        self.nnz = len(indices)
        counts = np.diff(indptr)
        # C libraries trust these arrays, so a wrong one has to stop here.
        if self.n < 1 or indptr[0] != 0 or indptr[-1] != self.nnz or counts.min() < 0:
            raise InputError("The row pointers of the sparse matrix do not match its entries.")
        if self.nnz and not 0 <= indices.min() <= indices.max() < self.n:
            raise InputError(f"The sparse matrix has a column index outside 0..{self.n - 1}.")
        if self.nnz >= 2**31:
            raise InputError(f"The sparse matrix has {self.nnz:,} entries; the limit is 2³¹ − 1.")
        self.indptr = np.array(indptr, dtype=np.int32)
        self.indices = np.array(indices, dtype=np.int32)
        self.counts, self.has_empty_row = counts.astype(np.intp), not counts.all()
        if not self.matrix(np.empty(self.nnz, dtype=bool)).has_canonical_format:
            raise InputError("The column indices of each row must be sorted and distinct.")

    def __reduce__(self) -> tuple:
        return Pattern, (self.indptr, self.indices, self.modes)

    def matrix(self, values: np.ndarray) -> scipy.sparse.csr_matrix:
        """The matrix with these values, which it shares."""
        return scipy.sparse.csr_matrix((values, self.indices, self.indptr), (self.n, self.n))

    @property
    def rows(self) -> np.ndarray:
        """The row of each entry."""
        return np.arange(self.n, dtype=np.int32).repeat(self.counts)

    @cached_property
    def diagonal(self) -> np.ndarray:
        """The positions of the diagonal entries; fewer than n if some are not stored."""
        return np.flatnonzero(self.rows == self.indices)

    @cached_property
    def mirror(self) -> np.ndarray | None:
        """For each entry (i, j) the position of (j, i), or None if the pattern is unsymmetric."""
        flipped = self.matrix(np.arange(self.nnz)).tocsc()
        same = np.array_equal(flipped.indptr, self.indptr)
        return flipped.data if same and np.array_equal(flipped.indices, self.indices) else None

    @cached_property
    def band(self) -> "Band":
        return Band(self)

    @cached_property
    def probe(self) -> np.ndarray:
        """A right-hand side that no null vector is orthogonal to, except by accident."""
        return np.random.default_rng(0).uniform(0.5, 1.5, self.n)

    def is_symmetric(self, values: np.ndarray) -> bool:
        """Whether the matrix, whose diagonal has no zero, is its transpose up to rounding."""
        if self.mirror is None:
            return False
        gap = values.take(self.mirror)
        gap -= values
        if not gap.any():
            return True
        root = np.sqrt(np.abs(values.take(self.diagonal)))
        allowed = (8 * EPS * root).repeat(self.counts)
        allowed *= root.take(self.indices)
        return bool((np.abs(gap, out=gap.real) <= allowed).all())


class Band:
    """A numbering of the unknowns that keeps the entries within `width` of the diagonal.

    `order` is None if the given numbering is about as good as any.
    """

    def __init__(self, pattern: Pattern) -> None:
        self.width = int(np.abs(pattern.rows - pattern.indices).max())
        self.order: np.ndarray | None = None
        if self.width <= 1:
            return
        graph = pattern.matrix(np.ones(pattern.nnz, dtype=bool))
        graph = graph if pattern.mirror is not None else (graph + graph.T).tocsr()
        order = reverse_cuthill_mckee(graph, symmetric_mode=True).astype(np.intp)
        self.inverse = np.argsort(order)
        width = int(np.abs(self.inverse[pattern.rows] - self.inverse[pattern.indices]).max())
        if width < 0.9 * self.width:
            self.width, self.order = width, order

    def renumber(self, pattern: Pattern) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column of each entry in this numbering."""
        if self.order is None:
            return pattern.rows.astype(np.intp), pattern.indices.astype(np.intp)
        return self.inverse[pattern.rows], self.inverse[pattern.indices]

    def renumbered(self, solve: Callable) -> Callable:
        """From a solve in this numbering, one in the given numbering."""
        if self.order is None:
            return solve
        return lambda b, transpose: solve(b[self.order], transpose)[self.inverse]
