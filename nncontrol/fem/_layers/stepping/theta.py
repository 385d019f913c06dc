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
from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl

from nncontrol._core.errors import InputError
from nncontrol.fem._forms import symbolic
from nncontrol.fem._forms.symbolic import Symbol
from nncontrol.fem._layers.stepping.schemes import BACK, Scheme, damped_scheme, own_scheme, parts_of
from nncontrol.fem._layers.stepping.structure import algebraic_part, is_partial
from nncontrol.fem._spaces.function import Function

# A step is damped if it is this much longer than the last, whose end may be rough on its scale.
_GROWTH = 2.5


def theta_step(
    residual: Any,
    u: Function,
    times: np.ndarray,
    theta: float | None,
    mass: ufl.Form | None,
    options: Mapping[str, Any],
) -> tuple[ufl.Form, dict[Symbol, Symbol], Scheme]:
    """The form, its twins for the old level, and its scheme."""
    if theta is not None and not 0 <= theta <= 1:
        raise InputError(f"`theta` must be between 0 and 1, not {theta}.")
    residual, mass, lagged, history = parts_of(residual, u, mass, options)
    lengths, old_mass = np.diff(times), symbolic.substitute(mass, lagged)
    damped = np.concatenate([[False, True], lengths[1:] > _GROWTH * lengths[:-1]])
    if theta != 1 and is_partial(mass, u):
        if theta is not None and theta < 0.5:
            raise InputError(
                f"Some equation has no time derivative, so `theta={theta}` is unstable at any step "
                "length. Leave it out, or give 1."
            )
        # BDF2 must not reach back across a jump, and a policy's action jumps at every level.
        damped[1:] |= damped[:-1] | bool(options.get("feedback"))
        scheme, index = damped_scheme(times, damped, u, history)
        new, old = _backward_differences(scheme, index, u, theta or 0.5)
        scheme.older = {s: copy.copy(s) for s in symbolic.symbols(mass) if s in lagged and s != u}
        older = symbolic.substitute(mass, scheme.older | {u: lagged[u] - scheme.rates[0]})
        scheme.weights, scheme.algebraic = (1.0, 0.0), algebraic_part(mass, u)
        return new * (mass - old_mass) + old * (old_mass - older) + residual, lagged, scheme

    if theta is None:
        scheme, _ = damped_scheme(times, damped, u, history)
    else:
        scheme = own_scheme(times, history)
        scheme.weights = theta, 1 - theta
    rate = scheme.coefficient(u, 1 / scheme.stages.lengths[scheme.stages.steps])
    form = rate * (mass - old_mass) + scheme.weights[0] * residual
    if theta != 1:
        form += scheme.coefficient(u, scheme.weights[1]) * scheme.at_old_level(residual, lagged)
    scheme.algebraic = algebraic_part(mass, u)
    return form, lagged, scheme


def _backward_differences(
    scheme: Scheme, index: np.ndarray, u: Function, theta: float
) -> tuple[ufl.Constant, ufl.Constant]:
    """The factors of the mass's change in a stage, and of its change before.

    With θ > 1/2 it is the blend of BDF2 and backward Euler that has the θ-scheme's leading error.
    """
    stages = scheme.stages
    dt, before = stages.lengths[stages.steps], stages.lengths[stages.steps - 1]
    lean = (2 - 2 * theta) * dt / (dt + before)
    new = np.where(index < 0, 1 + lean, 2) / dt
    old = np.select([index < 0, index == BACK], [-lean / before, 4 / dt])
    stages.older = np.where(index < 0, stages.positions - 2, np.roll(stages.positions, 2)).clip(0)
    # The state's change that the next stage reads, and its change since the last level.
    scheme.rates = [Function(u.space, name=f"{kind} change") for kind in ("last", "whole")]
    stages.factors = np.zeros((len(dt), 2, 3))
    stages.factors[:, :, 0] = 1
    stages.factors[:, :, 2] = np.column_stack([(index > 0) & stages.last, index > 0])
    return scheme.coefficient(u, new), scheme.coefficient(u, old)
