"""Limited-memory BFGS with bounds, in the parameters' own inner product."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nncontrol._core.errors import InputError, SolveError, UnsupportedError
from nncontrol.optim._compact import CompactForm, remember
from nncontrol.optim._convergence import BlockModel, Response
from nncontrol.optim._linear import NegativeCurvature
from nncontrol.optim._model import Model
from nncontrol.optim._newton import GaussNewton
from nncontrol.optim._optimizer import Parameters, Point
from nncontrol.optim._stopping import SelfStoppingOptimizer
from nncontrol.optim._subproblem import best_step
from nncontrol.optim._variables import flatten

_MOST_TRIALS = 25
_DENSE_SIZE = 200
_MOST_FINISHING_STEPS = 30
# Up to this many values, Gauss-Newton checks any stop on an objective with kinks.
_MOST_FINISHED = 500
_HELD_SHARE = 0.1
# With more, the passes over them cost more than the PDE solves that they save.
_MOST_BOUNDED_PAIRS = 20
# Wolfe's constant. The usual 0.9 accepts the many too short steps of an ill-posed problem.
_FLAT = 0.5


class LBFGS(SelfStoppingOptimizer):
    """L-BFGS-B: each direction minimises the quasi-Newton model within the bounds.

    It needs gradients only, so the closure may also be the usual one that calls ``backward``.

    Args:
        params: Tensors, or groups of them with optional ``"lower"``, ``"upper"`` and ``"metric"``.
        history: How many past steps to learn the curvature from.
        tolerance: Stop when no value would change by more than this share of its size.

    Examples:
        >>> x = torch.zeros(2, requires_grad=True)
        >>> optimizer = optim.LBFGS([{"params": [x], "upper": torch.tensor([1.0, 2.0])}])
        >>> while not optimizer.stop_reason:
        ...     _ = optimizer.step(lambda: (x - 3).square().sum())
        >>> optimizer.stop_reason, x.tolist()
        ('converged', [1.0, 2.0])
    """

    _needs_graph = False
    _compact: tuple[Any, ...] = (None, None, None)  # the units, the metric's diagonal, the pairs

    def __init__(self, params: Parameters, *, history: int = 50, tolerance: float = 1e-9) -> None:
        if history < 1:
            raise InputError(f"`history` must be at least 1, not {history}.")
        super().__init__(params, {"history": history, "tolerance": tolerance})

    def _iterate(self, point: Point) -> Point:
        memory, variables, gradient = self._memory, self._variables, self._gradient(point)
        held = variables.held(point.x, gradient)
        if not gradient.numpy().any(where=~held.numpy()):
            return self._stop(point, converged=True)
        if not memory.get("stiffness"):
            # The first step goes one unit, or to where a parabola with minimum zero would end.
            slope = self._dual_size(gradient, held) ** 0.5
            unit = variables.length(variables.units) / 2
            length = min(unit, max(2 * abs(point.value) / slope, 1e-6 * unit))
            self._restart(slope / length)

        direction = self._direction(point, held)
        decrease = -float(gradient @ direction) / 2
        if memory["steps"] and self._negligible(point, direction, decrease):
            return self._stop(point, converged=True)
        trial = self._line_search(point, direction)
        if trial is None:
            in_noise = self._in_noise(point, direction, decrease)
            if in_noise or not memory["steps"]:
                return self._stop(point, converged=in_noise or self._stationary(point))
            self._restart(memory["stiffness"])
            return self._iterate(point)

        step, change = trial.x - point.x, self._gradient(trial) - gradient
        # How the gradient changed on values that did not move says nothing of the step's length.
        curvature, size = float(step @ change), self._dual_size(change, held)
        if curvature > 1e-10 * size**0.5 * variables.length(step) > 0:
            remember(memory, step, change, size, self.param_groups[0]["history"])
        return trial

    def _response(self, point: Point) -> Response:
        def change(step: Tensor) -> Tensor | None:
            trial = self._try(point, step)
            if trial is None or not self._has_gradient(trial, point):
                return None
            return self._gradient(trial) - self._gradient(point)

        return change

    def _review(self, point: Point, check: BlockModel, rescaled: bool) -> Point:
        """Gradients cannot tell a minimiser from any other point on a kink. Gauss-Newton can."""
        doubtful = self.stop_reason != "converged" or any(
            check.unsettled(step).any() for step in check.steps
        )
        has_kinks = point.has_graph and point.objective.residuals("norm")
        if not (has_kinks and (doubtful or self._variables.size <= _MOST_FINISHED)):
            return super()._review(point, check, rescaled)
        finisher = GaussNewton([dict(group) for group in self.param_groups])
        try:
            for _ in range(_MOST_FINISHING_STEPS):
                finisher.step(self._closure)
                if finisher.stop_reason:
                    break
        except (UnsupportedError, SolveError):
            return super()._review(point, check, rescaled)
        finally:
            x = self._variables.read()
            self._variables.write(point.x)
        point = point if torch.equal(x, point.x) else self._evaluate(x)
        return self._stop(point, converged=finisher.stop_reason == "converged")

    def _restart(self, stiffness: float) -> None:
        self._memory.update(stiffness=stiffness, steps=(), changes=(), pairs=0, grams=())

    def _lumped(self) -> tuple[Any, ...]:
        """The metric's diagonal and a `CompactForm`, where those find the steps within bounds."""
        variables = self._variables
        if self._compact[0] is not variables.units:
            bounded = variables.lower.isfinite().any() or variables.upper.isfinite().any()
            diagonal = variables.diagonal() if bounded and variables.size > _DENSE_SIZE else None
            history = min(self.param_groups[0]["history"], _MOST_BOUNDED_PAIRS)
            form = None if diagonal is None else CompactForm(diagonal.numpy(), history)
            self._compact = variables.units, diagonal, form
        return self._compact[1:]

    def _dual_size(self, derivative: Tensor, held: Tensor) -> float:
        """The squared length of a derivative on the values that are not held."""
        if (diagonal := self._lumped()[0]) is None or not held.numpy().any():
            free = ~held if held.any() else None
            return float(derivative @ self._variables.riesz(derivative, free))
        return float(derivative @ (derivative / diagonal).masked_fill_(held, 0))

    def _direction(self, point: Point, held: Tensor) -> Tensor:
        memory, variables, gradient = self._memory, self._variables, self._gradient(point)
        form, mask = self._lumped()[1], held.numpy()
        # While the same bounds hold, the metric itself is worth its factors, and beats a diagonal.
        same = form is not None and np.array_equal(mask, memory.get("held", ()))
        memory["held"] = held
        if same or not mask.any():
            direction = self._two_loops(gradient, ~held if mask.any() else None)
            target = point.x + direction
            if ((variables.lower <= target) & (target <= variables.upper)).all():
                return direction
        if form is not None:
            x, lower, upper = (v.numpy() for v in (point.x, variables.lower, variables.upper))
            direction = form.step(memory, gradient.numpy(), lower - x, upper - x)
            if memory["steps"] and not direction @ gradient.numpy() < 0:
                self._restart(memory["stiffness"])
                return self._direction(point, held)
            return torch.from_numpy(direction)
        try:
            return best_step(self._model(gradient), point.x, 0.0, 1e-2).change
        except NegativeCurvature:  # only by rounding, when the steps are nearly parallel
            keep = len(memory["steps"]) // 2 + 1
            memory.update(steps=memory["steps"][keep:], changes=memory["changes"][keep:])
            return self._direction(point, held)

    def _two_loops(self, gradient: Tensor, free: Tensor | None) -> Tensor:
        """The step of the ``free`` values. Pairs are stored with step · change = 1."""
        memory = self._memory
        pairs = list(zip(memory["steps"], memory["changes"], strict=True))
        if free is not None:
            mask, recent, pairs = free.double(), pairs[-_MOST_BOUNDED_PAIRS:], []
            for step, change in recent:
                change = change * mask
                # A step that held values had a large share in says little about the others.
                if abs((curvature := float(step @ change)) - 1) < _HELD_SHARE:
                    pairs.append((step * (mask / curvature**0.5), change / curvature**0.5))
        direction, shares = -gradient, []
        for step, change in reversed(pairs):
            shares.append(float(step @ direction))
            direction.sub_(change, alpha=shares[-1])
        direction = self._variables.riesz(direction, free) / memory["stiffness"]
        for step, change in pairs:
            direction.add_(step, alpha=shares.pop() - float(change @ direction))
        return direction

    def _model(self, gradient: Tensor) -> Model:
        """The BFGS matrix in the compact form of Byrd, Nocedal and Schnabel."""
        memory, variables = self._memory, self._variables
        stiffness = memory["stiffness"]
        steps, changes = (flatten(memory[k]).view(-1, len(gradient)) for k in ("steps", "changes"))
        stiff, earlier = stiffness * variables.metric(steps), (steps @ changes.T).tril(-1)
        factor, failed = torch.linalg.cholesky_ex(stiff @ steps.T + earlier @ earlier.T)
        if failed:
            raise NegativeCurvature(0.0)
        removed = torch.linalg.solve_triangular(factor, stiff + earlier @ changes, upper=False)

        def hessian(v: Tensor) -> Tensor:
            learnt = (v @ changes.T) @ changes - (v @ removed.T) @ removed
            return stiffness * variables.metric(v) + learnt

        return Model(variables, gradient, hessian, dense=variables.size <= _DENSE_SIZE)

    def _line_search(self, point: Point, direction: Tensor) -> Point | None:
        """A point that meets the weak Wolfe conditions, or else the best that decreased enough."""
        variables = self._variables
        slope = float(self._gradient(point) @ direction)
        best, low, low_value, low_slope = None, 0.0, point.value, slope
        t, high = 1.0, math.inf
        for trials in range(_MOST_TRIALS if slope < 0 else 0):
            trial = self._try(point, t * direction)
            enough = min(point.value + 1e-4 * t * slope, low_value)
            if trial is not None and trial.value < enough and self._has_gradient(trial, point):
                new_slope = float(self._gradient(trial) @ direction)
                if new_slope >= _FLAT * slope:
                    return trial
                room = torch.where(direction < 0, variables.lower, variables.upper) - point.x
                longest = max(1.0, float((room / direction)[direction != 0].min()))
                if t >= longest:
                    return trial
                best, low, low_value, low_slope = trial, t, trial.value, new_slope
                # Where the slope would vanish, were it linear in t.
                reach = slope / (slope - new_slope) if new_slope > slope else math.inf
                t = min(t * min(reach, 20), longest, (t + high) / 2)
                if trials >= 8:
                    break
                continue
            if trial is None and best is not None:
                break
            high, width, share = t, t - low, 0.25
            if trial is not None:
                excess = trial.value - low_value - low_slope * width
                share = -low_slope * width / (2 * excess) if excess > 0 else 0.5
            t = low + width * min(max(share, 0.02 if best is None else 0.1), 0.5)
            in_noise = trials >= 2 and self._in_noise(point, direction, -slope / 2)
            if in_noise or self._negligible(point, (t - low) * direction, -low_slope * (t - low)):
                break
        return best
