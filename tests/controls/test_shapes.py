import pickle
import runpy

import numpy as np
import pytest
import torch
import ufl
from pytest import approx
from random_meshes import random_mesh, unit_grid
from ufl import dx, grad, inner

import nncontrol
from nncontrol import InputError, Problem, Recipe, SolveError, UnsupportedError, fem, optim
from nncontrol.controls import ShapeControl
from nncontrol.data import DofData, Measurements
from nncontrol.report import Report
from nncontrol.strategies import PhysicsInformed


@pytest.fixture(scope="module")
def example(root):
    return lambda name: runpy.run_path(root / "examples" / "shapes" / f"{name}.py")


class Enclose(Problem):
    """The integral of |x|² − radius² is least on the ball of that radius."""

    def __init__(self, mesh, radius, tags="boundary", **options):
        x, self.shape = ufl.SpatialCoordinate(mesh), ShapeControl(mesh, tags, **options)
        layer = fem.Functional((inner(x, x) - radius**2) * dx, [mesh])
        super().__init__(layer, {"shape": self.shape})

    def misfit(self, integral):
        return integral


def on_boundary(mesh):
    return mesh.points[np.unique(mesh.facet_vertices(mesh.boundary_facets))]


@pytest.mark.parametrize(
    ("scale", "optimizer"), [(1, "lbfgs"), (1e-4, "lbfgs"), (1e3, "lbfgs"), (1, "newton_cg")]
)
def test_an_ellipse_becomes_the_circle_in_any_unit(example, fit, scale, optimizer):
    mesh = example("poisson")["disc"](6)
    mesh = mesh.moved(scale * (mesh.points * [1.3, 0.8] + 0.2))
    problem = Enclose(mesh, scale)
    fit(strategy := PhysicsInformed(problem, optimizer))
    assert strategy.stop_reason == "converged"
    radii = np.linalg.norm(on_boundary(problem.shape.moved_mesh()), axis=1)
    assert radii == approx(scale, rel=0.01)
    assert strategy.point.loss == approx(-np.pi / 2 * scale**4, rel=1e-4)


@pytest.mark.parametrize("optimizer", [Recipe("lbfgs", 200), Recipe("adam", 200, {"lr": 0.05})])
def test_a_run_that_wears_out_the_mesh_says_so(fit, tmp_path, optimizer):
    # The right side would have to pass through the others.
    problem = Enclose(fem.Mesh.rectangle((0, 0), (1, 1), 6), 0.0, "right")
    fit(strategy := PhysicsInformed(problem, optimizer), report := Report(tmp_path))
    assert report.summary["stop_reason"] == "mesh_quality"
    assert "`shape` is no optimum" in report.summary["stop_message"]
    assert strategy.history["mesh_quality"].min() >= problem.shape.min_quality > 0
    final = fem.Mesh.read(tmp_path / "shape.msh")
    assert final.quality().min() == approx(report.summary["mesh_quality"])
    assert final.facet_names == problem.shape.mesh.facet_names


def test_a_constraint_that_the_mesh_cannot_reach_is_not_called_infeasible(fit):
    class Shrink(Enclose):
        def constraints(self, state, points):
            return {"width": optim.at_most(points[middle, 0], -0.5)}

    mesh = fem.Mesh.rectangle((0, 0), (1, 1), 6)
    middle = np.abs(mesh.points - [1, 0.5]).sum(axis=1).argmin()
    with pytest.warns(UserWarning, match="violates constraints: `width`"):
        fit(strategy := PhysicsInformed(Shrink(mesh, 0.0, "right"), Recipe("lbfgs", 200)))
    assert strategy.stop_reason == "mesh_quality" and "no optimum" in strategy.stop_message


