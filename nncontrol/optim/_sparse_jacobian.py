"""The sparse matrix of a linear map that is known only by its products.

The columns are cut into ever smaller blocks. A product with random numbers in one block shows the
rows that it touches, and blocks that have no row in common share a product (Curtis, Powell and
Reid). That takes about as many products as the root of the number of columns, and far fewer if
neighbours have close numbers.
"""

import numpy as np
import torch
from scipy.sparse import csr_matrix, kron

from nncontrol._core.threads import colour
from nncontrol.optim._derivatives import Operator, axes, noise

_PARTS, _LONGEST_ROW = 4, 255
_BLOCK_NUMBERS = 2**21


def sparse_jacobian(jvp: Operator, rows: int, columns: int) -> csr_matrix | None:
    """None if the rows are long. ``jvp`` takes ``(k, columns)``."""
    some = jvp(axes(torch.linspace(0, columns - 1, 7).long(), columns))
    if int(some.count_nonzero(1).median()) * columns > _LONGEST_ROW * rows:
        return None
    width, matrix = _PARTS, csr_matrix(np.ones((rows, 1)))
    while width < columns:
        width *= _PARTS
    while width > 1:
        width //= _PARTS
        pattern = matrix.astype(bool)
        clashes = (pattern.T @ pattern).tocsr()
        colours = (_PARTS * colour(clashes)[:, None] + np.arange(_PARTS)).ravel()
        entries = kron(matrix, np.ones((1, _PARTS)), "csr")[:, : -(-columns // width)].tocoo()
        own, of_entries = colours[np.arange(columns) // width], colours[entries.col]
        numbers = noise(columns).numpy() if width > 1 else np.ones(columns)
        step = max(_BLOCK_NUMBERS // max(rows, columns), _PARTS)
        for first in range(0, own.max() + 1, step):
            chosen = np.arange(first, min(first + step, own.max() + 1))
            sums = jvp(torch.from_numpy(numbers * (own == chosen[:, None]))).numpy()
            met = (first <= of_entries) & (of_entries <= chosen[-1])
            entries.data[met] = sums[of_entries[met] - first, entries.row[met]]
        matrix = entries.tocsr()
        matrix.eliminate_zeros()
        if np.diff(matrix.indptr).max(initial=0) > _LONGEST_ROW:
            return None
    return matrix
