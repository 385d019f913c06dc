"""Finds the posterior's highest mode, and looks for others from scattered starts."""

import math
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy import special, stats

from nncontrol._core.errors import InputError
from nncontrol._problem.recipe import Recipe
from nncontrol._sampling.curvature import Improper, Mode
from nncontrol._sampling.density import FAILURES, Array, Density, no_room
from nncontrol._sampling.reference import Uncorrected
from nncontrol.strategies import ConstrainedDescent, Descent

_STARTS, _STARTS_WITH_FIELDS = 8, 2  # for each mode that matters, and one more
_MOST_MODES = 24
_SCANNED, _SCAN = 12, 16  # how many numbers are varied one by one, and over how many values
_HOPELESS = 100.0  # a rise of U that no volume makes up for
_REMOTE = 14.0  # one that an unbounded plateau is overlooked at
_LEAST_SHARE = 1e-5
_LEVEL = 0.5  # Points that differ by less, with no ridge between them, are one mode.
_RUNAWAY = 30.0  # in a logarithm


def find_modes(density: Density, tick: Callable[[], object]) -> tuple[list[Mode], Array]:
    """The modes that matter, and their shares of the mass by Laplace's estimate, largest first."""
    first = _descend(density, density.start, 200, lambda _: tick() and False)[0]
    density.remember()  # Newton's method may not get here from its first guess.
    density(first := _settle(density, first), strict=False)
    density.remember()
    modes = [Mode(density, first)]
    if density.has_weights:  # They have countless modes, with much the same values.
        return _weigh(modes)
    for start in _hollows(density, modes[0]):
        modes += _search(density, start, modes, tick)
    each = _STARTS_WITH_FIELDS if density.fields else _STARTS
    for number, noise in enumerate(_noise(density, each * (_MOST_MODES + 1))):
        (heavy, shares), turn = _weigh(modes), number // 4
        if number >= each * (max(sum(mode.isolated for mode in heavy), 1) + 1):
            return heavy, shares
        x = _near(heavy, noise, turn) if number % 4 > 1 else _far(density, heavy[0], noise, turn)
        modes += _search(density, x.clip(density.lower, density.upper), modes, tick)
    raise InputError(
        f"The posterior has {len(heavy)} modes or more, too many to find them all. Choose among "
        "them with bounds or a prior, or add data that tell them apart."
    )


def _search(
    density: Density, start: Array, modes: list[Mode], tick: Callable[[], object]
) -> list[Mode]:
    """The new mode that this start leads to, if any."""

    def known(x: Array) -> bool:
        """A mode may be a saddle, or hide a spike, so a lower point beside it is new."""
        tick()
        return any(
            (mode.reference.whiten(x - mode.x) ** 2).sum() < min(density.size / 100, 1)
            and density.probe(x) > mode.energy - _LEVEL
            for mode in modes
        )

    def new(x: Array, energy: float) -> bool:
        rises = [energy - mode.energy for mode in modes if not _apart(density, x, energy, mode)]
        return all(rise < -_LEVEL or (converged and rise > _LEVEL) for rise in rises)

    least, energy = min(mode.energy for mode in modes), math.inf
    try:
        with warnings.catch_warnings(action="ignore"):
            x, converged = _descend(density, start, 40, known)
            if known(x) or (energy := density.probe(x)) > least + _HOPELESS:
                return []
            if not new(x := _settle(density, x), energy := density.probe(x)):
                return []
            mode = Mode(density, x)
            return [mode] if new(mode.x, mode.energy) else []
    except Exception as error:  # It may have been sent where the problem makes no sense.
        if isinstance(error, Improper) and energy < least + _REMOTE:
            raise
        return []


def _weigh(modes: list[Mode]) -> tuple[list[Mode], Array]:
    shares = special.softmax([mode.reference.log_volume - mode.energy for mode in modes])
    order = [i for i in np.argsort(-shares, kind="stable") if shares[i] > _LEAST_SHARE]
    return [modes[i] for i in order], shares[order] / shares[order].sum()


