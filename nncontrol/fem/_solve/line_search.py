"""The line search of Newton's method where a material can yield, so that its tangent jumps.

A step that crosses the yield surface is a good one even if the next correction is no smaller, and
a step that unloads with a plastic tangent is far too long. The slope of the energy tells both.
"""

from collections.abc import Callable

import numpy as np

from nncontrol._core.errors import ConvergenceError
from nncontrol.fem._solve.equation import Equation
from nncontrol.fem._solve.jacobian import Jacobian

# A step may end where the energy rises or falls this steeply, as a share of its slope at the start.
_FLAT = 0.3
_MOST_TRIALS = 30


def follow_boundary(
    equation: Equation, z: np.ndarray, start: np.ndarray, jacobian: Jacobian
) -> np.ndarray:
    """How the free DoFs move, to first order, as the Dirichlet values go from `start` to `z`.

    If they stayed, the cells at the boundary would take the whole strain, and yield.
    """
    move = z[equation.state] - start[equation.state]
    move[equation.free] = 0.0
    force = equation.form.jvp(jacobian.origin[None], {equation.unknown: move[None, :, None]}, 1)
    return -jacobian.factors.solve(force[0, equation.free, 0], refine=False)


def step_length(slope: Callable[[float], float]) -> float:
    """A length up to 1 near the least energy along a step.

    `slope` is the residual times the step, at a length, over the same at length 0.
    """
    short, long, length = (0.0, 1.0), (1.0, np.nan), 1.0
    for _ in range(_MOST_TRIALS):
        value = slope(length)
        if abs(value) <= _FLAT or (length == 1 and value > 0):
            return length
        short, long = ((length, value), long) if value > 0 else (short, (length, value))
        share = short[1] / (short[1] - long[1]) if np.isfinite(long[1]) else 0.25
        length = short[0] + (long[0] - short[0]) * min(max(share, 0.1), 0.9)
    raise ConvergenceError("The energy has no least value along Newton's step.")
