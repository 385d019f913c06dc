"""How each reading fares in a fit: its residual, and the weight that a robust misfit gives it."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nncontrol._core import ranks
from nncontrol._core.parts import named_parts
from nncontrol._io.files import write_csv
from nncontrol._problem.problem import Problem
from nncontrol.optim import Objective, robust_weights


class FittedReadings:
    """Each array is (n,), in the readings' order. One that is held out has the weight 0."""

    def __init__(self, problem: Problem, data: Any, state: Tensor) -> None:
        self.data, self.held_out = data, problem.held_out_readings()
        observed = ranks.whole(problem.observe(state)).reshape(-1).numpy(force=True)
        self.predicted = observed[data.index.numpy()] if data.space else observed
        sigma = 1 if data.sigma is None else data.sigma.numpy().ravel()
        self.residual = (self.predicted - data.values.numpy().ravel()) / sigma
        with torch.enable_grad():
            shape = problem.fitted_batch()["state"].values.shape
            fitted = torch.tensor(self.residual[~self.held_out].reshape(shape), requires_grad=True)
            weights = robust_weights(Objective.of(problem.misfit(fitted)), fitted)
        self.robust, self.weights = weights is not None, np.zeros(len(self.residual))
        # A complex reading has the lesser weight of its parts.
        self.weights[~self.held_out] = (
            1 if weights is None else weights.reshape(fitted.numel(), -1).amin(1).numpy()
        )
        self.discounted = ~self.held_out & (self.weights < 0.5)

    def warnings(self) -> Iterator[str]:
        """A robust misfit is only as good as its idea of a typical residual."""
        fitted = ~self.held_out
        if (share := self.discounted[fitted].mean()) > 0.5:
            yield (
                f"The robust misfit discounts {share:.0%} of the readings, which cannot all be "
                "outliers. Either the fit is unfinished, or the model is wrong, or the readings "
                "need a larger `sigma`."
            )
        elif self.robust and self.data.sigma is None:
            sizes = np.abs(self.residual)
            # 15 medians are 10 standard deviations of Gaussian noise.
            missed = fitted & ~self.discounted & (sizes > 15 * np.median(sizes[fitted]))
            if missed.any() or not self.discounted.any():
                found = "only some of the outliers" if self.discounted.any() else "no reading"
                yield (
                    f"The robust misfit discounts {found}. The data have no `sigma`, so it judges "
                    "the residuals in their own unit. Give one, for it to tell outliers from noise."
                )

    def write(self, path: Path) -> None:
        data, use = self.data, np.where(self.discounted, "discounted", "fitted")
        columns = data.places() | {
            "value": data.values.ravel(),
            "sigma": None if data.sigma is None else data.sigma.ravel(),
            "model": self.predicted,
            "residual": self.residual,
            "weight": self.weights,
            "use": np.where(self.held_out, "held out", use),
        }
        write_csv(path, {k: x.tolist() for k, x in named_parts(columns).items() if x is not None})
