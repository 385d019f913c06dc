"""The mesh as an elastic body: which points a moving boundary carries along, and how."""

from typing import Any

import numpy as np
import scipy.sparse
from scipy.spatial import KDTree

from nncontrol._core.errors import InputError
from nncontrol.fem._mesh import geometry
from nncontrol.fem._mesh.cracks import pieces
from nncontrol.fem._mesh.crossing import Boundary
from nncontrol.fem._mesh.input import SIMPLICES, show
from nncontrol.fem._mesh.locate import locate, points_in, search_nearby
from nncontrol.fem._mesh.tags import TaggedGeometry, as_list, select

# The body is stiff within this share of the moving boundary's size, so that it bends further out.
_STIFF_LAYER = 0.2


class Deformation:
    """How a mesh can move.

    Attributes:
        facets: those of the moving boundary.
        movable: (m,) the points that move. The first b lie on that boundary.
        normals: (b, gdim) unit normals at those.
        stiffness: (m gdim, m gdim), positive definite: the energy of a displacement.
        size: the extent of the moving boundary.
    """

    def __init__(self, mesh: TaggedGeometry, boundary: Boundary, tags: Any, fixed: Any) -> None:
        moving = np.zeros(len(mesh.facet_cells), bool)
        for tag in as_list(tags):
            moving[_outline(mesh, tag) if _is_region(mesh, tag) else _facets(mesh, tag)] = True
        self.mesh, self.boundary, self.facets = mesh, boundary, np.flatnonzero(moving)
        held = _held(mesh, moving, fixed)
        outline = np.unique(geometry.facet_nodes(mesh, self.facets))
        if not len(front := outline[~held[outline]]):
            raise InputError(
                f"No point can move: those on {tags!r}, if there are any, are `fixed` or lie on "
                "other boundaries too. Choose more facets, or refine the mesh."
            )
        self.movable = np.concatenate([front, np.setdiff1d(np.flatnonzero(~held), front)])
        points = mesh._points[outline]
        self.size = float(np.ptp(points if len(points) > 1 else mesh._points, axis=0).max())
        dofs = (self.movable[:, None] * mesh.gdim + np.arange(mesh.gdim)).ravel()
        self.stiffness = _elasticity(mesh, points, self.size)[dofs][:, dofs]
        normals = _normals(mesh, moving)[front]
        self.normals = normals / np.linalg.norm(normals, axis=1, keepdims=True)

    def carries(self, points: Any) -> np.ndarray:
        """(n,) whether the mesh moves at these points."""
        mesh = self.mesh
        rows, cells, reference = locate(mesh, points_in(mesh, points))
        weights = geometry.shape_functions(mesh, reference)[0] * np.isin(
            mesh.cells[cells], self.movable
        )
        # A point of the boundary whose coordinates were rounded lies a little inside.
        return np.bincount(rows, np.abs(weights).sum(axis=1) > 1e-3) > 0

    def shift_at(self, other: "Deformation", shift: np.ndarray) -> np.ndarray | None:
        """A shift of the points, at those of another mesh. None if it moves another boundary."""
        mesh, front = self.mesh, self.movable[: len(self.normals)]
        hits, missing = search_nearby(mesh, other.mesh._points)
        if len(missing):
            return None
        _, cells, reference = (x[np.diff(hits.rows, prepend=-1) > 0] for x in hits)
        nodes = mesh.cells[cells]
        if not np.isin(nodes[other.movable[: len(other.normals)]], front).any(axis=1).all():
            return None
        return np.einsum("pn,png->pg", geometry.shape_functions(mesh, reference)[0], shift[nodes])


def _held(mesh: TaggedGeometry, moving: np.ndarray, fixed: Any) -> np.ndarray:
    """(points,) whether each is `fixed`, or on a boundary or an interface that is not `moving`."""
    still = mesh.facet_cells[:, 1] < 0
    # Tag 0 is what is left unmarked, inside the mesh too.
    for number in mesh.facet_tags.keys() - {0}:
        still[mesh.facet_tags[number]] = True
    for number in mesh.cell_tags.keys() - {0}:
        still[_outline(mesh, number)] = True
    held = np.zeros(len(mesh._points), bool)
    held[geometry.facet_nodes(mesh, np.flatnonzero(still & ~moving))] = True
    for place in [] if fixed is None else as_list(fixed):
        if callable(place):
            held |= select(place, mesh._points)
        elif _is_region(mesh, place):
            held[mesh.cells[mesh.tagged_cells(place)]] = True
        else:
            held[geometry.facet_nodes(mesh, _facets(mesh, place))] = True
    return held


