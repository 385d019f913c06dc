"""What Gauss-Newton makes of an objective: the residuals' Jacobian, and the scalars' curvature."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from nncontrol._core.structure import Jacobian
from nncontrol.optim._derivatives import Derivative, Hessian, Operator, noise
from nncontrol.optim._objective import Objective
from nncontrol.optim._variables import Variables

# Up to this many parameters or readings, one multi-column solve beats conjugate gradients.
FEW = 500
MOST_NUMBERS = 2**25


class Cut(NamedTuple):
    """Inputs that stand in for the parameters: the networks' outputs, and the other tensors."""

    inputs: list[Tensor]
    tangents: Tensor  # (parameters, size of the inputs): their derivative in the parameters


def cut_at_networks(
    outputs: Sequence[Tensor], variables: Variables, declared: Sequence[Jacobian]
) -> Cut | None:
    """Split the derivative of ``outputs`` at the ``declared`` Jacobians, if they account for it."""
    covered = {p for jacobian in declared for p in jacobian.parameters}
    others = [p for p in variables.tensors if p not in covered]
    inputs = [*(jacobian.output for jacobian in declared), *others]
    widths = [source.numel() for source in inputs]
    if covered.isdisjoint(variables.tensors) or variables.size * sum(widths) > MOST_NUMBERS:
        return None
    tangents = torch.zeros(variables.size, sum(widths), dtype=torch.float64)
    blocks = tangents.split(widths, dim=1)
    for jacobian, block in zip(declared, blocks, strict=False):
        jacobian.add_to({p: block[variables.span_of(p)] for p in variables.tensors})
    for p, block in zip(others, blocks[len(declared) :], strict=True):
        block[variables.span_of(p)].diagonal().fill_(1)

    # The objective may also use the weights themselves, or a network may couple its points.
    derivative = Derivative(outputs, [*variables.tensors, *inputs])
    exact, rest = derivative.vjp(noise(derivative.rows)).split([variables.size, sum(widths)])
    agrees = (tangents @ rest - exact).norm() <= variables.epsilon**0.6 * exact.norm()
    return Cut(inputs, tangents) if agrees else None


def jacobian_matrix(
    outputs: Sequence[Tensor], variables: Variables, cut: Cut | None = None, most_rows: float = FEW
) -> Tensor:
    """``(rows, parameters)``, by whichever of forward and reverse mode needs fewer directions."""
    inputs, tangents = cut or (variables.tensors, None)
    return Derivative(outputs, inputs).matrix(most_rows, tangents)


def scalar_curvature(
    objective: Objective, variables: Variables, cut: Cut | None = None
) -> Operator | None:
    """The Gauss-Newton `Hessian` of the plain scalar terms; None if they are constant."""
    if not (scalar := objective.scalar).requires_grad:
        return None
    hessian = Hessian(scalar, variables.tensors if cut is None else cut.inputs, gauss_newton=True)
    return hessian if cut is None else lambda v: hessian(v @ cut.tangents) @ cut.tangents.T
