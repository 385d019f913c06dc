"""A scheme's equation, and the linear operations between its solves."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property, partial
from itertools import pairwise

import numpy as np
import scipy.sparse

from nncontrol.fem._forms.chain import make_form
from nncontrol.fem._forms.intermediates import sources
from nncontrol.fem._forms.symbolic import Symbol
from nncontrol.fem._solve.equation import Equation, LinearMap
from nncontrol.fem._solve.stepping.history import update_forms
from nncontrol.fem._solve.stepping.operations import Linear, Update
from nncontrol.fem._solve.stepping.scheme import Scheme
from nncontrol.fem._spaces.function import Constant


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
        points: Mapping[Symbol, scipy.sparse.spmatrix],
        equation: Callable[..., Equation],
    ) -> None:
        self.scheme, roles, lagged = scheme, scheme.roles, scheme.lagged
        self.steps, self.ends = scheme.steps.tolist(), np.flatnonzero(scheme.last).tolist()
        tables, forms = scheme.tables | scheme.clock(), update_forms(scheme.history, inputs)
        carried = [lagged[roles.u], *scheme.rates, *scheme.history, *roles.feedback]
        readers = {symbol: scheme.readers(symbol) for symbol in (*roles.series, *roles.data)}
        moving = [
            *inputs,
            *roles.feedback,
            *carried,
            *(r for s in roles.series for r in readers[s]),
        ]
        timed = [*tables, *(reader for symbol in roles.data for reader in readers[symbol])]
        blends = {Constant(roles.u.space.mesh, shape=s.ufl_shape): s for s in points}
        shares = {blend: scheme.shares(symbol) for blend, symbol in blends.items()}
        read = [symbol for own in shares.values() for symbol, _ in own]
        read += [symbol for form, _ in forms for symbol in sources(form)]
        loads = {blend: points[symbol] for blend, symbol in blends.items()}
        self.equation = equation(scheme.form, roles.u, moving, [*timed, *read], loads)
        variables = self.variables = self.equation.variables
        index = variables.index

        self.used = {*read, *(variables.symbols[i] for i in self.equation.used)}
        self.fixed = self.used - {*moving, *timed, *loads, roles.u}  # They keep their `.values`.
        self.state, self.carried = index[carried[0]], {index[symbol] for symbol in carried}
        self.tables, start = tables, self.equation.state.stop
        self.table_places = slice(start, start + len(tables))  # They follow the unknown.
        self.table_rows = np.reshape([*tables.values()], (len(tables), len(self.steps))).T.copy()
        self._readers = {
            index[symbol]: {index[r]: at.tolist() for r, at in own.items() if r in self.used}
            for symbol, own in readers.items()
        }
        self._shares = [(index[b], index[s], (-w).tolist()) for b in shares for s, w in shares[b]]
        keys = ["change", *(index[rate] for rate in scheme.rates)]
        self._rates = [
            (index[rate], key, table)
            for rate, factors in scheme.rates.items()
            for key, table in zip(keys, factors.T, strict=True)
        ]

        self.forms = [make_form(form, variables) for form, _ in forms]
        self.updates, u = [], self.equation.unknown
        self._hand_on = Linear([(self.state, u, 1.0)])
        if self._rates:
            self._hand_on += [("change", u, 1.0), ("change", self.state, -1.0)]
        for j, (form, owners) in enumerate(forms):
            key, reads = ("update", j), {index[symbol] for symbol in sources(form)}
            self.updates.append(partial(Update, key, reads, self.forms[j], owners))
            rows = scipy.sparse.eye(self.forms[j].size, format="csr")
            for symbol in dict.fromkeys(owners):
                own = np.resize([owner is symbol for owner in owners], self.forms[j].size)
                self._hand_on.append((index[symbol], key, LinearMap(rows[own])))
        self._outputs: tuple[Sequence, dict[int, Linear]] = (), {}
        self._start = [self._consistent_start()] if scheme.velocities else []

    def before(self, s: int) -> list[Linear]:
        """Series and data are linear between the levels."""
        terms = Linear()
        for i, readers in self._readers.items():
            for reader, positions in readers.items():
                level, beyond = int(positions[s]), positions[s] % 1.0
                terms.append((reader, (i, level), 1 - beyond))
                if beyond:
                    terms.append((reader, (i, level + 1), beyond))
        loads = Linear([(load, i, weights[s]) for load, i, weights in self._shares])
        return [*filter(None, (terms, loads))]

    def after(self, s: int) -> list[Linear]:
        """What hands on the state, its rates and the history."""
        if not (s and self._rates):
            return [self._hand_on] if s else self._start
        rates = Linear([(rate, key, f) for rate, key, table in self._rates if (f := table.item(s))])
        return [self._hand_on, rates]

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

    def outputs(self, wanted: Sequence[tuple[int, int]]) -> dict[int, Linear]:
        """By stage, what writes the key ("output", j) for each wanted variable and level."""
        if wanted == self._outputs[0]:
            return self._outputs[1]
        stages: dict[int, Linear] = defaultdict(Linear)
        numbers = self.variables.index | {self.scheme.roles.u: self.state}
        for j, (i, n) in enumerate(wanted):
            key, earlier = ("output", j), []
            for level, symbol, weight in self.scheme.output(self.variables.symbols[i], n):
                factor = weight if isinstance(weight, float) else _mask(weight)
                stages[self.ends[level]] += [(key, numbers[symbol], factor), *earlier]
                earlier = [(key, key, 1.0)]
        self._outputs = wanted, dict(stages)
        return self._outputs[1]

    def _consistent_start(self) -> Linear:
        """A second-order scheme would take a jump at a boundary for a velocity, and never lose it.

        So fixed DoFs start at their values, unless a policy gives them, and at rest, unless those
        change. The key "boundary" has the values that no variable gives.
        """
        scheme, equation, index = self.scheme, self.equation, self.variables.index
        terms, keeps = (
            Linear([(self.state, "boundary", 1.0)]),
            np.zeros((2, equation.space.dim), bool),
        )
        keeps[:, equation.free] = True
        for i, lift in equation.lifts.items():
            acts = (symbol := self.variables.symbols[i]) in scheme.roles.feedback
            keeps[:, lift.matrix.getnnz(axis=1) > 0] = [[acts], [acts or symbol in scheme.lagged]]
            terms += [] if acts else [(self.state, i, lift)]
        terms.append((self.state, self.state, _mask(keeps[0])))
        terms += [
            (index[v], index[scheme.velocities[0]], _mask(keeps[1])) for v in scheme.velocities
        ]
        return terms


def _extrapolation(times: list[float], t: float) -> np.ndarray:
    """The weights of the states at these times. Those from before a way back get none."""
    if len(times) > 1 and any(a >= b for a, b in pairwise([*times, t])):
        return np.array([0.0, *_extrapolation(times[1:], t)])
    return np.array([math.prod((t - b) / (a - b) for b in times if b != a) for a in times])


def _mask(keeps: np.ndarray) -> LinearMap:
    return LinearMap(scipy.sparse.diags(keeps.astype(float), format="csr"))
