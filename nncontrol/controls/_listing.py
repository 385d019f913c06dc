"""The unknowns' entries by name, and their errors, for logs and summaries."""

from collections import Counter
from collections.abc import Container

import torch

from nncontrol._core.names import claim
from nncontrol.controls._base import Control

_MOST_LISTED = 20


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
