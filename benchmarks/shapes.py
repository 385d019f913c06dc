"""The problems of `examples/shapes` beside dolfin-adjoint and cashocs. Prints Markdown.

gradient  The objective and its gradient by all points, along the first steps of a fit. The first
          is not timed. The peer must match both at every step.
whole     From the mesh to a shape within 0.1 % of the whole decrease, with each side's L-BFGS. It
          includes building the problem, and is a second run, so nothing is compiled.
steps     How L-BFGS's steps depend on the mesh.

Times are those of the process, on one thread.
"""

import argparse
import logging
import runpy
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from statistics import mean

from common import (
    LEGACY_PYTHON,
    ROOT,
    call,
    duration,
    install,
    print_machine,
    print_table,
    use_threads,
)

use_threads(1)

import numpy as np  # noqa: E402
import pytorch_lightning as pl  # noqa: E402

from nncontrol import Recipe, strategies  # noqa: E402

PEER = "peers/fenics_shapes.py"


def example(name):
    return runpy.run_path(ROOT / f"examples/shapes/{name}.py")[name.capitalize()]


def fit(problem, steps, *callbacks):
    strategy = strategies.PhysicsInformed(problem, Recipe("lbfgs", steps))
    quiet = dict.fromkeys(("enable_checkpointing", "enable_progress_bar", "logger"), False)
    trainer = pl.Trainer(callbacks=[strategy, *callbacks], enable_model_summary=False, **quiet)
    trainer.fit(problem.control)
    return strategy


def steps_to(losses, share):
    """After so many steps the loss stays within this share of its whole decrease."""
    return int(np.flatnonzero(abs(losses - losses[-1]) > share * (losses[0] - losses[-1]))[-1]) + 1


def call_peer(task, name, problem, **arrays):
    mesh = problem.shape.mesh
    groups = mesh.facet_tags or {4: mesh.boundary_facets}
    arrays |= {
        "points": mesh.points,
        "cells": mesh.cells,
        "facets": mesh.facet_vertices(np.concatenate(list(groups.values()))),
        "facet_tags": np.repeat(list(groups), [len(facets) for facets in groups.values()]),
    }
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder) / "shape.npz", **arrays)
        folders = install("cashocs", ["cashocs==2.11.0"]) if task == "with_cashocs" else ""
        return call(PEER, task, path, name, python=LEGACY_PYTHON, PYTHONPATH=folders)


def gradient_row(name, n, options):
    problem, iterates = example(name)(n), []
    keep = pl.callbacks.LambdaCallback(
        on_train_batch_end=lambda *_: iterates.append(problem.shape.value().detach())
    )
    fit(problem, options.steps + 1, keep)
    objective = problem.integral if name == "poisson" else problem.dissipation
    seconds, values, slopes = [], [], []
    for points in iterates:
        start, points = time.process_time(), points.clone().requires_grad_()
        (value := objective(points, problem.layer(points))).backward()
        seconds.append(time.process_time() - start)
        values.append(value.item())
        slopes.append(points.grad.numpy())
    free = (iterates[-1].numpy() != problem.shape.mesh.points).any(axis=1)
    arrays = {"iterates": np.stack(iterates), "values": values, "slopes": slopes, "free": free}
    peer = call_peer("gradients", name, problem, **arrays)
    if not peer["difference"] < 1e-8:
        sys.exit(f"dolfin-adjoint's gradient differs by {peer['difference']:.1e}.")
    ours, theirs = mean(seconds[1:]), mean(peer["seconds"])
    cells = [f"`{name}`", f"{problem.layer.space.dim:,}", duration(ours), duration(theirs)]
    ratio = theirs / ours
    return [*cells, f"{ratio:.1f}×", f"{peer['difference']:.0e}"]


def whole_row(n):
    build = example("poisson")
    losses = fit(build(n), 60).history["loss"]
    steps, start = steps_to(losses, 1e-3), time.process_time()
    fit(problem := build(n), steps)
    ours, goal = time.process_time() - start, losses[-1] + 1e-3 * (losses[0] - losses[-1])
    peer = call_peer("with_cashocs", "poisson", problem, goal=goal)
    ratio = peer["seconds"] / ours
    cells = ["`poisson`", f"{problem.layer.space.dim:,}", f"{steps} / {peer['steps']}"]
    cells += [duration(ours), duration(peer["seconds"])]
    return [*cells, f"{ratio:.1f}×"]


def steps_row(name, n):
    strategy = fit(problem := example(name)(n), 1000)
    losses = strategy.history["loss"]
    counts = [steps_to(losses, share) for share in (1e-2, 1e-4)]
    cells = f"{len(problem.shape.mesh.cells):,}"
    return [f"`{name}`", cells, *counts, strategy.steps, strategy.stop_reason, f"{losses[-1]:.6g}"]


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("tables", nargs="*", metavar="TABLE", help="default: all three")
    parser.add_argument("--steps", type=int, default=10, help="gradients to time (default: 10)")
    options = parser.parse_args()
    tables = options.tables or ["gradient", "whole", "steps"]
    if unknown := set(tables) - {"gradient", "whole", "steps"}:
        parser.error(f"unknown table {unknown.pop()}")
    if tables != ["steps"] and not LEGACY_PYTHON.exists():
        subprocess.run([ROOT / "scripts/setup_dolfin.sh"], check=True, stdout=sys.stderr)
    logging.getLogger("pytorch_lightning").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")

    print_machine()
    times = ["nncontrol", "peer", "faster by"]
    if "gradient" in tables:
        cases = [("poisson", 24), ("poisson", 96), ("obstacle", 12)]
        rows = (gradient_row(*case, options) for case in cases)
        header = ["problem", "DoFs", *times, "difference"]
        print_table("A shape gradient, against dolfin-adjoint", header, rows)
    if "whole" in tables:
        header, rows = (
            ["problem", "DoFs", "steps", *times],
            (whole_row(n) for n in (24, 48)),
        )
        print_table("A whole shape optimisation, against cashocs", header, rows)
    if "steps" in tables:
        cases = [("poisson", n) for n in (8, 16, 32, 64)] + [("obstacle", n) for n in (4, 8, 16)]
        header = ["problem", "cells", "to 1 %", "to 0.01 %", "all", "stop", "objective"]
        print_table("Steps of L-BFGS", header, (steps_row(*case) for case in cases))


if __name__ == "__main__":
    main()
