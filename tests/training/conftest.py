import pytest
import torch
from ufl import TestFunction, dx, grad, inner

from nncontrol import fem


@pytest.fixture
def square():
    return fem.FunctionSpace(fem.Mesh.rectangle((0, 0), (1, 1), (6, 6)), ("Lagrange", 1))


@pytest.fixture
def poisson(square):
    """The layer (κ, f) ↦ u for −∇·(κ∇u) = f, with a field κ and a number f."""
    u, v = fem.Function(square), TestFunction(square)
    kappa, f = fem.Function(square), fem.Constant(square.mesh)
    residual = (kappa * inner(grad(u), grad(v)) - f * v) * dx
    return fem.PDELayer(residual, u, [kappa, f], [fem.DirichletBC(square, 0.0, "boundary")])


@pytest.fixture
def layer_of():
    """Makes a layer of a plain function."""

    class Layer(torch.nn.Module):
        def __init__(self, function):
            super().__init__()
            self.forward = function

    return Layer


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)
