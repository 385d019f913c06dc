"""The permittivity of an object, from microwaves that the Institut Fresnel measured around it.

    python examples/microwave.py FoamDielExtTM.txt result.npz

The file is one of their TM series of 2005. Each row has a source's number, a receiver's, the GHz,
and the real and imaginary parts of the total and of the incident field. The result has `points` in
metres and their `permittivity`, and a figure is written beside it.
"""

import sys
from pathlib import Path

import numpy as np
import torch
import ufl
from matplotlib.figure import Figure
from pytorch_lightning import Trainer
from scipy.special import hankel1

from nncontrol import InputError, Problem, Recipe, controls, data, fem, priors
from nncontrol.strategies import Phase, Strategy

# In metres. The object is within a square, around which come a ring and an absorbing layer.
HALF_SIDE, RING, ABSORBING, EDGE, ANTENNAS = 0.075, 0.11, 0.115, 0.135, 1.67
CELL, HIGHEST_GHZ, STEPS = 0.005, 10, 4
# The model's error, as a share of the scattered field; and the weight of the total variation.
ERROR, WEIGHT = 0.1, 3.0


def read(path: Path) -> dict[float, tuple[np.ndarray, np.ndarray]]:
    """For each frequency, the receivers' angles and their scattered fields: (sources, n) each."""
    table = np.loadtxt(path, ndmin=2, encoding="utf-8-sig")
    if table.shape[1:] != (7,) or not np.isfinite(table).all():
        raise InputError("each row needs seven finite numbers")
    found, count = {}, int(table[:, 0].max())
    for ghz in np.unique(table[table[:, 2] <= HIGHEST_GHZ, 2]):
        rows = np.unique(table[table[:, 2] == ghz], axis=0)
        if np.ptp([np.sum(rows[:, 0] == s + 1) for s in range(count)]):
            raise InputError(f"at {ghz:g} GHz, the {count} sources have unequally many receivers")
        rows = rows.reshape(count, -1, 7)
        angles = np.radians(rows[..., 1] - 1)
        # The files have the time factor exp(+iωt), and the model exp(−iωt).
        total, incident = (rows[..., i] - 1j * rows[..., i + 1] for i in (3, 5))
        opposite = np.isclose(np.cos(angles - circle(count)[:, None]), -1, rtol=0, atol=1e-9)
        if not opposite.any():
            raise InputError(f"at {ghz:g} GHz, no receiver is opposite its source")
        gain = incident[opposite].mean() / (0.25j * hankel1(0, wavenumber(ghz) * 2 * ANTENNAS))
        found[ghz] = angles, (total - incident) / gain
    if not found:
        raise InputError(f"it has no frequency up to {HIGHEST_GHZ} GHz")
    return found


def wavenumber(ghz: float) -> float:
    return 2 * np.pi * ghz / 0.299792458


def circle(count: int) -> np.ndarray:
    return 2 * np.pi * np.arange(count) / count


def outwards(k: float, angles: np.ndarray, count: int) -> np.ndarray:
    """Takes an outgoing wave from `count` points of the ring to antennas, by its multipoles.

    By reciprocity, sources of these strengths on the ring also send such an antenna's wave inwards.
    """
    n = np.arange(count) - count // 2
    decay = hankel1(n, k * ANTENNAS) / hankel1(n, k * RING) / count
    return np.exp(1j * angles[..., None] * n) * decay @ np.exp(-1j * np.outer(n, circle(count)))


class Scattering(torch.nn.Module):
    """From the permittivity to the scattered field on the ring, for wavenumbers and sources."""

    def __init__(self, count: int) -> None:
        super().__init__()
        mesh = fem.Mesh.rectangle((-EDGE,) * 2, (EDGE,) * 2, round(2 * EDGE / CELL), "quadrilateral")
        V = fem.FunctionSpace(mesh, ("Lagrange", 2), complex=True)
        u, v, eps = fem.Function(V), ufl.TestFunction(V), fem.Function(pixels(mesh))
        k, strengths = fem.Constant(mesh), fem.Constant(mesh, shape=count, complex=True)
        width = EDGE - ABSORBING
        depths = (ufl.max_value(abs(x) - ABSORBING, 0) / width for x in ufl.SpatialCoordinate(mesh))
        sx, sy = (1 + 15j * depth**2 / (k * width) for depth in depths)
        flux = ufl.as_vector([sy / sx * u.dx(0), sx / sy * u.dx(1)])
        residual = ufl.inner(flux, ufl.grad(v)) - k**2 * eps * sx * sy * ufl.inner(u, v)
        ring = RING * np.column_stack([np.cos(circle(count)), np.sin(circle(count))])
        inputs, form = [eps, k, strengths], residual * ufl.dx(degree=4)
        self.response = fem.Response(fem.PDELayer(form, u, inputs, sources={strengths: ring}), ring)
        self.air = torch.ones(eps.space.dim, dtype=torch.float64)
        self.inside = torch.from_numpy(abs(eps.space.dof_coordinates).max(axis=1) < HALF_SIDE)

    def forward(self, permittivity: torch.Tensor, *experiments: torch.Tensor) -> torch.Tensor:
        return self.response(self.air.masked_scatter(self.inside, permittivity), *experiments)


