"""Objectives that remember the residuals they are made of."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Literal, NamedTuple

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from nncontrol._core import ranks
from nncontrol._core.errors import InputError
from nncontrol._core.parts import is_complex, to_parts


@dataclass(frozen=True)
class Huber:
    """ρ(r) = r² up to the threshold, and its tangent beyond.

    A robust term's `weight` is ρ′ / 2r and its `curvature` ρ″ / 2. Both are 1 for a plain square.
    """

    threshold: float

    def __call__(self, r: Tensor) -> Tensor:
        near = self._near(r)
        return near * (2 * r - near)

    def __str__(self) -> str:
        return f"Huber sum (threshold {self.threshold:g})"

    def weight(self, r: Tensor) -> Tensor:
        return self.threshold / r.abs().clamp(min=self.threshold)

    def curvature(self, r: Tensor) -> Tensor:
        return (r.abs() <= self.threshold).to(r.dtype)

    def change(self, r: Tensor, move: Tensor) -> Tensor:
        """ρ(r + move) − ρ(r), free of cancellation."""
        before, after = self._near(r), self._near(r + move)
        return 2 * after * move + (after - before) * ((r - after) + (r - before))

    def _near(self, r: Tensor) -> Tensor:
        return r.clamp(-self.threshold, self.threshold)


@dataclass(frozen=True)
class StudentT:
    """(ν + 1) log(1 + r² / ν), for ν degrees of freedom."""

    dof: float

    def __call__(self, r: Tensor) -> Tensor:
        return (self.dof + 1) * (r * r / self.dof).log1p()

    def __str__(self) -> str:
        return f"Student's t sum (dof {self.dof:g})"

    def weight(self, r: Tensor) -> Tensor:
        return (self.dof + 1) / (self.dof + r * r)

    def curvature(self, r: Tensor) -> Tensor:
        return self.weight(r) * (2 * self.dof / (self.dof + r * r) - 1)

    def change(self, r: Tensor, move: Tensor) -> Tensor:
        share = move * (2 * r + move) / (self.dof + r * r)
        return ((self.dof + 1) * share.log1p()).where(share > -0.5, self(r + move) - self(r))


class Term(NamedTuple):
    """``weight`` times a norm of ``tensor``, its sum of squares, or the scalar itself.

    In a sum of squares, ``robust`` may take the place of the square. If the residual was complex,
    it is the ``source``, and ``tensor`` has its parts.
    """

    kind: Literal["norm", "squares", "scalar"]
    tensor: Tensor
    weight: float = 1.0
    dim: int | None = None
    robust: Huber | StudentT | None = None
    source: Tensor | None = None

    def on(self, residual: Tensor) -> Term:
        parts = to_parts(residual, -1 if self.dim is None else self.dim)
        return self._replace(tensor=parts, source=None if parts is residual else residual)

    def value(self) -> Tensor:
        if self.kind == "norm":
            value = _sum_of_norms(self.tensor, self.dim)
        elif self.robust is not None:
            value = self.robust(self.tensor).sum()
        elif self.kind == "squares":
            flat = self.tensor.reshape(-1)
            value = torch.dot(flat, flat)
        else:
            value = self.tensor
        return value if self.weight == 1 else self.weight * value

    def whole(self) -> Term:
        tensor = ranks.whole(self.tensor)
        if self.dim is None:
            return self._replace(tensor=tensor)
        with torch.enable_grad():
            return self._replace(tensor=tensor.movedim(self.dim, -1), dim=-1)

    def describe(self) -> str:
        names = {"norm": "norm", "squares": "sum of squares", "scalar": "scalar"}
        name = str(self.robust or names[self.kind]) if self.dim is None else "sum of norms"
        return name if self.weight == 1 else f"{self.weight:.6g} {name}"


class Objective:
    """A weighted sum of norms, sums of squares and plain scalars.

    Make one with `norm`, `squares`, `huber`, `student_t` or `Objective.of`, and combine them with
    ``+``, ``-``, ``sum()``, and ``*`` or ``/`` by a number. Gauss-Newton and the error bars need
    the residuals themselves, which a scalar tensor has forgotten; any other optimiser uses `value`.

    Examples:
        >>> residual = torch.tensor([3.0, 4.0])
        >>> optim.squares(residual) + 0.1 * optim.norm(residual)
        Objective(sum of squares + 0.1 norm = 25.5)
    """

    __slots__ = ("_value", "terms")
    __array_ufunc__ = None  # makes a NumPy number on the left defer to our operators

    def __init__(self, terms: Iterable[Term] = ()) -> None:
        self.terms = tuple(terms)
        self._value: Tensor | None = None

    @classmethod
    def of(cls, value: Objective | Tensor | float) -> Objective:
        """An objective from a number or a tensor with one element. An objective is kept."""
        if isinstance(value, Objective):
            return value
        if isinstance(value, Real):
            return cls.of(torch.tensor(float(value), dtype=torch.float64)) if value else cls()
        if not isinstance(value, Tensor):
            raise InputError(
                f"An objective must be a scalar tensor, or be made with optim.norm or "
                f"optim.squares, but this is {type(value).__name__}. Is a `return` missing?"
            )
        if value.numel() != 1:
            raise InputError(
                f"An objective must be one number, but this tensor has shape {tuple(value.shape)}. "
                "If it is a residual, pass it to optim.norm or optim.squares."
            )
        if value.is_complex():
            raise InputError(
                "An objective must be real, but this is complex. Take its `.real` or `.abs()`, or "
                "write the integrand with `ufl.real` or `abs(u) ** 2`."
            )
        return cls([Term("scalar", value.reshape(()) if value.ndim else value)])

    @property
    def value(self) -> Tensor:
        """The sum as a tensor of shape ``()``, with its graph."""
        if self._value is None:
            # The first reader may be a logger under no_grad, and the result is kept.
            with torch.enable_grad():
                values = [t.value() for t in self.terms] or [torch.zeros((), dtype=torch.float64)]
                self._value = sum(values[1:], values[0])
        return self._value

    def backward(self) -> None:
        """Add the gradient of `value` to the parameters' ``grad``."""
        self.value.backward()

    @property
    def scalar(self) -> Tensor:
        """The sum of the plain scalar terms."""
        return Objective(term for term in self.terms if term.kind == "scalar").value

    def residuals(self, kind: str | None = None) -> list[Term]:
        """The terms of a ``kind``, or all but the scalars: shortest first, with ``dim`` last."""
        terms = [t.whole() for t in self.terms if t.kind != "scalar" and kind in (None, t.kind)]
        return sorted((t for t in terms if t.tensor.numel()), key=lambda t: t.tensor.numel())

    def reduction(self, residual: Tensor) -> Literal["sum", "norm"] | None:
        """How this misfit combines the rows of ``residual``, such as its experiments or readings.

        It is a sum over them, or one norm of them all. None stands for anything else, and for a
        plain scalar or a term of another tensor, which cannot say what became of the rows.
        """
        others = (t.tensor is not residual and t.source is not residual for t in self.terms)
        if any(term.kind == "scalar" for term in self.terms) or any(others):
            return None
        if self.is_lone_norm:
            return "norm"
        axes = [term.dim for term in self.terms if term.kind == "norm"]
        return "sum" if all(dim and dim % residual.ndim for dim in axes) else None

    def on(self, residual: Tensor) -> Objective:
        """The same terms and weights for other rows, if they have a `reduction`."""
        return Objective(term.on(residual) for term in self.terms)

    @property
    def is_lone_norm(self) -> bool:
        """Whether it is one norm and nothing else, and so has the minimiser of its square."""
        return [(term.kind, term.dim) for term in self.terms] == [("norm", None)]

    def describe(self) -> str:
        """The terms in words, such as ``"norm + 0.1 norm"``."""
        counts = Counter(term.describe() for term in self.terms)
        return " + ".join(k if n == 1 else f"{n} × ({k})" for k, n in counts.items()) or "0"

    def __float__(self) -> float:
        return self.value.item()

    def __repr__(self) -> str:
        return f"Objective({self.describe()} = {float(self):.6g})"

    def __add__(self, other: Objective | Tensor | float) -> Objective:
        terms = Objective.of(other).terms
        return Objective(self.terms + terms) if terms else self

    def __radd__(self, other: Tensor | float) -> Objective:
        first = Objective.of(other)
        return first + self if first.terms else self

    def __mul__(self, factor: Tensor | float) -> Objective:
        if isinstance(factor, Tensor) and (
            factor.requires_grad or unpack_dual(factor).tangent is not None
        ):
            return Objective.of(factor * self.value)
        if isinstance(factor, Objective):
            return Objective.of(factor.value * self.value)
        if is_complex(factor):
            raise InputError(f"The weight of an objective must be real, not {factor}.")
        weight = float(factor)
        if weight < 0:  # no longer a distance to be made small
            return Objective.of(weight * self.value)
        return Objective(t._replace(weight=t.weight * weight) for t in self.terms if weight != 0)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Tensor | float) -> Objective:
        return self * (1 / divisor)

    def __neg__(self) -> Objective:
        return self * -1

    def __sub__(self, other: Objective | Tensor | float) -> Objective:
        return self + -other

    def __rsub__(self, other: Tensor | float) -> Objective:
        return other + -self


