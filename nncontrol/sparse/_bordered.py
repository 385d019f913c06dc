"""Matrices with a few dense rows and columns, as global unknowns give them.

Those would spoil the ordering, and a multiplier's zero pivot rules out Cholesky's method. So the
rest is factorised by itself, and the border is solved for with its Schur complement. The rest is
often singular, as in a Neumann problem. For each dense row, one of the unknowns that it constrains,
a *pin*, therefore joins the border. That leaves the matrix of the problem with the pins fixed.
"""

import copy
from contextlib import suppress
from time import perf_counter
from typing import Any

import numpy as np
import scipy.linalg

from nncontrol._core.errors import SingularMatrixError
from nncontrol.sparse._pattern import EPS, RigidModes
from nncontrol.sparse._solver import PatternSolver

_MOST_DENSE = 100


class BorderedSolver(PatternSolver):
    """`dense` has the numbers of those rows. What it cannot split, it factorises whole."""

    def __init__(
        self,
        indptr: np.ndarray,
        indices: np.ndarray,
        dense: np.ndarray,
        modes: RigidModes | None = None,
        **options: Any,
    ) -> None:
        super().__init__(indptr, indices, **options)
        self.dense, self.modes, self.options = dense, modes, options
        self._split: _Split | None = None
        template = self.pattern.matrix(np.empty(self.pattern.nnz, bool))
        self._templates = template, template.T

    def product(self, values: np.ndarray, x: np.ndarray, transpose: bool) -> np.ndarray:
        """On a small mesh, making a SciPy matrix would take longer than multiplying by it."""
        matrix = copy.copy(self._templates[transpose])
        matrix.data = values
        return matrix @ x

    def factorize(self, values: np.ndarray, *, copy: bool = True) -> Any:
        values = values.copy() if copy else values
        few = len(self.dense) <= min(_MOST_DENSE, self.pattern.n / 4)
        if few and np.isrealobj(values) and np.isfinite(values).all():
            if self._split:
                with suppress(SingularMatrixError):
                    return _BorderedFactors(self, self._split, values)
            with suppress(SingularMatrixError):  # Other values may call for other pins.
                factors = _BorderedFactors(self, split := _Split(self, values, True), values)
                self._split = split if factors.needs_pins else _Split(self, values, False)
                return factors
        return super().factorize(values, copy=False)


class _Split:
    """Where the entries of [[A, B], [C, D]] are. The border has the pins, then the dense rows."""

    def __init__(self, owner: BorderedSolver, values: np.ndarray, pinned: bool) -> None:
        pattern, dense = owner.pattern, owner.dense
        rows = pattern.matrix(values)[dense].toarray()
        rows[:, dense] = 0
        rows /= np.abs(rows).max(axis=1, keepdims=True) + 1e-300
        # Among equals, the first wins. So a vector's components are pinned at the same node.
        R, order = scipy.linalg.qr(rows.round(9), mode="r", pivoting=True)
        self.pins = order[: np.count_nonzero(np.abs(R.diagonal()) > 1e-8) * pinned]
        self.border = np.concatenate([self.pins, dense])
        self.inner = np.setdiff1d(np.arange(pattern.n), self.border)

        numbered = pattern.matrix(np.arange(1, pattern.nnz + 1))
        top, bottom = numbered[self.inner], numbered[self.border]
        A = top[:, self.inner].sorted_indices()
        modes = owner.modes and RigidModes(*(part[self.inner] for part in owner.modes))
        self.solver = PatternSolver(A.indptr, A.indices, modes=modes, **owner.options)
        self.slots = A.data - 1
        parts = top[:, self.border].T, bottom[:, self.inner], bottom[:, self.border]
        self._parts = [
            (part.shape, np.ravel_multi_index((part.row, part.col), part.shape), part.data - 1)
            for part in (part.tocoo() for part in parts)
        ]
        # (n, pins): a guess at the null vectors of the matrix without its dense rows.
        self.kernel: np.ndarray | None = None
        if owner.modes and len(self.pins) == len(dense) <= owner.modes.vectors.shape[1]:
            self.kernel = owner.modes.vectors[:, : len(dense)].copy()

    def blocks(self, values: np.ndarray) -> list[np.ndarray]:
        """Bᵀ, C and D."""
        out = [np.zeros(shape) for shape, _, _ in self._parts]
        for block, (_, places, slots) in zip(out, self._parts, strict=True):
            block.ravel()[places] = values.take(slots)
        return out


