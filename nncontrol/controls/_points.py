"""Fields at any points."""

from typing import Any

import numpy as np
from torch import Tensor

from nncontrol._core.errors import InputError
from nncontrol._core.space import Space, component_count
from nncontrol.data import Stencil


def evaluate(space: Space, values: Tensor, points: np.ndarray, in_time: Any = None) -> np.ndarray:
    """(..., space.dim) values at n points: (..., n), or (..., n, components).

    `in_time` is an (n, levels) matrix that takes each point at its own time, and that axis away.
    """
    matrix, count = space.evaluation_matrix(points), component_count(space)
    if in_time is None:
        flat = (matrix @ values.reshape(-1, space.dim).numpy(force=True).T).T
        flat = flat.reshape(*values.shape[:-1], -1)
    else:
        flat = Stencil(matrix, in_time[np.arange(matrix.shape[0]) // count])(values).numpy(
            force=True
        )
    return flat.reshape(*flat.shape[:-1], -1, count) if count > 1 else flat


def moved_inside(space: Space, points: np.ndarray) -> tuple[np.ndarray, Any]:
    """The points, with those beyond the space's mesh at the nearest DoF, and the rows of those."""
    try:
        space.evaluation_matrix(points)
    except InputError as error:
        if (rows := getattr(error, "rows", None)) is None:
            raise
        from scipy.spatial import KDTree

        nodes, points = space.dof_coordinates, points.copy()
        points[rows] = nodes[KDTree(nodes).query(points[rows])[1]]
        return points, rows
    return points, []
