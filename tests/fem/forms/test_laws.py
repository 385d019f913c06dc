"""A module inside a form, against the same formula written in UFL."""

import copy
import pickle

import numpy as np
import pytest
import torch
import ufl
from torch import nn
from ufl import avg, cell_avg, dS, ds, dx, grad, inner, jump

from nncontrol import fem


class Formula(nn.Module):
    """Evaluates `formula(library, parameters, *columns)`, which also works in UFL."""

    def __init__(self, formula):
        super().__init__()
        self.formula = formula
        self.p = nn.Parameter(torch.tensor([0.7, -0.4, 0.3], dtype=torch.float64))

    def forward(self, x):
        y = self.formula(torch, self.p, *x.T)
        return torch.stack(y, 1) if isinstance(y, list) else y


def scalar(lib, p, a, b=0.5, c=0.2):
    return 1.5 + p[0] * lib.tanh(p[1] * a + b * c + p[2] ** 2) + 0.1 * lib.sin(p[2] * b)


def flux(lib, p, u, *g):
    return [scalar(lib, p, u, sum(x * x for x in g)) * x + p[1] * u for x in g]


def matrix(lib, p, u):
    return [2 + p[0] * u * u, p[1] * lib.sin(u), 0.1 * p[2] * u, 1 + lib.exp(p[2] * u)]


def energy(lib, p, i1, j):
    return p[0] * (i1 - 2 * j) + p[1] ** 2 * (i1 - 3) ** 2 + lib.exp(p[2]) * (j - 1) ** 2


def both(mesh, build, *formulas):
    """`build(inputs, *laws)` makes a layer. Returns it twice, as functions of (x, parameters)."""
    modules = [Formula(formula) for formula in formulas]
    constants = [fem.Constant(mesh, shape=3) for _ in formulas]

    def as_module(module):
        return lambda *operands, shape=(): fem.Law(module, *operands, shape=shape)

    def spelled_out(formula, p):
        def law(*operands, shape=()):
            entries = [o[i] if i else o for o in operands for i in np.ndindex(o.ufl_shape)]
            y = formula(ufl, p, *entries)
            return ufl.as_tensor(np.array(y, object).reshape(shape).tolist()) if shape else y

        return law

    ours = build([], *map(as_module, modules))
    theirs = build(constants, *map(spelled_out, formulas, constants))
    names = {m: name for name, m in ours.named_modules()}

    def with_modules(x, *parameters):
        state = {f"{names[m]}.p": p for m, p in zip(modules, parameters, strict=True)}
        return torch.func.functional_call(ours, state, (x,))

    return with_modules, theirs, [m.p.detach() for m in modules]


def assert_agree(ours, theirs, parameters, x):
    """In value, gradient, Hessian product and forward derivative."""
    results = []
    for function in (ours, theirs):
        torch.manual_seed(0)
        inputs = [t.detach().clone().requires_grad_() for t in (x, *parameters)]
        along = [torch.randn_like(t) for t in inputs]
        y = function(*inputs)
        gradient = torch.autograd.grad((y * torch.randn_like(y)).exp().sum(), inputs, None, 1, True)
        product = torch.autograd.grad(gradient, inputs, along)
        results.append([y, *gradient, *product, torch.func.jvp(function, (*inputs,), (*along,))[1]])
    for found, expected in zip(*results, strict=True):
        assert (found - expected).norm() < 1e-9 * expected.norm()


def symbols(mesh, element=("Lagrange", 1)):
    V = fem.FunctionSpace(mesh, element)
    f = fem.Function(fem.FunctionSpace(mesh, ("Lagrange", 1)))
    return V, fem.Function(V), ufl.TestFunction(V), f


@pytest.mark.slow
def test_a_law_on_every_cell_and_measure(scrambled, cell, rand):
    _, u, v, f = symbols(mesh := scrambled(cell, 2), ("DG", 1))
    x = ufl.SpatialCoordinate(mesh)

    def build(inputs, law):
        form = (law(u, f) * inner(grad(u), grad(v)) - f * v) * dx(degree=2)
        form += law(u, x[0]) * u * v * ds(degree=2)
        form += (law(u, x[0])("+") + law(u("-"), avg(f))) * jump(u) * jump(v) * dS(degree=2)
        return fem.PDELayer(form, u, [f, *inputs], tolerance=1e-13)

    assert_agree(*both(mesh, build, scalar), rand(f.space.dim))


