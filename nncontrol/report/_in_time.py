"""What changes with time: pictures of controls and of a policy's actions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import cycle
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from nncontrol._core.names import claim
from nncontrol._core.space import Space, component_count, is_nodal
from nncontrol._io.files import write_npz
from nncontrol._problem.levels import time_labels
from nncontrol._problem.problem import Problem
from nncontrol._problem.terms import layer_calls, on_present_shape
from nncontrol.report import _layout as layout
from nncontrol.report._draw import colour_bar, field_figure, value_range
from nncontrol.report._lines import COLOURS, GREY, finish

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Action(NamedTuple):
    """A policy's (experiments, steps, ...) `values`, between `times`. Numbers have no `space`."""

    times: Tensor
    values: Tensor
    space: Space | None


def actions_of(problem: Problem, size: int | None) -> dict[str, Action]:
    """By the names of the inputs that feedback gives. `size` experiments are solved at a time."""
    layer: Any = problem.layer
    if not (symbols := list(getattr(layer, "feedback", ()))):
        return {}
    parts = []
    for inputs in layer_calls(problem, size):
        states, *found = layer(*inputs, also=symbols)
        parts.append([(x if states.ndim == 3 else x[None]).detach().cpu() for x in found])
    actions, taken = {}, {"times"}
    for symbol, values in zip(symbols, map(torch.cat, zip(*parts, strict=True)), strict=True):
        times, space = layer.all_times[: values.shape[1] + 1], getattr(symbol, "space", None)
        space = on_present_shape(problem, space)
        actions[claim(symbol.name or "action", taken)] = Action(times, values, space)
    return actions


def write_actions(path: Path, actions: Mapping[str, Action], by_experiment: bool) -> None:
    """Each one's values, and the "times" at which the steps begin."""
    if actions:
        arrays = {k: a.values if by_experiment else a.values[0] for k, a in actions.items()}
        write_npz(path, arrays | {"times": next(iter(actions.values())).times[:-1]})


def action_figure(name: str, action: Action, experiments: Sequence[str] | None) -> Figure:
    """Each number as it is held from step to step, in all experiments; a field in the first."""
    title = f"{name} in experiment {experiments[0]}" if experiments else name
    if action.space is not None:
        return field_in_time(action.space, action.times, {title: action.values[0]})
    table = action.values.reshape(*action.values.shape[:2], -1).numpy()
    figure, (ax,) = layout.panels(1, 0.62, size=3.4, right=0.25)
    labels = _labels(name, table.shape[2])
    for member, rows in enumerate(table[:20]):
        for label, colour, values in zip(labels, cycle(COLOURS), rows.T):
            line = {"lw": 0.6, "alpha": 0.3} if member else {"lw": 1.3, "label": label}
            ax.stairs(values, action.times, baseline=None, color=colour, **line)
    title += " (faint: others)" * (len(experiments or ()) > 1)
    finish(ax, "t", title, legend=1 < len(labels) <= len(COLOURS))
    return figure


def amplitude_figure(name: str, times: Any, part: Any, names: Sequence[str] | None) -> Figure:
    """A curve for each amplitude, before its truth in grey and its bounds, dotted."""
    figure, (ax,) = layout.panels(1, 0.62, size=3.4, right=0.25)
    lower, upper = (getattr(part, side, None) for side in ("lower", "upper"))
    for known, style, width in [(part.truth, "-", 3.5), (lower, ":", 1.5), (upper, ":", 1.5)]:
        if known is not None:
            ax.plot(times, known.cpu().reshape(len(times), -1), style, color=GREY, linewidth=width)
    table = part.value().detach().cpu().reshape(len(times), -1)
    labels = names or _labels(name, table.shape[1])
    for label, colour, values in zip(labels, cycle(COLOURS), table.T):
        ax.plot(times, values, color=colour, linewidth=1.3, label=label)
    title = name + " (grey: true)" * (part.truth is not None)
    finish(ax, "t", title, legend=1 < len(labels) <= len(COLOURS))
    return figure


def field_in_time(space: Space, times: Any, fields: Mapping[str, Tensor]) -> Figure:
    """Fields on one scale: over x and t on a line, or else at a few times.

    Each has a row for each of the `times`, or for each step between them.
    """
    times, first = np.asarray(times), next(iter(fields.values())).cpu()
    if is_on_a_line(space):
        order = np.argsort(space.dof_coordinates[:, 0], kind="stable")
        tables = [field.cpu().numpy()[:, order].T for field in fields.values()]
        limits, x = value_range(np.array(tables), False), space.dof_coordinates[order, 0]
        x = _edges(x, space.to_meshio({"field": first[0]}).points[:, 0])
        t = times if len(times) > len(first) else _edges(times, times)
        figure, axes = layout.panels(len(tables), 0.62, size=3.0)
        for ax, title, table in zip(axes, fields, tables, strict=True):
            image = ax.pcolormesh(t, x, table, clim=limits)
            ax.set_ylabel("position", fontsize=layout.FONT_SIZE, color=layout.INK)
            finish(ax, "t", title)
            colour_bar(figure, ax, image)
        return figure
    # From within the interval, since its ends often say little.
    count = 6 // len(fields)
    wanted = times[0] + (np.arange(count) + 0.5) / count * (times[-1] - times[0])
    panels, labels = {}, time_labels(times, 4)
    for title, field in fields.items():
        for n in np.abs(times[: len(field)] - wanted[:, None]).argmin(axis=1):
            mesh = space.to_meshio({"field": field[n].cpu()})
            for key in (*mesh.point_data, *mesh.cell_data):
                if key.startswith("field"):  # A mixed space has one for each of its parts.
                    panels[f"{title}{key[5:]}, t = {labels[n]}"] = mesh, key
    return field_figure(panels, shared=all(key == "field" for _, key in panels.values()))


def is_on_a_line(space: Space) -> bool:
    return space.dof_coordinates.shape[1] == 1 == component_count(space) and is_nodal(space)


def _edges(centres: np.ndarray, domain: np.ndarray) -> np.ndarray:
    return np.concatenate([[domain.min()], (centres[1:] + centres[:-1]) / 2, [domain.max()]])


def _labels(name: str, count: int) -> list[str]:
    return [f"{name}[{i}]" for i in range(count)]
