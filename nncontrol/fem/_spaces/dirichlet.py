"""Dirichlet boundary conditions."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import ufl

from nncontrol._core.errors import InputError, UnsupportedError
from nncontrol._core.transfer import Defined
from nncontrol.fem._mesh.tags import TOLERANCE_HINT, as_list
from nncontrol.fem._spaces.function import Constant, Function
from nncontrol.fem._spaces.space import FunctionSpace, SubSpace, split_space
from nncontrol.fem._spaces.values import COMPLEX_HINT

_WHAT = "The DirichletBC's value"


class DirichletBC(Defined):
    """Fixes the DoFs of a space or sub-space in some place. Of two that overlap, the later wins.

    The DoFs of RT and BDM on a facet are the normal part of a vector, and those of Nédélec's
    elements the tangential part. The value is a whole vector, of which only that part counts.

    Args:
        space: a space, or a sub-space such as `W.sub(0)`.
        value: a number, one number for each component, a callable of (n, gdim) points, a
            `Constant`, or a `Function` on the space (for a sub-space, on the whole space or
            on `space.collapse()`). The last two are controls when among a layer's `inputs`.
        where: "boundary", a facet tag's name or number, a predicate of (n, gdim) points, or a
            list of those. A predicate may also select points inside the domain, or just one.

    Attributes:
        space: the whole space.
        dofs: (k,) the sorted DoFs that are fixed, in its numbering.
        source: the Function or Constant that gives the values, or None.

    Examples:
        >>> V = fem.FunctionSpace(fem.Mesh.interval(0, 1, 4), ("Lagrange", 1))
        >>> bc = fem.DirichletBC(V, lambda x: 1 + x[:, 0], "boundary")
        >>> bc.dofs.tolist(), bc.values().tolist()
        ([0, 4], [1.0, 2.0])
    """

    def __init__(self, space: FunctionSpace | SubSpace, value: Any, where: Any) -> None:
        self.space, own = split_space(space, "A DirichletBC")
        local = own.boundary_dofs(where)
        if not len(local):
            hint = (
                "A DG space of degree 0 has no DoFs on facets, and neither has a bubble or a "
                "discontinuous space of integrals: impose the condition weakly."
            )
            if own.per_tag:
                hint = "None of the element's tags has these facets."
            if own._seams:
                hint += ' Periodic sides are no part of "boundary".'
            places = as_list(where)
            if not places or any(map(callable, places)):
                hint = TOLERANCE_HINT if places else "Its list of places is empty."
            if len(own._global_dofs) == own.dim:
                hint = 'A "Real" unknown cannot be fixed. Put a fem.Constant in its place.'
            raise InputError(f"The DirichletBC selects no DoF. {hint}")
        self.dofs = space.dofs[local] if isinstance(space, SubSpace) else local
        self.source: Function | Constant | None = None
        self._sampled = False  # Whether the values hold only while the `_anchors` stay.

        if isinstance(value, Function | Constant) and value.complex and not own.complex:
            raise InputError(f"{_WHAT} {value} is complex, but its space is real. {COMPLEX_HINT}")
        if isinstance(value, Function):
            given = value.space if value.complex == own.complex else value.space._with(complex=True)
            if given not in (own, self.space):
                raise InputError(
                    f"The DirichletBC's value {value} is on another space or mesh. It must be on "
                    "the condition's space or, for a sub-space, on `V.sub(i).collapse()`."
                )
            self.source = value
            # The matrix from the source's values to those of `dofs`.
            self._lift = _picking(local if given == own else self.dofs, value.space.dim)
        elif isinstance(value, Constant):
            if value.ufl_shape not in ((), own.value_shape):
                raise InputError(
                    f"The DirichletBC's value {value} has shape {value.ufl_shape}, "
                    f"but the space's values have shape {own.value_shape}."
                )
            if own._mapped and own.value_shape and not value.ufl_shape:
                raise _no_scalar(own)
            if value.values is not None:
                own._values_at(value.values, local, _WHAT)  # Is it symmetric?
            self.source, self._sampled = value, own._mapped
            _, components, matrix = own.samples(local)
            entries = components if value.ufl_shape else 0 * components
            self._lift = matrix @ _picking(entries, math.prod(value.ufl_shape))
        elif isinstance(value, ufl.core.expr.Expr):
            raise UnsupportedError(
                "The DirichletBC's value cannot be a UFL expression. Give a number, a callable of "
                "points such as `lambda x: np.sin(x[:, 0])`, or a lone Constant or Function, which "
                "a TimeStepper's `data` or `series` can change with time. For a formula g of the "
                "layer's inputs, add `h * (u - g) * v * ds` to the form instead, with a large h."
            )
        else:
            self._fixed = own._values_at(value, local, _WHAT)
            self._sampled = callable(value) or (own._mapped and bool(self._fixed.any()))
            if self._sampled and own.value_shape and not callable(value) and not np.ndim(value):
                raise _no_scalar(own)

        self._sides = self._fix_sides(own, where, value, local) if own._seams else []

    def _fix_sides(
        self, space: FunctionSpace, where: Any, value: Any, dofs: np.ndarray
    ) -> list["Side"]:
        """On a periodic space, takes a callable's values on the side that `where` selects.

        Returns what is asked on each side. The rest of the boundary is left out: its values may
        jump at the seam, as at any corner.
        """
        plain = FunctionSpace(space.mesh, space.ufl_element(), complex=space.complex)
        joined = np.empty(plain.dim, int)
        signs = np.ones(plain.dim, complex if space.bloch else float)
        joined[plain.cell_dofs] = space.cell_dofs
        own, theirs = (1 if s._cell_signs is None else s._cell_signs for s in (space, plain))
        signs[plain.cell_dofs] = np.conj(own) * theirs
        chosen = plain.boundary_dofs(where)
        chosen = chosen[np.isin(joined[chosen], dofs) & (np.bincount(joined)[joined[chosen]] > 1)]
        if not len(chosen):
            return []
        index, places = np.searchsorted(dofs, joined[chosen]), plain.dof_coordinates[chosen]
        values, rounding = np.empty(len(chosen), object), np.zeros(len(chosen))
        values.fill(value)
        if self.source is None:
            values = signs[chosen] * plain._values_at(value, chosen, _WHAT)
            rounding += 1e-9 * np.abs(self._fixed).max()
            if callable(value):  # sin(2πx) is zero on both sides, but only up to the rounding of x.
                middle = space.mesh._points.mean(axis=0)
                inside = plain._values_at(lambda x: value(x + 1e-9 * (middle - x)), chosen, _WHAT)
                rounding += np.abs(signs[chosen] * inside - values)
            first_side = (places == space.dof_coordinates[joined[chosen]]).all(axis=1)
            away = ~np.isin(index, index[first_side])
            self._fixed[index[away]] = values[away]
        inner = ~np.isin(joined[chosen], space.boundary_dofs("boundary"))
        columns = (part[inner].tolist() for part in (self.dofs[index], places, values, rounding))
        return [Side(i, tuple(place), *rest) for i, place, *rest in zip(*columns, strict=True)]

    @cached_property
    def _anchors(self) -> np.ndarray:
        """The mesh's points that decide where the fixed DoFs are."""
        mesh, found = self.space.mesh, []
        for block in self.space._blocks:
            fixed = np.isin(block.dofs(block.nodes.of_cell), self.dofs).any(axis=2)
            found.append(mesh.cells[fixed @ block.nodes.anchors()])
        return np.unique(np.concatenate(found))

    def values(self) -> np.ndarray:
        """(k,): the current value of each of `dofs`."""
        if self.source is None:
            return self._fixed.copy()
        if self.source.values is None:
            raise InputError(
                f"The DirichletBC's value {self.source} was never given a value. "
                "Set its `.values`, or list it among the layer's `inputs`."
            )
        return self._lift @ self.source.values.ravel()


