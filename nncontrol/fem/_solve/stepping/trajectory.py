"""A chain of solves through time, and the sweeps that differentiate it."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from nncontrol._core.errors import InputError, SolveError
from nncontrol._core.progress import counted
from nncontrol._core.structure import Sensors
from nncontrol.fem._forms.variables import Directions
from nncontrol.fem._solve import newton
from nncontrol.fem._solve.equation import Solution
from nncontrol.fem._solve.members import each_member
from nncontrol.fem._solve.stepping.feedback import Action, Policy
from nncontrol.fem._solve.stepping.operations import Arrays, Key, Solve
from nncontrol.fem._solve.stepping.schedule import Schedule
from nncontrol.fem._solve.stepping.sensitivity import Sensitivity


class _Values(Arrays):
    """Values by key. Those of variables lie in `z`, and the data are asked for as they are read."""

    def __init__(self, z: np.ndarray, slices: list[slice], data: Mapping[int, Callable]) -> None:
        self.z, self._slices, self._data = z, slices, data

    def __missing__(self, key: Key) -> np.ndarray:
        return self.z[:, self._slices[key]] if type(key) is int else self._data[key[0]](key[1])

    def write(self, arrays: Arrays) -> None:
        for key, array in arrays.items():
            if type(key) is int:
                self.z[:, self._slices[key]] = array
            else:
                self[key] = array.copy()

    def apply(self, operations: list[Any]) -> None:
        for operation in operations:
            self.write(operation.value(self))


class Trajectory:
    """The stages of one call, as a list of operations.

    Args:
        z: what is known of the variables at the start.
        inputs: the values of the call, for the first variables. Those for a series have every
            level, and those for an action are its policy's parameters.
        data: for some variables, their (1, size) values as a function of the level.
        outputs: variables with a level each. The `value` has them end to end.
        checkpoint: whether to keep only what begins each of about √stages stretches, so that a
            sweep solves each stretch again when it gets there. With None, it keeps only the first.
        examine: as for an `Action`.
    """

    def __init__(
        self,
        schedule: Schedule,
        z: np.ndarray,
        inputs: Sequence[np.ndarray],
        data: Mapping[int, Callable[[int], np.ndarray]],
        policies: Sequence[Policy],
        outputs: Sequence[tuple[int, int]],
        checkpoint: bool | None,
        examine: bool,
    ) -> None:
        self._schedule, self._equation, self._batch = schedule, schedule.equation, len(z)
        scheme, index = schedule.scheme, schedule.variables.index
        self._keys: dict[int, list[Key]] = {i: [i] for i in range(len(inputs))}
        for symbol in scheme.roles.series:
            self._keys[index[symbol]] = [(index[symbol], n) for n in range(len(scheme.times))]
        self._policies, states = [], [schedule.state, *(index[v] for v in scheme.velocities)]
        for policy in policies:
            i = index[policy.symbol]
            self._keys[i] = [("parameters", i)]
            reads = states[: 1 + policy.reads_velocity] + self._keys[i]
            self._policies.append((policy, i, reads, dict[int, float](), examine))
        self._sizes = [whole.shape[1] for whole in inputs]
        self._values = values = _Values(z, schedule.variables.slices, data)
        values.write(self._split(dict(enumerate(inputs))))
        values["boundary"] = self._equation.boundary_values[None]

        self._wanted, self._outputs = outputs, schedule.outputs(outputs)
        stop = max(self._outputs) + 1
        length = math.isqrt(stop) + 1 if checkpoint else stop
        self._stretches = [range(s, min(s + length, stop)) for s in range(0, stop, length)]
        self._starts: list[tuple[list[np.ndarray], Arrays]] = []
        self._kept: list[Any] = []
        older: list[np.ndarray] = []
        self._z = z.copy()
        for stretch in self._stretches:
            carried = {i: values[i].copy() for i in schedule.carried}
            self._starts.append(([state.copy() for state in older], carried))
            for operations, recording in self._march(stretch, older):
                values.apply(recording)
                self._kept += operations + recording if checkpoint is False else []
        parts = [values.pop(("output", j)) for j in range(len(outputs))]
        self.value = np.concatenate(parts, axis=1)
        self._ends = np.cumsum([0, *(part.shape[1] for part in parts)]).tolist()

    def _march(self, stretch: range, older: list[np.ndarray]) -> Iterator[tuple[list, list]]:
        """Each stage's operations, and those for its outputs. `older` keeps two past states."""
        schedule, values, times = self._schedule, self._values, self._schedule.scheme.times
        jacobians: list[Any] = [None] * self._batch
        for s in counted(stretch, "time steps"):
            n, z, recent = schedule.steps[s], values.z, [*older, values[schedule.state]]
            before = schedule.before(s)
            if self._policies and n > schedule.steps[max(s - 1, 0)]:
                before[:0] = [Action(*policy, n, times[n - 1]) for policy in self._policies]
            schedule.set_tables(s, z)
            try:
                values.apply(before)
                if s:
                    before.append(Solve(self._solve(s, z, recent, jacobians)))
                    values.z, older[:] = z.copy(), recent[-2:]
                values.apply(after := schedule.after(s, z))
            except (SolveError, InputError) as error:
                growth = _growth(recent) if isinstance(error, SolveError) else ""
                start = "With no `initial`, solving the first level at" if s else "At"
                where = f"In step {n}, to" if n else start
                error.args = (f"{where} t = {times[n]:.15g}: {growth}{error}",)
                raise
            yield before + after, self._outputs.get(s, [])

    def _solve(self, s: int, z: np.ndarray, recent: list[np.ndarray], jacobians: list) -> Solution:
        """Solves in place. Newton's method starts from the `recent` states, and the `jacobians`."""
        equation = self._equation
        equation.impose(z)
        if equation.linear:
            return equation.solve_linear(z)

        def solve(b: int) -> None:
            start = z[b].copy()
            start[equation.state] = recent[-1][b]
            guess = np.dot(self._schedule.predictors[s], [state[b] for state in recent])
            jacobians[b] = newton.solve(equation, z[b], start, jacobians[b], guess[equation.free])
            if not jacobians[b].large:
                # The adjoint will want these factors anyway, and they shorten the next step.
                jacobians[b].factorize()

        each_member(solve, z)
        return Solution(equation, z, jacobians)

    def _operations(self, number: int) -> list[Any]:
        """Those of a stretch."""
        if self._kept:
            return self._kept
        older, carried = self._starts[number]
        self._values.z = self._z.copy()
        self._values.write(carried)
        return [one for a, b in self._march(self._stretches[number], [*older]) for one in a + b]

    def _solutions(self) -> Iterator[Solution]:
        for number in range(len(self._stretches)):
            yield from (one.solution for one in self._operations(number) if isinstance(one, Solve))

    @property
    def z(self) -> Iterator[np.ndarray]:
        return (row for solution in self._solutions() for row in solution.z)

    def sensitivity(self, sensors: Sensors) -> Sensitivity | None:
        if (runs := self._schedule.runs) is None:
            return None
        call = self._z, self._keys, self._wanted, self._solutions, not self._kept
        return Sensitivity(self._schedule, runs, *call, sensors)

    def _split(self, inputs: Directions) -> Arrays:
        """From the call's inputs, or their tangents, to arrays by key."""
        arrays: Arrays = {}
        for i, whole in inputs.items():
            keys = self._keys[i]
            whole = whole[:1] if keys[0] == ("parameters", i) else whole  # All members share them.
            parts = whole.reshape(len(whole), len(keys), -1, *whole.shape[2:])
            arrays.update(zip(keys, parts.swapaxes(0, 1), strict=True))
        return arrays

    def _join(self, gradients: Arrays, wanted: Sequence[int], k: int) -> Directions:
        """The transpose of `_split`."""
        out = {}
        for i in wanted:
            zero = np.zeros((self._batch, self._sizes[i] // len(self._keys[i]), k))
            out[i] = np.concatenate([gradients.get(key, zero) for key in self._keys[i]], axis=1)
        return out

    def _tangents(self, tangents: Directions, k: int) -> Arrays:
        sizes = self._schedule.variables.sizes
        zeros = {i: np.zeros((self._batch, sizes[i], k)) for i in self._schedule.carried}
        return zeros | self._split(tangents)

    def _weights(self, weights: np.ndarray) -> Arrays:
        return {("output", j): weights[:, a:b] for j, (a, b) in enumerate(pairwise(self._ends))}

    def jvp(self, tangents: Directions, k: int) -> np.ndarray:
        now = self._tangents(tangents, k)
        for number in range(len(self._stretches)):
            for operation in counted(self._operations(number), "operations forward in time"):
                operation.forward(now, k)
        return np.concatenate([now["output", j] for j in range(len(self._ends) - 1)], axis=1)

    def vjp(self, weights: np.ndarray, wanted: Sequence[int]) -> Directions:
        now, active = self._weights(weights), self._schedule.active(wanted)
        for number in reversed(range(len(self._stretches))):
            for operation in counted(self._operations(number)[::-1], "operations backward in time"):
                operation.backward(now, active)
        return self._join(now, wanted, weights.shape[2])

    def hvp(
        self, weight: np.ndarray, tangents: Directions, wanted: Sequence[int], k: int
    ) -> Directions:
        now, schedule = self._tangents(tangents, k), self._schedule
        starts = [{i: now[i] for i in schedule.carried}]
        for number in range(len(self._stretches) - 1):
            for operation in self._operations(number):
                operation.forward(now, k)
            starts.append({i: now[i] for i in schedule.carried})
        weights, changes = self._weights(weight), Arrays()
        carried, active = schedule.active(()), schedule.active(wanted)
        for number in reversed(range(len(self._stretches))):
            now.update(starts.pop())
            met = [(operation, operation.forward(now, k)) for operation in self._operations(number)]
            for operation, moves in reversed(met):
                operation.second_order(weights, changes, moves, carried, active)
        return self._join(changes, wanted, k)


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
