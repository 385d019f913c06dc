"""VTK's cell types, which its legacy and XML formats share."""

from collections.abc import Collection
from itertools import pairwise

import numpy as np

from nncontrol._core.errors import UnsupportedError
from nncontrol.fem._mesh.input import SUPPORTED
from nncontrol.fem._mesh.read.contents import Block, Contents, node_count, tag_array, whole
from nncontrol.fem._mesh.tags import groups_of

# The types that each of VTK's numbers may stand for. DOLFINx writes even straight cells as
# Lagrange cells (68 to 72), whose order shows in their number of nodes.
_TYPES = {
    1: "vertex", 3: "line", 4: "line", 5: "triangle", 7: "triangle quad", 8: "quad", 9: "quad",
    10: "tetra", 11: "hexahedron", 12: "hexahedron", 13: "wedge", 14: "pyramid", 21: "line3",
    22: "triangle6", 23: "quad8", 24: "tetra10", 25: "hexahedron20", 26: "wedge15",
    27: "pyramid13", 28: "quad9", 29: "hexahedron27", 68: "line line3", 69: "triangle triangle6",
    70: "quad quad9", 71: "tetra tetra10", 72: "hexahedron hexahedron27",
}  # fmt: skip
_PIXEL, _VOXEL, _LAGRANGE_HEXAHEDRON = 8, 11, 72


def vtk_contents(
    points: np.ndarray,
    cells: tuple[np.ndarray, np.ndarray, np.ndarray],
    arrays: dict[str, np.ndarray],
    chosen: Collection[str],
) -> Contents:
    """`cells` holds the nodes of all cells in one list, where each cell ends, and the types."""
    nodes, ends, types = (whole(part, "the list of cells").ravel() for part in cells)
    sizes = np.diff(ends, prepend=0)
    if len(ends) != len(types) or sizes.sum() != len(nodes) or (sizes < 0).any():
        raise ValueError("its cells' nodes, offsets and types do not fit together")
    for name, values in arrays.items():
        if len(values) != len(types):
            raise ValueError(f"the array {name!r} has {len(values)} rows for {len(types)} cells")
    tags = tag_array(arrays, chosen)
    blocks, unknown = [], []
    # These bits mark a cell of another piece, one that was refined, and a hidden one.
    ghosts = whole(arrays.get("vtkGhostType", 0 * types), "vtkGhostType").ravel() & (1 | 8 | 32)
    changes = np.flatnonzero(np.diff([types, sizes, ghosts], prepend=-1).any(axis=0))
    for start, stop in pairwise([*changes, len(types)]):
        number, size = int(types[start]), int(sizes[start])
        type = next((t for t in _TYPES.get(number, "").split() if node_count(t) == size), None)
        if type is None:
            unknown.append((stop - start, number, size))
            continue
        rows = nodes[ends[start] - size : ends[stop - 1]].reshape(-1, size)
        groups = {} if tags is None else groups_of(tags[start:stop])
        block = Block(type, _usual_order(rows, number, points), groups)
        # A ghost shrinks to a point, which no mesh uses, so that cell data keeps its rows.
        blocks.append(Block("vertex", rows[:, :1]) if ghosts[start] else block)
    if unknown:
        raise UnsupportedError(
            f"only {len(types) - sum(run[0] for run in unknown)} of its {len(types)} cells can be "
            f"read, and not those of VTK type {unknown[0][1]} with {unknown[0][2]} nodes. "
            f"{SUPPORTED}"
        )
    return Contents(points, blocks, arrays=list(arrays))


def lattice_cells(counts: list[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cells of a structured grid with so many points along each axis, x running fastest."""
    numbers = np.arange(np.prod(counts)).reshape([n for n in counts[::-1] if n > 1])
    corners = [
        numbers[tuple(slice(1, None) if upper else slice(-1) for upper in corner)]
        for corner in np.ndindex((2,) * numbers.ndim)
    ]
    size, count = len(corners), corners[0].size
    type = (1, 3, _PIXEL, _VOXEL)[numbers.ndim]
    return np.stack(corners, axis=-1), size * np.arange(1, count + 1), np.full(count, type)


def _usual_order(rows: np.ndarray, number: int, points: np.ndarray) -> np.ndarray:
    if number in (_PIXEL, _VOXEL):
        return rows[:, [0, 1, 3, 2, 4, 5, 7, 6][: rows.shape[1]]]
    if number == _LAGRANGE_HEXAHEDRON and rows.shape[1] == 27:
        # Two edges changed places between versions of VTK. The points tell which order this is.
        x = points[rows[0]]
        if (x[18] - x[19]) @ (x[2] + x[6] - x[3] - x[7]) < 0:
            return rows[:, [*range(18), 19, 18, *range(20, 27)]]
    return rows
