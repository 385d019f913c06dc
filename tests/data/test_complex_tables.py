"""Complex readings, as real and imaginary parts or as amplitude and phase."""

import cmath
import math
import random

import numpy as np
import pytest
from pytest import approx

from nncontrol import InputError
from nncontrol.data import Measurements, read_table

# Headings, and the values' unit.
CARTESIAN = {
    **dict.fromkeys(["re,im", "Real,Imaginary", "Re(p),Im(p)", "p_re,p_im", "p.real,p.imag"]),
    **dict.fromkeys(["Re{p},Im{p}", "pRe,pIm", "Real part,Imaginary part", "value_re,value_im"]),
    **dict.fromkeys(["S21(REAL),S21(IMAG)", "re:Trc1_S21,im:Trc1_S21", "Re(S21),Im(S21)"]),
    **dict.fromkeys(["Re p (Pa),Im p (Pa)", "Re(Pa),Im(Pa)", "Re(p) [Pa],Im(p) [Pa]"], "Pa"),
    "real(acpr.p_t) (Pa) @ freq=100,imag(acpr.p_t) (Pa) @ freq=100": "Pa",
    "Re（p） （Pa）,Im（p） （Pa）": "Pa",
    "Re(p),Im(p)\nm,Pa,Pa": "Pa",
}
# Headings, `phase_unit`, and whether they state decibels and degrees.
POLAR = [
    ("amplitude,phase", "deg", False, True),
    ("amp,phase", "rad", False, False),
    ("|p|,arg(p)", "rad", False, False),
    ("|Z| (Ohm),Phase (deg)", None, False, True),
    ("|V|,arg(V) (°)", "deg", False, True),
    ("abs(p),angle(p)", "rad", False, False),
    ("abs(acpr.p_t) (Pa),arg(acpr.p_t) (rad)", None, False, False),
    ("Amplitude(V),Phase(deg)", None, False, True),
    ("Modulus / Pa,Phase angle / degrees", None, False, True),
    ("p_mag,phase_rad", None, False, False),
    ("mag_dB,phase_deg", None, True, True),
    ("S21 Log Mag(dB),S21 Phase(°)", None, True, True),
    ("S21(DB),S21(DEG)", None, True, True),
    ("db:Trc1_S21,ang:Trc1_S21", "deg", True, True),
    ("magnitude,phase\nm,dB,deg", None, True, True),
    ("amp (Pa),phase (deg)\nm,Pa,°", None, False, True),
]


@pytest.mark.parametrize(("header", "unit"), CARTESIAN.items())
def test_real_and_imaginary_parts(write, header, unit):
    path = write(f"x,{header}\n1,3,-4\n2,,1\n3,1,NaN\n4,-0.5,0\n")
    table = read_table(path)
    assert table.values.dtype == np.complex128 and table.values.tolist() == [3 - 4j, -0.5]
    assert (table.skipped, table.unused, table.units.get("value")) == (2, (), unit)
    points = read_table(path, values=False)
    assert points.values is None and points.points.ravel().tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize(("header", "phase_unit", "is_db", "is_deg"), POLAR)
def test_random_amplitudes_and_phases(write, header, phase_unit, is_db, is_deg):
    rng = random.Random(header)
    values = [
        complex(rng.gauss(0, 1), rng.gauss(0, 1)) * 10 ** rng.uniform(-6, 3) for _ in range(30)
    ]
    lines, kept = [f"x,{header}"], []
    for value in values:
        size, angle = cmath.polar(value)
        cells = [rng.random(), 20 * math.log10(size) if is_db else size]
        cells.append(math.degrees(angle) % 360 if is_deg else angle)
        if rng.random() < 0.2:
            cells[rng.choice([1, 2])] = rng.choice(["", "NaN", -9999])
        else:
            kept.append(value)
        lines.append(",".join(map(str, cells)))
    text = "\n".join(lines)
    if rng.random() < 0.5:
        text = text.replace(",", ";").replace(".", ",")
    table = read_table(write(text), phase_unit=phase_unit, missing=[-9999])
    assert table.values.tolist() == approx(kept, rel=1e-12, abs=0)
    assert table.skipped == 30 - len(kept) and table.units.get("value") != "dB"
    assert len(read_table(write(text), values=False)) == 30


@pytest.mark.parametrize(
    ("text", "options", "value"),
    [
        ("1,2,90", {"columns": ["x", "imag", "real"]}, 90 + 2j),
        ("1,2,90", {"columns": ["x", "amplitude", "phase"], "phase_unit": "deg"}, 2j),
        ("a,b (dB),c (deg)\n1,20,90", {"columns": ["x", "amplitude", "phase"]}, 10j),
        ("x,I,Q\n1,2,3", {"columns": {"real": "I", "imag": "Q"}}, 2 + 3j),
        ("x,a_re,a_im,b_re,b_im\n1,2,3,4,5", {"columns": {"real": "b_re", "imag": "b_im"}}, 4 + 5j),
        ("x,re,im,abs,arg\n1,3,4,5,0.9", {}, 3 + 4j),
        ("x,amp,phase,unit,phase unit\n1,20,90,dB,deg", {}, 10j),
        ("x,amp (rad),phase (deg),sigma (rad)\n1,2,90,1", {}, 2j),
        ("x,amplitude\n1,-2", {}, -2.0),
        ("x,Re\n1,100", {}, 100.0),
        ("x,amplitude,phase\n1,2,90", {"columns": {"value": "amplitude"}}, 2.0),
        ("x,value,re,im\n1,2,3,4", {}, 2.0),
    ],
)
def test_which_columns_are_read(write, text, options, value):
    path = write(text)
    (found,) = read_table(path, **options).values.tolist()
    assert found == approx(value) and type(found) is type(value)
    if "columns" in options:
        assert read_table(path, values=False, **options).values is None


