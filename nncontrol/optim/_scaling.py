"""How each entry of the constraints responds to the parameters, and so what its scale is."""

import math
from functools import cached_property

import torch
from torch import Tensor

from nncontrol.optim._constraints import Program
from nncontrol.optim._derivatives import Derivative, Hessian, OnceDifferentiableError, noise
from nncontrol.optim._objective import Objective
from nncontrol.optim._variables import Variables

_PROBES, _VANISHED = 4, 1e-3
# No scale is below this share of what it is computed from, or rounding would count as a violation.
_LEAST = 1e-7
# A limit below this share of the terms that it is compared with is a zero, computed with rounding.
_ZERO, _ROUNDING = 1e-11, 1e-14


class Scaling:
    """The Jacobian J of the constraints at the present parameters x.

    A short constraint has its rows of J. A long one has products with a few random vectors, which
    give the size of each row.

    Attributes:
        value: The size of the objective. Where it passes through zero, that is a small share of
            what its slope can change it by, or of the highest that it has been.
        terms: |J| |x|, what the parameters contribute to each entry.
        usual: How much each entry changes if the parameters change by their units.
        sizes: What each entry's violation is relative to: its limit or, if that is zero or
            mostly a constant, its terms.
        zero: True where the limit is zero, and so gives no scale.
        near: The violations that count as near. A steep function is far from zero at a small one.
    """

    def __init__(self, program: Program, known: tuple[Objective, Tensor] | None = None) -> None:
        objective, reading = known or program.evaluate()
        with torch.enable_grad():
            self._excess = reading[0]
        self.program, self.reading = program, reading.detach()
        layout, highest = program.layout, program.highest
        variables = self._variables = Variables([{**g, "metric": None} for g in program.groups])
        self._jacobian = Derivative([self._excess], variables.tensors)
        self.x, self.loss = variables.read(), abs(float(objective))
        one = torch.ones(1, dtype=torch.float64)
        self._gradient = Derivative([objective.value], variables.tensors).vjp(one)
        reach = float(_size(self._gradient) @ self.x.abs().clamp(min=1))
        self.value = max(self.loss, _VANISHED * min(highest, reach), _ROUNDING * highest)
        variables.units = variables.choose_units(self.x, self.value, _size(self._gradient))

        self.usual = self._bound(variables.units)
        self.terms = terms = torch.maximum(self._bound(self.x.abs()), _LEAST * self.usual)
        values, limits = self.reading[1:].abs()
        self.zero = limits <= _ZERO * terms.maximum(values)
        sizes = torch.minimum(limits, 10 * terms.maximum(self.reading[0].abs()))
        sizes = sizes.maximum(_LEAST * terms.maximum(limits))
        sizes = torch.where(self.zero, terms.maximum(values), sizes)
        violated = layout.binding(self.reading[0]) != 0
        largest = layout.largest(values.maximum(limits * violated))
        rounded = violated & (terms == 0) & (sizes < _ROUNDING * largest)
        if rounded.any():  # An entry that nothing moves, as on a wall, has the others' rounding.
            sizes = sizes.where(~rounded | (self._difference(variables.units) != 0), largest)
        self.sizes, self.near = sizes.where(sizes > 0, 1.0), torch.where(self.zero, 1e-3, 0.1)

    def violations(self, reading: Tensor) -> Tensor:
        return self.program.layout.binding(reading[0].detach()).abs() / self.sizes

    def worst(self, reading: Tensor, roughly: bool) -> float:
        """The largest violation; or ``roughly``, by how much it is more than `near`."""
        return float((self.violations(reading) - roughly * self.near).max())

    def at(self, x: Tensor) -> bool:
        """Whether these parameters are ``x``, as far as an optimiser can tell."""
        return bool(((self.x - x).abs() <= 1e-6 * self._variables.sizes(self.x)).all())

    def prices(self, pressing: Tensor) -> Tensor:
        """The multiplier with which each entry would balance the objective's slope.

        The entries of a long constraint share that load: those that are ``pressing``, or all.
        """
        gradient = _size(self._gradient)
        prices = self._alone.clone()
        for span in self.program.layout.long:
            signs = pressing[span].sign() if pressing[span].any() else self._excess[span].isfinite()
            load = torch.zeros_like(prices)
            load[span] = signs * prices[span]
            prices[span] *= self._project(gradient, _size(self._jacobian.vjp(load))) or 1.0
        return prices

    def spans(self, prices: Tensor) -> Tensor:
        """The excess that counts as a whole: the limit, or where it costs the whole objective."""
        worth = self.value / prices
        worth = worth.where(worth > 0, math.inf)
        spans = self.reading[2].abs().minimum(10 * self.usual)
        spans = spans.maximum(self.terms.minimum(worth) / 10)
        return spans.where(~self.zero, self.usual.minimum(worth)).maximum(self.sizes)

    def imbalance(self, multipliers: Tensor) -> Tensor:
        """How far off each multiplier may be, to judge by the gradient of the Lagrangian."""
        gradient = self._gradient + self._jacobian.vjp(multipliers)
        return self._balance(_size(gradient) * ~self._variables.held(self.x, gradient))

    def curved(self, multipliers: Tensor) -> bool:
        """Whether the entries with these multipliers have second derivatives other than zero."""
        with torch.enable_grad():
            total = self._excess.where(multipliers != 0, 0.0) @ multipliers
        direction = noise(len(self.x)) * self._variables.units
        try:
            return bool(Hessian(total, self._variables.tensors)(direction).any())
        except OnceDifferentiableError:
            return False

    @cached_property
    def _alone(self) -> Tensor:
        return self._balance(_size(self._gradient))

    def _balance(self, gradient: Tensor) -> Tensor:
        """The multiple of each row of |J| that comes closest to ``gradient``."""
        multiples = torch.zeros_like(self.usual)
        if self.program.layout.long:
            multiples = _size(self._bound(gradient * self._variables.units**2) / self.usual**2)
        for entry, row in self._rows.items():
            multiples[entry] = self._project(gradient, row)
        return multiples

    def _project(self, gradient: Tensor, row: Tensor) -> float:
        dual = self._variables.riesz(row)
        return float(_size(gradient @ dual / (row @ dual)))

    @cached_property
    def _rows(self) -> dict[int, Tensor]:
        entries = torch.arange(len(self._excess))
        short = entries[self.program.layout.short].tolist()
        return {entry: _size(self._jacobian.vjp((entries == entry).double())) for entry in short}

    def _bound(self, changes: Tensor) -> Tensor:
        """About |J| times ``changes``, which are not negative."""
        bound = torch.zeros_like(self.reading[0])
        if self.program.layout.long:
            # No factor is near zero, and the first probe lets slopes of one sign add up.
            factors = noise(_PROBES, len(changes))
            factors = factors.sign() * (0.5 + factors.abs().tanh())
            factors[0] = 1
            bound = _size(self._jvp(changes * factors)).amax(dim=0)
        for entry, row in self._rows.items():
            bound[entry] = row @ changes
        return bound

    def _jvp(self, directions: Tensor) -> Tensor:
        try:
            return self._jacobian.jvp(directions)
        except OnceDifferentiableError:
            return torch.stack([self._difference(direction) for direction in directions])

    def _difference(self, direction: Tensor) -> Tensor:
        """J times ``direction`` by a finite difference, with the signs that the bounds allow."""
        variables, x = self._variables, self.x
        length = 1e-3 / (float((direction / variables.units).abs().max()) or math.inf)
        step = length * direction
        step = step.where((variables.lower <= x + step) & (x + step <= variables.upper), -step)
        try:
            variables.write(variables.advance(x, step))
            return (self.program.evaluate()[1][0].detach() - self.reading[0]) / length
        finally:
            variables.write(x)


def _size(slopes: Tensor) -> Tensor:
    """An infinite slope, as of a root at zero, says no more about scales than none."""
    return slopes.abs().nan_to_num(0, 0, 0)
