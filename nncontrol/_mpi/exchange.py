"""Exchanges among the ranks as linear maps, which have every derivative.

A tensor is either the same on all ranks, as a control or a loss is, or local to one. Where a local
tensor repeats entries of other ranks, the gradients of the copies add up to that of the entry.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nncontrol._core.torch_adapter import is_transformed
from nncontrol._mpi.world import current

Map = Callable[[Tensor], Tensor]


def summed(local: Tensor) -> Tensor:
    """The sum over the ranks."""
    return Exchange.apply(local, _sum, _copy)


def spread(tensor: Tensor) -> Tensor:
    """A tensor that all ranks hold, for local use. Its gradient is summed over them."""
    if tensor.requires_grad or is_transformed():
        return Exchange.apply(tensor, _copy, _sum)
    return _checked(tensor)


class Exchange(torch.autograd.Function):
    """A linear map and its transpose. Both must take any further leading axes."""

    @staticmethod
    def forward(tensor: Tensor, forward: Map, transpose: Map) -> Tensor:
        return forward(tensor)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Map, Map], output: Tensor) -> None:
        ctx.maps = inputs[1:]
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor | None) -> tuple[Tensor | None, None, None]:
        return None if gradient is None else Exchange.apply(gradient, *ctx.maps[::-1]), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        return Exchange.apply(tangent, *ctx.maps)

    @staticmethod
    def vmap(info: Any, dims: Any, tensor: Tensor, *maps: Map) -> tuple[Tensor, int]:
        return Exchange.apply(tensor.movedim(dims[0], 0), *maps), 0


def _sum(local: Tensor) -> Tensor:
    return torch.as_tensor(current().reduce(local.numpy(force=True), "SUM")).to(local)


def _copy(tensor: Tensor) -> Tensor:
    return _checked(tensor).clone()


def _checked(tensor: Tensor) -> Tensor:
    """Ranks with different controls or data would solve a problem that is nobody's."""
    array = np.ascontiguousarray(tensor.numpy(force=True))
    current().meet(f"use a tensor of shape {tuple(tensor.shape)}", array.reshape(-1).view(np.uint8))
    return tensor
