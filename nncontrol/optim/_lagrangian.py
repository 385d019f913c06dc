"""The augmented Lagrangian: constraints as one more sum of squares, which any optimiser takes.

With excesses c, multipliers λ and weights w, the optimiser minimises f + ½ Σ w (c + λ/w)², where an
inequality counts only while its bracket is positive. Once it has little left to gain, a round ends
and λ becomes λ + w c. A minimum at which λ no longer changes meets the optimality conditions.
Each entry has its own weight and scale, so no choice of units matters.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from nncontrol.optim._constraints import CLOSE, EXACT, Layout, Program, outline_of
from nncontrol.optim._objective import Objective, squares
from nncontrol.optim._restoration import bisect, restore
from nncontrol.optim._scaling import Scaling
from nncontrol.optim._variables import SEPARATE

Terms = Callable[[], tuple[Any, ...]]
Settings = tuple[list[dict[str, Any]], int, bool]  # the first three fields of a `Lagrangian`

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
class Lagrangian:
    """The multipliers and weights of one fit. A "reading" is what `Layout.read` returns."""

    groups: list[dict[str, Any]]  # the optimiser's
    window: int  # over how many steps its progress is judged
    linearises: bool  # whether it takes residuals to be linear, as Gauss-Newton does
    # The rest goes into checkpoints, under these names.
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

    @classmethod
    def begin(
        cls, settings: Settings, terms: Terms, given: tuple[Any, ...], earlier: Self | None
    ) -> Self:
        """Where the terms are as ``given``, with the multipliers of any ``earlier`` like terms."""
        layout = Layout(outline_of(given[2]))
        multipliers = torch.zeros(len(layout.equalities), dtype=torch.float64)
        for entry, (name, span) in zip(layout.outline, layout.spans.items(), strict=True):
            if earlier and entry in earlier.outline:
                multipliers[span] = earlier.multipliers[earlier.layout.spans[name]]
        zeros: Any = [torch.zeros_like(multipliers)] * 8
        self = cls(*settings, layout.outline, multipliers, *zeros)
        known = Objective.of(given[0]) + given[1], layout.read(given[2])
        start = Scaling(self.program(terms), known)
        if multipliers.any():  # Those far above the prices here belong to another objective.
            prices = start.prices(multipliers).copysign(multipliers)
            self.multipliers = prices.where(multipliers / prices > 10, multipliers)
        self.weigh(start)
        return self

    @classmethod
    def resume(cls, settings: Settings, stored: dict[str, Any]) -> Self:
        return cls(*settings, **(_by_entry(stored) if "reach" in stored else stored))

    def state_dict(self) -> dict[str, Any]:
        return {stored.name: getattr(self, stored.name) for stored in fields(self)[3:]}

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.outline)

    def program(self, terms: Terms) -> Program:
        return Program(self.groups, self.layout, terms, self.highest)

    def scaling(self, terms: Terms) -> Scaling:
        return Scaling(self.program(terms))

    def restore(self, terms: Terms, roughly: bool = False) -> bool:
        """Move the parameters to a point nearby that meets the constraints. False if none does."""
        return restore(self.program(terms), self.anchor, roughly)

    def penalty(self, reading: Tensor) -> Objective:
        shifts = self.multipliers / self.weights
        shifted = self.layout.binding(reading[0] + shifts)
        if not (self.curved and shifts.any()):
            return squares((self.weights / 2).sqrt() * shifted)
        # The same sum. Gauss-Newton drops the curvature of residuals, but not that of λ c.
        counted = self.layout.equalities | (shifted != 0)
        excess = reading[0].where(counted, 0.0)
        linear = self.multipliers @ (excess + counted * shifts / 2)
        return squares((self.weights / 2).sqrt() * excess) + linear

    def weigh(self, here: Scaling) -> float:
        """Fit the weights to the slopes. Returns the largest factor by which one changed."""
        excess = here.reading[0]
        pressing = self._estimate(here.reading) if self.weights.any() else excess
        pressing, held = self.layout.binding(pressing), self.multipliers.abs()
        own = here.prices(pressing)
        prices = held.where(
            (held > 0) & self.layout.short & (self.softenings > 0), own.maximum(held)
        )
        self.sizes, self.spans = here.sizes, here.spans(prices)
        self.distances, self.value = excess.abs(), here.loss
        self.highest = max(self.highest, here.value)
        # A weight that was called for at far higher prices is too much here.
        own = own.maximum(_FAINT * here.value / self.spans)
        cheaper = own < self.prices / 10
        self.floors = self.floors * (own / self.prices).where(cheaper & (own > 0), 1.0)
        self.prices = own.where(cheaper | (self.floors == 0), self.prices.maximum(own))
        violation = float((here.violations(here.reading) / here.near).max())
        if violation < max(self.least, 1e-3):
            self.anchor, self.least = here.x, violation
        self.curved = self.linearises and here.curved(pressing)

        spans = self.spans.maximum(self.distances)
        fitted = torch.where(held > 0, _SOFT, _STIFF) * prices
        fitted = fitted / (here.value / prices).clamp(spans / 100, spans)
        blind = _STIFF * (here.value or 1) / spans**2
        blind = blind.where(self.weights == 0, self.weights.minimum(blind / _FAINT**0.5))
        felt = prices * spans > _FAINT * here.value * (self.weights > 0)
        for span in self.layout.long:  # Like entries get one weight, which speeds up the solves.
            if (alike := fitted[span][(pressing[span] != 0) & felt[span]]).numel():
                orders = (fitted[span] / alike.median()).log10() / 2
                fitted[span] = alike.median() * 100 ** orders.round()
        new = fitted.where(felt, blind).maximum(self.floors).clamp(1e-200, 1e200)
        factors = torch.maximum(new / self.weights, self.weights / new)
        self.weights = torch.where(factors > 3, new, self.weights)
        factors = factors[(factors > 3) & (pressing != 0)]
        self.merits = [] if len(factors) else self.merits
        return max([1.0, *factors.tolist()])

    def outdated(self, loss: float, reading: Tensor) -> bool:
        """Whether the loss, or a distance from a limit, has changed much since the weighing."""
        excess = self.layout.binding(reading[0]).abs()
        nearer = self.distances > torch.maximum(self.spans / 10, 10 * reading[0].abs())
        further = excess > torch.maximum(self.sizes / 10, 2 * self.distances)
        changed = not self.value / 10 <= abs(loss) <= 10 * self.value
        return changed or bool((nearer | further).any())

    def strays(self, here: Scaling) -> Tensor:
        """True for the entries that are further beyond their limits than the penalty is good for.

        Out there the objective may fall faster than the penalty grows, or the slopes may vanish.
        """
        excess = self.layout.binding(here.reading[0]).abs()
        if self.least > 1 and not (self.restarts or self.multipliers.any()):
            return torch.ones_like(excess, dtype=torch.bool)  # No weight is good from so far off.
        if not (far := excess > _TRUSTED * here.sizes).any():
            return far
        prices = here.prices(self._estimate(here.reading))
        return excess > _TRUSTED * here.spans(prices.maximum(self.multipliers.abs()))

    def turn_back(self, start: Tensor, end: Scaling, strayed: Tensor, terms: Terms) -> bool:
        """Move from the ``start`` of a step that strays to a better end for it, if there is one."""
        if self.least > 1:  # Only slopes near the constraints give good weights.
            tried, self.restarts = self.restarts > 0, self.restarts or 1
            if found := not tried and self.restore(terms, roughly=True):
                self.restart(self.scaling(terms))
            return found
        before, after = (self.layout.binding(reading[0]).abs() for reading in (start, end.reading))
        broken = strayed & (after > 1.1 * before)
        if not broken.any():
            return False
        allowed = torch.minimum(after, self.spans.maximum(self.distances)) / 5
        if (before < allowed / 5)[broken].all():
            bisect(end.program, end.x, allowed.where(broken, math.inf))
        weights = self.weights
        self.weigh(self.scaling(terms))
        self.floors = self.floors.where(~broken, 5 * weights.minimum(self.weights))
        self.weights, self.merits = self.weights.maximum(self.floors), []
        return True

    def accept(self, loss: float, reading: Tensor, stop: Scaling | None) -> bool:
        """Note a step, with the slopes there if the optimiser stopped. True if a round begins."""
        stopped = stop is not None
        self.sizes = self.sizes if stop is None else stop.sizes
        estimate = self._estimate(reading)
        error = (estimate - self.multipliers) / self.weights
        # Neighbouring entries pass their loads to each other, so only their joint progress counts.
        pooled, now, earlier = self.layout.pooled, error / self.spans, self.error / self.spans
        left = (pooled(now * earlier) / pooled(earlier**2)).nan_to_num(0, 0, 0)
        self.remaining = torch.minimum(self.remaining, left)
        if stopped:  # The round was solved to its end, so only that counts.
            self.remaining = (pooled(now**2) / pooled(earlier**2)).sqrt().nan_to_num(0, 0, 0)
        merit = loss + float(self.penalty(reading))
        self.merits = [*self.merits, merit][-self.window - 1 :]
        progress, gain = max(self.merits) - min(self.merits), float(self.weights @ error**2) / 2
        self.peak = max(self.peak, progress)
        level = progress <= 1e-3 * gain or progress <= 0.1 * min(gain, self.peak)
        ended = stopped or (level and len(self.merits) > self.window)
        # Where an entry and its terms all tend to zero, its multiplier shows when it has settled.
        scales = (1e3 * estimate.abs() / self.weights).clamp(self.spans / 1e3, self.spans)
        errors = error.abs() / self.sizes.maximum(scales)
        self.steps += 1
        # A design may improve for hundreds of steps, and must not do so at a constraint's cost.
        if not (ended or (self.steps >= 3 * max(self.window, 3) and (errors > _FAR).any())):
            # The optimiser crawls along a valley that a stiff penalty has made narrow.
            return self.steps % (10 * self.window**2) == 0 and self._soften(estimate, 0.1)

        close = pooled(errors > CLOSE) == 0
        # Near the end, Newton's steps are no worse for a stiffer penalty, and the rounds are fewer.
        wanted = torch.where((errors < 1e-2) & (self.window == 1) & self.layout.short, 0.03, 0.25)
        slow = ((self.remaining > wanted) | (left < -0.5)) & ~close & ended
        stuck = self.remaining > 0.9
        if ended and (errors.max() < self.record / 2 or not slow.any()):
            self.idle, self.record = 0, float(errors.max())
        self.idle += bool((slow & stuck).any())
        settled = errors.max() <= (CLOSE if self.remaining[errors.argmax()] > 0.25 else EXACT)
        if settled or self.idle > _MOST_IDLE_ROUNDS:
            self.merits = []
            if stop is None or self.softenings >= _MOST_SOFTENINGS:
                return False
            # A stop under very stiff weights stands only if the multipliers balance the slope.
            allowed = 1e-4 * estimate.abs() + _FAINT * stop.value / self.spans
            doubtful = stop.imbalance(estimate) > allowed
            self.softenings += (softened := self._soften(estimate, 0.0, doubtful))
            return softened
        grown = self.weights * torch.where(self.remaining > 0.99, 100, 5)
        self.floors = torch.where(slow, grown, self.floors)
        self.weights = torch.maximum(self.weights, self.floors)
        self.multipliers, self.error, self.peak, self.steps = estimate, error, 0.0, 0
        self.remaining = torch.ones_like(left)
        self.merits = [loss + float(self.penalty(reading))]
        return True

    def restart(self, here: Scaling) -> None:
        """Begin anew at a restored point, with weights that are stiffer each time."""
        floors = self.floors
        self.multipliers = self.error = self.weights = self.floors = torch.zeros_like(floors)
        self.idle, self.softenings, self.record = 0, 0, math.inf
        self.restarts += 1
        self.weigh(here)
        self.floors = floors.minimum(self.weights * 10.0**self.restarts)
        self.weights, self.merits = self.weights.maximum(self.floors), []
        self.anchor, self.least = here.x, min(self.least, 1.0)

    def verdict(self, reason: str | None) -> str | None:
        """Why the fit stops, given the optimiser's reason in the last round."""
        if self.restarts > _MOST_RESTARTS or (reason and self.idle > _MOST_IDLE_ROUNDS):
            return "stalled"  # The multipliers have not settled.
        return "converged" if reason and self.minimum is not None else reason

    def negligible(self, change: float, loss: float) -> bool:
        """Whether a minimum is still one after a correction that changes the loss so much."""
        return abs(change) <= 1e-4 * abs(loss) + 1e-9 * self.highest

    def note_stop(self, reason: str | None, here: Scaling | None) -> None:
        """An optimiser that starts anew at a minimum may find no step, and call that a stall."""
        if reason == "converged" and here:
            self.minimum = here.x
        elif reason and here and self.minimum is not None and not here.at(self.minimum):
            self.minimum = None

    def describe(self, reading: Tensor, sizes: Tensor | None = None) -> dict[str, dict[str, Any]]:
        """Each constraint's relative violation and multiplier, and its worst entry."""
        relative = reading[0] / (self.sizes if sizes is None else sizes)
        relative = relative.where(~self.layout.equalities, relative.abs())
        multipliers, found = self._estimate(reading), {}
        for name, kind, size in self.outline:
            span = self.layout.spans[name]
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

    def _soften(self, estimate: Tensor, factor: float, among: Tensor | bool = True) -> bool:
        """Lower the weights that are far stiffer than their multipliers need. True if any is."""
        pooled, spans = self.layout.pooled, self.spans.where(estimate != 0, 0.0)
        stiffness = pooled(self.weights * spans**2) / pooled(estimate.abs() * spans)
        stiff = (pooled(among & (estimate != 0)) > 0) & (stiffness > _TOO_STIFF)
        if stiff.any():
            softer = self.weights * (100 / stiffness).clamp(min=factor)
            self.weights = softer.where(stiff, self.weights)
            self.floors = softer.where(stiff, self.floors)
            self.multipliers, self.error, self.merits = estimate, torch.zeros_like(estimate), []
        return bool(stiff.any())

    def _estimate(self, reading: Tensor) -> Tensor:
        """The multipliers with which the gradient here is that of the plain Lagrangian."""
        return self.layout.binding(self.multipliers + self.weights * reading[0].detach())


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
