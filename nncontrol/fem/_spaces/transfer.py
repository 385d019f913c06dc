"""Interpolation from one space into another, on the same mesh or on another of the same domain."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse
from scipy.spatial import KDTree

from nncontrol.fem._mesh.geometry import cell_centres, frames
from nncontrol.fem._mesh.locate import Hits, check_found, closest, search, search_nearby
from nncontrol.fem._mesh.mesh import Mesh
from nncontrol.fem._spaces.matrices import matrices_at
from nncontrol.fem._spaces.nodes import Block

# A point is looked up this share of the way to its cell's centre, which puts it on that cell's side
# of a jump or a slit.
_INWARD = 1e-5


def transfer_matrix(
    target: Sequence[Block], source: Sequence[Block], anywhere: bool
) -> scipy.sparse.csr_matrix:
    """From the source's DoFs to those of its interpolant. `anywhere` allows another domain."""
    size, parts = source[-1].first_component + len(source[-1].layout), []
    for block in target:
        nodes, components = block.nodes, block.components
        read = [
            b for b in source if np.isin(components - b.first_component, range(len(b.layout))).any()
        ]
        if (
            nodes.tags
            and nodes.tags == read[0].nodes.tags
            and np.array_equal(read[0].components, components)
        ):
            width = source[-1].first_dof + source[-1].size * source[-1].nodes.count
            parts.append(scipy.sparse.eye(nodes.count * block.size, width, read[0].first_dof))
            continue
        points, cells, sums = nodes.interpolation(np.arange(nodes.count))
        # What is continuous takes the mean of a jump, which does not depend on the numbering.
        sided = not nodes.continuous or all(b.nodes.continuous for b in read)
        hits = _find(source[0].nodes.mesh, points, nodes.mesh, cells if sided else None, anywhere)
        rows = (size * np.arange(len(points))[:, None] + components).ravel()
        values = matrices_at(source, hits, len(points), only=read)[0][rows]
        parts.append(scipy.sparse.kron(sums, scipy.sparse.identity(block.size), "csr") @ values)
    return scipy.sparse.vstack(parts, "csr")


def _find(
    mesh: Mesh, points: np.ndarray, own: Mesh, cells: np.ndarray | None, anywhere: bool
) -> Hits:
    """Where points of the mesh `own` are: in every cell, or on the side of their own `cells`."""
    whole = frames(mesh, mesh.tdim)[0]
    if own is mesh and cells is not None:
        return Hits(np.arange(len(points)), cells, closest(mesh, cells, points, whole)[0])
    inward = 0 * points if cells is None else _INWARD * (cell_centres(own)[cells] - points)
    hits, missing = search(mesh, points + inward)
    for look in (search_nearby, _nearest)[: 1 + anywhere]:
        if len(missing):
            more, rest = look(mesh, (points + inward)[missing])
            more, missing = more._replace(rows=missing[more.rows]), missing[rest]
            hits = Hits(*map(np.concatenate, zip(hits, more, strict=True)))
    check_found(mesh, points, missing)
    hits = Hits(*(x[np.argsort(hits.rows, kind="stable")] for x in hits))
    reference, gap = closest(mesh, hits.cells, points[hits.rows], whole)
    exact = gap < np.linalg.norm(inward[hits.rows], axis=1)
    return hits._replace(reference=np.where(exact[:, None], reference, hits.reference))


def _nearest(mesh: Mesh, points: np.ndarray) -> tuple[Hits, np.ndarray]:
    return search(mesh, mesh._points[KDTree(mesh._points).query(points)[1]])
