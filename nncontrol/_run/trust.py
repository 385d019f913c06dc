"""Which runs may execute the code that they name: those that this user has trained or trusted.

As in Jupyter, that is recorded outside the run, for each user. The record is an empty file, in a
folder named by a hash of the config, and named itself by a hash of the code.
"""

import os
import re
import warnings
from pathlib import Path

from nncontrol._core.errors import InputError
from nncontrol._run import inputs
from nncontrol._run.config import Settings, flat

_LIBRARY_CLASS = re.compile(
    r"(torch\.(nn|optim(\.\w+)?)|(pytorch_lightning|lightning\.pytorch)\.callbacks"
    r"|nncontrol\.(problems|networks|optim))\.[A-Z]\w*"
)


def check_trust(folder: Path, stored: Settings, given: Settings, trust: bool, accept: bool) -> None:
    """Refuses a `stored` config that names unknown code. Flags may have added to it in `given`.

    `accept` lets changed code through, but only for a config that is known.
    """
    if not (named := code_names(stored)):
        return
    record, named = _record(stored, given), [*dict.fromkeys(code_names(given) or named)]
    if trust:
        record_trust(stored, given)
    elif not (record.exists() or (accept and record.parent.exists())):
        raise InputError(
            f"{folder} names code that you have neither trained nor trusted in this form: "
            f"{', '.join(named)}. Read it and the config, and if they may run, "
            "give --trust once, or trust=True to `load`."
        )


def record_trust(stored: Settings, given: Settings) -> None:
    if code_names(stored):
        record = _record(stored, given)
        try:
            record.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            record.touch()
        except OSError as error:
            text = f"The run will ask for --trust later, since this could not be noted: {error}."
            warnings.warn(f"{text} XDG_DATA_HOME chooses another place.", stacklevel=1)


def code_names(settings: Settings) -> list[str]:
    """The texts that could import something other than a class of our own libraries."""
    classes = [str(value) for key, value in flat(settings) if inputs.CLASS_KEY.fullmatch(key)]
    classes = [text for text in classes if not text.isidentifier()]
    # jsonargparse imports a dotted name, and may first read a text as YAML, with its escapes.
    dotted = [text for text in inputs.named_texts(settings) if re.search(r"\.(?!\d)|\\", text)]
    dotted = [text for text in dotted if not os.path.isabs(text) or re.search(r":\s", text)]
    # Even one of Lightning's own loggers may send the results elsewhere.
    loggers = settings.get("trainer", {}).get("logger", ())
    loggers = [entry["class_path"] for entry in loggers if isinstance(entry, dict)]
    return [text for text in classes + dotted if not _LIBRARY_CLASS.fullmatch(text)] + loggers


def _record(stored: Settings, given: Settings) -> Path:
    home = os.environ.get("XDG_DATA_HOME") or os.path.expanduser("~/.local/share")
    config = inputs.of_values(sorted(map(repr, inputs.class_settings(stored))))
    code = inputs.of_values(sorted(str(inputs.of_file(f)) for f in inputs.code_files(given)))
    return Path(home, "nncontrol", "trusted", config, code)
