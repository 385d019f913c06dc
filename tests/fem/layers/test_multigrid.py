import numpy as np
import pytest
import torch
import ufl
from ufl import div, grad, inner, sym

from nncontrol import fem
from nncontrol.sparse._backends._amg import Amg


def bracket(cells, degree, backend):
    """A steel block far from the origin, on rollers at two sides. Returns its sag and factors."""
    mesh = fem.Mesh.box((1e3, 0, 0), (1e3 + 0.01, 0.01, 0.01), (cells,) * 3)
    V = fem.FunctionSpace(mesh, ("Lagrange", degree, (3,)))
    u, v, weight = fem.Function(V), ufl.TestFunction(V), fem.Constant(mesh)
    stress = 1.6e11 * inner(sym(grad(u)), sym(grad(v))) + 1.2e11 * div(u) * div(v)
    bcs = [
        fem.DirichletBC(V, 0.0, lambda x: x[:, 0] == 1e3),
        fem.DirichletBC(V.sub(1), 0.0, lambda x: x[:, 1] == 0),
    ]
    layer = fem.PDELayer((stress + weight * v[2]) * ufl.dx, u, [weight], bcs, backend=backend)
    return layer(7.7e4), layer._last[0].jacobians[0]


@pytest.mark.slow
@pytest.mark.parametrize(("degree", "sizes"), [(1, (12, 16, 22)), (2, (6, 8, 10))])
def test_iterations_for_elasticity_stay_level(degree, sizes):
    sags, solved = zip(*(bracket(cells, degree, "amg") for cells in sizes), strict=True)
    exact = bracket(sizes[0], degree, "frontal")[0]
    torch.testing.assert_close(sags[0], exact, rtol=0, atol=1e-11 * float(exact.abs().max()))
    assert {factors.backend for factors in solved} == {"amg"}
    iterations = np.array([factors.solver.analysis(Amg).iterations for factors in solved])
    assert iterations.max() <= 1.25 * iterations[0]
