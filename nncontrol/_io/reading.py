"""Lets a run learn which meshes and tables its problem reads."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

T = TypeVar("T")
Listener = Callable[[Any, Any], None]  # It is given the arguments of `announce`.
_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


def announce(content: T, path: Any) -> T:
    """Passes on what a reader made of `path`. None says that a file is being opened."""
    if (listener := _listener.get()) is not None:
        listener(content, path)
    return content


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
