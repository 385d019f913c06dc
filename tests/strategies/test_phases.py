"""A strategy as a list of phases."""

import numpy as np
import pytest
import torch
from pytorch_lightning.callbacks import LambdaCallback
from pytorch_lightning.loggers import TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from ufl import TestFunction, dot, dx, grad

from nncontrol import InputError, Problem, Recipe, fem
from nncontrol.controls import NeuralControl, ScalarControl
from nncontrol.data import Measurements
from nncontrol.optim import squares
from nncontrol.problems import Diffusion
from nncontrol.strategies import DataPhase, Mixed, Phase, Strategy


class Heated(Problem):
    """−κu″ = f with u(0) = 0, so u(1) = f / 2κ, which should be 1. J = (u(1) − 1)² + αf²."""

    def __init__(self):
        space = fem.FunctionSpace(fem.Mesh.interval(0, 1, 4), ("Lagrange", 1))
        u, v, self.f = fem.Function(space), TestFunction(space), fem.Constant(space.mesh)
        self.kappa, self.alpha, self.weights = fem.Constant(space.mesh, 1.0), 1.0, np.ones(2)
        residual = (self.kappa * dot(grad(u), grad(v)) - self.f * v) * dx
        layer = fem.PDELayer(residual, u, [self.f], [fem.DirichletBC(space, 0.0, "left")])
        super().__init__(layer, {"f": ScalarControl(0.0)}, Measurements(space, [1.0], [1.0]))

    def regularization(self, f):
        return self.alpha * self.weights[0] * squares(f)


def test_each_phase_ends_at_the_optimum_of_its_own_parameters(fit):
    changes = [{}, {"alpha": 0.1}, {"kappa": 3}, {"kappa": 0.5, "alpha": 0, "weights": [2, 3]}]
    phases = [Phase(f"p{i}", "gauss_newton", parameters=p) for i, p in enumerate(changes)]
    strategy = Strategy(problem := Heated(), phases)
    assert (problem.alpha, problem.kappa.values) == (1, 1)
    fit(strategy)
    history = strategy.history
    for number, (kappa, alpha) in enumerate([(1, 1), (1, 0.1), (3, 0.1), (0.5, 0)]):
        found = history["control/f"][history["phase"] == number][-1]
        assert found == pytest.approx(2 * kappa / (1 + 4 * kappa**2 * alpha), rel=1e-7)
    assert (2 * problem.weights).tolist() == [4, 6]


def test_a_strategy_that_has_ended_takes_no_second_fit(fit):
    strategy = Strategy(Heated(), [Phase("only", Recipe("adam", 3))])
    fit(strategy, max_steps=1)
    fit(strategy)
    with pytest.raises(InputError, match=r"has ended \(max_steps\).* make a new one"):
        fit(strategy)
    assert strategy.steps == 3


class Compiled(Problem):
    """Its numbers are in the form, the boundary condition and the data, so they cannot change."""

    def __init__(self):
        space = fem.FunctionSpace(fem.Mesh.interval(0, 1, 4), ("Lagrange", 1))
        u, v, f = fem.Function(space), TestFunction(space), fem.Constant(space.mesh)
        self.kappa, self.wall, self.sigma = 2.0, 0.0, np.ones(1)
        self.part = type("Part", (), {"size": 1.0})()
        residual = (self.kappa * dot(grad(u), grad(v)) - self.part.size * f * v) * dx
        layer = fem.PDELayer(residual, u, [f], [fem.DirichletBC(space, self.wall, "left")])
        data = Measurements(space, [1.0], [1.0], sigma=self.sigma)
        super().__init__(layer, {"f": ScalarControl(0.0)}, data)


@pytest.mark.parametrize("name", ["sigma", "values"])
def test_data_refuse_a_change_that_would_have_no_effect(name):
    readings = Measurements([0.0, 1.0], [0.5], [1.0], sigma=0.1)
    with pytest.raises(InputError, match="Make new data"):
        setattr(readings, name, 0.5)


