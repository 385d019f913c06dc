"""`place_sensors` against every choice of sensors, in dense NumPy."""

import itertools
import os

import numpy as np
import pytest
import scipy.linalg
import torch
from pytest import approx
from ufl import TestFunction, dx, grad, inner

from nncontrol import InputError, Problem, fem, optim, place_sensors, priors
from nncontrol.controls import FieldControl, ScalarControl, VectorControl
from nncontrol.data import Measurements

PROBLEMS = int(os.environ.get("NNCONTROL_RANDOM_PROBLEMS", "20"))


def line(points, shape=()):
    cells = np.column_stack([np.arange(len(points) - 1), np.arange(1, len(points))])
    mesh = fem.Mesh(np.asarray(points)[:, None], cells)
    return fem.FunctionSpace(mesh, ("Lagrange", 1, shape) if shape else ("Lagrange", 1))


class Formula(torch.nn.Module):
    def __init__(self, space, function):
        super().__init__()
        self.space, self.function = space, function

    def forward(self, *values):
        return self.function(*values)


def variance(rows, root, weights, chosen):
    """With the (candidates, readings, n) `rows`, and a root of the precision before them."""
    stacked = np.vstack([root, *rows[list(chosen)]])
    if len(stacked) < len(weights):
        return np.inf
    triangle = np.linalg.qr(stacked, "r")
    if not triangle.diagonal().all():
        return np.inf
    inverse = scipy.linalg.solve_triangular(triangle, np.eye(len(weights)))
    return np.trace(inverse.T @ weights @ inverse)


def check(chosen, *case):
    """No exchange improves on the choice. Gives its variance over the least of all."""
    size, found = len(case[0]), variance(*case, chosen)
    assert list(chosen) == sorted(set(chosen))
    others = {c: variance(*case, c) for c in itertools.combinations(range(size), len(chosen))}
    near = [value for c, value in others.items() if len(set(c) - set(chosen)) <= 1]
    assert found == approx(min(near), rel=1e-6, abs=0)
    return found / min(others.values())


def jacobian(problem, space, points, sigma):
    """By differences, in the values of the one control."""
    control, columns = problem.control, []
    start, matrix = control.value().detach().clone(), space.evaluation_matrix(points).toarray()
    for step in 1e-5 * torch.eye(start.numel(), dtype=torch.float64):
        ends = []
        for values in start + step.view_as(start), start - step.view_as(start), start:
            control.assign(values)
            ends.append(control().detach().numpy().reshape(-1, space.dim))
        columns.append((matrix @ (ends[0] - ends[1]).T).reshape(len(points), -1) / 2e-5 / sigma)
    return np.stack(columns, -1)


def root_of(prior):
    return np.linalg.cholesky(prior.precision(torch.eye(prior.mean.numel())).numpy()).T


def random_case(seed):
    """A field on a graded mesh and some numbers, with each kind of prior, in any units."""
    random = np.random.default_rng(seed)
    V, W = line(np.linspace(0, 1, 9) ** random.uniform(1, 3)), line(np.linspace(0, 1, 10))
    unit, repeats = 10 ** random.uniform(-9, 9), random.choice([1, 1, 3])
    numbers, kind = random.integers(1, 3), random.choice(["matern", "smooth", "none"])
    deviations = 10 ** random.uniform(-1, 1, numbers) if random.random() < 0.5 else None
    prior = None if deviations is None else priors.Gaussian(0, unit * deviations)
    parts = {"a": VectorControl(np.zeros(numbers), prior=prior)}
    roots = [np.zeros((0, numbers)) if prior is None else np.diag(1 / deviations)]
    weights = [np.eye(numbers)]
    if kind != "none":
        own = priors.Matern(V, unit, 0.7) if kind == "matern" else priors.Smooth(V, unit**-2)
        parts["m"] = FieldControl(V, prior=own)
        steps = np.diff(np.eye(V.dim), axis=0) / np.diff(V.dof_coordinates, axis=0) ** 0.5
        roots.append(unit * root_of(own) if kind == "matern" else steps)
        weights.append(V.mass_matrix().toarray())
    root, weights = scipy.linalg.block_diag(*roots), scipy.linalg.block_diag(*weights)
    G = random.standard_normal((repeats, W.dim, len(weights)))
    layer = Formula(W, lambda *values: torch.tensor(G / unit) @ torch.cat(values))
    sigma = 10 ** random.uniform(-7, 1) * random.uniform(1, 3, W.dim)
    count = random.integers(max(-np.subtract(*root.shape), 1), 5)
    chosen = place_sensors(Problem(layer, parts), W.dof_coordinates, count, sigma)
    return check(chosen, G.swapaxes(0, 1) / sigma[:, None, None], root, weights)


