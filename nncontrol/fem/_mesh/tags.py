"""Groups of cells and facets: from what a user gives to index arrays, and their look-up."""

from collections.abc import Callable, Iterator, Mapping, Sequence, Set
from typing import TYPE_CHECKING, Any

import numpy as np

from nncontrol._core.errors import InputError
from nncontrol.fem._mesh.input import as_indices, show
from nncontrol.fem._mesh.topology import entities, frozen, number_entities

if TYPE_CHECKING:
    from nncontrol.fem._mesh.mesh import Mesh


def number_groups(
    groups: Any, names: Mapping[str, int] | None, kind: str
) -> tuple[list[tuple[int, Any]], dict[str, int]]:
    """(number, members) for each group, and the names. A new name gets the next free number."""
    groups = {} if groups is None else groups
    if not isinstance(groups, Mapping):
        raise InputError(
            f"`{kind}_tags` must be a dict from a tag's number or name to its {kind}s."
        )
    names = dict(names or {})
    numbers = [*names.values(), *(tag for tag in groups if not isinstance(tag, str))]
    for number in numbers:
        if not _is_number(number):
            raise InputError(f"A {kind} tag is an integer or a name, not {number!r}.")
    free = max([0, *numbers]) + 1
    for tag in groups:
        if isinstance(tag, str) and tag not in names:
            names[tag], free = free, free + 1
    return (
        [
            (int(names[tag] if isinstance(tag, str) else tag), members)
            for tag, members in groups.items()
        ],
        {name: int(number) for name, number in names.items()},
    )


def groups_from_markers(markers: Any, count: int) -> dict[int, np.ndarray]:
    """The groups of cells that one integer for each cell describes."""
    markers = np.asarray(markers)
    if markers.shape != (count,) or markers.dtype.kind not in "iu":
        raise InputError(
            f"`cell_tags` must be a dict, or one integer for each of the {count} cells; "
            f"got {markers.dtype} of shape {markers.shape}."
        )
    order = np.argsort(markers, kind="stable")
    tags, starts = np.unique(markers[order], return_index=True)
    return dict(zip(tags.tolist(), np.split(order, starts[1:]), strict=True))


def resolve_groups(
    groups: list[tuple[int, Any]], names: dict[str, int], find: Callable[[Any, str], np.ndarray]
) -> dict[int, np.ndarray]:
    """Sorted indices for each tag. Empty groups are left out, so that using one is an error."""
    labels = {number: name for name, number in names.items()}
    found: dict[int, np.ndarray] = {}
    for number, members in groups:
        label = f"tag {labels.get(number, number)!r}"
        indices = find(members, label)
        if callable(members) and not len(indices):
            raise InputError(f"The predicate of {label} selects nothing. {TOLERANCE_HINT}")
        if len(indices):
            found[number] = union([indices, found.get(number, indices[:0])])
    return {number: frozen(found[number]) for number in sorted(found)}


TOLERANCE_HINT = "Compare coordinates with a tolerance, as in `np.isclose(x[:, 0], 1.0)`."


def union(parts: list[np.ndarray]) -> np.ndarray:
    """The sorted indices that are in any of `parts`."""
    indices = np.concatenate([np.empty(0, dtype=np.int32), *(part.ravel() for part in parts)])
    member = np.zeros(indices.max(initial=-1) + 1, dtype=bool)
    member[indices] = True
    return np.flatnonzero(member).astype(np.int32)


class LoneTag(int):
    """A tag that was given a measure of its own, unlike one of those in `ufl.dx((1, 2))`."""


def overlap(parts: list[np.ndarray]) -> bool:
    """Whether any index is in two of `parts`."""
    return len(parts) > 1 and len(union(parts)) < sum(map(len, parts))


def select(predicate: Callable, points: np.ndarray) -> np.ndarray:
    """A predicate's answer for each point: (n,) booleans."""
    mask = np.asarray(predicate(points.copy()))
    if mask.dtype != bool or mask.shape not in ((len(points),), (len(points), 1)):
        raise InputError(
            f"A predicate gets points of shape {points.shape} and must return one boolean for "
            f"each, as `lambda x: x[:, 0] < 0.5` does; got {mask.dtype} of shape {mask.shape}."
        )
    return mask.ravel()


