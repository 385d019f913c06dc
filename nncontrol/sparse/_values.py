"""From a sparse tensor to a dense vector of its entries, with all derivatives kept sparse.

torch's own route has three gaps. The backward pass of `sparse_csr_tensor` builds the dense matrix;
that of `sparse_coo_tensor` is not differentiable, so second derivatives silently lose terms; and
sparse tensors take no part in forward mode or `vmap`. This module closes the first two.
"""

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nncontrol._core import torch_adapter
from nncontrol._core.errors import UnsupportedError
from nncontrol.sparse._entries import Entries, Stored, entries_of, sum_at


def sum_duplicates(values: Tensor, entries: Entries) -> Tensor:
    """From one value per stored index to a new CPU vector with one per entry."""
    values = values.cpu().reshape(-1)
    if entries.targets is None:
        return values.clone()
    zeros = torch.zeros(len(entries.positions), dtype=values.dtype, device="cpu")
    return zeros.index_add(0, torch.from_numpy(entries.targets), values)


def values_of(A: Tensor, entries: Entries) -> Tensor:
    """The entries of `A` as a CPU vector in the graph."""
    node: Any = A.grad_fn
    # torch refuses to show what a used-up graph has saved. If a backward pass follows, it says so.
    with suppress(RuntimeError):
        if node is not None and torch_adapter.sparse_constructor(node) == "csr":
            return sum_duplicates(torch_adapter.saved_values(node), entries)
        _mend_constructors(node, entries.n)
    return _Gather.apply(A, entries)


def _mend_constructors(root: Any, n: int) -> None:
    """Make the backward pass differentiable in each constructor of a matrix below `root`."""
    pending, seen = [root], set()
    while pending:
        node = pending.pop()
        if node is None or node in seen:
            continue
        seen.add(node)
        if not torch_adapter.sparse_constructor(node):
            if any(list(y.shape[-2:]) == [n, n] for y in torch_adapter.output_metadata(node)):
                pending.extend(parent for parent, _ in node.next_functions)
        elif __name__ not in node.metadata:
            node.metadata[__name__] = True
            stored = Stored.of(torch_adapter.saved_result(node))
            node.register_hook(partial(_differentiable_gradient, stored))


def _differentiable_gradient(stored: Stored, results: tuple, gradients: tuple) -> tuple | None:
    (result,), (gradient,) = results, gradients
    if result is None or not (torch.is_grad_enabled() and gradient.requires_grad):
        return None
    entries = entries_of(stored)
    values = _Gather.apply(gradient, entries)
    if entries.targets is not None:
        values = values[torch.from_numpy(entries.targets)]
    return (values.reshape(result.shape).to(result),)


class _Gather(torch.autograd.Function):
    """The values of a matrix at the given entries, zero where it stores none."""

    @staticmethod
    def forward(A: Tensor, entries: Entries) -> Tensor:
        if A.layout == torch.strided:
            return A.cpu().reshape(-1)[torch.from_numpy(entries.positions)]
        stored = Stored.of(A)
        if len(stored.indices) == len(entries.indices) and entries.matches(stored):
            sums = entries.sum_duplicates(stored.values)
            return torch.from_numpy(sums.astype(np.result_type(sums, float)))
        positions, size = stored.positions(), len(entries.positions)
        slots = np.searchsorted(entries.positions, positions)
        wanted = np.append(entries.positions, -1)[slots] == positions
        return torch.from_numpy(sum_at(slots[wanted], stored.values.ravel()[wanted], size))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        A, ctx.entries = inputs
        ctx.layout, ctx.device = A.layout, A.device

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return _Scatter.apply(gradient, ctx.entries, ctx.layout, ctx.device), None


class _Scatter(torch.autograd.Function):
    """The matrix with these values at the given entries."""

    @staticmethod
    def forward(
        values: Tensor, entries: Entries, layout: torch.layout, device: torch.device
    ) -> Tensor:
        shape, n = entries.shape, entries.n
        options: dict[str, Any] = {"device": device, "check_invariants": False}
        values = values.clone(memory_format=torch.contiguous_format)
        if layout == torch.sparse_csr:
            counts = np.diff(entries.row_pointers).reshape(shape[:-1])
            pointers = np.insert(counts.cumsum(-1), 0, 0, axis=-1)
            columns = (entries.positions % n).reshape(*shape[:-2], -1)
            # torch adds two CSR gradients only if their indices have the same type.
            dtype = entries.indices[0].dtype
            crow, col = (torch.from_numpy(array.astype(dtype)) for array in (pointers, columns))
            return torch.sparse_csr_tensor(crow, col, values.view(col.shape), shape, **options)
        coordinates = torch.from_numpy(np.stack(np.unravel_index(entries.positions, shape)))
        matrix = torch.sparse_coo_tensor(coordinates, values, shape, is_coalesced=True, **options)
        return matrix.to_dense() if layout == torch.strided else matrix

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        ctx.entries = inputs[1]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None, None]:
        return _Gather.apply(gradient, ctx.entries), None, None, None

    @staticmethod
    def vmap(*arguments: Any) -> None:
        raise UnsupportedError(
            "torch cannot batch the gradient of a sparse tensor. Give the entries of the matrix "
            "as a dense tensor instead: solve(A, b, values=values)."
        )
