"""Schemes for mass(∂²u/∂t²) + residual(u, ∂u/∂t, t) = 0.

Each new rate is a combination of the state's change and the old rates. After a kink in a Dirichlet
value, the scheme's own velocity alternates about the right one, at that boundary and near it. That
does not move the state. So where a boundary is driven, that velocity stays hidden, and the user's
comes from differences of the states.

Average acceleration keeps the modes that are too fast for its steps. That is right for a wave, but
not where the residual would dissipate them. There the default takes a damped first step.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl

from nncontrol._core.errors import InputError, UnsupportedError
from nncontrol.fem._forms import symbolic
from nncontrol.fem._forms.symbolic import Expr, Symbol
from nncontrol.fem._layers.inputs import as_list
from nncontrol.fem._layers.stepping.schemes import Scheme, damped_scheme, own_scheme, parts_of
from nncontrol.fem._layers.stepping.structure import algebraic_part, has_constraint, is_partial
from nncontrol.fem._spaces.function import Function


def newmark_step(
    residual: Any,
    u: Function,
    times: np.ndarray,
    velocity: Function | None,
    radius: float | None,
    mass: ufl.Form | None,
    options: Mapping[str, Any],
) -> tuple[ufl.Form, dict[Symbol, Symbol], Scheme]:
    """Generalised-α after Chung and Hulbert, with the residuals of the two levels blended."""
    residual, mass, lagged, history = parts_of(residual, u, mass, options)
    velocity = Function(u.space, name="initial_velocity") if velocity is None else velocity
    _check_parts(u, velocity, mass)
    dissipative = radius is None and velocity in symbolic.symbols(residual)
    radius = _radius(radius, residual, mass, u)
    weight, changing = 1 / (radius + 1), [*lagged, *(options.get("feedback") or ())]
    driven = any(getattr(bc, "source", None) in changing for bc in as_list(options.get("bcs")))

    if dissipative and radius == 1:
        scheme, index = damped_scheme(times, np.arange(len(times)) == 1, u, history)
    else:
        scheme, index = own_scheme(times, history), np.full(len(times), -1)
        scheme.weights = weight, 1 - weight
    stages, scheme.algebraic = scheme.stages, algebraic_part(mass, u)
    past = np.broadcast_to(scheme.weights[1], index.shape)[:, None]  # The old residual's weight.
    own = Function(u.space, name="hidden velocity") if driven else velocity
    scheme.velocities = [*dict.fromkeys([velocity, own])]
    # With no damping, the old acceleration drops out.
    old_acceleration, slope = (
        Function(u.space, name="acceleration"),
        Function(u.space, name="slope"),
    )
    scheme.rates = [*scheme.velocities, *[old_acceleration] * (radius < 1), *[slope] * driven]
    parts = [u - lagged[u], *scheme.rates]
    unit = dict(zip([u, *scheme.rates], np.eye(len(parts)), strict=True))

    def combined(rows: np.ndarray) -> Expr:
        columns = zip(rows.T, parts, strict=True)
        terms = [scheme.coefficient(u, column) * part for column, part in columns if column.any()]
        return sum(terms[1:], terms[0])

    dt, old = stages.lengths[stages.steps, None], (unit[own], unit.get(old_acceleration, 0.0))
    *new, inertia = _generalised_alpha(dt, radius, unit[u], *old)
    rows = dict(zip([own, old_acceleration], new, strict=True))
    if (staged := index >= 0).any():
        rows[own][staged] = (2 * unit[u] / dt - 2 * past * unit[own])[staged]
        inertia[staged] = ((rows[own] - unit[own]) / dt)[staged]
    if driven:
        lean = dt / (dt + np.roll(dt, 1)) * (stages.steps > 1)[:, None]
        rows[slope] = unit[u] / dt + (index > 0)[:, None] * unit[slope]
        rows[velocity] = (1 + lean) * rows[slope] - lean * unit[slope]
        stages.centred = not options.get("feedback")
    stages.factors = np.stack([rows[rate] for rate in scheme.rates], axis=1)

    advanced = {velocity: combined(rows[velocity])}
    scheme.history = {q: ufl.replace(update, advanced) for q, update in scheme.history.items()}
    # The alternation cancels in the step's mean velocity, but would not in the mean of a drag.
    blend = (weight * rows[own] + past * unit[own]) / (weight + past)
    mean = {velocity: combined(blend)} if driven else {}
    between = {now: weight * now + (1 - weight) * old for now, old in lagged.items()}
    form = symbolic.substitute(mass, between | {u: combined(inertia)})
    form += weight * symbolic.substitute(residual, advanced | mean)
    if weight < 1:
        form += scheme.coefficient(u, past[:, 0]) * scheme.at_old_level(residual, lagged | mean)
    return form, lagged, scheme


def _generalised_alpha(
    dt: np.ndarray, radius: float, change: np.ndarray, v: np.ndarray, a: np.ndarray | float
) -> list[np.ndarray]:
    """For each step the new velocity and acceleration, and the acceleration that the mass meets."""
    # Under a constant acceleration. A first step is taken so, and so needs no initial one.
    new = 2 * change / dt**2 - 2 * v / dt
    table = np.stack([2 * change / dt - v, new, new])
    if radius < 1:
        _check_gradual(dt[1:, 0])
        alpha_m, alpha_f = (2 * radius - 1) / (radius + 1), radius / (radius + 1)
        gamma, beta = 0.5 - alpha_m + alpha_f, (1 - alpha_m + alpha_f) ** 2 / 4
        new = (change / dt**2 - v / dt - (0.5 - beta) * a) / beta
        rows = v + dt * ((1 - gamma) * a + gamma * new), new, (1 - alpha_m) * new + alpha_m * a
        table[:, 2:] = np.stack(rows)[:, 2:]
    return list(table)


def _radius(radius: float | None, residual: ufl.Form, mass: ufl.Form, u: Function) -> float:
    if radius is None:
        return 0.0 if is_partial(mass, u) else 1.0
    if not 0 <= radius <= 1:
        raise InputError(f"`spectral_radius` must be between 0 and 1, not {radius}.")
    if radius > 0 and has_constraint(residual, mass, u):
        raise InputError(
            f"With `spectral_radius={radius}` the multiplier or pressure of a constraint "
            "oscillates from step to step, at any step length. Leave it out, or give 0."
        )
    return radius


def _check_parts(u: Function, velocity: Function, mass: ufl.Form) -> None:
    if not isinstance(velocity, Function) or velocity.space != u.space or velocity == u:
        raise InputError("`velocity` must be a second fem.Function on the space of the unknown.")
    slope = symbolic.differentiate(symbolic.expand(mass), u)
    linear = not slope.empty() and symbolic.is_affine(mass, slope, u)
    if not linear or velocity in symbolic.symbols(mass):
        raise InputError(
            "`mass` must be linear in the unknown, which stands for the acceleration there, and "
            "free of the velocity, as `rho * inner(u, v) * dx` is."
        )


def _check_gradual(steps: np.ndarray) -> None:
    """Steps that alternate by a factor of two can already make generalised-α unstable."""
    changes = np.diff(np.log(steps))
    jumps = np.flatnonzero(np.abs(changes) > np.log(1.5))
    if len(jumps) > 4 and changes.min() < 0 < changes.max():
        raise UnsupportedError(
            f"The steps grow and shrink, {len(jumps)} times by more than half, first at step "
            f"{jumps[0] + 2}. With a `spectral_radius` below 1 that can be unstable. Let them "
            "change gradually. A radius of 1 is stable for any steps, unless there is a multiplier."
        )
