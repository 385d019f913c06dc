"""Makes an objective's local model, with each term in the form that costs least.

Terms that need no solve, as regularisers do, become sparse matrices if they are such. The others
become a dense matrix, if that is cheaper than the products that conjugate gradients would take.
"""

import math
from collections.abc import Sequence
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

# About how many iterations conjugate gradients take in a step, on a model that is not factorised.
_ITERATIONS = 80
# How many Newton's systems a step solves, without norms and with them.
_SYSTEMS = 1.5, 8
# About how many products find a sparse matrix. A dense one of so many columns takes no more.
_SPARSE_PRODUCTS = 300
# A model that has no forward mode is given up to this many adjoints, unless more are asked for.
_ADJOINTS = 500
# Up to this many parameters, an exact Hessian is formed.
_FEW_EXACT = 20


class Parts(NamedTuple):
    """The sparse `rows` of some terms by their numbers, a sparse Hessian, and the other scalars.

    With `like_metric`, all else that needs no solve curves like the metric, as a stated prior does.
    """

    rows: dict[int, csr_matrix]
    hessian: csr_matrix | None
    scalar: Tensor
    like_metric: bool = False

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
        smooth = {k: local[k] for k in local if terms[k].dim is None}
        hessian = Cut(inputs).curvature(Objective(filter(_is_local, scalars)).value)
        try:
            products = [J.vjp(J.jvp(probe)) for J in smooth.values()]
            products += [hessian(probe)] if hessian else []
            like_metric = all(variables.is_metric(probe, product) for product in products)
            rows = {
                k: matrix(J.jvp, J.rows)
                for k, J in local.items()
                if not (like_metric and k in smooth)
            }
            curvature = matrix(hessian, variables.size) if hessian and not like_metric else None
        except OnceDifferentiableError:
            return Parts({}, None, Objective(scalars).value)
        rest = Objective(term for term in scalars if curvature is None or not _is_local(term))
        found = {k: matrix for k, matrix in rows.items() if matrix is not None}
        return Parts(found, curvature, rest.value, like_metric and found.keys() == rows.keys())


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
    if parts.like_metric:
        others.sort(key=lambda k: _is_local(terms[k]))
    outputs = [terms[k].tensor for k in others]
    systems = _SYSTEMS[any(term.kind == "norm" for term in terms)]
    count, dense, like_metric = _cheapest(jacobian, outputs, parts, cut, size, systems)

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
    given = listed, explicit, parts.stacked(), implicit, parts.hessian
    model = Model(variables, gradient, hessian, *given, dense, nearby)
    model.order, model.readings = order, count
    model.is_factorised |= like_metric
    return model


def _cheapest(
    jacobian: str, outputs: list[Tensor], parts: Parts, cut: Cut, size: int, systems: float
) -> tuple[int, bool, bool]:
    """How many outputs to make a matrix of, and whether to solve among the parameters.

    Otherwise a matrix's rows are eliminated in their own space, within conjugate gradients. The
    last result says whether the rest is `like_metric`, so that those have next to nothing to do.
    """
    sizes, scalars = [y.numel() for y in outputs], [parts.scalar] * parts.scalar.requires_grad
    # A network's spectrum has no gap, so conjugate gradients would have to span all of it.
    most = size if cut.tangents is not None else min(size, _ITERATIONS)

    def cost(count: int, dense: bool) -> tuple[float, int, bool, bool]:
        rows, rest = sum(sizes[:count]), Derivative([*outputs[count:], *scalars], cut.inputs)
        like_metric, total = parts.like_metric and not rest.graph.work, 0.0
        if count and jacobian == "auto":
            total = Derivative(outputs[:count], cut.inputs).matrix_cost(size)
        if dense:
            total += 2 * size * rest.column_cost * len(scalars) + FLOP * rows * size**2
            each = CALL + FLOP * size**3 / 3
        else:
            iterations = 2 if like_metric else most if scalars else min(most, sum(sizes[count:]))
            total += 2 * iterations * rest.product_cost * (systems / _SYSTEMS[0]) ** 0.5
            each = 8 * CALL + SOLVE * rows * size + FLOP * rows**2 * (2 * size + rows / 3)
        return total + systems * each, count, dense, like_metric

    if jacobian == "matrix_free":
        return 0, False, False
    cases = [(len(sizes), True)] * (size**2 <= MEMORY) + [(len(sizes), False)]
    if jacobian == "auto":  # Outputs of one size go together, such as those of many time levels.
        cases += [(k, False) for k in range(len(sizes)) if k == 0 or sizes[k] != sizes[k - 1]]
    return min(cost(*case) for case in cases)[1:]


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
