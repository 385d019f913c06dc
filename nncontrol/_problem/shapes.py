"""The meshes that a problem moves, and its refusal of whatever cannot follow them."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from torch import nn

from nncontrol._core.errors import InputError, UnsupportedError
from nncontrol._core.moving import ON_A_COPY
from nncontrol.controls import Control, DensityControl, ShapeControl
from nncontrol.data import Measurements


def moving_meshes(layer: Any, controls: Mapping[str, Any]) -> dict[Any, Any]:
    """Each mesh with its ShapeControl, or with None if the layer computes the points itself."""
    shapes = {name: part for name, part in controls.items() if part.is_shape}
    for name, shape in shapes.items():
        ours = hasattr(layer, "operands") and _mesh_of(layer) is shape.mesh
        if ours and shape.place_in(layer) is None:
            raise InputError(
                f"The control `{name}` moves the mesh, so list the mesh in the layer's `inputs`, "
                "as in `inputs=[mesh]`."
            )
        if shape.mesh.gdim > 1:
            _check_periodic_sides_stay(layer, name, shape)
    inputs = [s for part in layer.modules() if hasattr(part, "operands") for s in part.inputs]
    meshes = {symbol: None for symbol in inputs if hasattr(symbol, "deformation")}
    return meshes | {shape.mesh: shape for shape in shapes.values()}


def check_stay(moving: Mapping[Any, Any], controls: Mapping[str, Control], data: Any) -> None:
    """Refuses what the `moving_meshes` would carry away from the places that it was made for."""
    for mesh, points, what, remedy in _tied_to_places(controls, data) if moving else ():
        if mesh not in moving:
            continue
        if len(carried := points if moving[mesh] is None else points[moving[mesh].moves(points)]):
            raise UnsupportedError(
                f"The mesh can move at {len(carried)} point(s) of {what}, such as "
                f"{carried[0].round(6).tolist()}, which would move with it. Hold the mesh there "
                f"with a ShapeControl's `fixed`. {remedy}"
            )


def _tied_to_places(
    controls: Mapping[str, Control], data: Any
) -> Iterator[tuple[Any, np.ndarray, str, str]]:
    """The mesh and the points of each thing that has measured them once, its name and a remedy."""
    for given in (data, *(part.samples for part in controls.values())):
        if given is None or given.space is None:
            continue
        points = given.points if isinstance(given, Measurements) else given.space.dof_coordinates
        remedy = (
            "Or read the state with `fem.PointSensors` in `observe`, or write the misfit as a "
            "`fem.Functional`."
        )
        yield _mesh_of(given), points, f"the {type(given).__name__}", remedy
    for name, part in controls.items():
        if (support := part.support) is None:
            continue
        place = _mesh_of(support), support.points
        if isinstance(part, DensityControl):
            yield *place, f"the DensityControl `{name}`", ON_A_COPY
        if hasattr(part.entry_prior, "space"):
            yield *place, f"the Matérn prior of `{name}`", ON_A_COPY
        if hasattr(part.seminorm, "space"):
            yield *place, f"the prior of `{name}`", ON_A_COPY
        for setting in support.sampled:
            remedy = "For values that stay with their DoFs, give `V.interpolate(function)`."
            yield *place, f"the function that is the `{setting}` of `{name}`", remedy


def _mesh_of(holder: Any) -> Any:
    return getattr(getattr(holder, "space", None), "mesh", None)


def _check_periodic_sides_stay(layer: nn.Module, name: str, shape: ShapeControl) -> None:
    points = shape.mesh.points
    spaces: list[Any] = [part.space for part in layer.modules() if _mesh_of(part) is shape.mesh]
    for period in (period for space in spaces for period in space.periods):
        gaps, partners = KDTree(points).query(points + period)
        joined = gaps < 1e-8 * np.linalg.norm(period)
        sides = np.vstack([points[joined], points[partners[joined]]])
        if len(sides) and (moves := shape.moves(sides)).any():
            raise UnsupportedError(
                f"The control `{name}` moves a periodic side, as at "
                f"{sides[moves][0].round(6).tolist()}, which would then no longer match the "
                "other. Give the ShapeControl the tags of the other boundaries only."
            )
