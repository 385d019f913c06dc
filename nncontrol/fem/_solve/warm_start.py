"""What a nonlinear layer remembers, so that each solve starts where the last one ended."""

from typing import Any

import numpy as np
import torch

from nncontrol._core import ranks
from nncontrol.fem._solve import newton
from nncontrol.fem._solve.equation import Equation, Solution
from nncontrol.fem._solve.jacobian import REMEMBERED, Jacobian, dot, norm
from nncontrol.fem._solve.members import Piece, each_member


class WarmStart:
    """Solves for one batch after another, at first from a `stored` state if there is one."""

    def __init__(self, guess: np.ndarray | None, stored: dict[str, Any]) -> None:
        self.guess, self._stored = None if guess is None else guess.copy(), stored
        self.first: np.ndarray | None = None  # A state for each member, in place of the guess.
        self._equation: Any = None
        self._history: list[np.ndarray] = []  # The last solved batches, newest first.
        self._jacobians: list[Any] = []  # None for a member whose factors were let go.

    def solve(self, equation: Equation, z: np.ndarray, guess: Any, piece: Piece | None) -> Solution:
        """Solves in place, after `impose`. With no past, it starts at the state `guess`."""
        if equation is not self._equation:
            self._restore(equation)
        history, first = self._history, self.first
        members = piece.members if piece else range(len(z))

        def past(b: int) -> tuple[list[np.ndarray], Any]:
            older = self._jacobians[members[b] % len(history[0])] if history else None
            return [solved[members[b] % len(solved)] for solved in history], older

        def solve(b: int) -> Jacobian:
            (states, older), start, predicted = past(b), z[b].copy(), None
            start[equation.state] = guess if first is None else first[members[b] % len(first)]
            if older is not None and len(states) > 1:
                predicted = (self._combine if older.large else self._extend)(z[b], states, older)
            return newton.solve(equation, z[b], states[0] if states else start, older, predicted)

        last: Any = history and (history[0].take(members, 0, mode="wrap") if piece else history[0])
        if not (history and equation.same_inputs(z, last)):
            jacobians = each_member(solve, z)
        else:
            z, jacobians = last, [past(b)[1] for b in range(len(z))]
            if piece is None or piece.differentiable:
                jacobians = each_member(lambda b: jacobians[b] or equation.jacobian(z[b]), z)
        # Only now, so that a failed solve never seeds the next.
        if piece:
            self._gather(piece, z, jacobians)
        elif z is last:
            self._jacobians = jacobians
        else:
            self._remember(z, jacobians)
        return Solution(equation, z, jacobians)

    def _gather(self, piece: Piece, z: np.ndarray, jacobians: list) -> None:
        """A member that fails keeps the start that it had, or else takes the first solution."""
        if "solved" not in piece.notes:
            before = self._history[0] if self._history else z[:1]
            whole = before.take(range(piece.batch), 0, mode="wrap")
            piece.notes["solved"] = whole, (kept := [None] * piece.batch)

            def finish() -> None:
                if not (self._history and np.array_equal(whole, before)):
                    self._remember(whole, kept)

            piece.at_end.append(finish)
        whole, kept = piece.notes["solved"]
        whole[piece.members] = z
        if piece.differentiable or len(z) == piece.batch:
            for member, jacobian in zip(piece.members, jacobians, strict=True):
                kept[member] = jacobian

    def _remember(self, z: np.ndarray, jacobians: list) -> None:
        # Older solutions serve a prediction, which is of use only with factors.
        kept = 1 if jacobians[0] is None else REMEMBERED if jacobians[0].large else 2
        self._history, self._jacobians = [z, *self._history][:kept], jacobians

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
        members = [*zip(self._history[0], self._jacobians, strict=True)]
        state = {
            "solutions": [torch.tensor(z) for z in self._history],
            "factorized_at": [torch.tensor(j.origin if j else row) for row, j in members],
            "adjoints": [[torch.tensor(x) for x in j.adjoints] if j else [] for _, j in members],
            "unfactorized": [b for b, (_, j) in enumerate(members) if j is None],
        }
        return self._equation.stored(state)

    def _restore(self, equation: Equation) -> None:
        """Forgets the solutions of any other equation, and takes the stored ones if they fit."""
        history, jacobians = [], list[Any]()
        if state := self._stored and equation.restored(self._stored):
            history = _arrays(state["solutions"])
            members = history[0], _arrays(state["factorized_at"]), state["adjoints"]
            for row, origin, adjoints in zip(*members, strict=True):
                jacobian = equation.jacobian(origin)
                if not ranks.everywhere(np.array_equal(row, origin)):
                    jacobian = equation.jacobian(row, jacobian)
                jacobian.adjoints = [x for x in _arrays(adjoints) if len(x) == len(equation.free)]
                if not _solves(equation, row, jacobian):
                    history, jacobians = [], []
                    break
                let_go = len(jacobians) in state.get("unfactorized", ())
                jacobians.append(None if let_go else jacobian)
        self._equation, self._history, self._jacobians = equation, history, jacobians
        self._stored = {}


def _arrays(tensors: list[torch.Tensor]) -> list[np.ndarray]:
    return [tensor.numpy(force=True).copy() for tensor in tensors]


def _solves(equation: Equation, z: np.ndarray, jacobian: Jacobian) -> bool:
    """Whether a member solves this equation. A checkpoint may be from another."""
    row = z.copy()
    equation.impose(row[None])
    row[equation.free_in_z] = z[equation.free_in_z]
    correction = jacobian.factors.solve(equation.residual(row)[equation.free])
    small = norm(correction) <= max(100 * equation.tolerance, 1e-7) * norm(row[equation.state])
    return small and ranks.everywhere(np.array_equal(row, z))
