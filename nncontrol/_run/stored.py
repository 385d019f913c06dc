"""A stored run, opened again."""

import json
import os
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from nncontrol._core.contexts import random_state_kept
from nncontrol._core.errors import InputError
from nncontrol._io.format import check_format
from nncontrol._problem.parameters import plain_parameters, write_parameters
from nncontrol._problem.problem import Problem
from nncontrol._problem.solution import Solution
from nncontrol._run import console, inputs, result
from nncontrol._run.build import Study
from nncontrol._run.checkpoints import (
    CHANGED_KEY,
    CHECKPOINT_FILE,
    INPUTS_KEY,
    RESULT_KEY,
    read_checkpoint,
)
from nncontrol._run.config import Settings, gather
from nncontrol._run.trust import check_trust, code_names
from nncontrol.controls import Control, ModuleControl
from nncontrol.report import SUMMARY_FILE, problem_html

_MOVED = " If it has moved, say where to, as in --problem FILE.py:CLASS or --problem.mesh FILE."


@dataclass
class Run:
    """A run's problem, with the trained values in `problem.control`, and its `summary.json`.

    The problem is that of the phase which the stored step is in. The summary is empty if the run
    was killed before it could write one for that step, or if its inputs have changed since.

    Examples:
        >>> run = nncontrol.Run(problems.PoissonScalar(), {})  # Or: nncontrol.load(folder)
        >>> sorted(run.predict([0.25, 0.5]))
        ['f', 'state']
    """

    problem: Problem
    summary: dict[str, Any]

    @property
    def control(self) -> Control:
        return self.problem.control

    def predict(
        self, points: Any, times: Any = None, *, experiments: Mapping[Any, Any] | None = None
    ) -> dict[str, NDArray[np.float64]]:
        """Every unknown by its name, and the "state", at (n, dim) points.

        A field is (n,), or (n, components); an unknown that is no field of these points keeps its
        shape. The state has leading axes for experiments and time levels, where there are any. With
        (n,) `times`, each point is taken at its own time instead, or all at one. So it is for a
        control in time, which is given as it acted in the steps.

        `experiments`, in the form that `Problem` takes, stand in for the run's own. A
        `ModuleControl` with a `space` gives its field in each, on a leading axis.

        If the data are `Readings`, "readings" holds the model's values for them.
        """
        return Solution(for_experiments(self.problem, experiments), times).at(points)

    def _repr_html_(self) -> str:
        summary = console.summary_html(self.summary) if self.summary else ""
        return summary + problem_html(self.problem, solve="laws" in self.summary)


def load(
    folder: str | os.PathLike[str], *, trust: bool = False, accept_changed_inputs: bool = False
) -> Run:
    """Opens a run's folder, and checks that its problem still gives the stored result.

    Args:
        trust: Lets the code that the run names run, now and later. This is needed once, for a run
            that you did not train and whose problem is not built in.
        accept_changed_inputs: Opens it although a file or the result has changed.
    """
    return open_run(Path(folder), gather(Path(folder)), trust, accept_changed_inputs)[0]


def open_run(folder: Path, settings: Settings, trust: bool, accept: bool) -> tuple[Run, Study]:
    checkpoint = read_checkpoint(folder / CHECKPOINT_FILE)
    check_code(folder, settings, trust, accept)
    with random_state_kept():
        study = Study(settings)
        changed = restore(study, checkpoint, accept)
    study.strategy.problem.control.eval_until_fit()
    summary = {}
    if (path := folder / SUMMARY_FILE).exists() and not changed:
        try:
            summary = dict(json.loads(path.read_bytes()))
        except (TypeError, ValueError) as error:
            raise InputError(f"{path} is damaged: {error}.") from None
        check_format(summary.get("format_version"), str(path))
    # The run may have gone on since the checkpoint was read.
    summary = summary if summary.get("steps") == study.strategy.steps else {}
    return Run(study.strategy.problem, summary), study


def check_code(
    folder: Path, settings: Settings, trust: bool, accept: bool, stored: Settings | None = None
) -> None:
    """Refuses code that has changed or is not trusted, before any of it runs."""
    if (path := folder / CHECKPOINT_FILE).exists() and not accept:
        code = [e for e in read_checkpoint(path).get(INPUTS_KEY, []) if e["path"].endswith(".py")]
        _check_changes(inputs.changes(code, inputs.named_files(settings, [])), accept)
    check_trust(folder, gather(folder) if stored is None else stored, settings, trust, accept)


def restore(study: Study, checkpoint: dict[str, Any], accept: bool) -> bool:
    """Takes a study to the stored step. Says whether it has changed, if that is accepted."""
    changed = _check_changes(inputs.changes(checkpoint.get(INPUTS_KEY, []), study.inputs), accept)
    study.strategy.restore(checkpoint)
    problem, final = study.strategy.problem, checkpoint.get(RESULT_KEY)
    numbers, known = checkpoint.get(CHANGED_KEY, {}), plain_parameters(problem)
    write_parameters(problem, {name: numbers[name] for name in numbers.keys() & known.keys()})
    # A step's own numbers are older than whatever a user's callback has done after it.
    trainer = study.settings.get("trainer", {}) | {"logger": []}
    if changed or (not final and code_names({"trainer": trainer})):
        return changed
    if not (clause := result.difference(study.strategy, final)):
        return False
    causes = "a setting, a file that the code opens itself, unseeded random numbers, or a callback"
    return _check_changes([f"{clause}. The cause may be {causes}"], accept)


def _check_changes(changes: Iterable[str], accept: bool) -> bool:
    if clauses := "; ".join(dict.fromkeys(changes)):
        text = f"Since the run was trained, {clauses}."
        if not accept:
            raise InputError(
                f"{text} Restore the input, start a new run, or go on with --accept_changed_inputs."
                + _MOVED * ("is gone" in text)
            )
        warnings.warn(text, stacklevel=5)
    return bool(clauses)


def for_experiments(problem: Problem, experiments: Mapping[Any, Any] | None) -> Problem:
    """A view of the trained problem with other experiments. Warns if a module must extrapolate."""
    if experiments is None:
        return problem
    other, held = problem.with_experiments(experiments), problem.held_out_experiments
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
