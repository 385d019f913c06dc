import csv
import xml.etree.ElementTree as ET

import meshio
import numpy as np
import pytest
import torch
import ufl
from pytest import approx
from ufl import dx, grad, inner

import nncontrol
from nncontrol import InputError, Problem, Recipe, fem
from nncontrol.controls import (
    BoundaryControl,
    FieldControl,
    InitialConditionControl,
    ModuleControl,
    NeuralControl,
    ScalarControl,
    VectorControl,
)
from nncontrol.data import Measurements
from nncontrol.optim import squares
from nncontrol.strategies import DataDriven, PhysicsInformed

UNEVEN = np.array([0, 0.1, 0.15, 0.4, 0.7, 1])


def space(cells=2, shape=()):
    mesh = fem.Mesh.rectangle((0, 0), (1, 1), (cells, cells))
    return fem.FunctionSpace(mesh, ("Lagrange", 1, shape) if shape else ("Lagrange", 1))


def heat(V, times, **options):
    u, f, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    options = {"initial": 0.0, "inputs": [f], "series": [f], **options}
    return fem.TimeStepper.theta((0.1 * inner(grad(u), grad(v)) - f * v) * dx, u, times, **options)


def ramp(x, t):
    return x[:, 0] + 2 * t


def test_values_are_given_in_any_form():
    V = space()
    x = V.interpolate(lambda p: p[:, 0])
    table = x + 2 * torch.tensor(UNEVEN)[:, None]
    for kind in (FieldControl, NeuralControl):
        for given, expected in [
            (ramp, table),
            (table, table),
            (lambda p, scale=1: scale * p[:, 0], x.expand(6, -1)),
            (x, x.expand(6, -1)),
            (UNEVEN[:, None], (table - x) / 2),
        ]:
            control = kind(V, truth=given, times=UNEVEN)
            assert control.value().shape == (6, 9)
            torch.testing.assert_close(control.truth, expected)
    side = BoundaryControl(V, "right", ramp, times=UNEVEN)
    torch.testing.assert_close(side.value(), table * (x == 1))
    arrows = FieldControl(space(shape=(2,)), lambda p, t: t * p, times=UNEVEN)
    assert arrows.value()[3].tolist() == (0.4 * V.dof_coordinates).ravel().tolist()
    for start in (np.ones(2), np.ones((6, 2)), lambda t: [1, 1]):
        pair = VectorControl(start, upper=lambda t: 1 + t, lower=[0, -1], times=UNEVEN)
        assert pair.value().shape == (6, 2)
        assert (pair.upper[3].tolist(), pair.lower[3].tolist()) == ([1.4, 1.4], [0, -1])
    assert ScalarControl(np.sin, times=UNEVEN).value().tolist() == approx(np.sin(UNEVEN))
    assert ScalarControl(2, times=UNEVEN).value().tolist() == [2] * 6


def test_the_metric_integrates_over_space_and_time():
    def square(control):
        (group,) = control.parameter_groups(with_metric=True)
        x = group["params"][0].detach().numpy().ravel()
        return x @ group["metric"] @ x

    def field(p, t):
        return p[:, 1] * t**0.5

    assert square(FieldControl(space(), field, times=UNEVEN)) == approx(1 / 6)
    assert square(BoundaryControl(space(), "top", field, times=UNEVEN)) == approx(1 / 2)
    assert square(VectorControl(lambda t: [t**0.5, 2], times=UNEVEN)) == approx(4.5)


def test_a_network_sees_the_time_in_any_unit_and_keeps_its_bounds():
    V, times, seen = space(), 1e-12 * UNEVEN, []

    def lower(x, t):
        return ramp(x, 1e12 * t)

    control = NeuralControl(V, lower=lower, upper=4, times=times)
    control.network.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0]))
    value = control.value()
    assert seen[0][::9, 2].tolist() == approx(2 * UNEVEN - 1)
    assert (value > FieldControl(V, lower, times=times).value()).all() and (value < 4).all()
    torch.testing.assert_close(control.at(V.dof_coordinates, times[3]), value[3])


