"""A problem's fields, as figures and as ParaView files."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from nncontrol._problem import Problem
from nncontrol._space import Nodes, Space, component_count
from nncontrol.controls._support import Support
from nncontrol.data import DofData
from nncontrol.report._draw import comparison_figure, field_figure
from nncontrol.report._lines import line_figure
from nncontrol.report._paraview import write_series, write_vtu

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def file_name(name: str) -> str:
    """A name that stays in its folder, whatever a user called the thing."""
    return re.sub(r"[^\w.-]", "_", name).lstrip(".") or "_"


def control_figures(problem: Problem, deviations: Mapping[str, Tensor]) -> dict[str, Figure]:
    """Each unknown field or series beside its truth if known, and its standard deviation."""
    figures = {}
    for name, part in problem.control._parts().items():
        value = part.value().detach().cpu()
        if part._support is not None:
            space, pick = _view(part._support)
            figures[name] = _figure(space, name, pick(value), pick(part.truth))
            if name in deviations:
                title = f"standard deviation of {name}"
                figures[f"{name}_std"] = _figure(space, title, pick(deviations[name]), None)
        elif value.ndim == 1 and len(value) > 2 and not getattr(part, "_names", None):
            times = getattr(problem.layer, "times", ())
            x, label = (times, "t") if len(times) == len(value) else (range(len(value)), "entry")
            curves = {} if part.truth is None else {"true": (x, part.truth)}
            figures[name] = line_figure(curves | {"recovered": (x, value)}, label, name)
    return figures


def _view(support: Support) -> tuple[Space, Callable[[Any], Any]]:
    """What to draw a control on: a line if it is a scalar on a side parallel to an axis."""
    extent = np.ptp(support.points, axis=0)
    along = extent > 1e-10 * extent.max()
    if support.where is None or along.sum() != 1 or support.components.any():
        return support.space, lambda field: field
    line = Nodes(support.points[:, along])
    return line, lambda field: None if field is None else support.restrict(field)


def state_figure(problem: Problem, state: Tensor) -> Figure | None:
    """The state in the first experiment, at the last time, beside its data if they cover it."""
    if (space := _space_of(problem, state)) is None:
        return None
    title, index = "state" if component_count(space) == 1 else "|state|", list[int]()
    if problem.experiments:
        title, index = f"{title} in {problem.experiments[0]}", [0]
    if state.ndim > len(index) + 1:
        title, index = f"{title} at the end", [*index, -1]
    target = _target(problem, state)
    return _figure(space, title, state[*index], None if target is None else target[*index])


def write_paraview(
    folder: Path, problem: Problem, state: Tensor, deviations: Mapping[str, Tensor]
) -> None:
    for name, part in problem.control._parts().items():
        if part._support is not None:
            fields = _with_truth(name, part.value().detach(), part.truth)
            fields |= {f"{name}_std": deviations[name]} if name in deviations else {}
            write_vtu(folder / f"{file_name(name)}.vtu", part._support.space.to_meshio(fields))
    if (space := _space_of(problem, state)) is None:
        return
    fields = _with_truth("state", state, _target(problem, state))
    if problem.experiments:
        fields = {
            f"{key} {name}": values[i]
            for key, values in fields.items()
            for i, name in enumerate(problem.experiments)
        }
    if state.ndim - bool(problem.experiments) == 1:
        write_vtu(folder / "state.vtu", space.to_meshio(fields))
    else:
        times = getattr(problem.layer, "times", range(state.shape[-2]))
        levels = ({k: v[i] for k, v in fields.items()} for i in range(len(times)))
        write_series(folder / "state.pvd", times, map(space.to_meshio, levels))


def _figure(space: Space, name: str, value: Tensor, truth: Tensor | None) -> Figure:
    mesh = space.to_meshio({name: value} | ({} if truth is None else {"true": truth.cpu()}))
    if name in mesh.point_data or name in mesh.cell_data:
        if truth is not None:
            return comparison_figure(mesh, "true", name)
        return field_figure({name: (mesh, name)})
    # A mixed space has one field for each of its parts.
    keys = [key for key in (*mesh.point_data, *mesh.cell_data) if key.startswith(name)]
    return field_figure({key: (mesh, key) for key in keys})


def _with_truth(name: str, value: Tensor, truth: Tensor | None) -> dict[str, Any]:
    if truth is None:
        return {name: value.cpu()}
    return {name: value.cpu(), f"{name}_true": truth.cpu(), f"{name}_error": (value - truth).cpu()}


def _space_of(problem: Problem, state: Any) -> Space | None:
    space = problem._space
    axes = np.ndim(state) - bool(problem.experiments) if isinstance(state, Tensor) else 0
    return space if space is not None and axes in (1, 2) and state.shape[-1] == space.dim else None


def _target(problem: Problem, state: Tensor) -> Tensor | None:
    data = problem.data
    direct = type(problem).observe is Problem.observe
    covers = direct and isinstance(data, DofData) and data.values.shape == state.shape
    return data.values if covers and data is not None else None
