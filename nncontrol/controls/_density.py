"""A field or network as a material's density: filtered, then projected towards 0 and 1."""

import itertools
import math
import warnings
from numbers import Real
from typing import Any

import meshio
import numpy as np
import torch
from scipy.sparse import csr_matrix, diags
from scipy.spatial import KDTree
from torch import Tensor

from nncontrol._core.errors import InputError, UnsupportedError
from nncontrol._core.product import SparseProduct
from nncontrol._core.space import component_count
from nncontrol.controls._base import Control
from nncontrol.controls._range import BoundedControl
from nncontrol.controls._support import Support

_MOST_WEIGHTS = 10**8


class DensityControl(Control):
    """Wraps a field or network control, and bounds it by 0 and 1 where it has no bounds.

    Its value, of the same shape, is what the layer, the objective and the results get. A phase can
    change `radius`, `sharpness` and `threshold`.

    Args:
        field: The control that is trained.
        radius: Each value becomes a mean over this distance, with weights that fall linearly to
            zero and follow the cells' sizes. It sets the finest detail, whatever the mesh.
        sharpness: β of the projection, a tanh that keeps 0 and 1 in place. Zero is none.
        threshold: Where the projection is steepest.

    Examples:
        >>> field = controls.FieldControl([0, 1, 2, 3], [0, 0, 1, 1])
        >>> controls.DensityControl(field, radius=2).value().tolist()
        [0.0, 0.25, 0.75, 1.0]
    """

    support: Support
    field: Any
    _given_bounds: Any

    def __init__(
        self, field: Control, radius: float = 0.0, *, sharpness: float = 0.0, threshold: float = 0.5
    ) -> None:
        super().__init__()
        if not isinstance(field, Control) or field.support is None:
            raise InputError(
                "A DensityControl wraps a field or a network, as in "
                f"`DensityControl(FieldControl(V, 0.5, lower=0, upper=1), 0.1)`, not {field!r:.60}."
            )
        if field.support.complex:
            raise UnsupportedError("A density is real. Give it a space without `complex=True`.")
        if field.entry_prior or field.seminorm:
            raise UnsupportedError(
                "The field of a DensityControl cannot have a prior. Its `radius` makes it smooth."
            )
        field.support.need_values("A DensityControl")
        self._given_bounds = None  # The field's own, if it lacked some.
        if isinstance(field, BoundedControl) and (bounds := _unit_bounds(field)):
            self._given_bounds = field.lower, field.upper
            field._set_bounds(*bounds)
        self.field, self.support, self.truth = field, field.support, field.truth
        self.times, self.samples = field.times, field.samples
        self.radius, self.sharpness, self.threshold = radius, sharpness, threshold

    def value(self) -> Tensor:
        density = self.support.restrict(self.field.value())
        if self._filter is not None:
            density = SparseProduct.apply(density, *self._filter)
        if (beta := self.sharpness) > 0:
            low, high = math.tanh(beta * self.threshold), math.tanh(beta * (1 - self.threshold))
            density = (low + torch.tanh(beta * (density - self.threshold))) / (low + high)
        # Rounding must not take it past 0 or 1, nor a clamp take away the slope there.
        rounding = (density.clamp(0, 1) - density).detach()
        return self.support.extend(density + rounding.where(rounding.abs() < 1e-12, 0.0))

    def assign(self, source: Any) -> None:
        """Sets the `field`: to that of another density, or to these values."""
        self.field.assign(source.field if isinstance(source, DensityControl) else source)

    def take_settings(self, source: Any, points: Any = None) -> None:
        for name in ("radius", "sharpness", "threshold"):
            setattr(self, name, getattr(source, name))
        self.field.take_settings(source.field, points)
        self.truth, self.samples = self.field.truth, self.field.samples

    def take_values(self, source: Any, points: Any = None) -> None:
        self.field.take_values(source.field, points)

    def limits(self) -> tuple[float, float]:
        return 0.0, 1.0

    def parameter_groups(self, with_metric: bool) -> list[dict[str, Any]]:
        return self.field.parameter_groups(with_metric)

    def trained_networks(self) -> list[torch.nn.Module]:
        return self.field.trained_networks()

    def solid(self, level: float = 0.5) -> meshio.Mesh:
        """The cells whose mean density is at least `level`. Save them with `.write("part.vtu")`."""
        support, value = self.support, self.value().detach().cpu()
        if value.ndim > 1 or component_count(support.space) > 1 or not support.has_cells():
            raise UnsupportedError("Only a scalar density on cells, at one time, has a solid.")
        whole = support.space.to_meshio({"density": value})
        block = whole.cells[0]
        if "density" in whole.point_data:
            means = whole.point_data["density"][block.data].mean(axis=1)
        else:
            means = whole.cell_data["density"][0]
        kept = block.data[means >= level]
        used, numbers = np.unique(kept, return_inverse=True)
        points = np.pad(whole.points[used], ((0, 0), (0, 3 - whole.points.shape[1])))
        cells = [(block.type, numbers.reshape(kept.shape))]
        return meshio.Mesh(points, cells, cell_data={"density": [means[means >= level]]})

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("radius", "sharpness", "threshold"):
            most = 1 if name == "threshold" else math.inf
            if not (isinstance(value, Real) and 0 <= float(value) < most):
                raise InputError(f"`{name}` must be a number in [0, {most}), not {value!r:.60}.")
        if name == "radius" and value != vars(self).get(name):
            self._filter: Any = _cone(self.support, value) if value else None
        if name == "field" and self._given_bounds and value.trained_networks():
            # Stored weights without this mark are of an unbounded field.
            self.register_buffer("bounded", torch.tensor(True))
        super().__setattr__(name, value)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Weights that were trained with no bounds keep their meaning."""
        key = f"{prefix}bounded"
        if hasattr(self, "bounded") and not state.setdefault(key, torch.tensor(False)):
            self.field._set_bounds(*self._given_bounds)
        super()._load_from_state_dict(state, prefix, *rest)


def _unit_bounds(field: Any) -> tuple[Tensor, Tensor] | None:
    """A field's bounds, with 0 and 1 for any that it lacks. None if it lacks none."""
    shape = *np.shape(field.times), len(field.support.points)
    given = [torch.as_tensor(x, dtype=torch.float64).expand(shape) for x in field.limits()]
    lower, upper = (x.where(x.isfinite(), end) for x, end in zip(given, (0, 1), strict=True))
    for key, values in [("lower", lower), ("upper", upper), ("start", field._first_guess)]:
        if values is not None and ((values < 0) | (values > 1)).any():
            raise InputError(
                f"A density is between 0 and 1, but its field's `{key}` runs from {values.min():g} "
                f"to {values.max():g}. Scale the density in the form instead."
            )
    return None if torch.stack(given).isfinite().all() else (lower, upper)


