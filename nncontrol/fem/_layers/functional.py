"""Integrals as differentiable functions of what is integrated."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import ufl
from torch import Tensor

from nncontrol.fem._forms.assemble import REPEATED_EIGENVALUES
from nncontrol.fem._forms.chain import make_form
from nncontrol.fem._forms.form import Form
from nncontrol.fem._forms.intermediates import sources
from nncontrol.fem._forms.prepare import prepare
from nncontrol.fem._forms.symbolic import Symbol
from nncontrol.fem._forms.variables import Variables
from nncontrol.fem._layers.inputs import check_inputs, check_used
from nncontrol.fem._layers.module import FormModule
from nncontrol.fem._solve.members import all_finite, each_member, not_finite
from nncontrol.fem._spaces.parts import PartsSpace, parts_of


class Functional(FormModule):
    """An integral, as a function of its inputs.

    Args:
        form: a UFL form. With a test function it gives a vector, such as a residual.
            The result is complex, unless the integrand is plainly real, as `abs(u) ** 2` is.
        inputs: the Functions and Constants whose values are passed at each call. The others
            are read from their `.values` at each call. The mesh may be one, as in `PDELayer`.

    Examples:
        >>> mesh = fem.Mesh.interval(0, 2, 4)
        >>> c = fem.Constant(mesh, name="c")
        >>> fem.Functional(c**2 * ufl.dx(mesh), [c])(c=[1.0, 3.0])
        tensor([ 2., 18.], dtype=torch.float64)
    """

    _built = ("_variables",)

    def __init__(self, form: ufl.Form, inputs: Sequence[Symbol] = ()) -> None:
        super().__init__()
        self.form, self.inputs = form, check_inputs(inputs)
        self._build()

    def _build(self) -> None:
        form, inputs = prepare(self.form, self.inputs, widen=True), map(parts_of, self.inputs)
        variables = Variables([*inputs, *self._hold_laws(self.form), *sources(form)])
        check_used(self.inputs, sources(form))
        self._variables, self._forms = variables, [make_form(form, variables)]
        self._shape = (self._forms[0].size,) if form.arguments() else ()
        self._complex = any(
            isinstance(v.ufl_function_space(), PartsSpace) for v in form.arguments()
        )

    def forward(self, /, *values: Any, **named: Any) -> Tensor:
        """Shape (), or (dim,) with a test function; (batch, ...) if a value has a batch axis."""
        result = self._run("_result", values, named)
        return result[..., 0] if self._complex and not self.form.arguments() else result

    def _gives(self) -> str:
        shape = tuple(v.ufl_function_space().dim for v in self.form.arguments())
        return f"integral: {shape}" + " complex" * self._complex

    def _evaluate(self, batch: int, values: list[np.ndarray], piece: Any = None) -> Any:
        variables = self._variables
        z = variables.gather(batch, values, range(len(values), len(variables.symbols)))
        return _Integral(self._forms[0], z)


class _Integral:
    def __init__(self, form: Form, z: np.ndarray) -> None:
        self.z, self.value = z, np.array(each_member(lambda b: form.value(z[b]), z))
        self.jvp, self.vjp, self.hvp = (partial(f, z) for f in (form.jvp, form.vjp, form.hvp))
        if not all_finite(self.value):
            raise not_finite(
                self.value,
                "The integral is NaN or infinite. Check the form for a log, root or division "
                f"that fails for these inputs. {REPEATED_EIGENVALUES}",
            )
