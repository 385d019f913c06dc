"""Mini-batches and held-out experiments, on a model whose every number can be had by hand."""

import itertools

import numpy as np
import pytest
import torch
from pytest import approx
from pytorch_lightning.callbacks import EarlyStopping, LambdaCallback, ModelCheckpoint
from torch import nn
from torch.optim.lr_scheduler import ReduceLROnPlateau
from ufl import TestFunction, dx, grad, inner

from nncontrol import ConvergenceError, InputError, Problem, Recipe, fem, optim
from nncontrol.controls import NeuralControl, ScalarControl, VectorControl
from nncontrol.data import DofData, Measurements
from nncontrol.report import Report
from nncontrol.strategies import Phase, PhysicsInformed, Strategy

X = torch.arange(7.0, dtype=torch.float64)
POINTS = np.array([[0.0], [1.0]])
Y = torch.stack([X.sin(), 1 + X.cos()], dim=1)


def model(c, x):
    return c * (1 + x[:, None] / 7)


class Layer(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.calls = []

    def forward(self, c, x):
        self.calls.append(x.long().tolist())
        return model(c, x)


class Line(Problem):
    def __init__(self, data=None, **options):
        controls = {"c": VectorControl([0.3, -0.2])}
        data = data or DofData(POINTS, Y, sigma=2.0)
        super().__init__(Layer(), controls, data, experiments=dict(enumerate(X)), **options)

    def regularization(self, c):
        return 0.3 * optim.squares(c)

    def experiment_cost(self, observed, x):
        return 0.01 * x * observed[:, 0] ** 2


def by_hand(c, rows, weight=1.0, shared=0.3):
    u = model(c, X[rows])
    own = ((u - Y[rows]) / 2).square().sum() + (0.01 * X[rows] * u[:, 0] ** 2).sum()
    return weight * own + shared * c.square().sum()


def adam(steps=8, size=3, **options):
    return Recipe("adam", steps, {"lr": 0.1}, batch_size=size, **options)


def test_only_the_batch_is_solved_and_the_steps_are_those_of_the_usual_loop(fit):
    strategy = PhysicsInformed(problem := Line(), adam())
    calls, during = problem.layer.calls, []
    fit(strategy, LambdaCallback(on_train_batch_end=lambda *_: during.append(len(calls))))
    assert during == list(range(2, 10))  # The start, and then one batch for each step.
    assert [len(rows) for rows in calls[:9]] == [3, 3, 1] * 3 and max(map(len, calls)) == 3
    passes = [[*itertools.chain(*calls[i : i + 3])] for i in (0, 3, 6)]
    assert all(sorted(rows) == list(range(7)) for rows in passes) and passes[0] != passes[1]

    c = torch.tensor([0.3, -0.2], dtype=torch.float64, requires_grad=True)
    optimizer, losses = torch.optim.Adam([c], 0.1), []
    for rows in calls[:8]:
        optimizer.zero_grad()
        losses.append(by_hand(c, rows, 7 / len(rows)))
        losses[-1].backward()
        optimizer.step()
    assert strategy.history["loss"][:8] == approx([loss.item() for loss in losses], rel=1e-12)
    assert torch.allclose(problem.control.value(), c, rtol=1e-12)
    whole = by_hand(c, list(range(7)))
    assert strategy.point.loss == approx(whole.item(), rel=1e-12)
    assert strategy.point.gradient_norm == approx(torch.autograd.grad(whole, c)[0].norm().item())
    assert strategy.phase.progress.solves == sum(map(len, calls)) == 21 + 2 * 7


def readings():
    """Uneven, shuffled, and with none for experiment 4."""
    names = [5, 0, 1, 0, 2, 6, 3, 6, 6]
    points = POINTS[[0, 0, 1, 1, 0, 1, 0, 0, 1]]
    return Measurements(POINTS, points, np.sin(range(9)), experiments=names, sigma=np.arange(1, 10))


@pytest.mark.parametrize(
    ("data", "misfit"),
    [
        (None, None),
        (readings, None),
        (None, lambda r: optim.squares(r) / r.numel()),
        (readings, lambda r: optim.squares(r) / r.numel()),
        (None, lambda r: optim.norm(r, dim=1) + optim.huber(r, 0.1)),
    ],
)
def test_the_mean_of_all_batches_is_the_whole_objective(data, misfit):
    problem = Line(data and data())
    if misfit:
        problem.misfit = misfit
    phase = PhysicsInformed(problem, adam()).phase

    def numbers(batch):
        terms = [optim.Objective.of(term).value for term in phase.evaluate(batch)]
        (slope,) = torch.autograd.grad(sum(terms), list(problem.control.parameters()))
        return torch.cat([torch.stack(terms), slope]).detach()

    for size in (1, 3):
        subsets = map(torch.tensor, itertools.combinations(range(7), size))
        found = [numbers(phase.batches.select(rows)) for rows in subsets]
        assert torch.allclose(torch.stack(found).mean(0), numbers(phase.batch), rtol=1e-12)


def test_batches_lead_to_the_minimum_of_a_lone_norm(fit, layer_of):
    def problem(cls):
        layer, data = layer_of(lambda a, e: (a + 0 * e)[:, None]), DofData([0], [[1], [1], [7]])
        cases = dict(enumerate([0.0] * 3))
        return cls(layer, {"a": ScalarControl(0.0)}, data, experiments=cases, misfit=optim.norm)

    class Penalised(Problem):
        def regularization(self, a):
            return a**2

    plain, recipe = problem(Problem), Recipe("sgd", 150, {"lr": 0.02}, batch_size=1)
    fit(strategy := PhysicsInformed(plain, recipe))
    assert plain.control.value().item() == approx(3, abs=0.3)  # The median is 1.
    assert strategy.point.misfit == approx(24**0.5, rel=0.01)
    with pytest.raises(InputError, match="against a penalty"):
        fit(PhysicsInformed(problem(Penalised), recipe))


@pytest.mark.parametrize(
    "misfit",
    [
        lambda r: (X[:, None] * r**2).sum(),
        lambda r: optim.squares(r[0]),
        lambda r: r.square().sum() + r.square().mean(),
        lambda r: r.abs().max(),
        lambda r: optim.norm(r) + optim.squares(r),
    ],
)
def test_a_misfit_that_does_not_state_its_reduction_is_refused(fit, misfit):
    problem = Line()
    problem.misfit = misfit
    with pytest.raises(InputError, match="must say how it adds up the experiments"):
        fit(PhysicsInformed(problem, adam()))


def test_the_seed_chooses_the_batches(fit):
    def order(seed):
        torch.manual_seed(seed)
        fit(PhysicsInformed(problem := Line(), adam(3)))
        return problem.layer.calls

    assert order(1) == order(1) != order(2)


@pytest.mark.parametrize("stop", [1, 2, 4, 10])
def test_a_fit_resumes_exactly_anywhere_in_a_pass(fit, tmp_path, stop):
    def strategy():
        recipe = adam(13, 2, scheduler=lambda o: ReduceLROnPlateau(o, factor=0.8, patience=0))
        return PhysicsInformed(Line(holdout=[1, 5]), recipe)

    fit(whole := strategy())
    fit(strategy(), max_steps=stop).save_checkpoint(tmp_path / "last.ckpt")
    torch.manual_seed(99)
    fit(resumed := strategy(), ckpt_path=tmp_path / "last.ckpt")
    for name in ("loss", "val_loss", "control/c[0]"):
        assert np.array_equal(resumed.history[name], whole.history[name], equal_nan=True)
    assert resumed.point.loss == whole.point.loss


def test_more_steps_end_where_an_unbroken_fit_does(fit, tmp_path):
    def strategy(steps):
        start = model(torch.tensor([0.3, -0.2]).double(), X)  # The held-out case likes it best.
        data = DofData(POINTS, torch.cat([start[:1], Y[1:]]))
        return PhysicsInformed(Line(data, holdout=[0]), adam(steps, 2))

    fit(whole := strategy(20))
    fit(short := strategy(4)).save_checkpoint(tmp_path / "last.ckpt")
    fit(resumed := strategy(20), ckpt_path=tmp_path / "last.ckpt")
    assert short.point.val_loss < whole.point.val_loss == resumed.point.val_loss
    assert resumed.point.loss == whole.point.loss


def test_one_lucky_batch_does_not_meet_the_tolerance(fit):
    def run(values, steps, rate):
        data = DofData(POINTS, model(torch.tensor(values).double(), X))
        problem = Problem(
            Layer(), {"c": VectorControl([0.0, 0.0])}, data, experiments=dict(enumerate(X))
        )
        recipe = Recipe(torch.optim.SGD, steps, {"lr": rate}, 1e-6, batch_size=1)
        fit(strategy := PhysicsInformed(problem, recipe))
        return strategy

    lucky = run([[1.0, 1.0]] + [[0.0, 0.0]] * 6, 30, 1e-9)
    assert lucky.stop_reason == "max_steps" and np.median(lucky.history["misfit"]) < 1e-6
    assert lucky.point.misfit == approx(2, rel=1e-5)
    fitted = run([1.0, 1.0], 100, 0.02)
    assert fitted.stop_reason == "tolerance" and fitted.point.misfit <= 1e-6


@pytest.mark.parametrize("optimizer", ["lbfgs", "gauss_newton", "newton_cg", torch.optim.LBFGS])
def test_an_optimiser_that_needs_the_whole_objective_refuses(optimizer):
    with pytest.raises(InputError, match="needs the whole objective"):
        PhysicsInformed(Line(), Recipe(optimizer, batch_size=2))


def test_bad_requests(fit):
    class Capped(Line):
        def constraints(self, state, c):
            return {"cap": optim.at_most(state, 1.0)}

    class Summed(Line):
        def experiment_cost(self, observed, x):
            return observed.sum()

    alone = Problem(torch.nn.Identity(), {"c": ScalarControl(1.0)})
    sensors = Measurements(POINTS, POINTS, [1, 2], experiments=[0, 1], holdout=0.5)
    for words, request in {
        "whole number": lambda: adam(size=0),
        "has none": lambda: PhysicsInformed(alone, adam()),
        "`constraints`": lambda: PhysicsInformed(Capped(), adam()),
        "one number for each": lambda: fit(PhysicsInformed(Summed(), adam())),
        "a row for each of the 7": lambda: fit(
            PhysicsInformed(Line(DofData(POINTS, Y[0])), adam())
        ),
        "no `experiments`": lambda: Problem(Layer(), {"c": ScalarControl(1.0)}, holdout=0.2),
        "is no experiment": lambda: Line(holdout=[9]),
        "leaves none": lambda: Line(holdout=0.99),
        "a share": lambda: Line(holdout=3),
        "not to both": lambda: Line(sensors, holdout=0.2),
        "have no readings": lambda: PhysicsInformed(Line(readings(), holdout=[4])),
    }.items():
        with pytest.raises(InputError, match=words):
            request()


def test_a_batch_of_everything_is_no_mini_batch(fit):
    fit(large := PhysicsInformed(Line(), adam(size=100)))
    fit(plain := PhysicsInformed(Line(), adam(size=None)))
    assert np.array_equal(large.history["loss"], plain.history["loss"])


def test_a_last_point_with_no_state_in_some_experiment_has_no_loss(fit):
    strategy = PhysicsInformed(problem := Line(), adam(1, 1))

    def fail(*_):
        raise ConvergenceError("No solution.")

    breaker = LambdaCallback(on_train_batch_end=lambda *_: setattr(problem.layer, "forward", fail))
    with pytest.raises(ConvergenceError, match="no state at the end"):
        fit(strategy, breaker)
    assert np.isnan(strategy.point.loss) and strategy.stop_reason == "solve_failed"


@pytest.mark.parametrize("size", [None, 2])
def test_held_out_experiments_drive_lightnings_callbacks(fit, tmp_path, size):
    problem = Line(holdout=[0, 1, 6])
    best, stopper = ModelCheckpoint(tmp_path, monitor="val_loss"), EarlyStopping("val_loss")
    strategy = PhysicsInformed(problem, adam(200, size), patience=None)
    trainer = fit(strategy, best, stopper, enable_checkpointing=True, val_check_interval=2)
    assert strategy.stop_reason == "early_stopping"
    assert all(set(rows) <= {0, 1, 6} or set(rows) <= {2, 3, 4, 5} for rows in problem.layer.calls)
    assert strategy.point.loss == approx(by_hand(problem.control.value(), [2, 3, 4, 5]).item())
    found = trainer.validate(problem.control, ckpt_path="best", verbose=False)[0]
    expected = by_hand(problem.control.value(), [0, 1, 6], shared=0).item()
    assert found["val_misfit"] < found["val_loss"] == approx(expected)
    assert (
        best.best_model_score.item() == np.nanmin(strategy.history["val_loss"]) == approx(expected)
    )
    assert torch.equal(problem.control(), model(problem.control.value(), X))


def test_held_out_readings_play_no_part_in_the_fit_or_the_error_bars(fit, tmp_path):
    def summary(data, names, **options):
        problem = Problem(
            Layer(),
            {"c": VectorControl([0.3, -0.2])},
            data,
            experiments={i: X[i] for i in names},
            **options,
        )
        fit(PhysicsInformed(problem, "gauss_newton", patience=None), report := Report(tmp_path))
        return report.summary

    data = readings()
    kept = data.experiments != "0"
    fewer = Measurements(
        POINTS,
        data.points[kept],
        data.values[kept],
        experiments=data.experiments[kept],
        sigma=data.sigma[kept],
    )
    held, left_out = summary(data, range(7), holdout=[0]), summary(fewer, range(1, 7))
    assert held["control"] == approx(left_out["control"])
    assert held["error_bars"]["standard_errors"] == approx(
        left_out["error_bars"]["standard_errors"]
    )
    assert held["readings"] == {"fitted": 7, "held_out": 2, "skipped": 0}
    assert held["held_out_experiments"] == ["0"]


@pytest.mark.parametrize(("size", "holdout"), [(1, 0), (3, [0]), (None, [0, 3])])
def test_no_experiment_starts_from_the_branch_of_another(fit, square, size, holdout):
    """u³ − u = f has three roots. From the guess 0, a small f leads to the middle one."""
    u, v = fem.Function(square), TestFunction(square)
    scale, load = fem.Constant(square.mesh), fem.Constant(square.mesh)
    residual = (inner(grad(u), grad(v)) + (u**3 - u - scale * load) * v) * dx
    loads, seen = [0.1, 6.0, -0.1, -6.0, 0.2, 24.0], []
    u.values = np.zeros(square.dim)

    class Watched(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.pde = fem.PDELayer(residual, u, [scale, load])

        def forward(self, scale, load):
            state = self.pde(scale, load)
            seen.extend(zip(load.tolist(), state[:, 0].tolist(), strict=True))
            return state

    problem = Problem(
        Watched(), {"s": ScalarControl(1.0)}, experiments=dict(enumerate(loads)), holdout=holdout
    )
    fit(
        PhysicsInformed(problem, Recipe("adam", 6, {"lr": 1e-3}, batch_size=size)),
        val_check_interval=1,
    )
    problem.control()
    assert all(abs(state) < 0.3 for load, state in seen if abs(load) < 1)
    assert {load for load, _ in seen} == set(loads)


def test_a_phase_of_batches_can_be_polished_by_one_without(fit):
    strategy = Strategy(problem := Line(), [Phase("rough", adam()), Phase("polish", "lbfgs")])
    fit(strategy)
    c = problem.control.value().detach().requires_grad_()
    assert torch.autograd.grad(by_hand(c, list(range(7))), c)[0].norm() < 1e-6


def test_logging_and_stopping_leave_no_trace_in_a_fit_with_dropout(fit, tmp_path):
    def strategy(steps):
        torch.manual_seed(0)
        network = nn.Sequential(nn.Linear(1, 8), nn.Dropout(0.3), nn.Linear(8, 1))
        controls = {"c": NeuralControl(POINTS, network, truth=1.0)}
        problem = Problem(Layer(), controls, DofData(POINTS, Y), experiments=dict(enumerate(X)))
        return PhysicsInformed(problem, adam(steps))

    fit(whole := strategy(9), log_every_n_steps=1)
    fit(strategy(4)).save_checkpoint(tmp_path / "last.ckpt")
    fit(resumed := strategy(9), ckpt_path=tmp_path / "last.ckpt")
    assert resumed.history["loss"].tolist() == whole.history["loss"].tolist()
