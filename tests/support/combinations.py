"""One small problem, with a switch for each row of the table in docs/combinations.md.

As a script, it trains the cases that it is given on several processes, and writes their losses.
"""

import itertools
import json
import os
import re
import sys
from pathlib import Path

import numpy as np
import torch
import ufl
from pytorch_lightning import Trainer
from torch import nn
from torch.nn.utils import parameters_to_vector
from ufl import curl, dot, grad

import nncontrol
from nncontrol import Problem, Recipe, controls, fem, optim, priors
from nncontrol.data import DofData, Measurements
from nncontrol.networks import MLP
from nncontrol.strategies import PhysicsInformed

# Each pair of features that go together is in one of these. Second derivatives, which come with our
# optimisers, would take minutes in the first.
_ANYWHERE = "priors families real periodic robust experiments"
_STEPS = "times history"
_MODELS = "networks densities laws"
CASES = [
    f"{_ANYWHERE} {_MODELS} {_STEPS} feedback shapes mini-batches processes",
    f"{_ANYWHERE} {_MODELS} eigenvalues shapes constraints optimisers processes",
    f"{_ANYWHERE} {_MODELS} {_STEPS} feedback laplace mini-batches",
    f"{_MODELS} {_STEPS} feedback eigenvalues laplace constraints optimisers processes",
    f"{_ANYWHERE} {_STEPS} sampling laplace optimisers processes",
    "priors experiments eigenvalues sampling laplace mini-batches",
    "priors sampling constraints",
    "networks laws feedback sampling",
    f"complex {_ANYWHERE} {_MODELS} shapes mini-batches processes",
    "complex families real periodic eigenvalues constraints optimisers",
    "complex priors robust sampling laplace optimisers",
    f"priors robust experiments {_MODELS} times constraints optimisers ranks",
    "priors robust optimisers ranks",
    "priors experiments mini-batches ranks",
]
# What an error calls a feature.
WORDS = {
    "networks": "NeuralControl",
    "densities": "DensityControl",
    "shapes": "[Ss]hape|mesh",
    "laws": "law",
    "feedback": "policy|feedback|TimeStepper",
    "eigenvalues": "EigenLayer",
    "complex": "Complex",
    "times": "TimeStepper",
    "history": "history|TimeStepper",
    "families": "not of Lagrange",
    "real": "not of Lagrange",
    "mini-batches": "batch_size",
    "optimisers": "(?i:lbfgs)",
    "laplace": "Laplace|[Ee]rror bars",
    "sampling": "[Ss]ampl",
    "processes": "devices",
    "ranks": "distributed|MPI ranks",
}
PAGE = Path(__file__).parents[2] / "docs" / "combinations.md"
STEPPED = {"times", "feedback", "history"}
TIMES, LOADS = [0.0, 0.1, 0.3], {"a": 1.0, "b": 2.0, "c": 1.5, "d": 0.5}
SENSORS, SIGMA = [[0.1, 0.1], [0.45, 0.2], [0.8, 0.15]], 0.01
WEIGHTS = 0.03
dx = ufl.dx(degree=2)


class Formula(nn.Module):
    def __init__(self):
        super().__init__()
        self.slope = nn.Parameter(torch.tensor(0.5, dtype=torch.float64))

    def forward(self, x):
        return 1 + self.slope * x**2


class Policy(nn.Module):
    def __init__(self, space):
        super().__init__()
        self.sensors = sensors(space)
        self.gains = nn.Parameter(torch.tensor([-2.0, 1.0, 0.5], dtype=torch.float64))

    def forward(self, t, state):
        return t + self.gains @ self.sensors(state)


class Afterwards(nn.Module):
    """The modes of what a stepper leaves behind."""

    def __init__(self, stepper, eigen):
        super().__init__()
        self.stepper, self.eigen, self.space = stepper, eigen, eigen.space

    def forward(self, *values):
        return self.eigen(self.stepper(*values)[..., -1, :])


def plate(cells):
    """The unit square, distorted so that no eigenvalue is repeated."""
    grid = fem.Mesh.rectangle((0, 0), (1, 1), cells)
    x, y = grid.points.T
    return grid.moved(grid.points + np.outer(x * (1 - x) * y * (1 - y), [0.6, 0.3]))


