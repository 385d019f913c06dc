import copy
import pickle

import numpy as np
import pytest
import torch
import ufl
from pytest import approx
from random_meshes import symmetries, unit_grid
from ufl import avg, div, dot, dS, ds, dx, grad, inner, jump, sym

from nncontrol import InputError, UnsupportedError, controls, fem, priors

slow = pytest.mark.slow
TAU = 2 * np.pi
SKEW = np.array([[1.0, 0.1, 0.0], [0.4, 0.9, 0.1], [-0.2, 0.3, 1.1]])  # Its rows are the periods.
PAIRS = [(1, 2), (3, 4), (5, 6)]


def lattice(cell, n, shuffle=True):
    """A skewed, distorted cell of a lattice, and the matrix that takes it to the unit cube."""
    rng, regular = np.random.default_rng(0), unit_grid(cell, n)
    dim, cells = regular.tdim, regular.to_meshio().cells[0].data
    points = regular.points + 0.04 * np.sin(TAU * np.roll(regular.points, 1, axis=1) + 1)
    new = rng.permutation(len(points)) if shuffle else np.arange(len(points))
    cells = np.take_along_axis(rng.permutation(cells), rng.choice(symmetries(cell), len(cells)), 1)
    tags = {tag: new[regular.facet_vertices(own)] for tag, own in regular.facet_tags.items()}
    skew = SKEW[:dim, :dim]
    mesh = fem.Mesh(points[np.argsort(new)] @ skew, new[cells], cell, facet_tags=tags)
    return mesh, np.linalg.inv(skew)


def error_of(cell, n, element):
    """In -Δu + u = f, by interior penalties if the element needs them."""
    mesh, back = lattice(cell, n)
    V = fem.FunctionSpace(mesh, element, periodic=PAIRS[: mesh.tdim])
    u, v, normal = fem.Function(V), ufl.TestFunction(V), ufl.FacetNormal(mesh)
    y = dot(ufl.SpatialCoordinate(mesh), fem.Constant(mesh, back))
    exact = sum(ufl.sin(TAU * y[i] + i + 1) for i in range(mesh.tdim))
    form = (inner(grad(u), grad(v)) + (u - exact + div(grad(exact))) * v) * dx(degree=7)
    if element[0] == "DG":
        penalty = fem.Constant(mesh, 20.0 * n) * jump(u) * jump(v)
        form += (penalty - dot(avg(grad(u)), jump(v, normal))) * dS + u * v * ds
        form -= dot(avg(grad(v)), jump(u, normal)) * dS
    square = fem.Functional((u - exact) ** 2 * dx(degree=8), [u])(fem.PDELayer(form, u)())
    return square.item() ** 0.5


@pytest.mark.parametrize(
    ("cell", "n", "element"),
    [
        ("triangle", 8, ("Lagrange", 3)),
        pytest.param("interval", 8, ("Lagrange", 2), marks=slow),
        pytest.param("quadrilateral", 8, ("Lagrange", 3), marks=slow),
        pytest.param("tetrahedron", 4, ("Lagrange", 3), marks=slow),
        pytest.param("hexahedron", 5, ("Lagrange", 2), marks=slow),
        pytest.param("triangle", 8, ("DG", 2), marks=slow),
    ],
)
def test_the_order_on_a_skewed_lattice(cell, n, element):
    order = np.log2(error_of(cell, n, element) / error_of(cell, 2 * n, element))
    assert order == approx(element[1] + 1, abs=0.3)


@pytest.mark.parametrize("n", [1, 2, 3])
def test_corners_and_edges_are_counted_once(cell, n):
    mesh, back = lattice(cell, n)
    dim = mesh.tdim
    for joined in range(1, dim + 1):
        V = fem.FunctionSpace(mesh, ("Lagrange", 4), periodic=PAIRS[:joined])
        assert V.dim == (4 * n) ** joined * (4 * n + 1) ** (dim - joined)
        assert V.periods @ back == approx(np.eye(dim)[:joined], abs=1e-12)
        assert V.mass_matrix().sum() == approx(1 / abs(np.linalg.det(back)))
    assert not len(V.boundary_dofs())
    assert fem.FunctionSpace(mesh, ("Quadrature", 1), periodic=PAIRS[:1]).dim == len(mesh.cells)


