"""What the time schemes have in common: their declaration, and the parts of their forms."""

import copy
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import ufl
from ufl.corealg.traversal import traverse_unique_terminals

from nncontrol._core.errors import InputError, UnsupportedError
from nncontrol.fem._forms import symbolic
from nncontrol.fem._forms.symbolic import Expr, Symbol
from nncontrol.fem._layers.inputs import as_list, check_inputs
from nncontrol.fem._layers.moving import check_series
from nncontrol.fem._layers.stepping.history import check_history
from nncontrol.fem._layers.stepping.structure import default_mass
from nncontrol.fem._solve.equation import as_residual
from nncontrol.fem._solve.stepping.schedule import Stages, step_lengths
from nncontrol.fem._spaces.function import Constant, Function

History = Mapping[Function, Expr]
# How far before its step's end each stage of a damped step is, and the index of the backward one.
_STAGES, BACK = (0.5, 0.0, 0.5, 0.0), 2


@dataclass
class Scheme:
    """What a stepper must know of a scheme beside its form. Arrays have an entry for each stage."""

    stages: Stages
    history: History  # In place of the user's.
    # The weights of the residual, and so of a point source, at this stage and at the one before.
    weights: tuple[float, float | np.ndarray] = (1.0, 0.0)
    tables: dict[Constant, np.ndarray] = field(default_factory=dict)  # The form's coefficients.
    older: dict[Symbol, Symbol] = field(default_factory=dict)  # Twins that read at `stages.older`.
    rates: list[Function] = field(default_factory=list)  # What `stages.factors` advance.
    velocities: list[Function] = field(default_factory=list)  # The first rates; the user's leads.
    initial_velocity: Function | None = None
    algebraic: Function | None = None  # Marks the DoFs whose initial values mean nothing.

    def coefficient(self, u: Function, values: Any) -> Constant:
        """A new Constant that has these values in the stages."""
        symbol = Constant(u.space.mesh)
        self.tables[symbol] = np.broadcast_to(values, self.stages.positions.shape)
        return symbol

    def keep_history(self, u: Function, keys: Collection[Function], renewed: np.ndarray) -> None:
        """Let only the stages that are `renewed` update these of the history."""
        if keys:
            condition = self.coefficient(u, renewed.astype(float)) > 0
            kept = {q: ufl.conditional(condition, self.history[q], q) for q in keys}
            self.history = {**self.history, **kept}

    def at_old_level(self, residual: ufl.Form, lagged: Mapping[Symbol, Symbol]) -> ufl.Form:
        """The residual as the last stage saw it.

        That read the history as it was before its update. So its last change is carried too.
        """
        read = [q for q in self.history if q in residual.coefficients()]
        changes = {q: Function(q.space, name=f"change of {q}") for q in read}
        self.history = {**self.history, **{changes[q]: self.history[q] - q for q in read}}
        return symbolic.substitute(residual, {**lagged, **{q: q - changes[q] for q in read}})


def own_scheme(times: np.ndarray, history: History) -> Scheme:
    """For a form of the user's, which is solved once in each step."""
    return Scheme(Stages(np.arange(len(times)), step_lengths(times)), history)


def damped_scheme(
    times: np.ndarray, damped: np.ndarray, u: Function, history: History
) -> tuple[Scheme, np.ndarray]:
    """The trapezoidal rule with the steps to these levels damped, as `theta.py` describes.

    Also each stage's index in such a step, or else −1.
    """
    index = np.concatenate([range(len(_STAGES)) if split else [-1] for split in damped])
    steps = np.repeat(np.arange(len(times)), np.where(damped, len(_STAGES), 1))
    stages = Stages(steps - np.take(_STAGES, index), step_lengths(times))
    scheme = Scheme(stages, history, (0.5, np.select([index < 0, index == BACK], [0.5, -1.0])))
    # Each stage sets out from the history of the old level, so that a material never goes back.
    scheme.keep_history(u, history, stages.last)
    return scheme, index


def quasi_static(times: np.ndarray, history: History, u: Function, loads: list[Symbol]) -> Scheme:
    """The first level is solved for too, in a step that takes no time.

    What reads neither the unknown nor the `loads` can only age, and so stays as it is there.
    """
    lengths = step_lengths(times)
    lengths[0] *= np.finfo(float).eps  # A form may divide by it.
    positions = np.concatenate([[0], np.arange(len(times))])
    scheme, causes = Scheme(Stages(positions, lengths), history), {u, *loads}
    ageing = [q for q in history if causes.isdisjoint(traverse_unique_terminals(history[q]))]
    scheme.keep_history(u, ageing, positions > 0)
    return scheme


def as_initial(given: Any, u: Function, argument: str, name: str) -> Function | None:
    if given is not None and not isinstance(given, Function):
        given = Function(u.space, given, name=name)
    if given is not None and given.space != u.space:
        raise InputError(f"`{argument}` must be on the space of the unknown.")
    return given


def parts_of(
    residual: Any, u: Function, mass: ufl.Form | None, options: Mapping[str, Any]
) -> tuple[ufl.Form, ufl.Form, dict[Symbol, Symbol], History]:
    """The two forms, a twin for the old level of all that changes in a step, and the history."""
    residual = as_residual(residual, u)
    mass = default_mass(residual, u) if mass is None else as_residual(mass, u)
    held = options.get("feedback") or ()
    changing = [u, *as_list(options.get("time")), *as_list(options.get("step"))]
    changing += [s for s in check_series(check_inputs(options.get("series"))) if s not in held]
    changing += options.get("data") or {}
    lagged = {symbol: copy.copy(symbol) for symbol in changing}
    lagged[u].name = "initial"
    history = check_history(options.get("history"), u)
    if not history.keys().isdisjoint(symbolic.symbols(mass)):
        raise UnsupportedError(
            "`mass` cannot read the `history`. Write the step yourself, as a plain TimeStepper."
        )
    return residual, mass, lagged, history
