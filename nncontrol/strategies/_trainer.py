"""What a strategy needs of a Trainer: the settings that it refuses, and why the Trainer stopped."""

from collections.abc import Iterator
from typing import Any

from pytorch_lightning import Trainer

from nncontrol._core import ranks
from nncontrol._core.errors import InputError, UnsupportedError
from nncontrol._core.lightning import package_of
from nncontrol._mpi.world import current
from nncontrol._problem.problem import Problem
from nncontrol.strategies._lightning import is_one_epoch, join_ranks, out_of_epochs, was_given_data

_ONE_EPOCH = "all steps make one epoch"
_WHOLE_BATCH = "a step sees all the data, or as many experiments as its recipe's `batch_size`"
_REFUSED = {
    "BaseFinetuning": f"it unfreezes by epoch, and {_ONE_EPOCH}. Use two fits",
    "BatchSizeFinder": _WHOLE_BATCH,
    "GradientAccumulationScheduler": _WHOLE_BATCH,
    "LearningRateFinder": "it replaces the recipe's optimiser. `lbfgs` needs no rate",
    "ModelPruning": "it changes the weights after their loss was evaluated",
    "StochasticWeightAveraging": f"it averages over epochs, and {_ONE_EPOCH}",
    "WeightAveraging": "it ends on weights whose loss was never evaluated",
}


def check_trainer(trainer: Trainer, problem: Problem) -> None:
    """Refuses what no stage can do."""
    if not str(trainer.precision).startswith(("32", "64")):
        raise InputError(f"PDE solves need float64, not precision={trainer.precision!r}.")
    if isinstance(trainer.accelerator, package_of(trainer).accelerators.MPSAccelerator):
        raise InputError('PDE solves need float64, which MPS lacks. Give accelerator="cpu".')
    if ranks.world is not None and not join_ranks(trainer):
        raise UnsupportedError(
            "With a distributed mesh, the launcher starts the processes and all work on the CPU. "
            'Give the Trainer accelerator="cpu", and no `devices`, `num_nodes` or `strategy`.'
        )
    if ranks.world is not None and not current().meshes.prepare(problem.layer):
        raise UnsupportedError(
            f"The {type(problem.layer).__name__} holds no layer of `nncontrol.fem`, so it has no "
            "mesh to distribute. Run this problem in one process."
        )
    if trainer.world_size > (count := len(problem.experiments or [None])):
        raise InputError(
            f"Processes share out a problem's experiments, but there are {trainer.world_size} "
            f"processes for {count}. Use fewer."
        )


def check_fit(trainer: Trainer, steps: int) -> None:
    """Refuses what would be ignored, or go wrong, in a fit of at most `steps` steps."""
    for what, why in _refusals(trainer, steps):
        raise InputError(f"{what} cannot be used: {why}.")


def _refusals(trainer: Any, steps: int) -> Iterator[tuple[str, str]]:
    if trainer.gradient_clip_val:
        yield "The Trainer's `gradient_clip_val`", "give it to the phase's `Recipe`"
    if trainer.accumulate_grad_batches != 1:
        yield "`accumulate_grad_batches`", _WHOLE_BATCH
    if (trainer.min_steps or 0) > steps:
        yield f"`min_steps={trainer.min_steps}`", f"the recipes have only {steps} steps"
    if (trainer.min_epochs or 0) > 1 and is_one_epoch(trainer):
        yield "`min_epochs` above 1", f"{_ONE_EPOCH}. Use `min_steps`"
    if (trainer.check_val_every_n_epoch or 1) > 1:
        yield "`check_val_every_n_epoch`", f"{_ONE_EPOCH}. Use `val_check_interval`"
    if not hasattr(trainer, "val_check_interval"):
        yield "A time as `val_check_interval`", "the result would depend on the clock. Give steps"
    if was_given_data(trainer):
        yield "Loaders or a `datamodule` in `fit`", "give the data to the `Problem`"
    callbacks = package_of(trainer).callbacks
    for callback in trainer.callbacks:
        for name, why in _REFUSED.items():
            if isinstance(callback, getattr(callbacks, name)):
                yield type(callback).__name__, why
        if isinstance(callback, callbacks.ModelCheckpoint) and (callback.every_n_epochs or 0) > 1:
            yield "`every_n_epochs`", f"{_ONE_EPOCH}. Use `every_n_train_steps`"


def timers_of(trainer: Any) -> list[Any]:
    timer = package_of(trainer).callbacks.Timer
    return [callback for callback in trainer.callbacks if isinstance(callback, timer)]


def limit_reached(trainer: Trainer) -> str | None:
    """Which of the Trainer's own limits, if any, has ended the fit."""
    if 0 <= trainer.max_steps <= trainer.global_step:
        return "max_steps"
    if trainer.should_stop:
        left = [timer.time_remaining() for timer in timers_of(trainer)]
        return "max_time" if any(s is not None and s <= 0 for s in left) else None
    return "max_steps" if out_of_epochs(trainer) else None