@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize(
    "cell", ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
)
def test_the_value_on_every_kind_of_cell_and_its_file(cell, curved, tmp_path):
    given = random_mesh(cell, curved, False, 1, 2)[0]
    rim = {"rim": given.facet_vertices(given.boundary_facets)}
    rim["part"] = rim["rim"][:1]
    mesh = fem.Mesh(
        given.points, given.cells, cell_tags={0: range(len(given.cells))}, facet_tags=rim
    )
    shape = ShapeControl(mesh, "rim")
    weights = torch.randn(mesh.points.shape, generator=torch.manual_seed(0), dtype=torch.float64)
    (slope,) = torch.autograd.grad((shape.value() * weights).sum(), shape.parameter)

    # A step in the metric needs no relaxing, so its energy is what the metric says.
    metric = shape.parameter_groups(True)[0]["metric"].toarray()
    step = torch.tensor(np.linalg.solve(metric, slope.numpy().ravel())).view(slope.shape)
    step *= 0.01 / step.abs().max()
    shape.parameter.data += step
    shift = shape.value().detach() - torch.tensor(mesh.points)
    torch.testing.assert_close(shift[shape._motion.movable], shape._motion.size * step)
    assert (shift * weights).sum().item() == approx((slope * step).sum().item())

    shape.moved_mesh().write(tmp_path / "moved.msh")
    read = fem.Mesh.read(tmp_path / "moved.msh")
    np.testing.assert_array_equal(read.points, shape.value().detach())
    np.testing.assert_array_equal(read.cells, mesh.cells)
    np.testing.assert_array_equal(read.tagged_cells("0"), mesh.cell_tags[0])
    for name in rim:
        np.testing.assert_array_equal(read.tagged_facets(name), mesh.tagged_facets(name))


@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_only_what_is_named_moves(cell, tmp_path):
    grid = unit_grid(cell, 4)
    tags = {"core": lambda x: (abs(x - 0.5) < 0.25).all(axis=1)}
    mesh = fem.Mesh(grid.points, grid.cells, cell_tags=tags)
    distance = abs(mesh.points - 0.5).max(axis=1)

    def moved(*arguments, **options):
        shape = ShapeControl(mesh, *arguments, **options)
        shape.parameter.data = 0.05 * torch.tensor(mesh.points[shape._motion.movable] - 0.47)
        return (shape.value().detach().numpy() != mesh.points).any(axis=1)

    assert moved("core")[distance == 0.25].all()
    assert not moved("core")[distance == 0.5].any()
    np.testing.assert_array_equal(moved("boundary"), distance == 0.5)
    assert not moved("core", fixed=lambda x: x[:, 0] < 0.4)[mesh.points[:, 0] < 0.4].any()


def test_bad_shapes_are_refused():
    mesh = unit_grid("triangle", 4)
    with pytest.raises(InputError, match="No point can move"):
        ShapeControl(mesh, "left", fixed="left")
    with pytest.raises(InputError, match="same region on both sides"):
        ShapeControl(mesh, lambda x: (x[:, 0] == 0.5) & (x[:, 1] < 0.8))
    with pytest.raises(InputError, match="below the quality"):
        ShapeControl(mesh, "left", min_quality=0.9)
    with pytest.raises(UnsupportedError, match="curve or surface"):
        ShapeControl(random_mesh("interval", False, True, 0, 0)[0], "boundary")
    shape = ShapeControl(mesh, "left")
    shape.parameter.data += 2
    with pytest.raises(SolveError, match="min_quality"):
        shape.value()


def test_a_layer_that_lacks_the_moving_mesh_is_refused():
    V = fem.FunctionSpace(unit_grid("triangle", 2), ("Lagrange", 1))
    u = fem.Function(V)
    layer = fem.PDELayer((u - 1) * ufl.TestFunction(V) * dx, u)
    with pytest.raises(InputError, match="list the mesh in the layer's `inputs`"):
        Problem(layer, {"shape": ShapeControl(V.mesh, "boundary")})


