"""`Mesh.refined`: conformity, geometry, tags, the cells' shapes, and bad input."""

import pickle

import numpy as np
import pytest
import torch
from random_meshes import VTK, random_mesh, unit_grid

from nncontrol import InputError, fem
from nncontrol.fem._mesh.geometry import frames, make_rule, placed, shape_functions
from nncontrol.fem._mesh.locate import locate

pytestmark = pytest.mark.filterwarnings("error")

SIMPLICES = ["interval", "triangle", "tetrahedron"]
WAYS = [(cell, False) for cell in VTK] + [(cell, True) for cell in SIMPLICES]


def centres(mesh):
    return mesh.points[mesh.cells].mean(axis=1)


def nearest(mesh, point, count):
    return np.argsort(np.linalg.norm(centres(mesh) - point, axis=1), kind="stable")[:count]


def equal(one, other):
    tags = [
        [
            {tag: own.tolist() for tag, own in groups.items()}
            for groups in (m.cell_tags, m.facet_tags)
        ]
        for m in (one, other)
    ]
    same = np.array_equal(one.points, other.points) and np.array_equal(one.cells, other.cells)
    return same and tags[0] == tags[1]


def moments(mesh, facets=None):
    """The integrals of 1 and of x over these facets, or else over each cell."""
    dim, cells, numbers = placed(mesh, facets)
    rule, weights = make_rule(mesh.cell_name, dim, 7 if dim == 3 else 25)
    out = np.empty((len(cells), 1 + mesh.gdim))
    for number, (origin, axes) in enumerate(frames(mesh, dim)):
        table = shape_functions(mesh, origin + rule @ axes, 1)
        x = table @ mesh.points[mesh.cells[cells[numbers == number]]][:, None]
        J = np.einsum("at,ctqg->cqag", axes, x[:, 1:])
        dx = np.sqrt(np.linalg.det(J @ J.swapaxes(2, 3))) * weights
        out[numbers == number] = np.column_stack([dx.sum(1), np.einsum("cq,cqg->cg", dx, x[:, 0])])
    return out


def parents_of(fine, coarse, rng):
    """Each child's parent, whose map and orientation it must share, up to an affine map."""
    X = rng.dirichlet([3] * (fine.tdim + 1), 7)[:, 1:]
    x = shape_functions(fine, X)[0] @ fine.points[fine.cells]
    hits = locate(coarse, x.reshape(-1, fine.gdim))
    first = np.unique(hits.rows, return_index=True)[1]
    parents, Y = hits.cells[first].reshape(-1, 7), hits.reference[first].reshape(-1, 7, fine.tdim)
    assert (parents == parents[:, :1]).all()
    basis = shape_functions(coarse, hits.reference[first])[0].reshape(len(x), 7, -1)
    assert np.allclose(basis @ coarse.points[coarse.cells[parents[:, 0]]], x, rtol=0, atol=1e-9)
    X = np.column_stack([X, np.ones(7)])
    maps = np.linalg.pinv(X) @ Y
    assert np.allclose(X @ maps, Y, rtol=0, atol=1e-8)
    signs = np.sign(np.linalg.det(maps[:, :-1])) * fine._orientations
    assert np.array_equal(signs, coarse._orientations[parents[:, 0]])
    return parents[:, 0]


