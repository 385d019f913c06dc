"""The matrices A − σM of a symmetric eigenproblem, and a σ below all its eigenvalues."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_matrix, identity

from nncontrol._core.errors import InputError, NonFiniteError, SingularMatrixError, SolveError
from nncontrol._core.parts import from_parts, to_parts
from nncontrol.sparse._backends._base import Breakdown
from nncontrol.sparse._backends._lu import definite_lu
from nncontrol.sparse._solver import Factors, PatternSolver

Inverse = Callable[[np.ndarray], np.ndarray]


class Pencils:
    """Makes pencils that share a CSR pattern, to which it adds its transpose and diagonal.

    If they are `complex`, they are Hermitian matrices as they act on the parts of vectors.
    """

    def __init__(self, indptr: np.ndarray, indices: np.ndarray, complex: bool = False) -> None:
        n, self.complex = len(indptr) - 1, complex
        given = csr_matrix((np.full(len(indices), 4, np.int8), indices, indptr), (n, n))
        whole = (given + given.T / 4 + identity(n)).tocsr().sorted_indices()
        self.solver = PatternSolver(whole.indptr, whole.indices, symmetric=True)
        self.pattern, self._given = self.solver.pattern, whole.data >= 4
        self._mass: np.ndarray | None = None  # The last that proved semi-definite.

    def __call__(self, a: np.ndarray, m: np.ndarray) -> "Pencil":
        """The pencil with these (nnz,) values."""
        a, m = self._symmetric(a, "a"), self._symmetric(m, "m")
        if self._mass is None or not np.array_equal(m, self._mass):
            self._check_mass(m)
            self._mass = m
        return Pencil(self, a, m)

    def _symmetric(self, given: np.ndarray, name: str) -> np.ndarray:
        if not np.isfinite(given).all():
            raise NonFiniteError(
                f"The matrix of `{name}` holds NaN or infinity. Check the form for a log, root or "
                "division that fails for these inputs."
            )
        pattern, values = self.pattern, np.zeros(self.pattern.nnz)
        values[self._given] = given
        mirrored = values[pattern.mirror]
        roots = np.sqrt(np.maximum.reduceat(np.abs(values), pattern.indptr[:-1]))
        roots += 1e-8 * roots.max()  # A row may hold nothing but rounding errors.
        if (np.abs(values - mirrored) > 1e-11 * roots[pattern.rows] * roots[pattern.indices]).any():
            raise InputError(
                f"The form `{name}` is not Hermitian, as a complex one must be. Has it losses?"
                if self.complex
                else f"The form `{name}` is not symmetric: it changes when the trial and test "
                "functions swap places. In a mixed form, the two coupling terms need the same sign."
            )
        return (values + mirrored) / 2

    def _check_mass(self, m: np.ndarray) -> None:
        diagonal, values = m[self.pattern.diagonal], m.copy()
        values[self.pattern.diagonal] += 1e-9 * np.abs(diagonal) + 1e-20 * diagonal.max()
        if self.cholesky(values) is None:
            raise SolveError(
                "The form `m` is zero, or m(u, u) is negative for some u. Check that no density "
                "is negative. If m(u, u) is never positive, negate both forms. For buckling, pass "
                "the stiffness as `m`."
            )

    def without(self, values: np.ndarray, dropped: np.ndarray) -> np.ndarray:
        """The values with the identity's in the rows and columns where `dropped` is True."""
        pattern = self.pattern
        values = np.where(dropped[pattern.rows] | dropped[pattern.indices], 0.0, values)
        values[pattern.diagonal[dropped]] = 1.0
        return values

    def cholesky(self, values: np.ndarray) -> Inverse | None:
        """The inverse, if the matrix is positive definite."""
        if values[self.pattern.diagonal].min() <= 0:
            return None
        # Multigrid proves nothing, and is slower than factors for this many right-hand sides.
        kinds = [kind for kind in self.solver.definite_kinds if kind.name != "amg"]
        try:
            if kinds:
                solve = self.solver.analysis(kinds[0]).factorize(values).solve
            else:
                solve = definite_lu(self.pattern.matrix(values)).solve
        except Breakdown:
            return None
        return lambda b: solve(b, False)

    def lu(self, values: np.ndarray) -> Inverse:
        return Factors(self.solver, values, []).solve


