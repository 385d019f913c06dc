"""Products with Jacobians and Hessians, many directions at once, from one recorded graph.

Everything is done with ``torch.autograd.grad``, so the model is never run again and may be any
module. A product with the Jacobian is the derivative of a backward pass in its seed.
"""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from functools import cached_property, partial
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from nncontrol._core.costs import ALONE, CALL, MEMORY, NUMBER, SOLVE
from nncontrol._core.errors import InputError, SolveError, UnsupportedError
from nncontrol._core.parts import count_parts, shaped_like, to_parts
from nncontrol._core.progress import counted
from nncontrol._core.structure import Jacobian, declared_partials
from nncontrol.optim._graph import Graph
from nncontrol.optim._variables import Variables, flatten

Operator = Callable[[Tensor], Tensor]

# A batch of directions holds about this many numbers for each tensor on the way.
_BATCH_NUMBERS = 2**20
_BATCH_DIRECTIONS = 128


class OnceDifferentiableError(UnsupportedError):
    def __init__(self, cause: Exception | None = None) -> None:
        super().__init__(
            "A layer of this objective cannot be differentiated twice, as torch-fenics's modules "
            "and compiled ones cannot. Use LBFGS, which needs gradients only. GaussNewton also "
            "does without second derivatives if the misfit is an optim.norm or optim.squares of "
            'few readings, or of any number with jacobian="explicit", at one adjoint solve for '
            "each." + (f"\nThe second derivative failed with: {cause}" if cause else "")
        )


