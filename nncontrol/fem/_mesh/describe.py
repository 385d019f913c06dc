"""A mesh in words: what `nncontrol mesh FILE` prints."""

import numpy as np

from nncontrol.fem._mesh.cracks import find_crack, pieces
from nncontrol.fem._mesh.geometry import chunks, determinant, frames, jacobians, make_rule, placed
from nncontrol.fem._mesh.tags import TaggedGeometry
from nncontrol.fem._mesh.topology import entities

_MEASURES = ("points", "length", "area", "volume")


def describe_mesh(mesh: TaggedGeometry, split: str = "") -> str:
    """The cells, extent, measure and tags of a mesh, as lines of text."""
    sizes = measures(mesh)
    ends = mesh._points[mesh.cells[:, entities(mesh.cell_name, 1)]]
    edges = np.linalg.norm(ends[:, :, 1] - ends[:, :, 0], axis=-1)
    extent = zip("xyz", mesh._points.min(axis=0), mesh._points.max(axis=0), strict=False)
    order = ", second order" if mesh.degree == 2 else ""
    unused = np.count_nonzero(~mesh.used_points)
    dropped = f" ({unused:,} unused dropped)" if unused else ""
    bare = np.setdiff1d(mesh.boundary_facets, mesh.tagged_facets(list(mesh.facet_tags)))
    summary = [
        ["cells", f"{len(mesh.cells):,} ({mesh.cell_name}{order})"],
        *[["split", split]] * bool(split),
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
        size = measures(mesh, members).sum()
        facets.append([*label, f"{len(members):,}", f"{size:.6g}", where])
    return "\n\n".join(map(_aligned, (summary, cells, facets)))


def measures(mesh: TaggedGeometry, facets: np.ndarray | None = None) -> np.ndarray:
    """The lengths, areas or volumes of all cells, or of these facets. A point counts as 1."""
    dim, cells, local = placed(mesh, facets)
    degree = dim * mesh.degree if facets is None else 4
    degree = 0 if mesh.is_piecewise_linear_simplex_domain() else degree
    sizes, (points, weights) = np.empty(len(cells)), make_rule(mesh.cell_name, dim, degree)
    for number, (origin, axes) in enumerate(frames(mesh, dim)):
        these = np.flatnonzero(local == number)
        for part in chunks(len(these), 32_768 // len(points)):
            J = jacobians(mesh, cells[these[part]], origin + points @ axes)
            sizes[these[part]] = weights @ abs(determinant(np.einsum("gt...,at->ga...", J, axes)))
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