@pytest.mark.parametrize("sampled", [False, True])
def test_a_network_is_fitted_to_samples_in_time(fit, sampled):
    torch.manual_seed(0)
    V, places = space(), np.random.default_rng(0).random((60, 3))
    values = ramp(places, places[:, 2])
    samples = Measurements(V, places[:, :2], values, times=places[:, 2], holdout=0.1)
    field = FieldControl(V, truth=ramp, samples=samples if sampled else None, times=UNEVEN)
    problem = Problem(heat(V, UNEVEN), {"f": field})
    problem.use_network(torch.nn.Linear(3, 1))
    fit(DataDriven(problem, Recipe("gauss_newton", 10)))
    torch.testing.assert_close(problem.control.value(), field.truth)


class Tracking(Problem):
    """min ∫∫ (u − d)² + 0.01 f², with −1 ≤ f ≤ 2, on steps that grow."""

    def __init__(self, cells: int = 2, steps: int = 5):
        V, times = space(cells), np.linspace(0, 1, steps + 1) ** 2
        control = FieldControl(V, lower=-1, upper=2, times=times, truth=ramp)
        super().__init__(heat(V, times), {"f": control})
        u = fem.Function(V)
        self.square = fem.Functional(u**2 * dx, [u])
        self.weights = torch.from_numpy(np.convolve(np.diff(times), [0.5, 0.5]))
        self.wanted = V.interpolate(lambda x: np.sin(3 * x[:, 0]) * x[:, 1])

    def misfit(self, state):
        return self.weights @ self.square(state - self.wanted)

    def regularization(self, f):
        return 0.01 * self.weights @ self.square(f)


@pytest.mark.slow
def test_step_counts_do_not_grow_with_either_grid(fit):
    def steps(*grid):
        strategy = PhysicsInformed(Tracking(*grid), Recipe("lbfgs", 100))
        fit(strategy)
        assert strategy.stop_reason == "converged"
        value, loss = strategy.problem.control.value(), strategy.history["loss"]
        assert value.max() == 2 and value.min() >= -1
        return int(np.argmax(loss - loss[-1] < 1e-6 * loss[-1]))

    counts = [steps(*grid) for grid in [(6, 10), (24, 10), (6, 80)]]
    print(counts)
    assert max(counts) <= counts[0] + 3


def test_results_and_predictions_in_time(cli, write):
    run = cli("train --steps 3 --optimizer lbfgs --problem", f"{__file__}:Tracking")
    values, times = np.load(run.folder / "controls.npz")["f"], np.linspace(0, 1, 6) ** 2
    files = list(ET.parse(run.folder / "paraview" / "f.pvd").iter("DataSet"))
    assert [float(file.get("timestep")) for file in files] == times.tolist()
    level = meshio.read(run.folder / "paraview" / files[2].get("file"))
    assert level.point_data["f"] == approx(values[2])
    assert level.point_data["f_true"] == approx(ramp(level.points, times[2]))
    assert (run.folder / "figures" / "f.png").exists()

    stored, between = nncontrol.load(run.folder), 0.7 * values[2, 4] + 0.3 * values[3, 4]
    assert stored.predict([[0.5, 0.5]])["f"] == approx(values[:, 4:5])
    assert stored.predict([[0.5, 0.5]], 0.22)["f"] == approx([between])
    with pytest.raises(InputError, match="outside"):
        stored.predict([[0.5, 0.5]], 1.1)

    def row(*words):
        return list(csv.DictReader(cli("predict", run.folder, *words).out.splitlines()))[4]

    assert float(row("--time 0.22")["f"]) == approx(between)
    assert float(row()["f t=0.36"]) == approx(values[3, 4])
    table = write("x,y,time\n0,0,0\n", "points.csv")
    assert "--time" in cli("predict", run.folder, "--time 0 --points", table, status=2).err


class Decay(Problem):
    """The readings of exp(−t) lie between the levels that the hooks see, and after them."""

    def __init__(self, origin: float = 0.0, held_out: float = 0.0):
        V, at = space(1), np.array([0.25, 0.5, 0.9] * 2)
        u, k, start = fem.Function(V), fem.Constant(V.mesh), fem.Constant(V.mesh)
        form, times = (k * u - start) * ufl.TestFunction(V) * dx, origin + np.linspace(0, 1, 101)
        options = {"initial": 1.0, "inputs": [k, start], "levels": [80, 0]}
        layer = fem.TimeStepper.theta(form, u, times, **options)
        known = {"times": origin + at, "experiments": np.repeat(["a", "b"], 3)}
        data = Measurements(V, [[0.3, 0.4]] * 6, np.exp(-at), **known)
        cases = {"a": 0.0, "b": 0.0}
        super().__init__(
            layer, {"k": ScalarControl(0.5)}, data, experiments=cases, holdout=held_out
        )

    def observe(self, state):
        assert state.shape[1:] == (2, 4) and (state[:, 1] == 1).all()
        return super().observe(state)


