"""A record of a module's attributes, which can be put back for a backward pass."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

# Torch's own tables, but for the children. Parameters and buffers are passed as arguments.
_TABLES = {name for name, value in vars(nn.Sequential(nn.Identity())).items() if not value}
_ABSENT = object()


class Attributes:
    """Those of a module and its children, with copies of containers, arrays and constant tensors.

    Any other object is kept as it is, so a change inside one goes unseen.
    """

    def __init__(self, module: nn.Module) -> None:
        self._now = [vars(part) for part in module.modules()]
        self._kept = [
            {name: _copy(own[name]) for name in own.keys() - _TABLES} for own in self._now
        ]
        self._ignored = [set(_TABLES) for _ in self._now]

    def changed(self) -> list[tuple[int, str]]:
        """Each attribute that is no longer as recorded: its module's number, and its name."""
        return [
            (n, name)
            for n, (now, kept) in enumerate(zip(self._now, self._kept, strict=True))
            for name in {*now, *kept} - self._ignored[n]
            if not _same(now.get(name, _ABSENT), kept.get(name, _ABSENT))
        ]

    def ignore_changes(self) -> None:
        """Leaves out what the module writes as it runs, such as a counter or a cache."""
        for n, name in self.changed():
            if name != "training":
                self._ignored[n].add(name)

    @contextmanager
    def restored(self) -> Iterator[None]:
        present = {(n, name): self._now[n].get(name, _ABSENT) for n, name in self.changed()}
        try:
            for n, name in present:
                _set(self._now[n], name, self._kept[n].get(name, _ABSENT))
            yield
        finally:
            for (n, name), value in present.items():
                _set(self._now[n], name, value)


def _set(attributes: dict[str, Any], name: str, value: Any) -> None:
    if value is _ABSENT:
        attributes.pop(name, None)
    else:
        attributes[name] = value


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
        return a.shape == b.shape and (a.equal(b) or bool((a.eq(b) | a.isnan() & b.isnan()).all()))
    if isinstance(a, np.ndarray):
        return a.shape == b.shape and a.tobytes() == b.tobytes()
    return isinstance(a, int | float | complex | str | set | np.generic) and a == b
