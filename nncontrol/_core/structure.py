"""What controls and layers declare to Gauss-Newton: within two contexts, and on autograd's nodes.

A node's `work` is the number of DoFs that a pass through it solves for. A layer's node also has
`read`, which gives readings of its state. The node of those has `readings`, with the `cost` and the
`columns` of their Jacobian by each input. It saves its inputs and then its output, and passes no
gradient to the inputs that are `closed`.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from scipy.sparse import csr_matrix
from torch import Tensor

from nncontrol._core.contexts import setting
from nncontrol._core.parts import from_parts, on_parts, places_of_parts
from nncontrol._core.torch_adapter import is_transformed, version

T = TypeVar("T")


class Jacobian(NamedTuple):
    """The derivative of ``output`` in some ``parameters``.

    ``add_to`` adds it to an array for each parameter, ``(parameter.numel(), output.numel())``.
    """

    output: Tensor
    parameters: set[Tensor]
    add_to: Callable[[Mapping[Tensor, Tensor]], None]


class Sensors(NamedTuple):
    """Reading i applies row i of `in_space` (n, dim) and of `in_time` (n, levels) to a state.

    Each member of a batch has all n readings, or those in its row of `own`. If they are `paired`,
    they are the parts of readings that are linear over the complex numbers.
    """

    in_space: csr_matrix
    in_time: csr_matrix | None = None
    own: np.ndarray | None = None
    paired: bool = False

    @property
    def width(self) -> int:
        """The number of readings of each member."""
        return self.in_space.shape[0] if self.own is None else self.own.shape[1]

    def of_parts(self) -> "Sensors":
        """For a complex state, which has no times."""
        own = None if self.own is None else places_of_parts(self.own)
        return Sensors(on_parts(self.in_space), None, own, True)

    def matrix(self, batch: int, size: int) -> csr_matrix:
        """From the states of a batch, each of this size, to their readings, all end to end."""
        rows = np.tile(np.arange(self.width), batch) if self.own is None else self.own.ravel()
        readings = np.arange(len(rows))
        starts, shares = readings // self.width * size, np.ones(len(rows))
        if self.in_time is not None:
            levels = self.in_time[rows].tocoo()
            readings, shares = levels.row, levels.data
            starts = starts[readings] + levels.col.astype(np.int64) * self.in_space.shape[1]
        terms = self.in_space[rows[readings]].tocoo()
        places = readings[terms.row], starts[terms.row] + terms.col
        return csr_matrix((shares[terms.row] * terms.data, places), (len(rows), batch * size))


JACOBIANS: ContextVar[list[Jacobian] | None] = ContextVar("jacobians", default=None)
_PARTIALS: ContextVar[list[tuple[Tensor, Tensor]] | None] = ContextVar("partials", default=None)


@contextmanager
def declared_jacobians() -> Iterator[list[Jacobian]]:
    """Lists the Jacobians that controls offer for the values that they compute meanwhile."""
    with setting(JACOBIANS, declared := list[Jacobian]()):
        yield declared


def complex_state(parts: Tensor) -> Tensor:
    """It remembers the tensor that its layer gave, for `reader_of`."""
    state = from_parts(parts)
    vars(state)["parts"] = parts
    return state


def reader_of(state: Tensor, axes: int | None = None) -> Callable[[Sensors], Tensor] | None:
    """While Jacobians are asked for, the `read` of a layer's state that has not been changed.

    A member of its batch must have this many `axes`.
    """
    if JACOBIANS.get() is None or not torch.is_grad_enabled() or is_transformed():
        return None
    if hasattr(state, "parts") and not version(state) and (read := reader_of(state.parts, axes)):
        return lambda sensors: from_parts(read(sensors.of_parts()))
    node: Any = state.grad_fn if type(state) is Tensor and not version(state) else None
    fits = hasattr(node, "read") and axes in (None, node.state_axes)
    return partial(node.read, node) if fits else None


@contextmanager
def declared_partials() -> Iterator[list[tuple[Tensor, Tensor]]]:
    """A backward pass ends at the first layers that it meets. Lists their inputs and gradients."""
    declared: list[tuple[Tensor, Tensor]] = []
    # Other threads would lack this context.
    with setting(_PARTIALS, declared), torch.autograd.set_multithreading_enabled(False):
        yield declared


def undeclared(function: Callable[..., T], *arguments: Any, **options: Any) -> T:
    """The function's result. Backward passes within it, as through a layer's policy, are whole."""
    with setting(_PARTIALS, None):
        return function(*arguments, **options)


def pass_back(value: Tensor, gradient: Tensor | None) -> Tensor | None:
    """What a layer's `backward` returns for an input that Gauss-Newton is to linearise."""
    if gradient is None or (declared := _PARTIALS.get()) is None:
        return gradient
    declared.append((value, gradient))
    return None
