"""Figures of the DoF values of a space, at one time or at many."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

from nncontrol._core.space import Nodes, Space, component_count
from nncontrol._problem.levels import time_labels
from nncontrol.controls import Support
from nncontrol.report._draw import comparison_figure, field_figure
from nncontrol.report._lines import table_figure


def figure_of(
    space: Space, name: str, value: Tensor, truth: Any = None, times: Any = None
) -> Figure:
    """A field, beside its truth if that is known."""
    if times is not None:
        return _in_time(space, np.asarray(times), with_truth(name, value, truth))
    if truth is not None:
        mesh = space.to_meshio({name: value, "true": truth.cpu()})
        if name in mesh.point_data or name in mesh.cell_data:
            return comparison_figure(mesh, "true", name)
    return field_figure(panels_of(space, name, value))


def panels_of(space: Space, name: str, value: Tensor) -> dict[str, tuple]:
    """Entries for `field_figure`. A mixed space has one for each of its parts."""
    mesh = space.to_meshio({name: value.cpu()})
    return {key: (mesh, key) for key in (*mesh.point_data, *mesh.cell_data) if key.startswith(name)}


def with_truth(name: str, value: Tensor, truth: Tensor | None) -> dict[str, Tensor]:
    return {name: value} if truth is None else {f"True {name}": truth, f"Recovered {name}": value}


def view_of(support: Support) -> tuple[Space, Callable[[Any], Any]]:
    """What to draw a control on: a line if it is a scalar on a side parallel to an axis."""
    extent = np.ptp(support.points, axis=0)
    along = extent > 1e-10 * extent.max()
    if support.where is None or along.sum() != 1 or support.components.any():
        return support.space, lambda field: field
    line = Nodes(support.points[:, along])
    return line, lambda field: None if field is None else support.restrict(field)


def is_on_a_line(space: Space) -> bool:
    return space.dof_coordinates.shape[1] == 1 == component_count(space) and Support(space).nodal


def _in_time(space: Space, times: np.ndarray, fields: Mapping[str, Tensor]) -> Figure:
    """Fields on one scale: over x and t on a line, or else at a few times.

    Each has a row for each of the `times`, or for each step between them.
    """
    first = next(iter(fields.values())).cpu()
    if is_on_a_line(space):
        order = np.argsort(space.dof_coordinates[:, 0], kind="stable")
        tables = {title: field.cpu().numpy()[:, order].T for title, field in fields.items()}
        x = _edges(space.dof_coordinates[order, 0], space.to_meshio({"": first[0]}).points[:, 0])
        t = times if len(times) > len(first) else _edges(times, times)
        return table_figure(tables, ("t", "position"), t, x)
    # From within the interval, since its ends often say little.
    count = 6 // len(fields)
    wanted = times[0] + (np.arange(count) + 0.5) / count * (times[-1] - times[0])
    panels, labels = dict[str, tuple](), time_labels(times, 4)
    for title, field in fields.items():
        for n in np.abs(times[: len(field)] - wanted[:, None]).argmin(axis=1):
            parts = panels_of(space, title, field[n])
            panels |= {f"{key}, t = {labels[n]}": panel for key, panel in parts.items()}
    return field_figure(panels, shared=len(parts) == 1)


def _edges(centres: np.ndarray, domain: np.ndarray) -> np.ndarray:
    return np.concatenate([[domain.min()], (centres[1:] + centres[:-1]) / 2, [domain.max()]])
