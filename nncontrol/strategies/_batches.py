"""Mini-batches of experiments: how they are drawn, and how they stand for all the experiments."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nncontrol._core import ranks
from nncontrol._core.errors import InputError
from nncontrol._problem.problem import Problem
from nncontrol.optim import Objective
from nncontrol.strategies._descent import Terms, norm_of

Batch = dict[str, Any]


class MiniBatches:
    """Shuffled passes through the fitted experiments, `size` at a time."""

    def __init__(self, problem: Problem, whole: Batch, size: int) -> None:
        self._problem, self._whole, self._size = problem, whole, size
        self._count = len(whole["experiments"][0])
        self.per_pass = math.ceil(self._count / size)
        self._misfit: Objective | None = None

    def draw(self, seed: int, number: int) -> Batch:
        """A batch follows from the seed and its number alone, so a fit can resume anywhere."""
        turn, place = divmod(number, self.per_pass)
        order = np.random.default_rng([seed, turn]).permutation(self._count)
        return self.select(torch.from_numpy(order[place * self._size :][: self._size]))

    def select(self, rows: Tensor) -> Batch:
        return self._problem.select_batch(self._whole, rows) | {"weight": self._count / len(rows)}

    def misfit(self, residual: Tensor, weight: float, penalty: Objective) -> Objective | Tensor:
        """An estimate of the whole misfit, whose gradient is unbiased."""
        if self._misfit is None:
            self._misfit = self._stated_misfit(residual)
        misfit = self._misfit.on(residual)
        if not misfit.is_lone_norm:
            return misfit * weight
        if penalty.value.requires_grad:
            raise InputError(
                "The misfit is one norm over all the experiments, which batches cannot weigh "
                "against a penalty. Make it a sum over the experiments, or use `experiment_cost`."
            )
        # A norm alone has the minimiser of its square, and that is a sum.
        square = weight * misfit.value**2
        return square.detach().sqrt() + (square - square.detach()) / 2

    def measure(
        self,
        parameters: Sequence[Tensor],
        observe: Callable[[Batch], Tensor],
        loss: Callable[[Tensor], Terms],
        most_misfit: float,
    ) -> dict[str, float] | None:
        """The numbers of all the experiments, unless the misfit is above `most_misfit`.

        The gradient takes a second pass, so that only one batch's factors are held at a time.
        """
        with torch.no_grad():
            observed = observe(self._whole)
        observed = ranks.whole(observed).requires_grad_()
        misfit, penalty = map(Objective.of, loss(observed))
        if float(misfit) > most_misfit:
            return None
        *gradient, slopes = torch.autograd.grad(
            (misfit + penalty).value, [*parameters, observed], materialize_grads=True
        )
        for rows in torch.arange(self._count).split(self._size):
            if (part := ranks.whole(observe(self.select(rows)))).requires_grad:
                more = torch.autograd.grad(part, parameters, slopes[rows], materialize_grads=True)
                gradient = [a + b for a, b in zip(gradient, more, strict=True)]
        return {
            "loss": float(misfit + penalty),
            "misfit": float(misfit),
            "regularization": float(penalty),
            "gradient_norm": norm_of(gradient),
        }

    def _stated_misfit(self, residual: Tensor) -> Objective:
        """The misfit's terms, with the weights that it gives them for all the experiments."""
        data = self._whole["state"]
        shape = (self._count, *residual.shape[1:]) if data is None else data.values.shape
        zeros = residual.new_zeros(shape)
        misfit = Objective.of(self._problem.misfit(zeros))
        if misfit.reduction(zeros) is None:
            raise InputError(
                "With `batch_size`, the misfit must say how it adds up the experiments. Return "
                "`optim.squares(residual)`, or `huber`, `student_t` or `norm` of the residual "
                "itself, times any number: a mean is `optim.squares(residual) / residual.numel()`. "
                "Weights belong in `sigma`, and other terms in `experiment_cost`."
            )
        return misfit
