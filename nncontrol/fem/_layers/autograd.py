"""Makes a NumPy computation differentiable in PyTorch: twice, in both modes and under vmap.

With y = f(x), every derivative up to the second is one of three products:

    jvp   f′(x) v          vjp   f′(x)ᵀ w          hvp   (w·f)″(x) v

The derivatives of a jvp and a vjp are again among these three, so one autograd node serves all.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from nncontrol._core.errors import UnsupportedError
from nncontrol._core.structure import pass_back, undeclared
from nncontrol._core.torch_adapter import QuickFunction, is_transformed, will_run
from nncontrol.fem._forms.laws.weights import Weights
from nncontrol.fem._forms.variables import Directions
from nncontrol.fem._layers.call import Call, Linearization, Shape


@dataclass
class _Task:
    """Which product to take. Its tensors are the inputs x, then w unless it is a jvp, then v."""

    call: Call
    kind: Literal["jvp", "vjp", "hvp"]
    given: Sequence[int] = ()  # The inputs that v has a part for.
    wanted: Sequence[int] = ()  # The inputs that the result has a part for.
    in_hessian: bool = False  # Whether a jvp is part of a Hessian product.

    @property
    def slots(self) -> list[int | None]:
        """For w and each part of v, the input whose shape it has; None stands for the output."""
        return [*self.given] if self.kind == "jvp" else [None, *self.given]

    @property
    def outputs(self) -> list[int | None]:
        return [None] if self.kind == "jvp" else [*self.wanted]

    def unpack(self, items: Sequence[Any]) -> tuple[Sequence[Any], Any, dict[int, Any]]:
        n = len(self.call.input_shapes)
        w = None if self.kind == "jvp" else items[n]
        return items[:n], w, dict(zip(self.given, items[n + (w is not None) :], strict=False))

    def lead(self, vectors: Sequence[Tensor]) -> Shape:
        """The axes that vmap has put in front of w and v."""
        pairs = zip(vectors, self.slots, strict=True)
        leads = [tuple(t.shape)[: t.ndim - len(self.call.shape(i))] for t, i in pairs]
        return np.broadcast_shapes(*leads) if any(leads) else ()


def _derive(
    call: Call,
    x: Sequence[Tensor],
    w: Tensor | None = None,
    v: dict[int, Tensor] | None = None,
    wanted: Sequence[int] = (),
    in_hessian: bool = False,
) -> dict[Any, Tensor]:
    """The jvp of v, the vjp of w, or the hvp of both. Results are keyed as in `_Task.outputs`."""
    if w is not None and not wanted:
        return {}
    v = v or {}
    task = _Task(call, "jvp" if w is None else "hvp" if v else "vjp", [*v], wanted, in_hessian)
    vectors = [*v.values()] if w is None else [w, *v.values()]
    # A tangent of x knows nothing of the axes that an inner vmap has given to w.
    ranks = [t.ndim - len(call.shape(i)) for t, i in zip(vectors, task.slots, strict=True)]
    if min(ranks) < max(ranks):
        vectors = [t[(None,) * (max(ranks) - r)] for t, r in zip(vectors, ranks, strict=True)]
    # An ordinary backward pass can skip the cost of making a node.
    product = _Product.apply if torch.is_grad_enabled() or is_transformed() else _Product.forward
    results = product(task, *x, *vectors)
    return dict(zip(task.outputs, results, strict=True))


def _requested(ctx: Any) -> list[bool]:
    """Which of a node's tensors lead to a gradient that this backward pass was asked for.

    Otherwise every jvp by the double-backward trick would pay for an hvp too.
    """
    nodes = [node for node, _ in ctx.next_functions]
    only = nodes.count(None) == len(nodes) - 1  # Then the pass would not have come here otherwise.
    return [node is not None and (only or will_run(node)) for node in nodes]


def _present(keys: Sequence[Any], tensors: Sequence[Tensor | None]) -> dict[Any, Tensor]:
    return {key: tensor for key, tensor in zip(keys, tensors, strict=True) if tensor is not None}


class _Node(QuickFunction):
    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Any) -> None:
        ctx.job, *tensors = inputs
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)


def _slices(size: int, dims: Sequence[int | None], tensors: Sequence[Tensor]) -> list[list[Tensor]]:
    pairs = list(zip(tensors, dims, strict=True))
    return [[t if dim is None else t.select(dim, b) for t, dim in pairs] for b in range(size)]


class Evaluate(_Node):
    """y = f(x)."""

    @staticmethod
    def forward(call: Call, *x: Tensor) -> Tensor:
        return call.tensor(call.at(x).value[:, :, None], None, (), call.device)

    @staticmethod
    def backward(ctx: Any, w: Tensor | None) -> tuple:
        x = ctx.saved_tensors
        wanted = [i for i, requested in enumerate(_requested(ctx)) if requested]
        gradients = {} if w is None else undeclared(_derive, ctx.job, x, w, wanted=wanted)
        return None, *(pass_back(value, gradients.get(i)) for i, value in enumerate(x))

    @staticmethod
    def jvp(ctx: Any, _: None, *dx: Tensor | None) -> Tensor:
        return _derive(ctx.job, ctx.saved_tensors, v=_present(range(len(dx)), dx))[None]

    @staticmethod
    def vmap(info: Any, dims: tuple, call: Call, *x: Tensor) -> tuple:
        parts = enumerate(_slices(info.batch_size, dims[1:], x))
        return torch.stack([Evaluate.apply(call.member(b), *part) for b, part in parts]), 0


class _Product(_Node):
    """A jvp, vjp or hvp."""

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Any) -> None:
        _Node.setup_context(ctx, inputs, output)
        if ctx.job.in_hessian:
            ctx.job.call.hessian_jvps.add(ctx)

    @staticmethod
    def forward(task: _Task, *tensors: Tensor) -> tuple[Tensor, ...]:
        call = task.call
        x, w, v = task.unpack(tensors)
        point, lead = call.at(x), task.lead(tensors[len(x) :])
        k = math.prod(lead)
        tangents = {i: call.columns(t.expand(lead + call.shape(i)), i, lead) for i, t in v.items()}
        with call.holding(Weights.as_called):
            if task.kind == "jvp":
                jvp = getattr(point, "lenient_jvp", point.jvp) if task.in_hessian else point.jvp
                return (call.tensor(jvp(tangents, k), None, lead, call.device),)
            if task.kind == "vjp":
                out = point.vjp(call.columns(w, None, lead), task.wanted)
            else:
                own = w.shape[: len(lead)]
                out = _hvp(point, call.columns(w, None, own), own, lead, tangents, task.wanted)
        return tuple(call.tensor(out[i], i, lead, x[i].device) for i in task.wanted)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple:
        task, (x, w, v) = ctx.job, ctx.job.unpack(ctx.saved_tensors)
        for_x, for_w, for_v = task.unpack(_requested(ctx))
        wanted_x = [i for i, requested in enumerate(for_x) if requested]
        wanted_v = [i for i, requested in for_v.items() if requested]
        given = _present(task.outputs, grads)
        dx, rest = {}, {}
        if given and task.kind == "jvp":
            dx = _derive(task.call, x, given[None], v, wanted_x)
            rest = _derive(task.call, x, given[None], wanted=wanted_v)
        elif given and task.kind == "vjp":
            dx = _derive(task.call, x, w, given, wanted_x)
            # Torch's `hvp` transposes a Hessian product, and so goes through its jvp again.
            in_hessian = bool(wanted_x) or any(map(will_run, task.call.hessian_jvps))
            rest = _derive(task.call, x, v=given, in_hessian=in_hessian) if for_w else {}
        elif given:
            if wanted_x or for_w:
                raise _too_deep()
            rest = _derive(task.call, x, w, given, wanted_v)
        return None, *map(dx.get, range(len(x))), *map(rest.get, task.slots)

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> tuple:
        task, (x, w, _v) = ctx.job, ctx.job.unpack(ctx.saved_tensors)
        dx = _present(range(len(x)), tangents[: len(x)])
        moved = _present(task.slots, tangents[len(x) :])
        dw = moved.pop(None, None)
        if (dx and task.kind != "vjp") or (dw is not None and task.kind == "hvp"):
            raise _too_deep()
        terms = []
        if dw is not None:
            terms.append(_derive(task.call, x, dw, wanted=task.wanted))
        if dx or moved:
            terms.append(_derive(task.call, x, w, dx or moved, task.wanted))
        lead = task.lead(ctx.saved_tensors[len(x) :])
        totals = {i: sum((term[i] for term in terms[1:]), first) for i, first in terms[0].items()}
        return tuple(t.expand(lead + task.call.shape(i)).contiguous() for i, t in totals.items())

    @staticmethod
    def vmap(info: Any, dims: tuple, task: _Task, *tensors: Tensor) -> tuple:
        n, dims = len(task.call.input_shapes), dims[1:]
        if any(dim is not None for dim in dims[:n]):
            # Different inputs have nothing to share.
            parts = [
                _Product.apply(replace(task, call=task.call.member(b)), *part)
                for b, part in enumerate(_slices(info.batch_size, dims, tensors))
            ]
            results = tuple(torch.stack(column) for column in zip(*parts, strict=True))
        else:
            # All vectors have equally many leading axes, so they line up once each gains one.
            pairs = zip(tensors[n:], dims[n:], strict=True)
            vectors = [t[None] if dim is None else t.movedim(dim, 0) for t, dim in pairs]
            results = _Product.apply(task, *tensors[:n], *vectors)
        return results, (0,) * len(results)


def _hvp(
    point: Linearization,
    weights: np.ndarray,
    own: Shape,
    lead: Shape,
    tangents: Directions,
    wanted: Sequence[int],
) -> Directions:
    """Each weight has a Hessian of its own, which meets all of its tangents at once."""
    owner = np.broadcast_to(np.arange(weights.shape[2]).reshape(own), lead).ravel()
    out: Directions = {}
    for j in range(weights.shape[2]):
        mine = np.flatnonzero(owner == j)
        chosen = {i: tangent[:, :, mine] for i, tangent in tangents.items()}
        for i, part in point.hvp(weights[:, :, [j]], chosen, wanted, len(mine)).items():
            if i not in out:
                out[i] = np.empty((*part.shape[:2], len(owner)))
            out[i][:, :, mine] = part
    return out


def _too_deep() -> UnsupportedError:
    return UnsupportedError(
        "Layers provide derivatives up to the second, and at least one of two must be in reverse "
        "mode. Third derivatives and forward-over-forward are not provided."
    )
