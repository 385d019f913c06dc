"""Smooth networks that are monotone or convex for any weights, and for any inputs."""

import torch
from torch import Tensor, nn

from nncontrol.networks._architectures import Architecture, linear_layers
from nncontrol.networks._wrappers import softplus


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
