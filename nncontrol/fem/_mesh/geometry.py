"""A mesh as arrays: its points and cells, how those meet, and the map from the reference cell."""

from collections.abc import Iterator
from functools import cached_property

import basix
import basix.ufl
import numpy as np
import ufl

from nncontrol._core.errors import UnsupportedError
from nncontrol.fem._mesh.cells import Origin, remembering
from nncontrol.fem._mesh.input import DIMENSIONS, SIMPLICES, show
from nncontrol.fem._mesh.topology import connect_facets, entities, frozen


class Geometry(ufl.Mesh):
    """Takes what `input.prepare` gives, unchecked. `Mesh` describes the attributes."""

    def __init__(
        self,
        points: np.ndarray,
        cells: np.ndarray,
        cell: str,
        used: np.ndarray,
        flipped: np.ndarray,
    ) -> None:
        self._points, self._cells = frozen(points), frozen(cells)
        self.used_points, self._flipped = frozen(used), frozen(flipped)
        self.cell_name, self.tdim, self.gdim = cell, DIMENSIONS[cell], points.shape[1]
        self.degree = 1 if cells.shape[1] == len(entities(cell, 0)) else 2
        super().__init__(basix.ufl.element("Lagrange", cell, self.degree, shape=(self.gdim,)))
        plain = self.gdim == self.tdim and self.is_piecewise_linear_simplex_domain()
        self._public_cells = remembering(Origin(self._cells, cell, self._flipped, plain))

    def facet_vertices(self, facets: np.ndarray) -> np.ndarray:
        """(len(facets), vertices per facet) point indices, in Basix's order."""
        local = entities(self.cell_name, self.tdim - 1)[self.facet_local[facets, 0]]
        return self._cells[self.facet_cells[facets, :1], local]

    @property
    def cells(self) -> np.ndarray:
        return self._public_cells

    @property
    def facet_cells(self) -> np.ndarray:
        """(facets, 2): the cells at each facet, the lower first; -1 where there is no second.

        At `junctions`, these are only two of the cells.
        """
        return self._facets[0]

    @property
    def facet_local(self) -> np.ndarray:
        """(facets, 2): each facet's number within those cells."""
        return self._facets[1]

    @property
    def cell_facets(self) -> np.ndarray:
        """(cells, facets per cell): the facets of each cell."""
        return self._facets[2]

    @cached_property
    def boundary_facets(self) -> np.ndarray:
        """The indices of the facets that have one cell only."""
        return frozen(np.flatnonzero(self.facet_cells[:, 1] < 0).astype(np.int32))

    @cached_property
    def junctions(self) -> np.ndarray:
        """The indices of the facets at which three or more intervals meet."""
        return frozen(np.flatnonzero(np.bincount(self.cell_facets.ravel()) > 2))

    @cached_property
    def _orientations(self) -> np.ndarray:
        """(cells,) -1 where sorting a simplex's vertices mirrored the cell given, else +1."""
        return frozen(np.where(self._flipped, -1.0, 1.0))

    @cached_property
    def _affine(self) -> bool:
        """Whether every cell is a straight simplex, a parallelogram or a parallelepiped."""
        reference = self.ufl_coordinate_element().basix_element.points
        corners = basix.geometry(basix.CellType[self.cell_name])
        axes = [int((corners == unit).all(axis=1).argmax()) for unit in np.eye(self.tdim)]
        for coordinate in self._points.T:
            nodes = coordinate[self.cells] - coordinate[self.cells[:, :1]]
            errors = nodes - nodes[:, axes] @ reference.T
            if np.abs(errors).max() > 4e-15 * np.abs(coordinate).max():
                return False
        return True

    @cached_property
    def _signs(self) -> np.ndarray:
        """(cells,) the sign of the Jacobian's determinant."""
        parts = (jacobians(self, part, centre(self)) for part in chunks(len(self._cells)))
        return frozen(np.sign(np.concatenate([determinant(J)[0] for J in parts])))

    @cached_property
    def _coordinates_of_cells(self) -> np.ndarray:
        """(cells, nodes per cell * gdim) indices into `points.ravel()`."""
        indices = self._cells[:, :, None] * self.gdim + np.arange(self.gdim, dtype=np.int32)
        return frozen(indices.reshape(len(indices), -1))

    @cached_property
    def _facets(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return connect_facets(self._cells, entities(self.cell_name, self.tdim - 1), self._points)


def refuse_junctions(mesh: Geometry, what: str, fix: str, facets: np.ndarray | None = None) -> None:
    """For what takes a facet to have two sides: refuse junctions, or those among `facets`."""
    if len(found := mesh.junctions if facets is None else np.intersect1d(mesh.junctions, facets)):
        at = show(mesh._points[mesh.facet_vertices(found)[0, 0]])
        raise UnsupportedError(f"{what} cannot cross the junction of cells at {at}. {fix}")


def chunks(count: int, size: int = 32_768) -> Iterator[slice]:
    """Slices that cover range(count), so that temporary arrays stay small."""
    return (slice(start, start + size) for start in range(0, count, size))


def shape_functions(mesh: Geometry, reference: np.ndarray, derivatives: int = 0) -> np.ndarray:
    """The geometry's basis, then its derivatives: (1 or 1 + tdim, points, nodes)."""
    element = mesh.ufl_coordinate_element().basix_element
    return element.tabulate(derivatives, np.ascontiguousarray(reference))[..., 0]


def centre(mesh: Geometry) -> np.ndarray:
    """(1, tdim): that of the reference cell."""
    return basix.geometry(basix.CellType[mesh.cell_name]).mean(axis=0, keepdims=True)


def frames(mesh: Geometry, dim: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """The origin and the (dim, tdim) axes of each of the reference cell's entities."""
    corners = basix.geometry(basix.CellType[mesh.cell_name])[entities(mesh.cell_name, dim)]
    # The vertices of a quadrilateral or a hexahedron count in binary.
    ends = [1, 2, 3] if mesh.cell_name in SIMPLICES else [1, 2, 4]
    return [(x[0], x[ends[:dim]] - x[0]) for x in corners]


def cell_centres(mesh: Geometry) -> np.ndarray:
    """(cells, gdim) the means of their vertices."""
    corners = mesh._cells.T[: mesh.ufl_cell().num_vertices]
    return np.divide(sum(mesh._points[corner] for corner in corners), len(corners))


def placed(mesh: Geometry, facets: np.ndarray | None) -> tuple[int, np.ndarray, np.ndarray]:
    """Of these facets, or else of all cells: the dimension, a cell each, and the numbers in it."""
    if facets is None:
        return mesh.tdim, np.arange(len(mesh.cells)), np.zeros(len(mesh.cells), int)
    return mesh.tdim - 1, mesh.facet_cells[facets, 0], mesh.facet_local[facets, 0]


def local_facet_nodes(mesh: Geometry) -> np.ndarray:
    """(facets per cell, nodes per facet): a cell's nodes on each facet, the vertices first."""
    return np.array(mesh.ufl_coordinate_element().basix_element.entity_closure_dofs[-2])


def facet_nodes(mesh: Geometry, facets: np.ndarray) -> np.ndarray:
    """(len(facets), nodes per facet) point indices."""
    local = local_facet_nodes(mesh)[mesh.facet_local[facets, 0]]
    return mesh._cells[mesh.facet_cells[facets, :1], local]


def jacobians(
    mesh: Geometry,
    cells: np.ndarray | slice,
    reference: np.ndarray,
    moved: np.ndarray | None = None,
) -> np.ndarray:
    """dx/dX in these cells at these reference points: (gdim, tdim, points, cells)."""
    gradients = shape_functions(mesh, reference, 1)[1:]
    nodes = (mesh._points if moved is None else moved).T.take(mesh.cells[cells].T, axis=1)
    # Differences first, or a mesh far from the origin loses digits.
    flat = gradients.reshape(-1, gradients.shape[-1]) @ (nodes - nodes[:, :1])
    return flat.reshape(mesh.gdim, mesh.tdim, len(reference), -1)


def determinant(J: np.ndarray) -> np.ndarray:
    """det J for J of shape (m, n, ...); if m > n, the factor by which J scales a measure."""
    if J.shape[0] != J.shape[1]:
        return np.sqrt(np.maximum(determinant(np.einsum("ki...,kj...->ij...", J, J)), 0))
    if len(J) == 0:
        return np.ones(J.shape[2:])
    if len(J) == 1:
        return J[0, 0]
    if len(J) == 2:
        return J[0, 0] * J[1, 1] - J[0, 1] * J[1, 0]
    a, b, c = (J[1, k - 2] * J[2, k - 1] - J[1, k - 1] * J[2, k - 2] for k in range(3))
    return J[0, 0] * a + J[0, 1] * b + J[0, 2] * c


def disagree(mesh: Geometry, facets: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """Whether the two cells at each of these facets face opposite ways, if they have `signs`."""
    sides = zip(mesh.facet_cells[facets].T, mesh.facet_local[facets].T, strict=True)
    one, other = (signs[cells] * _facet_sense(mesh, cells, local) for cells, local in sides)
    return one == other


def _facet_sense(mesh: Geometry, cells: np.ndarray, local: np.ndarray) -> np.ndarray:
    """+1 or -1: on which side of its facet a positively oriented cell lies."""
    facets = entities(mesh.cell_name, mesh.tdim - 1)
    inwards = [
        np.vstack([axes, centre(mesh) - origin]) for origin, axes in frames(mesh, mesh.tdim - 1)
    ]
    sense = np.sign(np.linalg.det(inwards))[local]
    if mesh.cell_name in SIMPLICES:  # sorted, so both cells list the facet's vertices alike
        return sense
    vertices = mesh.cells[cells[:, None], facets[local]]
    if mesh.tdim == 2:
        return np.where(vertices[:, 0] < vertices[:, 1], sense, -sense)
    ring, rows = vertices[:, [0, 1, 3, 2]], np.arange(len(cells))
    lowest = ring.argmin(axis=1)
    return np.where(ring[rows, lowest - 3] < ring[rows, lowest - 1], sense, -sense)


def make_rule(
    cell: str, dim: int, degree: int, scheme: str = "default"
) -> tuple[np.ndarray, np.ndarray]:
    """The points and the weights of a rule on a cell's reference entity of dimension `dim`."""
    if dim <= 0:
        return np.zeros((1, 0)), np.ones(1)
    kind = basix.cell.subentity_types(basix.CellType[cell])[dim][0]
    if scheme == "vertex":
        corners = basix.geometry(kind)
        return corners, np.full(len(corners), basix.cell.volume(kind) / len(corners))
    return basix.make_quadrature(kind, degree, basix.quadrature.string_to_type(scheme))


def bisect(points: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """An order that keeps the points between two cuts close. It halves the longest side."""
    order, parts = np.arange(len(points), dtype=np.int32), [cuts]
    while parts:
        part, middle = parts[-1], len(parts.pop()) // 2
        own = order[part[0] : part[-1]]
        if len(part) == 2:
            own.sort()
        else:
            along = max((x[own] for x in points.T), key=np.ptp)
            own[:] = own[np.argsort(along, kind="stable")]
            parts += [part[: middle + 1], part[middle:]]
    return order
