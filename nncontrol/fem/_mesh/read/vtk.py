"""VTK's legacy format, ASCII and binary.

meshio lacks several of its sections, needs each line laid out as VTK itself does, and allocates
whatever count a file declares.
"""

import math
import re
from collections.abc import Collection
from functools import cached_property
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from nncontrol._core.errors import UnsupportedError
from nncontrol._io.text import check_size
from nncontrol.fem._mesh.input import check_mesh_size
from nncontrol.fem._mesh.read.contents import Contents, Numbers, whole
from nncontrol.fem._mesh.read.vtk_cells import lattice_cells, vtk_contents

_DTYPES = {
    "bit": "u1", "char": "i1", "signed_char": "i1", "unsigned_char": "u1", "short": "i2",
    "unsigned_short": "u2", "int": "i4", "unsigned_int": "u4", "long": "i8", "unsigned_long": "u8",
    "vtkidtype": "i4", "float": "f4", "double": "f8", "vtktypefloat32": "f4",
    "vtktypefloat64": "f8",
    **{f"vtktype{u}int{8 * n}": f"{u or 'i'}{n}" for u in ("", "u") for n in (1, 2, 4, 8)},
}  # fmt: skip
# Sections that give a name and a type, and have so many numbers for each point or cell.
_WIDTHS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6}
_WIDTHS |= {"GLOBAL_IDS": 1, "PEDIGREE_IDS": 1, "EDGE_FLAGS": 1}
_WORD = re.compile(rb"\s*(\S*)")


def read_vtk(data: bytes, path: Path, array: Collection[str]) -> Contents:
    file = _File(data.lstrip())
    grid: dict[str, np.ndarray] = {}
    arrays: dict[str, dict[str, np.ndarray]] = {}
    section, count = "", 0
    while keyword := file.word().upper():
        if keyword == "DATASET":
            if file.word().upper() == "POLYDATA":
                raise UnsupportedError(
                    "it holds POLYDATA. Save it as an unstructured grid (Append Datasets in "
                    "ParaView)."
                )
        elif keyword in ("POINTS", "X_COORDINATES", "Y_COORDINATES", "Z_COORDINATES"):
            rows = file.count()
            grid[keyword] = file.numbers(rows, 3 if keyword == "POINTS" else 1, file.word())
        elif keyword in ("DIMENSIONS", "ORIGIN", "SPACING", "ASPECT_RATIO"):
            grid[keyword] = np.array([float(file.word()) for _ in range(3)])
        elif keyword == "CELLS":
            grid["CELLS"], grid["OFFSETS"] = file.cells()
        elif keyword == "CELL_TYPES":
            grid[keyword] = file.numbers(file.count(), 1, "int")
        elif keyword in ("POINT_DATA", "CELL_DATA"):
            section, count = keyword, file.count()
            arrays.setdefault(section, {})
        else:
            arrays.setdefault(section, {}).update(file.arrays(keyword, count))
    # Programs that write the heading of an empty section write both.
    if arrays.get("CELL_DATA") == {} and "POINT_DATA" not in arrays:
        raise ValueError("it ends before the arrays of its CELL_DATA")
    if "DIMENSIONS" in grid:
        counts = whole(grid["DIMENSIONS"], "DIMENSIONS").tolist()
        check_mesh_size(math.prod(max(n - 1, 1) for n in counts))
        check_size(path, 24 * math.prod(counts))
        points, cells = _lattice_points(grid, counts), lattice_cells(counts)
    else:
        points, cells = grid["POINTS"], (grid["CELLS"], grid["OFFSETS"], grid["CELL_TYPES"])
    return vtk_contents(points, cells, arrays.get("CELL_DATA", {}), array)


def _lattice_points(grid: dict[str, np.ndarray], counts: list[int]) -> np.ndarray:
    if "POINTS" in grid:
        return grid["POINTS"].reshape(math.prod(counts), 3)
    if "X_COORDINATES" in grid:
        axes = [grid[f"{a}_COORDINATES"].reshape(n) for a, n in zip("XYZ", counts, strict=True)]
    else:
        steps = grid["ASPECT_RATIO" if "ASPECT_RATIO" in grid else "SPACING"]
        axes = [grid["ORIGIN"][k] + steps[k] * np.arange(n) for k, n in enumerate(counts)]
    return np.stack(np.meshgrid(*axes[::-1], indexing="ij")[::-1], axis=-1).reshape(-1, 3)


