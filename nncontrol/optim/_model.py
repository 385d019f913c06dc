"""The local model of an objective, with its residuals linearised and its norms kept:

m(d) = Σ w ‖r + J d‖ + Σ w ‖r + J d‖² + g·d + ½ d·H d

A robust term is kept too, with its own function in the place of the square.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from nncontrol._core.structure import Jacobian
from nncontrol.optim._derivatives import (
    FEW,
    MOST_NUMBERS,
    Derivative,
    Hessian,
    Operator,
    cut_at_networks,
    followed,
    identity,
    noise,
)
from nncontrol.optim._objective import Objective, Term
from nncontrol.optim._residuals import Residuals
from nncontrol.optim._variables import Variables

# Up to this many parameters, an exact Hessian is formed.
_FEW_EXACT = 20


class Model:
    """J's first rows are the matrix ``explicit``; its other rows, and H, may be operators.

    If those rows are a ``nearby`` model's, the linear term makes up for it, so the slope is exact.
    """

    def __init__(
        self,
        variables: Variables,
        gradient: Tensor,
        hessian: Operator | None = None,
        terms: Sequence[Term] = (),
        explicit: Tensor | None = None,
        implicit: Derivative | None = None,
        dense: bool = False,
        nearby: Model | None = None,
    ) -> None:
        self.variables, self.gradient, self.dense = variables, gradient, dense
        self.residuals = Residuals(terms)
        self.explicit = gradient.new_zeros(0, variables.size) if explicit is None else explicit
        self.implicit = implicit
        self.hessian = hessian
        self._row_gram: dict[Any, tuple[Tensor, Tensor]] = nearby._row_gram if nearby else {}
        self.linear = torch.zeros_like(gradient)
        if hessian or nearby:
            self.linear = gradient - self.vjp(self.residuals.weights() * self.residuals.values)
        if hessian and dense:
            self.hessian_matrix = matrix = hessian(identity(variables.size))
            self.hessian = lambda directions: directions @ matrix

    def jvp(self, step: Tensor) -> Tensor:
        rows = self.explicit @ step
        return rows if self.implicit is None else torch.cat([rows, self.implicit.jvp(step)])

    def vjp(self, rows: Tensor) -> Tensor:
        count = len(self.explicit)
        pulled = rows[:count] @ self.explicit
        return pulled if self.implicit is None else pulled + self.implicit.vjp(rows[count:])

    def hvp(self, step: Tensor) -> Tensor:
        return torch.zeros_like(step) if self.hessian is None else self.hessian(step)

    def stiffness(self) -> float:
        """The curvature along the steepest descent: the yardstick for the damping."""
        direction = self.variables.riesz(self.gradient)
        slope = float(direction @ self.gradient)
        if slope == 0:
            return 1.0
        rows = self.residuals.weights() @ self.jvp(direction) ** 2
        curvature = float(rows + (direction @ self.hvp(direction)).abs()) / slope
        return curvature or 1e3 * slope**0.5

    def weighted_gram(self, weights: Tensor) -> Tensor:
        """Jᵀ W J of a dense model, for a W that is constant on each norm."""
        total = self.explicit.new_zeros(self.variables.size, self.variables.size)
        blocks = map(self.residuals.blocks, (self.explicit, weights))
        for J, weight, grams in zip(*blocks, self._grams, strict=True):
            if grams is None:
                total += (J * weight[..., None]).flatten(0, 1).T @ J.flatten(0, 1)
            else:
                total += torch.tensordot(weight[:, 0], grams, dims=1)
        return total

    def vjp_by_norm(self, rows: Tensor) -> Tensor:
        """`vjp` of a dense model, for each norm apart: ``(norms, parameters)``."""
        blocks = (self.residuals.blocks(x, "norm") for x in (self.explicit, rows))
        return torch.cat([(r[:, None] @ J)[:, 0] for J, r in zip(*blocks, strict=True)])

    def row_gram(self, free: Tensor | None) -> tuple[Tensor, Tensor]:
        """J M⁻¹ and J M⁻¹ Jᵀ of the explicit rows, on the free values."""
        key = None if free is None else free.numpy().tobytes()
        if key not in self._row_gram:
            smoothed = self.variables.riesz(self.explicit, free)
            self._row_gram = {key: (smoothed, smoothed @ self.explicit.T)}
        return self._row_gram[key]

    @cached_property
    def kinks(self) -> list[tuple[slice, Tensor, Tensor]]:
        """The sums of norms whose rows each follow one parameter, as those of an L1 cost do.

        For each: its rows, their parameters and their slopes.
        """
        terms = zip(self.residuals.terms, self.residuals.spans, strict=True)
        sums = [span for term, span in terms if term.dim is not None]
        if not sums:
            return []
        single, index, slopes = followed(self.jvp, self.variables.size, 1e-5)
        return [(span, index[span], slopes[span]) for span in sums if single[span].all()]

    @cached_property
    def background(self) -> float:
        """The curvature along a rough direction, which data hardly feel, but for the `kinks`."""
        probe = noise(self.variables.size) * self.variables.units
        rows = self.residuals.weights() * self.jvp(probe) ** 2
        for span, _, _ in self.kinks:
            rows[span] = 0
        curvature = abs(float(rows.sum() + probe @ self.hvp(probe)))
        return curvature / self.variables.length(probe) ** 2

    @cached_property
    def _grams(self) -> list[Tensor | None]:
        """Each norm's JᵀJ, unless they would take far more room than J, or the weights vary."""
        size, blocks = self.variables.size, self.residuals.blocks(self.explicit)
        return [
            J.mT @ J if not term.robust and (len(J) == 1 or size <= 4 * J.shape[1]) else None
            for term, J in zip(self.residuals.terms, blocks, strict=True)
        ]

    @cached_property
    def metric_matrix(self) -> Tensor:
        return self.variables.metric(identity(self.variables.size))


