"""Finds the places in a kernel where rounding can decide a derivative, for loop.c to test.

The k-th derivative of a root g = √s has terms in 1/gᵏ⁻¹. In a function that is smooth in s, as
one of the eigenvalues a ± g is, they cancel. But once g is lost in the rounding of a + g they
leave noise, and the formula gives a finite, wrong number.
"""

from collections.abc import Callable, Sequence

from ffcx.codegeneration import lnodes
from ffcx.codegeneration.lnodes import LExpr, MathFunction

# For each root that a value depends on, by its argument, the lowest power of it in the value.
Powers = dict[str, float]

_LITERALS = (lnodes.LiteralFloat, lnodes.LiteralInt)
_ONE = lnodes.LiteralFloat(1.0)


class Roots:
    """Reads a kernel's assignments, each of which is one operation.

    Attributes:
        sites: for a variable, the `small` and the `large` of loop.c's ROUNDED.
        squared_signs: the variables that are the slope of an `abs`, and get multiplied by itself.
    """

    def __init__(self, assignments: Sequence[lnodes.VariableDecl]) -> None:
        self._values = {a.symbol.name: a.value for a in assignments}
        self._powers: dict[str, Powers] = {}
        self._lowest: Powers = {}
        signs = {name for name, value in self._values.items() if self._is_slope_of_abs(value)}
        for name, value in self._values.items():
            self._powers[name] = {f"|{name}|": -1} if name in signs else self._powers_of(value)
            for root, power in self._powers[name].items():
                self._lowest[root] = min(power, self._lowest.get(root, 0))
        self.squared_signs = {name for name in signs if self._lowest.pop(f"|{name}|") <= -2}
        # A first derivative is bounded, although it has the power -1.
        self._poles = {root for root, power in self._lowest.items() if power <= -2}
        self.sites: dict[str, tuple[LExpr, LExpr]] = {}
        for name, value in self._values.items():
            if isinstance(value, lnodes.Add):
                self._add_sum(name, value.lhs, value.rhs)
                self._add_sum(name, value.rhs, value.lhs)
            elif isinstance(value, MathFunction) and self._poles:
                self._add_function(name, value.function, value.args[0])

    def _is_slope_of_abs(self, value: LExpr) -> bool:
        """As `symbolic.expand` writes it."""
        if not isinstance(value, lnodes.Conditional):
            return False
        test, other = (self._values.get(_name(x)) for x in (value.condition, value.false))
        is_sign = isinstance(other, lnodes.Conditional) and other.true == lnodes.LiteralInt(-1)
        return is_sign and isinstance(test, lnodes.EQ) and isinstance(test.lhs, _LITERALS)

    def _of(self, x: LExpr) -> Powers:
        return self._powers.get(_name(x), {})

    def _powers_of(self, value: LExpr) -> Powers:
        operands = _operands(value)
        found = [self._of(x) for x in operands]
        if _clips(value) and (varying := _only_variable(value)):
            return self._powers.get(varying, {})
        if isinstance(value, lnodes.Mul | lnodes.Div):
            (a, b), sign = found, 1 if isinstance(value, lnodes.Mul) else -1
            return {r: a.get(r, 0) + sign * b.get(r, 0) for r in a | b}
        if (exponent := _exponent(value)) is not None:
            own = {_name(operands[0]): 2 * exponent} if exponent % 1 == 0.5 else {}
            return {r: power * exponent for r, power in found[0].items()} | own
        roots = {r for powers in found for r in powers}
        if isinstance(value, MathFunction):
            return dict.fromkeys(roots, 0)
        return {r: min(powers.get(r, 0) for powers in found) for r in roots}

    def _vanishing(self, x: LExpr) -> set[str]:
        """The differentiated roots that `x` is a multiple of."""
        return {r for r, power in self._of(x).items() if power > 0 > self._lowest.get(r, 0)}

    def _add_sum(self, name: str, small: LExpr, large: LExpr) -> None:
        for root in sorted(self._vanishing(small) - self._of(large).keys()):
            source = self._before(root, _scales)
            if root in self._poles:
                self.sites[name] = small, large
                # A clip such as max_value(s, 0) hides the slopes of s, by the sign of its rounding.
                source = self._before(root, lambda value: _scales(value) or _clips(value))
            if isinstance(s := self._values.get(source), lnodes.Add):
                self.sites[source] = 1e3 * s, _abs(s.lhs) + _abs(s.rhs) + 2.0**-200

    def _add_function(self, name: str, function: str, x: LExpr) -> None:
        if function in ("exp", "cos", "cosh") and self._vanishing(x) & self._poles:
            self.sites[name] = x, _ONE
        elif function in ("acos", "asin"):
            self.sites[name] = 1e3 * (_ONE - _abs(x)), _ONE
            if (r := self._values.get(source := self._before(_name(x), _clips))) is not None:
                self.sites[source] = 1e5 * (_ONE - _abs(r)), -1e3 * r

    def _before(self, name: str, is_skipped: Callable[[LExpr | None], bool]) -> str:
        """The variable from which this one is made by such operations with numbers."""
        value = self._values.get(name)
        earlier = _only_variable(value) if is_skipped(value) else None
        return self._before(earlier, is_skipped) if earlier else name


def _name(x: LExpr) -> str:
    return x.name if isinstance(x, lnodes.Symbol) else repr(x)


def _abs(x: LExpr) -> LExpr:
    return MathFunction("abs", [x])


def _operands(value: LExpr | None) -> list[LExpr]:
    match value:
        case lnodes.BinOp():
            return [value.lhs, value.rhs]
        case lnodes.Conditional():
            return [value.true, value.false]
        case lnodes.PrefixUnaryOp():
            return [value.arg]
    return getattr(value, "args", [value])


def _only_variable(value: LExpr | None) -> str | None:
    varying = [x for x in _operands(value) if not isinstance(x, _LITERALS)]
    return _name(varying[0]) if len(varying) == 1 else None


def _exponent(value: LExpr) -> float | None:
    match getattr(value, "function", None), _operands(value):
        case "sqrt", _:
            return 0.5
        case "power", [_, exponent] if isinstance(exponent, _LITERALS):
            return float(exponent.value)
    return None


def _clips(value: LExpr | None) -> bool:
    function = getattr(value, "function", None)
    return isinstance(value, lnodes.Conditional) or function in ("max_value", "min_value", "abs")


def _scales(value: LExpr | None) -> bool:
    return isinstance(value, lnodes.Mul | lnodes.Div)
