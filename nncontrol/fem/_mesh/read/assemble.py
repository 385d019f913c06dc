"""From the blocks of elements in one or several files to the arguments of a Mesh."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from nncontrol._core.errors import InputError, UnsupportedError
from nncontrol.fem._mesh.geometry import Geometry
from nncontrol.fem._mesh.input import check_mesh_size, prepare
from nncontrol.fem._mesh.read.contents import Block, Contents, Groups
from nncontrol.fem._mesh.topology import number_entities

_GMSH_HINT = (
    "Gmsh saves only the elements of physical groups, so put the surfaces (or volumes) in one too."
)


def add_tags(mesh: Contents, tags: Contents) -> None:
    """Add the tagged elements of another file or grid, whose points may be numbered otherwise."""
    if mesh.points is None:
        raise ValueError("it has no points")
    for block in tags.blocks:
        nodes = block.vertices
        if tags.points is not None and not np.array_equal(tags.points, mesh.points):
            nodes = _nearest(mesh, tags.points[_checked(nodes, tags.points)])
        mesh.tagged.append(Block(block.type.rstrip("0123456789"), nodes, block.groups))
    for dim, names in tags.names.items():
        mesh.names.setdefault(dim, {}).update(names)
    mesh.arrays += tags.arrays


def assemble(
    contents: Contents, cell_names: Mapping[str, int], facet_names: Mapping[str, int]
) -> dict[str, Any]:
    blocks = [block for block in contents.blocks if len(block.nodes)]
    dim = max((block.dim for block in blocks), default=0)
    if dim == 0 or contents.points is None:
        raise InputError("it has no cells. Was the geometry meshed before it was saved?")
    own = [block for block in blocks if block.dim == dim]
    counts: Counter[str] = Counter()
    for block in own:
        counts[block.type] += len(block.nodes)
    check_mesh_size(counts.total())
    if len(counts) > 1:
        raise UnsupportedError(
            f"it mixes cell types ({', '.join(f'{n} {type}' for type, n in counts.items())}), and "
            "a mesh must have only one. In Gmsh, turn recombination off, or make all cells "
            "quadrilaterals with Mesh.SubdivisionAlgorithm = 1."
        )
    for block in blocks + contents.tagged:
        _checked(block.nodes, contents.points)

    cells, cell_tags = _cells(own, [block for block in contents.tagged if block.dim == dim])
    _refuse_boundary_only(contents, cells, dim)
    facets = [block for block in blocks + contents.tagged if block.dim == dim - 1]
    facet_tags = _merge([{t: b.vertices[rows] for t, rows in b.groups.items()} for b in facets])

    if contents.point_sets:
        geometry = Geometry(*prepare(contents.points, cells, own[0].type))
        facet_tags = _boundary_within(geometry, contents.point_sets) | facet_tags
    return {
        "points": contents.points,
        "cells": cells,
        "cell": own[0].type,
        "cell_tags": cell_tags,
        "facet_tags": facet_tags,
        "cell_names": _names(contents.names.get(dim, {}), cell_names, cell_tags, "cell"),
        "facet_names": _names(contents.names.get(dim - 1, {}), facet_names, facet_tags, "facet"),
    }


def _cells(own: list[Block], tagged: list[Block]) -> tuple[np.ndarray, Groups]:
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
    return cells[first], _merge(groups)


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
    if (dim == 1 and curved) or (dim < contents.dim and (curved or dim == 1)):
        raise InputError(
            f"it holds only {'lines' if dim == 1 else 'surfaces'}, not the cells between them. "
            f"If it is a file of facet tags, give it as `tags`. {_GMSH_HINT}"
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
    assert mesh.points is not None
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