def test_tag_zero_is_what_is_unmarked():
    grid = unit_grid("triangle", 4)
    facets = grid.facet_vertices(np.arange(len(grid.facet_cells)))
    top = (grid.points[facets, 1] == 1).all(axis=1)
    tags = {"facet_tags": {0: facets[~top], 1: facets[top]}, "cell_tags": {0: [3, 4]}}
    mesh, sides = fem.Mesh(grid.points, grid.cells, **tags), ["left", "right", "bottom"]
    for ours, plain in [
        (ShapeControl(mesh, 1), ShapeControl(grid, "top")),
        (ShapeControl(mesh, 0), ShapeControl(grid, sides)),
        (ShapeControl(mesh, "boundary", fixed=0), ShapeControl(grid, "top")),
    ]:
        np.testing.assert_array_equal(ours.moves(grid.points), plain.moves(grid.points))


@pytest.mark.parametrize(
    ("cell", "optimizer"),
    [("interval", "newton_cg"), ("triangle", "lbfgs"), ("tetrahedron", "lbfgs")],
)
def test_two_bodies_that_grow_stop_where_they_touch(fit, cell, optimizer):
    grid = unit_grid(cell, 3)
    gap = np.eye(grid.gdim)[0] * 1.1
    points = np.vstack([grid.points - gap, grid.points]) + gap * 0.05 / 1.1
    mesh = fem.Mesh(points, np.vstack([grid.cells, grid.cells + len(grid.points)]))
    problem = Enclose(mesh, 3.0, lambda x: abs(x[:, 0]) < 0.06)
    fit(strategy := PhysicsInformed(problem, optimizer))
    assert strategy.stop_reason == "mesh_quality" and "through itself" in strategy.stop_message
    left, right = problem.shape.value().detach()[:, 0].chunk(2)
    facing = grid.points[:, 0] == 1, grid.points[:, 0] == 0
    assert -1e-6 < (right[facing[1]] - left[facing[0]]).min() < 0.02


def test_data_must_lie_where_the_mesh_stays():
    mesh = unit_grid("triangle", 4)
    V = fem.FunctionSpace(mesh, ("Lagrange", 1))
    u, v = fem.Function(V), ufl.TestFunction(V)
    layer = fem.PDELayer((inner(grad(u), grad(v)) + (u - 1) * v) * dx, u, [mesh])
    inside, free = Measurements(V, [[0.6, 0.4]], [1.0]), {"shape": ShapeControl(mesh, "left")}
    Problem(layer, free, Measurements(V, [[1.0, 0.4]], [1.0]))
    Problem(layer, {"shape": ShapeControl(mesh, "left", fixed=lambda x: x[:, 0] > 0.4)}, inside)
    own = {"nodes": nncontrol.controls.VectorControl(mesh.points)}
    for controls, data in [(free, inside), (free, DofData(V, np.ones(V.dim))), (own, inside)]:
        with pytest.raises(UnsupportedError, match="would move with it"):
            Problem(layer, controls, data)


@pytest.mark.slow
def test_the_steps_do_not_grow_with_the_mesh(example, fit):
    counts = []
    for n in (8, 32):
        fit(strategy := PhysicsInformed(example("poisson")["Poisson"](n), Recipe("lbfgs", 35)))
        losses = strategy.history["loss"]
        counts.append(np.argmax(losses - losses[-1] < 1e-3 * (losses[0] - losses[-1])))
    assert counts[1] <= counts[0] + 2 <= 16
    assert losses[-1] == approx(-0.0938, abs=1e-4)


@pytest.mark.parametrize("cell", ["interval", "triangle"])
def test_the_points_of_a_copied_shape_have_derivatives(cell):
    shape = pickle.loads(pickle.dumps(ShapeControl(unit_grid(cell, 2), "right")))
    start = (shape.parameter.detach() + 0.01).requires_grad_()
    del shape.parameter

    def points(parameter):
        shape.parameter = parameter
        return shape._points()

    assert torch.autograd.gradcheck(points, start, check_forward_ad=True)
