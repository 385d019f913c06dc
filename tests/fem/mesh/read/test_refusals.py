"""What cannot be used is an InputError with the cause: never a crash, a hang or half a mesh."""

import contextlib
import re

import meshio
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from nncontrol._core.errors import InputError
from nncontrol.fem import Mesh

FILES = [
    *(f"formats/plate_{kind}.msh" for kind in ("2.2", "2.2_binary", "4.1", "4.1_binary")),
    *(f"formats/plate.{suffix}" for suffix in ("inp", "mesh", "vtk")),
    *(f"dolfin/triangle.{suffix}" for suffix in ("xml", "xdmf", "vtu")),
]


def gmsh(*elements):
    return (
        "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n"
        "$Nodes\n6\n1 0 0 0\n2 1 0 0\n3 1 1 0\n4 0 1 0\n5 2 0 0\n6 2 1 0\n$EndNodes\n"
        f"$Elements\n{len(elements)}\n"
        + "".join(f"{i} {kind} 2 1 1 {nodes}\n" for i, (kind, nodes) in enumerate(elements, 1))
        + "$EndElements\n"
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (gmsh((3, "1 2 4 3"), (2, "2 5 3")), r"near \(0.5, 0.5, 0\) is too distorted"),
        (gmsh((3, "1 2 3 4"), (9, "2 5 3 1 4 6")), r"\['quad', 'triangle6'\] would straighten"),
        (gmsh((2, "1 2 5"), (2, "1 2 3")), "degenerate"),
        (gmsh((2, "1 2 9")), "node 9 is used but never defined"),
        (gmsh((2, "1 2 3"), (1, "1 4")), "no facet of any cell"),
        (gmsh((1, "1 2"), (1, "2 3"), (1, "3 1")), "only lines.*physical groups"),
        (gmsh((21, "1 2 3")), "element type 21"),
        (gmsh((6, "1 2 3 4 5 6")), "too distorted"),
        (gmsh(), "no cells"),
        (gmsh((2, "1 2 3")).replace("2.2 0", "4 0"), "format 4 is not supported"),
        (gmsh((2, "1 2 3")).replace("2 1 0 0", "2 nan 0 0"), "finite"),
        ("Point(1) = {0, 0, 0};", "not a Gmsh, XDMF"),
        ("", "empty"),
    ],
)
def test_unusable_meshes(write, text, message):
    with pytest.raises(InputError, match=rf"file\.txt.*{message}"):
        Mesh.read(write(text))


def test_a_warning_when_gmsh_has_dropped_the_tags(write):
    text = gmsh((2, "1 2 3")).replace("1 2 2 1 1", "1 2 2 0 1")
    with pytest.warns(UserWarning, match="SaveAll"):
        mesh = Mesh.read(write(text + '$PhysicalNames\n1\n2 1 "plate"\n$EndPhysicalNames\n'))
    with pytest.raises(InputError, match="plate"):
        mesh.dx("plate")


def test_tags_and_meshes_mixed_up(meshes):
    folder = meshes / "dolfin"
    with pytest.raises(InputError, match="give this as `tags`"):
        Mesh.read(folder / "triangle_facet_region.xml")
    with pytest.raises(InputError, match="holds no tags"):
        Mesh.read(folder / "triangle.xml", tags=folder / "triangle.xml")
    with pytest.raises(InputError, match="another mesh"):
        Mesh.read(folder / "triangle.xml", tags=folder / "interval_physical_region.xml")


def test_xdmf_with_missing_or_damaged_data(meshes, write):
    path = write((meshes / "dolfin" / "collection.xdmf").read_bytes())
    with pytest.raises(InputError, match=r"collection\.h5, which is missing"):
        Mesh.read(path)
    write((meshes / "dolfin" / "collection.h5").read_bytes()[:3000], "collection.h5")
    with pytest.raises(InputError, match="truncated or corrupt"):
        Mesh.read(path)


def test_cells_that_meshio_would_drop(meshes, write):
    text = (meshes / "dolfin" / "triangle.vtu").read_text()
    with pytest.raises(InputError, match="only 15 of its 16 cells"):
        Mesh.read(write(re.sub(r'(Name="types"[^>]*>)5', r"\g<1>6", text)))
    with pytest.raises(InputError, match="several pieces"):
        Mesh.read(write(re.sub(r"(?s)<Piece.*</Piece>", r"\g<0>\g<0>", text)))


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("formats/plate_2.2.msh", rb"(\$Nodes\s+)\d+"),
        ("formats/plate_2.2_binary.msh", rb"(\$Elements\s+)\d+"),
        ("formats/plate_4.1.msh", rb"(\$Entities\s+)\d+"),
        ("formats/plate.mesh", rb"(Triangles\s+)\d+"),
        ("formats/plate.vtk", rb"(POINTS )\d+"),
        ("dolfin/triangle.xml", rb'(size=")\d+'),
        ("dolfin/triangle.xdmf", rb'(Dimensions=")\d+'),
        ("dolfin/triangle.vtu", rb'(NumberOfPoints=")\d+'),
    ],
)
def test_absurd_counts_allocate_nothing(meshes, write, name, count):
    data = re.sub(count, rb"\g<1>900000000000", (meshes / name).read_bytes())
    with pytest.raises(InputError, match=r"declares|limit|integer"):
        Mesh.read(write(data))


@pytest.mark.parametrize("suffix", ["xdmf", "vtu"])
def test_compressed_arrays_count_at_full_size(tmp_path, monkeypatch, suffix):
    path = tmp_path / f"large.{suffix}"
    meshio.Mesh(np.zeros((100_000, 3)), [("triangle", [[0, 1, 2]])]).write(path)
    monkeypatch.setenv("NNCONTROL_MAX_FILE_MB", "1")
    with pytest.raises(InputError, match="NNCONTROL_MAX_FILE_MB"):
        Mesh.read(path)


@pytest.mark.parametrize("name", [name for name in FILES if not name.endswith(".inp")])
def test_truncated_files(meshes, write, name):
    """Abaqus files have no counts and no closing mark, so theirs cannot always be noticed."""
    data = (meshes / name).read_bytes()
    for length in range(0, len(data) - 20, len(data) // 40):
        with pytest.raises(InputError):
            Mesh.read(write(data[:length]))


pieces = st.sampled_from([b"", b"-1", b"0", b"7", b"1e99", b"nan", b"2.5", b"9" * 12, b"x", b"\n"])
edits = st.lists(st.tuples(st.integers(0, 999), pieces | st.binary(max_size=4)), max_size=3)
many = settings(max_examples=60, suppress_health_check=[HealthCheck.function_scoped_fixture])


def damaged(path, edits):
    words = re.split(rb"([\w.]+)", path.read_bytes())
    for position, piece in edits:
        words[(2 * position + 1) % len(words)] = piece
    return b"".join(words)


@pytest.mark.parametrize("name", FILES)
@settings(many, max_examples=25)
@given(edits=edits)
def test_damaged_meshes_never_crash(meshes, write, measure, name, edits):
    with contextlib.suppress(InputError):
        assert 0 < measure(Mesh.read(write(damaged(meshes / name, edits)))) < np.inf


@pytest.mark.parametrize("markers", ["physical_region", "facet_region", "numbered"])
@many
@given(edits=edits)
def test_damaged_dolfin_markers_never_crash(meshes, write, markers, edits):
    tags = write(damaged(meshes / "dolfin" / f"triangle_{markers}.xml", edits))
    with contextlib.suppress(InputError):
        assert len(Mesh.read(meshes / "dolfin" / "triangle.xml", tags=tags).cells) == 16
