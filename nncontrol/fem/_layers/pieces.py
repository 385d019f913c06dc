"""A batch that is solved a piece at a time, to bound the memory or to go on after a failure."""

from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from nncontrol.fem._forms.variables import Directions

# The bytes that a piece may take, however small the results are.
_LEAST_ROOM = 8 * 2**20


class Footprint(NamedTuple):
    """The bytes that solving one member takes, and the inputs on which its `factors` depend.

    `reads` is None if no two members share their factors.
    """

    vectors: int
    factors: int
    reads: Collection[int] | None


def plan(members: range, values: list, needs: Footprint, results: int) -> Iterator[list[int]]:
    """Pieces that take about as many bytes as the `results`, with equal matrices side by side."""
    groups: dict[int, list[int]] = {}
    for b in members:
        key = b if needs.reads is None else hash(tuple(values[i][b].tobytes() for i in needs.reads))
        groups.setdefault(key, []).append(b)
    room, piece, matrices = max(_LEAST_ROOM, results), list[int](), 0
    # Solvers gain much from many right-hand sides, so those may take a few times the factors' room.
    most = max(room, 4 * needs.factors) // needs.vectors
    for group in groups.values():
        for b in group:
            matrices += b == group[0]
            if piece and (len(piece) >= most or (matrices > 1 and matrices * needs.factors > room)):
                yield sorted(piece)
                piece, matrices = [], 1
            piece.append(b)
    yield sorted(piece)


class Joined:
    """The results of `pieces` as one. A member that is in none has derivatives of zero."""

    def __init__(self, batch: int, size: int, input_sizes: list[int]) -> None:
        self.value, self._sizes = np.full((batch, size), np.nan), input_sizes
        self.pieces: list[tuple[list[int], Any]] = []

    @property
    def z(self) -> Iterator[np.ndarray]:
        return (row for _, result in self.pieces for row in result.z)

    def jvp(self, tangents: Directions, k: int, name: str = "jvp") -> np.ndarray:
        out = np.zeros((*self.value.shape, k))
        for members, result in self.pieces:
            out[members] = getattr(result, name, result.jvp)(_of(tangents, members), k)
        return out

    def lenient_jvp(self, tangents: Directions, k: int) -> np.ndarray:
        return self.jvp(tangents, k, "lenient_jvp")

    def vjp(self, weights: np.ndarray, wanted: Sequence[int]) -> Directions:
        return self._gathered(lambda r, m: r.vjp(weights[m], wanted), wanted, weights.shape[2])

    def hvp(
        self, weight: np.ndarray, tangents: Directions, wanted: Sequence[int], k: int
    ) -> Directions:
        return self._gathered(lambda r, m: r.hvp(weight[m], _of(tangents, m), wanted, k), wanted, k)

    def _gathered(self, product: Callable, wanted: Sequence[int], k: int) -> Directions:
        out = {i: np.zeros((len(self.value), self._sizes[i], k)) for i in wanted}
        for members, result in self.pieces:
            for i, part in product(result, members).items():
                out[i][members[: len(part)]] = part  # That of a shared input may be their sum.
        return out


def _of(directions: Directions, members: list[int]) -> Directions:
    return {i: part[members] for i, part in directions.items()}
