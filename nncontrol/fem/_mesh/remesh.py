"""New cells for a mesh whose points have moved, from MMG."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from nncontrol._core.errors import MissingDependencyError, SolveError, UnsupportedError
from nncontrol._core.lazy import installed
from nncontrol.fem._mesh.child import Child
from nncontrol.fem._mesh.input import check_mesh_size
from nncontrol.fem._mesh.tags import TaggedGeometry
from nncontrol.fem._mesh.topology import entities, number_entities

_MOST_TRIES = 8


def remesh(mesh: TaggedGeometry, points: np.ndarray, free: np.ndarray) -> dict[str, Any]:
    """`Mesh`'s arguments for the domain on `points`. Of its outlines, only `free` facets change."""
    if mesh.degree > 1 or (mesh.cell_name, mesh.gdim) not in (("triangle", 2), ("tetrahedron", 3)):
        kind = f"{mesh.cell_name} cells of order {mesh.degree} in {mesh.gdim}D"
        raise UnsupportedError(f"MMG takes straight triangles in 2D or tetrahedra, not {kind}.")
    if not installed("mmgpy"):
        raise MissingDependencyError("MMG is needed: pip install 'nncontrol[remeshing]'")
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
    with Child("mmg_process.py") as mmg:
        tries, f = dict[float, list](), 1.0
        for _ in range(
            _MOST_TRIES
        ):  # MMG misses the sizes by a factor. The outlines' stay as they are.
            wanted = np.where(along > 0, along, f * sizes)
            kind, new = mmg.ask((x, parts, held, wanted, max(1.5 * f**2, 1.2)))
            if kind == "error":
                raise SolveError(f"MMG could not mesh the moved domain anew: {new}")
            miss = len(new[1][0]) / count
            tries[abs(miss - 1)], f = new, f * miss ** (1.5 / d)
            if abs(miss - 1) <= 0.005:
                break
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
