"""Meshes of outlines and of CAD files have the shape, the tags and the sizes asked for."""

import signal

import numpy as np
import pytest

from nncontrol import fem
from nncontrol._core.errors import InputError, MissingDependencyError
from nncontrol.fem._mesh.describe import measures

gmsh = pytest.importorskip("gmsh")
PLATE = np.array([(0, 0), (2, 0), (2, 1), (0, 1)], float)
polygon, from_cad = fem.Mesh.polygon, fem.Mesh.from_cad


def area(mesh, tag):
    return measures(mesh)[mesh.tagged_cells(tag)].sum()


def length(mesh, tag):
    return measures(mesh, mesh.tagged_facets(tag)).sum()


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-6, 0), (100, np.array([5e5, 6e6]))])
def test_a_polygon_has_its_parts_in_any_units(scale, shift, capfd):
    def at(x):
        return np.array(x) * scale + shift

    wells = at([(1.1, 0.9), (1.103, 0.9), (1 / 3, 0), (0.6, 0.7)])
    mesh = polygon(
        at([*PLATE[::-1], PLATE[-1]]),
        0.1 * scale,
        holes={"bore": (at((0.5, 0.7)), 0.1 * scale), "notch": at(PLATE * 0.1 + (1.8, 0.6))},
        regions={"clay": at(PLATE * (2, 1) - (1, 0.7)), "lens": (at((1, 0.3)), 0.2 * scale)},
        sides={"top": 0, "walls": [1, 3], "floor": lambda x: x[:, 1] < wells[2, 1] + 1e-6 * scale},
        points=wells,
        degree=2,
    )
    sizes = [measures(mesh).sum(), area(mesh, "clay"), area(mesh, "lens")]
    expected = [1.98 - 0.01 * np.pi, 0.6 - 0.02 * np.pi, 0.04 * np.pi]
    assert np.divide(sizes, scale**2) == pytest.approx(expected, rel=1e-4)
    lengths = [length(mesh, tag) / scale for tag in ("top", "walls", "floor", "bore", "notch")]
    assert lengths == pytest.approx([2, 1.9, 2, 0.2 * np.pi, 0.5], rel=1e-4)
    assert {*map(tuple, wells)} < {*map(tuple, mesh.points[mesh.cells[:, :3].ravel()])}
    assert mesh.quality().min() > 0.4
    assert capfd.readouterr() == ("", "")


def test_sizes_follow_a_function_and_circles_stay_round():
    mesh = polygon(((0, 0), 1), lambda x: 0.06 + 0.04 * x[:, 0], sides={"rim": 0})
    ends = mesh.points[mesh.cells[:, :2]]
    ratios = np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1) / (0.06 + 0.04 * ends[..., 0].mean(1))
    assert np.percentile(ratios, [5, 95]) == pytest.approx([1, 1], abs=0.25)
    assert 16 <= len(polygon(((0, 0), 1), 5).boundary_facets) <= 24


def test_a_users_session_and_signals_are_left_alone():
    first, handler = polygon(PLATE, 0.2), signal.getsignal(signal.SIGINT)
    gmsh.initialize([], False, interruptible=False)
    try:
        gmsh.model.add("mine")
        gmsh.option.setNumber("Mesh.RecombineAll", 1)
        assert np.array_equal(polygon(PLATE, 0.2).points, first.points)
        assert (gmsh.model.getCurrent(), gmsh.model.getEntities()) == ("mine", [])
    finally:
        gmsh.finalize()
    assert signal.getsignal(signal.SIGINT) is handler


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"outline": PLATE[[0, 1, 3, 2]]}, "outline crosses or touches itself"),
        ({"outline": PLATE[[0, 0, 1, 2]]}, "outline crosses or touches itself"),
        ({"outline": [(0, 0), (1, 0), (2, 0)]}, "outline crosses or touches itself"),
        ({"outline": PLATE[:2]}, "3 or more"),
        ({"holes": [((1, 0.5), -1)]}, "hole 0 must be"),
        ({"holes": ((1, 0.5), 0.1)}, "`holes` is a list"),
        ({"holes": {"a": ((2, 0.5), 0.1)}}, "hole 'a' crosses the outline"),
        ({"holes": [((5, 5), 0.1)]}, "does not lie inside"),
        ({"regions": {"a": ((5, 5), 0.1)}}, "Region 'a' is outside"),
        ({"sides": {"a": 4}}, "numbers from 0 to 3"),
        ({"points": [(3, 0)]}, r"\(3, 0\) is outside"),
        ({"points": [(1, 0.5)], "holes": [((1, 0.5), 0.2)]}, "in a hole"),
        ({"size": 0}, "`size` must be finite and above"),
        ({"size": lambda x: x}, "one per point"),
        ({"size": lambda x: x[:, 0] - 1e-3}, "`size` must be finite and above"),
        ({"size": 1e-5}, "NNCONTROL_MAX_CELLS"),
        ({"degree": 3}, "1 or 2"),
    ],
)
def test_a_bad_drawing_is_explained(change, message):
    with pytest.raises(InputError, match=message):
        polygon(**{"outline": PLATE, "size": 0.5} | change)


