"""The steps of a fit that also finds a prior's weight, by the discrepancy or the evidence.

Either rule has an *excess*, a logarithm that is zero at the weight sought, and positive above it.
A field's weight starts large. The secant method moves it as soon as the excess is roughly known.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy.special import chdtrc

from nncontrol._core import ranks
from nncontrol._core.errors import UnsupportedError
from nncontrol._core.parts import count_parts
from nncontrol._problem.laplace import as_fit
from nncontrol._problem.problem import Problem
from nncontrol._problem.recipe import Recipe
from nncontrol.optim import LBFGS, Derivative, Objective, Posterior
from nncontrol.strategies._descent import Descent, Point, Terms

Numbers = dict[str, float]  # A point's `balance`.

# In the weight's logarithm: the accuracy, the longest move, and the way after which it gives up.
_TOLERANCE, _LONGEST, _PLATEAU, _FARTHEST = 0.01, math.log(10), 9.0, 60.0
_OUTLIER = 4 / 0.6745  # Four standard deviations, over the median of their sizes.
_FAILURES = {
    ("discrepancy", True): "the misfit stays above the noise however small it is. The readings' "
    "`sigma` is too small, or the model or its bounds cannot explain them",
    ("discrepancy", False): "the misfit stays below the noise however large it is. A constant "
    "field, or a network's start, explains the readings, or their `sigma` is too large",
    ("evidence", True): "the evidence goes on rising as it falls. The readings have no noise, or "
    "more than their `sigma`, or the model cannot explain them",
    ("evidence", False): "the evidence goes on rising with it. A constant field, or a network's "
    "start, explains the readings, or their `sigma` or the `regularization` is too large",
}
_BELIED = (
    "at its maximum the residuals are over twice the readings' `sigma`. Mend that or the model, "
    "or leave it out to have the noise estimated"
)


class WeightDescent(Descent):
    """The weight changes as a step begins, so each point belongs to the weight that is stored."""

    def __init__(self, problem: Problem, recipe: Recipe, parts: list[Any]) -> None:
        self.part, self.prior, self._problem = parts[0], parts[0].seminorm, problem
        rule, data = self.prior.rule, problem.fitted_batch()["state"]
        self._count = 0 if data is None else count_parts(data.values)
        self._noise_known = data is not None and data.sigma is not None
        for fault, cause in [
            (len(parts) > 1, f"is for one prior only, not {len(parts)}"),
            (problem.is_constrained, "cannot go with `constraints`"),
            (data is None, "needs the problem's `data`"),
            (rule == "discrepancy" and not self._noise_known, "needs data with a `sigma`"),
            (rule == "evidence" and ranks.world is not None, "cannot be distributed"),
            (not recipe.self_stopping, "needs gauss_newton, newton_cg or lbfgs, in every phase"),
        ]:
            if fault:
                raise UnsupportedError(f'The weight "{rule}" {cause}. Or else give a number.')
        super().__init__(problem.control, recipe)
        self._slow = isinstance(self.optimizer, LBFGS)  # A few of its steps tell nothing.
        self._patient = self._slow or "tolerance" in recipe.options
        # The last points of earlier weights, all those of this one, and the evidence's spectrum.
        self.search: dict[str, Any] = {"trials": [], "steps": [], "spectrum": None, "failure": None}

    @property
    def stop_reason(self) -> str | None:
        reason, steps = super().stop_reason, self.search["steps"][1:]
        # The loss is −2 log of a density, so what is left to gain is then far within the noise.
        if not (reason or self._patient) and len(steps) > 2:
            before, now = steps[-3]["loss"], steps[-1]["loss"]
            reason = "converged" if before - now < 0.01 * now / self._count else None
        if reason and self._failure():
            return "no_weight"
        return reason if reason and not self.complaint else None

    @property
    def complaint(self) -> str | None:
        if not self.search["steps"]:
            return None
        if cause := self._failure():
            text = f'No weight meets the rule "{self.prior.rule}": {cause}.'
        elif self._found():
            return None
        else:
            text = "The search for the prior's weight is unfinished. Give it more steps."
        now = self.search["steps"][-1]
        return (
            f"{text} The result has the weight {now['prior_weight']:.3g}, and a mean squared "
            f"residual of {now['chi_squared']:.3g}."
        )

    def _found(self) -> bool:
        return abs(move := self._move()) < _TOLERANCE and not self._outdated(move)

    def _failure(self) -> str | None:
        """The evidence has a maximum even for a `sigma` that the residuals belie."""
        size = self.search["steps"][-1]["chi_squared"] if self._noise_known else 0
        belied = size > 4 and chdtrc(self._count, self._count * size) < 1e-4 and self._found()
        return self.search["failure"] or (_BELIED if belied else None)

    def follow(self, earlier: Descent) -> None:
        """Starts from the weight of the phase before, which means the same on another mesh."""
        if isinstance(earlier, WeightDescent) and type(earlier.prior) is type(self.prior):
            self.prior.weight = earlier.prior.weight

    def _advance(self, take_step: Callable[..., Any], evaluate: Callable[[], Terms]) -> Point:
        if self.prior.weight is None:
            self.prior.weight = self.prior.first_weight or self._guess(evaluate)
        before, self.search = (self.search, self.prior.weight), dict(self.search)
        try:
            if self.search["steps"] and not self.search["failure"]:
                self._adjust()
            point = super()._advance(take_step, evaluate)
        except BaseException:
            self.search, self.prior.weight = before
            raise
        steps = self.search["steps"] or [(self.first or point).balance]
        self.search.update(steps=[*steps, point.balance], stopped=bool(super().stop_reason))
        if self.search["failure"] == _FAILURES["discrepancy", True] and self._excess(steps[-1]) < 0:
            self.search.update(failure=None, trials=[])  # The weight had outrun the optimiser.
        return point

    def _evaluate(self, evaluate: Callable[[], Terms]) -> tuple[Point, Objective]:
        misfit, regularization = evaluate()
        point, total = self._point(misfit, regularization)
        terms = Objective.of(misfit).residuals()
        if sum(term.tensor.numel() for term in terms) != self._count:
            raise UnsupportedError(
                f'The weight "{self.prior.rule}" needs a misfit that is `optim.squares`, `huber`, '
                "`student_t` or `norm` of the residual, and nothing else."
            )
        sizes = torch.cat([term.tensor.detach().abs().ravel() for term in terms])
        if any(term.robust for term in terms):
            sizes = sizes[sizes <= _OUTLIER * sizes.median()]
        with torch.no_grad():
            integral = float(self.prior.integral(self._penalised()))
        point.balance = {
            "prior_weight": self.prior.weight,
            "prior_integral": integral,
            "loss": point.loss,
            "chi_squared": float(sizes.square().mean()),
        }
        return point, total

    @torch.enable_grad()
    def _guess(self, evaluate: Callable[[], Terms]) -> float:
        """A ramp across the domain, as high as the misfit asks for, costs as much as the misfit."""
        self.prior.weight, parameter = 1.0, self.part.parameter
        try:
            misfit = Objective.of(evaluate()[0]).value + 0 * parameter.sum()
        finally:
            self.prior.weight = None
        (slope,) = torch.autograd.grad(misfit, parameter)
        pull = (slope / parameter.detach().exp() if self.part.logarithmic else slope).abs().sum()
        cost = self.prior.of_height(misfit.item() / (float(pull) or math.inf), parameter)
        return misfit.item() / cost if 0 < cost < math.inf else 1.0

    def _penalised(self) -> torch.Tensor:
        return self.part.penalised(self.part.value())

    def _adjust(self) -> None:
        """Moves the weight, if the steps with the present one have told enough."""
        search, now = self.search, self.search["steps"][-1]
        if self._settled() and self._outdated(self._move()):
            search["spectrum"] = self._spectrum(now)
        if not self._settled() or abs(move := self._move()) < _TOLERANCE:
            return
        search["trials"], weight = [*search["trials"], now], now["prior_weight"] * math.exp(move)
        if (kept := self._plateau()) is not None:
            search["failure"], weight = _FAILURES[self.prior.rule, move < 0], kept["prior_weight"]
        self.prior.weight, search["steps"] = weight, [now | {"prior_weight": weight}]
        self.minimised = None  # It names the weight.
        # Newton's damping is still right, whereas L-BFGS has learnt the old weight's curvature.
        self.optimizer.objective_changed(self._slow and abs(move) > 1)  # type: ignore[attr-defined]

    def _settled(self) -> bool:
        """Whether the excess has changed little of late, beside its distance from zero."""
        steps, slow = self.search["steps"], self._slow
        if self.search["stopped"] or len(steps) <= (back := max(10 * slow, len(steps) // 2)):
            return self.search["stopped"]
        # A Newton step leaves little undone, unless the start is still far.
        share = 0.3 if slow or not self.search["trials"] else 3
        excess = self._excess(steps[-1])
        return abs(excess - self._excess(steps[-1 - back])) <= share * min(abs(excess), 0.4)

    def _move(self) -> float:
        """Of the weight's logarithm: the secant's, but not past a weight that overshot."""
        now, trials = self.search["steps"][-1], self.search["trials"]
        excess = self._excess(now)
        others = [(_log(t, now), self._excess(t)) for t in trials] or [(1.0, excess + 1)]
        gap, last = others[-1]
        slope = min(max((last - excess) / gap, 1e-4), 2 if last * excess > 0 else math.inf)
        length = min(abs(excess) / slope, max(4 * abs(gap), abs(excess)), _LONGEST)
        for gap, other in others:
            if other * excess < 0 and gap * excess < 0 and 2 * _TOLERANCE < abs(gap) < length:
                length = abs(gap) / 2
        return -math.copysign(length, excess)

    def _plateau(self) -> Numbers | None:
        """The point to go back to, if four decades of the weight have changed next to nothing."""
        *_, now = trials = self.search["trials"]
        excess, falls = self._excess(now), [_log(t, now, "chi_squared") for t in trials]
        far = [i for i, t in enumerate(trials) if _log(t, now) * np.sign(excess) > _PLATEAU]
        if not far:
            return None
        gain = np.sign(excess) * (self._excess(trials[far[-1]]) - excess)
        flat = max(gain, abs(falls[far[-1]])) < min(abs(excess) / 2, math.log(2))
        # The misfit is also flat before the weight matters: the penalty then grows, or is nothing.
        costs = [max(t["prior_weight"] * t["prior_integral"], 1e-6 * now["loss"]) for t in trials]
        # A penalty that has died away leaves all further gain to the optimiser, at any weight.
        flat |= excess > 0 and costs[-1] <= 1e-4 * now["loss"] < max(costs)
        x = self._penalised()
        varies = now["prior_integral"] > self.prior.of_height(1e-7 * x.abs().max().item(), x)
        early = costs[-1] > 2 * costs[-2] and (varies or excess > 0)
        early |= excess > 0 and max(costs) <= 1e-4 * now["loss"]
        if (early or not flat) and abs(_log(trials[0], now)) < _FARTHEST:
            return None
        after = (i for i, fall in enumerate(falls) if i > far[-1] and fall <= max(falls) / 10)
        return trials[next(after)] if excess > 0 else now

    def _excess(self, point: Numbers) -> float:
        """For the evidence, MacKay's: the penalty over the number of values that the data fix."""
        if self.prior.rule == "discrepancy":
            return math.log(point["chi_squared"] + 1e-300)
        penalty = math.log(point["prior_weight"] * point["prior_integral"] + 1e-300)
        if self.search["spectrum"] is None:
            return penalty
        there, eigenvalues, costs = self.search["spectrum"]
        shares = 1 / (1 + math.exp(_log(point, there)) / eigenvalues)
        left = max(self._count - float(shares.sum()), 1e-12)
        variance = 1 if self._noise_known else point["chi_squared"] * self._count / left
        return penalty - math.log(variance * float(shares @ costs) + 1e-300)

    def _outdated(self, move: float) -> bool:
        """Whether the evidence's spectrum is of a point too far off for a move of this size."""
        if (spectrum := self.search["spectrum"]) is None:
            return self.prior.rule == "evidence"
        there, now = spectrum[0], self.search["steps"][-1]
        keys = "prior_weight", "prior_integral", "chi_squared"
        return sum(abs(_log(now, there, key)) for key in keys) > np.clip(10 * abs(move), 0.1, 10)

    @torch.no_grad()
    def _spectrum(self, now: Numbers) -> tuple[Any, ...]:
        """The misfit's eigenvalues relative to all priors, and this one's share in each."""
        posterior = Posterior(*as_fit(self._problem)[:2], noise_known=True)
        with torch.enable_grad():
            rows = [term.tensor for term in self.prior.integral(self._penalised()).terms]
        gaussian, changes = posterior.gaussian, Derivative(rows, posterior.variables.tensors)
        costs = changes.jvp(gaussian.eigenvectors).square().sum(1)
        return now, gaussian.eigenvalues, now["prior_weight"] * costs


def _log(one: Numbers, other: Numbers, key: str = "prior_weight") -> float:
    return math.log(one[key] + 1e-300) - math.log(other[key] + 1e-300)
