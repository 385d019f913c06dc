"""A control that trains a module which the layer, or the objective, holds."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from nncontrol._core.errors import InputError, UnsupportedError
from nncontrol._core.graph import leaves
from nncontrol._core.space import as_tensor
from nncontrol.controls._base import Control
from nncontrol.data import as_space
from nncontrol.optim import Objective

_OWN_VALUE, _GIVEN = "nncontrol.value", "nncontrol.given"


class ModuleControl(Control):
    """Trains a module in place: a law, a feedback policy, or a part of a layer of your own.

    It takes no place among the layer's inputs. Its value, which `regularization` is given, is the
    module's trainable parameters, end to end.

    Args:
        module: Any torch module on which the loss depends. It is converted to float64.
        truth: The true law, if known: a function of an (n, k) tensor, as the module is. It is used
            to report the error, and for pretraining if there are no samples.
        samples: Known values of the law, as (n, k) operands and (n,) or (n, m) values, for the
            data-driven and mixed strategies.
        space: For a network that gives each experiment a field, (experiments, space.dim): that
            field's space. Predictions then hold the field.
        names: A name for each of a law's k operands, for the figure, the summary and `predict`.
    """

    _is_input = False

    def __init__(
        self,
        module: nn.Module,
        *,
        truth: Callable[[Tensor], Any] | None = None,
        samples: tuple[Any, Any] | None = None,
        space: Any = None,
        names: Sequence[str] | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(module, nn.Module):
            raise InputError(f"A ModuleControl needs a torch.nn.Module, not {module!r:.60}.")
        if truth is not None and not callable(truth):
            raise InputError(f"`truth` must be a function of the operands, not {truth!r:.60}.")
        self._operand_names = [names] if isinstance(names, str) else list(map(str, names or ()))
        if len(set(self._operand_names)) < len(self._operand_names):
            raise InputError(f"Each operand needs a name of its own, unlike {names}.")
        self.module = module.double()
        if not self._trained():
            raise InputError(f"The {type(module).__name__} has no parameters to train.")
        # Past torch, which would take a true module for a part of this one.
        vars(self).update(_true_law=truth, _law=self.module)
        self.space = None if space is None else as_space(space)
        self._table = None if samples is None else _checked(samples)

    def value(self) -> Tensor:
        parts = [parameter.reshape(-1) for parameter in self._trained().values()]
        value = torch.cat(parts or [torch.zeros(0, dtype=torch.float64)])
        if value.grad_fn is not None:
            value.grad_fn.metadata[_OWN_VALUE] = True  # type: ignore[index]
        return value

    def at(self, operands: Any) -> Tensor:
        """The law at (n, k) operands, or at (n,) if k is 1: (n,), or (n, m) for m > 1 values.

        If the module is only a part of one of the layer's laws, this is that whole law.
        """
        x = _rows(operands, "The operands").to(next(self.module.parameters()).device)
        try:
            return _by_row(law_of(self)(x), x, f"The module of {self.name}")
        except (RuntimeError, IndexError, TypeError) as error:
            raise InputError(
                f"The module of {self.name} fails on operands of shape {tuple(x.shape)}: {error}"
            ) from error

    def _meet_layer(self, layer: nn.Module) -> None:
        layers: list[Any] = [part for part in layer.modules() if hasattr(part, "operands")]
        laws = {law for part in layers for law in getattr(part, "laws", ())}
        around = [law for law in laws if self.module in law.modules()]
        vars(self)["_law"] = around[0] if len(around) == 1 else self.module

    def truth_at(self, operands: Tensor) -> Tensor | None:
        if (truth := vars(self)["_true_law"]) is None:
            return None
        with torch.no_grad():
            found = _by_row(
                as_tensor(truth(operands.clone())), operands, f"The truth of {self.name}"
            )
            return self._like_own(found, operands, "`truth`")

    def _like_own(self, values: Tensor, operands: Tensor, what: str) -> Tensor:
        if (own := self.at(operands).shape) != values.shape:
            raise InputError(
                f"{self.name} gives values of shape {tuple(own)}, but those of its {what} have "
                f"{tuple(values.shape)}."
            )
        return values

    def _trained(self) -> dict[str, nn.Parameter]:
        return {name: p for name, p in self.module.named_parameters() if p.requires_grad}

    def _entry_names(self, count: int) -> Sequence[str]:
        """The constants of a formula have names, but the weights of a network mean nothing."""
        if any(parameter.ndim > 1 for parameter in self._trained().values()):
            return []
        return [
            f"{self.name}.{key}" + f"[{i}]" * (parameter.numel() > 1)
            for key, parameter in self._trained().items()
            for i in range(parameter.numel())
        ]

    def parameter_groups(self, with_metric: bool) -> list[dict[str, Any]]:
        return [{"params": list(self._trained().values())}] if self._trained() else []

    def _check_effect(self, terms: Sequence[Any]) -> None:
        """A penalty on its own value does not count: that would only shrink an unused module."""
        misfit, penalty = (Objective.of(term).value for term in terms[:2])
        reached = {*leaves(misfit), *leaves(penalty, _OWN_VALUE)}
        for constraints in terms[2:]:
            for term in constraints.values() if isinstance(constraints, dict) else ():
                reached.update(leaves(getattr(term, "value", misfit), _OWN_VALUE))
        if self._trained() and reached.isdisjoint(self._trained().values()):
            raise InputError(
                f"The {type(self.module).__name__} of the control {self.name!r} has no effect on "
                "the loss. Give ModuleControl the very module that the layer or the objective "
                "uses, and not a copy, and do not detach its output."
            )


def law_of(part: ModuleControl) -> nn.Module:
    return vars(part)["_law"]


def check_effects(control: Control, terms: Sequence[Any]) -> None:
    """Refuses a module on which the misfit, the penalty and the constraints do not depend."""
    for part in control.unknowns().values():
        if isinstance(part, ModuleControl):
            part._check_effect(terms)


def layer_inputs(control: Control, values: Iterable[Tensor]) -> list[Tensor]:
    """Those of the unknowns' values that the layer is called with."""
    return [
        v for v, part in zip(values, control.unknowns().values(), strict=True) if part._is_input
    ]


