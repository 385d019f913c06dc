"""The thermal fin, written for torch-fenics: five conductivities and a Biot number.

.venv-dolfin/bin/python scripts/train.py --problem examples/thermal_fin_dolfin.py
"""

from typing import ClassVar

import numpy as np
import torch
from fenics import (
    CompiledSubDomain,
    FunctionSpace,
    LogLevel,
    Measure,
    MeshFunction,
    Point,
    TestFunction,
    TrialFunction,
    grad,
    inner,
    set_log_level,
)
from fenics_adjoint import Constant, Function, Mesh, RectangleMesh, SubMesh, solve

from nncontrol import Problem, Recipe
from nncontrol.controls import VectorControl
from nncontrol.data import DofData
from nncontrol.dolfin import FEniCSModule
from nncontrol.optim import norm

set_log_level(LogLevel.WARNING)


def parts_of(mesh):
    """1 on the post, 2 to 5 on the pairs of fins from the bottom up, and 0 between them."""
    x, y = mesh.coordinates()[mesh.cells()].mean(axis=1).T
    parts = MeshFunction("size_t", mesh, 2)
    parts.array()[:] = np.select([abs(x - 3) < 0.5, y % 1 > 0.75], [1, 2 + y // 1], 0)
    return parts


class Fin(FEniCSModule):
    def __init__(self):
        super().__init__()
        box = RectangleMesh(Point(0, 0), Point(6, 4), 96, 64)
        solid = parts_of(box)
        solid.array()[:] = solid.array() > 0
        mesh = Mesh(SubMesh(box, solid, 1))
        facets = MeshFunction("size_t", mesh, 1, 2)
        CompiledSubDomain("near(x[1], 0)").mark(facets, 1)
        self.dx = Measure("dx", mesh, subdomain_data=parts_of(mesh))
        self.ds = Measure("ds", mesh, subdomain_data=facets)
        self.V = FunctionSpace(mesh, "Lagrange", 1)

    def input_templates(self):
        return Constant((0, 0, 0, 0, 0, 0))

    def solve(self, mu):
        u, v = TrialFunction(self.V), TestFunction(self.V)
        a = sum(mu[i] * inner(grad(u), grad(v)) * self.dx(i + 1) for i in range(5))
        a += mu[5] * u * v * self.ds(2)
        temperature = Function(self.V)
        solve(a == v * self.ds(1), temperature)
        return temperature


class ThermalFinDolfin(Problem):
    recipes: ClassVar = {"physics": Recipe("rprop", 100, {"lr": 0.01})}

    def __init__(self):
        fin = Fin()
        mu = VectorControl(
            [0.5] * 6,
            lower=[0.1] * 5 + [0.01],
            upper=[10] * 5 + [1],
            truth=[0.1, 8.37317, 6.57228, 0.466517, 1.88354, 0.01],
            names=["kappa0", "kappa1", "kappa2", "kappa3", "kappa4", "Bi"],
        )
        super().__init__(fin, {"mu": mu}, DofData(fin.V, fin(mu.truth[None])[0]))

    def misfit(self, residual):
        return norm(residual)

    def regularization(self, mu):
        reference = torch.tensor([1, 1, 1, 1, 1, 0.1], dtype=torch.float64)
        return 0.1 * norm(mu / reference - 1)
