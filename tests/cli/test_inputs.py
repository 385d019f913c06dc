"""Refused commands change nothing, and changed inputs are noticed."""

import json
import shutil
from pathlib import Path

import meshio
import numpy as np
import pytest

import nncontrol
from nncontrol import InputError, fem
from nncontrol._run import inputs

PROBLEM = """
import os
from pathlib import Path
import numpy as np, torch
from nncontrol import InputError, Problem, Recipe, controls, data, fem

HERE = Path(__file__).parent

class Scaling(torch.nn.Module):
    calls = 0

    def __init__(self, space, gain):
        super().__init__()
        self.space, self.gain = space, gain

    def forward(self, field):
        self.calls += 1
        if self.calls == int(os.environ.get("REFUSE_AT", 0)):
            raise InputError("Refused late.")
        return self.gain * field

class Fit(Problem):
    recipes = {"physics": Recipe("adam", 3, {"lr": 0.1})}

    def __init__(self, mesh: Path, gain: Path):
        V = fem.FunctionSpace(fem.Mesh.read(mesh), ("Lagrange", 1))
        readings = data.Measurements.read(V, HERE / "readings.csv")
        layer = Scaling(V, float(np.loadtxt(gain, encoding="utf-8-sig")))
        super().__init__(layer, {"k": controls.FieldControl(V, 1.0)}, readings)
"""
POINTS = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]])
CELLS = np.array([[0, 1, 2], [0, 2, 3]])
READINGS = "x,y,value\n0,0,1\n1,0,2\n1,1,3\n0,1,4\n0,1,6\n"
TRAIN = "train --problem fit.py --problem.mesh mesh.xdmf --problem.gain gain.txt --error_bars false"


def write_mesh(path="mesh.xdmf", order=(0, 1, 2, 3), **options):
    cells = [("triangle", np.argsort(order)[CELLS])]
    meshio.write(path, meshio.Mesh(POINTS[list(order)], cells), **options)


def write_facets(tag):
    facets = meshio.Mesh(POINTS, [("line", [[0, 1]])], cell_data={"tags": [[tag]]})
    meshio.write("mesh_facets.xdmf", facets, data_format="XML")


def edit(name, old, new):
    Path(name).write_text(Path(name).read_text().replace(old, new))


def everything():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


@pytest.fixture
def study(cli, no_figures):
    Path("fit.py").write_text(PROBLEM)
    Path("readings.csv").write_text(READINGS)
    Path("gain.txt").write_text("# gain\n2\n")
    write_mesh()
    write_facets(1)


@pytest.fixture
def run(cli, study):
    return cli(TRAIN).folder


def test_refused_commands_change_no_byte(cli, run, monkeypatch):
    before = everything()
    for words, message in [
        ("train --network mlp --resume", "cannot change `network`"),
        ("train --optimizer.eps 0.1 --resume", "cannot change `optimizer.eps`"),
        ("train --trainer.fast_dev_run true --resume", "leave no step"),
        ("train --seed 1 --resume", "cannot change `seed`"),
        ("predict --output readings.csv", "would overwrite"),
        (f"predict --output {run.relative_to(Path.cwd())}/history.csv", "would overwrite"),
        ("predict --output gain.txt/a.csv", "inside a file"),
        ("predict --points gain.txt --output new/a.csv", "gain.txt"),
    ]:
        assert message in cli(words, run, status=2).err
        assert everything() == before
    for call in "1", "3":
        monkeypatch.setenv("REFUSE_AT", call)
        for words in [TRAIN], [TRAIN, "--output a/b"], ["train --steps 9 --resume", run]:
            assert "Refused late" in cli(*words, status=2).err
            assert everything() == before


def test_an_error_after_a_checkpoint_is_a_failed_run_that_can_go_on(cli, study, monkeypatch):
    monkeypatch.setenv("REFUSE_AT", "3")
    assert "last good state" in cli(TRAIN, "--checkpoint_seconds 0", status=1).err
    monkeypatch.delenv("REFUSE_AT")
    resumed = cli("train --resume lightning_logs/Fit/version_0")
    assert resumed.summary["loss"] == cli(TRAIN).summary["loss"]


