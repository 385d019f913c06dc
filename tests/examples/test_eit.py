import runpy
import subprocess
import sys

import numpy as np
import pytest
import torch
from PIL import Image
from scipy.io import loadmat, savemat

from nncontrol import fem

SOURCES = np.arange(0, 32, 2)
PAIRS = [(a, (a + 2) % 32) for a in SOURCES]
PAIRS += [(a, b) for b in (0, 8, 16, 24) for a in SOURCES if a != b]
CURRENTS = 1.5 * np.array([np.eye(32)[a] - np.eye(32)[b] for a, b in PAIRS])
PIXELS = (np.arange(256) + 0.5) / 128 - 1
PIXELS = PIXELS - 1j * PIXELS[:, None]


def moebius(z, a):
    return (z - a) / (1 - np.conj(a) * z)


def resistances(a=0, radius=0, sigma=1, pieces=24):
    """(32, 32), by boundary elements, with a disc that `moebius` takes to the middle.

    Around a disc in the middle each Fourier mode of the current gives that mode of the voltage.
    """
    ends = np.pi / 2 + np.pi / 16 * np.arange(32)[:, None]
    ends = ends - np.pi / 64 * np.cos(np.linspace(0, np.pi, pieces + 1))
    ends = np.unwrap(np.angle(moebius(np.exp(1j * ends), a)))
    middle, half = (ends[:, 1:] + ends[:, :-1]).ravel() / 2, np.diff(ends).ravel() / 2
    n = np.arange(1, 3000)
    echo = (sigma - 1) / (sigma + 1) * radius ** (2.0 * n)
    means = np.exp(1j * np.outer(middle, n)) * np.sinc(np.outer(half, n) / np.pi)
    green = ((means * (1 - echo) / (1 + echo) / (np.pi * n)) @ means.conj().T).real
    member = np.kron(np.eye(32), np.ones((pieces, 1)))
    conductances = member.T @ np.linalg.solve(green + 1e-7 * np.eye(len(green)), member)
    return np.linalg.inv(conductances)


def centred(R):
    return R - R.mean(0) - R.mean(1, keepdims=True) + R.mean()


def readings(R, seed):
    """Through channels and sources with fixed gains, and with noise."""
    gains, strengths = np.random.default_rng(0).normal(1, 0.006, (2, 32))
    U = (CURRENTS * strengths[CURRENTS.argmax(1), None]) @ R
    U = (U - U[CURRENTS < 0][:, None] + 0.3) * gains
    return -np.diff(np.random.default_rng(seed).normal(U, 2e-4))


def save(path, values, level=1, suffix="", currents=CURRENTS):
    values = values.copy()
    values[:, : 2 * level - 2] = values[currents[:, : 2 * level - 2].any(1)] = np.nan
    savemat(path, {f"Inj{suffix}": currents.T, f"Uel{suffix}": values.reshape(-1, 1)})


@pytest.fixture(scope="module")
def tank(root):
    return runpy.run_path(str(root / "examples" / "eit" / "tank.py"))


@pytest.fixture(scope="module")
def water():
    return readings(1.3 * resistances(), 1)


@pytest.fixture
def folder(tmp_path, water):
    save(tmp_path / "ref.mat", water, suffix="ref")
    return tmp_path


@pytest.fixture
def run(root):
    def run(script, *words, status=0):
        script = root / "examples" / "eit" / script
        done = subprocess.run([sys.executable, script, *map(str, words)], capture_output=True)
        assert done.returncode == status, done.stderr.decode()
        return (done.stdout + done.stderr).decode()

    return run


def test_the_tank_converges_to_boundary_elements(tank):
    """An inclusion's edge is a cell wide, and the current is singular at an electrode's ends."""
    a, errors = 0.3 + 0.35j, []
    exact = [centred(resistances(a, 0.3, sigma))[::2] for sigma in (1, 0.2)]
    exact = np.array([exact[0], exact[1] - exact[0]])
    for rings in (32, 64, 128):
        model = tank["Tank"](rings)
        inside = abs(moebius(model.space.dof_coordinates @ [1, 1j], a)) < 0.3
        change = model.resistances(torch.tensor(-0.8 * inside)) - model.water
        found = torch.stack([model.water, change]).numpy()
        errors.append(np.linalg.norm(found - found.mean(2, keepdims=True) - exact, axis=(1, 2)))
    water, change = (errors / np.linalg.norm(exact, axis=(1, 2))).T
    assert np.log2(water[:-1] / water[1:]) == pytest.approx([1, 1], abs=0.2)
    assert change[0] > change[1] > 0.015 > change[2]


