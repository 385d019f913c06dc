"""The callback that takes a control through its phases, within one `Trainer.fit`."""

import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import torch
from pytorch_lightning import Callback, LightningModule, Trainer

from nncontrol._core.errors import InputError, NonFiniteError, SolveError
from nncontrol._core.progress import Status
from nncontrol._problem.binding import check_spelling
from nncontrol._problem.problem import Problem
from nncontrol._problem.transfer import check_movable
from nncontrol.controls import worn_out
from nncontrol.strategies import _lightning, _trainer
from nncontrol.strategies._constrained import ConstrainedDescent, complaint
from nncontrol.strategies._descent import Point, evaluating
from nncontrol.strategies._distributed import largest
from nncontrol.strategies._history import HELD_OUT
from nncontrol.strategies._meshes import MOST_REFINEMENTS
from nncontrol.strategies._monitors import Monitor, monitors_of
from nncontrol.strategies._phases import Batch, Phase
from nncontrol.strategies._plan import Plan

# The reasons that follow from settings, and so may not hold for a resumed run.
_BY_LIMITS = ("max_steps", "tolerance", "early_stopping", "mesh_quality", "mesh_too_coarse")
_BY_SETTINGS = (None, *_BY_LIMITS, "converged", "stalled", "infeasible", "no_weight")


class _Interrupted(BaseException):
    """The Trainer is to stop, while the mesh is refined. A resumed fit begins that anew."""


