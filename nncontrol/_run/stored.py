"""A finished run, opened again."""

import json
import os
import random
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from nncontrol._core.errors import InputError, UnsupportedError
from nncontrol._core.space import Space
from nncontrol._io.format import check_format
from nncontrol._problem.problem import Problem
from nncontrol._problem.solution import Solution
from nncontrol._problem.terms import first_state_space, on_present_shape
from nncontrol._run.build import build_problem
from nncontrol._run.checkpoints import CHECKPOINT_FILE, read_checkpoint
from nncontrol._run.config import Settings, gather
from nncontrol._run.family import for_new_experiments
from nncontrol._run.inputs import Input, check_inputs
from nncontrol.controls import (
    Control,
    eval_until_fit,
)
from nncontrol.report import SUMMARY_FILE
from nncontrol.strategies import restore_problem


@dataclass
class Run:
    """A run's problem, with the trained values in `problem.control`, and its `summary.json`.

    The summary is empty if the run was killed before it could write one, or if its inputs have
    changed since.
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
        """
        if experiments is not None:
            return Run(for_new_experiments(self.problem, experiments), {}).predict(points, times)
        return Solution(self.problem, times).at(points)


def present_space(problem: Problem, space: Any) -> Any:
    if (present := on_present_shape(problem, space)) is None and space is not None:
        raise UnsupportedError(
            "The layer solves on several shapes of the mesh, so a point has no one place in them. "
            "Predict one of the `experiments` at a time, or read the state with fem.PointSensors."
        )
    return present


def field_spaces(problem: Problem) -> dict[str, Space]:
    """The spaces of the unknowns that have a value wherever the state has: not of a time series."""
    supports = {name: part.support for name, part in problem.control.unknowns().items()}
    spaces = {name: s.space for name, s in supports.items() if s is not None and s.has_cells()}
    spaces = {name: present_space(problem, space) for name, space in spaces.items()}
    if (state := first_state_space(problem)) is None:
        return spaces
    dimension = state.dof_coordinates.shape[1]
    return {name: s for name, s in spaces.items() if s.dof_coordinates.shape[1] == dimension}


def load(folder: str | os.PathLike[str], *, accept_changed_inputs: bool = False) -> Run:
    """Opens a run's folder. This runs the code that its config names, as a script would.

    An input file that has changed since the run was trained is an error, unless it is accepted.
    """
    return open_run(Path(folder), gather(Path(folder), [], []), accept_changed_inputs)[0]


def open_run(folder: Path, settings: Settings, accept_changes: bool) -> tuple[Run, list[Input]]:
    checkpoint = read_checkpoint(folder / CHECKPOINT_FILE)
    with _random_state_kept():
        problem, _, inputs = build_problem(settings)
    changed = check_inputs(checkpoint, inputs, accept_changes)
    restore_problem(checkpoint, problem)
    problem.control.load_state_dict(checkpoint["state_dict"])
    eval_until_fit(problem.control)
    summary = {}
    if (path := folder / SUMMARY_FILE).exists() and not changed:
        try:
            summary = json.loads(path.read_bytes())
        except ValueError as error:
            raise InputError(f"{path} is damaged: {error}.") from None
        check_format(summary.get("format_version"), str(path))
    return Run(problem, summary), inputs


@contextmanager
def _random_state_kept() -> Iterator[None]:
    """Building a problem sets the run's seed, which must not reach the caller's own numbers."""
    python, numpy = random.getstate(), np.random.get_state()
    try:
        with torch.random.fork_rng(devices=[]):
            yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)
