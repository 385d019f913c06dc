"""An optimum and its Laplace approximation beside hIPPYlib, on one thread. Prints Markdown.

Both solve examples/subsurface.py, with the same discrete prior. The processor times cover making
the prior, the optimum, 50 eigenpairs and the pointwise deviation, but not the first solve, which
compiles and orders the unknowns. Each side's time counts up to the first step at which no value is
further than 1e-6 from the optimum; or than hIPPYlib's last step is, if it stops short of that.

With `--levels` it prints Gauss-Newton's steps and products on four meshes instead.
"""

import logging
import runpy
import sys
import tempfile
import time
import warnings
from pathlib import Path
from unittest.mock import patch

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

ACCURACY = 1e-6


def ours(cells):
    from pytorch_lightning import Trainer
    from pytorch_lightning.callbacks import LambdaCallback

    from nncontrol import Recipe, optim, priors
    from nncontrol.strategies import PhysicsInformed

    def keep(*_):
        times.append(time.process_time() - start)
        path.append(control.value().detach().numpy().copy())

    example = runpy.run_path(str(ROOT / "examples/subsurface.py"))
    problem, times, path = example["Subsurface"](cells), [], []
    control = problem.control
    problem.layer(control.prior.sample(1, seed=1)[0].requires_grad_()).sum().backward()  # compiles
    callbacks = [PhysicsInformed(problem, Recipe("gauss_newton", 50))]
    callbacks.append(LambdaCallback(on_train_batch_end=keep))
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = Trainer(callbacks=callbacks, accelerator="cpu", enable_model_summary=False, **quiet)
    start = time.process_time()
    control.prior = priors.Matern(control.prior.space, **example["PRIOR"])
    trainer.fit(control)
    fitted = time.process_time()
    bars = optim.laplace(problem)
    std, vectors = bars.std(control.value()), bars.eigenvectors(control.value())
    found = {"times": times, "path": path, "laplace": time.process_time() - fitted}
    found |= {"std": std.numpy(), "eigenvalues": bars.eigenvalues.numpy(), "vectors": vectors}
    return problem, found


def exact_optimum(problem, found):
    """Goes on by the gradient alone, to where rounding in the objective would end any search."""
    import torch

    m, prior, data = problem.control.parameter, problem.control.prior, problem.data
    vectors, values = found["vectors"], torch.from_numpy(found["eigenvalues"])
    for _ in range(6):
        residual = (data.observe(problem.control()) - data.values) / data.sigma
        (slope,) = torch.autograd.grad((residual.square().sum() + prior.penalty(m).value) / 2, m)
        step = prior.covariance(slope) - (vectors @ slope * values / (1 + values)) @ vectors
        m.data -= step
    assert step.abs().max() < 1e-2 * ACCURACY
    return m.detach().numpy()


def theirs(cells, problem):
    import numpy as np
    from scipy.sparse import diags

    prior, data = problem.control.prior, problem.data
    root = prior._square_root
    A = (diags(1 / root.scale) @ root.matrix @ diags(1 / root.scale)).tocsr()
    given = {"cells": cells, "points": prior.space.dof_coordinates, "wells": data.points}
    given |= {
        "readings": data.values,
        "sigma": data.sigma[0],
        "mass": (root.load / root.scale) ** 2,
    }
    with tempfile.TemporaryDirectory() as folder:
        files = Path(folder, "given.npz"), Path(folder, "found.npz")
        np.savez(files[0], data=A.data, indices=A.indices, indptr=A.indptr, **given)
        path = install("hippylib", ["hippylib==3.2.0"])
        found = call("peers/subsurface.py", *files, python=LEGACY_PYTHON, PYTHONPATH=path)
        return found | dict(np.load(files[1]))


def rows(cells):
    problem, found = ours(cells)
    runs = {"hIPPYlib": theirs(cells, problem), "nncontrol": found}
    optimum, totals = exact_optimum(problem, found), []
    accuracy = max(ACCURACY, abs(runs["hIPPYlib"]["path"][-1] - optimum).max())
    for name, run in runs.items():
        errors = [abs(m - optimum).max() for m in run["path"]]
        last = next((k for k, error in enumerate(errors) if error <= accuracy), len(errors) - 1)
        totals.append(run["times"][last] + run["laplace"])
        row = [f"{cells} × {cells}", name, last + 1, f"{errors[last]:.0e}"]
        row += map(
            duration, (run["times"][last], run["laplace"], run["times"][-1] + run["laplace"])
        )
        if run is found:
            ratio = f"{totals[0] / totals[1]:.1f}×" if errors[last] <= accuracy else "less accurate"
            yield *row, "", "", ratio
        else:
            apart = (abs(run[key] / found[key] - 1).max() for key in ("eigenvalues", "std"))
            yield *row, *(f"{difference:.0e}" for difference in apart), ""


def levels(cells):
    from nncontrol.optim import _derivatives, _linear

    apply, matrix = _linear.KrylovSystem.apply, _derivatives.Cut.jacobian
    with (
        patch.object(_linear.KrylovSystem, "apply", autospec=True, side_effect=apply) as products,
        patch.object(_derivatives.Cut, "jacobian", autospec=True, side_effect=matrix) as jacobians,
    ):
        steps = len(ours(cells)[1]["times"])
    return f"{cells} × {cells}", steps, products.call_count, jacobians.call_count


def main():
    use_threads(1)
    print_machine()
    logging.disable(logging.INFO)
    warnings.filterwarnings("ignore", message=".*LeafSpec.*")
    sizes = [int(word) for word in sys.argv[1:] if word != "--levels"]
    if "--levels" in sys.argv:
        found = map(levels, sizes or [32, 64, 128, 256])
        return print_table(
            "Gauss-Newton with a prior", ["mesh", "steps", "products", "Jacobians"], found
        )
    if not LEGACY_PYTHON.exists():
        sys.exit("The peer needs legacy FEniCS: run scripts/setup_dolfin.sh.")
    header = ["mesh", "", "steps", "error", "optimum", "Laplace", "both, to its own stop"]
    header += ["eigenvalues differ by", "deviations differ by", "ratio"]
    ours(8)  # Imports and torch's first calls are not timed.
    found = (row for cells in sizes or [64, 128] for row in rows(cells))
    print_table("The subsurface problem's posterior", header, found)


if __name__ == "__main__":
    main()
