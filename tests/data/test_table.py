import contextlib
import csv
import datetime
import io
import re

import numpy as np
import openpyxl
import pytest
import scipy.io
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from nncontrol._core.errors import InputError
from nncontrol._io.files import csv_text
from nncontrol.data import read_numbers, read_table

POINTS, VALUES = [[0.5, 1.0], [1250.25, -2.0], [3.0, 4.0]], [1.5, -0.002, 7.0]
SAME = {
    "clean": "x,y,value\n0.5,1,1.5\n1250.25,-2,-0.002\n3,4,7\n",
    "padded": " X , Y , Value \n0.5 , 1 , 1.5\n1250.25 , -2 , -2e-3\n+3 , 4. , 7",
    "semicolons": "x;y;u\n0,5;1;1,5\n1.250,25;-2;-0,002\n3;4;7\n;;\n",
    "declared separator": "sep=;\nx;y;u\n0.5;1;1.5\n1250.25;-2;-0.002\n3;4;7\n",
    "tabs": "x\ty\thead change\n0,5\t1\t1,5\n1 250,25\t−2\t-0,002\n3\t4\t7\n",
    "tabs as padding": "x\t\ty\tu\n0.5\t\t1\t1.5\n1250.25\t-2\t-0.002\n3\t\t4\t7\n",
    "tabs, empty column": "x\ty\tnote\tu\n0.5\t1\t\t1.5\n1250.25\t-2\t\t-0.002\n3\t4\t\t7\n",
    "blanks": "  x [m]  y [m]  u (deg C)\n  0.5 1 1.5D0\n1250.25   -2 -0.002 # odd\n3 4 7\n",
    "blanks, commas": "x y u\n0,5 1 1,5\n1250,25 -2 -0,002\n3 4 7\n",
    "quoted": '"x","y","u"\n"0.5","1","1.5"\n"1,250.25","-2","-0.002"\n"3","4","7"\n',
    "quoted commas": 'x,y,u\n"0,5",1,"1,5"\n"1250,25",-2,"-0,002"\n3,4,7\n',
    "titles": "Test 4, 2024; site x\nrate,788\n\n"
    "x,y,u\n0.5,1,1.5\n\n1250.25,-2,-0.002\n3,4,7\nEnd\n",
    "commented header": "# by me\n# x, y, u\n# run 2\n0.5 1 1.5\n% gap\n1250.25 -2 -0.002\n3 4 7\n",
    "row of units": "x,y,u\nm,m,K\n0.5,1,1.5\n1250.25,-2,-0.002\n3,4,7\n",
    "joined files": "x,y,u\n0.5,1,1.5\n\ufeffx,y,u\n1250.25,-2,-0.002\n3,4,7\n",
    "index and notes": ',Sensor ID,u,y,x,note\n0,4,1.5,1,0.5,"a,\nb"\n'
    '1,5,-0.002,-2,1250.25,2" pipe\n'
    "2,6,7,4,3,\n",
    "trailing separator": "x,y,u\n0.5,1,1.5,\n1250.25,-2,-0.002,\n3,4,7,\n",
    "markdown": "| x | y | u |\n|---|---|---|\n|0.5|1|1.5|\n|1250.25|-2|-0.002|\n|3|4|7|\n",
    "hash in a cell": "x,y,well,u\n0.5,1,no # 1,1.5 # a, b\n1250.25,-2,#2,-0.002\n3,4,c,7\n",
    "temperature": "x,y,T\n0.5,1,1.5\n1250.25,-2,-0.002\n3,4,7\n",
    "axisymmetric": "z_m,r_m,u\n1,0.5,1.5\n-2,1250.25,-0.002\n4,3,7\n",
}


