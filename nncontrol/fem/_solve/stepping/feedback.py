"""A policy: a torch module that gives an input of each step from the state at its start."""

import inspect
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from nncontrol._core.errors import InputError, NonFiniteError
from nncontrol.fem._forms.laws.derivatives import grad, recording
from nncontrol.fem._forms.laws.weights import Weights
from nncontrol.fem._forms.symbolic import Symbol
from nncontrol.fem._forms.variables import Directions, describe, shape_of

_FAILURES = (RuntimeError, IndexError, TypeError, ValueError)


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
        self._shape, self._unmappable = shape_of(symbol), set[str]()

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
        results = [function(*slices) for slices in zip(*tensors, strict=True)]
        return [torch.stack(column) for column in zip(*results, strict=True)]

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

    def check_mode(self) -> None:
        self._check_mode(self.name)

    def check_slopes(self, t: Tensor, x: Tensor, theta: Tensor) -> None:
        self._check_slopes(self.name, partial(self.act, t), x, theta)

    def checked(self, t: Tensor, x: Tensor, theta: Tensor) -> Tensor:
        y = self.act(t, x, theta)
        self._check_result(self.name, y)
        if not y.isfinite().all():
            raise NonFiniteError(f"The policy {self.name} gives NaN or infinity.")
        return y


class Feedback:
    """A policy's actions in one trajectory, and their products by the states and the parameters.

    Among the chain's inputs, `number` is that of the parameters, which all members share. Among
    the equation's variables it is that of the action. With `examine`, the policy's slopes are
    checked in steps 1, 2, 4, 8 and so on.
    """

    def __init__(
        self,
        policy: Policy,
        number: int,
        theta: np.ndarray,
        states: list[int],
        times: np.ndarray,
        examine: bool,
    ) -> None:
        self.number, self.size, self._examine = number, len(theta), examine
        self._policy, self._theta, self._times = policy, theta.copy(), times
        self._reads = states[: 1 + policy.reads_velocity]
        # The size of each step's action, to tell whether it is the same when taken again.
        self._seen, self._largest = np.full(len(times), np.nan), 0.0

    @recording()
    def value(self, n: int, states: Directions) -> np.ndarray:
        """(batch, size): the action of step n, from the (batch, dim) states of level n − 1."""
        arguments = self._arguments(n, states)
        if np.isnan(self._seen[1]):
            self._policy.check_mode()
        # Taking a step again shows whether the policy is random, or has a memory.
        examine = self._examine and n.bit_count() == 1 and np.isnan(self._seen[n])
        for _ in range(3 if examine or np.isnan(self._seen[1]) else 1):
            action = self._compare(n, self._policy.checked(*arguments))
        if examine:
            self._policy.check_slopes(*arguments)
        return action.numpy()

    @recording()
    def jvp(
        self, n: int, states: Directions, moves: Directions, dtheta: np.ndarray | None
    ) -> np.ndarray:
        inputs, y = self._graph(n, states)
        # Reverse mode twice over, because more modules have that than forward mode.
        w = torch.zeros_like(y, requires_grad=True)
        slopes = grad([y], inputs, [w], create_graph=True)
        along = self._along(moves, dtheta)
        (out,) = self._policy.each("jvp", lambda *v: grad(slopes[: len(v)], [w], v), *along)
        return out.permute(1, 2, 0).numpy()

    @recording()
    def vjp(self, n: int, states: Directions, weights: np.ndarray) -> Directions:
        inputs, y = self._graph(n, states)
        pulled = self._policy.each("vjp", lambda w: grad([y], inputs, [w]), _first(weights))
        if np.isfinite(weights).all() and not all(part.isfinite().all() for part in pulled):
            raise NonFiniteError(
                f"In step {n}, to t = {self._times[n]:g}: The policy {self._policy.name} has a "
                "gradient of NaN or infinity."
            )
        return self._split(*pulled)

    @recording()
    def hvp(
        self,
        n: int,
        states: Directions,
        weight: np.ndarray,
        moves: Directions,
        dtheta: np.ndarray | None,
    ) -> Directions:
        inputs, y = self._graph(n, states)
        slopes = grad([y], inputs, [_first(weight)[0]], create_graph=True)
        along = self._along(moves, dtheta)
        return self._split(
            *self._policy.each("hvp", lambda *v: grad(slopes[: len(v)], inputs, v), *along)
        )

    def _arguments(self, n: int, states: Directions) -> tuple[Tensor, Tensor, Tensor]:
        x = np.concatenate([states[i] for i in self._reads], axis=1)
        t = torch.tensor(self._times[n - 1], dtype=torch.float64)
        return t, torch.from_numpy(x), torch.from_numpy(self._theta)

    def _graph(self, n: int, states: Directions) -> tuple[list[Tensor], Tensor]:
        t, *inputs = self._arguments(n, states)
        y = self._policy.act(t, *(tensor.requires_grad_() for tensor in inputs))
        return inputs, self._compare(n, y)

    def _compare(self, n: int, y: Tensor) -> Tensor:
        size = float(y.detach().abs().sum())
        if np.isnan(self._seen[n]):
            self._seen[n] = size
        self._largest = max(self._largest, size)
        if abs(size - self._seen[n]) > 1e-7 * self._largest:
            raise InputError(
                f"The policy {self._policy.name} is not repeatable: it gives another action for "
                f"the same state at t = {self._times[n - 1]:g}. It may be neither random nor have "
                "a memory, and a global variable that it reads may not change before the backward "
                "pass."
            )
        return y

    def _along(self, moves: Directions, dtheta: np.ndarray | None) -> list[Tensor]:
        dx = _first(np.concatenate([moves[i] for i in self._reads], axis=1))
        return [dx] if dtheta is None else [dx, _first(dtheta[:1])[:, 0]]

    def _split(self, dx: Tensor, dtheta: Tensor) -> Directions:
        parts = np.split(dx.permute(1, 2, 0).numpy(), len(self._reads), axis=1)
        return dict(zip(self._reads, parts, strict=True)) | {self.number: dtheta.T[None].numpy()}


def _first(directions: np.ndarray) -> Tensor:
    """From (batch, size, k) to (k, batch, size)."""
    return torch.from_numpy(directions.transpose(2, 0, 1).copy())
