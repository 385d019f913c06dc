import datetime as dt

import openpyxl
import pytest
from pytest import approx

from nncontrol import InputError
from nncontrol.data import read_table

START = {"origin": "2024-02-28 23:00", "time_unit": "h"}
BERLIN = {"timezone": "Europe/Berlin"}


@pytest.fixture
def times(write):
    def times(cells, **options):
        rows = "".join(f"{cell};{i}\n" for i, cell in enumerate(cells.split("|")))
        return read_table(write(f"time;u\n{rows}"), **START | options).times.tolist()

    return times


@pytest.mark.parametrize(
    "cells",
    [
        "2024-02-28T23:30:00|2024-03-01T00:00:00.000",
        "2024/2/28 23:30|2024/2/29 24:00",
        "20240228T233000|20240301_000000",
        "28.02.2024 23:30:00,0|01.03.2024",
        "28/02/2024, 23:30|1/3/2024 0:00",
        "2/28/2024 11:30 PM|3/1/2024 12:00:00 am",
        "28-Feb-2024 23:30|1 March 2024 00:00",
        "Wed, Feb 28, 2024 11:30 p.m.|Mar 1st 2024",
    ],
)
def test_spellings_across_a_leap_day(times, cells):
    assert times(cells) == [0.5, 25]


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        ("01/03/2024|02/03/2024", {"date_order": "dmy"}, [25, 49]),
        ("03/01/24|03/02/24", {"date_order": "mdy"}, [25, 49]),
        ("03/03/2024", {}, [73]),
        ("2024-03-02|2024-03-01|NaN", {"origin": "first", "time_unit": "d"}, [1, 0]),
        ("2024-03-01 00:00:00.001", {"origin": dt.date(2024, 3, 1), "time_unit": "ms"}, [1]),
        ("2024-02-29T00:00Z|2024-02-29T00:00-0530", {"timezone": "+01:00"}, [2, 7.5]),
        ("2024-02-29 02:00 UTC+2", {"origin": "2024-02-28T23:00Z"}, [1]),
        ("2024-03-31 01:30|2024-03-31 03:30", {"origin": "first", **BERLIN}, [0, 1]),
        (
            "2024-10-27 02:00|2024-10-27 02:00|2024-10-27 03:00",
            {"origin": "first", **BERLIN},
            [0, 1, 2],
        ),
        ("2024-10-27 02:00 CET|2024-10-27 02:00 CEST", {"origin": "first", **BERLIN}, [1, 0]),
        ("22:30|23:30|00:30|12:00|23:00|01:00", {"origin": "23:00"}, [-0.5, 0.5, 1.5, 13, 24, 26]),
        ("00:30|01:00", {"origin": dt.time(23)}, [1.5, 2]),
        ("0:00:36|25:00:00|2 days, 1:00:00", {"origin": "0:00"}, [0.01, 25, 49]),
    ],
)
def test_orders_zones_and_midnights(times, cells, options, expected):
    assert times(cells, **options) == approx(expected, abs=1e-12)


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        ("2024-03-01", {"origin": None}, "line 2: .*origin="),
        ("01/01/2024|01/03/2024", {}, "line 3: .*2024-03-01 or 2024-01-03.*date_order='dmy'"),
        ("13/03/24", {}, "2024-03-13 or 2013-03-24"),
        ("13/03/2024|03/13/2024", {}, "line 3: .*order of the dates before"),
        ("2023-02-29", {}, "line 2: .*no date"),
        ("2024-03-01|2024-03-01 25:00", {}, "line 3: .*no date or time"),
        ("2024-03-01|7", {}, "line 3: '7'"),
        ("2024-03-01 10:00|11:00", {}, "line 3: .*has no date"),
        ("10:00", {}, "origin .* has a date"),
        ("2024-03-01", {"origin": "1/2/2024"}, "origin .* may mean"),
        ("2024-03-01T10:00Z", {}, "origin .* no time zone"),
        ("2024-03-01 10:00 IST", {"origin": "first"}, "unknown zone"),
        ("2024-03-31 02:30", BERLIN, "does not exist"),
        ("2024-10-27 02:30", BERLIN, "comes twice"),
        ("18:00|09:00", {"origin": "first"}, "line 3: .*next day"),
        ("45413.5", {}, "Numbers are read as they are"),
        ("2024-03-01", {"time_unit": "month"}, "one of ms, s"),
        ("2024-03-01", {"timezone": "Berlin"}, "Europe/Berlin"),
    ],
)
def test_nothing_is_guessed(times, cells, options, message):
    with pytest.raises(InputError, match=message):
        times(cells, **options)


