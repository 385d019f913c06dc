"""Simulates `piezometers.csv`, with cubic elements on a mesh that is adapted to the readings."""

from pathlib import Path

import numpy as np
from dam import GRAVEL, OUTLINE, seepage

from nncontrol import fem

TRUTH, SIGMA = {"gravel": 8e-4, "vertical": 2.5e-5}, 0.005
POINTS = [(-20, -5), (-10, -10), (-4, -4), (-1, -7), (0.3, -9), (2, -7), (3, -3), (6, -16)]
POINTS += [(8, -3), (11.5, -2.5), (16, -6), (28, -10)]

regions, sides = {"sand": OUTLINE, "gravel": GRAVEL}, {"reservoir": 0, "river": 6}
mesh = fem.Mesh.polygon(OUTLINE, 1.5, regions=regions, sides=sides)
while True:
    layer = seepage(mesh, 3)[0]
    sensors = fem.PointSensors(layer.space, POINTS)
    errors, indicators = fem.estimate_error(layer, sensors, **TRUTH)
    if abs(errors).max() < 1e-3 * SIGMA:
        break
    mesh = mesh.refined(indicators > 0.1 * indicators.max())

heads = np.random.default_rng(0).normal(sensors(layer(**TRUTH)).numpy(), SIGMA)
rows = (f"{x},{y},{head:.4f},{SIGMA}\n" for (x, y), head in zip(POINTS, heads, strict=True))
Path(__file__).with_name("piezometers.csv").write_text(
    "".join(["x (m),y (m),head (m),sigma\n", *rows])
)
