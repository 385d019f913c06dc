"""The Gaussian of the error bars and of the sampler: a prior's, corrected in a few directions."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from nncontrol.optim._derivatives import Operator, noise

# A singular value below this share of the largest is rounding, not information.
NULL = 2e-13


class LowRank:
    """A square root L = T S of a covariance, which L y then has for standard normal y.

    T is the `base`, another such root. S is the ``(k, k)`` `matrix` in the span of the orthonormal
    rows `basis`, and the identity beyond it. The maps take and give rows, as tensors or arrays.
    """

    def __init__(self, base: Any, basis: Any, matrix: Any) -> None:
        self.base, self.basis, self.matrix = base, basis, matrix
        self._shrinks_far = bool((abs(matrix.diagonal()) < 1e-4).any())

    def colour(self, y: Any) -> Any:
        """L y."""
        return self.base.colour(self.stretch(y, self.matrix.T))

    def colour_t(self, gradients: Any) -> Any:
        """Lᵀ g: a gradient in x, as one in y."""
        return self.stretch(self.base.colour_t(gradients), self.matrix)

    def stretch(self, rows: Any, matrix: Any) -> Any:
        """Multiplies their coordinates in the basis by ``matrix``."""
        inside = rows @ self.basis.T
        if not self._shrinks_far:
            return rows + (inside @ matrix - inside) @ self.basis
        # A second projection removes the rounding of the first, which would swamp what is left.
        rest = rows - inside @ self.basis
        result = rest + (inside @ matrix - rest @ self.basis.T) @ self.basis
        if not matrix.any():  # Of a row in the span, not even rounding is left.
            result[(result**2).sum(-1) < NULL**2 * (rows**2).sum(-1)] = 0
        return result


def find_range(
    product: Operator, columns: int, basis: Tensor, most: int, block: int
) -> Iterator[tuple[Tensor, float]]:
    """Ever more orthonormal rows in a linear map's range, from ``basis`` up to ``most`` of them.

    Each comes with an estimate, by a ``block`` of random directions, of the sum of the squared
    singular values that it misses (Halko, Martinsson and Tropp 2011).
    """
    while True:
        images = outside(product(noise(block, columns, seed=1 + len(basis))), basis)
        yield basis, float(images.square().sum()) / block
        if len(basis) >= most:
            return
        images = outside(torch.linalg.qr(images[: most - len(basis)].T).Q.T, basis)
        basis = torch.cat([basis, torch.linalg.qr(images.T).Q.T])


def outside(rows: Tensor, basis: Tensor) -> Tensor:
    """Their part beyond the span of the orthonormal ``basis``. A second pass removes rounding."""
    for _ in range(2):
        rows = rows - rows @ basis.T @ basis
    return rows * (len(basis) < basis.shape[1])
