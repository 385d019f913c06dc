"""Every cell of the table in docs/combinations.md. Those of MPI ranks are in tests/mpi."""

import itertools
import json
import os
import subprocess
import sys

import combinations
import meshio
import numpy as np
import pytest
import torch
from combinations import CASES, SENSORS, TIMES, Combined, losses, pairs, plate, read_table, train
from pytorch_lightning.callbacks import ModelCheckpoint
from threaded import on_threads
from torch.nn.utils import parameters_to_vector

import nncontrol
from nncontrol import InputError, Problem, controls, fem, optim, priors
from nncontrol._problem.accuracy import Comparison
from nncontrol.controls import call_with_weights
from nncontrol.report import Report

pytestmark = pytest.mark.slow
TABLE = read_table()
REFUSED = {frozenset((name, other)) for name, (no, _) in TABLE.items() for other in no}


def having(feature=""):
    """Runs a test for each case that has the feature, and needs no MPI."""
    cases = [case for case in CASES if feature in case and "ranks" not in case]
    return pytest.mark.parametrize("case", cases, ids=CASES.index)


def gradient(problem, value, **options):
    return parameters_to_vector(torch.autograd.grad(value, problem.parameters, **options))


def test_the_table_is_symmetric_and_each_pair_is_either_refused_or_in_a_case():
    for name, other, column in itertools.product(TABLE, TABLE, (0, 1)):
        assert (other in TABLE[name][column]) == (name in TABLE[other][column]), (name, other)
    assert set().union(*map(pairs, CASES)) == pairs(" ".join(TABLE)) - REFUSED


@having()
def test_the_state_is_that_of_the_problem_written_plainly(case):
    problem = Combined(case)
    assert torch.allclose(problem.read(problem.control()), problem.plain_readings(), 1e-8, 1e-11)


@having()
def test_the_derivatives_are_those_of_finite_differences(case):
    problem, ends = Combined(case), []
    start = parameters_to_vector(problem.parameters).detach()
    step, second = 1e-5 * torch.randn_like(start), "optimisers" in case
    slope = gradient(problem, problem.objective(), create_graph=second) @ step
    bend = gradient(problem, slope) if second else None
    for sign in (1, -1):
        problem.go_to(start + sign * step)
        ends.append((value := problem.objective(), gradient(problem, value)))
    difference, change = ((a - b).detach() / 2 for a, b in zip(*ends, strict=True))
    assert difference == pytest.approx(slope.item(), rel=1e-5)
    assert bend is None or (change - bend).norm() < 1e-5 * bend.norm()


@having()
def test_threads_change_no_digit(case):
    def solve():
        problem = Combined(case, cells=12)
        return gradient(problem, problem.objective())

    assert torch.equal(*on_threads(solve, (1, 2)))


@having("optimisers")
@pytest.mark.parametrize("optimizer", ["gauss_newton", "newton_cg", "lbfgs"])
def test_our_optimisers_find_the_truth(case, optimizer):
    problem = Combined(case)
    start, first = problem.objective().item(), problem.residuals()[1].norm()
    # With a law, steps are costly, so only Gauss-Newton goes all the way.
    few = {"newton_cg": 4, "lbfgs": 12} if "laws" in case else {}
    steps, factor = (few[optimizer], 0.5) if optimizer in few else (200, 1e-4)
    strategy = train(problem, optimizer, steps)
    assert strategy.history["loss"][0] == pytest.approx(start, rel=1e-9)
    assert problem.residuals()[1].norm() < factor * first and not strategy.violation


@having("mini-batches")
def test_a_pass_of_mini_batches_has_the_whole_objective_as_its_mean(case):
    problem = Combined(case)
    found = train(problem, "adam", 3, lr=0.0).history["loss"]
    assert found[:2].mean() == pytest.approx(problem.objective().item()) != found[0]


@having()
@pytest.mark.filterwarnings("ignore:Be aware that when using `ckpt_path`")
def test_a_fit_resumes_reports_and_predicts(case, tmp_path):
    optimizer, report = "lbfgs" if "optimisers" in case else "adam", Report(tmp_path)
    saver = ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=1, save_top_k=-1)
    whole = train(Combined(case), optimizer, 3, saver, enable_checkpointing=True)
    problem = Combined(case)
    resumed = train(problem, optimizer, 3, report, resume=tmp_path / "step=1.ckpt")
    assert resumed.history["loss"] == pytest.approx(whole.history["loss"], rel=1e-8)
    assert {"f", "state"} <= report.figures.keys()

    found = nncontrol.Run(problem, report.summary).predict(SENSORS)
    state = found["state"][..., 0] if {"families", "real"} & problem.on else found["state"]
    read = problem.read(problem.control()).detach().numpy()
    if "eigenvalues" in case:
        assert np.allclose(report.summary["eigenvalues"], 10 * read[..., :2])
        assert np.allclose(abs(state[..., 0, :]) ** 2, read[..., 2:])
    else:
        last = state[..., -1, :] if problem.on & combinations.STEPPED else state
        assert np.allclose(last / found["k"], read)
    mesh = problem.control.unknown("shape").moved_mesh() if "shapes" in case else problem.mesh
    points = meshio.read(
        min((tmp_path / "paraview").glob("state*/*.vtu"), default=None)
        or min((tmp_path / "paraview").glob("state*.vtu"))
    ).points
    assert points[:, 1].max() == pytest.approx(mesh.points[:, 1].max())


