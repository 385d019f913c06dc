"""Periodic boundaries: pairs of sides of a mesh, of which one is the other shifted."""

from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from nncontrol._core.errors import InputError
from nncontrol.fem._mesh.geometry import facet_nodes
from nncontrol.fem._mesh.input import show
from nncontrol.fem._mesh.tags import TaggedGeometry, as_list
from nncontrol.fem._mesh.topology import number_entities

# Each side is a tuple of tags.
Pairs = tuple[tuple[tuple, tuple], ...]
# Measures name seams by numbers from here on, which is beyond the tags and their unions.
_FIRST_NUMBER = 2 * 10**9
_REMEDY = (
    "One side must be the other shifted, node for node. In Gmsh, use `Periodic` for that, and "
    "refine such a mesh only as a whole."
)


class Seam(NamedTuple):
    """One pair. In `facets` and `nodes`, each row has the first side's and then the second's."""

    name: str
    facets: np.ndarray
    nodes: np.ndarray
    vertices: np.ndarray  # Those of each second facet, as the points of the first side.
    tolerance: float

    def check(self, points: np.ndarray) -> np.ndarray:
        """The shift from the first side to the second, if they match on these points."""
        shifts = points[self.nodes[:, 1]] - points[self.nodes[:, 0]]
        errors = np.linalg.norm(shifts - np.median(shifts, axis=0), axis=1)
        if errors.max() > self.tolerance:
            first, second = self.nodes[errors.argmax()]
            raise InputError(
                f"The periodic sides {self.name} no longer match: point {second}, at "
                f"{show(points[second])}, has moved otherwise than its partner, point {first}. "
                "Move the two sides alike, or hold them."
            )
        return np.median(shifts, axis=0)


class Seams(NamedTuple):
    """All that `periodic=` joins. `number` stands for them as a measure's tag."""

    pairs: Pairs
    each: list[Seam]
    number: int
    boundary: np.ndarray  # The boundary's facets that are not joined.


def seams_of(mesh: TaggedGeometry, periodic: Any) -> Seams | None:
    """The same object for the same pairs."""
    if not (pairs := _as_pairs(periodic)):
        return None
    if pairs not in mesh._seams:
        each = [_match(mesh, *pair) for pair in pairs]
        joined = np.concatenate([seam.facets.ravel() for seam in each])
        if np.bincount(joined).max() > 1:
            raise InputError("A facet is in two sides of `periodic`. Name each side once.")
        boundary = np.setdiff1d(mesh.boundary_facets, joined)
        mesh._seams[pairs] = Seams(pairs, each, _FIRST_NUMBER + len(mesh._seams), boundary)
    return mesh._seams[pairs]


def _as_pairs(periodic: Any) -> Pairs:
    given = [] if periodic is None else periodic
    if isinstance(given, list | tuple) and all(
        isinstance(pair, list | tuple) and len(pair) == 2 for pair in given
    ):
        pairs: Any = [tuple(tuple(as_list(side)) for side in pair) for pair in given]
        sides = [side for pair in pairs for side in pair]
        if all(side and all(isinstance(t, str | Integral) for t in side) for side in sides):
            return tuple(sorted(pairs, key=str))
    raise InputError(
        f'`periodic` is a list of pairs of facet tags, as in [("left", "right")]; got '
        f"{periodic!r:.60}. For sides without tags, give the mesh `facet_tags`."
    )


def _match(mesh: TaggedGeometry, *sides: tuple) -> Seam:
    names = [repr(side[0] if len(side) == 1 else list(side)) for side in sides]
    name, facets = " and ".join(names), [mesh.tagged_facets(list(side)) for side in sides]
    if not all(len(own) and (mesh.facet_cells[own, 1] < 0).all() for own in facets):
        raise InputError(f"The periodic sides {name} must both be parts of the boundary.")
    nodes = [np.unique(facet_nodes(mesh, own)) for own in facets]
    x = [mesh._points[own] for own in nodes]
    shift = (x[1].min(axis=0) + x[1].max(axis=0) - x[0].min(axis=0) - x[0].max(axis=0)) / 2
    # Coordinates in files often have only seven digits.
    spacing = KDTree(x[0]).query(x[0], 2)[0][:, 1].min()
    tolerance = min(2e-6 * np.linalg.norm(np.ptp(mesh._points, axis=0)), 0.01 * spacing)
    for side, moved in enumerate([x[0] + shift, x[1] - shift]):
        distances, nearest = KDTree(x[1 - side]).query(moved)
        if distances[worst := distances.argmax()] > tolerance:
            raise InputError(
                f"The periodic sides {name} do not match: point {nodes[side][worst]}, at "
                f"{show(x[side][worst])} on {names[side]}, has no partner at {show(moved[worst])}. "
                f"The nearest is {distances[worst]:.2g} away. {_REMEDY}"
            )
    image = np.full(len(mesh._points), -1)
    image[nodes[1]] = nodes[0][nearest]

    first, second = mesh.facet_vertices(facets[0]), image[mesh.facet_vertices(facets[1])]
    numbers, _ = number_entities(np.vstack([first, second]), np.arange(first.shape[1])[None])
    ours, theirs = np.split(numbers[:, 0], [len(first)])
    if (alone := np.bincount(numbers[:, 0])[numbers[:, 0]] != 2).any():
        vertices = mesh.facet_vertices(np.concatenate(facets)[alone][:1])[0]
        raise InputError(
            f"The periodic sides {name} have matching nodes, but not matching facets: the one "
            f"between the points {vertices.tolist()}, at {show(mesh._points[vertices].mean(0))}, "
            f"has no partner. {_REMEDY}"
        )
    order = np.argsort(theirs)
    paired = np.column_stack([facets[0][np.argsort(ours)], facets[1][order]])
    return Seam(
        name, paired, np.column_stack([image[nodes[1]], nodes[1]]), second[order], tolerance
    )
