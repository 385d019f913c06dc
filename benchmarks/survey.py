"""A resistivity survey on one thread, beside a loop by hand and pyGIMLi. Prints Markdown.

The survey is that in $NNCONTROL_TEST_DATA/ert_bedrock: bedrock.dat of gimli-org/example-data, and
in mesh.npz the `points` and `cells` that pyGIMLi makes for it. Without it, one of that size is
simulated. The unknown is the log-conductivity of each cell, the potential is P2, and there are six
wavenumbers. d is the unknown's jump across each edge.

The times are processor times, each in a process of its own, up to the first step that reaches the
goal. The two sides take turns, and the least of three counts. Imports and compiling are left out.
Beside pyGIMLi, reading the file and setting up count too.
"""

import json
import logging
import os
import runpy
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

from common import (
    ROOT,
    call,
    duration,
    install,
    peak_megabytes,
    print_machine,
    print_table,
    use_threads,
)

FOLDER = Path(os.environ.get("NNCONTROL_TEST_DATA", "nowhere"), "ert_bedrock")
EXAMPLE = ROOT / "examples/resistivity.py"
WEIGHTS = {"smooth": 20, "blocky": 10}
STEPS_BY_HAND = {"smooth": 5, "blocky": 6}


class Survey:
    """With `electrodes`, a simulated one, whose cells are cut `finer` times along each axis."""

    def __init__(self, electrodes=None, finer=1.0, readings=1223):
        import numpy as np
        import torch
        from scipy.special import k0
        from ufl import SpatialCoordinate, TestFunction, conditional, ds, dx, exp, grad, inner

        from nncontrol import fem

        if measured := FOLDER.exists() and not electrodes:
            self.places, table = runpy.run_path(str(EXAMPLE))["read"](FOLDER / "bedrock.dat")
            mesh = fem.Mesh(*(np.load(FOLDER / "mesh.npz")[key] for key in ("points", "cells")))
            self.abmn = np.array([table[name] for name in "abmn"], int) - 1
        else:
            mesh, self.places, self.abmn = layout(electrodes or 64, finer, readings)
        count, self.cells = len(self.places), fem.FunctionSpace(mesh, ("DG", 0))
        V, m = fem.FunctionSpace(mesh, ("Lagrange", 2)), fem.Function(self.cells)
        u, v, k, q = (
            fem.Function(V),
            TestFunction(V),
            fem.Constant(mesh),
            fem.Constant(mesh, shape=(count,)),
        )
        far = conditional(SpatialCoordinate(mesh)[1] < -1e-6, k + 1 / 1500, 0)
        residual = (
            exp(m) * (inner(grad(u), grad(v)) + k**2 * u * v) * dx + exp(m) * far * u * v * ds
        )
        self.layer = fem.PDELayer(residual, u, [m, k, q], sources={q: self.places})
        self.response = fem.Response(self.layer, self.places)
        self.ks, r = np.geomspace(1.5e-3, 0.5, 6), np.geomspace(5, 320, 200)
        fitted = np.linalg.lstsq(k0(np.outer(r, self.ks)) * r[:, None], np.ones(200), rcond=None)[0]
        self.weights = torch.from_numpy(fitted / 2)
        self.sources = self.ks.repeat(count), np.tile(np.eye(count), (6, 1))
        distances = torch.cdist(*[torch.from_numpy(self.places)] * 2)
        self.factors = 2 * np.pi / self.differences(1 / distances)

        edges = np.sort(mesh.cells[:, [[0, 1], [1, 2], [0, 2]]], 2).reshape(-1, 2)
        order = np.lexsort(edges.T)
        shared = (edges[order][1:] == edges[order][:-1]).all(1)
        self.pairs = order[1:][shared] // 3, order[:-1][shared] // 3
        if measured:
            self.values, self.errors = np.log(table["rhoa"]), table["err"]
        else:
            x, z = self.cells.dof_coordinates.T
            truth = -np.log(np.where(z < -30 - 12 * np.sin(x / 40), 300, 20 + 10 * np.cos(x / 25)))
            self.errors = np.full(readings, 0.03)
            self.values = np.random.default_rng(0).normal(self(truth).numpy(), self.errors)
        self.start = np.full(self.cells.dim, -np.median(self.values))

    def differences(self, U):
        a, b, m, n = self.abmn
        return U[a, m] - U[a, n] - U[b, m] + U[b, n]

    def __call__(self, m):
        U = self.weights @ self.response(m, *self.sources).reshape(6, -1)
        return (self.factors * self.differences(U.reshape(len(self.places), -1))).log()


