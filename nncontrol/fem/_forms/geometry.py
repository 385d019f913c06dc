"""UFL's geometric quantities: which are refused, and which need a formula of ours.

On a moving mesh, kernels read the cells' corners and edges as piecewise constant functions.
"""

import functools
import itertools
from collections.abc import Collection

import basix
import numpy as np
import scipy.sparse
import ufl
from ufl import classes
from ufl.algorithms.apply_geometry_lowering import apply_geometry_lowering

from nncontrol._core.errors import InputError, UnsupportedError
from nncontrol.fem._forms import symbolic
from nncontrol.fem._forms.intermediates import Choice, Intermediate
from nncontrol.fem._forms.regions import find_region
from nncontrol.fem._forms.symbolic import Expr
from nncontrol.fem._forms.variables import Directions, Variables
from nncontrol.fem._mesh.geometry import disagree
from nncontrol.fem._mesh.mesh import Mesh
from nncontrol.fem._mesh.topology import entities
from nncontrol.fem._spaces.function import Function
from nncontrol.fem._spaces.space import FunctionSpace

_ORIENTED = (
    *(classes.CellNormal, classes.CellOrientation),
    *(classes.Jacobian, classes.JacobianInverse, classes.JacobianDeterminant),
)
_CELL_EDGES = (classes.MinCellEdgeLength, classes.MaxCellEdgeLength)
CELL_LENGTHS = (classes.CellDiameter, *_CELL_EDGES)
FACET_LENGTHS = (classes.MinFacetEdgeLength, classes.MaxFacetEdgeLength)
_CORNERS = (classes.CellVertices, classes.CellEdgeVectors, classes.FacetEdgeVectors)
_PROVIDED = (
    *(classes.SpatialCoordinate, classes.FacetNormal, *_ORIENTED, *CELL_LENGTHS, *FACET_LENGTHS),
    *(classes.CellVolume, classes.FacetArea, classes.Circumradius),
    # These describe the cell as it is stored, with its nodes in the order of `mesh.cells`.
    *_CORNERS,
    *(classes.FacetJacobian, classes.FacetJacobianInverse, classes.FacetJacobianDeterminant),
    *(classes.ReferenceNormal, classes.ReferenceCellVolume, classes.ReferenceFacetVolume),
    *(classes.CellFacetJacobian, classes.ReferenceCellEdgeVectors),
)


def check_geometry(form: ufl.Form) -> None:
    mesh = form.integrals()[0].ufl_domain()
    for integral in form.integrals():
        integrand = integral.integrand()
        for quantity in symbolic.find(integrand, classes.GeometricQuantity):
            if problem := _objection(quantity, mesh):
                raise UnsupportedError(f"{type(quantity).__name__} {problem}")
        averages = symbolic.find(integrand, classes.CellAvg)
        for part in [integrand] if integral.integral_type() == "cell" else averages:
            if found := symbolic.find(part, (classes.GeometricFacetQuantity, classes.FacetAvg)):
                raise InputError(
                    f"{type(found[0]).__name__} has values on facets only. Use it in ds or dS, "
                    "and not in dx or cell_avg."
                )
    if not symbolic.find(form, classes.CellNormal):
        return
    inner = np.setdiff1d(np.flatnonzero(mesh.facet_cells[:, 1] >= 0), mesh.junctions)
    if len(wrong := mesh.facet_cells[inner[disagree(mesh, inner, mesh._orientations)]]):
        raise InputError(
            f"Cells {wrong[0, 0]} and {wrong[0, 1]} are neighbours but face opposite ways, so "
            f"CellNormal flips between them, as at {len(wrong)} facet(s) in all. List the vertices "
            "of all cells in the same sense."
        )


