"""The mesh as an input, against meshes that are built anew on the moved points."""

import copy

import numpy as np
import pytest
import torch
import ufl
from random_meshes import random_mesh, unit_grid
from ufl import classes, dS, ds, dx, grad, inner

from nncontrol import fem
from nncontrol._core.errors import InputError, SolveError, UnsupportedError
from nncontrol.fem._forms import assemble


def check(mesh, build, *values, step=1e-5):
    """`build(mesh, inputs)` gives a layer of `inputs` and then `values`.

    The value is compared with a rebuilt mesh's, the gradient with differences of those, and the
    Hessian, its mixed parts too, with differences of the gradient.
    """
    rng = np.random.default_rng(0)
    layer = build(mesh, [mesh])
    points = torch.tensor(mesh.points + rng.uniform(-0.005, 0.005, mesh.points.shape))
    start = [points, *values]
    moves = [torch.tensor(rng.uniform(-1, 1, x.shape)) for x in start]
    weights = torch.tensor(rng.uniform(0.5, 1, layer(*start).shape))

    def at(t):
        return tuple(x + t * move for x, move in zip(start, moves, strict=True))

    def rebuilt(t):
        points, *others = at(t)
        return (build(mesh.moved(points), [])(*others) * weights).sum().item()

    def total(*x):
        return (layer(*x) * weights).sum()

    def gradient(t):
        return torch.cat([g.ravel() for g in torch.autograd.functional.vjp(total, at(t))[1]])

    flat = torch.cat([move.ravel() for move in moves])
    assert total(*start).item() == pytest.approx(rebuilt(0), rel=1e-10)
    slope = (rebuilt(step) - rebuilt(-step)) / (2 * step)
    assert float(gradient(0) @ flat) == pytest.approx(slope, rel=1e-6, abs=1e-8)
    pushed = torch.func.jvp(total, at(0), tuple(moves))[1]
    assert pushed.item() == pytest.approx(float(gradient(0) @ flat), rel=1e-10, abs=1e-11)
    product = torch.autograd.functional.vhp(total, at(0), tuple(moves))[1]
    expected = (gradient(step) - gradient(-step)) / (2 * step)
    found = torch.cat([part.ravel() for part in product])
    np.testing.assert_allclose(found, expected, 0, 1e-6 * expected.abs().max().item() + 1e-8)


def quantities(mesh, measure):
    """Every one that exists on this mesh and can change."""
    names = ["SpatialCoordinate", "Jacobian", "JacobianInverse", "JacobianDeterminant"]
    names += ["CellVolume", "CellDiameter"]
    names += ["Circumradius"] * mesh.is_piecewise_linear_simplex_domain()
    names += ["MinCellEdgeLength", "MaxCellEdgeLength"] * (mesh.degree == 1)
    names += ["CellVertices", "CellEdgeVectors"] * (mesh.tdim == 2)
    names += ["CellNormal"] * (mesh.gdim > mesh.tdim)
    if measure != "dx":
        names += ["FacetNormal", "FacetArea"]
        if mesh.tdim == 2:
            names += ["FacetJacobian", "FacetJacobianInverse", "FacetJacobianDeterminant"]
        if mesh.tdim == 3 and mesh.degree == 1:
            names += ["MinFacetEdgeLength", "MaxFacetEdgeLength"]
            names += ["FacetEdgeVectors"] * mesh.is_piecewise_linear_simplex_domain()
    return [getattr(classes, name)(mesh) for name in names]


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("cell", "curved", "lifted", "measure"),
    [
        slow("triangle", False, False, "dS"),
        ("interval", False, False, "ds"),
        slow("interval", True, True, "dS"),
        slow("triangle", True, True, "ds"),
        slow("quadrilateral", False, False, "dx"),
        slow("quadrilateral", True, False, "dS"),
        slow("tetrahedron", False, False, "dS"),
        slow("tetrahedron", True, False, "dx"),
        slow("hexahedron", False, False, "ds"),
    ],
)
def test_every_geometric_quantity(cell, curved, lifted, measure):
    def build(mesh, inputs):
        rng, total = np.random.default_rng(1), 0
        for q in quantities(mesh, measure):
            weights = rng.uniform(0.5, 1.5, q.ufl_shape)
            total += (
                inner(q, ufl.as_tensor(weights.tolist())) if q.ufl_shape else q * float(weights)
            )
        total = total("-") if measure == "dS" else total
        return fem.Functional(total * getattr(mesh, measure)(degree=2), inputs)

    check(random_mesh(cell, curved, lifted, 3, 4, oriented=True)[0], build)