def test_random_designs_are_at_or_near_the_best():
    excess = np.array([random_case(seed) for seed in range(PROBLEMS)]) - 1
    assert (excess < 1e-6).mean() >= 0.9 and excess.mean() < 0.02


def test_the_grading_of_the_mesh_does_not_matter():
    for nodes in np.linspace(0, 1, 81), np.r_[np.linspace(0, 0.1, 200), np.linspace(0.11, 1, 80)]:
        V = line(nodes)
        control = FieldControl(V, prior=priors.Matern(V, 1.0, 0.5))
        problem = Problem(Formula(V, torch.clone), {"m": control})
        assert place_sensors(problem, np.linspace(0, 1, 11), 3).tolist() == [2, 5, 8]


def test_a_large_design_loses_nothing_by_leaving_out_faint_directions():
    V = line(np.linspace(0, 1, 900))
    x, prior = V.dof_coordinates, priors.Matern(V, 1.0, 0.2)
    G = np.exp(-abs(x - x.T) / (0.01 + 0.1 * x)) / 100
    problem = Problem(
        Formula(V, lambda m: torch.tensor(G) @ m), {"m": FieldControl(V, prior=prior)}
    )
    chosen = place_sensors(problem, x, 4).tolist()
    cross = G @ prior.covariance(torch.eye(V.dim)).numpy()
    K, H = cross @ G.T + 0.01**2 * np.eye(V.dim), cross @ V.mass_matrix() @ cross.T
    near = np.array([[*chosen[:i], j, *chosen[i + 1 :]] for i in range(4) for j in range(V.dim)])
    near = near[[len(set(row)) == 4 for row in near]]
    blocks = near[:, :, None], near[:, None]
    gains = np.linalg.solve(K[blocks], H[blocks]).trace(0, 1, 2)
    assert gains[(near == chosen).all(1)] == approx(gains.max(), rel=1e-4)


@pytest.mark.parametrize("log", [False, True])
def test_sensors_add_to_the_data_and_read_in_every_experiment(log):
    V = line(np.linspace(0, 1, 13))
    u, v, k, f = fem.Function(V), TestFunction(V), fem.Function(V), fem.Constant(V.mesh)
    form = (k * inner(grad(u), grad(v)) + f * u * v - v) * dx
    layer = fem.PDELayer(form, u, [k, f], bcs=[fem.DirichletBC(V, 0.0, "boundary")])
    data = Measurements(V, [0.2, 0.3], [0.1, 0.1], experiments=["a", "b"], sigma=0.001)
    prior, points = priors.Matern(V, 0.3, 0.5, mean=1.0), np.linspace(0.05, 0.9, 9)[:, None]
    control = FieldControl(V, lambda x: 1 + x[:, 0], prior=prior, log=log)
    problem = Problem(layer, {"k": control}, data, experiments={"a": 0.0, "b": 30.0})
    chosen = place_sensors(problem, points, 2, sigma=0.002)
    known = jacobian(problem, V, data.points, 0.001)[[0, 1], [0, 1]]
    rows, root = jacobian(problem, V, points, 0.002), np.vstack([root_of(prior), known])
    assert check(chosen, rows, root, V.mass_matrix().toarray()) == approx(1)


def test_a_sensor_reads_a_stepper_at_every_returned_time():
    V, times = line(np.linspace(0, 1, 11)), np.array([0, 0.01, 0.02, 0.1, 0.2])
    u, old, v, f = fem.Function(V), fem.Function(V), TestFunction(V), fem.Constant(V.mesh)
    form = ((u - old) * v + 0.02 * inner(grad(u), grad(v)) + 0.1 * u.dx(0) * v) * dx
    stepper = fem.TimeStepper(form - f * v * dx, u, times, previous=old, inputs=[f], series=[f])

    class Heated(torch.nn.Module):
        space = V

        def forward(self, f):
            return stepper(torch.zeros(V.dim).double(), f) * torch.linspace(1, 2, V.dim).sin()

    prior, points = priors.Matern(V, 1.0, 0.4), np.linspace(0, 1, 8)[:, None]
    plain = fem.TimeStepper(form, u, times, previous=old, levels=[2, 4])
    problem = Problem(plain, {"initial": FieldControl(V, prior=prior)})
    case = jacobian(problem, V, points, 0.01), root_of(prior), V.mass_matrix().toarray()
    assert check(place_sensors(problem, points, 2), *case) == approx(1)

    control = ScalarControl(0.0, times=times, prior=priors.Gaussian(0, 1))
    problem, shares = Problem(Heated(), {"f": control}), [0.005, 0.01, 0.045, 0.09, 0.05]
    case = jacobian(problem, V, points, 0.01), np.eye(5), np.diag(shares)
    assert check(place_sensors(problem, points, 1), *case) == approx(1)


