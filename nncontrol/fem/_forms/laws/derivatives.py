"""A law's values at all points, and their derivatives by its operands and its parameters."""

import math
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from nncontrol.fem._forms.computed import Application, reads
from nncontrol.fem._forms.laws.weights import LawNotFiniteError
from nncontrol.fem._forms.variables import Directions, Variables

# The size of a chunk of rows, in entries of one of the module's hidden layers or of its Jacobian.
_CHUNK, _JACOBIAN_CHUNK = 2**16, 2**19


@contextmanager
def recording() -> Iterator[None]:
    """The derivatives by the operands are part of the solve, even where no gradient is wanted."""
    with torch.inference_mode(False), torch.enable_grad():
        yield


class LawFunction:
    """The same products as a `Form` has, for a batch of one. The module sees chunks of rows."""

    def __init__(self, application: Application, variables: Variables) -> None:
        self._key, self._orders = application.key, application.orders
        self._x, self._theta = (variables.index[s] for s in reads(application))
        self._variables, self._module = variables, variables.symbols[self._theta]
        (self._columns,) = application.operands.ufl_shape
        self._rows = variables.sizes[self._x] // self._columns
        self._size = math.prod(self._key.shape)
        self._width = sum(self._size * self._columns**order for order in self._orders)
        self._can_map = True

    @recording()
    def value(self, z: np.ndarray) -> np.ndarray:
        x, theta = self._view(self._x, z, slice(None)), self._view(self._theta, z, slice(None))
        self._check_finite(x, x, "is given NaN or infinity by the form")
        if self._rows:
            self._module.check(self._key, x, theta)
        out = torch.empty(self._rows, self._width, dtype=torch.float64)
        for rows in self._chunks():
            out[rows] = self._apply(x[rows], theta, False).detach()
        if not math.isfinite(out.sum()):
            own = self._size if self._orders[0] == 0 else 0
            self._check_finite(out[:, :own], x, "gives NaN or infinity")
            self._check_finite(out, x, "has a derivative of NaN or infinity")
        return out.numpy().ravel()

    @recording()
    def jvp(self, z: np.ndarray, tangents: Directions, k: int) -> np.ndarray:
        out = torch.zeros(self._rows, self._width, k, dtype=torch.float64)
        if self._prefers_jacobians(z, tangents, k):
            for rows, jacobians in self._jacobians(z, tangents):
                for i, jacobian in jacobians.items():
                    out[rows] += jacobian @ self._part(i, tangents[i], rows)
        else:
            for rows, inputs, y in self._graphs(z, tangents):
                # Reverse mode twice over, because more modules have that than forward mode.
                w = torch.zeros_like(y, requires_grad=True)
                slopes = grad([y], list(inputs.values()), [w], create_graph=True)
                parts = [self._part(i, tangents[i], rows) for i in inputs]
                for c in range(k):
                    (out[rows, :, c],) = grad(slopes, [w], [part[..., c] for part in parts])
        return out.numpy().reshape(1, -1, k)

    @recording()
    def vjp(self, z: np.ndarray, weights: np.ndarray, wanted: Collection[int]) -> Directions:
        k = weights.shape[2]
        out, w = self._zeros(wanted, k), torch.from_numpy(weights).view(-1, self._width, k)
        if self._prefers_jacobians(z, wanted, k):
            for rows, jacobians in self._jacobians(z, wanted):
                for i, jacobian in jacobians.items():
                    product = "rmi,rmk->rik" if i == self._x else "rmi,rmk->ik"
                    self._part(i, out[i], rows).add_(torch.einsum(product, jacobian, w[rows]))
        elif wanted:
            for rows, inputs, y in self._graphs(z, wanted):
                for c in range(k):
                    self._add(out, rows, c, grad([y], [inputs[i] for i in out], [w[rows, :, c]]))
        if np.isfinite(weights).all() and not all(np.isfinite(g).all() for g in out.values()):
            raise LawNotFiniteError(f"The law {self._key} has a gradient of NaN or infinity.")
        return out

    @recording()
    def hvp(
        self,
        z: np.ndarray,
        weight: np.ndarray,
        tangents: Directions,
        wanted: Collection[int],
        k: int,
    ) -> Directions:
        out, w = self._zeros(wanted, k), torch.from_numpy(weight).view(-1, self._width)
        for rows, inputs, y in self._graphs(z, [*tangents, *out]) if tangents and out else ():
            slopes = grad([y], [inputs[i] for i in tangents], [w[rows]], create_graph=True)
            parts = [self._part(i, tangent, rows) for i, tangent in tangents.items()]
            for c in range(k):
                along = [part[..., c] for part in parts]
                self._add(out, rows, c, grad(slopes, [inputs[i] for i in out], along))
        return out

    def _apply(self, x: Tensor, theta: Tensor, recorded: bool) -> Tensor:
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

    def _graphs(
        self, z: np.ndarray, moving: Collection[int]
    ) -> Iterator[tuple[slice, dict[int, Tensor], Tensor]]:
        for rows in self._chunks():
            both = {i: self._view(i, z[0], rows) for i in (self._x, self._theta)}
            inputs = {i: both[i].requires_grad_() for i in moving}
            yield rows, inputs, self._apply(both[self._x], both[self._theta], True)

    def _prefers_jacobians(self, z: np.ndarray, moving: Collection[int], k: int) -> bool:
        """For many directions, each row's own Jacobian is far cheaper than a pass for each."""
        parameters = self._variables.sizes[self._theta]
        if not moving or k < max(4, self._width * math.sqrt(parameters) / 4) or not self._can_map:
            return False
        try:
            next(self._jacobians(z, moving, 2), None)
        except RuntimeError:  # The module is not written for vmap.
            self._can_map = False
        return self._can_map

    def _jacobians(
        self, z: np.ndarray, moving: Collection[int], chunk: int = 0
    ) -> Iterator[tuple[slice, dict[int, Tensor]]]:
        """For each chunk, the (rows, width, size) Jacobians by the operands or the parameters."""
        levels = [lambda x, theta: self._module(x[None], theta).reshape(-1)]
        for _ in range(self._orders[-1]):
            levels.append(torch.func.jacrev(levels[-1]))

        def one_row(x: Tensor, theta: Tensor) -> Tensor:
            return torch.cat([levels[order](x, theta).reshape(-1) for order in self._orders])

        by = tuple(int(i == self._theta) for i in moving)
        jacobians = torch.func.vmap(torch.func.jacrev(one_row, by), (0, None))
        entries = self._width * self._variables.sizes[self._theta]
        for rows in self._chunks(chunk or max(16, _JACOBIAN_CHUNK // entries)):
            found = jacobians(*(self._view(i, z[0], rows) for i in (self._x, self._theta)))
            yield rows, dict(zip(moving, found, strict=True))

    def _chunks(self, length: int = 0) -> Iterator[slice]:
        # The root of the number of parameters stands for the width of the hidden layers.
        length = length or max(128, _CHUNK // math.isqrt(16 + self._variables.sizes[self._theta]))
        return (slice(start, start + length) for start in range(0, self._rows, length))

    def _view(self, i: int, z: np.ndarray, rows: slice) -> Tensor:
        part = z[self._variables.slices[i]]
        return torch.from_numpy(part.reshape(-1, self._columns)[rows] if i == self._x else part)

    def _part(self, i: int, array: np.ndarray, rows: slice) -> Tensor:
        """What belongs to these rows of a (1, size, k) array, without copying if it can be."""
        part = array[0]
        if i == self._x:
            part = part.reshape(self._rows, self._columns, array.shape[2])[rows]
        return torch.from_numpy(part if part.flags.writeable else part.copy())

    def _zeros(self, wanted: Collection[int], k: int) -> Directions:
        return {i: np.zeros((1, self._variables.sizes[i], k)) for i in wanted}

    def _add(self, out: Directions, rows: slice, column: int, parts: Sequence[Tensor]) -> None:
        for (i, total), part in zip(out.items(), parts, strict=True):
            self._part(i, total, rows)[..., column] += part

    def _check_finite(self, values: Tensor, x: Tensor, fault: str) -> None:
        if not math.isfinite(values.sum()) and not (good := values.isfinite().all(1)).all():
            first = ", ".join(f"{number:.6g}" for number in x[~good][0].tolist())
            raise LawNotFiniteError(
                f"The law {self._key} {fault} at {int((~good).sum())} of {len(x)} points. "
                f"The first has the operands ({first})."
            )


def grad(
    outputs: Sequence[Tensor],
    inputs: Sequence[Tensor],
    weights: Sequence[Tensor],
    create_graph: bool = False,
) -> Sequence[Tensor]:
    """Torch's, for outputs that may not depend on the inputs at all."""
    live = [pair for pair in zip(outputs, weights, strict=True) if pair[0].requires_grad]
    if not live:
        return [torch.zeros_like(x) for x in inputs]
    outputs, weights = zip(*live, strict=True)
    return torch.autograd.grad(outputs, inputs, weights, True, create_graph, materialize_grads=True)
