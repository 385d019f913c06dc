"""Phases that refine their mesh, and shapes that get a new one."""

import re
import subprocess
import sys

import numpy as np
import pytest
import torch
import ufl
from known_errors import corner, distorted
from pytest import approx
from pytorch_lightning import Callback, Trainer
from ufl import dx, grad, inner

from nncontrol import (
    InputError,
    Problem,
    Recipe,
    SolveError,
    controls,
    data,
    fem,
    optim,
    priors,
    problems,
)
from nncontrol._problem.accuracy import Comparison
from nncontrol.strategies import DataPhase, Phase, PhysicsInformed, Strategy

WELLS = np.array([[-0.1, -0.1], [0.3, -0.2], [-0.6, 0.5]])


class Source(Problem):
    """On the L, u is 2 exp(x) (1 + y²) plus the corner's singular function."""

    def __init__(self, sigma=3e-3, mesh=None, field=False):
        V = fem.FunctionSpace(mesh or corner(2), ("Lagrange", 1))
        u, v, (x, y) = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
        f = fem.Function(V) if field else fem.Constant(V.mesh)
        form = (inner(grad(u), grad(v)) + f * ufl.exp(x) * (3 + y**2) * v) * dx
        layer = fem.PDELayer(form, u, [f], [fem.DirichletBC(V, self.exact, "boundary")])
        control = controls.ScalarControl(1.0)
        if field:
            control = controls.FieldControl(V, prior=priors.Matern(V, 1.0, 1.0, mean=1.0))
        super().__init__(
            layer, {"f": control}, data.Measurements(V, WELLS, self.exact(WELLS), sigma=sigma)
        )

    @staticmethod
    def exact(p):
        z = p[:, 0] + 1j * p[:, 1]
        angle = (np.angle(z) - np.pi / 2 + 1e-12) % (2 * np.pi)
        return 2 * np.exp(p[:, 0]) * (1 + p[:, 1] ** 2) + abs(z) ** (2 / 3) * np.sin(2 * angle / 3)


def cells(problem):
    return len(problem.layer.space.mesh.cells)


def test_a_phase_refines_until_the_readings_stay(fit):
    fit(PhysicsInformed(coarse := Source(), "gauss_newton"))
    fit(strategy := PhysicsInformed(problem := Source(), "gauss_newton", refine=0.2))
    assert strategy.stop_reason == "converged" and strategy.problem is problem
    assert Comparison(problem).change == approx(strategy.phase.meshes.change)
    assert strategy.phase.meshes.change < 0.2
    assert abs(problem.control.value() - 2) < 0.003 < 0.03 < abs(coarse.control.value() - 2)
    uniform = problem.on(corner(2, 32))
    assert cells(uniform) > 2 * cells(problem) and Comparison(uniform).change > 0.2


def test_whoever_holds_a_control_of_a_plain_problem_has_the_result(fit):
    V = fem.FunctionSpace(corner(2), ("Lagrange", 1))
    u, v, f, k = fem.Function(V), ufl.TestFunction(V), fem.Function(V), fem.Constant(V.mesh)
    form, edge = (k * inner(grad(u), grad(v)) - f * v) * dx, fem.DirichletBC(V, 0, "boundary")
    field = controls.FieldControl(V, prior=priors.Matern(V, 1.0, 1.0, mean=1.0))
    parts = {"f": field, "k": controls.ScalarControl(1.0, prior=priors.Gaussian(1, 0.1))}
    readings = data.Measurements(V, WELLS, [0.1, 0.08, 0.12], sigma=3e-3)
    problem = Problem(fem.PDELayer(form, u, [f, k], [edge]), parts, readings)
    phases = [Phase(name, "gauss_newton", refine=x) for name, x in [("a", 1.0), ("b", 0.2)]]
    fit(strategy := Strategy(problem, phases))
    assert len(strategy.moves) > 1 and strategy.control is problem.control
    state = problem.layer(field.value(), parts["k"].value())
    assert state.equal(problem.control()) and len(state) > 4 * V.dim