@pytest.mark.parametrize(
    ("cell", "family", "degree", "shuffle"),
    [
        *(
            (cell, family, degree, True)
            for cell in ("triangle", "quadrilateral", "hexahedron")
            for family, degree in [("Lagrange", 4), ("RT", 1), ("RT", 3), ("N1E", 1), ("N1E", 3)]
        ),
        *(("tetrahedron", *element, True) for element in [("P", 5), ("RT", 1), ("N1E", 1)]),
        *(("tetrahedron", *element, False) for element in [("BDM", 2), ("N1E", 3)]),
    ],
)
def test_any_function_has_one_trace_on_both_sides(cell, family, degree, shuffle):
    mesh, back = lattice(cell, 2, shuffle)
    V = fem.FunctionSpace(mesh, (family, degree), periodic=PAIRS[: mesh.tdim])
    values = np.random.default_rng(0).normal(size=V.dim)
    for (tag, _), period in zip(PAIRS, V.periods, strict=False):
        corners = mesh.points[mesh.facet_vertices(mesh.tagged_facets(tag))]
        s, t, sides = 0.2, 0.3, corners[:, 1:] - corners[:, :1]
        points, axes = corners[:, 0] + s * sides[:, 0], sides[:, : mesh.tdim - 1].copy()
        if mesh.tdim == 3:
            twist = sides[:, 2] - sides[:, 0] - sides[:, 1] if cell == "hexahedron" else 0 * points
            points += t * sides[:, 1] + s * t * twist
            axes += twist[:, None] * np.array([[t], [s]])
        one, other = (V.evaluation_matrix(x) @ values for x in (points, points + period))
        gap = (one - other).reshape(len(points), -1, 1)
        if family in ("RT", "BDM"):
            gap = np.linalg.det(np.concatenate([axes, gap.swapaxes(1, 2)], axis=1))
        assert (axes @ gap if family == "N1E" else gap) == approx(0, abs=1e-9 * abs(one).max())
    if family != "Lagrange" and V.value_shape and cell in ("triangle", "tetrahedron"):
        constant = V.interpolate(back[0]).numpy()
        assert V.evaluation_matrix(points) @ constant == approx(np.tile(back[0], len(points)))


@pytest.mark.parametrize(
    "cell", ["interval", *(pytest.param(c, marks=slow) for c in ("tetrahedron", "hexahedron"))]
)
def test_ds_and_dS_know_that_the_sides_are_joined(cell):
    mesh, _ = lattice(cell, 2)
    V = fem.FunctionSpace(mesh, ("Lagrange", 2), periodic=[(1, 2)])
    u, values = fem.Function(V), torch.rand(V.dim, dtype=torch.float64)
    D = fem.FunctionSpace(mesh, ("DG", 0), periodic=[(1, 2)])
    sizes = fem.Functional((jump(u) ** 2 + 1) * avg(ufl.TestFunction(D)) * dS, [u])(values)
    assert sizes.sum() == approx(fem.Functional(1 * mesh.dS() + 1 * mesh.ds(1))())
    with pytest.raises(InputError, match="Name the sides"):
        fem.Functional(u * ds, [u])
    rest = fem.Functional(u * ufl.TestFunction(V) * ds, [u])(values).sum()
    assert rest == approx((V.mass_matrix([3, 4, 5, 6]) @ values).sum() if mesh.tdim > 1 else 0)


def test_a_laminate_has_the_stiffness_of_its_closed_form():
    mesh = fem.Mesh.rectangle((0, 0), (2e-3, 1e-3), (5, 3), "quadrilateral")
    elements = [("Lagrange", 1, (2,)), ("Real", 0, (2,))]
    W = fem.FunctionSpace(mesh, elements, periodic=[("left", "right"), ("bottom", "top")])
    D, w, E = fem.FunctionSpace(mesh, ("DG", 0)), fem.Function(W), fem.Constant(mesh, shape=(2, 2))
    (u, r), (v, s), lam, mu = ufl.split(w), ufl.TestFunctions(W), fem.Function(D), fem.Function(D)
    strain = E + sym(grad(u))
    stress = 2 * mu * strain + lam * ufl.tr(strain) * ufl.Identity(2)
    layer = fem.PDELayer((inner(stress, grad(v)) + dot(r, v) + dot(u, s)) * dx, w, [lam, mu, E])
    energy = fem.Functional(inner(stress, strain) / 2e-6 * dx, [w, lam, mu, E])
    strains = np.array([[[1, 0], [0, 0]], [[0, 0], [0, 1]], [[0, 0.5], [0.5, 0]], np.eye(2)])

    def stiffness(lam, mu):
        return energy(layer(lam, mu, strains), lam, mu, strains)

    first = torch.tensor(D.dof_coordinates[:, 0] < 0.8e-3).double()
    l, m = 2e9 + 1e11 * first, 1e9 + 8e10 * first
    across, ratio = 1 / (1 / (l + 2 * m)).mean(), (l / (l + 2 * m)).mean()
    along = (l + 2 * m - l**2 / (l + 2 * m)).mean() + ratio**2 * across
    exact = across, along, 1 / (1 / m).mean(), across + along + 2 * ratio * across
    assert stiffness(l, m).tolist() == approx(torch.stack(exact).tolist(), rel=1e-12)
    assert fem.taylor_test(lambda x: stiffness(l, m * x) / 1e9, [1 + first]) > 1.9


