import numpy as np
import pytest
import torch
from pytorch_lightning import Trainer
from torch import nn

from nncontrol import InputError, Problem, Recipe, fem
from nncontrol._core.contexts import setting
from nncontrol.controls import BoundaryControl, ScalarControl
from nncontrol.data import OBSERVED, DofData, Measurements
from nncontrol.strategies import PhysicsInformed


def bound(data, times=None, experiments=None):
    layer = nn.Identity()
    layer.times = times
    return Problem(layer, {"a": ScalarControl(1.0)}, data, experiments=experiments)


def residual(problem, state):
    problem.misfit = lambda r: setattr(problem, "residual", r) or r.sum()
    assert problem.objective_terms(problem.fitted_batch(), state=state).misfit
    return problem.residual


def test_readings_keep_their_order_over_experiments_times_and_components(square):
    space = fem.FunctionSpace(square.mesh, ("Lagrange", 1, (2,)))
    levels, gains = [0.0, 0.1, 1.0], {"b": 2.0, "a": -1.0}
    field = space.interpolate(lambda x: np.column_stack([x[:, 0] + 2 * x[:, 1], 5 - x[:, 0]]))
    state = torch.stack(
        [torch.stack([g * (1 + t) * field for t in levels]) for g in gains.values()]
    )

    random = np.random.default_rng(0)
    points = random.choice([[0, 0], [0.5, 0.25], [0.31, 0.77], [1, 0.4]], 40)
    times = random.choice([0.0, 0.05, 0.1, 0.7, 1.0], 40)
    names, components = random.choice(["a", "b"], 40), random.choice(["X", "y"], 40)
    exact = np.where(components == "X", points @ [1, 2], 5 - points[:, 0])
    exact *= (1 + times) * [gains[name] for name in names]
    offsets, sigma = np.arange(40.0), random.uniform(1, 2, 40)
    data = Measurements(
        space,
        points,
        exact - offsets,
        times=times,
        experiments=names,
        components=components,
        sigma=sigma,
    )
    problem = bound(data, levels, gains)
    assert residual(problem, state).numpy() == pytest.approx(offsets / sigma, abs=1e-13)
    assert torch.autograd.gradcheck(
        problem.observe, state.requires_grad_(), check_forward_ad=True, fast_mode=True
    )


@pytest.mark.parametrize("dimension", [1, 2])
def test_bare_grid_points_interpolate_linearly(dimension):
    random = np.random.default_rng(1)
    grid = np.vstack([random.random((30, dimension)), *np.ndindex((2,) * dimension)])
    points, slope = random.random((9, dimension)), np.arange(1.0, dimension + 1)
    problem = bound(Measurements(grid, points, points @ slope))
    assert residual(problem, torch.from_numpy(grid @ slope)).abs().max() < 1e-14


def test_whole_sensors_are_held_out(square):
    points = np.tile(np.random.default_rng(0).random((10, 2)), (3, 1))
    data = Measurements(square, points, np.arange(30), holdout=0.2)
    assert data.held_out.sum() == 6
    assert (data.held_out.reshape(3, 10) == data.held_out[:10]).all()
    (batch,) = data.val_dataloader()
    assert batch.values.tolist() == np.flatnonzero(data.held_out).tolist()


def test_a_table_is_read_with_its_missing_values_counted(square, tmp_path):
    path = tmp_path / "readings.csv"
    path.write_text("Site 4\nX (m);Y (m);Z (m);Value\n0,5;1;0;2,5\n0;0;0;\n0,25;0;0;1\n", "utf-16")
    data = Measurements.read(square, path, sigma=0.5)
    assert (data.points.tolist(), data.values.tolist()) == ([[0.5, 1], [0.25, 0]], [2.5, 1])
    assert (data.skipped, data.sigma.tolist()) == (1, [0.5, 0.5])


