"""What a cell holds: a number as people write it, a date or a clock time, or a mark for a gap."""

import math
import re
from contextlib import suppress
from os import PathLike
from typing import Any

import numpy as np

from nncontrol._core.errors import InputError
from nncontrol.data._tables.headings import is_identifier, name_and_unit

SAMPLE = 200  # So many rows show what a typical one looks like.
UNCALCULATED = "a formula with no stored result"
PLACE = r"(?:A[a-z]+(?:ca|ia|ic)|Europe|Indian|Pacific|US|Etc)/[\w/+-]+"
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
MOMENT = re.compile(
    r"""(?ix) (?=.) (?: (?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+)?
        (?P<date> \d{1,4}(?P<mark>[-/.])\ ?\d\d?(?P=mark)\ ?\d{1,4} | \d{8}(?=[T_ ]\d{6})
                | \d{1,4}[-/.\ ]{0,2}MONTH[-/.,\ ]{0,2}\d{1,4}
                | MONTH\.?[-/\ ]\d\d?(?:st|nd|rd|th)?[-/,\ ]{1,2}\d{2,4} ) (?:$|T|_|,?\s+) )?
    (?: (?:(?P<days>\d{1,6})\ days?,?\s+)?  # A spreadsheet's duration.
        (?P<clock> \d{1,6}(?::[0-5]\d){1,3}(?:[.,]\d+)? | (?<=\d{8}.)\d{6} )
        \s*(?:(?P<half>[ap])\.?m\.?)? \s*(?P<zone>(?:utc|gmt)?[+-][\d:]+|z|[a-z]{3,5}|PLACE)? )?
    """.replace("MONTH", _MONTH).replace("PLACE", PLACE)
)
_MISSING = {"", "nan", "-nan", "na", "n/a", "n.a.", "#n/a", "#nv", "<na>", "null", "none", "\\n"}
_MISSING |= {"missing", "nd", "n.d.", "-", "--", "---", "–", "—", "?", "."}
_PLAIN = str.maketrans("−–Dd\xa0\u202f\u2009'’０１２３４５６７８９．，－", "--ee     0123456789.,-")
_WITH_DECIMAL = {
    ".": re.compile(r"[+-]?((\d+|[1-9]\d{0,2}([, ]\d{3})+)(\.\d*)?|\.\d+)([eE][+-]?\d+)?"),
    ",": re.compile(r"[+-]?((\d+|[1-9]\d{0,2}([. ]\d{3})+)(,\d+)?|,\d+)([eE][+-]?\d+)?"),
}


class Column:
    """Cells with their lines, and what stands above them. Line 0 is the origin of the times."""

    def __init__(
        self, path: str | PathLike, lines: Any, cells: Any, heading: str = "", unit: str = ""
    ) -> None:
        self.path, self.lines, self.cells = path, lines, cells
        self.heading, self.caption = heading, f"{heading} ({unit})" if unit else heading
        self.unit = name_and_unit(heading)[1] if is_missing(unit) else unit
        self.sample = [cell for cell in cells[:SAMPLE] if cell]
        self.sensor = self.component = ""  # Of a wide table's values.

    def is_measured(self) -> bool:
        return not is_identifier(self.heading) and any(map(is_number, self.sample))

    def is_dated(self) -> bool:
        return any(map(MOMENT.fullmatch, self.sample))

    def refuse(self, wrong: Any, fault: str) -> None:
        """Raises for the first cell that is `wrong`. A "{}" in `fault` stands for that cell."""
        for row in np.flatnonzero(wrong):
            place = f"{self.path}, line {self.lines[row]}:" if self.lines[row] else "The origin"
            cell = f"{x:.15g}" if isinstance(x := self.cells[row], float) else repr(str(x)[:60])
            raise InputError(f"{place} {cell} {fault.replace('{}', cell)}")

    def refuse_complex(self) -> None:
        fault = "is complex. Write the real and imaginary parts in two columns, headed re and im."
        self.refuse([*map(re.compile(r"\(?[-+\d.,eE ]*\d[ij]\)?").fullmatch, self.cells)], fault)

    def numbers(self, name: str, decimal: str) -> np.ndarray:
        """With NaN where a cell is missing."""
        if decimal == "." and "_" not in "".join(self.cells):
            with suppress(ValueError):  # Clean columns are read some ten times faster.
                if not np.isinf(numbers := np.array(self.cells, float)).any():
                    return numbers
        numbers = np.array([_to_number(cell, decimal) for cell in self.cells], float)
        gaps = ["" if math.isfinite(x) else c for x, c in zip(numbers, self.cells, strict=True)]
        self.refuse([c == UNCALCULATED for c in gaps], "is here. Calculate and save the workbook.")
        self.refuse([*map(is_number, gaps)], f"lacks the decimal mark of the others, {decimal!r}.")
        self.refuse_complex()
        remedy = "Correct it, begin the line with #, or pass missing=[{}]."
        self.refuse([not is_missing(c) for c in gaps], f"in the {name} is no number. {remedy}")
        return numbers


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_number(cell: str) -> bool:
    return cell == UNCALCULATED or any(_to_number(cell, mark) is not None for mark in ".,")


def is_value(cell: str) -> bool:
    return is_number(cell) or bool(MOMENT.fullmatch(cell))


def find_decimal(columns: list[Column], separator: str) -> str:
    """The decimal mark of the first number that has only one meaning."""
    for cell in (cell for column in columns for cell in column.cells if "." in cell or "," in cell):
        if len(marks := [mark for mark in ".," if _to_number(cell, mark) is not None]) == 1:
            return marks[0]
    usual, other = (",", ".") if separator == ";" else (".", ",")  # As decimal-comma locales do.
    for column in columns:
        fault = "may mean a fraction or thousands. Say which with decimal='.' or decimal=','."
        column.refuse([other in cell and is_number(cell) for cell in column.cells], fault)
    return usual


def _to_number(cell: str, decimal: str) -> float | None:
    if not _WITH_DECIMAL[decimal].fullmatch(cell := cell.translate(_PLAIN)):
        return None
    return float(re.sub("[, ]" if decimal == "." else "[. ]", "", cell).replace(",", "."))
