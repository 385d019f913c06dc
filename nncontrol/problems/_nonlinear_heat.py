"""Problem 6: the initial state of ∂ₜu − Δu + u² = f."""

from typing import Any, ClassVar

import numpy as np
from torch import Tensor
from ufl import SpatialCoordinate, TestFunction, dx, exp, grad, inner, pi, sin

from nncontrol import Problem, Recipe, fem, report
from nncontrol._core.sizes import check_states
from nncontrol.controls import InitialConditionControl
from nncontrol.data import DofData
from nncontrol.optim import Objective, norm


class NonlinearHeat(Problem):
    """min ‖u₀ − s‖ + ‖u(1) − s‖ + α‖u₀‖ with s = sin πx sin πy, by Crank-Nicolson.

    f is made so that the true state is exp(t − t²) s.

    Examples:
        >>> problems.NonlinearHeat(cells=2, levels=4).control().shape
        torch.Size([5, 9])
    """

    recipes: ClassVar = {"physics": Recipe("rprop", 100, {"lr": 0.1}, tolerance=1e-6)}

    def __init__(self, cells: int = 10, levels: int = 100, alpha: float = 0.1) -> None:
        check_states("levels", levels, 1, (cells + 1) ** 2)
        mesh = fem.Mesh.rectangle((0, 0), (1, 1), (cells, cells))
        V = fem.FunctionSpace(mesh, ("Lagrange", 1))
        u, v, t = fem.Function(V), TestFunction(V), fem.Constant(mesh, 0.0)
        x, y = SpatialCoordinate(mesh)
        exact = exp(t - t**2) * sin(pi * x) * sin(pi * y)
        f = (1 - 2 * t + 2 * pi**2) * exact + exact**2
        residual = (inner(grad(u), grad(v)) + u**2 * v) * dx - f * v * dx(degree=8)
        self.times = np.linspace(0, 1, levels + 1)
        walls = fem.DirichletBC(V, 0.0, "boundary")
        layer = fem.TimeStepper.theta(residual, u, self.times, theta=0.5, time=t, bcs=[walls])

        s = V.interpolate(lambda points: np.sin(np.pi * points).prod(axis=1))
        control = InitialConditionControl(V, 0.0, truth=s)
        super().__init__(layer, {"u0": control}, DofData(V, s.expand(2, -1)))
        self.alpha, self.centre = alpha, fem.PointSensors(V, [[0.5, 0.5]])

    def observe(self, state: Tensor) -> Tensor:
        return state[[0, -1]]

    def misfit(self, residual: Tensor) -> Objective:
        return norm(residual, dim=1)

    def regularization(self, *values: Tensor) -> Objective:
        return self.alpha * norm(values[0])

    def figures(self, state: Tensor) -> dict[str, Any]:
        t = self.times
        curves = {"true": (t, np.exp(t - t**2)), "recovered": (t, self.centre(state)[:, 0])}
        return {"centre": report.line_figure(curves, "t", "u(½, ½, t)")}
