"""Writing a file so that it is never seen half done, and the formats of results."""

import csv
import io
import math
import os
import re
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

# Where a spreadsheet would begin a formula, whichever separator it expects.
_FORMULA = r"""(^|[;\t\r\n]){}(?=['"\s]*[-=+@＝＋－＠])"""


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A place to write to. It takes the place of `path` if no error is raised."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.partial")
    partial.unlink(missing_ok=True)  # In someone else's folder, it could be a link.
    try:
        yield partial
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_atomically(path: Path, content: bytes) -> None:
    """After a crash or a full disk, `path` holds either its old content or all of the new."""
    with replacing(path) as partial, partial.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def csv_text(headings: Iterable[str], rows: Iterable[Iterable[Any]]) -> str:
    """Text that a spreadsheet would run gets an apostrophe before it, which `unescaped` removes."""
    writer, formula = csv.writer(text := io.StringIO(), lineterminator="\n"), _FORMULA.format("")
    for row in chain([headings], rows):
        writer.writerow(re.sub(formula, r"\1'", x) if isinstance(x, str) else x for x in row)
    return text.getvalue()


def unescaped(name: str) -> str:
    return re.sub(_FORMULA.format("'"), r"\1", name)


def write_csv(path: Path, columns: Mapping[str, list[Any]]) -> None:
    write_atomically(path, csv_text(columns, zip(*columns.values(), strict=True)).encode())


def write_npz(path: Path, arrays: Mapping[str, Any]) -> None:
    """`numpy.savez` would take an array called "file" for its own argument."""
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, np.asarray(array), allow_pickle=False)
    write_atomically(path, content.getvalue())


def without_nan(value: Any) -> Any:
    """JSON has neither NaN nor infinity."""
    if isinstance(value, dict):
        return {key: without_nan(item) for key, item in value.items()}
    if isinstance(value, list):
        return [without_nan(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
