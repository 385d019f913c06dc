"""Error estimates, adapted meshes, fits from coarse to fine, and remeshing. Prints Markdown.

python benchmarks/adaptivity.py [estimates] [corners] [drag] [levels] [shapes]

Each round of refinement takes the fewest cells that hold half of the indicators. Times are of whole
jobs on one thread, in a second run, so that nothing is compiled.
"""

import logging
import runpy
import sys
import time
import warnings

from common import ROOT, duration, print_machine, print_table, use_threads

use_threads(1)
sys.path.insert(0, str(ROOT / "tests/support"))

import numpy as np  # noqa: E402
import pytorch_lightning as pl  # noqa: E402
import ufl  # noqa: E402
from known_errors import KNOWN, L_INTEGRAL, bulk, corner, torsion  # noqa: E402
from ufl import div, dot, dx, grad, inner  # noqa: E402

from nncontrol import fem  # noqa: E402
from nncontrol.strategies import Phase, Strategy  # noqa: E402

DRAG = 5.57953523  # of Schäfer and Turek's case 2D-1, by Nabh


def estimates():
    def ratio(problem, n):
        layer, goal, inputs, exact = problem(n)
        found = fem.estimate_error(layer, goal, *inputs)[0] / (exact - goal(layer(*inputs)).item())
        return f"{found.real:.4f}"

    rows = ([one.__name__, *(ratio(one, n) for n in (8, 16, 32))] for one in KNOWN)
    print_table("The estimate over the true error", ["problem", "n = 8", "16", "32"], rows)


def refining(problem, mesh, exact, most, adapted):
    """(rounds, 3): the DoFs, the goal's true error, and the seconds so far."""
    found, start = [], time.process_time()
    while True:
        layer, goal = problem(mesh)
        found.append(
            (layer.space.dim, abs(exact - goal(layer()).item()), time.process_time() - start)
        )
        if layer.space.dim > most:
            return np.array(found)
        mesh = mesh.refined(bulk(fem.estimate_error(layer, goal)[1]) if adapted else None)


def reaching(rounds, error):
    """The first round from which on the error stays within this."""
    above = np.flatnonzero(rounds[:, 1] > error * (1 + 1e-9))
    return rounds[above[-1] + 1 if len(above) else 0]


def rate(rounds, count):
    return f"{-np.polyfit(*np.log(rounds[-count:, :2]).T, 1)[0]:.2f}"


def vertex(mesh, degree):
    """u = √r, which is singular at the origin. The goal is the energy that u minimises."""
    V = fem.FunctionSpace(mesh, ("Lagrange", degree))
    u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(mesh)
    true = dot(x, x) ** 0.25
    bc = fem.DirichletBC(V, lambda p: (p**2).sum(axis=1) ** 0.25, "boundary")
    layer = fem.PDELayer(inner(grad(u - true), grad(v)) * dx(degree=6), u, bcs=[bc])
    return layer, fem.Functional(inner(grad(u - true), grad(u - true)) * dx(degree=6), [u])


def corners():
    def row(name, problem, mesh, exact, most):
        uniform = refining(problem, mesh, exact, most[0], False)
        adapted = refining(problem, mesh, exact, most[1], True)
        (dofs, error, seconds), own = uniform[-1], reaching(adapted, uniform[-1, 1])
        times = f"{duration(seconds)}, {duration(own[2])}"
        rates = f"{rate(uniform, 2)}, {rate(adapted, 5)}"
        return [
            name,
            f"{error:.1e}",
            f"{dofs:,.0f}",
            f"{own[0]:,.0f}",
            f"{dofs / own[0]:.1f}",
            rates,
            times,
        ]

    cases = [
        ("L, P1", lambda m: torsion(m, 1), corner(2), L_INTEGRAL, (500_000, 100_000)),
        ("L, P2", lambda m: torsion(m, 2), corner(2), L_INTEGRAL, (500_000, 30_000)),
        ("Fichera, √r, P1", lambda m: vertex(m, 1), corner(3, 1), 0, (100_000, 30_000)),
        ("Fichera, √r, P2", lambda m: vertex(m, 2), corner(3, 1), 0, (100_000, 10_000)),
    ]
    header = ["problem", "error", "DoFs, uniform", "adapted", "ratio", "rates in DoFs", "times"]
    print_table("Corners", header, (row(*case) for case in cases))


def cylinder(mesh):
    """The drag is the integral of the stress over the cylinder."""
    W = fem.FunctionSpace(mesh, [("Lagrange", 2, (2,)), ("Lagrange", 1)])
    w, n = fem.Function(W), ufl.FacetNormal(mesh)
    (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(W)
    stress = 1e-3 * grad(u) - p * ufl.Identity(2)
    bcs = [
        fem.DirichletBC(
            W.sub(0), lambda x: (1.2 * x[:, 1] * (0.41 - x[:, 1]) / 0.41**2, 0), "inlet"
        ),
        fem.DirichletBC(W.sub(0), 0, ["walls", "cylinder"]),
    ]
    layer = fem.PDELayer(
        (inner(stress, grad(v)) + dot(grad(u) * u, v) + q * div(u)) * dx, w, bcs=bcs
    )
    return layer, fem.Functional(-500 * (stress * n)[0] * mesh.ds("cylinder"), [w])


def drag():
    mesh = fem.Mesh.polygon(
        [(0, 0), (2.2, 0), (2.2, 0.41), (0, 0.41)],
        lambda x: np.minimum(0.1, 0.008 + 0.5 * abs(np.hypot(*(x - 0.2).T) - 0.05)),
        holes={"cylinder": ((0.2, 0.2), 0.05)},
        sides={"walls": [0, 2], "inlet": 3},
        degree=2,
    )
    for name, most, adapted in [("uniformly", 400_000, False), ("by the estimate", 100_000, True)]:
        rounds = refining(cylinder, mesh, DRAG, most, adapted)
        rows = ([f"{dofs:,.0f}", f"{error:.1e}", duration(t)] for dofs, error, t in rounds)
        print_table(f"The cylinder's drag, refined {name}", ["DoFs", "error", "time"], rows)


def fitted(make):
    for _ in range(2):
        start = time.process_time()
        strategy = make()
        trainer = pl.Trainer(callbacks=[strategy], accelerator="cpu", barebones=True)
        trainer.fit(strategy.control)
    steps = " + ".join(str(phase.progress.steps) for phase in strategy.phases)
    return [
        f"{strategy.point.loss:.7g}",
        strategy.stop_reason,
        steps,
        duration(time.process_time() - start),
    ]


def levels():
    problem = runpy.run_path(ROOT / "examples/subsurface.py")["Subsurface"]

    def row(optimizer, first, *later):
        def make():
            phases = [Phase(f"{n}", optimizer, problem=problem(n)) for n in later]
            return Strategy(problem(first), [Phase("first", optimizer), *phases])

        return [optimizer, ", ".join(f"{n}²" for n in (first, *later)), *fitted(make)]

    rows = (row(k, *cells) for k in ("gauss_newton", "lbfgs") for cells in [(256,), (16, 64, 256)])
    print_table(
        "examples/subsurface.py", ["optimiser", "meshes", "loss", "stop", "steps", "time"], rows
    )


if __name__ == "__main__":
    logging.disable(logging.INFO)
    warnings.simplefilter("ignore")
    print_machine()
    for name in sys.argv[1:] or ["estimates", "corners", "drag", "levels"]:
        globals()[name]()
