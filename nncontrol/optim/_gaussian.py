"""A linear problem's posterior, by a square root L of its covariance.

Where the prior is standard normal, the whitened Jacobian's singular values σ and vectors V give
the root ``V diag(1 + σ²)^(-1/2) Vᵀ + (I - V Vᵀ)``. JᵀJ is never formed, so a value that the data
pin down keeps its digits beside one that they do not. Values with no prior are eliminated first,
each in the unit that its own column of J gives it.
"""

from __future__ import annotations

import copy
import math
from typing import NamedTuple

import torch
from scipy.linalg.lapack import dgejsv
from torch import Tensor

from nncontrol._core.errors import UnsupportedError
from nncontrol._core.structure import JACOBIANS
from nncontrol.optim._derivatives import (
    Derivative,
    OnceDifferentiableError,
    Operator,
    axes,
    cut_at_networks,
    followed,
    noise,
)
from nncontrol.optim._low_rank import NULL, LowRank, find_range, outside
from nncontrol.optim._prior import Whitening
from nncontrol.optim._variables import Variables

_MOST_DIRECTIONS, _MOST_NUMBERS, _MOST_RANK = 2500, 2**25, 1024
_NEGLIGIBLE = 0.05  # what the directions left out may add up to, in σ²
_BLOCK = 64
_SAMPLES = 8 * _BLOCK  # a sampled standard deviation is within 1 / sqrt(2 × this) = 3 %
# A variance below this share of the prior's loses too many digits as a difference from that.
_CANCELLED = 1e-4


class _Eliminated(NamedTuple):
    """The prior's root, after the posterior's `flat` root of the values with no prior."""

    prior: Whitening
    flat: Tensor
    coupling: Tensor  # how those values follow the others

    def colour(self, y: Tensor) -> Tensor:
        own, z = y.tensor_split([len(self.flat)], 1)
        return self.prior.colour(z).addmm_(own - z @ self.coupling.T, self.flat)

    def colour_t(self, gradients: Tensor) -> Tensor:
        own = gradients @ self.flat.T
        return torch.cat([own, self.prior.colour_t(gradients) - own @ self.coupling], 1)