@pytest.mark.slow
def test_vectors_tensors_and_laws_of_laws_on_curved_cells_in_a_batch(shuffled, bend, rand):
    _, u, v, f = symbols(mesh := shuffled("triangle", 2, bend=bend), ("Lagrange", 2))

    def build(inputs, a, b, c):
        q = b(a(u, f), grad(u), shape=(2,)) + c(u, shape=(2, 2)) * grad(u)
        form = (inner(q, grad(v)) + (u - f) * v) * dx(degree=3)
        return fem.PDELayer(form, u, [f, *inputs], tolerance=1e-13)

    assert_agree(*both(mesh, build, scalar, flux, matrix), rand(2, f.space.dim))


@pytest.mark.parametrize("route", ["derivative", "diff"])
@pytest.mark.slow
def test_an_energy_in_three_dimensions(scrambled, rand, route):
    mesh = scrambled("tetrahedron" if route == "diff" else "hexahedron", 2)
    V, u, v, f = symbols(mesh, ("Lagrange", 1, (3,)))

    def build(inputs, law):
        F = ufl.variable(ufl.Identity(3) + grad(u))
        psi, measure = law(ufl.tr(F.T * F), ufl.det(F)), dx(degree=2)
        stress = inner(ufl.diff(psi, F), grad(v)) * measure
        form = stress if route == "diff" else ufl.derivative(psi * measure, u, v)
        bcs = [fem.DirichletBC(V, 0.0, 1)]
        return fem.PDELayer(form - 0.1 * f * v[2] * measure, u, [f, *inputs], bcs, tolerance=1e-13)

    assert_agree(*both(mesh, build, energy), rand(f.space.dim))


@pytest.mark.slow
def test_a_mixed_space_with_tags_and_averages(scrambled, rand):
    mesh = scrambled("quadrilateral", 2)
    _, w, test, f = symbols(mesh, [("Lagrange", 1), ("DG", 0)])
    (a, b), (v, q) = ufl.split(w), ufl.split(test)

    def build(inputs, law):
        form = (law(cell_avg(a), b) * inner(grad(a), grad(v)) + (a - f) * v + b * q) * dx(degree=2)
        form -= cell_avg(law(a)) * q * dx(1, degree=2) + law(a, f) * v * ds(1, scheme="vertex")
        return fem.PDELayer(form, w, [f, *inputs], tolerance=1e-13)

    assert_agree(*both(mesh, build, scalar), rand(f.space.dim))


@pytest.mark.parametrize("checkpoint", [False, True])
@pytest.mark.slow
def test_a_law_in_time(scrambled, rand, checkpoint):
    V, u, v, _ = symbols(mesh := scrambled("triangle", 2))
    t = fem.Constant(mesh)

    def build(inputs, law):
        form = law(u, t) * inner(grad(u), grad(v)) * dx(degree=2)
        options = {"time": t, "inputs": inputs, "checkpoint": checkpoint, "tolerance": 1e-13}
        mass = law(u) * u * v * dx(degree=2)
        return fem.TimeStepper.theta(form, u, np.linspace(0, 0.3, 6) ** 2, mass=mass, **options)

    assert_agree(*both(mesh, build, scalar), rand(2, V.dim))


@pytest.mark.slow
def test_a_functional_of_a_law_and_of_its_gradient(scrambled, rand):
    V, u, _, _ = symbols(mesh := scrambled("triangle", 2))

    def build(inputs, law):
        form = inner(grad(law(u)), grad(u)) * dx(degree=3) + law(u, grad(u)) * ds(degree=1)
        return fem.Functional(form, [u, *inputs])

    assert_agree(*both(mesh, build, scalar), rand(V.dim))


def test_a_law_of_the_inputs_alone_leaves_the_problem_linear(square, rand, work):
    s = square

    def build(inputs, law):
        form = (law(s.kappa) * inner(grad(s.u), grad(s.v)) - s.v) * dx(degree=2)
        return fem.PDELayer(form, s.u, [s.kappa, *inputs], s.bcs)

    ours, theirs, parameters = both(s.mesh, build, scalar)
    ours(rand(s.V.dim), *parameters)
    assert (work.factorize, work.solve) == (1, 1)
    assert_agree(ours, theirs, parameters, rand(s.V.dim))


