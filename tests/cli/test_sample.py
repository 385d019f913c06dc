import json
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

pytestmark = pytest.mark.slow

PROBLEM = """
import os
import torch
from nncontrol import ConvergenceError, Problem
from nncontrol.controls import ScalarControl
from nncontrol.data import Measurements

class Layer(torch.nn.Module):
    calls = 0

    def forward(self, a):
        self.calls += 1
        number, call = map(int, os.environ.get("SIGNAL_AT", "0 0").split())
        if self.calls == call:
            os.kill(os.getpid(), number)
        if self.calls > int(os.environ.get("FAIL_AFTER", self.calls)):
            raise ConvergenceError("Newton gave up.")
        return a * torch.ones(2)

class Level(Problem):
    def __init__(self, sigma: float | None = 0.1):
        data = Measurements.read([[0.0], [1.0]], os.path.dirname(__file__) + "/t.csv", sigma=sigma)
        super().__init__(Layer(), {"a": ScalarControl(0.0)}, data)
"""


@pytest.fixture
def train(cli, write):
    write(PROBLEM, "level.py")
    write("x,value\n0,1.0\n1,1.2\n", "t.csv")
    return lambda *more: cli("train --problem level.py:Level --steps 3", *more).folder


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def draws_in(folder):
    return np.load(Path(folder, "draws.npz"))["a"]


def test_signals_and_a_kill_lose_no_draws(cli, train, monkeypatch):
    run = train()
    before = contents(run)
    assert "95 %" in cli("sample", run, "--draws 150 --chains 2 --output whole").out
    summary = json.loads(Path("whole/summary.json").read_text())
    assert summary["entries"]["a"]["lower"] == approx(1.1 - 1.645 * 0.1 / 2**0.5, abs=0.04)
    assert Path("whole/figures/chains.png").exists() and contents(run) == before

    monkeypatch.setenv("SIGNAL_AT", f"{signal.SIGINT:d} 500")
    assert "To continue" in cli("sample", run, "--draws 150 --chains 2", status=130).err
    first = draws_in(run / "posterior").shape[1]
    monkeypatch.setenv("SIGNAL_AT", f"{signal.SIGTERM:d} 100")
    cli("sample", run, status=143)
    assert 0 < first < draws_in(run / "posterior").shape[1] < 150
    monkeypatch.setenv("SIGNAL_AT", f"{signal.SIGKILL:d} 100")
    saved = (run / "posterior" / "chains.ckpt").read_bytes()
    killed = subprocess.run([sys.executable, "-m", "nncontrol", "sample", run], capture_output=True)
    assert killed.returncode == -9 and (run / "posterior" / "chains.ckpt").read_bytes() != saved
    monkeypatch.delenv("SIGNAL_AT")
    cli("sample", run)
    assert np.array_equal(draws_in(run / "posterior"), draws_in("whole"))
    assert before.items() <= contents(run).items()


def test_refused_draws_are_kept_and_go_on(cli, train, monkeypatch):
    run = train()
    cli("sample", run, "--draws 5 --chains 1")
    first = draws_in(run / "posterior")
    monkeypatch.setenv("FAIL_AFTER", "20")
    assert "Newton gave up" in cli("sample", run, "--draws 100", status=2).err
    summary = json.loads((run / "posterior" / "summary.json").read_text())
    assert not summary["complete"] and "failed solve" in summary["warnings"][0]
    monkeypatch.delenv("FAIL_AFTER")
    cli("sample", run, "--draws 500")
    assert np.array_equal(draws_in(run / "posterior")[:, :5], first)


def test_a_refused_command_changes_no_byte(cli, train, write, tmp_path):
    run, without_sigma = train(), train("--problem.sigma null")
    cli("sample", run, "--draws 5 --chains 1")

    def refused(message, *words):
        before = contents(run.parent)
        assert message in cli("sample", *words, status=2).err
        assert contents(run.parent) == before

    refused("no `sigma`", without_sigma)
    refused("have --seed 0", run, "--seed 1")
    refused("`draws` must be", run, "--draws 0")
    refused("Unknown flag --steps", run, "--steps 5")
    refused("holds other files", run, "--output", run)
    refused("problem has changed", run, "--problem.sigma 0.2")
    write("x,value\n0,1.0\n1,1.3\n", "t.csv")
    refused("t.csv has changed", run)
    refused("To start afresh", run, "--accept_changed_inputs")
    (run / "posterior" / "chains.ckpt").write_bytes(b"PK")
    refused("damaged", run)
