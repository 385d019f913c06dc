"""The same few meshes, as other programs write them."""

import base64
import re
import zlib

import h5py
import meshio
import numpy as np
import pytest
from pytest import approx

from nncontrol import InputError, fem
from nncontrol.fem import Mesh

POINTS = np.array([[0.0, 0, 0], [3, 0, 0], [2, 1, 0], [0, 1, 0]])
CELLS = np.array([[0, 1, 2], [0, 2, 3]])
LEGACY = """# vtk DataFile Version 3.0

ASCII
DATASET UNSTRUCTURED_GRID
POINTS 4 float 0 0 0 3 0 0
2 1 0 0 1 0
CELLS 2 8
3 0 1 2 3 0 2 3
CELL_TYPES 2
5 7
"""
TAGS = "SCALARS part int\nLOOKUP_TABLE default\n3 7\n"


@pytest.fixture
def check(measure):
    def check(path, tagged=True):
        mesh = Mesh.read(path)
        assert np.array_equal(mesh.points[mesh.cells], POINTS[CELLS, :2])
        areas = {tag: measure(mesh, cells=tag) for tag in mesh.cell_tags}
        assert areas == approx({3: 1.5, 7: 1} if tagged else {})

    return check


@pytest.mark.parametrize(
    "rest",
    [
        "CELL_DATA 2\nScalars part int1\nLOOKUP_TABLE default\n3\n7",
        "cell_data 2\nscalars part int 1\n3 7\n",
        f"CELL_DATA 2\nNORMALS n float\n0 0 1 0 0 1\nMETADATA\nCOMPONENT_NAMES\na\n\nc\n\n{TAGS}",
        f"CELL_DATA 2\n{TAGS}LOOKUP_TABLE colours 1\n0 0 0 1\nCOLOR_SCALARS c 1\n0.5 nan\n",
        "CELL_DATA 2\nFIELD f 2\nnames 1 2 string\nleft%20half\n\npart 1 2 vtkIdType\n3 7\n",
        "CELL_DATA 2\nPOINT_DATA 4\n",
        "POINT_DATA 4\nTEXTURE_COORDINATES t 1 float\n1 2 3 4\nCELL_DATA 2\n",
    ],
)
@pytest.mark.parametrize("end", ["\n", "\r\n"])
def test_sections_of_legacy_vtk(write, check, rest, end):
    check(write((LEGACY + rest).replace("\n", end)), tagged="part" in rest)


def test_a_fault_in_legacy_vtk_names_its_line(write):
    with pytest.raises(InputError, match="line 12: 'integer' is no type"):
        Mesh.read(write(LEGACY + "CELL_DATA 2\nSCALARS part integer\n3 7\n"))


@pytest.mark.parametrize(
    ("grid", "cells", "size"),
    [
        ("STRUCTURED_POINTS\nDIMENSIONS 3 2 4\nORIGIN 0 0 0\nSPACING 1 2 3", 6, 36),
        ("STRUCTURED_GRID\nDIMENSIONS 2 2 1\nPOINTS 4 float\n0 0 0 3 0 0 0 1 0 2 1 0", 1, 2.5),
        (
            "RECTILINEAR_GRID\nDIMENSIONS 3 2 1\nX_COORDINATES 3 float\n0 1 5\n"
            "Y_COORDINATES 2 float\n0 2\nZ_COORDINATES 1 float\n0",
            2,
            10,
        ),
    ],
)
def test_structured_vtk(write, measure, grid, cells, size):
    mesh = Mesh.read(write(LEGACY.partition("UNSTR")[0] + grid))
    assert (len(mesh.cells), measure(mesh)) == approx((cells, size))


@pytest.mark.parametrize(
    ("format", "options"),
    [
        *(("vtk", {"binary": b, "fmt_version": v}) for b in (0, 1) for v in ("4.2", "5.1")),
        *(("vtu", {"compression": c, "header_type": "UInt64"}) for c in (None, "zlib", "lzma")),
        ("vtu", {"binary": False}),
    ],
)
def test_encodings_of_vtk(tmp_path, check, format, options):
    mesh = meshio.Mesh(POINTS, [("triangle", CELLS)], {"u": POINTS}, {"part": [[3, 7]]})
    getattr(meshio, format).write(path := tmp_path / "mesh", mesh, **options)
    path.write_bytes(path.read_bytes().replace(b'version="0.1"', b'version="2.2"'))
    check(path)


