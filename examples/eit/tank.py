"""The water tank of the Kuopio Tomography Challenge 2023, and the instrument that reads it."""

from pathlib import Path

import numpy as np
import torch
import ufl
from scipy.io import loadmat
from scipy.spatial import Delaunay
from torch import Tensor

from nncontrol import fem, optim

TAGS, WIDTH, NOISE = range(1, 33), np.pi / 32, 5e-4  # The electrodes; each reading's noise in V.
# For each of the instrument's errors: how many, their likely size, and their drift between targets.
ERRORS = {
    "resistivity": (1, 1.0, 0.0),  # The water's, less 1 kΩ. The imaging allows for its drift.
    "contact": (16, 0.1, 4e-3),  # Of the odd electrodes, which alone carry current. Relative.
    "place": (32, 0.01, 2e-4),  # In radians.
    "width": (32, 0.02, 2e-4),  # It changes the voltages of the neighbours.
    "source": (16, 0.02, 5e-4),  # The gain of each odd electrode's current source.
    "current": (76, 2e-3, 6e-4),  # What that leaves of each injection's gain.
    "leak": (1, 0.01, 5e-5),  # From each odd electrode to the ground, in mS.
    "sink": (76, 0.5, 0.03),  # The potential of the electrode where the current leaves, in V.
    "gain": (32, 0.02, 3e-4),  # Of each channel that reads a potential.
}
SIZE, DRIFT = torch.tensor([row[1:] for row in ERRORS.values() for _ in range(row[0])]).double().T


class Tank:
    """The complete electrode model on the unit disc: in 2D, resistances do not depend on size."""

    def __init__(self, rings: int) -> None:  # Of nodes. With a multiple of 32 the electrodes fit.
        circles = [k * np.exp(2j * np.pi * np.arange(6 * k) / (6 * k)) for k in range(1, rings + 1)]
        points = np.concatenate([[0], *circles]) * 1j * np.exp(-0.5j * WIDTH) / rings
        points, rim = np.c_[points.real, points.imag], np.arange(len(points))[-6 * rings :]
        arcs = np.c_[rim, np.roll(rim, -1)].reshape(64, -1, 2)[::2]
        mesh = fem.Mesh(points, Delaunay(points).simplices, facet_tags=dict(enumerate(arcs, 1)))
        W, ds = fem.FunctionSpace(mesh, [("Lagrange", 1), ("Real", TAGS)]), mesh.ds(TAGS)
        self.space, electrodes = W.sub(0).collapse(), W.sub(1).collapse()
        w, contrast, current = fem.Function(W), fem.Function(self.space), fem.Function(electrodes)
        (u, U), (v, V) = ufl.split(w), ufl.TestFunctions(W)
        # The contrast is 0 in water, -1 in an insulator and 1 in a perfect conductor.
        sigma = ufl.conditional(contrast < 0, 1 + contrast, 1 / (1 - contrast))
        residual = sigma * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx(degree=1)
        residual += ((u - U) * (v - V) / 1e-5 - current / WIDTH * V) * ds
        ground = fem.DirichletBC(W.sub(0), 0, lambda x: np.hypot(*x.T) < 1e-9)
        voltages = fem.Functional(U / WIDTH * ufl.TestFunction(electrodes) * ds, [w])
        layer = fem.PDELayer(residual, w, [contrast, current], [ground])
        self.response, self.grid = fem.Response(layer, voltages), torch.tensor(points * [1, -1])
        self.water = self.resistances(torch.zeros(len(points)))

    def resistances(self, contrast: Tensor) -> Tensor:
        """(16, 32) voltages, for a unit current into each odd electrode and out of all."""
        return self.response(contrast.double(), torch.eye(32).double()[::2] - 1 / 32)

    def sample(self, images: Tensor) -> Tensor:
        """(channels, nodes) values of (channels, rows, columns) images of the disc."""
        images, grid = images[None], self.grid.float()[None, None]
        return torch.nn.functional.grid_sample(images, grid, "bilinear", "border", False)[0, :, 0]


def load(path: Path, suffix: str = "") -> tuple[Tensor, Tensor]:
    """(76, 32) currents, and the voltages of electrodes 1 to 30 against 32. 31's saturates."""
    try:
        file = loadmat(str(path))
        summed = np.cumsum(file["Uel" + suffix].reshape(76, 31)[:, ::-1], 1, float)  # From 31 down.
        return torch.tensor(1.0 * file["Inj" + suffix].T), torch.tensor(summed[:, :0:-1].copy())
    except Exception as error:
        raise SystemExit(f"{path} needs Inj{suffix} and 2356 Uel{suffix}: {error!r}") from None


class Instrument:
    """Takes the tank's resistances to the readings. Its errors are fitted to the water alone."""

    def __init__(self, reference: Path, water: Tensor) -> None:
        (self.currents, self.reference), x = load(reference, "ref"), (0 * SIZE).requires_grad_()
        self.source, self.sink = ((sign * self.currents[:, ::2] > 0).double() for sign in (1, -1))
        if self.currents.shape != (76, 32) or not 1 < self.reference.abs().max() < 20:
            raise SystemExit(f"{reference} needs a 32 x 76 Injref, and all readings, in volts.")

        def objective() -> optim.Objective:
            misfit = (self.read(water, x * SIZE) - self.reference) / (2 * NOISE)
            return optim.squares(misfit) + optim.squares(x)

        optimizer = optim.GaussNewton([x], tolerance=1e-6)
        while optimizer.stop_reason is None:
            optimizer.step(objective)
        self.errors = x.detach() * SIZE

    def read(self, resistances: Tensor, errors: Tensor) -> Tensor:
        e = dict(zip(ERRORS, errors.split([row[0] for row in ERRORS.values()]), strict=True))
        # Places and widths act by the slope and curvature of the disc's Green's function, -log sin.
        gap = (torch.arange(0, 32, 2)[:, None] - torch.arange(32)).double() * WIDTH
        cot = torch.where(gap == 0, 0, 1 / gap.tan())
        R = resistances + (gap == 0) * e["contact"][:, None]
        R = R + cot * (e["place"][::2, None] - e["place"]) / (2 * np.pi)
        R = (R + (WIDTH * cot) ** 2 * (e["width"][::2, None] + e["width"])) * (1 + e["resistivity"])

        def voltages(currents: Tensor) -> Tensor:  # The sink is held near the ground.
            return currents @ R + (e["sink"] - (currents @ R[:, ::2] * self.sink).sum(1))[:, None]

        # In mA. The sources are far more alike than the amplitudes that the files give for them.
        amplitude = 1.47 * (1 + self.source @ e["source"] + e["current"])
        currents = (self.source - self.sink) * amplitude[:, None]
        lost = e["leak"] * voltages(currents)[:, ::2]  # It flows to the ground, past the sink.
        U = voltages(currents - lost + self.sink * lost.sum(1, keepdim=True)) * (1 + e["gain"])
        return U[:, :30] - U[:, 31:]
