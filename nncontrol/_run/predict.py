"""`nncontrol predict`."""

import itertools
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import meshio
import numpy as np

from nncontrol._core.errors import InputError
from nncontrol._core.names import claim
from nncontrol._core.space import component_count
from nncontrol._io.files import csv_text, write_atomically, write_npz
from nncontrol._io.yaml import parse_yaml
from nncontrol._problem.levels import time_labels
from nncontrol._problem.terms import first_state_space
from nncontrol._run.config import Settings
from nncontrol._run.family import family_spaces, for_new_experiments, read_experiments
from nncontrol._run.predict_law import law_columns
from nncontrol._run.stored import Run, field_spaces, open_run, present_space
from nncontrol._run.waiting import narrated, plain_warnings, warn
from nncontrol.controls import (
    ModuleControl,
    listed_parts,
    listed_values,
    shapes_of,
)
from nncontrol.data import read_table, table_points
from nncontrol.report import HISTORY_FILE, RESIDUALS_FILE, VALUES_FILE, write_vtu

# A spreadsheet has 16,384 columns.
_MOST_COLUMNS, _MOST_REPEATED = 10_000, 10**7
_OF_TEXT = ("separator", "decimal", "encoding", "sheet")
_OF_DATES = ("origin", "time_unit", "date_order", "timezone")
_OF_ROLES = {"columns", "missing", "sensors", *_OF_DATES}


def predict(
    folder: Path,
    settings: Settings,
    reading: dict[str, str],
    accept_changes: bool,
    *,
    points: Path | None,
    mesh: Path | None,
    operands: Path | None,
    law: str | None,
    time: float | None,
    experiments: Path | None,
    output: Path | None,
) -> None:
    """`reading` are the options for a table, and each argument after the star is a flag."""
    kind = ".csv" if output is None else output.suffix.lower()
    if kind not in (".csv", ".npz", ".vtu"):
        raise InputError(f"--output must end in .csv, .npz or .vtu, which {output} does not.")
    if operands is None and law is not None:
        raise InputError("--law goes with --operands.")
    if operands is not None and (kind == ".vtu" or reading.keys() & _OF_ROLES):
        raise InputError("--operands reads every cell of its table, and writes .csv or .npz.")
    if operands is not None and experiments is not None:
        raise InputError("--operands evaluates the module alone, so it takes no --experiments.")
    results_files = [folder / name for name in (HISTORY_FILE, RESIDUALS_FILE, VALUES_FILE)]
    _check_output(output, [points, mesh, operands, experiments, *results_files])
    _check_output(
        output, [Path(reading["sensors"])] if "{" not in reading.get("sensors", "{") else []
    )
    with narrated(settings):
        run, inputs = open_run(folder, settings, accept_changes)
    _check_output(output, [Path(file) for entry in inputs for file in entry["files"]])
    if operands is not None:
        _write_table(law_columns(run, operands, law, _table_options(reading)), output)
        return
    if experiments is not None:
        # Beside a table of points, the options for reading are that table's.
        options = _table_options({} if points else reading)
        if options.keys() & _OF_ROLES:
            raise InputError("--experiments reads every cell of its table, in the columns' order.")
        cases = read_experiments(run.problem, experiments, options)
        with plain_warnings():
            run = Run(for_new_experiments(run.problem, cases), {})
    space = present_space(run.problem, first_state_space(run.problem))
    space = space or next(iter(field_spaces(run.problem).values()), None)
    if space is None:
        raise InputError("The state has no known space. Give the problem's layer a `space`.")
    dimension, table = space.dof_coordinates.shape[1], None
    if points is not None:
        table = read_table(points, values=False, **_table_options(reading))
        where = table_points(table, dimension)
        grid = meshio.Mesh(where, [("vertex", np.arange(len(where))[:, None])])
    else:
        grid = (space if mesh is None else _space_of(mesh)).to_meshio({})
        where = grid.points[:, : max(dimension, np.flatnonzero(grid.points.any(axis=0))[-1] + 1)]
    times = None if table is None else table.times
    if time is not None:
        if times is not None:
            raise InputError(f"{points} has a time for each point, so --time cannot give another.")
        times = np.full(len(where), time)
    try:
        with plain_warnings():
            results = run.predict(where, times)
    except InputError as error:
        if table is None or not hasattr(error, "rows"):
            raise
        raise InputError(f"{points}, line {table.lines[error.rows[0]]}: {error}") from None

    timed = {} if times is None else {"time": times}
    if output is not None and kind == ".npz":
        levels = getattr(run.problem.layer, "times", None) if times is None else times
        axes = {} if levels is None else {"times": levels}
        for name, part in run.control.unknowns().items():
            if times is None and part.times is not None:
                axes[claim(f"{name}_times", set(results))] = part.times
        write_npz(output, {"points": where, **results, **axes})
    elif output is not None and kind == ".vtu":
        columns = _columns(run, results, len(where), timed, flat=False)
        write_vtu(output, meshio.Mesh(grid.points, grid.cells, point_data=columns))
    else:
        given = dict(zip("xyz", where.T, strict=False)) | timed
        _write_table(_columns(run, results, len(where), given, flat=True), output)
        return
    print(f"Wrote {len(where)} points to {output}")


