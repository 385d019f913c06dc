"""The Matérn prior, as the solution of (κ² − Δ) z = white noise (Lindgren, Rue and Lindström).

In coordinates in which the correlation length is one, z has the covariance A⁻¹ D A⁻¹, where
A = K + κ² D, K is the stiffness matrix and D a diagonal mass matrix. Two things are added.

- A field that ends at the boundary is too smooth and too large there. So the boundary gets one
  layer of infinite elements, in which the field decays exponentially and the noise goes on. In 1D
  that is exact.
- Each value is divided by its exact standard deviation, so that it has `sigma` on any mesh.
"""

from __future__ import annotations

import copy
import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.sparse import block_diag, diags

from nncontrol._core.errors import InputError, UnsupportedError
from nncontrol._core.parts import to_parts
from nncontrol._core.space import real_space
from nncontrol.priors._base import Prior, Root, checked
from nncontrol.priors._diagonal import variances
from nncontrol.sparse import PatternSolver


class _Equation(NamedTuple):
    """A z = √D times standard normal numbers, for each column of `dofs`."""

    dofs: np.ndarray
    matrix: Any
    noise: np.ndarray


class Matern(Prior):
    """A Gaussian random field whose values are alike over a distance. Its shape is (space.dim,).

    Its smoothness is ν = 2 − d/2 in d dimensions. The components of a vector are independent, and
    so are the parts of a complex value, of which each has `sigma`, or its part of a complex one.

    Args:
        space: A `fem.FunctionSpace` of continuous Lagrange elements, or a sub-space.
        sigma: The standard deviation at a point.
        length: The distance at which the correlation has fallen to 0.14, or one for each axis.
        mean: Like `sigma`, a number, one for each component, DoF values or a function of points.
        axes: A row with the direction of each length, if those are not x, y and z.

    Examples:
        >>> V = fem.FunctionSpace(fem.Mesh.interval(0, 1, 20), ("Lagrange", 1))
        >>> priors.Matern(V, sigma=2.0, length=0.3).sample(5, seed=0).shape
        torch.Size([5, 21])
    """

    def __init__(
        self, space: Any, sigma: Any, length: Any, mean: Any = 0.0, *, axes: Any = None
    ) -> None:
        self.space = space.collapse() if hasattr(space, "root") else space
        if not hasattr(self.space, "cell_dofs"):
            raise UnsupportedError(
                f"A Matérn prior needs a `fem.FunctionSpace`, not a {type(space).__name__}. "
                "For values at bare points, use `priors.Gaussian` with a `covariance`."
            )
        self._real, kind = real_space(self.space), self.space.complex
        self._transform = _transform(length, axes, self.space.mesh.gdim)
        self._equations = self._assemble(None)
        self._dofs = np.arange(self._real.dim)  # Those that are unknown.
        self._sigma = to_parts(checked(self._field(sigma, "sigma"), "sigma", True, kind)).numpy()
        self.mean = checked(self._field(mean, "mean"), "mean", complex=kind)

    def for_control(self, like: torch.Tensor, support: Any) -> Prior:
        """On facets, a field of their own. Beside DoFs that are fixed, it is tied to its mean."""
        if support is None:
            raise InputError("A Matérn prior is for a `FieldControl`. Here, use `priors.Gaussian`.")
        if support.times is not None:
            raise UnsupportedError(
                "A Matérn prior has no correlation in time, so its control cannot have `times`. "
                "Use `priors.Gaussian`, or a `regularization` of your own."
            )
        if not (hasattr(support.space, "cell_dofs") and support.space == self.space):
            raise InputError("The prior must be on the same function space as its control.")
        if support.dofs is None:
            return self
        other = copy.copy(self)
        for name in ("_square_root", "_inverses"):
            vars(other).pop(name, None)
        other._dofs = support.dofs.numpy()
        other.mean = support.joined(to_parts(self.mean)[support.dofs])
        if support.where is not None:
            other._equations = self._assemble(support.where)
            covered = np.concatenate([equation.dofs.ravel() for equation in other._equations])
            if not np.isin(other._dofs, covered).all():
                raise InputError("A Matérn prior needs whole facets, and some DoFs lie on none.")
        return other

    def _field(self, given: Any, name: str) -> Any:
        if not callable(given):
            given = checked(given, name, complex=self.space.complex).numpy()
        return given if np.shape(given) == (self.space.dim,) else self.space.interpolate(given)

    def _assemble(self, where: Any) -> list[_Equation]:
        from nncontrol.fem import laplacians

        equations = []
        for dofs, d, inside, rim in laplacians(self.space, where, self._transform):
            kappa = math.sqrt(8 * (2 - d / 2))
            extent = np.linalg.norm(np.ptp(self._points(dofs), axis=0))
            # Around a small domain the field spreads out, and so decays sooner. The numbers fit
            # the exact correlations in squares, strips and cubes, for lengths up to 20 sides.
            decay = math.hypot(kappa, 2 * (d - 1) / extent) if d > 1 else kappa
            leak = kappa**2 * inside.sizes + kappa**0.75 * decay**0.25 * rim.sizes
            matrix = (inside.stiffness + rim.stiffness / (2 * decay) + diags(leak)).tocsr()
            if leak.sum() < 1e-12 * matrix.diagonal().sum():
                raise InputError(
                    f"The prior's `length` is {1 / extent:.2g} times the size of the mesh, so "
                    "rounding hides all variation. Give it in the mesh's units."
                )
            if d and (spacing := np.median(inside.sizes) ** (1 / d)) > 1:
                raise InputError(
                    f"The nodes are {spacing:.2g} times the prior's `length` apart, so the mesh "
                    "cannot hold such a field. Refine it, check the length's unit, or use "
                    "`priors.Gaussian` for independent values."
                )
            equations.append(_Equation(dofs, matrix, inside.sizes + rim.sizes / (2 * decay)))
        return equations

    def _points(self, dofs: np.ndarray) -> np.ndarray:
        return self._real.dof_coordinates[dofs[:, 0]] @ self._transform

    @cached_property
    def _square_root(self) -> Root:  # type: ignore[override]
        blocks, parts = [], []
        for dofs, matrix, noise in self._equations:
            points = self._points(dofs)
            whole = variances(matrix, noise, points)
            for column in dofs.T:
                if not (free := np.isin(column, self._dofs)).any():
                    continue
                blocks.append(matrix if free.all() else matrix[free][:, free])
                left = whole if free.all() else variances(blocks[-1], noise[free], points[free])
                scale = self._sigma[column[free]] / np.sqrt(whole[free])
                parts.append([column[free], np.sqrt(noise[free]), scale, scale * np.sqrt(left)])
        numbers, *vectors = map(np.concatenate, zip(*parts, strict=True))
        order = numbers.argsort()
        matrix = block_diag(blocks, "csr")[order][:, order].sorted_indices()
        factors = PatternSolver(matrix.indptr, matrix.indices).factorize(matrix.data)
        return Root(matrix, factors, *(vector[order] for vector in vectors))


def _transform(length: Any, axes: Any, dimension: int) -> np.ndarray:
    """The matrix that takes rows of points to coordinates in which every length is one."""
    lengths = checked(length, "length", positive=True).numpy()
    if lengths.shape not in ((), (1,), (dimension,)):
        raise InputError(
            f"A prior's `length` must be a number, or {dimension} of them, one for each axis; "
            f"but it has shape {lengths.shape}."
        )
    directions = np.eye(dimension) if axes is None else checked(axes, "axes").numpy()
    if directions.shape == (dimension, dimension) and directions.any(axis=1).all():
        directions = directions / np.linalg.norm(directions, axis=1, keepdims=True)
        if np.allclose(directions @ directions.T, np.eye(dimension), atol=1e-2):
            return directions.T / lengths
    raise InputError(
        f"A prior's `axes` must be {dimension} directions at right angles to each other, as the "
        f"rows of a matrix, not {directions.tolist()}."
    )
