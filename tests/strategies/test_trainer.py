"""The table of docs/lightning.md: each of Lightning's callbacks and flags works, or is refused."""

import inspect
import re
from datetime import timedelta
from pathlib import Path

import numpy as np
import pytest
import torch
from pytorch_lightning import Trainer
from pytorch_lightning import callbacks as stock
from pytorch_lightning.loggers import CSVLogger
from pytorch_lightning.plugins.io import TorchCheckpointIO
from pytorch_lightning.profilers import SimpleProfiler

from nncontrol import InputError, NonFiniteError, Problem, Recipe
from nncontrol.controls import FieldControl, ScalarControl
from nncontrol.data import Measurements
from nncontrol.strategies import Phase, PhysicsInformed, Strategy

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*LeafSpec.*")

PAGE = (Path(__file__).parents[2] / "docs" / "lightning.md").read_text()
TABLE = {
    name: verdict
    for names, verdict in re.findall(r"^\| (.*?) \| (works|refused|untouched) \|", PAGE, re.M)
    for name in re.findall(r"`(\w+)`", names)
}
REFUSED = {
    "BaseFinetuning": stock.BaseFinetuning,
    "BackboneFinetuning": stock.BackboneFinetuning,
    "StochasticWeightAveraging": lambda: stock.StochasticWeightAveraging(0.1),
    "WeightAveraging": stock.WeightAveraging,
    "EMAWeightAveraging": stock.EMAWeightAveraging,
    "ModelPruning": lambda: stock.ModelPruning("l1_unstructured"),
    "LearningRateFinder": stock.LearningRateFinder,
    "BatchSizeFinder": stock.BatchSizeFinder,
    "GradientAccumulationScheduler": lambda: stock.GradientAccumulationScheduler({0: 2}),
    "accumulate_grad_batches": 2,
    "check_val_every_n_epoch": 2,
    "gradient_clip_val": 1.0,
}
WORKING = set()


def shows(*names):
    WORKING.update(names)
    return lambda test: test


@pytest.fixture
def run(fit, layer_of, tmp_path, monkeypatch):
    """Fits 12 steps of Adam and 3 of Gauss-Newton, with held-out sensors."""
    monkeypatch.chdir(tmp_path)

    def run(*callbacks, clip=None, **options):
        x, random = np.linspace(0, 1, 12), np.random.default_rng(0)
        data = Measurements(x, random.random(40), 2 + random.random(40), holdout=0.25)
        problem = Problem(layer_of(torch.exp), {"f": FieldControl(x)}, data)
        first = Phase("first", Recipe("adam", 12, {"lr": 0.01}, gradient_clip_val=clip))
        run.strategy = Strategy(problem, [first, Phase("second", Recipe("gauss_newton", 3))])
        run.control = problem.control
        run.trainer = fit(run.strategy, *callbacks, **{"max_epochs": None} | options)
        return run.strategy

    return run


def validated(strategy):
    history = strategy.history
    return history["step"][
        np.isfinite(history.get("val_misfit", np.nan * history["step"]))
    ].tolist()


def saved_steps(folder):
    return sorted(torch.load(p, weights_only=True)["global_step"] for p in Path(folder).iterdir())


def test_the_table_is_whole_and_each_row_is_tested():
    bases = {"Callback", "Checkpoint", "ProgressBar"}
    assert set(TABLE) == {*stock.__all__, *inspect.signature(Trainer).parameters} - bases
    assert {name for name in TABLE if TABLE[name] == "refused"} == set(REFUSED)
    assert {name for name in TABLE if TABLE[name] == "works"} == WORKING


@pytest.mark.parametrize("name", REFUSED)
def test_what_cannot_work_is_refused_at_the_start(run, name):
    with pytest.raises(InputError, match=f"{name}`? cannot be used: ."):
        run(REFUSED[name]()) if name[0].isupper() else run(**{name: REFUSED[name]})
    assert not run.strategy.history


