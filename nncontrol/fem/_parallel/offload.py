"""Frees the memory of whole meshes and their spaces, once each rank has its part.

Their arrays go to a temporary file that is mapped in their place. Solves never read it, and code
that still asks for the whole mesh, such as a new control's, finds everything as it was.
"""

import gc
import mmap
import tempfile
from typing import Any

import numpy as np

from nncontrol.fem._mesh.cells import Cells, remembering
from nncontrol.fem._mesh.mesh import Mesh
from nncontrol.fem._parallel.part import Part
from nncontrol.fem._solve.equation import Equation
from nncontrol.fem._spaces.nodes import Nodes
from nncontrol.fem._spaces.space import FunctionSpace, SubSpace

_HOLDERS = {Mesh, FunctionSpace, SubSpace, Nodes, Equation}
_SMALL = 4096  # bytes


def offload() -> None:
    moved: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def move(value: Any) -> Any:
        if isinstance(value, Cells) and value.origin is not None:
            return remembering(move(value.origin))
        if isinstance(value, tuple) and hasattr(value, "_fields"):
            return type(value)(*map(move, value))
        if type(value) is dict:
            value.update({key: move(item) for key, item in value.items()})
        if type(value) is not np.ndarray or value.nbytes < _SMALL:
            return value
        if isinstance(value.base, mmap.mmap):
            value.base.madvise(mmap.MADV_DONTNEED)
            return value
        if id(value) not in moved:
            moved[id(value)] = value, _mapped(value)
        return moved[id(value)][1]

    everything = gc.get_objects()
    kinds = {kind for kind in set(map(type, everything)) if not _HOLDERS.isdisjoint(kind.__mro__)}
    for holder in [item for item in everything if type(item) in kinds]:
        if isinstance(holder, Part):
            holder.ranks = move(holder.ranks)
        elif "_part" in vars(getattr(getattr(holder, "space", holder), "mesh", holder)):
            move(vars(holder))


def _mapped(array: np.ndarray) -> np.ndarray:
    with tempfile.TemporaryFile() as file:
        file.write(np.ascontiguousarray(array).data)
        file.flush()
        pages = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    return np.ndarray(array.shape, array.dtype, pages)
