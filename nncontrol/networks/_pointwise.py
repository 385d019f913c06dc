"""The Jacobian of a network that treats every point alone, by one backward pass for each output.

A backward pass from all points holds each point's own derivative at every linear layer, and its
outer product with the layer's input is that point's share of the Jacobian. Forward mode would
carry every direction through every hidden unit.
"""

from collections.abc import Mapping
from contextlib import ExitStack

import torch
from torch import Tensor, nn
from torch.autograd.graph import GradientEdge, get_gradient_edge

from nncontrol._core.structure import JACOBIANS, Jacobian


def call_pointwise(network: nn.Module, points: Tensor) -> Tensor:
    """``network(points)``. If Gauss-Newton asks, it declares the linear layers' Jacobian."""
    if (declared := JACOBIANS.get()) is None or points.requires_grad:
        return network(points)
    calls: list[tuple[nn.Linear, Tensor, GradientEdge]] = []

    def note(layer: nn.Linear, inputs: tuple[Tensor, ...], result: Tensor) -> None:
        if inputs and result.requires_grad and result.shape[:-1] == points.shape[:1]:
            calls.append((layer, inputs[0].detach(), get_gradient_edge(result)))

    def add_to(blocks: Mapping[Tensor, Tensor]) -> None:
        edges, count = [edge for *_, edge in calls], output.numel() // len(points)
        for k, unit in enumerate(torch.eye(count, dtype=output.dtype)):
            seed = unit.expand(len(points), count).reshape(output.shape)
            grads = torch.autograd.grad(output, edges, seed, retain_graph=True, allow_unused=True)
            for (layer, x, _), grad in zip(calls, grads, strict=True):
                if grad is not None and layer.weight in blocks:
                    rows = blocks[layer.weight][:, k::count].unflatten(0, layer.weight.shape)
                    rows.addcmul_(grad.T.contiguous()[:, None], x.T.contiguous())
                if grad is not None and layer.bias in blocks:
                    blocks[layer.bias][:, k::count] += grad.T

    with ExitStack() as hooks:
        for layer in network.modules():
            if type(layer) is nn.Linear:
                hooks.enter_context(layer.register_forward_hook(note))
        output = network(points)
    if calls and output.requires_grad and output.is_cpu and len(points):
        parameters = {p for layer, *_ in calls for p in (layer.weight, layer.bias) if p is not None}
        declared.append(Jacobian(output, parameters, add_to))
    return output
