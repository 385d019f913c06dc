import re
import runpy
import sys

import numpy as np
import pytest
from pytest import approx
from scipy.special import exp1

import nncontrol
from nncontrol import fem


@pytest.fixture
def pumping_test(root, tmp_path, monkeypatch, capsys):
    def run(*words):
        script = root / "examples" / "pumping_test.py"
        monkeypatch.setattr(sys, "argv", [str(w) for w in (script, *words, "--output", tmp_path)])
        runpy.run_path(str(script), run_name="__main__")
        found = re.findall(r"^(\w+) = (\S+)(?:.*± (.*)%)?", capsys.readouterr().out, re.MULTILINE)
        assert (tmp_path / "figures" / "readings.png").exists()
        return {name: (float(value), float(error or 0)) for name, value, error in found}

    return run


def test_pumping_test_recovers_theis_solution(pumping_test, tmp_path):
    minutes = np.geomspace(1, 600, 20)
    heads = -500 / (4 * np.pi * 200) * exp1(50**2 * 5e-4 / (4 * 200 * minutes / 1440))
    np.savetxt(tmp_path / "well.txt", np.column_stack([minutes, heads]))
    found = pumping_test(tmp_path / "well.txt", "--distances", 50, "--rate", 500)
    assert (found["T"][0], found["S"][0]) == approx((200, 5e-4), rel=2e-3)


