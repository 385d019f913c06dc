"""Readings of a field at points, and their transpose: point sources."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse
import torch

from nncontrol._core.errors import InputError, SolveError, UnsupportedError
from nncontrol._core.moving import refuse_if_moving, shape_moving
from nncontrol._core.structure import Sensors, reader_of
from nncontrol._core.transfer import Defined
from nncontrol.fem._forms.symbolic import Symbol
from nncontrol.fem._forms.variables import describe
from nncontrol.fem._layers.moving import EVER_MOVED, lacks_shape
from nncontrol.fem._mesh.locate import PointsOutsideError, locate, points_in
from nncontrol.fem._spaces.function import Constant
from nncontrol.fem._spaces.piola import index, is_mapped, piola
from nncontrol.fem._spaces.space import FunctionSpace, SubSpace, split_space


class PointSensors(Defined, torch.nn.Module):
    """Evaluates a field at fixed points, differentiably in the field.

    Maps (..., space.dim) to (..., n) for a scalar space, and to (..., n, components) otherwise.
    Sensors on a sub-space read it from vectors of the whole space. If the mesh is an input of a
    layer, they need the points that the layer was given too, and stay where they are in space.

    Args:
        space: a space, or a sub-space such as `W.sub(1)`.
        points: (n, gdim). One that misses the boundary by a rounding error is moved onto it. Any
            further out raise an InputError, whose `rows` lists their indices.

    Examples:
        >>> V = fem.FunctionSpace(fem.Mesh.interval(0, 1, 4), ("Lagrange", 1))
        >>> fem.PointSensors(V, [[0.1], [0.6]])(V.interpolate(lambda x: 2 * x[:, 0]))
        tensor([0.2000, 1.2000], dtype=torch.float64)
    """

    def __init__(self, space: FunctionSpace | SubSpace, points: Any) -> None:
        super().__init__()
        root, own = split_space(space, "PointSensors")
        self.space = space
        self.points = points_in(root.mesh, points)
        self._evaluation = space.evaluation_matrix(self.points)
        matrix = self._evaluation.tocoo()
        # Arrays, not buffers: they stay out of checkpoints, out of `.float()`'s reach, and usable
        # for training when the sensors were made in inference mode.
        self._entries = (matrix.row.astype(np.int64), matrix.col.astype(np.int64), matrix.data)
        self._size, self._dim = matrix.shape
        self._shape = (len(self.points), own.value_size) if own.value_shape else (len(self.points),)

    def forward(self, state: torch.Tensor, mesh_points: Any = None) -> torch.Tensor:
        """`mesh_points` are shaped like `mesh.points`, or have the state's first axis too."""
        state = torch.as_tensor(state)
        if state.shape[-1:] != (self._dim,):
            whole = " of the whole space" if isinstance(self.space, SubSpace) else ""
            raise InputError(
                f"PointSensors needs the {self._dim} DoF values{whole} along the last axis, "
                f"but got shape {tuple(state.shape)}."
            )
        mesh = self.space.mesh
        if mesh_points is not None:
            behind = lacks_shape(mesh, mesh_points, [state])
            if behind and shape_moving(mesh).moves(self.points).any():
                remedy = "Give the control's `value()`."
                refuse_if_moving(mesh, "A sensor with other points", remedy)
            return self._read_moved(state, mesh_points)
        if mesh in EVER_MOVED:
            raise InputError(
                "A layer moves this mesh, so the sensors need the points that belong to the state: "
                "call `sensors(state, points)`. For sensors that stay with their cells, use the "
                "space on a copy of the mesh, `V.on(mesh.moved(mesh.points))`."
            )
        if read := reader_of(state):
            return read(Sensors(self._evaluation)).reshape((*state.shape[:-1], *self._shape))
        # Torch's own operations bring every mode of differentiation, and vmap, with them.
        rows, columns, weights = (torch.from_numpy(a).to(state.device) for a in self._entries)
        if torch.compiler.is_exporting():  # A model may be exported in float32.
            weights = weights.to(state.dtype)
        terms = state.index_select(-1, columns) * weights
        batch = state.shape[:-1]
        readings = terms.new_zeros((*batch, self._size)).index_add(-1, rows, terms)
        return readings.reshape((*batch, *self._shape))

    def _read_moved(self, state: torch.Tensor, points: Any) -> torch.Tensor:
        points = points if isinstance(points, torch.Tensor) else torch.tensor(np.asarray(points))
        if points.ndim == 3:
            if state.ndim < 2 or len(state) != len(points):
                raise InputError(f"There are {len(points)} sets of points: give a state for each.")
            return torch.stack(list(map(self._read_moved, state, points)))
        root, own = split_space(self.space, "PointSensors")
        mesh, state = root.mesh, state if root is own else state[..., self.space.dofs]
        try:
            rows, cells, X = locate(mesh.moved(points.detach()), self.points)
        except PointsOutsideError as error:
            raise SolveError(f"The mesh has moved away from a sensor. {error}") from None
        shapes = mesh.ufl_coordinate_element().basix_element
        geometry = _Basis(shapes, X)
        nodes = points.cpu()[np.array(mesh.cells[cells])]
        nodes = nodes - nodes[:, :1].detach()
        shift = torch.zeros(X.shape, dtype=torch.float64)
        moves = geometry(shift)[:, None] @ nodes.detach()
        inverse = torch.linalg.pinv(geometry.slopes @ nodes.detach())
        # The shift of the reference coordinates is zero. Each turn gets one more derivative right.
        for _ in range(2):
            shift = shift - ((geometry(shift)[:, None] @ nodes - moves) @ inverse)[:, 0]
        parts = []
        for block in own._blocks:
            element, signs = block.nodes.element, block.nodes.signs
            basis = _Basis(element, X)(shift).unflatten(1, (element.dim, -1))
            if is_mapped(element):
                slopes = [_Basis(shapes, X, a)(shift) for a in np.eye(mesh.tdim, dtype=int)]
                J = (torch.stack(slopes, 1) @ nodes).mT
                basis = basis @ piola(element, J, library=torch).mT
            if signs is not None:
                basis = basis * torch.from_numpy(signs[cells, :, None])
            values = state[..., block.dofs(block.nodes.of_cell[cells])]
            parts.append((basis.to(state.device) * values).sum(-2)[..., block.layout])
        # On a facet, the mean over the cells that meet there.
        shares = torch.from_numpy(1 / np.bincount(rows)[rows, None]).to(state.device)
        readings = state.new_zeros((*state.shape[:-1], len(self.points), own.value_size))
        places = torch.from_numpy(rows).to(state.device)
        readings = readings.index_add(-2, places, shares * torch.cat(parts, -1))
        return readings.reshape((*state.shape[:-1], *self._shape))

    def extra_repr(self) -> str:
        return f"{len(self.points)} points"


