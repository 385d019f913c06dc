"""A backward pass sees laws and policies as they were in its forward pass."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
import ufl
from pytest import approx
from torch import nn
from ufl import dx

from nncontrol import InputError, fem


class Settable(nn.Module):
    """k times a factor, which is the product of settings of every kind."""

    def __init__(self):
        super().__init__()
        self.k = nn.Parameter(torch.tensor(1.5, dtype=torch.float64))
        self.number, self.table, self.array = 1.0, {"factors": [1.0]}, np.ones(1)
        self.tensor, self.child = torch.ones((), dtype=torch.float64), nn.Threshold(9e9, 1.0)
        self.function, self.outside, self.calls = lambda: 1.0, SimpleNamespace(factor=1.0), 0
        self.register_buffer("buffer", torch.ones((), dtype=torch.float64))

    def factor(self):
        plain = self.number * self.table["factors"][0] * self.array[0] * self.function()
        plain *= getattr(self, "optional", 1.0) * self.outside.factor * (1 if self.training else 3)
        return plain * self.tensor * self.buffer * self.child(0 * self.tensor)

    def forward(self, *arguments):
        self.calls += 1
        return self.factor() * self.k * (1 + 0 * arguments[-1][..., 0])


CHANGES = [
    lambda m, x: setattr(m, "number", x),
    lambda m, x: m.table["factors"].__setitem__(0, x),
    lambda m, x: m.array.fill(x),
    lambda m, x: m.tensor.fill_(x),
    lambda m, x: m.buffer.fill_(x),
    lambda m, x: setattr(m.child, "value", x),
    lambda m, x: setattr(m, "child", nn.Threshold(9e9, x)),
    lambda m, x: setattr(m, "function", lambda: x),
    lambda m, x: setattr(m, "optional", x),
    lambda m, x: m.train(not m.training),
]


def make(kind, module):
    """A layer, and its first entry as a formula of the module's value."""
    V = fem.FunctionSpace(fem.Mesh.interval(0, 1, 3), ("Lagrange", 1))
    u, v, f = fem.Function(V), ufl.TestFunction(V), fem.Constant(V.mesh)
    if kind == "law":
        layer = fem.PDELayer((fem.Law(module, u) * u - 1) * v * dx, u)
        return lambda: layer()[0], lambda c: 1 / c
    if kind == "functional":
        layer = fem.Functional(fem.Law(module, u) ** 3 * dx, [u])
        return lambda: layer(V.interpolate(1.0)), lambda c: c**3
    options = {"initial": 0.0, "feedback": {f: module}, "checkpoint": True, "theta": 1}
    layer = fem.TimeStepper.theta((u - f**2) * v * dx, u, np.linspace(0, 1, 5), **options)
    return lambda: layer()[-1, 0], lambda c: c**2 * (1 - 1.25**-4)


@pytest.mark.parametrize("kind", ["law", "functional", "policy"])
def test_derivatives_belong_to_the_settings_of_their_own_call(kind):
    rng, module = np.random.default_rng(0), Settable()
    solve, formula = make(kind, module)
    found, expected = solve(), formula(module.factor() * module.k)
    for change in rng.permutation(CHANGES):
        change(module, float(rng.uniform(0.5, 2)))
        found, expected = found + solve(), expected + formula(module.factor() * module.k)
    module.number = last = 7.0
    for _ in range(2):
        assert found.item() == approx(expected.item(), rel=1e-9)
        found, expected = (
            torch.autograd.grad(total, module.k, create_graph=True)[0]
            for total in (found, expected)
        )
    assert found.item() == approx(expected.item(), rel=1e-9)
    assert module.number == last


@pytest.mark.parametrize("kind", ["law", "functional", "policy"])
def test_a_change_that_cannot_be_put_back_is_refused(kind):
    module = Settable()
    solve, formula = make(kind, module)
    first = solve()
    module.outside.factor = 2.0
    assert solve().item() == approx(formula(3.0))
    with pytest.raises(InputError, match="global variable"):
        first.backward()


def test_a_setting_that_bears_on_few_points_takes_effect():
    class Spike(nn.Module):
        height = 0.0

        def forward(self, x):
            return self.height * ((x[:, 0] - 0.5).abs() < 0.005) + 0 * x[:, 0]

    mesh, spike = fem.Mesh.interval(0, 1, 200), Spike()
    total = fem.Functional(fem.Law(spike, ufl.SpatialCoordinate(mesh)) * dx(degree=1))
    assert total() == 0
    spike.height = 100.0
    assert total().item() == approx(1.0)


def test_a_modules_own_writes_do_not_restart_the_layers_that_share_it():
    module = Settable()
    solvers = [make(kind, module)[0] for kind in ("law", "functional")]
    counts = []
    for _ in range(3):
        before = module.calls
        for solve in solvers:
            solve()
        counts.append(module.calls - before)
    assert counts[1] == counts[2] < counts[0] / 4