@pytest.mark.parametrize(
    ("header", "separator", "columns"),
    [
        ("Date,Time,u", ",", None),
        ("Date,Hour,u", ",", None),
        ("Datum;Uhrzeit;u", ";", {"time": "Uhrzeit"}),
        ("a,b,u", ",", {"date": "a", "time": "b"}),
        ("date time u", " ", None),
        ("timestamp u", " ", None),
        ("#", "\t", ["date", "time", "value"]),
    ],
)
def test_date_and_clock_in_two_columns(write, header, separator, columns):
    rows = "28.02.2024,23:15,NaN\n28.02.2024,23:30,1\n01.03.2024,00:00,2\n".replace(",", separator)
    table = read_table(write(f"{header}\n{rows}"), columns=columns, **START)
    assert (table.times.tolist(), table.values.tolist()) == ([0.5, 25], [1, 2])
    assert (table.skipped, table.units["time"]) == (1, "h")


def test_the_blanks_of_a_date_separate_nothing(write):
    assert read_table(write("date,u\n1 Mar 2024,0.5\n"), **START).times.tolist() == [25]


def test_each_sensor_has_its_own_clock(write):
    path = write("x,time,u\n1,08:00,1\n1,22:00,2\n2,08:00,3\n2,22:00,4\n")
    assert read_table(path, origin="08:00", time_unit="h").times.tolist() == [0, 14, 0, 14]
    path = write("x,time,u\n1,23:00,1\n1,01:00,2\n2,02:00,3\n")
    assert read_table(path, origin="23:00", time_unit="h").times.tolist() == [0, 2, 3]
    with pytest.raises(InputError, match=r"line 4: .*before or after the midnight"):
        read_table(path, origin="00:00", time_unit="h")


@pytest.mark.parametrize("apart", [False, True])
def test_a_spreadsheets_date_cells(tmp_path, apart):
    book = openpyxl.Workbook()
    book.active.append(["Date", "Time", "u"] if apart else ["Date/Time", "u"])
    for moment in dt.datetime(2024, 2, 28, 23, 30), dt.datetime(2024, 3, 1):
        book.active.append([moment.date(), moment.time(), 1.5] if apart else [moment, 1.5])
    book.save(tmp_path / "log.xlsx")
    assert read_table(tmp_path / "log.xlsx", **START).times.tolist() == [0.5, 25]


def log(write, heading, cells):
    """A table whose `heading` has the row of units, if any, after a bar."""
    top = "".join(f"{a};{b}\n" for a, b in zip(heading.split("|"), "uK", strict=False))
    return write(top + "".join(f"{cell};{i}\n" for i, cell in enumerate(cells.split("|"))))


@pytest.mark.parametrize(
    ("heading", "cells", "origin", "expected"),
    [
        ("Time (mm:ss)", "00:20|01:00|75:30|1:20:00", "00:10", [10, 50, 4520, 4790]),
        ("Time [min:sec]", "0:20.5|NA|1:00,25", "0:00", [20.5, 60.25]),
        ("Time|MM:SS.0", "00:20|00:40", "first", [0, 20]),
        ("Time ([mm]:ss)", "00:20|00:40", dt.time(0, 0, 5), [15, 35]),
        ("Time (%M:%S)", "00:20|00:40", "0:00", [20, 40]),
        ("Time (hh:mm)", "00:20|00:40", "0:00", [1200, 2400]),
        ("Time (solar)", "00:20|00:40", "0:00", [1200, 2400]),
        ("Time (h:min:s)", "00:20|0:40:01", "0:00", [1200, 2401]),
        ("Time (dd:hh:mm)", "00:01:30|02:00:00", "0:00", [5400, 172800]),
        ("Time (d:h:m:s)", "0:01:30:05|1:00:00:00", "0:00", [5405, 86400]),
    ],
)
def test_the_format_in_a_heading(write, heading, cells, origin, expected):
    table = read_table(log(write, heading, cells), origin=origin, time_unit="s")
    assert table.times.tolist() == expected


