"""A record of a module's attributes, which can be put back for a backward pass."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

# Torch's own tables. Parameters and buffers are passed to the module as arguments.
_TABLES = vars(nn.Module()).keys() - {"training", "_modules"}
_ABSENT = object()


class Attributes:
    """Those of a module and its children, with copies of containers, arrays and constant tensors.

    Any other object is kept as it is, so a change inside one goes unseen.
    """

    def __init__(self, module: nn.Module) -> None:
        self._kept = [
            (vars(part), {name: _copy(vars(part)[name]) for name in vars(part).keys() - _TABLES})
            for part in module.modules()
        ]
        self._outputs: set[tuple[int, str]] = set()

    def changed(self) -> list[tuple[int, str]]:
        """Each attribute that is no longer as recorded: its module's number, and its name."""
        return [
            (number, name)
            for number, (now, kept) in enumerate(self._kept)
            for name in (now.keys() - _TABLES) | kept.keys()
            if (number, name) not in self._outputs
            and not _same(now.get(name, _ABSENT), kept.get(name, _ABSENT))
        ]

    def ignore(self, outputs: list[tuple[int, str]]) -> None:
        """Leaves out what the module writes as it runs, such as a counter or a cache."""
        self._outputs.update(outputs)

    @contextmanager
    def restored(self) -> Iterator[None]:
        present = {(n, name): self._kept[n][0].get(name, _ABSENT) for n, name in self.changed()}
        try:
            for number, name in present:
                self._set(number, name, self._kept[number][1].get(name, _ABSENT))
            yield
        finally:
            for (number, name), value in present.items():
                self._set(number, name, value)

    def _set(self, number: int, name: str, value: Any) -> None:
        now = self._kept[number][0]
        if value is _ABSENT:
            now.pop(name, None)
        else:
            now[name] = value


def _copy(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_copy, value))
    if type(value) is dict:
        return {key: _copy(item) for key, item in value.items()}
    if isinstance(value, Tensor) and value.layout == torch.strided and not value.requires_grad:
        return value.clone()
    return value.copy() if isinstance(value, np.ndarray | set) else value


def _same(a: Any, b: Any) -> bool:
    if a is b or type(a) is not type(b):
        return a is b
    if type(a) in (list, tuple):
        return len(a) == len(b) and all(map(_same, a, b))
    if type(a) is dict:
        return list(a) == list(b) and all(map(_same, a.values(), b.values()))
    if isinstance(a, Tensor) and a.layout == b.layout == torch.strided:
        a, b = a.cpu(), b.cpu()
        return a.shape == b.shape and bool(((a == b) | (a.isnan() & b.isnan())).all())
    if isinstance(a, np.ndarray):
        return a.shape == b.shape and a.tobytes() == b.tobytes()
    return isinstance(a, int | float | complex | str | set | np.generic) and a == b
