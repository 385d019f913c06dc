"""Two threads against one, and against NGSolve, for a solve and its gradient. Prints Markdown.

A step is ‖u‖ and its gradient by a P1 coefficient κ, which is new each time. Times are medians by
the clock, so the machine must be idle. One thread and two take turns within one process.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from functools import cache
from pathlib import Path
from statistics import median

import numpy as np
from common import ROOT, call, duration, print_machine, print_table, use_threads

NGSOLVE = "ngsolve==6.2.2608"
# The cells on a side, the steps timed, and whether NGSolve runs too.
ROWS = {
    "diffusion_128": ((128, 128), 100, True),
    "diffusion_400": ((400, 400), 20, True),
    "diffusion_40_cubed": ((40, 40, 40), 20, True),
    "elasticity": ((12, 12, 13), 3, False),
    "elasticity_frontal": ((12, 12, 13), 1, False),
}
MULTIGRID = (1, 12), (1, 24), (1, 36), (2, 6), (2, 9), (2, 13)  # Degrees, and cells on a side.


def coefficient(points, step):
    return 1 + 2 * points[:, 0] + (3 + np.sin(step)) * points[:, 1] ** 2


def build(cells, elastic, backend, degree=2):
    """−∇·(κ∇u) = 1 in P1, or a clamped cube of stiffness κ under its own weight."""
    from ufl import TestFunction, div, dx, grad, inner, sym

    from nncontrol import fem

    make = fem.Mesh.rectangle if len(cells) == 2 else fem.Mesh.box
    mesh = make((0,) * len(cells), (1,) * len(cells), cells)
    Q = fem.FunctionSpace(mesh, ("Lagrange", 1))
    V = fem.FunctionSpace(mesh, ("Lagrange", degree, (3,))) if elastic else Q
    u, v, kappa = fem.Function(V), TestFunction(V), fem.Function(Q)
    if elastic:
        residual = kappa * (2 * inner(sym(grad(u)), sym(grad(v))) + 3 * div(u) * div(v)) + v[2]
    else:
        residual = kappa * inner(grad(u), grad(v)) - v
    bc = fem.DirichletBC(V, 0.0, (lambda x: x[:, 0] == 0) if elastic else "boundary")
    return fem.PDELayer(residual * dx, u, [kappa], [bc], backend=backend)


def ours(name, path, threads):
    import torch

    backend = "frontal" if name.endswith("frontal") else "auto"
    layer, counts = build(ROWS[name][0], name.startswith("elasticity"), backend), (1, int(threads))
    mesh, seconds = layer.space.mesh, {count: [] for count in counts}

    def step(i, count):
        torch.set_num_threads(count)
        kappa = torch.from_numpy(coefficient(mesh.points, i)).requires_grad_()
        start = time.perf_counter()
        torch.norm(state := layer(kappa)).backward()
        seconds[count].append(time.perf_counter() - start)
        return state.detach().numpy(), kappa.grad.numpy()

    state, gradient = step(0, counts[1])
    step(-1, counts[1])  # A second matrix can call for a second analysis.
    seconds[counts[1]].clear()
    for i in range(1, ROWS[name][1] + 1, 10):
        steps = range(i, min(i + 10, ROWS[name][1] + 1))
        results = []
        for count in counts:
            layer._last.clear(), layer._equation.matrices._results.clear()
            results.append([step(j, count)[1] for j in steps])
        if not np.array_equal(*results):
            sys.exit("The gradient depends on the number of threads.")
    walls = mesh.facet_vertices(np.flatnonzero(mesh.facet_cells[:, 1] < 0))
    np.savez(path, points=mesh.points, cells=mesh.cells, walls=walls, state=state, grad=gradient)
    factors = layer._last[0].jacobians[0]
    return {
        "seconds": [median(seconds[count]) for count in counts],
        "unknowns": factors.solver.pattern.n,
        "backend": factors.backend,
        "tree": tree(factors) if factors.backend == "frontal" else None,
    }


def iteration_row(degree, cells):
    from nncontrol.sparse._backends._amg import Amg

    layer = build((cells,) * 3, True, "amg", degree)
    layer(coefficient(layer.space.mesh.points, 0))
    factors = layer._last[0].jacobians[0]
    return f"P{degree}", f"{factors.solver.pattern.n:,}", factors.solver.analysis(Amg).iterations


def tree(factors):
    """The work and two critical paths, by the costs that the tasks are cut by."""
    from nncontrol.sparse._backends._frontal._fronts import _PRODUCT, _TILE, quickest_fronts

    block, band, strip, large = 32, 48, 16, 64  # As in _fronts.c.
    matrix = factors.solver.pattern.matrix(factors._values)
    fronts = quickest_fronts(abs(matrix) > 1e-16 * matrix.diagonal().min())
    width, height, tasks = fronts.width, fronts.height, fronts.tree
    # A shared front waits for one piece of each addition, and for each block of pivots: for its
    # diagonal, for one piece below that, and for one piece of the update.
    depth, children = np.minimum(width, block), np.bincount(fronts.parent + 1)[1:]
    chain = -(-width // block) * (depth**3 / 6 + depth**2 * band / 4 + depth * band * strip)
    additions = strip * height * (1 + np.pad(children, (0, len(width) - len(children)))) / 2
    shared = np.minimum(_PRODUCT * chain + _TILE * additions, fronts.seconds)

    def critical(seconds):
        ends = np.append(np.add.reduceat(seconds, tasks.starts[:-1]), 0)
        own = ends.copy()
        for task, above in enumerate(tasks.above):
            ends[above] = max(ends[above], ends[task] + own[above])
        return ends[-1]

    paths = map(critical, (fronts.seconds, np.where(height >= large, shared, fronts.seconds)))
    return [len(tasks.above), fronts.seconds.sum(), *paths]


def theirs(name, path, threads, method):
    from ngsolve import TaskManager
    from peers.ngsolve_diffusion import Diffusion

    given, seconds = np.load(path), []
    points = given["points"]
    problem = Diffusion(points, given["cells"], given["walls"], int(threads), method)
    with TaskManager():
        pairs = zip(problem.step(coefficient(points, 0)), ("state", "grad"), strict=True)
        difference = max(abs(found - given[key]).max() / abs(found).max() for found, key in pairs)
        for i in range(1, max(ROWS[name][1] // 5, 3) + 1):
            kappa, start = coefficient(points, i), time.perf_counter()
            problem.step(kappa)
            seconds.append(time.perf_counter() - start)
    if not difference < 1e-8:
        sys.exit(f"NGSolve's state or gradient differs from ours by {difference:.1e}.")
    return median(seconds), difference, method


@cache
def peer_python():
    """NGSolve's wheels put libraries beside the interpreter, so it needs a whole environment."""
    folder = ROOT / ".venv-ngsolve"
    python, stamp = folder / "bin/python", folder / "stamp"
    if not (stamp.exists() and stamp.read_text() == NGSOLVE):
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", NGSOLVE, "numpy"], check=True)
        stamp.write_text(NGSOLVE)
    return python


