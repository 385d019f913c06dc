"""Makes an objective's local model, with each term in the form that costs least.

Terms that need no solve, as regularisers do, become sparse matrices if they are such. The others
become a dense matrix, if that is cheaper than the products that conjugate gradients would take.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress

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
from nncontrol.optim._model import Model
from nncontrol.optim._objective import Objective, Term
from nncontrol.optim._residuals import Residuals
from nncontrol.optim._sparse_jacobian import sparse_jacobian
from nncontrol.optim._variables import Variables

# About how many iterations conjugate gradients take in a step, on a model that is not factorised.
_ITERATIONS = 80
# How many Newton's systems a step solves, without norms and with them.
_SYSTEMS = 1.5, 8
# About how many products find a sparse matrix. A dense one of so many columns takes no more.
_SPARSE_PRODUCTS = 300
# Up to this many parameters, an exact Hessian is formed.
_FEW_EXACT = 20


class SparseParts:
    """Finds sparse matrices. Most regularisers are linear, so it remembers the last point's."""

    def __init__(self) -> None:
        self._known: dict[bytes, csr_matrix | None] = {}

    def find(
        self, objective: Objective, terms: list[Term], variables: Variables, with_hessian: bool
    ) -> tuple[dict[int, csr_matrix], csr_matrix | None, Tensor]:
        """The rows of some ``terms`` by their numbers, a Hessian, and the scalar that is left."""
        known, self._known, probe = self._known, {}, noise(variables.size)

        def matrix(jvp: Operator, rows: int) -> csr_matrix | None:
            with suppress(OnceDifferentiableError):
                key = jvp(probe).numpy().tobytes()
                found = known[key] if key in known else sparse_jacobian(jvp, rows, variables.size)
                return self._known.setdefault(key, found)
            return None

        def is_local(tensor: Tensor) -> bool:
            return tensor.requires_grad and not Derivative([tensor], variables.tensors).graph.work

        local = {k: Derivative([t.tensor], variables.tensors) for k, t in enumerate(terms)}
        local = {k: rows for k, rows in local.items() if is_local(terms[k].tensor)}
        scalars = [t for t in objective.terms if t.kind == "scalar"]
        near = [with_hessian and is_local(term.tensor) for term in scalars]
        scalar = Objective(t for t, is_near in zip(scalars, near, strict=True) if is_near).value
        hessian = Cut(variables.tensors).curvature(scalar)
        smooth = {k: rows for k, rows in local.items() if terms[k].dim is None}
        parts: list[Callable[[Tensor], Tensor]] = [hessian] if hessian else []
        parts += [lambda v, J=J: J.vjp(J.jvp(v)) for J in smooth.values()]  # type: ignore[misc]
        with suppress(OnceDifferentiableError):
            if all(variables.is_metric(probe, part(probe)) for part in parts):
                # A stated prior, or a field's L² norm, already is the preconditioner.
                local, hessian = {k: J for k, J in local.items() if k not in smooth}, None
        found = {k: matrix(J.jvp, J.rows) for k, J in local.items()}
        curvature = matrix(hessian, variables.size) if hessian else None
        if curvature is not None:
            scalars = [t for t, is_near in zip(scalars, near, strict=True) if not is_near]
        rows = {k: rows for k, rows in found.items() if rows is not None}
        return rows, curvature, Objective(scalars).value


