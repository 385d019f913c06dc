import copy
import pickle
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from nncontrol import InputError, MissingDependencyError, NonFiniteError, SingularMatrixError
from nncontrol.sparse._solver import PatternSolver

pytestmark = pytest.mark.filterwarnings("error")


def random_matrix(kind, n, rng):
    M = rng.standard_normal((n, n)) * (rng.random((n, n)) < 4 / n)
    if kind == "definite":
        return M @ M.T + np.eye(n)
    if kind == "indefinite":
        M = M + M.T
        return M + np.diag(rng.choice([-1, 1], n) * (1 + np.abs(M).sum(1)))
    M = M + np.diag(1 + np.abs(M).sum(1))
    return M[rng.permutation(n)] if kind == "no diagonal" else M


@given(
    kind=st.sampled_from(["definite", "indefinite", "general", "no diagonal"]),
    n=st.integers(1, 80),
    columns=st.sampled_from([(), (1,), (5,), (0,)]),
    seed=st.integers(0, 2**32),
)
def test_every_backend_agrees_with_a_dense_solve(make, backend, kind, n, columns, seed):
    rng = np.random.default_rng(seed)
    A, b = random_matrix(kind, n, rng), rng.standard_normal((n, *columns))
    factors, before = make.factors(A, backend), b.copy()
    np.testing.assert_allclose(factors.solve(b), np.linalg.solve(A, b), atol=1e-12)
    np.testing.assert_allclose(factors.solve(b, True), np.linalg.solve(A.T, b), atol=1e-12)
    np.testing.assert_array_equal(b, before)


def test_a_named_backend_is_the_one_used(make, backend):
    expected = "frontal" if backend == "auto" else backend
    assert make.factors(make.diffusion((30, 30)), backend).backend == expected


@pytest.mark.parametrize("shape", [(30, 30), (9, 9, 9)])
def test_indefinite_matrices_with_a_positive_diagonal_fall_back(make, backend, shape):
    A = make.diffusion(shape)
    A = A - 0.777 * sp.identity(A.shape[0])
    x = np.cos(np.arange(A.shape[0]))
    factors = make.factors(A, backend)
    assert factors.backend not in ("cholmod", "amg")
    np.testing.assert_allclose(factors.solve(A @ x), x, atol=1e-10)


def test_saddle_point_with_rows_and_columns_of_all_sizes(make, backend):
    rng = np.random.default_rng(0)
    K = make.diffusion((15, 15))
    B = sp.identity(225, format="csr")[::3] - sp.identity(225, format="csr")[1::3]
    rows, columns = 10 ** rng.uniform(-12, 6, 300), 10 ** rng.uniform(-4, 4, 300)
    A = sp.diags(rows) @ sp.bmat([[K, B.T], [B, None]]) @ sp.diags(columns)
    factors, x = make.factors(A, backend), rng.standard_normal(300)
    np.testing.assert_allclose(factors.solve(A @ (x / columns)) * columns, x, atol=1e-9)
    np.testing.assert_allclose(factors.solve(A.T @ (x / rows), True) * rows, x, atol=1e-7)


