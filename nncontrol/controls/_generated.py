"""A field that a network gives all at once, as DoF values or as an image."""

import inspect
import math
from itertools import product
from typing import Any

import numpy as np
import torch
from scipy.sparse import csr_matrix
from torch import Tensor, nn

from nncontrol._core.errors import InputError
from nncontrol._core.parts import to_parts
from nncontrol._core.product import SparseProduct
from nncontrol._core.space import component_count
from nncontrol.controls._direct import FieldValues
from nncontrol.controls._network import Network, NetworkControl, copy_weights, make_network
from nncontrol.controls._range import Entries, OutputMap
from nncontrol.controls._support import Support, as_support
from nncontrol.data import Measurements
from nncontrol.networks import call_network, evaluation_mode, precisions
from nncontrol.priors import Prior, Weights

_AXES = ("layers", "rows", "columns")
_ONE_INPUT = "Let it hold any other input, such as the graph `space.dof_edges`, as a buffer."


class GeneratedControl(NetworkControl):
    """An unknown field that is `generator(latent)`. Its value is (space.dim,).

    It trains whichever of the generator's weights and the latent require gradients. The generator
    keeps its precision, and gives one of these, give or take axes of length 1:

    - DoF values: (space.dim,) or (nodes, components). Of (space.dim, components), each DoF takes
      its own component.
    - An image, (components, rows, columns), whose corner pixels lie on the corners of the mesh's
      bounding box. Columns run along x and rows along y, both rising. In 3D, layers along z come
      before the rows. In 1D it is (1, components, columns). It is interpolated linearly.

    Any `times` are an axis before the DoFs, or else before the components and joined with them.
    A complex component is two real ones.

    Args:
        space: A `fem.FunctionSpace`, or the (n, dim) points of a finite difference grid.
        generator: A module, or a class that makes one. A class is given `space`, `in_features`
            (the dimension) and `out_features` (components × times) if it takes them.
        latent: A tensor. By default, the generator's attribute `latent`; or if it has none, the
            (space.dim, dim) points of the DoFs, scaled to [-1, 1]. A generator whose `forward`
            needs no argument gets none.
        prior: The latent's, a `priors.Gaussian`; or a `priors.Weights`; or a list of both.
        start, lower, upper, log, truth, samples, times: As for `NeuralControl`.

    Examples:
        >>> V = fem.FunctionSpace(fem.Mesh.rectangle((0, 0), (1, 1), 1), ("Lagrange", 1))
        >>> image = torch.tensor([[0.0, 1.0], [2.0, 3.0]], requires_grad=True)
        >>> control = controls.GeneratedControl(V, torch.nn.Identity(), image)
        >>> control.at([[1.0, 0.0], [0.0, 0.5]]).tolist()
        [1.0, 1.0]
    """

    def __init__(
        self,
        space: Any,
        generator: Network,
        latent: Any = None,
        prior: Any = None,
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
        super().__init__(support, start, lower, upper, log, truth, samples)
        self._pixels: dict[tuple[int, ...], Any] = {}  # For each size of an image, its matrices.
        self._hold(make_generator(generator, support))
        self._takes_latent = latent is not None or needs_input(self.network)
        if latent is None and self._takes_latent and own_latent(self.network) is None:
            points = torch.tensor(support.real.dof_coordinates)
            gdim = points.shape[1]
            points = (points - self._centre[:gdim]) / self._radius[:gdim]
            points = points.to(next(iter(precisions(self.network)), points.dtype))
            self.register_buffer("_latent", points, persistent=False)
        elif latent is not None:
            self._hold_latent(latent)
        try:
            with torch.no_grad(), evaluation_mode(self.network):
                output = self._generate()
        except (RuntimeError, IndexError, TypeError, ValueError) as error:
            given = f"shape {tuple(self.latent.shape)}" if self._takes_latent else "nothing"
            name = type(self.network).__name__
            hint = f". {_ONE_INPUT}" * isinstance(error, TypeError)
            raise InputError(
                f"The generator {name} fails when given {given}: {error}{hint}"
            ) from error
        self._unmapped(output)
        self.prior = prior

    @property
    def generator(self) -> nn.Module:
        return self.network

    @property
    def latent(self) -> Any:
        """What the generator is given, or None."""
        return getattr(self, "_latent", own_latent(self.network))

    def value(self) -> Tensor:
        return self.support.extend(self._map(self._unmapped(self._generate())))

    def assign(self, source: Any) -> None:
        """From a generator like its own that gives images, it takes the weights and the latent."""
        if isinstance(source, GeneratedControl) and copy_weights(source.network, self.network):
            self._take_anchor(source)
            if self._pixels and self._pixels.keys() == source._pixels.keys():
                if self._takes_latent and self.latent.shape == source.latent.shape:
                    self.latent.data.copy_(source.latent)
                own, theirs = (part._map.table.cpu().unique(dim=1) for part in (self, source))
                box, there = _box(self.support), _box(source.support)
                same = own.equal(theirs) and self._log_scale == source._log_scale
                if same and np.allclose(box, there, 0, 1e-9 * np.ptp(box)):
                    return  # The image means the same here as there.
        super().assign(source)

    def parameter_groups(self, with_metric: bool) -> list[dict[str, Any]]:
        weights = [p for p in self._weights() if p.requires_grad]
        groups: list[dict[str, Any]] = [{"params": weights}] if weights else []
        if self._trains_latent():
            metric = {"metric": self.entry_prior} if with_metric else {}
            groups.append({"params": [self.latent], **metric})
        return groups

    def group_priors(self) -> list[Prior | None]:
        return [*super().group_priors(), *[self.entry_prior] * self._trains_latent()]

    def stated(self, value: Tensor) -> tuple[Tensor, Tensor]:
        return self.latent, to_parts(self.latent).double()

    def trained_networks(self) -> list[nn.Module]:
        return [self.network] if any(p.requires_grad for p in self._weights()) else []

    def freedom(self) -> int:
        """The most directions in which weights with no prior can move its entries."""
        weights = sum(p.numel() for p in self._weights() if p.requires_grad)
        return 0 if self.seminorm else min(weights, self._map.table.shape[1])

    def _weights(self) -> list[nn.Parameter]:
        return [p for p in self.network.parameters() if p is not self.latent]

    def _trains_latent(self) -> bool:
        return getattr(self.latent, "requires_grad", False)

    def _hold_latent(self, latent: Any) -> None:
        try:
            latent = torch.as_tensor(latent)
        except (RuntimeError, TypeError, ValueError):
            name = type(latent).__name__
            raise InputError(f"The latent must be one tensor, not a {name}. {_ONE_INPUT}") from None
        if latent.requires_grad:
            self._latent = latent if isinstance(latent, nn.Parameter) else nn.Parameter(latent)
        else:
            self.register_buffer("_latent", latent.clone())

    def _set_prior(self, prior: Any) -> None:
        given = list(prior) if isinstance(prior, list | tuple) else [prior] * (prior is not None)
        of_latent = [one for one in given if isinstance(one, Prior) and not hasattr(one, "space")]
        of_weights = [one for one in given if isinstance(one, Weights)]
        if len(of_latent[:1] + of_weights[:1]) < len(given):
            raise InputError(
                "The prior of a GeneratedControl is a `priors.Gaussian` of its latent, a "
                "`priors.Weights`, or a list of one of each."
            )
        if of_latent and not self._trains_latent():
            raise InputError(
                "The prior is that of the latent, which is not trained. Give a latent with "
                "`requires_grad=True`, or for the weights a `priors.Weights`."
            )
        super()._set_prior(next(iter(of_weights), None))
        self.entry_prior = None
        for one in of_latent:
            self.entry_prior = one.for_control(self.latent.detach(), None).of_parts()

    def _set_bounds(self, lower: Entries, upper: Entries) -> None:
        super()._set_bounds(lower, upper)
        start, low, high = (
            x if x is None else x.ravel() for x in (self._first_guess, lower, upper)
        )
        count = self.support.levels * len(self.support.points)
        self._map = OutputMap(count, start, low, high, self._log_scale)

    def _generate(self) -> Any:
        # A copy, since the generator may begin with an operation in place.
        latent = [self.latent.to(self._centre.device, copy=True)] if self._takes_latent else []
        return call_network(self.network, self._modes, *latent)

    def _unmapped(self, output: Any) -> Tensor:
        """The flat entries, before the bounds."""
        support, name = self.support, type(self.network).__name__
        if not isinstance(output, Tensor):
            raise InputError(f"The generator {name} gives a {type(output).__name__}, not a tensor.")
        if output.is_complex() and not support.complex:
            raise InputError(f"The generator {name} gives complex values, but the space is real.")
        levels, dim, gdim = support.levels, support.real.dim, support.points.shape[1]
        shape, channels = tuple(output.shape), levels * component_count(support.real)
        sides = shape[-gdim:]
        # Without its axes for a batch and for channels, it may rather be a table with a row a DoF.
        is_image = len(shape) >= gdim + 2 or (len(shape) >= gdim > 1 and dim not in sides)
        if (
            is_image
            and min(sides) > 1
            and math.prod(shape[:-gdim]) == channels
            and output.is_floating_point()
        ):
            if sides not in self._pixels:
                self._pixels[sides] = (matrix := _interpolation(support, sides)), matrix.T.tocsr()
            values = SparseProduct.apply(output.reshape(levels, -1), *self._pixels[sides])
            return support.from_nodes(values.reshape(-1))
        if (values := _dof_values(support, to_parts(output))) is None:
            raise InputError(
                f"The generator {name} gives shape {shape}. It must give DoF values, "
                f"{(levels, dim)[levels == 1 :]}, or an image, "
                f"(1, {channels}, {', '.join(_AXES[-gdim:])})."
            )
        return support.restrict(values).reshape(-1)


def _dof_values(support: Support, output: Tensor) -> Tensor | None:
    """(levels, dim), if the output has one of the shapes for that."""
    space, levels = support.real, support.levels
    dim, count, own = space.dim, component_count(space), space.dof_components

    def has(*sizes: int) -> bool:
        return [n for n in output.shape if n != 1] == [n for n in sizes if n != 1]

    by_node = has(levels, dim // count, count) and (own == np.arange(dim) % count).all()
    if by_node or has(levels, dim):
        return output.reshape(levels, dim)
    if support.nodal and has(dim, levels * count):
        return output.reshape(dim, levels, count)[np.arange(dim), :, own.copy()].T
    return None


def make_generator(generator: Network, support: Support) -> nn.Module:
    outputs = component_count(support.real) * support.levels
    return make_network(generator, support.points.shape[1], outputs, space=support.space)


def own_latent(module: nn.Module) -> Tensor | None:
    return latent if isinstance(latent := getattr(module, "latent", None), Tensor) else None


def needs_input(module: nn.Module) -> bool:
    try:
        parameters = inspect.signature(module.forward).parameters.values()
    except ValueError:  # Compiled code has no signature.
        return True
    return any(p.default is p.empty and p.kind != p.VAR_KEYWORD for p in parameters)


def _box(support: Support) -> np.ndarray:
    """(2, gdim): the corners of the mesh's bounding box."""
    points = getattr(getattr(support.space, "mesh", None), "points", support.space.dof_coordinates)
    return np.stack([points.min(axis=0), points.max(axis=0)])


def _interpolation(support: Support, sides: tuple[int, ...]) -> csr_matrix:
    """From a flattened image to the nodes at one time."""
    (low, high), pixels = _box(support), np.array(sides[::-1])
    points, components = (x[: len(x) // support.levels] for x in support.nodes())
    share = (points[:, : len(low)] - low) / np.where(high > low, high - low, 1)
    position = share.clip(0, 1) * (pixels - 1)
    first, strides = np.minimum(position.astype(int), pixels - 2), np.cumprod([1, *pixels])
    corners = np.array([*product((0, 1), repeat=len(low))])
    weights = (1 - abs(position[:, None] - first[:, None] - corners)).prod(axis=2)
    columns = (first[:, None] + corners) @ strides[:-1] + components[:, None] * strides[-1]
    starts, size = np.arange(len(points) + 1) * len(corners), component_count(support.real)
    return csr_matrix((weights.ravel(), columns.ravel(), starts), (len(points), size * strides[-1]))