def find_cells(mesh: "Mesh", members: Any, label: str) -> np.ndarray:
    """Cells from their indices, a mask, or a predicate of their centres."""
    if callable(members):
        corners = mesh.cells.T[: mesh.ufl_cell().num_vertices]
        centres: Any = sum(mesh.points[corner] for corner in corners) / len(corners)
        return np.flatnonzero(select(members, centres))
    if np.shape(members) == (len(mesh.cells),) and np.asarray(members).dtype == bool:
        return np.flatnonzero(members)
    return as_indices(members, len(mesh.cells), f"The cells of {label}", "cells").ravel()


def find_facets(mesh: "Mesh", members: Any, label: str) -> np.ndarray:
    """Facets from their vertices, numbered as the user gave them, or from a predicate."""
    if callable(members):
        return _facets_within(mesh, select(members, mesh.points))
    size = entities(mesh.cell_name, mesh.tdim - 1).shape[1]
    given = as_indices(members, len(mesh.used_points), f"The facets of {label}", "points")
    if not given.size:
        return given.ravel()
    if given.ndim == 1 and size == 1:
        given = given[:, None]
    # Second-order facets list their vertices first.
    if given.ndim != 2 or given.shape[1] not in {1: [1], 2: [2, 3], 3: [3, 6], 4: [4, 8, 9]}[size]:
        raise InputError(
            f"The facets of {label} must have shape (facets, {size}), the indices of each one's "
            f"vertices; got {given.shape}."
        )
    given = given[:, :size]
    rows = np.maximum(np.cumsum(mesh.used_points, dtype=np.int32) - 1, 0)[given]
    touched = np.zeros(len(mesh.points), dtype=bool)
    touched[rows] = True
    candidates = _facets_within(mesh, touched)
    both = np.vstack([mesh.facet_vertices(candidates), rows])
    numbers, count = number_entities(both, np.arange(size)[None])
    facet_of = np.full(count, -1, dtype=np.int32)
    facet_of[numbers[: len(candidates), 0]] = candidates
    facets = facet_of[numbers[len(candidates) :, 0]]
    bad = (facets < 0) | ~mesh.used_points[given].all(axis=1)
    if bad.any():
        row = bad.argmax()
        known = mesh.used_points[given[row]].all()
        place = f", near {show(mesh.points[rows[row]].mean(axis=0))}," if known else ""
        raise InputError(
            f"The points {given[row].tolist()} of {label}{place} are no facet of any cell "
            f"({bad.sum()} of its {len(bad)} entries are not). Do the tags belong to this mesh?"
        )
    return facets


def _facets_within(mesh: "Mesh", mask: np.ndarray) -> np.ndarray:
    """The facets all of whose vertices are in `mask`."""
    inside = [mask[corner] for corner in mesh.cells.T[: mesh.ufl_cell().num_vertices]]
    return union(
        [
            mesh.cell_facets[np.logical_and.reduce([inside[k] for k in vertices]), number]
            for number, vertices in enumerate(entities(mesh.cell_name, mesh.tdim - 1))
        ]
    )


def tag_number(tag: Any, tags: Mapping[int, np.ndarray], names: dict[str, int], kind: str) -> int:
    """The number of a tag that the mesh has."""
    number: Any = names.get(tag) if isinstance(tag, str) else tag
    if _is_number(number) and number in tags:
        return int(number)
    labels = {number: f"{name!r} ({number})" for name, number in names.items()}
    known = ", ".join(labels.get(number, str(number)) for number in tags)
    raise InputError(
        f"The mesh has no {kind} tag {tag!r}. "
        + (f"Its {kind} tags are: {known}." if known else f"It has no {kind} tags at all.")
    )


def as_list(where: Any) -> list:
    """One place or several, as a list."""
    several = isinstance(where, Sequence | Set | Iterator) and not isinstance(where, str)
    several = several or np.ndim(where) == 1
    return list(where) if several else [where]


def _is_number(tag: Any) -> bool:
    return isinstance(tag, int | np.integer) and not isinstance(tag, bool)
