"""The Gauss-Newton Hessian of plain scalar terms.

An integral such as ∫|∇κ|² or ∫(u - d)² is convex in its own inputs, but not in the parameters
once κ is their exponential or u comes from a PDE. So an integral keeps its exact Hessian in its
inputs, and what leads to those is linearised, as a residual is. An integral is recognised as a
custom autograd function; a scalar made by torch's own operations keeps its whole Hessian.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from torch.autograd.function import BackwardCFunction

from nncontrol.optim._derivatives import Derivative, Operator
from nncontrol.optim._network import Cut
from nncontrol.optim._objective import Objective, Term
from nncontrol.optim._variables import Variables


def scalar_curvature(
    objective: Objective, variables: Variables, cut: Cut | None
) -> Operator | None:
    """Products with ``(n,)`` or ``(k, n)``; None if no scalar term depends on the parameters."""
    integrals: list[Term] = []
    others: list[Term] = []
    layers: list[Any] = []
    for term in objective.terms:
        if term.kind == "scalar" and term.tensor.requires_grad:
            found, bypassed = _nearest_layers([term.tensor.grad_fn])
            (integrals if found and not bypassed else others).append(term)
            layers += [] if bypassed else [layer for layer in found if layer not in layers]
    if _nested(layers):
        integrals, others, layers = [], integrals + others, []

    inputs = variables.tensors if cut is None else cut.inputs
    parts = [
        Derivative([Objective(terms).value], inputs, linear_behind).curvature
        for terms, linear_behind in [(integrals, layers), (others, [])]
        if terms
    ]
    if not parts:
        return None
    product: Operator = parts[0] if len(parts) == 1 else lambda v: parts[0](v) + parts[1](v)
    return product if cut is None else lambda v: product(v @ cut.tangents) @ cut.tangents.T


def _nearest_layers(roots: Iterable[Any]) -> tuple[list[Any], bool]:
    """The custom functions met first on the way back, and whether some path meets none."""
    layers, bypassed, seen, stack = [], False, set(), list(roots)
    while stack:
        node = stack.pop()
        if node is None or node in seen:
            continue
        seen.add(node)
        if isinstance(node, BackwardCFunction) and not hasattr(node, "is_exchange"):
            layers.append(node)
        else:
            bypassed |= hasattr(node, "variable")
            stack += [source for source, _ in node.next_functions]
    return layers, bypassed


def _nested(layers: list[Any]) -> bool:
    """Whether one of the layers feeds another, so that no single cut lies behind them all."""
    behind: set[Any] = set()
    front = layers
    while front:
        found, _ = _nearest_layers(source for node in front for source, _ in node.next_functions)
        front = [node for node in found if node not in behind]
        behind.update(front)
    return not behind.isdisjoint(layers)