@pytest.mark.parametrize("mappable", [True, False])
@pytest.mark.slow
def test_whole_jacobians_in_many_small_chunks(square, rand, monkeypatch, mappable):
    monkeypatch.setattr("nncontrol.fem._forms.chain._MOST_NUMBERS", 20_000)
    monkeypatch.setattr("nncontrol.fem._forms.law_function._CHUNK", 1)
    monkeypatch.setattr("nncontrol.fem._forms.law_function._JACOBIAN_CHUNK", 1)
    V, u, v, f = symbols(mesh := fem.Mesh.rectangle((0, 0), (1, 1), 5))

    def formula(lib, p, a, b):
        if lib is torch and not mappable:
            assert a.abs().max() < 100  # vmap cannot follow a test of the values.
        return scalar(lib, p, a, b)

    def build(inputs, law):
        form = (law(u, f) * inner(grad(u), grad(v)) + (u - f) * v) * dx(degree=3)
        return fem.PDELayer(form, u, [f, *inputs], tolerance=1e-13)

    ours, theirs, (p,) = both(mesh, build, formula)
    x = rand(V.dim).detach()
    for jacobian in (torch.func.jacfwd, torch.func.jacrev):
        torch.testing.assert_close(*(jacobian(g, (0, 1))(x, p) for g in (ours, theirs)))
    hessians = (
        torch.func.hessian(lambda p, g=g: g(x, p).square().sum())(p) for g in (ours, theirs)
    )
    torch.testing.assert_close(*hessians)


@pytest.fixture
def heated(square):
    def make(module):
        s = square
        form = (fem.Law(module, s.u) * inner(grad(s.u), grad(s.v)) - s.f * s.v) * dx
        return fem.PDELayer(form, s.u, [s.f], s.bcs)

    return make


def test_newton_converges_quadratically(heated):
    equation = heated(Formula(lambda lib, p, u: 1 + u * u))._equation
    z, errors = equation.variables.gather(1, [np.array(2.0)], [])[0], []
    for _ in range(6):
        step = equation.jacobian(z).solve(equation.residual(z)[equation.free, None])[:, 0]
        z[equation.free_in_z] -= step
        errors.append(np.abs(step).max())
    assert errors[-1] < 1e-12 < errors[-3] < 1e-2
    assert errors[-2] < 2 * errors[-3] ** 2 < 8 * errors[-4] ** 4


def test_a_gradient_is_taken_at_the_parameters_of_its_own_call(heated):
    layer = heated(module := Formula(scalar))
    (expected,) = torch.autograd.grad(layer(1.0).sum(), module.p)
    first = layer(1.0)
    with torch.no_grad():
        module.p += 0.2
    assert (layer(1.0) - first).abs().max() > 1e-3
    torch.testing.assert_close(torch.autograd.grad(first.sum(), module.p)[0], expected)


def test_a_changed_attribute_buffer_or_architecture_is_noticed(heated):
    class Level(nn.Module):
        def __init__(self):
            super().__init__()
            self.factor, self.inner = 1.0, nn.Identity()
            self.register_buffer("level", torch.ones(()).double())

        def forward(self, x):
            return self.factor * self.level + 0 * self.inner(x)

    layer = heated(module := Level())
    state = layer(1.0)
    module.factor = 2.0
    torch.testing.assert_close(layer(1.0), state / 2)
    module.level *= 2
    torch.testing.assert_close(layer(1.0), state / 4)
    module.inner = nn.Linear(1, 1).double()
    layer(1.0).sum().backward()
    assert module.inner.weight.grad == 0


def test_shared_layers_and_tied_weights(heated):
    first, second = nn.Linear(1, 1).double(), nn.Linear(1, 1).double()
    second.weight = weight = first.weight
    layer = heated(nn.Sequential(first, nn.Tanh(), second, first, nn.Softplus()))
    assert torch.autograd.gradcheck(lambda _: layer(1.0), weight)
    assert first.weight is weight and second.weight is weight


def test_a_copy_has_a_module_of_its_own(heated):
    layer = heated(module := Formula(scalar))
    state = layer(1.0)
    for twin in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        with torch.inference_mode():
            torch.testing.assert_close(twin(1.0), state)
        twin.laws[0].p.data += 1
        twin(1.0).sum().backward()
        assert twin.laws[0].p.grad.all() and module.p.grad is None
        assert torch.equal(layer(1.0), state)


def test_the_operands_that_a_law_has_met():
    V = fem.FunctionSpace(fem.Mesh.interval(0, 1, 4000), ("Lagrange", 1))
    u, v, module = fem.Function(V, name="u"), ufl.TestFunction(V), Formula(scalar)
    rate = fem.Law(module, u, grad(u))
    module.formula = lambda lib, p, u, g: 2 + 0 * u
    stepper = fem.TimeStepper.theta(-rate * v * dx, u, [0, 1, 2, 3], theta=0.5, checkpoint=True)
    seen = stepper.operands(module, V.interpolate(lambda x: x[:, 0]))
    assert list(seen) == ["u", "grad(u)[0]"] and 10_000 <= len(seen["u"]) <= 10_004
    assert seen["u"].aminmax() == pytest.approx((0, 7), abs=1e-4)
    assert seen["u"].mean() == pytest.approx(3.5, abs=0.05)
    assert seen["grad(u)[0]"].aminmax() == pytest.approx((1, 1))
