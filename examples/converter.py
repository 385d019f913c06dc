"""A square of silicon and oxide that turns a waveguide's first mode into its second.

    python examples/converter.py              designs one, from a uniform grey
    python examples/converter.py design.csv   evaluates 160 × 160 densities, with a row for each x

This is the mode converter of NanoComp/photonics-opt-testbed. Lengths are in µm.
"""

import argparse
import json
from pathlib import Path

import numpy as np
import torch
import ufl
from feature_size import smallest_feature
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure
from pytorch_lightning import Trainer
from torch import Tensor
from ufl import dx, grad, inner

from nncontrol import Problem, Recipe, fem
from nncontrol.controls import DensityControl, FieldControl
from nncontrol.strategies import Phase, Strategy

PIXELS, WAVELENGTHS = 160, (1.265, 1.270, 1.275, 1.285, 1.290, 1.295)
SOURCE, PORTS = -1.5, np.array([[-1.45, -1.35], [1.35, 1.45]])


def axis(cells: int, *stretches: tuple[float, int]) -> np.ndarray:
    """The mesh's lines: `cells` across the square, and on each side some more up to each end."""
    half = np.linspace(0, 0.8, cells // 2 + 1)
    for end, count in stretches:
        half = np.append(half, np.linspace(half[-1], end, count * -(-cells // 40) + 1)[1:])
    return np.append(-half[:0:-1], half)


class Device(torch.nn.Module):
    """Δu + k²εu = -f, with `cells` biquadratic cells across the square: 16, 32, 40, 80 or 160."""

    def __init__(self, cells: int) -> None:
        super().__init__()
        self.wavelengths = WAVELENGTHS
        xs, ys = axis(cells, (1.55, 15), (1.95, 6)), axis(cells, (1.3, 4), (1.7, 3))
        line = fem.Mesh(ys[:, None], np.arange(len(ys) - 1)[:, None] + [0, 1])
        L, k = fem.FunctionSpace(line, ("Lagrange", 2)), fem.Constant(line)
        phi, psi = ufl.TrialFunction(L), ufl.TestFunction(L)
        eps = ufl.conditional(abs(ufl.SpatialCoordinate(line)[0]) < 0.2, 12.25, 2.25)
        across = inner(grad(phi), grad(psi)) - k**2 * eps * phi * psi
        self.modes = fem.EigenLayer(across * dx, phi * psi * dx, 2, [k])  # Its values are -β².
        self.mass = torch.from_numpy(L.mass_matrix().toarray())

        shape = len(xs) - 1, len(ys) - 1
        grid = fem.Mesh.rectangle((0, 0), shape, shape, "quadrilateral")
        i, j = grid.points.round().astype(int).T
        mesh = fem.Mesh(np.column_stack([xs[i], ys[j]]), grid.cells)
        V = fem.FunctionSpace(mesh, ("Lagrange", 2), complex=True)
        Q = fem.FunctionSpace(mesh, ("Quadrature", 4))
        u, v, rho = fem.Function(V), ufl.TestFunction(V), fem.Function(Q)
        k, f = fem.Constant(mesh), fem.Constant(mesh, shape=L.dim)
        x, y = ufl.SpatialCoordinate(mesh)
        # The absorbing layers stretch the coordinates into the complex plane.
        sx, sy = (1 + 30j * ufl.max_value(depth, 0) ** 2 for depth in (abs(x) - 1.55, abs(y) - 1.3))
        flux = ufl.as_vector([sy / sx * u.dx(0), sx / sy * u.dx(1)])
        residual = inner(flux, grad(v)) - k**2 * (2.25 + 10 * rho) * sx * sy * inner(u, v)
        source, *ports = (np.insert(L.dof_coordinates, 0, x, 1) for x in (SOURCE, *PORTS.flat))
        self.solve = fem.PDELayer(residual * dx(degree=4), u, [rho, k, f], sources={f: source})
        self.ports = fem.PointSensors(V, np.vstack(ports))

        # A cell's Gauss points get the values that have its pixels' moments up to degree 2 along
        # each axis. So a coarse mesh still sees where an edge lies within a cell.
        (nodes, weights), n = np.polynomial.legendre.leggauss(3), np.arange(1, 4)[:, None]
        moments = np.diff(np.linspace(-1, 1, PIXELS // cells + 1) ** n) / n
        shares = np.linalg.solve(weights * nodes ** (n - 1), moments)
        self.spread = torch.from_numpy(np.kron(np.eye(cells), shares))
        x, y = Q.dof_coordinates.round(9).T
        order = np.lexsort([y, x])
        self.square = torch.from_numpy(order[np.maximum(abs(x), abs(y))[order] < 0.8])
        self.guide = torch.from_numpy(1.0 * (abs(y) < 0.2))

    def forward(self, design: Tensor) -> Tensor:
        """From densities, (160, 160), to complex reflection and transmission: (2, wavelengths)."""
        k = 2 * torch.pi / torch.tensor(self.wavelengths, dtype=torch.float64)
        values, modes = self.modes(k)
        beta, loads = (-values).sqrt()[..., None], modes @ self.mass
        rho = self.guide.index_put((self.square,), (self.spread @ design @ self.spread.T).ravel())
        u = self.solve(rho, k, loads[:, 0])
        self.fields = u.detach()
        # Two cuts part each mode into the waves that run right and left. Power goes as β|A|².
        overlaps = beta.sqrt() * (self.ports(u).view(len(k), 2, 2, -1) * loads[:, :, None]).sum(-1)
        wave = torch.exp(1j * beta * torch.from_numpy(PORTS))
        A, B = torch.linalg.solve(torch.stack([wave, 1 / wave], -1), overlaps).unbind(-1)
        return torch.stack([B[:, 0], A[:, 1]]) / A[:, 0]


class Projection(torch.nn.Module):
    """A tanh whose edges stay `edge` pixels wide at any sharpness, so gradients can move them."""

    sharpness, edge = 8.0, 1.0

    def forward(self, density: Tensor) -> Tensor:
        level = density.view(PIXELS, PIXELS)
        width = self.sharpness**-2 + sum(g**2 for g in torch.gradient(level)) * self.edge**2 / 4
        return (1 + torch.tanh((level - 0.5) / width.sqrt())) / 2


class Converter(Problem):
    def __init__(self, cells: int = 32, radius: float = 0.14) -> None:
        mesh = fem.Mesh.rectangle((-0.8, -0.8), (0.8, 0.8), PIXELS, "quadrilateral")
        self.density = DensityControl(FieldControl(fem.FunctionSpace(mesh, ("DG", 0)), 0.5), radius)
        self.project, self.device, self.aimed, self.penalty = Projection(), Device(cells), True, 0.0
        super().__init__(torch.nn.Sequential(self.project, self.device), {"density": self.density})

    def misfit(self, state: Tensor) -> Tensor:
        r, t = state
        # A symmetric start converts nothing, and there |t|² has no slope. Aiming at t = 1 has one.
        lost = (1 - t).abs() ** 2 if self.aimed else 1 - t.abs() ** 2
        return (lost + 20 * r.abs() ** 2).mean()

    def regularization(self, density: Tensor) -> Tensor:
        """Zhou et al. (2015): along a wide feature's middle, the level is past 3/4 or under 1/4."""
        level, design = density.view(PIXELS, PIXELS), self.project(density)
        slope = sum(g**2 for g in torch.gradient(level, spacing=0.01 / self.density.radius))
        thin = design * (0.75 - level).relu() ** 2 + (1 - design) * (level - 0.25).relu() ** 2
        return self.penalty * (torch.exp(-64 * slope) * thin).mean()


def optimise(problem: Converter, steps: int) -> np.ndarray:
    stages = [
        {"aimed": False, "device.wavelengths": (1.269, 1.291)},
        {"project.sharpness": 16.0},
        {"project.sharpness": 32.0, "penalty": 10.0},
        {"project.sharpness": 64.0, "penalty": 1e2},
        {"project.sharpness": 256.0, "penalty": 1e3, "device.wavelengths": (1.266, 1.28, 1.294)},
        {"project.sharpness": 1e4, "penalty": 1e5},
        # Narrower edges leave less to the final rounding, which would spoil the reflection.
        *({"project.edge": edge} for edge in (0.3, 0.1, 0.03, 0.01)),
    ]
    phases = [Phase("aim", Recipe("lbfgs", 5), parameters={"device.wavelengths": (1.28,)})]
    phases += [Phase(f"{i}", Recipe("lbfgs", steps), parameters=p) for i, p in enumerate(stages, 1)]
    quiet = {"logger": False, "enable_checkpointing": False, "enable_model_summary": False}
    Trainer(callbacks=[Strategy(problem, phases)], accelerator="cpu", **quiet).fit(problem.control)
    return problem.project(problem.density.value().detach()).round().numpy()


def evaluate(design: np.ndarray, cells: int = 80) -> tuple[dict[str, float], Figure]:
    """The worst transmission and reflection in dB and the smallest feature in nm, and a picture."""
    device = Device(cells)
    r, t = 20 * device(torch.from_numpy(design)).abs().log10()
    x, y = np.meshgrid(np.linspace(-1.5, 1.5, 301), np.linspace(-0.8, 0.8, 161))
    field = fem.PointSensors(device.solve.space, np.c_[x.flat, y.flat])(device.fields[2]).real
    figure = Figure((10, 2.8), layout="constrained")
    ax = figure.subplot_mosaic("abc;abd", width_ratios=[1.6, 3, 1.7])
    ax["a"].imshow(design.T, "Greys", vmin=0, vmax=1, origin="lower", extent=(-0.8, 0.8) * 2)
    ax["b"].contourf(x, y, field.view(x.shape), 15, cmap="RdBu", norm=CenteredNorm())
    ax["a"].set(title="Silicon", xlabel="x (µm)", ylabel="y (µm)")
    ax["b"].set(title=f"Re u at {WAVELENGTHS[2]} µm", xlabel="x (µm)", aspect=1)
    for key, name, values in [("c", "Transmission", t), ("d", "Reflection", r)]:
        ax[key].set(title=f"{name} (dB)", xlabel="λ (µm)" * (key == "d"))
        ax[key].plot(WAVELENGTHS, values, "o-")
    worst = {"transmission": t.min().item(), "reflection": r.max().item()}
    return worst | {"feature": 10 * smallest_feature(design > 0.5)}, figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("design", nargs="?", type=Path)
    parser.add_argument("--steps", type=int, default=100, help="of each phase")
    parser.add_argument("--output", type=Path, default=Path("lightning_logs", "converter"))
    given = parser.parse_args()
    given.output.mkdir(parents=True, exist_ok=True)
    if given.design is None:
        given.design = given.output / "design.csv"
        np.savetxt(given.design, optimise(Converter(), given.steps), "%d", ",")
    try:
        design = np.loadtxt(given.design, delimiter=",")
        if design.shape != (PIXELS, PIXELS) or not ((design >= 0) & (design <= 1)).all():
            raise ValueError(f"it needs {PIXELS} rows of {PIXELS} densities between 0 and 1")
    except (OSError, ValueError) as error:
        raise SystemExit(f"Cannot use {given.design}: {error}") from None
    found, figure = evaluate(design)
    figure.savefig(given.output / "converter.png", dpi=90)
    (given.output / "summary.json").write_text(json.dumps(found))
    print("Transmission {transmission:.3f} dB, reflection {reflection:.2f} dB".format(**found))
    print(f"Smallest feature {found['feature']} nm\nResults: {given.output}")
