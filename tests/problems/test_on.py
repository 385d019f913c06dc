"""`problem.on(mesh)`."""

import numpy as np
import pytest
import torch
import ufl
from known_errors import distorted
from pytest import approx
from ufl import dx, grad, inner

from nncontrol import (
    Problem,
    UnsupportedError,
    controls,
    data,
    fem,
    networks,
    optim,
    priors,
    problems,
)
from nncontrol._problem.accuracy import Comparison

POINTS = np.random.default_rng(0).uniform(0.1, 0.9, (8, 2))


def tagged(n):
    mesh = distorted(n)
    tags = {"low": lambda x: x[:, 1] < 0.5, "left": lambda x: x[:, 0] < 0.5}
    return fem.Mesh.rectangle((0, 0), (1, 1), n, cell_tags=tags).moved(mesh.points)


def parts(mesh, law):
    """A layer with most of what a form can hold, its controls and its data."""
    V = fem.FunctionSpace(mesh, ("Lagrange", 1))
    u, v, k, t = fem.Function(V), ufl.TestFunction(V), fem.Function(V, name="k"), fem.Constant(mesh)
    f, q, x = (
        fem.Function(V, lambda x: np.sin(3 * x[:, 0])),
        fem.Constant(mesh, 2.0),
        ufl.SpatialCoordinate(mesh),
    )
    form = (k * (2 + fem.Law(law, u)) * inner(grad(u), grad(v)) - t * x[1] * v) * dx
    form += ufl.CellDiameter(mesh) * f * v * mesh.dx(["low", "left"])
    stepper = fem.TimeStepper.theta(
        form,
        u,
        [0, 0.1, 0.2],
        mass=3 * u * v * dx,
        time=t,
        initial=V.interpolate(lambda x: x[:, 0]),
        inputs=[k],
        sources={q: [[0.3, 0.4]]},
        bcs=[fem.DirichletBC(V, lambda x: np.sin(x[:, 1]) * x[:, 1], "left")],
    )
    unknowns = {
        "k": controls.FieldControl(V, lambda x: 1 + x[:, 0], prior=priors.Matern(V, 1.0, 0.5)),
        "law": controls.ModuleControl(law),
    }
    return (
        stepper,
        unknowns,
        data.Measurements(V, POINTS, POINTS[:, 0], times=POINTS[:, 1] / 5, sigma=0.1),
    )


def loss(problem):
    return float(problem.objective_terms(problem.fitted_batch()).total)


def test_a_plain_problem_is_the_one_that_is_written_on_the_other_mesh():
    law = torch.nn.Sequential(torch.nn.Linear(1, 1), torch.nn.Tanh()).double()
    old, mesh = Problem(*parts(tagged(2), law), misfit=optim.huber), tagged(6)
    before, direct = loss(old), Problem(*parts(mesh, law), misfit=optim.huber)
    assert loss(old.on(mesh)) == approx(loss(direct), rel=1e-9)
    assert loss(old) == before != approx(loss(direct))


class Heated(Problem):
    """Makes its mesh, arrays that follow its DoFs, and random sensors with noisy readings."""

    def __init__(self, n=4, mesh=None):
        V = fem.FunctionSpace(mesh or fem.Mesh.rectangle((0, 0), (1, 1), n), ("Lagrange", 1))
        u, v, f = fem.Function(V), ufl.TestFunction(V), fem.Function(V, name="f")
        self.k, self.alpha, self.h = fem.Constant(V.mesh, 1.0), 1.0, 1 / V.dim
        form = (self.k * inner(grad(u), grad(v)) - f * v) * dx
        layer = fem.PDELayer(form, u, [f], [fem.DirichletBC(V, 0, "boundary")])
        self.mass = torch.tensor(V.mass_matrix().toarray())
        self.sensors = fem.PointSensors(V, 0.1 + 0.8 * torch.rand(5, 2))
        readings = self.sensors(layer(V.interpolate(2.0))) + 0.01 * torch.randn(5)
        super().__init__(layer, {"f": controls.FieldControl(V, 1.0)}, data.Readings(readings))

    def observe(self, state):
        return self.sensors(state)

    def regularization(self, f):
        return self.alpha * (f @ self.mass @ f)


