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
