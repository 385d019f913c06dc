"""What a backend has to provide."""

import math
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np

from nncontrol._core.errors import SingularMatrixError, SolveError
from nncontrol.sparse._pattern import Pattern

# Takes b of shape (n,) or (n, k) with any strides, and whether to transpose. Returns a
# new array of that shape.
Solve = Callable[[np.ndarray, bool], np.ndarray]


class Breakdown(Exception):
    """The method cannot handle these values: a pivot is zero, or for Cholesky not positive."""


def singular(reason: str) -> SingularMatrixError:
    return SingularMatrixError(
        f"The matrix is singular: {reason}. For a PDE, the usual causes are a missing Dirichlet "
        "condition, a pressure that is not fixed anywhere, or a coefficient that is zero."
    )


class Numeric(NamedTuple):
    """The factors of one matrix."""

    solve: Solve
    #: From a symmetric factorisation: the least ratio of a pivot to its diagonal entry. Unless
    #: it is well above zero, a trial solve has to show that the matrix is regular.
    least_pivot: float = 0.0


class Backend(ABC):
    """A method together with its analysis of one pattern."""

    name: ClassVar[str]
    #: False if the method trades stability for sparsity, so that solutions may need refining.
    stable: ClassVar[bool] = True
    #: False if it cannot avoid a bad pivot, so that poor factors say nothing about the matrix.
    pivoting: ClassVar[bool] = True
    #: For more right-hand sides than this, it is quicker to factorise than to use this method.
    most_columns = math.inf

    def __init__(self, pattern: Pattern) -> None:
        self.pattern = pattern

    @abstractmethod
    def factorize(self, values: np.ndarray) -> Numeric:
        """Factorise. `values` is contiguous and finite, and nobody changes it afterwards."""


def failure(library: str, status: int | None = None) -> Exception:
    """Without a `status`, for a lack of memory."""
    if status is None:
        return MemoryError(f"{library} ran out of memory. Use a smaller problem or backend='amg'.")
    return SolveError(f"{library} failed with status {status}. Try another backend.")


def when_freed(owner: object, release: Callable, *arguments: Any) -> None:
    weakref.finalize(owner, release, *arguments).atexit = False
