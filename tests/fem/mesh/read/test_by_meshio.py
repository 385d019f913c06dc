"""MED, Nastran, Exodus and the other formats that meshio reads for us."""

import gzip
import sys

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
    """`blocks` and each of `sets` list (id, name, members)."""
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
                add(
                    {"eb": "connect", "ns": "node_ns", "ss": "elem_ss"}[key] + str(i),
                    np.add(own, 1),
                )
        for i in range(len(blocks)):
            file[f"connect{i + 1}"].elem_type = kind
    return path


def test_exodus_blocks_and_sets(tmp_path):
    blocks = [(10, "steel", HALVES[:1]), (20, "", HALVES[1:])]
    nodes = [(1, "floor", [0, 1]), (5, "", [1, 2]), (6, "", [2, 3])]
    path = exodus(tmp_path / "a.g", SQUARE, blocks, "TRI3", ns=nodes, ss=[(3, "inlet", [0])])
    with pytest.warns(UserWarning, match=r"a\.g: side sets \['inlet'\] are left out"):
        mesh = Mesh.read(path)
    assert mesh.cell_names == {"steel": 10} and mesh.tagged_cells(20).tolist() == [1]
    for number, name, members in nodes:
        assert mesh.facet_vertices(mesh.tagged_facets(name or number)).tolist() == [members]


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


@pytest.mark.parametrize("suffix", ["med", "exo", "avs", "stl", "obj"])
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
