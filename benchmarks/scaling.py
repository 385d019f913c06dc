"""The cost of solve and gradient against size, for −∇·(κ∇u) = 1 in 2D and 3D. Prints Markdown.

Each size runs in a process of its own, so that its peak memory can be read. Set-up is everything
up to the end of the first solve and gradient, less one step; the forms are already compiled.
"""

import argparse
import json
import time
from math import log, sin
from pathlib import Path

from common import call, duration, peak_megabytes, print_machine, print_table, use_threads

SIZES = (10**3, 10**4, 10**5, 3 * 10**5, 10**6)
CASES = {"2D": (2, "auto"), "2D by multigrid": (2, "amg"), "3D": (3, "auto")}


def measure(case, unknowns):
    import torch
    from ufl import TestFunction, dx, grad, inner

    from nncontrol import fem

    (dimension, backend), unknowns = CASES[case], int(unknowns)
    start = time.perf_counter()
    cells = (round(unknowns ** (1 / dimension)) + 1,) * dimension
    make = fem.Mesh.rectangle if dimension == 2 else fem.Mesh.box
    V = fem.FunctionSpace(make((0,) * dimension, (1,) * dimension, cells), ("Lagrange", 1))
    u, v, kappa = fem.Function(V), TestFunction(V), fem.Function(V)
    residual = (kappa * inner(grad(u), grad(v)) - v) * dx
    bcs = [fem.DirichletBC(V, 0.0, "boundary")]
    layer = fem.PDELayer(residual, u, inputs=[kappa], bcs=bcs, backend=backend)
    x, y = torch.tensor(V.dof_coordinates[:, :2]).T

    def step(i):
        torch.norm(layer((1 + 2 * x + (3 + i) * y**2).requires_grad_())).backward()

    step(0)
    first, before, count = time.perf_counter(), layer._equation.solver.seconds, 0
    while count < 2 or time.perf_counter() - first < 3:
        count += 1
        step(sin(count))
    seconds = time.perf_counter() - first
    return {
        "unknowns": (cells[0] - 1) ** dimension,
        "set_up": first - start - seconds / count,
        "step": seconds / count,
        "share": (layer._equation.solver.seconds - before) / seconds,
        "megabytes": peak_megabytes(),
    }


def rows(results, case, sizes):
    call("scaling.py", "--one", case, 1000)
    for size in sizes:
        results.append(result := call("scaling.py", "--one", case, size))
        memory = f"{result['megabytes']:,.0f} MB"
        step, unknowns = result["step"], result["unknowns"]
        times = duration(result["set_up"]), duration(step), f"{1e6 * step / unknowns:.2f} µs"
        yield f"{unknowns:,}", *times, f"{result['share']:.0%}", memory


def plot(results, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 3.6), layout="constrained")
    cost, memory = figure.subplots(1, 2)
    for colour, (case, measured) in zip(("C0", "C2", "C1"), results.items(), strict=True):
        n, step, set_up, megabytes = (
            [result[key] for result in measured]
            for key in ("unknowns", "step", "set_up", "megabytes")
        )
        cost.loglog(n, step, "o-", color=colour, label=f"{case}, step")
        cost.loglog(n, set_up, ".:", color=colour, label=f"{case}, set-up")
        memory.semilogx(n, megabytes, "o-", color=colour)
    lowest = min(r["step"] / r["unknowns"] for measured in results.values() for r in measured)
    cost.loglog(n, [lowest / 2 * size for size in n], "--", color="grey", label="linear growth")
    for axes, label in (cost, "seconds"), (memory, "peak memory of the process (MB)"):
        axes.set(xlabel="unknowns", ylabel=label)
        axes.grid(alpha=0.3)
    memory.set_ylim(bottom=0)
    figure.legend(loc="outside right upper", fontsize="small")
    figure.savefig(path, dpi=130)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--largest", type=int, default=SIZES[-1], help="the most unknowns")
    parser.add_argument("--plot", type=Path, help="draw the results into this file")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--one", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.one:
        print(json.dumps(measure(*options.one)))
        return
    use_threads(options.threads)
    print_machine()
    sizes = [size for size in SIZES if size < options.largest] + [options.largest]
    header = ["unknowns", "set-up", "step", "per unknown", "share in the solver", "peak memory"]
    results = {case: [] for case in CASES}
    for case, measured in results.items():
        print_table(case, header, rows(measured, case, sizes))
        if options.largest // 10 in sizes:
            low, high = measured[sizes.index(options.largest // 10)], measured[-1]
            power = log(high["step"] / low["step"], high["unknowns"] / low["unknowns"])
            print(f"\nFrom a tenth of the largest size, a step grows like n^{power:.2f}.")
    if options.plot:
        plot(results, options.plot)


if __name__ == "__main__":
    main()
