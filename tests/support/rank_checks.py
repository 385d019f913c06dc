"""The program that the ranks of tests/mpi run: `rank_checks.py FOLDER NAME...`.

A name is one of `rank_cases.CASES`, whose tensors are kept, or of the `CHECKS` below, which hold
on ranks only. Each rank saves what it found, or the traceback, in the folder.
"""

import gc
import mmap
import sys
import traceback
import warnings
from contextlib import contextmanager

import numpy as np
import pytest
import torch
import ufl
from pytorch_lightning import Trainer
from rank_cases import (
    CASES,
    ON_SHARES,
    ON_THE_WHOLE,
    P1,
    Regularised,
    diffusion,
    evaluate,
    field,
    fit,
    noise,
    plate,
)
from ufl import dx, grad, inner

import nncontrol
from nncontrol import ConvergenceError, NNControlError, UnsupportedError, fem, optim, problems
from nncontrol._core import ranks
from nncontrol.report import Report
from nncontrol.strategies import PhysicsInformed

CHECKS = {}


def check(function):
    CHECKS[function.__name__] = function
    return function


def is_last():
    return ranks.world.rank == ranks.world.size - 1


@contextmanager
def petsc_options(text):
    from petsc4py import PETSc

    nncontrol.distribute(text)
    try:
        yield
    finally:
        for name in text.split()[::2]:
            PETSc.Options().delValue(name)


@check
def no_rank_holds_the_whole_mesh_matrix_or_state():
    mesh = fem.Mesh.rectangle((0, 0), (1, 1), (61, 61))
    V, cells = fem.FunctionSpace(mesh, P1), len(mesh.cells)
    before, problem = np.array(mesh.cells), Regularised(field, cells=61, sensors=True)
    layer = diffusion(V)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*needs all of a distributed state")
        state = layer(torch.ones(V.dim, dtype=torch.float64), 1.0)
        fit(problem, "lbfgs", 1)
    share, equation = 1.1 / ranks.world.size, ranks.world.meshes.local_layer(layer).copy._equation
    assert state.shape == (V.dim,) and state.local.numel() < share * V.dim
    assert len(equation.solver.pattern.indices) < share * 7 * V.dim
    assert sum(len(r.cells) for r in equation.form.regions.values()) < share * cells
    gc.collect()
    held = [x for item in gc.get_objects() for x in gc.get_referents(item) if type(x) is np.ndarray]
    by_cell = [x for x in held if x.ndim and len(x) in (cells, len(mesh.facet_cells))]
    assert by_cell and all(x is before or isinstance(x.base, mmap.mmap) for x in by_cell)
    assert np.array_equal(mesh.cells, before) and V.mass_matrix().sum() == pytest.approx(1)


@check
def only_what_needs_the_whole_state_gathers_it():
    layer = diffusion(fem.FunctionSpace(plate(), P1))
    for expression in ON_SHARES + ON_THE_WHOLE:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            evaluate(expression, layer)
        gathers = any("needs all of a distributed state" in str(w.message) for w in caught)
        assert gathers == (expression in ON_THE_WHOLE), expression


@check
def what_a_state_cannot_follow_is_refused():
    class Double(torch.autograd.Function):
        forward = staticmethod(lambda ctx, x: 2 * x)
        backward = staticmethod(lambda ctx, gradient: 2 * gradient)

    class Total(torch.autograd.Function):
        forward = staticmethod(lambda ctx, x: x.sum())
        backward = staticmethod(lambda ctx, gradient: gradient.expand(49))

    layer, kappa = diffusion(fem.FunctionSpace(plate(), P1)), (1 + noise(49)).requires_grad_()
    for code in [
        *("x += 1", "x[0] = 0", "x.mul_(2)", "torch.exp(kappa.detach(), out=x)", "x.retain_grad()"),
        *("torch.autograd.grad(x.sum(), x)", "x.requires_grad_()", "x[3].zero_(); x.sum()"),
        *("x.view(7, 7).zero_(); x.sum()", "Double.apply(x).sum()"),
        "(Total.apply(x) + x.sum()).backward()",
    ]:
        names = {
            "x": layer(kappa, 1.0),
            "kappa": kappa,
            "torch": torch,
            "Double": Double,
            "Total": Total,
        }
        with pytest.raises(UnsupportedError, match="distributed state"):
            exec(code, names)
            pytest.fail(code)


@check
def a_failure_on_one_rank_is_raised_on_all():
    V = fem.FunctionSpace(plate(), P1)
    u, v, f = fem.Function(V), ufl.TestFunction(V), fem.Function(V)
    corner, ones = V.interpolate(lambda x: 1.0 * (x.sum(axis=1) == 2)), V.interpolate(1.0)
    walls = [fem.DirichletBC(V, 0.0, "left")]

    class Root(torch.nn.Module):
        forward = staticmethod(torch.sqrt)

    for source in (ufl.sqrt(f), ufl.sqrt(f) - u**3, fem.Law(Root(), f + u**2)):
        layer = fem.PDELayer((inner(grad(u), grad(v)) - source * v) * dx(degree=2), u, [f], walls)
        for bad in (ones - 50 * corner, ones / (1 - corner)):
            with pytest.raises(nncontrol.NonFiniteError):
                layer(bad)
        assert layer(ones).isfinite().all()

    def data(time):
        return 1 / (not is_last())

    residual = (inner(grad(u), grad(v)) - f * v) * dx
    with pytest.raises(ZeroDivisionError):
        fem.TimeStepper.theta(residual, u, [0, 1], initial=0.0, data={f: data})()


