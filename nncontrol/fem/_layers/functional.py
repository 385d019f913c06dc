"""Integrals as differentiable functions of what is integrated."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from torch import Tensor

from nncontrol._core.errors import NonFiniteError
from nncontrol.fem._forms.assemble import REPEATED_EIGENVALUES
from nncontrol.fem._forms.chain import make_form
from nncontrol.fem._forms.computed import sources
from nncontrol.fem._forms.form import Form
from nncontrol.fem._forms.prepare import prepare
from nncontrol.fem._forms.symbolic import Symbol
from nncontrol.fem._forms.variables import Directions, Variables
from nncontrol.fem._layers.autograd import Evaluate
from nncontrol.fem._layers.inputs import check_inputs, check_used
from nncontrol.fem._layers.module import FormModule, distributable


class Functional(FormModule):
    """An integral, as a function of its inputs.

    Args:
        form: a UFL form. With a test function it gives a vector, such as a residual.
        inputs: the Functions and Constants whose values are passed at each call. The others
            are read from their `.values` at each call. The mesh may be one, as in `PDELayer`.
    """

    _built = ("_variables",)

    def __init__(self, form: ufl.Form, inputs: Sequence[Symbol] = ()) -> None:
        super().__init__()
        self.form, self.inputs = form, check_inputs(inputs)
        self._build()

    def _build(self) -> None:
        form = prepare(self.form, self.inputs)
        variables = Variables([*self.inputs, *self._hold_laws(self.form), *sources(form)])
        check_used(self.inputs, variables, [variables.index[s] for s in sources(form)])
        self._variables, self._form = variables, make_form(form, variables)
        self._shape = (self._form.size,) if form.arguments() else ()

    @distributable
    def forward(self, *values: Any) -> Tensor:
        """Shape (), or (dim,) with a test function; (batch, ...) if a value has a batch axis."""
        return Evaluate.apply(*self._prepare(values))

    def _prepare(self, values: Sequence[Any]) -> tuple:
        return self._call(values, self.inputs, self._shape)

    def _evaluate(self, batch: int, values: list[np.ndarray]) -> "_Integral":
        variables = self._variables
        z = variables.gather(batch, values, range(len(values), len(variables.symbols)))
        value = np.array([self._form.value(row) for row in z])
        if not np.isfinite(value).all():
            raise NonFiniteError(
                "The integral is NaN or infinite. Check the form for a log, root or division "
                f"that fails for these inputs. {REPEATED_EIGENVALUES}"
            )
        return _Integral(self._form, z, value)


class _Integral:
    def __init__(self, form: Form, z: np.ndarray, value: np.ndarray) -> None:
        self._form, self._z, self.value = form, z, value

    def members(self) -> np.ndarray:
        return self._z

    def jvp(self, tangents: Directions, k: int) -> np.ndarray:
        return self._form.jvp(self._z, tangents, k)

    def vjp(self, weights: np.ndarray, wanted: Sequence[int]) -> Directions:
        return self._form.vjp(self._z, weights, wanted)

    def hvp(
        self, weight: np.ndarray, tangents: Directions, wanted: Sequence[int], k: int
    ) -> Directions:
        return self._form.hvp(self._z, weight, tangents, wanted, k)
