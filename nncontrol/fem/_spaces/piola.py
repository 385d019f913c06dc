"""How an element's values are carried from the reference cell to a cell of the mesh."""

from typing import Any

import basix
import numpy as np

from nncontrol.fem._mesh.geometry import shape_functions
from nncontrol.fem._mesh.mesh import Mesh

# For each of Basix's maps: whether each index of a value is that of a flux (or else of a
# gradient), and the power of det J that divides the value.
MAPS: dict[str, tuple[tuple[bool, ...], int]] = {
    "identity": ((), 0),
    "L2Piola": ((), 1),
    "covariantPiola": ((False,), 0),
    "contravariantPiola": ((True,), 1),
    "doubleCovariantPiola": ((False, False), 0),
    "doubleContravariantPiola": ((True, True), 2),
}


def is_mapped(element: Any) -> bool:
    return element.map_type.name != "identity"


def piola(element: Any, J: Any, back: bool = False, library: Any = np) -> Any:
    """The matrices that take flattened reference values to physical ones, or `back`.

    `J` is (..., gdim, tdim), an array of `library`, which is NumPy or torch.
    """
    linalg, transposed = library.linalg, J.swapaxes(-1, -2)
    if J.shape[-1] == J.shape[-2]:
        K, det = linalg.inv(J), linalg.det(J)
    else:
        K, det = linalg.solve(transposed @ J, transposed), linalg.det(transposed @ J) ** 0.5
    indices, power = MAPS[element.map_type.name]
    matrix = det[..., None, None] ** (power if back else -power)
    if not indices:
        return matrix * library.eye(element.value_size, dtype=J.dtype)
    for flux in indices:
        factor = (K if flux else transposed) if back else (J if flux else K.swapaxes(-1, -2))
        product = matrix[..., :, None, :, None] * factor[..., None, :, None, :]
        matrix = product.reshape(*det.shape, matrix.shape[-2] * factor.shape[-2], -1)
    return matrix


def jacobians_at(mesh: Mesh, cells: np.ndarray, X: np.ndarray, axis: int | None = None) -> Any:
    """(n, gdim, tdim): J at one reference point in each cell, or its derivative along an axis."""
    table = shape_functions(mesh, X, 1 if axis is None else 2)
    steps = np.eye(mesh.tdim, dtype=int)
    slopes = table[[index(step if axis is None else step + steps[axis]) for step in steps]]
    nodes = mesh._points[mesh.cells[cells]]
    return np.einsum("tpn,png->pgt", slopes, nodes - nodes[:, :1])


def index(orders: np.ndarray) -> int:
    """Where Basix's tables have the derivative of these orders along the axes."""
    return basix.index(*orders.tolist())
