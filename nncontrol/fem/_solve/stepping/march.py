"""A chain of solves through time.

Variable 0 of the equation is the previous state, and the schedule's `rates` and `history` are
carried from stage to stage. Among the inputs of the whole chain, their numbers stand for the
initial values, that of an action for its policy's parameters, and the others keep their meaning.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from nncontrol._core.errors import InputError, SolveError
from nncontrol.fem._forms.variables import Directions
from nncontrol.fem._solve import newton
from nncontrol.fem._solve.equation import Equation, Solution
from nncontrol.fem._solve.jacobian import Jacobian
from nncontrol.fem._solve.stepping.feedback import Feedback
from nncontrol.fem._solve.stepping.schedule import MEMORY, Schedule


class March:
    """The stages of one call.

    With `checkpoint`, only the states that begin each of about √stages stretches are kept, and a
    sweep solves each stretch again when it gets there.
    """

    def __init__(
        self,
        equation: Equation,
        schedule: Schedule,
        z: np.ndarray,
        series: dict[int, np.ndarray],
        data: dict[int, Callable[[int], np.ndarray]],
        feedback: Sequence[Feedback],
        outputs: Sequence[int],
        checkpoint: bool,
    ) -> None:
        """`z` holds the initial state and all that is constant; `series` (batch, levels, size).

        The value is the `outputs` end to end: what is carried at the schedule's levels, and an
        action at every step.
        """
        self._equation, self._schedule, self._z, self._series = equation, schedule, z, series
        self._feedback = {one.number: one for one in feedback}
        self._carried = [0, *schedule.rates, *schedule.history]
        self._by_level = data | {i: v.swapaxes(0, 1).__getitem__ for i, v in series.items()}
        # For each stage, the variables that are returned, where in the value, and their weights.
        self._places: dict[int, list[tuple[int, slice, Any]]] = {}
        self._size = 0
        for i in outputs:
            steps = range(1, schedule.steps + 1)
            for n in steps if i in self._feedback else schedule.levels.tolist():
                place = slice(self._size, self._size + equation.variables.sizes[i])
                for s, source, weight in schedule.sources(i, n):
                    self._places.setdefault(s, []).append((source, place, weight))
                self._size = place.stop
        stop = max(self._places) + 1
        length = math.isqrt(stop) + 1 if checkpoint else stop
        self._stretches = [range(s, min(s + length, stop)) for s in range(1, stop, length)]
        self._starts: list[tuple[list[np.ndarray], Directions]] = []
        self._kept: list[Solution] | None = None if checkpoint else []

        now = {i: z[:, equation.variables.slices[i]] for i in self._carried}
        if schedule.start:
            now |= schedule.start.value(self._variables(0, now))
        recent, self.value = [now[0]], np.zeros((len(z), self._size))
        self._record(self.value, 0, now)
        for stretch in self._stretches:
            renewed = {0, *self._acting(stretch.start)[1]}
            others = {i: values for i, values in now.items() if i not in renewed}
            self._starts.append(([u.copy() for u in recent], others))
            for s, solution in zip(stretch, self._march(stretch, recent, now), strict=True):
                self._record(self.value, s, now)
                if self._kept is not None:
                    self._kept.append(solution)

    def _record(self, out: np.ndarray, s: int, values: Directions) -> None:
        for i, place, weight in self._places.get(s, ()):
            out[:, place] += weighted(values[i], weight)

    def _acting(self, s: int) -> tuple[int, dict[int, Feedback]]:
        """The step of a stage, and the policies if they act in it. Later ones hold the actions."""
        stages = self._schedule.stages
        return stages.steps.item(s), self._feedback if stages.first[s] else {}

    def _read(self, i: int, s: int, at: Callable[[int], np.ndarray]) -> Directions:
        """What the variables of stage s make of i, which has the values `at` the levels."""
        found: Directions = {}
        for reader, level, weight in self._schedule.reads(i, s):
            part = at(level) if weight == 1 else weight * at(level)
            found[reader] = found[reader] + part if reader in found else part
        return found

    def _variables(self, s: int, now: Directions) -> np.ndarray:
        z, slices = self._z.copy(), self._equation.variables.slices
        for i, table in self._schedule.tables.items():
            z[:, slices[i]] = table[s]
        for values in (now, *(self._read(i, s, at) for i, at in self._by_level.items())):
            for i, part in values.items():
                z[:, slices[i]] = part
        return z

    def _march(
        self, stretch: range, recent: list[np.ndarray], now: Directions
    ) -> Iterator[Solution]:
        """Take these stages. The `recent` states, and the values `now`, are updated in place."""
        equation, schedule = self._equation, self._schedule
        jacobians: list[Any] = [None] * len(self._z)
        for s in stretch:
            z, (n, acting) = self._variables(s, now), self._acting(s)
            try:
                for i, feedback in acting.items():
                    z[:, equation.variables.slices[i]] = now[i] = feedback.value(n, now)
                equation.impose(z)
                if equation.linear:
                    solution = equation.solve_linear(z)
                else:
                    jacobians = [
                        self._solve(s, z[b], [state[b] for state in recent], jacobians[b])
                        for b in range(len(z))
                    ]
                    solution = Solution(equation, z, jacobians)
                for update in schedule.updates:
                    now.update(update.value(z))
            except (SolveError, InputError) as error:
                growth = _growth(recent) if isinstance(error, SolveError) else ""
                where = f"In step {n}, to" if n else "With no `initial`, solving the first level at"
                error.args = (f"{where} t = {schedule.times[n]:.15g}: {growth}{error}",)
                raise
            recent[:] = *recent[1 - MEMORY :], solution.value
            now.update(schedule.advance(s, now, recent[-1]))
            yield solution

    def _solve(
        self, s: int, z: np.ndarray, recent: list[np.ndarray], older: Jacobian | None
    ) -> Jacobian:
        equation = self._equation
        start = z.copy()
        start[equation.state] = recent[-1]
        guess = np.dot(self._schedule.predictors[s], recent)[equation.free]
        jacobian = newton.solve(equation, z, start, older, guess)
        if not jacobian.large:
            # The adjoint will want these factors anyway, and they shorten the next step.
            jacobian.factorize()
        return jacobian

    def _solutions(self, number: int) -> list[Solution]:
        if self._kept is not None:
            return self._kept
        recent, others = self._starts[number]
        return list(self._march(self._stretches[number], list(recent), {0: recent[-1]} | others))

    def members(self) -> Iterator[np.ndarray]:
        for number in range(len(self._stretches)):
            for solution in self._solutions(number):
                yield from solution.z


def weighted(values: np.ndarray, weight: Any) -> np.ndarray:
    """(batch, size, ...) values times a number, or one for each of the `size` entries."""
    if isinstance(weight, np.ndarray):
        return (weight * values.swapaxes(1, -1)).swapaxes(1, -1)
    return values if weight == 1 else weight * values


def _growth(recent: list[np.ndarray]) -> str:
    """Says so if the states grow ever faster, or have nearly overflowed."""
    sizes = [float(np.abs(state).max()) for state in recent]
    faster = len(sizes) == 3 and sizes[2] - sizes[1] > 1.1 * (sizes[1] - sizes[0]) > 0
    if not (faster or sizes[-1] > 1e100):
        return ""
    return (
        f"The trajectory seems to blow up: its largest values so far end in "
        f"{', '.join(f'{size:.3g}' for size in sizes)}. The PDE may be unstable for these inputs, "
        "or the steps too long for the scheme.\n"
    )
