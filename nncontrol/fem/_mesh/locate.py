"""Find the cells that hold given points, and the points' reference coordinates in them."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import basix
import numpy as np

from nncontrol._core.errors import InputError
from nncontrol.fem._mesh.geometry import Geometry, chunks, determinant, frames, shape_functions
from nncontrol.fem._mesh.input import SIMPLICES, as_points, show

# A point this close to the mesh is moved onto it: three decimals on a domain of size one,
# but never so far that a fine or graded mesh would resolve the difference.
SNAP_OF_EXTENT = 5e-4
SNAP_OF_CELL = 0.25
BRANCHES = 4
# For 1, 2 and 3 dimensions: numbers of ten bits, with room between those for the other axes'.
_SPREAD: list = [
    sum((np.arange(1024) >> bit & 1) << dim * bit for bit in range(10)) for dim in (1, 2, 3)
]


class PointsOutsideError(InputError):
    """Some points are not in the mesh. `rows` holds their indices."""

    def __init__(self, message: str, rows: Any = ()) -> None:
        super().__init__(message)
        self.rows = [int(row) for row in rows]


class Hits(NamedTuple):
    """Pairs of a point and a cell, by point, the closest first. A point on a facet has several."""

    rows: np.ndarray  # (pairs,)
    cells: np.ndarray  # (pairs,)
    reference: np.ndarray  # (pairs, tdim)


def points_in(mesh: Geometry, points: Any) -> np.ndarray:
    """`points` as an (n, gdim) array. A column of zeros beyond the mesh's dimension is dropped."""
    array = as_points(points, "points")
    if mesh.gdim > 1 and array.shape == (mesh.gdim, 1) and np.ndim(points) == 1:
        array = array.T
    if not len(array):
        return np.empty((0, mesh.gdim))
    if array.shape[1] < mesh.gdim or array[:, mesh.gdim :].any():
        raise InputError(
            f"The mesh is {mesh.gdim}D, so the points must have shape (n, {mesh.gdim}); "
            f"got {np.shape(points)}."
        )
    return np.ascontiguousarray(array[:, : mesh.gdim])


def locate(mesh: Geometry, points: np.ndarray) -> Hits:
    """Every cell that holds each of the (n, gdim) points. Raises if a point is outside."""
    hits, outside = search(mesh, points)
    check_found(mesh, points, outside)
    return hits


def search(
    mesh: Geometry,
    points: np.ndarray,
    of_cell: float = SNAP_OF_CELL,
    of_extent: float = SNAP_OF_EXTENT,
) -> tuple[Hits, np.ndarray]:
    """The hits, and the rows of the points that are further from the mesh than these shares."""
    lower, upper = _cell_boxes(mesh)
    sizes = (upper - lower).max(axis=0)
    reach = np.minimum(of_cell * sizes, of_extent * np.ptp(mesh._points, axis=0).max())
    lower -= reach
    upper += reach
    tree = BoxTree(lower, upper)
    del lower, upper
    noise = 8 * np.finfo(float).eps * np.abs(mesh._points).max()

    found = [Hits(np.empty(0, int), np.empty(0, int), np.empty((0, mesh.tdim)))]
    for part in chunks(len(points), 4096):
        batch = points[part]
        rows, cells = tree.query(batch)
        slack = 1e-11 * sizes[cells] + noise
        reference, distance = np.zeros((len(rows), mesh.tdim)), np.full(len(rows), np.inf)
        left = np.arange(len(rows))
        for frame, starts in _attempts(mesh):
            if not len(left):
                break
            X, gap = closest(mesh, cells[left], batch[rows[left]], frame, starts)
            closer = gap < distance[left]
            reference[left[closer]], distance[left[closer]] = X[closer], gap[closer]
            left = left[~np.isin(rows[left], rows[left[gap <= slack[left]]])]
        distance[distance > reach[cells]] = np.inf
        best = np.full(len(batch), np.inf)
        np.minimum.at(best, rows, distance)
        keep = np.flatnonzero(np.isfinite(distance) & (distance <= best[rows] + slack))
        keep = keep[np.lexsort((distance[keep], rows[keep]))]
        found.append(Hits(rows[keep] + part.start, cells[keep], reference[keep]))
    hits = Hits(*map(np.concatenate, zip(*found, strict=True)))
    return hits, np.flatnonzero(np.bincount(hits.rows, minlength=len(points)) == 0)


