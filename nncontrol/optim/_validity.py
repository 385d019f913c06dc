"""Whether the Laplace approximation holds: J is least here, and a parabola over a deviation."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from nncontrol._core.errors import InputError, NNControlError
from nncontrol._core.progress import counted
from nncontrol._core.trials import Trial
from nncontrol.optim._derivatives import Hessian, OnceDifferentiableError, axes, noise
from nncontrol.optim._posterior import Fit, Posterior, excesses, refusal
from nncontrol.optim._residuals import Residuals
from nncontrol.optim._variables import SEPARATE, flatten
from nncontrol.optim._walls import Walls

_STEP = 1.5  # in deviations
# The peak's width may differ from the Gaussian's by these factors: on average, and on one side.
_MEAN, _SIDE = 4 / 3, 1.8
_KINKED = ("Abs", "Sqrt", "Relu", "Clamp", "Max", "Min", "Hypot", "LinalgVectorNorm", "Norm")
_BENT = "The model is far from linear over an error bar, as at a fold or kink"
_MEDIAN = 0.6745  # of the size of a standard normal number


class _Change(NamedTuple):
    """That of J with its multipliers, over noise², and those of what it is made of."""

    rise: float
    residuals: Tensor
    equalities: Tensor
    inequalities: Tensor


def check_graph(scalar: Tensor) -> None:
    """Refuses a kink in a regulariser that came as a result, and so cannot be evaluated nearby."""
    seen, waiting = set[Any]([None]), list[Any]([scalar.grad_fn])
    while waiting:
        if (node := waiting.pop()) not in seen:
            if node.name().startswith(_KINKED):
                raise InputError(
                    "The regularisation has a kink, and its graph does not tell how near that is. "
                    "Give `laplace` the misfit and the prior as functions, or use "
                    "`nncontrol.sample`."
                )
            seen.add(node)
            waiting += [source for source, _ in node.next_functions]


def check_kinks(posterior: Posterior) -> None:
    """Refuses a norm in the regularisation whose kink is within reach and would show."""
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

    def __init__(self, posterior: Posterior, walls: Walls, evaluate: Callable[[], Fit] | None):
        self._posterior, self._walls, self._evaluate = posterior, walls, evaluate
        self._root, self._variance = posterior.gaussian.root, posterior.noise**2
        self._residuals, variables = posterior.readings.values, posterior.variables
        self._axes = axes(variables.separate.nonzero()[: 2 * SEPARATE, 0], variables.size)

    def check_peak(self, may_move: bool) -> None:
        """The point must be a peak as wide as the Gaussian; or if it `may_move`, J a parabola."""
        posterior, walls = self._posterior, self._walls
        # What the equalities fix has no deviation, but may be off by their tolerance.
        lengths = self._root.colour_t(self._axes).norm(dim=1)
        lengths += 0.1 * (self._axes @ posterior.across.T).norm(dim=1)
        far = (self._axes @ walls.peak).abs() > posterior.noise * lengths
        if walls.distance**2 > max(posterior.fitted, 1) or far.any():
            with suppress(OnceDifferentiableError):
                if may_move and not walls.pressed and self._is_parabola():
                    return
            raise _no_peak(walls.distance)
        directions = counted(self._directions(), "checks of the peak's width")
        with suppress(OnceDifferentiableError):
            if self._is_hidden() or not all(map(self._is_as_wide, directions)):
                raise refusal(_BENT)

    def check_weights(self, weights: list[Tensor]) -> None:
        """`check_peak` for networks, where a step of all weights at once need not be possible."""
        posterior = self._posterior
        gains = (posterior.gradient**2 / posterior.diagonal).nan_to_num() / self._variance
        gain = max(float(gains[posterior.variables.span_of(p)].max()) for p in weights)
        if gain > max(posterior.fitted, 1):
            raise _no_peak(gain**0.5)

    def check_constraints(self) -> bool:
        """Whether those within reach are linear. Refuses an inequality that bends far."""
        posterior, walls, excess = self._posterior, self._walls, self._posterior.inequalities
        if not posterior.fit.constraints:
            return True
        changes = walls.draws(12 if (count := len(excess)) else 2, seed=0)
        *_, equalities, inequalities = zip(*map(self._at, changes), strict=True)
        gaps = (torch.stack(equalities) - changes @ posterior.normals.T).abs().amax(0)
        rounding = 1e-6 * changes.abs().amax(0) + 1e-13 * posterior.x.abs()
        straight = bool((gaps <= posterior.normals.abs() @ rounding).all())
        if not count:
            return straight
        bend = (torch.stack(inequalities) - walls.jvp(changes)[:, -count:]).abs().amax(0)
        spread = walls.deviations[-count:]
        if not ((bend <= 0.25 * spread) | (excess + 3 * spread + 4 * bend < 0)).all():
            raise refusal("An inequality within reach is far from linear", "Use bounds")
        harmless = (bend <= 1e-4 * spread) | (excess + 5 * spread + 8 * bend < 0)
        return straight and bool(harmless.all())

    def check_noise(self) -> list[str]:
        """Refuses residuals far above the stated noise, and warns of those far below it."""
        from scipy.special import chdtrc

        residuals, count = self._residuals, len(self._residuals)
        size = float(residuals.square().mean().sqrt())
        if self._posterior.readings.robust:
            size = float(residuals.abs().median()) / _MEDIAN
        told = f"The residuals are {size:.2g} times the readings' sigma"
        spare = count - self._posterior.fitted  # With none, any residual is the prior's doing.
        if size > 2 and spare > 0.5 and chdtrc(count, count * size**2) < 1e-4:
            raise InputError(
                f"{told}, so error bars from it would be too narrow. Finish the fit, check the "
                "mesh with `nncontrol check`, mend the "
                "model, sigma or the regularisation, or leave sigma out to have the noise "
                "estimated."
            )
        warning = f"{told}. The error bars are those of the stated sigma, which may be too large."
        # A few readings can be fitted almost exactly, however noisy they are.
        return [warning] if size < 0.25 and spare >= 10 else []

    def _directions(self) -> Tensor:
        """Unit rows of y: those that move each separate value most, and two for the fields."""
        gaussian, y = self._posterior.gaussian, self._root.colour_t(self._axes)
        if len(self._axes) < gaussian.variables.size:
            y = torch.cat([y, gaussian.informed[:1], noise(1, gaussian.size).sign()])
        lengths, y = y.norm(dim=1), y - y @ self._posterior.pinned.T @ self._posterior.pinned
        y = y[y.norm(dim=1) > 1e-6 * lengths]
        return y / y.norm(dim=1, keepdim=True)

    def _is_hidden(self) -> bool:
        """Whether J holds values that have no prior and no slope here."""
        posterior, variables, x = self._posterior, self._posterior.variables, self._posterior.x
        move = x.abs().clamp(min=1).where(~posterior.logs, 0.5) * posterior.unseen
        ends = [(x + side * move).clamp(variables.lower, variables.upper) for side in (1, -1)]
        rises = [self._at(end - x).rise for end in ends if move.any() and not end.equal(x)]
        return 0.01 < min(rises, default=0) < math.inf

    def _is_as_wide(self, y: Tensor) -> bool:
        """Whether the peak is, along ±y and as far as the walls leave room."""
        move, widths = self._posterior.noise * self._root.colour(y[None])[0], []
        for side in _STEP, -_STEP:
            if abs(step := side * self._walls.room(0 * move, side * move)) > 0.05:
                widths.append(abs(step) / max(self._profile(y, step * move, step), 1e-300) ** 0.5)
        both = len(widths) < 2 or 1 / _MEAN < sum(widths) / 2 < _MEAN
        return both and all(1 / _SIDE < width < _SIDE for width in widths)

    def _profile(self, y: Tensor, straight: Tensor, step: float) -> float:
        """The rise at ``step`` along y. Other directions may follow a valley that bends."""
        posterior, rows, change, least = self._posterior, self._posterior.rows, straight, math.inf
        slope = 2 * float(posterior.gradient @ straight) / self._variance
        for _ in range(5):
            found = self._at(change)
            cost = float((found.equalities @ posterior.to_pinned).square().sum()) / self._variance
            least = min(least, found.rise - slope + cost)
            if least < 1.2 * step**2 or found.rise == math.inf:
                break
            bend = posterior.derivative.vjp(posterior.precisions * found.residuals)
            back = self._root.colour_t((bend - rows @ change @ rows)[None])
            error = (found.equalities - posterior.normals @ change) @ posterior.to_pinned
            aside = -self._root.colour(back - y * (back @ y))[0] - error @ posterior.across
            change = straight + self._walls.room(straight, aside) * aside
        return least

    def _is_parabola(self) -> bool:
        posterior, peak = self._posterior, self._walls.peak
        if posterior.readings.robust or posterior.fit.misfit.residuals("norm"):
            return False
        lowest, moved, *_ = self._at(peak)
        self._residuals, moves = self._residuals + moved, self._root.colour(self._directions())
        for move in torch.cat([moves, -moves]):
            step = self._walls.room(peak, move)
            error = self._at(peak + step * move).rise - lowest - step**2
            if not abs(error) <= 0.05 * step**2 + 1e-13 * abs(lowest):
                return False
        return True

    def _at(self, change: Tensor) -> _Change:
        """The parameters, and the layers' warm starts, are as before afterwards."""
        if self._evaluate is None:
            return self._expanded(change)
        posterior, readings, trial = self._posterior, self._posterior.readings, Trial()
        before = readings.values, posterior.equalities.detach(), posterior.inequalities.detach()
        try:
            posterior.variables.write(posterior.x + change.log1p().where(posterior.logs, change))
            with trial:
                fit = self._evaluate()
            residuals = flatten([term.tensor for term in fit.misfit.residuals()])
            after = residuals, *(excesses(fit.constraints, equal) for equal in (True, False))
            others = _others(fit) - _others(posterior.fit)
        except (NNControlError, torch.linalg.LinAlgError):
            return _Change(math.inf, *(torch.full_like(part, math.inf) for part in before))
        finally:
            trial.reject()
            posterior.variables.write(posterior.x)
        moved, equalities, inequalities = (a - b for a, b in zip(after, before, strict=True))
        tilt = 2 * posterior.pulls - readings.weights() * readings.values  # of a sum of norms
        rise = readings.change(readings.values, moved) + posterior.weight * others
        rise += float(tilt @ moved + 2 * posterior.multipliers @ equalities)
        rise = rise / self._variance if math.isfinite(rise) else math.inf
        return _Change(rise, moved, equalities, inequalities)

    def _expanded(self, change: Tensor) -> _Change:
        """`_at` for residuals that are of the second order. It is a lower bound of the rise."""
        posterior, tensors = self._posterior, self._posterior.variables.tensors
        weighted = posterior.precisions * (moved := posterior.derivative.jvp(change))
        with torch.enable_grad():
            residuals = flatten([term.tensor for term in posterior.readings.terms])
            others = posterior.weight / 2 * posterior.fit.regularization.value
            scalars = posterior.pulls @ residuals + others, weighted @ residuals
        rest, skew = (float(Hessian(scalar, tensors)(change) @ change) for scalar in scalars)
        slope, square = float(posterior.gradient @ change), float(weighted @ moved)
        rise = 2 * slope + rest + (square + skew / 2) ** 2 / (square or 1)
        return _Change(rise / self._variance, moved, moved[:0], moved[:0])


def _others(fit: Fit) -> float:
    return float(fit.regularization) + float(fit.priors)


def _no_peak(distance: float) -> InputError:
    cause = f"This point is about {distance:.2g} deviations from the optimum, or at a kink"
    return refusal(cause, "Finish the fit")
