"""A problem's posterior, as an energy U(x) = −log density, with the logarithms' Jacobian.

An *excess* is by how much an entry of a constraint misses its limit.
"""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nncontrol._core import errors, ranks
from nncontrol._core.errors import InputError, NonFiniteError, SolveError, UnsupportedError
from nncontrol._core.trials import cold_start
from nncontrol._problem.problem import Problem
from nncontrol._problem.recipe import Recipe
from nncontrol._sampling.coordinates import Affine, Array, Coordinates
from nncontrol.networks import evaluation_mode
from nncontrol.optim import Objective, excesses
from nncontrol.strategies import ConstrainedDescent

FAILURES = (SolveError, torch.linalg.LinAlgError)
# The failures that leave open whether there is a state.
UNDECIDED = (errors.ConvergenceError, errors.SingularMatrixError, NonFiniteError, FAILURES[1])
_MOST_SLOPES = 1000  # Each costs a backward pass.
_NO_EXCESS = torch.zeros(0, dtype=torch.float64)
_NO_STATE = torch.nn.Module.get_extra_state


class Violated(SolveError):
    """A constraint does not hold here, so the density is zero. `slope` is that of its excess."""

    def __init__(self, slope: Array) -> None:
        self.slope = slope


class Density(Coordinates):
    """Evaluate it only while the problem is `borrowed`. It leaves the `walls` to its caller.

    Attributes:
        curved: Which entries of the constraints are the inequalities that are not linear.
        memory: The layers' warm starts. Every solve begins from these, and not from the solve
            before it, so U is one function of x whatever the solver's tolerance.
    """

    def __init__(self, problem: Problem) -> None:
        _check_problem(problem)
        super().__init__(problem.control)
        self.problem, self._batch = problem, problem.fitted_batch()
        layers: list[Any] = [
            part for part in problem.layer.modules() if hasattr(part, "cold_start")
        ]
        self._layers = [layer for layer in layers if type(layer).get_extra_state is not _NO_STATE]
        self.remember()
        self.curved, self.constrained = np.zeros(0, int), problem.is_constrained
        if self.constrained:
            with self.borrowed():
                self._sort_constraints()

    @contextmanager
    def borrowed(self) -> Iterator[None]:
        """Afterwards the problem has its own values, gradients, modes and warm starts again."""
        kept = [(p, p.data, p.grad) for p in self.variables.tensors]
        try:
            for parameter, data, _ in kept:
                parameter.data, parameter.grad = data.clone(), None
            with evaluation_mode(self.control), cold_start(self.problem.layer), torch.enable_grad():
                yield
        finally:
            for parameter, data, grad in kept:
                parameter.data, parameter.grad = data, grad

    def remember(self) -> None:
        self.memory = [layer.get_extra_state() for layer in self._layers]

    def go_to(self, x: Array) -> Any:
        """Puts the controls at x and the warm starts at `memory`, and gives the terms there."""
        self.write(x)
        for layer, state in zip(self._layers, self.memory, strict=True):
            layer.set_extra_state(state)
        return self.problem.objective_terms(self._batch)

    def terms(self, jacobian: bool = False) -> tuple[Any, ...]:
        """J at the present values, or with the `jacobian` 2 U, as a `Descent` takes it."""
        terms = self.problem.objective_terms(self._batch)
        parts = terms.total, -2 * self.sum_of_logarithms() if jacobian else 0.0
        return (*parts, terms.constraints) if self.constrained else parts

    def __call__(self, x: Array, strict: bool = True) -> tuple[float, Array]:
        """U and its gradient, which are finite. Where there is no state, one of `FAILURES`.

        Unless `strict`, the curved constraints need not hold.
        """
        energy, value, excess = self._evaluate(x)
        if strict and len(excess) and (excess > 0).any():
            raise Violated(self.gradient(excess[excess > 0].sum(), x))
        gradient, defined = self.gradient(value, x) / 2, not (len(excess) and excess.isnan().any())
        if not (math.isfinite(energy) and np.isfinite(gradient).all() and defined):
            raise NonFiniteError("The objective, its gradient or a constraint is not finite.")
        return energy, gradient - self.log

    def probe(self, x: Array, slack: Array | float = math.inf) -> float:
        """U; or ∞ if it fails, or if an excess is above its `slack`. The walls come first."""
        energy, excess = self._attempt(x)
        met = math.isfinite(energy) and (np.r_[self.walls(x), excess] <= slack).all()
        return energy if met else math.inf

    def linearised(self, x: Array) -> tuple[Array, Array, Array]:
        """All excesses, as in `probe`; which are walls or the largest; and their slopes."""
        excess, count = self._evaluate(x)[2], len(self.walls.shift)
        near = np.argsort(-(values := excess.numpy(force=True)))[:_MOST_SLOPES]
        slopes = np.vstack([self.walls.matrix, *(self.gradient(excess[i], x) for i in near)])
        return np.r_[self.walls(x), values], np.r_[:count, count + near], np.nan_to_num(slopes)

    def check_misfit(self) -> None:
        """Refuses a misfit that does not state −2 log-likelihood, for the readings' sigma."""
        if not (residual := self.go_to(self.start).residual).requires_grad:
            raise InputError(
                "The readings do not depend on the controls. Does the layer detach its input, or "
                "pass it through NumPy?"
            )
        if not residual.numel():
            raise InputError("The fitted experiments have no readings.")
        if not isinstance(misfit := self.problem.misfit(residual), Objective):
            raise InputError(
                "The misfit is a bare tensor, which does not say that it is -2 times a "
                "log-likelihood. Let `misfit` return `optim.squares(residual)` or a robust misfit; "
                "or for a likelihood of your own, `optim.Objective.of(value)`."
            )
        if misfit.residuals("norm"):
            raise InputError(
                "The misfit is a norm, which is no log-likelihood, so there is no posterior. Let "
                "`misfit` return `optim.squares(residual)`, or a robust misfit for outliers."
            )
        plain = all(term.kind == "squares" and not term.robust for term in misfit.terms)
        if plain and len(weights := {term.weight for term in misfit.terms}) == 1 and weights != {1}:
            raise InputError(
                f"The misfit is {min(weights):.3g} times the sum of squares, and the density is "
                f"exp(-J/2). So that is as if sigma were {min(weights) ** -0.5:.3g} times what the "
                "data state. Leave out the factor; or if it is meant, put it into `sigma`."
            )

    def _sort_constraints(self) -> None:
        """Linear equalities tie entries to the others, and linear inequalities become walls."""
        if (terms := self.go_to(x := self.start).constraints) == {}:
            self.constrained = False
            return
        ConstrainedDescent(self.control, Recipe()).measure(self.terms)  # It checks them.
        equalities, others = (len(excesses(terms.values(), equal)) for equal in (True, False))
        self.curved = np.arange(equalities + others)
        values, near, slopes = self.linearised(x)
        tangent = Affine(slopes, values[near] - slopes @ x)
        # An excess is linear if it equals its tangent, on both sides and at all distances.
        random, linear = np.random.default_rng(0), slopes.any(axis=1)
        for distance in 10.0 ** np.arange(-12, 13, 2):
            move = distance * np.where(x, abs(x), 1) * random.standard_normal(len(x))
            for other in np.clip([x + move, x - move], self.lower, self.upper):
                if linear.any() and len(found := self._attempt(other)[1]):
                    sizes = abs(slopes) @ (abs(x) + abs(other)) + abs(tangent.shift)
                    linear &= abs(found[near] - tangent(other)) <= 1e-10 * sizes
        self.curved, tied = np.delete(self.curved, near[linear]), linear & (near < equalities)
        self.walls = tangent.rows(linear & ~tied)
        if equalities and not (tied.sum() == equalities and self.tie(tangent.rows(tied))):
            names = ", ".join(f"`{name}`" for name, term in terms.items() if term.kind == "equal")
            raise UnsupportedError(
                f"The constraints {names} cannot be sampled: an equality must be linear, and in "
                "scalars or vectors without `log`. Build it into the layer, with fewer unknowns; "
                "or state it as a reading with a small `sigma`."
            )

    def _evaluate(self, x: Array) -> tuple[float, Tensor, Tensor]:
        """U; and with their graph, J and the excesses of the curved constraints."""
        terms, excess = self.go_to(x), _NO_EXCESS
        if len(self.curved):
            parts = [excesses(terms.constraints.values(), equal) for equal in (True, False)]
            excess = torch.cat(parts)[self.curved]
        return (value := terms.total.value).item() / 2 - float(x[self.log].sum()), value, excess

    def _attempt(self, x: Array) -> tuple[float, Array]:
        """U and those excesses, at a point that may be so wild that the user's code objects."""
        try:
            with torch.no_grad(), warnings.catch_warnings(action="ignore"):
                energy, _, excess = self._evaluate(x)
        except Exception:
            return math.inf, np.zeros(0)
        return energy, excess.numpy(force=True)


def no_room(names: Sequence[str] = ()) -> InputError:
    listed = " and ".join(f"`{name}`" for name in names) or "the constraints"
    return InputError(
        f"No values were found that meet {listed} with room to spare. Loosen the limits, start "
        "from values that meet them, or write two equal limits as `optim.equal`."
    )


def _check_problem(problem: Problem) -> None:
    if not isinstance(problem, Problem):
        raise InputError(
            f"`sample` takes a Problem, not a {type(problem).__name__}. A stored run has its own "
            "as `run.problem`."
        )
    if ranks.world is not None:
        raise UnsupportedError("Sampling cannot be distributed. Run it in one process.")
    if problem.data is None or problem.data.training.sigma is None:
        lack = "problem has no data" if problem.data is None else "data have no `sigma`"
        raise InputError(
            f"The {lack}, so the misfit is no log-likelihood and there is no posterior. Add the "
            "standard deviation of the readings' noise, as in `Measurements(V, points, values, "
            "sigma=0.01)` or `DofData(V, values, sigma=0.01)`, or a `sigma` column in the table."
        )
