"""`nncontrol sample`."""

import shlex
import signal
import sys
import time
from argparse import Namespace
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from nncontrol._core.errors import InputError
from nncontrol._io.format import FORMAT_VERSION, check_format
from nncontrol._run import checkpoints
from nncontrol._run.console import plain_warnings, warn
from nncontrol._run.folder import exclusive, unless_empty
from nncontrol._run.stored import open_run
from nncontrol._sampling.chains import Changed, State
from nncontrol._sampling.sample import Refused, run_chains

CHAINS_FILE = "chains.ckpt"
SAVE_SECONDS = 10.0
_DEFAULTS = {"draws": 1000, "chains": 4, "seed": 0}


def main(flags: Namespace) -> int:
    folder, received = flags.output or flags.run / checkpoints.DRAWS_FOLDER, list[int]()

    def receive(number: int, frame: Any) -> None:
        """SIGTERM acts as Ctrl-C does. Only a further Ctrl-C interrupts the last writing."""
        received.append(number)
        if len(received) == 1 or number == signal.SIGINT:
            raise KeyboardInterrupt

    with ExitStack() as stack, suppress(KeyboardInterrupt):
        stack.callback(checkpoints.handle_signals, *checkpoints.handle_signals(receive, receive))
        stack.enter_context(unless_empty(folder))
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot make {folder}: {error.strerror}. Give an --output.") from None
        # While its own draws are made, a run cannot go on to another step.
        own = folder.resolve() == (flags.run / checkpoints.DRAWS_FOLDER).resolve()
        stack.enter_context(exclusive(flags.run if own else folder))
        if _sample(flags, folder):
            return 0
    if (folder / CHAINS_FILE).exists():
        again = ["nncontrol", "sample", flags.run, *(["--output", folder] if flags.output else [])]
        print(f"Stopped. To continue: {shlex.join(map(str, again))}", file=sys.stderr)
    return 128 + (received[0] if received else signal.SIGINT)


def _sample(flags: Namespace, folder: Path) -> bool:
    """Goes on from the draws that the folder holds. Says whether they are complete."""
    afresh = f"To start afresh, delete {folder} or give another --output."
    stored, state = _read(folder, afresh)
    given = {key: value for key in _DEFAULTS if (value := getattr(flags, key)) is not None}
    options, due = _DEFAULTS | stored | given, 0.0
    for key in ("chains", "seed"):
        if stored and options[key] != stored[key]:
            raise InputError(f"The draws in {folder} have --{key} {stored[key]}. {afresh}")
    with plain_warnings():
        run, _ = open_run(flags.run, flags.settings, flags.trust, flags.accept_changed_inputs)

    def keep(state: State, last: bool) -> None:
        nonlocal due
        if (began := time.monotonic()) > due or last:
            entries = {"format_version": FORMAT_VERSION, "options": options}
            checkpoints.write_checkpoint(folder / CHAINS_FILE, entries | {"state": state.stored()})
            # Many draws of a field take long to write.
            due = began + max(SAVE_SECONDS, 20 * (time.monotonic() - began))

    try:
        count, chains, seed = options.values()
        draws = run_chains(run.problem, count, chains, seed, state, True, keep)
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
    return draws.complete


def _read(folder: Path, afresh: str) -> tuple[dict[str, int], State | None]:
    if not (path := folder / CHAINS_FILE).exists():
        if any(not file.name.startswith(".") for file in folder.iterdir()):
            raise InputError(f"{folder} holds other files. Give an empty or new --output.")
        return {}, None
    damaged = InputError(f"{path} is truncated, damaged or no file of chains. {afresh}")
    try:
        content = checkpoints.read_checkpoint(path)
    except InputError:
        raise damaged from None
    check_format(content.get("format_version"), str(path))
    try:
        return {k: content["options"][k] for k in _DEFAULTS}, State.restored(content["state"])
    except (AttributeError, KeyError, TypeError):
        raise damaged from None
