"""Real processes and real signals."""

import errno
import json
import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from nncontrol._run.folder import new_folder

# The problem sends the signal to its own process at a given solve, so the moment is repeatable.
PROBLEM = """
import os
from nncontrol.problems import Diffusion

class Signalling(Diffusion):
    calls = 0

    def regularization(self, kappa):
        self.calls += 1
        if self.calls == int(os.environ.get("SIGNAL_AT", 0)):
            os.kill(os.getpid(), int(os.environ["SIGNAL"]))
        return 0.0
"""


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


@pytest.mark.parametrize(
    ("number", "optimizer"),
    [
        (signal.SIGINT, "rprop"),
        pytest.param(signal.SIGTERM, "gauss_newton", marks=pytest.mark.slow),
        pytest.param(signal.SIGTERM, "newton_cg", marks=pytest.mark.slow),
        pytest.param(signal.SIGKILL, "lbfgs", marks=pytest.mark.slow),
    ],
)
def test_a_signalled_run_resumes_to_the_same_result(cli, launch, tmp_path, number, optimizer):
    (tmp_path / "signalling.py").write_text(PROBLEM)
    words = "--problem signalling.py --problem.cells 6 --pretrain.steps 9 --steps 12"
    words += f" --optimizer {optimizer}"
    extra = " --checkpoint_seconds 0" * (number == signal.SIGKILL)
    process = launch(words + extra, env=os.environ | {"SIGNAL_AT": "7", "SIGNAL": str(int(number))})
    _, err = process.communicate()
    folder = tmp_path / "lightning_logs" / "Signalling" / "version_0"
    if number == signal.SIGKILL:
        assert process.returncode == -number
    else:
        assert process.returncode == 128 + number
        assert "nncontrol train --resume lightning_logs/Signalling/version_0" in err
        assert summary(folder)["stop_reason"] == "interrupted"
    assert (
        9 < torch.load(folder / "checkpoints" / "last.ckpt", weights_only=True)["global_step"] < 21
    )

    resumed, unbroken = cli("train --resume", folder), cli("train", words)
    assert resumed.summary["steps"] == unbroken.summary["steps"]
    assert resumed.summary["loss"] == unbroken.summary["loss"]
    history = [(run.folder / "history.csv").read_text() for run in (resumed, unbroken)]
    assert history[0] == history[1]


@pytest.mark.slow
def test_sigterm_from_outside_during_pretraining(cli, launch, tmp_path):
    words = "--problem.cells 4 --pretrain.steps 1500 --steps 3"
    process = launch(words + " --checkpoint_seconds 0.1")
    folder = tmp_path / "lightning_logs" / "diffusion" / "version_0"
    while not (folder / "checkpoints" / "last.ckpt").exists() and process.poll() is None:
        time.sleep(0.01)
    process.send_signal(signal.SIGSTOP)
    assert "still running" in cli("train --resume", folder, status=2).err
    process.terminate()
    process.send_signal(signal.SIGCONT)
    process.communicate()
    assert process.returncode == 143 and summary(folder)["steps"] < 1500
    assert cli("train --resume", folder).summary["loss"] == cli("train", words).summary["loss"]


def test_a_full_disk_leaves_the_previous_checkpoint(cli, small, monkeypatch):
    folder = cli(small).folder
    path = folder / "checkpoints" / "last.ckpt"
    before, sync = path.read_bytes(), os.fsync

    def full_for_checkpoints(handle):
        if list(path.parent.glob(".*partial")):
            raise OSError(errno.ENOSPC, "No space left on device")
        sync(handle)

    monkeypatch.setattr(os, "fsync", full_for_checkpoints)
    run = cli("train --steps 9 --checkpoint_seconds 0 --resume", folder, status=1)
    assert "final checkpoint could not be written: No space left" in run.err
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def test_nan_ends_the_run_with_its_cause_and_the_last_good_state(cli, tmp_path):
    (tmp_path / "falls.py").write_text(
        "from nncontrol.problems import PoissonScalar\n"
        "class Falls(PoissonScalar):\n"
        "    def regularization(self, f):\n"
        "        return 1e-9 * f.log()\n"
    )
    run = cli("train --problem falls.py", status=1)
    assert "The regularization is nan" in run.err and "last good state" in run.err
    folder = tmp_path / "lightning_logs" / "Falls" / "version_0"
    saved = torch.load(folder / "checkpoints" / "last.ckpt", weights_only=True)["state_dict"]
    assert summary(folder)["stop_reason"] == "non_finite"
    assert [saved["parameter"].item()] == summary(folder)["control"] > [0]


