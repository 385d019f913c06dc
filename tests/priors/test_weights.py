"""Weights that a fit finds, against dense linear algebra."""

import os

import numpy as np
import pytest
import torch
from pytest import approx
from weights import Blur, Linear

import nncontrol
from nncontrol import Problem, Recipe, UnsupportedError, fem, optim
from nncontrol.controls import FieldControl, InitialConditionControl, ScalarControl
from nncontrol.data import Readings
from nncontrol.priors import Gaussian, Smooth, TotalVariation
from nncontrol.strategies import Phase, PhysicsInformed, Strategy

RULES = ["discrepancy", "evidence"]
SEEDS = range(int(os.environ.get("NNCONTROL_RANDOM_PROBLEMS", "2")))


def field(problem):
    return problem.control.unknown("m").value().detach().numpy()


def chi_squared(blur, problem):
    return ((blur.A @ field(problem) - blur.values) / blur.sigma) ** 2


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    ("rule", "sigma"), [("discrepancy", 1), ("evidence", 1), ("evidence", None)]
)
def test_random_problems_in_any_units(fit, rule, sigma, seed):
    blur = Blur(seed)
    fit(strategy := PhysicsInformed(problem := blur.problem(rule, sigma=sigma)))
    weight = problem.control.prior.weight
    assert strategy.stop_reason == "converged" and strategy.steps <= 30
    assert weight == approx(blur.weight(rule, bool(sigma)), rel=0.03, abs=0)
    exact = blur.solve(weight if sigma else weight / blur.sigma**2)[0]
    assert field(problem) / blur.unit == approx(exact / blur.unit, rel=1e-4)


@pytest.mark.parametrize(
    ("rule", "optimizer", "options"),
    [
        ("discrepancy", "lbfgs", {}),
        ("discrepancy", "newton_cg", {"start": 1e4}),
        ("evidence", "gauss_newton", {"log": True, "start": 1}),
    ],
)
def test_other_optimisers_and_starts(fit, rule, optimizer, options):
    blur = Blur(0)
    fit(strategy := PhysicsInformed(problem := blur.problem(rule, **options), optimizer))
    assert strategy.stop_reason == "converged"
    assert problem.control.prior.weight == approx(blur.weight(rule), rel=0.03, abs=0)


def test_the_evidence_beside_another_prior(fit):
    """The readings share an offset, which is as if their noise were correlated."""

    class Offset(Linear):
        def forward(self, m, c):
            return super().forward(m) + c

    blur = Blur(3, noise=0.05, units=False)
    blur.A[::2] *= 1.5
    blur.values = blur.values + (blur.A @ blur.truth) / 3 * (np.arange(len(blur.A)) % 2 == 0) + 0.3
    m, c = FieldControl(blur.V, prior=Smooth(blur.V, "evidence")), ScalarControl(0.0)
    c.prior, data = Gaussian(0.0, 0.02), Readings(blur.values, sigma=blur.sigma)
    fit(PhysicsInformed(Problem(Offset(blur.A), {"m": m, "c": c}, data)))
    root = np.linalg.cholesky(np.eye(len(blur.A)) + (0.02 / blur.sigma) ** 2)
    blur.A, blur.values = np.linalg.solve(root, blur.A), np.linalg.solve(root, blur.values)
    assert m.prior.weight == approx(blur.weight("evidence"), rel=0.03)


def test_the_evidence_of_an_initial_condition_with_a_boundary_value(fit):
    blur = Blur(4, noise=0.05, units=False)
    held = fem.DirichletBC(blur.V, 0.0, lambda x: x[:, 0] < 1e-9)
    control = InitialConditionControl(blur.V, bcs=[held], prior=Smooth(blur.V, "evidence"))
    data = Readings(blur.values, sigma=blur.sigma)
    fit(PhysicsInformed(Problem(Linear(blur.A), {"m": control}, data)))
    blur.A, blur.D, blur.truth = blur.A[:, 1:], blur.D[:, 1:], blur.truth[1:]
    assert control.prior.weight == approx(blur.weight("evidence"), rel=0.03)


def test_total_variation_within_bounds(fit):
    blur = Blur(0, count=80, noise=0.02, degree=0)
    bounds = {"lower": blur.truth.min(), "upper": blur.truth.max(), "start": 2.5}
    problem = blur.problem("discrepancy", TotalVariation, **bounds)
    fit(strategy := PhysicsInformed(problem))
    assert strategy.stop_reason == "converged"
    assert chi_squared(blur, problem).mean() == approx(1, abs=0.02)
    fit(
        PhysicsInformed(
            same := blur.problem(problem.control.prior.weight, TotalVariation, **bounds)
        )
    )
    assert field(problem) / blur.unit == approx(field(same) / blur.unit, rel=1e-3)


def test_a_robust_misfit_leaves_its_outliers_out(fit):
    blur = Blur(1, count=80, noise=0.02)
    blur.values[::10] += 50 * blur.sigma
    fit(PhysicsInformed(problem := blur.problem("discrepancy", misfit=optim.huber)))
    squares = chi_squared(blur, problem)
    counted = squares <= np.median(squares) * (4 / 0.6745) ** 2
    assert squares[counted].mean() == approx(1, abs=0.02)
    assert not counted[::10].any() and counted.sum() >= 70


