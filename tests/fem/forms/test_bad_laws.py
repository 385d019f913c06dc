import numpy as np
import pytest
import torch
import ufl
from torch import nn
from ufl import dx, grad, inner

from nncontrol import InputError, NonFiniteError, fem
from nncontrol.fem._forms.laws.weights import check_slope


class Rule(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


def heated(s, module, **options):
    form = (fem.Law(module, s.u, **options) * inner(grad(s.u), grad(s.v)) - s.f * s.v) * dx
    return fem.PDELayer(form, s.u, [s.f], s.bcs)


OUTSIDE = torch.ones((), dtype=torch.float64, requires_grad=True)


@pytest.mark.parametrize(
    ("module", "cause"),
    [
        (nn.Linear(2, 1).double(), r"fails: .* \(n, 1\) operands"),
        (nn.Linear(1, 3).double(), r"into shape \(14, 3\)"),
        (Rule(lambda x: x.sum()), r"into shape \(\)"),
        (Rule(lambda x: (x, x)), "returns a tuple"),
        (Rule(lambda x: 1 + x.float()), "returns torch.float32"),
        (nn.Sequential(nn.Dropout(1e-9)), "Dropout in training mode"),
        (nn.Sequential(nn.BatchNorm1d(1).double()), "BatchNorm1d in training mode"),
        (Rule(lambda x: 1 + torch.rand_like(x)), "is not repeatable"),
        (Rule(lambda x: 1 + x - x.mean()), "mixes its rows"),
        (Rule(lambda x: 1 + x / (1 + x.max().item())), "mixes its rows"),
        (Rule(lambda x: 1 + x.detach()), "cannot differentiate"),
        (Rule(lambda x: 1 + x + x.detach() / 4), "operands.* finds 80% of the slope"),
        (Rule(lambda x: 1 + x + (x.detach() - 0.01).relu()), "operands.* of the slope"),
        (Rule(lambda x: torch.from_numpy(np.exp(x.numpy()))), "cannot be differentiated"),
        (Rule(lambda x: OUTSIDE + x), "none of its parameters"),
    ],
)
def test_a_bad_module_is_named_with_the_cause(square, module, cause):
    with pytest.raises(InputError, match=rf"The law {type(module).__name__}\(u\) .*{cause}"):
        heated(square, module)(1.0)


def test_a_parameter_may_be_cut_off_only_if_it_is_frozen(square):
    module = Rule(lambda x: module.a + module.b.item() * (1 + x))
    module.a, module.b = (nn.Parameter(torch.ones((), dtype=torch.float64)) for _ in "ab")
    with pytest.raises(InputError, match="changes with its parameters"):
        heated(square, module)(1.0)
    module.b.requires_grad_(False)
    assert heated(square, module)(1.0).max() > 0


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x.float().exp().double(),
        lambda x: (1e9 * x).tanh(),
        lambda x: x.relu() - (-x).relu(),
        lambda x: (1e9 + x) - 1e9,
        lambda x: 1 / (1 + (100 * x).exp()),
        lambda x: x.abs().sqrt() + x.floor(),
    ],
)
def test_rounding_kinks_and_steep_slopes_are_not_taken_for_a_detached_part(function):
    for size in [0, *10.0 ** np.arange(-12, 4, 0.25)]:
        x = size * torch.linspace(-1, 1, 15, dtype=torch.float64)
        for part in (x, x[-1:]):
            assert check_slope("", "", function, part, torch.tensor(True)) is None


def test_dropout_is_fine_until_it_is_switched_on(square):
    layer = heated(square, nn.Sequential(nn.Dropout(0.5), nn.Softplus()).eval())
    assert layer(1.0).max() > 0
    with pytest.raises(InputError, match="training mode"):
        layer.train()(1.0)


def test_parameters_must_be_finite_float64(square):
    layer = heated(square, module := nn.Linear(1, 1))
    with pytest.raises(InputError, match=r"law Linear are torch.float32.*\.double\(\)"):
        layer(1.0)
    module.double().bias.data.fill_(np.nan)
    with pytest.raises(NonFiniteError, match="law Linear"):
        layer(1.0)


def test_nan_is_reported_with_its_operands(square):
    with pytest.raises(NonFiniteError, match=r"law Rule\(u\) gives NaN.* operands \(0\)"):
        heated(square, Rule(lambda x: (x - 1).log()))(1.0)
    with pytest.raises(NonFiniteError, match=r"law Rule\(u\) has a derivative of NaN"):
        heated(square, Rule(lambda x: 1 + x.sqrt()))(1.0)


def test_newton_steps_back_from_outside_the_domain():
    """(1 - u)^(-1/2) has the Kirchhoff transform 2 - 2 √(1 - u), which reaches f / 2."""
    V = fem.FunctionSpace(fem.Mesh.interval(0, 1, 100), ("Lagrange", 1))
    u, v = fem.Function(V), ufl.TestFunction(V)
    form = (fem.Law(Rule(lambda x: (1 - x) ** -0.5), u) * u.dx(0) * v.dx(0) - 3 * v) * dx
    state = fem.PDELayer(form, u, bcs=[fem.DirichletBC(V, 0.0, "left")])()
    assert state.max().item() == pytest.approx(1 - (1 - 3 / 4) ** 2, abs=1e-7)


def test_a_law_need_not_be_finite_at_zero():
    """The Kirchhoff transform of 1 / u is ln u, which is linear in x."""
    V = fem.FunctionSpace(fem.Mesh.interval(0, 1, 20), ("Lagrange", 2))
    u, v = fem.Function(V, 300.0), ufl.TestFunction(V)
    form = fem.Law(Rule(torch.reciprocal), u) * u.dx(0) * v.dx(0) * dx - v * V.mesh.ds("right")
    bcs = [fem.DirichletBC(V, 300.0, "left")]
    stepper = fem.TimeStepper.theta(form, u, [0, 1e9, 2e9], theta=1, initial=300.0, bcs=bcs)
    for layer in (fem.PDELayer(form, u, bcs=bcs), stepper):
        assert layer().max().item() == pytest.approx(300 * np.e, rel=1e-6)


def test_operands_that_ufl_knows_to_be_zero(square):
    assert fem.Functional(
        fem.Law(Rule(torch.cos), 0 * square.u) * dx(square.mesh)
    )().item() == pytest.approx(1)


def test_bad_arguments(square):
    module, u = nn.Identity(), square.u
    for arguments, options, message in [
        ((torch.exp, u), {}, "torch.nn.Module"),
        ((module,), {}, "at least one operand"),
        ((module, u, (2,)), {}, "shape="),
        ((module, square.v), {}, "test function"),
        ((module, grad(u)[ufl.i]), {}, "free index"),
        ((module, u), {"shape": 0}, "positive"),
    ]:
        with pytest.raises(InputError, match=message):
            fem.Law(*arguments, **options)
    with pytest.raises(InputError, match="No law"):
        heated(square, nn.Softplus()).operands(module, 1.0)
