"""A law in place of a field: κ(u) in −∇·(κ(u)∇u) = f."""

from typing import Any, ClassVar

import torch
import ufl
from ufl import TestFunction, dx, grad, inner

from nncontrol import Problem, Recipe, fem
from nncontrol.controls import ModuleControl
from nncontrol.data import DofData
from nncontrol.networks import MLP, Positive, Scaled


def true_kappa(u: Any, functions: Any = torch) -> Any:
    return 1 + u**2 + 0.5 * functions.sin(5 * u)


class ConductivityLaw(Problem):
    """min ‖u − u_true‖² over a positive network for κ(u), with u = 0 on the boundary.

    Examples:
        >>> problems.ConductivityLaw(cells=4).control.at([0.0, 0.5]).shape
        torch.Size([2])
    """

    recipes: ClassVar = {
        "physics": Recipe("gauss_newton", 50),
        "data": Recipe("gauss_newton", 50, tolerance=1e-10),
    }

    def __init__(self, cells: int = 20) -> None:
        mesh = fem.Mesh.rectangle((0, 0), (1, 1), (cells, cells))
        V = fem.FunctionSpace(mesh, ("Lagrange", 1))
        u, v = fem.Function(V, name="u"), TestFunction(V)

        def layer(kappa: Any) -> fem.PDELayer:
            residual = (kappa * inner(grad(u), grad(v)) - 19 * v) * dx(degree=2)
            return fem.PDELayer(residual, u, bcs=[fem.DirichletBC(V, 0.0, "boundary")])

        law = Scaled(Positive(MLP(1, 1, width=8, activation="tanh")), [(0, 1)])
        control = ModuleControl(law, truth=true_kappa)
        data = DofData(V, layer(true_kappa(u, ufl))())
        super().__init__(layer(fem.Law(law, u)), {"kappa": control}, data)
