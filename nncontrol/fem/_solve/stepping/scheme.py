"""A time scheme: the form that each of its stages solves, and what changes between them."""

import copy
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import ufl
from ufl.corealg.traversal import traverse_unique_terminals

from nncontrol._core.errors import UnsupportedError
from nncontrol.fem._forms import symbolic
from nncontrol.fem._forms.symbolic import Symbol
from nncontrol.fem._solve.equation import as_residual
from nncontrol.fem._solve.stepping.roles import Roles
from nncontrol.fem._solve.stepping.structure import algebraic_part, default_mass
from nncontrol.fem._spaces.function import Constant, Function

# How far before its step's end each stage of a damped step is, and the index of the backward one.
_DAMPED, BACK = (0.5, 0.0, 0.5, 0.0), 2


class Scheme:
    """Step n leads from level n − 1 to level n, here in one stage that solves the user's form.

    Stage 0 stands for the initial state, and is not solved. Arrays have an entry for each stage.
    `lagged` maps symbols to those that read them at the stage before.
    """

    # Whether the initial values of a DoF mean nothing, if some equation has no time derivative.
    algebraic: np.ndarray | None = None
    velocities: tuple[Function, ...] = ()  # Rates that start at the initial one. The user's leads.

    def __init__(
        self, form: ufl.Form, roles: Roles, times: np.ndarray, lagged: Mapping[Symbol, Symbol]
    ) -> None:
        self.form, self.roles, self.times, self.lagged = form, roles, times, dict(lagged)
        self.history, self.lengths = roles.history, _step_lengths(times)
        self.positions = np.arange(len(times))  # Where each stage ends: 1.5 is between two levels.
        # The weights of the residual, and so of a point source, at a stage and at the one before.
        self.weights: tuple[float, Any] = 1.0, 0.0
        self.tables: dict[Symbol, np.ndarray] = {}  # The form's coefficients.
        # What is carried with the state, and its factors for the state's change and the old rates.
        self.rates: dict[Function, np.ndarray] = {}

    @property
    def steps(self) -> np.ndarray:
        return np.ceil(self.positions).astype(int)

    @property
    def last(self) -> np.ndarray:
        """Whether a stage is the last of its step."""
        return np.diff(self.steps, append=len(self.times)) > 0

    def readers(self, symbol: Symbol) -> dict[Symbol, np.ndarray]:
        """The symbols that read one with a value at each level, and at which positions."""
        before = np.concatenate([[0], self.positions[:-1]])
        old = {self.lagged[symbol]: before} if symbol in self.lagged else {}
        return old | {symbol: self.positions}

    def clock(self) -> dict[Symbol, np.ndarray]:
        """The tables of the time, and of the time since the last level."""
        tables, levels = {}, np.arange(len(self.times))
        for symbol in self.roles.clock:
            for reader, positions in self.readers(symbol).items():
                steps = np.ceil(positions).astype(int)
                elapsed = (positions - steps + 1) * self.lengths[steps]
                is_time = symbol is self.roles.time
                tables[reader] = np.interp(positions, levels, self.times) if is_time else elapsed
        return tables

    def shares(self, amplitude: Symbol) -> list[tuple[Symbol, np.ndarray]]:
        """The symbols whose values make up a point source, with their weights."""
        new, old = (np.broadcast_to(w, self.positions.shape).astype(float) for w in self.weights)
        pairs = (amplitude, new), (self.lagged.get(amplitude, amplitude), old)
        return [(symbol, weights) for symbol, weights in pairs if weights.any()]

    def output(self, symbol: Symbol, n: int) -> list[tuple[int, Symbol, Any]]:
        """The levels, symbols and weights whose sum is returned for a symbol at level n."""
        if n == 0 and symbol is self.roles.u and self.algebraic is not None:
            return [(0, symbol, ~self.algebraic), (1, symbol, self.algebraic)]
        return [(n, symbol, 1.0)]

    def _coefficient(self, values: Any) -> Constant:
        """A new Constant that has these values in the stages."""
        symbol = Constant(self.roles.u.space.mesh)
        self.tables[symbol] = np.broadcast_to(values, self.positions.shape)
        return symbol

    def _renew_only(self, keys: Collection[Function], stages: np.ndarray) -> None:
        """Lets only those stages update these of the history."""
        if keys:
            condition = self._coefficient(stages.astype(float)) > 0
            kept = {q: ufl.conditional(condition, self.history[q], q) for q in keys}
            self.history = self.history | kept


class QuasiStatic(Scheme):
    """The first level is solved for too, in a step that takes no time.

    What reads neither the unknown nor a load can only age, and so stays as it is there.
    """

    def __init__(
        self, form: ufl.Form, roles: Roles, times: np.ndarray, lagged: Mapping[Symbol, Symbol]
    ) -> None:
        super().__init__(form, roles, times, lagged)
        self.lengths[0] *= np.finfo(float).eps  # A form may divide by it.
        self.positions = np.concatenate([[0], self.positions])
        causes, history = {roles.u, *roles.series, *roles.data}, self.history
        ageing = [q for q in history if causes.isdisjoint(traverse_unique_terminals(history[q]))]
        self._renew_only(ageing, self.positions > 0)


class MassScheme(Scheme):
    """A scheme that writes its own form, from a stationary residual and a `mass`."""

    def __init__(self, residual: ufl.Form, roles: Roles, times: np.ndarray, mass: Any) -> None:
        super().__init__(residual, roles, times, {s: copy.copy(s) for s in roles.by_level})
        self.lagged[u := roles.u].name = "initial"
        self.mass = default_mass(residual, u) if mass is None else as_residual(mass, u)
        if not self.history.keys().isdisjoint(symbolic.symbols(self.mass)):
            raise UnsupportedError(
                "`mass` cannot read the `history`. Write the step yourself, as a plain TimeStepper."
            )
        self.algebraic = algebraic_part(self.mass, u)

    def _damp(self, levels: np.ndarray) -> np.ndarray:
        """Takes the trapezoidal rule, but damps the steps to some levels, as `theta.py` describes.

        Returns each stage's index in such a step, or else −1.
        """
        index = np.concatenate([range(len(_DAMPED)) if damped else [-1] for damped in levels])
        self.positions = np.cumsum(index <= 0) - 1 - np.take(_DAMPED, index)
        self.weights = 0.5, np.select([index < 0, index == BACK], [0.5, -1.0])
        # Each stage sets out from the history of the old level, so that a material never goes back.
        self._renew_only(self.history, self.last)
        return index

    def _old(self, residual: ufl.Form, replacements: Mapping[Symbol, Any]) -> ufl.Form:
        """The residual as the last stage saw it, with its weight.

        That read the history as it was before its update. So its last change is carried too.
        """
        read = [q for q in self.history if q in residual.coefficients()]
        changes = {q: Function(q.space, name=f"change of {q}") for q in read}
        self.history = self.history | {changes[q]: self.history[q] - q for q in read}
        before = {**self.lagged, **replacements, **{q: q - changes[q] for q in read}}
        return self._coefficient(self.weights[1]) * symbolic.substitute(residual, before)


def _step_lengths(times: np.ndarray) -> np.ndarray:
    """The step that leads to each level, and for the first level the one that leaves it.

    Steps that differ only by rounding are made equal.
    """
    lengths, which = np.unique(np.diff(times), return_inverse=True)
    rounding = min(8 * np.spacing(np.abs(times).max()), 1e-9 * lengths[0])
    group = np.cumsum(np.diff(lengths, prepend=lengths[0]) > rounding)[which]
    means = np.bincount(group, np.diff(times)) / np.bincount(group)
    return means[[group[0], *group]]
