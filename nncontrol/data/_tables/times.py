"""Dates and clock times as loggers write them, as the time elapsed since an origin."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone
from functools import cache
from itertools import product
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from nncontrol._core.errors import InputError
from nncontrol.data._tables.headings import name_key
from nncontrol.data._tables.values import MOMENT, PLACE, Column, is_missing

# In a heading: a zone, a format that does not begin with the hours, or a unit that suggests one.
_ZONE = rf"(?i:(?<![a-z])(utc|gmt)(?![a-z])( ?[+-] ?\d[\d:.]*)?)|{PLACE}"
_ZONE += r"|(?<=[(\[])([+-]\d\d:?\d\d|Z)(?=[)\]])"
_FORMAT = r"(?<![a-z:])(d+|days?|m+|min[a-z]*|s+|se[ck][a-z]*)(:[a-z]+)+"
_FORMAT += r"|(?<=[(\[])(s|sec|second|min|minute)s?(?=[)\]])"
_FIELDS = {"d": "days", "h": "hours", "m": "minutes", "s": "seconds"}
_EVIDENT = "%Y %m %d|%Y%m%d|%Y %b %d|%d %b %Y|%b %d %Y|%b %d %y"
_ORDERS = {"dmy": "%d %m %Y|%d %m %y|%d %b %y", "mdy": "%m %d %Y|%m %d %y|%d %b %y"}
_ORDERS["ymd"] = "%y %m %d|%y %b %d"
_SECONDS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_zone_names = cache(available_timezones)
# The ends of a time that may stand in columns of their own: their headings, or else their cells.
_NAMED = rf"(UTC|GMT)([+-][\d:]+)?|[+-]\d\d:\d\d|([A-Z]|A[CEKW]|NZ)[SD]T|[CE]ES?T|{PLACE}"
_ENDINGS = {"ampm": r"(?i)[ap]\.?m\.?", "tz.*|timezone|(utc|gmt)offset": _NAMED}


def date_and_clock(columns: Iterable[Column]) -> list[Column]:
    """The one column of dates alone and the one of clock times alone, if there are both."""
    found = {c: x for c in columns if (x := [*filter(None, map(MOMENT.fullmatch, c.sample))])}
    clocks = [column for column in found if not any(moment["date"] for moment in found[column])]
    # A spreadsheet's date comes with the time 00:00.
    dates = [c for c in found.keys() - clocks if not any(_clock(m, "") for m in found[c])]
    return dates + clocks if len(dates) == len(clocks) == 1 else []


def endings(time: Column, among: list[Column]) -> Iterator[Column]:
    """The columns of AM or PM and of the zone, in this order."""
    for (heading, cell), column in product(_ENDINGS.items(), among if time.is_dated() else ()):
        by_cells = all(re.fullmatch(cell, text) for text in column.sample)
        if column.sample and (by_cells or re.fullmatch(heading, name_key(column.heading))):
            yield column


def join(dates: list[Column], time: Column, ends: list[Column]) -> None:
    """Makes the cells of `time` whole, or empty where a part is missing."""
    days = [[re.sub(r"[T ]0?0:00(:00)?$", "", cell) for cell in date.cells] for date in dates]
    rows = zip(*days, time.cells, *(end.cells for end in ends), strict=True)
    time.cells = ["" if any(map(is_missing, row)) else " ".join(row) for row in rows]
    time.caption = " ".join(column.caption for column in (*dates, time))


class Calendar(NamedTuple):
    """The options of `read_table` that turn dates and clock times into numbers."""

    origin: Any
    time_unit: Any
    date_order: str | None
    timezone: str | None

    def elapsed(self, times: Column, series: list[Any]) -> np.ndarray:
        """`series` are the rows of each sensor, whose clock may start anew."""
        fault = "is a date or a clock time, but a model needs the time elapsed since an `origin`."
        remedy = "`origin` needs a `time_unit`, as in origin='2024-05-01 08:00', time_unit='h'."
        times.refuse(self.origin is None or self.time_unit is None, f"{fault} {remedy}")
        for name, choices in ("time_unit", _SECONDS), ("date_order", _ORDERS):
            if (given := getattr(self, name)) not in (None, *choices):
                raise InputError(f"`{name}` must be one of {', '.join(choices)}, not {given!r}.")
        if self.timezone and not _zone(str(self.timezone), any_name=True):
            raise InputError(f"{self.timezone!r} is no zone, such as 'Europe/Berlin' or '+01:00'.")
        count, caption = len(times.cells), times.caption
        if self.origin != "first":  # The origin is one more row.
            times = Column(times.path, [*times.lines, 0], [*times.cells, str(self.origin)])
            series = [*series, np.array([count])]

        # An abbreviation such as CET means nothing without a place.
        short = r"|(?:(?<=[(\[])|(?<=, ))[A-Z]{2,3}T(?=[)\]]|$)" * ("/" in (self.timezone or ""))
        zone = re.search(_ZONE + short, caption.replace("−", "-"))
        format = re.search(_FORMAT, re.sub(r"%|\](?=:)", "", caption.lower()))
        moments: list[Any] = list(map(MOMENT.fullmatch, times.cells))
        clocks = [moment and _clock(moment, format[0] if format else "") for moment in moments]
        fault = f"is unclear under {caption!r}: no date or time like 2024-05-01 08:00:00 or 08:00."
        times.refuse([x is None for x in clocks], f"{fault} A heading may state mm:ss or dd:hh:mm.")
        dates = [moment["date"] for moment in moments]
        fault = f"has {'no' if dates[0] else 'a'} date, unlike the first row."
        times.refuse([bool(date) != bool(dates[0]) for date in dates], fault)
        stated = [zone[0].replace(" ", "") if zone else ""] * count + [""]
        zones = [moment["zone"] or name for moment, name in zip(moments, stated, strict=False)]
        if dates[0]:
            days = self._days(dates[:count], times)
            if dates[-1] not in days:
                days |= self._days(dates[-1:], Column(times.path, [0], times.cells[-1:]))
            local = [days[date] + clock for date, clock in zip(dates, clocks, strict=True)]
            seconds = self._instants(local, zones, series, times)
        else:
            offsets = [_zone(name or self.timezone or "") or name for name in zones]
            differs = [x != offsets[0] and bool(x or i < count) for i, x in enumerate(offsets)]
            times.refuse(differs, "is in another time zone than the first row. Add the dates.")
            seconds = _past_midnight(clocks, series, times)
        start = seconds.min() if self.origin == "first" else seconds[-1]
        return (seconds[:count] - start) / _SECONDS[self.time_unit]

    def _days(self, dates: list[str], times: Column) -> dict[str, Any]:
        """The days, in the one order of day, month and year that suits all of them."""
        orders = [self.date_order] if self.date_order else _ORDERS
        fitting = {order: {date: _day(date, order) for date in set(dates)} for order in orders}
        for date in dict.fromkeys(dates):
            if not (fitting := {order: days for order, days in fitting.items() if days[date]}):
                order = self.date_order or "of the dates before it"
                times.refuse([x == date for x in dates], f"is no date in the order {order}.")
        for date in dict.fromkeys(dates):
            if len(meant := {f"{days[date]:%Y-%m-%d}": k for k, days in fitting.items()}) > 1:
                remedy = " or ".join(f"date_order={order!r}" for order in meant.values())
                fault = f"may mean {' or '.join(meant)}. Say which, with {remedy}."
                times.refuse([x == date for x in dates], fault)
        return next(iter(fitting.values()))

    def _instants(self, local: Any, zones: list[str], series: list[Any], times: Column) -> Any:
        """Seconds since the first row. When clocks go back, the order tells the hours apart."""
        remedy = "Name the clock's zone, as in timezone='Europe/Berlin', or '+01:00' if fixed."
        if not (usual := _zone(self.timezone or "", any_name=True)):
            fault = f"has {'no' if zones[0] else 'a'} time zone, unlike the first row. {remedy}"
            times.refuse([bool(zone) != bool(zones[0]) for zone in zones], fault)
        folds = [_folds(time, zone, usual or UTC) for time, zone in zip(local, zones, strict=True)]
        for name in (name for name, both in zip(zones, folds, strict=True) if not both):
            fault = f"has an unknown zone, {name}, or one that is not in force. {remedy}"
            times.refuse([not both for both in folds], fault)
        spans = np.array([(both[0], both[-1]) for both in folds]) - folds[0][0]
        early, late = np.vectorize(timedelta.total_seconds)(spans).T
        times.refuse(early > late, f"does not exist, since the clocks skip that hour. {remedy}")
        repeats, unclear = np.zeros((2, len(local)), bool)
        for rows in series:
            if not (usual or zones[0]) and len(rows) > 1:
                repeats[_repeated_hours(rows, early, local)] = True
            twice = rows[early[rows] != late[rows]]
            for day in {local[row].date() for row in twice}:
                night = twice[[local[row].date() == day for row in twice]]
                back = np.flatnonzero(np.diff(early[night]) <= 0) + 1
                unclear[night], second = len(back) != 1, night[min(back, default=0) :]
                early[second] = late[second]
        times.refuse(repeats, f"repeats an hour, as at the end of summer time. {remedy}")
        times.refuse(unclear, "comes twice, and the rows' order does not tell. Add its offset.")
        return early


def _past_midnight(clocks: list[Any], series: list[Any], times: Column) -> np.ndarray:
    """Seconds from clock times alone. A step back by over twelve hours has passed midnight."""
    plain, day = np.array([clock.total_seconds() for clock in clocks]), _SECONDS["d"]
    seconds, (back, starts) = plain.copy(), np.zeros((2, len(plain)), bool)
    for rows in series if plain.max() <= day else ():  # Or else it is a stopwatch.
        steps = np.diff(plain[rows], prepend=plain[0 if times.lines[-1] else -1])
        back[rows[1:]], starts[rows[0]] = (steps[1:] < 0) & (steps[1:] >= -day / 2), True
        seconds[rows] += day * np.cumsum(steps < -day / 2)
    times.refuse(back, "may or may not be on the next day. Sort the rows, or add the dates.")
    if (seconds != plain).any():
        early = starts & (seconds < seconds[starts].max() - day / 2)
        times.refuse(early, "may be before or after the midnight in this table. Add the dates.")
    return seconds


def _repeated_hours(rows: Any, seconds: Any, local: list[datetime]) -> list[int]:
    """A sensor's only step back in a day, if it is in an hour that comes twice somewhere."""
    usual = np.median(steps := np.diff(seconds[rows]))
    # The newest row may come first, and hourly readings stand still rather than step back.
    back = np.flatnonzero(steps * (-1 if usual < 0 else 1) < 60 * (abs(abs(usual) - 3600) < 60))
    count = Counter(local[row].date() for row in rows[back + 1])
    lone = [i for i in back if count[local[rows[i + 1]].date()] == 1 and abs(steps[i]) <= 3600]
    return [rows[i + 1] for i in lone if _come_twice(local[rows[i]], local[rows[i + 1]])]


