"""A problem's objective, term by term. Training, error bars and sampling all read this."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, TypeVar

from torch import Tensor

from nncontrol._core.contexts import setting
from nncontrol._core.errors import InputError
from nncontrol._core.moving import MOVING
from nncontrol.data import OBSERVED
from nncontrol.optim import Constraint, Objective, squares

T = TypeVar("T")


class _term(cached_property[T]):
    """Computed when it is first read, while whatever stays behind a moving mesh is refused."""

    def __get__(self, terms: Any, owner: Any = None) -> T:  # type: ignore[override]
        token = MOVING.set(terms.problem._moving)  # A context manager would show in sampling.
        try:
            vars(terms)[self.func.__name__] = value = self.func(terms)
        finally:
            MOVING.reset(token)
        return value


class Terms:
    """The objective on a batch, at the controls' `values`. What is not read costs nothing.

    `known` may give the `state` or what is `observed` of it, if the caller has solved for that.
    """

    def __init__(
        self, problem: Any, batch: Mapping, values: Sequence[Tensor], **known: Any
    ) -> None:
        self.problem, self.batch, self.values = problem, batch, values
        vars(self).update({name: value for name, value in known.items() if value is not None})

    @_term
    def state(self) -> Any:
        return self.problem.call_layer(self.values, self.batch["experiments"])

    @_term
    def observed(self) -> Tensor:
        state = self.state
        with setting(OBSERVED, self.batch.get("rows")):
            return self.problem.observe(state)

    @_term
    def residual(self) -> Tensor:
        if (data := self.batch.get("state")) is None:
            return self.observed
        return data.residual(self.problem.data.predicted(self.observed, data))

    @_term
    def cost(self) -> Objective | None:
        """The sum of the experiments' own costs, if they have any."""
        inputs = self.batch["experiments"]
        if (costs := self.problem.call_hook("experiment_cost", self.observed, *inputs)) is None:
            return None
        shape = tuple(costs.shape) if isinstance(costs, Tensor) else type(costs).__name__
        if shape != (wanted := tuple(inputs[0].shape[:1]) if inputs else ()):
            raise InputError(
                f"`experiment_cost` must give one number for each experiment, as a tensor of shape "
                f"{wanted}, but it gives {shape}."
            )
        return Objective.of(costs.sum())

    @property
    def costs_are_misfit(self) -> bool:
        """Whether the `cost` takes the place of a misfit, for want of data or an own `misfit`."""
        problem = self.problem
        return problem.data is None and not problem.has_own("misfit") and self.cost is not None

    @_term
    def misfit(self) -> Objective:
        return Objective.of(0 if self.costs_are_misfit else self.problem.misfit(self.residual))

    @_term
    def own_regularization(self) -> Objective:
        return Objective.of(self.problem.call_hook("regularization", *self.values))

    @_term
    def regularization(self) -> Objective:
        """The problem's own, and the controls' priors on gradients and on weights."""
        priors = (p.seminorm.penalty(p.penalised(x)) for p, x in self._controls() if p.seminorm)
        return sum(priors, self.own_regularization)

    @_term
    def samples(self) -> Objective:
        """The misfit of those samples of the controls that have a sigma."""
        misfit = Objective()
        for part, value in self._controls():
            if (data := part.samples) is not None and data.training.sigma is not None:
                predicted = data.predicted(data.observe(value), data.training)
                misfit += squares(data.training.residual(predicted))
        return misfit

    @_term
    def priors(self) -> Objective:
        stated = [(part, value) for part, value in self._controls() if part.entry_prior is not None]
        return sum((p.entry_prior.penalty(p.stated(value)[1]) for p, value in stated), Objective())

    @property
    def penalty(self) -> Objective:
        """All that the experiments share."""
        return self.regularization + self.samples + self.priors

    @property
    def total(self) -> Objective:
        total = self.misfit + self.penalty
        return total if self.cost is None else total + self.cost

    @_term
    def constraints(self) -> Mapping[str, Constraint]:
        if not self.problem.is_constrained:
            return {}
        return self.problem.call_hook("constraints", self.state, *self.values)

    def call_hooks(self) -> None:
        """Runs all of the user's code. Unlike `total`, that needs no prior's weight."""
        _ = self.misfit, self.own_regularization, self.cost, self.constraints

    def _controls(self) -> Any:
        return zip(self.problem.control.unknowns().values(), self.values, strict=True)
