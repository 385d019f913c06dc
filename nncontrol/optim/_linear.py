"""Newton's equations for a damped local model, solved on the values that no bound holds."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.sparse import diags
from torch import Tensor

from nncontrol._core.progress import counted
from nncontrol.optim._compact import CompactForm, remember
from nncontrol.optim._derivatives import Operator, identity
from nncontrol.optim._model import Model, Radial
from nncontrol.optim._preconditioner import Cholesky, check_finite, key_of, preconditioner

_MOST_ITERATIONS, _MOST_PAIRS = 250, 40
_MOST_KEPT_NUMBERS = 2**24
TIGHT = 1e-6


class NegativeCurvature(Exception):
    """The damped model is not convex. It needs at least ``missing`` more damping."""

    def __init__(self, missing: float) -> None:
        self.missing = missing


def system_of(
    model: Model,
    weights: Tensor,
    radial: Radial | None,
    damping: float,
    accuracy: float,
    barrier: Tensor | None = None,
) -> "DenseSystem | KrylovSystem":
    """Jᵀ W J + H + damping · M, plus the diagonal ``barrier``."""
    barrier = barrier if barrier is not None and barrier.any() else None
    if model.dense:
        return DenseSystem(model, weights, radial, damping, barrier)
    return KrylovSystem(
        model, weights, radial, damping, barrier, TIGHT if model.is_cheap else accuracy
    )


class DenseSystem:
    """As a matrix, solved by Cholesky."""

    exhausted = False

    def __init__(
        self,
        model: Model,
        weights: Tensor,
        radial: Radial | None,
        damping: float,
        barrier: Tensor | None,
    ) -> None:
        self._variables, self._matrix = model.variables, model.dense_curvature(weights, radial)
        matrix, self._factors = self._matrix, dict[bytes | None, Cholesky]()
        self._diagonal: np.ndarray | None = None  # Kept while factors fill the upper triangle.
        if barrier is not None:
            matrix.diagonal().add_(barrier)
        if model.has_sparse:
            rest = (model.sparse_curvature(weights, radial) + damping * model.sparse_metric).tocoo()
            matrix.numpy()[rest.row, rest.col] += rest.data
        else:
            matrix.add_(model.metric_matrix, alpha=damping)
        # Rounding in the products above is of this size, and must not pass for negative curvature.
        matrix.diagonal().mul_(1 + 1e-14)
        if model.hessian is not None:
            matrix += model.hessian_matrix
        check_finite(float((matrix if model.hessian else matrix.diagonal()).sum()))

    def apply(self, step: Tensor) -> Tensor:
        return self._whole() @ step

    def solve(self, load: Tensor, free: Tensor | None) -> Tensor:
        step, index = torch.zeros_like(load), slice(None) if free is None else free
        if free is not None and not free.any():
            return step
        key = key_of(free)
        try:
            if key not in self._factors:
                matrix = self._whole().numpy()
                if free is not None:
                    matrix = matrix[free.numpy()][:, free.numpy()]
                else:
                    self._diagonal = matrix.diagonal().copy()
                self._factors = {key: Cholesky(matrix)}
        except np.linalg.LinAlgError:
            metric = self._variables.metric(identity(len(load)))
            inverse = torch.linalg.cholesky(metric[index][:, index]).inverse()
            lowest = torch.linalg.eigvalsh(inverse @ self._whole()[index][:, index] @ inverse.T)[0]
            raise NegativeCurvature(abs(float(lowest))) from None
        step[index] = self._factors[key].solve(load[index])
        return step

    def _whole(self) -> Tensor:
        if self._diagonal is not None:
            lower = self._matrix.tril(-1)
            self._matrix = (lower + lower.T).diagonal_scatter(torch.from_numpy(self._diagonal))
            self._diagonal = None
        return self._matrix


class KrylovSystem:
    """The same matrix as an operator, solved by conjugate gradients with a `preconditioner`."""

    def __init__(
        self,
        model: Model,
        weights: Tensor,
        radial: Radial | None,
        damping: float,
        barrier: Tensor | None,
        accuracy: float,
    ) -> None:
        self._model, self._weights, self._radial = model, weights, radial
        self._damping, self._barrier, self._accuracy = damping, barrier, accuracy
        self._preconditioners: dict[bytes | None, Operator] = {}
        self._target: float | None = None
        self.exhausted = False  # whether a solve ran out of iterations

    def apply(self, step: Tensor) -> Tensor:
        model, residuals = self._model, self._model.residuals
        move = model.jvp(step)
        rows = self._weights * move
        if self._radial is not None:
            for a, b in (self._radial, self._radial[::-1]):
                rows -= a * residuals.spread(residuals.gather(b * move)) / 2
        total = model.vjp(rows) + model.hvp(step) + self._damping * model.variables.metric(step)
        return total if self._barrier is None else total + self._barrier * step

    @cached_property
    def _sparse(self) -> Any:
        model = self._model
        parts = [model.sparse_curvature(self._weights, self._radial)] if model.has_sparse else []
        parts += [] if self._barrier is None else [diags(self._barrier.numpy(), format="csr")]
        return sum(parts[1:], parts[0]) if parts else None

    @cached_property
    def diagonal(self) -> Tensor | None:
        """A diagonal preconditioner, if there is one as good as any other."""
        model, sparse = self._model, self._sparse
        if (diagonal := model.variables.diagonal()) is None or len(model.explicit):
            return None
        if sparse is None:
            return None if model.residuals.has_norms else diagonal
        own = torch.from_numpy(sparse.diagonal())
        if sparse.count_nonzero() > own.count_nonzero():
            return None
        # Kinks are stiffer than all else by many orders, but those of an L1 cost are a diagonal.
        diagonal = diagonal * (self._damping + model.background) + own.clamp(min=0)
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
        for _ in counted(range(_MOST_ITERATIONS), "conjugate gradients", 0):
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
        if (key := key_of(free)) not in self._preconditioners:
            self._preconditioners.clear()
            self._preconditioners[key] = self._preconditioner(free)
        precondition = self._preconditioners[key]
        direction = preconditioned = precondition(residual)
        energy = float(residual @ preconditioned)
        if self._target is None:  # later solves only mend the first, so they share its target
            self._target = self._accuracy**2 * energy
        iterations = min(len(load), _MOST_ITERATIONS)
        kept = load.new_empty(2, min(iterations, _MOST_KEPT_NUMBERS // len(load)), len(load))
        lowest = energy
        for iteration in counted(range(iterations), "conjugate gradients", 0):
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
        if (curvature := check_finite(float(step @ product))) <= 0:
            raise NegativeCurvature(-curvature / self._model.variables.length(step) ** 2)
        return product, curvature

    def _preconditioner(self, free: Tensor | None) -> Operator:
        model, weights = self._model, self._weights
        if self._sparse is not None and (diagonal := self.diagonal) is not None:
            return lambda residual: residual / diagonal
        if self._radial is not None:
            weights = (weights - self._radial.left * self._radial.right).clamp(min=0)
        own = weights[: len(model.explicit)]
        return preconditioner(model, own, self._sparse, self._damping, free)
