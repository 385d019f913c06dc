import doctest
import gc
import sys
import weakref

import fenics
import fenics_adjoint as fa
import numpy as np
import pytest
import torch
from fenics import TestFunction as Test
from fenics import TrialFunction, dot, dx, grad, inner

import nncontrol
from nncontrol.dolfin import FEniCSModule
from nncontrol.dolfin._module import Unbatched

MESH = fa.UnitSquareMesh(2, 2)
P1 = fenics.FiniteElement("Lagrange", "triangle", 1)
V = fenics.FunctionSpace(MESH, P1)
VECTORS = fenics.VectorFunctionSpace(MESH, "Lagrange", 1)
MIXED = fenics.FunctionSpace(MESH, VECTORS.ufl_element() * P1)


def model(solve, *templates):
    methods = {"solve": staticmethod(solve), "input_templates": lambda self: templates}
    return type("Model", (FEniCSModule,), methods)()


def random(*shape):
    return (1 + torch.rand(shape, dtype=torch.float64)).requires_grad_()


def diffuse(kappa, f):
    u, v = TrialFunction(V), Test(V)
    state = fa.Function(V)
    fa.solve((kappa * inner(grad(u), grad(v)) + u * v) * dx == f * kappa * v * dx, state)
    return state


def state_and_energy(kappa, f):
    state = diffuse(kappa, f)
    return state, fa.assemble(state**2 * dx)


def mixed_projection(kappa):
    w, trial, test = fa.Function(MIXED), TrialFunction(MIXED), Test(MIXED)
    fa.solve(inner(trial, test) * dx == kappa * (test[0] + 2 * test[1] + 3 * test[2]) * dx, w)
    return w


@pytest.fixture
def layer():
    return model(state_and_energy, fa.Function(V), fa.Constant(0))


def test_each_sample_is_what_fenics_gives(layer):
    kappa, f = random(3, 9), random(3, 1)
    states, energies = layer(kappa, f)
    assert (states.shape, energies.shape) == ((3, 9), (3,))
    for i in range(3):
        function = fa.Function(V)
        function.vector()[:] = kappa[i].detach().numpy()
        with fa.stop_annotating():
            state, energy = state_and_energy(function, fa.Constant(f[i].item()))
        assert states[i].detach().numpy() == pytest.approx(state.vector()[:], rel=1e-14)
        assert energies[i].item() == pytest.approx(energy, rel=1e-14)


def test_arrays_and_tensors_mix(layer):
    kappa, f = random(1, 9), random(1, 1)
    state, _ = layer(kappa.detach().numpy(), f)
    assert torch.equal(state, layer(kappa, f)[0])
    # The state is linear in f.
    assert torch.autograd.grad(state.sum(), f)[0].item() == pytest.approx((state.sum() / f).item())


def test_first_derivatives(layer):
    inputs = random(2, 9), random(2, 1)
    assert torch.autograd.gradcheck(layer, inputs, check_forward_ad=True, fast_mode=True)


def test_second_derivatives(layer):
    inputs = random(1, 9), random(1, 1)
    assert torch.autograd.gradgradcheck(layer, inputs, check_fwd_over_rev=True, fast_mode=True)


