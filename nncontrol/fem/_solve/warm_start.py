"""What a nonlinear layer remembers, so that each solve starts where the last one ended."""

from typing import Any

import numpy as np
import torch

from nncontrol._core import ranks
from nncontrol._core.progress import counted
from nncontrol.fem._solve import newton
from nncontrol.fem._solve.equation import Equation, Solution
from nncontrol.fem._solve.jacobian import REMEMBERED, Jacobian, dot, norm


class WarmStart:
    """Solves for one batch after another, at first from a `stored` state if there is one."""

    def __init__(self, guess: np.ndarray | None, stored: dict[str, Any]) -> None:
        self.guess, self._stored = None if guess is None else guess.copy(), stored
        self._equation: Any = None
        self._history: list[np.ndarray] = []  # The last solved batches, newest first.
        self._jacobians: list[Jacobian] = []

    def solve(self, equation: Equation, z: np.ndarray, guess: np.ndarray | float) -> Solution:
        """Solves in place, after `impose`. With no past, it starts at the state `guess`."""
        if equation is not self._equation:
            self._restore(equation)
        if self._history and equation.same_inputs(z, self._history[0]):
            return Solution(equation, self._history[0], self._jacobians)
        jacobians = []
        for member, row in enumerate(counted(z, "members of the batch")):
            start, older, predicted = row.copy(), None, None
            start[equation.state] = guess
            if past := [solved[member % len(solved)] for solved in self._history]:
                start, older = past[0], self._jacobians[member % len(self._jacobians)]
            if older is not None and len(past) > 1:
                predict = self._combine if older.large else self._extend
                predicted = predict(row, past, older)
            jacobians.append(newton.solve(equation, row, start, older, predicted))
        # Only now, so that a failed solve never seeds the next.
        kept = REMEMBERED if jacobians[0].large else 2
        self._history, self._jacobians = [z, *self._history][:kept], jacobians
        return Solution(equation, z, jacobians)

    def _combine(self, z: np.ndarray, past: list[np.ndarray], jacobian: Jacobian) -> np.ndarray:
        equation, trial = self._equation, z.copy()

        def residual(x: np.ndarray) -> np.ndarray:
            trial[equation.free_in_z] = x
            return newton.or_nan(lambda: equation.residual(trial)[equation.free], len(x))

        with np.errstate(all="ignore"):
            return jacobian.predict([row[equation.free_in_z] for row in past], residual)

    def _extend(self, z: np.ndarray, past: list[np.ndarray], _: Jacobian) -> np.ndarray | None:
        """Follows the secant through the last two solutions, if the inputs keep to that line."""
        equation, last = self._equation, past[0]
        move, previous = z - last, last - past[1]
        slope = previous[equation.free_in_z]
        move[equation.state] = previous[equation.state] = 0
        overlap, length = dot(move, previous), dot(previous, previous)
        if overlap**2 <= 0.5 * length * dot(move, move) or abs(overlap) > 2.5 * length:
            return None
        return last[equation.free_in_z] + overlap / length * slope

    def state(self) -> dict[str, Any]:
        """Enough to repeat the next solve to the last bit. Factors can be made again."""
        if not self._history:
            return self._stored
        state = {
            "solutions": [torch.tensor(z) for z in self._history],
            "factorized_at": [torch.tensor(jacobian.origin) for jacobian in self._jacobians],
            "adjoints": [[torch.tensor(x) for x in j.adjoints] for j in self._jacobians],
        }
        return self._equation.stored(state)

    def _restore(self, equation: Equation) -> None:
        """Forgets the solutions of any other equation, and takes the stored ones if they fit."""
        history, jacobians = [], []
        if state := self._stored and equation.restored(self._stored):
            history = _arrays(state["solutions"])
            members = history[0], _arrays(state["factorized_at"]), state["adjoints"]
            for row, origin, adjoints in zip(*members, strict=True):
                jacobian = equation.jacobian(origin)
                if not ranks.everywhere(np.array_equal(row, origin)):
                    jacobian = equation.jacobian(row, jacobian)
                jacobian.adjoints = [x for x in _arrays(adjoints) if len(x) == len(equation.free)]
                jacobians.append(jacobian)
            if not _solves(equation, history[0], jacobians):
                history, jacobians = [], []
        self._equation, self._history, self._jacobians = equation, history, jacobians
        self._stored = {}


def _arrays(tensors: list[torch.Tensor]) -> list[np.ndarray]:
    return [tensor.numpy(force=True).copy() for tensor in tensors]


def _solves(equation: Equation, z: np.ndarray, jacobians: list[Jacobian]) -> bool:
    """Whether a batch solves this equation. A checkpoint may be from another."""
    imposed = z.copy()
    equation.impose(imposed)
    imposed[:, equation.free_in_z] = z[:, equation.free_in_z]
    for row, jacobian in zip(imposed, jacobians, strict=True):
        correction = jacobian.factors.solve(equation.residual(row)[equation.free])
        if not norm(correction) <= max(100 * equation.tolerance, 1e-7) * norm(row[equation.state]):
            return False
    return ranks.everywhere(np.array_equal(imposed, z))
