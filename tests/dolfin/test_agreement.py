"""Our layers against the paper's own stack, at the first two iterates of each problem's recipe."""

import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
# The peer, then our problem and its settings.
CASES = {
    "1": ("finite_differences.PoissonScalar", "poisson_scalar"),
    "2": ("finite_differences.PoissonVector", "poisson_vector"),
    "3": ("finite_differences.HeatSpacetime", "heat_spacetime"),
    "4": ("finite_differences.HeatInitial", "heat_initial"),
    "5": ("fenics_problems.ThermalFin", "thermal_fin"),
    "6": ("fenics_problems.NonlinearHeat", "nonlinear_heat"),
    # Over 100 steps the state forgets u₀, which would hide an error in the adjoint. Not so over 4.
    "6-long-steps": ("fenics_problems.NonlinearHeat", "nonlinear_heat", "levels=4"),
    "7": ("fenics_problems.NavierStokes", "navier_stokes"),
    "8": ("fenics_problems.FluidStructure", "fsi", f"mesh={ROOT}/tests/meshes/fsi_coarse.msh"),
    "9": ("fenics_problems.Diffusion", "diffusion"),
}


@pytest.fixture(scope="module")
def ours(tmp_path_factory):
    """A folder with one step of each problem. Our forms need the other environment."""
    folder = tmp_path_factory.mktemp("ours")
    calls = [(f"{folder / k}.npz", name, 1, *rest) for k, (_, name, *rest) in CASES.items()]
    program = f"import ours\nfor call in {calls!r}: ours.record(*call)"
    subprocess.run([ROOT / ".venv/bin/python", "-c", program], cwd=ROOT / "benchmarks", check=True)
    return folder


@pytest.mark.parametrize("case", CASES)
def test_states_losses_and_gradients_agree(case, ours, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    from theirs import Follower

    follower = Follower(ours / f"{case}.npz", CASES[case][0])
    tolerance = 1e-6 if case == "8" else 1e-8
    for index in range(2):
        differences = follower.differences(index)
        assert differences == pytest.approx(dict.fromkeys(differences, 0), abs=tolerance)