class _Basis:
    """An element's basis functions near reference points, to second order: (points, values).

    With `orders` along the axes, it is that first derivative of them.
    """

    def __init__(self, element: Any, X: np.ndarray, orders: Any = 0) -> None:
        table = torch.from_numpy(element.tabulate(2 + int(np.sum(orders)), X)).flatten(2)
        axes = np.eye(X.shape[1], dtype=int)
        self._values = table[index(0 * axes[0] + orders)]
        self.slopes = table[[index(a + orders) for a in axes]].transpose(0, 1)
        self._bends = torch.stack([table[[index(a + b + orders) for a in axes]] for b in axes])

    def __call__(self, shift: torch.Tensor) -> torch.Tensor:
        bend = torch.einsum("pa,pb,abpn->pn", shift, shift, self._bends)
        return self._values + (shift[:, None] @ self.slopes)[:, 0] + bend / 2


def point_loads(
    sources: Any, space: FunctionSpace, inputs: list
) -> dict[Symbol, scipy.sparse.csc_matrix]:
    """For each amplitude, the (space.dim, size) values of the test functions at its points."""
    if not isinstance(sources, Mapping | None) or not all(
        isinstance(amplitude, Constant) for amplitude in sources or ()
    ):
        raise InputError("`sources` must map fem.Constant objects, the amplitudes, to points.")
    loads = {}
    for amplitude, where in (sources or {}).items():
        sensors = where if isinstance(where, PointSensors) else PointSensors(space, where)
        root, own = split_space(sensors.space, "A source")
        if root != space:
            raise InputError("A source's PointSensors must be on the space of the unknown.")
        shape = (len(sensors.points), *own.value_shape)
        flat = (shape[0], math.prod(shape[1:]))
        if amplitude.ufl_shape not in (shape, flat, shape[shape[0] == 1 :]):
            raise InputError(
                f"The {describe(amplitude)} has shape {amplitude.ufl_shape}, but as the "
                f"amplitudes of {shape[0]} point source(s) it needs shape {shape}."
            )
        if amplitude.complex and not space.complex:
            raise InputError(
                f"The {describe(amplitude)} is complex, but the unknown's space is real."
            )
        loads[amplitude] = sensors._evaluation.T.conj().tocsc()
    if loads and space.mesh in inputs:
        raise UnsupportedError("Point `sources` cannot go with the mesh among the `inputs`.")
    return loads
