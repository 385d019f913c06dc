"""A problem's posterior, as an energy U(x) = −log density of one flat vector.

x holds the controls' free entries. Those of a vector with `log=True` are logarithms, and U then has
the Jacobian's term. A field is always in its own values, where its prior is Gaussian. Entries that
linear equalities tie to the others are no part of x.
"""

import math
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nncontrol._core import ranks
from nncontrol._core.errors import (
    ConvergenceError,
    InputError,
    NonFiniteError,
    SingularMatrixError,
    SolveError,
    UnsupportedError,
)
from nncontrol._problem.problem import Problem
from nncontrol._problem.recipe import Recipe
from nncontrol._problem.terms import (
    cost_of,
    fitted_batch,
    misfit_of,
    penalty_of,
    residual_of,
)
from nncontrol._sampling.constraints import Affine, agrees, eliminate
from nncontrol.controls import (
    FieldControl,
    VectorControl,
    cold_start,
    layer_inputs,
)
from nncontrol.optim import Constraint, Objective, excess_of
from nncontrol.strategies import ConstrainedDescent

Array = np.ndarray
FAILURES = (SolveError, torch.linalg.LinAlgError)
# The failures that leave open whether there is a state.
UNDECIDED = (ConvergenceError, SingularMatrixError, NonFiniteError, torch.linalg.LinAlgError)
_TINY = 1e-150
_MOST_SLOPES = 1000  # Each costs a backward pass.
_NO_EXCESS = torch.zeros(0, dtype=torch.float64)
_NO_STATE = torch.nn.Module.get_extra_state


class Violated(SolveError):
    """A constraint does not hold here, so the density is zero. `slope` is that of its excess."""

    def __init__(self, slope: Array) -> None:
        self.slope = slope


