import pickle

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from threaded import on_threads
from torch.autograd import gradcheck, gradgradcheck

from nncontrol import NonFiniteError, SingularMatrixError, sparse
from nncontrol.sparse import BorderedSolver, PatternSolver
from nncontrol.sparse._backends._frontal import FrontalLdl, FrontalLu

pytestmark = pytest.mark.filterwarnings("error", "ignore:Sparse CSR", "ignore:.*torch.jit.script")


def random(*shape):
    return np.random.default_rng(sum(shape)).standard_normal((*shape, 2)) @ [1, 1j]


def helmholtz(make, shape=(15, 14)):
    K = make.diffusion(shape)
    return make.canonical(K - sp.diags(0.7 - 0.05j * abs(random(K.shape[0]))))


def saddle(A):
    B = sp.kron(sp.identity(70), [[1, -1j, 0.5]])
    return sp.bmat([[A, B.T], [B, None]])


def with_diagonal(A, value):
    A.setdiag(np.where(np.arange(A.shape[0]) % 7, A.diagonal(), value))
    return A


MATRICES = {
    "symmetric": lambda A: A,
    "hermitian": lambda A: A.real + 0.3j * (sp.triu(A.real, 1) - sp.tril(A.real, -1)),
    "general": lambda A: A + (0.2 + 0.3j) * sp.triu(A, 1),
    "saddle": saddle,
    "imaginary": lambda A: 1j * A.real,
    "lossless": lambda A: A.real.astype(complex),
    "zero pivots": lambda A: with_diagonal(A, 0),
    "tiny pivots": lambda A: with_diagonal(A, 1e-15j),
}


def assert_matches_dense(factors, A, b):
    for matrix, transpose in ((A, False), (A.T, True)):
        x = np.linalg.solve(matrix.toarray(), b)
        np.testing.assert_allclose(factors.solve(b, transpose), x, atol=1e-9 * abs(x).max())


@pytest.mark.parametrize("name", MATRICES)
def test_every_backend_matches_a_dense_solve(make, backend, name):
    A = MATRICES[name](helmholtz(make))
    factors = make.factors(A, backend)
    assert not factors.is_definite
    assert_matches_dense(factors, A, random(A.shape[0], 4)[:, ::2])


@pytest.mark.parametrize("columns", [(), (15,), (16,), (37,)])
@pytest.mark.parametrize(
    ("name", "kind"), [("symmetric", FrontalLdl), ("general", FrontalLu), ("saddle", FrontalLu)]
)
def test_fixed_pivots_need_no_refinement(make, name, kind, columns):
    A = MATRICES[name](helmholtz(make))
    factors, b = make.factors(A, "frontal"), random(A.shape[0], *columns)
    assert factors._kind is kind
    for matrix, transpose in ((A, False), (A.T, True)):
        np.testing.assert_allclose(
            matrix @ factors.solve(b, transpose, refine=False), b, atol=1e-10
        )


@pytest.mark.parametrize("skew", [0, 0.1j])
def test_large_fronts_are_the_same_on_any_number_of_threads(make, skew):
    A = helmholtz(make, (17, 16, 15))
    A, b = A - skew * sp.triu(A, 1), random(A.shape[0], 18)

    def solutions():
        factors = make.factors(A, "frontal")
        assert factors.backend == "frontal"
        return np.hstack([factors.solve(part, True, refine=False) for part in np.hsplit(b, [1])])

    alone, shared = on_threads(solutions, (1, 3))
    assert np.array_equal(alone, shared)
    np.testing.assert_allclose(A.T @ alone, b, atol=1e-9)


@pytest.mark.parametrize("unit", [1, 1e-160, 1e160])
@pytest.mark.parametrize("symmetric", [False, True])
def test_bad_scaling_is_solved(make, backend, symmetric, unit):
    A, x = helmholtz(make), random(210)
    rows = np.where(np.arange(210) % 3, 1e-6, 1e5)
    columns = rows if symmetric else np.ones(210)
    factors = make.factors(unit * sp.diags(rows) @ A @ sp.diags(columns), backend)
    np.testing.assert_allclose(factors.solve(unit * rows * (A @ x)) * columns, x, atol=1e-9)


@pytest.mark.parametrize("mode", [0, 1, 40, 101])
def test_a_resonance_without_loss_is_singular(make, backend, mode):
    K, identity = make.diffusion((15, 14), fixed=False), sp.identity(210)
    waves = [2 - 2 * np.cos(np.pi * np.arange(n) / n) for n in (15, 14)]
    A = (1 + 2j) * (K - np.sort(np.add.outer(*waves), None)[mode] * identity)
    with pytest.raises(SingularMatrixError):
        make.factors(A, backend)
    damped = A + 1e-5 * identity
    assert_matches_dense(make.factors(damped, backend), damped, random(210))


