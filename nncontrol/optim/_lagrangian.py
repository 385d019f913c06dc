"""The augmented Lagrangian: constraints as one more sum of squares, which any optimiser takes.

With excesses c, multipliers λ and weights w, the optimiser minimises f + ½ Σ w (c + λ/w)², where an
inequality counts only while its bracket is positive. Once it has little left to gain, a round ends
and λ becomes λ + w c. A minimum at which λ no longer changes meets the optimality conditions.
Each entry has its own weight and scale, so no choice of units matters.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor

from nncontrol._core.errors import InputError
from nncontrol.optim._constraints import CLOSE, EXACT, Constraint, Layout, outline_of, read
from nncontrol.optim._objective import Objective, squares
from nncontrol.optim._restoration import Restoration
from nncontrol.optim._slopes import Evaluate, Slopes
from nncontrol.optim._variables import SEPARATE, flatten

# A violation of one part in this many of an entry's span doubles its multiplier. Once the
# multiplier bears the load, a softer penalty lets the optimiser take longer steps.
_STIFF, _SOFT = 10, 2
# Beyond this, valleys are narrow and the optimiser's tolerance shows in the multipliers.
_TOO_STIFF = 1e3
# Relative violations: one that ends a long round, and one at which a step has strayed.
_FAR, _TRUSTED = 1e-4, 0.4
# A price that is worth less than this share of the objective may be rounding.
_FAINT = 1e-7
_MOST_IDLE_ROUNDS, _MOST_SOFTENINGS, _MOST_RESTARTS = 12, 3, 9


@dataclass
class _State:
    outline: list[list[Any]]
    # For each entry.
    multipliers: Tensor
    error: Tensor  # the last change of the multipliers, over the weights
    weights: Tensor
    floors: Tensor  # the weights that slow rounds have called for
    sizes: Tensor  # what a violation is relative to
    spans: Tensor  # the excesses for which the weights are meant
    distances: Tensor  # from the limits, where the weights were fitted
    prices: Tensor  # that the slopes suggested there
    remaining: Tensor  # the least share of `error` that was left at any step of this round
    # The last few values of what is minimised, and the widest range of so many in this round.
    merits: list[float] = field(default_factory=list)
    peak: float = 0.0
    steps: int = 0  # in this round
    idle: int = 0  # rounds in a row that left the worst error much as it was
    value: float = 0.0  # the size of the objective where the weights were fitted
    highest: float = 0.0  # the largest of those
    curved: bool = False  # whether the optimiser is shown the constraints' curvature
    softenings: int = 0
    restarts: int = 0
    anchor: Tensor | None = None  # the last parameters that nearly met the constraints, or did best
    least: float = math.inf  # their violation, as a multiple of one that is near
    minimum: Tensor | None = None  # where the optimiser converged, unless it has stopped elsewhere
    record: float = math.inf  # the worst error when the rounds last made headway


class Lagrangian:
    """The multipliers and weights of one fit. A "reading" is what `read` returns.

    Args:
        groups: The optimiser's parameter groups.
        window: Over how many steps the optimiser's progress is judged.
        linearises: Whether the optimiser takes residuals to be linear, as Gauss-Newton does.
    """

    def __init__(self, groups: Sequence[dict[str, Any]], window: int, linearises: bool) -> None:
        keys = ("params", "lower", "upper", "metric")
        self._groups = [{key: group.get(key) for key in keys} for group in groups]
        self._window, self._linearises = window, linearises
        self.load_state_dict(None)

    def state_dict(self) -> dict[str, Any] | None:
        return vars(self._state).copy() if self._begun else None

    def load_state_dict(self, state: dict[str, Any] | None) -> None:
        self._begun, self._earlier = state is not None, dict[str, Tensor]()
        if state is not None:
            state = _by_entry(state) if "reach" in state else state
            self._state, self._layout = _State(**state), Layout(state["outline"])

    def inherit(self, other: Lagrangian) -> None:
        """Start from the multipliers of an earlier fit, where the constraints are the same."""
        for entry in other._state.outline if other._begun else ():
            self._earlier[str(entry)] = other._state.multipliers[other._layout.spans[entry[0]]]

    def read(
        self, objective: Objective, constraints: Mapping[str, Constraint], evaluate: Evaluate
    ) -> Tensor:
        """The constraints as one tensor with its graph. The first call also sets the weights."""
        outline = outline_of(constraints)
        if self._begun and outline != self._state.outline:
            raise InputError(
                "Within a phase, `constraints` must always return the same terms, but "
                f"{self._state.outline} became {outline}."
            )
        reading = read(constraints)
        if not self._begun:
            earlier = flatten([self._earlier.get(str(e), torch.zeros(e[2])) for e in outline])
            zeros: Any = [torch.zeros_like(earlier)] * 8
            self._state = _State(outline, earlier, *zeros)
            self._layout, self._begun = Layout(outline), True
            try:
                self._begin(Slopes(self._groups, self._layout, evaluate, (objective, reading)))
            except BaseException:
                self._begun = False
                raise
        return reading

    def slopes(self, evaluate: Evaluate) -> Slopes:
        return Slopes(self._groups, self._layout, evaluate, highest=self._state.highest)

    def restore(self, evaluate: Evaluate) -> bool:
        """Move the parameters to a point nearby that meets the constraints. False if none does."""
        return self._restoration(evaluate, roughly=False).run(self._state.anchor)

    def penalty(self, reading: Tensor) -> Objective:
        state = self._state
        shifts = state.multipliers / state.weights
        shifted = self._layout.binding(reading[0] + shifts)
        if not (state.curved and shifts.any()):
            return squares((state.weights / 2).sqrt() * shifted)
        # The same sum. Gauss-Newton drops the curvature of residuals, but not that of λ c.
        counted = self._layout.equalities | (shifted != 0)
        excess = reading[0].where(counted, 0.0)
        linear = state.multipliers @ (excess + counted * shifts / 2)
        return squares((state.weights / 2).sqrt() * excess) + linear

    def weigh(self, slopes: Slopes) -> float:
        """Fit the weights to the slopes. Returns the largest factor by which one changed."""
        state, excess = self._state, slopes.reading[0]
        pressing = self._estimate(slopes.reading) if state.weights.any() else excess
        pressing, held = self._layout.binding(pressing), state.multipliers.abs()
        own = slopes.prices(pressing)
        prices = held.where(
            (held > 0) & self._layout.short & (state.softenings > 0), own.maximum(held)
        )
        state.sizes, state.spans = slopes.sizes, slopes.spans(prices)
        state.distances, state.value = excess.abs(), slopes.loss
        state.highest = max(state.highest, slopes.value)
        # A weight that was called for at far higher prices is too much here.
        own = own.maximum(_FAINT * slopes.value / state.spans)
        cheaper = own < state.prices / 10
        state.floors = state.floors * (own / state.prices).where(cheaper & (own > 0), 1.0)
        state.prices = own.where(cheaper | (state.floors == 0), state.prices.maximum(own))
        violation = float((slopes.violations(slopes.reading) / slopes.near).max())
        if violation < max(state.least, 1e-3):
            state.anchor, state.least = slopes.x, violation
        state.curved = self._linearises and slopes.curved(pressing)

        spans = state.spans.maximum(state.distances)
        fitted = torch.where(held > 0, _SOFT, _STIFF) * prices
        fitted = fitted / (slopes.value / prices).clamp(spans / 100, spans)
        blind = _STIFF * (slopes.value or 1) / spans**2
        blind = blind.where(state.weights == 0, state.weights.minimum(blind / _FAINT**0.5))
        felt = prices * spans > _FAINT * slopes.value * (state.weights > 0)
        for span in self._layout.long:  # Like entries get one weight, which speeds up the solves.
            if (alike := fitted[span][(pressing[span] != 0) & felt[span]]).numel():
                orders = (fitted[span] / alike.median()).log10() / 2
                fitted[span] = alike.median() * 100 ** orders.round()
        new = fitted.where(felt, blind).maximum(state.floors).clamp(1e-200, 1e200)
        factors = torch.maximum(new / state.weights, state.weights / new)
        state.weights = torch.where(factors > 3, new, state.weights)
        factors = factors[(factors > 3) & (pressing != 0)]
        state.merits = [] if len(factors) else state.merits
        return max([1.0, *factors.tolist()])

    def outdated(self, loss: float, reading: Tensor) -> bool:
        """Whether the loss, or a distance from a limit, has changed much since the weighing."""
        state, excess = self._state, self._layout.binding(reading[0]).abs()
        nearer = state.distances > torch.maximum(state.spans / 10, 10 * reading[0].abs())
        further = excess > torch.maximum(state.sizes / 10, 2 * state.distances)
        changed = not state.value / 10 <= abs(loss) <= 10 * state.value
        return changed or bool((nearer | further).any())

    def strays(self, slopes: Slopes) -> Tensor:
        """True for the entries that are further beyond their limits than the penalty is good for.

        Out there the objective may fall faster than the penalty grows, or the slopes may vanish.
        """
        state, excess = self._state, self._layout.binding(slopes.reading[0]).abs()
        if state.least > 1 and not (state.restarts or state.multipliers.any()):
            return torch.ones_like(excess, dtype=torch.bool)  # No weight is good from so far off.
        if not (far := excess > _TRUSTED * slopes.sizes).any():
            return far
        prices = slopes.prices(self._estimate(slopes.reading))
        return excess > _TRUSTED * slopes.spans(prices.maximum(state.multipliers.abs()))

    def turn_back(self, start: Tensor, end: Slopes, strayed: Tensor, evaluate: Evaluate) -> bool:
        """Move from the ``start`` of a step that strays to a better end for it, if there is one."""
        state, binding = self._state, self._layout.binding
        restoration = self._restoration(evaluate, roughly=True)
        if state.least > 1:  # Only slopes near the constraints give good weights.
            tried, state.restarts = state.restarts > 0, state.restarts or 1
            if found := not tried and restoration.run(state.anchor):
                self.restart(self.slopes(evaluate))
            return found
        before, after = (binding(reading[0]).abs() for reading in (start, end.reading))
        broken = strayed & (after > 1.1 * before)
        if not broken.any():
            return False
        allowed = torch.minimum(after, state.spans.maximum(state.distances)) / 5
        if (before < allowed / 5)[broken].all():
            restoration.bisect(end.x, allowed.where(broken, math.inf))
        weights = state.weights
        self.weigh(self.slopes(evaluate))
        state.floors = state.floors.where(~broken, 5 * weights.minimum(state.weights))
        state.weights, state.merits = state.weights.maximum(state.floors), []
        return True

    def accept(self, loss: float, reading: Tensor, stop: Slopes | None) -> bool:
        """Note a step, with the slopes there if the optimiser stopped. True if a round begins."""
        state, stopped = self._state, stop is not None
        state.sizes = state.sizes if stop is None else stop.sizes
        estimate = self._estimate(reading)
        error = (estimate - state.multipliers) / state.weights
        # Neighbouring entries pass their loads to each other, so only their joint progress counts.
        pooled, (now, earlier) = (
            self._layout.pooled,
            (error / state.spans, state.error / state.spans),
        )
        left = (pooled(now * earlier) / pooled(earlier**2)).nan_to_num(0, 0, 0)
        state.remaining = torch.minimum(state.remaining, left)
        if stopped:  # The round was solved to its end, so only that counts.
            state.remaining = (pooled(now**2) / pooled(earlier**2)).sqrt().nan_to_num(0, 0, 0)
        merit = loss + float(self.penalty(reading))
        state.merits = [*state.merits, merit][-self._window - 1 :]
        progress, gain = max(state.merits) - min(state.merits), float(state.weights @ error**2) / 2
        state.peak = max(state.peak, progress)
        level = progress <= 1e-3 * gain or progress <= 0.1 * min(gain, state.peak)
        ended = stopped or (level and len(state.merits) > self._window)
        # Where an entry and its terms all tend to zero, its multiplier shows when it has settled.
        scales = (1e3 * estimate.abs() / state.weights).clamp(state.spans / 1e3, state.spans)
        errors = error.abs() / state.sizes.maximum(scales)
        state.steps += 1
        # A design may improve for hundreds of steps, and must not do so at a constraint's cost.
        if not (ended or (state.steps >= 3 * max(self._window, 3) and (errors > _FAR).any())):
            # The optimiser crawls along a valley that a stiff penalty has made narrow.
            return state.steps % (10 * self._window**2) == 0 and self._soften(estimate, 0.1)

        close = pooled(errors > CLOSE) == 0
        # Near the end, Newton's steps are no worse for a stiffer penalty, and the rounds are fewer.
        wanted = torch.where((errors < 1e-2) & (self._window == 1) & self._layout.short, 0.03, 0.25)
        slow = ((state.remaining > wanted) | (left < -0.5)) & ~close & ended
        stuck = state.remaining > 0.9
        if ended and (errors.max() < state.record / 2 or not slow.any()):
            state.idle, state.record = 0, float(errors.max())
        state.idle += bool((slow & stuck).any())
        settled = errors.max() <= (CLOSE if state.remaining[errors.argmax()] > 0.25 else EXACT)
        if settled or state.idle > _MOST_IDLE_ROUNDS:
            state.merits = []
            if stop is None or state.softenings >= _MOST_SOFTENINGS:
                return False
            # A stop under very stiff weights stands only if the multipliers balance the slope.
            allowed = 1e-4 * estimate.abs() + _FAINT * stop.value / state.spans
            doubtful = stop.imbalance(estimate) > allowed
            state.softenings += (softened := self._soften(estimate, 0.0, doubtful))
            return softened
        grown = state.weights * torch.where(state.remaining > 0.99, 100, 5)
        state.floors = torch.where(slow, grown, state.floors)
        state.weights = torch.maximum(state.weights, state.floors)
        state.multipliers, state.error, state.peak, state.steps = estimate, error, 0.0, 0
        state.remaining = torch.ones_like(left)
        state.merits = [loss + float(self.penalty(reading))]
        return True

    def restart(self, slopes: Slopes) -> None:
        """Begin anew at a restored point, with weights that are stiffer each time."""
        state, floors = self._state, self._state.floors
        state.multipliers = state.error = state.weights = state.floors = torch.zeros_like(floors)
        state.idle, state.softenings, state.record = 0, 0, math.inf
        state.restarts += 1
        self.weigh(slopes)
        state.floors = floors.minimum(state.weights * 10.0**state.restarts)
        state.weights, state.merits = state.weights.maximum(state.floors), []
        state.anchor, state.least = slopes.x, min(state.least, 1.0)

    @property
    def idle(self) -> int:
        """How many rounds in a row have left the worst error much as it was."""
        return self._state.idle

    def verdict(self, reason: str | None) -> str | None:
        """Why the fit stops, given the optimiser's reason in the last round."""
        if not self._begun:
            return reason
        state = self._state
        if state.restarts > _MOST_RESTARTS or (reason and state.idle > _MOST_IDLE_ROUNDS):
            return "stalled"  # The multipliers have not settled.
        return "converged" if reason and state.minimum is not None else reason

    def negligible(self, change: float, loss: float) -> bool:
        """Whether a minimum is still one after a correction that changes the loss so much."""
        return abs(change) <= 1e-4 * abs(loss) + 1e-9 * self._state.highest

    def note_stop(self, reason: str | None, slopes: Slopes | None) -> None:
        """An optimiser that starts anew at a minimum may find no step, and call that a stall."""
        state = self._state
        if reason == "converged" and slopes:
            state.minimum = slopes.x
        elif reason and slopes and state.minimum is not None and not slopes.at(state.minimum):
            state.minimum = None

    @property
    def weights(self) -> Tensor:
        return self._state.weights

    def describe(self, reading: Tensor, sizes: Tensor | None = None) -> dict[str, dict[str, Any]]:
        """Each constraint's relative violation and multiplier, and its worst entry."""
        relative = reading[0] / (self._state.sizes if sizes is None else sizes)
        relative = relative.where(~self._layout.equalities, relative.abs())
        multipliers, found = self._estimate(reading), {}
        for name, kind, size in self._state.outline:
            span = self._layout.spans[name]
            worst = span.start + int(relative[span].argmax())
            found[name] = {
                "kind": kind,
                "value": reading[1, worst].item(),
                "limit": reading[2, worst].item(),
                "violation": max(0.0, relative[worst].item()),
                "multiplier": multipliers[span].sum().item(),
            }
            if 1 < size <= SEPARATE:
                found[name]["multipliers"] = multipliers[span].tolist()
        return found

    def _restoration(self, evaluate: Evaluate, roughly: bool) -> Restoration:
        slopes = partial(self.slopes, evaluate)
        return Restoration(self._groups, self._layout, evaluate, slopes, roughly)

    def _begin(self, slopes: Slopes) -> None:
        state = self._state
        if state.multipliers.any():  # Those far above the prices here belong to another objective.
            prices = slopes.prices(state.multipliers).copysign(state.multipliers)
            state.multipliers = prices.where(state.multipliers / prices > 10, state.multipliers)
        self.weigh(slopes)

    def _soften(self, estimate: Tensor, factor: float, among: Tensor | bool = True) -> bool:
        """Lower the weights that are far stiffer than their multipliers need. True if any is."""
        state = self._state
        pooled, spans = self._layout.pooled, state.spans.where(estimate != 0, 0.0)
        stiffness = pooled(state.weights * spans**2) / pooled(estimate.abs() * spans)
        stiff = (pooled(among & (estimate != 0)) > 0) & (stiffness > _TOO_STIFF)
        if stiff.any():
            softer = state.weights * (100 / stiffness).clamp(min=factor)
            state.weights, state.floors = (
                softer.where(stiff, state.weights),
                softer.where(stiff, state.floors),
            )
            state.multipliers, state.error, state.merits = estimate, torch.zeros_like(estimate), []
        return bool(stiff.any())

    def _estimate(self, reading: Tensor) -> Tensor:
        """The multipliers with which the gradient here is that of the plain Lagrangian."""
        state = self._state
        return self._layout.binding(state.multipliers + state.weights * reading[0].detach())


def _by_entry(stored: dict[str, Any]) -> dict[str, Any]:
    """A stored state may have one weight and one scale for all entries of a long constraint."""
    counts = [[size] if size > SEPARATE else [1] * size for *_, size in stored["outline"]]
    repeats = torch.tensor([count for some in counts for count in some])
    shared = ("weights", "floors", "remaining", "reach", "usual")
    state = stored | {key: stored[key].repeat_interleave(repeats) for key in shared}
    reach, usual = state.pop("reach"), state.pop("usual")
    sizes = reach.where(reach > 0, 1.0)
    return state | {
        "sizes": sizes,
        "spans": sizes.maximum(usual),
        "distances": 0 * sizes,
        "prices": 0 * sizes,
        "restarts": 1,  # It is past its start, which is not restored again.
    }
