"""A law from the command line: training, resuming, its figure, and predicting."""

import io

import numpy as np
import pytest
import torch
from pytest import approx
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import nncontrol
from nncontrol.report import _callback

LAW = "train --problem conductivity_law --problem.cells 6 --error_bars false"

FLUX = """
import torch, ufl
from nncontrol import Problem, controls, fem, networks

class Flux(Problem):
    def __init__(self, operands: int = 3):
        V = fem.FunctionSpace(fem.Mesh.rectangle((0, 0), (1, 1), (3, 3)), ("Lagrange", 1))
        u, v = fem.Function(V, name="u"), ufl.TestFunction(V)
        flux, penalty = networks.MLP(operands, 2, 2), networks.MLP(1, 1, 2)
        law = fem.Law(flux, *[u, *ufl.SpatialCoordinate(V.mesh)][:operands], shape=2)
        residual = (ufl.inner(ufl.grad(u) + law, ufl.grad(v)) - v) * ufl.dx(degree=2)
        layer = fem.PDELayer(residual, u, bcs=[fem.DirichletBC(V, 0.0, "boundary")])
        self.cost = fem.Functional(fem.Law(penalty, u + 7) * ufl.dx(degree=2), [u])
        super().__init__(layer, {
            "flux": controls.ModuleControl(flux, truth=lambda x: x[:, [0, -1]]),
            "cost": controls.ModuleControl(penalty, names=["level"]),
        })

    def observe(self, state):
        return self.cost(state)
"""


def slow(value):
    return pytest.param(value, marks=pytest.mark.slow)


def table(text):
    return np.genfromtxt(io.StringIO(text), delimiter=",", names=True)


@pytest.mark.parametrize("strategy", [slow("data"), slow("physics"), "mixed"])
def test_each_strategy_learns_the_law(cli, strategy):
    run = cli(LAW, "--steps 25 --strategy", strategy)
    law = run.summary["laws"]["kappa"]
    assert law["max_relative_error"] < 0.03 and "% from the truth" in run.out
    state = nncontrol.load(run.folder).problem.data.values
    assert 0.85 * state.max() < law["operands"]["u"][1] <= 1.001 * state.max()
    assert (run.folder / "figures" / "kappa.png").exists()
    assert "kappa" in EventAccumulator(str(run.folder)).Reload().Tags()["images"]


@pytest.mark.parametrize("optimizer", ["gauss_newton", "rprop"])
@pytest.mark.slow
def test_resuming_and_pictures_change_no_bit(cli, monkeypatch, optimizer):
    words = f"{LAW} --network fourier --network.width 3 --optimizer {optimizer}"
    monkeypatch.setattr(_callback, "_PICTURE_STEPS", (2, 5))
    parts = cli(words, "--steps 4")
    cli("train --steps 7 --resume", parts.folder)
    monkeypatch.setattr(_callback, "_PICTURE_STEPS", ())
    whole = cli(words, "--steps 7")
    first, second = (nncontrol.load(run.folder).control for run in (parts, whole))
    assert torch.equal(first.value(), second.value())
    assert type(first.module.network.network).__name__ == "FourierFeatures"


def test_predict(cli, write):
    run = cli(LAW, "--steps 2")
    law = nncontrol.load(run.folder).control
    done = cli("predict", run.folder, "--operands", write("other;u\n5;0,25\n6;3\n"))
    assert table(done.out)["kappa"] == approx(law.at([0.25, 3]).detach().numpy(), rel=1e-14)
    assert "in 1 of 2 rows" in done.err and "extrapolated" in done.err
    cli("predict", run.folder, "--output law.npz --operands", write("0.25\n0.5\n"))
    assert np.load("law.npz")["kappa"] == approx(law.at([0.25, 0.5]).detach().numpy())
    assert cli("predict", run.folder).out.startswith("x,y,state\n")
    for text, message in [("1,2\n3,4\n", "kappa takes 1: u"), ("u\n1\nNA\n2\n", "is missing")]:
        assert message in cli("predict", run.folder, "--operands", write(text), status=2).err


def test_operands_are_found_by_name_whatever_their_units(cli, write, no_figures):
    code = FLUX.replace("truth=lambda x: x[:, [0, -1]]", 'names=["T", "Tfilm"]')
    run = cli("train --steps 1 --problem.operands 2 --problem", write(code, "flux.py")).folder
    for text in (
        "Tfilm (K),T (K)\n2,1",
        "t_film [K];p;T / K\n2;5;1",
        "Tfilm,T\nK,K\n2,1",
        "T (K),other (K)\n1,2",
    ):
        found = table(cli("predict --law flux", run, "--operands", write(text)).out)
        assert (found["T"], found["Tfilm"]) == (1, 2)
        (run / "summary.json").unlink(missing_ok=True)  # As after a kill.
    refused = cli("predict --law flux", run, "--operands", write("film (K),T (K)\n2,1"), status=2)
    assert "T (K) out of the order T, Tfilm" in refused.err


@pytest.mark.parametrize("operands", [1, 2, 3])
@pytest.mark.slow
def test_several_laws_of_several_operands_and_values(cli, write, operands):
    problem = write(FLUX, "flux.py")
    run = cli("train --steps 1 --problem", problem, f"--problem.operands {operands}")
    assert run.summary["laws"]["cost"]["operands"]["level"] == approx([7, 7], abs=0.1)
    assert {"flux", "cost"} < {path.stem for path in (run.folder / "figures").iterdir()}
    rows = write("0.01 0.5 0.5"[: 1 + 4 * operands] + "\n")
    assert "from flux, cost" in cli("predict", run.folder, "--operands", rows, status=2).err
    found = table(cli("predict", run.folder, "--law flux --operands", rows).out)
    assert found.dtype.names[operands:] == ("flux_0", "flux_1")