@cache
def _come_twice(*times: datetime) -> bool:
    zones = (_zone(name, any_name=True) for name in _zone_names())
    return any(all(z.utcoffset(t) > z.utcoffset(t.replace(fold=1)) for t in times) for z in zones)


def _folds(local: datetime, name: str, usual: Any) -> list[datetime]:
    """The earliest and the latest instant that a time may mean. `name` may be an abbreviation."""
    both = [local.replace(tzinfo=_zone(name) or usual, fold=fold) for fold in (0, 1)]
    return [t.astimezone(UTC) for t in both if _zone(name) or name.upper() in ("", t.tzname())]


def _clock(moment: re.Match, format: str) -> timedelta | None:
    """The time of day or on a stopwatch, if that is clear. `format` is what the heading states."""
    numbers = re.findall(r"[^:]+" if ":" in (text := moment["clock"] or "0:00") else "..", text)
    fields = "hms" if len(numbers) > 2 else "hm"
    if format and not moment["date"] and len(numbers) == max(format.count(":"), 1) + 1:
        fields = "".join("?" if field[:2] == "ms" else field[0] for field in format.split(":"))
    is_known = fields in ("hm", "hms", "ms", "dh", "dhm", "dhms") and len(fields) == len(numbers)
    if not is_known or (fields[-1] != "s" and not numbers[-1].isdigit()):
        return None
    parts = {_FIELDS[f]: float(x.replace(",", ".")) for f, x in zip(fields, numbers, strict=True)}
    if moment["half"] and parts.get("hours", 13) <= 12:
        parts["hours"] = parts["hours"] % 12 + 12 * (moment["half"].lower() == "p")
    clock = timedelta(int(moment["days"] or 0)) + timedelta(**parts)
    return None if moment["date"] and clock > timedelta(1) else clock


def _day(text: str, order: str) -> datetime | None:
    words = " ".join(re.findall(r"(?i)\d+|(?<![a-z])[a-z]{3}", text))
    for format in f"{_EVIDENT}|{_ORDERS[order]}".split("|"):
        with suppress(ValueError):
            return day if 1 < (day := datetime.strptime(words, format)).year < 9999 else None
    return None


@cache
def _zone(name: str, any_name: bool = False) -> Any:
    """An offset or a place. In a file, a name such as CET is only an abbreviation."""
    if match := re.fullmatch(r"(?i)z|(?:utc|gmt)|(?:utc|gmt)?([+-])([01]?\d):?([0-5]\d)?", name):
        offset = timedelta(hours=int(match[2] or 0), minutes=int(match[3] or 0))
        return timezone(-offset if match[1] == "-" else offset)
    return ZoneInfo(name) if name and (any_name or "/" in name) and name in _zone_names() else None
