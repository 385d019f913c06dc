"""What training needs to know of a discrete field, with no reference to UFL."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from scipy.sparse import csr_matrix
from scipy.spatial import Delaunay
from torch import Tensor

from nncontrol._core.errors import InputError
from nncontrol._core.parts import is_complex, named_parts, on_parts, places_of_parts
from nncontrol._core.torch_adapter import is_wrapped, outside_transforms

if TYPE_CHECKING:
    import meshio


class Space(Protocol):
    """The part of `fem.FunctionSpace` that controls, data and reports use."""

    @property
    def dim(self) -> int: ...
    @property
    def dof_coordinates(self) -> NDArray[np.float64]: ...
    @property
    def dof_components(self) -> NDArray[Any]: ...
    def evaluation_matrix(self, points: Any) -> csr_matrix: ...
    def to_meshio(self, fields: Any) -> meshio.Mesh: ...


class Nodes:
    """A scalar field known at bare points, as in finite differences, and linear between them."""

    def __init__(self, points: ArrayLike) -> None:
        self.dof_coordinates = as_points(points)
        self.dim = len(self.dof_coordinates)
        self.dof_components = np.zeros(self.dim, dtype=int)

    def _simplices(self) -> tuple[NDArray[Any], Any]:
        """The cells that join the points, and a function that finds a point's cell (or -1)."""
        if self.dof_coordinates.shape[1] > 1:
            triangulation = Delaunay(self.dof_coordinates)
            return triangulation.simplices, lambda p: triangulation.find_simplex(p, tol=1e-10)
        order = np.argsort(self.dof_coordinates[:, 0])
        x = self.dof_coordinates[order, 0]
        slack = 1e-10 * (x[-1] - x[0])

        def find(p: NDArray[np.float64]) -> NDArray[Any]:
            inside = (p[:, 0] >= x[0] - slack) & (p[:, 0] <= x[-1] + slack)
            return np.where(inside, np.searchsorted(x[1:-1], p[:, 0]), -1)

        return np.column_stack([order[:-1], order[1:]]), find

    def evaluation_matrix(self, points: ArrayLike) -> csr_matrix:
        points = as_points(points, self.dof_coordinates.shape[1])
        cells, find = self._simplices()
        found = find(points)
        if (outside := np.flatnonzero(found < 0)).size:
            error = InputError(f"The point {points[outside[0]].tolist()} lies outside the nodes.")
            error.rows = outside  # type: ignore[attr-defined]
            raise error
        corners = self.dof_coordinates[cells[found]]
        edges = (corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)
        local = np.linalg.solve(edges, (points - corners[:, 0])[..., None])[..., 0]
        weights = np.column_stack([1 - local.sum(axis=1), local])
        starts = np.arange(len(points) + 1) * weights.shape[1]
        return csr_matrix((weights.ravel(), cells[found].ravel(), starts), (len(points), self.dim))

    def to_meshio(self, fields: dict[str, Any]) -> meshio.Mesh:
        import meshio

        cells, _ = self._simplices()
        kind = {2: "line", 3: "triangle", 4: "tetra"}[cells.shape[1]]
        data = {name: as_tensor(values, None).cpu().numpy() for name, values in fields.items()}
        return meshio.Mesh(self.dof_coordinates, [(kind, cells)], point_data=named_parts(data))


class Parts:
    """A complex space as a real one, in which each DoF and each component is two."""

    def __init__(self, whole: Any) -> None:
        self._whole, self.dim, self.value_size = whole, 2 * whole.dim, 2 * whole.value_size
        self.dof_coordinates = whole.dof_coordinates.repeat(2, axis=0)
        self.dof_components = places_of_parts(whole.dof_components).clip(-1)
        self.same_components = places_of_parts(whole.same_components)

    def evaluation_matrix(self, points: Any) -> csr_matrix:
        return on_parts(self._whole.evaluation_matrix(points))

    def mass_matrix(self, where: Any) -> csr_matrix:
        return on_parts(self._whole.mass_matrix(where))

    def samples(self, dofs: np.ndarray) -> tuple[np.ndarray, np.ndarray, csr_matrix]:
        points, components, matrix = self._whole.samples(dofs[::2] // 2)
        return points.repeat(2, axis=0), places_of_parts(components), on_parts(matrix)


def real_space(space: Any) -> Any:
    return Parts(space) if getattr(space, "complex", False) else space


def component_count(space: Space) -> int:
    return getattr(space, "value_size", None) or int(space.dof_components.max()) + 1


def as_points(points: Any, dimension: int | None = None) -> NDArray[np.float64]:
    """(n, dimension) coordinates; on a line they may be given as (n,)."""
    try:
        array = as_tensor(points).cpu().numpy()
    except InputError:
        raise InputError(
            f"Expected a function space or (n, dim) points, not {type(points).__name__}."
        ) from None
    if array.ndim == 1 and dimension in (None, 1):
        array = array[:, None]
    if array.ndim != 2 or dimension not in (None, array.shape[1]) or not np.isfinite(array).all():
        raise InputError(
            f"Points must be a finite (n, {dimension or 'dim'}) array; these have shape "
            f"{array.shape}."
        )
    return array


def as_places(points: Any, dimension: int) -> Tensor:
    """`as_points` as a tensor, which keeps its graph."""
    is_tensor = isinstance(points, Tensor)
    with outside_transforms():  # The numbers of a tensor that `torch.func` has wrapped are hidden.
        array = as_points(
            np.zeros(points.shape) if is_tensor and is_wrapped(points) else points, dimension
        )
    return points.double().reshape(array.shape) if is_tensor else torch.from_numpy(array)


def as_tensor(values: Any, complex: bool | None = False) -> Tensor:
    """A float64 or complex128 copy of numbers, outside any graph. None keeps their kind."""
    try:
        found = is_complex(values)
        if isinstance(values, Tensor):
            kind = torch.complex128 if found else torch.float64
            tensor = values.detach().resolve_conj().to(kind, copy=True)
        else:  # What is masked is missing, whatever lies beneath.
            dtype = np.complex128 if found else np.float64
            masked = np.ma.isMaskedArray(values)
            values = np.ma.filled(values.astype(dtype), np.nan) if masked else values
            tensor = torch.from_numpy(np.array(values, dtype=dtype))
    except (TypeError, ValueError):
        raise InputError(f"Expected numbers, not {values!r}.") from None
    if found and complex is False:
        raise InputError(
            "Expected real numbers, not complex ones. A field takes those if its space has "
            "`complex=True`, and another control if its `start` is complex."
        )
    return tensor.to(torch.complex128) if complex else tensor


def broadcast(
    given: Any,
    shape: Sequence[int],
    what: str,
    owner: str = "the control has",
    complex: bool = False,
) -> Tensor:
    values = as_tensor(given, complex)
    try:
        return values.expand(shape).contiguous()
    except RuntimeError:
        raise InputError(
            f"`{what}` has shape {tuple(values.shape)}, but {owner} {tuple(shape)}."
        ) from None
