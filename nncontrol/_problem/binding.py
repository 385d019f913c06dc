"""What the layer and the hooks are given: the controls' values, and the experiments' inputs."""

import difflib
import inspect
from collections.abc import Collection, Iterable, Mapping, Sequence
from inspect import Parameter
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nncontrol._core.errors import InputError
from nncontrol._core.names import suggestion
from nncontrol._core.space import as_tensor
from nncontrol.controls import Binding, Control

_POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)
_SYNONYMS = {"regularizer": "regularization"}


def bind_inputs(layer: Any, controls: Mapping[str, Control], trailing: int) -> tuple[Binding, list]:
    """How the layer takes the controls' values, and after them `trailing` inputs of an experiment.

    If each control names an input, the experiment gives those that are left. Otherwise all go by
    position. Also returns the names of the experiment's inputs, with None where one has none.
    """
    parameters = [] if hasattr(layer, "input_names") else _named_parameters(layer.forward)
    names = list(getattr(layer, "input_names", [p.name for p in parameters]))
    optional = {place for place, p in enumerate(parameters) if p.default is not p.empty}
    places = {
        index: names.index(name) if names.count(name) == 1 else part.place_in(layer)
        for index, (name, part) in enumerate(controls.items())
        if part.is_input
    }
    order = [*places, *range(len(controls), len(controls) + trailing)]
    taken: dict[Any, int] = dict(enumerate(order))  # The index of the value for each place.
    if any(places.get(index) not in (None, place) for place, index in taken.items()):
        free = [place for place in range(len(names) + trailing) if place not in places.values()]
        taken = dict(zip([*places.values(), *free], order, strict=False))
        unfed = [name for i, name in enumerate(names) if i not in {*taken, *optional}]
        if None in taken or len(taken) < len(order) or unfed:
            inputs = ", ".join(name or "unnamed" for name in names) or "unnamed"
            lack = f"Nothing feeds the input `{unfed[0]}`. " if unfed and None not in taken else ""
            raise InputError(
                f"{lack}The controls ({', '.join(controls)}) are not in the order of the layer's "
                f"inputs ({inputs}). List them in that order, or name each like its input and let "
                "`experiments` give all the others. An initial condition is the first input."
            )
    # After an argument that keeps its default, the others can only go by keyword.
    keyword_only = {place for place, p in enumerate(parameters) if p.kind == p.KEYWORD_ONLY}
    gap = min({*range(len(taken) + 1)} - taken.keys() | keyword_only)
    keywords = {names[place]: taken[place] for place in taken if gap <= place < len(names)}
    positions = [taken[place] for place in sorted(taken) if not gap <= place < len(names)]
    name_of = {taken[place]: name for place, name in enumerate(names) if place in taken}
    for index, name in enumerate(controls):
        alike = [other for other in names if other and other.casefold() == name.casefold()]
        if alike and index in places and name not in alike and name_of.get(index) not in alike:
            raise InputError(
                f"The control `{name}` is nearly named like the input `{alike[0]}`, but by its "
                "position would feed another. Name it like the input that it is meant for."
            )
    return Binding(positions, keywords), [name_of.get(index) for index in order[len(places) :]]


def _named_parameters(function: Any) -> list[Parameter]:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # Compiled code has no signature.
        return []
    return [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]


