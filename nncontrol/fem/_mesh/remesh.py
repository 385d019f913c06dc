"""New cells for a mesh whose points have moved, from MMG."""

from typing import Any

import basix
import numpy as np
from scipy.spatial import KDTree

from nncontrol._core.errors import MissingDependencyError, SolveError, UnsupportedError
from nncontrol._core.lazy import installed
from nncontrol.fem._mesh.child import Child
from nncontrol.fem._mesh.geometry import facet_nodes
from nncontrol.fem._mesh.input import SIMPLICES, check_mesh_size
from nncontrol.fem._mesh.tags import TaggedGeometry, union
from nncontrol.fem._mesh.topology import entities, number_entities

_MOST_TRIES = 8
_VTK_EDGES = np.array([[0, 1], [1, 2], [2, 0], [0, 3], [1, 3], [2, 3]])


def remesh(mesh: TaggedGeometry, points: np.ndarray, free: np.ndarray) -> dict[str, Any]:
    """`Mesh`'s arguments for the domain on `points`. Of its outlines, only `free` facets change."""
    if (mesh.cell_name, mesh.gdim) not in (("triangle", 2), ("tetrahedron", 3)):
        kind = f"{mesh.cell_name} cells in {mesh.gdim}D"
        raise UnsupportedError(f"MMG takes triangles in 2D or tetrahedra, not {kind}.")
    if not installed("mmgpy"):
        raise MissingDependencyError("MMG is needed: pip install 'nncontrol[remeshing]'")
    d, cells = mesh.tdim, mesh._cells
    regions, cell_refs = _classes(len(cells), [*mesh.cell_tags.values()])
    kept = np.isin(np.arange(len(mesh.facet_cells)), [*free, *_outlines(mesh)])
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
        # MMG misses the sizes by a factor. The outlines' stay as they are.
        for _ in range(_MOST_TRIES):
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


def bend(new: dict[str, Any], old: TaggedGeometry, free: np.ndarray, loose: Any) -> dict[str, Any]:
    """Curves new, straight cells like an old mesh, whose `free` facets are now the `loose` ones."""
    x, cells, d = new["points"].copy(), new["cells"], old.tdim
    kind = basix.CellType[SIMPLICES[d - 2]]
    shapes = basix.create_element(basix.ElementFamily.P, kind, 2, basix.LagrangeVariant.equispaced)
    lattice = basix.create_lattice(kind, (128, 32)[d - 2], basix.LatticeType.equispaced, True)
    curve = shapes.tabulate(0, lattice)[0, ..., 0] @ old._points[facet_nodes(old, free)]
    curve = curve.reshape(-1, d)
    on_curve = KDTree(curve)
    held = np.unique(facet_nodes(old, np.setdiff1d(_outlines(old), free)))
    moving = np.unique(loose)
    moving = moving[KDTree(old._points[held]).query(x[moving])[0] > 0]
    x[moving] = curve[on_curve.query(x[moving])[1]]
    pairs = np.sort(cells[:, _VTK_EDGES[: 3 * (d - 1)]], axis=2).reshape(-1, 2)
    ends, numbers = np.unique(pairs, axis=0, return_inverse=True)
    middles, sides = x[ends].mean(axis=1), np.sort(loose[:, _VTK_EDGES[: 2 * d - 3]], axis=2)
    bent = np.isin(ends @ (len(x), 1), sides @ (len(x), 1))
    middles[bent] = curve[on_curve.query(middles[bent])[1]]
    # An edge that has stayed is known by the middle of its chord.
    stays = np.isin(nodes := old._cells[:, d + 1 :], held)
    chords = old._points[old._cells[:, entities(old.cell_name, 1)]].mean(axis=2)[stays]
    gaps, nearest = KDTree(chords).query(x[ends].mean(axis=1))
    middles[gaps == 0] = old._points[nodes[stays][nearest[gaps == 0]]]
    cells = np.hstack([cells, len(x) + numbers.reshape(len(cells), -1)])
    return new | {"points": np.vstack([x, middles]), "cells": cells}


def _outlines(mesh: TaggedGeometry) -> np.ndarray:
    """The boundary, the tagged facets and those between regions. Tag 0 is what is left unmarked."""
    refs = _classes(len(mesh._cells), [*mesh.cell_tags.values()])[1]
    between = np.flatnonzero(np.ptp(np.append(refs, -1)[mesh.facet_cells], axis=1))
    return union([between, *(own for tag, own in mesh.facet_tags.items() if tag)])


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
