"""A dual norm of a layer's residuals."""

import copy
from typing import Any

import numpy as np
import torch
from scipy.sparse import csr_matrix
from torch import Tensor

from nncontrol._core.errors import InputError
from nncontrol._core.parts import on_parts, to_parts
from nncontrol._core.product import SparseProduct
from nncontrol.fem._forms.laws.weights import Weights
from nncontrol.fem._layers.inputs import as_input
from nncontrol.fem._layers.layer import PDELayer
from nncontrol.fem._layers.module import refuse_ranks
from nncontrol.fem._mesh.describe import measures
from nncontrol.fem._solve.equation import Equation


class ResidualNorm(torch.nn.Module):
    """A dual norm of what `layer.residual_at` gives, which does not depend on the mesh.

    It is the root mean square, over the domain, of the correction J⁻¹ R. The matrix J = ∂R/∂u is
    factorised once, at the solution for some typical inputs. So the norm has the units of the
    state. For a linear PDE at those inputs it is the state's error, and near them an estimate.

    Args:
        layer: a `PDELayer`.
        values, named: the typical inputs, such as a prior's mean, as for a call with no batch.

    Examples:
        >>> V = fem.FunctionSpace(fem.Mesh.interval(0, 1, 8), ("Lagrange", 1))
        >>> u, v, f = fem.Function(V), ufl.TestFunction(V), fem.Constant(V.mesh, name="f")
        >>> ends = fem.DirichletBC(V, 0, "boundary")
        >>> layer = fem.PDELayer((u.dx(0) * v.dx(0) - f * v) * ufl.dx, u, [f], [ends])
        >>> norm = fem.ResidualNorm(layer, f=1.0)
        >>> norm(layer.residual_at(layer(f=4.0) + 0.25, f=4.0))
        tensor(0.2500, dtype=torch.float64)
    """

    def __init__(self, layer: PDELayer, /, *values: Any, **named: Any) -> None:
        super().__init__()
        if not isinstance(layer, PDELayer):
            raise InputError(f"A ResidualNorm takes a PDELayer, not a {type(layer).__name__}.")
        refuse_ranks("A ResidualNorm")
        call, *tensors = layer._run("_call", values, named, shape=layer._shape)
        if call.batch > 1:
            raise InputError("A ResidualNorm takes one set of typical inputs, not a batch.")
        (z,), self._u = call.at(tensors).z, layer.u
        with call.holding(Weights.as_called):
            self._inverse = _Inverse(layer._equation, z)
        mass = layer.space.mass_matrix() / measures(layer.space.mesh).sum()
        self._mass = on_parts(mass) if layer.space.complex else mass

    def forward(self, residuals: Any) -> Tensor:
        """(...) for (..., space.dim) residuals."""
        residuals, dim = as_input(residuals, self._u), self._u.space.dim
        if residuals.shape[-1:] != (dim,):
            raise InputError(f"Residuals must be (..., {dim}), not {tuple(residuals.shape)}.")
        c = SparseProduct.apply(to_parts(residuals), self._inverse, self._inverse.T)
        square = (c * SparseProduct.apply(c, self._mass, self._mass)).sum(-1)
        return (square + (square == 0)).sqrt() * (square != 0)  # At zero, the slope is zero.


class _Inverse:
    """Of the Jacobian at `z`, with the identity in the fixed rows. `T` is its transpose."""

    def __init__(self, equation: Equation, z: np.ndarray) -> None:
        whole = equation.form.matrix(equation.unknown, None)
        self.shape, self._free = whole.shape, equation.free
        self._fixed = equation.fixed_in_z - equation.state.start
        matrix = csr_matrix((whole.values(z), whole.indices, whole.indptr), whole.shape)
        self._coupling, self._factors = matrix[self._free][:, self._fixed], equation.factors_at(z)
        self._transposed = False

    @property
    def T(self) -> "_Inverse":
        other = copy.copy(self)
        other._transposed = not self._transposed
        return other

    def __matmul__(self, columns: np.ndarray) -> np.ndarray:
        x, free, fixed = columns.copy(), self._free, self._fixed
        if self._transposed:
            x[free] = self._factors.solve(x[free], True)
            x[fixed] -= self._coupling.T @ x[free]
        else:
            x[free] = self._factors.solve(x[free] - self._coupling @ x[fixed])
        return x
