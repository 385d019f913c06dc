"""The inverse of all in a model that is a matrix, for conjugate gradients.

The sparse part, with a multiple of the metric for the rest, is factorised. Woodbury's formula adds
the explicit rows, in a system of one equation for each.
"""

import math
from contextlib import suppress
from functools import lru_cache, partial

import numpy as np
import torch
from scipy.linalg import cho_factor
from scipy.linalg.blas import dtrsv
from scipy.sparse import csr_matrix
from torch import Tensor

from nncontrol._core.errors import NonFiniteError, SingularMatrixError
from nncontrol.optim._derivatives import Operator, times
from nncontrol.optim._low_rank import find_range
from nncontrol.optim._model import Model
from nncontrol.sparse import PatternSolver

_BLOCK = 64


class Cholesky:
    """It overwrites a symmetric matrix's upper triangle, or raises `LinAlgError`."""

    def __init__(self, matrix: np.ndarray) -> None:
        self._factor = cho_factor(matrix.T, True, overwrite_a=True, check_finite=False)[0]

    def solve(self, load: Tensor) -> Tensor:
        half = dtrsv(self._factor, load.numpy(), lower=True)
        return torch.from_numpy(dtrsv(self._factor, half, lower=True, trans=True))


def preconditioner(
    model: Model, weights: Tensor, sparse: csr_matrix | None, damping: float, free: Tensor | None
) -> Operator:
    """``weights`` are those of the explicit rows."""
    variables, rows, shift = model.variables, model.explicit, damping + model.background
    root = weights.sqrt()
    if sparse is not None:
        # A regulariser may leave constants free, and a rough inverse of it would spoil the rest.
        floor = 1e-12 * float(weights @ model.row_lengths)
        metric = model.sparse_metric
        if inverse := _inverse(sparse + max(shift, floor) * metric, free, not len(rows)):
            if not len(rows):
                return inverse
            smoothed = inverse(rows)
            with suppress(np.linalg.LinAlgError):
                gram = times(smoothed, rows.T)
                return _woodbury(inverse, root, smoothed, gram, 1.0)
        shift += abs(sparse.diagonal().sum()) / metric.diagonal().sum()
    riesz = partial(variables.riesz, free=free)
    if not len(rows):
        return riesz
    if (key := key_of(free)) not in model.row_grams:
        model.row_grams.clear()
        rows = rows if (fewer := _leading_rows(model, root, riesz)) is None else fewer
        smoothed = riesz(rows)
        model.row_grams[key] = smoothed, times(smoothed, rows.T)
    smoothed, gram = model.row_grams[key]
    root = root if len(gram) == len(root) else root.new_ones(len(gram))
    shift = max(shift, 1e-13 * check_finite(float(root**2 @ gram.diagonal())))
    return _woodbury(riesz, root, smoothed, gram.clone(), shift)


def _leading_rows(model: Model, root: Tensor, riesz: Operator) -> Tensor | None:
    """A few rows in place of the weighted ones, if the `background` outweighs what they miss."""
    J, residuals, least = model.explicit, model.residuals, model.background**2
    most, before = len(J) // 4, math.inf
    if most < 2 * _BLOCK or not least or residuals.has_norms or residuals.robust:
        return None

    def gram(rows: Tensor) -> Tensor:
        return times(riesz(times(rows * root, J)), J.T) * root

    for basis, missed in find_range(gram, len(J), J.new_zeros(0, len(J)), most, _BLOCK):
        if missed <= least and len(basis):
            return times(basis * root, J)
        rate = min(missed / before, 1) ** ((most - len(basis)) / _BLOCK)
        if (before := missed) * rate > least:
            break  # At this pace it would not end in time.
    return None


def _woodbury(
    inverse: Operator, root: Tensor, smoothed: Tensor, gram: Tensor, shift: float
) -> Operator:
    """The inverse of ``shift`` K + Jᵀ W J, from that of K, from W's root, J K⁻¹ and J K⁻¹ Jᵀ."""
    gram.mul_(root).mul_(root[:, None]).diagonal().add_(shift)
    factor = Cholesky(gram.numpy())

    def precondition(residual: Tensor) -> Tensor:
        rows = factor.solve(root * (smoothed @ residual))
        return (inverse(residual) - (root * rows) @ smoothed) / shift

    return precondition


def _inverse(matrix: csr_matrix, free: Tensor | None, multigrid: bool) -> Operator | None:
    """On the free values, for ``(size,)`` or rows. None unless the matrix is definite."""
    matrix = ((matrix + matrix.T) / 2).tocsr()
    matrix.sort_indices()
    check_finite(matrix.data.sum())
    rows = np.arange(matrix.shape[0]).repeat(np.diff(matrix.indptr))
    kept = np.ones(matrix.shape[0]) if free is None else free.numpy()
    # Held values keep their diagonal, and so the pattern stays.
    factors = np.where(rows == matrix.indices, 1 + 1e-12, kept[rows] * kept[matrix.indices])
    pattern = (array.astype(np.int32).tobytes() for array in (matrix.indptr, matrix.indices))
    try:
        found = _solver(*pattern, multigrid).factorize(matrix.data * factors, copy=False)
    except SingularMatrixError:
        return None

    def inverse(loads: Tensor) -> Tensor:
        loads = loads if free is None else loads * free
        return torch.from_numpy(found.solve(loads.numpy().T, refine=False).T)

    return inverse if found.is_definite else None


@lru_cache(maxsize=1)
def _solver(indptr: bytes, indices: bytes, multigrid: bool) -> PatternSolver:
    pattern = (np.frombuffer(array, np.int32).copy() for array in (indptr, indices))
    return PatternSolver(*pattern, symmetric=True, multigrid=multigrid)


def key_of(free: Tensor | None) -> bytes | None:
    return None if free is None else free.numpy().tobytes()


def check_finite(number: float) -> float:
    if not math.isfinite(number):
        raise NonFiniteError(
            "The Jacobian or the Hessian of the objective is not finite. Look for a square root, "
            "an absolute value or a power at zero, and smooth it."
        )
    return number
