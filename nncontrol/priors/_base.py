"""A Gaussian, given by a square root T of its covariance T Tᵀ."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from nncontrol._core.errors import InputError
from nncontrol._core.parts import count_parts, from_parts, shaped_like, to_parts
from nncontrol._core.product import SparseProduct
from nncontrol._core.space import as_tensor
from nncontrol._core.transfer import Defined
from nncontrol.optim import Objective, draw_noise, squares


class Root(NamedTuple):
    """T = diag(`scale`) A⁻¹ diag(`load`), which gives the values the deviations `sigma`."""

    matrix: Any  # A, as a CSR matrix
    factors: Any  # None if it is the identity
    load: np.ndarray
    scale: np.ndarray
    sigma: np.ndarray

    def times(self, columns: np.ndarray, transpose: bool = False) -> np.ndarray:
        first, last = (self.scale, self.load) if transpose else (self.load, self.scale)
        if self.factors is None:
            return (first * last)[:, None] * columns
        return last[:, None] * self.factors.solve(first[:, None] * columns, transpose)


class Prior(Defined):
    """What `Matern` and `Gaussian` share.

    Attributes:
        mean: The mean, in the shape of the values.
        sigma: The standard deviation of each value, in the same shape. Of a complex value, its
            parts are the deviations of the value's own.

    Examples:
        >>> float(priors.Gaussian([1.0, 1.0], sigma=0.5).penalty(torch.tensor([2.0, 1.0])))
        4.0
    """

    dof_arguments = "mean", "sigma"
    mean: Tensor
    # All that a subclass needs to give, beside `mean` and `for_control`. It acts on parts.
    _square_root: Root

    @property
    def sigma(self) -> Tensor:
        return shaped_like(torch.from_numpy(self._square_root.sigma), self.mean)

    def sample(self, count: int = 1, *, seed: int | None = None) -> Tensor:
        """(count, *mean.shape) draws. Without a `seed` they follow `torch.manual_seed`."""
        draws = self.colour(draw_noise(count, count_parts(self.mean), seed))
        return self.mean + shaped_like(draws, self.mean)

    def penalty(self, values: Tensor) -> Objective:
        """(values − mean)ᵀ P (values − mean) for the precision P, as a sum of squares."""
        values, mean = to_parts(values).reshape(-1), to_parts(self.mean).reshape(-1)
        if len(values) != len(mean):
            raise InputError(f"The prior is of {len(mean)} real values, not {len(values)}.")
        return squares(SparseProduct.apply(values - mean.to(values), *self._inverses))

    def precision(self, vectors: Tensor) -> Tensor:
        """The inverse of the covariance times flat vectors, (..., n). It acts on each part."""
        return self._joined(self._rows(self._inverses[1].dot, self.whiten(self._parts(vectors))))

    def covariance(self, vectors: Tensor) -> Tensor:
        """The covariance times flat vectors, (..., n). It acts on each part."""
        return self._joined(self.colour(self.colour_t(self._parts(vectors))))

    # The rest is for the other packages of nncontrol. The maps take (..., n) parts, and keep no
    # graph.

    def of_parts(self) -> Prior:
        """The same, as a prior of real numbers."""
        if not self.mean.is_complex():
            return self
        other = copy.copy(self)
        other.mean = to_parts(self.mean)
        return other

    def colour(self, noise: Tensor) -> Tensor:
        """T z: standard normal numbers become a draw's offset from the mean."""
        return self._rows(self._square_root.times, noise)

    def colour_t(self, gradients: Tensor) -> Tensor:
        """Tᵀ g."""
        return self._rows(partial(self._square_root.times, transpose=True), gradients)

    def whiten(self, offsets: Tensor) -> Tensor:
        """T⁻¹ v."""
        return self._rows(self._inverses[0].dot, offsets)

    def whitening_matrix(self) -> Any:
        """T⁻¹ as a SciPy sparse matrix."""
        matrix, _, load, scale, _ = self._square_root
        matrix = matrix.copy()
        matrix.data /= load.repeat(np.diff(matrix.indptr)) * scale[matrix.indices]
        return matrix

    def for_control(self, like: Tensor, support: Any) -> Prior:
        """The prior of a control's numbers, which are like these and may have a field's support."""
        raise NotImplementedError

    def divided(self, factors: Tensor) -> Prior:
        """The prior of the values over these positive factors."""
        other, root, flat = Prior(), self._square_root, factors.numpy(force=True).ravel()
        other.mean = self.mean / factors.detach().cpu()
        other._square_root = root._replace(scale=root.scale / flat, sigma=root.sigma / flat)
        return other

    @cached_property
    def _inverses(self) -> tuple[Any, Any]:
        """T⁻¹ and its transpose."""
        return (matrix := self.whitening_matrix()), matrix.T.tocsr()

    def _parts(self, vectors: Any) -> Tensor:
        return to_parts(as_tensor(vectors, self.mean.is_complex()))

    def _joined(self, parts: Tensor) -> Tensor:
        return from_parts(parts) if self.mean.is_complex() else parts

    def _rows(self, product: Callable[[np.ndarray], np.ndarray], vectors: Tensor) -> Tensor:
        """A product with (n, k) columns, for the last axis of a tensor."""
        vectors, size = torch.as_tensor(vectors, dtype=torch.float64), count_parts(self.mean)
        if vectors.shape[-1:] != (size,):
            shape = tuple(self._joined(vectors).shape)
            raise InputError(f"Vectors must be (..., {self.mean.numel()}), not {shape}.")
        columns = product(vectors.detach().cpu().reshape(-1, size).numpy().T)
        return torch.from_numpy(columns.T).reshape(vectors.shape)


def checked(given: Any, name: str, positive: bool = False, complex: bool | None = False) -> Tensor:
    try:
        values = as_tensor(given, complex).cpu()
    except InputError:
        raise InputError(
            f"A prior's `{name}` must be {'real ' * (complex is False)}numbers, not {given!r:.60}."
        ) from None
    if positive and values.is_complex():  # A real deviation is that of each part.
        values = values.where(values.imag != 0, values * (1 + 1j))
    least = values.real.minimum(values.imag) if values.is_complex() else values
    if (bad := ~values.isfinite() | ((least <= 0) & positive)).any() or not values.numel():
        found = f"{values[bad][0]:g}" if bad.any() else "nothing"
        kind = "positive and finite" if positive else "finite"
        raise InputError(f"A prior's `{name}` must be {kind}, but it holds {found}.")
    return values
