"""What `Problem.__init__` refuses."""

import difflib
import inspect
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from torch import Tensor, nn

from nncontrol._core.errors import InputError, UnsupportedError
from nncontrol._problem.levels import steppers_in, symbols_of
from nncontrol.controls import (
    Control,
    InitialConditionControl,
    ModuleControl,
    check_same_times,
)
from nncontrol.data import DofData, Measurements

_RESERVED = {"state", "loss", "true", "points", "times"}
_OBJECTIVE = ("observe", "misfit", "regularization", "experiment_cost", "constraints")
_SPELLINGS = {hook: hook for hook in (*_OBJECTIVE, "figures", "recipes")}
_SPELLINGS["regularizer"] = "regularization"


def check_spelling(cls: type, base: type) -> None:
    """A member that is nearly named like one that `cls` does not override would be ignored."""
    for name in sorted(set(dir(cls)) - set(dir(base))):
        for close in difflib.get_close_matches(name, _SPELLINGS, n=1, cutoff=0.85):
            meant = _SPELLINGS[close]
            if name.startswith("_") or getattr(cls, meant) is not getattr(base, meant):
                continue
            slip = f"{cls.__name__} defines `{name}`, which training does not look for."
            if meant in _OBJECTIVE and callable(getattr(cls, name)):
                raise InputError(f"{slip} Rename it `{meant}`, or `_{name}` if it is a helper.")
            warnings.warn(f"{slip} If you mean `{meant}`, rename it.", stacklevel=3)


def check_hooks(problem: Any, controls: Iterable[str], constrained: bool) -> None:
    """Values go by position, so an argument with another value's name is out of place."""
    hooks = {"regularization": [*controls]}
    if constrained:
        hooks["constraints"] = ["state", *controls]
    for hook, given in hooks.items():
        signature = inspect.signature(getattr(problem, hook))
        rule = f"`{hook}` is given ({', '.join(given)}), in that order"
        try:
            bound = signature.bind(*given)
        except TypeError:
            raise InputError(
                f"{rule}. Let it take those, or rename it if it serves another end."
            ) from None
        for name, value in bound.arguments.items():
            if value == "state" and value not in signature.parameters:
                continue  # The state may go by any name, also that of the control.
            if name in given and isinstance(value, str) and name != value:
                raise InputError(
                    f"{rule}, so its argument `{name}` gets the value of `{value}`. Reorder or "
                    "rename its arguments."
                )


def check_arguments(layer: Any, controls: Any, data: Any) -> None:
    if not isinstance(layer, nn.Module):
        raise InputError(f"The layer must be a torch.nn.Module, not {type(layer).__name__}.")
    named = isinstance(controls, Mapping) and all(
        isinstance(name, str) and isinstance(part, Control) for name, part in controls.items()
    )
    if not (named and controls):
        raise InputError('`controls` must name the unknowns, as in {"kappa": FieldControl(V)}.')
    for name in sorted(controls.keys() & _RESERVED):
        raise InputError(f"A control cannot be called {name!r}: the results use that name.")
    if any(
        isinstance(part, InitialConditionControl) for part in list(_inputs(controls).values())[1:]
    ):
        raise InputError("The initial condition is a layer's first input: list its control first.")
    if data is not None and not isinstance(data, DofData | Measurements):
        raise InputError(
            f"`data` must be a DofData or Measurements, not {type(data).__name__}. "
            "For values at the DoFs, write `DofData(V, values)`."
        )


def check_inputs(
    layer: nn.Module, controls: Mapping[str, Control], experiments: Sequence[Tensor]
) -> None:
    """`experiments` are the inputs that follow the controls' values."""
    _check_order(layer, list(_inputs(controls)), len(experiments))
    timed = {name: t for name, part in controls.items() if (t := part.times) is not None}
    for stepper in steppers_in(layer):
        for name, times in timed.items():
            # A layer around the stepper may interpolate a control that has fewer times.
            if stepper is layer or (stepper.series and len(stepper.all_times) == len(times)):
                check_same_times(name, times, stepper.all_times)
    if hasattr(layer, "all_times"):
        _check_series(layer, controls, experiments)
    elif timed and experiments and hasattr(layer, "operands"):
        raise UnsupportedError(
            f"The control {min(timed)!r} has `times`, which a {type(layer).__name__} takes for a "
            "batch, so there can be no `experiments` beside it. Use a `fem.TimeStepper`, or a "
            "module of your own that calls the layer for each experiment."
        )


def _check_order(layer: nn.Module, names: list[str], trailing: int) -> None:
    """Where a layer's inputs have names, a control of that name must be in that place."""
    inputs = [getattr(symbol, "name", None) for symbol in getattr(layer, "inputs", ())]
    # A time stepper may take the initial state before its inputs.
    offset = max(len(names) + trailing - len(inputs), 0)
    for position, name in enumerate(names):
        if name in inputs and inputs.index(name) + offset != position:
            raise InputError(
                f"The controls ({', '.join(names)}) are not in the order of the layer's inputs "
                f"({', '.join(map(str, layer.inputs))})."  # type: ignore[arg-type]
            )


def _check_series(
    stepper: Any, controls: Mapping[str, Control], experiments: Sequence[Tensor]
) -> None:
    """A stepper would take a time axis for a batch, unless the input is one of its `series`."""
    levels = len(stepper.all_times)
    for name, symbol in symbols_of(stepper, controls, len(experiments)).items():
        if any(symbol is one for one in stepper.series):
            continue
        if controls[name].times is not None:
            raise InputError(
                f"The control {name!r} has `times`, so the stepper must list its input in `series`."
            )
        if experiments or controls[name].support or not hasattr(symbol, "ufl_shape"):
            continue
        shape, axes = controls[name].value().shape, len(symbol.ufl_shape)
        if len(shape) > (1 if hasattr(symbol, "space") else axes) and (
            shape[0] in {levels, levels - 1} - {1}
        ):
            raise InputError(
                f"The control {name!r} has {shape[0]} values for {levels} times, but the stepper "
                "would take them for a batch, each constant in time. For a schedule, list the "
                "input in `series` and give the control `times`. For a batch, name `experiments`."
            )


def _inputs(controls: Mapping[str, Control]) -> dict[str, Control]:
    return {name: part for name, part in controls.items() if not isinstance(part, ModuleControl)}
