"""`nncontrol.sample`: runs the chains until their draws can stand for the posterior."""

import math
import sys
import warnings
from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from nncontrol._core.errors import InputError
from nncontrol._core.parts import named_parts
from nncontrol._problem.problem import Problem
from nncontrol._sampling.chains import STATISTICS, WINDOWS, Chains, State
from nncontrol._sampling.density import Density
from nncontrol._sampling.draws import Draws

# Chains that disagree run so many times as long, and keep only one draw in so many.
_STRIDES = (1, 2, 4, 8)
# Shares of the trajectories. Far less of the mass lies beyond where they end.
_DIVERGED, _DIVERGED_IN_WARM_UP = 0.005, 0.25
_LEAST_DRAWS = 50  # The R-hat of fewer is too noisy to go by.
_LEAST_SHARE = 0.005
_PASSAGES, _PASSAGES_OF_A_DRAW = 100, 0.2


class Refused(InputError):
    """The chains do not give the posterior. `draws` is what they gave."""

    def __init__(self, reason: str, draws: Draws) -> None:
        super().__init__(reason)
        self.draws, draws.complete, draws.warnings = draws, False, [reason]

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.draws)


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
                if (reason := _disagreement(result, density, stride)) is None:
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
    _check_divergences(state, diverged, draws, error := None)
    with _bar("warm-up", progress, initial=state.sweeps, unit="draw") as bar:
        while len(state.draws) < draws:
            moves, before = chains.sweep(), state
            keep(state := chains.state, False)
            diverged += sum(move.diverged for move in moves)
            error = next((move.error for move in moves if move.diverged and move.error), error)
            _check_divergences(before, diverged, draws, error)
            if state.window != before.window:
                diverged, error = 0, None
            if state.draws:
                failed += sum(move.failed for move in moves)
                bar.desc, bar.postfix = "sampling", f"{failed:.0f} failed solves"
            bar.total = draws + (state.sweeps - len(state.draws) if state.warm else sum(WINDOWS))
            bar.update()


def _check_divergences(state: State, count: float, draws: int, error: Exception | None) -> None:
    """`count` is for this window of the warm-up, or else for the `draws`. `error` ended one."""
    allowed = _DIVERGED * draws if state.warm else _DIVERGED_IN_WARM_UP * WINDOWS[state.window]
    if count <= allowed * len(state.points) + 2:
        return
    if error is not None:
        raise InputError(
            f"{count:.0f} trajectories ended at a failed solve, so the draws would leave out "
            "plausible values. If the model has no state there, exclude them by bounds, or raise a "
            f"plain `SolveError` in the layer. If it has one, mend the solve: {error}"
        ) from error
    raise InputError(
        f"{count:.0f} trajectories diverged even with the shortest steps, so the draws would miss "
        "a narrow part of the posterior. Look for a jump in the objective, a wrong gradient or a "
        "loose solver, or try `log=True` for a positive control."
    )


def _disagreement(draws: Draws, density: Density, stride: int) -> str | None:
    """Why these draws, each of `stride` sweeps, do not yet stand for one distribution."""
    state = draws._sampler
    chains, count = draws._statistics["energy"].shape
    passages = (state.flux + state.flux.T) / state.sweeps * count * stride
    lesser = np.minimum.outer(state.shares, state.shares)
    linked = passages >= np.minimum(_PASSAGES, _PASSAGES_OF_A_DRAW * chains * count * lesser)
    groups = connected_components(linked)[1]
    if state.shares[groups != groups[0]].sum() > _LEAST_SHARE:
        return (
            f"The posterior has {len(groups)} modes, which hold roughly {_places(draws, density)}. "
            "The chains seldom pass between them, so they cannot be weighed. Choose one with "
            "bounds or a prior, add data that tell them apart, or take many more draws."
        )
    # Independent draws have an R-hat² of up to about 1 + 30 / count, among many entries.
    limit = math.sqrt(1 + max(0.1, 30 / count))
    worst = {name: draws._worst_diagnostics(name)["rhat"] for name in draws._names}
    high = [f"{name} ({rhat:.2f})" for name, rhat in worst.items() if not rhat <= limit]
    if high and count >= _LEAST_DRAWS:
        return (
            f"The chains disagree after {count * stride:,} sweeps: R-hat is above {limit:.2f} for "
            f"{', '.join(high)}. Take more draws, or try `log=True` for a positive control. If "
            "that fails, the posterior is improper or has further modes: add bounds or a prior."
        )
    return None


def _places(draws: Draws, density: Density) -> str:
    values, places = named_parts(density.values(draws._sampler.centres[None])), []
    for i, share in enumerate(draws._sampler.shares):
        entries = [
            f"{label} = {value:.4g}"
            for name, labels in draws._listed.items()
            for label, value in zip(labels, values[name][0, i].ravel().tolist(), strict=True)
        ]
        places.append(f"{share:.0%}" + f" near {', '.join(entries[:4])}" * bool(entries))
    return "; ".join(places)


def _bar(text: str, shown: bool, **options: Any) -> Any:
    # A log file needs far fewer updates than a terminal.
    pause = 0.1 if sys.stderr.isatty() else 30
    return tqdm(
        desc=text, disable=not shown, mininterval=pause, miniters=1, dynamic_ncols=True, **options
    )
