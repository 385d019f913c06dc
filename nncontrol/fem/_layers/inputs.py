"""Checks a layer's `inputs`, and the values that a call gives for them."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NoReturn

import numpy as np
import torch
import ufl
from torch import Tensor

from nncontrol._core.errors import InputError, UnsupportedError
from nncontrol.fem._forms.symbolic import Symbol
from nncontrol.fem._forms.variables import describe, shape_of
from nncontrol.fem._layers.call import Shape
from nncontrol.fem._mesh.mesh import Mesh
from nncontrol.fem._spaces.function import Constant, Function
from nncontrol.fem._spaces.parts import parts_of
from nncontrol.fem._spaces.values import COMPLEX_HINT


def as_list(items: Any) -> list:
    """A UFL vector is iterable too, so only a plain container counts as several items."""
    if items is None:
        return []
    return list(items) if isinstance(items, list | tuple) else [items]


def check_inputs(inputs: Any) -> list[Symbol]:
    inputs = as_list(inputs)
    for symbol in inputs:
        if isinstance(symbol, ufl.SpatialCoordinate):
            raise UnsupportedError(
                "For derivatives by the mesh coordinates, list the mesh itself in `inputs`."
            )
        if not isinstance(symbol, Function | Constant | Mesh):
            raise InputError(
                "`inputs` must hold fem.Function and fem.Constant objects, or the mesh, not "
                f"{symbol!s:.60}."
            )
        if inputs.count(symbol) > 1:
            raise InputError(f"The {describe(symbol)} is listed twice in `inputs`.")
    return inputs


def check_used(inputs: Iterable[Symbol], used: Collection[Symbol]) -> None:
    if unused := [symbol for symbol in inputs if parts_of(symbol) not in used]:
        raise InputError(
            f"The {describe(unused[0])} is an input, but appears neither in the form nor in a "
            "Dirichlet condition that is in force, so it could have no effect. "
            "Remove it from `inputs`, or check the form."
        )


def bind(
    layer: str, names: Sequence[str | None], values: Sequence[Any], named: Mapping[str, Any]
) -> list[Any]:
    """A value for each of `names`, from positions and then from names, as in a Python call."""

    def refuse(fault: str) -> NoReturn:
        listed = ", ".join(name or "<unnamed>" for name in names)
        raise InputError(f"This {layer} takes {len(names)} value(s), for [{listed}], but {fault}.")

    given = dict(enumerate(values))
    for name, value in named.items():
        if name not in names:
            refuse(f"none is named {name!r}. An input has the `name` of its Function or Constant")
        if names.count(name) > 1:
            refuse(f"several are named {name!r}. Rename one, or pass them by position")
        if names.index(name) in given:
            refuse(f"got {name!r} twice, by position and by name")
        given[names.index(name)] = value
    if len(given) != len(names):
        missing = [name or f"number {i + 1}" for i, name in enumerate(names) if i not in given]
        refuse(f"got {len(given)}" + f", and none for {', '.join(missing)}" * bool(missing))
    return [given[i] for i in range(len(names))]


def as_input(value: Any, symbol: Symbol) -> Tensor:
    if not isinstance(value, Tensor):
        try:
            array = np.asarray(value)
            value = torch.from_numpy(array.copy())
        except (TypeError, ValueError, RuntimeError):
            raise InputError(
                f"The input for the {describe(symbol)} must be a tensor, an array or a number, "
                f"not a {type(value).__name__}. Join a list of tensors with torch.stack."
            ) from None
    dtype = torch.complex128 if getattr(symbol, "complex", False) else torch.float64
    if value.dtype == dtype:
        return value
    if value.is_complex() and not dtype.is_complex:
        raise InputError(f"The {describe(symbol)} is real, but got complex values. {COMPLEX_HINT}")
    if value.dtype != torch.float64 and (value.is_floating_point() or value.is_complex()):
        name = str(dtype).removeprefix("torch.")
        cast = f"to({dtype})" if value.is_complex() else "double()"
        raise InputError(
            f"The input for the {describe(symbol)} is {value.dtype}, but layers work in {name}. "
            f"Create it with dtype={dtype}, or call .{cast} on the network that makes it."
        )
    return value.to(dtype)


def batch_size(tensor: Tensor, symbol: Symbol, time_axes: Mapping[Symbol, Shape]) -> int | None:
    time_axis = time_axes.get(symbol, ())
    shape, expected = tuple(tensor.shape), time_axis + shape_of(symbol)
    if shape == expected:
        return None
    # A scalar may have an axis of length one, as a network's output does.
    padded = () if shape_of(symbol) else (*expected, 1)
    if time_axis and shape == padded:
        return None
    if shape and shape[1:] in (expected, padded or expected) and tensor.numel():
        return shape[0]
    raise InputError(
        f"The input for the {describe(symbol)} has shape {shape}, but needs {expected}"
        f"{', one value for each time level' if time_axis else ''}, "
        "or that with one batch axis in front."
    )
