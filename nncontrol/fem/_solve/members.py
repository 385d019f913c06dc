"""The members of a batch: which of them are being solved, and which one has failed."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from nncontrol._core.errors import NonFiniteError, SolveError
from nncontrol._core.progress import counted

T = TypeVar("T")


class Piece(NamedTuple):
    """Some `members` of a `batch`, which is solved a piece at a time."""

    members: list[int]
    batch: int
    differentiable: bool  # If not, only the values will be read.
    notes: dict[str, Any]  # What a layer hands on from one piece to the next.
    at_end: list[Callable[[], None]]  # Called after the last piece, unless the call fails.


def all_finite(array: np.ndarray) -> bool:
    return np.count_nonzero(np.isfinite(array)) == array.size  # For few entries, `all` is slow.


def blame(error: SolveError, member: int | None) -> SolveError:
    """Notes whose error it is, among the members at hand. Their call puts that into words."""
    vars(error)["member"] = member
    return error


def blamed(error: SolveError) -> int | None:
    """Takes that note off again, since the call may be part of another layer's."""
    return vars(error).pop("member", None)


def each_member(function: Callable[[int], T], batch: Sequence | np.ndarray) -> list[T]:
    """The function of each member's number. A lone member needs no blame."""
    if len(batch) == 1:
        return [function(0)]
    results: list[T] = []
    for member in counted(range(len(batch)), "members of the batch"):
        try:
            results.append(function(member))
        except SolveError as error:
            blame(error, member)
            raise
    return results


def not_finite(batch: np.ndarray, message: str) -> SolveError:
    """The error of the first member that holds NaN or infinity."""
    return blame(NonFiniteError(message), [*map(all_finite, batch)].index(False))
