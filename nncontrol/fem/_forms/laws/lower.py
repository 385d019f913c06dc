"""Replaces each law by `Computed` values at the quadrature points of its integral."""

import functools
import math
from collections import defaultdict

import ufl
from ufl import classes
from ufl.checks import is_cellwise_constant

from nncontrol.fem._forms import symbolic
from nncontrol.fem._forms.computed import Application, Computed, EntitySpace
from nncontrol.fem._forms.laws.expression import Key, Law
from nncontrol.fem._forms.laws.weights import Weights
from nncontrol.fem._forms.lower import with_sides_inside
from nncontrol.fem._forms.regions import Regions
from nncontrol.fem._forms.rules import as_point_values, custom, points_of
from nncontrol.fem._forms.symbolic import LIMITS, OF_ROOTS, Expr


def lower_laws(form: ufl.Form, regions: Regions) -> ufl.Form:
    """Takes a prepared form, or a derivative of one."""
    if not symbolic.find(form, Law):
        return form
    integrals = symbolic.merge(form.integrals())
    return ufl.Form([_lowered(i, regions) if _laws(i.integrand()) else i for i in integrals])


def _laws(expression: Expr) -> list[Law]:
    return symbolic.find(expression, Law)


def _lowered(integral: ufl.Integral, regions: Regions) -> ufl.Integral:
    kind, mesh = integral.integral_type(), integral.ufl_domain()
    integrand, (points, weights) = with_sides_inside(integral.integrand()), points_of(integral)
    entities = len(regions[mesh, kind, integral.subdomain_id()].cells)

    def sided(symbol: Expr) -> Expr:
        return symbol("+") if kind == "interior_facet" else symbol

    # A law and its derivatives come from one pass through the module.
    orders = defaultdict(set)
    for law in _laws(integrand):
        orders[law.key.derivative(0), law.x].add(law.key.order)

    @functools.cache
    def applied(key: Key, given: Expr) -> dict[int, Expr]:
        x = visit(given)
        if isinstance(x, classes.Zero):  # A kernel must write them, so UFL may not see the zeros.
            first = classes.SpatialCoordinate(mesh)[0]
            x = ufl.as_vector([ufl.conditional(first < first, 1.0, 0.0)] * len(x))
        where = points[:1] if _is_uniform(x, integral) else points
        space = EntitySpace(mesh, entities, len(where), len(x))
        metadata = {LIMITS: OF_ROOTS} | symbolic.motion(integral)
        tested = ufl.dot(x, sided(ufl.TestFunction(space)))
        definition = integral.reconstruct(integrand=tested, metadata=metadata)
        operands = Computed(space, as_point_values(definition, where))

        shapes = {order: key.shape + x.ufl_shape * order for order in sorted(orders[key, given])}
        space = EntitySpace(mesh, entities, len(where), sum(map(math.prod, shapes.values())))
        application = Application(key, list(shapes), operands, Weights(key.module))
        values = iter(sided(Computed(space, application)))
        return {
            order: symbolic.reshape([next(values) for _ in range(math.prod(shape))], shape)
            for order, shape in shapes.items()
        }

    @functools.cache
    def visit(node: Expr) -> Expr:
        if isinstance(node, Law):
            return applied(node.key.derivative(0), node.x)[node.key.order]
        return symbolic.with_operands(node, map(visit, node.ufl_operands))

    metadata = {**integral.metadata(), **custom(points, weights)}
    return integral.reconstruct(integrand=visit(integrand), metadata=metadata)


def _is_uniform(x: Expr, integral: ufl.Integral) -> bool:
    """Whether `x` is the same at all points of a cell, as the strain of linear elements is."""
    straight = integral.ufl_domain().is_piecewise_linear_simplex_domain()

    @functools.cache
    def uniform(node: Expr) -> bool:
        if isinstance(node, classes.Grad) and isinstance(node.ufl_operands[0], ufl.Coefficient):
            return straight and node.ufl_operands[0].ufl_element().embedded_superdegree <= 1
        if node._ufl_is_terminal_:
            return is_cellwise_constant(node)
        return all(map(uniform, node.ufl_operands))

    return uniform(x)
