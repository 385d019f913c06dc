import numpy as np
import pytest
import torch

from nncontrol import Problem, fem, optim
from nncontrol._run.console import describe
from nncontrol.controls import BoundaryControl, FieldControl, ScalarControl, VectorControl
from nncontrol.data import Measurements
from nncontrol.report import Report
from nncontrol.strategies import PhysicsInformed


def test_what_was_left_out_or_does_not_fit_is_reported(fit, square, layer_of, tmp_path):
    (tmp_path / "cores.csv").write_text("x,y,value,Fehler\n0,0,1,0.1\n1,1,,0.1\n")
    field = FieldControl(square, samples=Measurements.read(square, tmp_path / "cores.csv"))
    points = np.random.default_rng(0).random((20, 2))
    data = Measurements(square, points, points[:, 0], sigma=0.01)
    layer = layer_of(lambda a, f: a + 0 * f)
    report = Report(tmp_path)
    fit(PhysicsInformed(Problem(layer, {"a": ScalarControl(0.0), "f": field}, data)), report)
    text = "\n".join(report.summary["warnings"])
    assert "Skipped 1 of cores.csv's rows" in text and "Not used in cores.csv: Fehler" in text
    assert "samples of f were not used" in text and "No error bars" in text
    assert f"residuals are {points[:, 0].std() / 0.01:.2g} times" in text
    assert "f_std" not in report.figures


def test_a_series_is_drawn_over_time_and_a_boundary_field_along_its_side(
    fit, square, layer_of, tmp_path
):
    layer = layer_of(lambda s, g: torch.outer(s - 2, g - 1))
    layer.times = [0.0, 0.5, 2.0]
    controls = {"s": VectorControl([1.0, 3.0, 0.0]), "g": BoundaryControl(square, "right")}
    report = Report(tmp_path)
    fit(PhysicsInformed(Problem(layer, controls)), report)
    (series,), (side,) = (report.figures[name].axes[0].lines for name in "sg")
    assert series.get_xdata().tolist() == layer.times
    assert series.get_ydata().tolist() == controls["s"].value().tolist()
    assert set(side.get_ydata()) == set(controls["g"].parameter.tolist())


def test_each_part_of_a_mixed_state_has_a_title_of_its_own(fit, square, layer_of, tmp_path):
    space = fem.FunctionSpace(square.mesh, [("Lagrange", 1, (2,)), ("DG", 0)])
    layer = layer_of(lambda a, load: (a - load[:, None]).expand(-1, space.dim))
    layer.space, report = space, Report(tmp_path)
    fit(PhysicsInformed(Problem(layer, {"a": ScalarControl(0.0)}, experiments={"n": 1.0})), report)
    titles = [ax.get_title() for ax in report.figures["state"].axes if ax.get_title()]
    assert titles == ["|state_0| in experiment n", "state_1 in experiment n"]


def test_the_console_warns_against_a_stalled_result():
    summary = {"problem": "p", "strategy": "physics", "steps": 1, "pde_solves": 1}
    summary |= {"train_seconds": 0.1, "warnings": []}
    assert "docs/optimisers.md" in describe(summary | {"stop_reason": "stalled"}, [])
    assert "\n" not in describe(summary | {"stop_reason": "converged"}, [])


def test_violations_are_drawn_beside_the_loss(fit, layer_of, tmp_path):
    class Limited(Problem):
        def constraints(self, state, a):
            return {"floor": optim.at_least(a, 2.0)}

    strategy = PhysicsInformed(Limited(layer_of(lambda a: a[None]), {"a": ScalarControl(0.5)}))
    fit(strategy, report := Report(tmp_path))
    (line,) = report.figures["loss"].axes[1].lines
    assert line.get_label() == "floor" and line.get_ydata()[0] == 0.75
    assert np.array_equal(line.get_ydata(), strategy.history["violation/floor"])


@pytest.mark.parametrize("element", [("Lagrange", 1), ("DG", 0)])
def test_a_line_is_drawn_over_its_length_and_all_times(element, fit, layer_of, tmp_path):
    layer, report = layer_of(lambda f: f - 1), Report(tmp_path)
    layer.space = fem.FunctionSpace(fem.Mesh.interval(1, 3, 4), element)
    layer.times = [0.0, 0.5, 2.0]
    fit(
        PhysicsInformed(Problem(layer, {"f": FieldControl(layer.space, times=layer.times)})), report
    )
    for ax in (report.figures[name].axes[0] for name in ("f", "state")):
        assert (ax.get_xlim(), ax.get_ylim()) == ((0, 2), (1, 3))
        assert ax.collections[0].get_array().shape == (layer.space.dim, 3)
