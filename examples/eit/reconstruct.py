"""Writes N.npy and N.png for each dataN.mat: 0 is water, 1 resistive and 2 conductive."""

import argparse
from pathlib import Path

import numpy as np
import torch
from imaging import WEIGHTS, Imaging, make_network
from PIL import Image
from tank import load

OUTSIDE = np.hypot(*np.mgrid[-127.5:128, -127.5:128]) > 128
COLOURS = np.array([[214, 234, 245], [38, 50, 86], [232, 142, 38], [255, 255, 255]], np.uint8)


def labels(image: torch.Tensor) -> np.ndarray:
    fine = torch.nn.functional.interpolate(image[None], 256, mode="bilinear")[0]
    return np.where(OUTSIDE, 0, fine.argmax(0)).astype(np.uint8)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", type=Path, help="a folder with ref.mat and dataN.mat")
    parser.add_argument("out", type=Path, help="the folder to write to")
    parser.add_argument("--weights", type=Path, default=WEIGHTS)
    given, network = parser.parse_args(), make_network()
    if not (paths := sorted(given.source.glob("data[0-9]*.mat"))):
        raise SystemExit(f"There is no dataN.mat in {given.source}.")
    network.load_state_dict(torch.load(given.weights))
    imaging = Imaging(given.source / "ref.mat")
    given.out.mkdir(parents=True, exist_ok=True)
    for path in paths:
        (currents, voltages), name = load(path), path.stem.removeprefix("data")
        present, same = voltages.isfinite(), currents.sign() == imaging.instrument.currents.sign()
        if present.sum() < 486 or not same[present.any(1)].all():
            raise SystemExit(f"{path} has fewer readings than level 7, or another Inj than ref.mat")
        torch.manual_seed(0)
        *_, (_, image) = imaging.passes(network, voltages - imaging.instrument.reference, 8, 16)
        np.save(given.out / f"{name}.npy", found := labels(image))
        Image.fromarray(COLOURS[found + 3 * OUTSIDE]).save(given.out / f"{name}.png")
        print(f"{path.name}: level {1 + (~present.any(0)).sum() // 2}, {name}.npy, {name}.png")