class Derivative:
    """The Jacobian J of some outputs in some inputs, each laid end to end: ``(rows, columns)``."""

    def __init__(self, outputs: Sequence[Tensor], inputs: Sequence[Tensor]) -> None:
        self._outputs, self._inputs = list(outputs), list(inputs)
        self.rows, self.columns = (sum(map(count_parts, ts)) for ts in (outputs, inputs))
        self._checked = False

    def vjp(self, weights: Tensor) -> Tensor:
        """``weights @ J``, for ``(rows,)`` or ``(k, rows)``."""
        return self._batched(partial(_backward, self._outputs, self._inputs), weights)

    def jvp(self, directions: Tensor) -> Tensor:
        """``directions @ J.T``, for ``(columns,)`` or ``(k, columns)``."""
        with _differentiating_twice():
            seeds, gradients = self._recorded
            moves = self._batched(partial(_backward, gradients, seeds), directions)
        if not self._checked:
            self._check(flatten(seeds), flatten(gradients), directions, moves)
        return moves

    def matrix(self, most_rows: float, directions: Tensor | None = None) -> Tensor:
        """J, or ``J @ directions.T``, by the cheapest way.

        Without forward mode it takes an adjoint for each row, up to ``most_rows`` of them.
        """
        count = self.columns if directions is None else len(directions)
        rows = None
        if self._reciprocal_cost < min(count, self.rows) * self.column_cost:
            with suppress(OnceDifferentiableError):
                rows = self._by_reciprocity()
        if rows is None and count < self.rows:
            try:
                return self.jvp(identity(self.columns) if directions is None else directions).T
            except OnceDifferentiableError:
                if self.rows > most_rows:
                    raise
        rows = self.vjp(identity(self.rows)) if rows is None else rows
        return rows if directions is None else rows @ directions.T

    @cached_property
    def graph(self) -> Graph:
        return Graph(self._outputs, unknown=max(self.rows, self.columns))

    @property
    def product_cost(self) -> float:
        """That of one `jvp` or `vjp`, as in `_core/costs.py`."""
        return CALL + ALONE * self.graph.work + NUMBER * (self.rows + self.columns)

    @property
    def column_cost(self) -> float:
        """That of each of many."""
        return SOLVE * self.graph.work + NUMBER * (self.rows + self.columns)

    def matrix_cost(self, count: int | None = None) -> float:
        """That of `matrix`, for ``count`` directions. It is infinite past the memory."""
        count = self.columns if count is None else count
        if self.rows * count > MEMORY:
            return math.inf
        return min(self._reciprocal_cost, min(count, self.rows) * self.column_cost)

    @cached_property
    def _reciprocal_cost(self) -> float:
        graph = self.graph
        widths = sum(x.numel() for x in graph.readings)
        if not widths or self.rows * max(widths, self.columns) > 4 * MEMORY:
            return math.inf
        own = sum(node.readings.cost(i) for uses in graph.readings.values() for node, i in uses)
        solves = graph.work_after * (widths + self.rows) + graph.work_before * self.rows
        return own + SOLVE * solves + NUMBER * self.rows * (widths + self.columns)

    def _by_reciprocity(self) -> Tensor:
        """The chain rule through the Jacobians that layers give for their readings.

        What follows a layer takes its columns in forward mode, a block at a time, so that they are
        never all held. What precedes it takes the finished rows in reverse mode.
        """
        graph, total = self.graph, None
        for x, uses in graph.readings.items():
            after = Derivative(self._outputs, [node.saved_tensors[-1] for node, _ in uses])
            columns, end = _empty(x.numel(), self.rows), 0
            blocks = [node.readings.columns(i, after._width) for node, i in uses]
            with graph.closed():
                for parts in zip(*blocks, strict=True):
                    block = parts[0] if len(parts) == 1 else torch.cat(parts, 1)
                    columns[end : (end := end + len(block))] = after.jvp(block)
            own = len(self._inputs) == 1 and x is self._inputs[0]
            rows = columns.T if own else Derivative([x], self._inputs).vjp(columns.T)
            total = rows if total is None else total.add_(rows)
        assert total is not None
        # Some inputs, such as the gains of an instrument, also act beside the layers.
        if beside := [x for x in self._inputs if graph.bypasses(x)]:
            flags = [torch.full((count_parts(x),), graph.bypasses(x)) for x in self._inputs]
            others = Derivative(self._outputs, beside)
            others._reciprocal_cost = math.inf
            with graph.closed():
                total[:, torch.cat(flags)] += others.matrix(math.inf)
        return total

    @property
    def _width(self) -> int:
        return max(min(_BATCH_DIRECTIONS, _BATCH_NUMBERS // max(self.rows, self.columns, 1)), 8)

    @cached_property
    def _recorded(self) -> tuple[list[Tensor], list[Tensor]]:
        return _record(self._outputs, self._inputs, _split(noise(self.rows), self._outputs))

    def _check(self, w: Tensor, wJ: Tensor, v: Tensor, Jv: Tensor, rounding: float = 0.0) -> None:
        """Autograd silently skips a backward pass that leaves torch. w·(Jv) = (wJ)·v shows it."""
        size = Jv.norm() * w.norm() / self.rows**0.5 + (v.abs() @ wJ.abs()).norm() + rounding
        if (Jv @ w - v @ wJ).norm() > 1e-3 * size:
            raise OnceDifferentiableError
        self._checked = bool(size > 0)

    def _batched(self, product: Operator, vectors: Tensor) -> Tensor:
        if vectors.ndim == 1:
            return product(vectors)
        if len(vectors) > 1:
            try:
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "There is a performance drop")
                    out, end = vectors[:0], 0
                    for block in counted(vectors.split(self._width), "blocks of derivatives"):
                        if len(part := torch.vmap(product)(block)) == len(vectors):
                            return part
                        out = _empty(len(vectors), part.shape[1]) if not end else out
                        out[end : (end := end + len(part))] = part
                return out
            except SolveError:
                raise
            except (RuntimeError, TypeError, UnsupportedError):
                pass  # an operation has no batching rule; any other cause comes up again below
        return torch.stack([product(vector) for vector in counted(vectors, "derivatives")])


class Hessian(Derivative):
    """Call it with ``(columns,)`` or ``(k, columns)`` for products with a scalar's Hessian.

    An integral such as ∫|∇κ|² or ∫(u − d)² is convex in its own inputs, but not in the parameters
    once κ is their exponential or u comes from a PDE. With ``gauss_newton``, the layers nearest to
    the scalar keep their exact Hessian in their inputs, and what leads to those is linearised.
    """

    def __init__(self, value: Tensor, inputs: Sequence[Tensor], gauss_newton: bool = False) -> None:
        super().__init__([value], inputs)
        self._gauss_newton = gauss_newton

    def __call__(self, directions: Tensor) -> Tensor:
        with _differentiating_twice():
            product, gradient = self._prepared
            products, slopes = self._batched(product, directions).split([self.columns, 1], dim=-1)
        if not self._checked:
            # At an optimum the gradient is only rounding, which must not fail the check. The terms
            # that cancel in it are as large as H x, as a residual times its slope, or as f / x.
            x, value = flatten(self._inputs).detach().abs(), abs(self._outputs[0].item())
            terms = products.abs() @ x + (value * (products * directions).sum(-1).abs()).sqrt()
            terms += 1e-4 * directions.abs() @ torch.where(x > 0, value / x, 0)
            self._check(x.new_ones(1), gradient, directions, slopes, 1e-4 * float(terms.norm()))
        return products

    @cached_property
    def _prepared(self) -> tuple[Operator, Tensor]:
        """The product, with the slope along its direction as a last entry; and the gradient."""
        inputs = self._inputs
        context: Any = declared_partials() if self._gauss_newton else nullcontext([])
        with context as declared:
            seed, direct = _record(self._outputs, inputs, [torch.ones_like(self._outputs[0])])
        partials = [gradient for _, gradient in declared]
        ends, linear = _record([x for x, _ in declared], inputs, partials)

        def product(direction: Tensor) -> Tensor:
            pieces = _split(direction, inputs)
            moves = _grad(linear, ends, pieces)
            return flatten(_grad([*direct, *partials], [*inputs, *seed], [*pieces, *moves]))

        return product, (flatten(direct) + flatten(linear)).detach()


class Cut(NamedTuple):
    """Inputs that may stand in for the parameters: the networks' outputs, and the other tensors."""

    inputs: list[Tensor]
    tangents: Tensor | None = None  # (parameters, size of the inputs), unless those are the same

    def jacobian(self, outputs: Sequence[Tensor], most_rows: float) -> Tensor:
        """``(rows, parameters)``, as `Derivative.matrix` makes it."""
        return Derivative(outputs, self.inputs).matrix(most_rows, self.tangents)

    def curvature(self, scalar: Tensor) -> Operator | None:
        """The Gauss-Newton `Hessian` in the parameters; None if the scalar is constant."""
        if not scalar.requires_grad:
            return None
        hessian, tangents = Hessian(scalar, self.inputs, gauss_newton=True), self.tangents
        return hessian if tangents is None else lambda v: hessian(v @ tangents) @ tangents.T


def cut_at_networks(
    outputs: Sequence[Tensor], variables: Variables, declared: Sequence[Jacobian]
) -> Cut:
    """Split the derivative of ``outputs`` at the ``declared`` Jacobians, if they account for it."""
    covered = {p for jacobian in declared for p in jacobian.parameters}
    others = [p for p in variables.tensors if p not in covered]
    inputs = [*(jacobian.output for jacobian in declared), *others]
    widths = [*map(count_parts, inputs)]
    if covered.isdisjoint(variables.tensors) or variables.size * sum(widths) > MEMORY // 2:
        return Cut(variables.tensors)
    tangents = torch.zeros(variables.size, sum(widths), dtype=torch.float64)
    blocks = tangents.split(widths, dim=1)
    for jacobian, block in zip(declared, blocks, strict=False):
        jacobian.add_to({p: block[variables.span_of(p)] for p in variables.tensors})
    for p, block in zip(others, blocks[len(declared) :], strict=True):
        block[variables.span_of(p)].diagonal().fill_(1)

    # The objective may also use the weights themselves, or a network may couple its points.
    derivative = Derivative(outputs, [*variables.tensors, *inputs])
    exact, rest = derivative.vjp(noise(derivative.rows)).split([variables.size, sum(widths)])
    agrees = (tangents @ rest - exact).norm() <= variables.epsilon**0.6 * exact.norm()
    return Cut(inputs, tangents) if agrees else Cut(variables.tensors)


@contextmanager
def _differentiating_twice() -> Iterator[None]:
    try:
        yield
    except SolveError:
        raise
    except (RuntimeError, UnsupportedError) as error:
        raise OnceDifferentiableError(error) from error


def noise(*shape: int, seed: int = 0) -> Tensor:
    """Standard normal numbers, the same in every process and at every call."""
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(shape, generator=generator, dtype=torch.float32).double()


def draw_noise(count: int, size: int, seed: int | None) -> Tensor:
    """``(count, size)`` standard normal numbers; from torch's own generator if there is no seed."""
    if not isinstance(count, Integral) or count < 1:
        raise InputError(f"The number of samples must be a whole number from 1 up, not {count!r}.")
    generator = None if seed is None else torch.Generator().manual_seed(int(seed))
    return torch.randn(count, size, generator=generator, dtype=torch.float64)


def times(matrix: Any, tensor: Tensor) -> Tensor:
    """By SciPy or NumPy, whose products are up to twice as fast as torch's, and use symmetry."""
    matrix = matrix.numpy() if isinstance(matrix, Tensor) else matrix
    return torch.from_numpy(matrix @ tensor.numpy())


def _empty(rows: int, columns: int) -> Tensor:
    """NumPy asks for huge pages. Without them, first writing to a matrix takes far longer."""
    return torch.from_numpy(np.empty((rows, columns)))


def identity(size: int) -> Tensor:
    return torch.eye(size, dtype=torch.float64)


def axes(index: Tensor, size: int) -> Tensor:
    """These rows of the identity."""
    return (index[:, None] == torch.arange(size)).double()


def _split(vector: Tensor, like: Sequence[Tensor]) -> list[Tensor]:
    pieces = vector.split([*map(count_parts, like)])
    return [shaped_like(v, t).to(t.device, t.dtype) for v, t in zip(pieces, like, strict=True)]


def _backward(outputs: Sequence[Tensor], inputs: Sequence[Tensor], seed: Tensor) -> Tensor:
    grads = _grad(outputs, inputs, _split(seed, outputs))
    return (
        to_parts(grads[0]).reshape(-1).to("cpu", torch.float64)
        if len(grads) == 1
        else flatten(grads)
    )


def _record(
    outputs: Sequence[Tensor], inputs: Sequence[Tensor], seeds: Sequence[Tensor]
) -> tuple[list[Tensor], list[Tensor]]:
    """The seeds as leaves, and the backward pass from them with its own graph."""
    leaves = [seed.detach().requires_grad_() for seed in seeds]
    return leaves, _grad(outputs, inputs, leaves, create_graph=True)


def _grad(
    outputs: Sequence[Tensor], inputs: Sequence[Tensor], seeds: Sequence[Tensor], **options: bool
) -> list[Tensor]:
    """``torch.autograd.grad`` that keeps the graph and takes constant outputs and unused inputs."""
    grads: Sequence[Tensor | None] = [None] * len(inputs)
    if live := [(y, seed) for y, seed in zip(outputs, seeds, strict=True) if y.requires_grad]:
        ys, seeds = zip(*live, strict=True)
        grads = torch.autograd.grad(ys, inputs, seeds, True, allow_unused=True, **options)
    return [torch.zeros_like(x) if g is None else g for g, x in zip(grads, inputs, strict=True)]
