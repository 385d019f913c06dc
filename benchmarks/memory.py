"""Memory of long trajectories, long training runs and large sparse gradients. Prints Markdown.

Each measurement is the peak resident memory of a process of its own.
"""

import argparse
import json
import sys
from math import log

from common import call, peak_megabytes, print_machine, print_table, use_threads


def trajectory(steps, checkpoint, feedback=0):
    """The heat equation on 64×64 squares: the gradient of its last level in κ and u₀.

    With `feedback` a network gives a source field from the whole state, and gets a gradient too.
    """
    import numpy as np
    import torch
    from ufl import TestFunction, dx, grad, inner

    from nncontrol import fem

    V = fem.FunctionSpace(fem.Mesh.rectangle((0, 0), (1, 1), (64, 64)), ("Lagrange", 1))
    u, v, kappa = fem.Function(V), TestFunction(V), fem.Constant(V.mesh, 1.0)

    class Policy(torch.nn.Sequential):
        def forward(self, t, state):
            return super().forward(state)

    torch.manual_seed(0)
    layers = torch.nn.Linear(V.dim, 4), torch.nn.Tanh(), torch.nn.Linear(4, V.dim)
    f, policy = fem.Function(V), Policy(*layers).double()
    residual = kappa * inner(grad(u), grad(v)) * dx

    def gradient(count):
        stepper = fem.TimeStepper.theta(
            residual - f * v * dx if feedback else residual,
            u,
            np.linspace(0, 0.1, count + 1),
            inputs=[kappa],
            bcs=[fem.DirichletBC(V, 0.0, "boundary")],
            feedback={f: policy} if feedback else None,
            levels=[-1],
            checkpoint=bool(checkpoint),
        )
        start = V.interpolate(lambda x: (x * (1 - x)).prod(axis=1))
        inputs = [x.requires_grad_() for x in (start, torch.ones((), dtype=torch.float64))]
        parts = torch.autograd.grad(stepper(*inputs).norm(), [*inputs, *stepper.parameters()])
        return torch.cat([part.reshape(-1) for part in parts])

    gradient(4)
    before = peak_megabytes()
    values = gradient(steps)
    return {"megabytes": peak_megabytes() - before, "gradient": values.tolist()}


def trajectory_table(scale, feedback=0):
    counts, peaks = [max(int(scale * steps), 5) for steps in (100, 1000, 2500, 10_000)], []

    def rows():
        for steps in counts:
            one = "memory.py", "--one", "trajectory", steps
            kept, whole = (call(*one, on, feedback) for on in (1, 0))
            pairs = zip(kept["gradient"], whole["gradient"], strict=True)
            difference = max(abs(a - b) for a, b in pairs) / max(map(abs, whole["gradient"]))
            peaks.append(kept["megabytes"])
            megabytes = (f"{result['megabytes']:.1f} MB" for result in (kept, whole))
            yield f"{steps:,}", *megabytes, f"{difference:.0e}"

    header = ["steps", "with checkpoints", "without", "difference of the gradients"]
    title = "`TimeStepper`" + " with feedback" * feedback
    print_table(f"{title}, 4,225 DoFs: memory beyond that of 4 steps", header, rows())
    if peaks[1] > 0 and peaks[-1] > 0:
        power = log(peaks[-1] / peaks[1], counts[-1] / counts[1])
        print(f"\nWith checkpoints it grows like steps^{power:.2f}; √steps would be 0.5.")


def training(steps):
    """The peak so far, after each fifth of a run of `diffusion` with the physics strategy."""
    from ours import fit
    from pytorch_lightning import Callback

    from nncontrol import Recipe
    from nncontrol.problems import Diffusion
    from nncontrol.strategies import PhysicsInformed

    strategy, peaks = PhysicsInformed(Diffusion(), Recipe("adam", steps, {"lr": 0.001})), []

    class Watch(Callback):
        def on_train_batch_end(self, *_):
            if strategy.steps % (steps // 5) == 0:
                peaks.append((strategy.steps, peak_megabytes()))

    fit(strategy, Watch())
    return peaks


def training_table(scale):
    peaks = call("memory.py", "--one", "training", max(int(scale * 5000), 5))
    rows = [(f"{step:,}", f"{megabytes:.1f} MB") for step, megabytes in peaks]
    print_table("Training `diffusion`", ["step", "peak memory"], rows)
    growth = 1e3 * (peaks[-1][1] - peaks[0][1]) / (peaks[-1][0] - peaks[0][0])
    print(f"\nThat is {growth:.2f} kB a step, the history of the losses included.")


def sparse_gradient(rows):
    import torch

    from nncontrol import sparse

    i = torch.arange(rows)
    indices = torch.stack([torch.cat([i, i[1:], i[:-1]]), torch.cat([i, i[:-1], i[1:]])])
    values = torch.where(indices[0] == indices[1], 3.0, -1.0).double()
    A = torch.sparse_coo_tensor(indices, values, check_invariants=True).coalesce().requires_grad_()
    sparse.solve(A, torch.ones(rows, dtype=torch.float64)).norm().backward()
    return {"megabytes": peak_megabytes(), "entries": len(A.grad.coalesce().values())}


def sparse_table(scale):
    rows = max(int(scale * 200_000), 5)
    result = call("memory.py", "--one", "sparse_gradient", rows)
    megabytes = result["megabytes"]
    row = f"{rows:,}", f"{result['entries']:,}", f"{megabytes:.0f} MB"
    header = ["rows", "entries of the gradient", "peak memory"]
    print_table("`sparse.solve`: the gradient for a tridiagonal matrix", header, [row])


def main():
    tables = {"trajectory": trajectory_table, "training": training_table, "sparse": sparse_table}
    tables["feedback"] = lambda scale: trajectory_table(scale, feedback=1)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=tables)
    parser.add_argument("--scale", type=float, default=1, help="shrink all sizes, for a trial")
    options = parser.parse_args()
    use_threads(1)
    print_machine()
    for name in [options.only] if options.only else tables:
        tables[name](options.scale)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        measurements = {f.__name__: f for f in (trajectory, training, sparse_gradient)}
        print(json.dumps(measurements[sys.argv[2]](*map(int, sys.argv[3:]))))
    else:
        main()
