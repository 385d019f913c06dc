"""The corners and the edges of moving cells, which kernels read as piecewise constant functions."""

import itertools
from collections.abc import Collection

import basix
import numpy as np
import scipy.sparse
import ufl
from ufl import classes
from ufl.algorithms.apply_geometry_lowering import apply_geometry_lowering

from nncontrol.fem._forms import symbolic
from nncontrol.fem._forms.computed import Choice, Computed
from nncontrol.fem._forms.regions import find_region
from nncontrol.fem._forms.symbolic import Expr
from nncontrol.fem._forms.variables import Directions, Variables
from nncontrol.fem._mesh.mesh import Mesh
from nncontrol.fem._mesh.topology import entities
from nncontrol.fem._spaces.space import FunctionSpace

CELL_LENGTHS = (classes.CellDiameter, classes.MinCellEdgeLength, classes.MaxCellEdgeLength)
FACET_LENGTHS = (classes.MinFacetEdgeLength, classes.MaxFacetEdgeLength)
FROM_CORNERS = (
    *(classes.CellVertices, classes.CellEdgeVectors, classes.FacetEdgeVectors),
    classes.Circumradius,
)


def corners_of(mesh: Mesh) -> Computed:
    vertices = mesh._cells[:, : mesh.ufl_cell().num_vertices]
    space = FunctionSpace(mesh, ("DG", 0, (vertices.shape[1], mesh.gdim)))
    return Computed(space, Choice(mesh, vertices.reshape(-1, 1, 1), True))


def from_corners(quantity: Expr, corners: Expr, mesh: Mesh) -> Expr:
    """One of `FROM_CORNERS`, in terms of the (vertices, gdim) `corners` of the cell."""

    def edges(pairs: np.ndarray) -> Expr:
        return ufl.as_tensor([corners[i, :] - corners[j, :] for i, j in pairs.tolist()])

    def rule(node: Expr) -> Expr:
        if isinstance(node, classes.CellVertices):
            return corners
        if isinstance(node, classes.CellEdgeVectors):
            return edges(entities(mesh.cell_name, 1))
        if isinstance(node, classes.FacetEdgeVectors):
            normals = basix.cell.facet_outward_normals(basix.CellType[mesh.cell_name]).tolist()
            n = classes.ReferenceNormal(mesh)
            parts = [
                ufl.conditional(ufl.dot(n, ufl.as_vector(own)) > 0.99, 1.0, 0.0) * edges(pairs)
                for pairs, own in zip(_facet_edges(mesh), normals, strict=True)
            ]
            return sum(parts[1:], parts[0])
        return node

    return symbolic.rewrite(apply_geometry_lowering(quantity, [classes.CellVolume]), rule)


def chord(length: Expr, mesh: Mesh, kind: str, tag: int | str) -> Choice:
    """The vector that has one of the `CELL_LENGTHS` or `FACET_LENGTHS`, on these entities."""
    if isinstance(length, FACET_LENGTHS):
        cells, facets, _ = find_region(mesh, kind, tag)
        ends = mesh._cells[cells[:, :1, None], _facet_edges(mesh)[facets[:, 0]]]
    elif isinstance(length, classes.CellDiameter):
        ends = mesh._cells[:, [*itertools.combinations(range(mesh.ufl_cell().num_vertices), 2)]]
    else:
        ends = mesh._cells[:, entities(mesh.cell_name, 1)]
    return Choice(mesh, ends, not type(length).__name__.startswith("Min"))


def _facet_edges(mesh: Mesh) -> np.ndarray:
    """(facets, edges, 2) vertices of a solid's reference cell."""
    facet = basix.cell.subentity_types(basix.CellType[mesh.cell_name])[2][0]
    return entities(mesh.cell_name, 2)[:, entities(facet.name, 1)]


class ChoiceFunction:
    """The same products as a `Form` has, for a batch of one. Between ties it is linear."""

    def __init__(self, choice: Choice, variables: Variables) -> None:
        self._choice = choice
        self._number, self._place = variables.index[choice.mesh], variables.place(choice.mesh)

    def value(self, z: np.ndarray) -> np.ndarray:
        return (self._matrix(z) @ z[self._place].reshape(self._choice.mesh.points.shape)).ravel()

    def jvp(self, z: np.ndarray, tangents: Directions, k: int) -> np.ndarray:
        matrix = self._matrix(z[0])
        return (matrix @ tangents[self._number].reshape(matrix.shape[1], -1)).reshape(1, -1, k)

    def vjp(self, z: np.ndarray, weights: np.ndarray, wanted: Collection[int]) -> Directions:
        matrix, k = self._matrix(z[0]), weights.shape[2]
        rows = weights.reshape(matrix.shape[0], self._choice.mesh.gdim * k)
        return {i: (matrix.T @ rows).reshape(1, -1, k) for i in wanted}

    def hvp(self, *_: object) -> Directions:
        return {}

    def _matrix(self, z: np.ndarray) -> scipy.sparse.csr_matrix:
        mesh, ends, longest = self._choice
        (count, candidates, width), points = ends.shape, z[self._place].reshape(mesh.points.shape)
        if candidates > 1:
            squares = np.square(points[ends[..., 0]] - points[ends[..., 1]]).sum(axis=2)
            ends = ends[np.arange(count), squares.argmax(1) if longest else squares.argmin(1)]
        entries = np.tile([1.0, -1.0][:width], count), ends.ravel(), width * np.arange(count + 1)
        return scipy.sparse.csr_matrix(entries, (count, len(points)))
