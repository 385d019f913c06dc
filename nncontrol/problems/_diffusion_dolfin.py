"""Problem 9 on legacy FEniCS and dolfin-adjoint: a network for κ in −∇·(κ∇u) = f, from u."""

from typing import Any, ClassVar

import torch

from nncontrol import Problem, Recipe
from nncontrol._core.sizes import check_count
from nncontrol.controls import NeuralControl
from nncontrol.data import DofData
from nncontrol.dolfin import FEniCSModule, import_fenics
from nncontrol.optim import norm

fe, fa = import_fenics()


def true_kappa(x: Any, y: Any) -> Any:
    return 1 + 2 * x + 3 * y**2


class Poisson(FEniCSModule):
    def __init__(self, cells: int) -> None:
        super().__init__()
        mesh = fa.UnitSquareMesh(cells, cells)
        self.V = fe.FunctionSpace(mesh, "Lagrange", 1)
        self.walls = fa.DirichletBC(self.V, fa.Constant(0), "on_boundary")
        x, y = fe.SpatialCoordinate(mesh)
        self.f = -fe.div(true_kappa(x, y) * fe.grad(fe.sin(fe.pi * x) * fe.sin(fe.pi * y)))

    def input_templates(self) -> Any:
        return fa.Function(self.V)

    def solve(self, kappa: Any) -> Any:
        u, v, state = fe.TrialFunction(self.V), fe.TestFunction(self.V), fa.Function(self.V)
        a = kappa * fe.inner(fe.grad(u), fe.grad(v)) * fe.dx
        fa.solve(a == self.f * v * fe.dx(degree=8), state, self.walls)
        return state


class DiffusionDolfin(Problem):
    """The same problem and recipes as `Diffusion`, with a `FEniCSModule` as the layer.

    Examples:
        >>> problems.DiffusionDolfin(cells=4).control().shape
        torch.Size([25])
    """

    misfit = staticmethod(norm)
    strategy = "mixed"
    recipes: ClassVar = {
        "data": Recipe("adam", 1000, {"lr": 0.1}),
        "physics": Recipe("rprop", 1000, {"lr": 0.001}),
        "mixed": Recipe("rprop", 1000, {"lr": 0.1}),
    }

    def __init__(self, cells: int = 40) -> None:
        check_count("`cells`", cells, 2, 3162)  # As many as `fem.Mesh` allows.
        layer = Poisson(cells)
        truth = torch.from_numpy(true_kappa(*layer.V.tabulate_dof_coordinates().T))
        control = NeuralControl(layer.V, lower=0, truth=truth)
        super().__init__(layer, {"kappa": control}, DofData(layer.V, layer(truth[None])[0]))