def call_with_weights(control: Control, function: Callable[..., Tensor], *given: Tensor) -> Tensor:
    """`function(*inputs)`, while each unknown has its entry of `given` in place of its own value.

    `given` has a value for each unknown, and then the inputs of the experiments. The result must
    depend on the parameters through those alone, since only their gradients are exchanged.
    """
    parts, state, holder = list(control.unknowns().values()), {}, nn.Module()
    for i, (part, value) in enumerate(zip(parts, given, strict=False)):
        if isinstance(part, ModuleControl):
            holder.add_module(str(i), part.module)
            trained = part._trained()
            pieces = value.split([parameter.numel() for parameter in trained.values()])
            for (key, parameter), piece in zip(trained.items(), pieces, strict=False):
                state[f"{i}.{key}"] = piece.view(parameter.shape)
    vars(holder)["forward"] = function
    inputs = (*layer_inputs(control, given[: len(parts)]), *given[len(parts) :])
    try:
        for part, value in zip(parts, given, strict=False):
            vars(part)["value"] = value.clone
            if value.grad_fn is not None:
                value.grad_fn.metadata[_GIVEN] = True  # type: ignore[index]
        result = torch.func.functional_call(holder, state, inputs)
    finally:
        for part in parts:
            vars(part).pop("value", None)
    tensors = result if isinstance(result, tuple) else [result]
    reached = {leaf for tensor in tensors for leaf in leaves(tensor, _GIVEN)}
    for part in parts:
        if any(not reached.isdisjoint(g["params"]) for g in part.parameter_groups(False)):
            raise UnsupportedError(
                f"On several processes, `observe` and the layer can read the control {part.name!r} "
                "only by its `value()`. Use that, or train in one process."
            )
    return result


def _checked(samples: Any) -> tuple[Tensor, Tensor]:
    if not (isinstance(samples, tuple | list) and len(samples) == 2):
        raise InputError("The `samples` of a module are a pair: (operands, values).")
    x, y = _rows(samples[0], "The samples' operands"), _rows(samples[1], "The samples' values")
    if len(x) != len(y):
        raise InputError(f"The samples have {len(x)} rows of operands, but {len(y)} of values.")
    return x, y.squeeze(1)


def _rows(given: Any, what: str) -> Tensor:
    rows = torch.atleast_1d(as_tensor(given))
    if not rows.numel() or not rows.isfinite().all():
        raise InputError(f"{what} must be finite numbers, with a row for each point.")
    return rows.reshape(len(rows), -1)


def _by_row(values: Any, operands: Tensor, what: str) -> Tensor:
    if (shape := tuple(getattr(values, "shape", ())))[:1] != (len(operands),):
        raise InputError(f"{what} turns {len(operands)} rows of operands into shape {shape}.")
    return values.reshape(len(operands), -1).squeeze(1)
