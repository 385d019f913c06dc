"""Trial points of an optimiser, and the warm starts that they leave in layers.

A nonlinear PDE can have several solutions, and a step that is too long may land on another. So a
layer must not go on from a point that the optimiser has rejected.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any, Protocol

import torch
from torch import nn
from torch.optim.optimizer import register_optimizer_step_pre_hook


class WarmStarted(Protocol):
    def bookmark(self) -> Callable[[], None]:
        """A function after which the next solve starts as it would now."""


_open: ContextVar[tuple["Trial", ...]] = ContextVar("trials", default=())


class Trial:
    """A context that notes the warm starts before and after it. An error rejects it."""

    def __init__(self) -> None:
        self.before: dict[WarmStarted, Callable[[], None]] = {}
        self._after: list[Callable[[], None]] = []

    def __enter__(self) -> "Trial":
        self._token = _open.set((*_open.get(), self))
        return self

    def __exit__(self, kind: type | None, *error: object) -> None:
        _open.reset(self._token)
        self._after = [layer.bookmark() for layer in self.before]
        if kind is not None:
            self.reject()

    def reject(self) -> None:
        for go_back in self.before.values():
            go_back()

    def accept(self) -> None:
        for go_back in self._after:
            go_back()


def note_warm_start(layer: WarmStarted) -> None:
    """A layer calls this before it changes its warm start."""
    for trial in _open.get():
        if layer not in trial.before:
            trial.before[layer] = layer.bookmark()


@register_optimizer_step_pre_hook
def _follow_line_search(optimizer: Any, args: tuple, kwargs: dict) -> tuple[tuple, dict] | None:
    """Torch's line search does not say what it rejects, but it goes on from its lowest point."""
    searches = isinstance(optimizer, torch.optim.LBFGS)
    if not (searches and optimizer.param_groups[0]["line_search_fn"]):
        return None
    closure, least = kwargs.get("closure") or args[1], math.inf

    def evaluate() -> Any:
        nonlocal least
        with Trial() as trial:
            loss = closure()
        if not (value := torch.as_tensor(loss).item()) < least:
            trial.reject()
        least = min(least, value)
        return loss

    return args[:1], {"closure": evaluate}


@contextmanager
def cold_start(layer: nn.Module, keep: bool = True) -> Iterator[None]:
    """Newton's method starts from its guess. `keep` gives the layer its memory back afterwards.

    A layer starts each row from the last solution in that row. If that was another experiment's,
    it could lead to another branch of solutions.
    """
    modules: list[Any] = [module for module in layer.modules() if hasattr(module, "cold_start")]
    with ExitStack() as stack:
        for module in modules:
            stack.enter_context(module.cold_start(keep))
        yield
