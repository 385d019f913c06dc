"""Numberings in which nodes far apart are one: across periodic sides, on a tag, or everywhere."""

from functools import cached_property
from typing import Any

import basix
import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from nncontrol._core.errors import UnsupportedError
from nncontrol.fem._mesh.geometry import placed, shape_functions
from nncontrol.fem._mesh.locate import locate
from nncontrol.fem._mesh.mesh import Mesh
from nncontrol.fem._mesh.seams import Seam, Seams
from nncontrol.fem._mesh.tags import as_list, select, union
from nncontrol.fem._mesh.topology import entities, frozen
from nncontrol.fem._spaces.nodes import Nodes
from nncontrol.fem._spaces.orientation import orient


class GlobalNode(Nodes):
    """The one node of a "Real" element, which all cells share. No boundary has it."""

    def __init__(self, mesh: Mesh, element: Any) -> None:
        super().__init__(mesh, element)
        self.of_cell, self.count = frozen(np.zeros_like(self.of_cell)), 1

    @cached_property
    def points(self) -> np.ndarray:
        """The middle of the most central cell."""
        middles = Nodes(self.mesh, self.element).points
        return middles[[np.linalg.norm(middles - middles.mean(axis=0), axis=1).argmin()]]

    def find(self, where: Any) -> np.ndarray:
        return super().find(where)[:0]

    def interpolation(self, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray, Any]:
        points, _, matrix = super().interpolation(chosen)
        return points, locate(self.mesh, points).cells[:1], matrix


class TaggedNodes(Nodes):
    """A node for each tag. A cell without one has the sign 0, as all do if the tags are facets'.

    Attributes:
        of_facet: for facet tags, each facet's node or -1.
    """

    def __init__(self, mesh: Mesh, element: Any, tags: tuple) -> None:
        super().__init__(mesh, element)
        on_facets, self.members = mesh._disjoint_groups(tags)
        self.tags, self.count = tags, len(tags)
        owner = np.full(len(mesh.facet_cells if on_facets else mesh.cells), -1, np.int32)
        for node, members in enumerate(self.members):
            owner[members] = node
        near = owner[mesh.cell_facets].max(axis=1) if on_facets else owner
        self.of_cell, self.of_facet = frozen(near.clip(0)[:, None]), owner if on_facets else None
        self.signs = frozen(((near[:, None] >= 0) & (not on_facets)).astype(np.int8))

    @cached_property
    def _central(self) -> tuple[np.ndarray, np.ndarray]:
        """The middle of each tag's most central facet or cell, and a cell that holds it."""
        mesh, found = self.mesh, []
        for own in self.members:
            dim, cells, local = (mesh.tdim, own, 0) if self.of_facet is None else placed(mesh, own)
            X = basix.geometry(self.element.cell_type)[entities(mesh.cell_name, dim)].mean(axis=1)
            weights = shape_functions(mesh, X)[0][local, :, None]
            middles = (weights * mesh._points[mesh.cells[cells]]).sum(axis=1)
            best = np.linalg.norm(middles - middles.mean(axis=0), axis=1).argmin()
            found.append((middles[best], cells[best]))
        return np.array([point for point, _ in found]), np.array([cell for _, cell in found])

    @cached_property
    def points(self) -> np.ndarray:
        return frozen(self._central[0])

    def find(self, where: Any) -> np.ndarray:
        """A tag is on some facets if it has one of them."""
        places = as_list(where)
        found = [np.flatnonzero(select(one, self.points)) for one in places if callable(one)]
        facets = self.mesh.tagged_facets([one for one in places if not callable(one)])
        nodes = facets[:0] if self.of_facet is None else self.of_facet[facets]
        return union([*found, nodes[nodes >= 0]])

    def basis(self, cells: np.ndarray, X: np.ndarray, gradient: bool = False) -> np.ndarray:
        if self.of_facet is not None:
            raise UnsupportedError(
                'A "Real" element on facet tags has no values at points: read its DoFs, one for '
                "each tag. Of a mixed space, evaluate another part, such as `W.sub(0)`."
            )
        return super().basis(cells, X, gradient)

    def interpolation(self, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray, Any]:
        same = scipy.sparse.identity(len(chosen), format="csr")
        return self.points[chosen], self._central[1][chosen], same


