"""L-BFGS's step within bounds, for many values: a few passes over the pairs, and no sparse solve.

In values scaled by the root of a diagonal metric, the BFGS matrix is θ − Zᵀ N⁻¹ Z, where Z holds
the steps and the gradient's changes, and N is small (Byrd, Nocedal and Schnabel). So the model's
minimiser on any set of free values needs only Z's Gram matrix on that set, which is kept up to
date as pairs come and as values meet or leave their bounds.
"""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.linalg.lapack import dgesv
from torch import Tensor

Array = NDArray[Any]

_MOST_SETS = 3


def remember(memory: dict[str, Any], step: Tensor, change: Tensor, size: float, most: int) -> None:
    """Adds a pair, scaled to step · change = 1. ``size`` is the squared length of the change."""
    curvature = float(step @ change)
    memory["pairs"] = memory.get("pairs", len(memory["steps"])) + 1
    memory["steps"] = (*memory["steps"], step / curvature**0.5)[-most:]
    memory["changes"] = (*memory["changes"], change / curvature**0.5)[-most:]
    memory["stiffness"] = size / curvature


class CompactForm:
    """A copy of the pairs in an optimiser's memory, each in a slot that a later one takes over.

    The Gram matrices go into that memory, as their rounding depends on how they came about.
    """

    def __init__(self, diagonal: Array, slots: int) -> None:
        self._root, self._slots = np.sqrt(diagonal), slots
        self._rows = np.zeros((2 * slots, len(diagonal)))  # a step, its change, the next step, ...
        self._held: list[Any] = [None] * slots

    def step(self, memory: dict[str, Any], gradient: Array, lower: Array, upper: Array) -> Array:
        """A step from ``lower`` to ``upper`` that lowers the model. NaN if rounding prevents it."""
        theta, root = memory["stiffness"], self._root
        plain, low, high = gradient / (-theta * root), lower * root, upper * root
        # The values that were free in the last step are the best guess for this one.
        free = ((low < 0) | (plain > 0)) & ((high > 0) | (plain < 0))
        if "free" in memory:
            free &= memory["free"].numpy() | ((low < 0) & (high > 0))
        base = plain * free
        rows, middle, gram, load = self._update(memory, free, base)
        best, lowest = plain if len(rows) else np.clip(plain, low, high), 0.0
        for attempt in range(_MOST_SETS if len(rows) else 0):
            shares = _solve(middle - gram, load)
            target = shares @ rows
            target += plain
            step = np.minimum(np.maximum(target, low), high)
            inside = step == target
            # The step is `base` plus the pairs' share on the free values, but for these:
            (moved,) = np.nonzero((inside != free) | (~inside & (step != base)))
            columns, change = rows[:, moved], step[moved] - np.where(free, target, base)[moved]
            along = middle @ shares + columns @ change
            value = step @ (step / 2 - plain) - along @ _solve(middle, along) / 2
            if not attempt:
                first = target * free
            settled = not len(moved) or abs(value - lowest) < -0.02 * lowest
            if value < lowest:
                best, lowest, memory["free"] = step, value, torch.from_numpy(inside)
            if settled:
                break
            new = np.where(inside[moved], plain[moved], step[moved])
            load = load + columns @ (new - base[moved])
            gram = gram + (columns * (1.0 * inside[moved] - free[moved])) @ columns.T
            base[moved], free = new, inside
        if len(rows) and not lowest < 0:  # Go back along the projected directions.
            ways = [(first, 3**k) for k in range(6)] + [(plain, 3**k) for k in range(30)]
            for way, divisor in [*ways, (plain, np.nan)]:
                along = rows @ (best := np.clip(way / divisor, low, high))
                if 0 < best @ best - along @ _solve(middle, along) < 2 * best @ plain:
                    break
        # Exactly on the bounds that it reaches.
        return np.where(best <= low, lower, np.where(best >= high, upper, best / root))

    def _update(self, memory: dict[str, Any], free: Array, base: Array) -> tuple[Array, ...]:
        """Z, θN, Z's Gram matrix on the ``free`` values, and Z times ``base``."""
        count, slots = memory.setdefault("pairs", len(memory["steps"])), self._slots
        rows = self._rows[: 2 * min(count, slots)]
        numbers = range(count - min(len(memory["steps"]), slots), count)
        for number in numbers:
            slot, step = number % slots, memory["steps"][number - count]
            if self._held[slot] is not step:
                self._held[slot], change = step, memory["changes"][number - count]
                np.multiply(step.numpy(), self._root, out=rows[2 * slot])
                np.divide(change.numpy(), self._root, out=rows[2 * slot + 1])

        if not memory.get("grams") or len(memory["grams"][1]) != 2 * slots:
            seen, whole, part = 0, *np.zeros((2, 2 * slots, 2 * slots))
        else:
            seen, whole, part, was_free = memory["grams"]
            whole, part = whole.numpy().copy(), part.numpy().copy()
            (moved,) = np.nonzero(free != was_free.numpy())
            columns = rows[:, moved]
            part[: len(rows), : len(rows)] += (columns * (2.0 * free[moved] - 1)) @ columns.T
        load = None
        for slot in (number % slots for number in numbers if number >= seen):
            s, y, used = 2 * slot, 2 * slot + 1, slice(len(rows))
            products = np.stack([rows[s], rows[s] * free, rows[y] * free, base]) @ rows.T
            whole[s, used], part[s, used], part[y, used], load = products
            whole[used, s], part[used, s], part[used, y] = products[:3]
            # Of a step's products with the changes, N has those with the earlier ones, and its own.
            whole[y, :] = whole[:, y] = 0
            whole[y, y] = -1
        memory["grams"] = count, *map(torch.from_numpy, (whole, part, free))

        theta, used = memory["stiffness"], slice(len(rows))
        middle, gram = whole[used, used].copy(), part[used, used]
        middle[1::2, 1::2] *= theta
        return rows, middle, gram, rows @ base if load is None else load


def _solve(matrix: Array, load: Array) -> Array:
    """Steps and changes may differ in size by many orders, so this is LU with pivoting."""
    _, _, solution, singular = dgesv(matrix, load)
    return load * np.nan if singular else solution
