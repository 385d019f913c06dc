"""How much of the truth ±2σ covers, for a network under `priors.Weights("evidence")`.

Each data set has its own sensors, noise and initial weights. `--draws N` takes the mean and the
deviation from `nncontrol.sample` too.
"""

import argparse
import logging
import time
import warnings

import numpy as np
import torch
import ufl
from pytorch_lightning import Trainer
from ufl import TestFunction, dx, grad, inner

import nncontrol
from nncontrol import Problem, Recipe, controls, fem, networks, optim, priors
from nncontrol.data import Measurements
from nncontrol.strategies import PhysicsInformed

V = fem.FunctionSpace(fem.Mesh.rectangle((0, 0), (1, 1), 16), ("Lagrange", 1))
u, v, BCS = fem.Function(V), TestFunction(V), [fem.DirichletBC(V, 0.0, "boundary")]
SENSORS, NOISE = 40, 0.01  # of the largest reading


def conduction(kappa, load, inputs=()):
    return fem.PDELayer((kappa * inner(grad(u), grad(v)) - load * v) * dx(degree=2), u, inputs, BCS)


def field(true_kappa, kind, network):
    """The layer, the true state, a control, a function that gives its values, and the true ones."""
    truth, kappa = V.interpolate(lambda x: true_kappa(*x.T)), fem.Function(V)
    layer = conduction(kappa, 10, [kappa])
    control = kind(V, network, lower=0, prior=priors.Weights("evidence"))
    return layer, layer(truth), control, control.value, truth


def law(true_kappa):
    state = conduction(true_kappa(u, ufl), 19)()
    mlp = networks.MLP(1, 1, width=8, activation="tanh")
    module = networks.Scaled(networks.Positive(mlp), [(0, 1)])
    control = controls.ModuleControl(module, prior=priors.Weights("evidence"))
    operands = torch.linspace(0, state.max(), 50, dtype=torch.float64)
    layer, truth = conduction(fem.Law(module, u), 19), true_kappa(operands, torch)
    return layer, state, control, lambda: control.at(operands), truth


def paper(x, y):
    return 1 + 2 * x + 3 * y**2


def bump(x, y):
    return 1 + 2 * np.exp(-((x - 0.6) ** 2 + (y - 0.35) ** 2) / 0.06)


def wavy(u, functions):
    return 1 + u**2 + 0.5 * functions.sin(5 * u)


def step(u, functions):
    return 1.5 + 0.5 * functions.tanh(10 * (u - 0.4))


CASES = {
    "field": lambda: field(paper, controls.NeuralControl, networks.MLP),
    "bump": lambda: field(bump, controls.NeuralControl, networks.MLP),
    "decoder": lambda: field(bump, controls.GeneratedControl, networks.ConvDecoder),
    "law": lambda: law(wavy),
    "step": lambda: law(step),
}


def trial(case, seed, draws):
    """The share covered, the error and the mean deviation; then the same for any draws."""
    torch.manual_seed(seed)
    random, (layer, state, control, values, truth) = np.random.default_rng(seed), CASES[case]()
    points = random.uniform(0.05, 0.95, (SENSORS, 2))
    exact = fem.PointSensors(V, points)(state).numpy()
    sigma = NOISE * exact.max()
    data = Measurements(V, points, exact + random.normal(0, sigma, SENSORS), sigma=sigma)
    problem = Problem(layer, {"kappa": control}, data)
    strategy = PhysicsInformed(problem, Recipe("gauss_newton", 300))
    Trainer(callbacks=[strategy], accelerator="cpu", barebones=True).fit(control)
    assert strategy.stop_reason == "converged", strategy.stop_reason
    estimates = [(values().detach(), optim.laplace(problem).std(values()))]
    if draws:
        found = nncontrol.sample(problem, draws, chains=2, seed=seed, progress=False)["kappa"]
        found = found.flatten(0, 1)
        if isinstance(control, controls.ModuleControl):
            found = torch.stack([control.assign(w) or values().detach() for w in found])
        estimates.append((found.mean(0), found.std(0)))
    return [
        [((m - truth).abs() < 2 * s).double().mean(), (m - truth).square().mean().sqrt(), s.mean()]
        for m, s in estimates
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--sets", type=int, default=20)
    parser.add_argument("--first", type=int, default=0, help="the first data set's seed")
    parser.add_argument("--draws", type=int, default=0)
    flags = parser.parse_args()
    logging.disable(logging.INFO)
    warnings.simplefilter("ignore")
    for case in flags.cases:
        began = time.perf_counter()
        results = np.array(
            [
                trial(case, seed, flags.draws)
                for seed in range(flags.first, flags.first + flags.sets)
            ]
        )
        for method, rows in zip(("Laplace", "draws"), results.swapaxes(0, 1), strict=False):
            covered, error, deviation = rows.mean(0)
            print(
                f"{case:8} {method:8} covers {covered:.1%} (least {rows[:, 0].min():.0%}), "
                f"error {error:.3f}, deviation {deviation:.3f}"
            )
        print(f"{(time.perf_counter() - began) / flags.sets:.1f} s for each data set", flush=True)


if __name__ == "__main__":
    main()
