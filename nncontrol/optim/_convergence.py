"""A scale-invariant convergence check.

A method that has the units wrong sees nothing left to gain while some values have yet to move.
So the curvature is measured for each block of the parameters by itself. That gives Newton's step
in the blocks, which no choice of units changes, and the units in which all are equally stiff.
"""

import math
from collections.abc import Callable
from copy import copy

import torch
from torch import Tensor

from nncontrol.optim._derivatives import identity
from nncontrol.optim._model import Model
from nncontrol.optim._subproblem import best_step
from nncontrol.optim._variables import Variables, flatten

# How much a step changes the gradient; None if the model fails there.
Response = Callable[[Tensor], Tensor | None]

_MOST_LENGTHS, _MOST_BLOCKS = 14, 100
_FAINT = 1e-5
# A difference is long enough once it changes the slope by this share.
_FELT = 1e-4


class BlockModel:
    """A quadratic model of the objective, from one finite difference for each of the ``blocks``.

    The ``separable`` values of a block that barely respond to it become a block of their own.
    A value is settled if it would move by less than ``tolerance`` times its size.

    Attributes:
        steps: The model's best step within the bounds, and the sum of each block's own best step.
        bulk: The curvature times the values' squared sizes. Rounding scales with it.
        weakest: The least that any difference changed its own slope, times its length.
        concave: Whether the objective curves downwards along some block.
        flat: True for the values of those blocks along which it does not curve upwards.
        tied: True for the values of those blocks whose effects can nearly cancel each other.
    """

    def __init__(
        self,
        variables: Variables,
        x: Tensor,
        gradient: Tensor,
        blocks: list[Tensor],
        separable: Tensor,
        at: Response,
        tolerance: float,
        first_units: Tensor,
    ) -> None:
        self._units, self._variables = variables.units, copy(variables)
        variables, self._x, self._gradient = self._variables, x, gradient
        variables.units, self._first_units = torch.ones_like(x), first_units
        self.flat, self.tied = variables.lower < variables.upper, torch.zeros_like(separable)
        self._free = self.flat & ~variables.held(x, gradient)
        # The blocks do not overlap, so one vector holds the steps of all differences.
        self._basis, self._blocks, self._all_blocks = torch.zeros_like(x), [], list[Tensor]()
        changes, waiting = [], blocks[::-1]
        while waiting:
            if (found := self._difference(block := waiting.pop(), at)) is not None:
                step, response = found[0], found[1][block]
                faint = separable[block] & (response.abs() < _FAINT * response.abs().max())
                if faint.any() and len(self._all_blocks) + len(waiting) < _MOST_BLOCKS:
                    waiting += [block[faint], block[~faint]]
                    continue
                self._basis[block] = step
                self.flat[block] &= step @ response <= 0
                self._blocks.append(block)
                changes.append(found[1])
            self._all_blocks.append(block)
        self.steps: list[Tensor] = []
        self.bulk, self.weakest, self.concave, self._gain = 0.0, 0.0, False, 0.0
        if changes:
            self._fit(torch.stack([self._along(change) for change in changes]), tolerance)

    def unsettled(self, step: Tensor) -> Tensor:
        """True where ``step`` moves a value by enough to matter."""
        return step.abs() > self._settled

    def within(self, mask: Tensor) -> Tensor:
        """True for the values of those blocks that lie wholly in ``mask``."""
        whole = torch.zeros_like(mask)
        for block in self._all_blocks:
            whole[block] = mask[block].all()
        return whole

    def units(self) -> tuple[Tensor, float]:
        """Units in which every block has the same curvature, and that curvature."""
        units, curvature = self._units.clone(), self.bulk + self._gain
        if not 0 < curvature < math.inf:
            return units, 0.0
        for block in self._blocks:
            step = self._alone(block, self._basis[block])
            units[block] = curvature**0.5 * self._variables.length(step)
        return units, curvature

    def _difference(self, block: Tensor, at: Response) -> tuple[Tensor, Tensor] | None:
        """A short step of one block that its slope responds to, and the gradient's change."""
        variables, x, slope = self._variables, self._x, self._gradient[block]
        size, free = float(x[block].abs().max()), None if self._free.all() else self._free
        direction = -variables.riesz(self._alone(block, slope), free)[block]
        length = variables.epsilon ** (1 / 3) * (size or float(self._units[block].max()))
        usual = variables.epsilon ** (1 / 3) * float(self._first_units[block].max())
        above, below = variables.upper[block] - x[block], x[block] - variables.lower[block]
        if not direction.any() or (len(block) == 1 and min(above, below) < length):
            direction = torch.where(above > below, 1.0, -1.0).double()
        found = None
        for _ in range(_MOST_LENGTHS):
            taken = self._taken(block, length * (direction / direction.abs().max()))
            if not taken.any() or (found is not None and torch.equal(taken[block], found[0])):
                break
            if (change := at(taken)) is None:
                if found is not None:
                    break
                length *= _FELT
                continue
            found = taken[block], change
            felt, wanted = abs(float(found[0] @ change[block])), abs(float(found[0] @ slope))
            if not felt and length < usual:  # a value of 1e-18 is zero, and no measure of size
                length = usual
            elif felt >= _FELT * wanted:
                return self._shortened(block, at, *found) if felt else None
            else:
                length *= min(100 * _FELT * wanted / felt, 1 / _FELT) if felt else 1 / _FELT**2
        return found

    def _shortened(
        self, block: Tensor, at: Response, step: Tensor, change: Tensor
    ) -> tuple[Tensor, Tensor]:
        """A step of values near zero may reach to where the objective is far stiffer than here."""
        for _ in range(_MOST_LENGTHS):
            felt = abs(step @ change[block])
            local = step.abs().max() < 1e-2 * self._x[block].abs().max()
            if local or felt < abs(step @ self._gradient[block]):
                break
            shorter = at(taken := self._taken(block, step / 30))
            if shorter is None or not 0 < abs(taken @ shorter) < felt / 30**2 / 2:
                break
            step, change = taken[block], shorter
        return step, change

    def _taken(self, block: Tensor, step: Tensor) -> Tensor:
        """What the bounds and the parameters' type leave of a block's step."""
        moved = self._variables.advance(self._x, self._alone(block, step))
        return flatten(self._variables.split(moved)) - self._x

    def _alone(self, block: Tensor, values: Tensor) -> Tensor:
        return torch.zeros_like(self._x).index_put_((block,), values)

    def _fit(self, matrix: Tensor, tolerance: float) -> None:
        variables, x, slopes = self._variables, self._x, self._along(self._gradient)
        self.concave = bool(((matrix.diagonal() < 0) & (slopes < 0)).any())
        self.weakest = float(matrix.diagonal().min())
        roots = torch.maximum(matrix.diagonal().abs(), _FELT * slopes.abs()).sqrt()
        # Each coupling was measured twice, and the stronger difference is the less blurred.
        matrix = torch.where(roots[:, None] > roots, matrix, matrix.T) / roots / roots[:, None]
        matrix = ((matrix + matrix.T) / 2).clamp(-1, 1).fill_diagonal_(1)

        # From here on, each block is counted in the multiple of its step that has curvature one.
        self._basis, slopes = self._basis / self._spread(roots), slopes / roots
        lengths = self._largest(self._basis)
        sizes = self._largest(x) / lengths
        self.bulk = float(sizes @ sizes)
        # A value near zero is known no better than those that it is coupled to: to rounding if
        # each value is a block, and otherwise as well as the method has found them.
        share = variables.epsilon**0.4 if len(self._all_blocks) == len(x) else 1e-2
        sizes = self._spread(lengths * torch.maximum(sizes, share * (matrix.abs() @ sizes)))
        # Something must end the approach to a minimiser that is exactly zero.
        self._settled = torch.maximum(tolerance * sizes, variables.epsilon**1.5 * self._first_units)
        values, vectors = torch.linalg.eigh(matrix)
        for block, weights in zip(self._blocks, vectors[:, values < _FELT], strict=True):
            self.tied[block] = weights.norm() > 0.1
        # Flat directions are left alone, and those that curve downwards are descended. Otherwise
        # exact zeros keep the rounding of strong blocks out of weak ones that they do not touch.
        if values[0] <= (least := 1e3 * variables.epsilon):
            matrix = (vectors * values.abs().clamp(min=least)) @ vectors.T
        self.steps = [self._newton(slopes, m) for m in (matrix, identity(len(slopes)))]
        self._gain = abs(float(self._gradient @ self.steps[-1]))

    def _newton(self, slopes: Tensor, matrix: Tensor) -> Tensor:
        """Newton's step, in which a block of one value keeps to its bounds."""
        variables, zero = self._variables, torch.zeros_like(slopes)
        lower, upper = zero - math.inf, zero + math.inf
        for k, block in enumerate(self._blocks):
            if not self._free[block].any():
                lower[k] = upper[k] = 0
            elif len(block) == 1:
                ends = torch.cat([variables.lower[block], variables.upper[block]]) - self._x[block]
                lower[k], upper[k] = (ends / self._basis[block]).aminmax()
        group = {"params": [zero.clone().requires_grad_()], "lower": lower, "upper": upper}
        model = Model(Variables([group]), slopes, matrix.matmul, dense=True)
        shares = best_step(model, zero, 0.0, 0.0).change * (1 + 1e-12)  # exactly onto the bounds
        return variables.advance(self._x, self._basis * self._spread(shares)) - self._x

    def _along(self, vector: Tensor) -> Tensor:
        return torch.stack([self._basis[block] @ vector[block] for block in self._blocks])

    def _largest(self, vector: Tensor) -> Tensor:
        return torch.stack([vector[block].abs().max() for block in self._blocks])

    def _spread(self, numbers: Tensor) -> Tensor:
        """Each block's number for all its values, and one elsewhere."""
        spread = torch.ones_like(self._x)
        for block, number in zip(self._blocks, numbers, strict=True):
            spread[block] = number
        return spread
