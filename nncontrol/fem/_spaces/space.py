"""Function spaces and their sub-spaces."""

import math
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import meshio
import numpy as np
import scipy.sparse
import torch
import ufl

from nncontrol._core.errors import InputError, UnsupportedError
from nncontrol._core.moving import refuse_if_moving
from nncontrol.fem._mesh.locate import points_in
from nncontrol.fem._mesh.mesh import Mesh
from nncontrol.fem._mesh.seams import seams_of
from nncontrol.fem._mesh.topology import frozen
from nncontrol.fem._spaces.element import Recipe, is_global, leaves, recipe_of, tags_of
from nncontrol.fem._spaces.export import dof_values, to_meshio
from nncontrol.fem._spaces.joined import GlobalNode, PeriodicNodes, TaggedNodes
from nncontrol.fem._spaces.matrices import evaluation_matrices, mass_matrix
from nncontrol.fem._spaces.nodes import Block, Nodes, check_space_size
from nncontrol.fem._spaces.piola import is_mapped
from nncontrol.fem._spaces.transfer import transfer_matrix
from nncontrol.fem._spaces.ufl_adapter import NotForForms
from nncontrol.fem._spaces.values import as_array, at_points


class FunctionSpace(ufl.FunctionSpace):
    """A finite element space on a mesh.

    P1 DoFs follow the order of `mesh.points`. A vector space lists all components of one node,
    then those of the next. A mixed space lists its sub-spaces one after another.

    Args:
        mesh: the mesh.
        element: (family, degree), such as ("Lagrange", 2), ("DG", 0) or ("RT", 1), with a value
            shape as an optional third entry; a list of elements, for a mixed space; or a
            `basix.ufl` element. ("Real", 0) is one number for the whole mesh. ("Real", tags), for a
            list of facet tags or of cell tags, is one for each tag in turn, and zero elsewhere.
        periodic: pairs of facet tags, such as [("left", "right")], of which the second is the
            first shifted. Their paired nodes are one DoF, which lies on the first.
        complex: whether its values are complex128.
        bloch: a wave vector k. Across periodic sides, u(x + L) is then exp(i k·L) u(x).

    Attributes:
        dim: the number of DoFs.
        periods: (pairs, gdim) the shifts between the periodic sides.

    Examples:
        >>> V = fem.FunctionSpace(fem.Mesh.interval(0, 1, 2), ("Lagrange", 1))
        >>> V.interpolate(lambda x: 4 * x[:, 0]).tolist()
        [0.0, 2.0, 4.0]
    """

    def __init__(
        self,
        mesh: Mesh,
        element: Any,
        *,
        periodic: Any = None,
        complex: bool = False,
        bloch: Any = None,
    ) -> None:
        if not isinstance(mesh, Mesh):
            raise InputError(f"A FunctionSpace needs a fem.Mesh, not a {type(mesh).__name__}.")
        self._recipe = recipe_of(element, mesh.cell_name)
        element = self._recipe(mesh.cell_name)
        self._seams = seams = seams_of(mesh, periodic)
        self._periodic = seams.pairs if seams else None
        if not isinstance(complex, bool | np.bool_):
            raise InputError(
                f"`complex` is True or False for the whole space, not {complex!r:.40}."
            )
        self.complex, k = bool(complex), as_array(0 if bloch is None else bloch, "`bloch`", None)
        self.bloch = None if bloch is None else tuple(k.ravel().tolist())
        if bloch is not None and not (
            complex and seams and np.isrealobj(k) and k.size == mesh.gdim
        ):
            raise InputError(
                f"`bloch` is a wave vector of {mesh.gdim} real number(s), for a space with "
                "`periodic` sides and `complex=True`."
            )
        # The label tells UFL that this is another space than the same element's without these.
        tags = [tags_of(leaf) for leaf in leaves(element)]
        self.per_tag = any(own is not None for own in tags)  # For reports too. It is not public.
        if seams and self.per_tag:
            raise UnsupportedError('A space with a "Real" element on tags cannot be periodic.')
        marks = self._options | {"tags": self.per_tag and tags}
        label = ", ".join(f"{key} {value}" for key, value in marks.items() if value)
        super().__init__(mesh, element, label=label)
        shifts = [seam.check(mesh._points) for seam in seams.each] if seams else []
        self.periods = np.reshape(shifts, (-1, mesh.gdim))
        check_space_size(mesh, leaves(element))
        self.mesh = mesh
        self._blocks: list[Block] = []
        self.dim = components = 0
        numbered: dict[Any, Nodes] = {}
        for leaf, own in zip(leaves(element), tags, strict=True):
            key = leaf.sub_elements[0] if leaf.sub_elements else leaf, own
            if own is not None:
                numbered[key] = TaggedNodes(mesh, leaf.basix_element, own)
            elif key not in numbered:
                base = leaf.basix_element
                nodes = (GlobalNode if is_global(base) else Nodes)(mesh, base)
                numbered[key] = PeriodicNodes(nodes, seams, self.bloch) if seams else nodes
            nodes, shape = numbered[key], ufl.FunctionSpace(mesh, leaf).value_shape
            layout = np.arange(math.prod(shape))
            if leaf.is_symmetric:
                low, high = np.sort(np.divmod(layout, shape[0]), axis=0)
                layout = high * (high + 1) // 2 + low
            self._blocks.append(Block(nodes, leaf.block_size, self.dim, components, shape, layout))
            self.dim += nodes.count * leaf.block_size
            components += len(layout)
        shared = [block for block in self._blocks if is_global(block.nodes.element)]
        self._global_dofs = [b.first_dof + i for b in shared for i in range(b.size)]
        # Whether a field's DoFs depend on the cells' shapes, even if it is a constant.
        self._mapped = any(is_mapped(block.nodes.element) for block in self._blocks)

    @property
    def _options(self) -> dict[str, Any]:
        return {"periodic": self._periodic, "complex": self.complex, "bloch": self.bloch}

    def _with(self, **options: Any) -> "FunctionSpace":
        return _rebuild(self.mesh, self._recipe, self._options | options)

    @property
    def _field_ends(self) -> list[int]:
        """Where the DoFs of each sub-space of a mixed space end."""
        parts = self.ufl_element().sub_elements if self.ufl_element().is_mixed else []
        return [self.sub(i).dofs[-1] + 1 for i in range(len(parts))] or [self.dim]

    @cached_property
    def cell_dofs(self) -> np.ndarray:
        """(cells, DoFs per cell): each cell's DoFs, in the order that FFCx's kernels use."""
        if len(self._blocks) == self._blocks[0].size == 1:
            return self._blocks[0].nodes.of_cell
        parts = [b.dofs(b.nodes.of_cell).reshape(len(self.mesh.cells), -1) for b in self._blocks]
        return frozen(np.ascontiguousarray(np.hstack(parts), dtype=np.int32))

    @cached_property
    def _cell_signs(self) -> np.ndarray | None:
        """For each of `cell_dofs`, the sign of its basis function in that cell; None if all +."""
        if all(block.nodes.signs is None for block in self._blocks):
            return None
        parts = [
            np.ones(nodes.of_cell.shape, np.int8) if nodes.signs is None else nodes.signs
            for nodes, *_ in self._blocks
        ]
        sizes = [block.size for block in self._blocks]
        return frozen(np.hstack([np.repeat(*pair, 1) for pair in zip(parts, sizes, strict=True)]))

    def _dofs_on(self, cells: np.ndarray, local: np.ndarray | None) -> tuple[np.ndarray, Any]:
        """`cell_dofs` and any signs in these cells, or on their facets of these `local` numbers."""
        dofs, first = self.cell_dofs[cells], 0
        signs: Any = None if self._cell_signs is None else self._cell_signs[cells]
        for block in self._blocks if local is not None else ():
            own = slice(first, first := first + block.size * block.nodes.of_cell.shape[1])
            if block.nodes.of_facet is not None:
                nodes = block.nodes.of_facet[self.mesh.cell_facets[cells, local]]
                dofs[..., own], signs[..., own] = block.dofs(nodes.clip(0)), nodes[..., None] >= 0
        return dofs, signs

    @property
    def dof_coordinates(self) -> np.ndarray:
        """(dim, gdim): the point of each DoF, or for an integral the middle of what it is over."""
        refuse_if_moving(self.mesh, "`dof_coordinates`")
        return self._dof_coordinates

    @cached_property
    def _dof_coordinates(self) -> np.ndarray:
        return np.vstack([np.repeat(b.nodes.points, b.size, axis=0) for b in self._blocks])

    @cached_property
    def dof_components(self) -> np.ndarray:
        """(dim,): the component of the flattened value that each DoF is, or -1 for an integral."""
        own = [b.components if b.nodes.nodal else np.full(b.size, -1) for b in self._blocks]
        pairs = zip(own, self._blocks, strict=True)
        return np.concatenate([np.tile(components, b.nodes.count) for components, b in pairs])

    @cached_property
    def dof_edges(self) -> np.ndarray:
        """(2, edges): the pairs of DoFs that share a cell, in both orders, for a graph network.

        In a discontinuous space, those of two cells that share a facet are pairs too.
        """
        cells, width = self.cell_dofs.shape
        present = np.ones(cells * width) if self._cell_signs is None else abs(self._cell_signs)
        entries = 1.0 * present.ravel(), self.cell_dofs.ravel(), np.arange(cells + 1) * width
        own = near = scipy.sparse.csr_matrix(entries, (cells, self.dim))
        if self.ufl_element().sobolev_space == ufl.L2:
            facets = self.mesh.cell_facets
            pairs = np.arange(cells).repeat(facets.shape[1]), facets.ravel()
            sides = scipy.sparse.csr_matrix((np.ones(facets.size), pairs))
            near = sides @ (sides.T @ own)
        edges = np.array((own.T @ near).tocsr().sorted_indices().nonzero(), dtype=np.int64)
        return edges[:, edges[0] != edges[1]]

    def sub(self, i: int) -> "SubSpace":
        """Part `i` of a mixed space, or component `i` of a vector or (flattened) tensor space."""
        return SubSpace(self, ()).sub(i)

    def interpolate(self, value: Any) -> torch.Tensor:
        """(dim,) DoF values of a number, one for each component, a callable or a `Function`.

        A callable gets (n, gdim) NumPy points. It returns (n, *value_shape), or a tuple with
        one number or (n,) array for each component. A Function may be on another mesh.
        """
        return torch.from_numpy(self._values_at(value, None, "The value to interpolate"))

    def boundary_dofs(self, where: Any = "boundary") -> np.ndarray:
        """The sorted DoFs on "boundary", on a facet tag, at which a predicate holds, or a list.

        A predicate is asked about every DoF's point, inside the domain too.
        """
        parts = [block.dofs(block.nodes.find(where)).ravel() for block in self._blocks]
        return np.concatenate(parts).astype(np.int64)

    def evaluation_matrix(self, points: Any) -> scipy.sparse.csr_matrix:
        """(n * components, dim): takes DoF values to the values at (n, gdim) points, by point."""
        refuse_if_moving(
            self.mesh,
            "A look-up of points",
            "Make PointSensors in `__init__`, and call `sensors(state, points)`.",
        )
        return evaluation_matrices(self._blocks, points_in(self.mesh, points))[0]

    def mass_matrix(self, where: Any = None) -> scipy.sparse.csr_matrix:
        """(dim, dim): the L² inner product over the domain, or over the facets `where`."""
        refuse_if_moving(self.mesh, "`mass_matrix`", "Use a Functional of the mesh.")
        return mass_matrix(self._blocks, where)

    def to_meshio(self, fields: Mapping[str, Any]) -> meshio.Mesh:
        """Fields {name: (dim,) values} on first-order cells, for drawing and for ParaView.

        Cells of higher degree are subdivided. A mixed space gives `name_0`, `name_1` and so on,
        and complex values `name_real` and `name_imag`.
        """
        refuse_if_moving(self.mesh, "`to_meshio`")
        own = {k: dof_values(v, k, np.arange(self.dim), self.dim) for k, v in fields.items()}
        return to_meshio(self._blocks, self.ufl_element(), own)

    def on(self, mesh: Mesh) -> "FunctionSpace":
        """The same element on another mesh. On `mesh.moved(points)`, it has the same DoFs."""
        return _rebuild(mesh, self._recipe, self._options)

    def _values_at(self, value: Any, dofs: np.ndarray | None, what: str) -> np.ndarray:
        """The interpolant at sorted `dofs`, or at all. A callable sees only their points."""
        if callable(value):
            refuse_if_moving(self.mesh, "An interpolant", "Use ufl.SpatialCoordinate in a form.")
        if isinstance(value, ufl.Coefficient) and hasattr(value, "space"):
            if value.values is None:
                raise InputError(f"{what} is {value}, which has no values. Set its `.values`.")
            values = self.transfer_matrix(value.space) @ value.values
            if np.isrealobj(values):  # Rounding must not take a value that is on a bound past it.
                within = values.clip(value.values.min(), value.values.max())
                values = np.where(abs(values - within) <= 1e-13 * abs(within).max(), within, values)
            values = as_array(values, what, self.complex)
            return values if dofs is None else values[dofs]
        parts = []
        for block, chosen in self._nodes_of(dofs):
            nodes, first = block.nodes, block.first_component
            points, _, matrix = (
                (nodes.points[chosen], None, None) if nodes.nodal else nodes.interpolation(chosen)
            )
            whole = at_points(value, points, self.value_shape, what, self.complex)
            values, given = whole[:, block.components], whole[:, first : first + len(block.layout)]
            if values.size < given.size and (
                np.abs(values[:, block.layout] - given).max() > 1e-10 * np.abs(given).max()
            ):
                raise InputError(f"{what} is not symmetric, but the space's tensors are.")
            parts.append(values if matrix is None else matrix @ values.reshape(-1, block.size))
        return np.concatenate([part.ravel() for part in parts])

    def transfer_matrix(self, source: Any, anywhere: bool = False) -> scipy.sparse.csr_matrix:
        """Takes another space's DoF values to those of their interpolant. It is not public.

        With `anywhere`, a point far beyond the other mesh takes the value at its nearest node.
        """
        kinds = [f"{s.value_size} component(s) in {s.mesh.gdim}D" for s in (source, self)]
        if kinds[0] != kinds[1]:
            raise InputError("A field of {} cannot give its values to one of {}.".format(*kinds))
        return transfer_matrix(self._blocks, source._blocks, anywhere)

    @property
    def same_components(self) -> np.ndarray:
        """For each component, the first that always equals it, as in a symmetric tensor.

        Like `samples`, it is what controls need of a space, and is not public.
        """
        return np.concatenate([block.components[block.layout] for block in self._blocks])

    @property
    def highest_degree(self) -> int:
        """That of its polynomials; on quadrilaterals and hexahedra, along one axis. Not public."""
        return max(block.nodes.element.embedded_superdegree for block in self._blocks)

    def samples(self, dofs: np.ndarray) -> tuple[np.ndarray, np.ndarray, scipy.sparse.csr_matrix]:
        """(n, gdim) points, a component at each, and the matrix from those values to `dofs`."""
        points, components, matrices, rows = [], [], [], []
        for block, chosen in self._nodes_of(dofs):
            own, _, matrix = block.nodes.interpolation(chosen)
            points.append(np.repeat(own, len(block.components), axis=0))
            components.append(np.tile(block.components, len(own)))
            matrices.append(scipy.sparse.kron(matrix, scipy.sparse.identity(block.size), "csr"))
            rows.append(block.dofs(chosen).ravel())
        matrix = scipy.sparse.block_diag(matrices, "csr")
        matrix = matrix[np.searchsorted(np.concatenate(rows), dofs)]
        return np.vstack(points), np.concatenate(components), matrix

    def _nodes_of(self, dofs: np.ndarray | None) -> Iterator[tuple[Block, np.ndarray]]:
        """The blocks that have some of `dofs`, each with their sorted nodes."""
        for block in self._blocks:
            chosen = np.arange(block.nodes.count)
            if dofs is not None:
                chosen = np.unique((dofs - block.first_dof) // block.size)
                chosen = chosen[(chosen >= 0) & (chosen < block.nodes.count)]
            if len(chosen):
                yield block, chosen

    def __reduce__(self) -> tuple:
        # Basix's elements cannot be pickled.
        return _rebuild, (self.mesh, self._recipe, self._options)


def _rebuild(mesh: Mesh, recipe: Recipe, options: dict[str, Any]) -> FunctionSpace:
    return FunctionSpace(mesh, recipe(mesh.cell_name), **options)


class SubSpace(NotForForms):
    """A part of a space, as `V.sub(i)` gives it.

    Attributes:
        root: the whole space, whose vectors `dofs` indexes.
        dofs: (dim,) sorted indices.
    """

    def __init__(self, root: FunctionSpace, path: tuple[int, ...]) -> None:
        self.root, self.mesh, self.periods, self._path = root, root.mesh, root.periods, path
        self.complex = root.complex
        self._element, blocks, self.dofs = root.ufl_element(), root._blocks, np.arange(root.dim)
        for i in path:
            parts = self._element.sub_elements
            if self._element.is_mixed:
                first = sum(len(leaves(part)) for part in parts[:i])
                blocks = blocks[first : first + len(leaves(parts[i]))]
                size = sum(block.size * block.nodes.count for block in blocks)
                self.dofs = blocks[0].first_dof + np.arange(size)
            else:
                self.dofs = self.dofs[i :: len(parts)].copy()
            self._element = parts[i]
        self.dim = len(self.dofs)

    @property
    def value_size(self) -> int:
        """The number of components of its values."""
        return self._collapsed.value_size

    @property
    def dof_coordinates(self) -> np.ndarray:
        """(dim, gdim): the point of each of `dofs`."""
        return self.root.dof_coordinates[self.dofs]

    @property
    def dof_components(self) -> np.ndarray:
        """(dim,): the component of each of `dofs`, counted from this sub-space's first."""
        return self._collapsed.dof_components

    def sub(self, i: int) -> "SubSpace":
        """Part or component `i` of this sub-space."""
        count = len(self._element.sub_elements)
        if not isinstance(i, int | np.integer) or not 0 <= i < count:
            has = f"sub-spaces 0 to {count - 1}" if count else "scalar values and no sub-spaces"
            if not count and self._element.reference_value_shape:
                has = "none, because each of its DoFs belongs to all components"
            raise InputError(f"There is no sub-space {i!r}: this space has {has}.")
        return SubSpace(self.root, (*self._path, int(i)))

    def collapse(self) -> FunctionSpace:
        """A space of its own, whose DoF k is `dofs[k]` of the root."""
        return self._collapsed

    def boundary_dofs(self, where: Any = "boundary") -> np.ndarray:
        """As `FunctionSpace.boundary_dofs`, in the root's numbering."""
        return self.dofs[self._collapsed.boundary_dofs(where)]

    def evaluation_matrix(self, points: Any) -> scipy.sparse.csr_matrix:
        """As `FunctionSpace.evaluation_matrix`, for the root's vectors."""
        own = self._collapsed.evaluation_matrix(points)
        shape = (own.shape[0], self.root.dim)
        return type(own)((own.data, self.dofs[own.indices], own.indptr), shape=shape)

    def interpolate(self, value: Any) -> torch.Tensor:
        """As `FunctionSpace.interpolate`: the (dim,) values of `dofs`."""
        return self._collapsed.interpolate(value)

    def mass_matrix(self, where: Any = None) -> scipy.sparse.csr_matrix:
        """As `FunctionSpace.mass_matrix`: (dim, dim), for the values of `dofs`."""
        return self._collapsed.mass_matrix(where)

    def to_meshio(self, fields: Mapping[str, Any]) -> meshio.Mesh:
        """As `FunctionSpace.to_meshio`, for the root's vectors or the values of `dofs`."""
        own = {k: dof_values(v, k, self.dofs, self.root.dim) for k, v in fields.items()}
        return self._collapsed.to_meshio(own)

    def on(self, mesh: Mesh) -> "SubSpace":
        """The same part of `root.on(mesh)`."""
        return SubSpace(self.root.on(mesh), self._path)

    @cached_property
    def _collapsed(self) -> FunctionSpace:
        return FunctionSpace(self.mesh, self._element, **self.root._options)

    def __reduce__(self) -> tuple:
        return SubSpace, (self.root, self._path)


def split_space(space: Any, user: str) -> tuple[FunctionSpace, FunctionSpace]:
    """The root of a space or sub-space, and the same (sub-)space standing alone."""
    if isinstance(space, SubSpace):
        return space.root, space.collapse()
    if isinstance(space, FunctionSpace):
        return space, space
    raise InputError(
        f"{user} needs a fem.FunctionSpace or one of its sub-spaces, not a {type(space).__name__}."
    )
