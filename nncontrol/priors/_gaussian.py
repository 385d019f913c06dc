"""A prior for a scalar or an array, by its mean and its deviation or covariance."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from nncontrol._core.errors import InputError
from nncontrol._core.parts import to_parts
from nncontrol.priors._base import Prior, Root, checked
from nncontrol.sparse import PatternSolver


class Gaussian(Prior):
    """Normally distributed numbers, which are independent unless a `covariance` is given.

    Args:
        mean: A number, or one for each entry of the control.
        sigma: The standard deviation, likewise. Of complex values it is that of each part, or,
            if it is complex too, has one for each.
        covariance: In place of `sigma`: (n, n), for the n real entries flattened.

    Examples:
        >>> priors.Gaussian([1.0, 2.0], covariance=[[4, 1], [1, 9]]).sigma.tolist()
        [2.0, 3.0]
    """

    def __init__(self, mean: Any = 0.0, sigma: Any = None, *, covariance: Any = None) -> None:
        if (sigma is None) == (covariance is None):
            raise InputError("A Gaussian prior takes either a `sigma` or a `covariance`.")
        mean, self._covariance, factors = checked(mean, "mean", complex=None), covariance, None
        if mean.is_complex() and covariance is not None:
            raise InputError(
                "A Gaussian prior of complex values takes a `sigma`, and no `covariance`."
            )
        if covariance is None:
            sigma = checked(sigma, "sigma", True, mean.is_complex() or None)
            mean = mean.to(sigma.dtype)
        else:
            sigma, matrix = _whitening(checked(covariance, "covariance"))
            sigma = sigma.view_as(mean) if mean.numel() == len(sigma) else sigma
        try:
            self.mean = torch.broadcast_tensors(mean, sigma)[0].clone()
            fits = covariance is None or sigma.numel() == self.mean.numel()
        except RuntimeError:
            fits = False
        if not fits:
            raise InputError(
                f"The prior's mean has shape {tuple(mean.shape)}, but its deviations have "
                f"{tuple(sigma.shape)}."
            )
        self._given = self.mean, sigma.expand_as(self.mean)
        scale = to_parts(self._given[1]).numpy().flatten()
        rows = sparse.csr_matrix(sparse.identity(len(scale)) if covariance is None else matrix)
        if covariance is not None:
            factors = PatternSolver(rows.indptr, rows.indices).factorize(rows.data)
        self._square_root = Root(rows, factors, np.ones_like(scale), scale, scale)

    def for_control(self, like: Tensor, support: Any) -> Prior:
        def fitted(values: Tensor) -> Tensor:
            if values.numel() == shape.numel() and (values.ndim <= 1 or not shape):
                return values.reshape(shape)
            return values.expand(shape) if support is None else support.numbers(values, "prior")

        shape, mean = like.shape, checked(self._given[0], "mean", complex=like.is_complex())
        try:
            if self._covariance is None:
                return Gaussian(fitted(mean), fitted(self._given[1]))
            if mean.numel() == shape.numel():
                return Gaussian(fitted(mean), covariance=self._covariance)
        except RuntimeError:
            pass
        raise InputError(
            f"The prior has shape {tuple(mean.shape)}, but its control has {tuple(shape)}."
        )


def _whitening(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """The deviations, and the inverse Cholesky factor of the correlations, which have no units."""
    covariance = covariance.reshape(1, 1) if covariance.numel() == 1 else covariance
    if covariance.ndim != 2 or len(covariance) != covariance.shape[1]:
        raise InputError(f"A `covariance` must be (n, n), not {tuple(covariance.shape)}.")
    sigma = covariance.diagonal().sqrt()
    correlation = covariance / sigma / sigma[:, None]
    root, failed = torch.linalg.cholesky_ex(correlation)
    if failed or not (correlation - correlation.T).abs().max() < 1e-9:
        raise InputError("A `covariance` must be symmetric and positive definite.")
    return sigma, torch.linalg.solve_triangular(root, torch.eye(len(root)).to(root), upper=False)
