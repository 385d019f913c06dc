"""Problem 1: the constant force f in −u″ = f, from u."""

from typing import ClassVar

import torch

from nncontrol import Problem, Recipe
from nncontrol.controls import ScalarControl
from nncontrol.data import DofData
from nncontrol.optim import norm
from nncontrol.problems._finite_differences import LinearSystem, laplacian


class PoissonScalar(Problem):
    """min ‖u − u_true‖ subject to K u = f·1. `backend` names the sparse solver.

    Examples:
        >>> problems.PoissonScalar().control.truth.item()
        -1.0
    """

    misfit = staticmethod(norm)
    recipes: ClassVar = {"physics": Recipe("rprop", 100, {"lr": 0.1}, tolerance=1e-6)}

    def __init__(self, cells: int = 50, backend: str = "auto") -> None:
        x, stiffness = laplacian(cells)
        layer = LinearSystem(stiffness, x, backend)
        truth = torch.tensor(-1.0, dtype=torch.float64)
        super().__init__(layer, {"f": ScalarControl(2.0, truth=-1.0)}, DofData(x, layer(truth)))
