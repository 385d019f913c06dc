"""What the other packages ask of a problem.

These are functions, since a subclass of `Problem` may use any public name for its own ends.
"""

import copy
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nncontrol._core.errors import InputError
from nncontrol._core.moving import EVER_MOVED, MOVING, SOLVED_ON, setting
from nncontrol._core.space import Space
from nncontrol._problem.experiments import stack
from nncontrol._problem.problem import Problem
from nncontrol._problem.recipe import Choice, Recipe
from nncontrol._problem.shapes import check_stay
from nncontrol.controls import (
    DensityControl,
    ModuleControl,
    NeuralControl,
    join,
    layer_inputs,
)
from nncontrol.data import Batch, Measurements
from nncontrol.networks import networks_in
from nncontrol.optim import Objective, squares

# What suits most networks that do not state their own `max_learning_rate`.
_MAX_LEARNING_RATE = 0.01


def first_state_space(problem: Problem) -> Space | None:
    """The state's space on the mesh as it was made, where it is known."""
    return getattr(problem.layer, "space", None) or getattr(problem.data, "space", None)


def on_present_shape(problem: Problem, space: Any) -> Any:
    """The space on the mesh as a control or the layer moves it; None if that is in several ways."""
    mesh = getattr(space, "mesh", None)
    if (shape := problem._moving.get(mesh)) is not None:
        return space.on(shape.moved_mesh())
    if mesh is None or not (mesh in problem._moving or mesh in EVER_MOVED):
        return space
    solved: list[tuple[Any, Tensor]] = []
    with torch.no_grad(), setting(SOLVED_ON, solved):
        problem.control()
    if not (own := [x.cpu().reshape(-1, *mesh.points.shape) for m, x in solved if m is mesh]):
        return space
    points = torch.cat(own)
    return space.on(mesh.moved(points[0])) if (points == points[0]).all() else None


def following_shapes(problem: Problem) -> AbstractContextManager:
    """Refuses, within the objective, what stays on a moving mesh as it was made."""
    return setting(MOVING, problem._moving)


