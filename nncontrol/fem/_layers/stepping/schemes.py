"""Time schemes: the form of one step, from a PDE's mass and its stationary part."""

import copy
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import ufl

from nncontrol._core.errors import InputError, UnsupportedError
from nncontrol.fem._forms import symbolic
from nncontrol.fem._forms.symbolic import Expr, Symbol
from nncontrol.fem._layers.inputs import as_list, check_inputs
from nncontrol.fem._layers.moving import check_series
from nncontrol.fem._layers.stepping.history import check_history
from nncontrol.fem._solve.equation import as_residual
from nncontrol.fem._spaces.function import Constant, Function


class Scheme(NamedTuple):
    """What a stepper must know of a scheme beside its form."""

    weight: float = 1.0  # The new level's share in a point source.
    rates: tuple[Function, ...] = ()  # The velocity, and maybe the acceleration, at the old level.
    # In place of the step's length: a row for each new rate, and one for the acceleration that the
    # mass meets. Each holds its factors for the state's change and for the old rates.
    factors: Constant | None = None
    radius: float = 1.0
    initial_velocity: Function | None = None
    history: Mapping[Function, Expr] | None = None  # In place of the user's.

    def table(self, steps: np.ndarray) -> np.ndarray:
        """The values of `factors` for steps of these lengths, the first of which is unused."""
        dt, one = steps[:, None], np.eye(3)
        change, v, a = one
        # Under a constant acceleration. A first step is taken so, and so needs no initial one.
        new = 2 * change / dt**2 - 2 * v / dt
        table = np.stack([v + dt * new, new, new], axis=1)
        if len(self.rates) < 2:
            return table[:, ::2, :2]
        _check_gradual(steps[1:])
        alpha_m, alpha_f = (2 * self.radius - 1) / (self.radius + 1), 1 - self.weight
        gamma, beta = 0.5 - alpha_m + alpha_f, (1 - alpha_m + alpha_f) ** 2 / 4
        new = (change / dt**2 - v / dt - (0.5 - beta) * a) / beta
        rows = v + dt * ((1 - gamma) * a + gamma * new), new, (1 - alpha_m) * new + alpha_m * a
        table[2:] = np.stack(rows, axis=1)[2:]
        return table


def _check_gradual(steps: np.ndarray) -> None:
    """Steps that alternate by a factor of two can already make generalised-α unstable."""
    changes = np.diff(np.log(steps))
    jumps = np.flatnonzero(np.abs(changes) > np.log(1.5))
    if len(jumps) > 4 and changes.min() < 0 < changes.max():
        raise UnsupportedError(
            f"The steps grow and shrink, {len(jumps)} times by more than half, first at step "
            f"{jumps[0] + 2}. With a `spectral_radius` below 1 that can be unstable. Let them "
            "change gradually, or leave it at 1, which is stable for any steps."
        )


def theta_step(
    residual: Any, u: Function, theta: float, mass: ufl.Form | None, options: Mapping[str, Any]
) -> tuple[ufl.Form, dict[str, Any]]:
    """The form, and the stepper's arguments that go with it."""
    if not 0 <= theta <= 1:
        raise InputError(f"`theta` must be between 0 and 1, not {theta}.")
    residual, mass, lagged = _parts(residual, u, mass, options)
    step = options.get("step")
    step = Constant(u.space.mesh, name="step") if step is None else step
    form, history = (1 / step) * (mass - symbolic.substitute(mass, lagged)), None
    form += theta * residual
    if theta < 1:
        old, history = _at_old_level(residual, lagged, check_history(options.get("history"), u))
        form += (1 - theta) * old
    return form, {"previous": lagged, "step": step, "_scheme": Scheme(theta, history=history)}


