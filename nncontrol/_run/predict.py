"""`nncontrol predict`."""

import csv
import io
import itertools
from pathlib import Path
from typing import Any

import meshio
import numpy as np

from nncontrol._errors import InputError
from nncontrol._files import write_atomically
from nncontrol._run.config import Settings
from nncontrol._run.stored import Run, open_run
from nncontrol._yaml import parse_yaml
from nncontrol.controls._inspect import listed_parts, listed_values
from nncontrol.data import read_table
from nncontrol.data._measurements import table_points
from nncontrol.report._paraview import write_vtu


def predict(
    folder: Path,
    settings: Settings,
    points: Path | None,
    reading: dict[str, str],
    mesh: Path | None,
    output: Path | None,
) -> None:
    kind = ".csv" if output is None else output.suffix.lower()
    if kind not in (".csv", ".npz", ".vtu"):
        raise InputError(f"--output must end in .csv, .npz or .vtu, which {output} does not.")
    if output is not None and any(p and p.resolve() == output.resolve() for p in (points, mesh)):
        raise InputError(f"--output would overwrite the input {output}.")
    run = open_run(folder, settings)
    if (space := run.problem._space) is None:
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
    try:
        results = run.predict(where, times)
    except InputError as error:
        if table is None or not hasattr(error, "rows"):
            raise
        raise InputError(f"{points}, line {table.lines[error.rows[0]]}: {error}") from None

    columns = _columns(run, results, len(where), by_level=times is None)
    timed = {} if times is None else {"time": times}
    if output is not None and kind == ".vtu":
        output.parent.mkdir(parents=True, exist_ok=True)
        write_vtu(output, meshio.Mesh(grid.points, grid.cells, point_data=timed | columns))
    elif output is not None and kind == ".npz":
        levels = getattr(run.problem.layer, "times", None) if times is None else times
        content = io.BytesIO()
        arrays: Any = {"points": where, **results, **({} if levels is None else {"times": levels})}
        np.savez(content, **arrays)
        write_atomically(output, content.getvalue())
    else:
        text = _csv(dict(zip("xyz", where.T, strict=False)) | timed | columns)
        if output is None:
            print(text, end="")
            return
        write_atomically(output, text.encode())
    print(f"Wrote {len(where)} points to {output}")


def _table_options(flags: dict[str, str]) -> dict[str, Any]:
    lists, texts = ("columns", "missing"), ("separator", "decimal", "encoding", "sheet")
    for key in sorted(flags.keys() - {*lists, *texts}):
        raise InputError(f"Unknown flag --points.{key}. Choose from {', '.join(lists + texts)}.")
    return {k: parse_yaml(v, f"--points.{k}") if k in lists else v for k, v in flags.items()}


def _space_of(path: Path) -> Any:
    from nncontrol import fem

    return fem.FunctionSpace(fem.Mesh.read(path), ("Lagrange", 1))


def _columns(run: Run, results: dict[str, Any], count: int, by_level: bool) -> dict[str, Any]:
    """Arrays of (count,) or (count, components): one for each experiment and time level."""
    parts = run.control._parts()
    numbers = {k: v for k, v in listed_parts(run.control).items() if parts[k]._support is None}
    columns = {k: np.full(count, v) for k, v in listed_values(run.control, numbers).items()}
    columns |= {name: results[name] for name, part in parts.items() if part._support is not None}
    axes = [run.problem.experiments] if run.problem.experiments else []
    if by_level and (levels := getattr(run.problem.layer, "times", None)) is not None:
        axes.append([f"t={t:.10g}" for t in levels])
    states = results["state"].reshape(-1, *results["state"].shape[len(axes) :])
    for labels, state in zip(itertools.product(*axes), states, strict=True):
        columns[" ".join(["state", *labels])] = state
    return columns


def _csv(columns: dict[str, Any]) -> str:
    names = [
        name if values.ndim == 1 else f"{name}_{i}"
        for name, values in columns.items()
        for i in range(values[0].size)
    ]
    text = io.StringIO()
    rows = np.column_stack(list(columns.values())).tolist()
    csv.writer(text, lineterminator="\n").writerows([names, *rows])
    return text.getvalue()
