"""The solution of a stationary PDE as a differentiable function of its inputs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
import ufl
from torch import Tensor

from nncontrol.fem import _newton
from nncontrol.fem._dirichlet import DirichletBC
from nncontrol.fem._equation import Equation, Solution, as_residual
from nncontrol.fem._function import Function
from nncontrol.fem._jacobian import Jacobian
from nncontrol.fem._module import FormModule, as_list, check_inputs, check_used
from nncontrol.fem._symbolic import Symbol


class PDELayer(FormModule):
    """Solves `residual` = 0 for `u`: at once if it is linear in `u`, else by Newton's method.

    Args:
        residual: a UFL form in `u` and a test function, or an equation `a == L`.
        u: the unknown. Its `.values`, if it has any, are Newton's first guess. The layer does
            not change them.
        inputs: the Functions and Constants whose values are passed at each call. The others
            are read from their `.values` at each call.
        bcs: Dirichlet conditions. Where two overlap, the later wins.
        backend: the linear solver, as in `sparse.solve`.
        max_iterations: the most Jacobians that one run of Newton's method may factorise.
        tolerance: Newton's method stops at a correction this small, relative to the state.

    Attributes:
        space: the space of `u`.
    """

    _built = ("_equation", "_last", "_jacobians")

    def __init__(
        self,
        residual: ufl.Form | ufl.equation.Equation,
        u: Function,
        inputs: Sequence[Symbol] = (),
        bcs: Sequence[DirichletBC] = (),
        *,
        backend: str = "auto",
        max_iterations: int = 25,
        tolerance: float = 1e-10,
    ) -> None:
        super().__init__()
        self.residual, self.u = as_residual(residual, u), u
        self.space, self.inputs, self.bcs = u.space, check_inputs(inputs), as_list(bcs)
        self._options = backend, max_iterations, tolerance
        # The last two solved (batch, size) z, newest first, and the guess that they came from.
        self._history: list[np.ndarray] = []
        self._guess = self._initial_guess()
        self._build()

    def _build(self) -> None:
        self._equation = Equation(self.residual, self.u, self.inputs, self.bcs, *self._options)
        check_used(self.inputs, self._equation.variables, self._equation.used)
        self._last: tuple[np.ndarray, Solution] | None = None
        self._jacobians: list[Jacobian] = []

    @property
    def _solver_seconds(self) -> float:
        """Time spent so far in factorisations and substitutions, for the benchmarks."""
        return self._equation.solver.seconds

    def forward(self, *values: Any) -> Tensor:
        """The state: (space.dim,), or (batch, space.dim) if a value has a batch axis.

        A Function takes (dim,) values and a Constant its own shape, in float64. A scalar Constant
        also takes a number, or a batch of shape (batch, 1).
        """
        return self._call(values, self.inputs, (self.space.dim,))

    def _evaluate(self, batch: int, values: list[np.ndarray]) -> Solution:
        equation = self._equation
        known = [i for i in sorted(equation.used) if i > equation.unknown]
        z = equation.variables.gather(batch, values, known)
        equation.impose(z)
        if not equation.linear and not np.array_equal(guess := self._initial_guess(), self._guess):
            self._guess, self._history, self._jacobians, self._last = guess, [], [], None
        if self._last is not None and np.array_equal(z, self._last[0]):
            return self._last[1]
        question, self._last = z.copy(), None
        solution = equation.solve_linear(z) if equation.linear else self._solve_nonlinear(z)
        self._last = question, solution
        return solution

    def _initial_guess(self) -> np.ndarray:
        return np.zeros(self.space.dim) if self.u.values is None else self.u.values.copy()

    def _solve_nonlinear(self, z: np.ndarray) -> Solution:
        equation = self._equation
        jacobians = []
        for member, row in enumerate(z):
            past = [solved[member % len(solved)] for solved in self._history]
            if past:
                start = past[0]
            else:
                start = row.copy()
                start[equation.state] = self._guess
            older = self._jacobians[member % len(self._jacobians)] if self._jacobians else None
            guess = self._predict(row, *past) if len(past) == 2 else None
            jacobians.append(_newton.solve(equation, row, start, older, guess))
        # Only now, so that a failed solve never seeds the next.
        self._history, self._jacobians = [z, *self._history[:1]], jacobians
        return Solution(equation, z, jacobians)

    def _predict(self, z: np.ndarray, last: np.ndarray, before: np.ndarray) -> np.ndarray | None:
        """Follow the secant through the last two solutions, if the inputs keep to that line."""
        equation = self._equation
        move, previous = z - last, last - before
        slope = previous[equation.free_in_z]
        move[equation.state] = previous[equation.state] = 0
        overlap, length = move @ previous, previous @ previous
        if overlap**2 <= 0.5 * length * (move @ move) or abs(overlap) > 2.5 * length:
            return None
        return last[equation.free_in_z] + overlap / length * slope

    def get_extra_state(self) -> list[Tensor]:
        """The warm start, so that a resumed run stays on the same branch of solutions."""
        return [torch.from_numpy(z.copy()) for z in self._history]

    def set_extra_state(self, state: list[Tensor]) -> None:
        # A start from another mesh is of no use, but no reason to refuse the weights beside it.
        size = self._equation.variables.size
        self._history = [z.numpy(force=True).copy() for z in state if z.shape[1:] == (size,)]
        self._guess, self._jacobians, self._last = self._initial_guess(), [], None