@pytest.mark.parametrize(
    ("heading", "hours"),
    [
        ("Time (UTC)", 3),
        ("Time|utc", 3),
        ("Time [Z]", 3),
        ("Date Time, GMT+02:00", 1),
        ("Time (yyyy-mm-dd hh:mm, UTC -5)", 8),
        ("Time|+05:30", -2.5),
        ("Time (Europe/London)", 2),
        ("Time (CEST)", 1),
        ("Date/Time (local)", 1),
    ],
)
def test_the_zone_in_a_heading(write, heading, hours):
    path = log(write, heading, "2024-07-01 12:00|2024-07-01 20:00Z")
    table = read_table(path, origin="2024-07-01 11:00", time_unit="h", **BERLIN)
    assert table.times.tolist() == [hours, 11]


def test_the_zone_above_a_column_of_dates(write):
    path = write("Date (UTC),Time,u\n2024-07-01,12:00,1\n")
    assert read_table(path, origin="2024-07-01 12:00+02:00", time_unit="h").times.tolist() == [2]


@pytest.mark.parametrize(
    ("heading", "cells", "options", "message"),
    [
        ("Time (mm:ss:ms)", "00:20:50", {}, "'00:20:50' is unclear under"),
        ("Time (min)", "1:30", {}, "'1:30' is unclear under"),
        ("Time (UTC)", "2024-07-01 12:00", {}, "origin .* no time zone"),
        ("Time (UTC+99)", "2024-07-01 12:00", BERLIN, "line 2: .*unknown zone"),
        ("Time (CET)", "2024-07-01 12:00", BERLIN, "line 2: .*CET.*not in force"),
        ("Time (UTC)", "12:00", {"origin": "11:00", **BERLIN}, "origin .* another time zone"),
    ],
)
def test_a_heading_that_leaves_the_time_open(write, heading, cells, options, message):
    with pytest.raises(InputError, match=message):
        read_table(log(write, heading, cells), **START | options)


def night(clocks, day="2024-10-27"):
    return "|".join(f"{day} {clock}" for clock in clocks.split())


@pytest.mark.parametrize(
    ("cells", "zone", "line", "hours"),
    [
        (night("1:30 2:00 2:30 2:00 2:30"), "Europe/Berlin", 5, [0, 0.5, 1, 1.5, 2]),
        (night("1:00 2:00 2:00 3:00"), "Europe/Berlin", 4, [0, 1, 2, 3]),
        (night("1:15 1:45 1:15 1:45", "2023-11-05"), "America/Denver", 4, [0, 0.5, 1, 1.5]),
    ],
)
def test_the_end_of_summer_time_with_no_zone(times, cells, zone, line, hours):
    with pytest.raises(InputError, match=f"line {line}: .*summer time.*timezone="):
        times(cells)
    with pytest.raises(InputError, match="summer time"):
        times("|".join(cells.split("|")[::-1]))
    assert times(cells, origin="first", timezone=zone) == hours


@pytest.mark.filterwarnings("error")
def test_other_steps_back_are_read_without_a_word(times, write):
    times(night("1:30 2:00 2:30 2:00 2:30"), timezone="+01:00")
    times(night("1:30 2:00 2:30 2:00 2:30", "2024-10-20"))
    times(night("1:30 2:00 2:30 2:00 2:30", "2024-03-31"))
    times(night("1:00 2:30 2:00 4:00 1:30 3:00"))
    times(night("3:00 2:30 2:00 1:30"))
    times(night("1:00 1:00 2:00 2:00 3:00 3:00"))
    for role in "x", "experiment":
        rows = "".join(f"{k},{t},1\n" for k in "12" for t in night("2:00 2:20 2:40").split("|"))
        table = read_table(write(f"{role},time,u\n{rows}"), origin="first", time_unit="min")
        assert table.times.tolist() == [0, 20, 40] * 2


