"""Images each dataN.mat by the passes of a network, with a Gauss-Newton step before each."""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image
from tank import DRIFT, NOISE, Instrument, Tank, load
from torch import Tensor, nn

WEIGHTS = Path(__file__).with_name("weights.pt")
PIXELS = torch.stack(torch.meshgrid(*[torch.arange(-63, 64, 2) / 64] * 2, indexing="xy"), -1)
START = torch.tensor([0.88, 0.06, 0.06]).log()[:, None, None].expand(3, 64, 64)  # The prior.
DAMPINGS = torch.tensor([[0.3], [30.0], [3000.0]])  # From much trust in the readings to little.
WHOLE = 5, 16  # Passes, and views in each.
OUTSIDE = np.hypot(*np.mgrid[-127.5:128, -127.5:128]) > 128
COLOURS = np.array([[214, 234, 245], [38, 50, 86], [232, 142, 38], [255, 255, 255]], np.uint8)


class Imaging:
    """An image is the log-probabilities of water, a resistive object and a conductive one."""

    def __init__(self, reference: Path) -> None:
        self.tank, self.whiteners = Tank(32), {}
        self.instrument = Instrument(reference, self.tank.water)
        inside = PIXELS * torch.tensor([1, -1]) / (PIXELS.norm(dim=2)[..., None] / 0.99).clamp(1)
        self.to_pixels = self.tank.space.evaluation_matrix(inside.flatten(0, 1).double().numpy())

    def whitener(self, present: Tensor) -> tuple[Tensor, Tensor]:
        """Matrices from readings, and from resistances, to modes with errors of unit variance."""
        if (key := present.numpy().tobytes()) not in self.whiteners:
            at = self.tank.water, self.instrument.errors
            slope, B = (J[present] for J in torch.func.jacfwd(self.instrument.read, (0, 1))(*at))
            # B is a root of the drift's covariance, and of electrode 32's noise, which all share.
            B = torch.cat([B * DRIFT, F.one_hot(present.nonzero()[:, 0]) * NOISE], 1)
            root = torch.linalg.cholesky(B @ B.T + NOISE**2 * torch.eye(len(B)))
            slope = torch.linalg.solve_triangular(root, slope.flatten(1), upper=False)
            J = torch.func.jacrev(self.tank.resistances)(0 * self.tank.grid[:, 0]).flatten(0, 1)
            squares, modes = torch.linalg.eigh(slope @ (J @ J.T) @ slope.T)
            modes = modes[:, squares > 0.03]  # In the others, objects are lost in the noise.
            whiten = torch.linalg.solve_triangular(root, modes.T, upper=False, left=False)
            self.whiteners[key] = whiten, modes.T @ slope
        return self.whiteners[key]

    def step(self, change: Tensor, image: Tensor) -> Tensor:
        """The network's input: the image (2), steps (3), their z-scores (3), sensitivities (2)."""
        _, resistive, conductive = self.tank.sample(image).softmax(0)
        contrast = 0.995 * (conductive - resistive)
        # The image's own doubt is the prior, so a step goes where that is.
        deviation = (conductive + resistive - contrast**2).sqrt().clamp(min=0.05)
        R, vjp = torch.func.vjp(self.tank.resistances, contrast)
        now, water = (self.instrument.read(r, self.instrument.errors) for r in (R, self.tank.water))
        whiten, slope = self.whitener(present := change.isfinite())
        misfit = whiten @ (change - (now - water))[present]
        drift = F.normalize(slope @ R.flatten(), dim=0)  # The water's drift scales all resistances.
        J = torch.vmap(vjp)((slope - drift.outer(drift @ slope)).view(-1, 16, 32))[0] * deviation
        squares, modes = torch.linalg.eigh((J @ J.T).double())
        J, weights = modes.float().T @ J, 1 / (squares.float().clamp(min=0) + DAMPINGS)
        steps, seen = (weights * (misfit @ modes).float()) @ J, weights @ J**2
        maps = [(3 * deviation * steps).asinh(), (steps / seen.sqrt()).asinh() / 2]  # Of size 1.
        maps = torch.cat([*maps, (seen[:2].sqrt() / deviation).log() / 2 + 1])
        maps = torch.from_numpy(self.to_pixels @ maps.T.numpy()).T.reshape(-1, 64, 64).float()
        return torch.cat([((image[1:] - image[0]) / 3).asinh(), maps]) * (PIXELS.norm(dim=2) < 1)

    def unexplained(self, voltages: Tensor, image: Tensor) -> Tensor:
        """The share of the readings that the image misses, in water within a factor of two."""
        _, resistive, conductive = 0.995 * self.tank.sample(image).softmax(0)
        R, present = self.tank.resistances(conductive - resistive), voltages.isfinite()
        ours, theirs = self.instrument.read(R, self.instrument.errors)[present], voltages[present]
        return (theirs - ours * (theirs.norm() / ours.norm()).clamp(0.5, 2)).norm() / theirs.norm()

    @torch.no_grad()
    def passes(self, network: nn.Module, change: Tensor, count: int, views: int) -> Iterator[tuple]:
        """Each pass's input, and its mean image over the views, for the readings' change."""
        image = START
        for _ in range(count):
            seen, turns = self.step(change, image), symmetries(views)
            logits = turned(network(turned(seen.expand(views, -1, -1, -1), turns)), turns.mT)
            yield seen, (image := logits.log_softmax(1).logsumexp(0).log_softmax(0))


