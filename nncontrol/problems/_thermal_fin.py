"""Problem 5: five conductivities and a Biot number, from the temperature of a fin."""

from pathlib import Path
from typing import ClassVar

import torch
from torch import Tensor
from ufl import TestFunction, grad, inner

from nncontrol import Problem, Recipe, fem
from nncontrol.controls import VectorControl
from nncontrol.data import DofData
from nncontrol.optim import Objective, norm
from nncontrol.problems._mesh import load_mesh

TRUTH = (0.1, 8.37317446377103, 6.572276066240383, 0.46651735398635275, 1.8835410659596712, 0.01)
REFERENCE = (1.0, 1.0, 1.0, 1.0, 1.0, 0.1)


class ThermalFin(Problem):
    """min ‖u − u_true‖ + α‖(μ − μ_ref)/μ_ref‖ for μ = (κ₀ … κ₄, Bi).

    A mesh needs the cell tags 1 … 5 (the post, then the fins) and the facet tags root and surface.

    Examples:
        >>> problems.ThermalFin().control.names[-1]
        'Bi'
    """

    misfit = staticmethod(norm)
    recipes: ClassVar = {"physics": Recipe("rprop", 100, {"lr": 0.01}, tolerance=1e-6)}

    def __init__(self, mesh: Path | fem.Mesh | None = None, alpha: float = 0.1) -> None:
        mesh = load_mesh(mesh, "thermal_fin.msh")
        V = fem.FunctionSpace(mesh, ("Lagrange", 1))
        u, v, mu = fem.Function(V), TestFunction(V), fem.Constant(mesh, shape=(6,), name="mu")
        conduction = sum(mu[i] * inner(grad(u), grad(v)) * mesh.dx(i + 1) for i in range(5))
        residual = conduction + mu[5] * u * v * mesh.ds("surface") - v * mesh.ds("root")
        layer = fem.PDELayer(residual, u, inputs=[mu])

        control = VectorControl(
            [0.5] * 6,
            lower=[0.1] * 5 + [0.01],
            upper=[10] * 5 + [1],
            truth=TRUTH,
            names=["kappa0", "kappa1", "kappa2", "kappa3", "kappa4", "Bi"],
        )
        super().__init__(layer, {"mu": control}, DofData(V, layer(control.truth)))
        self.alpha, self.reference = alpha, torch.tensor(REFERENCE, dtype=torch.float64)

    def regularization(self, *values: Tensor) -> Objective:
        return self.alpha * norm(values[0].cpu() / self.reference - 1)
