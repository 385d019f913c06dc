"""What the fields that a network gives have in common: their samples, priors and precision."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from nncontrol._core.errors import InputError
from nncontrol.controls._direct import FieldValues
from nncontrol.controls._range import BoundedControl
from nncontrol.controls._support import Support
from nncontrol.controls._weights import Weighted
from nncontrol.data import Batch, Measurements
from nncontrol.networks import (
    evaluation_mode,
    normalisers,
    precisions,
    storing_statistics,
    with_dense_gradients,
)

Network = nn.Module | Callable[..., nn.Module]


class NetworkControl(Weighted, BoundedControl):
    """A field whose network sees the `_inputs`: its nodes, scaled to [-1, 1]."""

    support: Support
    network: nn.Module
    _centre: Tensor
    _radius: Tensor
    _inputs: Tensor
    _components: Tensor

    def __init__(
        self,
        support: Support,
        start: FieldValues,
        lower: FieldValues,
        upper: FieldValues,
        log: bool,
        truth: FieldValues,
        samples: Measurements | None,
    ) -> None:
        low, high, known = support.settings(lower, upper, truth, log)
        first = None if start is None else support.entries(start, "start")
        super().__init__(first, low, high, log, support.complex)
        self.support, self.times, self.truth, self.samples = support, support.times, known, samples

        points, components = map(torch.from_numpy, support.nodes())
        (first, last), gdim = points.aminmax(dim=0), support.points.shape[1]
        # A straight boundary has no extent across it, up to rounding.
        flat = last - first <= 1e-10 * (last - first)[:gdim].max()
        flat[gdim:] = False
        self.register_buffer("_centre", (last + first) / 2, persistent=False)
        self.register_buffer("_radius", torch.where(flat, 1, (last - first) / 2), persistent=False)
        self.register_buffer("_inputs", (points - self._centre) / self._radius, persistent=False)
        self.register_buffer("_components", components, persistent=False)
        self._set_bounds(low, high)

    def trained_networks(self) -> list[nn.Module]:
        return [self.network]

    def store_statistics(self) -> None:
        if any(self._modes.values()):
            with storing_statistics(self._modes), evaluation_mode(self.network):
                self.value()

    def regression_data(self, coarse: bool) -> Batch | str:
        """Each sample's time is the last coordinate of its point."""
        if (given := self.samples) is not None:
            if self._log_scale and (given.values <= 0).any():
                raise InputError(f"{self.name} is on a log scale: its samples must be positive.")
            if self.times is None:
                return given.training
            points = np.column_stack([given.points, np.asarray(given.times)])[~given.held_out]
            return given.training._replace(points=torch.from_numpy(points))
        if self.truth is None:
            return super().regression_data(coarse)
        each = 1 + self.support.complex
        points, components = (x[::each] for x in self.support.nodes())
        places = points.copy()
        if self.times is not None:  # The whole time counts as much as the longest side.
            places[:, -1] *= np.ptp(self.support.points, axis=0).max() / np.ptp(self.times)
        rows = np.flatnonzero(_spread(places)) if coarse else np.arange(len(points))
        x, own, index = map(torch.from_numpy, (points[rows], components[rows] // each, rows))
        return Batch(x, own, self._at_nodes(self.truth)[index], None, index)

    def regression_residual(self, samples: Batch) -> Tensor:
        predicted = self._at_samples(samples)
        if self._log_scale and samples.sigma is None:
            return predicted.log() - samples.values.log()
        return samples.residual(predicted)

    def _at_samples(self, samples: Batch) -> Tensor:
        if self.samples is None:
            return self._at_nodes(self.value())[samples.index]
        values = self.support.read(self.value(), samples.points, beyond=True)
        return values.reshape(len(values), -1).gather(1, samples.components[:, None])[:, 0]

    def _at_nodes(self, value: Tensor) -> Tensor:
        return self.support.joined(self.support.at_nodes(self.entries(value)))

    def _hold(self, network: nn.Module) -> None:
        self.network, self._modes = network, normalisers(network)

    def _save_to_state_dict(self, *arguments: Any) -> None:
        self.store_statistics()
        super()._save_to_state_dict(*arguments)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Weights that were trained in float64 keep their digits."""
        stored = (state.get(f"{prefix}network.{key}") for key, _ in self.network.named_parameters())
        if any(getattr(x, "dtype", None) == torch.float64 for x in stored):
            self.network.double()
        super()._load_from_state_dict(state, prefix, *rest)


def asks_for_space(network: Network) -> bool:
    is_class = callable(network) and not isinstance(network, nn.Module)
    return is_class and "space" in inspect.signature(network).parameters


def make_network(network: Network, inputs: int, outputs: int, **more: Any) -> nn.Module:
    """A class is given those of the sizes, and of the `more`, that it names."""
    if callable(network) and not isinstance(network, nn.Module):
        given = {"in_features": inputs, "out_features": outputs} | more
        accepted = inspect.signature(network).parameters
        network = network(**{key: value for key, value in given.items() if key in accepted})
    if not isinstance(network, nn.Module):
        name = type(network).__name__
        raise InputError(f"The network must be a torch.nn.Module or its class, not a {name}.")
    return with_dense_gradients(network.double() if len(precisions(network)) > 1 else network)


def copy_weights(source: nn.Module, target: nn.Module) -> bool:
    """Does so, and says so, if they fit."""
    shapes = [
        {key: getattr(x, "shape", None) for key, x in module.state_dict().items()}
        for module in (source, target)
    ]
    if alike := type(source) is type(target) and shapes[0] == shapes[1]:
        target.load_state_dict(source.state_dict())
    return alike


def _spread(points: Any) -> Any:
    """Marks the points at 25 places (125 in 3D), each as far as can be from those before it.

    On a square these are the nodes of a 4×4 mesh, which is what the paper pretrains on.
    """
    distance = np.full(len(points), np.inf)
    farthest = int(points.sum(axis=1).argmin())
    for _ in range(5 ** max(points.shape[1], 2)):
        distance = np.minimum(distance, np.linalg.norm(points - points[farthest], axis=1))
        farthest = int(distance.argmax())
    return distance == 0
