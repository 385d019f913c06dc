"""A factorised matrix, or batch of matrices, and the derivatives of its solution."""

from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nncontrol._core.errors import NonFiniteError, SolveError, UnsupportedError
from nncontrol._core.torch_adapter import (
    QuickFunction,
    is_transformed,
    is_wrapped,
    refuse_tracing,
    transforms,
)
from nncontrol.sparse._entries import Entries

# The most numbers held at once when entries are multiplied with the columns of a solution.
_CHUNK = 2**23


class System:
    """The factors of each matrix. A batch acts as one block-diagonal matrix."""

    def __init__(self, entries: Entries, values: np.ndarray, backend: str) -> None:
        self.entries, self.values, self.requested = entries, values.copy(), backend
        values, self.is_complex = entries.sum_duplicates(values), values.dtype.kind == "c"
        bounds = pairwise(entries.row_pointers[:: entries.n])
        self.factors = []
        for number, (solver, (start, stop)) in enumerate(
            zip(entries.solvers(backend), bounds, strict=True)
        ):
            try:
                self.factors.append(solver.factorize(values[start:stop]))
            except SolveError as error:
                if len(entries.shape) == 2:
                    raise
                raise type(error)(f"Matrix {number} of the batch: {error}") from None

    def solve(self, b: np.ndarray, transpose: bool) -> np.ndarray:
        if len(self.factors) == 1:
            x = self.factors[0].solve(b, transpose)
        else:
            blocks = zip(self.factors, np.split(b, len(self.factors)), strict=True)
            x = np.concatenate([factors.solve(part, transpose) for factors, part in blocks])
        if np.count_nonzero(np.isfinite(x)) < x.size:
            if np.isfinite(b).all():
                raise NonFiniteError("The solution overflows float64. Rescale the system.")
            raise NonFiniteError(
                "The right-hand side (in a backward pass: the incoming gradient) holds NaN or "
                "infinity. Check what it is computed from."
            )
        return x

    def indices(self, transpose: bool) -> tuple[Tensor, Tensor]:
        """Rows and columns. Tensors are not kept, as inference mode would spoil them."""
        rows, columns = torch.from_numpy(self.entries.rows), torch.from_numpy(self.entries.columns)
        return (columns, rows) if transpose else (rows, columns)


def _column_chunks(x: Tensor, entries: int) -> tuple[Tensor, ...]:
    return (x if x.dim() == 2 else x[:, None]).split(max(1, _CHUNK // entries), dim=1)


class _Solve(QuickFunction):
    """Each rule uses only `apply_inverse` and plain torch, so it is differentiable in turn."""

    @staticmethod
    def forward(b: Tensor, values: Tensor | None, system: System, transpose: bool) -> Tensor:
        return torch.from_numpy(system.solve(b.numpy(force=True), transpose))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        _, values, ctx.system, ctx.transpose = inputs
        ctx.constant = values is None
        if values is not None:
            ctx.save_for_backward(values, output)
            ctx.save_for_forward(values, output)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor | None, None, None]:
        values, x = (None, None) if ctx.constant else ctx.saved_tensors
        # torch's gradients go through the conjugate transpose.
        adjoint = apply_inverse(gradient.conj(), values, ctx.system, not ctx.transpose)
        by_b = adjoint.conj().resolve_conj()
        if x is None or not ctx.needs_input_grad[1]:
            return by_b, None, None, None
        rows, columns = ctx.system.indices(ctx.transpose)
        chunks = zip(_column_chunks(adjoint, len(rows)), _column_chunks(x, len(rows)), strict=True)
        products = (
            (a.index_select(0, rows) * c.index_select(0, columns)).sum(1) for a, c in chunks
        )
        total = -sum(products, next(products)).conj()
        return by_b, total if ctx.system.is_complex else total.real, None, None

    @staticmethod
    def jvp(ctx: Any, b_dot: Tensor, values_dot: Tensor, *_: None) -> Tensor:
        refuse_tracing()
        if ctx.constant:
            return apply_inverse(b_dot, None, ctx.system, ctx.transpose)
        # torch runs this rule with forward mode off, so an outer forward pass would miss terms.
        if transforms().count("Jvp") > 1:
            raise UnsupportedError(
                "Forward mode over forward mode is not supported for the entries of a matrix. "
                "Use torch.func.hessian, or make one of the two a reverse pass."
            )
        values, x = ctx.saved_tensors
        rows, columns = ctx.system.indices(ctx.transpose)
        products = [
            torch.zeros_like(c).index_add(0, rows, values_dot[:, None] * c.index_select(0, columns))
            for c in _column_chunks(x, len(rows))
        ]
        change = b_dot - torch.cat(products, dim=1).reshape(x.shape)
        return apply_inverse(change, values, ctx.system, ctx.transpose)

    @staticmethod
    def vmap(info: Any, axes: tuple, b: Tensor, *rest: Any) -> tuple[Tensor, int]:
        b = b.movedim(axes[0], -1)
        return apply_inverse(b.flatten(1), *rest).reshape(b.shape), b.dim() - 1


def apply_inverse(b: Tensor, values: Tensor | None, system: System, transpose: bool) -> Tensor:
    """x = A⁻¹ b for a CPU tensor `b` of shape (n,) or (n, k).

    `values` are the entries of A. They only tie x into the graph, and are None for a constant A.
    """
    # Recording takes longer than a small solve.
    recorded = torch.is_grad_enabled() or is_transformed() or is_wrapped(b)
    return (_Solve.apply if recorded else _Solve.forward)(b, values, system, transpose)
