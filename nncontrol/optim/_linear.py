"""Newton's equations for a damped local model, solved on the values that no bound holds."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from nncontrol._core.errors import NonFiniteError
from nncontrol.optim._compact import CompactForm, remember
from nncontrol.optim._derivatives import Operator
from nncontrol.optim._model import Model

_MOST_ITERATIONS, _MOST_PAIRS = 250, 40
_MOST_KEPT_NUMBERS = 2**24


class NegativeCurvature(Exception):
    """The damped model is not convex. It needs at least ``missing`` more damping."""

    def __init__(self, missing: float) -> None:
        self.missing = missing


class Radial(NamedTuple):
    """A norm is flat along its own residual: ``sym(left rightᵀ)`` comes off each norm's W."""

    left: Tensor
    right: Tensor


class DenseSystem:
    """Jᵀ W J + H + damping · M as a matrix, solved by Cholesky."""

    exhausted = False

    def __init__(self, model: Model, weights: Tensor, radial: Radial | None, damping: float):
        matrix = model.weighted_gram(weights)
        # Rounding in the product above is of this size, and must not pass for negative curvature.
        matrix.diagonal().mul_(1 + 1e-14)
        if radial is not None:
            left, right = (model.vjp_by_norm(rows) for rows in radial)
            product = left.T @ right
            matrix -= (product + product.T) / 2
        if model.hessian is not None:
            matrix += model.hessian_matrix
        self._metric = model.metric_matrix
        self._matrix = matrix.add_(self._metric, alpha=damping)
        _check_finite(float(self._matrix.sum()))

    def apply(self, step: Tensor) -> Tensor:
        return self._matrix @ step

    def solve(self, load: Tensor, free: Tensor | None) -> Tensor:
        index = slice(None) if free is None else free
        matrix = self._matrix[index][:, index]
        factor, failed = torch.linalg.cholesky_ex(matrix)
        if failed:
            inverse = torch.linalg.cholesky(self._metric[index][:, index]).inverse()
            lowest = torch.linalg.eigvalsh(inverse @ matrix @ inverse.T)[0]
            raise NegativeCurvature(abs(float(lowest)))
        step = torch.zeros_like(load)
        step[index] = torch.cholesky_solve(load[index, None], factor)[:, 0]
        return step


