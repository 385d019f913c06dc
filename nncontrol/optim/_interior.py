"""The step that minimises a damped local model with many kinks, by an interior-point method.

Each norm w‖z‖ becomes the least t with (t, w z) in a second-order cone, and has a dual (1, −y) in
that cone. The iteration is Mehrotra's predictor and corrector, in the scaling of Nesterov and Todd.
It takes some ten systems however many norms and bounds hold, and its duality gap says how much
is left to gain.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from nncontrol._core.progress import counted
from nncontrol.optim._linear import TIGHT, NegativeCurvature, system_of
from nncontrol.optim._model import Model, Radial
from nncontrol.optim._residuals import Residuals

_MOST_ITERATIONS = 60
# The gap starts at this multiple of the last step's decrease.
_FIRST_GAP = 30
# It need not fall below the first of these shares of the objective, and the second may have to do.
_ROUNDING, _LOOSEST = 1e-13, 1e-9
_SIDES = torch.tensor([[1.0], [-1.0]], dtype=torch.float64)


class _Cones(NamedTuple):
    """A vector for each norm: its first entry, and the others on the norm's rows."""

    head: Tensor
    tail: Tensor
    residuals: Residuals

    def plus(self, other: _Cones, share: float = 1.0) -> _Cones:
        return self._replace(
            head=self.head + share * other.head, tail=self.tail + share * other.tail
        )

    def times(self, factors: Tensor) -> _Cones:
        return self._replace(
            head=self.head * factors, tail=self.tail * self.residuals.spread(factors)
        )

    def mirrored(self) -> _Cones:
        return self._replace(tail=-self.tail)

    def dot(self, other: _Cones) -> Tensor:
        return self.head * other.head + self.residuals.gather(self.tail * other.tail)

    def size(self) -> Tensor:
        """The root of the determinant, which is zero on the cone's surface."""
        length = self.residuals.lengths(self.tail)
        return ((self.head - length) * (self.head + length)).sqrt()

    def product(self, other: _Cones) -> _Cones:
        """Jordan's."""
        return self._replace(
            head=self.dot(other), tail=self.times(other.head).tail + other.times(self.head).tail
        )

    def over(self, other: _Cones) -> _Cones:
        """The inverse of `product` with ``other``."""
        head = self.dot(other.mirrored()) / other.size() ** 2
        return self._replace(
            head=head, tail=self.plus(other.times(head), -1).times(1 / other.head).tail
        )

    def boost(self, other: _Cones) -> _Cones:
        """The hyperbolic rotation of ``other`` that takes (1, 0) to this vector of `size` one."""
        head = self.dot(other)
        along = self.times((other.head + head) / (1 + self.head))
        return self._replace(head=head, tail=other.tail + along.tail)

    def reach(self, change: _Cones) -> Tensor:
        """One over the multiple of ``change`` that leaves each cone, or less than zero."""
        inverse = 1 / self.size()
        seen = self.times(inverse).mirrored().boost(change)
        return (self.residuals.lengths(seen.tail) - seen.head) * inverse


class _Point(NamedTuple):
    """An iterate, or a change of one. The bounds have a row for each side."""

    step: Tensor
    move: Tensor
    primal: _Cones
    dual: _Cones
    slacks: Tensor
    prices: Tensor

    def plus(self, change: _Point, share: float) -> _Point:
        pairs: Any = zip(self, change, strict=True)
        sums: Any = (a.plus(b, share) if isinstance(a, _Cones) else a + share * b for a, b in pairs)
        return _Point(*sums)

    def gap(self) -> float:
        return float(self.primal.dot(self.dual).sum() + (self.slacks * self.prices).sum())

    def room(self, change: _Point) -> float:
        """The multiple of a change that stays inside."""
        cones = self.primal.reach(change.primal), self.dual.reach(change.dual)
        bounds = -change.slacks / self.slacks, -change.prices / self.prices
        return 1 / max(0.5, *(float(x.nan_to_num(0).max()) for x in (*cones, *bounds)))


