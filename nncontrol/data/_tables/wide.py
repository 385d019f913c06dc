"""The headings of a wide table, which has a column of values for each component or sensor."""

import re
import unicodedata
from collections import Counter, defaultdict
from itertools import product
from typing import Any

from nncontrol.data._tables.headings import key_of, name_and_unit, name_key, usual_role
from nncontrol.data._tables.values import Column

# The names that can only be a vector's, such as "u" in "ux" or "displacement" in "x-displacement".
_VECTOR = "u|v|disp[a-z]*|vel|velocity|deformation|verschiebung|values?|state"
_SIGMA = "sigma|σ|stddev|stdev|std|sd|error|err|uncertainty|unc|noise"


class Sensors:
    """Their k names, by role their (k,) coordinates and the like, and any table of those."""

    def __init__(self, names: list[str], columns: dict[str, Any], table: Any = None) -> None:
        self.names, self.columns, self.table = names, columns, table
        self.rows, count = {k: row for row, k in enumerate(names)}, Counter(map(_plain, names))
        self._near = {_plain(name): name for name in names if count[_plain(name)] == 1}

    def find(self, text: str) -> str:
        """The sensor of this name, or the only one that differs in case, blanks or underscores."""
        return text if text in self.rows else self._near.get(_plain(text), "")

    def channel(self, heading: str) -> tuple[str, str] | None:
        """The sensor that a heading names, and its component if it has one, as "A_ux" does."""
        name = name_and_unit(heading)[0]
        with_axis = re.findall(rf"(?i)^(.+?)[ _.:-]+(?:{_VECTOR}|d)?[ _]?([xyz])$", name)
        for text, axis in (heading, ""), (name, ""), *with_axis:
            if (sensor := self.find(text)) and (sensor == text or not usual_role(name)):
                return sensor, axis.lower()
        return None


def _plain(name: str) -> str:
    return re.sub(r"[\s_]", "", unicodedata.normalize("NFC", name).casefold())


def vectors(columns: list[Column], least: int) -> list[dict[Column, str]]:
    """Each group of `least` or more columns that are one vector's components, with their axes."""
    is_sigma = re.compile(f"({_SIGMA})({_VECTOR}|.)?.|.+({_SIGMA})").fullmatch
    keys = {column: key for column in columns if not is_sigma(key := name_key(column.heading))}
    groups, every = defaultdict[str, dict[Column, str]](dict), set(keys.values())
    for column, key in keys.items():
        name = name_and_unit(column.heading)[0].lower()
        if key in ("u", "v", "w"):
            groups[""][column] = "xyz"["uvw".index(key)]
        elif re.fullmatch(f"({_VECTOR})u?[0-3]", key) or re.fullmatch(".+:[0-2]", name):
            groups[key[:-1]][column] = "xyz3"[int(key[-1]) - (f"{key[:-1]}0" not in every)]
        elif not (re.search("[xyz]{2}$", name) and f"{key[:-2]}xx" in every):  # A tensor's entry.
            for axis, stem in (key[-1:], key[:-1]), (key[:1], key[1:]):
                if stem and axis in ("r", "x", "y", "z"):
                    groups[stem][column] = axis
    # Beside other numbers, a pair such as dx and dy need not be what was measured.
    sizes = {k: least if re.fullmatch(f"({_VECTOR})?u?", k) else max(len(keys), 2) for k in groups}
    return [axes for k, axes in groups.items() if len({*axes.values()}) == len(axes) >= sizes[k]]


def deviations(channels: list[Column], among: list[Column]) -> list[set[Column]]:
    """For each channel, the columns that are headed like "ux_std", "sigma ux" or "sigma_x"."""
    of = defaultdict[str, set[Column]](set)
    for column, form in product(among, (f"(.+?)(?:{_SIGMA})", f"(?:{_SIGMA})(.+)")):
        if match := re.fullmatch(form, name_key(column.heading)):
            of[match[1]].add(column)
    by_axis = not any(re.fullmatch("(sigma|σ|tau|τ)xy", name_key(c.heading)) for c in among)
    axes = {c: c.component for c in channels if by_axis and c.sensor == c.heading}  # No stresses.
    return [of[name_key(c.heading)] | of[key_of(c.heading)] | of[axes.get(c, "")] for c in channels]
