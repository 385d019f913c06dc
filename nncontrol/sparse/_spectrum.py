"""Eigenpairs of a pencil, from ARPACK's Lanczos method on (A − σM)⁻¹M.

One run sees one direction in each eigenspace, and finds the others only by rounding. So the search
goes in rounds, each from a new random vector with all that was found projected out, until a round
finds nothing that belongs among the wanted.
"""

import inspect
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from nncontrol._core.errors import ConvergenceError, InputError
from nncontrol._core.parts import from_parts, to_parts
from nncontrol.sparse._pattern import EPS
from nncontrol.sparse._pencil import Pencil

# Eigenvalues count as one if they differ by this share, or by this many rounding errors.
_SAME, _ROUNDINGS = 1e-10, 8
# Up to this many unknowns with mass, a round is one dense eigenproblem.
_DENSE = 100
_SEEDED = {"rng": 0} if "rng" in inspect.signature(eigsh).parameters else {}


class Spectrum(NamedTuple):
    """The wanted eigenpairs and a few more, which show whether the outermost are repeated."""

    values: np.ndarray  # (k,), strictly rising.
    modes: np.ndarray  # (k, n), orthonormal in M.
    wanted: slice
    repeated: list[np.ndarray]  # The numbers of each group of equal values.


def spectrum(pencil: Pencil, count: int, shift: float | None) -> Spectrum:
    """The `count` smallest eigenvalues, or those nearest to `shift`."""
    # A shift far outside the eigenvalues would drown their digits, and only asks for one end.
    if shift is None or (shift < 0 and pencil.is_above(shift)):
        search, sign = _Search(pencil, None), 1
    elif shift > pencil.largest and (negated := pencil.negated()).is_above(-shift):
        search, sign = _Search(negated, None), -1
    else:
        search, sign = _Search(pencil, shift), 1
    search.run(count)
    values, modes = (search.distinct if pencil.complex else search.rayleigh_ritz)(search.modes)
    search.check(values, modes)
    values, modes = sign * values[::sign], modes[:, ::sign]
    # Unlike the largest entry, a generic mean has no ties in a symmetric structure.
    means = np.random.default_rng(0).uniform(0.5, 1.5, len(modes)) @ (pencil.M @ modes)
    modes = modes * np.where(means < 0, -1, 1)

    # In SI units a rounded zero can be 1e4, and would pass for a frequency.
    margins = search.margins(values, modes)
    values = np.maximum.accumulate(np.where(np.abs(values) <= margins / 4, 0.0, values))
    apart = np.diff(values) > np.maximum(margins[1:], margins[:-1])
    groups = np.split(np.arange(len(values)), np.flatnonzero(apart) + 1)
    repeated = [group for group in groups if len(group) > 1]
    for group in repeated:
        if np.ptp(values[group]) <= _SAME * abs(mean := values[group].mean()):
            values[group] = mean
        # A tie would let torch's `min` and `max` pass for smooth symmetric functions.
        for i in group[1:]:
            values[i] = max(values[i], np.nextafter(values[i - 1], np.inf))
    # The window moves up for as long as the value that enters is nearer than the one that leaves.
    first = 0 if shift is None else int((values[:-count] + values[count:] < 2 * shift).sum())
    return Spectrum(values, modes.T.copy(), slice(first, first + count), repeated)