class Density:
    """Evaluate it only while the problem is `borrowed`.

    Attributes:
        lower, upper, start: (size,).
        spread: (size,), the deviation of a number's prior, or zero.
        log: (size,), True where x is a logarithm.
        fields: Each field's place in x, with its prior.
        plain: The places in x that belong to no field.
        walls: The excesses of the linear inequalities. `__call__` leaves them to its caller.
        curved: Which entries of the constraints are the other inequalities.
        memory: The layers' warm starts. Every solve begins from these, and not from the solve
            before it, so U is one function of x whatever the solver's tolerance.
    """

    def __init__(self, problem: Problem) -> None:
        _check_problem(problem)
        self.problem, self._parts = problem, problem.control.unknowns()
        self._batch = fitted_batch(problem)
        self._layers: list[Any] = [
            module
            for module in problem.layer.modules()
            if hasattr(module, "cold_start") and type(module).get_extra_state is not _NO_STATE
        ]
        self.memory = self.remember()

        self._parameters: list[Tensor] = []
        self._sampled: list[tuple[str, Any]] = []
        columns = [np.zeros((6, 0))]
        for name, part in self._parts.items():
            if groups := part.parameter_groups(False):
                columns.append(_entries(name, part))
                self._parameters += groups[0]["params"]
                self._sampled.append((name, part))
        self._owners = np.repeat(range(len(self._sampled)), [c.shape[1] for c in columns[1:]])
        self._table = np.hstack(columns)
        self._all = self._table[2].copy()
        self._select(self._table[0] < self._table[1])
        self.walls, self.curved = Affine.empty(self.size), np.zeros(0, int)
        self._tied, self._ties = np.zeros(0, int), Affine.empty(self.size)
        self.constrained = problem.is_constrained
        if self.constrained:
            with self.borrowed():
                self._sort_constraints()

    @contextmanager
    def borrowed(self) -> Iterator[None]:
        """Afterwards the problem has its own values, gradients, modes and warm starts again."""
        kept = [(p, p.data, p.grad) for p in self._parameters]
        modules = [*self.problem.control.modules(), *self.problem.layer.modules()]
        modes = [(module, module.training) for module in modules]
        try:
            for parameter, data, _ in kept:
                parameter.data, parameter.grad = data.clone(), None
            for module in modules:
                module.training = False
            with cold_start(self.problem.layer), torch.enable_grad():
                yield
        finally:
            for parameter, data, grad in kept:
                parameter.data, parameter.grad = data, grad
            for module, mode in modes:
                module.training = mode

    def remember(self) -> list[Any]:
        return [layer.get_extra_state() for layer in self._layers]

    def write(self, x: Array) -> None:
        """Puts the controls at x, and the layers' warm starts at `memory`."""
        self._place(x)
        for layer, state in zip(self._layers, self.memory, strict=True):
            layer.set_extra_state(state)

    def read(self) -> Array:
        x = torch.cat([p.detach().reshape(-1) for p in self._parameters]).numpy(force=True)
        x = x[self._free]
        x[self._exponentiated] = np.exp(x[self._exponentiated])
        return x.clip(self.lower, self.upper)

    def terms(self, jacobian: bool = False, constraints: bool = True) -> tuple[Any, ...]:
        """J at the controls' present values, as a `Descent` takes it, and any `constraints`.

        With the `jacobian` of the logarithms, it is 2 U.
        """
        problem = self.problem
        values, state = self._solve()
        observed = problem.observe(state)
        total = misfit_of(problem, observed, self._batch["state"])
        total += penalty_of(problem, values)
        if (cost := cost_of(problem, observed, self._batch["experiments"])) is not None:
            total += cost
        if jacobian:
            flat = torch.cat([p.reshape(-1) for p in self._parameters])
            total += -2 * flat[torch.from_numpy(self._all_logs)].sum()
        if constraints and self.constrained:
            return total, 0.0, problem.call_hook("constraints", state, *values)
        return total, 0.0

    def __call__(self, x: Array, multipliers: Array | None = None) -> tuple[float, Array]:
        """U and its gradient, which are finite. Where there is no state, one of `FAILURES`.

        With `multipliers`, the curved constraints need not hold, and join the gradient.
        """
        value, excess = self._evaluate(x)
        energy = value.item() / 2 - x[self.log].sum()
        if multipliers is not None:
            pressing = np.flatnonzero(multipliers)
            value = value + excess[pressing] @ excess.new_tensor(2 * multipliers[pressing])
        elif len(self.curved) and (excess > 0).any():
            raise Violated(self._gradient(excess[excess > 0].sum(), x))
        gradient = self._gradient(value, x) / 2
        defined = not (len(self.curved) and excess.isnan().any())
        if not (math.isfinite(energy) and np.isfinite(gradient).all() and defined):
            raise NonFiniteError("The objective, its gradient or a constraint is not finite.")
        return float(energy), gradient - self.log

    def probe(self, x: Array, slack: Array | float = math.inf) -> float:
        """U, at a point that may be so wild that the user's code objects in any way; then ∞.

        It is ∞ too if an excess, of a wall or else of a curved constraint, is above its `slack`.
        """
        try:
            with torch.no_grad(), warnings.catch_warnings(action="ignore"):
                value, excess = self._evaluate(x)
                energy = value.item() / 2 - x[self.log].sum()
        except Exception:
            return math.inf
        met = (np.r_[self.walls(x), excess.numpy(force=True)] <= slack).all()
        return energy if met and math.isfinite(energy) else math.inf

    def within_walls(self, x: Array) -> bool:
        return bool(((self.lower <= x) & (x <= self.upper)).all() and (self.walls(x) <= 0).all())

    def linearised(self, x: Array) -> tuple[Array, Array, Array]:
        """All excesses, as in `probe`; which are walls or the largest; and their slopes."""
        excess, count = self._evaluate(x)[1], len(self.walls.shift)
        values = excess.numpy(force=True)
        near = np.argsort(-values)[:_MOST_SLOPES]
        slopes = np.vstack([self.walls.matrix, *(self._gradient(excess[i], x) for i in near)])
        return np.r_[self.walls(x), values], np.r_[:count, count + near], np.nan_to_num(slopes)

    def values(self, points: Array) -> dict[str, Tensor]:
        """(chains, draws, size) as each control's own values, (chains, draws, ...)."""
        lead = points.shape[:-1]
        with torch.no_grad():
            found = {
                name: torch.empty(math.prod(lead), *value.shape, dtype=torch.float64)
                for name, value in self.problem.control.values().items()
            }
            for row, x in enumerate(points.reshape(-1, self.size)):
                self._place(x)
                for name, part in self._parts.items():
                    found[name][row] = part.value()
        return {name: rows.reshape(*lead, *rows.shape[1:]) for name, rows in found.items()}

    def names(self, places: Any = slice(None)) -> list[str]:
        """The controls that these places in x belong to."""
        return [self._sampled[i][0] for i in np.unique(self._owners[self._free][places])]

    def check_misfit(self) -> None:
        """Refuses a misfit that is no −2 log-likelihood of noise with the readings' sigma."""
        self.write(self.start)
        observed = self.problem.observe(self._solve()[1])
        residual = residual_of(self.problem, observed, self._batch["state"])
        if not residual.requires_grad:
            raise InputError(
                "The readings do not depend on the controls. Does the layer detach its input, or "
                "pass it through NumPy?"
            )
        if not residual.numel():
            raise InputError("The fitted experiments have no readings.")
        noise = np.random.default_rng(0).standard_normal((2, *residual.shape))
        a, b = torch.from_numpy(noise).to(residual)
        part = a * (torch.arange(a.numel()) % 2).reshape(a.shape).to(a)
        terms = [Objective.of(self.problem.misfit(r)) for r in (a, 2 * a, part, a - part, b)]
        whole, double, odd, even, other = map(float, terms)
        like_a_norm = math.isclose(double, 2 * whole) and not math.isclose(odd + even, whole)
        if like_a_norm or "norm" in terms[0].describe():
            raise InputError(
                "The misfit is a norm, which is no log-likelihood, so there is no posterior. Let "
                "`misfit` return `optim.squares(residual)`, or a robust misfit for outliers."
            )
        weight = whole / float(a.square().sum())
        like_squares = weight > 0 and math.isclose(other, weight * float(b.square().sum()))
        if like_squares and not math.isclose(weight, 1):
            raise InputError(
                f"The misfit is {weight:.3g} times the sum of squares, and the density is "
                f"exp(-J/2). So that is as if sigma were {weight**-0.5:.3g} times what the data "
                "state. Leave out the factor; or if it is meant, put it into `sigma`."
            )

    def _select(self, free: Array) -> None:
        """Makes x of these entries of the parameters."""
        self._free, self.size = free, int(free.sum())
        if not self.size:
            raise InputError("There is nothing to sample: every control is frozen or fixed.")
        self.lower, self.upper, self.start, self.spread, log, in_field = self._table[:, free]
        self.log, self.plain = log > in_field, np.flatnonzero(in_field == 0)
        self._exponentiated = np.flatnonzero(log * in_field)
        self._all_logs = np.flatnonzero(free)[self.log]
        ends = np.searchsorted(self._owners[free], range(len(self._sampled) + 1))
        self.fields: list[tuple[slice, Any]] = [
            (slice(ends[i], ends[i + 1]), part.entry_prior)
            for i, (_, part) in enumerate(self._sampled)
            if part.support is not None
        ]

    def _sort_constraints(self) -> None:
        """Linear equalities tie entries to the others, and linear inequalities become walls."""
        self.write(x := self.start)
        if (terms := self.terms()[2]) == {}:
            self.constrained = False
            return
        ConstrainedDescent(self.problem.control, Recipe()).measure(self.terms)  # It checks them.
        equal = np.hstack([[t.kind == "equal"] * t.value.numel() for t in terms.values()])
        self.curved = np.flatnonzero(_excess(terms).isfinite().numpy(force=True))
        values, near, slopes = self.linearised(x)
        tangent, entries = Affine(slopes, values[near] - slopes @ x), self.curved[near]

        def excess(x: Array) -> Array | None:
            with suppress(Exception), torch.no_grad(), warnings.catch_warnings(action="ignore"):
                return self._evaluate(x)[1].numpy(force=True)[near]
            return None

        linear = agrees(tangent, excess, x, np.stack([self.lower, self.upper]))
        self.curved = np.setdiff1d(self.curved, entries[linear])
        self.walls = tangent.rows(linear & ~equal[entries])
        if not equal.any():
            return
        numbers, sizes = self.plain[~self.log[self.plain]], np.where(x, abs(x), 1)
        if equal[self.curved].any() or not (
            found := eliminate(tangent.rows(linear & equal[entries]), numbers, sizes)
        ):
            names = ", ".join(f"`{name}`" for name, t in terms.items() if t.kind == "equal")
            raise UnsupportedError(
                f"The constraints {names} cannot be sampled: an equality must be linear, and in "
                "scalars or vectors without `log`. Build it into the layer, with fewer unknowns; "
                "or state it as a reading with a small `sigma`."
            )
        self._tie(*found)

    def _tie(self, pivots: Array, ties: Affine) -> None:
        """Takes the pivots out of x. Their bounds become walls."""
        unit = (pivots[:, None] == np.arange(self.size)) * 1.0
        shift = np.r_[self.walls.shift, self.lower[pivots], -self.upper[pivots]]
        walls = Affine(np.vstack([self.walls.matrix, -unit, unit]), shift).after(pivots, ties)
        self.walls = walls.rows(np.isfinite(shift) & walls.matrix.any(axis=1))
        self._tied, self._ties = np.flatnonzero(self._free)[pivots], ties
        self._select(self._free & ~np.isin(np.arange(len(self._free)), self._tied))

    def _solve(self) -> tuple[list[Tensor], Tensor]:
        problem, values = self.problem, [part.value() for part in self._parts.values()]
        inputs = layer_inputs(problem.control, values)
        return values, problem.layer(*inputs, *self._batch["experiments"])

    def _evaluate(self, x: Array) -> tuple[Tensor, Tensor]:
        """J, and the excesses of the curved constraints."""
        self.write(x)
        total, _, *constraints = self.terms(constraints=len(self.curved) > 0)
        return total.value, _excess(*constraints)[self.curved] if constraints else _NO_EXCESS

    def _gradient(self, value: Tensor, x: Array) -> Array:
        parts = torch.autograd.grad(
            value, self._parameters, retain_graph=self.constrained, materialize_grads=True
        )
        whole = np.concatenate([g.numpy(force=True).ravel() for g in parts])
        gradient = whole[self._free]
        if len(self._exponentiated):
            gradient[self._exponentiated] /= x[self._exponentiated]
        return gradient + whole[self._tied] @ self._ties.matrix if len(self._tied) else gradient

    def _place(self, x: Array) -> None:
        if len(self._tied):
            self._all[self._tied] = self._ties(x).clip(*self._table[:2, self._tied])
        if len(self._exponentiated):
            x = x.copy()
            x[self._exponentiated] = np.log(x[self._exponentiated])
        self._all[self._free], first = x, 0
        for parameter in self._parameters:
            entries = self._all[first : (first := first + parameter.numel())]
            parameter.detach().copy_(torch.from_numpy(entries.reshape(parameter.shape)))


