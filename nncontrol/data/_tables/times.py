"""Dates and clock times as loggers write them, as the time elapsed since an origin."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from pathlib import Path
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from nncontrol._core.errors import InputError
from nncontrol.data._tables.columns import COORDINATES, LABELS
from nncontrol.data._tables.numbers import is_missing

_MONTHS = "january february march april may june july august september october november december"
_MOMENT = re.compile(
    r"""(?ix)
    (?: (?P<days>\d{1,6})\ days?,?\s+(?=\d)  # A spreadsheet's duration.
      | (?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+)?
        (?P<date> \d{1,4}(?P<mark>[-/.])\ ?\d\d?(?P=mark)\ ?\d{1,4}
                | \d{1,4}[-/.\ ]{0,2}[a-z]{3,9}[-/.,\ ]{0,2}\d{1,4}
                | [a-z]{3,9}\.?[-/\ ]\d\d?(?:st|nd|rd|th)?[-/,\ ]{1,2}\d{2,4} )
        (?:$|T|_|,?\s+) )?
    (?: (?P<h>\d{1,6}):(?P<m>[0-5]\d)(?::(?P<s>[0-5]\d(?:[.,]\d+)?))?
        \s*(?:(?P<half>[ap])\.?m\.?)?
        \s*(?P<zone>(?:utc|gmt)?[+-](?:[01]?\d)(?::?[0-5]\d)?|z|[a-z]{3,5})? )?"""
)
_COMPACT = re.compile(r"^(\d{4})(\d\d)(\d\d)[T_ ](\d\d)(\d\d)(\d\d)")
# In a heading: a format that does not begin with the hours, or a unit that suggests one.
_FORMAT = re.compile(
    r"(?<![a-z:])(d+|days?|m+|min[a-z]*|s+|se[ck][a-z]*)(:[a-z]+)+"
    r"|(?<=[(\[])(s|sec|second|min|minute)s?(?=[)\]])"
)
_ZONE = re.compile(
    r"""(?x) (?<![A-Za-z]) (?i:utc|gmt) (?![A-Za-z]) (?:\ ?[+-]\ ?\d[\d:.]*)?
    | (?<=[(\[]) (?:[+-]\d\d:?\d\d|Z) (?=[)\]])
    | (?:A[a-z]+(?:ca|ia|ic)|Europe|Indian|Pacific|US|Etc)/[\w/+-]+"""
)
_ORDERS = ("dmy", "mdy", "ymd")
_SECONDS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_DAY = timedelta(days=1)
Refuse = Callable[[Any, str], InputError]


class Moment(NamedTuple):
    date: str | None
    clock: timedelta | None
    zone: str | None


def parse(cell: str) -> Moment | None:
    """The parts of a date, a clock time or both. None for any other text."""
    match = _MOMENT.fullmatch(_COMPACT.sub(r"\1-\2-\3T\4:\5:\6", cell)) if len(cell) < 60 else None
    if not match or not (match["date"] or match["h"]):
        return None
    if not all(map(_month, re.findall(r"(?i)[a-z]{3,}", match["date"] or ""))):
        return None
    if not match["h"]:
        return Moment(match["date"], None, None)
    hours, seconds = int(match["h"]), float((match["s"] or "0").replace(",", "."))
    if match["half"]:
        if hours > 12:
            return None
        hours = hours % 12 + 12 * (match["half"].lower() == "p")
    clock = timedelta(int(match["days"] or 0), seconds, minutes=int(match["m"]), hours=hours)
    return None if match["date"] and clock > _DAY else Moment(match["date"], clock, match["zone"])


def date_and_clock(columns: Sequence[Sequence[str]]) -> tuple[int, int] | None:
    """The one column of dates alone and the one of clock times alone, if there are both."""
    found = [[moment for cell in cells[:20] if (moment := parse(cell))] for cells in columns]
    # A spreadsheet's date comes with the time 00:00.
    dates = [
        i for i, some in enumerate(found) if some and all(m.date and not m.clock for m in some)
    ]
    clocks = [i for i, some in enumerate(found) if some and not any(m.date for m in some)]
    return (dates[0], clocks[0]) if len(dates) == len(clocks) == 1 else None


@dataclass
class Calendar:
    """The options of `read_table` that turn dates and clock times into numbers."""

    origin: Any
    time_unit: str | None
    date_order: str | None
    timezone: str | None

    def __post_init__(self) -> None:
        for name, choices in (("time_unit", list(_SECONDS)), ("date_order", _ORDERS)):
            if (given := getattr(self, name)) not in (None, *choices):
                raise InputError(f"`{name}` must be one of {', '.join(choices)}, not {given!r}.")
        try:
            self._zone = self.timezone and (_offset(self.timezone) or ZoneInfo(self.timezone))
        except (KeyError, OSError, TypeError, ValueError):
            raise InputError(
                f"`timezone` must be like 'Europe/Berlin' or '+01:00', not {self.timezone!r}. "
                "On a system with no database of zones, names need `pip install tzdata`."
            ) from None

    def elapsed(
        self,
        cells: list[str],
        dates: list[str] | None,
        series: Any,
        caption: str,
        where: Callable[[int], str],
    ) -> np.ndarray:
        """(n,) times. `series` numbers the sensors, whose rows may each start the clock anew."""

        def refuse(row: Any, fault: str) -> InputError:
            if row == len(cells):
                return InputError(f"The origin {texts[row]!r} {fault}")
            return InputError(f"{where(row)}: {texts[row][:60]!r} {fault}")

        texts = cells
        if dates is not None:
            days = (re.sub(r"[T ]0?0:00(:00)?$", "", day) for day in dates)
            texts = [f"{day} {cell}" for day, cell in zip(days, cells, strict=True)]
        if self.origin is not None and self.time_unit is None:
            raise refuse(
                0,
                "is a date or a clock time, so `origin` needs a `time_unit` beside it: that of the "
                "model's times, 'ms', 's', 'min', 'h' or 'd'.",
            )
        if self.origin is None or self.time_unit is None:
            raise refuse(
                0,
                "is a date or a clock time, but a model needs the time elapsed since its start. "
                "Say when that is, and in which unit, as in origin='2024-05-01 08:00' (or 'first') "
                "and time_unit='min'.",
            )
        first = self.origin == "first"
        texts = [*texts, texts[0] if first else _as_stated(str(self.origin), caption)]
        known = {text: parse(text) for text in set(texts)}
        moments: list[Any] = [known[text] for text in texts]
        for row, moment in enumerate(moments):
            if moment is None:
                raise refuse(row, "is no date or time like 2024-05-01 08:00:00 or 08:00.")
            if bool(moment.date) != bool(moments[0].date):
                has = "a date" if moment.date else "no date"
                raise refuse(row, f"has {has}, unlike {texts[0]!r}. Give one in both or neither.")
        if zone := self._stated_zone(caption):
            own = len(cells) + first
            moments[:own] = [m._replace(zone=m.zone or zone) for m in moments[:own]]
        if moments[0].date:
            seconds = self._instants(moments, np.append(series, -1), first, refuse)
        else:
            moments = [m._replace(zone=m.zone or self.timezone) for m in moments]
            seconds = _past_midnight(moments, series, refuse)
        start = seconds[:-1].min() if first else seconds[-1]
        return (seconds[:-1] - start) / _SECONDS[self.time_unit]

    def _stated_zone(self, caption: str) -> str | None:
        if match := _ZONE.search(caption.replace("−", "-")):
            return match[0].replace(" ", "")
        # An abbreviation such as CET means nothing without a place.
        match = re.search(r"(?:[(\[]|, )([A-Z]{2,3}T)(?:[)\]]|$)", caption)
        return match[1] if match and "/" in (self.timezone or "") else None

    def _instants(self, moments: list[Any], series: Any, first: bool, refuse: Refuse) -> np.ndarray:
        written = [moment.date for moment in moments]
        days = self._days(written[:-1], refuse)
        if written[-1] not in days:
            days |= self._days(written[-1:], lambda _, fault: refuse(len(written) - 1, fault))
        readings = {}  # In the night when clocks go back, a time may mean two instants.
        for row, moment in enumerate(moments):
            if moment in readings:
                continue
            if not self._zone and bool(moment.zone) != bool(moments[0].zone):
                raise refuse(
                    row,
                    f"has {'a' if moment.zone else 'no'} time zone, unlike the first row. Say "
                    "which holds where none is given, as in timezone='Europe/Berlin' or 'UTC'.",
                )
            local = days[moment.date] + (moment.clock or timedelta())
            fixed = _offset(moment.zone or "")
            both = [local.replace(tzinfo=fixed or self._zone or UTC, fold=f) for f in (0, 1)]
            if moment.zone and not fixed:
                both = [t for t in both if t.tzname() == moment.zone.upper()]
            if not both:
                raise refuse(
                    row,
                    f"has an unknown zone, {moment.zone}, or one that is not in force on that day. "
                    "Write its offset, as in UTC+01:00, or name it: timezone='Europe/Berlin'.",
                )
            readings[moment] = [t.astimezone(UTC) for t in (both[0], both[-1])]
            if readings[moment][0] > readings[moment][1]:
                raise refuse(
                    row,
                    f"does not exist in {fixed or self.timezone}, where the clocks skip that hour. "
                    "If the logger kept one time all year, give its offset: timezone='+01:00'.",
                )
        zero = readings[moments[0]][0]
        since = {key: [(t - zero).total_seconds() for t in pair] for key, pair in readings.items()}
        early, late = np.array([since[moment] for moment in moments]).T
        if not (self._zone or moments[0].zone):
            _check_summer_time(zero.replace(tzinfo=None), early, written, series, refuse)
        twice = np.flatnonzero((early != late)[: -1 if first else None])
        for sensor, day in {(series[row], days[written[row]]) for row in twice}:
            rows = [row for row in twice if (series[row], days[written[row]]) == (sensor, day)]
            if len(back := np.flatnonzero(np.diff(early[rows]) <= 0)) != 1:
                raise refuse(
                    rows[0],
                    f"comes twice in {moments[rows[0]].zone or self.timezone}, where the clocks go "
                    "back, and the order of the rows does not tell which is meant. Add the offset, "
                    "such as +02:00.",
                )
            early[rows[back[0] + 1 :]] = late[rows[back[0] + 1 :]]
        return early

    def _days(self, written: list[str], refuse: Refuse) -> dict[str, Any]:
        """The days, in the one order of day, month and year that suits all of them."""
        orders = [self.date_order] if self.date_order else _ORDERS
        texts = dict.fromkeys(written)
        fitting = {order: {text: _day(text, order) for text in texts} for order in orders}
        for text in texts:
            fitting = {order: days for order, days in fitting.items() if days[text]}
            if not fitting:
                order = self.date_order or "of the dates before it"
                raise refuse(written.index(text), f"is no date, or none in the order {order}.")
        for text in texts:
            if len(meant := {days[text]: order for order, days in fitting.items()}) > 1:
                raise refuse(
                    written.index(text),
                    f"may mean {' or '.join(f'{day:%Y-%m-%d}' for day in meant)}. Say which, with "
                    f"{' or '.join(f'date_order={order!r}' for order in meant.values())}.",
                )
        return next(iter(fitting.values()))


def take_dates(
    cells: dict[str, list[str]],
    missing: set[str],
    calendar: Calendar | None,
    caption: str,
    path: Path,
) -> list[list[str]]:
    """Takes the columns of clock times and dates out of `cells`, with "" in their gaps."""
    if "time" in cells:
        try:
            cells["time"] = [c if c in missing else _as_stated(c, caption) for c in cells["time"]]
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
    first = next((c for c in cells.get("time", ()) if not is_missing(c) and c not in missing), "")
    if "date" in cells or parse(first):
        taken = [cells.pop(role) for role in ("time", "date") if role in cells]
        return [["" if is_missing(c) or c in missing else c for c in column] for column in taken]
    if calendar and (calendar.origin is not None or calendar.time_unit):
        raise InputError(
            f"{path}: `origin` and `time_unit` are for dates and clock times such as "
            "2024-05-01 08:00, but "
            + (
                f"its times begin with {first[:40]!r}. Numbers are read as they are."
                if first
                else "no column is known as the time. Name it, as in columns={'time': 'Zeit'}."
            )
        )
    return []


def elapsed_times(
    dated: list[list[str]],
    found: dict[str, Any],
    calendar: Calendar,
    caption: str,
    where: Callable[[int], str],
) -> np.ndarray:
    """(n,) from what `take_dates` took, with NaN in the gaps. `found` tells the sensors apart."""
    times = np.full(len(dated[0]), np.nan)
    if (rows := np.flatnonzero(list(map(all, zip(*dated, strict=True))))).size:
        series = np.zeros(len(rows), int)
        for role in found.keys() & {*COORDINATES, *LABELS}:
            codes = np.unique(found[role][rows], return_inverse=True)[1]
            series = np.unique(series * len(rows) + codes, return_inverse=True)[1]
        clocks, *dates = ([column[row] for row in rows] for column in dated)
        times[rows] = calendar.elapsed(
            clocks, dates[0] if dates else None, series, caption, lambda i: where(rows[i])
        )
    return times


def _as_stated(cell: str, caption: str) -> str:
    """`cell` as hours, minutes and seconds, if it is in a format that its heading states."""
    if ":" not in cell or not re.fullmatch(r"\d{1,6}(:\d+)+([.,]\d+)?", cell):
        return cell
    stated = _FORMAT.search(re.sub(r"%|\](?=:)", "", caption.lower()))
    if not stated or cell.count(":") != max(stated[0].count(":"), 1):
        return cell
    fields = "".join("?" if field[:2] == "ms" else field[0] for field in stated[0].split(":"))
    if fields not in ("ms", "dh", "dhm", "dhms"):
        raise InputError(
            f"{cell!r} is unclear under the heading {caption!r}. Write the times as hh:mm, "
            "hh:mm:ss, mm:ss or dd:hh:mm:ss, and state which in the heading."
        )
    parts = dict(zip(fields, cell.split(":"), strict=True))
    if not all(parts.get(field, "0").isdigit() for field in "hm"):
        return cell
    d, h, m = (int(parts.get(field, 0)) for field in "dhm")
    return f"{24 * d + h + m // 60}:{m % 60:02}:{parts.get('s', '00')}"


def _check_summer_time(
    zero: datetime, seconds: np.ndarray, days: list[str], series: Any, refuse: Refuse
) -> None:
    """Refuses a sensor's only step back in a day, if in an hour that comes twice somewhere."""
    order = np.argsort(series, kind="stable")
    pairs = np.column_stack([order[:-1], order[1:]])[np.diff(series[order]) == 0]
    steps = np.diff(seconds[pairs]).ravel()
    usual = np.median(steps) if steps.size else 0
    # The newest row may come first, and hourly readings stand still rather than step back.
    back = pairs[steps * (-1 if usual < 0 else 1) < 60 * (abs(abs(usual) - 3600) < 60)]
    count = Counter(key for pair in back for key in {(series[i], days[i]) for i in pair})
    lone = {
        tuple(zero + timedelta(seconds=s) for s in seconds[[i, j]]): j
        for i, j in back
        if count[series[j], days[j]] == 1 and abs(seconds[j] - seconds[i]) <= 3600
    }
    zones = [ZoneInfo(name) for name in available_timezones()] if lone else []
    for times, row in lone.items():
        for zone in zones:
            local = [t.replace(tzinfo=zone) for t in times]
            if all(t.replace(fold=1).timestamp() > t.timestamp() for t in local):
                raise refuse(
                    row,
                    "repeats an hour, as a clock does at the end of summer time. Name the clock's "
                    "zone, as in timezone='Europe/Berlin', or timezone='+01:00' if it was not put "
                    "back.",
                )


