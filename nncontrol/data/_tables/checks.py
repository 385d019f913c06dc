"""What must not pass silently: mixed units, parts of a time, marks for gaps, rows of totals."""

import re
from itertools import filterfalse, product
from typing import Any

import numpy as np

from nncontrol.data._tables.headings import COORDINATES, is_unit, name_key, usual_role
from nncontrol.data._tables.pairs import LOGARITHMIC
from nncontrol.data._tables.roles import Roles
from nncontrol.data._tables.values import MOMENT, Column, is_missing

# The headings of a time's parts, and what a time looks like that holds the part already.
_DATE = r"\d[-/.]\d+[-/.]\d|(?i:jan|feb|ma[ry]|apr|ju[nl]|aug|sep|oct|nov|dec).*\d|^\d{8}[T_ ]"
_PARTS = {
    "years?|months?|days?|doy|dayofyear|julianday": _DATE,
    "hours?|hr|hhmm(ss)?": r"[1-9]\d?:\d\d",
    "minutes?": r":0?[1-9]",
    "sec(ond)?s?": r":\d\d:0?[1-9]",
    "[mμ]s|(m|u|n|milli|micro|nano|sub)sec(onds?)?": r"(:\d\d|^\d+)[.,]0*[1-9]\d*(?![\d.])",
}
# What data loggers write in place of a reading. Meters and NetCDF write numbers like 9.9e37.
_MARKS = [-999, -999.25, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -999999, -7999, -6999]
_MARKS += [999.9, 9999, 9999.9, 99999, 999999, -32768, 32767, 65535, 1e20, 1e30, -1e30, 1e32, 1e35]
_SUMMARY = (
    r"(sub)?total[es]?|totaal|sum(me|a)?|somm?[ae]|gesamt|итого|сумма|合计|合計|median|min|max|mean"
    r"|average|avg|mittel(wert)?|durchschnitt|moyenne|m[eé]dia|promedio|gemiddelde|среднее|平均.?"
    r"|std\W*(dev)?"
)
_DATUM = r"(?<=m|t) ?(?i:a?m?sl|bg[ls]|aod|ahd|nap|nh?n|navd ?88|(above|below) .+)$"
_NOT_READ = "If it is no reading, delete the line or begin it with #."


def find_units(roles: Roles, known: dict[str, str]) -> dict[str, str]:
    """{role: unit}, from the header, columns of units, and what is `known` of the sensors."""
    stated = {role: [column.unit for column in some] for role, some in roles.of.items()}
    units = known | {role: max(some) for role, some in stated.items() if any(some)}
    groups = {"columns of values": [] if roles.is_listed else stated.get("value", [])}

    def counts(unit: str) -> bool:
        return is_unit(unit) or bool({"imag", "phase"} & {*stated} and LOGARITHMIC.search(unit))

    for column in roles.free:
        if match := re.fullmatch(
            r"(.*?)(units?|uom)(ofmeasure|cd|code)?", name_key(column.heading)
        ):
            role, found = usual_role(match[1]) or "value", {*filterfalse(is_missing, column.cells)}
            role = match[1] if match[1] in {"imag", "phase"} & {*stated} else role
            groups[f"rows of {column.heading!r}"] = [*found, units.get(role, "")]
            for unit in filter(counts, found):
                units[role] = unit
    groups["coordinates"] = [_scale(units.get(axis, "")) for axis in COORDINATES]
    remedy = "Convert them, or if they are the same, spell them alike."
    for name, group in groups.items():
        if len(kinds := sorted({*group} - {""})) > 1 and any(map(counts, kinds)):
            raise roles.error(f"the {name} have different units, {' and '.join(kinds)}. {remedy}")
    pairs = [[x or units.get(k, "") for x in stated.get(k, [""])] for k in ("value", "sigma")]
    for unit, spread in np.broadcast(*pairs):
        if spread and _scale(unit) != _scale(spread) and (unit or spread == "%"):
            fault = f"it has deviations in {spread}, but its values in {unit or 'no stated unit'}."
            raise roles.error(f"{fault} {remedy} Or pass columns={{'sigma': None}}.")
    return units