def solve_following(problem: Problem, layer: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
    """`layer(*inputs)`, likewise. A layer that moves a mesh itself may read it, to start from."""
    solved: list[tuple[Any, Tensor]] = []
    shapes = {mesh: shape for mesh, shape in problem._moving.items() if shape is not None}
    with setting(MOVING, shapes), setting(SOLVED_ON, solved):
        state = layer(*inputs)
    # Not every layer that it calls need be its child.
    if found := {mesh: None for mesh, _ in solved if mesh not in problem._moving}:
        check_stay(found, problem.control.unknowns(), problem.data)
        problem._moving |= found
    return state


def layer_calls(problem: Problem, size: int | None) -> list[tuple[Tensor, ...]]:
    """The layer's arguments for all the experiments, `size` at a time if that is given."""
    values = layer_inputs(problem.control, problem.control.values().values())
    given = problem.experiment_inputs
    chunks = zip(*(x.split(size) for x in given), strict=True) if size and given else [given]
    return [(*values, *chunk) for chunk in chunks]


def with_experiments(problem: Problem, experiments: Mapping[Any, Any]) -> Problem:
    """For solving only: the same layer and unknowns, with experiments that were never fitted."""
    inputs = stack(experiments)
    given, wanted = ([tuple(x.shape[1:]) for x in xs] for xs in (inputs, problem.experiment_inputs))
    if given != wanted:
        raise InputError(
            f"The new experiments have inputs of the shapes {given}, but the problem's have "
            f"{wanted or 'none'}. Several inputs are a tuple, and a vector is a list or an array."
        )
    other, held = copy.copy(problem), torch.ones(len(experiments), dtype=torch.bool)
    other.experiments = [str(name) for name in experiments]
    other.experiment_inputs, other.held_out_experiments = inputs, held
    parts = {name: copy.copy(part) for name, part in problem.control.unknowns().items()}
    other.control = join(parts, problem.layer, inputs, held)
    return other


def held_out_readings(problem: Problem, data: Measurements) -> Any:
    """True for each reading that is kept out of the fit, with its sensor or its experiment."""
    if (held := problem.held_out_experiments) is None:
        return data.held_out
    return np.isin(np.asarray(data.experiments), np.array(problem.experiments)[held.numpy()])


def select(problem: Problem, batch: dict[str, Any], rows: Tensor) -> dict[str, Any]:
    """The inputs and the data of some of a batch's experiments, given by their numbers."""
    chosen: dict[str, Any] = {"experiments": tuple(x[rows] for x in batch["experiments"])}
    if problem.data is not None:
        chosen["state"] = problem.data.select(batch["state"], rows, len(batch["experiments"][0]))
    return chosen


def fitted_batch(problem: Problem) -> dict[str, Any]:
    """The inputs ("experiments") and the data ("state", or None) of all that is not held out."""
    data = None if problem.data is None else problem.data.training
    batch = {"experiments": problem.experiment_inputs, "state": data}
    held = problem.held_out_experiments
    return batch if held is None else batch | select(problem, batch, (~held).nonzero()[:, 0])


def residual_of(problem: Problem, observed: Tensor, batch: Batch | None) -> Tensor:
    if problem.data is None or batch is None:
        return observed
    return batch.residual(problem.data.predicted(observed, batch))


def misfit_of(problem: Problem, observed: Tensor, batch: Batch | None) -> Objective:
    return Objective.of(problem.misfit(residual_of(problem, observed, batch)))


def cost_of(problem: Problem, observed: Tensor, inputs: Sequence[Tensor]) -> Objective | None:
    """The sum of the experiments' own costs, if they have any."""
    if (costs := problem.experiment_cost(observed, *inputs)) is None:
        return None
    shape = tuple(costs.shape) if isinstance(costs, Tensor) else type(costs).__name__
    if shape != (wanted := tuple(inputs[0].shape[:1]) if inputs else ()):
        raise InputError(
            f"`experiment_cost` must give one number for each experiment, as a tensor of shape "
            f"{wanted}, but it gives {shape}."
        )
    return Objective.of(costs.sum())


def has_misfit(problem: Problem) -> bool:
    """Whether it has data, or a `misfit` of its own."""
    own = getattr(problem.misfit, "__func__", None) is not Problem.misfit
    return own or problem.data is not None


def penalty_of(problem: Problem, values: Sequence[Tensor]) -> Objective:
    """The regularisation, the misfit of the controls' samples, and the priors."""
    penalty = Objective.of(problem.regularization(*values)) + misfit_of_samples(problem, values)
    for part, value in zip(problem.control.unknowns().values(), values, strict=True):
        if (prior := part.entry_prior) is not None:
            penalty += prior.penalty(part.entries(value))
    return penalty


def misfit_of_samples(problem: Problem, values: Sequence[Tensor]) -> Objective:
    """That of those samples of the controls that have a sigma."""
    misfit = Objective()
    for position, samples in problem._anchors:
        observed = samples.predicted(samples.observe(values[position]), samples.training)
        misfit += squares(samples.training.residual(observed))
    return misfit


def choose_recipe(problem: Problem, kind: str, choice: Choice = None) -> Recipe:
    """A `Recipe` as it is; or the problem's for "data", "physics" or "mixed", with an optimiser."""
    if isinstance(choice, Recipe):
        return choice
    physics = problem.recipes.get("physics", Recipe())
    default = Recipe("adam", 1000, {"lr": 0.1}) if kind == "data" else physics
    recipe = problem.recipes.get(kind, default)
    if choice is not None:
        own, recipe = recipe, recipe._with_optimizer(choice)
        if recipe is not own and problem.is_constrained:  # Each round of multipliers takes steps.
            recipe = replace(recipe, steps=max(recipe.steps, 200))
    for part in problem.control.unknowns().values():
        field = part.field if isinstance(part, DensityControl) else part
        networks = [field.network] if isinstance(field, NeuralControl) else []
        for network in networks_in(part.module) if isinstance(part, ModuleControl) else networks:
            most = getattr(network, "max_learning_rate", _MAX_LEARNING_RATE)
            if recipe.options.get("lr", 0) > most:
                recipe = replace(recipe, options={**recipe.options, "lr": most})
    return recipe
