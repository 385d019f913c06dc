"""What is known to work on many ranks. All else is refused."""

import basix
import ufl
from ufl import classes

from nncontrol._core.errors import UnsupportedError
from nncontrol.fem._forms import symbolic
from nncontrol.fem._forms.laws.weights import Weights
from nncontrol.fem._forms.variables import describe
from nncontrol.fem._layers.functional import Functional
from nncontrol.fem._layers.layer import PDELayer
from nncontrol.fem._layers.module import FormModule
from nncontrol.fem._layers.stepper import TimeStepper
from nncontrol.fem._spaces.element import leaves
from nncontrol.fem._spaces.function import Constant, Function
from nncontrol.fem._spaces.space import FunctionSpace


def check_supported(layer: FormModule) -> None:
    if what := _unsupported(layer):
        raise UnsupportedError(f"{what} cannot be distributed. Run this problem in one process.")


def _unsupported(layer: FormModule) -> str | None:
    if not isinstance(layer, PDELayer | TimeStepper | Functional):
        return f"The {type(layer).__name__}"
    for option in ("feedback", "history"):
        if isinstance(layer, TimeStepper) and getattr(layer, option):
            return f"A stepper with `{option}`"
    form = layer.residual if isinstance(layer, PDELayer) else layer.form
    variables = layer._variables if isinstance(layer, Functional) else layer._equation.variables
    spaces = [argument.ufl_function_space() for argument in form.arguments()]
    for symbol in variables.symbols:
        if not isinstance(symbol, Function | Constant | Weights):
            return f"A layer with the {describe(symbol)} among its inputs"
        spaces += [symbol.space] if isinstance(symbol, Function) else []
    if not all(map(_is_plain, spaces)):
        return "A space that is periodic, or not of Lagrange or DG elements,"
    straight = form.ufl_domain().is_piecewise_linear_simplex_domain()
    over_cells = classes.CellAvg if straight else (classes.CellAvg, classes.CellVolume)
    for integral in form.integrals_by_type("interior_facet"):
        if symbolic.find(ufl.Form([integral]), over_cells):
            return "In `dS`, `cell_avg` or the `CellVolume` of cells other than straight simplices"
    return None


def _is_plain(space: FunctionSpace) -> bool:
    return not space._seams and all(
        not (leaf.is_quadrature or leaf.is_real or leaf.is_custom_element or leaf.is_symmetric)
        and leaf.element_family == basix.ElementFamily.P
        and leaf.basix_element.interpolation_is_identity
        for leaf in leaves(space.ufl_element())
    )
