"""`Response`, with random problems. NNCONTROL_RANDOM_PROBLEMS sets their number."""

import copy
import os
from unittest.mock import patch

import numpy as np
import pytest
import torch
import ufl
from rank_cases import plate
from torch.testing import assert_close
from ufl import dx, exp, grad, inner

from nncontrol import InputError, Problem, UnsupportedError, controls, fem, optim
from nncontrol._core.structure import declared_jacobians
from nncontrol.data import Measurements
from nncontrol.fem._layers.readings import Readings
from nncontrol.fem._solve import sensitivity
from nncontrol.optim._derivatives import Derivative
from nncontrol.sparse import Factors

PROBLEMS = int(os.environ.get("NNCONTROL_RANDOM_PROBLEMS", "12"))
KINDS = ["plain", "advection", "nonlinear", "law", "average", "boundary"]


@pytest.fixture
def always(monkeypatch):
    """Reciprocity, even where plain products would be cheaper."""
    monkeypatch.setattr(Readings, "_pays", lambda _, flops, k: k > 1)
    monkeypatch.setattr(Derivative, "column_cost", 1e9)


def survey(kind="plain", element=("DG", 0), cells=4, sources=3, seed=0):
    """A layer of (m, k, amplitudes), and the space of m."""
    mesh = plate(cells)
    V = fem.FunctionSpace(mesh, ("Lagrange", 2))
    Q = V if kind == "boundary" else fem.FunctionSpace(mesh, element)
    u, v, m = fem.Function(V), ufl.TestFunction(V), fem.Function(Q, name="m")
    k, q = fem.Constant(mesh, name="k"), fem.Constant(mesh, shape=(sources,), name="q")
    kappa = {
        "nonlinear": lambda: exp(m) * (1 + u**2),
        "law": lambda: 2 + fem.Law(torch.nn.Tanh(), m),
        "average": lambda: exp(ufl.cell_avg(m**2)),
    }.get(kind, lambda: exp(m))()
    residual = (kappa * inner(grad(u), grad(v)) + k * u * v) * dx(degree=2)
    if kind == "advection":
        residual += (3 + m) * u.dx(1) * v * dx
    points = np.random.default_rng(seed).uniform(0.1, 0.9, (sources, 2))
    left = fem.DirichletBC(V, m if kind == "boundary" else 0.2, "left")
    return fem.PDELayer(residual, u, [m, k, q], [left], sources={q: points}), Q


def differences(function, x, step=1e-5):
    with torch.no_grad():
        columns = [
            function(x + step * e) - function(x - step * e) for e in torch.eye(len(x)).double()
        ]
    return torch.stack(columns, -1) / (2 * step)


def jacobian(function, x):
    """As Gauss-Newton takes it."""
    with declared_jacobians():
        derivative = Derivative([function(x := x.clone().requires_grad_())], [x])
    assert derivative.graph.readings
    return derivative.matrix(0)


def test_a_point_source_gives_greens_function():
    V = fem.FunctionSpace(fem.Mesh.interval(0, 2e-3, 8), ("Lagrange", 2))
    u, v, q = fem.Function(V), ufl.TestFunction(V), fem.Constant(V.mesh, [3e4, -1e4])
    ends, at = fem.DirichletBC(V, 0.0, "boundary"), np.array([5e-4, 1.25e-3])
    layer = fem.PDELayer(40 * u.dx(0) * v.dx(0) * dx, u, bcs=[ends], sources={q: at[:, None]})
    x = V.dof_coordinates
    green = np.minimum(x, at) * (2e-3 - np.maximum(x, at)) / 2e-3 / 40
    assert layer().numpy() == pytest.approx(green @ [3e4, -1e4], abs=1e-13)


