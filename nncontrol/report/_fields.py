"""A problem's fields, as figures and as ParaView files."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from nncontrol._core.errors import UnsupportedError
from nncontrol._core.names import claim
from nncontrol._core.space import Nodes, Space, component_count
from nncontrol._core.state import Modes, each
from nncontrol._problem.problem import Problem
from nncontrol._problem.terms import first_state_space, on_present_shape
from nncontrol.controls import (
    DensityControl,
    ModuleControl,
    ShapeControl,
    Support,
    listed_parts,
)
from nncontrol.data import DofData
from nncontrol.report._draw import comparison_figure, field_figure
from nncontrol.report._draw_law import law_figure
from nncontrol.report._draw_shape import shape_figure
from nncontrol.report._in_time import (
    Action,
    action_figure,
    amplitude_figure,
    field_in_time,
    is_on_a_line,
)
from nncontrol.report._laws import LearnedLaw
from nncontrol.report._layout import as_text
from nncontrol.report._lines import array_figure, line_figure
from nncontrol.report._paraview import write_series, write_vtu
from nncontrol.strategies import HELD_OUT, SCALARS

if TYPE_CHECKING:
    from matplotlib.figure import Figure


# The standard figures, and TensorBoard's scalars, whose tags a picture cannot share.
_STANDARD = ("loss", "parameters", "error_bars", "readings", "state")
_SCALARS = (*SCALARS, *HELD_OUT, "control_mse", "mesh_quality")
_MOST_MODES = 6


def file_names(names: Iterable[str], reserved: Iterable[str] = ()) -> dict[str, str]:
    """Names that stay in their folder and differ on any file system, whatever users call things."""
    taken = set(reserved)
    plain = {name: re.sub(r"[^\w.-]", "_", name).lstrip(".")[:50] or "_" for name in names}
    # A name that needs no change comes first, and so keeps its own file.
    order = sorted(plain, key=lambda name: (name not in _STANDARD, plain[name] != name))
    return {name: claim(plain[name], taken, str.casefold) for name in order}


def control_figures(
    problem: Problem, deviations: Mapping[str, Tensor], laws: Mapping[str, LearnedLaw]
) -> dict[str, Figure]:
    """Each unknown field, array or law beside its truth if known, and its standard deviation."""
    parts, listed = problem.control.unknowns(), listed_parts(problem.control)
    ours = {*_STANDARD, *_SCALARS}
    figures: dict[str, Figure] = {}
    taken = ours | set(parts)
    for name, part in parts.items():
        value = part.value().detach().cpu()
        key = claim(f"control_{name}", taken) if name in ours else name
        if isinstance(part, ModuleControl):
            figures |= {key: law_figure(name, laws[name])} if name in laws else {}
        elif isinstance(part, ShapeControl):
            figures[key] = shape_figure(name, part)
        elif (support := part.support) is not None and support.has_cells():
            space, pick = view_of(support)
            if (space := on_present_shape(problem, space)) is None:
                continue
            figures[key] = figure_of(space, name, pick(value), pick(part.truth), support.times)
            if name in deviations and support.nodal:  # Those of integrals make no field.
                title = f"standard deviation of {name}"
                fields = {name: pick(value), title: pick(deviations[name])}
                figure = _side_by_side(space, fields, support.times)
                figures[claim(f"{name}_std", taken)] = figure
        elif part.times is not None and support is None:
            figures[key] = amplitude_figure(name, part.times, part, part.names)
        elif name not in listed and value.squeeze().ndim > 1:
            figures[key] = array_figure(name, value, part.truth)
        elif name not in listed or (value.ndim == 1 and len(value) > 2 and not part.names):
            times, value = getattr(problem.layer, "times", ()), value.reshape(-1)
            x, label = (times, "t") if len(times) == len(value) else (range(len(value)), "entry")
            curves = {} if part.truth is None else {"true": (x, part.truth.reshape(-1))}
            figures[key] = line_figure(curves | {"recovered": (x, value)}, label, name)
    return {key: as_text(figure) for key, figure in figures.items()}


def action_figures(problem: Problem, actions: Mapping[str, Action]) -> dict[str, Figure]:
    return {
        f"actions_{name}": as_text(action_figure(name, action, problem.experiments))
        for name, action in actions.items()
    }


def view_of(support: Support) -> tuple[Space, Callable[[Any], Any]]:
    """What to draw a control on: a line if it is a scalar on a side parallel to an axis."""
    extent = np.ptp(support.points, axis=0)
    along = extent > 1e-10 * extent.max()
    if support.where is None or along.sum() != 1 or support.components.any():
        return support.space, lambda field: field
    line = Nodes(support.points[:, along])
    return line, lambda field: None if field is None else support.restrict(field)


def state_figure(problem: Problem, state: Tensor | Modes) -> Figure | None:
    """The first experiment's state, beside data that cover it. Only a line shows every time."""
    if isinstance(state, Modes):
        return _modes_figure(problem, state)
    if (space := _space_of(problem, state)) is None:
        return None
    which, index = "", list[int]()
    if problem.experiments:
        which, index = f" in experiment {problem.experiments[0]}", [0]
    target, times = _target(problem, state), getattr(problem.layer, "times", ())
    if state.ndim > len(index) + 1:
        # A stepper returns its levels in the order in which they were asked for.
        timed = len(times) == state.shape[-2]
        times, order = np.unique(np.asarray(times), return_index=True) if timed else ((), [-1])
        if is_on_a_line(space) and len(times) > 1:
            known = None if target is None else target[*index][order]
            return as_text(figure_of(space, f"state{which}", state[*index][order], known, times))
        which, index = f"{which} at the end", [*index, order[-1]]
    mesh = space.to_meshio({"state": state[*index]})
    arrays = mesh.point_data | {key: blocks[0] for key, blocks in mesh.cell_data.items()}
    titles = {
        key: (key if arrays[key].size == len(arrays[key]) else f"|{key}|") + which
        for key in _keys_of(mesh, "state")
    }
    if target is None or "state" not in titles:
        return as_text(field_figure({title: (mesh, key) for key, title in titles.items()}))
    return as_text(figure_of(space, titles["state"], state[*index], target[*index]))


