"""Where a field control lives: its space, and the DoFs of it that are unknown."""

import inspect
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nncontrol._core.errors import InputError, UnsupportedError
from nncontrol._core.product import SparseProduct
from nncontrol._core.space import Nodes, as_tensor, component_count
from nncontrol.controls._times import as_times, metric_in_time
from nncontrol.data import as_space


class Support:
    """The `dofs` of a space that a control sets. The others keep the values in `rest`.

    `where` names the facets that the DoFs lie on, for a control on the boundary. With `times`,
    values and entries have a first axis for them.

    A function is sampled at the `nodes`. They are the DoFs' own points, unless some DoFs are
    integrals, as in RT: those are weighted sums over nodes of their own.
    """

    def __init__(
        self,
        space: Any,
        dofs: Any = None,
        rest: Tensor | None = None,
        where: Any = None,
        times: Any = None,
    ) -> None:
        self.space = as_space(space)
        self.dofs = None if dofs is None else torch.tensor(np.asarray(dofs), dtype=torch.long)
        self.rest = torch.zeros(self.space.dim, dtype=torch.float64) if rest is None else rest
        self.where, self.times = where, as_times(times)
        self.sampled: list[str] = []  # The lasting settings that were given as functions of points.
        chosen = slice(None) if dofs is None else np.asarray(dofs)
        self.points = np.array(self.space.dof_coordinates[chosen])
        self.components = np.array(self.space.dof_components[chosen], dtype=np.int64)
        self.nodal = bool((self.components >= 0).all())
        self._nodes = self.points, self.components
        if not self.nodal:
            own: Any = self.space
            points, components, matrix = own.samples(np.arange(own.dim)[chosen])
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
        (points, components), count = self._nodes, component_count(self.space)
        distinct, which = np.unique(points, axis=0, return_inverse=True)
        matrix = self.space.evaluation_matrix(distinct)[which.ravel() * count + components]
        return SparseProduct.apply(self.extend(entries), matrix, matrix.T).reshape(-1)

    def need_values(self, what: str) -> None:
        if not self.nodal:
            raise UnsupportedError(
                f"{what} needs a space whose DoFs are values at points, and here some are "
                "integrals, whose sizes and signs follow the mesh. Put the control in a Lagrange "
                "or DG space: forms can mix those with any other."
            )

    def settings(self, given: dict[str, Any], log: bool) -> dict[str, Any]:
        """The `entries` of a control's start, bounds and truth."""
        if log or given["lower"] is not None or given["upper"] is not None:
            self.need_values("A control with bounds or `log`")
        self.sampled += [key for key in ("lower", "upper", "truth") if callable(given[key])]
        return {key: self.entries(values, key) for key, values in given.items()}

    def has_cells(self) -> bool:
        """Whether there are values between the points: not for bare ones on a line in a plane."""
        if not isinstance(self.space, Nodes):
            return True
        points = self.space.dof_coordinates
        return np.linalg.matrix_rank(points - points[0]) == points.shape[1] <= 3

    def extend(self, entries: Tensor) -> Tensor:
        """(len(points),) to (space.dim,), at each time."""
        if self.times is not None:
            entries = entries.reshape(len(self.times), -1)
        if self.dofs is None:
            return entries
        rest = self.rest.to(entries).expand(*entries.shape[:-1], -1)
        return rest.index_copy(-1, self.dofs.to(entries.device), entries)

    def restrict(self, field: Tensor) -> Tensor:
        """(..., space.dim) to (..., len(points))."""
        return field if self.dofs is None else field[..., self.dofs]

    def entries(self, given: Any, what: str) -> Tensor | None:
        """A number, a function of points, or values for these or all DoFs, as (len(points),).

        With times that is (len(times), len(points)), and may also come from a row for each time or
        a function of points and a time.
        """
        if given is None:
            return None
        if self.times is None:
            return self._at_one_time(given, what)
        if callable(given) and _needs_two_arguments(given):
            rows = [lambda x, t=t: given(x, t) for t in self.times.tolist()]
        elif not callable(given) and self._has_time_axis(given := as_tensor(given)):
            rows = list(given)
        else:
            rows = [given]
        table = torch.stack([self._at_one_time(row, what) for row in rows])
        return table.expand(len(self.times), -1).clone()

    def _has_time_axis(self, values: Tensor) -> bool:
        by_point = len(self.points), component_count(self.space)
        timed = values.ndim > 1 and len(values) == len(self.times)  # type: ignore[arg-type]
        return timed and (values.shape != by_point or by_point[1] == 1)

    def _at_one_time(self, given: Any, what: str) -> Tensor:
        count, components = len(self.points), component_count(self.space)
        if not self.nodal and (callable(given) or as_tensor(given).numel() in (1, components)):
            space: Any = self.space
            field = given if callable(given) else as_tensor(given).squeeze()
            return self.restrict(space.interpolate(field))
        values = as_tensor(given(self.points) if callable(given) else given)
        if values.numel() == 1:
            return values.reshape(()).expand(count).clone()
        if values.shape == (count, components) and self.nodal:
            return values[np.arange(count), self.components]
        if values.shape == (count,):
            return values
        if values.shape == (self.space.dim,):
            return self.restrict(values)
        if values.shape == (components,):
            return values[self.components]
        raise InputError(
            f"`{what}` has shape {tuple(values.shape)}, but the control has {count} entries. "
            "Give a number, one value for each, or a function of (n, dim) points."
            + " To vary in time, give a row for each of `times`, or a function of (points, t)."
            * (self.times is not None)
        )

    def metric(self) -> Any:
        """The Gram matrix of the L² inner product, or None for bare points at one time."""
        if hasattr(self.space, "mass_matrix"):
            mass = self.space.mass_matrix(self.where)
            mass = mass if self.dofs is None else mass[self.dofs.numpy()][:, self.dofs.numpy()]
            return mass if self.times is None else metric_in_time(self.times, mass)
        return None if self.times is None else metric_in_time(self.times, len(self.points))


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