def _picking(index: np.ndarray, size: int) -> scipy.sparse.csr_matrix:
    """The matrix that takes the entries `index` from a vector of this size."""
    entries = np.ones(len(index)), index, np.arange(len(index) + 1)
    return scipy.sparse.csr_matrix(entries, shape=(len(index), size))


def _no_scalar(space: FunctionSpace) -> InputError:
    return InputError(
        f"The DirichletBC needs a value of shape {space.value_shape}, of which it fixes the normal "
        "or tangential part. One number, unless it is a plain 0, could mean that part or every "
        "component: for an outward flux g, give the vector g n."
    )


class Side(NamedTuple):
    """What a condition asks of a joined DoF at one of its places."""

    dof: int
    place: tuple[float, ...]
    value: Any  # a number, or the Function or Constant that gives it
    rounding: float


def check_sides(sides: Sequence[Side]) -> None:
    """Refuses different values at two places of one DoF. At one place, the later wins."""
    seen: dict[int, Side] = {}
    for side in {(side.dof, side.place): side for side in sides}.values():
        other = seen.setdefault(side.dof, side)
        numbers = all(isinstance(one.value, float | complex) for one in (side, other))
        if side.value is other.value or (
            numbers and abs(side.value - other.value) <= side.rounding + other.rounding
        ):
            continue
        raise InputError(
            f"The Dirichlet conditions ask for {other.value} at {other.place} and for {side.value} "
            f"at {side.place}, which are one point of the periodic space. Fix only one side, or "
            "leave these sides out of `periodic`."
        )
