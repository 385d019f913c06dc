"""Access to the C interface of the SuiteSparse libraries that kvxopt ships.

kvxopt's Python wrappers copy every matrix, refine every UMFPACK solution, offer no choice of
strategy or ordering, take their options from a global, and do not report a failed Cholesky
factorisation from the call that failed. The libraries underneath have none of these limits.
"""

import ctypes
import importlib
from functools import cache
from typing import Any

from nncontrol._core.errors import MissingDependencyError
from nncontrol._core.native import declare


@cache
def _load(name: str) -> ctypes.PyDLL | None:
    try:
        # Symbols are also looked up in the libraries that the extension links to. PyDLL keeps
        # the interpreter lock during calls: the bundled BLAS is not built for threads.
        library = ctypes.PyDLL(importlib.import_module(f"kvxopt.{name}").__file__)
    except (ImportError, OSError):
        return None
    symbol = "umfpack_dl_defaults" if name == "umfpack" else f"{name}_l_defaults"
    return library if hasattr(library, symbol) else None


def available() -> bool:
    return all(_load(name) is not None for name in ("cholmod", "umfpack", "klu"))


def functions(library: str, prefix: str, signatures: dict[str, tuple]) -> Any:
    if (loaded := _load(library)) is None:
        raise MissingDependencyError(
            f"The {library} backend needs SuiteSparse as a shared library, which comes with kvxopt "
            "on Linux and macOS. Run `pip install kvxopt`, or use backend='auto'."
        )
    return declare(loaded, signatures, prefix)