@pytest.mark.parametrize("contrast", [1e-8, 1e8])
def test_a_floating_inclusion_is_not_singular(make, backend, contrast):
    def conductivity(cell):
        return np.where((abs(cell // 40 - 20) < 10) & (abs(cell % 40 - 20) < 10), contrast, 1.0)

    A = make.diffusion((40, 40), conductivity)
    b = np.zeros(1600)
    b[:40] = 1
    np.testing.assert_allclose(make.factors(A, backend).solve(b), 1, rtol=1e-4)


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_the_size_of_the_numbers_does_not_matter(make, backend, size):
    A, x = make.diffusion((20, 20)) * size, np.linspace(1, 2, 400)
    np.testing.assert_allclose(make.factors(A, backend).solve(A @ x), x, rtol=1e-11)


@pytest.mark.parametrize("shape", [(2,), (7,), (3000,), (5, 5), (50, 50), (9, 9, 9)])
@pytest.mark.parametrize("seed", range(3))
def test_pure_neumann_is_singular(make, backend, shape, seed):
    rng = np.random.default_rng(seed)
    A = make.diffusion(shape, lambda cell: 10 ** rng.uniform(-seed, seed, len(cell)), fixed=False)
    with pytest.raises(SingularMatrixError, match="Dirichlet"):
        make.factors(A, backend)


def test_unsymmetric_and_partly_floating_matrices_are_singular(make, backend):
    free = make.diffusion((20, 20), lambda cell: 1.1 + np.sin(cell), fixed=False)
    upwind = sp.triu(free, 1) * 3.3
    advection = free + upwind - sp.diags(np.ravel(upwind.sum(1)))
    for A in (advection, advection.T, sp.block_diag([make.diffusion((20, 20)), free])):
        with pytest.raises(SingularMatrixError):
            make.factors(A, backend)


@pytest.mark.parametrize(
    "A",
    [[[0.0]], [[1, 2], [2, 4]], [[1, 0], [1, 0]], [[1, 2, 3], [4, 5, 6], [7, 8, 9]]],
)
def test_small_singular_matrices(make, backend, A):
    with pytest.raises(SingularMatrixError):
        make.factors(np.array(A) / 7, backend)


def test_factors_outlive_later_factorisations_and_failures(make, backend):
    A = make.diffusion((20, 20))
    solver, x = PatternSolver(A.indptr, A.indices, backend=backend), np.linspace(0, 1, 400)
    values, kept = A.data.copy(), {}
    for scale in (1, 2, 3, -4, 5):
        values[:] = scale * A.data
        kept[scale] = solver.factorize(values)
        solver.factorize(7 * values)
        with pytest.raises(SingularMatrixError):
            solver.factorize(make.diffusion((20, 20), fixed=False).data)
    for scale, factors in kept.items():
        np.testing.assert_allclose(factors.solve(scale * A @ x), x, atol=1e-11)
    assert solver.seconds > 0


@pytest.mark.parametrize("sign", [1, -1])
def test_copies_and_pickles_solve_alike(make, backend, sign):
    factors, b = make.factors(sign * make.diffusion((20, 20)), backend), np.ones(400)
    for other in (copy.deepcopy(factors), pickle.loads(pickle.dumps(factors))):
        np.testing.assert_allclose(other.solve(b), factors.solve(b), rtol=1e-12)


@pytest.mark.parametrize("name", ["cholmod", "frontal"])
def test_cholesky_takes_back_entries_that_stop_vanishing(make, name):
    full = make.diffusion((20, 20))
    thin = full.copy()
    thin.data[abs(full.tocoo().row - full.indices) == 1] = 0
    solver, x = PatternSolver(full.indptr, full.indices, backend=name), np.arange(400.0)
    for A in (thin, full, thin):
        np.testing.assert_allclose(solver.factorize(A.data).solve(A @ x), x, atol=1e-9)


def test_automatic_choice(make):
    line = make.diffusion((150,))
    steps = sp.kron(sp.identity(50), line) - sp.kron(sp.eye(50, k=-1), sp.identity(150)) / 1e4
    plane = make.diffusion((70, 70))
    assert make.factors(line).backend == "banded"
    assert make.factors(steps).backend == "klu"
    assert make.factors(plane).backend == "frontal"
    assert make.factors(plane + sp.triu(plane, 1) / 1e4).backend == "frontal"
    assert make.factors(plane[np.random.default_rng(0).permutation(4900)]).backend == "umfpack"
    assert make.factors(make.diffusion((32, 32, 32))).backend == "amg"


def test_a_long_line_is_ill_conditioned_but_regular(make):
    b = np.zeros(200_000)
    b[0] = 1
    np.testing.assert_allclose(make.factors(make.diffusion((200_000,))).solve(b), 1, rtol=1e-5)


def test_multigrid_is_as_accurate_as_cholesky_while_the_coefficient_moves(make):
    A, b = make.diffusion((16, 16, 16)), np.random.default_rng(0).standard_normal(4096)
    solver = PatternSolver(A.indptr, A.indices, backend="amg")
    for amount in (0, 0.1, 0.2, 3):
        A = make.diffusion((16, 16, 16), lambda cell, a=amount: np.exp(a * np.sin(cell / 300)))
        factors, exact = solver.factorize(A.data), make.factors(A, "cholmod").solve(b)
        assert np.abs(factors.solve(b) - exact).max() < 1e-11 * np.abs(exact).max()
        assert factors.backend == "amg"


def test_multigrid_gives_way_where_it_is_slow(make):
    plate = make.canonical(make.diffusion((70, 70)) @ make.diffusion((70, 70)))
    signs = sp.diags(np.random.default_rng(0).choice([-1.0, 1.0], 4900))
    hard, x = make.canonical(signs @ plate @ signs), np.ones(4900)
    factors = make.factors(hard, "amg")
    assert factors.backend == "frontal"
    np.testing.assert_allclose(factors.solve(hard @ x), x, rtol=1e-6)


def test_multigrid_gives_way_during_a_solve(make):
    easy = make.diffusion((70, 70))
    signs = sp.diags(np.random.default_rng(0).choice([-1.0, 1.0], 4900))
    hard, x = make.canonical(signs @ easy @ signs), np.ones(4900)
    solver = PatternSolver(easy.indptr, easy.indices, backend="amg")
    solver.factorize(easy.data)
    factors = solver.factorize(hard.data)
    assert factors.backend == "amg"
    np.testing.assert_allclose(factors.solve(hard @ x), x, rtol=1e-9)
    assert factors.backend == "frontal"


@pytest.mark.parametrize(
    ("indptr", "indices"),
    [([0, 1, 3], [0, 1]), ([0, 1, 2], [0, 2]), ([0, 2, 3], [1, 0, 1]), ([0, 2, 3], [0, 0, 1])],
)
def test_a_broken_pattern_never_reaches_a_library(indptr, indices):
    with pytest.raises(InputError):
        PatternSolver(np.array(indptr), np.array(indices))


def test_wrong_values_and_names(make):
    with pytest.raises(NonFiniteError, match="Row 1"):
        make.factors(np.diag([1, np.inf]))
    with pytest.raises(InputError, match="umfpack"):
        make.factors(np.eye(2), "mumps")
    with pytest.raises(InputError, match=r"\(2,\)"):
        make.factors(np.eye(2)).solve(np.ones(3))


@pytest.mark.parametrize(
    ("name", "module", "remedy"),
    [("amg", "pyamg", "pip install pyamg"), ("torch_sparse_solve", None, "no-build-isolation")],
)
def test_a_missing_package_says_how_to_get_it(make, monkeypatch, name, module, remedy):
    monkeypatch.setitem(sys.modules, module or name, None)
    with pytest.raises(MissingDependencyError, match=remedy):
        make.factors(np.eye(2), name)


WITHOUT_KVXOPT = """
import sys
sys.modules["kvxopt"] = None
import torch
from nncontrol import MissingDependencyError, sparse
torch.manual_seed(0)
M = torch.rand(300, 300, dtype=torch.float64)
M = M * (M < 0.03) + torch.eye(300)
b = torch.ones(300, dtype=torch.float64)
for A in (M, M + M.T):
    factors = sparse.factorize(A.to_sparse().requires_grad_())
    factors.solve(b).sum().backward()
    assert factors.backend == "superlu" and torch.allclose(A @ factors.solve(b), b)
try:
    sparse.solve(M.to_sparse(), b, backend="klu")
except MissingDependencyError as error:
    print(error)
"""


def test_solves_need_no_kvxopt_and_raise_no_warning():
    run = subprocess.run(
        [sys.executable, "-W", "error", "-c", WITHOUT_KVXOPT], capture_output=True, text=True
    )
    assert "pip install kvxopt" in run.stdout, run.stderr


def test_fields_tested_with_each_other(make, backend):
    K, identity = make.diffusion((15, 15)), sp.identity(225)
    A, x = sp.bmat([[1e-9 * K, identity], [K, None]]), np.cos(np.arange(450))
    factors = make.factors(A, backend)
    np.testing.assert_allclose(factors.solve(A @ x), x, atol=1e-11)
    np.testing.assert_allclose(factors.solve(A.T @ x, True), x, atol=1e-11)


@pytest.mark.parametrize("name", ["umfpack", "klu", "frontal"])
def test_small_pivots_cost_no_accuracy(make, name):
    """These libraries accept a diagonal pivot down to a thousandth of its column."""
    rng = np.random.default_rng(1)
    A = make.diffusion((40, 40))
    A.data = rng.standard_normal(A.nnz)
    A.setdiag(0.01)
    factors, b = make.factors(A, name), rng.standard_normal((1600, 2))
    for matrix, transpose in ((A, False), (A.T, True)):
        x = factors.solve(b, transpose)
        assert (abs(matrix @ x - b) < 1e-12 * (abs(matrix) @ abs(x) + abs(b))).all()


@pytest.mark.parametrize("backend", ["auto", "amg"])
def test_many_right_hand_sides_are_worth_a_factorisation_unless_multigrid_is_named(make, backend):
    A, x = make.diffusion((28, 28, 28)), np.random.default_rng(0).uniform(1, 2, (28**3, 14))
    solver = PatternSolver(A.indptr, A.indices, backend=backend)
    factors, multigrid = solver.factorize(A.data), solver.analysis(solver.definite_kinds[0])
    for columns, iterates in ((14, backend == "amg"), (2, True)):
        multigrid.iterations = 0
        np.testing.assert_allclose(factors.solve(A @ x[:, :columns]), x[:, :columns], rtol=1e-10)
        assert bool(multigrid.iterations) == iterates


def test_a_mesh_that_is_declared_flat_is_factorised_however_wide_its_band(make):
    A = make.diffusion((28, 28, 28))
    assert PatternSolver(A.indptr, A.indices, flat=True).definite_kinds[0].name != "amg"