def test_pumping_test_matches_the_published_fit(pumping_test, outside_data):
    found = pumping_test(
        *(outside_data / "pumping_test" / f"piezometer_h{r}.txt" for r in (30, 90))
    )
    print(found)
    assert found["T"] == (approx(462.6, rel=0.01), approx(2.5, rel=0.1))
    assert found["S"] == (approx(1.779e-4, rel=0.03), approx(9.45, rel=0.1))
    assert found["RMSE"][0] == approx(0.05006, rel=0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The effective sample")
def test_pumping_test_has_a_posterior_like_the_published_errors(
    pumping_test, outside_data, tmp_path
):
    files = (outside_data / "pumping_test" / f"piezometer_h{r}.txt" for r in (30, 90))
    pumping_test(*files, "--draws", 10)
    draws = np.load(tmp_path / "posterior" / "draws.npz")
    assert (draws["T"].mean(), draws["S"].mean()) == approx((462.6, 1.779e-4), rel=0.05)
    assert (draws["T"].std(), draws["S"].std()) == approx((11.6, 1.68e-5), rel=0.4)


@pytest.mark.parametrize(
    "words",
    [
        "",
        pytest.param("--optimizer lbfgs", marks=pytest.mark.slow),
        pytest.param("--optimizer newton_cg --steps 15", marks=pytest.mark.slow),
        pytest.param(
            "--network mlp --strategy mixed --problem.holdout 0.2", marks=pytest.mark.slow
        ),
    ],
)
def test_the_tutorial_finds_the_inclusion(cli, root, words):
    run = cli("train --config", root / "examples" / "plate" / "plate.yaml", words)
    points = np.array([[1.35, 0.5], [1.1, 0.5], [1.35, 0.75], [0.85, 0.5], [0.3, 0.7], [1.8, 0.2]])
    truth = 1 + 2 * np.exp(-np.sum((points - [1.35, 0.5]) ** 2, axis=1) / 0.08)
    assert nncontrol.load(run.folder).predict(points)["kappa"] == approx(truth, rel=0.12)
    # A fit to the noise, and no further: χ² is near the number of readings.
    assert run.summary["misfit"] == approx(run.summary["readings"]["fitted"], rel=0.35)
    assert {"kappa", "kappa_std", "readings"} < {p.stem for p in (run.folder / "figures").iterdir()}


@pytest.mark.slow
def test_a_coefficient_on_tetrahedra(cli, root):
    summary = cli("train --problem", root / "examples" / "coefficient_3d.py").summary
    assert summary["control_mse"] < 0.01
    assert summary["misfit"] == approx(1200, rel=0.2)


@pytest.mark.slow
def test_own_network(cli, root):
    summary = cli("train --config", root / "examples" / "own_network.yaml").summary
    assert summary["control_mse"] < 1e-3


def resumed(cli, root, name, sizes, steps):
    """A run of an example that is stopped half-way, and then resumed."""
    first = cli("train --problem", root / "examples" / name, sizes, f"--steps {steps // 2}")
    run = cli("train --resume", first.folder, f"--steps {steps}")
    assert first.summary["steps"] < run.summary["steps"] <= steps
    assert run.summary["loss"] < first.summary["loss"]
    run.figures = {path.stem for path in (run.folder / "figures").iterdir()}
    return run, nncontrol.load(run.folder)


@pytest.mark.slow
def test_a_heating_schedule_uses_its_whole_range(cli, root):
    run, stored = resumed(
        cli, root, "heating_schedule.py", "--problem.cells 2 --problem.steps 15", 6
    )
    power, top = stored.control.value().detach(), stored.problem.top(stored.control())
    assert (power.min(), power.max()) == (0, 2.5)
    assert (top[5:9] - 1).abs().mean() < 0.08
    assert stored.predict([[0, 0]], 0.3)["power"] == approx(power[2].numpy())  # That acted.
    assert "power_2" in cli("predict", run.folder, "--time 0.3").out
    assert {"power", "top"} < run.figures


@pytest.mark.slow
def test_a_policy_stabilises_states_that_it_has_not_seen(cli, root):
    sizes = "--problem.cells 15 --problem.steps 20 --problem.starts 3"
    run, stored = resumed(cli, root, "feedback.py", sizes, 8)
    problem = stored.problem
    start = problem.layer.space.interpolate(lambda x: 0.3 * np.sin(2 * np.pi * x[:, 0] ** 2))
    assert problem.layer(start)[-1].abs().max() < 0.05 < 0.5 < problem.uncontrolled(start)[-1].max()
    actions = problem.layer.actions(stored.control())[problem.force].detach().numpy()
    assert np.load(run.folder / "actions.npz")["force"] == approx(actions)
    assert {"actions_force", "comparison"} < run.figures


@pytest.mark.slow
def test_a_waveform_inversion(cli, root):
    run, stored = resumed(cli, root, "waveform.py", "--problem.cells 14 --problem.steps 40", 12)
    assert run.summary["control_mse"] < 0.1 * (stored.control.truth - 1).square().mean()
    assert {"speed", "trace"} < run.figures


@pytest.mark.slow
def test_a_shape_resumes_exactly_and_predicts_on_its_final_mesh(cli, root):
    words = "train --problem", root / "examples" / "shapes" / "poisson.py", "--problem.n 6"
    whole, part = cli(*words, "--steps 12"), cli(*words, "--steps 5")
    resumed = cli("train --resume", part.folder, "--steps 12")
    assert resumed.summary["loss"] == whole.summary["loss"] < -0.09
    assert (resumed.folder / "shape.msh").read_text() == (whole.folder / "shape.msh").read_text()
    assert (whole.folder / "figures" / "shape.png").exists()

    mesh, run = fem.Mesh.read(whole.folder / "shape.msh"), nncontrol.load(whole.folder)
    assert run.predict(mesh.points)["state"] == approx(run.control().detach().numpy(), abs=1e-12)
    with pytest.raises(nncontrol.InputError, match="outside"):
        run.predict([[0.9, 0.0]])  # In the first shape only.
    assert cli("predict", whole.folder).out.startswith("x,y,state\n")


def tip_angle(folder):
    """The angle at the obstacle's front, in degrees."""
    mesh = fem.Mesh.read(folder / "shape.msh")
    ends = mesh.facet_vertices(mesh.tagged_facets("obstacle"))
    tip = ends.ravel()[mesh.points[ends.ravel(), 0].argmin()]
    sides = mesh.points[ends[(ends == tip).any(axis=1)].sum(axis=1) - tip] - mesh.points[tip]
    return np.ptp(np.degrees(np.arctan2(sides[:, 1], sides[:, 0])))


@pytest.mark.slow
def test_the_obstacle_of_least_drag(cli, root):
    run = cli("train --problem", root / "examples" / "shapes" / "obstacle.py", "--problem.n 5")
    assert run.summary["stop_reason"] == "converged"
    assert max(c["violation"] for c in run.summary["constraints"].values()) < 1e-6
    assert run.summary["loss"] == approx(21.44, rel=3e-3)
    assert tip_angle(run.folder) == approx(90, abs=10)  # Pironneau's wedge


@pytest.mark.slow
def test_the_inclusion_is_found_from_its_rim(cli, root):
    script = root / "examples" / "shapes" / "inclusion.py"
    run = cli("train --problem", script, "--problem.n 1")
    assert run.summary["stop_reason"] == "converged"
    assert run.summary["misfit"] == approx(144, rel=0.35)
    mesh = fem.Mesh.read(run.folder / "shape.msh")
    found = mesh.points[mesh.cells[mesh.tagged_cells("inclusion")]].reshape(-1, 2)
    circle = 3 / 8 * np.exp(1j * np.linspace(0, 7, 200)).view(float).reshape(-1, 2)
    true, directions = runpy.run_path(script)["to_truth"](circle), circle.T * 8 / 3
    assert (found @ directions).max(axis=0) == approx((true @ directions).max(axis=0), abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "words", "volume"),
    [
        ("heat", "--problem.cells 24 --steps 20", 0.4),
        ("double_pipe", "--problem.cells 12 --phases.0.steps 20 --steps 20", 0.5),
        ("cantilever", "--problem.cells [24,12] --problem.radius 1.5 --steps 20", 0.4),
        # A network needs its whole sharp phase to fill the volume again.
        ("cantilever_network", "--problem.cells [24,12] --problem.radius 1.5", 0.4),
        ("cantilever_3d", "--problem.cells [12,2,6] --phases.0.steps 30 --steps 20", 0.3),
    ],
)
def test_topology(cli, root, name, words, volume):
    run = cli("train --config", root / "examples" / "topology" / f"{name}.yaml", words)
    found = run.summary["constraints"]["volume"]
    assert 0.95 * volume < found["value"] <= volume * (1 + 1e-6) and found["multiplier"] > 0
    (density,) = np.load(run.folder / "controls.npz").values()
    assert np.mean((density < 0.1) | (density > 0.9)) > 0.6
    (solid,) = (run.folder / "paraview").glob("*_solid.vtu")
    assert len(nncontrol.fem.Mesh.read(solid).cells) > 20


