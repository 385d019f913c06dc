"""Algebra on UFL forms. Nothing here touches a number of the mesh."""

import functools
from collections.abc import Callable, Collection, Iterable
from typing import Any, TypeAlias

import basix.ufl
import ufl
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.algorithms.compute_form_data import preprocess_form
from ufl.algorithms.domain_analysis import canonicalize_metadata
from ufl.checks import is_cellwise_constant
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

Expr: TypeAlias = classes.Expr
Symbol: TypeAlias = ufl.Coefficient | ufl.Constant

# Operators that are linear in each operand, apart from a denominator.
_MULTILINEAR = (
    classes.Product,
    classes.Division,
    classes.Indexed,
    classes.IndexSum,
    classes.ComponentTensor,
    classes.Restricted,
)
_POLYNOMIAL = (
    *_MULTILINEAR,
    classes.Sum,
    classes.ListTensor,
    classes.Grad,
    classes.Variable,
    classes.Terminal,
)


def symbols(form: ufl.Form) -> list[Symbol]:
    return [*form.coefficients(), *form.constants()]


def expand(form: ufl.Form) -> ufl.Form:
    """Carry out derivatives and tensor algebra, and drop the integrals that vanish."""
    return _map(preprocess_form(form, False), lambda integral: integral.integrand())


def substitute(form: ufl.Form, replacements: dict[Expr, Expr]) -> ufl.Form:
    return _map(form, lambda integral: ufl.replace(integral.integrand(), replacements))


def pin_quadrature(form: ufl.Form) -> ufl.Form:
    """Write the degree that FFCx would choose into each integral.

    Left to itself, it would choose again for each derivative and each part of the form, and a
    gradient would no longer be that of the discrete problem.
    """
    integrals = []
    for integral in merge(form.integrals()):
        metadata = dict(integral.metadata())
        if metadata.get("quadrature_rule") == "vertex":
            metadata.setdefault("quadrature_degree", 1)
        if metadata.get("quadrature_degree", -1) < 0:
            metadata["quadrature_degree"] = _degree(integral.integrand())
        integrals.append(integral.reconstruct(metadata=metadata))
    return ufl.Form(integrals)


def merge(integrals: Iterable[ufl.Integral]) -> list[ufl.Integral]:
    """Add up the integrals that have the same measure."""
    merged: dict[tuple, ufl.Integral] = {}
    for new in integrals:
        key = (new.integral_type(), new.subdomain_id(), canonicalize_metadata(new.metadata()))
        if key in merged:
            new = new.reconstruct(integrand=merged[key].integrand() + new.integrand())
        merged[key] = new
    return list(merged.values())


def economize(integral: ufl.Integral) -> ufl.Integral:
    """Lower the quadrature degree where a smaller rule is exact, so that no digit changes."""
    metadata = integral.metadata()
    if (
        metadata.get("quadrature_rule", "default") == "default"
        and integral.ufl_domain().is_piecewise_linear_simplex_domain()
        and all(map(_is_polynomial, unique_pre_traversal(integral.integrand())))
    ):
        degree = min(metadata["quadrature_degree"], _degree(integral.integrand()))
        return integral.reconstruct(metadata={**metadata, "quadrature_degree": degree})
    return integral


def differentiate(form: ufl.Form, symbol: Symbol) -> ufl.Form:
    """The derivative with respect to a function or a constant, as a form of one rank more."""
    if symbol not in symbols(form):
        return ufl.Form([])
    number = len(form.arguments())
    if isinstance(symbol, ufl.Coefficient):
        direction = ufl.Argument(symbol.ufl_function_space(), number)
        return expand(ufl.derivative(form, symbol, direction))
    # UFL differentiates by functions only, so a piecewise constant one stands in for a moment.
    space = _constant_space(form.ufl_domain(), symbol.ufl_shape)
    stand_in = ufl.Coefficient(space, count=unused_count(symbols(form)))
    derivative = differentiate(substitute(form, {symbol: stand_in}), stand_in)
    return _restrict(substitute(derivative, {stand_in: symbol}), ufl.Argument(space, number))


def as_linear_form(functional: ufl.Form) -> ufl.Form:
    """The same integral as a vector of length one, so that scalars need no code of their own."""
    one = ufl.TestFunction(_constant_space(functional.ufl_domain(), ()))
    return _restrict(_map(functional, lambda integral: integral.integrand() * one), one)


