"""The time levels of a stepper, and what changes from one to the next."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from nncontrol._core.errors import InputError
from nncontrol.fem._forms.variables import Directions, values_of
from nncontrol.fem._solve.stepping.history import Update
from nncontrol.fem._solve.stepping.start import Start
from nncontrol.fem._spaces.function import Function
from nncontrol.fem._spaces.values import as_array

# How many past states predict the next.
MEMORY = 3


class Stages:
    """The solves of a scheme: one or more for each step. Step n leads from level n − 1 to level n.

    Args:
        positions: where each stage ends, in levels: 1.5 is half way from level 1 to level 2.
            Stage 0 stands for the initial state, and is not solved.
        lengths: as from `step_lengths`.
    """

    # For each stage, a row for each new rate: its factors for the state's change and the old rates.
    factors: np.ndarray
    older: np.ndarray  # The positions of a second state in the past, if the scheme reads one.
    centred = False  # Whether the velocity that is returned is a mean of the steps' slopes.

    def __init__(self, positions: np.ndarray, lengths: np.ndarray) -> None:
        self.positions, self.lengths = positions, lengths
        self.before = np.concatenate([[0], positions[:-1]])
        self.steps = np.ceil(positions).astype(int)
        self.first = (np.diff(self.steps, prepend=0) > 0).tolist()
        self.last = np.diff(self.steps, append=len(lengths)) > 0
        self.ends = np.flatnonzero(self.last).tolist()  # The stage that gives each level.

    def elapsed(self, positions: np.ndarray) -> np.ndarray:
        """The time since the last level."""
        steps = np.ceil(positions).astype(int)
        return (positions - steps + 1) * self.lengths[steps]


@dataclass
class Schedule:
    """What changes from stage to stage. Variables go by their numbers."""

    times: np.ndarray
    levels: np.ndarray  # Those that are returned.
    stages: Stages
    tables: dict[int, np.ndarray]  # The clock and the scheme's coefficients, by stage.
    # For each series and each of the data, the variables that read it and their positions by stage.
    readers: dict[int, list[tuple[int, list[float]]]]
    rates: list[int]  # What is carried with the state. A velocity is first, and a slope last.
    updates: list[Update]  # Of the history.
    start: Start | None
    algebraic: Function | None  # Marks the DoFs that level 0 takes from level 1.

    def __post_init__(self) -> None:
        self.steps = int(self.levels.max())
        self.history = [i for update in self.updates for i in update.numbers]
        times = np.interp(self.stages.positions, np.arange(len(self.times)), self.times).tolist()
        self.predictors = [
            _extrapolation(times[max(s - MEMORY, 0) : s], t) for s, t in enumerate(times)
        ]

    def reads(self, i: int, s: int) -> Iterator[tuple[int, int, float]]:
        """Each variable that reads i in stage s, with a level and the weight of that level."""
        for reader, positions in self.readers[i]:
            level, beyond = divmod(positions[s], 1)
            yield reader, int(level), 1 - beyond
            if beyond:
                yield reader, int(level) + 1, beyond

    def sources(self, i: int, n: int) -> list[tuple[int, int, Any]]:
        """The stages, variables and weights whose sum is returned for variable i at level n."""
        stages = self.stages
        if i == n == 0 and self.algebraic is not None:
            marks = values_of(self.algebraic)
            return [(0, 0, 1 - marks), (stages.ends[1], 0, marks)]
        if not (stages.centred and i == self.rates[0] and 0 < n < len(self.times) - 1):
            return [(stages.ends[n], i, 1.0)]
        weights = stages.lengths[[n + 1, n]] / stages.lengths[n : n + 2].sum()
        return [(stages.ends[n + k], self.rates[-1], weights[k]) for k in (0, 1)]

    def advance(self, s: int, old: Directions, u: np.ndarray) -> Directions:
        """The state and its rates after stage s, from those before it and the new state."""
        if not self.rates:
            return {0: u}
        parts = np.stack([u - old[0], *(old[i] for i in self.rates)])
        rates = np.tensordot(self.stages.factors[s], parts, 1)
        return {0: u} | dict(zip(self.rates, rates, strict=True))

    def retreat(self, s: int, weights: Directions) -> tuple[np.ndarray, Directions]:
        """The transpose of `advance`: the weights of the new state, and of what was before."""
        if not self.rates:
            return weights[0], {}
        factors = self.stages.factors[s].T
        change, *rates = np.tensordot(factors, [weights[i] for i in self.rates], 1)
        return weights[0] + change, {0: -change} | dict(zip(self.rates, rates, strict=True))


def _extrapolation(times: list[float], t: float) -> np.ndarray:
    """The weights of the states at these times. Those from before a way back get none."""
    if len(times) > 1 and any(a >= b for a, b in pairwise([*times, t])):
        return np.array([0.0, *_extrapolation(times[1:], t)])
    return np.array([math.prod((t - b) / (a - b) for b in times if b != a) for a in times])


def check_times(times: Any) -> np.ndarray:
    times = as_array(times, "`times`")
    if times.ndim != 1 or len(times) < 2 or not (np.diff(times) > 0).all():
        raise InputError("`times` must be two or more increasing numbers, the initial time first.")
    return times


def check_levels(levels: Any, count: int) -> np.ndarray:
    chosen = np.arange(count) if levels is None else np.atleast_1d(np.asarray(levels))
    valid = chosen.ndim == 1 and chosen.size and chosen.dtype.kind in "iu"
    if not valid or chosen.min() < -count or chosen.max() >= count:
        raise InputError(f"`levels` must be indices into the {count} `times`, such as [0, -1].")
    return chosen % count


def step_lengths(times: np.ndarray) -> np.ndarray:
    """The step that leads to each level, and for the first level the one that leaves it.

    Steps that differ only by rounding are made equal.
    """
    lengths, which = np.unique(np.diff(times), return_inverse=True)
    rounding = min(8 * np.spacing(np.abs(times).max()), 1e-9 * lengths[0])
    group = np.cumsum(np.diff(lengths, prepend=lengths[0]) > rounding)[which]
    means = np.bincount(group, np.diff(times)) / np.bincount(group)
    return means[[group[0], *group]]
