"""Conjugate gradients, preconditioned by algebraic multigrid."""

from collections.abc import Callable
from functools import partial
from types import ModuleType

import numpy as np
from scipy.sparse import csr_matrix, diags

from nncontrol._core.costs import MEMORY
from nncontrol._core.errors import MissingDependencyError, NNControlError
from nncontrol.sparse._backends._amg import _cycle
from nncontrol.sparse._backends._base import Backend, Breakdown, Numeric, Solve, singular
from nncontrol.sparse._backends._lu import definite_lu
from nncontrol.sparse._pattern import EPS, Pattern, RigidModes

# On the relative error in the energy norm. This is as accurate as a factorisation.
_TOLERANCE = 1e-13
# Interpolation is reused until the diagonal has changed by this factor more here than there.
_DRIFT = 2.0
_COARSEST = 300


class Amg(Backend):
    """Breaks down, for good, when the iteration takes longer than a factorisation would."""

    name = "amg"

    def __init__(self, pattern: Pattern) -> None:
        super().__init__(pattern)
        try:
            import pyamg
        except ImportError as error:
            raise MissingDependencyError(
                "The amg backend needs pyamg. Run `pip install pyamg`, or use backend='frontal'."
            ) from error
        self.pyamg = pyamg
        # A factorisation costs about width³ and an iteration nnz; the factor is measured.
        self.max_iterations = int(np.clip(pattern.band.width**3 / pattern.nnz / 20, 100, 5000))
        if 11 * pattern.band.width**2 <= 2 * MEMORY:  # about the size of the factors in 3D
            self.most_columns = self.max_iterations / 8  # The first also needs an ordering.
        self.too_slow, self.iterations = False, 0  # Those of the last solve.
        self._diagonal, self._witness = np.zeros(0), 0
        self._kept = np.zeros(pattern.nnz, bool)  # The entries that have not always vanished.
        self._omitted = np.zeros(0, int)
        self._interpolations: list[csr_matrix] = []
        self._layout: _cycle.Layout | None = None

    def factorize(self, values: np.ndarray) -> Numeric:
        if self.too_slow:
            raise Breakdown
        diagonal = values.take(self.pattern.diagonal)
        self._check_sums(values, diagonal)
        negligible = EPS * diagonal.min()
        if fresh := not self._suits(values, diagonal, negligible):
            self._coarsen(values, negligible)
            self._diagonal = diagonal
        begin: Callable
        if self._layout:
            levels = _cycle.Levels(self._layout, values)
            begin, last = partial(_cycle.Iteration, levels), levels.coarsest
        else:
            matrices = [self._thinned(values, np.abs(values) > negligible)]
            for P in self._interpolations:
                matrices.append(P.T.tocsr() @ (matrices[-1] @ P))
            smooth = self.pyamg.relaxation.relaxation.gauss_seidel
            begin = partial(_PlainIteration, matrices, self._interpolations, smooth)
            last = matrices[-1]
        coarsest = definite_lu(last)
        # After coarsening, a trial solve shows whether multigrid suits this matrix at all.
        least_pivot = 0.0 if fresh else coarsest.least_pivot
        return Numeric(partial(self._solve, partial(begin, coarsest.solve)), least_pivot)

    def _solve(self, begin: Callable, b: np.ndarray, transpose: bool) -> np.ndarray:
        """Conjugate gradients, with the vectors that `begin` makes for a right-hand side."""
        if b.ndim == 2:
            return np.array([self._solve(begin, column, transpose) for column in b.T]).T
        size = np.abs(b).max()
        if not 0 < size < np.inf:
            return b.copy()
        iteration, kept = begin(b / size), 0.0
        energy = initial = iteration.advance(0.0)
        for count in range(self.max_iterations):
            curvature = iteration.redirect(kept)
            if not (curvature > 0 and energy > 0):
                raise Breakdown
            previous, energy = energy, iteration.advance(energy / curvature)
            if abs(energy) <= _TOLERANCE**2 * initial:
                self.iterations = count + 1
                return iteration.x * size
            kept = energy / previous
        self.too_slow = True
        raise Breakdown

    def _check_sums(self, values: np.ndarray, diagonal: np.ndarray) -> None:
        """The commonest singular matrix is caught before a direct solver is tried on a huge one."""
        starts, row = self.pattern.indptr, self._witness
        if abs(values[starts[row] : starts[row + 1]].sum()) <= 32 * EPS * diagonal[row]:
            sums = np.abs(self.pattern.matrix(values) @ np.ones(len(diagonal))) / diagonal
            if sums.max() <= 16 * EPS:
                raise singular("all its rows sum to zero")
            self._witness = int(sums.argmax())

    def _suits(self, values: np.ndarray, diagonal: np.ndarray, negligible: float) -> bool:
        """Whether the levels that were made for an earlier matrix will do."""
        if not len(self._diagonal):
            return False
        change = diagonal / self._diagonal
        if change.max() > _DRIFT * change.min():
            return False
        return not self._layout or (np.abs(values.take(self._omitted)) <= negligible).all()

    def _thinned(self, values: np.ndarray, kept: np.ndarray) -> csr_matrix:
        pattern = self.pattern
        starts = np.append(0, np.cumsum(kept, dtype=np.int32))[pattern.indptr]
        return csr_matrix((values[kept], pattern.indices[kept], starts), (pattern.n, pattern.n))

    def _coarsen(self, values: np.ndarray, negligible: float) -> None:
        sizes = np.abs(values)
        kept = sizes > negligible
        self._diagonal, self._layout, self._interpolations = np.zeros(0), None, []
        interpolations = coarsen(self.pyamg, self._thinned(values, kept), self.pattern.modes)
        if interpolations and _compiled():
            # Where some zeros are blurred by rounding, the others may be so in the next matrix.
            self._kept |= kept | (sizes.min(where=kept, initial=np.inf) < 1e3 * negligible)
            self._omitted = np.flatnonzero(~self._kept)
            positions = self._thinned(np.arange(len(kept), dtype=np.int32), self._kept)
            self._layout = _cycle.Layout(positions, interpolations)
        else:
            self._interpolations = interpolations


