"""Constraints, and how far a point is from meeting them."""

import math
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from nncontrol._core import ranks
from nncontrol._core.errors import InputError, NonFiniteError
from nncontrol._core.parts import is_complex, to_parts
from nncontrol._core.space import as_tensor
from nncontrol.optim._objective import Objective
from nncontrol.optim._variables import SEPARATE, flatten

# A constraint is met if its relative violation is at most this.
MET = 1e-6
# The violation that we aim for, and the one that will do if rounding is in the way.
EXACT, CLOSE = 1e-9, MET / 10


class Constraint(NamedTuple):
    """A value and its limit, of one shape. Make one with `equal`, `at_most` or `at_least`.

    Examples:
        >>> optim.at_most(torch.tensor([0.3, 0.5]), 0.4).limit.tolist()
        [0.4, 0.4]
    """

    kind: Literal["equal", "at_most", "at_least"]
    value: Tensor
    limit: Tensor


def equal(value: Tensor | Objective, target: Tensor | ArrayLike) -> Constraint:
    """Each entry of ``value`` must equal ``target``: a number, or one for each entry."""
    return _constraint("equal", value, target)


def at_most(value: Tensor | Objective, limit: Tensor | ArrayLike) -> Constraint:
    """No entry of ``value`` may be above ``limit``: a number, or one for each entry."""
    return _constraint("at_most", value, limit)


def at_least(value: Tensor | Objective, limit: Tensor | ArrayLike) -> Constraint:
    """No entry of ``value`` may be below ``limit``: a number, or one for each entry."""
    return _constraint("at_least", value, limit)


def _constraint(kind: Any, value: Any, limit: Any) -> Constraint:
    value, limit = (x.value if isinstance(x, Objective) else ranks.whole(x) for x in (value, limit))
    if kind == "equal" and isinstance(value, Tensor) and value.is_complex():
        target = limit if isinstance(limit, Tensor) else as_tensor(limit, True)
        value, limit = to_parts(value), to_parts(target + torch.zeros_like(value))
    if is_complex(limit) or (isinstance(value, Tensor) and value.is_complex()):
        raise InputError(
            f"This optim.{kind} needs a real value and a real limit. Use `.abs()` or `.real`."
        )
    if not (isinstance(value, Tensor) and value.is_floating_point() and value.numel()):
        raise InputError(
            f"optim.{kind} takes a tensor of floats, computed from the state or the controls, "
            f"and then its limit. It was given {value!r:.60}."
        )
    limit = (limit if isinstance(limit, Tensor) else as_tensor(limit)).to(value.device)
    never = {"equal": limit.abs(), "at_most": -limit, "at_least": limit}[kind] == math.inf
    if not limit.requires_grad and (never | limit.isnan()).any():
        raise InputError(f"optim.{kind} has a limit of NaN, or an infinite one that nothing meets.")
    try:
        return Constraint(kind, value, limit.double().broadcast_to(value.shape))
    except RuntimeError:
        raise InputError(
            f"optim.{kind} has a value of shape {tuple(value.shape)} and a limit of shape "
            f"{tuple(limit.shape)}. Give one limit for all entries, or one for each."
        ) from None


class Layout:
    """The entries of named constraints, end to end.

    Attributes:
        outline: The name, kind and number of entries of each constraint.
        spans: The entries of each constraint.
        long: The spans of those with too many entries to take an adjoint for each.
        short: True for the entries of the other constraints.
        equalities: True for the entries of `equal` constraints.
    """

    def __init__(self, outline: list[list[Any]]) -> None:
        self.outline, self.spans, equalities = outline, dict[str, slice](), list[bool]()
        for name, kind, size in outline:
            self.spans[name] = slice(len(equalities), len(equalities) + size)
            equalities += [kind == "equal"] * size
        self.long = [span for span in self.spans.values() if span.stop - span.start > SEPARATE]
        self.equalities = torch.tensor(equalities, dtype=torch.bool)
        self.short = self.pooled(torch.ones(len(equalities))) == 1

    def read(self, constraints: Mapping[str, Constraint]) -> Tensor:
        """A "reading", ``(3, entries)``: the excess with its graph, the value, the finite limit."""
        if (outline := outline_of(constraints)) != self.outline:
            raise InputError(
                "Within a phase, `constraints` must always return the same terms, but "
                f"{self.outline} became {outline}."
            )
        for name, (_, value, limit) in constraints.items():
            if not (value.requires_grad or limit.requires_grad):
                raise InputError(
                    f"The constraint `{name}` does not depend on the controls. Compute it from the "
                    "arguments of `constraints`, without detach(), item() or NumPy."
                )
            if not value.isfinite().all() or limit.isnan().any():
                raise NonFiniteError(
                    f"The constraint `{name}` is not finite. Look for a root or logarithm of a "
                    "negative number, or a division by zero."
                )
        columns = ((excess_of(term), term.value, term.limit) for term in constraints.values())
        excess, values, limits = map(flatten, zip(*columns, strict=True))
        return torch.stack([excess, values.detach(), limits.detach().nan_to_num(0, 0, 0)])

    def largest(self, entries: Tensor) -> Tensor:
        """For each entry, the largest of its constraint."""
        return torch.cat([entries[s].max().expand(s.stop - s.start) for s in self.spans.values()])

    def pooled(self, entries: Tensor) -> Tensor:
        """Each entry of a long constraint becomes their sum."""
        entries = entries.to(torch.float64, copy=True)
        for span in self.long:
            entries[span] = entries[span].sum()
        return entries

    def binding(self, entries: Tensor) -> Tensor:
        """Zero in place of the negative entries of inequalities."""
        return torch.where(self.equalities | (entries > 0), entries, 0.0)


class Program(NamedTuple):
    """A constrained problem in the parameters of some optimiser's ``groups``."""

    groups: list[dict[str, Any]]
    layout: Layout
    terms: Callable[[], tuple[Any, ...]]  # the misfit, the regularisation and the constraints
    highest: float = 0.0  # the largest that the objective has been

    def evaluate(self) -> tuple[Objective, Tensor]:
        """The objective and the reading at the present parameters, with their graphs."""
        with torch.enable_grad():
            misfit, regularization, constraints = self.terms()
            return Objective.of(misfit) + regularization, self.layout.read(constraints)


def outline_of(constraints: Any) -> list[list[Any]]:
    if not (isinstance(constraints, Mapping) and constraints) or not all(
        isinstance(name, str) and isinstance(term, Constraint) for name, term in constraints.items()
    ):
        raise InputError(
            '`constraints` must return named terms, as in {"volume": optim.at_most(volume, 0.4)}, '
            f"not {constraints!r:.80}."
        )
    return [[name, term.kind, term.value.numel()] for name, term in constraints.items()]


def excess_of(constraint: Constraint) -> Tensor:
    """By how much each entry misses its limit. An inequality holds where that is not positive."""
    kind, value, limit = constraint
    return limit - value if kind == "at_least" else value - limit