def test_a_damaged_checkpoint_is_refused_with_nothing_written(cli, run):
    (run / "checkpoints" / "last.ckpt").write_bytes(b"PK")
    before = everything()
    cli("train --steps 9 --resume", run, status=2)
    assert everything() == before


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("mesh.h5", lambda: write_mesh(order=(2, 0, 3, 1))),
        ("mesh_facets.xdmf", lambda: write_facets(2)),
        ("mesh_facets.xdmf", lambda: Path("mesh_facets.xdmf").unlink()),
        ("readings.csv", lambda: edit("readings.csv", "1,1,3", "1,1,3.0000001")),
        ("gain.txt", lambda: edit("gain.txt", "2", "3")),
        ("fit.py", lambda: edit("fit.py", "self.gain * field", "self.gain + field")),
    ],
)
def test_a_changed_input_is_named(cli, run, tmp_path, name, change):
    change()
    before = everything()
    for command in "train --steps 9 --resume", "predict":
        err = cli(command, run, status=2).err
        assert f"trained, {tmp_path / name} has changed. " in err and err.count("\n") == 1
    assert everything() == before
    with pytest.raises(InputError, match=name):
        nncontrol.load(run)
    with pytest.warns(UserWarning, match=name):
        assert nncontrol.load(run, accept_changed_inputs=True).summary == {}
    assert name in cli("predict --accept_changed_inputs", run).err


def test_saving_again_or_moving_is_no_change(cli, run):
    expected = cli("predict", run).out
    Path("readings.csv").write_text(
        READINGS.replace(",", ".0;").replace("x.0;y.0", "x;y"), "utf-16"
    )
    Path("gain.txt").write_bytes(b"\xef\xbb\xbf# gain\r\n2\r\n")
    edit("fit.py", "calls = 0\n", "calls = 0  # so far\n\n")
    write_mesh(data_format="XML")
    Path("mesh.h5").unlink()
    assert cli("predict", run).out == expected
    shutil.move("gain.txt", "renamed.txt")
    assert cli("train --steps 4 --problem.gain renamed.txt --resume", run).summary["steps"] == 4
    assert cli("predict", run).err == ""


def test_an_archive_and_a_mesh_are_known_by_their_content(cli):
    np.savez("a.npz", k=[1.0, 2.0])
    np.savez_compressed("b.npz", k=[1.0, 2.0])
    np.savez("c.npz", k=[1.0, 3.0])
    a, b, c = (inputs.of_file(Path(f"{name}.npz")) for name in "abc")
    assert a == b != c
    meshes = [fem.Mesh(POINTS, CELLS, cell_tags=tags) for tags in ([1, 2], [1, 2], [2, 1])]
    a, b, c = map(inputs.of_content, meshes)
    assert a == b != c


@pytest.mark.parametrize("words", ["", "--optimizer lbfgs", "--optimizer gauss_newton"])
def test_going_on_deliberately_reports_nothing_stale(cli, study, words):
    first = cli(TRAIN, words)
    edit("readings.csv", "0,1,6", "0,1,8")
    again = cli("train --accept_changed_inputs --resume", first.folder)
    k = np.load(first.folder / "controls.npz")["k"]
    misfit = np.sum((2 * k[[0, 1, 2, 3, 3]] - [1, 2, 3, 4, 8]) ** 2)
    assert again.summary["misfit"] == pytest.approx(misfit)
    if words:
        assert 2 * k == pytest.approx([1, 2, 3, 6], rel=1e-5)
        assert again.summary["steps"] > first.summary["steps"]
    # The new content is now the run's own.
    assert cli("train --resume", first.folder).summary["misfit"] == again.summary["misfit"]


