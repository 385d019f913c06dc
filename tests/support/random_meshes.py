"""Small meshes of every kind, distorted and numbered at random."""

import itertools

import numpy as np

from nncontrol import fem

# VTK's reference cells, from its documentation and independent of the package's tables:
# the corners, then the corners that each further node lies between.
SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
# fmt: off
VTK = {
    "interval": ([(0,), (1,)], ["01"]),
    "triangle": ([(0, 0), (1, 0), (0, 1)], ["01", "12", "20"]),
    "quadrilateral": (SQUARE, ["01", "12", "23", "30", "0123"]),
    "tetrahedron": ([(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)],
                    ["01", "12", "20", "03", "13", "23"]),
    "hexahedron": ([(*corner, z) for z in (0, 1) for corner in SQUARE],
                   ["01", "12", "23", "30", "45", "56", "67", "74", "04", "15", "26", "37",
                    "0374", "1265", "0154", "3267", "0123", "4567", "01234567"]),
}
# fmt: on


def unit_grid(cell, n):
    dim = len(VTK[cell][0][0])
    if dim == 1:
        return fem.Mesh.interval(0, 1, n)
    return (fem.Mesh.rectangle if dim == 2 else fem.Mesh.box)([0] * dim, [1] * dim, n, cell)


def symmetries(cell):
    """Every order of a cell's vertices that is valid, mirrored ones included."""
    corners = VTK[cell][0]
    if cell not in ("quadrilateral", "hexahedron"):
        return np.array(list(itertools.permutations(range(len(corners)))))
    dim = len(corners[0])
    return np.array(
        [
            [corners.index(tuple(corner[a] ^ flips[a] for a in axes)) for corner in corners]
            for axes in itertools.permutations(range(dim))
            for flips in itertools.product((0, 1), repeat=dim)
        ]
    )


def random_mesh(cell, curved, lifted, shape, numbering, oriented=False):
    """A mesh, and its cells' vertices as given. `shape` and `numbering` are seeds.

    A `lifted` mesh is a curve or a surface. The cells 0 and 2 have the tag 1, and the rest 2.
    The cells of an `oriented` curve or surface all face one way.
    """
    dim = len(VTK[cell][0][0])
    grid = unit_grid(cell, [4, (2, 2), (2, 1, 1 + (cell == "hexahedron"))][dim - 1]).to_meshio()
    points, cells = grid.points[:, :dim], grid.cells[0].data
    form, rng = np.random.default_rng(shape), np.random.default_rng(numbering)
    points = points + form.uniform(-0.06, 0.06, points.shape)
    cells = given = np.take_along_axis(cells, rng.choice(symmetries(cell), len(cells)), 1)
    if oriented and lifted:
        edges = points[cells[:, [1, -1][:dim]]] - points[cells[:, :1]]
        turned = np.linalg.det(edges) * rng.choice([-1, 1]) < 0
        cells[turned] = cells[turned, ::-1]
    if curved:
        between = [[k] for k in range(cells.shape[1])] + [[*map(int, s)] for s in VTK[cell][1]]
        numbers = {frozenset([k]): k for k in range(len(points))}
        cells = np.array(
            [[numbers.setdefault(frozenset(c[b]), len(numbers)) for b in between] for c in cells]
        )
        points = np.array([points[list(key)].mean(axis=0) for key in numbers])
        points = points + 0.06 * np.sin(2 * points[:, ::-1] + form.uniform(0, 6, dim))
    if lifted:
        points = np.column_stack([points, 0.3 + 0.2 * np.sin(1 + 2 * points.sum(axis=1))])
    new, order = rng.permutation(len(points)), rng.permutation(len(cells))
    tags = np.where(np.isin(order, [0, 2]), 1, 2)
    mesh = fem.Mesh(points[np.argsort(new)], new[cells[order]], cell, cell_tags=tags)
    return mesh, new[given[order]]