@pytest.mark.parametrize(
    ("rule", "kind", "sigma", "words"),
    [
        ("discrepancy", Smooth, 0.1, "stays above the noise"),
        ("discrepancy", TotalVariation, 100, "stays below the noise"),
        ("evidence", Smooth, 1000, "rising with it"),
    ],
)
def test_where_no_weight_fits(fit, rule, kind, sigma, words):
    blur = Blur(0, count=80, noise=0.02, degree=0)
    with pytest.warns(UserWarning, match=words):
        fit(strategy := PhysicsInformed(problem := blur.problem(rule, kind, sigma)))
    assert strategy.stop_reason == "no_weight" and strategy.steps <= 25
    found = field(problem) / blur.unit
    if sigma < 1:
        assert np.std(found - blur.truth / blur.unit) < 0.15
    else:
        assert np.ptp(found) < 1e-3


def test_a_maximum_of_the_evidence_that_belies_the_noise_is_not_converged(fit):
    blur = Blur(0, count=300, noise=0.02, degree=0)
    with pytest.warns(UserWarning, match="over twice the readings' `sigma`"):
        fit(strategy := PhysicsInformed(problem := blur.problem("evidence", sigma=0.3)))
    assert strategy.stop_reason == "no_weight"
    assert f"{problem.control.prior.weight:.6g}" in strategy.phase.progress.minimised


@pytest.mark.filterwarnings("ignore:The search for")
@pytest.mark.parametrize(("rule", "cuts"), [("discrepancy", [3]), ("evidence", [6, 11])])
def test_a_resumed_fit_takes_the_same_steps(fit, tmp_path, rule, cuts):
    def make():
        return PhysicsInformed(Blur(0).problem(rule))

    fit(whole := make())
    for cut in cuts:
        with pytest.warns(UserWarning, match="is unfinished"):
            trainer = fit(short := make(), max_steps=cut)
        trainer.save_checkpoint(tmp_path / "cut.ckpt")
        assert short.stop_reason == "max_steps"
        fit(resumed := make(), ckpt_path=tmp_path / "cut.ckpt")
        assert resumed.stop_reason == "converged"
        for name in ("prior_weight", "loss"):
            assert np.array_equal(resumed.history[name], whole.history[name])


def test_a_step_that_fails_keeps_the_weight_of_the_last_point(fit):
    problem = Blur(0).problem("discrepancy")
    strategy, prior = PhysicsInformed(problem), problem.control.prior

    def fail(*_):
        if strategy.steps and prior.weight != strategy.history["prior_weight"][-1]:
            raise MemoryError

    problem.layer.register_forward_hook(fail)
    with pytest.raises(MemoryError):
        fit(strategy)
    assert strategy.measure() == approx((strategy.point.misfit, strategy.point.regularization))


def test_a_later_phase_starts_from_the_weight_and_held_out_data_do_not_stop_it(fit):
    def make(cells):
        V = fem.FunctionSpace(fem.Mesh.interval(0, 1, cells), ("Lagrange", 1))
        data = nncontrol.data.Measurements(V, x, values, sigma=0.05, holdout=0.25)
        control = FieldControl(V, prior=Smooth(V, "discrepancy"))
        return Problem(torch.nn.Identity(), {"m": control}, data)

    x, noise = np.linspace(0, 1, 80), np.random.default_rng(0).normal(0, 0.05, 80)
    values = np.sin(6 * x) + noise
    coarse, fine = make(20), make(80)
    phases = [Phase("coarse", patience=1), Phase("fine", problem=fine, patience=1)]
    fit(strategy := Strategy(coarse, phases))
    assert [phase.progress.stop_reason for phase in strategy.phases] == ["converged"] * 2
    later = strategy.history["prior_weight"][strategy.history["phase"] == 1]
    assert later[0] == coarse.control.prior.weight == approx(fine.control.prior.weight, rel=0.2)
    assert strategy.point.misfit == approx(60, rel=0.02) and strategy.point.val_misfit > 0


@pytest.mark.slow
def test_a_run_reports_and_keeps_its_weight(cli, write):
    source = (
        "import nncontrol, weights\n"
        "class Mine(nncontrol.Problem):\n"
        "    def __init__(self):\n"
        "        made = weights.Blur(0).problem(1.0)\n"
        "        super().__init__(made.layer, {'m': made.control}, made.data)\n"
    )
    run = cli("train --priors.m.smooth evidence --problem", write(source, "mine.py"))
    blur, loaded = Blur(0), nncontrol.load(run.folder)
    weight = loaded.control.prior.weight
    assert run.summary["prior_weights"] == {"m": weight} and f"{weight:.4g}" in run.out
    assert weight == approx(blur.weight("evidence"), rel=0.03, abs=0)
    assert (run.folder / "figures" / "l_curve.png").exists()
    precision = blur.A.T @ blur.A / blur.sigma**2 + weight * blur.D.T @ blur.D
    deviation = optim.laplace(loaded).std(loaded.control.value()).numpy()
    assert deviation == approx(np.linalg.inv(precision).diagonal() ** 0.5, rel=1e-4, abs=0)


def test_refusals(fit):
    class Capped(Problem):
        def constraints(self, state, m):
            return {"cap": optim.at_most(m.sum(), 1.0)}

    blur = Blur(0)
    made, other = (blur.problem("discrepancy") for _ in range(2))
    two = {"m": made.control, "c": other.control}
    cases = {
        "with a `sigma`": (blur.problem("discrepancy", sigma=None), None),
        "needs gauss_newton": (made, Recipe("adam")),
        "and nothing else": (blur.problem("evidence", misfit=lambda r: r.square().sum()), None),
        "the problem's `data`": (Problem(made.layer, {"m": other.control}), None),
        "`constraints`": (Capped(made.layer, {"m": other.control}, made.data), None),
        "one prior only": (Problem(torch.nn.CosineSimilarity(0), two, made.data), None),
    }
    for message, (problem, recipe) in cases.items():
        with pytest.raises(UnsupportedError, match=message):
            fit(PhysicsInformed(problem, recipe))
