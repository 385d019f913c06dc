"""Lets a run learn which meshes and tables its problem reads."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, TypeVar

T = TypeVar("T")
LISTENER: ContextVar[Callable[[Any, Any], None] | None] = ContextVar("listener", default=None)


def announce(content: T, path: Any) -> T:
    """Tells the listener what a reader made of `path`. None says that a file is being opened."""
    if (listener := LISTENER.get()) is not None:
        listener(content, path)
    return content
