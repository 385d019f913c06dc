"""Complex numbers as their parts: each real part is followed by its imaginary one, as in memory.

Forms, optimisers and samplers work on the parts, and users see the numbers. Torch's gradient by a
complex tensor is the gradient by its parts, joined in the same way.
"""

from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from nncontrol._core.errors import InputError

Array = TypeVar("Array", np.ndarray, Tensor)


def is_complex(values: Any) -> bool:
    return values.is_complex() if isinstance(values, Tensor) else np.iscomplexobj(values)


def to_parts(values: Array, axis: int = -1) -> Array:
    """Complex values with this axis twice as long, or one number as two. Real ones stay."""
    if not is_complex(values):
        return values
    shape, axis = [*values.shape] or [1], axis % max(values.ndim, 1)
    shape[axis] *= 2
    # The backward pass of `view_as_real` fails on a gradient that starts at an odd place.
    stack: Any = torch.stack if isinstance(values, Tensor) else np.stack
    return stack([values.real, values.imag], axis + bool(values.ndim)).reshape(shape)


def from_parts(parts: Array, axis: int = -1) -> Array:
    """The other way."""
    axis %= parts.ndim
    if not isinstance(parts, Tensor):
        pairs = parts.reshape(*parts.shape[:axis], -1, 2, *parts.shape[axis + 1 :])
        pairs = np.ascontiguousarray(np.moveaxis(pairs, axis + 1, -1), np.float64)
        return pairs.view(np.complex128)[..., 0]
    return torch.complex(*parts.unflatten(axis, (-1, 2)).unbind(axis + 1))


def as_bound(given: Any, name: str, complex: bool) -> Any:
    """Refuses a real bound on complex values, which could as well mean 0 or none for one part."""
    if complex and callable(given):
        return lambda points: as_bound(given(points), name, True)
    if complex and given is not None and not is_complex(given):
        raise InputError(
            f"The values are complex, so `{name}` must be too. It bounds each part by itself, as "
            "in `lower=complex(1, 0), upper=complex(5, math.inf)`."
        )
    return given


def count_parts(tensor: Tensor) -> int:
    return tensor.numel() * (1 + tensor.is_complex())


def shaped_like(parts: Tensor, like: Tensor) -> Tensor:
    """The last axis of real numbers, as tensors of the shape and kind of another."""
    numbers = from_parts(parts) if like.is_complex() else parts
    return numbers.reshape((*parts.shape[:-1], *like.shape))


def suffixes(values: Any) -> list[str]:
    """What their name gains for each part."""
    return ["_real", "_imag"] if is_complex(values) else [""]


def named_parts(arrays: Mapping[str, Any]) -> dict[str, Any]:
    """The same arrays, with each complex one as its two parts."""
    return {
        name + end: getattr(x, end[1:]) if end else x
        for name, x in arrays.items()
        for end in suffixes(x)
    }


def places_of_parts(index: np.ndarray) -> np.ndarray:
    """From indices of complex numbers to those of their parts, along the last axis."""
    return (2 * index[..., None] + np.arange(2, dtype=index.dtype)).reshape(*index.shape[:-1], -1)


def on_parts(matrix: Any, from_real: bool = False) -> scipy.sparse.csr_matrix:
    """What a sparse matrix does to the parts of complex vectors, or `from_real` ones."""
    one, i = np.array([[[1.0, 0], [0, 1]], [[0, -1], [1, 0]]])[:, :, : 2 - from_real]
    parts = [(matrix.real, one), *[(matrix.imag, i)] * is_complex(matrix)]
    first, *rest = (scipy.sparse.kron(part, scipy.sparse.coo_matrix(b), "csr") for part, b in parts)
    return sum(rest, first)
