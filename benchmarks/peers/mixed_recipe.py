"""The paper's mixed strategy as a plain script on legacy FEniCS, with no logs and no figures.

.venv-dolfin/bin/python benchmarks/peers/mixed_recipe.py [STEPS]
"""

import json
import sys
import time

import torch
from fenics import (
    FunctionSpace,
    LogLevel,
    SpatialCoordinate,
    TestFunction,
    TrialFunction,
    div,
    dx,
    grad,
    inner,
    pi,
    set_log_level,
    sin,
)
from fenics_adjoint import Constant, DirichletBC, Function, UnitSquareMesh, assemble, solve

from nncontrol.dolfin import FEniCSModule


def true_kappa(x, y):
    return 1 + 2 * x + 3 * y**2


class Poisson(FEniCSModule):
    def __init__(self):
        super().__init__()
        self.V = FunctionSpace(UnitSquareMesh(40, 40), "Lagrange", 1)
        self.bc = DirichletBC(self.V, Constant(0), "on_boundary")
        x, y = SpatialCoordinate(self.V.mesh())
        f = -div(true_kappa(x, y) * grad(sin(pi * x) * sin(pi * y)))
        self.load = assemble(f * TestFunction(self.V) * dx(degree=8))
        self.bc.apply(self.load)

    def input_templates(self):
        return Function(self.V)

    def solve(self, kappa):
        u, v, state = TrialFunction(self.V), TestFunction(self.V), Function(self.V)
        A = assemble(kappa * inner(grad(u), grad(v)) * dx)
        self.bc.apply(A)
        solve(A, state.vector(), self.load)
        return state


def train(optimizer, loss, steps):
    for _ in range(steps):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()


def main(steps=1000):
    set_log_level(LogLevel.WARNING)
    torch.manual_seed(0)
    layers = torch.nn.Linear(2, 20), torch.nn.Sigmoid(), torch.nn.Linear(20, 1), torch.nn.Softplus()
    network = torch.nn.Sequential(*layers).double()
    poisson = Poisson()
    coarse = torch.from_numpy(UnitSquareMesh(4, 4).coordinates().copy())
    fine = torch.from_numpy(poisson.V.tabulate_dof_coordinates())
    samples, kappa = true_kappa(*coarse.T)[None], true_kappa(*fine.T)[None]
    target = poisson(kappa)

    start = time.perf_counter()
    adam = torch.optim.Adam(network.parameters(), lr=0.1)
    train(adam, lambda: torch.mean((network(coarse).T - samples) ** 2), steps)
    rprop = torch.optim.Rprop(network.parameters(), lr=0.1)
    train(rprop, lambda: torch.norm(poisson(network(fine).T) - target), steps)
    seconds = time.perf_counter() - start
    mse = torch.mean((network(fine).T - kappa) ** 2).item()
    print(json.dumps({"train_seconds": seconds, "control_mse": mse}))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
