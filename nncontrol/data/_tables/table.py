"""Tables of readings or of points, as people save them."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, time
from functools import cache
from itertools import chain
from pathlib import Path
from typing import Any
from unicodedata import normalize

import numpy as np

from nncontrol._core.errors import InputError
from nncontrol._io.files import unescaped
from nncontrol._io.reading import announce
from nncontrol.data._tables import checks
from nncontrol.data._tables.headings import COORDINATES, LABELS, as_list
from nncontrol.data._tables.layout import Layout
from nncontrol.data._tables.pairs import complex_values
from nncontrol.data._tables.roles import Roles, Sensors
from nncontrol.data._tables.times import Calendar
from nncontrol.data._tables.values import Column, find_decimal, is_missing


@dataclass(frozen=True, eq=False)
class Table:
    """The n complete readings of a file, in its order. A column that the file lacks is None.

    Examples:
        >>> with open("heads.csv", "w") as file:
        ...     print("x (m);Head", "0,5;12,3", "1,5;n/a", sep="\\n", file=file)
        >>> table = data.read_table("heads.csv")
        >>> table.points.tolist(), table.values.tolist(), table.skipped, table.units
        ([[0.5]], [12.3], 1, {'x': 'm'})

    Attributes:
        points: (n, dim): those of the columns r, x, y, z that exist, in this order.
        values, times, sigma: (n,) numbers. `experiments` and `components` are (n,) of str.
            Values that come as two parts, or as amplitude and phase, are complex128.
        lines: (n,) the line of the file that each reading came from, counted from 1.
        skipped: How many readings were left out because a cell was missing.
        units: {role: unit}, as the file spells them. Only complex readings are converted.
        unused: The headings of the other columns of numbers.
        channels: (n,) of str: each reading's sensor, or else its heading in a wide table.
    """

    path: Path
    points: np.ndarray | None
    values: np.ndarray | None
    times: np.ndarray | None
    sigma: np.ndarray | None
    experiments: np.ndarray | None
    components: np.ndarray | None
    lines: np.ndarray
    skipped: int
    units: dict[str, str]
    unused: tuple[str, ...] = ()
    channels: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.lines)


def read_table(
    path: str | os.PathLike,
    *,
    columns: Mapping[str, Any] | Sequence[str | None] | None = None,
    values: bool | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    missing: Sequence[float | str] | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    sensors: Mapping[Any, Any] | str | os.PathLike | Table | None = None,
    origin: str | date | time | None = None,
    time_unit: str | None = None,
    date_order: str | None = None,
    timezone: str | None = None,
    phase_unit: str | None = None,
) -> Table:
    """Read a delimited text file or an .xlsx workbook. The options settle what it leaves open.

    Args:
        columns: {role: heading} for unusual headings, or one role (or None) per column. The roles
            are x, y, z, r, time, experiment, component, sigma, value, date and sensor. For a
            vector, {"value": [headings]}, or roles such as ux and uy in the list. {"unused":
            [headings]} leaves columns out. Complex values have the roles real and imag, or
            amplitude and phase.
        values: True if the table must have a value column, False to read no values or sigmas.
        separator: The character between cells; " " stands for any run of blanks.
        decimal: "." or ",".
        missing: Further marks for a missing cell, such as [-9999].
        encoding: For files that are neither Unicode nor Windows-1252.
        sheet: The name of a workbook's sheet.
        sensors: The positions of the sensors that the table names, in its header or in a column:
            {name: point}, or a second table of names and coordinates.
        origin: For dates and clock times, the model's time zero; or "first" for the earliest.
        time_unit: The model's unit for them: ms, s, min, h or d.
        date_order: "dmy", "mdy" or "ymd", where the dates themselves leave it open.
        timezone: That of the times that name none, such as "Europe/Berlin" or "+01:00".
        phase_unit: "deg" or "rad", for a column of phases that does not say.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"`decimal` must be '.' or ',', not {decimal!r}.")
    places, marks = _sensors(sensors), [] if missing is None else as_list(missing)
    given = columns.values() if isinstance(columns, Mapping) else ()
    named = [str(x) for some in (*given, places and places.names) for x in as_list(some) if x]
    layout = Layout(Path(path), named, separator=separator, encoding=encoding, sheet=sheet)
    roles = Roles(layout, columns, values, places)
    layout.check_rows(roles.used)
    units = checks.find_units(roles, places.table.units if places and places.table else {})
    for column in roles.free:
        checks.check_free_column(column, roles)
    found = _readings(layout, roles, marks, decimal)
    count, numeric = len(found["line"]), [k for k, x in found.items() if x.dtype == float]
    if places and places.names:
        _add_sensors(found, places, layout)

    for column in roles.of.get("experiment", ()):
        if "" in column.cells and len({*column.cells}) - 1 == sum(map(bool, column.cells)) > 0:
            fault = "is no experiment's name. Write it in each row, also under merged cells."
            column.refuse([not cell for cell in column.cells], fault)
    if "time" in found.keys() - numeric:
        # The rows with other gaps still tell of midnights, and of the start.
        found, units["time"] = _complete(found, ["time"], layout), str(time_unit)
        times = Column(path, found["line"], found["time"].tolist(), roles.of["time"][0].caption)
        calendar = Calendar(origin, time_unit, date_order, timezone)
        found["time"], numeric = calendar.elapsed(times, _series(found)), []  # Totals have no date.
    elif origin is not None or time_unit:
        cause = "Numbers are read as they are" if "time" in found else "Name the time in `columns`"
        raise layout.error(f"`origin` and `time_unit` are for dates and clock times. {cause}.")
    found = _complete(found, [role for role in found if role != "line"], layout)
    if "sigma" in found:
        fault = "is no positive deviation. To leave those out, pass columns={'sigma': None}."
        Column(path, found["line"], found["sigma"]).refuse(found["sigma"] <= 0, fault)
    for role in ("value", "imag", "phase") if missing is None or marks else ():
        if role in found:
            checks.check_marks(Column(path, found["line"], found[role]), _series(found))
    if numeric:
        numbers = np.column_stack([found[role] for role in numeric])
        checks.check_totals(path, found["line"], numbers, found.get("experiment"))
    if found.keys() & {"imag", "phase"}:
        found["value"] = complex_values(found, roles, units, phase_unit)
    elif phase_unit and values is not False:
        raise layout.error("`phase_unit` needs an amplitude and a phase. Name both in `columns`.")

    points = [found[axis] for axis in COORDINATES if axis in found]
    table = Table(
        Path(path),
        np.column_stack(points) if points else None,
        values=found.get("value"),
        times=found.get("time"),
        sigma=None if values is False else found.get("sigma"),
        experiments=found.get("experiment"),
        components=found.get("component"),
        lines=found["line"],
        skipped=count - len(found["line"]),
        units=units,
        unused=tuple(c.heading for c in layout.columns if c not in roles.used and c.is_measured()),
        channels=found.get("sensor"),
    )
    return announce(table, path)