@pytest.mark.slow
@pytest.mark.parametrize(("cell", "lifted"), [("triangle", False), ("interval", True)])
def test_curvature_and_second_derivatives_on_curved_cells(cell, lifted):
    def build(mesh, inputs):
        u = fem.Function(fem.FunctionSpace(mesh, ("Lagrange", 2)))
        u.values = np.sin(np.arange(u.space.dim)) / 10
        n = ufl.CellNormal(mesh) if lifted else ufl.FacetNormal(mesh)
        return fem.Functional((ufl.div(n) + ufl.div(grad(u)))("-") * dS(degree=2), inputs)

    check(random_mesh(cell, True, lifted, 3, 4, oriented=True)[0], build, step=1e-6)


def test_parallelograms_get_the_quadrature_of_any_quadrilateral():
    def moment(mesh, inputs):
        return fem.Functional(ufl.SpatialCoordinate(mesh)[0] ** 3 * dx, inputs)

    check(unit_grid("quadrilateral", 2), moment)


def diffusion(mesh, inputs, law=None):
    V, x = fem.FunctionSpace(mesh, ("Lagrange", 1)), ufl.SpatialCoordinate(mesh)
    u, v, c = fem.Function(V), ufl.TestFunction(V), fem.Constant(mesh)
    kappa = c
    if law is not None:
        kappa = c * ufl.CellDiameter(mesh) + fem.Law(law, u, grad(u), x[0]) + ufl.cell_avg(u) ** 2
    residual = (kappa * inner(grad(u), grad(v)) - x[0] * v) * dx(degree=2) + u * v * ds
    return residual, u, [*inputs, c]


def stationary(mesh, inputs, law=None):
    residual, u, inputs = diffusion(mesh, inputs, law)
    return fem.PDELayer(residual, u, inputs, fem.DirichletBC(u.space, inputs[-1], "left"))


def number(value):
    return torch.tensor(value, dtype=torch.float64)


@pytest.mark.slow
def test_a_linear_pde():
    check(unit_grid("triangle", 3), stationary, number(0.7))


@pytest.mark.slow
def test_a_pde_with_a_law_an_average_and_a_cell_size():
    torch.manual_seed(0)
    law = torch.nn.Sequential(torch.nn.Linear(4, 1), torch.nn.Softplus()).double()
    check(unit_grid("triangle", 3), lambda mesh, inputs: stationary(mesh, inputs, law), number(0.7))


@pytest.mark.slow
def test_a_time_stepper():
    def build(mesh, inputs):
        residual, u, inputs = diffusion(mesh, inputs)
        return fem.TimeStepper.theta(residual, u, [0, 0.1, 0.3], initial=1.0, inputs=inputs)

    check(unit_grid("triangle", 3), build, number(0.7))


def test_a_batch_and_a_copy_compile_nothing_and_remember_nothing_stale(monkeypatch):
    mesh = unit_grid("triangle", 3)
    layer = stationary(mesh, [mesh])
    batch = torch.tensor(np.stack([mesh.points, 2 * mesh.points, mesh.points**2]))
    expected = torch.stack([stationary(mesh.moved(points), [])(0.7) for points in batch])
    torch.testing.assert_close(copy.deepcopy(layer)(batch, 0.7), expected)
    slopes = [torch.func.grad(lambda p: layer(p, 0.7).sum())(points) for points in batch]
    monkeypatch.setattr(assemble, "compile_form", None)
    for i in (0, 1, 0, 2):
        torch.testing.assert_close(layer(batch[i], 0.7), expected[i])
    layer(batch.requires_grad_(), 0.7).sum().backward()
    torch.testing.assert_close(batch.grad, torch.stack(slopes))


