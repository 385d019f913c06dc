"""A field's gradient and jumps as sparse rows, whose squares or norms add up to their integrals."""

from typing import Any, NamedTuple

import basix
import numpy as np
from scipy.sparse import csr_matrix, diags, kron

from nncontrol._core.errors import UnsupportedError
from nncontrol._core.parts import on_parts
from nncontrol.fem._mesh.geometry import (
    determinant,
    make_rule,
    placed,
    refuse_junctions,
    shape_functions,
)
from nncontrol.fem._mesh.input import SIMPLICES
from nncontrol.fem._mesh.topology import entities
from nncontrol.fem._spaces.matrices import chosen_facets, summed
from nncontrol.fem._spaces.nodes import Nodes
from nncontrol.fem._spaces.piola import jacobians_at
from nncontrol.fem._spaces.space import FunctionSpace


class _Points(NamedTuple):
    """The quadrature points of some cells or facets, each seen from one cell."""

    cells: np.ndarray
    weights: np.ndarray  # (entities, points of each)
    offsets: np.ndarray  # from the cell's first node
    normals: np.ndarray  # of a facet, outwards
    values: csr_matrix
    gradients: csr_matrix  # along the entity, with gdim rows for each point


def gradient_rows(space: FunctionSpace, where: Any, power: int) -> list[tuple[csr_matrix, int]]:
    """Matrices with so many rows for each point, over the cells or along the facets `where`.

    The norms of the points' rows, to the `power` 1 or 2, add up to ∫|∇m| or ∫|∇m|².
    """
    found = []
    for block in space._blocks:
        nodes, repeats = block.nodes, np.bincount(block.layout)[: block.size]
        family = getattr(nodes.element, "family", None)
        if family != basix.ElementFamily.P or not nodes.nodal or space.bloch:
            raise UnsupportedError(
                'A prior on the gradient needs "Lagrange" or "DG" elements, and no `bloch` phase.'
            )
        if where is not None and not (nodes.continuous and space.mesh.tdim > 1):
            raise UnsupportedError("Along facets, only a continuous 2D or 3D field has a gradient.")
        for rows, width in _scalar_rows(nodes, space._seams, where, power):
            rows = kron(rows, diags(np.sqrt(repeats)), "csr")
            parts, count = (rows.data, rows.indices + block.first_dof, rows.indptr), rows.shape[0]
            found += [(csr_matrix(parts, (count, space.dim)), width * block.size)] * (rows.nnz > 0)
    return [(on_parts(rows), 2 * width) for rows, width in found] if space.complex else found


def _scalar_rows(nodes: Nodes, seams: Any, where: Any, power: int) -> list[tuple[csr_matrix, int]]:
    """With jumps, ∫|∇m|² is that of a discrete gradient (Di Pietro and Ern, 2012, chapter 4).

    That adds the jumps' mean in each cell to its own gradient, so that no staircase escapes it.
    The squared jumps over the cells' thickness vanish for a smooth field, and hold checkerboards.
    """
    mesh, degree, gdim = nodes.mesh, nodes.element.degree, nodes.mesh.gdim
    dim, cells, local = placed(mesh, chosen_facets(nodes, where))
    order = 2 * (degree - 1 if mesh.is_piecewise_linear_simplex_domain() else max(degree, 1))
    inside = _points(nodes, dim, order, cells, entities(mesh.cell_name, dim)[local])
    weights, gradients, across = inside.weights, inside.gradients, []
    if not nodes.continuous and (sides := _sides(nodes, seams)):
        (one, other), volumes = sides, weights.sum(axis=1)
        jumps, areas, columns = other.values - one.values, one.weights, gdim * len(volumes)

        def dot(side: _Points, vectors: np.ndarray) -> csr_matrix:
            """Takes a vector in each cell to its products with these, at the side's points."""
            return _rows(vectors, side.cells[:, None] * gdim + np.arange(gdim), columns)

        if power == 2:
            if degree == 0:  # A linear field through the neighbours stands for each value.
                weights, gradients = volumes[:, None], _slopes(nodes, one, other)
                jumps += (dot(other, other.offsets) - dot(one, one.offsets)) @ gradients
            half = [areas.reshape(-1, 1) * s.normals / (2 * volumes[s.cells, None]) for s in sides]
            means = (dot(one, half[0]) - dot(other, half[1])).T.tocsr() @ jumps
            places = np.arange(columns).reshape(-1, gdim).repeat(weights.shape[1], axis=0)
            gradients = gradients + means[places.ravel()]
            both = (volumes[one.cells] + volumes[other.cells]).reshape(areas.shape)
            areas = areas * 2 * areas.sum(axis=1, keepdims=True) / both
        across.append((diags(areas.ravel() ** (1 / power)) @ jumps, 1))
    return [(diags(weights.repeat(gdim) ** (1 / power)) @ gradients, gdim), *across]


