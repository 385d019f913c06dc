"""MED and Nastran, which meshio reads for us, and Exodus."""

import gzip
import sys

import h5py
import meshio
import numpy as np
import pytest
from pytest import approx

from nncontrol._core.errors import InputError, MissingDependencyError
from nncontrol.fem import Mesh

SQUARE = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0.0]])
HALVES = np.array([[0, 1, 2], [0, 2, 3]])
DECK = "".join(f"GRID,{i},,{x},{y},{z}\n" for i, (x, y, z) in enumerate(SQUARE, 1))
DECK += "CTRIA3,1,5,1,2,3\nCTRIA3,2,6,1,3,4\nENDDATA"


@pytest.mark.parametrize("suffix", ["msh", "med", "bdf"])
def test_all_four_solids_with_their_tags(meshes, write, measure, suffix, capsys):
    mesh = Mesh.read(write(gzip.compress((meshes / f"formats/slab.{suffix}").read_bytes())))
    tags = [1, 2, 3, 4] if suffix == "bdf" else ["layer", "bulk", "base", "front"]
    assert [measure(mesh, cells=tag) for tag in tags[:2]] == approx([2, 2])
    assert [measure(mesh, facets=tag) for tag in tags[2:]] == approx([2, 4])
    assert measure(mesh, facets="boundary") == approx(16)
    assert capsys.readouterr() == ("", "")


def test_med_groups_overlap_and_may_be_of_points(tmp_path):
    data = {"point_tags": np.array([1, 1, 0, 0])}, {"cell_tags": [np.array([-1, -2])]}
    file = meshio.Mesh(SQUARE, [("triangle", HALVES)], *data)
    file.point_tags, file.cell_tags = {1: ["floor"]}, {-1: ["all", "low"], -2: ["all"]}
    file.write(tmp_path / "square.med")
    mesh = Mesh.read(tmp_path / "square.med")
    assert [mesh.tagged_cells(tag).tolist() for tag in ("all", "low")] == [[0, 1], [0]]
    assert mesh.facet_vertices(mesh.tagged_facets("floor")).tolist() == [[0, 1]]


def test_med_in_cylindrical_coordinates(tmp_path):
    meshio.Mesh(SQUARE, [("triangle", HALVES)]).write(path := tmp_path / "square.med")
    with h5py.File(path, "r+") as file:
        file["ENS_MAA/mesh"].attrs["REP"] = 1
    with pytest.raises(InputError, match=r"square\.med.*not Cartesian"):
        Mesh.read(path)


def test_nastran_keeps_curvature_and_ignores_case(meshes, measure, write):
    one, other = (Mesh.read(meshes / f"formats/arch_20.{suffix}") for suffix in ("bdf", "msh"))
    assert one.degree == 2 and measure(one) == approx(measure(other), rel=1e-4)
    assert list(Mesh.read(write(DECK.replace("CTRIA3,2", "ctria3,2"))).cell_tags) == [5, 6]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("GRID,2,,", "GRID,2,7,", "local coordinates"),
        ("ENDDATA", "GRDSET,,7\nENDDATA", "GRDSET"),
        ("ENDDATA", "INCLUDE 'more.bdf'\nENDDATA", "INCLUDE"),
        ("CTRIA3,2", "CTRIA3*,2", r"CTRIA3\*"),
        ("CTRIA3,2", "CPLSTN3,2", "CPLSTN3"),
        ("CTRIA3,2", "CQUAD4,2", "number of nodes"),
        ("2,6,", "2,,", "only some"),
        ("ENDDATA", "", "Premature EOF"),
        (DECK, "BEGIN BULK\n", "Premature EOF"),
    ],
)
def test_what_meshio_would_miss_in_nastran(write, old, new, message, capsys):
    with pytest.raises(InputError, match=rf"file\.txt.*{message}"):
        Mesh.read(write(DECK.replace(old, new)))
    assert capsys.readouterr() == ("", "")


def exodus(path, points, blocks, kind, **sets):
    """`blocks` and each of `sets` list (id, name, members). A side is (element, side), from 0."""
    netCDF4 = pytest.importorskip("netCDF4")
    with netCDF4.Dataset(path, "w", format="NETCDF3_64BIT_OFFSET") as file:

        def add(name, values, type="i4"):
            shape = enumerate(np.shape(values))
            axes = [file.createDimension(f"{name}{i}", n).name for i, n in shape]
            file.createVariable(name, type, axes)[:] = values

        file.createDimension("num_nodes", len(points))
        file.createDimension("num_el_blk", len(blocks))
        add("coord", points.T, "f8")
        for key, entries in {"eb": blocks, **sets}.items():
            ids, names, members = zip(*entries, strict=True)
            add(f"{key}_prop1", ids)
            add(f"{key}_names", np.array(names, "S33").view("S1").reshape(-1, 33), "S1")
            for i, own in enumerate(members, 1):
                if key == "ss":
                    add(f"elem_ss{i}", np.add(own, 1)[:, 0])
                    add(f"side_ss{i}", np.add(own, 1)[:, 1])
                else:
                    add(f"connect{i}" if key == "eb" else f"node_ns{i}", np.add(own, 1))
        for i in range(len(blocks)):
            file[f"connect{i + 1}"].elem_type = kind if isinstance(kind, str) else kind[i]
    return path


def vertices(mesh, tag):
    return sorted(mesh.facet_vertices(mesh.tagged_facets(tag)).tolist())


