"""Groups of cells and facets: from what a user gives to index arrays, and the measures on them."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence, Set
from typing import Any

import numpy as np
import ufl

from nncontrol._core.errors import InputError
from nncontrol.fem._mesh.geometry import Geometry, cell_centres
from nncontrol.fem._mesh.input import as_indices, show
from nncontrol.fem._mesh.topology import entities, frozen, number_entities

TOLERANCE_HINT = "Compare coordinates with a tolerance, as in `np.isclose(x[:, 0], 1.0)`."


class TaggedGeometry(Geometry):
    """A geometry with groups of cells and of facets, which at first has none."""

    def __init__(self, *geometry: Any) -> None:
        super().__init__(*geometry)
        self._set_tags(None, None, None, None)
        self._unions: dict[tuple[int, ...], int] = {}
        self._seams: dict[Any, Any] = {}

    def dx(self, tag: Any = None, degree: int | None = None) -> ufl.Measure:
        """The measure of all cells, or of those with a tag: a name, a number or a list of them.

        A list means the union of its tags. `degree` is that of the quadrature rule; without it,
        one is estimated.
        """
        return self._measure("dx", tag, degree)

    def ds(self, tag: Any = None, degree: int | None = None) -> ufl.Measure:
        """The measure of the boundary, or of its facets with a tag. See `dx`."""
        tags = as_list(tag)
        if any(map(self._means_boundary, tags)):
            self.tagged_facets(tags)  # The others must exist all the same.
            return self._measure("ds", None, degree)
        return self._measure("ds", None if tag is None else tags, degree)

    def dS(self, tag: Any = None, degree: int | None = None) -> ufl.Measure:
        """The measure of the interior facets, or of those with a tag. See `dx`."""
        return self._measure("dS", tag, degree)

    def tagged_cells(self, tag: Any) -> np.ndarray:
        """Sorted cell indices for a tag's name or number, a predicate of centres, or a list."""
        return union([self._cells_at(one) for one in as_list(tag)])

    def tagged_facets(self, where: Any) -> np.ndarray:
        """Sorted facet indices for "boundary", a tag's name or number, a predicate, or a list."""
        return union([self._facets_at(one) for one in as_list(where)])

    @property
    def facet_tags(self) -> dict[int, np.ndarray]:
        self._resolve_facet_tags()
        return self._facet_tags

    def _set_tags(self, cell_tags: Any, facet_tags: Any, cell_names: Any, facet_names: Any) -> None:
        if cell_tags is not None and not isinstance(cell_tags, Mapping):
            markers = np.asarray(cell_tags)
            if markers.shape != (len(self.cells),) or markers.dtype.kind not in "iu":
                raise InputError(
                    f"`cell_tags` must be a dict, or one integer for each of the {len(self.cells)} "
                    f"cells; got {markers.dtype} of shape {markers.shape}."
                )
            cell_tags = groups_of(markers)
        groups, self.cell_names = _number_groups(cell_tags, cell_names, "cell")
        self.cell_tags = _resolve_groups(groups, self.cell_names, self._find_cells)
        self._unresolved, self.facet_names = _number_groups(facet_tags, facet_names, "facet")
        self._facet_tags: dict[int, np.ndarray] = {}

    def _resolve_facet_tags(self) -> None:
        if self._unresolved:
            found = _resolve_groups(self._unresolved, self.facet_names, self._find_facets)
            self._facet_tags, self._unresolved = found, []

    def _cells_at(self, tag: Any) -> np.ndarray:
        if callable(tag):
            return self._find_cells(tag, "")
        return self.cell_tags[_tag_number(tag, self.cell_tags, self.cell_names, "cell")]

    def _facets_at(self, tag: Any) -> np.ndarray:
        if callable(tag):
            return self._find_facets(tag, "")
        if self._means_boundary(tag):
            return self.boundary_facets
        return self.facet_tags[_tag_number(tag, self.facet_tags, self.facet_names, "facet")]

    def _means_boundary(self, tag: Any) -> bool:
        return isinstance(tag, str) and tag == "boundary" and tag not in self.facet_names

    def _measure(self, name: str, tag: Any, degree: int | None) -> ufl.Measure:
        metadata = None if degree is None else {"quadrature_degree": degree}
        if tag is None:
            return ufl.Measure(name, domain=self, metadata=metadata)
        if name == "dx":
            known = (self.cell_tags, self.cell_names, "cell")
        else:
            known = (self.facet_tags, self.facet_names, "facet")
        numbers = tuple(sorted({_tag_number(one, *known) for one in as_list(tag)}))
        if not numbers:
            raise InputError(f"`{name}` got an empty list of tags.")
        ids: int = LoneTag(numbers[0])
        if len(numbers) > 1:
            # UFL makes one integral for each number, so the union needs a number of its own.
            taken = {*self.cell_tags, *self.facet_tags, *self._unions.values()}
            free = next(number for number in itertools.count(10**9) if number not in taken)
            ids = self._unions.setdefault(numbers, free)
        return ufl.Measure(name, domain=self, subdomain_id=ids, metadata=metadata)

    def _tags_of(self, subdomain: int | str) -> list:
        """The tags that a measure's `subdomain_id` stands for."""
        return next((list(t) for t, n in self._unions.items() if n == subdomain), [subdomain])

    def _disjoint_groups(self, tags: tuple) -> tuple[bool, list[np.ndarray]]:
        """For a "Real" element: whether its tags are of facets or of cells, and their members."""
        found, errors = [], []
        for on_facets, members in (True, self.tagged_facets), (False, self.tagged_cells):
            try:
                found.append((on_facets, [members([tag]) for tag in tags]))
            except InputError as error:
                errors.append(str(error))
        if not tags or not found or not all(isinstance(x, str) or _is_number(x) for x in tags):
            needs = 'A "Real" element takes one or more facet tags, or else cell tags.'
            raise InputError(" ".join([needs, *errors]))
        if len(found) == 2:
            raise InputError(
                f"The tags {list(tags)} are both facet tags and cell tags. Give those that you "
                "mean names of their own, by `facet_names` or `cell_names`, and list the names."
            )
        if overlap(groups := found[0][1]):
            pairs = itertools.combinations(zip(tags, groups, strict=True), 2)
            a, b = next((a, b) for (a, one), (b, other) in pairs if overlap([one, other]))
            raise InputError(f'The tags {a!r} and {b!r} of a "Real" element overlap or are one.')
        return found[0]

    def _find_cells(self, members: Any, label: str) -> np.ndarray:
        """Cells from their indices, a mask, or a predicate of their centres."""
        if callable(members):
            return np.flatnonzero(select(members, cell_centres(self)))
        if np.shape(members) == (len(self.cells),) and np.asarray(members).dtype == bool:
            return np.flatnonzero(members)
        return as_indices(members, len(self.cells), f"The cells of {label}", "cells").ravel()

    def _find_facets(self, members: Any, label: str) -> np.ndarray:
        """Facets from their vertices, numbered as the user gave them, or from a predicate."""
        if callable(members):
            return self._facets_within(select(members, self._points))
        size = entities(self.cell_name, self.tdim - 1).shape[1]
        given = as_indices(members, len(self.used_points), f"The facets of {label}", "points")
        if not given.size:
            return given.ravel()
        if given.ndim == 1 and size == 1:
            given = given[:, None]
        # Second-order facets list their vertices first.
        widths = {1: [1], 2: [2, 3], 3: [3, 6], 4: [4, 8, 9]}[size]
        if given.ndim != 2 or given.shape[1] not in widths:
            raise InputError(
                f"The facets of {label} must have shape (facets, {size}), the indices of each "
                f"one's vertices; got {given.shape}."
            )
        given = given[:, :size]
        rows = np.maximum(np.cumsum(self.used_points, dtype=np.int32) - 1, 0)[given]
        touched = np.zeros(len(self._points), dtype=bool)
        touched[rows] = True
        candidates = self._facets_within(touched)
        both = np.vstack([self.facet_vertices(candidates), rows])
        numbers, count = number_entities(both, np.arange(size)[None])
        facet_of = np.full(count, -1, dtype=np.int32)
        facet_of[numbers[: len(candidates), 0]] = candidates
        facets = facet_of[numbers[len(candidates) :, 0]]
        bad = (facets < 0) | ~self.used_points[given].all(axis=1)
        if bad.any():
            row = bad.argmax()
            known = self.used_points[given[row]].all()
            place = f", near {show(self._points[rows[row]].mean(axis=0))}," if known else ""
            raise InputError(
                f"The points {given[row].tolist()} of {label}{place} are no facet of any cell "
                f"({bad.sum()} of its {len(bad)} entries are not). Are the tags this mesh's?"
            )
        return facets

    def _facets_within(self, mask: np.ndarray) -> np.ndarray:
        """The facets all of whose vertices are in `mask`."""
        inside = [mask[corner] for corner in self.cells.T[: self.ufl_cell().num_vertices]]
        facets = entities(self.cell_name, self.tdim - 1)
        whole = (np.logical_and.reduce([inside[k] for k in vertices]) for vertices in facets)
        return union([self.cell_facets[cells, number] for number, cells in enumerate(whole)])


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


