"""Trains the network on simulations. The only measurement that it reads is the water's."""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image, ImageDraw
from reconstruct import WEIGHTS, Imaging, make_network, symmetries, turned
from scipy.ndimage import distance_transform_edt
from tank import DRIFT, NOISE, SIZE, Tank
from torch import Tensor, nn

CIRCLE = np.exp(2j * np.pi * np.arange(60) / 60)


def outline(rng: np.random.Generator) -> np.ndarray:
    """A circle, a polygon, a star or a blob, perhaps stretched, as complex corners."""
    n, waves = rng.choice([3, 4, 4, 4, 5, 6, 7, 8]), np.arange(2, 6)
    corners = np.exp(2j * np.pi * (np.arange(n) + 0.5) / n)
    rough = corners * np.exp(rng.normal(0, 0.15, n) + 1j * rng.normal(0, 1.2 / n, n))
    star = np.c_[corners, corners * np.exp(1j * np.pi / n) * rng.uniform(0.3, 0.7)].ravel()
    bumps = CIRCLE[:, None] ** waves @ (rng.normal(0, 0.3, 8).view(complex) / waves)
    z = [CIRCLE, corners, rough, star, CIRCLE * np.exp(bumps.real)]
    z = z[rng.choice(5, p=[0.3, 0.27, 0.23, 0.05, 0.15])]
    return z.real + 1j * z.imag * rng.choice([1, rng.uniform(0.3, 1)], p=[0.65, 0.35])


def shape(rng: np.random.Generator) -> list[tuple[np.ndarray, int]]:
    """Outlines to fill (1) or cut out (0): one alone, one with a notch, or bars as in L, T, X."""
    if rng.random() < 0.85:
        notch = outline(rng) * rng.uniform(0.5, 1) + rng.uniform(0.5, 1) * rng.choice(CIRCLE)
        return [(outline(rng), 1), (notch, 0)][: 1 + (rng.random() < 0.15)]
    bar = CIRCLE if rng.random() < 0.4 else (1 + 1j) * CIRCLE[::15]
    bar = bar.real + 1j * bar.imag * rng.uniform(0.2, 0.4)
    turns = 1j ** (np.arange(3) + rng.choice([0, 0.3]) * rng.normal(size=3))[: 2 + rng.integers(2)]
    return [((bar * rng.uniform(0.7, 1) + rng.choice([-0.6, 0, 0.6])) * t, 1) for t in turns]


def drawn(parts: list[tuple[np.ndarray, int]], scale: complex, centre: complex) -> np.ndarray:
    canvas = Image.new("1", (256, 256))
    for corners, filled in parts:
        ImageDraw.Draw(canvas).polygon((corners * scale + centre).view(float).tolist(), filled)
    return np.array(canvas)


def objects(rng: np.random.Generator) -> Tensor:
    """(3, 256, 256) masks of the water and of up to five objects, which touch nothing."""
    labels = np.zeros((256, 256), int)
    room = rng.uniform(112, 128) - np.hypot(*np.mgrid[-127.5:128, -127.5:128])
    for _ in range(rng.choice(6, p=[0.01, 0.16, 0.38, 0.3, 0.11, 0.04])):
        parts, radius = shape(rng), rng.uniform(14, 52) * rng.choice(CIRCLE)
        scale = 40 * radius * np.sqrt(np.pi / (drawn(parts, 40, 128 + 128j).sum() + 100))
        for attempt in range(30):
            mask = drawn(parts, scale * 0.99**attempt, rng.uniform(20, 236, 2) @ [1, 1j])
            if mask.any() and room[mask].min() > 4:
                labels[mask], room = rng.integers(1, 3), room.clip(0, distance_transform_edt(~mask))
                break
    return F.one_hot(torch.tensor(labels), 3).permute(2, 0, 1).float()


