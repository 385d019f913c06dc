"""Phases, schedulers and Lightning's callbacks, from a config."""

from pathlib import Path

import numpy as np
import pytest
import torch
import yaml

import nncontrol
from nncontrol import Recipe
from nncontrol.problems import PoissonVector
from nncontrol.strategies import Phase, Strategy

CONFIG = """
problem: {class_path: poisson_vector, init_args: {cells: 8}}
phases:
  - name: explore
    optimizer: {class_path: adam, init_args: {lr: 0.5}}
    scheduler: {class_path: StepLR, init_args: {step_size: 2, gamma: 0.5}}
    gradient_clip_val: 0.1
    steps: 5
    parameters: {alpha: 1e-2}
  - {optimizer: lbfgs, steps: 4, parameters: {alpha: 1e-3}}
"""


@pytest.fixture
def study(cli, no_figures):
    Path("study.yaml").write_text(CONFIG)
    return "train --config study.yaml"


def test_a_config_gives_the_phases_that_python_does(cli, fit, study):
    run = cli(study)

    def halving(optimizer):
        return torch.optim.lr_scheduler.StepLR(optimizer, 2, 0.5)

    first = Recipe("adam", 5, {"lr": 0.5}, scheduler=halving, gradient_clip_val=0.1)
    phases = [
        Phase("explore", first, parameters={"alpha": 1e-2}),
        Phase("polish", Recipe("lbfgs", 4), parameters={"alpha": 1e-3}),
    ]
    fit(strategy := Strategy(PoissonVector(8), phases))
    assert run.summary["loss"] == strategy.history["loss"][-1]
    assert [(p["name"], p["steps"], p["parameters"]) for p in run.summary["phases"]] == [
        ("explore", 5, {"alpha": 1e-2}),
        ("phase_1", 4, {"alpha": 1e-3}),
    ]
    assert nncontrol.load(run.folder).problem.alpha == 1e-3
    assert cli("train --config", run.folder / "config.yaml").summary["loss"] == run.summary["loss"]


@pytest.mark.parametrize("step", [3, *(pytest.param(n, marks=pytest.mark.slow) for n in (5, 7))])
def test_a_run_resumes_in_any_phase(cli, study, monkeypatch, step):
    def interrupt(self, trainer, *_):
        trainer.should_stop = trainer.global_step == step

    with monkeypatch.context() as patch:
        patch.setattr("nncontrol.report.Report.on_train_batch_end", interrupt)
        folder = cli(study).folder
    assert nncontrol.load(folder).problem.alpha == (1e-2 if step <= 5 else 1e-3)
    for words in ("--phases.0.steps 9", "--phases.1.parameters.alpha 1", "--strategy physics"):
        assert "cannot change `phases" in cli("train", words, "--resume", folder, status=2).err
    runs = cli("train --steps 6 --resume", folder), cli(study, "--phases.1.steps 6")
    assert runs[0].summary["steps"] == 11
    assert len({(run.folder / "history.csv").read_text() for run in runs}) == 1


def test_a_scheduler_and_clipping_are_flags_and_resume(cli, study):
    words = "train --problem poisson_scalar --optimizer adam --gradient_clip_val 0.1"
    words += " --scheduler plateau --scheduler.patience 0 --scheduler.threshold 0.5"
    folder = cli(words, "--steps 3").folder
    assert "cannot change" in cli("train --scheduler.patience 2 --resume", folder, status=2).err
    assert (
        cli("train --steps 6 --resume", folder).summary["loss"]
        == cli(words, "--steps 6").summary["loss"]
    )
    checkpoint = torch.load(folder / "checkpoints" / "last.ckpt", weights_only=True)
    assert checkpoint["optimizer_states"][0]["param_groups"][0]["lr"] == pytest.approx(1e-7)


def test_pretraining_is_a_kind_of_phase(cli, small, study):
    Path("two.yaml").write_text("phases: [{kind: data, steps: 5}, {}]")
    listed = cli("train --problem.cells 4 --steps 5 --config two.yaml")
    assert listed.summary["loss"] == cli(small).summary["loss"]
    printed = cli(small, "--pretrain.scheduler cosine --pretrain.scheduler.T_max 5 --print_config")
    scheduler = yaml.safe_load(printed.out)["pretrain"]["scheduler"]
    assert scheduler == {"class_path": "cosine", "init_args": {"T_max": 5}}