def test_a_sensor_reads_every_component_of_its_space():
    V = line(np.linspace(0, 1, 8), shape=(2,))
    G, points = torch.randn(V.dim, 4, dtype=torch.float64), np.linspace(0, 1, 8)[:, None]
    control = VectorControl(np.ones(4), prior=priors.Gaussian(1, 1))
    problem = Problem(Formula(V, lambda a: G @ a), {"a": control})
    rows = jacobian(problem, V, points, 0.01)
    check(place_sensors(problem, torch.tensor(points), 2), rows, np.eye(4), np.eye(4))
    second = place_sensors(problem, fem.PointSensors(V.sub(1), points), 2)
    check(second, rows[:, 1:], np.eye(4), np.eye(4))


def test_a_straight_line_is_best_read_at_its_ends():
    V = line(np.linspace(-1, 1, 21))
    x = torch.tensor(V.dof_coordinates[:, 0])
    parts = {"a": ScalarControl(1.0, log=True), "b": ScalarControl(0.0), "c": ScalarControl(0.0)}
    parts["c"].requires_grad_(False)
    problem = Problem(Formula(V, lambda a, b, c: a + b * x + c * x**2), parts)
    assert place_sensors(problem, x, 2).tolist() == [0, 20]
    with pytest.raises(InputError, match=r"improper: 1 of these sensors do not determine"):
        place_sensors(problem, x, 1)
    # Here b cancels, and its slope is only rounding.
    layer = Formula(V, lambda a, b, c: (a + x) * (b + x).exp() / (b + x).exp())
    with pytest.raises(InputError, match="improper"):
        place_sensors(Problem(layer, parts), x, 5)


def test_what_cannot_work_is_refused():
    V, points = line(np.linspace(0, 1, 6)), np.linspace(0, 1, 4)

    def attempt(*arguments, prior=priors.Matern(V, 1, 1), function=torch.clone, **hooks):  # noqa: B008
        control = FieldControl(V, 0.0, prior=prior)
        problem = Problem(Formula(V, function), {"m": control}, hooks.pop("data", None))
        vars(problem).update(hooks)
        place_sensors(problem, *(arguments or (points, 2)))

    for message, arguments in {
        r"candidates \(4\), not 5": (points, 5),
        "not 0": (points, 0),
        r"not 1\.5": (points, 1.5),
        "outside": (points + 0.1, 2),
        r"\(n, 1\)": (np.zeros((4, 2)), 2),
        "positive": (points, 2, 0.0),
        "the candidates have": (points, 2, [1, 2]),
    }.items():
        with pytest.raises(InputError, match=message):
            attempt(*arguments)
    for message, options in [
        ("improper.* 6 value.s. with no prior", {"prior": None}),
        (
            "improper.* determine m",
            {"prior": priors.Smooth(V, 1.0), "function": lambda m: m - m.mean()},
        ),
        ("total variation", {"prior": priors.TotalVariation(V, 1.0)}),
        ("not known yet", {"prior": priors.Smooth(V, "evidence")}),
        ("need a `sigma`", {"data": Measurements(V, [0.5], [1.0])}),
        ("No reading depends", {"function": torch.square}),
        ("read as a field", {"function": lambda m: m[:3]}),
        ("equality", {"constraints": lambda state, m: {"sum": optim.equal(m.sum(), 0.0)}}),
        ("not convex", {"regularization": lambda m: -1e3 * (m**2).sum()}),
    ]:
        with pytest.raises(InputError, match=message):
            attempt(**options)
    with pytest.raises(InputError, match="takes a Problem"):
        place_sensors(V, points, 2)
