import os
import runpy
import subprocess
import sys
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
import ufl
from hypothesis import given
from hypothesis import strategies as st

from nncontrol import fem
from nncontrol.sparse._backends._cholmod import find_supernodes
from nncontrol.sparse._backends._frontal import FrontalCholesky, FrontalLu
from nncontrol.sparse._backends._frontal._fronts import Fronts, dissect, quickest_fronts
from nncontrol.sparse._solver import PatternSolver

pytestmark = pytest.mark.filterwarnings("error")


def assert_solves(factors, A, columns=3):
    """Each equation holds to rounding, with no refinement to hide a wrong factor."""
    b = np.random.default_rng(0).standard_normal((A.shape[0], 2 * columns))[:, ::2]
    for matrix, transpose in ((A, False), (A.T, True)):
        x = factors.solve(b, transpose, refine=False)
        assert (abs(matrix @ x - b) < 1e-11 * (abs(matrix) @ abs(x) + abs(b))).all()


@given(
    sizes=st.lists(st.integers(1, 160), min_size=1, max_size=4),
    density=st.sampled_from([0.01, 0.05, 1.0]),
    border=st.sampled_from([0, 3, 150]),
    symmetric=st.booleans(),
    columns=st.sampled_from([1, 16, 37]),
)
def test_trees_and_forests_of_any_shape(make, sizes, density, border, symmetric, columns):
    rng = np.random.default_rng(sum(sizes))
    block = np.repeat(np.arange(len(sizes) + 1), [*sizes, border])
    n, last = len(block), block == len(sizes)
    mask = (rng.random((n, n)) < density) & ((block == block[:, None]) | last)
    A = rng.standard_normal((n, n)) * (mask | mask.T)
    A = A + A.T if symmetric else A
    A += np.diag(1 + abs(A).sum(1))
    factors = make.factors(A, "frontal")
    assert factors.backend == "frontal"
    assert_solves(factors, A, columns)


@pytest.mark.parametrize("skew", [0, 0.1])
def test_updates_of_several_bands(make, skew):
    A = make.diffusion((22, 22, 22))
    A = A - skew * sp.triu(A, 1)
    factors = make.factors(A, "frontal")
    assert factors.backend == "frontal"
    assert_solves(factors, A)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_every_pressure_gets_a_pivot(cell):
    mesh = fem.Mesh.rectangle((0, 0), (1, 1), (14, 14), cell=cell)
    W = fem.FunctionSpace(mesh, [("Lagrange", 2, (2,)), ("Lagrange", 1)])
    w, f = fem.Function(W), fem.Constant(mesh, name="f")
    (v, p), (phi, psi) = ufl.split(w), ufl.TestFunctions(W)
    stokes = ufl.inner(ufl.grad(v), ufl.grad(phi)) - p * ufl.div(phi) + ufl.div(v) * psi
    walls = fem.DirichletBC(W.sub(0), 0.0, lambda x: (x[:, 1] == 0) | (x[:, 1] == 1))
    layer = fem.PDELayer((stokes - f * phi[0]) * ufl.dx, w, inputs=[f], bcs=[walls])
    y = W.dof_coordinates[:, 1]
    np.testing.assert_allclose(layer(2.0), y * (1 - y) * (W.dof_components == 0), atol=1e-12)
    assert [factors.backend for factors in layer._last[0].jacobians] == ["frontal"]


