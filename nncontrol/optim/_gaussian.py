"""A linear problem's posterior, by a square root L of its covariance.

Where the prior is standard normal, the whitened Jacobian's singular values σ and vectors V give
the root ``V diag(1 + σ²)^(-1/2) Vᵀ + (I - V Vᵀ)``. The two parts are kept apart and JᵀJ is never
formed, so a value that the data pin down keeps its digits beside one that they do not. Values with
no prior are eliminated first, each in the unit that its own column of J gives it.
"""

from __future__ import annotations

import copy
import math

import torch
from torch import Tensor

from nncontrol._core.errors import UnsupportedError
from nncontrol.optim._derivatives import Derivative, OnceDifferentiableError, Operator, noise
from nncontrol.optim._linearisation import jacobian_matrix
from nncontrol.optim._prior import Whitening
from nncontrol.optim._variables import Variables

_MOST_DIRECTIONS = 2500
_MOST_NUMBERS = 2**25
_MOST_RANK = 1024
_NEGLIGIBLE = 0.05  # what the directions left out may add up to, in σ²
_BLOCK = 64
_SAMPLES = 8 * _BLOCK  # a sampled standard deviation is within 1 / sqrt(2 × this) = 3 %
# A singular value below this share of the largest is rounding, not information.
_NULL = 2e-13
# A variance below this share of the prior's loses too many digits as a difference from that.
_CANCELLED = 1e-4


