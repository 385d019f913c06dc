"""The settings under `trainer`: which package of Lightning they name, its arguments and loggers."""

import inspect
import pkgutil
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from nncontrol._core.errors import InputError
from nncontrol._core.lightning import common_package
from nncontrol._core.names import resolve, split
from nncontrol._run.build import check_arguments
from nncontrol._run.config import Settings, listed, plain

# The Trainer's arguments that the command line sets itself, with what to use instead.
_RESERVED = {
    **dict.fromkeys(["max_epochs", "min_epochs", "max_steps", "min_steps"], "use `steps`"),
    "limit_train_batches": "use `steps`",
    "accumulate_grad_batches": "use `batch_size`",
    "gradient_clip_val": "use `gradient_clip_val`",
    "default_root_dir": "use `output`",
    "enable_checkpointing": "use `checkpoint_seconds`",
    "precision": "solves are always in float64, and a network keeps its own precision",
    "plugins": "for plugins, use a Trainer from Python",
}


class TrainerSettings:
    """Checks them, which runs the code that they name, and makes their paths absolute.

    Attributes:
        package: `lightning.pytorch` if they name a class of that, or else `pytorch_lightning`.
        options: The Trainer's arguments, but for its loggers.
    """

    def __init__(self, settings: Settings) -> None:
        for key in (key for key in _RESERVED if key in settings):
            raise InputError(f"`trainer.{key}` cannot be set: {_RESERVED[key]}.")
        rest, entries = dict(settings), settings.get("logger", [])
        rest.pop("logger", None)
        loggers = [entry for entry in entries if isinstance(entry, dict)]
        paths = [entry["class_path"] for entry in loggers if split(entry["class_path"])[0]]
        named = [resolve(path, {}, "logger", object) for path in paths]
        self.package = common_package(*named, *_classes_in(rest))
        self.options = check_arguments(self.package.Trainer, rest, "trainer")
        settings.update(rest)
        self._with_board, self._loggers = False not in entries, [*map(self._checked, loggers)]

    def loggers(self, folder: Path) -> list[Any]:
        """TensorBoard's in the run's folder, and the user's. That is their default `save_dir`."""
        board = self.package.loggers.TensorBoardLogger
        made = [board(folder, "", "", default_hp_metric=False)] if self._with_board else []
        for cls, arguments in self._loggers:
            if "save_dir" in inspect.signature(cls).parameters:
                arguments = {"save_dir": str(folder)} | arguments
            try:
                made.append(cls(**arguments))
            except (ImportError, TypeError, ValueError) as error:
                cause = " ".join(str(error).split())
                raise InputError(f"The logger {cls.__name__} cannot be made: {cause}") from None
        return made

    def _checked(self, entry: Settings) -> tuple[type, Settings]:
        own = self.package.loggers
        short = {name: f"{own.__name__}.{name}" for name in own.__all__ if name != "Logger"}
        cls, given = resolve(entry["class_path"], short, "logger", own.Logger), entry["init_args"]
        # As in LightningCLI, these are for a logger that takes more than its signature says.
        if not isinstance(unchecked := plain(given.pop("dict_kwargs", {})), dict):
            raise InputError(f"A logger's `dict_kwargs` must be a mapping, not {unchecked!r}.")
        arguments = check_arguments(cls, given, "trainer.logger", {"save_dir"} - given.keys())
        given |= {"dict_kwargs": unchecked} if unchecked else {}
        return cls, arguments | unchecked


def _classes_in(options: Settings) -> Iterator[type]:
    """Those that are named with their modules. A wrong name is left to `check_arguments`."""
    for entry in (entry for value in options.values() for entry in listed(value)):
        path = entry.get("class_path") if isinstance(entry, dict) else entry
        if isinstance(path, str) and re.fullmatch(r"\w+(\.\w+)+", path):
            with suppress(ImportError, AttributeError, ValueError):
                if inspect.isclass(found := pkgutil.resolve_name(path)):
                    yield found
