"""Linear readings of a layer's result, as a result of their own."""

import math
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.sparse import csr_matrix

from nncontrol._core.costs import FLOP, NUMBER, SOLVE
from nncontrol._core.structure import JACOBIANS, Sensors
from nncontrol.fem._forms.variables import Directions
from nncontrol.fem._solve.equation import Solution
from nncontrol.fem._solve.sensitivity import Sensitivity

# A sparse product takes about this many times as long for an entry as a dense one.
_SPARSE = 16
_BLOCK_NUMBERS = 2**17


class Readings:
    """Few directions go through the result's own solves, and many meet the readings' Jacobian.

    Args:
        sizes: Those of the inputs, for one member.
        shared: The inputs that all members have in common.
        work: The DoFs that the result solves for, in one direction.
    """

    def __init__(
        self, result: Any, sensors: Sensors, sizes: list[int], shared: Container[int], work: float
    ) -> None:
        self._result, self._sensors, self._sizes = result, sensors, sizes
        self.shared, self._work = shared, work
        self._before_jacobian = JACOBIANS.get() is not None and isinstance(result, Solution)
        self._matrix = sensors.matrix(*result.value.shape)
        self.value = self._read(result.value[:, :, None])[:, :, 0]

    @property
    def z(self) -> Iterable[np.ndarray]:
        return self._result.z

    def cost(self, i: int) -> float:
        """That of the `columns` of an input."""
        work = math.inf if self._sensitivity is None else self._sensitivity.work(i)
        return SOLVE * work + NUMBER * self._sizes[i] * self.value.size

    def columns(self, i: int, width: int) -> Iterator[np.ndarray]:
        """Blocks (at most `width` entries of input i, batch, readings) of the Jacobian."""
        return self._sensitivity.columns(i, width)

    def jvp(self, tangents: Directions, k: int) -> np.ndarray:
        thin = {i: _thinned(t[0]) for i, t in tangents.items() if i in self.shared and k > 1}
        flops = {i: 2 * self.value.size * _entries(thin.get(i, t[0])) for i, t in tangents.items()}
        if not self._pays(flops, k):
            return self._read(self._result.jvp(tangents, k))
        out = np.zeros((k, *self.value.shape))
        for i, part, block in self._blocks(tangents):
            if i not in thin:
                out += np.einsum("pbr,bpk->kbr", block, tangents[i][:, part], optimize=True)
            elif len(moved := np.flatnonzero(abs(own := thin[i][part]).sum(axis=0))):
                product = own[:, moved].T @ block.reshape(len(block), -1)
                out[moved] += product.reshape(-1, *self.value.shape)
        return out.transpose(1, 2, 0)

    def vjp(self, weights: np.ndarray, wanted: Sequence[int]) -> Directions:
        if (k := weights.shape[2]) == 1 and self._before_jacobian:
            found = {i: self._sensitivity.gradient(i, weights[:, :, 0]) for i in wanted}
            if all(gradient is not None for gradient in found.values()):
                return {i: gradient[:, :, None] for i, gradient in found.items()}
        thin = _thinned(weights.reshape(-1, k).T) if k > 1 else weights
        flops = {i: 2 * self._sizes[i] * _entries(thin) for i in wanted}
        if not self._pays(flops, k):
            return self._result.vjp(self._spread(weights), wanted)
        members = {i: 1 if i in self.shared else len(weights) for i in wanted}
        # Laid out by direction, as torch wants them, so that each block is turned in the cache.
        out = {i: np.empty((k, members[i], self._sizes[i])).transpose(1, 2, 0) for i in wanted}
        weighed = _product_with(thin)
        for i, part, block in self._blocks(wanted):
            if i in self.shared:
                out[i][0, part] = weighed(block.reshape(len(block), -1).T).T
            else:
                out[i][:, part] = block.swapaxes(0, 1) @ weights
        return out

    def hvp(
        self, weight: np.ndarray, tangents: Directions, wanted: Sequence[int], k: int
    ) -> Directions:
        return self._result.hvp(self._spread(weight), tangents, wanted, k)

    @cached_property
    def _sensitivity(self) -> Any:
        if isinstance(self._result, Solution):
            return Sensitivity(self._result, self._sensors)
        return self._result.sensitivity(self._sensors)

    def _pays(self, flops: dict[int, int], k: int) -> bool:
        direct = SOLVE * self._work * k
        return k > 1 and sum(self.cost(i) + FLOP * n for i, n in flops.items()) < direct

    def _blocks(self, inputs: Iterable[int]) -> Iterator[tuple[int, slice, np.ndarray]]:
        for i in inputs:
            end = 0
            for block in self.columns(i, max(_BLOCK_NUMBERS // self.value.size, 32)):
                yield i, slice(end, end := end + len(block)), block

    def _read(self, states: np.ndarray) -> np.ndarray:
        batch, _, k = states.shape
        return (self._matrix @ states.reshape(-1, k)).reshape(batch, -1, k)

    def _spread(self, weights: np.ndarray) -> np.ndarray:
        batch, _, k = weights.shape
        return (self._matrix.T @ weights.reshape(-1, k)).reshape(batch, -1, k)


def _thinned(matrix: np.ndarray) -> Any:
    """The directions of a whole Jacobian are mostly zeros, also after a few operations."""
    return csr_matrix(matrix) if _SPARSE * np.count_nonzero(matrix) < matrix.size else matrix


def _entries(matrix: Any) -> int:
    return matrix.size if isinstance(matrix, np.ndarray) else _SPARSE * matrix.nnz


def _product_with(matrix: Any) -> Callable[[np.ndarray], np.ndarray]:
    """NumPy's threads would ignore torch's limit, and fight those of a DataLoader's workers."""
    if not isinstance(matrix, np.ndarray):
        return matrix.dot
    tensor = torch.tensor(matrix)
    return lambda other: (tensor @ torch.from_numpy(other)).numpy()
