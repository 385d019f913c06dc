"""A column for each component or sensor."""

import contextlib

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from pytest import approx

from nncontrol import InputError, fem
from nncontrol.data import Measurements, read_table

PLACES = {"A": (0.25, 0.5), "B": (0.75, 0.5)}


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        *(
            (f"x,y,{pair}", None)
            for pair in ["ux,uy", "u,v", "U1,U2", "U.U1,U.U2", "dX,dY", "Vx,Vy"]
        ),
        ("x-coordinate [mm],y-coordinate [mm],x-displacement [mm],y-displacement [mm]", None),
        ("X (mm),Y (mm),Displacement X (mm),Displacement Y (mm)", None),
        ("x_m,y_m,velocity_x,velocity_y", None),
        ("Points:0,Points:1,flux:0,flux:1", None),
        ("x,y,state_0,state_1", None),
        ("# x y u_x u_y", None),
        ("x,y,axial,lateral", {"value": ["axial", "lateral"]}),
        ("# no header", ["x", "y", "ux", "uy"]),
        ("a,b,c,d", ["x", "y", "u", "v"]),
    ],
)
def test_spellings_of_a_vector(write, header, columns):
    table = read_table(write(f"{header}\n1,2,3,4\n5,6,,8\n9,1,2,NaN\n"), columns=columns)
    assert table.points.tolist() == [[1, 2], [1, 2], [5, 6], [9, 1]]
    assert (table.values.tolist(), "".join(table.components)) == ([3, 4, 8, 2], "xyyx")
    assert (table.lines.tolist(), table.skipped, table.unused) == ([2, 2, 3, 4], 2, ())


@pytest.mark.parametrize(
    ("header", "columns", "components", "values", "sigma"),
    [
        ("x,y,uy,ux,ux_std,uy_std", None, "yx", [3, 4], [6, 5]),
        ("x,y,u,v,sigma_u,sigma_v", None, "xy", [3, 4], [5, 6]),
        ("x,y,dx,dy,err_x,err_y", None, "xy", [3, 4], [5, 6]),
        ("x,y,ux,uy,uz,sigma", None, "xyz", [3, 4, 5], [6, 6, 6]),
        ("x,y,ux,uy,exx,exy", None, "xy", [3, 4], None),
        ("x,y,ux,uy,sigma_x,sigma_xy", None, "xy", [3, 4], None),
        ("x,y,ux,uy,ux_std,uy_std", {"sigma": None}, "xy", [3, 4], None),
        ("x,y,u0,u1,u2,u3", None, "xyz3", [3, 4, 5, 6], None),
        ("y,z,a,b,c,d", {"value": [None, "a"]}, "y", [3], None),
        ("r,z,uz,ur,p,q", None, "10", [3, 4], None),
        ("x,y,a,b,c,d", {"value": ["b", "a"], "sigma": ["c", "d"]}, "xy", [4, 3], [5, 6]),
        ("x,y,a,b,c,d", {"value": [None, "a"], "sigma": "d"}, "y", [3], [6]),
        ("#", ["x", "y", "ux", "sigma_x", "uy", "sigma_y"], "xy", [3, 5], [4, 6]),
        ("#", ["x", "y", None, "uy", None, "sigma"], "y", [4], [6]),
        ("x,y,ux,uy,value,sd", None, "", [5], [6]),
        ("x,y,ux,uy,p,q", {"value": "uy"}, "", [4], None),
    ],
)
def test_components_and_deviations(write, header, columns, components, values, sigma):
    table = read_table(write(f"{header}\n1,2,3,4,5,6\n"), columns=columns)
    assert "".join([] if table.components is None else table.components) == components
    assert table.values.tolist() == values
    assert (None if table.sigma is None else table.sigma.tolist()) == sigma


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("time,A,B\n0,1,2\n5,,4\n", {}),
        (
            "t (s);a [K];Battery;b [K]\n0;1;12,5;2\n5;-9999;12,5;4\n",
            {"missing": [-9999]},
        ),
        ("0 1 2\n5 NaN 4\n", {"columns": ["time", "A", "B"]}),
        ("time,well,head\n0,A,1\n0,b,2\n5,A,\n5,B,4\n", {}),
        ("time,1,2\n0,1,2\n5,,4\n", {"sensors": {1: PLACES["A"], 2: PLACES["B"]}}),
        (
            "time,Probe A,Probe D\n0,1,2\n5,,4\n",
            {"sensors": {"Probe A": PLACES["A"], "Probe D": PLACES["B"]}},
        ),
        (
            '"TOA5","Site","CR1000","1"\n"TIMESTAMP","RECORD","A","B"\n"TS","RN","degC","degC"\n'
            '"","","Avg","Avg"\n"2024-05-01 23:58:00",0,1,2\n"2024-05-02 00:03:00",1,"NAN",4\n',
            {"origin": "first", "time_unit": "min"},
        ),
    ],
)
def test_a_column_for_each_sensor(write, text, options):
    table = read_table(write(text), **{"sensors": PLACES} | options)
    assert table.points.tolist() == [[0.25, 0.5], [0.75, 0.5], [0.75, 0.5]]
    assert (table.times.tolist(), table.values.tolist(), table.skipped) == ([0, 0, 5], [1, 2, 4], 1)


