"""Every route to a Jacobian gives the same matrix, for any module and any layer."""

import pytest
import torch
from torch import nn
from torch.autograd.function import once_differentiable
from torch.testing import assert_close

from nncontrol import UnsupportedError, optim
from nncontrol._core.structure import declared_jacobians
from nncontrol.controls import NeuralControl
from nncontrol.networks import call_pointwise
from nncontrol.optim import squares
from nncontrol.optim._derivatives import Hessian, cut_at_networks
from nncontrol.optim._variables import Variables, flatten


class Skip(nn.Module):
    """Shares a layer, skips it, has a learnt frequency and a parameter that it never uses."""

    def __init__(self):
        super().__init__()
        self.first, self.shared = nn.Linear(2, 4, bias=False), nn.Linear(4, 4)
        self.last, self.unused = nn.Linear(4, 1), nn.Linear(2, 2)
        self.frequency = nn.Parameter(torch.tensor(2.0))

    def forward(self, x):
        x = torch.sin(self.frequency * self.first(x))
        return self.last(x + self.shared(self.shared(x).tanh()))


def layers(*middle, outputs=1):
    return nn.Linear(2, 5), *middle, nn.Sigmoid(), nn.Linear(5, outputs)


@pytest.mark.parametrize(
    ("build", "pointwise"),
    [
        (lambda: nn.Sequential(*layers()), True),
        (lambda: nn.Sequential(*layers(nn.LayerNorm(5), outputs=3)), True),
        (Skip, True),
        (lambda: nn.Sequential(*layers(nn.ReLU(inplace=True)), nn.Flatten(0)), True),
        (lambda: nn.Sequential(*layers(nn.BatchNorm1d(5))), False),
        (lambda: nn.Sequential(*layers(nn.Softmax(dim=0))), False),
    ],
)
@pytest.mark.parametrize("points", [7, 60])
def test_networks(build, pointwise, points, normal):
    network = build().double()
    parameters = list(network.parameters())
    with declared_jacobians() as declared:
        values = [call_pointwise(network, normal(count, 2)) for count in (points, 5)]
    output, variables = flatten(values).exp().cumsum(0), Variables([{"params": parameters}])
    rows = [
        flatten(torch.autograd.grad(value, parameters, retain_graph=True, materialize_grads=True))
        for value in output
    ]
    cut = cut_at_networks([output], variables, declared)
    assert (cut.tangents is not None) == pointwise
    jacobian = cut.jacobian([output], 0)
    assert_close(jacobian, torch.stack(rows), rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("decay", [0.0, 0.1])
def test_a_controls_jacobian_is_used_unless_its_weights_are_penalised(normal, decay):
    control = NeuralControl(normal(30, 2).numpy(), lower=0)
    variables = Variables([{"params": list(control.parameters())}])
    with declared_jacobians() as declared:
        outputs = [control.value(), decay * flatten(variables.tensors)]
    assert (cut_at_networks(outputs, variables, declared).tangents is None) == bool(decay)


def test_hessian_products(normal):
    def function(x):
        return (x.sin() * x.flip(0)).cumsum(0).square().sum()

    x, directions = normal(6).requires_grad_(), normal(3, 6)
    expected = directions @ torch.autograd.functional.hessian(function, x)
    assert_close(Hessian(function(x), [x])(directions), expected)


@pytest.mark.parametrize(("width", "points", "steps"), [(8, 200, 25), (150, 40, 12)])
def test_a_network_is_fitted_in_few_steps(width, points, steps, normal):
    network = nn.Sequential(nn.Linear(2, width), nn.Tanh(), nn.Linear(width, 1)).double()
    x = normal(points, 2).tanh()
    target = x[:, :1] + x[:, 1:] ** 2
    optimizer = optim.GaussNewton(network.parameters())
    for _ in range(steps):
        error = optimizer.step(lambda: squares(network(x) - target) / points)
    assert float(error) < 1e-7


class Doubled(torch.autograd.Function):
    """Twice differentiable, but with no rule for vmap."""

    forward = staticmethod(lambda ctx, x: torch.from_numpy(2 * x.detach().numpy()))
    backward = staticmethod(lambda ctx, gradient: Doubled.apply(gradient))


class Declared(Doubled):
    backward = staticmethod(once_differentiable(lambda ctx, gradient: 2 * gradient))


class Silent(Doubled):
    backward = staticmethod(lambda ctx, gradient: torch.from_numpy(2 * gradient.detach().numpy()))


class Raising(Doubled):
    backward = staticmethod(lambda ctx, gradient: torch.from_numpy(2 * gradient.numpy()))


def test_a_layer_without_a_vmap_rule(make, fit):
    result = fit(make, lambda x: squares(Doubled.apply(x.exp().repeat(3)) - 2), [1.0, -1.0])
    assert result.x.tolist() == pytest.approx([0, 0], abs=1e-8)


@pytest.mark.parametrize("layer", [Declared, Silent, Raising])
def test_a_layer_with_first_derivatives_only(layer, fit):
    def readings(count):
        # The path around the layer would hide a derivative that autograd silently drops.
        return lambda x: squares((layer.apply(x.exp()) + x - 2).repeat(count))

    def explicit(params):
        return optim.GaussNewton(params, jacobian="explicit")

    for make, count in [(optim.LBFGS, 600), (optim.GaussNewton, 5), (explicit, 501)]:
        assert fit(make, readings(count), [0.01], steps=4).x.item() == pytest.approx(0, abs=1e-7)
    for make, count in [(optim.NewtonCG, 5), (optim.GaussNewton, 600)]:
        with pytest.raises(UnsupportedError, match="cannot be differentiated twice"):
            fit(make, readings(count), [1.0])
