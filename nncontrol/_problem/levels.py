"""The time levels of a problem's stepper, and how the controls and the readings meet them."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from torch import nn

from nncontrol._core.errors import InputError, UnsupportedError
from nncontrol._core.space import as_tensor
from nncontrol.controls import Binding, Control
from nncontrol.data import time_weights


def steppers_in(layer: nn.Module) -> list[Any]:
    return [module for module in layer.modules() if hasattr(module, "all_times")]


def symbols_of(layer: Any, controls: Mapping[str, Control], binding: Binding) -> dict[str, Any]:
    """The argument of a layer of `fem` that each control feeds."""
    fed = dict(zip(binding.positions, getattr(layer, "arguments", ()), strict=False))
    return {name: fed[index] for index, name in enumerate(controls) if index in fed}


def check_times(
    layer: Any, controls: Mapping[str, Control], binding: Binding, batched: bool
) -> None:
    """Refuses controls whose times are not the stepper's, or would be taken for a batch."""
    timed = {name: part.times for name, part in controls.items() if part.times is not None}
    for stepper in steppers_in(layer):
        for name, times in timed.items():
            # A layer around the stepper may interpolate a control that has fewer times.
            if stepper is layer or (stepper.series and len(stepper.all_times) == len(times)):
                _check_same_times(name, as_tensor(times).numpy(), stepper.all_times.numpy())
    if hasattr(layer, "all_times"):
        for name, symbol in symbols_of(layer, controls, binding).items():
            if not any(symbol is one for one in layer.series):
                _check_steady(name, controls[name], symbol, len(layer.all_times), batched)
    elif timed and batched and hasattr(layer, "operands"):
        raise UnsupportedError(
            f"The control {min(timed)!r} has `times`, which a {type(layer).__name__} takes for a "
            "batch, so there can be no `experiments` beside it. Use a `fem.TimeStepper`, or a "
            "module of your own that calls the layer for each experiment."
        )


def _check_same_times(name: str, own: np.ndarray, levels: np.ndarray) -> None:
    count = min(len(own), len(levels))
    # Loose enough for times that were rounded to float32 on the way.
    slack = min(1e-5 * np.ptp(levels), 1e-2 * np.diff(levels).min())
    apart = np.flatnonzero(np.abs(own[:count] - levels[:count]) > slack)
    if len(apart) or len(own) != len(levels):
        n = apart[0] if len(apart) else count
        mine, theirs = (f"t = {t[n]:.15g}" if n < len(t) else "none" for t in (own, levels))
        raise InputError(
            f"The {len(own)} times of the control {name!r} are not the stepper's {len(levels)}: "
            f"at step {n} the control has {mine} and the stepper {theirs}. Give both the same "
            "`times`, the initial time included."
        )


def _check_steady(name: str, part: Control, symbol: Any, levels: int, batched: bool) -> None:
    if part.times is not None:
        raise InputError(
            f"The control {name!r} has `times`, so the stepper must list its input in `series`."
        )
    if batched or part.support or not hasattr(symbol, "ufl_shape"):
        return
    shape, axes = part.value().shape, 1 if hasattr(symbol, "space") else len(symbol.ufl_shape)
    if len(shape) > axes and shape[0] in {levels, levels - 1} - {1}:
        raise InputError(
            f"The control {name!r} has {shape[0]} values for {levels} times, but the stepper "
            "would take them for a batch, each constant in time. For a schedule, list the "
            "input in `series` and give the control `times`. For a batch, name `experiments`."
        )


def spans(layer: nn.Module, times: np.ndarray) -> bool:
    """Whether the levels that the layer returns reach to all these times."""
    shown = getattr(layer, "times", None)
    return shown is not None and not time_weights(as_tensor(shown).numpy(), times.ravel())[1].any()


def compute_around(layer: nn.Module, times: Any) -> Any:
    """Has the layer compute the steps around these times, whichever levels it returns.

    Gives the times of `with_hidden_levels(state)`, or None for a layer that has no `times`.
    """
    if (shown := getattr(layer, "times", None)) is None:
        return None
    shown = as_tensor(shown).numpy()
    own = [s for s in steppers_in(layer) if np.isin(shown, s.all_times.numpy()).all()]
    if times is None or not own:
        return shown
    stepper, steps = own[0], own[0].all_times.numpy()
    weights, outside = time_weights(steps, times)
    if outside.any():
        return steps  # For the caller's refusal.
    # A time that misses a returned level only by its last digits needs no other.
    least = 1e-6 if spans(layer, times) else 0
    needed = np.unique(weights.indices[weights.data > least])
    if not len(missing := needed[~np.isin(steps[needed], shown)]):
        return shown
    # New ones go last, since another problem may have readings of the same stepper.
    hidden = stepper.hidden_levels
    stepper.hidden_levels = np.concatenate([hidden, np.setdiff1d(missing, hidden)])
    return np.concatenate([shown, steps[stepper.hidden_levels]])


@contextmanager
def computing_around(layer: nn.Module, times: Any) -> Iterator[Any]:
    """`compute_around`, for a while."""
    before = {stepper: stepper.hidden_levels for stepper in steppers_in(layer)}
    try:
        yield compute_around(layer, times)
    finally:
        for stepper, hidden in before.items():
            if stepper.hidden_levels is not hidden:
                stepper.hidden_levels = hidden


def acting_weights(layer: Any, part: Control, symbol: Any, times: np.ndarray) -> Any:
    """The (n, levels) matrix from the values of a control in time to what acts at `times`.

    `symbol` is the input that it feeds, or None within a layer of one's own.
    """
    steppers = [s for s in steppers_in(layer) if len(s.all_times) == len(part.times)]
    series = [(stepper, one) for stepper in steppers for one in stepper.series]
    known = [pair for pair in series if pair[1] is symbol]
    series = known or [pair for pair in series if pair[1].name == part.name] or series
    own = [stepper.reads(one) for stepper, one in series]
    first, *others = (weights_within(part.times, times, reads) for reads in own or [None])
    if any((first != other).nnz for other in others):
        raise UnsupportedError(
            "The layer's `series` act in different ways within a step, and which of them is the "
            f"control {part.name!r} is not known. Give its input that `name`."
        )
    return first


def weights_within(levels: np.ndarray, times: np.ndarray, reads: Any = None) -> Any:
    """`time_weights`, for times that must lie within the levels."""
    weights, outside = time_weights(levels, times, reads)
    if outside.any():
        raise InputError(
            f"The time {times[outside][0]:.15g} lies outside the simulated times, "
            f"{levels.min():.15g} to {levels.max():.15g}."
        )
    return weights


def time_labels(levels: Any, digits: int = 10) -> list[str]:
    """Each time to that many digits of their span, however far they lie from zero."""
    levels = as_tensor(levels).numpy()
    far = np.abs(levels).max() / np.ptp(levels) if np.ptp(levels) else 1
    return [f"{t:.{min(digits + int(np.log10(max(far, 1))), 15)}g}" for t in levels]
