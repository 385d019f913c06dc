"""Values that a kernel cannot work out on the spot, and reads as if they were a Function's."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import basix.ufl
import numpy as np
import ufl

from nncontrol.fem._forms import symbolic
from nncontrol.fem._forms.laws.expression import Key
from nncontrol.fem._forms.laws.weights import Weights, weights_in
from nncontrol.fem._forms.symbolic import Symbol
from nncontrol.fem._mesh.mesh import Mesh
from nncontrol.fem._spaces.basix_adapter import PointElement


class Application(NamedTuple):
    """A law's derivatives of these `orders`, side by side at each point of its `operands`."""

    key: Key
    orders: list[int]
    operands: "Intermediate"
    weights: Weights


class Choice(NamedTuple):
    """Points of a moving mesh, or for each row the `longest` or shortest of some differences."""

    mesh: Mesh
    ends: np.ndarray  # (rows, 1, 1) or (rows, candidates, 2) indices of points
    longest: bool


Definition: TypeAlias = ufl.Form | Application | Choice


class Intermediate(ufl.Coefficient):
    """The values of a law, of a linear form on the same space, or of a `Choice`.

    Attributes:
        sources: the user's symbols on which they depend, through other intermediates too.
    """

    def __new__(cls, *args: Any) -> "Intermediate":
        return object.__new__(cls)

    def __init__(self, space: ufl.FunctionSpace, definition: Definition) -> None:
        super().__init__(space)
        self.definition, self.sources = definition, sources(definition)


def reads(form: Definition) -> list[Symbol]:
    if isinstance(form, Choice):
        return [form.mesh]
    if isinstance(form, Application):
        return [form.operands, form.weights]
    return [*symbolic.symbols(form), *weights_in(form)]


def sources(form: Definition) -> list[Symbol]:
    """The user's symbols and modules on which a form depends."""
    found = (s.sources if isinstance(s, Intermediate) else [s] for s in reads(form))
    return list(dict.fromkeys(symbol for group in found for symbol in group))


def in_order(
    form: Definition, lowered: Callable[[ufl.Form], ufl.Form] = lambda form: form
) -> dict[Intermediate, Definition]:
    """A form's intermediates, each after those that it reads, with their `lowered` definitions."""
    found: dict[Intermediate, Definition] = {}

    def visit(reader: Definition) -> None:
        for symbol in reads(reader):
            if isinstance(symbol, Intermediate) and symbol not in found:
                given = symbol.definition
                visit(definition := lowered(given) if isinstance(given, ufl.Form) else given)
                found[symbol] = definition

    visit(form)
    return found


class EntitySpace(ufl.FunctionSpace):
    """Vectors of `size` numbers on the `entities` cells or facets of one integral.

    Each entity has one vector for each of its quadrature `points`, or with `points` = 1 a single
    one for all. Values are laid out as (entities, points, size).
    """

    def __init__(self, mesh: Mesh, entities: int, points: int, size: int) -> None:
        nowhere, name = np.zeros((points, mesh.tdim)), f"AtPoints({mesh.cell_name}, {points})"
        scalar = PointElement(mesh.cell_name, nowhere, np.zeros(points), name)
        super().__init__(mesh, basix.ufl.blocked_element(scalar, (size,)))
        self.dim = entities * points * size

    def __eq__(self, other: Any) -> bool:
        return super().__eq__(other) and self.dim == other.dim

    __hash__ = ufl.FunctionSpace.__hash__
