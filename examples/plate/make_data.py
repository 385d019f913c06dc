"""Makes this folder's mesh and tables. It needs `pip install gmsh`.

The readings come from a mesh four times finer than the one that is fitted, with noise added.
"""

import tempfile
from pathlib import Path

import gmsh
import numpy as np
import torch
from plate import HEATERS, heat_conduction

from nncontrol import fem

HERE = Path(__file__).parent
HOLE, RADIUS, SIGMA = (0.55, 0.55), 0.12, 0.05


def true_kappa(points: np.ndarray) -> np.ndarray:
    return 1 + 2 * np.exp(-np.sum((points - [1.35, 0.5]) ** 2, axis=1) / 0.08)


def write_mesh(path: Path, size: float) -> None:
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    shapes = gmsh.model.occ
    plate, hole = shapes.addRectangle(0, 0, 0, 2, 1), shapes.addDisk(*HOLE, 0, RADIUS, RADIUS)
    (surface,), _ = shapes.cut([(2, plate)], [(2, hole)])
    shapes.synchronize()
    curves = [tag for _, tag in gmsh.model.getEntities(1)]
    straight = [tag for tag in curves if gmsh.model.getType(1, tag) == "Line"]
    gmsh.model.addPhysicalGroup(1, straight, name="rim")
    gmsh.model.addPhysicalGroup(1, sorted({*curves} - {*straight}), name="hole")
    gmsh.model.addPhysicalGroup(2, [surface[1]], name="plate")
    gmsh.model.mesh.generate(2)
    gmsh.write(str(path))
    gmsh.finalize()


def scatter(random: np.random.Generator, columns: int, rows: int) -> np.ndarray:
    """A jittered grid of points that keep clear of the hole."""
    grid = np.stack(np.meshgrid(range(columns), range(rows)), axis=-1).reshape(-1, 2)
    points = (grid + random.uniform(0.25, 0.75, grid.shape)) / [columns / 2, rows]
    return points[np.linalg.norm(points - HOLE, axis=1) > RADIUS + 0.02].round(3)


def main() -> None:
    write_mesh(HERE / "plate.msh", 0.05)
    with tempfile.TemporaryDirectory() as folder:
        write_mesh(Path(folder, "fine.msh"), 0.0125)
        layer = heat_conduction(fem.Mesh.read(Path(folder, "fine.msh")))
    random = np.random.default_rng(0)
    sensors = scatter(random, 12, 6)
    heaters = torch.tensor(list(HEATERS.values()), dtype=torch.float64)
    states = layer(layer.space.interpolate(true_kappa), heaters)
    values = fem.PointSensors(layer.space, sensors)(states).numpy()
    values += SIGMA * random.standard_normal(values.shape)
    rows = [
        f"{name},{x},{y},{value:.3f},{SIGMA}\n"
        for name, row in zip(HEATERS, values, strict=True)
        for (x, y), value in zip(sensors, row, strict=True)
    ]
    (HERE / "readings.csv").write_text("experiment,x,y,value,sigma\n" + "".join(rows))

    probes = scatter(random, 6, 3)
    kappa = true_kappa(probes) * (1 + 0.05 * random.standard_normal(len(probes)))
    rows = [f"{x},{y},{value:.2f}\n" for (x, y), value in zip(probes, kappa, strict=True)]
    (HERE / "probes.csv").write_text("x,y,value\n" + "".join(rows))


if __name__ == "__main__":
    main()
