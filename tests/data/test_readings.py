"""Numbers that belong to no point, against least squares in NumPy."""

import csv

import numpy as np
import pytest
import torch
from pytorch_lightning import Trainer

import nncontrol
from nncontrol import Problem, Recipe, fem, optim
from nncontrol._core.errors import InputError
from nncontrol._core.state import Modes
from nncontrol.controls import FieldControl, VectorControl
from nncontrol.data import Readings
from nncontrol.report import Report
from nncontrol.strategies import PhysicsInformed


class Linear(torch.nn.Module):
    def __init__(self, matrix):
        super().__init__()
        self.matrix = torch.from_numpy(matrix)

    def forward(self, m, row=None):
        return (self.matrix if row is None else self.matrix[row.long()]) @ m


def fit(problem, folder, recipe="gauss_newton", **options):
    report = Report(folder)
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "logger": False}
    callbacks = [PhysicsInformed(problem, recipe, **options), report]
    Trainer(callbacks=callbacks, enable_checkpointing=False, **quiet).fit(problem.control)
    with open(folder / "residuals.csv") as file:
        return report, list(csv.DictReader(file))


def survey(shape, unknowns=2):
    rng = np.random.default_rng(len(shape))
    matrix, sigma = rng.normal(size=(*shape, unknowns)), rng.uniform(0.01, 0.03, shape[-1:])
    return matrix, matrix.sum(axis=-1) + sigma * rng.normal(size=shape), sigma


def least_squares(matrix, values, sigma):
    scaled = (matrix / sigma[..., None]).reshape(-1, matrix.shape[-1])
    covariance = np.linalg.inv(scaled.T @ scaled)
    return covariance @ scaled.T @ (values / sigma).ravel(), np.sqrt(covariance.diagonal())


@pytest.mark.parametrize("shape", [(), (3, 2, 4)])
def test_fit_and_error_bars_for_any_shape(shape, tmp_path):
    matrix, values, sigma = survey(shape, unknowns := 2 if shape else 1)
    control = {"m": VectorControl(np.zeros(unknowns))}
    problem = Problem(Linear(matrix), control, Readings(values, sigma=sigma))
    report, rows = fit(problem, tmp_path, "lbfgs")
    mean, errors = least_squares(matrix, values, np.asarray(sigma))
    assert report.summary["control"] == pytest.approx(mean, rel=1e-6)
    assert list(report.summary["error_bars"]["standard_errors"].values()) == pytest.approx(errors)
    assert [float(row["model"]) for row in rows] == pytest.approx(np.ravel(matrix @ mean), 1e-5)
    assert [int(rows[-1][f"index_{i}"]) + 1 for i in range(len(shape))] == list(shape)
    assert "readings" in report.figures and "state" not in report.figures


@pytest.mark.parametrize("shape", [(6,), (6, 5)])
def test_held_out_experiments_and_mini_batches(shape, tmp_path):
    matrix, values, sigma = survey(shape)
    sigma = np.broadcast_to(sigma, shape)
    problem = Problem(
        Linear(matrix),
        {"m": VectorControl(np.zeros(2))},
        Readings(values, sigma=sigma),
        experiments={f"shot {i}": i for i in range(6)},
        holdout=["shot 1"],
    )
    recipe = Recipe("adam", 6, {"lr": 0.1}, batch_size=2)
    report, rows = fit(problem, tmp_path, recipe, patience=None)
    squares = ((matrix @ report.summary["control"] - values) / sigma) ** 2
    assert report.summary["misfit"] == pytest.approx(squares.sum() - squares[1].sum())
    assert report.summary["val_misfit"] == pytest.approx(squares[1].sum())
    held = np.reshape([row["use"] == "held out" for row in rows], (6, -1))
    assert held[1].all() and held.sum() == held.shape[1]


def test_a_robust_misfit_discounts_the_outlier(tmp_path):
    matrix, values, sigma = survey((4, 5))
    values[2, 3] += 5
    data = Readings(values, sigma=sigma)
    problem = Problem(Linear(matrix), {"m": VectorControl(np.zeros(2))}, data, misfit=optim.huber)
    report, rows = fit(problem, tmp_path)
    worst = min(rows, key=lambda row: float(row["weight"]))
    assert (worst["index_0"], worst["index_1"], worst["use"]) == ("2", "3", "discounted")
    assert report.summary["control"] == pytest.approx([1, 1], abs=0.03)


def test_as_many_readings_as_dofs_are_not_taken_for_a_field(tmp_path):
    V = fem.FunctionSpace(fem.Mesh.interval(0, 1, 3), ("Lagrange", 1))
    matrix, values, sigma = survey((V.dim,), V.dim)
    layer = Linear(matrix)
    layer.space = V
    problem = Problem(layer, {"m": FieldControl(V)}, Readings(values, sigma=sigma))
    report, _ = fit(problem, tmp_path)
    assert not any("state" in name for name in report.summary["files"])
    found = nncontrol.Run(problem, {}).predict([0.5])
    assert sorted(found) == ["m", "readings"] and found["readings"] == pytest.approx(values)


def test_draws_follow_the_exact_posterior(tmp_path):
    matrix, values, sigma = survey((3, 4))
    mean, errors = least_squares(matrix, values, sigma)
    problem = Problem(Linear(matrix), {"m": VectorControl(mean)}, Readings(values, sigma=sigma))
    draws = nncontrol.sample(problem, draws=300, chains=2)["m"].reshape(-1, 2).numpy()
    assert (abs(draws.mean(axis=0) - mean) < 0.25 * errors).all()
    assert draws.std(axis=0) == pytest.approx(errors, rel=0.2)


def test_of_modes_the_eigenvalues_are_read():
    class Spectrum(torch.nn.Module):
        def forward(self, m):
            return Modes(2 * m, torch.eye(2))

    problem = Problem(Spectrum(), {"m": VectorControl([1.0, 2.0])}, Readings([1, 1], sigma=0.5))
    assert problem.objective_terms(problem.fitted_batch()).residual.tolist() == [2, 6]


def test_bad_readings_are_refused():
    with pytest.raises(InputError, match=r"or are masked, first at the index \[1, 0\]"):
        Readings([[1.0, 2.0], [np.nan, 3.0]])
    with pytest.raises(InputError, match=r"or are masked, first at the index \[1\]"):
        Readings(np.ma.masked_equal([1, 0, 3], 0))
    with pytest.raises(InputError, match="no readings"):
        Readings([])
    with pytest.raises(InputError, match=r"`sigma` has shape \(3,\)"):
        Readings([1.0, 2.0], sigma=[1, 2, 3])
    control = {"m": VectorControl(np.zeros(2))}
    problem = Problem(Linear(np.ones((3, 2))), control, Readings(np.ones((3, 1))))
    with pytest.raises(InputError, match=r"shape \(3,\), but the data have \(3, 1\)"):
        _ = problem.objective_terms(problem.fitted_batch()).residual
