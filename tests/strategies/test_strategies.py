import numpy as np
import pytest
import torch
from pytorch_lightning import Callback
from ufl import TestFunction, dot, dx, exp, grad, sqrt

from nncontrol import ConvergenceError, InputError, NonFiniteError, Problem, Recipe, fem
from nncontrol.controls import FieldControl, NeuralControl, ScalarControl, VectorControl
from nncontrol.data import DofData, Measurements
from nncontrol.optim import squares
from nncontrol.problems import Diffusion, PoissonScalar, PoissonVector
from nncontrol.strategies import DataDriven, Mixed, PhysicsInformed


def test_mixed_takes_the_steps_of_the_papers_plain_loop(fit):
    problem = Diffusion(cells=8)
    pretrain, finetune = Recipe("adam", 20, {"lr": 0.1}), Recipe("rprop", 15, {"lr": 0.1})
    strategy = Mixed(problem, finetune, pretrain=pretrain)
    trainer = fit(strategy)

    torch.manual_seed(0)
    plain = Diffusion(cells=8)
    network = plain.control
    coarse = fem.Mesh.rectangle((0, 0), (1, 1), (4, 4)).points
    kappa = torch.from_numpy(1 + 2 * coarse[:, 0] + 3 * coarse[:, 1] ** 2)
    for cls, steps, loss in [
        (torch.optim.Adam, 20, lambda: (network.at(coarse) - kappa).square().mean()),
        (torch.optim.Rprop, 15, lambda: (network() - plain.data.values).norm()),
    ]:
        optimizer = cls(network.parameters(), lr=0.1)
        for _ in range(steps):
            optimizer.zero_grad()
            loss().backward()
            optimizer.step()

    assert torch.allclose(problem.control.value(), network.value(), rtol=1e-10)
    assert strategy.history["loss"][-1] == pytest.approx(loss().item(), rel=1e-9)
    assert (trainer.global_step, trainer.current_epoch, strategy.stop_reason) == (
        35,
        1,
        "max_steps",
    )
    assert strategy.history["phase"].tolist() == [0] * 21 + [1] * 16


def test_the_data_strategy_solves_no_pde(fit):
    problem = Diffusion(cells=8)
    problem.layer.register_forward_pre_hook(lambda *_: pytest.fail("solved the PDE"))
    strategy = DataDriven(problem, Recipe("gauss_newton", 30))
    fit(strategy)
    assert strategy.history["control_mse"][-1] == pytest.approx(strategy.history["loss"][-1])
    assert strategy.history["loss"][-1] < 1e-5


def test_scattered_samples_feed_the_pretraining(fit, square, poisson):
    points = np.random.default_rng(0).random((12, 2))
    samples = Measurements(square, points, 1e-6 * np.exp(2 * points[:, 0]))
    control = NeuralControl(square, start=1e-6, log=True, samples=samples)
    problem = Problem(poisson, {"kappa": control, "f": ScalarControl(1.0)})
    fit(DataDriven(problem, Recipe("gauss_newton", 20)))
    assert control.at([[0.5, 0.5]]).item() == pytest.approx(1e-6 * np.e, rel=0.01)


@pytest.mark.parametrize("optimizer", ["lbfgs", "gauss_newton", "newton_cg"])
def test_a_field_and_two_numbers_are_fitted_together(fit, square, optimizer):
    u, v, f = fem.Function(square), TestFunction(square), fem.Function(square)
    reaction, level, gain = (fem.Constant(square.mesh) for _ in range(3))
    residual = (dot(grad(u), grad(v)) + reaction * u * v - gain * f * v) * dx
    layer = fem.PDELayer(
        residual, u, [f, reaction, level, gain], [fem.DirichletBC(square, level, "left")]
    )
    truth, gains = square.interpolate(lambda x: 1 + x[:, 1]), torch.tensor([0.0, 5.0]).double()
    controls = {
        "f": FieldControl(square),
        "c": ScalarControl(1.0, log=True),
        "g": ScalarControl(1.0),
    }
    data = DofData(square, layer(truth, 3.0, 2.0, gains))
    problem = Problem(layer, controls, data, experiments={"off": 0.0, "on": 5.0})
    fit(PhysicsInformed(problem, optimizer))
    values = problem.control.values()
    assert [values["c"].item(), values["g"].item()] == pytest.approx([3, 2], rel=1e-3)
    # The data cannot see f on the Dirichlet side.
    assert (values["f"] - truth)[square.dof_coordinates[:, 0] > 0.9].abs().max() < 0.01


