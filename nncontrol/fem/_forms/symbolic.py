"""Algebra on UFL forms. Nothing here touches a number of the mesh."""

import functools
from collections.abc import Callable, Collection, Iterable
from typing import Any, TypeAlias

import basix.ufl
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms.compute_form_data import preprocess_form
from ufl.corealg.traversal import traverse_unique_terminals, unique_post_traversal

from nncontrol._core.errors import UnsupportedError
from nncontrol.fem._spaces.ufl_adapter import with_operands

Expr: TypeAlias = classes.Expr
Symbol: TypeAlias = ufl.Coefficient | ufl.Constant | ufl.Mesh

# Operators that are linear in each operand, apart from a denominator.
_MULTILINEAR = (
    classes.Product,
    classes.Division,
    classes.Indexed,
    classes.IndexSum,
    classes.ComponentTensor,
    classes.Restricted,
)
# Past this, tanh is ±1 and its slope under 1e-300, but UFL's formula for the slope overflows.
_SATURATED = 350.0

# Under this key, an integral's metadata say that it came from differentiating: see loop.c.
LIMITS = "limits"
OF_ROOTS, OF_QUOTIENTS = 1, 2
# This key says that the mesh's points are a variable, whose symbol is the mesh.
MOVING = "moving"


def symbols(form: ufl.Form) -> list[Symbol]:
    moving = {i.ufl_domain() for i in form.integrals() if MOVING in i.metadata()}
    return [*form.coefficients(), *form.constants(), *moving]


def motion(integral: ufl.Integral) -> dict[str, bool]:
    """The part of its metadata that an integral hands on to those that are made for it."""
    return {MOVING: True} if MOVING in integral.metadata() else {}


def find(where: ufl.Form | Expr, kinds: Any) -> list[Expr]:
    """The nodes of these kinds in a form or an expression, inner ones first."""
    roots = [i.integrand() for i in where.integrals()] if isinstance(where, ufl.Form) else [where]
    return [n for root in roots for n in unique_post_traversal(root) if isinstance(n, kinds)]


def is_complex(where: Any) -> bool:
    """Whether a form or an expression holds a complex number or symbol, or asks for `imag`."""
    if not isinstance(where, ufl.Form | Expr):
        return False
    return any(
        isinstance(node, classes.ComplexValue | classes.Imag)
        or getattr(
            node.ufl_function_space() if isinstance(node, ufl.Argument) else node, "complex", 0
        )
        for node in find(where, (classes.Terminal, classes.Imag))
    )


def refuse_complex(*where: Any) -> None:
    if any(map(is_complex, where)):
        raise UnsupportedError(
            "Complex numbers go with a PDELayer, a Functional or an EigenLayer in one process. For "
            "a TimeStepper or MPI ranks, write the real and imaginary parts as two components."
        )


def rewrite(where: ufl.Form | Expr, rule: Callable[[Expr], Expr]) -> Any:
    """Apply `rule` to every node, after it was applied to the node's operands."""
    if isinstance(where, ufl.Form):
        return map_integrands(where, lambda integral: rewrite(integral.integrand(), rule))
    done: dict[Expr, Expr] = {}
    for node in unique_post_traversal(where):
        done[node] = rule(with_operands(node, (done[operand] for operand in node.ufl_operands)))
    return done[where]


def replace(expression: Expr, rule: Callable[[Expr], Expr | None]) -> Expr:
    """Replace the outermost nodes for which `rule` gives something."""

    @functools.cache
    def visit(node: Expr) -> Expr:
        new = rule(node)
        return with_operands(node, map(visit, node.ufl_operands)) if new is None else new

    return visit(expression)


def restricted(expression: Expr, kind: str) -> Expr:
    """What is the same from both sides of a facet, with the side on which UFL insists in dS."""
    return expression("+") if kind == "interior_facet" else expression


