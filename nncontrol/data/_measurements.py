"""Readings of a field at scattered points and times."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from nncontrol._core.errors import InputError
from nncontrol._core.space import as_points, as_tensor, component_count
from nncontrol.data._base import OBSERVED, Batch, Data, as_space, noise
from nncontrol.data._stencil import Stencil, time_weights
from nncontrol.data._tables.table import Table, read_table

_ONE_ROW_EACH = (
    "the field has several. Give each component a row or a column, as in "
    "columns={'value': ['ux', 'uy']}, or use `space.sub(i)` for one"
)


class Measurements(Data):
    """n readings of a field in `space`. They keep their order, in every attribute and residual.

    Args:
        space: A `fem.FunctionSpace` or one of its sub-spaces, or an array of grid points.
        points: (n, dim).
        values: (n,), real or complex.
        times: (n,), for a time-dependent state. It is linear between the two steps around each.
        experiments: (n,) names from the problem's `experiments`.
        components: (n,) for a vector field: x, y, z or numbers from 0.
        sigma: The standard deviation of the noise, a number or (n,). It divides the residual.
            For complex values, it is that of each part.
        holdout: The share of the sensors (distinct points) to keep out of the fit, for validation.
        seed: Chooses those sensors.

    Attributes:
        held_out: (n,) True for the validation readings.
        skipped: How many readings of the file had missing values.
        outside: How many were left out because they lie outside the mesh.

    Examples:
        >>> readings = data.Measurements([0.0, 1.0], [0.25, 0.5], [1.1, 1.9], sigma=0.1)
        >>> readings.observe(torch.tensor([0.0, 4.0], dtype=torch.float64)).tolist()
        [1.0, 2.0]
    """

    def __init__(
        self,
        space: Any,
        points: ArrayLike | Tensor,
        values: ArrayLike | Tensor,
        *,
        times: ArrayLike | None = None,
        experiments: ArrayLike | None = None,
        components: ArrayLike | None = None,
        sigma: ArrayLike | None = None,
        holdout: float = 0.0,
        seed: int = 0,
        _table: Table | None = None,
    ) -> None:
        super().__init__()
        self.space, self.table = as_space(space, within_root=True), _table
        self.skipped, self.outside = _table.skipped if _table else 0, 0
        self.points = as_points(points, self.space.dof_coordinates.shape[1])
        if not len(self.points):
            raise InputError("There are no readings.")
        self.values = torch.from_numpy(self._numbers(values, "values", None))
        self.times = None if times is None else self._numbers(times, "times")
        self.experiments = None if experiments is None else self._labels(experiments, "experiments")
        self.components = self._component_numbers(components)
        self.sigma = noise(sigma, self.values.shape)
        self.held_out = self._hold_out(holdout, seed)
        self._in_space = self._locate()
        self._split(np.arange(len(self.points)))
        self._stencil: Stencil | None = None

    @classmethod
    def read(
        cls,
        space: Any,
        path: str | os.PathLike[str],
        *,
        sigma: float | Mapping[Any, float] | None = None,
        holdout: float = 0.0,
        seed: int = 0,
        skip_outside: bool = False,
        experiments: Iterable[Any] | None = None,
        **options: Any,
    ) -> Self:
        """Reads a table. `options` go to `read_table`.

        `sigma` serves if it has no such column: a number, or one for each sensor, column or
        component, by name. `skip_outside` leaves out the readings that the mesh does not hold.
        `experiments` names those to read, if not all.
        """
        own = as_space(space)
        table = _own_components(read_table(path, values=True, **options), component_count(own))
        table = table if experiments is None else _of_experiments(table, experiments)
        count, dimension = len(table), own.dof_coordinates.shape[1]
        if skip_outside:
            try:
                own.evaluation_matrix(table_points(table, dimension))
            except InputError as error:
                if not 0 < len(rows := getattr(error, "rows", [])) < count:
                    raise
                table = _only(table, ~np.isin(np.arange(count), rows))
        assert table.values is not None
        data = cls(
            space,
            table_points(table, dimension),
            table.values,
            times=table.times,
            experiments=table.experiments,
            components=table.components,
            sigma=_sigma_by_name(sigma, table) if table.sigma is None else table.sigma,
            holdout=holdout,
            seed=seed,
            _table=table,
        )
        data.outside = count - len(table)
        return data

    def observe(self, state: Tensor) -> Tensor:
        """`([experiments,] [levels,] dim)` to `(n,)`, or to `(experiments, sites)`.

        A site is a distinct point, component and time. Where the experiments share few of them,
        each has its own in its row, which is padded. `index` says where each reading is.
        """
        if self._stencil is None:
            if self.times is not None or self.experiments is not None:
                raise InputError(
                    "These measurements belong to no `Problem` yet, which would tell them the "
                    "state's times and experiments."
                )
            self.bind(None, None)
        assert self._stencil is not None
        space: Any = self.space
        if hasattr(space, "root") and state.shape[-1:] == (space.dim,):  # The part on its own.
            whole = state.new_zeros((*state.shape[:-1], space.root.dim))
            state = whole.index_copy(-1, torch.tensor(space.dofs, device=state.device), state)
        if self._own_sites is None:
            return self._stencil(state)
        rows = OBSERVED.get()
        return self._stencil(state, self._own_sites if rows is None else self._own_sites[rows])

    def bind(self, times: Any, experiments: Sequence[str] | None) -> None:
        self._require(self.times, times, "time", "the state depends on time")
        self._require(self.experiments, experiments, "experiment", "the problem has experiments")
        sites = index = np.arange(len(self.points))
        self._own_sites, self._width = None, len(sites)
        if experiments is not None and self.experiments is not None:
            fault = f"is none of the problem's experiments ({', '.join(experiments)})"
            fault += ". To read only those, pass them as `experiments`" * bool(self.table)
            self._refuse(~np.isin(self.experiments, experiments), self.experiments, fault)
            number = {name: i for i, name in enumerate(experiments)}
            owners = np.array([number[name] for name in self.experiments])
            # Experiments mostly share their sensors, so each site is evaluated once for all.
            columns: Any = [self.points, self.components, *([] if times is None else [self.times])]
            _, sites, site = np.unique(np.column_stack(columns), True, True, axis=0)
            place, self._width = site.ravel(), len(sites)
            if len(experiments) * len(sites) > 4 * len(index):  # That would mostly be wasted.
                order = np.argsort(owners, kind="stable")
                place = np.argsort(order) - np.searchsorted(owners[order], owners)
                self._width = int(place.max()) + 1
                self._own_sites = torch.zeros((len(experiments), self._width), dtype=torch.long)
                self._own_sites[owners, place] = torch.from_numpy(site.ravel())
            index = owners * self._width + place
        in_time = None
        if times is not None and self.times is not None:
            levels = as_tensor(times).numpy()
            in_time, outside = time_weights(levels, self.times)
            span = f"lies outside the simulated times, {levels.min():.15g} to {levels.max():.15g}"
            self._refuse(outside, self.times, span)
            in_time = in_time[sites]
        self._stencil = Stencil(self._in_space[sites], in_time)
        self.index = torch.from_numpy(index)
        self._split(index)

    def predicted(self, observed: Tensor, batch: Batch) -> Tensor:
        if observed.ndim != 1 + (self.experiments is not None) or observed.shape[-1] != self._width:
            raise InputError(
                f"The observed state has shape {tuple(observed.shape)}, which does not fit the "
                f"{len(self.points)} readings."
            )
        return observed.reshape(-1)[batch.index]

    def select(self, batch: Batch, rows: Tensor, count: int) -> Batch:
        assert batch.index is not None
        sites, places = self._width, torch.full((count,), -1)
        places[rows] = torch.arange(len(rows))
        index = places[batch.index // sites] * sites + batch.index % sites
        kept: Any = [None if x is None else x[index >= 0] for x in batch._replace(index=index)]
        return Batch(*kept)

    def places(self) -> dict[str, Any]:
        """Columns by name that say where each reading is."""
        columns = {
            "line": self.table and self.table.lines,
            "channel": self.table and self.table.channels,
            **dict(zip("xyz", self.points.T, strict=False)),
            "time": self.times,
            "experiment": self.experiments,
            "component": self.components if self.components.any() else None,
        }
        return {name: column for name, column in columns.items() if column is not None}

    def _split(self, index: NDArray[Any]) -> None:
        def batch(rows: NDArray[np.bool_]) -> Batch:
            chosen = torch.from_numpy(rows)
            return Batch(
                torch.from_numpy(self.points[rows]),
                torch.from_numpy(self.components[rows]),
                self.values[chosen],
                None if self.sigma is None else self.sigma[chosen],
                torch.from_numpy(index[rows]),
            )

        self.training = batch(~self.held_out)
        self.validation = batch(self.held_out) if self.held_out.any() else None

    def _locate(self) -> Any:
        """The (n, dim) matrix that evaluates a field at the readings' points."""
        try:
            matrix = self.space.evaluation_matrix(self.points)
        except InputError as error:
            outside = np.isin(np.arange(len(self.points)), getattr(error, "rows", []))
            remedy = "Check the units" + ", or pass skip_outside=True" * bool(self.table)
            self._refuse(outside, self.points, f"lies outside the mesh. {remedy}")
            raise
        return matrix[np.arange(len(self.points)) * component_count(self.space) + self.components]

    def _hold_out(self, share: float, seed: int) -> NDArray[np.bool_]:
        if not 0 <= share < 1:
            raise InputError(f"`holdout` is a share, from 0 to below 1, not {share}.")
        sensors, owner = np.unique(self.points, axis=0, return_inverse=True)
        count = max(round(share * len(sensors)), 1 if share else 0)
        if count >= len(sensors):
            raise InputError(f"`holdout={share}` leaves none of the {len(sensors)} sensors to fit.")
        return np.isin(owner.ravel(), np.random.default_rng(seed).permutation(len(sensors))[:count])

    def _component_numbers(self, components: ArrayLike | None) -> NDArray[np.int64]:
        count = component_count(self.space)
        if components is None:
            self._require(None, count if count > 1 else None, "component", _ONE_ROW_EACH)
            return np.zeros(len(self.points), dtype=np.int64)
        numbers = {str(i): i for i in range(count)} | {a: i for i, a in enumerate("xyz"[:count])}
        labels = np.char.lower(self._labels(components, "components"))
        self._refuse(
            ~np.isin(labels, list(numbers)), labels, f"is no component ({', '.join(numbers)})"
        )
        return np.array([numbers[label] for label in labels], dtype=np.int64)

    def _numbers(self, given: Any, what: str, complex: bool | None = False) -> NDArray[Any]:
        numbers = self._column(as_tensor(given, complex).cpu().numpy(), what)
        self._refuse(~np.isfinite(numbers), numbers, f"is not a finite number in `{what}`")
        return numbers

    def _labels(self, given: Any, what: str) -> NDArray[np.str_]:
        return self._column(np.asarray(given).astype(str), what)

    def _column(self, array: NDArray[Any], what: str) -> NDArray[Any]:
        if array.shape != (len(self.points),):
            raise InputError(
                f"There are {len(self.points)} points, but `{what}` has shape {array.shape}."
                + " Repeat a point for each component, and give `components`." * (array.ndim == 2)
            )
        return array

    def _require(self, column: Any, axis: Any, role: str, reason: str) -> None:
        source = f"{self.table.path} has" if self.table else "The measurements have"
        if column is None and axis is not None:
            raise InputError(f"{source} no {role} column, but {reason}.")
        if column is not None and axis is None and len(np.unique(column)) > 1:
            raise InputError(f"{source} several {role}s, but the problem has only one.")

    def _refuse(self, wrong: NDArray[np.bool_], column: NDArray[Any], fault: str) -> None:
        if (rows := np.flatnonzero(wrong)).size:
            row, table = rows[0], self.table
            place = f"{table.path}, line {table.lines[row]}" if table else f"Reading {row}"
            others = f" The same goes for {len(rows) - 1} more." if len(rows) > 1 else ""
            raise InputError(f"{place}: {column[row].tolist()!r} {fault}.{others}")


