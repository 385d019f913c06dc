"""Number the edges and facets that cells share, by sorting one integer key for each."""

from functools import cache

import basix
import numpy as np

from nncontrol._core.errors import InputError


def frozen(array: np.ndarray) -> np.ndarray:
    """Make `array` read-only: it was checked once, and compiled code indexes with it."""
    array.setflags(write=False)
    return array


@cache
def entities(cell_name: str, dim: int) -> np.ndarray:
    """The local vertices of the reference cell's entities of one dimension: (entities, k)."""
    return frozen(np.array(basix.topology(basix.CellType[cell_name])[dim]))


def number_entities(cells: np.ndarray, local: np.ndarray) -> tuple[np.ndarray, int]:
    """Global numbers, (cells, len(local)), of the entities with these local vertices; the count."""
    order, first = _sort_entities(cells, local)
    return _numbers(order, first).reshape(len(cells), -1), int(first.sum())


def connect_facets(cells: np.ndarray, local: np.ndarray, points: np.ndarray) -> tuple:
    """`Geometry`'s `facet_cells`, `facet_local` and `cell_facets`."""
    order, first = _sort_entities(cells, local)
    crowded = ~(first[1:-1] | first[2:])
    if crowded.any() and (local.shape[1] > 1 or points.shape[1] == 1):  # Curves may branch.
        start = crowded.argmax()
        sharing = order[start : start + 3] // len(local)
        centre = points[cells[sharing[0], local[order[start] % len(local)]]].mean(axis=0)
        raise InputError(
            f"Cells {sorted(sharing.tolist())} share one facet, near {centre.round(6).tolist()}. "
            "A facet belongs to at most two cells: remove repeated cells and branches."
        )
    of_cell = _numbers(order, first).reshape(len(cells), -1)
    one = order[first]
    other = order[np.append(first[1:], True)]
    del order
    sides = np.stack([np.minimum(one, other), np.maximum(one, other)], axis=1)
    neighbours, numbers = np.divmod(sides, np.int32(len(local)))
    alone = one == other
    neighbours[alone, 1] = numbers[alone, 1] = -1
    return frozen(neighbours), frozen(numbers), frozen(of_cell)


def _sort_entities(cells: np.ndarray, local: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An order of all (cell, entity) pairs that puts equal entities together; where runs start."""
    base = int(cells.max()) + 1
    vertices = cells.take(local, axis=1).reshape(-1, local.shape[1])
    if any((vertices[:, k] > vertices[:, k + 1]).any() for k in range(local.shape[1] - 1)):
        vertices.sort(axis=1)
    key = vertices[:, 0].astype(np.int64)
    for k in range(1, local.shape[1]):
        if (int(key.max()) + 1) * base >= 2**63:  # ranks keep the order and need fewer bits
            key = np.unique(key, return_inverse=True)[1].astype(np.int64, copy=False)
        key *= base
        key += vertices[:, k]
    del vertices
    order = np.argsort(key).astype(np.int32)
    key = key[order]
    return order, np.append(True, key[1:] != key[:-1])


def _numbers(order: np.ndarray, first: np.ndarray) -> np.ndarray:
    numbers = np.empty(len(order), dtype=np.int32)
    numbers[order] = np.cumsum(first, dtype=np.int32)
    numbers -= 1
    return numbers
