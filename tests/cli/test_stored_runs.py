import csv
import json
import shutil

import meshio
import numpy as np
import pytest
import torch
import yaml

import nncontrol
from nncontrol import InputError, fem


@pytest.fixture
def stored(root, tmp_path):
    """A run written in format 1. Every later release must open it: never write it anew."""
    return shutil.copytree(root / "tests" / "stored" / "format_1", tmp_path / "moved")


def test_the_stored_run_opens_whole(stored):
    run = nncontrol.load(stored)
    assert run.summary == json.loads((stored / "summary.json").read_text())
    misfit = (run.control() - run.problem.data.values).norm().item()
    assert misfit == pytest.approx(run.summary["misfit"], rel=1e-11)
    weights = torch.load(stored / "checkpoints" / "last.ckpt", weights_only=True)["state_dict"]
    for name, parameter in run.control.named_parameters():
        assert parameter.dtype == torch.float64 and torch.equal(parameter, weights[name])


@pytest.mark.parametrize(
    ("name", "steps", "loss"),
    [("format_1", 22, 0.06238443727862808), ("format_1_nonlinear", 12, 0.0037322875108074475)],
)
def test_a_stored_run_goes_on_as_it_would_have_unbroken(cli, root, name, steps, loss):
    """The losses are those of unbroken runs of the release that stored these."""
    shutil.copytree(root / "tests" / "stored" / name, "run")
    resumed = cli("train --steps 12 --resume run").summary
    assert (resumed["steps"], resumed["loss"]) == (steps, pytest.approx(loss, rel=1e-6))
    assert cli("train --resume run").summary["loss"] == resumed["loss"]


def test_resuming_migrates_format_1_and_loses_no_entry(cli, stored):
    def files():
        return [
            yaml.safe_load((stored / "config.yaml").read_text()),
            json.loads((stored / "summary.json").read_text()),
            torch.load(stored / "checkpoints" / "last.ckpt", weights_only=True),
        ]

    before = files()
    cli("train --steps 7 --resume", stored)
    after = files()
    for old, new in zip(before, after, strict=True):
        assert (old["format_version"], new["format_version"]) == (1, 2)
        assert old.keys() <= new.keys()
    assert after[0] == before[0] | {"format_version": 2, "steps": 7}


@pytest.fixture
def format_2(root, tmp_path):
    """Runs in format 2, which were trained in another folder. Never write them anew."""
    folder = shutil.copytree(root / "tests" / "stored" / "format_2", tmp_path / "moved")
    for config in folder.glob("*/config.yaml"):
        config.write_text(config.read_text().replace("/tmp/study", str(folder)))
    return folder


@pytest.mark.parametrize(
    ("name", "steps", "loss"),
    [
        ("design", 9, 2.27916308356),
        ("law", 8, 0.00855033137450),
        ("posterior", 6, 22.7386328600),
        ("normed", 11, 0.0618485797058),  # A float32 class with batch norm, trained in float64.
    ],
)
def test_a_run_in_format_2_opens_and_goes_on_as_it_would_have(cli, format_2, name, steps, loss):
    run = nncontrol.load(format_2 / name, trust=name != "law")  # That one is built in.
    assert run.summary == json.loads((format_2 / name / "summary.json").read_text())
    assert run.control.truth_error() == pytest.approx(run.summary.get("control_mse"))
    resumed = cli("train --steps 6 --resume", format_2 / name).summary
    assert (resumed["steps"], resumed["loss"]) == (steps, pytest.approx(loss, rel=1e-6))


def test_format_2_keeps_its_draws_and_its_fingerprints(cli, format_2):
    run = format_2 / "posterior"
    cli("sample", run, "--draws 8 --trust")
    sums = np.load(run / "posterior" / "draws.npz")["m"].sum(axis=-1)
    assert sums[0, [3, 7]] == pytest.approx([0.236387433158, -0.821502726234], rel=1e-6)
    (format_2 / "readings.csv").write_text("x,value\n0.5,0.4\n")
    assert "readings.csv has changed" in cli("predict", run, status=2).err