def norm(residual: Tensor, dim: int | None = None) -> Objective:
    """The Euclidean norm, not squared, of a tensor of any shape.

    With ``dim``, the sum of the norms along that axis: ``norm(r, dim=1)`` of a ``(levels, n)``
    tensor adds ``levels`` norms. The derivatives of a norm that is exactly zero are zero.
    """
    _check_residual(residual, "norm")
    if dim is not None and not -residual.ndim <= dim < residual.ndim:
        raise InputError(f"A residual of shape {tuple(residual.shape)} has no axis dim={dim}.")
    return Objective([Term("norm", residual, 1.0, dim if residual.ndim > 1 else None).on(residual)])


def squares(residual: Tensor) -> Objective:
    """The sum of the squares, with no factor ½, of a tensor of any shape.

    Here and in the other terms, a complex entry counts as its real and its imaginary part.
    """
    _check_residual(residual, "squares")
    return Objective([Term("squares", residual).on(residual)])


def huber(residual: Tensor, threshold: float = 1.345) -> Objective:
    """Like `squares`, but a residual beyond ``threshold`` counts linearly: 2 k |r| − k².

    It is convex. The threshold is in the residual's unit, which is one standard deviation if the
    readings have a ``sigma``. With the default, Gaussian noise costs 5 % in variance.
    """
    _check_residual(residual, "huber")
    robust = Huber(_positive(threshold, "threshold"))
    return Objective([Term("squares", residual, robust=robust).on(residual)])