def _compiled() -> bool:
    try:
        return bool(_cycle.library())
    except NNControlError:
        return False


class _PlainIteration:
    """What _cycle.py does, for where there is no compiler."""

    def __init__(
        self, matrices: list, interpolations: list, smooth: Callable, coarsest: Solve, b: np.ndarray
    ) -> None:
        def cycle(b: np.ndarray, level: int = 0) -> np.ndarray:
            if level == len(interpolations):
                return coarsest(b, False)
            matrix, P, x = matrices[level], interpolations[level], np.zeros_like(b)
            smooth(matrix, x, b, sweep="forward")
            x += P @ cycle(P.T @ (b - matrix @ x), level + 1)
            smooth(matrix, x, b, sweep="backward")
            return x

        self._matrix, self._residual, self._cycle = matrices[0], b, cycle
        self.x, self._direction, self._image = np.zeros((3, len(b)))

    def advance(self, step: float) -> float:
        """Steps along the direction. Returns the new residual's product with its correction."""
        self.x += step * self._direction
        self._residual -= step * self._image
        self._correction = self._cycle(self._residual)
        # BLAS would wake its threads, which then spin on the other cores for the whole cycle.
        return np.einsum("i,i", self._residual, self._correction)

    def redirect(self, kept: float) -> float:
        """The new direction is the correction and `kept` times the old. Returns its curvature."""
        self._direction = self._correction + kept * self._direction
        self._image = self._matrix @ self._direction
        return np.einsum("i,i", self._direction, self._image)


def coarsen(pyamg: ModuleType, matrix: csr_matrix, modes: RigidModes | None) -> list[csr_matrix]:
    """The interpolation from each level to the finer one, finest first."""
    n = matrix.shape[0]
    if matrix.nnz <= 9 * n and np.count_nonzero(matrix.data > 0) == n:
        # On M-matrices with short rows, classical coarsening needs half the iterations.
        built = pyamg.ruge_stuben_solver(matrix, max_coarse=_COARSEST)
        return [csr_matrix(level.P) for level in built.levels[:-1]]

    # Smoothed aggregation: each group of nodes can take on each of the modes.
    nodes, vectors = modes or (np.arange(n), np.ones((n, 1)))
    interpolations = []
    while (n := matrix.shape[0]) > _COARSEST:
        members = csr_matrix((np.ones(n), nodes, np.arange(n + 1)))
        groups = pyamg.aggregation.standard_aggregation((members.T @ abs(matrix) @ members).tocsr())
        rough, coarse = pyamg.aggregation.fit_candidates(members @ groups[0], vectors)
        rough = csr_matrix(rough)
        rough.eliminate_zeros()
        # A group whose nodes lie on a line cannot turn about it.
        used = np.unique(rough.indices)
        if not 0 < len(used) < 0.8 * n:
            break
        rough, nodes, vectors = rough[:, used], used // vectors.shape[1], coarse[used]
        scaled = diags(1 / matrix.diagonal()) @ matrix
        interpolations.append(P := rough - 4 / 3 / _largest_eigenvalue(matrix) * (scaled @ rough))
        matrix = P.T.tocsr() @ (matrix @ P)
        if not matrix.diagonal().min() > 0:
            break  # The matrix is not definite, as the coarsest level's factors will show.
    return interpolations


def _largest_eigenvalue(matrix: csr_matrix) -> float:
    """That of D⁻¹A, roughly. pyamg's own estimate draws on NumPy's global generator."""
    root = np.sqrt(matrix.diagonal())
    x = np.random.default_rng(0).standard_normal(len(root))
    for _ in range(20):
        x = matrix @ (x / np.sqrt(np.square(x).sum()) / root) / root
    return float(np.sqrt(np.square(x).sum()))
