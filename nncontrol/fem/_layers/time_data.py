"""A stepper's `data`: callables of the time, and what they gave in one call."""

import copy
import functools
import tempfile
import weakref
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from nncontrol._core import torch_adapter
from nncontrol._core.errors import InputError
from nncontrol.fem._forms.symbolic import Symbol
from nncontrol.fem._forms.variables import describe, shape_of
from nncontrol.fem._layers.moving import check_attached
from nncontrol.fem._spaces.function import Constant, Function

_IN_MEMORY = 2**16  # Bytes of a record, beyond which it goes to a temporary file.
_TO_NUMBERS = {Tensor.item, Tensor.tolist, Tensor.numpy, Tensor.__array__, Tensor.__float__}
_TO_NUMBERS |= {torch.tensor}


class TimeData(dict[Symbol, Callable[[float], Any]]):
    """A callable of the time for each symbol. A lambda cannot be pickled, but its values can."""

    def __init__(self, given: Mapping, times: np.ndarray, inputs: Sequence[Symbol]) -> None:
        super().__init__(given)
        self._times, self._inputs = times, inputs
        if not all(isinstance(s, Function | Constant) and callable(f) for s, f in self.items()):
            raise InputError("`data` must map Functions and Constants to callables of time.")

    def by_level(self, symbol: Symbol, recorded: bool, gradients: bool) -> Callable[[int], Any]:
        """For one call, which asks the callable once for each level.

        Args:
            recorded: whether steps will be taken again, when the callable may say something else.
            gradients: whether they were on in the call, so that one could be lost here.
        """
        at: Callable = functools.partial(self._at, symbol, copy.copy(symbol), gradients)
        return functools.lru_cache(3)(_Record(at) if recorded else at)

    def _at(self, symbol: Symbol, scratch: Symbol, gradients: bool, level: int) -> np.ndarray:
        with torch.set_grad_enabled(gradients), _NoGradients(symbol) as guard:
            with torch_adapter.forward_mode_on():
                values = self[symbol](float(self._times[level]))
            scratch.values = guard.checked(values)
        if scratch.values is None:
            raise InputError(f"The callable in `data` for the {describe(symbol)} returned None.")
        check_attached(scratch, self._inputs)
        return scratch.values.reshape(1, -1)

    def __reduce__(self) -> tuple:
        times, tables = self._times.tolist(), {}
        for symbol in self:
            at, shape = self.by_level(symbol, False, False), shape_of(symbol)
            tables[symbol] = {t: at(n).reshape(shape) for n, t in enumerate(times)}.get
        return TimeData, (tables, self._times, self._inputs)


class _NoGradients(TorchFunctionMode):
    """Refuses to make plain numbers of a tensor that carries a derivative."""

    def __init__(self, symbol: Symbol) -> None:
        super().__init__()
        self._symbol = symbol

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        for leaf in torch_adapter.tree_leaves((args, kwargs)):
            # In a solve, any operation forgets the derivative that `torch.func` is taking.
            wrapped = isinstance(leaf, Tensor) and torch_adapter.is_differentiated(leaf)
            if func in _TO_NUMBERS or (wrapped and func is not Tensor.detach):
                self.checked(leaf)
        return func(*args, **kwargs or {})

    def checked(self, value: Any) -> Any:
        if not isinstance(value, Tensor):
            return value
        if (value.requires_grad and torch.is_grad_enabled()) or torch_adapter.has_tangent(value):
            raise InputError(
                f"The callable in `data` for the {describe(self._symbol)} uses a tensor that "
                "requires a gradient, which would be lost. To keep it, list the symbol in `inputs` "
                "and `series`, and pass its values at all times. Otherwise use `.detach()`."
            )
        return value


class _Record:
    """Gives for each level what `at` first gave. A long record is on disk, to bound the memory."""

    def __init__(self, at: Callable[[int], np.ndarray]) -> None:
        self._at, self._places = at, dict[int, tuple[int, int]]()
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def __call__(self, level: int) -> np.ndarray:
        if level not in self._places:
            values = self._at(level)
            self._places[level] = self._file.seek(0, 2), self._file.write(values.tobytes())
            return values
        start, size = self._places[level]
        self._file.seek(start)
        return np.frombuffer(self._file.read(size))[None]
