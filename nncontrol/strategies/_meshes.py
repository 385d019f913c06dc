"""How a phase moves its problem to another mesh: a finer one, or a fresh one for a worn shape."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from nncontrol._core.errors import NNControlError, SolveError, UnsupportedError
from nncontrol._problem.accuracy import fine_enough
from nncontrol._problem.problem import Problem
from nncontrol._problem.transfer import mesh_of, on_another_mesh, problem_on, without_trace
from nncontrol.controls import shapes_of, worn_out
from nncontrol.data import DofData
from nncontrol.priors import Gaussian

# After these, the control is as good as this mesh and this recipe make it.
_DONE = ("converged", "stalled", "max_steps", "tolerance", "early_stopping")
MOST_REFINEMENTS, _MOST_REMESHINGS = 10, 20


@dataclass
class Meshes:
    """A phase's changes of mesh. This goes into checkpoints, so it holds primitives only."""

    refinements: int = 0
    remeshings: int = 0
    arrived: int = 0  # The phase's steps before the present mesh.
    refined_at: int = 0  # Those before the last refinement, from which its limit counts.
    change: float | None = None  # What a finer mesh would do to the last point, once it is known.
    obstacle: str | None = None  # Why the mesh stays, though another is needed.

    def are_due(self, phase: Any) -> bool:
        """Whether the phase has stopped on this mesh, but may go on on another."""
        if self.obstacle is not None:
            return False
        if phase.progress.stop_reason == "mesh_quality":
            shapes, steps = shapes_of(phase.problem.control).values(), phase.progress.steps
            return steps < phase.most_steps and all(shape.wants_mesh() for shape in shapes)
        unknown = phase.refine and (self.change is None or self.change > phase.refine)
        return bool(unknown) and phase.progress.stop_reason in _DONE

    def next_problem(self, phase: Any) -> tuple[Problem | None, Tensor | None]:
        """The problem on the mesh that is due, if there is one; and a worn shape's last points."""
        worn = phase.progress.stop_reason == "mesh_quality"
        problem, points = self._remeshed(phase.problem) if worn else (self._refined(phase), None)
        if problem is not None:
            self.arrived, self.change = phase.progress.steps, None
            self.refined_at = self.refined_at if worn else self.arrived
        return problem, points

    def _refined(self, phase: Any) -> Problem | None:
        most = phase.max_dofs if self.refinements < MOST_REFINEMENTS else 0
        problem, self.change = fine_enough(phase.problem, phase.refine, most)
        if problem is not phase.problem:
            self.refinements += 1
            return problem
        if self.change > phase.refine:
            limit = (
                f"`max_dofs` is {most:,}" if most else f"it was refined {self.refinements} times"
            )
            phase.progress.stop_reason = "mesh_too_coarse"
            self.obstacle = (
                f"A finer mesh changes the result by {self.change:.3g}, and `refine` asks for "
                f"{phase.refine:g}. The mesh stays, since {limit}."
            )
        return None

    def _remeshed(self, old: Problem) -> tuple[Problem | None, Tensor | None]:
        self.obstacle = f"{worn_out(old.control)} It was meshed anew {self.remeshings} times."
        if self.remeshings >= _MOST_REMESHINGS:
            return None, None
        try:
            shape, *others = shapes_of(old.control).values()
            if others or shape.mesh is not mesh_of(old):
                raise UnsupportedError("That needs a single shape, of the mesh that is solved on.")
            points = shape.value().detach().cpu()
            problem = problem_on(old, shape.mesh.remeshed(points, shape.facets), points)
            if worn_out(problem.control):
                raise SolveError("The new mesh is no better.")
            with without_trace(problem), on_another_mesh(problem), torch.no_grad():
                problem.objective_terms(problem.fitted_batch()).call_hooks()
        except NNControlError as error:
            self.obstacle = f"{worn_out(old.control)} It cannot be meshed anew. {error}"
            return None, None
        self.remeshings, self.obstacle = self.remeshings + 1, None
        return problem, points


def check_refinable(problem: Problem) -> None:
    """Refuses terms that count the DoFs, and so would weigh more with each refinement."""
    mesh = mesh_of(problem)
    if isinstance(problem.data, DofData):
        raise UnsupportedError(
            "`refine` cannot go with DofData, whose misfit counts the DoFs of the mesh. Give "
            "`Measurements`, or write the misfit as a `fem.Functional`."
        )
    for name, part in problem.control.unknowns().items():
        on_mesh = part.is_direct and part.support and getattr(part.support.space, "mesh", 0) is mesh
        if on_mesh and isinstance(part.prior, Gaussian):
            raise UnsupportedError(
                f"`refine` cannot go with the Gaussian prior of `{name}`, which means another "
                "thing on each mesh. Give it a `priors.Matern`."
            )
