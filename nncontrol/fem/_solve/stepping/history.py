"""A stepper's `history`: Functions at quadrature points, and the expressions that renew them."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import ufl

from nncontrol._core.errors import InputError
from nncontrol.fem._forms import symbolic
from nncontrol.fem._forms.prepare import prepare
from nncontrol.fem._forms.quadrature import as_point_values, on_points, points_of
from nncontrol.fem._forms.symbolic import Expr, Symbol
from nncontrol.fem._forms.variables import describe
from nncontrol.fem._spaces.function import Function
from nncontrol.fem._spaces.quadrature import rule_of
from nncontrol.fem._spaces.space import FunctionSpace


def check_history(history: Any, u: Function) -> dict[Function, Expr]:
    if not isinstance(history, Mapping | None):
        raise InputError("`history` must map Functions to their updates, as in `{p: p + dp}`.")
    for symbol, update in (history or {}).items():
        if not isinstance(symbol, Function) or rule_of(symbol) is None:
            raise InputError(
                'Each key of `history` must be a fem.Function on a ("Quadrature", degree) space, '
                f"but {symbol!s:.60} is not. For one value in each cell, take degree 1."
            )
        who = f"The update of the {describe(symbol)}"
        if symbol.space.mesh is not u.space.mesh:
            raise InputError(f"The {describe(symbol)} is on another mesh than the unknown.")
        if not isinstance(update, ufl.classes.Expr):
            raise InputError(
                f"{who} must be a UFL expression, such as a fem.Law, not a {type(update).__name__}."
            )
        if update.ufl_free_indices:
            raise InputError(f"{who} has a free index. Make it a tensor with ufl.as_tensor.")
        if update.ufl_shape != symbol.ufl_shape:
            raise InputError(f"{who} has shape {update.ufl_shape}, but needs {symbol.ufl_shape}.")
        if symbolic.find(update, ufl.Argument):
            raise InputError(f"{who} holds a test or trial function. Write it with the unknown.")
        for other in on_points(update):
            if rule_of(other) != rule_of(symbol):
                raise InputError(
                    f"{who} reads the {describe(other)}, which is on other quadrature points. "
                    "Give their spaces the same degree."
                )
    return dict(history or {})


def update_forms(
    history: Mapping[Function, Expr], inputs: Sequence[Symbol]
) -> list[tuple[ufl.Form, list[Function]]]:
    """For each rule, a prepared form of all the new values, and whose each entry at a point is.

    With one form, what the updates have in common is compiled and computed once.
    """
    groups: dict[Any, list[tuple[Function, Expr]]] = defaultdict(list)
    for symbol, update in history.items():
        update = ufl.sym(update) if symbol.ufl_element().is_symmetric else update
        flat, stored = symbolic.flatten(update)[0], symbol.space._blocks[0].components.tolist()
        groups[rule_of(symbol)] += [(symbol, flat[k]) for k in stored]
    forms = []
    for rule, pairs in groups.items():
        owners, entries = zip(*pairs, strict=True)
        mesh = owners[0].space.mesh
        test = ufl.TestFunction(FunctionSpace(mesh, rule.element(mesh.cell_name, (len(entries),))))
        tested = ufl.dot(ufl.as_vector(entries), test) * ufl.dx(mesh)
        (integral,) = prepare(tested, inputs).integrals()
        forms.append((as_point_values(integral, points_of(integral)[0]), list(owners)))
    return forms
