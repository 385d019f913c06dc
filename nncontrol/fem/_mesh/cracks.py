"""Places where cells touch or overlap without being joined."""

from itertools import combinations

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from nncontrol.fem._mesh.geometry import (
    Geometry,
    centre,
    chunks,
    local_facet_nodes,
    shape_functions,
)
from nncontrol.fem._mesh.input import show
from nncontrol.fem._mesh.locate import locate

# Facets touch if the gap between them is this share of their cells' depth. That is above the
# rounding of a file in single precision, and below any gap that was meant.
_GAP = 1e-3


def find_crack(mesh: Geometry) -> str | None:
    """Where the first crack or overlap is, and how to mend it."""
    if (place := _touching_facets(mesh)) is not None or (place := _parting(mesh)) is not None:
        return (
            f"a crack near {show(place)}: cells touch there without sharing their points, so "
            "nothing flows across. Merge duplicate points and remove hanging nodes (in Gmsh, use "
            "Coherence or BooleanFragments)."
        )
    if pieces(mesh).any() and (place := _covered_twice(mesh)) is not None:
        return (
            f"pieces that overlap near {show(place)} without being joined, so that region counts "
            "twice. Remove duplicate cells, or mesh the pieces together (in Gmsh, use "
            "BooleanFragments)."
        )
    return None


def pieces(mesh: Geometry, cut: np.ndarray | bool = False) -> np.ndarray:
    """(cells,) numbers of the parts that share no facet, other than those in the mask `cut`."""
    own, first = np.arange(len(mesh.cells))[:, None], np.where(cut, -1, mesh.facet_cells[:, 0])
    joined = ((other := first[mesh.cell_facets]) >= 0) & (other != own)
    joints = np.nonzero(joined)[0], other[joined]
    neighbours = coo_array((np.ones(len(joints[0]), bool), joints), shape=(len(own),) * 2)
    return connected_components(neighbours, directed=False)[1]


def _touching_facets(mesh: Geometry) -> np.ndarray | None:
    """The centre of a boundary facet that lies on another boundary facet."""
    facets = mesh.boundary_facets
    if len(facets) < 2:
        return None
    corners = mesh._points[mesh.facet_vertices(facets)]
    centres = corners.mean(axis=1)
    owners = mesh.cells[mesh.facet_cells[facets, 0], : mesh.ufl_cell().num_vertices]
    depths = _project(corners[:, : mesh.tdim], mesh._points[owners].mean(axis=1))[1]
    for i, j in combinations(range(corners.shape[1]), 2):  # A facet may be narrower still.
        depths = np.minimum(depths, np.linalg.norm(corners[:, i] - corners[:, j], axis=1))
    simplices = [[0, 1, 2], [3, 1, 2]] if corners.shape[1] == 4 else [list(range(mesh.tdim))]
    radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
    tree = KDTree(centres)
    for part in chunks(len(facets)):
        distances, nearest = tree.query(centres[part], min(6, len(facets)))
        own = part.start + np.arange(len(nearest))[:, None]
        gaps = _GAP * np.minimum(depths[own], depths[nearest])
        close = (nearest != own) & (distances <= radii[own] + gaps)
        own, other, gaps = np.broadcast_to(own, close.shape)[close], nearest[close], gaps[close]
        touching = distances[close] <= gaps
        for vertices in simplices:
            weights, heights = _project(corners[own][:, vertices], centres[other])
            touching |= (heights <= gaps) & (weights >= -1e-9).all(axis=1)
        if touching.any():
            return centres[other[touching.argmax()]]
    return None


def _parting(mesh: Geometry) -> np.ndarray | None:
    """The middle of a facet whose two curved cells share its vertices, but bend it differently."""
    inner = np.flatnonzero(mesh.facet_cells[:, 1] >= 0) if mesh.degree > 1 else np.empty(0, int)
    for facets in (inner[part] for part in chunks(len(inner))):
        local = local_facet_nodes(mesh)[mesh.facet_local[facets]]
        x = mesh._points[mesh._cells[mesh.facet_cells[facets, :, None], local]]
        gaps = np.linalg.norm((x[:, 0] - x[:, 1]).sum(axis=1), axis=1)
        if (wide := gaps > _GAP * np.ptp(x[:, 0], axis=1).max(axis=1)).any():
            return x[wide.argmax(), 0].mean(axis=0)
    return None


def _project(simplices: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each point's barycentric coordinates in its simplex, and its distance from that plane."""
    edges, offsets = simplices[:, 1:] - simplices[:, :1], points - simplices[:, 0]
    gram = edges @ edges.transpose(0, 2, 1)
    gram += 1e-14 * gram * np.eye(edges.shape[1])  # Three corners of a face may be in line.
    local = np.linalg.solve(gram, edges @ offsets[:, :, None])
    heights = np.linalg.norm(offsets - (local * edges).sum(axis=1), axis=1)
    return np.hstack([1 - local.sum(axis=1), local[:, :, 0]]), heights


def _covered_twice(mesh: Geometry) -> np.ndarray | None:
    """The centre of a cell on the boundary that lies in another cell too."""
    cells = mesh.facet_cells[mesh.boundary_facets[:: 1 + len(mesh.boundary_facets) // 4096], 0]
    centres = shape_functions(mesh, centre(mesh))[0, 0] @ mesh._points[mesh.cells[cells]]
    twice = np.bincount(locate(mesh, centres).rows, minlength=len(cells)) > 1
    return centres[twice.argmax()] if twice.any() else None
