"""A solution as figures and files: the unknowns, the state, and what steppers carry beside it."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from nncontrol._core import ranks
from nncontrol._core.errors import UnsupportedError
from nncontrol._core.names import claim
from nncontrol._core.parts import suffixes
from nncontrol._core.space import Nodes, Space, component_count
from nncontrol._core.state import Modes, each, field_of
from nncontrol._io.files import write_npz
from nncontrol._problem.levels import steppers_in
from nncontrol._problem.problem import Problem
from nncontrol._problem.solution import Solution
from nncontrol.controls import DensityControl, ModuleControl, ShapeControl, Support
from nncontrol.data import DofData
from nncontrol.report._draw import (
    field_figure,
    figure_of,
    is_on_a_line,
    panels_of,
    view_of,
    with_truth,
)
from nncontrol.report._draw_mesh import shape_figure
from nncontrol.report._files import (
    ACTIONS_FILE,
    STANDARD_FIGURES,
    Writers,
    file_names,
    series,
    write_vtu,
)
from nncontrol.report._laws import LearnedLaw, law_figure
from nncontrol.report._lines import action_figure, amplitude_figure, line_figure, table_figure
from nncontrol.report._window import within
from nncontrol.strategies import HELD_OUT, SCALARS

# A picture cannot share its tag with one of TensorBoard's scalars either.
_TAKEN = {*STANDARD_FIGURES, *SCALARS, *HELD_OUT, "control_mse", "mesh_quality"}
_MOST_MODES = 6


def control_figures(
    solution: Solution,
    deviations: Mapping[str, Tensor],
    laws: Mapping[str, LearnedLaw],
    boxes: Mapping[str, Any],
) -> dict[str, Figure]:
    """Each unknown field, array or law beside its truth if known, and its standard deviation."""
    problem, figures = solution.problem, dict[str, Figure]()
    parts, listed = problem.control.unknowns(), problem.control.listed_parts()
    taken = _TAKEN | set(parts)
    for name, part in parts.items():
        value = part.value().detach().cpu()
        key = claim(f"control_{name}", taken) if name in _TAKEN else name
        if isinstance(part, ModuleControl):
            figures |= {key: law_figure(name, laws[name])} if name in laws else {}
        elif isinstance(part, ShapeControl):
            figures[key] = shape_figure(name, part)
        elif (support := part.support) is not None and support.has_cells():
            space, pick = view_of(support)
            if (space := solution.on_shape(space)) is None:
                continue
            space = within(space, boxes.get(name))
            figures[key] = figure_of(space, name, pick(value), pick(part.truth), part.times)
            if name in deviations:
                spread = space, f"standard deviation of {name}", pick(deviations[name])
                figures[claim(f"{name}_std", taken)] = (
                    field_figure(panels_of(space, name, pick(value)) | panels_of(*spread))
                    if part.times is None
                    else figure_of(*spread, times=part.times)
                )
        elif part.times is not None and support is None:
            figures[key] = amplitude_figure(name, part)
        elif name not in listed and value.squeeze().ndim > 1:
            arrays = with_truth(name, value, part.truth)
            tables = {title: x.cpu().squeeze().flatten(1).numpy() for title, x in arrays.items()}
            rest = "second index" if value.squeeze().ndim == 2 else "other indices"
            figures[key] = table_figure(tables, (rest, "first index"))
        elif name not in listed or (value.ndim == 1 and len(value) > 2 and not part.names):
            times, value = getattr(problem.layer, "times", ()), value.reshape(-1)
            x, label = (times, "t") if len(times) == len(value) else (range(len(value)), "entry")
            curves = {} if part.truth is None else {"true": (x, part.truth.reshape(-1))}
            figures[key] = line_figure(curves | {"recovered": (x, value)}, label, name)
    return figures


def control_files(solution: Solution, deviations: Mapping[str, Tensor]) -> Writers:
    parts, writers = solution.problem.control.unknowns(), dict[str, Any]()
    files = file_names(parts, reserved=["state"])
    for name, part in parts.items():
        if (support := part.support) is not None and support.has_cells():
            fields = _with_error(name, part.value().detach(), part.truth)
            fields |= {f"{name}_std": deviations[name]} if name in deviations else {}
            writers |= series(files[name], solution.on_shape(support.space), fields, part.times)
        elif isinstance(part, ShapeControl):
            mesh = part.moved_mesh().to_meshio()
            mesh.point_data["displacement"] = mesh.points - part.mesh.points
            writers[f"paraview/{files[name]}.vtu"] = partial(write_vtu, mesh=mesh)
        if isinstance(part, DensityControl):
            with suppress(UnsupportedError):
                if len((solid := part.solid()).points):
                    file = claim(f"{files[name]}_solid", set(files.values()))
                    writers[f"paraview/{file}.vtu"] = partial(write_vtu, mesh=solid)
    return writers


def state_figure(solution: Solution, state: Any, boxes: Mapping[str, Any]) -> Figure | None:
    """The first experiment's state, beside data that cover it. Only a line shows every time."""
    problem = solution.problem
    if (space := _space_of(solution, state)) is None:
        return None
    if len(fields := list(solution.fields) if boxes else []) == 1:
        box: Any = boxes.get(fields[0])
        space = within(space, box if np.shape(box)[1:] == space.dof_coordinates.shape[1:] else None)
    which, target = "", _target(problem, state)
    if problem.experiments:
        which = f" in experiment {problem.experiments[0]}"
        state, target = each(lambda part: part[0], state), None if target is None else target[0]
    if isinstance(state, Modes):
        ends = suffixes(state.modes)
        panels = {
            f"mode {i}{end}, λ = {value:.5g}": panel
            for i, value, mode in zip(range(_MOST_MODES // len(ends)), *state, strict=False)
            for end, panel in zip(ends, panels_of(space, "mode", mode).values(), strict=False)
        }
        return field_figure(panels, diverging=component_count(space) == 1)
    if state.ndim > 1:
        # A stepper returns its levels in the order in which they were asked for.
        times, order = np.unique(np.asarray(_levels(problem, state)), return_index=True)
        if is_on_a_line(space) and len(times) > 1:
            known = None if target is None else target[order]
            return figure_of(space, f"state{which}", state[order], known, times)
        which, state = f"{which} at the end", state[order[-1]]
        target = None if target is None else target[order[-1]]
    panels = {}
    for mesh, key in panels_of(space, "state", state).values():
        values = mesh.point_data[key] if key in mesh.point_data else mesh.cell_data[key][0]
        panels[(key if values.size == len(values) else f"|{key}|") + which] = mesh, key
    if target is None or len(panels) > 1:
        return field_figure(panels, diverging=state.is_complex() and component_count(space) == 1)
    return figure_of(space, next(iter(panels)), state, target)


def state_files(solution: Solution, state: Any) -> Writers:
    problem, times = solution.problem, None
    if (space := _space_of(solution, state)) is None:
        return {}
    if isinstance(state, Modes):
        fields = {f"mode_{i}": mode for i, mode in enumerate(state.modes.unbind(-2))}
    else:
        fields = _with_error("state", state, _target(problem, state))
        times = _levels(problem, state) if state.ndim - bool(problem.experiments) > 1 else None
    return series("state", space, _by_member(fields, problem.experiments), times)


def _levels(problem: Problem, state: Tensor) -> Any:
    times, count = getattr(problem.layer, "times", ()), state.shape[-2]
    return times if len(times) == count else range(count)


def _space_of(solution: Solution, state: Any) -> Space | None:
    """None if a layer of the user's own gives something else than a field."""
    space = solution.on_shape(solution.problem.first_state_space())
    field = field_of(state)
    axes = field.ndim - bool(solution.problem.experiments) if isinstance(field, Tensor) else 0
    if space is None or axes not in (1, 2) or field.shape[-1] != space.dim:
        return None
    return None if isinstance(space, Nodes) and not Support(space).has_cells() else space


def _target(problem: Problem, state: Any) -> Tensor | None:
    data, direct = problem.data, type(problem).observe is Problem.observe
    covers = isinstance(data, DofData) and data.values.shape == getattr(state, "shape", None)
    return data.values if direct and covers and data is not None else None


def stepper_results(solution: Solution, size: int | None) -> tuple[Writers, dict[str, Figure]]:
    """The files hold every member of a batch, and the figures show the first."""
    problem, found = solution.problem, _carried(solution.problem, size)
    writers, actions, figures, taken = dict[str, Any](), dict[str, Tensor](), {}, {"times"}
    names = {
        (stepper, s): claim(s.name or ("action" if s in stepper.feedback else "field"), taken)
        for stepper, s in found
    }
    files = file_names(names.values())
    for (stepper, symbol), values in found.items():
        name, space = names[stepper, symbol], solution.on_shape(getattr(symbol, "space", None))
        members = problem.experiments or []
        if len(members) != len(values):
            members = [str(i) for i in range(len(values))] if len(values) > 1 else []
        fields = _by_member({name: values if members else values[0]}, members)
        if symbol in stepper.feedback:
            times = stepper.all_times[: values.shape[1] + 1]
            actions |= {name: values if members else values[0], "times": times[:-1]}
            writers |= series(f"actions_{files[name]}", space, fields, times[:-1])
            title = f"{name} in experiment {members[0]}" if members else name
            if space is None:
                figures[f"actions_{name}"] = action_figure(name, title, times, values)
            else:
                figures[f"actions_{name}"] = figure_of(space, title, values[0], times=times)
        elif space is not None:
            writers |= series(f"history/{files[name]}", space, fields, stepper.times)
            title = f"|{name}| at the end" if symbol.ufl_shape else f"{name} at the end"
            figures[f"history_{name}"] = figure_of(space, title, values[0, -1])
    if actions:
        writers[ACTIONS_FILE] = partial(write_npz, arrays=actions)
    return writers, figures


def _carried(problem: Problem, size: int | None) -> dict[tuple[Any, Any], Tensor]:
    """(members, levels, ...) for each stepper within the layer, and each symbol that it carries.

    If the layer is more than the stepper, its state is something else, so the unknown is added.
    """
    if not (steppers := [s for s in steppers_in(problem.layer) if s.history or s.feedback]):
        return {}
    calls, found = list[tuple](), defaultdict(list)
    with ExitStack() as hooks:
        for stepper in steppers:
            note = lambda *call: calls.append(call)  # noqa: E731
            hooks.enter_context(stepper.register_forward_pre_hook(note, with_kwargs=True))
        _ = Solution(problem, size=size or len(problem.experiments or ()) or None).state
    for stepper, arguments, named in calls:
        symbols = [*stepper.feedback, *stepper.history]
        results = stepper(*arguments, **named | {"also": symbols})
        for symbol, values in zip([stepper.u, *symbols], results, strict=True):
            if symbol is not stepper.u or (stepper.history and stepper is not problem.layer):
                members = values if results[0].ndim > 2 else values[None]
                found[stepper, symbol].append(members.cpu())
    return {key: torch.cat(parts) for key, parts in found.items()}


def _with_error(name: str, value: Any, truth: Any) -> dict[str, Any]:
    if truth is None or ranks.world is not None:
        return {name: value}
    return {name: value, f"{name}_true": truth, f"{name}_error": value.cpu() - truth.cpu()}


def _by_member(fields: dict[str, Any], members: Sequence[str] | None) -> dict[str, Any]:
    """The rows of each field by themselves, if those are a batch's `members`."""
    if not members:
        return fields
    return {f"{key} {name}": x[i] for key, x in fields.items() for i, name in enumerate(members)}