def union(parts: list[np.ndarray]) -> np.ndarray:
    """The sorted indices that are in any of `parts`."""
    indices = np.concatenate([np.empty(0, dtype=np.int32), *(part.ravel() for part in parts)])
    member = np.zeros(indices.max(initial=-1) + 1, dtype=bool)
    member[indices] = True
    return np.flatnonzero(member).astype(np.int32)


def as_list(where: Any) -> list:
    several = isinstance(where, Sequence | Set | Iterator) and not isinstance(where, str)
    several = several or np.ndim(where) == 1
    return list(where) if several else [where]


def groups_of(markers: np.ndarray) -> dict[Any, np.ndarray]:
    """The groups that one integer for each member describes."""
    order = np.argsort(markers, kind="stable")
    tags, starts = np.unique(markers[order], return_index=True)
    return dict(zip(tags.tolist(), np.split(order, starts[1:]), strict=False))


def _number_groups(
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
    known: dict[Any, Any] = {name: int(number) for name, number in names.items()}
    return [(int(known[k] if isinstance(k, str) else k), own) for k, own in groups.items()], known


def _resolve_groups(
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


def _tag_number(tag: Any, tags: Mapping[int, np.ndarray], names: dict[str, int], kind: str) -> int:
    number: Any = names.get(tag) if isinstance(tag, str) else tag
    if _is_number(number) and number in tags:
        return int(number)
    labels = {number: f"{name!r} ({number})" for name, number in names.items()}
    known = ", ".join(labels.get(number, str(number)) for number in tags)
    raise InputError(
        f"The mesh has no {kind} tag {tag!r}. "
        + (f"Its {kind} tags are: {known}." if known else f"It has no {kind} tags at all.")
    )


def _is_number(tag: Any) -> bool:
    return isinstance(tag, int | np.integer) and not isinstance(tag, bool)
