"""Mini-batches of experiments: how they are drawn and weighted, and the steps taken with them."""

import math
from collections.abc import Callable, Iterator
from itertools import count
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, Sampler

from nncontrol._core.errors import InputError
from nncontrol._problem.problem import Problem
from nncontrol._problem.terms import select
from nncontrol.optim import Objective

_ADVICE = "Make it a sum or a mean over the experiments, or use `experiment_cost`."


class Experiments(Dataset[Any]):
    """The fitted experiments. An item is a whole batch, for a tensor of their numbers."""

    def __init__(self, problem: Problem, whole: dict[str, Any]) -> None:
        self._problem, self._whole = problem, whole

    def __len__(self) -> int:
        return len(self._whole["experiments"][0])

    def __getitem__(self, rows: Tensor) -> dict[str, Any]:
        batch, data = select(self._problem, self._whole, rows), self._whole.get("state")
        weight = len(self) / len(rows)
        share = 1 / weight if data is None else batch["state"].values.numel() / data.values.numel()
        return batch | {"weight": weight, "share": share}


class Passes(Sampler[Tensor]):
    """Shuffled passes without end, from the batch numbered `start`.

    A batch follows from the seed and its number alone, so a fit can resume anywhere.
    """

    def __init__(self, experiments: int, size: int) -> None:
        self.experiments, self.size, self.seed, self.start = experiments, size, 0, 0
        self.per_pass = math.ceil(experiments / size)

    def __iter__(self) -> Iterator[Tensor]:
        first, skipped = divmod(self.start, self.per_pass)
        for number in count(first):
            order = np.random.default_rng([self.seed, number]).permutation(self.experiments)
            yield from torch.from_numpy(order).split(self.size)[skipped:]
            skipped = 0


class MiniBatches:
    """A phase's loader, and what makes a batch's misfit an estimate of the whole."""

    def __init__(self, problem: Problem, whole: dict[str, Any], size: int) -> None:
        dataset = Experiments(problem, whole)
        self.passes = Passes(len(dataset), size)
        # With no generator of its own, the loader would draw a number from torch's as it starts.
        self.loader = DataLoader(
            dataset, None, sampler=self.passes, collate_fn=dict, generator=torch.Generator()
        )
        self._misfit, self._power = problem.misfit, math.nan
        self._next: tuple[int, int] | None = None

    def draw(self, seed: int, number: int) -> dict[str, Any]:
        if (seed, number) != self._next:
            self.passes.seed, self.passes.start = seed, number
            self._iterator = iter(self.loader)
        self._next = seed, number + 1
        return next(self._iterator)

    def misfit(self, residual: Tensor, batch: dict[str, Any], penalty: Any) -> Objective | Tensor:
        """An estimate of the whole misfit, whose gradient is unbiased.

        The batch's `weight` is for its experiments, and its `share` is that of the readings.
        """
        if not batch["share"]:
            return residual.sum()  # A mean of no readings would be NaN.
        if math.isnan(self._power):
            with torch.no_grad():
                self._power = _find_power(self._misfit, residual.detach())
        misfit = Objective.of(self._misfit(residual))
        if self._power != 0.5:
            return misfit * (batch["weight"] * (batch["share"] if self._power == 0 else 1))
        if Objective.of(penalty).value.requires_grad:
            raise InputError(
                "The misfit is one norm over all the experiments, which batches cannot weigh "
                f"against a penalty. {_ADVICE}"
            )
        # A norm alone has the minimiser of its square, and that is a sum.
        square = batch["weight"] * misfit.value**2
        return square.detach().sqrt() + (square - square.detach()) / 2


def _find_power(misfit: Callable[[Tensor], Any], a: Tensor) -> float:
    """How the misfit grows with the experiments: 1 for a sum, ½ for a norm and 0 for a mean.

    It is NaN if copies of this residual cannot tell.
    """
    b = 0.75 * a
    try:
        one, aa, bb, ab, ba = (
            float(Objective.of(misfit(torch.cat(rows))))
            for rows in ([a], [a, a], [b, b], [a, b], [b, a])
        )
    except (RuntimeError, IndexError) as error:
        raise InputError(
            f"With `batch_size`, the misfit must take any number of experiments, but: {error}"
        ) from error
    if not (one and math.isfinite(one + aa + bb + ab)):
        return math.nan
    if not math.isclose(ab, ba, rel_tol=1e-8):
        raise InputError(
            f"The misfit depends on the order of the experiments, which batches change. {_ADVICE}"
        )
    power = next((p for p in (1, 0.5, 0) if math.isclose(aa, 2**p * one, rel_tol=1e-8)), None)
    if power is None:
        raise InputError(
            f"A batch cannot estimate this misfit: with every experiment twice, it is "
            f"{aa / one:.6g} times as large. {_ADVICE}"
        )
    order = 2 if power == 0.5 else 1
    if not math.isclose(ab**order, (aa**order + bb**order) / 2, rel_tol=1e-8):
        raise InputError(
            "The misfit couples the experiments, as a maximum over all of them does, so "
            f"batches would lead to another minimum. {_ADVICE}"
        )
    return power