def step_row(name, threads, trees):
    cells, _, with_peer = ROWS[name]
    with tempfile.TemporaryDirectory() as folder:
        arguments = name, Path(folder, "ours.npz"), threads
        found = call("threads.py", "--side", "ours", *arguments)
        methods = () if not with_peer else ("cholesky",) if len(cells) == 2 else ("local", "h1amg")
        peers = [
            call("threads.py", "--side", "theirs", *arguments, method, python=peer_python())
            for method in methods
        ]
    if found["tree"]:
        trees[name] = found["tree"]
    one, many = found["seconds"]
    row = [f"`{name}`", f"{found['unknowns']:,}", f"`{found['backend']}`"]
    row += [duration(one), duration(many), f"{one / many:.3g}×"]
    if not peers:
        return [*row, "", "", ""]
    seconds, difference, method = min(peers)
    peer = f"{duration(seconds)} (`{method}`)"
    return [*row, peer, f"{seconds / many:.3g}×", f"{difference:.0e}"]


def tree_row(name, tasks, work, alone, shared):
    """By Brent's bound, any schedule that leaves no task waiting beside an idle core does this."""
    gains = (f"{work / (shared + (work - shared) / cores):.1f}×" for cores in (2, 8, 32))
    return f"`{name}`", tasks, *map(duration, (work, alone, shared)), *gains


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    names = [*ROWS, "iterations"]
    parser.add_argument("rows", nargs="*", help=f"of {', '.join(names)} (default: all)")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--side", nargs="+", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.side:
        print(json.dumps({"ours": ours, "theirs": theirs}[options.side[0]](*options.side[1:])))
        return
    if unknown := set(options.rows) - set(names):
        parser.error(f"there is no row {unknown.pop()}")
    use_threads(1)  # For BLAS. Each side sets its own.
    print_machine()
    chosen, many, trees = options.rows or names, f"{options.threads} threads", {}
    if timed := [name for name in chosen if name in ROWS]:
        header = ["problem", "unknowns", "backend", "1 thread", many, "gain", f"NGSolve, {many}"]
        rows = (step_row(name, options.threads, trees) for name in timed)
        print_table("Solve and gradient", [*header, "faster by", "difference"], rows)
    if trees:
        header = ["problem", "tasks", "work", "critical path", "with shared fronts"]
        rows = (tree_row(name, *found) for name, found in trees.items())
        print_table("A model of the factorisation", [*header, "2 cores", "8", "32"], rows)
    if "iterations" in chosen:
        rows = (iteration_row(*case) for case in MULTIGRID)
        print_table("Multigrid for elasticity", ["element", "unknowns", "iterations"], rows)


if __name__ == "__main__":
    main()
