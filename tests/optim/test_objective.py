import numpy as np
import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

from nncontrol import InputError
from nncontrol.optim import LBFGS, Objective, huber, norm, squares


def test_arithmetic_matches_tensors(normal):
    a, b = normal(3, 4), normal(5)
    total = sum([norm(a, dim=1) / 3, np.float64(0.1) * norm(b), squares(a) * torch.tensor(2.0)])
    total = 1 - (b.sum() + total + 4 - norm(a))
    expected = a.norm(dim=1).sum() / 3 + 0.1 * b.norm() + 2 * a.square().sum()
    assert float(total) == pytest.approx(1 - (b.sum() + expected + 4 - a.norm()).item())


def test_derivatives(normal):
    def value(a, weight):
        return (norm(a) + 0.5 * norm(a, dim=0) + weight * squares(a)).value

    inputs = normal(3, 4).requires_grad_(), normal().requires_grad_()
    assert gradcheck(value, inputs, check_forward_ad=True)
    assert gradgradcheck(value, inputs)


@pytest.mark.parametrize("dim", [None, 1])
def test_a_norm_at_zero_has_zero_derivatives(dim):
    x = torch.zeros(2, 2, dtype=torch.float64, requires_grad=True)
    (gradient,) = torch.autograd.grad((norm(x, dim) + squares(x)).value, x, create_graph=True)
    assert not gradient.any()
    assert (torch.autograd.grad(gradient.sum(), x)[0] == 2).all()


def test_one_zero_norm_leaves_the_others_alone():
    x = torch.tensor([[0.0, 0.0], [3.0, 4.0]], requires_grad=True)
    norm(x, dim=1).backward()
    torch.testing.assert_close(x.grad, torch.tensor([[0, 0], [0.6, 0.8]]))


def test_reading_the_value_without_grad_keeps_its_graph():
    x = torch.ones(2, requires_grad=True)
    objective = squares(x)
    with torch.no_grad():
        assert float(objective) == 2
    objective.backward()
    assert x.grad.tolist() == [2, 2]


def test_descriptions():
    x = torch.ones(2, requires_grad=True)
    optimizer = LBFGS([x])
    assert optimizer.minimises(norm(x) + 0.1 * norm(x) + 0) == "norm + 0.1 norm, as given"
    assert optimizer.minimises(norm(x)).startswith("norm, through its square")
    assert (squares(x) + squares(x) + x.sum()).describe() == "2 × (sum of squares) + scalar"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Objective.of(torch.ones(3)), r"shape \(3,\)"),
        (lambda: Objective.of(None), "return"),
        (lambda: norm(np.ones(3)), "ndarray"),
        (lambda: squares(torch.arange(3)), "int64"),
        (lambda: norm(torch.ones(3), dim=1), "no axis"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize(
    ("misfit", "reduction"),
    [
        (squares, "sum"),
        (lambda r: huber(r) / r.numel() + 3 * norm(r, dim=-1), "sum"),
        (lambda r: 2 * norm(r), "norm"),
        (lambda r: norm(r, dim=0), None),
        (lambda r: norm(r, dim=-2), None),
        (lambda r: norm(r) + squares(r), None),
        (lambda r: squares(r - r.mean(0)), None),
        (lambda r: Objective.of(r.square().sum()), None),
    ],
)
def test_a_misfit_states_how_it_combines_the_rows(misfit, reduction, normal):
    whole = misfit(residual := normal(7, 3))
    assert whole.reduction(residual) == reduction
    if power := {"sum": 1, "norm": 2}.get(reduction):
        parts = [float(whole.on(rows)) ** power for rows in residual.split(3)]
        assert sum(parts) == pytest.approx(float(whole) ** power, rel=1e-12)
