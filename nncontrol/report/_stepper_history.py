"""What a stepper carries at its quadrature points, as figures and as ParaView files."""

from __future__ import annotations

from collections import defaultdict
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from nncontrol._core.names import claim
from nncontrol._problem.problem import Problem
from nncontrol._problem.terms import layer_calls, on_present_shape
from nncontrol.report._fields import figure_of, file_names
from nncontrol.report._layout import as_text
from nncontrol.report._paraview import write_series

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def report_history(folder: Path, problem: Problem, size: int | None) -> dict[str, Figure]:
    """Writes a series for each history variable, and draws its last level in the first member."""
    found, figures, taken = _solve(problem, size), {}, set[str]()
    names = {key: claim(key[1].name or "field", taken) for key in found}
    files = file_names(names.values())
    for (stepper, symbol), values in found.items():
        name, space = names[stepper, symbol], on_present_shape(problem, symbol.space)
        if space is None:
            continue
        members = problem.experiments or ()
        if len(members) != len(values):
            members = [str(i) if len(values) > 1 else "" for i in range(len(values))]
        labels = [f"{name} {member}".rstrip() for member in members]
        levels = (dict(zip(labels, level, strict=True)) for level in values.unbind(1))
        write_series(folder / f"{files[name]}.pvd", stepper.times, map(space.to_meshio, levels))
        title = f"|{name}| at the end" if symbol.ufl_shape else f"{name} at the end"
        figures[f"history_{name}"] = as_text(figure_of(space, title, values[0, -1], None))
    return figures


def _solve(problem: Problem, size: int | None) -> dict[tuple[Any, Any], Tensor]:
    """(members, levels, dim) for each stepper within the layer, and each key of its `history`.

    If the layer is more than the stepper, its state is something else, so the unknown is added.
    """
    steppers: list[Any] = [m for m in problem.layer.modules() if hasattr(m, "all_times")]
    if not (steppers := [stepper for stepper in steppers if getattr(stepper, "history", None)]):
        return {}
    found = defaultdict(list)
    for inputs in layer_calls(problem, size):
        calls: dict[Any, tuple] = {}
        with ExitStack() as hooks:
            for stepper in steppers:
                hooks.enter_context(stepper.register_forward_pre_hook(calls.__setitem__))
            problem.layer(*inputs)
        for stepper, arguments in calls.items():
            results = stepper(*arguments, also=list(stepper.history))
            for symbol, values in zip([stepper.u, *stepper.history], results, strict=True):
                if symbol is not stepper.u or stepper is not problem.layer:
                    found[stepper, symbol].append(values.reshape(-1, *values.shape[-2:]).cpu())
    return {key: torch.cat(parts) for key, parts in found.items()}
