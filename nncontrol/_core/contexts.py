"""How a context variable, or the random generators, are given a value for a while."""

import random
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import numpy as np
import torch

T = TypeVar("T")


@contextmanager
def setting(variable: ContextVar[T], value: T) -> Iterator[T]:
    token = variable.set(value)
    try:
        yield value
    finally:
        variable.reset(token)


def random_state() -> tuple[Any, ...]:
    """That of Python's, NumPy's and torch's global generators."""
    return random.getstate(), np.random.get_state(), torch.get_rng_state()


@contextmanager
def random_state_kept(start: tuple[Any, ...] | None = None) -> Iterator[None]:
    """What is seeded or drawn meanwhile does not change the random numbers that follow."""
    before = random_state()
    try:
        _set_random_state(*start or before)
        yield
    finally:
        _set_random_state(*before)


def _set_random_state(of_python: Any, of_numpy: Any, of_torch: Any) -> None:
    random.setstate(of_python)
    np.random.set_state(of_numpy)
    torch.set_rng_state(of_torch)