@pytest.mark.parametrize("separator", ",;\t ")
@pytest.mark.parametrize("first", ['"#"', '"# of scan"'])
def test_a_quoted_hash_heads_a_column(write, separator, first):
    text = (
        f'"Plot Title: pond"\n{first}|"Date Time, GMT-04:00"|"A"|"B"\n'
        '1|"05/30/23 11:30:00 PM"|7.5|8\n2|"05/31/23 12:00:00 AM"|9.5|10\n'
    )
    path = write(text.replace("|", separator))
    table = read_table(path, sensors={"A": 0, "B": 1}, origin="2023-05-31T03:00Z", time_unit="h")
    assert (table.times.tolist(), table.values.tolist()) == ([0.5, 0.5, 1, 1], [7.5, 8, 9.5, 10])


@pytest.mark.parametrize("header", ['"# x, y, u"', '"# x","y","u"', '"#","x","y","u"'])
def test_a_quoted_comment_is_still_one(write, header):
    table = read_table(write(f'{header}\n1,2,3\n"#","moved"\n"#4",5,6\n7,8,9\n'))
    assert (table.points.tolist(), table.values.tolist()) == ([[1, 2], [7, 8]], [3, 9])


@pytest.mark.parametrize(
    ("header", "rows", "options"),
    [
        ("time,tz_cd", "2024-03-10 01:45,EST|2024-03-10 03:15,EDT", {"timezone": "US/Eastern"}),
        ("time,note", "2024-03-10 01:45,+01:00|2024-03-10 03:15,+02:00", {}),
        ("time,UTC offset", "2024-03-10 01:45,-5|2024-03-10 03:15,-4", {}),
        ("time,Zone,", "2024-03-10 11:45,UTC,AM|2024-03-10 12:15,UTC,PM", {}),
        ("date,time,half", "2024-03-10,11:45,pm|2024-03-11,12:15,am", {}),
        ("time,year,day,hour", "2024-12-31 23:45,2024,31,23|2025-01-01 00:15,2025,1,0", {}),
    ],
)
def test_parts_of_a_time_in_columns_of_their_own(write, header, rows, options):
    path = write(f"value,{header}\n" + "".join(f"1,{row}\n" for row in rows.split("|")))
    assert read_table(path, origin="first", time_unit="h", **options).times.tolist() == [0, 0.5]


@pytest.mark.parametrize(
    ("heading", "rows"),
    [
        ("Hour", "2024-03-10,5|2024-03-11,6"),
        ("ms", "10.03.2024 08:00:01,250|13.03.2024 08:00:02,0"),
        ("Day", "08:00,1|09:00,2"),
        ("Datum", "8.5,2024-03-10|9.5,2024-03-11"),
    ],
)
def test_a_part_that_the_time_lacks_is_not_ignored(write, heading, rows):
    path = write(f"value,time,{heading}\n" + "".join(f"1,{row}\n" for row in rows.split("|")))
    options = {} if heading == "Datum" else {"origin": "first", "time_unit": "h"}
    with pytest.raises(InputError, match=f"'{heading}' may hold a part of the time.*'unused'"):
        read_table(path, **options)
    assert len(read_table(path, columns={"unused": heading}, **options)) == 2


def test_a_spreadsheets_midnight_beside_a_date(tmp_path):
    book, day = openpyxl.Workbook(), dt.date(2024, 2, 28)
    for row in ["date", "time", "u"], [day, dt.time(23, 30), 1], [day, dt.timedelta(1), 2]:
        book.active.append(row)
    book.save(tmp_path / "log.xlsx")
    assert read_table(tmp_path / "log.xlsx", **START).times.tolist() == [0.5, 1]