class _BorderedFactors:
    """Like `Factors`. Its rows are C, its columns Bᵀ, X is A⁻¹ B, and S is D − C X."""

    def __init__(self, owner: BorderedSolver, split: _Split, values: np.ndarray) -> None:
        start, self.solver, self._split = perf_counter(), owner, split
        self._values, self.needs_pins = values, True
        self._columns, self._rows, self._corner = split.blocks(values)
        self._inner = split.solver.factorize(values.take(split.slots), copy=False)
        self._singular = split.kernel is not None and self._use_kernel(split.kernel)
        if not self._singular:
            self._X = X = self._inner.solve(self._columns.T)
            S = self._corner - self._rows @ X
            terms = np.abs(self._corner) + np.abs(self._rows) @ np.abs(X)
            self._inverse, k = _inverse(S, len(X) * terms), len(split.pins)
            if k:
                self.needs_pins = _sensitivity(S[:k, :k], terms[:k, :k])[1] > 1e3
                # A solve for each border column is what multigrid cannot afford. It is needless
                # if the null vectors are constant fields, which stay as the coefficients change.
                Z = np.zeros((owner.pattern.n, k))
                Z[split.inner], Z[split.pins] = -X[:, :k], np.eye(k)
                whole = k == len(owner.dense) and np.abs(Z - Z.round()).max() < 1e-4
                self._singular = whole and self._use_kernel(Z.round())
                split.kernel = Z.round() if self._singular else None
        self.backend = self._inner.backend
        owner.seconds += perf_counter() - start

    def _use_kernel(self, Z: np.ndarray) -> bool:
        """Whether these are null vectors from both sides, but for the dense rows and columns."""
        dense, self._Z, self._inverses = self.solver.dense, Z, []
        sizes, reach = np.abs(self._values), (Z != 0) * np.abs(Z).max(axis=0)
        for transpose in [False] if self.solver.symmetric else [False, True]:
            image = self.solver.product(self._values, Z, transpose)
            terms = self.solver.product(sizes, reach, transpose)
            own, image[dense] = image[dense], 0
            if (np.abs(image) > 32 * EPS * terms).any():
                return False
            self._inverses.append(_inverse(own, len(Z) * terms[dense]))
        return True

    def solve(self, b: np.ndarray, transpose: bool = False, *, refine: bool = True) -> np.ndarray:
        """As `Factors.solve`."""
        start, b, split = perf_counter(), np.asarray(b, dtype=np.float64), self._split
        x = self._solve(b, transpose, refine)
        C, D = (self._columns, self._corner.T) if transpose else (self._rows, self._corner)
        # If A is nearly singular, as at a resonance, the border's equations show the errors.
        for _ in range(5 if refine and not self._singular else 0):
            inner, y, g = x.take(split.inner, axis=0), x[split.border], b[split.border]
            terms = np.abs(C) @ np.abs(inner) + np.abs(D) @ np.abs(y) + np.abs(g)
            if not (np.abs(g - C @ inner - D @ y) > 1e-11 * terms).any():
                break
            x += self._solve(b - self.solver.product(self._values, x, transpose), transpose, refine)
        self.solver.seconds += perf_counter() - start
        return x

    def _solve(self, b: np.ndarray, transpose: bool, refine: bool) -> np.ndarray:
        split, x = self._split, np.zeros(b.shape)
        Bt, C, D = self._columns, self._rows, self._corner
        if transpose:
            Bt, C, D = C, Bt, D.T
        f, g, k = b.take(split.inner, axis=0), b[split.border], len(split.pins)
        if self._singular:
            right, left = self._inverses[-int(transpose)], self._inverses[int(transpose) - 1]
            x[split.border[k:]] = y = left.T @ (self._Z.T.dot(b))
            first = self._inner.solve(f - Bt[k:].T.dot(y), transpose, refine=refine)
            x[split.inner] = first
            x += self._Z.dot(right @ (g[k:] - C[k:].dot(first) - D[k:, k:] @ y))
        elif transpose:
            x[split.border] = y = self._inverse.T @ (g - self._X.T @ f)
            x[split.inner] = self._inner.solve(f - Bt.T @ y, True, refine=refine)
        else:
            first = self._inner.solve(f, refine=refine)
            x[split.border] = y = self._inverse @ (g - C @ first)
            x[split.inner] = first - self._X @ y
        return x


def _sensitivity(matrix: np.ndarray, terms: np.ndarray) -> tuple[np.ndarray, float]:
    """A small matrix's inverse, and by how much it magnifies relative errors in these terms."""
    rows = 1 / (terms.max(axis=1, keepdims=True) + 1e-300)
    try:
        inverse = np.linalg.inv(rows * matrix) * rows.T
        product = np.abs(inverse) @ terms
        # Unlike a norm, the largest eigenvalue does not depend on the unknowns' units.
        return inverse, np.abs(np.linalg.eigvals(product) if len(rows) > 1 else product).max()
    except np.linalg.LinAlgError:
        return matrix, np.inf


def _inverse(matrix: np.ndarray, terms: np.ndarray) -> np.ndarray:
    inverse, sensitivity = _sensitivity(matrix, terms)
    if not sensitivity < 1e-3 / EPS:
        raise SingularMatrixError
    return inverse
