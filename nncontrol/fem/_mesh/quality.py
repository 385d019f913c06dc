"""Whether a mesh's cells are sound, and how well they are shaped."""

from collections.abc import Iterator

import basix
import numpy as np

from nncontrol._core.errors import InputError, SolveError
from nncontrol.fem._mesh.cells import twisted
from nncontrol.fem._mesh.geometry import Geometry, chunks, determinant, disagree, jacobians
from nncontrol.fem._mesh.input import SIMPLICES, show


def check_cells(mesh: Geometry) -> None:
    """Refuse cells that are flat, tangled or repeated, or that fold over a neighbour."""
    for part, J, volumes in _volumes(mesh, mesh._points):
        noise = _noise(mesh, J)
        positive, negative = (volumes > noise).any(axis=0), (volumes < -noise).any(axis=0)
        vertices = np.sort(mesh.cells[part], axis=1)
        flat = ~(positive | negative) | (vertices[:, 1:] == vertices[:, :-1]).any(axis=1)
        if (mesh.cell_name, mesh.degree, mesh.gdim) == ("quadrilateral", 1, 3):
            negative = twisted(mesh._points[mesh.cells[part]])  # An area has no sign in 3D.
        if (positive & negative).any():
            raise InputError(
                f"{_describe(mesh, part.start + (positive & negative).argmax())} is inverted in "
                "part: it is tangled or not convex. Repair the mesh, or check that its nodes are "
                "in VTK's order (a quadrilateral's run around it)."
            )
        if flat.any():
            size = ("length", "area", "volume")[mesh.tdim - 1]
            raise InputError(
                f"{_describe(mesh, part.start + flat.argmax())} is degenerate: it has no {size}, "
                "or repeats a point. Remove it or repair the mesh."
            )
    if mesh.tdim == 1 and len(mesh.junctions):  # Not all neighbours are in `facet_cells`.
        _, first, counts = np.unique(mesh._cells, axis=0, return_index=True, return_counts=True)
        if counts.max() > 1:
            raise InputError(f"{_describe(mesh, first[counts.argmax()])} is repeated. Remove one.")
    inner = np.flatnonzero(mesh.facet_cells[:, 1] >= 0)
    for part in chunks(len(inner)):
        one, other = mesh.facet_cells[inner[part]].T
        if mesh.gdim == mesh.tdim:
            bad = disagree(mesh, inner[part], mesh._signs)
        else:
            bad = (np.sort(mesh.cells[one]) == np.sort(mesh.cells[other])).all(axis=1)
        if bad.any():
            raise InputError(
                f"{_describe(mesh, one[bad][0])} overlaps its neighbour, cell {other[bad][0]}: "
                "one of them is inverted or repeated. Repair the mesh."
            )


def check_moved(mesh: Geometry, points: np.ndarray) -> None:
    """Refuse cells that are flat, or anywhere inside out. A surface has no inside."""
    for part, J, volumes in _volumes(mesh, points):
        volumes = volumes * mesh._signs[part]
        if volumes.min() > 1e-7 * (2 * max(J.max(), -J.min())) ** mesh.tdim:
            continue  # Above the noise of the largest cell.
        noise = _noise(mesh, J)
        if (bad := (volumes < -noise).any(axis=0) | (volumes <= noise).all(axis=0)).any():
            cell = part.start + bad.argmax()
            raise SolveError(
                f"These points invert or flatten cell {cell}, which in the mesh as it was made is "
                f"near {show(mesh._points[mesh.cells[cell]].mean(axis=0))}. Move them less far, or "
                "move the points around them too."
            )


def quality(mesh: Geometry, points: np.ndarray) -> np.ndarray:
    d, out = mesh.tdim, np.empty(len(mesh.cells))
    # The inner products of the ideal cell's axes.
    ideal = (np.eye(d) + 1) / 2 if mesh.cell_name in SIMPLICES else np.eye(d)
    for part, J, volumes in _volumes(mesh, points):
        volumes = volumes * mesh._signs[part]
        if d == 1:
            own = jacobians(mesh, part, _samples(mesh))
            ratios = np.minimum(volumes / np.abs(determinant(own)), 1)
        else:
            mapped = (np.linalg.inv(ideal) @ J.reshape(mesh.gdim, d, -1)).reshape(J.shape)
            squares = (mapped * J).sum(axis=(0, 1))
            sizes = (volumes**2 / np.linalg.det(ideal)) ** (1 / d)
            ratios = np.sign(volumes) * d * sizes / np.maximum(squares, np.finfo(float).tiny)
        out[part] = ratios.min(axis=0)
    return out


def _samples(mesh: Geometry) -> np.ndarray:
    """The reference points at which a cell's Jacobian is judged."""
    kind = basix.CellType[mesh.cell_name]
    if mesh.degree == 1 and mesh.cell_name in SIMPLICES:
        return np.zeros((1, mesh.tdim))
    return basix.create_lattice(kind, 2 * mesh.degree, basix.LatticeType.equispaced, True)


def _volumes(mesh: Geometry, points: np.ndarray) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """Some cells, their Jacobians, and the (samples, cells) determinants of those."""
    samples = _samples(mesh)
    for part in chunks(len(mesh.cells), 32_768 // len(samples)):
        J = jacobians(mesh, part, samples, points)
        yield part, J, determinant(J)


def _noise(mesh: Geometry, J: np.ndarray) -> np.ndarray:
    """A share of the product of the edges' lengths, so that thin cells pass at any scale."""
    share = 1e-13 if mesh.gdim == mesh.tdim else 1e-7
    return share * np.sqrt((J * J).sum(axis=0)).prod(axis=0).max(axis=0)


def _describe(mesh: Geometry, cell: int) -> str:
    return f"Cell {cell}, near {show(mesh._points[mesh.cells[cell]].mean(axis=0))},"
