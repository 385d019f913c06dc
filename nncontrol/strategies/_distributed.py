"""Shares experiments out among processes, so that each sees the whole objective.

DDP's own averaging of gradients is not used: it leaves each process with a different loss, and
line searches then part ways and hang. Here the observations are exchanged instead, by two linear
maps that are each other's adjoint. Every derivative follows, of any order, and any optimiser takes
the same steps in every process.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from nncontrol._core import ranks
from nncontrol._core.errors import SolveError
from nncontrol._core.parts import count_parts, shaped_like, to_parts
from nncontrol._core.state import each


def observe_shared(
    observe: Callable[..., Tensor], values: Sequence[Tensor], inputs: Sequence[Tensor]
) -> Tensor:
    """`observe(*values, *inputs)`, of which this process computes only its share of rows."""
    count, rank, size = len(inputs[0]), dist.get_rank(), dist.get_world_size()
    first, last = count * rank // size, count * (rank + 1) // size
    # One tensor, so that a backward pass makes one exchange, in the same order everywhere.
    flat = _Exchange.apply(torch.cat([to_parts(value).reshape(-1) for value in values]), False)
    pieces = flat.split([*map(count_parts, values)])
    copies = [*map(shaped_like, pieces, values)]
    failure: SolveError | None = None
    try:
        # A process with no share still needs a graph, to take part in the backward exchange.
        rows = slice(first, max(last, first + 1))
        local = observe(*copies, *(tensor[rows] for tensor in inputs))
    except SolveError as error:
        failure = error
    if largest([failure is not None])[0]:
        failures: list[Any] = [None] * size
        dist.all_gather_object(failures, failure)
        raise next(error for error in failures if error is not None)

    def gathered(own: Tensor) -> Tensor:
        before, after = (own.new_zeros(n, *own.shape[1:]) for n in (first, count - last))
        return _Exchange.apply(torch.cat([before, own[: last - first], after]), True)

    return each(gathered, local)


def largest(flags: Sequence[int]) -> list[int]:
    """The largest of each flag over all processes."""
    if ranks.world is not None:
        return [int(flag) for flag in ranks.largest(flags)]
    if not (dist.is_available() and dist.is_initialized()):
        return list(flags)
    device = "cuda" if dist.get_backend() == "nccl" else "cpu"
    tensor = torch.tensor(flags, dtype=torch.long, device=device)
    dist.all_reduce(tensor, dist.ReduceOp.MAX)
    return tensor.tolist()


class _Exchange(torch.autograd.Function):
    """Sums a tensor over the processes, or hands each its copy of one that all hold."""

    @staticmethod
    def forward(tensor: Tensor, add: bool) -> Tensor:
        result = tensor.resolve_conj().clone(memory_format=torch.contiguous_format)
        if add:
            dist.all_reduce(result)
        return result

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, bool], output: Tensor) -> None:
        ctx.add = inputs[1]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return _Exchange.apply(gradient, not ctx.add), None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, _: None) -> Tensor:
        return _Exchange.apply(tangent, ctx.add)

    @staticmethod
    def vmap(info: Any, dims: Any, tensor: Tensor, add: bool) -> tuple[Tensor, int]:
        return _Exchange.apply(tensor.movedim(dims[0], 0), add), 0