@shows("precision", "accelerator", "devices", "num_nodes", "strategy")  # and cli/test_distributed
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"precision": "bf16-true"}, "need float64"),
        ({"min_steps": 16}, "only 15 steps"),
        ({"min_epochs": 2}, "Use `min_steps`"),
        ({"val_check_interval": {"seconds": 1}}, "depend on the clock"),
        ({"callback": stock.ModelCheckpoint(every_n_epochs=2)}, "every_n_train_steps"),
        ({"callback": stock.ModelCheckpoint(monitor="control_mse")}, "no control has a `truth`"),
    ],
)
def test_some_values_are_refused(run, options, message):
    callbacks = [options.pop("callback")] if "callback" in options else []
    with pytest.raises(InputError, match=message):
        run(*callbacks, enable_checkpointing=True, **options)
    assert not run.strategy.history


def test_data_and_strategies_in_the_wrong_place_are_refused(run):
    problem = run().problem
    with pytest.raises(InputError, match="give the data to the `Problem`"):
        run.trainer.fit(run.control, datamodule=problem.data)
    with pytest.raises(InputError, match="has no strategy"):
        Trainer(accelerator="cpu", barebones=True).fit(run.control)


@shows("barebones", "detect_anomaly", "deterministic", "enable_autolog_hparams", "max_epochs")
@shows("reload_dataloaders_every_n_epochs", "inference_mode")
@pytest.mark.parametrize(
    "options",
    [
        {"barebones": True, "log_every_n_steps": 0},
        {"detect_anomaly": True},
        {"deterministic": True},
        {"precision": "64-true"},
        {"max_epochs": 3, "min_epochs": 1},
        {"limit_train_batches": 4, "reload_dataloaders_every_n_epochs": 1},
        {"check_val_every_n_epoch": None, "enable_autolog_hparams": False, "inference_mode": False},
        {"benchmark": True, "use_distributed_sampler": False},
    ],
    ids=str,
)
def test_flags_that_leave_the_result_alone(run, options, monkeypatch):
    expected = run().history["loss"].tolist()
    monkeypatch.setenv("CUBLAS_WORKSPACE_CONFIG", "")
    monkeypatch.setattr(torch.backends.cudnn, "benchmark", False)
    try:
        assert run(**options).history["loss"].tolist() == expected
    finally:
        torch.use_deterministic_algorithms(False)
    assert (run.strategy.stop_reason, validated(run.strategy)) == (
        "max_steps",
        [10, 12, 13, 14, 15],
    )


@shows("max_steps", "fast_dev_run", "limit_train_batches", "overfit_batches")
@pytest.mark.parametrize(
    ("options", "steps"),
    [
        ({"max_steps": 13}, 13),
        ({"max_steps": 0}, 0),
        ({"max_epochs": 0}, 0),
        ({"fast_dev_run": True}, 1),
        ({"limit_train_batches": 1, "max_epochs": 3}, 3),
        ({"overfit_batches": 2, "max_epochs": 2}, 4),
    ],
)
def test_the_trainers_limits(run, options, steps):
    strategy = run(**options)
    assert (strategy.steps, strategy.stop_reason) == (steps, "max_steps")


@shows("val_check_interval", "limit_val_batches")
@pytest.mark.parametrize(
    ("options", "steps"),
    [
        ({"val_check_interval": 5}, [5, 10, 12, 15]),
        ({"val_check_interval": 0.7}, [8, 12, 14, 15]),
        ({"limit_val_batches": 0}, []),
    ],
)
def test_validation_goes_by_each_phases_steps(run, options, steps):
    assert validated(run(**options)) == steps


@shows("LambdaCallback", "callbacks", "num_sanity_val_steps")
@pytest.mark.parametrize("sanity", [0, 2])
def test_the_sanity_check(run, sanity):
    seen = []
    watch = stock.LambdaCallback(on_validation_end=lambda t, _: seen.append(t.global_step))
    run(watch, num_sanity_val_steps=sanity)
    assert seen == [0] * bool(sanity) + [10, 12, 13, 14, 15]


@shows("EarlyStopping", "min_steps", "min_epochs")
@pytest.mark.parametrize(
    ("name", "settings", "options", "steps"),
    [
        ("loss", {}, {}, [12, 2]),
        ("val_misfit", {"check_on_train_epoch_end": False}, {}, [12, 2]),
        ("first/loss", {}, {}, [2, 3]),
        ("first/val_misfit", {}, {"val_check_interval": 3}, [6, 3]),
        ("first/loss", {}, {"min_steps": 5}, [5, 3]),
        ("first/loss", {}, {"min_epochs": 1}, [12, 3]),
    ],
)
def test_early_stopping_ends_the_phase_that_it_watches(run, name, settings, options, steps):
    strategy = run(stock.EarlyStopping(name, 1e9, patience=1, **settings), **options)
    assert [phase.progress.steps for phase in strategy.phases] == steps


