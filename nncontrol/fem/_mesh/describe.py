"""A mesh in words: what `nncontrol mesh FILE` prints."""

import basix
import numpy as np

from nncontrol.fem._mesh.cracks import find_crack, pieces
from nncontrol.fem._mesh.geometry import chunks, determinant, facet_rule, frame, jacobians
from nncontrol.fem._mesh.tags import TaggedGeometry
from nncontrol.fem._mesh.topology import entities

_MEASURES = ("points", "length", "area", "volume")


def describe_mesh(mesh: TaggedGeometry) -> str:
    """The cells, extent, measure and tags of a mesh, as lines of text."""
    sizes = cell_measures(mesh)
    ends = mesh._points[mesh.cells[:, entities(mesh.cell_name, 1)]]
    edges = np.linalg.norm(ends[:, :, 1] - ends[:, :, 0], axis=-1)
    extent = zip("xyz", mesh._points.min(axis=0), mesh._points.max(axis=0), strict=False)
    order = ", second order" if mesh.degree == 2 else ""
    unused = np.count_nonzero(~mesh.used_points)
    dropped = f" ({unused:,} unused dropped)" if unused else ""
    bare = np.setdiff1d(mesh.boundary_facets, mesh.tagged_facets(list(mesh.facet_tags)))
    summary = [
        ["cells", f"{len(mesh.cells):,} ({mesh.cell_name}{order})"],
        ["points", f"{len(mesh._points):,} in {mesh.gdim}D{dropped}"],
        ["extent", ", ".join(f"{low + 0:.6g} <= {x} <= {high + 0:.6g}" for x, low, high in extent)],
        [_MEASURES[mesh.tdim], f"{sizes.sum():.10g}"],
        ["edges", f"{edges.min():.3g} to {edges.max():.3g} long"],
    ]
    if (count := pieces(mesh).max() + 1) > 1:
        summary.append(["pieces", f"{count:,} that share no facet: were their points merged?"])
    if fault := find_crack(mesh):
        summary.append(["fault", fault])

    cells = [["cell tag", "name", "cells", _MEASURES[mesh.tdim]]]
    rest = np.setdiff1d(np.arange(len(sizes)), np.concatenate([[], *mesh.cell_tags.values()]))
    for label, members in _groups(mesh.cell_tags, mesh.cell_names, rest):
        cells.append([*label, f"{len(members):,}", f"{sizes[members].sum():.6g}"])

    facets = [["facet tag", "name", "facets", _MEASURES[mesh.tdim - 1], "where"]]
    for label, members in _groups(mesh.facet_tags, mesh.facet_names, bare):
        inside = mesh.facet_cells[members, 1] >= 0
        where = "interior" if inside.all() else "both" if inside.any() else "boundary"
        size = facet_measures(mesh, members).sum()
        facets.append([*label, f"{len(members):,}", f"{size:.6g}", where])
    return "\n\n".join(map(_aligned, (summary, cells, facets)))


def cell_measures(mesh: TaggedGeometry) -> np.ndarray:
    """(cells,) lengths, areas or volumes, curvature included."""
    degree = 0 if mesh.is_piecewise_linear_simplex_domain() else mesh.tdim * mesh.degree
    points, weights = basix.make_quadrature(basix.CellType[mesh.cell_name], degree)
    parts = chunks(len(mesh.cells), 32_768 // len(points))
    return np.concatenate([weights @ abs(determinant(jacobians(mesh, p, points))) for p in parts])


def facet_measures(mesh: TaggedGeometry, facets: np.ndarray) -> np.ndarray:
    """(len(facets),) lengths or areas, curvature included; a point counts as 1."""
    sizes, (points, weights) = np.empty(len(facets)), facet_rule(mesh, 4)
    for number, vertices in enumerate(entities(mesh.cell_name, mesh.tdim - 1)):
        origin, axes = frame(mesh, vertices)
        if (these := mesh.facet_local[facets, 0] == number).any():
            J = jacobians(mesh, mesh.facet_cells[facets[these], 0], origin + points @ axes)
            sizes[these] = weights @ determinant(np.einsum("gt...,at->ga...", J, axes))
    return sizes


def _groups(
    tags: dict[int, np.ndarray], names: dict[str, int], untagged: np.ndarray
) -> list[tuple[list[str], np.ndarray]]:
    groups = [
        ([str(tag), ", ".join(name for name in names if names[name] == tag)], members)
        for tag, members in tags.items()
    ]
    return groups + [(["none", ""], untagged)] * bool(len(untagged))


def _aligned(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
