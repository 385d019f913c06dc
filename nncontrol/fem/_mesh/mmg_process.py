"""A script that makes the calls of MMG that `remesh.py` sends it."""

import os
import pickle
import sys

import mmgpy
import numpy as np


def remesh(x: np.ndarray, parts: list, held: np.ndarray, sizes: np.ndarray, rise: float) -> list:
    """New points with the corners among them, then new `parts`: cells and facets with classes."""
    mmg = getattr(mmgpy, f"MmgMesh{x.shape[1]}D")()
    kinds = ("triangles", "edges") if x.shape[1] == 2 else ("tetrahedra", "triangles")
    mmg.set_mesh_size(vertices=len(x), **{kinds[0]: len(parts[0][0]), kinds[1]: len(held)})
    mmg.set_vertices(x)
    for kind, part in zip(kinds, parts, strict=True):
        getattr(mmg, f"set_{kind}")(*part)
    getattr(mmg, f"set_required_{kinds[1]}")(np.flatnonzero(held).astype(np.int32))
    mmg["metric"] = sizes[:, None]
    shape = {"hausd": 0.3 * sizes[parts[1][0]].min(), "ar": 30, "opnbdy": 1}
    if mmg.remesh(verbose=-1, hgrad=rise, hgradreq=-1, nosizreq=1, **shape)["return_code"]:
        raise RuntimeError("it stopped before it was done.")
    new = [getattr(mmg, f"get_{kind}_with_refs")() for kind in kinds]
    corners = [k for k in np.unique(new[1][0]) if mmg.get_vertex_flags(k)[0]]
    return [(mmg.get_vertices(), corners), *new]


if __name__ == "__main__":
    pipe = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # MMG prints.
    while True:
        try:
            pickle.dump(("done", remesh(*pickle.load(sys.stdin.buffer))), pipe)
        except RuntimeError as error:
            pickle.dump(("error", str(error)), pipe)
        pipe.flush()