@pytest.mark.parametrize("optimizer", ["lbfgs", "gauss_newton", "newton_cg"])
def test_an_objective_of_integrals_with_total_variation(fit, square, poisson, optimizer):
    e = fem.Function(square)
    l2 = fem.Functional(e**2 * dx, [e])
    variation = fem.Functional(sqrt(dot(grad(e), grad(e)) + 1e-2) * dx, [e])

    class Integrals(Problem):
        def misfit(self, residual):
            return l2(residual)

        def regularization(self, kappa):
            return 1e-3 * variation(kappa)

    data = DofData(square, poisson(square.interpolate(2.0), 10.0)[None])
    control = FieldControl(square, 1.0, lower=0.1)
    problem = Integrals(poisson, {"kappa": control}, data, experiments={"only": 10.0})
    fit(PhysicsInformed(problem, optimizer))
    assert torch.allclose(control.value(), square.interpolate(2.0), atol=1e-3)


@pytest.mark.parametrize("optimizer", ["rprop", "gauss_newton", "lbfgs", torch.optim.LBFGS])
def test_a_step_to_a_control_with_no_solution_is_shortened(fit, optimizer):
    space = fem.FunctionSpace(fem.Mesh.interval(0, 1, 40), ("Lagrange", 2))
    u, v, c = fem.Function(space), TestFunction(space), fem.Constant(space.mesh)
    residual = (dot(grad(u), grad(v)) - c * exp(u) * v) * dx
    layer = fem.PDELayer(residual, u, [c], [fem.DirichletBC(space, 0.0, "boundary")])
    with pytest.raises(ConvergenceError, match="no solution"):
        layer(5.0)
    control, tried = ScalarControl(1.0), []
    problem = Problem(layer, {"c": control}, DofData(space, layer(3.4)))
    layer.register_forward_pre_hook(lambda _, inputs: tried.append(inputs[0].item()))
    options = {"rprop": {"lr": 1.0}, torch.optim.LBFGS: {"lr": 1.0, "max_iter": 4}}
    fit(PhysicsInformed(problem, Recipe(optimizer, 80, options.get(optimizer, {}), 1e-11)))
    assert control.value().item() == pytest.approx(3.4, abs=1e-5)
    assert optimizer != "rprop" or max(tried) > 3.52


@pytest.mark.parametrize(
    ("function", "cause"),
    [(torch.log, "misfit is nan"), (lambda x: (x * (x > 0)).sqrt() + x, "gradient is nan")],
)
def test_nan_stops_the_run_at_the_last_good_state(fit, layer_of, function, cause):
    class Falling(Problem):
        def misfit(self, residual):
            return residual

    problem = Falling(layer_of(function), {"x": ScalarControl(1.0)})
    strategy = PhysicsInformed(problem, Recipe("rprop", 50, {"lr": 0.3}))
    with pytest.raises(NonFiniteError, match=f"step 3. The {cause}"):
        fit(strategy)
    assert problem.control.value().item() == pytest.approx(1 - 0.3 - 0.36)
    assert (strategy.steps, strategy.stop_reason) == (2, "non_finite")


def test_early_stopping_ends_on_the_best_control(fit, square, layer_of):
    random = np.random.default_rng(0)
    points = random.random((60, 2))
    data = Measurements(square, points, 1 + 0.3 * random.standard_normal(60), holdout=0.3)
    problem = Problem(layer_of(torch.clone), {"f": FieldControl(square)}, data)
    strategy = PhysicsInformed(problem, "lbfgs", patience=3)
    trainer = fit(strategy)
    misfits = strategy.history["val_misfit"][1:]
    assert strategy.stop_reason == "early_stopping"
    assert len(misfits) == misfits.argmin() + 4
    (found,) = trainer.validate(problem.control, verbose=False)
    assert found["val_misfit"] == pytest.approx(misfits.min(), rel=1e-6)


def test_training_goes_on_after_validate_test_and_predict(fit):
    problem = Diffusion(cells=4)
    strategy = PhysicsInformed(problem, Recipe("rprop", 3))
    trainer = fit(strategy)
    loss = strategy.history["loss"][-1]
    assert trainer.validate(problem.control, verbose=False)[0]["val_misfit"] == pytest.approx(loss)
    assert trainer.test(problem.control, verbose=False)[0]["test_misfit"] == pytest.approx(loss)
    assert torch.equal(trainer.predict(problem.control)[0], problem.control())
    again = PhysicsInformed(problem, Recipe("rprop", 3))
    fit(again)
    assert again.history["loss"][0] == loss > again.history["loss"][-1]


