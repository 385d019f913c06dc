"""Problem 8: the shear modulus of an elastic beam in a flow, from the deflection of its tip."""

from pathlib import Path
from typing import Any, ClassVar

from torch import Tensor
from ufl import Identity, TestFunctions, cofac, det, dot, grad, inner, inv, split, tr

from nncontrol import Problem, Recipe, fem, report
from nncontrol.controls import ScalarControl
from nncontrol.problems._mesh import load_mesh
from nncontrol.problems._navier_stokes import VISCOSITY, inflow

DENSITY, POISSON_RATIO = 1e3, 0.4
START, TRUTH = 5e3, 5e5
# Weights of the equations that extend u into the fluid, and v and p into the solid.
ALPHA_U, ALPHA_V, ALPHA_P = 1e-12, 1e3, 1e-12


class FSI(Problem):
    """min (u_y − u_y,true)² at (0.6, 0.2), for monolithic ALE fluid-structure interaction.

    A mesh needs the cell tags solid and fluid, and the facet tags inlet, outlet, walls, cylinder.

    Examples:
        >>> problems.FSI.recipes["physics"].optimizer
        'adam'
    """

    # Adam's steps are in proportion to the gradient here, since that is far below its ε.
    recipes: ClassVar = {"physics": Recipe("adam", 50, {"lr": 1.5e7}, tolerance=1e-13)}

    def __init__(self, mesh: Path | fem.Mesh | None = None) -> None:
        mesh = load_mesh(mesh, "fsi.msh")
        vector = ("Lagrange", 2, (2,))
        self.W = W = fem.FunctionSpace(mesh, [vector, vector, ("Lagrange", 1)])
        state, mu = fem.Function(W), fem.Constant(mesh, START, name="mu")
        (u, v, p), (psi_u, psi_v, psi_p) = split(state), TestFunctions(W)

        I = Identity(2)
        F = I + grad(u)
        rate = grad(v) * inv(F)
        sigma = -p * I + DENSITY * VISCOSITY * (rate + rate.T)
        fluid = (
            DENSITY * det(F) * dot(rate * v, psi_v)
            + inner(sigma * cofac(F), grad(psi_v))
            + inner(cofac(F), grad(v)) * psi_p
            + ALPHA_U * inner(grad(u), grad(psi_u))
        )
        E = (grad(u) + grad(u).T + grad(u).T * grad(u)) / 2
        Sigma = 2 * mu * (E + POISSON_RATIO / (1 - 2 * POISSON_RATIO) * tr(E) * I)
        solid = (
            inner(F * Sigma, grad(psi_v))
            + ALPHA_V * dot(v, psi_u)
            + ALPHA_P * (dot(grad(p), grad(psi_p)) + p * psi_p)
        )
        # UFL's own estimate of the degree is far too high for these rational forms.
        residual = fluid * mesh.dx("fluid", degree=6) + solid * mesh.dx("solid", degree=6)
        bcs = [
            fem.DirichletBC(W.sub(0), 0.0, ["inlet", "outlet", "walls", "cylinder"]),
            fem.DirichletBC(W.sub(1), inflow, "inlet"),
            fem.DirichletBC(W.sub(1), 0.0, ["walls", "cylinder"]),
        ]
        layer = fem.PDELayer(residual, state, inputs=[mu], bcs=bcs)

        self.tip = fem.PointSensors(W.sub(0), [[0.6, 0.2]])
        self.target = self.tip(layer(TRUTH))[0, 1]
        super().__init__(layer, {"mu": ScalarControl(START, lower=1.0, truth=TRUTH)})

    def observe(self, state: Tensor) -> Tensor:
        return self.tip(state)[0, 1] - self.target

    def figures(self, state: Tensor) -> dict[str, Any]:
        fields = self.W.to_meshio({"start": self.layer(START), "end": state})
        panels = {}
        for k, mu in [("start", START), ("end", self.control.value().item())]:
            title = f"speed at μ = {mu:.6g}, displacement × 30"
            panels[title] = fields, f"{k}_1", {"displacement": f"{k}_0"}
        return {"state": report.field_figure(panels, scale=30, shared=True)}