@pytest.mark.slow
def test_a_run_reads_between_the_returned_levels(cli):
    words = "train --optimizer gauss_newton --problem.origin 1.7e9 --problem.held_out 0.5 --problem"
    run = cli(words, f"{__file__}:Decay")
    assert run.summary["control"] == approx([1], rel=1e-4)
    rows = list(csv.DictReader((run.folder / "residuals.csv").read_text().splitlines()))
    stored, times = nncontrol.load(run.folder), [float(row["time"]) for row in rows]
    states = stored.predict([[0.3, 0.4]] * 6, times)["state"]
    assert [float(row["model"]) for row in rows] == approx(states[0], rel=1e-12)
    assert "state a t=1700000000.8," in cli("predict", run.folder).out


def test_a_changed_state_has_lost_the_levels_between():
    problem = Decay()
    for change in (torch.square, torch.square_):
        with pytest.raises(InputError, match="Add the levels"):
            problem.data.observe(change(problem.control()))


def test_two_problems_can_read_one_stepper_at_different_times():
    V = space()

    def problem(layer, time):
        data = Measurements(V, [[1, 1]], [0], times=[time])
        return Problem(layer, {"f": FieldControl(V, ramp, times=UNEVEN)}, data)

    layers = heat(V, UNEVEN, levels=[-1]), heat(V, UNEVEN)
    problems = [[problem(layer, time) for time in (0.5, 0.1)] for layer in layers]
    for few, every in zip(*problems, strict=True):
        assert torch.equal(few.observe(few.control()), every.observe(every.control()))


class Around(torch.nn.Module):
    def __init__(self, stepper):
        super().__init__()
        self.stepper, self.space, self.times = stepper, stepper.space, stepper.times

    def forward(self, *values):
        return self.stepper(*values)


def test_a_stepper_inside_a_layer_of_ones_own():
    V = space()
    layer = Around(heat(V, [0, 1, 2], theta=1, levels=[-1]))
    part = FieldControl(V, np.outer([100, 1, 3], np.ones(V.dim)), times=[0, 1, 2])
    found = nncontrol.Run(Problem(layer, {"f": part}), {}).predict([[0, 0]] * 2, [0.5, 1.25])
    assert found["f"] == approx([1, 3]) and found["state"] == approx([0.5, 1.75])
    layer.forward = lambda values: 2 * layer.stepper(values)
    assert nncontrol.Run(Problem(layer, {"f": part}), {}).predict([[0, 0]], 0.5).keys() == {"f"}
    with pytest.raises(InputError, match=r"at step 1 the control has t = 0\.5"):
        Problem(layer, {"f": FieldControl(V, times=[0, 0.5, 2])})


@pytest.mark.parametrize("count", [5, 6])
def test_a_schedule_is_not_taken_for_a_batch(count):
    V = space()
    u, f = fem.Function(V), fem.Constant(V.mesh)
    form = (u - f) * ufl.TestFunction(V) * dx
    layer = fem.TimeStepper.theta(form, u, UNEVEN, initial=0.0, inputs=[f])
    assert len(Problem(layer, {"f": VectorControl(np.ones(3))}).control()) == 3
    with pytest.raises(InputError, match="take them for a batch"):
        Problem(layer, {"f": VectorControl(np.ones(count))})


def test_times_far_from_zero_are_compared_by_their_steps():
    V, times = space(), 1.7e9 + UNEVEN
    with pytest.raises(InputError, match=r"has t = 1700000000\.0002 and"):
        Problem(heat(V, times), {"f": FieldControl(V, times=times + 2e-4)})


