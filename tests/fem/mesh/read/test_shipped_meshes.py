from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import nncontrol
from nncontrol.fem import Mesh
from nncontrol.fem._mesh.describe import describe_mesh

SHIPPED = Path(nncontrol.__file__).parent / "problems" / "meshes"
DISC = np.pi * 0.05**2


def has_node(mesh, point):
    return np.linalg.norm(mesh.points[mesh.cells[:, :3]] - point, axis=-1).min() < 1e-14


def test_thermal_fin(measure):
    mesh = Mesh.read(SHIPPED / "thermal_fin.msh")
    assert mesh.cell_names == {"post": 1, "fin1": 2, "fin2": 3, "fin3": 4, "fin4": 5}
    assert [measure(mesh, cells=tag) for tag in range(1, 6)] == approx([4, *[1.25] * 4])
    assert [measure(mesh, facets=tag) for tag in ("root", "surface")] == approx([1, 49])
    for i in range(1, 5):
        y = mesh.points[mesh.cells[mesh.tagged_cells(f"fin{i}")], 1]
        assert [y.min(), y.max()] == approx([i - 0.25, i])


@pytest.mark.parametrize(("name", "error"), [("channel.msh", 1e-4), ("channel_fine.msh", 1e-8)])
def test_channels(meshes, measure, name, error):
    mesh = Mesh.read((meshes if "fine" in name else SHIPPED) / name)
    sizes = {"inlet": 0.41, "outlet": 0.41, "walls": 4.2, "cylinder": np.pi / 10, "openings": 0.2}
    assert {tag: measure(mesh, facets=tag) for tag in sizes} == approx(sizes, rel=error)
    assert measure(mesh) == approx(2.2 * 0.41 - DISC, rel=error)
    x = mesh.points[np.unique(mesh.facet_vertices(mesh.tagged_facets("openings"))), 0]
    assert np.sort(x) == approx(np.linspace(0.2, 0.3, 6).repeat(2), abs=1e-12)
    assert has_node(mesh, (0.15, 0.2)) and has_node(mesh, (0.25, 0.2))


@pytest.mark.parametrize(
    ("name", "thickness", "error"),
    [("fsi.msh", 0.04, 1e-3), ("fsi_coarse.msh", 0.04, 1e-2), ("hron_turek.msh", 0.02, 1e-6)],
)
def test_beams(meshes, measure, name, thickness, error):
    mesh = Mesh.read((SHIPPED if name == "fsi.msh" else meshes) / name)
    length = 0.4 - np.sqrt(0.05**2 - thickness**2 / 4)
    angle = 2 * np.arcsin(thickness / 0.1)
    cap = 0.05**2 / 2 * (angle - np.sin(angle))
    assert mesh.cell_names == {"solid": 1, "fluid": 2} and has_node(mesh, (0.6, 0.2))
    assert measure(mesh, cells="solid") == approx(length * thickness - cap, rel=error)
    assert measure(mesh, facets="cylinder") == approx(np.pi / 10, rel=error)
    assert measure(mesh, facets="interface") == approx(2 * length + thickness)
    outside = mesh.tagged_facets(["inlet", "outlet", "walls", "cylinder"])
    assert np.array_equal(outside, mesh.boundary_facets)


def test_description(meshes):
    text = describe_mesh(Mesh.read(meshes / "formats" / "plate_4.1.msh"))
    lines = [" ".join(line.split()) for line in text.splitlines()]
    for line in "cells 28 (triangle)", "extent 0 <= x <= 3, 0 <= y <= 1", "area 3":
        assert line in lines
    assert lines[-2:] == ["3 joint 2 1 interior", "none 9 5 boundary"]


def test_description_points_out_cells_that_do_not_touch(tmp_path):
    points, file = [[0, 0], [1, 0], [0, 1], [1, 0], [0, 1], [1, 1]], tmp_path / "slit.msh"
    Mesh(points, [[0, 1, 2], [3, 4, 5]], cracks=True).write(file)
    with pytest.raises(ValueError, match=r"slit\.msh.*crack near.*cracks=True"):
        Mesh.read(file)
    text = describe_mesh(Mesh.read(file, cracks=True))
    assert "2 that share no facet" in text and "crack near (0.5, 0.5)" in text
