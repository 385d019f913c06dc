"""Problem 9 on TensorMesh, with its default solver."""

import meshio
import numpy as np
import torch
from tensormesh import Condenser, ElementAssembler, Mesh, NodeAssembler
from torch import cos, pi, sin


class Stiffness(ElementAssembler):
    def forward(self, gradu, gradv, kappa):
        return kappa * (gradu @ gradv)


class Load(NodeAssembler):
    def forward(self, v, x):
        sx, sy, cx, cy = sin(pi * x[0]), sin(pi * x[1]), cos(pi * x[0]), cos(pi * x[1])
        kappa = 1 + 2 * x[0] + 3 * x[1] ** 2
        return (2 * pi**2 * kappa * sx * sy - 2 * pi * cx * sy - 6 * pi * x[1] * sx * cy) * v


class Diffusion:
    def __init__(self, arrays):
        points = arrays["points"]
        mesh = Mesh(meshio.Mesh(points, [("triangle", arrays["cells"].astype(np.int64))]))
        # One point integrates a linear κ exactly. The load gets the best rule there is.
        self.stiffness = Stiffness.from_mesh(mesh, quadrature_order=1)
        self.load = Load.from_mesh(mesh, quadrature_order=7)()
        self.condenser = Condenser(mesh.boundary_mask)
        self.control_dofs = self.state_dofs = np.column_stack([points, np.zeros(len(points))])
        x, y = mesh.points.T
        self.target = self.state(1 + 2 * x + 3 * y**2)

    def state(self, kappa):
        K, b = self.condenser(self.stiffness(point_data={"kappa": kappa}), self.load)
        return self.condenser.recover(K.solve(b))

    def objective(self, kappa):
        u = self.state(kappa)
        return torch.norm(u - self.target), u
