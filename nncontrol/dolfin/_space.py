"""A function space of legacy FEniCS, in the form that controls, data and reports use."""

from typing import Any

import meshio
import numpy as np
import torch
from scipy.sparse import csr_matrix

from nncontrol._core.errors import InputError
from nncontrol.dolfin._imports import fenics
from nncontrol.dolfin._variables import FunctionLayout

_CELL_NAMES = {2: "line", 3: "triangle", 4: "tetra"}


class LegacySpace:
    """Numbers the DoFs of a Lagrange space as the flattened tensors of a `FEniCSModule` do.

    `where` is "boundary", a predicate of (n, dim) points, or a pair (facet markers, tag).
    """

    def __init__(self, space: Any) -> None:
        if not space.ufl_cell().is_simplex():
            raise InputError(
                "Only legacy spaces on intervals, triangles and tetrahedra are understood. "
                "Pass `V.tabulate_dof_coordinates()` in place of the space."
            )
        self._space, self._mesh = space, space.mesh()
        self._layout = FunctionLayout(fenics.Function(space))
        self.dim, self.highest_degree = space.dim(), space.ufl_element().degree()
        self.dof_coordinates = space.tabulate_dof_coordinates()[self._layout.dofs]
        components = np.zeros(self.dim, dtype=int)
        for i, part in enumerate(_scalar_parts(space)):
            components[part.dofmap().dofs()] = i
        self.dof_components = components[self._layout.dofs]

    def boundary_dofs(self, where: Any) -> np.ndarray:
        zero = fenics.Function(self._space)
        condition = fenics.DirichletBC(self._space, zero, *self._mark(where))
        return np.flatnonzero(np.isin(self._layout.dofs, list(condition.get_boundary_values())))

    def mass_matrix(self, where: Any = None) -> csr_matrix:
        measure = fenics.dx
        if where is not None:
            markers, tag = self._mark(where)
            measure = fenics.ds(tag, subdomain_data=markers)
        u, v = fenics.TrialFunction(self._space), fenics.TestFunction(self._space)
        matrix = fenics.as_backend_type(fenics.assemble(fenics.inner(u, v) * measure)).mat()
        starts, columns, values = matrix.getValuesCSR()
        order = self._layout.dofs
        return csr_matrix((values, columns, starts), (self.dim, self.dim))[order][:, order]

    def evaluation_matrix(self, points: Any) -> csr_matrix:
        """(npoints * ncomponents, dim), point-major."""
        points = np.asarray(points, dtype=np.float64).reshape(-1, self.dof_coordinates.shape[1])
        cells, distances = np.transpose([self._locate(fenics.Point(point)) for point in points])
        outside = np.flatnonzero(distances > 1e-10 * np.ptp(self._mesh.coordinates(), axis=0).max())
        if outside.size:
            error = InputError(f"The point {points[outside[0]].tolist()} lies outside the mesh.")
            error.rows = outside  # type: ignore[attr-defined]
            raise error
        element, dofmap = self._space.element(), self._space.dofmap()
        weights, columns = [], []
        for point, index in zip(points, cells.astype(int), strict=True):
            dofs, cell = dofmap.cell_dofs(index), fenics.Cell(self._mesh, index)
            basis = element.evaluate_basis_all(point, cell.get_coordinate_dofs(), 0)
            for component in basis.reshape(len(dofs), -1).T:
                weights.append(component)
                columns.append(dofs)
        starts = np.arange(len(weights) + 1) * len(weights[0])
        entries = np.ravel(weights), np.ravel(columns), starts
        return csr_matrix(entries, (len(weights), self.dim))[:, self._layout.dofs]

    def to_meshio(self, fields: dict[str, Any]) -> meshio.Mesh:
        """The fields at the vertices, or on the cells if they are piecewise constant."""
        cells, element = self._mesh.cells(), self._space.ufl_element()
        point_data, cell_data = {}, {}
        for name, values in fields.items():
            function = self._layout.variable(torch.as_tensor(values).numpy(force=True))
            parts = {name: function}
            if element.family() == "Mixed":
                split = function.split(deepcopy=True, annotate=False)
                parts = {f"{name}_{i}": part for i, part in enumerate(split)}
            for label, part in parts.items():
                if part.ufl_element().degree() == 0:
                    dofs = [part.function_space().dofmap().cell_dofs(i) for i in range(len(cells))]
                    cell_data[label] = [_narrow(part.vector().get_local()[np.array(dofs)])]
                else:
                    columns = part.compute_vertex_values().reshape(-1, self._mesh.num_vertices())
                    point_data[label] = _narrow(columns.T)
        blocks = [(_CELL_NAMES[cells.shape[1]], cells.astype(np.int64))]
        return meshio.Mesh(self._mesh.coordinates().copy(), blocks, point_data, cell_data)

    def _locate(self, point: Any) -> tuple[int, float]:
        """The nearest cell and its distance."""
        tree = self._mesh.bounding_box_tree()
        cell = tree.compute_first_entity_collision(point)
        # Rounding can put a point on the boundary just outside.
        return (cell, 0) if cell < self._mesh.num_cells() else tree.compute_closest_entity(point)

    def _mark(self, where: Any) -> tuple[Any, int]:
        if isinstance(where, tuple) and len(where) == 2 and hasattr(where[0], "where_equal"):
            return where
        if not (callable(where) or where == "boundary"):
            raise InputError(
                'A legacy FEniCS mesh holds no tags, so `where` must be "boundary", a predicate of '
                f"points or a pair (facet markers, tag), not {where!r}."
            )
        vertices, facet_dim = self._mesh.coordinates(), self._mesh.topology().dim() - 1
        chosen = np.asarray(where(vertices)) if callable(where) else np.ones(len(vertices), bool)
        markers = fenics.MeshFunction("size_t", self._mesh, facet_dim, 0)
        self._mesh.init(facet_dim, facet_dim + 1)
        for facet in fenics.facets(self._mesh):
            corners = facet.entities(0) if facet_dim else [facet.index()]
            markers[facet] = int(facet.exterior() and chosen[corners].all())
        return markers, 1


def _scalar_parts(space: Any) -> list[Any]:
    parts = [space.sub(i) for i in range(space.num_sub_spaces())]
    return [scalar for part in parts for scalar in _scalar_parts(part)] or [space]


def _narrow(columns: np.ndarray) -> np.ndarray:
    return columns[:, 0] if columns.shape[1] == 1 else columns
