"""Any network from the command line: training it, its prior, and taking it away."""

import subprocess
import sys

import meshio
import numpy as np
import pytest
import torch
from torch.testing import assert_close

import nncontrol

POINTS = torch.rand(9, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
NOISY = """
import torch
from torch import nn

class Noisy(nn.Sequential):
    def __init__(self, out_features):
        layers = nn.Conv2d(2, 4, 3), nn.BatchNorm2d(4), nn.Dropout(0.3)
        super().__init__(*layers, nn.Conv2d(4, out_features, 1))
        self.latent = nn.Parameter(torch.randn(1, 2, 6, 6))
"""
WELLS = """
import torch
from nncontrol import Problem, controls, data, fem

class Wells(Problem):
    def __init__(self):
        V = fem.FunctionSpace(fem.Mesh.rectangle((0, 0), (1, 1), 5), ("Lagrange", 1))
        x = torch.rand(30, 2)
        readings = data.Measurements(V, x, x[:, 0] + 0.05 * torch.randn(30), sigma=0.05)
        super().__init__(torch.nn.Identity(), {"m": controls.FieldControl(V)}, readings)
"""
POLICY = """
import torch, ufl
from nncontrol import Problem, controls, fem

class Thermostat(torch.nn.Module):
    def __init__(self, V):
        super().__init__()
        self.sensors, self.gains = fem.PointSensors(V, [[0.2], [0.7]]), torch.nn.Linear(2, 1)

    def forward(self, t, state):
        return self.gains(self.sensors(state)).tanh() * (1 + t)

class Regulator(Problem):
    def __init__(self):
        V = fem.FunctionSpace(fem.Mesh.interval(0, 1, 4), ("Lagrange", 1))
        u, v, power = fem.Function(V), ufl.TestFunction(V), fem.Constant(V.mesh)
        policy = controls.ModuleControl(Thermostat(V))
        form, feedback = (u.dx(0) * v.dx(0) - power * v) * ufl.dx, {power: policy.module}
        loop = fem.TimeStepper.theta(form, u, [0, 0.5, 1], feedback=feedback)
        starts = {"warm": V.interpolate(1.0), "cold": V.interpolate(-2.0)}
        super().__init__(loop, {"policy": policy}, experiments=starts)
"""


@pytest.mark.parametrize(
    "network",
    [
        "noisy.py",
        pytest.param("decoder", marks=pytest.mark.slow),
        pytest.param("{}/examples/generators.py:UNet", marks=pytest.mark.slow),
        pytest.param("{}/examples/generators.py:GraphNet", marks=pytest.mark.slow),
    ],
)
def test_all_results_of_a_generator_are_of_one_field(cli, small, write, root, network):
    write(NOISY, "noisy.py")
    first = cli(small, "--problem.cells 5 --network", network.format(root))
    run, stored = nncontrol.load(first.folder), np.load(first.folder / "controls.npz")["kappa"]
    nodes = run.problem.layer.space.dof_coordinates
    drawn = meshio.read(first.folder / "paraview" / "kappa.vtu").point_data["kappa"]
    for other in (run.control.value().detach(), run.predict(nodes[:3])["kappa"], drawn):
        np.testing.assert_allclose(other, stored[: len(other)], rtol=1e-12)
    misfit = (run.control() - run.problem.data.values).norm().item()
    assert first.summary["misfit"] == pytest.approx(misfit, rel=1e-9)
    assert first.summary["control_mse"] == pytest.approx(run.control.truth_error(), rel=1e-9)
    assert (first.folder / "figures" / "kappa.png").exists()
    single = next(run.control.generator.parameters()).dtype == torch.float32
    assert single == (network != "decoder")


def test_a_generator_with_dropout_resumes_exactly(cli, small, write, no_figures):
    write(NOISY, "noisy.py")
    whole = cli(small, "--network noisy.py --steps 8").summary
    resumed = cli("train --steps 8 --resume", cli(small, "--network noisy.py").folder).summary
    assert resumed["loss"] == whole["loss"]


@pytest.mark.slow
@pytest.mark.parametrize("network", ["mlp", "noisy.py --priors.m.sigma 1"])
def test_the_evidence_and_error_bars_from_flags(cli, write, network):
    write(NOISY, "noisy.py"), write(WELLS, "wells.py")
    first = cli("train --problem wells.py --priors.m.weights evidence --network", network)
    assert first.summary["stop_reason"] == "converged"
    assert 0.01 < first.summary["error_bars"]["median_std"]["m"] < 0.1
    assert (
        nncontrol.load(first.folder).control.seminorm.weight == first.summary["prior_weights"]["m"]
    )
    assert (first.folder / "figures" / "m_std.png").exists()


@pytest.mark.slow
@pytest.mark.parametrize("network", ["mlp", "{}/examples/generators.py:GraphNet"])
def test_an_export_runs_without_nncontrol(cli, small, root, network):
    import onnxruntime

    folder = cli(small, "--network", network.format(root)).folder
    right = torch.tensor(nncontrol.load(folder).predict(POINTS)["kappa"])
    assert "kappa.pt2" in cli("export", folder).out
    torch.save(POINTS, "points.pt")
    program = (
        "import sys, torch; sys.modules['nncontrol'] = None; "
        "torch.save(torch.export.load(sys.argv[1]).module()(torch.load('points.pt')), 'out.pt')"
    )
    subprocess.run([sys.executable, "-c", program, folder / "kappa.pt2"], check=True)
    assert_close(torch.load("out.pt"), right, rtol=1e-12, atol=0)
    for flags, kind, error in [("", torch.float64, 1e-12), ("--float32", torch.float32, 1e-5)]:
        cli("export", folder, f"--output out/kappa.onnx {flags}")
        session = onnxruntime.InferenceSession("out/kappa.onnx")
        (found,) = session.run(None, {"points": POINTS.to(kind).numpy()})
        np.testing.assert_allclose(found, right, rtol=error)


@pytest.mark.slow
def test_a_law_and_a_policy_are_exported(cli, write, no_figures):
    import onnxruntime

    write(POLICY, "policy.py")
    law = cli("train --problem conductivity_law --problem.cells 3 --steps 2").folder
    policy = cli("train --problem policy.py --steps 2").folder
    t, state = torch.tensor(0.3, dtype=torch.float64), POINTS[:5, 0].clone()
    for folder, inputs, right in [
        (law, {"operands": POINTS[:, :1]}, nncontrol.load(law).control.at(POINTS[:, 0])),
        (policy, {"t": t, "state": state}, nncontrol.load(policy).control.module(t, state)),
    ]:
        cli("export", folder, "--output m.pt2"), cli("export", folder, "--output m.onnx")
        assert_close(torch.export.load("m.pt2").module()(*inputs.values()), right)
        arrays = {name: x.contiguous().numpy() for name, x in inputs.items()}
        assert_close(
            torch.tensor(onnxruntime.InferenceSession("m.onnx").run(None, arrays)[0]), right
        )


@pytest.mark.slow
def test_a_policy_with_sensors_is_exported_in_float32(cli, write, no_figures):
    write(POLICY, "policy.py")
    folder = cli("train --problem policy.py --steps 2").folder
    assert "`state`, float32 of shape" in cli("export", folder, "--float32").out
    t, state = torch.tensor(0.3), torch.rand(5)
    right = nncontrol.load(folder).control.module(t.double(), state.double())
    assert_close(torch.export.load(folder / "policy.pt2").module()(t, state), right.float())


@pytest.mark.slow
def test_a_law_seeks_its_evidence_in_a_run(cli):
    law = "train --problem conductivity_law --problem.cells 4 --steps 5"
    first = cli(law, "--priors.kappa.weights evidence")
    assert first.summary["prior_weights"]["kappa"] != 1 and "kappa" in first.summary["laws"]


@pytest.mark.slow
def test_a_module_that_torch_cannot_export_leaves_the_old_file(cli, small, write, no_figures):
    body = "def forward(self, x):\n        return super().forward(x if x.isfinite().all() else -x)"
    write(f"import torch\nclass Net(torch.nn.Linear):\n    {body}\n", "net.py")
    folder, old = cli(small, "--network net.py").folder, write("old", "m.pt2")
    assert "must not branch" in cli("export", folder, "--output m.pt2", status=2).err
    assert old.read_text() == "old"


def test_bad_exports_and_priors_are_refused(cli, small, no_figures):
    folder = cli(small).folder
    assert ".pt2 or .onnx" in cli("export", folder, "--output m.ckpt", status=2).err
    assert "from kappa" in cli("export", folder, "--control k", status=2).err
    numbers = cli("train --problem poisson_scalar --steps 1").folder
    assert "no field, law or policy" in cli("export", numbers, status=2).err
    assert "It takes weights" in cli(small, "--priors.kappa.sigma 1", status=2).err