def _is_region(mesh: TaggedGeometry, tag: Any) -> bool:
    return isinstance(tag, str) and tag in mesh.cell_names and tag not in mesh.facet_names


def _facets(mesh: TaggedGeometry, where: Any) -> np.ndarray:
    """Tag 0 means the unmarked part of the boundary, as it does in `ds`."""
    facets = mesh.tagged_facets(where)
    outer = facets[mesh.facet_cells[facets, 1] < 0]
    return outer if where == 0 and len(outer) else facets


def _outline(mesh: TaggedGeometry, tag: Any) -> np.ndarray:
    inside = np.isin(mesh.facet_cells, mesh.tagged_cells(tag))
    return np.flatnonzero(inside[:, 0] != inside[:, 1])


def _normals(mesh: TaggedGeometry, moving: np.ndarray) -> np.ndarray:
    """(points, gdim): at each point, the sum of its moving facets' normals times their areas."""
    # Inside the mesh, normals point from one of the parts that the facets separate to the other.
    parts = np.append(pieces(mesh, moving), -1)[mesh.facet_cells[moving]]
    if (loose := parts[:, 0] == parts[:, 1]).any():
        point = mesh._points[geometry.facet_nodes(mesh, np.flatnonzero(moving)[loose])[0]].mean(
            axis=0
        )
        raise InputError(
            f"The moving facet near {show(point)} has the same region on both sides. Inside the "
            "mesh, the facets must enclose a region or divide the mesh. Name the whole interface, "
            "and hold a part of it with `fixed`."
        )
    side = np.arange(len(parts)), parts.argmax(axis=1)
    cells, local = mesh.facet_cells[moving][side], mesh.facet_local[moving][side]

    element, normals = mesh.ufl_coordinate_element().basix_element, np.zeros(mesh._points.shape)
    for number, nodes in enumerate(geometry.local_facet_nodes(mesh)):
        if len(own := cells[local == number]):
            # The last right singular vector of the facet's axes is normal to them.
            origin, axes = geometry.frames(mesh, mesh.tdim - 1)[number]
            J = geometry.jacobians(mesh, own, element.points[nodes]).transpose(3, 2, 0, 1)
            _, lengths, directions = np.linalg.svd(axes @ J.swapaxes(2, 3))
            outward = (J @ (origin - geometry.centre(mesh)[0]) * directions[:, :, -1]).sum(axis=2)
            weights = np.sign(outward) * lengths.prod(axis=2)
            parts = weights[..., None] * directions[:, :, -1]
            np.add.at(normals, mesh._cells[own][:, nodes], parts)
    return normals


def _elasticity(mesh: TaggedGeometry, outline: np.ndarray, size: float) -> scipy.sparse.csr_matrix:
    """∫ μ (2 ε(u) : ε(v) + u·v / extent²). The second term holds a body that is fixed nowhere."""
    degree = 2 * mesh.degree - (mesh.cell_name in SIMPLICES)
    X, weights = geometry.make_rule(mesh.cell_name, mesh.tdim, degree)
    table, eye, tree = geometry.shape_functions(mesh, X, 1), np.eye(mesh.gdim), KDTree(outline)
    extent, width = np.ptp(mesh._points, axis=0).max(), mesh.cells.shape[1] * mesh.gdim
    matrix = scipy.sparse.csr_matrix((mesh._points.size,) * 2)
    for part in geometry.chunks(len(mesh.cells), 1 + 2**22 // (width * max(width, len(X)))):
        J = geometry.jacobians(mesh, part, X).transpose(3, 2, 0, 1)
        distances = tree.query(mesh._points[mesh.cells[part]].mean(axis=1))[0]
        mu = (1 + distances / (_STIFF_LAYER * size)) ** -2.0
        w = mu[:, None] * weights * np.abs(np.linalg.det(J))
        G = np.einsum("tqa,cqtg->cqag", table[1:], np.linalg.inv(J))
        crossed = np.einsum("cqaj,cqbi->caibj", w[:, :, None, None] * G, G, optimize=True)
        mass = np.einsum("cq,qa,qb->cab", w / extent**2, table[0], table[0])
        entries = crossed + np.einsum("cab,ij->caibj", np.einsum("caibi->cab", crossed) + mass, eye)
        dofs = mesh._coordinates_of_cells[part]
        i, j = np.broadcast_arrays(dofs[:, :, None], dofs[:, None, :])
        matrix += scipy.sparse.csr_matrix((entries.ravel(), (i.ravel(), j.ravel())), matrix.shape)
    return matrix