class Pencil:
    """A symmetric `A` and a positive semi-definite `M`.

    Attributes:
        massive: the unknowns on which M is not zero.
        typical, largest: of the ratios of A's rows to M's diagonal, in the eigenvalues' units.
    """

    def __init__(self, family: Pencils, a: np.ndarray, m: np.ndarray) -> None:
        self._family, self._a, self._m, self.complex = family, a, m, family.complex
        self.A, self.M = (family.pattern.matrix(values).copy() for values in (a, m))
        self.A.eliminate_zeros()
        self.M.eliminate_zeros()
        stiffness, mass = self.A.diagonal(), self.M.diagonal()
        self.massive = np.flatnonzero(mass > 0)
        # A pressure, say, or the flux of a mixed method. These can only raise the eigenvalues.
        self._multipliers = (mass <= 0) & (stiffness <= 0)
        weights = np.zeros(len(mass))
        np.divide(1, np.abs(stiffness), out=weights, where=(mass <= 0) & (stiffness != 0))
        # The diagonal of an indefinite A can vanish, so each row's largest entry stands for it.
        entries = np.abs(a) * (mass > 0)[family.pattern.indices]
        stiffness = np.maximum.reduceat(entries, family.pattern.indptr[:-1])
        stiffness = (stiffness + self.A.power(2) @ weights)[self.massive]
        self.typical = stiffness.sum() / mass.sum() or 1.0
        self.largest = (stiffness / mass[self.massive]).max() or 1.0

    def negated(self) -> "Pencil":
        return Pencil(self._family, -self._a, self._m)

    def is_above(self, sigma: float) -> bool:
        """Whether all eigenvalues prove to be."""
        return self._definite(sigma) is not None

    def near(self, shift: float) -> tuple[float, Inverse]:
        """σ, which is `shift` unless that is an eigenvalue, and the inverse of A − σM."""
        for step in (1e-12, 1e-10, 1e-8):
            sigma = shift - step * (self.typical + abs(shift))
            try:
                return sigma, self._family.lu(self._a - sigma * self._m)
            except SingularMatrixError:
                pass
        raise SingularMatrixError(
            "The forms `a` and `m` both vanish on some function, so every number is an eigenvalue. "
            "The usual causes are a pressure that is not fixed anywhere, and a part of the mesh "
            "with neither stiffness nor mass."
        )

    def below(self) -> tuple[float, Inverse]:
        """A σ below all eigenvalues, and the inverse of A − σM. It allows for a singular A."""
        for sigma in -self.typical * 10.0 ** np.arange(-12, 13):
            if inverse := self._definite(sigma):
                return self.near(sigma) if self._multipliers.any() else (sigma, inverse)
        self.near(0.0)
        raise SolveError(
            "The eigenvalues have no lower bound that could be found, because `a` is indefinite "
            "where `m` is zero. Give a `shift`, to get the eigenvalues nearest to it."
        )

    def closer(self, low: float, high: float) -> tuple[float, Inverse]:
        """As `below`, given that the smallest eigenvalue lies between these two."""
        for _ in range(8):
            middle = (low + high) / 2
            low, high = (middle, high) if self._definite(middle) else (low, middle)
        sigma = low - max(high - low, 1e-12 * (self.typical + abs(low)))
        inverse = None if self._multipliers.any() else self._definite(sigma)
        return (sigma, inverse) if inverse else self.near(sigma)

    def _definite(self, sigma: float) -> Inverse | None:
        values = self._a - sigma * self._m
        if self._multipliers.any():
            values = self._family.without(values, self._multipliers)
        return self._family.cholesky(values)

    def reduced_inverse(self, value: float, mode: np.ndarray) -> Inverse:
        """For a simple eigenpair (λ, u), solves (A − λM) x = b for the x that is M-orthogonal to u.

        `b` is (n, k), and loses its part along M u first. This is Nelson's method: the matrix
        is regular once an unknown at which the mode is large is held at zero.
        """
        modes = np.column_stack(
            [mode, *([to_parts(1j * from_parts(mode))] if self.complex else [])]
        )
        weighted, owners = self.M @ modes, np.arange(len(mode)) // modes.shape[1]
        held = owners == owners[(modes * weighted).sum(axis=1).argmax()]
        values = self._family.without(self._a - value * self._m, held)
        inverse = self._family.cholesky(values) or self._family.lu(values)

        def solve(b: np.ndarray) -> np.ndarray:
            x = inverse(~held[:, None] * (b - weighted @ (modes.T @ b)))
            return x - modes @ (weighted.T @ x)

        return solve
