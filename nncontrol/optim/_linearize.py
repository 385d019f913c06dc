"""Makes an objective's local model, with each term in the form that costs least.

Terms that need no solve, as regularisers do, become sparse matrices if they are such. The others
become a dense matrix, if that is cheaper than the products that conjugate gradients would take.
"""

import math
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_matrix, vstack
from torch import Tensor

from nncontrol._core.costs import CALL, FLOP, MEMORY, SOLVE
from nncontrol._core.structure import Jacobian
from nncontrol.optim._derivatives import (
    Cut,
    Derivative,
    Hessian,
    OnceDifferentiableError,
    Operator,
    cut_at_networks,
    noise,
)
from nncontrol.optim._graph import Graph
from nncontrol.optim._model import Model
from nncontrol.optim._objective import Objective, Term
from nncontrol.optim._residuals import Residuals
from nncontrol.optim._secants import secant_rows
from nncontrol.optim._sparse_jacobian import sparse_jacobian
from nncontrol.optim._variables import Variables

# What a step takes, with no norms, with norms, and with sums of them: about so many of Newton's
# systems if they are factorised, and else so many iterations of conjugate gradients.
_EFFORT = (1.5, 80), (8, 200), (12, 1200)
# About how many products find a sparse matrix. A dense one of so many columns takes no more.
_SPARSE_PRODUCTS = 300
# A model that has no forward mode is given up to this many adjoints, unless more are asked for.
_ADJOINTS = 500
# Up to this many parameters, an exact Hessian is formed.
_FEW_EXACT = 20


class Parts(NamedTuple):
    """The sparse `rows` of some terms by their numbers, a sparse Hessian, and the other scalars.

    Terms `like_metric` curve as that does, like a stated prior or a field's L² norm. They need no
    matrix, since it preconditions them. The number −1 stands for the `scalar`.
    """

    rows: dict[int, csr_matrix]
    hessian: csr_matrix | None
    scalar: Tensor
    like_metric: Collection[int] = ()

    def stacked(self) -> csr_matrix | None:
        return vstack(list(self.rows.values()), "csr") if self.rows else None


class SparseParts:
    """Finds them. Most regularisers are linear, so it remembers the last point's matrices."""

    def __init__(self) -> None:
        self._known: dict[bytes, csr_matrix | None] = {}

    def find(self, terms: list[Term], scalars: list[Term], variables: Variables) -> Parts:
        known, self._known, probe = self._known, {}, noise(variables.size)

        def matrix(jvp: Operator, rows: int) -> csr_matrix | None:
            key = jvp(probe).numpy().tobytes()
            found = known[key] if key in known else sparse_jacobian(jvp, rows, variables.size)
            return self._known.setdefault(key, found)

        inputs = variables.tensors
        local = {k: Derivative([t.tensor], inputs) for k, t in enumerate(terms) if _is_local(t)}
        near = [term for term in scalars if _is_local(term)]
        hessian, curvature = Cut(inputs).curvature(Objective(near).value), None
        try:
            products = {k: J.vjp(J.jvp(probe)) for k, J in local.items() if terms[k].dim is None}
            products |= {-1: hessian(probe)} if hessian else {}
            alike = {k for k, product in products.items() if variables.is_metric(probe, product)}
            rows = {k: matrix(J.jvp, J.rows) for k, J in local.items() if k not in alike}
            if hessian and -1 not in alike:
                curvature = matrix(hessian, variables.size)
        except OnceDifferentiableError:
            return Parts({}, None, Objective(scalars).value)
        rest = Objective(term for term in scalars if curvature is None or not _is_local(term))
        found = {k: matrix for k, matrix in rows.items() if matrix is not None}
        return Parts(
            found, curvature, rest.value, alike if len(near) == len(scalars) else alike - {-1}
        )


def _is_local(term: Term) -> bool:
    """Whether no solve leads to it."""
    return not Graph([term.tensor], unknown=1).work