def layout(count, finer, readings):
    """A graded mesh of about 2,000 finer² triangles, the electrodes, and a, b, m, n."""
    import numpy as np

    from nncontrol import fem

    pad = np.geomspace(10, 1500, round(6 * finer))
    x = np.concatenate([-pad[::-1], np.linspace(0, 315, round(63 * finer) + 1), 315 + pad])
    z = -np.concatenate(
        [
            np.geomspace(1500, 150, round(3 * finer)),
            np.geomspace(100, 2.5 / finer, round(10 * finer)),
            [0],
        ]
    )
    grid = fem.Mesh.rectangle((0, 0), (cells := (len(x) - 1, len(z) - 1)), cells)
    i, j = grid.points.round().astype(int).T
    # Schlumberger's array: the voltage between two close electrodes, amid the current's two.
    spans = [(s, s * k) for s in range(1, count) for k in range(1, count)]
    abmn = [
        (a, a + 2 * w + s, a + w, a + w + s) for s, w in spans for a in range(count - 2 * w - s)
    ]
    chosen = np.random.default_rng(0).permutation(abmn)[:readings]
    places = np.column_stack([np.linspace(0, 315, count), np.zeros(count)])
    return fem.Mesh(np.column_stack([x[i], z[j]]), grid.cells), places, chosen.T


def train(problem, steps, reached, began=None):
    """The seconds, steps and last point of a fit by Gauss-Newton, until it has `reached`."""
    from pytorch_lightning import Trainer
    from pytorch_lightning.callbacks import LambdaCallback

    from nncontrol import Recipe
    from nncontrol.strategies import PhysicsInformed

    def watch(*_):
        if reached(strategy.point):
            strategy.stop("tolerance")

    strategy = PhysicsInformed(problem, Recipe("gauss_newton", steps))
    callbacks = [strategy, LambdaCallback(on_train_batch_end=watch)]
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    began = began or time.process_time()
    trainer = Trainer(callbacks=callbacks, accelerator="cpu", enable_model_summary=False, **quiet)
    trainer.fit(problem.control)
    found = {"seconds": time.process_time() - began, "steps": strategy.steps}
    return found | {
        "loss": strategy.point.loss,
        "misfit": strategy.point.misfit,
        "stop": strategy.stop_reason,
    }


def ours(survey, kind, start, steps, goal=0.0, of="loss", began=None):
    import torch

    from nncontrol import Problem, controls, data, optim

    class Forward(torch.nn.Module):
        def forward(self, m):
            return survey(m)

    class Inversion(Problem):
        def regularization(self, m):
            d = m[survey.pairs[0]] - m[survey.pairs[1]]
            return WEIGHTS[kind] * (
                optim.squares(d) if kind == "smooth" else optim.norm(d[None], dim=0)
            )

    control = controls.FieldControl(survey.cells, start)
    problem = Inversion(
        Forward(), {"m": control}, data.Readings(survey.values, sigma=survey.errors)
    )
    return train(problem, steps, lambda point: getattr(point, of) <= goal, began)


