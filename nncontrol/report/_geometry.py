"""The geometry behind pictures: triangles, outlines, slices, and the view of a solid.

A "soup" is an array (pieces, corners, coordinates + 1): each corner's position and its value.
"""

import meshio
import numpy as np

from nncontrol._core.errors import UnsupportedError

DIMENSIONS = {"vertex": 0, "line": 1, "triangle": 2, "quad": 2, "tetra": 3, "hexahedron": 3}
# fmt: off
SIMPLICES = {
    "line": [[0, 1]],
    "triangle": [[0, 1, 2]],
    "quad": [[0, 1, 2], [0, 2, 3]],
    "tetra": [[0, 1, 2, 3]],
    "hexahedron": [[0, 1, 2, 6], [0, 2, 3, 6], [0, 3, 7, 6], [0, 7, 4, 6], [0, 4, 5, 6],
                   [0, 5, 1, 6]],
}
FACETS = {
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "quad": [[0, 1], [1, 2], [2, 3], [3, 0]],
    "tetra": [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]],
    "hexahedron": [[0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6],
                   [3, 0, 4, 7]],
}
# With so many corners of a tetrahedron below a plane, the edges that hold a triangle of the cut.
CROSSED_EDGES = [(1, [0, 0, 0], [1, 2, 3]), (2, [0, 0, 1], [2, 3, 3]), (2, [0, 1, 1], [2, 3, 2]),
                 (3, [0, 1, 2], [3, 3, 3])]
# fmt: on

# Rows: right, up, and towards the viewer, who looks from the front right, with z upwards.
_AZIMUTH, _ELEVATION = np.radians(-57), np.radians(24)
_RIGHT = np.array([-np.sin(_AZIMUTH), np.cos(_AZIMUTH), 0])
_TOWARDS = np.array([np.cos(_AZIMUTH), np.sin(_AZIMUTH), np.tan(_ELEVATION)]) * np.cos(_ELEVATION)
VIEW = np.array([_RIGHT, np.cross(_TOWARDS, _RIGHT), _TOWARDS])


def main_cells(mesh: meshio.Mesh) -> tuple[str, np.ndarray, np.ndarray]:
    """The kind and nodes of the first block of cells, and the points without zero columns."""
    kind = mesh.cells[0].type.rstrip("0123456789")
    if kind not in SIMPLICES:
        raise UnsupportedError(f"Cells of type {mesh.cells[0].type!r} cannot be drawn.")
    points = np.asarray(mesh.points, dtype=float)
    while points.shape[1] > DIMENSIONS[kind] and not points[:, -1].any():
        points = points[:, :-1]
    return kind, mesh.cells[0].data, points


def on_screen(points: np.ndarray) -> np.ndarray:
    """(..., 2) positions in the picture, of (..., 2) or (..., 3) points."""
    return points @ VIEW[:2].T if points.shape[-1] == 3 else points


def boundary(kind: str, cells: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The vertices of the facets that only one cell has, and that cell."""
    # Discontinuous fields come with each cell's own copy of its points.
    steps = np.rint((points - points.min(axis=0)) / np.ptp(points, axis=0).max() * 2**30)
    order, first = _runs(steps)
    merged = np.empty(len(points), dtype=np.int32)
    merged[order] = order[first][np.cumsum(first) - 1]
    facets = merged[cells][:, FACETS[kind]].reshape(-1, len(FACETS[kind][0]))
    order, first = _runs(np.sort(facets, axis=1)[:, :3])
    single = order[first & np.append(first[1:], True)]
    return facets[single], single // len(FACETS[kind])


def outline(kind: str, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
    """(segments, 2, dim): the rim of a surface, or the sharp edges and silhouette of a solid."""
    facets, owners = boundary(kind, cells, points)
    if DIMENSIONS[kind] == 2:
        return points[facets]
    normals = outward_normals(points[facets], points[cells[owners]].mean(axis=1))
    edges = np.stack([facets, np.roll(facets, 1, axis=1)], axis=2).reshape(-1, 2)
    order, first = _runs(np.sort(edges, axis=1))
    second = np.flatnonzero(~first)
    one, other = (normals[order[k] // facets.shape[1]] for k in (second - 1, second))
    sharp = (one * other).sum(axis=1) < np.cos(np.radians(40))
    turning = (one @ VIEW[2]) * (other @ VIEW[2]) < 0
    return points[edges[order[second[sharp | turning]]]]


def outward_normals(faces: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """Unit normals of (n, corners, 3) faces, pointing away from (n, 3) points."""
    normals = np.cross(faces[:, 1] - faces[:, 0], faces[:, 2] - faces[:, 0])
    normals *= np.sign((normals * (faces.mean(axis=1) - inside)).sum(axis=1, keepdims=True))
    return normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)


def section(soup: np.ndarray, axis: int, level: float) -> np.ndarray:
    """The triangles in which a plane across one axis cuts tetrahedra."""
    soup = np.take_along_axis(soup, np.argsort(soup[:, :, axis, None], axis=1), axis=1)
    below = (soup[:, :, axis] <= level).sum(axis=1)
    triangles = []
    for count, starts, ends in CROSSED_EDGES:
        a, b = soup[below == count][:, starts], soup[below == count][:, ends]
        share = (level - a[:, :, axis, None]) / (b - a)[:, :, axis, None]
        triangles.append(a + share * (b - a))
    return np.concatenate(triangles)


def _runs(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An order that puts equal rows together, and where each run of them starts."""
    order = np.lexsort(rows.T)
    rows = rows[order]
    return order, np.append(True, (rows[1:] != rows[:-1]).any(axis=1))