class PeriodicNodes(Nodes):
    """Of the nodes that are joined, the one on the first side of every pair stands for all.

    With a `bloch` vector, the `signs` are complex, and hold the phase from there to each other one.
    """

    def __init__(self, plain: Nodes, seams: Seams, bloch: tuple[float, ...] | None) -> None:
        self.mesh, self.element, self._plain, self._seams = plain.mesh, plain.element, plain, seams
        self.nodal, self.reference, self.continuous = plain.nodal, plain.reference, plain.continuous
        n = plain.count
        first, second, opposite = map(np.hstack, zip(*map(self._partners, seams.each), strict=True))
        # Number n + i stands for the negative of node i.
        edges = np.r_[first, first + n], np.r_[second + n * opposite, second + n * ~opposite]
        graph = scipy.sparse.coo_matrix((np.ones(len(edges[0]), bool), edges), (2 * n, 2 * n))
        groups = connected_components(graph, directed=False)[1].reshape(2, n)
        preferred = np.argsort(np.bincount(second, minlength=n), kind="stable")
        _, leaders, which = np.unique(groups.min(axis=0)[preferred], True, True)
        leader = np.empty(n, np.int64)
        leader[preferred] = preferred[leaders][which]
        self._kept, self._numbers = np.unique(leader, return_inverse=True)

        self.count = len(self._kept)
        self.of_cell = frozen(self._numbers.astype(np.int32)[plain.of_cell])
        self.signs = plain.signs
        if (flipped := groups[0] != groups[0, leader]).any():
            signs = np.where(flipped, np.int8(-1), np.int8(1))[plain.of_cell]
            self.signs = frozen(signs if plain.signs is None else signs * plain.signs)
        if bloch:
            phases = np.exp(1j * (plain.points - plain.points[leader]) @ bloch)[plain.of_cell]
            self.signs = frozen(phases if self.signs is None else phases * self.signs)

    @cached_property
    def points(self) -> np.ndarray:
        return frozen(self._plain.points[self._kept])

    def facets(self, where: Any) -> np.ndarray:
        """Joined sides are no part of "boundary"."""
        mesh, rest, places = self.mesh, self._seams.boundary, as_list(where)
        return union([rest if mesh._means_boundary(x) else mesh.tagged_facets(x) for x in places])

    def find(self, where: Any) -> np.ndarray:
        """A predicate may hold on either side."""
        tags = [one for one in as_list(where) if not callable(one)]
        chosen = self._plain.find([one for one in as_list(where) if callable(one)])
        return union([self._numbers[chosen], super().find(tags)])

    def interpolation(self, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray, Any]:
        return self._plain.interpolation(self._kept[chosen])

    def _partners(self, seam: Seam) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The nodes of the first side, those of the second, and whether their signs differ."""
        mesh, element, plain = self.mesh, self.element, self._plain
        if len(element.entity_dofs[-1][0]) == element.dim:  # All lie inside their cells.
            return np.empty(0, int), np.empty(0, int), np.empty(0, bool)
        if mesh.gdim > mesh.tdim and element.map_type.name == "contravariantPiola":
            raise UnsupportedError("On a surface, RT and BDM elements cannot be periodic.")
        corners = mesh.ufl_cell().num_vertices
        touches, places = np.zeros((corners, element.dim), int), np.zeros(element.dim, int)
        for dim, dofs in enumerate(element.entity_dofs):
            for local, vertices in zip(dofs, entities(mesh.cell_name, dim), strict=True):
                touches[np.ix_(vertices, np.array(local, int))] = 1
                places[local] = range(len(local))

        found, shared = [], len(element.entity_closure_dofs[mesh.tdim - 1][0])
        named = mesh.facet_vertices(seam.facets[:, 0]), seam.vertices
        for facets, names in zip(seam.facets.T, named, strict=True):
            cells = mesh.facet_cells[facets, 0]
            local = entities(mesh.cell_name, mesh.tdim - 1)[mesh.facet_local[facets, 0]]
            # Both cells see the facet's vertices in the order of the first side's numbers.
            ranks, labels = names.argsort(axis=1).argsort(axis=1), mesh._cells[cells, :corners]
            rising = np.sort(np.take_along_axis(labels, local, 1), axis=1)
            np.put_along_axis(labels, local, np.take_along_axis(rising, ranks, 1), 1)
            try:
                order, signs = orient(element, labels)
            except UnsupportedError:
                raise UnsupportedError(
                    f"This element cannot be periodic across {seam.name}, whose faces have their "
                    "points numbered in different orders. Number the two sides alike, as "
                    "`Mesh.box` does, or use RT or N1curl of degree 1."
                ) from None
            # A DoF is known by its entity's vertices and its place there. Those off the facet sort
            # behind the others.
            bits = np.full(labels.shape, 16)
            np.put_along_axis(bits, local, 2**ranks, 1)
            keys = np.take_along_axis(bits @ touches * element.dim + places, order, 1)
            on_facet = keys.argsort(axis=1)[:, :shared]
            signs = signs if plain.signs is None else signs * plain.signs[cells]
            for array in (plain.of_cell[cells], signs):
                found.append(np.take_along_axis(array, on_facet, 1).ravel())
        return found[0], found[2], found[1] != found[3]
