"""Abaqus input files: one part, with its element sets, node sets and surfaces.

meshio gives a set to the wrong elements when only some blocks name one, and reads no surfaces.
"""

import re
import warnings
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from nncontrol._core.errors import InputError, UnsupportedError
from nncontrol._io.text import check_size, read_text
from nncontrol.fem._mesh.input import SUPPORTED
from nncontrol.fem._mesh.read.assemble import HEXAHEDRON, must_split
from nncontrol.fem._mesh.read.contents import Block, Contents, Numbers, node_count, positions, whole
from nncontrol.fem._mesh.topology import number_entities

_Keyword = tuple[str, dict[str, str], list[str]]  # Its name, options and data lines.

# The start of an element's name, which its number of nodes follows, and the types by that number.
_SOLIDS_3D = {4: "tetra", 10: "tetra10", 8: "hexahedron", 20: "hexahedron20", 27: "hexahedron27"}
_SOLIDS_3D |= {6: "wedge", 15: "wedge15", 5: "pyramid"}
_FLAT = {3: "triangle", 6: "triangle6", 4: "quad", 8: "quad8", 9: "quad9"}
_SOLIDS = {
    r"(?:[DA]?C?C|EM?C|Q|COH|GK)3D|SC|CSS": _SOLIDS_3D,
    r"CP[SE]G?|(?:D?C?C|CG|AC|COH)AX|(?:DC?C|AC|EMC|COH)2D": _FLAT,
    r"(?:DC?C|AC)1D": {2: "line", 3: "line3"},
}
_STRUCTURES = {
    r"D?S|STRI|S?F?M3D|R3D": _FLAT,
    r"T[23]D|RB?2D|RB3D|RAX": {2: "line", 3: "line3"},
    # For these, the digit is the order.
    r"B[23]|PIPE[23]|D?SAX|(?:SF)?MG?AX": {1: "line", 2: "line3", 3: "line"},
}
_MOST_INCLUDES = 1000
# Keywords that make or move nodes, or make elements.
_GENERATORS = {
    "system", "ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy", "adjust", "imperfection",
    "import", "symmetric model generation",
}  # fmt: skip
# The faces S1, S2, ... of each shape, or a shell's edges E1, E2, ... A repeat makes a triangle.
_FACES = {
    "line": ("vertex", [[0], [1]]),
    "triangle": ("line", [[0, 1], [1, 2], [2, 0]]),
    "quad": ("line", [[0, 1], [1, 2], [2, 3], [3, 0]]),
    "tetra": ("triangle", [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]]),
    "pyramid": ("quad", [[0, 1, 2, 3], [0, 4, 1, 1], [1, 4, 2, 2], [2, 4, 3, 3], [3, 4, 0, 0]]),
    "wedge": ("quad", [[0, 1, 2, 2], [3, 5, 4, 4], [0, 3, 4, 1], [1, 4, 5, 2], [2, 5, 3, 0]]),
    "hexahedron": ("quad", HEXAHEDRON),
}
_PREFIXES = {1: ("END", "S"), 2: ("S", "E"), 3: ("S",)}


class _Sets:
    """Sets of labels. Abaqus ignores the case of their names."""

    def __init__(self) -> None:
        self.spelling: dict[str, str] = {}
        self.members: dict[str, np.ndarray] = {}

    def add(self, name: str, labels: np.ndarray) -> None:
        name = self.spelling.setdefault(name.lower(), name)
        self.members[name] = np.union1d(self.members.get(name, labels), labels)

    def among(self, labels: np.ndarray) -> dict[int | str, np.ndarray]:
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

    def read(self, name: str, lines: list[str], generate: bool, known: np.ndarray) -> None:
        """A range stands for those of the sorted `known` labels that it holds."""
        parts = [np.empty(0, int)]
        for items in map(_items, lines):
            if generate:
                first, last, step = [*map(int, items), 1][:3]
                within = known[slice(*np.searchsorted(known, [first, last + 1]))]
                parts.append(within[(within - first) % max(step, 1) == 0])
            else:
                parts += map(self.resolve, items)
        self.add(name, np.concatenate(parts))


