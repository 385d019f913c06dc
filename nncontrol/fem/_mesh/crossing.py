"""Whether a mesh whose cells are all sound overlaps itself, judged by its boundary alone."""

from itertools import combinations, product
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import Delaunay

from nncontrol._core.errors import SolveError
from nncontrol.fem._mesh.geometry import Geometry, centre, determinant, frames, local_facet_nodes
from nncontrol.fem._mesh.input import show
from nncontrol.fem._mesh.locate import BoxTree

# Each vertex is drawn into the body by about this share of its cells' depth. So faces that only
# touch, as in a crack, do not cross, and no edge meets another exactly, as on a grid it would.
_INSET = 1e-7


class Boundary:
    """A mesh's boundary as flat simplices. Curved facets are followed through their nodes.

    Attributes:
        nodes: (n,) the mesh's points that lie on it.
        depths: (n,) at each, the least distance from a facet to the centre of its cell.
    """

    def __init__(self, mesh: Geometry) -> None:
        simplices, self._signs, cells = map(np.concatenate, zip(*_simplices(mesh), strict=True))
        self.nodes, numbers = np.unique(simplices, return_inverse=True)
        self._simplices, count = numbers.reshape(simplices.shape), len(self.nodes)
        offsets = mesh._points[mesh.cells[cells]].mean(axis=1) - mesh._points[simplices[:, 0]]
        depths = np.abs((offsets * self._normals(mesh._points[simplices])).sum(axis=1))
        self.depths = np.full(count, np.inf)
        np.minimum.at(self.depths, self._simplices, depths[:, None])

        owners = np.repeat(np.arange(len(simplices)), mesh.tdim)
        touches = scipy.sparse.csr_matrix((np.ones(len(owners)), (numbers.ravel(), owners)))
        random = np.random.default_rng(0)
        insets = _INSET * self.depths * random.uniform(1, 2, count) / np.diff(touches.indptr)
        self._inset = scipy.sparse.diags(insets) @ touches
        # One simplex of each closed piece, and axes that no grid is aligned with.
        pieces = connected_components(touches.T @ touches, directed=False)[1]
        self._probes = np.unique(pieces, return_index=True)[1]
        self._turn = np.linalg.qr(random.normal(size=(mesh.tdim, mesh.tdim)))[0]

        self._sound = mesh._points[self.nodes]
        self._overlaps_as_made = self._overlap(self._sound) is not None

    def check(self, points: np.ndarray) -> None:
        """Raises a SolveError if the mesh overlaps itself on these points, but not on its own."""
        points = points[self.nodes]
        if self._overlaps_as_made or np.array_equal(points, self._sound):
            return
        if (simplex := self._overlap(points)) is not None:
            place = show(points[self._simplices[simplex]].mean(axis=0))
            raise SolveError(f"The boundary would pass through itself near {place}.")
        self._sound = points

    def _normals(self, corners: np.ndarray) -> np.ndarray:
        """(simplices, dim) inward unit normals, from (simplices, dim, dim) corners."""
        edges = (corners[:, 1:] - corners[:, :1]).transpose(1, 2, 0)
        dim = corners.shape[1]
        minors = [(-1) ** (dim - 1 + k) * determinant(np.delete(edges, k, 1)) for k in range(dim)]
        normals = self._signs[:, None] * np.column_stack(minors)
        return normals / np.linalg.norm(normals, axis=1, keepdims=True)

    def _overlap(self, points: np.ndarray) -> int | None:
        """A simplex that crosses another, or that has the body on its outer side."""
        points, simplices = points - points[0], self._simplices
        points = points + self._inset @ self._normals(points[simplices])
        corners, dim = points[simplices], points.shape[1]
        normals = self._normals(corners)
        if dim > 1:
            pairs = _tree(corners).pairs()
            mine, theirs = simplices.T.take(pairs, axis=1).swapaxes(0, 1)
            one, other = pairs[:, (mine[:, None] != theirs).all(axis=(0, 1))]  # No neighbours.
            edges = combinations(range(dim), 2)
            for (own, through), (i, j) in product([(one, other), (other, one)], edges):
                crossed = _passes(corners[own, i], corners[own, j], corners, normals, through)
                if crossed.any():
                    return own[crossed != 0][0]

        # With no crossing, a piece lies wholly inside the body or not. A ray from it tells which.
        starts = corners[self._probes].mean(axis=1)
        ray = 2 * np.ptp(points, axis=0).sum() * self._turn[:, 0]
        flat = self._turn[:, 1:] if dim > 1 else np.zeros((1, 1))
        probe, through = _tree((points @ flat)[simplices]).query(starts @ flat)
        senses = _passes(starts[probe], starts[probe] + ray, corners, normals, through)
        senses *= through != self._probes[probe]
        wrong = np.bincount(probe, senses, len(starts)) != (normals[self._probes] @ ray > 0)
        return self._probes[wrong][0] if wrong.any() else None


def _passes(
    starts: np.ndarray, ends: np.ndarray, corners: np.ndarray, normals: np.ndarray, through: Any
) -> np.ndarray:
    """For each segment, +1 if it leaves the body `through` its simplex, -1 if it enters, or 0."""
    origins, up = corners[through, 0], normals[through]
    a, b = (np.einsum("ni,ni->n", x - origins, up) for x in (starts, ends))
    senses = (a > 0).astype(int) - (b > 0)
    k = np.flatnonzero(senses)
    hits = starts[k] - origins[k] + (a[k] / (a[k] - b[k]))[:, None] * (ends[k] - starts[k])
    axes = np.concatenate([corners[through[k], 1:] - origins[k, None], up[k, None]], axis=1)
    shares = np.linalg.solve(axes.swapaxes(1, 2), hits[..., None])[:, :-1, 0]
    senses[k] *= (shares >= 0).all(axis=1) & (shares.sum(axis=1) <= 1)
    return senses


def _tree(simplices: np.ndarray) -> BoxTree:
    """Of the boxes around (n, corners, dim) simplices."""
    corners = np.ascontiguousarray(simplices.transpose(1, 2, 0))
    return BoxTree(corners.min(axis=0), corners.max(axis=0))


def _simplices(mesh: Geometry) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """In groups: each simplex's points, the sign that turns its normal inwards, and its cell."""
    element, facets, groups = mesh.ufl_coordinate_element().basix_element, mesh.boundary_facets, []
    for number, nodes in enumerate(local_facet_nodes(mesh)):
        cells = mesh.facet_cells[facets[mesh.facet_local[facets, 0] == number], 0]
        origin, axes = frames(mesh, mesh.tdim - 1)[number]
        within = (element.points[nodes] - origin) @ np.linalg.pinv(axes)
        if mesh.tdim == 3:
            pieces = Delaunay(within.round(9)).simplices
        else:
            pieces = np.lib.stride_tricks.sliding_window_view(within.sum(1).argsort(), mesh.tdim)
        for piece in nodes[pieces]:
            corners = np.vstack([element.points[piece], centre(mesh)])
            sign = np.sign(np.linalg.det(corners[1:] - corners[0]))
            groups.append((mesh._cells[cells][:, piece], sign * mesh._signs[cells], cells))
    return groups
