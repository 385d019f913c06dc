import copy
import gc
import pickle
import weakref

import numpy as np
import pytest
import torch

from nncontrol import InputError, NonFiniteError, SingularMatrixError, sparse
from nncontrol.sparse._solver import PatternSolver

pytestmark = pytest.mark.filterwarnings("ignore:Sparse CSR tensor support")


def random(*shape):
    return torch.from_numpy(np.random.default_rng(shape).standard_normal(shape))


def matrix(*batch):
    return random(*batch, 5, 5).triu(-1) + 6 * torch.eye(5)


@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr])
@pytest.mark.parametrize("batch", [(), (1,), (3,)])
@pytest.mark.parametrize("shape", [(5,), (5, 2), (5, 0), (1, 5, 2), (3, 5, 2)])
@pytest.mark.parametrize("transpose", [False, True])
def test_shapes_and_gradients_follow_the_dense_solve(layout, batch, shape, transpose):
    D, b = matrix(*batch).requires_grad_(), random(*shape).requires_grad_()
    A = D.detach().to_sparse(layout=layout).requires_grad_()
    x = sparse.factorize(A).solve(b, transpose=transpose)
    expected = (D.mT if transpose else D).inverse() @ b
    torch.testing.assert_close(x, expected)
    found = torch.autograd.grad(x.sin().sum(), (A, b))
    wanted = torch.autograd.grad(expected.sin().sum(), (D, b))
    assert found[0].layout == layout and found[0]._nnz() == A._nnz()
    torch.testing.assert_close(found[0].to_dense(), wanted[0] * (D != 0))
    torch.testing.assert_close(found[1], wanted[1])


def test_a_batch_may_mix_patterns():
    D = torch.stack([matrix(), matrix().T, torch.eye(5), matrix()])
    b = random(4, 5, 2)
    torch.testing.assert_close(sparse.solve(D.to_sparse(), b), torch.linalg.solve(D, b))


def test_csr_may_have_short_unsorted_indices_and_gradients_accumulate():
    indices = torch.tensor([0, 2, 3], dtype=torch.int32), torch.tensor([1, 0, 1], dtype=torch.int32)
    A = torch.sparse_csr_tensor(*indices, random(3), (2, 2), check_invariants=False)
    D, b = A.to_dense().requires_grad_(), random(2)
    A.requires_grad_()
    for _ in range(2):
        sparse.solve(A, b).sum().backward()
        torch.linalg.solve(D, b).sum().backward()
    torch.testing.assert_close(A.grad.to_dense(), D.grad.triu())


def test_work_is_reused_only_while_the_numbers_are_the_same(monkeypatch):
    solvers, original = [], PatternSolver.factorize
    monkeypatch.setattr(
        PatternSolver, "factorize", lambda self, v: solvers.append(self) or original(self, v)
    )
    A, b = matrix().to_sparse(), random(5)
    x, kept = sparse.solve(A, b), sparse.factorize(A)
    assert len(solvers) == 1
    A.values().numpy()[:] *= 2
    torch.testing.assert_close(sparse.solve(A, b), x / 2)
    torch.testing.assert_close(kept.solve(b), x)
    torch.testing.assert_close(sparse.solve((4 * matrix()).to_sparse(), b), x / 4)
    assert len(solvers) == 3 and len(set(solvers)) == 1
    torch.testing.assert_close(sparse.solve(A.t(), b), torch.linalg.solve(2 * matrix().T, b))