def _write_table(columns: dict[str, Any], output: Path | None) -> None:
    if output is None:
        print(_csv(columns), end="")
        return
    if output.suffix.lower() == ".npz":
        write_npz(output, columns)
    else:
        write_atomically(output, _csv(columns).encode())
    print(f"Wrote {len(next(iter(columns.values())))} points to {output}")


def _check_output(output: Path | None, inputs: Iterable[Path | None]) -> None:
    if output is None:
        return
    if output.is_dir() or any(parent.is_file() for parent in output.parents):
        raise InputError(f"--output {output} is a folder, or lies inside a file.")
    if output.exists() and any(p and p.exists() and p.samefile(output) for p in inputs):
        raise InputError(f"--output would overwrite {output}, an input or a part of the run.")


def _table_options(flags: dict[str, str]) -> dict[str, Any]:
    lists, texts = ("columns", "missing", "sensors"), (*_OF_TEXT, *_OF_DATES)
    for key in sorted(flags.keys() - {*lists, *texts}):
        raise InputError(f"Unknown flag --points.{key}. Choose from {', '.join(lists + texts)}.")
    if flags.get("origin") == "first":
        raise InputError("--points.origin must be the run's own time zero: give its date and time.")
    return {k: parse_yaml(v, f"--points.{k}") if k in lists else v for k, v in flags.items()}


def _space_of(path: Path) -> Any:
    from nncontrol import fem

    return fem.FunctionSpace(fem.Mesh.read(path), ("Lagrange", 1))


def _columns(
    run: Run, results: dict[str, Any], count: int, given: dict[str, Any], flat: bool
) -> dict[str, Any]:
    """The `given` columns, the unknowns, and a state for each experiment and time level.

    Each is (count,), or (count, components) unless `flat`. An unknown whose name is taken by any
    of the others becomes `control/name`.
    """
    states = [
        (" ".join(["state", *labels]), state) for labels, state in _states(run, results, given)
    ]
    unknowns, fields = _numbers(run, count), field_spaces(run.problem)
    for name, part in run.control.unknowns().items():
        if (levels := part.times) is not None and "time" in given:
            unknowns.append((name, results[name]))
        elif name in fields and levels is not None:
            unknowns += zip(
                [f"{name} t={t}" for t in time_labels(levels)], results[name], strict=True
            )
        elif name in fields:
            unknowns.append((name, results[name]))
        elif levels is not None:
            warn(
                f"{name} changes with time. For its values, give --time, or give "
                "--output a name that ends in .npz."
            )
    for name in family_spaces(run.problem):
        by_case = zip(run.problem.experiments or (), results[name], strict=True)
        unknowns += [(f"{name} {case}", values) for case, values in by_case]
    if flat:
        states, unknowns = _by_component(states), _by_component(unknowns)
    taken = set(given)
    last = {claim(name, taken): values for name, values in states}
    ours = set(taken)
    return given | {claim(f"control/{k}" if k in ours else k, taken): v for k, v in unknowns} | last


def _states(run: Run, results: dict[str, Any], given: dict[str, Any]) -> Iterable[tuple[Any, Any]]:
    if "state" not in results or (space := first_state_space(run.problem)) is None:
        return []
    axes = [run.problem.experiments] if run.problem.experiments else []
    if "time" not in given and (levels := getattr(run.problem.layer, "times", None)) is not None:
        axes.append([f"t={t}" for t in time_labels(levels)])
    # A layer may give several states without saying what they are.
    shape = results["state"].shape[: -2 if component_count(space) > 1 else -1]
    axes += [[f"[{i}]" for i in range(length)] for length in shape[len(axes) :]]
    states = results["state"].reshape(-1, *results["state"].shape[len(axes) :])
    return zip(itertools.product(*axes), states, strict=True)


def _numbers(run: Run, count: int) -> list[tuple[str, Any]]:
    """A constant column for each entry of the unknowns that are no fields."""
    fields = field_spaces(run.problem)
    left_out = {*fields, *shapes_of(run.control)}
    names = [name for name in run.control.unknowns() if name not in left_out]
    names = [name for name in names if run.control.unknowns()[name].times is None]
    room = max(min(_MOST_COLUMNS, _MOST_REPEATED // count), 20)
    listed = listed_parts(run.control, room, names)
    for name in names:
        if name not in listed and not isinstance(run.control.unknowns()[name], ModuleControl):
            warn(
                f"{name} has too many entries to repeat at each point. "
                "For its values, give --output a name that ends in .npz."
            )
    return [(k, np.full(count, v)) for k, v in listed_values(run.control, listed).items()]


def _by_component(columns: list[tuple[str, Any]]) -> list[tuple[str, Any]]:
    return [
        (name if values.ndim == 1 else f"{name}_{i}", column)
        for name, values in columns
        for i, column in enumerate(values.reshape(len(values), -1).T)
    ]


def _csv(columns: dict[str, Any]) -> str:
    return csv_text(columns, (row.tolist() for row in np.column_stack(list(columns.values()))))
