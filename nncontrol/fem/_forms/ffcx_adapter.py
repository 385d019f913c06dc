"""The C code that computes one cell's or facet's part of an integral, from FFCx's generator.

FFCx's public compiler gives a finished file, whose numbers lack a digit, whose comparisons drop a
NaN, and which has only two of the Bessel functions. So we run its stages one by one, with a
formatter of our own. Nothing here changes FFCx.
"""

import itertools
import math
import re
from typing import Any, NamedTuple

import ufl
from ffcx.analysis import analyze_ufl_objects
from ffcx.codegeneration import lnodes
from ffcx.codegeneration.backend import FFCXBackend
from ffcx.codegeneration.C.formatter import Formatter
from ffcx.codegeneration.integral_generator import IntegralGenerator
from ffcx.ir.representation import compute_ir
from ufl import classes
from ufl.algorithms.check_arities import ArityMismatch

from nncontrol._core.errors import InputError, UnsupportedError
from nncontrol.fem._forms import symbolic
from nncontrol.fem._forms.roots import Roots

# FFCx would round basis values within 1e-6 of 1 to 1. Its option files are ignored on purpose:
# they are no part of the cache key.
_OPTIONS = {
    "language": "C",
    "scalar_type": "float64",
    "epsilon": 1e-14,
    "table_rtol": 1e-14,
    "table_atol": 1e-14,
    "sum_factorization": False,
    "part": "full",
}

_UNARY = "fabs|sqrt|exp|log|erf|a?sinh?|a?cosh?|a?tanh?"
_BINARY = "pow|atan2|apart|capped"
# These are in loop.c. Unlike C's own operations, they pass on a NaN, and they take lanes.
_OURS = {"max_value": "LARGER", "min_value": "SMALLER", "&&": "BOTH", "||": "EITHER"}
_COMPARISONS = ("==", "!=", "<", ">", "<=", ">=")
_SITES = 16  # As in loop.c.


class Kernel(NamedTuple):
    body: str
    functions: list[int]  # Those that it reads, as positions in `form.coefficients()`.
    entries: list[tuple[int, int]]  # Those of the element matrix that it writes.
    limits: bool  # Whether it can take limits where it meets 0/0 or 0·∞.


def write_kernel(form: ufl.Form) -> Kernel:
    """The form must have one integral: FFCx mixes up the values of two quadrature rules."""
    (original,) = form.integrals()
    limits = original.metadata().get(symbolic.LIMITS, 0) if _may_be_singular(form) else 0
    bessels: list[tuple[str, float]] = []
    form = symbolic.rewrite(form, lambda node: _as_bessel_j(_one_branch(node), bessels))
    try:
        analysis = analyze_ufl_objects([form], "float64")
        integrals = compute_ir(analysis, {}, "", _OPTIONS, False).integrals
        if not integrals:  # The integrand vanishes on this kind of cell.
            return Kernel("", [], [], False)
        (integral,) = integrals
        (cell,) = {cell for cell, _ in integral.expression.integrand}
        code = IntegralGenerator(integral, _backend(integral)).generate(cell)
        at_points = ["ij"[a.number()] for a in form.arguments() if _at_points(a)]
        body = _without_integers(_Formatter(limits, [*at_points, "ip"], bessels, code)(code))
    except ArityMismatch as error:
        raise InputError(f"Every term must be linear in the test function: {error}") from error
    except (ValueError, RuntimeError, KeyError, AssertionError) as error:
        hint = " In dS, choose a side with ('+'), avg or jump." if "restrict" in str(error) else ""
        raise UnsupportedError(f"FFCx cannot compile this form: {error}{hint}") from error
    entries = {
        (int(row), int(column))
        for rule in integral.expression.integrand.values()
        for block in rule["block_contributions"]
        if len(block) == 2
        for row, column in itertools.product(*block)
    }
    functions = list(analysis.form_data[0].original_coefficient_positions)
    return Kernel(body, functions, sorted(entries), bool(limits))


def _at_points(symbol: symbolic.Expr) -> bool:
    """Whether it has one value of its own at each of several quadrature points."""
    element = symbol.ufl_element()
    return element.is_quadrature and element.dim > element.block_size


def _backend(integral: Any) -> FFCXBackend:
    """FFCx's, with the counter `ip` in the loops over values that are given at the points."""
    backend = FFCXBackend(integral, _OPTIONS)

    def define(terminal: Any, *rest: Any) -> Any:
        usual = backend.symbols.coefficient_dof_sum_index
        if _at_points(terminal.terminal):
            backend.symbols.coefficient_dof_sum_index = lnodes.Symbol("ip", lnodes.DataType.INT)
        definition = backend.definitions.coefficient(terminal, *rest)
        backend.symbols.coefficient_dof_sum_index = usual
        return definition

    backend.definitions.handler_lookup[ufl.Coefficient] = define
    return backend


def _one_branch(node: symbolic.Expr) -> symbolic.Expr:
    """FFCx can fail on a conditional with different basis functions in its two branches."""
    if isinstance(node, classes.Conditional):
        condition, yes, no = node.ufl_operands
        if symbolic.find(yes, classes.Argument) and symbolic.find(no, classes.Argument):
            return ufl.conditional(condition, yes, 0 * no) + ufl.conditional(condition, 0 * yes, no)
    return node


def _as_bessel_j(node: symbolic.Expr, bessels: list[tuple[str, float]]) -> symbolic.Expr:
    """Each kind passes FFCx as a J, whose order says where its letter and its order are listed."""
    if not isinstance(node, classes.BesselFunction):
        return node
    order, x = node.ufl_operands
    if (entry := (type(node).__name__[-1].lower(), float(order))) not in bessels:
        bessels.append(entry)
    return ufl.bessel_J(1 + bessels.index(entry), x)


