"""New cells for a mesh whose points have moved, from MMG."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from nncontrol._core.errors import MissingDependencyError, SolveError, UnsupportedError
from nncontrol.fem._mesh.input import check_mesh_size
from nncontrol.fem._mesh.tags import TaggedGeometry
from nncontrol.fem._mesh.topology import entities, number_entities


def remesh(mesh: TaggedGeometry, points: np.ndarray, free: np.ndarray) -> dict[str, Any]:
    """`Mesh`'s arguments for the domain on `points`. Of its outlines, only `free` facets change."""
    if mesh.degree > 1 or (mesh.cell_name, mesh.gdim) not in (("triangle", 2), ("tetrahedron", 3)):
        kind = f"{mesh.cell_name} cells of order {mesh.degree} in {mesh.gdim}D"
        raise UnsupportedError(f"MMG takes straight triangles in 2D or tetrahedra, not {kind}.")
    d, cells = mesh.tdim, mesh._cells
    regions, cell_refs = _classes(len(cells), [*mesh.cell_tags.values()])
    kept = np.ptp(np.append(cell_refs, -1)[mesh.facet_cells], axis=1) > 0
    # Tag 0 is what is left unmarked, so it holds nothing inside the mesh.
    kept[np.concatenate([free, *(own for tag, own in mesh.facet_tags.items() if tag)])] = True
    groups, refs = _classes(len(kept), [*mesh.facet_tags.values(), free, np.flatnonzero(kept)])
    facets, rest = mesh.facet_vertices(np.flatnonzero(kept)), refs[~kept].max(initial=0)
    origin, unit = points.min(axis=0), np.ptp(points, axis=0).max()
    x, old = (points - origin) / unit, (mesh._points - origin) / unit
    (before, sizes), along = _sizes(old, cells), _sizes(old, facets)[1]
    density, after = sizes[cells].mean(axis=1) ** -d, _sizes(x, cells)[0]
    growth = (density @ after) / (density @ before)  # Small ones come of distortion, and add up.
    check_mesh_size(count := round(len(cells) * (growth if abs(growth - 1) > 0.05 else 1)))
    parts, held = [(cells, cell_refs), (facets, refs[kept])], ~groups[refs[kept], -2]
    tries, f = {np.inf: parts}, 1.0
    for _ in range(8):  # MMG blurs sizes and misses them by a factor. The outlines' anchor them.
        if min(tries) > 0.005:
            new = _mmg(x, parts, held, np.where(along > 0, along, f * sizes), max(1.5 * f**2, 1.2))
            miss = len(new[1][0]) / count
            tries[abs(miss - 1)], f = new, f * miss ** (1.5 / d)
    (y, corners), (cells, new_refs), (facets, refs) = tries[min(tries)]

    # MMG puts points on a smooth curve or surface. One Newton step restores each region's volume.
    loose = np.setdiff1d(facets[groups[refs, -2]], [*corners, *facets[~groups[refs, -2]].flat])
    own, slopes = _sizes(y, cells)[0], np.zeros((len(regions), *y.shape))
    inverse = np.linalg.inv(y[cells[:, 1:]] - y[cells[:, :1]]).swapaxes(1, 2) * own[:, None, None]
    np.add.at(slopes, (new_refs[:, None], cells), np.hstack([-inverse.sum(1)[:, None], inverse]))
    lost = np.bincount(cell_refs, after) - np.bincount(new_refs, own)
    steps = np.linalg.pinv(slopes[:, loose].reshape(len(lost), -1), 1e-8) @ lost
    y[loose] += steps.reshape(-1, d)
    distances, nearest = KDTree(x).query(y)
    y = np.where(distances[:, None] < 1e-12, points[nearest], y * unit + origin)

    facets = np.vstack([facets, cells[:, entities(mesh.cell_name, d - 1)].reshape(-1, d)])
    first = np.unique(number_entities(facets, np.arange(d)[None])[0], return_index=True)[1]
    facets, refs = facets[first], np.append(refs, np.full(len(facets), rest))[first]
    cell_tags = {tag: regions[new_refs, k] for k, tag in enumerate(mesh.cell_tags)}
    facet_tags = {tag: facets[groups[refs, k]] for k, tag in enumerate(mesh.facet_tags)}
    names = {"cell_names": mesh.cell_names, "facet_names": mesh.facet_names}
    return {"points": y, "cells": cells, "cell_tags": cell_tags, "facet_tags": facet_tags, **names}


def _mmg(x: np.ndarray, parts: list, held: np.ndarray, sizes: np.ndarray, rise: float) -> list:
    """New points with the corners among them, then new `parts`: cells and facets with classes."""
    try:
        import mmgpy
    except ImportError as error:
        raise MissingDependencyError("MMG is needed: pip install 'nncontrol[remeshing]'") from error
    mmg = getattr(mmgpy, f"MmgMesh{x.shape[1]}D")()
    kinds = ("triangles", "edges") if x.shape[1] == 2 else ("tetrahedra", "triangles")
    mmg.set_mesh_size(vertices=len(x), **{kinds[0]: len(parts[0][0]), kinds[1]: len(held)})
    mmg.set_vertices(x)
    for kind, part in zip(kinds, parts, strict=True):
        getattr(mmg, f"set_{kind}")(*part)
    getattr(mmg, f"set_required_{kinds[1]}")(np.flatnonzero(held).astype(np.int32))
    mmg["metric"] = sizes[:, None]
    shape = {"hausd": 0.3 * sizes[parts[1][0]].min(), "ar": 30, "opnbdy": 1}
    try:
        if mmg.remesh(verbose=-1, hgrad=rise, hgradreq=-1, nosizreq=1, **shape)["return_code"]:
            raise RuntimeError("it stopped before it was done.")
    except RuntimeError as error:
        raise SolveError(f"MMG could not mesh the moved domain anew: {error}") from error
    new = [getattr(mmg, f"get_{kind}_with_refs")() for kind in kinds]
    corners = [k for k in np.unique(new[1][0]) if mmg.get_vertex_flags(k)[0]]
    return [(mmg.get_vertices(), corners), *new]


def _classes(count: int, groups: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Each combination of groups as a mask, and each member's. MMG takes one number, above 0."""
    member = [np.isin(np.arange(-1, count), group) for group in [*groups, np.arange(count)]]
    table, refs = np.unique(np.transpose(member), axis=0, return_inverse=True)
    return table[:, :-1], refs.ravel()[1:].astype(np.int32)


def _sizes(x: np.ndarray, simplices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Their determinants, and at each point the mean edge of regular ones as large, or else 0."""
    n, at, edges = simplices.shape[1], simplices.ravel(), x[simplices[:, 1:]] - x[simplices[:, :1]]
    volumes = np.sqrt(np.abs(np.linalg.det(edges @ edges.swapaxes(1, 2))))
    sums = np.bincount(at, (np.sqrt(2) * (volumes / np.sqrt(n)) ** (1 / (n - 1))).repeat(n), len(x))
    return volumes, sums / np.bincount(at, minlength=len(x)).clip(1)
