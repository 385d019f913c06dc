"""Where a user's network meets its control: precision, batch statistics and modes."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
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
    """Its layers that normalise by their batch or by stored statistics: True for the batch.

    A frozen network keeps those that it has stored.
    """
    trained = any(parameter.requires_grad for parameter in network.parameters())
    layers = (part for part in network.modules() if getattr(part, "track_running_stats", False))
    return {layer: layer.training and trained for layer in layers}


@contextmanager
def storing_statistics(modes: Modes) -> Iterator[None]:
    """Layers that normalise by their batch store its statistics, and so give the same alone."""

    def store(layer: Any, inputs: tuple[Tensor, ...]) -> None:
        found = torch.var_mean(inputs[0].transpose(0, 1).flatten(1), dim=1, correction=0)
        layer.running_var.data, layer.running_mean.data = found

    with ExitStack() as hooks, torch.no_grad():
        for layer in filter(modes.get, modes):
            hooks.enter_context(layer.register_forward_pre_hook(store))
        yield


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
    and a running mean of them would give another.
    """
    if len(kinds := precisions(network)) == 1 and inputs and inputs[0].is_floating_point():
        inputs = (inputs[0].to(*kinds),)
    before = {layer: layer.training for layer in modes}
    try:
        for layer, by_batch in modes.items():
            vars(layer).update(training=by_batch, track_running_stats=not by_batch)
        output = network(*inputs) if call is None else call(network, *inputs)
    finally:
        for layer, training in before.items():
            vars(layer).update(training=training, track_running_stats=True)
    if not isinstance(output, Tensor):
        return output
    return output.to(torch.complex128 if output.is_complex() else torch.float64)
