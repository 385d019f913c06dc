"""Batches in pieces, members that fail, and vmap. The reference is always one member at a time."""

import copy
import gc
import weakref

import numpy as np
import pytest
import torch
import ufl
from torch.func import grad, jacfwd, jacrev, vmap
from torch.testing import assert_close
from ufl import dx, inner

from nncontrol import ConvergenceError, NonFiniteError, SolveError, UnsupportedError, fem, sparse
from nncontrol.fem._layers import pieces
from nncontrol.sparse._solver import Factors

KINDS = ["linear", "nonlinear", "stepper", "feedback", "eigen", "response", "functional"]


class Gain(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.tensor(-0.3, dtype=torch.float64))

    def forward(self, t, state):
        return self.gain * state.sum()


def make(kind):
    """A layer of a field `k` and a number `f`. It fails where `k` is negative."""
    V = fem.FunctionSpace(fem.Mesh.interval(0, 1, 4), ("Lagrange", 1))
    u, k, v = fem.Function(V), fem.Function(V, name="k"), ufl.TestFunction(V)
    f, q = fem.Constant(V.mesh, name="f"), fem.Constant(V.mesh)
    root, given = ufl.sqrt(k), {"inputs": [k, f], "bcs": [fem.DirichletBC(V, 0.0, "left")]}
    form = (root * u.dx(0) * v.dx(0) - f * v) * dx
    if kind == "functional":
        return fem.Functional(root * f**2 * dx, [k, f])
    if kind == "eigen":
        w = ufl.TrialFunction(V)
        return fem.EigenLayer(root * w.dx(0) * v.dx(0) * dx, f * w * v * dx, 2, **given)
    if kind in ("stepper", "feedback"):
        if kind == "feedback":
            form, given["feedback"] = form - q * v * dx, {q: Gain()}
        return fem.TimeStepper.theta(form, u, [0, 0.1, 0.2], theta=1, initial=0.0, **given)
    layer = fem.PDELayer(form + u**3 * v * dx if kind == "nonlinear" else form, u, **given)
    return fem.Response(layer, [[0.3], [0.9]]) if kind == "response" else layer


@pytest.fixture(scope="module", params=KINDS)
def layer(request):
    return make(request.param)


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(pieces, "_LEAST_ROOM", 0)


@pytest.fixture
def alive(monkeypatch):
    """The number of factorisations that exist, each time that one is made."""
    made, counts, original = weakref.WeakSet(), [], Factors.__init__

    def noted(self, *arguments):
        made.add(self)
        counts.append(len(made))
        original(self, *arguments)

    monkeypatch.setattr(Factors, "__init__", noted)
    return counts


def flat(result, axes=0):
    parts = result if isinstance(result, tuple) else [result]
    return torch.cat([part.reshape(*part.shape[:axes], -1) for part in parts], -1)


def singly(layer, k, f):
    return torch.stack([flat(layer(*one)) for one in zip(k, f.expand(len(k)), strict=True)])


def test_without_gradients_a_batch_in_any_order_is_its_members(layer, rand, small_pieces):
    k, f = rand(3, 5)[np.random.default_rng(0).integers(0, 3, 14)], rand(14)
    with torch.no_grad():
        assert_close(flat(layer(k, f), 1), singly(layer, k, f))


@pytest.mark.parametrize("transform", [lambda layer: layer, vmap])
def test_without_gradients_factors_do_not_pile_up(layer, rand, small_pieces, alive, transform):
    gc.disable()  # They must go at once.
    try:
        with torch.no_grad():
            transform(layer)(rand(12, 5), rand(12))
    finally:
        gc.enable()
    assert max(alive, default=0) <= 5


@pytest.mark.parametrize("kind", ["linear", "stepper", "response"])
@pytest.mark.parametrize("gradients", [False, True])
def test_the_order_of_a_batch_costs_no_factorisation(kind, gradients, rand, small_pieces, work):
    with torch.set_grad_enabled(gradients):
        make(kind)(rand(3, 5).repeat(6, 1), rand(18))
    assert work.factorize == 3


def test_the_error_names_the_member(layer, rand, small_pieces):
    k = rand(7, 5).detach()
    for bad, gradients in (-1.0, False), (-1.0, True), (torch.nan, False):
        k[4] = bad
        with pytest.raises(SolveError, match=r"^Member 4 of the batch"):
            layer(k, rand().requires_grad_(gradients))
    with pytest.raises(SolveError, match=r"^(?!Member)"):
        layer(k[4], 1.0)


def test_a_failed_member_is_nan_and_adds_to_no_derivative(layer, rand):
    k, f = rand(5, 5), rand()
    k.data[1], k.data[3, 2] = -1.0, torch.nan
    result, solved = layer.attempt(k, f=f)
    assert solved.tolist() == [True, False, True, False, True]
    result = flat(result, 1)
    assert result[~solved].isnan().all()
    assert_close(result[solved], expected := singly(layer, k[solved], f))

    def derivatives(values):  # The weights of the failed members are NaN.
        by = [k, f, *layer.parameters()]
        first = torch.autograd.grad(values.square().nansum(), by, create_graph=True)
        return first, torch.autograd.grad(first[1], by)

    assert_close(derivatives(result), derivatives(expected))
    with torch.no_grad():
        again, solved_again = vmap(layer.attempt, (0, None))(k, f)
    assert_close((flat(again, 1), solved_again), (result, solved), equal_nan=True)
    slope = jacfwd(lambda f: flat(layer.attempt(k, f)[0], 1))(f)
    assert_close(slope[solved], jacfwd(lambda f: singly(layer, k[solved], f))(f))
    assert not slope[~solved].any()
    assert [layer.attempt(one, f)[1].tolist() for one in k[:2]] == [True, False]
    assert not layer.attempt(-rand(2, 5), f)[1].any()


