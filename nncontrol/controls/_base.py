"""What all controls share: a value, and a call that solves the PDE at it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from torch import Tensor, nn

from nncontrol._core.errors import InputError
from nncontrol.controls._experiments import solve_all
from nncontrol.controls._support import Support
from nncontrol.controls._training_step import Trainable

if TYPE_CHECKING:
    from nncontrol.priors import Prior


class Control(Trainable):
    """An unknown of a PDE. Calling it solves the PDE at its present value.

    A subclass defines `value`. A `Problem` gives it its name and its layer, and a strategy
    callback gives its `training_step` the data, the loss and the optimiser of each phase.

    Attributes:
        truth: The true value, shaped like `value()`, or None where it is unknown.
    """

    truth: Tensor | None
    entry_prior: Prior | None = None  # That of its `entries`.
    logarithmic = False  # Whether its parameters are the logarithms of its entries.
    names: list[str] | None = None  # The user's, for its entries or amplitudes.
    _is_input = True  # Whether the layer is called with its value.

    def __init__(self) -> None:
        super().__init__()
        self.name = "control"
        self.layer = None
        self.register_buffer("truth", None, persistent=False)
        self.support: Support | None = None
        self.times: Any = None  # Those of the value's first axis, if it changes with time.
        self._experiments: tuple[Tensor, ...] = ()
        self._held_out: Tensor | None = None

    def value(self) -> Tensor:
        """What the layer is given, as a differentiable function of the parameters."""
        raise NotImplementedError(f"{type(self).__name__} must define `value`.")

    def values(self) -> dict[str, Tensor]:
        """The value of each of the problem's unknowns, by name, in the layer's order."""
        return {name: part.value() for name, part in self.unknowns().items()}

    def unknown(self, name: str) -> Control:
        """The control that the problem was given under this name."""
        if name not in (parts := self.unknowns()):
            raise InputError(f"There is no unknown {name!r}, only {', '.join(parts)}.")
        return parts[name]

    def forward(self) -> Tensor:
        """The state at the present value, with a leading axis of experiments if there are any."""
        if self.layer is None:
            raise InputError("This control has no PDE layer yet. Put it in a `Problem`.")
        if self._held_out is None:
            return self._solver()(*self._experiments)
        return solve_all(self.layer, self._solver(), self._experiments, self._held_out)

    @property
    def samples(self) -> Any:
        """The measurements of this field itself, if there are any."""
        return getattr(self, "_settings", {}).get("samples")

    def _solver(self) -> Callable[..., Tensor]:
        """The layer at the present values, as a function of the experiments' inputs."""
        assert self.layer is not None
        return partial(self.layer, *(p.value() for p in self.unknowns().values() if p._is_input))

    def unknowns(self) -> dict[str, Control]:
        return {self.name: self}

    def _meet_layer(self, layer: nn.Module) -> None:
        """Is shown the layer of the problem that it joins."""

    def entries(self, value: Tensor) -> Tensor:
        """The entries of a value that training can change, flat."""
        return (value if self.support is None else self.support.restrict(value)).reshape(-1)

    def _entry_names(self, count: int) -> Sequence[str]:
        if self.times is not None:  # A history is drawn, and not listed.
            return []
        return [self.name] if count == 1 else [f"{self.name}[{i}]" for i in range(count)]

    def parameter_groups(self, with_metric: bool) -> list[dict[str, Any]]:
        """The trainable parameters, in groups with their `lower`, `upper` and `metric`."""
        layer = {id(p) for p in self.layer.parameters()} if self.layer is not None else set()
        own = [p for p in self.parameters() if p.requires_grad and id(p) not in layer]
        return [{"params": own}] if own else []


class JointControl(Control):
    """Several unknowns, trained together."""

    def __init__(self, parts: Mapping[str, Control]) -> None:
        super().__init__()
        # A list, since a ModuleDict would refuse names such as "values".
        self.parts = nn.ModuleList(parts.values())
        self._named = dict(parts)

    def value(self) -> Tensor:
        raise InputError(f"There are several unknowns ({', '.join(self._named)}): use `values()`.")

    def unknowns(self) -> dict[str, Control]:
        return self._named

    def parameter_groups(self, with_metric: bool) -> list[dict[str, Any]]:
        return [g for part in self._named.values() for g in part.parameter_groups(with_metric)]


def join(
    parts: Mapping[str, Control],
    layer: nn.Module,
    experiments: tuple[Tensor, ...],
    held_out: Tensor | None,
) -> Control:
    """Names a problem's unknowns, and makes of them the one module that calls its layer."""
    for name, part in parts.items():
        part.name = name
        part._meet_layer(layer)
    control = next(iter(parts.values())) if len(parts) == 1 else JointControl(parts)
    control.layer, control._experiments, control._held_out = layer, experiments, held_out
    return control