@having()
def test_a_finer_mesh_changes_the_readings_less_and_less(case):
    coarse = Combined(case)
    fine = Problem.on(coarse, coarse.mesh.refined())
    first, second = Comparison(coarse, True), Comparison(fine)
    assert 0 < second.shifts.norm() < 0.8 * first.shifts.norm()
    assert len(first.refined().cells) > len(coarse.mesh.cells)


def deviation_of_k(problem):
    """From the dense Jacobian at the truth, where an outlier counts for nothing."""
    problem.go_to(problem.truth)
    readings, distances = problem.residuals()
    if "robust" in problem.on:
        readings = readings[1:] * 1.25**0.5
    rows = [gradient(problem, r, retain_graph=True, materialize_grads=True) for r in readings]
    hessian = torch.stack(rows).T @ torch.stack(rows)
    slope = gradient(problem, distances.square().sum() + problem.penalty(), create_graph=True)
    options = {"retain_graph": True, "materialize_grads": True}
    hessian += torch.stack([gradient(problem, entry, **options) for entry in slope]) / 2
    covariance = torch.linalg.pinv(hessian, hermitian=True)
    if "constraints" in problem.on:
        normal = gradient(problem, problem.read(problem.control()).square().sum(), **options)
        moved = covariance @ normal
        covariance -= moved.outer(moved) / (normal @ moved)
    return covariance[0, 0].sqrt().item()


@having("laplace")
@pytest.mark.filterwarnings("ignore:.*error bars")
def test_error_bars_are_those_of_the_dense_jacobian(case):
    expected, bars = deviation_of_k(problem := Combined(case)), optim.laplace(problem)
    assert bars.std(problem.k.value()).item() == pytest.approx(expected, rel=1e-4)


@having("sampling")
@pytest.mark.filterwarnings("ignore:.*(draws|R-hat|ESS)")
def test_draws_follow_a_posterior_that_is_nearly_gaussian(case):
    expected = deviation_of_k(problem := Combined(case, cells=4))
    draws = nncontrol.sample(problem, 60, chains=1, progress=False)["k"]
    assert abs(draws.mean() - 1) < 0.6 * expected and 0.65 < draws.std() / expected < 1.4


def test_two_processes_take_the_steps_of_one(tmp_path):
    cases = [case for case in CASES if "processes" in case]
    command = [sys.executable, combinations.__file__, "processes", tmp_path, *cases]
    loopback = os.environ | {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo"}
    subprocess.run(command, env=loopback, cwd=tmp_path, check=True, timeout=600)
    first, second = (json.loads((tmp_path / f"{rank}.json").read_text()) for rank in (0, 1))
    for case in cases:
        assert first[case] == second[case] == pytest.approx(losses(case), rel=1e-6), case


def test_processes_refuse_a_control_that_is_read_past_its_value():
    problem = Combined("processes")
    values = [value.clone() for value in problem.control.values().values()]
    assert call_with_weights(problem.control, lambda k, f: k * problem.k.value(), *values) > 0
    with pytest.raises(InputError, match=r"several processes.*'k'"):
        call_with_weights(problem.control, lambda k, f: k * problem.k.parameter, *values).backward()


@pytest.mark.parametrize("case", sorted(" ".join(sorted(p)) for p in REFUSED if "ranks" not in p))
def test_a_refusal_names_both_features(case):
    with pytest.raises(InputError) as error:
        combinations.use(case)
    combinations.check_names(case, str(error.value))


def test_the_limits_are_refused_too():
    mesh = plate(4)
    V, RT = fem.FunctionSpace(mesh, ("P", 1)), fem.FunctionSpace(mesh, ("RT", 1))
    matern, bounds = priors.Matern(V, 1, 2), {"lower": 0, "upper": 1}
    with pytest.raises(InputError, match=r"DensityControl cannot have a prior"):
        controls.DensityControl(controls.FieldControl(V, prior=matern, **bounds), 0.3)
    with pytest.raises(InputError, match=r"Matérn.*`times`"):
        controls.FieldControl(V, prior=matern, times=TIMES)
    for make in (
        lambda: controls.NeuralControl(RT, **bounds),
        lambda: controls.DensityControl(controls.FieldControl(RT), 0.3),
        lambda: controls.FieldControl(RT, prior=priors.Gaussian(0, 1)),
    ):
        with pytest.raises(InputError, match="integrals"):
            make()

    layer, _ = combinations.make_layer({"shapes", "periodic"}, mesh, lambda _: 1)
    parts = {"k": controls.ScalarControl(1), "f": controls.FieldControl(layer.space)}
    with pytest.raises(InputError, match=r"`shape` moves a periodic side"):
        Problem(layer, parts | {"shape": controls.ShapeControl(mesh, "boundary")})

    # With as many experiments as times, each experiment would get another time.
    layer, _ = combinations.make_layer({"experiments"}, mesh, lambda _: 1)
    parts["f"] = controls.FieldControl(V, times=TIMES)
    with pytest.raises(InputError, match=r"`times`.*`experiments`"):
        Problem(layer, parts, experiments=dict(enumerate(TIMES)))