def student_t(residual: Tensor, dof: float = 4.0) -> Objective:
    """Σ (ν + 1) log(1 + r² / ν), for noise with Student's t distribution of ν = ``dof``.

    The farther off an outlier is, the less it pulls, so there may be several minima. The residual
    must be divided by the noise's scale, as it is if the readings have a ``sigma``.
    """
    _check_residual(residual, "student_t")
    robust = StudentT(_positive(dof, "dof"))
    return Objective([Term("squares", residual, robust=robust).on(residual)])


def robust_weights(misfit: Objective, residual: Tensor) -> Tensor | None:
    """How hard each entry of ``residual`` pulls on ``misfit``, from 0 to 1. None if not robust.

    It is 1 if the entry pulls as it would were each robust term its parabola at zero.
    """
    if not any(term.robust for term in misfit.terms):
        return None
    zero = torch.zeros((), dtype=torch.float64)
    plain = Objective(
        Term("squares", t.tensor, t.weight * float(t.robust.weight(zero))) if t.robust else t
        for t in misfit.terms
    )
    pull, full = (
        to_parts(torch.autograd.grad(objective.value, residual, retain_graph=True)[0])
        for objective in (misfit, plain)
    )
    return (pull / full).where(full != 0, 1.0).clamp(0, 1)


def _positive(number: float, name: str) -> float:
    if isinstance(number, bool) or not (isinstance(number, Real) and 0 < number < math.inf):
        raise InputError(f"`{name}` must be a positive, finite number, not {number!r}.")
    return float(number)


def _check_residual(residual: object, name: str) -> None:
    if not (
        isinstance(residual, Tensor) and (residual.is_floating_point() or residual.is_complex())
    ):
        found = residual.dtype if isinstance(residual, Tensor) else type(residual).__name__
        raise InputError(f"optim.{name} takes a tensor of floats, not {found}.")


def _sum_of_norms(residual: Tensor, dim: int | None) -> Tensor:
    norms = torch.linalg.vector_norm(residual, dim=dim)
    if dim is None:
        return norms if norms.item() != 0 else 0 * residual.sum()
    if not norms.all():
        # The second derivative of torch's norm is NaN at zero, so keep it away from there.
        zero = norms == 0
        shifted = residual + zero.unsqueeze(dim)
        norms = torch.linalg.vector_norm(shifted, dim=dim) * ~zero
    return norms.sum()
