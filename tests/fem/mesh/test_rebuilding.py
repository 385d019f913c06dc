"""Meshes made from meshes: the order of nodes, orientation, cracks."""

import pickle

import numpy as np
import pytest

from nncontrol import InputError, fem

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

KEEPING = [lambda c: c, lambda c: c.copy(), lambda c: c.tolist(), lambda c: c.astype(int), list]
FORGETTING = [np.array, lambda c: pickle.loads(pickle.dumps(c.tolist())), lambda c: c + 0]


def lifted(points):
    return np.column_stack([points, 1 + points.prod(axis=1) / 2])


def normals(mesh):
    """The last component of each exported cell's normal, from its first vertices."""
    x = mesh.points[mesh.cells[0].data]
    dim = x.shape[2] - 1
    return np.linalg.det(x[:, 1 : dim + 1, :dim] - x[:, :1, :dim])


@pytest.mark.parametrize("curved", [False, True])
def test_a_mesh_comes_back_from_its_points_and_cells(cell, shuffled, bend, curved):
    flat = shuffled(cell, bend=bend if curved else None)
    meshes = [flat] + ([fem.Mesh(lifted(flat.points), flat.cells)] if flat.tdim < 3 else [])
    for mesh in meshes:
        exported = mesh.to_meshio().cells[0].data
        for convert in KEEPING:
            again = fem.Mesh(2 * mesh.points, convert(mesh.cells))
            assert again.cell_name == cell and np.array_equal(again.cells, mesh.cells)
            for rows in [1], [1, 0]:
                part = fem.Mesh(mesh.points, convert(mesh.cells[rows]))
                assert np.array_equal(part.points[part.cells], mesh.points[mesh.cells[rows]])
                if mesh.gdim > mesh.tdim:
                    own = part.points[part.to_meshio().cells[0].data]
                    assert np.array_equal(own, mesh.points[exported[rows]])
        for cells in exported, *(convert(mesh.cells) for convert in FORGETTING):
            assert np.array_equal(fem.Mesh(mesh.points, cells, cell).cells, mesh.cells)


def test_cells_put_into_vtk_order_by_hand_are_taken_so():
    mesh = fem.Mesh.rectangle((0, 0), (1, 1), 1, "quadrilateral")
    assert np.array_equal(fem.Mesh(mesh.points, mesh.cells[:, [0, 1, 3, 2]]).cells, mesh.cells)


def test_a_bow_tie_in_space_is_refused_and_a_steep_saddle_is_not():
    saddle = np.array([[0, 0, 0], [1, 0, 3], [1, 1, 0], [0, 1, 3]])
    assert fem.Mesh(saddle, [[0, 1, 2, 3]], "quad").cells.tolist() == [[0, 1, 3, 2]]
    with pytest.raises(InputError, match="tangled"):
        fem.Mesh(saddle * (1, 1, 0.1), [[0, 1, 3, 2]], "quad")


@pytest.mark.parametrize("cell", ["interval", "triangle"])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_orientation_given_is_kept(cell, sign, grid, tmp_path):
    flat = grid(cell, 3).to_meshio()
    new = np.random.default_rng(0).permutation(len(flat.points))
    mesh = fem.Mesh(lifted(flat.points)[np.argsort(new)], new[flat.cells[0].data][:, ::sign])
    stored = np.linalg.det(np.diff(mesh.points[mesh.cells][..., :-1], axis=1))
    assert set(mesh._orientations) == {-1, 1} and (sign * mesh._orientations * stored > 0).all()
    exports = [mesh.to_meshio(), fem.FunctionSpace(mesh, ("P", 3)).to_meshio({})]
    exports.append(pickle.loads(pickle.dumps(mesh)).to_meshio())
    if cell == "triangle":
        exports[0].write(tmp_path / "roof.vtu")
        exports.append(fem.Mesh.read(tmp_path / "roof.vtu").to_meshio())
    assert all((sign * normals(export) > 0).all() for export in exports)


def joined(one, other, shift, scale=1.0, merge=False):
    points = np.vstack([one.points, other.points * scale + shift])
    cells = np.vstack([one.cells, other.cells + len(one.points)])
    if merge:
        points, numbers = np.unique(points.round(12), axis=0, return_inverse=True)
        cells = numbers.ravel()[cells]
    return points, cells


@pytest.mark.parametrize("unit", [1e-6, 1e3])
def test_cracks_are_refused(cell, grid, unit):
    coarse = grid(cell, 2)
    right = np.eye(coarse.tdim)[0]
    cracked = [joined(coarse, coarse, right), joined(coarse, coarse, (1 + 1e-7) * right)]
    if cell != "interval":  # Hanging nodes, and sides that do not match.
        cracked += [joined(coarse, grid(cell, n), right, merge=True) for n in (4, 3)]
    for points, cells in cracked:
        with pytest.raises(ValueError, match="crack near"):
            fem.Mesh(unit * points, cells, cell)
    with pytest.raises(ValueError, match="overlap near"):
        points, cells = joined(coarse, coarse, 0.31, scale=0.3)
        fem.Mesh(unit * points, cells, cell)
    for points, cells in (
        joined(coarse, coarse, right, merge=True),
        joined(coarse, coarse, 1.01 * right),
    ):
        assert len(fem.Mesh(unit * points, cells, cell).cells) == 2 * len(coarse.cells)


def test_one_unmerged_point_is_a_crack(grid):
    mesh = grid("triangle", 4)
    cells = np.array(mesh.cells)
    cells[cells[:, 0] == 12, 0] = 25
    with pytest.raises(ValueError, match="crack near"):
        fem.Mesh(np.vstack([mesh.points, mesh.points[12]]), cells)


def test_thin_sheared_and_graded_meshes_have_no_cracks(cell, grid):
    mesh = grid(cell, 4)
    thin = np.diag([1e-7, 1, 1e-3][: mesh.tdim])
    shear = np.eye(mesh.tdim) + 30 * np.eye(mesh.tdim, k=1)
    for points in mesh.points @ thin, mesh.points @ shear, mesh.points**6, mesh.points + 1e7:
        assert len(fem.Mesh(points, mesh.cells).cells) == len(mesh.cells)


def test_curved_neighbours_that_bend_their_edge_differently_are_a_crack():
    corners = [[0, 0], [1, 0], [1, 1], [0, 1], [0.5, 0], [1, 0.5], [0.5, 1], [0, 0.5], [0.5, 0.5]]
    cells = [[0, 1, 2, 4, 5, 8], [0, 2, 3, 9, 6, 7]]
    fem.Mesh([*corners, [0.5, 0.5]], cells)
    with pytest.raises(InputError, match="a crack near"):
        fem.Mesh([*corners, [0.45, 0.55]], cells)
