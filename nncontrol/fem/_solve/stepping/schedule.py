"""A scheme's equation, and the linear operations between its solves."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np
import ufl
from scipy.sparse import diags, eye, spmatrix

from nncontrol._core import ranks
from nncontrol.fem._forms.chain import make_form
from nncontrol.fem._forms.intermediates import sources
from nncontrol.fem._forms.symbolic import Symbol
from nncontrol.fem._solve.equation import Equation, LinearMap
from nncontrol.fem._solve.stepping.history import update_forms
from nncontrol.fem._solve.stepping.operations import Linear, Update
from nncontrol.fem._solve.stepping.scheme import Scheme
from nncontrol.fem._spaces.function import Constant, Function

# Bytes. A longer trajectory is checkpointed, and no more factorisations than this are kept.
_MEMORY_BUDGET = 256 * 2**20
# Bytes for the terms that depend on time alone, which are kept from one call to the next.
_SOURCE_BUDGET = 16 * 2**20


class Schedule:
    """In a stage the policies act, `before` runs, the equation is solved, and then `after` runs.

    Level n of the series or the data with the number i has the key (i, n).

    Args:
        inputs: the first variables, for which a call has values.
        points: for the amplitudes of point sources, the test functions' values at their points.
        equation: makes the `Equation` of a form, given its inputs, other variables and loads.
    """

    def __init__(
        self,
        scheme: Scheme,
        inputs: Sequence[Symbol],
        points: Mapping[Symbol, spmatrix],
        equation: Callable[..., Equation],
    ) -> None:
        self.scheme, roles, state = scheme, scheme.roles, scheme.lagged[scheme.roles.u]
        self.steps, self.ends = scheme.steps.tolist(), np.flatnonzero(scheme.last).tolist()
        self.tables, updates = scheme.tables | scheme.clock(), update_forms(scheme.history, inputs)
        readers = {symbol: scheme.readers(symbol) for symbol in (*roles.series, *roles.data)}
        # The equation sees each point source through one more Constant, the sum of its shares.
        loads = {s: Constant(roles.u.space.mesh, shape=s.ufl_shape) for s in points}
        shares = [(loads[s], *share) for s in points for share in scheme.shares(s)]

        carried = [*roles.feedback, state, *scheme.rates, *scheme.history]
        moving = [*inputs, *carried, *(reader for s in roles.series for reader in readers[s])]
        timed = [*self.tables, *(reader for s in roles.data for reader in readers[s])]
        read = [*(s for _, s, _ in shares), *(s for form, _ in updates for s in sources(form))]
        matrices = {loads[symbol]: matrix for symbol, matrix in points.items()}
        self.equation = equation(scheme.form, roles.u, moving, [*timed, *read], matrices)
        self.variables, index = self.equation.variables, self.equation.variables.index
        self.used = {*read, *(self.variables.symbols[i] for i in self.equation.used)}
        self.fixed = self.used - {*moving, *timed, *matrices, roles.u}  # They keep their `.values`.
        self.state, self.carried = index[state], {index[symbol] for symbol in carried}

        self._table_rows = np.array([*self.tables.values()]).reshape(-1, len(self.steps)).T
        self._readers = {
            index[symbol]: {index[r]: at.tolist() for r, at in own.items() if r in self.used}
            for symbol, own in readers.items()
        }
        self._shares = [(index[load], index[s], (-w).tolist()) for load, s, w in shares]
        keys, self._rates = ["change", *(index[rate] for rate in scheme.rates)], []
        for rate, factors in scheme.rates.items():
            self._rates += [(index[rate], *term) for term in zip(keys, factors.T, strict=True)]
        self._start = [self._consistent_start()] if scheme.velocities else []
        self._hand_on = Linear([(self.state, u := self.equation.unknown, 1.0)])
        self._hand_on += [("change", u, 1.0), ("change", self.state, -1.0)] if self._rates else []
        self.forms = [make_form(form, self.variables) for form, _ in updates]
        self._updates = [self._update(j, *update) for j, update in enumerate(updates)]
        self._outputs: tuple[Sequence, dict] = (), {}
        self._constant = {*self.fixed, *inputs} - {*carried, *roles.series}
        self._reads = {u: self.equation.slope.reads}
        self.kept: dict[int, tuple] = {}  # By a `Sensitivity`, for the next call.

    def _update(self, j: int, form: ufl.Form, owners: list[Function]) -> Callable[..., Update]:
        """It has the values of several history variables, and each is handed its own."""
        key, index, size = ("update", j), self.variables.index, self.forms[j].size
        for symbol in dict.fromkeys(owners):
            own = np.resize([owner is symbol for owner in owners], size)
            self._hand_on.append((index[symbol], key, LinearMap(eye(size, format="csr")[own])))
        return partial(Update, key, {index[s] for s in sources(form)}, self.forms[j], owners)

    def set_tables(self, s: int, z: np.ndarray) -> None:
        start = self.equation.state.stop  # They follow the unknown.
        z[:, start : start + len(self.tables)] = self._table_rows[s]

    def before(self, s: int) -> list[Any]:
        """Series and data are linear between the levels."""
        # Data need not exist at a level that no step reads.
        if not ((self._readers or self._shares) and (s or self._start)):
            return []
        terms = Linear()
        for i, readers in self._readers.items():
            for reader, positions in readers.items():
                level, beyond = int(positions[s]), positions[s] % 1.0
                terms.append((reader, (i, level), 1 - beyond))
                if beyond:
                    terms.append((reader, (i, level + 1), beyond))
        loads = Linear([(load, i, weights[s]) for load, i, weights in self._shares])
        return [*filter(None, (terms, loads))]

    def after(self, s: int, z: np.ndarray) -> list[Any]:
        """What hands on the state, the history and the rates from a solved `z`."""
        if not s:
            return self._start
        operations: list[Any] = [update(z) for update in self._updates]
        operations.append(self._hand_on)
        if self._rates:
            terms = [(rate, key, f) for rate, key, table in self._rates if (f := table.item(s))]
            operations.append(Linear(terms))
        return operations

    @cached_property
    def predictors(self) -> list[np.ndarray]:
        """For each stage, the weights of up to three states before it in a guess at its own."""
        levels = self.scheme.times
        times = np.interp(self.scheme.positions, np.arange(len(levels)), levels).tolist()
        return [_extrapolation(times[max(s - 3, 0) : s], t) for s, t in enumerate(times)]

    def active(self, wanted: Iterable[int]) -> set[int]:
        """The variables through which gradients reach these inputs."""
        active = {self.equation.unknown, *self.carried}
        active.update(*(self._readers.get(i, [i]) for i in wanted))
        return active | {load for load, i, _ in self._shares if i in active}

    def reads(self, variables: Iterable[int] = ()) -> list[Symbol]:
        """What the residual's derivatives depend on: by the state, and by these variables."""
        symbols, form = self.variables.symbols, self.equation.form
        wanted = sorted({self.equation.unknown, *self.carried, *variables})
        for i in set(wanted) - self._reads.keys():
            plain = isinstance(symbols[i], Function | Constant)  # Not a mesh, nor a law's weights.
            self._reads[i] = getattr(form.slope(i), "reads", []) if plain else symbols
        return [*dict.fromkeys(symbol for i in wanted for symbol in self._reads[i])]

    @cached_property
    def runs(self) -> np.ndarray | None:
        """For each stage, the first of those next to it that do the same to a change of the state.

        None if what they do depends on the state or on the time.
        """
        scheme, stages, time = self.scheme, np.arange(len(self.steps)), self.scheme.roles.time
        if not self.equation.linear or scheme.history or scheme.roles.feedback:
            return None
        read = set(self.reads()) - self._constant
        if not read <= self.tables.keys() - {time, scheme.lagged.get(time)}:
            return None
        rows = np.column_stack(
            [stages > 0, *scheme.rates.values(), *(self.tables[s] for s in read)]
        )
        return np.maximum.accumulate(stages * (rows != np.roll(rows, 1, axis=0)).any(axis=1))

    def entries(self, i: int) -> tuple[set[int], bool]:
        """The variables by which an input enters the stages, and whether alike throughout a run."""
        direct = (self.active([i]) & self.equation.used) - self.carried
        return direct, set(self.reads(direct)) <= {*self._constant, *self.reads()}

    def outputs(self, wanted: Sequence[tuple[int, int]]) -> dict[int, list[Linear]]:
        """By stage, what writes the key ("output", j) for each wanted variable and level."""
        if wanted == self._outputs[0]:
            return self._outputs[1]
        stages: dict[int, Linear] = defaultdict(Linear)
        numbers = self.variables.index | {self.scheme.roles.u: self.state}
        for j, (i, n) in enumerate(wanted):
            key, earlier = ("output", j), Linear()
            for level, symbol, weight in self.scheme.output(self.variables.symbols[i], n):
                factor = weight if isinstance(weight, float) else _mask(weight)
                stages[self.ends[level]] += [(key, numbers[symbol], factor), *earlier]
                earlier = Linear([(key, key, 1.0)])
        self._outputs = wanted, {s: [terms] for s, terms in stages.items()}
        return self._outputs[1]

    def _consistent_start(self) -> Linear:
        """A second-order scheme would take a jump at a boundary for a velocity, and never lose it.

        So fixed DoFs start at their values, unless a policy gives them, and at rest, unless those
        change. The key "boundary" has the values that no variable gives.
        """
        scheme, equation, index = self.scheme, self.equation, self.variables.index
        terms = Linear([(self.state, "boundary", 1.0)])
        keeps = np.zeros((2, equation.space.dim), bool)  # Of the given state, and of the velocity.
        keeps[:, equation.free] = True
        for i, lift in equation.lifts.items():
            acts = (symbol := self.variables.symbols[i]) in scheme.roles.feedback
            keeps[:, lift.matrix.getnnz(axis=1) > 0] = [[acts], [acts or symbol in scheme.lagged]]
            terms += [] if acts else [(self.state, i, lift)]
        velocities = [index[velocity] for velocity in scheme.velocities]
        terms += [(i, velocities[0], _mask(keeps[1])) for i in velocities]
        return Linear([*terms, (self.state, self.state, _mask(keeps[0]))])


