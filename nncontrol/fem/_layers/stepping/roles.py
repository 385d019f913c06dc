"""Checks that each symbol of a stepper has one role, and is fit for it."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from torch import nn

from nncontrol._core.errors import InputError
from nncontrol.fem._forms.symbolic import Symbol
from nncontrol.fem._forms.variables import describe, shape_of
from nncontrol.fem._spaces.function import Constant, Function


def check_roles(
    u: Function,
    lagged: Mapping[Symbol, Symbol],
    time: Constant | None,
    step: Constant | None,
    inputs: Sequence[Symbol],
    series: Sequence[Symbol],
    data: Mapping[Symbol, Any],
    others: Sequence[Symbol],
    history: Collection[Symbol],
) -> None:
    clock = [symbol for symbol in (time, step) if symbol is not None]
    if not all(isinstance(symbol, Constant) and not symbol.ufl_shape for symbol in clock):
        raise InputError("`time` and `step` must be scalar fem.Constant objects.")
    for symbol, function in data.items():
        if not isinstance(symbol, Function | Constant) or not callable(function):
            raise InputError("`data` must map Functions and Constants to callables of time.")
    if not set(series) <= set(inputs):
        raise InputError("Everything in `series` must be listed in `inputs` too.")
    if u not in lagged or not set(lagged) <= {u, time, step, *series, *data}:
        raise InputError(
            "The keys of `previous` must be the unknown and, if needed, `time`, `step` and "
            "members of `series` and `data`."
        )
    for now, before in lagged.items():
        alike = type(before) is type(now) and shape_of(before) == shape_of(now)
        if not alike or getattr(before, "space", None) != getattr(now, "space", None):
            raise InputError(f"`previous` needs a twin of the {describe(now)}, on its space.")
    roles = [u, *lagged.values(), *clock, *inputs, *data, *others]
    roles += [symbol for symbol in history if symbol not in inputs or symbol in series]
    for symbol in roles:
        if roles.count(symbol) > 1:
            raise InputError(
                f"The {describe(symbol)} has two roles. It can be only one of the unknown, its "
                "velocity, `previous`, `time`, `step`, `inputs`, `data`, `feedback` and `history`, "
                "though `inputs` may give the history's initial values. The initial state needs no "
                "place there: it is the first argument of a call."
            )


def check_clock(
    fixed: Collection[Symbol], time: Constant | None, step: Constant | None, lengths: np.ndarray
) -> None:
    """Refuses a Constant that keeps its value, although its name says that it follows the clock."""
    for symbol in fixed:
        if not isinstance(symbol, Constant) or symbol.ufl_shape or symbol.values is None:
            continue
        is_time = time is None and symbol.name in ("t", "time")
        is_step = step is None and symbol.name in ("dt", "step")
        if is_time or (is_step and not np.allclose(lengths, symbol.values, 1e-3, 0)):
            role, meaning = ("time", "the time") if is_time else ("step", "the length of a step")
            raise InputError(
                f"The {describe(symbol)} would stay at {symbol.values:g}, whatever the `times`. If "
                f"it stands for {meaning}, pass it as `{role}=`. If not, give it another name."
            )


def check_feedback(feedback: Any) -> dict[Symbol, nn.Module]:
    if feedback is None:
        return {}
    if not isinstance(feedback, Mapping) or not all(
        isinstance(symbol, Function | Constant) and isinstance(policy, nn.Module)
        for symbol, policy in feedback.items()
    ):
        raise InputError(
            "`feedback` must map Functions and Constants to torch.nn.Module objects, as in "
            "`feedback={power: policy}`."
        )
    return dict(feedback)
