"""A time-dependent PDE as a differentiable function of its initial state and inputs."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
import ufl
from torch import Tensor, nn

from nncontrol._core import ranks
from nncontrol._core.errors import InputError
from nncontrol._core.state import hide_levels
from nncontrol._core.structure import Sensors
from nncontrol.fem._forms.symbolic import Expr, Symbol, refuse_complex
from nncontrol.fem._forms.variables import shape_of, values_of
from nncontrol.fem._layers.autograd import evaluate
from nncontrol.fem._layers.inputs import as_list, check_inputs, check_used
from nncontrol.fem._layers.module import FormModule
from nncontrol.fem._layers.moving import check_attached
from nncontrol.fem._layers.sensors import point_loads
from nncontrol.fem._layers.time_data import TimeData
from nncontrol.fem._solve.equation import as_residual
from nncontrol.fem._solve.members import Piece
from nncontrol.fem._solve.stepping.feedback import Policy, check_feedback
from nncontrol.fem._solve.stepping.history import check_history
from nncontrol.fem._solve.stepping.newmark import Newmark
from nncontrol.fem._solve.stepping.roles import Roles
from nncontrol.fem._solve.stepping.schedule import Schedule, plan_memory
from nncontrol.fem._solve.stepping.scheme import QuasiStatic, Scheme
from nncontrol.fem._solve.stepping.theta import Theta
from nncontrol.fem._solve.stepping.trajectory import Trajectory
from nncontrol.fem._spaces.dirichlet import DirichletBC
from nncontrol.fem._spaces.function import Constant, Function
from nncontrol.fem._spaces.values import as_array


class TimeStepper(FormModule):
    """Solves a one-step form for `u` at each of `times` after the first.

    `theta` and `newmark` write that form for a PDE of first and of second order in time.

    Args:
        form: the residual of one step, in `u`, `previous` and a test function.
        u: the state at the new time level.
        times: (n,) increasing times. The first is that of the initial state.
        previous: the Function that holds the state at the old level. To read other things at
            the old level too, a mapping such as `{u: u_old, time: t_old, q: q_old}`.
            With a `history` it can be left out. Then the first level is solved for too, in a step
            that takes no time, unless `initial` is given.
        history: Functions on Quadrature spaces, each with the UFL expression for its value after
            a step. In those and in the form, they stand for the values before it. They start from
            their `.values` or from zero, unless they are among the `inputs`.
        time, step: scalar Constants that stand for the new level's time and the step's length.
        initial: the initial state if it is known, as a Function or whatever `space.interpolate`
            takes. Otherwise it is the first argument of each call.
        inputs: the Functions and Constants whose values are passed at each call.
        series: those of `inputs` that take one value for each of `times`.
        data: known Functions and Constants that change with time, in the form or in `bcs`.
            Each maps to a callable of the time alone that returns what its `.values` accepts.
            A call asks it once for each level. It may use no tensor that requires a gradient.
        feedback: Functions and Constants that a module gives, as `policy(t, state)` at the start of
            each step. It sees one member of a batch, with `t` of shape () and `state` of shape
            (space.dim,), and returns the input's shape. Such inputs are left out of a call.
        sources: point sources, on the right-hand side. Each Constant holds the amplitudes, (n,) or
            (n, components), at its (n, gdim) points, or at those of `PointSensors` on a sub-space.
        bcs: Dirichlet conditions, which hold at every level that is solved for.
        levels: indices into `times` of the levels to return, in that order. By default all.
        checkpoint: whether to keep only about √n states, and solve again for the gradient.
            By default, when the steps would take more than 256 MB.
        backend, max_iterations, tolerance: as for `PDELayer`.

    Attributes:
        space: the space of `u`.
        times: (levels,) the times of the levels that are returned.
        all_times: (n,) all of `times`, for each of which a `series` has a value.
        history: as it was given.
        feedback: as it was given. Its modules are children of the stepper, in `policies`.
        input_names: the names by which a call takes its values. The initial state is `initial`
            and the velocity `initial_velocity`, unless `previous` or `velocity` has a name.

    Examples:
        >>> V = fem.FunctionSpace(fem.Mesh.interval(0, 1, 1), ("DG", 0))
        >>> u, v = fem.Function(V), ufl.TestFunction(V)
        >>> decay = fem.TimeStepper.theta(u * v * ufl.dx, u, times=[0, 1, 2], theta=1)
        >>> decay(initial=[1.0]).flatten()
        tensor([1.0000, 0.5000, 0.2500], dtype=torch.float64)
    """

    _built = ("_schedule", "_equation", "_last", "_calls")
    _gives_states, dof_arguments = True, ("initial", "_initial_velocity")

    def __init__(
        self,
        form: ufl.Form | ufl.equation.Equation,
        u: Function,
        times: Any,
        *,
        previous: Function | Mapping[Symbol, Symbol] | None = None,
        history: Mapping[Function, Expr] | None = None,
        time: Constant | None = None,
        step: Constant | None = None,
        initial: Any = None,
        inputs: Sequence[Symbol] = (),
        series: Sequence[Symbol] = (),
        data: Mapping[Symbol, Callable[[float], Any]] | None = None,
        feedback: Mapping[Symbol, nn.Module] | None = None,
        sources: Mapping[Constant, Any] | None = None,
        bcs: Sequence[DirichletBC] = (),
        levels: Sequence[int] | None = None,
        checkpoint: bool | None = None,
        backend: str = "auto",
        max_iterations: int = 25,
        tolerance: float = 1e-10,
        _scheme: Callable[..., Scheme] | None = None,
        _initial_velocity: Any = None,
    ) -> None:
        super().__init__()
        form, times = as_residual(form, u), _check_times(times)
        self.u, self.space, self.bcs = u, u.space, as_list(bcs)
        self.feedback, self.history = check_feedback(feedback), check_history(history, u)
        refuse_complex(form, *self.history, *self.history.values())
        if self.feedback:
            self.policies = nn.ModuleList(self.feedback.values())
        self.inputs = [s for s in check_inputs(inputs) if s not in self.feedback]
        self.series = [s for s in check_inputs(series) if s not in self.feedback]
        self._time_axes = dict.fromkeys(self.series, times.shape)
        self._data = TimeData(data or {}, times, self.inputs)
        self._points = point_loads(sources, u.space, self.inputs)
        listed = self.inputs, self.series, [*self._data], [*self.feedback], self.history
        roles = Roles(u, time, step, *listed, [getattr(bc, "source", None) for bc in self.bcs])

        if _scheme is not None:
            scheme = _scheme(form, roles, times)
        elif previous is not None:
            lagged = previous if isinstance(previous, Mapping) else {u: previous}
            scheme = Scheme(form, roles, times, lagged)
        elif self.history:
            kind, initial = (QuasiStatic, 0.0) if initial is None else (Scheme, initial)
            scheme = kind(form, roles, times, {u: Function(u.space)})
        else:
            raise InputError("A TimeStepper needs `previous`, a `history`, or both.")
        roles.check(scheme.lagged, scheme.rates)
        self._scheme, self.form = scheme, scheme.form
        # What a trajectory starts from, with its values where they are known.
        self._initial = {scheme.lagged[u]: _as_initial(initial, u, "initial")}
        for velocity in scheme.velocities[:1]:
            self._initial[velocity] = _as_initial(_initial_velocity, u, "initial_velocity")

        self._levels = _check_levels(levels, len(times))
        self.times, self.all_times = torch.from_numpy(times[self._levels]), torch.tensor(times)
        # Further levels that a call computes but does not return, for a `Problem`'s readings.
        self.hidden_levels = self._levels[:0]
        self._checkpoint, self._solver = checkpoint, (backend, max_iterations, tolerance)
        self._build()
        if (_scheme or previous is not None) and scheme.lagged[u] not in self._schedule.used:
            raise InputError("The form does not contain `previous`, so no step sees the last.")
        for symbol in self._schedule.fixed:
            roles.check_fixed(symbol, times)

    @classmethod
    def theta(
        cls,
        residual: ufl.Form | ufl.equation.Equation,
        u: Function,
        times: Any,
        *,
        theta: float | None = None,
        mass: ufl.Form | None = None,
        **options: Any,
    ) -> "TimeStepper":
        """A scheme for d/dt mass(u) + residual(u, t) = 0.

        Args:
            residual: the stationary part, as for a `PDELayer`.
            theta: by default Crank-Nicolson with a damped start, which is of second order. A number
                is the plain θ-scheme: 1 is backward Euler, 0.5 Crank-Nicolson and 0 forward Euler.
                If some equation has no time derivative, BDF2 takes the place of Crank-Nicolson.
            mass: by default `inner(u, v) * dx`. It is needed beside a pressure or a multiplier.
            options: those of `TimeStepper`, but for `previous`.
        """
        scheme = partial(Theta, mass=mass, theta=theta)
        return cls(residual, u, times, previous=None, _scheme=scheme, **options)

    @classmethod
    def newmark(
        cls,
        residual: ufl.Form | ufl.equation.Equation,
        u: Function,
        times: Any,
        *,
        velocity: Function | None = None,
        initial_velocity: Any = None,
        spectral_radius: float | None = None,
        mass: ufl.Form | None = None,
        **options: Any,
    ) -> "TimeStepper":
        """A second-order scheme for mass(∂²u/∂t²) + residual(u, ∂u/∂t, t) = 0.

        The initial state takes the Dirichlet values, and is at rest where those do not change.

        Args:
            velocity: the Function that stands for ∂u/∂t in the residual, as in a damping term.
            initial_velocity: like `initial`. If it is not given, a call takes it after the state.
            spectral_radius: what a step leaves of a mode that is far too fast for it. 1 is
                Newmark's average acceleration, which conserves a linear system's energy. Less is
                generalised-α. By default 1, after a damped first step if the residual holds the
                velocity; but 0 if some equation has no time derivative.
            mass: linear in `u`, and by default `inner(u, v) * dx`.
            options: those of `TimeStepper`, but for `previous`. A policy whose `forward`
                has an argument `velocity` is given that too.
        """
        scheme = partial(Newmark, mass=mass, velocity=velocity, radius=spectral_radius)
        options["_initial_velocity"] = initial_velocity
        return cls(residual, u, times, previous=None, _scheme=scheme, **options)

    def _build(self) -> None:
        scheme, equation = self._scheme, partial(self._equation_type, self.bcs, self._solver)
        inputs = [*self.arguments, *self._hold_laws(self.form, *scheme.history.values())]
        self._schedule = schedule = Schedule(scheme, inputs, self._points, equation)
        read_before = [symbol for symbol, old in scheme.lagged.items() if old in schedule.used]
        check_used([*self.inputs, *self.feedback], {*schedule.used, *read_before})
        self._equation, self._forms = schedule.equation, [schedule.equation.form, *schedule.forms]
        self._shape = len(self._levels), self.space.dim
        self._last: list[tuple[list[Any], Trajectory]] = []  # At most one.
        self._calls = itertools.count(1)

    @property
    def _work(self) -> int:  # type: ignore[override]
        last = self.hidden_levels.max(initial=self._levels.max())
        return self.space.dim * self._schedule.ends[last]

    @property
    def arguments(self) -> list[Symbol]:
        return [*(symbol for symbol, known in self._initial.items() if known is None), *self.inputs]

    @property
    def input_names(self) -> list[str | None]:
        defaults = dict(zip(self._initial, ("initial", "initial_velocity"), strict=False))
        pairs = zip(self.arguments, super().input_names, strict=True)
        return [name or defaults.get(symbol) for symbol, name in pairs]

    def forward(self, /, *values: Any, also: Sequence[Symbol] | None = None, **named: Any) -> Any:
        """The states: (levels, space.dim), or (batch, levels, space.dim) for a batch.

        The first value is the initial state, (space.dim,), unless `initial` was given. The others
        are as for a `PDELayer`; those for `series` have an axis of length n after any batch axis.

        With `also`, a tuple of the states and of the values of each of these: the `velocity` or a
        key of `history` at the same levels, or what a policy gave in every step, (steps, *shape).
        """
        if not set(as_list(also)) <= {*self.feedback, *self._scheme.velocities[:1], *self.history}:
            raise InputError(
                "`also` can list the keys of `feedback` and `history`, and `newmark`'s `velocity`."
            )
        symbols, index = [self.u, *as_list(also)], self._schedule.variables.index
        levels = np.concatenate([self._levels, self.hidden_levels]).tolist()
        steps = range(1, self._levels.max() + 1)
        outputs = [(index[s], steps if s in self.feedback else levels) for s in symbols]
        parts = zip(symbols, self._run("_result", values, named, outputs=outputs), strict=True)
        shown = [x if s in self.feedback else hide_levels(x, len(self._levels)) for s, x in parts]
        return shown[0] if also is None else tuple(shown)

    def reads(self, symbol: Symbol) -> np.ndarray:
        """(n − 1, 2) the weights, up to a factor, of a series at the two ends of each step."""
        scheme, used = self._scheme, self._schedule.used
        old = scheme.lagged.get(symbol) in used or (scheme.positions % 1).any()
        reads = np.tile([old, symbol in used], (len(scheme.times) - 1, 1))
        if symbol in scheme.roles.boundary:  # The old state holds its boundary values.
            reads[1:, 0] |= np.any(scheme.weights[1])
            reads[:, 0] |= bool(scheme.velocities)
        elif not scheme.velocities and np.ndim(scheme.weights[1]) == 0 and min(scheme.weights) > 0:
            return reads * np.array(scheme.weights[::-1])  # The θ-scheme applies their blend.
        return reads

    def actions(self, states: Tensor, velocities: Tensor | None = None) -> dict[Symbol, Tensor]:
        """What each policy gives in each step along (..., n, space.dim) states of all levels.

        By the keys of `feedback`, each (..., n − 1, *its shape), and differentiable.
        """
        count = len(self.all_times)
        if states.shape[-2:] != (count, self.space.dim) or (np.diff(self.times) <= 0).any():
            raise InputError(
                f"`actions` needs the states of all {count} levels in order, but has shape "
                f"{tuple(states.shape)}. With fewer `levels`, call `stepper(..., also=[input])`."
            )
        with self._turn():
            return {p.symbol: p.along(self.all_times, states, velocities) for p in self._policies()}

    def _policies(self) -> list[Policy]:
        return [Policy(m, s, bool(self._scheme.velocities)) for s, m in self.feedback.items()]

    def _options(self) -> dict[str, Any]:
        with self._turn():
            return {"policies": self._policies(), "gradients": torch.is_grad_enabled()}

    def _result(self, tensors: list[Tensor], **options: Any) -> list[Tensor]:
        symbols = self._schedule.variables.symbols
        shapes = [(len(levels), *shape_of(symbols[i])) for i, levels in options["outputs"]]
        if len(shapes) == 1:
            return [evaluate(*self._call(tensors, shapes[0], **options))]
        sizes = [math.prod(shape) for shape in shapes]
        parts = evaluate(*self._call(tensors, (sum(sizes),), **options)).split(sizes, -1)
        return [part.unflatten(-1, shape) for part, shape in zip(parts, shapes, strict=True)]

    def _readings(self, tensors: list[Tensor], sensors: Sensors, **options: Any) -> Tensor:
        options["outputs"] = [(self._equation.unknown, self._levels.tolist())]
        return super()._readings(tensors, sensors, **options)

    def _gives(self) -> str:
        return f"{self.u.name or 'states'}: {self._shape}"

    def _matrices(self) -> tuple[int, list[int] | None]:
        equation, schedule = self._equation, self._schedule
        reads = equation.matrix_inputs(len(self.arguments) + len(self._weights))
        steady = set(equation.slope.reads) <= {*schedule._constant, *schedule.tables}
        return equation.solver.pattern.nnz, reads if steady else None

    def _evaluate(
        self,
        batch: int,
        values: list,
        piece: Piece | None,
        policies: list,
        gradients: bool,
        outputs: Sequence = (),
    ) -> Trajectory:
        schedule, variables = self._schedule, self._schedule.variables
        index = variables.index
        started = [q for q in self.history if q.values is not None and q not in self.inputs]
        z = variables.gather(batch, [], sorted(index[s] for s in (*schedule.fixed, *started)))
        for symbol, known in self._initial.items():
            if known is not None:
                check_attached(known, self.inputs)
                z[:, variables.place(symbol)] = values_of(known)
        outputs = outputs or [(self._equation.unknown, [self._levels.max()])]
        wanted = [(i, n) for i, levels in outputs for n in levels]
        values = [value.copy() for value in values]
        question = [np.array(wanted), z.copy(), *values]
        if self._last and ranks.everywhere(all(map(np.array_equal, question, self._last[0][0]))):
            return self._last[0][1]
        self._last.clear()
        brief = piece is not None and not piece.differentiable  # No step is needed again.
        held = piece.batch if piece and not brief else batch
        long = plan_memory(schedule, held, max(n for _, n in wanted))
        checkpoint = None if brief else bool(long if self._checkpoint is None else self._checkpoint)
        recorded = bool(checkpoint or piece)
        data = {index[s]: self._data.by_level(s, recorded, gradients) for s in self._data}
        data = piece.notes.setdefault("data", data) if piece else data
        examine = next(self._calls).bit_count() == 1  # Ever more seldom, since it takes time.
        trajectory = Trajectory(schedule, z, values, data, policies, wanted, checkpoint, examine)
        if not (data or policies or brief):  # What the first two would say next cannot be known.
            self._last.append((question, trajectory))
        return trajectory


def _as_initial(given: Any, u: Function, name: str) -> Function | None:
    if given is not None and not isinstance(given, Function):
        given = Function(u.space, given, name=name)
    if given is not None and given.space != u.space:
        raise InputError(f"`{name}` must be on the space of the unknown.")
    return given


def _check_times(times: Any) -> np.ndarray:
    times = as_array(times, "`times`")
    if times.ndim != 1 or len(times) < 2 or not (np.diff(times) > 0).all():
        raise InputError("`times` must be two or more increasing numbers, the initial time first.")
    return times


def _check_levels(levels: Any, count: int) -> np.ndarray:
    chosen = np.arange(count) if levels is None else np.atleast_1d(np.asarray(levels))
    valid = chosen.ndim == 1 and chosen.size and chosen.dtype.kind in "iu"
    if not valid or chosen.min() < -count or chosen.max() >= count:
        raise InputError(f"`levels` must be indices into the {count} `times`, such as [0, -1].")
    return chosen % count
