"""Chooses each integral's quadrature rule, and handles the values at its points."""

from numbers import Integral

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.checks import is_cellwise_constant
from ufl.corealg.traversal import unique_pre_traversal

from nncontrol._core.errors import InputError, UnsupportedError
from nncontrol.fem._forms import symbolic
from nncontrol.fem._forms.symbolic import LIMITS, MOVING, OF_ROOTS, Expr
from nncontrol.fem._forms.variables import describe
from nncontrol.fem._mesh.geometry import make_rule
from nncontrol.fem._mesh.input import SIMPLICES
from nncontrol.fem._mesh.mesh import Mesh
from nncontrol.fem._spaces.quadrature import rule_of

_MOST_POINTS = 30_000
# On a bent curve or surface the measure is a root, which no rule integrates exactly.
_FOR_A_ROOT = 8
_KEYS = ("quadrature_degree", "quadrature_rule", "quadrature_points", "quadrature_weights")
_POLYNOMIAL = (
    *(classes.Product, classes.Sum, classes.IndexSum, classes.Grad, classes.Restricted),
    *(classes.Indexed, classes.ComponentTensor, classes.ListTensor, classes.Terminal),
)


def pin_quadrature(form: ufl.Form, written: ufl.Form | None = None) -> ufl.Form:
    """Write a degree into each integral that has none.

    Left to itself, FFCx would choose again for each derivative and each part of the form, and a
    gradient would no longer be that of the discrete problem. A complex form's degrees are those of
    the form as it was `written`, since the formulas for the parts would be given far higher ones.
    """
    limits = max(integral.metadata().get(LIMITS, 0) for integral in form.integrals())
    checked = (i.reconstruct(metadata=_settings(i, limits)) for i in form.integrals())
    integrals = []
    for integral in symbolic.merge(map(_with_rule_of_values, checked)):
        metadata, dim = dict(integral.metadata()), _dimension(integral)
        if "quadrature_degree" not in metadata:
            extra = _degree_of_measure(integral.ufl_domain(), dim, MOVING in metadata)
            terms = [i for i in written.integrals() if _joins(i, integral)] if written else []
            degrees = (_degree(i.integrand()) for i in terms or [integral])
            metadata["quadrature_degree"] = max(degrees) + extra
        degree = metadata["quadrature_degree"]
        if degree > 200 or (degree // 2 + 1) ** dim > _MOST_POINTS:
            raise InputError(
                f"An integral has the quadrature degree {degree}, which is too high to compile. "
                "UFL's estimate can be far more than is needed: choose one, as in dx(degree=4)."
            )
        integrals.append(integral.reconstruct(metadata=metadata))
    return ufl.Form(integrals)


def _joins(term: ufl.Integral, integral: ufl.Integral) -> bool:
    """Whether it is over the same region, and has no rule of its own."""
    one, other = ((i.integral_type(), i.subdomain_id()) for i in (term, integral))
    chosen = term.metadata().get("quadrature_degree", -1) >= 0 or on_points(term.integrand())
    return one == other and not chosen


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


def _dimension(integral: ufl.Integral) -> int:
    return integral.ufl_domain().tdim - (integral.integral_type() != "cell")


def points_of(integral: ufl.Integral) -> tuple[np.ndarray, np.ndarray]:
    """The points and the weights of an integral whose rule is settled."""
    metadata, cell = integral.metadata(), integral.ufl_domain().cell_name
    scheme = metadata.get("quadrature_rule", "default")
    if scheme == "custom":
        return metadata["quadrature_points"], metadata["quadrature_weights"]
    return make_rule(cell, _dimension(integral), metadata["quadrature_degree"], scheme)


def custom(points: np.ndarray, weights: np.ndarray) -> dict:
    if not points.size:  # The facets of an interval need no rule.
        return {"quadrature_degree": 0}
    rule = {"quadrature_points": points, "quadrature_weights": weights}
    return {"quadrature_degree": 1, "quadrature_rule": "custom", **rule}


def as_point_values(integral: ufl.Integral, points: np.ndarray) -> ufl.Form:
    """From ∫ x·v, with a test function at these points, to the vector of the values of x there."""
    mesh, kind = integral.ufl_domain(), integral.integral_type()
    # What UFL multiplies an integrand by, besides the weights.
    scale = abs(classes.JacobianDeterminant(mesh))
    if kind != "cell":
        scale = classes.FacetJacobianDeterminant(mesh) if mesh.tdim > 1 else ufl.as_ufl(1.0)
    integrand = integral.integrand() / symbolic.restricted(scale, kind)
    metadata = integral.metadata() | custom(points, np.ones(len(points)))
    return symbolic.expand(ufl.Form([integral.reconstruct(integrand=integrand, metadata=metadata)]))


def _with_rule_of_values(integral: ufl.Integral) -> ufl.Integral:
    """Gives an integral that reads a Quadrature space the rule of that, and refuses any other."""
    if not (given := on_points(integral.integrand())):
        return integral
    first, metadata = given[0], integral.metadata()
    rule = rule_of(first)
    assert rule is not None
    if integral.integral_type() != "cell":
        raise UnsupportedError(
            f"The {describe(first)} has values at quadrature points inside the cells, so it cannot "
            "stand in ds or dS. Use its cell_avg there. For a reaction force, use the residual."
        )
    for gradient in symbolic.find(integral.integrand(), classes.Grad):
        for symbol in on_points(gradient):
            raise UnsupportedError(
                f"The {describe(symbol)} has values at quadrature points only, and so no gradient."
            )
    for other in given:
        if rule_of(other) != rule:
            raise InputError(
                f"The {describe(first)} and the {describe(other)} meet in one expression, but are "
                "on different quadrature points. Give their spaces the same degree."
            )
    points, weights = map(np.array, rule)
    if "quadrature_degree" in metadata:
        own, weights = points_of(integral)
        if own.shape != points.shape or not np.allclose(own, points, 0, 1e-14):
            raise InputError(
                f"The {describe(first)} has values at {len(points)} point(s) of each cell, but "
                f"stands in an integral whose rule has {len(own)} other point(s). Give `dx` the "
                "degree of its space, or none."
            )
    # The norm of a stress is zero before the first load, and a return mapping divides by it.
    limits = {LIMITS: max(metadata.get(LIMITS, 0), OF_ROOTS)}
    return integral.reconstruct(metadata=metadata | custom(points, weights) | limits)


def on_points(expression: Expr) -> list[Expr]:
    """Its functions on Quadrature spaces, but for those in an average, which has its own rule."""
    found = []

    def visit(node: Expr) -> Expr | None:
        if isinstance(node, classes.FormArgument) and rule_of(node):
            found.append(node)
        return node if isinstance(node, classes.CellAvg) else None

    symbolic.replace(expression, visit)
    return found


def _settings(integral: ufl.Integral, limits: int) -> dict:
    """The user's metadata, checked, and without what has no effect."""
    given = integral.metadata()
    if unknown := sorted(given.keys() - {*_KEYS, LIMITS, MOVING}):
        raise InputError(f"The measure has the unknown metadata {unknown}. The keys are {_KEYS}.")
    ours = {LIMITS: limits, **symbolic.motion(integral)}
    kept = {key: given[key] for key in _KEYS if key in given} | ours
    degree = kept.pop("quadrature_degree", -1)
    if not isinstance(degree, Integral):
        raise InputError(f"A quadrature degree must be a whole number, not {degree!r}.")
    rule = kept.get("quadrature_rule", "default")
    if _dimension(integral) == 0:  # Every rule is the value at the point.
        return {"quadrature_degree": 0} | ours
    if rule == "custom":
        points, weights = (np.asarray(kept.get(key, ()), float) for key in _KEYS[2:])
        if not weights.size or points.shape != (*weights.shape, _dimension(integral)):
            raise InputError(
                f"A custom rule needs `quadrature_points` of shape (n, {_dimension(integral)}) on "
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
