"""Networks for laws: wrappers for their units and sign, and ones that are monotone or convex.

The wrappers keep a network monotone or convex, which those are for any weights and any inputs.
"""

import math
from typing import Any

import torch
from torch import Tensor, nn

from nncontrol._core.errors import InputError
from nncontrol._core.space import as_tensor
from nncontrol.networks._architectures import Architecture, linear_layers

_SOFTPLUS_IS_ONE = math.log(math.e - 1)


def softplus(x: Tensor) -> Tensor:
    """Torch's turns into x at 20, with a jump of 2e-9. At 40 the jump is below rounding."""
    if torch.compiler.is_exporting() or torch.jit.is_tracing():  # ONNX Runtime's lacks float64.
        return x.where(x > 40, x.clamp(max=40).exp().log1p())
    return nn.functional.softplus(x, threshold=40)


class Wrapper(nn.Module):
    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        if not isinstance(network, nn.Module):
            raise InputError(
                f"{type(self).__name__} goes around a network, such as MLP(1, 1), not around "
                f"{network!r:.60}."
            )
        self.network = network


class Scaled(Wrapper):
    """Lets a network work with numbers near 1, whatever the units: `size * network(scaled x)`.

    Args:
        network: A module from (n, k) to (n,) or (n, m).
        ranges: For each of the k operands, the two values that become -1 and 1. They need only be
            rough. A pair in falling order turns a rising network into a falling law.
        size: The typical size of the law's value, or of each of its m entries.

    Examples:
        >>> networks.Scaled(torch.nn.Identity(), [(300, 500)], 40)(torch.tensor([[450]])).item()
        20.0
    """

    ranges: Tensor
    size: Tensor

    def __init__(self, network: nn.Module, ranges: Any, size: Any = 1.0) -> None:
        super().__init__(network)
        ends, sizes = torch.atleast_2d(as_tensor(ranges)), as_tensor(size).squeeze()
        if ends.shape[1:] != (2,) or not (ends.isfinite().all() and ends.diff().all()):
            raise InputError(
                "`ranges` needs two different finite numbers for each operand, as in "
                f"[(300, 1200)], not {ranges!r:.60}."
            )
        if sizes.ndim > 1 or not (sizes.isfinite() & (sizes > 0)).all():
            raise InputError(f"`size` must be a positive number, or several, not {size!r:.60}.")
        self.register_buffer("ranges", ends)
        self.register_buffer("size", sizes)

    def forward(self, operands: Tensor) -> Tensor:
        if operands.shape[-1:] != self.ranges.shape[:1]:
            raise InputError(
                f"Scaled has {len(self.ranges)} `ranges`, one for each operand, but is given rows "
                f"of shape {tuple(operands.shape)}."
            )
        first, last = self.ranges.unbind(1)
        return self.size * self.network((operands - (first + last) / 2) * (2 / (last - first)))


class Positive(Wrapper):
    """A softplus of the network, shifted so that an output of 0 gives 1. Put it inside `Scaled`.

    With `log` it is the exponential instead, for a law that spans several powers of ten.

    Examples:
        >>> networks.Positive(torch.nn.Identity())(torch.tensor([-3.0, 0.0, 3.0]))
        tensor([0.0821, 1.0000, 3.5699])
    """

    def __init__(self, network: nn.Module, *, log: bool = False) -> None:
        super().__init__(network)
        self.log = log

    def forward(self, operands: Tensor) -> Tensor:
        y = self.network(operands)
        # Far below zero, both underflow.
        return (y.exp() if self.log else softplus(y + _SOFTPLUS_IS_ONE)) + torch.finfo(y.dtype).tiny


class _Rising(nn.Module):
    """A linear layer whose weights are positive, and at first add up to about `gain` in a row."""

    def __init__(self, layer: nn.Linear, gain: float) -> None:
        super().__init__()
        self.weight, self.bias = layer.weight, layer.bias
        nn.init.normal_(self.weight)
        self.scale = gain / layer.in_features

    def forward(self, x: Tensor) -> Tensor:
        return nn.functional.linear(x, self.scale * softplus(self.weight), self.bias)


class MonotoneMLP(Architecture):
    """Each output rises with each input. To let it fall with one, reverse its range in `Scaled`.

    Examples:
        >>> low, high = networks.MonotoneMLP(1, 1)(torch.tensor([[-1.0], [1.0]]).double())
        >>> bool(low < high)
        True
    """

    guarantees = ("increasing",)

    def __init__(self, in_features: int, out_features: int, width: int = 8, depth: int = 1) -> None:
        super().__init__(in_features, out_features)
        *hidden, last = linear_layers(in_features, width, depth, out_features)
        nn.init.uniform_(hidden[0].bias, -2, 2)
        self.hidden = nn.ModuleList(_Rising(layer, 2.0) for layer in hidden)
        self.last = _Rising(last, 1.0)

    def forward(self, x: Tensor) -> Tensor:
        for layer in self.hidden:
            x = layer(x).tanh()
        return self.last(x)


class ConvexMLP(Architecture):
    """Each output is a convex function of the inputs (Amos, Xu and Kolter, 2017).

    With `increasing` it also rises with each input, and so is convex in whatever they are convex
    in. A strain energy of invariants needs that.

    Examples:
        >>> a, middle, b = networks.ConvexMLP(1, 1)(torch.tensor([[-1.0], [0.0], [1.0]]).double())
        >>> bool(middle < (a + b) / 2)
        True
    """

    def __init__(
        self,
        in_features: int,
        out_features: int,
        width: int = 8,
        depth: int = 1,
        *,
        increasing: bool = False,
    ) -> None:
        super().__init__(in_features, out_features)
        self.guarantees = ("convex", "increasing") if increasing else ("convex",)
        layers = linear_layers(in_features, width, depth, out_features)
        # Every layer sees the inputs, and only what it takes from the layer before must rise.
        direct = [nn.Linear(in_features, a.out_features, dtype=torch.float64) for a in layers]
        for layer in direct[:-1]:
            nn.init.normal_(layer.weight, std=2 / in_features**0.5)
            nn.init.uniform_(layer.bias, -2, 2)
        for layer in layers:
            layer.register_parameter("bias", None)
        gains = [2.0] * depth + [0.5]
        self.direct = nn.ModuleList(map(_Rising, direct, gains) if increasing else direct)
        self.onward = nn.ModuleList(_Rising(layer, 1.0) for layer in layers[1:])

    def forward(self, x: Tensor) -> Tensor:
        first, *others = self.direct
        y = first(x)
        for direct, onward in zip(others, self.onward, strict=True):
            y = direct(x) + onward(softplus(y))
        return y


def networks_in(module: nn.Module, wrapped: bool = False) -> dict[nn.Module, tuple[int, int]]:
    """The built-in networks, and those in a `Scaled` or `Positive`, with their sizes.

    Any other stays, since its layers may be what keeps the law positive or in its units.
    """
    if isinstance(module, Architecture):
        return {module: (module.in_features, module.out_features)}
    wraps, found = isinstance(module, Wrapper), dict[nn.Module, tuple[int, int]]()
    for child in module.children():
        found |= networks_in(child, wraps)
    layers = [part for part in module.modules() if isinstance(part, nn.Linear)]
    if wrapped and layers and not found:
        return {module: (layers[0].in_features, layers[-1].out_features)}
    return found