@pytest.mark.parametrize("seed", range(PROBLEMS))
def test_the_jacobian_is_that_of_finite_differences(seed, always):
    random = np.random.default_rng(seed)
    element = [("DG", 0), ("Lagrange", 1)][seed // len(KINDS) % 2]
    layer, Q = survey(KINDS[seed % len(KINDS)], element, cells=3, seed=seed)
    sensors = fem.PointSensors(layer.space, random.random((random.choice([2, 40]), 2)))
    response, batch = fem.Response(layer, sensors), int(random.choice([1, 12]))
    ks, loads = random.choice([0.5, 4.0], batch), torch.tensor(random.normal(size=(batch, 3)))
    mixing = torch.tensor(random.normal(size=(batch * len(sensors.points), 7)))
    shifts = torch.tensor(random.normal(0, 0.1, (batch, 1))) if random.random() < 0.3 else 0

    def model(read, x):
        m, gain, strength, rate = x[:-3], *x[-3:]
        readings = read(m.sin() + shifts, rate + torch.tensor(ks), strength * loads)
        return gain * (readings.flatten() @ mixing).tanh() + m[:7] ** 2

    x = torch.tensor(np.append(random.normal(0, 0.3, Q.dim), [1.3, 0.2, 0.1]))
    expected = differences(lambda x: model(lambda *given: sensors(layer(*given)), x), x)
    found = [
        mode(lambda x: model(response, x))(x) for mode in (torch.func.jacrev, torch.func.jacfwd)
    ]
    with declared_jacobians():
        found.append(Derivative([model(response, x.requires_grad_())], [x]).matrix(0))
    for matrix in found:
        assert_close(matrix, expected, atol=1e-6, rtol=1e-6)


def test_two_responses_in_a_row_and_side_by_side(always):
    (layer, Q), (other, _) = survey(), survey("advection")
    first, second = (
        fem.Response(one, [[0.3, 0.3], [0.5, 0.9], [0.8, 0.4]]) for one in (layer, other)
    )

    def model(m):
        early = first(m, 1.0, np.eye(3))
        return (second(m, 2.0, early[0]) * early + second(m, 3.0, np.eye(3)[::-1])).flatten()

    m = torch.linspace(-0.5, 0.5, Q.dim, dtype=torch.float64)
    assert_close(jacobian(model, m), differences(model, m), atol=1e-8, rtol=1e-6)


@pytest.mark.parametrize("kind", ["advection", "nonlinear"])
def test_gradcheck_in_every_mode(kind):
    layer, Q = survey(kind, cells=3)
    response = fem.Response(layer, [[0.3, 0.3], [0.9, 0.5]])
    given = torch.linspace(0, 1, Q.dim).double(), torch.tensor(0.7).double(), torch.eye(3).double()
    given = [x.requires_grad_() for x in given]
    assert torch.autograd.gradcheck(response, given, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(response, given, fast_mode=True)
    batched = torch.vmap(lambda m: response(m, *given[1:]))(torch.stack([given[0], -given[0]]))
    assert_close(batched[1], copy.deepcopy(response)(q=given[2], k=0.7, m=-given[0]))


def solved_columns(function):
    with patch.object(Factors, "solve", autospec=True, side_effect=Factors.solve) as solve:
        result = function()
    return result, sum(call.args[1].shape[1] for call in solve.call_args_list)


@pytest.mark.parametrize("route", ["optimisers", "jacrev"])
def test_it_takes_a_solve_for_each_source_and_each_sensor(route):
    layer, Q = survey("advection", cells=12, sources=20)
    response = fem.Response(layer, np.random.default_rng(0).random((30, 2)))
    ks, loads = np.tile([1.0, 2.0], 20), np.eye(20).repeat(2, axis=0)  # The matrices alternate.
    m = torch.zeros(Q.dim, dtype=torch.float64)

    def model(m):
        return response(m, ks, loads).diff().reshape(20, 2, -1).sum(1).flatten()

    take = (
        (lambda: jacobian(model, m))
        if route == "optimisers"
        else lambda: torch.func.jacrev(model)(m)
    )
    found, columns = solved_columns(take)
    assert columns == 2 * (20 + 30)
    assert_close(found[:, :3], differences(lambda x: model(torch.cat([x, m[3:]])), m[:3]))


@pytest.mark.parametrize("shared", [True, False])
def test_measurements_of_experiments_get_it_by_themselves(shared):
    layer, Q = survey(cells=12, sources=20)
    random = np.random.default_rng(0)
    points = np.tile(random.random((30, 2)), (20, 1)) if shared else random.random((600, 2))
    data = Measurements(layer.space, points, np.zeros(600), experiments=np.arange(20).repeat(30))
    experiments = {i: (1.0, load) for i, load in enumerate(np.eye(20))}
    problem = Problem(layer, {"m": controls.FieldControl(Q)}, data, experiments=experiments)

    def model(m):
        return problem.objective_terms(problem.fitted_batch(), [m]).residual

    m = torch.zeros(Q.dim, dtype=torch.float64)
    found, columns = solved_columns(lambda: jacobian(model, m))
    assert columns == 20 + (30 if shared else 600)
    assert_close(found[:, :3], differences(lambda x: model(torch.cat([x, m[3:]])), m[:3]))


def test_a_state_that_was_changed_is_read_as_it_is():
    layer, Q = survey()
    sensors, m = fem.PointSensors(layer.space, [[0.5, 0.5]]), torch.zeros(Q.dim).double()
    with declared_jacobians():
        state = layer(m.requires_grad_(), 1.0, np.eye(3))
        before = sensors(state).mul_(2)
        with torch.no_grad():
            state *= 2
        assert_close(sensors(state), before)


def test_past_the_memory_plain_products_take_over(monkeypatch):
    layer, Q = survey(cells=6, sources=20)
    response = fem.Response(layer, np.random.default_rng(0).random((20, 2)))
    take = torch.func.jacrev(lambda m: response(m, 1.0, np.eye(20)))
    expected, few = solved_columns(lambda: take(torch.zeros(Q.dim).double()))
    monkeypatch.setattr(sensitivity, "MEMORY", 1000)
    found, many = solved_columns(lambda: take(torch.zeros(Q.dim).double()))
    assert (few, many) == (40, 20 * 400)
    assert_close(found, expected)


def test_forces_and_displacements_in_si_units(always):
    mesh = plate(3)
    V, Q = fem.FunctionSpace(mesh, ("Lagrange", 1, (2,))), fem.FunctionSpace(mesh, ("DG", 0))
    u, v, m, force = (
        fem.Function(V),
        ufl.TestFunction(V),
        fem.Function(Q),
        fem.Constant(mesh, shape=(1, 2)),
    )
    residual = 2e11 * exp(m) * inner(ufl.sym(grad(u)), ufl.sym(grad(v))) * dx
    layer = fem.PDELayer(
        residual, u, [m, force], [fem.DirichletBC(V, 0.0, "left")], sources={force: [[1, 0.5]]}
    )
    response, loads = fem.Response(layer, [[1, 0.5], [0.4, 0.2]]), 1e5 * np.eye(2)[:, None]
    m = torch.linspace(0, 1, Q.dim).double()
    found = response(m, loads)
    assert found.shape == (2, 2, 2)
    assert_close(found[:, 0], found[:, 0].T, atol=0, rtol=1e-10)  # Maxwell and Betti

    def model(m):
        return 1e6 * response(m, loads).flatten()

    assert_close(jacobian(model, m), differences(model, m))


@pytest.mark.parametrize("vector", [False, True])
def test_a_linear_functional_stands_for_sensors(vector, always):
    layer, Q = survey("advection")
    u, weight = fem.Function(layer.space), fem.Constant(Q.mesh, 2.0)
    test = ufl.TestFunction(Q) if vector else 1
    flux = fem.Functional((weight * u.dx(0) + 1) * test * dx, [u])
    response, m = fem.Response(layer, flux), torch.linspace(0, 1, Q.dim).double()
    for weight.values in (2.0, -3.0):
        assert_close(response(m, 1.0, np.eye(3)), flux(layer(m, 1.0, np.eye(3))))
    expected = differences(lambda m: flux(layer(m, 1.0, np.eye(3))).flatten(), m)
    assert_close(jacobian(lambda m: response(m, 1.0, np.eye(3)).flatten(), m), expected)


def test_bad_arguments_are_refused():
    layer, Q = survey()
    u, m = fem.Function(layer.space), fem.Function(Q)
    for sensors, message in [
        (fem.Functional(u**2 * dx, [u]), "linear in the state"),
        (fem.Functional(u * m * dx, [u, m]), "one input"),
        (fem.Functional(m * dx, [m]), "space of the layer's unknown"),
        (fem.PointSensors(Q, [[0.5, 0.5]]), "space of the layer's unknown"),
        ([[2.0, 0.5]], "outside"),
    ]:
        with pytest.raises(InputError, match=message):
            fem.Response(layer, sensors)
    with pytest.raises(InputError, match="PDELayer or a TimeStepper"):
        fem.Response(fem.Functional(u * dx, [u]), [[0.5, 0.5]])
    v, q = ufl.TestFunction(layer.space), fem.Constant(Q.mesh, 1.0)
    with pytest.raises(UnsupportedError, match="mesh among"):
        fem.Response(fem.PDELayer((u - 1) * v * dx, u, [Q.mesh]), [[0.5, 0.5]])
    with pytest.raises(UnsupportedError, match="mesh among"):
        fem.PDELayer(u * v * dx, u, [Q.mesh], sources={q: [[0.5, 0.5]]})


def test_gauss_newton_fits_a_network_through_it():
    layer, Q = survey(cells=6, sources=12)
    response = fem.Response(layer, np.random.default_rng(0).random((20, 2)))
    readings = response(Q.interpolate(lambda x: x[:, 0] * x[:, 1]), 1.0, np.eye(12))
    torch.manual_seed(0)
    control = controls.NeuralControl(Q)
    optimizer = optim.GaussNewton(control.parameter_groups(True))

    def misfit():
        return optim.squares(response(control.value(), 1.0, np.eye(12)) - readings)

    with patch.object(Readings, "columns", autospec=True, side_effect=Readings.columns) as columns:
        losses = [float(optimizer.step(misfit)) for _ in range(10)]
    assert columns.call_count == 10
    assert losses[-1] < 1e-7 * float(readings.square().sum())