def first_part(space):
    return space.sub(0) if space.ufl_element().num_sub_elements else space


def sensors(space):
    """They lie where the mesh does not move."""
    read, points = fem.PointSensors(space, SENSORS), torch.tensor(space.mesh.points)
    return lambda state: read(state, points)


def make_layer(on, mesh, law):
    """From a conductivity k, a field f, the points and a load. `law` maps an operand to UFL."""
    sides = {"periodic": [("left", "right")]} if "periodic" in on else {}
    elements = [("P", 1), *[("N1curl", 1)] * ("families" in on), *[("Real", 0)] * ("real" in on)]
    W = fem.FunctionSpace(
        mesh, elements if elements[1:] else elements[0], complex="complex" in on, **sides
    )
    w, f = fem.Function(W), fem.Function(fem.FunctionSpace(mesh, ("P", 1), **sides), name="f")
    k, load, g = fem.Constant(mesh, name="k"), fem.Constant(mesh, 1.0), fem.Constant(mesh, 0.0)
    inputs = [k, f, *[mesh] * ("shapes" in on), *[load] * ("experiments" in on)]
    bcs, tests = [fem.DirichletBC(first_part(W), 0.0, "top")], ufl.TestFunctions(W)
    tests = [ufl.conj(test) for test in tests] if "complex" in on else tests
    trials, u, v = ufl.TrialFunctions(W), ufl.split(w)[0], tests[0]

    def stiffness(parts, conductivity):
        total = conductivity * dot(grad(parts[0]), grad(v))
        if "complex" in on:
            total += 0.3j * (parts[0].dx(0) * v - parts[0] * v.dx(0))
        if "families" in on:
            E, F = parts[1], tests[1]
            total += 9 * dot(E, F) + curl(E) * curl(F) + E[0] * v + parts[0] * F[0]
        if "real" in on:
            total += parts[-1] * v + parts[0] * tests[-1]
        return total * dx

    if "eigenvalues" in on and not on & STEPPED:
        a, m = stiffness(trials, k * law(f)), (load + f) * trials[0] * v * dx
        return fem.EigenLayer(a, m, 2, inputs, bcs), f.space
    source = 5 * load * f + g * ufl.SpatialCoordinate(mesh)[0]
    residual = (
        stiffness(ufl.split(w), k * law(ufl.real(u)))
        - (1 + 1j if "complex" in on else 1) * source * v * dx
    )
    if "real" in on:
        residual -= 0.4 * tests[-1] * dx
    if not on & STEPPED:
        return fem.PDELayer(residual, w, inputs, bcs), f.space
    options = {"inputs": inputs, "bcs": bcs, "series": [f] * ("times" in on), "initial": 0.0}
    if "feedback" in on:
        options["feedback"] = {g: Policy(first_part(W))}
    if "history" in on:
        past = fem.Function(fem.FunctionSpace(mesh, ("Quadrature", 2)), name="past")
        options["history"] = {past: (new := past / 2 + u * law(u))}
        residual += new * v * dx
    stepper = fem.TimeStepper.theta(residual, w, TIMES, theta=1, mass=u * v * dx, **options)
    if "eigenvalues" not in on:
        return stepper, f.space
    eigen = fem.EigenLayer(stiffness(trials, 1 + u), trials[0] * v * dx, 2, [w], bcs)
    return Afterwards(stepper, eigen), f.space