class Gaussian:
    """Changes `root.colour(y)` of the parameters, for standard normal y with `size` entries.

    Attributes:
        eigenvalues: σ², after an infinite one for each direction with no prior.
        informed: Their orthonormal rows of y.
        eigenvectors: In x, each as long as a deviation of the prior; or with none, the posterior.
    """

    def __init__(self, variables: Variables, prior: Whitening, rows: Tensor) -> None:
        """The precision is ``rows.T @ rows`` plus the prior's."""
        self.variables, self._prior, flat = variables, prior, prior.flat
        lengths = rows[:, flat].norm(dim=0)
        units = torch.where(lengths > 0, 1 / lengths, variables.read()[flat].abs().clamp(min=1))
        left, singular, right = _svd(rows[:, flat] * units)
        null = max(NULL, 10 * variables.epsilon)
        rank = int((singular > null * singular[:1]).sum())
        left, right, whitened = left[:, :rank], right[:rank], prior.colour_t(rows)
        base = _Eliminated(prior, rows.new_zeros(rank, variables.size), left.T @ whitened)
        base.flat[:, flat] = right / singular[:rank, None] * units
        self._null = outside(noise(16, len(units)), right) * units * 0.02 / null

        _, singular, informed = _svd(whitened - left @ base.coupling)
        singular, informed = singular[: len(rows) - rank], informed[: len(rows) - rank]
        self.eigenvalues = torch.cat([singular.new_full((rank,), math.inf), singular**2])
        self.informed = torch.block_diag(torch.eye(rank).double(), informed)
        self.size, self.eigenvectors = rank + prior.size, base.colour(self.informed)
        factors = (1 + self.eigenvalues).rsqrt().where(self.eigenvalues.isfinite(), 1)
        self.root = LowRank(base, self.informed, factors.diag())
        self._known = prior.variances - (1 - factors**2) @ self.eigenvectors**2

    def stretched(self, basis: Tensor, factors: Tensor) -> Gaussian:
        """Wider by ``(k,)`` ``factors`` along the orthonormal ``(k, size)`` rows of y."""
        other = copy.copy(self)
        other.root = LowRank(self.root, basis, factors.diag())
        other._known = self._known - (1 - factors**2) @ self.root.colour(basis) ** 2
        return other

    def variances(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior's and the prior's, of each of ``values``; ``inf`` if there is none."""
        flat, jvp = self._prior.flat, Derivative([values], self.variables.tensors).jvp
        if (exact := self._pointwise(jvp, values.numel())) is not None:
            return exact
        if fits(values.numel(), self.variables.size):
            rows = jacobian([values], self.variables)
            variance = self.root.colour_t(rows).square().sum(1)
            prior = self._prior.colour_t(rows).square().sum(1)
            loose, improper = self.loose() @ rows.T, rows[:, flat].any(1)
        else:
            variance, prior = self._sampled(jvp, values.numel())
            loose, improper = jvp(self.loose()), jvp(noise(len(flat)) * flat) != 0
        variance[loose.square().mean(0) > 0.15 * variance] = math.inf
        return variance, prior.masked_fill(improper, math.inf)

    def loose(self) -> Tensor:
        """Changes that nothing opposes. A value is unbounded if they outweigh its deviation."""
        moves, shift = self._null.new_zeros(16, self.variables.size), self._prior.shift
        if shift.any() and not self._prior.indefinite:
            moves = self.root.colour(noise(16, self.size))
            for _ in range(2):  # Inverse iteration leaves what only the shift holds.
                moves = self.root.colour(self.root.colour_t(moves * shift))
        moves[:, self._prior.flat] += self._null
        return moves

    def _pointwise(self, jvp: Operator, count: int) -> tuple[Tensor, Tensor] | None:
        """`variances` of many values, if each follows one parameter with a stated prior."""
        known, size = self._prior.variances, self.variables.size
        if count <= _BLOCK or known.isnan().all():
            return None
        try:
            single, index, slopes = followed(jvp, size, 1e-9)
        except OnceDifferentiableError:
            return None
        prior = known[index].where(slopes != 0, 0)
        if prior.isnan().any() or not single.all():
            return None
        variance = self._known.clone()
        for pinned in (variance < _CANCELLED * known).nonzero()[:, 0].split(_BLOCK):
            variance[pinned] = self.root.colour_t(axes(pinned, size)).square().sum(1)
        return slopes**2 * variance[index].where(slopes != 0, 0), slopes**2 * prior

    def _sampled(self, jvp: Operator, count: int) -> tuple[Tensor, Tensor]:
        """`variances` of a large field: exact where the data inform, and else sampled."""
        variance, prior = torch.zeros(2, count, dtype=torch.float64)
        for block in torch.arange(len(self.informed)).split(_BLOCK):
            squares = jvp(self.root.colour(self.informed[block])).square()
            variance += squares.sum(0)
            prior += (1 + self.eigenvalues[block]).nan_to_num(posinf=0) @ squares
        for seed in range(_SAMPLES // _BLOCK if len(self.informed) < self.size else 0):
            y = outside(noise(_BLOCK, self.size, seed=1000 + seed), self.informed)
            remainder = jvp(self.root.colour(y)).square().sum(0) / _SAMPLES
            variance, prior = variance + remainder, prior + remainder
        return variance, prior


def leading_rows(
    outputs: list[Tensor], roots: Tensor, variables: Variables, prior: Whitening
) -> Tensor:
    """The Jacobian with its rows times ``roots``, or fewer rows that inform as much."""
    readings, size, flat = len(roots), variables.size, prior.flat.nonzero()[:, 0]
    most = min(max(_MOST_NUMBERS // max(size, readings), 4 * _BLOCK), _MOST_RANK, size, readings)
    if not fits(readings, size) and len(flat) <= most:
        derivative, start = Derivative(outputs, variables.tensors), roots.new_zeros(0, readings)
        if len(flat):
            start = torch.linalg.qr((roots * derivative.jvp(axes(flat, size))).T).Q.T

        def product(z: Tensor) -> Tensor:
            return roots * derivative.jvp(prior.colour(z))

        before, full = math.inf, min(size, readings)
        for basis, missed in find_range(product, prior.size, start, most, _BLOCK):
            if missed < _NEGLIGIBLE or len(basis) == full:
                return derivative.vjp(basis * roots) if len(basis) else roots.new_zeros(1, size)
            rate, before = min(missed / before, 1) ** (10 * (most - len(basis)) / _BLOCK), missed
            if most < full and missed * rate > _NEGLIGIBLE:
                break  # Even if it went on falling ten times as fast, it would not end in time.
    if readings * size > _MOST_NUMBERS and readings > most:
        raise UnsupportedError(
            f"{readings:,} readings inform too many directions among {size:,} parameters for "
            "error bars. Add regularisation or a smoother prior, use a coarser control, or "
            "take draws with `nncontrol.sample`."
        )
    return roots[:, None] * jacobian(outputs, variables)


def jacobian(outputs: list[Tensor], variables: Variables) -> Tensor:
    """It is quicker for a network's outputs if it is asked within their `declared_jacobians`."""
    cut = cut_at_networks(outputs, variables, JACOBIANS.get() or ())
    return cut.jacobian(outputs, _MOST_DIRECTIONS)


def fits(rows: int, columns: int) -> bool:
    """Whether a matrix of this shape is cheap enough to form and decompose."""
    return min(rows, columns) <= _MOST_DIRECTIONS and rows * columns <= _MOST_NUMBERS


def _svd(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The thin decomposition. Columns of very different sizes keep their small singular values."""
    tall = matrix if len(matrix) >= matrix.shape[1] else matrix.T  # is faster
    left, singular, right = torch.linalg.svd(tall, full_matrices=False)
    if singular.numel() and singular[0] > 1e10 * max(float(singular[-1]), 1):
        scaled, u, v, work, _, failed = dgejsv(tall.numpy(), joba=2, jobr=0, jobp=0)
        if not failed:
            left, singular, right = map(torch.from_numpy, (u, scaled * work[0] / work[1], v.T))
    return (left, singular, right) if tall is matrix else (right.T, singular, left.T)