def _objection(quantity: Expr, mesh: Mesh) -> str | None:
    if not isinstance(quantity, _PROVIDED):
        return "is not provided. Write it with SpatialCoordinate, Jacobian and FacetNormal."
    if isinstance(quantity, classes.CellNormal) and mesh.gdim != mesh.tdim + 1:
        return "exists only for a surface in 3D or a curve in 2D. Did you mean FacetNormal?"
    if isinstance(quantity, FACET_LENGTHS) and mesh.tdim < 3:
        return "exists only for cells of three dimensions. Use FacetArea."
    if isinstance(quantity, classes.Circumradius) and not mesh.is_piecewise_linear_simplex_domain():
        return "exists only for straight simplices. Use CellDiameter(mesh) / 2."
    if isinstance(quantity, _CELL_EDGES + FACET_LENGTHS) and mesh.degree > 1:
        return "is not provided on curved cells. Use CellDiameter, CellVolume or FacetArea."
    return None


def correct_geometry(form: ufl.Form) -> ufl.Form:
    """The form in terms of the quantities that FFCx gets right, and that follow a moving mesh."""
    mesh, orientation = form.ufl_domain(), _orientation(form)
    moving = mesh in symbolic.symbols(form)
    corners = functools.cache(_corners)

    def corrected(node: Expr) -> Expr:
        match node:
            case _ if moving and isinstance(node, (*_CORNERS, classes.Circumradius)):
                return _from_corners(node, corners(mesh), mesh)
            case classes.CellDiameter() if mesh.degree > 1 and not moving:
                x = classes.CellVertices(mesh)
                squares = [
                    sum((x[i, d] - x[j, d]) ** 2 for d in range(mesh.gdim))
                    for i, j in itertools.combinations(range(x.ufl_shape[0]), 2)
                ]
                return ufl.sqrt(functools.reduce(ufl.max_value, squares))
            case classes.CellOrientation():
                return ufl.as_ufl(1.0)
            case _ if orientation is None:
                return node
            case classes.ReferenceGrad():
                # It is multiplied by the inverse of the turned Jacobian, so it needs the same axes.
                return ufl.dot(ufl.grad(node.ufl_operands[0]), corrected(ufl.Jacobian(mesh)))
            case classes.Jacobian():
                return _turn(node, orientation)
            case classes.JacobianInverse():
                return _turn(node.T, orientation).T
            case classes.JacobianDeterminant() if mesh.gdim == mesh.tdim:
                return orientation * node
        return orientation * node if isinstance(node, classes.CellNormal) else node

    return symbolic.expand(symbolic.rewrite(form, corrected))


def _orientation(form: ufl.Form) -> Function | None:
    """-1 on the cells that sorting their vertices turned over, and 1 on the rest, if it matters."""
    mesh = form.ufl_domain()
    if not symbolic.find(form, _ORIENTED) or not mesh._undivided._flipped.any():
        return None
    return Function(FunctionSpace(mesh, ("DG", 0)), mesh._orientations, "orientation")


def _turn(matrix: Expr, orientation: Expr) -> Expr:
    """Where a cell was turned over, swap the last two columns, or negate the only one."""
    rows, n = matrix.ufl_shape
    if n == 1:
        return orientation * matrix
    order = [*range(n - 2), n - 1, n - 2]
    swapped = ufl.as_matrix([[matrix[i, j] for j in order] for i in range(rows)])
    return (1 + orientation) / 2 * matrix + (1 - orientation) / 2 * swapped


def _corners(mesh: Mesh) -> Intermediate:
    vertices = mesh._cells[:, : mesh.ufl_cell().num_vertices]
    space = FunctionSpace(mesh, ("DG", 0, (vertices.shape[1], mesh.gdim)))
    return Intermediate(space, Choice(mesh, vertices.reshape(-1, 1, 1), True))


def _from_corners(quantity: Expr, corners: Expr, mesh: Mesh) -> Expr:
    """A quantity in terms of the (vertices, gdim) `corners` of the cell."""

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
        return (self._matrix(z) @ z[self._place].reshape(self._choice.mesh._points.shape)).ravel()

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
        (count, candidates, width), points = ends.shape, z[self._place].reshape(mesh._points.shape)
        if candidates > 1:
            squares = np.square(points[ends[..., 0]] - points[ends[..., 1]]).sum(axis=2)
            ends = ends[np.arange(count), squares.argmax(1) if longest else squares.argmin(1)]
        entries = np.tile([1.0, -1.0][:width], count), ends.ravel(), width * np.arange(count + 1)
        return scipy.sparse.csr_matrix(entries, (count, len(points)))
