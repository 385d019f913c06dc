"""Products with Jacobians and Hessians, many directions at once, from one recorded graph.

Everything is done with ``torch.autograd.grad``, so the model is never run again and may be any
module. A product with the Jacobian is the derivative of a backward pass in its seed.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property, partial
from numbers import Integral
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from nncontrol._core.errors import InputError, SolveError, UnsupportedError
from nncontrol.optim._variables import flatten

Operator = Callable[[Tensor], Tensor]
Input = Tensor | GradientEdge

# A batch of directions holds about this many numbers for each tensor on the way.
_BATCH_NUMBERS = 2**20
_BATCH_DIRECTIONS = 128


class OnceDifferentiableError(UnsupportedError):
    def __init__(self, cause: Exception | None = None) -> None:
        super().__init__(
            "A layer of this objective cannot be differentiated twice, as torch-fenics's modules "
            "cannot. Use LBFGS, which needs gradients only. GaussNewton also does without second "
            "derivatives if the misfit is an optim.norm or optim.squares of few readings, or of "
            'any number with jacobian="explicit", at one adjoint solve for each.'
            + (f"\nThe second derivative failed with: {cause}" if cause else "")
        )


class Derivative:
    """The Jacobian J of some outputs in some inputs, each laid end to end: ``(rows, columns)``.

    `curvature` takes all that feeds the graph's nodes ``linear_behind`` to be linear.
    """

    def __init__(
        self, outputs: Sequence[Tensor], inputs: Sequence[Input], linear_behind: Sequence[Any] = ()
    ) -> None:
        self._linear_behind = linear_behind
        self._partials: list[Tensor] = []  # the derivatives in those nodes' inputs
        self._outputs, self._inputs = list(outputs), list(inputs)
        self.rows = sum(t.numel() for t in outputs)
        self.columns = sum(shape_of(t).numel() for t in inputs)
        self._checked = False

    def vjp(self, weights: Tensor) -> Tensor:
        """``weights @ J``, for ``(rows,)`` or ``(k, rows)``."""
        return self._batched(lambda w: _backward(self._outputs, self._inputs, w), weights)

    def jvp(self, directions: Tensor) -> Tensor:
        """``directions @ J.T``, for ``(columns,)`` or ``(k, columns)``."""
        seeds, pulled = self._recorded
        return self._second_pass(partial(_backward, pulled, seeds), directions, slice(None))

    def curvature(self, directions: Tensor) -> Tensor:
        """The Hessian of a single scalar output times ``(columns,)`` or ``(k, columns)``."""
        seeds, pulled = self._recorded
        inputs = [*self._inputs, *seeds]

        def product(direction: Tensor) -> Tensor:
            if not self._partials:
                return _backward(pulled, inputs, direction)
            return _backward(self._partials, inputs, _backward(pulled, self._partials, direction))

        return self._second_pass(product, directions, slice(-1, None))[..., :-1]

    def matrix(self, most_rows: float, directions: Tensor | None = None) -> Tensor:
        """J, or ``J @ directions.T``, by the cheaper mode.

        Without forward mode it takes an adjoint for each row, up to ``most_rows`` of them.
        """
        if (self.columns if directions is None else len(directions)) < self.rows:
            try:
                return self.jvp(_identity(self.columns) if directions is None else directions).T
            except OnceDifferentiableError:
                if self.rows > most_rows:
                    raise
        rows = self.vjp(_identity(self.rows))
        return rows if directions is None else rows @ directions.T

    @cached_property
    def _recorded(self) -> tuple[list[Tensor], list[Tensor]]:
        """Seeds, and the backward pass from them with its own graph."""
        flat = noise(self.rows) if self.rows > 1 else torch.ones(1, dtype=torch.float64)
        with torch.enable_grad(), _differentiating_twice(), ExitStack() as hooks:
            for node in self._linear_behind:
                hooks.enter_context(node.register_hook(self._keep_partials))
            seeds = [s.clone().requires_grad_() for s in _split(flat, self._outputs)]
            return seeds, _grad(self._outputs, self._inputs, seeds, create_graph=True)

    def _keep_partials(self, grads: Sequence[Tensor | None], _: object) -> tuple[Any, ...]:
        copies = tuple(None if grad is None else grad.clone() for grad in grads)
        self._partials += [copy for copy in copies if copy is not None and copy.requires_grad]
        return copies

    def _second_pass(self, product: Operator, directions: Tensor, pushed: slice) -> Tensor:
        """Apply ``product``, whose entries ``pushed`` are J times the direction."""
        with _differentiating_twice():
            result = self._batched(product, directions)
        if not self._checked:
            # Autograd silently skips a backward pass that leaves torch; w·(Jv) = (wJ)·v shows it.
            (w, wJ), Jv = map(flatten, self._recorded), result[..., pushed]
            size = Jv.norm() * w.norm() / self.rows**0.5 + (directions.abs() @ wJ.abs()).norm()
            if pushed != slice(None):
                size += self._rounding(directions, result[..., :-1])
            if (Jv @ w - directions @ wJ).norm() > 1e-3 * size:
                raise OnceDifferentiableError
            self._checked = bool(size > 0)
        return result.detach()

    def _rounding(self, directions: Tensor, curved: Tensor) -> Tensor:
        """At an optimum the gradient is only rounding. This is well above that, along those."""
        zeros = directions.new_zeros
        x = flatten([t if isinstance(t, Tensor) else zeros(shape_of(t)) for t in self._inputs])
        x, value = x.detach().abs(), abs(self._outputs[0].item())
        # The terms that cancel are as large as H x, as a residual times its slope, or as f / x.
        terms = curved.abs() @ x + (value * (curved * directions).sum(-1).abs()).sqrt()
        return 1e-4 * (terms + 1e-4 * directions.abs() @ torch.where(x > 0, value / x, 0)).norm()

    def _batched(self, product: Operator, vectors: Tensor) -> Tensor:
        if vectors.ndim == 1:
            return product(vectors)
        if len(vectors) > 1:
            size = min(_BATCH_DIRECTIONS, _BATCH_NUMBERS // max(self.rows, self.columns, 1))
            try:
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "There is a performance drop")
                    parts = [torch.vmap(product)(part) for part in vectors.split(max(size, 8))]
                return parts[0] if len(parts) == 1 else torch.cat(parts)
            except SolveError:
                raise
            except (RuntimeError, TypeError, UnsupportedError):
                pass  # an operation has no batching rule; any other cause comes up again below
        return torch.stack([product(vector) for vector in vectors])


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


def shape_of(source: Input) -> torch.Size:
    if isinstance(source, Tensor):
        return source.shape
    return torch.Size(source.node._input_metadata[source.output_nr].shape)


def _identity(size: int) -> Tensor:
    return torch.eye(size, dtype=torch.float64)


def _split(vector: Tensor, like: Sequence[Tensor]) -> list[Tensor]:
    pieces = vector.split([t.numel() for t in like])
    return [v.reshape(t.shape).to(t.device, t.dtype) for v, t in zip(pieces, like, strict=True)]


def _backward(outputs: Sequence[Tensor], inputs: Sequence[Input], seed: Tensor) -> Tensor:
    grads = _grad(outputs, inputs, _split(seed, outputs))
    return grads[0].reshape(-1).to("cpu", torch.float64) if len(grads) == 1 else flatten(grads)


def _grad(
    outputs: Sequence[Tensor],
    inputs: Sequence[Input],
    seeds: Sequence[Tensor],
    create_graph: bool = False,
) -> list[Tensor]:
    """``torch.autograd.grad`` that keeps the graph and takes constant outputs and unused inputs."""
    live = [i for i, output in enumerate(outputs) if output.requires_grad]
    grads: Sequence[Tensor | None] = [None] * len(inputs)
    if live:
        grads = torch.autograd.grad(
            [outputs[i] for i in live],
            inputs,  # type: ignore[arg-type]
            [seeds[i] for i in live],
            retain_graph=True,
            create_graph=create_graph,
            allow_unused=True,
        )
    return [
        torch.zeros(shape_of(source), dtype=torch.float64) if grad is None else grad
        for grad, source in zip(grads, inputs, strict=True)
    ]