@pytest.mark.parametrize(("cell", "curved"), [("triangle", False), ("quadrilateral", True)])
def test_sensors_stay_where_they_are(cell, curved):
    def build(mesh, inputs):
        W = fem.FunctionSpace(mesh, [("Lagrange", 1), ("Lagrange", 2, (2,))])
        sensors = fem.PointSensors(W.sub(1), [[0.3, 0.17], [0.62, 0.81]])
        return (lambda points, state: sensors(state, points)) if inputs else sensors

    mesh = random_mesh(cell, curved, False, 3, 4)[0]
    read, points = build(mesh, [mesh]), torch.tensor(mesh.points * 1.02, requires_grad=True)
    state = torch.rand(build(mesh, []).space.root.dim, dtype=torch.float64, requires_grad=True)
    torch.testing.assert_close(read(points, state), build(mesh.moved(points.detach()), [])(state))
    assert torch.autograd.gradcheck(read, (points, state), fast_mode=True)
    assert torch.autograd.gradgradcheck(read, (points, state), fast_mode=True)
    with pytest.raises(SolveError, match="moved away from a sensor"):
        read(points + 5, state)


@pytest.mark.parametrize("cell", ["interval", "triangle", "quadrilateral", "hexahedron"])
def test_an_inverted_cell_is_a_solve_error(cell):
    mesh = unit_grid(cell, 2)
    volume, points = fem.Functional(1 * mesh.dx(degree=1), [mesh]), mesh.points.copy()
    centre = np.abs(points - 0.5).sum(axis=1).argmin()
    points[centre, 0] = 0.99
    assert volume(points).item() == pytest.approx(1)
    assert 0 < mesh.quality(points).min() < 0.2
    points[centre, 0] = 1.01
    assert mesh.quality(points).min() < 0
    with pytest.raises(SolveError, match="invert"):
        volume(np.stack([mesh.points, points]))


def test_ideal_cells_have_the_quality_one():
    tetrahedron = fem.Mesh([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]], [[0, 1, 2, 3]])
    for mesh in (tetrahedron, unit_grid("quadrilateral", 2), unit_grid("hexahedron", 1)):
        assert mesh.quality(mesh.points * 1e-6) == pytest.approx(1)
    assert unit_grid("triangle", 1).quality() == pytest.approx(3**0.5 / 2)


def test_what_cannot_follow_the_points_is_refused():
    mesh = unit_grid("triangle", 3)
    residual, u, inputs = diffusion(mesh, [mesh])
    V, stretched = u.space, mesh.points * [2, 1]
    for value in (lambda x: x[:, 1], fem.Function(V, lambda x: x[:, 1])):
        layer = fem.PDELayer(residual, u, inputs, fem.DirichletBC(V, value, "left"))
        state = layer(stretched, 1.0)
        with pytest.raises(UnsupportedError, match="has moved"):
            copy.deepcopy(layer)(mesh.points * [1, 2], 1.0)
    with pytest.raises(InputError, match=r"sensors\(state, points\)"):
        fem.PointSensors(V, [[0.5, 0.5]])(state)

    f = fem.Function(V, lambda x: x[:, 0], "f")
    integral = fem.Functional(f * dx, [mesh])
    with pytest.raises(UnsupportedError, match="'f' took its values from a callable"):
        integral(stretched)
    f.values = V.interpolate(lambda x: x[:, 0])
    assert integral(stretched).item() == pytest.approx(1)

    with pytest.raises(UnsupportedError, match="callable"):
        fem.TimeStepper.theta(residual, u, [0, 1], initial=np.ptp, inputs=inputs)(stretched, 1.0)
    with pytest.raises(InputError, match="same at every time"):
        fem.TimeStepper.theta(residual, u, [0, 1], inputs=inputs, series=[mesh])
    with pytest.raises(InputError, match="appears neither"):
        fem.Functional(f * dx, [unit_grid("triangle", 3)])
    with pytest.raises(InputError, match=r"needs \(16, 2\)"):
        integral(mesh.points.ravel())
