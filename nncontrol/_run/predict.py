"""`nncontrol predict`."""

import itertools
import math
import re
import sys
from argparse import Namespace
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import meshio
import numpy as np
import torch

from nncontrol._core.errors import InputError
from nncontrol._core.names import claim
from nncontrol._core.parts import named_parts
from nncontrol._core.space import component_count
from nncontrol._io.files import csv_text, write_atomically, write_npz
from nncontrol._io.yaml import parse_yaml
from nncontrol._problem.levels import time_labels
from nncontrol._problem.problem import Problem
from nncontrol._problem.solution import Solution
from nncontrol._run.console import plain_warnings, warn
from nncontrol._run.folder import check_output
from nncontrol._run.stored import Run, for_experiments, open_run
from nncontrol.controls import ModuleControl
from nncontrol.data import Table, find_column, read_numbers, read_table, table_points
from nncontrol.report import HISTORY_FILE, RESIDUALS_FILE, VALUES_FILE, learned_laws, write_vtu
from nncontrol.strategies import Phase

Columns = list[tuple[str, Any]]
# A spreadsheet has 16,384 columns.
_MOST_COLUMNS, _MOST_REPEATED = 10_000, 10**7
_OF_ANY_TABLE = ("separator", "decimal", "encoding", "sheet")
_LISTS = ("columns", "missing", "sensors")
_OF_POINTS = (*_OF_ANY_TABLE, *_LISTS, "origin", "time_unit", "date_order", "timezone")
_TO_NPZ = "give --output a name that ends in .npz"


@plain_warnings()
def main(flags: Namespace) -> int:
    output, options = flags.output, _table_options(flags)
    kinds = (".csv", ".npz") if flags.operands else (".csv", ".npz", ".vtu")
    if (kind := output.suffix.lower() if output else ".csv") not in kinds:
        raise InputError(f"--output must end in {' or '.join(kinds)}, which {output} does not.")
    if flags.law and not flags.operands:
        raise InputError("--law goes with --operands.")
    if flags.operands and flags.experiments:
        raise InputError("--operands evaluates the module alone, so it takes no --experiments.")
    run, study = open_run(flags.run, flags.settings, flags.trust, flags.accept_changed_inputs)
    if output:
        _check_output(flags, [file for entry in study.inputs for file in entry["files"]])

    if flags.operands:
        results = _law(run, study.strategy.phase, flags, options)
    else:
        problem = run.problem
        if flags.experiments:  # Beside a table of points, the options for reading are that table's.
            cases = _experiments(problem, flags.experiments, {} if flags.points else options)
            problem = for_experiments(problem, cases)
        grid, points, table = _where(problem, flags, options)
        results = _at_points(problem, points, table, flags.time, kind)
    if kind == ".npz":
        write_npz(output, results)
    elif kind == ".vtu":
        write_vtu(output, meshio.Mesh(grid.points, grid.cells, point_data=results))
    else:
        text = csv_text(results, (row.tolist() for row in np.column_stack([*results.values()])))
        if not output:
            print(text, end="")
            return 0
        write_atomically(output, text.encode())
    print(f"Wrote {len(next(iter(results.values())))} points to {output}")
    return 0


def _table_options(flags: Namespace) -> dict[str, Any]:
    given, known = flags.reading, _OF_POINTS if flags.points else _OF_ANY_TABLE
    for key in sorted(given.keys() - set(known)):
        raise InputError(f"--points.{key} does not apply here. Choose from {', '.join(known)}.")
    if given.get("origin") == "first":
        raise InputError("--points.origin must be the run's own time zero: give its date and time.")
    return {k: parse_yaml(v, f"--points.{k}") if k in _LISTS else v for k, v in given.items()}


def _check_output(flags: Namespace, inputs: list[Any]) -> None:
    inputs += [flags.points, flags.mesh, flags.operands, flags.experiments]
    inputs += [flags.run / name for name in (HISTORY_FILE, RESIDUALS_FILE, VALUES_FILE)]
    check_output(flags.output, [*inputs, flags.reading.get("sensors")])