def test_a_mesh_that_is_fine_enough_stays(fit):
    fit(strategy := PhysicsInformed(Source(sigma=10), "gauss_newton", refine=0.1))
    assert strategy.stop_reason == "converged" and not strategy.moves


def test_a_limit_ends_it_with_the_reason(fit):
    with pytest.warns(UserWarning, match="The mesh stays"):
        fit(strategy := PhysicsInformed(Source(), "gauss_newton", refine=1e-4, max_dofs=200))
    assert (
        strategy.stop_reason == "mesh_too_coarse" and "`max_dofs` is 200" in strategy.stop_message
    )
    assert 100 < strategy.problem.layer.space.dim <= 200


@pytest.mark.parametrize("given", [lambda: Source(1e-2), lambda: lambda last: Source(1e-2)])
def test_a_later_problem_of_the_same_mesh_goes_on_from_the_adapted_one(fit, given):
    phases = [Phase("a", "gauss_newton", refine=0.2), Phase("b", "gauss_newton", problem=given())]
    fit(strategy := Strategy(first := Source(), phases))
    assert strategy.problem is not first and cells(strategy.problem) == cells(first) > 1000
    assert strategy.problem.data.sigma[0] == 1e-2


def test_a_trainer_that_is_to_stop_does_not_wait_for_the_mesh(fit, monkeypatch):
    strategy = PhysicsInformed(Source(), "gauss_newton", refine=0.2)
    refined = fem.Mesh.refined

    def stop_meanwhile(mesh, *cells):
        strategy.control.trainer.should_stop = True
        return refined(mesh, *cells)

    monkeypatch.setattr(fem.Mesh, "refined", stop_meanwhile)
    monkeypatch.setattr("nncontrol._core.progress.IN_A_TERMINAL", (0, 0))
    fit(strategy)
    assert strategy.stop_reason is None and strategy.steps and not strategy.moves


class Heating(Problem):
    """In time, on quadrilaterals, with an objective and no data."""

    def __init__(self):
        V = fem.FunctionSpace(distorted(3, "quadrilateral"), ("Lagrange", 1))
        u, v, q = fem.Function(V), ufl.TestFunction(V), fem.Constant(V.mesh)
        form, walls = (inner(grad(u), grad(v)) - q * v) * dx, fem.DirichletBC(V, 0, "boundary")
        self.heat = fem.Functional(u * dx, [u])
        layer = fem.TimeStepper.theta(form, u, [0, 0.1, 0.2], initial=0, inputs=[q], bcs=[walls])
        super().__init__(layer, {"q": controls.ScalarControl(1.0)})

    def misfit(self, state):
        return (self.heat(state[-1]) - 1) ** 2

    def regularization(self, q):
        return 1e-3 * q**2


def test_what_has_no_indicators_is_refined_everywhere(fit):
    fit(strategy := PhysicsInformed(problem := Heating(), "lbfgs", refine=0.02))
    assert cells(problem) == 144 and strategy.phase.meshes.change < 0.02


class Reach(Problem):
    """The least integral of f is over the ellipse where f is negative: −π a b / 2."""

    def __init__(self, where="boundary", **options):
        mesh = fem.Mesh.rectangle((-0.5, -0.5), (0.5, 0.5), 8)
        x, y = ufl.SpatialCoordinate(mesh)
        self.shape = controls.ShapeControl(mesh, where, **options)
        self.area = fem.Functional(1 * mesh.dx(), [mesh])
        self.first = {"area": self.area(mesh.points)}
        super().__init__(
            fem.Functional(((x / 3) ** 2 + (2 * y) ** 2 - 1) * dx, [mesh]), {"shape": self.shape}
        )

    def misfit(self, integral):
        return integral


class Held(Reach):
    """At the first area, that is the like ellipse of area 1."""

    def constraints(self, state, points):
        return {"area": optim.equal(self.area(points), self.first["area"])}


