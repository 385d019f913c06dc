"""An inverse or control problem: unknowns, a PDE layer, data and an objective."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar

from torch import Tensor, nn

from nncontrol._core.errors import InputError
from nncontrol._core.names import PROBLEMS, name_of
from nncontrol._core.state import Modes, field_of
from nncontrol._problem.checks import check_arguments, check_hooks, check_inputs, check_spelling
from nncontrol._problem.experiments import hold_out, stack
from nncontrol._problem.levels import compute_around
from nncontrol._problem.recipe import Recipe
from nncontrol._problem.shapes import check_shapes, check_stay, moving_meshes
from nncontrol.controls import (
    Control,
    ModuleControl,
    Network,
    as_network,
    build_network,
    cold_start,
    join,
)
from nncontrol.data import DofData, Measurements
from nncontrol.networks import networks_in, swap
from nncontrol.optim import Constraint, ErrorBars, Objective, squares

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Problem:
    """Ties the chain together: controls → layer → `observe` → `misfit` + `regularization`.

    Use it as it is for a least-squares fit, or subclass it and override those methods.

    Args:
        layer: Any `nn.Module` from the controls' values to a state.
        controls: The unknowns by name, in the order of the layer's inputs. A `ModuleControl` is
            none of those, and can stand anywhere.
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
    """

    recipes: ClassVar[Mapping[str, Recipe]] = {}
    strategy: ClassVar[str] = "physics"

    def __init__(
        self,
        layer: nn.Module,
        controls: Mapping[str, Control],
        data: DofData | Measurements | None = None,
        *,
        experiments: Mapping[Any, Any] | None = None,
        holdout: float | Iterable[Any] = 0.0,
        misfit: Callable[[Tensor], Objective | Tensor] | None = None,
    ) -> None:
        check_arguments(layer, controls, data)
        check_spelling(type(self), Problem)
        if misfit is not None:
            use_misfit(self, misfit)
        if hasattr(layer, "input_templates"):
            from nncontrol.dolfin import unbatched

            layer = unbatched(layer)
        self.layer, self.data = layer, data
        self.experiments = None if experiments is None else [str(name) for name in experiments]
        self.experiment_inputs = () if experiments is None else stack(experiments)
        self.held_out_experiments = hold_out(self.experiments, holdout)
        if self.held_out_experiments is not None:
            if data is not None and data.validation is not None:
                raise InputError("Give `holdout` to the problem or to its data, but not to both.")
            with cold_start(layer, keep=False):
                pass  # What it has solved so far has other rows than the fitted experiments.
        if data is not None:
            data.bind(compute_around(layer, getattr(data, "times", None)), self.experiments)
        check_shapes(layer, controls)
        self._moving = moving_meshes(layer, controls)
        check_stay(self._moving, controls, data)
        check_inputs(layer, controls, self.experiment_inputs)
        check_hooks(self, controls, self.is_constrained)
        self._adopt(controls)

    def observe(self, state: Tensor) -> Tensor:
        """What is compared with the data: by default, the state at their points.

        Of an `EigenLayer`'s state, that is the modes; or with no data, the eigenvalues.
        """
        if self.data is None:
            return state.values if isinstance(state, Modes) else state
        return self.data.observe(field_of(state))

    def misfit(self, residual: Tensor) -> Objective | Tensor:
        """How bad the residual is: by default, its sum of squares.

        The residual is (observed − data) / sigma, or the observation itself if there are no data.
        """
        return squares(residual)

    def regularization(self, *values: Tensor) -> Objective | Tensor | float:
        """A penalty on the controls' values, which come in their order. By default, none."""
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
        controls = dict(self.control.unknowns())
        fields = [name for name, part in controls.items() if part.support is not None]
        modules = {k: p.module for k, p in controls.items() if isinstance(p, ModuleControl)}
        inside = networks_in(nn.ModuleList(modules.values()))
        if modules and not fields and not inside:
            raise InputError(
                f"There is no network to replace in {' or '.join(modules)}. That takes one from "
                "`nncontrol.networks`, or your own with linear layers in a `Scaled` or `Positive`."
            )
        if not fields and not inside:
            raise InputError(
                f"A network maps points to the values of a field, but {self.display_name} has only "
                f"numbers as unknowns ({', '.join(controls)})."
            )
        if isinstance(network, nn.Module) and len(fields) + len(inside) > 1:
            names = " and ".join([*fields, *modules])
            raise InputError(f"{names} cannot share a network. Give its class.")
        for old, new in [(old, build_network(network, *inside[old])) for old in inside]:
            swap(old, new)
        self._adopt(controls | {name: as_network(controls[name], network) for name in fields})

    def __laplace__(self) -> ErrorBars:
        """How `optim.laplace`, which knows nothing of problems, takes one."""
        from nncontrol._problem.laplace import laplace_of

        return laplace_of(self)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if name in ("control", "layer", "data"):
                raise InputError(
                    f"{type(self).__name__}.__init__ must call "
                    f"`super().__init__(layer, controls, data)` before `{name}` is used."
                )
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    @property
    def display_name(self) -> str:
        return name_of(type(self), PROBLEMS)

    @property
    def is_constrained(self) -> bool:
        """A subclass may also keep something else, such as boundary conditions, by that name."""
        method = self.constraints
        return callable(method) and getattr(method, "__func__", None) is not Problem.constraints

    def _adopt(self, controls: Mapping[str, Control]) -> None:
        self._anchors: list[tuple[int, Measurements]] = []
        for position, part in enumerate(controls.values()):
            if (samples := part.samples) is None:
                continue
            if samples.sigma is not None or part.times is not None:
                samples.bind(part.times, None)
            if samples.sigma is not None:
                self._anchors.append((position, samples))
        self.control = join(controls, self.layer, self.experiment_inputs, self.held_out_experiments)


def use_misfit(problem: Problem, misfit: Any) -> None:
    if not callable(misfit):
        raise InputError(f"`misfit` must be a function such as optim.huber, not {misfit!r}.")
    if type(problem).misfit is not Problem.misfit:
        raise InputError(
            f"{type(problem).__name__} has a `misfit` method of its own, which may hold other "
            "terms, so it takes no other misfit. Change that method, or subclass the problem."
        )
    problem.misfit = misfit  # type: ignore[method-assign]
