"""The error that the mesh leaves in a goal, by the dual-weighted residual method."""

from collections.abc import Callable
from typing import Any

import basix
import basix.ufl
import numpy as np
import torch
import ufl
from torch import Tensor
from ufl import classes

from nncontrol._core.errors import InputError, SolveError, UnsupportedError
from nncontrol._core.transfer import Solve, arguments_of
from nncontrol.fem._forms.quadrature import on_points
from nncontrol.fem._forms.symbolic import rewrite
from nncontrol.fem._forms.variables import describe
from nncontrol.fem._layers.functional import Functional
from nncontrol.fem._layers.indicators import weighted_residuals
from nncontrol.fem._layers.inputs import bind
from nncontrol.fem._layers.layer import PDELayer
from nncontrol.fem._layers.module import refuse_ranks
from nncontrol.fem._layers.sensors import PointSensors
from nncontrol.fem._spaces.dirichlet import DirichletBC
from nncontrol.fem._spaces.element import is_global, tags_of
from nncontrol.fem._spaces.function import Function
from nncontrol.fem._spaces.space import FunctionSpace, SubSpace, split_space

_LENGTHS = (
    classes.CellDiameter,
    classes.Circumradius,
    classes.MinCellEdgeLength,
    classes.MaxCellEdgeLength,
    classes.MinFacetEdgeLength,
    classes.MaxFacetEdgeLength,
)


def estimate_error(
    layer: PDELayer, goal: Functional | PointSensors, /, *values: Any, **named: Any
) -> tuple[Any, np.ndarray]:
    """How far a goal is from its exact value, and which cells are to blame.

    The layer's form is solved again with elements of one degree more, and so is its adjoint. Other
    Functions count as exact, and so does the shape of the mesh.

    Args:
        layer: a `PDELayer`. The other values are those of a call of it.
        goal: a `Functional` of the state and of any of the layer's inputs, or `PointSensors`.

    Returns:
        The estimate of exact − computed, a number or an array like the goal's. And (cells,)
        indicators, none negative, whose sum is about the estimate's norm or more.

    Examples:
        >>> V = fem.FunctionSpace(fem.Mesh.interval(0, 1, 2), ("Lagrange", 1))
        >>> u, v = fem.Function(V), ufl.TestFunction(V)
        >>> ends = fem.DirichletBC(V, 0, "boundary")
        >>> layer = fem.PDELayer((u.dx(0) * v.dx(0) - 48 * v) * ufl.dx, u, bcs=[ends])
        >>> estimate, indicators = fem.estimate_error(layer, fem.Functional(u * ufl.dx, [u]))
        >>> round(estimate, 12), indicators.round(12).tolist()
        (1.0, [0.5, 0.5])
    """
    refuse_ranks("`estimate_error`")
    if not isinstance(layer, PDELayer):
        raise UnsupportedError(
            f"`estimate_error` takes a PDELayer, not a {type(layer).__name__}. For any other "
            "layer, solve again on `mesh.refined()`, as `nncontrol check` does."
        )
    values = tuple(bind("PDELayer", layer.input_names, values, named))
    rich = _enriched(layer)
    own, better = (_reader(goal, layer, one.u, values) for one in (layer, rich))
    with torch.no_grad():
        state = layer(*values)
        rich.start_near(layer)
        try:
            estimate = better(fine := rich(*values)) - own(state)
        except SolveError as error:
            raise type(error)(
                f"The form has no solution in elements of one degree more. {error}"
            ) from error
    # The slope halfway between the two states is exact for a quadratic goal.
    lifted = state.numpy(force=True) @ rich.space.transfer_matrix(layer.space).T
    with torch.enable_grad():
        middle = ((fine + torch.from_numpy(lifted).to(fine)) / 2).requires_grad_()
        weights = estimate / estimate.norm() if estimate.any() else torch.ones_like(estimate)
        (gradient,) = torch.autograd.grad(better(middle), middle, weights)
    cells = weighted_residuals(layer.space, state, Solve(rich, values, {}, fine), gradient)
    return estimate.numpy(force=True) if estimate.ndim else estimate.item(), cells


def _enriched(layer: PDELayer) -> PDELayer:
    """The same equation for elements of one degree more."""
    old, given = layer.space, arguments_of(layer)
    space = FunctionSpace(old.mesh, _higher(old.ufl_element()), **old._options)
    u = Function(space, name=layer.u.name)
    sources = {
        amplitude: _sensors(where, space) if isinstance(where, PointSensors) else where
        for amplitude, where in (given.get("sources") or {}).items()
    }
    form, bcs = _with_state(layer.residual, layer.u, u), [_fixed(bc, space) for bc in layer.bcs]
    options = dict(zip(("backend", "max_iterations", "tolerance"), layer._solver, strict=True))
    return PDELayer(form, u, layer.inputs, bcs, sources=sources, **options)  # type: ignore[arg-type]


