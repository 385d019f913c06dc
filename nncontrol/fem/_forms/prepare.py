"""From a form as the user wrote it to one that can be compiled."""

from collections.abc import Sequence

import ufl
from ufl.algorithms import extract_type

from nncontrol._core.errors import InputError, UnsupportedError
from nncontrol.fem._forms import symbolic
from nncontrol.fem._forms.complex import as_written, split
from nncontrol.fem._forms.geometry import check_geometry, correct_geometry
from nncontrol.fem._forms.laws.spectral import extend_series
from nncontrol.fem._forms.lower import LowerAverages
from nncontrol.fem._forms.quadrature import pin_quadrature
from nncontrol.fem._forms.regions import across_seams, check_double_counting
from nncontrol.fem._forms.variables import describe
from nncontrol.fem._mesh.mesh import Mesh
from nncontrol.fem._spaces.function import Constant, Function
from nncontrol.fem._spaces.space import FunctionSpace


def check_is_form(form: object) -> None:
    if not isinstance(form, ufl.Form):
        raise InputError(
            f"Expected a UFL form, got {type(form).__name__}. Multiply by a measure such as ufl.dx."
        )


def prepare(
    form: ufl.Form, inputs: Sequence[symbolic.Symbol] = (), widen: bool = False
) -> ufl.Form:
    """Refuse what the assembly loop cannot run, and bring the rest into the shape it needs.

    That is a real form, in the parts of any complex symbols. `widen` is as for `split`.
    """
    check_is_form(form)
    if form.empty():
        raise InputError("The form has no integrals.")
    nonzero = [i for i in form.integrals() if not isinstance(i.integrand(), ufl.classes.Zero)]
    arguments = {frozenset(extract_type(i, ufl.Argument)) for i in nonzero}
    if len(arguments) > 1:
        raise InputError("Every term must hold the test function, or else none.")
    if any(argument.number() for held in arguments for argument in held):
        raise InputError("A Functional cannot hold a TrialFunction. Put a Function in its place.")
    if extract_type(form, ufl.classes.CoordinateDerivative):
        raise UnsupportedError(
            "A form cannot hold a derivative by mesh coordinates. List the mesh among the "
            "`inputs`, and differentiate by its points in torch."
        )
    if form.base_form_operators():
        raise UnsupportedError("ExternalOperator and Interpolate are not supported in forms.")
    for symbol in symbolic.symbols(form):
        if not isinstance(symbol, Function | Constant):
            raise InputError(
                f"The {describe(symbol)} is UFL's own, which holds no values. "
                "Use fem.Function and fem.Constant."
            )
    spaces = [item.ufl_function_space() for item in (*form.arguments(), *form.coefficients())]
    if not all(isinstance(space, FunctionSpace) for space in spaces):
        raise InputError("Test functions must belong to a fem.FunctionSpace.")
    mesh = form.integrals()[0].ufl_domain()
    if not isinstance(mesh, Mesh):
        raise InputError("Forms must be written on a fem.Mesh.")
    others = [*(space.mesh for space in spaces), *(i.ufl_domain() for i in form.integrals())]
    others += map(ufl.domain.extract_unique_domain, form.geometric_quantities())
    if any(other is not mesh for other in others):
        raise UnsupportedError(
            "The form mixes several meshes, which is not supported. Carry values from one to "
            "the other with PointSensors."
        )
    if any(integral.subdomain_data() is not None for integral in form.integrals()):
        raise UnsupportedError("subdomain_data is not supported. Give the tags to the Mesh.")
    check_geometry(form)
    check_double_counting(form)
    form, written = across_seams(form), None
    if symbolic.is_complex(form):
        form, written = split(form, widen), as_written(form)
    form = symbolic.expand(form)
    if form.empty():
        raise InputError("The form is zero, whatever the values in it.")
    extend_series(form)
    if mesh in inputs:
        moving = {symbolic.MOVING: True}
        form = ufl.Form([i.reconstruct(metadata=i.metadata() | moving) for i in form.integrals()])
    return LowerAverages()(correct_geometry(pin_quadrature(form, written)))
