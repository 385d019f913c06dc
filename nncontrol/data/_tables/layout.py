"""From a text file or a workbook to columns of cells, and the header among its titles."""

import csv
import io
import re
import zipfile
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from itertools import islice, zip_longest
from pathlib import Path
from typing import Any

from nncontrol._core.errors import InputError, UnsupportedError
from nncontrol._io.files import unescaped
from nncontrol._io.text import check_size, decode, foreign_format, read_bytes
from nncontrol.data._tables.headings import is_unit, key_of, name_key, usual_role
from nncontrol.data._tables.values import (
    MOMENT,
    SAMPLE,
    UNCALCULATED,
    Column,
    is_missing,
    is_number,
    is_value,
)

_COMMENT = re.compile(r'\s*"?(#(?!N/A|NV\b|DIV/0|VALUE!|REF!|NUM!|NAME\?)|%|//|!)[#%/!]*\s*')
_RULE = re.compile(r"(?m)^(?=.*(---|===))[-=+|:,; \t]*$")
_PADDING = " \t\xa0\u200b\u202f\u3000"
_LONGEST_CELL, _LAST_ROW = 20, 2**20  # In lines of text, and of a sheet in Excel.
# A unit in brackets, or after a slash, belongs to the name before it.
_HEADING = re.compile(r'"([^"]*)"|((?:\s?[(\[][^)\]]{0,99}[)\]]|\s/\s|\S)+)')


class Row:
    def __init__(self, line: int, cells: list[str], text: str = "") -> None:
        self.line, self.text, self.cells = line, text, [cell.strip(_PADDING) for cell in cells]
        self.comment = bool(cells and _COMMENT.match(cells[0]))
        self.numbered = self.comment and re.fullmatch(r"#\d+", self.cells[0])  # It may be a name.
        if self.comment:
            self.text, self.cells[0] = (_COMMENT.sub("", x, count=1) for x in (text, self.cells[0]))
        self.width = len(self.cells)  # Up to the last cell that is filled.
        while self.width and not self.cells[self.width - 1]:
            self.width -= 1


