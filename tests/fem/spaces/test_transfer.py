"""`V.interpolate(function)` between meshes and spaces."""

import numpy as np
import pytest
from pytest import approx
from random_meshes import random_mesh
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import Delaunay

from nncontrol import InputError, fem


def scattered(seed, count, dim=2, scale=1.0, origin=0.0):
    corners = np.indices([2] * dim).reshape(dim, -1).T
    points = np.vstack([corners, np.random.default_rng(seed).uniform(0.05, 0.95, (count, dim))])
    return fem.Mesh(origin + scale * points, Delaunay(points).simplices)


def disc(n):
    rings = [k / n * np.exp(2j * np.pi * np.arange(6 * k) / (6 * k)) for k in range(1, n + 1)]
    points = np.concatenate([[0j], *rings]).view(float).reshape(-1, 2)
    return fem.Mesh(points, Delaunay(points).simplices)


@pytest.mark.parametrize(("seed", "scale", "origin"), [(0, 1, 0), (1, 1e-7, 0), (2, 300, 5e6)])
def test_linear_fields_between_unrelated_meshes_are_scipys(seed, scale, origin):
    old, new = (scattered(seed + k, 40, 2, scale, origin) for k in (0, 10))
    values = np.random.default_rng(seed).normal(size=len(old.points))
    source = fem.Function(fem.FunctionSpace(old, ("Lagrange", 1)), values)
    V = fem.FunctionSpace(new, ("Lagrange", 2))
    unit = [((x - origin) / scale).clip(0, 1) for x in (old.points, V.dof_coordinates)]
    expected = LinearNDInterpolator(unit[0], values)(unit[1])
    assert V.interpolate(source).numpy() == approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    ("cell", "curved", "element"),
    [
        ("interval", True, ("DG", 2)),
        ("triangle", True, ("Lagrange", 3)),
        ("triangle", False, ("DG", 1, (2,))),
        ("triangle", True, ("RT", 2)),
        ("triangle", False, [("Lagrange", 2, (2,)), ("DG", 0), ("Real", 0)]),
        ("triangle", False, ("CR", 1)),
        ("quadrilateral", True, ("DG", 1)),
        ("tetrahedron", False, ("N1curl", 1)),
        ("hexahedron", False, ("Lagrange", 2)),
    ],
)
def test_a_refined_mesh_holds_the_same_function_with_its_jumps(cell, curved, element):
    mesh, rng = random_mesh(cell, curved, False, 1, 2)[0], np.random.default_rng(0)
    V = fem.FunctionSpace(mesh, element)
    fine = fem.FunctionSpace(mesh.refined(), ("DG", 1) if element[0] == "CR" else element)
    old = fem.Function(V, rng.normal(size=V.dim))
    new = fem.Function(fine, old)
    points = rng.uniform(0.2, 0.8, (30, mesh.gdim))
    assert new(points) == approx(old(points), abs=1e-9)


def test_the_two_sides_of_a_slit_keep_their_values():
    points = [[0, 0], [1, 0], [1, 0], [0, 1], [-1, 0], [0, -1]]
    mesh = fem.Mesh(points, [[0, 1, 3], [0, 3, 4], [0, 4, 5], [0, 5, 2]], cracks=True)
    old = fem.Function(fem.FunctionSpace(mesh, ("Lagrange", 1)), [0, 1, -1, 0, 0, 0])
    for other in (mesh, mesh.refined().refined()):
        new = fem.Function(fem.FunctionSpace(other, ("Lagrange", 2)), old)
        assert new([[0.6, 1e-3], [0.6, -1e-3]]) == approx([0.6, -0.6])


def test_a_continuous_space_takes_the_mean_of_a_jump():
    mesh = fem.Mesh.interval(0, 1, 2)
    steps = fem.Function(fem.FunctionSpace(mesh, ("DG", 0)), [1.0, 3.0])
    assert fem.FunctionSpace(mesh, ("Lagrange", 1)).interpolate(steps).tolist() == [1, 2, 3]


def test_meshes_of_a_curved_domain_may_differ_by_a_part_of_a_cell():
    errors = []
    for n in (2, 4, 8):
        old = fem.Function(fem.FunctionSpace(disc(n), ("Lagrange", 1)), lambda x: x[:, 0])
        V = fem.FunctionSpace(disc(3 * n + 1), ("Lagrange", 1))
        errors.append(abs(V.interpolate(old).numpy() - V.dof_coordinates[:, 0]).max())
    assert np.log2(errors[1] / errors[2]) > 1.8 and errors[0] < 0.04


def test_periodic_and_complex_fields():
    options = {"periodic": [("left", "right")], "complex": True, "bloch": (1.3, 0)}
    mesh = fem.Mesh.rectangle((0, 0), (1, 1), 3)
    V = fem.FunctionSpace(mesh, ("Lagrange", 2), **options)
    old = fem.Function(V, np.random.default_rng(0).normal(size=(V.dim, 2)) @ [1, 1j])
    points = np.random.default_rng(1).uniform(0, 1, (20, 2))
    for space in (V.on(mesh.refined()), fem.FunctionSpace(mesh, ("Lagrange", 3), complex=True)):
        assert fem.Function(space, old)(points) == approx(old(points))
    with pytest.raises(InputError, match="not complex"):
        fem.FunctionSpace(mesh, ("Lagrange", 1)).interpolate(old)


def test_refusals():
    V = fem.FunctionSpace(fem.Mesh.rectangle((0, 0), (1, 1), 4), ("Lagrange", 1))
    millimetres = fem.FunctionSpace(V.mesh.moved(1000 * V.mesh.points), ("Lagrange", 1))
    with pytest.raises(InputError, match=r"outside the mesh.*units"):
        millimetres.interpolate(fem.Function(V, 1.0))
    with pytest.raises(InputError, match="no values"):
        V.interpolate(fem.Function(V))
    with pytest.raises(InputError, match=r"1 component\(s\) in 2D cannot give"):
        fem.FunctionSpace(V.mesh, ("Lagrange", 1, (2,))).interpolate(fem.Function(V, 1.0))
