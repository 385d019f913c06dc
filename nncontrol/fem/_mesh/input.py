"""Turn the points and cells that a user hands over into arrays that the C loop can trust."""

import os
from typing import Any

import basix
import numpy as np
import torch

from nncontrol._core.errors import InputError, UnsupportedError
from nncontrol.fem._mesh.cells import recall, shaped_as_basix
from nncontrol.fem._mesh.topology import entities

DEFAULT_MAX_CELLS = 20_000_000

# For each of Basix's nodes, its place in a cell as VTK and meshio write it.
# fmt: off
FROM_VTK = {
    ("interval", 2): [0, 1],
    ("interval", 3): [0, 1, 2],
    ("triangle", 3): [0, 1, 2],
    ("triangle", 6): [0, 1, 2, 4, 5, 3],
    ("quadrilateral", 4): [0, 1, 3, 2],
    ("quadrilateral", 8): [0, 1, 3, 2, 4, 7, 5, 6],
    ("quadrilateral", 9): [0, 1, 3, 2, 4, 7, 5, 6, 8],
    ("tetrahedron", 4): [0, 1, 2, 3],
    ("tetrahedron", 10): [0, 1, 2, 3, 9, 8, 5, 7, 6, 4],
    ("hexahedron", 8): [0, 1, 3, 2, 4, 5, 7, 6],
    ("hexahedron", 20): [0, 1, 3, 2, 4, 5, 7, 6, 8, 11, 16, 9, 17, 10, 19, 18, 12, 15, 13, 14],
    ("hexahedron", 27): [0, 1, 3, 2, 4, 5, 7, 6, 8, 11, 16, 9, 17, 10, 19, 18, 12, 15, 13, 14,
                         24, 22, 20, 21, 23, 25, 26],
}
# fmt: on
# The same cell with the other orientation, in VTK's order.
MIRRORED = {
    "interval": [1, 0],
    "triangle": [0, 2, 1],
    "quadrilateral": [0, 3, 2, 1],
    "tetrahedron": [0, 2, 1, 3],
    "hexahedron": [4, 5, 6, 7, 0, 1, 2, 3],
}
MESHIO_NAMES = {
    "interval": "line",
    "triangle": "triangle",
    "quadrilateral": "quad",
    "tetrahedron": "tetra",
    "hexahedron": "hexahedron",
}
DIMENSIONS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
SIMPLICES = ("interval", "triangle", "tetrahedron")
SUPPORTED = "Use intervals, triangles, quadrilaterals, tetrahedra or hexahedra, of order 1 or 2."


def check_mesh_size(count: int, what: str = "cells") -> None:
    """Refuse a mesh of `count` cells (or points), before any memory is set aside for it."""
    check_limit(count, f"The mesh has {count:,} {what}", "NNCONTROL_MAX_CELLS", DEFAULT_MAX_CELLS)


def check_limit(count: int, claim: str, variable: str, default: int) -> None:
    """Refuse a `count` above the limit that an environment variable may change."""
    setting = os.environ.get(variable) or default
    try:
        limit = int(float(setting))
    except (ValueError, OverflowError):
        raise InputError(f"{variable} must be a number, not {setting!r}.") from None
    if count > limit:
        raise InputError(
            f"{claim}, and the limit is {limit:,}. If this machine has the memory, raise the "
            f"limit with the environment variable {variable}."
        )


def as_points(points: Any, what: str) -> np.ndarray:
    """A finite float64 copy of `points`, of shape (n, 1), (n, 2) or (n, 3)."""
    if isinstance(points, torch.Tensor):
        if points.requires_grad or torch.autograd.forward_ad.unpack_dual(points)[1] is not None:
            raise UnsupportedError(
                f"The {what} require a gradient, which would be lost here. Pass `points.detach()`. "
                "For shape derivatives, list the mesh among a layer's `inputs`."
            )
        points = points.cpu().numpy()
    try:
        array = np.asarray(points).astype(np.float64, order="C", casting="same_kind")
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"The {what} must be an (n, dim) array of numbers: {error}") from None
    if array.ndim < 2:
        array = array.reshape(-1, 1)
    if array.ndim != 2 or not 1 <= array.shape[1] <= 3:
        raise InputError(
            f"The {what} must have shape (n, dim), one row a point, with dim at most 3; "
            f"got {array.shape}."
        )
    if not np.isfinite(array).all():
        row = np.flatnonzero(~np.isfinite(array).all(axis=1))[0]
        raise InputError(f"The {what} must be finite, but point {row} is {show(array[row])}.")
    return array


def as_indices(indices: Any, count: int, what: str, target: str) -> np.ndarray:
    """`indices` as an int32 copy, each one checked to lie in [0, count)."""
    try:
        array = np.asarray(indices)
    except ValueError:
        raise UnsupportedError(
            f"{what} must all have the same number of nodes: mixed cell types are not supported."
        ) from None
    if array.size and array.dtype.kind not in "iu":
        raise InputError(f"{what} must hold integer indices of {target}, not {array.dtype}.")
    if array.size and (array.min() < 0 or array.max() >= count):
        bad = array.min() if array.min() < 0 else array.max()
        raise InputError(
            f"{what} refer to index {bad}, but the mesh has {count} {target}, "
            f"numbered from 0 to {count - 1}."
        )
    return array.astype(np.int32, order="C")


