"""What the other packages ask of a control: its parts, and numbers for logs and summaries.

These are functions, since a subclass of `Control` may use any public name for its own ends.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Container, Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from nncontrol._core.errors import InputError
from nncontrol._core.names import claim
from nncontrol.controls._base import Control
from nncontrol.controls._density import DensityControl
from nncontrol.controls._experiments import solve_apart
from nncontrol.controls._module import ModuleControl

if TYPE_CHECKING:
    from nncontrol.priors import Prior

_MOST_LISTED = 20


def state_apart(control: Control, experiments: Sequence[Tensor], size: int | None) -> Tensor:
    """The state in these experiments, from cold starts, and `size` at a time if that is given."""
    assert control.layer is not None
    return solve_apart(control.layer, control._solver(), experiments, size)


def parameter_priors(control: Control) -> list[tuple[Tensor, Prior]]:
    """Each parameter with a prior, and that prior as it is for small changes of the parameter."""
    parts: list[Any] = [
        part for part in control.unknowns().values() if part.entry_prior is not None
    ]
    return [
        (p.parameter, p.entry_prior.divided(p.parameter.exp()) if p.logarithmic else p.entry_prior)
        for p in parts
    ]


def range_of(part: Control) -> tuple[Tensor | float, Tensor | float]:
    """The limits that a field's entries keep to, by its bounds or by a map of its parameters."""
    given = getattr(part, "_settings", {})
    if isinstance(part, DensityControl):
        given = {"lower": 0.0, "upper": 1.0}
    lower, upper = given.get("lower"), given.get("upper")
    none = 0.0 if given.get("log") else -math.inf
    return none if lower is None else lower, math.inf if upper is None else upper


def samples_of_law(part: ModuleControl) -> tuple[Tensor, Tensor] | None:
    """The operands and the values that the user gave."""
    return part._table


def operand_names(part: ModuleControl, own: list[str]) -> list[str]:
    """The user's names for a law's operands, or else its `own`."""
    if len(given := part._operand_names or own) != len(own):
        raise InputError(f"{part.name} has {len(own)} operands, but {len(given)} `names`.")
    return given


def has_truth(control: Control) -> bool:
    return any(part.truth is not None for part in control.unknowns().values())


def listed_parts(
    control: Control, room: int = _MOST_LISTED, among: Container[str] | None = None
) -> dict[str, list[str]]:
    """The unknowns whose entries are few enough to list, with a label for each entry.

    No two labels are the same: one that several unknowns use becomes `unknown.label`.
    """
    listed: dict[str, list[str]] = {}
    with torch.no_grad():
        for name, part in control.unknowns().items():
            count = len(part.entries(part.value()))
            wanted = count <= room and (among is None or name in among)
            if wanted and (labels := list(part._entry_names(count))):
                listed[name] = labels
                room -= count
    uses, taken = Counter(label for labels in listed.values() for label in labels), set[str]()
    return {
        name: [claim(k if uses[k] == 1 or k == name else f"{name}.{k}", taken) for k in labels]
        for name, labels in listed.items()
    }


def listed_values(control: Control, listed: dict[str, list[str]]) -> dict[str, float]:
    parts, values = control.unknowns(), dict[str, float]()
    for name, labels in listed.items():
        entries = parts[name].entries(parts[name].value().detach())
        values.update(zip(labels, entries.tolist(), strict=True))
    return values


def listed_truths(control: Control) -> dict[str, float]:
    parts, truths = control.unknowns(), dict[str, float]()
    for name, labels in listed_parts(control).items():
        if (truth := parts[name].truth) is not None:
            truths.update(zip(labels, parts[name].entries(truth).tolist(), strict=True))
    return truths


def mean_squared_error(control: Control) -> float | None:
    """Over the entries of every unknown whose truth is known; None if there is none."""
    with torch.no_grad():
        errors = [
            part.entries(part.value() - part.truth)
            for part in control.unknowns().values()
            if part.truth is not None
        ]
    return torch.cat(errors).square().mean().item() if errors else None