@check
def a_singular_matrix_is_named():
    V = fem.FunctionSpace(plate(), P1)
    u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    residual = (inner(grad(u), grad(v)) - (x[0] - 0.5) * v) * dx
    with pytest.raises(nncontrol.SingularMatrixError):
        fem.PDELayer(residual, u)()
    with petsc_options("-ksp_max_it 20"), pytest.raises(ConvergenceError, match="singular"):
        fem.PDELayer(residual, u, backend="amg")()


@check
def ranks_that_part_ways_are_told():
    layer, kappa = diffusion(fem.FunctionSpace(plate(), P1)), 1 + noise(49)
    with pytest.raises(NNControlError, match="different values"):
        layer(kappa + 1e-9 * is_last(), 1.0)
    state = layer(kappa, 1.0)
    with pytest.raises(NNControlError, match="out of step"):
        state.sum() if is_last() else layer(kappa, 2.0)


@check
def options_reach_petsc():
    V, kappa = fem.FunctionSpace(plate(), P1), 1 + noise(49)
    exact = diffusion(V)(kappa, 1.0)
    with petsc_options("-ksp_type gmres -pc_type hypre"):
        assert (diffusion(V)(kappa, 1.0) - exact).abs().max() < 1e-10
    for poor in ("-ksp_max_it 2", "-ksp_type preonly"):
        with petsc_options(f"-pc_type jacobi {poor}"), pytest.raises(ConvergenceError) as failure:
            diffusion(V)(kappa, 1.0)
        assert "jacobi" in str(failure.value)
    with petsc_options("-pc_type nonsense"), pytest.raises(NNControlError, match="nonsense"):
        diffusion(V)(kappa, 1.0)


@check
def multigrid_gives_way_to_the_direct_solver():
    from nncontrol.fem._parallel import equation

    V, kappa = fem.FunctionSpace(plate(), P1), 1 + noise(49)
    exact = diffusion(V)(kappa, 1.0)
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(equation._MULTIGRID, 2, 10)
        for options, direct in [("-ksp_max_it 99", False), ("-ksp_max_it 1", True)]:
            with petsc_options(options):
                assert ((layer := diffusion(V))(kappa, 1.0) - exact).abs().max() < 1e-10
            assert ranks.world.meshes.local_layer(layer).copy._equation.solver.direct == direct


@check
def what_is_not_known_to_work_is_refused():
    mesh = plate()
    V, c = fem.FunctionSpace(mesh, P1), fem.Constant(mesh)
    u, v, trial = fem.Function(V), ufl.TestFunction(V), ufl.TrialFunction(V)
    residual, known = (inner(grad(u), grad(v)) + (u - 1) * v) * dx, fem.Function(V, 1.0)
    flux = fem.Function(fem.FunctionSpace(mesh, ("RT", 1)), (1.0, 0.0))
    square = fem.Mesh.rectangle((0, 0), (1, 1), 4)
    others = [fem.FunctionSpace(square, element) for element in (("Real", 0), ("Quadrature", 2))]
    others.append(fem.FunctionSpace(square, P1, periodic=[("left", "right")]))
    policy = {c: torch.nn.Identity()}
    for name, layer in [
        ("mesh", fem.PDELayer(residual, u, [mesh])),
        ("Lagrange", fem.Functional(inner(flux, flux) * dx)),
        *(("Lagrange", fem.Functional(fem.Function(W, 1.0) * dx)) for W in others),
        ("cell_avg", fem.Functional(ufl.avg(ufl.cell_avg(known)) * ufl.dS)),
        ("feedback", fem.TimeStepper.theta(residual + c * v * dx, u, [0, 1], feedback=policy)),
        ("EigenLayer", fem.EigenLayer(inner(grad(trial), grad(v)) * dx, trial * v * dx, count=1)),
    ]:
        with pytest.raises(UnsupportedError, match=f"{name}.*cannot be distributed"):
            layer()
    with pytest.raises(UnsupportedError, match="no mesh to distribute"):
        fit(problems.PoissonScalar(), "adam")
    with pytest.raises(UnsupportedError, match="Error bars"):
        Report(error_bars=True)
    problem = Regularised(field)
    for estimate in (nncontrol.sample, optim.laplace):
        with pytest.raises(UnsupportedError, match="cannot be distributed"):
            estimate(problem)
    with pytest.raises(UnsupportedError, match="launcher"):
        trainer = Trainer(callbacks=[PhysicsInformed(problem)], strategy="ddp", logger=False)
        trainer.validate(problem.control)


@check
def a_checkpoint_with_a_cell_that_is_turned_over_on_one_rank_only():
    angles, cells = np.linspace(0, 2 * np.pi, 12, endpoint=False), np.arange(12)[:, None] + [0, 1]
    ring = fem.Mesh(np.column_stack([2 * np.cos(angles), np.sin(angles)]), cells % 12)
    V = fem.FunctionSpace(ring, P1)
    u, v = fem.Function(V), ufl.TestFunction(V)
    layer = fem.PDELayer((u + u**3 - ufl.CellNormal(ring)[0]) * v * dx, u)
    state = layer().gathered()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ranks.world, "saving", True)
        assert torch.equal(layer.get_extra_state()["solutions"][0][0, : V.dim], state)


def main(folder, *names):
    rank = nncontrol.distribute()
    warnings.filterwarnings("ignore", ".*needs all of a distributed state")
    for name in names:
        torch.manual_seed(0)
        try:
            tensors = (CASES | CHECKS)[name]() or {}
            found = {key: ranks.whole(x).detach() for key, x in tensors.items()}
        except (Exception, pytest.fail.Exception):
            found = traceback.format_exc()
        torch.save(found, f"{folder}/{name}_{rank}.pt")


if __name__ == "__main__":
    main(*sys.argv[1:])
