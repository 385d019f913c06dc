"""LU factorisation by SciPy's SuperLU, which is always there."""

import numpy as np
from scipy.sparse.linalg import SuperLU, splu

from nncontrol.sparse._backends._base import Backend, Breakdown, Numeric


class Superlu(Backend):
    name = "superlu"
    stable = False

    def factorize(self, values: np.ndarray) -> Numeric:
        matrix = self.pattern.matrix(values).tocsc()
        # With large diagonal entries there is next to no pivoting, and then ordering A + Aᵀ gives
        # half the fill. With pivoting it can give a hundred times as much.
        dominant = self.pattern.mirror is not None and np.abs(matrix.diagonal()).min() >= 0.1
        try:
            if dominant:
                options = {"SymmetricMode": True}
                return _SuperluFactors(splu(matrix, "MMD_AT_PLUS_A", 0.01, options=options))
            return _SuperluFactors(splu(matrix))
        except RuntimeError as error:
            raise Breakdown from error


class _SuperluFactors(Numeric):
    def __init__(self, factors: SuperLU) -> None:
        self.factors = factors

    def solve(self, b: np.ndarray, transpose: bool) -> np.ndarray:
        return self.factors.solve(b, "T" if transpose else "N")
