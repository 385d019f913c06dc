"""Chooses each integral's quadrature rule."""

from numbers import Integral

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.checks import is_cellwise_constant
from ufl.corealg.traversal import unique_pre_traversal

from nncontrol._core.errors import InputError
from nncontrol.fem._forms import symbolic
from nncontrol.fem._forms.rules import dimension, with_rule_of_values
from nncontrol.fem._forms.symbolic import Expr
from nncontrol.fem._mesh.input import SIMPLICES
from nncontrol.fem._mesh.mesh import Mesh

_MOST_POINTS = 30_000
# On a bent curve or surface the measure is a root, which no rule integrates exactly.
_FOR_A_ROOT = 8
_KEYS = ("quadrature_degree", "quadrature_rule", "quadrature_points", "quadrature_weights")
_POLYNOMIAL = (
    *(classes.Product, classes.Sum, classes.IndexSum, classes.Grad, classes.Restricted),
    *(classes.Indexed, classes.ComponentTensor, classes.ListTensor, classes.Terminal),
)


def pin_quadrature(form: ufl.Form) -> ufl.Form:
    """Write a degree into each integral that has none.

    Left to itself, FFCx would choose again for each derivative and each part of the form, and a
    gradient would no longer be that of the discrete problem.
    """
    limits = max(integral.metadata().get(symbolic.LIMITS, 0) for integral in form.integrals())
    checked = (i.reconstruct(metadata=_settings(i, limits)) for i in form.integrals())
    alike = map(with_rule_of_values, checked)
    integrals = []
    for integral in symbolic.merge(alike):
        metadata, dim = dict(integral.metadata()), dimension(integral)
        if "quadrature_degree" not in metadata:
            extra = _degree_of_measure(integral.ufl_domain(), dim, symbolic.MOVING in metadata)
            metadata["quadrature_degree"] = _degree(integral.integrand()) + extra
        degree = metadata["quadrature_degree"]
        if degree > 200 or (degree // 2 + 1) ** dim > _MOST_POINTS:
            raise InputError(
                f"An integral has the quadrature degree {degree}, which is too high to compile. "
                "UFL's estimate can be far more than is needed: choose one, as in dx(degree=4)."
            )
        integrals.append(integral.reconstruct(metadata=metadata))
    return ufl.Form(integrals)


def economize(integral: ufl.Integral) -> ufl.Integral:
    """Lower the quadrature degree where a smaller rule is exact, so that no digit changes."""
    metadata = integral.metadata()
    if (
        metadata.get("quadrature_rule", "default") == "default"
        and integral.ufl_domain().is_piecewise_linear_simplex_domain()
        and all(map(_is_polynomial, unique_pre_traversal(integral.integrand())))
    ):
        degree = min(metadata["quadrature_degree"], _degree(integral.integrand()))
        return integral.reconstruct(metadata={**metadata, "quadrature_degree": degree})
    return integral


def _settings(integral: ufl.Integral, limits: int) -> dict:
    """The user's metadata, checked, and without what has no effect."""
    given = integral.metadata()
    if unknown := sorted(given.keys() - {*_KEYS, symbolic.LIMITS, symbolic.MOVING}):
        raise InputError(f"The measure has the unknown metadata {unknown}. The keys are {_KEYS}.")
    ours = {symbolic.LIMITS: limits, **symbolic.motion(integral)}
    kept = {key: given[key] for key in _KEYS if key in given} | ours
    degree = kept.pop("quadrature_degree", -1)
    if not isinstance(degree, Integral):
        raise InputError(f"A quadrature degree must be a whole number, not {degree!r}.")
    rule = kept.get("quadrature_rule", "default")
    if dimension(integral) == 0:  # Every rule is the value at the point.
        return {"quadrature_degree": 0} | ours
    if rule == "custom":
        points, weights = (np.asarray(kept.get(key, ()), float) for key in _KEYS[2:])
        if not weights.size or points.shape != (*weights.shape, dimension(integral)):
            raise InputError(
                f"A custom rule needs `quadrature_points` of shape (n, {dimension(integral)}) on "
                "the reference cell or facet, and `quadrature_weights` of shape (n,)."
            )
        kept |= {"quadrature_points": np.ascontiguousarray(points), "quadrature_weights": weights}
    elif kept.keys() & _KEYS[2:]:
        raise InputError('Quadrature points and weights need "quadrature_rule": "custom".')
    if degree < 0 and rule in ("vertex", "custom"):
        degree = 1
    return kept if degree < 0 else kept | {"quadrature_degree": int(degree)}


def _degree_of_measure(mesh: Mesh, dim: int, moving: bool) -> int:
    """What the Jacobian's determinant adds to the degree, on entities of dimension `dim`."""
    degree = dim * (mesh.degree - 1) if mesh.cell_name in SIMPLICES else dim * mesh.degree - 1
    if degree <= 0 or (not moving and mesh._undivided._affine):
        return 0
    return degree + (_FOR_A_ROOT if dim < mesh.gdim else 0)


def _degree(integrand: Expr) -> int:
    return int(estimate_total_polynomial_degree(integrand))


def _is_polynomial(node: Expr) -> bool:
    if isinstance(node, classes.FormArgument):
        return not node.ufl_element().is_quadrature
    if isinstance(node, classes.Division):
        return is_cellwise_constant(node.ufl_operands[1])
    if isinstance(node, classes.Power):
        exponent = node.ufl_operands[1]
        if isinstance(exponent, classes.IntValue) and int(exponent) >= 0:
            return True
    return isinstance(node, _POLYNOMIAL) or is_cellwise_constant(node)