def interior_step(
    model: Model,
    x: Tensor,
    damping: float,
    values: Tensor,
    size: float,
    expected: float,
    accuracy: float,
    decrease: Callable[[Tensor, Tensor], float],
) -> tuple[Tensor, float] | None:
    """The step and its gap, or None if rounding ends the iteration early.

    ``size`` is that of the objective. The gap falls to ``accuracy`` times the ``decrease``, which
    takes a step and J times it.
    """
    variables, residuals = model.variables, model.residuals
    limits = torch.stack([variables.lower, variables.upper]) - x
    bounded = limits.isfinite() & (variables.lower < variables.upper)
    count = len(residuals.norm_weights) + int(bounded.sum())
    gap = min(size, max(_FIRST_GAP * expected, 1e-6 * size))

    # It starts a little inside the bounds, where all products of slacks and prices are equal.
    margin = 0.3 * (gap / size) ** 0.5 * variables.sizes(x).maximum(variables.units)
    margin = margin.minimum(limits.diff(dim=0)[0] / 4)
    step = torch.zeros_like(x).clamp(limits[0] + margin, limits[1] - margin)
    gap = max(gap, -decrease(step, move := model.jvp(step)))
    slacks, mean = (_SIDES * (step - limits)).where(bounded, 1), gap / count
    rows = residuals.spread(residuals.norm_weights) * (values + move)
    primal = _Cones(mean / 2 + residuals.lengths(rows, mean / 2), rows, residuals)
    dual = primal.mirrored().times(1 / primal.head)
    point = _Point(step, move, primal, dual, slacks, bounded * mean / slacks)
    active, infeasible, wanted = torch.zeros_like(bounded), 1.0, 0.0

    for _ in counted(range(_MOST_ITERATIONS), "inner iterations", 0):
        if not (point.primal.size() * point.dual.size() > 0).all():
            break  # Rounding has reached a cone's surface.
        try:
            newton = _Newton(model, damping, values, point, bounded)
            guess = newton.predictor()
            left = point.plus(guess, min(point.room(guess), 1.0)).gap() / gap
            change = newton.corrector(guess, left**3 * gap / count)
        except NegativeCurvature:
            if model.hessian is not None or model.sparse_hessian is not None:
                raise
            break
        share = min(0.99 * point.room(change), 1.0)
        last, point, infeasible = point, point.plus(change, share), infeasible * (1 - share)
        # Towards the optimum, either a slack or its price dies away.
        active = bounded & (point.slacks / last.slacks < (point.prices / last.prices) ** 2)
        gap, wanted = point.gap(), accuracy * decrease(point.step, point.move)
        if infeasible <= accuracy and gap <= max(wanted, _ROUNDING * size):
            break
    if not (infeasible <= accuracy and gap <= max(wanted, _LOOSEST * size)):
        return None

    step = point.step.clamp(*limits)
    if active.any():
        onto = torch.where(active[0], limits[0], torch.where(active[1], limits[1], step))
        if decrease(onto, model.jvp(onto)) >= decrease(step, point.move) - gap:
            step = onto
    return step, gap


class _Newton:
    """Newton's equations at an iterate, with all but the change of the step eliminated."""

    def __init__(
        self, model: Model, damping: float, values: Tensor, point: _Point, bounded: Tensor
    ) -> None:
        self._model, self._point, self._bounded = model, point, bounded
        step, move, primal, dual, slacks, prices = point
        variables, residuals = model.variables, model.residuals
        # The scaling W is `stretch` times the `boost` of the centre. W dual = W⁻¹ primal.
        centre = primal.times(1 / primal.size()).plus(dual.mirrored().times(1 / dual.size()))
        self._centre = centre = centre.times(1 / centre.size())
        self._stretch = stretch = (primal.size() / dual.size()).sqrt()
        self._tilt = tilt = 1 / (2 * centre.head**2 - 1)
        # On a norm's rows, the curvature is the stiffness less flat flatᵀ.
        self._scale = scale = residuals.spread(residuals.norm_weights)
        self._stiffness = residuals.spread(stretch**-2)
        self._flat = centre.times((2 * tilt).sqrt() / stretch).tail

        squared = residuals.weights(torch.zeros_like(tilt), values + move)
        self._pulls = squared * (values + move) - scale * dual.tail
        self._slope = model.linear + model.hvp(step) + damping * variables.metric(step)
        weights, radial = squared + scale**2 * self._stiffness, Radial(*[scale * self._flat] * 2)
        self._system = system_of(model, weights, radial, damping, TIGHT, (prices / slacks).sum(0))
        self._free = None if (free := variables.lower < variables.upper).all() else free

    def predictor(self) -> _Point:
        """It aims at a gap of zero."""
        return self._solve(
            self._point.dual.times(-torch.ones_like(self._tilt)), -self._point.prices
        )

    def corrector(self, guess: _Point, mean: float) -> _Point:
        """It aims at this ``mean`` of the products, and makes up for the predictor's error."""
        point, centre, back = self._point, self._centre, self._centre.mirrored()
        error = back.boost(guess.primal).product(centre.boost(guess.dual))
        aim = error.mirrored()._replace(head=mean - error.head)
        duals = back.boost(aim.over(centre.boost(point.dual))).times(self._stretch**-2)
        prices = self._bounded * (mean - guess.slacks * guess.prices) / point.slacks
        return self._solve(duals.plus(point.dual, -1), prices - point.prices)

    def _solve(self, duals: _Cones, prices: Tensor) -> _Point:
        """``duals`` and ``prices`` are the changes of these if the step were to stay."""
        model, point, centre, tilt = self._model, self._point, self._centre, self._tilt
        gather, spread = model.residuals.gather, model.residuals.spread
        turn = duals.tail + centre.times(2 * tilt * centre.head * duals.head).tail
        slope = self._slope + model.vjp(self._pulls - self._scale * turn)
        step = self._system.solve((_SIDES * (point.prices + prices)).sum(0) - slope, self._free)
        tail = self._scale * (move := model.jvp(step))
        head = tilt * (self._stretch**2 * duals.head + 2 * centre.head * gather(centre.tail * tail))
        turn += self._flat * spread(gather(self._flat * tail)) - self._stiffness * tail
        cones = centre._replace(head=head, tail=tail), centre._replace(head=0 * head, tail=turn)
        slacks = _SIDES * step * self._bounded
        return _Point(step, move, *cones, slacks, prices - point.prices / point.slacks * slacks)