@pytest.mark.parametrize("text", SAME.values(), ids=SAME)
def test_files_as_people_save_them(write, text):
    table = read_table(write(text))
    assert (table.points.tolist(), table.values.tolist()) == (POINTS, VALUES)
    assert table.skipped == 0 and table.times is None


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_every_role_with_units_and_lines(write, encoding):
    text = (
        "Readings\r\nExperiment;Component;Time / s;X (m);Std. dev.;Temperature [°C]\r\n"
        "cold;1;0;0,5;0,1;20\r\n\r\ncold;1;1;0,5;0,1;n/a\r\nhot run;y;2;1;0,2;30\r\n;y;3;1;1;4\r\n"
    )
    table = read_table(write(text.encode(encoding)))
    assert table.experiments.tolist() == ["cold", "hot run"]
    assert table.components.tolist() == ["1", "y"]
    assert (table.times.tolist(), table.sigma.tolist()) == ([0, 2], [0.1, 0.2])
    assert (table.points.tolist(), table.values.tolist()) == ([[0.5], [1]], [20, 30])
    assert (table.lines.tolist(), table.skipped) == ([3, 6], 2)
    assert table.units == {"time": "s", "x": "m", "value": "°C"}


@pytest.mark.parametrize(
    ("header", "options", "time", "value"),
    [
        ("x,t,T", {}, 2, 3),
        ("X,T,U", {}, 2, 3),
        ("x,T (s),u", {}, 2, 3),
        ("x,T,u", {"columns": {"time": "T"}}, 2, 3),
        ("x,T,u", {"columns": {"value": "T"}}, None, 2),
        ("x,p,Value", {}, None, 3),
        ("Ort,Zeit (s),Höhe", {"columns": {"x": "ort", "time": "Zeit"}}, 2, 3),
        ("x,time,u", {"columns": {"time": None, "value": "u"}}, None, 3),
        ("a,b,c", {"columns": ["x", "value", "t"]}, 3, 2),
        ("# no header", {"columns": ["x", None, "value"]}, None, 3),
        ("A title", {"columns": ["x", "time", "value"]}, 2, 3),
        ("x,p,q", {"values": False}, None, None),
        ("x,time,id", {}, 2, None),
    ],
)
def test_roles(write, header, options, time, value):
    table = read_table(write(f"{header}\n1,2,3\n"), **options)
    found = [None if column is None else column.item() for column in (table.times, table.values)]
    assert (table.points.item(), *found) == (1, time, value)


@pytest.mark.parametrize(
    ("text", "points"),
    [("x\n0.5\n1\n", [[0.5], [1]]), ("x\n0,5\n1,5\n", [[0.5], [1.5]]), ("x,y\n0,5\n", [[0, 5]])],
)
def test_points_only(write, text, points):
    table = read_table(write(text))
    assert (table.points.tolist(), table.values) == (points, None)


