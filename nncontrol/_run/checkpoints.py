"""Keeps a run safe: checkpoints by the clock, at the end, and on Ctrl-C or SIGTERM.

A run's folder describes one step at any moment. So the results of a step are removed before its
checkpoint is replaced, and those of the next are written only after it.
"""

import copy
import io
import os
import signal
import sys
import threading
import time
import zipfile
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import LightningModule, Trainer
from pytorch_lightning.plugins.io import TorchCheckpointIO

from nncontrol._core import ranks
from nncontrol._core.errors import InputError
from nncontrol._core.lightning import Callback, EitherPackage
from nncontrol._core.names import claim
from nncontrol._io.files import replacing, write_atomically
from nncontrol._run.build import Study
from nncontrol._run.config import CONFIG_FILE
from nncontrol._run.result import final_result
from nncontrol.optim import SelfStoppingOptimizer
from nncontrol.report import Report, clear_results
from nncontrol.strategies import largest

CHECKPOINT_FILE, DRAWS_FOLDER = Path("checkpoints", "last.ckpt"), "posterior"
INPUTS_KEY, RESULT_KEY, CHANGED_KEY = "input_files", "result", "changed_parameters"
# The seconds for which a signal waits for a step, and the most that the steps since the checkpoint
# in memory have taken. A phase's first steps each get one, since their pace is yet to show.
_GRACE, _FIRST_STEPS = 0.5, 10