def show(point: np.ndarray) -> str:
    return "(" + ", ".join(f"{x:.6g}" for x in point) + ")"


def prepare(points: Any, cells: Any, cell: str | None) -> tuple[Any, ...]:
    """Points, cells in Basix's order, the cell's name, the mask of points kept, and the flips."""
    points = as_points(points, "mesh points")
    given, cells = cells, as_indices(cells, len(points), "The cells", "points")
    if cells.ndim != 2 or not cells.size:
        raise InputError(
            f"The cells must have shape (cells, nodes) and not be empty; got {cells.shape}."
        )
    check_mesh_size(len(cells))
    origin = recall(given, cells)
    if origin and cell is None:
        cell = origin.name

    used = np.zeros(len(points), dtype=bool)
    used[cells] = True
    if not used.all():
        points, cells = points[used], (np.cumsum(used, dtype=np.int32) - 1)[cells]

    gdim = points.shape[1]
    noise = 1e-12 * np.ptp(points, axis=0).max()
    while gdim > 1 and np.abs(points[:, gdim - 1]).max() <= noise:
        gdim -= 1
    name = _cell_name(cell, cells.shape[1], gdim, points.shape[1])
    points = np.ascontiguousarray(points[:, : max(gdim, DIMENSIONS[name])])

    from_vtk, flipped = FROM_VTK[name, cells.shape[1]], np.zeros(len(cells), dtype=bool)
    if origin and origin.name == name:
        flipped |= origin.flipped
    elif not shaped_as_basix(points, cells, name, from_vtk):
        cells = cells.take(from_vtk, axis=1)
    if name in SIMPLICES:
        for first, second in entities(name, 1):  # an odd number of pairs is out of order
            flipped ^= cells[:, first] > cells[:, second]
        cells = reorder_vertices(cells, name)
    elif (name, cells.shape[1]) in (("quadrilateral", 8), ("hexahedron", 20)):
        points, cells = add_centres(points, cells, name)
    return points, np.ascontiguousarray(cells), name, used, flipped


def _cell_name(cell: str | None, nodes: int, spanned: int, stored: int) -> str:
    """The kind of cell, for points with `stored` coordinates of which `spanned` are not zero."""
    names = [name for name, count in FROM_VTK if count == nodes]
    if cell is not None:
        stem = str(cell).rstrip("0123456789")
        named = [name for name, alias in MESHIO_NAMES.items() if stem in (name, alias)]
        if not named:
            raise UnsupportedError(
                f"Cells of type {cell!r} are not supported. Use one of: {', '.join(DIMENSIONS)}."
            )
        names = [name for name in names if name in named]
    if not names:
        raise UnsupportedError(
            f"{cell or 'Mesh'} cells with {nodes} nodes are not supported. {SUPPORTED}"
        )
    if cell is None and nodes == 3 and stored > 1:
        return "triangle"  # flat ones are an error, not curved lines
    fitting = [name for name in names if DIMENSIONS[name] <= spanned]
    name = fitting[-1] if fitting else names[0]
    if DIMENSIONS[name] > stored:
        raise InputError(
            f"A {name} needs points with {DIMENSIONS[name]} coordinates, but these have {stored}."
        )
    return name


def in_vtk_order(cells: np.ndarray, name: str, flipped: np.ndarray) -> np.ndarray:
    """A mesh's cells as VTK lists them, each with the orientation that it was given."""
    cells = np.array(cells)
    if flipped.any():
        cells[flipped] = reorder_vertices(cells[flipped], name, np.array([MIRRORED[name]]))
    return cells[:, np.argsort(FROM_VTK[name, cells.shape[1]])]


def reorder_vertices(cells: np.ndarray, name: str, order: np.ndarray | None = None) -> np.ndarray:
    """Reorder each simplex. By default sort it, so that neighbours agree on how edges run."""
    corners = DIMENSIONS[name] + 1
    if order is None and cells.shape[1] == corners:
        cells.sort(axis=1)
        return cells
    order = np.argsort(cells[:, :corners], axis=1) if order is None else order
    edges = entities(name, 1)
    node_between = np.zeros((corners, corners), dtype=int)
    node_between[edges[:, 0], edges[:, 1]] = corners + np.arange(len(edges))
    node_between += node_between.T
    midpoints = node_between[order[:, edges[:, 0]], order[:, edges[:, 1]]]
    return np.take_along_axis(cells, np.hstack([order, midpoints])[:, : cells.shape[1]], axis=1)


def add_centres(points: np.ndarray, cells: np.ndarray, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Give 8-node quadrilaterals and 20-node hexahedra the nodes they lack; the shape is kept."""
    kind, variant = basix.CellType[name], basix.LagrangeVariant.equispaced
    nodes = basix.create_element(basix.ElementFamily.P, kind, 2, variant).points
    serendipity = basix.create_element(
        basix.ElementFamily.serendipity, kind, 2, variant, basix.DPCVariant.simplex_equispaced
    )
    table = serendipity.tabulate(0, nodes)[0, :, :, 0]
    given = cells.shape[1]
    centres = (table[given:] @ np.linalg.inv(table[:given])) @ points[cells]
    added = np.arange(centres.shape[0] * centres.shape[1], dtype=np.int32) + len(points)
    points = np.vstack([points, centres.reshape(-1, points.shape[1])])
    return points, np.hstack([cells, added.reshape(len(cells), -1)])