def _higher(element: Any) -> Any:
    cell, parts = element.cell.cellname, element.sub_elements
    if element.is_mixed:
        return basix.ufl.mixed_element([_higher(part) for part in parts])
    if parts:
        shape, symmetric = element.reference_value_shape, element.is_symmetric or None
        return basix.ufl.blocked_element(_higher(parts[0]), shape, symmetric)
    if is_global(base := element.basix_element) or tags_of(element):
        return element
    if element.is_quadrature or (element.is_custom_element and base.value_size > 1):
        raise UnsupportedError("The error of a state in this element cannot be estimated.")
    if element.is_custom_element:  # Lagrange elements with bubbles, say.
        degree = max(base.embedded_subdegree + 1, base.embedded_superdegree)
        return basix.ufl.element("P", cell, degree, discontinuous=base.discontinuous)
    try:
        return basix.ufl.element(
            base.family, cell, base.degree + 1, discontinuous=base.discontinuous
        )
    except RuntimeError:
        raise UnsupportedError(
            f"An estimate needs the family {base.family.name} in degree {base.degree + 1}, which "
            "does not exist."
        ) from None


def _with_state(form: ufl.Form, old: Function, new: Function) -> ufl.Form:
    """A quadrature degree that the user chose rises with the element's, and cells count as halved.

    So a penalty is strong enough for that degree, and a stabilisation's own error shows.
    """

    def swap(x: Any) -> Any:
        if isinstance(x, ufl.Argument):
            return ufl.TestFunction(new.space)
        return new if x is old else x / 2 if isinstance(x, _LENGTHS) else x

    def finer(integral: ufl.Integral) -> ufl.Integral:
        degree = integral.metadata().get("quadrature_degree", -1)
        if degree < 0 or on_points(integral.integrand()):
            return integral
        return integral.reconstruct(metadata={"quadrature_degree": degree + 2})

    return form if old is new else ufl.Form([*map(finer, rewrite(form, swap).integrals())])


def _within(root: FunctionSpace, space: Any) -> Any:
    return SubSpace(root, space._path) if isinstance(space, SubSpace) else root


def _sensors(old: PointSensors, root: FunctionSpace) -> PointSensors:
    return PointSensors(_within(root, old.space), old.points)


def _fixed(old: DirichletBC, root: FunctionSpace) -> DirichletBC:
    given = arguments_of(old)
    space, value, where = _within(root, given["space"]), given["value"], given["where"]
    if not isinstance(value, Function):
        return DirichletBC(space, value, where)
    # The Function stays in its own space, since it may be an input.
    bc, own = DirichletBC(space, 0.0, where), split_space(space, "")[1]
    whole = value.space.value_size != own.value_size
    rows = bc.dofs if whole else own.boundary_dofs(where)
    bc.source, bc._sides = value, []
    bc._lift = (root if whole else own).transfer_matrix(value.space)[rows]
    return bc


def _reader(goal: Any, layer: PDELayer, u: Function, values: tuple) -> Callable[[Tensor], Tensor]:
    """The goal as a function of the values of `u` alone."""
    known = dict(zip(layer.inputs, values, strict=True))
    if isinstance(goal, PointSensors) and split_space(goal.space, "")[0] == layer.space:
        sensors = _sensors(goal, u.space)
        return lambda state: sensors(state, known.get(u.space.mesh))
    if not isinstance(goal, Functional) or goal.form.arguments():
        raise InputError(
            "The goal must be a fem.Functional with no test function, or PointSensors on the "
            f"layer's space, not this {type(goal).__name__}."
        )
    others = [s for s in goal.inputs if s not in known and s is not layer.u]
    stand_ins = [s for s in others if getattr(s, "space", None) == layer.space]
    found = [layer.u] if layer.u in goal.form.coefficients() else stand_ins[:1]
    if not found:
        raise InputError("The goal does not hold the layer's unknown.")
    for symbol in (s for s in others if s is not found[0]):
        raise InputError(
            f"The goal takes the {describe(symbol)}, which is no input of the layer. Leave it out "
            "of the goal's `inputs`, and set its `.values`."
        )
    shared = [s for s in goal.inputs if s in known]
    functional = Functional(_with_state(goal.form, found[0], u), [u, *shared])
    return lambda state: functional(state, *map(known.get, shared))
