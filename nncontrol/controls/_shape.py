"""A control that moves a boundary of a mesh."""

from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor, nn

from nncontrol import sparse
from nncontrol._core.errors import InputError, SolveError, UnsupportedError
from nncontrol._core.transfer import REPLACING
from nncontrol.controls._base import Control

# Steps shrink as they near the limit of quality, and never quite reach it.
_AT_THE_LIMIT = 1.02
# Likewise the boundary touches itself once it is this near, in its cells' depths, to crossing.
_TOUCHING = 0.05


class ShapeControl(Control):
    """An unknown boundary or interface. Its value is all of the mesh's points, (n, gdim).

    Training sets how far each point of the boundary moves along its first normal. Its motion along
    the boundary, and that of the interior, is then the one of least elastic energy. So the points
    keep their spacing, and no step can gain from distorting the cells alone.

    Args:
        mesh: A `fem.Mesh`, which is an input of the layer.
        where: The facets that move: a tag, "boundary", a predicate of points, the name of a region
            for its outline, or a list of those. Every other boundary, tagged facet and outline of
            a tagged region stays, and so do the points that it shares with these.
        fixed: What else stays: a facet tag, a region's name, a predicate of points, or a list.
        min_quality: No step takes a cell below this `mesh.quality`. By default it is a tenth
            of the worst cell's at the start.
        remesh: Whether a fit that gets there goes on with a new mesh, or stops. That needs the
            extra `remeshing`, and triangles or tetrahedra.

    Attributes:
        facets: The indices of the facets that move.

    Examples:
        >>> shape = controls.ShapeControl(fem.Mesh.interval(0, 1, 4), "right")
        >>> shape.moves([[0.0], [1.0]]).tolist()
        [False, True]
    """

    is_shape = True
    offset: Tensor

    def __init__(
        self,
        mesh: Any,
        where: Any,
        *,
        fixed: Any = None,
        min_quality: float | None = None,
        remesh: bool = True,
    ) -> None:
        super().__init__()
        if not hasattr(mesh, "deformation"):
            raise InputError(f"A `ShapeControl` needs a `fem.Mesh`, not a {type(mesh).__name__}.")
        self.mesh, self._motion = mesh, mesh.deformation(where, fixed)
        self.remesh, self.origin = remesh, (mesh, self._motion.facets)  # Before any new mesh.
        self.facets, self._first = self._motion.facets, torch.tensor(mesh.points)
        worst = float(mesh.quality().min())
        self.min_quality = worst / 10 if min_quality is None else min_quality
        self._most_quality = min_quality or worst / 2
        # On a worn mesh it is made again only to be compared.
        if not (0 < self.min_quality * _AT_THE_LIMIT < worst or REPLACING.get()):
            raise InputError(
                f"`min_quality` is {self.min_quality:.3g}. It must be positive, and below the "
                f"quality of the mesh's worst cell, {worst:.3g}."
            )
        # A displacement of every movable point, so that the elastic energy is a sparse metric.
        # Steps in that metric have the least energy already. Only their normal part is read.
        self.parameter = nn.Parameter(torch.zeros(len(self._motion.movable), mesh.gdim).double())
        self._judged = self.parameter.detach().clone(), worst
        self._crossing: tuple[np.ndarray, str] | None = None  # The last such trial, and why.
        self._extension = _Extension(self._motion.normals, self._motion.stiffness)

    def value(self) -> Tensor:
        """Raises a `SolveError`, which shortens a step, for a worn cell or a crossing boundary."""
        points = self._points()
        if not (quality := self._quality(points)) >= self.min_quality:
            raise SolveError(
                f"The shape takes the mesh's quality to {quality:.3g}, and `min_quality` is "
                f"{self.min_quality:.3g}."
            )
        try:
            self._motion.boundary.check(array := points.numpy(force=True))
        except SolveError as error:
            self._crossing = array, str(error)
            raise
        return points

    def moved_mesh(self) -> Any:
        """The mesh at the present value, with its tags."""
        return self.mesh.moved(self._points().detach())

    def moves(self, points: Any) -> np.ndarray:
        """(n,) whether the mesh can move at these (n, gdim) points."""
        return self._motion.carries(points)

    def wants_mesh(self) -> bool:
        """Whether a new mesh may help it on. None parts a boundary that touches itself."""
        return self.remesh and not self._contact()

    def take_settings(self, source: Any, points: Any = None) -> None:
        super().take_settings(source, points)
        self.origin, self.remesh = source.origin, source.remesh
        self.min_quality = min(source.min_quality, self._most_quality)
        if points is None:  # What the other's motion has beyond one of least energy on this mesh.
            self.register_buffer("offset", torch.zeros_like(self._first))

    @torch.no_grad()
    def take_values(self, source: Any, points: Any = None) -> None:
        if points is None:  # Or else its mesh has the shape already.
            self._set_entries(wanted := self._interpolated(source).cpu())
            self.offset.copy_(wanted - self._points().cpu())
            self._judged = self._judged[0] * np.nan, np.nan

    def place_in(self, layer: Any) -> int | None:
        places = (i for i, one in enumerate(getattr(layer, "arguments", ())) if one is self.mesh)
        return next(places, None)

    def parameter_groups(self, with_metric: bool) -> list[dict[str, Any]]:
        metric = self._motion.stiffness if with_metric else None
        return [{**group, "metric": metric} for group in super().parameter_groups(with_metric)]

    def _interpolated(self, source: Control) -> Tensor:
        if isinstance(source, ShapeControl):
            if torch.equal(source._first, self._first):
                return source.value()
            shift = (source.value().cpu() - source._first).numpy()
            if (shift := source._motion.shift_at(self._motion, shift)) is not None:
                return self._first + torch.from_numpy(shift)
        raise UnsupportedError(
            f"The shape `{self.name}` can take over only from one with the same first shape. If "
            "its mesh was made from the other's `moved_mesh()`, give its control another name."
        )

    def _set_entries(self, entries: Tensor) -> None:
        if hasattr(self, "offset"):
            self.offset.zero_()
        self.parameter.copy_((entries - self._first)[self._motion.movable] / self._motion.size)

    def _points(self) -> Tensor:
        shift = self._motion.size * self._extension(self.parameter.cpu())
        points = self._first.index_add(0, torch.tensor(self._motion.movable), shift)
        return points.to(self.parameter.device) + getattr(self, "offset", 0.0)

    def _quality(self, points: Tensor | None = None) -> float:
        """The worst cell's at the present `points`, which are computed if need be."""
        if not torch.equal(present := self.parameter.detach().cpu(), self._judged[0]):
            array = (self._points() if points is None else points).numpy(force=True)
            worst = self.mesh.quality(array).min() if np.isfinite(array).all() else np.nan
            self._judged = present.clone(), float(worst)
        return self._judged[1]

    def _contact(self) -> str | None:
        """Where the boundary crosses itself, if only a tiny step would take it there."""
        if self._crossing is None:
            return None
        (crossed, where), boundary = self._crossing, self._motion.boundary
        gaps = np.abs(crossed - self._points().numpy(force=True))[boundary.nodes].max(axis=1)
        return where if (gaps < _TOUCHING * boundary.depths).all() else None


