import os
import subprocess
import sys

import pytest


@pytest.fixture
def no_figures(monkeypatch):
    """Drawing takes most of the time of a small run."""
    monkeypatch.setattr("nncontrol.report.Report._write_results", lambda *_: None)


@pytest.fixture
def small():
    """A mixed run that takes no time."""
    return "train --problem.cells 4 --pretrain.steps 5 --steps 5"


@pytest.fixture
def launch(root, tmp_path):
    """Starts `python scripts/train.py` as a real process, in a temporary folder."""
    started = []

    def start(arguments, **options):
        command = [sys.executable, root / "scripts" / "train.py", *arguments.split()]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        started.append(
            subprocess.Popen(command, cwd=tmp_path, start_new_session=True, **pipes, **options)
        )
        return started[-1]

    yield start
    for process in started:
        if process.poll() is None:
            os.killpg(process.pid, 9)
            process.communicate()
