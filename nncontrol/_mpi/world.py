"""The ranks of an MPI job, which fail together and never wait for one that will not come.

Ranks verify each collective call at a `meet`, so a mismatch raises. A rank with an error comes to
one too, as does a rank whose program has ended, so the others learn of it at their next.
"""

import atexit
import pickle
import sys
import time
import traceback
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np

from nncontrol._core import ranks
from nncontrol._core.errors import NNControlError

# Seconds that a rank with an error inside PETSc waits for the others to have it too.
_PATIENCE = 20.0


class World:
    """All ranks of the job.

    Attributes:
        meshes: the finite element side, `fem._parallel.Meshes`.
        saving: whether all ranks are making a checkpoint, and so can gather what goes into it.
    """

    def __init__(self, meshes: Any) -> None:
        from mpi4py import MPI

        self._mpi, self.comm, self._rescue = MPI, MPI.COMM_WORLD.Dup(), MPI.COMM_WORLD.Dup()
        self.rank, self.size = self.comm.rank, self.comm.size
        self.meshes, self.saving = meshes, False
        atexit.register(self._leave)

    def meet(
        self, purpose: str, values: Any = b"", error: BaseException | None = None, number: Any = 0
    ) -> Any:
        """Raises on every rank if any has an `error`, another `purpose` or other bytes in `values`.

        Otherwise it returns the sum of their `number`, which so needs no exchange of its own.
        """
        mark = zlib.crc32(values, zlib.crc32(purpose.encode()))
        news = np.array([error is not None, mark, number], np.float64)
        self.comm.Allreduce(self._mpi.IN_PLACE, news)
        if not news[0] and news[1] == self.size * mark:
            return news[2]
        purposes, errors = zip(*self.comm.allgather((purpose, _portable(error))), strict=True)
        if news[0]:
            first = next(rank for rank, one in enumerate(errors) if one is not None)
            found: Any = error if first == self.rank else errors[first]
            found.add_note(f"It arose on rank {first}.")
        else:
            found = _out_of_step(purposes)
        found.on_every_rank = True
        raise found

    def together(self, purpose: str) -> "_Together":
        """A context in which an error, on any rank, is raised on all. It can be used again."""
        return _Together(self, purpose)

    @contextmanager
    def unattended(self, purpose: str) -> Iterator[None]:
        """For a library's own exchanges, from which the others cannot come to a meeting."""
        self.meet(purpose)
        try:
            yield
        except BaseException:
            everyone, deadline = self._rescue.Ibarrier(), time.monotonic() + _PATIENCE
            while not everyone.Test():
                if time.monotonic() > deadline:
                    traceback.print_exc(file=sys.__stderr__)
                    self.comm.Abort(1)
                time.sleep(0.01)
            raise

    def reduce(self, numbers: Any, operation: str) -> Any:
        """The "SUM" or "MAX" over the ranks of a number or an array, in float64."""
        if operation == "SUM" and not np.ndim(numbers):
            return self.meet("take a sum", number=numbers)
        if isinstance(numbers, bool | np.bool_):
            return self.meet("agree on a choice", number=numbers) > 0
        result = np.array(numbers, np.float64, order="C")
        if operation == "MAX":  # MPI's own may drop a NaN on some ranks only.
            result = np.stack([np.where(np.isnan(result), np.inf, result), np.isnan(result)])
        self.meet(f"take a {operation.lower()} of shape {np.shape(numbers)}")
        self.comm.Allreduce(self._mpi.IN_PLACE, result, getattr(self._mpi, operation))
        return (np.where(result[1], np.nan, result[0]) if operation == "MAX" else result)[()]

    def collect(self, item: Any) -> list[Any]:
        """Every rank's item."""
        self.meet("collect from all ranks")
        return self.comm.allgather(item)

    def first(self, item: Any) -> Any:
        """The item of rank 0."""
        self.meet("hear from rank 0")
        return self.comm.bcast(item)

    def _leave(self) -> None:
        """Answers the others' meetings until they have ended too."""
        error = getattr(sys, "last_value", None)
        if isinstance(error, KeyboardInterrupt):  # It may have come in the midst of an exchange.
            self.comm.Abort(130)
        error = None if _is_everywhere(error) else error
        while not self._mpi.Is_finalized():
            with suppress(Exception):
                self.meet("end", error=error)
                return
            error = None


class _Together(NamedTuple):
    world: World
    purpose: str

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: Any, error: BaseException | None, trace: Any) -> None:
        if isinstance(error, Exception | None) and not _is_everywhere(error):
            self.world.meet(self.purpose, error=error)


def current() -> World:
    assert ranks.world is not None
    return ranks.world


def _is_everywhere(error: BaseException | None) -> bool:
    return error is not None and (
        hasattr(error, "on_every_rank") or _is_everywhere(error.__cause__)
    )


def _portable(error: BaseException | None) -> BaseException | None:
    try:
        copy = pickle.loads(pickle.dumps(error))
    except Exception:
        copy = NNControlError(f"{type(error).__name__}: {error}")
    if error is not None and not isinstance(error, NNControlError):
        copy.add_note("".join(traceback.format_tb(error.__traceback__)))
    return copy


def _out_of_step(purposes: tuple[str, ...]) -> NNControlError:
    other = next((rank for rank, one in enumerate(purposes) if one != purposes[0]), None)
    if other is None:
        return NNControlError(
            f"The ranks came to {purposes[0]} with different values. Every rank must build the "
            "same problem: give each random generator a seed, and let no value depend on the rank."
        )
    return NNControlError(
        f"The ranks are out of step: rank 0 came to {purposes[0]}, and rank {other} to "
        f"{purposes[other]}. Every rank must make each call of a layer and each use of a state, "
        "so move those out of any `if rank == 0`."
    )
