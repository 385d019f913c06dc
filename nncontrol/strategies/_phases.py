"""A phase of training: its data, its loss and its recipe."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from nncontrol._core.errors import InputError
from nncontrol._problem.problem import Problem
from nncontrol._problem.recipe import Choice
from nncontrol._problem.terms import (
    choose_recipe,
    following_shapes,
    select,
)
from nncontrol.controls import (
    call_with_weights,
    check_effects,
    regression_data,
    regression_residual,
    solve_apart,
)
from nncontrol.optim import Objective, squares
from nncontrol.strategies._batches import MiniBatches
from nncontrol.strategies._constrained import ConstrainedDescent
from nncontrol.strategies._descent import Descent, Terms
from nncontrol.strategies._distributed import observe_shared
from nncontrol.strategies._stochastic import StochasticDescent


@dataclass
class Progress:
    """How far a phase has come. This goes into checkpoints, so it holds primitives only."""

    steps: int = 0
    solves: int = 0
    stop_reason: str | None = None
    minimised: str | None = None
    kept_step: int | None = None
    seed: int = 0  # of the mini-batches


class Phase:
    """Minimises the problem's objective through the PDE. A subclass may override `loss`.

    Args:
        name: Names its group of curves, and its rows in the history.
        recipe: A `Recipe`, or an optimiser's name or class to put into the problem's own recipe,
            or None for that recipe as it is.
        parameters: New values for attributes of the problem, by name, set as the phase begins.
            A `fem.Constant` or `fem.Function` gets them as its `values`.
        patience: With held-out data, the phase stops once `val_loss` has not fallen for this many
            validations, and ends on the best control it saw. None turns that off.

    Attributes:
        solves_pde: If a subclass sets it to False, no PDE is solved and `loss` gets only the batch.
        problem, recipe: Those of the strategy that it is in.
        progress: Its `steps`, and its `stop_reason` once it has ended.
    """

    solves_pde = True

    def __init__(
        self,
        name: str,
        recipe: Choice = None,
        *,
        parameters: Mapping[str, Any] | None = None,
        patience: int | None = 20,
    ) -> None:
        if not isinstance(name, str) or not name or "/" in name or name == "control":
            raise InputError(f"A phase needs a name with no slash, other than `control`: {name!r}.")
        if patience is not None and patience < 1:
            raise InputError(f"`patience` must be 1 or more, not {patience}.")
        self.name, self.parameters, self.patience = name, dict(parameters or {}), patience
        self._choice = recipe

    def setup(self, problem: Problem, phases: Sequence["Phase"]) -> None:
        """Takes its place among the `phases` of a strategy, and gets its data and optimiser."""
        kind = recipe_kind([phase.solves_pde for phase in phases[: phases.index(self) + 1]])
        self.problem, self.recipe = problem, choose_recipe(problem, kind, self._choice)
        # Pretraining leaves the constraints to the phases that follow it.
        self.constrained = problem.is_constrained and (self.solves_pde or self is phases[-1])
        self.needs_state = self.solves_pde or self.constrained
        self.progress, self.distributed = Progress(), False
        self.batch: dict[str, Any] = {"experiments": problem.experiment_inputs}
        self.held_out: dict[str, Any] | None = None
        if self.solves_pde and (data := problem.data) is not None:
            self.batch["state"] = next(iter(data.train_dataloader()))
            if data.validation is not None:
                self.held_out = self.batch | {"state": data.validation, "held_out": "sensors"}
        if self.solves_pde and (held := problem.held_out_experiments) is not None:
            rows, everything = torch.arange(len(held)), self.batch
            self.batch = select(problem, everything, rows[~held])
            self.held_out = select(problem, everything, rows[held]) | {"held_out": "experiments"}
            for batch, role in ((self.batch, "fitted"), (self.held_out, "held-out")):
                if batch["state"] is not None and not batch["state"].values.numel():
                    raise InputError(f"The {role} experiments have no readings.")
        self.batches = self._mini_batches(phases.index(self))
        # How many experiments are solved at a time, in a step or elsewhere. None is all.
        self.chunk = self.recipe.batch_size if self.batches else None
        kind_of = ConstrainedDescent if self.constrained else Descent
        self.descent = (
            StochasticDescent(self) if self.batches else kind_of(problem.control, self.recipe)
        )

    def loss(self, batch: dict[str, Any], values: Any = None, observed: Any = None) -> Terms:
        """The misfit and the regularisation, from the controls' values and the observed state.

        Each experiment of a mini-batch stands for `batch["weight"]` of them.
        """
        terms, weight = (
            self.problem.objective_terms(batch, values, observed=observed),
            batch.get("weight"),
        )
        penalty = 0.0 if "held_out" in batch else terms.penalty
        if terms.cost is not None:
            if terms.costs_are_misfit:
                return terms.cost * (weight or 1), penalty
            penalty += terms.cost * (weight or 1)
        if weight is None or self.batches is None:
            return terms.misfit, penalty
        return self.batches.misfit(terms.residual, batch, penalty), penalty

    def draw(self, step: int) -> dict[str, Any]:
        """The batch on which the point after this many steps is measured."""
        return self.batches.draw(self.progress.seed, step) if self.batches else self.batch

    def solve(self, layer: Any, values: Sequence[Tensor], batch: dict[str, Any]) -> Tensor:
        """`layer(*values, *inputs)` for the batch's experiments, shared among the processes.

        Only what the problem observes of the state is kept, unless constraints need all of it.
        """

        def model(*given: Tensor) -> Tensor:
            some = {"experiments": given[len(values) :]}
            terms = self.problem.objective_terms(some, given[: len(values)])
            return terms.state if self.constrained else terms.observed

        inputs = batch["experiments"] if self.solves_pde else self.problem.experiment_inputs
        if self.batches is None and batch.get("held_out") != "experiments":
            return self._solve(model, values, *inputs)
        return solve_apart(layer, partial(self._solve, model, values), inputs, self.chunk)

    def terms(self, batch: dict[str, Any], values: Sequence[Tensor], solution: Tensor) -> Terms:
        """The `loss`, and any constraints, from what `solve` returned."""
        problem = self.problem

        def at(values: Sequence[Tensor]) -> Terms:
            with following_shapes(problem):
                if not self.constrained:
                    return self.loss(batch, values, solution)
                terms = problem.objective_terms(batch, values, state=solution)
                given = (values, terms.observed) if self.solves_pde else ()
                return *self.loss(batch, *given), terms.constraints

        if self.solves_pde and self.descent.point is None and torch.is_grad_enabled():
            check_effects(problem.control, at)
        return at(values)

    def evaluate(self, batch: dict[str, Any]) -> Terms:
        """The loss outside a training step."""
        if not self.needs_state:
            return self.loss(batch)
        values = tuple(self.problem.control.values().values())
        return self.terms(batch, values, self.solve(self.problem.layer, values, batch))

    def validate(self, batch: dict[str, Any]) -> tuple[float, float]:
        """The misfit and the loss. That of held-out data leaves out what the experiments share."""
        misfit, rest = (float(Objective.of(term)) for term in self.evaluate(batch)[:2])
        return misfit, misfit if batch.get("held_out") == "sensors" else misfit + rest

    def _solve(self, observe: Callable[..., Tensor], values: Any, *inputs: Tensor) -> Tensor:
        control = self.problem.control
        self.progress.solves += len(inputs[0]) if inputs else 1
        if self.distributed:
            return observe_shared(partial(call_with_weights, control, observe), values, inputs)
        return observe(*values, *inputs)

    def _mini_batches(self, place: int) -> MiniBatches | None:
        if (size := self.recipe.batch_size) is None:
            return None
        if not (self.solves_pde and self.problem.experiments):
            why = "the problem has none" if self.solves_pde else f"{self.name} solves no PDE"
            raise InputError(f"`batch_size` is how many `experiments` a step solves, but {why}.")
        if self.constrained:
            raise InputError(
                "`batch_size` cannot go with `constraints`, whose multipliers need the whole "
                "objective. Leave it out, or make them a penalty in `experiment_cost`."
            )
        if size >= len(self.batch["experiments"][0]):
            return None
        self.progress.seed = (torch.initial_seed() + (place << 32)) % 2**63
        return MiniBatches(self.problem, self.batch, size)


class DataPhase(Phase):
    """Fits the networks to samples of themselves, by the mean squared error. Solves no PDE.

    Without samples it takes the truth: at a few DoFs if a phase with the PDE follows, else at all.
    """

    solves_pde = False

    def setup(self, problem: Problem, phases: Sequence[Phase]) -> None:
        coarse = any(phase.solves_pde for phase in phases[phases.index(self) :])
        self.data = regression_data(problem.control, coarse)
        super().setup(problem, phases)
        self.batch = self.data

    def loss(self, batch: dict[str, Any], values: Any = None, observed: Any = None) -> Terms:
        parts, misfit = self.problem.control.unknowns(), Objective()
        for name, samples in batch.items():
            residual = regression_residual(parts[name], samples)
            misfit += squares(residual) / len(residual)
        return misfit, 0.0


class Batches:
    """The loader of a fit: for each step, the batch of the phase that `next_phase` gives.

    It has a length, so Lightning does not fetch ahead across a change of phase, and it has no
    position of its own to restore.
    """

    def __init__(self, phases: Sequence[Phase], next_phase: Callable[[], Phase | None]) -> None:
        self._phases, self._next_phase = phases, next_phase

    def __len__(self) -> int:
        return sum(max(phase.recipe.steps, phase.progress.steps) for phase in self._phases)

    def __iter__(self) -> Iterator[dict[str, Any]]:
        while phase := self._next_phase():
            yield phase.draw(phase.progress.steps + 1)

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        pass


def recipe_kind(solves_pde: Sequence[bool]) -> str:
    """Which of a problem's `recipes` is meant for the last of these phases."""
    return "physics" if all(solves_pde) else "mixed" if solves_pde[-1] else "data"