def _modes_figure(problem: Problem, state: Modes) -> Figure | None:
    if (space := _space_of(problem, state.modes)) is None:
        return None
    values, modes = each(lambda part: part[0], state) if problem.experiments else state
    panels = {}
    for i, value in enumerate(values[:_MOST_MODES].tolist()):
        mesh = space.to_meshio({"mode": modes[i]})
        panels[f"mode {i}, λ = {value:.5g}"] = mesh, min(_keys_of(mesh, "mode"))
    return as_text(field_figure(panels, diverging=component_count(space) == 1))


def write_paraview(
    folder: Path,
    problem: Problem,
    state: Tensor | Modes,
    deviations: Mapping[str, Tensor],
    actions: Mapping[str, Action],
) -> None:
    parts = problem.control.unknowns()
    files = file_names(parts, reserved=["state"])
    taken = set(files.values())
    for name, part in parts.items():
        if (support := part.support) is not None and support.has_cells():
            fields = _with_truth(name, part.value().detach(), part.truth)
            if name in deviations and support.nodal:
                fields[f"{name}_std"] = deviations[name]
            if (space := on_present_shape(problem, support.space)) is not None:
                write_fields(folder, files[name], space, fields, support.times)
        elif isinstance(part, ShapeControl):
            mesh = part.moved_mesh().to_meshio()
            mesh.point_data["displacement"] = mesh.points - part.mesh.points
            write_vtu(folder / f"{files[name]}.vtu", mesh)
        if isinstance(part, DensityControl):
            with suppress(UnsupportedError):
                if len((solid := part.solid()).points):
                    write_vtu(folder / f"{claim(f'{files[name]}_solid', taken)}.vtu", solid)
    own = file_names((f"actions_{name}" for name in actions), reserved=files.values())
    for name, (times, values, space) in actions.items():
        if space is not None:
            fields = _by_experiment(problem, {name: values if problem.experiments else values[0]})
            write_fields(folder, own[f"actions_{name}"], space, fields, times[:-1])
    if isinstance(state, Modes):
        if (space := _space_of(problem, state.modes)) is not None:
            fields = {f"mode_{i}": mode for i, mode in enumerate(state.modes.unbind(-2))}
            write_fields(folder, "state", space, _by_experiment(problem, fields), None)
        return
    if (space := _space_of(problem, state)) is None:
        return
    fields = _by_experiment(problem, _with_truth("state", state, _target(problem, state)))
    steady = state.ndim - bool(problem.experiments) == 1
    levels = None if steady else getattr(problem.layer, "times", range(state.shape[-2]))
    write_fields(folder, "state", space, fields, levels)


def _by_experiment(problem: Problem, fields: dict[str, Any]) -> dict[str, Any]:
    if not problem.experiments:
        return fields
    return {
        f"{key} {name}": values[i]
        for key, values in fields.items()
        for i, name in enumerate(problem.experiments)
    }


def write_fields(folder: Path, file: str, space: Space, fields: dict[str, Any], times: Any) -> None:
    if times is None:
        write_vtu(folder / f"{file}.vtu", space.to_meshio(fields))
    else:
        levels = ({k: v[i] for k, v in fields.items()} for i in range(len(times)))
        write_series(folder / f"{file}.pvd", times, map(space.to_meshio, levels))


def figure_of(
    space: Space, name: str, value: Tensor, truth: Tensor | None, times: Any = None
) -> Figure:
    if times is not None:
        known = {} if truth is None else {f"True {name}": truth}
        return field_in_time(space, times, known | {f"Recovered {name}" if known else name: value})
    mesh = space.to_meshio({name: value} | ({} if truth is None else {"true": truth.cpu()}))
    if truth is not None and (name in mesh.point_data or name in mesh.cell_data):
        return comparison_figure(mesh, "true", name)
    return _side_by_side(space, {name: value}, None)


def _side_by_side(space: Space, fields: dict[str, Tensor], times: Any) -> Figure:
    """Each field on a scale of its own. In time, there is room for only the last."""
    if times is not None:
        return field_in_time(space, times, dict([*fields.items()][-1:]))
    mesh = space.to_meshio(fields)
    return field_figure({key: (mesh, key) for name in fields for key in _keys_of(mesh, name)})


def _keys_of(mesh: Any, name: str) -> list[str]:
    """Where `to_meshio` has put a field. A mixed space has a key for each of its parts."""
    return [key for key in (*mesh.point_data, *mesh.cell_data) if f"{key}_".startswith(f"{name}_")]


def _with_truth(name: str, value: Tensor, truth: Tensor | None) -> dict[str, Any]:
    if truth is None:
        return {name: value.cpu()}
    return {name: value.cpu(), f"{name}_true": truth.cpu(), f"{name}_error": (value - truth).cpu()}


def _space_of(problem: Problem, state: Any) -> Space | None:
    space = on_present_shape(problem, first_state_space(problem))
    axes = np.ndim(state) - bool(problem.experiments) if isinstance(state, Tensor) else 0
    return space if space is not None and axes in (1, 2) and state.shape[-1] == space.dim else None


def _target(problem: Problem, state: Tensor) -> Tensor | None:
    data = problem.data
    direct = type(problem).observe is Problem.observe
    covers = direct and isinstance(data, DofData) and data.values.shape == state.shape
    return data.values if covers and data is not None else None
