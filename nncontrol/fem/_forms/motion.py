"""The derivative of a form by its mesh's points.

Functions keep their DoF values and quadrature points their places in the reference cell, so only
the geometry changes, and with it Piola's maps. Its rates are written with the gradient of the
points' velocity V, which makes the result an ordinary form. UFL's own rule takes the sizes of cells
for constants.
"""

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms.apply_derivatives import GenericDerivativeRuleset

from nncontrol.fem._forms import symbolic
from nncontrol.fem._forms.symbolic import Expr, Symbol
from nncontrol.fem._mesh.mesh import Mesh
from nncontrol.fem._spaces.piola import MAPS

_FIXED = (
    *(classes.FormArgument, classes.Constant, classes.ReferenceNormal, classes.CellFacetJacobian),
    *(classes.ReferenceCellVolume, classes.ReferenceFacetVolume, classes.ReferenceCellEdgeVectors),
)
_LEAVES = (*_FIXED, classes.GeometricQuantity, classes.Grad, classes.ReferenceGrad)


class PointSpace(ufl.FunctionSpace):
    """The space of the geometry, whose DoFs are `mesh.points.ravel()`."""

    def __init__(self, mesh: Mesh) -> None:
        super().__init__(mesh, mesh.ufl_coordinate_element())
        self.dim, self.cell_dofs = mesh._points.size, mesh._coordinates_of_cells


def differentiate(form: ufl.Form, symbol: Symbol) -> ufl.Form:
    """As `symbolic.differentiate`, but the symbol may be the mesh of a prepared form."""
    if not isinstance(symbol, Mesh) or form.empty():
        return symbolic.differentiate(form, symbol)
    velocity = ufl.Argument(PointSpace(symbol), len(form.arguments()))

    def rate(integral: ufl.Integral) -> Expr:
        kind, integrand = integral.integral_type(), integral.integrand()
        rates = _Rates(velocity, kind == "interior_facet")
        growth = ufl.div(velocity) if kind == "cell" else rates.facet_growth()
        return rates(integrand) + integrand * rates.sided(growth)

    derivative = symbolic.expand(symbolic.map_integrands(form, rate))
    return symbolic.with_limits(derivative, symbolic.OF_QUOTIENTS)


class _Rates(GenericDerivativeRuleset):
    """UFL's chain rule, down to the geometry. On an `interior` facet, V needs a side."""

    def __init__(self, velocity: ufl.Argument, interior: bool) -> None:
        super().__init__(())
        self._mesh = velocity.ufl_function_space().ufl_domain()
        self._velocity, self._gradient = velocity, ufl.grad(velocity)
        self._within = _Rates(velocity, False) if interior else None

    def process(self, node: Expr) -> Expr:
        if isinstance(node, classes.Restricted) and self._within is not None:
            return self.sided(self._within(node.ufl_operands[0]), node.side())
        return self.sided(self._leaf(node)) if isinstance(node, _LEAVES) else super().process(node)

    def sided(self, rate: Expr, side: str = "+") -> Expr:
        return rate if self._within is None or isinstance(rate, classes.Zero) else rate(side)

    def facet_growth(self) -> Expr:
        if self._mesh.tdim == 1:
            return ufl.zero()
        n = ufl.FacetNormal(self._mesh)
        return ufl.div(self._velocity) - ufl.dot(n, self._gradient * n)

    def _leaf(self, node: Expr) -> Expr:
        mesh, gradient = self._mesh, self._gradient
        space = node.ufl_function_space() if isinstance(node, classes.FormArgument) else None
        if getattr(space, "_mapped", False):
            return self._of_mapped(node)
        if isinstance(node, _FIXED):
            return ufl.zero(*node.ufl_shape)
        if isinstance(node, classes.Grad | classes.ReferenceGrad):
            inner = self._leaf(node.ufl_operands[0])
            inner = (
                ufl.zero(*node.ufl_shape) if isinstance(inner, classes.Zero) else ufl.grad(inner)
            )
            if isinstance(node, classes.Grad):
                return inner + self._of_gradient(node)
            return inner if isinstance(inner, classes.Zero) else ufl.dot(inner, ufl.Jacobian(mesh))
        match node:
            case classes.SpatialCoordinate():
                return self._velocity
            case classes.Jacobian() | classes.FacetJacobian():
                return gradient * node
            case classes.JacobianInverse():
                return self._of_gradient(node)
            case classes.FacetJacobianInverse():
                return self._of_gradient(node, classes.FacetJacobian(mesh) * node)
            case classes.JacobianDeterminant() | classes.CellVolume():
                return node * ufl.div(self._velocity)
            case classes.FacetJacobianDeterminant() | classes.FacetArea():
                return node * self.facet_growth()
            case classes.CellNormal():
                return -ufl.dot(node, gradient)
            case classes.FacetNormal():  # The direction of a gradient.
                rate = self._of_gradient(node)
                return rate - ufl.dot(rate, node) * node
        raise AssertionError(f"{type(node).__name__} was not lowered.")

    def _of_mapped(self, function: Expr) -> Expr:
        """The rate of a function whose values in the reference cell are fixed."""
        entries = [function[i] if i else function for i in np.ndindex(function.ufl_shape)]
        rates: list[Expr] = []
        for block in function.ufl_function_space()._blocks:
            value = symbolic.reshape(entries[len(rates) :][: len(block.layout)], block.shape)
            indices, power = MAPS[block.nodes.element.map_type.name]
            rate = -power * ufl.div(self._velocity) * value
            for flux, turn in zip(indices, (lambda x: x, ufl.transpose), strict=False):
                last = turn(value)  # The index whose turn it is comes last.
                rate += turn(ufl.dot(last, self._gradient.T) if flux else self._of_gradient(last))
            rates += [rate[i] if i else rate for i in np.ndindex(block.shape)]
        return symbolic.reshape(rates, function.ufl_shape)

    def _of_gradient(self, g: Expr, projector: Expr | None = None) -> Expr:
        """The rate of the gradient of something fixed, along the plane of a `projector`."""
        mesh, rate = self._mesh, -ufl.dot(g, self._gradient)
        if projector is None:
            if mesh.gdim == mesh.tdim:
                return rate
            projector = ufl.Jacobian(mesh) * ufl.JacobianInverse(mesh)
        tilt = ufl.dot(g, self._gradient.T)
        return ufl.dot(rate - tilt, projector) + tilt
