"""Gathers a run's settings from YAML files and flags. Imports nothing heavy.

The settings are nested as in a config. A class is {"class_path": ..., "init_args": {...}}, and the
list of phases is a dict by their numbers, since a flag may give just one of them.
"""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from nncontrol._core import names
from nncontrol._core.errors import InputError
from nncontrol._io.format import check_format
from nncontrol._io.yaml import dump_yaml, parse_yaml, read_yaml

Settings = dict[Any, Any]
CONFIG_FILE = "config.yaml"

CLASSES = {
    "problem": names.PROBLEMS,
    "network": names.NETWORKS,
    "misfit": names.MISFITS,
    "optimizer": names.OPTIMIZERS,
    "scheduler": names.SCHEDULERS,
}
_COUNTS = ("format_version", "steps", "batch_size", "patience", "max_dofs")
_NUMBERS = ("tolerance", "gradient_clip_val", "checkpoint_seconds", "refine")
_LEAST_WHOLE = {**dict.fromkeys(_COUNTS, 1), "seed": 0}
_TYPES = {
    **dict.fromkeys(_LEAST_WHOLE, (int, "a whole number")),
    **dict.fromkeys(_NUMBERS, (float, "a number")),
    **dict.fromkeys(["strategy", "name", "kind", "output"], (str, "text")),
    "error_bars": (bool, "true or false"),
}
# The settings that each kind of section can hold, in the order in which they are written.
OF_PROBLEM = ("problem", "network", "misfit", "priors", "seed")
_OF_RECIPE = ("optimizer", "scheduler", "steps", "tolerance", "gradient_clip_val", "batch_size")
OF_STOPPING = ("patience", "refine", "max_dofs")
OF_LAST_PHASE = (*_OF_RECIPE, *OF_STOPPING)
_OF_PHASE = ("name", "kind", "problem", *OF_LAST_PHASE, "parameters")
OF_LAUNCH = ("error_bars", "checkpoint_seconds", "trainer", "output", "name")
_TOP = ("format_version", *OF_PROBLEM, "strategy", *OF_LAST_PHASE, "pretrain", "phases", *OF_LAUNCH)


class Located(str):
    """Text that knows which folder it is relative to, should it turn out to be a path."""

    folder: Path

    def path(self) -> Path:
        return Path(os.path.realpath(self.folder / os.path.expanduser(self)))


def gather(run: Path | None, files: Sequence[Path] = (), flags: Settings | None = None) -> Settings:
    """A stored run's settings, then those of the files, then the flags' texts; later ones win."""
    if run is not None and not (run / CONFIG_FILE).is_file():
        raise InputError(
            f"{run} is not a run's folder: it has no {CONFIG_FILE}. "
            "A run's folder looks like lightning_logs/diffusion/version_0."
        )
    settings: Settings = {}
    for path in [run / CONFIG_FILE, *files] if run else files:
        content = read_yaml(path)
        try:
            check_format(content.get("format_version", 1), "The config")
            merge(settings, content, path.resolve().parent)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
    as_typed = ("output", "name")
    values = {k: v if k in as_typed else parse_yaml(v, f"--{k}") for k, v in (flags or {}).items()}
    return merge(settings, values, Path.cwd(), "flag --")


def merge(settings: Settings, content: Settings, folder: Path, noun: str = "key ") -> Settings:
    """Adds what a config in this folder holds. Its keys may have dots, as flags do."""
    given = _section(map_texts(partial(_located, folder), content), _TOP, "", noun)
    # A list of phases and a strategy with its recipes replace each other, and what came before.
    for key in ("strategy", "pretrain", *OF_LAST_PHASE) if content.get("phases") else ():
        settings.pop(key, None)
    if "phases" in content or given.get("strategy"):
        settings.pop("phases", None)
    if numbers := [*settings.get("phases", ()), *given.get("phases", ())]:
        last = {key: given.pop(key) for key in OF_LAST_PHASE if key in given}
        _overlay(given, {"phases": {max(numbers): last}})
    _complete_loggers(_overlay(settings, given).get("trainer", {}))
    return settings