@slow
def test_a_channel_whose_walls_meet_the_periodic_sides():
    mesh = fem.Mesh.rectangle((0, 0), (2, 1), (6, 4))
    elements = [("Lagrange", 2, (2,)), ("Lagrange", 1), ("Real", 0)]
    W = fem.FunctionSpace(mesh, elements, periodic=[("left", "right")])
    w, force = fem.Function(W), fem.Constant(mesh)
    (u, p, r), (v, q, s) = ufl.split(w), ufl.TestFunctions(W)
    terms = inner(grad(u), grad(v)) + dot(grad(u) * u, v) - p * div(v) - q * div(u)
    form = (terms + r * q + (p - 3) * s - force * v[0]) * dx
    layer = fem.PDELayer(form, w, [force], [fem.DirichletBC(W.sub(0), 0.0, "boundary")])
    sensors = fem.PointSensors(W, [[0, 0.3], [2, 0.3], [1.9, 0.5]])
    for each in (layer, pickle.loads(pickle.dumps(layer))):
        readings = sensors(each(2.0)).numpy()
        assert readings == approx(
            np.array([[y - y * y, 0, 3, 0] for y in (0.3, 0.3, 0.5)]), abs=1e-9
        )


@slow
def test_the_modes_of_a_torus():
    mesh = fem.Mesh.rectangle((0, 0), (TAU, TAU), 10, "quadrilateral")
    V = fem.FunctionSpace(mesh, ("N1curl", 3), periodic=PAIRS[:2])
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    layer = fem.EigenLayer(ufl.curl(u) * ufl.curl(v) * dx, inner(u, v) * dx, 8, shift=1.6)
    assert layer().values.tolist() == approx([1] * 4 + [2] * 4, rel=1e-5)


@slow
def test_a_moving_mesh_must_keep_its_sides_matched():
    mesh = fem.Mesh.rectangle((0, 0), (1, 1), 3)
    V = fem.FunctionSpace(mesh, ("Lagrange", 1), periodic=[("left", "right")])
    u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(mesh)
    layer = fem.PDELayer((inner(grad(u), grad(v)) + (u - x[1] ** 2) * v) * dx, u, [mesh])
    points, shift = torch.tensor(mesh.points), torch.zeros(V.dim, 2, dtype=torch.float64)
    spread = torch.from_numpy(V.evaluation_matrix(mesh.points).toarray())
    assert torch.autograd.gradcheck(lambda s: layer(points + spread @ s), shift.requires_grad_())
    assert V.on(mesh.moved(2 * points)).periods.tolist() == [[2, 0]]
    points[7, 1] += 0.01
    with pytest.raises(InputError, match="no longer match: point 7"):
        layer(points)


def test_spaces_copies_conditions_and_files():
    mesh = fem.Mesh.rectangle((0, 0), (1, 1), 4)
    V = fem.FunctionSpace(mesh, ("Lagrange", 2, (2,)), periodic=[("left", "right")])
    assert fem.FunctionSpace(mesh, ("Lagrange", 2, (2,)), periodic=[["left", "right"]]) == V
    assert fem.FunctionSpace(mesh, ("Lagrange", 2, (2,))) != V
    assert V.dim == copy.deepcopy(V).dim == 2 * V.sub(1).collapse().dim == 2 * 8 * 9
    assert V.dof_coordinates[:, 0].max() < 1
    assert np.array_equal(V.boundary_dofs(), V.boundary_dofs(["bottom", "top"]))
    assert np.array_equal(V.boundary_dofs(lambda x: x[:, 0] == 1), V.boundary_dofs("left"))

    def wave(x):
        return np.column_stack([np.cos(TAU * x[:, 0]), x[:, 1]])

    drawn = V.to_meshio({"u": V.interpolate(wave)})
    assert drawn.point_data["u"] == approx(wave(drawn.points))
    assert np.ptp(drawn.points[drawn.cells[0].data], axis=1).max() == approx(1 / 8)


