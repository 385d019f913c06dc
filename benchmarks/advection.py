"""An initial condition and its error bars beside hIPPYlib, on one thread. Prints Markdown.

The problem is that of hIPPYlib's advection-diffusion tutorial (Villa, Petra and Ghattas): a wind
carries a contaminant around two buildings for 40 steps, and 80 sensors on their walls read it at 16
times. Both sides have the same mesh, wind, stabilised steps, readings and discrete prior.

The processor times, each the least of three, cover making the prior, the step's matrices and the
sensors, the optimum, the eigenpairs and the pointwise variance. They leave out the wind, and
compiling. Errors are against dense linear algebra on the peer's matrices. That of a field is its
largest error over its largest value.
"""

import logging
import sys
import tempfile
import time
import warnings
from pathlib import Path

from common import LEGACY_PYTHON, call, duration, install, print_machine, print_table, use_threads

BUILDINGS = [((0.25, 0.15), (0.5, 0.4)), ((0.6, 0.6), (0.75, 0.85))]
KAPPA, STEP, STEPS, READ = 1e-3, 0.1, 40, range(10, 41, 2)
# The tutorial's operator, 8 − Δ, gives this deviation and this length.
PRIOR = {"sigma": 0.1, "length": 1.0, "mean": 0.25}
REPEATS = 3


def town():
    """The mesh. Its lines follow the walls, and are spaced so that it has the tutorial's size."""
    import numpy as np

    from nncontrol import fem

    def lines(axis, counts):
        walls = [0, *(corner[axis] for building in BUILDINGS for corner in building), 1]
        return np.interp(np.arange(sum(counts) + 1), np.cumsum([0, *counts]), walls)

    x, y = lines(0, (11, 11, 5, 7, 12)), lines(1, (7, 13, 8, 12, 6))
    grid = fem.Mesh.rectangle((0, 0), (len(x) - 1, len(y) - 1), (len(x) - 1, len(y) - 1))
    i, j = grid.points.round().astype(int).T
    points = np.column_stack([x[i], y[j]])
    centres = points[grid.cells].mean(axis=1)
    inside = [((low < centres) & (centres < high)).all(axis=1) for low, high in BUILDINGS]
    return fem.Mesh(points, grid.cells[~np.any(inside, axis=0)])


def wind_in(mesh):
    """Steady flow at a Reynolds number of 100, up the left side and down the right."""
    import numpy as np
    from ufl import TestFunctions, div, dot, dx, grad, inner, split, sym

    from nncontrol import fem

    def walls(x):
        return np.column_stack([0 * x[:, 0], 1.0 * (x[:, 0] < 1e-9) - (x[:, 0] > 1 - 1e-9)])

    W = fem.FunctionSpace(mesh, [("Lagrange", 2, (2,)), ("Lagrange", 1)])
    state = fem.Function(W)
    (w, p), (v, q) = split(state), TestFunctions(W)
    flow = 0.02 * inner(sym(grad(w)), sym(grad(v))) + dot(grad(w) * w, v) - p * div(v) + div(w) * q
    corner = fem.DirichletBC(W.sub(1), 0.0, lambda x: (x < 1e-9).all(axis=1))
    bcs = [fem.DirichletBC(W.sub(0), walls, "boundary"), corner]
    solution = fem.PDELayer(flow * dx, state, bcs=bcs)().numpy()
    return fem.Function(W.sub(0).collapse(), solution[W.sub(0).dofs])


def sensors():
    """Every 0.025 along each wall, and 0.001 from it."""
    import numpy as np

    points = []
    for (left, bottom), (right, top) in BUILDINGS:
        xs, ys = np.arange(left, right + 0.01, 0.025), np.arange(bottom, top + 0.01, 0.025)
        points += [(x, y) for y in (bottom - 1e-3, top + 1e-3) for x in xs]
        points += [(x, y) for x in (left - 1e-3, right + 1e-3) for y in ys]
    return np.array(points)


def transport(wind):
    """Backward Euler, stabilised by Galerkin least squares."""
    import numpy as np
    import ufl
    from ufl import dot, grad

    from nncontrol import fem

    V = fem.FunctionSpace(wind.space.mesh, ("Lagrange", 1))
    u, old, v, h = fem.Function(V), fem.Function(V), ufl.TestFunction(V), ufl.CellDiameter(V.mesh)
    tau = ufl.min_value(h**2 / (2 * KAPPA), h / ufl.sqrt(dot(wind, wind)))
    strong = u - old + STEP * dot(wind, grad(u))
    step = strong * (v + tau * (v + STEP * dot(wind, grad(v))))
    step += STEP * KAPPA * dot(grad(u), grad(v))
    times = np.linspace(0, STEP * STEPS, STEPS + 1)
    return fem.TimeStepper(step * ufl.dx(degree=4), u, times, previous=old)


