"""The errors that nncontrol raises on purpose. Their messages are written for users."""

import re


class NNControlError(Exception):
    """Base of all errors below. The command line prints these without a traceback."""


class InputError(NNControlError, ValueError):
    """An argument, a file or a config is wrong."""


class UnsupportedError(InputError, NotImplementedError):
    """The request is well formed, but nncontrol cannot do it."""


class MissingDependencyError(NNControlError, ImportError):
    """An optional package or the C compiler is not installed."""


class SolveError(NNControlError, RuntimeError):
    """No state was found for these inputs. Optimisers answer with a shorter step."""


class SingularMatrixError(SolveError):
    """The system has no unique solution, to working precision."""


class ConvergenceError(SolveError):
    """Newton's method or an iterative linear solver did not converge."""


class NonFiniteError(SolveError, ValueError):
    """An input, a residual, a loss or a gradient holds NaN or infinity."""


def out_of_memory(error: BaseException) -> bool:
    """torch and C++ libraries report it as a RuntimeError, which only its text tells apart."""
    if isinstance(error, RuntimeError):
        signs = "(can't allocate|not enough|out of) memory|bad_alloc|size calculation overflowed"
        return bool(re.search(signs, str(error)))
    return isinstance(error, MemoryError)
