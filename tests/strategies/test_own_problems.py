"""Phases that bring their own problem."""

import json

import numpy as np
import pytest
import torch
from pytorch_lightning.callbacks import LambdaCallback, LearningRateMonitor
from pytorch_lightning.loggers import CSVLogger
from torch import nn
from torch.optim.lr_scheduler import ExponentialLR
from ufl import TestFunction, dx

from nncontrol import InputError, Problem, Recipe, fem
from nncontrol.controls import (
    FieldControl,
    ModuleControl,
    NeuralControl,
    ScalarControl,
    VectorControl,
)
from nncontrol.data import DofData, Measurements
from nncontrol.optim import squares
from nncontrol.report import Report
from nncontrol.strategies import Phase, Strategy

SENSORS = np.linspace(0.05, 0.95, 12)


def line(cells):
    return fem.FunctionSpace(fem.Mesh.interval(0, 1, cells), ("Lagrange", 1))


class Rod(Problem):
    """−(κu′)′ + u³ = f, whose solves depend on their warm starts."""

    alpha = 0.1

    def __init__(self, cells, kappa=1.0, f=1.0, holdout=0.0, **settings):
        self.cells, space = cells, line(cells)
        u, v, k = fem.Function(space), TestFunction(space), fem.Function(space)
        load = fem.Constant(space.mesh)
        residual = (k * u.dx(0) * v.dx(0) + (u**3 - load) * v) * dx
        layer = fem.PDELayer(residual, u, [k, load], [fem.DirichletBC(space, 0.0, "left")])
        controls = {"kappa": FieldControl(space, kappa, **settings), "f": ScalarControl(f)}
        super().__init__(layer, controls, Measurements(space, SENSORS, SENSORS, holdout=holdout))

    def regularization(self, kappa, f):
        return self.alpha * squares(kappa - 1)


def values_of(problem):
    return {
        name: value.detach().clone().numpy() for name, value in problem.control.values().items()
    }


@pytest.mark.parametrize("seed", range(4))
def test_a_chain_of_problems_equals_separate_fits(fit, seed):
    random = np.random.default_rng(seed)
    cells, logs = random.integers(3, 9, 3).tolist(), random.random(3) < 0.5
    lows, highs = random.uniform(0.7, 1, 3), random.uniform(1, 1.3, 3)
    recipes = [Recipe(name, 3) for name in random.choice(["rprop", "adam", "lbfgs"], 3).tolist()]

    def make(k, **start):
        return Rod(cells[k], **start, log=bool(logs[k]), lower=lows[k], upper=highs[k])

    sources = [None, make(1), lambda last: make(2)]
    phases = [Phase(f"p{k}", recipes[k], problem=sources[k]) for k in range(3)]
    fit(chain := Strategy(make(0), phases))

    start, losses = {}, []
    for k in range(3):
        if start:
            new, old = (line(cells[i]).dof_coordinates[:, 0] for i in (k, k - 1))
            kappa = np.interp(new, np.sort(old), start["kappa"][old.argsort()])
            start["kappa"] = kappa.clip(lows[k], highs[k])
        fit(alone := Strategy(make(k, **start), [Phase("alone", recipes[k])]))
        start = values_of(alone.problem)
        losses += alone.history["loss"].tolist()
        for name, value in values_of(chain.phases[k].problem).items():
            assert value == pytest.approx(start[name], rel=1e-8)
    assert chain.history["loss"] == pytest.approx(losses, rel=1e-8)
    assert chain.problem is chain.phases[2].problem and chain.phases[1].problem is sources[1]


def there_and_back():
    """The second problem depends on the first one's result and on random numbers."""

    def finer(last):
        problem = Rod(2 * last.cells, holdout=0.25, log=True)
        problem.alpha = last.alpha * last.control.values()["f"].item() * np.random.uniform(1, 2)
        return problem

    torch.manual_seed(0)
    first, decaying = Rod(3), Recipe("adam", 2, scheduler=lambda o: ExponentialLR(o, 0.5))
    phases = [
        Phase("coarse", Recipe("adam", 2), parameters={"alpha": 0.2}),
        Phase("fine", decaying, problem=finer),
        Phase("polish", Recipe("lbfgs", 2), parameters={"alpha": 0.01}),
        Phase("back", Recipe("rprop", 2), problem=first, parameters={"alpha": 0.3}),
    ]
    return Strategy(first, phases)


@pytest.mark.parametrize("hook", ["on_train_batch_start", "on_train_batch_end"])
def test_resuming_at_any_step_equals_an_unbroken_fit(fit, tmp_path, hook):
    def save(trainer, *_):
        trainer.save_checkpoint(tmp_path / f"{trainer.global_step}.ckpt")

    fit(unbroken := there_and_back(), LambdaCallback(**{hook: save}))
    for path in tmp_path.iterdir():
        resumed = there_and_back()
        torch.manual_seed(1), np.random.seed(1)
        trainer = fit(resumed, ckpt_path=path)
        for name in ("step", "phase", "loss", "val_misfit"):
            np.testing.assert_array_equal(resumed.history[name], unbroken.history[name])
        for one, other in zip(resumed.phases, unbroken.phases, strict=True):
            np.testing.assert_equal(values_of(one.problem), values_of(other.problem))
        assert trainer.global_step == 8


