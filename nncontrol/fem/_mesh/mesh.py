"""The mesh as users meet it: how one is made, read, moved and written."""

import copy
import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch

from nncontrol._core.errors import InputError, UnsupportedError
from nncontrol._core.moving import refuse_if_moving, shape_moving
from nncontrol._core.notebook import drawing
from nncontrol._core.transfer import REPLACING
from nncontrol._io.reading import announce
from nncontrol.fem._mesh.cracks import find_crack
from nncontrol.fem._mesh.crossing import Boundary
from nncontrol.fem._mesh.deformation import Deformation
from nncontrol.fem._mesh.drawing import from_cad, polygon
from nncontrol.fem._mesh.export import to_meshio, write_gmsh
from nncontrol.fem._mesh.grid import grid
from nncontrol.fem._mesh.input import as_points, in_vtk_order, prepare
from nncontrol.fem._mesh.quality import check_cells, check_moved, quality
from nncontrol.fem._mesh.read import Files, read_mesh
from nncontrol.fem._mesh.refine import refine
from nncontrol.fem._mesh.remesh import bend, remesh
from nncontrol.fem._mesh.tags import TaggedGeometry
from nncontrol.fem._mesh.topology import frozen


class Mesh(TaggedGeometry):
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

    Examples:
        >>> mesh = fem.Mesh.rectangle((0, 0), (2, 1), (4, 2))
        >>> len(mesh.cells), len(mesh.tagged_facets("left"))
        (16, 2)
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
        super().__init__(*prepare(points, cells, cell))
        check_cells(self)
        self._set_tags(cell_tags, facet_tags, cell_names, facet_names)
        self._resolve_facet_tags()
        if not cracks and (fault := find_crack(self)):
            raise InputError(f"The mesh has {fault} If that is meant, pass `cracks=True`.")
        self._or_replacement()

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
    def polygon(
        cls,
        outline: Any,
        size: Any,
        *,
        holes: Any = (),
        regions: Mapping[str, Any] | None = None,
        sides: Mapping[str, Any] | None = None,
        points: Any = None,
        degree: int | None = None,
    ) -> "Mesh":
        """Triangles within an outline. It needs the extra `meshing`, which is Gmsh.

        Args:
            outline: (n, 2) corners, or a circle as (centre, radius).
            size: The length of the cells' edges: a number, or a function of (n, 2) points.
            holes: A list of outlines, or a dict of them by the names for their rims' facets.
            regions: Outlines by the names for their cells. A later one covers an earlier.
            sides: By name, the numbers of the outline's sides, or a predicate of points. Side i
                runs from corner i to the next.
            points: (m, 2) points that must be nodes.
            degree: 1 for straight cells, or 2 for curved ones. By default 2 if there is a curve.

        Examples:
            >>> corners = [(0, 0), (2, 0), (2, 1), (0, 1)]
            >>> mesh = fem.Mesh.polygon(corners, 0.25, holes=[((1, 0.5), 0.2)], sides={"top": 2})
            >>> round(fem.Functional(1 * mesh.ds("top"))().item(), 12)
            2.0
        """
        return cls(**polygon(outline, size, holes, regions, sides, points, degree))

    @classmethod
    def from_cad(
        cls,
        path: str | os.PathLike,
        size: Any,
        *,
        cell_tags: Mapping[str, Any] | None = None,
        facet_tags: Mapping[str, Any] | None = None,
        points: Any = None,
        degree: int | None = None,
    ) -> "Mesh":
        """Tetrahedra in the solids of a STEP or BREP file, or triangles in its plane faces.

        Each solid and each face is a tag, numbered from 1. A STEP file's lengths become metres.

        Args:
            cell_tags, facet_tags: Names for some of those numbers, or for a predicate.
            size, points, degree: As for `polygon`.
        """
        arguments = from_cad(Path(path), size, cell_tags, facet_tags, points, degree)
        return announce(cls(**arguments), path)

    @classmethod
    def read(
        cls,
        path: str | os.PathLike,
        *,
        tags: Files | None = None,
        array: str | Sequence[str] = (),
        cell_names: Mapping[str, int] | None = None,
        facet_names: Mapping[str, int] | None = None,
        cracks: bool = False,
    ) -> "Mesh":
        """Read a mesh file with its tags: Gmsh, XDMF, VTK, Abaqus, MED, Exodus, Nastran and more.

        Args:
            tags: Further files of tags, which replace those of the same kind in `path`. By default,
                those that lie beside a DOLFIN XML or XDMF mesh under the usual names.
            array: Which arrays of cell data hold the tags, in an XDMF or VTK file with several.
            cell_names, facet_names: Names for numbered tags, as {name: number}.
            cracks: Whether cells may touch or overlap without being joined.
        """
        with read_mesh(Path(path), tags, array, cell_names or {}, facet_names or {}) as arguments:
            mesh = cls(**arguments, cracks=cracks)
        return announce(mesh, path)

    def moved(self, points: Any) -> "Mesh":
        """A new mesh with the same cells and tags, on other (n, gdim) points."""
        points, state = self._as_moved(points), self.__getstate__()
        self._check_moved(points)
        state |= {"_facet_tags": self.facet_tags, "_unresolved": []}
        state["geometry"] = (points, *state["geometry"][1:])
        mesh = type(self).__new__(type(self))
        mesh.__setstate__({name: copy.copy(value) for name, value in state.items()})
        return mesh._or_replacement()

    def refined(self, cells: Any = None) -> "Mesh":
        """A finer mesh with the same shape and tags. The old points come first, in their order.

        Args:
            cells: On a mesh of simplices, those to split: indices, a mask, a predicate of centres
                or a tag's name. A triangle has all its edges halved, and a tetrahedron its longest.
                Cells nearby are split too, so that no node hangs. By default, all edges are halved.

        Examples:
            >>> mesh = fem.Mesh.rectangle((0, 0), (1, 1), 2)
            >>> len(mesh.cells), len(mesh.refined().cells), len(mesh.refined([0]).cells)
            (8, 32, 15)
        """
        refuse_if_moving(self, "`refined`", "Use `mesh.moved(points)`.")
        geometry, cell_tags, facet_tags = refine(self, cells)
        mesh = type(self).__new__(type(self))
        mesh._set_geometry(*geometry)
        mesh._set_tags(cell_tags, facet_tags, self.cell_names, self.facet_names)
        return mesh._or_replacement()

    def quality(self, points: Any = None) -> np.ndarray:
        """(cells,) each cell's shape, on the mesh's own points or on others.

        It is the mean ratio: 1 for an equilateral cell, a square or a cube, 0 for a flat cell, and
        negative for an inverted one. An interval has the share of its length that is left.
        """
        if points is None:
            refuse_if_moving(self, "`quality()`", "Give it the points.")
        return quality(self, self._points if points is None else self._as_moved(points))

    def deformation(self, tags: Any, fixed: Any = None) -> Deformation:
        """What `controls.ShapeControl` needs of a mesh, for its arguments. It is not public."""
        if self.gdim != self.tdim:
            raise UnsupportedError(
                "The boundary of a curve or surface cannot be a shape control, as its points would "
                "leave the surface. Compute the points from a control of your own."
            )
        return Deformation(self, self._boundary, tags, fixed)

    def remeshed(self, points: Any, free: np.ndarray) -> "Mesh":
        """New cells for the shape on `points`, whose facets `free` have moved. It is not public."""
        points, cls = self._as_moved(points), type(self)
        if self.degree == 1 or not self.ufl_cell().is_simplex:
            return cls(**remesh(self, points, free), cracks=True)
        given, mark = self.saved(), 1 + max([0, *self.facet_tags])
        given["facet_tags"][mark] = self.facet_vertices(free)
        straight = cls(**given | {"cells": given["cells"][:, : self.tdim + 1]})
        new = remesh(straight, points[straight.used_points], straight.facet_tags[mark])
        return cls(**bend(new, self.moved(points), free, new["facet_tags"].pop(mark)), cracks=True)

    def equals(self, other: "Mesh") -> bool:
        """Whether it has the same points, cells and tags. It is not public."""
        return np.array_equal(self._points, other._points) and _alike(self.saved(), other.saved())

    def saved(self) -> dict[str, Any]:
        """The constructor's arguments, as a checkpoint can hold them. It is not public."""
        facets = {number: self.facet_vertices(own) for number, own in self.facet_tags.items()}
        return {
            "points": torch.tensor(self._points),
            "cells": torch.tensor(in_vtk_order(self._cells, self.cell_name, self._flipped)),
            "cell": self.cell_name,
            "cell_tags": {number: torch.tensor(own) for number, own in self.cell_tags.items()},
            "facet_tags": {number: torch.tensor(own) for number, own in facets.items()},
            "cell_names": dict(self.cell_names),
            "facet_names": dict(self.facet_names),
            "cracks": True,
        }

    def write(self, path: str | os.PathLike) -> None:
        """Write a Gmsh file (.msh) with the tags and their names, which `read` reads."""
        write_gmsh(self, Path(path))

    def to_meshio(self) -> Any:
        """A `meshio.Mesh` of the cells, then the tagged facets, with the tags as `cell_sets`."""
        refuse_if_moving(self, "`to_meshio`", "Use `mesh.moved(points)`.")
        return to_meshio(self)

    @property
    def points(self) -> np.ndarray:
        # An objective can mean the first shape or the present one. `fem` itself reads `_points`.
        if shape_moving(self) is not None:
            refuse_if_moving(self, "`mesh.points`", "The present points are its `value()`.")
        return self._points

    @property
    def _undivided(self) -> "Mesh":
        """What a form's rewriting must ask, so that all ranks' parts of a mesh get one answer."""
        return self

    def _as_moved(self, points: Any) -> np.ndarray:
        points = as_points(points, "points")
        if points.shape != self._points.shape:
            raise InputError(f"The points have shape {points.shape}, not {self._points.shape}.")
        return points

    def _check_moved(self, points: np.ndarray) -> None:
        if not np.array_equal(points, self._sound):
            check_moved(self, points)
            self._sound = points.copy()

    @cached_property
    def _boundary(self) -> Boundary:
        return Boundary(self)

    def _set_geometry(self, *geometry: Any) -> None:
        TaggedGeometry.__init__(self, *geometry)

    @classmethod
    def _grid(cls, *shape: Any, cell_tags: Any = None, facet_tags: Any = None) -> "Mesh":
        """A grid is valid as built, so it skips the checks and finds its facets on first use."""
        points, cells, sides = grid(*shape)
        mesh = cls.__new__(cls)
        mesh._set_geometry(*prepare(points, cells, shape[3]))
        names = {name: number for number, name in enumerate(sides, start=1)}
        own = dict(facet_tags or {})
        # A number or name of the user's replaces the side that had it.
        names = {name: number for name, number in names.items() if number not in own}
        mesh._set_tags(cell_tags, {name: sides[name] for name in names} | own, None, names)
        if own:
            mesh._resolve_facet_tags()
        return mesh._or_replacement()

    def _or_replacement(self) -> "Mesh":
        """While a problem is made again, the mesh that it made at first becomes the new one."""
        if (pair := REPLACING.get()) and self.equals(pair[0]):
            self.__dict__.clear()
            self.__setstate__({k: copy.copy(x) for k, x in pair[1].__getstate__().items()})
        return self

    def _repr_html_(self) -> str:
        return drawing().mesh_html(self)

    def __getstate__(self) -> dict[str, Any]:
        tags = ("cell_tags", "cell_names", "facet_names", "_facet_tags", "_unresolved", "_unions")
        geometry = (self._points, self._cells, self.cell_name, self.used_points, self._flipped)
        return {"geometry": geometry} | {name: getattr(self, name) for name in tags}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A copy is a new domain to UFL: its old id may be another mesh's in this process.
        self._set_geometry(*state.pop("geometry"))
        self.__dict__.update(state)
        for indices in (*self.cell_tags.values(), *self._facet_tags.values()):
            frozen(indices)


def _alike(a: Any, b: Any) -> bool:
    if isinstance(a, dict):
        return a.keys() == b.keys() and all(_alike(a[key], b[key]) for key in a)
    return bool(np.array_equal(a, b))
