"""Gmsh's formats 2.2 and 4.1, ASCII and binary.

meshio's reader is no use here: its tags keep one group per entity, it fails where only some
entities are in a group, and it allocates whatever count a file declares.
"""

import re
import warnings
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from nncontrol._core.errors import UnsupportedError
from nncontrol._io.text import decode
from nncontrol.fem._mesh.input import SUPPORTED
from nncontrol.fem._mesh.read.contents import Block, Contents, Numbers, node_count, positions, whole
from nncontrol.fem._mesh.tags import groups_of

TYPES = {
    15: "vertex", 1: "line", 2: "triangle", 3: "quad", 4: "tetra", 5: "hexahedron",
    6: "wedge", 7: "pyramid", 8: "line3", 9: "triangle6", 10: "quad9", 11: "tetra10",
    12: "hexahedron27", 13: "wedge18", 14: "pyramid14", 16: "quad8", 17: "hexahedron20",
    18: "wedge15", 19: "pyramid13",
}  # fmt: skip
_HEXAHEDRON_EDGES = [*range(9), 11, 13, 9, 16, 18, 19, 17, 10, 12, 14, 15]
TO_VTK = {
    "tetra10": [*range(8), 9, 8],
    "hexahedron20": _HEXAHEDRON_EDGES,
    "hexahedron27": [*_HEXAHEDRON_EDGES, 22, 23, 21, 24, 20, 25, 26],
}


class _Binary(Numbers):
    def __init__(self, data: bytes, what: str, order: str, size: int) -> None:
        self.data, self.what, self.position = np.frombuffer(data, np.uint8), what, 0
        self.order, self.size = order, size

    def floats(self, count: int) -> np.ndarray:
        return self._advance(8 * count).view(f"{self.order}f8")

    def ints(self, count: int) -> np.ndarray:
        return self._advance(4 * count).view(f"{self.order}i4").astype(np.int64)

    def sizes(self, count: int) -> np.ndarray:
        return self._advance(self.size * count).view(f"{self.order}i{self.size}").astype(np.int64)

    def nodes(self, count: int) -> np.ndarray:
        """Records of format 2.2: a label and three coordinates."""
        return self._advance(28 * count).view(f"{self.order}i4, 3{self.order}f8")

    def finish(self) -> None:
        if self.data[self.position :].tobytes().strip():
            super().finish()


def read_gmsh(data: bytes) -> Contents:
    sections = _sections(data)
    header, _, one = sections["MeshFormat"].partition(b"\n")
    version, binary, size = header.decode("ascii").split()
    if version != "4.1" and not version.startswith("2"):
        raise UnsupportedError(f"Gmsh's format {version} is not supported. Save as 4.1 or 2.2.")
    if "PartitionedEntities" in sections:
        raise UnsupportedError("the mesh is partitioned. Save it from Gmsh in one piece.")
    if "ParametricNodes" in sections:
        raise UnsupportedError("save the mesh in format 4.1, or with Mesh.SaveParametric = 0.")
    order = "<" if one.startswith(b"\1") else ">"

    def numbers(name: str) -> Numbers:
        if name not in sections:
            raise ValueError(f"there is no ${name} section")
        if binary == "0":
            return Numbers(sections[name], f"${name}")
        if version == "4.1":
            return _Binary(sections[name], f"${name}", order, 4 if size == "4" else 8)
        count, _, rest = sections[name].partition(b"\n")  # Here the count alone is text.
        return _Binary(np.array(int(count), f"{order}i8").tobytes() + rest, f"${name}", order, 8)

    physical = _entities(numbers("Entities")) if version == "4.1" and "Entities" in sections else {}
    if version == "4.1":
        labels, points = _nodes4(numbers("Nodes"))
        blocks = _elements4(numbers("Elements"), physical)
    else:
        labels, points = _nodes2(numbers("Nodes"))
        blocks = _elements2(numbers("Elements"))
    renumbered = positions(labels, [block.nodes for block in blocks], "node")
    for block, nodes in zip(blocks, renumbered, strict=True):
        block.nodes = nodes[:, TO_VTK.get(block.type, slice(None))]

    names: dict[int, dict[str, int]] = defaultdict(dict)
    text = decode(sections.get("PhysicalNames", b""), "$PhysicalNames")
    for dim, tag, name in re.findall(r'^\s*(\d)\s+(\d+)\s+"(.+)"', text, re.MULTILINE):
        names[int(dim)][name] = int(tag)
    if names and blocks and not any(block.groups for block in blocks):
        warnings.warn(
            "The Gmsh file names physical groups, but no element is in any. In format 2.2, "
            '"Save all elements" (Mesh.SaveAll) removes the tags: turn it off, or save as 4.1.',
            stacklevel=5,
        )
    return Contents(points, blocks, names, dim=max((dim for dim, _ in physical), default=0))


