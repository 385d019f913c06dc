"""Abaqus input files: one part, with its element sets, node sets and surfaces.

meshio gives a set to the wrong elements when only some blocks name one, and reads no surfaces.
"""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from nncontrol._errors import UnsupportedError
from nncontrol._text import check_size, read_text
from nncontrol.fem._read._contents import (
    SUPPORTED,
    Block,
    Contents,
    Groups,
    Numbers,
    node_count,
    positions,
    whole,
)

_Keyword = tuple[str, dict[str, str], list[str]]  # Its name, options and data lines.

# The start of an element's name, which its number of nodes follows, and the types by that number.
_FAMILIES = {
    r"[DA]?C?C3D": {4: "tetra", 10: "tetra10", 8: "hexahedron", 20: "hexahedron20"}
    | {27: "hexahedron27", 6: "wedge", 15: "wedge15", 5: "pyramid"},
    r"CP[SE]G?|D?CG?AX|[DA]C2D|D?S|STRI|S?F?M3D|R3D": {3: "triangle", 6: "triangle6", 4: "quad"}
    | {8: "quad8", 9: "quad9"},
    r"T[23]D|DC1D|R2D": {2: "line", 3: "line3"},
    r"B[23]": {1: "line", 2: "line3", 3: "line"},  # For beams, the digit is the order.
}
# The faces S1, S2, ... of each shape.
_FACES = {
    "triangle": ("line", [[0, 1], [1, 2], [2, 0]]),
    "quad": ("line", [[0, 1], [1, 2], [2, 3], [3, 0]]),
    "tetra": ("triangle", [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]]),
    "hexahedron": (
        "quad",
        [[0, 1, 2, 3], [4, 7, 6, 5], [0, 4, 5, 1], [1, 5, 6, 2], [2, 6, 7, 3], [3, 7, 4, 0]],
    ),
}


class _Sets:
    """Sets of labels. Abaqus ignores the case of their names."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.spelling: dict[str, str] = {}
        self.members: dict[str, np.ndarray] = {}

    def add(self, name: str, labels: np.ndarray) -> None:
        name = self.spelling.setdefault(name.lower(), name)
        self.members[name] = np.union1d(self.members.get(name, labels), labels)

    def among(self, labels: np.ndarray) -> Groups:
        """Each set as indices into `labels`, but for those that Abaqus/CAE makes for itself."""
        return {
            name: np.flatnonzero(np.isin(labels, members))
            for name, members in self.members.items()
            if not name.startswith("_")
        }

    def resolve(self, item: str) -> np.ndarray:
        """The labels that a number or a name stands for, with or without its instance."""
        for key in item.lower(), item.lower().rpartition(".")[2]:
            if key in self.spelling:
                return self.members[self.spelling[key]]
            if key.isdecimal():
                return np.array([int(key)])
        raise ValueError(f"the set {item!r} is used but never defined")

    def read(self, name: str, lines: list[str], generate: bool) -> None:
        parts = [np.empty(0, int)]
        for items in map(_items, lines):
            if generate:
                first, last, step = [*map(int, items), 1][:3]
                check_size(self.path, 8 * (last - first) // max(step, 1))
                parts.append(np.arange(first, last + 1, step))
            else:
                parts += map(self.resolve, items)
        self.add(name, np.concatenate(parts))


def read_abaqus(text: str, path: Path) -> Contents:
    nodes, elements = [], []
    node_sets, element_sets = _Sets(path), _Sets(path)
    surfaces = []
    for keyword, options, lines in _of_one_part(_keywords(text, path)):
        if keyword == "node" and lines:
            # Coordinates that are left out are zero, and any after the third are a normal.
            items = [[item.strip() or 0 for item in f"{line},,,".split(",")[:4]] for line in lines]
            nodes.append(np.array(items, float))
            if "nset" in options:
                node_sets.add(options["nset"], whole(nodes[-1][:, 0], "*Node"))
        elif keyword == "element":
            elements.append(_elements(options.get("type", ""), lines))
            if "elset" in options:
                element_sets.add(options["elset"], elements[-1][1][:, 0])
        elif keyword in ("nset", "elset"):
            sets = node_sets if keyword == "nset" else element_sets
            sets.read(options[keyword], lines, "generate" in options)
        elif keyword == "surface" and options.get("type", "element").lower() == "element":
            for member, *side in map(_items, lines):
                surfaces.append((options["name"], element_sets.resolve(member), "".join(side)))
    if not nodes:
        raise ValueError("it has no *Node section")

    table = np.concatenate(nodes)
    labels = whole(table[:, 0], "*Node")
    blocks = []
    indices = positions(labels, [rows[:, 1:] for _, rows in elements], "node")
    for (type, rows), cells in zip(elements, indices, strict=True):
        blocks.append(Block(type, cells, element_sets.among(rows[:, 0])))
        facet, faces = _FACES.get(type.rstrip("0123456789"), ("", []))
        sides = {f"S{i}": face for i, face in enumerate(faces, 1)}
        for name, members, side_name in surfaces:
            if face := sides.get(side_name.upper()):
                chosen = cells[np.isin(rows[:, 0], members)][:, face]
                blocks.append(Block(facet, chosen, {name: np.arange(len(chosen))}))
    return Contents(table[:, 1:], blocks, point_sets=node_sets.among(labels))


def _of_one_part(keywords: Iterator[_Keyword]) -> Iterator[_Keyword]:
    """Leave out the assembly's own reference points and connectors, whose labels start afresh."""
    instances, in_assembly = 0, False
    for keyword, options, lines in keywords:
        if keyword == "instance":
            instances += 1
            if instances > 1 or any(float(item) for line in lines for item in _items(line)):
                raise UnsupportedError(
                    "it assembles several parts, or moves one. Write the input file without "
                    "parts and assemblies."
                )
        in_assembly |= keyword == "end instance"
        is_own = keyword in ("node", "element") or (keyword == "nset" and "instance" not in options)
        if not (in_assembly and is_own):
            yield keyword, options, lines


