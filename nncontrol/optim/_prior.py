"""The prior of the error bars: stated ones, and a regulariser's curvature as a sparse matrix."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nncontrol._core.errors import NonFiniteError, UnsupportedError
from nncontrol.optim._derivatives import Derivative, Operator, noise
from nncontrol.optim._linearisation import FEW, scalar_curvature
from nncontrol.optim._objective import Objective
from nncontrol.optim._residuals import Residuals
from nncontrol.optim._variables import Variables, factorize_definite

_MOST_ENTRIES = 2**25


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
        import scipy.sparse

        places, mask = torch.arange(len(free)), scipy.sparse.diags(free.double().numpy()).tocsr()
        precision, self._blocks = mask @ precision @ mask, list[tuple[Tensor, Any]]()
        self.shift, self.indefinite = torch.zeros(len(free), dtype=torch.float64), False
        self.variances = torch.full_like(self.shift, torch.nan)
        rest = torch.from_numpy(abs(precision) @ np.ones(len(free)) > 0)
        plain = free.clone()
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
            factors = _Cholesky(matrix, definite=not (plain & rest).any())
            self._blocks.append((places[rest], factors))
            self.shift[rest], self.indefinite = factors.shift, factors.indefinite
        self.flat, self.size = plain & ~rest, sum(len(index) for index, _ in self._blocks)

    def gradients(self, rows: Tensor) -> Tensor:
        """Derivatives in x, ``(k, n)``, as derivatives in z."""
        parts = [block.colour_t(rows[:, index]) for index, block in self._blocks]
        return parts[0] if len(parts) == 1 else torch.cat([rows[:, :0], *parts], 1)

    def directions(self, rows: Tensor) -> Tensor:
        """Directions in z, ``(k, size)``, as directions in x."""
        result = rows.new_zeros(len(rows), len(self.flat))
        parts = rows.split([len(index) for index, _ in self._blocks], 1)
        for (index, block), part in zip(self._blocks, parts, strict=False):
            result[:, index] = block.colour(part)
        return result


class _Cholesky:
    """The root L⁻ᵀ of a covariance whose inverse is the sparse matrix L Lᵀ."""

    def __init__(self, precision: Any, definite: bool) -> None:
        import scipy.sparse
        from scipy.sparse.linalg import splu

        # A seminorm's matrix is singular and a nonlinear regulariser's may be indefinite.
        scales = np.sqrt(abs(precision.diagonal()))
        scales[scales == 0] = 1
        sums = scales * (abs(precision) @ (1 / scales))  # of the rows, in each value's own unit
        for shift in np.logspace(-17 if definite else -15, 0.5, 30):
            factors = factorize_definite(precision + scipy.sparse.diags(shift * sums))
            pivots = factors.U.diagonal()
            if pivots.min() > 0:
                break
        self.shift, self.indefinite = torch.from_numpy(shift * sums), bool(shift > 1e-11)
        self._order, self._roots = factors.perm_c, np.sqrt(pivots)[:, None]
        self._lower = splu(factors.L, permc_spec="NATURAL", diag_pivot_thresh=0)

    def colour_t(self, rows: Tensor) -> Tensor:
        ordered = np.empty(rows.shape[::-1], order="F")
        ordered[self._order] = rows.numpy().T
        return torch.from_numpy((self._lower.solve(ordered) / self._roots).T)

    def colour(self, rows: Tensor) -> Tensor:
        return torch.from_numpy(self._lower.solve(rows.numpy().T / self._roots, "T")[self._order].T)


def prior_matrix(prior: Objective, variables: Variables) -> Any:
    """The Gauss-Newton Hessian of ``prior``.

    One norm of many entries counts as the square with the same slope, which keeps it sparse.
    """
    import scipy.sparse

    size = variables.size
    if not prior.value.requires_grad:
        return scipy.sparse.csr_matrix((size, size))
    product = _curvature(prior, variables)
    if size > FEW:
        matrix = _probe(product, variables.pattern())
        if matrix is not None:
            return matrix
    blocks, entries = [], 0
    for indices in torch.arange(size).split(128):
        rows = product(torch.nn.functional.one_hot(indices, size).double())
        blocks.append(scipy.sparse.csr_matrix(rows.numpy()))
        entries += blocks[-1].nnz
        if entries > _MOST_ENTRIES:
            raise UnsupportedError(
                f"The regularisation couples all {size:,} parameters with each other, which is "
                "too much for error bars. Use fewer parameters, or penalise the weights themselves."
            )
    matrix = scipy.sparse.vstack(blocks).tocsr()
    if not np.isfinite(matrix.data).all():
        raise NonFiniteError("The regularisation has no finite curvature here. Smooth it.")
    return (matrix + matrix.T) / 2


def _curvature(prior: Objective, variables: Variables) -> Operator:
    terms = prior.residuals()
    residuals = Residuals(terms)
    weights, radial = residuals.weights(), torch.zeros_like(residuals.values)
    lengths = residuals.spread(residuals.lengths(residuals.values))
    for term, span in zip(terms, residuals.spans, strict=True):
        if term.kind == "norm" and (term.dim is not None or term.tensor.numel() == 1):
            radial[span] = (residuals.values[span] / lengths[span]).nan_to_num()
    rows = Derivative([term.tensor for term in terms], variables.tensors)
    hessian = scalar_curvature(prior, variables)

    def product(directions: Tensor) -> Tensor:
        total = torch.zeros_like(directions) if hessian is None else hessian(directions)
        if not terms:
            return total
        moves = rows.jvp(directions).contiguous()
        if radial.any():  # A norm has no curvature along its own residual.
            for move in moves.view(-1, len(radial)):
                move -= radial * residuals.spread(residuals.gather(radial * move))
        return total + rows.vjp(weights * moves)

    return product


def _probe(product: Operator, pattern: Any) -> Any:
    """The matrix from a few products, if it has no entry outside ``pattern``; otherwise None.

    Columns that share no row are summed in one product.
    """
    import scipy.sparse

    size, clashes = pattern.shape[0], (pattern @ pattern).tocsr()
    colours = np.full(size, -1)
    for column in range(size):
        taken = set(colours[clashes.indices[slice(*clashes.indptr[column : column + 2])]].tolist())
        colours[column] = next(c for c in range(size) if c not in taken)
    sums = product(torch.nn.functional.one_hot(torch.from_numpy(colours)).T.double()).numpy()
    rows, columns = pattern.nonzero()
    matrix = scipy.sparse.csr_matrix((sums[colours[columns], rows], (rows, columns)), (size, size))
    test = noise(size)
    error = abs(matrix @ test.numpy() - product(test).numpy())
    return matrix if (error <= 1e-9 * (abs(matrix) @ np.ones(size))).all() else None
