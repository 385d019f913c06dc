"""Cuts a loop over cells or facets into pieces, so that no two threads add to one number."""

import ctypes

import numpy as np
from scipy.sparse import csr_matrix

from nncontrol._core.threads import clashes_badly, take_turns
from nncontrol.fem._forms.regions import Region
from nncontrol.fem._mesh.geometry import bisect
from nncontrol.fem._mesh.mesh import Mesh

# A piece adds at least this many numbers, if an entity's other costs count as a few more.
_NUMBERS, _OVERHEAD = 20_000, 16
_FEWEST, _MOST = 8, 256


def count_pieces(entities: int, entries: int) -> int:
    """How many pieces a loop has, if each entity adds this many numbers."""
    count = min(entities * (entries + _OVERHEAD) // _NUMBERS, entities // 16, _MOST)
    return count if count >= _FEWEST else 1


class Pieces(ctypes.Structure):
    """Mirrors Pieces in loop.c. `dofs` is each entity's targets, or None if none are shared."""

    _fields_ = (("pointers", ctypes.c_void_p * 3),)

    def __init__(self, mesh: Mesh, region: Region, count: int, dofs: np.ndarray | None) -> None:
        cuts = np.arange(count + 1) * len(region.cells) // count
        entities, clashes = None, csr_matrix((count, count), dtype=bool)
        if dofs is not None:
            clashes = _clashes(dofs, cuts)
            # A mesh generator's numbering jumps about, so that each piece would touch most others.
            if clashes_badly(clashes):
                entities = bisect(mesh._points[mesh.cells[region.cells[:, 0], 0]], cuts)
                clashes = _clashes(dofs[entities], cuts)
        order, self.graph = take_turns(clashes)
        self._bounds, self._entities = np.column_stack([cuts[order], cuts[order + 1]]), entities
        listed = None if entities is None else entities.ctypes.data
        self.pointers[:] = ctypes.addressof(self.graph), self._bounds.ctypes.data, listed
        self.address = ctypes.addressof(self)


def _clashes(targets: np.ndarray, cuts: np.ndarray) -> csr_matrix:
    """Which pieces have a target in common."""
    touches = csr_matrix((np.ones(targets.size, bool), targets.ravel(), cuts * targets[0].size))
    touched = touches.T.tocsr()
    touched.sum_duplicates()
    shared = touched[np.diff(touched.indptr) > 1]
    return (shared.T @ shared).tocsr()
