"""The optimisers as torch optimisers: closures, failures, checkpoints and Lightning."""

import copy
import io

import numpy as np
import pytest
import scipy.sparse
import torch
from torch.testing import assert_close

from nncontrol import ConvergenceError, InputError, NonFiniteError, optim
from nncontrol.optim import norm, squares


def chain(x):
    return torch.cat([10 * (x[1:] - x[:-1] ** 2), 1 - x])


def start(size=4):
    return torch.full((size,), -1.2, dtype=torch.float64, requires_grad=True)


def test_step_returns_the_objective_and_leaves_its_gradient(make):
    x = start()
    optimizer = make([x])
    for _ in range(4):
        returned = optimizer.step(lambda: 3 * norm(chain(x)))
        value = 3 * chain(x).norm()
        assert float(returned) == pytest.approx(value.item())
        assert_close(x.grad, torch.autograd.grad(value, x)[0])
        optimizer.zero_grad(set_to_none=False)


class FailingAdjoint(torch.autograd.Function):
    forward = staticmethod(lambda ctx, x: x.clone())

    @staticmethod
    def backward(ctx, gradient):
        raise ConvergenceError("no adjoint")


@pytest.mark.parametrize("failure", ["error", "nan", "adjoint"])
def test_a_failed_trial_shortens_the_step(make, fit, failure):
    def objective(x):
        if x.item() > 0.55:
            if failure == "error":
                raise ConvergenceError("no state")
            return squares(x * torch.nan if failure == "nan" else 0 * FailingAdjoint.apply(x))
        return squares(x**3 + x / 10 - 0.175)

    result = fit(make, objective, [0.1])
    assert result.tried.max() > 0.55
    assert (result.stop, result.x.item()) == ("converged", pytest.approx(0.5))


def test_a_wall_of_failures_is_a_stall(make, fit):
    result = fit(make, lambda x: squares(x - 5 if x.item() <= 2 else x * torch.inf), [1.0])
    assert (result.stop, result.x.item()) == ("stalled", pytest.approx(2))


def test_a_wrong_gradient_is_a_stall(make, fit):
    result = fit(make, lambda x: squares(2 * x.detach() - x), [1.0])
    assert (result.stop, result.x.item()) == ("stalled", 1)


def test_noise_in_the_model_ends_the_search_in_few_trials(make, fit):
    def objective(x):
        return squares(torch.cat([chain(x) + 1e-11 * torch.sin(1e15 * x.detach().sum()), x]))

    result = fit(make, objective, [0.3, 0.1])
    assert result.stop == "converged"
    assert len(result.tried) <= 30


def test_an_interrupted_step_leaves_no_trace(make, fit):
    x, calls = start(), iter(range(1000))
    optimizer, path = make([x]), []

    def closure():
        if next(calls) == 5:
            raise KeyboardInterrupt
        return squares(chain(x))

    while len(path) < 8:
        try:
            optimizer.step(closure)
            path.append(x.detach().clone())
        except KeyboardInterrupt:
            assert torch.equal(x, path[-1] if path else start())
    assert torch.equal(torch.stack(path), fit(make, lambda x: squares(chain(x)), start(), 8).path)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_resuming_gives_the_same_bits(make, dtype):
    metric = scipy.sparse.diags([1.0, 4.0, 1.0], [-1, 0, 1], (25, 25))

    def build(values):
        x = values.detach().to(dtype).clone().requires_grad_()
        group = {"params": [x], "upper": np.linspace(0.05, 2, 25), "metric": metric}
        return x, make([group]), lambda: norm(chain(x)) + 0.1 * squares(x)

    x, optimizer, closure = build(start(25))
    for _ in range(3):
        optimizer.step(closure)
    y, resumed, other_closure = build(x)
    state, file = optimizer.state_dict(), io.BytesIO()
    for _ in range(3):
        optimizer.step(closure)
    torch.save(state, file)
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for _ in range(3):
        resumed.step(other_closure)
    assert torch.equal(x, y)
    assert resumed.param_groups[0]["metric"] is metric


def test_a_copy_goes_on_alone(make):
    x = start()
    optimizer = make([x])
    optimizer.step(lambda: squares(chain(x)))
    y, other = copy.deepcopy((x, optimizer))
    optimizer.step(lambda: squares(chain(x)))
    other.step(lambda: squares(chain(y)))
    assert torch.equal(x, y)


def test_changes_between_steps_are_noticed(make):
    x, target = start(), torch.ones(4).double()
    optimizer = make([x])

    def finish():
        for _ in range(20):
            optimizer.step(lambda: squares(x.sinh() - target.sinh()))
        assert optimizer.stop_reason == "converged"
        return x.tolist()

    optimizer.step(lambda: squares(x.sinh() - target.sinh()))
    with torch.no_grad():
        x.mul_(1)  # leaves the values, but invalidates the kept graph
    finish()
    target = 2 * target
    assert finish() == pytest.approx([2] * 4)
    optimizer.param_groups[0]["upper"] = 1.5
    assert finish() == [1.5] * 4
    optimizer.param_groups[0]["upper"] = 1.75
    assert finish() == [1.75] * 4


@pytest.mark.parametrize(
    ("objective", "error", "message"),
    [
        (lambda x: x.sum().sqrt(), NonFiniteError, "objective is nan"),
        (lambda x: (x + 1.2).sqrt().sum(), NonFiniteError, "its gradient is not"),
        (lambda x: x.detach().sum(), InputError, "does not depend"),
        (lambda x: x, InputError, "one number"),
    ],
)
def test_a_bad_objective(make, fit, objective, error, message):
    with pytest.raises(error, match=message):
        fit(make, objective, start())


@pytest.mark.parametrize(
    ("group", "message"),
    [
        ({"lower": 1, "upper": 0}, "lower bound is above"),
        ({"lower": [0, 0]}, r"shape \(2,\)"),
        ({"metric": np.eye(4)}, "SciPy sparse"),
        ({"metric": -scipy.sparse.identity(4)}, "positive definite"),
        ({"params": [start(), start()], "metric": scipy.sparse.identity(4)}, "one tensor"),
        ({"params": [torch.ones(1)]}, "requires a gradient"),
    ],
)
def test_a_bad_group(group, message):
    with pytest.raises(InputError, match=message):
        optim.LBFGS([{"params": [start()], **group}])


@pytest.fixture
def train():
    import pytorch_lightning as pl

    class Module(pl.LightningModule):
        def __init__(self, make, automatic):
            super().__init__()
            self.x, self.make = torch.nn.Parameter(start(2).detach()), make
            self.automatic_optimization = automatic

        def training_step(self, batch):
            if self.automatic_optimization:
                return chain(self.x).square().sum()
            self.optimizers().step(closure=lambda: squares(chain(self.x)))

        def configure_optimizers(self):
            return self.make(self.parameters())

    def train(make, automatic):
        quiet = ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"]
        module = Module(make, automatic)
        trainer = pl.Trainer(accelerator="cpu", max_epochs=1, **dict.fromkeys(quiet, False))
        trainer.fit(module, range(50))
        assert trainer.optimizers[0].stop_reason == "converged"
        return module.x.tolist()

    return train


def test_lightning(train):
    assert train(optim.LBFGS, automatic=True) == pytest.approx([1, 1])
    assert train(optim.GaussNewton, automatic=False) == pytest.approx([1, 1])
    with pytest.raises(InputError, match="automatic_optimization = False"):
        train(optim.NewtonCG, automatic=True)