def bind_hook(hook: str, function: Any, given: Sequence[str], by_name: bool) -> Binding:
    """How a hook takes the `given` values: all by position, or those that its parameters name."""
    if not callable(function):
        raise InputError(f"`{hook}` must be a method, not {function!r:.60}. Rename that attribute.")
    signature = inspect.signature(function)
    parameters, kinds = signature.parameters, {p.kind for p in signature.parameters.values()}
    slots = [name for name, p in parameters.items() if p.kind in _POSITIONAL][: len(given)]
    meant = slots if by_name else []
    # The state comes first under any name: even a control's, if there is a slot for every value.
    unnamed_state = meant and "state" in given and "state" not in parameters
    if unnamed_state and (slots[0] not in given or len(slots) == len(given)):
        meant = ["state", *slots[1:]]
    # If the others go by name, one with a default keeps that unless it names a value too.
    needed = meant[: sum(parameters[slot].default is Parameter.empty for slot in slots)]
    if needed and set(needed) <= set(given):
        meant, slots = needed, slots[: len(needed)]
    binding = Binding(range(len(given)))
    if by_name and set(meant) <= set(given) and Parameter.VAR_POSITIONAL not in kinds:
        wanted = given if Parameter.VAR_KEYWORD in kinds else parameters.keys() - slots
        keywords = {name: i for i, name in enumerate(given) if name in wanted and name not in meant}
        binding = Binding([given.index(name) for name in meant], keywords)
    rule = f"`{hook}` is given ({', '.join(given)})"
    for name, index in zip(meant, binding.positions, strict=False):
        if name in given and name != given[index]:
            raise InputError(
                f"{rule}, so its argument `{name}` gets the value of `{given[index]}`. Name every "
                "argument like its value, or list them in that order."
            )
    try:
        binding.call(signature.bind, given)
    except TypeError:
        raise InputError(
            f"{rule}. Let it take those, or rename it if it serves another end."
        ) from None
    return binding


def check_spelling(cls: type, base: type, hooks: Collection[str]) -> None:
    """Refuses a member that is nearly named like a hook, which it was meant to override."""
    spellings = {hook: hook for hook in hooks} | {k: v for k, v in _SYNONYMS.items() if v in hooks}
    for name in sorted(set(dir(cls)) - set(dir(base))):
        for close in difflib.get_close_matches(name, spellings, n=1, cutoff=0.85):
            own, hook = getattr(cls, name), getattr(base, meant := spellings[close])
            unused = getattr(cls, meant) is hook and callable(own) == callable(hook)
            if unused and not name.startswith("_"):
                raise InputError(
                    f"{cls.__name__} defines `{name}`, which training does not look for. Rename it "
                    f"`{meant}`, or `_{name}` if it is a helper."
                )


def stack(experiments: Mapping[Any, Any], like: Any = None) -> tuple[Tensor, ...]:
    """One tensor for each remaining input of the layer, with a leading axis of experiments.

    `like` is such a result, whose shapes they must have.
    """
    if not (isinstance(experiments, Mapping) and experiments):
        raise InputError('`experiments` must name their inputs, as in {"north": source}.')
    rows = [row if isinstance(row, tuple) else (row,) for row in experiments.values()]
    shapes, *others = ([tuple(as_tensor(value, None).shape) for value in row] for row in rows)
    if any(other != shapes for other in others):
        raise InputError("Every experiment must give the same inputs, with the same shapes.")
    if like is not None and shapes != (wanted := [tuple(x.shape[1:]) for x in like]):
        raise InputError(
            f"The new experiments have inputs of the shapes {shapes}, but the problem's have "
            f"{wanted or 'none'}. Several inputs are a tuple, and a vector is a list or an array."
        )
    return tuple(
        torch.stack([as_tensor(v, None) for v in column]) for column in zip(*rows, strict=True)
    )


def hold_out(names: Sequence[str] | None, holdout: Any) -> Tensor | None:
    """True for each experiment that is held out, by its name or as one of a share. None if none."""
    if isinstance(holdout, Real):
        if not 0 <= (share := float(holdout)) < 1:
            raise InputError(f"`holdout` is a share, from 0 to below 1, or names, not {holdout}.")
        count = max(round(share * len(names or ())), 1) if share else 0
        chosen = np.random.default_rng(0).permutation(names or ["any"])[:count].tolist()
    elif isinstance(holdout, Iterable) and not isinstance(holdout, str):
        chosen = [str(name) for name in holdout]
    else:
        raise InputError(f"`holdout` is a share, or a list of names, not {holdout!r:.60}.")
    if not chosen:
        return None
    if names is None:
        raise InputError(
            "A problem's `holdout` keeps experiments out of the fit, but it has no `experiments`. "
            "To hold out sensors, give `holdout` to the Measurements."
        )
    for name in sorted(set(chosen) - set(names)):
        raise InputError(
            f"`holdout` names {name!r}, which is no experiment.{suggestion(name, names)}"
        )
    if (held := np.isin(names, chosen)).all():
        raise InputError(f"`holdout` leaves none of the {len(names)} experiments to fit.")
    return torch.from_numpy(held)
