"""What the other packages asked of a control before it declared it. To be deleted."""

from typing import Any

from torch import Tensor

from nncontrol.controls._calls import solve_apart


def state_apart(control: Any, experiments: Any, size: int | None) -> Tensor:
    values, layer = control.values().values(), control.layer
    return solve_apart(
        layer, lambda *x: control._setup.binding.call(layer, (*values, *x)), experiments, size
    )


def parameter_priors(control: Any) -> list[tuple[Tensor, Any]]:
    parts = [part for part in control.unknowns().values() if part.entry_prior is not None]
    return [
        (p.parameter, p.entry_prior.divided(p.parameter.exp()) if p.logarithmic else p.entry_prior)
        for p in parts
    ]


def range_of(part: Any) -> Any:
    return part.limits()


def samples_of_law(part: Any) -> Any:
    return part.table


def operand_names(part: Any, own: list[str]) -> list[str]:
    return part.operand_names(own)


def law_of(part: Any) -> Any:
    return part.law


def layer_inputs(control: Any, values: Any) -> list[Tensor]:
    values = list(values)
    return [values[i] for i in control._setup.binding.positions if i < len(values)]
