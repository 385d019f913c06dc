"""One call of a layer, and the way between its tensors and the arrays that NumPy works on."""

import atexit
import math
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, Protocol

import numpy as np
import torch
from scipy.sparse import identity, kron
from torch import Tensor

from nncontrol._core.errors import SolveError
from nncontrol._core.progress import counted
from nncontrol._core.structure import Sensors
from nncontrol.fem._forms.laws.weights import Weights
from nncontrol.fem._forms.variables import Directions
from nncontrol.fem._layers.pieces import Footprint, Joined, plan
from nncontrol.fem._layers.readings import Readings
from nncontrol.fem._solve.members import Piece, blame, blamed

Shape = tuple[int, ...]


class Linearization(Protocol):
    """One evaluation of f, owning all that its derivatives need. Arrays are (batch, size, k).

    If `jvp` refuses outputs that a Hessian product may not use, a `lenient_jvp` serves that.
    """

    @property
    def value(self) -> np.ndarray: ...
    @property
    def z(self) -> Iterable[np.ndarray]: ...  # Each point at which a form was evaluated.
    def jvp(self, tangents: Directions, k: int) -> np.ndarray: ...
    def vjp(self, weights: np.ndarray, wanted: Sequence[int]) -> Directions: ...
    def hvp(
        self, weight: np.ndarray, tangents: Directions, wanted: Sequence[int], k: int
    ) -> Directions: ...


