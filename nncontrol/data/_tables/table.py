"""Tables of readings or of points, as people save them."""

import contextlib
import math
import os
import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, time
from pathlib import Path
from typing import Any

import numpy as np

from nncontrol._core.errors import InputError
from nncontrol._io.reading import announce
from nncontrol.data._tables.columns import COORDINATES, LABELS, Columns, headings_in, unused
from nncontrol.data._tables.layout import find_layout
from nncontrol.data._tables.numbers import find_decimal, is_missing, is_number, to_number
from nncontrol.data._tables.roles import find_roles, find_units
from nncontrol.data._tables.rows import Row, read_rows
from nncontrol.data._tables.sensors import Sensors
from nncontrol.data._tables.summaries import check_bare_total, without_summaries
from nncontrol.data._tables.times import Calendar, elapsed_times, take_dates
from nncontrol.data._tables.wide import to_long

# What data loggers write in place of a reading.
_SENTINELS = (-999.0, -999.25, -999.9, -999.99, -9999.0, -9999.9, -99999.0, 9999.0, 99999.0)


@dataclass(frozen=True, eq=False)
class Table:
    """The n complete readings of a file, in its order. A column that the file lacks is None.

    A row of a wide table holds several readings, which follow each other here.
    """

    path: Path
    points: np.ndarray | None
    """(n, dim): those of the columns r, x, y, z that exist, in this order."""
    values: np.ndarray | None
    """(n,)"""
    times: np.ndarray | None
    """(n,)"""
    sigma: np.ndarray | None
    """(n,) standard deviations, all positive."""
    experiments: np.ndarray | None
    """(n,) of str."""
    components: np.ndarray | None
    """(n,) of str."""
    lines: np.ndarray
    """(n,) the line of the file that each reading came from, counted from 1."""
    skipped: int
    """How many readings were left out because a cell was missing."""
    units: dict[str, str]
    """{role: unit}, as the header spells them. Nothing is converted."""
    unused: tuple[str, ...] = ()
    """The headings of the other columns of numbers."""
    channels: np.ndarray | None = None
    """(n,) of str: each reading's sensor, or else the heading of its column in a wide table."""

    def __len__(self) -> int:
        return len(self.lines)


