"""What the four finite difference problems on (0, 1) share."""

from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from torch import Tensor, nn

from nncontrol._core.sizes import check_count
from nncontrol._core.space import Nodes
from nncontrol.controls import factorized


def laplacian(cells: int) -> tuple[NDArray[np.float64], Any]:
    """The interior nodes, and K = tridiag(−1, 2, −1)/h² on them."""
    check_count("`cells`", cells, 3, 10**7)
    stiffness = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(cells - 1, cells - 1))
    return np.arange(1, cells) / cells, stiffness * cells**2


def heat_data(x: NDArray[np.float64], levels: int) -> tuple[Any, Any, Any]:
    """The times 0 … ½, the force at all but the first, (levels, n), and the initial state."""
    times, mode = np.linspace(0, 0.5, levels + 1), np.sin(np.pi * x)
    t = times[1:, None]
    return times, np.exp(-t / 2) * (0.5 + np.pi**2 + (np.pi**2 - 0.5) * t) * mode, mode


class LinearSystem(nn.Module):
    """The layer b ↦ A⁻¹b for a SciPy matrix A on `points`. A number b stands for a constant."""

    def __init__(self, matrix: Any, points: NDArray[np.float64], backend: str) -> None:
        super().__init__()
        self.space = Nodes(points)
        self.factors = factorized(matrix, backend)

    def forward(self, load: Tensor) -> Tensor:
        return self.factors.solve(load if load.ndim else load.expand(self.space.dim))