def _read_rows(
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


def _split(text: str, separator: str) -> Row:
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
        rows = [_split(line, separator) for line in sample]
        top = (_split(line.lstrip("#%/! "), separator) for line in lines[:100])
        widths = {row.width for row in top if known(row.cells)}
        fitting = [sum(row.width <= width <= len(row.cells) for row in rows) for width in widths]
        stuck = sum(_is_stuck(cell) for row in rows for cell in row.cells[:50])
        return -stuck, max(fitting, default=0), -len({len(row.cells) for row in rows})

    found = [mark for mark in ";|\t," if 2 * sum(mark in line for line in sample) >= len(sample)]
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


class Layout:
    """A table's `columns`. `named` are further headings to know it by."""

    def __init__(self, path: Path, named: Collection[str] = (), **dialect: Any) -> None:
        self.path, self._named, self._keys = path, set(named), set(map(key_of, named)) - {""}
        rows, self.separator = _read_rows(path, self._known, **dialect)
        if not any(is_value(row.cells[0]) for row in rows if not row.comment):
            for row in (row for row in rows if row.numbered):  # Among names, "#1" is one too.
                row.comment, row.cells[0] = False, f"#{row.cells[0]}"
        first = self._typical([row for row in rows if not row.comment])
        ranked = (x for row in rows if row.line < first.line for x in self._headers(row, first))
        _, top, header = max(ranked, default=((), Row(0, []), []))
        body = [r for r in rows if r.line > top.line and not r.comment and r.cells != top.cells]
        is_sure = bool(header and (not top.comment or self._known(header)))
        start = next(i for i, r in enumerate(body) if r is first or _is_data(r, first, is_sure))
        while body[-1].width != first.width and _are_words(body[-1].cells):
            body.pop()  # Such as "End of file".
        units = [cell.strip("()[]") for cell in body[0].cells] if is_sure and start else []
        self._body, self.where = body[start:], f"{path}, line {(top if header else first).line}"

        # Blanks also come between a date and its clock time, which have one heading.
        times = [i for i, cell in enumerate(first.cells) if MOMENT.fullmatch(cell)]
        if self.separator == " " and len(times) == 2 and len(header) == len(first.cells) - 1:
            header.insert(times[0], "")
        self.lines = [row.line for row in self._body]
        rows_of_cells = header, units, *(row.cells for row in self._body)
        columns = islice(zip_longest(*rows_of_cells, fillvalue=""), len(header or first.cells))
        self.columns = [Column(path, self.lines, x, unescaped(k), unit) for k, unit, *x in columns]

    def error(self, fault: str) -> InputError:
        return InputError(f"{self.where}: {fault}")

    def check_rows(self, used: Collection[Column]) -> None:
        """Makes sure that no cell has slipped into another column."""
        # Blanks leave no trace of an empty cell, so there a short row may lack any of its cells.
        width, needed = len(self.columns), {*(self.columns if self.separator == " " else used)}
        least = max(i + 1 for i, column in enumerate(self.columns) if column in needed)
        for row in (row for row in self._body if len(row.cells) < least or row.width > width):
            cause = "The row is cut short, or is a remark that should begin with #."
            if row.width > width:
                cause = "Put quotes around cells that hold the separator, as decimal commas may."
            raise InputError(
                f"{self.path}, line {row.line}: expected {width} cells separated by "
                f"{self.separator!r}, found {len(row.cells)} in {row.text[:60]!r}. {cause}"
            )

    def _known(self, cells: list[str]) -> int:
        """How many known names a row has. With a value that names no sensor, it is no header."""
        if any(cell not in self._named and is_value(cell) for cell in cells):
            return 0
        named = {c for c in cells if key_of(c) in self._keys or name_key(c) in self._keys}
        return len(named) + len({usual_role(cell) for cell in {*cells} - named} - {None})

    def _typical(self, rows: list[Row]) -> Row:
        """The first row with the most common numbers of cells and of values."""

        def shape(row: Row) -> tuple[int, int]:
            is_header = self._known(row.cells) and any(map(usual_role, row.cells))
            return len(row.cells), 0 if is_header else sum(map(is_value, row.cells[:50]))

        # Of shapes that are equally common, the later one is the data and the earlier one a title.
        if not (shapes := Counter(s for s in map(shape, rows[: -SAMPLE - 1 : -1]) if s[1])):
            raise InputError(f"{self.path} holds no rows of numbers, other than in comments.")
        return next(row for row in rows if shape(row) == shapes.most_common(1)[0][0])

    def _headers(self, row: Row, first: Row) -> Iterator[tuple[tuple, Row, list[str]]]:
        """Each way to read a row as the header, after its rank."""
        spellings, is_loose = [row.cells], self.separator == " " or row.comment
        if is_loose:  # Such a header is often separated unlike the data.
            words = [(quoted or bare).strip(",;") for quoted, bare in _HEADING.findall(row.text)]
            others = [_split(row.text, mark).cells for mark in ",;\t" if mark in row.text]
            others += [re.split(r"\s{2,}", row.text.strip()), [word for word in words if word]]
            own = [row.cells, row.cells[1:]] if row.text.startswith('"') else [row.cells]
            is_split_well = self.separator != " " or '"' in row.text
            spellings = own + others if is_split_well else others + own
        for order, names in enumerate(spellings):
            known, filled = self._known(names), [name for name in names if not is_missing(name)]
            # Rows may lack a last column. A likely header that does not fit lets errors say so.
            may_be_longer = not is_loose and (known or not names[-1])
            fits = first.width <= len(names) and (len(names) <= len(first.cells) or may_be_longer)
            is_likely = not row.comment and 2 * known >= len(names)
            if (fits or is_likely) and (known or _are_words(names)):
                rank = bool(fits and known), known, not row.comment, not all(map(is_unit, filled))
                yield (*rank, row.line, -order), row, list(names)


def _are_words(cells: list[str]) -> bool:
    return not any(map(is_value, cells)) and not all(map(is_missing, cells))


def _is_data(row: Row, first: Row, has_header: bool) -> bool:
    """A damaged first row must be reported, and not be taken for units or for a title."""
    if has_header:
        above = [cell for cell, x in zip(row.cells, first.cells, strict=False) if is_value(x)]
        return not (_are_words(row.cells) and _are_words(above))
    filled = [cell for cell in row.cells if not is_missing(cell)] or [""]
    return filled[0].lstrip("+-.")[:1].isdigit() or 2 * sum(map(is_value, filled)) > len(filled)
