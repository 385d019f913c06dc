import copy
import pickle

import numpy as np
import pytest
import torch
from torch import nn
from ufl import TestFunction, dx, grad, inner

from nncontrol import InputError, Problem, Recipe, fem, taylor_test
from nncontrol.controls import (
    BoundaryControl,
    FieldControl,
    InitialConditionControl,
    NeuralControl,
    ScalarControl,
    VectorControl,
)
from nncontrol.data import DofData
from nncontrol.networks import MLP, FourierFeatures, ResidualMLP, Siren
from nncontrol.strategies import PhysicsInformed

NETWORKS = [MLP, FourierFeatures, Siren, ResidualMLP]


class Constant(nn.Module):
    def __init__(self, value=0.0):
        super().__init__()
        self.value = nn.Parameter(torch.tensor(value))

    def forward(self, points):
        self.seen = points
        return self.value.expand(len(points))


def test_forward_calls_the_layer_with_every_unknown(square, poisson):
    problem = Problem(poisson, {"kappa": FieldControl(square, 2.0), "f": ScalarControl(3.0)})
    assert torch.equal(problem.control(), poisson(square.interpolate(2.0), 3.0))
    assert list(problem.control.values()) == ["kappa", "f"]


@pytest.mark.parametrize("optimizer", ["rprop", "adam", "lbfgs", "gauss_newton", "newton_cg"])
@pytest.mark.parametrize("log", [False, True])
def test_each_entry_keeps_to_its_bounds(fit, layer_of, optimizer, log):
    target = torch.tensor([0.1, 1.5, 5.0], dtype=torch.float64)
    control = VectorControl([1.0] * 3, lower=[0.5, 0, 0.1], upper=[9, np.inf, 2], log=log)
    problem = Problem(layer_of(lambda x: x - target), {"x": control})
    options = {"lr": 0.05} if optimizer in ("rprop", "adam") else {}
    fit(PhysicsInformed(problem, Recipe(optimizer, 250, options)))
    assert control.value().tolist() == pytest.approx([0.5, 1.5, 2.0], abs=1e-4)


def test_a_log_scale_crosses_orders_of_magnitude(fit, layer_of):
    control = ScalarControl(1.0, log=True)
    problem = Problem(layer_of(lambda x: (x / 1e-9).log()), {"x": control})
    fit(PhysicsInformed(problem, Recipe("rprop", 100, {"lr": 0.1})))
    assert control.value().item() == pytest.approx(1e-9, rel=1e-5)


@pytest.mark.parametrize("kind", ["Dirichlet", "Neumann"])
def test_a_boundary_field_is_recovered_from_parameters_on_its_side_alone(fit, square, kind):
    u, v, g = fem.Function(square), TestFunction(square), fem.Function(square)
    residual, bcs = inner(grad(u), grad(v)) * dx, [fem.DirichletBC(square, 0.0, "left")]
    if kind == "Dirichlet":
        bcs.append(fem.DirichletBC(square, g, "right"))
    else:
        residual -= g * v * square.mesh.ds("right")
    layer = fem.PDELayer(residual, u, [g], bcs)
    control = BoundaryControl(square, "right", truth=lambda x: np.cos(3 * x[:, 1]))
    fit(PhysicsInformed(Problem(layer, {"g": control}, DofData(square, layer(control.truth)))))
    assert control.parameter.shape == (7,)
    assert torch.allclose(control.value(), control.truth, atol=1e-6)
    assert not control.value()[square.dof_coordinates[:, 0] < 1].any()


def test_an_initial_condition_holds_its_boundary_values(square):
    control = InitialConditionControl(square, 1.0, bcs=[fem.DirichletBC(square, 4.0, "left")])
    assert control.parameter.shape == (42,)
    expected = np.where(square.dof_coordinates[:, 0] == 0, 4.0, 1.0)
    assert control.value().tolist() == expected.tolist()


def test_the_papers_network_has_81_parameters_in_float64(square):
    parameters = list(NeuralControl(square).parameters())
    assert sum(p.numel() for p in parameters) == 81
    assert {p.dtype for p in parameters} == {torch.float64}


