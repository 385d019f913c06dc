"""The mesh: a UFL domain that also holds points, cells and tags."""

import copy
import itertools
import os
import sys
from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import basix.ufl
import numpy as np
import ufl

from nncontrol._core.errors import InputError
from nncontrol._core.moving import refuse_if_moving, shape_moving
from nncontrol._io.reading import announce
from nncontrol.fem._mesh import quality as judging
from nncontrol.fem._mesh import tags as tagging
from nncontrol.fem._mesh.cells import Origin, remembering
from nncontrol.fem._mesh.cracks import check_joined
from nncontrol.fem._mesh.geometry import check_cells, is_affine
from nncontrol.fem._mesh.grid import grid
from nncontrol.fem._mesh.input import DIMENSIONS, as_points, prepare
from nncontrol.fem._mesh.topology import Facets, connect_facets, entities, frozen

if TYPE_CHECKING:
    import meshio

    from nncontrol.fem._mesh.crossing import Boundary
    from nncontrol.fem._mesh.deformation import Deformation
    from nncontrol.fem._mesh.seams import Seams


class Mesh(ufl.Mesh):
    """Intervals, triangles, quadrilaterals, tetrahedra or hexahedra, straight or curved.

    Args:
        points: (n, dim) coordinates. Points that no cell uses are dropped, and so is a last
            coordinate that is zero everywhere.
        cells: (cells, nodes per cell) point indices in VTK's order, of first or second order;
            or the `cells` of a mesh, or some of their rows.
        cell: the kind of cell, needed only for quadrilaterals in 3D and curved lines in 2D or 3D.
        cell_tags: one integer for each cell, or a dict from a number or name to cell indices
            or to a predicate of the cells' centres.
        facet_tags: a dict from a number or name to (facets, vertices per facet) point indices,
            or to a predicate of points that holds at all of a facet's vertices.
        cell_names, facet_names: names for numbered tags, as {name: number}.
        cracks: whether cells may touch or overlap without being joined, as along a slit.

    Attributes:
        points: (n, gdim), in the order given. `used_points` is their mask among those given.
        cells: (cells, nodes per cell), in the order given, with nodes in Basix's order.
        cell_name, tdim, gdim, degree: the kind of cell, its dimension, that of the points,
            and the order of the geometry.
        cell_tags, facet_tags: {number: indices}. Groups may overlap.
    """

    _sound = np.empty(0)  # The last moved points that inverted no cell.

    def __init__(
        self,
        points: Any,
        cells: Any,
        cell: str | None = None,
        *,
        cell_tags: Any = None,
        facet_tags: Mapping[Any, Any] | None = None,
        cell_names: Mapping[str, int] | None = None,
        facet_names: Mapping[str, int] | None = None,
        cracks: bool = False,
    ) -> None:
        self._set_geometry(*prepare(points, cells, cell))
        check_cells(self)
        self._set_tags(cell_tags, facet_tags, cell_names, facet_names)
        self._resolve_facet_tags()
        if not cracks:
            check_joined(self)

    @classmethod
    def interval(cls, a: float, b: float, n: int, **tags: Any) -> "Mesh":
        """`n` equal cells on [a, b], with ends "left" and "right".

        Like `rectangle` and `box`, it takes further `cell_tags` and `facet_tags`.
        """
        return cls._grid(a, b, n, "interval", 1, **tags)

    @classmethod
    def rectangle(
        cls, p0: Any, p1: Any, n: Sequence[int] | int, cell: str = "triangle", **tags: Any
    ) -> "Mesh":
        """n = (nx, ny) quadrilaterals, or pairs of triangles cut along the rising diagonal.

        The sides are "left", "right" (x), "bottom" and "top" (y), numbered 1 to 4.
        """
        return cls._grid(p0, p1, n, cell, 2, **tags)

    @classmethod
    def box(
        cls, p0: Any, p1: Any, n: Sequence[int] | int, cell: str = "tetrahedron", **tags: Any
    ) -> "Mesh":
        """n = (nx, ny, nz) hexahedra, or six tetrahedra for each.

        The sides are "left", "right" (x), "front", "back" (y), "bottom" and "top" (z), 1 to 6.
        """
        return cls._grid(p0, p1, n, cell, 3, **tags)

    @classmethod
    def read(cls, path: str | os.PathLike, **options: Any) -> "Mesh":
        """Read a Gmsh, XDMF, DOLFIN XML, VTU, VTK, Abaqus or Medit file, with its tags.

        The options are `tags` (further files of tags), `array` (the cell data that hold them),
        `cell_names` and `facet_names` ({name: number} for numbered tags), and `cracks`.
        """
        from nncontrol.fem._mesh.read import read_mesh

        return announce(read_mesh(path, **options), path, options.get("tags"))

    def dx(self, tag: Any = None, degree: int | None = None) -> ufl.Measure:
        """The measure of all cells, or of those with a tag: a name, a number or a list of them.

        A list means the union of its tags. `degree` is that of the quadrature rule; without it,
        one is estimated.
        """
        return self._measure("dx", tag, degree)

    def ds(self, tag: Any = None, degree: int | None = None) -> ufl.Measure:
        """The measure of the boundary, or of its facets with a tag. See `dx`."""
        tags = tagging.as_list(tag)
        if any(map(self._means_boundary, tags)):
            self.tagged_facets(tags)  # The others must exist all the same.
            return self._measure("ds", None, degree)
        return self._measure("ds", None if tag is None else tags, degree)

    def dS(self, tag: Any = None, degree: int | None = None) -> ufl.Measure:
        """The measure of the interior facets, or of those with a tag. See `dx`."""
        return self._measure("dS", tag, degree)

    def tagged_cells(self, tag: Any) -> np.ndarray:
        """Sorted cell indices for a tag's name or number, a predicate of centres, or a list."""
        return tagging.union(
            [
                tagging.find_cells(self, one, "")
                if callable(one)
                else self.cell_tags[
                    tagging.tag_number(one, self.cell_tags, self.cell_names, "cell")
                ]
                for one in tagging.as_list(tag)
            ]
        )

    def tagged_facets(self, where: Any) -> np.ndarray:
        """Sorted facet indices for "boundary", a tag's name or number, a predicate, or a list."""
        parts = []
        for one in tagging.as_list(where):
            if callable(one):
                parts.append(tagging.find_facets(self, one, ""))
            elif self._means_boundary(one):
                parts.append(self.boundary_facets)
            else:
                number = tagging.tag_number(one, self.facet_tags, self.facet_names, "facet")
                parts.append(self.facet_tags[number])
        return tagging.union(parts)

    def facet_vertices(self, facets: np.ndarray) -> np.ndarray:
        """(len(facets), vertices per facet) point indices, in Basix's order."""
        local = entities(self.cell_name, self.tdim - 1)[self.facet_local[facets, 0]]
        return self._cells[self.facet_cells[facets, :1], local]

    def moved(self, points: Any) -> "Mesh":
        """A new mesh with the same cells and tags, on other (n, gdim) points."""
        points, state = self._as_moved(points), self.__getstate__()
        self._check_moved(points)
        state |= {"_facet_tags": self.facet_tags, "_unresolved": []}
        state["geometry"] = (points, *state["geometry"][1:])
        mesh = type(self).__new__(type(self))
        mesh.__setstate__({name: copy.copy(value) for name, value in state.items()})
        return mesh

    def quality(self, points: Any = None) -> np.ndarray:
        """(cells,) each cell's shape, on the mesh's own points or on others.

        It is the mean ratio: 1 for an equilateral cell, a square or a cube, 0 for a flat cell, and
        negative for an inverted one. An interval has the share of its length that is left.
        """
        if points is None:
            refuse_if_moving(self, "`quality()`", "Give it the points.")
        return judging.quality(self, self.points if points is None else self._as_moved(points))

    def deformation(self, tags: Any, fixed: Any = None) -> "Deformation":
        """What `controls.ShapeControl` needs of a mesh, for its arguments. It is not public."""
        from nncontrol.fem._mesh.deformation import deformation

        return deformation(self, tags, fixed)

    def write(self, path: str | os.PathLike) -> None:
        """Write a Gmsh file (.msh) with the tags and their names, which `read` reads."""
        from nncontrol.fem._mesh.write import write_gmsh

        write_gmsh(self, Path(path))

    def to_meshio(self) -> "meshio.Mesh":
        """The cells, then the tagged facets, with the tags as `cell_sets`."""
        from nncontrol.fem._mesh.export import mesh_to_meshio

        refuse_if_moving(self, "`to_meshio`", "Use `mesh.moved(points)`.")
        return mesh_to_meshio(self)

    @property
    def points(self) -> np.ndarray:
        # A user's objective can mean the first shape or the present one. Our code means the first.
        if shape_moving(self) is not None:
            caller = sys._getframe(1).f_globals.get("__name__", "")
            if not caller.startswith("nncontrol."):
                refuse_if_moving(self, "`mesh.points`", "The present points are its `value()`.")
        return self._points

    @property
    def cells(self) -> np.ndarray:
        return self._public_cells

    @property
    def facet_tags(self) -> dict[int, np.ndarray]:
        self._resolve_facet_tags()
        return self._facet_tags

    @property
    def facet_cells(self) -> np.ndarray:
        """(facets, 2): the cells at each facet, the lower first; -1 where there is no second."""
        return self._facets.cells

    @property
    def facet_local(self) -> np.ndarray:
        """(facets, 2): each facet's number within those cells."""
        return self._facets.local

    @property
    def cell_facets(self) -> np.ndarray:
        """(cells, facets per cell): the facets of each cell."""
        return self._facets.of_cell

    @cached_property
    def boundary_facets(self) -> np.ndarray:
        """The indices of the facets that have one cell only."""
        return frozen(np.flatnonzero(self.facet_cells[:, 1] < 0).astype(np.int32))

    @cached_property
    def _orientations(self) -> np.ndarray:
        """(cells,) -1 where sorting a simplex's vertices mirrored the cell given, else +1."""
        return frozen(np.where(self._flipped, -1.0, 1.0))

    @property
    def _undivided(self) -> "Mesh":
        """What a form's rewriting must ask, so that all ranks' parts of a mesh get one answer."""
        return self

    @cached_property
    def _affine(self) -> bool:
        return is_affine(self)

    @cached_property
    def _signs(self) -> np.ndarray:
        return frozen(judging.signs(self))

    @cached_property
    def _coordinates_of_cells(self) -> np.ndarray:
        """(cells, nodes per cell * gdim) indices into `points.ravel()`."""
        indices = self._cells[:, :, None] * self.gdim + np.arange(self.gdim, dtype=np.int32)
        return frozen(indices.reshape(len(indices), -1))

    def _as_moved(self, points: Any) -> np.ndarray:
        points = as_points(points, "points")
        if points.shape != self.points.shape:
            raise InputError(f"The points have shape {points.shape}, not {self.points.shape}.")
        return points

    def _check_moved(self, points: np.ndarray) -> None:
        if not np.array_equal(points, self._sound):
            judging.check_moved(self, points)
            self._sound = points.copy()

    @cached_property
    def _boundary(self) -> "Boundary":
        from nncontrol.fem._mesh.crossing import Boundary

        return Boundary(self)

    @cached_property
    def _facets(self) -> Facets:
        return connect_facets(self._cells, entities(self.cell_name, self.tdim - 1), self.points)

    @classmethod
    def _grid(
        cls,
        p0: Any,
        p1: Any,
        n: Any,
        cell: str,
        dim: int,
        cell_tags: Any = None,
        facet_tags: Any = None,
    ) -> "Mesh":
        """A grid is valid as built, so it skips the checks and finds its facets on first use."""
        points, cells, sides = grid(p0, p1, n, cell, dim)
        mesh = cls.__new__(cls)
        mesh._set_geometry(*prepare(points, cells, cell))
        names = {name: number for number, name in enumerate(sides, start=1)}
        own = dict(facet_tags or {})
        # A number or name of the user's replaces the side that had it.
        names = {name: number for name, number in names.items() if number not in own}
        mesh._set_tags(cell_tags, {name: sides[name] for name in names} | own, None, names)
        if own:
            mesh._resolve_facet_tags()
        return mesh

    def _set_geometry(
        self, points: np.ndarray, cells: np.ndarray, cell: str, used: Any, flipped: Any
    ) -> None:
        self._flipped = frozen(flipped)
        self._points, self._cells, self.used_points = frozen(points), frozen(cells), frozen(used)
        self.cell_name, self.tdim, self.gdim = cell, DIMENSIONS[cell], points.shape[1]
        self.degree = 1 if cells.shape[1] == len(entities(cell, 0)) else 2
        super().__init__(basix.ufl.element("Lagrange", cell, self.degree, shape=(self.gdim,)))
        plain = self.gdim == self.tdim and self.is_piecewise_linear_simplex_domain()
        self._public_cells = remembering(Origin(self._cells, cell, self._flipped, plain))
        self._unions: dict[tuple[int, ...], int] = {}
        self._seams: dict[Any, Seams] = {}

    def _set_tags(self, cell_tags: Any, facet_tags: Any, cell_names: Any, facet_names: Any) -> None:
        if cell_tags is not None and not isinstance(cell_tags, Mapping):
            cell_tags = tagging.groups_from_markers(cell_tags, len(self.cells))
        groups, self.cell_names = tagging.number_groups(cell_tags, cell_names, "cell")
        find = partial(tagging.find_cells, self)
        self.cell_tags = tagging.resolve_groups(groups, self.cell_names, find)
        self._unresolved, self.facet_names = tagging.number_groups(facet_tags, facet_names, "facet")
        self._facet_tags: dict[int, np.ndarray] = {}

    def _resolve_facet_tags(self) -> None:
        if self._unresolved:
            find = partial(tagging.find_facets, self)
            self._facet_tags = tagging.resolve_groups(self._unresolved, self.facet_names, find)
            self._unresolved = []

    def _means_boundary(self, tag: Any) -> bool:
        return isinstance(tag, str) and tag == "boundary" and tag not in self.facet_names

    def _measure(self, name: str, tag: Any, degree: int | None) -> ufl.Measure:
        metadata = None if degree is None else {"quadrature_degree": degree}
        if tag is None:
            return ufl.Measure(name, domain=self, metadata=metadata)
        if name == "dx":
            known = (self.cell_tags, self.cell_names, "cell")
        else:
            known = (self.facet_tags, self.facet_names, "facet")
        numbers = tuple(sorted({tagging.tag_number(one, *known) for one in tagging.as_list(tag)}))
        if not numbers:
            raise InputError(f"`{name}` got an empty list of tags.")
        ids: Any = numbers if len(numbers) > 1 else tagging.LoneTag(numbers[0])
        if tagging.overlap([known[0][number] for number in numbers]):
            # UFL makes one integral for each number, so the union needs a number of its own.
            taken = {*self.cell_tags, *self.facet_tags, *self._unions.values()}
            free = next(number for number in itertools.count(10**9) if number not in taken)
            ids = self._unions.setdefault(numbers, free)
        return ufl.Measure(name, domain=self, subdomain_id=ids, metadata=metadata)

    def _tags_of(self, subdomain: int | str) -> list:
        """The tags that a measure's `subdomain_id` stands for."""
        return next((list(t) for t, n in self._unions.items() if n == subdomain), [subdomain])

    def __getstate__(self) -> dict[str, Any]:
        tags = ("cell_tags", "cell_names", "facet_names", "_facet_tags", "_unresolved", "_unions")
        geometry = (self.points, self._cells, self.cell_name, self.used_points, self._flipped)
        return {"geometry": geometry} | {name: getattr(self, name) for name in tags}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A copy is a new domain to UFL: its old id may be another mesh's in this process.
        self._set_geometry(*state.pop("geometry"))
        self.__dict__.update(state)
        for indices in (*self.cell_tags.values(), *self._facet_tags.values()):
            frozen(indices)