def read_numbers(path: Path, decimal: str | None = None, **dialect: Any) -> tuple[list[str], Any]:
    """A table whose columns have no roles: its headings, if any, and its (n, k) numbers."""
    layout = Layout(path, **dialect)
    layout.check_rows(columns := [column for column in layout.columns if any(column.cells)])
    for column in columns:
        column.refuse([*map(is_missing, column.cells)], "stands where a number is missing.")
    decimal = decimal or find_decimal(columns, layout.separator)
    numbers = [column.numbers(f"column {i}", decimal) for i, column in enumerate(columns, 1)]
    header = [column.heading for column in columns]
    return header if any(header) else [], np.column_stack(numbers)


def _readings(layout: Layout, roles: Roles, marks: list[Any], decimal: Any) -> dict[str, Any]:
    """{role: (n,)} for each row and channel in turn, with NaN or "" in the gaps."""
    for column in roles.used if marks else ():
        column.cells = ["" if cell in marks else cell for cell in column.cells]
    blocks, numeric = dict[str, Any](line=[layout.lines]), {}
    for role, columns in roles.of.items():
        if not any(any(column.cells) for column in columns):
            if role not in ("sigma", *LABELS) or len(roles.of) == 1:  # These may be left blank.
                remedy = f"Fill it in, or leave it out with columns={{{role!r}: None}}."
                raise layout.error(f"the {role} column {columns[0].heading!r} is empty. {remedy}")
        elif role in LABELS or (role == "time" and columns[0].is_dated()):
            # Only an empty label is missing, since "NA" may well be a name.
            blocks[role] = [list(map(cache(_label), columns[0].cells))]
        else:
            numeric[role] = columns
    decimal = decimal or find_decimal([*chain(*numeric.values())], layout.separator)
    for role, columns in numeric.items():
        blocks[role] = np.array([column.numbers(f"{role} column", decimal) for column in columns])
        blocks[role][np.isin(blocks[role], [x for x in marks if not isinstance(x, str)])] = np.nan
    for role in "sensor", "component":
        if any(names := [getattr(column, role) for column in roles.channels]):
            blocks.setdefault(role, np.array(names)[:, None])
    arrays = np.broadcast_arrays(*blocks.values())
    return {role: array.T.flatten() for role, array in zip(blocks, arrays, strict=True)}


