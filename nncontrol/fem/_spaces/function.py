"""UFL's coefficients and constants, with a name and with values."""

from typing import Any

import numpy as np
import ufl

from nncontrol._core.errors import InputError
from nncontrol.fem._mesh.mesh import Mesh
from nncontrol.fem._spaces.read import read_field
from nncontrol.fem._spaces.space import FunctionSpace, SubSpace
from nncontrol.fem._spaces.values import as_array


class Function(ufl.Coefficient):
    """A member of a space, for use in forms.

    Args:
        space: its space.
        values: (space.dim,) DoF values, or anything that `space.interpolate` takes. The unknown
            and a layer's inputs need none.
        name: what messages call it.

    Examples:
        >>> V = fem.FunctionSpace(fem.Mesh.interval(0, 1, 4), ("Lagrange", 1))
        >>> fem.Function(V, lambda x: 2 * x[:, 0])((0.25,))
        0.5
    """

    _sampled: bool  # Whether the values were interpolated in a way that ties them to the points.
    _formula: Any = None  # The callable that gave them, if one did.

    def __new__(cls, *args: Any, **kwargs: Any) -> "Function":
        return object.__new__(cls)  # UFL's own takes the space by position only

    def __init__(self, space: FunctionSpace, values: Any = None, name: str | None = None) -> None:
        if isinstance(space, SubSpace):
            raise InputError("A Function cannot live on a sub-space. Use `V.sub(i).collapse()`.")
        if not isinstance(space, FunctionSpace):
            raise InputError(f"A Function needs a fem.FunctionSpace, not a {type(space).__name__}.")
        super().__init__(space)
        self.space, self.name, self.complex = space, name, space.complex
        self.values = values

    @classmethod
    def read(cls, path: Any, name: str | None = None, *, time: float | None = None) -> "Function":
        """The point data (Lagrange) or cell data (DG 0) in a VTU, PVD or XDMF file, on its mesh."""
        return cls(*read_field(path, name, time))

    @property
    def values(self) -> np.ndarray | None:
        """(space.dim,) DoF values, or None if it was never given any."""
        return self._values

    @values.setter
    def values(self, values: Any) -> None:
        what, space, sampled = f"The value of {self}", self.space, callable(values)
        formula = values if sampled else None
        if sampled:
            values = space._values_at(values, None, what)
        elif values is not None:
            values = as_array(values, what, self.complex)
        if values is not None and values.shape != (space.dim,):
            if values.shape not in ((), space.value_shape):
                raise InputError(
                    f"{what} has shape {values.shape}, but its space has {space.dim} DoFs. "
                    f"Give shape ({space.dim},), a number, or a callable of points."
                )
            sampled = space._mapped and bool(values.any())
            values = space._values_at(values, None, what)
        self._values, self._sampled, self._formula = values, sampled, formula

    def __str__(self) -> str:
        return self.name or super().__str__()

    def __copy__(self) -> "Function":
        return Function(self.space, self.values, self.name)

    def __reduce_ex__(self, protocol: Any) -> tuple:
        names = "space", "name", "complex", "_values", "_sampled"
        state = {name: getattr(self, name) for name in names}
        return _restore, (Function, ufl.Coefficient, (self.space,), self.count(), state)


class Constant(ufl.Constant):
    """A number, vector or tensor that is the same everywhere, and can change without compiling.

    Args:
        mesh: the mesh of the forms that use it.
        value: its value. A layer's inputs need none.
        shape: its shape, where `value` does not give it.
        name: what messages call it.
        complex: whether it is complex128, where `value` does not say so.

    Examples:
        >>> c = fem.Constant(fem.Mesh.interval(0, 2, 4), 3.0)
        >>> fem.Functional(c * ufl.dx)().item()
        6.0
    """

    def __init__(
        self,
        mesh: Mesh,
        value: Any = None,
        shape: tuple[int, ...] | int | None = None,
        name: str | None = None,
        *,
        complex: bool | None = None,
    ) -> None:
        if not isinstance(mesh, Mesh):
            raise InputError(
                f"A Constant needs the mesh first, as in `Constant(mesh, 1.0)`; got {mesh!r:.60}."
            )
        given = as_array(0 if value is None else value, "The value of a Constant", complex)
        shape = given.shape if shape is None else shape
        super().__init__(mesh, (shape,) if isinstance(shape, int) else tuple(shape))
        self.name, self.complex = name, np.iscomplexobj(given)
        self.values = value

    @property
    def values(self) -> np.ndarray | None:
        """Its value, of shape `ufl_shape`, or None if it was never given one."""
        return self._values

    @values.setter
    def values(self, value: Any) -> None:
        array = None if value is None else as_array(value, f"The value of {self}", self.complex)
        if array is not None and array.shape not in ((), self.ufl_shape):
            raise InputError(f"{self} has shape {self.ufl_shape}, but got shape {array.shape}.")
        self._values = None if array is None else np.full(self.ufl_shape, array)

    def __str__(self) -> str:
        return self.name or super().__str__()

    def __copy__(self) -> "Constant":
        return Constant(
            self.ufl_domain(), self.values, self.ufl_shape, self.name, complex=self.complex
        )

    def __reduce_ex__(self, protocol: Any) -> tuple:
        arguments = (self.ufl_domain(), self.ufl_shape)
        state = {"name": self.name, "complex": self.complex, "_values": self._values}
        return _restore, (Constant, ufl.Constant, arguments, self.count(), state)


def _restore(cls: type, base: Any, arguments: tuple, count: int, state: dict) -> Any:
    """A deep copy keeps its count, which orders a kernel's arguments. Its mesh sets it apart."""
    # Symbols made later on that mesh must not get the same count, so use up those before it.
    while base(*arguments).count() < count:
        pass
    symbol: Any = object.__new__(cls)
    base.__init__(symbol, *arguments, count=count)
    symbol.__dict__.update(state)
    return symbol
