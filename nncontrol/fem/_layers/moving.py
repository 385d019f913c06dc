"""What a layer checks when its mesh is among its inputs."""

from collections.abc import Iterable, Sequence
from typing import Any
from weakref import WeakSet

import numpy as np
import torch
from torch import Tensor

from nncontrol._core.errors import UnsupportedError
from nncontrol._core.moving import MOVING, SOLVED_ON, refuse_if_moving, shape_moving
from nncontrol.fem._forms.form import Form
from nncontrol.fem._forms.symbolic import Symbol
from nncontrol.fem._forms.variables import describe
from nncontrol.fem._mesh.input import show
from nncontrol.fem._mesh.mesh import Mesh
from nncontrol.fem._solve.members import each_member
from nncontrol.fem._spaces.parts import parts_of

EVER_MOVED: WeakSet[Mesh] = WeakSet()
_REMEDY = (
    "For values that stay with their DoFs as these move, give the numbers, "
    "`V.interpolate(function)`. For a function of position, put it in the form, written with "
    "ufl.SpatialCoordinate."
)
_SOURCE = "a callable of points (or, in a space such as RT, from a constant)"


def check_follows(layer: Any, form: Form, symbols: list[Symbol], tensors: list[Tensor]) -> None:
    """Refuses a call that stays behind its problem's moving mesh, and notes where one solves."""
    name, mesh = f"A {type(layer).__name__}", None
    for symbol, points in zip(symbols, tensors, strict=True):
        if isinstance(symbol, Mesh):
            EVER_MOVED.add(mesh := symbol)
            if hasattr(layer, "space") and (solved := SOLVED_ON.get()) is not None:
                solved.append((mesh, points))
            if lacks_shape(mesh, points, tensors):
                remedy = "Give it the control's `value()`."
                refuse_if_moving(mesh, f"{name} on other points", remedy)
    if mesh is None and MOVING.get():
        remedy = "List the mesh in its `inputs`, and give it the points."
        refuse_if_moving(form.form.ufl_domain(), f"{name} without the mesh", remedy)


def lacks_shape(mesh: Mesh, points: Any, fields: Iterable[Tensor]) -> bool:
    """Whether fields that are being trained meet points that do not come from the mesh's shape."""
    shape = shape_moving(mesh)
    if shape is None or not (shape.parameter.requires_grad and torch.is_grad_enabled()):
        return False
    return not getattr(points, "requires_grad", False) and any(x.requires_grad for x in fields)


def check_attached(symbol: Symbol | None, inputs: Sequence[Symbol]) -> None:
    """Refuses a Function whose values a callable gave at points that are going to move."""
    if _is_sampled(symbol, inputs) and any(isinstance(other, Mesh) for other in inputs):
        raise UnsupportedError(
            f"The {describe(symbol)} took its values from {_SOURCE}, which "
            f"cannot follow a mesh that is an input. {_REMEDY}"
        )


def check_moved(layer: Any, forms: list[Form], mesh: Mesh, batch: np.ndarray) -> None:
    """Refuses (members, mesh.points.size) points that the layer's definition cannot follow."""
    batch, inputs = batch.reshape(-1, *mesh._points.shape), layer.inputs
    read = [symbol for form in forms for symbol in (*form.sources, *form.form.arguments())]
    for symbol in read:
        check_attached(symbol, [*map(parts_of, [*inputs, getattr(layer, "u", None)])])
    for bc in getattr(layer, "bcs", ()):
        if bc._sampled or _is_sampled(bc.source, inputs):
            own = mesh._points[bc._anchors]
            distances = np.abs(batch[:, bc._anchors] - own).max(axis=(0, 2))
            if distances.max() > 1e-13 * np.abs(mesh._points).max():
                raise UnsupportedError(
                    f"A DirichletBC took its values from {_SOURCE}, which cannot follow the "
                    f"mesh, but the point at {show(own[distances.argmax()])} has moved. {_REMEDY}"
                )
    spaces = {s.ufl_function_space() for s in read if hasattr(s, "ufl_function_space")}
    periodic = [space._seams for space in spaces if getattr(space, "_seams", None)]

    def check(member: int) -> None:
        check_points(mesh, batch[member])
        for seam in (seam for seams in periodic for seam in seams.each):
            seam.check(batch[member])

    each_member(check, batch)


def check_points(mesh: Mesh, points: np.ndarray) -> None:
    """Refuses points on which the mesh is tangled, or passes through itself."""
    mesh._check_moved(points)
    if mesh.gdim == mesh.tdim:
        mesh._boundary.check(points)


def _is_sampled(symbol: Symbol | None, inputs: Sequence[Symbol]) -> bool:
    return getattr(symbol, "_sampled", False) and symbol not in inputs
