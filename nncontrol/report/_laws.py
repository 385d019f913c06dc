"""A learned law over the operands that the state covers, which is all that data can tell about."""

from contextlib import nullcontext, suppress
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from nncontrol._core.errors import InputError, SolveError
from nncontrol._core.trials import Trial
from nncontrol._problem.problem import Problem
from nncontrol.controls import ModuleControl, cold_start
from nncontrol.strategies import Phase

_CURVE_POINTS = 201


@dataclass
class LearnedLaw:
    """The law at (n, k) `operands`, whose columns have `names`. Values are (n,) or (n, m).

    Attributes:
        seen: The operands that the state has. Where only one varies, `operands` is an even
            grid over their range, and otherwise they are the same.
        deviation: The standard deviation of `values`, once that is known.
    """

    names: list[str]
    seen: Tensor
    operands: Tensor
    varying: list[int]
    values: Tensor
    truth: Tensor | None
    samples: tuple[Tensor, Tensor] | None
    deviation: Tensor | None = None

    def summary(self) -> dict[str, Any]:
        ranges = [_range(column) for column in self.seen.T]
        summary = {"operands": dict(zip(self.names, ranges, strict=True))}
        return summary | {"values": _range(self.values)} | self._errors()

    def _errors(self) -> dict[str, Any]:
        if self.truth is None:
            return {}
        error = (self.values - self.truth).abs()
        # A law that reaches zero has no relative error there.
        signed = bool(self.truth.min() * self.truth.max() <= 0)
        return {
            "max_error": error.max().item(),
            "relative_error": (error.norm() / self.truth.norm()).item(),
        } | ({} if signed else {"max_relative_error": (error / self.truth.abs()).max().item()})


def learned_laws(phase: Phase, solve: bool) -> dict[str, LearnedLaw]:
    """Each `ModuleControl` that is a law. Without `solve`, over the operands of its samples."""
    problem, size = phase.problem, phase.chunk
    parts = {k: p for k, p in problem.control.unknowns().items() if isinstance(p, ModuleControl)}
    laws = {}
    with torch.no_grad():
        met = _operands(problem, parts, size) if parts and solve else {}
        for name, part in parts.items():
            samples = part.table
            if name in met:
                laws[name] = _tabulate(part, list(met[name][0]), _joined(met[name]), samples)
            elif samples is not None:
                names = [f"operand {i + 1}" for i in range(samples[0].shape[1])]
                laws[name] = _tabulate(part, names, samples[0], samples)
    return laws


def _tabulate(part: ModuleControl, names: list[str], seen: Tensor, samples: Any) -> LearnedLaw:
    low, high = seen.aminmax(dim=0)
    varying = (high - low > 1e-10 * seen.abs().amax(0)).nonzero()[:, 0].tolist() or [0]
    x = seen
    if len(varying) == 1:
        x = torch.lerp(low, high, torch.linspace(0, 1, _CURVE_POINTS, dtype=seen.dtype)[:, None])
    names = part.operand_names(names)
    return LearnedLaw(names, seen, x, varying, part.at(x).cpu(), part.truth_at(x), samples)


def _operands(
    problem: Problem, parts: dict[str, ModuleControl], size: int | None
) -> dict[str, list[dict]]:
    """Evaluates the objective, and asks each layer that takes part what it gives to the laws."""
    met: dict[str, list[dict]] = {}

    def ask(layer: Any, inputs: tuple, named: dict, output: Any) -> None:
        named = {key: value for key, value in named.items() if key != "also"}
        for name, part in parts.items() if hasattr(layer, "operands") else ():
            if any(law is part.law for law in getattr(layer, "laws", ())):
                with suppress(InputError):  # Its integral is over nothing, or drops out.
                    met[name] = [*met.get(name, []), layer.operands(part.law, *inputs, **named)]

    batches = [whole := problem.fitted_batch()]
    if size:
        rows = torch.arange(len(whole["experiments"][0]))
        batches = [problem.select_batch(whole, chunk) for chunk in rows.split(size)]
    for batch in batches:
        start = cold_start(problem.layer) if size else nullcontext()
        watching = nn.modules.module.register_module_forward_hook(ask, with_kwargs=True)
        with watching, suppress(SolveError), start, Trial() as trial:
            terms = problem.objective_terms(batch)
            _ = terms.total, terms.constraints
        trial.reject()  # Or the steps of a run would depend on when its pictures were drawn.
        if not met:  # None of the modules is a law.
            break
    return met


def _joined(uses: list[dict[str, Tensor]]) -> Tensor:
    return torch.cat([torch.stack([*use.values()], 1) for use in uses if len(use) == len(uses[0])])


def _range(values: Tensor) -> list[float]:
    return [values.min().item(), values.max().item()]
