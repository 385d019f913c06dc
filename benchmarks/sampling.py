"""Effective samples per second of processor time, and how the sampler fares on finer meshes.

python benchmarks/sampling.py [--full]

The subsurface example has ten times its noise here, to be quick. --full takes it as it is.
"""

import runpy
import sys
import time
import warnings
from dataclasses import replace

from common import ROOT, duration, print_machine, print_table, use_threads

use_threads(1)

import numpy as np  # noqa: E402
import torch  # noqa: E402

from nncontrol import Problem, sample  # noqa: E402
from nncontrol.controls import FieldControl, VectorControl  # noqa: E402
from nncontrol.data import DofData, Measurements  # noqa: E402

EXAMPLE = runpy.run_path(str(ROOT / "examples" / "subsurface.py"))


class Bend(torch.nn.Module):
    def forward(self, x):
        return torch.stack([x[0], x[1] - x[0] ** 2])


def banana():
    data = DofData([[0.0], [1.0]], [0.5, 0.0], sigma=[1.0, 0.4])
    return Problem(Bend(), {"x": VectorControl([0.0, 0.0])}, data)


def subsurface(cells, readings, sigma, lower=None):
    layer, prior = EXAMPLE["darcy_flow"](cells)
    data = Measurements(layer.space, EXAMPLE["WELLS"], readings, sigma=sigma)
    return Problem(layer, {"m": FieldControl(prior.space, prior=prior, lower=lower)}, data)


def row(name, problem, count):
    began = time.process_time()
    draws = sample(problem, count, chains=1, progress=False)
    seconds, (sizes,) = time.process_time() - began, draws.ess.values()
    # The tuned step would hide a fall in acceptance, so some more draws take the same on any mesh.
    draws._sampler = replace(draws._sampler, steps=np.full(1, 0.3), draws=(), statistics=())
    fixed = sample(problem, 50, chains=1, resume=draws, progress=False)
    middle, least = np.median(sizes), float(sizes.min())
    return [
        name,
        f"{sizes.numel():,}",
        f"{fixed.acceptance:.2f}",
        f"{draws.solves / count:.1f}",
        f"{middle / count:.2f} ({least / count:.2f})",
        duration(seconds),
        f"{middle / seconds:.3g} ({least / seconds:.3g})",
    ]


def rows(full):
    _, readings, sigma = EXAMPLE["simulate"](0)
    sigma, count = (sigma, 500) if full else (10 * sigma, 150)
    for cells in (8, 16, 32):
        yield row(f"subsurface, {cells}²", subsurface(cells, readings, sigma), count)
    yield row("subsurface, 8², m ≥ −1", subsurface(8, readings, sigma, -1.0), count)
    yield row("banana", banana(), 1000)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The (chains disagree|effective sample size)")
    print_machine()
    header = ["posterior", "unknowns", "acceptance at step 0.3", "solves a draw"]
    header += ["ESS a draw", "time", "ESS/s"]
    title = "Sampling: one chain, set-up and warm-up included. ESS is the median (the least)"
    print_table(title, header, rows("--full" in sys.argv))