@pytest.mark.parametrize(
    ("text", "message", "options", "values"),
    [
        ("x,p,q\n1,2,3\n", r"line 1: each of \['p', 'q'\]", {"columns": {"value": "p"}}, [2]),
        ("x,T,p\n1,2,3\n", "line 1: .* time or the value", {"columns": {"time": "T"}}, [3]),
        ("x,y\n1,2\n", "line 1: no column", {"columns": {"value": "y"}}, [2]),
        ("\n1 2\n", "line 2: no header", {"columns": ["x", "value"]}, [2]),
        ("x\tu\n1\t2\n2\t1,234\n", "line 3: '1,234' may mean", {"decimal": ","}, [2, 1.234]),
        ("x;u\n1;1.234\n", "line 2: '1.234' may mean", {"decimal": ","}, [1234]),
        ("x,u\n1,2\n2,-9999\n", "line 3: -9999 looks like", {"missing": [-9999]}, [2]),
        ("x,u\n1,2\n2,-9999\n", r"missing=\[\]", {"missing": []}, [2, -9999]),
        ("x,u\n1,2\n2,dry\n", "line 3: 'dry' in the value", {"missing": ["dry"]}, [2]),
        ("x,u,sd\n1,2,0\n", "line 2: .* positive", {"columns": {"sigma": None}}, [2]),
    ],
)
def test_ambiguity_names_the_line_and_the_option_settles_it(write, text, message, options, values):
    with pytest.raises(InputError, match=message) as error:
        read_table(write(text), values=True)
    assert f"{next(iter(options))}=" in str(error.value)
    assert read_table(write(text), values=True, **options).values.tolist() == values


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("x,y,u\n1,2,3\n4,5,6\n7,8", {}, "line 4: expected 3 cells.*cut short"),
        ("x y u note\n1 2 3 a\n4 6 b\n1 2 3 a\n", {}, "line 3: expected 4 cells"),
        ("x,u\n0,5,1,5\n", {}, "line 2: .*decimal commas"),
        ("x;u\n0,5;1\n0.25;2\n", {}, "line 3: .*decimal mark"),
        ("x,u\n1,inf\n2,3\n", {}, "line 2: 'inf'"),
        ("x,u\n1,1_0\n2,3\n", {}, "line 2: '1_0'"),
        ("time,u\n2024-05-01 10:00,3\n", {}, "line 2: .*time elapsed"),
        ('x,u\n1,"2\n3,4\n', {}, "line 2: a quotation mark"),
        ("x,y,u\n1,,3\n", {}, "the y column .* is empty"),
        ("1,2o\n3,4\n5,6\n", {"columns": ["x", "value"]}, "line 1: '2o'"),
        ("1o,2\n3,4\n5,6\n", {"columns": ["x", "value"]}, "line 1: '1o'"),
        ("1,2,3\n", {"columns": ["x", "value"]}, "has 3 columns, but `columns` lists 2"),
        ("x,u\n1,2\n", {"columns": {"u": "value"}}, "'u' in `columns` is not a role"),
        ("x,u\n1,2\n", {"columns": {"value": "head"}}, "no column 'head'"),
        ("x,u\n", {}, "no rows"),
        ("PK\x03\x04 cut short", {}, "not a readable .xlsx"),
    ],
)
def test_bad_tables(write, text, options, message):
    with pytest.raises(InputError, match=message):
        read_table(write(text), **options)


def test_labels_in_a_legacy_code_page(write):
    path = write("x,experiment,u\n1,Юг,2\n".encode("cp1251"))
    assert read_table(path, encoding="cp1251").experiments.tolist() == ["Юг"]


