"""The prior of the error bars: stated ones, and a regulariser's curvature as a sparse matrix."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import splu
from torch import Tensor

from nncontrol._core.costs import MEMORY
from nncontrol._core.errors import NonFiniteError, UnsupportedError
from nncontrol._core.structure import JACOBIANS
from nncontrol.optim._derivatives import Derivative, Operator, axes, cut_at_networks
from nncontrol.optim._objective import Objective
from nncontrol.optim._residuals import Residuals
from nncontrol.optim._sparse_jacobian import sparse_jacobian
from nncontrol.optim._variables import Variables, factorize_definite


class Whitening:
    """Coordinates z for the values that have a prior, in which it is standard normal.

    Its precision is the sparse ``precision``, plus that of each stated prior on its span of the
    values. A stated prior that nothing else touches keeps its own square root.

    Attributes:
        size: That of z.
        flat: True for the ``free`` values that have no prior.
        variances: The prior's variance of each value; NaN where it is not known.
        shift: What was added to the precision's diagonal to make it definite.
        indefinite: Whether that is more than rounding.
    """

    def __init__(self, precision: Any, stated: Sequence[tuple[slice, Any]], free: Tensor) -> None:
        places, mask = torch.arange(len(free)), sparse.diags(free.double().numpy()).tocsr()
        precision, self._blocks = mask @ precision @ mask, list[tuple[Tensor, Any]]()
        self.shift, self.indefinite = torch.zeros(len(free), dtype=torch.float64), False
        self.variances = torch.full_like(self.shift, torch.nan)
        rest, plain = torch.from_numpy(abs(precision) @ np.ones(len(free)) > 0), free.clone()
        for span, prior in stated:
            plain[span] = False
            if free[span].all() and not rest[span].any():
                self._blocks.append((places[span], prior))
                self.variances[span] = prior.sigma.reshape(-1) ** 2
            else:
                root = prior.whitening_matrix() @ mask[span]
                precision, rest[span] = precision + root.T @ root, free[span]
        if rest.any():
            matrix = precision.tocsr()[rest.numpy()][:, rest.numpy()]
            factors = Cholesky(matrix, definite=not (plain & rest).any())
            self._blocks.append((places[rest], factors))
            self.shift[rest], self.indefinite = factors.shift, factors.indefinite
        self.flat, self.size = plain & ~rest, sum(len(index) for index, _ in self._blocks)

    def colour(self, rows: Tensor) -> Tensor:
        """Directions in z, ``(k, size)``, as directions in x."""
        result = rows.new_zeros(len(rows), len(self.flat))
        parts = rows.split([len(index) for index, _ in self._blocks], 1)
        for (index, block), part in zip(self._blocks, parts, strict=False):
            result[:, index] = block.colour(part)
        return result

    def colour_t(self, rows: Tensor) -> Tensor:
        """Derivatives in x, ``(k, n)``, as derivatives in z."""
        return torch.cat([rows[:, :0], *(b.colour_t(rows[:, i]) for i, b in self._blocks)], 1)


class Cholesky:
    """The root L⁻ᵀ of a covariance whose inverse is the sparse matrix L Lᵀ."""

    def __init__(self, precision: Any, definite: bool) -> None:
        # A seminorm's matrix is singular and a nonlinear regulariser's may be indefinite.
        scales = np.sqrt(abs(precision.diagonal()))
        scales[scales == 0] = 1
        sums = scales * (abs(precision) @ (1 / scales))  # of the rows, in each value's own unit
        for shift in np.logspace(-17 if definite else -15, 0.5, 30):
            factors = factorize_definite(precision + sparse.diags(shift * sums))
            if (pivots := factors.U.diagonal()).min() > 0:
                break
        self.shift, self.indefinite = torch.from_numpy(shift * sums), bool(shift > 1e-11)
        self._order, self._roots = factors.perm_c, np.sqrt(pivots)
        # SuperLU's transposed solve takes one column at a time, and is far slower.
        self._lower, self._upper = (splu(L.tocsc(), "NATURAL", 0) for L in (factors.L, factors.L.T))

    def colour(self, rows: Tensor) -> Tensor:
        columns = self._upper.solve((rows.numpy() / self._roots).T)
        return torch.from_numpy(columns[self._order].T)

    def colour_t(self, rows: Tensor) -> Tensor:
        ordered = rows.numpy().T[self._order.argsort()]
        return torch.from_numpy(self._lower.solve(ordered).T / self._roots)


def prior_matrix(prior: Objective, variables: Variables) -> Any:
    """The Gauss-Newton Hessian of ``prior``.

    One norm of many entries counts as the square with the same slope, which keeps it sparse.
    """
    size = variables.size
    if not prior.value.requires_grad:
        return sparse.csr_matrix((size, size))
    product = _curvature(prior, variables)
    if (matrix := sparse_jacobian(product, size, size)) is None:
        blocks = []
        for indices in torch.arange(size).split(128):
            blocks.append(sparse.csr_matrix(product(axes(indices, size)).numpy()))
            if 2 * sum(block.nnz for block in blocks) > MEMORY:
                raise UnsupportedError(
                    f"The regularisation couples all {size:,} parameters with each other, which "
                    "is too much for error bars. Use fewer, or penalise the weights themselves."
                )
        matrix = sparse.vstack(blocks, "csr")
    if not np.isfinite(matrix.data).all():
        raise NonFiniteError("The regularisation has no finite curvature here. Smooth it.")
    return (matrix + matrix.T) / 2


def _curvature(prior: Objective, variables: Variables) -> Operator:
    residuals = Residuals(terms := prior.residuals())
    weights, radial = residuals.weights(), torch.zeros_like(residuals.values)
    lengths = residuals.spread(residuals.lengths(residuals.values))
    for term, span in zip(terms, residuals.spans, strict=True):
        if term.kind == "norm" and (term.dim is not None or term.tensor.numel() == 1):
            radial[span] = (residuals.values[span] / lengths[span]).nan_to_num()
    rows = Derivative([term.tensor for term in terms], variables.tensors)
    cut = cut_at_networks([prior.scalar], variables, JACOBIANS.get() or ())
    hessian = cut.curvature(prior.scalar) or torch.zeros_like

    def product(directions: Tensor) -> Tensor:
        moves = rows.jvp(directions).contiguous()
        if radial.any():  # A norm has no curvature along its own residual.
            for move in moves.view(-1, len(radial)):
                move -= radial * residuals.spread(residuals.gather(radial * move))
        return hessian(directions) + rows.vjp(weights * moves)

    return product if terms else hessian
