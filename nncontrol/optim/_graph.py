"""What the nodes of an autograd graph declare about themselves. See `_core/structure.py`."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.autograd.graph import get_gradient_edge


class Graph:
    """All that leads to some outputs. A custom node that declares no work has `unknown` work.

    Attributes:
        work: The DoFs that a pass through it solves for.
        readings: For each tensor, the last nodes that offer their Jacobian by it, each with the
            number of that input.
        work_before, work_after: The work that lies behind those inputs, and all other but theirs.
    """

    def __init__(self, outputs: Sequence[Tensor], unknown: float) -> None:
        self._roots = [get_gradient_edge(y).node for y in outputs if y.requires_grad]
        self._unknown, self._nodes = unknown, _reach(self._roots, {})
        self.work = sum(map(self._work, self._nodes))

    @cached_property
    def _offers(self) -> dict[Any, list[int]]:
        offers = {node: node.next_functions for node in self._nodes if hasattr(node, "readings")}
        return {
            node: [i for i, (x, _) in enumerate(edges) if x and node.readings.cost(i) < math.inf]
            for node, edges in offers.items()
        }

    @cached_property
    def _near(self) -> dict[Any, None]:
        return _reach(self._roots, self._offers)

    @cached_property
    def readings(self) -> dict[Tensor, list[tuple[Any, int]]]:
        found: dict[Tensor, list[tuple[Any, int]]] = {}
        for node in self._near:
            for i in self._offers.get(node, ()):
                found.setdefault(node.saved_tensors[i], []).append((node, i))
        return found

    @property
    def work_before(self) -> float:
        return sum(self._work(node) for node in self._nodes if node not in self._near)

    @property
    def work_after(self) -> float:
        return sum(self._work(node) for node in self._near if not self._offers.get(node))

    def bypasses(self, x: Tensor) -> bool:
        """Whether a tensor also reaches the outputs in another way than by the `readings`."""
        return get_gradient_edge(x).node in self._near

    @contextmanager
    def closed(self) -> Iterator[None]:
        """Within it, gradients take only those other ways."""
        try:
            for node, inputs in self._offers.items():
                node.closed = inputs
            yield
        finally:
            for node in self._offers:
                node.closed = ()

    def _work(self, node: Any) -> float:
        return getattr(node, "work", self._unknown * isinstance(node, BackwardCFunction))


def _reach(roots: list[Any], closed: Mapping[Any, list[int]]) -> dict[Any, None]:
    """The nodes behind these, in an order that is the same in every run."""
    found, waiting = dict.fromkeys(roots), [*roots]
    while waiting:
        node = waiting.pop()
        for i, (earlier, _) in enumerate(node.next_functions):
            if earlier is not None and earlier not in found and i not in closed.get(node, ()):
                found[earlier] = None
                waiting.append(earlier)
    return found
