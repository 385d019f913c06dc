"""Locks that a forked process never finds held by a thread that it does not have."""

import os
import threading
import weakref
from typing import Any

# Each thread holds a gate of its own around all its locks, and a fork waits for every gate.
_own = threading.local()
_gates: weakref.WeakSet[Any] = weakref.WeakSet()
_registry = threading.RLock()
_closed: list[Any] = []


class Lock:
    """A reentrant lock for `with`. A fork waits until no other thread holds one."""

    def __init__(self) -> None:
        self._lock = threading.RLock()

    def __enter__(self) -> None:
        if not hasattr(_own, "gate"):
            with _registry:
                _own.gate = threading.RLock()
                _gates.add(_own.gate)
        _own.gate.acquire()
        try:
            self._lock.acquire()
        except BaseException:
            _own.gate.release()
            raise

    def __exit__(self, *error: object) -> None:
        self._lock.release()
        _own.gate.release()


def _close_gates() -> None:
    _registry.acquire()
    for gate in list(_gates):
        gate.acquire()
        _closed.append(gate)


def _open_gates() -> None:
    while _closed:
        _closed.pop().release()
    _registry.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_close_gates, after_in_parent=_open_gates, after_in_child=_open_gates
    )
