"""Spaces, symbols and forms on another mesh. Layers and conditions are made from those again."""

from typing import Any

import numpy as np
import ufl
from ufl import classes

from nncontrol._core.transfer import Move, remade
from nncontrol.fem._forms.symbolic import Expr, rewrite
from nncontrol.fem._spaces.function import Constant, Function
from nncontrol.fem._spaces.space import FunctionSpace, SubSpace


@remade.register(FunctionSpace)
def _space(space: FunctionSpace, move: Move) -> FunctionSpace:
    return space.on(move.new) if move.holds(space) else space


@remade.register(SubSpace)
def _part(space: SubSpace, move: Move) -> SubSpace:
    return SubSpace(move(space.root), space._path)


@remade.register(Function)
def _function(old: Function, move: Move) -> Function:
    if not move.holds(space := old.space):
        return old
    formula: Any = old._formula
    if formula is None or not np.array_equal(space.interpolate(formula), old.values):  # type: ignore[arg-type]
        return Function(move(space), move.values(space, old.values), old.name)
    return Function(move(space), formula, old.name)


@remade.register(Constant)
def _constant(old: Constant, move: Move) -> Constant:
    if old.ufl_domain() is not move.old:
        return old
    return Constant(move.new, old.values, old.ufl_shape, old.name, complex=old.complex)


@remade.register(Expr)
def _expression(expression: Expr, move: Move) -> Expr:
    if isinstance(expression, ufl.Argument):
        return ufl.Argument(move(expression.ufl_function_space()), expression.number())
    if isinstance(expression, classes.GeometricQuantity):
        return type(expression)(move(ufl.domain.extract_unique_domain(expression)))
    if isinstance(expression, classes.Terminal):
        return expression
    return rewrite(expression, lambda x: move(x) if isinstance(x, classes.Terminal) else x)


@remade.register(ufl.Form)
def _form(form: ufl.Form, move: Move) -> ufl.Form:
    def moved(integral: ufl.Integral) -> ufl.Integral:
        mesh, ids = integral.ufl_domain(), integral.subdomain_id()
        if ids in mesh._unions.values():
            kind = "dx" if integral.integral_type() == "cell" else "ds"
            ids = move(mesh)._measure(kind, mesh._tags_of(ids), None).subdomain_id()
        return integral.reconstruct(move(integral.integrand()), domain=move(mesh), subdomain_id=ids)

    move([*form.coefficients(), *form.constants()])  # In their order, so that kernels serve again.
    return ufl.Form([*map(moved, form.integrals())])


@remade.register(ufl.equation.Equation)
def _equation(equation: Any, move: Move) -> Any:
    return move(equation.lhs) == move(equation.rhs)
