import runpy
import sys

import numpy as np
import pytest
from scipy.special import hankel1, j1

pytestmark = pytest.mark.slow
# Discs as x, y and radius in metres, and the permittivity. A later one covers an earlier one.
FOAM_AND_PLASTIC = [(0, 0, 0.04, 1.45), (-0.0555, 0, 0.0155, 3)]


def permittivity(points, discs):
    values = np.ones(len(points), np.result_type(*(disc[3] for disc in discs)))
    for x, y, radius, value in discs:
        values[np.hypot(*(points - [x, y]).T) < radius] = value
    return values


def simulate(discs, sources, frequencies, h=0.002):
    """A file's rows, from Richmond's method of moments, with an instrument's gain and noise."""
    grid = h * (np.indices((round(0.15 / h),) * 2).reshape(2, -1).T + 0.5) - 0.075
    contrast = permittivity(grid, discs) - 1
    z, contrast, a = (grid @ [1, 1j])[contrast != 0], contrast[contrast != 0], h / np.sqrt(np.pi)
    antennas, rows = 1.67 * np.exp(1j * np.radians(np.arange(360))), []
    distances, places = np.unique(abs(z - z[:, None]).round(9), return_inverse=True)
    for ghz in frequencies:
        k, rng = 2 * np.pi * ghz / 0.299792458, np.random.default_rng(ghz)
        disc = 0.5j * np.pi * k * a * j1(k * a)
        matrix = (disc * hankel1(0, k * np.maximum(distances, a)))[places.reshape(len(z), -1)]
        np.fill_diagonal(matrix, 0.5j * np.pi * k * a * hankel1(1, k * a) - 1)
        waves, at = hankel1(0, k * abs(antennas - z[:, None])), np.arange(0, 360, 360 // sources)
        inside = np.linalg.solve(np.eye(len(z)) - matrix * contrast, 0.25j * waves[:, at])
        scattered = disc * (inside.T * contrast) @ waves
        noise = rng.normal(0, 0.03 * scattered.std(), (sources, 720)).view(complex)
        for s, angle in enumerate(at):
            r = (angle + np.arange(60, 301)) % 360
            incident = 0.25j * hankel1(0, k * abs(antennas[r] - antennas[angle]))
            fields = np.column_stack([incident + (scattered + noise)[s, r], incident])
            fields = (fields * (3 - 1j * ghz)).conj().view(float)
            rows.append(np.column_stack([0 * r + s + 1, r + 1, 0 * r + ghz, fields]))
    return np.vstack(rows)


@pytest.fixture
def invert(root, tmp_path, monkeypatch):
    def invert(path, out=tmp_path / "out.npz"):
        monkeypatch.setattr(sys, "argv", ["microwave.py", str(path), str(out)])
        runpy.run_path(str(root / "examples" / "microwave.py"), run_name="__main__")
        assert out.with_suffix(".png").exists()
        return np.load(out)["points"], np.load(out)["permittivity"]

    return invert


def check(points, found, discs):
    truth = permittivity(points, discs)
    for value in np.unique(truth):
        assert found[truth == value].mean() == pytest.approx(value, rel=0.1)
    assert np.abs(found - truth).mean() < 0.06


def test_a_simulated_object_is_found(invert, tmp_path):
    discs = [(0.01, -0.015, 0.035, 1.5), (0.015, -0.01, 0.015, 2.5)]
    np.savetxt(path := tmp_path / "discs.txt", simulate(discs, 9, [2, 4, 6], 0.003), header="Mine")
    check(*invert(path), discs)


def test_the_measured_foam_and_plastic_are_found(invert, outside_data):
    check(*invert(outside_data / "fresnel" / "FoamDielExtTM.txt"), FOAM_AND_PLASTIC)


def test_a_bad_file_is_refused(invert, tmp_path):
    rows = simulate([(0, 0, 0.01, 2)], 2, [2], 0.005)
    for bad, cause in [(rows[:, :5], "seven"), (rows[1:], "unequally"), (rows[:100], "opposite")]:
        np.savetxt(tmp_path / "bad.txt", bad)
        with pytest.raises(SystemExit, match=cause):
            invert(tmp_path / "bad.txt")
