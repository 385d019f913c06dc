"""Split all cells, or some simplices and the neighbours that keep the mesh conforming.

A child's vertices are among the nodes that its parent has, or would have, as a second-order cell.
So a *pattern*, which lists the children by those nodes, gives their points, curvature and tags.
"""

from collections.abc import Set
from typing import Any

import basix
import numpy as np
import torch
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order

from nncontrol._core.errors import InputError
from nncontrol.fem._mesh.geometry import Geometry, chunks, shape_functions
from nncontrol.fem._mesh.input import SIMPLICES, check_mesh_size, reorder_vertices, show
from nncontrol.fem._mesh.tags import TaggedGeometry
from nncontrol.fem._mesh.topology import entities, number_entities


def refine(mesh: TaggedGeometry, cells: Any) -> tuple[tuple, dict, dict]:
    """The arguments of the finer `Geometry`, its cell tags, and its facet tags by vertices."""
    name, count = mesh.cell_name, len(mesh._cells)
    chosen = None if cells is None else _selection(mesh, cells)
    check_mesh_size(count * 2**mesh.tdim if chosen is None else count + len(chosen))
    own = np.arange(len(entities(name, 0)))
    whole = np.broadcast_to(own, (count, len(own)))
    points, nodes = _add_nodes(mesh, mesh._points, mesh._cells[:, own], np.arange(count), whole)
    squares = _squared_lengths(mesh)
    patterns, which = (
        _regular(name, squares) if chosen is None else _local(name, squares, nodes, chosen)
    )
    sizes = np.array([len(pattern) for pattern in patterns])
    ends = np.cumsum(sizes[which])
    check_mesh_size(int(ends[-1]))
    noise = 1e-26 * (mesh._points**2).sum(axis=1)[mesh._cells[:, 0]]
    if (tiny := (sizes[which] > 1) & (squares.min(axis=1) <= noise)).any():
        place = show(mesh._points[mesh._cells[tiny.argmax(), 0]])
        raise InputError(
            f"Cell {tiny.argmax()}, near {place}, is too small to split in float64. If a reading "
            "there does not converge, it may lie on a point source, where the state is infinite."
        )

    parents = np.repeat(np.arange(count, dtype=np.int32), sizes[which])
    rows = np.arange(len(parents)) + (np.cumsum(sizes)[which] - ends)[parents]
    local = np.vstack(patterns).astype(np.int8).take(rows, axis=0)
    children = nodes[parents[:, None], local]
    if mesh.degree == 2:
        points, children = _add_nodes(mesh, points, children, parents, local)
    used = np.zeros(len(points), dtype=bool)
    used[children] = True
    if not used.all():  # The middles of whole edges, and 20-node hexahedra's doubled face centres.
        points, children = points[used], (np.cumsum(used, dtype=np.int32) - 1)[children]

    family = csr_array((np.ones(len(parents), bool), np.arange(len(parents)), np.append(0, ends)))
    cell_tags = {tag: family[members].indices for tag, members in mesh.cell_tags.items()}
    facet_tags, sides = {}, entities(name, mesh.tdim - 1)
    closures = _quadratic(name).entity_closure_dofs[-2]
    on_side = np.array([np.isin(np.arange(nodes.shape[1]), closure) for closure in closures])
    for tag, facets in mesh.facet_tags.items():
        facet, child = family[mesh.facet_cells[facets, 0]].nonzero()
        within = on_side[mesh.facet_local[facets[facet], :1], local[child]]
        facet_tags[tag] = children[child][:, sides][within[:, sides].all(axis=2)]

    flipped = mesh._flipped[parents]
    if name in SIMPLICES:
        for first, second in entities(name, 1):
            flipped ^= children[:, first] > children[:, second]
        children = reorder_vertices(children, name)
    geometry = points, np.ascontiguousarray(children), name, np.ones(len(points), bool), flipped
    return geometry, cell_tags, facet_tags


