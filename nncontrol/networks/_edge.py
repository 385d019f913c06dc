"""Where a user's network meets its control: precision, batch statistics and modes."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from nncontrol._core.torch_adapter import uncompiled

Modes = Mapping[nn.Module, bool]


def precisions(network: nn.Module) -> set[torch.dtype]:
    tensors = chain(network.parameters(), network.buffers())
    return {tensor.dtype for tensor in tensors if tensor.is_floating_point()}


def with_dense_gradients(module: nn.Module) -> nn.Module:
    """An embedding gives the same values either way, and few optimisers take sparse gradients."""
    for part in module.modules():
        if isinstance(part, nn.Embedding | nn.EmbeddingBag):
            part.sparse = False
    return module


def normalisers(network: nn.Module) -> Modes:
    """Its layers that normalise by their batch or by stored statistics: True for the batch."""
    return {m: m.training for m in network.modules() if getattr(m, "track_running_stats", False)}


@contextmanager
def evaluation_mode(module: nn.Module) -> Iterator[None]:
    """No dropout, and no compiled code, which can be differentiated only once."""
    training = [vars(part) for part in module.modules() if part.training]
    try:
        for attributes in training:
            attributes["training"] = False
        with uncompiled():
            yield
    finally:
        for attributes in training:
            attributes["training"] = True


def call_network(
    network: nn.Module, modes: Modes, *inputs: Any, call: Callable[..., Any] | None = None
) -> Any:
    """Its output in double precision, for inputs in its own. Its `normalisers` have these modes.

    A field's inputs are always the same, so the statistics of their batch belong to the field,
    and stored ones would give another. Those are updated only in training mode.
    """
    if len(kinds := precisions(network)) == 1 and inputs and inputs[0].is_floating_point():
        inputs = (inputs[0].to(*kinds),)
    switched = [vars(m) for m, by_batch in modes.items() if m.training != by_batch]
    try:
        for own in switched:
            own.update(training=not own["training"], track_running_stats=own["training"])
        output = network(*inputs) if call is None else call(network, *inputs)
    finally:
        for own in switched:
            own.update(training=not own["training"], track_running_stats=True)
    if not isinstance(output, Tensor):
        return output
    return output.to(torch.complex128 if output.is_complex() else torch.float64)
