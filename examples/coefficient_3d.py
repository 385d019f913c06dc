"""A coefficient in a cube of tetrahedra, from 200 sensors in each of six experiments.

python scripts/train.py --problem examples/coefficient_3d.py
"""

from typing import ClassVar

import numpy as np
import torch
from ufl import SpatialCoordinate, TestFunction, dot, dx, exp, grad

from nncontrol import Problem, Recipe, fem
from nncontrol.controls import NeuralControl
from nncontrol.data import Measurements


def true_kappa(points: np.ndarray) -> np.ndarray:
    return 1 + 2 * np.exp(-np.sum((points - [0.6, 0.5, 0.45]) ** 2, axis=1) / 0.1)


class Cube(Problem):
    recipes: ClassVar = {"physics": Recipe("gauss_newton", 40)}

    def __init__(self, cells: int = 12) -> None:
        mesh = fem.Mesh.box((0, 0, 0), (1, 1, 1), (cells, cells, cells), cell="tetrahedron")
        V = fem.FunctionSpace(mesh, ("Lagrange", 1))
        u, v, kappa = fem.Function(V), TestFunction(V), fem.Function(V)
        centre = fem.Constant(mesh, shape=(3,))
        offset = SpatialCoordinate(mesh) - centre
        source = 100 * exp(-dot(offset, offset) / 0.05)
        residual = kappa * dot(grad(u), grad(v)) * dx - source * v * dx(degree=2)
        walls = fem.DirichletBC(V, 0.0, "boundary")
        layer = fem.PDELayer(residual, u, inputs=[kappa, centre], bcs=[walls])

        # Simulated readings stand in for a table of real ones.
        random = np.random.default_rng(0)
        centres = torch.from_numpy(0.5 + 0.3 * np.vstack([np.eye(3), -np.eye(3)]))
        sensors, sigma = random.uniform(0.05, 0.95, (200, 3)), 1e-3
        exact = fem.PointSensors(V, sensors)(layer(V.interpolate(true_kappa), centres))
        readings = Measurements(
            V,
            np.tile(sensors, (6, 1)),
            exact.numpy().ravel() + sigma * random.standard_normal(1200),
            experiments=np.repeat(range(6), 200),
            sigma=sigma,
        )
        control = NeuralControl(V, lower=0, start=1.0, truth=true_kappa)
        super().__init__(layer, {"kappa": control}, readings, experiments=dict(enumerate(centres)))
