"""Turns a section of the settings into a class and checked arguments for it."""

import argparse
import inspect
from collections.abc import Collection
from functools import partial
from typing import Any

from jsonargparse import ArgumentParser

from nncontrol._core.errors import InputError
from nncontrol._core.names import resolve, suggestion
from nncontrol._run.config import CLASSES, Settings, plain


def choose(section: Settings, key: str, default: Any, base: type, *supplied: str) -> Any:
    """A `partial` of the class that the section holds under the last part of `key`.

    The section's entry is completed, so that it means the same from any folder. `supplied` are the
    arguments that nncontrol passes itself. A phase's problem may be a function, which is supplied
    with its first argument.
    """
    phase, _, kind = key.rpartition(".")
    entry = section.get(kind, {})
    name, given = entry.get("class_path") or default, entry.get("init_args", {})
    cls = resolve(name, CLASSES[kind], kind, base, function=bool(phase) and kind == "problem")
    parameters = inspect.signature(cls).parameters
    supplied = supplied if inspect.isclass(cls) else tuple(parameters)[:1]
    arguments = check_arguments(cls, given, key, supplied)
    # Stored with a run, the plain defaults of what is trained outlast a change to its class.
    defaults = {
        name: p.default
        for name, p in parameters.items()
        if kind in ("problem", "network") and name not in supplied
        if type(p.default) in (bool, int, float, str, type(None))
    }
    section[kind] = {"class_path": name, "init_args": defaults | given}
    return partial(cls, **arguments)


def check_arguments(
    cls: Any, given: Settings, key: str, supplied: Collection[str] = ()
) -> Settings:
    """The arguments, converted to the class's annotations. Paths in `given` are made absolute."""
    parameters = inspect.signature(cls).parameters
    for name, value in given.items():
        given[name] = plain(
            value, name in parameters and "Path" in str(parameters[name].annotation)
        )
    converted = _convert(cls, given, key, set(supplied)) if given else {}
    for name, p in parameters.items():
        named = p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)
        if named and p.default is p.empty and name not in {*supplied, *converted}:
            raise InputError(f"{cls.__name__} needs `{name}`. Set it with --{key}.{name}.")
    return converted


def _convert(cls: Any, given: dict[str, Any], section: str, supplied: set[Any]) -> dict[str, Any]:
    parser = ArgumentParser(exit_on_error=False)
    add: Any = parser.add_class_arguments if inspect.isclass(cls) else parser.add_function_arguments
    known = add(cls, fail_untyped=False, skip=supplied)
    names = {key.split(".")[0] for key in given}
    for name in sorted(names - {key.split(".")[0] for key in known}):
        hint = suggestion(name, known) or f" It takes {', '.join(known) or 'none'}."
        raise InputError(f"Unknown key {section}.{name}: {cls.__name__} has no such setting.{hint}")
    try:
        converted = parser.instantiate(parser.parse_object(plain(given)))
    except argparse.ArgumentError as error:
        text = " ".join(str(error).split()).replace('Parser key "', f'"{section}.')
        raise InputError(f"In `{section}`: {text}") from None
    return {name: converted[name] for name in names}