@pytest.mark.parametrize("name", ["kappa", "wall", "sigma", "part.size"])
@pytest.mark.parametrize("solves", [True, False])
def test_a_parameter_that_nothing_reads_is_refused(fit, name, solves):
    class First(Phase):
        solves_pde = solves

        def loss(self, batch, *given):
            return super().loss(batch, *given) if solves else (self.problem.control.value() ** 2, 0)

    phases = [First("a", Recipe("adam", 2), parameters={name: 3.0}), Phase("b", "gauss_newton")]
    with pytest.raises(InputError, match=f"`{name}`, but a whole step never reads it"):
        fit(Strategy(problem := Compiled(), phases))
    assert type(problem) is Compiled


def test_a_parameter_may_keep_its_value_or_be_read_without_the_pde(fit):
    class Guess(Phase):
        solves_pde = False

        def loss(self, batch):
            return squares(self.problem.control.value() - self.problem.wall), 0.0

    guess = Guess("guess", "gauss_newton", parameters={"wall": 7.0})
    last = Phase("fit", "gauss_newton", parameters={"kappa": 2})
    fit(strategy := Strategy(Compiled(), [guess, last]))
    values, phases = strategy.history["control/f"], strategy.history["phase"]
    assert [values[phases == k][-1] for k in (0, 1)] == pytest.approx([7, 4])


def test_mixed_is_two_phases(fit):
    recipes = Recipe("adam", 3), Recipe("rprop", 3)
    fit(mixed := Mixed(Diffusion(cells=6), recipes[1], pretrain=recipes[0]))
    torch.manual_seed(0)
    fit(
        listed := Strategy(Diffusion(cells=6), [DataPhase("a", recipes[0]), Phase("b", recipes[1])])
    )
    assert listed.history["loss"].tolist() == mixed.history["loss"].tolist()
    defaults = Strategy(Diffusion(cells=2), [DataPhase("a"), Phase("b")]).phases
    assert [phase.recipe for phase in defaults] == [Diffusion.recipes[k] for k in ("data", "mixed")]


@pytest.fixture
def three_phases(layer_of):
    class Penalised(Problem):
        alpha = 1.0

        def regularization(self, f):
            return self.alpha * squares(f)

    def make():
        torch.manual_seed(0)
        x, random = np.linspace(0, 1, 9), np.random.default_rng(0)
        data = Measurements(x, random.random(30), 2 + random.random(30), holdout=0.3)
        problem = Penalised(layer_of(torch.exp), {"f": NeuralControl(x, truth=1.0)}, data)

        def decay(optimizer):
            return torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.9)

        phases = [
            DataPhase("pretrain", Recipe("adam", 2, scheduler=decay)),
            Phase("explore", Recipe("adam", 30, {"lr": 0.3}, scheduler=decay), patience=2),
            Phase("polish", Recipe("gauss_newton", 3), parameters={"alpha": 0.01}),
        ]
        return Strategy(problem, phases)

    return make


@pytest.mark.parametrize("hook", ["on_train_batch_start", "on_train_batch_end"])
def test_resuming_at_any_step_equals_an_unbroken_fit(fit, three_phases, tmp_path, hook):
    def save(trainer, *_):
        trainer.save_checkpoint(tmp_path / f"{trainer.global_step}.ckpt")

    fit(unbroken := three_phases(), LambdaCallback(**{hook: save}), val_check_interval=2)
    explore = unbroken.phases[1].progress
    assert explore.stop_reason == "early_stopping" and explore.kept_step < 2 + explore.steps
    for path in tmp_path.iterdir():
        trainer = fit(resumed := three_phases(), ckpt_path=path, val_check_interval=2)
        for name in ("step", "phase", "loss", "val_misfit"):
            np.testing.assert_array_equal(resumed.history[name], unbroken.history[name])
        assert torch.equal(resumed.problem.control.value(), unbroken.problem.control.value())
        assert (resumed.problem.alpha, trainer.global_step) == (0.01, unbroken.steps)


