"""Numbers, arrays, tensors and callables that users give as values, as checked arrays."""

import math
from typing import Any

import numpy as np
import torch
import ufl

from nncontrol._core.errors import InputError, NonFiniteError, UnsupportedError

COMPLEX_HINT = "A FunctionSpace or a Constant takes those if it is made with `complex=True`."


def as_array(value: Any, what: str, complex: bool | None = False) -> np.ndarray:
    """A finite float64 or complex128 copy of `value`. With None, it stays real or complex."""
    if isinstance(value, ufl.core.expr.Expr):
        raise UnsupportedError(
            f"{what} cannot be a UFL expression. Give a number or a callable of points, "
            "such as `lambda x: np.sin(x[:, 0])`."
        )
    if isinstance(value, torch.Tensor):
        if value.requires_grad and torch.is_grad_enabled():
            raise InputError(
                f"{what} requires a gradient, which would be lost here. To differentiate, list a "
                "Function or Constant among a layer's `inputs` and pass the tensor to the layer. "
                "Otherwise use `.detach()`."
            )
        value = value.numpy(force=True)
    try:
        dtype = np.complex128 if complex or np.iscomplexobj(value) else np.float64
        array = np.asarray(value).astype(dtype, order="C", casting="same_kind")
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"{what} must be made of numbers; got {value!r:.80}.") from None
    if complex is False and dtype is np.complex128:
        raise InputError(f"{what} must be made of real numbers, not complex ones. {COMPLEX_HINT}")
    if not np.isfinite(array).all():
        raise NonFiniteError(f"{what} holds NaN or infinity.")
    return array


def at_points(
    value: Any, points: np.ndarray, shape: tuple[int, ...], what: str, complex: bool
) -> np.ndarray:
    """(n, components): from a number, one value of `shape`, or a callable of (n, gdim) points."""
    count, size = len(points), math.prod(shape)
    if not callable(value) or isinstance(value, ufl.core.expr.Expr):
        array = as_array(value, what, complex)
        if array.shape not in ((), shape, (size,)):
            raise InputError(
                f"{what} has shape {array.shape}, but the space's values have shape {shape}."
            )
        return np.broadcast_to(array.ravel(), (count, size))

    try:
        result = value(points.copy())
    except TypeError as error:
        if error.__traceback__ is None or error.__traceback__.tb_next:  # It is from within.
            raise
        raise InputError(
            f"{what} is a callable, which gets only the points: {error}. For values that change "
            "with time, use a Function or Constant that is in a stepper's `data`."
        ) from None
    if shape and isinstance(result, tuple | list) and len(result) == size:
        parts = [as_array(part, what, complex) for part in result]
        if all(part.shape in ((), (count,)) for part in parts):
            return np.stack([np.broadcast_to(part, count) for part in parts], axis=1)
    array = as_array(result, what, complex)
    if array.shape in ((count, *shape), (count, size)):
        return array.reshape(count, size)
    # One value of `shape` is not let through: that is what `x[0]`, meant as a coordinate, gives.
    if array.shape == ():
        return np.broadcast_to(array, (count, size))
    raise InputError(
        f"{what} is a callable that got points of shape {points.shape} and must return shape "
        f"{(count, *shape)}, not {array.shape}. Points are rows: the x coordinates are `x[:, 0]`."
    )
