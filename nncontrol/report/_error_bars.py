"""Error bars for a trained problem, as the summary and the figures need them."""

import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from nncontrol._core.errors import NNControlError
from nncontrol._core.structure import declared_jacobians
from nncontrol._problem.laplace import laplace_of
from nncontrol._problem.problem import Problem
from nncontrol.controls import ModuleControl
from nncontrol.report._laws import LearnedLaw


@dataclass
class Uncertainty:
    summary: dict[str, Any] = field(default_factory=dict)
    deviations: dict[str, Tensor] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def estimate(problem: Problem, laws: dict[str, LearnedLaw]) -> Uncertainty:
    """Where there can be no error bars, the reason becomes a warning: the fit itself stands."""
    try:
        with torch.enable_grad(), declared_jacobians():
            return _estimate(problem, laws)
    except NNControlError as error:
        return Uncertainty(warnings=[f"No error bars. {error}"])


def _estimate(problem: Problem, laws: dict[str, LearnedLaw]) -> Uncertainty:
    control, bars = problem.control, laplace_of(problem, at_peak=True)
    values, parts = control.values(), control.unknowns()
    found = Uncertainty({"noise": bars.noise, "rank": bars.rank}, warnings=bars.warnings)
    listed = {k: v for k, v in control.listed_parts().items() if values[k].requires_grad}
    if listed:
        labels = [label for labels in listed.values() for label in labels]
        entries = torch.cat([parts[name].entries(values[name]) for name in listed])
        errors = [e if math.isfinite(e) else None for e in bars.std(entries).tolist()]
        found.summary["standard_errors"] = dict(zip(labels, errors, strict=True))
        found.summary["correlation"] = bars.correlation(entries).tolist()
        flags = bars.undetermined(entries).tolist()
        if loose := [label for label, flag in zip(labels, flags, strict=True) if flag]:
            found.warnings.append(f"The data do not determine {', '.join(loose)}.")
    for name, part in parts.items():
        if not values[name].requires_grad:
            continue
        if isinstance(part, ModuleControl):
            if name in laws and len(laws[name].varying) == 1:
                laws[name].deviation = deviation = bars.std(part.at(laws[name].operands)).cpu()
                found.summary.setdefault("median_std", {})[name] = deviation.median().item()
            continue
        if name in listed and part.support is None:
            continue
        entries = part.entries(values[name])
        deviation = bars.std(entries).cpu()
        share = bars.undetermined(entries).double().mean().item()
        found.summary.setdefault("median_std", {})[name] = deviation.median().item()
        if share and name not in listed:
            found.warnings.append(
                f"The data do not determine {name} at {max(share, 0.01):.0%} of its entries."
            )
        if (support := part.support) is not None and support.nodal and deviation.isfinite().any():
            found.deviations[name] = support.extend(deviation) - support.rest
    return found
