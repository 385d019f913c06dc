"""The global numbering of an element's nodes, which are its DoFs before any blocking."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import basix
import numpy as np
import scipy.sparse

from nncontrol._core.errors import InputError, UnsupportedError
from nncontrol.fem._mesh.geometry import chunks, jacobians, refuse_junctions, shape_functions
from nncontrol.fem._mesh.input import SIMPLICES, check_limit
from nncontrol.fem._mesh.mesh import Mesh
from nncontrol.fem._mesh.tags import as_list, select, union
from nncontrol.fem._mesh.topology import entities, frozen, number_entities
from nncontrol.fem._spaces.orientation import flux_signs, orient
from nncontrol.fem._spaces.piola import is_mapped, jacobians_at, piola

DEFAULT_MAX_DOFS = 100_000_000
# The vertices, edges, faces and cells that each box adds to a grid of simplices.
_IN_BOX = {1: (1, 1), 2: (1, 3, 2), 3: (1, 7, 12, 6)}


class Nodes:
    """Nodes on vertices come first, in the order of the points; then edges, faces and cells.

    Attributes:
        of_cell: (cells, element.dim): the node of each of the reference cell's basis functions.
        signs: None, or as many factors ±1 by which those functions are multiplied.
        nodal: whether each node stands for the value at a point, and not for an integral.
        continuous: whether the functions have one value where cells meet.
        reference: (element.dim, tdim): a node's point, or else the middle of its entity.
    """

    tags: tuple | None = None  # These two are for `TaggedNodes`.
    of_facet: np.ndarray | None = None

    def __init__(self, mesh: Mesh, element: Any) -> None:
        self.mesh, self.element = mesh, element
        self.signs: np.ndarray | None = None
        self.nodal, self.reference = _places(element)
        self.continuous = element.sobolev_space.name == "H1" and not element.discontinuous
        straight = mesh.is_piecewise_linear_simplex_domain()
        if is_mapped(element) and element.embedded_superdegree == 0 and not straight:
            raise UnsupportedError(
                "UFL takes an element of degree 0 for constant in each cell, which this one is "
                "only in straight triangles and tetrahedra. Use degree 1."
            )
        if element.entity_dofs[0] == [[i] for i in range(element.dim)] and mesh.degree == 1:
            self.of_cell, self.count = mesh._cells, len(mesh._points)
            return
        self.of_cell = np.empty((len(mesh.cells), element.dim), dtype=np.int32)
        self.count = 0
        for dim, local in enumerate(element.entity_dofs):
            each = len(local[0])
            if each:
                numbers, count = _entity_numbers(mesh, dim)
                within = self.count + np.arange(each, dtype=np.int32)
                self.of_cell[:, local] = numbers[:, :, None] * each + within
                self.count += count * each
        signs = np.ones((1, 1), np.int8)
        if mesh.cell_name not in SIMPLICES and not element.dof_transformations_are_identity:
            order, signs = orient(element, mesh._cells)
            self.of_cell = np.take_along_axis(self.of_cell, order, axis=1)
        if mesh.gdim > mesh.tdim and element.map_type == basix.MapType.contravariantPiola:
            signs = signs * flux_signs(mesh, element)
        self.signs = frozen(signs) if (signs < 0).any() else None
        frozen(self.of_cell)

    @cached_property
    def points(self) -> np.ndarray:
        """(count, gdim): where the nodes are."""
        mesh = self.mesh
        if self.of_cell is mesh._cells:
            return mesh._points
        weights = shape_functions(mesh, self.reference)[0]
        weights[np.abs(weights) < 1e-14] = 0.0
        points = np.empty((self.count, mesh.gdim))
        # Offsets from the nearest geometry node keep a straight side's coordinate exact.
        for node, row in enumerate(weights):
            nearest, others = row.argmax(), np.flatnonzero(row)
            for part in chunks(len(mesh.cells)):
                cells = mesh.cells[part]
                origin = mesh._points[cells[:, nearest]]
                offsets = (row[k] * (mesh._points[cells[:, k]] - origin) for k in others)
                points[self.of_cell[part, node]] = origin + sum(offsets)
        return frozen(points)

    @cached_property
    def on_local_facet(self) -> np.ndarray:
        """(facets per cell, k): the local nodes that lie on each facet of the reference cell."""
        if not self.nodal:
            return np.array(self.element.entity_closure_dofs[self.mesh.tdim - 1], dtype=int)
        kind, reference = self.element.cell_type, self.reference
        normals = basix.cell.facet_normals(kind) if self.mesh.tdim > 1 else np.ones((2, 1))
        origins = basix.geometry(kind)[entities(kind.name, self.mesh.tdim - 1)[:, 0]]
        distances = np.einsum("fnd,fd->fn", reference - origins[:, None], normals)
        return np.array([np.flatnonzero(np.abs(row) < 1e-12) for row in distances])

    def facets(self, where: Any) -> np.ndarray:
        """As `Mesh.tagged_facets`."""
        facets = self.mesh.tagged_facets(where)
        if not self.continuous:
            refuse_junctions(self.mesh, "A discontinuous field", 'Use "Lagrange".', facets)
        return facets

    def find(self, where: Any) -> np.ndarray:
        """The sorted nodes on some facets, or at which a predicate holds."""
        mesh, parts = self.mesh, []
        for one in as_list(where):
            if callable(one):
                parts.append(np.flatnonzero(select(one, self.points)))
                continue
            facets = self.facets(one)
            cells, local = mesh.facet_cells[facets].ravel(), mesh.facet_local[facets].ravel()
            cells, local = cells[cells >= 0], local[cells >= 0]
            parts.append(self.of_cell[cells[:, None], self.on_local_facet[local]])
        return union(parts)

    def basis(self, cells: np.ndarray, X: np.ndarray, gradient: bool = False) -> np.ndarray:
        """The values at one reference point in each of n cells, and then their gradients.

        The shape is (1 or 1 + gdim, n, element.dim, components).
        """
        element, mesh = self.element, self.mesh
        table = element.tabulate(int(gradient), X)
        if gradient or is_mapped(element):
            J = jacobians_at(mesh, cells, X)
        if is_mapped(element):
            plain, table = table[0], table @ piola(element, J).mT
            for axis, slope in enumerate(table[1:]):  # A complex step gives the map's own slope.
                step = J + 1e-30j * jacobians_at(mesh, cells, X, axis)
                slope += plain @ (1e30 * piola(element, step).imag.mT)
        if gradient:
            slopes = np.einsum("tpnv,ptg->gpnv", table[1:], np.linalg.pinv(J))
            table = np.vstack([table[:1], slopes])
        return table if self.signs is None else table * self.signs[cells, :, None]

    def interpolation(self, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray, Any]:
        """(n, gdim) points, their cells, and the matrix from values there to the nodes `chosen`."""
        mesh, element = self.mesh, self.element
        owner = np.empty(self.count, np.int32)  # One cell at each entity does the work.
        owner[self.of_cell] = np.arange(len(mesh.cells), dtype=np.int32)[:, None]
        if self.nodal:
            same = scipy.sparse.identity(len(chosen), format="csr")
            return self.points[chosen], owner[chosen], same
        wanted = np.isin(np.arange(self.count), chosen)
        points, holders, rows, parts = [], [], [], []
        for local, X, M in _functionals(element):
            own = self.of_cell[:, local]
            cells = np.flatnonzero(wanted[own].any(1) & (owner[own[:, 0]] == np.arange(len(own))))
            if not len(cells):
                continue
            corners = mesh._points[mesh.cells[cells]]
            offsets = shape_functions(mesh, X)[0] @ (corners - corners[:, :1])
            points.append((corners[:, :1] + offsets).reshape(-1, mesh.gdim))
            holders.append(cells.repeat(len(X)))
            weights = np.broadcast_to(M.transpose(2, 0, 1), (len(cells), len(X), *M.shape[:2]))
            if is_mapped(element):
                J = jacobians(mesh, cells, X).transpose(3, 2, 0, 1)
                weights = weights @ piola(element, J, back=True)
            weights = weights.swapaxes(1, 2).reshape(len(cells), len(local), -1)
            if self.signs is not None:
                weights = weights * self.signs[cells][:, local, None]
            diagonal = np.arange(len(cells) + 1)
            parts.append(scipy.sparse.bsr_matrix((weights, diagonal[:-1], diagonal)))
            rows.append(own[cells].ravel())
        place = np.empty(self.count, np.int64)
        place[np.concatenate(rows)] = np.arange(sum(map(len, rows)))
        matrix = scipy.sparse.block_diag(parts, "csr")[place[chosen]]
        return np.vstack(points), np.concatenate(holders), matrix

    def anchors(self) -> np.ndarray:
        """(element.dim, geometry nodes): which of a cell's points each node's meaning rests on."""
        if is_mapped(self.element) and self.mesh.gdim > self.mesh.tdim:
            return np.ones((self.element.dim, self.mesh.cells.shape[1]), bool)
        found = np.abs(shape_functions(self.mesh, self.reference)[0]) > 1e-12
        if not self.nodal:
            geometry = self.mesh.ufl_coordinate_element().basix_element.entity_closure_dofs
            for ours, theirs in zip(self.element.entity_dofs, geometry, strict=True):
                for local, closure in zip(ours, theirs, strict=True):
                    found[np.ix_(np.array(local, int), closure)] = True
        return found


class Block(NamedTuple):
    """A part of a space that is not mixed, with `size` DoFs at each node.

    The nodes give `size` scalars, or one vector or tensor. `layout` says which of those numbers
    each entry of the flattened value is: a symmetric tensor has some twice.
    """

    nodes: Nodes
    size: int
    first_dof: int
    first_component: int
    shape: tuple[int, ...]
    layout: np.ndarray

    @property
    def components(self) -> np.ndarray:
        """For each of those numbers, the first component of the space's value that it is."""
        return self.first_component + np.unique(self.layout, return_index=True)[1]

    def dofs(self, nodes: np.ndarray) -> np.ndarray:
        """(*nodes.shape, size): the DoFs at these nodes."""
        return nodes[..., None] * self.size + np.arange(self.size, dtype=np.int32) + self.first_dof


