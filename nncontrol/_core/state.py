"""What a layer gives: one tensor, or eigenvalues with their modes."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from nncontrol._core.torch_adapter import version


class Modes(NamedTuple):
    """(..., count) eigenvalues, and their (..., count, dim) modes."""

    values: Tensor
    modes: Tensor


def each(function: Callable[..., Tensor], *states: Any) -> Any:
    """`function(*states)`, or that of their values and that of their modes."""
    if isinstance(states[0], Modes):
        return Modes(*map(function, *states))
    result, longer = function(*states), list(map(with_hidden_levels, states))
    if longer[0] is not states[0]:
        vars(result)["with_hidden_levels"] = function(*longer)
    return result


def field_of(state: Any) -> Tensor:
    """The part of a state that lives on the layer's space."""
    return state.modes if isinstance(state, Modes) else state


def hide_levels(states: Tensor, shown: int) -> Tensor:
    """The first levels of (..., levels, dim) states. Readings can still get at the others."""
    if states.shape[-2] == shown:
        return states
    result = states[..., :shown, :].clone()
    vars(result)["with_hidden_levels"] = states
    return result


def with_hidden_levels(states: Tensor) -> Tensor:
    """What `hide_levels` was given, or `states` if they hide nothing or have been changed since."""
    longer = getattr(states, "with_hidden_levels", None)
    return states if longer is None or version(states) else longer