def test_a_fit_that_stopped_early_goes_on_only_without_its_callback(run):
    run(stock.EarlyStopping("loss", 1e9, patience=1))
    run.trainer.save_checkpoint("end.ckpt")
    assert run(stock.EarlyStopping("loss", 1e9, patience=1), ckpt_path="end.ckpt").steps == 14
    with pytest.warns(UserWarning, match="EarlyStopping"):
        assert run(ckpt_path="end.ckpt").steps == 15


@shows("ModelCheckpoint", "enable_checkpointing")
@pytest.mark.parametrize(
    ("settings", "steps"),
    [
        ({}, [15]),
        ({"every_n_train_steps": 4}, [4, 8, 12]),
        ({"train_time_interval": timedelta(0)}, list(range(1, 16))),
        ({"monitor": "loss"}, [13, 14, 15]),
        ({"monitor": "first/loss", "save_top_k": 2}, [11, 12]),
        ({"monitor": "first/val_misfit"}, [10, 12]),
        ({"monitor": "first/val_misfit", "every_n_train_steps": 7}, [7]),
        ({"monitor": "control/f[3]", "mode": "max", "every_n_train_steps": 6}, [6, 12]),
        ({"monitor": "val_misfit", "save_weights_only": True}, [13, 14, 15]),
    ],
)
def test_when_checkpoints_are_saved(run, settings, steps):
    saver = stock.ModelCheckpoint("saved", **{"save_top_k": -1} | settings)
    run(saver, enable_checkpointing=True)
    assert saved_steps("saved") == steps
    (found,) = run.trainer.validate(run.control, ckpt_path="best", verbose=False)
    if "val_misfit" in settings.get("monitor", ""):
        assert found["val_misfit"] == pytest.approx(saver.best_model_score.item(), rel=1e-12)


def test_callbacks_are_left_as_they_are_and_can_be_found_during_the_fit(run):
    stopper, saver = stock.EarlyStopping("loss"), stock.ModelCheckpoint("saved", monitor="loss")
    seen = []

    def look(trainer, *_):
        assert not [name for name in {**vars(stopper), **vars(saver)} if name.startswith("on_")]
        assert trainer.early_stopping_callback.monitor == "loss"
        seen.append(trainer.checkpoint_callback.best_model_path)

    run(stopper, saver, stock.LambdaCallback(on_train_batch_start=look), enable_checkpointing=True)
    assert seen[12] == "" and seen[13].endswith("step=13.ckpt")
    assert run.trainer.checkpoint_callback is saver


@pytest.mark.parametrize("options", [{"max_epochs": 1}, {"max_steps": 99}, {"min_steps": 14}])
def test_a_fit_that_is_resumed_again_and_again_takes_every_step(run, options):
    expected, path = run().history["loss"].tolist(), None
    for step in (3, 12, 14):
        run(ckpt_path=path, max_steps=step)
        run.trainer.save_checkpoint(path := f"{step}.ckpt")
        assert run(ckpt_path=path, **options).history["loss"].tolist() == expected
        assert run.trainer.global_step == 15


def test_min_steps_does_not_hold_back_the_end_of_a_strategy(run):
    stop = stock.LambdaCallback(on_train_batch_end=lambda *_: run.strategy.stop("enough"))
    assert run(stop, min_steps=10).steps == 1


@shows("OnExceptionCheckpoint")
def test_a_failed_fit_is_saved_at_its_last_good_point(fit, layer_of, tmp_path):
    problem = Problem(layer_of(lambda x: x.log() + 9), {"x": ScalarControl(1.0)})
    saver = stock.OnExceptionCheckpoint(tmp_path)
    strategy = PhysicsInformed(problem, Recipe("rprop", 50, {"lr": 0.3}))
    # This callback always makes Lightning look for an earlier checkpoint, and warn.
    with pytest.raises(NonFiniteError), pytest.warns(UserWarning, match="ckpt_path"):
        fit(strategy, saver, enable_checkpointing=True)
    saved = torch.load(saver.ckpt_path, weights_only=True)["state_dict"]["parameter"]
    assert saved.item() == pytest.approx(1 - 0.3 - 0.36)


