"""From the blocks of elements in one or several files to the arguments of a Mesh."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from nncontrol._core.errors import InputError, UnsupportedError
from nncontrol.fem._mesh.geometry import Geometry
from nncontrol.fem._mesh.input import as_points, check_mesh_size, prepare, show
from nncontrol.fem._mesh.read.contents import Block, Contents, Groups
from nncontrol.fem._mesh.topology import number_entities

# Each type as a quadrilateral or a hexahedron with repeated nodes, so that one rule splits all.
_COLLAPSED = {"triangle": [0, 1, 2, 2], "quad": [0, 1, 2, 3], "tetra": [0, 1, 2, 2, 3, 3, 3, 3]}
_COLLAPSED |= {"pyramid": [0, 1, 2, 3, 4, 4, 4, 4], "wedge": [0, 1, 2, 2, 3, 4, 5, 5]}
_COLLAPSED |= {"hexahedron": [*range(8)]}
_CURVED = {"triangle6": [0, 1, 2, 2, 3, 4, 2, 5, 5], "quad8": [*range(8), 0], "quad9": [*range(9)]}
# The two ways to cut a quadrilateral, each as the nodes of two second-order triangles.
_CUTS = np.array([[0, 1, 2, 4, 5, 8, 0, 2, 3, 8, 6, 7], [1, 2, 3, 5, 6, 8, 1, 3, 0, 8, 7, 4]])
HEXAHEDRON = [[0, 1, 2, 3], [4, 7, 6, 5], [0, 4, 5, 1], [1, 5, 6, 2], [2, 6, 7, 3], [3, 7, 4, 0]]


def add_tags(mesh: Contents, grids: list[Contents]) -> None:
    """Add the tagged elements of other files or grids, whose points may be numbered otherwise."""
    for tags in grids:
        for block in tags.blocks:
            nodes = block.vertices
            if tags.points is not None and not np.array_equal(tags.points, mesh.points):  # type: ignore[arg-type]
                nodes = _nearest(mesh, tags.points[_checked(nodes, tags.points)])
            mesh.tagged.append(Block(block.type.rstrip("0123456789"), nodes, block.groups))
        for dim, names in tags.names.items():
            mesh.names.setdefault(dim, {}).update(names)
        mesh.arrays += tags.arrays


def assemble(
    contents: Contents, cell_names: Mapping[str, int], facet_names: Mapping[str, int]
) -> dict[str, Any]:
    cells, type, _, cell_tags = assemble_cells(contents)
    _refuse_boundary_only(contents, cells, dim := Block(type, cells).dim)
    facets = [block for block in contents.blocks + contents.tagged if block.dim == dim - 1]
    rows_of = _triangles if dim == 3 and contents.split else np.asarray
    facet_tags = _merge([{t: rows_of(b.vertices[r]) for t, r in b.groups.items()} for b in facets])

    if contents.point_sets:
        geometry = Geometry(*prepare(contents.points, cells, type))
        facet_tags = _boundary_within(geometry, contents.point_sets) | facet_tags
    return {
        "points": contents.points,
        "cells": cells,
        "cell": type,
        "cell_tags": cell_tags,
        "facet_tags": facet_tags,
        "cell_names": _names(contents.names.get(dim, {}), cell_names, cell_tags, "cell"),
        "facet_names": _names(contents.names.get(dim - 1, {}), facet_names, facet_tags, "facet"),
    }


def must_split(blocks: list[Block], dim: int) -> bool:
    types = {block.type for block in blocks if block.dim == dim}
    return len(types) > 1 or any(type.startswith(("wedge", "pyramid")) for type in types)


def assemble_cells(contents: Contents) -> tuple[np.ndarray, str, np.ndarray, Groups]:
    """Cells of one type, that type, each one's row among all the elements, and their tags."""
    blocks = [block for block in contents.blocks if len(block.nodes)]
    dim = max((block.dim for block in blocks), default=0)
    if dim == 0 or contents.points is None:
        raise InputError("it has no cells. Was the geometry meshed before it was saved?")
    rows = np.flatnonzero(np.concatenate([np.full(len(b.nodes), b.dim == dim) for b in blocks]))
    check_mesh_size(len(rows))
    for block in blocks + contents.tagged:
        _checked(block.nodes, contents.points)
    own, tagged = ([b for b in some if b.dim == dim] for some in (blocks, contents.tagged))
    if not must_split(own, dim):
        cells, first, tags = _cells(own, tagged)
        return cells, own[0].type, rows[first], tags
    types, orders = {block.type for block in own}, _COLLAPSED | _CURVED
    if not (types <= _COLLAPSED.keys() or types <= _CURVED.keys()):
        raise UnsupportedError(f"splitting {sorted(types)} would straighten them. Use first order.")
    whole, type = ("quad", "triangle") if dim == 2 else ("hexahedron", "tetra")
    padded = [Block(whole, b.nodes[:, orders[b.type]], b.groups) for b in own + tagged]
    cells, first, tags = _cells(padded[: len(own)], padded[len(own) :])
    given = np.concatenate([np.full(len(block.nodes), block.type) for block in own])[first]
    if types <= _CURVED.keys():  # The diagonals pass through the centres, which a quad8 lacks.
        type, rims, weights = "triangle6", cells[given == "quad8", :8], np.repeat([-0.25, 0.5], 4)
        cells[given == "quad8", 8] = len(contents.points) + np.arange(len(rims))
        contents.point_data = [np.vstack([x, weights @ x[rims]]) for x in contents.point_data]
        contents.points = np.vstack([contents.points, weights @ contents.points[rims]])
        # Where side k has shrunk to a point, the diagonal from vertex 0 is one of the other sides.
        flat, k = np.nonzero(cells[:, :4] == cells[:, [1, 2, 3, 0]])
        cells[flat, 8] = cells[flat, np.take([5, 4, 7, 6], k)]
    simplices, parents = _split(as_points(contents.points, "mesh points"), cells)
    counts = ", ".join(f"{n:,} {name}" for name, n in Counter(given.tolist()).items())
    contents.split = f"{counts} into {len(simplices):,} {type}"
    tags = {tag: np.flatnonzero(np.isin(parents, members)) for tag, members in tags.items()}
    return simplices, type, rows[first[parents]], tags