def _elements(name: str, lines: list[str]) -> tuple[str, np.ndarray]:
    for family, types in _FAMILIES.items():
        match = re.match(rf"(?:{family})(10|15|20|27|\d)", name.upper())
        if match and (type := types.get(int(match[1]))):
            break
    else:
        raise UnsupportedError(f"the element type {name!r} is not supported. {SUPPORTED}")
    flat = whole(Numbers(" ".join(lines).replace(",", " "), "*Element").data, "*Element")
    width = 1 + node_count(type)
    if len(flat) % width:
        raise ValueError(f"an element of type {name} does not have {width - 1} nodes")
    rows = flat.reshape(-1, width)
    if type == "hexahedron27":
        return type, rows[:, [*range(21), 27, 25, 24, 26, 22, 23, 21]]
    return type, rows[:, [0, 1, 3, 2]] if type == "line3" else rows


def _keywords(text: str, path: Path) -> Iterator[_Keyword]:
    lines = "\n".join(_lines(text, [path.resolve()]))
    for section in re.split(r"^\*", lines, flags=re.MULTILINE)[1:]:
        head, *body = section.strip().split("\n")
        while head.endswith(",") and body and "=" in body[0]:
            head += body.pop(0)
        keyword, options = _options(head)
        yield keyword, options, body


def _lines(text: str, chain: list[Path]) -> Iterator[str]:
    for line in map(str.strip, text.split("\n")):
        if line[:8].lower() == "*include":
            included = (chain[-1].parent / _options(line)[1]["input"]).resolve()
            if included in chain:
                raise ValueError(f"{included.name} includes itself")
            yield from _lines(read_text(included), [*chain, included])
        elif line and not line.startswith("**"):
            yield line


def _options(line: str) -> tuple[str, dict[str, str]]:
    keyword, *items = line.split(",")
    pairs = (item.partition("=") for item in items)
    options = {key.strip().lower(): value.strip().strip('"') for key, _, value in pairs}
    return keyword.strip().lower(), options


def _items(line: str) -> list[str]:
    return [item.strip().strip('"') for item in line.split(",") if item.strip()]
