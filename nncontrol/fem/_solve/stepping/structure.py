"""Which parts of the unknown have a time derivative, and which equations hold which parts."""

import functools
import math
from typing import Any

import numpy as np
import ufl
from ufl import classes

from nncontrol._core.errors import InputError
from nncontrol.fem._forms import symbolic
from nncontrol.fem._forms.regions import find_region
from nncontrol.fem._forms.symbolic import Expr
from nncontrol.fem._spaces.function import Function

_NONE = -1


def couplings(form: ufl.Form, u: Function) -> np.ndarray:
    """(components, components) whether the equation of one may hold the other."""
    count = u.ufl_shape[0] if u.ufl_shape else 1

    @functools.cache
    def pairs(node: Expr) -> set[tuple[int, int]]:
        """The components of the test function and of `u` that meet in the terms of a node."""
        leaf, indices = node.ufl_operands if isinstance(node, classes.Indexed) else (node, [None])
        while isinstance(leaf, classes.Grad | classes.Restricted):
            (leaf,) = leaf.ufl_operands
        if isinstance(leaf, ufl.Argument) or leaf is u:
            first: Any = indices[0] if u.ufl_shape else None
            chosen = [int(first)] if isinstance(first, classes.FixedIndex) else range(count)
            return {(_NONE, i) if leaf is u else (i, _NONE) for i in chosen}
        found = set().union(*map(pairs, node.ufl_operands))
        tests = {i for i, _ in found} - {_NONE} or {_NONE}
        return {(row, j) for i, j in found for row in (tests if i == _NONE else [i])}

    table = np.zeros((count + 1, count + 1), bool)
    for integral in symbolic.expand(form).integrals():
        for pair in pairs(integral.integrand()):
            table[pair] = True
    return table[:_NONE, :_NONE]


def algebraic_part(mass: ufl.Form, u: Function) -> np.ndarray | None:
    """(dim,) whether no time derivative reads a DoF. None if every equation has one everywhere."""
    space, marks = u.space, np.ones(u.space.dim, bool)
    covered = np.zeros((len(space.mesh.cells), (u.ufl_shape or (1,))[0]), bool)
    for integral in mass.integrals():
        table, kind = couplings(ufl.Form([integral]), u), integral.integral_type()
        cells, local, _ = map(np.ravel, find_region(space.mesh, kind, integral.subdomain_id()))
        dofs, signs = space._dofs_on(cells, None if kind == "cell" else local)
        reached = np.zeros(space.dim, bool)
        reached[dofs[signs != 0] if space.per_tag else dofs] = True
        covered[cells] |= table.any(axis=1) & (kind == "cell")
        for block in space._blocks:
            read = table[:, block.components].any(axis=0)
            dofs = block.dofs(np.arange(block.nodes.count))
            dofs = dofs[:, read if block.nodes.nodal else np.full(block.size, read.any())]
            marks[dofs[reached[dofs]]] = False
    return None if covered.all() and not marks.any() else marks


def has_constraint(residual: ufl.Form, mass: ufl.Form, u: Function) -> bool:
    """Whether some equation with no time derivative holds only components that have one."""
    algebraic = ~couplings(mass, u).any(axis=1)
    return not couplings(residual, u)[algebraic][:, algebraic].any(axis=1).all()


def default_mass(residual: ufl.Form, u: Function) -> ufl.Form:
    """A time derivative for every part, unless some part may be meant to have none.

    The residual cannot tell which: Stokes flow and the mixed heat equation are both saddle points,
    but the first has no derivative of its scalar, and the second has none of its vector.
    """
    if u.ufl_element().is_mixed:
        parts = list(zip(ufl.split(u), u.ufl_element().sub_elements, strict=True))
        kinds = [
            (part.ufl_shape, element.sobolev_space, element.is_real) for part, element in parts
        ]
        owners = np.repeat(np.eye(len(parts)), [math.prod(kind[0]) for kind in kinds], axis=0)
        holds = owners.T @ couplings(residual, u) @ owners > 0
        for i, j in np.argwhere(holds):
            if kinds[i] != kinds[j] or (holds[i, i] and not holds[j, j]):
                raise InputError(
                    f"Parts {min(i, j)} and {max(i, j)} of the mixed space are coupled as if one "
                    "were a pressure, a flux or a multiplier, which has no time derivative. Give "
                    "`mass`, with the parts that have one, such as `inner(u, v) * dx` of the "
                    "velocity alone for Stokes flow."
                )
    return ufl.inner(u, ufl.TestFunction(u.space)) * ufl.dx
