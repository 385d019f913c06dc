"""Whether a rebuilt problem gives the stored result again."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import Any

import torch
from torch import Tensor, nn

from nncontrol._core import ranks
from nncontrol._core.contexts import random_state_kept
from nncontrol._core.errors import SolveError
from nncontrol._core.parts import to_parts
from nncontrol._core.state import Modes, each
from nncontrol._core.trials import Trial
from nncontrol.strategies import Strategy, evaluating

Result = dict[str, Tensor]
_TOLERANCE, _STATE_ERROR, _MARGIN = 1e-6, 1e-7, 100


def final_result(strategy: Strategy) -> Result | None:
    """For the last checkpoint. Unlike the numbers of a step, it has more, and no dropout."""
    # Whatever fails here must not cost the checkpoint. The report will meet it again.
    with suppress(Exception), _without_trace(strategy.problem.control):
        return _evaluate(strategy, in_full=True)
    return None


def difference(strategy: Strategy, final: Result | None) -> str | None:
    """A clause that says how a restored strategy's result differs from the stored one, if it does.

    A solver's error, or dropout, may explain a difference. So that is measured against how much the
    result varies when it is computed again, with a small error put into the state.
    """
    if (point := strategy.point) is None:
        return None
    at_rest = bool(final or point.whole)  # Mini-batches are summed up without dropout too.
    # So are a line search's steps. In format 2 they could also be in training mode.
    if strategy.phase.recipe.self_stopping and not at_rest:
        return _difference(strategy, None, False) and _difference(strategy, None, True)
    return _difference(strategy, final, not at_rest)


def _difference(strategy: Any, final: Result | None, dropout: bool) -> str | None:
    point = strategy.point
    numbers = point.misfit, point.regularization
    stored = final or {"loss": torch.tensor(numbers, dtype=torch.float64)}
    in_full = bool(final) and ranks.world is None
    # What has fallen to the level of rounding errors has no digits to compare.
    floors = {"loss": 1e-20 * abs(strategy.history["loss"][0]), "constraints": 1e-9}
    with _without_trace(strategy.problem.control, dropout):
        try:
            found, again = _evaluate(strategy, in_full), list[Result]()
            for key in (key for key in found if key in stored and stored[key].isfinite().all()):
                if found[key].shape != stored[key].shape:
                    return f"the problem has changed: the size of its {key} differs"
                size, gap = stored[key].norm(), (found[key] - stored[key]).norm()
                if gap <= _TOLERANCE * size + floors.get(key, 0):
                    continue
                again = again or [_evaluate(strategy, in_full, _STATE_ERROR) for _ in range(3)]
                if not gap <= _MARGIN * max((other[key] - found[key]).norm() for other in again):
                    return f"the problem has changed, by {100 * gap / size:.2g} % in its {key}"
        except SolveError as error:
            if stored["loss"].isfinite().all():
                return f"the problem has changed: it has no state at the stored control ({error})"
    return None


@torch.no_grad()
def _evaluate(strategy: Strategy, in_full: bool, error: float = 0.0) -> Result:
    """The two terms of the loss; `in_full`, also sums of the state, data and constraints."""
    problem, states = strategy.problem, list[Tensor]()

    def note(layer: nn.Module, inputs: Any, state: Any) -> Any:
        if isinstance(state, Tensor | Modes):
            state = each(lambda x: x * (1 + error * torch.randn_like(x)), state) if error else state
            if in_full and not states:  # A mode's sign is arbitrary.
                states.append(state.values if isinstance(state, Modes) else state)
        return state

    with problem.layer.register_forward_hook(note):
        result = {"loss": torch.tensor(strategy.measure(), dtype=torch.float64)}
        if not in_full:
            return result
        terms = problem.objective_terms(problem.fitted_batch())
        if not states:  # A fit to samples solves no PDE, but `predict` does.
            _ = terms.state
        sides = [side for _, *both in terms.constraints.values() for side in both]
    data = [*problem.experiment_inputs, *([problem.data.values] if problem.data else [])]
    return result | {"state": _sums(states), "data": _sums(data), "constraints": _sums(sides)}


def _sums(tensors: list[Tensor]) -> Tensor:
    """The sums of up to 64 stretches of each."""
    blocks = [block for x in tensors for block in to_parts(x).flatten().split(x.numel() // 64 + 1)]
    return torch.tensor([block.sum().item() for block in blocks], dtype=torch.float64)


@contextmanager
def _without_trace(control: Any, dropout: bool = False) -> Iterator[None]:
    """Puts back the random state, the warm starts, and the modules' statistics."""
    buffers = {buffer: buffer.clone() for buffer in control.buffers()}
    with random_state_kept(), nullcontext() if dropout else evaluating(control), Trial() as trial:
        yield
    trial.reject()
    for buffer, values in buffers.items():
        buffer.data = values