def test_named_sensors_of_a_vector_and_a_choice_of_sensors(write):
    table = read_table(write("time,station,ux,uy\n0,B,1,2\n"), sensors=PLACES)
    assert (table.points.tolist(), "".join(table.components)) == ([[0.75, 0.5]] * 2, "xy")
    columns = {"value": ["T", "A"], "sigma": ["p", "q"]}
    table = read_table(write("t,A,T,p,q\n0,1,2,3,4\n"), sensors={"A": 5, "T": 6}, columns=columns)
    assert np.c_[table.points, table.values, table.sigma].tolist() == [[6, 2, 3], [5, 1, 4]]
    assert table.components is None


def test_positions_and_deviations_from_a_second_table(write):
    places = write(
        "No;Name;Y;X;Elevation;Std\n1;B;2;1;9;0,2\n2;A;4;3;9;0,1\n3;C;0;0;9;1\n", "at.csv"
    )
    table = read_table(write("time,A,B\n0,1,2\n"), sensors=places)
    assert (table.points.tolist(), table.sigma.tolist()) == ([[3, 4], [1, 2]], [0.1, 0.2])
    table = read_table(write("time,A_x,A_y,A_y_sd,A_x_sd\n0,1,2,3,4\n"), sensors=places)
    assert ("".join(table.components), table.sigma.tolist()) == ("xy", [4, 3])
    with pytest.raises(InputError, match=r"\['C'\].*\['C1'\] have no position"):
        read_table(write("time,A,B,C1\n0,1,2,3\n"), sensors=places)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("x,y,ux,uy,vx,vy\n1,2,3,4,5,6\n", {}, r"several vectors.*\['vx', 'vy'\]"),
        ("x,y,head,dx,dy\n1,2,3,4,5\n", {}, "each of"),
        ("x,T,ux,uy\n1,2,3,4\n", {}, "time or a temperature"),
        ("time,T1,T2\n1,2,3\n", {}, "positions in `sensors`"),
        ("1,2,3,4\n", {}, "'ux', 'uy'"),
        ("x,ux (mm),uy (µm)\n1,2,3\n", {}, "different units"),
        ("x,ux,uy,ux_std\n1,2,3,4\n", {}, "'uy' has no sigma"),
        ("x,component,ux,uy\n1,x,3,4\n", {}, "component column beside"),
        ("x,ux,uy\n1,2,3\n2,3,-9999\n", {}, "line 3: -9999 looks like"),
        ("x,ux,uy\n1,2,3\n2,3,oops\n", {}, "line 3: 'oops'"),
        ("x,a,b\n1,2,3\n", {"columns": {"value": ["a", "b"], "sigma": ["a"]}}, "each component"),
        ("time,A,C\n1,2,3\n", {"sensors": PLACES}, r"sensors \['B'\]"),
        ("time,C,D\n1,2,3\n", {"sensors": PLACES}, "none of the sensors"),
        ("time,A,A,B\n1,2,3,4\n", {"sensors": PLACES}, "one sensor's"),
        ("time,id,u\n1,A,3\n1,C,3\n", {"sensors": PLACES}, "line 3: 'C' is a sensor that has no"),
        ("x,A,B\n1,2,3\n", {"sensors": PLACES}, "coordinates of its own"),
        ("time,A,B\n1,2,3\n", {"sensors": {"A": 1, "B": (1, 2)}}, "one dimension"),
    ],
)
def test_what_is_unclear_is_refused(write, text, options, message):
    with pytest.raises(InputError, match=message):
        read_table(write(text), **options)