@pytest.mark.parametrize(
    ("table", "times", "experiments", "message"),
    [
        (
            "x,y,value\n0,0,1\n\n0.5,7,1\n",
            None,
            None,
            r"line 4: \[0.5, 7.0\] lies outside the mesh",
        ),
        ("x,y,t,value\n0,0,0,1\n0,0,3,1\n", [0, 1], None, "line 3: 3.0 lies outside the simulated"),
        ("x,y,value\n0,0,1\n", [0, 1], None, "no time column"),
        ("x,y,t,value\n0,0,0,1\n0,0,1,1\n", None, None, "several times"),
        ("x,y,experiment,value\n0,0,C,1\n", None, {"A": 1}, "line 2: 'C' is none of the problem's"),
        ("x,y,component,value\n0,0,y,1\n", None, None, "line 2: 'y' is no component"),
        ("x,y,u [m],sigma [mm]\n0,0,1,1\n", None, None, "deviations in mm"),
        ("x,value\n0,1\n", None, None, "1 coordinate columns, but the mesh has 2"),
    ],
)
def test_readings_that_do_not_fit_are_named(square, tmp_path, table, times, experiments, message):
    (tmp_path / "t.csv").write_text(table)
    with pytest.raises(InputError, match=message):
        bound(Measurements.read(square, tmp_path / "t.csv"), times, experiments)


def test_data_on_sub_spaces(square):
    W = fem.FunctionSpace(square.mesh, [("Lagrange", 1), ("Lagrange", 2, (2,))])
    state = W.interpolate(lambda x: (7.0, x[:, 0], x[:, 1] ** 2))
    part, points = W.sub(1), [[0.25, 0.5]] * 2
    vector = Measurements(part, points, [0, 0], components=["y", "x"])
    assert vector.observe(state).tolist() == pytest.approx([0.25, 0.25])
    assert vector.observe(3 * state[part.dofs]).tolist() == pytest.approx([0.75, 0.75])
    single = Measurements(part.sub(1), [[0.1, 0.3]], [1.0])
    assert residual(bound(single), state).tolist() == pytest.approx([-0.91])
    assert residual(bound(DofData(W.sub(0), np.ones(W.sub(0).dim))), state).eq(6).all()
    with pytest.raises(InputError, match=r"state\[..., space.dofs\]"):
        DofData(part, state)
    side = BoundaryControl(part.sub(0), "top", start=1.0).value()
    assert side.bool().tolist() == (part.sub(0).dof_coordinates[:, 1] == 1).tolist()


def test_data_can_be_printed():
    grid = np.linspace(0, 1, 5)
    readings = Measurements(grid, [0.25, 0.5], [1.0, 2.0], holdout=0.5)
    assert str(readings) == repr(readings) == "Measurements(2 values, 1 held out, 5 DoFs)"
    assert f"{DofData(grid, np.zeros((3, 5)))}" == "DofData(15 values, 5 DoFs)"


def test_experiments_with_sensors_of_their_own():
    random, grid = np.random.default_rng(0), np.linspace(0, 1, 7)
    owners, points = random.integers(0, 30, 80), random.random(80)
    state = torch.from_numpy(random.standard_normal((31, 7)))
    exact = np.array([np.interp(x, grid, state[i]) for x, i in zip(points, owners, strict=True)])
    data = Measurements(grid, points, exact - np.arange(80), experiments=owners)
    data.bind(None, [str(i) for i in range(31)])
    observed = data.observe(state)
    assert observed.shape == (31, np.bincount(owners).max())
    assert data.predicted(observed, data.training).numpy() == pytest.approx(exact)
    assert torch.autograd.gradcheck(data.observe, state.requires_grad_(), fast_mode=True)

    rows = torch.tensor([17, 3, 30, 8])
    batch = data.select(data.training, rows, 31)
    with setting(OBSERVED, rows):
        residual = batch.residual(data.predicted(data.observe(state[rows]), batch))
    assert residual.tolist() == pytest.approx(np.flatnonzero(np.isin(owners, rows)))
    with pytest.raises(InputError, match="each of 31 experiments"):
        data.observe(state[rows])


@pytest.mark.parametrize("batch_size", [None, 5])
def test_a_fit_gives_each_experiment_its_own_sensors(batch_size):
    class Ramp(nn.Module):
        def forward(self, k, load):
            return k * load[..., None] * torch.tensor([0.0, 1.0])

    loads, points = np.arange(1.0, 13), np.random.default_rng(0).random(12)
    data = Measurements([0.0, 1.0], points, 3 * loads * points, experiments=np.arange(12))
    cases = dict(enumerate(loads))
    problem = Problem(Ramp(), {"k": ScalarControl(3.0)}, data, experiments=cases, holdout=0.25)
    strategy = PhysicsInformed(problem, Recipe("sgd", 4, {"lr": 1e-3}, batch_size=batch_size))
    Trainer(callbacks=[strategy], logger=False, enable_checkpointing=False).fit(problem.control)
    assert problem.control.value().item() == pytest.approx(3, abs=1e-12)
