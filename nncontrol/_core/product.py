"""The product of a constant sparse matrix and a tensor."""

from typing import Any

import torch
from torch import Tensor

from nncontrol._core.structure import pass_back
from nncontrol._core.torch_adapter import refuse_tracing


class SparseProduct(torch.autograd.Function):
    """A constant SciPy matrix times the last axis of a tensor, with derivatives of any order."""

    @staticmethod
    def forward(tensor: Tensor, matrix: Any, transpose: Any) -> Tensor:
        refuse_tracing()
        rows = tensor.detach().cpu().reshape(-1, tensor.shape[-1]).numpy()
        shape = (*tensor.shape[:-1], matrix.shape[0])
        return torch.from_numpy((matrix @ rows.T).T).reshape(shape).to(tensor).contiguous()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.tensor, *ctx.matrices = inputs
        ctx.work = 0

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, None, None]:
        return pass_back(ctx.tensor, SparseProduct.apply(gradient, *ctx.matrices[::-1])), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        return SparseProduct.apply(tangent, *ctx.matrices)

    @staticmethod
    def vmap(info: Any, dims: Any, tensor: Tensor, *matrices: Any) -> tuple[Tensor, int]:
        return SparseProduct.apply(tensor.movedim(dims[0], 0), *matrices), 0
