"""`nncontrol check`, and `--refine`."""

import re

import numpy as np
import pytest
from pytest import approx

import nncontrol
from nncontrol import fem

ROD = """
import ufl
from nncontrol import Problem, controls, data, fem

class Rod(Problem):
    def __init__(self, sigma: float | None = 1e-3):
        V = fem.FunctionSpace(fem.Mesh.interval(0, 1, 2), ("Lagrange", 1))
        u, v, f = fem.Function(V), ufl.TestFunction(V), fem.Constant(V.mesh)
        ends = fem.DirichletBC(V, 0, "boundary")
        layer = fem.PDELayer((u.dx(0) * v.dx(0) - f * v) * ufl.dx, u, [f], [ends])
        readings = data.Measurements(V, [0.3, 0.5], [0.21, 0.25], sigma=sigma)
        super().__init__(layer, {"f": controls.ScalarControl(1.0)}, readings)
"""


def numbers(text):
    return [float(x) for x in re.findall(r"\d[\d.]*(?:e[-+]\d+)?", text)]


def test_a_run_is_checked_refined_and_opened_again(cli, write, no_figures):
    run = cli("train --optimizer gauss_newton --problem", write(ROD, "rod.py"))
    (f,), before = run.summary["control"], {p: p.read_bytes() for p in run.folder.rglob("*.*")}
    first, readings, *_ = cli("check", run.folder).out.splitlines()
    # u is f x (1 − x) / 2 at the nodes, so the reading at 0.3 goes from 0.075 f to 0.1 f.
    assert numbers(first) == [4, 2] and numbers(readings) == approx([25 * f, 25 * f / 2**0.5], 5e-3)
    assert before == {p: p.read_bytes() for p in run.folder.rglob("*.*")}

    summary = cli("train --refine 0.1 --resume", run.folder).summary
    assert summary["stop_reason"] == "converged" and summary["control"] == approx([2], abs=1e-3)
    assert numbers(cli("check", run.folder).out)[2] == approx(summary["mesh"]["change"], 5e-3)
    mesh, opened = fem.Mesh.read(run.folder / "adapted.msh"), nncontrol.load(run.folder)
    assert len(mesh.cells) == summary["mesh"]["cells"] < 10
    assert np.array_equal(opened.problem.layer.space.mesh.points, mesh.points)
    assert opened.predict([[0.3]])["state"] == approx([0.21], abs=2e-4)
    assert "To refine" not in cli("check", run.folder).out
    assert cli("train --resume", run.folder).summary["steps"] == summary["steps"]


def test_a_config_refines_a_phase(cli, write, no_figures):
    write(ROD, "rod.py")
    config = "problem: rod.py\nphases: [{optimizer: lbfgs}, {refine: 1e-9, max_dofs: 6}]"
    run = cli("train --config", write(config, "rod.yaml"))
    assert run.summary["stop_reason"] == "mesh_too_coarse" and "`max_dofs` is 6" in run.out


def test_a_field_of_data_is_compared_at_its_own_dofs(cli, small, no_figures):
    out = cli("check", (run := cli(small)).folder).out
    problem = nncontrol.load(run.folder).problem
    fine = problem.on(problem.layer.space.mesh.refined())
    expected = (fine.control()[:25] - problem.data.values).norm().item()
    assert "readings" not in out and numbers(out)[2:4] == approx(
        [run.summary["loss"], expected], 1e-5
    )


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("train --problem.cells 4 --refine 0.1", "DofData"),
        ("train --problem.cells 4 --strategy data --refine 0.1", "solves none"),
        ("train --refine -1", "from 0"),
        ("check nowhere", "not a run's folder"),
    ],
)
def test_refusals(cli, tmp_path, words, cause):
    assert cause in cli(words, status=2).err and not list(tmp_path.glob("lightning_logs/*"))
