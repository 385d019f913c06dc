"""A policy: a torch module that gives an input of each step from the state at its start."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from nncontrol._core.errors import InputError, NonFiniteError
from nncontrol.fem._forms.laws.derivatives import Graph, loop, recording
from nncontrol.fem._forms.laws.weights import Weights
from nncontrol.fem._forms.symbolic import Symbol
from nncontrol.fem._forms.variables import describe, shape_of
from nncontrol.fem._solve.members import not_finite
from nncontrol.fem._solve.stepping.operations import Arrays, Key, Operation
from nncontrol.fem._spaces.function import Constant, Function

_FAILURES = (RuntimeError, IndexError, TypeError, ValueError)


def check_feedback(feedback: Any) -> dict[Symbol, nn.Module]:
    if not isinstance(feedback, Mapping | None) or not all(
        isinstance(symbol, Function | Constant) and isinstance(policy, nn.Module)
        for symbol, policy in (feedback or {}).items()
    ):
        raise InputError(
            "`feedback` must map Functions and Constants to torch.nn.Module objects, as in "
            "`feedback={power: policy}`."
        )
    return dict(feedback or {})


class Policy(Weights):
    """A policy as a function of its parameters, and of rows that each hold one member's state.

    The module sees one member at a time, so it cannot mix them. A layer makes a new one for each
    call, and so remembers nothing of a module that may have changed since.
    """

    kind = "policy"

    def __init__(self, module: nn.Module, symbol: Symbol, second_order: bool) -> None:
        super().__init__(module)
        self.name = f"{type(module).__name__} for the {describe(symbol)}"
        self.reads_velocity = "velocity" in inspect.signature(module.forward).parameters
        self.reads_velocity &= second_order
        self.symbol, self._shape, self._unmappable = symbol, shape_of(symbol), set[str]()

    def act(self, t: Tensor, x: Tensor, theta: Tensor) -> Tensor:
        """(rows, size of the input), at one time for all rows or at one for each."""
        if t.ndim:
            return self.each("times", lambda t, row: [self._one(t, row, theta)], t, x)[0]
        return self.each("members", lambda row: [self._one(t, row, theta)], x)[0]

    def along(self, times: Tensor, states: Tensor, velocities: Tensor | None) -> Tensor:
        """(..., n − 1, *the input's shape), from (..., n, dim) states at the (n,) times."""
        if self.reads_velocity:
            if velocities is None:
                raise InputError(
                    f"The policy {self.name} reads the velocity, so `actions` needs `velocities`."
                )
            states = torch.cat([states, velocities], -1)
        x = states[..., :-1, :]
        t = times[:-1].to(x).expand(x.shape[:-1]).reshape(-1)
        return self.act(t, x.flatten(0, -2), self.tensor()).reshape(x.shape[:-1] + self._shape)

    def each(self, job: str, function: Callable[..., Sequence[Tensor]], *tensors: Tensor) -> Any:
        """Maps over the first axis: all at once if the module is written for vmap."""
        if len(tensors[0]) > 1 and job not in self._unmappable:
            try:
                return torch.func.vmap(function)(*tensors)
            except _FAILURES:
                self._unmappable.add(job)
        return loop(function, *tensors)

    def _one(self, t: Tensor, row: Tensor, theta: Tensor) -> Tensor:
        def call(row: Tensor) -> Any:
            state, *rest = (part.clone() for part in row.chunk(1 + self.reads_velocity, -1))
            return self.run(theta, t.clone(), state, **dict(zip(["velocity"], rest, strict=False)))

        try:
            y = call(row)
        except _FAILURES as error:
            try:
                y = call(row[None])  # It may insist on a batch axis.
            except _FAILURES:
                raise InputError(
                    f"The policy {self.name} fails: {error}. It is called as policy(t, state), "
                    f"with float64 tensors of shapes () and ({len(row) >> self.reads_velocity},)."
                ) from error
        if not isinstance(y, Tensor):
            raise InputError(f"The policy {self.name} returns a {type(y).__name__}, not a tensor.")
        if [n for n in y.shape if n != 1] != [n for n in self._shape if n != 1]:
            raise InputError(
                f"The policy {self.name} returns shape {tuple(y.shape)} for one state, but that "
                f"input has shape {self._shape}."
            )
        return y.reshape(-1)

    def checked(self, t: Tensor, x: Tensor, theta: Tensor, first: bool) -> Tensor:
        if first:
            self._check_mode(self.name)
        y = self.act(t, x, theta)
        self._check_result(self.name, y)
        if not y.isfinite().all():
            raise not_finite(y.numpy(), f"The policy {self.name} gives NaN or infinity.")
        return y

    def check_slopes(self, t: Tensor, x: Tensor, theta: Tensor) -> None:
        self._check_slopes(self.name, partial(self.act, t), x, theta)


@dataclass(eq=False)
class Action(Operation):
    """What a policy makes of `reads`, which are the states and then its parameters, in step n.

    `sizes` has that of each action in the trajectory so far, by which a step that is taken again
    must agree. With `examine`, the policy's slopes are checked in steps 1, 2, 4, 8 and so on.
    """

    policy: Policy
    key: int
    reads: Sequence[Key]
    sizes: dict[int, float]
    examine: bool
    n: int
    t: float

    @recording()
    def value(self, values: Arrays) -> Arrays:
        self._at, first = {key: values[key] for key in self.reads}, not self.sizes
        arguments = self._arguments(*map(torch.from_numpy, self._at.values()))
        examine = self.examine and self.n.bit_count() == 1 and self.n not in self.sizes
        # Taking a step again shows whether the policy is random, or has a memory.
        for _ in range(3 if examine or first else 1):
            action = self._compared(self.policy.checked(*arguments, first))
        if examine:
            self.policy.check_slopes(*arguments)
        return {self.key: action.numpy()}

    def jvp(self, tangents: Arrays, k: int) -> np.ndarray:
        return self._graph().jvp(tangents)

    def vjp(self, weight: np.ndarray, wanted: list[int]) -> Arrays:
        gradients = self._graph().vjp(weight)
        if np.isfinite(weight).all() and not all(np.isfinite(g).all() for g in gradients.values()):
            raise NonFiniteError(
                f"In step {self.n}, from t = {self.t:g}: The policy {self.policy.name} has a "
                "gradient of NaN or infinity."
            )
        return gradients

    def hvp(self, weight: np.ndarray, tangents: Arrays, wanted: list[int], k: int) -> Arrays:
        return self._graph().hvp(weight, tangents)

    def _arguments(self, *inputs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        *states, theta = inputs
        return torch.tensor(self.t, dtype=torch.float64), torch.cat(states, 1), theta.flatten()

    def _graph(self) -> Graph:
        def act(*inputs: Tensor) -> Tensor:
            return self._compared(self.policy.act(*self._arguments(*inputs)))

        return Graph(act, self._at, self.reads, partial(self.policy.each, "products"))

    def _compared(self, action: Tensor) -> Tensor:
        size = float(action.detach().abs().sum())
        change = abs(size - self.sizes.setdefault(self.n, size))
        if change and change > 1e-7 * max(size, *self.sizes.values()):
            raise InputError(
                f"The policy {self.policy.name} is not repeatable: it gives another action for "
                f"the same state at t = {self.t:g}. It may be neither random nor have a memory, "
                "and a global variable that it reads may not change before the backward pass."
            )
        return action