def gauss_newton_model(
    objective: Objective,
    gradient: Tensor,
    variables: Variables,
    jacobian: str,
    declared: Sequence[Jacobian],
    nearby: Model | None = None,
) -> Model:
    """H is the curvature of the plain scalar terms; the residuals' own curvature is dropped.

    The explicit rows of a ``nearby`` model stand in for this point's.
    """
    terms = objective.residuals()
    outputs, scalar = [term.tensor for term in terms], objective.scalar
    cut = cut_at_networks([*outputs, scalar], variables, declared)
    sizes = [output.numel() for output in outputs]
    count = _explicit_terms(jacobian, sizes, variables.size, cut.tangents is not None)
    nearby = nearby if nearby and len(nearby.explicit) == sum(sizes[:count]) else None
    explicit = nearby.explicit if nearby else None
    if count and not nearby:
        explicit = cut.jacobian(outputs[:count], math.inf if jacobian == "explicit" else FEW)
    implicit = Derivative(outputs[count:], variables.tensors) if outputs[count:] else None
    dense = jacobian != "matrix_free" and not implicit and variables.size <= max(FEW, sum(sizes))
    hessian = cut.curvature(scalar)
    return Model(variables, gradient, hessian, terms, explicit, implicit, dense, nearby)


def _explicit_terms(jacobian: str, sizes: list[int], columns: int, of_network: bool) -> int:
    """How many of the terms, of these rising ``sizes``, are worth a matrix."""
    if jacobian != "auto":
        return len(sizes) if jacobian == "explicit" else 0
    # Networks are too ill-conditioned for conjugate gradients, so they get larger matrices.
    rows = sum(sizes)
    fits = of_network and min(columns, rows) <= 5 * FEW and columns * rows <= MOST_NUMBERS
    if columns <= FEW or fits:
        return len(sizes)
    # Few readings are worth it even when a regulariser adds a row for every unknown.
    few = [size for size in sizes if size <= FEW]
    return len(few) if sum(few) <= FEW else 0


def newton_model(objective: Objective, gradient: Tensor, variables: Variables) -> Model:
    """H is all of the exact Hessian except the curvature of the norms, whose kinks stay in m."""
    terms = objective.residuals("norm")
    residuals = Residuals(terms)
    slopes = residuals.weights() * residuals.values
    scalar = Objective(t for t in objective.terms if t.kind != "norm").value
    with torch.enable_grad():
        for term, span in zip(terms, residuals.spans, strict=True):
            scalar = scalar + term.tensor.reshape(-1) @ slopes[span].to(term.tensor)
    hessian = Hessian(scalar, variables.tensors)
    dense = variables.size <= _FEW_EXACT
    rows = Derivative([term.tensor for term in terms], variables.tensors) if terms else None
    if dense and rows is not None:
        return Model(variables, gradient, hessian, terms, rows.matrix(FEW), dense=True)
    return Model(variables, gradient, hessian, terms, implicit=rows, dense=dense)