@pytest.mark.parametrize(("kind", "least"), [(Reach, -0.75 * np.pi), (Held, 1 / (3 * np.pi) - 1)])
def test_a_shape_that_wears_out_its_mesh_goes_on_to_its_optimum(fit, kind, least):
    shape, names = (problem := kind()).shape, problem.shape.mesh.facet_names
    fit(strategy := PhysicsInformed(problem, "lbfgs"))
    assert strategy.stop_reason == "converged" and strategy.moves
    assert strategy.point.loss == approx(least, rel=1e-3)
    assert problem.layer(shape.value()).item() == approx(strategy.point.loss)
    assert (shape.moved_mesh().points == problem.shape.moved_mesh().points).all()
    assert shape.mesh.facet_names == names


class Torsion(Problem):
    """The best cross-section, at a price for its area and for moving it."""

    def __init__(self):
        V = fem.FunctionSpace(mesh := distorted(4), ("Lagrange", 1))
        u, v, edge = fem.Function(V), ufl.TestFunction(V), fem.DirichletBC(V, 0, "boundary")
        self.gain = fem.Functional((0.1 - u) * dx, [mesh, u])
        self.first, self.shape = torch.tensor(mesh.points), controls.ShapeControl(mesh, "right")
        layer = fem.PDELayer((inner(grad(u), grad(v)) - v) * dx, u, [mesh], [edge])
        super().__init__(layer, {"shape": self.shape})

    def misfit(self, state):
        return self.gain(self.shape.value(), state)

    def regularization(self, points):
        return (points - self.first).square().mean()


def refined_shape():
    return PhysicsInformed(Torsion(), Recipe("lbfgs", 3), refine=0.02)


class Pinned(Reach):
    def regularization(self, points):
        return 1e-2 * points[40].square().sum() + 1e-2 * points[3].square().sum()


class Remembering(Reach):
    def __init__(self):
        super().__init__()
        area = float(self.first["area"])
        self.regularization = lambda points: 1e-2 * (self.area(points) - area) ** 2


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Reach(remesh=False), "lower `min_quality`.$"),
        (lambda: Reach(lambda x: abs(x).max(axis=1) > 0.49), "cannot be meshed anew"),
        (Pinned, "a node's number"),
        (Remembering, "measure the first shape"),
    ],
)
def test_a_shape_that_would_become_another_problem_stops(fit, make, cause):
    fit(strategy := PhysicsInformed(make(), "lbfgs"))
    assert strategy.stop_reason == "mesh_quality" and not strategy.moves
    assert re.search(cause, strategy.stop_message)


class Capped(Reach):
    """A number that wants to be 2, beside the shape, but is bound by the first area."""

    def __init__(self):
        super().__init__(min_quality=0.2)
        area = float(self.first["area"])
        c = controls.ScalarControl(0.1, upper=area, prior=priors.Gaussian(2 * area, 1.0))
        mesh, level = self.shape.mesh, fem.Constant(self.shape.mesh)
        layer = fem.Functional(self.layer.form + 1e-9 * level * mesh.dx(), [mesh, level])
        Problem.__init__(self, layer, {"shape": self.shape, "c": c})


@pytest.mark.slow
def test_ctrl_c_still_raises_after_a_new_mesh():
    code = (
        "import os, signal, time; from nncontrol import fem\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "mesh = fem.Mesh.rectangle((0, 0), (1, 1), 4)\n"
        "mesh.remeshed(mesh.points, mesh.boundary_facets)\n"
        "try: os.kill(os.getpid(), signal.SIGINT); time.sleep(9)\n"
        "except KeyboardInterrupt: print('caught')"
    )
    assert subprocess.check_output([sys.executable, "-c", code]) == b"caught\n"


def test_bounds_priors_and_a_least_quality_outlast_a_new_mesh(fit):
    fit(strategy := PhysicsInformed(problem := Capped(), "newton_cg"))
    assert strategy.stop_reason == "converged" and strategy.moves
    assert problem.control.unknown("c").value().item() == approx(1)
    assert strategy.point.regularization == approx(1)
    assert strategy.history["mesh_quality"].min() >= problem.shape.min_quality == 0.2