def test_runs_started_together_get_their_own_folders(tmp_path):
    with ThreadPoolExecutor(16) as pool:
        folders = set(pool.map(new_folder, [tmp_path / "logs"] * 64))
    assert len(folders) == 64


# It has dropout, and its misfit sends the signal and then takes a minute.
ENDLESS = """
import os, time, torch
from nncontrol import Problem, controls, data, optim

class Endless(Problem):
    calls = 0

    def __init__(self):
        torch.manual_seed(1)
        layer = torch.nn.Sequential(torch.nn.Linear(3, 5).requires_grad_(False), torch.nn.Tanh())
        start = controls.VectorControl([0.1, 0.2, 0.3])
        super().__init__(layer.double(), {"m": start}, data.Readings([0.5, 0, -0.5, 0.2, 0.9]))

    def misfit(self, residual):
        self.calls += 1
        if self.calls == int(os.environ.get("SIGNAL_AT", 0)):
            os.kill(os.getpid(), int(os.environ["SIGNAL"]))
            time.sleep(60)
            raise AssertionError("The step was not abandoned.")
        return optim.squares(torch.nn.functional.dropout(residual, float(os.environ["DROPOUT"])))

class Limited(Endless):
    def constraints(self, state, m):
        return {"sum": optim.at_most(m.sum(), -1.0)}
"""


@pytest.mark.parametrize(
    ("number", "call", "problem", "optimizer"),
    [
        (signal.SIGINT, 1, "Endless", "gauss_newton"),
        (signal.SIGTERM, 7, "Endless", "gauss_newton"),
        (signal.SIGTERM, 7, "Endless", "adam"),
        (signal.SIGTERM, 17, "Endless", "adam"),
        (signal.SIGINT, 14, "Limited", "lbfgs"),
    ],
)
def test_a_long_step_is_abandoned_and_the_run_resumes_exactly(
    cli, tmp_path, monkeypatch, no_figures, number, call, problem, optimizer
):
    (tmp_path / "endless.py").write_text(ENDLESS)
    monkeypatch.setattr("nncontrol._run.checkpoints._GRACE", 0.05)
    monkeypatch.setenv("DROPOUT", "0.3" if optimizer == "adam" else "0")
    words = f"train --problem endless.py:{problem} --optimizer {optimizer} --steps 20"
    words += " --error_bars false"
    unbroken = cli(words)
    with monkeypatch.context() as patch:
        patch.setenv("SIGNAL_AT", str(call))
        patch.setenv("SIGNAL", str(int(number)))
        stopped = cli(words, status=128 + number)
    steps, whole = stopped.summary["steps"], (unbroken.folder / "history.csv").read_text()
    assert stopped.summary["stop_reason"] == "interrupted" and "--resume" in stopped.err
    assert (steps == 0) == (call == 1)
    saved = torch.load(stopped.folder / "checkpoints" / "last.ckpt", weights_only=True)
    assert saved["global_step"] == steps
    assert saved["state_dict"]["parameter"].tolist() == stopped.summary["control"]
    assert whole.startswith((stopped.folder / "history.csv").read_text().strip())
    resumed = cli("train --resume", stopped.folder)
    assert (resumed.folder / "history.csv").read_text() == whole
    assert resumed.summary["pde_solves"] >= unbroken.summary["pde_solves"]


def test_readings_that_have_changed_are_noticed(cli, tmp_path, monkeypatch, no_figures):
    (tmp_path / "endless.py").write_text(ENDLESS.replace("0.9]", "float(os.environ['LAST'])]"))
    monkeypatch.setenv("DROPOUT", "0")
    monkeypatch.setenv("LAST", "0.9")
    folder = cli("train --problem endless.py:Endless --steps 2 --error_bars false").folder
    monkeypatch.setenv("LAST", "0.91")
    assert "the problem has changed" in cli("train --resume", folder, status=2).err