def gauss_newton_model(
    objective: Objective,
    gradient: Tensor,
    variables: Variables,
    jacobian: str,
    declared: Sequence[Jacobian],
    finder: SparseParts,
    memory: dict[str, Any],
    nearby: Model | None = None,
) -> Model:
    """H is the curvature of the plain scalar terms; the residuals' own curvature is dropped.

    The explicit rows of a ``nearby`` model stand in for this point's. The optimiser's ``memory``
    has the secants of a regularised fit.
    """
    terms, parts, size = objective.residuals(), Parts({}, None, objective.scalar), variables.size
    cut = cut_at_networks([*(term.tensor for term in terms), parts.scalar], variables, declared)
    if size > _SPARSE_PRODUCTS and cut.tangents is None:
        parts = finder.find(terms, [t for t in objective.terms if t.kind == "scalar"], variables)
    others = [k for k in range(len(terms)) if k not in parts.rows]
    others.sort(key=lambda k: k in parts.like_metric)
    outputs = [terms[k].tensor for k in others]
    effort = _EFFORT[max([(t.kind == "norm") + (t.dim is not None) for t in terms], default=0)]
    # From this many explicit terms on, conjugate gradients have next to nothing to do.
    enough = sum(k not in parts.like_metric for k in others)
    enough = enough if -1 in parts.like_metric or not parts.scalar.requires_grad else len(terms) + 1
    given: Any = jacobian, outputs, parts.scalar, enough, cut, size, effort
    count, dense = (nearby.readings, nearby.dense) if nearby else _cheapest(*given)

    rows = sum(output.numel() for output in outputs[:count])
    nearby = nearby if nearby and len(nearby.explicit) == rows else None
    explicit = nearby.explicit if nearby else None
    if count and not nearby:
        explicit = cut.jacobian(outputs[:count], math.inf if jacobian == "explicit" else _ADJOINTS)
    order = [*others[:count], *parts.rows, *others[count:]]
    listed = [terms[k] for k in order]
    if explicit is not None and len(secants := secant_rows(memory, explicit, variables.units)):
        explicit = torch.from_numpy(np.concatenate([explicit.numpy(), secants.numpy()]))
        listed.insert(count, Term("squares", secants.new_zeros(len(secants)), 0.5))
        order.insert(count, -1)
    implicit = Derivative(outputs[count:], variables.tensors) if outputs[count:] else None
    hessian = cut.curvature(parts.scalar)
    if count and not (implicit or hessian) and any(terms[k].dim is not None for k in parts.rows):
        # Kinks let single cells go far, where the readings bend. So small ones need damping too.
        variables = variables.without_fields()
    matrices = explicit, parts.stacked(), implicit, parts.hessian
    model = Model(variables, gradient, hessian, listed, *matrices, dense, nearby)
    model.order, model.readings = order, count
    model.is_factorised |= count >= enough and jacobian != "matrix_free"
    return model


def _cheapest(
    jacobian: str,
    outputs: list[Tensor],
    scalar: Tensor,
    enough: int,
    cut: Cut,
    size: int,
    effort: tuple,
) -> tuple[int, bool]:
    """How many outputs to make a matrix of, and whether to solve among the parameters.

    Otherwise a matrix's rows are eliminated in their own space, within conjugate gradients.
    """
    sizes, scalars = [y.numel() for y in outputs], [scalar] * scalar.requires_grad
    # A network's spectrum has no gap, so conjugate gradients would have to span all of it.
    most = size if cut.tangents is not None else min(size, _EFFORT[0][1])
    systems, repeats = effort[0], effort[1] / _EFFORT[0][1]

    def cost(count: int, dense: bool) -> float:
        rows, rest = sum(sizes[:count]), Derivative([*outputs[count:], *scalars], cut.inputs)
        total = 0.0
        if count and jacobian == "auto":
            total = Derivative(outputs[:count], cut.inputs).matrix_cost(size)
        if dense:
            total += 2 * size * rest.column_cost * len(scalars) + FLOP * rows * size**2
            each = CALL + FLOP * size**3 / 3
        else:
            iterations = most if scalars else min(most, sum(sizes[count:]))
            iterations = min(iterations, 2) if count >= enough else iterations
            total += 2 * iterations * repeats * rest.product_cost
            each = 8 * CALL + SOLVE * rows * size + FLOP * rows**2 * (2 * size + rows / 3)
        return total + systems * each

    if jacobian == "matrix_free":
        return 0, False
    cases = [(len(sizes), True)] * (size**2 <= MEMORY) + [(len(sizes), False)]
    if jacobian == "auto":  # Outputs of one size go together, such as those of many time levels.
        cases += [
            (k, False) for k in range(len(sizes)) if k in (0, enough) or sizes[k] != sizes[k - 1]
        ]
    return min(cases, key=lambda case: cost(*case))


def newton_model(
    objective: Objective, gradient: Tensor, variables: Variables, finder: SparseParts
) -> Model:
    """H is all of the exact Hessian except the curvature of the norms, whose kinks stay in m."""
    terms = objective.residuals("norm")
    residuals = Residuals(terms)
    slopes = residuals.weights() * residuals.values
    scalar = Objective(t for t in objective.terms if t.kind != "norm").value
    with torch.enable_grad():
        for term, span in zip(terms, residuals.spans, strict=True):
            scalar = scalar + term.tensor.reshape(-1) @ slopes[span].to(term.tensor)
    hessian = Hessian(scalar, variables.tensors)
    if variables.size <= _FEW_EXACT:
        rows = Derivative([term.tensor for term in terms], variables.tensors)
        explicit = rows.matrix(_ADJOINTS) if terms else None
        return Model(variables, gradient, hessian, terms, explicit, dense=True)
    sums = [term for term in terms if term.dim is not None]
    parts = finder.find(sums, [], variables)
    others = [t for k, t in enumerate(sums) if k not in parts.rows]
    others += [term for term in terms if term.dim is None]
    implicit = Derivative([term.tensor for term in others], variables.tensors) if others else None
    listed = [*(sums[k] for k in parts.rows), *others]
    return Model(variables, gradient, hessian, listed, None, parts.stacked(), implicit)
