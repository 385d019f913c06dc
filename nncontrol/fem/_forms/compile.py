"""Turns integrals into machine code: a kernel from FFCx inside the loop of loop.c."""

import ctypes
import functools
import hashlib
import importlib.metadata
import math
import re
from pathlib import Path
from typing import Any

import ufl

from nncontrol._core.native import Library, load_library
from nncontrol._core.threads import HEADER
from nncontrol.fem._forms import symbolic
from nncontrol.fem._forms.intermediates import EntitySpace

_LANES = 4


def compile_form(form: ufl.Form) -> Library:
    """Compile a linear or bilinear form of one untagged integral.

    The facts returned with the library are "functions", the positions in `form.coefficients()`
    of those that the kernel reads, and "entries", the rows and columns of the element matrix
    that can be nonzero.
    """
    (integral,) = form.integrals()
    signed = [_is_signed(f.ufl_function_space()) for f in (*form.arguments(), *form.coefficients())]
    identity = repr((form.signature(), symbolic.settings(integral), signed, _versions()))
    library, facts = load_library(identity, lambda: _generate(form))
    pointer = ctypes.c_void_p
    library.run.argtypes = [pointer, pointer, ctypes.c_int, pointer, pointer, ctypes.c_int64]
    library.run_pieces.argtypes = [*library.run.argtypes, pointer, ctypes.c_int64, ctypes.c_int]
    library.locate.argtypes = [*[pointer] * 5, ctypes.c_int32, pointer]
    library.locate.restype = None
    if symbolic.find(form, ufl.classes.BesselFunction):
        _link_bessel(library)
    return library, facts


def _is_signed(space: ufl.FunctionSpace) -> bool:
    return getattr(space, "_cell_signs", None) is not None


def _link_bessel(library: ctypes.CDLL) -> None:
    """C has only J and Y, and only of whole orders. SciPy offers all of them to compiled code."""
    from scipy.special import cython_special

    def api(name: str, result: type, *arguments: type) -> Any:
        return ctypes.PYFUNCTYPE(result, ctypes.py_object, *arguments)((name, ctypes.pythonapi))

    signature_of = api("PyCapsule_GetName", ctypes.c_char_p)
    pointer_of = api("PyCapsule_GetPointer", ctypes.c_void_p, ctypes.c_char_p)
    for letter in "ijky":
        for name, capsule in cython_special.__pyx_capi__.items():
            signature = signature_of(capsule)
            real = signature.startswith(b"double (double, double, int")
            if real and re.fullmatch(rf"__pyx_fuse_\d{letter}v", name):
                slot = ctypes.c_void_p.in_dll(library, f"bessel_{letter}")
                slot.value = pointer_of(capsule, signature)


def _generate(form: ufl.Form) -> tuple[str, dict[str, Any]]:
    from nncontrol.fem._forms.ffcx_adapter import widen, write_kernel  # FFCx is slow to import.

    body, functions, entries, limits = write_kernel(form)
    mesh = form.ufl_domain()
    kind = form.integrals()[0].integral_type()
    sides = 2 if kind == "interior_facet" else 1
    spaces = [form.coefficients()[i].ufl_function_space() for i in functions]
    widths = [space.ufl_element().dim for space in spaces]
    by_entity = [isinstance(a.ufl_function_space(), EntitySpace) for a in form.arguments()]
    signed = [_is_signed(a.ufl_function_space()) for a in form.arguments()]
    shape = [argument.ufl_element().dim for argument in form.arguments()]
    # Facets differ in their tables, and a huge element matrix would not fit in the cache.
    widened = widen(body) if kind == "cell" and math.prod(shape) < 10_000 else None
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
        "ROWS_BY_ENTITY": int(by_entity[0]),
        "COLUMNS_BY_ENTITY": int(by_entity[-1]),
        "ROWS_SIGNED": int(signed[0]),
        "COLUMNS_SIGNED": int(any(signed[1:])),
        "LIMITS": int(limits),
    }
    tables = {
        "WIDTHS": widths,
        "BY_ENTITY": [int(isinstance(space, EntitySpace)) for space in spaces],
        "SIGNED": [int(_is_signed(space)) for space in spaces],
        "ROW_OF": [row for row, _ in entries],
        "COLUMN_OF": [column for _, column in entries],
    }
    lines = [HEADER, *(f"#define {name} {size}" for name, size in sizes.items())]
    for name, table in tables.items():
        # The extra zero is there because C has no empty arrays.
        lines.append(f"static const int {name}[] = {{{', '.join(map(str, [*table, 0]))}}};")
    lines.append(Path(__file__).with_name("loop.c").read_text().replace("KERNEL", widened or body))
    return "\n".join(lines), {"functions": functions, "entries": entries}


@functools.cache
def _versions() -> list[str]:
    here = Path(__file__)
    files = [here, *map(here.with_name, ("ffcx_adapter.py", "roots.py", "loop.c"))]
    own = hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
    return [
        own,
        HEADER,
        *(importlib.metadata.version(f"fenics-{x}") for x in ("ufl", "basix", "ffcx")),
    ]
