"""Files from Gmsh, DOLFIN and meshio, and small typed ones, give the mesh that they describe."""

import gzip

import meshio
import numpy as np
import pytest
from pytest import approx

from nncontrol._core.errors import InputError
from nncontrol.fem import Mesh

GMSH = ["2.2", "2.2_binary", "4.1", "4.1_binary", "everything"]
SQUARE = [[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]]
HALVES = [[0, 1, 2], [0, 2, 3]]


@pytest.mark.parametrize("name", [*(f"plate_{kind}.msh" for kind in GMSH), "plate.inp"])
def test_named_groups_that_overlap_or_lie_inside(meshes, measure, name):
    mesh = Mesh.read(meshes / "formats" / name)
    assert (mesh.gdim, len(mesh.cells)) == (2, 28)
    assert [measure(mesh, cells=tag) for tag in ("steel", "foam", "all")] == approx([1, 2, 3])
    assert [measure(mesh, facets=tag) for tag in ("bottom", "heater", "joint")] == approx([3, 2, 1])
    assert (mesh.facet_cells[mesh.tagged_facets("joint")] >= 0).all()


@pytest.mark.parametrize("name", ["plate_4.1.msh", "plate.mesh", "plate.vtk"])
def test_numbered_groups_can_be_named(meshes, measure, name):
    mesh = Mesh.read(meshes / "formats" / name, cell_names={"soft": 2}, facet_names={"floor": 1})
    assert [measure(mesh, cells="soft"), measure(mesh, facets="floor")] == approx([2, 3])
    with pytest.raises(InputError, match="no cell tag 9 to call 'soft'"):
        Mesh.read(meshes / "formats" / name, cell_names={"soft": 9})


@pytest.mark.parametrize(
    ("name", "size"),
    [(f"rod.{suffix}", np.pi) for suffix in ("msh", "inp", "mesh", "vtk")]
    + [(f"arch_{n}.{suffix}", 0.75 * np.pi) for n in (20, 27) for suffix in ("msh", "inp", "vtk")],
)
def test_curved_cells_keep_their_curvature(meshes, measure, name, size):
    mesh = Mesh.read(meshes / "formats" / name)  # With straight cells, 4 % or more is missing.
    assert [measure(mesh), measure(mesh, facets=2)] == approx([size, size], rel=2e-3)