def _may_be_singular(form: ufl.Form) -> bool:
    """Whether an infinity on the way could belong to a finite result."""

    def is_natural(power: classes.Power) -> bool:
        return isinstance(n := power.ufl_operands[1], classes.IntValue) and int(n) >= 0

    denominators = [node.ufl_operands[1] for node in symbolic.find(form, classes.Division)]
    return (
        bool(symbolic.find(form, (classes.MathFunction, classes.Conditional)))
        or not all(map(is_natural, symbolic.find(form, classes.Power)))
        or any(symbolic.find(below, classes.Division) for below in denominators)
    )


class _Formatter(Formatter):
    """Writes every digit of a number, and the operations that loop.c defines.

    The loops with a counter in `at_points` get only the one turn that adds something.
    """

    def __init__(self, limits: int, at_points: list[str], bessels: list, code: Any) -> None:
        super().__init__("float64")
        self._limits, self._at_points, self._bessels = limits, at_points, bessels
        self._sites: dict[str, int] = {}
        self._roots = Roots(_assignments(code) if limits else [])

    def _format_number(self, x: Any) -> str:
        if not isinstance(x, float):
            return str(x)
        return repr(float(x)).replace("inf", "HUGE_VAL") if not math.isnan(x) else "NAN"

    def __call__(self, node: Any) -> str:
        if isinstance(node, lnodes.ForRange) and (i := self(node.index)) in self._at_points:
            return f"for (int {i} = iq; {i} == iq; ++{i})\n{{\n{self(node.body)}}}\n"
        if isinstance(node, lnodes.VariableDecl):
            return f"double {node.symbol.name} = {self._value(node.symbol.name, node.value)};\n"
        if isinstance(node, lnodes.Conditional):
            return f"CHOOSE({self(node.condition)}, {self(node.true)}, {self(node.false)})"
        if isinstance(node, lnodes.Not):
            return f"(1 - {self(node.arg)})"
        if isinstance(node, lnodes.And | lnodes.Or):
            return f"{_OURS[node.op]}({self(node.lhs)}, {self(node.rhs)})"
        if isinstance(node, lnodes.BinOp) and node.op in _COMPARISONS:
            return f"COMPARE({self(node.lhs)}, {node.op}, {self(node.rhs)})"
        if isinstance(node, lnodes.MathFunction):
            name, (x, *rest) = node.function, node.args
            if name in _OURS:
                return f"{_OURS[name]}({self(x)}, {self(rest[0])})"
            if name.startswith("bessel"):
                letter, order = self._bessels[int(x.value) - 1]
                return f"bessel_{letter}({order!r}, {self(rest[0])}, 0)"
            if self._limits and name in ("exp", "cosh", "sinh"):
                return f"capped({name}({self(x)}), {self._site(x)})"
            if self._limits and name in ("sqrt", "ln"):
                return f"{name.replace('ln', 'log')}({self._apart(x)})"
            if self._limits and name == "power":
                whole = isinstance(rest[0], lnodes.LiteralInt)
                if not whole or (rest[0].value < 0 and self._limits == symbolic.OF_QUOTIENTS):
                    return f"pow({self._apart(x)}, {self(rest[0])})"
        if isinstance(node, lnodes.Div) and self._limits == symbolic.OF_QUOTIENTS:
            return f"({self(node.lhs)}) / {self._apart(node.rhs)}"
        return super().__call__(node)

    def _value(self, name: str, value: Any) -> str:
        if name in self._roots.squared_signs:
            # With 0 as the slope at its tip, |x|² would have no curvature. Either side has it.
            return f"CHOOSE({self(value.condition)}, near == AT_ZERO, {self(value.false)})"
        if name not in self._roots.sites:
            return self(value)
        small, large = map(self, self._roots.sites[name])
        share = 1 + list(self._roots.sites).index(name) * 0.618 % 1  # No two errors cancel.
        return f"ROUNDED({self(value)}, {small}, {large}, {share})"

    def _apart(self, x: Any) -> str:
        return f"apart({self(x)}, {self._site(x)})"

    def _site(self, x: Any) -> str:
        return f"near[{self._sites.setdefault(self(x), len(self._sites) % _SITES)}]"


def _assignments(node: Any) -> list[lnodes.VariableDecl]:
    if isinstance(node, lnodes.VariableDecl):
        return [node]
    parts = [node.body] if isinstance(node, lnodes.ForRange) else getattr(node, "statements", [])
    return [assignment for part in parts for assignment in _assignments(part)]


def _without_integers(body: str) -> str:
    """FFCx writes whole numbers that are too large for any of C's integers."""
    return re.sub(r"(?<![\w.])\d{16,}(?![\w.])", r"\g<0>.0", body)


def widen(body: str) -> str | None:
    """Rewrite a kernel to work on several cells at once, or give None if it cannot.

    One cell's loops are too short to fill a processor's vector registers.
    """
    body = re.sub(r"//.*", "", body)
    calls = set(re.findall(r"(\w+)\(", body))
    if not all(name.isupper() or re.fullmatch(f"{_UNARY}|{_BINARY}", name) for name in calls):
        return None
    body = re.sub(r"(?m)^(\s*)double ", r"\1real ", body)
    body = re.sub(r"(?m)^(\s*(?:real )?\w+(?:\[[^=]*\])? = )([^{;]+);", r"\1SPREAD(\2);", body)
    body = re.sub(rf"\b({_UNARY})\(", r"EACH(\1, ", body)
    return re.sub(rf"\b({_BINARY})\(", r"EACH2(\1, ", body)
