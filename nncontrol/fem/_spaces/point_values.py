"""`u((x, y))`, and the same for expressions such as `grad(u)` or `u * u`."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_pre_traversal

from nncontrol._core.errors import InputError, UnsupportedError
from nncontrol._core.moving import refuse_if_moving
from nncontrol.fem._mesh.input import show
from nncontrol.fem._mesh.locate import points_in
from nncontrol.fem._mesh.mesh import Mesh
from nncontrol.fem._spaces.function import Constant, Function
from nncontrol.fem._spaces.matrices import evaluation_matrices
from nncontrol.fem._spaces.ufl_adapter import evaluates_on, ufl_call

_WITHOUT_VALUE = (
    classes.FormArgument,
    classes.Constant,
    classes.GeometricQuantity,
    classes.Restricted,
    classes.CellAvg,
    classes.FacetAvg,
)


@evaluates_on(Mesh)
def _call(expression: Any, mesh: Mesh, arg: Any, mapping: Any, component: Any) -> Any:
    if mapping is not None and not isinstance(mapping, Mapping):  # u(x, y) or u(x, y, z)
        arg, mapping, component = (arg, mapping, *np.ravel(component)), None, ()
    points = points_in(mesh, arg)
    if not len(points):  # This is how `float(expression)` asks.
        raise InputError(f"{expression} needs a point to have a value, as in `u((0.25, 0.5))`.")
    values = _evaluate(expression, points, dict(mapping or {}))[(slice(None), *component)]
    if len(points) > 1 or (arg.ndim if isinstance(arg, torch.Tensor) else np.ndim(arg)) > 1:
        return values
    return values[0] if values.ndim > 1 else values[0].item()


def _evaluate(expression: Any, points: np.ndarray, given: dict) -> np.ndarray:
    """(n, *shape) values. `given` is UFL's mapping from symbols to numbers or callables."""
    if expression.ufl_free_indices:
        raise InputError(f"{expression} has free indices, and so no value at a point.")
    expression = expand_derivatives(expression)
    fields = {}
    for node in unique_pre_traversal(expression):
        if not isinstance(node, _WITHOUT_VALUE) or node in given:
            continue
        if not isinstance(node, Function | Constant | classes.SpatialCoordinate):
            what = "A test or trial function" if isinstance(node, ufl.Argument) else None
            raise InputError(
                f"{what or type(node).__name__} has no value at a point. Only expressions of "
                "fem.Function, fem.Constant and SpatialCoordinate do; integrate others in a form."
            )
        if isinstance(node, Function | Constant) and node.values is None:
            raise InputError(
                f"{node} has no values. A layer returns its solution and does not store it: set "
                "`u.values = state.detach()`, or read the state with fem.PointSensors."
            )
        if isinstance(node, Function):
            fields[node] = _with_gradient(node, points)
        elif isinstance(node, Constant):
            given[node] = np.asarray(node.values).tolist()
    if expression in fields:
        return fields[expression][..., 0]
    nodes = unique_pre_traversal(expression)
    is_complex = any(isinstance(x, classes.ComplexValue) or getattr(x, "complex", 0) for x in nodes)
    values = np.empty((len(points), *expression.ufl_shape), complex if is_complex else float)
    for row, point in enumerate(points.tolist()):
        mapping = given | {symbol: partial(_read, field[row]) for symbol, field in fields.items()}
        for component in np.ndindex(expression.ufl_shape):
            try:
                values[(row, *component)] = ufl_call(expression, tuple(point), mapping, component)
            except InputError:
                raise
            except (ArithmeticError, TypeError, ValueError) as error:
                raise InputError(
                    f"The expression cannot be evaluated at {show(points[row])}: {error}. Read its "
                    "functions there one by one, and combine their values."
                ) from error
    return values


def _with_gradient(function: Function, points: np.ndarray) -> np.ndarray:
    """(n, *shape, 1 + gdim) values and derivatives. Where they jump, the mean over the cells."""
    space = function.space
    refuse_if_moving(space.mesh, f"{function} at a point", "Call `sensors(state, points)`.")
    found = [M @ function.values for M in evaluation_matrices(space._blocks, points, True)]
    return np.stack(found, 1).reshape(len(points), *function.ufl_shape, -1)


def _read(known: np.ndarray, _: Any, derivatives: tuple[int, ...] = ()) -> Any:
    if len(derivatives) > 1:
        raise UnsupportedError(
            "Second derivatives of a Function cannot be read at a point. Integrate them in a "
            "form, or project the gradient onto a space and differentiate that."
        )
    return known[..., 1 + derivatives[0] if derivatives else 0].tolist()