class Gaussian:
    """Changes L y of the parameters, for standard normal y. The maps take and give rows.

    Attributes:
        size: That of y.
        eigenvalues: σ², after an infinite one for each direction with no prior.
    """

    def __init__(self, variables: Variables, whitening: Whitening, rows: Tensor) -> None:
        """The precision is ``rows.T @ rows`` plus the prior's."""
        self.variables, self._whitening, flat = variables, whitening, whitening.flat
        self._stretches: list[tuple[Tensor, Tensor]] = []
        lengths = rows[:, flat].norm(dim=0)
        units = torch.where(lengths > 0, 1 / lengths, variables.read()[flat].abs().clamp(min=1))
        left, singular, right = _svd(rows[:, flat] * units)
        null = max(_NULL, 10 * variables.epsilon)
        rank = int((singular > null * singular[:1]).sum())
        left, right, whitened = left[:, :rank], right[:rank], whitening.gradients(rows)
        self._flat_root = right / singular[:rank, None] * units
        self._coupling = left.T @ whitened
        _, singular, informed = _svd(whitened - left @ self._coupling if rank else whitened)
        singular, self._informed = singular[: len(rows) - rank], informed[: len(rows) - rank]
        self._factors, self.size = (1 + singular**2).rsqrt(), whitening.size + rank
        self.eigenvalues = torch.cat([singular.new_full((rank,), math.inf), singular**2])
        self._null = _outside(noise(16, len(units)), right) * units * 0.02 / null
        self._known = whitening.variances.clone()
        if not self._known.isnan().all():
            blocks = self._informed.split(_BLOCK), self._factors.split(_BLOCK)
            for basis, factors in zip(*blocks, strict=True):
                self._known -= (1 - factors**2) @ whitening.directions(basis) ** 2

    def directions(self, y: Tensor) -> Tensor:
        """L y, from ``(k, size)`` to ``(k, n)``."""
        for stretch in reversed(self._stretches):
            y = _stretch(y, *stretch)
        own, z = y.tensor_split([len(self._flat_root)], 1)
        return self._colour(own, _stretch(z, self._informed, self._factors))

    def gradients(self, rows: Tensor) -> Tensor:
        """Lᵀ g, from ``(k, n)`` to ``(k, size)``."""
        own = rows[:, self._whitening.flat] @ self._flat_root.T
        z = self._whitening.gradients(rows) - own @ self._coupling
        y = torch.cat([own, _stretch(z, self._informed, self._factors)], 1)
        for stretch in self._stretches:
            before, y = y.norm(dim=1), _stretch(y, *stretch)
            y[y.norm(dim=1) < _NULL * before] = 0  # An equality fixes it.
        return y

    def stretched(self, basis: Tensor, factors: Tensor) -> Gaussian:
        """Wider by ``(k,)`` ``factors`` along the orthonormal ``(k, size)`` rows of y."""
        other = copy.copy(self)
        other._stretches = [*self._stretches, (basis, factors)]
        other._known = self._known - (1 - factors**2) @ self.directions(basis) ** 2
        return other

    def informed(self, span: slice = slice(None)) -> Tensor:
        """Some of the orthonormal rows of y that belong to the `eigenvalues`."""
        rank, index = len(self._flat_root), torch.arange(len(self.eigenvalues))[span]
        own = (index[:, None] == torch.arange(rank)).double()
        z = own.new_zeros(len(index), self._whitening.size)
        z[index >= rank] = self._informed[index[index >= rank] - rank]
        return torch.cat([own, z], 1)

    def eigenvectors(self) -> Tensor:
        """In x, each as long as a deviation of the prior; or with none, of the posterior."""
        return self._colour(*self.informed().tensor_split([len(self._flat_root)], 1))

    def variances(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior's and the prior's, of each of ``values``; ``inf`` if there is none."""
        if (exact := self._pointwise(values)) is not None:
            return exact
        flat, loose = self._whitening.flat, self.loose()
        if fits(values.numel(), self.variables.size):
            rows = jacobian([values], self.variables)
            variance = self.gradients(rows).square().sum(1)
            prior = self._whitening.gradients(rows).square().sum(1)
            loose, improper = loose @ rows.T, rows[:, flat].any(1)
        else:
            push = Derivative([values], self.variables.tensors).jvp
            variance, prior = self._sampled(push, values.numel())
            loose, improper = push(loose), push(noise(len(flat)) * flat) != 0
        variance[loose.square().mean(0) > 0.15 * variance] = math.inf
        return variance, prior.masked_fill(improper, math.inf)

    def loose(self) -> Tensor:
        """Changes that nothing opposes. A value is unbounded if they outweigh its deviation."""
        moves, shift = self._null.new_zeros(16, self.variables.size), self._whitening.shift
        if shift.any() and not self._whitening.indefinite:
            moves = self.directions(noise(16, self.size))
            for _ in range(2):  # Inverse iteration leaves what only the shift holds.
                moves = self.directions(self.gradients(moves * shift))
        moves[:, self._whitening.flat] += self._null
        return moves

    def _colour(self, own: Tensor, z: Tensor) -> Tensor:
        moves = self._whitening.directions(z)
        moves[:, self._whitening.flat] = (own - z @ self._coupling.T) @ self._flat_root
        return moves

    def _pointwise(self, values: Tensor) -> tuple[Tensor, Tensor] | None:
        """`variances` of many values that each follow one parameter with a stated prior."""
        known, size = self._whitening.variances, self.variables.size
        if values.numel() <= _BLOCK or known.isnan().all():
            return None
        probes = torch.stack([torch.ones_like(known), torch.arange(size).double(), noise(size)])
        try:
            slopes, places, probed = Derivative([values], self.variables.tensors).jvp(probes)
        except OnceDifferentiableError:
            return None
        index = (places / slopes).nan_to_num(0).round().clamp(0, size - 1).long()
        prior = known[index].where(slopes != 0, 0)
        if prior.isnan().any() or not torch.allclose(probed, slopes * probes[2, index], 1e-9, 0):
            return None
        variance = self._known.clone()
        cancelled = (variance < _CANCELLED * known).nonzero()[:, 0]
        for pinned in cancelled.split(_BLOCK) if len(cancelled) else ():
            rows = known.new_zeros(len(pinned), size).scatter_(1, pinned[:, None], 1.0)
            variance[pinned] = self.gradients(rows).square().sum(1)
        return slopes**2 * variance[index].where(slopes != 0, 0), slopes**2 * prior

    def _sampled(self, push: Operator, count: int) -> tuple[Tensor, Tensor]:
        """`variances` of a large field: exact where the data inform, and else sampled."""
        variance, prior = torch.zeros(2, count, dtype=torch.float64)
        for start in range(0, len(self.eigenvalues), _BLOCK):
            y = self.informed(span := slice(start, start + _BLOCK))
            squares = push(self.directions(y)).square()
            variance += squares.sum(0)
            prior += (1 + self.eigenvalues[span]).nan_to_num(posinf=0) @ squares
        for seed in range(_SAMPLES // _BLOCK if len(self.eigenvalues) < self.size else 0):
            z = _outside(noise(_BLOCK, self._whitening.size, seed=1000 + seed), self._informed)
            y = torch.cat([z.new_zeros(_BLOCK, len(self._flat_root)), z], 1)
            remainder = push(self.directions(y)).square().sum(0) / _SAMPLES
            variance, prior = variance + remainder, prior + remainder
        return variance, prior


def leading_rows(
    outputs: list[Tensor], roots: Tensor, variables: Variables, whitening: Whitening
) -> Tensor:
    """The Jacobian with its rows times ``roots``, or fewer rows that inform as much."""
    readings, size = len(roots), variables.size
    if not fits(readings, size):
        derivative = Derivative(outputs, variables.tensors)
        if (rows := _range_rows(derivative, roots, whitening)) is not None:
            return rows
        if readings * size > _MOST_NUMBERS:
            raise UnsupportedError(
                f"{readings:,} readings inform too many directions among {size:,} parameters for "
                "error bars. Add regularisation or a smoother prior, use a coarser control, or "
                "take draws with `nncontrol.sample`."
            )
    return roots[:, None] * jacobian(outputs, variables)


def jacobian(outputs: list[Tensor], variables: Variables) -> Tensor:
    return jacobian_matrix(outputs, variables, None, _MOST_DIRECTIONS)


def fits(rows: int, columns: int) -> bool:
    """Whether a matrix of this shape is cheap enough to form and decompose."""
    return min(rows, columns) <= _MOST_DIRECTIONS and rows * columns <= _MOST_NUMBERS


def _range_rows(derivative: Derivative, roots: Tensor, whitening: Whitening) -> Tensor | None:
    """Qᵀ times the Jacobian, where Q spans all that matters of its range. None if that is large."""
    readings, size, flat = derivative.rows, derivative.columns, whitening.flat.nonzero()
    most = min(max(_MOST_NUMBERS // max(size, readings), 4 * _BLOCK), _MOST_RANK)
    basis, full, missed = roots.new_zeros(0, readings), min(size, readings), math.inf
    if min(len(flat), readings) > most:
        return None
    if len(flat) >= readings:
        basis = torch.eye(readings, dtype=torch.float64)
    elif len(flat):
        axes = roots.new_zeros(len(flat), size).scatter_(1, flat, 1.0)
        basis = torch.linalg.qr((roots * derivative.jvp(axes)).T).Q.T
    while width := min(_BLOCK, full - len(basis)):
        probes = whitening.directions(noise(width, whitening.size, seed=1 + len(basis)))
        block = _outside(roots * derivative.jvp(probes), basis)
        # Random directions measure the sum of the σ² that the basis still misses.
        before, missed = missed, float(block.square().sum()) / width
        if missed < _NEGLIGIBLE and width == _BLOCK:
            break
        # Even if it went on falling ten times as fast, it would not end in time.
        rate = min(missed / before, 1) ** (10 * max(most - len(basis), 0) / _BLOCK)
        if full > most and missed * rate > _NEGLIGIBLE:
            return None
        block = _outside(torch.linalg.qr(block.T).Q.T, basis)
        basis = torch.cat([basis, torch.linalg.qr(block.T).Q.T])
    return derivative.vjp(basis * roots) if len(basis) else roots.new_zeros(1, size)


def _svd(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The thin decomposition. Columns of very different sizes keep their small singular values."""
    from scipy.linalg.lapack import dgejsv

    tall = matrix if len(matrix) >= matrix.shape[1] else matrix.T  # is faster
    left, singular, right = torch.linalg.svd(tall, full_matrices=False)
    if singular.numel() and singular[0] > 1e10 * max(float(singular[-1]), 1):
        scaled, u, v, work, _, failed = dgejsv(tall.numpy(), joba=2, jobr=0, jobp=0)
        if not failed:
            left, singular, right = map(torch.from_numpy, (u, scaled * work[0] / work[1], v.T))
    return (left, singular, right) if tall is matrix else (right.T, singular, left.T)


def _outside(rows: Tensor, basis: Tensor) -> Tensor:
    """Their part beyond the span of the orthonormal ``basis``. A second pass removes rounding."""
    if len(basis) == rows.shape[1]:
        return torch.zeros_like(rows)
    for _ in range(2):
        rows = rows - rows @ basis.T @ basis
    return rows


def _stretch(rows: Tensor, basis: Tensor, factors: Tensor) -> Tensor:
    return (rows @ basis.T * factors) @ basis + _outside(rows, basis)
