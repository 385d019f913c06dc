"""Whether the Laplace approximation holds: J is least here, and a parabola over a deviation."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from nncontrol._core.errors import InputError, NNControlError
from nncontrol._core.graph import nodes
from nncontrol._core.trials import Trial
from nncontrol.optim._derivatives import Hessian, OnceDifferentiableError, noise
from nncontrol.optim._posterior import Fit, Posterior, refusal
from nncontrol.optim._residuals import Residuals
from nncontrol.optim._variables import SEPARATE, flatten
from nncontrol.optim._walls import Walls

_STEP = 1.5  # in deviations
# The peak's width may differ from the Gaussian's by these factors: on average, and on one side.
_MEAN, _SIDE = 4 / 3, 1.8
_KINKED = ("Abs", "Sqrt", "Relu", "Clamp", "Max", "Min", "Hypot", "LinalgVectorNorm", "Norm")
_MEDIAN = 0.6745  # of the size of a standard normal number


class _Found(NamedTuple):
    """The changes of J with its multipliers, over noise², and of what it is made of."""

    rise: float
    residuals: Tensor
    equalities: Tensor
    inequalities: Tensor


def check_kinks(posterior: Posterior, can_evaluate: bool) -> None:
    """Refuses a norm in the regularisation whose kink is within reach and would show."""
    scalar = posterior.fit.regularization.scalar
    if not can_evaluate and any(node.name().startswith(_KINKED) for node in nodes(scalar)):
        raise InputError(
            "The regularisation has a kink, and its graph does not tell how near that is. Give "
            "`laplace` the misfit and the prior as functions, or use `nncontrol.sample`."
        )
    for term in posterior.fit.regularization.residuals("norm"):
        if not term.tensor.requires_grad:
            continue
        norms, variances = Residuals([term]), posterior.gaussian.variances(term.tensor)[0]
        lengths = norms.lengths(norms.values)
        rows = len(variances) / len(lengths)
        spread = posterior.noise * (norms.gather(variances) / rows).sqrt()
        rise = term.weight * posterior.weight * spread / posterior.noise**2
        if rows > 1:  # Its own curvature may be what keeps the spread small.
            rise *= (spread / lengths).where(lengths > 0, 1).clamp(min=1)
        if ((lengths < 2.5 * spread) & (rise > 0.3)).any():
            raise refusal("A norm in the regularisation is at or near its kink", "Use squares")


class Validity:
    """Compares J with its parabola: by `evaluate` if there is one, or else by its derivatives."""

    def __init__(
        self, posterior: Posterior, walls: Walls, logs: Tensor, evaluate: Callable[[], Fit] | None
    ) -> None:
        self._posterior, self._walls, self._logs, self._evaluate = posterior, walls, logs, evaluate
        self._x, self._variance = posterior.variables.read(), posterior.noise**2
        self._others, self._residuals = _others(posterior.fit), posterior.readings.values
        self._inequalities = posterior.fit.excess(equal=False).detach()

    def check_peak(self, may_move: bool) -> bool:
        """Whether the point is the peak. If it `may_move`, a linear problem's need not be."""
        posterior, walls = self._posterior, self._walls
        lengths = posterior.gaussian.gradients(axes := self._axes()).norm(dim=1)
        # What the equalities fix has no deviation, but may be off by their tolerance.
        lengths += 0.1 * (axes @ posterior.restoring[1].T).norm(dim=1)
        far = (axes @ walls.peak).abs() > posterior.noise * lengths
        if walls.distance**2 <= max(posterior.fitted, 1) and not far.any():
            return True
        if may_move and not walls.pressed and self._is_quadratic():
            return False
        raise _no_peak(walls.distance)

    def check_weights(self, weights: Tensor) -> None:
        """`check_peak` for networks, where a step of all weights at once need not be possible."""
        posterior = self._posterior
        gains = (posterior.gradient**2 / posterior.diagonal)[weights].nan_to_num() / self._variance
        if gains.max() > max(posterior.fitted, 1):
            raise _no_peak(float(gains.max()) ** 0.5)

    def check_shape(self) -> None:
        """Refuses a peak that is not as wide as the Gaussian, as at a fold or a kink."""
        with suppress(OnceDifferentiableError):
            if self._is_hidden() or not all(_agree(self._widths(y)) for y in self._probes()):
                raise refusal(
                    "The model is far from linear over an error bar, as at a fold or kink"
                )

    def check_constraints(self) -> bool:
        """Whether those within reach are linear. Refuses an inequality that bends far."""
        walls, count, normals = self._walls, len(self._inequalities), self._posterior.normals
        if not count and not len(normals):
            return True
        changes = walls.draws(12 if count else 2, seed=0)
        *_, equalities, found = zip(*map(self._at, changes), strict=True)
        gaps = (torch.stack(equalities) - changes @ normals.T).abs().amax(0)
        reach = (1e-6 * changes.abs().amax(0) + 1e-13 * self._x.abs()) @ normals.abs().T
        if not count:
            return bool((gaps <= reach).all())
        bend = (torch.stack(found) - walls.jvp(changes)[:, -count:]).abs().amax(0)
        spread = walls.deviations[-count:]
        if (~(bend <= 0.25 * spread) & ~(self._inequalities + 3 * spread + 4 * bend < 0)).any():
            raise refusal("An inequality within reach is far from linear", "Use bounds")
        harmless = (bend <= 1e-4 * spread) | (self._inequalities + 5 * spread + 8 * bend < 0)
        return bool((gaps <= reach).all() and harmless.all())

    def check_noise(self) -> list[str]:
        """Refuses residuals far above the stated noise, and warns of those far below it."""
        from scipy.special import chdtrc

        readings = self._posterior.readings
        residuals, count = self._residuals * readings.square_weights.sqrt(), len(readings.values)
        size = float(residuals.square().mean().sqrt())
        if readings.robust:
            size = float(residuals.abs().median()) / _MEDIAN
        told = f"The residuals are {size:.2g} times the readings' sigma"
        spare = count - self._posterior.fitted  # With none, any residual is the prior's doing.
        if size > 2 and spare > 0.5 and chdtrc(count, count * size**2) < 1e-4:
            raise InputError(
                f"{told}, so error bars from it would be too narrow. Mend the model, sigma or the "
                "regularisation, or leave sigma out to have the noise estimated."
            )
        # A few readings can be fitted almost exactly, however noisy they are.
        if size < 0.25 and spare >= 10:
            return [
                f"{told}. The error bars are those of the stated sigma, which may be too large."
            ]
        return []

    def _axes(self) -> Tensor:
        """Rows that pick the values which are quantities of their own."""
        index = self._posterior.variables.separate.nonzero()[: 2 * SEPARATE]
        return self._x.new_zeros(len(index), len(self._x)).scatter_(1, index, 1.0)

    def _probes(self) -> Tensor:
        """Unit rows of y: those that move each separate value most, and two for the fields."""
        gaussian, pinned = self._posterior.gaussian, self._posterior.pinned
        y = gaussian.gradients(axes := self._axes())
        if len(axes) < len(self._x):
            y = torch.cat([y, gaussian.informed(slice(1)), noise(1, gaussian.size).sign()])
        lengths, y = y.norm(dim=1), y - y @ pinned.T @ pinned
        y = y[y.norm(dim=1) > 1e-6 * lengths]
        return y / y.norm(dim=1, keepdim=True)

    def _move(self, y: Tensor) -> Tensor:
        return self._posterior.noise * self._posterior.gaussian.directions(y[None])[0]

    def _is_hidden(self) -> bool:
        """Whether J holds values that have no prior and no slope here."""
        posterior, variables = self._posterior, self._posterior.variables
        move = self._x.abs().clamp(min=1).where(~self._logs, 0.5) * posterior.unseen
        if not move.any():
            return False
        if self._evaluate is None:
            return self._taylor(move)[0] > 0.01
        ends = [(self._x + side * move).clamp(variables.lower, variables.upper) for side in (1, -1)]
        rises = [self._at(end - self._x).rise for end in ends if not end.equal(self._x)]
        return 0.01 < min(rises) < math.inf

    def _widths(self, y: Tensor) -> list[float]:
        """The peak's half widths along ±y over the Gaussian's, as far as the walls leave room."""
        move = self._move(y)
        steps = [side * self._walls.room(0 * move, side * move) for side in (_STEP, -_STEP)]
        steps = [step for step in steps if abs(step) > 0.05]
        if self._evaluate is None:
            curvature, skew = self._taylor(move)
            rises = [t**2 * (curvature - 1 + (1 + t * skew / 2) ** 2) for t in steps]
        else:
            rises = [self._profile(y, step) for step in steps]
        return [abs(t) / max(rise, 1e-300) ** 0.5 for t, rise in zip(steps, rises, strict=True)]

    def _profile(self, y: Tensor, step: float) -> float:
        """The rise at ``step`` along y. Other directions may follow a valley that bends."""
        posterior, least = self._posterior, math.inf
        (inverse, restoring), rows = posterior.restoring, posterior.rows
        change = straight = step * self._move(y)
        slope = 2 * float(posterior.gradient @ straight) / self._variance
        for _ in range(5):
            found = self._at(change)
            cost = float((found.equalities @ inverse).square().sum()) / self._variance
            least = min(least, found.rise - slope + cost)
            if least < 1.2 * step**2 or found.rise == math.inf:
                break
            bend = posterior.derivative.vjp(posterior.precisions * found.residuals)
            back = posterior.gaussian.gradients((bend - rows @ change @ rows)[None])[0]
            error = (found.equalities - posterior.normals @ change) @ inverse
            change = (
                straight - self._move(back - y * (y @ back)) / posterior.noise - error @ restoring
            )
            change = straight + self._walls.room(straight, change - straight) * (change - straight)
        return least

    def _taylor(self, move: Tensor) -> tuple[float, float]:
        """Half of J's second derivative along a unit ``move``, and the bend of its residuals."""
        posterior, tensors = self._posterior, self._posterior.variables.tensors
        moved = posterior.derivative.jvp(move)
        weighted = posterior.precisions * moved
        with torch.enable_grad():
            residuals = flatten([term.tensor for term in posterior.readings.terms])
            others = posterior.weight / 2 * posterior.fit.regularization.value
            scalars = posterior.pulls @ residuals + others, weighted @ residuals
        rest, skew = (float(Hessian(s, tensors)(move) @ move) for s in scalars)
        return (float(weighted @ moved) + rest) / self._variance, skew / self._variance

    def _is_quadratic(self) -> bool:
        posterior, peak = self._posterior, self._walls.peak
        if posterior.readings.robust or posterior.fit.misfit.residuals("norm"):
            return False
        if self._evaluate is None:
            return _is_quadratic(posterior, peak)
        lowest, moved, *_ = self._at(peak)
        self._residuals = posterior.readings.values + moved
        for y in self._probes():
            for move in self._move(y), -self._move(y):
                step = self._walls.room(peak, move)
                error = self._at(peak + step * move).rise - lowest - step**2
                if not abs(error) <= 0.05 * step**2 + 1e-13 * abs(lowest):
                    return False
        return True

    def _at(self, change: Tensor) -> _Found:
        """The parameters, and the layers' warm starts, are as before afterwards."""
        posterior, readings, trial = self._posterior, self._posterior.readings, Trial()
        assert self._evaluate is not None
        try:
            posterior.variables.write(self._x + torch.where(self._logs, change.log1p(), change))
            with trial, torch.enable_grad():
                fit = self._evaluate()
            moved = flatten([term.tensor for term in fit.misfit.residuals()]) - readings.values
            equalities = fit.excess(equal=True).detach() - posterior.equalities.detach()
            inequalities = fit.excess(equal=False).detach() - self._inequalities
            others = _others(fit) - self._others
        except (NNControlError, torch.linalg.LinAlgError):
            lacking = readings.values, posterior.equalities.detach(), self._inequalities
            return _Found(math.inf, *(torch.full_like(part, math.inf) for part in lacking))
        finally:
            trial.reject()
            posterior.variables.write(self._x)
        tilt = 2 * posterior.pulls - readings.weights() * readings.values  # of a sum of norms
        rise = readings.change(readings.values, moved) + posterior.weight * others
        rise = (
            rise + float(tilt @ moved + 2 * posterior.multipliers @ equalities)
        ) / self._variance
        return _Found(rise if math.isfinite(rise) else math.inf, moved, equalities, inequalities)


def _is_quadratic(posterior: Posterior, change: Tensor) -> bool:
    """Whether all residuals are squared, and have no curvature."""
    tensors, regularization = posterior.variables.tensors, posterior.fit.regularization
    terms = [*posterior.readings.terms, *regularization.residuals()]
    if any(term.kind == "norm" or term.robust for term in terms):
        return False
    with torch.enable_grad():
        residuals = flatten([term.tensor for term in terms])
        mixed = Hessian(residuals @ noise(len(residuals)), tensors)
    with suppress(OnceDifferentiableError):
        return not mixed(change).any()
    return False


def _others(fit: Fit) -> float:
    return float(fit.regularization + fit.penalty)


def _no_peak(distance: float) -> InputError:
    cause = f"This point is about {distance:.2g} deviations from the optimum, or at a kink"
    return refusal(cause, "Finish the fit")


def _agree(widths: list[float]) -> bool:
    both = len(widths) < 2 or 1 / _MEAN < sum(widths) / 2 < _MEAN
    return both and all(1 / _SIDE < width < _SIDE for width in widths)
