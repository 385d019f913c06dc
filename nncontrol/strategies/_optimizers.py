"""Makes a recipe's optimiser and scheduler for a control, or says why they do not fit."""

import torch
from torch.optim.lr_scheduler import LRScheduler

from nncontrol._core.errors import InputError
from nncontrol._problem.recipe import Recipe
from nncontrol.controls import Control


def make_optimizer(control: Control, recipe: Recipe) -> torch.optim.Optimizer:
    cls, groups = recipe.optimizer_class, control.parameter_groups(recipe.self_stopping)
    if not groups:
        raise InputError("The control has no trainable parameters.")
    groups = [{key: v for key, v in group.items() if v is not None} for group in groups]
    if issubclass(cls, torch.optim.SparseAdam):
        raise InputError("SparseAdam needs sparse gradients, which no control has. Use `adam`.")
    if recipe.batch_size and (recipe.self_stopping or issubclass(cls, torch.optim.LBFGS)):
        raise InputError(
            f"{cls.__name__} needs the whole objective: it compares losses and gradients from one "
            "point to the next, and with `batch_size` each would be of other experiments. Leave "
            "`batch_size` out (null in a config), or use an optimiser such as `adam`."
        )
    if issubclass(cls, torch.optim.LBFGS):
        if any("lower" in group or "upper" in group for group in groups):
            raise InputError(
                "torch.optim.LBFGS cannot honour bounds: clamping corrupts it. Use `lbfgs`."
            )
        groups = [{"params": [p for group in groups for p in group["params"]]}]
    if recipe.self_stopping and (recipe.scheduler or recipe.gradient_clip_val):
        raise InputError(
            f"{cls.__name__} finds each step's length by a search on the true gradient, so it "
            "takes no `scheduler` and no `gradient_clip_val`."
        )
    try:
        return cls(groups, **recipe.options)
    except (TypeError, ValueError) as error:
        raise InputError(f"The optimizer {cls.__name__}: {error}") from error


def make_scheduler(optimizer: torch.optim.Optimizer, recipe: Recipe) -> LRScheduler | None:
    if recipe.scheduler is None:
        return None
    try:
        scheduler = recipe.scheduler(optimizer)
    except (TypeError, ValueError) as error:
        raise InputError(f"The scheduler: {error}") from error
    if getattr(scheduler, "optimizer", None) is not optimizer:
        raise InputError(
            f"`scheduler` must return a torch scheduler of the optimiser that it is given, not "
            f"{scheduler!r:.60}."
        )
    return scheduler
