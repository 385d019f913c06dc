"""Where a goal's error comes from: a coarse state's residual, weighted by a finer adjoint."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from nncontrol._core.parts import to_parts
from nncontrol._core.transfer import Solve
from nncontrol.fem._forms.laws.weights import Weights
from nncontrol.fem._mesh.geometry import cell_centres
from nncontrol.fem._mesh.locate import locate
from nncontrol.fem._spaces.parts import parts_of


@torch.no_grad()
def weighted_residuals(space: Any, state: Tensor, fine: Solve, gradient: Tensor) -> np.ndarray:
    """For each cell of `space`, the sizes of the terms of `gradient` · (fine state − `state`).

    The fine space is of a higher degree or on a refined mesh. A term is a DoF's residual times its
    adjoint, less the part of that which the coarse space holds and its solution has dealt with.
    """
    layer, rich = fine.layer, fine.layer.space
    up, down = rich.transfer_matrix(space), space.transfer_matrix(rich)

    def columns(x: Tensor) -> np.ndarray:
        return x.numpy(force=True).reshape(-1, x.shape[-1]).T

    lifted = torch.from_numpy((up @ columns(state)).T).reshape(fine.state.shape)
    residual = columns(layer.residual_at(lifted, *fine.values, **fine.named))
    adjoint, reaction = map(columns, _adjoint(fine, gradient))
    smooth = down @ adjoint
    weights = np.where(reaction != 0, -reaction, adjoint - up @ smooth)
    # This vanishes, unless the two differ in their quadrature, their data or their stabilisation.
    inconsistency = up.conj().T @ np.where(reaction != 0, 0, residual)
    found = _by_cell(rich, residual, weights)
    if rich.mesh is not space.mesh:
        rows, parents, _ = locate(space.mesh, cell_centres(rich.mesh))
        found = np.bincount(parents, found[rows], len(space.mesh.cells))
    return found + _by_cell(space, inconsistency, smooth)


def _adjoint(solve: Solve, gradient: Tensor) -> tuple[Tensor, Tensor]:
    """Zero where a Dirichlet condition holds; and the goal's slope by the values there."""
    layer = solve.layer
    call, *tensors = layer._run("_call", solve.values, solve.named, shape=layer._shape)
    call.differentiable = True  # So that it keeps its factors.
    solution, equation = call.at(tensors), layer._equation
    slope = to_parts(gradient).numpy(force=True).reshape(call.batch, parts_of(layer.space).dim, 1)
    with call.holding(Weights.as_called):
        adjoint, u = solution.adjoint(slope), equation.unknown
        reaction = slope + equation.form.vjp(solution.z, adjoint, [u])[u]
    reaction[:, equation.free] = 0
    own, other = (torch.from_numpy(x[..., 0]).view(gradient.dtype) for x in (adjoint, reaction))
    return own, other


def _by_cell(space: Any, residual: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each DoF's term, summed over the batch, is shared among its cells."""
    terms, dofs = abs((residual * weights.conj()).real.sum(axis=1)), space.cell_dofs
    return (terms / np.bincount(dofs.ravel(), minlength=space.dim).clip(1))[dofs].sum(axis=1)