def read_table(
    path: str | os.PathLike,
    *,
    columns: Columns | None = None,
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
) -> Table:
    """Read a delimited text file or an .xlsx workbook. The options settle what it leaves open.

    Args:
        columns: {role: heading} for unusual headings, or one role (or None) per column. The roles
            are x, y, z, r, time, experiment, component, sigma, value, date and sensor. For a
            vector, {"value": [headings]}, or roles such as ux and uy in the list.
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
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"`decimal` must be '.' or ',', not {decimal!r}.")
    calendar = Calendar(origin, time_unit, date_order, timezone)
    marks = [missing] if isinstance(missing, str | int | float) else missing
    if isinstance(sensors, str | os.PathLike):
        sensors = _read(Path(sensors), {"value": None}, names=())
    places = None
    if isinstance(sensors, Table):
        places = Sensors.of_table(sensors)
    elif isinstance(sensors, Mapping):
        places = Sensors.of_mapping(sensors)
    elif sensors is not None:
        raise InputError(f"`sensors` must be {{name: point}} or a table, not {sensors!r:.60}.")
    names = None if places is None else places.rows
    text = separator, decimal, encoding, sheet
    return _read(Path(path), columns, values, names, places, calendar, marks, *text)


def _read(
    path: Path,
    columns: Columns | None,
    values: bool | None = None,
    names: Collection[str] | None = None,
    sensors: Sensors | None = None,
    calendar: Calendar | None = None,
    marks: Sequence[float | str] | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Table:
    rows, separator = read_rows(path, encoding, separator, sheet)
    layout = find_layout(rows, separator, {*headings_in(columns), *(names or ())}, path)
    roles, channels = find_roles(layout, columns, values, names, path)
    used = {*roles.values(), *(i for c in channels for i in c[2:] if i is not None)}
    others = unused(layout.header or [], layout.numeric(), used)
    body = layout.complete_rows(max(used) + 1, path)

    first = {"value": channels[0].value} if channels else {}
    body = without_summaries(body, roles | first, decimal, path)
    cells, units = _columns(body, roles, path), find_units(layout, roles, channels, columns, path)
    if channels:
        if sensors is not None and "sensor" not in roles:
            sensors.check_headings(
                {c.name for c in channels}, others, f"{path}, line {layout.line}"
            )
        body, cells = to_long(body, cells, channels, values is not False)

    def where(row: int) -> str:
        return f"{path}, line {body[row].line}"

    words = {mark for mark in marks or () if isinstance(mark, str)}
    found = {role: _labels(cells.pop(role), words) for role in LABELS if role in cells}
    caption = " ".join(layout.caption(roles[role]) for role in ("date", "time") if role in roles)
    dated = take_dates(cells, words, calendar, caption, path)
    decimal = decimal or _decimal(cells, body, separator, path)
    for role in cells:
        found[role] = column = _numbers(cells[role], role, decimal, words, body, path)
        column[np.isin(column, [mark for mark in marks or () if mark not in words])] = np.nan
    if sensors is not None:
        sensors.add_to(found, where)
    if dated and calendar:
        found["time"] = elapsed_times(dated, found, calendar, caption, where)
        units["time"] = str(calendar.time_unit)

    keep = np.ones(len(body), bool)
    for role, column in found.items():
        keep &= column != "" if role in LABELS else ~np.isnan(column)
    if not keep.any():
        lacking = ", ".join(roles | first)
        raise InputError(f"{path}: each of its {len(body)} rows lacks one of {lacking}.")
    found = {role: column[keep] for role, column in found.items()}
    lines = np.array([row.line for row in body])[keep]
    _check_readings(found, lines, marks is None, path)
    one = found["sensor"] == channels[0].name if channels else slice(None)
    if not dated:  # A row of sums has no date.
        check_bare_total([found[role][one] for role in cells], lines[one], path)

    coordinates = [found[axis] for axis in COORDINATES if axis in found]
    table = Table(
        path=path,
        points=np.column_stack(coordinates) if coordinates else None,
        values=found.get("value"),
        times=found.get("time"),
        sigma=None if values is False else found.get("sigma"),
        experiments=found.get("experiment"),
        components=found.get("component"),
        lines=lines,
        skipped=len(body) - len(lines),
        units=units,
        unused=tuple(others),
        channels=found.get("sensor"),
    )
    return announce(table, path)


def read_numbers(
    path: Path,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> tuple[list[str], np.ndarray]:
    """A table whose columns have no roles: its headings, if any, and its (n, k) numbers."""
    rows, separator = read_rows(path, encoding, separator, sheet)
    layout = find_layout(rows, separator, (), path)
    body = layout.complete_rows(layout.width, path)
    cells = {f"number {i + 1}": [row.cells[i] for row in body] for i in range(layout.width)}
    decimal = decimal or _decimal(cells, body, separator, path)
    numbers = np.column_stack([_numbers(cells[k], k, decimal, set(), body, path) for k in cells])
    for row in np.flatnonzero(np.isnan(numbers).any(axis=1)):
        raise InputError(f"{path}, line {body[row].line}: a number is missing.")
    return layout.header or layout.remark or [], numbers


def _columns(body: list[Row], roles: dict[str, int], path: Path) -> dict[str, list[str]]:
    columns = {}
    for role, i in roles.items():
        cells = [row.cells[i] for row in body]
        if any(cells):
            columns[role] = cells
        elif role not in ("sigma", *LABELS) or len(roles) == 1:  # These may be left blank.
            raise InputError(
                f"{path}: the {role} column (number {i + 1}) is empty. "
                f"Fill it in, or leave it out with columns={{{role!r}: None}}."
            )
    return columns


def _decimal(cells: dict[str, list[str]], body: list[Row], separator: str, path: Path) -> str:
    if decimal := find_decimal((cell for column in cells.values() for cell in column), separator):
        return decimal
    line, cell = min(
        (row.line, cell)
        for column in cells.values()
        for row, cell in zip(body, column, strict=True)
        if to_number(cell, ".") != to_number(cell, ",")
    )
    raise InputError(
        f"{path}, line {line}: {cell!r} may mean {to_number(cell, '.')} or {to_number(cell, ',')}. "
        "Say which with decimal='.' or decimal=','."
    )


def _labels(cells: list[str], missing: set[str]) -> np.ndarray:
    # "NA" or "none" may well be the name of an experiment, so only an empty label is missing.
    return np.array(["" if c in missing else unicodedata.normalize("NFC", c) for c in cells])


def _numbers(
    cells: list[str], role: str, decimal: str, missing: set[str], body: list[Row], path: Path
) -> np.ndarray:
    """One column, with NaN where a cell is missing."""
    if decimal == "." and not missing and "_" not in "".join(cells):
        with contextlib.suppress(ValueError):  # Clean columns are read some ten times faster.
            if not np.isinf(column := np.array(cells, float)).any():
                return column
    column = np.full(len(cells), np.nan)
    for i, cell in enumerate(cells):
        if is_missing(cell) or cell in missing:
            continue
        number = to_number(cell, decimal)
        if number is None or math.isinf(number):
            if number is None and is_number(cell):
                remedy = f"The decimal mark of this table is {decimal!r}: use it throughout."
            elif role == "time" and re.search(r"\d[-:/.]\d+[-:/.]\d|\d:\d", cell):
                remedy = "Write all times as numbers, or all like 2024-05-01 08:00:00."
            else:
                remedy = f"Correct it, begin the line with #, or pass missing=[{cell[:40]!r}]."
            raise InputError(
                f"{path}, line {body[i].line}: {cell[:40]!r} in the {role} column is not a "
                f"finite number. {remedy}"
            )
        column[i] = number
    return column


def _check_readings(
    found: dict[str, np.ndarray], lines: np.ndarray, suspect_sentinels: bool, path: Path
) -> None:
    if "sigma" in found and (bad := found["sigma"] <= 0).any():
        raise InputError(
            f"{path}, line {lines[bad][0]}: a standard deviation must be positive, not "
            f"{found['sigma'][bad][0]:g}. To leave that column out, pass columns={{'sigma': None}}."
        )
    if suspect_sentinels and "value" in found:
        odd = np.isin(found["value"], _SENTINELS)
        first, rest = found["value"][odd][:1], found["value"][~odd]
        if first.size and rest.size and abs(rest - first).min() > max(2 * np.ptp(rest), 500):
            raise InputError(
                f"{path}, line {lines[odd][0]}: {first[0]:g} looks like a mark for a missing "
                f"value. Pass missing=[{first[0]:g}] to skip such rows, or missing=[] to keep them."
            )
