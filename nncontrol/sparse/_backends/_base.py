"""What a backend has to provide."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from nncontrol.sparse._pattern import Pattern


class Breakdown(Exception):
    """The method cannot handle these values: a pivot is zero, or for Cholesky not positive."""


class Numeric(ABC):
    """The factors of one matrix."""

    #: From a Cholesky factorisation: the least ratio of a pivot to its diagonal entry.
    least_pivot = 0.0

    @abstractmethod
    def solve(self, b: np.ndarray, transpose: bool) -> np.ndarray:
        """A new array shaped like `b`, which is float64, (n,) or (n, k), with any strides."""


class Backend(ABC):
    """A method together with its analysis of one pattern."""

    name: ClassVar[str]
    #: False if the method trades stability for sparsity, so that solutions may need refining.
    stable: ClassVar[bool] = True

    def __init__(self, pattern: Pattern) -> None:
        self.pattern = pattern

    @abstractmethod
    def factorize(self, values: np.ndarray) -> Numeric:
        """Factorise. `values` is contiguous and finite, and nobody changes it afterwards."""
