"""What Gauss-Newton reaches on the paper's problems. With `pytest -s` it prints the figures."""

import json
from statistics import median

import pytest

from nncontrol.cli import main

pytestmark = pytest.mark.slow


@pytest.fixture
def train(tmp_path_factory):
    def train(*flags):
        folder = tmp_path_factory.mktemp("run")
        main(["train", "--optimizer", "gauss_newton", "--output", str(folder), *flags])
        summary = json.loads(next(folder.rglob("summary.json")).read_text())
        keys = "problem", "strategy", "steps", "pde_solves", "misfit", "control_mse"
        print("Result:", *(summary.get(key) for key in keys))
        return summary

    return train


@pytest.mark.parametrize(("strategy", "worst"), [("mixed", 5e-6), ("physics", 1e-4)])
def test_diffusion_for_every_seed(train, strategy, worst):
    errors = [train("--strategy", strategy, "--seed", str(s))["control_mse"] for s in range(10)]
    assert max(errors) <= worst
    assert median(errors) <= 2.8e-6


def test_thermal_fin(train):
    summary = train("--problem", "thermal_fin", "--steps", "30")
    assert summary["misfit"] <= 0.014
    assert summary["control_mse"] <= 1e-12


def test_navier_stokes(train):
    assert train("--problem", "navier_stokes", "--steps", "15")["misfit"] <= 1e-10


def test_fsi(train):
    summary = train("--problem", "fsi", "--steps", "10")
    assert summary["misfit"] <= 1e-13
    assert summary["control"] == pytest.approx([5e5], rel=1e-6)