def test_vmap_gives_each_slice_its_own_gradients(layer, rand):
    def loss(k, f):
        return flat(layer(k, f)).sin().sum()

    both = grad(loss, (0, 1))
    for k, f, dims in (rand(5, 3), rand(), (1, None)), (rand(5), rand(3, 2), (None, 0)):
        slices = [(k[:, b], f) if dims[0] else (k, f[b]) for b in range(3)]
        expected = [torch.stack(part) for part in zip(*(both(*x) for x in slices), strict=True)]
        assert_close([*vmap(both, dims)(k, f)], expected)
    k, f = rand(3, 5), rand()
    second = jacfwd(jacrev(loss))
    assert_close(vmap(second, (0, None))(k, f), torch.stack([second(one, f) for one in k]))
    outside = torch.autograd.grad(vmap(loss, (0, None))(k, f).sum(), [k, f])
    assert_close(outside, torch.autograd.grad(loss(k, f), [k, f]))


def test_vmap_over_a_policys_parameters(rand):
    stepper, gains, k, f = make("feedback"), -rand(3), rand(5), rand(2)

    def loss(gain):
        return torch.func.functional_call(stepper, {"policies.0.gain": gain}, (k, f)).sum()

    assert_close(vmap(grad(loss))(gains), torch.stack([grad(loss)(gain) for gain in gains]))


def test_vmap_takes_one_solve_for_many_loads(rand, work):
    vmap(make("linear"), (None, 0))(rand(5), rand(9))
    assert (work.factorize, work.solve) == (1, 1)


def test_data_are_asked_once_for_all_pieces(rand, small_pieces):
    V = fem.FunctionSpace(fem.Mesh.interval(0, 1, 4), ("Lagrange", 1))
    u, k, v, f = fem.Function(V), fem.Function(V), ufl.TestFunction(V), fem.Constant(V.mesh)
    form, asked = (ufl.sqrt(k) * u.dx(0) * v.dx(0) - f * v) * dx, []
    data = {f: lambda t: asked.append(t) or 1.0}
    stepper = fem.TimeStepper.theta(form, u, range(7), theta=1, inputs=[k], data=data)
    stepper(np.zeros(5), rand(9, 5).detach())
    assert len(asked) == len(set(asked))


def test_each_member_stays_on_its_branch_through_pieces_failures_and_copies(small_pieces):
    V = fem.FunctionSpace(fem.Mesh.interval(0, 1, 1), ("DG", 0))
    u, v, c = fem.Function(V, 0.0), ufl.TestFunction(V), fem.Constant(V.mesh, shape=2)
    layer = fem.PDELayer(((u - c[0]) ** 2 - c[1]) * v * dx, u, [c])  # u = c₀ ± √c₁
    assert_close(layer([[-0.5, 1.0], [0.5, 1.0]]).flatten().tolist(), [0.5, -0.5])
    layer([[0.0, 1.0], [0.0, 1.0]])
    with pytest.raises(ConvergenceError, match="Member 1"):
        layer([[9.0, 1.0], [0.0, -1.0]])
    assert layer.attempt([[0.0, -1.0], [0.0, 1.21]])[1].tolist() == [False, True]
    given = torch.tensor([[0.0, 1.0], [0.0, 1.21]], dtype=torch.float64, requires_grad=True)
    results = [one(given) for one in (copy.deepcopy(layer), layer)]
    assert torch.equal(*results)
    assert_close(results[1].flatten().tolist(), [1.0, -1.1])
    assert_close(torch.autograd.grad(results[1].sum(), given)[0][:, 1].tolist(), [0.5, -1 / 2.2])


def test_a_tangled_mesh_is_a_member_that_fails():
    mesh = fem.Mesh.interval(0, 1, 2)
    length = fem.Functional(1 * dx(mesh), [mesh])
    points = torch.tensor([[0, 1, 2], [0, 3, 2], [0, 2, 3]], dtype=torch.float64)[..., None]
    assert length.attempt(points)[0].nan_to_num().tolist() == [2, 0, 3]
    with pytest.raises(SolveError, match="Member 1"):
        length(points)


def test_a_complex_member_that_fails(rand):
    V = fem.FunctionSpace(fem.Mesh.interval(0, 1, 1), ("DG", 0), complex=True)
    u, v, c = fem.Function(V), ufl.TestFunction(V), fem.Constant(V.mesh, complex=True, name="c")
    layer = fem.PDELayer(inner(c * u - 1, v) * dx, u, [c])
    states, solved = layer.attempt([2j, 0, 4])
    assert (states[solved].tolist(), solved.tolist()) == ([[-0.5j], [0.25]], [True, False, True])
    assert repr(layer) == "PDELayer(c: () complex -> state: (1,) complex)"
    with pytest.raises(NonFiniteError, match="Member 1"):
        layer([1, complex("nan")])


def test_linearize_is_refused(layer, rand):
    with pytest.raises(UnsupportedError, match=r"Use torch\.func\.jvp"):
        torch.func.linearize(lambda k: flat(layer(k, 1.0)), rand(5).detach())


def test_linearize_of_a_sparse_solve_is_refused(rand):
    factors = sparse.factorize(torch.eye(2, dtype=torch.float64).to_sparse())
    with pytest.raises(UnsupportedError, match="linearize"):
        torch.func.linearize(factors.solve, rand(2).detach())


def test_a_layer_prints_what_it_takes_and_gives():
    gives = {
        "linear": "state: (5,)",
        "stepper": "states: (3, 5)",
        "eigen": "values: (2,), modes: (2, 5)",
        "functional": "integral: ()",
    }
    for kind, result in gives.items():
        assert repr(make(kind)).endswith(f"(k: (5,), f: () -> {result})")
