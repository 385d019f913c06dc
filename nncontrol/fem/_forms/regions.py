"""The cells or facets that an integral runs over, as the assembly loop wants them."""

from collections import defaultdict
from functools import singledispatch
from typing import NamedTuple

import numpy as np
import ufl

from nncontrol._core.errors import InputError, UnsupportedError
from nncontrol.fem._mesh.geometry import refuse_junctions
from nncontrol.fem._mesh.input import SIMPLICES
from nncontrol.fem._mesh.mesh import Mesh
from nncontrol.fem._mesh.tags import LoneTag, overlap
from nncontrol.fem._mesh.topology import entities

_REFUSED = {"vertex": "dP", "ridge": "dr", "custom": "dc"}


class Region(NamedTuple):
    """Each array is (entities, sides): two sides for interior facets, otherwise one."""

    cells: np.ndarray
    facets: np.ndarray
    permutations: np.ndarray


class Regions(dict[tuple[Mesh, str, int | str], Region]):
    """Finds each region when it is first asked for, so that a form's derivatives share it."""

    def __missing__(self, key: tuple[Mesh, str, int | str]) -> Region:
        return self.setdefault(key, find_region(*key))


@singledispatch  # A rank's part of a mesh has its own rule.
def find_region(mesh: Mesh, kind: str, tag: int | str) -> Region:
    seams = next((seams for seams in mesh._seams.values() if seams.number == tag), None)
    whole, tags = bool(seams) or tag in ("everywhere", "otherwise"), mesh._tags_of(tag)
    if kind == "cell":
        cells = np.arange(len(mesh.cells)) if whole else mesh.tagged_cells(tags)
        return _region(cells[:, None], np.zeros((len(cells), 1), np.int32))
    if kind not in ("exterior_facet", "interior_facet"):
        raise UnsupportedError(
            f"Integrals of type '{kind}' ({_REFUSED.get(kind, 'a special measure')}) are not "
            "supported, only dx, ds and dS. For values at points, use PointSensors."
        )

    interior = kind == "interior_facet"
    facets = np.arange(len(mesh.facet_cells)) if whole else mesh.tagged_facets(tags)
    if mesh.tdim == 1 and (interior or not whole):
        fix = "For a load there, use the layer's `sources`. Or tag the other facets alone."
        refuse_junctions(mesh, "dS" if interior else "ds", fix, facets)
    usable = (mesh.facet_cells[:, 1] >= 0) == interior
    facets = facets[usable[facets]]
    if not whole and (empty := [x for x in tags if not usable[mesh.tagged_facets(x)].any()]):
        used, place, other = ("dS", "on", "ds") if interior else ("ds", "off", "dS")
        tag = ", ".join(map(str, empty))
        raise InputError(
            f"{used}({tag}) is empty: all facets with that tag are {place} the boundary. "
            f"Use {other}({tag})."
        )
    if seams and not interior:
        facets = seams.boundary
    cells, local = mesh.facet_cells[facets], mesh.facet_local[facets]
    if not interior:
        return _region(cells[:, :1], local[:, :1])

    sorted_alike = mesh.cell_name in SIMPLICES and not seams
    # Each facet's vertices as the cell on each side has them. A seam's go by the first side's.
    corners = entities(mesh.cell_name, mesh.tdim - 1)
    vertices = mesh._cells[cells[:, :, None], corners[:, : 0 if sorted_alike else None][local]]
    for seam in seams.each if seams else ():
        cells = np.vstack([cells, mesh.facet_cells[seam.facets, 0]])
        local = np.vstack([local, mesh.facet_local[seam.facets, 0]])
        both = np.stack([mesh.facet_vertices(seam.facets[:, 0]), seam.vertices], axis=1)
        vertices = np.vstack([vertices, both])

    # As in legacy FEniCS, the '+' side of an interface is the one with the higher cell tag.
    rank = np.zeros(len(mesh.cells), np.int32)
    for position, number in enumerate(sorted(mesh.cell_tags), 1):
        rank[mesh.cell_tags[number]] = position
    swap = rank[cells[:, 0]] < rank[cells[:, 1]]
    for array in (cells, local, vertices):
        array[swap] = array[swap, ::-1]
    region = _region(cells, local)
    if not sorted_alike:
        region.permutations[:, 1] = _align(vertices[:, 0], vertices[:, 1])
    return region


