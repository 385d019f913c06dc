"""A time-dependent PDE as a differentiable function of its initial state and inputs."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
import ufl
from torch import Tensor, nn

from nncontrol._core.errors import InputError, UnsupportedError
from nncontrol._core.state import hide_levels
from nncontrol.fem._forms.computed import sources as sources_of
from nncontrol.fem._forms.symbolic import Expr, Symbol
from nncontrol.fem._forms.variables import shape_of, values_of
from nncontrol.fem._layers.autograd import Evaluate
from nncontrol.fem._layers.inputs import as_list, check_count, check_inputs, check_used
from nncontrol.fem._layers.module import FormModule, distributable
from nncontrol.fem._layers.moving import check_series
from nncontrol.fem._layers.stepping.history import check_history, update_forms
from nncontrol.fem._layers.stepping.known import Data
from nncontrol.fem._layers.stepping.loads import load_shares, point_loads
from nncontrol.fem._layers.stepping.memory import plan_memory
from nncontrol.fem._layers.stepping.newmark import newmark_step
from nncontrol.fem._layers.stepping.roles import check_clock, check_feedback, check_roles
from nncontrol.fem._layers.stepping.schemes import Scheme, as_initial, own_scheme, quasi_static
from nncontrol.fem._layers.stepping.theta import theta_step
from nncontrol.fem._solve.equation import as_residual
from nncontrol.fem._solve.stepping.feedback import Feedback, Policy
from nncontrol.fem._solve.stepping.history import Update
from nncontrol.fem._solve.stepping.schedule import Schedule, check_levels, check_times
from nncontrol.fem._solve.stepping.start import Start
from nncontrol.fem._solve.stepping.trajectory import Trajectory
from nncontrol.fem._spaces.dirichlet import DirichletBC
from nncontrol.fem._spaces.function import Constant, Function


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
    """

    _built = ("_equation", "_schedule", "_last", "_further_forms", "_calls", "_used")
    _keywords = ("also",)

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
        _scheme: Scheme | None = None,
    ) -> None:
        super().__init__()
        self.form, self.u, self.bcs, self.space = as_residual(form, u), u, as_list(bcs), u.space
        self.feedback, self._loads = check_feedback(feedback), point_loads(sources, u.space)
        if self.feedback:
            self.policies = nn.ModuleList(self.feedback.values())
        self.inputs = [s for s in check_inputs(inputs) if s not in self.feedback]
        self.series = [s for s in check_series(check_inputs(series)) if s not in self.feedback]
        if self._loads and u.space.mesh in self.inputs:
            raise UnsupportedError("Point `sources` cannot go with the mesh among the `inputs`.")
        self.history, self._needs_previous = check_history(history, u), previous is not None
        self._all_times = times = check_times(times)
        self._data = Data(data or {}, times, self.inputs)
        if previous is None:
            if not self.history:
                raise InputError("A TimeStepper needs `previous`, a `history`, or both.")
            previous = Function(u.space, name="initial")
            if initial is None:
                loads = [*self.series, *self._data]
                initial, _scheme = 0.0, quasi_static(times, self.history, u, loads)
        self._lagged = dict(previous) if isinstance(previous, Mapping) else {u: previous}
        self._time, self._step = time, step
        self._scheme = scheme = _scheme or own_scheme(times, self.history)
        roles = self.inputs, self.series, self._data, [*self.feedback, *scheme.rates], self.history
        check_roles(u, self._lagged, time, step, *roles)
        self._shares = load_shares(self._loads, self._lagged, scheme, u)
        # What a trajectory starts from, with its values where they are known.
        self._initial = {self._lagged[u]: as_initial(initial, u, "initial", "initial state")}
        self._initial |= dict.fromkeys(scheme.velocities[:1], scheme.initial_velocity)
        self._levels = check_levels(levels, len(self._all_times))
        self._hidden = self._levels[:0]
        self.times = torch.from_numpy(self._all_times[self._levels])
        self.all_times = torch.tensor(self._all_times)
        self._checkpoint, self._options = checkpoint, (backend, max_iterations, tolerance)
        self._build()
        fixed = [self._equation.variables.symbols[i] for i in self._constant]
        check_clock(fixed, time, step, np.diff(times))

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
        form, lagged, scheme = theta_step(residual, u, check_times(times), theta, mass, options)
        return cls(form, u, times, previous=lagged, _scheme=scheme, **options)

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
        form, lagged, scheme = newmark_step(
            residual, u, check_times(times), velocity, spectral_radius, mass, options
        )
        start = as_initial(initial_velocity, u, "initial_velocity", "initial velocity")
        scheme.initial_velocity = start
        return cls(form, u, times, previous=lagged, _scheme=scheme, **options)

    def _readers(self, symbol: Symbol) -> dict[Symbol, np.ndarray]:
        """A symbol that changes with time and its twins, each with its positions by stage."""
        stages, readers = self._scheme.stages, {}
        if symbol in self._scheme.older:
            readers[self._scheme.older[symbol]] = stages.older
        if symbol in self._lagged:
            readers[self._lagged[symbol]] = stages.before
        return readers | {symbol: stages.positions}

    def _tables(self) -> dict[Symbol, np.ndarray]:
        """The values of the clock and of the scheme's coefficients, by stage."""
        times, tables = self._all_times, dict(self._scheme.tables)
        if self._time is not None:
            for reader, positions in self._readers(self._time).items():
                tables[reader] = np.interp(positions, np.arange(len(times)), times)
        if self._step is not None:
            for reader, positions in self._readers(self._step).items():
                tables[reader] = self._scheme.stages.elapsed(positions)
        return tables

    def _build(self) -> None:
        lagged, scheme, tables = self._lagged, self._scheme, self._tables()
        readers = {symbol: self._readers(symbol) for symbol in (*self.series, *self._data)}
        forms = update_forms(scheme.history, self.inputs)
        laws = self._hold_laws(self.form, *scheme.history.values())
        moving = [*self._initial, *self.inputs, *self.feedback, *laws, *scheme.rates]
        moving += [*(reader for s in self.series for reader in readers[s]), *scheme.history]
        others = [*tables, *(reader for s in self._data for reader in readers[s])]
        read = [symbol for form, _ in forms for symbol in sources_of(form)]
        loads = {s: (self._loads[owner], share) for s, (owner, share) in self._shares.items()}
        equation = self._equation_type(
            self.form, self.u, moving, self.bcs, *self._options, [*others, *read], loads
        )
        index = equation.variables.index
        used = equation.used | {index[symbol] for symbol in read}
        if 0 not in used and self._needs_previous:
            raise InputError("The form does not contain `previous`, so no step sees the last.")
        self._constant = sorted(used - {index[s] for s in (*moving, *others, self.u)})
        self._used = {equation.variables.symbols[i] for i in used}
        used |= {index[s] for s, old in lagged.items() if index[old] in used}
        check_used([*self.inputs, *self.feedback], equation.variables, used)

        updates = [Update(form, symbols, equation.variables) for form, symbols in forms]
        self._equation, self._form = equation, equation.form
        self._further_forms = [update.form for update in updates]
        velocities, acted = [index[v] for v in scheme.velocities], {index[s] for s in self.feedback}
        driven = acted | {index[symbol] for symbol in lagged}
        by_number = {
            index[s]: [(index[r], at.tolist()) for r, at in own.items() if index[r] in used]
            for s, own in readers.items()
        }
        self._schedule = Schedule(
            self._all_times,
            np.concatenate([self._levels, self._hidden]),
            scheme.stages,
            {index[symbol]: table for symbol, table in tables.items()},
            by_number,
            [index[rate] for rate in scheme.rates],
            updates,
            Start(equation, velocities, driven, acted) if velocities else None,
            scheme.algebraic,
        )
        self._last: tuple[list[np.ndarray], Trajectory] | None = None
        self._calls = itertools.count(1)

    @distributable
    def forward(self, *values: Any, also: Sequence[Symbol] | None = None) -> Any:
        """The states: (levels, space.dim), or (batch, levels, space.dim) for a batch.

        The first value is the initial state, (space.dim,), unless `initial` was given. The others
        are as for a `PDELayer`; those for `series` have an axis of length n after any batch axis.

        With `also`, a tuple of the states and of the values of each of these: the `velocity` or a
        key of `history` at the same levels, or what a policy gave in every step, (steps, *shape).
        """
        if also is None:
            return hide_levels(Evaluate.apply(*self._prepare(values)), len(self._levels))
        also = as_list(also)
        if not set(also) <= {*self.feedback, *self._scheme.velocities[:1], *self.history}:
            raise InputError(
                "`also` can list the keys of `feedback` and `history`, and `newmark`'s `velocity`."
            )
        shapes = [self._shape_of(symbol) for symbol in (self.u, *also)]
        sizes = [math.prod(shape) for shape in shapes]
        parts = Evaluate.apply(*self._prepare(values, also, (sum(sizes),))).split(sizes, -1)
        return tuple(
            part.unflatten(-1, shape).narrow(-len(shape), 0, int(self._levels.max()))
            if symbol in self.feedback
            else hide_levels(part.unflatten(-1, shape), len(self._levels))
            for symbol, part, shape in zip((self.u, *also), parts, shapes, strict=True)
        )

    @property
    def arguments(self) -> list[Symbol]:
        return [*(symbol for symbol, known in self._initial.items() if known is None), *self.inputs]

    @property
    def input_names(self) -> list[str | None]:
        pairs = zip(self._initial.items(), ("initial", "initial_velocity"), strict=False)
        first = [s.name or default for (s, known), default in pairs if known is None]
        return [*first, *super().input_names[len(first) :]]

    @property
    def hidden_levels(self) -> np.ndarray:
        """Further levels that a call computes but does not return, for a `Problem`'s readings."""
        return self._hidden

    @hidden_levels.setter
    def hidden_levels(self, levels: np.ndarray) -> None:
        with self._turn():
            self._hidden, self._last = levels, None
            wanted = np.concatenate([self._levels, levels])
            self._schedule = dataclasses.replace(self._schedule, levels=wanted)

    def reads(self, symbol: Symbol) -> np.ndarray:
        """(n − 1, 2) the weights, up to a factor, of a series at the two ends of each step."""
        scheme, steps = self._scheme, len(self._all_times) - 1
        old = self._lagged.get(symbol) in self._used or (scheme.stages.positions % 1).any()
        reads = np.tile([old, symbol in self._used], (steps, 1))
        if any(bc.source is symbol for bc in self.bcs):  # The old state holds its boundary values.
            reads[1:, 0] |= np.any(scheme.weights[1])
            reads[:, 0] |= bool(scheme.velocities)
        elif not scheme.velocities and np.ndim(scheme.weights[1]) == 0 and min(scheme.weights) > 0:
            return reads * np.array(scheme.weights[::-1])  # The θ-scheme applies their blend.
        return reads

    def actions(self, states: Tensor, velocities: Tensor | None = None) -> dict[Symbol, Tensor]:
        """What each policy gives in each step along (..., n, space.dim) states of all levels.

        By the keys of `feedback`, each (..., n − 1, *its shape), and differentiable.
        """
        count = len(self._all_times)
        if states.shape[-2:] != (count, self.space.dim) or (np.diff(self.times) <= 0).any():
            raise InputError(
                f"`actions` needs the states of all {count} levels in order, but has shape "
                f"{tuple(states.shape)}. With fewer `levels`, call `stepper(..., also=[input])`."
            )
        with self._turn():
            return {
                symbol: policy.along(self.all_times, states, velocities)
                for symbol, policy in zip(self.feedback, self._policies(), strict=True)
            }

    def _shape_of(self, symbol: Symbol) -> tuple[int, ...]:
        count = self._schedule.steps if symbol in self.feedback else len(self._schedule.levels)
        return count, *shape_of(symbol)

    def _policies(self) -> list[Policy]:
        return [Policy(m, s, bool(self._scheme.velocities)) for s, m in self.feedback.items()]

    def _prepare(
        self, values: Sequence[Any], also: Sequence[Symbol] = (), shape: tuple = ()
    ) -> Any:
        asked = [symbol for symbol, known in self._initial.items() if known is None]
        check_count(self, values, [*asked, *self.inputs])
        with self._turn():
            policies = self._policies()
            parameters = [policy.tensor() for policy in policies]
        given = iter(values)
        start = [next(given) if u is None else values_of(u) for u in self._initial.values()]
        return self._call(
            [*start, *given, *parameters],
            [*self._initial, *self.inputs, *policies],
            shape or self._shape_of(self.u),
            dict.fromkeys(self.series, len(self._all_times)),
            policies=policies,
            also=also,
            gradients=torch.is_grad_enabled(),
        )

    def _evaluate(
        self,
        batch: int,
        values: list[Any],
        policies: Sequence[Policy] = (),
        also: Sequence = (),
        gradients: bool = False,
    ) -> Trajectory:
        equation, schedule, index = self._equation, self._schedule, self._equation.variables.index
        shape = batch, len(schedule.times), -1
        series = {index[s]: values[index[s]].reshape(shape).copy() for s in self.series}
        first = [series[i][:, 0] if i in series else value for i, value in enumerate(values)]
        feedback, carried = [], [0, *schedule.rates]
        examine = next(self._calls).bit_count() == 1  # Ever more seldom, since it takes time.
        for symbol, policy in zip(self.feedback, policies, strict=True):
            i = index[symbol]
            feedback.append(Feedback(policy, i, values[i][0], carried, schedule.times, examine))
            first[i] = 0.0
        started = [index[q] for q in self.history if q.values is not None and q not in self.inputs]
        z = equation.variables.gather(batch, first, [*self._constant, *started])
        outputs = [0, *(index[symbol] for symbol in also)]
        question = [np.array(outputs), z, *series.values()]
        # What a policy or the callables in `data` would say now cannot be known without stepping.
        reusable = not (self._data or feedback)
        if self._last and reusable and all(map(np.array_equal, question, self._last[0])):
            return self._last[1]
        self._last, own = None, {*self.inputs, *self.feedback}
        changing = {self.u, self._time, *self._lagged.values(), *self.series, *self._data}
        changing |= {*self.feedback, *self._scheme.rates, *self.history}
        long = plan_memory(equation, schedule, batch, changing, own)
        checkpoint = long if self._checkpoint is None else self._checkpoint
        data = {index[s]: self._data.by_level(s, checkpoint, gradients) for s in self._data}
        trajectory = Trajectory(equation, schedule, z, series, data, feedback, outputs, checkpoint)
        self._last = (question, trajectory) if reusable else None
        return trajectory
