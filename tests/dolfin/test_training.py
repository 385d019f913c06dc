"""Controls, strategies and optimisers through modules with the interface of torch-fenics."""

import fenics
import fenics_adjoint as fa
import numpy as np
import pytest
import torch
from fenics import TestFunction as Test
from fenics import TrialFunction, ds, dx, grad, inner
from pytorch_lightning import Trainer

from nncontrol import Problem, Recipe, controls
from nncontrol.data import DofData, Measurements
from nncontrol.dolfin import FEniCSModule
from nncontrol.strategies import DataDriven, Mixed, PhysicsInformed

V = fenics.FunctionSpace(fa.UnitSquareMesh(2, 2), "Lagrange", 1)
X, Y = V.tabulate_dof_coordinates().T


class TorchFenics(torch.nn.Module):
    """Behaves as torch-fenics does: strict shapes, a tape left as the working one, no Hessian."""

    def forward(self, batch):
        template = self.input_templates()
        size = len(template.values()) if isinstance(template, fa.Constant) else V.dim()
        assert batch.shape[1:] == (size,) and batch.dtype == torch.float64
        return torch.stack([OneSample.apply(self, sample) for sample in batch])


class OneSample(torch.autograd.Function):
    @staticmethod
    def forward(ctx, module, sample):
        template, values = module.input_templates(), sample.detach().numpy()
        if isinstance(template, fa.Constant):
            given = fa.Constant(values.reshape(template.ufl_shape))
        else:
            given = fa.Function(V)
            given.vector()[:] = values
        ctx.tape, ctx.control = fa.set_working_tape().tape, fa.Control(given)
        ctx.state = module.solve(given)
        return torch.from_numpy(ctx.state.vector()[:])

    @staticmethod
    def backward(ctx, weights):
        seed = fenics.Function(V).vector()
        seed[:] = weights.numpy().copy()
        found = fa.compute_gradient(ctx.state, ctx.control, tape=ctx.tape, adj_value=seed)
        values = found.values() if isinstance(found, fa.Constant) else found.vector()[:]
        return None, torch.from_numpy(values)


def screened(load):
    """The solution of u − Δu/100 = load."""
    u, v, state = TrialFunction(V), Test(V), fa.Function(V)
    fa.solve((u * v + inner(grad(u), grad(v)) / 100) * dx == load(v), state)
    return state


def with_source(f):
    return screened(lambda v: f * v * dx)


def with_flux(q):
    return screened(lambda v: q * v * ds)


def with_source_and_flux(c):
    return screened(lambda v: c[0] * v * dx + c[1] * v * ds)


def two_steps(u0):
    return with_source(with_source(u0))


def bottom(points):
    return points[:, 1] < 1e-9


FIELD = 1 + X + Y
# The model, its template and the control.
KINDS = {
    "scalar": (with_source, fa.Constant(0), lambda: controls.ScalarControl(0.0, truth=2.0)),
    "vector": (
        with_source_and_flux,
        fa.Constant((0, 0)),
        lambda: controls.VectorControl([0.0, 0.0], lower=0, truth=[2.0, 0.5]),
    ),
    "field": (with_source, fa.Function(V), lambda: controls.FieldControl(V, truth=FIELD)),
    "initial": (
        two_steps,
        fa.Function(V),
        lambda: controls.InitialConditionControl(V, truth=FIELD),
    ),
    "boundary": (
        with_flux,
        fa.Function(V),
        lambda: controls.BoundaryControl(V, bottom, truth=FIELD),
    ),
    "neural": (with_source, fa.Function(V), lambda: controls.NeuralControl(V, truth=FIELD)),
}


@pytest.fixture(autouse=True)
def _own_tape():
    with fa.set_working_tape():
        yield


def make_problem(base, kind, data=DofData):
    solve, template, make_control = KINDS[kind]
    methods = {"solve": staticmethod(solve), "input_templates": lambda self: template}
    module, control = type("Model", (base,), methods)(), make_control()
    return Problem(module, {"c": control}, data(V, module(control.truth.reshape(1, -1))[0]))


def error_after(strategy):
    """The control's error after training, as a share of that before."""
    control = strategy.problem.control
    before = torch.dist(control.value(), control.truth).item()
    Trainer(
        accelerator="cpu",
        callbacks=[strategy],
        max_epochs=-1,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    ).fit(control)
    return torch.dist(control.value(), control.truth).item() / before


@pytest.mark.parametrize("base", [FEniCSModule, TorchFenics])
@pytest.mark.parametrize("kind", KINDS)
def test_every_control(base, kind):
    assert error_after(PhysicsInformed(make_problem(base, kind), Recipe("lbfgs", 15))) < 0.05


@pytest.mark.parametrize("base", [FEniCSModule, TorchFenics])
def test_the_strategies_that_fit_samples(base):
    fitting = Recipe("adam", 100, {"lr": 0.03})
    pretrained = error_after(DataDriven(make_problem(base, "neural"), fitting))
    torch.manual_seed(0)
    mixed = Mixed(make_problem(base, "neural"), Recipe("rprop", 30), pretrain=fitting)
    assert error_after(mixed) < pretrained < 0.2


@pytest.mark.parametrize("optimizer", ["gauss_newton", "newton_cg"])
@pytest.mark.parametrize("kind", ["vector", "boundary"])
def test_second_order_optimisers(optimizer, kind):
    assert error_after(PhysicsInformed(make_problem(FEniCSModule, kind), optimizer)) < 1e-6


def test_sensors():
    points = np.array([[0.5, 0.5], [0.1, 0.0], [1.0, 1.0]])

    def readings(space, state):
        function = fenics.Function(space)
        function.vector()[:] = state.numpy()
        return Measurements(space, points, [function(point) for point in points])

    problem = make_problem(FEniCSModule, "vector", readings)
    assert error_after(PhysicsInformed(problem, "gauss_newton")) < 1e-6
