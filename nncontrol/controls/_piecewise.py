"""A finite element field in torch's own operations, which can be differentiated and exported."""

from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

_SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
_CORNERS = {
    "line": np.eye(2, 1, -1),
    "triangle": np.eye(3, 2, -1),
    "tetra": np.eye(4, 3, -1),
    "quad": np.array(_SQUARE),
    "hexahedron": np.array([(*corner, z) for z in (0, 1) for corner in _SQUARE]),
}
# How far beyond a cell its polynomial is taken to hold, in its own size. Curved cells need some.
_REACH = 0.1
_NEWTON_STEPS = 6


class Piecewise(nn.Module):
    """A polynomial on each first-order cell of a meshio mesh, given by its values at `points`.

    Attributes:
        points: (cells × terms, gdim), which lie inside the cells.
    """

    geometry: Tensor  # (cells, corners, gdim): the coefficients of each cell's map.
    fit: Tensor  # From a cell's values to its coefficients.
    planes: Tensor  # (nodes, gdim + 1): the splits of a k-d tree, whose root is number 1.
    leaves: Tensor  # (leaves, most): the cells that reach into each.

    def __init__(self, mesh: Any, degree: int) -> None:
        super().__init__()
        reference = torch.tensor(_CORNERS[mesh.cells[0].type]).double()
        corners, (count, tdim) = torch.tensor(mesh.points[mesh.cells[0].data]), reference.shape
        self._simplex, self._tdim = count == tdim + 1, tdim
        self._linear, self._terms = (
            [e for e in product(range(p + 1), repeat=tdim) if sum(e) <= p or not self._simplex]
            for p in (1, degree)
        )
        middle = 1 / (tdim + 1 if self._simplex else 2)
        inside = (torch.tensor(self._terms).double() + middle) / (degree + 1)
        geometry = torch.linalg.solve(_powers(reference, self._linear), corners - corners[:, :1])
        geometry[:, 0] += corners[:, 0]
        self.points = (_powers(inside, self._linear) @ geometry).flatten(0, 1).numpy()
        self.register_buffer("geometry", geometry)
        self.register_buffer("fit", torch.linalg.inv(_powers(inside, self._terms)))
        for name, array in zip(("planes", "leaves"), _tree(corners.numpy()), strict=True):
            self.register_buffer(name, torch.from_numpy(array))

    def forward(self, x: Tensor, values: Tensor) -> Tensor:
        """(n, k) at (n, gdim) points, from (len(points), k) values. It is NaN beyond the mesh."""
        fixed, node = x.detach(), torch.ones_like(x[:, 0], dtype=torch.long)
        for _ in range(len(self.leaves).bit_length() - 1):
            plane = self.planes[node]
            node = 2 * node + ((plane[:, :-1] * fixed).sum(1) > plane[:, -1]).long()
        cells = self.leaves[node - len(self.leaves)]
        local, off = self._inverse(fixed[:, None], self.geometry[cells])
        far = local.sum(2, keepdim=True) if self._simplex else local
        outside, best = (torch.cat([-local, far - 1], 2).amax(2) + off).min(1, keepdim=True)
        cell = cells.gather(1, best)[:, 0]
        coefficients = self.fit @ values.reshape(len(self.geometry), len(self.fit), -1)[cell]
        terms = _powers(self._inverse(x, self.geometry[cell])[0], self._terms)
        return (terms[:, :, None] * coefficients).sum(1).where(outside < _REACH, torch.nan)

    def _inverse(self, x: Tensor, geometry: Tensor) -> tuple[Tensor, Tensor]:
        """The reference coordinates nearest to x, and by how many cell sizes they miss it."""
        x, geometry = x - geometry[..., 0, :], geometry[..., 1:, :]

        def image(local: Tensor) -> Tensor:
            return (_powers(local, self._linear[1:])[..., None] * geometry).sum(-2)

        local = torch.full_like(x[..., : self._tdim], 0.5)
        axes = torch.eye(self._tdim, dtype=x.dtype, device=x.device)
        for _ in range(1 if self._simplex else _NEWTON_STEPS):
            here = image(local)  # The map is linear along each axis.
            edges = [image(local + axis) - here for axis in axes]
            local = (local + _least_squares(edges, x - here)).clamp(-1, 2)
        return local, (image(local) - x).abs().sum(-1) / geometry.abs().sum((-2, -1))


def _powers(x: Tensor, terms: list[tuple[int, ...]]) -> Tensor:
    """(..., len(terms)): the monomials with these exponents."""
    columns = []
    for exponents in terms:
        columns.append(torch.ones_like(x[..., 0]))
        for axis in np.repeat(range(len(exponents)), exponents).tolist():
            columns[-1] = columns[-1] * x[..., axis]
    return torch.stack(columns, -1)


def _least_squares(columns: list[Tensor], target: Tensor) -> Tensor:
    """By Gram-Schmidt, since ONNX has no linear solver."""
    first, *rest = columns
    dual = first / (first * first).sum(-1, keepdim=True).clamp(min=torch.finfo(first.dtype).tiny)
    *shares, own = ((dual * v).sum(-1, keepdim=True) for v in (*rest, target))
    if not rest:
        return own
    others = [v - share * first for v, share in zip(rest, shares, strict=True)]
    solved = _least_squares(others, target - own * first)
    return torch.cat([own - (torch.cat(shares, -1) * solved).sum(-1, keepdim=True), solved], -1)


def _tree(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Halves the cells' centres until a few are left, along the axis that cuts the fewest cells."""
    count, _, gdim = corners.shape
    low, high, centres = corners.min(1), corners.max(1), corners.mean(1)
    low, high = low - _REACH * (high - low), high + _REACH * (high - low)
    depth = max(count.bit_length() - 3, 0)
    planes, members = np.zeros((2**depth, gdim + 1)), [(np.arange(count),) * 2]
    for node in range(1, 2**depth):
        own, near = members[node - 1]
        cuts = np.median(centres[own], axis=0)
        below, above = low[near] <= cuts, high[near] >= cuts
        axis = (below & above).sum(0).argmin()
        planes[node, [axis, -1]] = 1, cuts[axis]
        halves = np.array_split(own[centres[own, axis].argsort()], 2)
        members += zip(halves, (near[below[:, axis]], near[above[:, axis]]), strict=True)
    leaves = [near for _, near in members[2**depth - 1 :]]
    most = max(map(len, leaves))
    return planes, np.array([np.resize(near, most) for near in leaves])
