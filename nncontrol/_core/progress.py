"""How far the long loops of a step have come, as a line on the console."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sized
from contextvars import ContextVar
from typing import Any, TypeVar

from tqdm import tqdm

T = TypeVar("T")
# The seconds until the first update, and between the later ones. A log file needs far fewer.
IN_A_TERMINAL, IN_A_FILE = (1.0, 0.2), (5.0, 15.0)

_status: ContextVar["Status | None"] = ContextVar("status", default=None)


def counted(items: Iterable[T], what: str, total: int | None = None) -> Iterable[T]:
    """The items of a loop that may take long. `what` names them in the plural: "time steps".

    `total` is by default their length, if they have one. 0 is for a loop that ends when it likes.
    """
    if (status := _status.get()) is None:
        return items
    total = len(items) if total is None and isinstance(items, Sized) else total
    return status.count(items, what, total)


class Status:
    """A context in which the `counted` loops show under a title, once they have taken a while.

    `check` is called as often as a terminal is updated, and may raise to end the work.
    """

    def __init__(self, title: str, visible: bool, check: Callable[[], None] | None = None) -> None:
        self._title, self._visible, self._check = title, visible, check
        self._loops: dict[object, tuple[str, int, int | None]] = {}
        self._line: Any = None

    def __enter__(self) -> None:
        self._token, self._began = _status.set(self), time.monotonic()
        self._due, self._logged = self._began + IN_A_TERMINAL[0], self._began + IN_A_FILE[0]

    def __exit__(self, *error: object) -> None:
        _status.reset(self._token)
        if self._line is not None:
            self._line.close()

    def count(self, items: Iterable[T], what: str, total: int | None) -> Iterator[T]:
        key = object()
        try:
            for done, item in enumerate(items):
                self._loops[key] = what, done, total
                if time.monotonic() >= self._due:
                    self._update()
                yield item
        finally:
            self._loops.pop(key, None)

    def _update(self) -> None:
        now = time.monotonic()
        self._due = now + IN_A_TERMINAL[1]
        if self._check is not None:
            self._check()
        if not self._visible:
            return
        loops = (f"{what} {n}" + f"/{of}" * bool(of) for what, n, of in self._loops.values())
        text = f"{self._title} [{tqdm.format_interval(now - self._began)}]: {', '.join(loops)}"
        # A notebook or Rich stands in for the stream, and cannot draw a line again.
        if (stream := sys.stderr) is sys.__stderr__ and stream and stream.isatty():
            if self._line is None:
                self._line = tqdm(bar_format="{desc}", leave=False, dynamic_ncols=True)
            self._line.set_description_str(text)
        elif now >= self._logged:
            self._logged = now + IN_A_FILE[1]
            tqdm.write(text, file=sys.stderr)