@shows("Timer", "max_time")
@pytest.mark.parametrize("interval", ["step", "epoch"])
def test_a_timer_looks_after_every_step(run, interval):
    timer = stock.Timer({"hours": 1}, interval)
    aged = {"time_elapsed": {"train": 4000}}
    strategy = run(
        stock.LambdaCallback(on_train_start=lambda *_: timer.load_state_dict(aged)), timer
    )
    assert (strategy.steps, strategy.stop_reason) == (1, "max_time")


@shows("LearningRateMonitor", "DeviceStatsMonitor", "ThroughputMonitor", "profiler")
@shows("logger", "log_every_n_steps")
def test_monitors_reach_the_logger(run):
    logger, profiler = CSVLogger("logs"), SimpleProfiler()
    monitors = stock.LearningRateMonitor(), stock.DeviceStatsMonitor(cpu_stats=False)
    throughput = stock.ThroughputMonitor(lambda batch: 1, window_size=2)
    with pytest.warns(UserWarning, match="flops_per_batch"):
        run(*monitors, throughput, logger=logger, log_every_n_steps=5, profiler=profiler)
    table = np.genfromtxt(Path(logger.log_dir, "metrics.csv"), delimiter=",", names=True)
    assert table["step"][np.isfinite(table["loss"])].tolist() == [0, 5, 10, 12, 12, 15]
    assert np.nanmax(table["lrAdam"]) == 0.01 and np.nanmax(table["lrGaussNewton"]) == 1
    assert np.nanmax(table["trainbatches"]) == 15
    assert len(profiler.recorded_durations["optimizer_step"]) == 15


@shows("TQDMProgressBar", "RichProgressBar", "enable_progress_bar")
@shows("ModelSummary", "RichModelSummary", "enable_model_summary")
@pytest.mark.parametrize("rich", [False, True])
def test_bars_and_summaries(run, capsys, caplog, rich):
    if rich:
        pytest.importorskip("rich")
    bar = stock.RichProgressBar() if rich else stock.TQDMProgressBar()
    summary = stock.RichModelSummary() if rich else stock.ModelSummary()
    with caplog.at_level("INFO", "pytorch_lightning"):
        run(bar, summary, enable_progress_bar=True, enable_model_summary=True)
    text = capsys.readouterr().out + caplog.text
    assert "15/15" in text and "loss" in text and "Trainable params" in text


@shows("SpikeDetection", "default_root_dir")
def test_a_spike_is_detected(fit, layer_of, tmp_path):
    problem = Problem(layer_of(torch.clone), {"x": ScalarControl(1.0)})
    strategy = PhysicsInformed(problem, Recipe(torch.optim.SGD, 9, {"lr": 3.0}))
    with pytest.raises(RuntimeError, match="spike detected in batch 1"):
        fit(strategy, stock.SpikeDetection(), default_root_dir=tmp_path)
    assert (tmp_path / "skip_batches.json").exists()


@shows("BasePredictionWriter", "limit_test_batches", "limit_predict_batches", "plugins")
def test_predicting_testing_and_plugins(run):
    written = []

    class Writer(stock.BasePredictionWriter):
        def write_on_batch_end(self, trainer, module, prediction, *_):
            written.append(prediction)

    class Storage(TorchCheckpointIO):
        def save_checkpoint(self, checkpoint, *_, **__):
            written.append(checkpoint["global_step"])

    run(Writer(), plugins=[Storage()])
    run.trainer.save_checkpoint("nowhere.ckpt")
    run.trainer.predict(run.control)
    assert written[0] == 15 and torch.equal(written[1], run.control())
    run(limit_test_batches=0, limit_predict_batches=0)
    assert not run.trainer.test(run.control) and not run.trainer.predict(run.control)


@shows("gradient_clip_algorithm")
def test_clipping_by_value(run):
    seen = []
    watch = stock.LambdaCallback(
        on_train_batch_end=lambda _, control, *__: seen.append(control.parameter.grad.abs().max())
    )
    run(watch, clip=1e-3, gradient_clip_algorithm="value", max_steps=2)
    assert seen == [1e-3, 1e-3]
