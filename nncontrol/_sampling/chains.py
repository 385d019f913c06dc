"""The chains: their start, the warm-up that tunes them, and all that a resumed sampling needs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from nncontrol._core.errors import InputError
from nncontrol._sampling.density import Array, Density
from nncontrol._sampling.mixture import Mixture
from nncontrol._sampling.modes import find_modes
from nncontrol._sampling.reference import Point, Reference
from nncontrol._sampling.trajectory import Transition

# The reference is fitted anew after each window of the warm-up but the last.
WINDOWS = (20, 30, 50, 100, 30)
STATISTICS = ("energy", "acceptance", "solves", "failed", "diverged")
_LONGEST_STEP = 1.0
# Numbers lack a field's Gaussian prior, and often have tails that only shorter steps explore.
_ACCEPTANCE, _ACCEPTANCE_OF_FIELDS = 0.9, 0.8
_NEGLIGIBLE = 0.05  # a variance of the force
_LEAST_SEEN = 12
_COSTLY = 100  # solves


@dataclass(frozen=True)
class State:
    """Each sweep over the chains makes a new one, so an interruption never leaves half of it.

    The random numbers follow from the seed, the chain and the sweep.
    """

    seed: int
    names: list[str]
    bounds: Array  # (2, size)
    memory: list[Any]  # the layers' warm starts
    # The next are for each mode.
    references: tuple[tuple[Array, Array, Array], ...]  # its scales, basis and core
    origins: Array
    centres: Array
    shares: Array  # by Laplace's estimate
    steps: Array
    flux: Array  # (modes, modes), the expected number of passages so far
    homes: Array  # (chains,), the mode that each is in
    points: tuple[Point, ...]
    constraints: tuple[Array, Array] | None  # a point, and the excesses there
    sweeps: int = 0
    window: int = 0
    seen: tuple[tuple[Array, Array], ...] = ()  # in this window: homes, and (2, chains, size)
    draws: tuple[Array, ...] = ()  # each (chains, size)
    statistics: tuple[Array, ...] = ()  # each (chains, STATISTICS)

    @property
    def warm(self) -> bool:
        return self.window == len(WINDOWS)

    def stored(self) -> dict[str, Any]:
        """Tensors and primitives, which load without running code."""
        return {k: v if k == "memory" else _converted(v) for k, v in vars(self).items()}

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> State:
        entries = {k: v if k == "memory" else _converted(v) for k, v in stored.items()}
        state = cls(**(_migrated(**entries) if "reference" in entries else entries))
        return replace(state, points=tuple(Point(*point) for point in state.points))


class Chains:
    """Advances a `state`."""

    def __init__(self, density: Density, state: State) -> None:
        self.density, self.state = density, state
        self._mix(state)

    @classmethod
    def begin(cls, density: Density, count: int, seed: int, tick: Callable[[], object]) -> Chains:
        modes, shares = find_modes(density, tick)
        homes = np.searchsorted(shares.cumsum(), (np.arange(count) + 0.5) / count)
        points = [modes[k].start(np.random.default_rng([seed, i])) for i, k in enumerate(homes)]
        x = points[0].x
        state = State(
            seed=seed,
            names=density.names(),
            bounds=np.stack([density.lower, density.upper]),
            memory=density.memory,
            references=tuple(mode.reference.arrays for mode in modes),
            origins=np.array([mode.reference.origin for mode in modes]),
            centres=np.array([mode.x for mode in modes]),
            shares=shares,
            steps=np.full(len(modes), _LONGEST_STEP),
            flux=np.zeros((len(modes), len(modes))),
            homes=homes,
            points=tuple(points),
            constraints=(x, density.linearised(x)[0]) if density.constrained else None,
        )
        return cls(density, state)

    @classmethod
    def resume(cls, density: Density, state: State) -> Chains:
        state = State.restored(state.stored())  # An older release may have pickled it.
        density.memory = state.memory
        if not _belongs(state, density):
            raise Changed(
                "The problem has changed since the draws were made, so they cannot go on."
            )
        return cls(density, state)

    def sweep(self) -> list[Transition]:
        """One transition of each chain, and its jumps to other modes."""
        state, mixture, flux = self.state, self._mixture, self.state.flux.copy()
        moves, homes, points, rows = [], state.homes.copy(), list(state.points), []
        for chain, (home, start) in enumerate(zip(state.homes, state.points, strict=True)):
            random = np.random.default_rng([state.seed, chain, state.sweeps + 1])
            reference, mixture.solves = mixture.references[home], 0
            moves.append(move := Transition(reference, start, state.steps[home], random))
            if not state.warm and (move.diverged or move.solves > _COSTLY) and move.met_a_jump():
                raise InputError(
                    "The objective jumps, or its gradient is wrong, so the sampler cannot follow "
                    "it. Smooth what switches in the layer, `observe` or the misfit, as "
                    "`torch.tanh(x / width)` does `torch.sign(x)`; state a limit as a bound or in "
                    "`constraints`; or tighten a loose solver's `tolerance`."
                )
            homes[chain], points[chain] = mixture.move(home, start, move.point, flux, random)
            solves = move.solves + mixture.solves
            rows.append((points[chain].energy, move.acceptance, solves, move.failed, move.diverged))
        new = replace(state, homes=homes, points=tuple(points), flux=flux, sweeps=state.sweeps + 1)
        if state.warm:
            draws, table = np.array([point.x for point in points]), np.array(rows, dtype=float)
            self.state = replace(
                new, draws=(*new.draws, draws), statistics=(*new.statistics, table)
            )
        else:
            self.state = self._tune(new, state.homes, np.array([m.acceptance for m in moves]))
        return moves

    def _tune(self, state: State, homes: Array, acceptances: Array) -> State:
        """After a sweep of the warm-up, whose transitions were made in `homes`."""
        wanted = _ACCEPTANCE if len(self.density.plain) else _ACCEPTANCE_OF_FIELDS
        counts = np.bincount(homes, minlength=len(state.steps)).clip(1)
        excess = np.bincount(homes, acceptances - wanted, len(state.steps)) / counts
        steps = np.minimum(state.steps * np.exp(excess * 6 / (len(state.seen) + 4)), _LONGEST_STEP)
        seen = np.array([[p.z for p in state.points], [p.force for p in state.points]])
        state = replace(state, steps=steps, seen=(*state.seen, (state.homes, seen)))
        if len(state.seen) < WINDOWS[state.window]:
            return state
        settled = state.seen[len(state.seen) // 4 :]
        homes, seen = (np.hstack(parts) for parts in zip(*settled, strict=True))
        state = replace(state, window=state.window + 1, seen=())
        for home in range(len(state.steps)):
            if not state.warm and (homes == home).sum() >= _LEAST_SEEN:
                state = self._refit(state, home, *seen[:, homes == home])
        self._mix(state)
        return state

    def _refit(self, state: State, home: int, z: Array, force: Array) -> State:
        """Fits a mode's Gaussian to (n, size) draws. If it is alone and fits, the warm-up ends."""
        mean, pull = z.mean(0), force.mean(0)
        directions, factors = _stretches(z - mean, force - pull, len(self.density.curved) > 0)
        alone = len(state.steps) == 1
        if alone and state.steps[0] > 0.9 * _LONGEST_STEP and (abs(np.log(factors)) < 0.15).all():
            return replace(state, window=len(WINDOWS))

        def stretch(v: Array, power: int) -> Array:
            return v + (directions @ v * (factors**power - 1)) @ directions

        old, references = self._mixture.references[home], list(state.references)
        references[home] = old.stretched(directions, factors).arrays
        # The new Gaussian has the posterior's mean gradient, which is not zero beside a bound.
        shift = mean - stretch(mean + pull, 2)
        origins, centres, points = state.origins.copy(), state.centres.copy(), list(state.points)
        # The mean has a sampling error in every direction, which jumps would pay for.
        offset = mean - old.whiten(centres[home] - old.origin)
        centres[home] += old.colour(directions @ offset @ directions)
        origins[home] += old.colour(shift)
        for chain in np.flatnonzero(state.homes == home):
            point = points[chain]
            z = stretch(point.z - shift, -1)
            points[chain] = point._replace(z=z, force=stretch(point.z + point.force, 1) - z)
        state = replace(state, origins=origins, centres=centres)
        return replace(state, references=tuple(references), points=tuple(points))

    def _mix(self, state: State) -> None:
        pairs = zip(state.origins, state.references, strict=True)
        self._mixture = Mixture(
            [Reference(self.density, x, *rest) for x, rest in pairs], state.centres
        )


