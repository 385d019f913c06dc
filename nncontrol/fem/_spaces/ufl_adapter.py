"""All that we need of UFL's underscore names, which have no public equivalent.

Nothing here changes UFL: these are the hooks that it calls on subclasses and on spaces.
"""

from collections.abc import Iterable
from typing import NoReturn

from ufl.classes import Expr, MathFunction

from nncontrol._core.errors import InputError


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