def test_without_the_extra_it_says_what_to_install(fit, monkeypatch):
    monkeypatch.setitem(sys.modules, "mmgpy", None)
    fit(strategy := PhysicsInformed(Reach(), "lbfgs"))
    assert (
        strategy.stop_reason == "mesh_quality" and "nncontrol[remeshing]" in strategy.stop_message
    )


class Saver(Callback):
    """Before and after each step."""

    def __init__(self, folder):
        self.folder, self.paths = folder, []

    def on_train_batch_start(self, trainer, *_):
        self.paths.append(self.folder / f"{len(self.paths)}.ckpt")
        trainer.save_checkpoint(self.paths[-1])

    on_train_batch_end = on_train_batch_start


def twice_refined():
    finer = Phase(
        "fine", Recipe("gauss_newton", 2), problem=lambda last: Source(2e-2, field=True), refine=0.3
    )
    return Strategy(
        Source(0.1, field=True), [Phase("first", Recipe("lbfgs", 2), refine=0.2), finer]
    )


@pytest.mark.parametrize(
    "make", [twice_refined, refined_shape, lambda: PhysicsInformed(Held(), Recipe("lbfgs", 40))]
)
def test_it_resumes_exactly_around_a_change_of_mesh(fit, tmp_path, make, recwarn):
    fit(whole := make(), saver := Saver(tmp_path))
    steps = [move["step"] for move in whole.moves]
    assert steps
    for index in sorted({2 * step + k for step in (steps[0], steps[-1]) for k in (-1, 0, 1)}):
        fit(again := make(), ckpt_path=saver.paths[index])
        assert again.history["loss"].tolist() == whole.history["loss"].tolist()
        assert again.problem.control.value().equal(whole.problem.control.value())
    Trainer(callbacks=[again], barebones=True).fit(again.control, ckpt_path=saver.paths[1])
    assert again.history["loss"].tolist() == whole.history["loss"].tolist()


def test_a_finer_mesh_that_cannot_be_solved_keeps_the_result(fit, monkeypatch):
    monkeypatch.setenv("NNCONTROL_MAX_CELLS", "100")
    with pytest.raises(SolveError, match=r"was not refined.*limit is 100"):
        fit(strategy := PhysicsInformed(Source(), "gauss_newton", refine=0.1))
    assert strategy.steps and strategy.point.loss == strategy.history["loss"][-1]


def test_a_hook_that_fails_on_a_finer_mesh_keeps_the_result(fit):
    class Reshaping(Source):
        def observe(self, state):
            return super().observe(state.reshape(21))

    with pytest.raises(SolveError, match=r"not refined\. Reshaping fails on another mesh: shape"):
        fit(strategy := PhysicsInformed(Reshaping(), "gauss_newton", refine=0.1))
    assert strategy.point.loss == strategy.history["loss"][-1]


def test_a_callback_that_stops_the_fit_leaves_the_mesh(fit):
    class Stopper(Callback):
        def on_train_batch_end(self, trainer, *_):
            trainer.callbacks[0].stop("tolerance")

    fit(strategy := Strategy(Source(), [Phase("a"), Phase("b", refine=0.1)]), Stopper())
    assert (strategy.stop_reason, strategy.steps, strategy.moves) == ("tolerance", 1, [])


def test_refusals(fit):
    for kind, refine in [(Phase, -1), (Phase, "yes"), (DataPhase, 0.1)]:
        with pytest.raises(InputError, match="`refine` must be"):
            kind("fit", refine=refine)
    with pytest.raises(InputError, match="DofData"):
        PhysicsInformed(problems.Diffusion(4), refine=0.1)
    (white := Source(field=True)).control.prior = priors.Gaussian(0, 1)
    with pytest.raises(InputError, match="Gaussian prior of `f`"):
        PhysicsInformed(white, refine=0.1)
    with pytest.raises(InputError, match="a limit to `refine`"):
        Phase("fit", max_dofs=100)
    layer = torch.nn.Identity()
    with pytest.raises(InputError, match=r"one `fem\.Mesh`"):
        fit(PhysicsInformed(Problem(layer, {"c": controls.ScalarControl(1.0)}), refine=0.1))
