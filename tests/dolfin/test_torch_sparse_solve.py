import pytest
import torch

from nncontrol import SingularMatrixError, sparse

peer = pytest.importorskip("torch_sparse_solve")


def system():
    generator = torch.Generator().manual_seed(0)
    D = torch.rand(3, 6, 6, dtype=torch.float64, generator=generator).triu(-1) + 3 * torch.eye(6)
    return D, torch.rand(3, 6, 2, dtype=torch.float64, generator=generator)


def solution_and_gradients(solve, **options):
    D, b = system()
    A, b = D.to_sparse().requires_grad_(), b.requires_grad_()
    x = solve(A, b, **options)
    x.sin().sum().backward()
    return x, A.grad.to_dense(), b.grad


@pytest.mark.parametrize("backend", ["auto", "torch_sparse_solve"])
def test_solve_is_a_drop_in_replacement(backend):
    ours = solution_and_gradients(sparse.solve, backend=backend)
    torch.testing.assert_close(ours, solution_and_gradients(peer.solve), rtol=1e-12, atol=1e-14)


def test_the_real_package_does_the_forward_and_the_adjoint_solve(monkeypatch):
    calls, original = [], peer.solve
    monkeypatch.setattr(peer, "solve", lambda A, b: calls.append(A) or original(A, b))
    D, b = (part[0] for part in system())
    factors = sparse.factorize(D.to_sparse(), backend="torch_sparse_solve")
    calls.clear()
    x = factors.solve(b.requires_grad_())
    x.sum().backward()
    assert len(calls) == 2
    torch.testing.assert_close(x, torch.linalg.solve(D, b))
    torch.testing.assert_close(b.grad, torch.linalg.solve(D.T, torch.ones_like(b)))


def test_a_singular_matrix_is_an_error_on_this_backend_too():
    A = torch.ones(2, 2, dtype=torch.float64).to_sparse()
    with pytest.raises(SingularMatrixError):
        sparse.factorize(A, backend="torch_sparse_solve")