def test_factors_are_freed_with_their_matrix():
    gc.disable()
    try:
        values = random(5).requires_grad_()
        A = torch.sparse_coo_tensor([range(5)] * 2, values * 2, check_invariants=True)
        factors = sparse.factorize(A)
        factors.solve(random(5)).sum().backward()
        alive = weakref.ref(factors._system)
        del A, factors
        assert alive() is None
    finally:
        gc.enable()


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_training_goes_on_after_evaluation(mode):
    A, b = matrix().to_sparse().requires_grad_(), random(5).requires_grad_()
    with mode():
        kept = [sparse.factorize(A), sparse.factorize(A, values=A.values() * 1)]
        assert not kept[0].solve(b).requires_grad
        assert not sparse.solve(matrix().to_sparse_csr(), b).requires_grad
    for factors in (*kept, sparse.factorize(A)):
        (gradient,) = torch.autograd.grad(factors.solve(b).sum(), b)
        torch.testing.assert_close(gradient, matrix().inverse().sum(0))


def test_a_factorisation_survives_copying_and_pickling():
    factors, b = sparse.factorize(matrix(2).to_sparse().requires_grad_(), backend="klu"), random(5)
    for other in (copy.deepcopy(factors), pickle.loads(pickle.dumps(factors))):
        assert other.backend == "klu"
        assert torch.equal(other.solve(b), factors.solve(b))


def test_strided_right_hand_sides(backend):
    D = matrix() + matrix().T
    for b in (random(5, 6)[:, ::2], random(3, 5).T, random(1).expand(5), random(10)[::2]):
        x = sparse.solve(D.to_sparse(), b, backend=backend)
        torch.testing.assert_close(x, torch.linalg.solve(D, b))


def unchecked(indices, values):
    values = torch.tensor(values, dtype=torch.float64)
    return torch.sparse_coo_tensor(indices, values, (2, 2), check_invariants=False)


@pytest.mark.parametrize(
    ("A", "b", "error", "words"),
    [
        (matrix().float().to_sparse(), random(5), InputError, r"float32.*A\.double"),
        (matrix().to_sparse(), random(5).float(), InputError, r"float32.*b\.double"),
        (matrix().cfloat().to_sparse(), random(5), InputError, r"complex64.*A\.cdouble"),
        (matrix(), random(5), InputError, "to_sparse"),
        (matrix().to_sparse(1), random(5), InputError, "every axis"),
        (np.eye(5), random(5), InputError, "ndarray"),
        (matrix().to_sparse(), [1.0] * 5, InputError, "list"),
        (matrix().to_sparse(), random(5).to_sparse(), InputError, "dense"),
        (random(5, 4).to_sparse(), random(5), InputError, "square"),
        (random(5).to_sparse(), random(5), InputError, "square"),
        (random(0, 0).to_sparse(), random(0), InputError, "empty"),
        (matrix().to_sparse(), random(4), InputError, r"\(5,\)"),
        (matrix().to_sparse(), random(1)[0], InputError, r"\(5,\)"),
        (matrix(3).to_sparse(), random(3, 5), InputError, "batch of vectors"),
        (matrix(3).to_sparse(), random(2, 5, 1), InputError, r"\(3, 5, k\)"),
        (unchecked([[0, 1], [0, 2]], [1, 1]), random(2), InputError, "outside"),
        (unchecked([[0, -1], [0, 1]], [1, 1]), random(2), InputError, "outside"),
        (unchecked([[0, 1], [0, 1]], [1, np.nan]), random(2), NonFiniteError, "Row 1"),
        (matrix().to_sparse(), random(5) / 0, NonFiniteError, "right-hand side"),
        ((0 * matrix()).to_sparse(), random(5), SingularMatrixError, "row 0 is empty"),
        (unchecked([[0, 1, 1], [0, 1, 1]], [1, 1, -1]), random(2), SingularMatrixError, "row 1"),
        (
            torch.stack([matrix(), 0 * matrix()]).to_sparse(),
            random(5),
            SingularMatrixError,
            "Matrix 1",
        ),
    ],
)
def test_bad_input_is_named(A, b, error, words):
    with pytest.raises(error, match=words):
        sparse.solve(A, b)


def test_replacement_values_must_fit():
    with pytest.raises(InputError, match=r"\(19,\)"):
        sparse.solve(matrix().to_sparse(), random(5), values=random(3))
