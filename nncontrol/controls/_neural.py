"""A field control that is a neural network."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy.sparse import csr_matrix
from scipy.spatial import KDTree
from torch import Tensor, nn

from nncontrol._core import ranks
from nncontrol._core.errors import InputError
from nncontrol._core.space import Space, as_points, as_tensor, component_count
from nncontrol._mpi.rows import by_rows
from nncontrol.controls._direct import FieldValues
from nncontrol.controls._range import BoundedControl, Entries, OutputMap
from nncontrol.controls._support import Support, as_support
from nncontrol.data import Batch, Measurements
from nncontrol.networks import MLP, FourierFeatures, ResidualMLP, Siren, call_pointwise

Network = nn.Module | Callable[..., nn.Module]
# These treat each point alone, so the ranks of a distributed run can share out the points.
_POINTWISE = (MLP, FourierFeatures, ResidualMLP, Siren)


class NeuralControl(BoundedControl):
    """An unknown field, given by a network at the DoF coordinates. Its value is (space.dim,).

    The network sees coordinates scaled to [-1, 1], and its output is mapped smoothly into the
    bounds: `lower=0` keeps a coefficient positive. In a space such as RT, whose DoFs are integrals,
    the value is the network's interpolant, and there can be no bounds. In a complex space, the
    network gives the real and the imaginary part of each component in turn.

    Args:
        space: A `fem.FunctionSpace`, or the (n, dim) points of a finite difference grid.
        network: A module from (n, dim) to (n, components) or (n,), or a class that makes one.
            A class is given `in_features` and `out_features` if it takes them.
        start: The value where the network's output is zero. It also sets the output's scale.
        lower, upper, truth: Each a number, DoF values or a function of (n, dim) points.
        log: The network gives the logarithm of the value.
        samples: Measurements of the field itself, for the data-driven and mixed strategies.
            With a `sigma` they also join the regularisation.
        times: As for `FieldControl`. The network then sees the time as its last coordinate.

    Examples:
        >>> control = controls.NeuralControl([0, 0.5, 1], networks.Siren, lower=0)
        >>> bool(control.at([0.25]) > 0)
        True
    """

    support: Support
    _centre: Tensor
    _radius: Tensor
    _inputs: Tensor
    _components: Tensor

    def __init__(
        self,
        space: Any,
        network: Network = MLP,
        *,
        start: FieldValues = None,
        lower: FieldValues = None,
        upper: FieldValues = None,
        log: bool = False,
        truth: FieldValues = None,
        samples: Measurements | None = None,
        times: Any = None,
    ) -> None:
        support = as_support(space, times)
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
        self._outputs = component_count(support.real)
        same = getattr(support.real, "same_components", range(self._outputs))
        self._same = torch.as_tensor(same)
        self._set_bounds(low, high)
        self.network = build_network(network, points.shape[1], self._outputs)

    def value(self) -> Tensor:
        values = self._map(self._output(self._inputs, self._components))
        return self.support.extend(self.support.from_nodes(values))

    def at(self, points: Any, times: Any = None) -> Tensor:
        """The field at any (n, dim) points: (n,), or (n, components) for a vector field.

        A control in time needs `times`: one for all points, or one for each.
        """
        x = torch.from_numpy(as_points(points, self.support.points.shape[1]))
        if (times is None) != (self.times is None):
            raise InputError("`at` takes `times` if and only if the control has `times`.")
        if times is not None:
            if (t := as_tensor(times).cpu()).shape not in ((), (len(x),)):
                raise InputError(f"There are {len(x)} points, but {t.numel()} `times`.")
            x = torch.column_stack([x, t.expand(len(x))])
        columns = [self._sample(x, torch.full((len(x),), c)) for c in range(self._outputs)]
        return self.support.joined(torch.stack(columns, dim=-1)).squeeze(-1)

    def assign(self, source: Any) -> None:
        if isinstance(source, NeuralControl) and copy_weights(source.network, self.network):
            nodes = [torch.from_numpy(x) for x in source.support.nodes()]
            if torch.allclose(self._sample(*nodes), source._sample(*nodes), 1e-9, 0):
                return  # The weights mean the same here as there.
        super().assign(source)

    def trained_networks(self) -> list[nn.Module]:
        return [self.network]

    def field_at(self, space: Space, points: np.ndarray, in_time: Any = None) -> np.ndarray:
        # On a moved mesh the field has moved with the DoFs, and off its DoFs it is no network.
        if space is not self.support.space or self.support.dofs is not None:
            return super().field_at(space, points, in_time)
        if self.times is None:
            return self.at(points).numpy(force=True)
        if in_time is None:
            return torch.stack([self.at(points, t) for t in self.times]).numpy(force=True)
        ends = in_time.tocoo()  # Between the levels, nothing has trained it.
        weights = csr_matrix((ends.data, (ends.row, np.arange(ends.nnz))), (len(points), ends.nnz))
        return weights @ self.at(points[ends.row], self.times[ends.col]).numpy(force=True)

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
        values = self.support.joined(self.support.at_nodes(self.entries(self.truth)))[rows]
        return Batch(
            torch.from_numpy(points[rows]), torch.from_numpy(components[rows] // each), values
        )

    def regression_residual(self, samples: Batch) -> Tensor:
        each = range(1 + self.support.complex)
        parts = [self._sample(samples.points, len(each) * samples.components + i) for i in each]
        predicted = torch.complex(*parts) if self.support.complex else parts[0]
        if self._log_scale and samples.sigma is None:
            return predicted.log() - samples.values.log()
        return samples.residual(predicted)

    def _set_bounds(self, lower: Entries, upper: Entries) -> None:
        super()._set_bounds(lower, upper)
        given = self._first_guess, lower, upper
        start, low, high = (x if x is None else self.support.at_nodes(x) for x in given)
        self._map = OutputMap(len(self._inputs), start, low, high, self._log_scale)

    def _sample(self, points: Tensor, components: Tensor) -> Tensor:
        """One component of the field at each point."""
        components = self._same[components.cpu()]
        inputs = (points.to(self._centre) - self._centre) / self._radius
        if self._map.uniform:
            return self._map(self._output(inputs, components), 0)
        # Bounds and starts are known at the DoFs only: a point takes those of its nearest.
        # Space and time have different units, and are compared on the network's scale.
        scale = self._radius.cpu() ** (self.times is None)
        dofs, wanted = (
            torch.column_stack([x.cpu() * scale, 10 * scale.norm() * c.cpu()]).numpy()
            for x, c in [(self._inputs, self._components), (inputs, components)]
        )
        nearest = torch.from_numpy(KDTree(dofs).query(wanted)[1])
        return self._map(self._output(inputs, components), nearest)

    def _output(self, inputs: Tensor, components: Tensor) -> Tensor:
        shared = ranks.world is not None and type(self.network) in _POINTWISE
        output = (by_rows if shared else call_pointwise)(self.network, inputs)
        if self._outputs == 1:
            return output.reshape(-1)
        return output.gather(1, components[:, None].to(output.device))[:, 0]


def copy_weights(source: nn.Module, target: nn.Module) -> bool:
    """Does so, and says so, if they fit."""
    shapes = [{k: v.shape for k, v in module.named_parameters()} for module in (source, target)]
    if alike := type(source) is type(target) and shapes[0] == shapes[1]:
        target.load_state_dict(source.state_dict())
    return alike


def build_network(network: Network, inputs: int, outputs: int) -> nn.Module:
    """Makes the network, in float64, and checks its shapes before any training."""
    if callable(network) and not isinstance(network, nn.Module):
        sizes = {"in_features": inputs, "out_features": outputs}
        accepted = inspect.signature(network).parameters
        network = network(**{key: size for key, size in sizes.items() if key in accepted})
    name = type(network).__name__
    if not isinstance(network, nn.Module):
        raise InputError(f"The network must be a torch.nn.Module or its class, not a {name}.")
    network.double()
    device = next((p.device for p in network.parameters()), None)
    expected = f"It must map (n, {inputs}) points to (n, {outputs}) values."
    try:
        with torch.no_grad():
            output = network(torch.zeros(7, inputs, dtype=torch.float64, device=device))
    except RuntimeError as error:
        raise InputError(f"The network {name} fails on points: {error}. {expected}") from error
    shape = tuple(getattr(output, "shape", ()))
    if shape != (7, outputs) and (shape, outputs) != ((7,), 1):
        raise InputError(f"The network {name} turns 7 points into shape {shape}. {expected}")
    return network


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
