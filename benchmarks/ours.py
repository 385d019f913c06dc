"""Our side of the comparisons. `run.py` and the tests call it in a process of its own.

python benchmarks/ours.py record FILE.npz PROBLEM STEPS [SETTING=VALUE ...]
python benchmarks/ours.py replay FILE.npz
python benchmarks/ours.py plain_loop STEPS
python benchmarks/ours.py to_accuracy diffusion|fsi
"""

import gc
import json
import logging
import sys
import time

import numpy as np
import torch
from pytorch_lightning import Callback, Trainer

from nncontrol import Recipe
from nncontrol._run import config
from nncontrol._run.build import Study
from nncontrol.problems import FSI, Diffusion
from nncontrol.sparse._solver import PatternSolver
from nncontrol.strategies import Mixed, PhysicsInformed

# States and gradients are kept for this many iterates, and the loss for all.
KEPT = 2


def settings_of(name, options):
    flags = {f"problem.{key}": value for key, value in (o.split("=") for o in options)}
    return config.gather(None, [], {"problem": name, **flags})


def fit(strategy, *callbacks):
    logging.getLogger("pytorch_lightning").setLevel(logging.WARNING)
    Trainer(
        accelerator="cpu",
        callbacks=[strategy, *callbacks],
        max_epochs=-1,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    ).fit(strategy.problem.control)


def step_function(problem):
    """From the control's free entries to (loss, state, gradient), as training computes them."""
    support, shape = problem.control.support, problem.control.value().shape
    batch = problem.fitted_batch()

    def step(entries):
        entries = torch.from_numpy(entries).requires_grad_()
        value = entries.view(shape) if support is None else support.extend(entries)
        state = problem.layer(value)
        loss = problem.objective_terms(batch, [value], state=state).total
        loss.backward()
        return float(loss), state.detach(), entries.grad

    return step


def record(path, name, steps, *options):
    """Trains by the paper's recipe, and saves the mesh and the controls that the layer saw."""
    settings = settings_of(name, options) | {"steps": int(steps)}
    strategy = Study(settings).strategy
    problem = strategy.problem
    iterates = []
    problem.layer.register_forward_hook(
        lambda _, inputs, __: iterates.append(problem.control.entries(inputs[0].detach()).clone())
    )
    fit(strategy)

    arrays = {"name": name, "options": np.array(options, str), "iterates": np.stack(iterates)}
    if mesh := getattr(problem.layer.space, "mesh", None):
        arrays |= mesh_arrays(mesh)
        arrays["state_dofs"] = dof_table(problem.layer.space)
        if support := problem.control.support:
            arrays["control_dofs"] = np.column_stack([support.points, support.components])
    step = step_function(problem)
    losses, states, gradients = zip(*map(step, arrays["iterates"][:KEPT]), strict=True)
    if name == "nonlinear_heat":
        arrays["levels"], states = len(states[0]) - 1, [levels[-1] for levels in states]
    np.savez(path, **arrays, losses=losses, states=np.stack(states), gradients=np.stack(gradients))


def dof_table(space):
    return np.column_stack([space.dof_coordinates, space.dof_components])


def mesh_arrays(mesh):
    cell_tags = np.zeros(len(mesh.cells), dtype=int)
    for tag, cells in mesh.cell_tags.items():
        cell_tags[cells] = tag
    groups = mesh.facet_tags
    return {
        "points": mesh.points,
        "cells": mesh.cells,
        "cell_tags": cell_tags,
        "facets": mesh.facet_vertices(np.concatenate(list(groups.values()))),
        "facet_tags": np.repeat(list(groups), [len(facets) for facets in groups.values()]),
    }


def solver_seconds():
    """The time that this process has spent in factorisations and their solves."""
    return sum(found.seconds for found in gc.get_objects() if type(found) is PatternSolver)


def replay(path):
    """Times solve and gradient at each iterate but the first, which warms a new problem up."""
    run = np.load(path)
    step = step_function(Study(settings_of(str(run["name"]), run["options"])).strategy.problem)
    first, *iterates = run["iterates"]
    losses, seconds = [step(first)[0]], []
    before = solver_seconds()
    for iterate in iterates:
        start = time.perf_counter()
        losses.append(step(iterate)[0])
        seconds.append(time.perf_counter() - start)
    return {"seconds": seconds, "losses": losses, "solver_seconds": solver_seconds() - before}


def plain_loop(steps):
    """The physics strategy on `diffusion`, with no Lightning: the seconds for each step."""
    problem = Study({}).strategy.problem
    control, target = problem.control, problem.data.values
    optimizer = torch.optim.Rprop(control.parameters(), lr=0.001)
    start = time.perf_counter()
    for _ in range(int(steps)):
        optimizer.zero_grad()
        torch.norm(control() - target).backward()
        optimizer.step()
    return (time.perf_counter() - start) / int(steps)


class StopAt(Callback):
    """Times training until the control's mean squared error and the misfit are this small."""

    def __init__(self, strategy, mse, misfit):
        self.strategy, self.mse, self.misfit, self.seconds = strategy, mse, misfit, None

    def on_train_start(self, trainer, control):
        self.start = time.perf_counter()

    def on_train_batch_end(self, trainer, control, *_):
        # Only the last phase counts: the misfit of pretraining is not that of the PDE.
        if not self.strategy.phases[-1].progress.steps:
            return
        mse = torch.mean((control.value() - control.truth) ** 2)
        if mse <= self.mse and self.strategy.point.misfit <= self.misfit:
            self.seconds, trainer.should_stop = time.perf_counter() - self.start, True


def to_accuracy(name):
    """Gauss-Newton, until the control and the misfit are as good as the paper's."""
    torch.manual_seed(0)
    if name == "diffusion":
        strategy = Mixed(Diffusion(), "gauss_newton", pretrain=Recipe("gauss_newton", 20))
        stop = StopAt(strategy, mse=2.8e-4, misfit=0.019)
    else:
        strategy = PhysicsInformed(FSI(), "gauss_newton")
        strategy.problem.control().sum().backward()  # The peer's first step is not timed either.
        stop = StopAt(strategy, mse=(5e5 - 499_225) ** 2, misfit=1e-13)
    fit(strategy, stop)
    return {"seconds": stop.seconds, "steps": [p.progress.steps for p in strategy.phases]}


if __name__ == "__main__":
    commands = {f.__name__: f for f in (record, replay, plain_loop, to_accuracy)}
    print(json.dumps(commands[sys.argv[1]](*sys.argv[2:])))
