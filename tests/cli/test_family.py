"""examples/family.py from the command line, against an optimum that shares no code with it."""

import csv
import runpy

import meshio
import numpy as np
import pytest
import torch
from pytest import approx

import nncontrol

SMALL = "--problem.cells 6 --problem.cases 25"


@pytest.fixture
def train(cli, root):
    return lambda words, **options: cli(
        "train --problem", root / "examples" / "family.py", words, **options
    )


def reference(root, problem):
    peer = runpy.run_path(str(root / "benchmarks" / "peers" / "source_control.py"))
    grid = problem.layer.space.to_meshio({})
    return peer["SourceControl"](grid.points[:, :2], grid.cells[0].data)


@pytest.mark.slow
def test_a_run_resumes_within_a_pass_and_answers_new_cases(cli, train, root, write):
    whole, part = train(f"{SMALL} --steps 14"), train(f"{SMALL} --steps 4")
    assert "batch_size: 8" in (part.folder / "config.yaml").read_text()
    assert "cannot change" in cli("train --batch_size 4 --resume", part.folder, status=2).err
    resumed = cli("train --steps 14 --resume", part.folder)
    assert resumed.summary["loss"] == whole.summary["loss"]
    assert (part.folder / "figures" / "new_cases.png").exists()

    run = nncontrol.load(part.folder)
    exact, cases = reference(root, run.problem), run.problem.cases
    costs = np.array(list(map(exact.cost, run.control.at(cases).detach().numpy(), cases.numpy())))
    held = [int(name) for name in run.summary["held_out_experiments"]]
    assert len(held) == 5 and run.summary["val_loss"] == approx(costs[held].sum(), rel=1e-3)
    assert run.summary["loss"] == approx(np.delete(costs, held).sum(), rel=1e-3)

    new = torch.tensor([[0.5, 0.55, 0.02], [0.5, 0.5, 0.3]], dtype=torch.float64)
    table = write("x,y,wind\n0.5,0.55,0.02\n0.5,0.5,0.3\n", "cases.csv")
    printed = cli("predict", part.folder, "--experiments", table)
    assert "warning: 1 of the 2 new experiments lie outside" in printed.err
    rows = list(csv.DictReader(printed.out.splitlines()))
    for name, fields in (("source", run.control.at(new)), ("state", run.problem.layer(new))):
        found = [[float(row[f"{name} {case}"]) for row in rows] for case in (1, 2)]
        assert np.array(found) == approx(fields.detach().numpy(), abs=1e-12)
    cli("predict", part.folder, "--experiments", table, "--output new.vtu")
    assert set(meshio.read("new.vtu").point_data) == {"source 1", "source 2", "state 1", "state 2"}
    assert (
        "has 2 columns"
        in cli("predict", part.folder, "--experiments", write("1,2\n"), status=2).err
    )

    points = [[0.3, 0.4]]
    alone, every = run.predict(points, experiments={"a": cases[held[0]]}), run.predict(points)
    for name in ("source", "state"):
        assert every[name].shape == (25, 1) and alone[name][0] == approx(every[name][held[0]])
    with pytest.raises(nncontrol.InputError, match="shapes"):
        run.predict(points, experiments={"a": [0.5, 0.5]})


def test_batch_sizes_in_flags_and_phases(train, write):
    assert "whole objective" in train(f"{SMALL} --optimizer lbfgs --batch_size 4", status=2).err
    assert "from 1" in train(f"{SMALL} --batch_size 0", status=2).err
    phases = "phases: [{batch_size: 5, steps: 3}, {batch_size: null, steps: 2}]"
    summary = train(f"{SMALL} --config {write(phases, 'phases.yaml')}").summary
    assert summary["pde_solves"] == 4 * 5 + 3 * 20 + 2 * 5  # The last are the held-out cases.


def test_batches_of_a_norm_are_summed_up_as_the_norm(cli):
    words = "--problem.cells 4 --problem.sources 3 --optimizer adam --batch_size 2 --steps 2"
    run = nncontrol.load(cli("train --problem diffusion_sources", words).folder)
    residual = run.control() - run.problem.data.values
    assert run.summary["misfit"] == pytest.approx(residual.norm().item())


@pytest.mark.slow
def test_held_out_cases_cost_within_two_percent_of_their_optima(train, root):
    run = nncontrol.load(train("--problem.cells 10 --batch_size 4").folder)
    exact = reference(root, run.problem)
    cases = run.problem.cases[[int(name) for name in run.summary["held_out_experiments"]]].numpy()
    excess = [
        exact.cost(source, case) / exact.cost(exact.optimum(case), case) - 1
        for source, case in zip(run.control.at(cases).detach().numpy(), cases, strict=True)
    ]
    assert min(excess) > 0 and np.median(excess) < 0.02


LOADED = """
import ufl
from nncontrol import Problem, controls, fem

class Loaded(Problem):
    def __init__(self):
        V = fem.FunctionSpace(fem.Mesh.interval(0, 1, 2), ("Lagrange", 1))
        u, v, w = fem.Function(V), ufl.TestFunction(V), fem.Constant(V.mesh, shape=(2,), name="w")
        k, f, g = (fem.Constant(V.mesh, name=name) for name in "kfg")
        residual = (u - k - f - 10 * w[0] - 100 * w[1] - 1000 * g) * v * ufl.dx
        layer = fem.PDELayer(residual, u, [k, f, w, g])
        cases = {"=1+1": (0.0, [0.0, 0.0], 0.0)}
        super().__init__(layer, {"k": controls.ScalarControl(0.0)}, experiments=cases)
"""


def test_new_experiments_go_by_heading(cli, write, no_figures):
    run = cli("train --steps 1 --optimizer adam --problem", write(LOADED, "loaded.py")).folder
    for text in (
        "1,2,3,4",
        "a,b,c,d\n1,2,3,4",
        "g,w_y,w_x,f\n4,3,2,1",
        "case;G (m);w[0];w[1];f (N)\n9;4;2;3;1",
    ):
        rows = csv.DictReader(cli("predict", run, "--experiments", write(text)).out.splitlines())
        assert float(next(rows)["state 1"]) == approx(4321)
    err = cli("predict", run, "--experiments", write("g,a,b,c\n4,2,3,1"), status=2).err
    assert "g out of the order f, w (2 numbers), g" in err