def test_second_derivatives_of_a_nonlinear_model_with_a_dirichlet_control():
    def solve(g):
        u, v = fa.Function(V), Test(V)
        bc = fa.DirichletBC(V, g, lambda x: x[0] < 1e-9)
        tight = {"newton_solver": {"relative_tolerance": 1e-14, "absolute_tolerance": 1e-13}}
        fa.solve((inner(grad(u), grad(v)) + u**2 * v) * dx == 0, u, bc, solver_parameters=tight)
        return u

    layer, g = model(solve, fa.Constant(0)), random(1, 1)
    assert torch.autograd.gradcheck(layer, g, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(layer, g, fast_mode=True)


def test_many_directions_at_once(layer):
    def state(f):
        return layer(kappa, f)[0]

    kappa, f = random(1, 9).detach(), random(1, 1)
    exact = (state(f) / f).reshape(1, 9, 1, 1)
    torch.testing.assert_close(torch.func.jacrev(state)(f), exact)
    torch.testing.assert_close(torch.func.jacfwd(state)(f.detach()), exact)


def test_a_third_derivative_is_refused(layer):
    kappa = random(1, 9)
    value = layer(kappa, random(1, 1))[1].sum()
    for _ in range(2):
        value = torch.autograd.grad(value, kappa, create_graph=True)[0][0, 0]
    with pytest.raises(nncontrol.UnsupportedError, match="not three times"):
        value.backward()


def test_a_second_derivative_that_dolfin_adjoint_lacks_is_refused():
    layer = model(lambda u: u(np.array([0.3, 0.4])), fa.Function(V))
    u = random(1, 9)
    (gradient,) = torch.autograd.grad(layer(u).square().sum(), u, create_graph=True)
    assert gradient.sum().item() == pytest.approx(2 * layer(u).item())
    with pytest.raises(nncontrol.UnsupportedError, match="only a gradient"):
        gradient.sum().backward()


def test_floats():
    layer = model(lambda a, b: a * a * b, fa.AdjFloat(0), fa.AdjFloat(0))
    a, b = random(2), random(2)
    torch.testing.assert_close(layer(a, b), a * a * b)
    assert torch.autograd.gradcheck(layer, (a, b), check_forward_ad=True)
    assert torch.autograd.gradgradcheck(layer, (a, b))


def test_components_are_the_last_axis():
    def solve(w, matrix):
        return w, fa.assemble(dot(matrix, w)[0] * dx)

    layer = model(solve, fa.Function(VECTORS), fa.Constant(((0, 0), (0, 0))))
    w = torch.tensor([1.0, 10.0], dtype=torch.float64).expand(1, 9, 2)
    same, integral = layer(w, np.array([[1.0, 2.0, 3.0, 4.0]]))
    assert torch.equal(same, w)
    assert integral.item() == pytest.approx(21)
    assert torch.autograd.gradcheck(layer, (random(1, 9, 2), random(1, 4)), fast_mode=True)


def test_a_constant_as_output():
    layer = model(lambda c: c, fa.Constant((0, 0)))
    c = random(1, 2)
    assert torch.equal(layer(c), c)
    assert torch.autograd.gradcheck(layer, c, check_forward_ad=True)


def test_a_function_assigned_from_a_constant():
    def solve(c):
        w = fa.Function(VECTORS)
        w.assign(c)
        return w

    layer = model(solve, fa.Constant((0, 0)))
    assert torch.autograd.gradcheck(layer, random(1, 2), check_forward_ad=True)


@pytest.mark.parametrize("deepcopy", [False, True])
def test_a_mixed_solution_and_its_parts(deepcopy):
    def solve(kappa):
        w = mixed_projection(kappa)
        vector, scalar = w.split(deepcopy=deepcopy)
        return w, vector, scalar, vector.split(deepcopy=deepcopy)[1]

    layer = model(solve, fa.Function(V))
    whole, vector, scalar, component = layer(np.ones((1, 9)))
    assert whole[0, MIXED.sub(1).dofmap().dofs()].numpy() == pytest.approx(3)
    assert vector.numpy() == pytest.approx(np.broadcast_to([1, 2], (1, 9, 2)))
    assert scalar.numpy() == pytest.approx(np.full((1, 9), 3))
    assert component.numpy() == pytest.approx(np.full((1, 9), 2))
    assert torch.autograd.gradcheck(layer, random(1, 9), check_forward_ad=True, fast_mode=True)


def test_all_outputs_share_one_adjoint_solve():
    adjoint_solves = []

    def solve(kappa):
        u, v, state = TrialFunction(V), Test(V), fa.Function(V)
        a = (kappa * inner(grad(u), grad(v)) + u * v) * dx
        fa.solve(a == kappa * v * dx, state, adj_cb=adjoint_solves.append)
        return state, state, fa.assemble(state**2 * dx)

    sum(output.sum() for output in model(solve, fa.Function(V))(random(1, 9))).backward()
    assert len(adjoint_solves) == 1


def test_an_input_without_effect_has_a_zero_gradient():
    layer = model(lambda kappa, f, *_: diffuse(kappa, f), *[fa.Function(V), fa.Constant(0)] * 2)
    inputs = random(1, 9), random(1, 1), random(1, 9), random(1, 1)
    layer(*inputs).sum().backward()
    assert [bool(x.grad.any()) for x in inputs] == [True, True, False, False]


def test_backward_is_repeatable(layer):
    kappa = random(1, 9)
    loss = sum(output.sum() for output in layer(kappa, random(1, 1)))
    first, second = (torch.autograd.grad(loss, kappa, retain_graph=True)[0] for _ in range(2))
    assert torch.equal(first, second)


def test_two_calls_of_a_model_that_keeps_its_state_and_overwrites_its_input():
    u, v = fa.Function(V), Test(V)

    def solve(previous):
        tight = {"newton_solver": {"relative_tolerance": 1e-14, "absolute_tolerance": 1e-13}}
        for _ in range(2):
            fa.solve((u + u**2 - previous) * v * dx == 0, u, solver_parameters=tight)
            previous.assign(u)
        return u

    layer = model(solve, fa.Function(V))
    assert torch.autograd.gradcheck(lambda x: layer(x) * layer(2 * x), random(1, 9), fast_mode=True)


def test_the_users_tape_is_left_alone(layer):
    kappa, f = random(1, 9), random(1, 1)
    (expected,) = torch.autograd.grad(layer(kappa, f)[1], kappa)
    with fa.set_working_tape() as tape:
        layer(kappa, f)[1].backward()
        with fa.stop_annotating():
            (paused,) = torch.autograd.grad(layer(kappa, f)[1], kappa)
            fa.AdjFloat(1) * 2
        assert fa.get_working_tape() is tape
        assert tape.get_blocks() == []
    assert torch.equal(paused, expected)


def test_the_tape_goes_with_the_graph():
    blocks = []

    def solve(kappa, f):
        state = diffuse(kappa, f)
        blocks.append(weakref.ref(fa.get_working_tape().get_blocks()[-1]))
        return state

    state = model(solve, fa.Function(V), fa.Constant(0))(random(1, 9), random(1, 1))
    state.sum().backward()
    assert blocks[0]() is not None
    del state
    gc.collect()
    assert blocks[0]() is None


def test_dead_functions_do_not_pile_up(monkeypatch):
    monkeypatch.setattr("nncontrol.dolfin._module._GARBAGE_LIMIT", 1000)
    states = []

    def solve(kappa, f):
        states.append(weakref.ref(state := diffuse(kappa, f)))
        return state

    layer = model(solve, fa.Function(V), fa.Constant(0))
    gc.disable()
    try:
        for _ in range(8):
            layer(random(1, 9), random(1, 1)).sum().backward()
        assert sum(state() is not None for state in states) <= 3
    finally:
        gc.enable()


def test_inference_mode_then_training(layer):
    kappa, f = random(1, 9), random(1, 1)
    with torch.inference_mode():
        expected = layer(kappa, f)[0]
    state = layer(kappa, f)[0]
    state.mul_(1).sum().backward()
    assert torch.equal(state, expected)
    assert f.grad.item() == pytest.approx((expected.sum() / f.item()).item())


def test_a_failed_solve_is_a_solve_error():
    def solve(c):
        u, v = fa.Function(V), Test(V)
        fa.solve((u + u**2 - c) * v * dx == 0, u)
        return u

    layer, tape = model(solve, fa.Constant(0)), fa.get_working_tape()
    with pytest.raises(nncontrol.ConvergenceError, match="Newton solver did not converge"):
        layer(np.array([[-2.0]]))
    assert fa.get_working_tape() is tape
    assert layer(np.array([[2.0]])).numpy() == pytest.approx(1)


def test_a_singular_matrix_is_a_solve_error():
    def solve(c):
        u = fa.Function(V)
        fa.solve(c * TrialFunction(V) * Test(V) * dx == Test(V) * dx, u)
        return u

    with pytest.raises(nncontrol.SolveError):
        model(solve, fa.Constant(0))(np.zeros((1, 1)))


def test_a_bug_in_the_model_is_not_a_solve_error():
    with pytest.raises(RuntimeError, match="not inside the domain") as caught:
        model(lambda u: u(np.array([5.0, 5.0])), fa.Function(V))(random(1, 9))
    assert not isinstance(caught.value, nncontrol.SolveError)


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ((np.ones((1, 9)),), "each of its 2 input templates, but got 1"),
        ((np.ones(9), np.ones(1)), r"\(batch, 9\), but has \(9,\)"),
        ((np.ones((1, 9)), 1.0), r"\(batch, 1\), but has \(\)"),
        ((torch.ones(1, 9), np.ones((1, 1))), "float64"),
        ((np.ones((2, 9)), np.ones((1, 1))), r"one batch size.*\[2, 1\]"),
        ((np.ones((0, 9)), np.ones((0, 1))), "at least 1"),
        ((np.ones((1, 9)), np.full((1, 1), np.nan)), "Input 1 of Model holds NaN"),
    ],
)
def test_bad_inputs(layer, inputs, message):
    with pytest.raises(nncontrol.NNControlError, match=message):
        layer(*inputs)


