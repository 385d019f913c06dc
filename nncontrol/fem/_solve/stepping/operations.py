"""The operations that make up a trajectory. Each reads some arrays by key, and writes others.

A key is a variable's number, or else a label of what has no place in `z`. Values are (batch, size),
and tangents and weights (batch, size, k). One that is missing is zero. In place, `forward` takes
the tangents through an operation, `backward` the weights, and `second_order` also their changes.
"""

from collections.abc import Callable, Collection
from functools import partial
from typing import Any

import numpy as np

from nncontrol.fem._forms.form import Form
from nncontrol.fem._forms.symbolic import Symbol
from nncontrol.fem._forms.variables import describe
from nncontrol.fem._solve.equation import Solution
from nncontrol.fem._solve.members import each_member, not_finite

Key = Any
Arrays = dict[Key, np.ndarray]


class Linear(list[tuple[Key, Key, Any]]):
    """Each target is a sum of terms: (target, source, factor), with a number or a `LinearMap`."""

    def value(self, values: Arrays, some: bool = False) -> Arrays:
        """With `some`, the values that are missing are zero."""
        sums: Arrays = {}
        for target, source, factor in self:
            if not some or source in values:
                x = values[source] if factor == 1 else factor * values[source]
                sums[target] = sums[target] + x if target in sums else x
        return sums

    def forward(self, now: Arrays, k: int) -> None:
        now.update(self.value(now, some=True))

    def backward(self, now: Arrays, wanted: Any = None) -> None:
        weights = {target: now.pop(target) for target, _, _ in self if target in now}
        for target, source, factor in self:
            if (x := weights.get(target)) is not None:
                x = x if factor == 1 else getattr(factor, "T", factor) * x
                now[source] = now[source] + x if source in now else x

    def second_order(self, weights: Arrays, changes: Arrays, *_: Any) -> None:
        self.backward(weights)
        self.backward(changes)


class Operation:
    """A function of the keys `reads`, written to `key`. Its products are as a `Form`'s."""

    key: Key
    reads: Collection[Key]
    jvp: Callable
    vjp: Callable
    hvp: Callable

    def forward(self, now: Arrays, k: int) -> tuple[Arrays, np.ndarray]:
        """Returns the tangents that go in and come out, which `second_order` takes as `moves`."""
        tangents = {key: now[key] for key in self.reads if key in now}
        now[self.key] = self.jvp(tangents, k)
        return tangents, now[self.key]

    def backward(self, now: Arrays, wanted: set[int]) -> None:
        if self.key in now:
            add(now, self.vjp(now.pop(self.key), [*wanted.intersection(self.reads)]))

    def second_order(
        self, weights: Arrays, changes: Arrays, moves: tuple, carried: set, wanted: set
    ) -> None:
        """Takes the weights back to what is `carried`, and their changes to what is `wanted`."""
        self.backward(changes, wanted)
        if self.key in weights:
            own = [*wanted.intersection(self.reads)]
            add(changes, self.hvp(weights[self.key], moves[0], own, moves[1].shape[2]))
        self.backward(weights, carried)


class Solve(Operation):
    """The unknown, as a function of the equation's other variables."""

    def __init__(self, solution: Solution) -> None:
        self.key, self.reads = solution.equation.unknown, solution.equation.used
        self.solution, self.jvp, self.vjp = solution, solution.jvp, solution.vjp

    def second_order(
        self, weights: Arrays, changes: Arrays, moves: tuple, carried: set, wanted: set
    ) -> None:
        """With two adjoint solves, where the terms one by one would take four."""
        if self.key in weights:
            u, solution, (tangents, du) = self.key, self.solution, moves
            first, second = ([*keys.intersection(self.reads)] for keys in (carried, wanted))
            multiplier, change = solution.adjoint(weight := weights.pop(u)), changes.pop(u, 0.0)
            add(weights, solution.vjp(weight, first, multiplier))
            add(changes, solution.second_order(multiplier, tangents | {u: du}, second, change))


class Update(Operation):
    """The values of a history's `form` at a solved `z`. `owners` has whose each is, at a point."""

    def __init__(self, key: Key, reads: set[int], form: Form, owners: list[Symbol], z: np.ndarray):
        self.key, self.reads, self._form, self._owners, self._z = key, reads, form, owners, z
        self.jvp, self.vjp, self.hvp = (partial(f, z) for f in (form.jvp, form.vjp, form.hvp))

    def value(self, values: Arrays) -> Arrays:
        new = np.array(each_member(lambda b: self._form.value(self._z[b]), self._z))
        if not (finite := np.isfinite(new)).all():
            raise not_finite(
                new,
                f"The update of the {describe(self._owners[finite.argmin() % len(self._owners)])} "
                "gives NaN or infinity. Check it for a log, root or division that fails for these "
                "inputs.",
            )
        return {self.key: new}


def add(sums: Arrays, more: Arrays) -> None:
    for key, x in more.items():
        sums[key] = sums[key] + x if key in sums else x
