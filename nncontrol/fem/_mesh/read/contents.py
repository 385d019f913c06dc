"""What every format's reader returns, and the pieces that they share.

Readers raise a plain ValueError for a damaged file; `read_mesh` adds the file's name and a remedy.
"""

import re
from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from nncontrol._core.errors import InputError
from nncontrol.fem._mesh.input import SUPPORTED

Groups = dict[int | str, np.ndarray]

# Arrays of cell data that programs keep for themselves.
_OTHER = re.compile(r"gmsh:(?!physical)|vtk[A-Z]|Global(Element|Cell)Id|Pedigree")
# Dimension and vertices, by meshio's names. "triangle6" is a triangle with six nodes.
_SHAPES = {"vertex": (0, 1), "line": (1, 2), "triangle": (2, 3), "quad": (2, 4), "tetra": (3, 4)}
_SHAPES |= {"pyramid": (3, 5), "wedge": (3, 6), "hexahedron": (3, 8)}


@dataclass
class Block:
    """Elements of one type, be they cells or facets."""

    type: str
    nodes: np.ndarray  # (n, nodes per element) indices of points, in VTK's order
    groups: Groups = field(default_factory=dict)  # {tag: rows of `nodes`}

    @property
    def dim(self) -> int:
        return _shape(self.type)[0]

    @property
    def vertices(self) -> np.ndarray:
        return self.nodes[:, : _shape(self.type)[1]]


@dataclass
class Contents:
    points: np.ndarray | None  # None in a file of tags that relies on the mesh's points
    blocks: list[Block]
    names: dict[int, dict[str, int]] = field(default_factory=dict)  # {dimension: {name: tag}}
    point_sets: Groups = field(default_factory=dict)
    tagged: list[Block] = field(default_factory=list)  # Elements listed again, only to tag them.
    dim: int = 0  # Of the geometry that was meshed, if the file tells.
    arrays: list[str] = field(default_factory=list)  # The names of its cell data.
    point_data: list[np.ndarray] = field(default_factory=list)  # Grows with `points`.
    split: str = ""  # What was split into what.


class Numbers:
    """Reads the numbers of a text in order. A count is checked before it is believed."""

    def __init__(self, text: bytes | str, what: str) -> None:
        self.what, self.position = what, 0
        try:
            self.data = np.fromstring(text, sep=" ") if text.strip() else np.empty(0)
        except ValueError:
            raise ValueError(f"{what} holds something other than numbers") from None

    def floats(self, count: int) -> np.ndarray:
        return self._advance(count)

    def ints(self, count: int) -> np.ndarray:
        return whole(self._advance(count), self.what)

    def sizes(self, count: int) -> np.ndarray:
        """Integers that binary formats store in a wider type."""
        return self.ints(count)

    def count(self) -> int:
        return int(self.sizes(1)[0])

    def finish(self) -> None:
        if self.position != len(self.data):
            raise ValueError(f"{self.what} holds more than it declares")

    def _advance(self, length: int) -> np.ndarray:
        if not 0 <= length <= len(self.data) - self.position:
            raise ValueError(f"{self.what} holds less than it declares")
        self.position += length
        return self.data[self.position - length : self.position]


def node_count(type: str) -> int:
    digits = re.search(r"\d+$", type)
    return int(digits[0]) if digits else _shape(type)[1]


def whole(values: np.ndarray, what: str) -> np.ndarray:
    if values.dtype.kind == "f" and not _is_whole(values):
        raise ValueError(f"{what} has a fraction, or an absurd number, where an integer belongs")
    return values.astype(np.int64)


def positions(labels: np.ndarray, wanted: list[np.ndarray], what: str) -> list[np.ndarray]:
    """Where each of `wanted` is among `labels`, which formats number with gaps and in any order."""
    order = np.argsort(labels)
    known = labels[order]
    if (repeated := known[1:][known[1:] == known[:-1]]).size:
        raise ValueError(f"{what} {repeated[0]} is defined twice")
    found = []
    for numbers in wanted:
        at = np.searchsorted(known, numbers).clip(max=len(known) - 1)
        if (absent := numbers[known[at] != numbers] if len(known) else numbers.ravel()).size:
            raise ValueError(f"{what} {absent[0]} is used but never defined")
        found.append(order[at])
    return found


def tag_array(arrays: dict[str, np.ndarray], chosen: Collection[str]) -> np.ndarray | None:
    """The one of a file's arrays of cell data that holds tags."""
    if chosen:
        names = [name for name in arrays if name in chosen]
    else:
        usable = [name for name in arrays if _are_tags(arrays[name]) and not _OTHER.match(name)]
        names = [name for name in usable if arrays[name].dtype.kind in "iu"] or usable
    if len(names) > 1:
        raise InputError(
            f"each of the arrays {names} could hold the tags. Choose one, as in array={names[0]!r}."
        )
    if names and not _are_tags(arrays[names[0]]):
        raise InputError(f"the array {names[0]!r} does not hold one integer per cell.")
    return arrays[names[0]].ravel().astype(np.int64) if names else None


def _are_tags(values: np.ndarray) -> bool:
    return values.size == len(values) and _is_whole(values)


def _is_whole(values: np.ndarray) -> bool:
    if values.dtype.kind != "f":
        return values.dtype.kind in "iu"
    return bool(((np.abs(values) < 2**53) & (values == np.rint(values))).all())


def _shape(type: str) -> tuple[int, int]:
    if (stem := type.rstrip("0123456789")) not in _SHAPES:
        raise InputError(f"cells of type {type} are not supported. {SUPPORTED}")
    return _SHAPES[stem]
