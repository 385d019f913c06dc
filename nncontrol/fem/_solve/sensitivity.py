"""The Jacobian of linear readings of a solution, by reciprocity.

A reading's derivative by an input m is λ·∂R/∂m, where λ depends only on the sensor and the matrix,
and ∂R/∂m only on the source's state. So S + R solves give the derivatives of S × R readings.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from nncontrol._core.costs import MEMORY
from nncontrol._core.parts import from_parts, to_parts
from nncontrol._core.progress import counted
from nncontrol._core.structure import Sensors
from nncontrol.fem._solve.equation import Solution


class Sensitivity:
    """Members of a batch that have the same matrix and sensors are a group, and share their λ."""

    def __init__(self, solution: Solution, sensors: Sensors) -> None:
        self._solution, self._sensors, self._equation = solution, sensors, solution.equation
        groups = defaultdict(list)
        for member, jacobian in enumerate(solution.jacobians):
            groups[jacobian, sensors.own is None or sensors.own[member].tobytes()].append(member)
        self._groups = list(groups.values())
        self._shape = len(solution.z), sensors.width
        self._solved = len(groups) * sensors.width * self._equation.space.dim
        self._partial: Any = self._equation.columns
        self._adjoints, self._kept = dict[int, np.ndarray](), dict[tuple, np.ndarray]()

    def work(self, i: int) -> float:
        """The DoFs to solve for, or work of that amount."""
        if self._by_columns(i):
            return self._solved
        if math.prod(self._shape) * self._equation.variables.sizes[i] > MEMORY:
            return math.inf
        return self._solved + math.prod(self._shape) * self._equation.space.dim / 4

    def columns(self, i: int, width: int) -> Iterator[np.ndarray]:
        """Blocks (entries of the input, batch, readings)."""
        starts = range(0, self._equation.variables.sizes[i], width)
        if not self._by_columns(i):
            whole = self._whole(i)
            yield from (whole[start : start + width] for start in starts)
            return
        order = np.concatenate(self._groups)
        restore = slice(None) if (np.diff(order) > 0).all() else order.argsort()
        parts = [slice(*ends) for ends in pairwise(np.cumsum([0, *map(len, self._groups)]))]
        for start in counted(starts, "blocks of the Jacobian"):
            rows = self._partial(i).rows[start : start + width]
            block = np.empty((len(rows), *self._shape))
            for members, part in zip(self._groups, parts, strict=True):
                own = self._slopes(i, members)[:, start : start + width].swapaxes(0, 1)
                np.matmul(own, self._adjoint(members)[rows], out=block[:, part])
            yield block[:, restore]

    def gradient(self, i: int, weights: np.ndarray) -> np.ndarray | None:
        """Of (batch, readings) weights, from what `columns` will need, if that is no dearer."""
        if len(self._groups) * self._shape[1] > self._shape[0] or not self._by_columns(i):
            return None
        out, rows = np.empty((len(weights), self._partial(i).shape[0])), self._partial(i).rows
        for members in self._groups:
            multipliers = (weights[members] @ self._adjoint(members).T).take(rows, 1)
            out[members] = np.einsum("bpa,bpa->bp", self._slopes(i, members), multipliers)
        return out

    def _slopes(self, i: int, members: list[int]) -> np.ndarray:
        """Each one's ∂R/∂m, by its columns."""
        if (key := (i, members[0])) not in self._kept:
            values = map(self._partial(i).values, (self._solution.z[member] for member in members))
            self._kept[key] = np.fromiter(values, (float, self._partial(i).shape), len(members))
        return self._kept[key]

    def _by_columns(self, i: int) -> bool:
        """Whether all λ and all ∂R/∂m take less room than their product, which is then not kept."""
        batch, readings = self._shape
        room = min(batch * readings * self._equation.variables.sizes[i], 2 * MEMORY)
        partial = self._partial(i) if self._solved < min(room, MEMORY) else None
        return partial is not None and self._solved + batch * math.prod(partial.shape) < room

    def _whole(self, i: int) -> np.ndarray:
        out = np.empty((self._equation.variables.sizes[i], *self._shape))
        for members in counted(self._groups, "sources"):
            weights, adjoint = self._weights(members)[None], self._adjoint(members)[None]
            for member in members:
                out[:, member] = self._member(member).vjp(weights, [i], adjoint)[i][0]
        return out

    def _adjoint(self, members: list[int]) -> np.ndarray:
        """(dim, readings)."""
        if (adjoint := self._adjoints.get(members[0])) is None:
            paired = self._sensors.paired and self._equation.holomorphic
            weights = self._weights(members)[None, :, :: 1 + paired]
            adjoint = self._member(members[0]).adjoint(weights)[0]
            if paired:  # An imaginary part's is i times the real part's.
                turned = to_parts(1j * from_parts(adjoint, 0), 0)
                adjoint = np.stack([adjoint, turned], -1).reshape(len(adjoint), -1)
            if self._solved < MEMORY:
                self._adjoints[members[0]] = adjoint
        return adjoint

    def _weights(self, members: list[int]) -> np.ndarray:
        matrix, own = self._sensors.in_space, self._sensors.own
        return (matrix if own is None else matrix[own[members[0]]]).T.toarray(order="C")

    def _member(self, member: int) -> Solution:
        solution, one = self._solution, slice(member, member + 1)
        return Solution(self._equation, solution.z[one], solution.jacobians[one])
