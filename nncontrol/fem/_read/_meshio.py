"""VTU, legacy VTK and binary Medit, through meshio."""

import contextlib
import io
import re
import tempfile
from collections.abc import Collection
from pathlib import Path

import numpy as np

from nncontrol._errors import InputError, UnsupportedError
from nncontrol._text import check_size
from nncontrol.fem._read._contents import Block, Contents, groups_of, tag_array

# DOLFINx writes even straight cells as VTK's Lagrange cells. Up to order 2 the nodes' order is the
# usual one, except for the hexahedron, where it depends on the version of VTK.
_LAGRANGE = {
    ("CURVE", 2): "line",
    ("CURVE", 3): "line3",
    ("TRIANGLE", 3): "triangle",
    ("TRIANGLE", 6): "triangle6",
    ("QUADRILATERAL", 4): "quad",
    ("QUADRILATERAL", 9): "quad9",
    ("TETRAHEDRON", 4): "tetra",
    ("TETRAHEDRON", 10): "tetra10",
    ("HEXAHEDRON", 8): "hexahedron",
}


def read_with_meshio(data: bytes, path: Path, format: str, array: Collection[str]) -> Contents:
    import meshio

    declared = _declared_cells(data, path, format)
    # meshio.read would print a failure and call sys.exit; the formats' own readers raise.
    read = {"vtu": meshio.vtu.read, "vtk": meshio.vtk.read, "meshb": meshio.medit.read}[format]
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
        unpacked = Path(folder, f"mesh.{format}")
        unpacked.write_bytes(data)
        try:
            mesh = read(unpacked)
        except Exception as error:  # Anything from an AssertionError to a MemoryError.
            raise ValueError(str(error) or "its structure is not that of the format") from error

    blocks = []
    for cells in mesh.cells:
        key = cells.type.removeprefix("VTK_LAGRANGE_"), len(cells.data[0]) if len(cells) else 0
        blocks.append(Block(_LAGRANGE.get(key, cells.type), cells.data))
    *starts, total = np.cumsum([0] + [len(block.nodes) for block in blocks])
    if declared is not None and total != declared:
        # meshio skips the cell types that it does not know, with no more than a warning.
        raise InputError(
            f"only {total} of its {declared} cells could be read. The file is cut short, or "
            "has cells such as voxels or strips: convert them to triangles or tetrahedra."
        )
    arrays = {name: np.concatenate(parts) for name, parts in mesh.cell_data.items() if parts}
    if format == "vtk" and b"\nCELL_DATA" in data and not arrays:
        raise ValueError("it ends before its CELL_DATA")
    if (tags := tag_array(arrays, array)) is not None:
        for block, part in zip(blocks, np.split(tags, starts[1:]), strict=True):
            block.groups = groups_of(part)
    return Contents(mesh.points, blocks, arrays=list(arrays))


def _declared_cells(data: bytes, path: Path, format: str) -> int | None:
    """Also refuses sizes past the limit, before meshio allocates them."""
    if format == "vtu":
        pieces = re.findall(rb"<Piece\b[^>]*NumberOfCells\s*=\s*[\"']\s*(\d+)", data)
        if len(pieces) > 1:  # meshio would keep the cells of the last one.
            raise UnsupportedError("it has several pieces. Merge them (Clean to Grid in ParaView).")
        counts = pieces + re.findall(rb"NumberOfPoints\s*=\s*[\"']\s*(\d+)", data)
    elif format == "vtk":
        pieces = re.findall(rb"\nCELL_TYPES[ \t]+(\d+)", data)
        counts = pieces + re.findall(rb"\n(?:POINTS|CELLS)[ \t]+(\d+)", data)
        for sides in re.findall(rb"\nDIMENSIONS[ \t]+(\d+)[ \t]+(\d+)[ \t]+(\d+)", data):
            counts.append(int(sides[0]) * int(sides[1]) * int(sides[2]))
    else:
        return None
    check_size(path, 24 * sum(map(int, counts)))
    return int(pieces[0]) if pieces else None