def dump(settings: Settings) -> str:
    """The text of a config, for any `output` and `name`."""

    def tidy(section: Settings) -> Settings:
        """In the usual order, and without empty sections."""
        known = ("name", "kind", *_TOP, "parameters", "class_path", "init_args")
        given = {key: section[key] for key in known if section.get(key, {}) != {}}
        return {k: tidy(v) if k in (*CLASSES, "pretrain") else v for k, v in given.items()}

    phases = [tidy(phase) for _, phase in sorted(settings.get("phases", {}).items())]
    return dump_yaml(plain(tidy(settings | {"phases": phases or {}, "output": {}, "name": {}})))


def flat(section: Settings, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each setting with the name of its flag, such as ("problem.cells", 20)."""
    for key, value in section.items():
        name = prefix if key in ("class_path", "init_args") else f"{prefix}.{key}"
        yield from flat(value, name) if isinstance(value, dict) else [(name[1:], value)]


def listed(value: Any) -> list[Any]:
    """Of a setting that takes one thing, a list of them, or null."""
    return value if isinstance(value, list) else [] if value is None else [value]


def map_texts(function: Callable[[Any], Any], value: Any) -> Any:
    """The value with `function` applied to each text, however deep in lists and mappings."""
    if isinstance(value, list | tuple | set):
        return [map_texts(function, item) for item in value]
    if isinstance(value, dict):
        return {key: map_texts(function, item) for key, item in value.items()}
    return function(value) if isinstance(value, str) else value


def plain(value: Any, is_path: bool = False) -> Any:
    """Makes paths absolute: those that are known to be such, and any text that names a file."""

    def convert(text: str) -> str:
        if not isinstance(text, Located) or "\0" in text:
            return str(text)
        names_file = is_path or (Path(text).suffix and os.path.isfile(text.path()))
        return str(text.path() if names_file else text)

    return map_texts(convert, value)


def _located(folder: Path, text: str) -> Located:
    located = Located(text)
    located.folder = folder
    return located


def _overlay(old: Settings, new: Settings) -> Settings:
    for key, value in new.items():
        if not (isinstance(before := old.get(key), dict) and isinstance(value, dict)):
            old[key] = value
        elif key in ("init_args", "trainer", "parameters"):
            before.update(value)
        elif len({part["class_path"] for part in (before, value) if "class_path" in part}) > 1:
            old[key] = value  # Arguments that were meant for one class do not carry over.
        else:
            _overlay(before, value)
    return old


def _section(content: Any, known: Sequence[str], prefix: str, noun: str) -> Settings:
    section: Settings = {}
    for key, value in _mapping(content, prefix[:-1]).items():
        name, dot, rest = key.partition(".")
        if name not in known or (dot and name in _TYPES):
            hint = names.suggestion(name, {*known, "config", "print_config", "resume"} - {name})
            raise InputError(f"Unknown {noun}{prefix}{key}.{hint or ' See --help.'}")
        _overlay(section, {name: _setting(name, {rest: value} if dot else value, prefix, noun)})
    return section


def _setting(name: str, value: Any, prefix: str, noun: str) -> Any:
    key = prefix + name
    if name in _TYPES:
        return value if value is None else _checked(name, key, value)
    if name in CLASSES:
        return _class(name, key, value)
    if name == "pretrain":
        return _section(value, _OF_RECIPE, "pretrain.", noun)
    if name == "phases":
        return {} if value is None else _phases(value, noun)
    if name == "trainer" and "logger" in (trainer := _mapping(value, key)):
        return trainer | {"logger": [*map(_logger, listed(trainer["logger"]))]}
    if name != "priors":
        return _mapping(value, key)
    priors: Settings = {}
    for path, item in _mapping(value, key).items():
        control, _, option = path.rpartition(".")
        if control and not isinstance(item, dict):
            path, item = control, {option: item}
        _overlay(priors, {path: _mapping(item, f"priors.{path}")})
    return priors


def _class(name: str, key: str, value: Any) -> Settings:
    given = _mapping(value, key) if isinstance(value, dict) else {"class_path": value}
    chosen = {k: _class_path(name, key, given.pop(k)) for k in ["class_path"] if k in given}
    given |= _mapping(given.pop("init_args", None), f"{key}.init_args")
    return chosen | {"init_args": {k.removeprefix("init_args."): v for k, v in given.items()}}


def _logger(value: Any) -> Settings | bool:
    """A class, or whether to write TensorBoard's files."""
    return value if isinstance(value, bool) else _class("logger", "trainer.logger", value)


def _complete_loggers(trainer: Settings) -> None:
    """Gives the last logger the settings that follow `logger` and a dot, as flags do."""
    loggers = [entry for entry in trainer.get("logger", ()) if isinstance(entry, dict)]
    for key in [key for key in trainer if key.startswith("logger.")]:
        loggers = loggers or [{}]
        _overlay(loggers[-1], _class("logger", key, {key.partition(".")[2]: trainer.pop(key)}))
    if not all(entry.get("class_path") for entry in loggers):
        raise InputError("A logger has no class. Name one, as in --trainer.logger CSVLogger.")


def _phases(value: Any, noun: str) -> Settings:
    listed = dict(enumerate(value)) if isinstance(value, list) and value else value
    if not (isinstance(listed, dict) and all(re.match(r"\d{1,4}(\.|$)", str(k)) for k in listed)):
        raise InputError(f"`phases` must be a list of phases, numbered from 0, not {value!r}.")
    phases: Settings = {}
    for path, item in listed.items():
        number, dot, rest = str(path).partition(".")
        phase = _section({rest: item} if dot else item, _OF_PHASE, f"phases.{number}.", noun)
        _overlay(phases, {int(number): phase})
    return phases


def _mapping(value: Any, key: str) -> dict[str, Any]:
    if not isinstance(value, dict | None):
        raise InputError(f"`{key}` holds settings of its own, so it cannot be {value!r}.")
    return {str(name): item for name, item in (value or {}).items()}


def _checked(name: str, key: str, value: Any) -> Any:
    kind, described = _TYPES[name]
    if kind is int and isinstance(value, float) and value.is_integer():
        value = int(value)
    fits = isinstance(value, int | float if kind is float else kind)
    if not fits or isinstance(value, bool) != (kind is bool):
        raise InputError(f"`{key}` must be {described}, not {value!r}.")
    least, bits = _LEAST_WHOLE.get(name, 0), 32 if name == "seed" else 63
    if kind is not str and not least <= value < 2**bits:
        raise InputError(f"`{key}` must be from {least} to below 2^{bits}, not {value!r}.")
    if key == "name" and not re.fullmatch(r"\w([\w .,=+-]{0,98}\w)?", value):
        raise InputError(
            f"{value!r} cannot name a run's folder. Use up to 100 letters, digits or _, with only "
            "spaces and . , = + - between them."
        )
    if name == "kind" and value not in ("data", "physics"):
        raise InputError(f"`{key}` must be data or physics, not {value!r}.")
    if name == "strategy" and not names.short_name(value, names.STRATEGIES):
        raise InputError(
            f"Unknown strategy {value!r}. Choose from {', '.join(names.STRATEGIES)}. "
            "Lightning's own is `trainer.strategy`."
        )
    return value


def _class_path(name: str, key: str, text: Any) -> str | None:
    """Makes a user's file absolute. `module.Class` means `module.py` too, if that is at hand."""
    known = CLASSES.get(name, {})
    if text is None or (short := names.short_name(_checked("name", key, text), known)):
        return text and short
    source, attribute = names.split(text)
    file = source if source.endswith(".py") else source.replace(".", "/") + ".py"
    path = _located(text.folder, file).path()
    if source.endswith(".py") or (source and path.is_file()):
        return f"{path}:{attribute}" if attribute else str(path)
    return str(text)