def appended_vtu(raw, pack):
    arrays = [
        ("Points", 'type="Float64" NumberOfComponents="3"', POINTS.astype(">f8")),
        ("Cells", 'type="Int32" Name="connectivity"', CELLS.astype(">i4")),
        ("Cells", 'type="Int32" Name="offsets"', np.array([3, 6], ">i4")),
        ("Cells", 'type="UInt8" Name="types"', np.array([69, 69], "u1")),
        ("CellData", 'type="Int16" Name="part"', np.array([3, 7], ">i2")),
    ]
    items, data = "", b""
    for parent, attributes, array in arrays:
        item = f'<DataArray {attributes} format="appended" offset="{len(data):<9}"/>'
        items += f"<{parent}>{item}</{parent}>"
        body = pack(array.tobytes()) if pack else array.tobytes()
        head = np.array([1, array.nbytes, 0, len(body)] if pack else [len(body)], ">u4").tobytes()
        data += head + body if raw else base64.b64encode(head) + base64.b64encode(body)
    compressor = 'compressor="vtkZLibDataCompressor"' if pack else ""
    start = f"""<VTKFile type="UnstructuredGrid" byte_order="BigEndian" {compressor}>
    <UnstructuredGrid><FieldData><Array type="String" Name="by">97 0</Array></FieldData>
    <Piece NumberOfPoints="4" NumberOfCells="2">{items}</Piece></UnstructuredGrid>
    <AppendedData encoding="{"raw" if raw else "base64"}">_"""
    return start.encode() + data + b"</AppendedData></VTKFile>"


@pytest.mark.parametrize("raw", [True, False])
def test_appended_vtu(write, check, raw):
    check(write(appended_vtu(raw, None)))
    check(write(appended_vtu(raw, zlib.compress)))
    with pytest.raises(InputError, match="not of the size that it declares"):
        Mesh.read(write(appended_vtu(raw, lambda data: zlib.compress(data + bytes(10**6)))))


@pytest.mark.parametrize("edges", [[18, 19], [19, 18]])
def test_both_orders_of_the_lagrange_hexahedron(tmp_path, measure, edges):
    # A digit for each of x, y and z, in halves.
    nodes = "000 200 220 020 002 202 222 022 100 210 120 010 102 212 122 012 001 201 221 021 "
    nodes += "011 211 101 121 110 112 111"
    points = [[*map(float, node)] for node in nodes.split()]
    cells = [("VTK_LAGRANGE_HEXAHEDRON", [[*range(18), *edges, *range(20, 27)]])]
    meshio.Mesh(points, cells).write(tmp_path / "cube.vtu")
    assert measure(Mesh.read(tmp_path / "cube.vtu")) == approx(8)


def item(text, shape, attributes='Format="HDF"'):
    return f'<DataItem Dimensions="{shape}" {attributes}>{text}</DataItem>'


def xdmf(layout, geometry):
    return f"""<Xdmf><Domain><Grid><Geometry Type="{layout}">{geometry}</Geometry>
    <Topology Type="Triangle"><DataItem>0 1 2 0 2 3</DataItem></Topology></Grid></Domain></Xdmf>"""


@pytest.fixture
def heavy(tmp_path):
    with h5py.File(tmp_path / "heavy.h5", "w") as file:
        file["series"], file["at 12:00"] = [0 * POINTS, POINTS], POINTS
        file.create_dataset("claimed", (10**7, 3), "f8", chunks=True)
        file.create_dataset("huge", (10**9, 3), "i1", chunks=True)
    (tmp_path / "heavy.bin").write_bytes(b"head" + POINTS.astype(">f4").tobytes())


SLAB = item("1 0 0 1 1 1 1 4 3", "3 3", "") + item("heavy.h5:/series", "2 4 3")


