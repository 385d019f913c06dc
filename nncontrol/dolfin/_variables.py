"""How each kind of FEniCS variable, and each of its derivatives, is laid out as an array."""

from math import prod
from typing import Any

import numpy as np

from nncontrol._core.errors import InputError
from nncontrol.dolfin._imports import fenics, fenics_adjoint


def as_tuple(variables: Any) -> tuple[Any, ...]:
    return tuple(variables) if isinstance(variables, tuple | list) else (variables,)


def shape_of(variable: Any) -> tuple[int, ...]:
    """The shape of a variable's tensor, without the batch axis. Needs no FEniCS."""
    if hasattr(variable, "function_space"):
        space = variable.function_space()
        parts = space.ufl_element().sub_elements()
        # The parts of a mixed space such as Taylor-Hood share no nodes: it has only one axis.
        if parts and all(part == parts[0] and not part.value_shape() for part in parts):
            return space.dim() // len(parts), len(parts)
        return (space.dim(),)
    if hasattr(variable, "ufl_shape"):
        return (prod(variable.ufl_shape),)
    return tuple(np.shape(variable))


class Layout:
    """Converts between flat arrays and the objects that dolfin-adjoint uses for an AdjFloat.

    Subclasses do so for the other variables. Values and tangents are variables like the template.
    Adjoints are vectors of DoFs, or floats.
    """

    def __init__(self, template: Any) -> None:
        self.shape, self._ufl_shape = shape_of(template), getattr(template, "ufl_shape", ())
        self.size = prod(self.shape)

    def variable(self, values: np.ndarray) -> Any:
        return fenics_adjoint.AdjFloat(values.item())

    def values(self, variable: Any) -> np.ndarray:
        return np.array([float(variable)])

    def adjoint(self, values: np.ndarray) -> Any:
        return values.item()

    def adjoint_values(self, adjoint: Any) -> np.ndarray:
        if hasattr(adjoint, "get_local"):
            return adjoint.get_local()
        return np.full(self.size, adjoint, dtype=np.float64)


class _ConstantLayout(Layout):
    def variable(self, values: np.ndarray) -> Any:
        return fenics_adjoint.Constant(values.reshape(self._ufl_shape))

    def values(self, variable: Any) -> np.ndarray:
        return variable.values()

    def adjoint(self, values: np.ndarray) -> Any:
        vector = fenics.Vector(fenics.MPI.comm_self, self.size)
        vector[:] = values
        return vector


class FunctionLayout(Layout):
    """`template` may be a view from `sub` or `split`: its values are then some of its root's."""

    def __init__(self, template: Any) -> None:
        super().__init__(template)
        self._space = root_of(template).function_space()
        space, in_root = template.function_space(), None
        if len(space.component()):
            space, in_root = space.collapse(collapsed_dofs=True)
        self.dofs = np.arange(self.size)
        if len(self.shape) == 2 and space.dofmap().block_size() != self.shape[1]:
            columns = [space.sub(i).dofmap().dofs() for i in range(self.shape[1])]
            self.dofs = np.column_stack(columns).ravel()
        if in_root is not None:
            self.dofs = np.array([in_root[dof] for dof in self.dofs])

    def variable(self, values: np.ndarray) -> Any:
        function = fenics_adjoint.Function(self._space)
        all_values = np.zeros(self._space.dim())
        all_values[self.dofs] = values
        function.vector().set_local(all_values)
        function.vector().apply("insert")
        return function

    def values(self, variable: Any) -> np.ndarray:
        if not hasattr(variable, "vector"):
            # dolfin-adjoint passes on the tangent of `function.assign(constant)` as a constant.
            constant = fenics.Constant(variable) if isinstance(variable, float) else variable
            variable = fenics.interpolate(constant, self._space)
        return self.adjoint_values(variable.vector())

    def adjoint(self, values: np.ndarray) -> Any:
        return self.variable(values).vector()

    def adjoint_values(self, adjoint: Any) -> np.ndarray:
        return super().adjoint_values(adjoint)[self.dofs]


def root_of(variable: Any) -> Any:
    """The function that owns the values of a view from `sub` or `split`; else the variable."""
    while hasattr(variable, "function_space") and len(variable.function_space().component()):
        if not getattr(variable, "_ad_args", None):
            raise InputError(
                "dolfin-adjoint does not know which function this one is a part of. "
                "Use `split(deepcopy=True)`, or a function on `V.sub(i).collapse()`."
            )
        variable = variable._ad_args[0]
    return variable


def layout_of(variable: Any, role: str) -> Layout:
    """The layout of a Constant, Function or AdjFloat. `role` names it in the error."""
    if isinstance(variable, fenics.Constant):
        return _ConstantLayout(variable)
    if isinstance(variable, fenics.Function):
        return FunctionLayout(variable)
    if isinstance(variable, float):
        return Layout(variable)
    raise InputError(
        f"{role} must be a Constant, a Function or an AdjFloat, but is of type "
        f"{type(variable).__name__}. Turn a UFL expression into one with `project` or `assemble`."
    )
