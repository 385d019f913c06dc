"""The steps of a problem with constraints. The method is in `optim/_lagrangian.py`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nncontrol import optim
from nncontrol._core.trials import Trial
from nncontrol._problem.recipe import Recipe
from nncontrol.controls import Control
from nncontrol.optim import Lagrangian, Objective
from nncontrol.strategies._descent import Descent, Point, Terms

# Over how many steps an optimiser's progress shows. Those with momentum or no search need ten.
_WINDOWS = {optim.GaussNewton: 1, optim.NewtonCG: 1, torch.optim.LBFGS: 1, optim.LBFGS: 3}
# A violation that is more than the jitter of a fixed learning rate.
_TRAPPED = 1e-2


class ConstrainedDescent(Descent):
    """The optimiser sees the loss plus the Lagrangian's penalty, which changes between steps."""

    def __init__(self, control: Control, recipe: Recipe) -> None:
        super().__init__(control, recipe)
        window = next((n for cls, n in _WINDOWS.items() if isinstance(self.optimizer, cls)), 10)
        linearises = isinstance(self.optimizer, optim.GaussNewton)
        self._lagrangian = Lagrangian(self.optimizer.param_groups, window, linearises)
        self._steps, self._infeasible = 0, False
        # The others' steps are no shorter for a stiffer penalty.
        self._searches = isinstance(self.optimizer, tuple(_WINDOWS))

    @property
    def stop_reason(self) -> str | None:
        return "infeasible" if self._infeasible else self._lagrangian.verdict(super().stop_reason)

    def state_dict(self) -> dict[str, Any]:
        state = self._lagrangian.state_dict()
        return {"lagrangian": state, "steps": self._steps, "infeasible": self._infeasible}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._lagrangian.load_state_dict(state.get("lagrangian"))
        self._steps, self._infeasible = state.get("steps", 0), state.get("infeasible", False)

    def follow(self, earlier: Descent) -> None:
        """Starts from the multipliers of the phase before."""
        if isinstance(earlier, ConstrainedDescent):
            self._lagrangian.inherit(earlier._lagrangian)

    def finish(self, evaluate: Callable[[], Terms]) -> str | None:
        """Corrects the last point so that it meets the constraints. May give a new stop reason."""
        start, lagrangian, read = self.point, self._lagrangian, partial(self._read, evaluate)
        assert start is not None
        try:
            met = lagrangian.restore(read)
            point, sizes = self.measure(evaluate), lagrangian.slopes(read).sizes
        except BaseException:
            self.go_to(start)
            raise
        assert point.reading is not None
        self.point, point.constraints = point, lagrangian.describe(point.reading, sizes)
        for name, found in point.constraints.items():
            for key in found.keys() & {"multiplier", "multipliers"}:
                # The correction has not aimed at a minimum, and what cannot be had has no price.
                given = start.constraints[name][key]
                found[key] = given if met else np.multiply(given, np.nan).tolist()
        if not met:
            return "infeasible"
        slight = lagrangian.negligible(point.loss - start.loss, start.loss)
        spoilt = self.stop_reason == "converged" and not slight
        return "stalled" if self._infeasible or spoilt else None

    def _advance(self, take_step: Callable[..., Any], evaluate: Callable[[], Terms]) -> Point:
        lagrangian, read, start = self._lagrangian, partial(self._read, evaluate), self.point
        with Trial() as trial:
            point = super()._advance(take_step, evaluate)
        start, stopped = start or self.first, bool(super().stop_reason)
        assert start is not None and start.reading is not None and point.reading is not None
        self._steps += 1
        due = self._searches and lagrangian.outdated(point.loss, point.reading)
        slopes = lagrangian.slopes(read) if due or stopped or self._steps.bit_count() == 1 else None
        if slopes and self._searches and (strayed := lagrangian.strays(slopes)).any():
            trial.reject()
            self.move_to(start.parameters)
            if lagrangian.turn_back(start.reading, slopes, strayed, read):
                return self._start_afresh(evaluate)
            self.move_to(point.parameters)
            trial.accept()

        self.point, weights, idle = point, lagrangian.weights, lagrangian.idle
        lagrangian.note_stop(super().stop_reason, slopes)
        changed = lagrangian.accept(point.loss, point.reading, slopes if stopped else None)
        if lagrangian.idle > idle and lagrangian.idle % 3 == 0:
            # The weights are far too small, the violation has no slope, or there is no way.
            with Trial() as trial:
                self._infeasible = not lagrangian.restore(read)
            if not self._infeasible and point.violated(_TRAPPED):
                lagrangian.restart(lagrangian.slopes(read))
                return self._start_afresh(evaluate)
            self.move_to(point.parameters)
            trial.reject()
        if slopes:  # A stop stands unless the weights were so far off as to hide the loss.
            changed |= lagrangian.weigh(slopes) > (100 if stopped else 1)
        if changed and isinstance(self.optimizer, optim.SelfStoppingOptimizer):
            ratios = (lagrangian.weights / weights).log10().abs()
            self.optimizer.objective_changed(curvature_too=bool((ratios > 1).any()))
        elif changed:
            if isinstance(self.optimizer, torch.optim.LBFGS):
                self.optimizer.state.clear()
            point.gradient = self.measure(evaluate).gradient
        return point

    def _start_afresh(self, evaluate: Callable[[], Terms]) -> Point:
        self.optimizer.state.clear()
        if isinstance(self.optimizer, optim.SelfStoppingOptimizer):
            self.optimizer.objective_changed(curvature_too=False)
        return self.measure(evaluate)

    def _evaluate(self, evaluate: Callable[[], Terms]) -> tuple[Point, Objective]:
        misfit, regularization, constraints = evaluate()
        objective, read = Objective.of(misfit) + regularization, partial(self._read, evaluate)
        reading = self._lagrangian.read(objective, constraints, read)
        point, total = self._point(misfit, regularization, self._lagrangian.penalty(reading))
        point.reading = reading.detach()
        point.constraints = self._lagrangian.describe(point.reading)
        return point, total

    def _merit(self, point: Point) -> float:
        assert point.reading is not None
        return point.loss + float(self._lagrangian.penalty(point.reading))

    def _read(self, evaluate: Callable[[], Terms]) -> tuple[Objective, Tensor]:
        misfit, regularization, constraints = evaluate()
        objective, read = Objective.of(misfit) + regularization, partial(self._read, evaluate)
        return objective, self._lagrangian.read(objective, constraints, read)


def complaint(point: Point | None, stop_reason: str | None) -> str | None:
    """Names the constraints that the point violates, if there are any."""
    if point is None or not point.violated():
        return None
    listed = "; ".join(
        "`{}` is {value:.7g} and should be {} {limit:.7g}".format(
            name, found["kind"].replace("_", " ").replace("equal", "equal to"), **found
        )
        for name, found in point.constraints.items()
        if name in point.violated()
    )
    if stop_reason != "infeasible":
        return f"The fit is unfinished, and its control violates constraints: {listed}."
    return (
        f"The constraints cannot be met: {listed}. No control nearby comes closer. Loosen them or "
        "the bounds, or try another start."
    )
