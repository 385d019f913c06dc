"""Which runs may execute the code that they name: those that this user has trained or trusted.

As in Jupyter, that is recorded outside the run, for each user. The record is an empty file, in a
folder named by a hash of the config, and named itself by a hash of the code.
"""

import ast
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from nncontrol._core.errors import InputError
from nncontrol._core.names import split
from nncontrol._run import fingerprints
from nncontrol._run.config import CLASSES, Settings, flat, map_texts, plain

_LIBRARY_CLASS = re.compile(
    r"(torch\.(nn|optim(\.\w+)?)|pytorch_lightning\.callbacks|nncontrol\.(problems|networks|optim))"
    r"\.[A-Z]\w*"
)
_CLASS_KEY = re.compile(rf"(pretrain\.|phases\.\d+\.)?({'|'.join(CLASSES)}|trainer)")


def check_trust(folder: Path, stored: Settings, given: Settings, trust: bool, accept: bool) -> None:
    """Refuses a `stored` config that names unknown code. Flags may have added to it in `given`.

    `accept` lets changed code through, but only for a config that is known.
    """
    if not (named := _code_names(stored)):
        return
    record = _record(stored, given)
    if trust:
        record_trust(stored, given)
    elif not (record.exists() or (accept and record.parent.exists())):
        raise InputError(
            f"{folder} names code that you have neither trained nor trusted in this form: "
            f"{', '.join(dict.fromkeys(named))}. Read it and the config, and if they may run, "
            "give --trust once, or trust=True to `load`."
        )


def record_trust(stored: Settings, given: Settings) -> None:
    if _code_names(stored):
        record = _record(stored, given)
        try:
            record.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            record.touch()
        except OSError as error:
            text = f"The run will ask for --trust later, since this could not be noted: {error}."
            warnings.warn(f"{text} XDG_DATA_HOME chooses another place.", stacklevel=1)


def named_texts(settings: Settings) -> list[str]:
    """Each text that a class is chosen by or is given, with paths made absolute."""
    texts: list[str] = []
    map_texts(texts.append, [plain(value) for _, value in _of_classes(settings)])
    return texts


def code_files(settings: Settings) -> list[Path]:
    """The Python files that the settings name, and those beside them that any of these imports."""
    texts = named_texts(settings)
    sources = [Path(split(text)[0]) for text in texts]
    files = [path for path in dict.fromkeys(sources) if path.suffix == ".py" and path.is_absolute()]
    folders = {file.parent for file in files}

    def add(module: str, roots: set[Path]) -> None:
        parts = re.findall(r"\w+", module)
        for root in roots if parts[:1] != ["nncontrol"] else ():
            for end in range(len(parts) + 1):
                base = root.joinpath(*parts[:end])
                found = [base / "__init__.py", *([base.with_suffix(".py")] if end else [])]
                files.extend(path for path in found if os.path.isfile(path) and path not in files)

    for module in re.findall(r"\w+(?:[.:]\w+)+", " ".join(t for t in texts if "/" not in t)):
        add(module, folders)
    for file in files:  # It grows.
        for module, level in _imports(file):
            add(module, set(file.parents[level - 1 : level]) if level else folders)
    return files


def _imports(file: Path) -> Iterator[tuple[str, int]]:
    """Each name that the file imports, and the count of dots before it."""
    with suppress(OSError, SyntaxError, ValueError):  # Running it will say what is wrong.
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.Import):
                yield from ((alias.name, 0) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from ((f"{node.module or ''}.{a.name}", node.level) for a in node.names)


def _of_classes(settings: Settings) -> list[tuple[str, Any]]:
    """The settings that can name code: the classes, their arguments, and the Trainer's."""
    return [(key, value) for key, value in flat(settings) if _CLASS_KEY.match(key)]


def _code_names(settings: Settings) -> list[str]:
    """The texts that could import something other than a class of our own libraries."""
    classes = [str(value) for key, value in flat(settings) if _CLASS_KEY.fullmatch(key)]
    classes = [text for text in classes if not text.isidentifier()]
    # jsonargparse imports a dotted name, and may first read a text as YAML, with its escapes.
    dotted = [text for text in named_texts(settings) if re.search(r"\.(?!\d)|\\", text)]
    dotted = [text for text in dotted if not os.path.isabs(text) or re.search(r":\s", text)]
    return [text for text in classes + dotted if not _LIBRARY_CLASS.fullmatch(text)]


def _record(stored: Settings, given: Settings) -> Path:
    home = os.environ.get("XDG_DATA_HOME") or os.path.expanduser("~/.local/share")
    config = fingerprints.of_values(sorted(map(repr, _of_classes(stored))))
    code = fingerprints.of_values(sorted(str(fingerprints.of_file(f)) for f in code_files(given)))
    return Path(home, "nncontrol", "trusted", config, code)
