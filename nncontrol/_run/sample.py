"""`nncontrol sample`."""

import io
import shlex
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import torch

from nncontrol._core.errors import InputError
from nncontrol._io.files import write_atomically
from nncontrol._io.format import FORMAT_VERSION, check_format
from nncontrol._run.checkpoints import read_checkpoint
from nncontrol._run.config import Settings
from nncontrol._run.folder import exclusive, unless_empty
from nncontrol._run.stored import open_run
from nncontrol._run.waiting import narrated, warn
from nncontrol._sampling.chains import Changed, State
from nncontrol._sampling.sample import run_chains
from nncontrol._sampling.verdict import Refused

CHAINS_FILE = "chains.ckpt"
SAVE_SECONDS = 10.0
_DEFAULTS = {"draws": 1000, "chains": 4, "seed": 0}


def sample(
    run: Path, settings: Settings, given: dict[str, int], output: Path | None, accept_changes: bool
) -> int:
    """Goes on from the draws that the output folder holds. `given` are the flags that were."""
    folder = output or run / "posterior"
    afresh = f"To start afresh, delete {folder} or give another --output."
    with _signals() as received, _occupied(folder), suppress(KeyboardInterrupt):
        stored, state = _read(folder, afresh)
        options = _DEFAULTS | stored | given
        for key in ("chains", "seed"):
            if stored and options[key] != stored[key]:
                raise InputError(f"The draws in {folder} have --{key} {stored[key]}. {afresh}")
        with narrated(settings):
            problem = open_run(run, settings, accept_changes)[0].problem
        due = 0.0

        def keep(state: State, last: bool) -> None:
            nonlocal due
            if last or time.monotonic() > due:
                began, content = time.monotonic(), io.BytesIO()
                entries = {"format_version": FORMAT_VERSION, "options": options}
                torch.save(entries | {"state": state.stored()}, content)
                write_atomically(folder / CHAINS_FILE, content.getvalue())
                # Many draws of a field take long to write.
                due = began + max(SAVE_SECONDS, 20 * (time.monotonic() - began))

        try:
            wanted, chains, seed = (options[key] for key in _DEFAULTS)
            draws = run_chains(problem, wanted, chains, seed, state, True, keep)
        except Changed as error:
            raise InputError(f"{error} {afresh}") from None
        except Refused as error:
            error.draws.write(folder)
            raise
        draws.write(folder)
        print(draws)
        for text in draws.warnings:
            warn(text)
        print(f"Posterior: {folder}")
        if draws.complete:
            return 0
    again = ["nncontrol", "sample", str(run), *(["--output", str(output)] if output else [])]
    if (folder / CHAINS_FILE).exists():
        print(f"Stopped. To continue: {shlex.join(again)}", file=sys.stderr)
    return 128 + (received[0] if received else signal.SIGINT)


def _read(folder: Path, afresh: str) -> tuple[dict[str, int], State | None]:
    if not (path := folder / CHAINS_FILE).exists():
        if any(not file.name.startswith(".") for file in folder.iterdir()):
            raise InputError(f"{folder} holds other files. Give an empty or new --output.")
        return {}, None
    damaged = InputError(f"{path} is truncated, damaged or no file of chains. {afresh}")
    try:
        content = read_checkpoint(path)
    except InputError:
        raise damaged from None
    check_format(content.get("format_version"), str(path))
    try:
        return {k: content["options"][k] for k in _DEFAULTS}, State.restored(content["state"])
    except (AttributeError, KeyError, TypeError):
        raise damaged from None


@contextmanager
def _occupied(folder: Path) -> Iterator[None]:
    """Keeps a second sampling out, and leaves no empty folder behind."""
    with unless_empty(folder):
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot make {folder}: {error.strerror}. Give an --output.") from None
        with exclusive(folder):
            yield


@contextmanager
def _signals() -> Iterator[list[int]]:
    """SIGTERM acts as Ctrl-C does. Only a further Ctrl-C interrupts the writing that follows."""
    received: list[int] = []

    def receive(number: int, frame: Any) -> None:
        received.append(number)
        if len(received) == 1 or number == signal.SIGINT:
            raise KeyboardInterrupt

    main = threading.current_thread() is threading.main_thread()
    before = {n: signal.signal(n, receive) for n in (signal.SIGINT, signal.SIGTERM) if main}
    try:
        yield received
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
