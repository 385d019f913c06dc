"""The entries of torch's sparse tensors, as NumPy sees them."""

from collections import deque
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple
from weakref import WeakValueDictionary

import numpy as np
import torch
from torch import Tensor

from nncontrol._core.errors import InputError
from nncontrol._core.torch_adapter import outside_transforms, stored_indices, stored_values
from nncontrol.sparse._solver import PatternSolver


class Stored(NamedTuple):
    """The arrays inside a COO or CSR tensor. They may share its memory."""

    shape: tuple[int, ...]
    indices: tuple[np.ndarray, ...]
    values: np.ndarray

    @classmethod
    def of(cls, A: Tensor) -> "Stored":
        with outside_transforms():
            A = torch.func.debug_unwrap(A)
            if A.dense_dim():
                raise InputError("A must be sparse in every axis. Use A.to_dense().to_sparse().")
            if A.is_sparse:
                parts = [stored_indices(A), stored_values(A)]
            else:
                parts = [A.crow_indices(), A.col_indices(), A.detach().values()]
            *indices, values = (part.numpy(force=True) for part in parts)
        return cls(tuple(A.shape), tuple(indices), values)

    def positions(self) -> np.ndarray:
        """Where each stored value would be in the flattened dense tensor."""
        if len(self.indices) == 1:
            coordinates, shape = tuple(self.indices[0]), self.shape
        else:
            pointers, columns = self.indices
            counts = np.diff(pointers)
            ends_match = not pointers[..., 0].any() and np.all(
                pointers[..., -1] == columns.shape[-1]
            )
            if counts.shape != self.shape[:-1] or counts.min() < 0 or not ends_match:
                raise InputError("The row pointers of the CSR matrix do not match its entries.")
            coordinates = np.arange(counts.size).repeat(counts.ravel()), columns.ravel()
            shape = counts.size, self.shape[-1]
        try:
            # torch does not check indices unless asked to.
            return np.ravel_multi_index(coordinates, shape)
        except ValueError:
            raise InputError(f"The sparse matrix has an index outside {self.shape}.") from None


def sum_at(slots: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    """Like `np.bincount`, which takes no complex weights."""
    np.add.at(sums := np.zeros(size, np.result_type(values, float)), slots, values)
    return sums


class Entries:
    """The distinct entries of a matrix, or of a batch of them, sorted by row and column.

    In `rows` and `columns` a batch counts as one block-diagonal matrix.
    """

    def __init__(self, stored: Stored) -> None:
        self.shape, self.n = stored.shape, stored.shape[-1]
        self.indices = tuple(array.copy() for array in stored.indices)
        self.positions = stored.positions()
        #: For each stored value the entry that it adds to, or None if the two orders agree.
        self.targets: np.ndarray | None = None
        if not (np.diff(self.positions) > 0).all():
            self.positions, self.targets = np.unique(self.positions, return_inverse=True)
        self._solvers: dict[str, list[PatternSolver]] = {}

    @cached_property
    def rows(self) -> np.ndarray:
        return self.positions // self.n

    @cached_property
    def columns(self) -> np.ndarray:
        return self.positions % self.n + self.rows // self.n * self.n

    @cached_property
    def row_pointers(self) -> np.ndarray:
        starts = np.arange(np.prod(self.shape[:-1]) + 1) * self.n
        return np.searchsorted(self.positions, starts)

    def matches(self, stored: Stored) -> bool:
        return all(map(np.array_equal, self.indices, stored.indices))

    def sum_duplicates(self, values: np.ndarray) -> np.ndarray:
        """From one value per stored index to one per entry."""
        if self.targets is None:
            return values.ravel()
        return sum_at(self.targets, values.ravel(), len(self.positions))

    def solvers(self, backend: str) -> list[PatternSolver]:
        """A solver for each matrix of the batch; equal patterns share one."""
        if backend not in self._solvers:
            distinct: dict[bytes, PatternSolver] = {}
            solvers = []
            for first, last in pairwise(range(0, len(self.row_pointers), self.n)):
                indptr = self.row_pointers[first : last + 1]
                local = self.positions[indptr[0] : indptr[-1]] - first * self.n
                key = local.tobytes() if len(self.shape) > 2 else b""
                if key not in distinct:
                    distinct[key] = PatternSolver(
                        indptr - indptr[0], local % self.n, backend=backend
                    )
                solvers.append(distinct[key])
            self._solvers[backend] = solvers
        return self._solvers[backend]


# A training loop builds a new tensor with the same pattern at each step, and analysing a pattern
# costs several factorisations. Large patterns are remembered only while something else uses them.
_known: WeakValueDictionary[tuple, Entries] = WeakValueDictionary()
_recent: deque[Entries] = deque(maxlen=4)
_SMALL = 300_000


def entries_of(stored: Stored) -> Entries:
    key = stored.shape, len(stored.indices), stored.values.size
    entries = _known.get(key)
    if entries is None or not entries.matches(stored):
        entries = _known[key] = Entries(stored)
        if stored.values.size <= _SMALL:
            _recent.append(entries)
    return entries
