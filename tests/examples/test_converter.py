import importlib
import json
import runpy
import sys

import numpy as np
import pytest
import torch
from pytest import approx

import nncontrol


@pytest.fixture
def script(root, monkeypatch):
    monkeypatch.syspath_prepend(root / "examples")
    return str(root / "examples" / "converter.py")


@pytest.fixture
def run(script, tmp_path, monkeypatch):
    def run(*words):
        monkeypatch.setattr(sys, "argv", [str(w) for w in (script, *words, "--output", tmp_path)])
        runpy.run_path(script, run_name="__main__")
        assert (tmp_path / "converter.png").exists()
        return json.loads((tmp_path / "summary.json").read_text())

    return run


@pytest.mark.parametrize("width", [3, 8, 13])
def test_a_stripe_a_gap_and_a_disc_have_their_widths(script, width):
    measure = importlib.import_module("feature_size").smallest_feature
    x, y = np.indices((60, 60)) - 30 - (width - 1) % 2 / 2
    stripe, disc = abs(x) < width / 2, np.hypot(x, y) < width / 2
    assert measure(stripe) == measure(~stripe) == width
    assert measure(disc) == approx(width, abs=1)


@pytest.mark.slow
def test_a_straight_guide_neither_reflects_nor_converts(script):
    design = torch.zeros(160, 160, dtype=torch.float64)
    design[:, 60:100] = 1
    device = runpy.run_path(script)["Device"](40)
    r, t = device(design).abs()
    assert r.max() < 1e-3 and t.max() < 1e-8
    device.wavelengths = (1.28,)
    grey = torch.rand(160, 160, generator=torch.Generator().manual_seed(0)).double()
    assert nncontrol.taylor_test(lambda rho: device(rho).abs().sum(), [grey]) > 1.9


@pytest.mark.slow
def test_a_short_run_finds_a_black_and_white_converter(run, tmp_path):
    found = run("--steps", 15)
    assert found["transmission"] > -0.3 and found["reflection"] < -25
    assert set(np.loadtxt(tmp_path / "design.csv", delimiter=",").flat) == {0, 1}


@pytest.mark.slow
def test_the_stored_design_is_as_the_gallery_says(run, root):
    assert run(root / "examples" / "converter.csv") == {
        "transmission": approx(-0.003, abs=5e-4),
        "reflection": approx(-50.4, abs=0.1),
        "feature": 100,
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "transmission", "reflection", "feature"),
    [
        ("generator_circle_10_x47530832_w43_s590", -0.12, -37.79, 102),
        ("schubert_circle_x33491673_w307_s134", -0.19, -34.11, 99),
        ("meep_min_linewidth_50nm", -0.07, -33.33, 55),
    ],
)
def test_a_published_design(run, outside_data, name, transmission, reflection, feature):
    assert run(outside_data / "mode_converter" / f"converter_{name}.csv") == {
        "transmission": approx(transmission, abs=0.01),
        "reflection": approx(reflection, abs=1.5),
        "feature": approx(feature, abs=5),
    }


@pytest.mark.parametrize(
    "text",
    ["0,1\n1,0\n", "x,y\n", *((",".join([bad] * 160) + "\n") * 160 for bad in ("2", "nan"))],
    ids=["small", "words", "above one", "NaN"],
)
def test_a_bad_file_is_refused(run, write, text):
    with pytest.raises(SystemExit, match="Cannot use"):
        run(write(text))
