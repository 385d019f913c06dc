"""`nncontrol.sample`."""

import sys
import warnings
from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from nncontrol._core.errors import InputError
from nncontrol._problem.problem import Problem
from nncontrol._sampling.chains import STATISTICS, WINDOWS, Chains, State
from nncontrol._sampling.density import Density
from nncontrol._sampling.draws import Draws
from nncontrol._sampling.verdict import Refused, check_divergences, disagreement

# Chains that disagree run so many times as long, and keep only one draw in so many.
_STRIDES = (1, 2, 4, 8)


def sample(
    problem: Problem,
    draws: int = 1000,
    chains: int = 4,
    seed: int = 0,
    *,
    resume: Draws | None = None,
    progress: bool = True,
) -> Draws:
    """Draws from the density exp(−J/2) within the bounds, in the controls' own values.

    J is the misfit, the regularisation and the priors. The problem need not be trained, and is
    left as it was. Ctrl-C returns the draws so far, with a warning.

    Args:
        problem: Its data need a `sigma`, and its fields a `prior`.
        draws: How many each chain keeps, after a warm-up that tunes the sampler.
        chains: How many chains, from scattered starts. R-hat compares them.
        seed: The same seed gives the same draws.
        resume: An earlier result with the same chains and seed, to go on from. That gives the same
            draws as one call would have.
        progress: Whether to show a progress bar.

    Raises:
        InputError: Also if the chains cannot be made to give right draws. The error then has what
            they gave as `draws`, which `resume` takes.
    """
    if resume is not None and not isinstance(resume, Draws):
        raise InputError(f"`resume` takes what `sample` returned, not a {type(resume).__name__}.")
    state = None if resume is None else resume._sampler
    result = run_chains(problem, draws, chains, seed, state, progress, lambda *_: None)
    if not result.complete:
        count = next(iter(result.values())).shape[1]
        result.warnings.insert(
            0,
            f"Interrupted after {count:,} of {draws:,} draws. To go on, call `sample` as before, "
            "with this result as `resume`.",
        )
    for text in result.warnings:
        warnings.warn(text, stacklevel=2)
    return result


def run_chains(
    problem: Problem,
    draws: int,
    count: int,
    seed: int,
    state: State | None,
    progress: bool,
    keep: Callable[[State, bool], None],
) -> Draws:
    """`keep` is shown the state after each sweep, and with True when there will be no other."""
    for name, value, least in (("draws", draws, 1), ("chains", count, 1), ("seed", seed, 0)):
        if not isinstance(value, Integral) or isinstance(value, bool) or value < least:
            raise InputError(f"`{name}` must be a whole number from {least} up, not {value!r}.")
    if state is not None and (len(state.points), state.seed) != (count, seed):
        raise InputError(
            f"The draws to go on from have chains={len(state.points)} and seed={state.seed}. "
            "Give the same."
        )
    density = Density(problem)
    # Idle BLAS threads spin, and take the cores from torch and from the factorisation.
    with density.borrowed(), threadpool_limits(1, "blas"):
        if state is None:
            density.check_misfit()
            with _bar("finding the optimum", progress, leave=False, unit="step") as bar:
                chains = Chains.begin(density, count, int(seed), bar.update)
        else:
            chains = Chains.resume(density, state)
        stride = 1
        try:
            for stride in _STRIDES:
                _advance(chains, draws * stride, progress, keep)
                result = Draws(chains, draws, stride)
                if (reason := disagreement(result, density, stride)) is None:
                    return result
            raise InputError(reason)
        except KeyboardInterrupt:
            return Draws(chains, draws, stride)
        except InputError as error:
            raise Refused(str(error), Draws(chains, draws, stride)) from error.__cause__
        finally:
            keep(chains.state, True)


def _advance(
    chains: Chains, draws: int, progress: bool, keep: Callable[[State, bool], None]
) -> None:
    columns, state = [STATISTICS.index(key) for key in ("failed", "diverged")], chains.state
    failed, diverged = sum(
        (rows[:, columns].sum(0) for rows in state.statistics[:draws]), np.zeros(2)
    )
    check_divergences(state, diverged, draws, error := None)
    with _bar("warm-up", progress, initial=state.sweeps, unit="draw") as bar:
        while len(state.draws) < draws:
            moves, before = chains.sweep(), state
            keep(state := chains.state, False)
            diverged += sum(move.diverged for move in moves)
            error = next((move.error for move in moves if move.diverged and move.error), error)
            check_divergences(before, diverged, draws, error)
            if state.window != before.window:
                diverged, error = 0, None
            if state.draws:
                failed += sum(move.failed for move in moves)
                bar.desc, bar.postfix = "sampling", f"{failed:.0f} failed solves"
            bar.total = draws + (state.sweeps - len(state.draws) if state.warm else sum(WINDOWS))
            bar.update()


def _bar(text: str, shown: bool, **options: Any) -> Any:
    # A log file needs far fewer updates than a terminal.
    pause = 0.1 if sys.stderr.isatty() else 30
    return tqdm(
        desc=text, disable=not shown, mininterval=pause, miniters=1, dynamic_ncols=True, **options
    )
