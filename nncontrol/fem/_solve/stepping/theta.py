"""Schemes for d/dt mass(u) + residual(u, t) = 0.

Crank-Nicolson keeps for ever what is too fast for its steps: the edges of a rough start, and the
error of a multiplier. So by default it starts with a *damped* step, of four stages:

    backward Euler to the middle, and on to the end;
    back to the middle, by the θ-scheme with θ = −1, and backward Euler to the end again.

All have Crank-Nicolson's matrix. For u′ = λu they give (1 − z) / (1 − z/2)⁴ with z = λ dt, which is
of second order, L-stable, and positive for z < 0. Any later kink would set a multiplier oscillating
again, so where some equation has no time derivative BDF2 takes the other steps.
"""

import copy
from typing import Any

import numpy as np
import ufl

from nncontrol._core.errors import InputError
from nncontrol.fem._forms import symbolic
from nncontrol.fem._forms.symbolic import Symbol
from nncontrol.fem._solve.stepping.roles import Roles
from nncontrol.fem._solve.stepping.scheme import BACK, MassScheme
from nncontrol.fem._spaces.function import Function

# A step is damped if it is this much longer than the last, whose end may be rough on its scale.
_GROWTH = 2.5


class Theta(MassScheme):
    def __init__(
        self, residual: ufl.Form, roles: Roles, times: np.ndarray, mass: Any, theta: float | None
    ) -> None:
        if theta is not None and not 0 <= theta <= 1:
            raise InputError(f"`theta` must be between 0 and 1, not {theta}.")
        super().__init__(residual, roles, times, mass)
        self._older: dict[Symbol, dict[Symbol, np.ndarray]] = {}  # Further readers, for BDF2.
        lengths = np.diff(times)
        damped = np.concatenate([[False, True], lengths[1:] > _GROWTH * lengths[:-1]])
        if theta != 1 and self.algebraic is not None:
            self.form = self._backward_differences(damped, theta) + residual
            return
        if theta is None:
            self._damp(damped)
        else:
            self.weights = theta, 1 - theta
        change = self.mass - symbolic.substitute(self.mass, self.lagged)
        self.form = self._coefficient(1 / self.lengths[self.steps]) * change
        self.form += self.weights[0] * residual
        if theta != 1:
            self.form += self._old(residual, {})

    def readers(self, symbol: Symbol) -> dict[Symbol, np.ndarray]:
        return self._older.get(symbol, {}) | super().readers(symbol)

    def _backward_differences(self, damped: np.ndarray, theta: float | None) -> ufl.Form:
        """The mass's rate by BDF2, blended with backward Euler to the θ-scheme's leading error."""
        if theta is not None and theta < 0.5:
            raise InputError(
                f"Some equation has no time derivative, so `theta={theta}` is unstable at any step "
                "length. Leave it out, or give 1."
            )
        # BDF2 must not reach back across a jump, and a policy's action jumps at every level.
        damped[1:] |= damped[:-1] | bool(self.roles.feedback)
        index, u, mass = self._damp(damped), self.roles.u, self.mass
        self.weights = 1.0, 0.0
        dt, before = self.lengths[self.steps], self.lengths[self.steps - 1]
        lean = (2 - 2 * (theta or 0.5)) * dt / (dt + before)
        new = self._coefficient(np.where(index < 0, 1 + lean, 2) / dt)
        old = self._coefficient(np.select([index < 0, index == BACK], [-lean / before, 4 / dt]))

        # The state's change that the next stage reads, and its change since the last level.
        last, whole = (Function(u.space, name=f"{kind} change") for kind in ("last", "whole"))
        for rate, adds in ((last, (index > 0) & self.last), (whole, index > 0)):
            self.rates[rate] = np.column_stack(np.broadcast_arrays(1.0, 0.0, adds))
        positions = np.where(index < 0, self.positions - 2, np.roll(self.positions, 2)).clip(0)
        older = {s: copy.copy(s) for s in symbolic.symbols(mass) if s in self.lagged and s != u}
        self._older = {symbol: {reader: positions} for symbol, reader in older.items()}
        old_mass = symbolic.substitute(mass, self.lagged)
        older_mass = symbolic.substitute(mass, older | {u: self.lagged[u] - last})
        return new * (mass - old_mass) + old * (old_mass - older_mass)
