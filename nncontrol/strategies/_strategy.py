"""The callback that takes a control through its phases, within one `Trainer.fit`."""

import copy
import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import torch
from pytorch_lightning import LightningModule, Trainer

from nncontrol._core.errors import InputError, NonFiniteError, SolveError
from nncontrol._problem.parameters import check_parameters, write_parameters
from nncontrol._problem.problem import Problem
from nncontrol.controls import Driver, worn_out
from nncontrol.strategies import _checkpoint, _trainer
from nncontrol.strategies._constrained import ConstrainedDescent, complaint
from nncontrol.strategies._descent import Point
from nncontrol.strategies._distributed import largest
from nncontrol.strategies._history import HELD_OUT, History
from nncontrol.strategies._monitors import Monitors
from nncontrol.strategies._phases import Batches, Phase
from nncontrol.strategies._validation import Validation

# The reasons that follow from settings, and so may not hold for a resumed run.
_BY_SETTINGS = (
    None,
    "max_steps",
    "tolerance",
    "converged",
    "stalled",
    "early_stopping",
    "infeasible",
    "mesh_quality",
)


class Strategy(Driver):
    """Gives a problem's control the data, loss and optimiser of each phase in turn.

    The step itself is `Control.training_step`. All steps make one epoch, since each new epoch
    costs more than a small PDE solve.

    Attributes:
        phases: Its own copies of the phases.
        history: Arrays by name ("step", "phase", "loss", "misfit", "regularization",
            "gradient_norm", ...), with a row for the start of each phase and for each step.
        failure: The error that ended the fit, if one did.
        stop_message: The words of the `EarlyStopping` or the shape that ended it, if one did.
    """

    name: ClassVar[str] = "phases"

    def __init__(self, problem: Problem, phases: Sequence[Phase]) -> None:
        self.phases = [copy.copy(phase) for phase in phases]
        if not self.phases or not all(isinstance(phase, Phase) for phase in self.phases):
            raise InputError('A strategy needs a list of phases, such as [Phase("fit", "lbfgs")].')
        if len(set(names := [phase.name for phase in self.phases])) < len(names):
            raise InputError(f"Each phase needs a name of its own, unlike {', '.join(names)}.")
        self.problem, self.history = problem, History(problem.control, names)
        for phase in self.phases:
            phase.setup(problem, self.phases)
            check_parameters(problem, phase.parameters)
        self.failure: SolveError | None = None
        self._control, self._index = problem.control, 0
        self._validation, self._monitors = Validation(), Monitors(self)
        self._limit: str | None = None
        self.stop_message: str | None = None
        self.warnings: list[str] = []  # The command line's from the set-up, for the summary.

    @property
    def phase(self) -> Phase:
        """The phase that is taking steps, or took the last."""
        return self.phases[self._index]

    @property
    def point(self) -> Point | None:
        """The `loss`, `misfit`, `regularization` and `gradient_norm` at the present control.

        With mini-batches they are estimates until the fit ends.
        """
        point = self.phase.descent.point
        return replace(point, **point.whole) if point is not None and point.whole else point

    @property
    def steps(self) -> int:
        """The steps taken so far, in all phases."""
        return sum(phase.progress.steps for phase in self.phases)

    @property
    def stop_reason(self) -> str | None:
        """Why training ended, or None if it has not, or was interrupted."""
        if self.failure is not None:
            return "non_finite" if isinstance(self.failure, NonFiniteError) else "solve_failed"
        return self.phases[-1].progress.stop_reason or self._limit

    @property
    def violation(self) -> str | None:
        """A sentence that names the constraints which the present control violates, if any."""
        return complaint(self.point, self.stop_reason)

    def end_phase(self, reason: str) -> None:
        """Makes the step just taken the last of its phase."""
        self.phase.progress.stop_reason = reason
        self._settle()

    def stop(self, reason: str) -> None:
        """Makes the step just taken the last of all, with this `stop_reason`."""
        for phase in self.phases[self._index + 1 :]:
            phase.progress.stop_reason = reason
        self.end_phase(reason)

    # What the control calls.

    def attach(self, trainer: Trainer) -> None:
        """Fits the Trainer to the strategy, before any callback's `setup`."""
        _trainer.check_trainer(trainer, self.problem)
        if trainer.state.fn == "fit":
            _trainer.check_fit(trainer, len(self.train_dataloader()))
            _trainer.fill_in_limits(trainer, len(self.train_dataloader()))
            self._monitors.attach(trainer)
            self._validation.attach(trainer, self.phases)
            self.failure = self._limit = None

    def train_dataloader(self) -> Batches:
        return Batches(self.phases, self._next_phase)

    def record(self, point: Point) -> None:
        """Counts and logs a step, and decides whether its phase goes on."""
        phase, trainer, first = self.phase, self._control.trainer, self.phase.descent.first
        if not phase.progress.steps and first is not None:
            with phase.descent.visiting(first):
                self.history.record(trainer, self.steps, self._index, first, log=True)
        phase.progress.steps += 1
        phase.progress.minimised = phase.descent.minimised
        phase.progress.stop_reason = self._why_stop(point)
        last = bool(phase.progress.stop_reason) or trainer.global_step == trainer.max_steps
        self.history.record(trainer, self.steps, self._index, point, last, self._monitors.watching)
        self._settle()

    def fail(self, error: SolveError) -> None:
        """Ends the fit at the last good point. The error is raised once that has been saved."""
        if self.point is None and not self.steps:
            raise type(error)(f"At the start values: {error}") from error
        self.failure = type(error)(f"Training stopped at step {self.steps + 1}. {error}")
        self.failure.__cause__ = error
        self._settle()

    # Lightning's hooks.

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if pl_module is not self._control:
            raise InputError(
                "The Trainer was given another module than the strategy's `problem.control`. "
                "After `use_network`, make a new strategy."
            )
        for phase in self.phases:
            phase.distributed = trainer.world_size > 1
            if phase.distributed:  # Every process must draw the same batches.
                (phase.progress.seed,) = largest([phase.progress.seed])

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.steps:  # A further solve would move a resumed run's warm start.
            trainer.num_sanity_val_steps = 0
        else:
            write_parameters(self.problem, self.phase.parameters)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.history.start_clock()
        for phase in self.phases:
            phase.descent.resume()
        if self.phase.progress.steps and (point := self.phase.descent.point):
            self._reconsider(self._validation.latest or point)
        self._settle()
        self._validation.switch(trainer, False)
        self._keep_best()
        self._sum_up(trainer)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn == "fit" and not trainer.sanity_checking:
            self._validated(*(float(trainer.callback_metrics[name]) for name in HELD_OUT))

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._keep_best()
        self._limit = _trainer.limit_reached(trainer)
        if self._limit == "max_steps":
            self._meet_constraints()
        self._sum_up(trainer)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._limit = self._limit or _trainer.limit_reached(trainer)
        self._detach(trainer)
        if self.failure is not None:
            raise self.failure
        if self.violation and self.stop_reason == "infeasible":
            raise InputError(self.violation)
        if self.violation and trainer.is_global_zero:  # It was cut short, and can be resumed.
            warnings.warn(self.violation, stacklevel=1)

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        self._detach(trainer)

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        if trainer.state.fn == "fit" and _trainer.is_one_epoch(trainer):
            progress = checkpoint["callbacks"][self.state_key]["progress"]
            _checkpoint.reopen_epoch(checkpoint, sum(phase["steps"] for phase in progress))

    def stamp(self, checkpoint: dict[str, Any]) -> None:
        _checkpoint.stamp(checkpoint, self)

    def restore(self, checkpoint: dict[str, Any]) -> None:
        _checkpoint.restore_problem(checkpoint, self.problem)
        if self._control.trainer.state.fn == "fit":
            _checkpoint.check_phases(checkpoint, self)

    def state_dict(self) -> dict[str, Any]:
        return _checkpoint.state_of(self)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        _checkpoint.load_state(self, state_dict)

    def _detach(self, trainer: Trainer) -> None:
        self._monitors.detach(trainer)
        self._validation.detach(trainer)

    def _finished(self) -> bool:
        return bool(self.failure or self.phases[-1].progress.stop_reason)

    def _why_stop(self, point: Point) -> str | None:
        """The reason, if any, for the present phase to end with the step that led to `point`."""
        phase = self.phase
        tolerance = phase.recipe.tolerance
        if tolerance is not None and phase.descent.reaches(point, tolerance):
            return "tolerance"
        if worn_out(self._control):
            return "mesh_quality"
        if reason := phase.descent.stop_reason:
            return reason
        if phase.progress.steps >= phase.recipe.steps:
            return "max_steps"
        complaint = self._monitors.complaint(self._control.trainer, phase)
        return "early_stopping" if complaint or self._validation.out_of_patience(phase) else None

    def _settle(self) -> None:
        """Tells the Trainer what follows the step: a validation, the end, both or neither."""
        trainer, phase, point = self._control.trainer, self.phase, self.point
        wanted = self._validation.due(phase) or self._monitors.wants_validation(trainer)
        fresh = self.failure is None and point is not None and point.val_misfit is None
        if not trainer.validating:
            self._validation.switch(trainer, wanted and fresh and phase.held_out is not None)
        early = phase.progress.stop_reason == "early_stopping"
        self.stop_message = self._monitors.complaint(trainer, phase) if early else None
        if phase.progress.stop_reason == "mesh_quality":
            self.stop_message = worn_out(self._control)
        if self._finished():
            # `min_steps` would make Lightning ask for steps for ever.
            trainer.should_stop, trainer.fit_loop.epoch_loop.min_steps = True, None

    def _validated(self, *numbers: float) -> None:
        phase, point = self.phase, self.phase.descent.point
        assert point is not None
        point.val_misfit, point.val_loss = numbers
        for name, number in zip(HELD_OUT, numbers, strict=True):
            self.history.amend(self._control.trainer, self.steps, self._index, name, number)
        self._validation.note(phase, point, self.steps)
        if not phase.progress.stop_reason and self._validation.out_of_patience(phase):
            self.end_phase("early_stopping")

    def _keep_best(self) -> None:
        if point := self._validation.go_to_best(self.phase):
            self.history.publish(self._control.trainer, self._index, point)
        if self.phase.progress.stop_reason:
            self._meet_constraints()

    def _sum_up(self, trainer: Trainer) -> None:
        """Ends a fit of mini-batches with the numbers of all the experiments."""
        try:
            if (trainer.should_stop or self._limit) and self.phase.descent.sum_up() and self.point:
                self.history.publish(trainer, self._index, self.point)
        except SolveError as error:
            self.failure = self.failure or error

    def _meet_constraints(self) -> None:
        """Corrects a phase's last point. A run that is resumed with more steps goes on without."""
        phase, start, trainer = self.phase, self.point, self._control.trainer
        if start is None or not start.violated(0.0) or self.failure is not None:
            return
        if not isinstance(phase.descent, ConstrainedDescent):
            return
        self._validation.latest = self._validation.latest or start
        worn = worn_out(self._control)
        reason = phase.descent.finish(lambda: phase.evaluate(phase.batch))
        if reason == "infeasible" and (worn := worn or worn_out(self._control)):
            reason, self.stop_message = "mesh_quality", worn  # Another mesh might meet them.
        phase.progress.stop_reason = reason or phase.progress.stop_reason
        assert self.point is not None
        if phase.held_out is not None and start.val_misfit is not None:
            self.point.val_misfit, self.point.val_loss = phase.validate(phase.held_out)
        for name, value in self.history.publish(trainer, self._index, self.point).items():
            if phase.progress.kept_step is None:
                self.history.amend(trainer, self.steps, self._index, name, value)

    def _reconsider(self, latest: Point) -> None:
        """Judges a resumed run's last step anew, since the settings for stopping may differ."""
        phase, progress = self.phase, self.phase.progress
        if progress.stop_reason in _BY_SETTINGS:
            progress.stop_reason = self._why_stop(latest)
        if progress.stop_reason is None:
            self._validation.go_to_latest(phase)
        pending = math.isnan(self.history.get("val_misfit", [math.nan])[-1])
        if (
            phase.held_out
            and pending
            and phase.descent.point is latest
            and self._validation.due(phase)
        ):
            with torch.no_grad():  # It was saved between a step and its validation.
                self._validated(*phase.validate(phase.held_out))

    def _next_phase(self) -> Phase | None:
        """The phase of the next step, which this begins if it is new. None if no step is left."""
        if self._finished():
            return None
        if self.phase.progress.stop_reason:
            self._keep_best()
            earlier, self._index = self.phase.descent, self._index + 1
            if isinstance(self.phase.descent, ConstrainedDescent):
                self.phase.descent.follow(earlier)
            self._validation.best = self._validation.latest = None
            write_parameters(self.problem, self.phase.parameters)
        return self.phase