def _descend(
    density: Density, x: Array, steps: int, done: Callable[[Array], object], jacobian: bool = False
) -> tuple[Array, bool]:
    """Minimises J, or with the `jacobian` U, under the constraints. True if that converged."""
    kind = ConstrainedDescent if density.constrained else Descent
    evaluate = partial(density.terms, jacobian)

    def run(optimizer: str, steps: int) -> Descent | None:
        descent = kind(density.control, Recipe(optimizer, options={"tolerance": 1e-7}))
        for _ in range(steps):
            descent.step(descent.optimizer, evaluate)
            if done(density.read()):
                return None
            if descent.stop_reason:
                break
        if isinstance(descent, ConstrainedDescent):
            descent.finish(evaluate)
        return descent

    density.go_to(x)
    try:
        descent = run("gauss_newton", steps)
    except (InputError, *FAILURES):  # It needs residuals, and for many a second derivative.
        descent = run("lbfgs", 5 * steps)
    if descent and descent.point and descent.point.violated():
        raise no_room(descent.point.violated())
    return density.read(), descent is not None and descent.stop_reason == "converged"


def _settle(density: Density, x: Array) -> Array:
    """From a minimum of J to one of U. That comes second, since U falls along any plateau of J."""
    if not density.log.any():
        return x
    limit = np.maximum(x, density.start) + _RUNAWAY
    limit[~density.log | np.isfinite(density.upper)] = np.inf
    # J may be least at zero, and from a logarithm that has run there no optimiser comes back.
    floors = (np.where(density.log, density.start - drop, -np.inf) for drop in range(0, 50, 3))
    x = min([x, *(np.maximum(x, low) for low in floors if (x < low).any())], key=density.probe)
    x = _descend(density, x, 50, lambda x: (x > limit).any(), jacobian=True)[0]
    if (x > limit).any():
        raise Improper.along(density.names(x > limit))
    return x


def _noise(density: Density, count: int) -> Iterator[Array]:
    """Standard normal vectors in opposite pairs, spread evenly in the first of the numbers."""
    random, even = np.random.default_rng(0), density.plain[:6]
    points = stats.qmc.Halton(len(even) or 1, scramble=False).random(count)[:, : len(even)]
    for row in range(count // 2):
        noise = random.standard_normal(density.size)
        noise[even] = special.ndtri((points[row // 2] + 0.45) % 1)
        yield from (noise, -noise)


def _hollows(density: Density, mode: Mode) -> Iterator[Array]:
    """Local minima of U along the axes through a mode.

    A start that is far off in every number at once may be swept past them by the others.
    """
    levels = special.ndtri((np.arange(_SCAN) + 0.5) / _SCAN)
    far = np.array([_far(density, mode, np.full(density.size, z), 0) for z in levels])
    for axis in density.plain[:_SCANNED]:
        line = np.tile(mode.x, (_SCAN + 1, 1))
        line[1:, axis] = far[:, axis].clip(density.lower[axis], density.upper[axis])
        line = np.unique(line, axis=0)
        energies = np.array([math.inf, *map(density.probe, line), math.inf])
        hollow = energies[1:-1] < np.minimum(energies[:-2], energies[2:])
        yield from line[hollow & (line[:, axis] != mode.x[axis])]


def _near(modes: list[Mode], noise: Array, turn: int) -> Array:
    """A start between the modes, or from 3 to 1,000 deviations away from one."""
    places, mode = np.array([mode.x for mode in modes]), modes[turn % len(modes)]
    if len(modes) > 1 and turn % 2:
        return places.mean(0) + places.std(0) * noise
    return mode.x + (10, 100, 1000, 3, 30)[turn % 5] * mode.reference.colour(noise)


def _far(density: Density, mode: Mode, noise: Array, turn: int) -> Array:
    """A start from the prior, from between two bounds, or else from a wide range around."""
    lower, upper, size = density.lower, density.upper, density.size
    sizes = np.max(np.abs([mode.x, density.start, density.spread]), axis=0) * (1.5, 5)[turn % 2]
    spread = np.where(density.log, 2, sizes) + 3 * mode.reference.widths()
    x = np.where(density.log, mode.x, 0) + spread * noise
    x = np.where(x < lower, 2 * lower - x, np.where(x > upper, 2 * upper - x, x))
    boxed = np.flatnonzero(np.isfinite(upper - lower))
    x[boxed] = lower[boxed] + special.ndtr(noise[boxed]) * (upper - lower)[boxed]
    varied = Uncorrected(density.fields, np.ones(size)).colour(noise)
    for span, prior in density.fields:
        x[span] = prior.mean.numpy().ravel() + varied[span]
    return x


def _apart(density: Density, x: Array, energy: float, mode: Mode) -> bool:
    """Whether a ridge of U stands between them, or a constraint."""
    level, between = max(energy, mode.energy) + 1, (0.47, 0.19, 0.83, 0.03, 0.98)
    return any(density.probe(x + t * (mode.x - x), 0) > level for t in between)