@pytest.mark.parametrize(
    ("optimizer", "stop"),
    [("rprop", 3), ("rprop", 6), ("rprop", 9)]
    + [(name, 9) for name in ("adam", "lbfgs", "gauss_newton", "newton_cg", torch.optim.LBFGS)],
)
def test_a_resumed_fit_equals_an_unbroken_one(fit, tmp_path, optimizer, stop):
    class Save(Callback):
        def on_train_batch_end(self, trainer, *_):
            if trainer.global_step == stop:
                trainer.save_checkpoint(tmp_path / "at.ckpt", weights_only=False)

    def make():
        return Mixed(Diffusion(cells=4), Recipe(optimizer, 6), pretrain=Recipe("adam", 6))

    unbroken, resumed = make(), make()
    fit(unbroken, Save())
    assert torch.load(tmp_path / "at.ckpt", weights_only=True)["format_version"] == 2
    fit(resumed, ckpt_path=tmp_path / "at.ckpt")
    assert torch.equal(resumed.problem.control.value(), unbroken.problem.control.value())
    assert resumed.history["loss"].tolist() == unbroken.history["loss"].tolist()


def test_the_logged_loss_is_that_of_the_accepted_point(fit, layer_of):
    class Penalised(Problem):
        def regularization(self, x):
            return 0.1 * squares(x)

    layer = layer_of(lambda x: torch.stack([10 * (x[1] - x[0] ** 2), 1 - x[0]]))
    problem = Penalised(layer, {"x": VectorControl([-1.2, 1.0])})
    strategy = PhysicsInformed(problem, Recipe("lbfgs", 15))
    fit(strategy)
    history = strategy.history
    points = torch.from_numpy(np.column_stack([history["control/x[0]"], history["control/x[1]"]]))
    assert points[0].tolist() == [-1.2, 1.0]
    assert history["misfit"] == pytest.approx([layer(x).square().sum().item() for x in points])
    assert history["regularization"] == pytest.approx(0.1 * points.square().sum(dim=1).numpy())


def test_combinations_that_make_no_sense_say_why(fit, square, layer_of):
    with pytest.raises(InputError, match="only numbers as unknowns"):
        Mixed(PoissonScalar())
    with pytest.raises(InputError, match="--network mlp"):
        DataDriven(PoissonVector())
    with pytest.raises(InputError, match="neither `samples` nor a `truth`"):
        Mixed(Problem(layer_of(torch.clone), {"f": NeuralControl(square)}))
    bounded = Problem(layer_of(torch.clone), {"x": ScalarControl(1, lower=0)})
    with pytest.raises(InputError, match="cannot honour bounds"):
        fit(PhysicsInformed(bounded, torch.optim.LBFGS))
    with pytest.raises(InputError, match="does not depend on the control"):
        fit(PhysicsInformed(Problem(layer_of(torch.detach), {"x": ScalarControl(1)})))


def test_samples_with_a_sigma_fix_a_scale_that_the_state_leaves_open(fit, square, poisson):
    samples = Measurements(square, [[0.4, 0.55]], [3.0], sigma=0.01)
    state = poisson(square.interpolate(3.0), 6.0)
    controls = {"kappa": NeuralControl(square, lower=0, samples=samples), "f": ScalarControl(1.0)}
    fit(
        PhysicsInformed(
            Problem(poisson, controls, DofData(square, state, sigma=1e-3)), "gauss_newton"
        )
    )
    assert controls["f"].value().item() == pytest.approx(6.0, rel=1e-3)


def test_controls_in_the_wrong_order_are_refused(square, poisson):
    class OneArgument(Problem):
        def regularization(self, field):
            return 0.0

    controls = {"kappa": FieldControl(square, 1.0), "f": ScalarControl(1.0)}
    with pytest.raises(InputError, match=r"is given \(kappa, f\)"):
        OneArgument(poisson, controls)
    poisson.inputs[1].name = "f"
    with pytest.raises(InputError, match="not in the order of the layer's inputs"):
        Problem(poisson, dict(reversed(controls.items())))
