"""A linear problem's posterior, by a square root L of its covariance.

Where the prior is standard normal, the whitened Jacobian's singular values σ and vectors V give
the root ``V diag(1 + σ²)^(-1/2) Vᵀ + (I - V Vᵀ)``. JᵀJ is never formed, so a value that the data
pin down keeps its digits beside one that they do not. Values with no prior are eliminated first,
each in the unit that its own column of J gives it.
"""

from __future__ import annotations

import copy
import math
from contextlib import suppress
from typing import NamedTuple

import torch
from scipy.linalg.lapack import dgejsv
from torch import Tensor

from nncontrol._core.costs import FLOP, MEMORY
from nncontrol._core.errors import UnsupportedError
from nncontrol._core.progress import counted
from nncontrol._core.structure import JACOBIANS
from nncontrol.optim._derivatives import (
    Derivative,
    OnceDifferentiableError,
    Operator,
    axes,
    cut_at_networks,
    noise,
    times,
)
from nncontrol.optim._low_rank import NULL, LowRank, find_range, outside
from nncontrol.optim._prior import Whitening
from nncontrol.optim._variables import Variables

# Up to the first cost a Jacobian is decomposed whole. Up to the second, the directions left out add
# up to the first of the sums of σ², which changes no deviation by 0.05 %. Beyond, to the other.
_MOMENT, _PATIENCE = 0.25, 15.0
_TINY, _NEGLIGIBLE = 1e-3, 0.05
_MOST_ADJOINTS = 2500  # through a layer that has no forward mode, and declares no cost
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
        self._roots = [self.root]

    def stretched(self, basis: Tensor, factors: Tensor) -> Gaussian:
        """Wider by ``(k,)`` ``factors`` along the orthonormal ``(k, size)`` rows of y."""
        other = copy.copy(self)
        other.root = LowRank(self.root, basis, factors.diag())
        other._known = self._known - (1 - factors**2) @ self.root.colour(basis) ** 2
        other._roots = [*self._roots, other.root]
        return other

    def variances(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior's and the prior's, of each of ``values``; ``inf`` if there is none."""
        flat, jvp = self._prior.flat, Derivative([values], self.variables.tensors).jvp
        if (exact := self._pointwise(jvp, values.numel())) is not None:
            return exact
        if fits(values.numel(), self.variables.size):
            rows = jacobian([values], self.variables)
            variance, prior = torch.cat([*map(self._exact, rows.split(2 * _BLOCK))], 1)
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

    def _exact(self, rows: Tensor) -> Tensor:
        """`variances` of the values with this Jacobian. The prior's is right if it has one."""
        y = white = self._roots[0].base.colour_t(rows)
        for root in self._roots:
            y = root.stretch(y, root.matrix)
        return torch.stack([y.square().sum(1), white.square().sum(1)])

    def _pointwise(self, jvp: Operator, count: int) -> tuple[Tensor, Tensor] | None:
        """`variances` of many values, if each follows one parameter with a stated prior."""
        known, size = self._prior.variances, self.variables.size
        if count <= _BLOCK or known.isnan().all():
            return None
        probe, numbers = noise(size), torch.arange(size, dtype=torch.float64)
        try:
            slopes, places, probed = map(jvp, (torch.ones_like(probe), numbers, probe))
        except OnceDifferentiableError:
            return None
        index = (places / slopes).nan_to_num(0).round().clamp(0, size - 1).long()
        prior = known[index].where(slopes != 0, 0)
        if prior.isnan().any() or not probed.allclose(slopes * probe[index], 1e-9, 0):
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
        for seed in counted(range(_SAMPLES // _BLOCK * (len(self.informed) < self.size)), "probes"):
            y = outside(noise(_BLOCK, self.size, seed=1000 + seed), self.informed)
            remainder = jvp(self.root.colour(y)).square().sum(0) / _SAMPLES
            variance, prior = variance + remainder, prior + remainder
        return variance, prior


def leading_rows(
    outputs: list[Tensor], roots: Tensor, variables: Variables, prior: Whitening, negligible: float
) -> Tensor:
    """The Jacobian with its rows times ``roots``, or fewer rows that inform as much.

    The σ² that they leave out may add up to ``negligible``, if that is more than usual.
    """
    readings, size, flat = len(roots), variables.size, prior.flat.nonzero()[:, 0]
    derivative, full = Derivative(outputs, variables.tensors), min(readings, size)
    cost, room = derivative.matrix_cost(), max(MEMORY // 2 // max(size, readings), 4 * _BLOCK)
    negligible = max(
        negligible, _TINY if fits(readings, size) and cost <= _PATIENCE else _NEGLIGIBLE
    )

    def compressed(jvp: Operator, vjp: Operator, worthwhile: float) -> Tensor | None:
        if (most := int(min(worthwhile, room, full))) < max(len(flat), min(2 * _BLOCK, full)):
            return None
        start, before = roots.new_zeros(0, readings), math.inf
        if len(flat):
            start = torch.linalg.qr((roots * jvp(axes(flat, size))).T).Q.T
        found = find_range(lambda z: roots * jvp(prior.colour(z)), prior.size, start, most, _BLOCK)
        for basis, missed in counted(found, "blocks of informed directions"):
            if (missed < negligible and len(basis) > len(flat)) or len(basis) == full:
                return vjp(basis * roots)
            rate = min(missed / (before or 1), 1) ** (10 * (most - len(basis)) / _BLOCK)
            if most < full and (before := missed) * rate > negligible:
                break  # Even if it went on falling ten times as fast, it would not end in time.
        return None

    with suppress(OnceDifferentiableError):
        # So many pairs of products cost as much as the matrix. They seldom reach a tiny error.
        pairs = cost / derivative.column_cost / 2 if negligible >= _NEGLIGIBLE else 0
        if (rows := compressed(derivative.jvp, derivative.vjp, pairs)) is not None:
            return rows
    if cost < math.inf or readings <= room:
        matrix, whole = jacobian(outputs, variables), has_room(readings, size) or readings <= room
        most = 0 if fits(readings, size, _MOMENT) else full * 2 / 3 if whole else full
        rows = compressed(lambda v: times(v, matrix.T), lambda w: times(w, matrix), most)
        if rows is not None or whole:
            return roots[:, None] * matrix if rows is None else rows
    raise UnsupportedError(
        f"{readings:,} readings inform too many directions among {size:,} parameters for "
        "error bars. Add regularisation or a smoother prior, use a coarser control, or "
        "take draws with `nncontrol.sample`."
    )


def jacobian(outputs: list[Tensor], variables: Variables) -> Tensor:
    """It is quicker for a network's outputs if it is asked within their `declared_jacobians`."""
    cut = cut_at_networks(outputs, variables, JACOBIANS.get() or ())
    return cut.jacobian(outputs, _MOST_ADJOINTS)


def has_room(rows: int, columns: int) -> bool:
    """For a matrix of this shape, and the copies that decomposing it takes."""
    return 2 * rows * columns <= MEMORY


def fits(rows: int, columns: int, patience: float = 0.0) -> bool:
    """Whether its singular value decomposition is worth the wait, too."""
    cost = 15 * FLOP * rows * columns * min(rows, columns)
    return has_room(rows, columns) and cost <= (patience or _PATIENCE)


def _svd(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The thin decomposition. Columns of very different sizes keep their small singular values."""
    tall = matrix if len(matrix) >= matrix.shape[1] else matrix.T  # is faster
    left, singular, right = torch.linalg.svd(tall, full_matrices=False)
    if singular.numel() and singular[0] > 1e10 * max(float(singular[-1]), 1):
        scaled, u, v, work, _, failed = dgejsv(tall.numpy(), joba=2, jobr=0, jobp=0)
        if not failed:
            left, singular, right = map(torch.from_numpy, (u, scaled * work[0] / work[1], v.T))
    return (left, singular, right) if tall is matrix else (right.T, singular, left.T)
