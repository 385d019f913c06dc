"""Dirichlet values on the joined sides of a periodic space, where a DoF has several places."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from nncontrol._core.errors import InputError
from nncontrol.fem._spaces.space import FunctionSpace

_WHAT = "The DirichletBC's value"


class Side(NamedTuple):
    """What a condition asks of a joined DoF at one of its places."""

    dof: int
    place: tuple[float, ...]
    value: Any  # a number, or the Function or Constant that gives it
    rounding: float


def fix_sides(
    space: FunctionSpace, where: Any, value: Any, dofs: np.ndarray, fixed: np.ndarray | None
) -> list[Side]:
    """Gives `fixed`, the values of `dofs`, a callable's values on the side that `where` selects.

    Returns what is asked on each side, with `dof` an index into `dofs`. The rest of the boundary is
    left out: its values may jump at the seam, as at any corner.
    """
    plain = FunctionSpace(space.mesh, space.ufl_element())
    joined, signs = np.empty(plain.dim, int), np.ones(plain.dim)
    joined[plain.cell_dofs] = space.cell_dofs
    own, theirs = (1 if s._cell_signs is None else s._cell_signs for s in (space, plain))
    signs[plain.cell_dofs] = own * theirs
    chosen = plain.boundary_dofs(where)
    chosen = chosen[np.isin(joined[chosen], dofs) & (np.bincount(joined)[joined[chosen]] > 1)]
    if not len(chosen):
        return []
    index, places = np.searchsorted(dofs, joined[chosen]), plain.dof_coordinates[chosen]
    values, rounding = np.empty(len(chosen), object), np.zeros(len(chosen))
    values.fill(value)
    if fixed is not None:
        values = signs[chosen] * plain._values_at(value, chosen, _WHAT)
        rounding += 1e-9 * np.abs(fixed).max()
        if callable(value):  # sin(2πx) is zero on both sides, but only up to the rounding of x.
            middle = space.mesh._points.mean(axis=0)
            inside = plain._values_at(lambda x: value(x + 1e-9 * (middle - x)), chosen, _WHAT)
            rounding += np.abs(signs[chosen] * inside - values)
        first_side = (places == space.dof_coordinates[joined[chosen]]).all(axis=1)
        away = ~np.isin(index, index[first_side])
        fixed[index[away]] = values[away]
    inner = ~np.isin(joined[chosen], space.boundary_dofs("boundary"))
    columns = (column[inner].tolist() for column in (index, places, values, rounding))
    return [Side(i, tuple(place), *rest) for i, place, *rest in zip(*columns, strict=True)]


def check_sides(sides: Sequence[Side]) -> None:
    """Refuses different values at two places of one DoF. At one place, the later wins."""
    seen: dict[int, Side] = {}
    for side in {(side.dof, side.place): side for side in sides}.values():
        other = seen.setdefault(side.dof, side)
        numbers = isinstance(side.value, float) and isinstance(other.value, float)
        if side.value is other.value or (
            numbers and abs(side.value - other.value) <= side.rounding + other.rounding
        ):
            continue
        raise InputError(
            f"The Dirichlet conditions ask for {other.value} at {other.place} and for {side.value} "
            f"at {side.place}, which are one point of the periodic space. Fix only one side, or "
            "leave these sides out of `periodic`."
        )
