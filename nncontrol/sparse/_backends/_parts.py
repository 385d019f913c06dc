"""Complex matrices for the backends that take only real ones."""

import numpy as np
from scipy.sparse import bsr_matrix, csr_matrix

from nncontrol._core.parts import from_parts, to_parts
from nncontrol.sparse._backends._base import Backend, Numeric
from nncontrol.sparse._pattern import Pattern


class OnParts(Backend):
    """Gives a backend of this `kind` the real matrix that acts on the parts of a vector."""

    def __init__(self, pattern: Pattern, kind: type[Backend]) -> None:
        super().__init__(pattern)
        real = self._real(np.zeros(pattern.nnz))
        self._backend = kind(Pattern(real.indptr, real.indices))

    def _real(self, values: np.ndarray) -> csr_matrix:
        """Unlike `on_parts` it keeps the zeros, so that the pattern is always the same."""
        blocks = np.stack([values.real, -values.imag, values.imag, values.real], 1)
        pattern, shape = self.pattern, (2 * self.pattern.n,) * 2
        return bsr_matrix(
            (blocks.reshape(-1, 2, 2), pattern.indices, pattern.indptr), shape
        ).tocsr()

    def factorize(self, values: np.ndarray) -> Numeric:
        numeric = self._backend.factorize(self._real(values).data)

        def solve(b: np.ndarray, transpose: bool) -> np.ndarray:
            # The transpose of the real matrix is that of the conjugate.
            x = from_parts(numeric.solve(to_parts(b.conj() if transpose else b, 0), transpose), 0)
            return x.conj() if transpose else x

        return Numeric(solve)