def by_hand(survey, kind, start, goal):
    """Plain Gauss-Newton, reweighted if blocky, with a dense Jacobian by reciprocity."""
    import numpy as np
    import scipy.sparse
    import torch
    from scipy.linalg import cho_factor, cho_solve

    V, count, size = survey.layer.space, len(survey.places), len(start)
    dofs, read = V.cell_dofs, V.evaluation_matrix(survey.places)
    elements, identity = element_matrices(survey), scipy.sparse.identity(size, format="csr")
    jumps = identity[survey.pairs[0]] - identity[survey.pairs[1]]
    m, began = start.copy(), time.process_time()
    for step in range(50):
        states = survey.layer(m, *survey.sources).numpy().reshape(6, count, -1)
        voltages = survey.differences(read @ np.tensordot(survey.weights.numpy(), states, 1).T)
        residual, d = (
            (np.log(survey.factors.numpy() * voltages) - survey.values) / survey.errors,
            jumps @ m,
        )
        loss = residual @ residual + WEIGHTS[kind] * (d @ d if kind == "smooth" else abs(d).sum())
        if loss <= goal or (not goal and step == STEPS_BY_HAND[kind]):
            break
        local = torch.from_numpy(states.transpose(2, 0, 1)[dofs])  # (cells, 6 DoFs, 6 k, sources)
        pushed = torch.einsum("kcij,cjks,k->ciks", elements, local, survey.weights)
        each = local.flatten(1, 2).mT @ pushed.flatten(1, 2)
        J = -survey.differences(each.permute(1, 2, 0)).numpy() * np.exp(m)
        J /= (voltages * survey.errors)[:, None]
        weights = WEIGHTS[kind] * (np.ones_like(d) if kind == "smooth" else 0.5 / np.hypot(d, 1e-3))
        matrix = J.T @ J + (jumps.T @ scipy.sparse.diags(weights) @ jumps).toarray()
        m -= cho_solve(cho_factor(matrix), J.T @ residual + jumps.T @ (weights * d))
    return {"seconds": time.process_time() - began, "steps": step, "loss": loss, "m": m.tolist()}


def element_matrices(survey):
    """(6, cells, 6, 6) for a conductivity of one: the layer's own form, on a broken space."""
    import torch
    import ufl

    from nncontrol import fem

    layer, (m, k, _) = survey.layer, survey.layer.inputs
    broken = fem.FunctionSpace(layer.space.mesh, ("DG", 2))
    u, (v,) = fem.Function(broken), layer.residual.arguments()
    form = fem.Functional(
        ufl.replace(layer.residual, {layer.u: u, v: ufl.TestFunction(broken)}), [u, m, k]
    )
    units = torch.zeros(6, broken.dim, dtype=torch.float64)
    units[torch.arange(6), torch.tensor(broken.cell_dofs).long()] = 1
    columns = torch.stack([form(units, 0 * survey.start, k) for k in survey.ks])
    return columns[..., torch.tensor(broken.cell_dofs).long()].transpose(1, 2).contiguous()


def job(name, given):
    """Runs in a process of its own."""
    import numpy as np
    import torch

    logging.disable(logging.INFO)
    warnings.filterwarnings("ignore", message=".*LeafSpec.*")
    example = runpy.run_path(str(EXAMPLE))
    began = time.process_time()
    if name == "file":
        problem = example["resistivity"](Path(given["path"]), weight=given["weight"])
        return train(problem, 100, lambda point: point.misfit <= given["goal"], began)
    if name == "whole":
        return ours(survey := Survey(), "smooth", survey.start, 50, given["goal"], "misfit", began)
    survey = Survey(*given.pop("size", ()))
    m = torch.tensor(survey.start + 0.1, requires_grad=True)
    survey(m).sum().backward()  # compiles
    start = np.load(given.pop("start")) if "start" in given else survey.start
    found = (ours if name == "ours" else by_hand)(survey, start=start, **given)
    return found | {"readings": len(survey.values), "unknowns": len(start)}


def run(name, **given):
    return call("survey.py", name, json.dumps(given))


def quickest(runs):
    return min(runs, key=lambda found: found["seconds"])