def check_space_size(mesh: Mesh, parts: list) -> None:
    """Refuse a space of these elements that is too large, before its nodes are numbered."""
    tdim = mesh.tdim
    boxes = [math.comb(tdim, dim) for dim in range(tdim + 1)]
    in_box = _IN_BOX[tdim] if mesh.cell_name in SIMPLICES else boxes
    each = sum(
        part.block_size * count * len(local[0])
        for part in parts
        for count, local in zip(in_box, part.basix_element.entity_dofs, strict=True)
    )
    dofs = round(each * len(mesh.cells) / in_box[-1])
    check_limit(dofs, f"The space has about {dofs:,} DoFs", "NNCONTROL_MAX_DOFS", DEFAULT_MAX_DOFS)
    entries = len(mesh.cells) * sum(part.dim for part in parts)
    if entries >= 2**31:  # Compiled code indexes with 32 bits.
        raise InputError(
            f"The space's DoF map would have {entries:,} entries, and the limit is 2**31. "
            "Use a coarser mesh or a lower degree."
        )


def _functionals(element: Any) -> list[tuple[list[int], np.ndarray, np.ndarray]]:
    """For each entity with DoFs: those, points X, and the (DoFs, components, X) weights."""
    return [
        (local, X, M[..., 0])
        for rows in zip(element.entity_dofs, element.x, element.M, strict=False)
        for local, X, M in zip(*rows, strict=True)
        if local
    ]


