"""A field control that is a neural network."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from nncontrol._core import ranks
from nncontrol._core.errors import InputError, UnsupportedError
from nncontrol._core.space import as_points, as_tensor, component_count
from nncontrol._mpi.rows import by_rows
from nncontrol.controls._base import Control
from nncontrol.controls._density import DensityControl
from nncontrol.controls._field import FieldValues
from nncontrol.controls._range import OutputMap, check_range
from nncontrol.controls._support import Support
from nncontrol.data import Measurements
from nncontrol.networks import MLP, FourierFeatures, ResidualMLP, Siren

Network = nn.Module | Callable[..., nn.Module]
# These treat each point alone, so the ranks of a distributed run can share out the points.
_POINTWISE = (MLP, FourierFeatures, ResidualMLP, Siren)


class NeuralControl(Control):
    """An unknown field, given by a network at the DoF coordinates. Its value is (space.dim,).

    The network sees coordinates scaled to [-1, 1], and its output is mapped smoothly into the
    bounds: `lower=0` keeps a coefficient positive. In a space such as RT, whose DoFs are integrals,
    the value is the network's interpolant, and there can be no bounds.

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
        start: FieldValues | None = None,
        lower: FieldValues | None = None,
        upper: FieldValues | None = None,
        log: bool = False,
        truth: FieldValues | None = None,
        samples: Measurements | None = None,
        times: Any = None,
    ) -> None:
        super().__init__()
        self.support = support = (
            space if isinstance(space, Support) else Support(space, times=times)
        )
        self.times, (nodes, components) = support.times, support.nodes()
        given = {"start": start, "lower": lower, "upper": upper, "truth": truth}
        entries = support.settings(given, log)
        self._settings: dict[str, Any] = {**entries, "log": log, "samples": samples}
        self._set_bounds()
        self.truth = None if entries["truth"] is None else support.extend(entries["truth"])

        points, gdim = torch.from_numpy(nodes), support.points.shape[1]
        low, high = points.amin(dim=0), points.amax(dim=0)
        # A straight boundary has no extent across it, up to rounding.
        flat = high - low <= 1e-10 * (high - low)[:gdim].max()
        flat[gdim:] = False
        self.register_buffer("_centre", (high + low) / 2, persistent=False)
        self.register_buffer("_radius", torch.where(flat, 1, (high - low) / 2), persistent=False)
        self.register_buffer("_inputs", (points - self._centre) / self._radius, persistent=False)
        self.register_buffer("_components", torch.from_numpy(components), persistent=False)
        self._outputs = component_count(support.space)
        same = getattr(support.space, "same_components", range(self._outputs))
        self._same = torch.as_tensor(same)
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
        x = x.to(self._inputs.device)
        columns = [self._sample(x, torch.full((len(x),), c)) for c in range(self._outputs)]
        return columns[0] if self._outputs == 1 else torch.stack(columns, dim=-1)

    def _set_bounds(self) -> None:
        """Takes up the start and the bounds in `_settings`."""
        support, log = self.support, self._settings["log"]
        start, lower, upper = (
            None if (x := self._settings[key]) is None else support.at_nodes(x)
            for key in ("start", "lower", "upper")
        )
        check_range(start, lower, upper, log)
        self._map = OutputMap(len(support.nodes()[0]), start, lower, upper, log)

    def _sample(self, points: Tensor, components: Tensor) -> Tensor:
        """One component of the field at each point."""
        components = self._same[components.cpu()]
        output = self._output((points.to(self._centre) - self._centre) / self._radius, components)
        if self._map.uniform:
            return self._map(output, 0)
        # Bounds and starts are known at the DoFs only: a point takes those of its nearest.
        from scipy.spatial import KDTree

        # Space and time have different units, and are compared on the network's scale.
        scale = self._radius.cpu() if self.times is not None else 1.0
        apart = 10 * float((self._radius.cpu() / scale).norm())
        dofs, wanted = (
            torch.column_stack([x.cpu() / scale, apart * c.cpu()]).numpy()
            for x, c in [
                (torch.from_numpy(self.support.nodes()[0]), self._components),
                (points, components),
            ]
        )
        return self._map(output, torch.from_numpy(KDTree(dofs).query(wanted)[1]))

    def _output(self, inputs: Tensor, components: Tensor) -> Tensor:
        shared = ranks.world is not None and type(self.network) in _POINTWISE
        output = by_rows(self.network, inputs) if shared else self.network(inputs)
        if self._outputs == 1:
            return output.reshape(-1)
        return output.gather(1, components[:, None].to(output.device))[:, 0]


def as_network(field: Control, network: Network) -> Control:
    """A network in the place of a field control, with the same start, bounds and samples."""
    if isinstance(field, DensityControl):  # It stays, since phases may know it by name.
        field.field = as_network(field.field, network)
        return field
    if field.entry_prior is not None:
        raise UnsupportedError(
            f"{field.name} has a prior, which is a density of its DoF values and not of a "
            "network's weights. Leave out either the prior or the network."
        )
    settings: Any = field._settings
    return NeuralControl(field.support, network, **settings)


def build_network(network: Network, inputs: int, outputs: int) -> nn.Module:
    """Makes the network, in float64, and checks its shapes before any training."""
    if not callable(network):
        raise InputError(f"`network` must be a torch.nn.Module or its class, not {network!r}.")
    if not isinstance(network, nn.Module):
        sizes = {"in_features": inputs, "out_features": outputs}
        accepted = inspect.signature(network).parameters
        network = network(**{key: size for key, size in sizes.items() if key in accepted})
    name = type(network).__name__
    if not isinstance(network, nn.Module):
        raise InputError(f"The network must be a torch.nn.Module, but it is a {name}.")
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
