"""The steps of a problem with constraints. The method is in `optim/_lagrangian.py`."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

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
        keys = ("params", "lower", "upper", "metric")
        groups = [{key: group.get(key) for key in keys} for group in self.optimizer.param_groups]
        self._settings = groups, window, isinstance(self.optimizer, optim.GaussNewton)
        self._lagrangian: Lagrangian | None = None  # It begins at the first evaluation.
        self._earlier: Lagrangian | None = None
        self._steps, self._infeasible = 0, False
        # The others' steps are no shorter for a stiffer penalty.
        self._searches = isinstance(self.optimizer, tuple(_WINDOWS))

    @property
    def stop_reason(self) -> str | None:
        reason = self._lagrangian.verdict(super().stop_reason) if self._lagrangian else None
        return "infeasible" if self._infeasible else reason

    def state_dict(self) -> dict[str, Any]:
        state = self._lagrangian and self._lagrangian.state_dict()
        earlier = {"earlier": self._earlier.state_dict()} if self._earlier and not state else {}
        return {"lagrangian": state, "steps": self._steps, "infeasible": self._infeasible} | earlier

    def load_state_dict(self, state: dict[str, Any]) -> None:
        stored = state.get("lagrangian")
        self._lagrangian = stored and Lagrangian.resume(self._settings, stored)
        if "earlier" in state:
            self._earlier = Lagrangian.resume(self._settings, state["earlier"])
        self._steps, self._infeasible = state.get("steps", 0), state.get("infeasible", False)

    def follow(self, earlier: Descent) -> None:
        """Starts from the multipliers of the phase before."""
        if isinstance(earlier, ConstrainedDescent):
            self._earlier = earlier._lagrangian

    def finish(self, evaluate: Callable[[], Terms]) -> str | None:
        """Corrects the last point so that it meets the constraints. May give a new stop reason."""
        start, lagrangian = self.point, self._lagrangian
        assert start and lagrangian
        try:
            met = lagrangian.restore(evaluate)
            point, sizes = self.measure(evaluate), lagrangian.scaling(evaluate).sizes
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
        start = self.point
        with Trial() as trial:
            point = super()._advance(take_step, evaluate)
        start, lagrangian = start or self.first, self._lagrangian
        stopped = bool(super().stop_reason)
        assert start and lagrangian and start.reading is not None and point.reading is not None
        self._steps += 1
        due = self._searches and lagrangian.outdated(point.loss, point.reading)
        due |= stopped or self._steps.bit_count() == 1
        here = lagrangian.scaling(evaluate) if due else None
        if here and self._searches and (strayed := lagrangian.strays(here)).any():
            trial.reject()
            self.move_to(start.parameters)
            if lagrangian.turn_back(start.reading, here, strayed, evaluate):
                return self._start_afresh(evaluate)
            self.move_to(point.parameters)
            trial.accept()

        self.point, weights, idle = point, lagrangian.weights, lagrangian.idle
        lagrangian.note_stop(super().stop_reason, here)
        changed = lagrangian.accept(point.loss, point.reading, here if stopped else None)
        if lagrangian.idle > idle and lagrangian.idle % 3 == 0:
            # The weights are far too small, the violation has no slope, or there is no way.
            with Trial() as trial:
                self._infeasible = not lagrangian.restore(evaluate)
            if not self._infeasible and point.violated(_TRAPPED):
                lagrangian.restart(lagrangian.scaling(evaluate))
                return self._start_afresh(evaluate)
            self.move_to(point.parameters)
            trial.reject()
        if here:  # A stop stands unless the weights were so far off as to hide the loss.
            changed |= lagrangian.weigh(here) > (100 if stopped else 1)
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
        misfit, regularization, constraints = given = evaluate()
        if self._lagrangian is None:
            self._lagrangian = Lagrangian.begin(self._settings, evaluate, given, self._earlier)
        reading = self._lagrangian.layout.read(constraints)
        point, total = self._point(misfit, regularization, self._lagrangian.penalty(reading))
        point.reading = reading.detach()
        point.constraints = self._lagrangian.describe(point.reading)
        return point, total

    def _merit(self, point: Point) -> float:
        assert self._lagrangian and point.reading is not None
        return point.loss + float(self._lagrangian.penalty(point.reading))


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
