import numpy as np
import pytest
import torch
from torch.autograd import grad, gradcheck, gradgradcheck
from torch.func import hessian, jacfwd, jacrev, vmap

from nncontrol import UnsupportedError, sparse
from nncontrol.sparse import _system

pytestmark = pytest.mark.filterwarnings("ignore:Sparse CSR tensor support", "ignore:`torch.jit")

# Entry (0, 0) is stored twice, and the order is not sorted.
INDICES = torch.tensor([[2, 0, 0, 1, 1, 2, 0], [2, 0, 1, 1, 2, 0, 0]])
BATCH_INDICES = torch.cat([torch.arange(14)[None] // 7, INDICES.repeat(1, 2)])
VALUES = torch.tensor([3, 2, 0.5, 4, -1, 0.7, 1], dtype=torch.float64)
B = torch.tensor([[1, -2], [0.3, 1], [2, 0.5]], dtype=torch.float64)


def coo(values, indices=INDICES, shape=(3, 3)):
    return torch.sparse_coo_tensor(indices, values, shape, check_invariants=False)


def csr(values):
    indices = torch.tensor([0, 2, 4, 6]), torch.tensor([0, 1, 1, 2, 0, 2])
    return torch.sparse_csr_tensor(*indices, values[:6].exp(), (3, 3), check_invariants=True)


def dense(values):
    return values.new_zeros(3, 3).index_put(tuple(INDICES), values, accumulate=True)


def leaves():
    return VALUES.clone().requires_grad_(), B.clone().requires_grad_()


PATTERN = coo(VALUES)
BUILDERS = {
    "coo": coo,
    "coalesced": lambda values: coo(values).coalesce(),
    "csr": csr,
    "sum": lambda values: coo(values**2) + 2 * coo(values[:2], INDICES.flip(0)[:, 2:4]),
    "transposed": lambda values: coo(values).t(),
    "from dense": lambda values: dense(values).to_sparse(),
    "csr from dense": lambda values: dense(values).to_sparse_csr(),
    "batch": lambda values: coo(torch.cat([values, values.exp()]), BATCH_INDICES, (2, 3, 3)),
    "scaled": lambda values: values[0] ** 2 * PATTERN + coo(values),
    "scaled csr": lambda values: values[0] ** 2 * csr(values),
    "converted": lambda values: coo(values).to_sparse_csr(),
}


@pytest.mark.parametrize("name", BUILDERS)
def test_first_and_second_derivatives_through_the_construction_of_a(name):
    def function(values, b):
        return sparse.solve(BUILDERS[name](values), b)

    assert gradcheck(function, leaves())
    assert gradgradcheck(function, leaves())


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("columns", [0, slice(None)])
def test_all_modes_with_replacement_values(transpose, columns):
    def function(values, b):
        return sparse.factorize(PATTERN, values=values).solve(b[:, columns], transpose=transpose)

    assert gradcheck(function, leaves(), check_forward_ad=True)
    assert gradgradcheck(function, leaves(), check_fwd_over_rev=True)


@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr])
def test_all_modes_with_a_constant_matrix(layout):
    A, b = dense(VALUES).to_sparse(layout=layout), leaves()[1]
    assert gradcheck(lambda b: sparse.solve(A, b), b, check_forward_ad=True)
    assert gradgradcheck(lambda b: sparse.solve(A, b) ** 2, b, check_fwd_over_rev=True)
    for transform in (jacrev, jacfwd):
        jacobian = transform(lambda b: sparse.solve(A, b))(B[:, 0])
        torch.testing.assert_close(jacobian, dense(VALUES).inverse())


@pytest.mark.parametrize(
    "transform",
    [jacrev, jacfwd, hessian, lambda f: jacrev(jacrev(f)), lambda f: jacrev(jacfwd(f))],
)
def test_function_transforms_agree_with_the_inverse(transform):
    found = transform(lambda v: sparse.solve(PATTERN, B * v[0], values=v))(VALUES)
    torch.testing.assert_close(found, transform(lambda v: dense(v).inverse() @ B * v[0])(VALUES))