def test_workbook(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "readings.xlsx"
    book.active.append(["Notes only"])
    page = book.create_sheet("May")
    for row in (
        ["Survey", datetime.date(2024, 5, 1)],
        [],
        [None, "x (m)", "Experiment", "Head"],
        [None, 1.234, 1, " 2.5"],
        [None, 2, 1, "#N/A"],
        [None, 3, 2, -0.125],
    ):
        page.append(row)
    book.save(path)
    table = read_table(path)
    assert (table.points.tolist(), table.values.tolist()) == ([[1.234], [3]], [2.5, -0.125])
    assert (table.experiments.tolist(), table.lines.tolist()) == (["1", "2"], [4, 6])

    book.copy_worksheet(page).title = "June"
    book.save(path)
    with pytest.raises(InputError, match="sheet='May'"):
        read_table(path)
    assert read_table(path, sheet="June").skipped == 1


def test_pumping_test(outside_data):
    for name, count in ("h30", 34), ("h90", 35):
        path = outside_data / "pumping_test" / f"piezometer_{name}.txt"
        table = read_table(path)
        assert (len(table), table.units) == (count, {"time": "min", "value": "m"})
        assert np.array_equal(np.c_[table.times, table.values], np.loadtxt(path))


many = settings(max_examples=200, suppress_health_check=[HealthCheck.function_scoped_fixture])
numbers = st.floats(allow_nan=False, allow_infinity=False)
pieces = st.sampled_from(
    [*'xytT,;\t \n\n\n"#|.-e()0', "value", "sigma", "run", "1", "2.5", "1,234", "nan", "1e999", "é"]
)


@many
@given(
    st.lists(st.tuples(numbers, numbers), min_size=1, max_size=5),
    st.sampled_from([",.", ";,", ";.", "\t,", "\t.", " ,", " ."]),
)
def test_numbers_keep_every_bit(write, rows, style):
    separator, decimal = style
    lines = [["x", "u"], *([repr(x).replace(".", decimal) for x in row] for row in rows)]
    try:
        table = read_table(write("\n".join(map(separator.join, lines))), missing=[])
    except InputError as error:
        assert "may mean" in str(error)
    else:
        assert list(zip(table.points[:, 0], table.values, strict=True)) == rows


@many
@given(
    st.sampled_from(list(SAME.values())),
    st.lists(st.tuples(st.integers(0, 80), st.integers(0, 40), st.lists(pieces).map("".join))),
    st.sampled_from([None, ["x", "y", "value"], {"value": "u"}]),
)
def test_never_crashes(write, text, edits, columns):
    for start, length, insert in edits:
        text = text[:start] + insert + text[start + length :]
    with contextlib.suppress(InputError):
        table = read_table(write(text), columns=columns)
        for column in table.points, table.values, table.times, table.sigma:
            assert column is None or (len(column) == len(table) > 0 and np.isfinite(column).all())


READINGS = "A,1,2,1.5\nA,3,1,2.5\nB,2,4,3.1\n"


@pytest.mark.parametrize("first", ["sensor", "note", ""])
@pytest.mark.parametrize(
    ("rows", "line"),
    [
        (READINGS + "Total,6,7,7.1\n", 5),
        (READINGS + "\nGRAND TOTAL:,9,9,7.1\n", 6),
        (READINGS + "Std. dev.,1,1.53,0.81\n", 5),
        (READINGS + "Somme,6,7,7.1\n", 5),
        (READINGS + ",Summe,,7.1\n", 5),
        ("Average,0,0,2.4\n" + READINGS, 2),
        ("A,1,2,1.5\nA,3,1,2.5\nA total,4,3,4\nB,2,4,3.1\n", 4),
    ],
)
def test_a_summary_row_is_refused_by_its_line(write, first, rows, line):
    text = f"{first},x,y,value\n{rows}"
    for variant in text, text.replace(",", ";").replace(".", ","):
        with pytest.raises(InputError, match=f"line {line}: .* with #"):
            read_table(write(variant))
        lines = variant.split("\n")
        lines[line - 1] = "#" + lines[line - 1]
        assert read_table(write("\n".join(lines))).values.tolist() == [1.5, 2.5, 3.1]


def test_readings_that_only_look_like_summaries_are_kept(write):
    head = "experiment,x,y,value\n" + READINGS
    assert len(read_table(write(head + "max,1,2,3.1\nmax,3,1,9\n"))) == 5
    for last in "mean,5,5,2.4", "Total,1,2,9", "Total,1,2,7.1":
        assert len(read_table(write(head + last))) == 4
        with pytest.raises(InputError, match=r"line 5.*named like a summary"):
            read_table(write(head.replace("experiment", "note") + last))
    with pytest.raises(InputError, match=r"line 5.*sum of those above"):
        read_table(write(head + "B,6,7,7.1"))
    for rows in "0,0,0\n1,0,2\n2,0,4\n3,0,6", "0,0,0\n1,0,1\n0,1,1\n1,1,2":
        assert len(read_table(write("x,y,value\n" + rows))) == 4


@pytest.mark.parametrize("mark", ["9.91E+37", "-9.9e37", "9.96921e36", "-32768", "-999"])
def test_a_mark_for_a_gap_is_judged_by_its_own_sensor(write, mark):
    path = write(f"t,well,u\n0,A,-2000\n0,B,40\n1,A,-40000\n1,B,{mark}\n2,B,dry\n")
    options = {"sensors": {"A": 0, "B": 1}}
    with pytest.raises(InputError, match=r"line 5: .* looks like a mark") as error:
        read_table(path, missing=["dry"], **options)
    advised = float(re.search(r"missing=\[(.+?)\]", str(error.value))[1])
    assert read_table(path, missing=["dry", advised], **options).skipped == 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x (m),y (mm),u\n1,2,3\n", "coordinates have different units, m and mm"),
        ("X_M,Y_CM,u\n1,2,3\n", "coordinates have different units"),
        ("r,z,u\ninch,ft,K\n1,2,3\n", "coordinates have different units"),
        ("x,u,Unit\n1,2,V\n2,3,mV\n", "'Unit' have different units, V and mV"),
        ("t,time_unit,u\n1,s,2\n2,min,3\n", "'time_unit' have different units"),
        ("x,x unit,y (m),u\n1,mm,2,3\n", "coordinates have different units"),
        ("x,u,units,sd (mm)\n1,2,m,3\n", "deviations in mm"),
        ("Stroke,Load\nmm,N\n1,2\n", r"\['Stroke', 'Load'\]"),
    ],
)
def test_units_that_disagree(write, text, message):
    with pytest.raises(InputError, match=message):
        read_table(write(text))


