"""A neural operator for Darcy flow, trained in three ways, and then used to invert.

python examples/surrogate.py [--cells 32] [--steps 1500] [--output lightning_logs/surrogate]

With `--neuraloperator` the network is the FNO of that package, which you install yourself.
"""

import argparse
import json
import logging
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pytorch_lightning import LightningModule, Trainer
from torch import Tensor, nn
from torch.utils.data import DataLoader
from ufl import TestFunction, dx, exp, grad, inner

from nncontrol import Problem, Recipe, controls, data, fem, priors, report
from nncontrol.strategies import Phase, Strategy

QUIET = {"accelerator": "cpu", "logger": False, "enable_checkpointing": False}
QUIET |= {"enable_progress_bar": False, "enable_model_summary": False}
WELLS = np.array([(x, y) for x in np.arange(1, 8) / 8 for y in np.arange(1, 8) / 8])
NOISE = 0.01


def darcy(cells: int) -> tuple[fem.PDELayer, priors.Matern]:
    """−∇·(exp(m) ∇u) = 10 with u = 0 on the boundary, and the prior of m."""
    V = fem.FunctionSpace(fem.Mesh.rectangle((0, 0), (1, 1), cells), ("Lagrange", 1))
    u, v, m = fem.Function(V), TestFunction(V), fem.Function(V, name="m")
    residual = (exp(m) * inner(grad(u), grad(v)) - 10 * v) * dx(degree=2)
    layer = fem.PDELayer(residual, u, [m], [fem.DirichletBC(V, 0.0, "boundary")])
    return layer, priors.Matern(V, sigma=0.7, length=0.5)


class FNO(nn.Module):
    """A small Fourier neural operator (Li et al., 2021), from (batch, 1, n, n) to the same."""

    def __init__(self, width: int = 16, modes: int = 8, depth: int = 3) -> None:
        super().__init__()
        self.lift, self.modes = nn.Linear(3, width), modes
        self.local = nn.ModuleList(nn.Linear(width, width) for _ in range(depth))
        shape = depth, 2 * modes, modes, width, width
        self.spectral = nn.Parameter(torch.randn(shape, dtype=torch.complex64) / width)
        self.head = nn.Sequential(nn.Linear(width, 32), nn.GELU(), nn.Linear(32, 1))

    def forward(self, images: Tensor) -> Tensor:
        ticks = torch.linspace(0, 1, images.shape[-1])
        x = self.lift(torch.stack(torch.broadcast_tensors(images[:, 0], ticks, ticks[:, None]), -1))
        # The waves' period is longer than the square, whose sides are not joined.
        along_y = torch.exp(-4j * torch.arange(-self.modes, self.modes)[:, None] * ticks)
        along_x = along_y[self.modes :]
        for local, weights in zip(self.local, self.spectral, strict=True):
            spectrum = torch.einsum("byxc,lx,ky->bklc", x.cfloat(), along_x, along_y)
            spectrum = torch.einsum("bklc,klcd->bkld", spectrum, weights) / len(ticks) ** 2
            mixed = torch.einsum("bkld,ky,lx->byxd", spectrum, along_y.conj(), along_x.conj())
            x = nn.functional.gelu(local(x) + mixed.real)
        return self.head(x).movedim(-1, 1)


class Surrogate(nn.Module):
    """Stands in for the layer. A rectangle's P1 DoFs are the pixels of an image, row by row."""

    def __init__(self, network: nn.Module, space: fem.FunctionSpace) -> None:
        super().__init__()
        self.network, self.space, self.side = network, space, round(space.dim**0.5)

    def forward(self, m: Tensor) -> Tensor:
        return (
            self.network(m.reshape(-1, 1, self.side, self.side).float()).reshape(m.shape).double()
        )


def relative(found: Tensor, true: Tensor) -> Tensor:
    return ((found - true).norm(dim=-1) / true.norm(dim=-1)).mean()


class OnData(LightningModule):
    def __init__(self, surrogate: Surrogate, steps: int) -> None:
        super().__init__()
        self.surrogate, self.steps = surrogate, steps

    def training_step(self, batch: Any) -> Tensor:
        return relative(self.surrogate(batch.inputs), batch.states)

    def configure_optimizers(self) -> Any:
        adam = torch.optim.Adam(self.parameters())
        schedule = torch.optim.lr_scheduler.OneCycleLR(adam, 0.01, total_steps=self.steps)
        return [adam], [{"scheduler": schedule, "interval": "step"}]


class OnDerivatives(OnData):
    def training_step(self, batch: Any) -> Tensor:
        j = torch.randint(batch.directions.shape[1], ())
        along = batch.directions[:, j].contiguous()
        states, tangents = torch.func.jvp(self.surrogate, (batch.inputs,), (along,))
        return relative(states, batch.states) + relative(tangents, batch.tangents[:, j])


class OnResidual(OnData):
    def __init__(self, surrogate: Surrogate, steps: int, layer: fem.PDELayer, mean: Tensor) -> None:
        super().__init__(surrogate, steps)
        self.layer, self.norm = layer, fem.ResidualNorm(layer, mean)

    def training_step(self, m: Tensor) -> Tensor:
        return self.norm(self.layer.residual_at(self.surrogate(m), m)).mean()


