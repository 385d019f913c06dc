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
from torch import Tensor

from nncontrol._core.errors import InputError, UnsupportedError
from nncontrol._core.space import Space, as_points, as_tensor, component_count
from nncontrol._core.state import each, field_of, with_hidden_levels
from nncontrol._io.format import check_format
from nncontrol._problem.levels import acting_weights, computing_around, spans, weights_within
from nncontrol._problem.problem import Problem
from nncontrol._problem.terms import first_state_space, on_present_shape
from nncontrol._run.build import build_problem
from nncontrol._run.checkpoints import CHECKPOINT_FILE, read_checkpoint
from nncontrol._run.config import Settings, gather
from nncontrol._run.family import family_fields, family_spaces, for_new_experiments
from nncontrol._run.inputs import Input, check_inputs
from nncontrol.controls import (
    Control,
    NeuralControl,
    eval_until_fit,
)
from nncontrol.data import Stencil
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
        if times is not None and not np.isfinite(times := as_tensor(times).numpy()).all():
            raise InputError("The times to predict at must be finite.")
        with torch.no_grad():
            state, fields = self._state(points, times), field_spaces(self.problem)
            results = {
                name: self._unknown(name, fields.get(name), points, times)
                for name in self.control.unknowns()
            }
            for name, space in family_spaces(self.problem).items():
                space = present_space(self.problem, space)
                results[name] = _evaluate(space, family_fields(self.problem, name), points)
        return results | state

    def _state(self, points: Any, times: Any) -> dict[str, NDArray[np.float64]]:
        problem = self.problem
        if (space := first_state_space(problem)) is None:
            return {}
        with computing_around(problem.layer, None if times is None else times.ravel()) as levels:
            state = field_of(self.control())
        if state.shape[-1:] != (space.dim,):
            return {}
        if times is None:
            return {"state": _evaluate(present_space(problem, space), state, points)}
        timed = any(part.times is not None for part in self.control.unknowns().values())
        if levels is None and not timed:
            raise InputError("There are times to predict at, but the problem is steady.")
        # A control in time has values also where a layer of one's own gives no state.
        if timed and with_hidden_levels(state) is state and not spans(problem.layer, times):
            return {}
        state = each(lambda s: s.movedim(int(problem.experiments is not None), -2), state)
        in_time = weights_within(levels, times.ravel())
        return {"state": _evaluate(present_space(problem, space), state, points, in_time)}

    def _unknown(self, name: str, space: Space | None, points: Any, times: Any) -> Any:
        problem, parts = self.problem, self.control.unknowns()
        value, levels, in_time = parts[name].value().cpu(), parts[name].times, None
        if levels is not None:
            at = levels if times is None else times
            trailing = len(problem.experiment_inputs)
            in_time = acting_weights(problem.layer, parts, trailing, name, at.ravel())
        if space is not None:
            return self._field(parts[name], space, points, in_time, by_level=times is None)
        if in_time is None:
            return value.numpy().copy()
        return (in_time @ value.reshape(len(value), -1).numpy()).reshape(at.shape + value.shape[1:])

    def _field(self, part: Control, space: Space, points: Any, in_time: Any, by_level: bool) -> Any:
        """NaN at the points beyond a field that covers only a part of the state's domain."""
        points = as_points(points, space.dof_coordinates.shape[1])
        value, inside = part.value(), np.ones(len(points), dtype=bool)
        by_level = by_level and in_time is not None
        if by_level:
            blend, in_time = in_time, None
            value = torch.from_numpy(blend @ value.cpu().numpy())
        try:
            found = _evaluate(space, value, points, in_time)
        except InputError as error:
            if not hasattr(error, "rows") or first_state_space(self.problem) in (None, space):
                raise
            inside[error.rows] = False
            points = np.where(inside[:, None], points, space.dof_coordinates[0])
            found = _evaluate(space, value, points, in_time)
        support, levels = part.support, part.times
        # On a moved mesh, a network's field has moved with the DoFs.
        whole = support is not None and support.dofs is None and support.space is space
        if isinstance(part, NeuralControl) and whole:
            if in_time is None:
                at = levels if by_level else [None]
                own = np.array([part.at(points, t).cpu().numpy().ravel() for t in at])
                own = blend @ own if by_level else own
            else:  # Between the levels, nothing has trained it.
                ends = _for_each(in_time, len(points)).tocoo()
                own = np.zeros_like(found)
                parts = part.at(points[ends.row], levels[ends.col]).cpu().numpy()
                np.add.at(own, ends.row, (ends.data * parts.T).T)
            found = own.reshape(found.shape)
        np.moveaxis(found, int(by_level), 0)[~inside] = np.nan
        return found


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


def _evaluate(space: Space, values: Tensor, points: Any, in_time: Any = None) -> Any:
    """(..., space.dim) to (..., n) or (..., n, components). `in_time` takes the levels away too."""
    matrix = space.evaluation_matrix(as_points(points, space.dof_coordinates.shape[1]))
    count = component_count(space)
    if in_time is None:
        flat = (matrix @ values.reshape(-1, values.shape[-1]).cpu().numpy().T).T
        flat = flat.reshape(*values.shape[:-1], -1)
    else:
        in_time = _for_each(in_time, matrix.shape[0] // count)[np.arange(matrix.shape[0]) // count]
        flat = Stencil(matrix, in_time)(values).cpu().numpy()
    return flat.reshape(*flat.shape[:-1], -1, count) if count > 1 else flat


def _for_each(in_time: Any, count: int) -> Any:
    """A row for each of `count` points, from that or from one row for all."""
    if in_time.shape[0] not in (1, count):
        raise InputError(f"There are {count} points, but {in_time.shape[0]} `times`.")
    return in_time[np.arange(count) % in_time.shape[0]]
