"""A form as a function of the numbers it reads, with its first and second derivatives."""

from collections.abc import Collection, Iterable

import numpy as np
import ufl
from ufl.algorithms import extract_type

from nncontrol._errors import InputError, UnsupportedError
from nncontrol.fem import _symbolic
from nncontrol.fem._assemble import Assembler, Regions
from nncontrol.fem._function import Constant, Function
from nncontrol.fem._mesh import Mesh
from nncontrol.fem._regions import find_region
from nncontrol.fem._space import FunctionSpace
from nncontrol.fem._symbolic import Symbol
from nncontrol.fem._variables import Directions, Memo, Variables, describe


def prepare(form: ufl.Form) -> ufl.Form:
    """Refuse what the assembly loop cannot run, and bring the rest into the shape it needs."""
    if not isinstance(form, ufl.Form):
        raise InputError(
            f"Expected a UFL form, got {type(form).__name__}. Multiply by a measure such as ufl.dx."
        )
    if form.empty():
        raise InputError("The form has no integrals.")
    nonzero = [i for i in form.integrals() if not isinstance(i.integrand(), ufl.classes.Zero)]
    arguments = {frozenset(extract_type(i, ufl.Argument)) for i in nonzero}
    if len(arguments) > 1:
        raise InputError("Every term must hold the test function, or else none.")
    if extract_type(form, ufl.classes.CoordinateDerivative):
        raise UnsupportedError("Derivatives with respect to mesh coordinates are not provided.")
    if form.base_form_operators():
        raise UnsupportedError("ExternalOperator and Interpolate are not supported in forms.")
    for symbol in _symbolic.symbols(form):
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
    form = _symbolic.expand(form)
    if form.empty():
        raise InputError("The form is zero, whatever the values in it.")
    return _symbolic.pin_quadrature(form)


class Vector:
    """A linear form whose terms that hold nothing `varying` are assembled once and kept."""

    def __init__(self, form: ufl.Form, owner: "Form", varying: Collection[Symbol]) -> None:
        fixed, rest = _symbolic.split(form, varying)
        self._size = owner.size
        self._fixed = Assembler(fixed, owner.variables, owner.regions)
        self.rest = Assembler(rest, owner.variables, owner.regions)
        self.memo: Memo[np.ndarray] = Memo(owner.variables.positions(_symbolic.symbols(fixed)))

    def fixed(self, z: np.ndarray) -> np.ndarray:
        return self.memo.get(z, lambda z: self._fixed.add_vector(z, np.zeros(self._size)))

    def __call__(self, z: np.ndarray) -> np.ndarray:
        return self.rest.add_vector(z, self.fixed(z).copy())


class Form:
    """A prepared functional or linear form F(z) with `size` entries.

    Each derivative is derived and compiled when it is first asked for.
    """

    def __init__(self, form: ufl.Form, variables: Variables) -> None:
        self.variables = variables
        mesh = form.ufl_domain()
        places = {(i.integral_type(), i.subdomain_id()) for i in form.integrals()}
        self.regions: Regions = {place: find_region(mesh, *place) for place in places}
        count = _symbolic.unused_count(variables.symbols)
        if form.arguments():
            space = form.arguments()[0].ufl_function_space()
            self.form, self.size = form, space.dim
            self._weight = ufl.Coefficient(space, count=count)
        else:
            self.form, self.size = _symbolic.as_linear_form(form), 1
            self._weight = ufl.Constant(mesh, count=count)
        self._first: dict[int, Assembler] = {}
        self._second: dict[tuple[int, int], Assembler] = {}

    def derivative(self, i: int) -> Assembler:
        """The matrix ∂F/∂zᵢ."""
        if i not in self._first:
            form = _symbolic.differentiate(self.form, self.variables.symbols[i])
            self._first[i] = Assembler(form, self.variables, self.regions)
        return self._first[i]

    def _hessian(self, i: int, j: int) -> Assembler:
        """The matrix ∂²(w·F)/∂zᵢ∂zⱼ, which finds w behind the end of z."""
        if (i, j) not in self._second:
            symbols = self.variables.symbols
            form = _symbolic.substitute(self.form, {self.form.arguments()[0]: self._weight})
            form = _symbolic.differentiate(_symbolic.differentiate(form, symbols[i]), symbols[j])
            self._second[i, j] = Assembler(form, Variables([*symbols, self._weight]), self.regions)
        return self._second[i, j]

    def push(self, z: np.ndarray, tangents: Directions, k: int) -> np.ndarray:
        """F′(z) times the tangents."""
        out = np.zeros((len(z), self.size, k))
        for i, tangent in tangents.items():
            derivative = self.derivative(i)
            for b in range(len(z)):
                derivative.add_product(z[b], tangent[b], out[b])
        return out

    def pull(self, z: np.ndarray, weights: np.ndarray, wanted: Iterable[int]) -> Directions:
        """F′(z)ᵀ times the weights."""
        out = {}
        for i in wanted:
            out[i] = np.zeros((len(z), self.variables.sizes[i], weights.shape[2]))
            derivative = self.derivative(i)
            for b in range(len(z)):
                derivative.add_product(z[b], weights[b], out[i][b], transpose=True)
        return out

    def curve(
        self, z: np.ndarray, weight: np.ndarray, tangents: Directions, wanted: Iterable[int], k: int
    ) -> Directions:
        """The Hessian of weight·F, for one (batch, size, 1) weight, times the tangents."""
        extended = np.concatenate([z, weight[:, :, 0]], axis=1)
        out = {}
        for i in wanted:
            out[i] = np.zeros((len(z), self.variables.sizes[i], k))
            for j, tangent in tangents.items():
                hessian = self._hessian(min(i, j), max(i, j))
                for b in range(len(z)):
                    hessian.add_product(extended[b], tangent[b], out[i][b], transpose=i > j)
        return out
