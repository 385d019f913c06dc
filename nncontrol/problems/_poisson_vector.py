"""Problem 2: the force f(x) in −u″ = f, from u."""

from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from nncontrol import Problem, Recipe
from nncontrol.controls import FieldControl
from nncontrol.data import DofData
from nncontrol.optim import Objective, norm
from nncontrol.problems._finite_differences import LinearSystem, laplacian


class PoissonVector(Problem):
    """min ‖u − u_true‖ + α‖F‖ subject to K u = F. `backend` names the sparse solver.

    Examples:
        >>> problems.PoissonVector(cells=10).control.value().shape
        torch.Size([9])
    """

    misfit = staticmethod(norm)
    recipes: ClassVar = {"physics": Recipe("rprop", 1000, {"lr": 0.1}, tolerance=1e-6)}

    def __init__(self, cells: int = 50, alpha: float = 0.099, backend: str = "auto") -> None:
        x, stiffness = laplacian(cells)
        layer = LinearSystem(stiffness, x, backend)
        truth = torch.from_numpy(np.pi**2 * np.sin(np.pi * x))
        super().__init__(layer, {"f": FieldControl(x, 1.0, truth=truth)}, DofData(x, layer(truth)))
        self.alpha = alpha

    def regularization(self, *values: Tensor) -> Objective:
        return self.alpha * norm(values[0])
