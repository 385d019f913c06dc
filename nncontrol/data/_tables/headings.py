"""What a heading says: a name, the role that the name usually stands for, and a unit."""

import re
import unicodedata
from functools import lru_cache
from typing import Any

import numpy as np

from nncontrol._core.errors import InputError

COORDINATES, LABELS = ("r", "x", "y", "z"), ("experiment", "component", "sensor")
_PLACE = "coords?|coordinates?|pos|position|loc|location|points?|koordinate"
# Each matches the `key_of` a name.
ROLES = {
    "r": f"r({_PLACE})?|({_PLACE})r|radius|radialdistance",
    "x": f"x({_PLACE})?|({_PLACE})x|(points|coordinates|coords)0|easting",
    "y": f"y({_PLACE})?|({_PLACE})y|(points|coordinates|coords)1|northing",
    "z": f"z({_PLACE})?|({_PLACE})z|(points|coordinates|coords)2",
    "time": "t|times?|elapsed(time)?|timestamp|date(time)?",
    "experiment": "exp|experiment(id)?|(load)?case|run|trial",
    "component": "comp(onent)?",
    "sigma": "sigma|σ|sd|std(d?ev|err)?|standard(deviation|error)|uncertainty|err(or)?|noise",
    "value": "val|values?|readings?|measurement|measured(value)?|obs|observation|observed",
}
_IDENTIFIER = re.compile(
    r"unnamed\d*|i|n|(sensor|station|well|borehole|probe|point|node|sample|site|row|piezometer"
    r"|subset)?(id|no|nr|num|number|index|idx|name|label)?"
)
TIME_UNIT = "s|sec|seconds|ms|min|minutes|h|hr|hours|d|days?|a|yr|years"
_UNIT = (
    rf"[nµμumcdhkMG]?(?:[mgtslLNKVAWJΩ]|Pa|Hz|bar|mol|rad)|{TIME_UNIT}|[°º]?[CF]|[°%℃]|in|ft|px|psi"
    r"|lbf?|ppm|(?i:deg ?[cf]?|\w*met(?:er|re)s?|inch(?:es)?|feet)"
)
_UNITS = re.compile(rf"[(\[]?(?:1/)?(?:{_UNIT})(?:[ /*·^²³\d-].*)?[)\]]?")


@lru_cache(1 << 16)
def key_of(name: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def name_key(heading: str) -> str:
    return key_of(name_and_unit(heading)[0])


@lru_cache(1 << 16)
def name_and_unit(heading: str) -> tuple[str, str]:
    """("Head", "m") from "Head (m)", "Head [m]", "Head / m", "Head in m", "Head, m" or "Head_m"."""
    heading = " ".join(heading[:200].strip("'\"“”").split())
    for pattern in (
        rf"([^(\[]+?), ({_UNIT}) \(.*\)",
        r"(.+?) ?[(\[（] ?(.*?) ?[)\]）]",
        r"(.+?)(?: ?/ ?| in |, )(\S+)",
        rf"(.+)[_ ]((?i:[mck]?m|ft|{TIME_UNIT}))(?<![_ ][aAD])",  # "Probe A" has no unit.
    ):
        if match := re.fullmatch(pattern, heading):
            return match[1], match[2]
    return heading, ""


@lru_cache(1 << 16)
def usual_role(heading: str) -> str | None:
    if re.search(r"(?i)[_ ](std|sd|stdev|sigma|err|error|uncertainty)$", name_and_unit(heading)[0]):
        return "sigma"
    if re.fullmatch(r"\|.\|", name_and_unit(heading)[0]):  # A modulus, such as |Z|.
        return None
    return next((k for k, names in ROLES.items() if re.fullmatch(names, name_key(heading))), None)


def is_identifier(heading: str) -> bool:
    return bool(_IDENTIFIER.fullmatch(key_of(heading)))


def is_unit(text: str) -> bool:
    return bool(_UNITS.fullmatch(text) or (len(text) > 1 and _UNITS.fullmatch(text.lower())))


def as_list(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple | set | np.ndarray) else [given]


def find_column(header: list[str], name: str, where: str) -> int:
    """The exact spelling goes first, to tell "t" from "T"."""
    if header.count(name) == 1:
        return header.index(name)
    found = [i for i, heading in enumerate(header) if name == name_and_unit(heading)[0]]
    found = found or [i for i, h in enumerate(header) if key_of(name) in (key_of(h), name_key(h))]
    if len(found) != 1:
        count = "more than one" if found else "no"
        raise InputError(f"{where}: there is {count} column {name!r} among {header}.")
    return found[0]
