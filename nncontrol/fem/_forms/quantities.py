"""UFL's geometric quantities: which are refused, and which need a formula of ours."""

import functools
import itertools

import numpy as np
import ufl
from ufl import classes

from nncontrol._core.errors import InputError, UnsupportedError
from nncontrol.fem._forms import symbolic
from nncontrol.fem._forms.symbolic import Expr
from nncontrol.fem._mesh.geometry import disagree
from nncontrol.fem._mesh.mesh import Mesh
from nncontrol.fem._spaces.function import Function
from nncontrol.fem._spaces.space import FunctionSpace

_ORIENTED = (
    *(classes.CellNormal, classes.CellOrientation),
    *(classes.Jacobian, classes.JacobianInverse, classes.JacobianDeterminant),
)
_CELL_EDGES = (classes.MinCellEdgeLength, classes.MaxCellEdgeLength)
_FACET_EDGES = (classes.MinFacetEdgeLength, classes.MaxFacetEdgeLength)
_PROVIDED = (
    *(classes.SpatialCoordinate, classes.FacetNormal, *_ORIENTED, *_CELL_EDGES, *_FACET_EDGES),
    *(classes.CellVolume, classes.FacetArea, classes.CellDiameter, classes.Circumradius),
    # These describe the cell as it is stored, with its nodes in the order of `mesh.cells`.
    *(classes.CellVertices, classes.CellEdgeVectors, classes.FacetEdgeVectors),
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
    if symbolic.find(form, classes.CellNormal):
        _check_sides(mesh)


def _check_sides(mesh: Mesh) -> None:
    inner = np.flatnonzero(mesh.facet_cells[:, 1] >= 0)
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
    if isinstance(quantity, _FACET_EDGES) and mesh.tdim < 3:
        return "exists only for cells of three dimensions. Use FacetArea."
    if isinstance(quantity, classes.Circumradius) and not mesh.is_piecewise_linear_simplex_domain():
        return "exists only for straight simplices. Use CellDiameter(mesh) / 2."
    if isinstance(quantity, _CELL_EDGES + _FACET_EDGES) and mesh.degree > 1:
        return "is not provided on curved cells. Use CellDiameter, CellVolume or FacetArea."
    return None


def mend(quantity: Expr, mesh: Mesh, orientation: Expr) -> Expr:
    """A quantity in terms of those that FFCx gets right. `orientation` is ±1 on each cell."""
    if isinstance(quantity, classes.CellDiameter) and mesh.degree > 1:
        corners = classes.CellVertices(mesh)
        pairs = itertools.combinations(range(corners.ufl_shape[0]), 2)
        squares = [
            sum((corners[i, d] - corners[j, d]) ** 2 for d in range(mesh.gdim)) for i, j in pairs
        ]
        return ufl.sqrt(functools.reduce(ufl.max_value, squares))
    if isinstance(quantity, classes.CellOrientation):
        return ufl.as_ufl(1.0)
    if isinstance(quantity, classes.Jacobian):
        return _turn(quantity, orientation)
    if isinstance(quantity, classes.JacobianInverse):
        return _turn(quantity.T, orientation).T
    signed = isinstance(quantity, classes.JacobianDeterminant) and mesh.gdim == mesh.tdim
    return (
        orientation * quantity if signed or isinstance(quantity, classes.CellNormal) else quantity
    )


def orientation_of(form: ufl.Form) -> Expr:
    """-1 on the cells that were turned over when their vertices were sorted, and 1 on the rest."""
    mesh = form.ufl_domain()
    if not symbolic.find(form, _ORIENTED) or not mesh._undivided._flipped.any():
        return ufl.as_ufl(1.0)
    space = FunctionSpace(mesh, ("DG", 0))
    values = np.empty(space.dim)
    values[space.cell_dofs[:, 0]] = mesh._orientations
    return Function(space, values, "orientation")


def _turn(matrix: Expr, orientation: Expr) -> Expr:
    """Where a cell was turned over, swap the last two columns, or negate the only one."""
    if isinstance(orientation, classes.ConstantValue):
        return matrix
    rows, n = matrix.ufl_shape
    if n == 1:
        return orientation * matrix
    order = [*range(n - 2), n - 1, n - 2]
    swapped = ufl.as_matrix([[matrix[i, j] for j in order] for i in range(rows)])
    return (1 + orientation) / 2 * matrix + (1 - orientation) / 2 * swapped
