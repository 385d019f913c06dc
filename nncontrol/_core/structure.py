"""What controls and layers declare to Gauss-Newton, within the two contexts in which it asks."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from nncontrol._core.contexts import setting

T = TypeVar("T")


class Jacobian(NamedTuple):
    """The derivative of ``output`` in some ``parameters``.

    ``add_to`` adds it to an array for each parameter, ``(parameter.numel(), output.numel())``.
    """

    output: Tensor
    parameters: set[Tensor]
    add_to: Callable[[Mapping[Tensor, Tensor]], None]


JACOBIANS: ContextVar[list[Jacobian] | None] = ContextVar("jacobians", default=None)
_PARTIALS: ContextVar[list[tuple[Tensor, Tensor]] | None] = ContextVar("partials", default=None)


@contextmanager
def declared_jacobians() -> Iterator[list[Jacobian]]:
    """Lists the Jacobians that controls offer for the values that they compute meanwhile."""
    with setting(JACOBIANS, declared := list[Jacobian]()):
        yield declared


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