class Strategy(Plan):
    """Gives a problem's control the data, loss and optimiser of each phase in turn.

    The step itself is `Control.training_step`. All steps make one epoch.

    Attributes:
        control: The module to give the Trainer: that of the problem that it was made with.
        problem: That problem, or the last one that a phase has brought.
        phases: Its own copies of the phases.
        history: Arrays by name ("step", "phase", "loss", "misfit", "regularization",
            "gradient_norm", ...), with a row for the start of each phase and for each step.
        failure: The error that ended the fit, if one did.
        stop_message: The words of the `EarlyStopping` or the shape that ended it, if one did.

    Examples:
        >>> problem = problems.PoissonScalar()
        >>> rough = strategies.Phase("rough", Recipe("adam", 5))
        >>> strategy = strategies.Strategy(problem, [rough, strategies.Phase("fine", "lbfgs")])
        >>> pl.Trainer(callbacks=[strategy], accelerator="cpu", barebones=True).fit(problem.control)
        >>> [phase.progress.stop_reason for phase in strategy.phases]
        ['max_steps', 'converged']
    """

    name: ClassVar[str] = "phases"

    def __init__(self, problem: Problem, phases: Sequence[Phase]) -> None:
        check_spelling(type(self), Strategy, [k for k in dir(Callback) if not k.startswith("_")])
        super().__init__(problem, phases)
        self._monitors: list[Monitor] = []
        self._callbacks: list[Callback] | None = None  # The Trainer's, while monitors stand in.
        self._limit: str | None = None
        self.stop_message: str | None = None
        self.warnings: list[str] = []  # The command line's from the set-up, for the summary.
        _lightning.ignore_false_warnings()

    @property
    def stop_reason(self) -> str | None:
        """Why training ended, or None if it has not, or was interrupted."""
        if self.failure is not None:
            return "non_finite" if isinstance(self.failure, NonFiniteError) else "solve_failed"
        return self.phases[-1].progress.stop_reason if self._finished() else self._limit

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
        for phase in (phase for phase in self.phases[self._index :] if phase.refine):
            phase.meshes.obstacle = ""
        self.end_phase(reason)

    # What the control calls.

    def attach(self, trainer: Any) -> None:
        """Fits the Trainer to the strategy, before any callback's `setup`."""
        fitting, module = trainer.state.fn == "fit", trainer.lightning_module
        if module is not self.control and (fitting or module is not self.problem.control):
            raise InputError(
                "The Trainer was given another module than the `control` of the problem that the "
                "strategy was made with. After `use_network`, make a new strategy."
            )
        for phase in self.phases:
            _trainer.check_trainer(trainer, phase.problem)
        if fitting:
            _trainer.check_fit(trainer, steps := len(self.train_dataloader()))
            self._monitors = monitors_of(trainer, self)
            self._validation.attach(trainer)
            _lightning.lift_epoch_limits(trainer)
            if _lightning.is_one_epoch(trainer):  # Or Lightning warns that nothing is logged.
                trainer.log_every_n_steps = min(trainer.log_every_n_steps, steps)
            self.failure = self._limit = None

    def train_dataloader(self) -> _lightning.Loader:
        steps = sum(max(phase.most_steps, phase.progress.steps) for phase in self.phases)
        steps += sum(MOST_REFINEMENTS * x.recipe.steps + 1 for x in self.phases if x.refine)
        return _lightning.Loader(steps, self._batches)

    def dataloader(self, stage: str) -> _lightning.Loader:
        def batch() -> Iterator[Any]:
            phase = self._validated_phase()
            yield 0 if stage == "predict" else phase.held_out or phase.batch

        return self.train_dataloader() if stage == "train" else _lightning.Loader(1, batch)

    def record(self, point: Point) -> None:
        """Counts and logs a step, and decides whether its phase goes on."""
        phase, trainer, first = self.phase, self.control.trainer, self.phase.descent.first
        if not phase.progress.steps and first is not None:
            with phase.descent.visiting(first):
                self.history.record(self.steps, self._index, first, log=True)
        phase.progress.steps += 1
        phase.meshes.change = None
        phase.progress.minimised = phase.descent.minimised
        phase.progress.stop_reason = self._why_stop(point)
        last = bool(phase.progress.stop_reason) or trainer.global_step == trainer.max_steps
        self.history.record(self.steps, self._index, point, last, bool(self._monitors))
        for timer in _trainer.timers_of(trainer):  # Even one that would wait for the epoch's end.
            timer.on_train_epoch_end(trainer, self.control)
        self._settle()

    def fail(self, error: SolveError) -> None:
        """Ends the fit at the last good point. The error is raised once that has been saved."""
        if self.point is None and not self.steps:
            raise type(error)(f"At the start values: {error}") from error
        self.failure = type(error)(f"Training stopped at step {self.steps + 1}. {error}")
        self.failure.__cause__ = error
        self._settle()

    def validate(self, batch: Batch) -> tuple[float, float]:
        return self._validated_phase().validate(batch)

    def predict(self) -> Any:
        with evaluating(self.problem.control):
            return self.problem.control()

    def restore(self, checkpoint: dict[str, Any]) -> None:
        super().restore(checkpoint)
        if not self._validation.attached:  # It is loaded for its weights, and not to go on.
            return
        if "callbacks" not in checkpoint:
            raise InputError("The checkpoint holds only weights, so a fit cannot go on from it.")
        if self.state_key not in checkpoint["callbacks"]:
            raise InputError(f"The checkpoint is not of the {self.name} strategy.")
        if len(checkpoint["lr_schedulers"]) != len(self.configure_optimizers()[1]):
            raise InputError("A resumed fit cannot add or drop a scheduler.")

    # Lightning's hooks.

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        for phase in self.phases:
            phase.distributed = trainer.world_size > 1
            if phase.distributed:  # Every process must draw the same batches.
                (phase.progress.seed,) = largest([phase.progress.seed])

    def on_fit_start(self, trainer: Any, pl_module: LightningModule) -> None:
        if not self.steps:
            for phase in (x for x in self.phases if x.refine and x.is_set_up):
                check_movable(phase.problem)
            self._begin(0)
        elif self._finished() and trainer.ckpt_path is None:
            raise InputError(
                f"This strategy has ended ({self.stop_reason}). To fit again from the control's "
                "present values, make a new one."
            )
        self.problem.control.to(self.control.device)  # Lightning moves only its own module.
        # A further solve would move a resumed run's warm start, and a network may have no state
        # until it is pretrained.
        if self.steps or self.phase.held_out is None:
            trainer.num_sanity_val_steps = 0
        # The monitors come last, so that they see what the others log, and save their state.
        self._callbacks, watched = trainer.callbacks, [m.callback for m in self._monitors]
        trainer.callbacks = [c for c in trainer.callbacks if c not in watched] + self._monitors

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.history.start(trainer)
        for phase in self.phases:
            if phase.is_set_up:
                phase.descent.resume()
        point = self.phase.descent.point
        if point and self.phase.progress.steps > self.phase.meshes.arrived:
            self._reconsider(self._validation.latest or point)
        self._settle()
        self._validation.switch(trainer, False)
        self._conclude(trainer.should_stop)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn == "fit" and not trainer.sanity_checking:
            self._validated(*(float(trainer.callback_metrics[name]) for name in HELD_OUT))

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._limit = _trainer.limit_reached(trainer)
        self._conclude(trainer.should_stop or bool(self._limit))

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._limit = self._limit or _trainer.limit_reached(trainer)
        self._detach(trainer)
        self.problem.control.to(self.control.device).eval_until_fit()
        if self.failure is not None:
            raise self.failure
        if self.violation and self.stop_reason == "infeasible":
            raise InputError(self.violation)
        if (text := self.violation or self.phase.descent.complaint) and trainer.is_global_zero:
            warnings.warn(text, stacklevel=1)  # The result stands, or the fit can be resumed.
        for phase in self.phases if trainer.is_global_zero else ():
            if phase.progress.stop_reason == "mesh_too_coarse":
                warnings.warn(str(phase.meshes.obstacle), stacklevel=1)

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        self._detach(trainer)

    def _batches(self) -> Iterator[Batch]:
        while not self._finished():
            try:
                ended = self.phase.progress.stop_reason and not self._goes_on()
            except _Interrupted:
                return
            if ended:
                if self._finished():
                    return self._settle()
                self._begin(self._index + 1)
            yield self.phase.draw(self.phase.progress.steps + 1)

    def _hand_over(self, phase: Phase) -> None:
        super()._hand_over(phase)
        self._join_trainer()

    def _goes_on(self) -> bool:
        """Whether the phase that has stopped gets another mesh. If not, it is concluded."""
        self._conclude(last=False)
        worn = self._awaits_mesh()
        trainer = self.control.trainer

        def check() -> None:
            if trainer.world_size == 1 and (trainer.should_stop or trainer.received_sigterm):
                raise _Interrupted

        shown = trainer.progress_bar_callback is not None and trainer.is_global_zero
        try:
            with Status("refining the mesh", shown, check):
                moved = self._move()
            if moved:
                self._join_trainer()
                return True
        except (InputError, SolveError, MemoryError) as error:  # The result so far is saved first.
            self.failure = SolveError(f"The mesh was not refined. {error}")
            self.failure.__cause__ = error
        if worn:
            self._conclude(last=False)
        return False

    def _awaits_mesh(self) -> bool:
        """A worn mesh leaves no room to meet the constraints, so it is replaced first."""
        phase = self.phase
        return phase.progress.stop_reason == "mesh_quality" and phase.meshes.are_due(phase)

    def _join_trainer(self) -> None:
        trainer = self.control.trainer
        _trainer.check_trainer(trainer, self.problem)
        if self.phase.distributed:  # As DDP does for the first problem.
            for parameter in self.problem.control.parameters():
                parameter.data.copy_(trainer.strategy.broadcast(parameter.data))
        trainer.strategy.setup_optimizers(trainer)

    def _detach(self, trainer: Any) -> None:
        trainer.callbacks, self._callbacks = self._callbacks or trainer.callbacks, None
        self._validation.detach(trainer)

    def _validated_phase(self) -> Phase:
        """The phase whose loss is validated. After a fit, the last on the present problem."""
        if self._validation.attached:
            return self.phase
        return [p for p in self.phases if p.is_set_up and p.problem is self.problem][-1]

    # What follows a step.

    def _finished(self) -> bool:
        last = self.phases[-1]
        return bool(self.failure or (last.progress.stop_reason and not last.meshes.are_due(last)))

    def _why_stop(self, point: Point) -> str | None:
        """The reason, if any, for the present phase to end with the step that led to `point`."""
        phase = self.phase
        if phase.meets_tolerance(point):
            return "tolerance"
        if worn_out(self.problem.control):
            return "mesh_quality"
        if reason := phase.descent.stop_reason:
            return reason
        if phase.progress.steps >= phase.most_steps:
            return "max_steps"
        impatient = self._complaint() or self._validation.out_of_patience(phase)
        return "early_stopping" if impatient else None

    def _complaint(self) -> str | None:
        return next(filter(None, (m.complaint(self.control.trainer) for m in self._monitors)), None)

    def _settle(self) -> None:
        """Tells the Trainer what follows the step: a validation, the end, both or neither."""
        trainer, phase, point = self.control.trainer, self.phase, self.point
        asked = any(monitor.wants_validation(trainer) for monitor in self._monitors)
        wanted = phase.held_out is not None and (asked or self._validation.due(phase))
        fresh = self.failure is None and point is not None and point.val_misfit is None
        if not trainer.validating:
            self._validation.switch(trainer, wanted and fresh)
        reason = phase.progress.stop_reason
        worn = worn_out(self.problem.control) if reason == "mesh_quality" else None
        worn = phase.meshes.obstacle or worn
        self.stop_message = self._complaint() if reason == "early_stopping" else worn
        if self._finished():
            _lightning.end_fit(trainer)

    def _validated(self, *numbers: float) -> None:
        phase, point = self.phase, self.phase.descent.point
        assert point is not None
        point.val_misfit, point.val_loss = numbers
        self.history.amend(dict(zip(HELD_OUT, numbers, strict=True)))
        self._validation.note(phase, point, self.steps)
        if not phase.progress.stop_reason and self._validation.out_of_patience(phase):
            self.end_phase("early_stopping")

    def _conclude(self, last: bool) -> None:
        """Takes a phase that has ended to its best point, and that to its constraints.

        A fit that is resumed with more steps goes on from the point of the last step instead.
        The `last` point of a fit gets the numbers of all the experiments, with no dropout.
        """
        phase, before = self.phase, self.point
        if before is None or not phase.progress.steps or self._awaits_mesh():
            return
        self._validation.go_to_best(phase)
        corrected = (phase.progress.stop_reason or self._limit == "max_steps") and self._correct()
        try:
            if last:
                phase.sum_up()
        except SolveError as error:
            self.failure = self.failure or error
        if (point := self.point) and point is not before:
            of_last_step = corrected and phase.progress.kept_step is None
            (self.history.amend if of_last_step else self.history.show)(self.history.numbers(point))

    def _correct(self) -> bool:
        """Moves the control to meet the constraints, if it violates any."""
        phase, start = self.phase, self.point
        if start is None or not start.violated(0.0) or self.failure is not None:
            return False
        assert isinstance(phase.descent, ConstrainedDescent)
        self._validation.latest = self._validation.latest or start
        worn = worn_out(self.problem.control)
        reason = phase.descent.finish(lambda: phase.evaluate(phase.batch))
        if reason == "infeasible" and (worn := worn or worn_out(self.problem.control)):
            reason, self.stop_message = "mesh_quality", worn  # Another mesh might meet them.
        phase.progress.stop_reason = reason or phase.progress.stop_reason
        if phase.held_out is not None and start.val_misfit is not None and self.point:
            self.point.val_misfit, self.point.val_loss = phase.validate(phase.held_out)
        return True

    def _reconsider(self, latest: Point) -> None:
        """Judges a resumed run's last step anew, since the settings for stopping may differ."""
        phase, progress, validation = self.phase, self.phase.progress, self._validation
        if progress.stop_reason in _BY_SETTINGS:
            progress.stop_reason, phase.meshes.obstacle = self._why_stop(latest), None
        if progress.stop_reason is None:
            validation.go_to_latest(phase)
        pending = math.isnan(self.history.get("val_misfit", [math.nan])[-1])
        if phase.held_out and pending and phase.descent.point is latest and validation.due(phase):
            with torch.no_grad():  # It was saved between a step and its validation.
                self._validated(*phase.validate(phase.held_out))
