"""The solution of a stationary PDE as a differentiable function of its inputs."""

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import ufl
from torch import Tensor

from nncontrol._core.trials import note_warm_start
from nncontrol.fem._forms.symbolic import Symbol
from nncontrol.fem._layers.autograd import Evaluate
from nncontrol.fem._layers.inputs import as_list, check_inputs, check_used
from nncontrol.fem._layers.module import FormModule, distributable
from nncontrol.fem._solve.equation import Solution, as_residual
from nncontrol.fem._solve.warm_start import WarmStart
from nncontrol.fem._spaces.dirichlet import DirichletBC
from nncontrol.fem._spaces.function import Function


class PDELayer(FormModule):
    """Solves `residual` = 0 for `u`: at once if it is linear in `u`, else by Newton's method.

    Args:
        residual: a UFL form in `u` and a test function, or an equation `a == L`.
        u: the unknown. Its `.values`, if it has any, are Newton's first guess; later calls
            start from the last solution, until `.values` changes. The layer never sets them.
        inputs: the Functions and Constants whose values are passed at each call. The others
            are read from their `.values` at each call. The mesh may be an input too: it takes
            values shaped like `mesh.points`, which stay as they are.
        bcs: Dirichlet conditions. Where two overlap, the later wins.
        backend: the linear solver, as in `sparse.solve`.
        max_iterations: the most Jacobians that one run of Newton's method may factorise.
        tolerance: Newton's method stops at a correction this small, relative to the state.

    Attributes:
        space: the space of `u`.
    """

    _built = ("_equation", "_last", "_warm_start")
    _warm_start: WarmStart

    def __init__(
        self,
        residual: ufl.Form | ufl.equation.Equation,
        u: Function,
        inputs: Sequence[Symbol] = (),
        bcs: Sequence[DirichletBC] = (),
        *,
        backend: str = "auto",
        max_iterations: int = 25,
        tolerance: float = 1e-10,
    ) -> None:
        super().__init__()
        self.residual, self.u = as_residual(residual, u), u
        self.space, self.inputs, self.bcs = u.space, check_inputs(inputs), as_list(bcs)
        self._options = backend, max_iterations, tolerance
        self._build()

    def _build(self) -> None:
        moving = [*self.inputs, *self._hold_laws(self.residual)]
        self._equation = self._equation_type(
            self.residual, self.u, moving, self.bcs, *self._options
        )
        self._form = self._equation.form
        check_used(self.inputs, self._equation.variables, self._equation.used)
        self._last: list[Solution] = []  # At most one. Setting a module's attributes is slow.
        older = vars(self).get("_warm_start")
        self.set_extra_state(older.loaded or {} if older else {})

    @distributable
    def forward(self, *values: Any) -> Tensor:
        """The state: (space.dim,), or (batch, space.dim) if a value has a batch axis.

        A Function takes (dim,) values and a Constant its own shape, in float64. A scalar Constant
        also takes a number, or a batch of shape (batch, 1).
        """
        return Evaluate.apply(*self._prepare(values))

    def _prepare(self, values: Sequence[Any]) -> tuple:
        return self._call(values, self.inputs, (self.space.dim,))

    def _evaluate(self, batch: int, values: list[np.ndarray]) -> Solution:
        equation = self._equation
        known = [i for i in sorted(equation.used) if i > equation.unknown]
        z = equation.variables.gather(batch, values, known)
        equation.impose(z)
        if not equation.linear:
            note_warm_start(self)
            if not np.array_equal(self._guess(), self._warm_start.guess):
                self._warm_start = WarmStart(equation, self._guess())
            return self._warm_start.solve(z)
        if not (self._last and equation.same_inputs(z, self._last[0].z)):
            self._last.clear()  # So that its factors can make room for the next.
            self._last.append(equation.solve_linear(z))
        return self._last[0]

    def _guess(self) -> np.ndarray:
        return np.zeros(self.space.dim) if self.u.values is None else self.u.values.copy()

    @contextmanager
    def cold_start(self, keep: bool = True) -> Iterator[None]:
        """Within this, Newton's method starts from `u.values` again. It is not public.

        With `keep`, the calls after it go on from the solutions before it.
        """
        note_warm_start(self)
        before, equation = self._warm_start, self._equation
        self.set_extra_state({})
        try:
            yield
        finally:
            self.set_extra_state(before.loaded or {} if keep else {})
            if keep and equation is self._equation:
                self._warm_start = before

    def bookmark(self) -> Callable[[], None]:
        """A function after which Newton's method goes on from here again. It is not public."""
        kept, equation = copy.copy(self._warm_start), self._equation

        def go_back() -> None:
            if equation is self._equation:
                vars(self)["_warm_start"] = copy.copy(kept)

        return go_back

    def get_extra_state(self) -> dict[str, Any]:
        """The warm start, so that a resumed run stays on the same branch of solutions."""
        return self._warm_start.state()

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self._warm_start = WarmStart(self._equation, self._guess())
        self._warm_start.load(state)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_carried": self.get_extra_state()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.set_extra_state(vars(self).pop("_carried"))
