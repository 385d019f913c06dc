"""An inverse or control problem: unknowns, a PDE layer, data and an objective."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor, nn

from nncontrol._core.contexts import setting
from nncontrol._core.errors import InputError
from nncontrol._core.moving import MOVING, SOLVED_ON
from nncontrol._core.names import PROBLEMS, name_of
from nncontrol._core.space import Space
from nncontrol._core.state import Modes, field_of
from nncontrol._core.transfer import Defined, Move
from nncontrol._core.trials import cold_start
from nncontrol._problem.binding import bind_hook, bind_inputs, check_spelling, hold_out, stack
from nncontrol._problem.laplace import laplace_of
from nncontrol._problem.levels import check_times, compute_around
from nncontrol._problem.objective import Terms
from nncontrol._problem.recipe import Choice, Recipe
from nncontrol._problem.shapes import check_stay, moving_meshes
from nncontrol._problem.transfer import problem_on
from nncontrol.controls import Binding, Control, Network, Support, join, with_networks
from nncontrol.data import Data, DofData, Measurements, Readings
from nncontrol.optim import Constraint, ErrorBars, Objective, squares

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_HOOKS = ("observe", "misfit", "regularization", "experiment_cost", "constraints", "figures")
_RESERVED = {"state", "loss", "true", "points", "times"}
# What suits most networks that do not state their own `max_learning_rate`.
_MAX_LEARNING_RATE = 0.01


class Problem(Defined):
    """Ties the chain together: controls → layer → `observe` → `misfit` + `regularization`.

    Use it as it is for a least-squares fit, or subclass it and override those methods.

    Args:
        layer: Any `nn.Module` from the controls' values to a state.
        controls: The unknowns, each named like the layer's input that it feeds, or else in the
            order of those. A `ModuleControl` feeds none, and can stand anywhere.
        data: What the state should match.
        experiments: For several experiments that share the controls: by name, the layer's
            remaining input in each (a tuple, if there are several). The state then has a leading
            axis of experiments, which are shared out among the processes of a distributed run.
        holdout: The experiments to keep out of the fit, for validation: a share, or their names.
        misfit: A function to take the place of the method `misfit`, such as `optim.huber`.

    Attributes:
        control: The LightningModule to train.
        recipes: The default `Recipe` for "physics", for "data" (which is also the pretraining),
            and for the second phase of "mixed" if that differs from "physics".
        strategy: The command line's default strategy.

    Examples:
        >>> class Ratio(torch.nn.Module):
        ...     def forward(self, f, kappa):
        ...         return f / kappa
        >>> unknowns = {"kappa": controls.ScalarControl(4.0), "f": controls.ScalarControl(2.0)}
        >>> Problem(Ratio(), unknowns).control().item()
        0.5
    """

    recipes: ClassVar[Mapping[str, Recipe]] = {}
    strategy: ClassVar[str] = "physics"
    draws_at_random = True
    _networks: tuple[Network, ...] = ()

    def __init__(
        self,
        layer: nn.Module,
        controls: Mapping[str, Control],
        data: Readings | Measurements | None = None,
        *,
        experiments: Mapping[Any, Any] | None = None,
        holdout: float | Iterable[Any] = 0.0,
        misfit: Callable[[Tensor], Objective | Tensor] | None = None,
    ) -> None:
        _check_arguments(layer, controls, data)
        check_spelling(type(self), Problem, [*_HOOKS, "recipes"])
        if misfit is not None:
            self.use_misfit(misfit)
        if hasattr(layer, "input_templates"):
            from nncontrol.dolfin import Unbatched

            layer = Unbatched(layer)
        self.layer, self.data = layer, data
        self.experiments = None if experiments is None else [str(name) for name in experiments]
        self.experiment_inputs = inputs = () if experiments is None else stack(experiments)
        self.held_out_experiments = hold_out(self.experiments, holdout)
        if self.held_out_experiments is not None:
            if data is not None and data.validation is not None:
                raise InputError("Give `holdout` to the problem or to its data, but not to both.")
            with cold_start(layer, keep=False):
                pass  # What it has solved so far has other rows than the fitted experiments.
        if data is not None:
            data.bind(compute_around(layer, getattr(data, "times", None)), self.experiments)
        self._input_binding, self.experiment_input_names = bind_inputs(layer, controls, len(inputs))
        self._moving = moving_meshes(layer, controls)
        check_stay(self._moving, controls, data)
        check_times(layer, controls, self._input_binding, bool(inputs))
        for part in controls.values():
            part.bind_samples()
        self._adopt(controls)
        self._bound_hooks: dict[str, tuple[Any, Binding]] = {}
        for hook in _HOOKS:
            if self.is_constrained if hook == "constraints" else self.has_own(hook):
                self._hook_binding(hook)

    def observe(self, state: Tensor) -> Tensor:
        """What is compared with the data: by default, the state at their points.

        Of an `EigenLayer`'s state, that is the modes; or with `Readings` or no data, its values.
        """
        if self.data is None or self.data.space is None:
            return state.values if isinstance(state, Modes) else state
        return self.data.observe(field_of(state))

    def misfit(self, residual: Tensor) -> Objective | Tensor:
        """How bad the residual is: by default, its sum of squares.

        The residual is (observed − data) / sigma, or the observation itself if there are no data.
        """
        return squares(residual)

    def regularization(self, *values: Tensor) -> Objective | Tensor | float:
        """A penalty on the controls' values, by their names or in their order. By default, none."""
        return 0.0

    def experiment_cost(self, observed: Tensor, *inputs: Tensor) -> Tensor | None:
        """A cost for each of n experiments, (n,), from their observations and inputs, (n, ...).

        Their sum counts as regularisation; or as the misfit, with no data and no `misfit` of your
        own. By default, none.
        """
        return None

    def constraints(self, state: Tensor, *values: Tensor) -> Mapping[str, Constraint]:
        """What must hold at the optimum: `optim.equal`, `at_most` and `at_least` terms, by name."""
        return {}

    def figures(self, state: Tensor) -> Mapping[str, Figure]:
        """Further figures of the final state, by name, to go beside the standard ones."""
        return {}

    def use_network(self, network: Network) -> None:
        """Replaces every field control by a network with the same start, bounds and samples.

        In a `ModuleControl` it replaces the networks inside the module, and keeps their wrappers.
        """
        self._adopt(with_networks(self.control.unknowns(), network))
        self._networks += (network,)

    def on(self, mesh: Any) -> Self:
        """The same problem on another mesh of its domain, at the present values of its controls.

        Its constructor runs again, and has this mesh wherever it made or was given its own.
        `Measurements` and `Readings` stay the same. A module that it was given is shared.
        """
        return problem_on(self, mesh)

    # The rest serves the other packages, under names that a subclass is unlikely to want.

    def objective_terms(
        self, batch: Mapping[str, Any], values: Sequence[Tensor] | None = None, **known: Any
    ) -> Terms:
        """The objective on a batch: by default, at the controls' present values."""
        given = tuple(self.control.values().values()) if values is None else values
        return Terms(self, batch, given, **known)

    def fitted_batch(self, held_out: bool = False) -> dict[str, Any]:
        """The inputs ("experiments"), numbers ("rows") and data ("state") in or out of the fit."""
        data = None if self.data is None else self.data.training
        batch = {"experiments": self.experiment_inputs, "rows": None, "state": data}
        held = self.held_out_experiments
        return (
            batch if held is None else self.select_batch(batch, (held == held_out).nonzero()[:, 0])
        )

    def select_batch(self, batch: Mapping[str, Any], rows: Tensor) -> dict[str, Any]:
        """Some of a batch's experiments, given by their places in it."""
        inputs, data, numbers = batch["experiments"], batch.get("state"), batch.get("rows")
        if self.data is not None and data is not None:
            data = self.data.select(data, rows, len(inputs[0]))
        numbers = rows if numbers is None else numbers[rows]
        return {"experiments": tuple(x[rows] for x in inputs), "rows": numbers, "state": data}

    def call_layer(self, values: Sequence[Tensor], inputs: Sequence[Tensor], **options: Any) -> Any:
        """The state for the controls' values and some experiments' inputs."""
        # A layer that moves a mesh itself may read it, to start from.
        shapes = {mesh: shape for mesh, shape in self._moving.items() if shape is not None}
        solved = SOLVED_ON.get()  # A caller may want to know where it solves, too.
        solved = [] if solved is None else solved
        with setting(MOVING, shapes), setting(SOLVED_ON, solved):
            state = self._input_binding.call(self.layer, (*values, *inputs), **options)
        # Not every layer that it calls need be its child.
        if found := {mesh: None for mesh, _ in solved if mesh not in self._moving}:
            check_stay(found, self.control.unknowns(), self.data)
            self._moving |= found
        return state

    def call_hook(self, hook: str, *values: Any) -> Any:
        return self._hook_binding(hook).call(getattr(self, hook), values)

    def following_shapes(self) -> AbstractContextManager:
        """Refuses, within the objective, what stays on a moving mesh as it was made."""
        return setting(MOVING, self._moving)

    def first_state_space(self) -> Space | None:
        """The state's space on the mesh as it was made, where it is known."""
        bare = self.data is not None and self.data.space is None
        if bare and not (self.has_own("observe") or hasattr(self.layer, "operands")):
            return None  # The layer gives the readings themselves, whatever `space` it holds.
        return getattr(self.layer, "space", None) or getattr(self.data, "space", None)

    def held_out_readings(self) -> Any:
        """True for each reading that is kept out of the fit, with its sensor or its experiment.

        None where there are no single readings: with no data, or with a whole field.
        """
        data, held = self.data, self.held_out_experiments
        if data is None or isinstance(data, DofData):
            return None
        if isinstance(data, Readings):
            rows = np.zeros(1, dtype=bool) if held is None else held.numpy()
            return rows.repeat(data.values.numel() // len(rows))
        if held is None:
            return data.held_out
        return np.isin(np.array(data.experiments), np.array(self.experiments)[held.numpy()])

    def with_experiments(self, experiments: Mapping[Any, Any]) -> Problem:
        """For solving only: the same layer and unknowns, in experiments that were never fitted."""
        other = copy.copy(self)
        other.experiment_inputs = stack(experiments, like=self.experiment_inputs)
        other.experiments = [str(name) for name in experiments]
        other.held_out_experiments = torch.ones(len(experiments), dtype=torch.bool)
        other._adopt({name: copy.copy(part) for name, part in self.control.unknowns().items()})
        return other

    def use_misfit(self, misfit: Any) -> None:
        if not callable(misfit):
            raise InputError(f"`misfit` must be a function such as optim.huber, not {misfit!r}.")
        if type(self).misfit is not Problem.misfit:
            raise InputError(
                f"{type(self).__name__} has a `misfit` method of its own, which may hold other "
                "terms, so it takes no other misfit. Change that method, or subclass the problem."
            )
        self.misfit = misfit  # type: ignore[method-assign]

    def choose_recipe(self, kind: str, choice: Choice = None) -> Recipe:
        """A `Recipe` as it is; or its own for "data", "physics" or "mixed", with an optimiser."""
        if isinstance(choice, Recipe):
            return choice
        # L-BFGS crawls along total variation's kinks, and is slow to find a prior's weight.
        on_gradients = any(part.seminorm for part in self.control.unknowns().values())
        usual = Recipe("gauss_newton", 200) if on_gradients else Recipe()
        physics = self.recipes.get("physics", usual)
        default = Recipe("adam", 1000, {"lr": 0.1}) if kind == "data" else physics
        recipe = self.recipes.get(kind, default)
        if choice is not None:
            own, recipe = recipe, recipe._with_optimizer(choice)
            # Each round of multipliers, and each weight of a prior, takes steps.
            if recipe is not own and (self.is_constrained or self.control.seeking_weights()):
                recipe = replace(recipe, steps=max(recipe.steps, 200))
        for part in self.control.unknowns().values():
            for network in part.trained_networks():
                most = getattr(network, "max_learning_rate", _MAX_LEARNING_RATE)
                if recipe.options.get("lr", 0) > most:
                    recipe = replace(recipe, options={**recipe.options, "lr": most})
        return recipe

    def has_own(self, hook: str) -> bool:
        return getattr(getattr(self, hook), "__func__", None) is not getattr(Problem, hook)

    @property
    def display_name(self) -> str:
        return name_of(type(self), PROBLEMS)

    @property
    def is_constrained(self) -> bool:
        """A subclass may also keep something else, such as boundary conditions, by that name."""
        given: Any = self.constraints
        terms = given.values() if isinstance(given, Mapping) else [given]
        meant = callable(given) or any(isinstance(term, Constraint) for term in terms)
        return meant and self.has_own("constraints")

    def __remade__(self, move: Move) -> Self:
        return self  # As another problem's argument, it is only read.

    def __laplace__(self) -> ErrorBars:
        """How `optim.laplace`, which knows nothing of problems, takes one."""
        return laplace_of(self)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if name in ("control", "layer", "data"):
                raise InputError(
                    f"{type(self).__name__}.__init__ must call "
                    f"`super().__init__(layer, controls, data)` before `{name}` is used."
                )
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def _adopt(self, controls: Mapping[str, Control]) -> None:
        call = self._input_binding, self.experiment_inputs, self.held_out_experiments
        self.control = join(controls, self.layer, call)

    def _hook_binding(self, hook: str) -> Binding:
        """It is made anew if the hook has been replaced."""
        function, bound = getattr(self, hook), self._bound_hooks
        if hook not in bound or bound[hook][0] != function:
            names, inputs = list(self.control.unknowns()), self.experiment_input_names
            given = {
                "misfit": ["residual"],
                "regularization": names,
                "constraints": ["state", *names],
                "experiment_cost": ["observed", *(f"input {i + 1}" for i in range(len(inputs)))],
            }.get(hook, ["state"])
            by_name = hook in ("regularization", "constraints")
            bound[hook] = function, bind_hook(hook, function, given, by_name)
        return bound[hook][1]


def _check_arguments(layer: Any, controls: Any, data: Any) -> None:
    if not isinstance(layer, nn.Module):
        raise InputError(f"The layer must be a torch.nn.Module, not {type(layer).__name__}.")
    named = isinstance(controls, Mapping) and all(
        isinstance(name, str) and isinstance(part, Control) for name, part in controls.items()
    )
    if not (named and controls):
        raise InputError('`controls` must name the unknowns, as in {"kappa": FieldControl(V)}.')
    for name, part in controls.items():
        placed = part.samples is None or (isinstance(part.samples, Data) and part.samples.space)
        if not (isinstance(part.support, Support | None) and placed):
            raise InputError(
                f"The `samples` of {name} must be Measurements, and its `support` is set by "
                "nncontrol. If a subclass uses those names for its own ends, rename them."
            )
    for name in sorted(controls.keys() & _RESERVED):
        raise InputError(f"A control cannot be called {name!r}: the results use that name.")
    if data is not None and not isinstance(data, Readings | Measurements):
        raise InputError(
            f"`data` must be a DofData or Measurements or Readings, not {type(data).__name__}. "
            "For values at the DoFs, write `DofData(V, values)`; for others, `Readings(values)`."
        )
