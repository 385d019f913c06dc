"""Exodus II. meshio drops its ids and side sets, and knows only some of its types' names."""

from pathlib import Path
from typing import Any

import numpy as np

from nncontrol._core.errors import InputError, MissingDependencyError
from nncontrol._io.text import check_size
from nncontrol.fem._mesh.read.contents import Block, Contents, node_count

# By the first three letters of a type, which alone count: its shape, then each side's vertices.
_TYPES = {
    "TRI": "triangle 01 12 20", "TET": "tetra 013 123 032 021", "SPH": "vertex",
    "WED": "wedge 0143 1254 0352 021 345", "HEX": "hexahedron 0154 1265 2376 0473 0321 4567",
    "QUA": "quad 01 12 23 30", "SHE": "quad 01 12 23 30", "PYR": "pyramid 014 124 234 304 0321",
} | dict.fromkeys(["BAR", "BEA", "EDG", "TRU"], "line 0 1")  # fmt: skip
_HEXAHEDRON_TO_VTK = [*range(12), 16, 17, 18, 19, 12, 13, 14, 15, 23, 24, 25, 26, 21, 22, 20]
_REMEDY = "If it is of triangles in 3D, export them in 2D or as TRISHELL."


def read_exodus(data: bytes, path: Path) -> Contents:
    try:
        import netCDF4
    except ImportError:
        raise MissingDependencyError(f"{path} is an Exodus file: pip install netCDF4") from None

    def sets(kind: str, prefix: str) -> list[tuple[int, str, Any]]:
        """The id, name and members of each that is not empty."""
        ids, names = (arrays.get(f"{kind}_{key}", ())[:] for key in ("prop1", "names"))
        texts = [row.tobytes().partition(b"\0")[0].decode() for row in names] or [""] * len(ids)
        found = [(int(n), texts[i], arrays.get(f"{prefix}{i + 1}")) for i, n in enumerate(ids)]
        return [entry for entry in found if entry[2] is not None]

    def tag(kind: str, number: int, name: str, dim: int) -> int | str:
        """Each kind of set has its own ids and names. Where two clash, the first keeps them."""
        if name and owners.setdefault((dim, name), (kind, number)) != (kind, number):
            name = f"{kind} {name}"
        if owners.setdefault((dim, number), (kind, number)) != (kind, number):
            return name or f"{kind} {number}"
        contents.names.setdefault(dim, {}).update({name: number} if name else {})
        return number

    with netCDF4.Dataset("mesh", memory=data) as file:
        file.set_auto_mask(False)
        arrays, owners, sides = file.variables, dict[tuple, tuple](), []
        check_size(path, sum(8 * int(array.size) for array in arrays.values()))
        axes = [arrays[key][:] for key in ("coord", "coordx", "coordy", "coordz") if key in arrays]
        contents = Contents(points := np.vstack(axes).T, [])
        for number, name, nodes in sets("eb", "connect"):
            kind, count = nodes.elem_type.upper(), nodes.shape[1]
            shape, *own = _TYPES.get(kind[:3], kind).split()
            order = _HEXAHEDRON_TO_VTK[:count] if kind[:3] == "HEX" else slice(None)
            type = shape if count == node_count(shape) else f"{shape}{count}"
            contents.blocks.append(block := Block(type, np.array(nodes[:][:, order], int) - 1))
            block.groups = {tag("block", number, name, block.dim): np.arange(len(nodes))}
            if "SHELL" in kind or (shape == "triangle" and points.shape[1] == 3):
                # A shell's two faces come first. Only some programs take a bare TRI for a shell.
                own = ["0123"[: len(own)] if "SHELL" in kind else ""] * 2 + own
            sides.append(dict(enumerate(own, 1)))
        starts = np.cumsum([1] + [len(block.nodes) for block in contents.blocks])
        listed = zip(sets("ss", "elem_ss"), sets("ss", "side_ss"), strict=True)
        for (number, name, elements), (_, _, numbers) in listed:
            pairs = np.column_stack([starts.searchsorted(elements[:], "right") - 1, numbers[:]])
            for i, side in np.unique(pairs, axis=0):
                if not (0 <= i < len(sides) and (vertices := [*map(int, sides[i].get(side, ""))])):
                    raise InputError(f"side set {number} has an unknown side. {_REMEDY}")
                rows = elements[:][(pairs == (i, side)).all(axis=1)] - starts[i]
                type = ("vertex", "line", "triangle", "quad")[len(vertices) - 1]
                block = Block(type, contents.blocks[i].nodes[rows][:, vertices])
                block.groups = {tag("side set", number, name, block.dim): np.arange(len(rows))}
                contents.tagged.append(block)
        dim = max((block.dim for block in contents.blocks), default=0)
        for number, name, nodes in sets("ns", "node_ns"):
            contents.point_sets[tag("node set", number, name, dim - 1)] = nodes[:] - 1
    return contents
