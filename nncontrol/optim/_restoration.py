"""Feasibility restoration: a point nearby that meets the constraints, whatever its objective."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from nncontrol._core.errors import SolveError, UnsupportedError
from nncontrol._core.trials import Trial
from nncontrol.optim._constraints import CLOSE, EXACT, MET, Layout
from nncontrol.optim._derivatives import noise
from nncontrol.optim._lbfgs import LBFGS
from nncontrol.optim._newton import GaussNewton
from nncontrol.optim._objective import Objective, squares
from nncontrol.optim._slopes import Evaluate, Slopes
from nncontrol.optim._variables import Variables

_MOST_PASSES, _MOST_HALVINGS, _OVERSHOOT = 12, 60, 100


class Restoration:
    """Minimises the squares of the violations alone, until they are met, or ``roughly`` so."""

    def __init__(
        self,
        groups: Sequence[dict[str, Any]],
        layout: Layout,
        evaluate: Evaluate,
        slopes: Callable[[], Slopes],
        roughly: bool,
    ) -> None:
        self._groups, self._layout, self._evaluate = groups, layout, evaluate
        self._slopes, self._roughly = slopes, roughly

    def run(self, anchor: Tensor | None) -> bool:
        """Move the parameters to meet the constraints, or else to their least violation: False.

        The violation may have no slope where they are, or a local minimum. So ``anchor``, the
        best point so far, is another start, and so is one off any line of symmetry.
        """
        variables = Variables([dict(group) for group in self._groups])
        x = variables.read()
        aside = variables.advance(x, 0.1 * noise(len(x)) * x.abs().where(x != 0, 1.0))
        if self._descend():
            if self._roughly:  # A product of values on their bounds would leave the fit no slope.
                found = variables.read()
                inside = (variables.lower < found) & (found < variables.upper)
                share = 1e-2 * float((found / x).abs().nan_to_num(0, 0, 0).max().clamp(max=1))
                variables.write(found.where(inside, found.lerp(x, share)))
            return True
        least = variables.read()
        for start in [aside] if anchor is None or torch.equal(anchor, x) else [anchor, aside]:
            variables.write(start)
            with suppress(SolveError), Trial() as trial:
                if self._descend():
                    return True
            trial.reject()
        variables.write(least)
        return False

    def bisect(self, end: Tensor, allowed: Tensor) -> None:
        """Move towards ``end`` until an entry has used a good part of its ``allowed`` excess."""
        variables = Variables([dict(group) for group in self._groups])
        low, high = variables.read(), end
        for _ in range(_MOST_HALVINGS):
            variables.write(middle := (low + high) / 2)
            used = math.inf
            with suppress(SolveError), torch.enable_grad(), Trial() as trial:
                excess = self._layout.binding(self._evaluate()[1][0].detach())
                used = float((excess.abs() / allowed).max())
            if 0.2 < used <= 1:
                return
            if used < 1:
                low = middle
            else:
                high = middle
                trial.reject()
        variables.write(low)

    def _descend(self) -> bool:
        """Each pass has the scales of its own start, which matters if that was far off."""
        slopes, going = self._slopes(), True
        for count in range(_MOST_PASSES):
            if self._worst(slopes, slopes.reading) <= CLOSE or not going:
                break
            # First aim at the limits themselves: one long step well within them can ruin a design.
            exact = self._layout.equalities | ((slopes.reading[0] > 0) & (count == 0))
            going = self._pass(slopes, exact, 200 if count else 20, count == 1) or count < 2
            slopes = self._slopes()
        return self._worst(slopes, slopes.reading) <= MET

    def _worst(self, slopes: Slopes, reading: Tensor) -> float:
        return float((slopes.violations(reading) - self._roughly * slopes.near).max())

    def _pass(self, slopes: Slopes, exact: Tensor, steps: int, guarded: bool) -> bool:
        """Minimise the violations and the ``exact`` excesses. True if that was worth it.

        A slope that nearly vanishes calls for a step that overshoots by orders of magnitude. If
        ``guarded``, an entry that was violated also pays for ending that far within its limit.
        """
        binding, worst = self._layout.binding, dict[float, float]()
        sizes = slopes.sizes.maximum(binding(slopes.reading[0]).abs())

        def violation() -> Objective:
            excess = (reading := self._evaluate()[1])[0]
            objective = squares(excess.where(exact, binding(excess)) / sizes)
            if guarded:
                slack = (-excess / sizes).where(slopes.reading[0] > 0, 0.0)
                objective += squares((slack / _OVERSHOOT).clamp(min=1).log())
            worst[float(objective)] = self._worst(slopes, reading)
            return objective

        values = [math.inf] * 10
        optimizer: GaussNewton | LBFGS = GaussNewton([dict(g) for g in self._groups], tolerance=0)
        for _ in range(steps):
            try:
                values.append(float(optimizer.step(violation)))
            except UnsupportedError:  # many entries, and no second derivatives
                optimizer = LBFGS([dict(group) for group in self._groups], tolerance=0)
                values.append(float(optimizer.step(violation)))
            if worst[values[-1]] <= EXACT:
                return True
            if optimizer.stop_reason or values[-1] > 0.99 * values[-11]:
                break
        return values[-1] < next(iter(worst)) / 2
