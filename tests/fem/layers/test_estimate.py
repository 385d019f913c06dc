"""`fem.estimate_error`."""

import copy
import pickle

import numpy as np
import pytest
import torch
import ufl
from basix.ufl import blocked_element, element, enriched_element
from known_errors import KNOWN, L_INTEGRAL, bulk, corner, diffusion, distorted, torsion
from pytest import approx
from ufl import div, dx, grad, inner

from nncontrol import InputError, fem


@pytest.mark.parametrize("problem", KNOWN)
def test_the_estimate_is_the_true_error(problem):
    layer, goal, inputs, exact = problem(12)
    estimate, indicators = fem.estimate_error(layer, goal, *inputs)
    assert estimate / (exact - goal(layer(*inputs)).item()) == approx(1, abs=0.1)
    assert indicators.shape == (len(layer.space.mesh.cells),) and indicators.min() >= 0
    assert indicators.sum() > 0.9 * abs(estimate)


@pytest.mark.parametrize("seed", range(3))
def test_indicators_on_random_intervals_are_the_known_ones(seed):
    """Linear elements are exact at the nodes here, so a cell's part of the error is h³ / 12."""
    x = np.sort(np.random.default_rng(seed).uniform(0, 1, 9))
    layer, goal = torsion(fem.Mesh(x, np.column_stack([range(8), range(1, 9)])))
    estimate, indicators = fem.estimate_error(layer, goal)
    assert indicators == approx(np.diff(x) ** 3 / 12, abs=1e-14)
    assert estimate == approx(indicators.sum())


def test_a_corner_gets_the_optimal_rate():
    mesh, found = corner(2), []
    while not found or found[-1][0] < 4000:
        layer, goal = torsion(mesh, 2)
        found.append((layer.space.dim, L_INTEGRAL - goal(layer()).item()))
        mesh = mesh.refined(bulk(fem.estimate_error(layer, goal)[1]))
    assert np.polyfit(*np.log(found[-5:]).T, 1)[0] == approx(-2, abs=0.15)  # Uniformly, -2/3.


def problem_of_degree(degree, mesh, law, g, kappa):
    V = fem.FunctionSpace(mesh, ("Lagrange", degree))
    u, v, q = fem.Function(V), ufl.TestFunction(V), fem.Constant(mesh, name="q")
    form = kappa * (2 + fem.Law(law, u)) * inner(grad(u), grad(v)) * dx
    edge = fem.Function(V, g, name="g")
    bcs = [fem.DirichletBC(V, edge, "left"), fem.DirichletBC(V, 0.5, "right")]
    return fem.PDELayer(form, u, [q, edge, kappa], bcs, sources={q: [[0.5, 0.7]]}), edge


def test_laws_sources_batches_and_boundary_inputs_give_the_next_degree():
    mesh, law = distorted(4), torch.nn.Sequential(torch.nn.Linear(1, 1), torch.nn.Tanh()).double()
    P1 = fem.FunctionSpace(mesh, ("Lagrange", 1))
    g, kappa = fem.Function(P1, lambda x: x[:, 1] ** 2), fem.Function(P1, name="kappa")
    layers = [problem_of_degree(degree, mesh, law, g, kappa) for degree in (1, 2)]
    given = {"q": [1.0, -2.0], "kappa": P1.interpolate(lambda x: 1 + x[:, 0])}
    sensors = [fem.PointSensors(layer.space, [[0.2, 0.3], [0.8, 0.1]]) for layer, _ in layers]
    readings = [
        s(layer(g=e.values, **given)) for s, (layer, e) in zip(sensors, layers, strict=True)
    ]
    estimate, indicators = fem.estimate_error(layers[0][0], sensors[0], g=g.values, **given)
    assert estimate == approx((readings[1] - readings[0]).detach().numpy())
    assert indicators.sum() > 0.9 * np.linalg.norm(estimate)


def test_a_goal_may_have_its_own_state_and_take_inputs():
    layer, goal, inputs, _ = diffusion(4)
    w, (k,) = fem.Function(layer.space), layer.inputs
    scaled = fem.estimate_error(layer, fem.Functional(k * w * dx, [k, w]), *inputs)
    plain = fem.estimate_error(*copy.deepcopy((layer, goal)), *inputs)
    assert scaled[0] == approx(3 * plain[0]) and scaled[1] == approx(3 * plain[1])


def test_mini_elements_are_compared_with_taylor_and_hoods():
    mesh = distorted(8)
    mini = enriched_element([element("P", "triangle", 1), element("Bubble", "triangle", 3)])
    W = fem.FunctionSpace(mesh, [blocked_element(mini, (2,)), ("Lagrange", 1)])
    w = fem.Function(W)
    (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(W)
    form = (inner(grad(u), grad(v)) - p * div(v) - q * div(u) - 12 * v[0]) * dx
    bcs = [fem.DirichletBC(W.sub(0), 0, ["bottom", "top"])]
    layer, flow = fem.PDELayer(form, w, bcs=bcs), fem.Functional(u[0] * dx, [w])
    assert flow(layer()).item() + fem.estimate_error(layer, flow)[0] == approx(1)


def test_refusals():
    layer, goal, inputs, _ = diffusion(2)
    V, u, other = layer.space, layer.u, fem.Constant(layer.space.mesh, name="other")
    stepper = fem.TimeStepper.theta(u * ufl.TestFunction(V) * dx, u, [0, 1])
    for arguments, cause in [
        ((stepper, goal), "nncontrol check"),
        ((layer, goal), "takes 1 value"),
        ((layer, u * dx, 1.0), "must be a fem.Functional"),
        ((layer, fem.Functional(1 * V.mesh.dx()), 1.0), "does not hold"),
        ((layer, fem.Functional(other * u * dx, [u, other]), 1.0), "other.*no input of the layer"),
        ((*pickle.loads(pickle.dumps((layer, goal))), *inputs), "pickled"),
    ]:
        with pytest.raises(InputError, match=cause):
            fem.estimate_error(*arguments)


def test_a_stabilisation_counts_as_an_error():
    """The layer at the outflow is far thinner than a cell."""
    V = fem.FunctionSpace(mesh := fem.Mesh.interval(0, 1, 10), ("Lagrange", 1))
    u, v = fem.Function(V), ufl.TestFunction(V)
    form = 1e-3 * u.dx(0) * v.dx(0) + (u.dx(0) - 1) * (v + ufl.CellDiameter(mesh) / 2 * v.dx(0))
    layer = fem.PDELayer(form * dx, u, bcs=[fem.DirichletBC(V, 0, "boundary")])
    goal = fem.Functional(u * dx, [u])
    assert 0.4 < fem.estimate_error(layer, goal)[0] / (0.499 - goal(layer()).item()) < 1