def _split(points: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The simplices of quadrilaterals or hexahedra, and the cell that each comes from."""
    points = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
    if solid := cells.shape[1] == 8:  # Cones from the lowest vertex, flat over its own faces.
        bases = _halves(cells[:, HEXAHEDRON]).reshape(len(cells), 12, 3)
        pieces = np.dstack([bases, cells.min(axis=1, keepdims=True).repeat(12, axis=1)])
    else:
        # Normals at opposite corners have a large product if the cut between them is even, and a
        # negative one if it runs outside. The factor keeps rounding from choosing in a rectangle.
        sides = np.diff(points[cells[:, [3, 0, 1, 2, 3, 0]]], axis=1)
        normals = np.cross(sides[:, :-1], sides[:, 1:])
        second, first = (normals[:, :2] * normals[:, 2:]).sum(axis=2).T
        cuts = _CUTS.reshape(2, 2, 6)[:, :, : 6 if cells.shape[1] == 9 else 3]
        pieces = np.take_along_axis(cells[:, None], cuts[1 * (second > 1.01 * first)], axis=2)
    kept: Any = np.diff(np.sort(pieces[..., : 4 if solid else 3])).all(axis=2)
    simplices, parents, bad = pieces[kept], np.nonzero(kept)[0], ~kept.any(axis=1)
    edges = points[simplices[:, 1:]] - points[simplices[:, :1]]
    sizes = np.linalg.det(edges)[:, None] if solid else np.cross(edges[:, 0], edges[:, 1])
    bad[parents[(sizes * sizes[np.searchsorted(parents, parents)]).sum(axis=1) <= 0]] = True
    if bad.any():  # Its simplices vanish, or face different ways and so overlap.
        place = show(points[cells[bad.argmax()]].mean(axis=0))
        raise InputError(f"the cell near {place} is too distorted to be split. Repair the mesh.")
    return simplices, parents


def _halves(faces: np.ndarray) -> np.ndarray:
    """(..., 3 or 4) faces as (..., 6), cut from the lowest vertex so that neighbours agree."""
    order = (faces.argmin(axis=-1)[..., None] + [0, 1, 2, 0, 2, 3]) % faces.shape[-1]
    return np.take_along_axis(faces, order, axis=-1)


def _triangles(faces: np.ndarray) -> np.ndarray:
    return (halves := _halves(faces).reshape(-1, 3))[np.diff(np.sort(halves)).all(axis=1)]


def _cells(own: list[Block], tagged: list[Block]) -> tuple[np.ndarray, np.ndarray, Groups]:
    """Each cell once, in the file's order. Gmsh 2.2 repeats a cell for each group that it is in."""
    cells, blocks = np.concatenate([block.nodes for block in own]), own + tagged
    if len({block.vertices.shape[1] for block in blocks}) > 1:
        raise InputError("the tagged cells are of another type. Do the tags belong to this mesh?")
    vertices = np.concatenate([block.vertices for block in blocks])
    same = number_entities(vertices, np.arange(vertices.shape[1])[None])[0][:, 0]
    first = np.sort(np.unique(same, return_index=True)[1])
    if first[-1] >= len(cells):
        raise InputError("some tagged cells are not in the mesh. Do the tags belong to it?")
    index = np.empty(len(first), int)
    index[same[first]] = np.arange(len(first))
    starts = np.cumsum([0] + [len(block.nodes) for block in blocks])
    groups = [
        {tag: index[same[start + rows]] for tag, rows in block.groups.items()}
        for block, start in zip(blocks, starts, strict=False)
    ]
    return cells[first], first, _merge(groups)


def _merge(all_groups: list[Groups]) -> Groups:
    parts = defaultdict(list)
    for groups in all_groups:
        for tag, members in groups.items():
            if len(members):
                parts[tag].append(members)
    # Formats that must give every element a tag mark "none" by DOLFIN's largest integer, by -1
    # beside positive tags, or by 0 throughout. Negative tags are otherwise MED's groups.
    numbers = [tag for tag in parts if isinstance(tag, int) and tag < 2**31 - 1]
    none = {tag for tag in parts if isinstance(tag, int)} - set(numbers)
    if numbers == [-1] or (numbers and min(numbers) == -1 and max(numbers) > 0):
        none.add(-1)
    tags = [tag for tag in parts if tag not in none]
    return {} if tags == [0] else {tag: np.concatenate(parts[tag]) for tag in tags}


def _names(
    own: dict[str, int], given: Mapping[str, int], tags: Mapping[Any, Any], kind: str
) -> dict[str, int]:
    for name, number in given.items():
        if tags and number not in tags:
            raise InputError(f"there is no {kind} tag {number!r} to call {name!r}, only {[*tags]}.")
    return own | dict(given)


def _refuse_boundary_only(contents: Contents, cells: np.ndarray, dim: int) -> None:
    assert contents.points is not None
    extent = np.ptp(contents.points[np.unique(cells)], axis=0)
    curved = np.count_nonzero(extent > 1e-12 * extent.max()) > dim
    closed = dim == 1 and (np.unique(cells[:, :2], return_counts=True)[1] == 2).all()
    if (closed and curved) or (dim < contents.dim and (curved or dim == 1)):
        raise InputError(
            f"it holds only {'lines' if dim == 1 else 'surfaces'}, not the cells between them. "
            "If it is a file of facet tags, give it as `tags`. Gmsh saves only the elements of "
            "physical groups, so put the surfaces (or volumes) in one too."
        )


def _boundary_within(mesh: Geometry, point_sets: Groups) -> Groups:
    """For each set of points, the boundary facets that lie in it: Abaqus's usual boundaries."""
    facets = np.flatnonzero(mesh.used_points)[mesh.facet_vertices(mesh.boundary_facets)]
    inside = {name: np.isin(facets, points).all(axis=1) for name, points in point_sets.items()}
    return {name: facets[mask] for name, mask in inside.items() if mask.any()}


def _checked(nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    if (bad := nodes[(nodes < 0) | (nodes >= len(points))]).size:
        raise ValueError(f"an element refers to point {bad[0]}, of {len(points)} counted from 0")
    return nodes


def _nearest(mesh: Contents, wanted: np.ndarray) -> np.ndarray:
    """The indices of the mesh's points at `wanted`, (n, k, dim), to single precision."""
    if mesh.points is None:
        raise ValueError("it has no points")
    # Only vertices count: an unused point may lie on top of one.
    used = np.unique(np.concatenate([block.vertices.ravel() for block in mesh.blocks]))
    points = mesh.points[_checked(used, mesh.points)]
    points = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
    wanted = np.pad(wanted, [(0, 0), (0, 0), (0, 3 - wanted.shape[2])])
    distance, nearest = KDTree(points).query(wanted)
    if (far := distance > 1e-6 * np.ptp(points, axis=0).max()).any():
        raise InputError(
            f"the mesh has no point at {wanted[far][0].tolist()}. Do the tags belong to this mesh?"
        )
    return used[nearest]
