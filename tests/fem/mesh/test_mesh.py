import copy
import pickle
import subprocess
import sys

import numpy as np
import pytest
import torch
import ufl

from nncontrol import InputError, UnsupportedError, fem
from nncontrol.fem._forms.regions import find_region
from nncontrol.fem._mesh.topology import number_entities

SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]
HALVES = [[0, 1, 2], [0, 2, 3]]


def measure(mesh, where=None):
    return fem.FunctionSpace(mesh, ("DG", 0)).mass_matrix(where).sum()


def test_grids_have_named_sides(cell, grid):
    mesh = grid(cell, 3)
    assert measure(mesh) == pytest.approx(1, rel=1e-14)
    sides = [
        "left",
        "right",
        *[[], ["bottom", "top"], ["front", "back", "bottom", "top"]][mesh.tdim - 1],
    ]
    for k, side in enumerate(sides):
        vertices = mesh.facet_vertices(mesh.tagged_facets(side))
        assert (mesh.points[vertices, k // 2] == k % 2).all()
        assert measure(mesh, k + 1) == pytest.approx(1, rel=1e-14)
    assert np.array_equal(mesh.tagged_facets(sides), mesh.boundary_facets)


def test_squares_are_cut_along_the_rising_diagonal():
    mesh = fem.Mesh.rectangle((0, 0), (2, 1), (1, 1))
    assert mesh.points.tolist() == [[0, 0], [2, 0], [0, 1], [2, 1]]
    assert mesh.cells.tolist() == [[0, 1, 3], [0, 2, 3]]


def test_any_orientation_gives_the_same_domain(cell, shuffled):
    mesh = shuffled(cell, 3)
    assert measure(mesh) == pytest.approx(1, rel=1e-13)
    assert measure(mesh, "boundary") == pytest.approx(2 * mesh.tdim, rel=1e-13)
    for side in (0, 1):
        facets = np.flatnonzero(mesh.facet_cells[:, side] >= 0)
        back = mesh.cell_facets[mesh.facet_cells[facets, side], mesh.facet_local[facets, side]]
        assert np.array_equal(back, facets)


def test_curved_cells_keep_their_curvature(cell, shuffled, bend):
    assert measure(shuffled(cell, bend=bend)) == pytest.approx(1.2, rel=1e-13)


@pytest.mark.parametrize(("kind", "nodes"), [("quadrilateral", 8), ("hexahedron", 20)])
def test_cells_without_centre_nodes_are_completed(kind, nodes, shuffled, bend):
    completed = fem.FunctionSpace(shuffled(kind, 1, bend=bend, nodes=nodes), ("P", 2))
    full = fem.FunctionSpace(shuffled(kind, 1, bend=bend), ("P", 2))
    assert np.allclose(np.sort(completed.dof_coordinates, 0), np.sort(full.dof_coordinates, 0))


def test_entities_are_told_apart_when_their_key_would_overflow():
    big = 2**31 - 2
    rows = np.array([[0, 1, 2, big], [big, 2, 1, 0], [4, 5, 6, big], [big - 1, 1, 2, big]])
    numbers, count = number_entities(rows.astype(np.int32), np.arange(4)[None])
    assert (numbers.ravel().tolist(), count) == ([0, 0, 2, 1], 3)


def test_zero_coordinates_and_unused_points_are_dropped():
    points = [[9, 9, 9]] + [[x, y, 0] for x, y in SQUARE]
    mesh = fem.Mesh(points, np.add(HALVES, 1), facet_tags={"top": [[4, 3]]})
    assert mesh.points.tolist() == SQUARE
    assert mesh.used_points.tolist() == [False, True, True, True, True]
    assert mesh.facet_vertices(mesh.tagged_facets("top")).tolist() == [[2, 3]]
    assert fem.Mesh(points, [[1, 2, 3, 4]]).cell_name == "quadrilateral"


def test_a_surface_stays_in_three_dimensions():
    mesh = fem.Mesh([[x, y, x] for x, y in SQUARE], HALVES)
    assert (mesh.tdim, mesh.gdim) == (2, 3)
    assert measure(mesh) == pytest.approx(2**0.5)


def test_tags_by_name_and_number_may_overlap():
    mesh = fem.Mesh(
        SQUARE,
        HALVES,
        cell_tags=[7, 3],
        cell_names={"steel": 7},
        facet_tags={5: [[2, 0]], "low": [[0, 1], [0, 2]], "left": lambda x: x[:, 0] == 0},
    )
    assert mesh.tagged_cells("steel").tolist() == [0]
    assert mesh.tagged_cells([3, "steel"]).tolist() == [0, 1]
    assert mesh.facet_names == {"low": 6, "left": 7}
    assert measure(mesh, 5) == pytest.approx(2**0.5)
    assert measure(mesh, [5, "low", "left"]) == pytest.approx(2 + 2**0.5)
    assert mesh.dx("steel", degree=3).subdomain_id() == 7
    assert mesh.dx(degree=3).metadata() == {"quadrature_degree": 3}
    assert len((1 * mesh.ds(["left", "low"])).integrals()) == 1
    assert mesh.ds("boundary").subdomain_id() == "everywhere"
    with pytest.raises(InputError, match=r"no cell tag 'wood'.*3, 'steel' \(7\)"):
        mesh.dx("wood")
    with pytest.raises(InputError, match="no facet tag 9"):
        mesh.tagged_facets(9)


def test_grids_take_further_tags():
    mesh = fem.Mesh.interval(
        0, 1, 4, cell_tags={"half": lambda x: x[:, 0] < 0.5}, facet_tags={"middle": [2]}
    )
    assert mesh.tagged_cells("half").tolist() == [0, 1]
    assert mesh.facet_names == {"left": 1, "right": 2, "middle": 3}
    assert mesh.facet_cells[mesh.tagged_facets("middle")].tolist() == [[1, 2]]


@pytest.mark.parametrize(
    ("points", "cells", "options", "cause"),
    [
        (SQUARE, [[0, 1, 4]], {}, "index 4"),
        (SQUARE, [[0, 1, -1]], {}, "index -1"),
        (SQUARE, [[0, 1, 2**32 + 2]], {}, "index 4294967298"),
        (SQUARE, [[0, 1, 2.5]], {}, "integer"),
        (SQUARE, [], {}, "empty"),
        (SQUARE, [[0, 1, 2], [0, 1, 2, 3]], {}, "mixed cell types"),
        (SQUARE, [[0, 1, 2, 3, 0]], {}, "5 nodes"),
        (SQUARE, HALVES, {"cell": "wedge"}, "'wedge'"),
        (SQUARE, [[0, 1, 2, 3]], {"cell": "tetra"}, "3 coordinates"),
        (np.transpose(SQUARE), HALVES, {}, "one row a point"),
        ([[0, 0], [1, np.nan], [1, 1]], [[0, 1, 2]], {}, "finite"),
        ([[0, 0], [1, 1], [2, 2]], [[0, 1, 2]], {}, "degenerate"),
        ([[0, 0], [1, 0], [2, 0]], [[0, 1, 2]], {}, "degenerate"),
        (SQUARE, [[0, 1, 1]], {}, "degenerate"),
        (SQUARE, [[0, 1, 2, 2]], {}, "degenerate"),
        (SQUARE, [[0, 1, 3, 2]], {}, "tangled"),
        ([[0, 0], [1, 0], [0, 1], [0.5, 0.9], [0.5, 0.5], [0, 0.5]], [range(6)], {}, "tangled"),
        (SQUARE, [[0, 1, 2], [0, 1, 3]], {}, "inverted or repeated"),
        (SQUARE, [[0, 1, 2], [2, 1, 0]], {}, "inverted or repeated"),
        ([*SQUARE, [2, 0]], [*HALVES, [0, 2, 4]], {}, "share one facet"),
        (SQUARE, HALVES, {"facet_tags": {1: [[1, 3]]}}, r"\[1, 3\] of tag 1.*no facet"),
        (SQUARE, [[0, 1, 2]], {"facet_tags": {1: [[0, 3]]}}, "no facet"),
        (SQUARE, HALVES, {"facet_tags": {1: [0, 1]}}, r"shape \(facets, 2\)"),
        (SQUARE, HALVES, {"facet_tags": {"a": lambda x: x[:, 0] > 5}}, "selects nothing"),
        (SQUARE, HALVES, {"cell_tags": {1: [2]}}, "index 2"),
        (SQUARE, HALVES, {"cell_tags": {1.5: [0]}}, "integer or a name"),
        (SQUARE, HALVES, {"cell_tags": [1]}, "each of the 2 cells"),
        (torch.rand(4, 2, requires_grad=True), HALVES, {}, "shape derivatives"),
    ],
)
def test_bad_meshes_are_refused_with_the_cause(points, cells, options, cause):
    with pytest.raises(InputError, match=cause):
        fem.Mesh(points, cells, **options)


def test_a_point_pushed_through_its_neighbours_is_refused(cell, grid):
    regular = grid(cell, 4).to_meshio()
    regular.points[len(regular.points) // 2, 0] += 0.4
    with pytest.raises(InputError, match="inverted"):
        fem.Mesh(regular.points, regular.cells[0].data)


def test_thin_tiny_and_distant_cells_are_accepted():
    for scale, shift in [((1, 1e-9), 0), ((1e-12, 1e-12), 0), ((1, 1), 1e7)]:
        mesh = fem.Mesh(np.multiply(SQUARE, scale) + shift, HALVES)
        assert measure(mesh) == pytest.approx(np.prod(scale), rel=1e-12, abs=0)


def test_bad_grids_are_refused():
    with pytest.raises(InputError, match="first below the second"):
        fem.Mesh.interval(1, 0, 3)
    with pytest.raises(InputError, match="positive integer"):
        fem.Mesh.rectangle((0, 0), (1, 1), (2, 2.5))
    with pytest.raises(UnsupportedError, match="'tetrahedron' or 'hexahedron'"):
        fem.Mesh.box((0, 0, 0), (1, 1, 1), 2, "prism")


def test_the_size_limit_is_stated_and_can_be_changed(monkeypatch):
    with pytest.raises(InputError, match=r"20,000,000.*NNCONTROL_MAX_CELLS"):
        fem.Mesh.rectangle((0, 0), (1, 1), (10**6, 10**6))
    monkeypatch.setenv("NNCONTROL_MAX_CELLS", "1")
    with pytest.raises(InputError, match="has 2 cells"):
        fem.Mesh(SQUARE, HALVES)
    monkeypatch.setenv("NNCONTROL_MAX_CELLS", "1e2")
    assert len(fem.Mesh.interval(0, 1, 100).cells) == 100


@pytest.mark.parametrize(
    "clone", [lambda m: m, copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))]
)
def test_what_compiled_code_reads_cannot_be_changed(clone):
    points, cells = np.array(SQUARE, dtype=float), np.array(HALVES, dtype=np.int32)
    mesh = clone(fem.Mesh(points, cells, cell_tags=[1, 2], facet_tags={1: lambda x: x[:, 0] < 0.5}))
    points[:], cells[:] = 0, 99
    assert (mesh.points.tolist(), mesh.cells.tolist()) == (SQUARE, HALVES)
    dofs = fem.FunctionSpace(mesh, ("P", 2, (2,))).cell_dofs
    indices = [mesh.cells, mesh.facet_cells, mesh.facet_local, mesh.boundary_facets, dofs]
    for array in [*indices, mesh.cell_tags[1], mesh.facet_tags[1]]:
        assert array.dtype == np.int32 and array.flags.c_contiguous and not array.flags.writeable
    assert not mesh.points.flags.writeable
    with pytest.raises(AttributeError):
        mesh.cells = cells


def test_a_missing_basix_is_explained():
    code = "import sys; sys.modules['basix'] = None; import nncontrol.fem"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "MissingDependencyError" in result.stderr and "pip install" in result.stderr


def test_a_list_of_tags_is_their_union():
    cells = {"a": lambda x: x[:, 0] < 0.5, "b": lambda x: x[:, 0] < 0.75}
    facets = {
        "low": lambda x: x[:, 1] < 0.3,
        "middle": lambda x: x[:, 0] == 0.5,
        "half": lambda x: (x[:, 0] == 0.5) & (x[:, 1] >= 0.5),
    }
    mesh = fem.Mesh.rectangle((0, 0), (1, 1), 4, cell_tags=cells, facet_tags=facets)
    form = (
        1 * mesh.dx(["a", "b"]) + 10 * mesh.ds({"low", "left"}) + 100 * mesh.dS(("middle", "half"))
    )
    assert fem.Functional(form)().item() == pytest.approx(0.75 + 22.5 + 100)
    assert mesh.ds(["left", "boundary"]).subdomain_id() == "everywhere"
    union = mesh.dx(["b", "a"]).subdomain_id()
    assert len(find_region(pickle.loads(pickle.dumps(mesh)), "cell", union).cells) == 24
    with pytest.raises(InputError, match=r"overlap.*mesh.dx\(\[1, 2\]\)"):
        fem.Functional(1 * ufl.dx((1, 2), domain=mesh))