def _where(
    problem: Problem, flags: Namespace, options: dict[str, Any]
) -> tuple[meshio.Mesh, np.ndarray, Table | None]:
    """The points that the flags ask for: as a mesh, as (n, dim) numbers, and any table of them."""
    solution = Solution(problem)
    if (space := solution.state_space or next(iter(solution.fields.values()), None)) is None:
        raise InputError(
            "Neither the state nor an unknown has a known space. If the state is a field, give the "
            f"problem's layer a `space`. Other results are in {VALUES_FILE} and {RESIDUALS_FILE}."
        )
    dimension = space.dof_coordinates.shape[1]
    if flags.points:
        table = read_table(flags.points, values=False, **options)
        points = table_points(table, dimension)
        return meshio.Mesh(points, [("vertex", np.arange(len(points))[:, None])]), points, table
    if flags.mesh:
        from nncontrol import fem

        space = fem.FunctionSpace(fem.Mesh.read(flags.mesh), ("Lagrange", 1))
    grid = space.to_meshio({})
    used = np.flatnonzero(grid.points.any(axis=0))[-1] + 1
    return grid, grid.points[:, : max(dimension, used)], None


def _at_points(
    problem: Problem, points: np.ndarray, table: Table | None, time: float | None, kind: str
) -> dict[str, Any]:
    """The results by name, as that kind of file holds them."""
    times = None if time is None else np.full(len(points), time)
    if table is not None and table.times is not None:
        if time is not None:
            raise InputError(f"{table.path} has a time for each point, so --time cannot give one.")
        times = table.times
    try:
        results = (solution := Solution(problem, times)).at(points)
    except InputError as error:
        if table is None or not hasattr(error, "rows"):
            raise
        raise InputError(f"{table.path}, line {table.lines[error.rows[0]]}: {error}") from None

    if kind == ".npz":
        parts = problem.control.unknowns().items() if times is None else ()
        axes = {claim(f"{name}_times", set(results)): part.times for name, part in parts}
        axes["times"] = getattr(problem.layer, "times", None) if times is None else times
        return {"points": points} | results | {k: v for k, v in axes.items() if v is not None}
    given = {} if times is None else {"time": times}
    columns = _columns(solution, results, len(points), times is not None)
    unknowns, states = ([x for k, v in c for x in named_parts({k: v}).items()] for c in columns)
    if kind == ".csv":
        given = dict(zip("xyz", points.T, strict=False)) | given
        unknowns, states = _by_component(unknowns), _by_component(states)
    taken = set(given)
    last = {claim(name, taken): values for name, values in states}
    ours = set(taken)  # An unknown by one of these names gives way.
    return given | {claim(f"control/{k}" if k in ours else k, taken): v for k, v in unknowns} | last