def test_a_resumed_run_keeps_its_problem(cli, stored):
    before = (stored / "config.yaml").read_text()
    assert (
        "cannot change `problem.cells`"
        in cli("train --problem.cells 5 --resume", stored, status=2).err
    )
    assert (stored / "config.yaml").read_text() == before


def change(path, **entries):
    torch.save(torch.load(path, weights_only=True) | entries, path)


def flip_a_weight(path):
    weight = torch.load(path, weights_only=True)["state_dict"]["network.0.weight"]
    path.write_bytes(path.read_bytes().replace(weight.numpy().tobytes()[:8], bytes(8)))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:2000]), "truncated"),
        (flip_a_weight, "damaged"),
        (lambda path: change(path, extra=InputError()), "not a checkpoint of tensors"),
        (lambda path: change(path, format_version=99), "format 99.*Upgrade"),
        (lambda path: change(path, problem="fsi"), "of the problem fsi, not of diffusion"),
        (lambda path: change(path, state_dict={}), "does not fit this control"),
    ],
)
def test_a_bad_checkpoint_gets_a_clear_message(cli, stored, damage, message):
    damage(stored / "checkpoints" / "last.ckpt")
    with pytest.raises(InputError, match=message) as error:
        nncontrol.load(stored)
    assert cli("train --resume", stored, status=2).err == f"error: {error.value}\n"


def test_predict_at_points_in_all_three_formats(cli, stored, tmp_path):
    (tmp_path / "at.csv").write_text("x;y\n0,3;0,6\n1;0,25\n")
    run, points = nncontrol.load(stored), [[0.3, 0.6], [1, 0.25]]
    with torch.no_grad():
        kappa = run.control.at(points).tolist()
        state = fem.PointSensors(run.problem.layer.space, points)(run.control()).tolist()
    rows = list(csv.DictReader(cli("predict", stored, "--points at.csv").out.splitlines()))
    cli("predict", stored, "--points at.csv --output out.npz")
    cli("predict", stored, "--points at.csv --points.decimal , --output out.vtu")
    table = {key: [float(row[key]) for row in rows] for key in rows[0]}
    for found in (table, np.load("out.npz"), meshio.read("out.vtu").point_data):
        assert found["kappa"] == pytest.approx(kappa) and found["state"] == pytest.approx(state)

    (tmp_path / "far.csv").write_text("x,y\n0,0\n2,2\n")
    assert "far.csv, line 3" in cli("predict", stored, "--points far.csv", status=2).err
    assert "overwrite" in cli("predict", stored, "--points at.csv --output at.csv", status=2).err


def test_predict_on_another_mesh(cli, stored):
    fine = fem.Mesh.rectangle((0, 0), (1, 1), (8, 8))
    meshio.write(
        "fine.vtu", meshio.Mesh(np.pad(fine.points, ((0, 0), (0, 1))), [("triangle", fine.cells)])
    )
    cli("predict", stored, "--mesh fine.vtu --output out.vtu")
    expected = nncontrol.load(stored).predict(fine.points)["kappa"]
    assert meshio.read("out.vtu").point_data["kappa"] == pytest.approx(expected)
    assert "128 (triangle)" in cli("mesh fine.vtu --plot mesh.png").out


def test_predict_between_time_levels(cli, tmp_path):
    folder = cli(
        "train --problem heat_initial --problem.cells 10 --problem.levels 5 --steps 2"
    ).folder
    (tmp_path / "at.csv").write_text("x,t\n0.5,0.15\n")
    states = nncontrol.load(folder).control().detach()
    (row,) = csv.DictReader(cli("predict", folder, "--points at.csv").out.splitlines())
    assert float(row["state"]) == pytest.approx(states[1:3, 4].mean().item())
    rows = list(csv.DictReader(cli("predict", folder).out.splitlines()))
    assert [float(row["state t=0.5"]) for row in rows] == pytest.approx(states[-1].tolist())
