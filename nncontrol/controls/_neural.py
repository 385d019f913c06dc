"""A field that a neural network of the coordinates gives."""

from typing import Any

import numpy as np
import torch
from scipy.sparse import csr_matrix
from torch import Tensor, nn

from nncontrol._core import ranks
from nncontrol._core.errors import InputError
from nncontrol._core.space import Space, component_count
from nncontrol._mpi.rows import by_rows
from nncontrol.controls._direct import FieldValues
from nncontrol.controls._export import NetworkField
from nncontrol.controls._network import Network, NetworkControl, copy_weights, make_network
from nncontrol.controls._range import Entries, OutputMap
from nncontrol.controls._support import as_support
from nncontrol.data import Batch, Measurements
from nncontrol.networks import (
    MLP,
    FourierFeatures,
    ResidualMLP,
    Siren,
    call_network,
    call_pointwise,
    evaluation_mode,
    normalisers,
)
from nncontrol.priors import Weights

# These treat each point alone, so the ranks of a distributed run can share out the points.
_POINTWISE = (MLP, FourierFeatures, ResidualMLP, Siren)
_TRIED_ROWS = 8


class NeuralControl(NetworkControl):
    """An unknown field, given by a network at the DoF coordinates. Its value is (space.dim,).

    The network sees coordinates scaled to [-1, 1], and its output is mapped smoothly into the
    bounds: `lower=0` keeps a coefficient positive. In a space such as RT, whose DoFs are integrals,
    the value is the network's interpolant, and there can be no bounds. In a complex space, the
    network gives the real and the imaginary part of each component in turn.

    Between the DoFs the field is the network too, unless that mixes its rows, or the start or a
    bound varies from point to point. It is then interpolated on the mesh.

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
        prior: A `priors.Weights`.

    Examples:
        >>> control = controls.NeuralControl([0, 0.5, 1], networks.Siren, lower=0)
        >>> bool(control.at([0.25]) > 0)
        True
    """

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
        prior: Weights | None = None,
    ) -> None:
        super().__init__(as_support(space, times), start, lower, upper, log, truth, samples)
        self._outputs = component_count(self.support.real)
        self._hold(build_network(network, self._inputs.shape[1], self._outputs))
        self._mixes_rows, self.prior = False, prior

    def value(self) -> Tensor:
        values = self._map(self._output(self._inputs, self._components))
        return self.support.extend(self.support.from_nodes(values))

    def at(self, points: Any, times: Any = None) -> Tensor:
        x = self._places(points, times)
        if not self._is_pointwise():
            return self.support.read(self.value(), x, beyond=True)
        return self._plain()(x.to(self._centre.device))

    def assign(self, source: Any) -> None:
        if isinstance(source, NeuralControl) and copy_weights(source.network, self.network):
            self._take_anchor(source)
            x, gdim = torch.from_numpy(source.support.nodes()[0]), self.support.points.shape[1]
            where = (x,) if self.times is None else (x[:, :gdim], x[:, -1])
            with torch.no_grad(), evaluation_mode(self), evaluation_mode(source):
                if torch.allclose(self.at(*where).cpu(), source.at(*where).cpu(), 1e-9, 0):
                    return  # The weights mean the same here as there.
        super().assign(source)

    def field_at(self, space: Space, points: np.ndarray, in_time: Any = None) -> np.ndarray:
        # On a moved mesh the field has moved with the DoFs, and off its DoFs it is no network.
        own = space is self.support.space and self.support.dofs is None
        if not (own and self._is_pointwise()):
            return super().field_at(space, points, in_time)
        if self.times is None:
            return self.at(points).numpy(force=True)
        if in_time is None:
            return torch.stack([self.at(points, t) for t in self.times]).numpy(force=True)
        ends = in_time.tocoo()  # Between the levels, nothing has trained it.
        weights = csr_matrix((ends.data, (ends.row, np.arange(ends.nnz))), (len(points), ends.nnz))
        return weights @ self.at(points[ends.row], self.times[ends.col]).numpy(force=True)

    def _weights(self) -> list[nn.Parameter]:
        return list(self.network.parameters())

    def _set_bounds(self, lower: Entries, upper: Entries) -> None:
        super()._set_bounds(lower, upper)
        given = self._first_guess, lower, upper
        start, low, high = (x if x is None else self.support.at_nodes(x) for x in given)
        self._map = OutputMap(len(self._inputs), start, low, high, self._log_scale)
        real, components = self.support.real, self._components.cpu()
        self._same = list(map(int, getattr(real, "same_components", range(component_count(real)))))
        # For each component, a node that has it.
        self._firsts = torch.stack([(components == c).int().argmax() for c in self._same])
        self._uniform = self._map.table.equal(self._map.table[:, self._firsts[components]])

    def _is_pointwise(self) -> bool:
        """Whether the field at a point follows from that point alone."""
        if self._uniform and not self._mixes_rows and type(self.network) not in _POINTWISE:
            # Batches of equal size round alike, so a row that stays must give the very same value.
            x = self._inputs[torch.linspace(0, len(self._inputs) - 1, _TRIED_ROWS).long()]
            stay = torch.arange(_TRIED_ROWS, device=x.device) % 2 == 0
            with torch.no_grad(), evaluation_mode(self.network):
                y, *others = (
                    call_network(self.network, self._modes, x.where(rows[:, None], 0.3 - 1.7 * x))
                    for rows in (stay | ~stay, stay, ~stay)
                )
            same = y[stay].equal(others[0][stay]) and y[~stay].equal(others[1][~stay])
            self._mixes_rows = not same
        return self._uniform and not self._mixes_rows

    def _plain(self) -> nn.Module:
        if not self._is_pointwise():
            return super()._plain()
        given = self.network, self._modes, self._same, self._map.of_entries(self._firsts)
        return NetworkField(self.support, self._centre, self._radius, *given)

    def _at_samples(self, samples: Batch) -> Tensor:
        if not self._is_pointwise():
            return super()._at_samples(samples)
        inputs = (samples.points.to(self._centre) - self._centre) / self._radius
        parts, each = [], 1 + self.support.complex
        for i in range(each):
            components = torch.tensor(self._same)[each * samples.components.cpu() + i]
            parts.append(self._map(self._output(inputs, components), self._firsts[components]))
        return torch.complex(*parts) if self.support.complex else parts[0]

    def _output(self, inputs: Tensor, components: Tensor) -> Tensor:
        shared = ranks.world is not None and type(self.network) in _POINTWISE
        call = by_rows if shared else call_pointwise
        output = call_network(self.network, self._modes, inputs, call=call).to(inputs.dtype)
        if self._outputs == 1:
            return output.reshape(-1)
        return output.gather(1, components[:, None].to(output.device))[:, 0]


def build_network(network: Network, inputs: int, outputs: int) -> nn.Module:
    """Makes a network of points, and checks its shapes before any training."""
    network = make_network(network, inputs, outputs)
    name, device = type(network).__name__, next((p.device for p in network.parameters()), None)
    points = torch.zeros(7, inputs, dtype=torch.float64, device=device)
    expected = (
        f"It must map (n, {inputs}) points to (n, {outputs}) values. One that gives the whole "
        "field must have a `latent` or ask for the `space`, or go into a `GeneratedControl`."
    )
    modes = normalisers(network)
    with torch.no_grad(), evaluation_mode(network):
        try:
            try:
                output = call_network(network, modes, points)
            except RuntimeError:  # It may hold constants in float64.
                output = call_network(network.double(), modes, points)
        except (RuntimeError, IndexError, TypeError, ValueError) as error:
            raise InputError(f"The network {name} fails on points: {error}. {expected}") from error
    shape = tuple(getattr(output, "shape", ()))
    if shape != (7, outputs) and (shape, outputs) != ((7,), 1):
        raise InputError(f"The network {name} turns 7 points into shape {shape}. {expected}")
    return network