def _past_midnight(moments: list[Any], series: Any, refuse: Refuse) -> np.ndarray:
    """Seconds from clock times alone. A step back by over twelve hours has passed midnight."""
    zones = {zone: _offset(zone or "") or zone for zone in {moment.zone for moment in moments}}
    for row, moment in enumerate(moments):
        if zones[moment.zone] != zones[moments[0].zone] and (moment.zone or row < len(series)):
            raise refuse(row, "is in another time zone than the first row. Add the dates.")
    seconds, day = np.array([moment.clock.total_seconds() for moment in moments]), 86400
    if seconds.max() > day:  # A stopwatch.
        return seconds
    order = np.argsort(series, kind="stable")
    sensors, clocks = np.split(order, np.flatnonzero(np.diff(series[order])) + 1), seconds.copy()
    for rows in sensors:
        steps = np.diff(clocks[rows], prepend=clocks[-1])
        for row in rows[1:][(steps[1:] < 0) & (steps[1:] >= -day / 2)]:
            raise refuse(
                row,
                "is earlier than the reading before it, and may or may not be on the next day. "
                "Sort the rows by time, or add the dates.",
            )
        seconds[rows] += day * np.cumsum(steps < -day / 2)
    starts = np.array([rows[0] for rows in sensors])
    if (seconds != clocks).any() and np.ptp(seconds[starts]) > day / 2:
        row = starts[seconds[starts].argmin()]
        raise refuse(row, "may be before or after the midnight in this table. Add the dates.")
    return seconds