@pytest.mark.parametrize(
    ("layout", "geometry"),
    [
        ("XYZ", item("heavy.h5:/series|1 0 0:1 1 1:1 4 3:2 4 3", "4 3")),
        ("XYZ", item(SLAB, "4 3", 'ItemType="HyperSlab"')),
        ("XYZ", item(r"C:\runs\heavy.h5:/at 12:00", "4 3")),
        ("XYZ", item("heavy.bin", "12", 'Format="Binary" Endian="Big" Seek="4"')),
        ("X_Y", item("0 3 2 0", "4", "") + item("0 0 1 1", "4", "")),
    ],
)
def test_storage_of_xdmf(write, check, heavy, layout, geometry):
    check(write(xdmf(layout, geometry)), tagged=False)


def test_small_files_that_claim_much(write, heavy):
    for level in range(9):
        write(f"*Include, input={level + 1}.inp\n" * 10, f"{level}.inp")
    write("**\n", "9.inp")
    for text, cause in [
        (xdmf("XYZ", item("heavy.h5:/claimed", "10000000 3")), "never written"),
        (xdmf("XYZ", item("heavy.h5:/huge", "1000000000 3")), "limit"),
        (LEGACY.partition("UNSTR")[0] + "STRUCTURED_POINTS\nDIMENSIONS 999 999 999", "limit"),
        ("*Include, input=0.inp", "more than 1,000 files"),
    ]:
        with pytest.raises(InputError, match=cause):
            Mesh.read(write(text))


def strip(type, surface):
    """Two cells, 1 and 2 wide and 5 high; as solids, they are 7 deep."""
    corners = [(0, 0), (1, 0), (3, 0), (0, 5), (1, 5), (3, 5)]
    points = [(*corner, z) for z in (0, 7) for corner in corners]
    cells = np.array([[1, 2, 5, 4], [2, 3, 6, 5]])
    if re.search(r"8R?$", type):
        cells = np.hstack([cells, cells + 6])
    elif re.match("B|T|SAX", type):
        cells = cells[:, :2]
    nodes, elements = (
        "\n".join(", ".join(map(str, (i, *row))) for i, row in enumerate(rows, 1))
        for rows in (points, cells)
    )
    return (
        f"*Node\n{nodes}\n*Element, type={type}\n{elements}\n"
        f"*Elset, elset=all, generate\n1, {10**12}\n*Surface, name=S{surface}\n"
    )


@pytest.mark.parametrize(
    ("type", "surface", "kind", "size"),
    [
        *((type, "\nall, E1", "facets", 3) for type in ("S4R", "M3D4", "DS4", "R3D4")),
        *((type, "\n2, s2\n1, S3", "facets", 6) for type in ("CPE4", "CAX4", "COH2D4", "DCCAX4")),
        *((type, "\nall, S3", "facets", 21) for type in ("C3D8R", "SC8R", "COH3D8")),
        *((type, "\n2, END2\n1, END1", "facets", 2) for type in ("B21", "T2D2", "SAX1")),
        ("S4", "\n2, SPOS", "cells", 10),
        ("S4", "\n1,", "cells", 5),
        ("S4", "\n2, EDGE", "facets", 9),
        ("CPS4", "\n1", "facets", 7),
        ("C3D8", "\nall,", "facets", 142),
        ("CPS4", ", type=NODE\n2, 1.\n3, 1.", "facets", 2),
        (
            "S4",
            "1\n1, E1\n*Surface, name=S2\n2, E2\n*Surface, name=S, combine=UNION\ns1, s2",
            "facets",
            6,
        ),
    ],
)
def test_abaqus_surfaces_of_every_family(write, measure, type, surface, kind, size):
    assert measure(Mesh.read(write(strip(type, surface))), **{kind: "S"}) == approx(size)


def test_an_abaqus_surface_is_never_dropped_in_silence(write):
    with pytest.raises(InputError, match="'S' names the side 'E5'"):
        Mesh.read(write(strip("S4", "\nall, E5")))
    union = "1\n1, E1\n*Surface, name=C, crop\nS1\n*Surface, name=S, combine=UNION\nS1, C"
    with pytest.warns(UserWarning, match="left out"):
        mesh = Mesh.read(write(strip("S4", union)))
    with pytest.raises(InputError, match="'S'"):
        mesh.ds("S")