def expand(form: ufl.Form) -> ufl.Form:
    """Carry out derivatives and tensor algebra, and drop the integrals that vanish."""
    refuse_complex(form)  # UFL would silently drop each `conj`.
    if any(node.ufl_operands[0].ufl_operands for node in find(form, classes.Derivative)):
        form = with_limits(form, OF_ROOTS)
    maxima = {node.ufl_operands for node in find(form, classes.MaxValue)}
    form = rewrite(form, functools.partial(_before_expansion, maxima=maxima))
    try:
        form = preprocess_form(form, False)
    except (ValueError, NotImplementedError, ZeroDivisionError) as error:
        raise UnsupportedError(f"UFL cannot expand this form: {error}") from error
    return rewrite(form, _after_expansion)


def substitute(form: ufl.Form, replacements: dict[Expr, Expr]) -> ufl.Form:
    """The expanded form, with symbols replaced."""
    return map_integrands(expand(form), lambda i: ufl.replace(i.integrand(), replacements))


def with_trial(form: ufl.Form, u: ufl.Coefficient) -> ufl.Form:
    """The form with `u` in the place of its trial function."""
    return rewrite(form, lambda x: u if isinstance(x, ufl.Argument) and x.number() == 1 else x)


def merge(integrals: Iterable[ufl.Integral]) -> list[ufl.Integral]:
    """Add up the integrals that have the same measure."""
    merged: dict[tuple, ufl.Integral] = {}
    for new in integrals:
        key = (new.integral_type(), new.subdomain_id(), settings(new))
        if key in merged:
            new = new.reconstruct(integrand=merged[key].integrand() + new.integrand())
        merged[key] = new
    return list(merged.values())


def settings(integral: ufl.Integral) -> str:
    """The metadata as a text. UFL's own has a custom rule only to the digits that NumPy prints."""
    items = sorted(integral.metadata().items())
    return repr([(key, v.tolist() if isinstance(v, np.ndarray) else v) for key, v in items])


def differentiate(form: ufl.Form, symbol: Symbol) -> ufl.Form:
    """The derivative with respect to a function or a constant, as a form of one rank more."""
    if symbol not in symbols(form):
        return ufl.Form([])
    number = len(form.arguments())
    if isinstance(symbol, ufl.Coefficient):
        direction = ufl.Argument(symbol.ufl_function_space(), number)
        derivative = with_limits(expand(ufl.derivative(form, symbol, direction)), OF_QUOTIENTS)
        # A continuous function needs no side in dS, but its direction does.
        return _restrict(derivative, direction) if symbol.ufl_element() in ufl.H1 else derivative
    # UFL differentiates by functions only, so a piecewise constant one stands in for a moment.
    space = _constant_space(form.ufl_domain(), symbol.ufl_shape)
    stand_in = ufl.Coefficient(space)
    derivative = differentiate(substitute(form, {symbol: stand_in}), stand_in)
    return _restrict(substitute(derivative, {stand_in: symbol}), ufl.Argument(space, number))


def as_linear_form(functional: ufl.Form) -> ufl.Form:
    """The same integral as a vector of length one, so that scalars need no code of their own."""
    one = ufl.TestFunction(_constant_space(functional.ufl_domain(), ()))
    return map_integrands(functional, lambda i: i.integrand() * restricted(one, i.integral_type()))


def is_affine(form: ufl.Form, derivative: ufl.Form, symbol: Symbol) -> bool:
    """Whether `form` is affine in `symbol`, given its derivative."""
    # A switch such as sign(u) leaves no trace in the derivative.
    return symbol not in symbols(derivative) and not any(
        symbol in traverse_unique_terminals(node) for node in find(form, classes.Condition)
    )


def is_plainly_symmetric(form: ufl.Form) -> bool:
    """Whether swapping the arguments of a bilinear form at most reorders its sums and products."""
    test, trial = form.arguments()
    numbers: dict[Any, int] = {}

    def factors(node: Expr) -> list[Expr]:
        if not isinstance(node, classes.Product):
            return [node]
        return [factor for operand in node.ufl_operands for factor in factors(operand)]

    @functools.cache
    def number(node: Expr, swapped: bool) -> int:
        """The same for expressions that differ only in that order."""
        key: Any = {test: trial, trial: test}.get(node, node) if swapped else node
        if node.ufl_operands:
            product = isinstance(node, classes.Product)
            parts = [number(o, swapped) for o in (factors(node) if product else node.ufl_operands)]
            commutes = product or isinstance(node, classes.Sum)
            key = type(node), *(sorted(parts) if commutes else parts)
        return numbers.setdefault(key, len(numbers))

    integrands = [integral.integrand() for integral in form.integrals()]
    return all(number(node, True) == number(node, False) for node in integrands)