def _places(element: Any) -> tuple[bool, np.ndarray]:
    """`Nodes.nodal` and `Nodes.reference`."""
    if not is_mapped(element) and not len(element.value_shape):
        if element.interpolation_is_identity:
            return True, element.points
        weights = element.interpolation_matrix
        if ((weights != 0).sum(axis=1) == 1).all() and (weights.sum(axis=1) == 1).all():
            return True, weights @ element.points
    corners = basix.geometry(element.cell_type)
    middles = np.empty((element.dim, corners.shape[1]))
    for dim, dofs in enumerate(element.entity_dofs):
        for local, vertices in zip(dofs, entities(element.cell_type.name, dim), strict=True):
            middles[local] = corners[vertices].mean(axis=0)
    return False, middles


def _entity_numbers(mesh: Mesh, dim: int) -> tuple[np.ndarray, int]:
    if dim == mesh.tdim:
        return np.arange(len(mesh.cells), dtype=np.int32)[:, None], len(mesh.cells)
    if dim == 0:
        corners = mesh.cells[:, : mesh.ufl_cell().num_vertices]
        is_vertex = np.zeros(len(mesh._points), dtype=bool)
        is_vertex[corners] = True
        return (np.cumsum(is_vertex, dtype=np.int32) - 1)[corners], int(is_vertex.sum())
    if dim == mesh.tdim - 1:
        return mesh.cell_facets, len(mesh.facet_cells)
    return number_entities(mesh.cells, entities(mesh.cell_name, dim))