def _label(cell: str) -> str:
    return unescaped(normalize("NFC", cell)).replace("\n", " ").replace("\xa0", " ")


def _sensors(given: Any) -> Sensors | None:
    if given is None or isinstance(given, Sensors):
        return given
    if isinstance(given, str | os.PathLike):
        unknown: Any = Sensors([], {})  # With these, any column of names is the sensors'.
        given = read_table(given, columns={"value": None}, sensors=unknown)
    if isinstance(given, Table):
        if given.points is None or given.channels is None or given.skipped:
            raise InputError(f"{given.path} must give a name and a point in each of its rows.")
        known: Any = dict(zip("xyz", given.points.T, strict=False))
        known |= {"sigma": given.sigma, "component": given.components}
        sensors = Sensors(names := given.channels.tolist(), known, given)
        twice = [sensors.rows[name] != row for row, name in enumerate(names)]
        Column(given.path, given.lines, names).refuse(twice, "is listed twice.")
        return sensors
    with suppress(AttributeError, TypeError, ValueError):
        points = np.array([np.ravel(point) for point in given.values()], dtype=float)
        if points.ndim == 2 and 0 < points.shape[1] <= 3 and np.isfinite(points).all():
            return Sensors(list(map(str, given)), dict(zip("xyz", points.T, strict=False)))
    raise InputError("`sensors` must be a table, or {name: point} with points of one dimension.")


def _add_sensors(found: dict[str, Any], sensors: Sensors, layout: Layout) -> None:
    """Gives each reading its sensor's columns. Its own deviation or component goes first."""
    if own := [x for x in COORDINATES if x in found and x.replace("r", "x") in sensors.columns]:
        remedy = f"Leave them out with columns={dict.fromkeys(own)}."
        raise layout.error(f"it has coordinates of its own, beside those of `sensors`. {remedy}")
    given = Column(layout.path, found["line"], found["sensor"].tolist())
    names = np.array([name and sensors.find(name) for name in given.cells])
    fault = "is a sensor that has no position. Add it, or skip its rows with missing=[{}]."
    given.refuse((names == "") & (found["sensor"] != ""), fault)
    found["sensor"], rows = names, [sensors.rows.get(name, 0) for name in names]
    found |= {k: x[rows] for k, x in sensors.columns.items() if x is not None and k not in found}


def _complete(found: dict[str, Any], roles: list[str], layout: Layout) -> dict[str, Any]:
    """Without the readings that lack one of these."""
    gaps = [x == "" if x.dtype.kind == "U" else np.isnan(x) for x in (found[k] for k in roles)]
    if not (keep := ~np.any(gaps, axis=0)).any():
        raise layout.error(f"each of the rows lacks one of {', '.join(roles)}.")
    return {role: column[keep] for role, column in found.items()}


def _series(found: dict[str, Any]) -> list[np.ndarray]:
    """The rows of each sensor, component and experiment, in their order."""
    keys = [found[role] for role in (*COORDINATES, *LABELS) if role in found]
    order = np.lexsort([np.arange(len(found["line"])), *keys])
    changes = np.any([key[order[1:]] != key[order[:-1]] for key in keys], axis=0)
    return np.split(order, np.flatnonzero(changes) + 1)