@pytest.mark.parametrize("network", NETWORKS)
def test_gradient_through_network_and_pde(square, poisson, network):
    control = NeuralControl(square, network, lower=0)
    problem = Problem(poisson, {"kappa": control, "f": ScalarControl(1.0)})
    names, parameters = zip(*problem.control.named_parameters(), strict=True)

    def energy(*values):
        weights = dict(zip(names, values, strict=True))
        return torch.func.functional_call(problem.control, weights, ()).square().sum()

    assert taylor_test(energy, [p.detach() for p in parameters]) > 1.9


def test_a_float32_network_is_converted_and_sees_the_unit_box():
    points = np.array([[1000.0, 5.0], [3000.0, 5.0], [1500.0, 5.0]])
    control = NeuralControl(points, Constant())
    assert control.value().dtype == torch.float64
    assert control.network.seen.tolist() == [[-1, 0], [1, 0], [-0.5, 0]]


@pytest.mark.parametrize("log", [False, True])
def test_a_network_starts_at_start_and_cannot_leave_its_bounds(log):
    lower, upper = [-np.inf, 1, -np.inf, 1], [np.inf, np.inf, 5, 5]
    control = NeuralControl(range(4), Constant(), start=2.0, lower=lower, upper=upper, log=log)
    assert control.value().tolist() == pytest.approx([2.0] * 4)
    for output in (-40.0, 40.0):
        control.network.value.data.fill_(output)
        value = control.value().detach().numpy()
        assert (value >= np.array(lower) - 1e-12).all() and (value <= np.array(upper) + 1e-12).all()
        assert abs(value[0] - 2) > 1.9
        between = np.interp(points := [0.1, 2.9, 3.5], range(4), value)
        assert control.at(points).tolist() == pytest.approx(between.tolist())


def test_a_network_that_starts_on_a_bound_can_still_move():
    control = NeuralControl(range(2), Constant(), start=0.0, lower=0, upper=[1, np.inf])
    for entry in control.value():
        (slope,) = torch.autograd.grad(entry, control.network.value, retain_graph=True)
        assert 0 < entry < 0.01 and slope > 1e-4


def test_a_vector_field_takes_one_output_for_each_component(square):
    space = fem.FunctionSpace(square.mesh, ("Lagrange", 1, (2,)))
    control = NeuralControl(space, start=[1.0, -1.0])
    assert torch.allclose(control.value().view(-1, 2), control.at(square.mesh.points))


def test_a_network_takes_over_a_boundary_fields_settings(square, layer_of):
    control = BoundaryControl(square, "top", 2.0, lower=1, truth=3.0)
    problem = Problem(layer_of(torch.clone), {"g": control})
    problem.use_network(Constant)
    assert torch.allclose(problem.control(), control.value())
    assert torch.equal(problem.control.truth, control.truth)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_trained_control_can_be_copied(fit, square, poisson, duplicate):
    controls = {"kappa": NeuralControl(square, lower=0), "f": ScalarControl(1.0)}
    problem = Problem(poisson, controls, DofData(square, square.interpolate(0.1)))
    fit(PhysicsInformed(problem, Recipe("gauss_newton", 2)))
    assert torch.allclose(duplicate(problem.control)(), problem.control(), rtol=1e-12, atol=0)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda V: ScalarControl([1, 2]), "VectorControl"),
        (lambda V: ScalarControl(5, upper=1), "`start` is above `upper`"),
        (lambda V: ScalarControl(0, log=True), "must be positive"),
        (lambda V: VectorControl([1, 2], lower=[0, 0, 0]), "`lower` has shape"),
        (lambda V: VectorControl([1, np.nan]), "NaN"),
        (lambda V: FieldControl(V, np.ones(5)), "49 entries"),
        (lambda V: FieldControl(V.mesh), "function space"),
        (lambda V: BoundaryControl(V, "lid"), "lid"),
        (lambda V: NeuralControl(V, nn.Linear(3, 1)), r"must map \(n, 2\)"),
        (lambda V: NeuralControl(V, nn.Linear(2, 4)), r"shape \(7, 4\)"),
        (lambda V: FieldControl(V)(), "no PDE layer"),
        (lambda V: Problem(nn.Identity(), {"a": ScalarControl(1)}).use_network(MLP), "numbers"),
        (lambda V: Problem(nn.Identity(), ScalarControl(1)), "name the unknowns"),
    ],
)
def test_mistakes_are_named(square, make, message):
    with pytest.raises(InputError, match=message):
        make(square)