def test_a_library_that_cannot_load_says_what_to_install(tmp_path, monkeypatch):
    (tmp_path / "gmsh.py").write_text("raise OSError('libGLU.so.1: cannot open')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    with pytest.raises(MissingDependencyError, match=r"libGLU.*nncontrol\[meshing\].*libglu1"):
        polygon(PLATE, 0.5)


@pytest.fixture(scope="module")
def parts(tmp_path_factory):
    """A pin that stands on a block, in millimetres, and a washer."""
    folder, occ = tmp_path_factory.mktemp("cad"), gmsh.model.occ
    gmsh.initialize([], False, interruptible=False)
    occ.addBox(0, 0, 0, 40, 40, 10)
    occ.addCylinder(20, 20, 10, 0, 0, 10, 10)
    occ.synchronize()
    gmsh.write(str(folder / "pin.step"))
    gmsh.clear()
    occ.cut([(2, occ.addDisk(0, 0, 3, 2, 2))], [(2, occ.addDisk(0, 0, 3, 1, 1))])
    occ.synchronize()
    gmsh.write(str(folder / "washer.brep"))
    gmsh.finalize()
    return folder


def test_solids_that_touch_conform_in_metres(parts, capfd):
    tags = {"foot": lambda x: x[:, 2] < 1e-9, "all": range(1, 10)}
    options = {"cell_tags": {"pin": 2}, "facet_tags": tags, "points": [(0.01, 0.01, 0.005)]}
    mesh = from_cad(parts / "pin.step", 0.01, degree=2, **options)
    assert mesh.cell_names == {"pin": 2}
    assert [area(mesh, 1), area(mesh, "pin")] == pytest.approx([16e-6, np.pi * 1e-6], rel=1e-3)
    assert length(mesh, "foot") == pytest.approx(16e-4)
    inner = np.setdiff1d(mesh.tagged_facets("all"), mesh.boundary_facets)
    assert measures(mesh, inner).sum() == pytest.approx(np.pi * 1e-4, rel=1e-3)
    assert (0.01, 0.01, 0.005) in map(tuple, mesh.points)
    assert capfd.readouterr() == ("", "")


def test_a_step_file_gives_its_names_and_its_unit(parts, tmp_path):
    head, _, tail = (parts / "pin.step").read_text().rpartition("PRODUCT(")
    text = f"{head}PRODUCT('pin','pin',''{tail[tail.index(',(#') :]}".replace(".MILLI.", ".CENTI.")
    (tmp_path / "named.stp").write_text(text.replace("_FACE('',", "_FACE('wall #9999',"))
    with pytest.raises(InputError, match=r"only 0\.4 m wide"):
        from_cad(tmp_path / "named.stp", 5)
    mesh = from_cad(tmp_path / "named.stp", 0.2)
    assert area(mesh, "pin") == pytest.approx(np.pi / 1e3, rel=0.04)


def test_a_plane_face_keeps_the_numbers_of_a_brep_file(parts):
    mesh = from_cad(parts / "washer.brep", 0.5, points=[(1.5, 0)], degree=2)
    assert mesh.gdim == 2
    assert sorted(length(mesh, k) for k in (1, 2)) == pytest.approx([2 * np.pi, 4 * np.pi], 1e-4)


def test_scripts_and_damaged_or_large_files_are_refused(parts, tmp_path, monkeypatch):
    (tmp_path / "script.step").write_text("Point(1) = {0, 0, 0};")
    with pytest.raises(InputError, match="not a STEP or BREP"):
        from_cad(tmp_path / "script.step", 1)
    (tmp_path / "cut.step").write_bytes((parts / "pin.step").read_bytes()[:5000])
    with pytest.raises(InputError, match=r"cut\.step is damaged"):
        from_cad(tmp_path / "cut.step", 1)
    (tmp_path / "cut.brep").write_bytes((parts / "washer.brep").read_bytes()[:100])
    with pytest.raises(InputError, match=r"cut\.brep"):
        from_cad(tmp_path / "cut.brep", 1)
    monkeypatch.setenv("NNCONTROL_MAX_FILE_MB", "0.001")
    with pytest.raises(InputError, match="NNCONTROL_MAX_FILE_MB"):
        from_cad(parts / "pin.step", 1)


def test_cells_are_curved_by_default_where_the_drawing_is():
    assert polygon(PLATE, 1.0, regions={"a": PLATE / 2 + 0.7}, points=[(1, 0)]).degree == 1
    hole = polygon(PLATE, 1.0, holes=[((1, 0.5), 0.3)])
    assert length(hole, "boundary") == pytest.approx(6 + 0.6 * np.pi, rel=2e-5)
