"""On loading, the rebuilt problem must give the stored result again."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import nncontrol
from nncontrol import InputError

PROBLEM = """
from pathlib import Path
import numpy as np, torch
from torch import nn
from nncontrol import Problem, Recipe, controls, data, optim

x = np.linspace(0, 1, 9)

class Layer(nn.Module):
    def __init__(self, gain, error):
        super().__init__()
        self.gain, self.error = gain, error

    def forward(self, k, load):
        wrong = self.error * np.random.default_rng().normal(size=9)
        return self.gain * k * load[:, None] * torch.from_numpy(1 + wrong)

class Own(Problem):
    recipes = {"physics": Recipe("adam", 12, {"lr": 0.01}), "data": Recipe("adam", 3)}

    def __init__(self, extra: str = "Identity", holdout: float = 0.0, error: float = 0.0):
        gain, level, self.weight, load = np.loadtxt(Path(__file__).with_name("own.txt"))
        between = {"Dropout": 0.3, "BatchNorm1d": 4}.get(extra)
        net = nn.Sequential(nn.Linear(1, 4), getattr(nn, extra)(between), nn.Linear(4, 1))
        k = controls.NeuralControl(x, net, truth=lambda p: 1 + p[:, 0])
        cases = {"a": load, "b": 2.0, "c": 3.0, "d": 4.0}
        values = data.DofData(x, level * np.outer([1, 2, 3, 4], 1 + x))
        super().__init__(Layer(gain, error), {"k": k}, values, experiments=cases, holdout=holdout)

    def regularization(self, k):
        return self.weight * k.square().sum()
"""
LIMITED = """
    def constraints(self, state, k):
        return {"most": optim.at_most(k.max(), float(Path("limit.txt").read_text()))}
"""
NUMBERS = {"gain": 2.0, "level": 2.0, "weight": 1.0, "load": 1.0}
KINDS = [
    "",
    "--problem.extra Dropout",
    "--problem.extra BatchNorm1d",
    "--batch_size 2",
    "--batch_size 2 --problem.holdout 0.25 --problem.extra Dropout --optimizer.lr 3",
    "--problem.error 1e-9 --optimizer gauss_newton",
]


def slow(*cases):
    return [pytest.param(case, marks=pytest.mark.slow) for case in cases]


def set_numbers(**changed):
    np.savetxt("own.txt", list((NUMBERS | changed).values()))


@pytest.fixture
def train(cli, no_figures):
    Path("own.py").write_text(PROBLEM)
    set_numbers()
    return lambda words: cli("train --problem own.py --error_bars false", words)


def drop_final_result(folder):
    """As after a kill, or in a run of an earlier release: only the step's numbers are stored."""
    path = folder / "checkpoints" / "last.ckpt"
    torch.save({k: v for k, v in torch.load(path).items() if k != "result"}, path)


@pytest.mark.parametrize("words", [*KINDS[:2], *slow(*KINDS[2:])])
def test_an_honest_run_opens_and_a_changed_file_is_noticed(train, words):
    run = train(words)
    weights = torch.load(run.folder / "checkpoints" / "last.ckpt")["state_dict"]
    for stored_in_full in (True, False):
        loaded = nncontrol.load(run.folder)
        assert loaded.summary == run.summary
        torch.testing.assert_close(dict(loaded.control.state_dict()), dict(weights), rtol=0, atol=0)
        for name in ("gain", "level", "weight") if stored_in_full or "Drop" not in words else ():
            set_numbers(**{name: 1.02 * NUMBERS[name]})
            with pytest.raises(InputError, match="problem has changed"):
                nncontrol.load(run.folder)
            set_numbers()
        drop_final_result(run.folder)


def test_a_fit_to_samples_is_checked_by_its_state(cli, train):
    run = train("--strategy data").folder
    set_numbers(gain=2.01)
    assert "by 0.5 % in its state" in cli("predict", run, status=2).err


def test_what_the_loss_does_not_see_is_checked_too(cli, train):
    run = train("--problem.holdout 0.75").folder
    assert "a" in nncontrol.load(run).summary["held_out_experiments"]
    set_numbers(load=1.01)
    assert "in its data" in cli("predict", run, status=2).err
    Path("own.py").write_text(PROBLEM + LIMITED)
    Path("limit.txt").write_text("100")
    run = train("--steps 1 --optimizer lbfgs").folder
    Path("limit.txt").write_text("101")
    assert "in its constraints" in cli("predict", run, status=2).err


def test_a_changed_result_can_be_accepted(cli, train):
    first = train("--optimizer lbfgs")
    set_numbers(gain=3.0)
    for command in "predict", "sample", "train --resume":
        assert "code opens itself" in cli(command, first.folder, status=2).err
    with pytest.warns(UserWarning, match="problem has changed"):
        assert nncontrol.load(first.folder, accept_changed_inputs=True).summary == {}
    again = cli("train --steps 2000 --accept_changed_inputs --resume", first.folder)
    assert again.summary["steps"] > first.summary["steps"]
    assert nncontrol.load(first.folder).summary == again.summary


@pytest.mark.parametrize("words", [KINDS[1], *slow(KINDS[2], f"{KINDS[1]} --batch_size 3")])
def test_the_check_leaves_no_trace_in_a_resumed_run(cli, train, words):
    part = train(f"{words} --steps 5").folder
    drop_final_result(part)
    assert cli("train --steps 12 --resume", part).summary["loss"] == train(words).summary["loss"]


def test_a_run_without_fingerprints_is_checked_too(cli, root):
    shutil.copytree(root / "tests" / "stored" / "format_1_nonlinear", "run")
    assert nncontrol.load("run").summary["steps"] == 6
    assert "problem has changed" in cli("predict run --problem.absorption 1.1", status=2).err


def test_an_automatic_weight_from_flags_is_printed_and_drawn(cli, tmp_path):
    (tmp_path / "blurred.py").write_text(
        "import torch\n"
        "from nncontrol import Problem, controls, data, fem\n"
        "class Noisy(Problem):\n"
        "    def __init__(self):\n"
        "        V = fem.FunctionSpace(fem.Mesh.interval(0, 1, 19), ('Lagrange', 1))\n"
        "        values = torch.linspace(0, 3, 20).sin() + 0.1 * torch.randn(20)\n"
        "        readings = data.Readings(values, sigma=0.1)\n"
        "        super().__init__(torch.nn.Identity(), {'m': controls.FieldControl(V)}, readings)\n"
    )
    run = cli("train --problem blurred.py --priors.m.smooth discrepancy")
    assert run.summary["misfit"] == pytest.approx(20, rel=0.05)
    assert f"weight of m  {run.summary['prior_weights']['m']:.4g}" in run.out
    assert "figures/l_curve.png" in run.summary["files"] and "(20 readings)" in run.out
    assert cli("predict", run.folder).out.splitlines()[0] == "x,m"
    refused = cli("train --problem blurred.py --priors.m.smooth 1 --priors.m.sigma 1", status=2)
    assert "whole prior" in refused.err
