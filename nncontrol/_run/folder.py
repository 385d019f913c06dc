"""A run's folder: claiming a new one, and going on in an old one."""

import itertools
import os
import re
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

from nncontrol._core.errors import InputError
from nncontrol._core.names import split
from nncontrol._run.config import OF_LAUNCH, OF_STOPPING, Settings, flat, map_texts, plain

_FREE = ("steps", "tolerance", *OF_STOPPING, "format_version", *OF_LAUNCH)


def new_folder(parent: Path, name: str | None = None) -> Path:
    """`name`, or the next `version_N`. Making it is the claim, so no two runs ever share one."""
    try:
        parent.mkdir(parents=True, exist_ok=True)
        taken = [re.fullmatch(r"version_(\d+)", path.name) for path in parent.iterdir()]
        numbers = itertools.count(1 + max((int(m[1]) for m in taken if m), default=-1))
        for free in [name] if name else (f"version_{number}" for number in numbers):
            with suppress(FileExistsError):
                (run := parent / free).mkdir(parents=True)
                return run
    except OSError as error:
        raise InputError(f"Cannot make a run's folder in {parent}: {error.strerror}.") from None
    raise InputError(f"{run} exists already. Choose another `name`, or go on with --resume.")


@contextmanager
def occupied(
    resume: Path | None,
    parent: Path,
    name: str | None,
    worth_keeping: Callable[[BaseException], bool],
) -> Iterator[Path]:
    """The folder to resume in, or a new one in `parent`. An error takes back what was added.

    So the caller must replace no file of a resumed run until its work is `worth_keeping`.
    """
    with nullcontext() if resume else unless_empty(parent):
        run = resume or new_folder(parent, name)
        with exclusive(run):
            before = set(run.iterdir())
            try:
                yield run
            except BaseException as error:
                if worth_keeping(error):
                    raise
                if resume is None:
                    shutil.rmtree(run, ignore_errors=True)
                for path in {*run.glob("events.out.*"), run / "hparams.yaml"} - before:
                    path.unlink(missing_ok=True)
                raise


@contextmanager
def unless_empty(folder: Path) -> Iterator[None]:
    """If the folder or its parents are made meanwhile, they stay only if they hold something."""
    made = [path for path in (folder, *folder.parents) if not os.path.exists(path)]
    try:
        yield
    finally:
        for path in made:
            with suppress(OSError):
                path.rmdir()


@contextmanager
def exclusive(folder: Path) -> Iterator[None]:
    """Keeps a second process out. The system drops the lock when the process dies."""
    if os.name != "posix":
        yield
        return
    import fcntl

    handle = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"Another process is still running in {folder}.") from None
        except OSError:
            pass  # Some cluster file systems have no locks.
        yield
    finally:
        os.close(handle)


def check_output(output: Path, inputs: Iterable[Any]) -> None:
    """Refuses a file that cannot be written, or that is among the `inputs`, which may hold None."""
    if output.is_dir() or any(parent.is_file() for parent in output.parents):
        raise InputError(f"--output {output} is a folder, or lies inside a file.")
    if output.exists() and any(p and os.path.exists(p) and output.samefile(p) for p in inputs):
        raise InputError(f"--output would overwrite {output}, an input or a part of the run.")


def check_same_run(stored: Settings, given: Settings, complete: Settings) -> None:
    """A resumed run may change how far it goes and how it runs, and be told where its files are."""
    last = f"phases.{max(stored['phases'])}." if stored.get("phases") else ""
    before, now = dict(flat(plain(stored))), dict(flat(plain(complete)))
    for key in [*before, *(key for key, _ in flat(given) if key in now)]:
        old, new = before.get(key), now.get(key)
        if key.removeprefix(last).split(".")[0] in _FREE:
            continue
        # A file may also stand in for a default one. What files hold is checked with the inputs.
        if map_texts(_placeless, old) != map_texts(_placeless, new):
            was = old if key in before else "its default"
            raise InputError(
                f"A resumed run cannot change `{key}` from {was} to {new}. Start a new run."
            )


def _placeless(text: str) -> str | None:
    """A file of code is known by its name, and any other path by nothing."""
    if not os.path.isabs(text):
        return text
    return Path(text).name if split(text)[0].endswith(".py") else None
