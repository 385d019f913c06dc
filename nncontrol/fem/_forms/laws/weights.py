"""A law's module as a function of its rows and of one flat vector of its parameters."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import torch
import ufl
from torch import Tensor, nn

from nncontrol._core.errors import InputError, NonFiniteError
from nncontrol.fem._forms import symbolic
from nncontrol.fem._forms.laws.attributes import Attributes
from nncontrol.fem._forms.laws.expression import Key

_DROPOUTS = tuple(getattr(nn, name) for name in nn.modules.dropout.__all__)
_BATCH_NORMS = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm)
_ROWS_MUST_BE_FIXED = (
    "It must give the same value for the same operands, whatever the other rows hold. "
    "Call `.eval()` on the module, or remove what is random or normalises over the rows."
)
# Differences to both sides, over lengths that rounding cannot bring into the same ratio.
_STEPS = 1, -1, math.e, -math.e


class LawNotFiniteError(NonFiniteError):
    """Its message names the law, so Newton's method passes it on as it is."""


class Weights:
    """A module's parameters as a variable of a form, which a layer passes as a hidden input.

    So a derivative is taken at the parameters of its own call, and nothing is reused for others.
    All else that the module computes with is recorded at first use, and a change outdates this.
    """

    kind = "law"

    def __init__(self, module: nn.Module) -> None:
        self.module, self._layout = module, _layout(module)
        self._sizes = [parameter.numel() for parameter in module.parameters()]
        self.ufl_shape = (sum(self._sizes) or 1,)
        # For each use of the module: parameters, a few rows, and what it gave for them.
        self._tried: dict[tuple, tuple[Tensor, Tensor, Tensor]] = {}
        # And how many sets of parameters it has met, with the latest.
        self._versions: dict[tuple, tuple[int, Tensor]] = {}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Weights) and other.module is self.module

    def __hash__(self) -> int:
        return id(self.module)

    def __str__(self) -> str:
        return f"parameters of the {self.kind} {type(self.module).__name__}"

    @cached_property
    def _buffers(self) -> dict[str, Tensor]:
        return {name: b.detach().cpu().clone() for name, b in self.module.named_buffers()}

    @cached_property
    def _attributes(self) -> Attributes:
        return Attributes(self.module)

    def tensor(self) -> Tensor:
        """The present parameters, as a differentiable function of the module's."""
        parts = [parameter.reshape(-1) for parameter in self.module.parameters()]
        if wrong := {part.dtype for part in parts} - {torch.float64}:
            raise InputError(
                f"The {self} are {wrong.pop()}, but layers work in float64. "
                "Call .double() on the module."
            )
        return torch.cat(parts or [torch.zeros(1, dtype=torch.float64)])

    def outdated(self) -> bool:
        """Whether anything but the parameters' values has changed what the module computes."""
        buffers = dict(self.module.named_buffers())
        if _layout(self.module) != self._layout or buffers.keys() != self._buffers.keys():
            return True
        if not all(_same(buffers[name].cpu(), kept) for name, kept in self._buffers.items()):
            return True
        # Training switches the mode to and fro, which matters to few modules.
        return any(name != "training" for _, name in self._attributes.changed()) or self._differs()

    def _differs(self) -> bool:
        """Whether it has changed in what cannot be recorded, such as a global that it reads."""
        with torch.no_grad():
            return not all(_same(self(x, theta), y) for theta, x, y in self._tried.values())

    @contextmanager
    def running(self) -> Iterator[None]:
        """Around a forward pass that is not `outdated`, so that any change is the module's own."""
        attributes = self._attributes
        try:
            yield
        finally:
            attributes.ignore_changes()

    @contextmanager
    def as_called(self) -> Iterator[None]:
        """Around a derivative, for which the module must be as it was in the forward pass."""
        with self._attributes.restored():
            if self._differs():
                raise InputError(
                    f"The {self.kind} {type(self.module).__name__} gives other values than in the "
                    "call that is being differentiated. It reads something that has changed since, "
                    "such as a global variable. Make that an attribute or a buffer of the module, "
                    "or an operand."
                )
            yield

    def __call__(self, x: Tensor, theta: Tensor) -> Tensor:
        return self.run(theta, x.clone())

    def run(self, theta: Tensor, *arguments: Tensor, **named: Tensor) -> Any:
        parts = theta.split(self._sizes or 1)
        state = {name: parts[i].view(shape) for name, (i, shape) in self._layout.items()}
        state |= self._buffers
        return torch.func.functional_call(self.module, state, arguments, named, tie_weights=False)

    def check(self, key: Key, rows: Tensor, theta: Tensor) -> None:
        """Refuse a module that is no differentiable function of each row by itself."""
        use = key.shape, rows.shape[1]
        count, latest = self._versions.get(use, (0, theta))
        # Rows that were all equal have proved little.
        unproved = use not in self._tried or _all_equal(self._tried[use][1])
        if theta.equal(latest) and not unproved:
            return
        self._versions[use] = count + 1, theta.clone()
        x = rows[torch.linspace(0, len(rows) - 1, 14).long()]
        # A fault may show only away from the start, so this is repeated, ever more seldom.
        if use not in self._tried or count.bit_count() == 1 or (unproved and not _all_equal(x)):
            y = self._first_output(key, x, theta)
            self._check_rows(key, x, theta, y)
            self._check_slopes(key, self, x, theta)
            self._tried[use] = theta.clone(), x, y

    def _check_rows(self, key: Key, x: Tensor, theta: Tensor, y: Tensor) -> None:
        # Batches of equal size round alike, so a row that stays must give the very same value.
        for stay in (slice(0, None, 2), slice(1, None, 2)):
            moved = nudged(x)
            moved[stay] = x[stay]
            if not _same(self(moved, theta)[stay], y[stay]):
                random = not _same(self(x, theta), y)
                fault = "is not repeatable" if random else "mixes its rows"
                raise InputError(f"The law {key} {fault}. {_ROWS_MUST_BE_FIXED}")

    def _check_mode(self, key: Key | str) -> None:
        for part in self.module.modules():
            dropout = isinstance(part, _DROPOUTS) and part.p > 0
            if part.training and (dropout or isinstance(part, _BATCH_NORMS)):
                raise InputError(
                    f"The {self.kind} {key} has a {type(part).__name__} in training mode. "
                    f"{_ROWS_MUST_BE_FIXED}"
                )

    def _first_output(self, key: Key, x: Tensor, theta: Tensor) -> Tensor:
        self._check_mode(key)
        (n, k), size = x.shape, math.prod(key.shape)
        needs = f"It must map (n, {k}) operands to (n, {size}) values, for shape={key.shape}."
        try:
            y = self(x, theta)
        except (RuntimeError, IndexError, TypeError) as error:
            raise InputError(f"The law {key} fails: {error}. {needs}") from error
        if not isinstance(y, Tensor):
            raise InputError(f"The law {key} returns a {type(y).__name__}, not a tensor. {needs}")
        if y.shape not in [(n, size), (n, *key.shape), (n,) * (size == 1) or None]:
            raise InputError(f"The law {key} turns {n} rows into shape {tuple(y.shape)}. {needs}")
        self._check_result(key, y)
        return y

    def _check_result(self, key: Key | str, y: Tensor) -> None:
        who = f"The {self.kind} {key}"
        if y.dtype != torch.float64:
            raise InputError(f"{who} returns {y.dtype}, but layers work in float64.")
        if y.requires_grad:
            raise InputError(
                f"{who} uses a tensor that requires a gradient but is none of its "
                "parameters, so that gradient would be lost. Make it an nn.Parameter of the module."
            )

    def _check_slopes(
        self, key: Key | str, f: Callable[[Tensor, Tensor], Tensor], x: Tensor, theta: Tensor
    ) -> None:
        who = f"The {self.kind} {key}"
        check_slope(who, "its operands", lambda x: f(x, theta), x, torch.tensor(True))
        trained = [torch.full([p.numel()], p.requires_grad) for p in self.module.parameters()]
        if trained:
            check_slope(who, "its parameters", lambda theta: f(x, theta), theta, torch.cat(trained))


