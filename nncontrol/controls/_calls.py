"""How a layer is called: with which values in which places, and for which experiments at once."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from nncontrol._core.errors import InputError
from nncontrol._core.state import each, field_of
from nncontrol._core.trials import cold_start

Solve = Callable[..., Tensor]


class Binding(NamedTuple):
    """The indices of the values that a function takes by position, and of those by keyword."""

    positions: Sequence[int]
    keywords: Mapping[str, int] = {}

    def call(self, function: Callable[..., Any], values: Sequence[Any], **options: Any) -> Any:
        named = {name: values[i] for name, i in self.keywords.items()}
        return function(*[values[i] for i in self.positions], **named, **options)


def solve_apart(layer: nn.Module, solve: Solve, inputs: Sequence[Tensor], size: int | None) -> Any:
    """`solve(*inputs)` from cold starts, and `size` experiments at a time if that is given."""
    results = []
    for chunk in zip(*(x.split(size or len(x)) for x in inputs), strict=True):
        with cold_start(layer, keep=size is None):
            results.append(solve(*chunk))
        if (shape := tuple(field_of(results[-1]).shape))[:1] != (len(chunk[0]),):
            raise InputError(
                f"{len(chunk[0])} of the experiments gave a result of shape {shape}. The layer and "
                "`observe` must give a row for each of the experiments that they are called with."
            )
    return each(lambda *parts: torch.cat(parts), *results)


def solve_all(layer: nn.Module, solve: Solve, inputs: Sequence[Tensor], held: Tensor | None) -> Any:
    """`solve(*inputs)`, in which the fitted experiments keep the rows that they had in training."""
    if held is None:
        return solve(*inputs)
    fitted = [] if held.all() else [solve(*(x[~held] for x in inputs))]
    others = solve_apart(layer, solve, [x[held] for x in inputs], None)
    order = held.argsort(stable=True).argsort()
    return each(lambda *parts: torch.cat(parts)[order], *fitted, others)
