"""Medit's text format. meshio reads it in single precision, and fails on many keywords."""

import re

import numpy as np

from nncontrol.fem._mesh.read.contents import Block, Contents, Numbers, node_count, whole
from nncontrol.fem._mesh.tags import groups_of

_TYPES = {
    "edges": "line", "triangles": "triangle", "quadrilaterals": "quad", "tetrahedra": "tetra",
    "hexahedra": "hexahedron", "hexaedra": "hexahedron", "prisms": "wedge",
    "pyramids": "pyramid", "edgesp2": "line3", "trianglesp2": "triangle6",
    "quadrilateralsq2": "quad9", "tetrahedrap2": "tetra10",
}  # fmt: skip


def read_medit(text: str) -> Contents:
    parts = re.split(r"(?<!\S)([A-Za-z]\w*)", re.sub(r'#.*|"[^"]*"', "", text))
    sections = dict(zip(map(str.lower, parts[1::2]), parts[2::2], strict=True))

    def table(keyword: str, width: int) -> np.ndarray:
        numbers = Numbers(sections[keyword], f"the list of {keyword}")
        rows = numbers.floats(numbers.count() * width).reshape(-1, width)
        numbers.finish()
        return rows

    points = table("vertices", int(sections.get("dimension", "3")) + 1)[:, :-1]
    blocks = []
    for keyword in filter(_TYPES.__contains__, sections):
        rows = whole(table(keyword, node_count(_TYPES[keyword]) + 1), f"the list of {keyword}")
        blocks.append(Block(_TYPES[keyword], rows[:, :-1] - 1, groups_of(rows[:, -1])))
    return Contents(points, blocks)
