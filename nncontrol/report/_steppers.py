"""What steppers carry besides the state: a policy's actions, and history variables."""

from collections import defaultdict
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from nncontrol._core.names import claim
from nncontrol._io.files import write_npz
from nncontrol._problem.problem import Problem
from nncontrol._problem.solution import Solution
from nncontrol.report._draw_space import figure_of
from nncontrol.report._folder import ACTIONS_FILE, Writers, file_names
from nncontrol.report._lines import action_figure
from nncontrol.report._paraview import by_member, series


def stepper_results(solution: Solution, size: int | None) -> tuple[Writers, dict[str, Figure]]:
    """The files hold every member of a batch, and the figures show the first."""
    problem, found = solution.problem, _solve(solution.problem, size)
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
        fields = by_member({name: values if members else values[0]}, members)
        if symbol in stepper.feedback:
            times = stepper.all_times[: values.shape[1] + 1]
            actions |= {name: values if members else values[0], "times": times[:-1]}
            writers |= series(f"actions_{files[name]}", space, fields, times[:-1])
            title = f"{name} in experiment {members[0]}" if members else name
            figures[f"actions_{name}"] = (
                action_figure(name, title, times, values)
                if space is None
                else figure_of(space, title, values[0], times=times)
            )
        elif space is not None:
            writers |= series(f"history/{files[name]}", space, fields, stepper.times)
            title = f"|{name}| at the end" if symbol.ufl_shape else f"{name} at the end"
            figures[f"history_{name}"] = figure_of(space, title, values[0, -1])
    return writers | (
        {ACTIONS_FILE: partial(write_npz, arrays=actions)} if actions else {}
    ), figures


def _solve(problem: Problem, size: int | None) -> dict[tuple[Any, Any], Tensor]:
    """(members, levels, ...) for each stepper within the layer, and each symbol that it carries.

    If the layer is more than the stepper, its state is something else, so the unknown is added.
    """
    steppers: list[Any] = [m for m in problem.layer.modules() if hasattr(m, "all_times")]
    if not (steppers := [stepper for stepper in steppers if stepper.history or stepper.feedback]):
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
                found[stepper, symbol].append(
                    (values if results[0].ndim > 2 else values[None]).cpu()
                )
    return {key: torch.cat(parts) for key, parts in found.items()}
