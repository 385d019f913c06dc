"""What the optimisers share: evaluating the closure, and keeping the accepted point."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nncontrol._core.errors import InputError, NonFiniteError, SolveError
from nncontrol._core.structure import Jacobian
from nncontrol._core.torch_adapter import tree_map_only
from nncontrol._core.trials import Trial
from nncontrol.optim._model import Model
from nncontrol.optim._objective import Objective, Term
from nncontrol.optim._variables import Variables, flatten

Closure = Callable[[], Objective | Tensor]
Parameters = Iterable[Tensor] | Iterable[dict[str, Any]]


@dataclass
class Point:
    """One evaluation of the closure."""

    x: Tensor
    returned: Objective | Tensor
    objective: Objective  # the one worked on: a lone norm is squared
    value: float
    rescale: float  # the closure's gradient over that of `objective`
    has_graph: bool
    gradient: Tensor | None = None
    model: Model | None = None
    nearby: Model | None = None  # that of the last point, if its Jacobian will do here
    declared: Sequence[Jacobian] = ()  # by the controls
    trial: Trial = field(default_factory=Trial)  # the warm starts that it left in layers


class FullBatchOptimizer(torch.optim.Optimizer):
    """A descent method for one fixed objective. Subclasses find the next point."""

    _needs_graph = True

    def __init__(self, params: Parameters, defaults: dict[str, Any]) -> None:
        if not 0 <= defaults["tolerance"] < 1:
            raise InputError(f"`tolerance` must be in [0, 1), not {defaults['tolerance']}.")
        super().__init__(params, {"lower": None, "upper": None, **defaults})
        self._variables = Variables(self.param_groups)
        self._point: Point | None = None
        self._signature: list[Any] = []

    @property
    def stop_reason(self) -> str | None:
        """None while there is progress to make, then ``"converged"`` or ``"stalled"``."""
        if self.param_groups[0]["tolerance"] < self._memory.get("tolerance", 0):
            return None  # it was tightened after the stop
        return self._memory.get("stop_reason") or None

    def minimises(self, objective: Objective | Tensor) -> str:
        """Say in words what is minimised when the closure returns ``objective``."""
        objective = Objective.of(objective)
        if objective.is_lone_norm:
            return f"{objective.describe()}, through its square, which has the same minimiser"
        return f"{objective.describe()}, as given"

    def step(self, closure: Closure | None = None) -> Any:  # type: ignore[override]
        """Take one accepted iteration, and return what ``closure`` returned at the new point.

        The closure computes the objective from the parameters and must be the same function
        at every step. Afterwards each parameter's ``grad`` is the derivative at the new point.
        """
        if closure is None:
            raise InputError(
                f"{type(self).__name__} evaluates the objective at points of its own choice: "
                "call step(closure) with a function that returns it."
            )
        self._closure, self._evaluations, self._least = closure, 0, math.inf
        if self._signature != self._current_signature():  # The kept graph is no longer valid.
            variables = Variables(self.param_groups)
            if self._signature and not variables.same_as(self._variables):
                self._memory.clear()
            self._point, self._variables = None, variables
            # Lightning moves a state that it has loaded to the parameters' device.
            self._memory.update(tree_map_only(Tensor, Tensor.cpu, dict(self._memory)))
        memory = dict(self._memory)
        x = self._variables.read().clamp_(self._variables.lower, self._variables.upper)
        try:
            with torch.no_grad(), Trial() as search:
                point = self._start(x)
                x, memory, self._least = point.x, dict(self._memory), point.value
                if not self.stop_reason:
                    point = self._advance(point)
                if not (self._evaluations or point.has_graph):
                    point = self._evaluate(point.x)  # Lightning insists that its closure is run
                gradient = point.rescale * self._gradient(point)
        except BaseException:
            self._variables.write(x)
            self._memory.clear()
            self._memory.update(memory)
            self._point = None
            raise
        finally:
            del self._closure
        search.reject()
        point.trial.accept()
        point.trial = Trial()
        self._variables.write(point.x)
        for p, grad in zip(self._variables.tensors, self._variables.split(gradient), strict=True):
            p.grad = grad
        self._point = point
        self._memory.update(x=point.x, value=point.value)
        self._signature = self._current_signature()
        return point.returned

    def state_dict(self) -> dict[str, Any]:
        """Tensors and primitives only. A metric belongs to the problem and is left out."""
        state = super().state_dict()
        for group in state["param_groups"]:
            group.pop("metric", None)
            for key in ("lower", "upper"):
                if group[key] is not None:
                    group[key] = torch.as_tensor(group[key], dtype=torch.float64)
        state["state"] = {key: dict(value) for key, value in state["state"].items()}
        return state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        metrics = [group.get("metric") for group in self.param_groups]
        # torch would cast our state to the parameters' type, and it garbles strings.
        super().load_state_dict({**state_dict, "state": {}})
        for group, metric in zip(self.param_groups, metrics, strict=True):
            group["metric"] = metric
        for key, value in state_dict["state"].get(0, {}).items():
            self._memory[key] = value.cpu() if isinstance(value, Tensor) else value
        if self._memory.get("stop_reason"):  # a stored stop need not say what it was judged by
            self._memory.setdefault("tolerance", self.param_groups[0]["tolerance"])

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Torch calls it for a copy, and to load a state."""
        super().__setstate__(state)
        self._point, self._signature = None, []

    def _advance(self, point: Point) -> Point:
        """The next accepted point, or ``point``. Either may come with a `stop_reason`."""
        raise NotImplementedError

    @property
    def _memory(self) -> dict[str, Any]:
        """All that a resumed run needs. Entries are replaced, never changed in place."""
        return self.state[self.param_groups[0]["params"][0]]

    def _current_signature(self) -> list[Any]:
        """Equal between two steps unless a parameter, bound or metric was replaced or written."""
        return [
            # The object rides along so that its id is not given to another.
            (id(item), getattr(item, "_version", 0), getattr(item, "requires_grad", 0), item)
            for group in self.param_groups
            for item in [*map(group.get, ("lower", "upper", "metric")), *group["params"]]
        ]

    def _start(self, x: Tensor) -> Point:
        """The evaluation at ``x``: the kept one if it still stands."""
        variables, memory = self._variables, self._memory
        if self._point is not None and torch.equal(self._point.x, x) and not self.stop_reason:
            return self._point
        point = self._evaluate(x)
        gradient = self._gradient(point)
        if "x" not in memory or memory["x"].shape != x.shape:
            memory.clear()
        elif self.stop_reason:
            # Steps after the stop cost one evaluation, to see if the objective has changed.
            change = abs(point.value - memory["value"])
            floor = variables.epsilon * abs(memory["first_value"])
            if change > 1e-6 * abs(point.value) + floor or not torch.equal(memory["x"], point.x):
                memory.clear()
        if not memory:
            memory["units"] = variables.choose_units(point.x, point.value, gradient)
            memory["first_value"] = point.value
        variables.units = memory["units"]
        return point

    def _evaluate(self, x: Tensor) -> Point:
        """Within a step, each solve starts from the solution at the lowest point so far."""
        with Trial() as trial:
            point = self._call_closure(x)
        if not point.value < self._least:
            trial.reject()
        point.trial, self._least = trial, min(self._least, point.value)
        return point

    def _call_closure(self, x: Tensor) -> Point:
        variables = self._variables
        variables.write(x)
        for p in variables.tensors:
            p.grad = None
        self._evaluations += 1
        with torch.enable_grad():
            returned = self._closure()
            objective = Objective.of(returned)
        value, rescale = float(objective), 1.0
        if not math.isfinite(value):
            raise NonFiniteError(
                f"The objective is {value}. Check the data and the starting values for NaN, "
                "and bound the parameters to where the model is defined."
            )
        if any(p.grad is not None for p in variables.tensors):
            if self._needs_graph:
                raise InputError(
                    f"{type(self).__name__} needs the objective's graph, but the closure called "
                    "backward(), which frees it. Return the objective and leave backward() out. "
                    "Lightning's automatic optimisation always calls it: set "
                    "`automatic_optimization = False` and pass your own closure to step()."
                )
            grads = [torch.zeros_like(p) if p.grad is None else p.grad for p in variables.tensors]
            return Point(variables.read(), returned, objective, value, 1.0, False, flatten(grads))
        if not objective.value.requires_grad:
            raise InputError(
                "The objective does not depend on the parameters. Compute it inside the closure, "
                "without detach(), item(), NumPy or no_grad() on the way."
            )
        if objective.is_lone_norm:
            term = objective.terms[0]
            rescale = 0.5 / value if value else 0.0
            objective = Objective([Term("squares", term.tensor, term.weight**2)])
            value = float(objective)
        return Point(variables.read(), returned, objective, value, rescale, True)

    def _gradient(self, point: Point) -> Tensor:
        if point.gradient is None:
            self._variables.write(point.x)
            grads = torch.autograd.grad(
                point.objective.value,
                self._variables.tensors,
                retain_graph=self._needs_graph,
                materialize_grads=True,
            )
            point.gradient = flatten(grads).detach()
        if not np.isfinite(point.gradient.numpy()).all():
            raise NonFiniteError(
                "The objective is finite, but its gradient is not. Look for a square root, a "
                "power or a logarithm at zero; optim.norm is safe there."
            )
        return point.gradient

    def _try(self, point: Point, step: Tensor) -> Point | None:
        """The evaluation one step away, or None if it fails. The parameters stay at ``point``."""
        try:
            return self._evaluate(self._variables.advance(point.x, step))
        except SolveError:
            return None
        finally:
            self._variables.write(point.x)

    def _has_gradient(self, trial: Point, point: Point) -> bool:
        """Whether the adjoint solve at ``trial`` succeeds. The parameters stay at ``point``."""
        try:
            self._gradient(trial)
        except SolveError:
            return False
        finally:
            self._variables.write(point.x)
        return True