@dataclass(eq=False)
class Call:
    """`evaluate` takes a number of members, each input's (members, size) array, and their `Piece`.

    It must not keep the arrays. The piece is None if the batch is solved as a whole.
    """

    evaluate: Callable[[int, list[np.ndarray], Piece | None], Linearization]
    batch: int
    shared: set[int]  # The inputs that all members of a batch have in common.
    input_shapes: list[Shape]
    output_shape: Shape
    device: torch.device
    lock: AbstractContextManager
    modules: Sequence[Weights]  # The layer's laws and policies.
    work: int  # The DoFs that it solves for.
    state_axes: int  # Of one member's output, if sensors can read that; else 0.
    footprint: Callable[[], Footprint]
    differentiable: bool  # If not, a batch keeps only its values.
    together: float  # How many members in a row may be solved at once.
    attempt: bool  # Whether a member that fails is NaN, rather than an error.
    sensors: Sensors | None = None  # If given, the result is their readings.

    def __post_init__(self) -> None:
        # The autograd nodes of those of its jvps that are part of a Hessian product.
        self.hessian_jvps: weakref.WeakSet = weakref.WeakSet()
        self.result: Linearization | None = None
        _calls.add(self)

    def at(self, inputs: Sequence[Tensor]) -> Linearization:
        if self.result is None:
            with self.holding(Weights.running):
                arrays = [self.array(x, i, ())[:, :, 0] for i, x in enumerate(inputs)]
                whole = (self.differentiable or self.batch == 1) and self.batch <= self.together
                try:
                    if whole and not self.attempt:
                        self.result = self._read(self.evaluate(self.batch, arrays, None))
                    else:
                        self.result = self._in_pieces(arrays)
                except SolveError as error:
                    if (member := blamed(error)) is not None and self.batch > 1:
                        error.args = (f"Member {member} of the batch, counted from 0: {error}",)
                    raise
        return self.result

    def _in_pieces(self, arrays: list[np.ndarray]) -> Joined:
        joined = Joined(self.batch, math.prod(self.output_shape) // self.batch, self._sizes)
        step, waiting = int(min(self.together, self.batch)), list[Any]()
        for members in (range(start, start + step) for start in range(0, self.batch, step)):
            if self.differentiable:
                waiting.append([*members])
            else:
                waiting += plan(members, arrays, self.footprint(), joined.value.nbytes)
        piece = Piece([], self.batch, self.differentiable, {}, [])
        for own in counted(waiting, "pieces of the batch", 0):  # It grows with each failure.
            given = [x[own] for x in arrays]
            try:
                result = self._read(self.evaluate(len(own), given, piece._replace(members=own)))
            except SolveError as error:
                place = blamed(error)
                failed = own[0] if len(own) == 1 else None if place is None else own[place]
                if not self.attempt:
                    blame(error, failed)
                    raise
                waiting += [[b] for b in own if b != failed]
            else:
                joined.value[own] = result.value
                joined.pieces += [(own, result)] * self.differentiable
                del result  # Its factors make room for the next.
        for finish in piece.at_end:
            finish()
        return joined

    @property
    def _sizes(self) -> list[int]:
        """Of one member's inputs."""
        shapes = enumerate(self.input_shapes)
        return [math.prod(shape) // (1 if i in self.shared else self.batch) for i, shape in shapes]

    def _read(self, result: Linearization) -> Linearization:
        if self.sensors is None:
            return result
        shared = self.shared if self.batch > 1 else range(len(self.input_shapes))
        work = self.work * len(result.value) / self.batch
        return Readings(result, self.sensors, self._sizes, shared, work)

    def holding(self, context: Callable[[Weights], Any]) -> AbstractContextManager:
        """For a `with` around the making or the use of the result: the lock, and each module."""
        if not self.modules:
            return self.lock
        with ExitStack() as stack:
            stack.enter_context(self.lock)
            for module in self.modules:
                stack.enter_context(context(module))
            return stack.pop_all()

    def folded(self, count: int) -> "Call":
        """The call for a vmap over the inputs, whose batch has this one's `count` times over.

        No input is shared, since each slice has its own gradients. The call is kept, since solving
        again could meet other `.values`, or end on another branch.
        """
        if "_folded" not in vars(self):
            batch = count * self.batch
            self._folded = replace(
                self,
                batch=batch,
                shared=set(),
                input_shapes=[(batch, size) for size in self._sizes],
                output_shape=(batch, math.prod(self.output_shape) // self.batch),
                work=count * self.work,
                state_axes=0,
            )
        return self._folded

    def reading(self, sensors: Sensors) -> "Call":
        """The call that gives the (..., n) readings of this one's states.

        Sensors that have no times read each of a stepper's levels.
        """
        if self.state_axes == 2 and sensors.in_time is None:
            levels, each = self.output_shape[-2], np.ones((sensors.width, 1))
            in_space = kron(np.ones((levels, 1)), sensors.in_space, "csr")
            sensors = Sensors(in_space, kron(identity(levels), each, "csr"))
        shape = *self.output_shape[: -self.state_axes], sensors.width
        call = replace(self, sensors=sensors, output_shape=shape, state_axes=0)
        call.result = self.result and call._read(self.result)
        return call

    def cost(self, i: int) -> float:
        """For a call that is `reading`: that of its `columns`, which need a shared input."""
        readings: Any = self.result
        with self.lock:
            return readings.cost(i) if i in readings.shared else math.inf

    def columns(self, i: int, width: int) -> Iterator[Tensor]:
        """Its Jacobian by input i, transposed, in blocks of `width` rows."""
        readings: Any = self.result
        with self.holding(Weights.as_called):  # The later blocks need no solve and no form.
            first = next(blocks := readings.columns(i, width))
        return (torch.from_numpy(b.reshape(len(b), -1)) for b in chain([first], blocks))

    def shape(self, i: int | None) -> Shape:
        """The shape of input i, or of the output for None."""
        return self.output_shape if i is None else self.input_shapes[i]

    def array(self, tensor: Tensor, i: int | None, lead: Shape) -> np.ndarray:
        """From (*lead, *shape) to (batch, size, k)."""
        shared = i in self.shared
        # Torch lets a tangent be float32 where its primal is float64, and C would not notice.
        array = tensor.numpy(force=True).astype(np.float64, copy=False)
        array = array.reshape(math.prod(lead), 1 if shared else self.batch, -1).transpose(1, 2, 0)
        return np.broadcast_to(array, (self.batch, *array.shape[1:])) if shared else array

    def tensor(self, array: np.ndarray, i: int | None, lead: Shape, device: torch.device) -> Tensor:
        """The transpose of `array`."""
        array = array.sum(axis=0, keepdims=True) if i in self.shared else array
        array = array.transpose(2, 0, 1).copy().reshape(lead + self.shape(i))
        return torch.from_numpy(array).to(device)


_calls: weakref.WeakSet[Call] = weakref.WeakSet()


@atexit.register
def _release() -> None:
    """Torch never frees a graph that lives until exit, and Basix would print that as a leak."""
    for call in list(_calls):
        vars(call).clear()
