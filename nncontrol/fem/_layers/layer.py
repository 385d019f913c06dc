"""The solution of a stationary PDE as a differentiable function of its inputs."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
import ufl
from torch import Tensor

from nncontrol._core.parts import from_parts, on_parts, to_parts
from nncontrol._core.transfer import SOLVES, Solve
from nncontrol._core.trials import note_warm_start
from nncontrol.fem._forms.symbolic import Symbol
from nncontrol.fem._layers.autograd import evaluate
from nncontrol.fem._layers.indicators import weighted_residuals
from nncontrol.fem._layers.inputs import as_input, as_list, check_inputs, check_used
from nncontrol.fem._layers.module import FormModule, refuse_ranks
from nncontrol.fem._layers.sensors import point_loads
from nncontrol.fem._solve.equation import Residual, Solution, as_residual
from nncontrol.fem._solve.members import Piece
from nncontrol.fem._solve.warm_start import WarmStart
from nncontrol.fem._spaces.dirichlet import DirichletBC
from nncontrol.fem._spaces.function import Constant, Function
from nncontrol.fem._spaces.parts import parts_of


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
        sources: point sources, on the right-hand side. Each Constant holds the amplitudes, (n,) or
            (n, components), at its (n, gdim) points, or at those of `PointSensors` on a sub-space.
        backend: the linear solver, as in `sparse.solve`.
        max_iterations: the most Jacobians that one run of Newton's method may factorise.
        tolerance: Newton's method stops at a correction this small, relative to the state.

    Attributes:
        space: the space of `u`.
        input_names: the names by which a call takes its values, in their order.

    Examples:
        >>> V = fem.FunctionSpace(fem.Mesh.interval(0, 1, 2), ("Lagrange", 1))
        >>> u, v, f = fem.Function(V), ufl.TestFunction(V), fem.Constant(V.mesh, name="f")
        >>> residual, ends = (u.dx(0) * v.dx(0) - f * v) * ufl.dx, fem.DirichletBC(V, 0, "boundary")
        >>> fem.PDELayer(residual, u, [f], [ends])(f=4.0)
        tensor([0.0000, 0.5000, 0.0000], dtype=torch.float64)
    """

    _built, _gives_states = ("_equation", "_last"), True

    def __init__(
        self,
        residual: ufl.Form | ufl.equation.Equation,
        u: Function,
        inputs: Sequence[Symbol] = (),
        bcs: Sequence[DirichletBC] = (),
        *,
        sources: Mapping[Constant, Any] | None = None,
        backend: str = "auto",
        max_iterations: int = 25,
        tolerance: float = 1e-10,
    ) -> None:
        super().__init__()
        self.residual, self.u = as_residual(residual, u), u
        self.space, self.inputs, self.bcs = u.space, check_inputs(inputs), as_list(bcs)
        self._points = point_loads(sources, u.space, self.inputs)
        self._solver = backend, max_iterations, tolerance
        self._warm_start = WarmStart(u.values, {})
        self._build()

    def _build(self) -> None:
        moving = [*self.inputs, *self._hold_laws(self.residual)]
        loads = {amplitude: -matrix for amplitude, matrix in self._points.items()}
        given = self.bcs, self._solver, self.residual, self.u, moving
        equation, self._work = self._equation_type(*given, loads=loads), parts_of(self.space).dim
        self._complex = self.space.complex
        check_used(self.inputs, [equation.variables.symbols[i] for i in equation.used])
        self._equation, self._forms, self._shape = equation, [equation.form], (self._work,)
        self._last: list[Solution] = []  # At most one. Setting a module's attributes is slow.

    def forward(self, /, *values: Any, **named: Any) -> Tensor:
        """The state: (space.dim,), or (batch, space.dim) if a value has a batch axis.

        A Function takes (dim,) values and a Constant its own shape, in float64 or, if they are
        complex, complex128. A scalar Constant also takes a number, or a batch of shape (batch, 1).
        """
        state = self._run("_result", values, named)
        if (solves := SOLVES.get()) is not None and torch.is_grad_enabled():
            # Sensors must read this very tensor, and not the layer by reciprocity.
            state = state + torch.zeros_like(state, requires_grad=True)
            solves.append(Solve(self, values, named, state))
        return state

    def residual_at(self, state: Any, /, *values: Any, **named: Any) -> Tensor:
        """The residual R(u) of any state, with u − g in the rows that a Dirichlet condition fixes.

        It solves nothing, and is differentiable in the state and the inputs. Its entries shrink
        with the cells, so measure it with a `ResidualNorm`.

        Args:
            state: (space.dim,) or (batch, space.dim). The other values are those of a call.

        Returns:
            (space.dim,), or (batch, space.dim) if the state or a value has a batch axis.

        Examples:
            >>> V = fem.FunctionSpace(fem.Mesh.interval(0, 1, 2), ("Lagrange", 1))
            >>> u, v, f = fem.Function(V), ufl.TestFunction(V), fem.Constant(V.mesh, name="f")
            >>> ends = fem.DirichletBC(V, 0, "boundary")
            >>> layer = fem.PDELayer((u.dx(0) * v.dx(0) - f * v) * ufl.dx, u, [f], [ends])
            >>> layer.residual_at([1.0, 1.0, 1.0], f=4.0)
            tensor([ 1., -2.,  1.], dtype=torch.float64)
        """
        refuse_ranks("`residual_at`")
        return self._run("_residual", values, named, last={self.u: as_input(state, self.u)})

    def _residual(self, tensors: list[Tensor], last: Mapping, **options: Any) -> Tensor:
        call, *tensors = self._call(tensors, self._shape, last, start=None)
        call = replace(call, work=0, state_axes=0, footprint=partial(call.footprint, solves=False))
        result = evaluate(call, *tensors)
        return from_parts(result) if self._complex else result

    def _options(self) -> dict[str, Any]:
        if not self._equation.linear:
            note_warm_start(self)
            guess, before = self.u.values, self._warm_start.guess
            if guess is not before and not np.array_equal(guess, before):  # type: ignore[arg-type]
                self.set_extra_state({})
        return {"start": self._warm_start}

    def _gives(self) -> str:
        return f"{self.u.name or 'state'}: {(self.space.dim,)}" + " complex" * self._complex

    def _matrices(self) -> tuple[int, list[int] | None]:
        equation = self._equation
        return equation.solver.pattern.nnz, equation.matrix_inputs(equation.unknown)

    def _evaluate(
        self, batch: int, values: list[np.ndarray], piece: Piece | None, start: WarmStart | None
    ) -> Solution | Residual:
        equation = self._equation
        known = [i for i in sorted(equation.used) if i > equation.unknown]
        z = equation.variables.gather(batch, values, known)
        if start is None:
            return Residual(equation, z)
        equation.impose(z)
        if not equation.linear:
            guess = 0.0 if self.u.values is None else to_parts(self.u.values)
            return start.solve(equation, z, guess, piece)
        if not (self._last and equation.same_inputs(z, self._last[0].z)):
            self._last.clear()  # So that its factors can make room for the next.
            self._last.append(equation.solve_linear(z))
        return self._last[0]

    def start_near(self, other: "PDELayer", points: Any = None) -> None:
        """Newton's method first starts from another layer's last states. It is not public.

        `points` are those that its mesh had for them, if they are not its own.
        """
        if self._equation.linear or not (last := other.get_extra_state().get("solutions")):
            return
        space, states = other.space, last[0].numpy(force=True)[:, other._equation.state]
        matrix = self.space.transfer_matrix(
            space if points is None else space.on(space.mesh.moved(points))
        )
        self._warm_start.first = states @ (on_parts(matrix) if self._complex else matrix).T

    indicators = staticmethod(weighted_residuals)  # For the packages that know no UFL.

    @contextmanager
    def cold_start(self, keep: bool = True) -> Iterator[None]:
        """Within this, Newton's method starts from `u.values` again. It is not public.

        With `keep`, the calls after it go on from the solutions before it.
        """
        note_warm_start(self)
        before = self._warm_start
        self.set_extra_state({})
        try:
            yield
        finally:
            self._warm_start = before if keep else WarmStart(self.u.values, {})

    def bookmark(self) -> Callable[[], None]:
        """A function after which Newton's method goes on from here again. It is not public."""
        kept = copy.copy(self._warm_start)
        return lambda: vars(self).update(_warm_start=copy.copy(kept))

    def get_extra_state(self) -> dict[str, Any]:
        """The warm start, so that a resumed run stays on the same branch of solutions."""
        return self._warm_start.state()

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self._warm_start = WarmStart(self.u.values, state)

    def __getstate__(self) -> dict[str, Any]:
        start = WarmStart(self.u.values, self.get_extra_state())
        return super().__getstate__() | {"_warm_start": start}
