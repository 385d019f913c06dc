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
from functools import partial

from common import ROOT, duration, print_machine, print_table, use_threads

use_threads(1)
sys.path.insert(0, str(ROOT / "tests/support"))

import numpy as np  # noqa: E402
import pytorch_lightning as pl  # noqa: E402
import ufl  # noqa: E402
from known_errors import KNOWN, L_INTEGRAL, bulk, corner, torsion  # noqa: E402
from ufl import div, dot, dx, grad, inner  # noqa: E402

from nncontrol import Problem, controls, fem, optim, problems  # noqa: E402
from nncontrol.strategies import DataPhase, Phase, Strategy  # noqa: E402

DRAG = 5.57953523  # of Schäfer and Turek's case 2D-1, by Nabh
FICHERA_INTEGRAL = 0.397969  # ± 1e-6, extrapolated from adapted meshes of cubic elements
HEADER = ["problem", "errors", "DoFs", "rates in the DoFs", "times"]


def estimates():
    def ratio(problem, n):
        layer, goal, inputs, exact = problem(n)
        found = fem.estimate_error(layer, goal, *inputs)[0] / (exact - goal(layer(*inputs)).item())
        return f"{found.real:.4f}"

    rows = ([one.__name__, *(ratio(one, n) for n in (8, 16, 32))] for one in KNOWN)
    print_table("The estimate over the true error", ["problem", "n = 8", "16", "32"], rows)


def refining(problem, mesh, exact, most, error=None):
    """(rounds, 3): the DoFs, the goal's true error, and the seconds so far.

    It refines all cells up to the `most` DoFs, or by the estimate until thrice within `error`.
    """
    found, start = [], time.process_time()
    while True:
        layer, goal = problem(mesh)
        found.append(
            (layer.space.dim, abs(exact - goal(layer()).item()), time.process_time() - start)
        )
        if layer.space.dim > most or (error and max(row[1] for row in found[-3:]) <= error):
            return np.array(found)
        mesh = mesh.refined(bulk(fem.estimate_error(layer, goal)[1]) if error else None)


def rate(rounds, count):
    return f"{-np.polyfit(*np.log(rounds[-count:, :2]).T, 1)[0]:.2f}"


def singular(x, atan2, cos):
    """r^⅔ cos(⅔ φ), which vanishes on the L's inner sides; or √r."""
    if len(x) == 3:
        return (x[0] ** 2 + x[1] ** 2 + x[2] ** 2) ** 0.25
    return (x[0] ** 2 + x[1] ** 2) ** (1 / 3) * cos(2 / 3 * atan2(x[0] - x[1], -x[0] - x[1]))


def vertex(mesh, degree):
    """The solution is `singular`, and the goal is the error's energy."""
    V = fem.FunctionSpace(mesh, ("Lagrange", degree))
    u, v = fem.Function(V), ufl.TestFunction(V)
    error = grad(u - singular(ufl.SpatialCoordinate(mesh), ufl.atan2, ufl.cos))
    bc = fem.DirichletBC(V, lambda x: singular(x.T, np.arctan2, np.cos), "boundary")
    layer = fem.PDELayer(inner(error, grad(v)) * dx(degree=6), u, bcs=[bc])
    return layer, fem.Functional(inner(error, error) * dx(degree=6), [u])


def against_uniform(name, problem, mesh, exact, most, error=None):
    uniform = refining(problem, mesh, exact, most)
    dofs, reached, seconds = uniform[-1]
    adapted = refining(problem, mesh, exact, dofs, error := error or reached)
    own = adapted[np.flatnonzero(adapted[:, 1] > error)[-1] + 1]  # From there on it stays within.
    sizes = f"{dofs:,.0f}, {own[0]:,.0f}: {dofs / own[0]:.1f}×"
    rates, times = (
        f"{rate(uniform, 2)}, {rate(adapted, 6)}",
        f"{duration(seconds)}, {duration(own[2])}",
    )
    return [name, f"{reached:.1e}, {own[1]:.1e}", sizes, rates, times]


