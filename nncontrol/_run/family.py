"""Predictions for new experiments, and the field that a network gives each of them."""

import math
import warnings
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from nncontrol._core.errors import InputError
from nncontrol._core.space import Space
from nncontrol._problem.problem import Problem
from nncontrol._problem.terms import with_experiments
from nncontrol.controls import ModuleControl, state_apart
from nncontrol.data import read_numbers


class _Answered(Exception):
    """Ends the layer's call once the network has spoken, before any PDE is solved."""


def family_spaces(problem: Problem) -> dict[str, Space]:
    """The spaces of the modules that give each experiment a field."""
    parts = problem.control.unknowns().items() if problem.experiments else ()
    return {k: p.space for k, p in parts if isinstance(p, ModuleControl) and p.space is not None}


def family_fields(problem: Problem, name: str) -> Tensor:
    """What that module gives when the layer calls it: (experiments, space.dim)."""
    part: Any = problem.control.unknowns()[name]
    inputs, outputs = problem.experiment_inputs, []

    def keep(module: Any, operands: Any, output: Tensor) -> None:
        outputs.append(output)
        raise _Answered

    with part.module.register_forward_hook(keep), suppress(_Answered):
        state_apart(problem.control, inputs, None)
    shape = tuple(outputs[0].shape) if outputs else "nothing"
    if shape != (wanted := (len(inputs[0]), part.space.dim)):
        raise InputError(
            f"The control {name!r} has a `space`, so in the layer its module must give a field for "
            f"each experiment, of shape {wanted}. It gives {shape}."
        )
    return outputs[0]


def for_new_experiments(problem: Problem, experiments: Mapping[Any, Any]) -> Problem:
    """A view of the trained problem with other experiments. Warns if a module must extrapolate."""
    other, held = with_experiments(problem, experiments), problem.held_out_experiments
    if any(isinstance(part, ModuleControl) for part in problem.control.unknowns().values()):
        old, new = (
            torch.cat([x.reshape(len(x), -1) for x in p.experiment_inputs], dim=1)
            for p in (problem, other)
        )
        low, high = (old if held is None else old[~held]).aminmax(dim=0)
        beyond = (new - new.clamp(low, high)).abs() > 0.05 * (high - low) + 1e-9 * high.abs()
        for row, column in beyond.nonzero()[:1].tolist():
            warnings.warn(
                f"{int(beyond.any(dim=1).sum())} of the {len(new)} new experiments lie outside "
                f"those of the training: in {list(experiments)[row]}, number {column + 1} is "
                f"{new[row, column]:.4g}, and not from {low[column]:.4g} to {high[column]:.4g}.",
                stacklevel=3,
            )
    return other


def read_experiments(problem: Problem, path: Path, options: dict[str, Any]) -> dict[int, Any]:
    """A row for each experiment, numbered from 1, with its inputs flattened side by side."""
    shapes = [x.shape[1:] for x in problem.experiment_inputs]
    if not shapes:
        raise InputError("--experiments is for a problem with `experiments`, which this has not.")
    sizes, rows = list(map(math.prod, shapes)), torch.from_numpy(read_numbers(path, **options)[1])
    if rows.shape[1] != sum(sizes):
        raise InputError(
            f"{path} has {rows.shape[1]} columns, but an experiment has {sum(sizes)} numbers."
        )
    return {
        number: tuple(x.reshape(shape) for x, shape in zip(row.split(sizes), shapes, strict=True))
        for number, row in enumerate(rows, 1)
    }
