"""The Laplacian of a scalar field on the cells or on some facets, and on the rim of either."""

from typing import Any, NamedTuple

import basix
import numpy as np
from scipy.sparse import csr_matrix

from nncontrol._core.errors import UnsupportedError
from nncontrol._core.parts import places_of_parts
from nncontrol.fem._mesh.geometry import make_rule, placed
from nncontrol.fem._mesh.input import SIMPLICES
from nncontrol.fem._mesh.topology import entities
from nncontrol.fem._spaces.matrices import assembled, chosen_facets, local_matrices
from nncontrol.fem._spaces.nodes import Nodes
from nncontrol.fem._spaces.space import FunctionSpace


class Integrals(NamedTuple):
    stiffness: csr_matrix  # of the gradient along the entities
    sizes: np.ndarray  # a diagonal mass matrix


def laplacians(space: FunctionSpace, where: Any, transform: np.ndarray) -> list[tuple]:
    """Over the cells, or the facets `where`, of the mesh with its points times `transform`.

    For the components that share an element: their (nodes, components) DoFs or parts, the
    dimension, and the `Integrals` inside and on the rim.
    """
    mesh = space.mesh
    dimension, cells, local = placed(mesh, chosen_facets(space._blocks[0].nodes, where))
    points, found = (mesh._points - mesh._points[0]) @ transform, []
    for block in space._blocks:
        nodes = block.nodes
        element = nodes.element
        is_lagrange = nodes.continuous and nodes.nodal and element.family == basix.ElementFamily.P
        if not is_lagrange or space.bloch:
            raise UnsupportedError(
                'A Matérn prior needs continuous "Lagrange" elements, since it penalises '
                "derivatives, and no `bloch` phase. Use such a space, or `priors.Gaussian` for "
                "independent values."
            )
        inside = _integrate(nodes, points, dimension, cells, local)
        rim = _integrate(nodes, points, dimension - 1, *_rim(nodes, dimension, cells, local))
        used = np.flatnonzero(inside.sizes)
        inside, rim = (Integrals(K[used][:, used], sizes[used]) for K, sizes in (inside, rim))
        dofs = places_of_parts(block.dofs(used)) if space.complex else block.dofs(used)
        found.append((dofs, dimension, inside, rim))
    return found


def _rim(
    nodes: Nodes, dimension: int, cells: np.ndarray, local: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The cells and the local numbers of those sides of the entities that only one of them has."""
    if dimension == 0:
        return cells[:0], local[:0]
    if dimension == nodes.mesh.tdim:
        return placed(nodes.mesh, nodes.facets("boundary"))[1:]
    kind = nodes.element.cell_type
    parts = basix.cell.sub_entity_connectivity(kind)[dimension]
    sides = np.array([entity[dimension - 1] for entity in parts])[local]
    cells, sides = cells.repeat(sides.shape[1]), sides.ravel()
    corners = np.ravel(nodes.element.entity_dofs[0])[entities(kind.name, dimension - 1)]
    keys = np.sort(nodes.of_cell[cells[:, None], corners[sides]], axis=1)
    _, first, counts = np.unique(keys, return_index=True, return_counts=True, axis=0)
    return cells[first[counts == 1]], sides[first[counts == 1]]


def _integrate(
    nodes: Nodes, points: np.ndarray, dimension: int, cells: np.ndarray, local: np.ndarray
) -> Integrals:
    mesh, degree = nodes.mesh, nodes.element.degree
    rule = make_rule(mesh.cell_name, dimension, 2 * (degree + mesh.degree - 1))
    if dimension > 1 and mesh.cell_name not in SIMPLICES:
        # An exact stiffness is too soft for a checkerboard, beside a diagonal mass. So the rule is
        # at the nodes, or just inside, as the Jacobian may vanish at a corner.
        at, weights = make_rule(mesh.cell_name, dimension, 2 * degree - 1, "GLL")
        rule = 0.5 + 0.999 * (at - 0.5), weights
    sizes = np.zeros(nodes.count)
    for own, mass in local_matrices(nodes, rule, cells, local, moved=points):
        # The mass matrix's diagonal, scaled to its sum. Row sums vanish at some nodes of P2.
        diagonal = np.einsum("cii,c->ci", mass, mass.sum((1, 2)) / np.einsum("cii->c", mass))
        sizes += np.bincount(own.ravel(), diagonal.ravel(), nodes.count)
    stiffness = assembled(nodes, local_matrices(nodes, rule, cells, local, True, points))
    return Integrals((stiffness + stiffness.T) / 2, sizes)