def search_nearby(mesh: Geometry, points: np.ndarray) -> tuple[Hits, np.ndarray]:
    """For points of another mesh: two meshes of a curved domain differ by a part of a cell."""
    return search(mesh, points, of_cell=0.5, of_extent=np.inf)


def check_found(mesh: Geometry, points: np.ndarray, outside: np.ndarray) -> None:
    if len(outside):
        others = f" So are {len(outside) - 1} more of the {len(points)}." * (len(outside) > 1)
        raise PointsOutsideError(
            f"The point {show(points[outside[0]])} in row {outside[0]} is outside the mesh, which "
            f"spans {show(mesh._points.min(axis=0))} to {show(mesh._points.max(axis=0))}.{others} "
            "Check the units and the order of the coordinates.",
            outside,
        )


def _attempts(mesh: Geometry) -> Iterator[tuple[tuple, np.ndarray | None]]:
    """Arguments for `closest`. The first attempt settles nearly every point."""
    whole = frames(mesh, mesh.tdim)[0]
    yield whole, None
    if not mesh.is_piecewise_linear_simplex_domain():
        # In a thin or strongly bent cell, the path from the centre can end on the boundary.
        kind = basix.CellType[mesh.cell_name]
        yield whole, basix.create_lattice(kind, 12 // mesh.tdim, basix.LatticeType.equispaced, True)
    # A point in no cell is closest to a facet, an edge or a vertex.
    for dim in reversed(range(mesh.tdim)):
        yield from ((frame, None) for frame in frames(mesh, dim))


def _cell_boxes(mesh: Geometry) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper corners, (gdim, cells) each, of boxes that contain the cells."""
    corners = mesh.ufl_cell().num_vertices
    linear = basix.create_element(basix.ElementFamily.P, basix.CellType[mesh.cell_name], 1)
    straight = linear.tabulate(0, mesh.ufl_coordinate_element().basix_element.points)[0, :, :, 0]
    lower, upper = np.empty((2, mesh.gdim, len(mesh.cells)))
    for part in chunks(len(mesh.cells)):
        for axis in range(mesh.gdim):
            x = mesh._points[:, axis][np.ascontiguousarray(mesh.cells[part].T)]
            # A quadratic is at most twice its largest nodal value, on every kind of cell.
            bulge = 2 * np.abs(x - straight @ x[:corners]).max(axis=0) if mesh.degree > 1 else 0
            lower[axis, part] = x[:corners].min(axis=0) - bulge
            upper[axis, part] = x[:corners].max(axis=0) + bulge
    return lower, upper


class BoxTree:
    """Nested boxes along a Z-order curve. Unlike a search for near centres, it misses no cell."""

    def __init__(self, lower: np.ndarray, upper: np.ndarray) -> None:
        dim, spread = len(lower), _SPREAD[len(lower) - 1]
        code = np.zeros(lower.shape[1], dtype=np.int64)
        for axis in range(dim):
            centres = lower[axis] + upper[axis]
            centres -= centres.min()
            steps = (centres * ((2**20 - 1) / (centres.max() or 1.0))).astype(np.int32)
            high, low = np.take(spread, steps >> 10), np.take(spread, steps & 1023)
            code |= (high << 10 * dim | low) << axis
        self.order = np.argsort(code)
        self.levels = [(lower.take(self.order, axis=1), upper.take(self.order, axis=1))]
        while self.levels[-1][0].shape[1] > BRANCHES:
            lower, upper = self.levels[-1]
            starts = np.arange(0, lower.shape[1], BRANCHES)
            self.levels.append(
                (np.minimum.reduceat(lower, starts, 1), np.maximum.reduceat(upper, starts, 1))
            )

    def query(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """All pairs of a row of `points` and a box that contains it."""
        rows, boxes = np.arange(len(points)), np.zeros(len(points), dtype=int)
        for lower, upper in reversed(self.levels):
            children = boxes * BRANCHES + np.arange(BRANCHES)[:, None]
            inside = children < lower.shape[1]
            for x, low, high in zip(points[rows].T, lower, upper, strict=True):
                inside &= low.take(children, mode="clip") <= x
                inside &= x <= high.take(children, mode="clip")
            rows, boxes = rows[np.nonzero(inside)[1]], children[inside]
        return rows, self.order[boxes]

    def pairs(self) -> np.ndarray:
        """(2, pairs) of the boxes that meet, each pair once."""
        pairs, steps = np.zeros((2, 1), int), np.indices((BRANCHES, BRANCHES)).reshape(2, -1, 1)
        for lower, upper in reversed(self.levels):
            pairs = (BRANCHES * pairs[:, None] + steps).reshape(2, -1)
            pairs = pairs.compress((pairs[0] <= pairs[1]) & (pairs[1] < lower.shape[1]), axis=1)
            for low, high in zip(lower, upper, strict=True):
                pairs = pairs.compress((low.take(pairs) <= high.take(pairs[::-1])).all(0), axis=1)
        return self.order[pairs]


def closest(
    mesh: Geometry, cells: np.ndarray, targets: np.ndarray, frame: tuple, starts: Any = None
) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Newton towards each target, within the part of its cell that `frame` spans.

    It begins at the centre and stays inside, or at the nearest of `starts` and may pass outside.
    Returns the reference coordinates, (pairs, tdim), and the distance that is left, (pairs,).
    """
    simplex, (origin, axes) = mesh.cell_name in SIMPLICES, frame
    nodes = mesh._points[mesh.cells[cells]]
    targets, nodes = targets - nodes[:, 0], nodes - nodes[:, :1]

    def confine(s: np.ndarray) -> np.ndarray:
        s = np.clip(s, 0, None if simplex else 1)
        return s / np.maximum(s.sum(axis=1, keepdims=True), 1) if simplex else s

    if starts is None:
        s = np.full((len(cells), len(axes)), 1 / (len(axes) + 1) if simplex else 0.5)
    else:
        offsets = shape_functions(mesh, starts)[0] @ nodes - targets[:, None]
        s = starts[np.einsum("psg,psg->ps", offsets, offsets).argmin(axis=1)]
    active = np.arange(len(cells) if len(axes) else 0)
    for _ in range(1 if simplex and mesh.degree == 1 else 30):
        if not len(active):
            break
        table = shape_functions(mesh, origin + s[active] @ axes, 1)
        mapped = table.transpose(1, 0, 2) @ nodes[active]
        step = _least_squares((axes @ mapped[:, 1:]).T, (targets[active] - mapped[:, 0]).T)
        moved = s[active] + step.T
        moved = confine(moved) if starts is None else np.clip(moved, -9, 9)
        change = np.abs(moved - s[active]).max(axis=1)
        s[active] = moved
        active = active[change > 1e-13]
    reference = origin + confine(s) @ axes
    reached = np.einsum("pn,png->pg", shape_functions(mesh, reference)[0], nodes)
    return reference, np.linalg.norm(reached - targets, axis=1)


def _least_squares(A: np.ndarray, b: np.ndarray) -> np.ndarray:
    """x, (n, pairs), for A of shape (m, n, pairs), by Cramer's rule; zero where A is singular."""
    if A.shape[0] != A.shape[1]:
        A, b = np.einsum("kip,kjp->ijp", A, A), np.einsum("kip,kp->ip", A, b)
    columns = np.arange(len(A))[:, None]
    x = np.stack([determinant(np.where(columns == k, b[:, None], A)) for k in range(len(A))])
    scale = determinant(A)
    return np.divide(x, scale, out=np.zeros_like(x), where=scale != 0)
