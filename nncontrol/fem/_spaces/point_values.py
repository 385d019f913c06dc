"""`u((x, y))`, and the same for expressions such as `grad(u)` or `u * u`.

UFL makes every expression callable, but recurses without end at a symbol whose value it is not
given. Test functions and operators are of UFL's classes, so the call is replaced on their base
class. Restrictions, and expressions on other packages' meshes, still go to UFL's own.
"""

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
from nncontrol.fem._mesh.locate import locate, points_in
from nncontrol.fem._mesh.mesh import Mesh
from nncontrol.fem._spaces.function import Constant, Function
from nncontrol.fem._spaces.nodes import Block
from nncontrol.fem._spaces.piola import is_mapped, jacobians_at, piola

_ufl_call: Any = classes.Expr.__call__
_WITHOUT_VALUE = (
    classes.FormArgument,
    classes.Constant,
    classes.GeometricQuantity,
    classes.Restricted,
    classes.CellAvg,
    classes.FacetAvg,
)


def _call(self: Any, arg: Any, mapping: Any = None, component: Any = ()) -> Any:
    if isinstance(arg, str) and arg in ("+", "-"):
        return _ufl_call(self, arg, mapping, component)
    meshes = [domain for domain in ufl.domain.extract_domains(self) if isinstance(domain, Mesh)]
    if not meshes:
        return _ufl_call(self, arg, mapping, component)
    if mapping is not None and not isinstance(mapping, Mapping):  # u(x, y) or u(x, y, z)
        arg, mapping, component = (arg, mapping, *np.ravel(component)), None, ()
    points = points_in(meshes[0], arg)
    if not len(points):  # This is how `float(expression)` asks.
        raise InputError(f"{self} needs a point to have a value, as in `u((0.25, 0.5))`.")
    values = _evaluate(self, points, dict(mapping or {}))[(slice(None), *component)]
    if len(points) > 1 or (arg.ndim if isinstance(arg, torch.Tensor) else np.ndim(arg)) > 1:
        return values
    return values[0] if values.ndim > 1 else float(values[0])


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
            fields[node] = _Field(node, points)
        elif isinstance(node, Constant):
            given[node] = np.asarray(node.values).tolist()
    if expression in fields:
        return fields[expression].values
    values = np.empty((len(points), *expression.ufl_shape))
    for row, point in enumerate(points.tolist()):
        mapping = given | {symbol: partial(field.at, row) for symbol, field in fields.items()}
        for component in np.ndindex(expression.ufl_shape):
            try:
                values[(row, *component)] = _ufl_call(expression, tuple(point), mapping, component)
            except InputError:
                raise
            except (ArithmeticError, TypeError, ValueError) as error:
                raise InputError(
                    f"The expression cannot be evaluated at {show(points[row])}: {error}. Read its "
                    "functions there one by one, and combine their values."
                ) from error
    return values


class _Field:
    """A function's values and gradients at points. Where they jump, the mean over the cells."""

    def __init__(self, function: Function, points: np.ndarray) -> None:
        space, mesh, dofs = function.space, function.space.mesh, np.asarray(function.values)
        refuse_if_moving(mesh, f"{function} at a point", "Call `sensors(state, points)`.")
        rows, cells, reference = locate(mesh, points)
        inverse = np.linalg.pinv(jacobians_at(mesh, cells, reference))
        parts = [_local(block, dofs, cells, reference) for block in space._blocks]
        local = np.concatenate(parts, axis=1)
        both = np.concatenate([local[..., :1], local[..., 1:] @ inverse], axis=2)
        means = np.zeros((len(points), *both.shape[1:]))
        np.add.at(means, rows, both / np.bincount(rows)[rows, None, None])
        means = means.reshape(len(points), *function.ufl_shape, -1)
        self.values, self.gradients = means[..., 0], means[..., 1:]

    def at(self, row: int, _: Any, derivatives: tuple[int, ...] = ()) -> Any:
        if len(derivatives) > 1:
            raise UnsupportedError(
                "Second derivatives of a Function cannot be read at a point. Integrate them in a "
                "form, or project the gradient onto a space and differentiate that."
            )
        found = self.gradients[row, ..., derivatives[0]] if derivatives else self.values[row]
        return found.tolist()


def _local(block: Block, dofs: np.ndarray, cells: np.ndarray, X: np.ndarray) -> np.ndarray:
    """(n, components, 1 + tdim): values, and their derivatives by the reference coordinates."""
    nodes, own = block.nodes, dofs[block.dofs(block.nodes.of_cell[cells])]
    if nodes.signs is not None:
        own = own * nodes.signs[cells, :, None]
    local = np.einsum("dpnv,pnc->pcvd", nodes.element.tabulate(1, X), own)
    local = local.reshape(len(cells), -1, local.shape[-1])
    if is_mapped(nodes.element):
        J, plain = jacobians_at(nodes.mesh, cells, X), local[..., :1]
        local = piola(nodes.element, J) @ local
        for axis in range(nodes.mesh.tdim):  # The map varies too. A complex step gives its slope.
            step = J + 1e-30j * jacobians_at(nodes.mesh, cells, X, axis)
            local[..., 1 + axis] += 1e30 * (piola(nodes.element, step).imag @ plain)[..., 0]
    return local[:, block.layout]


classes.Expr.__call__ = _call
