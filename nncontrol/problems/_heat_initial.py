"""Problem 4: the initial state of ∂ₜu − u″ = f, by backward Euler."""

from typing import Any, ClassVar

import torch
from scipy.sparse import eye
from torch import Tensor, nn

from nncontrol import Problem, Recipe
from nncontrol._core.sizes import check_states
from nncontrol.controls import InitialConditionControl
from nncontrol.data import DofData
from nncontrol.optim import Objective, norm
from nncontrol.problems._finite_differences import LinearSystem, heat_data, laplacian


class BackwardEuler(nn.Module):
    """(I/k + K) uʲ = fʲ + uʲ⁻¹/k, from (n,) to (levels + 1, n)."""

    def __init__(self, x: Any, stiffness: Any, times: Any, force: Any, backend: str) -> None:
        super().__init__()
        self.times, self.step = times, float(times[1])
        self.forces = torch.from_numpy(force).unbind()
        self.system = LinearSystem(eye(len(x)) / self.step + stiffness, x, backend)
        self.space = self.system.space

    def forward(self, initial: Tensor) -> Tensor:
        states, solve = [initial.cpu()], self.system.factors.solve
        for force in self.forces:
            states.append(solve(force.add(states[-1], alpha=1 / self.step)))
        return torch.stack(states)


class HeatInitial(Problem):
    """min of the mean over all time levels of ‖uʲ − uʲ_true‖, plus α‖u₀‖.

    Examples:
        >>> problems.HeatInitial(cells=10, levels=5).control().shape
        torch.Size([6, 9])
    """

    recipes: ClassVar = {"physics": Recipe("rprop", 500, {"lr": 0.1}, tolerance=1e-6)}

    def __init__(
        self, cells: int = 150, levels: int = 50, alpha: float = 0.1, backend: str = "auto"
    ) -> None:
        check_states("levels", levels, 2, max(cells - 1, 0))
        x, stiffness = laplacian(cells)
        times, force, initial = heat_data(x, levels)
        layer, truth = BackwardEuler(x, stiffness, times, force, backend), torch.from_numpy(initial)
        control = InitialConditionControl(x, 1.0, truth=truth)
        super().__init__(layer, {"u0": control}, DofData(x, layer(truth)))
        self.alpha = alpha

    def misfit(self, residual: Tensor) -> Objective:
        return norm(residual, dim=1) / len(residual)

    def regularization(self, *values: Tensor) -> Objective:
        return self.alpha * norm(values[0])