@pytest.mark.parametrize("given", [False, True])
def test_a_constructor_runs_again_with_the_new_mesh_and_later_changes_stay(given):
    old = Heated(mesh=distorted(3) if given else None)
    old.alpha, old.k.values = 5.0, 2.0
    old.control.assign(lambda x: 3 * x[:, 0])
    following = torch.get_rng_state()
    new = old.on(distorted(5)).on(distorted(9))
    assert torch.get_rng_state().equal(following)
    assert (new.alpha, new.k.values, new.h) == (5, 2, 1 / 100)
    assert (
        new.data.values.equal(old.data.values) and (new.sensors.points == old.sensors.points).all()
    )
    assert new.regularization(new.control.value()).item() == approx(15)


def test_a_network_that_replaced_a_field_moves_too():
    old = Heated()
    old.use_network(networks.Siren)
    new = old.on(distorted(7))
    assert isinstance(new.control.network, networks.Siren) and len(new.control.value()) == 64
    assert new.control.at(POINTS).equal(old.control.at(POINTS))


def test_newton_stays_on_its_branch():
    V = fem.FunctionSpace(mesh := fem.Mesh.interval(0, 1, 16), ("Lagrange", 1))
    u, v, c = (
        fem.Function(V, lambda x: 16 * x[:, 0] * (1 - x[:, 0])),
        ufl.TestFunction(V),
        fem.Constant(mesh),
    )
    bratu = (u.dx(0) * v.dx(0) - c * ufl.exp(u) * v) * dx
    layer = fem.PDELayer(bratu, u, [c], [fem.DirichletBC(V, 0, "boundary")])
    old = Problem(layer, {"c": controls.ScalarControl(1.0)})
    for value in (1.0, 2.0, 3.0, 3.4):
        old.control.assign(value)
        upper = old.control().max().item()
    assert old.on(mesh.refined()).control().max().item() == approx(upper, rel=0.03) and upper > 1.4


def test_what_would_be_another_problem_is_refused():
    outside = distorted(3)

    class OnGlobalMesh(Heated):
        def __init__(self):
            super().__init__(mesh=outside)

    class Sized(Heated):
        def __init__(self):
            super().__init__()
            self.control.assign(np.ones(25))

    changed, closure = Heated(), Heated()
    changed.mass *= 2
    closure.use_misfit(lambda r: r.sum() + closure.control.value().sum())
    for problem, cause in [
        (OnGlobalMesh(), "stays on its mesh"),
        (Sized(), r"fails on another mesh: .*shape \(25,\)"),
        (changed, "changed since"),
        (closure, "reads a control"),
        (problems.PoissonVector(), "one `fem.Mesh`"),
    ]:
        with pytest.raises(UnsupportedError, match=cause):
            problem.on(distorted(5))


@pytest.mark.parametrize("seed", range(3))
def test_the_shifts_of_readings_are_those_of_interpolating_a_parabola(seed):
    """Linear elements are exact at the nodes in 1D."""
    rng = np.random.default_rng(seed)
    x, at, sigma = (
        np.r_[0, np.sort(rng.uniform(0, 1, 5)), 1],
        rng.uniform(0, 1, 4),
        rng.uniform(1, 2, 4),
    )
    V = fem.FunctionSpace(fem.Mesh(x, np.column_stack([range(6), range(1, 7)])), ("Lagrange", 1))
    u, v, f = fem.Function(V), ufl.TestFunction(V), fem.Constant(V.mesh)
    layer = fem.PDELayer(
        (u.dx(0) * v.dx(0) - f * v) * dx, u, [f], [fem.DirichletBC(V, 0, "boundary")]
    )
    readings = data.Measurements(V, at, 0 * at, sigma=sigma)
    found = Comparison(Problem(layer, {"f": controls.ScalarControl(2.0)}, readings), True)
    halves = np.sort(np.r_[x, (x[1:] + x[:-1]) / 2])
    coarse, fine = (np.interp(at, nodes, nodes * (1 - nodes)) / sigma for nodes in (x, halves))
    assert found.shifts.numpy() == approx(fine - coarse)
    assert found.objectives == approx((coarse @ coarse, fine @ fine))
    parts = np.bincount(np.searchsorted(x, at) - 1, (fine - coarse) ** 2, 6)
    assert found.indicators == approx(parts / parts.sum(), abs=1e-9)