def newmark_step(
    residual: Any,
    u: Function,
    velocity: Function | None,
    initial_velocity: Any,
    radius: float,
    mass: ufl.Form | None,
    options: Mapping[str, Any],
) -> tuple[ufl.Form, dict[str, Any]]:
    """Generalised-α after Chung and Hulbert, with the residuals of the two levels blended."""
    if not 0 <= radius <= 1:
        raise InputError(f"`spectral_radius` must be between 0 and 1, not {radius}.")
    residual, mass, lagged = _parts(residual, u, mass, options)
    velocity = Function(u.space, name="initial velocity") if velocity is None else velocity
    if not isinstance(velocity, Function) or velocity.space != u.space or velocity == u:
        raise InputError("`velocity` must be a second fem.Function on the space of the unknown.")
    slope = symbolic.differentiate(symbolic.expand(mass), u)
    linear = not slope.empty() and symbolic.is_affine(mass, slope, u)
    if not linear or velocity in symbolic.symbols(mass):
        raise InputError(
            "`mass` must be linear in the unknown, which stands for the acceleration there, and "
            "free of the velocity, as `rho * inner(u, v) * dx` is."
        )

    # With no damping, the old acceleration drops out.
    rates = (velocity,) if radius == 1 else (velocity, Function(u.space, name="acceleration"))
    weight, parts = 1 / (radius + 1), [u - lagged[u], *rates]
    factors = Constant(u.space.mesh, shape=(len(parts), len(parts)), name="step")
    new_velocity, acceleration = (
        sum((factors[row, j] * part for j, part in enumerate(parts)), ufl.zero(*u.ufl_shape))
        for row in (0, len(rates))
    )
    between = {now: weight * now + (1 - weight) * old for now, old in lagged.items()}
    form = symbolic.substitute(mass, between | {u: acceleration})
    form += weight * symbolic.substitute(residual, {velocity: new_velocity})
    history = check_history(options.get("history"), u)
    history = {q: ufl.replace(update, {velocity: new_velocity}) for q, update in history.items()}
    if weight < 1:
        old, history = _at_old_level(residual, lagged, history)
        form += (1 - weight) * old
    start = as_initial(initial_velocity, u, "initial_velocity", "initial velocity")
    scheme = Scheme(weight, rates, factors, radius, start, history)
    return form, {"previous": lagged, "_scheme": scheme}


def _at_old_level(
    residual: ufl.Form, lagged: Mapping[Symbol, Symbol], history: Mapping[Function, Expr]
) -> tuple[ufl.Form, dict[Function, Expr]]:
    """The residual as the last step saw it, and the history that this takes.

    That step read the history as it was a level earlier still. So its last change is carried too.
    """
    read = [q for q in history if q in residual.coefficients()]
    changes = {q: Function(q.space, name=f"change of {q}") for q in read}
    old = symbolic.substitute(residual, {**lagged, **{q: q - changes[q] for q in read}})
    return old, {**history, **{changes[q]: history[q] - q for q in read}}


def as_initial(given: Any, u: Function, argument: str, name: str) -> Function | None:
    if given is not None and not isinstance(given, Function):
        given = Function(u.space, given, name=name)
    if given is not None and given.space != u.space:
        raise InputError(f"`{argument}` must be on the space of the unknown.")
    return given


def _parts(
    residual: Any, u: Function, mass: ufl.Form | None, options: Mapping[str, Any]
) -> tuple[ufl.Form, ufl.Form, dict[Symbol, Symbol]]:
    """The two forms, and a twin for the old level of all that changes within a step."""
    residual = as_residual(residual, u)
    if mass is None:
        mass = ufl.inner(u, ufl.TestFunction(u.space)) * ufl.dx
        if u.ufl_element().is_mixed and len(set(u.ufl_element().sub_elements)) > 1:
            warnings.warn(
                "The default `mass` gives every part of this mixed space a time derivative, which "
                "a pressure, a flux or a multiplier seldom has. Give `mass`, with the parts that "
                "have one.",
                stacklevel=4,
            )
    held = options.get("feedback") or ()
    changing = [u, *as_list(options.get("time")), *as_list(options.get("step"))]
    changing += [s for s in check_series(check_inputs(options.get("series"))) if s not in held]
    changing += options.get("data") or {}
    lagged = {symbol: copy.copy(symbol) for symbol in changing}
    lagged[u].name = "initial state"
    mass = as_residual(mass, u)
    if not check_history(options.get("history"), u).keys().isdisjoint(symbolic.symbols(mass)):
        raise UnsupportedError(
            "`mass` cannot read the `history`. Write the step yourself, as a plain TimeStepper."
        )
    return residual, mass, lagged