def read_abaqus(text: str, path: Path) -> Contents:
    nodes, elements = [], defaultdict(list)
    node_sets, element_sets = _Sets(), _Sets()
    sections = _of_one_part(_keywords(text, path))
    for keyword, options, lines in sections:
        if (keyword in _GENERATORS and (lines or keyword != "system")) or (
            keyword == "node" and options.get("system", "R").upper() != "R"
        ):
            raise UnsupportedError(
                f"*{keyword.title()}{', system=' * (keyword == 'node')} makes or moves nodes or "
                "elements, which is not supported. Import the file into Abaqus/CAE and write it "
                "again, which lists them all."
            )
        if keyword == "node" and lines:
            # Coordinates that are left out are zero, and any after the third are a normal.
            items = [[item.strip() or 0 for item in f"{line},,,".split(",")[:4]] for line in lines]
            nodes.append(np.array(items, float))
            if "nset" in options:
                node_sets.add(options["nset"], whole(nodes[-1][:, 0], "*Node"))
        elif keyword == "element":
            type, rows, is_solid = _elements(options.get("type", ""), lines)
            elements[type, is_solid].append(rows)
            if "elset" in options:
                element_sets.add(options["elset"], rows[:, 0])
    if not nodes:
        raise ValueError("it has no *Node section")

    table, tables = np.concatenate(nodes), [np.concatenate(parts) for parts in elements.values()]
    labels = whole(table[:, 0], "*Node")
    numbers = np.concatenate([labels[:0], *(rows[:, 0] for rows in tables)])
    kinds = {"nset": (node_sets, np.sort(labels)), "elset": (element_sets, np.sort(numbers))}
    for keyword, options, lines in sections:
        if keyword in kinds:
            sets, known = kinds[keyword]
            sets.read(options[keyword], lines, "generate" in options, known)
            if keyword == "nset" and "elset" in options:  # The nodes of those elements.
                members = element_sets.resolve(options["elset"])
                for rows in tables:
                    sets.add(options["nset"], rows[np.isin(rows[:, 0], members), 1:].ravel())
    surfaces = _surfaces(sections, node_sets, element_sets)
    indices = positions(labels, [rows[:, 1:] for rows in tables], "node")
    blocks = []
    for (type, is_solid), rows, cells in zip(elements, tables, indices, strict=True):
        block = Block(type, cells, element_sets.among(rows[:, 0]))
        mixed = must_split([Block(t, cells) for t, _ in elements], block.dim)
        blocks += _with_surfaces(block, rows[:, 0], is_solid, surfaces, mixed)
    return Contents(table[:, 1:], blocks, point_sets=node_sets.among(labels))


def _surfaces(
    sections: list[_Keyword], node_sets: _Sets, element_sets: _Sets
) -> dict[tuple[str, str], np.ndarray]:
    """{(name, side): element labels}. Surfaces of nodes join the node sets."""
    found: dict[tuple[str, str], list[np.ndarray]] = defaultdict(list)
    left_out: set[str] = set()
    for keyword, options, lines in sections:
        if keyword != "surface":
            continue
        name, rows = options["name"], [row for row in map(_items, lines) if row]
        parts = [item.lower() for row in rows for item in row] if "combine" in options else []
        cut = options.get("combine", "union").lower() not in ("union", "") or "crop" in options
        if cut or left_out & {*parts, *(part.rpartition(".")[2] for part in parts)}:
            left_out.add(name.lower())
            warnings.warn(
                f"The Abaqus surface {name!r} is cut from others, which is not supported, and is "
                "left out. Define it by its elements.",
                stacklevel=6,
            )
        elif "combine" in options:
            for part in parts:
                for (other, side), members in list(found.items()):
                    if other.lower() in (part, part.rpartition(".")[2]):
                        found[name, side].append(np.unique(np.concatenate(members)))
        elif (type := options.get("type", "element").lower()) == "node":
            node_sets.read(name, [row[0] for row in rows], False, np.empty(0))
        elif type == "element":
            for member, *rest in rows:
                found[name, "".join(rest[:1]).upper()].append(element_sets.resolve(member))
    return {key: np.concatenate(parts) for key, parts in found.items()}


def _of_one_part(keywords: Iterator[_Keyword]) -> list[_Keyword]:
    """Leave out the assembly's own reference points and connectors, whose labels start afresh.

    Where the assembly has a set of the same name, the part's is called "instance.name".
    """
    part: list[_Keyword] = []
    assembly: list[_Keyword] = []
    instance, in_assembly = None, False
    for keyword, options, lines in keywords:
        if keyword == "instance":
            if instance is not None or any(float(x) for line in lines for x in _items(line)):
                raise UnsupportedError(
                    "it assembles several parts, or moves one. Write the input file without "
                    "parts and assemblies."
                )
            instance = options.get("name", "")
        in_assembly |= keyword == "end instance"
        is_own = keyword in ("node", "element") or (keyword == "nset" and "instance" not in options)
        if not (in_assembly and is_own):
            (assembly if in_assembly else part).append((keyword, options, lines))
    keys = {"nset": "nset", "elset": "elset", "surface": "name"}
    hidden = {(keys[k], options[keys[k]].lower()) for k, options, _ in assembly if k in keys}

    def own(key: str, name: str) -> str:
        return f"{instance}.{name}" if (key, name.lower()) in hidden else name

    for keyword, options, lines in part:
        options.update({key: own(key, name) for key, name in options.items()})
        if hidden and keyword in keys:
            of = "nset" if options.get("type", "").lower() == "node" else "elset"
            of = keyword if keyword != "surface" else "name" if "combine" in options else of
            lines[:] = [",".join(own(of, item) for item in _items(line)) for line in lines]
    return part + assembly