def test_filters_and_priors_treat_every_place_alike():
    mesh = fem.Mesh.rectangle((0, 0), (1, 1), 8, "quadrilateral")
    D, V = (fem.FunctionSpace(mesh, e, periodic=PAIRS[:2]) for e in [("DG", 0), ("Lagrange", 1)])
    field = torch.rand(8, 8, dtype=torch.float64)

    def filtered(values):
        inner = controls.FieldControl(D, values.ravel(), lower=0, upper=1)
        return controls.DensityControl(inner, 0.3).value().detach().reshape(8, 8)

    assert filtered(field.roll((3, 5), (0, 1))) == approx(filtered(field).roll((3, 5), (0, 1)))
    variances = priors.Matern(V, 1.0, 0.4).covariance(torch.eye(64).double()).diagonal()
    assert variances.min().item() == approx(variances.max().item())


def test_refusals():
    mesh = fem.Mesh.rectangle((0, 0), (1, 1), 4)
    points = mesh.points.copy()
    points[9, 1] += 0.01
    with pytest.raises(InputError, match=r"point 5, at \(0, 0.25\) on 'left', has no partner"):
        fem.FunctionSpace(mesh.moved(points), ("Lagrange", 1), periodic=[("left", "right")])
    for periodic, message in [
        ([("left", "top")], "do not match"),
        (("left", "right"), "list of pairs"),
        ([("left", "east")], "east"),
        ([("left", "left")], "Name each side once"),
        ([("left", "right"), ("right", "left")], "Name each side once"),
    ]:
        with pytest.raises(InputError, match=message):
            fem.FunctionSpace(mesh, ("Lagrange", 1), periodic=periodic)
    with pytest.raises(UnsupportedError, match="different orders"):
        fem.FunctionSpace(lattice("tetrahedron", 2)[0], ("N1curl", 2), periodic=PAIRS)
    corners = np.array(np.meshgrid(*[[0.0, 1.0]] * 3, indexing="ij")).reshape(3, -1).T
    five = [[0, 3, 5, 6], [1, 0, 3, 5], [2, 0, 3, 6], [4, 0, 5, 6], [7, 3, 5, 6]]
    tags = {1: lambda x: x[:, 0] == 0, 2: lambda x: x[:, 0] == 1}
    with pytest.raises(InputError, match="not matching facets"):
        fem.FunctionSpace(fem.Mesh(corners, five, facet_tags=tags), ("P", 1), periodic=[(1, 2)])


SQUARE = fem.Mesh.rectangle((0, 0), (1, 1), 4)


def channel(*conditions):
    """The harmonic function with these Dirichlet values, at three points across the seam."""
    V = fem.FunctionSpace(SQUARE, ("Lagrange", 2), periodic=[("left", "right")])
    u, v = fem.Function(V), ufl.TestFunction(V)
    bcs = [fem.DirichletBC(V, *condition) for condition in conditions]
    state = fem.PDELayer(inner(grad(u), grad(v)) * dx, u, bcs=bcs)()
    return fem.PointSensors(V, [[1, 0], [1, 0.5], [1, 1]])(state).tolist()


@pytest.mark.parametrize(
    "conditions",
    [
        [(0.0, "left"), (1.0, "right")],
        [(0.0, ["left", "right"]), (1e-12, "right")],
        [(lambda x: x[:, 0], ["left", "right"])],
        [(0.0, lambda x: x[:, 0] == 0), (1.0, lambda x: (x == [1, 0.5]).all(axis=1))],
        [(fem.Constant(SQUARE, 1.0), "left"), (0.0, "right")],
    ],
)
def test_different_dirichlet_values_on_joined_sides_are_refused(conditions):
    with pytest.raises(InputError, match="one point of the periodic space"):
        channel(*conditions)


@pytest.mark.parametrize(
    "conditions, expected",
    [
        ([(2.0, "left"), (2.0, "right")], 2),
        ([(0.0, "left"), (2.0, ["left", "right"])], 2),
        ([(lambda x: np.sin(TAU * x[:, 0]), ["left", "right"])], 0),
        ([(lambda x: 3 * x[:, 0], "right")], 3),
        ([(lambda x: 1.0 * (x[:, 0] < 0.5), "boundary"), (1.0, "left")], 1),
    ],
)
def test_a_dirichlet_value_is_taken_on_the_side_that_is_named(conditions, expected):
    assert channel(*conditions) == approx([expected] * 3, abs=1e-12)


def test_a_tangential_value_on_the_second_side_keeps_its_sign():
    mesh, _ = lattice("triangle", 3)
    V = fem.FunctionSpace(mesh, ("N1curl", 2), periodic=PAIRS[:1])
    first, second = (fem.DirichletBC(V, (1.0, 2.0), side) for side in PAIRS[0])
    assert second.values() == approx(first.values())
