"""A folder holds the results of one fit, beside whatever else the user keeps there."""

import json

import numpy as np
import pytest
import torch

from nncontrol import Problem, Recipe, controls, data
from nncontrol.report import Report, clear_results
from nncontrol.strategies import PhysicsInformed


def files(folder):
    return {path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()}


def test_a_second_report_replaces_the_first_and_nothing_else(fit, poisson, square, tmp_path):
    def run(name, readings):
        unknowns = {name: controls.FieldControl(square, 1.0), "f": controls.ScalarControl(1.0)}
        report = Report(tmp_path, error_bars=False)
        fit(PhysicsInformed(Problem(poisson, unknowns, readings), Recipe("adam", 1)), report)
        return {"summary.json", *report.summary["files"]}

    own = {"figures/mine.png", "paraview/mine.vtu", "notes.csv"}
    for name in own:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    first = run("old", data.Measurements(square, [[0.5, 0.5]], [0.1]))
    assert {"residuals.csv", "figures/old.png", "paraview/old.vtu"} <= first
    assert files(tmp_path) == own | first
    second = run("new", data.DofData(square, square.interpolate(0.1)))
    assert files(tmp_path) == own | second and not {"residuals.csv", "figures/old.png"} & second


def test_a_summary_from_elsewhere_removes_nothing_outside_its_folder(tmp_path):
    (folder := tmp_path / "run").mkdir()
    (tmp_path / "mine.png").touch()
    (folder / "config.yaml").touch()
    listed = ["../mine.png", str(tmp_path / "mine.png"), "config.yaml"]
    (folder / "summary.json").write_text(json.dumps({"format_version": 2, "files": listed}))
    clear_results(folder)
    assert files(tmp_path) == {"mine.png", "run/config.yaml"}


@pytest.mark.parametrize(
    "points", [[0.5], [[0.5, 0.5]], [[0, 0], [1, 1]], [[0, 0], [1, 1], [2, 2]]]
)
def test_a_state_on_points_that_make_no_cell_is_not_drawn(fit, layer_of, tmp_path, points):
    ones = torch.ones(len(points), dtype=torch.float64)
    unknowns = {"k": controls.ScalarControl(0.5)}
    problem = Problem(layer_of(lambda k: k * ones), unknowns, data.DofData(points, ones))
    fit(PhysicsInformed(problem, "gauss_newton"), report := Report(tmp_path))
    assert report.summary["control"] == pytest.approx([1]) and "loss" in report.figures


def test_the_stored_values_of_a_network_are_those_without_dropout(fit, poisson, square, tmp_path):
    layers = torch.nn.Linear(2, 8), torch.nn.Dropout(0.5), torch.nn.Linear(8, 1)
    kappa = controls.NeuralControl(square, torch.nn.Sequential(*layers).double(), lower=0.1)
    unknowns = {"kappa": kappa, "f": controls.ScalarControl(1.0)}
    problem = Problem(poisson, unknowns, data.DofData(square, square.interpolate(0.1)))
    report = Report(tmp_path)
    report.brief = True
    fit(PhysicsInformed(problem, Recipe("adam", 2)), report)
    assert np.array_equal(np.load(tmp_path / "controls.npz")["kappa"], kappa.value().detach())
    other = Problem(poisson, unknowns, problem.data)
    fit(again := PhysicsInformed(other, Recipe("adam", 1)))
    assert again.history["loss"][0] != report.summary["loss"]  # Its dropout is back.
