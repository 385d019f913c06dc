"""The Jacobian of a linear trajectory's readings, from one backward march for each sensor.

Within a *run* of stages that are alike, an adjoint depends only on how long before the reading it
is. So a sensor's readings at all levels share one march, and each leaves it where its run begins.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise

import numpy as np

from nncontrol._core.costs import MEMORY
from nncontrol._core.progress import counted
from nncontrol._core.structure import Sensors
from nncontrol.fem._solve.equation import Solution
from nncontrol.fem._solve.stepping.operations import Arrays, Key, Linear, add
from nncontrol.fem._solve.stepping.schedule import Schedule

# Setting out on a stage takes about as long as this many more columns, and this many more DoFs.
_COLUMNS, _DOFS = 4, 2000


@dataclass
class Sensitivity:
    """A march has a *visit* for each output: (stage reached, readings, sensors, shares)."""

    schedule: Schedule
    runs: np.ndarray
    z: np.ndarray  # At the start.
    keys: Mapping[int, list[Key]]
    outputs: Sequence[tuple[int, int]]
    solutions: Callable[[], Iterator[Solution]]  # They are solved again if `checkpointed`.
    checkpointed: bool
    sensors: Sensors

    def __post_init__(self) -> None:
        assert self.sensors.in_time is not None
        self._matrices = rows, in_time = self.sensors.in_space, self.sensors.in_time.tocsc()
        numbers, parts = dict[bytes, int](), [slice(*ends) for ends in pairwise(rows.indptr)]
        names = (rows.indices[part].tobytes() + rows.data[part].tobytes() for part in parts)
        sensor = np.array([numbers.setdefault(name, len(numbers)) for name in names])
        self._loads = rows[np.unique(sensor, return_index=True)[1]].T
        self._marches: dict[tuple, list[tuple]] = defaultdict(list)  # The latest visit is first.
        for s, (terms,) in sorted(self.schedule.outputs(self.outputs).items(), reverse=True):
            for (_, j), source, factor in terms:
                if type(source) is int and (at := in_time[:, j : j + 1]).nnz:
                    self._marches[source, factor] += [(s, at.indices, sensor[at.indices], at.data)]
        read = self._read(set())  # Members that differ only in their loads share their adjoints.
        self._members = 1 if (read == read[0]).all() else len(read)

    def work(self, i: int) -> float:
        """The DoFs to solve for, or work of that amount."""
        (dim, count), batch, runs = self._loads.shape, len(self.z), self.runs
        (direct, steady), size = self.schedule.entries(i), self.schedule.variables.sizes[i]
        held = self.sensors.in_space.shape[0] * batch * size * len(self.keys[i])
        if self.checkpointed:  # Some factors, and perhaps all states, have to be kept after all.
            held += len(set(runs)) * self._members * 12 * self.schedule.equation.solver.pattern.nnz
            held += 0 if steady else len(runs) * self.z.size
        # A product with the form's derivative by the input, a shared stage, and one output's part.
        product, work = batch * (count / 4 + _COLUMNS) * dim if direct else 0, 0.0
        solve = self._members * (count + _COLUMNS) * dim + _DOFS + (product if steady else 0)
        visit = batch * count * size / 8 + _DOFS + (0 if steady else product) if direct else 0
        for ends in (np.array([s for s, *_ in visits]) for visits in self._marches.values()):
            first, latest = np.unique(runs[ends], return_index=True)
            solves = (ends[latest] - first + 1).sum() + (runs[ends] - 1).clip(0).sum()
            work += solves * solve + ends.sum() * visit
        return work if held <= MEMORY else math.inf

    def columns(self, i: int, width: int) -> Iterator[np.ndarray]:
        """Blocks (entries of the input, batch, readings)."""
        (direct, steady), kept, own = self.schedule.entries(i), self.schedule.kept, self.sensors.own
        question = [self._read(direct), np.array(self.outputs)]
        question += [x for m in self._matrices for x in (m.indptr, m.indices, m.data)]
        asked, whole = kept.pop(i, ([], None))
        if whole is None or not all(map(np.array_equal, asked, question)):
            whole = self._jacobian(i, direct, steady).T
        if steady and 2 * whole.size <= MEMORY:  # No state enters it, so the next call may agree.
            kept[i] = question, whole
        blocks = (whole[start : start + width] for start in range(0, len(whole), width))
        return (b.copy("K") if own is None else np.take_along_axis(b, own[None], 2) for b in blocks)

    def _read(self, direct: set[int]) -> np.ndarray:
        return self.z[:, self.schedule.variables.positions(self.schedule.reads(direct))]

    def _jacobian(self, i: int, direct: set[int], steady: bool) -> np.ndarray:
        """(readings, batch, entries of the input)."""
        runs, keys, batch = self.runs, self.keys[i], len(self.z)
        solved = {s: one for s, one in enumerate(self.solutions(), 1) if runs[s] == s or not steady}
        shape = self.sensors.in_space.shape[0], batch, len(keys), self.schedule.variables.sizes[i]
        places = dict(zip(keys, np.moveaxis(out := np.zeros(shape), 2, 0), strict=True))
        for found, adjoint, visits in counted(self._march(solved), "backward steps"):
            for n, (s, readings, sensors, shares) in enumerate(visits):
                if s and not direct:
                    break
                if s and not (steady and n):
                    weight, multiplier = (
                        np.broadcast_to(x, (batch, *x.shape[1:])) for x in adjoint
                    )
                    found = solved[runs[s] if steady else s].vjp(weight, [*direct], multiplier)
                gradients = dict(found)
                for operation in reversed(self.schedule.before(s)):
                    operation.backward(gradients)
                for key in gradients.keys() & places.keys():
                    rows = gradients[key].transpose(2, 0, 1)[sensors]
                    places[key][readings] += shares[:, None, None] * rows
        return out.reshape(*shape[:2], -1)

    def _march(self, solved: dict[int, Solution]) -> Iterator[tuple[Arrays, tuple, list]]:
        """For visits that share a stage: the weights before it, and its weight and multiplier."""
        schedule, equation, todo = self.schedule, self.schedule.equation, list[tuple]()

        def branch(weights: Arrays, visits: list[tuple]) -> None:
            groups = groupby(visits, lambda visit: self.runs[visit[0]])
            todo.extend((first, dict(weights), [*alike]) for first, alike in groups)

        for (source, factor), visits in self._marches.items():
            weights: Arrays = {"read": np.tile(self._loads.toarray(), (self._members, 1, 1))}
            Linear([("read", source, factor)]).backward(weights)
            branch(weights, visits)
        while todo:
            s, weights, visits = todo.pop()
            for operation in reversed(schedule.after(s, self.z)):
                operation.backward(weights)
            if s:
                solution = Solution(equation, solved[s].z[: self._members], solved[s].jacobians)
                multiplier = solution.adjoint(weight := weights.pop(equation.unknown))
                add(weights, solution.vjp(weight, [*schedule.carried & equation.used], multiplier))
                branch(weights, [(stage - 1, *rest) for stage, *rest in visits])
            yield weights, (weight, multiplier) if s else (), visits
