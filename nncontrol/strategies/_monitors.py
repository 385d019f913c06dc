"""Lets Lightning's EarlyStopping and ModelCheckpoint look at every step of the phase they watch.

They look at the end of an epoch, and a fit has only one. With an epoch for each step, they would
compare the losses of different phases, and the default ModelCheckpoint would write at every step.
"""

import warnings
from typing import Any

from pytorch_lightning import LightningModule, Trainer

from nncontrol._core.errors import InputError
from nncontrol._core.lightning import package_of
from nncontrol.strategies._history import HELD_OUT
from nncontrol.strategies._lightning import is_one_epoch, save_by_the_clock, saves_at_this_step


class Monitor:
    """Stands in the Trainer's list for a callback, and calls its hooks when a step has news for it.

    Attributes:
        phase, metric: What a name such as "pretrain/loss" says. The default is the last phase.
    """

    def __init__(self, callback: Any, fit: Any) -> None:
        self.callback, self._fit, self._step = callback, fit, tuple[Any, ...]()
        self.phase, self.metric = fit.phases[-1], callback.monitor or ""
        group, _, rest = self.metric.partition("/")
        for phase in fit.phases:
            if rest and phase.name == group:
                self.phase, self.metric = phase, rest
        self._saves = isinstance(callback, package_of(callback).callbacks.ModelCheckpoint)
        self._said_before = getattr(callback, "stopping_reason_message", None)  # in another fit
        if self.phase.is_set_up and getattr(callback, "strict", True):
            self._check_metric()

    def __getattr__(self, name: str) -> Any:
        return getattr(self.callback, name)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return type(self.callback)  # `trainer.checkpoint_callback` goes by it.

    def complaint(self, trainer: Trainer) -> str | None:
        """Why an EarlyStopping wants the present phase to end, if it does and may."""
        message = getattr(self.callback, "stopping_reason_message", None)
        epochs = 0 if is_one_epoch(trainer) else trainer.current_epoch
        if epochs < (trainer.min_epochs or 0) or trainer.global_step < (trainer.min_steps or 0):
            return None
        own = self.phase is self._fit.phase
        return message if message is not self._said_before and own else None

    def wants_validation(self, trainer: Trainer) -> bool:
        return self.metric in HELD_OUT and saves_at_this_step(self.callback, trainer)

    def on_train_batch_end(self, trainer: Trainer, module: LightningModule, *step: Any) -> None:
        self._step = step
        if not trainer.limit_val_batches:  # A validation that is due belongs to the step.
            self._look(trainer, module, validated=False)

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        if not trainer.sanity_checking:
            self._look(trainer, module, validated=True)

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        """It has seen the last step already."""

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        callback = self.callback
        callback.on_train_end(trainer, module)
        unseen = callback.monitor and not self.phase.progress.steps
        if unseen and self._saves and not callback.best_model_path:
            warnings.warn(
                f"ModelCheckpoint kept nothing: `{callback.monitor}` belongs to the phase "
                f"{self.phase.name}, and the fit ended before that.",
                stacklevel=1,
            )

    def _look(self, trainer: Any, module: LightningModule, validated: bool) -> None:
        callback, fit, stopping = self.callback, self._fit, trainer.should_stop
        if fit.failure is not None or not self._has_news(validated):
            return
        name, logged = callback.monitor, trainer.callback_metrics
        if getattr(callback, "strict", False) and name not in logged and not trainer.fast_dev_run:
            raise InputError(
                f"EarlyStopping monitors `{name}`, but only {sorted(logged)} are logged."
            )
        callback.on_train_batch_end(trainer, module, *self._step)
        save_by_the_clock(callback, trainer)
        if name:  # It acts in just one of these, as its settings say.
            callback.on_validation_end(trainer, module)
            callback.on_train_epoch_end(trainer, module)
        trainer.should_stop = stopping  # It ends only the phase that it watches.
        if not fit.phase.progress.stop_reason and self.complaint(trainer):
            fit.end_phase("early_stopping")

    def _has_news(self, validated: bool) -> bool:
        """Whether the step has given the callback a new value to compare with its best."""
        # The losses of two phases are different things, but the control is the same in all.
        of_control = (self.callback.monitor or "").startswith(("control_mse", "control/"))
        if not self.metric or (of_control and self._saves):
            return True
        fresh = validated or not self.metric.startswith("val") or self.phase.held_out is None
        return self.phase is self._fit.phase and fresh

    def _check_metric(self) -> None:
        """Refuses a name of ours that will never be logged. Others may be a user's own."""
        if self.metric in HELD_OUT and self.phase.held_out is None:
            why = f"the phase {self.phase.name} has no held-out sensors or experiments"
        elif self.metric == "control_mse" and not self.phase.problem.control.has_truth():
            why = "no control has a `truth`, and that of a law does not count"
        else:
            return
        raise InputError(f"{type(self.callback).__name__} cannot monitor `{self.metric}`: {why}.")


def monitors_of(trainer: Any, fit: Any) -> list[Monitor]:
    """One for each callback that goes by a metric, by steps or by the clock."""
    own = package_of(trainer).callbacks
    stock = [c for c in trainer.callbacks if isinstance(c, own.EarlyStopping | own.ModelCheckpoint)]
    return [Monitor(c, fit) for c in stock if c.monitor or not getattr(c, "every_n_epochs", 1)]
