"""One step of any optimiser, from an accepted point to the next.

A step updates the parameters and then evaluates them, where the usual loop does the reverse. So
the loss that is logged belongs to the parameters that are saved, and these always have a state.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.optim.lr_scheduler import ReduceLROnPlateau

from nncontrol._core.errors import InputError, NonFiniteError, SolveError
from nncontrol._core.trials import Trial
from nncontrol._problem.recipe import Recipe
from nncontrol.controls import Control
from nncontrol.networks import evaluation_mode
from nncontrol.optim import MET, Objective

# The misfit and the regularisation, as objectives, tensors or numbers; then any constraints.
Terms = tuple[Any, ...]

SCALARS = ("loss", "misfit", "regularization", "gradient_norm")
_HALVINGS = 30


@dataclass
class Point:
    """Parameters, and what was found there. It goes into checkpoints as a dict."""

    parameters: list[Tensor]
    loss: float
    misfit: float
    regularization: float
    gradient: list[Tensor]
    gradient_norm: float = math.nan
    val_misfit: float | None = None
    constraints: dict[str, dict[str, Any]] = field(default_factory=dict)
    reading: Tensor | None = None  # the constraints' entries
    val_loss: Any = None
    whole: dict[str, Any] | None = None  # for all experiments, if the numbers above are a batch's
    balance: dict[str, float] = field(default_factory=dict)  # what a search for a weight goes by

    def __post_init__(self) -> None:
        if self.val_loss is None:  # A stored point may have only the misfit, of held-out sensors.
            self.val_loss = self.val_misfit

    def violated(self, tolerance: float = MET) -> list[str]:
        return [name for name, found in self.constraints.items() if found["violation"] > tolerance]


class _NonFiniteObjective(NonFiniteError):
    """The PDE was solved, but the objective is not finite: a shorter step would only hide that."""


class Descent:
    """Drives a recipe's optimiser. `self_stopping` ones take the objective and search by it."""

    def __init__(self, control: Control, recipe: Recipe) -> None:
        self.optimizer, self.self_stopping = recipe.make_optimizer(control), recipe.self_stopping
        self.scheduler = recipe.make_scheduler(self.optimizer)
        self.parameters = [p for group in self.optimizer.param_groups for p in group["params"]]
        self.first: Point | None = None
        self.point: Point | None = None
        self.minimised: str | None = None
        self.resume()

    def step(self, optimizer: Any, evaluate: Callable[[], Terms], before: Any = None) -> Point:
        """`optimizer` is this one's own, as Lightning wraps it.

        `before` gives the loss that the step lowers, if the new point has another.
        """
        advance = partial(self._update, before=before) if before else self._advance
        try:
            self.point = advance(optimizer.step, evaluate)
        except BaseException:
            if self.point is not None:
                self.move_to(self.point.parameters)
            raise
        return self.point

    @property
    def stop_reason(self) -> str | None:
        return getattr(self.optimizer, "stop_reason", None)

    @property
    def complaint(self) -> str | None:
        """A sentence that says what it was to find beside the control, and has not."""
        return None

    def resume(self) -> None:
        """Mends the groups, which a checkpoint may have replaced."""
        if self.self_stopping:
            self.optimizer.param_groups[0]["tolerance"] = self.optimizer.defaults["tolerance"]
        for group in self.optimizer.param_groups:
            # LearningRateMonitor needs a rate, and one with none tries its whole step first.
            group.setdefault("lr", 1.0)

    def go_to(self, point: Point) -> None:
        self.point = point
        self.move_to(point.parameters)

    def move_to(self, values: Sequence[Tensor]) -> None:
        # Through `data`, so that the graph of an earlier point is valid again once we are back.
        for parameter, value in zip(self.parameters, values, strict=True):
            parameter.data.copy_(value.detach())

    @contextmanager
    def visiting(self, point: Point) -> Iterator[None]:
        """Shows another point's parameters for a moment, leaving any kept graph intact."""
        present = [parameter.data for parameter in self.parameters]
        try:
            for parameter, value in zip(self.parameters, point.parameters, strict=True):
                parameter.data = value
            yield
        finally:
            for parameter, value in zip(self.parameters, present, strict=True):
                parameter.data = value

    def measure(self, evaluate: Callable[[], Terms]) -> Point:
        """The present parameters with their loss and gradient, which are finite."""
        with torch.enable_grad(), Trial():
            point, objective = self._evaluate(evaluate)
            _check_finite(point)
            gradient = torch.autograd.grad(objective.value, self.parameters, materialize_grads=True)
        return _with_gradient(point, gradient)

    def _advance(self, take_step: Callable[..., Any], evaluate: Callable[[], Terms]) -> Point:
        return (self._search if self.self_stopping else self._update)(take_step, evaluate)

    def _merit(self, point: Point) -> float:
        """The value of what the optimiser minimises."""
        return point.loss

    def _update(
        self, take_step: Callable[..., Any], evaluate: Callable[[], Terms], before: Any = None
    ) -> Point:
        if self.point is None:
            self.first = self.point = self.measure(before or evaluate)
        start = self.point
        known, failed = [start], list[Tensor]()

        def closure() -> Tensor:
            point = start
            if known:
                known.clear()
            elif not failed:
                try:
                    point = self.measure(before or evaluate)
                except _NonFiniteObjective:
                    raise
                except SolveError:
                    failed.extend(parameter.detach().clone() for parameter in self.parameters)
            for parameter, gradient in zip(self.parameters, point.gradient, strict=True):
                # A copy, since clipping works in place. No slope ends a search that has failed.
                parameter.grad = (0 * gradient if failed else gradient).to(parameter, copy=True)
            return torch.scalar_tensor(self._merit(point), dtype=torch.float64)

        take_step(closure)
        if failed:  # A trial point of its own had no state, which spoils what it has learnt.
            self.optimizer.state.clear()
            self.move_to(failed)
        self._project()
        point = self._retreat(start, evaluate)
        if isinstance(self.scheduler, ReduceLROnPlateau):
            self.scheduler.step(self._merit(start))
        elif self.scheduler is not None:
            self.scheduler.step()
        return point

    def _retreat(self, start: Point, evaluate: Callable[[], Terms]) -> Point:
        """The first point with a state, on the way back from the present one to `start`."""
        halvings = 0
        while True:
            try:
                return self.measure(evaluate)
            except _NonFiniteObjective:
                raise
            except SolveError as error:
                if (halvings := halvings + 1) > _HALVINGS:
                    raise type(error)(
                        f"The solve still fails after halving the step {_HALVINGS} times. {error}"
                    ) from error
                pairs = zip(self.parameters, start.parameters, strict=True)
                self.move_to([(new.detach() + old.to(new.device)) / 2 for new, old in pairs])

    def _search(self, take_step: Callable[..., Any], evaluate: Callable[[], Terms]) -> Point:
        tried = [] if self.point is None else [self.point]

        def closure() -> Objective:
            point, objective = self._evaluate(evaluate)
            if not tried:
                _check_finite(point)
                self.first = self.point = point
            tried.append(point)
            return objective

        take_step(closure)
        for point in reversed(tried):
            pairs = zip(point.parameters, self.parameters, strict=True)
            if all(torch.equal(old.to(new.device), new) for old, new in pairs):
                gradient = [p.grad for p in self.parameters if p.grad is not None]
                return _with_gradient(point, gradient)
        return self.measure(evaluate)

    def _evaluate(self, evaluate: Callable[[], Terms]) -> tuple[Point, Objective]:
        return self._point(*evaluate())

    def _point(
        self, misfit: Any, regularization: Any, extra: Objective | None = None
    ) -> tuple[Point, Objective]:
        """The optimiser also sees `extra`, which is no part of the loss."""
        misfit, regularization = Objective.of(misfit), Objective.of(regularization)
        objective = misfit + regularization
        total = objective if extra is None else objective + extra
        if not objective.value.requires_grad and (float(objective) or extra is None):
            raise InputError(
                "The objective does not depend on the control. Does the layer or the misfit "
                "detach its input, or pass it through NumPy?"
            )
        if self.minimised is None:
            describe = getattr(self.optimizer, "minimises", Objective.describe)
            self.minimised = describe(objective)
            if extra is not None:
                self.minimised = f"{objective.describe()}, under constraints"
        parameters = [parameter.detach().clone() for parameter in self.parameters]
        penalty = 0.0 if objective is misfit else float(regularization)
        return Point(parameters, float(objective), float(misfit), penalty, []), total

    def _project(self) -> None:
        for group in self.optimizer.param_groups:
            for parameter in group["params"]:
                for key, clamp in (("lower", Tensor.clamp_min_), ("upper", Tensor.clamp_max_)):
                    if (bound := group.get(key)) is not None:
                        clamp(parameter.detach(), bound.to(parameter))


@contextmanager
def evaluating(control: Control) -> Iterator[None]:
    """Leaves no trace in the steps that follow: no random number is used, no statistic moves."""
    with torch.random.fork_rng(devices=[]), evaluation_mode(control):
        yield


def norm_of(gradient: Sequence[Tensor]) -> float:
    return math.hypot(*(torch.linalg.vector_norm(part).item() for part in gradient))


def _check_finite(point: Point) -> None:
    for name in ("misfit", "regularization"):
        if not math.isfinite(value := getattr(point, name)):
            raise _NonFiniteObjective(
                f"The {name} is {value}. Look for a root or logarithm of a negative number, a "
                "division by zero or an overflow, and bound the control to keep it from there."
            )


def _with_gradient(point: Point, gradient: Sequence[Tensor]) -> Point:
    point.gradient, point.gradient_norm = list(gradient), norm_of(gradient)
    if not math.isfinite(point.gradient_norm):
        raise _NonFiniteObjective(
            f"The gradient is {point.gradient_norm}, though the loss is {point.loss:.6g}. A square "
            "root at zero does that: use `optim.norm`, or add a small constant under the root."
        )
    return point
