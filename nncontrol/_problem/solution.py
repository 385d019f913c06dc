"""The state and the unknowns at the controls' present values, at any points and times."""

from contextlib import ExitStack
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nncontrol._core.contexts import setting
from nncontrol._core.errors import InputError, UnsupportedError
from nncontrol._core.moving import SOLVED_ON
from nncontrol._core.names import claim
from nncontrol._core.space import Space, as_points, as_tensor
from nncontrol._core.state import each, field_of, with_hidden_levels
from nncontrol._problem import levels
from nncontrol._problem.problem import Problem
from nncontrol.controls import ModuleControl, evaluate, moved_inside, solve_all, solve_apart


class Solution:
    """Solves the PDE once, when that is first needed, and `size` experiments at a time if given.

    With `times`, `at` takes each point at its own time, or all at one.

    Attributes:
        families: The spaces of the modules that give each experiment a field.
    """

    def __init__(self, problem: Problem, times: Any = None, size: int | None = None) -> None:
        self.problem, self._size, self._parts = problem, size, problem.control.unknowns()
        self._times = None if times is None else as_tensor(times).numpy()
        if self._times is not None and not np.isfinite(self._times).all():
            raise InputError("The times to predict at must be finite.")
        modules = {k: p for k, p in self._parts.items() if isinstance(p, ModuleControl)}
        self.families = {k: p.space for k, p in modules.items() if p.space and problem.experiments}
        self._outputs: dict[str, list] = {name: [] for name in self.families}
        self._solved_on: list[tuple[Any, Tensor]] = []

    @cached_property
    def state(self) -> Any:
        problem, layer, inputs = self.problem, self.problem.layer, self.problem.experiment_inputs
        times = None if self._times is None else self._times.ravel()
        around = levels.computing_around(layer, times)
        with torch.no_grad(), around as self._levels, setting(SOLVED_ON, self._solved_on):
            if self._size:
                return solve_apart(layer, self._solve, inputs, self._size)
            return solve_all(layer, self._solve, inputs, problem.held_out_experiments)

    def on_shape(self, space: Any) -> Any:
        """A space on its mesh as a control or the layer moves it; None if in several ways."""
        mesh: Any = getattr(space, "mesh", None)
        if mesh not in (moving := self.problem._moving):
            return space
        if moving[mesh] is not None:
            return space.on(moving[mesh].moved_mesh())
        _ = self.state
        own = [x.cpu().reshape(-1, *mesh.points.shape) for m, x in self._solved_on if m is mesh]
        if not own:
            return space
        points = torch.cat(own)
        return space.on(mesh.moved(points[0])) if (points == points[0]).all() else None

    @cached_property
    def state_space(self) -> Space | None:
        return self._on_one_shape(self.problem.first_state_space())

    @cached_property
    def fields(self) -> dict[str, Space]:
        """The spaces of the unknowns that have a value wherever the state has."""
        supports = {name: part.support for name, part in self._parts.items()}
        spaces = {name: s.space for name, s in supports.items() if s is not None and s.has_cells()}
        state = self.problem.first_state_space()
        return {
            name: self._on_one_shape(space)
            for name, space in spaces.items()
            if state is None or space.dof_coordinates.shape[1] == state.dof_coordinates.shape[1]
        }

    def value(self, name: str) -> Tensor:
        """An unknown's value. That of a family is its field in each experiment."""
        if name not in self.families:
            return self._parts[name].value().detach().cpu()
        _, held = self.state, None if self._size else self.problem.held_out_experiments
        outputs, count = self._outputs[name], len(self.problem.experiment_inputs[0])
        fields = torch.cat([torch.atleast_1d(x) for x in outputs]) if outputs else None
        if fields is None or fields.shape != (count, self.families[name].dim):
            raise InputError(
                f"The control {name!r} has a `space`, so in the layer its module must give a field "
                f"for each experiment, of shape {count, self.families[name].dim}. It gives "
                f"{'nothing' if fields is None else tuple(fields.shape)}."
            )
        return fields if held is None else fields[held.argsort(stable=True).argsort()]

    @torch.no_grad()
    def at(self, points: Any) -> dict[str, np.ndarray]:
        """Every unknown by its name, the "state", any "readings". `Run.predict` has the shapes."""
        state = self._state_at(points)
        if (data := self.problem.data) is not None and data.space is None:
            readings = self.problem.observe(self.state).numpy(force=True)
            state[claim("readings", set(self._parts))] = readings
        return {name: self._unknown_at(name, points) for name in self._parts} | state

    def _solve(self, *inputs: Tensor) -> Any:
        """The state in these experiments. Keeps what each family's module first gave for them."""
        calls: dict[Any, Tensor] = {}

        def note(module: Any, operands: Any, output: Tensor) -> None:
            calls.setdefault(module, output)

        modules: dict[str, Any] = {name: self._parts[name].module for name in self.families}
        with ExitStack() as hooks:
            for module in modules.values():
                hooks.enter_context(module.register_forward_hook(note))
            state = self.problem.call_layer(list(self.problem.control.values().values()), inputs)
        for name, module in modules.items():
            self._outputs[name] += [calls[module]] if module in calls else []
        return state

    def _on_one_shape(self, space: Any) -> Any:
        if (present := self.on_shape(space)) is None and space is not None:
            raise UnsupportedError(
                "The layer solves on several shapes of the mesh, so a point has no one place in "
                "them. Predict one of the `experiments` at a time, or read the state with "
                "fem.PointSensors."
            )
        return present

    def _state_at(self, points: Any) -> dict[str, np.ndarray]:
        if (space := self.problem.first_state_space()) is None:
            return {}
        if (state := field_of(self.state)).shape[-1:] != (space.dim,):
            return {}
        space, in_time, points = self._on_one_shape(space), None, _points_in(space, points)
        if (times := self._times) is not None:
            timed = any(part.times is not None for part in self._parts.values())
            if self._levels is None and not timed:
                raise InputError("There are times to predict at, but the problem is steady.")
            # A control in time has values also where a layer of one's own gives no state.
            hides = with_hidden_levels(state) is not state
            if timed and not (hides or levels.spans(self.problem.layer, times)):
                return {}
            state = each(lambda s: s.movedim(int(self.problem.experiments is not None), -2), state)
            in_time = _for_each(levels.weights_within(self._levels, times.ravel()), points)
        return {"state": evaluate(space, state, points, in_time)}

    def _unknown_at(self, name: str, points: Any) -> np.ndarray:
        problem, part = self.problem, self._parts[name]
        if name in self.families:
            value, space = self.value(name), self._on_one_shape(self.families[name])
            return evaluate(space, value, _points_in(space, points))
        acting, times = None, np.asarray(part.times if self._times is None else self._times)
        if part.times is not None:  # It is given as it acted in the steps.
            symbol = levels.symbols_of(problem.layer, self._parts, problem._input_binding).get(name)
            acting = levels.acting_weights(problem.layer, part, symbol, times.ravel())
        if name in self.fields and self._times is not None:
            return self._field_at(name, points, acting)
        values = self._field_at(name, points) if name in self.fields else self.value(name).numpy()
        if acting is None:
            return values.copy()
        return (acting @ values.reshape(len(values), -1)).reshape(times.shape + values.shape[1:])

    def _field_at(self, name: str, points: Any, in_time: Any = None) -> np.ndarray:
        """NaN at the points beyond a field that covers only a part of the state's domain."""
        part, space, outside = self._parts[name], self.fields[name], list[int]()
        points = _points_in(space, points)
        if self.state_space not in (None, space):
            points, outside = moved_inside(space, points)
        in_time = None if in_time is None else _for_each(in_time, points)
        found = part.field_at(space, points, in_time)
        np.moveaxis(found, int(part.times is not None and in_time is None), 0)[outside] = np.nan
        return found


def _points_in(space: Space, points: Any) -> np.ndarray:
    return as_points(points, space.dof_coordinates.shape[1])


def _for_each(in_time: Any, points: np.ndarray) -> Any:
    """A row for each point, from that or from one row for all."""
    if in_time.shape[0] not in (1, len(points)):
        raise InputError(f"There are {len(points)} points, but {in_time.shape[0]} `times`.")
    return in_time[np.arange(len(points)) % in_time.shape[0]]
