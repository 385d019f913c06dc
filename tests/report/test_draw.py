import io
from xml.etree import ElementTree

import matplotlib
import meshio
import numpy as np
import pytest
from matplotlib.colors import to_rgb

from nncontrol import InputError, fem
from nncontrol.report._draw import field_figure, figure_of
from nncontrol.report._draw_mesh import PALE, STRONG, mesh_figure
from nncontrol.report._files import series, write_vtu
from nncontrol.report._geometry import on_screen


def fields(mesh, element=("P", 1), **functions):
    V = fem.FunctionSpace(mesh, element)
    return V.to_meshio({name: V.interpolate(f) for name, f in functions.items()})


def square(cell="triangle", **tags):
    return fem.Mesh.rectangle((0, 0), (1, 1), 2, cell, **tags)


def colours_at(figure, panel, points):
    figure.canvas.draw()
    x, y = figure.axes[panel].transData.transform(on_screen(np.array(points))).astype(int).T
    return np.asarray(figure.canvas.buffer_rgba())[::-1][y, x, :3] / 255


def values_at(figure, panel, points):
    """Read a picture as a person would: look each colour up on the colour bar."""
    artist = figure.axes[panel].collections[0]
    levels = np.linspace(*artist.get_clim(), 256)
    gaps = np.abs(colours_at(figure, panel, points)[:, None] - artist.to_rgba(levels)[:, :3]).max(2)
    assert gaps.min(axis=1).max() < 0.01
    return levels[gaps.argmin(axis=1)]


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_a_comparison_shows_the_values(cell):
    V = fem.FunctionSpace(square(cell), ("P", 1))
    value, truth = V.interpolate(lambda x: x @ [1, 0.5]), V.interpolate(lambda x: x[:, 0])
    figure = figure_of(V, "b", value, truth)
    points = np.random.default_rng(0).uniform(0.02, 0.98, (500, 2))
    x, y = points.T
    for panel, expected in enumerate([x, x + 0.5 * y, 0.5 * y]):
        assert values_at(figure, panel, points) == pytest.approx(expected, abs=0.012)
    limits = [ax.collections[0].get_clim() for ax in figure.axes[:3]]
    assert limits == [(0, 1.5), (0, 1.5), (-0.5, 0.5)]


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
@pytest.mark.parametrize("n", [2, 3])
def test_slices_show_the_interior(cell, n):
    mesh = fields(fem.Mesh.box((0, 0, 0), (1, 1, 1), n, cell), u=lambda x: x @ [1, 2, 4])
    points = np.array([[0.5, 0.3, 0.8], [0.8, 0.5, 0.7], [0.7, 0.2, 0.5]])
    figure = field_figure({"u": (mesh, "u")})
    assert values_at(figure, 0, points) == pytest.approx(points @ [1, 2, 4], abs=0.06)


def test_cell_data_vectors_and_displacement():
    cells = fields(square("quadrilateral"), ("DG", 0), k=lambda x: x @ [1, 2])
    moved = fields(square(), ("P", 2, (2,)), u=lambda x: x[:, :1] * [0.3, 0.4])
    figure = field_figure({"k": (cells, "k"), "u": (moved, "u", {"displacement": "u", "scale": 2})})
    assert values_at(figure, 0, [[0.1, 0.4], [0.6, 0.9]]) == pytest.approx([0.75, 2.25], abs=0.01)
    assert values_at(figure, 1, [[0.8 * 1.6, 0.9 + 0.8 * 0.8]]) == pytest.approx([0.4], abs=0.01)
    assert colours_at(figure, 1, [[1.5, 0.1]]).tolist() == [[1, 1, 1]]


def test_zooming_in_keeps_the_picture_sharp():
    figure = field_figure({"u": (fields(square(), u=lambda x: x[:, 0]), "u")}, limits=(0.5, 0.501))
    figure.axes[0].set(xlim=(0.5, 0.501), ylim=(0.2, 0.201))
    assert values_at(figure, 0, [[0.5003, 0.2005]]) == pytest.approx([0.5003], abs=1e-5)


def test_curves_run_from_left_to_right_with_their_jumps():
    V = fem.FunctionSpace(fem.Mesh([1.0, 0.0, 0.5], [[0, 2], [2, 1]]), ("DG", 0))
    figure = figure_of(V, "b", V.interpolate(1), V.interpolate(lambda x: x))
    steps = [[0, 0.25], [0.5, 0.25], [0.5, 0.75], [1, 0.75]]
    assert figure.axes[0].lines[0].get_xydata().tolist() == steps
    assert figure.axes[1].lines[-1].get_ydata().tolist() == [0.75, 0.75, 0.25, 0.25]


