"""Problem 7: suction through two openings in a channel's walls, to cancel a cylinder's drag."""

from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from ufl import FacetNormal, Identity, TestFunctions, div, dot, dx, grad, inner, split

from nncontrol import Problem, Recipe, fem, report
from nncontrol.controls import BoundaryControl
from nncontrol.problems._mesh import load_mesh

VISCOSITY, HEIGHT = 1e-3, 0.41


def inflow(points: Any) -> Any:
    y = points[:, 1]
    return np.column_stack([1.2 * y * (HEIGHT - y) / HEIGHT**2, 0 * y])


class NavierStokes(Problem):
    """min C_D² for steady flow with σn = qn on the openings, 0 ≤ q ≤ 100.

    A mesh needs the facet tags inlet, walls, cylinder and openings.

    Examples:
        >>> problems.NavierStokes().control.upper.max().item()
        100.0
    """

    recipes: ClassVar = {"physics": Recipe("rprop", 50, {"lr": 0.1})}

    def __init__(self, mesh: Path | fem.Mesh | None = None) -> None:
        mesh = load_mesh(mesh, "channel.msh")
        self.W = W = fem.FunctionSpace(mesh, [("Lagrange", 2, (2,)), ("Lagrange", 1)])
        self.Q = Q = fem.FunctionSpace(mesh, ("Lagrange", 1))
        state, q, n = fem.Function(W), fem.Function(Q, name="q"), FacetNormal(mesh)
        (v, p), (phi, psi) = split(state), TestFunctions(W)
        stress = -p * Identity(2) + VISCOSITY * grad(v)
        flow = (inner(stress, grad(phi)) + dot(grad(v) * v, phi) + div(v) * psi) * dx
        bcs = [
            fem.DirichletBC(W.sub(0), inflow, "inlet"),
            fem.DirichletBC(W.sub(0), 0.0, ["walls", "cylinder"]),
        ]
        residual = flow - q * dot(phi, n) * mesh.ds("openings")
        layer = fem.PDELayer(residual, state, inputs=[q], bcs=bcs)
        self.drag = fem.Functional(-500 * (stress * n)[0] * mesh.ds("cylinder"), inputs=[state])

        # Stronger suction at the downstream end of an opening leaves no steady flow.
        end = Q.dof_coordinates[Q.boundary_dofs("openings"), 0].max()
        control = BoundaryControl(
            Q, "openings", lower=0, upper=lambda x: np.where(np.isclose(x[:, 0], end), 0.7, 100)
        )
        super().__init__(layer, {"q": control})

    def observe(self, state: Tensor) -> Tensor:
        return self.drag(state)

    def figures(self, state: Tensor) -> dict[str, Any]:
        dofs, q = self.Q.boundary_dofs("openings"), self.control.value().cpu()
        dofs = dofs[np.argsort(self.Q.dof_coordinates[dofs, 0])]
        x, y = self.Q.dof_coordinates[dofs].T
        walls = {"lower wall": y < HEIGHT / 2, "upper wall": y > HEIGHT / 2}
        curves = {name: (x[on], q[dofs[on].tolist()]) for name, on in walls.items()}
        fields = self.W.to_meshio({"before": self.layer(torch.zeros_like(q)), "after": state})
        panels = {
            f"{quantity} {when}": (fields, f"{when}_{i}")
            for i, quantity in enumerate(["speed", "pressure"])
            for when in ["before", "after"]
        }
        return {"q": report.line_figure(curves, "x", "q"), "state": report.field_figure(panels)}
