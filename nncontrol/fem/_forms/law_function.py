"""A law's values at all points, as a function of its operands and its parameters."""

import math
from collections.abc import Callable, Collection, Iterator

import numpy as np
import torch
from torch import Tensor

from nncontrol.fem._forms.intermediates import Application
from nncontrol.fem._forms.laws.derivatives import Arrays, Graph, as_tensor, grad, recording
from nncontrol.fem._forms.laws.weights import LawNotFiniteError
from nncontrol.fem._forms.variables import Directions, Variables

# The size of a chunk of rows, in entries of one of the module's hidden layers or of its Jacobian.
_CHUNK, _JACOBIAN_CHUNK = 2**16, 2**19


class LawFunction:
    """The same products as a `Form` has, for a batch of one. The module sees chunks of rows."""

    def __init__(self, law: Application, variables: Variables) -> None:
        self._key, self._orders, self._variables = law.key, law.orders, variables
        self._x, self._theta = variables.index[law.operands], variables.index[law.weights]
        self._module, self._parameters = variables.symbols[self._theta], law.weights.ufl_shape[0]
        (self._columns,) = law.operands.ufl_shape
        self._rows = variables.sizes[self._x] // self._columns
        self._size = math.prod(self._key.shape)
        self._width = sum(self._size * self._columns**order for order in self._orders)
        self._can_map = True

    @recording()
    def value(self, z: np.ndarray) -> np.ndarray:
        x, theta = map(torch.from_numpy, self._inputs(z, slice(None)).values())
        self._check_finite(x, x, "is given NaN or infinity by the form")
        if self._rows:
            self._module.check(self._key, x, theta)
        out = torch.empty(self._rows, self._width, dtype=torch.float64)
        for rows in self._chunks():
            out[rows] = self._apply(x[rows], theta, recorded=False).detach()
        if self._orders[0] == 0:
            self._check_finite(out[:, : self._size], x, "gives NaN or infinity")
        self._check_finite(out, x, "has a derivative of NaN or infinity")
        return out.numpy().ravel()

    def jvp(self, z: np.ndarray, tangents: Directions, k: int) -> np.ndarray:
        out = np.zeros((self._rows, self._width, k))
        for rows, local in self._linearized(z, tangents, k):
            out[rows] = local.jvp(self._cut(tangents, rows))
        return out.reshape(1, -1, k)

    def vjp(self, z: np.ndarray, weights: np.ndarray, wanted: Collection[int]) -> Directions:
        k = weights.shape[2]
        out, by_row = self._variables.zeros(1, wanted, k), weights.reshape(-1, self._width, k)
        for rows, local in self._linearized(z, wanted, k):
            self._add(out, rows, local.vjp(by_row[rows]))
        if np.isfinite(weights).all() and not all(np.isfinite(g).all() for g in out.values()):
            raise LawNotFiniteError(f"The law {self._key} has a gradient of NaN or infinity.")
        return out

    def hvp(
        self,
        z: np.ndarray,
        weight: np.ndarray,
        tangents: Directions,
        wanted: Collection[int],
        k: int,
    ) -> Directions:
        out, by_row = self._variables.zeros(1, wanted, k), weight.reshape(-1, self._width, 1)
        for rows in self._chunks() if tangents and wanted else ():
            graph = Graph(self._apply, self._inputs(z[0], rows), {*tangents, *wanted})
            self._add(out, rows, graph.hvp(by_row[rows], self._cut(tangents, rows)))
        return out

    def _apply(self, x: Tensor, theta: Tensor, recorded: bool = True) -> Tensor:
        """(rows, width): the law and its derivatives by x, side by side."""
        highest = self._orders[-1]
        if highest and not x.requires_grad:
            x = x.detach().requires_grad_()
        levels = [self._module(x, theta).reshape(len(x), self._size)]
        for order in range(1, highest + 1):
            # Rows are independent, so one pass gives a column's slopes in all of them.
            keep, ones = recorded or order < highest, x.new_ones(()).expand(len(x))
            levels.append(torch.cat([grad([y], [x], [ones], keep)[0] for y in levels[-1].T], 1))
        return torch.cat([levels[order] for order in self._orders], 1) if highest else levels[0]

    def _one_row(self, x: Tensor, theta: Tensor) -> Tensor:
        """The same for one row, in a way that vmap can map."""
        levels = [lambda x: self._module(x[None], theta).reshape(-1)]
        for _ in range(self._orders[-1]):
            levels.append(torch.func.jacrev(levels[-1]))
        return torch.cat([levels[order](x).reshape(-1) for order in self._orders])

    def _linearized(
        self, z: np.ndarray, moving: Collection[int], k: int
    ) -> Iterator[tuple[slice, "Graph | _Jacobians"]]:
        """For many directions, each row's own Jacobian is far cheaper than a pass for each."""
        many = self._can_map and k >= max(4, self._width * math.sqrt(self._parameters) / 4)
        length = max(16, _JACOBIAN_CHUNK // (self._width * self._parameters)) if many else 0
        for rows in self._chunks(length) if moving else ():
            inputs, jacobians = self._inputs(z[0], rows), None
            if many and self._can_map:
                try:
                    jacobians = _Jacobians(self._one_row, inputs, moving)
                except RuntimeError:  # The module is not written for vmap.
                    self._can_map = False
            yield rows, jacobians or Graph(self._apply, inputs, moving)

    def _chunks(self, length: int = 0) -> Iterator[slice]:
        # The root of the number of parameters stands for the width of the hidden layers.
        length = length or max(128, _CHUNK // math.isqrt(16 + self._parameters))
        return (slice(start, start + length) for start in range(0, self._rows, length))

    def _inputs(self, z: np.ndarray, rows: slice) -> Arrays:
        x, theta = (z[self._variables.slices[i]] for i in (self._x, self._theta))
        return {self._x: x.reshape(-1, self._columns)[rows], self._theta: theta}

    def _cut(self, directions: Directions, rows: slice) -> Arrays:
        """Views of what belongs to these rows. All of them share the parameters."""
        return {
            i: whole.reshape(-1, self._columns, whole.shape[2])[rows] if i == self._x else whole[0]
            for i, whole in directions.items()
        }

    def _add(self, out: Directions, rows: slice, parts: Arrays) -> None:
        for i, total in self._cut(out, rows).items():
            total += parts[i]

    def _check_finite(self, values: Tensor, x: Tensor, fault: str) -> None:
        if not math.isfinite(values.sum()) and not (good := values.isfinite().all(1)).all():
            first = ", ".join(f"{number:.6g}" for number in x[~good][0].tolist())
            raise LawNotFiniteError(
                f"The law {self._key} {fault} at {int((~good).sum())} of {len(x)} points. "
                f"The first has the operands ({first})."
            )


class _Jacobians:
    """The first-order products of a `Graph`, from each row's (width, size) Jacobians."""

    @recording()
    def __init__(self, one_row: Callable[..., Tensor], inputs: Arrays, moving: Collection[int]):
        self._x, _ = inputs
        jacobians = torch.func.jacrev(one_row, tuple(int(i != self._x) for i in moving))
        found = torch.func.vmap(jacobians, (0, None))(*map(torch.from_numpy, inputs.values()))
        self._by = dict(zip(moving, found, strict=True))

    def jvp(self, tangents: Arrays) -> np.ndarray:
        first, *rest = ((self._by[i] @ as_tensor(t)).numpy() for i, t in tangents.items())
        return sum(rest, first)

    def vjp(self, weights: np.ndarray) -> Arrays:
        w = as_tensor(weights)
        return {
            i: torch.einsum("rmi,rmk->rik" if i == self._x else "rmi,rmk->ik", J, w).numpy()
            for i, J in self._by.items()
        }