@pytest.mark.parametrize(
    ("solve", "message"),
    [
        (lambda u: None, "Output 0 of `solve` must be a Constant"),
        (lambda u: (u, 2 * u), "Output 1 .* `project`"),
        (lambda u: fenics.assemble(u * dx), "plain float"),
        (lambda u: fenics.Function(V), "plain Function"),
        (lambda u: fa.Function(V), "recorded nothing"),
    ],
)
def test_outputs_that_would_lose_the_gradient(solve, message):
    with pytest.raises(nncontrol.InputError, match=message):
        model(solve, fa.Function(V))(random(1, 9)).sum().backward()


@pytest.mark.parametrize(
    ("package", "remedy"),
    [("fenics", "setup_dolfin.sh"), ("fenics_adjoint", "pip install dolfin-adjoint")],
)
def test_a_missing_package_comes_with_its_remedy(monkeypatch, package, remedy):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(nncontrol.MissingDependencyError, match=remedy):
        model(diffuse)


def test_unbatched(layer):
    kappa = random(9)
    state, energy = layer(kappa[None], np.array([[2.0]]))
    assert torch.equal(Unbatched(layer)(kappa, 2.0), torch.cat([state[0], energy]))
    with pytest.raises(nncontrol.InputError, match=r"\[9, 1\] entries.*\[8, 1\]"):
        Unbatched(layer)(kappa[1:], 2.0)


