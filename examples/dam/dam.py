"""The ground under a dam, from its drawing and the heads in twelve piezometers.

nncontrol train --problem examples/dam/dam.py --refine 0.1
"""

from pathlib import Path
from typing import ClassVar

import ufl

from nncontrol import Problem, Recipe, controls, data, fem

HEAD, SAND = 10.0, 1e-4  # The reservoir's, in m; the sand's horizontal conductivity, in m/s.
# In m, clockwise: the reservoir's bed, the dam's base with a cut-off wall, the river's bed, rock.
OUTLINE = [(-30, 0), (0, 0), (0, -8), (0.6, -8), (0.6, -2), (12, -2), (12, 0), (40, 0)]
OUTLINE += [(40, -20), (-30, -20)]
GRAVEL = [(-30, -12), (40, -14), (40, -20), (-30, -20)]
READINGS = Path(__file__).with_name("piezometers.csv")


def seepage(mesh: fem.Mesh, degree: int = 2) -> tuple[fem.PDELayer, fem.Functional]:
    """Darcy's law for the head, and the flow under each metre of the dam."""
    V = fem.FunctionSpace(mesh, ("Lagrange", degree))
    h, v = fem.Function(V, name="head"), ufl.TestFunction(V)
    gravel, vertical = fem.Constant(mesh, name="gravel"), fem.Constant(mesh, name="vertical")
    form = (SAND * h.dx(0) * v.dx(0) + vertical * h.dx(1) * v.dx(1)) * mesh.dx("sand")
    form += gravel * ufl.dot(ufl.grad(h), ufl.grad(v)) * mesh.dx("gravel")
    beds = [fem.DirichletBC(V, HEAD, "reservoir"), fem.DirichletBC(V, 0.0, "river")]
    flow = fem.Functional(ufl.replace(form, {v: h / HEAD}), [h, gravel, vertical])
    return fem.PDELayer(form, h, [gravel, vertical], beds), flow


class Dam(Problem):
    recipes: ClassVar = {"physics": Recipe("gauss_newton", 30)}

    def __init__(self, readings: Path = READINGS) -> None:
        regions, sides = {"sand": OUTLINE, "gravel": GRAVEL}, {"reservoir": 0, "river": 6}
        layer, self.flow = seepage(fem.Mesh.polygon(OUTLINE, 5.0, regions=regions, sides=sides))
        unknowns = {name: controls.ScalarControl(SAND, log=True) for name in layer.input_names}
        super().__init__(layer, unknowns, data.Measurements.read(layer.space, readings))
