"""The Jacobian of a coordinate network from one backward pass for each of its outputs.

Such a network treats every point alone. One backward pass from all points therefore holds each
point's own derivative at every linear layer, and its outer product with the layer's input is that
point's row of the Jacobian. Forward mode would carry every direction through every hidden unit.
Nothing is assumed about the module: the result is compared with autograd's, and dropped if wrong.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from nncontrol.optim._derivatives import Derivative, Input, noise, shape_of

_MOST_NUMBERS = 2**25
_MOST_OUTPUTS = 16


class Cut(NamedTuple):
    """Inputs that stand in for the parameters: networks' last layers, and the other tensors."""

    inputs: list[Input]
    tangents: Tensor  # (parameters, size of the inputs): their derivative in the parameters


class _Layer(NamedTuple):
    output: GradientEdge
    weight: int  # where its weight and bias start among the parameters
    bias: int | None


def cut_at_networks(outputs: Sequence[Tensor], parameters: Sequence[Tensor]) -> Cut | None:
    """Split the graph of ``outputs`` behind its pointwise networks, if it has any."""
    if sum(p.ndim == 2 for p in parameters) == 0 or any(not p.is_cpu for p in parameters):
        return None
    *offsets, size = accumulate((p.numel() for p in parameters), initial=0)
    starts = {id(p): start for p, start in zip(parameters, offsets, strict=True)}
    roots = [t.grad_fn for t in outputs]
    heads = _find_layers(roots, starts, first_only=True)
    if not heads or any(shape_of(head.output)[1] > _MOST_OUTPUTS for head in heads):
        return None
    layers = _find_layers(roots, starts)
    covered = {layer.weight for layer in layers} | {layer.bias for layer in layers}
    others = [p for p in parameters if starts[id(p)] not in covered]
    inputs: list[Input] = [*(head.output for head in heads), *others]
    widths = [shape_of(source).numel() for source in inputs]
    if size * sum(widths) > _MOST_NUMBERS:
        return None

    tangents = torch.zeros(size, sum(widths), dtype=torch.float64)
    blocks = tangents.split(widths, dim=1)
    for head, block in zip(heads, blocks, strict=False):
        _fill(block, head.output, _find_layers([head.output.node], starts))
    for p, block in zip(others, blocks[len(heads) :], strict=True):
        block[starts[id(p)] :].diagonal().fill_(1)

    derivative = Derivative(outputs, [*parameters, *inputs[: len(heads)]])
    pulled = derivative.vjp(noise(derivative.rows))
    exact = pulled[:size]
    at_inputs = [pulled[size:], *(exact[starts[id(p)] :][: p.numel()] for p in others)]
    error = tangents @ torch.cat(at_inputs) - exact
    tolerance = max(torch.finfo(p.dtype).eps for p in parameters) ** 0.6
    return Cut(inputs, tangents) if error.norm() <= tolerance * exact.norm() else None


def _find_layers(
    roots: list[Any], starts: dict[int, int], first_only: bool = False
) -> list[_Layer]:
    """The linear layers at or behind ``roots``; with ``first_only``, those behind no other."""
    layers, seen, stack = [], set(), list(roots)
    while stack:
        node = stack.pop()
        if node is None or node in seen:
            continue
        seen.add(node)
        sources = [source for source, _ in node.next_functions]
        if node.name() in ("AddmmBackward0", "MmBackward0") and _is_transpose(sources[-1]):
            weight = _start_of(sources[-1].next_functions[0][0], starts)
            if weight is not None:
                bias = _start_of(sources[0], starts) if len(sources) == 3 else None
                if bias is not None and sources[0].variable.shape != node._saved_mat2_sym_sizes[1:]:
                    bias = None
                layers.append(_Layer(GradientEdge(node, 0), weight, bias))
                if first_only:
                    continue
        stack += sources
    return layers


def _is_transpose(node: Any) -> bool:
    return node is not None and node.name() == "TBackward0"


def _start_of(node: Any, starts: dict[int, int]) -> int | None:
    return starts.get(id(getattr(node, "variable", None)))


def _fill(block: Tensor, head: GradientEdge, layers: list[_Layer]) -> None:
    """Add the derivative of ``head`` to ``block``, ``(parameters, points × outputs)``."""
    points, outputs = shape_of(head)
    layers = [layer for layer in layers if shape_of(layer.output)[0] == points]
    for output in range(outputs):
        seed = torch.zeros(points, outputs, dtype=_input_of(head).dtype)
        seed[:, output] = 1
        grads = torch.autograd.grad(
            [head], [layer.output for layer in layers], [seed], retain_graph=True
        )
        columns = block[:, output::outputs]
        for layer, grad in zip(layers, grads, strict=True):
            grad, before = grad.T.contiguous(), _input_of(layer.output).T.contiguous()
            rows = columns[layer.weight :][: len(grad) * len(before)]
            rows.unflatten(0, (len(grad), len(before))).addcmul_(grad[:, None], before)
            if layer.bias is not None:
                columns[layer.bias :][: len(grad)] += grad


def _input_of(layer: GradientEdge) -> Tensor:
    node: Any = layer.node
    return (node._saved_mat1 if node.name() == "AddmmBackward0" else node._saved_self).detach()