class _Search:
    """`modes` is (n, found). An eigenvalue θ of the operator stands for λ = σ + 1/θ."""

    def __init__(self, pencil: Pencil, shift: float | None) -> None:
        self.pencil, self.shift, self.random = pencil, shift, np.random.default_rng(0)
        self.sigma, self.inverse = pencil.below() if shift is None else pencil.near(shift)
        self.n, self.sizes = pencil.A.shape[0], (abs(pencil.A), abs(pencil.M))
        self.mass = pencil.M[pencil.massive][:, pencil.massive]
        self.values, self.modes = np.empty(0), np.empty((self.n, 0))
        self.weighted, self.failures = self.modes, 0

    def run(self, count: int) -> None:
        count *= (copies := 1 + self.pencil.complex)
        while True:
            before = np.sort(self._distances(self.values))
            dense = len(self.pencil.massive) <= max(_DENSE, 4 * count)
            more = max(count - len(before), 1)
            candidates, converged = self._dense(more) if dense else self._lanczos(more)
            if candidates.size:
                # This gives the unknowns without mass their values, and damps what is far away.
                modes = self._solve(self.mass @ candidates)
                values, modes = self.rayleigh_ritz(modes / self._norms(modes))
                self.values = np.append(self.values, values)
                self.modes = np.hstack([self.modes, modes])
                self.weighted = self.pencil.M @ self.modes
                reach = (self._distances(values) + self.margins(values, modes)).min()
                if converged and len(before) >= count and reach >= before[count - 1]:
                    return
            elif converged:
                if len(before) >= count:
                    return
                raise InputError(
                    f"`count` is {count // copies}, but the problem has only "
                    f"{len(before) // copies} finite eigenvalue(s). Ask for fewer, or refine the "
                    "mesh."
                )

    def _distances(self, values: np.ndarray) -> np.ndarray:
        return values if self.shift is None else np.abs(values - self.shift)

    def _norms(self, x: np.ndarray) -> np.ndarray:
        return np.sqrt((x * (self.pencil.M @ x)).sum(axis=0))

    def _solve(self, load: np.ndarray) -> np.ndarray:
        """(A − σM)⁻¹ beside the modes found, from the unknowns with mass to all."""
        b = np.zeros((self.n, *load.shape[1:]))
        b[self.pencil.massive] = load
        if not len(self.values):
            return self.inverse(b)
        x = self.inverse(b - self.weighted @ (self.modes.T @ b))
        return x - self.modes @ (self.weighted.T @ x)

    def _select(self, theta: np.ndarray, least: float) -> np.ndarray:
        """Those that are finite eigenvalues, and not drowned in the errors of the largest."""
        finite = 1e-7 / (self.pencil.largest + abs(self.sigma))
        return np.abs(theta) > max(finite, least * np.abs(theta).max(initial=0))

    def _dense(self, k: int) -> tuple[np.ndarray, bool]:
        scale = np.sqrt(self.mass.diagonal())[:, None]
        masses, axes = scipy.linalg.eigh(self.mass.toarray() / scale / scale.T)
        kept = masses > 1e-14 * masses.max()
        basis = axes[:, kept] / np.sqrt(masses[kept]) / scale
        loads = self.mass @ basis
        matrix = loads.T @ self._solve(loads)[self.pencil.massive]
        theta, vectors = scipy.linalg.eigh((matrix + matrix.T) / 2)
        nearest = np.argsort(-np.abs(theta))[:k]
        return basis @ vectors[:, nearest[self._select(theta[nearest], 1e-3)]], True

    def _lanczos(self, k: int) -> tuple[np.ndarray, bool]:
        massive = self.pencil.massive
        start = self.random.standard_normal(len(massive)) / np.sqrt(self.mass.diagonal())
        for _ in range(3):
            x = self._solve(self.mass @ start)
            size = self._norms(x)
            if not self._select(size, 0):
                return np.empty(0), True
            start = (x := x / size)[massive]
        value = x @ (self.pencil.A @ x)
        # Rounding spreads a large eigenspace, such as the curl's kernel, and no run resolves that.
        tolerance = np.clip(self._rounding(value, x) * size, 1e-14, 1e-3)
        # ARPACK's test is absolute for small eigenvalues, so they are scaled to about one.
        operator = LinearOperator(self.mass.shape, lambda b: self._solve(b)[massive] / size, float)
        # A tight cluster is resolved only by a basis with room for all of it.
        basis = min(max(2 * k + 1, 20 * 2**self.failures), len(massive))
        options = {"v0": start, "tol": tolerance, "ncv": basis, "maxiter": 15 * 2**self.failures}
        try:
            found, vectors = eigsh(
                operator, k, self.mass, 0.0, OPinv=operator, **options, **_SEEDED
            )
            converged = True
        except ArpackError as error:
            found, converged = getattr(error, "eigenvalues", np.empty(0)), False
            vectors = getattr(error, "eigenvectors", np.empty((len(massive), 0)))
        kept = self._select(size / found, np.clip(1e6 * tolerance, 1e-4, 0.1))
        if not (converged or kept.any()):
            self._try_harder(self.values.min(initial=value))
        return vectors[:, kept], converged

    def _try_harder(self, upper_bound: float) -> None:
        self.failures += 1
        if self.failures > 5:
            raise _not_converged()
        if self.shift is None:
            self.sigma, self.inverse = self.pencil.closer(self.sigma, upper_bound)

    def distinct(self, parts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The complex eigenpairs among these columns, in which u and i u count as two."""
        # With generic phases, real sums of a repeated value's modes are generic too.
        basis = from_parts(parts, 0) * np.exp(1j * self.random.uniform(0, 7, parts.shape[1]))
        gram = _projected(self.pencil.M, basis)
        rank = np.count_nonzero(scipy.linalg.eigvalsh(gram) > 0.5)  # They are 0, 1 and 2.
        chosen = scipy.linalg.qr(gram, mode="r", pivoting=True)[1][:rank]
        values, modes = self.rayleigh_ritz(basis[:, chosen])
        return values, to_parts(modes, 0)

    def rayleigh_ritz(self, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The best eigenpairs in the span of these columns."""
        a, m = (_projected(matrix, basis) for matrix in (self.pencil.A, self.pencil.M))
        try:
            vectors = scipy.linalg.eigh(a, m)[1]
        except ValueError as error:
            raise _not_converged() from error
        # These quotients are exact for small values too, however large the others are.
        values = (vectors.conj() * (a @ vectors)).sum(axis=0).real
        order = np.argsort(values, kind="stable")
        return values[order], basis @ vectors[:, order]

    def _terms(self, values: np.ndarray, modes: np.ndarray) -> np.ndarray:
        return self.sizes[0] @ np.abs(modes) + np.abs(values) * (self.sizes[1] @ np.abs(modes))

    def _rounding(self, values: np.ndarray, modes: np.ndarray) -> np.ndarray:
        """How far the rounding of the matrices' entries can move each eigenvalue."""
        return EPS * (np.abs(modes) * self._terms(values, modes)).sum(axis=0)

    def margins(self, values: np.ndarray, modes: np.ndarray) -> np.ndarray:
        return _SAME * np.abs(values) + _ROUNDINGS * self._rounding(values, modes)

    def check(self, values: np.ndarray, modes: np.ndarray) -> None:
        residuals = self.pencil.A @ modes - values * (self.pencil.M @ modes)
        errors = np.abs(modes * residuals).sum(axis=0)
        floor = 1e-12 * (np.abs(values).max() + min(abs(self.sigma), self.pencil.largest))
        if not (errors <= 1e-7 / EPS * self._rounding(values, modes) + floor).all():
            raise _not_converged()


def _projected(matrix: Any, basis: np.ndarray) -> np.ndarray:
    image = matrix @ to_parts(basis, 0)
    return basis.conj().T @ (from_parts(image, 0) if np.iscomplexobj(basis) else image)


def _not_converged() -> ConvergenceError:
    return ConvergenceError(
        "The eigensolver did not converge. Give a `shift` close to the eigenvalues that you want, "
        "and check the forms for coefficients of extreme size."
    )