def test_func_grad_through_the_coo_constructor():
    found = torch.func.grad(lambda v: sparse.solve(coo(v), B).sum())(VALUES)
    torch.testing.assert_close(
        found, torch.func.grad(lambda v: (dense(v).inverse() @ B).sum())(VALUES)
    )


def test_second_derivative_in_a_leaf_matrix():
    A, D = PATTERN.coalesce().requires_grad_(), dense(VALUES).requires_grad_()
    (first,) = grad(sparse.solve(A, B).sum(), A, create_graph=True)
    (second,) = grad(first.values().square().sum(), A)
    (first,) = grad(torch.linalg.solve(D, B).sum(), D, create_graph=True)
    (expected,) = grad(first[D != 0].square().sum(), D)
    torch.testing.assert_close(second.to_dense(), expected * (D != 0))


def test_many_directions_take_one_solve(monkeypatch):
    shapes, original = [], _system.System.solve
    monkeypatch.setattr(
        _system.System, "solve", lambda s, b, t: shapes.append(b.shape) or original(s, b, t)
    )
    values = leaves()[0]
    x = sparse.solve(PATTERN, B[:, 0], values=values)
    expected = jacrev(lambda v: dense(v).inverse() @ B[:, 0])(VALUES)
    rows = vmap(lambda w: grad(x, values, w, retain_graph=True)[0])(torch.eye(3).double())
    torch.testing.assert_close(rows, expected)
    assert shapes == [(3,), (3, 3)]

    w = torch.ones_like(x, requires_grad=True)
    (pulled,) = grad(x, values, w, create_graph=True)
    columns = vmap(lambda v: grad(pulled, w, v, retain_graph=True)[0])(torch.eye(7).double())
    torch.testing.assert_close(columns.T, expected)
    assert shapes[2:] == [(3,), (3, 7)]


def test_what_torch_cannot_batch_is_refused():
    values = leaves()[0]
    x = sparse.solve(coo(values), B[:, 0])
    with pytest.raises(UnsupportedError, match="values="):
        vmap(lambda w: grad(x, values, w, retain_graph=True)[0])(torch.eye(3).double())
    with pytest.raises(UnsupportedError, match="batch axis"):
        vmap(lambda v: sparse.solve(PATTERN, B, values=v))(VALUES.expand(2, 7))


def test_columns_are_handled_in_chunks(monkeypatch):
    monkeypatch.setattr(_system, "_CHUNK", 1)
    assert gradcheck(
        lambda v, b: sparse.solve(PATTERN, b, values=v), leaves(), check_forward_ad=True
    )


@pytest.mark.parametrize("layout", ["coo", "csr"])
def test_the_gradient_of_a_large_matrix_stays_sparse(make, layout):
    """The dense gradient would take 320 GB."""
    n = 200_000
    K = make.diffusion((n,))
    K.setdiag(3.0)
    scale = torch.ones((), dtype=torch.float64, requires_grad=True)
    values, b = scale * torch.from_numpy(K.data), torch.ones(n, dtype=torch.float64)
    if layout == "coo":
        A = torch.sparse_coo_tensor(np.stack(K.nonzero()), values, K.shape, check_invariants=True)
    else:
        A = torch.sparse_csr_tensor(K.indptr, K.indices, values, K.shape, check_invariants=True)
    total = sparse.solve(A, b).sum()
    (first,) = grad(total, scale, create_graph=True)
    torch.testing.assert_close(first, -total)
    torch.testing.assert_close(grad(first, scale)[0], 2 * total)


@pytest.mark.parametrize("build", [coo, csr])
def test_a_matrix_whose_graph_is_used_up_still_solves(build):
    A = build(leaves()[0])
    A.to_dense().sum().backward()
    torch.testing.assert_close(sparse.solve(A, B), torch.linalg.solve(A.to_dense(), B))


def test_forward_over_forward_is_exact_or_refused():
    expected = hessian(lambda b: dense(VALUES).inverse() @ b**3)(B)
    torch.testing.assert_close(jacfwd(jacfwd(lambda b: sparse.solve(PATTERN, b**3)))(B), expected)
    with pytest.raises(UnsupportedError, match="hessian"):
        jacfwd(jacfwd(lambda v: sparse.solve(PATTERN, B, values=v)))(VALUES)
