"""Whether the draws can stand for the posterior."""

import math
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from nncontrol._core.errors import InputError
from nncontrol._sampling.chains import WINDOWS, State
from nncontrol._sampling.density import Density
from nncontrol._sampling.draws import Draws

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


def check_divergences(state: State, count: float, draws: int, error: Exception | None) -> None:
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


def disagreement(draws: Draws, density: Density, stride: int) -> str | None:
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
    worst = {name: draws._worst_diagnostics(name)["rhat"] for name in state.names}
    high = [f"{name} ({rhat:.2f})" for name, rhat in worst.items() if not rhat <= limit]
    if high and count >= _LEAST_DRAWS:
        return (
            f"The chains disagree after {count * stride:,} sweeps: R-hat is above {limit:.2f} for "
            f"{', '.join(high)}. Take more draws, or try `log=True` for a positive control. If "
            "that fails, the posterior is improper or has further modes: add bounds or a prior."
        )
    return None


def _places(draws: Draws, density: Density) -> str:
    values, places = density.values(draws._sampler.centres[None]), []
    for i, share in enumerate(draws._sampler.shares):
        entries = [
            f"{label} = {value:.4g}"
            for name, labels in draws._listed.items()
            for label, value in zip(labels, values[name][0, i].ravel().tolist(), strict=True)
        ]
        places.append(f"{share:.0%}" + f" near {', '.join(entries[:4])}" * bool(entries))
    return "; ".join(places)
