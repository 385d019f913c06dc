"""Newton's matrix for a form with links.

Laws are local, so their part comes from UFL's derivative and takes one kernel. An average couples
a whole cell or facet, so its part is a product of sparse matrices.
"""

import numpy as np
import scipy.sparse
import ufl

from nncontrol.fem._forms import symbolic
from nncontrol.fem._forms.assemble import Assembler, Matrix
from nncontrol.fem._forms.computed import Computed, in_order
from nncontrol.fem._forms.form import SparseMatrix
from nncontrol.fem._forms.links import Links
from nncontrol.fem._forms.regions import Regions
from nncontrol.fem._forms.symbolic import Symbol
from nncontrol.fem._forms.variables import Variables


def averages_of(form: ufl.Form, u: Symbol) -> list[Computed]:
    return [average for average in in_order(form) if u in average.sources]


def tangent(
    form: ufl.Form, u: Symbol, variables: Variables, regions: Regions, free: np.ndarray
) -> SparseMatrix:
    """The rows and columns `free` of a prepared form's derivative by `u`."""
    averages = averages_of(form, u)

    def parts(form: ufl.Form, rows: np.ndarray | None) -> dict[Symbol, _Partial]:
        slopes = {symbol: symbolic.differentiate(form, symbol) for symbol in [u, *averages]}
        return {
            symbol: _Partial(slope, variables, regions, rows, free if symbol is u else None)
            for symbol, slope in slopes.items()
            if not slope.empty()
        }

    steps = {a: parts(a.definition, None) for a in averages} | {None: parts(form, free)}
    return _Total(steps, u, len(free)) if averages else steps[None][u]


class _Partial(Matrix):
    """A bilinear form that computes its own links."""

    def __init__(
        self,
        form: ufl.Form,
        variables: Variables,
        regions: Regions,
        rows: np.ndarray | None,
        columns: np.ndarray | None,
    ) -> None:
        self._links = links = Links(form, variables, regions)
        super().__init__(Assembler(links.form, links.variables, regions), rows, columns)

    def values(self, z: np.ndarray, exact: bool = True) -> np.ndarray:
        return super().values(self._links.extend(z), exact)


class _Total:
    """`steps` has the partial derivatives of each average, and last those of the form."""

    def __init__(self, steps: dict[Symbol, dict[Symbol, _Partial]], u: Symbol, size: int) -> None:
        self._steps, self._u, self._size = steps, u, size
        pattern = self._product(None)
        self.indptr, self.indices = pattern.indptr, pattern.indices
        self._keys = _keys(pattern)

    def values(self, z: np.ndarray, exact: bool = True) -> np.ndarray:
        total, out = self._product(z, exact), np.zeros(len(self.indices))
        out[np.searchsorted(self._keys, _keys(total))] = total.data  # SciPy drops zeros.
        return out

    def _product(self, z: np.ndarray | None, exact: bool = True) -> scipy.sparse.csr_matrix:
        """Without `z`, every entry of every part is taken as one, which gives the pattern."""
        totals: dict[Symbol, scipy.sparse.csr_matrix] = {}
        for result, parts in self._steps.items():
            terms = []
            for by, part in parts.items():
                data = np.ones(len(part.indices)) if z is None else part.values(z, exact)
                matrix = scipy.sparse.csr_matrix((data, part.indices, part.indptr), part.shape)
                if by is self._u or by in totals:
                    terms.append(matrix if by is self._u else matrix @ totals[by])
            if terms:
                totals[result] = sum(terms[1:], terms[0])
        total = totals.get(None, scipy.sparse.csr_matrix((self._size, self._size)))
        total.sort_indices()
        return total


def _keys(matrix: scipy.sparse.csr_matrix) -> np.ndarray:
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    return rows * matrix.shape[1] + matrix.indices
