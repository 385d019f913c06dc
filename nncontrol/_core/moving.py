"""Which meshes a problem moves while its objective is evaluated, and where its layer takes them."""

from collections.abc import Mapping
from contextvars import ContextVar
from typing import Any

from nncontrol._core.errors import UnsupportedError

# Each mesh with its ShapeControl, or with None if the layer computes the points itself.
MOVING: ContextVar[Mapping[Any, Any] | None] = ContextVar("moving", default=None)
# Where layers that solve on given points list the mesh and those.
SOLVED_ON: ContextVar[list[tuple[Any, Any]] | None] = ContextVar("solved_on", default=None)

ON_A_COPY = "If you mean the first shape, use a copy of the mesh, `mesh.moved(mesh.points)`."


def shape_moving(mesh: Any) -> Any:
    """The ShapeControl of this mesh, if its problem is being evaluated."""
    return moving.get(mesh) if (moving := MOVING.get()) else None


def refuse_if_moving(
    mesh: Any, what: str, remedy: str = "Use the space `V.on(mesh.moved(points))`."
) -> None:
    if (moving := MOVING.get()) and mesh in moving:
        mover = "the layer" if moving[mesh] is None else f"the control `{moving[mesh].name}`"
        raise UnsupportedError(
            f"{what} is on the mesh as it was made, but {mover} moves that. {remedy} {ON_A_COPY}"
        )
