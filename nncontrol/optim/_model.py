"""The local model of an objective, with its residuals linearised and its norms kept:

m(d) = Σ w ‖r + J d‖ + Σ w ‖r + J d‖² + g·d + ½ d·H d

A robust term is kept too, with its own function in the place of the square.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_matrix, diags
from torch import Tensor

from nncontrol.optim._derivatives import Derivative, Operator, identity, noise, times
from nncontrol.optim._objective import Objective, Term
from nncontrol.optim._residuals import Residuals
from nncontrol.optim._variables import Variables, flatten

# A norm of more rows than this would fill a sparse matrix.
_SHORT = 32


class Radial(NamedTuple):
    """A norm is flat along its own residual: ``sym(left rightᵀ)`` comes off each norm's W."""

    left: Tensor
    right: Tensor


class Model:
    """J's rows are those of a dense matrix, of a sparse one and of an operator, in that order.

    H is the sum of the operator ``hessian`` and a sparse matrix. With ``dense``, there are no
    ``implicit`` rows, and Newton's matrix is formed. If the explicit rows are a ``nearby`` model's,
    the linear term makes up for it, so the slope is exact.

    Attributes:
        is_cheap: Whether its products need no graph, and so no solves.
        is_factorised: Whether that holds, or its operators are only a multiple of the metric.
        order: The numbers of its terms among the objective's residuals. The first `readings` are
            explicit. A term of `secant_rows` may follow those, and has the number −1.
        row_grams, systems: What is kept for further solves, by the free values and the damping.
    """

    def __init__(
        self,
        variables: Variables,
        gradient: Tensor,
        hessian: Operator | None = None,
        terms: Sequence[Term] = (),
        explicit: Tensor | None = None,
        sparse: csr_matrix | None = None,
        implicit: Derivative | None = None,
        sparse_hessian: csr_matrix | None = None,
        dense: bool = False,
        nearby: Model | None = None,
    ) -> None:
        self.variables, self.gradient, self.dense = variables, gradient, dense
        self.residuals = Residuals(terms)
        self.explicit = gradient.new_zeros(0, variables.size) if explicit is None else explicit
        self.sparse, self.implicit = sparse, implicit
        self.hessian, self.sparse_hessian = hessian, sparse_hessian
        self.has_sparse = sparse is not None or sparse_hessian is not None
        self.is_cheap = self.is_factorised = dense or not (implicit or hessian)
        count = len(self.explicit)
        self._sparse_rows = slice(count, count + (0 if sparse is None else sparse.shape[0]))
        self._transpose = None if sparse is None else sparse.T.tocsr()
        self.row_grams: dict[bytes | None, Any] = nearby.row_grams if nearby else {}
        self.systems: dict[float, Any] = {}
        self.order, self.readings = list(range(len(terms))), 0
        self.linear = torch.zeros_like(gradient)
        if hessian or sparse_hessian is not None or nearby:
            self.linear = gradient - self.vjp(self.residuals.weights() * self.residuals.values)
        if hessian and dense:
            self.hessian_matrix = matrix = hessian(identity(variables.size))
            self.hessian = lambda directions: directions @ matrix

    def jvp(self, step: Tensor) -> Tensor:
        rows = [self.explicit @ step]
        rows += [] if self.sparse is None else [times(self.sparse, step)]
        rows += [] if self.implicit is None else [self.implicit.jvp(step)]
        return rows[0] if len(rows) == 1 else torch.cat(rows)

    def vjp(self, rows: Tensor) -> Tensor:
        own = self._sparse_rows
        total = rows[: own.start] @ self.explicit
        if self.sparse is not None:
            total += times(self._transpose, rows[own])
        return total if self.implicit is None else total + self.implicit.vjp(rows[own.stop :])

    def hvp(self, step: Tensor) -> Tensor:
        total = torch.zeros_like(step) if self.hessian is None else self.hessian(step)
        return total if self.sparse_hessian is None else total + times(self.sparse_hessian, step)

    def values_at(self, objective: Objective, move: Tensor) -> Tensor | None:
        """The residuals of the objective at a point that it expects to ``move`` them so."""
        terms, pairs = objective.residuals(), zip(self.order, self.residuals.spans, strict=True)
        if len(terms) != max(self.order) + 1:
            return None
        values = flatten([move[span] if k < 0 else terms[k].tensor.detach() for k, span in pairs])
        return values if values.shape == move.shape else None

    def stiffness(self) -> float:
        """The curvature along the steepest descent: the yardstick for the damping."""
        direction = self.variables.riesz(self.gradient)
        slope = float(direction @ self.gradient)
        if slope == 0:
            return 1.0
        residuals = self.residuals
        lengths = residuals.lengths(residuals.values)
        if residuals.has_sums:  # Some will be on their kinks, which say nothing of a step's reach.
            lengths = lengths.maximum(residuals.size() / len(lengths) / residuals.norm_weights)
        rows = residuals.weights(lengths) @ self.jvp(direction) ** 2
        curvature = float(rows + (direction @ self.hvp(direction)).abs()) / slope
        return curvature or 1e3 * slope**0.5

    def dense_curvature(self, weights: Tensor, radial: Radial | None) -> Tensor:
        """Jᵀ W J of the explicit rows, less what ``radial`` takes off theirs and off long norms."""
        total = torch.from_numpy(self._fixed_gram.numpy().copy())
        blocks = map(self.residuals.blocks, (self.explicit, weights))
        for k, (J, weight) in enumerate(zip(*blocks, strict=False)):
            if k in self._norm_grams:
                total += torch.tensordot(weight[:, 0], self._norm_grams[k], dims=1)
            elif not _is_fixed(self.residuals.terms[k]):
                rows = (J * weight[..., None].sqrt()).flatten(0, 1)
                total += times(rows.T, rows)
        if radial is not None and len(left := self._by_long_norm(radial.left)):
            product = left.T @ self._by_long_norm(radial.right)
            total -= (product + product.T) / 2
        return total

    def sparse_curvature(self, weights: Tensor, radial: Radial | None) -> csr_matrix:
        """The rest: that of the sparse rows, and the sparse part of H."""
        total = self.sparse_hessian
        if self.sparse is not None:
            own = self._sparse_rows
            inner = diags(weights[own].numpy())
            if radial is not None:
                left, right = (self._short_norms.multiply(rows[own].numpy()) for rows in radial)
                inner = inner - ((product := left.T @ right) + product.T) / 2
            rows = self._transpose @ (inner @ self.sparse)
            total = rows if total is None else total + rows
        return total

    @cached_property
    def kinks(self) -> list[tuple[slice, Tensor, Tensor]]:
        """The sums of norms whose rows each follow one parameter, as those of an L1 cost do.

        For each: its rows, their parameters and their slopes.
        """
        own, found = self._sparse_rows, []
        for term, span in zip(self.residuals.terms, self.residuals.spans, strict=True):
            if (
                term.dim is not None
                and self.sparse is not None
                and own.start <= span.start < own.stop
            ):
                rows = self.sparse[span.start - own.start : span.stop - own.start]
                if np.diff(rows.indptr).max() <= 1:
                    index = times(rows.astype(bool), torch.arange(self.variables.size))
                    found.append((span, index, times(rows, torch.ones_like(self.gradient))))
        return found

    @cached_property
    def background(self) -> float:
        """The operators' curvature along a rough direction, which data hardly feel."""
        probe, curvature = noise(self.variables.size) * self.variables.units, 0.0
        if self.implicit is not None:
            weights = self.residuals.weights()[self._sparse_rows.stop :]
            curvature += float(weights @ self.implicit.jvp(probe) ** 2)
        if self.hessian is not None:
            curvature += float(probe @ self.hessian(probe))
        return abs(curvature) / self.variables.length(probe) ** 2

    @cached_property
    def row_lengths(self) -> Tensor:
        """About the diagonal of J M⁻¹ Jᵀ."""
        rows = self.explicit.numpy()
        return torch.from_numpy(
            np.einsum("ij,ij,j->i", rows, rows, 1 / self.sparse_metric.diagonal())
        )

    @cached_property
    def metric_matrix(self) -> Tensor:
        return self.variables.metric(identity(self.variables.size))

    @cached_property
    def sparse_metric(self) -> csr_matrix:
        return self.variables.matrix()

    @cached_property
    def _fixed_gram(self) -> Tensor:
        """Jᵀ W J of the explicit rows whose weights never change."""
        roots = (2 * self.residuals.square_weights[: len(self.explicit)]).sqrt()
        for _, rows in self.residuals.robust:
            roots[rows] = 0
        rows = self.explicit.numpy() * roots.numpy()[:, None]
        rows = rows if roots.all() else rows[roots.numpy() > 0]
        return torch.from_numpy(rows.T @ rows)

    @cached_property
    def _norm_grams(self) -> dict[int, Tensor]:
        """By its term's number, each explicit norm's JᵀJ, unless that is far larger than J."""
        return {
            k: J.mT @ J if len(J) > 1 else times(J[0].T, J[0])[None]
            for k, J in enumerate(self.residuals.blocks(self.explicit))
            if self.residuals.terms[k].kind == "norm"
            and (len(J) == 1 or self.variables.size <= 4 * J.shape[1])
        }

    @cached_property
    def _norms(self) -> csr_matrix:
        """Which of the sparse rows each of their norms has."""
        numbers = torch.arange(1.0, len(self.residuals.norm_weights) + 1).double()
        owners = self.residuals.spread(numbers)[self._sparse_rows].long().numpy()
        rows = np.flatnonzero(owners)
        places = np.unique(owners[rows], return_inverse=True)[1], rows
        return csr_matrix((np.ones(len(rows)), places), (len(set(places[0])), len(owners)))

    @cached_property
    def _short_norms(self) -> csr_matrix:
        return self._norms[np.diff(self._norms.indptr) <= _SHORT]

    def _by_long_norm(self, rows: Tensor) -> Tensor:
        """`vjp` for each norm apart, but for the `_short_norms`: ``(norms, parameters)``."""
        blocks = (self.residuals.blocks(x, "norm") for x in (self.explicit, rows))
        parts = [(r[:, None] @ J)[:, 0] for J, r in zip(*blocks, strict=False)]
        if self.sparse is not None:
            long = self._norms[np.diff(self._norms.indptr) > _SHORT]
            product = long.multiply(rows[self._sparse_rows].numpy()) @ self.sparse
            parts.append(torch.from_numpy(product.toarray()))
        return torch.cat([self.explicit[:0], *parts])


def _is_fixed(term: Term) -> bool:
    return term.kind == "squares" and not term.robust
