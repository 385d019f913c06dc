"""Replaces what FFCx cannot compile by intermediates, which are computed beforehand.

An average, or the size of a cell that is no simplex, is an integral over one cell or facet. A law
has values at the quadrature points of its integral.
"""

import functools
import math
from collections import defaultdict

import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.checks import is_cellwise_constant

from nncontrol._core.errors import InputError
from nncontrol.fem._forms import symbolic
from nncontrol.fem._forms.geometry import CELL_LENGTHS, FACET_LENGTHS, chord
from nncontrol.fem._forms.intermediates import Application, EntitySpace, Intermediate
from nncontrol.fem._forms.laws.expression import Key, Law
from nncontrol.fem._forms.laws.weights import Weights
from nncontrol.fem._forms.quadrature import as_point_values, custom, pin_quadrature, points_of
from nncontrol.fem._forms.regions import Regions, find_region
from nncontrol.fem._forms.symbolic import LIMITS, OF_ROOTS, Expr, restricted
from nncontrol.fem._spaces.space import FunctionSpace
from nncontrol.fem._spaces.ufl_adapter import with_operands

_AVERAGES = (classes.CellAvg, classes.FacetAvg)


class LowerAverages:
    """Takes an expanded form whose quadrature is pinned. Equal averages share an intermediate."""

    def __init__(self) -> None:
        self._made: dict[tuple, Expr] = {}

    def __call__(self, form: ufl.Form) -> ufl.Form:
        return ufl.Form([new for integral in form.integrals() for new in self._integral(integral)])

    def _integral(self, integral: ufl.Integral) -> list[ufl.Integral]:
        integrand = integral.integrand()
        whole = (classes.FacetArea, *(FACET_LENGTHS if symbolic.motion(integral) else ()))
        if symbolic.find(integrand, (classes.FacetAvg, *whole)):
            integrand = _with_sides_inside(integrand, *whole)
        averages = symbolic.find(integrand, _AVERAGES)
        if tested := [node for node in averages if symbolic.find(node, classes.Argument)]:
            return list(self(self._transposed(integral, integrand, tested[-1])).integrals())
        return [integral.reconstruct(integrand=self._replaced(integrand, integral))]

    def _replaced(self, expression: Expr, integral: ufl.Integral) -> Expr:
        straight = integral.ufl_domain().is_piecewise_linear_simplex_domain()

        def rule(node: Expr) -> Expr | None:
            if isinstance(node, _AVERAGES):
                entries, restore = symbolic.flatten(node.ufl_operands[0])
                over = _Entities(integral, node)
                return restore(self._sums(entries, over) / symbolic.replace(over.size, rule))
            if isinstance(node, classes.CellVolume | classes.FacetArea) and not straight:
                return self._sums(ufl.as_vector([1.0]), _Entities(integral, node))[0]
            if isinstance(node, classes.FacetArea):
                return restricted(node, integral.integral_type())
            if isinstance(node, CELL_LENGTHS + FACET_LENGTHS) and symbolic.motion(integral):
                return self._length(node, _Entities(integral, node))
            return None

        return symbolic.replace(expression, rule)

    def _sums(self, vector: Expr, over: "_Entities") -> Expr:
        """The integral of `vector` over each cell or facet."""
        key = (vector, over.kind, over.tag)
        if key not in self._made:
            space = over.space(len(vector))
            definition = over.form(ufl.dot(vector, restricted(ufl.TestFunction(space), over.kind)))
            self._made[key] = restricted(Intermediate(space, self(definition)), over.kind)
        return self._made[key]

    def _length(self, node: Expr, over: "_Entities") -> Expr:
        """A length on a moving mesh. A kernel that chose its edge would have a huge Hessian."""
        key, mesh = (node, over.kind, over.tag), ufl.domain.extract_unique_domain(node)
        if key not in self._made:
            edge = Intermediate(over.space(mesh.gdim), chord(node, mesh, over.kind, over.tag))
            self._made[key] = ufl.sqrt(sum(entry * entry for entry in restricted(edge, over.kind)))
        return self._made[key]

    def _transposed(self, integral: ufl.Integral, integrand: Expr, average: Expr) -> ufl.Form:
        """Move an average off the test function v: ∫ g avg(h(v)) = ∫ avg(g) h(v)."""
        entries, restore = symbolic.flatten(average.ufl_operands[0])
        over = _Entities(integral, average)
        space = over.space(len(entries))
        (v,) = symbolic.find(average, classes.Argument)
        mean, other = ufl.Coefficient(space), ufl.Coefficient(v.ufl_function_space())
        apart = ufl.replace(integrand, {average: restore(restricted(mean, over.kind))})
        apart = ufl.replace(apart, {v: other})

        def terms_with(symbol: Expr, test: Expr) -> ufl.Form:
            part = expand_derivatives(ufl.derivative(apart, symbol, test))
            if {mean, other} & set(symbolic.find(part, classes.Coefficient)):
                raise InputError("Every term must be linear in the test function.")
            return symbolic.map_integrands(ufl.Form([integral]), lambda _: part)

        weights = Intermediate(space, self(terms_with(mean, ufl.TestFunction(space))))
        moved = ufl.dot(restricted(weights, over.kind), entries) / over.size
        return terms_with(other, v) + over.form(moved)


