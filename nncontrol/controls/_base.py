"""What all controls share: a value, what they declare of it, and a call that solves the PDE."""

import math
from collections import Counter
from collections.abc import Container, Mapping, Sequence
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from nncontrol._core.errors import InputError, UnsupportedError
from nncontrol._core.names import claim
from nncontrol._core.parts import suffixes, to_parts
from nncontrol._core.space import Space, as_places, as_tensor, broadcast
from nncontrol._core.transfer import Defined, Move, arguments_of, construct, moved_arguments
from nncontrol.controls._calls import Binding, solve_all
from nncontrol.controls._export import taken_away
from nncontrol.controls._support import Support, evaluate
from nncontrol.controls._training_step import Trainable
from nncontrol.data import Batch, Measurements, time_weights
from nncontrol.networks import evaluation_mode
from nncontrol.optim import LBFGS, squares
from nncontrol.priors import Gaussian, Penalty, Prior

_MOST_FITTING_STEPS, _MOST_LISTED = 1000, 20


class Control(Defined, Trainable):
    """An unknown of a PDE. Calling it solves the PDE at its present value.

    A subclass defines `value`. A `Problem` gives it its name and its layer, and a strategy
    callback gives its `training_step` the data, the loss and the optimiser of each phase.

    Attributes:
        truth: The true value, shaped like `value()`, or None where it is unknown.
        times: Those of the value's first axis, if it changes with time.

    Examples:
        >>> class Sine(controls.Control):
        ...     def value(self):
        ...         return torch.sin(self.angle)
        >>> control = Sine()
        >>> control.angle = torch.nn.Parameter(torch.zeros(1).double())
        >>> control.assign(0.5)
        >>> round(control.angle.item(), 4)
        0.5236
    """

    truth: Tensor | None
    times: Any = None
    support: Support | None = None  # Where it lives, if it is a field.
    samples: Measurements | None = None  # Those of this field itself.
    names: list[str] | None = None  # The user's, for its entries or amplitudes.
    entry_prior: Prior | None = None  # That of what is `stated`.
    seminorm: Penalty | None = None  # A prior with a weight, on what is `penalised`.
    logarithmic = False  # Whether its parameters are the logarithms of its entries.
    is_input = True  # Whether the layer is called with its value.
    is_shape = False  # Whether its value is the points of its `mesh`.
    _asked_prior: Any = None  # Its `prior`, as that was given.
    _setup: tuple[Binding, tuple[Tensor, ...], Tensor | None]  # See `join`.

    def __init__(self) -> None:
        super().__init__()
        self.name = "control"
        self.layer = None
        self.register_buffer("truth", None, persistent=False)

    def value(self) -> Tensor:
        """What the layer is given, as a differentiable function of the parameters."""
        raise NotImplementedError(f"{type(self).__name__} must define `value`.")

    def values(self) -> dict[str, Tensor]:
        """The value of each of the problem's unknowns, by name."""
        return {name: part.value() for name, part in self.unknowns().items()}

    def unknown(self, name: str) -> "Control":
        """The control that the problem was given under this name."""
        if name not in (parts := self.unknowns()):
            raise InputError(f"There is no unknown {name!r}, only {', '.join(parts)}.")
        return parts[name]

    def forward(self) -> Tensor:
        """The state at the present value, with a leading axis of experiments if there are any."""
        if (layer := self.layer) is None:
            raise InputError("This control has no PDE layer yet. Put it in a `Problem`.")
        (binding, experiments, held_out), values = self._setup, self.values().values()
        return solve_all(
            layer, lambda *x: binding.call(layer, (*values, *x)), experiments, held_out
        )

    @torch.no_grad()
    def assign(self, source: Any) -> None:
        """Takes on these values, or those of another control, as nearly as its bounds allow.

        `source` may be whatever `start` may. Another control may have other times, and a field
        another mesh: it is then interpolated. A network is fitted by least squares.
        """
        if source is self:
            return
        values = self._interpolated(source) if isinstance(source, Control) else source
        if self.support is not None:
            entries = self.support.entries(values, "source")
        else:
            shape, kind = (own := self.value()).shape, own.is_complex()
            entries = to_parts(broadcast(values, shape, "source", complex=kind).cpu())
        if isinstance(source, Control) and source.logarithmic:
            # Its exponential may underflow, and its interpolant may overshoot.
            least = source.entries(source.value()).min().clamp(min=torch.finfo(entries.dtype).tiny)
            entries = entries.where(~(entries <= 0), least.cpu())
        if not entries.isfinite().all():
            raise InputError(f"The values for {self.name} hold NaN or infinity.")
        self._set_entries(entries.clamp(*(as_tensor(x).cpu() for x in self.limits())))

    def on(self, mesh: Any) -> Self:
        """The same control on another mesh of its domain, with its values, bounds and prior.

        A module that it was given is shared, and not copied.
        """
        if len(self.unknowns()) > 1:
            raise InputError("There are several unknowns. Move each, or use `problem.on(mesh)`.")
        other = Move(self._mesh() or mesh, mesh)(self).to(self.device)
        other.name = self.name
        other.take_settings(self)
        other.take_values(self)
        return other

    def at(self, points: Any, times: Any = None) -> Tensor:
        """A field at (n, dim) points: (n,), or (n, components). It is differentiable in them too.

        A control in time needs `times`: one for all points, or one for each.
        """
        return self._field().read(self.value(), self._places(points, times))

    def export(self) -> nn.Module:
        """A copy of `at`, as a plain module that passes `torch.export` and ONNX.

        It takes (n, dim) points, with any time as one more column. Its `example_input_array` is a
        tuple of such arguments. A field that is interpolated on its mesh is NaN beyond that.
        """
        with torch.no_grad(), evaluation_mode(self):
            module = taken_away(self._plain())
        points = np.unique(self._field().nodes()[0], axis=0)
        module.example_input_array = (torch.from_numpy(points[[0, len(points) // 2, -1] * 2]),)
        return module

    def unknowns(self) -> dict[str, "Control"]:
        return {self.name: self}

    def own_parameters(self) -> dict[str, nn.Parameter]:
        """By name, without those that only its layer has."""
        named = self.named_parameters(remove_duplicate=False)
        return {name: p for name, p in named if not name.startswith("layer.")}

    def take_settings(self, source: Any, points: Any = None) -> None:
        """What a constructor may not repeat of the control it was made from. See `Move`."""
        move = self._move_from(source, points)
        # Like the data, these are not simulated again on the new mesh.
        if (own := self.support) and source.truth is not None:
            given = source.support.truth
            own.truth = source.support.moved(move, source.truth if given is None else given)
            self.truth = own.extend(own.entries(own.truth, "truth")).to(source.truth.device)
        if source.samples is not None:
            self.samples = move(source.samples)
            self.bind_samples()
        if source._asked_prior is not arguments_of(source).get("prior"):
            self.prior = source.moved_prior(source._asked_prior, move)
        if self.seminorm and source.seminorm:
            self.seminorm.weight = source.seminorm.weight
        theirs = source.own_parameters()
        for name, parameter in self.own_parameters().items():
            parameter.requires_grad_(theirs.get(name, parameter).requires_grad)

    def bind_samples(self) -> None:
        if (samples := self.samples) and (samples.sigma is not None or self.times is not None):
            samples.bind(self.times, None)

    def moved_prior(self, prior: Any, move: Move) -> Any:
        """A Gaussian has no space of its own, so its arrays follow this control's."""
        if not (isinstance(prior, Gaussian) and self.is_direct and self.support):
            return move(prior)
        return construct(
            type(prior), moved_arguments(prior, move, partial(self.support.moved, move))
        )

    @torch.no_grad()
    def take_values(self, source: Any, points: Any = None) -> None:
        """As `assign` does, from the control that it was made from."""
        theirs = source.own_parameters()
        for name, parameter in self.own_parameters().items():
            if parameter.shape == getattr(theirs.get(name), "shape", None):
                parameter.copy_(theirs[name])
            elif self.support is None:
                raise UnsupportedError(
                    f"The size of {self.name} follows the mesh, but its parameters are no field, "
                    "so they cannot go to another."
                )
        if self.support is None:
            return
        if points is None or self.support.has_space_of(source.support):
            self.assign(source)
        else:
            with evaluation_mode(source):
                self.assign(
                    self._move_from(source, points).values(source.support.space, source.value())
                )

    def entries(self, value: Tensor) -> Tensor:
        """The entries of a value that training can change, flat. A complex number is two."""
        own = to_parts(value) if self.support is None else self.support.restrict(value)
        return own.reshape(-1)

    def limits(self) -> tuple[Tensor | float, Tensor | float]:
        """Those that its entries keep to, by bounds or by a map of its parameters."""
        return -math.inf, math.inf

    def parameter_groups(self, with_metric: bool) -> list[dict[str, Any]]:
        """The trainable parameters, in groups with their `lower`, `upper` and `metric`."""
        layer = {id(p) for p in self.layer.parameters()} if self.layer is not None else set()
        own = [p for p in self.parameters() if p.requires_grad and id(p) not in layer]
        return [{"params": own}] if own else []

    def seeking_weights(self) -> list["Control"]:
        """The trained unknowns whose priors leave their weight to the fit."""
        parts = self.unknowns().values()
        return [p for p in parts if p.seminorm and p.seminorm.rule and p.is_penalised()]

    def stated(self, value: Tensor) -> tuple[Tensor, Tensor]:
        """The parameter that its `entry_prior` bears on, and the numbers that it is of."""
        raise NotImplementedError

    def penalised(self, value: Tensor) -> Tensor:
        """What its `seminorm` is of."""
        return value

    def is_penalised(self) -> bool:
        """Whether any of that is trained."""
        return bool(self.parameter_groups(False))

    def group_priors(self) -> list[Prior | None]:
        """For a network or a module: the Gaussian prior of each of its `parameter_groups`."""
        return []

    def has_modes(self) -> bool:
        """Whether it holds a network or a module, which may act otherwise in training."""
        return any(
            part.has_modes()
            for part in self.modules()
            if isinstance(part, Control) and part is not self
        )

    @torch.no_grad()
    def check_repeatable(self) -> None:
        """Refuses a network whose field is random even in evaluation mode."""
        for name, part in self.unknowns().items():
            if not part.has_modes():
                continue
            with torch.random.fork_rng(devices=[]), evaluation_mode(part):
                value, again = part.value(), part.value()
            if (value - again).norm() > 1e-4 * value.norm():
                raise InputError(
                    f"The network of {name} is random even in evaluation mode, so it has no one "
                    "result. Let it add noise, or drop out, only `if self.training`."
                )

    def trained_networks(self) -> list[nn.Module]:
        return []

    @property
    def is_direct(self) -> bool:
        """Whether its entries are its `parameter`, or the exponential of that."""
        return False

    def place_in(self, layer: Any) -> int | None:
        """The input that a control of its kind must be, where its name does not say."""
        return None

    def field_at(self, space: Space, points: np.ndarray, in_time: Any = None) -> np.ndarray:
        """`evaluate` for a field, on its own space or on that after the mesh has moved."""
        return evaluate(space, self.value(), points, in_time)

    def regression_data(self, coarse: bool) -> Batch | str:
        """The samples that it can be fitted to with no PDE, or else why there are none.

        A network with none is sampled from its truth: everywhere, or at a few places if `coarse`.
        """
        if self.support is None:
            return "is no field, and has only numbers as unknowns. Use the physics strategy"
        return f"is a {type(self).__name__}, which cannot be fitted so. Use the physics strategy"

    # For logs and summaries.

    @torch.no_grad()
    def listed_parts(
        self, room: int = _MOST_LISTED, among: Container[str] | None = None
    ) -> dict[str, list[str]]:
        """The unknowns whose entries are few enough to list, with a label for each entry.

        No two labels are the same: one that several unknowns use becomes `unknown.label`.
        """
        listed: dict[str, list[str]] = {}
        for name, part in self.unknowns().items():
            count = len(part.entries(part.value()))
            wanted = count <= room and (among is None or name in among)
            if wanted and (labels := list(part._entry_names(count))):
                listed[name] = labels
                room -= count
        uses, taken = Counter(label for labels in listed.values() for label in labels), set[str]()
        return {
            name: [claim(k if uses[k] == 1 or k == name else f"{name}.{k}", taken) for k in labels]
            for name, labels in listed.items()
        }

    def listed_values(self, listed: dict[str, list[str]], true: bool = False) -> dict[str, float]:
        """The entries of `listed_parts` by their labels, or their `true` values where known."""
        parts, found = self.unknowns(), dict[str, float]()
        for name, labels in listed.items():
            if (value := parts[name].truth if true else parts[name].value()) is not None:
                found.update(zip(labels, parts[name].entries(value).tolist(), strict=True))
        return found

    def has_truth(self) -> bool:
        return any(part.truth is not None for part in self.unknowns().values())

    @torch.no_grad()
    def truth_error(self) -> float | None:
        """The mean squared one, over the entries of every unknown whose truth is known."""
        parts = self.unknowns().values()
        errors = [p.entries(p.value() - p.truth) for p in parts if p.truth is not None]
        return torch.cat(errors).square().mean().item() if errors else None

    def _mesh(self) -> Any:
        mesh = getattr(getattr(self.support or self, "space", self), "mesh", None)
        return mesh if hasattr(mesh, "refined") else None

    def _move_from(self, source: "Control", points: Any) -> Move:
        """The `points` are those of a problem's mesh, and a control may have a mesh of its own."""
        old = source._mesh()
        fits = old is not None and np.shape(points) == old.points.shape
        return Move(old, self._mesh(), points if fits and not old.equals(self._mesh()) else None)

    def _field(self) -> Support:
        if len(parts := self.unknowns()) > 1:
            raise InputError(
                f"There are several unknowns ({', '.join(parts)}): take one by `unknown`."
            )
        if self.support is None:
            raise InputError(f"{self.name} is no field, law or policy. Take its `value()`.")
        return self.support

    def _places(self, points: Any, times: Any) -> Tensor:
        """(n, dim) points with their graph, and with any times as one more column."""
        x = as_places(points, self._field().points.shape[1])
        if (times is None) != (self.times is None):
            raise InputError("`at` takes `times` if and only if the control has `times`.")
        if times is None:
            return x
        t = (times.double() if isinstance(times, Tensor) else as_tensor(times)).to(x.device)
        if t.shape not in ((), (len(x),)):
            raise InputError(f"There are {len(x)} points, but {t.numel()} `times`.")
        return torch.column_stack([x, t.expand(len(x))])

    def _plain(self) -> nn.Module:
        """The field as a module, which may share this one's tensors."""
        return self._field().as_module(self.value())

    def _interpolated(self, source: "Control") -> Tensor:
        """Another control's value, at this one's times and points."""
        own, other, values = self.support, source.support, source.value().cpu()
        if own is not None and other is not None and not own.has_space_of(other):
            in_space = type(source).field_at is Control.field_at
            values = own.interpolate(other, values if in_space else None, source.field_at)
        if source.times is None:
            return values
        if self.times is None:
            raise InputError(f"{source.name} changes with time, but {self.name} does not.")
        blend = time_weights(source.times, self.times)[0] @ values.reshape(len(values), -1).numpy()
        return torch.from_numpy(blend).reshape(-1, *values.shape[1:])

    def _set_entries(self, entries: Tensor) -> None:
        """By least squares, since `value` has no known inverse."""
        optimizer, wanted = LBFGS(self.parameter_groups(False)), entries.ravel().to(self.device)
        for _ in range(_MOST_FITTING_STEPS):
            with evaluation_mode(self):
                optimizer.step(lambda: squares(self.entries(self.value()) - wanted))
            if optimizer.stop_reason:
                break
        optimizer.zero_grad()

    def _entry_names(self, count: int) -> Sequence[str]:
        if self.times is not None:  # A history is drawn, and not listed.
            return []
        count //= len(ends := suffixes(self.value()))
        numbered = [self.name] if count == 1 else [f"{self.name}[{i}]" for i in range(count)]
        names = self.names if self.names and len(self.names) == count else numbered
        return [name + end for name in names for end in ends]

    def _meet_layer(self, layer: nn.Module) -> None:
        """Is shown the layer of the problem that it joins."""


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


class FoundWeight(nn.Module):
    """Puts a weight that the fit finds into its control's `state_dict`."""

    def __init__(self, prior: Penalty) -> None:
        super().__init__()
        self._prior = prior

    def get_extra_state(self) -> float | None:
        return self._prior.weight

    def set_extra_state(self, weight: float | None) -> None:
        self._prior.weight = weight


def join(parts: Mapping[str, Control], layer: nn.Module, call: Any) -> Control:
    """Names a problem's unknowns, and makes of them the one module that calls its layer.

    `call` is the layer's `Binding`, the experiments' inputs, and which of those are held out.
    """
    for name, part in parts.items():
        part.name = name
        part._meet_layer(layer)
    control = next(iter(parts.values())) if len(parts) == 1 else JointControl(parts)
    control.layer, control._setup = layer, call
    return control