def test_a_checkpoint_takes_a_strategy_back_to_the_problem_of_its_step(fit, tmp_path):
    fit(short := there_and_back(), max_steps=3).save_checkpoint(path := tmp_path / "three.ckpt")
    trainer = fit(strategy := there_and_back())
    trainer.validate(strategy.control, ckpt_path=path, verbose=False)
    (state,) = trainer.predict(strategy.control)
    torch.testing.assert_close(state, short.problem.control())
    (fresh := there_and_back()).restore(torch.load(path, weights_only=True))
    for restored in (strategy, fresh):
        np.testing.assert_equal(values_of(restored.problem), values_of(short.problem))
        assert restored.measure() == pytest.approx((short.point.misfit, short.point.regularization))
    with pytest.raises(InputError, match=r"give the Trainer `strategy\.control`"):
        trainer.validate(strategy.problem.control, ckpt_path=path)
    other = Strategy(Rod(3), [Phase(phase.name) for phase in short.phases])
    with pytest.raises(InputError, match=r"the phases \['fine'\] bring a `problem`"):
        fit(other, ckpt_path=path)


def test_each_kind_of_control_carries_over_by_its_name(fit):
    class Model(nn.Module):
        def __init__(self):
            super().__init__()
            self.law = nn.Linear(1, 1).double()

        def forward(self, field, pair, own):
            return self.law(field[:, None])[:, 0] * pair.sum() + own

    def make(cells, own):
        space, layer = line(cells), Model()
        network = nn.Sequential(nn.Linear(1, 3), nn.Tanh(), nn.Linear(3, 1))
        controls = {
            "field": NeuralControl(space, network),
            "pair": VectorControl([1.0, 2.0], log=cells > 4),
            own: ScalarControl(cells),
            "law": ModuleControl(layer.law),
        }
        return Problem(layer, controls, DofData(space, space.interpolate(1.0)))

    coarse, fine, begun = make(4, "a"), make(8, "b"), []
    look = LambdaCallback(on_train_batch_start=lambda *_: begun.append(values_of(fine)))
    one, two = Phase("one", Recipe("adam", 2)), Phase("two", Recipe("adam", 1), problem=fine)
    fit(Strategy(coarse, [one, two]), look)
    ended, points = values_of(coarse), line(8).dof_coordinates
    expected = coarse.control.unknown("field").at(points).detach().numpy()
    assert begun[2]["field"] == pytest.approx(expected)
    assert [*begun[2]["pair"], *begun[2]["law"]] == pytest.approx([*ended["pair"], *ended["law"]])
    assert begun[2]["b"] == 8 and ended["a"] == pytest.approx(4, abs=0.01)


@pytest.mark.parametrize("kind", [FieldControl, NeuralControl])
def test_a_network_with_other_bounds_is_fitted_to_the_last_values(fit, kind):
    def make(kind, cells, **settings):
        space = line(cells)
        data = DofData(space, space.interpolate(lambda x: 2 + x[:, 0]))
        return Problem(nn.Identity(), {"f": kind(space, start=2.5, **settings)}, data)

    fine, still = make(NeuralControl, 8, lower=1, upper=4), Recipe("sgd", 1, {"lr": 0.0})
    phases = [Phase("one", Recipe("gauss_newton", 20)), Phase("two", still, problem=fine)]
    fit(Strategy(make(kind, 4, log=True), phases))
    assert values_of(fine)["f"] == pytest.approx(2 + line(8).dof_coordinates[:, 0], abs=0.02)


def test_the_report_and_the_loggers_follow_the_last_problem(fit, tmp_path):
    phases = [
        Phase("coarse", Recipe("adam", 2), problem=lambda _: Rod(3)),
        Phase("fine", Recipe("gauss_newton", 2), problem=lambda _: Rod(30)),
    ]
    (report := Report(tmp_path)).brief, rates = True, LearningRateMonitor()
    strategy = Strategy(Rod(2), phases)
    trainer = fit(strategy, report, rates, logger=CSVLogger(tmp_path), log_every_n_steps=1)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["loss"] == strategy.history["loss"][-1]
    assert "lr-GaussNewton/pg1" in rates.lrs
    assert np.load(tmp_path / "controls.npz")["kappa"].shape == (31,)
    (found,) = trainer.validate(strategy.problem.control, verbose=False)
    assert found["val_loss"] == pytest.approx(summary["loss"])


def test_a_made_problem_takes_all_the_steps_of_its_own_recipe(fit):
    class Short(Rod):
        recipes = {"physics": Recipe("adam", 1)}  # noqa: RUF012

    class Long(Rod):
        recipes = {"physics": Recipe("adam", 6)}  # noqa: RUF012

    phases = [Phase("a"), Phase("b", problem=lambda _: Long(3))]
    fit(strategy := Strategy(Short(3), phases), max_epochs=1)
    assert (strategy.steps, strategy.stop_reason) == (7, "max_steps")


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (lambda _: None, "must make a Problem, not None"),
        (lambda _: Problem(nn.Identity(), {"x": VectorControl([1, 2, 3])}), "'x' cannot carry"),
        (lambda _: Problem(nn.Identity(), {"x": FieldControl(line(4))}), "'x' cannot carry"),
    ],
)
def test_what_cannot_carry_over_is_refused(fit, problem, message):
    first = Problem(nn.Identity(), {"x": VectorControl([1.0, 2.0])})
    with pytest.raises(InputError, match=message):
        fit(Strategy(first, [Phase("a", Recipe("adam", 1)), Phase("b", problem=problem)]))


@pytest.mark.parametrize("make", [lambda: lambda: Rod(3), lambda: Rod(3).control, lambda: 3])
def test_a_problem_comes_as_itself_or_from_a_function_of_the_last(make):
    with pytest.raises(InputError, match="lambda last"):
        Phase("fine", problem=make())