def _points(nodes: Nodes, dim: int, order: int, cells: np.ndarray, vertices: Any) -> _Points:
    """On the entities that have these local `vertices` in their cells."""
    mesh, corners = nodes.mesh, basix.geometry(nodes.element.cell_type)
    at, weights = make_rule(mesh.cell_name, dim, max(order, 0), "Gauss-Jacobi")  # All positive.
    origins, ends = corners[vertices[:, :1]], [1, 2, 3 if mesh.cell_name in SIMPLICES else 4]
    axes = corners[vertices[:, ends[:dim]]] - origins
    X, cells = (origins + at @ axes).reshape(-1, mesh.tdim), cells.repeat(len(at))
    J, table = jacobians_at(mesh, cells, X), nodes.basis(cells, X, gradient=True)[..., 0]
    along, normals = J @ axes.repeat(len(at), axis=0).mT, J @ (X - corners.mean(axis=0))[..., None]
    slopes, own = table[1:].swapaxes(0, 1), nodes.of_cell[cells]
    if dim < mesh.tdim:
        tangential = along @ np.linalg.pinv(along)
        slopes, normals = tangential @ slopes, normals - tangential @ normals
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    geometry = mesh._points[mesh.cells[cells]] - nodes.points[own[:, :1]]
    return _Points(
        cells,
        np.abs(determinant(along.transpose(1, 2, 0))).reshape(-1, len(at)) * weights,
        np.einsum("pn,png->pg", shape_functions(mesh, X)[0], geometry),
        normals[..., 0],
        _rows(table[0], own, nodes.count),
        _rows(slopes.reshape(-1, own.shape[1]), own.repeat(mesh.gdim, axis=0), nodes.count),
    )


def _sides(nodes: Nodes, seams: Any) -> list[_Points]:
    """The same points from both sides of every inner facet and periodic seam, if there are any."""
    mesh, joined = nodes.mesh, seams.each if seams else []
    refuse_junctions(mesh, "A prior on jumps", 'Use "Lagrange" elements, or `priors.Gaussian`.')
    inner = np.flatnonzero(mesh.facet_cells[:, 1] >= 0)
    cells, local = (
        np.vstack([table[inner], *(table[seam.facets, 0] for seam in joined)]).T
        for table in (mesh.facet_cells, mesh.facet_local)
    )
    vertices = entities(mesh.cell_name, mesh.tdim - 1)[local]
    names = mesh._cells[cells[..., None], vertices]
    names[1] = np.vstack([names[1, : len(inner)], *(seam.vertices for seam in joined)])
    partners = (names[0, :, :, None] == names[1, :, None]).argmax(axis=2)
    vertices[1] = np.take_along_axis(vertices[1], partners, 1)
    given = zip(cells, vertices, strict=True) if cells.size else ()
    return [_points(nodes, mesh.tdim - 1, 2 * nodes.element.degree, *side) for side in given]


def _slopes(nodes: Nodes, one: _Points, other: _Points) -> csr_matrix:
    """Each cell's gradient by least squares over its neighbours, and at the boundary theirs too."""
    mesh, own = nodes.mesh, np.arange(len(nodes.of_cell))
    near = own[:, None].repeat(mesh.cell_facets.shape[1], axis=1)
    steps = np.zeros((*near.shape, mesh.gdim))
    cells = np.r_[one.cells, other.cells]
    order = cells.argsort(kind="stable")
    slots = cells[order], np.arange(len(cells)) - np.searchsorted(cells[order], cells[order])
    near[slots] = np.r_[other.cells, one.cells][order]
    steps[slots] = np.r_[one.offsets - other.offsets, other.offsets - one.offsets][order]
    further = (steps[:, :, None] + steps[near]) * (near[:, -1] == own)[:, None, None, None]
    steps = np.hstack([steps, further.reshape(len(own), -1, mesh.gdim)])
    near = np.hstack([near, near[near].reshape(len(own), -1)])
    # In coordinates in which the cell is round, so that a stretched mesh is as good as any.
    corners = mesh._points[mesh.cells] - nodes.points[nodes.of_cell]
    _, sizes, axes = np.linalg.svd(corners, full_matrices=False)
    into = (axes / sizes[..., None].clip(1e-300))[:, : mesh.tdim].mT
    lengths = np.linalg.norm(steps @ into, axis=2, keepdims=True)
    lengths[lengths < 1e-9] = np.inf
    shares = into @ np.linalg.pinv(steps @ into / lengths, rcond=0.03) / lengths.mT
    shares = np.dstack([shares, -shares.sum(axis=2)]).reshape(len(own) * mesh.gdim, -1)
    columns = nodes.of_cell[np.column_stack([near, own]), 0]
    return _rows(shares, columns.repeat(mesh.gdim, axis=0), nodes.count)


def _rows(entries: np.ndarray, columns: np.ndarray, count: int) -> csr_matrix:
    """Each row from its entries and their columns, without those that are only rounding."""
    entries = entries * (np.abs(entries) > 1e-15 * np.abs(entries).max(axis=1, keepdims=True))
    matrix = summed(entries, np.arange(len(entries))[:, None], columns, (len(entries), count))
    matrix.eliminate_zeros()
    return matrix