@pytest.mark.parametrize("degree", [1, 2])
def test_so_does_a_discontinuous_pressure(degree):
    mesh = fem.Mesh.rectangle((0, 0), (1, 1), (14, 14))
    W = fem.FunctionSpace(mesh, [("RT", degree), ("DG", degree - 1)])
    w, k = fem.Function(W), fem.Constant(mesh, name="k")
    (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(W)
    darcy = (ufl.dot(u, v) / k - p * ufl.div(v) + ufl.div(u) * q) * ufl.dx - v[0] * mesh.ds("left")
    walls = fem.DirichletBC(W.sub(0), 0.0, ["bottom", "top"])
    layer = fem.PDELayer(darcy, w, inputs=[k], bcs=[walls])
    exact = W.interpolate(lambda x: (1.0, 0.0, 1 - x[:, 0]))
    for permeability in (1e-12, 1.0):
        state = layer(permeability).clone()
        state[W.sub(0).dofs] /= permeability
        np.testing.assert_allclose(state, exact, atol=1e-11)
        assert [factors.backend for factors in layer._last[0].jacobians] == ["frontal"]


@pytest.mark.parametrize("pivot", [0, 1e-13])
def test_it_gives_way_while_its_pivots_are_bad(make, pivot):
    good = make.diffusion((30, 30))
    good.data *= np.random.default_rng(0).uniform(0.9, 1.1, good.nnz)
    bad = good.copy()
    bad.setdiag(np.where(np.arange(900) % 7, good.diagonal(), pivot))
    solver = PatternSolver(good.indptr, good.indices, backend="frontal")
    for A, used in ((good, "frontal"), (bad, "umfpack"), (good, "frontal")):
        factors, x = solver.factorize(A.data), np.cos(np.arange(900))
        assert factors.backend == used
        np.testing.assert_allclose(factors.solve(A @ x), x, atol=1e-10)


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize(("pivot", "shift"), [(1e-8, 1e-6), (1e-12, 1e-9), (1e-15, 1e-11)])
def test_a_large_field_does_not_hide_a_bad_pivot_in_another(make, pivot, shift, transpose):
    free, n = make.diffusion((30, 27), fixed=False), 810
    first = sp.block_diag([free + sp.identity(n), [[1, 1], [1, 1 + pivot]]]).toarray()
    first[n + 1, 400:402], first[400:402, n + 1] = [0.7, 0.3], [0.6, 0.9]
    coupling = sp.vstack([free, sp.csr_matrix((2, n))])
    A = sp.bmat([[first, coupling], [0 * coupling.T, free + shift * sp.identity(n)]])
    b = np.concatenate([np.cos(np.arange(n + 2)), np.zeros(n)])
    factors = make.factors(A, "frontal")
    assert factors.backend == "frontal"
    expected = np.linalg.solve(first.T if transpose else first, b[: n + 2])
    np.testing.assert_allclose(factors.solve(b, transpose)[: n + 2], expected, atol=1e-11)


def test_it_gives_way_during_a_solve(make):
    A = make.diffusion((30, 30))
    A = 1e3 * (A - 0.1 * sp.triu(A, 1))
    factors, x = make.factors(A, "frontal"), np.cos(np.arange(900))
    factors._numeric.solve.args[0][:] *= 3  # The factors' memory.
    np.testing.assert_allclose(factors.solve(A @ x), x, atol=1e-12)
    assert factors.backend == "umfpack"


WITHOUT_COMPILER = """
import torch
from nncontrol import MissingDependencyError, sparse
torch.manual_seed(0)
M = torch.rand(600, 600, dtype=torch.float64)
M = M * (M < 0.03) + torch.eye(600)
b = torch.ones(600, dtype=torch.float64)
for A, name in ((M, "umfpack"), (M + M.T, "cholmod")):
    factors = sparse.factorize(A.to_sparse())
    assert factors.backend == name and torch.allclose(A @ factors.solve(b), b)
try:
    sparse.solve(M.to_sparse(), b, backend="frontal")
except MissingDependencyError as error:
    print(error)
"""


def test_solves_need_no_compiler():
    command, environment = [sys.executable, "-c", WITHOUT_COMPILER], os.environ | {"CC": "none"}
    run = subprocess.run(command, capture_output=True, text=True, env=environment)
    assert "build-essential" in run.stdout, run.stderr


@pytest.mark.parametrize("kind", [FrontalCholesky, FrontalLu])
def test_a_rejection_is_remembered_but_not_for_ever(make, monkeypatch, kind):
    A, x, tries = make.diffusion((12, 12)), np.cos(np.arange(144)), []
    if kind is FrontalLu:
        A.data *= np.random.default_rng(0).uniform(0.9, 1.1, A.nnz)
    bad = A.copy()
    # The first is indefinite, though its diagonal is positive.
    bad.setdiag(A.diagonal() * (0.9 if kind is FrontalCholesky else np.arange(144) % 7 > 0))
    solver = PatternSolver(A.indptr, A.indices, backend="frontal")
    solver.factorize(A.data)
    factorize = kind.factorize
    monkeypatch.setattr(kind, "factorize", lambda *given: tries.append(step) or factorize(*given))
    for step in range(40):
        scaled = bad * (1 + step / 50)
        np.testing.assert_allclose(solver.factorize(scaled.data).solve(scaled @ x), x, atol=1e-9)
    assert tries == [0, 33]


def test_the_ordering_with_less_work_is_taken(make):
    def seconds(A):
        return quickest_fronts(A != 0).seconds.sum(), Fronts(find_supernodes(A != 0)).seconds.sum()

    chosen, by_degree = seconds(make.diffusion((20, 20, 20)))
    assert chosen < 0.7 * by_degree
    # An unknown that meets all others leaves the search no short level to cut at.
    hub = sp.bmat([[make.diffusion((90, 90)), np.ones((8100, 1))], [np.ones((1, 8100)), [[1e9]]]])
    chosen, by_degree = seconds(hub.tocsr())
    assert chosen <= by_degree
    assert sorted(dissect(hub.tocsr())) == list(range(8101))


def test_a_pressure_waits_for_its_pivot_in_either_ordering(root, monkeypatch):
    with warnings.catch_warnings(action="ignore"):  # Importing Lightning gives some.
        example = runpy.run_path(str(root / "examples/shapes/obstacle.py"))

    def solved():
        problem = example["Obstacle"](8)
        state, solver = problem.control().detach(), problem.layer._equation.solver
        assert problem.layer._last[0].jacobians[0].backend == "frontal"
        return state, solver.analysis(FrontalLu)._analysis.seconds

    state, work = solved()
    monkeypatch.setattr("nncontrol.sparse._backends._frontal._fronts.dissect", lambda graph: None)
    expected, by_degree = solved()
    assert work < 0.7 * by_degree and (state - expected).abs().max() < 1e-9