ROW = "*Node\n1,0,0\n2,1,0\n3,3,0\n4,0,1\n5,1,1\n6,3,1\n"
QUADS = "*Element, type=CPS4\n1,1,2,5,4\n2,2,3,6,5\n"


@pytest.mark.parametrize(
    "keyword",
    ["*System\n5,0,0", "*Nmap, nset=a, type=SCALE\n0,0,0\n2,2,2", "*ELGEN\n1,2", "*Ncopy, shift"],
)
def test_abaqus_keywords_that_make_or_move_nodes_are_refused(write, keyword):
    with pytest.raises(InputError, match=rf"(?i)\{keyword[:5]}\w* makes or moves"):
        Mesh.read(write(f"{ROW}{QUADS}{keyword}\n"))


def test_abaqus_nodes_in_cylindrical_coordinates_are_refused(write):
    with pytest.raises(InputError, match="system="):
        Mesh.read(write(ROW.replace("*Node", "*Node, system=C") + QUADS))


def test_abaqus_data_lines_in_other_files(write, measure):
    write(ROW.partition("\n")[2], "nodes.txt")
    write("2,2,3,6,5\n", "more.txt")
    text = "*System\n*Node, input=nodes.txt\n*Element, type=CPS4\n1,1,2,5,4\n"
    text += "*Element, type=CPS4, elset=far, input=more.txt\n*Nset, nset=rim, elset=far\n"
    mesh = Mesh.read(write(text))
    sizes = measure(mesh), measure(mesh, cells="far"), measure(mesh, facets="rim")
    assert sizes == approx((3, 2, 5))


def test_abaqus_assembly_and_part_keep_their_own_sets(write, measure):
    def sets(element, nodes, instance):
        return (
            f"*Elset, elset=Set-1{instance}\n{element}\n*Nset, nset=Ends{instance}\n{nodes}\n"
            "*Surface, name=Surf-1\nSet-1, S1\n"
        )

    text = f"*Part, name=P\n{ROW}{QUADS}{sets(1, '1, 4', '')}*End Part\n*Assembly\n"
    text += f"*Instance, name=P-1\n*End Instance\n{sets(2, '4, 5, 6', ', instance=P-1')}"
    mesh = Mesh.read(write(text))
    assert [measure(mesh, cells=name) for name in ("P-1.Set-1", "Set-1")] == [1, 2]
    names = ["P-1.Surf-1", "Surf-1", "P-1.Ends", "Ends"]
    assert [measure(mesh, facets=name) for name in names] == approx([1, 2, 1, 3])


@pytest.mark.parametrize("suffix", ["vtu", "vtk", "xdmf"])
@pytest.mark.parametrize(
    ("given", "kept"),
    [
        ([-6, -7], [-7, -6]),
        ([-1, -2], [-2, -1]),
        ([-1, 0], [-1, 0]),
        ([-1, 4], [4]),
        ([-1, -1], []),
    ],
)
def test_negative_tags_are_groups_but_for_the_mark_of_none(tmp_path, suffix, given, kept):
    path = tmp_path / f"converted.{suffix}"
    meshio.Mesh(POINTS, [("triangle", CELLS)], cell_data={"cell_tags": [given]}).write(path)
    mesh = Mesh.read(path)
    assert list(mesh.cell_tags) == kept
    for tag in kept:
        area = fem.Functional(1 * mesh.dx(tag), [])()
        assert float(area) == approx([1.5, 1][given.index(tag)])


def test_written_groups_are_whole_entities_and_elements_have_one_label(tmp_path):
    """That is how Gmsh reads format 2.2."""
    groups = {1: [0, 1, 2], 2: [2, 3], 5: [0, 2, 6]}
    Mesh.rectangle((0, 0), (1, 1), 2, cell_tags=groups).write(path := tmp_path / "groups.msh")
    lines = path.read_text().partition("$Elements\n")[2].splitlines()[1:-1]
    rows = [[int(word) for word in line.split()] for line in lines if line.split()[1] == "2"]
    assert len({row[0] for row in rows}) == 8
    for tag, members in groups.items():
        entities = {row[4] for row in rows if row[3] == tag}
        assert sorted({row[0] - 1 for row in rows if row[4] in entities}) == members
    assert {tag: list(cells) for tag, cells in Mesh.read(path).cell_tags.items()} == groups
