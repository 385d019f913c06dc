"""Finds the posterior's highest mode, and looks for others from scattered starts."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

import numpy as np
from scipy import special, stats

from nncontrol._core.errors import InputError
from nncontrol._problem.recipe import Recipe
from nncontrol._sampling.constraints import no_room
from nncontrol._sampling.curvature import Mode, improper
from nncontrol._sampling.density import FAILURES, Array, Density
from nncontrol._sampling.reference import Reference
from nncontrol.strategies import ConstrainedDescent, Descent

_SCOUTS, _SCOUTS_WITH_FIELDS = 8, 2  # for each mode that matters, and one more
_MOST_MODES = 24
_HOPELESS = 100.0  # a rise of U that no volume makes up for
_LEAST_SHARE = 1e-5
_RUNAWAY = 30.0  # in a logarithm


def find_modes(density: Density, tick: Callable[[], object]) -> tuple[list[Mode], Array]:
    """The modes that matter, and their shares of the mass by Laplace's estimate, largest first."""
    first = _descend(density, density.start, 200, lambda _: tick() and False)
    density.memory = density.remember()  # Newton's method may not get here from its first guess.
    density(first := _settle(density, first), np.zeros(len(density.curved)))
    density.memory = density.remember()
    modes = [Mode(density, first)]

    def known(x: Array) -> bool:
        """A start can be a saddle, so a point beside a mode is new if it is lower."""
        tick()
        return any(
            (mode.reference.whiten(x - mode.x) ** 2).sum() < min(density.size / 100, 1)
            and density.probe(x) > mode.energy - 0.1
            for mode in modes
        )

    each = _SCOUTS_WITH_FIELDS if density.fields else _SCOUTS
    for number, noise in enumerate(_noise(density, each * (_MOST_MODES + 1))):
        heavy, shares = _weigh(modes)
        if number >= each * (max(sum(mode.isolated for mode in heavy), 1) + 1):
            return heavy, shares
        start = _near(heavy, noise, number // 4) if number % 4 > 1 else _far(density, heavy, noise)
        # A scout may be sent where the problem makes no sense, and then it has found nothing.
        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            x = _descend(density, start.clip(density.lower, density.upper), 40, known)
            if known(x) or density.probe(x) > min(mode.energy for mode in modes) + _HOPELESS:
                continue
            energy = density.probe(x := _settle(density, x))
            joined = [mode for mode in modes if not _apart(density, x, energy, mode)]
            if all(energy < mode.energy - 0.1 for mode in joined):
                modes = [*(mode for mode in modes if mode not in joined), Mode(density, x)]
    raise InputError(
        f"The posterior has {len(heavy)} modes or more, too many to find them all. Choose among "
        "them with bounds or a prior, or add data that tell them apart."
    )


def _weigh(modes: list[Mode]) -> tuple[list[Mode], Array]:
    shares = special.softmax([mode.reference.log_volume() - mode.energy for mode in modes])
    order = [i for i in np.argsort(-shares, kind="stable") if shares[i] > _LEAST_SHARE]
    return [modes[i] for i in order], shares[order] / shares[order].sum()


def _descend(
    density: Density, x: Array, steps: int, done: Callable[[Array], object], jacobian: bool = False
) -> Array:
    """Minimises J, or with the `jacobian` U, under the constraints."""
    kind, evaluate = ConstrainedDescent if density.constrained else Descent, density.terms

    def run(optimizer: str, steps: int) -> list[str]:
        descent = kind(density.problem.control, Recipe(optimizer, options={"tolerance": 1e-7}))
        for _ in range(steps):
            descent.step(descent.optimizer, partial(evaluate, jacobian))
            if done(density.read()):
                return []
            if descent.stop_reason:
                break
        if isinstance(descent, ConstrainedDescent):
            descent.finish(partial(evaluate, jacobian))
        return descent.point.violated() if descent.point else []

    density.write(x)
    try:
        violated = run("gauss_newton", steps)
    except (InputError, *FAILURES):  # It needs residuals, and for many a second derivative.
        violated = run("lbfgs", 5 * steps)
    if violated:
        raise no_room(violated)
    return density.read()


def _settle(density: Density, x: Array) -> Array:
    """From a minimum of J to one of U. That comes second, since U falls along any plateau of J."""
    if not density.log.any():
        return x
    limit = np.maximum(x, density.start) + _RUNAWAY
    limit[~density.log | np.isfinite(density.upper)] = np.inf
    # J may be least at zero, and from a logarithm that has run there no optimiser comes back.
    floors = (np.where(density.log, density.start - drop, -np.inf) for drop in range(0, 50, 3))
    x = min(
        [x, *(np.maximum(x, floor) for floor in floors if (x < floor).any())], key=density.probe
    )
    x = _descend(density, x, 50, lambda x: (x > limit).any(), jacobian=True)
    if (x > limit).any():
        raise improper(density.names(x > limit))
    return x


def _noise(density: Density, count: int) -> Iterator[Array]:
    """Standard normal vectors in opposite pairs, spread evenly in the first of the numbers."""
    random, even = np.random.default_rng(0), density.plain[:100]
    points = stats.qmc.Halton(len(even) or 1, scramble=False).random(count)[:, : len(even)]
    for row in range(count // 2):
        noise = random.standard_normal(density.size)
        if row % 2 == 0:  # Every other pair goes `_far`.
            noise[even] = special.ndtri(0.5 + (points[row // 2] + 0.45) % 1 / 2) * np.sign(
                noise[even]
            )
        yield from (noise, -noise)


def _near(modes: list[Mode], noise: Array, turn: int) -> Array:
    """A start between the modes, or from a few to a few hundred deviations away from one."""
    places, mode = np.array([mode.x for mode in modes]), modes[turn % len(modes)]
    if len(modes) > 1 and turn % 2:
        return places.mean(0) + places.std(0) * noise
    return mode.x + 10 ** (1 + 2.5 * ((0.4 * turn + 0.2) % 1 - 0.2)) * mode.reference.colour(noise)


def _far(density: Density, modes: list[Mode], noise: Array) -> Array:
    """A start from the prior, from between two bounds, or else from a wide range around."""
    lower, upper, size = density.lower, density.upper, density.size
    mode, widths = modes[0].x, modes[0].reference.widths()
    spread = np.where(density.log, 2, 1.5 * np.maximum(abs(mode), abs(density.start))) + 3 * widths
    x = np.where(density.log, mode, 0) + spread * noise
    x = np.where(x < lower, 2 * lower - x, np.where(x > upper, 2 * upper - x, x))
    boxed = np.flatnonzero(np.isfinite(upper - lower))
    x[boxed] = lower[boxed] + special.ndtr(noise[boxed]) * (upper - lower)[boxed]
    varied = Reference(density, np.ones(size), np.zeros((0, size)), np.zeros((0, 0))).colour(noise)
    for span, prior in density.fields:
        x[span] = prior.mean.numpy().ravel() + varied[span]
    return x


def _apart(density: Density, x: Array, energy: float, mode: Mode) -> bool:
    """Whether a ridge of U stands between them, or a constraint."""
    level, between = max(energy, mode.energy) + 1, (0.47, 0.19, 0.83, 0.03, 0.98)
    return any(density.probe(x + t * (mode.x - x), mode.slack) > level for t in between)
