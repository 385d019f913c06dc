import json
import runpy
import sys

import pytest


@pytest.mark.slow
def test_each_loss_teaches_the_operator_and_the_best_saves_solves(root, tmp_path, monkeypatch):
    words = f"surrogate.py --cells 8 --steps 300 --count 64 --inversions 2 --output {tmp_path}"
    monkeypatch.setattr(sys, "argv", words.split())
    runpy.run_path(str(root / "examples" / "surrogate.py"))["main"]()
    found = json.loads((tmp_path / "summary.json").read_text())
    assert all(found[way]["state"] < 0.15 for way in ("data", "derivatives", "residual"))
    assert found["derivatives"]["derivative"] < found["data"]["derivative"]
    assert found["derivatives"]["lbfgs"] < found["none"]["lbfgs"]
    assert (tmp_path / "surrogate.png").exists()
