"""A layer refuses points on which the mesh overlaps itself, and no others.

NNCONTROL_RANDOM_PROBLEMS sets the number of random pairs of bodies.
"""

import os

import numpy as np
import pytest
from random_meshes import VTK, unit_grid
from scipy.optimize import linprog
from scipy.stats import special_ortho_group

from nncontrol import SolveError, fem
from nncontrol.fem._layers.moving import check_points

CELLS = ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]


def overlaps(mesh, points):
    try:
        check_points(mesh, points)
    except SolveError as error:
        assert "pass through itself" in str(error)
        return True
    return False


def two_cubes(cell, counts):
    """A mesh of two that lie apart, and the points of each in the unit cube."""
    one, other = (unit_grid(cell, count) for count in counts)
    cells = np.vstack([one.cells, other.cells + len(one.points)])
    # From Basix's order to VTK's.
    order = {"quadrilateral": [0, 1, 3, 2], "hexahedron": [0, 1, 3, 2, 4, 5, 7, 6]}
    cells = cells[:, order.get(cell, slice(None))]
    return fem.Mesh(np.vstack([one.points, other.points + 3]), cells), one.points, other.points


@pytest.mark.parametrize("seed", range(int(os.environ.get("NNCONTROL_RANDOM_PROBLEMS", "40"))))
def test_two_random_boxes_overlap_if_a_linear_program_finds_a_common_point(seed):
    random = np.random.default_rng(seed)
    mesh, *cubes = two_cubes(CELLS[seed % 5], random.integers(1, 5, 2).tolist())
    dim, aligned = mesh.gdim, random.random() < 0.4
    points, rows, limits = [], [], []
    for cube in cubes:
        if aligned:  # Faces and edges then coincide, and bodies touch.
            axes, middle = np.diag(random.integers(1, 3, dim)), random.integers(-2, 3, dim) / 2
        else:
            turn = special_ortho_group.rvs(dim, random_state=random) if dim > 1 else np.eye(1)
            axes = 10 ** random.uniform(-1.5, 0.7, (dim, 1)) * turn
            middle = random.normal(0, 0.25, dim)
        points.append((cube - 0.5) @ axes + middle)
        for row in np.vstack([inverse := np.linalg.inv(axes).T, -inverse]):
            rows.append([*row, 1])
            limits.append(0.5 + row @ middle)
    depth = -linprog([0] * dim + [-1], rows, limits, bounds=(None, None)).fun
    scale = 10 ** random.uniform(-9, 9)
    mesh = mesh.moved(scale * mesh.points)
    assert overlaps(mesh, scale * (np.vstack(points) + 1000)) == (depth > 1e-9)


def second_order(mesh):
    points, cells = mesh.points, mesh.to_meshio().cells[0].data
    between = [[k] for k in range(cells.shape[1])]
    between += [[*map(int, corners)] for corners in VTK[mesh.cell_name][1]]
    numbers = {}
    cells = [[numbers.setdefault(frozenset(c[b]), len(numbers)) for b in between] for c in cells]
    return fem.Mesh([points[list(key)].mean(axis=0) for key in numbers], cells)


@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize("cell", CELLS[1:])
def test_a_bar_can_be_bent_until_its_ends_meet(cell, curved):
    mesh = second_order(unit_grid(cell, 5)) if curved else unit_grid(cell, 7)
    x, y, *rest = mesh.points.T
    for turns in (0.97, 1.0, 1.01, 1.3):
        ring = (2 + y) * np.exp(-2j * np.pi * turns * x)
        assert overlaps(mesh, np.column_stack([ring.real, ring.imag, *rest])) == (turns > 1)


def test_the_faces_of_a_narrow_hole_cannot_change_sides():
    """No cell turns over, and no two edges cross."""
    rhombus = np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])
    cells = [[tip, 4 + tip, 4 + side] for tip in (0, 2) for side in (1, 3)]
    cells += [[tip, side, 4 + side] for tip in (0, 2) for side in (1, 3)]
    mesh = fem.Mesh(np.vstack([rhombus, 3 * rhombus]), cells)
    for width in (0.1, 0.0, -0.1):
        assert overlaps(mesh, np.vstack([rhombus * [1, width], 3 * rhombus])) == (width < 0)


def test_a_mesh_that_overlaps_as_it_was_made_can_still_move():
    mesh, one, other = two_cubes("triangle", (2, 3))
    layers = mesh.moved(np.vstack([one, other + 0.3]))
    assert not overlaps(layers, 2 * layers.points)