def simulate(wind):
    """The readings of a spill, as arguments of `Measurements`. The noise is 1 % of the largest."""
    import numpy as np

    from nncontrol import fem

    stepper, points = transport(wind), sensors()
    distance = np.linalg.norm(stepper.space.dof_coordinates - (0.35, 0.7), axis=1)
    states = stepper(np.minimum(0.5, np.exp(-100 * distance**2)))[READ]
    exact = fem.PointSensors(stepper.space, points)(states).numpy().ravel()
    sigma = 0.01 * exact.max()
    return {
        "points": np.tile(points, (len(READ), 1)),
        "values": exact + sigma * np.random.default_rng(0).standard_normal(len(exact)),
        "times": STEP * np.repeat(READ, len(points)),
        "sigma": sigma,
    }


def ours(wind, readings):
    from pytorch_lightning import Trainer

    from nncontrol import Problem, Recipe, optim, priors
    from nncontrol.controls import FieldControl
    from nncontrol.data import Measurements
    from nncontrol.strategies import PhysicsInformed

    start = time.process_time()
    stepper = transport(wind)  # A new one, which remembers no factors and no Jacobian.
    data = Measurements(V := stepper.space, **readings)
    control = FieldControl(V, prior=priors.Matern(V, **PRIOR))
    problem = Problem(stepper, {"initial": control}, data)
    strategy = PhysicsInformed(problem, Recipe("gauss_newton", 50))
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = Trainer(callbacks=[strategy], accelerator="cpu", enable_model_summary=False, **quiet)
    trainer.fit(problem.control)
    fitted = time.process_time()
    bars = optim.laplace(problem)
    std = bars.std(control.value()).numpy()
    found = {"fit": fitted - start, "seconds": time.process_time() - start}
    found |= {"optimum": control.value().detach().numpy(), "variance": std**2}
    return control.prior, found | {"eigenvalues": bars.eigenvalues.numpy()}


def theirs(wind, readings, prior):
    """The peer's results in each of its settings, and the exact ones for its matrices."""
    import numpy as np
    from scipy.sparse import diags

    root, V, W = prior._square_root, prior.space, wind.space
    A = (diags(1 / root.scale) @ root.matrix @ diags(1 / root.scale)).tocsr()
    given = {"points": V.mesh.points, "cells": V.mesh.cells, "nodes": V.dof_coordinates}
    given |= {"wind": wind.values.reshape(-1, 2), "wind_nodes": W.dof_coordinates[::2]}
    given |= {"data": A.data, "indices": A.indices, "indptr": A.indptr, "mean": PRIOR["mean"]}
    given |= {"mass": (root.load / root.scale) ** 2, "sigma": readings["sigma"]}
    given |= {"sensors": sensors(), "readings": readings["values"].reshape(len(READ), -1)}
    given |= {"kappa": KAPPA, "step": STEP, "read": READ, "repeats": REPEATS}
    with tempfile.TemporaryDirectory() as folder:
        files = Path(folder, "given.npz"), Path(folder, "found.npz")
        np.savez(files[0], **given)
        path = install("hippylib", ["hippylib==3.2.0"])
        runs = call("peers/advection.py", *files, python=LEGACY_PYTHON, PYTHONPATH=path)
        J = np.load(files[1])["jacobian"] / readings["sigma"]
    T = np.linalg.inv(prior.whitening_matrix().toarray())
    U, s, Vt = np.linalg.svd(J @ T, full_matrices=False)
    misfit = readings["values"] / readings["sigma"] - J @ prior.mean.numpy()
    optimum = prior.mean.numpy() + (modes := T @ Vt.T) @ (s / (1 + s**2) * (U.T @ misfit))
    variance = (T**2).sum(axis=1) - modes**2 @ (s**2 / (1 + s**2))
    return runs, {"optimum": optimum, "variance": variance, "eigenvalues": s**2}


def rows():

    wind = wind_in(town())
    readings = simulate(wind)
    ours(wind, readings)  # Compiling, imports and torch's first calls are not timed.
    prior, found = min(
        (ours(wind, readings) for _ in range(REPEATS)), key=lambda run: run[1]["seconds"]
    )
    runs, exact = theirs(wind, readings, prior)
    for name, run in (runs | {"nncontrol": found}).items():
        errors = [
            abs(run["optimum"] - exact["optimum"]).max() / abs(exact["optimum"]).max(),
            abs(run["eigenvalues"][:20] / exact["eigenvalues"][:20] - 1).max(),
            abs(run["variance"] - exact["variance"]).max() / exact["variance"].max(),
        ]
        assert max(errors if run is found else errors[:2]) < 1e-2, f"{name} is off by {errors}."
        ratio = "" if run is found else f"{run['seconds'] / found['seconds']:.1f}×"
        yield name, duration(run["seconds"]), *(f"{error:.0e}" for error in errors), ratio


def main():
    use_threads(1)
    print_machine()
    logging.disable(logging.INFO)
    warnings.filterwarnings("ignore", message=".*LeafSpec.*")
    if not LEGACY_PYTHON.exists():
        sys.exit("The peer needs legacy FEniCS: run scripts/setup_dolfin.sh.")
    header = ["", "fit and error bars", "error of the optimum", "of 20 eigenvalues"]
    header += ["of the variance", "ratio"]
    print_table("The initial condition of advection and diffusion", header, rows())


if __name__ == "__main__":
    main()
