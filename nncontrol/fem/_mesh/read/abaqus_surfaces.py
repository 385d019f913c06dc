"""Abaqus's surfaces: sides of elements, which each family of elements names in its own way."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from nncontrol._core.errors import InputError
from nncontrol.fem._mesh.read.contents import Block
from nncontrol.fem._mesh.topology import number_entities

# The faces S1, S2, ... of each shape, which are also a shell's edges E1, E2, ...
_FACES = {
    "line": ("vertex", [[0], [1]]),
    "triangle": ("line", [[0, 1], [1, 2], [2, 0]]),
    "quad": ("line", [[0, 1], [1, 2], [2, 3], [3, 0]]),
    "tetra": ("triangle", [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]]),
    "hexahedron": (
        "quad",
        [[0, 1, 2, 3], [4, 7, 6, 5], [0, 4, 5, 1], [1, 5, 6, 2], [2, 6, 7, 3], [3, 7, 4, 0]],
    ),
}
_PREFIXES = {1: ("END", "S"), 2: ("S", "E"), 3: ("S",)}


class Elements(NamedTuple):
    block: Block
    labels: np.ndarray
    is_solid: bool  # Plane and axisymmetric solids too, but not shells, membranes or beams.


def add_surfaces(
    elements: list[Elements], surfaces: dict[tuple[str, str], np.ndarray]
) -> list[Block]:
    """The facets of {(name, side): element labels}. A shell's own face tags the shell itself."""
    facets = []
    for own, free in zip(elements, _free_faces(elements, surfaces), strict=True):
        block = own.block
        type, faces = _FACES.get(block.type.rstrip("0123456789"), ("", []))
        sides = {f"{p}{i + 1}": i for p in _PREFIXES[block.dim] for i in range(len(faces))}
        whole = defaultdict(list)
        for (name, side), members in surfaces.items():
            rows = np.flatnonzero(np.isin(own.labels, members))
            if not len(rows) or not faces:
                continue
            if side in ("SPOS", "SNEG", "") and not own.is_solid:
                whole[name].append(rows)
            elif side in sides or side in ("", "EDGE"):
                nodes = block.nodes[rows][:, faces]
                nodes = nodes[:, sides[side]] if side in sides else nodes[free[rows]]
                facets.append(Block(type, nodes, {name: np.arange(len(nodes))}))
            else:
                raise InputError(
                    f"the surface {name!r} names the side {side!r}, which a {block.type} does not "
                    "have. Correct it, or delete that surface."
                )
        # An element set of the same name keeps its meaning.
        block.groups = {**{n: np.concatenate(rows) for n, rows in whole.items()}, **block.groups}
    return facets


def _free_faces(elements: list[Elements], surfaces: dict) -> list[np.ndarray]:
    """For each block, (elements, faces): True where no other element has that face."""
    free = [np.empty(0, bool)] * len(elements)
    if any(side in ("", "EDGE") for _, side in surfaces):
        for shape, (_, faces) in _FACES.items():
            blocks = {
                i: own.block.vertices
                for i, own in enumerate(elements)
                if own.block.type.rstrip("0123456789") == shape and len(own.labels)
            }
            if blocks:
                numbers = number_entities(np.concatenate([*blocks.values()]), np.array(faces))[0]
                alone = np.bincount(numbers.ravel())[numbers] == 1
                for i, vertices in blocks.items():
                    free[i], alone = alone[: len(vertices)], alone[len(vertices) :]
    return free