def table_points(table: Table, dimension: int) -> NDArray[np.float64]:
    """A table's points, without trailing coordinates that are zero throughout."""
    found = 0 if table.points is None else table.points.shape[1]
    if table.points is None or found < dimension or table.points[:, dimension:].any():
        others = f" Its other columns of numbers are {list(table.unused)}." if table.unused else ""
        raise InputError(
            f"{table.path} has {found} coordinate columns, but the mesh has {dimension}. Name them "
            f"x, y, z, map them with `columns`, or give the positions in `sensors`.{others}"
        )
    return table.points[:, :dimension]


def _own_components(table: Table, count: int) -> Table:
    """A wide table without a component z that is zero throughout, if the field has two."""
    if table.channels is None or table.components is None or table.values is None:
        return table
    if count == 2 and not table.values[(third := table.components == "z")].any():
        return _only(table, ~third)
    if (found := len(set(table.components))) > count:
        names = list(dict.fromkeys(table.channels.tolist()))
        raise InputError(
            f"{table.path} has {found} components, in {names[:10]}, but the field has {count}. "
            f"Choose, as in columns={{'value': {names[0] if count == 1 else names[:count]!r}}}."
        )
    return table


def _only(table: Table, rows: NDArray[np.bool_]) -> Table:
    kept: Any = {k: v[rows] for k, v in vars(table).items() if isinstance(v, np.ndarray)}
    return replace(table, **kept)


def _of_experiments(table: Table, wanted: Any) -> Table:
    names = [str(name) for name in ([wanted] if np.isscalar(wanted) else wanted)]
    own = np.array([]) if table.experiments is None else table.experiments
    if absent := [name for name in names if name not in own]:
        known = list(dict.fromkeys(own.tolist()))
        raise InputError(f"{table.path} has no experiment {absent[0]!r}. It has {known[:20]}.")
    return _only(table, np.isin(own, names))


def _sigma_by_name(sigma: Any, table: Table) -> Any:
    if not isinstance(sigma, Mapping):
        return sigma
    given = {str(name): deviation for name, deviation in sigma.items()}
    choices = [c.tolist() for c in (table.channels, table.components) if c is not None]
    for names in filter(set(given).issuperset, choices):
        return [given[name] for name in names]
    wanted = "".join(f", or one for each of {list(dict.fromkeys(names))}" for names in choices)
    raise InputError(f"For {table.path}, `sigma` must be one number{wanted}.")