def pixels(mesh: fem.Mesh) -> fem.FunctionSpace:
    return fem.FunctionSpace(mesh, ("DG", 0))


class Microwave(Problem):
    """Each source at each frequency is an experiment."""

    def __init__(self, measured: dict[float, tuple[np.ndarray, np.ndarray]]) -> None:
        count = 2 * int(wavenumber(max(measured)) * RING + 4) + 1
        experiments, factors, values, sigma = {}, [], [], []
        for ghz, (angles, fields) in measured.items():
            k = wavenumber(ghz)
            for s, strengths in enumerate(outwards(k, circle(len(angles)), count)):
                experiments[f"{ghz:g} GHz, source {s + 1}"] = k, strengths
            # The receivers see no more than the ring holds, so a few sums of them say it all.
            Q, R = np.linalg.qr(outwards(k, angles, count))
            factors, values = [*factors, *R], [*values, *(Q.conj().mT @ fields[..., None])[..., 0]]
            sigma += [[ERROR * np.linalg.norm(fields)]] * len(angles)
        square = (-HALF_SIDE,) * 2, (HALF_SIDE,) * 2, round(2 * HALF_SIDE / CELL), "quadrilateral"
        self.pixels = pixels(fem.Mesh.rectangle(*square))
        prior = priors.TotalVariation(self.pixels, WEIGHT * len(measured))
        unknown = {"permittivity": controls.FieldControl(self.pixels, 1, lower=1, prior=prior)}
        readings = data.Readings(np.array(values), sigma=sigma)
        super().__init__(Scattering(count), unknown, readings, experiments=experiments)
        self.factors = torch.from_numpy(np.array(factors))
        self.incident = self.layer(torch.ones(self.pixels.dim).double(), *self.experiment_inputs)

    def observe(self, total: torch.Tensor) -> torch.Tensor:
        return torch.stack([*map(torch.mv, self.factors, total - self.incident)])


def invert(measured: dict[float, tuple[np.ndarray, np.ndarray]]) -> Microwave:
    """Long waves come first, since their misfit has no false minima near air."""
    bands = [band for band in np.array_split([*measured], 3) if len(band)]
    problems = [Microwave({ghz: measured[ghz] for ghz in band}) for band in bands]
    phases = [
        Phase(f"up to {band[-1]:g} GHz", Recipe("gauss_newton", STEPS), problem=problem)
        for band, problem in zip(bands, problems, strict=True)
    ]
    quiet = {"logger": False, "enable_checkpointing": False, "enable_model_summary": False}
    strategy = Strategy(problems[0], phases)
    Trainer(callbacks=[strategy], accelerator="cpu", **quiet).fit(strategy.control)
    return problems[-1]


if __name__ == "__main__":
    path, out = map(Path, sys.argv[1:] if len(sys.argv) == 3 else sys.exit(__doc__))
    if out.suffix != ".npz" or not out.parent.is_dir():
        sys.exit(f"Cannot write {out}: its name must end in .npz, and its folder must exist.")
    try:
        measured = read(path)
    except (OSError, ValueError) as error:
        sys.exit(f"Cannot use {path}: {error}")
    problem = invert(measured)
    points, permittivity = problem.pixels.dof_coordinates, problem.control.value().detach().numpy()
    np.savez(out, points=points, permittivity=permittivity)
    figure, side = Figure((5, 4), layout="constrained"), round(len(points) ** 0.5)
    ax = figure.add_subplot(xlabel="x (mm)", ylabel="y (mm)", aspect="equal")
    image = ax.pcolormesh(*(x.reshape(side, side) for x in (*1e3 * points.T, permittivity)))
    figure.colorbar(image, label="relative permittivity")
    figure.savefig(picture := out.with_suffix(".png"), dpi=110)
    print(f"Wrote {out} and {picture}")
