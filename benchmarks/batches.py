"""The memory and time of a batch without gradients, on 4,225 DoFs. Prints Markdown.

Each row is measured in a process of its own, beyond what one member takes.
"""

import json
import sys
import time

from common import call, duration, peak_megabytes, print_machine, print_table, use_threads

COUNTS = {"linear": 500, "nonlinear": 500, "vmap": 500, "Response": 500, "Functional": 500}
COUNTS |= {"TimeStepper": 100, "EigenLayer": 100}


def layer_of(kind):
    import torch
    from ufl import TestFunction, TrialFunction, dx, exp, grad, inner

    from nncontrol import fem

    V = fem.FunctionSpace(fem.Mesh.rectangle((0, 0), (1, 1), 64), ("Lagrange", 1))
    u, m, v, w = fem.Function(V), fem.Function(V), TestFunction(V), TrialFunction(V)
    given = {"inputs": [m], "bcs": [fem.DirichletBC(V, 0.0, "boundary")]}
    kappa, measure = exp(m) * (1 + u**2) if kind == "nonlinear" else exp(m), dx(degree=2)
    form = (kappa * inner(grad(u), grad(v)) - 10 * v) * measure
    if kind == "Functional":
        return fem.Functional(kappa * measure, [m])
    if kind == "TimeStepper":
        return fem.TimeStepper.theta(form, u, range(11), initial=0.0, levels=[-1], **given)
    if kind == "EigenLayer":
        return fem.EigenLayer(kappa * inner(grad(w), grad(v)) * measure, w * v * dx, 2, **given)
    layer = fem.PDELayer(form, u, **given)
    if kind == "Response":
        return fem.Response(layer, [[0.5, 0.5]])
    return torch.vmap(layer) if kind == "vmap" else layer


def measure(kind):
    import torch

    torch.manual_seed(0)
    layer, fields = layer_of(kind), torch.randn(COUNTS[kind], 65**2, dtype=torch.float64).mul_(0.1)
    with torch.no_grad():
        layer(fields[:1])
        before, start = peak_megabytes(), time.process_time()
        result = layer(fields)
    size = sum(part.nbytes for part in (result if isinstance(result, tuple) else [result]))
    return size / 1e6, peak_megabytes() - before, time.process_time() - start


def row(kind):
    size, peak, seconds = call("batches.py", kind)
    return kind, COUNTS[kind], f"{size:.0f} MB", f"{peak:.0f} MB", duration(seconds)


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(measure(sys.argv[1])))
    else:
        use_threads(1)
        print_machine()
        print_table("Batches", ["layer", "members", "results", "peak", "time"], map(row, COUNTS))
