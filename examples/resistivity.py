"""The resistivity of the ground under a line of electrodes, with a weight that the fit finds.

    python examples/resistivity.py survey.dat

The file is in the format of BERT and pyGIMLi: the number of electrodes, `# x z` and their places,
then the number of readings, `# a b m n rhoa err` and their rows. Electrodes count from 1, and one
of a reading's four may be 0, for far away. `rhoa` is the apparent resistivity, and `err` its
relative error. Rows with a `valid` of 0 are left out.
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pytorch_lightning import Trainer
from scipy.special import k0
from ufl import TestFunction, dx, grad, inner

from nncontrol import InputError, Problem, controls, data, fem, priors, report, strategies


def read(path: Path) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The electrodes' (x, z), and the valid readings' columns by name."""
    blocks: list[tuple[int, list[str], list[list[str]]]] = []  # A count, headings and rows.
    for line in path.read_text("utf-8-sig", "replace").lower().splitlines():
        words, comment = (part.split() for part in line.partition("#")[::2])
        if len(words) == 1:
            blocks.append((int(words[0]), [], []))
        elif blocks and words:
            blocks[-1][2].append(words)
        elif blocks and {"x", "a"} & {*comment} and not blocks[-1][2]:
            blocks[-1][1][:] = comment
    need(len(blocks) > 1, "it needs the number of electrodes and that of readings, each on a line")
    tables = []
    for (count, names, rows), wanted in zip(blocks, ["x z", "a b m n rhoa err"], strict=False):
        need({*wanted.split()} <= {*names}, f"it needs the columns `{wanted}`, but has {names}")
        need(count == len(rows) > 0, f"the count {count} is followed by {len(rows)} rows")
        need([len(row) == len(names) for row in rows], f"not one number for each of {names}")
        tables.append(dict(zip(names, np.array(rows, float).T, strict=True)))
    (x, z), table = (tables[0][name] for name in "xz"), tables[1]
    need(
        np.ptp(tables[0].get("y", 0)) == 0 and len({*x}) == len(x),
        "each electrode needs its own x, and one y",
    )
    invalid, abmn = (
        table.get("valid", 1 + 0 * table["a"]) == 0,
        np.array([table[k] for k in "abmn"]),
    )
    known, distinct = (
        np.isin(abmn, range(len(x) + 1)).all(0),
        np.diff(np.sort(abmn, 0), axis=0).all(0),
    )
    need(invalid | known & distinct, "a, b, m, n must be four of the electrodes, or three and 0")
    need(invalid | (table["rhoa"] > 0) & (table["err"] > 0), "rhoa and err must be positive")
    return np.column_stack([x, z]), {name: column[~invalid] for name, column in table.items()}


def need(right: Any, cause: str) -> None:
    if not np.all(right):
        raise InputError(f"row {np.argmin(right) + 1}: " * np.ndim(right) + cause)


class Survey(torch.nn.Module):
    """From log₁₀ of the resistivity in each cell to the logarithms of the apparent ones."""

    def __init__(self, electrodes: np.ndarray, abmn: np.ndarray) -> None:
        super().__init__()
        x, top = electrodes[electrodes[:, 0].argsort()].T
        spacing, length = np.median(np.diff(x)), np.ptp(x)
        padding = np.geomspace(spacing / 2, 5 * length, 7)
        columns = np.sort([*x[0] - padding, *x, *(x[1:] + x[:-1]) / 2, *x[-1] + padding])
        depths = [0, *np.geomspace(spacing / 2, length / 4, 12), *length * np.geomspace(0.4, 5, 3)]
        cells = len(columns) - 1, len(depths) - 1
        grid = fem.Mesh.rectangle((0, 0), cells, cells, "quadrilateral")
        i, j = grid.points.round().astype(int).T
        z = np.interp(columns[i], x, top) - np.flip(depths)[j]
        mesh = fem.Mesh(np.column_stack([columns[i], z]), grid.cells)

        # A point source's field is a sum over wavenumbers k across the line, each a problem in 2D.
        V, self.cells = fem.FunctionSpace(mesh, ("Lagrange", 2)), fem.FunctionSpace(mesh, ("DG", 0))
        u, v, m = fem.Function(V), TestFunction(V), fem.Function(self.cells)
        k, current = fem.Constant(mesh), fem.Constant(mesh, shape=(len(x),))
        residual = 10**-m * (inner(grad(u), grad(v)) + k**2 * u * v) * dx
        layer = fem.PDELayer(residual, u, [m, k, current], sources={current: electrodes})
        self.response, self.abmn = fem.Response(layer, electrodes), abmn.astype(int)
        ks, r = np.geomspace(0.5 / length, 2.5 / spacing, 6), np.geomspace(spacing, length, 200)
        weights = np.linalg.lstsq(k0(np.outer(r, ks)) * r[:, None], np.ones(200), rcond=None)[0]
        self.weights = torch.from_numpy(weights)
        self.sources = ks.repeat(len(x)), np.tile(np.eye(len(x)), (6, 1))
        self.uniform = self.voltages(np.zeros(self.cells.dim))

    def voltages(self, m: torch.Tensor | np.ndarray) -> torch.Tensor:
        each = self.response(m, *self.sources).unflatten(0, (6, -1))
        U = torch.nn.functional.pad(torch.tensordot(self.weights, each, 1), (1, 0, 1, 0))
        a, b, m, n = self.abmn
        return U[a, m] - U[a, n] - U[b, m] + U[b, n]

    def forward(self, m: torch.Tensor) -> torch.Tensor:
        return (self.voltages(m) / self.uniform).log()


def resistivity(path: Path, prior: Any = priors.Smooth, weight: Any = "discrepancy") -> Problem:
    electrodes, table = read(path)
    readings = data.Readings(np.log(table["rhoa"]), sigma=table["err"])
    survey = Survey(electrodes, np.array([table[name] for name in "abmn"]))
    start = np.log10(np.median(table["rhoa"]))
    section = controls.FieldControl(survey.cells, start, prior=prior(survey.cells, weight))
    return Problem(survey, {"log10_resistivity": section}, readings)


if __name__ == "__main__":
    path = Path(sys.argv[1] if len(sys.argv) == 2 else sys.exit(__doc__))
    try:
        problem = resistivity(path)
    except (OSError, ValueError) as error:
        sys.exit(f"Cannot use {path}: {error}")
    strategy, folder = strategies.PhysicsInformed(problem), Path("lightning_logs", path.stem)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_model_summary": False}
    callbacks, section = [strategy, report.Report(folder)], problem.control
    Trainer(callbacks=callbacks, accelerator="cpu", **quiet).fit(section)
    misfit = strategy.point.misfit / problem.data.values.numel()
    print(f"{strategy.stop_reason}: weight {section.prior.weight:.3g}, mean misfit {misfit:.2f}")
    print(f"Figures: {folder / 'figures'}")