class Changed(InputError):
    """The draws to go on from are another posterior's."""


def _migrated(reference: Any, modes: Array, step: float, **entries: Any) -> dict[str, Any]:
    """From the state of chains that shared one Gaussian, and stayed in their first modes."""
    count = len(modes)
    entries["seen"] = tuple((entries["homes"], seen) for seen in entries["seen"])
    if count > 1:  # Their draws do not weigh the modes, so they count as a warm-up.
        entries |= {"window": 0, "seen": (), "draws": (), "statistics": ()}
    added = {"references": (reference,) * count, "centres": modes, "steps": np.full(count, step)}
    return entries | added | {"flux": np.zeros((count, count)), "constraints": None}


def _belongs(state: State, density: Density) -> bool:
    bounds = density.lower, density.upper
    if state.names != density.names() or not np.array_equal(state.bounds, bounds):
        return False
    if not all(np.isclose(density.probe(p.x), p.energy, 1e-9, 1e-5) for p in state.points):
        return False
    if state.constraints is None:
        return not density.constrained
    then, now = state.constraints[1], density.linearised(state.constraints[0])[0]
    return then.shape == now.shape and np.allclose(np.sort(then), np.sort(now), 1e-6, 0)


def _converted(value: Any) -> Any:
    """Arrays become tensors, and tensors arrays."""
    if isinstance(value, tuple):
        return tuple(map(_converted, value))
    if isinstance(value, np.ndarray):
        return torch.from_numpy(value)
    return value.numpy() if isinstance(value, torch.Tensor) else value


def _stretches(z: Array, force: Array, everywhere: bool) -> tuple[Array, Array]:
    """Directions and factors that fit the reference to (n, size) centred draws and their forces.

    It changes only where the force varies, or `everywhere` if the draws are enough for that. There
    its covariance becomes the geometric mean of the draws' covariance and the inverse of the
    gradients', which for a Gaussian has no sampling error.
    """
    count = len(z)
    _, singular, span = np.linalg.svd(force, full_matrices=False)
    span = span[singular**2 > _NEGLIGIBLE * count][: max(count // 6, 1)]
    if everywhere and z.shape[1] <= count // 6:
        span = np.eye(z.shape[1])
    spread, slopes = (
        (rows.T @ rows + np.eye(len(span))) / count for rows in (z @ span.T, (z + force) @ span.T)
    )
    root = np.linalg.cholesky(spread)
    values, vectors = np.linalg.eigh(root.T @ slopes @ root)
    # Only bounds make these less than one: they confine the draws with no gradient.
    vectors, factors, _ = np.linalg.svd(root @ vectors * values.clip(0.25) ** -0.25)
    return vectors.T @ span, factors
