"""Torch's private parts still do what the adapter takes them for."""

import torch
from torch.autograd import forward_ad

from nncontrol._core import torch_adapter as adapter


def test_it_sees_transforms_and_the_numbers_within_them():
    x, seen = torch.tensor([2.0]), []

    def f(y):
        with adapter.outside_transforms():
            numbers = torch.func.debug_unwrap(y).numpy(force=True).tolist()
        seen.extend([adapter.transforms(), adapter.in_torch_func(), adapter.is_wrapped(y), numbers])
        seen.append(adapter.is_differentiated(y))
        return y.square().sum()

    torch.func.hessian(f)(x)
    assert seen == [["Vmap", "Jvp", "Grad"], True, True, [2.0], True]
    assert not (adapter.transforms() or adapter.is_transformed() or adapter.is_wrapped(x))


def test_a_quick_function_sees_tangents_and_what_is_asked_for():
    seen = []

    class Sum(adapter.QuickFunction):
        @staticmethod
        def forward(*parts):
            seen.append([adapter.has_tangent(part) for part in parts])
            return sum(parts)

        setup_context = staticmethod(lambda ctx, inputs, output: None)
        jvp = staticmethod(lambda ctx, a, b: a + b)

        @staticmethod
        def backward(ctx, w):
            seen.append([adapter.will_run(node) for node, _ in ctx.next_functions])
            return w, w

    a, b = (torch.ones((), requires_grad=True) for _ in range(2))
    torch.autograd.grad(Sum.apply(a, b), b)
    with forward_ad.dual_level():
        assert adapter.is_transformed()
        Sum.apply(forward_ad.make_dual(a, a), b)
    assert seen == [[False, False], [False, True], [True, False]]


def test_it_counts_changes_in_place():
    assert adapter.version(torch.zeros(2).add_(1)) == 1
    with torch.inference_mode():
        assert adapter.version(torch.zeros(2).add_(1)) == 0


def test_it_sees_what_sparse_constructors_keep():
    values, rows = torch.tensor([1.0, 2.0], requires_grad=True), torch.tensor([[1, 1], [0, 0]])
    coo = torch.sparse_coo_tensor(rows, values, (2, 2), check_invariants=True)
    csr = torch.sparse_csr_tensor([0, 1, 2], [0, 1], values, (2, 2), check_invariants=True)
    nodes = [x.grad_fn for x in (coo, csr, 2 * coo)]
    assert list(map(adapter.sparse_constructor, nodes)) == ["coo", "csr", None]
    assert adapter.saved_values(nodes[1]).equal(values)
    kept = adapter.saved_result(nodes[0])
    assert adapter.stored_indices(kept).equal(rows) and adapter.stored_values(kept).equal(values)
    assert [list(y.shape) for y in adapter.output_metadata(nodes[2])] == [[2, 2]]