@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize(("cell", "local"), WAYS)
def test_random_meshes_conform_and_keep_their_geometry_and_tags(cell, local, curved):
    for seed in range(4 if local or len(VTK[cell][0][0]) < 3 else 1):
        rng = np.random.default_rng(seed)
        base = random_mesh(cell, curved, seed % 2 and len(VTK[cell][0][0]) < 3, seed, seed)[0]
        facets = [rng.permutation(len(base.facet_cells))[:3] for _ in range(2)]
        groups = {"some": facets[0], 7: np.union1d(*facets), "outer": base.boundary_facets}
        mesh = fem.Mesh(
            base.points,
            base.cells,
            cell_tags={"a": [0, 1], 5: [1]},
            facet_tags={tag: base.facet_vertices(own) for tag, own in groups.items()},
        )
        for _ in range(3 if local else 2 - mesh.tdim // 3):
            chosen = rng.permutation(len(mesh.cells))[:3] if local else None
            fine = mesh.refined(chosen)
            checked = fem.Mesh(fine.points, fine.cells)
            assert checked.used_points.all() and np.array_equal(checked.cells, fine.cells)
            assert np.array_equal(fine.points[: len(mesh.points)], mesh.points)
            assert len(np.unique(fine.points.round(9), axis=0)) == len(fine.points)
            assert np.array_equal(fine.tagged_facets("outer"), fine.boundary_facets)
            assert (fine.cell_names, fine.facet_names) == (mesh.cell_names, mesh.facet_names)

            parents = parents_of(fine, mesh, rng)
            sums = np.zeros((len(mesh.cells), 1 + mesh.gdim))
            np.add.at(sums, parents, moments(fine))
            assert np.allclose(sums, moments(mesh), rtol=0, atol=1e-9)
            least = 2 if local and mesh.tdim == 3 else 2**mesh.tdim
            assert (np.bincount(parents)[chosen] >= least).all()
            for tag, own in mesh.cell_tags.items():
                assert np.array_equal(fine.cell_tags[tag], np.flatnonzero(np.isin(parents, own)))
            for tag in groups:
                before, after = (moments(m, m.tagged_facets(tag)).sum(0) for m in (mesh, fine))
                assert np.allclose(before, after, rtol=0, atol=1e-9)
            mesh = fine


@pytest.mark.parametrize("cell", VTK)
def test_a_refined_grid_is_the_finer_grid(cell):
    fine, grid = unit_grid(cell, 2).refined(), unit_grid(cell, 4)
    assert sorted(centres(fine).tolist()) == sorted(centres(grid).tolist())


@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize("cell", list(VTK)[1:])
def test_straight_sides_stay_exact_and_periodic(cell, curved):
    grid = unit_grid(cell, 1)
    if curved:
        coarse = unit_grid(cell, 1).to_meshio()
        x, cells, dim = coarse.points, coarse.cells[0].data, len(VTK[cell][0][0])
        between = [[k] for k in range(cells.shape[1])] + [[*map(int, s)] for s in VTK[cell][1]]
        nodes = np.stack([x[cells[:, b], :dim].mean(axis=1) for b in between], axis=1)
        x, cells = np.unique(nodes.reshape(-1, dim), axis=0, return_inverse=True)
        grid = fem.Mesh(x, cells.reshape(len(nodes), -1), cell)
    x = 0.1 + 0.6 * grid.points
    x[:, 1] += 0.1 * x[:, 1] ** 2
    ends = x[:, 0].min(), x[:, 0].max()
    sides = {1: lambda x: x[:, 0] == ends[0], 2: lambda x: x[:, 0] == ends[1]}
    fine = fem.Mesh(x, grid.cells, facet_tags=sides).refined().refined()
    for end in ends:
        assert (fine.points[np.isclose(fine.points[:, 0], end), 0] == end).all()
    V = fem.FunctionSpace(fine, ("Lagrange", 1), periodic=[(1, 2)])
    assert V.dim < fem.FunctionSpace(fine, ("Lagrange", 1)).dim


def test_periodic_sides_that_no_longer_match_are_refused():
    mesh = unit_grid("triangle", 4).refined(lambda x: x[:, 0] < 0.2)
    with pytest.raises(InputError, match="periodic sides 'left' and 'right' do not match"):
        fem.FunctionSpace(mesh, ("Lagrange", 1), periodic=[("left", "right")])


def test_hexahedra_with_20_nodes_share_the_centres_of_their_faces():
    coarse = unit_grid("hexahedron", (2, 1, 1)).to_meshio()
    between = [[k] for k in range(8)] + [[*map(int, s)] for s in VTK["hexahedron"][1][:12]]
    nodes = np.stack([coarse.points[coarse.cells[0].data[:, b]].mean(1) for b in between], axis=1)
    x, cells = np.unique(nodes.reshape(-1, 3), axis=0, return_inverse=True)
    fine = fem.Mesh(x, cells.reshape(2, 20)).refined()
    assert np.array_equal(fine.points[: len(x)], x)
    assert len(fem.Mesh(fine.points, fine.cells).points) == len(fine.points) == 9 * 5 * 5


def test_a_slit_stays_open():
    points = [(0, 0), (1, 0), (0, 1), (-1, 0), (0, -1), (1, 0)]
    mesh = fem.Mesh(points, [[0, k, k + 1] for k in range(1, 5)], cracks=True)
    for fine in mesh.refined(), mesh.refined([0]).refined([0, 1]):
        assert np.isclose(moments(fine, fine.boundary_facets)[:, 0].sum(), 2 + 4 * 2**0.5)


@pytest.mark.parametrize("stretch", [1, 0.01, 100])
@pytest.mark.parametrize(("cell", "bound"), [("triangle", 0.55), ("tetrahedron", 0.5)])
def test_splitting_the_worst_cells_again_and_again_keeps_their_shape(cell, bound, stretch):
    mesh = random_mesh(cell, False, False, 0, 0)[0]
    mesh = first = mesh.moved(mesh.points * [stretch, 1, 1][: mesh.gdim])
    for _ in range(20):
        mesh = mesh.refined(np.argsort(mesh.quality())[:4])
        assert mesh.quality().min() > bound * first.quality().min()


def test_uniform_tetrahedra_keep_their_shape():
    mesh = first = random_mesh("tetrahedron", False, False, 0, 0)[0]
    for _ in range(10):
        mesh = mesh.refined()
        mesh = fem.Mesh(mesh.points, mesh.cells[np.argsort(mesh.quality())[:40]], cracks=True)
    assert mesh.quality().min() > 0.8 * first.quality().min()


@pytest.mark.parametrize(("cell", "most"), [("triangle", 40), ("tetrahedron", 60)])
def test_refining_towards_a_point_adds_few_cells_in_each_round(cell, most):
    mesh = first = unit_grid(cell, 4)
    for _ in range(20):
        mesh = mesh.refined(nearest(mesh, 0.5, 1))
    assert len(mesh.cells) < len(first.cells) + 20 * most


def test_a_split_does_not_travel_across_equilateral_cells():
    grid = unit_grid("triangle", 60)
    mesh = grid.moved(grid.points @ [[1, 0], [-0.5, 0.75**0.5]])
    for chosen in range(0, len(mesh.cells), 701):
        assert len(mesh.refined([chosen]).cells) < len(mesh.cells) + 40


@pytest.mark.parametrize("chosen", [None, [0, 5, 11]])
@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_copies_and_rounding_do_not_change_the_cells(cell, chosen):
    grid = unit_grid(cell, 3)
    ideal = np.linalg.cholesky((np.eye(grid.gdim) + 1) / 2)  # Many edges are then equally long.
    mesh = grid.moved(grid.points @ np.linalg.inv(ideal.T)).refined([3])
    fine = mesh.refined(chosen)
    assert equal(pickle.loads(pickle.dumps(mesh)).refined(chosen), fine)
    for points in mesh.points, mesh.points + 100.1:
        again = fem.Mesh(points, np.array(mesh.cells)).refined(chosen)
        assert np.array_equal(again.cells, fine.cells)


def test_every_way_to_choose_cells_gives_one_mesh():
    def low(x):
        return x[:, 1] < 0.3

    mesh = fem.Mesh.rectangle((0, 0), (1, 1), 3, cell_tags={"low": low})
    mask = low(centres(mesh))
    indices = np.flatnonzero(mask).tolist()
    ways = [low, mask, mask.tolist(), torch.tensor(mask), torch.tensor(indices), 2 * indices]
    assert all(equal(mesh.refined(way), mesh.refined("low")) for way in [*ways, set(indices)])
    assert equal(mesh.refined(range(18)), mesh.refined())
    for nothing in [], mask & False, torch.tensor([]), lambda x: x[:, 0] > 2:
        assert equal(mesh.refined(nothing), mesh)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ([8], "index 8, but the mesh has 8 cells"),
        ([-1], "index -1"),
        ([0.5], "integer indices"),
        ([True, False], "a mask of the 8 cells"),
        (2, "a list of indices"),
        ([[0], [1, 2]], "a list of indices"),
        ("clay", "no cell tag 'clay'"),
        (lambda x: x[:, 0], "one boolean for each"),
    ],
)
def test_bad_choices_are_refused(cells, message):
    with pytest.raises(InputError, match=message):
        unit_grid("triangle", 2).refined(cells)


@pytest.mark.parametrize("cell", ["quadrilateral", "hexahedron"])
def test_only_simplices_are_refined_locally(cell):
    with pytest.raises(InputError, match="hanging nodes"):
        unit_grid(cell, 2).refined([0])


@pytest.mark.parametrize(("cells", "count"), [(None, 32), ([0], 15)])
def test_the_limit_on_cells_holds(monkeypatch, cells, count):
    monkeypatch.setenv("NNCONTROL_MAX_CELLS", "14")
    with pytest.raises(InputError, match=f"{count} cells, and the limit is 14"):
        unit_grid("triangle", 2).refined(cells)


def test_cells_at_the_resolution_of_float64_are_refused():
    mesh = fem.Mesh.interval(1, 2, 1)
    with pytest.raises(InputError, match="too small to split"):
        for _ in range(60):
            mesh = mesh.refined([0])
