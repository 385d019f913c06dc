"""When the held-out data are checked, and early stopping on them."""

from typing import Any

from nncontrol.strategies._descent import Point
from nncontrol.strategies._phases import Phase

_FLAGS = (
    "limit_val_batches",
    "val_check_interval",
    "check_val_every_n_epoch",
    "num_sanity_val_steps",
)


class Validation:
    """Runs Lightning's validation loop by each phase's own count of steps.

    Lightning counts batches from the start of the epoch, which would shift with the length of the
    earlier phases. So it is told to validate after every step, and `limit_val_batches` is the
    switch.

    Attributes:
        best: The present phase's best point, its step, and the validations since.
        latest: The point of its last step, once the phase has ended on the best.
    """

    def __init__(self) -> None:
        self.best: dict[str, Any] | None = None
        self.latest: Point | None = None
        self._given: dict[str, Any] = {}

    @property
    def attached(self) -> bool:
        """Whether a fit is under way."""
        return bool(self._given)

    def attach(self, trainer: Any) -> None:
        self._given = {flag: getattr(trainer, flag) for flag in _FLAGS}
        if trainer.fast_dev_run:
            self._given["val_check_interval"] = 1
        trainer.val_check_interval = trainer.check_val_every_n_epoch = 1

    def detach(self, trainer: Any) -> None:
        vars(trainer).update(self._given)
        self._given = {}

    def due(self, phase: Phase) -> bool:
        """Whether the phase's last step is one whose held-out loss counts for its patience."""
        if phase.held_out is None or not self._given["limit_val_batches"]:
            return False
        return bool(phase.progress.stop_reason) or self._on_schedule(phase)

    def _on_schedule(self, phase: Phase) -> bool:
        interval = self._given["val_check_interval"]
        if isinstance(interval, float):
            usual = 1 if phase.descent.self_stopping else 10
            if phase.batches is not None:  # Or validation could cost more than training.
                usual = max(usual, phase.batches.per_pass)
            interval = usual if interval == 1 else max(int(interval * phase.recipe.steps), 1)
        return bool(phase.progress.steps % interval == 0)

    def switch(self, trainer: Any, on: bool) -> None:
        trainer.limit_val_batches = self._given["limit_val_batches"] if on else 0

    def note(self, phase: Phase, point: Point, step: int) -> None:
        if phase.patience is None or not self.due(phase):
            return
        before = self.best and self.best.copy()
        if self.best is None or point.val_loss < Point(**self.best["point"]).val_loss:
            self.best = {"point": vars(point).copy(), "step": step, "waited": 0}
        else:
            self.best["waited"] += 1
        if not self._on_schedule(phase):  # An unbroken run with more steps would not have looked.
            self.best["before"] = before

    def go_to_best(self, phase: Phase) -> None:
        """Takes a phase that has just ended back to its best point, if it has one."""
        if phase.progress.stop_reason and self.best is not None and self.latest is None:
            self.latest, phase.progress.kept_step = phase.descent.point, self.best["step"]
            phase.descent.go_to(Point(**self.best["point"]))

    def go_to_latest(self, phase: Phase) -> None:
        if self.latest is not None:
            phase.descent.go_to(self.latest)
        self.latest = phase.progress.kept_step = None
        self.best = self.best and self.best.get("before", self.best)

    def out_of_patience(self, phase: Phase) -> bool:
        patience = phase.patience
        return patience is not None and self.best is not None and self.best["waited"] >= patience