class _Entities:
    """The cells or facets over which `node` integrates, where it stands in `integral`."""

    def __init__(self, integral: ufl.Integral, node: Expr) -> None:
        self._mesh = integral.ufl_domain()
        self._metadata = {LIMITS: integral.metadata()[LIMITS], **symbolic.motion(integral)}
        self.kind, self.tag = integral.integral_type(), integral.subdomain_id()
        self.size = classes.FacetArea(self._mesh)
        if isinstance(node, (classes.CellAvg, classes.CellVolume, *CELL_LENGTHS)):
            self.size = classes.CellVolume(self._mesh)
            if self.kind != "cell":
                self.kind, self.tag = "cell", "everywhere"

    def space(self, size: int) -> ufl.FunctionSpace:
        if self.kind == "cell":
            return FunctionSpace(self._mesh, ("DG", 0, (size,)))
        facets = len(find_region(self._mesh, self.kind, self.tag).cells)
        return EntitySpace(self._mesh, facets, 1, size)

    def form(self, integrand: Expr) -> ufl.Form:
        integral = ufl.Integral(integrand, self.kind, self._mesh, self.tag, self._metadata, None)
        return pin_quadrature(symbolic.expand(ufl.Form([integral])))


def _with_sides_inside(integrand: Expr, *whole: type) -> Expr:
    """Move each ('+') and ('-') inwards, and drop it on what belongs to the facet as a `whole`."""
    gradients = (classes.Grad, classes.ReferenceGrad)
    sided = (classes.FormArgument, *gradients, classes.GeometricQuantity, classes.CellAvg)

    @functools.cache
    def visit(node: Expr, side: str | None) -> Expr:
        if isinstance(node, classes.Restricted):
            return visit(node.ufl_operands[0], node.side())
        if isinstance(node, sided) and not isinstance(node, whole):
            return node(side) if side else node
        return with_operands(node, (visit(o, side) for o in node.ufl_operands))

    return visit(integrand, None)


def lower_laws(form: ufl.Form, regions: Regions) -> ufl.Form:
    """Takes a prepared form, or a derivative of one."""
    if not symbolic.find(form, Law):
        return form
    integrals = symbolic.merge(form.integrals())
    return ufl.Form([_without_laws(integral, regions) for integral in integrals])


def _without_laws(integral: ufl.Integral, regions: Regions) -> ufl.Integral:
    if not symbolic.find(integral.integrand(), Law):
        return integral
    kind, mesh = integral.integral_type(), integral.ufl_domain()
    integrand, (points, weights) = _with_sides_inside(integral.integrand()), points_of(integral)
    entities = len(regions[mesh, kind, integral.subdomain_id()].cells)

    # A law and its derivatives come from one pass through the module.
    orders = defaultdict(set)
    for law in symbolic.find(integrand, Law):
        orders[law.key.derivative(0), law.x].add(law.key.order)

    @functools.cache
    def applied(key: Key, given: Expr) -> dict[int, Expr]:
        x = symbolic.replace(given, rule)
        if isinstance(x, classes.Zero):  # A kernel must write them, so UFL may not see the zeros.
            first = classes.SpatialCoordinate(mesh)[0]
            x = ufl.as_vector([ufl.conditional(first < first, 1.0, 0.0)] * len(x))
        where = points[:1] if _is_uniform(x, integral) else points
        space = EntitySpace(mesh, entities, len(where), len(x))
        metadata = {LIMITS: OF_ROOTS} | symbolic.motion(integral)
        tested = ufl.dot(x, restricted(ufl.TestFunction(space), kind))
        definition = integral.reconstruct(integrand=tested, metadata=metadata)
        operands = Intermediate(space, as_point_values(definition, where))

        shapes = {order: key.shape + x.ufl_shape * order for order in sorted(orders[key, given])}
        space = EntitySpace(mesh, entities, len(where), sum(map(math.prod, shapes.values())))
        application = Application(key, list(shapes), operands, Weights(key.module))
        values = iter(restricted(Intermediate(space, application), kind))
        return {
            order: symbolic.reshape([next(values) for _ in range(math.prod(shape))], shape)
            for order, shape in shapes.items()
        }

    def rule(node: Expr) -> Expr | None:
        if isinstance(node, Law):
            return applied(node.key.derivative(0), node.x)[node.key.order]
        return None

    metadata = {**integral.metadata(), **custom(points, weights)}
    return integral.reconstruct(integrand=symbolic.replace(integrand, rule), metadata=metadata)


def _is_uniform(x: Expr, integral: ufl.Integral) -> bool:
    """Whether `x` is the same at all points of a cell, as the strain of linear elements is."""
    straight = integral.ufl_domain().is_piecewise_linear_simplex_domain()

    @functools.cache
    def uniform(node: Expr) -> bool:
        if isinstance(node, classes.Grad) and isinstance(node.ufl_operands[0], ufl.Coefficient):
            return straight and node.ufl_operands[0].ufl_element().embedded_superdegree <= 1
        operands = node.ufl_operands
        return all(map(uniform, operands)) if operands else is_cellwise_constant(node)

    return uniform(x)
