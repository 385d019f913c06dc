"""A torch module as a UFL operator."""

from typing import Any

import numpy as np
import ufl
from torch import nn
from ufl import classes

from nncontrol._core.errors import InputError
from nncontrol.fem._forms import symbolic
from nncontrol.fem._forms.symbolic import Expr
from nncontrol.fem._spaces.ufl_adapter import UserFunction


class Key(classes.Label):
    """Which module a law applies, and how often it has been differentiated by its operands."""

    def __init__(self, module: nn.Module, shape: tuple, labels: list[str], order: int = 0) -> None:
        super().__init__()
        self.module, self.shape, self.labels, self.order = module, shape, labels, order

    def derivative(self, order: int) -> "Key":
        return Key(self.module, self.shape, self.labels, order)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Key) and self.module is other.module and repr(self) == repr(other)

    __hash__ = classes.Label.__hash__

    def __repr__(self) -> str:
        return f"Key({self.shape}, {self.order})"

    def __str__(self) -> str:
        return f"{type(self.module).__name__}({', '.join(self.labels)})"


class Law(UserFunction):
    """A UFL expression whose value at each quadrature point is `module` applied to `operands`.

    Args:
        module: maps an (n, k) float64 tensor to (n,) or (n, size of `shape`). Each row is one
            point, with the operands flattened side by side. No row may affect another.
        operands: UFL expressions of any shape, without test functions.
        shape: the shape of the law's value, whose entries the module returns row by row.

    Examples:
        >>> mesh = fem.Mesh.interval(0, 1, 4)
        >>> law = fem.Law(torch.nn.ReLU(), 2 * ufl.SpatialCoordinate(mesh)[0] - 1)
        >>> round(fem.Functional(law * ufl.dx)().item(), 12)
        0.25
    """

    def __init__(self, module: nn.Module, *operands: Any, shape: tuple[int, ...] | int = ()):
        if not isinstance(module, nn.Module):
            raise InputError(
                f"A Law needs a torch.nn.Module first, as in `Law(network, u)`, not {module!r:.60}."
            )
        shape = tuple(shape) if isinstance(shape, tuple | list) else (shape,)
        if not all(isinstance(n, int) and n > 0 for n in shape):
            raise InputError(f"A Law's `shape` must hold positive whole numbers, not {shape}.")
        if not operands:
            raise InputError("A Law needs at least one operand, as in `Law(network, u)`.")
        entries, labels = [], []
        for number, operand in enumerate(map(_as_operand, operands), 1):
            entries += symbolic.flatten(operand)[0]
            name = str(operand) if len(str(operand)) <= 20 else f"operand {number}"
            labels += [name + str(list(i) or "") for i in np.ndindex(operand.ufl_shape)]
        self._hold(Key(module, shape, labels), ufl.as_vector(entries))

    def _hold(self, key: Key, x: Expr) -> "Law":
        # UFL compares operators by their operands alone, so the key has to be inside the operand.
        classes.Operator.__init__(self, (classes.Variable(x, key),))
        self.key, self.x = key, x
        return self

    @property
    def ufl_shape(self) -> tuple[int, ...]:
        return self.key.shape + self.x.ufl_shape * self.key.order

    def applied_to(self, operand: Expr) -> "Law":
        bare = operand.expression() if isinstance(operand, classes.Variable) else operand
        return object.__new__(Law)._hold(self.key, bare)

    def derivative(self) -> "_Slope":
        return _Slope(object.__new__(Law)._hold(self.key.derivative(self.key.order + 1), self.x))

    def __str__(self) -> str:
        return "∂" * self.key.order + str(self.key)


class _Slope:
    """A law's derivative, as the factor by which UFL multiplies the operands' change."""

    def __init__(self, slope: Law) -> None:
        self._slope = slope

    def __rmul__(self, change: Expr) -> Expr:
        *own, j = ufl.indices(len(self._slope.ufl_shape))
        by = ufl.indices(len(change.ufl_shape) - 1)
        return ufl.as_tensor(self._slope[(*own, j)] * change[(j, *by)], (*own, *by))


def _as_operand(operand: Any) -> Expr:
    if not isinstance(operand, Expr | int | float):
        raise InputError(
            f"A Law's operands must be UFL expressions, not a {type(operand).__name__}. Give them "
            "one by one, as in `Law(network, u, ufl.grad(u), shape=(2,))`."
        )
    operand = ufl.as_ufl(operand)
    if operand.ufl_free_indices:
        raise InputError("A Law's operand has a free index. Make it a tensor with ufl.as_tensor.")
    if any(argument.number() == 0 for argument in symbolic.find(operand, ufl.Argument)):
        raise InputError("A Law's operand holds the test function, in which a form must be linear.")
    return operand
