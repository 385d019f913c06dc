"""One call of a layer, and the way between its tensors and the arrays that NumPy works on."""

import atexit
import math
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from nncontrol.fem._forms.laws.weights import Weights
from nncontrol.fem._forms.variables import Directions

Shape = tuple[int, ...]


class Linearization(Protocol):
    """One evaluation of f, owning all that its derivatives need. Arrays are (batch, size, k).

    If `jvp` refuses outputs that a Hessian product may not use, a `push_to_pull` serves that.
    """

    @property
    def value(self) -> np.ndarray: ...
    def members(self) -> Iterable[np.ndarray]: ...  # Each `z` at which a form was evaluated.
    def jvp(self, tangents: Directions, k: int) -> np.ndarray: ...
    def vjp(self, weights: np.ndarray, wanted: Sequence[int]) -> Directions: ...
    def hvp(
        self, weight: np.ndarray, tangents: Directions, wanted: Sequence[int], k: int
    ) -> Directions: ...


@dataclass(eq=False)
class Call:
    """One call of a layer. `evaluate` takes (batch, size) arrays, and must not keep them."""

    evaluate: Callable[[int, list[np.ndarray]], Linearization]
    batch: int
    batched: list[bool]
    input_shapes: list[Shape]
    output_shape: Shape
    device: torch.device
    lock: AbstractContextManager  # The layer's, to be held while the result is made or used.
    modules: Sequence[Weights] = ()  # Its laws and policies.
    # The autograd nodes of those of its pushes that are part of a Hessian product.
    hessian_pushes: weakref.WeakSet = field(default_factory=weakref.WeakSet, init=False)
    _result: Linearization | None = field(default=None, init=False)
    _members: dict[int, "Call"] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        _calls.add(self)

    def at(self, inputs: Sequence[Tensor]) -> Linearization:
        with self.lock:
            if self._result is None:
                arrays = [self.columns(x, i, ())[:, :, 0] for i, x in enumerate(inputs)]
                with ExitStack() as stack:
                    for module in self.modules:
                        stack.enter_context(module.running())
                    self._result = self.evaluate(self.batch, arrays)
            return self._result

    def revisited(self) -> AbstractContextManager:
        """To be held while the result is used: the user's modules are as they were for it."""
        return self._restored() if self.modules else self.lock

    @contextmanager
    def _restored(self) -> Iterator[None]:
        with self.lock, ExitStack() as stack:
            for module in self.modules:
                stack.enter_context(module.as_called())
            yield

    def member(self, b: int) -> "Call":
        """The call for slice b of a vmap over the inputs.

        It is kept, since solving again for a derivative could meet other `.values`, or end on
        another branch.
        """
        if b not in self._members:
            self._members[b] = replace(self)
        return self._members[b]

    def shape(self, i: int | None) -> Shape:
        """The shape of input i, or of the output for None."""
        return self.output_shape if i is None else self.input_shapes[i]

    def columns(self, tensor: Tensor, i: int | None, lead: Shape) -> np.ndarray:
        """From (*lead, *shape) to (batch, size, k)."""
        shared = i is not None and not self.batched[i] and self.batch > 1
        # Torch lets a tangent be float32 where its primal is float64, and C would not notice.
        array = tensor.numpy(force=True).astype(np.float64, copy=False)
        array = array.reshape(math.prod(lead), 1 if shared else self.batch, -1).transpose(1, 2, 0)
        return np.broadcast_to(array, (self.batch, *array.shape[1:])) if shared else array

    def tensor(self, array: np.ndarray, i: int | None, lead: Shape, device: torch.device) -> Tensor:
        """The transpose of `columns`."""
        if i is not None and not self.batched[i] and self.batch > 1:
            array = array.sum(axis=0, keepdims=True)
        array = array.transpose(2, 0, 1).copy().reshape(lead + self.shape(i))
        return torch.from_numpy(array).to(device)


_calls: weakref.WeakSet[Call] = weakref.WeakSet()


@atexit.register
def _release() -> None:
    """Torch never frees a graph that lives until exit, and Basix would print that as a leak."""
    for call in list(_calls):
        vars(call).clear()