def _excess(constraints: Mapping[str, Constraint]) -> Tensor:
    return torch.cat([excess_of(term).reshape(-1) for term in constraints.values()])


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


def _entries(name: str, part: Any) -> Array:
    """(6, entries): lower, upper, start, spread, whether it is a logarithm, and if a field."""
    if type(part).value not in (VectorControl.value, FieldControl.value):
        raise UnsupportedError(
            f"{name} is a {type(part).__name__}, which cannot be sampled. Scalars, vectors and "
            "fields with a prior can. To hold it fixed, freeze it with `requires_grad_(False)`."
        )
    log, field = part.logarithmic, part.support is not None
    if field and part.entry_prior is None:
        raise InputError(
            f"The field {name} has no prior, so its posterior would depend on the mesh, or not "
            "exist. Add one, as in `FieldControl(V, prior=priors.Matern(V, sigma, length, mean))`."
        )
    (group,) = part.parameter_groups(False)
    start = group["params"][0].numpy(force=True).ravel()
    lower, upper = (
        np.full(len(start), none) if bound is None else bound.numpy(force=True).ravel()
        for bound, none in ((group["lower"], -np.inf), (group["upper"], np.inf))
    )
    if field and (lower == upper).any():
        raise UnsupportedError(f"The field {name} cannot be sampled where its bounds are equal.")
    if field and log:
        lower, upper, start = np.exp(lower).clip(_TINY), np.exp(upper), np.exp(start)
    prior, start = part.entry_prior, start.clip(lower, upper)
    spread = 0 if field or prior is None else prior.sigma.numpy(force=True).ravel()
    return np.stack(np.broadcast_arrays(lower, upper, start, spread, log, field))