def test_the_tanks_derivative(tank):
    model = tank["Tank"](32)
    contrast = torch.from_numpy(np.random.default_rng(0).uniform(-0.8, 0.8, model.space.dim))
    assert fem.taylor_test(model.resistances, contrast) > 1.9


def test_calibration_finds_the_gains(tank, folder):
    instrument = tank["Instrument"](folder / "ref.mat", tank["Tank"](32).water)
    found, gains = instrument.errors[-32:].numpy(), np.random.default_rng(0).normal(1, 0.006, 32)
    assert np.std((found - gains)[:30]) < 0.25 * np.std(gains)


def test_the_reference_must_be_complete(tank, tmp_path, water):
    save(tmp_path / "ref.mat", water, 2, "ref")
    with pytest.raises(SystemExit, match="all readings"):
        tank["Instrument"](tmp_path / "ref.mat", None)


@pytest.mark.slow
def test_the_weights_find_discs_that_another_method_simulated(run, folder, water):
    discs = {1: (0.4 + 0.2j, 1e-3, 1), 2: (-0.1 - 0.45j, 1e3, 4), 10: (-0.3 + 0.3j, 1e-3, 7)}
    for n, (a, sigma, level) in discs.items():
        save(folder / f"data{n}.mat", readings(1.35 * resistances(a, 0.3, sigma), n + 1), level)
    save(folder / "data3.mat", water, 2)
    printed = run("reconstruct.py", folder, out := folder / "new" / "out")
    for n, (a, sigma, level) in discs.items():
        found, truth = np.load(out / f"{n}.npy"), abs(moebius(PIXELS, a)) < 0.3
        assert (found != truth * (1 + (sigma > 1))).sum() < 0.2 * truth.sum()
        assert f"data{n}.mat: level {level}" in printed
        assert Image.open(out / f"{n}.png").size == (256, 256)
    assert not np.load(out / "3.npy").any()


@pytest.mark.slow
def test_training_makes_weights_that_reconstruct_reads(run, folder, water):
    weights = folder / "new" / "weights.pt"
    printed = run("train.py", folder, "--rounds=2", "--size=12", "--float32", "--weights", weights)
    first, second = (float(line.split()[-1]) for line in printed.splitlines() if "loss" in line)
    assert second < first
    save(folder / "data1.mat", water, 7)
    run("reconstruct.py", folder, folder, "--weights", weights)
    assert np.load(folder / "1.npy").shape == (256, 256)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda path, values: None, "no dataN.mat"),
        (lambda path, values: path.write_text("1, 2, 3"), "data1.mat needs"),
        (lambda path, values: save(path, values, 8), "lacks readings"),
        (lambda path, values: savemat(path, {"Inj": CURRENTS.T, "Uel": values.T}), "unexplained"),
        (lambda path, values: save(path, 1000 * values), "unexplained"),
        (lambda path, values: save(path, values * ~CURRENTS[:, :4].any(1)[:, None]), "unexplained"),
    ],
)
def test_bad_files_are_refused(run, folder, water, make, message):
    make(folder / "data1.mat", water)
    assert message in run("reconstruct.py", folder, folder, status=1)
    assert not (folder / "1.npy").exists()


@pytest.mark.slow
def test_the_training_targets_with_twenty_electrodes(run, outside_data, tmp_path):
    data = outside_data / "ktc2023" / "training"
    (tmp_path / "ref.mat").write_bytes((data / "ref.mat").read_bytes())
    for n in range(1, 5):
        file = loadmat(data / f"data{n}.mat")
        save(tmp_path / f"data{n}.mat", file["Uel"].reshape(76, 31), 7, currents=file["Inj"].T)
    run("reconstruct.py", tmp_path, tmp_path)
    score = runpy.run_path(str(data.parent / "score.py"))["score"]
    truths = {n: loadmat(data / f"true{n}.mat")["truth"] for n in range(1, 5)}
    assert np.mean([score(truths[n], np.load(tmp_path / f"{n}.npy")) for n in truths]) > 0.9
