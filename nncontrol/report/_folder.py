"""A folder of results, which all describe one step."""

import json
import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from nncontrol._core.names import claim
from nncontrol._io.files import without_nan, write_atomically

SUMMARY_FILE, HISTORY_FILE, VALUES_FILE = "summary.json", "history.csv", "controls.npz"
RESIDUALS_FILE, ACTIONS_FILE = "residuals.csv", "actions.npz"
STANDARD_FIGURES = ("loss", "parameters", "error_bars", "readings", "state")
# By a file's path within the folder, what writes it to its whole path.
Writers = Mapping[str, Callable[[Path], Any]]


def write_results(folder: Path, summary: dict[str, Any], writers: Writers) -> None:
    """The summary comes first and lists the files. So it outlives any trouble with them."""
    summary |= without_nan(summary) | {"files": [*summary.get("files", ()), *writers]}
    text = json.dumps(summary, indent=2, ensure_ascii=False, allow_nan=False)
    write_atomically(folder / SUMMARY_FILE, f"{text}\n".encode())
    for name, write in writers.items():
        write(folder / name)


def clear_results(folder: Path) -> None:
    """Removes what a `Report` wrote, and nothing else. The summary goes last."""
    try:
        summary = json.loads((folder / SUMMARY_FILE).read_bytes())
    except (FileNotFoundError, ValueError):
        return
    if not isinstance(summary, dict) or "format_version" not in summary:
        return
    # The folder may have come from someone else.
    paths = [(folder / name).resolve() for name in summary.get("files", ())]
    paths = [path for path in paths if path.suffix in (".png", ".vtu", ".pvd", ".msh")]
    for path in paths:
        series = path.with_suffix("").glob("[0-9]*.vtu") if path.suffix == ".pvd" else ()
        for file in (path, *series):
            if file.resolve().is_relative_to(folder.resolve()):
                file.unlink(missing_ok=True)
    for name in (ACTIONS_FILE, RESIDUALS_FILE, VALUES_FILE, HISTORY_FILE, SUMMARY_FILE):
        (folder / name).unlink(missing_ok=True)


def file_names(names: Iterable[str], reserved: Iterable[str] = ()) -> dict[str, str]:
    """Names that stay in their folder and differ on any file system, whatever users call things."""
    taken = set(reserved)
    plain = {name: re.sub(r"[^\w.-]", "_", name).lstrip(".")[:50] or "_" for name in names}
    # A name that needs no change comes first, and so keeps its own file.
    order = sorted(plain, key=lambda name: (name not in STANDARD_FIGURES, plain[name] != name))
    return {name: claim(plain[name], taken, str.casefold) for name in order}
