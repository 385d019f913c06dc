"""Whether a problem's mesh is fine enough at its present control, and where to refine it."""

import itertools
from contextlib import nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nncontrol._core.contexts import setting
from nncontrol._core.parts import to_parts
from nncontrol._core.progress import counted
from nncontrol._core.transfer import SOLVES, Solve
from nncontrol._problem.problem import Problem
from nncontrol._problem.transfer import mesh_of, on_another_mesh, problem_on, without_trace
from nncontrol.data import DofData, as_space
from nncontrol.optim import Objective

# Dörfler's marking: the fewest cells that hold this share of the indicators are refined.
_BULK = 0.5


class Comparison:
    """A problem beside itself on a mesh whose cells are half as large.

    Attributes:
        mesh, finer: The two meshes.
        shifts: How far each fitted reading moves, over its `sigma`. None if there is no sigma.
        objectives: On both meshes. What does not depend on the state is taken from the first.
        indicators: If they were asked for and can be had, each cell's part in the change.
    """

    def __init__(self, problem: Problem, with_indicators: bool = False) -> None:
        self.mesh = mesh_of(problem)
        self.finer, self.indicators = self.mesh.refined(), None
        solves: tuple[list[Solve], ...] = [], []
        noted = [setting(SOLVES, x) if with_indicators else nullcontext() for x in solves]
        with without_trace(problem), torch.set_grad_enabled(with_indicators):
            with noted[0]:
                coarse = problem.objective_terms(batch := problem.fitted_batch())
                _ = coarse.observed
            other = problem_on(problem, self.finer)
            with without_trace(other), on_another_mesh(other):
                with noted[1]:
                    fine = other.objective_terms(other.fitted_batch())
                    observed = fine.observed
                if isinstance(problem.data, DofData):
                    observed = _at_dofs(problem.data.space, other.data.space, observed)
                    fine = problem.objective_terms(batch, observed=observed)
                goal = self._compare(coarse, fine)
                if with_indicators:
                    self.indicators = self._indicators(goal, *solves)

    @property
    def change(self) -> float:
        """The largest of the `shifts`, or else the `share`."""
        return self.share if self.shifts is None else float(self.shifts.abs().max())

    @property
    def share(self) -> float:
        """The objective's change, over its value on the coarse mesh."""
        before, after = self.objectives
        return abs(after - before) / (abs(before or after) or 1.0)

    def refined(self) -> Any:
        """The mesh, refined where that changes most, or else everywhere."""
        if self.indicators is None:
            return self.finer
        order = np.argsort(-self.indicators, kind="stable")
        sums = np.cumsum(self.indicators[order])
        return self.mesh.refined(order[: np.searchsorted(sums, _BULK * sums[-1]) + 1])

    def _compare(self, coarse: Any, fine: Any) -> Tensor:
        """Returns a goal on the fine mesh, scaled so that it changes by one between the two."""
        own, other = (Objective.of(x.misfit + (x.cost or 0.0)).value for x in (coarse, fine))
        penalty = float(coarse.penalty)
        self.objectives = float(own.detach()) + penalty, float(other.detach()) + penalty
        self.shifts: Tensor | None = None
        if (data := coarse.batch["state"]) is None or data.sigma is None:
            return other / (other - own).detach()
        self.shifts = shifts = to_parts(fine.residual - coarse.residual).detach().ravel()
        return to_parts(fine.residual).ravel() @ shifts / (shifts @ shifts)

    def _indicators(self, goal: Tensor, coarse: list[Solve], fine: list[Solve]) -> Any:
        """Those of stationary solves, if the mesh can be refined in places and they explain it."""
        periodic = any(len(solve.layer.space.periods) for solve in coarse)
        local = self.mesh.ufl_cell().is_simplex and not periodic
        paired = fine and len(coarse) == len(fine)
        if not (local and paired and goal.isfinite() and goal.requires_grad):
            return None
        slopes = torch.autograd.grad(goal, [solve.state for solve in fine], materialize_grads=True)
        found = sum(
            own.layer.indicators(own.layer.space, own.state, other, slope)
            for own, other, slope in zip(coarse, fine, slopes, strict=True)
        )
        return found if np.sum(found) > 0.25 else None


def _at_dofs(own: Any, finer: Any, observed: Tensor) -> Tensor:
    """Values in the finer space, at the DoFs of the other."""
    if own.dim == finer.dim:
        return observed
    own, finer = as_space(own), as_space(finer)
    values = observed.numpy(force=True).reshape(-1, finer.dim) @ own.transfer_matrix(finer).T
    return torch.from_numpy(values).reshape(*observed.shape[:-1], -1).to(observed.device)


def fine_enough(problem: Problem, tolerance: float, most_dofs: int) -> tuple[Problem, float]:
    """The problem on a mesh whose `change` is within the tolerance, and that change.

    It stops short where the next mesh would give the state more than `most_dofs`.
    """
    candidate = problem
    for _ in counted(itertools.count(), "rounds", 0):
        if (comparison := Comparison(candidate, True)).change <= tolerance:
            break
        mesh = comparison.refined()
        if dofs_of(problem) * len(mesh.cells) > most_dofs * len(mesh_of(problem).cells):
            break
        candidate = problem_on(problem, mesh)
    return candidate, comparison.change


def dofs_of(problem: Problem) -> int:
    spaces = [getattr(x, "space", None) for x in problem.layer.modules()]
    sizes = [space.dim for space in [*spaces, problem.first_state_space()] if space]
    return max(sizes, default=len(mesh_of(problem).points))
