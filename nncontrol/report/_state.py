"""A problem's state, as a figure and as files."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

from nncontrol._core.space import Nodes, Space, component_count
from nncontrol._core.state import Modes, each
from nncontrol._problem.problem import Problem
from nncontrol._problem.solution import Solution
from nncontrol.controls import Support
from nncontrol.data import DofData
from nncontrol.report._draw import field_figure
from nncontrol.report._draw_space import figure_of, is_on_a_line, panels_of
from nncontrol.report._folder import Writers
from nncontrol.report._paraview import by_member, series, with_error

_MOST_MODES = 6


def state_figure(solution: Solution, state: Any) -> Figure | None:
    """The first experiment's state, beside data that cover it. Only a line shows every time."""
    problem = solution.problem
    if (space := _space_of(solution, state)) is None:
        return None
    which, target = "", _target(problem, state)
    if problem.experiments:
        which = f" in experiment {problem.experiments[0]}"
        state, target = each(lambda part: part[0], state), None if target is None else target[0]
    if isinstance(state, Modes):
        panels = {
            f"mode {i}, λ = {value:.5g}": next(iter(panels_of(space, "mode", mode).values()))
            for i, value, mode in zip(range(_MOST_MODES), *state, strict=False)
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
        return field_figure(panels)
    return figure_of(space, next(iter(panels)), state, target)


def state_files(solution: Solution, state: Any) -> Writers:
    problem, times = solution.problem, None
    if (space := _space_of(solution, state)) is None:
        return {}
    if isinstance(state, Modes):
        fields = {f"mode_{i}": mode for i, mode in enumerate(state.modes.unbind(-2))}
    else:
        fields = with_error("state", state, _target(problem, state))
        times = _levels(problem, state) if state.ndim - bool(problem.experiments) > 1 else None
    return series("state", space, by_member(fields, problem.experiments), times)


def _levels(problem: Problem, state: Tensor) -> Any:
    times, count = getattr(problem.layer, "times", ()), state.shape[-2]
    return times if len(times) == count else range(count)


def _space_of(solution: Solution, state: Any) -> Space | None:
    """None if a layer of the user's own gives something else than a field."""
    space = solution.on_shape(solution.problem.first_state_space())
    field = state.modes if isinstance(state, Modes) else state
    axes = field.ndim - bool(solution.problem.experiments) if isinstance(field, Tensor) else 0
    if space is None or axes not in (1, 2) or field.shape[-1] != space.dim:
        return None
    return None if isinstance(space, Nodes) and not Support(space).has_cells() else space


def _target(problem: Problem, state: Any) -> Tensor | None:
    data, direct = problem.data, type(problem).observe is Problem.observe
    covers = isinstance(data, DofData) and data.values.shape == getattr(state, "shape", None)
    return data.values if direct and covers and data is not None else None
