import itertools

import numpy as np
import pytest
import ufl
from random_meshes import random_mesh
from ufl import dS, ds, dx

from nncontrol import InputError, UnsupportedError, fem


def integral(form):
    return fem.Functional(form)().item()


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_normals_and_determinants_follow_the_order_given(order):
    points = np.array([(0, 0, 1), (2, 0, 1), (0, 1, 3)])
    a, b, c = points[list(order)]
    surface = fem.Mesh(points, [order], "triangle")
    normal = ufl.CellNormal(surface)
    assert [integral(n * dx) for n in normal] == pytest.approx(np.cross(b - a, c - a) / 2)
    tangents = ufl.Jacobian(surface)
    assert integral(ufl.dot(ufl.cross(tangents[:, 0], tangents[:, 1]), normal) * dx) > 0
    flat = fem.Mesh(points[:, :2], [order], "triangle")
    assert integral(ufl.JacobianDeterminant(flat) * dx) == pytest.approx(np.cross(b - a, c - a)[2])


@pytest.mark.filterwarnings("error")
def test_a_closed_curve_encloses_its_area():
    corners = np.array([(0, 0), (3, 0), (3, 2), (0, 2)])[[2, 0, 3, 1]]
    mesh = fem.Mesh(corners, [(1, 3), (3, 0), (0, 2), (2, 1)], "interval")
    # The normal is the tangent turned to the left, so it points inwards here.
    flux = ufl.dot(ufl.SpatialCoordinate(mesh), ufl.CellNormal(mesh))
    assert integral(flux * dx) == pytest.approx(-12)


@pytest.mark.filterwarnings("error")
def test_normals_of_cells_that_disagree_are_refused():
    for cell in ("triangle", "quadrilateral"):
        grid = fem.Mesh.rectangle((0, 0), (1, 1), 3, cell)
        lifted = fem.Mesh(np.column_stack([grid.points, grid.points[:, 0]]), grid.cells)
        assert integral(ufl.CellNormal(lifted)[2] * dx) == pytest.approx(1)
    points = [(0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)]
    mesh = fem.Mesh(points, [(0, 1, 2), (0, 3, 2)], "triangle")
    with pytest.raises(InputError, match=r"Cells 0 and 1 .* opposite"):
        integral(ufl.CellNormal(mesh)[2] * dx)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "hexahedron"])
def test_sizes_count_the_cells_and_facets(scrambled, cell):
    mesh = scrambled(cell, 2)
    inside = (mesh.facet_cells[:, 1] >= 0).sum()
    assert integral(1 / ufl.CellVolume(mesh) * dx) == pytest.approx(len(mesh.cells))
    assert integral(1 / ufl.FacetArea(mesh) * dS) == pytest.approx(inside)
    assert integral(1 / ufl.FacetArea(mesh) * ds) == pytest.approx(len(mesh.facet_cells) - inside)


def test_what_has_no_value_is_refused_with_a_remedy():
    mesh = fem.Mesh.rectangle((0, 0), (1, 1), 1, "quadrilateral")
    for quantity, remedy in [
        (ufl.Circumradius(mesh), "CellDiameter"),
        (ufl.MinFacetEdgeLength(mesh), "FacetArea"),
        (ufl.classes.CellCoordinate(mesh)[0], "SpatialCoordinate"),
    ]:
        with pytest.raises(UnsupportedError, match=remedy):
            integral(quantity * ds)
    with pytest.raises(InputError, match="facets only"):
        integral(ufl.FacetArea(mesh) * dx)


def test_the_curvature_of_curved_cells_is_the_same_in_any_numbering():
    totals = []
    for numbering in range(3):
        mesh, _ = random_mesh("triangle", True, False, 0, numbering)
        x, n = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
        totals.append(fem.Functional(ufl.div(n) * x[0] * mesh.ds(degree=12))().item())
    assert totals == pytest.approx([totals[0]] * 3, abs=1e-10)
    assert abs(totals[0]) > 1e-3