def _elements(name: str, lines: list[str]) -> tuple[str, np.ndarray, bool]:
    """The type, a row of label and nodes for each element, and whether they are solids."""
    for family, types in (_SOLIDS | _STRUCTURES).items():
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
    orders = {"hexahedron27": [*range(21), 27, 25, 24, 26, 22, 23, 21], "line3": [0, 1, 3, 2]}
    return type, rows[:, orders.get(type, slice(None))], family in _SOLIDS


def _keywords(text: str, path: Path) -> Iterator[_Keyword]:
    chain, sizes = [path.resolve()], [len(text)]
    lines = "\n".join(_lines(text, chain, sizes))
    for section in re.split(r"^\*", lines, flags=re.MULTILINE)[1:]:
        head, *body = section.strip().split("\n")
        while head.endswith(",") and body and "=" in body[0]:
            head += body.pop(0)
        keyword, options = _options(head)
        if keyword in ("node", "element") and "input" in options:
            body.extend(_lines(f"*Include, input={options['input']}", chain, sizes))
        yield keyword, options, body


def _lines(text: str, chain: list[Path], sizes: list[int]) -> Iterator[str]:
    """`sizes` gathers those of all files read, which may include one another many times over."""
    for line in map(str.strip, text.split("\n")):
        if line[:8].lower() == "*include":
            included = (chain[-1].parent / _options(line)[1]["input"]).resolve()
            if included in chain:
                raise ValueError(f"{included.name} includes itself")
            if len(sizes) > _MOST_INCLUDES:
                raise InputError(f"it includes more than {_MOST_INCLUDES:,} files. Join them.")
            sizes.append(len(inner := read_text(included)))
            check_size(chain[0], sum(sizes))
            yield from _lines(inner, [*chain, included], sizes)
        elif line and not line.startswith("**"):
            yield line


def _options(line: str) -> tuple[str, dict[str, str]]:
    keyword, *items = line.split(",")
    pairs = (item.partition("=") for item in items)
    options = {key.strip().lower(): value.strip().strip('"') for key, _, value in pairs}
    return keyword.strip().lower(), options


def _items(line: str) -> list[str]:
    return [item.strip().strip('"') for item in line.split(",") if item.strip()]


def _with_surfaces(
    block: Block, labels: np.ndarray, is_solid: bool, surfaces: dict, mixed: bool
) -> list[Block]:
    """The block, and its sides that are in surfaces. A shell's own face tags the shell itself."""
    type, faces = _FACES.get(block.type.rstrip("0123456789"), ("", []))
    sides = {f"{p}{i + 1}": i for p in _PREFIXES[block.dim] for i in range(len(faces))}
    blocks, shells, shared = [block], defaultdict(list), None
    for (name, side), members in surfaces.items():
        rows = np.flatnonzero(np.isin(labels, members))
        if not len(rows) or not faces:
            continue
        if side in ("SPOS", "SNEG", "") and not is_solid:
            shells[name].append(rows)
            continue
        if side in sides:
            nodes = block.nodes[rows][:, faces[sides[side]]]
        elif side in ("", "EDGE"):  # The faces that no other element has.
            if mixed:
                raise UnsupportedError(f"its cells are split, so {name!r} must name their faces.")
            if shared is None:
                numbers = number_entities(block.vertices, np.array(faces))[0]
                shared = np.bincount(numbers.ravel())[numbers] > 1
            nodes = block.nodes[rows][:, faces][~shared[rows]]
        else:
            raise InputError(
                f"the surface {name!r} names the side {side!r}, which a {block.type} does not "
                "have. Correct it, or delete that surface."
            )
        blocks.append(Block(type, nodes, {name: np.arange(len(nodes))}))
    # An element set of the same name keeps its meaning.
    block.groups = {**{name: np.concatenate(rows) for name, rows in shells.items()}, **block.groups}
    return blocks
