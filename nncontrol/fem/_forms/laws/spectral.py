"""The sum of a function over a symmetric tensor's eigenvalues, which is smooth where they repeat.

For a diagonal D with the entries λ, and a small change E,

    tr f(D + E) = Σ f(λᵢ) + Σₖ 1/k Σ f′[λᵢ₁, …, λᵢₖ] Eᵢ₁ᵢ₂ Eᵢ₂ᵢ₃ … Eᵢₖᵢ₁,

where f′[…] is a divided difference. Torch differentiates this series, and never the eigenvectors.
"""

import math
from collections.abc import Callable
from itertools import combinations_with_replacement, product
from typing import Any

import numpy as np
import torch
import ufl
from torch import Tensor, nn

from nncontrol._core.errors import InputError
from nncontrol.fem._forms import symbolic
from nncontrol.fem._forms.laws.expression import Key, Law
from nncontrol.fem._forms.symbolic import Expr

Elementwise = Callable[[Tensor], Tensor]


def spectral_sum(function: Callable[..., Tensor], tensor: Expr, *parameters: Any) -> Expr:
    """Σ function(λᵢ, *parameters) over the eigenvalues λᵢ of `tensor`, as a scalar UFL expression.

    Its derivatives are right also where eigenvalues are equal, as in a body at rest.

    Args:
        function: acts on each entry of a torch tensor, as `torch.log` or `lambda c, a: c**a` do.
            It may be a module with parameters, as in a `Law`.
        tensor: a symmetric (n, n) UFL expression.
        parameters: scalar UFL expressions, such as Constants. They reach `function` as tensors
            that broadcast with the eigenvalues.
    """
    shape: tuple[int, ...] = getattr(tensor, "ufl_shape", ())
    if not callable(function) or len(shape) != 2 or shape[0] != shape[1]:
        raise InputError(
            "spectral_sum needs a function and a square UFL tensor, as in "
            "`spectral_sum(torch.log, F.T * F)`."
        )
    if any(getattr(parameter, "ufl_shape", ()) for parameter in parameters):
        raise InputError("The parameters of a spectral_sum must be scalars. Give their entries.")
    entries = [ufl.sym(tensor)[int(i), int(j)] for i, j in np.transpose(np.triu_indices(shape[0]))]
    skew = ufl.inner(ufl.skew(tensor), ufl.skew(tensor))
    lopsided = ufl.conditional(skew > 1e-16 * ufl.inner(tensor, tensor) + 1e-28, 1.0, 0.0)
    return Law(SpectralSum(function, shape[0]), *entries, *parameters, lopsided)


def extend_series(form: ufl.Form) -> None:
    """Give each series a term for each derivative in an expanded form, and two for the layer."""
    for key in symbolic.find(form, Key):
        if isinstance(key.module, SpectralSum):
            key.module.terms = max(key.module.terms, key.order + 2)


class SpectralSum(nn.Module):
    """Rows hold the upper triangle, the parameters, and 1 if the tensor is not symmetric."""

    def __init__(self, function: Callable[..., Tensor], size: int) -> None:
        super().__init__()
        self.function, self.terms = function, 2
        self._columns = np.zeros((size, size), int)
        self._columns[np.triu_indices(size)] = range(math.comb(size + 1, 2))
        self._columns = np.maximum(self._columns, self._columns.T)

    def forward(self, x: Tensor) -> Tensor:
        if (x[:, -1] > 0.5).any():
            raise InputError(
                "The tensor in a spectral_sum is not symmetric. The principal stretches are the "
                "roots of the eigenvalues of F.T * F."
            )
        tensor, parameters = x[:, self._columns], x[:, self._columns.max() + 1 : -1].T[..., None]
        values, vectors = torch.linalg.eigh(tensor.detach())

        def f(values: Tensor) -> Tensor:
            try:
                return self.function(values, *parameters).expand_as(values)
            except (ValueError, TypeError, AttributeError) as error:
                raise InputError(
                    f"The function in a spectral_sum fails: {error}. Write it in torch, as in "
                    "`lambda c, a: torch.log(c) ** a`, and give Constants after the tensor."
                ) from error

        total = f(values).sum(1)
        if not x.requires_grad:
            return total
        path = change = vectors.mT @ (tensor - tensor.detach()) @ vectors
        for k, weights in enumerate(_divided_differences(_slope(f), values, self.terms), 1):
            # The first and the last index of a path of k steps are the same in a trace.
            closed = path.diagonal(0, 1, -1).movedim(-1, 1)
            total = total + (weights * closed.flatten(1)).sum(1) / k
            if k < self.terms:
                path = torch.einsum("r...i,rij->r...ij", path, change)
        return total


def _slope(f: Elementwise) -> Elementwise:
    return torch.func.grad(lambda x: f(x).sum())


def _divided_differences(h: Elementwise, x: Tensor, most: int) -> list[Tensor]:
    """For k up to `most`, the (rows, nᵏ) differences h[xᵢ₁, …, xᵢₖ] of the rising (rows, n) x.

    Each is a quotient, and also the mean of a derivative over a simplex (Hermite and Genocchi).
    A quadrature of that mean is taken wherever the quotient's rounding error allows for it.
    """
    n, slope, last = x.shape[1], _slope(h), h(x)
    # An eigenvalue may be added to 1, as a strain is, unless h varies on a smaller scale.
    reach = (slope(x) / _slope(slope)(x)).abs().nan_to_num(1.0).clamp(max=1.0)
    error = 1e-15 * (last.abs() + slope(x).abs() * (x.abs() + reach)).detach()
    tables, lower = [last], list(product(range(n), repeat=1))
    for k in range(2, most + 1):
        sets, h = list(combinations_with_replacement(range(n), k)), _slope(h)
        nodes, at_nodes = x[:, torch.tensor(sets)], h(x)[:, torch.tensor(sets)]
        centre, corners = h(nodes.mean(2)), at_nodes.mean(2)
        mean = (k * centre + corners) / (k + 1) / math.factorial(k - 1)

        left, right = ([lower.index(s[part]) for s in sets] for part in (slice(-1), slice(1, None)))
        apart = nodes[..., -1] > nodes[..., 0]
        width = torch.where(apart, nodes[..., -1] - nodes[..., 0], 1.0)
        quotient = (last[:, right] - last[:, left]) / width
        error = (error[:, right] + error[:, left]) / width
        rough = apart & ~((mean - quotient).abs() <= error)
        of_mean = ((centre - corners).abs() + 1e-15 * mean.abs()).detach()
        last = torch.where(rough, quotient, mean)
        error, lower = torch.where(rough, error, torch.minimum(error, of_mean)), sets
        tables.append(last[:, [sets.index(tuple(sorted(s))) for s in product(range(n), repeat=k)]])
    return tables