def _sections(data: bytes) -> dict[str, bytes]:
    sections: dict[str, bytes] = {}
    opening, end = re.compile(rb"\$(\w+)[ \t\r]*\n"), 0
    while match := opening.search(data, end):
        name = match[1].decode()
        end = data.find(closing := b"$End" + match[1], match.end())
        if end < 0:
            raise ValueError(f"it ends inside its ${name} section")
        if name in sections and name in ("Nodes", "Elements"):
            raise UnsupportedError(f"it has several ${name} sections. Save it again from Gmsh.")
        sections[name] = data[match.end() : end]
        end += len(closing)
    return sections


def _type(number: int) -> str:
    if number not in TYPES:
        raise UnsupportedError(f"Gmsh's element type {number} is not supported. {SUPPORTED}")
    return TYPES[number]


def _entities(numbers: Numbers) -> dict[tuple[int, int], list[int]]:
    physical = {}
    for dim, count in enumerate(numbers.sizes(4)):
        for _ in range(count):
            entity = int(numbers.ints(1)[0])
            numbers.floats(6 if dim else 3)  # Its bounding box.
            # The sign of a tag is an orientation.
            physical[dim, entity] = np.abs(numbers.ints(numbers.count())).tolist()
            if dim:
                numbers.ints(numbers.count())  # Its boundary.
    return physical


def _nodes4(numbers: Numbers) -> tuple[np.ndarray, np.ndarray]:
    labels, points = [np.empty(0, int)], [np.empty((0, 3))]
    for _ in range(numbers.sizes(4)[0]):
        dim, _, parametric = numbers.ints(3).tolist()
        count, width = numbers.count(), 3 + dim * parametric
        labels.append(numbers.sizes(count))
        points.append(numbers.floats(count * width).reshape(count, width)[:, :3])
    numbers.finish()
    return np.concatenate(labels), np.concatenate(points)


def _elements4(numbers: Numbers, physical: dict[tuple[int, int], list[int]]) -> list[Block]:
    blocks = []
    for _ in range(numbers.sizes(4)[0]):
        dim, entity, kind = numbers.ints(3).tolist()
        count, width = numbers.count(), 1 + node_count(_type(kind))
        nodes = numbers.sizes(count * width).reshape(count, width)[:, 1:]
        tags = physical.get((dim, entity), [])
        blocks.append(Block(_type(kind), nodes, {tag: np.arange(count) for tag in tags}))
    numbers.finish()
    return blocks


def _nodes2(numbers: Numbers) -> tuple[np.ndarray, np.ndarray]:
    count = numbers.count()
    if isinstance(numbers, _Binary):
        rows = numbers.nodes(count)
        labels, points = rows["f0"], rows["f1"]
    else:
        rows = numbers.floats(4 * count).reshape(count, 4)
        labels, points = rows[:, 0], rows[:, 1:]
    numbers.finish()
    return whole(labels, "$Nodes"), points


def _elements2(numbers: Numbers) -> list[Block]:
    count, binary = numbers.count(), isinstance(numbers, _Binary)
    flat = numbers.ints((len(numbers.data) - numbers.position) // (4 if binary else 1))
    blocks = []
    for type, tags, rows in _runs(flat, binary):
        groups = groups_of(np.abs(rows[:, 1])) if tags else {}
        groups.pop(0, None)  # Gmsh's mark for "in no group".
        blocks.append(Block(type, rows[:, 1 + tags :], groups))
    if (found := sum(len(block.nodes) for block in blocks)) != count:
        raise ValueError(f"$Elements declares {count} elements and holds {found}")
    return blocks


def _runs(flat: np.ndarray, binary: bool) -> Iterator[tuple[str, int, np.ndarray]]:
    """Like elements, as (type, number of tags, rows of label, tags and nodes).

    A text record is "label type ntags tags nodes". A binary one is "type count ntags", followed
    by `count` times "label tags nodes".
    """
    most = 16  # Doubled while a run lasts, so that long runs and short ones both take linear time.
    while len(flat):
        first, second, tags = flat[:3].tolist() if len(flat) >= 3 else (15, 15, -1)
        kind, count = (first, second) if binary else (second, 1)
        width = 1 + tags + node_count(_type(kind))
        length = 3 + count * width if binary else 2 + width
        if tags < 0 or count < 0 or length > len(flat):
            raise ValueError("$Elements ends in the middle of an element")
        records = flat[: min(most, len(flat) // length) * length].reshape(-1, length)
        heads = records[:, :3] if binary else records[:, 1:3]
        records = records[np.logical_and.accumulate((heads == heads[0]).all(axis=1))]
        rows = records[:, 3:].reshape(-1, width) if binary else np.delete(records, [1, 2], axis=1)
        yield _type(kind), tags, rows
        flat, most = flat[records.size :], max(16, 2 * len(records))
