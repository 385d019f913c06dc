"""Checks a gradient by the rate at which its Taylor remainder vanishes."""

import itertools
import math
import statistics
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from nncontrol._core.errors import InputError, NonFiniteError
from nncontrol._core.parts import to_parts
from nncontrol._core.space import as_tensor

_HALVINGS = 5


def taylor_test(
    function: Callable[..., Any],
    inputs: Tensor | Sequence[Tensor],
    directions: Tensor | Sequence[Tensor] | None = None,
    *,
    step: float = 1e-2,
) -> float:
    """The order at which |J(x + h d) − J(x) − h J′(x) d| falls: 2 if J′ is right, else 1.

    The result is infinite if the remainder is only rounding error, as for a linear function.

    Args:
        function: takes the inputs and returns a tensor. One that is not a scalar is reduced to
            J with fixed random weights.
        inputs: float64 or complex128 tensors x, of any shapes. They are not changed.
        directions: d, shaped like the inputs. By default random, and of each input's size.
        step: the largest h. It is halved five times.
    """
    points = [x.detach().clone().requires_grad_() for x in _tensors(inputs)]
    generator = torch.Generator().manual_seed(0)

    def random(like: Tensor) -> Tensor:
        return torch.rand(like.shape, generator=generator, dtype=like.dtype).to(like.device)

    if directions is None:
        moves = [(0.5 + random(x)) * (float(x.detach().abs().mean()) or 1.0) for x in points]
    else:
        moves = _tensors(directions)
        if [d.shape for d in moves] != [x.shape for x in points]:
            raise InputError("`directions` must have the shapes of `inputs`.")

    def evaluate(*arguments: Tensor) -> Tensor:
        result = function(*arguments)  # It may be an optim.Objective.
        return to_parts(result) if isinstance(result, Tensor) else result.value

    with torch.enable_grad():
        output = evaluate(*points)
        if not output.requires_grad:
            raise InputError("The function's result has no gradient: it is detached from `inputs`.")
        weights = 0.5 + random(output)
        gradients = torch.autograd.grad(output, points, weights, materialize_grads=True)
        output = output.detach()
        slope = sum(float((g.conj() * d).sum().real) for g, d in zip(gradients, moves, strict=True))
        remainders = []
        for h in (step / 2**i for i in range(_HALVINGS + 1)):
            moved = evaluate(*(x + h * d for x, d in zip(points, moves, strict=True))).detach()
            remainders.append(abs(float(((moved - output) * weights).sum()) - h * slope))
    if not all(map(math.isfinite, remainders)):
        raise NonFiniteError("The function or its gradient is NaN or infinite. Try a smaller step.")

    rounding = 1e-13 * (float((output * weights).abs().sum()) + step * abs(slope))
    pairs = itertools.pairwise(remainders)
    orders = [math.log2(a / b) for a, b in pairs if min(a, b) > rounding]
    # A small error in the gradient shows only at the shortest steps.
    return statistics.fmean(orders[-2:]) if orders else math.inf


def _tensors(values: Any) -> list[Tensor]:
    values = values if isinstance(values, list | tuple) else [values]
    if any(isinstance(x, Tensor) and x.real.dtype != torch.float64 for x in values):
        raise InputError("A Taylor test needs float64 tensors: in float32 it would see only noise.")
    return [x if isinstance(x, Tensor) else as_tensor(x, complex=None) for x in values]
