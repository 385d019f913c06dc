"""Where and when a control lives: its space, the DoFs of it that are unknown, and its times."""

import inspect
from collections.abc import Callable
from functools import cached_property
from typing import Any, cast

import numpy as np
import scipy.sparse
import torch
from scipy.spatial import KDTree
from torch import Tensor, nn

from nncontrol._core.errors import InputError, UnsupportedError
from nncontrol._core.parts import as_bound, from_parts, places_of_parts, to_parts
from nncontrol._core.product import SparseProduct
from nncontrol._core.space import Nodes, Space, as_tensor, component_count, real_space
from nncontrol._core.torch_adapter import is_transformed, outside_transforms
from nncontrol._core.transfer import Defined, Move, weighted_mean
from nncontrol.controls._export import MeshField
from nncontrol.controls._piecewise import Piecewise
from nncontrol.data import Stencil, as_space, time_weights
from nncontrol.priors import Smooth


class Support(Defined):
    """The `dofs` of a space that a control sets. The others keep the values in `rest`.

    `where` names the facets that the DoFs lie on, for a control on the boundary. With `times`,
    values and entries have a first axis for them.

    A function is sampled at the `nodes`. They are the DoFs' own points, unless some DoFs are
    integrals, as in RT: those are weighted sums over nodes of their own.

    Entries are real. Those of a `complex` field are its parts, and `dofs`, `points`, `components`
    and `rest` are then of the space of those, `real`.
    """

    def __init__(
        self, space: Any, dofs: Any = None, rest: Any = None, where: Any = None, times: Any = None
    ) -> None:
        self.space = space = as_space(space)
        self.complex, self.real = getattr(space, "complex", False), real_space(space)
        self.places = dofs  # The `dofs` of the space itself, if that is complex.
        if self.complex and dofs is not None:
            dofs = places_of_parts(np.asarray(dofs))
        self.dofs = None if dofs is None else torch.tensor(np.asarray(dofs), dtype=torch.long)
        self.rest = (
            torch.zeros(self.real.dim, dtype=torch.float64) if rest is None else to_parts(rest)
        )
        self.where, self.times = where, as_times(times)
        self.levels = 1 if self.times is None else len(self.times)
        self.truth: Any = None  # The control's, as it was given.
        self._last_read: tuple[Any, Any] = None, None  # Points, and their stencil.
        self.sampled: list[str] = []  # The lasting settings that were given as functions of points.
        space = self.real
        chosen = np.arange(space.dim) if dofs is None else np.asarray(dofs)
        self.points = space.dof_coordinates[chosen]
        self.components = space.dof_components[chosen].astype(np.int64)
        self.nodal = bool((self.components >= 0).all())
        self._nodes = self.points, self.components
        if not self.nodal:
            points, components, matrix = space.samples(chosen)
            self._nodes, self._sums = (points, components), (matrix, matrix.T.tocsr())

    def nodes(self) -> tuple[Any, Any]:
        """The point, with any time as its last coordinate, and the component of each node."""
        if self.times is None:
            return self._nodes
        points, components = self._nodes
        times, levels = np.repeat(self.times, len(points)), len(self.times)
        return np.column_stack([np.tile(points, (levels, 1)), times]), np.tile(components, levels)

    def from_nodes(self, values: Tensor) -> Tensor:
        """The flat entries of a field that has these flat values at the nodes."""
        if self.nodal:
            return values
        return SparseProduct.apply(values.reshape(-1, len(self._nodes[0])), *self._sums).reshape(-1)

    def at_nodes(self, entries: Tensor) -> Tensor:
        """The other way."""
        if self.nodal:
            return entries.reshape(-1)
        points, rows = self._distinct_nodes()
        matrix = self.real.evaluation_matrix(points)[rows]
        return SparseProduct.apply(to_parts(self.extend(entries)), matrix, matrix.T).reshape(-1)

    def interpolate(self, source: "Support", dofs: Any, field_at: Callable) -> Tensor:
        """A field on another space, constant beyond its mesh. It has these `dofs`, if not None."""
        own, other = cast(tuple[Any, Any], (self.space, source.space))
        if dofs is not None and all(hasattr(space, "transfer_matrix") for space in (own, other)):
            matrix = own.transfer_matrix(other, anywhere=True)
            if self.where is not None and source.where is not None:  # The rest is zero.
                matrix, dofs = weighted_mean(matrix, source.places), dofs[..., source.places]
            return torch.from_numpy(dofs.numpy() @ matrix.T)
        sizes = [(component_count(s), s.dof_coordinates.shape[1]) for s in (other, self.space)]
        if sizes[0] != sizes[1]:
            kinds = (f"{count} component(s) in {dimension}D" for count, dimension in sizes)
            raise InputError("A field of {} cannot give its values to one of {}.".format(*kinds))
        points, rows = self._distinct_nodes()
        values = as_tensor(field_at(other, moved_inside(other, points)[0]), self.complex)
        values = to_parts(values.flatten(-2) if sizes[0][0] > 1 else values)[..., rows]
        return self.joined(self.from_nodes(values.reshape(-1)).reshape(*values.shape[:-1], -1))

    def __remade__(self, move: Move) -> "Support":
        if not move.holds(self.space):
            return self
        if self.where is None and self.dofs is not None:
            raise UnsupportedError(
                "Move the problem, which knows the control's boundary conditions."
            )
        space = move(self.space)
        dofs = None if self.where is None else space.boundary_dofs(self.where)
        return Support(space, dofs, where=self.where, times=self.times)

    def moved(self, move: Move, given: Any) -> Any:
        """A setting on another mesh. DoF values are interpolated, and keep to their range."""
        sizes = {self.space.dim, len(self.points) // (1 + self.complex)}
        if given is None or callable(given) or sizes.isdisjoint(np.shape(given)):
            return given
        old = self.numbers(given, "A setting").numpy()
        new, finite = move.values(self.space, old, self.places), old[np.isfinite(old)]
        if self.complex or not self.nodal or not finite.size:
            return new
        return np.where(np.isinf(new), new, new.clip(finite.min(), finite.max()))

    def read(self, value: Tensor, places: Tensor, beyond: bool = False) -> Tensor:
        """A value at (n, dim) points, with any times as one more column: (n,) or (n, components).

        A point that lies `beyond` the mesh may take the value of the nearest DoF.
        """
        if is_transformed():  # The points cannot be looked up.
            return self.as_module(value)(places)
        x, (known, stencil) = places.numpy(force=True), self._last_read
        if known != (key := (x.tobytes(), beyond)):
            with torch.inference_mode(False):  # Training may use it again.
                self._last_read = key, (stencil := self._stencil(x, beyond))
        found = stencil(value).to(value.dtype).reshape(len(x), -1).squeeze(1)
        if not places.requires_grad:
            return found
        field = self.as_module(value)
        slopes = field(places) - field(places.detach())
        return found + slopes.where(slopes.isfinite(), 0)

    def as_module(self, value: Tensor) -> nn.Module:
        if not self.has_cells():
            raise UnsupportedError("The points span no cells, so the field has no values between.")
        with outside_transforms(), torch.inference_mode(False):
            cells, *matrices = self._piecewise
        values = SparseProduct.apply(to_parts(value), *matrices)
        values = values.reshape(self.levels, len(cells.points), -1).transpose(0, 1).flatten(1)
        return MeshField(self, cells.to(value.device), values)

    @cached_property
    def _piecewise(self) -> tuple[Piecewise, Any, Any]:
        cells = Piecewise(self.space.to_meshio({}), getattr(self.space, "highest_degree", 1))
        matrix = self.real.evaluation_matrix(moved_inside(self.space, cells.points)[0])
        return cells, matrix, matrix.T.tocsr()

    def _stencil(self, places: np.ndarray, beyond: bool) -> Stencil:
        space, points = self.space, places[:, : self.points.shape[1]]
        if self.has_cells():
            matrix = space.evaluation_matrix(moved_inside(space, points)[0] if beyond else points)
        else:
            nearest = KDTree(space.dof_coordinates).query(points)[1]
            matrix = scipy.sparse.identity(space.dim, format="csr")[nearest]
        if self.times is None:
            return Stencil(matrix)
        in_time, outside = time_weights(self.times, places[:, -1].repeat(component_count(space)))
        if outside.any() and not beyond:
            raise InputError(
                f"The control's times are from {self.times[0]:g} to {self.times[-1]:g} only."
            )
        return Stencil(matrix, in_time)

    def _distinct_nodes(self) -> tuple[np.ndarray, np.ndarray]:
        """The nodes' points without repeats, and each node's row in their evaluation matrix."""
        points, which = np.unique(self._nodes[0], axis=0, return_inverse=True)
        return points, which.ravel() * component_count(self.real) + self._nodes[1]

    def has_space_of(self, other: "Support") -> bool:
        """Whether their values mean the same, as in two spaces that were made alike."""
        own, theirs = ((s.space.dof_coordinates, s.space.dof_components) for s in (self, other))
        return all(map(np.array_equal, own, theirs))

    def has_cells(self) -> bool:
        """Whether there are values between the points: not for bare ones on a line in a plane."""
        if not isinstance(self.space, Nodes):
            return True
        points = self.space.dof_coordinates
        return np.linalg.matrix_rank(points - points[0]) == points.shape[1] <= 3

    def need_values(self, what: str) -> None:
        if not self.nodal:
            raise UnsupportedError(
                f"{what} needs a space whose DoFs are values at points, and here some are "
                "integrals, whose sizes and signs follow the mesh. Put the control in a Lagrange "
                "or DG space: forms can mix those with any other."
            )

    def settings(self, lower: Any, upper: Any, truth: Any, log: bool) -> tuple[Any, Any, Any]:
        """The `entries` of a control's bounds, and the whole of its truth. Each may be None."""
        if log or lower is not None or upper is not None:
            self.need_values("A control with bounds or `log`")
        check_complex(self.complex, log, self.times)
        lower, upper = (
            as_bound(lower, "lower", self.complex),
            as_bound(upper, "upper", self.complex),
        )
        given = {"lower": lower, "upper": upper, "truth": truth}
        self.truth = truth
        self.sampled += [key for key, x in given.items() if callable(x)]
        lower, upper, truth = (x if x is None else self.entries(x, k) for k, x in given.items())
        return lower, upper, None if truth is None else self.extend(truth)

    def extend(self, entries: Tensor) -> Tensor:
        """(len(points),) to (space.dim,), at each time."""
        if self.times is not None:
            entries = entries.reshape(len(self.times), -1)
        if self.dofs is None:
            return self.joined(entries)
        rest = self.rest.to(entries).expand(*entries.shape[:-1], -1)
        return self.joined(rest.index_copy(-1, self.dofs.to(entries.device), entries))

    def restrict(self, field: Tensor) -> Tensor:
        """(..., space.dim) to (..., len(points))."""
        return to_parts(field) if self.dofs is None else to_parts(field)[..., self.dofs]

    def joined(self, entries: Any) -> Any:
        """The field's own numbers, from entries or None."""
        return from_parts(entries) if self.complex and entries is not None else entries

    def numbers(self, given: Any, what: str) -> Tensor:
        return self.joined(self.entries(given, what))

    def entries(self, given: Any, what: str) -> Tensor:
        """A number, a function of points, or values for these or all DoFs, as (len(points),).

        With times that is (len(times), len(points)), and may also come from a row for each time or
        a function of points and a time.
        """
        if self.times is None:
            return self._at_one_time(given, what)
        rows = [given]
        if callable(given) and _needs_two_arguments(given):
            rows = [lambda x, t=t: given(x, t) for t in self.times.tolist()]
        elif not callable(given) and (values := as_tensor(given)).ndim > 1:
            count = component_count(self.space)
            by_component = count > 1 and values.shape == (len(self.points), count)
            rows = list(values) if len(values) == len(self.times) and not by_component else rows
        table = torch.stack([self._at_one_time(row, what) for row in rows])
        return table.expand(len(self.times), -1).clone()

    def _at_one_time(self, given: Any, what: str) -> Tensor:
        space: Any = self.space
        each, components = 1 + self.complex, component_count(space)
        points, own, count = (
            self.points[::each],
            self.components[::each] // each,
            len(self.points) // each,
        )
        given = given if callable(given) else as_tensor(given, self.complex)
        is_function = hasattr(given, "ufl_shape") and hasattr(space, "transfer_matrix")
        if is_function or (
            not self.nodal and (callable(given) or given.numel() in (1, components))
        ):
            return self.restrict(space.interpolate(given if callable(given) else given.squeeze()))
        values = (as_tensor(given(points), self.complex) if callable(given) else given).cpu()
        if values.numel() == 1:
            return to_parts(values.reshape(()).expand(count).clone())
        if values.shape == (count, components) and self.nodal:
            return to_parts(values[np.arange(count), own])
        if values.shape == (count,):
            return to_parts(values)
        if values.shape == (space.dim,):
            return self.restrict(values)
        if values.shape == (components,):
            return to_parts(values[own])
        raise InputError(
            f"`{what}` has shape {tuple(values.shape)}, but the control has {count} entries. "
            "Give a number, one value for each, or a function of (n, dim) points."
            + " To vary in time, give a row for each of `times`, or a function of (points, t)."
            * (self.times is not None)
        )

    def metric(self, smooth: bool = False) -> Any:
        """The Gram matrix of L², or of H¹ if `smooth`. None for bare points at one time."""
        if not hasattr(self.space, "mass_matrix"):
            return None if self.times is None else metric_in_time(self.times, len(self.points))
        mass = self.real.mass_matrix(self.where)
        if smooth:
            rows = Smooth(self.space, 1.0).for_control(None, self).matrix
            mass = mass + np.square(np.ptp(self.points, axis=0)).sum() * (rows.T @ rows)
        mass = mass if self.dofs is None else mass[self.dofs.numpy()][:, self.dofs.numpy()]
        return mass if self.times is None else metric_in_time(self.times, mass)


def check_complex(complex: bool, log: bool, times: Any) -> None:
    if complex and (log or times is not None):
        raise UnsupportedError(
            "A complex control can have neither `log` nor `times`. Use two real ones, and join "
            "them in the form or with `torch.complex`."
        )


def as_support(space: Any, times: Any) -> Support:
    return space if isinstance(space, Support) else Support(space, times=times)


def as_times(times: Any) -> np.ndarray | None:
    if times is None:
        return None
    levels = as_tensor(times).cpu().numpy()
    rising = levels.ndim == 1 and np.isfinite(levels).all() and (np.diff(levels) > 0).all()
    if not rising or len(levels) < 2:
        raise InputError("`times` must be two or more increasing numbers, those of the stepper.")
    return levels


def metric_in_time(times: np.ndarray, at_one_time: Any) -> Any:
    """A Gram matrix, or the identity of that size, integrated over time by the trapezoidal rule."""
    if isinstance(at_one_time, int):
        at_one_time = scipy.sparse.identity(at_one_time)
    weights = np.convolve(np.diff(times), [0.5, 0.5])
    return scipy.sparse.kron(scipy.sparse.diags(weights), at_one_time, "csr")


def _needs_two_arguments(function: Any) -> bool:
    try:
        (name,) = inspect.signature(function).bind(None).arguments
    except TypeError:
        return True
    except ValueError:  # A built-in with no signature.
        return False
    if name in ("t", "time"):
        raise InputError(
            f"A field's function of one argument is given the points, but this one takes `{name}`. "
            "For a function of time, write `lambda x, t: ...`."
        )
    return False


def evaluate(space: Space, values: Tensor, points: np.ndarray, in_time: Any = None) -> np.ndarray:
    """(..., space.dim) values at n points: (..., n), or (..., n, components).

    `in_time` is an (n, levels) matrix that takes each point at its own time, and that axis away.
    """
    matrix, count = space.evaluation_matrix(points), component_count(space)
    if in_time is None:
        flat = SparseProduct.apply(as_tensor(values, None), matrix, matrix.T)
    else:
        flat = Stencil(matrix, in_time[np.arange(matrix.shape[0]) // count])(values)
    return (flat.unflatten(-1, (-1, count)) if count > 1 else flat).numpy(force=True)


def moved_inside(space: Space, points: np.ndarray) -> tuple[np.ndarray, Any]:
    """The points, with those beyond the space's mesh at the nearest DoF, and the rows of those."""
    try:
        space.evaluation_matrix(points)
    except InputError as error:
        if (rows := getattr(error, "rows", None)) is None:
            raise
        nodes, points = space.dof_coordinates, points.copy()
        points[rows] = nodes[KDTree(nodes).query(points[rows])[1]]
        return points, rows
    return points, []