def train(way: str, network: nn.Module, solved: data.OperatorData, steps: int) -> Surrogate:
    layer, prior, loader = solved.layer, solved.prior, solved.train_dataloader()
    surrogate = Surrogate(network, layer.space)
    if way == "residual":  # It needs no solves, so every step gets new draws.
        loader = DataLoader(range(steps), collate_fn=lambda _: prior.sample(solved.batch_size))
        module = OnResidual(surrogate, steps, layer, prior.mean)
    else:
        module = {"data": OnData, "derivatives": OnDerivatives}[way](surrogate, steps)
    Trainer(max_steps=steps, max_epochs=-1, **QUIET).fit(module, loader)
    return surrogate.requires_grad_(False)


def errors(surrogate: Surrogate, unseen: data.OperatorData) -> tuple[float, float]:
    """Those of the states and of their derivatives."""
    inputs, states, directions, tangents = unseen.examples
    found, slopes = torch.func.jvp(surrogate, (inputs,), (directions[:, 0],))
    return relative(found, states).item(), relative(slopes, tangents[:, 0]).item()


def invert(
    layer: fem.PDELayer,
    prior: priors.Matern,
    readings: Tensor,
    surrogate: Surrogate | None = None,
    optimizer: str = "lbfgs",
) -> tuple[Tensor, np.ndarray]:
    """The most probable m, and the objective at each solve of the PDE on the way."""
    wells = data.Measurements(layer.space, WELLS, readings, sigma=NOISE)
    sensors, objectives = fem.PointSensors(layer.space, WELLS), {}

    def problem(model: nn.Module) -> Problem:
        return Problem(model, {"m": controls.FieldControl(layer.space, prior=prior)}, wells)

    def note(_: Any, inputs: tuple[Tensor], state: Tensor) -> None:
        m, misfit = (
            inputs[0].detach(),
            ((sensors(state.detach()) - readings) / NOISE).square().sum(),
        )
        objectives[m.numpy().tobytes()] = float(misfit) + float(prior.penalty(m))

    phases = [Phase("true", Recipe(optimizer, 300), problem=problem(layer))]
    if surrogate is not None:
        phases.insert(0, Phase("surrogate", Recipe("lbfgs", 300)))
    strategy = Strategy(problem(surrogate or layer), phases)
    with layer.register_forward_hook(note):
        Trainer(callbacks=[strategy], **QUIET).fit(strategy.control)
    return strategy.problem.control.value().detach(), np.array([*objectives.values()])


def solves_needed(*runs: np.ndarray) -> list[int]:
    """For each run, until its objective is within 1 % of where the worst of them ends."""
    goal = 1.01 * max(run.min() for run in runs)
    return [int((run <= goal).argmax()) + 1 for run in runs]


def measure(layer: fem.PDELayer, truth: Tensor) -> Tensor:
    exact = fem.PointSensors(layer.space, WELLS)(layer(truth))
    return exact + NOISE * torch.randn_like(exact)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in {"cells": 32, "steps": 1500, "count": 128, "inversions": 8}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--output", type=Path, default="lightning_logs/surrogate")
    parser.add_argument("--neuraloperator", action="store_true")
    given = parser.parse_args()

    def network() -> nn.Module:
        torch.manual_seed(0)
        if not given.neuraloperator:
            return FNO()
        from neuralop import models

        return models.FNO(n_modes=(12, 12), in_channels=1, out_channels=1, hidden_channels=16)

    (layer, prior), name = darcy(given.cells), f"{given.cells}_cells_{given.count}"
    solved = data.OperatorData(
        layer, prior, given.count, given.output / f"{name}.npz", directions=4
    )
    path = given.output / f"{name}_unseen.npz"
    unseen = data.OperatorData(layer, prior, given.count, path, directions=1, seed=1)
    ways = "data", "derivatives", "residual"
    surrogates = {way: train(way, network(), solved, given.steps) for way in ways}

    torch.manual_seed(0)
    truths = unseen.examples.inputs[: given.inversions]
    surveys, starts = [measure(layer, truth) for truth in truths], {"none": None} | surrogates
    summary: dict[str, dict[str, float]] = {way: {} for way in starts}
    for way in ways:
        summary[way]["state"], summary[way]["derivative"] = errors(surrogates[way], unseen)
    for optimizer in ("lbfgs", "gauss_newton"):
        counts = [
            solves_needed(*(invert(layer, prior, y, one, optimizer)[1] for one in starts.values()))
            for y in surveys
        ]
        for way, count in zip(starts, np.mean(counts, axis=0), strict=True):
            summary[way][optimizer] = count

    print("Relative errors on unseen inputs, and the true solves that an inversion takes:")
    for way, row in summary.items():
        print(f"{way:12}", ", ".join(f"{name} {number:.3g}" for name, number in row.items()))
    (given.output / "summary.json").write_text(json.dumps(summary, indent=2))
    m, state, V = truths[0], unseen.examples.states[0], layer.space
    misses = {f"Error, trained on {way}": one(m) - state for way, one in surrogates.items()}
    most = max(miss.abs().max().item() for miss in misses.values())
    scale = {"limits": (-most, most), "diverging": True}
    panels = {"An unseen state": (V, state)} | {k: (V, x, scale) for k, x in misses.items()}
    report.field_figure(panels).savefig(given.output / "surrogate.png")


if __name__ == "__main__":
    logging.disable(logging.INFO)  # Lightning would greet each of many fits.
    warnings.filterwarnings("ignore", ".*LeafSpec")
    main()
