"""How many threads a piece of C gets, and which of its tasks must wait for which.

The threads are our own, in pool.c: `ziglang` has no OpenMP, and GCC's hangs after a fork.
"""

import ctypes
import os
from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np
import torch
from scipy.sparse import csr_matrix, triu

from nncontrol._core.native import load_library

HEADER = Path(__file__).with_name("tasks.c").read_text(encoding="utf-8")

# The least work, in seconds, that is worth waking a thread for.
_SHARE = 150e-6
# Where torchrun, Open MPI and MPICH tell how many processes they started on this machine.
_LOCAL_RANKS = ("LOCAL_WORLD_SIZE", "OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS")


def threads_for(seconds: float) -> int:
    """The threads for work that would take one thread about this long, and is about to start."""
    if seconds < 2 * _SHARE or (allowed := torch.get_num_threads()) == 1:
        return 1
    count = min(allowed, int(seconds / _SHARE), _own_cores() or allowed)
    if count > 1 and 2 * count > allowed:
        _rest_openmp(os.getpid())()
    return count


def _own_cores() -> int | None:
    """This process's part of the machine, if a launcher has started several on it."""
    for name in _LOCAL_RANKS:
        if (ranks := os.environ.get(name, "")).isdigit() and int(ranks) > 1:
            return max((os.cpu_count() or 1) // int(ranks), 1)
    return None


@cache
def _rest_openmp(process: int) -> Callable[[], object]:
    """What sends torch's workers to rest. After each operation they spin for milliseconds."""
    try:
        flags = int(Path(f"/proc/{process}/stat").read_text().rpartition(")")[2].split()[6])
        pause = ctypes.CDLL(torch._C.__file__).omp_pause_resource_all
    except (OSError, AttributeError, ValueError, IndexError):
        return lambda: None
    # A process that was forked would wait for its parent's workers.
    forked, softly = flags & 0x40, 1
    return (lambda: None) if forked else lambda: pause(softly)


@cache
def _pool() -> ctypes.CDLL:
    body = Path(__file__).with_name("pool.c").read_text(encoding="utf-8")
    source = f"#define _GNU_SOURCE\n{HEADER}{body}"
    library = load_library(source, lambda: (source, {}))[0]
    os.register_at_fork(after_in_child=library.forget)
    return library


def connect(library: ctypes.CDLL) -> None:
    """Gives the threads to a library that was compiled with `HEADER`."""
    share = ctypes.cast(_pool().share, ctypes.c_void_p)
    ctypes.c_void_p.in_dll(library, "nncontrol_share").value = share.value


def load_threaded(*paths: Path, prelude: str = "") -> ctypes.CDLL:
    """Compiles files that use tasks.c, as if they were one."""
    source = prelude + HEADER + "".join(path.read_text(encoding="utf-8") for path in paths)
    library = load_library(source, lambda: (source, {}))[0]
    connect(library)
    return library


class Graph(ctypes.Structure):
    """Task i comes before task j if `before` has the entry (i, j). Mirrors Graph in tasks.c.

    Of those that wait for nothing, the tasks with the greatest `urgency` start first.
    """

    _fields_ = (("count", ctypes.c_int64), ("arrays", ctypes.c_void_p * 5))

    def __init__(self, before: csr_matrix, urgency: np.ndarray | None = None) -> None:
        self.count, self.before, after = before.shape[0], before, before.T.tocsr()
        order = np.arange(self.count) if urgency is None else np.argsort(-urgency, kind="stable")
        lists = before.indptr, before.indices, after.indptr, after.indices, order
        self._alive = [array.astype(np.int32) for array in lists]
        self.arrays[:] = [array.ctypes.data for array in self._alive]


def clashes_badly(clashes: csr_matrix) -> bool:
    """Whether pieces touch so many others that it is worth cutting them in another order."""
    return clashes.nnz > clashes.shape[0] * max(clashes.shape[0] / 4, 4)


def colour(clashes: csr_matrix) -> np.ndarray:
    """For each row of a symmetric matrix in turn, the least number that its neighbours lack."""
    colours = [-1] * clashes.shape[0]
    others, ends = clashes.indices.tolist(), clashes.indptr.tolist()
    for row in range(len(colours)):
        taken = {colours[other] for other in others[ends[row] : ends[row + 1]]}
        colours[row] = min(set(range(len(taken) + 1)) - taken)
    return np.array(colours)


def take_turns(clashes: csr_matrix) -> tuple[np.ndarray, Graph]:
    """Task t of the graph is piece `order[t]`, and no two pieces that clash can run at once.

    `clashes` is symmetric. The pieces are coloured, so that those of a colour do not clash, and the
    colours follow each other. In their given order each would have to wait for the one before.
    """
    order = np.argsort(colour(clashes), kind="stable")
    return order, Graph(triu(clashes[order][:, order], 1, "csr"))
