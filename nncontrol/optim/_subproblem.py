"""The step that minimises a damped local model within the bounds. No PDE is solved anew here.

Bounds are handled by active sets. Norms are handled by the primal-dual Newton method of Chan,
Golub and Mulet on ``sqrt(‖z‖² + ε²)``, with ε shrinking until it no longer matters. Plain
reweighting would crawl when a norm is zero at the optimum, as an unsquared misfit often is.
Sums of many norms need far more such steps, so a factorised model takes them to `_interior.py`.
Robust terms are reweighted, which is safe far from the optimum, in turn with Newton's steps.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from nncontrol._core.progress import counted
from nncontrol.optim._interior import interior_step
from nncontrol.optim._linear import TIGHT, DenseSystem, KrylovSystem, system_of
from nncontrol.optim._model import Model, Radial

System = DenseSystem | KrylovSystem

_LOOSE = 0.03
# An outlier has no curvature. This share of its weight keeps Newton's steps finite.
_LEAST_STIFFNESS = 0.01


class Step(NamedTuple):
    change: Tensor
    decrease: float  # of the model without damping
    move: Tensor  # J times the change


def best_step(
    model: Model,
    x: Tensor,
    damping: float,
    accuracy: float,
    expected: float = float("inf"),
    values: Tensor | None = None,
) -> Step:
    """Minimise ``m(d) + ½ damping ‖d‖²`` with ``x + d`` within the bounds.

    ``accuracy`` is relative, for conjugate gradients. ``expected`` is a guess of the decrease,
    from which the smoothing starts. ``values`` replace the model's residuals.
    """
    search = _Search(model, x, damping, model.residuals.values if values is None else values)
    if model.residuals.has_norms:
        search.with_norms(expected, accuracy)
    elif model.residuals.robust:
        search.reweighted(accuracy)
    else:
        search.quadratic(accuracy)
    decrease = search.decrease()
    return Step(search.step, decrease if decrease > search.resolution else 0.0, search.move)


class _Search:
    def __init__(self, model: Model, x: Tensor, damping: float, values: Tensor) -> None:
        self.model, self.x, self.damping, self.values = model, x, damping, values
        self.lower, self.upper = model.variables.lower - x, model.variables.upper - x
        self.step, self.move = torch.zeros_like(x), torch.zeros_like(values)
        self.curved = torch.zeros_like(x)  # H times the step
        self.smoothing: Tensor | float = 0.0
        self.resolution = 0.0  # a smaller decrease is not worth going on for
        self.was_newton = False  # whether the last step was Newton's own, with no bound in play

    def decrease(self) -> float:
        smooth = float(self.step @ (self.model.linear + self.curved / 2))
        return -self.model.residuals.change(self.values, self.move) - smooth

    def _go_to(self, step: Tensor, move: Tensor) -> float:
        """Returns the decrease of the damped model."""
        self.step, self.move, self.curved = step, move, self.model.hvp(step)
        return self.decrease() - self.damping * self.model.variables.length(step) ** 2 / 2

    def quadratic(self, accuracy: float) -> None:
        weights = self.model.residuals.weights()
        # A correction of the step solves the same system again.
        system = self.model.systems.pop(self.damping, None) or self._system(weights, None, accuracy)
        self.model.systems, total = {self.damping: system} if self.model.dense else {}, 0.0
        for _ in range(50 if self.model.is_cheap else 5):
            gain = self._descend(system, weights)
            total += gain
            inside = bool(((self.lower < self.step) & (self.step < self.upper)).all())
            if gain <= 1e-3 * total or (inside and self.was_newton):
                break

    def reweighted(self, accuracy: float) -> None:
        residuals, total = self.model.residuals, 0.0
        for iteration in range(200 if self.model.is_cheap else 4):
            values, newton = self.values + self.move, iteration % 2
            weights = stiffness = residuals.weights(values=values)
            if newton:
                curvatures = 2 * residuals.square_weights * residuals.curvatures(values)
                stiffness = curvatures.maximum(_LEAST_STIFFNESS * weights)
            gain = self._descend(self._system(stiffness, None, accuracy), weights)
            total += gain
            if newton and gain <= (1e-6 if self.model.is_cheap else 0.1) * total:
                break

    def with_norms(self, expected: float, accuracy: float) -> None:
        residuals = self.model.residuals
        shares = 1 / (len(residuals.norm_weights) * residuals.norm_weights)
        size = residuals.size(self.values)
        size = size or self.model.variables.length(self.model.variables.riesz(self.model.gradient))
        if size == 0:
            return
        if residuals.has_sums and self.model.is_factorised:
            given = self.model, self.x, self.damping, self.values, size, expected, accuracy
            if found := interior_step(*given, self._go_to):
                self._go_to(found[0], self.model.jvp(found[0]))
                self.resolution = found[1]
                return
            self._go_to(0 * self.step, 0 * self.move)
        # The smoothed terms exceed the true ones by at most `gap`.
        # Sharper kinks would ruin conjugate gradients, whose loose solves this loop mends.
        least, accuracy = (1e-12 * size, 0.0) if self.model.is_cheap else (1e-9 * size, _LOOSE)
        gap = max(0.02 * min(size, expected), least)
        dual = torch.zeros_like(self.values)
        for iteration in counted(range(60 if self.model.is_cheap else 20), "inner iterations", 0):
            self.smoothing, before = gap * shares, self.move
            lengths = residuals.lengths(self.values + before, self.smoothing)
            inverse = residuals.spread(1 / lengths)
            weights = residuals.weights(lengths, self.values + before)
            normal = (self.values + before) * inverse
            radial = Radial(weights * dual, normal) if iteration else None
            system = self._system(weights, radial, accuracy)
            gain = self._descend(system, weights)

            move = self.move - before
            turn = move - dual * residuals.spread(residuals.gather(normal * move))
            dual = normal + turn * inverse
            dual *= residuals.spread(1 / residuals.lengths(dual).clamp(min=1))

            decrease = max(self.decrease(), 0.0)
            sharp = gap <= max(0.05 * decrease, least)
            self.resolution = least if system.exhausted else 0.0
            settled = gain <= max(0.01 * decrease, 1e-3 * least)
            if sharp and iteration and (settled or system.exhausted):
                if system.exhausted or accuracy <= TIGHT or decrease > 1e3 * least:
                    break
                # Near the end, stiff kinks fill the residual and hide all else from a loose solve.
                accuracy = TIGHT
            if not sharp and gain <= gap:
                gap = max(0.02 * decrease, 0.01 * gap, least)

    def _system(self, weights: Tensor, radial: Radial | None, accuracy: float) -> System:
        return system_of(self.model, weights, radial, self.damping, accuracy)

    def _descend(self, system: System, weights: Tensor) -> float:
        """Take one Newton step on the smoothed, damped model, and return what it gains."""
        model, residuals, metric = self.model, self.model.residuals, self.model.variables.metric
        values = self.values + self.move
        slope = model.linear + self.curved + self.damping * metric(self.step)
        gradient = slope + model.vjp(weights * values)
        self.was_newton = False
        for target, last in self._candidates(system, gradient):
            change = target - self.step
            if gradient @ change >= 0:
                continue
            move, curved = model.jvp(change), model.hvp(change)
            linear = float(slope @ change)
            quadratic = float(change @ (curved + self.damping * metric(change))) / 2
            for halvings in range(40 if last else 1):
                t = 0.5**halvings
                growth = residuals.change(values, t * move, self.smoothing)
                gain = -(growth + t * linear + t * t * quadratic)
                if gain >= -1e-4 * t * float(gradient @ change):
                    self.step = self.step + t * change if halvings else target
                    self.move, self.curved = self.move + t * move, self.curved + t * curved
                    return gain
        return 0.0

    def _before_kinks(self) -> tuple[Tensor, Tensor]:
        """The bounds, drawn in so that no value passes its kink, where Newton's model fails."""
        lower, upper, residuals = self.lower, self.upper, self.model.residuals
        values = self.values + self.move
        for rows, index, slopes in self.model.kinks:
            # Those rows that are a whole norm, and well clear of its smoothing.
            lengths = residuals.spread(residuals.lengths(values, self.smoothing))
            alone = values.abs() >= 0.999 * lengths
            way = (-values[rows] / slopes).where(alone[rows] & (slopes != 0), 0.0)
            kink = self.step[index] + way
            lower = lower.scatter_reduce(0, index, kink.where(way < 0, -torch.inf), "amax")
            upper = upper.scatter_reduce(0, index, kink.where(way > 0, torch.inf), "amin")
        return lower, upper

    def _candidates(self, system: System, gradient: Tensor) -> Iterator[tuple[Tensor, bool]]:
        """Feasible points to try, boldest first. Only the last may be approached part way."""
        step, lower, upper = self.step, self.lower, self.upper
        held = ((step <= lower) & (gradient >= 0)) | ((step >= upper) & (gradient <= 0))
        free = ~held if held.any() else None
        # Guessing which of thousands of bounds hold takes a whole solve for each guess.
        if isinstance(system, KrylovSystem) and system.diagonal is not None:
            lower, upper = self._before_kinks()
            box = lower - step, upper - step
            newton = system.solve(-gradient, free, box)
            if ((newton < box[0]) | (newton > box[1])).any():
                newton = system.solve_within(-gradient, box)
                target = torch.where(newton <= box[0], lower, step + newton)
                yield torch.where(newton >= box[1], upper, target).clamp(lower, upper), True
                return
        else:
            newton = system.solve(-gradient, free)
        target = step + newton
        outside = (target < lower) | (target > upper)
        if not outside.any():
            self.was_newton = not held.any()
            yield target, True
            return

        # Put the values that overshoot on their bounds, and let the others make up for it.
        for _ in range(10 if self.model.is_cheap else 3):
            held, target = held | outside, target.clamp(lower, upper)
            target = target + system.solve(-gradient - system.apply(target - step), ~held)
            outside = (target < lower) | (target > upper)
            if not outside.any():
                break
        yield target.clamp(lower, upper), False

        room = torch.where(newton < 0, lower - step, upper - step) / newton
        first = float(torch.where(room > 0, room, 1.0).min().clamp(max=1))
        for t in (1, 0.3, 0.1, 0.01):
            if t > first:
                yield (step + t * newton).clamp(lower, upper), False
        yield (step + first * (1 + 1e-12) * newton).clamp(lower, upper), True
