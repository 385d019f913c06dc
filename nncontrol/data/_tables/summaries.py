"""Rows of totals, means and the like, which spreadsheets put among the readings."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from nncontrol._core.errors import InputError
from nncontrol.data._tables.columns import COORDINATES, LABELS
from nncontrol.data._tables.numbers import to_number
from nncontrol.data._tables.rows import Row

# What a summary row is called, and the statistics that each name may stand for.
_NAMES: dict[str, tuple[Callable, ...]] = {
    "(sub-?)?totals?|sums?|summary|overall|all|σ|∑|(gesamt|zwischen)?(summe|ergebnis)|gesamt|"
    "insgesamt|somme|suma|som+a|summa|totale|totaal|итого|всего|сумма|合計|合计|总计|總計|小計|"
    "小计|합계": (np.sum, np.mean),
    "means?|averages?|avg|ø|mittel(wert)?|durchschnitt|moyenne|m[eé]dia|promedio|gemiddelde|"
    "среднее|平均[値值]?|평균": (np.mean,),
    "median": (np.median,),
    "min(imum)?": (np.min,),
    "max(imum)?": (np.max,),
    "range": (np.ptp,),
    "count|anzahl": (len,),
    "std|sd|st(d|andard)?[ ._]*dev(iation)?|σ": (np.std, partial(np.std, ddof=1)),
    "var(iance)?": (np.var, partial(np.var, ddof=1)),
}
_STATISTICS = {re.compile(rf"(?i)(?<![^\W_])(?:{w})(?![^\W_])"): s for w, s in _NAMES.items()}
_SUMMARY = re.compile(rf"(?i)(?<![^\W_])(?:{'|'.join(_NAMES)})(?![^\W_])")
_LETTER = re.compile(r"[^\W\d_eE]|∑")
_MOST_LABELS = 1000  # More different labels with such words in them are names of readings.


def without_summaries(
    body: list[Row], roles: dict[str, int], decimal: str | None, path: Path
) -> list[Row]:
    """Leave out the rows that are called a total (or a mean, ...) and cannot be a reading.

    "Total" may also be the name of an experiment or a sensor, so the row's value must bear it
    out, unless the word stands in the place of a number.
    """
    numeric = [i for role, i in roles.items() if role not in LABELS]
    labelled = _labelled(body)
    if not labelled or not numeric:
        return body
    column = roles.get("value", numeric[-1])
    places = [i for role, i in roles.items() if role in (*COORDINATES, "time") and i != column]
    numbers = {i: _numbers([row.cells[i] for row in body], decimal) for i in (column, *places)}
    values = numbers[column]
    plain = np.isfinite(values)
    plain[[row for rows in labelled.values() for row in rows]] = False
    experiments = None
    if "experiment" in roles:
        experiments = np.array([row.cells[roles["experiment"]] for row in body])

    def is_borne_out(row: int, label: str) -> bool:
        named = [one for word, some in _STATISTICS.items() if word.search(label) for one in some]
        for group in filter(np.any, _groups(row, label, plain, experiments)):
            follows = partial(_follows, body[row], row, numbers, group)
            deciding = [column] if group.sum() > 1 else [column, *places]
            if np.sum in named and all(follows(i, [np.sum]) for i in deciding):
                return True
            # A reading may well be near the mean, so its place must be a summary too.
            usual = [*named, np.sum, np.mean, lambda _: 0.0]
            if (
                group.sum() > 1
                and follows(column, named)
                and all(follows(i, usual) for i in places)
            ):
                return True
        return False

    dropped: set[int] = set()
    doubtful = []
    for (i, label), rows in labelled.items():
        if i in numeric:
            # In the value's place, it may be a damaged reading, and is reported as one.
            dropped.update(rows if i != column and not re.search(r"\d", label) else ())
        elif all(is_borne_out(row, label) for row in rows):
            dropped.update(rows)
        elif len(rows) == 1 and len(label.split()) <= 3 and i != roles.get("experiment"):
            doubtful.append((rows[0], label))
    for row, label in doubtful:
        if row not in dropped and np.isfinite(values[row]) and plain.any():
            raise InputError(
                f"{path}, line {body[row].line}: the row {label!r} is named like a summary, but "
                "its value does not follow from the others. If it is one, delete the line or "
                "begin it with #. If it is a reading, rename it."
            )
    return [row for i, row in enumerate(body) if i not in dropped] or body


def check_bare_total(numbers: list[np.ndarray], lines: np.ndarray, path: Path) -> None:
    """With no label, a last row of sums may still be a reading."""
    table = np.column_stack(numbers) if numbers else np.empty((0, 0))
    sums = table[:-1].sum(axis=0)
    if len(table) < 4 or not np.allclose(table[-1], sums, rtol=1e-9, atol=0):
        return
    # So it is by chance in 0, 1, 2, 3, in any multiple of that, and in the corners of a square.
    varied = np.linalg.matrix_rank(table / np.abs(table).max(axis=0).clip(1e-300), 1e-9) > 1
    if np.count_nonzero(table[:-1], axis=0).max() >= (3 if varied else 5):
        raise InputError(
            f"{path}, line {lines[-1]}: this row is the sum of those above it. If it is a total, "
            "delete the line or begin it with #. If it is a reading, move it further up."
        )


def _labelled(body: list[Row]) -> dict[tuple[int, str], list[int]]:
    """{(column, label): rows} for the cells that hold a word such as "Total"."""
    found = defaultdict(list)
    for i in range(max(len(row.cells) for row in body)):
        cells = [row.cells[i] if i < len(row.cells) else "" for row in body]
        if _LETTER.search("".join(cells)):
            labels = {cell for cell in set(cells) if len(cell) < 80 and _SUMMARY.search(cell)}
            if 0 < len(labels) <= _MOST_LABELS:
                for row, cell in enumerate(cells):
                    if cell in labels:
                        found[i, cell].append(row)
    return found


def _groups(
    row: int, label: str, plain: np.ndarray, experiments: np.ndarray | None
) -> Iterator[np.ndarray]:
    """Masks of what a row may sum up: all readings, those next above or below, an experiment."""
    yield plain
    block = np.cumsum(plain & ~np.append(False, plain[:-1]))  # Counts the runs of readings.
    yield plain & (block == block[row])
    yield plain & (block == block[row] + 1)
    if experiments is not None:
        for name in np.unique(experiments[plain]):
            if name in label or name == experiments[row]:
                yield plain & (experiments == name)


def _numbers(cells: list[str], decimal: str | None) -> np.ndarray:
    """NaN where there is none. The decimal mark is settled later, so both are tried."""
    columns = [np.array([to_number(c, mark) for c in cells], float) for mark in decimal or ".,"]
    return max(columns, key=lambda column: np.isfinite(column).sum())


def _follows(
    row: Row, index: int, numbers: dict, group: np.ndarray, column: int, statistics: list
) -> bool:
    """Whether a cell is, to its last digit, one of these statistics of a group in its column."""
    own, others = numbers[column][index], numbers[column][group]
    tolerance = _rounding(row.cells[column]) + 1e-9 * abs(own)
    return any(abs(statistic(others) - own) <= tolerance for statistic in statistics)


def _rounding(cell: str) -> float:
    """Half a unit of the last digit."""
    match = re.search(r"(?:[.,](\d*))?(?:[eEdD]([+-]?\d{1,2}))?$", cell)
    return 0.5 * 10.0 ** (int(match[2] or 0) - len(match[1] or "")) if match else 0.0