def is_affine(form: ufl.Form, derivative: ufl.Form, symbol: Symbol) -> bool:
    """Whether `form` is affine in `symbol`, given its derivative."""
    # A switch such as sign(u) leaves no trace in the derivative.
    return symbol not in symbols(derivative) and not any(
        isinstance(node, classes.Condition) and symbol in traverse_unique_terminals(node)
        for integral in form.integrals()
        for node in unique_pre_traversal(integral.integrand())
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
        if not node._ufl_is_terminal_:
            product = isinstance(node, classes.Product)
            parts = [number(o, swapped) for o in (factors(node) if product else node.ufl_operands)]
            key = (
                type(node),
                *(sorted(parts) if product or isinstance(node, classes.Sum) else parts),
            )
        return numbers.setdefault(key, len(numbers))

    return all(
        number(i.integrand(), True) == number(i.integrand(), False) for i in form.integrals()
    )


def split(form: ufl.Form, varying: Collection[Symbol]) -> tuple[ufl.Form, ufl.Form]:
    """The terms that hold none of `varying`, and the rest."""
    varying = set(varying)

    @functools.cache
    def varies(node: Expr) -> bool:
        return node in varying if node._ufl_is_terminal_ else any(map(varies, node.ufl_operands))

    @functools.cache
    def parts(node: Expr) -> tuple[Expr | None, Expr | None]:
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
                return (
                    node._ufl_expr_reconstruct_(*operands[:i], fixed, *operands[i + 1 :]),
                    node._ufl_expr_reconstruct_(*operands[:i], rest, *operands[i + 1 :]),
                )
        return None, node

    return (
        _map(form, lambda integral: parts(integral.integrand())[0]),
        _map(form, lambda integral: parts(integral.integrand())[1]),
    )


def unused_count(taken: Iterable[Symbol]) -> int:
    """UFL tells symbols apart by a counter, which knows nothing of unpickled ones."""
    return 1 + max((symbol.count() for symbol in taken), default=0)


def _add(a: Expr | None, b: Expr | None) -> Expr | None:
    return b if a is None else a if b is None else classes.Sum(a, b)


def _map(form: ufl.Form, integrand_of: Callable[[ufl.Integral], Expr | None]) -> ufl.Form:
    pairs = [(integral, integrand_of(integral)) for integral in form.integrals()]
    return ufl.Form(
        [
            integral.reconstruct(integrand=integrand)
            for integral, integrand in pairs
            if integrand is not None and not isinstance(integrand, classes.Zero)
        ]
    )


def _degree(integrand: Expr) -> int:
    degree = estimate_total_polynomial_degree(integrand)
    return max(degree) if isinstance(degree, tuple) else int(degree)


def _is_polynomial(node: Expr) -> bool:
    if isinstance(node, classes.Division):
        return is_cellwise_constant(node.ufl_operands[1])
    if isinstance(node, classes.Power):
        exponent = node.ufl_operands[1]
        if isinstance(exponent, classes.IntValue) and int(exponent) >= 0:
            return True
    return isinstance(node, _POLYNOMIAL) or is_cellwise_constant(node)


def _constant_space(mesh: ufl.Mesh, shape: tuple[int, ...]) -> ufl.FunctionSpace:
    """To FFCx this is DG0. The assembler gives all of its cells the same DoFs."""
    element = basix.ufl.element("DG", mesh.cell_name, 0, shape=shape or None)
    return ufl.FunctionSpace(mesh, element)


def _restrict(form: ufl.Form, constant: ufl.Argument) -> ufl.Form:
    """On interior facets UFL insists on a side for DG0. For a constant either will do."""

    @functools.cache
    def restricted(node: Expr) -> Expr:
        if node._ufl_is_terminal_ or isinstance(node, classes.Restricted):
            return node("+") if node == constant else node
        return node._ufl_expr_reconstruct_(*map(restricted, node.ufl_operands))

    def integrand_of(integral: ufl.Integral) -> Expr:
        interior = integral.integral_type() == "interior_facet"
        return restricted(integral.integrand()) if interior else integral.integrand()

    return _map(form, integrand_of)
