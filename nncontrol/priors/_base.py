"""A Gaussian, given by a square root T of its covariance T Tᵀ."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from nncontrol._core.errors import InputError
from nncontrol._core.parts import from_parts, to_parts
from nncontrol._core.product import SparseProduct
from nncontrol._core.space import as_tensor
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


class Prior:
    """What `Matern` and `Gaussian` share.

    Attributes:
        mean: The mean, in the shape of the values.
        sigma: The standard deviation of each value, in the same shape. For complex values, both
            have the real and the imaginary part of each in turn, along their last axis.

    Examples:
        >>> float(priors.Gaussian([1.0, 1.0], sigma=0.5).penalty(torch.tensor([2.0, 1.0])))
        4.0
    """

    mean: Tensor
    complex = False
    _square_root: Root  # All that a subclass needs to give, beside `mean` and `for_control`.

    @property
    def sigma(self) -> Tensor:
        return torch.from_numpy(self._square_root.sigma).view_as(self.mean)

    def sample(self, count: int = 1, *, seed: int | None = None) -> Tensor:
        """(count, *mean.shape) draws. Without a `seed` they follow `torch.manual_seed`."""
        draws = self.colour(draw_noise(count, self.mean.numel(), seed))
        draws = self.mean + draws.reshape(count, *self.mean.shape)
        return from_parts(draws) if self.complex else draws

    def penalty(self, values: Tensor) -> Objective:
        """(values − mean)ᵀ P (values − mean) for the precision P, as a sum of squares."""
        if (values := to_parts(values)).numel() != self.mean.numel():
            raise InputError(f"The prior is of {self.mean.numel()} values, not {values.numel()}.")
        offset = values.reshape(-1) - self.mean.reshape(-1).to(values)
        return squares(SparseProduct.apply(offset, *self._inverses))

    def precision(self, vectors: Tensor) -> Tensor:
        """The inverse of the covariance times flat vectors, (..., n)."""
        return self._rows(self._inverses[1].dot, self.whiten(vectors))

    def covariance(self, vectors: Tensor) -> Tensor:
        """The covariance times flat vectors, (..., n)."""
        return self.colour(self.colour_t(vectors))

    # The rest is for the other packages of nncontrol. The maps take (..., n), and keep no graph.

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

    def _rows(self, product: Callable[[np.ndarray], np.ndarray], vectors: Tensor) -> Tensor:
        """A product with (n, k) columns, for the last axis of a tensor."""
        vectors, size = torch.as_tensor(vectors, dtype=torch.float64), self.mean.numel()
        if vectors.shape[-1:] != (size,):
            raise InputError(f"Vectors must be (..., {size}), not {tuple(vectors.shape)}.")
        columns = product(vectors.detach().cpu().reshape(-1, size).numpy().T)
        return torch.from_numpy(columns.T).reshape(vectors.shape)


def checked(given: Any, name: str, positive: bool = False, complex: bool | None = False) -> Tensor:
    try:
        values = as_tensor(given, complex).cpu()
    except InputError:
        raise InputError(
            f"A prior's `{name}` must be {'real ' * (complex is False)}numbers, not {given!r:.60}."
        ) from None
    if (bad := ~values.isfinite() | ((values.real <= 0) & positive)).any() or not values.numel():
        found = f"{values[bad][0]:g}" if bad.any() else "nothing"
        kind = "positive and finite" if positive else "finite"
        raise InputError(f"A prior's `{name}` must be {kind}, but it holds {found}.")
    return values