def _images(support: Support, radius: float) -> tuple[np.ndarray, np.ndarray]:
    """The points and their periodic copies within reach, and which point each of those is."""
    points = support.points
    # Several pairs of sides can have the same shift, or shifts that are sums of the others.
    periods = np.asarray(getattr(support.space, "periods", points[:0]))
    size = float(np.linalg.norm(np.ptp(points, axis=0)))
    lengths = np.linalg.norm(periods, axis=1)
    reach = [range(-n, n + 1) for n in np.ceil((size + min(radius, size)) / lengths).astype(int)]
    shifts = np.array([*itertools.product(*reach)]) @ periods
    shifts = shifts[np.sort(np.unique((shifts / (size or 1)).round(5) + 0, True, axis=0)[1])]
    low, high = points.min(axis=0) - radius, points.max(axis=0) + radius
    kept = [np.flatnonzero(((points + t >= low) & (points + t <= high)).all(1)) for t in shifts]
    images = [points[own] + shift for own, shift in zip(kept, shifts, strict=True)]
    return np.vstack(images), np.concatenate(kept)


def _cone(support: Support, radius: float) -> tuple[Any, Any]:
    """The filter's sparse matrix and its transpose. It keeps constants, and mixes no components."""
    tree = KDTree(np.column_stack([support.points, 2 * radius * support.components]))
    images, sources = _images(support, radius)
    around = KDTree(np.column_stack([images, 2 * radius * support.components[sources]]))
    if (count := tree.count_neighbors(around, radius)) > _MOST_WEIGHTS:
        raise InputError(
            f"A filter of radius {radius:g} would have {count:,} weights, and the limit is "
            f"{_MOST_WEIGHTS:,}. The radius is a length in the mesh's units: is it too large?"
        )
    remedy = "The radius is a length in the mesh's units, usually the width of two or three cells."
    if radius > np.linalg.norm(np.ptp(support.points, axis=0)) and tree.n > 1:
        raise InputError(f"A filter of radius {radius:g} spans the whole mesh. {remedy}")
    if count == tree.n:
        text = f"A filter of radius {radius:g} reaches no neighbour, so it does nothing. {remedy}"
        if KDTree(support.points).count_neighbors(KDTree(images), 10 * radius) == tree.n:
            raise InputError(f"{text} For no filter, give 0.")
        warnings.warn(text, stacklevel=1)  # On a coarse mesh, a cell is the finest detail.
    pairs = tree.sparse_distance_matrix(around, radius, output_type="ndarray")
    # The mass matrix's row sums would vanish at some nodes of higher degrees.
    sizes = np.ones(tree.n) if (mass := support.metric()) is None else mass.diagonal()[: tree.n]
    columns = sources[pairs["j"]]
    weights = (radius - pairs["v"]) * sizes[columns]
    matrix = csr_matrix((weights, (pairs["i"], columns)), (tree.n, tree.n))
    matrix = (diags(1 / (matrix @ np.ones(tree.n))) @ matrix).tocsr()
    return matrix, matrix.T.tocsr()