def test_measurements_of_a_vector_field(write, square):
    V = fem.FunctionSpace(square.mesh, ("Lagrange", 1, (2,)))
    path = write("x,y,z,ux,uy,uz\n0.5,0.25,0,0.5,0.5,0\n1.1,0,0,9,9,0\n0.1,0.2,0,0.1,0.4,0\n")
    with pytest.raises(InputError, match=r"line 3.*skip_outside"):
        Measurements.read(V, path)
    for sigma in {"ux": 1, "uy": 2}, {"x": 1, "y": 2}:
        data = Measurements.read(V, path, sigma=sigma, skip_outside=True)
        assert (data.sigma.tolist(), data.outside) == ([1, 2, 1, 2], 2)
    assert data.table.lines.tolist() == [2, 2, 4, 4]
    assert data.observe(V.interpolate(lambda x: x * [1, 2])) == approx(data.values)
    with pytest.raises(InputError, match=r"each of \['ux', 'uy'\]"):
        Measurements.read(V, path, sigma={"ux": 1}, skip_outside=True)
    with pytest.raises(InputError, match="'value': 'ux'"):
        Measurements.read(square, path)
    with pytest.raises(InputError, match="deviations in %"):
        Measurements.read(V, write("x,y,u [m],v [m],u_sd [%],v_sd [m]\n0,0,1,1,1,1\n"))


def test_the_steel_plate_reads_as_numpy_reads_it(outside_data):
    path = outside_data / "dic_steel_plate" / "20231116_displacements_raw.csv"
    table, plain = read_table(path), np.loadtxt(path, delimiter=",", skiprows=1)
    assert np.array_equal(np.c_[table.points[::2], table.values.reshape(-1, 2)], plain)


PIECES = [*",; \n\n#:-/T0", "A", "B", "ux", "uy", "_std", "time", "date", "31", "24:00", "Z", "pm"]


@settings(max_examples=200, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.sampled_from(
        [
            ("x,y,ux,uy,ux_std,uy_std\n1,2,3,4,5,6\n2,3,4,,6,7\n", {}),
            ("date,time,A,B\n2024-05-01,23:00,1,2\n2024-05-02,01:00,3,4\n", {"origin": "first"}),
            ("time,id,u\n23:00,A,1\n23:30,B,2\n01:00,A,3\n", {"origin": "22:00"}),
        ]
    ),
    st.lists(st.tuples(st.integers(0, 60), st.integers(0, 9), st.sampled_from(PIECES)), max_size=3),
)
def test_never_crashes(write, case, edits):
    text, options = case
    for start, length, insert in edits:
        text = text[:start] + insert + text[start + length :]
    with contextlib.suppress(InputError):
        table = read_table(
            write(text), **options and {"sensors": PLACES, "time_unit": "h", **options}
        )
        for column in table.points, table.values, table.times, table.sigma:
            assert column is None or (len(column) == len(table) > 0 and np.isfinite(column).all())


@pytest.mark.parametrize(
    ("unit", "same", "other"),
    [("m asl", "m", "mm"), ("m a.s.l.", "m", "cm"), ("mAOD", "m", "ft"), ("Deg C", "K", "mK")],
)
def test_a_deviation_needs_no_datum(write, square, unit, same, other):
    def read(second):
        text = f"A ({unit}),A error ({same}),B ({unit}),B error ({second})\n12,0.1,13,0.2\n"
        return Measurements.read(square, write(text), sensors=PLACES)

    assert read(same).sigma.tolist() == [0.1, 0.2]
    with pytest.raises(InputError, match=f"deviations in {other}, but its values in {unit}"):
        read(other)


def test_an_origin_asks_for_its_unit(write):
    with pytest.raises(InputError, match="`origin` needs a `time_unit`"):
        read_table(write("time,A,B\n2024-05-01 10:00,1,2\n"), sensors=PLACES, origin="first")


@pytest.mark.parametrize("form", ["Temp, °C (S/N: 7, depth: {})", "Temp ({} cm)", "T{} [°C]"])
def test_a_remark_in_brackets_is_no_unit(write, form):
    a, b = form.format(5), form.format(25)
    table = read_table(write(f"t;{a};{b}\n0;1;2\n"), sensors={a: 0.05, b: 0.25})
    assert (table.points.tolist(), table.values.tolist()) == ([[0.05], [0.25]], [1, 2])


def test_the_units_of_the_positions_count(write):
    places = write("well,x (m),sigma (mm)\nA,1,2\n", "at.csv")
    with pytest.raises(InputError, match="coordinates have different units"):
        read_table(write("z (cm),A (mm)\n1,2\n"), sensors=places)
    with pytest.raises(InputError, match="deviations in mm, but its values in m"):
        read_table(write("t,A (m)\n1,2\n"), sensors=places)
