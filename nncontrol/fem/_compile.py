"""Turns integrals into machine code: a kernel from FFCx inside the loop of _loop.c."""

import ctypes
import functools
import hashlib
import importlib.metadata
import itertools
import math
import re
from pathlib import Path
from typing import Any

import numpy as np
import ufl

from nncontrol._errors import InputError, UnsupportedError
from nncontrol._native import Library, load_library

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

_LANES = 4
_UNARY = "fabs|sqrt|exp|log|erf|a?sinh?|a?cosh?|a?tanh?"
_BINARY = "pow|atan2|fmin|fmax"


def compile_form(form: ufl.Form) -> Library:
    """Compile a linear or bilinear form whose integrals are all of one type and untagged.

    The facts returned with the library are "functions", the positions in `form.coefficients()`
    of those that the kernel reads, and "entries", the rows and columns of the element matrix
    that can be nonzero.
    """
    # UFL's signature has custom quadrature rules only to the digits that NumPy prints.
    rules = [
        value.tolist()
        for integral in form.integrals()
        for value in integral.metadata().values()
        if isinstance(value, np.ndarray)
    ]
    identity = repr((form.signature(), rules, _versions()))
    library, facts = load_library(identity, lambda: _generate(form))
    pointer = ctypes.c_void_p
    library.run.argtypes = [pointer, pointer, ctypes.c_int, pointer, pointer, ctypes.c_int64]
    library.locate.argtypes = [pointer, pointer, pointer, pointer, ctypes.c_int32, pointer]
    library.run.restype = library.locate.restype = None
    return library, facts


def _generate(form: ufl.Form) -> tuple[str, dict[str, Any]]:
    body, functions, entries = _run_ffcx(form)
    mesh = form.ufl_domain()
    kind = form.integrals()[0].integral_type()
    sides = 2 if kind == "interior_facet" else 1
    widths = [form.coefficients()[i].ufl_element().dim for i in functions]
    shape = [argument.ufl_element().dim for argument in form.arguments()]
    # Facets differ in their tables, and a huge element matrix would overflow the stack.
    widened = _widen(body) if kind == "cell" and math.prod(shape) < 10_000 else None
    sizes = {
        "LANES": _LANES if widened else 1,
        "RANK": len(shape),
        "SIDES": sides,
        "NODES": mesh.cells.shape[1],
        "GDIM": mesh.gdim,
        "ROWS": shape[0],
        "COLUMNS": shape[1] if len(shape) == 2 else 1,
        "FUNCTIONS": len(widths),
        "PACKED": sides * sum(widths),
        "CONSTANTS": sum(math.prod(constant.ufl_shape) for constant in form.constants()),
        "ENTRIES": len(entries),
    }
    tables = {
        "WIDTHS": widths,
        "ROW_OF": [row for row, _ in entries],
        "COLUMN_OF": [column for _, column in entries],
    }
    lines = [f"#define {name} {size}" for name, size in sizes.items()]
    for name, table in tables.items():
        # The extra zero is there because C has no empty arrays.
        lines.append(f"static const int {name}[] = {{{', '.join(map(str, [*table, 0]))}}};")
    lines.append(Path(__file__).with_name("_loop.c").read_text().replace("KERNEL", widened or body))
    return "\n".join(lines), {"functions": functions, "entries": entries}


def _without_integers(body: str) -> str:
    """Make every value in a kernel a double, leaving only its loop counters as integers.

    FFCx gives `conditional(c, 1, 3)` C's type int, in which 1 / 3 is 0 and products overflow.
    It also writes numbers as Python prints them, which C misreads if they are huge or infinite.
    """
    body = re.sub(r"(?m)^(\s*)int (?=\w+ = )", r"\1double ", body)
    body = re.sub(r"(?<![\w.])\d{16,}(?![\w.])", r"\g<0>.0", body)
    return re.sub(r"\binf\b", "HUGE_VAL", body)


def _widen(body: str) -> str | None:
    """Rewrite a kernel to work on several cells at once, or give None if it branches.

    One cell's loops are too short to fill a processor's vector registers.
    """
    body = re.sub(r"//.*", "", body)
    calls = set(re.findall(r"(\w+)\(", body))
    if re.search(r"\?|\bbool\b", body) or not all(
        re.fullmatch(f"{_UNARY}|{_BINARY}", name) for name in calls
    ):
        return None
    body = re.sub(r"(?m)^(\s*)double ", r"\1real ", body)
    body = re.sub(r"(?m)^(\s*(?:real )?\w+(?:\[[^=]*\])? = )([^{;]+);", r"\1SPREAD(\2);", body)
    body = re.sub(rf"\b({_UNARY})\(", r"EACH(\1, ", body)
    return re.sub(rf"\b({_BINARY})\(", r"EACH2(\1, ", body)


def _run_ffcx(form: ufl.Form) -> tuple[str, list[int], list[tuple[int, int]]]:
    """The kernel's body, the functions that it reads and the matrix entries that it writes."""
    from ffcx.analysis import analyze_ufl_objects
    from ffcx.codegeneration.backend import FFCXBackend
    from ffcx.codegeneration.C.formatter import Formatter
    from ffcx.codegeneration.integral_generator import IntegralGenerator
    from ffcx.ir.representation import compute_ir
    from ufl.algorithms.check_arities import ArityMismatch

    try:
        analysis = analyze_ufl_objects([form], "float64")
        integrals = compute_ir(analysis, {}, "", _OPTIONS, False).integrals
        if not integrals:  # The integrand vanishes on this kind of cell.
            return "", [], []
        (integral,) = integrals
        (cell,) = {cell for cell, _ in integral.expression.integrand}
        generator = IntegralGenerator(integral, FFCXBackend(integral, _OPTIONS))
        body = _without_integers(Formatter("float64")(generator.generate(cell)))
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
    return body, list(analysis.form_data[0].original_coefficient_positions), sorted(entries)


@functools.cache
def _versions() -> list[str]:
    here = Path(__file__)
    own = hashlib.sha256(here.read_bytes() + here.with_name("_loop.c").read_bytes()).hexdigest()
    return [own, *(importlib.metadata.version(f"fenics-{x}") for x in ("ufl", "basix", "ffcx"))]
