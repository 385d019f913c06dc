"""Where, among titles and comments, a table's header and its body are."""

import re
from collections import Counter
from collections.abc import Collection, Iterator
from itertools import islice, zip_longest
from pathlib import Path
from typing import Any

from nncontrol._core.errors import InputError
from nncontrol._io.files import unescaped
from nncontrol.data._tables.cells import Row, read_rows, split
from nncontrol.data._tables.headings import is_unit, key_of, name_key, usual_role
from nncontrol.data._tables.values import MOMENT, SAMPLE, Column, is_missing, is_value

# A unit in brackets, or after a slash, belongs to the name before it.
_HEADING = re.compile(r'"([^"]*)"|((?:\s?[(\[][^)\]]{0,99}[)\]]|\s/\s|\S)+)')


class Layout:
    """A table's `columns`. `named` are further headings to know it by."""

    def __init__(self, path: Path, named: Collection[str] = (), **dialect: Any) -> None:
        self.path, self._named, self._keys = path, set(named), set(map(key_of, named)) - {""}
        rows, self.separator = read_rows(path, self._known, **dialect)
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
            others = [split(row.text, mark).cells for mark in ",;\t" if mark in row.text]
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
