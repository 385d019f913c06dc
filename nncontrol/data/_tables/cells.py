"""From a text file or a workbook to rows of cells, with no meaning given to them yet."""

import csv
import io
import re
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from nncontrol._core.errors import InputError, UnsupportedError
from nncontrol._io.text import check_size, decode, foreign_format, read_bytes
from nncontrol.data._tables.values import UNCALCULATED, is_number, is_value

_COMMENT = re.compile(r'\s*"?(#(?!N/A|NV\b|DIV/0|VALUE!|REF!|NUM!|NAME\?)|%|//|!)[#%/!]*\s*')
_RULE = re.compile(r"(?m)^(?=.*(---|===))[-=+|:,; \t]*$")
_PADDING = " \t\xa0\u200b\u202f\u3000"
_LONGEST_CELL, _LAST_ROW = 20, 2**20  # In lines of text, and of a sheet in Excel.


class Row:
    def __init__(self, line: int, cells: list[str], text: str = "") -> None:
        self.line, self.text, self.cells = line, text, [cell.strip(_PADDING) for cell in cells]
        self.comment = bool(cells and _COMMENT.match(cells[0]))
        if self.comment:
            self.text, self.cells[0] = (_COMMENT.sub("", x, count=1) for x in (text, self.cells[0]))
        self.width = len(self.cells)  # Up to the last cell that is filled.
        while self.width and not self.cells[self.width - 1]:
            self.width -= 1


def read_rows(
    path: Path, known: Callable, separator: Any = None, encoding: Any = None, sheet: Any = None
) -> tuple[list[Row], str]:
    """The rows and the separator, which is " " for blanks. `known` counts a row's headings."""
    if format := foreign_format(data := read_bytes(path)):
        raise UnsupportedError(f"{path} is {format}, which is not read. Save it as CSV or .xlsx.")
    if data.startswith(b"PK\x03\x04"):
        return _workbook_rows(data, path, sheet), ""
    lines = _RULE.sub("", decode(data, path, encoding)).split("\n")
    if declared := re.fullmatch(r'(?i)"?sep=(.)"?[ ,;]*', lines[0]):
        separator, lines[0] = separator or declared[1], ""
    separator = separator or _find_separator(lines, known)
    if len(separator) != 1 or separator in '"\r\n':
        raise InputError(f"`separator` must be one character, such as ';', not {separator!r}.")
    # A remark follows a number, whereas "well # 1" is a name.
    remark = re.compile(r'(?<=\S)\s+#\s[^"]*$' if separator == " " else r'(?<=\d)\s+#\s[^"]*$')
    lines = [remark.sub("", x) if "#" in x else x for x in lines] + [""] * _LONGEST_CELL
    reader, rows, start = _reader(lines, separator), [], 0
    try:
        for cells in reader:
            rows.append(Row(start + 1, cells, lines[start]))
            if reader.line_num > start + (1 if rows[-1].comment else _LONGEST_CELL):
                raise csv.Error
            start = reader.line_num
    except csv.Error:
        raise InputError(f"{path}, line {start + 1}: a quotation mark is never closed.") from None
    return [row for row in rows if row.width], separator


def split(text: str, separator: str) -> Row:
    return Row(0, next(_reader([text[: csv.field_size_limit() - 1]], separator)))


def _reader(lines: list[str], separator: str) -> Any:
    if separator == " ":
        lines = [re.sub("[\t\xa0]", " ", line).strip() for line in lines]
    return csv.reader((f"{x}\n" for x in lines), delimiter=separator, skipinitialspace=True)


def _find_separator(lines: list[str], known: Callable) -> str:
    """The one that leaves no number stuck to more, or else under which a header fits the rows."""
    content = [line for line in lines[-200:] if re.search(r"\d", line) and not _COMMENT.match(line)]
    sample = content[len(content) // 2 :][:30]  # Titles come first, and hold any punctuation.

    def merit(separator: str) -> tuple[int, ...]:
        rows = [split(line, separator) for line in sample]
        top = (split(line.lstrip("#%/! "), separator) for line in lines[:100])
        widths = {row.width for row in top if known(row.cells)}
        fitting = [sum(row.width <= width <= len(row.cells) for row in rows) for width in widths]
        stuck = sum(_is_stuck(cell) for row in rows for cell in row.cells[:50])
        return -stuck, max(fitting, default=0), -len({len(row.cells) for row in rows})

    found = [mark for mark in ";|\t," if 2 * sum(mark in line for line in sample) > len(sample)]
    return max([*found, " "], key=merit)  # Blanks also serve a table of one column.


def _is_stuck(cell: str) -> bool:
    """As "1;A", "1," and "1 2" are, but not "2 pipes"."""
    first, *rest = re.split(r"[;|,]|\s+(?=[-+]?\d)", cell)
    return bool(rest) and not is_value(cell) and (not first or is_value(first))


def _workbook_rows(data: bytes, path: Path, sheet: str | None) -> list[Row]:
    from openpyxl import load_workbook

    try:
        check_size(path, sum(x.file_size for x in zipfile.ZipFile(io.BytesIO(data)).infolist()))
        book, formulas = (load_workbook(io.BytesIO(data), True, data_only=x) for x in (True, False))
        pages = [page.title for page in book.worksheets if page.sheet_state == "visible"]
        sheets = {k: list(_rows(book[k], formulas[k], path)) for k in ([sheet] if sheet else pages)}
    except Exception as error:  # openpyxl passes on whatever its zip and XML layers raise.
        raise InputError(f"{path} is not a readable .xlsx workbook: {error}") from error
    names = [k for k, rows in sheets.items() if any(is_number(c) for r in rows for c in r.cells)]
    if len(names) > 1:
        raise InputError(f"{path} has numbers on {names}. Choose one, as in sheet={names[0]!r}.")
    width = max((row.width for name in names for row in sheets[name]), default=0)
    for row in (rows := sheets[names[0]] if names else []):
        row.cells = (row.cells + [""] * width)[:width]
    return rows


def _rows(page: Any, formulas: Any, path: Path) -> Iterator[Row]:
    for version in page, formulas:
        version.reset_dimensions()  # Some programs record a wrong extent.
    widest = 0
    for line, cells in enumerate(zip(page.rows, formulas.values, strict=True), 1):
        if line > _LAST_ROW:
            raise ValueError(f"a row's number is above {_LAST_ROW:,}.")
        if (row := Row(line, list(map(_cell_text, *cells)))).width:
            check_size(path, 8 * line * (widest := max(widest, row.width)))  # All become as wide.
            yield row


def _cell_text(cell: Any, formula: Any) -> str:
    if cell.value is None:
        return UNCALCULATED if formula is not None and cell.data_type == "n" else ""
    # A stored number such as 1.234 must not look like text with a thousands separator.
    is_doubtful = isinstance(cell.value, float) and re.search(r"\.\d{3}$", str(cell.value))
    return f"{cell.value}0" if is_doubtful else str(cell.value)
