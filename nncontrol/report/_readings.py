"""How each reading fares in a fit: its residual, and the weight that a robust misfit gives it."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nncontrol._io.files import write_csv
from nncontrol._problem.problem import Problem
from nncontrol.data import Measurements
from nncontrol.optim import Objective, robust_weights


class FittedReadings:
    """Each attribute is (n,), in the readings' order. One that is held out has the weight 0."""

    def __init__(self, problem: Problem, data: Measurements, state: Tensor) -> None:
        self.data, self.held_out = data, problem.held_out_readings()
        self.predicted = problem.observe(state).reshape(-1)[data.index].numpy()
        sigma = 1 if data.sigma is None else data.sigma.numpy()
        self.residual = (self.predicted - data.values.numpy()) / sigma
        with torch.enable_grad():
            fitted = torch.from_numpy(self.residual[~self.held_out]).requires_grad_()
            weights = robust_weights(Objective.of(problem.misfit(fitted)), fitted)
        self.robust, self.weights = weights is not None, np.zeros_like(self.residual)
        self.weights[~self.held_out] = 1 if weights is None else weights.numpy()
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
        data, table = self.data, self.data.table
        use = np.where(self.discounted, "discounted", "fitted")
        columns: dict[str, Any] = {
            "line": None if table is None else table.lines,
            "channel": None if table is None else table.channels,
            **dict(zip("xyz", data.points.T, strict=False)),
            "time": data.times,
            "experiment": data.experiments,
            "component": data.components if data.components.any() else None,
            "value": data.values,
            "sigma": data.sigma,
            "model": self.predicted,
            "residual": self.residual,
            "weight": self.weights,
            "use": np.where(self.held_out, "held out", use),
        }
        write_csv(path, {k: column.tolist() for k, column in columns.items() if column is not None})
