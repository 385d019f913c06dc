"""The state and the controls at any time, from what a problem's stepper declares."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from torch import nn

from nncontrol._core.errors import InputError, UnsupportedError
from nncontrol._core.space import as_tensor
from nncontrol.controls import Control, ModuleControl
from nncontrol.data import time_weights


def steppers_in(layer: nn.Module) -> list[Any]:
    return [module for module in layer.modules() if hasattr(module, "all_times")]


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


def symbols_of(layer: Any, controls: Mapping[str, Control], trailing: int) -> dict[str, Any]:
    """The input of a stepper that each control feeds. None is an initial value.

    `trailing` is how many of the inputs the experiments give.
    """
    names = [name for name, part in controls.items() if not isinstance(part, ModuleControl)]
    inputs = [None] * len(names) + layer.inputs[: len(layer.inputs) - trailing]
    return dict(zip(names, inputs[len(inputs) - len(names) :], strict=True))


def acting_weights(
    layer: nn.Module, controls: Mapping[str, Control], trailing: int, name: str, times: np.ndarray
) -> Any:
    """The (n, levels) matrix from the values of a control in time to what acts at `times`."""
    levels = controls[name].times
    steppers = [s for s in steppers_in(layer) if len(s.all_times) == len(levels)]
    series = [(stepper, symbol) for stepper in steppers for symbol in stepper.series]
    if layer in steppers:
        series = [(layer, symbols_of(layer, controls, trailing)[name])]
    series = [pair for pair in series if pair[1].name == name] or series
    own = [stepper.reads(symbol) for stepper, symbol in series]
    first, *others = (weights_within(levels, times, reads) for reads in own or [None])
    if any((first != other).nnz for other in others):
        raise UnsupportedError(
            "The layer's `series` act in different ways within a step, and which of them is the "
            f"control {name!r} is not known. Give its input that `name`."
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
