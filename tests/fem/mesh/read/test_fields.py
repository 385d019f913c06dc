"""`Function.read`, on files as nncontrol, meshio, DOLFIN and DOLFINx lay them out."""

import meshio
import numpy as np
import pytest
from pytest import approx

from nncontrol._core.errors import InputError
from nncontrol._run.inputs import changes, recording
from nncontrol.fem import Function, FunctionSpace, Mesh
from nncontrol.report._files import series, write_vtu

SQUARE = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0.0]])
HALVES = [("triangle", np.array([[0, 1, 2], [0, 2, 3]]))]


def at(function, points):
    return function.space.evaluation_matrix(points) @ function.values


@pytest.mark.parametrize("writer", ["ours", "vtu", "xdmf"])
@pytest.mark.parametrize(
    ("cell", "element", "complex"),
    [
        ("triangle", ("Lagrange", 1, (2,)), True),
        ("triangle", ("Lagrange", 1, (3,)), False),
        ("triangle", ("Lagrange", 1, (4,)), False),
        ("triangle", ("DG", 1), False),
        ("triangle", ("DG", 0, (2, 2)), False),
        ("quadrilateral", ("Lagrange", 1, (2, 2)), False),
        ("tetrahedron", ("DG", 1, (3, 3)), False),
    ],
)
def test_our_own_fields_come_back(tmp_path, writer, cell, element, complex):
    if writer == "xdmf" and element[2:] == ((4,),):
        pytest.skip("meshio writes no vectors of four components to XDMF")
    rng, dim = np.random.default_rng(0), 2 + (cell == "tetrahedron")
    mesh = (Mesh.box if dim == 3 else Mesh.rectangle)([0] * dim, [1] * dim, 2, cell)
    V = FunctionSpace(mesh, element, complex=complex)
    u = Function(V, rng.random(V.dim) + (1j * rng.random(V.dim) if complex else 0))
    file, path = V.to_meshio({"u": u}), tmp_path / f"u.{writer.replace('ours', 'vtu')}"
    write_vtu(path, file) if writer == "ours" else file.write(path)
    back, points = Function.read(path), rng.random((9, dim))
    assert (back.name, back.ufl_shape, back.complex) == ("u", u.ufl_shape, complex)
    assert at(back, points) == approx(at(u, points))


@pytest.mark.parametrize("name", ["plate_4.1", "disc_9", "arch_27"])
@pytest.mark.parametrize("family", [("Lagrange", 1), ("Lagrange", 2), ("DG", 0), ("DG", 1)])
@pytest.mark.parametrize("vector", [False, True])
def test_interpolation_gives_back_the_dofs(meshes, tmp_path, name, family, vector):
    mesh = Mesh.read(meshes / f"formats/{name}.msh")
    V = FunctionSpace(mesh, (*family, (mesh.gdim,) * vector))
    values = np.random.default_rng(0).random(V.dim)
    write_vtu(path := tmp_path / "u.vtu", V.to_meshio({"u": values}))
    assert V.interpolate(Function.read(path)).numpy() == approx(values, abs=1e-12)


@pytest.mark.parametrize("family", [("Lagrange", 1), ("Lagrange", 2), ("DG", 1)])
def test_a_field_moves_to_another_mesh(tmp_path, family):
    meshes = Mesh.rectangle((0, 0), (1, 1), 3), Mesh.rectangle((0, 0), (1, 1), 4, "quadrilateral")
    V, W = (FunctionSpace(mesh, (*family, (2,))) for mesh in meshes)
    field = lambda x: x @ np.array([[1, 2], [3, 4.0]])  # noqa: E731
    write_vtu(path := tmp_path / "u.vtu", V.to_meshio({"u": V.interpolate(field)}))
    assert W.interpolate(Function.read(path)).numpy() == approx(W.interpolate(field).numpy())


def test_ghost_cells_and_empty_pieces_are_dropped(tmp_path, write):
    for rank in 0, 1:
        ghosts = np.array([16, 1] if rank else [1, 0], np.uint8)
        data = {"vtkGhostType": [ghosts], "k": [np.where(ghosts == 1, 99, 5 + rank)]}
        meshio.Mesh(SQUARE, HALVES, {"u": SQUARE[:, 0]}, data).write(tmp_path / f"{rank}.vtu")
    empty = '<Piece NumberOfCells="0"><CellData><DataArray Name="k"/></CellData></Piece>'
    write(f'<VTKFile type="UnstructuredGrid"><Grid>{empty}</Grid></VTKFile>', "2.vtu")
    pieces = "".join(f'<Piece Source="{rank}.vtu"/>' for rank in range(3))
    path = write(f'<VTKFile type="PUnstructuredGrid"><Grid>{pieces}</Grid></VTKFile>')
    assert Function.read(path, "k").values.tolist() == [5, 6]
    assert at(Function.read(path, "u"), [[0.2, 0.7], [0.6, 0.1]]) == approx([0.2, 0.6])
    assert list(Mesh.read(tmp_path / "0.vtu").cell_tags) == [5]


@pytest.mark.parametrize("suffix", ["vtu", "xdmf"])
def test_values_stay_with_their_points_and_cells(tmp_path, suffix):
    points = np.vstack([[9, 9, 9], SQUARE, [2, 0, 0]])
    cells = [("quad", [[1, 2, 3, 4]]), ("line", [[1, 2]]), ("triangle", [[2, 5, 3]])]
    data = {"k": [[4], [-1], [7]], "other": [[1], [2], [3]]}
    path = tmp_path / f"a.{suffix}"
    meshio.Mesh(points, cells, {"u": points @ [1, 2, 0]}, data).write(path)
    where = np.array([[0.1, 0.8], [0.8, 0.1], [1.2, 0.2]])
    assert at(Function.read(path, "k"), where) == approx([4, 4, 7])
    assert at(Function.read(path, "u"), where) == approx(where @ [1, 2])
    for name in None, "v":
        with pytest.raises(InputError, match=r"a\..*\['k', 'other', 'u'\]"):
            Function.read(path, name)
    with pytest.raises(InputError, match="`time`"):
        Function.read(path, "u", time=1)