def read_checkpoint(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise InputError(f"{path} does not exist: the run was stopped before its first checkpoint.")
    try:
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None:  # torch does not verify the checksums.
                raise zipfile.BadZipFile
        return dict(torch.load(path, map_location="cpu", weights_only=True))
    except Exception as error:  # A damaged pickle can raise anything.
        raise InputError(
            f"{path} is truncated, damaged or not a checkpoint of tensors. If it was copied, copy "
            "it again; or delete it, to resume from the start."
        ) from error


def write_checkpoint(path: Path, checkpoint: dict[str, Any]) -> None:
    torch.save(checkpoint, content := io.BytesIO())
    write_atomically(path, content.getvalue())


def step_of(checkpoint: dict[str, Any]) -> tuple[int, int]:
    """The step's number, and a hash of its control, since a fit may go back to its best one."""
    tensors = filter(torch.is_tensor, checkpoint.get("present", checkpoint)["state_dict"].values())
    return checkpoint["global_step"], hash(tuple(x.numpy(force=True).tobytes() for x in tensors))


def handle_signals(interrupt: Any, terminate: Any) -> tuple[Any, Any]:
    """Sets the handlers of Ctrl-C and SIGTERM, where Python lets it, and returns the old ones."""
    if threading.current_thread() is not threading.main_thread():
        return interrupt, terminate
    return signal.signal(signal.SIGINT, interrupt), signal.signal(signal.SIGTERM, terminate)


class Storage(EitherPackage, TorchCheckpointIO):
    """Lightning's own way is not atomic, as it writes to the system's temporary folder first.

    Attributes:
        entries: What goes into each checkpoint besides Lightning's own.
        config: The run's config, until it is written along with the first checkpoint.
        start: The checkpoint to resume from, already read and checked.
        held: The last one that was given `storage_options`, which are the `memo` for its copy.
        step: The `step_of` which the folder describes.
        used: Whether the run has come as far as a checkpoint.
        error: That of the last write. It is not raised, since other processes wait for this one.
    """

    def __init__(self, entries: dict[str, Any], config: str) -> None:
        super().__init__()
        self.entries, self.config, self.folder, self.used = entries, config, Path(), False
        self.start, self.held = dict[str, Any](), dict[str, Any]()
        self.step: tuple[int, int | None] = 0, None
        self.error: OSError | None = None

    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        if storage_options is not None:
            self.held = copy.deepcopy(checkpoint, storage_options)
            return
        self.used = True
        try:
            with replacing(Path(path)) as written:
                write_checkpoint(written, checkpoint | self.entries)
                if Path(path).resolve() == (self.folder / CHECKPOINT_FILE).resolve():
                    self._make_way(step_of(checkpoint))
            self.error = None
        except OSError as error:
            if self.error is None:
                print(f"\nwarning: could not write {path}: {error.strerror}.", file=sys.stderr)
            self.error = error

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        start, self.start = self.start, {}
        return start

    def _make_way(self, step: tuple[int, int]) -> None:
        if step != self.step:
            clear_results(self.folder)
            if (draws := self.folder / DRAWS_FOLDER).exists():  # They took long, so they are kept.
                taken = {path.name for path in self.folder.iterdir()}
                draws.rename(self.folder / claim(f"{DRAWS_FOLDER}_step_{self.step[0]}", taken))
            self.step = step
        if self.config:
            write_atomically(self.folder / CONFIG_FILE, self.config.encode())
            self.config = ""


class Abandoned(BaseException):
    """Ends a step from a signal's handler, wherever it is, as KeyboardInterrupt would."""


class Safekeeper(Callback):
    """A signal ends the fit, and a second Ctrl-C ends it with nothing saved.

    A step that does not finish soon is abandoned, and whatever it has changed is replaced from a
    checkpoint in memory. Several processes finish their step, or one would wait for another.

    Attributes:
        signal: The signal that any of the processes received, or 0.
    """

    def __init__(self, study: Study, storage: Storage, report: Report) -> None:
        self._study, self._storage, self._report = study, storage, report
        self.signal, self._saved, self._held, self._due, self._in_step = 0, 0.0, 0.0, 0, False
        self._reminder = threading.Timer(_GRACE, os.kill, (os.getpid(), signal.SIGTERM))

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._saved, self._trainer = time.monotonic(), trainer
        self._alone = trainer.world_size == 1 and ranks.world is None
        # These replace Lightning's handlers. It restores the earlier ones when the fit ends.
        handle_signals(self._receive, self._receive)

    def on_train_batch_start(self, trainer: Trainer, *_: Any) -> None:
        # Only now is the last step over, with its validation and every callback's part in it.
        if self._due:
            self._save(trainer)
        if self._alone and os.name == "posix":
            new = self._study.strategy.phase.progress.steps < _FIRST_STEPS
            if new or self._due or self.signal or time.monotonic() - self._held > _GRACE:
                self._hold(trainer)
            self._in_step = True
            if self.signal:
                raise Abandoned

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        self._leave_step()
        late = time.monotonic() - self._saved >= self._study.settings["checkpoint_seconds"]
        received, self._due = largest([self.signal, late])
        if received:
            self.signal, trainer.should_stop = received, True

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._storage.held = {}
        if not self.signal and self._alone:
            self._storage.entries[RESULT_KEY] = final_result(self._study.strategy)
        self._save(trainer)
        self._check_saved()
        # Nothing is left to lose now, so no signal waits for error bars or figures.
        self._report.brief = bool(self.signal)
        if not self.signal:
            handle_signals(signal.default_int_handler, signal.SIG_DFL)

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        self._leave_step()
        if isinstance(exception, Abandoned):
            strategy, storage, held = self._study.strategy, self._storage, self._storage.held
            storage.save_checkpoint(held, storage.folder / CHECKPOINT_FILE)
            self._check_saved()
            strategy.problem.control.load_state_dict(held.get("present", held)["state_dict"])
            strategy.load_state_dict(held["callbacks"][strategy.state_key])
            self._report.brief = True
            self._report.on_train_end(trainer, pl_module)

    def _receive(self, number: int, frame: Any) -> None:
        if self.signal and number == signal.SIGINT:
            raise KeyboardInterrupt
        first, self.signal = not self.signal, self.signal or number
        if self._in_step and first:
            self._reminder.start()
        elif self._in_step:
            self._in_step = False
            raise Abandoned
        elif self._alone:  # Between two steps, the mesh may be refined for a long time.
            self._trainer.should_stop = True

    def _leave_step(self) -> None:
        self._in_step = False
        if self._reminder.is_alive():
            self._reminder.cancel()
            self._reminder.join()

    def _save(self, trainer: Trainer) -> None:
        self._storage.entries[CHANGED_KEY] = self._study.changed_parameters()
        trainer.save_checkpoint(self._storage.folder / CHECKPOINT_FILE, weights_only=False)
        self._saved = time.monotonic()

    def _hold(self, trainer: Trainer) -> None:
        self._storage.entries[CHANGED_KEY] = self._study.changed_parameters()
        # Our optimisers replace their tensors, which may be large, and never write to them.
        own = [x for x in trainer.optimizers if isinstance(x, SelfStoppingOptimizer)]
        lasting = {id(v): v for x in own for state in x.state.values() for v in state.values()}
        trainer.save_checkpoint(CHECKPOINT_FILE, weights_only=False, storage_options=lasting)
        self._held = time.monotonic()

    def _check_saved(self) -> None:
        error = self._storage.error
        if largest([error is not None])[0]:  # No report may follow.
            raise OSError(f"The final checkpoint could not be written: {error and error.strerror}.")