def measure(imaging: Imaging, tank: Tank, masks: Tensor, rng: np.random.Generator) -> Tensor:
    """The change of the readings from the water's, with errors of a random severity."""
    severity, instrument, water = rng.lognormal(-0.2, 0.6), imaging.instrument, imaging.tank.water

    def error(*shape: int) -> Tensor:
        return torch.from_numpy(rng.normal(0, severity * rng.lognormal(0, 0.4), shape))

    # Objects are neither perfect nor uniform, and the water is not evenly warm.
    smooth = tank.sample(F.interpolate(error(1, 3, 5, 5).float(), 64, mode="bicubic")[0])
    purity = 1 - (torch.tensor(rng.uniform(-7, -2.5, (2, 1))) + smooth[:2]).exp().clamp(1e-4, 0.3)
    resistive, conductive = tank.sample(F.avg_pool2d(masks[1:], 3, 1, 1)) * purity
    contrast = conductive - resistive + 0.003 * smooth[2] * (1 - conductive - resistive)
    change = (tank.resistances(contrast) - tank.water) * (1 + 0.003 * error(16, 32))
    before = instrument.errors + 0.1 * SIZE * error(len(SIZE)) * (DRIFT > 0)
    after = (water + change) * rng.lognormal(0, 0.08), before + DRIFT * error(len(DRIFT))
    noise = NOISE * (error(76, 30) + error(76, 1))
    return instrument.read(*after) - instrument.read(water, before) + noise


def at_level(imaging: Imaging, change: Tensor, level: int) -> Tensor:
    """Without the readings and injections of electrodes 1 to 2 (level - 1)."""
    gone = imaging.instrument.currents[:, : 2 * level - 2].any(1, keepdim=True)
    return change.masked_fill(gone | (torch.arange(30) < 2 * level - 2), torch.nan)


def episode(imaging: Imaging, tank: Tank, network: nn.Module, passes: int, seed: int) -> list:
    """The network's input at each pass over one simulation, each with the truth."""
    masks = objects(rng := np.random.default_rng(seed))
    change = at_level(imaging, measure(imaging, tank, masks, rng), rng.integers(1, 8))
    inputs, truth = imaging.passes(network, change, passes, 1), F.avg_pool2d(masks, 4)
    return [torch.cat([seen, truth]).half().numpy() for seen, _ in inputs]


def train(imaging: Imaging, rounds: int, size: int, bfloat16: bool) -> nn.Module:
    """Each round simulates with the present network, so that it learns to mend its own faults."""
    torch.manual_seed(0)
    network, tank, examples = make_network(), Tank(64), []
    matrices = [p for p in network.parameters() if p.ndim == 2]
    muon = torch.optim.Muon(matrices, adjust_lr_fn="match_rms_adamw")
    optimizers = muon, torch.optim.AdamW(p for p in network.parameters() if p.ndim != 2)
    for level in range(1, 8):  # Once, before the two workers that simulate are started.
        imaging.whitener(at_level(imaging, torch.zeros(76, 30), level).isfinite())
    for k in range(rounds):
        seeds, losses = range(k * size, (k + 1) * size), []
        simulate = partial(episode, imaging, tank, network.eval(), min(k + 1, 5))
        episodes = torch.utils.data.DataLoader(seeds, None, collate_fn=simulate, num_workers=2)
        examples = [*examples, *(example for one in episodes for example in one)][-40_000:]
        for step in range(k * size, (k + 1) * size):
            batch = np.stack([examples[i] for i in torch.randint(len(examples), (32,))])
            seen, truth = turned(torch.tensor(batch), symmetries(32)).split([10, 3], 1)
            with torch.autocast("cpu", enabled=bfloat16):
                losses.append(F.cross_entropy(network.train()(seen).float(), truth))
            losses[-1].backward()
            rate = 3e-3 * min(step / 50, 1, 1.25 * (1 - step / (rounds * size)))
            for optimizer in optimizers:
                optimizer.param_groups[0]["lr"] = rate
                optimizer.step()
                optimizer.zero_grad()
        print(f"Round {k + 1} of {rounds}: loss {torch.stack(losses).mean():.4f}", flush=True)
    return network


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with ref.mat")
    parser.add_argument("--weights", type=Path, default=WEIGHTS, help="the file to write")
    parser.add_argument("--rounds", type=int, default=32)
    parser.add_argument("--size", type=int, default=500, help="simulations and steps in a round")
    parser.add_argument("--float32", action="store_true", help="for processors without bfloat16")
    given = parser.parse_args()
    given.weights.parent.mkdir(parents=True, exist_ok=True)
    network = train(Imaging(given.data / "ref.mat"), given.rounds, given.size, not given.float32)
    torch.save(network.half().state_dict(), given.weights)
