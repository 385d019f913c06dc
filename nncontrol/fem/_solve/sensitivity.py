"""The Jacobian of linear readings of a solution, by reciprocity.

A reading's derivative by an input m is λ·∂R/∂m, where λ depends only on the sensor and the matrix,
and ∂R/∂m only on the source's state. So S + R solves give the derivatives of S × R readings.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from nncontrol._core.costs import MEMORY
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
        self._adjoints: dict[int, np.ndarray] = {}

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
        partial, z = self._equation.columns(i), self._solution.z
        assert partial is not None
        slopes = np.empty((len(z), *partial.shape))
        # Each group's members lie together here, so that its product needs no copies.
        order = np.concatenate(self._groups)
        places = [slice(*ends) for ends in pairwise(np.cumsum([0, *map(len, self._groups)]))]
        for place, member in enumerate(counted(order, "sources")):
            slopes[place] = partial.values(z[member])
        for start in counted(starts, "blocks of the Jacobian"):
            rows = partial.rows[start : start + width]
            block = np.empty((len(rows), *self._shape))
            for members, part in zip(self._groups, places, strict=True):
                own = slopes[part, start : start + width].swapaxes(0, 1)
                np.matmul(own, self._adjoint(members)[rows], out=block[:, part])
            yield block if (np.diff(order) > 0).all() else block[:, order.argsort()]

    def _by_columns(self, i: int) -> bool:
        """Whether all λ and all ∂R/∂m take less room than their product, which is then not kept."""
        batch, readings = self._shape
        room = min(batch * readings * self._equation.variables.sizes[i], 2 * MEMORY)
        partial = self._equation.columns(i) if self._solved < min(room, MEMORY) else None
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
            adjoint = self._member(members[0]).adjoint(self._weights(members)[None])[0]
            if self._solved < MEMORY:
                self._adjoints[members[0]] = adjoint
        return adjoint

    def _weights(self, members: list[int]) -> np.ndarray:
        matrix, _, own = self._sensors
        return (matrix if own is None else matrix[own[members[0]]]).T.toarray(order="C")

    def _member(self, member: int) -> Solution:
        solution, one = self._solution, slice(member, member + 1)
        return Solution(self._equation, solution.z[one], solution.jacobians[one])
