"""One mesh on many ranks. Each layer has a copy on this rank's cells, whose solves go to PETSc.

Importing this package starts PETSc, so only `nncontrol.distribute` does.
"""

from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from nncontrol._mpi.shard import localize
from nncontrol.fem._layers.module import FormModule
from nncontrol.fem._parallel import petsc
from nncontrol.fem._parallel.local_layer import local_layer
from nncontrol.fem._parallel.offload import offload
from nncontrol.fem._parallel.part import share_of
from nncontrol.fem._spaces.space import FunctionSpace


class Meshes:
    """What the packages that know nothing of UFL can ask of the shared meshes."""

    local_layer = staticmethod(local_layer)

    def __init__(self, petsc_options: str) -> None:
        petsc.configure(petsc_options)

    def prepare(self, module: nn.Module) -> bool:
        """Shares out each layer in a module, and says whether it has any."""
        layers = [local_layer(layer) for layer in module.modules() if isinstance(layer, FormModule)]
        offload()
        return bool(layers)

    def piece(self, space: Any, fields: Mapping[str, Tensor]) -> Any:
        """As `space.to_meshio`, for this rank's own cells. None if the space is not shared out."""
        if not (isinstance(space, FunctionSpace) and "_part" in vars(space.mesh)):
            return None
        share = share_of(space)
        piece = share.local.to_meshio({k: localize(v.detach(), share) for k, v in fields.items()})
        own, block = share.local.mesh.own, piece.cells[0]
        own = own.repeat(len(block.data) // len(own))
        block.data = block.data[own]
        piece.cell_data = {name: [data[own]] for name, (data,) in piece.cell_data.items()}
        return piece