def weights_in(form: ufl.Form) -> list[Weights]:
    return list(dict.fromkeys(Weights(key.module) for key in symbolic.find(form, Key)))


def _layout(module: nn.Module) -> dict[str, tuple[int, torch.Size]]:
    """Each place that holds a parameter, with its number and shape. Tied ones have several."""
    numbers = {id(parameter): i for i, parameter in enumerate(module.parameters())}
    return {
        name: (numbers[id(parameter)], parameter.shape)
        for prefix, part in module.named_modules()
        for name, parameter in part.named_parameters(prefix, recurse=False, remove_duplicate=False)
    }


def _all_equal(rows: Tensor) -> bool:
    return rows[1:].equal(rows[:-1])


def _same(a: Tensor, b: Tensor) -> bool:
    alike = a.shape == b.shape and a.dtype == b.dtype
    return alike and (torch.equal(a, b) or torch.allclose(a, b, 1e-12, 0, equal_nan=True))


def nudged(x: Tensor) -> Tensor:
    return x + 1e-6 * torch.where(x == 0, 1, x)


def check_slope(
    who: str, by: str, f: Callable[[Tensor], Tensor], x: Tensor, moving: Tensor
) -> None:
    """Refuses a detached part, by finite differences in the `moving` entries where f is smooth."""
    start = torch.where(moving, nudged(x), x)  # Off any kink at x itself.
    move = (start - x) * (0.06 + 0.04 * torch.arange(x.numel()).cos().view(x.shape))
    y = f(start)
    slopes = torch.stack([(f(start + step * move) - y) / step for step in _STEPS])
    slope = slopes.mean(0)
    smooth = (slopes - slope).abs().amax(0) < 1e-4 * slope.abs()
    smooth &= slope.abs() > 1e-100  # Below that, torch's own formulas may underflow.
    if not smooth.any():
        return
    advice = "Remove any .detach(), .item(), torch.no_grad(), `math` or NumPy from the module."
    try:
        y, share = f(start.requires_grad_()), 0.0
        if y.requires_grad:
            weights = torch.where(smooth, 1 / (slope * smooth.sum()), 0)
            (gradient,) = torch.autograd.grad(y, start, weights, materialize_grads=True)
            share = float((gradient * move).sum())
    except RuntimeError as error:
        cause = str(error).removesuffix(" Use tensor.detach().numpy() instead.")
        raise InputError(f"{who} cannot be differentiated: {cause} {advice}") from error
    if 0.01 < abs(share - 1) < math.inf:
        raise InputError(
            f"{who} changes with {by}, but torch cannot differentiate it by them: it finds "
            f"{share:.0%} of the slope. {advice}"
        )
