"""Scores the parts of examples/eit on the four training targets, and on fresh simulations.

python benchmarks/eit.py ktc2023/training [--picture docs/images/eit.png]
"""

import argparse
import copy
import itertools
import sys
from pathlib import Path

import numpy as np
import torch
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from scipy.io import loadmat
from scipy.linalg import toeplitz

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "examples" / "eit"))
from reconstruct import COLOURS, OUTSIDE, START, WEIGHTS, WHOLE, Imaging, labels, make_network
from tank import Tank, load
from train import at_level, measure, objects

LEVELS, (PASSES, VIEWS) = range(1, 8), WHOLE
GAUSSIAN = toeplitz(np.r_[np.exp(-(np.arange(161) ** 2) / (2 * 80**2)), np.zeros(95)])
TOTAL = np.outer(GAUSSIAN.sum(0), GAUSSIAN.sum(0))
# Training takes its seeds from 0 upwards, and settings were chosen on TUNING's.
TUNING, FRESH = 10**9, 2 * 10**9
Case = tuple[torch.Tensor, np.ndarray]  # The change of the readings, and the true labels.


def score(truth: np.ndarray, found: np.ndarray) -> float:
    """The challenge's: the structural similarity of the masks, averaged over labels 1 and 2."""
    x, y = (np.array([image == 1, image == 2], float) for image in (truth, found))
    mx, my, mxy = GAUSSIAN @ np.array([x, y, x * y]) @ GAUSSIAN / TOTAL
    above = (2 * mx * my + 1e-4) * (2 * (mxy - mx * my) + 9e-4)
    return np.mean(above / (mx**2 + my**2 + 1e-4) / (mx - mx**2 + my - my**2 + 9e-4))


def simulated(imaging: Imaging, seed: int, count: int) -> list[Case]:
    tank, rng, cases = Tank(64), np.random.default_rng(seed), []
    for _, level in itertools.product(range(count), LEVELS):
        masks = objects(rng)
        change = at_level(imaging, measure(imaging, tank, masks, rng), level)
        cases.append((change, masks.argmax(0).numpy()))
    return cases


def measured(imaging: Imaging, data: Path) -> list[Case]:
    cases = []
    for n, level in itertools.product(range(1, 5), LEVELS):
        change = load(data / f"data{n}.mat")[1] - imaging.instrument.reference
        cases.append((at_level(imaging, change, level), loadmat(data / f"true{n}.mat")["truth"]))
    return cases


def thresholded(seen: torch.Tensor, channel: int, share: float) -> np.ndarray:
    """Linear imaging: where a first step, or its z-score, exceeds a share of its largest."""
    step = (seen[channel] * (1 + (channel > 4))).sinh()
    return labels(torch.stack([torch.full_like(step, share * step.abs().max()), -step, step]))


def best_threshold(imaging: Imaging, cases: list[Case]) -> tuple[int, float]:
    steps = [(imaging.step(change, START), truth) for change, truth in cases]
    settings = itertools.product(range(2, 8), [0.2, 0.3, 0.4, 0.5, 0.6, 0.7])
    return max(settings, key=lambda s: sum(score(t, thresholded(seen, *s)) for seen, t in steps))


def methods(
    imaging: Imaging, network: torch.nn.Module, change: torch.Tensor, threshold: tuple[int, float]
) -> dict[str, np.ndarray]:
    torch.manual_seed(0)
    seen, images = zip(*imaging.passes(network, change, PASSES, VIEWS), strict=True)
    *_, (_, unaveraged) = imaging.passes(network, change, PASSES, 1)
    return {
        "linear imaging": thresholded(seen[0], *threshold),
        "the network alone": labels(images[0]),
        "two passes": labels(images[1]),
        "the whole, with one view": labels(unaveraged),
        "the whole": labels(images[-1]),
    }


def uncalibrated(imaging: Imaging) -> Imaging:
    """With an instrument that has no errors, and knows only the water's resistivity."""
    other = copy.copy(imaging)
    other.instrument, other.whiteners = copy.copy(imaging.instrument), {}
    other.instrument.errors = torch.cat(
        [imaging.instrument.errors[:1], 0 * imaging.instrument.errors[1:]]
    )
    return other


def report(title: str, cases: list[Case], found: list[dict[str, np.ndarray]]) -> None:
    """Totals are of three targets at each level, as in the challenge."""
    print(f"{title}: total of 21, and the mean at each level")
    scores = {
        name: np.array([score(t, one[name]) for (_, t), one in zip(cases, found, strict=True)])
        for name in found[0]
    }
    for name, own in scores.items():
        print(f"  {name:28} {21 * own.mean():5.2f}", own.reshape(-1, 7).mean(0).round(3))
    print("  The whole beats the network alone in", end=" ")
    print((scores["the whole"] > scores["the network alone"]).sum(), "of", len(cases), flush=True)


def picture(cases: list[Case], found: list[dict[str, np.ndarray]]) -> Figure:
    columns = [("linear imaging", 7), ("the network alone", 7), ("the whole", 7), ("the whole", 1)]
    figure = Figure(figsize=(8, 8.3), layout="constrained")
    for target, row in enumerate(figure.subplots(4, 4)):
        for axes, (name, level) in zip(row, columns, strict=True):
            (_, truth), image = cases[k := 7 * target + level - 1], found[k][name]
            colours = ListedColormap(COLOURS / 255)
            axes.imshow(image + 3 * OUTSIDE, colours, vmin=0, vmax=3, interpolation="nearest")
            axes.contour(truth > 0, [0.5], colors="crimson", linewidths=1)
            angles = np.pi / 2 + np.pi / 16 * np.arange(2 * level - 2, 32)
            axes.plot(127.5 + 131 * np.cos(angles), 127.5 - 131 * np.sin(angles), "k.", ms=4)
            axes.set_title(f"{name.capitalize()},\n{len(angles)} electrodes" * (target == 0))
            axes.set_axis_off()
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of the training targets")
    parser.add_argument("--weights", type=Path, default=WEIGHTS)
    parser.add_argument("--count", type=int, default=30, help="simulations at each level")
    parser.add_argument("--picture", type=Path)
    given, network = parser.parse_args(), make_network()
    network.load_state_dict(torch.load(given.weights))
    imaging = Imaging(given.data / "ref.mat")
    threshold = best_threshold(imaging, simulated(imaging, TUNING, 10))

    cases, ideal = measured(imaging, given.data), uncalibrated(imaging)
    found = [methods(imaging, network, change, threshold) for change, _ in cases]
    for (change, _), one in zip(cases, found, strict=True):
        *_, (_, image) = ideal.passes(network, change, PASSES, VIEWS)
        one["the whole, not calibrated"] = labels(image)
    report("The training targets", cases, found)
    if given.picture:
        picture(cases, found).savefig(given.picture, dpi=100)

    cases = simulated(imaging, FRESH, given.count)
    report("Fresh simulations", cases, [methods(imaging, network, c, threshold) for c, _ in cases])