@pytest.mark.parametrize("name", ["rod", "arch_20", "arch_27"])
def test_second_order_cells(meshes, tmp_path, name):
    file = meshio.read(meshes / f"formats/{name}.vtk")
    meshio.Mesh(file.points, file.cells, {"x": file.points}).write(tmp_path / "x.vtu")
    x = Function.read(tmp_path / "x.vtu")
    assert x.space.mesh.degree == 2 and x.values == approx(x.space.interpolate(lambda p: p).numpy())


def test_our_series(tmp_path):
    V = FunctionSpace(Mesh.interval(0, 1, 2), ("Lagrange", 1))
    values = np.arange(12.0).reshape(4, 3)
    (write,) = series("u", V, {"u": values}, 0.1 * np.arange(4)).values()
    write(path := tmp_path / "u.pvd")
    for level, time in enumerate([0, 0.1, 0.2, 0.3]):
        assert Function.read(path, time=time).values == approx(values[level])
    for time in None, 0.15:
        with pytest.raises(InputError, match=r"u\.pvd.*\[0.0, 0.1, 0.2"):
            Function.read(path, time=time)


@pytest.mark.parametrize("through_pvtu", [False, True])
def test_the_pieces_of_several_ranks(tmp_path, write, through_pvtu):
    for rank in 0, 1:
        points = SQUARE + rank * np.eye(3)[0]
        meshio.Mesh(points, HALVES, {"u": points[:, 0]}).write(tmp_path / f"{rank}.vtu")
    pieces = '<PPoints/><Piece Source="0.vtu"/><Piece Source="1.vtu"/>'
    kind = "PUnstructuredGrid"
    write(f'<VTKFile type="{kind}"><{kind}>{pieces}</{kind}></VTKFile>', "u.pvtu")
    files = enumerate(["u.pvtu"] if through_pvtu else ["0.vtu", "1.vtu"])
    sets = "".join(f'<DataSet timestep="2" part="{i}" file="{file}"/>' for i, file in files)
    path = write(f'<VTKFile type="Collection"><Collection>{sets}</Collection></VTKFile>')
    assert at(Function.read(path), [[0.3, 0.5], [1.6, 0.5]]) == approx([0.3, 1.6])


def test_meshios_series(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with meshio.xdmf.TimeSeriesWriter("u.xdmf") as writer:
        writer.write_points_cells(SQUARE, HALVES)
        for t in 1.0, 2.0:
            writer.write_data(t, {"u": t * SQUARE})
    assert Function.read("u.xdmf", time=2).values == approx(2 * SQUARE[:, :2].ravel())


def test_a_series_for_each_field_as_dolfinx_writes_them(write):
    pointer = "/Xdmf/Domain/Grid[@GridType='Uniform'][1]/*[self::Topology or self::Geometry]"

    def steps(name, *times):
        grids = "".join(
            f'<Grid GridType="Uniform"><xi:include xpointer="xpointer({pointer})"/>'
            f'<Time Value="{t}"/><Attribute Name="{name}" Center="Cell">'
            f'<DataItem Dimensions="2 1">{t} {len(name) + t}</DataItem></Attribute></Grid>'
            for t in times
        )
        return f'<Grid GridType="Collection" CollectionType="Temporal">{grids}</Grid>'

    path = write(
        '<Xdmf xmlns:xi="https://www.w3.org/2001/XInclude"><Domain><Grid GridType="Uniform">'
        '<Topology TopologyType="Triangle"><DataItem>0 1 2 0 2 3</DataItem></Topology>'
        '<Geometry GeometryType="XY"><DataItem>0 0 1 0 1 1 0 1</DataItem></Geometry></Grid>'
        f"{steps('k', 0)}{steps('real_p', 1, 2)}{steps('imag_p', 1, 2)}{steps('twice', 0, 0)}"
        "</Domain></Xdmf>"
    )
    assert Function.read(path, "k").values == approx([0, 1])
    assert Function.read(path, "p", time=2).values == approx([2 + 2j, 8 + 8j])
    with pytest.raises(InputError, match="several of its arrays are called 'twice'"):
        Function.read(path, "twice")


def test_files_of_dolfin_and_paraview(meshes, outside_data):
    for path in (
        meshes / "dolfin/triangle.vtu",
        outside_data / "more_meshes/turtlefsi_paraview_cells.vtu",
    ):
        field = Function.read(path)
        for tag, cells in Mesh.read(path).cell_tags.items():
            assert (field.values[cells] == tag).all()


def test_other_formats_are_refused(meshes):
    with pytest.raises(InputError, match=r"rod\.msh is no VTU"):
        Function.read(meshes / "formats/rod.msh")


@pytest.mark.parametrize("suffix", ["vtu", "xdmf"])
def test_a_run_notices_other_values(tmp_path, suffix):
    def record(value):
        path = tmp_path / f"k.{suffix}"
        meshio.Mesh(SQUARE, HALVES, cell_data={"k": [[1.0, value]]}).write(path)
        with recording() as found:
            Function.read(path)
        return found

    before = record(2.0)
    assert len(before) == 1 and not list(changes(before, record(2.0)))
    assert "has changed" in next(changes(before, record(3.0)))
