"""A plate's conductivity, from its temperatures while each of four heaters is on."""

from pathlib import Path
from typing import ClassVar

from torch import Tensor
from ufl import SpatialCoordinate, TestFunction, dot, dx, exp, grad

from nncontrol import Problem, Recipe, fem
from nncontrol.controls import FieldControl
from nncontrol.data import Measurements

HEATERS = {"A": [0.3, 0.25], "B": [0.9, 0.8], "C": [1.1, 0.2], "D": [1.75, 0.7]}


def heat_conduction(mesh: fem.Mesh) -> fem.PDELayer:
    """−∇·(κ∇u) = f, with u = 0 on the rim and no flux into the hole."""
    V = fem.FunctionSpace(mesh, ("Lagrange", 1))
    u, v, kappa = fem.Function(V), TestFunction(V), fem.Function(V)
    heater = fem.Constant(mesh, shape=(2,))
    offset = SpatialCoordinate(mesh) - heater
    residual = (kappa * dot(grad(u), grad(v)) - 1000 * exp(-dot(offset, offset) / 0.03) * v) * dx
    return fem.PDELayer(residual, u, inputs=[kappa, heater], bcs=[fem.DirichletBC(V, 0.0, "rim")])


class Plate(Problem):
    recipes: ClassVar = {"physics": Recipe("gauss_newton", 30)}

    def __init__(
        self, mesh: Path, readings: Path, probes: Path, alpha: float = 30.0, holdout: float = 0.0
    ) -> None:
        layer = heat_conduction(fem.Mesh.read(mesh))
        V = layer.space
        samples = Measurements.read(V, probes, sigma=0.1)
        control = FieldControl(V, start=1.0, log=True, samples=samples)
        data = Measurements.read(V, readings, holdout=holdout)
        super().__init__(layer, {"kappa": control}, data, experiments=HEATERS)

        k = fem.Function(V)
        self.roughness = fem.Functional(alpha * dot(grad(k), grad(k)) * dx, inputs=[k])

    def regularization(self, kappa: Tensor) -> Tensor:
        return self.roughness(kappa.log())
