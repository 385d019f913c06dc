"""Lets a run learn which meshes and tables its problem reads."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

T = TypeVar("T")
Listener = Callable[[Any, Any, Any], None]  # It is given the arguments of `announce`.
_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


def announce(content: T, path: Any, tags: Any = None) -> T:
    """Passes on what a reader made of `path`, and of any further files of `tags`."""
    if (listener := _listener.get()) is not None:
        listener(content, path, tags)
    return content


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