@pytest.mark.parametrize("kind", [TypeError, ValueError, nncontrol.InputError])
def test_float32_is_a_type_error_and_a_value_error(layer, kind):
    with pytest.raises(kind, match="float64"):
        layer(random(1, 9).float(), random(1, 1))


def test_solves_are_silent_and_the_log_level_stays(layer, capfd):
    fenics.set_log_level(fenics.LogLevel.INFO)
    try:
        diffuse(fa.Constant(1), fa.Constant(1))
        assert "Solving" in "".join(capfd.readouterr())
        layer(random(1, 9), random(1, 1))[1].sum().backward()
        assert "Solving" not in "".join(capfd.readouterr())
        assert fenics.get_log_level() == int(fenics.LogLevel.INFO)
    finally:
        fenics.set_log_level(fenics.LogLevel.WARNING)


def test_a_star_import_gives_the_problems_that_can_run_here():
    names = {}
    exec("from nncontrol.problems import *", names)
    assert {"DiffusionDolfin", "PoissonScalar"} <= names.keys()


def test_the_example_in_the_docstring():
    (example, *_) = doctest.DocTestFinder().find(
        FEniCSModule, globs={"np": np, "FEniCSModule": FEniCSModule}
    )
    assert doctest.DocTestRunner().run(example) == (0, 3)