def test_a_field_may_be_given_by_its_space_and_values():
    W = fem.FunctionSpace(square(), [("P", 2), ("DG", 0)])
    w = W.interpolate(lambda x: (x[:, 0] ** 2, 3.0)).requires_grad_()
    figure = field_figure({"u": (W.sub(0), w), "p": (W.sub(1), w, {"limits": (0, 4)})})
    assert values_at(figure, 0, [[0.75, 0.4]]) == pytest.approx([0.5625], abs=0.02)
    assert values_at(figure, 1, [[0.75, 0.4]]) == pytest.approx([3], abs=0.02)
    with pytest.raises(InputError, match="mixed space"):
        field_figure({"w": (W, w)})
    with pytest.raises(InputError, match="function space"):
        field_figure({"w": (W.mesh, w)})


def test_long_domains_are_stacked_on_a_shared_scale():
    mesh = fields(fem.Mesh.rectangle((0, 0), (2.2, 0.41), 2), a=1, b=3)
    upper, lower = field_figure({"a": (mesh, "a"), "b": (mesh, "b")}, shared=True).axes[:2]
    assert upper.get_position().y0 > lower.get_position().y1
    assert upper.collections[0].get_clim() == lower.collections[0].get_clim() == (1, 3)


@pytest.mark.filterwarnings("error")
def test_constant_and_broken_fields_are_drawn_quietly():
    settings = dict(matplotlib.rcParams)
    mesh = fields(square(), zero=0, holed=2, lost=0)
    mesh.point_data["holed"][0], mesh.point_data["lost"][:] = np.inf, np.nan
    figure = field_figure({name: (mesh, name) for name in mesh.point_data})
    assert values_at(figure, 1, [[0.8, 0.8]]) == pytest.approx([2], abs=0.01)
    assert colours_at(figure, 1, [[0.1, 0.2]]).tolist() == [[1, 1, 1]]
    figure.savefig(io.BytesIO(), format="pdf")
    assert dict(matplotlib.rcParams) == settings
    with pytest.raises(InputError, match=r"no field 'u'.*'zero'"):
        field_figure({"u": (mesh, "u")})


def test_a_mesh_is_drawn_with_its_tags():
    figure = mesh_figure(square(cell_tags={"_$core": lambda x: x[:, 0] < 0.5}).to_meshio())
    labels = [text.get_text() for text in figure.legends[0].get_texts()]
    assert labels == ["_$core", "left", "right", "bottom", "top"]
    expected = [to_rgb(colour) for colour in (PALE[0], STRONG[1], STRONG[3])]
    assert np.allclose(colours_at(figure, 0, [[0.1, 0.3], [1, 0.3], [0.3, 1]]), expected, atol=0.01)


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_a_solid_is_drawn_from_both_sides(cell):
    figure = mesh_figure(fem.Mesh.box((0, 0, 0), (1, 1, 1), 2, cell).to_meshio())
    for panel, point, side in [(0, [1, 0.1, 0.3], 1), (1, [0, 0.1, 0.3], 0)]:
        seen, colour = colours_at(figure, panel, [point])[0], np.array(to_rgb(STRONG[side]))
        assert seen / seen.max() == pytest.approx(colour / colour.max(), abs=0.02)


def test_vtu_files_have_three_dimensional_vectors(tmp_path, capfd):
    element = [("P", 2, (2,)), ("DG", 0, (2, 2))]
    mesh = fields(square(), element, **{'κ<"&': lambda x: (*x.T / 3, 1, 2, 3, 4)})
    write_vtu(tmp_path / "new" / "w.vtu", mesh)
    assert capfd.readouterr() == ("", "")
    back = meshio.read(tmp_path / "new" / "w.vtu")
    assert np.array_equal(back.point_data['κ<"&_0'][:, :2], mesh.point_data['κ<"&_0'])
    assert np.allclose(back.point_data['κ<"&_0'], back.points / 3)
    assert back.cell_data['κ<"&_1'][0][5].tolist() == [1, 2, 0, 3, 4, 0, 0, 0, 0]
    assert mesh.points.shape[1] == 2


def test_tags_are_written_as_fields(tmp_path):
    write_vtu(tmp_path / "mesh.vtu", square(cell_tags={3: [0, 2]}).to_meshio())
    back = meshio.read(tmp_path / "mesh.vtu")
    assert np.flatnonzero(back.cell_data["cells 3"][0]).tolist() == [0, 2]
    assert (back.points[back.cells[1].data[back.cell_data["top"][1] == 1], 1] == 1).all()


def test_a_series_lists_its_files_by_relative_path(tmp_path):
    times = np.array([0, 0.1, 1 / 3])
    V = fem.FunctionSpace(square(), ("Lagrange", 1))
    (write,) = series("u", V, {"u": np.outer(times, np.ones(V.dim))}, times).values()
    write(tmp_path / "u.pvd")
    entries = list(ElementTree.parse(tmp_path / "u.pvd").iter("DataSet"))
    assert [float(entry.get("timestep")) for entry in entries] == times.tolist()
    assert entries[2].get("file") == "u/000002.vtu"
    assert (meshio.read(tmp_path / "u/000002.vtu").point_data["u"] == 1 / 3).all()
