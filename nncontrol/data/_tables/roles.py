"""What a table's header, the option `columns` and the sensors' names make of its columns."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from itertools import compress, product
from typing import Any

from nncontrol.data._tables import headings
from nncontrol.data._tables.headings import COORDINATES, key_of, name_and_unit, name_key, usual_role
from nncontrol.data._tables.layout import Layout
from nncontrol.data._tables.pairs import PAIRS, PARTS, find_pair, unit_of
from nncontrol.data._tables.times import date_and_clock, endings, join
from nncontrol.data._tables.values import Column, is_number

# The names that can only be a vector's, such as "u" in "ux" or "displacement" in "x-displacement".
_VECTOR = "u|v|disp[a-z]*|vel|velocity|deformation|verschiebung|values?|state"
_SIGMA = "sigma|σ|stddev|stdev|std|sd|error|err|uncertainty|unc|noise"
_WIDE = ("value", "sigma")  # The roles that may have a column for each channel.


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


class Roles:
    """Gives out the columns: first those that the user names, then those of usual headings.

    Attributes:
        of: {role: its column, or one for each channel}. While they are given out, none means
            that the role is left out. Complex readings have "value", and "imag" or "phase".
        channels: A wide table's columns of values.
        used, free: The columns that are read, and those that the user has not called unused.
    """

    def __init__(self, layout: Layout, given: Any, values: bool | None, sensors: Any) -> None:
        self.error, self._sensors, self.free = layout.error, sensors, list(layout.columns)
        self.of, self.used = dict[Any, list[Column]](), set[Column]()
        self._by_list = given is not None and not isinstance(given, Mapping)
        given = self._rename(given) if self._by_list else given or {}
        self._header = [column.heading for column in self.free]
        self._take_named(given, layout.where)
        self._join_parts()
        self.is_listed = isinstance(given.get("value"), list | tuple)
        self.channels = self._sensor_channels()
        if not self.channels and (values is not False or self._by_list):
            self.channels = self._components(given.get("value"))
        if self.channels:
            self._take_channels()
        if values is False:
            self.of |= {"value": [], "sigma": [], "imag": [], "phase": []}
        self._take_usual()
        for column in self.free if self._by_list else ():
            self._role(column.heading)  # A name in the list has gone unused, so it is no role.
        self.of = {role: some for role, some in self.of.items() if some and role != "unused"}
        if not self.used or (values and "value" not in self.of):
            for column in self.free:
                column.refuse_complex()
            remedy = f"Name one, as in columns={{'value': {self._header[-1]!r}}}."
            raise self.error(f"no column of {self._header} could hold the values. {remedy}")
        for time in self.of.get("time", ()):
            self._take("end", endings(time, self.free))
            join(self.of.pop("date", []), time, self.of.pop("end"))
        # Where the coordinates are r and z, or x and z, the component z is the second.
        axes = [axis for axis in COORDINATES if axis in self.of]
        if not self.is_listed and not "xyz".startswith("".join(axes)):
            for column in self.channels if all(c.component in axes for c in self.channels) else ():
                column.component = str(axes.index(column.component))

    def _take(self, role: str, columns: Iterable[Column]) -> None:
        self.of[role] = list(columns)
        if len(taken := set(self.of[role])) > 1 and role not in (*_WIDE, "unused", "end"):
            raise self._several(role, self.of[role])
        self.used |= taken if role != "unused" else set()
        self.free = [column for column in self.free if column not in taken]

    def _join_parts(self) -> None:
        """Makes a pair's first half the value, so that it is checked as real values are."""
        if not (parts := [role for role in PARTS if self.of.get(role)]):
            return
        if self.of.get("value") or {*parts} not in map(set, PAIRS.items()):
            pairs = "'real' and 'imag', or 'amplitude' and 'phase', and then no 'value'"
            raise self.error(f"`columns` names {parts}. For complex readings, name {pairs}.")
        for role in parts:
            self.of[role][0].unit = unit_of(self.of[role][0])
        self.of["value"] = self.of.pop("real" if "real" in parts else "amplitude")

    def _several(self, role: str, columns: list[Column]) -> Exception:
        names = [column.heading for column in columns]
        remedy = f"Choose, as in columns={{{role!r}: {names[0]!r}}}."
        if role == "value":
            remedy += " List a vector's components there. Give sensors' positions in `sensors`."
            remedy += " Complex halves are 'real' and 'imag', or 'amplitude' and 'phase'."
        return self.error(f"each of {names} could be the {role} column. {remedy}")

    def _measured(self) -> list[Column]:
        return [c for c in self.free if c.is_measured() and not usual_role(c.heading)]

    def _role(self, name: Any) -> str:
        if role := name if name in ("sensor", "unused", *PARTS) else usual_role(str(name)):
            return role
        roles = f"{', '.join([*headings.ROLES, *PARTS])}, date, sensor and unused"
        raise self.error(f"{name!r} in `columns` is not a role. The roles are {roles}.")

    def _rename(self, roles: Any) -> dict[str, str]:
        """A list of roles takes the header's place. It need not count empty columns."""
        filled = [column for column in self.free if column.sample]
        least = self.free.index(filled[-1]) + 1
        if len(roles) != len(filled) and not least <= len(roles) <= len(self.free):
            fault = f"the table has {least} columns, but `columns` lists {len(roles)}."
            raise self.error(f"{fault} Put None for each column to leave out.")
        pairs = zip(filled if len(roles) == len(filled) else self.free, roles, strict=False)
        names = {column: str(name) for column, name in pairs if name not in (None, "", "-", "_")}
        self.free, sensors = list(names), self._sensors.rows if self._sensors else ()
        for column, name in names.items():
            column.heading = name
        plain = "sensor", "date", "time", "T", *PARTS
        return {x: x for x in plain if x in roles and x not in sensors}

    def _take_named(self, given: Mapping[Any, Any], where: str) -> None:
        is_plain = len(self._measured()) < 2 or any(map(usual_role, self._header))
        if not any(self._header) or not (given or self._sensors or is_plain):
            example = [*"xyz"[: len(self.free) - 1], *[None] * (len(self.free) - 4), "value"]
            raise self.error(
                f"no header has known names: the headings are {self._header}. List the roles, as "
                f"in columns={example}. Among them may be 'ux', 'uy', or the names of sensors."
            )
        lengths = [len(x) if isinstance(x, list | tuple) else 0 for x in map(given.get, _WIDE)]
        if lengths[1] not in (0, lengths[0]):
            raise self.error("`columns` must list a value, and any sigma, for each component.")
        columns = self.free
        for key, names in given.items():
            role = key if key == "date" and "time" in given else self._role(key)
            names = [str(name) for name in headings.as_list(names) if name is not None]
            self._take(role, (columns[headings.find_column(self._header, k, where)] for k in names))

    def _sensor_channels(self) -> list[Column]:
        if not self._sensors or "sensor" in self.of:
            return []
        among = self.of.get("value") or self.free
        found = {column: x for column in among if (x := self._sensors.channel(column.heading))}
        if among is not self.free and len(found) < len(among):
            return []
        for column, (sensor, component) in found.items():
            column.sensor, column.component = sensor, component
        return list(found)

    def _components(self, listed: Any) -> list[Column]:
        """The columns of a vector. A list has a heading, or None, for each component in turn."""
        known, found = {*map(usual_role, self._header), *self.of}, []
        if self.is_listed:
            axes = "xyz" if len(listed) <= 3 else map(str, range(len(listed)))
            found = [dict(zip(self.of["value"], compress(axes, listed), strict=False))]
        elif "value" not in known and (self._sensors or known & {*COORDINATES, "time"}):
            # A lone "uy" is a component, but a lone "u" is a scalar as often as not.
            is_sure = self._by_list and any(len(c.heading) > 1 for c in self._measured())
            found = _vectors(self._measured(), 1 if is_sure else 2)
        if len(found) > 1:
            lists = " or ".join(f"columns={{'value': {[c.heading for c in x]}}}" for x in found)
            raise self.error(f"there are several vectors. Choose with {lists}.")
        for column, axis in found[0].items() if found else ():
            column.sensor, column.component = column.heading, axis
        return list(found[0]) if found else []

    def _take_channels(self) -> None:
        channels, names = self.channels, [column.heading for column in self.channels]
        self._take("value", channels)
        if "sigma" not in self.of and any(found := _deviations(channels, self.free)):
            for name, own in zip(names, found, strict=True):
                if len(own) != 1:
                    fault = f"{name!r} has {'more than one' if own else 'no'} sigma, unlike others."
                    raise self.error(f"{fault} Mend that, or pass columns={{'sigma': None}}.")
            self._take("sigma", (column for (column,) in found))
        if len({(column.sensor, column.component) for column in channels}) < len(channels):
            raise self.error(f"two of {names} are one sensor's. Give each a name of its own.")
        if len({bool(column.component) for column in channels}) > 1:
            raise self.error(f"only some of {names} have a component. End each in one, such as _x.")
        has_own = self.of.get("component", "component" in map(usual_role, self._header))
        if channels[0].component and has_own:
            raise self.error(f"a component column beside {names} is unclear. Leave it out.")
        if self._sensors and channels[0].sensor in self._sensors.rows:
            # A table of positions may list further sensors, but a misspelt one must not go unseen.
            absent = sorted({*self._sensors.names} - {column.sensor for column in channels})
            others = [column.heading for column in self._measured()]
            if absent and (others or self._sensors.table is None):
                rest = f", and {others} have no position" * bool(others)
                raise self.error(
                    f"the sensors {absent[:10]} head no column{rest}. Check the names."
                )
            self.of.setdefault("sensor", [])

    def _take_usual(self) -> None:
        if self._sensors and "sensor" not in self.of:
            self._take("sensor", self._sensor_columns())
        claims, keys = defaultdict[Any, list[Column]](list), set(map(name_key, self._header))
        for column in self.free:
            role = usual_role(column.heading)
            # A plain "x" goes before any other name for it, and before a radius.
            is_second = role in COORDINATES and role in keys and name_key(column.heading) != role
            is_second |= role == "r" and "x" in {*map(usual_role, self._header), *self.of}
            if self.of.get(role) != []:
                claims[None if is_second or role in self.of else role].append(column)
        others = [column for column in claims.pop(None, ()) if column.is_measured()]
        wants_value = not ("value" in self.of or claims["value"] or self._by_list)
        for column in [c for c in claims["time"] if name_and_unit(c.heading)[0] == "T"]:
            is_spare = len(claims["time"]) > 1 or (wants_value and not others)
            if not self._is_time(column, is_spare, wants_value):
                claims["time"].remove(column)
                others.append(column)
        # A date and a clock time in two columns are one time, whichever of them is known as such.
        time = claims["time"] or self.of.get("time", [])
        pair = [] if "date" in self.of else date_and_clock({*time, *self.free})
        if time and {*time} <= {*pair} and self.of.get("time") != pair[:1]:
            claims["date"], claims["time"] = pair[:1], pair[1:]
        claims["value"] += others if wants_value else []
        # Only where no one column holds the values, since "Re" or "amplitude" alone may well.
        if len(claims["value"]) > 1 and not self.of.keys() & PARTS:
            for role, column in find_pair(claims["value"], self.error).items():
                self._take(role, [column])
                claims["value"] = []
            self._join_parts()
        for role in filter(claims.get, claims):
            if len(claims[role]) > 1:
                raise self._several(role, claims[role])
            self._take(role, claims[role])

    def _sensor_columns(self) -> list[Column]:
        """Those most likely to hold the sensors' names; or if there are none yet, any names."""
        names, find = self._sensors.names, self._sensors.find
        ranks = {
            c: (headings.is_identifier(c.heading), not any(map(is_number, c.sample)))
            for c in self.free
            if c.heading and not usual_role(c.heading) and (not names or any(map(find, c.sample)))
        }
        if not any(best := max(ranks.values(), default=())):
            fault = f"none of the sensors {names[:10]} is among the headings {self._header}"
            find_pair(self._measured(), self.error)  # It explains a pair for each sensor.
            raise self.error(f"{fault} or in a column of names. Head that column 'sensor'.")
        return [column for column in ranks if ranks[column] == best]

    def _is_time(self, column: Column, is_spare: bool, wants_value: bool) -> bool:
        """A capital T is as often a temperature. Its unit decides, or else the other columns."""
        if column.unit:
            return bool(re.fullmatch(headings.TIME_UNIT, column.unit.lower()))
        is_open = not is_spare and (wants_value or (self.channels and not self._sensors))
        if is_open and not "".join(name_and_unit(name)[0] for name in self._header).isupper():
            other = "the value" if wants_value else "a temperature"
            remedy = "Say which, with columns={'time': 'T'}, {'time': None} or {'value': 'T'}."
            raise self.error(f"the column 'T' may be the time or {other}. {remedy}")
        return not is_spare


def _plain(name: str) -> str:
    return re.sub(r"[\s_]", "", unicodedata.normalize("NFC", name).casefold())


def _vectors(columns: list[Column], least: int) -> list[dict[Column, str]]:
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


def _deviations(channels: list[Column], among: list[Column]) -> list[set[Column]]:
    """For each channel, the columns that are headed like "ux_std", "sigma ux" or "sigma_x"."""
    of = defaultdict[str, set[Column]](set)
    for column, form in product(among, (f"(.+?)(?:{_SIGMA})", f"(?:{_SIGMA})(.+)")):
        if match := re.fullmatch(form, name_key(column.heading)):
            of[match[1]].add(column)
    by_axis = not any(re.fullmatch("(sigma|σ|tau|τ)xy", name_key(c.heading)) for c in among)
    axes = {c: c.component for c in channels if by_axis and c.sensor == c.heading}  # No stresses.
    return [of[name_key(c.heading)] | of[key_of(c.heading)] | of[axes.get(c, "")] for c in channels]