@pytest.mark.parametrize(
    ("text", "units"),
    [
        ("x (m),z (m asl),u,unit\n1,2,3,kPa\n", {"x": "m", "z": "m asl", "value": "kPa"}),
        ("x (east),y (north),u\n1,2,3\n", {"x": "east", "y": "north"}),
        ("x,y,u\nm,-,1/s\n1,2,3\n", {"x": "m", "value": "1/s"}),
        ("Load,Time\nt,s\n3,1\n", {"time": "s", "value": "t"}),
        (
            "Y_Unit\tK\tK\t\nX_Dimension\tTime\tTime\t\ntime\tx\tu\tComment\n1\t2\t3\n",
            {},
        ),
    ],
)
def test_units_and_settings_are_not_the_header(write, text, units):
    table = read_table(write(text))
    assert (table.values.tolist(), table.units) == ([3], units)


def test_a_workbooks_formulas_and_notes(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "readings.xlsx"
    for row in ["x", "u", "twice"], [1, 2, "=2*B2", None, "checked on 4 May"], [2, 3, "=2*B3"]:
        book.active.append(row)
    book.save(path)
    assert read_table(path, columns={"value": "u"}).values.tolist() == [2, 3]
    with pytest.raises(InputError, match=r"line 2: .*formula with no stored result"):
        read_table(path, columns={"value": "twice"})


@many
@given(st.lists(st.sampled_from([*"=+-@';\t,\"a1("]), min_size=1).map("".join).filter(str.strip))
def test_names_stay_text_and_are_read_back(write, name):
    name = name.strip()
    text = csv_text(["x", "experiment", "value"], [[-1.5, name, 2]])
    for separator in ",;\t":
        cells = [cell for row in csv.reader(text.split("\n"), delimiter=separator) for cell in row]
        assert not any(cell.strip()[:1] in tuple("=+-@") for cell in cells if "-1.5" not in cell)
    assert read_table(write(text)).experiments.tolist() == [name]
    assert read_numbers(write(csv_text(["x", f"={name}"], [[1, 2]])))[0] == ["x", f"={name}"]


@many
@given(st.data())
def test_any_dialect_reads_as_the_clean_table(write, data):
    random = np.random.default_rng(data.draw(st.integers(0, 10**6)))
    separator, decimal = data.draw(st.sampled_from([",.", ";,", ";.", "\t,", "\t.", " ,", "|."]))
    numbers = random.integers(-(10**4), 10**4, (random.integers(1, 6), 3)) / 100
    names = random.choice(["cold", "run 2", "a, b", "4"], len(numbers)).tolist()
    rows = [["X [m]", "time", "Head", "case"]]
    rows += [
        [*(f"{x:.2f}".replace(".", decimal) for x in row), name]
        for row, name in zip(numbers, names, strict=True)
    ]
    order, text = random.permutation(4), io.StringIO()
    text.write(data.draw(st.sampled_from(["", "Survey 4, site B; May\n\n", "# by me, 2024\n"])))
    quoting = data.draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]))
    csv.writer(text, delimiter=separator, quoting=quoting).writerows(np.array(rows)[:, order])
    table = read_table(write(text.getvalue()))
    assert np.c_[table.points, table.times, table.values].tolist() == numbers.tolist()
    assert table.experiments.tolist() == names


