"""A run's folder: claiming a new one, and the config that it keeps."""

import itertools
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import yaml

from nncontrol._errors import InputError
from nncontrol._run.config import Settings, nested

# A resumed run may change how far it goes and where it runs, and be told where its files are now.
_FIXED = ("problem", "network", "strategy", "optimizer", "pretrain", "seed")


def new_folder(parent: Path) -> Path:
    """The next `version_N`. Making it is the claim, so runs started together never share one."""
    try:
        parent.mkdir(parents=True, exist_ok=True)
        taken = [re.fullmatch(r"version_(\d+)", path.name) for path in parent.iterdir()]
        for number in itertools.count(1 + max((int(m[1]) for m in taken if m), default=-1)):
            try:
                (parent / f"version_{number}").mkdir()
                break
            except FileExistsError:
                continue
    except OSError as error:
        raise InputError(f"Cannot make a run's folder in {parent}: {error.strerror}.") from None
    return parent / f"version_{number}"


@contextmanager
def exclusive(folder: Path) -> Iterator[None]:
    """Keeps a second `--resume` out. The system drops the lock when the process dies."""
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


def dump(settings: Settings) -> str:
    return yaml.safe_dump(nested(settings), sort_keys=False, allow_unicode=True)


def check_same_run(stored: Settings, settings: Settings) -> None:
    for key, old in stored.items():
        new = settings.get(key)
        moved = (
            isinstance(old, str)
            and Path(old).is_absolute()
            and Path(old).name == Path(str(new)).name
        )
        if key.split(".")[0] in _FIXED and new != old and not moved:
            raise InputError(
                f"A resumed run cannot change `{key}` from {old} to {new}. Start a new run."
            )
