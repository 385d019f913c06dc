"""All the numbers that a form reads, laid end to end in one vector, called `z` throughout.

A solve is then described by one array that nobody else can change, and a kernel needs one
pointer.
"""

import math
from collections.abc import Callable, Iterable
from typing import Generic, TypeVar

import numpy as np
import ufl

from nncontrol._core.errors import InputError, NonFiniteError
from nncontrol.fem._forms.symbolic import Symbol

T = TypeVar("T")
# What derivatives act on. Under a variable's number, a (batch, size, k) array: k directions for
# each member of a batch.
Directions = dict[int, np.ndarray]


def add_to(out: Directions, more: Directions) -> Directions:
    """Adds in place."""
    for i, part in more.items():
        out[i] += part
    return out


def shape_of(symbol: Symbol) -> tuple[int, ...]:
    if isinstance(symbol, ufl.Coefficient):
        return (symbol.ufl_function_space().dim,)
    return symbol._points.shape if isinstance(symbol, ufl.Mesh) else symbol.ufl_shape


def describe(symbol: Symbol) -> str:
    if isinstance(symbol, ufl.Mesh):
        return "mesh"
    if not isinstance(symbol, ufl.Coefficient | ufl.Constant):
        return "test function" if isinstance(symbol, ufl.Argument) else str(symbol)
    kind = "Function" if isinstance(symbol, ufl.Coefficient) else "Constant"
    name = getattr(symbol, "name", None)
    return f"{kind} '{name}'" if name else f"{kind} {symbol}"


def values_of(symbol: Symbol) -> np.ndarray:
    if symbol.values is None:
        raise InputError(
            f"The {describe(symbol)} was never given a value. Set its `.values`, or list it in "
            "`inputs`. If it stands for a stepper's `time`, `step` or `velocity`, pass it as that."
        )
    if not np.isfinite(symbol.values).all():
        raise NonFiniteError(f"The values of the {describe(symbol)} hold NaN or infinity.")
    return symbol.values


class Variables:
    """Numbers the symbols in the order given, and gives each a slice of `z`."""

    def __init__(self, symbols: Iterable[Symbol]) -> None:
        self.symbols = list(dict.fromkeys(symbols))
        self.index = {symbol: i for i, symbol in enumerate(self.symbols)}
        self.sizes = [math.prod(shape_of(symbol)) for symbol in self.symbols]
        ends = np.cumsum(self.sizes).tolist()
        self.slices = [slice(end - size, end) for end, size in zip(ends, self.sizes, strict=True)]
        self.size = sum(self.sizes)

    def place(self, symbol: Symbol) -> slice:
        return self.slices[self.index[symbol]]

    def positions(self, symbols: Iterable[Symbol]) -> np.ndarray:
        ranges = [np.arange(part.start, part.stop) for part in map(self.place, symbols)]
        return np.concatenate([np.empty(0, np.int64), *ranges])

    def zeros(self, batch: int, wanted: Iterable[int], k: int) -> Directions:
        return {i: np.zeros((batch, self.sizes[i], k)) for i in wanted}

    def gather(self, batch: int, first: list[np.ndarray], known: Iterable[int]) -> np.ndarray:
        """A (batch, size) array: `first`, the `.values` of the `known` symbols, otherwise zero."""
        z = np.zeros((batch, self.size))
        for part, values in zip(self.slices, first, strict=False):
            z[:, part] = values
        for i in known:
            z[:, self.slices[i]] = values_of(self.symbols[i]).ravel()
        return z


class Memo(Generic[T]):
    """Remembers up to `capacity` results of a computation that reads only `positions` of `z`."""

    def __init__(self, positions: np.ndarray) -> None:
        self.positions = positions
        self.capacity = 1
        self._results: dict[bytes, T] = {}

    def get(self, z: np.ndarray, compute: Callable[[np.ndarray], T]) -> T:
        key = z.take(self.positions).tobytes()
        result = self._results.get(key)
        if result is None:
            # Make room first: the result may be a factorisation of gigabytes.
            while len(self._results) >= self.capacity:
                del self._results[next(iter(self._results))]
            result = self._results[key] = compute(z)
        return result
