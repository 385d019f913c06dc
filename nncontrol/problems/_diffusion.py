"""Problem 9: a network for κ in −∇·(κ∇u) = f, from u."""

from typing import Any, ClassVar

from ufl import SpatialCoordinate, TestFunction, div, dx, grad, inner, pi, sin

from nncontrol import Problem, Recipe, fem
from nncontrol.controls import NeuralControl
from nncontrol.data import DofData
from nncontrol.optim import norm


def true_kappa(x: Any, y: Any) -> Any:
    return 1 + 2 * x + 3 * y**2


class Diffusion(Problem):
    """min ‖u − u_true‖ on `cells` × `cells` squares. f is made so that u is sin πx sin πy.

    Examples:
        >>> problems.Diffusion(cells=4).control().shape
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
        mesh = fem.Mesh.rectangle((0, 0), (1, 1), (cells, cells))
        V = fem.FunctionSpace(mesh, ("Lagrange", 1))
        u, v, kappa = fem.Function(V), TestFunction(V), fem.Function(V, name="kappa")
        x, y = SpatialCoordinate(mesh)
        f = -div(true_kappa(x, y) * grad(sin(pi * x) * sin(pi * y)))
        residual = kappa * inner(grad(u), grad(v)) * dx - f * v * dx(degree=8)
        layer = fem.PDELayer(residual, u, inputs=[kappa], bcs=[fem.DirichletBC(V, 0.0, "boundary")])

        truth = V.interpolate(lambda points: true_kappa(*points.T))
        control = NeuralControl(V, lower=0, truth=truth)
        super().__init__(layer, {"kappa": control}, DofData(V, layer(truth)))