def across_seams(form: ufl.Form) -> ufl.Form:
    """For periodic functions, a bare dS gains the joined sides, and a bare ds loses them.

    The test function decides if there is one.
    """
    spaces = [item.ufl_function_space() for item in form.arguments() or form.coefficients()]
    numbers = {space._seams.number for space in spaces if space._seams}
    on_facets = [i for i in form.integrals() if i.integral_type() != "cell"]
    bare = [i for i in on_facets if i.subdomain_id() == "everywhere"]
    if not (numbers and bare):
        return form
    if any(i.integral_type() == "interior_facet" for i in bare) and any(s.bloch for s in spaces):
        raise UnsupportedError(
            "`dS` would cross the periodic sides, where it knows nothing of the `bloch` phase. "
            "Name the facets, or leave `bloch` out and put the factor exp(i k·x) into the form."
        )
    if len(numbers) > 1:
        raise UnsupportedError(
            "The form's functions are periodic across different sides, so its ds or dS could mean "
            "either. Give their spaces the same `periodic`, or name the facets."
        )
    if not form.arguments() and any(i.integral_type() == "exterior_facet" for i in bare):
        raise InputError(
            "The form holds a periodic function but no test function, so its ds could mean the "
            "whole boundary or leave out the periodic sides. Name the sides, as in "
            "`mesh.ds(['bottom', 'top'])`."
        )
    joined = {i: i.reconstruct(subdomain_id=min(numbers)) for i in bare}
    return ufl.Form([joined.get(i, i) for i in form.integrals()])


def check_double_counting(form: ufl.Form) -> None:
    """UFL turns `f * ufl.dx((1, 2))` into `f * dx(1) + f * dx(2)`, which is no union."""
    tags_of_term = defaultdict(list)
    for integral in form.integrals():
        mesh, kind, tag = integral.ufl_domain(), integral.integral_type(), integral.subdomain_id()
        known = mesh.cell_tags if kind == "cell" else mesh.facet_tags
        if tag in known and not isinstance(tag, LoneTag):
            tags_of_term[mesh, kind, integral.integrand()].append(int(tag))
    for (mesh, kind, _), tags in tags_of_term.items():
        tags = sorted(set(tags))
        if overlap([(mesh.cell_tags if kind == "cell" else mesh.facet_tags)[tag] for tag in tags]):
            name = {"cell": "dx", "exterior_facet": "ds"}.get(kind, "dS")
            raise InputError(
                f"The tags {tags} overlap, and the same term is integrated over each. For their "
                f"union, use `mesh.{name}({tags})`. To count the overlap again for each, add up "
                f"integrals over `mesh.{name}({tags[0]})` and `mesh.{name}({tags[1]})`."
            )


def _region(cells: np.ndarray, facets: np.ndarray) -> Region:
    cells, facets = (np.ascontiguousarray(array, np.int32) for array in (cells, facets))
    return Region(cells, facets, np.zeros(cells.shape, np.uint8))


def _align(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """How the second cell must turn each facet for its quadrature points to meet the first's.

    These are the (facets, k) vertices in each cell's order. Simplices are sorted, so they agree
    already, except across periodic sides.
    """
    if (k := first.shape[1]) <= 2:
        return first[:, 0] != second[:, 0]
    found = np.zeros(len(first), np.uint8)
    x, y = np.array([0, 1, 0, 1])[:k], np.array([0, 0, 1, 1])[:k]
    for rotations in range(k):
        # FFCx rotates, then reflects, and numbers the result 2 * rotations + reflections.
        for reflections, order in enumerate([x + 2 * y, y + 2 * x]):
            found[(second[:, order] == first).all(axis=1)] = 2 * rotations + reflections
        x, y = y, 1 - x - y * (k == 3)
    return found
