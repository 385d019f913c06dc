"""Figures of padded domains show what the readings respond to."""

import meshio
import numpy as np
import pytest
import torch
from pytorch_lightning import Trainer
from pytorch_lightning.loggers import TensorBoardLogger
from ufl import TestFunction, dx, exp, grad, inner

from nncontrol import Problem, fem, priors
from nncontrol._problem.solution import Solution
from nncontrol.controls import BoundaryControl, FieldControl, NeuralControl
from nncontrol.data import Measurements, Readings
from nncontrol.report import Report
from nncontrol.report._draw import figure_of
from nncontrol.report._solution import control_figures
from nncontrol.report._window import Window, seen_boxes
from nncontrol.strategies import PhysicsInformed


def padded(dimension, cells, scale=1.0):
    """Fine around the origin, and 3,000 wide. Beyond 1D, the surface is the last axis's zero."""
    lower, upper = [-1] * dimension, [1] * (dimension - 1) + [int(dimension == 1)]
    if dimension == 1:
        mesh = fem.Mesh.interval(-1, 1, cells)
    else:
        make = fem.Mesh.rectangle if dimension == 2 else fem.Mesh.box
        mesh = make(lower, upper, [cells] * (dimension - 1) + [cells // 2])
    return fem.Mesh(scale * 1500 * np.sinh(5 * mesh.points) / np.sinh(5), mesh.cells)


class Kernel(torch.nn.Module):
    """Averages of the field around sensors from -50 to 50, with weights that fall by a power."""

    def __init__(self, space, power, scale=1.0):
        super().__init__()
        x = space.dof_coordinates / scale
        sensors = np.linspace(-50, 50, 11)[:, None] * np.eye(x.shape[1])[0]
        distances = np.linalg.norm(x - sensors[:, None], axis=2)
        self.matrix = torch.from_numpy((1 + (distances / 10) ** 2) ** (-power / 2))
        self.matrix = self.matrix @ torch.from_numpy(space.mass_matrix().toarray())
        self.matrix /= self.matrix.sum(dim=1, keepdim=True)

    def forward(self, m):
        return self.matrix @ m


@pytest.mark.parametrize(
    ("dimension", "element", "power", "scale"),
    [
        (1, ("Lagrange", 1), 2, 1.0),
        (2, ("DG", 0), 4, 1e-6),
        (2, ("DG", 0), 2, 1.0),  # As much of the sensitivity lies far away as nearby.
        (2, ("Lagrange", 2), 4, 1e3),
        (3, ("Lagrange", 1), 4, 1.0),
    ],
)
def test_the_box_holds_the_sensors_and_little_of_the_padding(dimension, element, power, scale):
    V = fem.FunctionSpace(padded(dimension, 16 if dimension == 3 else 24, scale), element)
    problem = Problem(Kernel(V, power, scale), {"m": FieldControl(V)}, Readings(np.ones(11)))
    lower, upper = seen_boxes(problem)["m"] / scale
    assert -250 < lower[0] < -50 and 50 < upper[0] < 250
    assert dimension == 1 or (-250 < lower[-1] < -20 and upper[-1] == 0)


@pytest.mark.parametrize("kind", ["network", "in time", "on a side", "in batches"])
def test_other_kinds_of_field(kind):
    mesh = fem.Mesh.rectangle((-600, -600), (600, 0), (60, 30))
    V = fem.FunctionSpace(mesh, ("Lagrange", 1))

    class Layer(Kernel):
        def forward(self, m, rows=None):
            readings = self.matrix @ (m.sum(dim=0) if kind == "in time" else m)
            return readings if rows is None else readings[rows.long()]

    if kind == "on a side":
        control = BoundaryControl(V, "top")
    else:
        times = [0, 1, 2] if kind == "in time" else None
        control = NeuralControl(V) if kind == "network" else FieldControl(V, times=times)
    experiments = {i: i for i in range(11)} if kind == "in batches" else None
    problem = Problem(Layer(V, 5), {"m": control}, Readings(np.ones(11)), experiments=experiments)
    boxes = seen_boxes(problem, 4 if experiments else None)
    left, right = control_figures(Solution(problem), {}, {}, boxes)["m"].axes[0].get_xlim()
    assert -120 < left < -50 and 50 < right < 120


@pytest.mark.parametrize("sensors", [[[0.5, 0.5]], [[0.1, 0.1], [0.15, 0.1]], [[0.3, 0.9]]])
def test_an_ordinary_problem_keeps_its_whole_domain(sensors):
    V = fem.FunctionSpace(fem.Mesh.rectangle((0, 0), (1, 1), 30), ("Lagrange", 1))
    u, v, m = fem.Function(V), TestFunction(V), fem.Function(V)
    residual = exp(m) * inner(grad(u), grad(v)) * dx - v * dx
    layer = fem.PDELayer(residual, u, [m], bcs=[fem.DirichletBC(V, 0.0, "boundary")])
    data = Measurements(V, sensors, np.ones(len(sensors)))
    assert seen_boxes(Problem(layer, {"m": FieldControl(V)}, data)) == {}


@pytest.mark.parametrize("element", [("DG", 0), ("Lagrange", 1)])
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_the_range_is_that_of_the_part_shown(dimension, element):
    V = fem.FunctionSpace(padded(dimension, 16), element)
    box = np.array([[-100.0, -100, -40], [100, 100, 0]])[:, -dimension:]
    far = np.abs(V.dof_coordinates).max(axis=1) > 400
    values = torch.from_numpy(np.where(far, 1e3, np.sin(V.dof_coordinates[:, 0])))
    ax = figure_of(Window(V, box), "m", values).axes[0]
    low, high = ax.get_ylim() if dimension == 1 else ax.collections[0].get_clim()
    assert -1.2 < low < high < 1.2
    assert dimension == 3 or ax.get_xlim() == tuple(box[:, 0])


def test_all_pictures_of_a_run_show_the_section_and_its_files_everything(tmp_path, monkeypatch):
    V = fem.FunctionSpace(padded(2, 20), ("Lagrange", 1))
    control = FieldControl(V, prior=priors.Gaussian(0.0, 1.0))
    problem = Problem(Kernel(V, 5), {"m": control}, Readings(np.sin(range(11)), sigma=0.5))
    report, pictures = Report(tmp_path), []
    monkeypatch.setattr(report, "_show", lambda name, pixels: pictures.append((name, pixels.shape)))
    monkeypatch.setattr("nncontrol.report._callback._PICTURE_STEPS", (1,))
    phases = PhysicsInformed(problem, "gauss_newton")
    quiet = {"enable_progress_bar": False, "enable_model_summary": False}
    logger = TensorBoardLogger(tmp_path)
    Trainer(callbacks=[phases, report], logger=logger, enable_checkpointing=False, **quiet).fit(
        problem.control
    )
    for ax in (report.figures["m"].axes[0], *report.figures["m_std"].axes[:2]):
        assert 100 < np.ptp(ax.get_xlim()) < 400 and ax.get_ylim()[1] == 0
    early, final = (shape for name, shape in pictures if name == "m")
    assert early[1] / early[0] == pytest.approx(final[1] / final[0], rel=0.02)
    assert len(meshio.read(tmp_path / "paraview" / "m.vtu").points) == V.dim
