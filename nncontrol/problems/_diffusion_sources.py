"""Problem 9 with many experiments: one κ, and the states that many sources give."""

from typing import ClassVar

import numpy as np
import torch
from ufl import SpatialCoordinate, TestFunction, dot, dx, exp, grad, inner

from nncontrol import Problem, Recipe, fem
from nncontrol._core.sizes import check_states
from nncontrol.controls import NeuralControl
from nncontrol.data import DofData
from nncontrol.optim import norm
from nncontrol.problems._diffusion import true_kappa


class DiffusionSources(Problem):
    """min ‖u − u_true‖ over experiments that each have one Gaussian source, set around a circle.

    `absorption` adds a term c·u³. Without it the experiments share one matrix and its
    factorisation; with it each needs its own, and more processes gain more.

    Examples:
        >>> problems.DiffusionSources(cells=4, sources=3).control().shape
        torch.Size([3, 25])
    """

    misfit = staticmethod(norm)
    recipes: ClassVar = {"physics": Recipe("lbfgs", 200)}

    def __init__(self, cells: int = 40, sources: int = 16, absorption: float = 0.0) -> None:
        check_states("sources", sources, 1, (cells + 1) ** 2)
        mesh = fem.Mesh.rectangle((0, 0), (1, 1), (cells, cells))
        V = fem.FunctionSpace(mesh, ("Lagrange", 1))
        u, v, kappa = fem.Function(V), TestFunction(V), fem.Function(V, name="kappa")
        centre = fem.Constant(mesh, shape=(2,), name="centre")
        offset = SpatialCoordinate(mesh) - centre
        f = 200 * exp(-dot(offset, offset) / 0.02)
        operator = kappa * inner(grad(u), grad(v)) + absorption * u**3 * v
        residual = operator * dx - f * v * dx(degree=2)
        walls = fem.DirichletBC(V, 0.0, "boundary")
        layer = fem.PDELayer(residual, u, inputs=[kappa, centre], bcs=[walls])

        angles = 2 * np.pi * np.arange(sources) / sources
        centres = torch.from_numpy(0.5 + 0.3 * np.column_stack([np.cos(angles), np.sin(angles)]))
        truth = V.interpolate(lambda points: true_kappa(*points.T))
        super().__init__(
            layer,
            {"kappa": NeuralControl(V, lower=0, truth=truth)},
            DofData(V, layer(truth, centres)),
            experiments=dict(enumerate(centres)),
        )