@pytest.mark.slow
def test_a_resumed_design_is_the_same(cli, root):
    command = "train --config", root / "examples" / "topology" / "cantilever.yaml"
    small = "--problem.cells [24,12] --problem.radius 1.5 --phases.0.steps 9 --phases.1.steps 9"
    whole = cli(*command, small, "--steps 14")
    resumed = cli("train --resume", cli(*command, small, "--steps 5").folder, "--steps 14")
    for key in ("loss", "steps", "constraints"):
        assert resumed.summary[key] == whole.summary[key]


def test_an_impossible_design_fails(cli, write, root):
    code = (root / "examples" / "topology" / "heat.py").read_text()
    file = write(
        code.replace("at_most(self.volume(density), 0.4)", "at_least(self.volume(density), 2)"),
        "greedy.py",
    )
    run = cli("train --problem", file, "--problem.cells 6", status=1)
    assert run.summary["stop_reason"] == "infeasible"
    assert "cannot be met: `volume` is 1 and should be at least 2" in run.out


@pytest.mark.slow
def test_the_published_beam_of_the_88_line_code(fit, root):
    """Andreassen et al. (2011), Figure 3: half an MBB beam, 60 × 20, with a density filter."""
    cantilever = runpy.run_path(str(root / "examples" / "topology" / "cantilever.py"))["Cantilever"]
    problem = cantilever((60, 20), fraction=0.5, radius=2.4, guided=True)
    fit(strategy := nncontrol.strategies.PhysicsInformed(problem, nncontrol.Recipe("lbfgs", 200)))
    assert strategy.point.loss == approx(233.71, rel=0.01)


@pytest.mark.slow
def test_the_dam_finds_its_ground_only_on_a_refined_mesh(cli, root):
    coarse = cli("train --problem", root / "examples" / "dam" / "dam.py")
    assert coarse.summary["control"] != approx([8e-4, 2.5e-5], rel=0.03)
    summary = cli("train --refine 0.1 --resume", coarse.folder).summary
    errors = [*summary["error_bars"]["standard_errors"].values()]
    assert (abs(np.subtract(summary["control"], [8e-4, 2.5e-5])) < errors).all()
    assert (coarse.folder / "figures" / "adapted.png").exists()