def _selection(mesh: TaggedGeometry, cells: Any) -> np.ndarray:
    """The sorted indices of the cells that a user chose."""
    if mesh.cell_name not in SIMPLICES:
        raise InputError(
            f"Splitting only some cells of a {mesh.cell_name} mesh would leave hanging nodes. "
            "Call `refined()` without `cells`, or use triangles or tetrahedra."
        )
    if callable(cells) or isinstance(cells, str):
        return mesh.tagged_cells(cells)
    if isinstance(cells, torch.Tensor):
        cells = cells.detach().cpu().numpy()
    try:
        cells = np.asarray(list(cells) if isinstance(cells, Set) else cells)
    except ValueError:
        cells = np.asarray(None)
    if cells.dtype != bool and cells.size == len(mesh._cells) > 2 and np.isin(cells, (0, 1)).all():
        raise InputError("A mask of cells must hold True and False, since 0 and 1 are indices.")
    if not cells.ndim or (cells.dtype == bool and cells.size != len(mesh._cells)):
        raise InputError(
            f"`cells` must be a list of indices, a mask of the {len(mesh._cells)} cells, a "
            f"predicate of their centres or a tag's name; got {cells.dtype} of shape {cells.shape}."
        )
    return np.unique(mesh._find_cells(cells.ravel(), "`refined`"))


def _quadratic(name: str) -> Any:
    kind, variant = basix.CellType[name], basix.LagrangeVariant.equispaced
    return basix.create_element(basix.ElementFamily.P, kind, 2, variant)


