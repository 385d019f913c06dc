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

Array = TypeVar("Array", np.ndarray, Tensor)


def is_complex(values: Any) -> bool:
    return values.is_complex() if isinstance(values, Tensor) else np.iscomplexobj(values)


def to_parts(values: Array, axis: int = -1) -> Array:
    """Complex values with this axis twice as long, or one number as two. Real ones stay."""
    if not is_complex(values):
        return values
    if not isinstance(values, Tensor):
        last = np.ascontiguousarray(np.moveaxis(np.atleast_1d(values), axis, -1), np.complex128)
        return np.moveaxis(last.view(np.float64), -1, axis)
    pairs = torch.view_as_real(values.resolve_conj())
    axis %= max(values.ndim, 1)
    return pairs.movedim(-1, axis + 1).flatten(axis, axis + 1) if values.ndim else pairs


def from_parts(parts: Array, axis: int = -1) -> Array:
    """The other way."""
    if not isinstance(parts, Tensor):
        last = np.ascontiguousarray(np.moveaxis(parts, axis, -1), np.float64)
        return np.moveaxis(last.view(np.complex128), -1, axis)
    axis %= parts.ndim
    return torch.complex(*parts.unflatten(axis, (-1, 2)).unbind(axis + 1))


def named_parts(arrays: Mapping[str, Any]) -> dict[str, Any]:
    """The same arrays, with `name_real` and `name_imag` in the place of each complex one."""
    return {
        name + suffix: part
        for name, x in arrays.items()
        for suffix, part in ([("_real", x.real), ("_imag", x.imag)] if is_complex(x) else [("", x)])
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