class Combined(Problem):
    """The data and every penalty agree with the parameters `truth`, which are thus the optimum."""

    def __init__(self, features: str, cells: int = 4):
        self.on = on = set(features.split())
        on |= {"experiments"} if on & {"mini-batches", "processes"} else set()
        torch.manual_seed(0)
        self.mesh, law = plate(cells), Formula()
        layer, V = make_layer(on, self.mesh, lambda x: fem.Law(law, x) if "laws" in on else 1)
        prior = priors.Gaussian(1.0, 0.2) if "priors" in on else None
        self.k = controls.ScalarControl(1.0, lower=0.1, prior=prior)
        if "shapes" in on:  # The filter and the prior are those of the first shape.
            V = V.on(self.mesh.moved(self.mesh.points))
        parts = {"k": self.k, "f": self._field(V)}
        if "shapes" in on:
            parts["shape"] = controls.ShapeControl(self.mesh, "top", fixed=lambda x: x[:, 1] < 0.3)
        if "laws" in on:
            parts["law"] = controls.ModuleControl(law)
        for policy in (module for module in layer.modules() if isinstance(module, Policy)):
            parts["policy"] = controls.ModuleControl(policy)
        self.weighted = {}  # For each control with a prior on its weights: those, as they are now.
        for part in parts.values() if "sampling" in on else ():
            if isinstance(part, controls.NeuralControl | controls.ModuleControl):
                part.prior = priors.Weights(WEIGHTS)
                self.weighted |= {p: p.detach().clone() for p in part.parameters()}
        experiments = LOADS if "experiments" in on else None
        self.sensors = sensors(first_part(layer.space))
        with torch.no_grad():
            self.targets = [part.value().clone() for part in parts.values()]
            self.exact = self.read(Problem(layer, parts, experiments=experiments).control())
        self.readings = self.exact.clone()
        self.readings.view(-1)[0] += 1e7 * SIGMA * ("robust" in on)
        misfit = optim.student_t if "robust" in on else None
        super().__init__(layer, parts, self._data(layer), experiments=experiments, misfit=misfit)
        if "constraints" in on:
            self.constraints = self._constraints
        self.parameters = list(self.control.parameters())
        self.truth = parameters_to_vector(self.parameters).detach()
        self.go_to(self.truth + 0.02 * torch.randn_like(self.truth))

    def _field(self, V):
        on, given = self.on, {"lower": 0.0, "upper": 1.0}
        given["times"] = TIMES if "times" in on else None
        if "networks" in on:
            field = controls.NeuralControl(V, MLP(2 + ("times" in on), 1, 2, 1, "tanh"), **given)
        else:
            if "priors" in on and "densities" not in on:
                plain = priors.Gaussian(0.5, 0.1)
                given["prior"] = plain if "times" in on else priors.Matern(V, 0.1, 2.0, 0.5)
            field = controls.FieldControl(V, 0.5, **given)
        radius = 1.2 / np.sqrt(len(self.mesh.cells) / 2)
        return controls.DensityControl(field, radius, sharpness=2) if "densities" in on else field

    def read(self, state):
        if "eigenvalues" in self.on:
            return torch.cat(
                [state.values / 10, self.sensors(state.modes[..., 0, :]).abs() ** 2], -1
            )
        return self.sensors(state[..., -1, :] if self.on & STEPPED else state) / self.k.value()

    def _data(self, layer):
        if "eigenvalues" in self.on:
            return DofData(np.arange(5.0), self.readings, sigma=SIGMA)
        values, count = self.readings.flatten(), self.readings.numel()
        return Measurements(
            first_part(layer.space),
            SENSORS * (count // 3),
            values,
            times=TIMES[-1:] * count if self.on & STEPPED else None,
            experiments=np.repeat(list(LOADS), 3) if "experiments" in self.on else None,
            sigma=SIGMA,
        )

    def observe(self, state):
        if "eigenvalues" in self.on:
            return self.read(state)
        # It reads a control, as an integral over a shape must.
        return super().observe(state) / self.k.value()

    def regularization(self, *values):
        return optim.squares(self._distances(values))

    def _distances(self, values):
        return 30 * torch.cat(
            [(a - b).flatten() for a, b in zip(values, self.targets, strict=True)]
        )

    def _constraints(self, state, *values):
        total, exact = (x.abs().square().sum() for x in (self.read(state), self.exact))
        sampled = "sampling" in self.on  # It takes no nonlinear equality.
        return {"sum": optim.at_most(total, 1.5 * exact) if sampled else optim.equal(total, exact)}

    def go_to(self, vector):
        with torch.no_grad():
            pieces = vector.split([p.numel() for p in self.parameters])
            for parameter, piece in zip(self.parameters, pieces, strict=True):
                parameter.copy_(piece.view_as(parameter))

    def residuals(self):
        """The readings' and the regularisation's, without the data modules or a strategy."""
        readings = (self.read(self.control()) - self.readings).flatten() / SIGMA
        readings = torch.view_as_real(readings).flatten() if readings.is_complex() else readings
        return readings, self._distances(self.control.values().values())

    def objective(self):
        readings, distances = self.residuals()
        terms = 5 * torch.log1p(readings**2 / 4) if "robust" in self.on else readings**2
        return terms.sum() + distances.square().sum() + self.penalty()

    def penalty(self):
        total = sum(
            ((p - mean) / WEIGHTS).square().sum() / (mean.square().mean() if p.ndim > 1 else 1)
            for p, mean in self.weighted.items()
        )
        for name, value in self.control.values().items():
            if isinstance(
                prior := getattr(self.control.unknown(name), "prior", None), priors.Prior
            ):
                total = total + prior.penalty(value).value
        return total

    def plain_readings(self):
        """On a mesh that was moved beforehand, with the law in UFL, one experiment at a time."""
        values, on = self.control.values(), self.on - {"shapes"}
        mesh = self.mesh.moved(values["shape"].detach()) if "shape" in values else self.mesh
        slope = fem.Constant(mesh, values["law"].item()) if "law" in values else 0
        layer, _ = make_layer(on, mesh, lambda x: 1 + slope * x**2)
        for policy in (module for module in layer.modules() if isinstance(module, Policy)):
            policy.gains.data = values["policy"].detach()
        loads = [[load] for load in LOADS.values()] if "experiments" in on else [[]]
        rows = [self.read(layer(values["k"], values["f"], *load)) for load in loads]
        return torch.stack(rows).view_as(self.exact)


def train(problem, optimizer, steps, *callbacks, resume=None, lr=1e-3, **options):
    batch = 2 if "mini-batches" in problem.on else None
    recipe = Recipe(optimizer, steps, {"lr": lr} if optimizer == "adam" else {}, batch_size=batch)
    quiet = ("logger", "enable_progress_bar", "enable_model_summary", "enable_checkpointing")
    strategy, options = PhysicsInformed(problem, recipe), dict.fromkeys(quiet, False) | options
    trainer = Trainer(callbacks=[strategy, *callbacks], accelerator="cpu", **options)
    trainer.fit(problem.control, ckpt_path=resume)
    return strategy


def losses(case, **options):
    """The first few of a case, with each optimiser that it has; with a law, only the cheapest."""
    ours = ["lbfgs", *["gauss_newton", "newton_cg"] * ("laws" not in case)] * ("optimisers" in case)
    runs = (train(Combined(case), optimizer, 2, **options) for optimizer in ours or ["adam"])
    return [loss for run in runs for loss in run.history["loss"].tolist()]


def use(case, **options):
    """Does what the case's features ask for."""
    if "sampling" in case:
        return nncontrol.sample(Combined(f"{case} priors"), 1)
    return optim.laplace(Combined(case)) if "laplace" in case else losses(case, **options)


def check_names(case, error):
    assert all(re.search(WORDS.get(name, name), error) for name in case.split()), (case, error)


def read_table():
    """For each feature: its title, those that it does not go with, and those with a limit."""
    rows = re.findall(r'^\| <a id="(.*?)"></a>(.*?)\|(.*?)\|(.*?)\|$', PAGE.read_text(), re.M)
    names = {re.sub(r"\[(.*?)\].*", r"\1", title).lower(): name for name, title, _, _ in rows}

    def named(cell):
        return {names[word.lower()] for word in re.findall(r"\[(.*?)\]", cell)}

    return {name: (named(no), named(limited)) for name, _, no, limited in rows}


def pairs(case):
    return set(map(frozenset, itertools.combinations(case.split(), 2)))


def main(kind, output, *cases):
    rank = nncontrol.distribute() if kind == "ranks" else int(os.environ.get("LOCAL_RANK", 0))
    found = {}
    for case in cases:
        options = {"devices": 2, "strategy": "ddp"} if "processes" in case else {}
        try:
            found[case] = (losses if case in CASES else use)(case, **options)
        except nncontrol.InputError as error:
            found[case] = str(error)
    Path(output, f"{rank}.json").write_text(json.dumps(found))


if __name__ == "__main__":
    main(*sys.argv[1:])