class _Extension:
    """Takes (m, gdim) displacements to those of least energy with the same normal parts."""

    def __init__(self, normals: np.ndarray, stiffness: Any) -> None:
        count, dim = normals.shape
        frames = np.linalg.svd(normals[:, None])[2]  # Rows: ± the normal, and then tangents.
        inner = scipy.sparse.identity(stiffness.shape[0] - count * dim)
        outer = scipy.sparse.bsr_matrix((frames, np.arange(count), np.arange(count + 1)))
        turn = scipy.sparse.block_diag([outer, inner], "csr")
        given = np.isin(np.arange(stiffness.shape[0]), np.arange(count) * dim)
        normal, free = turn[given], turn[~given]
        self._normal, self._load = _tensor(normal), _tensor(-free @ stiffness @ normal.T)
        self._back = _tensor(scipy.sparse.vstack([normal, free]).T)
        reduced = free @ stiffness @ free.T
        self._factors = factorized((reduced + reduced.T) / 2) if free.shape[0] else None

    def __call__(self, displacements: Tensor) -> Tensor:
        normal = _times(self._normal, displacements.ravel())
        rest = [] if self._factors is None else [self._factors.solve(_times(self._load, normal))]
        return _times(self._back, torch.cat([normal, *rest])).view(displacements.shape)


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    """A sparse product that has forward mode, unlike torch's own."""
    (i, j), zeros = matrix.indices(), vector.new_zeros(len(matrix))
    return zeros.index_add(0, i, matrix.values() * vector.index_select(0, j))


def _tensor(matrix: Any) -> Tensor:
    coo = matrix.tocoo()
    indices = torch.from_numpy(np.array([coo.row, coo.col], dtype=np.int64))
    return torch.sparse_coo_tensor(indices, coo.data, coo.shape, check_invariants=True).coalesce()


def factorized(matrix: Any, backend: str = "auto") -> sparse.Factorization:
    """The factors of a SciPy matrix."""
    return sparse.factorize(_tensor(matrix), backend=backend)


def shapes_of(control: Control) -> dict[str, ShapeControl]:
    return {k: part for k, part in control.unknowns().items() if isinstance(part, ShapeControl)}


def mesh_quality(control: Control) -> float | None:
    """That of the worst cell which the control moves; None if it has no shape."""
    return min((shape._quality() for shape in shapes_of(control).values()), default=None)


def worn_out(control: Control) -> str | None:
    """A sentence if a shape has reached its `min_quality`, or touches itself."""
    for name, shape in shapes_of(control).items():
        if contact := shape._contact():
            return (
                f"`{name}` is no optimum. {contact} Mesh the shape anew with those parts joined, "
                "or hold them apart with `fixed` or a constraint."
            )
        if (quality := shape._quality()) <= _AT_THE_LIMIT * shape.min_quality:
            mesh = shape.moved_mesh()
            centre = mesh.points[mesh.cells[mesh.quality().argmin()]].mean(axis=0)
            return (
                f"`{name}` is no optimum: the mesh's quality has fallen to {quality:.3g} near "
                f"({', '.join(f'{x:.4g}' for x in centre)}). Penalise its perimeter, or "
                "lower `min_quality`."
            )
    return None