@pytest.mark.parametrize("name", ["COORDINATE_{}", "{} Location (mm)", "Coords:{}", "point_{}"])
def test_names_of_coordinates(write, name):
    table = read_table(write(f"{name.format('Y')},{name.format('X')},u\n1,2,3\n"))
    assert (table.points.tolist(), table.values.tolist()) == ([[2, 1]], [3])


def test_unknown_headings_in_a_comment_are_listed(write):
    path = write("# no a b c d\n1 0 0 0.1 0.2\n2 3 0 0.3 0.4\n")
    with pytest.raises(InputError, match=r"\['no', 'a', 'b', 'c', 'd'\].*'z', None, 'value'"):
        read_table(path)
    assert read_table(path, columns={"x": "a", "value": "d"}).values.tolist() == [0.2, 0.4]


@pytest.mark.parametrize(
    ("name", "save", "words"),
    [
        ("a.npz", np.savez_compressed, "NumPy archive"),
        ("a.npy", np.save, "NumPy array"),
        ("a.pt", lambda path, x: torch.save(x, path), "PyTorch file"),
        ("a.mat", lambda path, x: scipy.io.savemat(path, {"x": x}), "MATLAB file"),
        ("a.pkl", lambda path, x: x.dump(path), "pickle"),
        ("a.json", lambda path, x: path.write_text('[{"x": 1, "u": 2}]'), "JSON"),
    ],
)
def test_other_formats_are_named(tmp_path, name, save, words):
    save(tmp_path / name, np.ones(3))
    with pytest.raises(InputError, match=f"{words}.*not read"):
        read_table(tmp_path / name)


def test_numbered_names_are_no_comments(write):
    text = "experiment,x,value\n#1,0.1,1\n# 2,0.2,9\n#2,0.3,3\nref,0.3,4\n"
    assert read_table(write(text)).experiments.tolist() == ["#1", "#2", "ref"]
    assert read_table(write("x,value\n1,5\n#2,6\n3,7\n")).values.tolist() == [5, 7]


def test_a_footer_under_a_short_table(write):
    text = "x;value\n0,1;1,5\n0,2;2,5\n0,3;3,25\n\nExportiert am 04.05.2024\n"
    assert read_table(write(text)).values.tolist() == [1.5, 2.5, 3.25]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,x,value\nA,0.1,1.5\nB,0.2,2.5\nC,0.6,3.5\nØ,0.3,2.5\n", "line 5.* the mean"),
        ("case,x,value\na,0.1,1.5\na,0.2,2.5\na Σ,0.3,4\nb,0.1,1\nb,0.2,3\n", "line 4.* the sum"),
        ("case,x,value\na,0.1,1\n,0.2,2\nb,0.1,3\n,0.2,4\n", "line 3.*merged cells"),
    ],
)
def test_rows_that_are_no_readings_in_any_language(write, text, message):
    with pytest.raises(InputError, match=message):
        read_table(write(text))


def test_the_centre_of_a_square_is_no_row_of_means(write):
    assert len(read_table(write("x,y,value\n0,0,0\n1,0,0\n0,1,0\n1,1,1\n0.5,0.5,0.25\n"))) == 5
