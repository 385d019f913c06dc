"""The Laplace Gaussian at a mode: from the error bars' Jacobian, or from differences of gradients.

Those ask nothing of the layer or the misfit but a gradient. Where the Hessian says little, as in
a flat direction, the distance at which U has risen by ½ stands in. Only speed rests on any of this.
"""

import math
from contextlib import suppress
from typing import Any

import numpy as np
import torch

from nncontrol._core.costs import MEMORY
from nncontrol._core.errors import InputError
from nncontrol._problem.laplace import as_fit
from nncontrol._sampling.density import FAILURES, Array, Density, no_room
from nncontrol._sampling.reference import Point, Reference
from nncontrol.optim import Posterior, find_range, nearest

_DIFFERENCE = 0.03  # of a deviation
_DENSE, _BLOCK, _MOST_RANK = 48, 16, 1024
_NEGLIGIBLE = 0.3  # the sum of (λ − 1)² over the directions left out
_WEAK = 0.1
_FAR, _FAR_LOG = 1e6, 25.0
_MOST_BOUNDS, _MOST_NARROWINGS = 256, 32
_OVERDISPERSION = 2.5


class Mode:
    """A local minimum of U at `x`, with its `energy`, `gradient` and Gaussian `reference`.

    The Gaussian is fitted without regard to the constraints. Then `x` steps off those that it lies
    on, and the Gaussian narrows to the room that they leave.

    Attributes:
        isolated: False on the floor of a level valley.
    """

    def __init__(self, density: Density, x: Array) -> None:
        self._density, self.x, self.isolated = density, x, True
        self.energy, self.gradient = density(x, strict=False)
        excess, near, slopes = density.linearised(x)
        self._slack = excess.clip(0)  # An optimiser meets the constraints only nearly.
        size, plain = density.size, density.plain
        scales, self._widths = np.ones(size), np.zeros(size)
        for i in plain.tolist():
            guess = 1.0 if density.log[i] else max(abs(x[i]), abs(density.start[i])) or 1.0
            scales[i] = guess * self._extent(axis := guess * np.eye(1, size, i)[0], 1e60)
            self._check_tails(axis * scales[i] / guess)
        self.reference = Reference(density, x, scales, np.zeros((0, size)), np.zeros((0, 0)))
        self._widths = self.reference.widths()
        # Bounds confine as curvature would: to their gap, or to 1 / slope if they press.
        pressed = ((x == density.lower) | (x == density.upper)) & (not density.constrained)
        gaps, self._confinement = density.upper - density.lower, np.zeros(size)
        self._confinement[plain] = ((pressed * self.gradient) ** 2 + (2 / gaps) ** 2)[plain]
        self._posterior = self._gauss_newton()
        # Differences resolve only so wide a range of curvatures at once.
        for _ in range(4):
            if self._correct() < math.log(2):
                break
        self._posterior = None  # It holds a graph and the factors.
        if size <= _DENSE and not density.fields:
            for direction in self.reference.colour(np.eye(size)):
                self._check_tails(direction)
        if density.constrained:
            self._narrow(self._step_inside(slopes, -excess[near]))
        # Where it is pressed against a limit, the Gaussian's centre lies beyond.
        reference = self.reference
        reference.origin = self.x - reference.colour(reference.colour_t(self.gradient))

    def start(self, random: np.random.Generator) -> Point:
        """A chain's, from wider than the Gaussian in the directions that the data inform."""
        density, reference = self._density, self.reference
        p, z = random.standard_normal(density.size), reference.colour_t(self.gradient)
        wide = p @ reference.basis.T @ reference.basis
        wide[density.plain] = p[density.plain]
        p += (_OVERDISPERSION - 1) * wide
        for tries in range(30):
            with suppress(*FAILURES):
                if moved := reference.flow(z, p, math.pi / 2 ** (tries + 1)):
                    point = reference.point(moved[0])
                    # From far up a wall, a chain might fall into a hollow that has no weight.
                    if point.energy - self.energy < 25 + p @ p and density.allows(point.x):
                        return point
        return Point(z, self.x, self.energy, 0 * z)

    def _step_inside(self, slopes: Array, gaps: Array) -> Array:
        """Moves to the Gaussian's peak within the limits, less the widest margin that costs little.

        It is given the constraints' `slopes` and `gaps`, and returns the nearest limits' slopes.
        """
        density, reference, x = self._density, self.reference, self.x
        room = np.stack([x - density.lower, density.upper - x])
        order = np.argsort(room / self._widths, axis=None)[:_MOST_BOUNDS]
        sides, places = np.divmod(order, density.size)
        outward = (2 * sides - 1)[:, None] * (places[:, None] == np.arange(density.size))
        slopes, gaps = np.vstack([slopes, outward]), np.r_[gaps, room[sides, places]]
        there = slopes.any(axis=1) & np.isfinite(gaps)
        normals, peak = reference.colour_t(slopes[there]), -reference.colour_t(self.gradient)
        lengths = np.linalg.norm(normals, axis=1)
        normals, distances = normals / lengths[:, None], gaps[there] / lengths

        def within(margin: float) -> Array:
            z = peak + nearest(normals, distances - margin - normals @ peak)
            return (x + reference.colour(z)).clip(density.lower, density.upper)

        least = density.probe(within(0))
        for margin in 0.5 ** np.arange(1, 50):
            inside = within(margin)
            left = (gaps - slopes @ (inside - x))[there] / lengths
            if (left > 0).all() and density.probe(inside, 0) < least + 0.25:
                self.x, self._slack = inside, 0 * self._slack
                self._widths[places] = 0  # From here, no move slides along these bounds.
                self.energy, self.gradient = density(inside)
                return slopes[there][left.argsort()[:_MOST_NARROWINGS]]
        raise no_room()

    def _narrow(self, slopes: Array) -> None:
        """Fits the reference to the room across limits with these `slopes`, and along the axes."""
        size = self._density.size
        for slope in [*slopes, *(np.eye(size) if size <= _DENSE else ())]:
            normal = self.reference.colour_t(slope)
            normal /= np.linalg.norm(normal)
            if (reach := self._reach(self.reference.colour(normal), 1e7, 0)) < 0.25:
                self.reference = self.reference.stretched(normal[None], np.array([2 * reach]))

    def _gauss_newton(self) -> Posterior | None:
        """The error bars' curvature, if J is made of residuals and differences would be many."""
        density, parts = self._density, self._density.control.unknowns().items()
        smooth: Any = {k: p for k, p in parts if p.is_direct and p.seminorm and p.is_penalised()}
        if not smooth and density.size <= _DENSE:
            return None
        density.go_to(self.x)
        try:
            with torch.no_grad():
                posterior = Posterior(*as_fit(density.problem)[:3])
        except (InputError, *FAILURES):
            return None
        for name, part in smooth.items():  # Far along a constant, a solve might just overflow.
            loose = posterior.gaussian.variances(part.parameter)[0].isinf()
            if loose.any() and (part.lower is None or part.upper is None):
                raise Improper.along([name])
        squares = all(term.kind == "squares" for term in posterior.fit.regularization.terms)
        return posterior if squares and not len(posterior.equalities) else None

    def _correct(self) -> float:
        """Fits the reference to the Hessian. Returns the largest logarithm of a stretch."""
        basis, images = self._range()
        if not len(basis):
            return 0.0
        matrix = images @ basis.T
        noise = float(np.linalg.norm(matrix - matrix.T, 2))
        values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
        values, directions = np.maximum(values, max(noise, 1e-300)), vectors.T @ basis
        factors, self.isolated = values**-0.5, values.min() > _WEAK
        for i in np.flatnonzero(values < _WEAK):
            direction = self.reference.colour(directions[i])
            factors[i] = min(factors[i], self._extent(direction, 1e7))
        kept = abs(factors - 1) > (0.01 if len(basis) < self._density.size else 0)
        self.reference = self.reference.stretched(directions[kept], factors[kept])
        return float(abs(np.log(factors)).max())

    def _range(self) -> tuple[Array, Array]:
        """Orthonormal rows beyond whose span the Hessian in z is nearly I, and its products."""
        size = self._density.size
        if size <= _DENSE:
            return np.eye(size), self._products(np.eye(size))
        most = min(size, _MOST_RANK, max(MEMORY // 2 // size, 128) - len(self.reference.basis))
        start, first = torch.zeros(0, size, dtype=torch.float64), 0.0

        def correction(probes: torch.Tensor) -> torch.Tensor:
            return torch.from_numpy(self._products(probes.numpy() / size**0.5) * size**0.5) - probes

        for rows, missed in find_range(correction, size, start, most, _BLOCK):
            basis, first = rows.numpy(), first or missed
            if missed < max(_NEGLIGIBLE, 1e-10 * first):
                break
        return basis, self._products(basis) if len(basis) else basis

    def _products(self, directions: Array) -> Array:
        """The Hessian in z times each row. Both ends of a difference lie within the bounds."""
        density, moves = self._density, self.reference.colour(directions)
        products, known = moves * self._confinement, np.ones(len(moves), bool)
        if self._posterior is not None:
            products += density.in_x(self._posterior.curvature, self.x, moves)
            # A logarithm adds the slope of J to its curvature.
            return self.reference.colour_t(products + density.log * abs(self.gradient + 1) * moves)
        for row, move in enumerate(moves):
            room = (density.upper - density.lower) / np.maximum(2 * abs(move), 1e-150)
            step = min(_DIFFERENCE, room.min())
            half = step * move
            middle = self.x.clip(density.lower + abs(half), density.upper - abs(half))
            ends = np.clip([middle + half, middle - half], density.lower, density.upper)
            try:
                ahead, behind = (density(end, strict=False)[1] for end in ends)
                products[row] += (ahead - behind) / (2 * step)
            except FAILURES:
                known[row] = False
        return np.where(known[:, None], self.reference.colour_t(products), directions)

    def _rise(self, move: Array, slack: Array | float) -> float:
        """Of U. A move may slide along a bound that it crosses by less than a deviation."""
        inside = (self.x + move).clip(self._density.lower, self._density.upper)
        if (abs(self.x + move - inside) > self._widths).any():
            return math.inf
        return self._density.probe(inside, slack) - self.energy

    def _extent(self, direction: Array, most: float) -> float:
        """The `_reach` without the constraints if it ends, since in a corner they leave none."""
        try:
            return self._reach(direction, most, math.inf)
        except Improper:
            if not len(self._slack):
                raise
        return max(self._reach(direction, most, self._slack), 1)

    def _reach(self, direction: Array, most: float, slack: Array | float) -> float:
        """The multiple of `direction` at which U has risen by ½ on both sides."""

        def level(move: Array) -> bool:  # The end alone might lie in another mode.
            return all(self._rise(share * move, slack) < 0.5 for share in (1, 0.37))

        low, high, length = 0.0, math.inf, 1.0
        while high > 1.3 * low and length > 1e-60:
            if any(level(move := side * length * direction) for side in (1, -1)):
                low, loose = length, self._unbounded(move)
                logs = abs(move[loose & self._density.log]).max(initial=0)
                if logs > _FAR_LOG or (length > most and loose.any()):
                    raise Improper.along(self._density.names(loose))
            else:
                high = length
            length = 4 * low if high == math.inf else math.sqrt(low * high) or high / 4
        return low or 1e-3

    def _check_tails(self, direction: Array) -> None:
        """Far away there must be less mass than here. `direction` is one deviation long."""
        logs = abs(direction[self._density.log]).max(initial=0)
        length = min(_FAR, _FAR_LOG / logs) if logs else _FAR
        for move in (length * direction, -length * direction):
            loose = self._unbounded(move)
            if loose.any() and self._rise(move, self._slack) < math.log(length):
                raise Improper.along(self._density.names(loose))

    def _unbounded(self, move: Array) -> Array:
        """The entries that lead the move, if no bound lies ahead of any of them."""
        density = self._density
        sizes = abs(move) / np.where(self._widths > 0, self._widths, 1)
        leading = sizes > 0.01 * sizes.max()
        ahead = np.where(move > 0, density.upper, density.lower)
        return leading & np.isinf(ahead[leading]).all()


class Improper(InputError):
    @classmethod
    def along(cls, names: list[str]) -> "Improper":
        return cls(
            f"The posterior is improper: it does not fall off as {' and '.join(names)} "
            f"{'move together' if len(names) > 1 else 'moves'} far away, so the data alone do not "
            "confine it. Add a `prior`, or both a `lower` and an `upper` bound."
        )
