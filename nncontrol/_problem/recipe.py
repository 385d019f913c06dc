"""How one phase of training is run."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import torch

from nncontrol import optim
from nncontrol._core.errors import InputError
from nncontrol._core.names import OPTIMIZERS, resolve
from nncontrol.controls import Control

Optimizer = type[torch.optim.Optimizer]

# These search along their own steps, take no learning rate and know when they have converged.
# On exact data a network never quite does, so each has a number of steps that is plenty.
_SELF_STOPPING = {optim.GaussNewton: 50, optim.NewtonCG: 100, optim.LBFGS: 1000}


@dataclass(frozen=True)
class Recipe:
    """An optimiser, and when to stop it.

    Attributes:
        optimizer: rprop, adam, lbfgs, gauss_newton, newton_cg, or any torch optimiser class.
        steps: The most steps to take.
        options: The optimiser's arguments, such as `{"lr": 0.1}`.
        tolerance: Stop once the misfit is this small.
        scheduler: Makes a torch scheduler from the optimiser. It is stepped after each step, and
            `ReduceLROnPlateau` is given the loss from which that step began.
        gradient_clip_val: The optimiser sees the gradient scaled down to at most this norm.
        batch_size: Each step solves only this many of the experiments, drawn in shuffled passes.

    Examples:
        >>> Recipe("adam", 200, {"lr": 0.01}).optimizer_class.__name__
        'Adam'
    """

    optimizer: str | Optimizer = "lbfgs"
    steps: int = 1000
    options: dict[str, Any] = field(default_factory=dict)
    tolerance: float | None = None
    _: KW_ONLY
    scheduler: Callable[[Any], Any] | None = None
    gradient_clip_val: float | None = None
    batch_size: int | None = None

    def __post_init__(self) -> None:
        sizes = {} if self.batch_size is None else {"batch_size": self.batch_size}
        for name, count in ({"steps": self.steps} | sizes).items():
            if not isinstance(count, int) or isinstance(count, bool) or count < 1:
                raise InputError(f"`{name}` must be a whole number from 1 up, not {count!r}.")
        if self.tolerance is not None and not self.tolerance >= 0:
            raise InputError(f"`tolerance` must be zero or more, not {self.tolerance!r}.")
        if self.scheduler is not None and not callable(self.scheduler):
            raise InputError(
                "`scheduler` must make a scheduler, as `lambda optimizer: StepLR(optimizer, 100)` "
                f"does, but it is {self.scheduler!r:.60}."
            )
        clip = self.gradient_clip_val
        if clip is not None and not (isinstance(clip, int | float) and clip >= 0):
            raise InputError(f"`gradient_clip_val` must be a number, zero or more, not {clip!r}.")

    @property
    def optimizer_class(self) -> Optimizer:
        return resolve(self.optimizer, OPTIMIZERS, "optimizer", torch.optim.Optimizer)

    @property
    def self_stopping(self) -> bool:
        return issubclass(self.optimizer_class, tuple(_SELF_STOPPING))

    def make_optimizer(self, control: Control) -> torch.optim.Optimizer:
        """Its optimiser for this control, or an error that says why they do not fit."""
        cls, groups = self.optimizer_class, control.parameter_groups(self.self_stopping)
        if not groups:
            raise InputError("The control has no trainable parameters.")
        groups = [{key: v for key, v in group.items() if v is not None} for group in groups]
        if issubclass(cls, torch.optim.SparseAdam):
            raise InputError("SparseAdam needs sparse gradients, which no control has. Use `adam`.")
        if self.batch_size and (self.self_stopping or issubclass(cls, torch.optim.LBFGS)):
            raise InputError(
                f"{cls.__name__} needs the whole objective: it compares losses and gradients from "
                "one point to the next, and with `batch_size` each would be of other experiments. "
                "Leave `batch_size` out (null in a config), or use an optimiser such as `adam`."
            )
        if issubclass(cls, torch.optim.LBFGS):
            if any("lower" in group or "upper" in group for group in groups):
                raise InputError(
                    "torch.optim.LBFGS cannot honour bounds: clamping corrupts it. Use `lbfgs`."
                )
            groups = [{"params": [p for group in groups for p in group["params"]]}]
        if self.self_stopping and (self.scheduler or self.gradient_clip_val):
            raise InputError(
                f"{cls.__name__} finds each step's length by a search on the true gradient, so "
                "it takes no `scheduler` and no `gradient_clip_val`."
            )
        try:
            return cls(groups, **self.options)
        except (TypeError, ValueError) as error:
            raise InputError(f"The optimizer {cls.__name__}: {error}") from error

    def make_scheduler(self, optimizer: torch.optim.Optimizer) -> Any:
        if self.scheduler is None:
            return None
        try:
            scheduler = self.scheduler(optimizer)
        except (TypeError, ValueError) as error:
            raise InputError(f"The scheduler: {error}") from error
        if getattr(scheduler, "optimizer", None) is not optimizer:
            raise InputError(
                f"`scheduler` must return a torch scheduler of the optimiser that it is given, "
                f"not {scheduler!r:.60}."
            )
        return scheduler

    def _with_optimizer(self, optimizer: str | Optimizer) -> "Recipe":
        """Swaps the optimiser, and drops whatever was tuned for the old one."""
        other = replace(self, optimizer=optimizer, options={}, scheduler=None)
        if other.optimizer_class is self.optimizer_class:
            return self
        if other.self_stopping:
            return Recipe(optimizer, _SELF_STOPPING.get(other.optimizer_class, 100))
        if other.optimizer_class is torch.optim.Adam:
            other = replace(other, options={"lr": 0.01})
        return replace(other, steps=max(self.steps, 1000)) if self.self_stopping else other


Choice = Recipe | str | Optimizer | None