@pytest.mark.parametrize(
    ("kind", "dim", "first"), [("TRI3", 2, 0), ("tri", 3, 2), ("TRISHELL", 3, 2)]
)
def test_exodus_blocks_and_sets(tmp_path, kind, dim, first):
    blocks = [(10, "steel", HALVES[:1]), (20, "", HALVES[1:])]
    nodes = [(1, "floor", [0, 1]), (4, "", [1, 2]), (6, "inlet", [2, 3])]
    sides = [(3, "inlet", [(1, first + 2), (0, first)]), (4, "", [(0, first + 2)])]
    mesh = Mesh.read(exodus(tmp_path / "a.g", SQUARE[:, :dim], blocks, kind, ns=nodes, ss=sides))
    assert mesh.cell_names == {"steel": 10} and mesh.tagged_cells(20).tolist() == [1]
    assert vertices(mesh, "inlet") == vertices(mesh, 3) == [[0, 1], [0, 3]]
    tags = [4, 1, "floor", "node set 4", 6, "node set inlet"]
    assert [vertices(mesh, t)[0] for t in tags] == [[0, 2], [0, 1], [0, 1], [1, 2], [2, 3], [2, 3]]


def test_an_exodus_shells_face_tags_the_shell(tmp_path):
    sides = [(1, "", [(1, 0)]), (2, "under", [(0, 1)])]
    mesh = Mesh.read(exodus(tmp_path / "a.g", SQUARE, [(1, "", HALVES)], "TRISHELL3", ss=sides))
    assert [mesh.tagged_cells(t).tolist() for t in (1, "side set 1", "under")] == [[0, 1], [1], [0]]


@pytest.mark.parametrize("side", [(0, 0), (0, 5), (0, -1), (2, 2), (-1, 2)])
def test_exodus_sides_that_are_ambiguous_or_absent(tmp_path, side):
    path = exodus(tmp_path / "a.g", SQUARE, [(1, "", HALVES)], "TRI3", ss=[(7, "", [side])])
    with pytest.raises(InputError, match=r"a\.g: side set 7 has an unknown side"):
        Mesh.read(path)


@pytest.mark.parametrize(
    ("kind", "corners", "sides"),
    [
        ("TETRA4", [0, 1, 3, 4], ["y=0", "x/2+y/3+z/4=1", "x=0", "z=0"]),
        ("PYRAMID5", [0, 1, 2, 3, 4], ["y=0", "x/2+z/4=1", "y/3+z/4=1", "x=0", "z=0"]),
        ("WEDGE6", [0, 1, 3, 4, 5, 7], ["y=0", "x/2+y/3=1", "x=0", "z=0", "z=4"]),
        ("HEX8", range(8), ["y=0", "x=2", "y=3", "x=0", "z=0", "z=4"]),
    ],
)
def test_the_sides_of_exodus_solids(tmp_path, measure, kind, corners, sides):
    points = np.vstack([SQUARE, SQUARE + np.eye(3)[2]]) * [2, 3, 4]
    sets = [(i + 1, plane, [(0, i)]) for i, plane in enumerate(sides)]
    mesh = Mesh.read(exodus(tmp_path / "a.e", points, [(1, "", [corners])], kind, ss=sets))
    for plane in sides:
        x = mesh.points[np.array(vertices(mesh, plane))]
        assert eval(plane.replace("=", "-"), dict(zip("xyz", x.T, strict=True))) == approx(0)
    assert sum(measure(mesh, facets=s) for s in sides) == approx(measure(mesh, facets="boundary"))


def test_exodus_counts_elements_through_blocks_of_different_types(tmp_path):
    points, blocks = np.vstack([SQUARE[:, :2], [2, 0]]), [(1, "", [[1, 4, 2]]), (2, "", [range(4)])]
    sides = [(1, "", [(0, 1), (1, 3)])]
    mesh = Mesh.read(exodus(tmp_path / "a.e", points, blocks, ["TRI3", "QUAD4"], ss=sides))
    assert vertices(mesh, 1) == [[0, 3], [2, 4]]


def test_exodus_lists_a_hexahedrons_upright_edges_before_its_top(tmp_path, measure):
    corners = np.vstack([SQUARE, SQUARE + np.eye(3)[2]])
    edges = [[0, 1, 2, 3, 0, 1, 2, 3, 4, 5, 6, 7], [1, 2, 3, 0, 4, 5, 6, 7, 5, 6, 7, 4]]
    points = np.vstack([corners, corners[edges].mean(axis=0)])
    path = exodus(tmp_path / "a.e", points, [(1, "", [np.arange(20)])], "HEX20")
    assert measure(Mesh.read(path)) == approx(1)


def test_exodus_without_netcdf(write, monkeypatch):
    monkeypatch.setitem(sys.modules, "netCDF4", None)
    with pytest.raises(MissingDependencyError, match=r"file\.txt.*pip install netCDF4"):
        Mesh.read(write(b"CDF\x02 num_el_blk"))


@pytest.mark.parametrize("suffix", ["med", "exo"])
def test_whole_truncated_and_oversized_files(tmp_path, measure, suffix, monkeypatch):
    if suffix == "exo":
        pytest.importorskip("netCDF4")
    meshio.Mesh(SQUARE, [("triangle", HALVES)]).write(path := tmp_path / f"square.{suffix}")
    assert measure(Mesh.read(path)) == approx(1)
    data = path.read_bytes()
    for share in 0.2, 0.5, 0.7:
        path.write_bytes(data[: int(share * len(data))])
        with pytest.raises(InputError, match="square"):
            Mesh.read(path)
    path.write_bytes(data)
    monkeypatch.setenv("NNCONTROL_MAX_FILE_MB", "1e-5")
    with pytest.raises(InputError, match="NNCONTROL_MAX_FILE_MB"):
        Mesh.read(path)
