"""The numbers of every accepted step: kept, shown to callbacks, and sent to the loggers."""

import math
import time
from array import array
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from nncontrol.controls import Control, mesh_quality
from nncontrol.strategies._descent import SCALARS, Point, evaluating

HELD_OUT = ("val_misfit", "val_loss")


class History(Mapping[str, NDArray[np.float64]]):
    """Columns by name, with a row for each phase's start and each step. A gap is NaN.

    It fills `trainer.callback_metrics` and calls the loggers, since `self.log` is slower than a
    small solve, and cannot log a phase's start beside its first step.

    Attributes:
        listed: The unknowns whose entries have columns, with their labels.
        seconds: The time that the steps took.
    """

    def __init__(self, phases: Sequence[str]) -> None:
        self._phases = phases
        self._columns: dict[str, array[float]] = {}
        self.seconds = self._clock = 0.0

    def follow(self, control: Control) -> None:
        """The rows to come are of this control."""
        self._control, self.listed = control, control.listed_parts()

    def start(self, trainer: Any) -> None:
        self._trainer, self._clock = trainer, time.perf_counter()

    @contextmanager
    def untimed(self) -> Iterator[None]:
        started = time.perf_counter()
        yield
        self._clock += time.perf_counter() - started

    def record(self, step: int, phase: int, point: Point, log: bool, watched: bool = False) -> None:
        """Adds a row. The loggers get it every `log_every_n_steps`, or if `log` is set."""
        every = self._trainer.log_every_n_steps
        log = log or (every > 0 and step % every == 0)
        for column in self._columns.values():
            column.append(math.nan)
        self._columns.setdefault("step", array("d", [0]))[-1] = step
        self._columns.setdefault("phase", array("d", [0]))[-1] = phase
        self.amend(self.numbers(point, with_error=log or watched), log)
        now = time.perf_counter()
        self.seconds, self._clock = self.seconds + now - self._clock, now

    def amend(self, row: dict[str, float], log: bool = True) -> None:
        """Sets values in the last row, and shows them."""
        steps = self._columns["step"]
        for name, value in row.items():
            if name not in self._columns:
                self._columns[name] = array("d", [math.nan] * len(steps))
            self._columns[name][-1] = value
        self.show(row)
        for logger in self._trainer.loggers if log else ():
            row = {name: value for name, value in row.items() if not math.isnan(value)}
            logger.log_metrics(self._grouped(row) if len(self._phases) > 1 else row, int(steps[-1]))

    def show(self, row: dict[str, float]) -> None:
        """Gives callbacks and the progress bar these values."""
        metrics = self._trainer.callback_metrics
        if "loss" in row:  # It is another point's, so an error that is not among them is stale.
            self._trainer.progress_bar_metrics["loss"] = row["loss"]
            for name in self._grouped({"control_mse": None}):
                metrics.pop(name, None)
        tensors = torch.tensor(list(row.values()), dtype=torch.float64).unbind()
        metrics.update(self._grouped(dict(zip(row, tensors, strict=True))))

    def numbers(self, point: Point, with_error: bool = True) -> dict[str, float]:
        """Those of the point at which the control is."""
        row = {name: getattr(point, name) for name in SCALARS} | point.balance
        with evaluating(self._control):
            values = self._control.listed_values(self.listed)
            error = self._control.truth_error() if with_error else None
        row |= {f"control/{name}": value for name, value in values.items()}
        if (quality := mesh_quality(self._control)) is not None:
            row["mesh_quality"] = quality
        for name, found in point.constraints.items():
            row |= {f"{key}/{name}": found[key] for key in ("violation", "multiplier")}
        if error is not None:
            row["control_mse"] = error
        if point.val_misfit is not None:
            row |= {"val_misfit": point.val_misfit, "val_loss": point.val_loss}
        return row

    def _grouped(self, row: dict[str, Any]) -> dict[str, Any]:
        """The row, and again under the last row's phase, but for the control's own entries."""
        phase = self._phases[int(self._columns["phase"][-1])]
        return row | {f"{phase}/{name}": value for name, value in row.items() if "/" not in name}

    def __getitem__(self, name: str) -> NDArray[np.float64]:
        return np.array(self._columns[name])

    def __iter__(self) -> Any:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)

    def state_dict(self) -> dict[str, torch.Tensor]:
        return {name: torch.from_numpy(column) for name, column in self.items()}

    def load_state_dict(self, state: Mapping[str, torch.Tensor]) -> None:
        self._columns = {name: array("d", column.tolist()) for name, column in state.items()}
