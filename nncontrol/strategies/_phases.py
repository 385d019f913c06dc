"""A phase of training: its problem, its data, its loss and its recipe."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from nncontrol._core.errors import InputError, SolveError
from nncontrol._core.trials import Trial
from nncontrol._problem.binding import check_spelling
from nncontrol._problem.parameters import check_parameters, noting_reads, refuse_unread
from nncontrol._problem.problem import Problem
from nncontrol._problem.recipe import Choice
from nncontrol.controls import Control, call_with_weights, check_effects, solve_apart
from nncontrol.networks import evaluation_mode
from nncontrol.optim import Objective, squares
from nncontrol.strategies._batches import Batch, MiniBatches
from nncontrol.strategies._constrained import ConstrainedDescent
from nncontrol.strategies._descent import SCALARS, Descent, Point, Terms, evaluating, norm_of
from nncontrol.strategies._distributed import observe_shared
from nncontrol.strategies._meshes import Meshes, check_refinable
from nncontrol.strategies._weight import WeightDescent


@dataclass
class Progress:
    """How far a phase has come. This goes into checkpoints, so it holds primitives only."""

    steps: int = 0
    solves: int = 0
    stop_reason: str | None = None
    minimised: str | None = None
    kept_step: int | None = None
    seed: int = 0  # of the mini-batches, and of the function that makes its problem


class Phase:
    """Minimises a problem's objective through the PDE. A subclass may override `loss`.

    Args:
        name: Names its group of curves, and its rows in the history.
        recipe: A `Recipe`, or an optimiser's name or class to put into the problem's own recipe,
            or None for that recipe as it is.
        problem: A problem to train from this phase on, or a function that makes it from the last
            phase's, as that ended. Its controls start from the last ones of the same names.
        parameters: New values for attributes of the problem, by name, set as the phase begins.
            A `fem.Constant` or `fem.Function` gets them as its `values`.
        patience: With held-out data, the phase stops once `val_loss` has not fallen for this many
            validations, and ends on the best control it saw. None turns that off.
        refine: When it has stopped, it refines the mesh and goes on, until a mesh twice as fine
            moves no reading by this many `sigma`. With no sigma, it is a share of the objective.
        max_dofs: It makes no mesh on which the state would have many more DoFs than this: by
            default, 100,000.

    Attributes:
        solves_pde: If a subclass sets it to False, no PDE is solved and `loss` gets only the batch.
        problem, recipe: Those that it has in its strategy.
        progress: Its `steps`, and its `stop_reason` once it has ended.

    Examples:
        >>> problem = problems.PoissonVector()
        >>> phase = strategies.Phase("polish", "gauss_newton", parameters={"alpha": 1e-4})
        >>> strategies.Strategy(problem, [phase]).phase.recipe.optimizer
        'gauss_newton'
    """

    solves_pde = True
    descent: Descent

    def __init__(
        self,
        name: str,
        recipe: Choice = None,
        *,
        problem: Problem | Callable[[Problem], Problem] | None = None,
        parameters: Mapping[str, Any] | None = None,
        patience: int | None = 20,
        refine: float | None = None,
        max_dofs: int | None = None,
    ) -> None:
        check_spelling(type(self), Phase, ["loss", "solves_pde"])
        if not isinstance(name, str) or not name or "/" in name or name == "control":
            raise InputError(f"A phase needs a name with no slash, other than `control`: {name!r}.")
        if patience is not None and patience < 1:
            raise InputError(f"`patience` must be 1 or more, not {patience}.")
        if refine is not None and not (self.solves_pde and isinstance(refine, Real) and refine > 0):
            raise InputError(
                f"`refine` must be a positive number, in a phase with a PDE: {refine!r}."
            )
        if max_dofs is not None and refine is None:
            raise InputError("`max_dofs` is a limit to `refine`. Give that too.")
        if not (problem is None or isinstance(problem, Problem) or _takes_one(problem)):
            raise InputError(
                "`problem` must be a Problem or a function that makes one from the last phase's, "
                "as in `lambda last: ...`."
            )
        self.name, self.parameters, self.patience = name, dict(parameters or {}), patience
        self.own_problem, self._choice = problem, recipe
        self.refine, self.max_dofs = refine, max_dofs or 100_000
        self.progress, self.meshes, self.distributed = Progress(), Meshes(), False
        self.unread: set[str] = set()  # The changed parameters that nothing has read so far.

    @property
    def most_steps(self) -> int:
        """Each refinement gives it the steps of its recipe anew."""
        return self.meshes.refined_at + self.recipe.steps

    def expect(self, problem: Problem, phases: Sequence["Phase"]) -> None:
        """Takes the recipe that it has for this problem, while its own may be yet to be made."""
        kind = recipe_kind([phase.solves_pde for phase in phases[: phases.index(self) + 1]])
        self.problem, self.recipe = problem, problem.choose_recipe(kind, self._choice)
        self.is_set_up = False
        self.held_out: Batch | None = None

    def setup(self, problem: Problem, phases: Sequence["Phase"]) -> None:
        """Takes its place among the `phases` of a strategy, and gets its data and optimiser."""
        self.expect(problem, phases)
        check_parameters(problem, self.parameters)
        if self.refine:
            check_refinable(problem)
        # Pretraining leaves the constraints to the phases that follow it.
        self.constrained = problem.is_constrained and (self.solves_pde or self is phases[-1])
        self._everything: Batch = {"experiments": problem.experiment_inputs, "rows": None}
        self.batch = problem.fitted_batch() if self.solves_pde else self._everything
        self.held_out = _held_out(problem, self.batch) if self.solves_pde else None
        self.batches = self._mini_batches()
        # How many experiments are solved at a time, in a step or elsewhere. None is all.
        self.chunk = self.recipe.batch_size if self.batches else None
        if self.solves_pde and (parts := problem.control.seeking_weights()):
            # The rule takes the place of early stopping, whose best point has another weight.
            self.descent, self.patience = WeightDescent(problem, self.recipe, parts), None
        else:
            kind = ConstrainedDescent if self.constrained else Descent
            self.descent = kind(problem.control, self.recipe)
        self.is_set_up = True

    def control_values(self) -> Sequence[Tensor]:
        """Those of the problem's controls, if a state is needed."""
        needed = self.solves_pde or self.constrained
        return tuple(self.problem.control.values().values()) if needed else ()

    def solve(self, values: Sequence[Tensor], batch: Batch) -> Any:
        """What the problem observes in the batch's experiments, or the state if it is constrained.

        The processes of a distributed run share out the experiments.
        """
        if not values:
            return None
        batch = batch if self.solves_pde else self._everything
        if not (inputs := batch["experiments"]):
            return self._solve(values, None)
        rows = torch.arange(len(inputs[0])) if batch["rows"] is None else batch["rows"]
        if self.batches is None and batch.get("held_out") != "experiments":
            return self._solve(values, rows, *inputs)
        solve = partial(self._solve, values)
        return solve_apart(self.problem.layer, solve, (rows, *inputs), self.chunk)

    def loss(self, batch: Batch, values: Any = None, observed: Any = None) -> Terms:
        """The misfit and the regularisation, from the controls' values and the observed state.

        Each experiment of a mini-batch stands for `batch["weight"]` of them.
        """
        terms = self.problem.objective_terms(batch, values, observed=observed)
        weight, penalty = batch.get("weight"), Objective() if "held_out" in batch else terms.penalty
        if terms.cost is not None:
            if terms.costs_are_misfit:
                return terms.cost * (weight or 1), penalty
            penalty += terms.cost * (weight or 1)
        if weight is None or self.batches is None:
            return terms.misfit, penalty
        return self.batches.misfit(terms.residual, weight, penalty), penalty

    def terms(self, batch: Batch, values: Sequence[Tensor], solution: Any) -> Terms:
        """The `loss`, and any constraints, from what `solve` returned."""

        def terms(values: Sequence[Tensor]) -> Terms:
            if not self.constrained:
                return self.loss(batch, values, solution) if self.solves_pde else self.loss(batch)
            solved = batch if self.solves_pde else self._everything
            found = self.problem.objective_terms(solved, values, state=solution)
            given = (values, found.observed) if self.solves_pde else ()
            return (*self.loss(batch, *given), found.constraints)

        with self.problem.following_shapes():
            if self.solves_pde and self.descent.point is None and torch.is_grad_enabled():
                check_effects(self.problem.control, terms)
            return terms(values)

    def take_step(self, optimizers: Any, objective: Callable[..., Terms]) -> Point:
        """One step of its optimiser, which Lightning has wrapped among `optimizers`.

        With mini-batches, step k follows the gradient of batch k − 1, and ends by measuring batch
        k. So each step solves one batch, and the iterates are those of the usual loop.
        """
        wrapped = optimizers if isinstance(optimizers, list) else [optimizers]
        optimizer = next(one for one in wrapped if one.optimizer is self.descent.optimizer)
        before = (lambda: objective(self.draw(self.progress.steps))) if self.batches else None
        if not self.progress.steps:
            self.problem.control.check_repeatable()
        # A line search needs the same loss for the same weights, so it has no dropout.
        mode = (
            evaluation_mode(self.problem.control) if self.descent.self_stopping else nullcontext()
        )
        with noting_reads(self.problem, self.unread), mode:
            point = self.descent.step(optimizer, objective, before)
        if self.solves_pde:
            refuse_unread(self.unread)
        return point

    def draw(self, step: int) -> Batch:
        """The batch on which the point after this many steps is measured."""
        return self.batches.draw(self.progress.seed, step) if self.batches else self.batch

    def evaluate(self, batch: Batch) -> Terms:
        """The loss outside a training step."""
        values = self.control_values()
        return self.terms(batch, values, self.solve(values, batch))

    def validate(self, batch: Batch) -> tuple[float, float]:
        """The misfit and the loss. That of held-out data leaves out what the experiments share."""
        with evaluating(self.problem.control):
            misfit, rest = (float(Objective.of(term)) for term in self.evaluate(batch)[:2])
        return misfit, misfit if batch.get("held_out") == "sensors" else misfit + rest

    def meets_tolerance(self, point: Point) -> bool:
        """A good mini-batch at the end of a pass is only a reason to look at all experiments."""
        if (tolerance := self.recipe.tolerance) is None or point.misfit > tolerance:
            return False
        if self.batches is None:
            return not point.violated()
        if (self.progress.steps + 1) % self.batches.per_pass:
            return False
        try:
            with self.descent.visiting(point):
                point.whole = point.whole or self._whole(tolerance)
        except SolveError:  # The step that meets that experiment will deal with it.
            return False
        return point.whole is not None and point.whole["misfit"] <= tolerance

    def sum_up(self) -> None:
        """Gives the present point the numbers of all the experiments, with no dropout."""
        point = self.descent.point
        assert point is not None
        try:
            point.whole = point.whole or (
                self._whole(math.inf) if self.batches else self._at_rest(point)
            )
        except SolveError as error:
            point.whole = dict.fromkeys(SCALARS, math.nan)
            raise type(error)(f"Some experiment has no state at the end. {error}") from error

    def _at_rest(self, point: Point) -> dict[str, float] | None:
        """The numbers in evaluation mode, if the steps' were others."""
        control, solves = self.problem.control, self.progress.solves
        if self.descent.self_stopping or not control.has_modes():
            return None
        with evaluating(control), torch.enable_grad(), Trial() as trial:
            misfit, rest = map(Objective.of, self.evaluate(self.batch)[:2])
            loss = (misfit + rest).value
            gradient = torch.autograd.grad(loss, self.descent.parameters, materialize_grads=True)
        trial.reject()
        self.progress.solves, numbers = solves, (loss.item(), misfit, rest, norm_of(gradient))
        same = math.isclose(numbers[0], point.loss, rel_tol=1e-9)
        return None if same else dict(zip(SCALARS, map(float, numbers), strict=True))

    def _whole(self, most_misfit: float) -> dict[str, float] | None:
        assert self.batches is not None
        with evaluating(self.problem.control), torch.enable_grad():
            return self.batches.measure(
                self.descent.parameters,
                lambda batch: self.solve(self.control_values(), batch),
                lambda observed: self.loss(self.batch, self.control_values(), observed),
                most_misfit,
            )

    def _solve(self, values: Sequence[Tensor], rows: Any, *inputs: Tensor) -> Tensor:
        """`rows` are the numbers of the experiments whose `inputs` these are."""

        def model(*given: Tensor) -> Tensor:
            own, (rows, *inputs) = given[: len(values)], given[len(values) :]
            terms = self.problem.objective_terms({"experiments": inputs, "rows": rows}, own)
            return terms.state if self.constrained else terms.observed

        self.progress.solves += len(inputs[0]) if inputs else 1
        if not self.distributed:
            return model(*values, rows, *inputs)
        share = partial(call_with_weights, self.problem.control, model)
        return observe_shared(share, values, (rows, *inputs))

    def _mini_batches(self) -> MiniBatches | None:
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
        fewer = size < len(self.batch["experiments"][0])
        return MiniBatches(self.problem, self.batch, size) if fewer else None