def _day(text: str, order: str) -> datetime | None:
    parts = re.findall(r"\d+|[a-z]{3,}", text.lower())
    if len(parts[0]) == 4 and parts[0].isdigit():
        order = "ymd"
    elif not text[0].isdigit():
        order = "mdy"
    elif not parts[1].isdigit():
        order = "ymd" if order == "ymd" and len(parts[2]) < 4 else "dmy"
    day, month, year = (parts[order.index(letter)] for letter in "dmy")
    if len(year) in (2, 4):
        century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
        with suppress(ValueError):
            found = date(century + int(year), _month(month) or int(month), int(day))
            return datetime(found.year, found.month, found.day) if 1 < found.year < 9999 else None
    return None


def _month(word: str) -> int:
    months = enumerate(_MONTHS.split(), 1)
    return next((number for number, name in months if name.startswith(word.lower())), 0)


def _offset(zone: str) -> tzinfo | None:
    if zone.upper() in ("Z", "UTC", "GMT"):
        return UTC
    if match := re.fullmatch(r"(?i)(?:utc|gmt)?([+-])([01]?\d):?(\d\d)?", zone):
        hours = int(match[2]) + int(match[3] or 0) / 60
        return timezone(timedelta(hours=hours if match[1] == "+" else -hours))
    with suppress(KeyError, OSError, ValueError):
        return ZoneInfo(zone) if "/" in zone else None
    return None
