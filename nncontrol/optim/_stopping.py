"""When an optimiser stops, and whether it may call that convergence."""

import math
from contextlib import suppress
from itertools import product

import numpy as np
import torch
from torch import Tensor

from nncontrol._core.errors import NonFiniteError
from nncontrol.optim._convergence import BlockModel, Response
from nncontrol.optim._optimizer import FullBatchOptimizer, Point

_MOST_RESTARTS = 60
_MOST_TRIALS = 25
# Units that are off by more than this factor may have hidden some values from the method.
_IMBALANCE = 100
# A value without a slope is tried at these multiples of its size.
_FACTORS = [*(10.0**k for k in sorted(range(-12, 13), key=abs)), 0.0]


class SelfStoppingOptimizer(FullBatchOptimizer):
    """A method proposes to stop. That stands only if a `BlockModel` finds every value settled."""

    def objective_changed(self, curvature_too: bool) -> None:
        """The closure is another function from here on, but so like the last that we go on."""
        self._point = None
        for key in ("stop_reason", "hidden", "restarts"):
            self._memory.pop(key, None)
        if curvature_too:
            self._restart(0.0)

    def _iterate(self, point: Point) -> Point:
        """The next accepted point, with its gradient; or ``point``, after calling `_stop`."""
        raise NotImplementedError

    def _response(self, point: Point) -> Response:
        """How the gradient changes with a step from ``point``."""
        raise NotImplementedError

    def _restart(self, stiffness: float) -> None:
        """Forget what was learnt in other units. In the new ones the curvature is as given."""
        raise NotImplementedError

    def _advance(self, point: Point, rescaled: bool = False) -> Point:
        memory, variables, gradient = self._memory, self._variables, self._gradient(point)
        slopes = gradient.abs()
        memory["slopes"] = torch.maximum(memory.get("slopes", slopes), slopes)
        memory.setdefault("first_units", variables.units)
        memory.pop("stop_reason", None)  # that of a looser tolerance
        if memory.pop("hidden", False):
            self._stop(point, converged=True)  # the method could not see its own progress
        else:
            try:
                point = self._iterate(point)
            except NonFiniteError:
                if not memory.get("restarts"):
                    raise
                return self._stop(point, converged=False)  # units from a plateau overflow
        if not self.stop_reason or self._proven(point):
            return point
        # The faint regions of a field are left alone once it fits its data exactly. A prior gives
        # them their scale.
        inexact = abs(point.value) > variables.epsilon * abs(memory["first_value"])
        check = BlockModel(
            variables,
            point.x,
            gradient,
            variables.blocks(memory["slopes"], split_fields=inexact),
            (memory["slopes"] > 0) & (inexact | ~variables.in_fields) & ~variables.under_prior,
            self._response(point),
            max(self.param_groups[0]["tolerance"], variables.epsilon**0.4),
            memory["first_units"],
        )
        return self._review(point, check, rescaled)

    def _proven(self, point: Point) -> bool:
        """Whether all residuals are zero, or all values are pressed against their bounds."""
        if not point.value and all(term.kind != "scalar" for term in point.objective.terms):
            return True
        return bool(self._gradient(point).all() and not self._free_gradient(point).any())

    def _review(self, point: Point, check: BlockModel, rescaled: bool) -> Point:
        """Let the stop stand, or go on in better units."""
        memory, variables = self._memory, self._variables
        units, stiffness = check.units()
        ratios = units / variables.units
        trial = self._follow(point, check) or self._scan(point, check)
        if trial is None and (rescaled or ratios.max() <= _IMBALANCE * ratios.min()):
            return point
        memory["restarts"] = memory.get("restarts", 0) + 1
        if memory["restarts"] > _MOST_RESTARTS:
            return self._stop(trial or point, converged=False)
        del memory["stop_reason"]
        memory["units"] = variables.units = units
        point.model = None  # it holds products with the metric
        self._restart(stiffness)
        return trial or self._advance(point, rescaled=True)

    def _follow(self, point: Point, check: BlockModel) -> Point | None:
        """A better point along one of the check's steps. If one is missed, the stop is a stall."""
        gradient, noise, missed = self._gradient(point), self._noise(point), False
        for step in check.steps:
            watched = step * check.unsettled(step)
            slope, at_stake = float(gradient @ watched), -float(gradient @ step) / 2
            low, share, high = 0.0, 1.0, math.inf
            for _ in range(_MOST_TRIALS if slope else 0):
                far = check.unsettled(share * step).any() or at_stake > check.bulk
                if high < 1.05 * low or not far:
                    break
                trial, left = self._try(point, share * step), -1.0
                rise = math.inf if trial is None else trial.value - point.value
                at_stake = max(at_stake, rise)
                if trial is not None and rise <= noise and self._has_gradient(trial, point):
                    # Rounding in other terms may hide what these values gain. Their slope shows it.
                    left = float(self._gradient(trial) @ watched) / slope
                    if rise < -noise or abs(left) < 0.7:
                        self._memory["hidden"] = rise >= -noise
                        return trial
                low, high = (share, high) if left > 0 else (low, share)
                if high < math.inf:
                    share = (low * high) ** 0.5 or share * min(0.2, share**0.5)
                elif check.concave and left > 1:
                    share *= 2
                else:
                    break
            rounding = max(noise, self._variables.epsilon * check.bulk)
            missed = slope < 0 and (at_stake > rounding or check.concave)
        # At the tip of a cone, such as torch's norm of an exact fit, every difference outweighs it.
        if missed and check.weakest < abs(point.value):
            self._stop(point, converged=False)
        return None

    def _scan(self, point: Point, check: BlockModel) -> Point | None:
        """A better point for values on a plateau or a saddle, where no slope shows the way."""
        x, variables, noise = point.x, self._variables, self._noise(point)
        slopes = self._memory["slopes"]
        flat = check.flat & check.within(self._gradient(point) == 0)
        idle = flat | check.within(slopes == 0)
        # Values that have run far together, such as a source and a conductivity, level off too.
        adrift = check.tied & variables.separate & (x.abs() > 10 * self._memory["first_units"])
        if adrift.any():
            idle, flat = idle | adrift, flat | (adrift & check.unsettled(check.steps[0]))
        if not idle.any() or abs(point.value) < variables.epsilon * check.bulk:
            return None
        felt, signs = bool(slopes[flat].any()), (1, -1) if (x[idle] == 0).any() else (1,)
        for factor, sign in product(_FACTORS, signs):
            step = idle * (torch.where(x == 0, sign, x) * factor - x)
            # So far afield, a model may fail in any way.
            with suppress(ArithmeticError, RuntimeError, ValueError):
                moved = not torch.equal(variables.advance(x, step), x)
                if not moved or (trial := self._try(point, step)) is None:
                    continue
                if trial.value < point.value - noise and self._has_gradient(trial, point):
                    self._memory["restarts"] = 0
                    return trial
                felt |= abs(trial.value - point.value) > noise
        # A value that never matters is as good as any other. On a plateau, nobody can tell.
        if felt and flat.any() and point.value:
            self._stop(point, converged=False)
        return None

    def _noise(self, point: Point) -> float:
        """How much rounding in the model, such as a PDE solve's, may change the objective."""
        return 1e-2 * self._variables.epsilon**0.5 * abs(point.value)

    def _free_gradient(self, point: Point) -> Tensor:
        gradient = self._gradient(point)
        return gradient * ~self._variables.held(point.x, gradient)

    def _negligible(self, point: Point, step: Tensor, decrease: float) -> bool:
        """Whether a step moves no value by the tolerance, or gains less than rounding hides."""
        epsilon = self._variables.epsilon
        if decrease <= 2 * epsilon * abs(point.value):
            return True
        tolerance = max(self.param_groups[0]["tolerance"], 2 * epsilon)
        if decrease <= epsilon**2 * abs(self._memory["first_value"]):
            tolerance **= 0.5  # a flat minimum of value zero fixes only half the digits
        moves, variables = np.abs(step.numpy()), self._variables
        if moves.max() > tolerance * max(np.abs(point.x.numpy()).max(), variables.units.max()):
            return False  # the usual case, found at less cost
        return bool((moves <= tolerance * variables.sizes(point.x).numpy()).all())

    def _stationary(self, point: Point) -> bool:
        """Whether the gradient is too small for a failed search to be anybody's fault."""
        slope = float(self._free_gradient(point).abs() @ self._variables.sizes(point.x))
        return slope <= self._variables.epsilon ** (1 / 3) * abs(point.value)

    def _in_noise(self, point: Point, step: Tensor, decrease: float) -> bool:
        """Whether rounding explains why a step failed."""
        variables = self._variables
        blur = variables.epsilon**0.5 * variables.length(variables.sizes(point.x))
        return decrease <= self._noise(point) or variables.length(step) <= blur

    def _stop(self, point: Point, converged: bool) -> Point:
        self._memory["stop_reason"] = "converged" if converged else "stalled"
        self._memory["tolerance"] = self.param_groups[0]["tolerance"]
        return point