def test_the_best_step_on_other_readings_is_forgotten(cli, study):
    edit("fit.py", '"readings.csv")', '"readings.csv", holdout=0.25)')
    first = cli(TRAIN, "--steps 20")
    Path("readings.csv").write_text("x,y,value\n0,0,9\n1,0,9\n1,1,9\n0,1,9\n")
    summary = cli("train --steps 30 --accept_changed_inputs --resume", first.folder).summary
    assert summary["best_step"] == 30 and summary["val_misfit"] == pytest.approx(49)
    assert json.loads((first.folder / "summary.json").read_text()) == summary


LOGGED = """
from pathlib import Path
import ufl
from nncontrol import Problem, controls, data, fem

class Logged(Problem):
    def __init__(self, log: Path, places: Path):
        V = fem.FunctionSpace(fem.Mesh.interval(0, 1, 2), ("Lagrange", 1))
        u, v, rate = fem.Function(V), ufl.TestFunction(V), fem.Constant(V.mesh)
        warming = -rate * ufl.SpatialCoordinate(V.mesh)[0] * v * ufl.dx
        layer = fem.TimeStepper.theta(warming, u, [0, 1, 2], inputs=[rate], initial=0.0)
        readings = data.Measurements.read(
            V, log, sensors=places, origin="2024-05-31 23:00", time_unit="h"
        )
        super().__init__(layer, {"rate": controls.ScalarControl(1.0)}, readings)
"""


@pytest.mark.slow
def test_a_loggers_table_with_its_positions(cli, write):
    write(LOGGED, "logged.py")
    write("Time,A,B\n2024-05-31 23:30,0.75,1.5\n2024-06-01 01:00,,6\n", "log.csv")
    write("sensor,x\nA,0.5\nB,1\n", "at.csv")
    run = cli("train --problem logged.py --problem.log log.csv --problem.places at.csv")
    assert run.summary["control"] == pytest.approx([3])
    assert "Skipped 1 of log.csv's readings" in run.out

    dates = "--points.origin 2024-05-31T23:00 --points.time_unit h"
    out = cli("predict", run.folder, "--points log.csv --points.sensors at.csv", dates).out
    states = [float(line.split(",")[-1]) for line in out.splitlines()[1:]]
    assert states == pytest.approx([0.75, 1.5, 3, 6])
    write("Date;Time;A;B\n31.05.2024;23:30;0,75;1,5\n01.06.2024;01:00;NaN;6\n", "log.csv")
    assert cli("predict", run.folder, "--points at.csv --time 2").out.count("\n") == 3
    write("sensor,x\nB,0.5\nA,1\n", "at.csv")
    assert "at.csv has changed" in cli("predict", run.folder, status=2).err


def test_a_changed_table_is_noticed_beside_its_copy():
    def read(path, content):
        return inputs.Input(path=path, content=content, files={path: content})

    stored = [read("/a.csv", "same"), read("/b.csv", "same")]
    assert list(inputs.changes(stored, [read("/a.csv", "other"), stored[1]])) == [
        "/a.csv has changed"
    ]


ANNEALED = """
import pytorch_lightning as pl
from nncontrol import fem, problems

class Annealed(problems.PoissonVector):
    def __init__(self):
        super().__init__()
        self.weight = fem.Constant(fem.Mesh.interval(0, 1, 1), 1.0)

    def regularization(self, f):
        return self.alpha * float(self.weight.values) * f.square().sum()

class Anneal(pl.Callback):
    def on_train_batch_end(self, trainer, *_):
        problem = trainer.callbacks[0].problem
        problem.alpha, problem.weight.values = problem.alpha / 2, problem.weight.values / 4
"""


def test_a_run_keeps_the_numbers_that_a_callback_has_changed(cli, no_figures, monkeypatch):
    Path("annealed.py").write_text(ANNEALED)
    monkeypatch.syspath_prepend(Path.cwd())
    train = "train --problem annealed.py:Annealed --trainer.callbacks [annealed.Anneal] --steps"
    whole, part = cli(train, "4"), cli(train, "2")
    assert float(nncontrol.load(part.folder).problem.weight.values) == 1 / 16
    resumed = cli("train --steps 4 --resume", part.folder)
    assert resumed.summary["control_mse"] == whole.summary["control_mse"]
