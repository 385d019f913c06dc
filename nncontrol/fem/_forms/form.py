"""A form as a function of the numbers it reads, with its first and second derivatives."""

from collections.abc import Collection, Iterable, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
import ufl
from torch import nn

from nncontrol.fem._forms import symbolic
from nncontrol.fem._forms.assemble import Assembler, Matrix
from nncontrol.fem._forms.complex import on_real_trials
from nncontrol.fem._forms.intermediates import Intermediate, sources
from nncontrol.fem._forms.motion import differentiate
from nncontrol.fem._forms.regions import Regions
from nncontrol.fem._forms.symbolic import Symbol
from nncontrol.fem._forms.variables import Directions, Memo, Variables


class Slope(NamedTuple):
    reads: list[Symbol]
    constant: bool  # Whether the form is affine in the variable.
    symmetric: bool  # False if that is not known.


def slope_of(form: ufl.Form, derivative: ufl.Form, symbol: Symbol) -> Slope | None:
    if derivative.empty():
        return None
    affine = symbolic.is_affine(form, derivative, symbol)
    return Slope(sources(derivative), affine, symbolic.is_plainly_symmetric(derivative))


class Vector:
    """A linear form whose terms that hold nothing `varying` are assembled once and kept.

    It gains each of the matrices `loads` times its symbol's values.
    """

    def __init__(
        self, form: ufl.Form, owner: "Form", varying: Collection[Symbol], loads: Mapping
    ) -> None:
        self._loads = [(owner.variables.place(symbol), matrix) for symbol, matrix in loads.items()]
        read = [symbol for symbol in form.coefficients() if isinstance(symbol, Intermediate)]
        varying = [*varying, *(c for c in read if not set(varying).isdisjoint(c.sources))]
        fixed, rest = symbolic.split(form, varying)
        self._size, self._extend, self._varying = owner.size, owner.extend, set(varying)
        self._fixed = Assembler(fixed, owner.variables, owner.regions)
        self._rest = Assembler(rest, owner.variables, owner.regions)
        self.memo: Memo[np.ndarray] = Memo(owner.variables.positions(sources(fixed)))

    def fixed(self, z: np.ndarray) -> np.ndarray:
        def assemble(z: np.ndarray) -> np.ndarray:
            return self._fixed.add_vector(self._extend(z, self._varying), np.zeros(self._size))

        total = self.memo.get(z, assemble)
        for place, matrix in self._loads:
            total = total + matrix @ z[place]
        return total

    def add_rest(self, z: np.ndarray, out: np.ndarray) -> np.ndarray:
        return self._rest.add_vector(self._extend(z), out)

    def __call__(self, z: np.ndarray) -> np.ndarray:
        return self.add_rest(z, self.fixed(z).copy())


class Form:
    """A prepared functional or linear form F(z) with `size` entries.

    Each derivative is derived and compiled when it is first asked for.
    """

    def __init__(self, form: ufl.Form, variables: Variables, regions: Regions) -> None:
        self.variables, self.regions = variables, regions
        for i in form.integrals():
            regions[i.ufl_domain(), i.integral_type(), i.subdomain_id()]  # Bad tags are refused.
        if form.arguments():
            space = form.arguments()[0].ufl_function_space()
            self.form, self.size = form, space.dim
            self._weight = ufl.Coefficient(space)
        else:
            self.form, self.size = symbolic.as_linear_form(form), 1
            self._weight = ufl.Constant(form.ufl_domain())
        self._value = Assembler(self.form, variables, self.regions)
        self._first: dict[int, Assembler] = {}
        self._of_weighted: dict[tuple[int, ...], Assembler] = {}

    @cached_property
    def sources(self) -> list[Symbol]:
        return sources(self.form)

    def extend(self, z: np.ndarray, without: Collection[Symbol] = ()) -> np.ndarray:
        """What the kernels read. A `Chain` appends its intermediates."""
        return z

    def operands(self, z: np.ndarray, module: nn.Module) -> list[tuple[list[str], np.ndarray]]:
        """For each use of a module in a law, the names and the values of what it is given."""
        return []

    def value(self, z: np.ndarray) -> np.ndarray:
        return self._value.add_vector(self.extend(z), np.zeros(self.size))

    def slope(self, i: int) -> Slope | None:
        """What can be told of ∂F/∂zᵢ from the symbols alone, or None if it is zero."""
        return slope_of(self.form, self.derivative(i).form, self.variables.symbols[i])

    def matrix(self, i: int, free: np.ndarray | None, complex: bool = False) -> Matrix:
        """The rows and columns `free` of ∂F/∂zᵢ, or all."""
        slope = self.derivative(i)
        if complex:
            slope = Assembler(on_real_trials(slope.form), self.variables, self.regions)
        return Matrix(slope, free, free, complex)

    def derivative(self, i: int) -> Assembler:
        """The matrix ∂F/∂zᵢ."""
        if i not in self._first:
            form = differentiate(self.form, self.variables.symbols[i])
            self._first[i] = Assembler(form, self.variables, self.regions)
        return self._first[i]

    def _weighted(self, *by: int) -> Assembler:
        """The vector ∂(w·F)/∂zᵢ, or the matrix ∂²(w·F)/∂zᵢ∂zⱼ. They find w behind the end of z."""
        if by not in self._of_weighted:
            symbols = self.variables.symbols
            if len(by) == 1:
                form = symbolic.substitute(self.form, {self.form.arguments()[0]: self._weight})
            else:
                form = self._weighted(by[0]).form
            form = differentiate(form, symbols[by[-1]])
            variables = Variables([*symbols, self._weight])
            self._of_weighted[by] = Assembler(form, variables, self.regions)
        return self._of_weighted[by]

    def jvp(self, z: np.ndarray, tangents: Directions, k: int) -> np.ndarray:
        """F′(z) times the tangents."""
        out = np.zeros((len(z), self.size, k))
        for i, tangent in tangents.items():
            derivative = self.derivative(i)
            for b in range(len(z)):
                derivative.add_product(z[b], tangent[b], out[b])
        return out

    def vjp(self, z: np.ndarray, weights: np.ndarray, wanted: Iterable[int]) -> Directions:
        """F′(z)ᵀ times the weights."""
        out = self.variables.zeros(len(z), wanted, weights.shape[2])
        for i in out:
            # By the points, an element's vector costs a fraction of its matrix.
            alone = weights.shape[2] == 1 and isinstance(self.variables.symbols[i], ufl.Mesh)
            for b in range(len(z)):
                if alone:
                    self._weighted(i).add_vector(np.append(z[b], weights[b]), out[i][b])
                else:
                    self.derivative(i).add_product(z[b], weights[b], out[i][b], transpose=True)
        return out

    def hvp(
        self, z: np.ndarray, weight: np.ndarray, tangents: Directions, wanted: Iterable[int], k: int
    ) -> Directions:
        """The Hessian of weight·F, for one (batch, size, 1) weight, times the tangents."""
        extended = np.concatenate([z, weight[:, :, 0]], axis=1)
        out = self.variables.zeros(len(z), wanted, k)
        for i in out:
            for j, tangent in tangents.items():
                hessian = self._weighted(min(i, j), max(i, j))
                for b in range(len(z)):
                    hessian.add_product(extended[b], tangent[b], out[i][b], transpose=i > j)
        return out