def gauss_newton_model(
    objective: Objective,
    gradient: Tensor,
    variables: Variables,
    jacobian: str,
    declared: Sequence[Jacobian],
    parts: SparseParts,
    nearby: Model | None = None,
) -> tuple[Model, list[int]]:
    """H is the curvature of the plain scalar terms; the residuals' own curvature is dropped.

    The explicit rows of a ``nearby`` model stand in for this point's. Also returns the model's
    order of the objective's residuals.
    """
    terms, scalar, size = objective.residuals(), objective.scalar, variables.size
    cut = cut_at_networks([*(term.tensor for term in terms), scalar], variables, declared)
    sparse: dict[int, csr_matrix] = {}
    curvature = None
    if size > _SPARSE_PRODUCTS:
        sparse, curvature, scalar = parts.find(objective, terms, variables, cut.tangents is None)
    others = [k for k in range(len(terms)) if k not in sparse]
    outputs = [terms[k].tensor for k in others]
    systems = _SYSTEMS[any(term.kind == "norm" for term in terms)]
    count, dense = _cheapest(jacobian, outputs, scalar, cut, size, systems)

    rows = sum(output.numel() for output in outputs[:count])
    nearby = nearby if nearby and len(nearby.explicit) == rows else None
    explicit = nearby.explicit if nearby else None
    if count and not nearby:
        most_adjoints = math.inf if jacobian == "explicit" else 6 * _ITERATIONS
        explicit = cut.jacobian(outputs[:count], most_adjoints)
    order = [*others[:count], *sparse, *others[count:]]
    model = Model(
        variables,
        gradient,
        cut.curvature(scalar),
        [terms[k] for k in order],
        explicit,
        vstack(list(sparse.values()), "csr") if sparse else None,
        Derivative(outputs[count:], variables.tensors) if outputs[count:] else None,
        curvature,
        dense,
        nearby,
    )
    return model, order


def _cheapest(
    jacobian: str, outputs: list[Tensor], scalar: Tensor, cut: Cut, size: int, systems: float
) -> tuple[int, bool]:
    """How many of the outputs to make a matrix of, and whether to solve among the parameters.

    Otherwise a matrix's rows are eliminated in their own space, within conjugate gradients.
    """
    if jacobian == "matrix_free":
        return 0, False
    ends = [0]
    for output in outputs:
        ends.append(ends[-1] + output.numel())
    # A network's spectrum has no gap, so conjugate gradients would have to span all of it.
    most = size if cut.tangents is not None else min(size, _ITERATIONS)
    scalars = [scalar] * scalar.requires_grad
    curvature = Derivative(scalars, cut.inputs)

    def cost(count: int, dense: bool) -> float:
        rows, rest = ends[count], [*outputs[count:], *scalars]
        total = 0.0
        if count and jacobian == "auto":
            total = Derivative(outputs[:count], cut.inputs).matrix_cost(size)
        if dense:
            total += 2 * size * curvature.column_cost * len(scalars)
            return total + FLOP * size**2 * (rows + systems * size / 3) + systems * CALL
        each = FLOP * rows**2 * (2 * size + rows / 3) + SOLVE * rows * size + 8 * CALL
        iterations = most if scalars else min(most, ends[-1] - rows)
        product = Derivative(rest, cut.inputs).product_cost
        return total + systems * each + 2 * iterations * product * (systems / _SYSTEMS[0]) ** 0.5

    # Outputs of one size go together, or a norm for each time level would make many cases.
    sizes = [output.numel() for output in outputs]
    counts = [k for k in range(len(sizes)) if k == 0 or sizes[k] > sizes[k - 1]]
    cases = [(len(sizes), True)] * (size**2 <= MEMORY) + [(len(sizes), False)]
    cases += [(count, False) for count in counts if jacobian == "auto"]
    return min(cases, key=lambda case: cost(*case))


def newton_model(
    objective: Objective, gradient: Tensor, variables: Variables, parts: SparseParts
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
        explicit = rows.matrix(6 * _ITERATIONS) if terms else None
        return Model(variables, gradient, hessian, terms, explicit, dense=True)
    sums = [term for term in terms if term.dim is not None]
    sparse = parts.find(Objective(), sums, variables, False)[0]
    others = [t for k, t in enumerate(sums) if k not in sparse] + [
        t for t in terms if t.dim is None
    ]
    return Model(
        variables,
        gradient,
        hessian,
        [*(sums[k] for k in sparse), *others],
        sparse=vstack(list(sparse.values()), "csr") if sparse else None,
        implicit=Derivative([t.tensor for t in others], variables.tensors) if others else None,
    )