def split(form: ufl.Form, varying: Collection[Symbol]) -> tuple[ufl.Form, ufl.Form]:
    """The terms that hold none of `varying`, and the rest."""
    varying = set(varying)

    @functools.cache
    def varies(node: Expr) -> bool:
        return any(map(varies, node.ufl_operands)) if node.ufl_operands else node in varying

    @functools.cache
    def parts(node: Expr) -> tuple[Expr | None, ...]:
        if not varies(node):
            return node, None
        operands = node.ufl_operands
        if isinstance(node, classes.Sum):
            (a, b), (c, d) = map(parts, operands)
            return _add(a, c), _add(b, d)
        moving = [i for i, operand in enumerate(operands) if varies(operand)]
        linear = moving == [0] or (moving == [1] and isinstance(node, classes.Product))
        if isinstance(node, _MULTILINEAR) and linear:
            i = moving[0]
            fixed, rest = parts(operands[i])
            if fixed is not None:
                before, after = operands[:i], operands[i + 1 :]
                return tuple(with_operands(node, [*before, o, *after]) for o in (fixed, rest))
        return None, node

    return (
        map_integrands(form, lambda integral: parts(integral.integrand())[0]),
        map_integrands(form, lambda integral: parts(integral.integrand())[1]),
    )


def flatten(expression: Expr) -> tuple[Expr, Callable[[Expr], Expr]]:
    """All entries of an expression as a vector, and the way back to its shape and free indices."""
    own = ufl.indices(len(expression.ufl_shape))
    free = tuple(ufl.Index(count) for count in expression.ufl_free_indices)
    whole = expression
    if free:
        whole = ufl.as_tensor(expression[own] if own else expression, own + free)
    shape = whole.ufl_shape

    def restore(vector: Expr) -> Expr:
        tensor = reshape(list(vector), shape)
        return ufl.as_tensor(tensor[own + free], own) if free else tensor

    return ufl.as_vector([whole[i] if i else whole for i in np.ndindex(shape)]), restore


def reshape(entries: list[Expr], shape: tuple[int, ...]) -> Expr:
    if not shape:
        return entries[0]
    n = len(entries) // shape[0]
    rows = [reshape(entries[i * n : (i + 1) * n], shape[1:]) for i in range(shape[0])]
    return ufl.as_tensor(rows)


def _add(a: Expr | None, b: Expr | None) -> Expr | None:
    return b if a is None else a if b is None else classes.Sum(a, b)


def map_integrands(form: ufl.Form, integrand_of: Callable[[ufl.Integral], Expr | None]) -> ufl.Form:
    """Integrals for which it gives None or zero are dropped."""
    pairs = [(integral, integrand_of(integral)) for integral in form.integrals()]
    kept = [(i, new) for i, new in pairs if not isinstance(new, classes.Zero | None)]
    return ufl.Form([integral.reconstruct(integrand=new) for integral, new in kept])


def with_limits(form: ufl.Form, level: int) -> ufl.Form:
    def raised(metadata: dict[str, Any]) -> dict[str, Any]:
        return {**metadata, LIMITS: max(level, metadata.get(LIMITS, 0))}

    return ufl.Form([i.reconstruct(metadata=raised(i.metadata())) for i in form.integrals()])


