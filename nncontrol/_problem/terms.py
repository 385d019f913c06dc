"""What the other packages asked of a problem before it had these members. To be deleted."""

from typing import Any

from nncontrol._problem.problem import Problem
from nncontrol._problem.solution import Solution
from nncontrol.controls import layer_inputs
from nncontrol.optim import Objective

choose_recipe, select, fitted_batch = (
    Problem.choose_recipe,
    Problem.select_batch,
    Problem.fitted_batch,
)
first_state_space, following_shapes = Problem.first_state_space, Problem.following_shapes
with_experiments = Problem.with_experiments


def on_present_shape(problem: Problem, space: Any) -> Any:
    return Solution(problem).on_shape(space)


def layer_calls(problem: Problem, size: int | None) -> list[Any]:
    values = layer_inputs(problem.control, problem.control.values().values())
    given = problem.experiment_inputs
    chunks = zip(*(x.split(size) for x in given), strict=True) if size and given else [given]
    return [(*values, *chunk) for chunk in chunks]


def held_out_readings(problem: Problem, data: Any) -> Any:
    return problem.held_out_readings()


def residual_of(problem: Problem, observed: Any, batch: Any) -> Any:
    return problem.objective_terms({"state": batch}, (), observed=observed).residual


def misfit_of(problem: Problem, observed: Any, batch: Any) -> Any:
    return Objective.of(problem.misfit(residual_of(problem, observed, batch)))


def cost_of(problem: Problem, observed: Any, inputs: Any) -> Any:
    return problem.objective_terms({"experiments": inputs}, (), observed=observed).cost


def penalty_of(problem: Problem, values: Any) -> Any:
    return problem.objective_terms({}, values).penalty


def misfit_of_samples(problem: Problem, values: Any) -> Any:
    return problem.objective_terms({}, values).samples
