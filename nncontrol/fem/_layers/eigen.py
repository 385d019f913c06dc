"""Eigenvalues and modes as differentiable functions of a layer's inputs."""

import math
from collections.abc import Sequence
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np
import ufl
from torch import Tensor

from nncontrol._core.errors import InputError
from nncontrol._core.parts import from_parts
from nncontrol._core.state import Modes
from nncontrol._core.torch_adapter import transforms
from nncontrol.fem._forms.symbolic import Symbol
from nncontrol.fem._layers.autograd import evaluate
from nncontrol.fem._layers.inputs import as_list, check_inputs, check_used
from nncontrol.fem._layers.module import FormModule
from nncontrol.fem._solve.eigenproblem import Eigenpairs, Eigenproblem, Spectra, space_of
from nncontrol.fem._solve.members import each_member
from nncontrol.fem._spaces.dirichlet import DirichletBC
from nncontrol.fem._spaces.space import FunctionSpace


class EigenLayer(FormModule):
    """The smallest eigenvalues λ of a(u, v) = λ m(u, v), and their modes u.

    Args:
        a: a symmetric or Hermitian form, in a `ufl.TrialFunction` and a `ufl.TestFunction`.
        m: another, with m(u, u) ≥ 0.
        count: how many eigenvalues. A repeated one counts as often as it occurs.
        inputs: as in `PDELayer`.
        bcs: the modes are zero where these hold, whatever values they give.
        shift: if given, the eigenvalues are the `count` nearest to it instead.

    Attributes:
        space: the space of the modes.

    Examples:
        >>> V = fem.FunctionSpace(fem.Mesh.interval(0, np.pi, 20), ("Lagrange", 2))
        >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> ends = fem.DirichletBC(V, 0, "boundary")
        >>> string = fem.EigenLayer(u.dx(0) * v.dx(0) * ufl.dx, u * v * ufl.dx, 3, bcs=[ends])
        >>> string().values.round(decimals=2)
        tensor([1., 4., 9.], dtype=torch.float64)
    """

    _built = ("_problem", "_last")
    space: FunctionSpace
    _definition: tuple[ufl.Form, ufl.Form, list[DirichletBC]]
    _wanted: tuple[int, float | None]

    def __init__(
        self,
        a: ufl.Form,
        m: ufl.Form,
        count: int = 1,
        inputs: Sequence[Symbol] = (),
        bcs: Sequence[DirichletBC] = (),
        *,
        shift: float | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(count, Integral) or count < 1:
            raise InputError(f"`count` must be a whole number, 1 or more, not {count!r:.60}.")
        if shift is not None and not (isinstance(shift, Real) and math.isfinite(shift)):
            raise InputError(f"`shift` must be a finite number or None, not {shift!r:.60}.")
        self.space, self.inputs = space_of(a, m), check_inputs(inputs)
        self._definition, self._wanted = (a, m, as_list(bcs)), (int(count), shift)
        self._build()
        if count > (free := len(self._problem.free) // (1 + self.space.complex)):
            raise InputError(
                f"`count` is {count}, but only {free} DoFs are free. Ask for fewer eigenvalues, "
                "or refine the mesh."
            )

    def _build(self) -> None:
        a, m, bcs = self._definition
        self._problem = Eigenproblem(a, m, [*self.inputs, *self._hold_laws(a + m)], bcs)
        self._forms, self._shape = [self._problem.form], self._wanted[:1]
        check_used(self.inputs, self._problem.form.sources)
        self._last: dict[bytes, Eigenpairs] = {}

    def forward(self, /, *values: Any, **named: Any) -> Modes:
        """The rising (count,) `values`, and the (count, space.dim) `modes`, with m(u, u) = 1.

        Both have a batch axis in front if an input has one.
        """
        return self._run("_result", values, named)

    def _result(self, tensors: list[Tensor], **options: Any) -> Modes:
        # In `torch.func.hessian` only the outputs that are used count, and the vjp meets those.
        lenient = [kind for kind in transforms() if kind != "Vmap"][-2:] == ["Jvp", "Grad"]
        (count,), size = self._shape, self._problem.form.size
        call = partial(self._call, tensors, lenient=lenient, found={})
        if (values := call((count,), of_modes=False))[0].differentiable:
            # With a node for each, the values' derivatives do not wait on those of the modes.
            found = Modes(evaluate(*values), evaluate(*call((count, size), of_modes=True)))
        else:
            both = evaluate(*call((count * (1 + size),), of_modes=None))
            modes = both[..., count:].unflatten(-1, (count, size))
            found = Modes(both[..., :count].clone(), modes.contiguous())
        return Modes(found.values, _phased(found.modes)) if self.space.complex else found

    def _gives(self) -> str:
        modes = f"{(*self._shape, self.space.dim)}" + " complex" * self.space.complex
        return f"values: {self._shape}, modes: {modes}"

    def _matrices(self) -> tuple[int, None]:
        return 2 * len(self._problem.matrix.indices), None

    def _evaluate(self, batch: int, values: list, _: Any, **options: Any) -> Spectra:
        """The option `found` hands the pairs on from the values' call to that for the modes."""
        problem, found = self._problem, options.pop("found", {})
        z = problem.variables.gather(batch, values, problem.known)
        keys = [row.tobytes() for row in z]
        self._last = solved = {k: one for k in keys if (one := found.get(k) or self._last.get(k))}

        def solve(b: int) -> Eigenpairs:
            if keys[b] not in solved:
                solved[keys[b]] = Eigenpairs(problem, z[b], *self._wanted)
            return solved[keys[b]]

        spectra = Spectra(each_member(solve, z), **options)
        found |= solved if options.get("of_modes") is False else {}
        return spectra


def _phased(parts: Tensor) -> Tensor:
    """Complex modes, turned so that a generic mean of each is positive."""
    modes = from_parts(parts)
    means = modes @ modes.new_tensor(np.random.default_rng(0).uniform(0.5, 1.5, modes.shape[-1]))
    return modes * (means.abs() / means)[..., None]
