"""Feasibility restoration: a point nearby that meets the constraints, whatever its objective."""

import math
from contextlib import suppress

import torch
from torch import Tensor

from nncontrol._core.errors import SolveError, UnsupportedError
from nncontrol._core.trials import Trial
from nncontrol.optim._constraints import CLOSE, EXACT, MET, Program
from nncontrol.optim._derivatives import noise
from nncontrol.optim._lbfgs import LBFGS
from nncontrol.optim._newton import GaussNewton
from nncontrol.optim._objective import Objective, squares
from nncontrol.optim._scaling import Scaling
from nncontrol.optim._variables import Variables

_MOST_PASSES, _MOST_HALVINGS, _OVERSHOOT = 12, 60, 100


def restore(program: Program, anchor: Tensor | None, roughly: bool = False) -> bool:
    """Move to meet the constraints, if only ``roughly``; or else to the least violation: False.

    The violation may have no slope where they are, or a local minimum. So ``anchor``, the
    best point so far, is another start, and so is one off any line of symmetry.
    """
    variables = Variables(program.groups)
    x = variables.read()
    aside = variables.advance(x, 0.1 * noise(len(x)) * x.abs().where(x != 0, 1.0))
    if _descend(program, roughly):
        if roughly:  # A product of values on their bounds would leave the fit no slope.
            found = variables.read()
            inside = (variables.lower < found) & (found < variables.upper)
            share = 1e-2 * float((found / x).abs().nan_to_num(0, 0, 0).max().clamp(max=1))
            variables.write(found.where(inside, found.lerp(x, share)))
        return True
    least = variables.read()
    for start in [aside] if anchor is None or torch.equal(anchor, x) else [anchor, aside]:
        variables.write(start)
        with suppress(SolveError), Trial() as trial:
            if _descend(program, roughly):
                return True
        trial.reject()
    variables.write(least)
    return False


def bisect(program: Program, end: Tensor, allowed: Tensor) -> None:
    """Move towards ``end`` until an entry has used a good part of its ``allowed`` excess."""
    variables = Variables(program.groups)
    low, high = variables.read(), end
    for _ in range(_MOST_HALVINGS):
        variables.write(middle := (low + high) / 2)
        used = math.inf
        with suppress(SolveError), Trial() as trial:
            excess = program.layout.binding(program.evaluate()[1][0].detach())
            used = float((excess.abs() / allowed).max())
        if 0.2 < used <= 1:
            return
        if used < 1:
            low = middle
        else:
            high = middle
            trial.reject()
    variables.write(low)


def _descend(program: Program, roughly: bool) -> bool:
    """Each pass has the scales of its own start, which matters if that was far off."""
    start, going = Scaling(program), True
    for count in range(_MOST_PASSES):
        if start.worst(start.reading, roughly) <= CLOSE or not going:
            break
        going = _pass(start, count, roughly) or count < 2
        start = Scaling(program)
    return start.worst(start.reading, roughly) <= MET


def _pass(start: Scaling, count: int, roughly: bool) -> bool:
    """Minimise the squares of the violations alone. True if that was worth it.

    The first pass aims at the limits themselves, as one long step well within them can ruin a
    design. A slope that nearly vanishes calls for a step that overshoots by orders of magnitude,
    so in the second, an entry that was violated also pays for ending that far within its limit.
    """
    program, violated, worst = start.program, start.reading[0] > 0, dict[float, float]()
    exact, binding = program.layout.equalities | (violated & (count == 0)), program.layout.binding
    sizes = start.sizes.maximum(binding(start.reading[0]).abs())

    def violation() -> Objective:
        excess = (reading := program.evaluate()[1])[0]
        objective = squares(excess.where(exact, binding(excess)) / sizes)
        if count == 1:
            slack = (-excess / sizes).where(violated, 0.0)
            objective += squares((slack / _OVERSHOOT).clamp(min=1).log())
        worst[float(objective)] = start.worst(reading, roughly)
        return objective

    values = [math.inf] * 10
    optimizer: GaussNewton | LBFGS = GaussNewton(map(dict, program.groups), tolerance=0)
    for _ in range(200 if count else 20):
        try:
            values.append(float(optimizer.step(violation)))
        except UnsupportedError:  # many entries, and no second derivatives
            optimizer = LBFGS(map(dict, program.groups), tolerance=0)
            values.append(float(optimizer.step(violation)))
        if worst[values[-1]] <= EXACT:
            return True
        if optimizer.stop_reason or values[-1] > 0.99 * values[-11]:
            break
    return values[-1] < next(iter(worst)) / 2
