"""`nncontrol predict --operands`: a trained module at the rows of a table."""

import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch

from nncontrol._core.errors import InputError
from nncontrol._core.names import claim
from nncontrol._run.stored import Run
from nncontrol._run.waiting import warn
from nncontrol.controls import ModuleControl
from nncontrol.data import find_column, read_numbers


def law_columns(run: Run, path: Path, name: str | None, options: dict[str, Any]) -> dict[str, Any]:
    """The table's operands, and the law's values there: (n,) for each."""
    laws = {k: p for k, p in run.control.unknowns().items() if isinstance(p, ModuleControl)}
    if not laws:
        raise InputError("--operands is for a ModuleControl, which this run has not. Use --points.")
    name = name or (next(iter(laws)) if len(laws) == 1 else "")
    if name not in laws:
        raise InputError(f"Choose the module with --law, from {', '.join(laws)}.")
    headings, x = read_numbers(path, **options)
    ranges = run.summary.get("laws", {}).get(name, {}).get("operands", {})
    named = {}  # {operand's place: column}
    for place, operand in enumerate(ranges):
        with suppress(InputError):
            named[place] = find_column(headings, operand, str(path))
    if ranges and len(set(named.values())) == len(ranges):
        x = x[:, list(named.values())]
    elif ranges and len(ranges) != x.shape[1]:
        raise InputError(
            f"{path} has {x.shape[1]} columns, but {name} takes {len(ranges)}: "
            f"{', '.join(ranges)}. Give just those, or put these headings above them."
        )
    elif ranges and headings:
        if moved := [headings[i] for i in named.values() if named.get(i) != i]:
            raise InputError(f"{path} has {moved[0]} out of the order {', '.join(ranges)}.")
        pairs = ", ".join(f"{h} as {k}" for h, k in zip(headings, ranges, strict=True))
        print(f"Reading the columns in order: {pairs}.", file=sys.stderr)
    for column, (operand, (low, high)) in zip(x.T, ranges.items(), strict=False):
        if beyond := int((abs(column - np.clip(column, low, high)) > 0.01 * (high - low)).sum()):
            warn(
                f"{operand} is outside {low:.4g} to {high:.4g} in {beyond} of {len(x)} "
                f"rows. The trained state never goes there, so {name} is extrapolated."
            )
    with torch.no_grad():
        values = laws[name].at(x).cpu().numpy().reshape(len(x), -1)
    names = list(ranges) or headings or [f"operand {i + 1}" for i in range(x.shape[1])]
    names += [name] if values.shape[1] == 1 else [f"{name}_{i}" for i in range(values.shape[1])]
    taken = set[str]()
    return {claim(k, taken): column for k, column in zip(names, [*x.T, *values.T], strict=True)}