def symmetries(count: int) -> Tensor:
    """(count, 2, 2) random rotations and reflections, spread evenly."""
    k = torch.arange(count) + torch.randint(2, ())
    a, side = (k / count + torch.rand(())) * 2 * torch.pi, (-1) ** k
    return torch.stack([a.cos(), -a.sin(), side * a.sin(), side * a.cos()], 1).view(-1, 2, 2)


def turned(images: Tensor, turns: Tensor) -> Tensor:
    images = F.grid_sample(images.float(), PIXELS @ turns[:, None], "bilinear", "border", False)
    return images.contiguous(memory_format=torch.channels_last)


class Conv(nn.Module):
    """Normalised and rectified. Its weights are a matrix, as the optimiser Muon needs them."""

    def __init__(self, inputs: int, outputs: int, size: int = 3, stride: int = 1) -> None:
        super().__init__()
        self.weight = nn.Linear(size * size * inputs, outputs).weight
        self.norm, self.size, self.stride = nn.BatchNorm2d(outputs), size, stride

    def forward(self, x: Tensor) -> Tensor:
        kernel = self.weight.unflatten(1, (self.size, self.size, -1)).permute(0, 3, 1, 2)
        return self.norm(F.conv2d(x, kernel, None, self.stride, (self.size - 1) // 2)).relu()


class UNet(nn.Module):
    def __init__(self, width: int, *coarser: int) -> None:
        super().__init__()
        self.before, self.after, self.below = Conv(width, width), Conv(width, width), None
        if coarser:
            down, up = Conv(width, coarser[0], 2, 2), Conv(coarser[0], width, 1)
            self.below = nn.Sequential(down, UNet(*coarser), up, nn.Upsample(scale_factor=2))

    def forward(self, x: Tensor) -> Tensor:
        x = x + self.before(x)
        x = x + self.below(x) if self.below else x
        return x + self.after(x)


def make_network() -> nn.Module:
    body = Conv(10, 48, 4, 2), UNet(48, 96, 128, 112), Conv(48, 32)
    return nn.Sequential(*body, nn.Conv2d(32, 12, 3, padding=1), nn.PixelShuffle(2)).eval()


def labels(image: Tensor) -> np.ndarray:  # 0 is water or outside, 1 resistive and 2 conductive.
    fine = F.interpolate(image[None], 256, mode="bilinear")[0]
    return np.where(OUTSIDE, 0, fine.argmax(0)).astype(np.uint8)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", type=Path, help="a folder with ref.mat and dataN.mat")
    parser.add_argument("out", type=Path, help="the folder for each N.npy and N.png")
    parser.add_argument("--weights", type=Path, default=WEIGHTS)
    given, network = parser.parse_args(), make_network()
    if not (paths := sorted(given.source.glob("data[0-9]*.mat"))):
        raise SystemExit(f"There is no dataN.mat in {given.source}.")
    network.load_state_dict(torch.load(given.weights))
    imaging = Imaging(given.source / "ref.mat")
    given.out.mkdir(parents=True, exist_ok=True)
    for path in paths:
        torch.manual_seed(0)
        voltages, name = load(path)[1], path.stem.removeprefix("data")
        level = 1 + voltages.isnan().all(0).sum() // 2
        if level > 7 or voltages.isfinite().sum() < 27 * 18:
            raise SystemExit(f"{path} lacks readings of electrodes 13 to 32, which level 7 has.")
        *_, (_, image) = imaging.passes(network, voltages - imaging.instrument.reference, *WHOLE)
        if (miss := imaging.unexplained(voltages, image)) > 0.5:
            raise SystemExit(f"{path}: {miss:.0%} unexplained. Check its units, order and NaNs.")
        np.save(given.out / f"{name}.npy", found := labels(image))
        Image.fromarray(COLOURS[np.where(OUTSIDE, 3, found)]).save(given.out / f"{name}.png")
        print(f"{path.name}: level {level}, {miss:.1%} unexplained; wrote {name}.npy, {name}.png")