def beside_the_loop(folder):
    import numpy as np

    start, goals = {}, {"smooth": 1.001 * 1391.5, "blocky": 2244}
    for kind, title in {"smooth": "misfit + 20 Σ d²", "blocky": "misfit + 10 Σ \\|d\\|"}.items():
        plain = run("hand", kind=kind, goal=0, **start)
        goal = goals[kind] if FOLDER.exists() else plain["loss"] * 1.001
        jobs = {"by hand": partial(run, "hand"), "nncontrol": partial(run, "ours", steps=50)}
        rounds = [[job(kind=kind, goal=goal, **start) for job in jobs.values()] for _ in range(3)]
        runs = dict(zip(jobs, map(quickest, zip(*rounds, strict=True)), strict=True))
        runs["nncontrol, to its own stop"] = run("ours", kind=kind, steps=100, **start)
        for name, found in runs.items():
            ratio = f"{runs['by hand']['seconds'] / found['seconds']:.1f}×" * (name == "nncontrol")
            yield (
                title,
                name,
                found["steps"],
                f"{found['loss']:,.1f}",
                duration(found["seconds"]),
                f"{found['megabytes']:.0f} MB",
                ratio,
            )
        np.save(start.setdefault("start", str(folder / "smooth.npy")), plain["m"])


def beside_pygimli(folder):
    import numpy as np

    if not (path := FOLDER / "bedrock.dat").exists():
        survey, path = Survey(), folder / "simulated.dat"
        table = np.column_stack([survey.abmn.T + 1, np.exp(survey.values), survey.errors])
        with path.open("w") as file:
            np.savetxt(file, survey.places, header="64\n# x z", comments="")
            np.savetxt(file, table, "%g", header="1223\n# a b m n rhoa err", comments="")
    (folder / ".cache").mkdir()
    packages = install("pygimli", ["pygimli==1.6.1", "pgcore==1.6.0", "scooby"])
    run("file", path=str(path), weight=10, goal=1e9)  # compiles
    rounds = []
    for _ in range(3):
        peer = call("peers/survey.py", path, PYTHONPATH=packages, HOME=str(folder))
        goal = peer["misfit"] = 1223 * peer["misfit"]
        rounds.append(
            [peer, run("whole", goal=goal), run("file", path=str(path), weight=10, goal=goal)]
        )
    names = ["pyGIMLi", "nncontrol, misfit + 20 Σ d²", "`examples/resistivity.py`, weight 10"]
    runs = dict(zip(names, map(quickest, zip(*rounds, strict=True)), strict=True))
    runs['the same, `"discrepancy"`'] = run("file", path=str(path), weight="discrepancy", goal=0)
    for name, found in runs.items():
        ratio = f"{runs['pyGIMLi']['seconds'] / found['seconds']:.1f}×" * (name in names[1:])
        yield (
            name,
            found["steps"],
            f"{found['misfit'] / 1223:.2f}",
            duration(found["seconds"]),
            ratio,
        )


def growth():
    for size in [(64, 1, 1223), (200, 1, 12_230), (64, 3.2, 1223), (200, 3.2, 12_230)]:
        found = run("ours", kind="smooth", steps=1, size=size)
        sizes = (f"{found[key]:,}" for key in ("readings", "unknowns"))
        yield (
            size[0],
            *sizes,
            duration(found["seconds"]),
            f"{found['megabytes']:.0f} MB",
            f"{found['loss'] / size[2]:.3g}",
        )


def main():
    use_threads(1)
    if sys.argv[2:]:
        found = job(sys.argv[1], json.loads(sys.argv[2]))
        return print(json.dumps(found | {"megabytes": peak_megabytes()}))
    print_machine()
    kind = "measured" if FOLDER.exists() else "simulated"
    with tempfile.TemporaryDirectory() as folder:
        header = ["objective", "", "steps", "reaches", "time", "memory", "ratio"]
        print_table(f"A {kind} survey", header, beside_the_loop(Path(folder)))
        header = ["", "steps", "misfit of a reading", "time", "ratio"]
        print_table("To pyGIMLi's misfit", header, beside_pygimli(Path(folder)))
    header = ["electrodes", "readings", "unknowns", "time", "memory", "loss of a reading"]
    print_table("The first step of larger, simulated surveys", header, growth())


if __name__ == "__main__":
    main()