def _extrapolation(times: list[float], t: float) -> np.ndarray:
    """The weights of the states at these times. Those from before a way back get none."""
    if len(times) > 1 and any(a >= b for a, b in pairwise([*times, t])):
        return np.array([0.0, *_extrapolation(times[1:], t)])
    return np.array([math.prod((t - b) / (a - b) for b in times if b != a) for a in times])


def _mask(keeps: np.ndarray) -> LinearMap:
    return LinearMap(diags(keeps.astype(float), format="csr"))


def plan_memory(schedule: Schedule, batch: int, level: int) -> bool:
    """Sizes what is kept, and says whether the steps up to a level are to be checkpointed."""
    equation, scheme, roles = schedule.equation, schedule.scheme, schedule.scheme.roles
    # A generous guess at the fill of a factorisation, with the copies kept beside it.
    factor_bytes = 100 * equation.solver.pattern.nnz
    reads, solves = set(equation.slope.reads), schedule.ends[level]
    changing = {*roles.by_level, *scheme.lagged.values(), *roles.feedback} - {roles.step}
    changing |= {*scheme.rates, *scheme.history}
    shares_factors, vectors = equation.linear and reads.isdisjoint(changing), [equation.residual]
    if equation.linear:
        vectors.append(equation.load)
        tables = [schedule.tables[s][1:].tolist() for s in reads - changing if s in schedule.tables]
        matrices = len(set(zip(*tables, strict=True))) or 1
        matrices *= 1 if reads.isdisjoint([*roles.inputs, *roles.feedback]) else batch
        equation.matrices.capacity = min(matrices, max(2, batch, _MEMORY_BUDGET // factor_bytes))
        shares_factors &= matrices <= equation.matrices.capacity
    for vector in vectors:
        size = 8 * (equation.space.dim + len(vector.memo.positions)) + 300
        vector.memo.capacity = max(1, min(solves, _SOURCE_BUDGET // size))
    step_bytes = 8 * equation.variables.size + 1000 + (0 if shares_factors else factor_bytes)
    return bool(ranks.largest(batch * solves * step_bytes) > _MEMORY_BUDGET)
