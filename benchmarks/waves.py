"""A complex solve and its gradient, against the split by hand and NGSolve. Prints Markdown.

A step is the norm of u at the vertices, and its gradient by a P1 permittivity that is new each time.
Δu + k²εu = −δ holds in a square with an absorbing layer, with 200,000 complex unknowns. Times are
medians by the clock, so the machine must be idle.
"""

import json
import sys
import tempfile
import time
from statistics import median

import numpy as np
from common import call, duration, print_machine, print_table, use_threads

K, STEPS = 40.0, 7


def permittivity(points, step):
    return 1 + (1 + np.sin(step) / 4) * np.exp(-20 * np.square(points - 0.2).sum(axis=1))


def build(degree, by_hand):
    """The mesh, and a function from the permittivity to the state and the gradient."""
    import torch
    import ufl

    from nncontrol import fem

    mesh = fem.Mesh.rectangle((-1, -1), (1, 1), 448 // degree)
    eps = fem.Function(fem.FunctionSpace(mesh, ("Lagrange", 1)))
    a, b = (100 * ufl.max_value(abs(x) - 0.8, 0) ** 2 for x in ufl.SpatialCoordinate(mesh))
    if by_hand:
        V = fem.FunctionSpace(mesh, ("Lagrange", degree, (2,)))
        u, v, source = fem.Function(V), ufl.TestFunction(V), fem.Constant(mesh, [[1.0, 0.0]])
        sx, sy = (ufl.as_matrix([[1, -s], [s, 1]]) for s in (a, b))
        terms = [ufl.dot(sy * sx.T * u.dx(0), v.dx(0)) / (1 + a**2)]
        terms += [ufl.dot(sx * sy.T * u.dx(1), v.dx(1)) / (1 + b**2)]
    else:
        V = fem.FunctionSpace(mesh, ("Lagrange", degree), complex=True)
        u, v, source = fem.Function(V), ufl.TestFunction(V), fem.Constant(mesh, 1.0)
        sx, sy = 1 + 1j * a, 1 + 1j * b
        terms = [sy / sx * ufl.inner(u.dx(0), v.dx(0)), sx / sy * ufl.inner(u.dx(1), v.dx(1))]
    residual = (sum(terms) - K**2 * eps * ufl.inner(sx * sy * u, v)) * ufl.dx(degree=2 * degree)
    layer = fem.PDELayer(residual, u, [eps], sources={source: [[0, 0]]})

    def step(values):
        values = torch.from_numpy(values).requires_grad_()
        state = layer(values)[: len(values) * (1 + by_hand)]
        state.norm().backward()
        return state.detach().numpy().view(complex), values.grad.numpy()

    return mesh, step


def timed(step, points):
    seconds = []
    for i in range(STEPS + 1):
        values, start = permittivity(points, i), time.perf_counter()
        found = step(values)
        seconds.append(time.perf_counter() - start)
    return median(seconds[1:]), *found


def measure(who, degree, threads, file):
    """The first to be measured leaves its mesh and its results in the file."""
    if who == "ngsolve":
        import ngsolve
        from peers.ngsolve_waves import Waves

        points, cells = (np.load(file)[key] for key in ("points", "cells"))
        ngsolve.SetNumThreads(threads)
        with ngsolve.TaskManager():
            source = int(np.abs(points).sum(axis=1).argmin())
            seconds, *found = timed(Waves(points, cells, degree, K, source).step, points)
            found = [x.copy() for x in found]
    else:
        mesh, step = build(degree, who == "hand")
        seconds, *found = timed(step, mesh.points)
        if who == "complex":
            np.savez(file, *found, points=mesh.points, cells=mesh.cells)
    ours = [np.load(file)[f"arr_{i}"] for i in range(2)]
    gaps = [np.linalg.norm(a - b) / np.linalg.norm(a) for a, b in zip(ours, found, strict=True)]
    return seconds, max(gaps)


def row(degree, threads):
    from threads import peer_python

    use_threads(threads)
    with tempfile.TemporaryDirectory() as folder:
        case = degree, threads, f"{folder}/ours.npz"
        ours, hand = (call("waves.py", who, *case)[0] for who in ("complex", "hand"))
        theirs, gap = call("waves.py", "ngsolve", *case, python=peer_python())
    others = (f"{duration(seconds)} ({seconds / ours:.1f}×)" for seconds in (hand, theirs))
    return f"P{degree}", threads, duration(ours), *others, f"{gap:.0e}"


if __name__ == "__main__":
    if len(sys.argv) > 1:
        who, degree, threads, file = sys.argv[1:]
        print(json.dumps(measure(who, int(degree), int(threads), file)))
    else:
        use_threads(1)
        print_machine()
        header = ["element", "threads", "complex", "split by hand", "NGSolve", "difference"]
        print_table("Waves", header, (row(d, t) for d in (1, 2) for t in (1, 2)))
