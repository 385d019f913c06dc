"""This rank's part of a mesh, and of the spaces on it."""

import itertools
from functools import cached_property
from typing import Any

import numpy as np

from nncontrol._core.errors import InputError
from nncontrol._mpi.layout import Layout
from nncontrol._mpi.world import current
from nncontrol.fem._forms.regions import Region, find_region
from nncontrol.fem._mesh.geometry import bisect, cell_centres, refuse_junctions
from nncontrol.fem._mesh.mesh import Mesh
from nncontrol.fem._parallel.petsc import Halo
from nncontrol.fem._spaces.space import FunctionSpace

_keys = itertools.count()


class Part(Mesh):
    """The rank's `own` cells, and their neighbours, which integrals over `dS` read.

    Points and cells keep their order, so each cell has its nodes and facets as in the `whole`.

    Attributes:
        kept: (cells,) the number of each in the whole mesh.
    """

    def __init__(self, whole: Mesh) -> None:
        refuse_junctions(whole, "A mesh that ranks share", "Run it in one process.")
        world = current()
        world.meet("share out a mesh", whole._points.tobytes() + whole._cells[-1].tobytes())
        if len(whole.cells) < world.size:
            raise InputError(f"{world.size} ranks cannot share {len(whole.cells)} cells.")
        cuts = np.arange(world.size + 1) * len(whole.cells) // world.size
        self.whole, self.ranks = whole, np.empty(len(whole.cells), np.int32)
        for rank, cells in enumerate(np.split(bisect(cell_centres(whole), cuts), cuts[1:-1])):
            self.ranks[cells] = rank
        own, pairs = self.ranks == world.rank, whole.facet_cells
        near = own.copy()
        near[pairs[(pairs[:, 1] >= 0) & (own[pairs[:, 0]] != own[pairs[:, 1]])]] = True
        self.kept = np.flatnonzero(near).astype(np.int32)
        self.own, cells = own[self.kept], whole._cells[self.kept]
        used = np.zeros(len(whole._points), bool)
        used[cells] = True
        cells = (np.cumsum(used, dtype=np.int32) - 1)[cells]
        flipped = whole._flipped[self.kept]
        self._set_geometry(whole._points[used], cells, whole.cell_name, used[used], flipped)
        self.shares: dict[FunctionSpace, Share] = {}

    @property
    def _undivided(self) -> Mesh:
        return self.whole

    @staticmethod
    def of(whole: Mesh) -> "Part":
        if "_part" not in vars(whole):
            whole._part = Part(whole)
        return whole._part


def share_of(space: Any) -> "Share":
    """For a space on a whole mesh, or on this rank's part of it."""
    part = space.mesh if isinstance(space.mesh, Part) else Part.of(space.mesh)
    if space not in part.shares:
        spaces = [space if space.mesh is mesh else space.on(mesh) for mesh in (part.whole, part)]
        part.shares |= dict.fromkeys(spaces, Share(*spaces))
    return part.shares[space]


class Share(Layout):
    """The DoFs of the `local` space among those of the `whole`.

    Each is owned by the lowest rank that has one of its cells.
    """

    def __init__(self, whole: FunctionSpace, local: FunctionSpace) -> None:
        self.whole, self.local, part = whole, local, local.mesh
        assert isinstance(part, Part)
        index = np.empty(local.dim, np.int64)
        index[local.cell_dofs] = whole.cell_dofs[part.kept]
        owners = np.full(whole.dim, current().size, np.int32)
        for dofs in whole.cell_dofs.T:
            np.minimum.at(owners, dofs, part.ranks)
        super().__init__(whole.dim, index, owners[index] == current().rank, next(_keys))
        # PETSc wants each rank's DoFs to follow those of the rank before.
        numbers = np.empty(whole.dim, np.int64)
        numbers[np.argsort(owners, kind="stable")] = np.arange(whole.dim)
        self.numbers = numbers[index]

    @cached_property
    def halo(self) -> "Halo":
        return Halo(self.numbers, int(self.owned.sum()))


@find_region.register
def _own_region(part: Part, kind: str, tag: int | str) -> Region:
    """A facet belongs to the rank of its first cell."""
    cells, *rest = find_region(part.whole, kind, tag)
    mine = part.ranks[cells[:, 0]] == current().rank
    local = np.searchsorted(part.kept, cells[mine]).astype(np.int32)
    return Region(local, *(array[mine] for array in rest))
