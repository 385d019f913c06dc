"""What long loops show, on a clock that the test moves."""

import os
import signal
from types import SimpleNamespace

import pytest
from pytorch_lightning import Trainer
from pytorch_lightning.utilities.exceptions import SIGTERMException

from nncontrol._core import progress
from nncontrol._core.progress import Status, counted
from nncontrol.problems import PoissonScalar
from nncontrol.strategies import PhysicsInformed


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: clock.now))
    return clock


def test_a_log_gets_a_line_now_and_then_with_all_open_loops(clock, capsys):
    with Status("step 3", True):
        for _ in counted(range(9), "trial points", 0):
            break
        for _ in counted(range(2), "blocks"):
            for _ in counted(range(12), "time steps"):
                clock.now += 1
    assert capsys.readouterr().err.splitlines() == [
        "step 3 [00:05]: blocks 0/2, time steps 5/12",
        "step 3 [00:20]: blocks 1/2, time steps 8/12",
    ]


def test_a_check_ends_the_work_also_where_nothing_is_shown(clock, capsys):
    def check():
        if clock.now > 7:
            raise SystemExit

    with pytest.raises(SystemExit), Status("step 1", False, check):
        for _ in counted(iter(range(100)), "columns"):
            clock.now += 1
    assert clock.now == 8 and not capsys.readouterr().err
    assert counted(items := [1, 2], "columns") is items


def test_a_plain_trainer_shows_a_long_step_and_sigterm_ends_it(clock, capsys):
    class Slow(PoissonScalar):
        def regularization(self, f):
            for n in counted(range(100 * (f.item() != start)), "sweeps"):
                clock.now += 1
                if n == 8:
                    os.kill(os.getpid(), signal.SIGTERM)
            return 0.0

    problem = Slow()
    start, callbacks = problem.control.value().item(), [PhysicsInformed(problem, "gauss_newton")]
    trainer = Trainer(callbacks=callbacks, logger=False, enable_checkpointing=False)
    with pytest.raises(SIGTERMException):
        trainer.fit(problem.control)
    assert clock.now == 9 and problem.control.value().item() == start
    assert "step 1 [00:05]: sweeps 5/100" in capsys.readouterr().err
