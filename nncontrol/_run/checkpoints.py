"""Keeps a run safe: checkpoints by the clock, at the end, and on Ctrl-C or SIGTERM.

A run's folder describes one step at any moment. So the results of a step are removed before its
checkpoint is replaced, and those of the next are written only after it.
"""

import io
import signal
import sys
import threading
import time
import zipfile
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.plugins.io import TorchCheckpointIO

from nncontrol._core import ranks
from nncontrol._core.errors import InputError
from nncontrol._core.names import claim
from nncontrol._io.files import replacing, write_atomically
from nncontrol._run.build import Study
from nncontrol._run.config import CONFIG_FILE
from nncontrol._run.result import final_result
from nncontrol.report import Report, clear_results
from nncontrol.strategies import largest

CHECKPOINT_FILE, DRAWS_FOLDER = Path("checkpoints", "last.ckpt"), "posterior"
INPUTS_KEY, RESULT_KEY, CHANGED_KEY = "input_files", "result", "changed_parameters"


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


class Storage(TorchCheckpointIO):
    """Lightning's own way is not atomic, as it writes to the system's temporary folder first.

    Attributes:
        entries: What goes into each checkpoint besides Lightning's own.
        config: The run's config, until it is written along with the first checkpoint.
        start: The checkpoint to resume from, already read and checked.
        step: The `step_of` which the folder describes.
        used: Whether the run has come as far as a checkpoint.
        error: That of the last write. It is not raised, since other processes wait for this one.
    """

    def __init__(self, entries: dict[str, Any], config: str) -> None:
        super().__init__()
        self.entries, self.config, self.folder, self.used = entries, config, Path(), False
        self.start: dict[str, Any] = {}
        self.step: tuple[int, int | None] = 0, None
        self.error: OSError | None = None

    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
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


class Safekeeper(Callback):
    """A signal lets the step finish and then ends the fit; a second Ctrl-C ends it at once.

    Attributes:
        signal: The signal that any of the processes received, or 0.
    """

    def __init__(self, study: Study, storage: Storage, report: Report) -> None:
        self._study, self._storage, self._report = study, storage, report
        self.signal, self._saved, self._due = 0, 0.0, 0

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._saved = time.monotonic()
        # These replace Lightning's handlers. It restores the earlier ones when the fit ends.
        handle_signals(self._receive, self._receive)

    def on_train_batch_start(self, trainer: Trainer, *_: Any) -> None:
        # Only now is the last step over, with its validation and every callback's part in it.
        if self._due:
            self._save(trainer)

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        late = time.monotonic() - self._saved >= self._study.settings["checkpoint_seconds"]
        received, self._due = largest([self.signal, late])
        if received:
            self.signal, trainer.should_stop = received, True

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not self.signal and trainer.world_size == 1 and ranks.world is None:
            self._storage.entries[RESULT_KEY] = final_result(self._study.strategy)
        self._save(trainer)
        error = self._storage.error
        if largest([error is not None])[0]:  # No report may follow.
            raise OSError(f"The final checkpoint could not be written: {error and error.strerror}.")
        # Nothing is left to lose now, so no signal waits for error bars or figures.
        self._report.brief = bool(self.signal)
        if not self.signal:
            handle_signals(signal.default_int_handler, signal.SIG_DFL)

    def _receive(self, number: int, frame: Any) -> None:
        if self.signal and number == signal.SIGINT:
            raise KeyboardInterrupt
        self.signal = number

    def _save(self, trainer: Trainer) -> None:
        self._storage.entries[CHANGED_KEY] = self._study.changed_parameters()
        trainer.save_checkpoint(self._storage.folder / CHECKPOINT_FILE, weights_only=False)
        self._saved = time.monotonic()
