"""What a tensor was computed from."""

from collections.abc import Iterator
from typing import Any

from torch import Tensor


def nodes(value: Tensor, stop: str | None = None) -> Iterator[Any]:
    """The operations that led to `value`, up to any node that is marked `stop`."""
    seen, stack = set(), list[Any]([value.grad_fn])
    while stack:
        if (node := stack.pop()) is not None and node not in seen and stop not in node.metadata:
            seen.add(node)
            stack += [source for source, _ in node.next_functions]
            yield node


def leaves(value: Tensor, stop: str | None = None) -> Iterator[Tensor]:
    """The tensors that `value` was computed from, but not by way of a node marked `stop`."""
    yield value
    yield from (node.variable for node in nodes(value, stop) if hasattr(node, "variable"))
