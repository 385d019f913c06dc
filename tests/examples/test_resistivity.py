import json
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest


@pytest.fixture
def example(root):
    return runpy.run_path(str(root / "examples" / "resistivity.py"))


@pytest.fixture
def invert(root, tmp_path, monkeypatch):
    def invert(path):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", ["resistivity.py", str(path)])
        runpy.run_path(str(root / "examples" / "resistivity.py"), run_name="__main__")
        folder = Path("lightning_logs", path.stem)
        assert (folder / "figures" / "l_curve.png").exists()
        return json.loads((folder / "summary.json").read_text())

    return invert


X = 2.0 * np.arange(12)
ABMN = np.array([i + s * np.array([0, 3, 1, 2]) for s in (1, 2, 3) for i in range(12 - 3 * s)]).T


def two_layers(depth):
    """The apparent resistivities of Wenner's array over 10 Ω m on 100 Ω m, by mirror images."""
    r, n = X[ABMN[2]] - X[ABMN[0]], np.arange(1, 300)[:, None]
    each = [(9 / 11) ** n / np.hypot(k, 2 * n * depth / r) for k in (1, 2)]
    return 10 * (1 + 4 * (each[0] - each[1]).sum(axis=0))


def text():
    rhoa = two_layers(3.0) * np.random.default_rng(0).normal(1, 0.02, ABMN.shape[1])
    rows = [f"{a} {b} {m} {n} {r:.5g} 0.02" for a, b, m, n, r in zip(*ABMN + 1, rhoa, strict=True)]
    return "\n".join(
        ["12", "# x z", *(f"{x} 0" for x in X), f"{len(rows)}", "# a b m n rhoa err", *rows]
    )


def test_the_model_has_the_readings_of_two_layers(example):
    survey = example["Survey"](np.column_stack([X, 0 * X]), ABMN + 1)
    depth = -np.unique(survey.cells.mesh.points[:, 1])[-8]
    found = survey(survey.cells.interpolate(lambda x: 1.0 + (x[:, 1] < -depth))).exp()
    assert found.numpy() == pytest.approx(two_layers(depth), rel=0.01)


def test_a_file_is_fitted_to_its_noise(invert, write):
    summary = invert(write(text(), "line.dat"))
    assert summary["stop_reason"] == "converged"
    assert summary["misfit"] == pytest.approx(ABMN.shape[1], rel=0.03)


def test_a_file_as_users_save_it_is_the_same(example, write):
    saved = (
        text().replace("12\n#", "12# Électrodes\n\n#").replace(" ", "\t").replace("rhoa", "RhoA")
    )
    saved = "# Line 1\n" + saved.replace("\n2\t5", "\n# a comment\n2\t5")
    clean = example["read"](write(text()))
    for encoding in ("utf-8-sig", "cp1252"):
        found = example["read"](write(saved.replace("\n", "\r\n").encode(encoding)))
        np.testing.assert_equal(found, clean)


def test_invalid_rows_are_left_out(example, write):
    marked = text().replace(" err", " err valid").replace(" 0.02", " 0.02 1")
    marked = marked.replace("\n18\n", "\n19\n") + "\n1 1 2 3 -5 0 0\n0\n"
    assert example["read"](write(marked))[1]["a"].tolist() == (ABMN[0] + 1).tolist()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (" err", "", "needs the columns"),
        ("\n2 5 3 4", "\n2 13 3 4", "row 2: a, b, m, n"),
        ("\n2 5 3 4", "\n2 2 3 4", "row 2: a, b, m, n"),
        ("\n2 5 3 4", "\n2 0 3 0", "row 2: a, b, m, n"),
        ("\n2 5 3 4 ", "\n2 5 3 4 -", "row 2: rhoa"),
        ("\n2 5 3 4", "\n2 5 3", "row 2: not one number"),
        ("\n18\n", "\n10\n", "count 10 is followed by 18"),
        ("\n2.0 0", "\n4.0 0", "its own x"),
    ],
)
def test_a_bad_file_is_refused(invert, write, old, new, message):
    with pytest.raises(SystemExit, match=message):
        invert(write(text().replace(old, new), "line.dat"))


@pytest.mark.slow
def test_the_field_survey(invert, outside_data):
    summary = invert(outside_data / "ert_bedrock" / "bedrock.dat")
    assert summary["stop_reason"] == "converged"
    assert summary["misfit"] == pytest.approx(1223, rel=0.02)
