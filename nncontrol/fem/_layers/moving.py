"""What a layer checks when its mesh is among its inputs."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nncontrol._core.errors import UnsupportedError
from nncontrol._core.moving import EVER_MOVED, MOVING, SOLVED_ON, refuse_if_moving, shape_moving
from nncontrol.fem._forms.symbolic import Symbol
from nncontrol.fem._forms.variables import describe
from nncontrol.fem._mesh.input import show
from nncontrol.fem._mesh.mesh import Mesh
from nncontrol.fem._spaces.dirichlet import DirichletBC

_REMEDY = (
    "For values that stay with their DoFs as these move, give the numbers, "
    "`V.interpolate(function)`. For a function of position, put it in the form, written with "
    "ufl.SpatialCoordinate."
)
_SOURCE = "a callable of points (or, in a space such as RT, from a constant)"


def check_series(series: list[Symbol]) -> list[Symbol]:
    if any(isinstance(symbol, Mesh) for symbol in series):
        raise UnsupportedError("The mesh cannot be in `series`: it is the same at every time.")
    return series


def check_follows(layer: Any, symbols: Sequence[Symbol], tensors: Sequence[Tensor]) -> None:
    """Refuse a call that stays behind its problem's moving mesh, and note where one solves."""
    name, mesh = f"A {type(layer).__name__}", None
    for symbol, points in zip(symbols, tensors, strict=True):
        if isinstance(symbol, Mesh):
            EVER_MOVED.add(mesh := symbol)
            if hasattr(layer, "space") and (solved := SOLVED_ON.get()) is not None:
                solved.append((mesh, points))
            if lacks_shape(mesh, points, tensors):
                refuse_if_moving(
                    mesh, f"{name} on other points", "Give it the control's `value()`."
                )
    if mesh is None and MOVING.get():
        remedy = "List the mesh in its `inputs`, and give it the points."
        refuse_if_moving(layer._form.form.ufl_domain(), f"{name} without the mesh", remedy)


def lacks_shape(mesh: Mesh, points: Any, fields: Iterable[Tensor]) -> bool:
    """Whether fields that are being trained meet points that do not come from the mesh's shape."""
    shape = shape_moving(mesh)
    if shape is None or not (shape.parameter.requires_grad and torch.is_grad_enabled()):
        return False
    return not getattr(points, "requires_grad", False) and any(x.requires_grad for x in fields)


def check_attached(symbols: Iterable[Symbol | None], inputs: Sequence[Symbol]) -> None:
    """Refuse a Function whose values a callable gave at points that are going to move."""
    if any(isinstance(symbol, Mesh) for symbol in inputs):
        for symbol in symbols:
            if getattr(symbol, "_sampled", False) and symbol not in inputs:
                raise UnsupportedError(
                    f"The {describe(symbol)} took its values from {_SOURCE}, which "
                    f"cannot follow a mesh that is an input. {_REMEDY}"
                )


def check_points(
    mesh: Mesh, batch: np.ndarray, bcs: Sequence[DirichletBC], inputs: Sequence[Symbol]
) -> None:
    """`batch` is (members, mesh.points.size)."""
    batch = batch.reshape(-1, *mesh.points.shape)
    for bc in bcs:
        if bc._sampled or (getattr(bc.source, "_sampled", False) and bc.source not in inputs):
            own = mesh.points[bc._anchors]
            distances = np.abs(batch[:, bc._anchors] - own).max(axis=(0, 2))
            if distances.max() > 1e-13 * np.abs(mesh.points).max():
                raise UnsupportedError(
                    f"A DirichletBC took its values from {_SOURCE}, which cannot follow the "
                    f"mesh, but the point at {show(own[distances.argmax()])} has moved. {_REMEDY}"
                )
    for points in batch:
        mesh._check_moved(points)
        if mesh.gdim == mesh.tdim:
            mesh._boundary.check(points)


def check_seams(symbols: Iterable[Symbol], batch: np.ndarray) -> None:
    """Refuse (members, n, gdim) points on which a function's periodic sides do not match."""
    spaces = {s.ufl_function_space() for s in symbols if hasattr(s, "ufl_function_space")}
    for seams in filter(None, (getattr(space, "_seams", None) for space in spaces)):
        for seam, points in itertools.product(seams.each, batch):
            seam.check(points)