def _add_nodes(
    mesh: Geometry, points: np.ndarray, cells: np.ndarray, parents: np.ndarray, local: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """More points, and `cells` as second-order cells. They are the nodes `local` of `parents`."""
    name, shape = mesh.cell_name, (5,) * mesh.tdim
    # Every node lies on a lattice of quarters, whose index is linear in the reference point.
    places = np.ravel_multi_index(np.rint(4 * _quadratic(name).points.T).astype(int), shape)
    basis = shape_functions(mesh, np.array(list(np.ndindex(shape))) / 4)[0]
    basis = np.rint(512 * basis) / 512  # These are its exact values.
    node_at = np.where((basis == 1).any(axis=1), (basis == 1).argmax(axis=1), -1)
    blocks, columns, total = [points], [cells], len(points)
    for dim in range(1, 2 if name in SIMPLICES else mesh.tdim + 1):
        corners, numbers, count = entities(name, dim), np.arange(len(cells))[:, None], len(cells)
        if dim < mesh.tdim:
            numbers, count = number_entities(cells, corners)
        owners, nodes = np.empty(count, dtype=int), np.empty(count, dtype=np.int32)
        owners[numbers.ravel()] = np.arange(numbers.size)
        for part in chunks(count):
            cell, entity = np.divmod(owners[part], len(corners))
            place = places[local[cell[:, None], corners[entity]]].sum(axis=1) // corners.shape[1]
            around, new = mesh._cells.take(parents[cell], axis=0), node_at[place] < 0
            old = around[np.arange(len(cell)), node_at[place]]
            nodes[part] = np.where(new, total - 1 + np.cumsum(new), old)
            # Offsets from a vertex keep a coordinate exact where it is constant along a side.
            start = points.take(cells[cell, corners[entity, 0]][new], axis=0)
            offsets = points.take(around[new], axis=0) - start[:, None]
            blocks.append(start + (basis[place[new], None] @ offsets)[:, 0])
            total += len(start)
        columns.append(nodes[numbers])
    return np.vstack(blocks), np.hstack(columns)


def _squared_lengths(mesh: Geometry) -> np.ndarray:
    """(cells, edges per cell), between the vertices."""
    first, second = entities(mesh.cell_name, 1).T
    out = np.empty((len(mesh._cells), len(first)))
    for part in chunks(len(out), 4096):
        x = mesh._points.T[:, mesh._cells[part].T]
        out[part] = ((x[:, first] - x[:, second]) ** 2).sum(axis=0).T
    return out


def _grades(sizes: np.ndarray) -> np.ndarray:
    """Integers in the order of `sizes`, and equal for those that differ only by rounding."""
    return np.rint(1e6 * np.log(sizes)).astype(np.int64)


def _regular(name: str, squares: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """The patterns that halve every edge and treat a facet's vertices alike, and each cell's."""
    X = _quadratic(name).points
    corners = X[: len(entities(name, 0))]
    halves = (corners[:, None] + corners) / 2
    outer = np.abs(halves[:, :, None] - X).sum(axis=3).argmin(axis=2)
    if name != "tetrahedron":
        pattern = np.vstack([outer, [3, 4, 5]]) if name == "triangle" else outer
        return [pattern], np.zeros(len(squares), dtype=int)
    # The octahedron that is left has three diagonals, each with a ring of four nodes around it.
    rings = {(4, 9): (5, 6, 8, 7), (5, 8): (4, 7, 9, 6), (6, 7): (4, 5, 9, 8)}
    patterns = [
        np.vstack([outer, *([*diagonal, ring[k], ring[k - 1]] for k in range(4))])
        for diagonal, ring in rings.items()
    ]
    # The shortest joins the opposite edges with the largest sum of squares. In a tie, the more
    # equal pair wins, so that `Mesh.box` keeps its cells' shape.
    a, b = squares[:, :3], squares[:, :2:-1]
    return patterns, _grades(a + b - 1e-3 * np.abs(a - b)).argmax(axis=1)


def _local(
    name: str, squares: np.ndarray, nodes: np.ndarray, chosen: np.ndarray
) -> tuple[list[np.ndarray], np.ndarray]:
    """The patterns that split the chosen cells and few others, and each cell's.

    Neighbours bisect their edges in the same order, the longest first, so they conform.
    """
    count, width = int(nodes.max()) + 1, squares.shape[1]
    edges = nodes[:, -width:]  # An edge goes by the number of its middle node.
    # Ties broken in the order of the numbers would carry a split across a regular mesh.
    scrambled = np.arange(count, dtype=np.uint32)
    for _ in range(2):
        scrambled = (scrambled ^ scrambled >> 15) * np.uint32(2654435761)
    ranks = _grades(squares) * 2**32 + scrambled[edges]
    order = np.argsort(-ranks, axis=1)
    split = np.zeros(count + 1, dtype=bool)
    # Halving all six edges of tetrahedra flattens their neighbours, and costs more DoFs.
    split[edges[chosen, order[chosen, 0]] if name == "tetrahedron" else edges[chosen]] = True

    # Cells keep their shape if a triangle with a split edge has its longest edge split too.
    # One search finds all that follows, from a root that leads to the chosen edges.
    arcs = [np.stack(np.broadcast_arrays(count, np.flatnonzero(split))).astype(np.int32)]
    for face in _quadratic(name).entity_closure_dofs[2] if width > 1 else []:
        sides = np.array(face[3:]) - len(entities(name, 0))
        longest = edges[np.arange(len(edges)), sides[ranks[:, sides].argmax(axis=1)]]
        for side in edges.T[sides]:
            needed = (side != longest) & ~split[longest]
            arcs.append(np.stack([side[needed], longest[needed]]))
    start, end = np.hstack(arcs)
    graph = csr_array((np.ones(len(start), bool), (start, end)), shape=(count + 1,) * 2)
    split[breadth_first_order(graph, count, return_predecessors=False)] = True

    digits = (order + 1) * np.take_along_axis(split[edges], order, axis=1)
    keys = digits @ 7 ** np.arange(width)
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    patterns = [_bisected(name, row[row > 0] - 1) for row in digits[first]]
    if name == "triangle":  # Four similar triangles have the same nodes on their sides.
        patterns = [_regular(name, squares)[0][0] if len(p) == 4 else p for p in patterns]
    return patterns, which


def _bisected(name: str, edges: np.ndarray) -> np.ndarray:
    """The pattern of a simplex whose `edges` are bisected in turn."""
    children = [list(range(len(entities(name, 0))))]
    for edge in edges:
        ends, middle = entities(name, 1)[edge].tolist(), len(children[0]) + edge
        children = [
            [middle if node == end else node for node in child]
            for child in children
            for end in (ends if set(ends) <= set(child) else [None])
        ]
    return np.array(children)
