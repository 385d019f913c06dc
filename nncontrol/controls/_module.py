"""A control that trains a module which the layer, or the objective, holds."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from nncontrol._core.errors import InputError, UnsupportedError
from nncontrol._core.parts import count_parts, shaped_like, suffixes, to_parts
from nncontrol._core.space import as_tensor
from nncontrol._core.torch_adapter import is_transformed
from nncontrol.controls._base import Control
from nncontrol.controls._export import Law, taken_away
from nncontrol.controls._network import copy_weights
from nncontrol.controls._weights import Weighted
from nncontrol.data import Batch, as_space
from nncontrol.networks import Scaled, networks_in, with_dense_gradients
from nncontrol.optim import Objective
from nncontrol.priors import Weights


class ModuleControl(Weighted):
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
        prior: A `priors.Weights`.

    Examples:
        >>> control = controls.ModuleControl(torch.nn.Linear(1, 1))
        >>> control.assign([2.0, 1.0])
        >>> control.at([3.0]).tolist()
        [7.0]
    """

    is_input = _is_law = False
    law: nn.Module  # The module, or the layer's law of which it is a part.
    _true_law: Any

    def __init__(
        self,
        module: nn.Module,
        *,
        truth: Callable[[Tensor], Any] | None = None,
        samples: tuple[Any, Any] | None = None,
        space: Any = None,
        names: Sequence[str] | None = None,
        prior: Weights | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(module, nn.Module):
            raise InputError(f"A ModuleControl needs a torch.nn.Module, not {module!r:.60}.")
        if truth is not None and not callable(truth):
            raise InputError(f"`truth` must be a function of the operands, not {truth!r:.60}.")
        self._operand_names = [names] if isinstance(names, str) else list(map(str, names or ()))
        if len(set(self._operand_names)) < len(self._operand_names):
            raise InputError(f"Each operand needs a name of its own, unlike {names}.")
        self.module = with_dense_gradients(module.double())
        if not self._trained():
            raise InputError(f"The {type(module).__name__} has no parameters to train.")
        # Past torch, which would take these modules for parts of this one.
        vars(self).update(_true_law=truth, law=self.module)
        self.space = None if space is None else as_space(space)
        self.table = None if samples is None else _checked(samples)
        self.prior = prior

    def value(self) -> Tensor:
        parts = [to_parts(parameter).reshape(-1) for parameter in self._trained().values()]
        return torch.cat(parts or [torch.zeros(0, dtype=torch.float64)])

    def at(self, operands: Any) -> Tensor:  # type: ignore[override]
        """The law at (n, k) operands, or at (n,) if k is 1: (n,), or (n, m) for m > 1 values.

        It is differentiable in them too. If the module is only a part of one of the layer's laws,
        this is that whole law.
        """
        x = _rows(operands, "The operands").to(next(self.module.parameters()).device)
        try:
            return _by_row(self.law(x), x, f"The module of {self.name}")
        except (RuntimeError, IndexError, TypeError) as error:
            raise InputError(
                f"The module of {self.name} fails on operands of shape {tuple(x.shape)}: {error}"
            ) from error

    def export(self) -> nn.Module:
        """A copy of a law, as `at` gives it, that passes `torch.export` and ONNX.

        Any other module, such as a policy, is copied as it is, and takes its own arguments.
        """
        return taken_away(Law(self.law) if self._is_law else self.module)

    @torch.no_grad()
    def truth_at(self, operands: Tensor) -> Any:
        if self._true_law is None:
            return None
        found, what = as_tensor(self._true_law(operands.clone())), f"The truth of {self.name}"
        return self._like_own(operands, _by_row(found, operands, what), "truth")

    def operand_names(self, own: list[str]) -> list[str]:
        """The user's names for a law's operands, or else its `own`."""
        if len(given := self._operand_names or own) != len(own):
            raise InputError(f"{self.name} has {len(own)} operands, but {len(given)} `names`.")
        return given

    def assign(self, source: Any) -> None:
        """Takes these weights, end to end, or all those of another control's module."""
        if not isinstance(source, Control):
            super().assign(source)
        elif not (isinstance(source, ModuleControl) and copy_weights(source.module, self.module)):
            raise InputError(f"{self.name} can take the weights only of a module like its own.")
        else:
            self._take_anchor(source)

    def take_values(self, source: Any, points: Any = None) -> None:
        super().take_values(source)
        self.assign(source)  # With its buffers, and its prior's centre.

    def parameter_groups(self, with_metric: bool) -> list[dict[str, Any]]:
        return [{"params": list(self._trained().values())}] if self._trained() else []

    def trained_networks(self) -> list[nn.Module]:
        return list(networks_in(self.module))

    def regression_data(self, coarse: bool) -> Batch | str:
        """Its samples, or else its truth across the ranges of its `Scaled`."""
        if self.table is not None:
            operands, values = self.table[0], self._like_own(*self.table, "samples")
        elif isinstance(self.law, Scaled) and self._true_law is not None:
            first, last = self.law.ranges.cpu().unbind(1)
            count = 5 ** min(len(first), 3) if coarse else 1024
            shares = torch.quasirandom.SobolEngine(len(first)).draw(count - 1, dtype=torch.float64)
            operands = torch.vstack([first + shares * (last - first), last])
            values = self.truth_at(operands)
        else:
            lack = "has neither `samples`, nor a `truth` and the ranges of a `Scaled`"
            return f"{lack}. Give it samples, or use the physics strategy"
        return Batch(operands, torch.zeros(len(operands)), values)

    def regression_residual(self, samples: Batch) -> Tensor:
        return samples.residual(self.at(samples.points)).reshape(-1)

    def _weights(self) -> list[nn.Parameter]:
        return list(self.module.parameters())

    def _trained(self) -> dict[str, nn.Parameter]:
        return {name: p for name, p in self.module.named_parameters() if p.requires_grad}

    def _pieces(self, value: Tensor) -> dict[Tensor, Tensor]:
        """Each trained parameter, with its part of a value."""
        trained = self._trained().values()
        pieces = value.split([*map(count_parts, trained)])
        return {p: shaped_like(piece, p) for p, piece in zip(trained, pieces, strict=False)}

    def _set_entries(self, entries: Tensor) -> None:
        for parameter, piece in self._pieces(entries).items():
            parameter.copy_(piece)

    def _meet_layer(self, layer: nn.Module) -> None:
        layers: list[Any] = [part for part in layer.modules() if hasattr(part, "operands")]
        laws = {law for part in layers for law in getattr(part, "laws", ())}
        around = [law for law in laws if self.module in law.modules()]
        vars(self)["law"] = around[0] if len(around) == 1 else self.module
        self._is_law = bool(around)

    def _like_own(self, operands: Tensor, values: Tensor, what: str) -> Tensor:
        if (own := self.at(operands).shape) != values.shape:
            raise InputError(
                f"{self.name} gives values of shape {tuple(own)}, but those of its `{what}` have "
                f"{tuple(values.shape)}."
            )
        return values

    def _entry_names(self, count: int) -> Sequence[str]:
        """The constants of a formula have names, but the weights of a network mean nothing."""
        if any(parameter.ndim > 1 for parameter in self._trained().values()):
            return []
        return [
            f"{self.name}.{key}" + f"[{i}]" * (parameter.numel() > 1) + end
            for key, parameter in self._trained().items()
            for i in range(parameter.numel())
            for end in suffixes(parameter)
        ]


def check_effects(control: Control, evaluate: Callable[[list[Tensor]], Sequence[Any]]) -> None:
    """Refuses a module on which the misfit, the penalty and any constraints do not depend.

    `evaluate` gives those from the unknowns' values. A penalty on the module's own value does not
    count: that would only shrink an unused module.
    """
    parts = control.unknowns().values()
    modules = [part for part in parts if isinstance(part, ModuleControl) and part._trained()]
    if not modules:
        return
    values = [part.value() if part.is_input else part.value().detach() for part in parts]
    misfit, penalty, *rest = evaluate(values)
    limited = (term.value.sum() for constraints in rest for term in constraints.values())
    total = sum(limited, (Objective.of(misfit) + penalty).value)
    for part in modules:
        trained = list(part._trained().values())
        if not total.requires_grad or all(
            g is None for g in torch.autograd.grad(total, trained, None, True, allow_unused=True)
        ):
            raise InputError(
                f"The {type(part.module).__name__} of the control {part.name!r} has no effect on "
                "the loss. Give ModuleControl the very module that the layer or the objective "
                "uses, and not a copy, and do not detach its output."
            )


def call_with_weights(control: Control, function: Callable[..., Tensor], *given: Tensor) -> Tensor:
    """`function(*given)`, while each unknown has its entry of `given` in place of its own value.

    `given` has a value for each unknown, and then the inputs of the experiments. The result must
    depend on the parameters through those alone, since only their gradients are exchanged.
    """
    parts, stand_ins = list(control.unknowns().values()), dict[Tensor, Tensor]()
    for part, value in zip(parts, given, strict=False):
        stand_ins |= part._pieces(value) if isinstance(part, ModuleControl) else _guarded(part)
    holder = nn.ModuleList(parts)
    vars(holder)["forward"] = function
    # Each module by one path only: torch would not restore one that it had swapped twice.
    named = (module.named_parameters(path, False) for path, module in holder.named_modules())
    state = {name: stand_ins[p] for own in named for name, p in own if p in stand_ins}
    try:
        for part, value in zip(parts, given, strict=False):
            vars(part)["value"] = value.clone
        return torch.func.functional_call(holder, state, given, tie_weights=False)
    finally:
        for part in parts:
            vars(part).pop("value", None)


def _guarded(part: Control) -> dict[Tensor, Tensor]:
    """Each trained parameter, with a view of it that refuses a gradient."""

    def refuse(gradient: Tensor) -> None:
        raise UnsupportedError(
            f"On several processes, `observe` and the layer can read the control {part.name!r} "
            "only by its `value()`. Use that, or train in one process."
        )

    views = {p: p.view_as(p) for group in part.parameter_groups(False) for p in group["params"]}
    for view in views.values() if torch.is_grad_enabled() else ():
        view.register_hook(refuse)
    return views


def _checked(samples: Any) -> tuple[Tensor, Tensor]:
    if not (isinstance(samples, tuple | list) and len(samples) == 2):
        raise InputError("The `samples` of a module are a pair: (operands, values).")
    x, y = _rows(samples[0], "The samples' operands"), _rows(samples[1], "The samples' values")
    if len(x) != len(y):
        raise InputError(f"The samples have {len(x)} rows of operands, but {len(y)} of values.")
    return x.detach(), y.detach().squeeze(1)


def _rows(given: Any, what: str) -> Tensor:
    traced = isinstance(given, Tensor) and (given.requires_grad or is_transformed())
    rows = torch.atleast_1d(given.double() if traced else as_tensor(given))
    if not rows.numel() or not (is_transformed() or rows.isfinite().all()):
        raise InputError(f"{what} must be finite numbers, with a row for each point.")
    return rows.reshape(len(rows), -1)


def _by_row(values: Any, operands: Tensor, what: str) -> Tensor:
    if (shape := tuple(getattr(values, "shape", ())))[:1] != (len(operands),):
        raise InputError(f"{what} turns {len(operands)} rows of operands into shape {shape}.")
    return values.reshape(len(operands), -1).squeeze(1)
