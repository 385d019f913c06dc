"""Schemes for mass(∂²u/∂t²) + residual(u, ∂u/∂t, t) = 0.

Each new rate is a combination of the state's change and the old rates. After a kink in a Dirichlet
value, the scheme's own velocity alternates about the right one, at that boundary and near it. That
does not move the state. So where a boundary is driven, that velocity stays hidden, and the user's
comes from differences of the states.

Average acceleration keeps the modes that are too fast for its steps. That is right for a wave, but
not where the residual would dissipate them. There the default takes a damped first step.
"""

from typing import Any

import numpy as np
import ufl

from nncontrol._core.errors import InputError, UnsupportedError
from nncontrol.fem._forms import symbolic
from nncontrol.fem._forms.symbolic import Expr, Symbol
from nncontrol.fem._solve.stepping.roles import Roles
from nncontrol.fem._solve.stepping.scheme import MassScheme
from nncontrol.fem._solve.stepping.structure import has_constraint
from nncontrol.fem._spaces.function import Function


class Newmark(MassScheme):
    """Generalised-α after Chung and Hulbert, with the residuals of the two levels blended."""

    def __init__(
        self,
        residual: ufl.Form,
        roles: Roles,
        times: np.ndarray,
        mass: Any,
        velocity: Function | None,
        radius: float | None,
    ) -> None:
        super().__init__(residual, roles, times, mass)
        u, lagged = roles.u, self.lagged
        velocity = Function(u.space, name="initial_velocity") if velocity is None else velocity
        _check_parts(u, velocity, self.mass)
        dissipative = radius is None and velocity in symbolic.symbols(residual)
        radius = self._radius(radius, residual)
        weight, index = 1 / (radius + 1), np.full(len(times), -1)
        self.weights = weight, 1 - weight
        if dissipative and radius == 1:
            index = self._damp(np.arange(len(times)) == 1)
        past = np.broadcast_to(self.weights[1], index.shape)[:, None]  # The old residual's weight.

        driven = not {*lagged, *roles.feedback}.isdisjoint(roles.boundary)
        own = Function(u.space, name="hidden velocity") if driven else velocity
        acceleration, slope = (Function(u.space, name=name) for name in ("acceleration", "slope"))
        self.velocities = tuple(dict.fromkeys([velocity, own]))
        self._slope = slope if driven and not roles.feedback else None
        # With no damping, the old acceleration drops out.
        rates = [*self.velocities, *[acceleration] * (radius < 1), *[slope] * driven]
        unit = dict(zip([u, *rates], np.eye(1 + len(rates)), strict=True))

        def combined(rows: np.ndarray) -> Expr:
            columns = zip(rows.T, [u - lagged[u], *rates], strict=True)
            return sum(self._coefficient(column) * part for column, part in columns if column.any())

        dt, old = self.lengths[self.steps, None], (unit[own], unit.get(acceleration, 0.0))
        *new, inertia = _generalised_alpha(dt, radius, unit[u], *old)
        rows = dict(zip([own, acceleration], new, strict=True))
        damped = index >= 0
        rows[own][damped] = (2 * unit[u] / dt - 2 * past * unit[own])[damped]
        inertia[damped] = ((rows[own] - unit[own]) / dt)[damped]
        if driven:
            lean = dt / (dt + np.roll(dt, 1)) * (self.steps > 1)[:, None]
            rows[slope] = unit[u] / dt + (index > 0)[:, None] * unit[slope]
            rows[velocity] = (1 + lean) * rows[slope] - lean * unit[slope]
        self.rates = {rate: rows[rate] for rate in rates}

        advanced = {velocity: combined(rows[velocity])}
        self.history = {q: ufl.replace(update, advanced) for q, update in self.history.items()}
        # The alternation cancels in the step's mean velocity, but would not in the mean of a drag.
        blend = (weight * rows[own] + past * unit[own]) / (weight + past)
        mean = {velocity: combined(blend)} if driven else {}
        between = {now: weight * now + (1 - weight) * old for now, old in lagged.items()}
        self.form = symbolic.substitute(self.mass, between | {u: combined(inertia)})
        self.form += weight * symbolic.substitute(residual, advanced | mean)
        if weight < 1:
            self.form += self._old(residual, mean)

    def output(self, symbol: Symbol, n: int) -> list[tuple[int, Symbol, Any]]:
        if self._slope is None or symbol is not self.velocities[0] or n in (0, len(self.times) - 1):
            return super().output(symbol, n)
        before, after = self.lengths[n : n + 2] / self.lengths[n : n + 2].sum()
        return [(n, self._slope, after), (n + 1, self._slope, before)]  # The central difference.

    def _radius(self, radius: float | None, residual: ufl.Form) -> float:
        if radius is None:
            return 1.0 if self.algebraic is None else 0.0
        if not 0 <= radius <= 1:
            raise InputError(f"`spectral_radius` must be between 0 and 1, not {radius}.")
        if radius > 0 and has_constraint(residual, self.mass, self.roles.u):
            raise InputError(
                f"With `spectral_radius={radius}` the multiplier or pressure of a constraint "
                "oscillates from step to step, at any step length. Leave it out, or give 0."
            )
        return radius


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
