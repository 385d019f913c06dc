"""The permeability of the ground, with error bars, from the pressure in 50 wells.

python scripts/train.py --problem examples/subsurface.py

The equation, the prior, the wells and the noise are those of hIPPYlib's subsurface tutorial
(Villa, Petra and Ghattas). The true field is a draw from the prior.
"""

from typing import Any, ClassVar

import numpy as np
from torch import Tensor
from ufl import TestFunction, dx, exp, grad, inner

from nncontrol import InputError, Problem, Recipe, fem, optim, priors, report
from nncontrol.controls import FieldControl
from nncontrol.data import Measurements

PRIOR = {"sigma": 1.262, "length": (1.789, 0.894), "axes": [(1, 1), (1, -1)]}
WELLS = np.random.RandomState(1).uniform([[0.1], [0.1]], [[0.9], [0.5]], (2, 50)).T


def darcy_flow(cells: int) -> tuple[fem.PDELayer, priors.Matern]:
    """−∇·(exp(m) ∇u) = 0, with u = 1 on top and u = 0 at the bottom; and the prior of m."""
    mesh = fem.Mesh.rectangle((0, 0), (1, 1), (cells, cells))
    V, Q = (fem.FunctionSpace(mesh, ("Lagrange", degree)) for degree in (2, 1))
    u, v, m = fem.Function(V), TestFunction(V), fem.Function(Q)
    bcs = [fem.DirichletBC(V, 1.0, "top"), fem.DirichletBC(V, 0.0, "bottom")]
    layer = fem.PDELayer(exp(m) * inner(grad(u), grad(v)) * dx, u, inputs=[m], bcs=bcs)
    return layer, priors.Matern(Q, **PRIOR)


def simulate(seed: int) -> tuple[Any, np.ndarray, float]:
    """The true field as a function of points, the readings and their noise, for any mesh."""
    layer, prior = darcy_flow(64)
    truth = prior.sample(1, seed=seed)[0]
    exact = fem.PointSensors(layer.space, WELLS)(layer(truth)).numpy()
    sigma = 0.01 * exact.max()
    readings = exact + sigma * np.random.default_rng(seed).standard_normal(len(WELLS))
    return lambda x: prior.space.evaluation_matrix(x) @ truth.numpy(), readings, sigma


class Subsurface(Problem):
    recipes: ClassVar = {"physics": Recipe("gauss_newton", 50)}

    def __init__(self, cells: int = 64, seed: int = 0) -> None:
        truth, readings, sigma = simulate(seed)
        layer, prior = darcy_flow(cells)
        data = Measurements(layer.space, WELLS, readings, sigma=sigma)
        super().__init__(layer, {"m": FieldControl(prior.space, prior=prior, truth=truth)}, data)

    def figures(self, state: Tensor) -> dict[str, Any]:
        try:
            bars, m = optim.laplace(self), self.control.value()
        except InputError:  # The fit is unfinished, say. The run's summary gives the reason.
            return {}
        fields = {"True m": self.control.truth, "Most probable m": m.detach()}
        fields |= {"A draw from the posterior": bars.sample(m, seed=0)[0]}
        scale = {"limits": (np.min([*fields.values()]), np.max([*fields.values()]))}
        mesh = self.control.prior.space.to_meshio(fields | {"Standard deviation": bars.std(m)})
        panels = {name: (mesh, name, scale if name in fields else {}) for name in mesh.point_data}
        figure = report.field_figure(panels)
        figure.axes[3].plot(*WELLS.T, "w.", markersize=3)
        powers = bars.eigenvalues.log10()
        spectrum = {"eigenvalues": (range(1, len(powers) + 1), powers)}
        return {"posterior": figure, "spectrum": report.line_figure(spectrum, "number", "log₁₀ λ")}