class _File:
    """Words, and the runs of numbers between them."""

    def __init__(self, data: bytes) -> None:
        self.data, self.position = data, 0
        self.line(), self.line()  # The version and the title.
        if (storage := self.word().upper()) not in ("ASCII", "BINARY"):
            raise ValueError("its third line is neither ASCII nor BINARY")
        self.is_binary = storage == "BINARY"

    def line(self) -> bytes:
        start, self.position = self.position, self.data.find(b"\n", self.position) + 1
        self.position = self.position or len(self.data)
        return self.data[start : self.position]

    def word(self) -> str:
        match = _WORD.match(self.data, self.position)
        assert match is not None
        self.position = match.end()
        return match[1].decode(errors="replace")

    def accept(self, keyword: str) -> bool:
        """Pass the next word if it is this one."""
        start = self.position
        if self.word().upper() != keyword:
            self.position = start
        return self.position != start

    def count(self) -> int:
        if not (word := self.word()).isdecimal():
            raise self.fault(f"{word[:40]!r} stands where a count belongs")
        return int(word)

    def fault(self, cause: str) -> ValueError:
        line = self.data.count(b"\n", 0, self.position) + 1
        return ValueError(cause if self.is_binary else f"line {line}: {cause}")

    def numbers(self, rows: int, width: int, type: str) -> np.ndarray:
        """(rows, width). Any metadata after them are passed over."""
        if type.lower() not in _DTYPES:
            raise self.fault(f"{type[:40]!r} is no type of number")
        count, dtype = rows * width, np.dtype(">" + _DTYPES[type.lower()])
        if self.is_binary:
            self.line()
            end = self.position + (-(-count // 8) if type == "bit" else count * dtype.itemsize)
        else:
            last = int(np.searchsorted(self._word_ends, self.position)) + count
            end = self._word_ends[last] if last < len(self._word_ends) else len(self.data) + 1
        if end > len(self.data):
            raise self.fault("the file holds less than it declares")
        block = self.data[self.position : end]
        if self.is_binary:
            values = np.frombuffer(block, dtype)
            values = np.unpackbits(values)[:count] if type == "bit" else values
        else:
            try:
                values = Numbers(block, "the list that follows").floats(count)
                if dtype.kind != "f":
                    values = whole(values.clip(-(2**52), 2**52), "a list")
            except ValueError as error:
                raise self.fault(str(error)) from None
        self.position = end
        if self.accept("METADATA"):
            self.line()
            while line := self.line().strip():
                for _ in range(min(width, 10**6) if line == b"COMPONENT_NAMES" else 0):
                    self.line()  # These may be blank.
        return values.reshape(rows, width)

    def cells(self) -> tuple[np.ndarray, np.ndarray]:
        """The nodes of all cells, and where each cell ends."""
        count, size = self.count(), self.count()
        if self.accept("OFFSETS"):  # Since version 5.1.
            offsets = self.numbers(count, 1, self.word())
            if not self.accept("CONNECTIVITY"):
                raise self.fault("CONNECTIVITY is missing")
            return self.numbers(size, 1, self.word()), offsets[1:]
        flat = self.numbers(size, 1, "int").ravel()  # Each cell begins with its number of nodes.
        starts, position, numbers = [], 0, flat.tolist()
        while position < size and numbers[position] >= 0:
            starts.append(position)
            position += numbers[position] + 1
        if (len(starts), position) != (count, size):
            raise self.fault("CELLS does not hold the cells that it declares")
        return np.delete(flat, starts), np.cumsum(flat[starts])

    def arrays(self, keyword: str, count: int) -> dict[str, np.ndarray]:
        """Read a section of data on `count` points or cells, and return what could be tags."""
        colour = "unsigned_char" if self.is_binary else "float"
        if keyword == "SCALARS":
            name, type = unquote(self.word()), self.word()
            joined = re.fullmatch(r"([a-z_]+)(\d)", type.lower())  # FreeFEM writes "int1".
            start, given = self.position, self.line().split()[:1]
            self.position = start
            width = int(joined[2]) if joined else self.count() if b"".join(given).isdigit() else 1
            if self.accept("LOOKUP_TABLE"):
                self.word()
            return {name: self.numbers(count, width, joined[1] if joined else type)}
        if keyword == "FIELD":
            self.word()
            return dict(filter(None, (self._field() for _ in range(self.count()))))
        if keyword in _WIDTHS:
            self.word()
            self.numbers(count, _WIDTHS[keyword], self.word())
        elif keyword in ("COLOR_SCALARS", "LOOKUP_TABLE", "TEXTURE_COORDINATES"):
            _, size = self.word(), self.count()
            type = self.word() if keyword == "TEXTURE_COORDINATES" else colour
            self.numbers(4 if keyword == "LOOKUP_TABLE" else count, size, type)
        else:
            raise self.fault(f"{keyword[:40]!r} is no keyword of the format")
        return {}

    def _field(self) -> tuple[str, np.ndarray] | None:
        if (name := unquote(self.word())) == "NULL_ARRAY":
            return None
        width, rows, type = self.count(), self.count(), self.word()
        if type.lower() not in ("string", "utf8_string"):
            return name, self.numbers(rows, width, type)
        self.line()
        for _ in range(rows * width):
            if self.position >= len(self.data):
                raise self.fault("the file holds less than it declares")
            if self.is_binary:  # Its first two bits tell how many bytes state a string's length.
                size = 8 >> (self.data[self.position] >> 6)
                length = int.from_bytes(self.data[self.position : self.position + size])
                self.position += size + length % 2 ** (8 * size - 2)
            else:
                self.line()
        return None

    @cached_property
    def _word_ends(self) -> np.ndarray:
        blank = np.frombuffer(self.data + b" ", np.uint8) <= ord(" ")
        return np.flatnonzero(blank[1:] > blank[:-1]) + 1