def _scale(unit: str) -> str:
    """A unit without its zero: "m" for "m asl", and "K" for "°C"."""
    is_celsius = re.fullmatch("(?i)(°|º|deg|degrees) ?C|℃|Celsius", unit)
    return "K" if is_celsius else re.sub(_DATUM, "", unit.replace(".", ""))


def check_free_column(column: Column, roles: Roles) -> None:
    """A column with no role may yet hold a part of the time, or call a row a total."""
    forms = [form for name, form in _PARTS.items() if re.fullmatch(name, name_key(column.heading))]
    is_unasked = not usual_role(column.heading)  # Between two "times", the user has chosen.
    if is_unasked and any(m and m["date"] for m in map(MOMENT.fullmatch, column.sample[:1])):
        forms = [_DATE]
    for form, time in product(forms, roles.of.get("time", ())):
        if len({*column.cells}) > 1 and not any(re.search(form, cell) for cell in time.cells):
            remedy = f"Join the parts, or pass columns={{'unused': {column.heading!r}}}."
            raise roles.error(f"{column.heading!r} may hold a part of the time. {remedy}")
    for label in filter(re.compile(rf"(?i)(\w+ )?({_SUMMARY})\W?").fullmatch, {*column.cells}):
        if sum(rows := [cell == label for cell in column.cells]) == 1:
            column.refuse(rows, f"is named like a summary. {_NOT_READ}")


def check_marks(values: Column, series: list[Any]) -> None:
    """Refuses a usual mark for a gap that lies far from its sensor's readings, or else from all."""
    x, far = np.asarray(values.cells), np.zeros(len(values.cells), bool)
    is_odd = np.isin(x, _MARKS) | ((abs(x) > 9e36) & (abs(x) < 4e38))
    if is_odd.all() or not is_odd.any():
        return
    overall = np.quantile(x[~is_odd], [0, 1])
    for rows in series:
        rest = overall if is_odd[rows].all() else x[rows[~is_odd[rows]]]
        far[rows] = abs(x[rows] - x[rows].clip(rest.min(), rest.max())) > max(2 * np.ptp(rest), 500)
    remedy = "Pass missing=[{}] to skip it, or missing=[] to keep it."
    values.refuse(far & is_odd, f"looks like a mark for a missing value. {remedy}")


def check_totals(path: Any, lines: Any, numbers: np.ndarray, labels: Any) -> None:
    """Refuses the sums or means of all rows in the last, and of an experiment in a row after it."""
    lines, first = np.unique(lines, return_index=True)  # Of a wide table's first channel.
    table, groups = numbers[first], [(0, len(first) - 1, 3)]
    if labels is not None:
        runs = np.flatnonzero(np.r_[True, labels[first][1:] != labels[first][:-1], True])
        groups += [(runs[i - 1], runs[i], 2) for i in np.flatnonzero(np.diff(runs) == 1) if i]
    for start, row, least in groups:
        if row - start >= least and (kind := _summary(table[start:row], table[row], least)):
            fault = f"is the {kind} of those above. {_NOT_READ} Or else move it further up."
            Column(path, lines[[row]], table[row, -1:]).refuse(True, fault)


def _summary(rows: np.ndarray, row: np.ndarray, least: int) -> str | None:
    """What `row` is of `rows`, unless that is as likely to be chance."""
    scale = np.abs(np.vstack([rows, row])).max(axis=0).clip(1e-300)
    rows, row = rows / scale, row / scale
    if np.allclose(row, rows.sum(axis=0), rtol=1e-9, atol=0):
        # So it is by chance in 0, 1, 2, 3, in any multiple of that, and in the corners of a square.
        enough = least if np.linalg.matrix_rank(rows, 1e-9) > 1 else 5
        return "sum" if np.count_nonzero(rows, axis=0).max() >= enough else None
    # So it is by chance at the centre of a symmetric pattern.
    offsets = np.sort(rows - row, axis=0)
    lopsided = np.abs(offsets + offsets[::-1])[:, 0].max() > 1e-9
    is_mean = np.allclose(row, rows.mean(axis=0), rtol=1e-9, atol=0)
    return "mean" if is_mean and lopsided and np.linalg.matrix_rank(rows - row, 1e-9) > 1 else None