def test_lightnings_callbacks_from_a_config(cli, study):
    Path("watch.yaml").write_text(
        "trainer:\n  callbacks:\n"
        "    - {class_path: EarlyStopping, init_args: {monitor: loss, min_delta: 9, patience: 1}}\n"
        "    - {class_path: ModelCheckpoint, init_args: {monitor: loss, filename: best}}\n"
    )
    run = cli(study, "--config watch.yaml")
    assert (run.summary["steps"], run.summary["stop_reason"]) == (7, "early_stopping")
    assert "loss did not improve" in run.out
    assert {p.name for p in (run.folder / "checkpoints").iterdir()} == {"best.ckpt", "last.ckpt"}


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--phases.1.stepz 3", "Did you mean steps?"),
        ("--phases.3.steps 3", "There is no `phases.2`"),
        ("--phases.0.kind pde", "must be data or physics"),
        ("--phases.0.parameters.alfa 1", "Did you mean alpha?"),
        ("--phases.1.name explore", "a name of its own"),
        ("--phases 3", "must be a list"),
        ("--phases [3]", "holds settings of its own"),
        ("--pretrain.steps 3", "cannot go with `phases`"),
        ("--scheduler exponential", "needs `gamma`"),
        ("--scheduler exponential --scheduler.gamma 0.5", "takes no `scheduler`"),
        ("--scheduler.gamma 0.5", "has settings but no class"),
        ("--trainer.gradient_clip_val 1", "use `gradient_clip_val`"),
    ],
)
def test_a_mistake_gets_one_line(cli, study, words, message):
    err = cli(study, words, status=2).err
    assert message in err and err.count("\n") == 1 and not Path("lightning_logs").exists()


@pytest.mark.filterwarnings("error", "ignore:.*LeafSpec.*")
def test_a_run_that_is_out_of_time_says_how_to_go_on(cli, study, monkeypatch):
    def stop_late(self, stage="train"):
        return 9.0 * (self.start_time() is not None)

    monkeypatch.setattr("pytorch_lightning.callbacks.Timer.time_elapsed", stop_late)
    run = cli(study, "--trainer.max_time 00:00:00:05")
    assert (run.summary["steps"], run.summary["stop_reason"]) == (1, "max_time")
    assert cli(run.err.split("To continue: nncontrol ")[1]).summary["steps"] == 9


REFINING = """
from nncontrol.problems import PoissonVector

def finer(last, factor: int = 2):
    return PoissonVector(factor * (len(last.control.value()) + 1))
"""
FINER = """
problem: {class_path: poisson_vector, init_args: {cells: 4, alpha: 0.5}}
misfit: null
priors: {f: {sigma: 3}}
phases:
  - {name: coarse, optimizer: adam, steps: 3}
  - {name: middle, optimizer: adam, steps: 3, problem: {init_args: {cells: 8}}}
  - {name: fine, optimizer: adam, steps: 3, problem: {class_path: "refine.py:finer", factor: 3}}
"""


@pytest.mark.parametrize(
    ("step", "cells"),
    [(7, 24), *(pytest.param(*case, marks=pytest.mark.slow) for case in [(2, 4), (5, 8)])],
)
def test_a_phase_brings_its_own_problem(cli, no_figures, monkeypatch, step, cells):
    Path("refine.py").write_text(REFINING)
    Path("finer.yaml").write_text(FINER)

    def interrupt(self, trainer, *_):
        trainer.should_stop = trainer.global_step == step

    with monkeypatch.context() as patch:
        patch.setattr("nncontrol.report.Report.on_train_batch_end", interrupt)
        part = cli("train --config finer.yaml")
    run = nncontrol.load(part.folder)
    assert run.summary == part.summary and run.control.prior is not None
    assert run.control.value().tolist() == np.load(part.folder / "controls.npz")["f"].tolist()
    assert run.problem.alpha == (0.5 if cells < 24 else PoissonVector(4).alpha)
    assert len(cli("predict", part.folder).out.splitlines()) == 1 + cells - 1
    refused = cli("train --phases.1.problem.cells 9 --resume", part.folder, status=2)
    assert "cannot change `phases.1.problem.cells`" in refused.err
    runs = cli("train --resume", part.folder), cli("train --config finer.yaml")
    assert runs[0].summary["steps"] == 9
    assert len({(run.folder / "history.csv").read_text() for run in runs}) == 1


@pytest.mark.slow
def test_the_runs_network_applies_to_a_phases_problem(cli, no_figures):
    Path("refine.py").write_text(REFINING)
    Path("finer.yaml").write_text(FINER.replace("priors: {f: {sigma: 3}}", "network: siren"))
    run = nncontrol.load(cli("train --config finer.yaml --network.width 4").folder)
    assert type(run.control.network).__name__ == "Siren" and len(run.control.value()) == 23
    assert run.summary["steps"] == 9