def corners():
    kinds = [
        ("L, singular function", vertex, 2, 0),
        ("L, −Δu = 1", torsion, 2, L_INTEGRAL),
        ("Fichera, √r", vertex, 3, 0),
        ("Fichera, −Δu = 1", torsion, 3, FICHERA_INTEGRAL),
    ]
    cases = [
        (
            f"{name}, P{p}",
            partial(problem, degree=p),
            corner(dim),
            exact,
            (500_000, 100_000)[dim - 2],
        )
        for name, problem, dim, exact in kinds
        for p in (1, 2)
    ]
    print_table("Corners: uniform, adapted", HEADER, (against_uniform(*case) for case in cases))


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
    row = against_uniform("cylinder", cylinder, mesh, DRAG, 400_000, 1e-4)
    print_table("The drag to within 1e-4: uniform, adapted", HEADER, [row])


def fitted(make):
    """The strategy, and for each step of its last phase the loss and the seconds so far."""
    start, rows = time.process_time(), []

    class Clock(pl.Callback):
        def on_train_batch_end(self, *_):
            if strategy.phase is strategy.phases[-1]:
                rows.append((strategy.point.loss, time.process_time() - start))

    strategy = make()
    pl.Trainer(callbacks=[strategy, Clock()], accelerator="cpu", barebones=True).fit(
        strategy.control
    )
    return strategy, np.array(rows)


def levels():
    subsurface = runpy.run_path(ROOT / "examples/subsurface.py")["Subsurface"]

    def row(name, problem, optimizer, before=()):
        def make(first, *later):
            phases = [Phase(f"{n}", optimizer, problem=problem(n)) for n in later]
            return Strategy(problem(first), [*before, Phase("first", optimizer), *phases])

        fitted(lambda: make(4))
        runs = [fitted(lambda cells=cells: make(*cells)) for cells in [(256,), (16, 64, 256)]]
        goal = runs[0][1][-1, 0] * (1 + 1e-4)
        near = [np.append(rows[rows[:, 0] <= goal, 1], np.nan)[0] for _, rows in runs]
        whole = [rows[-1, 1] for _, rows in runs]
        steps = ", ".join(" + ".join(str(x.progress.steps) for x in s.phases) for s, _ in runs)
        losses = ", ".join(f"{rows[-1, 0]:.7g}" for _, rows in runs)
        times = [f"{duration(a)}, {duration(b)}: {a / b:.1f}×" for a, b in (near, whole)]
        return [name, steps, losses, *times]

    cases = [
        ("subsurface, Gauss-Newton", subsurface, "gauss_newton"),
        ("subsurface, L-BFGS", subsurface, "lbfgs"),
        ("diffusion, a network, mixed", problems.Diffusion, None, [DataPhase("pretrain")]),
    ]
    header = ["fit", "steps", "last loss", "to within 1e-4 of the first's loss", "to the end"]
    print_table("256² alone, and after 16² and 64²", header, (row(*case) for case in cases))


class Shaft(Problem):
    """The stiffest cross-section of area π is the circle, with π / 2. It starts as the L."""

    def __init__(self, remesh):
        V = fem.FunctionSpace(mesh := corner(2, 8), ("Lagrange", 2))
        u, v = fem.Function(V), ufl.TestFunction(V)
        form, edge = (inner(grad(u), grad(v)) - 2 * v) * dx, fem.DirichletBC(V, 0, "boundary")
        self.stiffness, self.area = (
            fem.Functional(2 * u * dx, [mesh, u]),
            fem.Functional(1 * mesh.dx(), [mesh]),
        )
        self.shape = controls.ShapeControl(mesh, "boundary", remesh=remesh)
        super().__init__(fem.PDELayer(form, u, [mesh], [edge]), {"shape": self.shape})

    def misfit(self, state):
        return -self.stiffness(self.shape.value(), state)

    def constraints(self, state, points):
        return {"area": optim.equal(self.area(points), np.pi)}


def shapes():
    def row(remesh):
        strategy, rows = fitted(lambda: Strategy(Shaft(remesh), [Phase("fit", "lbfgs")]))
        gap = f"{1 + strategy.point.loss / (np.pi / 2):.1e}"
        return [
            remesh,
            strategy.stop_reason,
            strategy.steps,
            len(strategy.moves),
            gap,
            duration(rows[-1, 1]),
        ]

    header = ["remesh", "stop", "steps", "new meshes", "short of π / 2 by", "time"]
    print_table("The stiffest shaft, from an L", header, map(row, (False, True)))


if __name__ == "__main__":
    logging.disable(logging.INFO)
    warnings.simplefilter("ignore")
    print_machine()
    for name in sys.argv[1:] or ["estimates", "corners", "drag", "levels", "shapes"]:
        globals()[name]()