def test_mistakes():
    V = space()
    later = UNEVEN + 1e-3 * (UNEVEN > 0.3)
    for message, (times, options) in {
        "at step 3 the control has t = 0.401 and the stepper t = 0.4": (later, {}),
        "5 times .* at step 0 the control has t = 0.1": (UNEVEN[1:], {"levels": [-1]}),
        "at step 5 the control has none": (UNEVEN[:-1], {}),
        "in `series`": (UNEVEN, {"series": []}),
    }.items():
        with pytest.raises(InputError, match=message):
            Problem(heat(V, UNEVEN, **options), {"f": FieldControl(V, times=times)})
    for message, make in {
        "increasing": lambda: ScalarControl(0, times=[0, 1, 1]),
        "for 6 `times`": lambda: ScalarControl(np.ones(5), times=UNEVEN),
        "a row for each of `times`": lambda: FieldControl(V, np.ones((5, 9)), times=UNEVEN),
        "no `times`": lambda: InitialConditionControl(V, times=UNEVEN),
        "takes `times`": lambda: NeuralControl(V, times=UNEVEN).at([[0, 0]]),
        "above `upper`": lambda: FieldControl(V, ramp, upper=2.5, times=UNEVEN),
    }.items():
        with pytest.raises(InputError, match=message):
            make()


class Everything(Problem):
    """Waves with a network for a source, a moving side, a point force and a field by feedback."""

    def __init__(self, cells: int = 3):
        V, times = space(cells), np.linspace(0, 1, 7)
        u, f, g, q = (fem.Function(V, name=name) for name in "ufgq")
        v, a, policy = ufl.TestFunction(V), fem.Constant(V.mesh), Spring()
        layer = fem.TimeStepper.newmark(
            (inner(grad(u), grad(v)) - (f + q) * v) * dx,
            u,
            times,
            initial=0,
            initial_velocity=0,
            inputs=[f, g, a],
            series=[f, g, a],
            feedback={q: policy},
            sources={a: [[0.6, 0.4]]},
            bcs=[fem.DirichletBC(V, g, "left")],
            levels=[3, 6],
        )
        controls = {
            "f": NeuralControl(V, torch.nn.Linear(3, 1), times=times, truth=ramp),
            "policy": ModuleControl(policy),
            "g": BoundaryControl(V, "left", times=times),
            "a": ScalarControl(0.1, times=times),
        }
        points = np.random.default_rng(0).random((12, 2))
        readings = Measurements(V, points, points[:, 0], times=np.tile([0.5, 1], 6), sigma=0.1)
        super().__init__(layer, controls, readings)

    def regularization(self, *values):
        return sum(squares(value) for value in values)


class Spring(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.stiffness = torch.nn.Parameter(torch.tensor(0.5))

    def forward(self, t, state):
        return -self.stiffness * state.tanh()


@pytest.mark.slow
def test_every_kind_at_once_with_newtons_method_and_error_bars(cli):
    words = "train --steps 30 --optimizer newton_cg --problem", f"{__file__}:Everything"
    run = cli(*words)
    assert run.summary["stop_reason"] == "converged"
    assert run.summary["error_bars"]["median_std"].keys() == {"f", "g", "a"}
    series = {path.stem for path in (run.folder / "paraview").glob("*.pvd")}
    assert series == {"f", "g", "actions_q", "state"}
    assert np.load(run.folder / "actions.npz")["q"].shape == (6, 16)

    stored, points = nncontrol.load(run.folder), np.array([[0, 0.2], [0.9, 0.3]])
    early, late = stored.predict(points, [0.1, 0.2]), stored.predict(points, 1.0)
    inputs = torch.from_numpy(2 * np.column_stack([points, [0.1, 0.2]]) - 1).float()
    assert early["f"] == approx(stored.control.parts[0].network(inputs).detach().numpy().ravel())
    assert early["state"][0] == approx(early["g"][0]) and late["state"][0] == approx(late["g"][0])
    assert stored.predict(points)["f"][-1] == approx(late["f"])
    assert "give --time" in cli("predict", run.folder, "--output all.vtu").err
    cli("predict", run.folder, "--output all.npz")
    assert np.load("all.npz")["a_times"].shape == np.load("all.npz")["a"].shape == (7,)


def test_a_function_of_time_is_not_taken_for_one_of_points(square):
    with pytest.raises(InputError, match="lambda x, t"):
        FieldControl(square, times=[0, 1], upper=lambda t: 1 + t)
