"""The built-in networks.

A network's `max_learning_rate` caps the learning rate of a problem's recipe, which was tuned for
another network. It never overrides a rate that the user sets.
"""

import math
from itertools import pairwise
from typing import Literal

import torch
from torch import Tensor, nn

from nncontrol._core.errors import InputError
from nncontrol._core.sizes import check_count

_MOST_WIDTH, _MOST_DEPTH, _MOST_PARAMETERS = 2**16, 1000, 10**8

Activation = Literal["sigmoid", "tanh", "relu", "gelu", "silu"]
_ACTIVATIONS: dict[str, type[nn.Module]] = {
    "sigmoid": nn.Sigmoid,
    "tanh": nn.Tanh,
    "relu": nn.ReLU,
    "gelu": nn.GELU,
    "silu": nn.SiLU,
}


def _activation(name: str) -> nn.Module:
    if name not in _ACTIVATIONS:
        raise InputError(f"Unknown activation {name!r}. Choose from {', '.join(_ACTIVATIONS)}.")
    return _ACTIVATIONS[name]()


def linear_layers(inputs: int, width: int, depth: int, outputs: int) -> list[nn.Linear]:
    check_count("A network's `width`", width, 1, _MOST_WIDTH)
    check_count("A network's `depth`", depth, 1, _MOST_DEPTH)
    sizes = [inputs, *[width] * depth, outputs]
    parameters = sum((a + 1) * b for a, b in pairwise(sizes))
    check_count("The network's number of parameters", parameters, 0, _MOST_PARAMETERS)
    return [nn.Linear(a, b, dtype=torch.float64) for a, b in pairwise(sizes)]


class Architecture(nn.Module):
    """A built-in network. It knows its sizes, so that another can take its place."""

    max_learning_rate = 0.01
    guarantees: tuple[str, ...] = ()

    def __init__(self, in_features: int = 0, out_features: int = 0) -> None:
        super().__init__()
        self.in_features, self.out_features = in_features, out_features


class MLP(nn.Sequential, Architecture):
    """A multilayer perceptron with `depth` hidden layers. The defaults are the paper's network.

    Examples:
        >>> sum(weights.numel() for weights in networks.MLP(2, 1).parameters())
        81
    """

    def __init__(
        self,
        in_features: int,
        out_features: int,
        width: int = 20,
        depth: int = 1,
        activation: Activation = "sigmoid",
    ) -> None:
        *hidden, last = linear_layers(in_features, width, depth, out_features)
        if activation == "sigmoid":
            # At torch's scale every sigmoid is nearly straight across [-1, 1], and training is slow
            # to bend them.
            for parameter in hidden[0].parameters():
                parameter.data *= 3
        super().__init__(*(m for layer in hidden for m in (layer, _activation(activation))), last)
        self.in_features, self.out_features = in_features, out_features
        self.max_learning_rate = 0.1 if depth == 1 else 0.01


class FourierFeatures(Architecture):
    """An MLP on the point and on sines and cosines of fixed random projections of it.

    `scale` is the standard deviation of the frequencies, in periods across the domain. Raise it
    for a field with finer detail.

    Examples:
        >>> networks.FourierFeatures(2, 1, scale=2.0)(torch.rand(5, 2).double()).shape
        torch.Size([5, 1])
    """

    frequencies: Tensor

    def __init__(
        self,
        in_features: int,
        out_features: int,
        features: int = 8,
        scale: float = 0.25,
        width: int = 16,
        depth: int = 1,
    ) -> None:
        super().__init__(in_features, out_features)
        check_count("`features`", features, 1, _MOST_WIDTH)
        frequencies = math.pi * scale * torch.randn(in_features, features, dtype=torch.float64)
        self.register_buffer("frequencies", frequencies)
        self.mlp = MLP(in_features + 2 * features, out_features, width, depth, "tanh")

    def forward(self, points: Tensor) -> Tensor:
        angles = points @ self.frequencies
        return self.mlp(torch.cat([points, angles.sin(), angles.cos()], dim=-1))


class Siren(Architecture):
    """A network of sines (Sitzmann et al., 2020).

    `frequency` multiplies the first layer. The 30 that is usual for images suits only fields as
    detailed as images.

    Examples:
        >>> networks.Siren(3, 2, frequency=5.0)(torch.rand(5, 3).double()).shape
        torch.Size([5, 2])
    """

    def __init__(
        self,
        in_features: int,
        out_features: int,
        width: int = 16,
        depth: int = 2,
        frequency: float = 1.0,
    ) -> None:
        super().__init__(in_features, out_features)
        first, *hidden, self.last = linear_layers(in_features, width, depth, out_features)
        nn.init.uniform_(first.weight, -1 / in_features, 1 / in_features)
        for layer in hidden:
            # Keeps the variance of the sines' arguments at one, whatever the depth.
            nn.init.uniform_(layer.weight, -math.sqrt(6 / width), math.sqrt(6 / width))
        self.first, self.hidden, self.frequency = first, nn.ModuleList(hidden), frequency

    def forward(self, points: Tensor) -> Tensor:
        x = torch.sin(self.frequency * self.first(points))
        for layer in self.hidden:
            x = torch.sin(layer(x))
        return self.last(x)


class ResidualMLP(Architecture):
    """An MLP whose hidden layers, after the first, add to their input.

    Examples:
        >>> networks.ResidualMLP(2, 1, depth=6)(torch.rand(5, 2).double()).shape
        torch.Size([5, 1])
    """

    def __init__(
        self,
        in_features: int,
        out_features: int,
        width: int = 16,
        depth: int = 3,
        activation: Activation = "tanh",
    ) -> None:
        super().__init__(in_features, out_features)
        self.first, *hidden, self.last = linear_layers(in_features, width, depth, out_features)
        self.hidden, self.activation = nn.ModuleList(hidden), _activation(activation)

    def forward(self, points: Tensor) -> Tensor:
        x = self.activation(self.first(points))
        for layer in self.hidden:
            x = x + self.activation(layer(x))
        return self.last(x)