def _columns(solution: Solution, results: dict, count: int, timed: bool) -> tuple[Columns, Columns]:
    """Those of the unknowns and of the state, each (count,) or (count, components)."""

    def levels(times: Any) -> list[list[str]]:
        return [] if timed or times is None else [[f"t={t}" for t in time_labels(times)]]

    problem = solution.problem
    parts, cases = problem.control.unknowns(), [problem.experiments] if problem.experiments else []
    steady = [k for k, p in parts.items() if p.times is None and k not in solution.fields]
    steady = [name for name in steady if not parts[name].is_shape]
    room = max(min(_MOST_COLUMNS, _MOST_REPEATED // count), 20)
    listed = problem.control.listed_parts(room, steady)
    unknowns = [(k, np.full(count, v)) for k, v in problem.control.listed_values(listed).items()]
    for name, part in parts.items():
        if name in solution.families:
            unknowns += _labelled(name, results[name], cases)
        elif name in solution.fields or (timed and part.times is not None):
            unknowns += _labelled(name, results[name], levels(part.times))
        elif part.times is not None:
            warn(f"{name} changes with time. For its values, give --time, or {_TO_NPZ}.")
        elif name in steady and name not in listed and not isinstance(part, ModuleControl):
            warn(f"{name} has too many entries to repeat at each point, so {_TO_NPZ}.")
    if "state" not in results or (space := solution.state_space) is None:
        return unknowns, []
    axes = cases + levels(getattr(problem.layer, "times", None))
    # A layer may give several states without saying what they are.
    shape = results["state"].shape[: -2 if component_count(space) > 1 else -1]
    axes += [[f"[{i}]" for i in range(length)] for length in shape[len(axes) :]]
    return unknowns, _labelled("state", results["state"], axes)


def _labelled(name: str, values: Any, axes: Sequence[Sequence[str]]) -> Columns:
    """A column for each combination of the labels of the leading axes."""
    names = [" ".join([name, *labels]) for labels in itertools.product(*axes)]
    return list(zip(names, values.reshape(-1, *values.shape[len(axes) :]), strict=True))


def _by_component(columns: Columns) -> Columns:
    return [
        (name if values.ndim == 1 else f"{name}_{i}", column)
        for name, values in columns
        for i, column in enumerate(values.reshape(len(values), -1).T)
    ]


def _law(run: Run, phase: Phase, flags: Namespace, options: dict[str, Any]) -> dict[str, Any]:
    """The table's operands, and the law's values there: (n,) for each."""
    laws = {k: p for k, p in run.control.unknowns().items() if isinstance(p, ModuleControl)}
    if not laws:
        raise InputError("--operands is for a ModuleControl, which this run has not. Use --points.")
    if (name := flags.law or (next(iter(laws)) if len(laws) == 1 else "")) not in laws:
        raise InputError(f"Choose the module with --law, from {', '.join(laws)}.")
    if not (found := run.summary.get("laws")):
        found = {k: x.summary() for k, x in learned_laws(phase.problem, True, phase.chunk).items()}
    ranges = found.get(name, {}).get("operands", {})
    headings, x = read_numbers(flags.operands, **options)
    if ranges:
        x = _by_heading(flags.operands, headings, x, [(key, 1) for key in ranges], name)
    for column, (operand, (low, high)) in zip(x.T, ranges.items(), strict=False):
        if beyond := int((abs(column - np.clip(column, low, high)) > 0.01 * (high - low)).sum()):
            warn(
                f"{operand} is outside {low:.4g} to {high:.4g} in {beyond} of {len(x)} "
                f"rows. The trained state never goes there, so {name} is extrapolated."
            )
    names = list(ranges) or headings or [f"operand {i + 1}" for i in range(x.shape[1])]
    values, taken = _by_component([(name, laws[name].at(x).numpy(force=True))]), set[str]()
    return {claim(k, taken): column for k, column in [*zip(names, x.T, strict=True), *values]}


def _experiments(problem: Problem, path: Path, options: dict[str, Any]) -> dict[int, Any]:
    """A row for each experiment, numbered from 1, with its inputs flattened side by side."""
    if not (shapes := [x.shape[1:] for x in problem.experiment_inputs]):
        raise InputError("--experiments is for a problem with `experiments`, which this has not.")
    (headings, x), sizes = read_numbers(path, **options), list(map(math.prod, shapes))
    wanted = list(zip(problem.experiment_input_names, sizes, strict=True))
    rows = torch.from_numpy(_by_heading(path, headings, x, wanted, "an experiment"))
    return {
        number: tuple(x.reshape(shape) for x, shape in zip(row.split(sizes), shapes, strict=True))
        for number, row in enumerate(rows, 1)
    }


def _by_heading(
    path: Path, headings: list[str], x: np.ndarray, wanted: list[tuple[str | None, int]], taker: str
) -> np.ndarray:
    """The columns of inputs with these names and sizes: by heading if all have one, or in order."""
    named: list[int | None] = []
    for name, size in wanted:
        own = []
        if name and size == 1:
            with suppress(InputError):
                own = [find_column(headings, name, str(path))]
        elif name:  # As in wind_x and wind_y, or wind[0] and wind[1].
            ends = [re.match(rf"(?i){re.escape(name)}[\W_]*(\d+|[xyz])\b", h) for h in headings]
            own = [i for _, i in sorted((m[1].zfill(9), i) for i, m in enumerate(ends) if m)]
        named += own if len(own) == size else [None] * size
    if len(columns := [i for i in dict.fromkeys(named) if i is not None]) == len(named):
        return x[:, columns]
    names = ", ".join((name or "?") + f" ({size} numbers)" * (size > 1) for name, size in wanted)
    if x.shape[1] != len(named):
        raise InputError(
            f"{path} has {x.shape[1]} columns, but {taker} takes {len(named)}: {names}. "
            "Give just those, or put these headings above them."
        )
    for column in (column for column in columns if named[column] != column):
        raise InputError(f"{path} has {headings[column]} out of the order {names}.")
    if headings:
        print(f"Reading the columns in order: {', '.join(headings)} as {names}.", file=sys.stderr)
    return x
