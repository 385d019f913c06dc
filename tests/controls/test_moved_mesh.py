"""Whatever a problem computes is on the moved mesh, or is refused."""

import meshio
import numpy as np
import pytest
import torch
import ufl
from pytest import approx
from ufl import dx

from nncontrol import Problem, Recipe, Run, UnsupportedError, fem, optim, priors
from nncontrol.controls import (
    DensityControl,
    FieldControl,
    NeuralControl,
    ScalarControl,
    ShapeControl,
)
from nncontrol.report import Report
from nncontrol.strategies import PhysicsInformed


class Rod(Problem):
    """u = x on a rod of unknown length. `measure` gives half the square of that, which is 2."""

    def __init__(self, measure=None, own_points=False, field=None, **options):
        self.mesh = mesh = fem.Mesh.interval(0, 1, 4)
        self.V = V = fem.FunctionSpace(mesh, ("Lagrange", 1))
        self.u, f, v = fem.Function(V, 1.0), fem.Function(V, 0.0), ufl.TestFunction(V)
        form = (self.u.dx(0) * v.dx(0) - f * v) * dx - v * mesh.ds("right")
        inputs = [mesh, f] if field else [mesh]
        layer = fem.PDELayer(form, self.u, inputs, [fem.DirichletBC(V, 0.0, "left")])
        self.shape = ScalarControl(1.0) if own_points else ShapeControl(mesh, "right")
        self.measure, self.first, self.layer_without = (
            measure,
            mesh.points,
            fem.PDELayer((self.u - 1) * v * dx, self.u),
        )
        self.total = fem.Functional(self.u * dx, [mesh, self.u])
        self.total_without = fem.Functional(self.u * dx, [self.u])
        self.sensor = fem.PointSensors(V, [0.5])
        parts = {"shape": self.shape} | ({"f": field(V)} if field else {})
        super().__init__(Stretched(layer) if own_points else layer, parts, **options)

    def observe(self, state):
        return self.measure(self, state) - 2


class Stretched(torch.nn.Module):
    def __init__(self, pde):
        super().__init__()
        self.space, self.solve = pde.space, lambda *values: pde(*values)  # It is no child.

    def forward(self, length, *rest):
        factor = (length * rest[0])[:, None, None] if rest else length
        return self.solve(factor * torch.tensor(self.space.mesh.points))


BEHIND = {
    "`mesh.points`": lambda p, u: p.total(p.mesh.points, u),
    "Functional on other points": lambda p, u: p.total(p.first, u),
    "A Functional on other": lambda p, u: p.total(p.shape.value().detach(), u),
    "Functional without the mesh": lambda p, u: p.total_without(u),
    "PDELayer without the mesh": lambda p, u: u * p.layer_without(),
    "sensor with other points": lambda p, u: p.sensor(u, p.first),
    "`dof_coordinates`": lambda p, u: u * p.V.dof_coordinates.max(),
    "`mass_matrix`": lambda p, u: u * p.V.mass_matrix().sum(),
    "look-up of points": lambda p, u: u * p.V.evaluation_matrix([0.5]).sum(),
    "interpolant": lambda p, u: u - p.V.interpolate(lambda x: x[:, 0]),
    "at a point": lambda p, u: u * p.u(0.5),
}


@pytest.mark.parametrize("what", BEHIND)
def test_an_objective_cannot_stay_on_the_first_shape(fit, what):
    problem = Rod(BEHIND[what])
    with pytest.raises(UnsupportedError, match=f"{what}.*the control `shape` moves"):
        fit(PhysicsInformed(problem, "lbfgs"))
    assert problem.total_without(problem.V.interpolate(lambda x: x[:, 0])) == approx(0.5)


def test_the_remedies_work(fit):
    def measure(p, state):
        points = p.shape.value()
        moved = p.V.on(p.mesh.moved(points.detach()))
        assert state.detach() == approx(moved.dof_coordinates[:, 0])
        assert p.sensor(state, points).item() == approx(0.5)
        return p.total(points, state) / p.total(p.first, p.V.interpolate(1.0))

    fit(PhysicsInformed(problem := Rod(measure), "gauss_newton"))
    assert problem.shape.value().max().item() == approx(2)


@pytest.mark.parametrize(
    ("what", "field"),
    [
        ("Matérn prior", lambda V: FieldControl(V, prior=priors.Matern(V, 1.0, 0.5))),
        ("DensityControl", lambda V: DensityControl(FieldControl(V, 0.5, lower=0, upper=1), 0.3)),
        ("`upper` of `f`", lambda V: FieldControl(V, upper=lambda x: 1 + x[:, 0])),
        ("`truth` of `f`", lambda V: NeuralControl(V, truth=lambda x: x[:, 0])),
    ],
)
def test_a_control_that_has_measured_the_first_shape_is_refused(what, field):
    with pytest.raises(UnsupportedError, match=what):
        Rod(field=field)
    assert Rod(field=lambda V: field(V.on(V.mesh.moved(V.mesh.points)))).control().shape == (5,)


def test_results_follow_a_layer_that_moves_its_mesh(fit, tmp_path):
    problem = Rod(lambda p, state: state[-1], own_points=True)
    problem.shape.parameter.data *= 1.5
    assert Run(problem, {}).predict([0.5, 1.4])["state"] == approx([0.5, 1.4])
    fit(PhysicsInformed(problem, "gauss_newton"), Report(tmp_path))
    written = meshio.read(tmp_path / "paraview" / "state.vtu")
    assert written.points[:, 0] == approx(np.linspace(0, 2, 5))
    assert written.point_data["state"] == approx(written.points[:, 0])


def test_experiments_with_shapes_of_their_own_are_predicted_one_by_one(fit, tmp_path):
    problem = Rod(lambda p, u: u[:, -1], own_points=True, experiments={"a": 1.0, "b": 3.0})
    fit(PhysicsInformed(problem, Recipe("lbfgs", 10)), Report(tmp_path))
    assert not list(tmp_path.glob("paraview/state*"))
    with pytest.raises(UnsupportedError, match="several shapes"):
        Run(problem, {}).predict([0.5])
    assert Run(problem, {}).predict([2.0], experiments={"b": 3.0})["state"] == approx(2)


def test_the_objective_of_such_a_layer_cannot_stay_behind_either(fit):
    problem = Rod(lambda p, state: optim.squares(p.total_without(state)).value, own_points=True)
    with pytest.raises(UnsupportedError, match=r"without the mesh.*the layer moves"):
        fit(PhysicsInformed(problem, "lbfgs"))
