"""Writes a complex form as a real one, in the real and imaginary parts of its symbols.

Derivatives are taken afterwards, so terms that are not holomorphic need nothing of their own. Of a
form L that is conjugate-linear in v, the real part is enough: the real part of v tests Re L, and
its imaginary part Im L.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.checks import is_cellwise_constant
from ufl.corealg.traversal import unique_post_traversal

from nncontrol._core.errors import InputError, UnsupportedError
from nncontrol.fem._forms import symbolic
from nncontrol.fem._forms.symbolic import Expr
from nncontrol.fem._spaces.parts import parts_of
from nncontrol.fem._spaces.space import FunctionSpace
from nncontrol.fem._spaces.ufl_adapter import with_operands

# Operators that act on each part alone, and the operands in which they do.
_LINEAR = {
    (classes.Sum, classes.ListTensor): slice(None),
    (classes.Conditional,): slice(1, None),
    (classes.Indexed, classes.IndexSum, classes.ComponentTensor, classes.Restricted): slice(1),
    (classes.Derivative, classes.CellAvg, classes.FacetAvg): slice(1),
}
_REAL_VALUED = (classes.Real, classes.Imag, classes.Abs)
_CUT = (classes.Sqrt, classes.Power, classes.Ln, classes.Asin, classes.Acos)
_SHAPELESS = (classes.MultiIndex, classes.Label, classes.ExprList, classes.ExprMapping)


def split(form: ufl.Form, widen: bool) -> ufl.Form:
    """With `widen`, a complex value gets a complex test function if it has a real one or none."""
    test, labels = next(iter(form.arguments()), None), defaultdict[Any, Any](classes.Label)
    if symbolic.is_complex(test) and not varies_as(form, test) <= {-1}:
        raise InputError(
            "A complex form must be conjugate-linear in its test function v. Write "
            "`ufl.inner(f, v)` with v second, or `f * ufl.conj(v)`, in place of `f * v` or "
            "`ufl.dot(f, v)`. And v cannot stand under `real`, `imag` or `abs`, as it does in "
            "the `ufl.derivative` of a real energy: write that residual out."
        )
    found: dict[Expr, _Parts] = {}
    typed: set[Expr] = set()  # What is complex, even if its imaginary part cancels, as in (i ω)².
    for integral in (form := _lowered(form)).integrals():
        for node in unique_post_traversal(integral.integrand()):
            if node not in found:
                inherits = not typed.isdisjoint(node.ufl_operands) and not _is_real_valued(node)
                found[node] = _parts(node, [found[o] for o in node.ufl_operands], labels, inherits)
                if inherits or not found[node].is_real:
                    typed.add(node)
    real = symbolic.map_integrands(form, lambda integral: found[integral.integrand()].re)
    imag = symbolic.map_integrands(form, lambda integral: found[integral.integrand()].im)
    if symbolic.is_complex(test) or imag.empty():
        return real
    if not widen:
        raise InputError(
            "The form has complex values, but its space is real. Make that with "
            "`fem.FunctionSpace(..., complex=True)`, or take `ufl.real` of the complex terms."
        )
    space = (
        test.ufl_function_space()
        if test is not None
        else FunctionSpace(form.ufl_domain(), ("Real", 0))
    )
    tests = _terminal(ufl.TestFunction(space._with(complex=True)))

    def tested(part: ufl.Form, v: Expr) -> ufl.Form:
        if test is not None:
            return symbolic.substitute(part, {test: v})
        return symbolic.map_integrands(
            part, lambda i: i.integrand() * symbolic.restricted(v, i.integral_type())
        )

    return tested(real, tests.re) + tested(imag, tests.im)


def as_written(form: ufl.Form) -> ufl.Form:
    """The form with its derivatives carried out by UFL, for its structure and not for its value."""
    return expand_derivatives(_lowered(form))


def varies_as(form: ufl.Form, symbol: Expr) -> set[int]:
    """It holds 1 if the form depends on the symbol itself, and -1 if on its conjugate."""
    ways: dict[Expr, set[int]] = {}
    roots = [integral.integrand() for integral in as_written(form).integrals()]
    for node in (node for root in roots for node in unique_post_traversal(root)):
        own = {1} if node == symbol else set().union(*(ways[o] for o in node.ufl_operands))
        mirrored = {-way for way in own}
        own = own | mirrored if isinstance(node, _REAL_VALUED) else own
        ways[node] = mirrored if isinstance(node, classes.Conj) else own
    return set().union(*(ways[root] for root in roots))


def on_real_trials(form: ufl.Form) -> ufl.Form:
    """A bilinear form on parts, without the columns of the imaginary ones."""
    trial = form.arguments()[1]
    dropped = trial.ufl_function_space().imaginary
    kept = ufl.as_vector([0 if i in dropped else entry for i, entry in enumerate(trial)])
    return symbolic.expand(symbolic.substitute(form, {trial: kept}))


def _lowered(form: ufl.Form) -> ufl.Form:
    return symbolic.rewrite(apply_algebra_lowering(form), symbolic.entrywise)


@dataclass
class _Parts:
    """A complex expression. Its products leave free indices as they are."""

    re: Expr
    im: Expr = 0

    def __post_init__(self) -> None:
        self.re, self.im = ufl.as_ufl(self.re), ufl.as_ufl(self.im)  # UFL may give plain numbers.

    @property
    def is_real(self) -> bool:
        return isinstance(self.im, classes.Zero)

    @property
    def square(self) -> Expr:
        """Of the modulus."""
        return classes.Product(self.re, self.re) + classes.Product(self.im, self.im)

    def __add__(self, other: "_Parts") -> "_Parts":
        return _Parts(self.re + other.re, self.im + other.im)

    def __mul__(self, other: "_Parts") -> "_Parts":
        a, b, c, d, times = self.re, self.im, other.re, other.im, classes.Product
        return _Parts(times(a, c) - times(b, d), times(a, d) + times(b, c))

    def __truediv__(self, other: "_Parts") -> "_Parts":
        if other.is_real:
            return _Parts(self.re / other.re, self.im / other.re)
        return self * _Parts(other.re / other.square, -other.im / other.square)


def _number(z: complex) -> _Parts:
    return _Parts(z.real, z.imag)


def _zero(like: Expr) -> Expr:
    if isinstance(like, _SHAPELESS):
        return ufl.zero()
    return classes.Zero(like.ufl_shape, like.ufl_free_indices, like.ufl_index_dimensions)


def _terminal(node: Expr) -> _Parts:
    if isinstance(node, classes.ComplexValue):
        return _number(complex(node))
    if not symbolic.is_complex(node):
        return _Parts(node, _zero(node))
    if isinstance(node, classes.Constant):
        return _Parts(parts_of(node)[..., 0], parts_of(node)[..., 1])
    pairs, places = _of_parts(node), parts_of(node.ufl_function_space()).places
    entries = [[sum(pairs[i] for i in terms) for terms in part] for part in places]
    return _Parts(*(symbolic.reshape(part, node.ufl_shape) for part in entries))


def _of_parts(symbol: Expr) -> Expr:
    """The real symbol that holds both parts."""
    if not symbolic.is_complex(symbol):
        return symbol
    if isinstance(symbol, classes.Argument):
        return ufl.Argument(parts_of(symbol.ufl_function_space()), symbol.number())
    if not isinstance(symbol, classes.Coefficient):
        raise UnsupportedError(
            "In a complex form, `ufl.derivative` takes whole Functions and test or trial functions."
        )
    return parts_of(symbol)


def _is_real_valued(node: Expr) -> bool:
    if isinstance(node, classes.Product):
        return bool(ufl.conj(node.ufl_operands[0]) == node.ufl_operands[1])
    return isinstance(node, _REAL_VALUED)


def _parts(node: Expr, operands: list[_Parts], labels: dict[Any, Any], typed: bool) -> _Parts:
    if isinstance(node, classes.ExprList | classes.ExprMapping):
        return _Parts(with_operands(node, map(_of_parts, node.ufl_operands)))
    if not operands:
        return _terminal(node)
    (z, *_), (first, *rest) = operands, node.ufl_operands
    if isinstance(node, classes.Real | classes.Imag):
        return _Parts(z.re if isinstance(node, classes.Real) else z.im, _zero(node))
    if isinstance(node, classes.Conj):
        return _Parts(z.re, -z.im)
    if isinstance(node, classes.VariableDerivative):  # It is taken along the real axis.
        if not isinstance(rest[0], classes.Variable) and symbolic.is_complex(rest[0]):
            raise UnsupportedError("To `diff` by a complex Function, wrap it in `ufl.variable`.")
        operands = [z, _Parts(operands[1].re)]
    for kinds, own in _LINEAR.items():
        others = [o for i, o in enumerate(operands) if i not in range(len(operands))[own]]
        if isinstance(node, kinds) and all(other.is_real for other in others):
            return _Parts(*(_linear(node, operands, own, part) for part in ("re", "im")))
    is_modulus = isinstance(first, classes.Abs) and isinstance(z.re, classes.Sqrt)
    if is_modulus and isinstance(node, classes.Power) and isinstance(rest[0], classes.RealValue):
        return _Parts(z.re.ufl_operands[0] ** (float(rest[0]) / 2))  # |u|² is a polynomial.
    if isinstance(node, classes.Abs) and z.is_real and isinstance(z.re, classes.Abs):
        return z  # UFL would make the inner one its own operand.
    if all(operand.is_real for operand in operands) and not (typed and isinstance(node, _CUT)):
        return _Parts(with_operands(node, (operand.re for operand in operands)), _zero(node))
    if isinstance(node, classes.Variable) and type(rest[0]) is classes.Label:
        return _Parts(classes.Variable(z.re, rest[0]), classes.Variable(z.im, labels[rest[0]]))
    if isinstance(node, classes.Product) and _is_real_valued(node):
        return _Parts(z.square, _zero(node))
    if type(node) not in _FUNCTIONS:
        raise InputError(
            "Comparisons, `sign`, `min_value`, `max_value`, `atan2`, `erf`, Bessel functions and "
            f"laws take real operands, but {first!s:.60} is complex or meets a complex one there. "
            "Use `ufl.real`, `ufl.imag` or `abs` of it."
        )
    return _FUNCTIONS[type(node)](*operands)


def _linear(node: Expr, operands: list[_Parts], own: slice, part: str) -> Expr:
    given = [operand.re for operand in operands]
    given[own] = parts = [getattr(operand, part) for operand in operands[own]]
    flat = isinstance(node, classes.Grad) and is_cellwise_constant(parts[0])
    vanishes = flat or all(isinstance(x, classes.Zero) for x in parts)
    return _zero(node) if vanishes else with_operands(node, given)


def _exp(z: _Parts) -> _Parts:
    return _Parts(ufl.exp(z.re) * ufl.cos(z.im), ufl.exp(z.re) * ufl.sin(z.im))


def _ln(z: _Parts) -> _Parts:
    """The negative real axis has the angle π, whatever the sign of the zero beside it."""
    angle = ufl.as_ufl(ufl.atan2(z.im, z.re))
    turn = ufl.conditional(ufl.And(ufl.eq(z.im, 0), ufl.lt(angle, 0)), 2 * math.pi, 0)
    return _Parts(ufl.ln(z.square) / 2, angle + turn)


def _power(z: _Parts, p: _Parts) -> _Parts:
    if not (p.is_real and isinstance(p.re, classes.RealValue)):
        return _exp(p * _ln(z))
    if (n := float(p.re)) % 1:  # The modulus has a power at zero, but no logarithm.
        return _Parts(z.square ** (n / 2)) * _exp(_Parts(0, n * _ln(z).im))
    if n < 0:
        return _number(1) / _power(z, _number(-n))
    return z if n == 1 else _power(z, _number(n // 2)) * _power(z, _number(n - n // 2))


def _sinh(z: _Parts) -> _Parts:
    return _Parts(ufl.sinh(z.re) * ufl.cos(z.im), ufl.cosh(z.re) * ufl.sin(z.im))


def _cosh(z: _Parts) -> _Parts:
    return _Parts(ufl.cosh(z.re) * ufl.cos(z.im), ufl.sinh(z.re) * ufl.sin(z.im))


def _tanh(z: _Parts) -> _Parts:
    t, cos, sin = ufl.tanh(z.re), ufl.cos(z.im), ufl.sin(z.im)
    return _Parts(t * cos, sin) / _Parts(cos, t * sin)


def _asin(z: _Parts) -> _Parts:
    """Kahan's formula, in which nothing cancels. On the cuts, it has the value from above."""
    a, b = (_power(_Parts(1 + x, z.im), _number(0.5)) for x in (-z.re, z.re))
    y = (a * b).im
    sign = ufl.conditional(ufl.lt(y, 0), -1, 1)
    angle = ufl.atan2(z.re, a.re * b.re + a.im * b.im)
    return _Parts(angle, sign * ufl.ln(sign * y + ufl.sqrt(1 + y**2)))


def _atan(z: _Parts) -> _Parts:
    below, above = (_ln(_number(1) + _number(i) * z) for i in (-1j, 1j))
    return _number(0.5j) * below + _number(-0.5j) * above


_FUNCTIONS: dict[type, Callable[..., _Parts]] = {
    classes.Product: _Parts.__mul__,
    classes.Division: _Parts.__truediv__,
    classes.Abs: lambda z: _Parts(ufl.sqrt(z.square)),
    classes.Power: _power,
    classes.Sqrt: lambda z: _power(z, _number(0.5)),
    classes.Exp: _exp,
    classes.Ln: _ln,
    classes.Sinh: _sinh,
    classes.Cosh: _cosh,
    classes.Tanh: _tanh,
    classes.Sin: lambda z: _number(-1j) * _sinh(_number(1j) * z),
    classes.Cos: lambda z: _cosh(_number(1j) * z),
    classes.Tan: lambda z: _number(-1j) * _tanh(_number(1j) * z),
    classes.Asin: _asin,
    classes.Acos: lambda z: _number(math.pi / 2) + _number(-1) * _asin(z),
    classes.Atan: _atan,
}