class DataPhase(Phase):
    """Fits the networks to samples of themselves, by the mean squared error. Solves no PDE.

    Without samples it takes the truth: at a few DoFs if a phase with the PDE follows, else at all.

    Examples:
        >>> phases = [strategies.DataPhase("pretrain"), strategies.Phase("finetune")]
        >>> [phase.solves_pde for phase in phases]
        [False, True]
    """

    solves_pde = False

    def setup(self, problem: Problem, phases: Sequence[Phase]) -> None:
        coarse = any(phase.solves_pde for phase in phases[phases.index(self) :])
        found = {k: part.regression_data(coarse) for k, part in problem.control.unknowns().items()}
        self.data = {name: x for name, x in found.items() if not isinstance(x, str)}
        if not self.data:
            reasons = " And ".join(f"{name} {reason}." for name, reason in found.items())
            raise InputError(
                f"The data and mixed strategies fit a network to samples of it, but {reasons}"
            )
        super().setup(problem, phases)
        self.batch = self.data

    def loss(self, batch: Batch, values: Any = None, observed: Any = None) -> Terms:
        misfit = Objective()
        for name, samples in batch.items():
            part: Any = self.problem.control.unknown(name)
            residual = part.regression_residual(samples)
            misfit += squares(residual) / len(residual)
        return misfit, 0.0


def recipe_kind(solves_pde: Sequence[bool]) -> str:
    """Which of a problem's `recipes` is meant for the last of these phases."""
    return "physics" if all(solves_pde) else "mixed" if solves_pde[-1] else "data"


def _held_out(problem: Problem, fitted: Batch) -> Batch | None:
    sensors = None if problem.data is None else problem.data.validation
    if problem.held_out_experiments is None:
        return None if sensors is None else fitted | {"state": sensors, "held_out": "sensors"}
    others = problem.fitted_batch(held_out=True)
    for batch, role in ((fitted, "fitted"), (others, "held-out")):
        if problem.data is not None and not batch["state"].values.numel():
            raise InputError(f"The {role} experiments have no readings.")
    return others | {"held_out": "experiments"}


def _takes_one(function: Any) -> bool:
    with suppress(TypeError):
        return bool(inspect.signature(function).bind(None)) and not isinstance(function, Control)
    return False