def test_one_solver_takes_real_and_complex_matrices_in_turn(make, backend):
    A = helmholtz(make)
    solver = PatternSolver(A.indptr, A.indices, backend=backend)
    for values in (A.data, A.data.real, A.data * np.linspace(1, 1.1, A.nnz), A.data.real):
        factors, matrix = solver.factorize(values), solver.pattern.matrix(values)
        assert_matches_dense(factors, matrix, random(210))
        assert_matches_dense(pickle.loads(pickle.dumps(factors)), matrix, random(210).real)
        del factors
    with pytest.raises(NonFiniteError, match="Row 0"):
        solver.factorize(A.data + complex(0, np.inf))


def test_a_border_keeps_its_imaginary_part(make):
    A = make.canonical(sp.bmat([[helmholtz(make), random(210, 1)], [random(1, 210), None]]))
    factors = BorderedSolver(A.indptr, A.indices, np.array([210])).factorize(A.data)
    assert_matches_dense(factors, A, random(211))


INDICES = torch.tensor([[0, 0, 1, 1, 2, 2, 0], [0, 1, 1, 2, 0, 2, 0]])  # With a duplicate.


def coo(values):
    return torch.sparse_coo_tensor(INDICES, values, (3, 3), check_invariants=True)


def csr(values):
    pointers = torch.tensor([0, 2, 4, 6])
    return torch.sparse_csr_tensor(
        pointers, INDICES[1, :6], values[:6], (3, 3), check_invariants=True
    )


def tensors(kinds):
    parts = zip((random(7), random(3, 2)), kinds, strict=True)
    return [torch.tensor(x if kind == "c" else x.real, requires_grad=True) for x, kind in parts]


@pytest.mark.parametrize("kinds", ["cc", "cr", "rc"])
@pytest.mark.parametrize("route", ["coo", "values", "csr values"])
@pytest.mark.parametrize("transpose", [False, True])
def test_derivatives_follow_torch(kinds, route, transpose):
    def solve(values, b):
        values, b = values.conj(), b.conj()  # Which torch does lazily.
        A = build(values if route == "coo" else torch.ones(7))
        given = None if route == "coo" else values[: 6 if build is csr else 7]
        return sparse.factorize(A, values=given).solve(b, transpose=transpose)

    (values, b), build = tensors(kinds), csr if "csr" in route else coo
    A = build(values.detach()).to_dense().cdouble().conj()
    expected = torch.linalg.solve(A.T if transpose else A, b.cdouble().conj())
    torch.testing.assert_close(solve(values, b), expected)
    assert gradcheck(solve, (values, b), check_forward_ad=route != "coo", fast_mode=True)
    assert gradgradcheck(solve, (values, b), check_fwd_over_rev=route != "coo", fast_mode=True)


@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr])
def test_a_batch_as_a_leaf(layout):
    dense, b = torch.tensor(random(2, 4, 4), requires_grad=True), torch.tensor(random(2, 4, 3))
    A = dense.detach().to_sparse(layout=layout).requires_grad_()
    for x in (sparse.solve(A, b), torch.linalg.solve(dense, b)):
        (x * b).real.sum().backward()
    torch.testing.assert_close(A.grad.to_dense(), dense.grad)


@pytest.mark.parametrize("kinds", ["cc", "cr", "rc"])
def test_vmap_of_solves_and_of_their_derivatives(kinds):
    values, b = (x.detach() for x in tensors(kinds))
    A, directions = coo(values), torch.tensor(random(4, 3, 2))
    mapped = torch.func.vmap(lambda b: sparse.solve(A, b), 1, 1)(b)
    torch.testing.assert_close(mapped, sparse.solve(A, b))
    vjp = torch.func.vjp(lambda v, b: sparse.solve(A, b, values=v), values, b)[1]
    expected = tuple(map(torch.stack, zip(*map(vjp, directions), strict=True)))
    torch.testing.assert_close(torch.func.vmap(vjp)(directions), expected)


@pytest.mark.parametrize("build", [coo, csr])
def test_a_lazily_conjugated_matrix(build):
    values, b = (x.detach() for x in tensors("cc"))
    expected = torch.linalg.solve(build(values).to_dense().conj(), b)
    for A in (build(values).conj(), build(values.conj())):
        torch.testing.assert_close(sparse.solve(A, b), expected)


def test_equal_numbers_of_another_type_are_factorised_anew():
    values, b = (x.detach() for x in tensors("rr"))
    A = coo(values)
    assert sparse.solve(A, b, values=values.cdouble()).is_complex()
    assert not sparse.solve(A, b).is_complex()
