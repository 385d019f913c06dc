"""Whether a rebuilt problem gives the stored result again."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import torch
from torch import Tensor, nn

from nncontrol._core import ranks
from nncontrol._core.errors import SolveError
from nncontrol._core.state import Modes, each
from nncontrol._core.trials import Trial
from nncontrol._run.build import random_state_kept
from nncontrol.strategies import Strategy

Result = dict[str, Tensor]
_TOLERANCE, _STATE_ERROR, _MARGIN = 1e-6, 1e-7, 100


def final_result(strategy: Strategy) -> Result | None:
    """For the last checkpoint. Unlike the numbers of a step, it has the state, and no dropout."""
    # Whatever fails here must not cost the checkpoint. The report will meet it again.
    with suppress(Exception), _without_trace(strategy.problem.control):
        strategy.problem.control.eval()
        return _evaluate(strategy, with_state=True)
    return None


def difference(strategy: Strategy, final: Result | None) -> str | None:
    """A clause that says how a restored strategy's result differs from the stored one, if it does.

    A solver's error, or dropout, may explain a difference. So that is measured against how much the
    result varies when it is computed again, with a small error put into the state.
    """
    if (point := strategy.point) is None:
        return None
    stored = final or {"loss": _numbers(point.misfit, point.regularization)}
    with_state = "state" in stored and ranks.world is None
    # A loss that has fallen to the level of rounding errors has no digits to compare.
    floors = {"loss": 1e-20 * abs(strategy.history["loss"][0]), "state": 0.0}
    with _without_trace(control := strategy.problem.control):
        if final or point.whole:  # Mini-batches are summed up without dropout too.
            control.eval()
        try:
            found, again = _evaluate(strategy, with_state), list[Result]()
            for key in (key for key in found if stored[key].isfinite().all()):
                if found[key].shape != stored[key].shape:
                    return f"the problem has changed: its {key} has another size"
                size, gap = stored[key].norm(), (found[key] - stored[key]).norm()
                if gap <= _TOLERANCE * size + floors[key]:
                    continue
                again = again or [_evaluate(strategy, with_state, _STATE_ERROR) for _ in range(3)]
                if not gap <= _MARGIN * max((other[key] - found[key]).norm() for other in again):
                    return f"the problem has changed: its {key} is off by {100 * gap / size:.2g} %"
        except SolveError as error:
            if stored["loss"].isfinite().all():
                return f"the problem has changed: it has no state at the stored control ({error})"
    return None


@torch.no_grad()
def _evaluate(strategy: Strategy, with_state: bool, error: float = 0.0) -> Result:
    """The two terms of the loss, and 64 partial sums of the state (or its eigenvalues)."""
    problem, states = strategy.problem, []

    def note(layer: nn.Module, inputs: Any, state: Any) -> Any:
        if not isinstance(state, Tensor | Modes):
            return state
        state = each(lambda x: x * (1 + error * torch.randn_like(x)), state) if error else state
        if with_state:
            values = state.values if isinstance(state, Modes) else state
            states.append(
                _numbers(*(block.sum().real for block in values.flatten().tensor_split(64)))
            )
        return state

    with problem.layer.register_forward_hook(note):
        result = {"loss": _numbers(*strategy.measure())}
        if with_state and not states:  # A fit to samples solves no PDE, but `predict` does.
            problem.control()
    return result | ({"state": sum(states)} if states else {})


def _numbers(*values: Any) -> Tensor:
    return torch.tensor([float(value) for value in values], dtype=torch.float64)


@contextmanager
def _without_trace(control: nn.Module) -> Iterator[None]:
    """Puts back the random state, the warm starts, and the modules' modes and statistics."""
    modes = {module: module.training for module in control.modules()}
    buffers = {buffer: buffer.clone() for buffer in control.buffers()}
    try:
        with random_state_kept(), Trial() as trial:
            yield
        trial.reject()
    finally:
        for module, mode in modes.items():
            module.training = mode
        for buffer, values in buffers.items():
            buffer.data = values