def test_a_long_table(write):
    text = "freq,mic,comp,re (Pa),im (Pa),sigma (Pa)\n100,A,x,1,2,0.1\n1e3,B,y,3,4,0.2\n"
    table = read_table(write(text), columns={"experiment": "freq"}, sensors={"A": 0.2, "B": 0.7})
    assert table.values.tolist() == [1 + 2j, 3 + 4j] and table.sigma.tolist() == [0.1, 0.2]
    assert table.experiments.tolist() == ["100", "1e3"] and "".join(table.components) == "xy"
    assert table.points.tolist() == [[0.2], [0.7]]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("x,amp,phase\n1,2,3", {}, "has no unit.*phase_unit='deg'"),
        ("x,amp,phase (deg)\n1,2,3", {"phase_unit": "rad"}, "in deg and rad"),
        ("x,amp,phase (deg)\nm,Pa,rad\n1,2,3", {}, "in deg and rad"),
        ("x,amp,phase(mrad)\n1,2,3", {"phase_unit": "rad"}, "in mrad and rad"),
        ("x,amp,phase\n1,2,3", {"phase_unit": "turns"}, "deg or rad"),
        ("x,value,phase\n1,2,3", {"phase_unit": "deg"}, "needs an amplitude and a phase"),
        ("x,amp (dBm),phase (deg)\n1,2,3", {}, "logarithmic"),
        ("x,amp_dBV,phase (deg)\n1,2,3", {}, "logarithmic"),
        ("x,amp (dB SPL),phase (deg)\n1,2,3", {}, "logarithmic"),
        ("x,amp dB SPL,phase (deg)\n1,2,3", {}, "logarithmic"),
        ("x,log_amp,phase (deg)\n1,2,3", {}, "logarithmic"),
        ("x,re,im,unit\n1,2,3,dB", {}, "logarithmic"),
        ("x,re (dB),im (dB)\n1,2,3", {}, "logarithmic"),
        ("x,amp,phase (deg)\n1,-2,3", {}, "line 2: -2 is a negative amplitude"),
        ("x,Re(p) (Pa),Im(p) (kPa)\n1,2,3", {}, "different units, Pa and kPa"),
        ("x,re (Pa),im (Pa),sigma (kPa)\n1,2,3,4", {}, "deviations in kPa"),
        ("x,amp,phase (deg),phase_std\n1,2,3,4", {}, "not that of a phase"),
        ("x,amp (g),arg (deg),arg_std\n1,2,3,4", {}, "not that of a phase"),
        ("x,re,im,phase_std\n1,2,3,4", {}, "not that of a phase"),
        ("x,amp,phase (deg),sigma (deg)\n1,2,3,4", {}, "not that of a phase"),
        ("x,amp (dB),phase (deg),sigma\n1,2,3,4", {}, "level in dB"),
        ("x,re,im,sigma (dB)\n1,2,3,4", {}, "level in dB"),
        ("x,p_re,p_im,inc_re,inc_im\n1,2,3,4,5", {}, "'real': 'p_re', 'imag': 'p_im'"),
        ("x,Ex_re,Ex_im,Ey_re,Ey_im\n1,2,3,4,5", {}, "a row of its own"),
        ("t,A_re,A_im,B_re,B_im\n1,2,3,4,5", {"sensors": {"A": 0, "B": 1}}, "a row of its own"),
        ("x,freq,re,im\n1,2,3,4", {}, "'experiment' for a column of frequencies"),
        ("x,Re(p),Im(q)\n1,2,3", {}, "Choose one pair"),
        ("r,angle (deg),amplitude\n1,2,3", {}, "Choose one pair"),
        ("x,Re,p\n1,2,3", {}, "could be the value column"),
        ("x,re,im\n1,2,3", {"columns": {"real": "re"}}, "name 'real' and 'imag'"),
        ("1,2,3", {"columns": ["x", "real", "phase"]}, "name 'real' and 'imag'"),
        ("x,re,im\n1,2,3\n2,1,-9999\n3,2,2", {}, "line 3: -9999 looks like a mark"),
        ("x,amp,phase (deg)\n1,2,3\n2,1,-9999", {}, "line 3: -9999 looks like a mark"),
        ("x,re,im\n1,2,3\n2,1,7\n4,2,2\n7,5,12", {}, "line 5: 7 is the sum"),
        ("x,value\n1,(1+2j)\n2,(1e-3-2j)", {}, "line 2.* is complex"),
        ("x,p\n1,1 + 2i", {"values": True}, "line 2.* is complex"),
    ],
)
def test_errors(write, text, options, message):
    with pytest.raises(InputError, match=message):
        read_table(write(text), **options)


def test_some_frequencies_are_read(write):
    path = write("x,case,re,im\n0,50,1,2\n0,100,3,4\n1,50,5,6\n")
    some = Measurements.read([0, 1], path, experiments={50: None})
    assert some.values.tolist() == [1 + 2j, 5 + 6j] and some.table.lines.tolist() == [2, 4]
    with pytest.raises(InputError, match=r"no experiment '50.0'. It has \['50', '100'\]"):
        Measurements.read([0, 1], path, experiments=[50.0])
