"""Where Basix does not serve as it is. Nothing here changes it."""

from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl


class PointElement(basix.ufl._QuadratureElement):
    """One value at each of some points, or a single one for all. Equal ones have equal names.

    With the public `quadrature_element`, FFCx overrules the weights of an integral without a word,
    and on facets it would have to be of another cell type.
    """

    has_custom_quadrature = False
    polyset_type = basix.PolysetType.standard

    def __init__(self, cell: str, points: np.ndarray, weights: np.ndarray, name: str) -> None:
        degree = min(len(weights) - 1, 1)  # To UFL, 0 means that it is constant on each cell.
        super().__init__(basix.CellType[cell], points, weights, ufl.identity_pullback, degree)
        self._repr = name

    def tabulate(self, derivatives: int, points: np.ndarray) -> np.ndarray:
        return (np.ones((len(points), 1)) if self.dim == 1 else np.eye(self.dim))[None]


def corrected_span(element: Any) -> np.ndarray | None:
    """The right `wcoeffs` for BDM or N2curl on quadrilaterals, if Basix's are wrong.

    To the polynomials of degree k, BDM adds two fields without divergence. In Basix 0.11 one
    component of each has the other sign, so the divergence leaves degree k − 1 and solutions lose
    an order.
    """
    family, k = element.family.name, element.degree
    if element.cell_type.name != "quadrilateral" or family not in ("BDM", "N2E"):
        return None
    _, dx, dy = element.tabulate(1, basix.make_quadrature(element.cell_type, 2 * k + 2)[0])
    slopes = dx[..., 0] + dy[..., 1] if family == "BDM" else dx[..., 1] - dy[..., 0]
    if np.linalg.matrix_rank(slopes, 1e-9 * np.abs(slopes).max()) <= k * (k + 1) // 2:
        return None
    return element.wcoeffs * np.repeat([1, -1], element.wcoeffs.shape[1] // 2)
