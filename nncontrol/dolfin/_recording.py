"""One call of a FEniCS model on a tape of its own, as a node of torch's graph.

With J(x) the Jacobian of the model, every derivative is a `_Product` with J or Jᵀ, or a
`_HessianProduct`. Each takes x as an argument only so that the graph knows it depends on it.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nncontrol._core import errors
from nncontrol._core.torch_adapter import refuse_tracing
from nncontrol.dolfin._imports import fenics, pyadjoint
from nncontrol.dolfin._variables import Layout, as_tuple, layout_of, root_of

_IMPORT_ORDER = "Put `from fenics_adjoint import *` after `from fenics import *`."


class Recording:
    """The map from all inputs of `solve` to all its outputs, each joined into one flat array.

    `active` says for each input whether its gradient is wanted; the others get zeros for free.
    """

    def __init__(
        self, solve: Callable[..., Any], inputs: Sequence[Layout], active: Sequence[bool]
    ) -> None:
        self._solve, self._inputs, self._active = solve, inputs, active
        self.outputs: list[Layout] = []

    def record(self, values: np.ndarray) -> np.ndarray:
        """Runs the model at `values`, the point where the other methods differentiate it."""
        with _new_tape() as self._tape, _running():
            variables = [layout.variable(part) for layout, part in _split(self._inputs, values)]
            # A control is the variable as it is now, even if the model goes on to overwrite it.
            self._controls = [pyadjoint.Control(variable) for variable in variables]
            results = as_tuple(self._solve(*variables))
        self.outputs = [layout_of(r, f"Output {i} of `solve`") for i, r in enumerate(results)]
        roots = [root_of(result) for result in results]
        for i, root in enumerate(roots):
            if not isinstance(root, pyadjoint.OverloadedType):
                raise errors.InputError(
                    f"Output {i} of `solve` is a plain {type(root).__name__}, which dolfin-adjoint "
                    f"cannot differentiate. {_IMPORT_ORDER} Apply functions such as `sqrt` to the "
                    "layer's output, not to an AdjFloat."
                )
        self._results = [root.block_variable for root in roots]
        return _join("output", [o.values(r) for o, r in zip(self.outputs, roots, strict=True)])

    def nbytes(self) -> int:
        """Roughly the memory of the functions on the tape, their checkpoints and their adjoints."""
        made = [node.output for block in self._tape.get_blocks() for node in block.get_outputs()]
        dofs = sum(x.function_space().dim() for x in made if hasattr(x, "vector"))
        return 3 * 8 * (dofs + sum(layout.size for layout in self._inputs))

    def adjoint(self, weights: np.ndarray) -> np.ndarray:
        """Jᵀ weights, by one backward sweep for all outputs together."""
        with self._sweeping():
            self._sweep_adjoint(weights)
            return self._read_controls("adj_value")

    def tangent(self, direction: np.ndarray) -> np.ndarray:
        """J direction."""
        with self._sweeping():
            self._sweep_tangent(direction)
            parts = [
                np.zeros(layout.size) if node.tlm_value is None else layout.values(node.tlm_value)
                for layout, node in zip(self.outputs, self._results, strict=True)
            ]
            return _join("derivative", parts)

    def hessian(self, weights: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """The Hessian of weights · outputs, times direction."""
        # Zero weights are common: they are how a backward pass is made to give J direction.
        if not (weights.any() and direction.any()):
            return np.zeros_like(direction)
        with self._sweeping():
            self._sweep_adjoint(weights)
            self._sweep_tangent(direction)
            for layout, node in zip(self.outputs, self._results, strict=True):
                if node.marked_in_path:
                    node.hessian_value = layout.adjoint(np.zeros(layout.size))
            self._tape.evaluate_hessian(markings=True)
            return self._read_controls("hessian_value")

    def _sweep_adjoint(self, weights: np.ndarray) -> None:
        for (layout, part), node in zip(_split(self.outputs, weights), self._results, strict=True):
            node.add_adj_output(layout.adjoint(part))
        self._tape.evaluate_adj(markings=True)

    def _sweep_tangent(self, direction: np.ndarray) -> None:
        inputs = zip(_split(self._inputs, direction), self._controls, self._active, strict=True)
        for (layout, part), control, active in inputs:
            # The Hessian sweep needs a tangent everywhere on its path, even a zero one.
            if active or part.any():
                control.tlm_value = layout.variable(part)
        self._tape.evaluate_tlm()

    def _read_controls(self, derivative: str) -> np.ndarray:
        parts = []
        for layout, control in zip(self._inputs, self._controls, strict=True):
            value = getattr(control, derivative)
            parts.append(np.zeros(layout.size) if value is None else layout.adjoint_values(value))
        return _join("derivative", parts)

    @contextmanager
    def _sweeping(self) -> Iterator[None]:
        """Marks what depends on the active inputs, and leaves no derivative behind afterwards."""
        starts = [control.block_variable for control in self._controls]
        if not self._tape.get_blocks() and not any(node in starts for node in self._results):
            raise errors.InputError(
                f"dolfin-adjoint recorded nothing in `solve`, so there is no gradient. "
                f"{_IMPORT_ORDER}"
            )
        wanted = [c for c, active in zip(self._controls, self._active, strict=True) if active]
        self._reset()
        # As a context, this keeps its marks when a sweep fails, and variables that outlive this
        # call would carry them into the next.
        (marks := self._tape.marked_nodes(wanted)).__enter__()
        try:
            with pyadjoint.stop_annotating(), _running():
                yield
        except NotImplementedError as error:
            raise errors.UnsupportedError(
                f"dolfin-adjoint cannot take this derivative of `solve` ({error}).\n"
                "Some of its operations, such as evaluation at a point, have only a gradient. "
                "Apply them to the layer's output, or use an optimiser that needs only gradients."
            ) from error
        finally:
            marks.__exit__(None, None, None)
            self._reset()

    def _reset(self) -> None:
        kinds = ("adjoint", "tlm", "hessian")
        self._tape.reset_variables(kinds)
        for node in [*self._results, *(control.block_variable for control in self._controls)]:
            node.reset_variables(kinds)


class Solve(torch.autograd.Function):
    """All outputs of the model from all its inputs, both flat."""

    @staticmethod
    def forward(recording: Recording, x: Tensor) -> Tensor:
        refuse_tracing()
        return torch.from_numpy(recording.record(_array(x)))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.recording, x = inputs
        ctx.save_for_backward(x)
        ctx.save_for_forward(x)

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[None, Tensor]:
        return None, _Product.apply(ctx.recording, True, *ctx.saved_tensors, weights)

    @staticmethod
    def jvp(ctx: Any, _: None, direction: Tensor) -> Tensor:
        return _Product.apply(ctx.recording, False, *ctx.saved_tensors, direction)

    @staticmethod
    def vmap(info: Any, in_dims: Any, *args: Any) -> Any:
        raise errors.UnsupportedError(
            "A FEniCSModule has a batch axis: use that in place of `vmap`."
        )


class _Sweep(torch.autograd.Function):
    """dolfin-adjoint sweeps in one direction at a time, so `vmap` is a loop."""

    @classmethod
    def vmap(cls, info: Any, in_dims: Any, *args: Any) -> tuple[Tensor, int]:
        def sample(i: int) -> list[Any]:
            return [a if d is None else a.select(d, i) for a, d in zip(args, in_dims, strict=True)]

        return torch.stack([cls.apply(*sample(i)) for i in range(info.batch_size)]), 0


class _Product(_Sweep):
    @staticmethod
    def forward(recording: Recording, transpose: bool, x: Tensor, vector: Tensor) -> Tensor:
        sweep = recording.adjoint if transpose else recording.tangent
        return torch.from_numpy(sweep(_array(vector)))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.recording, ctx.transpose, x, vector = inputs
        ctx.save_for_backward(x, vector)
        ctx.save_for_forward(x, vector)

    @staticmethod
    def backward(ctx: Any, other: Tensor) -> tuple[Tensor | None, ...]:
        x, vector = ctx.saved_tensors
        by_x = by_vector = None
        if ctx.needs_input_grad[2]:
            weights, direction = (vector, other) if ctx.transpose else (other, vector)
            by_x = _HessianProduct.apply(ctx.recording, x, weights, direction)
        if ctx.needs_input_grad[3]:
            by_vector = _Product.apply(ctx.recording, not ctx.transpose, x, other)
        return None, None, by_x, by_vector

    @staticmethod
    def jvp(ctx: Any, _: None, __: None, dx: Tensor, dvector: Tensor) -> Tensor:
        if not ctx.transpose:
            raise errors.UnsupportedError(
                "dolfin-adjoint has no forward mode of second order. "
                "Take at least one of the two derivatives in reverse mode."
            )
        x, weights = ctx.saved_tensors
        curvature = _HessianProduct.apply(ctx.recording, x, weights, dx)
        return curvature + _Product.apply(ctx.recording, True, x, dvector)


class _HessianProduct(_Sweep):
    @staticmethod
    def forward(recording: Recording, x: Tensor, weights: Tensor, direction: Tensor) -> Tensor:
        return torch.from_numpy(recording.hessian(_array(weights), _array(direction)))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *_: Any) -> Any:
        raise errors.UnsupportedError(
            "A FEniCSModule can be differentiated twice, but not three times. "
            "For a Hessian-vector product use `torch.autograd.functional.vhp`, not `hvp`."
        )

    jvp = backward


def _array(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.numpy(force=True))


def _split(layouts: Sequence[Layout], values: np.ndarray) -> Iterator[tuple[Layout, np.ndarray]]:
    ends = np.cumsum([layout.size for layout in layouts])
    return zip(layouts, np.split(values, ends[:-1]), strict=True)


def _join(what: str, parts: list[np.ndarray]) -> np.ndarray:
    values = np.concatenate(parts)
    if not np.isfinite(values).all():
        raise errors.NonFiniteError(
            f"The {what} of the FEniCS model holds NaN or infinity. Its matrix may be singular "
            "for these inputs: check the boundary conditions, and keep coefficients positive."
        )
    return values


@contextmanager
def _new_tape() -> Iterator[Any]:
    """Records on a new tape, then puts the caller's back, paused if it was."""
    pauses = 0
    while not pyadjoint.annotate_tape():
        pyadjoint.continue_annotation()
        pauses += 1
    try:
        with pyadjoint.set_working_tape() as tape:
            yield tape
    finally:
        for _ in range(pauses):
            pyadjoint.pause_annotation()


@contextmanager
def _running() -> Iterator[None]:
    """Keeps DOLFIN quiet, and makes a `SolveError` of a failed solve."""
    # At its default level it prints lines for every solve. Any other level is the user's.
    if int(level := fenics.get_log_level()) == int(fenics.LogLevel.INFO):
        fenics.set_log_level(fenics.LogLevel.WARNING)
    try:
        yield
    except RuntimeError as error:  # It raises that for everything, so only the text tells.
        failure = re.search(
            r"Error:\s+(Unable to (?:solve|successfully call PETSc function '\w+Solve').*)"
            r"\s+\*\*\* Reason:\s+(.*)",
            str(error),
        )
        if failure is None:
            raise
        kind = errors.ConvergenceError if "converge" in failure[2] else errors.SolveError
        raise kind(
            f"FEniCS failed: {failure[1]} {failure[2]}\n"
            "The problem may have no solution for these inputs. Tighten the control's bounds, or "
            "start the solver from a better guess."
        ) from error
    finally:
        fenics.set_log_level(level)
