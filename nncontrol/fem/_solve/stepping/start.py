"""The start of a second-order scheme, which meets the Dirichlet conditions.

Such a scheme would take a jump in the first step for a velocity, and never lose it.
"""

from collections.abc import Collection

import numpy as np

from nncontrol.fem._forms.variables import Directions
from nncontrol.fem._solve.equation import Equation


class Start:
    """An affine map to the initial state and `velocities`, of which the first is the given one.

    Fixed DoFs take their values, unless `feedback` gives them, and rest, unless they are `driven`.
    """

    def __init__(
        self,
        equation: Equation,
        velocities: list[int],
        driven: Collection[int],
        feedback: Collection[int],
    ) -> None:
        self._equation, self._velocities = equation, velocities
        self._lifts = {i: lift for i, lift in equation._lifts.items() if i not in feedback}
        self._keeps = np.zeros((2, equation.space.dim, 1), bool)  # Of the state and the velocity.
        self._keeps[:, equation.free] = True
        for i, lift in equation._lifts.items():
            self._keeps[:, lift.getnnz(axis=1) > 0, 0] = [[i in feedback], [i in driven]]

    def value(self, z: np.ndarray) -> Directions:
        equation = self._equation
        equation.impose(z)
        given = {i: z[:, equation.variables.slices[i], None] for i in (0, self._velocities[0])}
        start = {i: part[..., 0] for i, part in self.jvp(given).items()}
        return start | {0: start[0] + z[:, equation.state]}

    def jvp(self, moves: Directions) -> Directions:
        state = self._keeps[0] * moves[0]
        for i in self._lifts.keys() & moves.keys():
            state += np.stack([self._lifts[i] @ member for member in moves[i]])
        velocity = self._keeps[1] * moves[self._velocities[0]]
        return {0: state} | dict.fromkeys(self._velocities, velocity)

    def vjp(self, weights: Directions) -> Directions:
        out = {i: np.stack([lift.T @ w for w in weights[0]]) for i, lift in self._lifts.items()}
        velocity = self._keeps[1] * sum(weights[i] for i in self._velocities)
        return out | {0: self._keeps[0] * weights[0], self._velocities[0]: velocity}
