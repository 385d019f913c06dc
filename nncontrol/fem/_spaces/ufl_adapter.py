"""What we need of UFL that has no public means: its underscore hooks, and the call of expressions.

That call is the only thing that we change in UFL.
"""

from collections.abc import Callable, Iterable
from typing import Any, NoReturn

from ufl.classes import Expr, MathFunction
from ufl.domain import extract_domains

from nncontrol._core.errors import InputError

ufl_call: Any = Expr.__call__


def evaluates_on(kind: type) -> Callable[[Callable], None]:
    """Hands `expression(point)` to the decorated function, for expressions on this kind of mesh.

    UFL's own call gives no vectors, and recurses without end at a symbol that has no value. Since
    `grad(u)` is of UFL's class, no subclass of ours sees it. All other calls still go to UFL's own.
    """

    def install(evaluate: Callable) -> None:
        def call(self: Expr, arg: Any, mapping: Any = None, component: Any = ()) -> Any:
            restricts = isinstance(arg, str) and arg in ("+", "-")
            for mesh in () if restricts else extract_domains(self):
                if isinstance(mesh, kind):
                    return evaluate(self, mesh, arg, mapping, component)
            return ufl_call(self, arg, mapping, component)

        Expr.__call__ = call

    return install


def with_operands(node: Expr, operands: Iterable[Expr]) -> Expr:
    """The same operation on other operands. Calling a node's class does not work for all."""
    operands = list(operands)
    same = all(new is old for new, old in zip(operands, node.ufl_operands, strict=True))
    return node if same else node._ufl_expr_reconstruct_(*operands)


class UserFunction(MathFunction):
    """A function of one operand, whose change UFL takes to be the operand's times `derivative()`.

    A type of our own would need an entry in each of UFL's global tables.
    """

    evaluate = Expr.evaluate  # It has no formula.

    def applied_to(self, operand: Expr) -> Expr:
        raise NotImplementedError

    def _ufl_expr_reconstruct_(self, operand: Expr) -> Expr:
        return self.applied_to(operand)


class NotForForms:
    """A part of a space. UFL's own error for a test function on it would not name the remedy."""

    def _refuse(self) -> NoReturn:
        raise InputError(
            "A sub-space cannot hold a function of a form. Use `ufl.split` or `ufl.TestFunctions` "
            "on the whole space, or `V.sub(i).collapse()` for a space of its own."
        )

    # What UFL first asks of a space in `TestFunction`, and in `TestFunctions`.
    _dual = ufl_element = property(_refuse)
