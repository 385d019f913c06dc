"""Builds C source into shared libraries, and keeps them on disk between runs.

An entry is a library named after its own checksum, and a JSON record that points to it. Each is
put in place by one rename, the record last. So there is no lock to leave behind, and a reader
sees a whole entry or none.
"""

import contextlib
import ctypes
import hashlib
import json
import os
import shutil
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from nncontrol._core.compiler import find_compiler
from nncontrol._core.errors import NNControlError

# Seconds after which a scratch folder can only be that of a killed process.
_ABANDONED = 24 * 3600

Library = tuple[ctypes.CDLL, dict[str, Any]]


def cache_folder() -> Path:
    if chosen := os.environ.get("NNCONTROL_CACHE_DIR"):
        return Path(chosen).expanduser().absolute()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "nncontrol"


def load_library(identity: str, generate: Callable[[], tuple[str, dict[str, Any]]]) -> Library:
    """The library known as `identity`, and the facts stored with it.

    `generate` returns the C source and those facts. It is called only if the cache has no
    sound entry.
    """
    compiler = find_compiler()
    key = _checksum((compiler.identity + identity).encode())
    folder = cache_folder()
    if library := _read(folder, key):
        return library
    source, facts = generate()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        _sweep(folder)
        with tempfile.TemporaryDirectory(prefix="build-", dir=folder) as scratch:
            built = compiler.build(source, Path(scratch))
            checksum = _checksum(built.read_bytes())
            record = Path(scratch, "record.json")
            record.write_text(json.dumps([checksum, facts, _checksum(json.dumps(facts).encode())]))
            path = built.replace(folder / f"{key}-{checksum}.so")
            record.replace(folder / f"{key}.json")
        return ctypes.CDLL(str(path)), facts
    except OSError as error:
        raise NNControlError(
            f"Compiled forms cannot be stored in or loaded from {folder} ({error}). "
            "Set NNCONTROL_CACHE_DIR to a folder that you can write to and run code from."
        ) from error


def declare(library: ctypes.CDLL, signatures: dict[str, tuple], prefix: str = "") -> Any:
    """The C functions `prefix + name`, given the types of the result and then the arguments."""
    functions = {name: library[prefix + name] for name in signatures}
    for name, (result, *arguments) in signatures.items():
        functions[name].restype, functions[name].argtypes = result, arguments
    return SimpleNamespace(**functions)


def address(array: Any) -> int:
    """Like `array.ctypes.data`, which takes longer than a small mesh's assembly."""
    try:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))
    except (TypeError, ValueError):  # Read-only or empty.
        return array.ctypes.data


def _read(folder: Path, key: str) -> Library | None:
    try:
        checksum, facts, facts_checksum = json.loads((folder / f"{key}.json").read_text())
        path = folder / f"{key}-{checksum}.so"
        # Loading a truncated library kills the process, so check it first.
        if _checksum(path.read_bytes()) != checksum:
            return None
        if _checksum(json.dumps(facts).encode()) != facts_checksum:
            return None
        return ctypes.CDLL(str(path)), facts
    except (OSError, ValueError, TypeError):
        return None


def _sweep(folder: Path) -> None:
    """Remove what killed compiles left. The folder may hold a user's own files too."""
    for scratch in folder.glob("build-*"):
        with contextlib.suppress(OSError):
            names = set(os.listdir(scratch))
            ours = "form.c" in names and names <= {"form.c", "form.so", "record.json", "zig"}
            if ours and time.time() - scratch.stat().st_mtime > _ABANDONED:
                shutil.rmtree(scratch)


def _checksum(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]
