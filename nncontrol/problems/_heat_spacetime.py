"""Problem 3: the whole right-hand side of ∂ₜu − u″ = f, solved in space and time at once."""

from typing import Any, ClassVar

import numpy as np
import torch
from scipy.sparse import eye, kron
from torch import Tensor

from nncontrol import Problem, Recipe, report
from nncontrol._core.sizes import check_states
from nncontrol.controls import FieldControl
from nncontrol.data import DofData
from nncontrol.optim import Objective, norm
from nncontrol.problems._finite_differences import LinearSystem, heat_data, laplacian


class HeatSpacetime(Problem):
    """min ‖U − U_true‖ + α‖F‖ subject to (I ⊗ (I/k + K) − S ⊗ I/k) U = F, on points (x, t).

    Examples:
        >>> problems.HeatSpacetime(cells=10, levels=5).control.value().shape
        torch.Size([45])
    """

    misfit = staticmethod(norm)
    recipes: ClassVar = {"physics": Recipe("rprop", 1000, {"lr": 0.1}, tolerance=1e-6)}

    def __init__(
        self, cells: int = 150, levels: int = 50, alpha: float = 0.01, backend: str = "auto"
    ) -> None:
        # All levels make one linear system.
        check_states("levels", levels, 2, max(cells - 1, 0), most_values=10**7)
        x, stiffness = laplacian(cells)
        times, force, initial = heat_data(x, levels)
        k, identity, shift = times[1], eye(len(x)), eye(levels, k=-1)
        step = identity / k + stiffness
        matrix = kron(eye(levels), step, "csr") - kron(shift, identity / k, "csr")
        force[0] += initial / k

        points = np.column_stack([grid.ravel() for grid in np.meshgrid(x, times[1:])])
        layer, truth = LinearSystem(matrix, points, backend), torch.from_numpy(force.ravel())
        self.alpha, self.times, self.target = alpha, times[1:], layer(truth)
        control = FieldControl(points, 1.0, truth=truth)
        super().__init__(layer, {"f": control}, DofData(points, self.target))

    def regularization(self, *values: Tensor) -> Objective:
        return self.alpha * norm(values[0])

    def figures(self, state: Tensor) -> dict[str, Any]:
        states = {"true": self.target, "recovered": state}
        middle = len(state) // len(self.times) // 2
        curves = {
            k: (self.times, u.view(len(self.times), -1)[:, middle]) for k, u in states.items()
        }
        return {"centre": report.line_figure(curves, "t", "u(½, t)")}
