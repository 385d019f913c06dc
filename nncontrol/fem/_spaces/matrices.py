"""A space's matrices that need its basis functions only, and so no compiler."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse import csr_matrix

from nncontrol._core.errors import InputError, UnsupportedError
from nncontrol.fem._mesh.geometry import chunks, determinant, frames, jacobians, make_rule, placed
from nncontrol.fem._mesh.input import SIMPLICES
from nncontrol.fem._mesh.locate import Hits, locate
from nncontrol.fem._mesh.tags import TOLERANCE_HINT
from nncontrol.fem._spaces.joined import TaggedNodes
from nncontrol.fem._spaces.nodes import Block, Nodes
from nncontrol.fem._spaces.piola import is_mapped, piola
from nncontrol.fem._spaces.quadrature import Projection


def evaluation_matrices(
    blocks: Sequence[Block], points: np.ndarray, gradient: bool = False
) -> list[csr_matrix]:
    """From DoFs to the values at points, and then to their derivative along each axis."""
    return matrices_at(blocks, locate(blocks[0].nodes.mesh, points), len(points), gradient)


def matrices_at(
    blocks: Sequence[Block], hits: Hits, count: int, gradient: bool = False, only: Any = None
) -> list[csr_matrix]:
    """The same, for `count` points that have been located, and for all blocks or `only` some."""
    mesh, last = blocks[0].nodes.mesh, blocks[-1]
    size = last.first_component + len(last.layout)
    shape = count * size, last.first_dof + last.size * last.nodes.count
    matrices = [csr_matrix(shape)] * (1 + gradient * mesh.gdim)
    for block in blocks if only is None else only:
        # Where a function jumps, the mean over the cells does not depend on their numbering.
        jumps = gradient or not block.nodes.continuous
        used = slice(None) if jumps else np.diff(hits.rows, prepend=-1) > 0
        rows, cells, reference = (array[used] for array in hits)
        i = (rows * size + block.first_component)[:, None, None] + np.arange(len(block.layout))
        j = block.dofs(block.nodes.of_cell[cells])[:, :, block.layout % block.size]
        for n, basis in enumerate(block.nodes.basis(cells, reference, gradient)):
            basis[np.abs(basis) < 1e-15 * np.abs(basis).max(axis=(1, 2), keepdims=True)] = 0.0
            matrices[n] += summed(basis / np.bincount(rows)[rows, None, None], i, j, shape)
    return matrices


def mass_matrix(blocks: Sequence[Block], where: Any) -> csr_matrix:
    facets, parts = chosen_facets(blocks[0].nodes, where), []
    for block in blocks:
        repeats = scipy.sparse.diags(np.bincount(block.layout)[: block.size].astype(float))
        parts.append(scipy.sparse.kron(_mass(block.nodes, facets), repeats, "csr"))
    return parts[0] if len(parts) == 1 else scipy.sparse.block_diag(parts, "csr")


def chosen_facets(nodes: Nodes, where: Any) -> np.ndarray | None:
    facets = None if where is None else nodes.facets(where)
    if facets is not None and not len(facets):
        raise InputError(f"`where` selects no facet. {TOLERANCE_HINT}")
    return facets


def _mass(nodes: Nodes, facets: np.ndarray | None) -> csr_matrix:
    mesh, element = nodes.mesh, nodes.element
    if isinstance(nodes, TaggedNodes) and nodes.of_facet is not None:  # It lives on its facets.
        parts = [own if facets is None else np.intersect1d(own, facets) for own in nodes.members]
        plain = Nodes(mesh, element)
        return scipy.sparse.diags([float(_mass(plain, own).sum()) for own in parts], format="csr")
    if facets is None and isinstance(element, Projection):  # It knows only its own rule.
        if (element.weights <= 0).any():
            raise UnsupportedError(
                "This Quadrature space's rule has a weight that is not positive, so it gives no "
                "inner product. Choose another degree."
            )
        scales = np.abs(determinant(jacobians(mesh, slice(None), element.points))).T
        return scipy.sparse.diags((scales * element.weights).ravel(), format="csr")

    # The rule is exact for two basis functions and det J. Piola's maps divide by that, so none is.
    order = mesh.degree - 1 if mesh.cell_name in SIMPLICES else mesh.degree
    degree = 2 * element.embedded_superdegree + mesh.tdim * order
    degree += 6 if order and is_mapped(element) else 0
    dim, cells, local = placed(mesh, facets)
    rule = make_rule(mesh.cell_name, dim, degree)
    if facets is None:
        return assembled(nodes, local_matrices(nodes, rule, cells, local))
    # An interior facet takes half from each side, which matters for discontinuous spaces.
    cells, local = mesh.facet_cells[facets], mesh.facet_local[facets]
    inner = cells[:, 1] >= 0
    outside = local_matrices(nodes, rule, cells[~inner, 0], local[~inner, 0])
    inside = local_matrices(nodes, rule, cells[inner].ravel(), local[inner].ravel())
    return assembled(nodes, outside) + assembled(nodes, inside) / 2


def local_matrices(
    nodes: Nodes,
    rule: tuple[np.ndarray, np.ndarray],
    cells: np.ndarray,
    local: np.ndarray,
    stiffness: bool = False,
    moved: np.ndarray | None = None,
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For some entities at a time, their (n, k) nodes and (n, k, k) mass or stiffness matrices.

    The entities have the dimension of the rule's points, and these `local` numbers in their cells.
    """
    mesh, element, (points, weights) = nodes.mesh, nodes.element, rule
    affine = mesh.is_piecewise_linear_simplex_domain()
    for number in np.unique(local):
        origin, axes = frames(mesh, points.shape[1])[number]
        at, chosen = origin + points @ axes, cells[local == number]
        tables = element.tabulate(int(stiffness), at)
        present = np.flatnonzero(np.abs(tables[0]).max(axis=(0, 2)) > 1e-13)
        # The integrand is tableᵀ·metric·table, of which only the metric depends on the cell.
        table = np.einsum("at,tpn->pan", axes, tables[1:, ..., 0]) if stiffness else tables[0].mT
        table = table[..., present]
        weighted = weights[:, None, None] * table
        if affine:
            at, products = at[:1], np.einsum("pam,pbn->abmn", weighted, table, optimize=True)
        each = max(len(present), 9) * max(len(present), len(at) * table.shape[1])
        for part in chunks(len(chosen) if len(present) else 0, 1 + 2**22 // each):
            J = jacobians(mesh, chosen[part], at, moved)
            along = np.einsum("gtpc,at->gapc", J, axes)
            metric = np.abs(determinant(along)).T[..., None, None]
            if stiffness:
                metric = metric * np.linalg.inv(np.einsum("gapc,gbpc->cpab", along, along))
            elif is_mapped(element):
                mapping = piola(element, J.transpose(3, 2, 0, 1))
                metric = metric * (mapping.mT @ mapping)
            else:
                metric = metric * np.eye(table.shape[1])
            if affine:
                entries = np.tensordot(metric[:, 0], products)
            else:
                entries = np.tensordot(metric @ table, weighted, ((1, 2), (0, 1)))
            if nodes.signs is not None:
                signs = nodes.signs[chosen[part]][:, present]
                entries = entries * (signs[:, :, None].conj() * signs[:, None, :])
            yield nodes.of_cell[chosen[part]][:, present], entries


def assembled(nodes: Nodes, parts: Iterator[tuple[np.ndarray, np.ndarray]]) -> csr_matrix:
    shape = nodes.count, nodes.count
    matrices = (summed(entries, own[:, :, None], own[:, None], shape) for own, entries in parts)
    return sum(matrices, csr_matrix(shape))


def summed(entries: np.ndarray, i: np.ndarray, j: np.ndarray, shape: tuple) -> csr_matrix:
    entries, i, j = (array.ravel() for array in np.broadcast_arrays(entries, i, j))
    return csr_matrix((entries, (i, j)), shape)
