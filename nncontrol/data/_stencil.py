"""Readings as weighted sums of a state's DoFs, at one or two time levels each."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.sparse import csr_matrix
from torch import Tensor

from nncontrol._core.errors import InputError
from nncontrol._core.state import with_hidden_levels
from nncontrol._core.structure import Sensors, reader_of


def time_weights(
    levels: NDArray[np.float64], times: NDArray[np.float64], reads: Any = None
) -> tuple[Any, Any]:
    """The (n, levels) matrix of linear interpolation, and which times lie outside the levels.

    Those may be in any order. With a stepper's `reads`, the line in each step has the mean that
    the step applies. So one that reads only one end holds that value.
    """
    ordered, columns = np.unique(levels, return_index=True)
    steps = np.diff(ordered) if len(ordered) > 1 else np.zeros(1)
    rounding = 4 * np.spacing(np.abs(ordered).max())
    outside = ordered[0] - times > 1e-6 * steps[0] + rounding
    outside |= times - ordered[-1] > 1e-6 * steps[-1] + rounding

    position = np.interp(times, ordered, np.arange(len(ordered)))
    step = np.minimum(position.astype(int), len(steps) - 1)
    share = position - step
    if reads is not None:
        new, nearest = reads[:, 1] / reads.sum(axis=1), position.round().astype(int)
        share = new[step] + (1 - np.abs(2 * new[step] - 1)) * (share - 0.5)
        # Where that jumps, a level has its own value, unless no step has much use for it.
        own = np.append(new <= 0.5, False) | np.append(False, new >= 0.5)
        on_level = np.abs(times - ordered[nearest]) <= 1e-9 * steps[step] + rounding
        share = np.where(on_level & own[nearest], nearest - step, share)

    ends = columns[np.column_stack([step, np.minimum(step + 1, len(ordered) - 1)])]
    weights, starts = np.column_stack([1 - share, share]), 2 * np.arange(len(times) + 1)
    matrix = csr_matrix((weights.ravel(), ends.ravel(), starts), (len(times), len(levels)))
    matrix.eliminate_zeros()
    return matrix, outside


class Stencil:
    """Applies row i of `in_space` (n, dim) and row i of `in_time` (n, levels) to a state.

    Rows are padded to one length, so that this is plain indexing: it has every derivative, on
    every device.
    """

    def __init__(self, in_space: Any, in_time: Any = None) -> None:
        dim = in_space.shape[1]
        index, weights = _padded(in_space)
        self.shape: tuple[int, ...] = (dim,)
        if in_time is not None:
            levels, shares = _padded(in_time)
            index = (levels[:, :, None] * dim + index[:, None, :]).flatten(1)
            weights = (shares[:, :, None] * weights[:, None, :]).flatten(1)
            self.shape = (in_time.shape[1], dim)
        self.index, self.weights, self.sensors = index, weights, Sensors(in_space, in_time)

    def __call__(self, state: Tensor, rows: Tensor | None = None) -> Tensor:
        """(..., [levels,] dim) to (..., n). Of (k, m) `rows`, each of k states gets its own m."""
        whole = state
        if len(self.shape) == 2 and state.ndim > 1 and state.shape[-2] < self.shape[0]:
            whole = with_hidden_levels(state)
            state = whole[..., : self.shape[0], :]
        if state.shape[-len(self.shape) :] != self.shape:
            raise InputError(
                f"The state has shape {tuple(state.shape)}, but is read as a field of shape "
                f"{self.shape}. "
                + (
                    "A stepper's state brings the steps that its `levels` leave out, but not once "
                    "it has been changed. Add the levels around the wanted times."
                    if state.shape[-1:] == self.shape[-1:]
                    else "Are the measurements given the state's space?"
                )
            )
        flat = state.flatten(-len(self.shape))
        if rows is not None and flat.shape[:-1] != rows.shape[:1]:
            raise InputError(f"The state must have a row for each of {len(rows)} experiments.")
        if read := reader_of(whole, len(self.shape)):
            return read(self.sensors._replace(own=None if rows is None else rows.numpy()))
        if rows is None:
            return (flat[..., self.index] * self.weights.to(state.device)).sum(dim=-1)
        values = flat[torch.arange(len(rows))[:, None, None], self.index[rows]]
        return (values * self.weights[rows].to(state.device)).sum(dim=-1)


def _padded(matrix: Any) -> tuple[Tensor, Tensor]:
    lengths = np.diff(matrix.indptr)
    filled = np.arange(lengths.max()) < lengths[:, None]
    index, weights = np.zeros(filled.shape, dtype=np.int64), np.zeros(filled.shape, matrix.dtype)
    index[filled], weights[filled] = matrix.indices, matrix.data
    return torch.from_numpy(index), torch.from_numpy(weights)
