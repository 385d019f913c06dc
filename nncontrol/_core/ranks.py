"""All that the serial code knows of MPI. In one process, each function returns what it is given.

Every rank runs the same program, so whatever decides a branch must be the same number on all.
"""

from typing import Any

# The `_mpi.world.World`, once `nncontrol.distribute` has set it. MPI is a state of the process.
world: Any = None


def total(number: Any) -> Any:
    return number if world is None else world.reduce(number, "SUM")


def largest(number: Any) -> Any:
    return number if world is None else world.reduce(number, "MAX")


def everywhere(condition: Any) -> bool:
    return not largest(not condition)


def whole(tensor: Any) -> Any:
    """All of a tensor, of which this rank may hold only a share."""
    return tensor.gathered() if hasattr(tensor, "gathered") else tensor