def test_an_earlier_checkpoint_brings_back_its_parameters(fit, three_phases, tmp_path):
    fit(three_phases(), max_steps=3).save_checkpoint(tmp_path / "early.ckpt")
    trainer = fit(strategy := three_phases())
    trainer.validate(strategy.problem.control, ckpt_path=tmp_path / "early.ckpt", verbose=False)
    assert strategy.problem.alpha == 1
    other = Strategy(three_phases().problem, [Phase("explore")])
    with pytest.raises(InputError, match=r"has the phases \['pretrain', 'explore', 'polish'\]"):
        fit(other, ckpt_path=tmp_path / "early.ckpt")


def test_each_phase_has_its_own_curves_beside_the_whole(fit, three_phases, tmp_path):
    logger = TensorBoardLogger(tmp_path)
    fit(strategy := three_phases(), logger=logger, log_every_n_steps=1)
    events, history = EventAccumulator(logger.log_dir).Reload(), strategy.history
    assert [e.value for e in events.Scalars("loss")] == pytest.approx(history["loss"])
    for number, phase in enumerate(strategy.phases):
        for name in ("loss", "misfit", "regularization", "gradient_norm", "control_mse"):
            found = [event.value for event in events.Scalars(f"{phase.name}/{name}")]
            rows = (history["phase"] == number) & np.isfinite(history[name])
            assert found == pytest.approx(history[name][rows])
    assert {"val_misfit", "polish/val_misfit"} < set(events.Tags()["scalars"])


def test_a_strategy_that_stopped_itself_stays_stopped(fit, tmp_path):
    class Impatient(Strategy):
        def on_train_batch_end(self, *_):
            if self.steps == 2:
                self.stop("enough")

    def make():
        return Impatient(Heated(), [Phase("a", "adam"), Phase("b", parameters={"alpha": 0})])

    fit(make()).save_checkpoint(tmp_path / "end.ckpt")
    fit(resumed := make(), ckpt_path=tmp_path / "end.ckpt")
    assert (resumed.steps, resumed.stop_reason, resumed.problem.alpha) == (2, "enough", 1)


@pytest.mark.parametrize(
    ("phases", "message"),
    [
        (list, "needs a list of phases"),
        (lambda: [Recipe()], "needs a list of phases"),
        (lambda: [Phase("a"), Phase("a")], "a name of its own"),
        (lambda: [Phase(Recipe())], "needs a name"),
        (lambda: [Phase("a", parameters={"__class__.__doc__": ""})], "belongs to Python"),
        (lambda: [Phase("a", problem="fine")], "must be a Problem or a function"),
        (lambda: [Phase("a", parameters={"alfa": 1})], "Did you mean alpha?"),
        (lambda: [Phase("a", parameters={"alpha": "small"})], "it is a number"),
        (lambda: [Phase("a", parameters={"kappa": [1, 2]})], "`kappa` cannot be"),
        (lambda: [Phase("a", parameters={"f": 1})], "an input of the layer"),
        (lambda: [Phase("a", parameters={"layer": 1})], "must hold numbers or text"),
    ],
)
def test_wrong_phases_are_refused_at_once(phases, message):
    with pytest.raises(InputError, match=message):
        Strategy(Heated(), phases())


@pytest.mark.parametrize(
    ("base", "name", "member", "meant"),
    [
        (Phase, "los", print, "loss"),
        (Phase, "solve_pde", False, "solves_pde"),
        (Strategy, "on_train_batch_ends", print, "on_train_batch_end"),
    ],
)
def test_a_misspelt_hook_is_refused(base, name, member, meant):
    arguments = ["a"] if base is Phase else [Heated(), [Phase("a")]]
    with pytest.raises(InputError, match=f"defines `{name}`.*`{meant}`"):
        type("Own", (base,), {name: member})(*arguments)
