"""How one phase of training is run."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import torch

from nncontrol import optim
from nncontrol._core.errors import InputError
from nncontrol._core.names import OPTIMIZERS, resolve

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

    def _with_optimizer(self, optimizer: str | Optimizer) -> "Recipe":
        """Swaps the optimiser, and drops whatever was tuned for the old one."""
        other = replace(self, optimizer=optimizer, options={}, scheduler=None)
        if other.optimizer_class is self.optimizer_class:
            return self
        if other.self_stopping:
            steps = _SELF_STOPPING.get(other.optimizer_class, 100)
            return replace(
                other, steps=steps, tolerance=None, gradient_clip_val=None, batch_size=None
            )
        if other.optimizer_class is torch.optim.Adam:
            other = replace(other, options={"lr": 0.01})
        return replace(other, steps=max(self.steps, 1000)) if self.self_stopping else other


Choice = Recipe | str | Optimizer | None