def _before_expansion(node: Expr, maxima: set[tuple[Expr, Expr]]) -> Expr:
    """The same value, written so that UFL gets its derivative and its degree right."""
    if isinstance(node, classes.Power):
        base, exponent = node.ufl_operands
        if isinstance(exponent, classes.FloatValue) and float(exponent) in range(2, 17):
            return _before_expansion(base ** int(float(exponent)), maxima)
        if isinstance(base, classes.Zero):
            return ufl.conditional(exponent > 0, 0, ufl.conditional(exponent < 0, np.inf, 1))
    if isinstance(node, classes.Power | classes.Product):
        a, b = node.ufl_operands
        squared = b == a if isinstance(node, classes.Product) else b == 2
        if squared and (s := _radicand(a)) is not None:
            return ufl.conditional(s < 0, a * abs(a), s)  # It keeps the NaN, and the degree.
    if isinstance(node, classes.MinValue):
        a, b = node.ufl_operands
        # At a tie, UFL would give the greater and the lesser the slope of the same one.
        if (a, b) in maxima and (b, a) not in maxima:
            return ufl.min_value(b, a)
    if (x := _under_sign(node)) is not None:
        return ufl.conditional(ufl.ne(x, 0), node.ufl_operands[2], 0)
    if isinstance(node, classes.Tanh):
        (x,) = node.ufl_operands
        if not (isinstance(x, classes.Conditional) and x.ufl_operands[1] == _SATURATED):
            above = ufl.conditional(x < -_SATURATED, -_SATURATED, x)
            return ufl.tanh(ufl.conditional(x > _SATURATED, _SATURATED, above))
    if isinstance(node, classes.VariableDerivative):
        function, variable = node.ufl_operands
        averages = find(function, (classes.CellAvg, classes.FacetAvg))
        if any(variable in find(average, type(variable)) for average in averages):
            raise UnsupportedError(
                "`diff` is taken point by point, so it cannot pass through cell_avg or facet_avg. "
                "Write the energy as a form, and use ufl.derivative."
            )
    return entrywise(node)


def entrywise(node: Expr) -> Expr:
    """UFL has the slope of `abs` only for a scalar."""
    if isinstance(node, classes.Abs) and (node.ufl_shape or node.ufl_free_indices):
        entries, restore = flatten(node.ufl_operands[0])
        return restore(ufl.as_vector([abs(entry) for entry in entries]))
    return node


def _radicand(node: Expr) -> Expr | None:
    """The square of a root or of its multiple, whose derivatives need no division by the root."""
    operands = node.ufl_operands
    if isinstance(node, classes.Sqrt) or (isinstance(node, classes.Power) and operands[1] == 0.5):
        return operands[0]
    if isinstance(node, classes.Product | classes.Division):
        squares = [o**2 if isinstance(o, classes.RealValue) else _radicand(o) for o in operands]
        return None if any(s is None for s in squares) else with_operands(node, squares)
    return None


def _after_expansion(node: Expr) -> Expr:
    if (x := _under_sign(node)) is not None:
        # The user's signs were rewritten, so this is the slope of an abs. roots.py looks for it.
        return ufl.conditional(ufl.eq(0, x), *node.ufl_operands[1:])
    return node.ufl_operands[0] if isinstance(node, classes.Variable) else node


def _under_sign(node: Expr) -> Expr | None:
    if isinstance(node, classes.Conditional) and isinstance(node.ufl_operands[0], classes.EQ):
        x = node.ufl_operands[0].ufl_operands[0]
        return x if node == ufl.sign(x) else None
    return None


def _constant_space(mesh: ufl.Mesh, shape: tuple[int, ...]) -> ufl.FunctionSpace:
    """To FFCx this is DG0. The assembler gives all of its cells the same DoFs."""
    element = basix.ufl.element("DG", mesh.cell_name, 0, shape=shape or None)
    return ufl.FunctionSpace(mesh, element)


def _restrict(form: ufl.Form, continuous: ufl.Argument) -> ufl.Form:
    """Gives it a side wherever it has none in dS."""

    def rule(node: Expr) -> Expr | None:
        if isinstance(node, classes.Restricted):
            return node
        return node("+") if isinstance(node, ufl.Argument) and node == continuous else None

    def integrand_of(integral: ufl.Integral) -> Expr:
        interior = integral.integral_type() == "interior_facet"
        return replace(integral.integrand(), rule) if interior else integral.integrand()

    return map_integrands(form, integrand_of)