class KrylovSystem:
    """The same matrix as an operator, solved by conjugate gradients in the metric M."""

    def __init__(
        self, model: Model, weights: Tensor, radial: Radial | None, damping: float, accuracy: float
    ) -> None:
        self._model, self._weights, self._radial = model, weights, radial
        self._damping, self._accuracy = damping, accuracy
        self._target: float | None = None
        self.exhausted = False  # whether a solve ran out of iterations

    def apply(self, step: Tensor) -> Tensor:
        model, residuals = self._model, self._model.residuals
        move = model.jvp(step)
        rows = self._weights * move
        if self._radial is not None:
            for a, b in (self._radial, self._radial[::-1]):
                rows -= a * residuals.spread(residuals.gather(b * move)) / 2
        return model.vjp(rows) + model.hvp(step) + self._damping * model.variables.metric(step)

    @cached_property
    def diagonal(self) -> Tensor | None:
        """A diagonal preconditioner, if there is one as good as any other."""
        model, weights = self._model, self._weights
        if (diagonal := model.variables.diagonal()) is None or not model.kinks:
            return None if len(model.explicit) or model.residuals.has_norms else diagonal
        # Kinks are stiffer than all else by many orders, but they are only a diagonal.
        diagonal *= self._damping + model.background
        if self._radial is not None:
            weights = weights - self._radial.left * self._radial.right
        for rows, index, slopes in model.kinks:
            diagonal.index_add_(0, index, weights[rows].clamp(min=0) * slopes**2)
        return diagonal if diagonal.all() else None

    def solve_within(self, load: Tensor, box: Sequence[Tensor]) -> Tensor:
        """The best step within the bounds. It needs a `diagonal`, and the target of a `solve`.

        With exact searches L-BFGS takes the steps of conjugate gradients, and unlike them it need
        not start afresh at each bound.
        """
        assert self.diagonal is not None
        gradient, diagonal, lower, upper = (v.numpy() for v in (-load, self.diagonal, *box))
        x, form = np.zeros_like(gradient), CompactForm(diagonal, _MOST_PAIRS)
        # The first step is only for its curvature, so it is too short to be bent by many bounds.
        room = np.abs(np.where(gradient > 0, lower, upper) * diagonal / (gradient + 1e-300))
        room = room[(room > 0) & (room < 1e250)]
        stiffness = 10 / np.median(room) if len(room) else 1.0
        memory: dict[str, Any] = {"steps": (), "changes": (), "stiffness": stiffness}
        for _ in range(_MOST_ITERATIONS):
            free = ((x > lower) | (gradient < 0)) & ((x < upper) | (gradient > 0))
            if gradient**2 @ (free / diagonal) <= (self._target or 0.0):
                break
            step = form.step(memory, gradient, low := lower - x, high := upper - x)
            if not (slope := gradient @ step) < 0:
                break
            (change, curvature), moving = self._convex_product(torch.from_numpy(step)), step != 0
            longest = (np.where(step < 0, low, high)[moving] / step[moving]).min()
            share = min(-slope / curvature, longest)
            reached = (step == low) & (share >= 1), (step == high) & (share >= 1)
            x = np.select(reached, (lower, upper), np.clip(x + share * step, lower, upper))
            gradient += share * change.numpy()
            size = change.numpy() ** 2 @ (moving / diagonal)
            remember(memory, torch.from_numpy(step), change, size, _MOST_PAIRS)
        return torch.from_numpy(x)

    def solve(self, load: Tensor, free: Tensor | None, box: Sequence[Tensor] = ()) -> Tensor:
        """It gives up at the first iterate that leaves the ``box`` of lower and upper bounds."""
        step, residual = torch.zeros_like(load), load if free is None else load * free
        if not residual.any():
            return step
        precondition = self._preconditioner(residual, free)
        direction = preconditioned = precondition(residual)
        energy = float(residual @ preconditioned)
        if self._target is None:  # later solves only mend the first, so they share its target
            self._target = self._accuracy**2 * energy
        iterations = min(len(load), _MOST_ITERATIONS)
        kept = load.new_empty(2, min(iterations, _MOST_KEPT_NUMBERS // len(load)), len(load))
        lowest = energy
        for iteration in range(iterations):
            lowest = min(lowest, energy)
            if energy <= self._target or energy > 1e16 * lowest:  # rounding has taken over
                break
            product, curvature = self._convex_product(direction)
            if iteration < kept.shape[1]:
                kept[:, iteration] = torch.stack([residual, preconditioned]) / energy**0.5
            step.add_(direction, alpha=energy / curvature)
            if box and ((step < box[0]) | (step > box[1])).any():
                break
            residual = residual - energy / curvature * (product if free is None else product * free)
            # Rounding makes CG find the same eigenvectors again, at two PDE solves a time.
            residual -= (kept[1, : iteration + 1] @ residual) @ kept[0, : iteration + 1]
            preconditioned = precondition(residual)
            previous, energy = energy, float(residual @ preconditioned)
            direction = preconditioned + energy / previous * direction
        else:
            self.exhausted = iterations < len(load)
        return step

    def _convex_product(self, step: Tensor) -> tuple[Tensor, float]:
        product = self.apply(step)
        if (curvature := _check_finite(float(step @ product))) <= 0:
            raise NegativeCurvature(-curvature / self._model.variables.length(step) ** 2)
        return product, curvature

    def _preconditioner(self, load: Tensor, free: Tensor | None) -> Operator:
        """The inverse of the explicit rows' Jᵀ W J plus a multiple of M, by Woodbury's formula."""
        model, variables = self._model, self._model.variables
        if model.kinks and (diagonal := self.diagonal) is not None:
            return lambda residual: residual / diagonal
        if len(model.explicit) == 0:
            return lambda residual: variables.riesz(residual, free)
        root = self._weights[: len(model.explicit)].sqrt()
        smoothed, gram = model.row_gram(free)
        gram = root[:, None] * gram * root
        shift = self._damping
        if model.implicit is not None or model.hessian is not None:
            probe = variables.riesz(load, free)
            rest = self._weights[len(root) :] @ model.jvp(probe)[len(root) :] ** 2
            shift += abs(float((rest + probe @ model.hvp(probe)) / (probe @ load)))
        shift = max(shift, 1e-13 * _check_finite(float(gram.trace())))
        gram.diagonal().add_(shift)
        factor = torch.linalg.cholesky(gram)

        def precondition(residual: Tensor) -> Tensor:
            rows = torch.cholesky_solve((root * (smoothed @ residual))[:, None], factor)[:, 0]
            return (variables.riesz(residual, free) - (root * rows) @ smoothed) / shift

        return precondition


def _check_finite(number: float) -> float:
    if not math.isfinite(number):
        raise NonFiniteError(
            "The Jacobian or the Hessian of the objective is not finite. Look for a square root, "
            "an absolute value or a power at zero, and smooth it."
        )
    return number
