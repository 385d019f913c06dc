"""A problem's fields, as figures and as ParaView files."""

from __future__ import annotations

import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from nncontrol._problem import Problem
from nncontrol._space import Space
from nncontrol.controls import Control
from nncontrol.data import DofData
from nncontrol.report._draw import comparison_figure, field_figure
from nncontrol.report._paraview import write_series, write_vtu

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def file_name(name: str) -> str:
    """A name that stays in its folder, whatever a user called the thing."""
    return re.sub(r"[^\w.-]", "_", name).lstrip(".") or "_"


def control_figures(control: Control, deviations: Mapping[str, Tensor]) -> dict[str, Figure]:
    """Each unknown field beside its truth if that is known, and its standard deviation."""
    figures = {}
    for name, part in control._parts().items():
        if part._support is not None:
            space, value = part._support.space, part.value().detach().cpu()
            figures[name] = _figure(space, name, value, part.truth)
            if name in deviations:
                title = f"standard deviation of {name}"
                figures[f"{name}_std"] = _figure(space, title, deviations[name], None)
    return figures


def state_figure(problem: Problem, state: Tensor) -> Figure | None:
    """The state in the first experiment, at the last time, beside its data if they cover it."""
    if (space := _space_of(problem, state)) is None:
        return None
    index = (0,) * bool(problem.experiments)
    index += (-1,) * (state.ndim - 1 - len(index))
    target = _target(problem, state)
    return _figure(space, "state", state[index], None if target is None else target[index])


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