@pytest.mark.parametrize("name", ["plate_2.2.msh", "plate_4.1.msh", "plate.inp", "plate.mesh"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_saved_on_windows_then_gzipped_and_renamed(meshes, write, name, encoding):
    original = meshes / "formats" / name
    text = original.read_text().replace("\n", "\r\n")
    mesh, expected = Mesh.read(write(gzip.compress(text.encode(encoding)))), Mesh.read(original)
    assert np.array_equal(mesh.points[mesh.cells], expected.points[expected.cells])
    assert mesh.facet_names == expected.facet_names


def assert_dolfin_tags(mesh, measure):
    assert [measure(mesh), measure(mesh, facets=3)] == approx([1, 1])
    assert not mesh.points[mesh.facet_vertices(mesh.tagged_facets(3))][..., 0].any()


@pytest.mark.parametrize(
    "name",
    ["interval.xml", "triangle.xml", "tetrahedron.xml", "triangle.xdmf", "hexahedron.xdmf"],
)
def test_dolfin_markers_are_found_beside_the_mesh(meshes, measure, name):
    mesh = Mesh.read(meshes / "dolfin" / name)
    assert_dolfin_tags(mesh, measure)
    left = mesh.tagged_cells(lambda centres: centres[:, 0] < 0.5)
    assert np.array_equal(mesh.tagged_cells(7), left)
    assert not Mesh.read(meshes / "dolfin" / name, tags=[]).facet_tags


@pytest.mark.parametrize("cell", ["interval", "triangle", "tetrahedron"])
def test_markers_by_dolfins_own_facet_numbers(meshes, measure, cell):
    folder = meshes / "dolfin"
    mesh = Mesh.read(folder / f"{cell}.xml", tags=folder / f"{cell}_numbered.xml")
    assert_dolfin_tags(mesh, measure)


def test_markers_by_the_facet_numbers_of_old_dolfin(meshes, write, measure):
    path = meshes / "dolfin" / "triangle.xml"
    mesh = Mesh.read(path)
    met = dict.fromkeys(mesh.cell_facets.ravel().tolist())
    entities = "".join(
        f'<entity index="{i}" value="{3 * (facet in mesh.tagged_facets(3))}"/>'
        for i, facet in enumerate(met)
    )
    text = f'<dolfin><meshfunction dim="1" size="{len(met)}">{entities}</meshfunction></dolfin>'
    assert_dolfin_tags(Mesh.read(path, tags=write(text)), measure)


def test_embedded_markers_and_a_file_that_replaces_them(meshes, write, measure):
    domains = """<domains>
      <mesh_value_collection dim="2" size="2">
        <value cell_index="5" local_entity="0" value="4"/>
        <value cell_index="6" local_entity="0" value="18446744073709551615"/>
      </mesh_value_collection></domains></mesh>"""
    text = (meshes / "dolfin" / "triangle.xml").read_text().replace("</mesh>", domains)
    path = write(gzip.compress(text.encode()), "disc_mesh.xml.gz")
    assert {tag: list(cells) for tag, cells in Mesh.read(path).cell_tags.items()} == {4: [5]}
    write((meshes / "dolfin" / "triangle_physical_region.xml").read_bytes(), "disc_subdomains.xml")
    assert list(Mesh.read(path).cell_tags) == [0, 7]


def test_dolfin_xdmf_with_two_grids_and_vtu(meshes, measure):
    assert_dolfin_tags(Mesh.read(meshes / "dolfin" / "collection.xdmf"), measure)
    for name in "triangle.vtu", "hexahedron.vtu":
        assert measure(Mesh.read(meshes / "dolfin" / name), cells=7) == approx(0.5)


def test_xdmf_laid_out_as_by_dolfinx(write, measure):
    text = """<?xml version="1.0"?><!DOCTYPE Xdmf SYSTEM "Xdmf.dtd" []>
    <Xdmf Version="3.0" xmlns:xi="https://www.w3.org/2001/XInclude"><Domain>
      <Grid Name="mesh" GridType="Uniform">
        <Topology Type="Triangle"><DataItem Dimensions="2 3">0 1 2 0 2 3</DataItem></Topology>
        <Geometry GeometryType="XY"><DataItem Dimensions="4 2">0 0 2 0 2 1 0 1</DataItem></Geometry>
      </Grid>
      <Grid Name="facets" GridType="Uniform">
        <xi:include xpointer="xpointer(/Xdmf/Domain/Grid/Geometry)"/>
        <Topology TopologyType="PolyLine"><DataItem Dimensions="2 2">0 1 2 1</DataItem></Topology>
        <Attribute Name="facets" Center="Cell"><DataItem Dimensions="2 1">5 6</DataItem></Attribute>
      </Grid></Domain></Xdmf>"""
    mesh = Mesh.read(write(text))
    assert [measure(mesh, facets=5), measure(mesh, facets=6)] == approx([2, 1])


@pytest.mark.parametrize("suffix", ["vtu", "vtk", "xdmf", "mesh", "meshb"])
def test_cells_and_facets_in_one_file(tmp_path, measure, suffix, capsys):
    path, cells = tmp_path / f"square.{suffix}", [("line", [[0, 2]]), ("triangle", HALVES)]
    meshio.Mesh([*SQUARE, [9, 9, 9]], cells, cell_data={"ref": [[4], [1, 2]]}).write(path)
    capsys.readouterr()
    mesh = Mesh.read(path)
    assert mesh.points.shape == (4, 2) and mesh.tagged_cells(2).tolist() == [1]
    assert measure(mesh, facets=4) == approx(np.sqrt(2))
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("suffix", ["vtu", "xdmf"])
def test_tags_in_a_second_file_with_points_of_its_own(tmp_path, measure, suffix):
    path, tags = tmp_path / f"square.{suffix}", tmp_path / f"edge.{suffix}"
    meshio.Mesh(SQUARE, [("triangle", HALVES)]).write(path)
    meshio.Mesh([[1.0, 1, 0], [1, 0, 0]], [("line", [[0, 1]])], cell_data={"f": [[8]]}).write(tags)
    mesh = Mesh.read(path, tags=tags)
    assert mesh.facet_vertices(mesh.tagged_facets(8)).tolist() == [[1, 2]]

    meshio.Mesh([[1.0, 2, 0], [1, 0, 0]], [("line", [[0, 1]])], cell_data={"f": [[8]]}).write(tags)
    with pytest.raises(InputError, match=rf"edge\.{suffix}: the mesh has no point at"):
        Mesh.read(path, tags=tags)


@pytest.mark.parametrize("suffix", ["vtu", "xdmf"])
def test_choosing_among_arrays(tmp_path, suffix):
    path, arrays = tmp_path / f"square.{suffix}", {"a": [[1, 2]], "b": [[3, 3]], "k": [[0.5, 1]]}
    meshio.Mesh(SQUARE, [("triangle", HALVES)], cell_data=arrays).write(path)
    assert list(Mesh.read(path, array="b").cell_tags) == [3]
    for array, message in ((), "as in array='a'"), ("c", "no array 'c'"), ("k", "one integer"):
        with pytest.raises(InputError, match=message):
            Mesh.read(path, array=array)


def test_abaqus_sets_surfaces_and_includes(write, measure):
    write("10, 0., 0.\n20, 1., 0.\n30, 3., 0.\n40, 3., 1.\n50, 1., 1.\n60, 0., 1.\n", "nodes.inp")
    text = """*Heading
    ** A comment
    *Part, name=Strip
    *Node
    *Include, input=nodes.inp
    *Element, type=DC2D4
    1, 10, 20, 50, 60
    *ELEMENT, TYPE=CPS4R,
      ELSET=Wide
    7, 20, 30,
       40, 50
    *End Part
    *Instance, name=Strip-1, part=Strip
    *End Instance
    *Elset, elset=Both
    1, wide
    *Node
    10, 5., 5.
    *Nset, nset=Floor, instance=Strip-1, generate
    10, 30, 10
    *Elset, elset=_top, internal, instance=Strip-1
    7,
    *Surface, type=ELEMENT, name="Hot side"
    _top, S3
    Strip-1.1, S4
    """
    mesh = Mesh.read(write(text))
    assert {name: measure(mesh, cells=name) for name in mesh.cell_names} == approx(
        {"Wide": 2, "Both": 3}
    )
    assert {name: measure(mesh, facets=name) for name in mesh.facet_names} == approx(
        {"Floor": 3, "Hot side": 3}
    )
    with pytest.raises(InputError, match="moves one"):
        Mesh.read(write(text.replace("*End Instance", "5., 0., 0.\n*End Instance")))


@pytest.mark.parametrize(
    ("name", "cells", "size"),
    [
        ("meshes/meshio_ex17-4.1.msh", 1286, 28.24376562),
        ("meshes/firedrake_stokes-control.msh", 746, 280.8658284),
        ("meshes/firedrake_unstructured_quads.msh", 640, 1),
        ("meshes/firedrake_square_binary.msh", 2, 1),
        ("meshes/skfem_oriented_squares.msh", 266, 1),
        ("meshes/skfem_box.msh", 1105, 1),
        ("meshes/multiphenics_circle.xml", 912, 28.19019106),
        ("meshes/sfepy_abaqus_tri.inp", 48, 4389.532265),
        ("meshes/sfepy_unit_ball.mesh", 1110, 4.106633053),
        ("paper_meshes/thermal_fin_mesh.xml", 5959, 9),
    ],
)
def test_other_peoples_meshes(outside_data, measure, name, cells, size):
    mesh = Mesh.read(outside_data / name)
    assert (len(mesh.cells), measure(mesh)) == (cells, approx(size, rel=1e-9))


def test_other_peoples_tags_and_oddities(outside_data, measure):
    folder = outside_data / "meshes"
    disc = Mesh.read(folder / "multiphenics_circle.xml")
    assert np.array_equal(disc.tagged_facets(1), disc.boundary_facets)
    assert not disc.points[disc.facet_vertices(disc.tagged_facets(2))][..., 0].round(9).any()
    shape = folder / "da_stokes_shape"
    stokes = Mesh.read(shape / "mesh.xdmf", tags=shape / "mf.xdmf")
    assert np.array_equal(stokes.tagged_facets(list(stokes.facet_tags)), stokes.boundary_facets)
    assert (len(stokes.cells), len(stokes.boundary_facets)) == (4508, 180)
    assert measure(Mesh.read(folder / "skfem_quadratic_tri.msh")) == approx(np.pi / 4, rel=2e-5)
    assert len(Mesh.read(outside_data / "paper_meshes/thermal_fin_mesh.xml").cell_tags[0]) == 307
    assert len(Mesh.read(folder / "skfem_mixedtriquad.msh").cells) == 16 + 2 * 36
